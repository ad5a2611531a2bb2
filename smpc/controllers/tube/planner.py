"""From a nominal state to the cheapest nominal plan within the tightened limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, at_time, smallest, steps_of
from smpc.chance.bound import NoRisk
from smpc.chance.candidate import Candidate
from smpc.chance.cheapest import Unreachable, cheapest, quickest_attempt
from smpc.chance.quadratic import QuadraticInstance
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.chance.solvers.base import COLD, WarmStart
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start, Tail
from smpc.controllers.tube.step import NominalStep, Rows, usual_step
from smpc.errors import SolverError
from smpc.problem.conditions import Conditions

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
# The steady state keeps this many more again, so that the late rows of the tail are implied.
_STEADY_MARGIN = 1e-3
# If the terminal set is out of reach, the plan takes more free moves, up to this many.
MOST_MOVES = 128
_MOST_PLANS, _MOST_KNOWN_ROWS = 64, 200_000
# Enough for the steady state to matter, and too few for it to distort the plan's first steps.
_COSTED_STEPS = 512
_NO_RISK = NoRisk(RowNoise(np.zeros((0, 0)), np.zeros((0, 0))))


class TubePlanner:
    """Solves the nominal plans for one error.

    The cost counts `costed_steps` steps of the tail, a power of two. A planner that is
    `far_sighted` has more free moves, in which to reach the best steady state.
    """

    def __init__(
        self,
        error: TubeError,
        solver: str,
        costed_steps: int = _COSTED_STEPS,
        *,
        far_sighted: bool = False,
    ) -> None:
        self.error, self._solver, problem = error, solver, error.first.problem
        H = problem.data.limits.H[error.columns]
        self._tail = Tail(problem, at_time(error.gain, steps_of(error.gain)), H, costed_steps)
        self._constant_from = max(problem.model.dynamics.steps, steps_of(error.gain)) - 1
        self._move_counts = [problem.control_horizon or problem.horizon]
        while self._move_counts[-1] < MOST_MOVES:
            self._move_counts.append(min(4 * self._move_counts[-1], MOST_MOVES))
        if far_sighted and len(self._move_counts) > 1:
            del self._move_counts[0]
        self._plans: dict[tuple[int, int], NominalPlans] = {}
        self._known_rows: dict[tuple[NominalPlans, int, bytes, bytes], Rows] = {}
        self.plans(0, self._move_counts[0])

    def plans(self, time: int, moves: int) -> NominalPlans:
        """Return the nominal plans from a time on, building them when they are first needed."""
        key = (min(time, self._constant_from), moves)
        plans = self._plans.get(key)
        if plans is None:
            window = self.error.window(key[0])
            plans = NominalPlans(window, self._tail, self.error.columns, moves, self._solver)
            if len(self._plans) >= _MOST_PLANS:
                self._plans.popitem()
            self._plans[key] = plans
        return plans

    def problems(
        self, start: Start, conditions: Conditions, quantiles: Array
    ) -> Iterator[NominalProblem]:
        """Yield the problem with the usual number of free moves, and then with ever more."""
        for moves in self._move_counts:
            yield self._problem(moves, start, conditions, quantiles)

    def step(
        self, start: Start, conditions: Conditions, quantiles: Array, warm: WarmStart
    ) -> NominalStep | None:
        """Return a controller's plan: by `usual_step` if that finds it, or else by `solve`."""
        if self._solver == "fast":
            plans = self.plans(start.time, self._move_counts[0])
            rows = self._rows(plans, start.time, conditions.limits, quantiles)
            usual = usual_step(plans, rows, start, conditions, warm)
            if usual is not None:
                return usual
        found = self.solve(start, conditions, quantiles, warm)
        return None if found is None else found.as_step()

    def solve(
        self, start: Start, conditions: Conditions, quantiles: Array, warm: WarmStart = COLD
    ) -> Nominal | None:
        """Return the cheapest plan that ends in the terminal set; None if there is none."""
        for moves in self._move_counts:
            problem = self._problem(moves, start, conditions, quantiles)
            found = problem.solve(warm)
            if found is not None:
                return found
            # More moves cannot mend the rows of steps that are free already.
            plans = problem.plans
            if plans.all_steps_are_free and problem.solve_rows(plans.horizon_rows) is None:
                break
        return None

    def _problem(
        self, moves: int, start: Start, conditions: Conditions, quantiles: Array
    ) -> NominalProblem:
        plans = self.plans(start.time, moves)
        rows = self._rows(plans, start.time, conditions.limits, quantiles)
        return NominalProblem(plans, rows, start, conditions)

    def _rows(self, plans: NominalPlans, time: int, limits: Array, quantiles: Array) -> Rows:
        """Return the rows at a time. Those of a run that has settled are the same at every step."""
        error, time = self.error, min(time, self.error.settled_from)
        key = (plans, time, limits.tobytes(), quantiles.tobytes())
        rows = self._known_rows.get(key)
        if rows is None:
            # A later step may have a larger variance, so the terminal set allows for the largest.
            ceiling = error.ceiling(time + plans.steps + 1)
            deviations = plans.by_row(error.deviations(time, plans.steps + 1), ceiling, ceiling)
            table = limits[:, error.columns]
            by_row = plans.by_row(table, table[-1] - _STEADY_MARGIN * ceiling, table[-1])
            tightening = quantiles[plans.limits] * deviations
            tightened = by_row - tightening
            rows = Rows(
                deviations=deviations,
                tightening=tightening,
                limits=by_row,
                tightened=tightened,
                tightened_cells=plans.by_cell(tightened),
                tightened_terminal=tightened[plans.horizon_rows :],
                aimed_at=tightened - _SPARE * deviations,
                has_deterministic_rows=not deviations.all(),
                has_infinite_limits=bool(np.isinf(by_row).any()),
            )
            if len(self._known_rows) * len(by_row) >= _MOST_KNOWN_ROWS:
                self._known_rows.popitem()
            self._known_rows[key] = rows
        return rows


