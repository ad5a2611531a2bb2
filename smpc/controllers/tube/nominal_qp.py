"""One step's QP for the nominal plan, within limits that are tightened for the error."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, smallest
from smpc.chance.bound import NoRisk
from smpc.chance.candidate import Candidate
from smpc.chance.feasibility import is_out_of_reach, point_least_beyond
from smpc.chance.program import SOLVER_ROUNDING, condensed_data
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import COLD, SearchState, Task
from smpc.controllers.plan import PlanDetails
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start
from smpc.errors import SolverError
from smpc.problem.conditions import Conditions

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
# The steady state keeps this many more again, so that the late rows of the tail are implied.
_STEADY_MARGIN = 1e-3
_NO_RISK = Objective(NoRisk(RowNoise(np.zeros((0, 0)), np.zeros((0, 0)))), 0.0)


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
        self.aimed_at = self.tightened - _SPARE * self.deviations
        self.are_all_random = bool(self.deviations.all())
        is_random_input = plans.hard & (self.deviations > 0) & (plans.reach > 0)
        #: From a move this long on, the QP's rounding exceeds the spare of some input.
        self.longest_exact_move = (
            _SPARE
            / SOLVER_ROUNDING
            * smallest(self.deviations[is_random_input] / plans.reach[is_random_input])
        )


class Nominal(NamedTuple):
    """A nominal plan, with the QP that it solves. Its slack is to that QP's tightened limits."""

    qp: NominalQp
    candidate: Candidate
    search_state: SearchState = COLD

    def details(self, error: TubeError, risk: float) -> PlanDetails:
        """Return the horizon's part of the plan for a user, with the risk of a window."""
        qp, found, rows = self.qp, self.candidate, self.qp.plans.shown_rows
        shown = Candidate(
            value=qp.plans.signals(found.value)[: error.first.problem.horizon + 1],
            # The plan works out its own cost, which is the horizon's and not the QP's.
            cost=np.nan,
            slack=found.slack[rows] + qp.rows.tightening[rows],
            tolerance=None if found.tolerance is None else found.tolerance[rows],
            risk=risk,
            proposal=found.proposal,
        )
        time, v_prev = qp.start.time, qp.start.v_prev
        return PlanDetails(
            error.window(time), partial(error.prediction, time), qp.conditions, v_prev, shown
        )


class NominalQp:
    """The QP on the first so many of the rows. The tail's later rows seldom bind."""

    def __init__(
        self, plans: NominalPlans, rows: TightenedRows, start: Start, conditions: Conditions
    ) -> None:
        self.plans, self.rows, self.start, self.conditions = plans, rows, start, conditions
        self._base, values = plans.base(start, conditions)
        self._room, self._target = rows.aimed_at - values, plans.target(conditions)

    def solve(self, count: int, state: SearchState = COLD) -> Nominal | None:
        """Return the cheapest plan within the first so many rows; None if there is none."""
        status, found, state = search(self.task(count), _NO_RISK, state)
        return Nominal(self, found, state) if found is not None and status == "cheapest" else None

    def keeps_later_rows(self, nominal: Nominal) -> bool:
        """Tell whether a plan is also within the rows that its QP has left out."""
        plan, count = nominal.candidate.value, len(nominal.candidate.slack)
        slack = self.rows.tightened[count:] - self.plans.values_from(count, plan)
        return (
            smallest(slack) >= 0
            or smallest(self._slack(plan, len(self._room), 0.0)[0][count:]) >= 0
        )

    def task(self, count: int, noise: RowNoise | None = None) -> Task:
        """Return the search's task on the first so many rows, which have no noise unless given."""
        program, solvers = self.plans.program(count, noise)
        data = condensed_data(program, self._room[:count], program.noise, self._target)
        if data.size > self.rows.longest_exact_move:
            # An input that the feedback hardly moves has too little spare to aim at exactly.
            spare, rounding = (
                _SPARE * self.rows.deviations[:count],
                SOLVER_ROUNDING * data.size * program.reach,
            )
            is_faint = program.hard & (spare > 0) & (spare < rounding)
            data = data._replace(aims=np.where(is_faint, data.aims - rounding, data.aims))
        evaluate = partial(self._evaluate, count, program.hard)
        return Task(program, data, solvers, evaluate, is_out_of_reach=self.is_out_of_reach)

    def is_out_of_reach(self, task: Task, further: Array | float = 0.0) -> bool:
        """Tell whether no plan comes near a task's rows, if they are tightened `further`."""
        spare = 1e3 * TOLERANCE * self._sizes(self._base)[: len(task.data.limits)]
        return is_out_of_reach(task.program, task.data, spare - further)

    def least_excess(self, rows: Mask) -> Nominal:
        """Return the plan that is least beyond some rows, and if it can be within their inputs'."""
        program, _ = self.plans.program(len(rows))
        for kept in (rows & program.hard, np.zeros_like(rows)):
            move = point_least_beyond(program, self._room, soft=rows & ~kept, kept=kept)
            if move is not None:
                plan = self._base + self.plans.moves @ move
                slack, tolerance = self._slack(plan, len(rows), float(np.linalg.norm(move)))
                return Nominal(self, Candidate(plan, 0.0, slack, tolerance))
        raise SolverError(
            "no solver found a nominal plan for the tube; check the problem's scaling"
        )

    def _evaluate(
        self, count: int, hard: Mask, move: Array, cost: float, effort: float
    ) -> Candidate | None:
        plan = self._base + self.plans.moves.dot(move)
        slack, tolerance = self._slack(plan, count, effort)
        return None if smallest(slack[hard]) < 0 else Candidate(plan, cost, slack, tolerance)

    def _slack(self, plan: Array, count: int, effort: float) -> tuple[Array, Array | None]:
        """Return the first rows' slack to their tightened limits, and any tolerances in that."""
        plans, rows = self.plans, self.rows
        slack = rows.tightened[:count] - plans.values_before(count, plan)
        if rows.are_all_random and smallest(slack) >= 0:
            return slack, None
        tolerance = (TOLERANCE * self._sizes(plan) + EFFORT_ROUNDING * effort * plans.reach)[:count]
        # Hard inputs are saturated afterwards, and no promise rests on the terminal rows.
        is_deterministic = rows.deviations[:count] == 0
        is_lenient = (np.arange(count) >= plans.horizon_rows) | (
            plans.hard[:count] & is_deterministic
        )
        of_outputs = np.where(is_deterministic & ~is_lenient, tolerance, 0.0)
        slack = within_tolerance(slack, np.where(is_lenient, 100 * tolerance, of_outputs))
        return slack, of_outputs if of_outputs.any() else None

    def _sizes(self, plan: Array) -> Array:
        limits = self.rows.limits
        return np.maximum(
            self.plans.sizes(plan), np.abs(np.where(np.isfinite(limits), limits, 0.0))
        )
