"""From a state to a certified plan, for one window of a problem."""

import numpy as np

from smpc.arrays import ROUNDING, Array, steps_of
from smpc.chance.candidate import Candidate
from smpc.chance.certificate import allowed_risk
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.diagnosis import out_of_reach
from smpc.chance.method import Method
from smpc.chance.methods import bound_for
from smpc.chance.quadratic import QuadraticInstance, QuadraticProgram
from smpc.chance.recovery import give_up_fewest
from smpc.chance.safest import safest
from smpc.chance.solvers.base import COLD, WarmStart
from smpc.controllers.plan import Plan, PlanDetails
from smpc.errors import InfeasibleError, SolverError
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions

# Enough to keep a mission's or a settling filter's planners, without growing for ever.
_MOST_PLANNERS = 128


class Planner:
    """A window's prediction, joined to a method and a solver. Solving changes nothing in it."""

    def __init__(self, window: Window, method: Method, solver: str) -> None:
        self.prediction = prediction = Prediction(window)
        self.risk = allowed_risk(window.problem.confidence)
        self.bound = bound_for(method, prediction.noise, self.risk)
        self._method = method
        self._program = QuadraticProgram(
            prediction.G, prediction.noise, prediction.hard, solver, ROUNDING * prediction.growth
        )

    def instance(self, x: Array, u_prev: Array, conditions: Conditions) -> QuadraticInstance:
        """Return the chance-constrained program for one state."""
        prediction = self.prediction
        base = optimum = prediction.base(x, u_prev, conditions)
        target = None
        if conditions.references.any():
            target = prediction.best_move(-conditions.references)
            optimum = base + prediction.moved(target)

        def evaluate(v: Array, cost: float, effort: float) -> Candidate | None:
            signals = base + prediction.moved(v)
            return prediction.candidate(signals, cost, u_prev, conditions, effort)

        slack = prediction.slack(base, conditions)
        least_cost = prediction.cost(optimum - conditions.references)
        return QuadraticInstance(self._program, slack, target, least_cost, evaluate)

    def cheapest(
        self, x: Array, u_prev: Array, conditions: Conditions, start: WarmStart = COLD
    ) -> Plan:
        """Return the cheapest safe plan, or raise `InfeasibleError`."""
        try:
            found = cheapest(self.instance(x, u_prev, conditions), self.bound, self.risk, start)
        except Unreachable as unreachable:
            if unreachable.best is None:
                raise self._conflict(u_prev, conditions) from None
            prediction = self.prediction
            if fault := prediction.fault_of_the_gain(conditions):
                raise InfeasibleError(fault, 1 - unreachable.best.risk) from None
            raise out_of_reach(
                self._method,
                prediction.problem.confidence,
                unreachable.best,
                prediction.noise,
                prediction.rows.names(),
            ) from None
        return self.plan(found, u_prev, conditions)

    def cheapest_or_safest(
        self, x: Array, u_prev: Array, conditions: Conditions, start: WarmStart = COLD
    ) -> Plan:
        """Return the cheapest safe plan, or if there is none the safest."""
        instance = self.instance(x, u_prev, conditions)
        try:
            return self.plan(cheapest(instance, self.bound, self.risk, start), u_prev, conditions)
        except Unreachable as unreachable:
            best = unreachable.best
        except SolverError:
            best = safest(instance, self.bound)
        return self._safest_plan(instance, best, u_prev, conditions)

    def safest(self, x: Array, u_prev: Array, conditions: Conditions) -> Plan:
        """Return the plan of highest certified probability within the hard limits."""
        instance = self.instance(x, u_prev, conditions)
        return self._safest_plan(instance, safest(instance, self.bound), u_prev, conditions)

    def plan(
        self, candidate: Candidate, u_prev: Array, conditions: Conditions, status: str = "optimal"
    ) -> Plan:
        """Return a candidate as a plan."""
        details = PlanDetails(self.prediction, conditions, u_prev, candidate)
        return Plan(details, self._method.name, status)

    def _safest_plan(
        self,
        instance: QuadraticInstance,
        best: Candidate | None,
        u_prev: Array,
        conditions: Conditions,
    ) -> Plan:
        if best is None:
            raise self._conflict(u_prev, conditions)
        if best.bound is not None or (best.slack >= 0).all():
            return self.plan(best, u_prev, conditions, "safest")
        columns = self.prediction.rows.columns
        best = give_up_fewest(instance, self._method, self.risk, columns, best)
        return self.plan(best, u_prev, conditions, "least-violation")

    def _conflict(self, u_prev: Array, conditions: Conditions) -> Exception:
        """Find the first hard limit that no inputs can meet, by following their range forward."""
        window, hard_limits = self.prediction.window, self.prediction.hard_limits(conditions)
        free = window.problem.control_horizon or window.problem.horizon
        low = high = u_prev
        for step in range(window.steps):
            u_min, u_max, du_min, du_max = hard_limits.at(step)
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
        return SolverError(
            "no solver found inputs within their hard limits; check the problem's scaling"
        )


class Planners:
    """The planners of a run's windows, each built when it is first needed."""

    def __init__(self, first: Window, method: Method, solver: str) -> None:
        self._first, self._method, self._solver = first, method, solver
        problem = first.problem
        # From this time on, neither the model nor the gain changes.
        self._constant_from = max(problem.model.dynamics.steps, steps_of(problem.gain)) - 1
        self._built: dict[tuple[int, int, bytes], Planner] = {}
        self.first = self.at(0, first.prior_root)

    def at(self, time: int, prior_root: Array, elapsed: int = 0) -> Planner:
        """Return the planner for a window, which is an earlier one's if the two are alike."""
        start = min(time, self._constant_from)
        key = (start, elapsed, prior_root.tobytes())
        planner = self._built.get(key)
        if planner is None:
            window = self._first._replace(start=start, elapsed=elapsed, prior_root=prior_root)
            planner = Planner(window, self._method, self._solver)
            if len(self._built) >= _MOST_PLANNERS:
                self._built.popitem()
            self._built[key] = planner
        return planner
