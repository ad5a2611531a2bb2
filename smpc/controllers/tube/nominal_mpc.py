"""From a nominal state to the cheapest nominal plan, within limits tightened for the error.

A linear program's optimum is also that of the QP with a small enough weight (Mangasarian and
Meyer, 1979). The weight only chooses among safe plans, so the promise does not depend on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import NO_LIMIT, Array, Mask, at_time, smallest, steps_of
from smpc.chance.bound import NoRisk
from smpc.chance.feasibility import is_out_of_reach, point_least_beyond
from smpc.chance.program import SOLVER_ROUNDING, Program, StepData, condensed_data
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start, Tail
from smpc.errors import SolverError
from smpc.planning.plan import PlanDetails
from smpc.prediction.kinds import RecursivePrediction
from smpc.prediction.stagewise import StagewiseNlp
from smpc.problem.conditions import Conditions
from smpc.resources import FEWER_ROWS, BoundedCache, memory_for

# What a typical change of an input costs by this weight, beside what it costs by the prices.
_FAINT = 1e-7

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
# The steady state keeps this many more again, so that the late rows of the tail are implied.
_STEADY_MARGIN = 1e-3
_NO_MULTIPLIERS = np.zeros(0)
_NO_RISK = Objective(NoRisk(RowNoise.none(0)), 0.0)

#: If the terminal set is out of reach, the plan takes more free moves, up to this many.
MOST_MOVES = 128
_MOST_PLANS = 64
_MOST_KNOWN_ROWS = 200_000
# Enough for the steady state to matter, and too few for it to distort the plan's first steps.
_COSTED_STEPS = 512
_MOST_TAIL_STEPS = 4096
_TAIL_STEPS_TO_CHOOSE_BY = 128


class TieBreak:
    """Chooses that weight for each step's prices."""

    def __init__(self, error: TubeError) -> None:
        prediction = RecursivePrediction(error.window(0))
        self._sizes = prediction.signal_sizes()
        self._inputs = prediction.input_sizes
        self._curvature = float(np.square(prediction.cost_factors * self._sizes).sum(axis=1).max())
        self._nlp = StagewiseNlp(prediction, self._sizes)

    def weights(self, conditions: Conditions) -> Array:
        """Return the weight on each input, or refuse prices under which the cost has no bound."""
        self._nlp.check_is_bounded(conditions)
        worth = float(np.abs(conditions.prices * self._sizes).max()) or self._curvature or 1.0
        # In whole powers of ten, so that the QP stays the same while the prices change.
        worth = 10.0 ** math.ceil(math.log10(max(worth, 1e-5 * self._curvature)))
        return _FAINT * worth / self._inputs**2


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
        scale = error.scale_in(conditions)
        table = conditions.limits[:, error.columns]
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
        qp = self.qp
        rows = self.qp.plans.shown_rows
        time = self.qp.start.time
        shown = Candidate(
            value=qp.plans.signals(self.plan)[: error.first.spec.horizon + 1],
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
        self.plans = plans
        self.rows = rows
        self.start = start
        self.conditions = conditions
        self._base, values = plans.base(start, conditions)
        self._slack = rows.aimed_at - values
        self._target = plans.target(conditions)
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
        setup = self.plans.setup(count)
        target = self._target
        slack = self._slack[:count]
        if setup.qp is None:
            return None
        if self.rows.are_all_random:
            slack = slack if target is None else slack - self.plans.G[:count].dot(target)
        elif (data := self._data(setup.program)).target is None:
            # A deterministic row has no spare, so the QP aims inside it as the search does.
            slack = data.aims
        else:
            return None
        found = setup.qp.solve(slack / setup.program.lengths, guess)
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
        program = setup.program
        data = self._data(program)

        def evaluate(move: Array, cost: float, effort: float) -> Candidate | None:
            slack = self.evaluate(move).slack[:count]
            return None if smallest(slack[program.hard]) < 0 else Candidate(move, cost, slack)

        return Task(program, data, setup.solvers, evaluate, is_out_of_reach=self.is_out_of_reach)

    def _data(self, program: Program) -> StepData:
        count = len(program.hard)
        # With noise it only shares out the risk. The tail's weight puts steady states further away.
        farthest = 1e3 * self.plans.costed_steps**0.5 if program.noise.size else None
        slack = self._slack[:count]
        data = condensed_data(program, slack, program.noise, self._target, farthest=farthest)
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
        program = self.plans.setup(len(rows)).program
        slack = self._slack[: len(rows)]
        hard = rows & program.hard & (keeps_inputs or self.rows.deviations[: len(rows)] == 0)
        for kept in (hard, np.zeros_like(rows)):
            move = point_least_beyond(program, slack, (rows & ~kept).astype(float), kept)
            if move is not None:
                return self.evaluate(move)
        raise SolverError(
            "no solver found a nominal plan for the tube; check the problem's scaling"
        )

    def evaluate(
        self, move: Array, multipliers: Array = _NO_MULTIPLIERS, solver: str = "none"
    ) -> Nominal:
        """Return a move's plan, with every row checked on the plan itself."""
        plans = self.plans
        rows = self.rows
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


class NominalMpc:
    """The deterministic MPC inside the tube, for one error.

    The cost counts `costed_steps` steps of the tail, a power of two. One that is `far_sighted` only
    serves to choose a design. It has more free moves, in which to reach the best steady state, and
    checks a shorter tail. `tie_break` is a further weight on each input.
    """

    def __init__(
        self,
        error: TubeError,
        solver: str,
        costed_steps: int = _COSTED_STEPS,
        *,
        far_sighted: bool = False,
        tie_break: Array | None = None,
    ) -> None:
        self.error = error
        self._solver = solver
        spec = error.first.spec
        self._spec = spec = spec if tie_break is None else spec.with_input_weights(tie_break)
        H = spec.limits.H[error.columns]
        gain = at_time(error.gain, steps_of(error.gain))
        most_steps = _TAIL_STEPS_TO_CHOOSE_BY if far_sighted else _MOST_TAIL_STEPS
        self.tail = Tail(spec, gain, H, costed_steps, most_steps)
        self._constant_from = max(spec.varying_steps, steps_of(error.gain)) - 1
        #: The usual number of free moves, and then ever more.
        self.move_counts = [len(error.first.blocks.starts)]
        while self.move_counts[-1] < MOST_MOVES:
            self.move_counts.append(min(4 * self.move_counts[-1], MOST_MOVES))
        if far_sighted and len(self.move_counts) > 1:
            del self.move_counts[0]
        self._plans: BoundedCache[NominalPlans] = BoundedCache(_MOST_PLANS)
        self._rows: BoundedCache[TightenedRows] = BoundedCache(_MOST_KNOWN_ROWS, len)
        # Built now, so that a cost that is not strictly convex shows now.
        self._plans_at(0, self.move_counts[0])

    def qp(self, moves: int, start: Start, conditions: Conditions, quantiles: Array) -> NominalQp:
        """Return the QP with one of the `move_counts`."""
        plans = self._plans_at(start.time, moves)
        error = self.error
        scale = conditions.noise_scale
        # The rows of a run that has settled are the same at every step.
        time = min(start.time, error.settled_from)
        limits = conditions.limits.tobytes()
        key = (moves, time, limits, quantiles.tobytes(), scale is None or scale.tobytes())
        rows = self._rows.get(key, lambda: TightenedRows(plans, error, time, conditions, quantiles))
        return NominalQp(plans, rows, start, conditions)

    def solve(
        self, start: Start, conditions: Conditions, quantiles: Array, guess: Array | None = None
    ) -> Nominal | None:
        """Return the cheapest plan that ends in the terminal set; None if there is none."""
        for moves in self.move_counts:
            qp = self.qp(moves, start, conditions, quantiles)
            found = qp.solve(qp.plans.row_counts, guess)
            if found is not None:
                return found
            # More moves cannot mend the rows of steps that are free already.
            if qp.plans.all_steps_are_free and qp.solve([qp.plans.horizon_rows]) is None:
                break
        return None

    def _plans_at(self, time: int, moves: int) -> NominalPlans:
        time = min(time, self._constant_from)
        error = self.error

        def build() -> NominalPlans:
            window = error.window(time)._replace(spec=self._spec)
            steps, limits, states = self.tail.rows.shape
            numbers = 5 * steps * limits * (moves * window.spec.plant.nu + states)
            with memory_for(numbers, "the tube's QP", FEWER_ROWS):
                return NominalPlans(window, self.tail, error.columns, moves, self._solver)

        return self._plans.get((time, moves), build)
