"""The mission: a shrinking horizon, which re-plans the steps left with the risk left.

The bound on the risk is the expectation of a count of failed rows. At each step the old policy's
count, given the new state, is the budget for a new policy. docs/guarantees.md has the proof.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices
from smpc.chance.methods.tree import expected_clusters
from smpc.chance.task import Candidate
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.refusals import what_hides_past_rows
from smpc.controllers.state import Decision, Saved, State, with_leaves
from smpc.errors import InfeasibleError
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.planning.planners import Planners
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.limits import Limits
from smpc.problem.obstacle_map import HalfPlanes
from smpc.problem.spec import Spec
from smpc.problem.turns import short_way

# With less risk left than this, a solver has nothing to share out.
_LEAST_RISK = 1e-13
_NO_ROW = -1


class MissionMemory(NamedTuple):
    """The policy in force, and the count of failures whose expectation bounds its risk.

    Steps count from the mission's start, and rows are numbered as in its first plan.
    """

    #: The policy's mean signals, shape (N + 1, signals).
    signals: Array
    #: Its gains, shape (N, nu, states).
    gain: Array
    #: The value beyond which each row counts as failed; at most its limit.
    thresholds: Array
    #: The pairs of rows whose joint failure counts once, shape (2, rows), padded with `_NO_ROW`.
    edges: Indices
    #: The risk that was allowed and not used.
    spare_risk: float
    #: The `HalfPlanes.normals` of the first plan, which the whole mission keeps.
    normals: Array


class MissionLaw(ControlLaw[MissionMemory]):
    """Keeps the old policy, unless a cheaper one fits in the risk that the old one has left."""

    name = "MissionController"
    endless = False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._planners = Planners(self.first_window, design.method, design.solver)
        # Each cell of the table of limits, by its number among the first plan's rows.
        cells = self._planners.first.rows.cells
        self._row_count = int(cells.sum())
        self._numbers = np.full(cells.shape, _NO_ROW, dtype=np.intp)
        self._numbers[cells] = np.arange(self._row_count)

    def decide(
        self,
        state: State[MissionMemory],
        measurement: Array,
        x: Array,
        arguments: Mapping[str, Any],
    ) -> Decision[MissionMemory]:
        time = state.time
        conditions = self.with_peak(state.conditions, state, x)
        conditions = conditions.changed(self.spec, arguments, time)
        conditions = short_way(self.spec, conditions, time, x, state.u_prev, row=time)
        planner = self._planners.at(
            time, self.prior_factor(state), conditions, state.lost, state.is_first, time
        )
        if state.memory is None:
            plan = planner.plan(PlanRequest(x, state.u_prev, conditions), Goal.CHEAPEST)
            planes = plan.details.conditions.added
            normals = np.zeros(0) if planes is None else planes.normals
            memory = self._memory_of(plan, planner.risk, self._blank_for(conditions, normals))
        elif conditions.has_constraints_of(state.conditions):
            left = conditions.with_rows(self._half_planes(conditions, state.memory.normals))
            left = left.between(time, self.spec.horizon)
            plan, memory = self._replan(planner, state, x, left)
        else:
            raise self.refusal(
                "new limits, new obstacles or a new w_mean after the first step",
                "its promise was made for those of the first",
                "reset() to begin a new mission, or a RecedingHorizonController",
            )
        return Decision(plan.u[0], conditions, plan, memory)

    def check_takes_w_prev(self, state: State[MissionMemory]) -> None:
        if self.spec.sensor is not None:
            raise self.refusal(
                "w_prev with a sensor",
                "its promise is for a filter that gets the sensor's measurements alone",
                "a RecedingHorizonController or an AdaptiveController",
            )

    def blank_memory(self) -> MissionMemory:
        obstacles = self.conditions.obstacles
        shape = (0,) if obstacles is None else (len(obstacles), self.spec.horizon, 3)
        return self._blank_for(self.conditions, np.zeros(shape))

    def _half_planes(self, conditions: Conditions, normals: Array) -> HalfPlanes | None:
        obstacles = conditions.obstacles
        return None if obstacles is None else HalfPlanes.of(obstacles, normals, self.spec.scope)

    def _blank_for(self, conditions: Conditions, normals: Array) -> MissionMemory:
        plant = self.spec.plant
        planes = self._half_planes(conditions, normals)
        rows = self._row_count + (0 if planes is None else len(planes.h))
        return MissionMemory(
            signals=np.zeros_like(self.conditions.references),
            gain=np.zeros((self.spec.horizon, plant.nu, plant.states)),
            thresholds=np.zeros(rows),
            edges=np.full((2, rows), _NO_ROW, dtype=np.intp),
            spare_risk=0.0,
            normals=normals,
        )

    def fixed_memory(self, state: State[MissionMemory]) -> dict[str, Any]:
        gain = self.first_window.gains(self.spec.horizon)
        time = state.time
        # A policy from before a retuning has another gain than the one that will replace it.
        is_own = state.memory is None or np.array_equal(state.memory.gain[time:], gain[time:])
        return {"gain": gain} if is_own and not self.spec.optimises_gains else {}

    def saved_memory(self, state: State[MissionMemory]) -> Saved:
        assert state.memory is not None
        return state.memory._asdict()

    def with_saved_memory(self, state: State[MissionMemory], saved: Saved) -> State[MissionMemory]:
        blank = self._blank_for(state.conditions, np.array(saved["normals"], dtype=float))
        if saved.get("has_version_2_rows") and not self.spec.hold_last_input:
            saved = self._from_version_2_rows(saved, state.conditions)
        return state._replace(memory=with_leaves(blank, saved))

    def _from_version_2_rows(self, saved: Saved, conditions: Conditions) -> Saved:
        """Renumber the rows of a state that limited a delayed feedthrough at the steps 0…N−1."""
        limits = self.spec.limits
        plant = self.spec.plant
        is_delayed = (limits.H[:, plant.layout.y] != 0) @ plant.ever_fed_through
        moved = is_delayed & ~limits.with_input
        cells = self._numbers != _NO_ROW
        old_cells = cells.copy()
        old_cells[0, moved] = np.isfinite(limits.h[0, moved])
        old_cells[-1, moved] = False
        old = np.array(saved["thresholds"], dtype=float)
        of_planes = self._row_count + np.arange(len(old) - old_cells.sum())
        numbers = np.r_[self._numbers[old_cells], of_planes]
        thresholds = np.r_[conditions.limits[cells], np.zeros(len(of_planes))]
        thresholds[numbers[numbers != _NO_ROW]] = old[numbers != _NO_ROW]
        edges = np.full((2, len(thresholds)), _NO_ROW)
        old_edges = np.array(saved["edges"], dtype=np.intp).reshape(2, -1)[:, : len(thresholds)]
        edges[:, : old_edges.shape[1]] = np.append(numbers, _NO_ROW)[old_edges]
        return saved | {"thresholds": thresholds, "edges": edges}

    def _replan(
        self, planner: Planner, state: State[MissionMemory], x: Array, conditions: Conditions
    ) -> tuple[Plan, MissionMemory]:
        """Return the cheaper of the old policy and the best new one within the old one's risk."""
        time = state.time
        u_prev = state.u_prev
        old = state.memory
        assert old is not None
        assert state.prior.mean is not None
        gain = old.gain[time:]
        request = PlanRequest(x, u_prev, conditions)
        prediction = planner.prediction_for(old.signals[time:], gain, request)
        at = prediction.layout

        # 1. The old policy's means and risk, now that the state is known. That policy expected the
        # noise's states to be what the filter expected.
        expected = np.concatenate([old.signals[time, at.x], state.prior.mean[at.x.stop :]])
        deviation = np.concatenate([x - expected, u_prev - old.signals[time - 1, at.u]])
        signals = old.signals[time:] + prediction.from_deviation @ deviation
        old_risk = self._risk_of(old, prediction, signals, conditions)
        conditions = _with_terminal_mean_of(signals, prediction, conditions)
        request = PlanRequest(x, u_prev, conditions, history=state.history)
        kept = prediction.evaluated(signals, u_prev, request.conditions)
        if kept is not None and not (prediction.noise.can_hold(kept.slack) and old_risk < 1):
            kept = None

        # 2. A new policy. A smaller budget is always safe, and a larger one would plan to fail.
        budget = min(old_risk + float(old.spare_risk), max(planner.risk, 0.5))
        new = None
        risk = max(budget, _LEAST_RISK)
        with contextlib.suppress(InfeasibleError):
            attempt = request._replace(risk=risk, gain=gain, last_signals=old.signals[time - 1 :])
            new = planner.plan(attempt, Goal.ATTEMPT)
        if new is not None and new.details.candidate.risk > budget:
            new = None

        # 3. The cheaper of the two.
        besides = prediction.noise_cost + self.spec.start_cost(signals[:-1, at.u], u_prev)
        if kept is not None and (new is None or kept.cost + besides < new.cost):
            plan = planner.as_plan(prediction, kept._replace(risk=old_risk), request, "kept")
            signals = np.vstack([old.signals[:time], kept.value])
            return plan, old._replace(signals=signals, spare_risk=max(budget - old_risk, 0.0))
        # If there is neither, the old policy is sure to fail. That failure was in the budget, so
        # any plan will do.
        plan = new or _last_resort(planner, request, self.spec.limits)
        return plan, self._memory_of(plan, budget, self._blank_for(state.conditions, old.normals))

    def _memory_of(self, plan: Plan, budget: float, memory: MissionMemory) -> MissionMemory:
        """Fill a blank memory with the policy and the count of a plan that is within `budget`."""
        prediction = plan.details.prediction
        candidate = plan.details.candidate
        rows = prediction.rows
        numbers = self._numbers_of(prediction)
        noise = prediction.noise_under(plan.details.conditions)
        memory.signals[prediction.window.elapsed :] = candidate.value
        memory.gain[prediction.window.elapsed :] = plan.details.gain
        thresholds = rows.limits(plan.details.conditions)
        if candidate.bound is not None and candidate.bound.edges.size:
            # A count that joins rows may gain by failing one of them short of its limit.
            means = rows.values(candidate.value)[noise.random]
            at_quantiles = means + noise.deviations * candidate.quantiles
            thresholds[noise.random] = np.minimum(thresholds[noise.random], at_quantiles)
            edges = candidate.bound.edges
            memory.edges[:, : edges.shape[1]] = numbers[noise.random][edges]
        memory.thresholds[numbers] = thresholds
        return memory._replace(spare_risk=max(budget - candidate.risk, 0.0))

    def _risk_of(
        self, memory: MissionMemory, prediction: Prediction, signals: Array, conditions: Conditions
    ) -> float:
        """Return the expectation of the memory's count, over the rows that are still random."""
        noise = prediction.noise_under(conditions)
        numbers = self._numbers_of(prediction)
        margins = noise.margins(memory.thresholds[numbers] - prediction.rows.values(signals))
        random = numbers[noise.random]
        still_random = np.isin(memory.edges, random).all(axis=0)
        edges = np.searchsorted(random, memory.edges[:, still_random])
        # The true correlations, not lowered ones: overstating this risk would overspend the budget.
        rho = noise.correlation[tuple(edges)] if edges.size else np.zeros(0)
        return max(float(expected_clusters(margins, edges, rho)), 0.0)

    def _numbers_of(self, prediction: Prediction) -> Indices:
        """Return the rising numbers that a later window's rows have in the first plan."""
        rows = prediction.rows
        planes = rows.added
        numbers = self._numbers[prediction.window.elapsed :][rows.cells]
        return (
            numbers
            if planes is None
            else np.concatenate([numbers, self._row_count + planes.numbers])
        )


