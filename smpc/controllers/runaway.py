"""Notice a receding horizon that runs away, and hold it.

With an inverse response or an unstable mode, each plan may gain by a growth whose price falls due
after its horizon, and so never does. Nothing changes for a loop that does not do so.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Self

import numpy as np

from smpc.arrays import Array, smallest
from smpc.chance.bound import Method
from smpc.controllers.state import Watch
from smpc.errors import InfeasibleError, SolverError, UnusableGainError
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.planning.planners import Planners
from smpc.planning.replanning import with_moved_limits, with_search_of
from smpc.planning.steady_target import at_safe_targets
from smpc.prediction.stagewise import may_be_unbounded
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.defaults import lqr
from smpc.resources import time_is_up

# The loop is tried after so many records, each twice the last.
_SUSPECT = 2
# It is followed until it has grown this much more, or has set no record for so many steps.
_PROOF = 1e4
_PATIENCE = 12
_MOST_STEPS = 120
# Growth is exponential if its rate keeps this part of itself, while its increments grow so much.
_STEADY = 0.8
_CONVEX = 1.1
# A state counts as still while it travels less than this beside the one that travels furthest.
_STILL = 1e-3
_SAME_COST = 1e-5
# If there is never time to try it, so many records of one state are taken for proof.
_MOST_RECORDS = 10
# A target keeps margins that leave each row this fraction of an equal share of the risk.
_TARGET_SHARE = 0.05
# The limits are given up only for a plan that ends this many times nearer to the target, in cost.
_NEARER = 4.0


def travel(plan: Plan, states: int) -> Array:
    """Return how far a plan takes each of the plant's own states."""
    signals = plan.details.candidate.value
    return np.abs(signals[-1, :states] - signals[0, :states])


def watched(watch: Watch, plan: Plan) -> Watch:
    """Return the watch after one more plan; the very same one if that has set no record."""
    distances = travel(plan, len(watch.thresholds))
    if not np.count_nonzero(distances >= watch.thresholds):
        return watch
    if watch.thresholds.any():
        watch = watch._replace(records=watch.records + (distances >= watch.thresholds))
    least = plan.x_std.max(axis=0) + _STILL * distances.max() + 1e-9 * np.abs(plan.x).max() + 1e-100
    thresholds = np.maximum(watch.thresholds, 2 * np.maximum(distances, least))
    return watch._replace(thresholds=thresholds)


def judged(watch: Watch, plans: Iterator[Plan]) -> Watch:
    """Return the watch, given the plans that follow without noise and under constant conditions."""
    if watch.records.max() < _SUSPECT:
        return watch
    is_runaway = runs_away(plans, watch.thresholds)
    if time_is_up() and not is_runaway:
        if watch.records.max() < _MOST_RECORDS:
            return watch
        is_runaway = True
    # One more record brings another try.
    records = np.minimum(watch.records, 0 if is_runaway else _SUSPECT - 1)
    return watch._replace(records=records, runaways=watch.runaways + is_runaway)


def runs_away(plans: Iterator[Plan], scales: Array) -> bool:
    """Tell whether some plans take the states ever further, at a steady rate and for no gain."""
    peaks: list[float] = []
    costs = []
    with contextlib.suppress(InfeasibleError, SolverError):
        for plan in islice(plans, _MOST_STEPS):
            peaks.append(max([float((travel(plan, len(scales)) / scales).max()), *peaks[-1:]]))
            costs.append(plan.mean_cost)
            has_stalled = len(peaks) > _PATIENCE and peaks[-1] <= peaks[-1 - _PATIENCE]
            has_grown = len(peaks) > 3 and peaks[-1] > _PROOF * peaks[0]
            if has_stalled or has_grown or time_is_up():
                break
    if not _is_exponential(peaks):
        return False
    # A stock that grows towards its target is meant to.
    half = len(costs) // 2
    return max(costs[half + 1 :]) >= costs[half] - _SAME_COST * abs(costs[half])


def conditions_of_trial(plan: Plan, conditions: Conditions) -> Conditions:
    """Lift the inputs' limits unless they bind now. They would end a growth, but not undo it."""
    spec = plan.details.window.spec
    rows = plan.details.prediction.rows
    slack = plan.details.candidate.slack[rows.on_inputs & (rows.steps == 0)]
    lifted = replace(conditions, limits=np.where(spec.limits.on_inputs, np.inf, conditions.limits))
    if may_be_unbounded(spec, lifted) or smallest(slack) <= 1e-6 * np.abs(plan.u[0]).max():
        return conditions
    return lifted


