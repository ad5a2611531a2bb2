"""The planner for a linear model under given gains. The other planners are loops around it."""

import math
from operator import attrgetter
from typing import Self

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, Method
from smpc.chance.certificate import no_solver_converged
from smpc.chance.methods.boole import as_smooth
from smpc.chance.recovery import Request, nearest_point
from smpc.chance.scope import bound_for
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.planning.diagnosis import conflict_of_hard_limits, why_infeasible
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.prediction import Prediction
from smpc.prediction.transcriptions import Transcription
from smpc.prediction.window import Window
from smpc.resources import Deadline

_SLACK = 0.99


def best_so_far(
    task: Task, prediction: Prediction, bound: Bound, risk: float, request: PlanRequest
) -> Candidate | None:
    """Return the cheapest point within `risk` that has been found, or else the safest.

    If none is within it, the last plan competes too, shifted by a step.
    """
    safe = [candidate for candidate in task.candidates if candidate.risk <= risk]
    if safe:
        return min(safe, key=lambda candidate: candidate.cost)
    candidates = [*task.candidates]
    guide = request.conditions.references
    if (last := request.last_signals) is not None:
        guide = np.vstack([last[1:], last[-1]])
    if (shifted := _tracking(prediction, guide, request)) is not None:
        candidates.append(task.certify_plainly(bound, shifted))
    # With no confidence left, the one that is least beyond its limits is the safest.
    return min(
        candidates,
        key=lambda candidate: (candidate.risk, -np.minimum(candidate.slack, 0.0).sum()),
        default=None,
    )


def _tracking(prediction: Prediction, guide: Array, request: PlanRequest) -> Candidate | None:
    """Return the plan that follows the signals `guide` under the feedback, within hard limits."""
    u_prev = request.u_prev
    conditions = request.conditions
    loop = prediction.means.loop
    at = prediction.layout
    steps = prediction.window.steps
    signals = prediction.base(request.x, u_prev, conditions)
    gains = prediction.window.gains(steps)
    hard_limits = prediction.rows.input_limits(conditions.limits, prediction.hard)
    hard_steps = set(prediction.rows.steps[prediction.hard].tolist())
    # How the loop's state and drives differ from those of the base.
    change = np.zeros(loop.transition.shape[2])
    last_input = u_prev
    for step in range(steps + 1):
        if not prediction.blocks.is_held[step]:
            unchanged = signals[step] + loop.signals[step].dot(change)
            u = guide[step, at.u] - gains[step].dot(unchanged[at.x] - guide[step, at.x])
            if step in hard_steps:
                u = hard_limits.at(step).saturate(u, last_input)
            change += loop.input_drives[step].dot(u - unchanged[at.u])
            last_input = u
        signals[step] += loop.signals[step].dot(change)
        change[: loop.size] = loop.transition[step].dot(change)
        change[loop.size :] = 0.0
    return prediction.evaluated(signals, u_prev, conditions)


class FixedGainPlanner(Planner):
    """A prediction's program, with a method's bound on its rows."""

    prediction: Prediction

    def __init__(self, transcription: Transcription, method: Method) -> None:
        self.transcription = transcription
        self.prediction = transcription.prediction
        super().__init__(self.prediction.window, method)
        self.rows = self.prediction.rows
        self._groups = self.rows.groups(self.window.spec)
        self.bound = bound_for(method, self.prediction.noise, self.risk, self._groups)

    def for_window(self, window: Window) -> Self:
        return type(self)(self.transcription.for_window(window), self.method)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        prediction = self.prediction
        bound = self.bound
        risk = request.risk or self.risk
        has_safest = bound.allocates_risk or bound.stand_in is not None or not bound.size
        if goal is Goal.SAFEST and not has_safest:
            raise InputError(
                f"safest needs a method that shares out the risk, and {self.method.name!r} "
                "fixes it; use method='boole', 'tree', 'spectral' or 'exact'"
            )
        u_prev = request.u_prev
        conditions = request.conditions
        task = self.transcription.task(request.x, u_prev, conditions, is_quick=goal is Goal.ATTEMPT)
        objective = Objective(bound, None if goal is Goal.SAFEST else risk)
        status, found, state = search(task, objective, request.search_state)

        if status == "out-of-time":
            found = best_so_far(task, prediction, bound, risk, request)
            if found is None and goal is not Goal.ATTEMPT:
                # The hard limits come before the time limit.
                with Deadline(math.inf):
                    return self.plan(request, goal)
            status = "cheapest" if found is not None and found.risk <= risk else status
        if found is not None and status == "cheapest":
            if bound.looser is not None and found.risk < _SLACK * risk:
                # With risk to spare, a bound's quantiles need not be the best for its point.
                found = min(found, task.certify_plainly(bound, found), key=attrgetter("risk"))
            return self.as_plan(prediction, found, request, "optimal", state)
        if goal is Goal.ATTEMPT:
            raise InfeasibleError("the attempt found no safe plan")
        if found is None:
            raise conflict_of_hard_limits(prediction, u_prev, conditions)

        has_confidence = found.bound is not None or (found.slack >= 0).all()
        wants_safest = goal is not Goal.CHEAPEST_OR_SAFEST and found.bound is not None
        is_safe = status == "failed" and found.risk <= risk
        is_final = status == "out-of-time" or is_safe or wants_safest
        if not is_final and (has_confidence or goal is not Goal.CHEAPEST):
            asked = Request(self.method, bound, risk, self._groups)
            if (
                nearest := nearest_point(task, self.rows.owners, self.rows.on_inputs, asked)
            ) is not None:
                found = task.certify_plainly(as_smooth(bound), nearest)
        if goal is not Goal.CHEAPEST:
            is_safest = found.risk < 1 or (found.slack >= 0).all()
            word = "safest" if is_safest or status == "out-of-time" else "least-violation"
            return self.as_plan(prediction, found, request, word, state)
        if status == "out-of-time":
            raise SolverError("the time ran out")
        if status == "failed" and (is_final or found.risk <= risk):
            raise no_solver_converged("give every input a weight in R")
        raise why_infeasible(prediction, self.method, found, conditions)