def _with_terminal_mean_of(
    signals: Array, prediction: Prediction, conditions: Conditions
) -> Conditions:
    """Replace `terminal_mean` by the old policy's mean of the last state, given the present one.

    The old policy then still meets it, and over all runs the last state has the mean asked for.
    """
    limits = prediction.spec.limits
    if not limits.on_mean.any():
        return conditions
    table = conditions.limits.copy()
    table[-1, limits.on_mean] = limits.H[limits.on_mean] @ signals[-1]
    return replace(conditions, limits=table)


def _last_resort(planner: Planner, request: PlanRequest, limits: Limits) -> Plan:
    """Return the safest plan, giving up the rate limits if the other input limits demand it."""
    try:
        return planner.plan(request, Goal.SAFEST)
    except InfeasibleError:
        conditions = request.conditions
        on_rates = limits.on_rates
        without_rates = replace(conditions, limits=np.where(on_rates, np.inf, conditions.limits))
        relaxed = planner.plan(request._replace(conditions=without_rates), Goal.SAFEST)
        prediction = relaxed.details.prediction
        signals = relaxed.details.candidate.value
        failed = Candidate(signals, relaxed.mean_cost, prediction.slack(signals, conditions))
        details = relaxed.details._replace(conditions=conditions, candidate=failed)
        return Plan(details, relaxed.method, "least-violation")