def _is_exponential(peaks: list[float]) -> bool:
    """Tell whether the last two thirds of a rising series grow at a steady rate."""
    stride = (len(peaks) - 1) // 3
    if stride < 2 and not (stride and peaks[-1] > _PROOF * peaks[0]):
        return False
    first, middle, last = peaks[-1 - 2 * stride :: stride]
    if not last - middle > _CONVEX * (middle - first) > 0:
        return False
    return (
        math.log(last / middle) >= _STEADY * math.log(middle / first) and last >= _CONVEX**3 * first
    )


class Hold:
    """Plans that end near a steady state well inside the limits, by the Riccati terminal weight.

    Attributes
    ----------
    planners : Planners
    """

    def __init__(self, first: Window, method: Method, solver: str) -> None:
        spec = first.spec
        terminal = lqr(spec.plant, spec.weights, 0, "").P
        self._spec = replace(spec, terminal_weight=terminal)
        self._method = method
        self.planners = Planners(first._replace(spec=self._spec), method, solver)

    @classmethod
    def of(cls, first: Window, method: Method, solver: str) -> Self | None:
        """Return that of a problem; None if it has no regulator or no steady states to aim at."""
        if not isinstance(first.spec.plant, NonlinearPlant):
            with contextlib.suppress(UnusableGainError):
                return cls(first, method, solver)
        return None

    def aimed(self, conditions: Conditions, time: int, x: Array, spread: Array) -> Conditions:
        """Return the conditions with such steady states as references, for the limits' spread."""
        spec = self._spec
        rows = spec.horizon * max(int(np.count_nonzero(spread)), 1)
        risks = _TARGET_SHARE * (1 - spec.confidences) / rows
        return at_safe_targets(
            spec, time, x, conditions, self._method.row_quantiles(risks) * spread
        )

    def without_limits(self, planner: Planner, request: PlanRequest, plan: Plan) -> Plan | None:
        """Return the plan without the outputs' limits, if they drive this one from its target.

        Noise can take such a plant to where only inputs that grow for ever would keep them.
        """
        first, last = _distances(plan)
        details = plan.details
        prediction = details.prediction
        of_noise = float(
            np.square(prediction.cost_factors[-1] @ prediction.noise_factors[-1]).sum()
        )
        if last <= max(first, of_noise):
            return None
        rows = prediction.rows
        is_lifted = ~rows.on_inputs & ~rows.on_mean
        is_lifted[rows.from_table :] = False
        request = request._replace(conditions=details.conditions)
        moves = np.where(is_lifted, np.inf, 0.0)
        free = with_moved_limits(planner, request, moves, Goal.CHEAPEST_OR_SAFEST)
        if _NEARER * _distances(free)[1] >= last:
            return None
        return with_search_of(Plan(free.details, free.method, "runaway"), details)


def spread_of_limits(plan: Plan) -> Array:
    """Return the largest deviation that a plan has in each column of the table of limits."""
    prediction = plan.details.prediction
    spread = np.zeros(prediction.rows.cells.shape[1])
    deviations = prediction.noise_under(plan.details.conditions).row_deviations
    np.maximum.at(spread, prediction.rows.columns, deviations)
    return spread


def _distances(plan: Plan) -> Array:
    """Return the terminal cost of a plan's first step and of its last."""
    details = plan.details
    errors = (details.candidate.value - details.conditions.references)[[0, -1]]
    return np.asarray(np.square(errors @ details.prediction.cost_factors[-1].T).sum(axis=1))


def warning_of(is_held: bool) -> str:
    """Return what a user is told of a loop that runs away."""
    cause = "the loop runs away: each plan leaves a growth of the state to the steps after it."
    if is_held:
        return (
            f"{cause} From now on the plans aim at the nearest steady state well inside the "
            "limits, with the Riccati terminal weight. A TubeController plans beyond its horizon "
            "from the start, and may cost less."
        )
    return (
        f"{cause} Use a TubeController, which plans beyond its horizon or names the limit that no "
        "steady state keeps. Otherwise weigh the growing states in Q, and lengthen horizon."
    )
