"""One step's QP for the nominal plan, within limits that are tightened for the error."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import NO_LIMIT, Array, Mask, smallest
from smpc.chance.bound import NoRisk
from smpc.chance.candidate import Candidate
from smpc.chance.feasibility import is_out_of_reach, point_least_beyond
from smpc.chance.program import SOLVER_ROUNDING, Program, StepData, condensed_data
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Task
from smpc.controllers.plan import PlanDetails
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start
from smpc.errors import SolverError
from smpc.problem.conditions import Conditions

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
# The steady state keeps this many more again, so that the late rows of the tail are implied.
_STEADY_MARGIN = 1e-3
_NO_MULTIPLIERS = np.zeros(0)
_NO_RISK = Objective(NoRisk(RowNoise.none(0)), 0.0)


class TightenedRows:
    """The numbers of a QP's rows that do not depend on the state, each of shape (rows,)."""

    def __init__(
        self,
        plans: NominalPlans,
        error: TubeError,
        time: int,
        conditions: Conditions,
        quantiles: Array,
    ) -> None:
        scale, table = error.scale_in(conditions), conditions.limits[:, error.columns]
        # A later step may have a larger variance, so the terminal set allows for the largest.
        ceiling = scale * error.ceiling(time + plans.steps + 1)
        by_step = scale * error.deviations(time, plans.steps + 1)
        self.deviations = plans.by_row(by_step, ceiling, ceiling)
        self.limits = plans.by_row(table, table[-1] - _STEADY_MARGIN * ceiling, table[-1])
        self.tightening = quantiles[plans.limits] * self.deviations
        self.tightened = self.limits - self.tightening
        self.aimed_at = np.minimum(self.tightened - _SPARE * self.deviations, NO_LIMIT)
        self.are_all_random = bool(self.deviations.all())

    def __len__(self) -> int:
        return len(self.limits)


class Nominal(NamedTuple):
    """A nominal plan, with the QP that it solves."""

    qp: NominalQp
    plan: Array
    #: How far each row is inside its tightened limit, and any tolerances in that.
    slack: Array
    tolerance: Array | None
    #: The number of rows, from the first on, that it keeps.
    rows_kept: int
    #: Those of the rows that the QP had, which are the first so many.
    multipliers: Array
    solver: str

    def details(self, error: TubeError, risk: float) -> PlanDetails:
        """Return the horizon's part of the plan for a user, with the risk of a window."""
        qp, rows, time = self.qp, self.qp.plans.shown_rows, self.qp.start.time
        shown = Candidate(
            value=qp.plans.signals(self.plan)[: error.first.problem.horizon + 1],
            # The plan works out its own cost, which is the horizon's and not the QP's.
            cost=np.nan,
            slack=self.slack[rows] + qp.rows.tightening[rows],
            tolerance=None if self.tolerance is None else self.tolerance[rows],
            risk=risk,
            solver=self.solver if self.multipliers.any() else "none",
        )
        predict = partial(error.prediction, time)
        return PlanDetails(error.window(time), predict, qp.conditions, qp.start.v_prev, shown)


