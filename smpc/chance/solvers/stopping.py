"""When `Sqp` may end its search for the cheapest point."""

import math

from scipy.linalg.blas import ddot

from smpc.chance.bound import RISK_RESERVE, SmoothBound
from smpc.chance.solvers.sqp_step import ByValue, Step
from smpc.chance.solvers.standard_form import StandardForm

# The error in the cost may be this many times the bound's tolerance, in units of the multipliers.
_IN_MULTIPLIERS = 100.0


class StoppingRule:
    """A point is final if it is within the budget, and the duality gap is small.

    A gap that is small beside the cost is not enough, since the cost may be mostly one that no
    allocation of the risk can change. It must also be small beside the multipliers.

    Parameters
    ----------
    offset : float
        The rest of the cost.
    cost_error : float
        The error to which a QP finds the cost.

    Attributes
    ----------
    tolerance : float
        The bound's.
    log_aim : float
        What steps aim the logarithm of each value at: the tolerance below the budget.
    """

    def __init__(
        self,
        program: StandardForm,
        offset: float,
        cost_error: float,
        bound: SmoothBound,
        risk: float,
    ) -> None:
        self._program, self._offset, self._cost_error = program, offset, cost_error
        self.tolerance, self._random = bound.tolerance, bound.noise.size
        log_budget = math.log(bound.budget(risk))
        self.log_aim = log_budget - bound.tolerance
        self._log_limit = log_budget - RISK_RESERVE / 100

    def is_final(self, step: Step, assumed: ByValue, logarithms: ByValue) -> bool:
        """Judge the end of a step, whose QP was weighted with the `assumed` multipliers."""
        if not max(logarithms) < self._log_limit:
            return False
        gap = 0.0
        for index, dual in enumerate(step.risk_duals):
            # A multiplier that was assumed too high makes the step look shorter than it should be.
            overstated = max(assumed[index] / max(dual, self._cost_error), 1.0)
            gap += 2 * step.decrements[index] * overstated
            gap += dual * (self.log_aim - logarithms[index])
        size, target = self._program.size, self._program.target
        error = step.x if target is None else step.x - target
        cost, offset = ddot(error, error) / 2, self._offset
        beside_cost = min(cost + offset, 10 * cost + 1e-3 * offset + 1e-9 * size**2)
        if not gap <= self.tolerance * beside_cost:
            return False
        duals = sum(step.risk_duals) + sum(step.duals[: self._random].tolist())
        return bool(gap <= self.tolerance * _IN_MULTIPLIERS * duals + self._cost_error)
