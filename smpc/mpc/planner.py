"""From a state to a certified plan, for one window of a problem."""

from collections.abc import Sequence

import numpy as np

from smpc.arrays import ROUNDING, Array
from smpc.chance.bound import Method
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.diagnosis import out_of_reach
from smpc.chance.outcome import Evaluation, Outcome
from smpc.chance.quadratic import QuadraticInstance, QuadraticProgram
from smpc.chance.result import allowed_risk
from smpc.chance.safest import safest
from smpc.chance.solvers.base import Start
from smpc.errors import InfeasibleError, SolverError
from smpc.mpc.conditions import Setting
from smpc.mpc.plan import Plan
from smpc.mpc.prediction import Prediction


class Planner:
    """A prediction, joined to a method and a solver. Solving changes nothing in it."""

    def __init__(self, prediction: Prediction, method: Method, solver: str) -> None:
        self.prediction, self._method = prediction, method.name
        self.risk = allowed_risk(prediction.problem.confidence)
        noise = prediction.noise
        self.bound = method.bound(noise, self.risk) if noise.size else None
        self._program = QuadraticProgram(
            prediction.G, noise, prediction.hard, solver, ROUNDING * prediction.growth
        )

    def instance(self, x: Array, u_prev: Array, setting: Setting) -> QuadraticInstance:
        """Return the program for one state."""
        prediction = self.prediction
        free = prediction.free_response(x, u_prev, setting.w_mean)
        centre = free + prediction.moved(prediction.best_move(free - setting.references))
        offset = prediction.cost(centre - setting.references)

        def evaluate(v: Array) -> Evaluation | None:
            extra = float(v @ v)
            finished = prediction.finished(
                centre + prediction.moved(v), u_prev, setting, extra**0.5
            )
            return finished and Evaluation(finished[0], offset + extra, finished[1])

        slack = prediction.rows.limits(setting.limits) - prediction.rows.values(centre)
        return QuadraticInstance(self._program, slack, offset, evaluate)

    def cheapest(
        self,
        x: Array,
        u_prev: Array,
        setting: Setting,
        starts: Sequence[Start] = (),
        recover: bool = False,
    ) -> Plan:
        """Return the cheapest safe plan. If there is none, raise, or with `recover` the safest."""
        instance = self.instance(x, u_prev, setting)
        try:
            return self.plan(cheapest(instance, self.bound, self.risk, starts), u_prev, setting)
        except Unreachable as unreachable:
            if recover or unreachable.best is None:
                return self._safest_plan(unreachable.best, u_prev, setting)
            prediction = self.prediction
            raise out_of_reach(
                self._method,
                prediction.problem.confidence,
                unreachable.best,
                prediction.noise,
                prediction.rows.names(),
            ) from None
        except SolverError:
            if not recover:
                raise
            return self.safest(x, u_prev, setting)

    def safest(self, x: Array, u_prev: Array, setting: Setting) -> Plan:
        """Return the plan of highest certified probability within the hard limits."""
        best = safest(self.instance(x, u_prev, setting), self.bound)
        return self._safest_plan(best, u_prev, setting)

    def plan(
        self, outcome: Outcome, u_prev: Array, setting: Setting, status: str = "optimal"
    ) -> Plan:
        """Return an outcome as a plan."""
        return Plan(self.prediction, setting, u_prev, outcome, self._method, status)

    def _safest_plan(self, best: Outcome | None, u_prev: Array, setting: Setting) -> Plan:
        if best is None:
            raise self._conflict(u_prev, setting)
        outside = best.bound is None and (best.evaluation.slack < 0).any()
        return self.plan(best, u_prev, setting, "least-violation" if outside else "safest")

    def _conflict(self, u_prev: Array, setting: Setting) -> Exception:
        """Find the first hard limit that no inputs can meet, by following their range forward."""
        problem, low, high = self.prediction.problem, u_prev, u_prev
        free = problem.control_horizon or problem.horizon
        for step, h in enumerate(self.prediction.hard_limits(setting)):
            below, above, fall, rise = h.reshape(4, -1)
            if step >= free:
                fall, rise = np.minimum(fall, 0), np.minimum(rise, 0)
            low, high = np.maximum(low - fall, -below), np.minimum(high + rise, above)
            if (shortfall := (low - high).max()) > 0:
                name = problem.model.inputs[int(np.argmax(low - high))]
                return InfeasibleError(
                    f"the hard limits of input {name} conflict by {shortfall:.4g} at step "
                    f"{self.prediction.elapsed + step}: u_min and u_max are out of reach from "
                    "u_prev within du_min, du_max and control_horizon. Check u_prev, or relax a "
                    "limit."
                )
        return SolverError(
            "no solver found inputs within their hard limits; check the problem's scaling"
        )