class Nominal(NamedTuple):
    """A nominal plan, with the problem that it solves. Its slack is that of the QP's rows."""

    problem: NominalProblem
    candidate: Candidate

    def as_step(self) -> NominalStep:
        """Return what a controller takes from it."""
        plans, candidate = self.problem.plans, self.candidate
        return NominalStep(
            plans=plans,
            rows=self.problem.rows,
            signals=plans.signals(candidate.value),
            room=plans.by_cell(candidate.slack),
            is_within=smallest(candidate.slack[: plans.horizon_rows]) >= 0,
            warm_start=candidate.warm_start,
            solver=candidate.solver,
            tolerance=candidate.tolerance,
        )


class NominalProblem:
    """One step's QP, with the limits tightened by so many deviations of the error."""

    def __init__(
        self, plans: NominalPlans, rows: Rows, start: Start, conditions: Conditions
    ) -> None:
        self.plans, self.rows, self.conditions = plans, rows, conditions
        self.deviations, self.tightening = rows.deviations, rows.tightening
        self.limits = rows.limits
        self._base, values = plans.base(start, conditions)
        self._room, self._target = rows.aimed_at - values, plans.target(conditions)
        self._judged: Array | None = None

    def solve(self, warm: WarmStart = COLD) -> Nominal | None:
        """Solve with the first rows of the tail, and with more if the plan breaks a later one."""
        counts = self.plans.row_counts
        last_count = self.plans.row_count_of.get(len(warm.row_multipliers), counts[0])
        for count in counts[counts.index(last_count) :]:
            found = self.solve_rows(count, warm)
            if found is None:
                return None
            plan = found.candidate.value
            if count == len(self.limits) or smallest(self.slack(plan, 0.0)[0][count:]) >= 0:
                return found
        raise AssertionError("the last count is that of all rows")

    def solve_rows(self, count: int, warm: WarmStart = COLD) -> Nominal | None:
        """Return the cheapest plan within the first so many rows; None if there is none."""
        instance = self.instance(count)
        found = quickest_attempt(instance, _NO_RISK, 0.0, warm)
        if found is None and (faint := self._faint_inputs(instance)).any():
            found = quickest_attempt(instance.clear_of_rounding(faint), _NO_RISK, 0.0, warm)
        if found is None and not self.is_out_of_reach(instance):
            try:
                found = cheapest(instance, _NO_RISK, 0.0)
            except (Unreachable, SolverError):
                return None
        return None if found is None else Nominal(self, found)

    def _faint_inputs(self, instance: QuadraticInstance) -> Mask:
        """Return the input rows that are random, but with a spare below the QP's rounding."""
        spare = _SPARE * self.deviations[: len(instance.h)]
        return instance.program.hard & (spare > 0) & (spare < instance.rounding)

    def is_out_of_reach(self, instance: QuadraticInstance, further: Array | float = 0.0) -> bool:
        """Tell whether no plan comes near the instance's rows, if they are tightened `further`."""
        sizes = np.maximum(self.plans.sizes(self._base), _finite_sizes(self.limits))
        return instance.is_out_of_reach(1e3 * TOLERANCE * sizes[: len(instance.h)] - further)

    def least_excess(self, rows: Mask) -> Nominal:
        """Return the plan that is least beyond some rows, and if it can be within their inputs'."""
        instance = self.instance(len(rows))
        for kept in (rows & instance.program.hard, np.zeros_like(rows)):
            move = instance.program.least_excess(self._room, soft=rows & ~kept, kept=kept)
            if move is not None:
                plan = self._base + self.plans.moves @ move
                slack, tolerance = self.slack(plan, float(np.linalg.norm(move)))
                return Nominal(self, Candidate(plan, 0.0, slack, tolerance=tolerance))
        raise SolverError(
            "no solver found a nominal plan for the tube; check the problem's scaling"
        )

    def instance(self, count: int, noise: RowNoise | None = None) -> QuadraticInstance:
        """Return the QP of the first so many rows, whose slack is to the tightened limits."""

        def evaluate(move: Array, cost: float, effort: float) -> Candidate | None:
            plan = self._base + self.plans.moves @ move
            slack, tolerance = self.slack(plan, effort)
            if smallest(slack[:count][program.hard]) < 0:
                return None
            return Candidate(plan, cost, slack[:count], tolerance=tolerance)

        program = self.plans.program(count, noise)
        return QuadraticInstance(program, self._room[:count], self._target, 0.0, evaluate)

    def slack(self, plan: Array, effort: float) -> tuple[Array, Array | None]:
        """Return every row's slack to its tightened limit, and the tolerances in that, if any."""
        # The same plan is judged on the QP's rows and then on the rest of the tail.
        if plan is not self._judged:
            self._judged, self._plain_slack = plan, self.rows.tightened - self.plans.values(plan)
        plans, slack = self.plans, self._plain_slack
        if not self.rows.has_deterministic_rows and smallest(slack) >= 0:
            return slack, None
        tolerance = TOLERANCE * np.maximum(plans.sizes(plan), _finite_sizes(self.limits))
        tolerance += EFFORT_ROUNDING * effort * plans.reach
        # Hard inputs are saturated afterwards, and no promise rests on the terminal rows.
        is_terminal = np.arange(len(slack)) >= plans.horizon_rows
        is_deterministic = self.deviations == 0
        is_lenient = is_terminal | (plans.on_inputs & is_deterministic)
        of_outputs = np.where(is_deterministic & ~is_lenient, tolerance, 0.0)
        slack = within_tolerance(slack, np.where(is_lenient, 100 * tolerance, of_outputs))
        return slack, of_outputs if of_outputs.any() else None


def _finite_sizes(limits: Array) -> Array:
    return np.abs(np.where(np.isfinite(limits), limits, 0.0))
