"""What a planner can offer when its time is up."""

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound
from smpc.chance.candidate import Candidate
from smpc.chance.solvers.base import WarmStart
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions


def best_of(candidates: list[Candidate], risk: float) -> Candidate | None:
    """Return the cheapest candidate within `risk`, or if there is none the safest."""
    safe = [candidate for candidate in candidates if candidate.risk <= risk]
    if safe:
        return min(safe, key=lambda candidate: candidate.cost)
    # With no confidence left, the one that is least beyond its limits is the safest.
    return min(
        candidates,
        key=lambda candidate: (candidate.risk, -np.minimum(candidate.slack, 0.0).sum()),
        default=None,
    )


def resumed(start: WarmStart, bound: Bound, candidates: list[Candidate]) -> WarmStart:
    """Return the start from which the next step goes on with the search that found these."""
    for candidate in candidates:
        if candidate.solver == "none":
            continue
        if candidate.bound is bound:
            start = candidate.warm_start._replace(looser=start.looser, refined=start.refined)
        elif candidate.bound is bound.looser:
            found = candidate.warm_start
            start = start._replace(looser=found, is_safest=found.is_safest)
    return start


def following(
    prediction: Prediction, guide: Array, x: Array, u_prev: Array, conditions: Conditions
) -> Candidate | None:
    """Return the plan that follows the signals `guide` under the feedback, within hard limits."""
    loop, at, steps = prediction.mean_loop, prediction.layout, prediction.window.steps
    signals, gains = prediction.base(x, u_prev, conditions), prediction.window.gains(steps)
    hard_limits = prediction.hard_limits(conditions)
    hard_steps = set(prediction.rows.steps[prediction.hard].tolist())
    # How the loop's state and drives differ from those of the base.
    change, last_input = np.zeros(loop.transition.shape[2]), u_prev
    for step in range(steps + 1):
        if step < prediction.free_steps:
            unchanged = signals[step] + loop.signals[step].dot(change)
            u = guide[step, at.u] - gains[step].dot(unchanged[at.x] - guide[step, at.x])
            if step in hard_steps:
                u = hard_limits.at(step).saturate(u, last_input)
            change += loop.input_drives[step].dot(u - unchanged[at.u])
            last_input = u
        signals[step] += loop.signals[step].dot(change)
        change[: loop.size], change[loop.size :] = loop.transition[step].dot(change), 0.0
    cost, effort = prediction.cost(signals, conditions), prediction.effort(signals)
    return prediction.candidate(signals, cost, u_prev, conditions, effort)