class NominalQp:
    """The QP at one step. The tail's later rows seldom bind, so they are added only if they do."""

    def __init__(
        self, plans: NominalPlans, rows: TightenedRows, start: Start, conditions: Conditions
    ) -> None:
        self.plans, self.rows, self.start, self.conditions = plans, rows, start, conditions
        self._base, values = plans.base(start, conditions)
        self._room, self._target = rows.aimed_at - values, plans.target(conditions)
        # The length, besides a move's own, on which a solver's rounding depends.
        self._effort = 0.0

    def solve(self, counts: Sequence[int], guess: Array | None = None) -> Nominal | None:
        """Return the cheapest plan within the last of these numbers of rows; None if there is none.

        `guess` is an earlier plan's multipliers, and so also tells how many rows that one needed.
        """
        if guess is not None and len(guess) in counts:
            counts = counts[counts.index(len(guess)) :]
        for count in counts:
            # The search has the other solvers, and tells a failure from a QP with no solution.
            found = self._by_active_set(count, guess) or self._by_search(count)
            if found is None or found.rows_kept >= counts[-1]:
                break
        return found

    def _by_active_set(self, count: int, guess: Array | None) -> Nominal | None:
        setup, target, room = self.plans.setup(count), self._target, self._room[:count]
        if setup.qp is None:
            return None
        if self.rows.are_all_random:
            room = room if target is None else room - self.plans.G[:count].dot(target)
        elif (data := self._data(setup.program)).target is None:
            # A deterministic row has no spare, so the QP aims inside it as the search does.
            room = data.aims
        else:
            return None
        found = setup.qp.solve(room / setup.program.lengths, guess)
        if found is None:
            return None
        move = found.x if target is None else found.x + target
        nominal = self.evaluate(move, found.duals * setup.to_multipliers, "fast")
        return nominal if nominal.rows_kept >= count else None

    def _by_search(self, count: int) -> Nominal | None:
        status, found, _ = search(self.task(count), _NO_RISK)
        if found is None or status != "cheapest":
            return None
        return self.evaluate(found.value, found.multipliers, found.solver)

    def task(self, count: int, noise: RowNoise | None = None) -> Task:
        """Return the search's task on the first so many rows, which have no noise unless given."""
        setup = self.plans.setup(count, noise)
        program, data = setup.program, self._data(setup.program)

        def evaluate(move: Array, cost: float, effort: float) -> Candidate | None:
            slack = self.evaluate(move).slack[:count]
            return None if smallest(slack[program.hard]) < 0 else Candidate(move, cost, slack)

        return Task(program, data, setup.solvers, evaluate, is_out_of_reach=self.is_out_of_reach)

    def _data(self, program: Program) -> StepData:
        count = len(program.hard)
        # With noise it only shares out the risk. The tail's weight puts steady states further away.
        farthest = 1e3 * self.plans.costed_steps**0.5 if program.noise.size else None
        room = self._room[:count]
        data = condensed_data(program, room, program.noise, self._target, farthest=farthest)
        self._effort = data.size + float(np.linalg.norm(0 if data.origin is None else data.origin))
        # An input that the feedback hardly moves has too little spare to aim at exactly.
        spare = _SPARE * self.rows.deviations[:count]
        rounding = SOLVER_ROUNDING * data.size * program.reach
        is_faint = program.hard & (spare > 0) & (spare < rounding)
        return data._replace(aims=data.aims - is_faint * rounding)

    def is_out_of_reach(self, task: Task, further: Array | float = 0.0) -> bool:
        """Tell whether no plan comes near a task's rows, if they are tightened `further`."""
        spare = 1e3 * TOLERANCE * self._sizes(self._base)[: len(task.data.limits)]
        return is_out_of_reach(task.program, task.data, spare - further)

    def least_excess(self, rows: Mask, keeps_inputs: bool = True) -> Nominal:
        """Return the plan least beyond some of the first rows, if it can be within the inputs'."""
        program, room = self.plans.setup(len(rows)).program, self._room[: len(rows)]
        hard = rows & program.hard & (keeps_inputs or self.rows.deviations[: len(rows)] == 0)
        for kept in (hard, np.zeros_like(rows)):
            move = point_least_beyond(program, room, soft=rows & ~kept, kept=kept)
            if move is not None:
                return self.evaluate(move)
        raise SolverError(
            "no solver found a nominal plan for the tube; check the problem's scaling"
        )

    def evaluate(
        self, move: Array, multipliers: Array = _NO_MULTIPLIERS, solver: str = "none"
    ) -> Nominal:
        """Return a move's plan, with every row checked on the plan itself."""
        plans, rows = self.plans, self.rows
        plan = self._base + plans.moves.dot(move)
        slack = rows.tightened - plans.values(plan)
        if rows.are_all_random and smallest(slack) >= 0:
            return Nominal(self, plan, slack, None, len(slack), multipliers, solver)
        effort = self._effort + np.linalg.norm(move)
        rounding = TOLERANCE * self._sizes(plan) + EFFORT_ROUNDING * effort * plans.reach
        # Hard inputs are saturated afterwards, and no promise rests on the terminal rows.
        is_deterministic = rows.deviations == 0
        is_lenient = plans.hard & is_deterministic
        is_lenient[plans.horizon_rows :] = True
        of_outputs = np.where(is_deterministic & ~is_lenient, rounding, 0.0)
        slack = within_tolerance(slack, np.where(is_lenient, 100 * rounding, of_outputs))
        rows_kept = int(np.argmin(np.append(slack >= 0, False)))
        tolerance = of_outputs if of_outputs.any() else None
        return Nominal(self, plan, slack, tolerance, rows_kept, multipliers, solver)

    def _sizes(self, plan: Array) -> Array:
        limits = np.where(np.isfinite(self.rows.limits), self.rows.limits, 0.0)
        return np.maximum(self.plans.sizes(plan), np.abs(limits))
