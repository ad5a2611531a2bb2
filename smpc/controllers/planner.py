"""From a state to a certified plan, for one window of a problem under one feedback."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.candidate import Candidate, Program, certify_plainly
from smpc.chance.certificate import allowed_risk
from smpc.chance.cheapest import Unreachable, cheapest, first_attempt
from smpc.chance.deadline import Deadline, OutOfTime, check_time
from smpc.chance.diagnosis import out_of_reach
from smpc.chance.method import Method
from smpc.chance.quadratic import QuadraticInstance
from smpc.chance.recovery import give_up_fewest
from smpc.chance.safest import safest
from smpc.chance.scope import bound_for
from smpc.chance.solvers.base import COLD, WarmStart
from smpc.controllers.in_hand import best_of, following, resumed
from smpc.controllers.plan import Plan, PlanDetails
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.programs import CondensedProgram, LongProgram
from smpc.problem.conditions import Conditions
from smpc.problem.scope import SCOPES


class Situation(NamedTuple):
    """All that a plan depends on besides its window."""

    x: Array
    u_prev: Array
    conditions: Conditions
    #: In a receding horizon: the step, and the plan of the one before it, as a first guess.
    time: int = 0
    last_plan: Plan | None = None


class Planner:
    """A window's prediction, joined to a method and a solver. Solving changes nothing in it."""

    def __init__(self, prediction: Prediction, method: Method, solver: str) -> None:
        problem, noise = prediction.problem, prediction.noise
        self.prediction, self.rows, self._method = prediction, prediction.rows, method
        self.risk = allowed_risk(problem.data.confidence)
        self._groups = self.rows.groups(problem)
        self.bound = bound_for(method, noise, self.risk, self._groups)
        self._program: CondensedProgram | LongProgram
        if isinstance(prediction, CondensedPrediction):
            self._program = CondensedProgram(prediction, solver)
        else:
            self._program = LongProgram(prediction, self.bound, solver)

    def with_gain(self, gain: Array) -> Planner:
        """Return the planner for the gains of one of its own plans, which is itself."""
        return self

    def instance(self, situation: Situation) -> Program:
        """Return the chance-constrained program for one state."""
        return self._program.instance(situation.x, situation.u_prev, situation.conditions)

    def attempt(self, situation: Situation, risk: float, current: Planner) -> Plan | None:
        """Return the cheapest plan within `risk`, if the quick ways find it.

        `current` is the planner of the policy in force, which only optimal feedback has a use for.
        """
        instance = self.instance(situation)
        try:
            found = first_attempt(instance, self.bound, risk)
        except OutOfTime:
            found = best_of(instance.certified, risk)
        return None if found is None or found.risk > risk else self.plan(found, situation)

    def cheapest(self, situation: Situation, start: WarmStart = COLD) -> Plan:
        """Return the cheapest safe plan, or raise `InfeasibleError`."""
        instance = self.instance(situation)
        try:
            return self.plan(cheapest(instance, self.bound, self.risk, start), situation)
        except Unreachable as unreachable:
            raise self._explain(unreachable.best, situation) from None
        except OutOfTime:
            plan = self._in_hand(instance, situation, start)
        if plan.status != "optimal":
            raise SolverError("no safe plan was found in time")
        return plan

    def cheapest_or_safest(self, situation: Situation, start: WarmStart = COLD) -> Plan:
        """Return the cheapest safe plan, or if there is none the safest."""
        instance = self.instance(situation)
        try:
            try:
                return self.plan(cheapest(instance, self.bound, self.risk, start), situation)
            except Unreachable as unreachable:
                best = unreachable.best
            except SolverError:
                best = safest(instance, self.bound)
            return self._safest_plan(instance, best, situation)
        except OutOfTime:
            return self._in_hand(instance, situation, start)

    def safest(self, situation: Situation) -> Plan:
        """Return the plan of highest certified probability within the hard limits."""
        bound = self.bound
        if not bound.allocates_risk and bound.stand_in is None and bound.size:
            raise InputError(
                f"safest needs a method that shares out the risk, and {self._method.name!r} "
                "fixes it; use method='boole', 'tree', 'spectral' or 'exact'"
            )
        instance = self.instance(situation)
        return self._safest_plan(instance, safest(instance, self.bound), situation)

    def plan(self, candidate: Candidate, situation: Situation, status: str = "optimal") -> Plan:
        """Return a candidate as a plan."""
        details = PlanDetails(
            self.prediction.window,
            self.prediction.itself,
            situation.conditions,
            situation.u_prev,
            candidate,
        )
        return Plan(details, self._method.name, status)

    def _in_hand(self, instance: Program, situation: Situation, start: WarmStart) -> Plan:
        """Return the best of the points found so far, and of the last plan carried on."""
        x, u_prev, conditions, _, last_plan = situation
        start, candidates = resumed(start, self.bound, instance.certified), [*instance.certified]
        if not any(candidate.risk <= self.risk for candidate in candidates):
            guide = conditions.references
            if last_plan is not None:
                signals = last_plan.details.candidate.value
                guide = np.vstack([signals[1:], signals[-1]])
            carried_on = following(self.prediction, guide, x, u_prev, conditions)
            if carried_on is not None:
                candidates.append(certify_plainly(instance, self.bound, carried_on))
        best = best_of(candidates, self.risk)
        if best is None:
            # The hard limits come before the time limit.
            with Deadline(math.inf):
                return self.cheapest_or_safest(situation)
        status = "optimal" if best.risk <= self.risk else "safest"
        return self.plan(best._replace(warm_start=start), situation, status)

    def _safest_plan(self, instance: Program, best: Candidate | None, situation: Situation) -> Plan:
        if best is None:
            # A solver that was stopped has shown no conflict.
            check_time()
            raise self._conflict(situation.u_prev, situation.conditions)
        status = "safest"
        if best.bound is None and not (best.slack >= 0).all():
            status, columns = "least-violation", self.rows.columns
            # Choosing which limits to give up takes a QP for each, too many for a long window.
            if isinstance(instance, QuadraticInstance):
                best = give_up_fewest(
                    instance, self._method, self.risk, self._groups, columns, best
                )
        start = best.warm_start._replace(is_safest=True)
        return self.plan(best._replace(warm_start=start), situation, status)

    def _explain(self, best: Candidate | None, situation: Situation) -> Exception:
        prediction, problem = self.prediction, self.prediction.problem
        if best is None:
            return self._conflict(situation.u_prev, situation.conditions)
        if fault := prediction.fault_of_the_gain(situation.conditions):
            return InfeasibleError(fault, 1 - best.risk)
        confidence, event = problem.data.confidence, SCOPES[problem.scope]
        return out_of_reach(
            self._method, confidence, best, prediction.noise, self.rows.names(), event
        )

    def _conflict(self, u_prev: Array, conditions: Conditions) -> Exception:
        """Find the first hard limit that no inputs can meet, by following their range forward."""
        window, hard_limits = self.prediction.window, self.prediction.hard_limits(conditions)
        free = window.problem.control_horizon or window.problem.horizon
        low = high = u_prev
        for step in range(window.steps):
            u_min, u_max, du_min, du_max, _, _ = hard_limits.at(step)
            if step >= free:
                du_min, du_max = np.maximum(du_min, 0), np.minimum(du_max, 0)
            low, high = np.maximum(low + du_min, u_min), np.minimum(high + du_max, u_max)
            if (low > high).any():
                name = window.problem.model.inputs[int(np.argmax(low - high))]
                return InfeasibleError(
                    f"the hard limits of input {name} conflict by {(low - high).max():.4g} at step "
                    f"{window.elapsed + step}: u_min and u_max are out of reach from "
                    "u_prev within du_min, du_max and control_horizon. Check u_prev, or relax a "
                    "limit."
                )
        if np.isfinite(hard_limits.h).any():
            polytopes = enumerate(window.problem.polytopes)
            names = [p.name or f"polytopes[{i}]" for i, p in polytopes if p.on == "u"]
            return InfeasibleError(
                f"no inputs keep {', '.join(names)} together with the other hard limits on the "
                "inputs and their rates. Check u_prev, or relax one of them."
            )
        return SolverError(
            "no solver found inputs within their hard limits; check the problem's scaling"
        )