class MissionController(Controller):
    """Re-plans a shrinking horizon, so that the whole mission keeps the problem's confidence.

    Only the first step can be infeasible. After it ``plan.certified`` is about the steps left,
    given the present state, and may be above or below the confidence. It is usually cheaper than
    the open loop, but saves a limit that the old policy is sure to break at any price.

    A series passed to `step` counts from now, needs a row for each step left, and stays in force.
    References and prices may change on the way; limits, obstacles and `w_mean` may not. It
    keeps to the way round the obstacles that its first plan took. It raises `y_peak` to the
    highest output so far.

    Parameters
    ----------
    problem : Problem
    method : {"tree", "boole"}, optional
        By default "tree". With a sensor, or beyond 1,000 limits over the horizon, it is "boole".
    solver : {"fast", "ipopt"}
    time_limit : None
        Only a `RecedingHorizonController` or an `AdaptiveController` takes one.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(
    ...     model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9, feedback="lqr"
    ... )
    >>> mission, x = smpc.MissionController(problem, method="boole"), -1.0
    >>> for step in range(3):
    ...     x = x + mission.step(x)
    ...     print(len(mission.plan.u), "steps were left")
    5 steps were left
    4 steps were left
    3 steps were left
    """

    @classmethod
    def _default_method(cls, spec: Spec) -> str:
        return "boole" if what_hides_past_rows(spec) else super()._default_method(spec)

    def _build_law(self, design: Design) -> MissionLaw:
        return MissionLaw(design)
