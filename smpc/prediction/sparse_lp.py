"""A large program with a linear cost and fixed quantiles, as a sparse LP for HiGHS."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.sparse import block_array, csr_array, eye_array

from smpc.arrays import Array
from smpc.chance.program import StepData
from smpc.chance.solvers.base import Allocation, Objective, Proposal
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import LinearCost, StagewiseNlp
from smpc.resources import seconds_left

# A weight is left out if its curvature is this faint beside the steepest price.
_FAINT = 1e-4
# The price of effort, likewise. It is just above HiGHS's tolerance.
_EFFORT = 1e-6
_RANGES = (-np.inf, np.inf), (0.0, np.inf)
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-8}


class SparseLp:
    """The solver of a stage-wise program.

    Its variables are the states, each input's moves up and down from its reference, and the
    charges' own. Of equal plans it takes one whose inputs are least off their references in sum.
    """

    name = "fast"

    def __init__(self, prediction: Prediction, nlp: StagewiseNlp) -> None:
        self._prediction = prediction
        self._nlp = nlp

    def takes(self, data: StepData, objective: Objective) -> bool:
        cost: LinearCost | None = data.cost
        if cost is None or objective.bound.allocates_risk or cost.cells.spreads.any():
            return False
        return cost.curvature <= _FAINT * cost.steepest

    def init(self, guess: Allocation, earlier: Any = None) -> None:
        return None

    @cached_property
    def _rows(self) -> tuple[csr_array, Array]:
        """The limits' rows on the states and inputs, each of length one, and their lengths."""
        rows = self._prediction.rows.matrix @ self._nlp.matrices[0]
        lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
        lengths[lengths == 0] = np.inf
        return csr_array(rows / lengths[:, None]), lengths

    def solve(self, data: StepData, objective: Objective, state: Any) -> Proposal | None:
        prediction = self._prediction
        excess = prediction.excess
        cost: LinearCost = data.cost
        bound = objective.bound
        assert not bound.allocates_risk
        signals, defects = self._nlp.matrices
        rows, lengths = self._rows
        limits = data.aims.copy()
        limits[data.noise.random] -= data.noise.deviations * bound.quantiles
        is_set = np.isfinite(limits) & np.isfinite(lengths) & prediction.is_movable
        unit = cost.steepest or 1.0

        # The inputs are the references, plus one variable and less another.
        at_references = -(cost.effort / prediction.input_sizes)[prediction.blocks.starts].ravel()
        inputs = len(at_references)
        states = signals.shape[1] - inputs
        origin = np.r_[np.zeros(states), at_references]
        split = block_array(
            [[eye_array(states), None, None], [None, eye_array(inputs), -eye_array(inputs)]]
        )
        cells = csr_array(excess.signals @ signals * (cost.cells.slopes / unit)[:, None])
        own = scipy.sparse.hstack([eye_array(excess.cell_count), csr_array(1.0 * excess.peaks)])
        above = block_array([[rows[is_set] @ split, None], [cells @ split, -own]], format="csr")
        most = np.r_[limits[is_set] / lengths[is_set], -cost.cells.beyond / unit]
        dynamics = csr_array(defects @ split)
        dynamics.resize(states, above.shape[1])
        prices = cost.gradient.ravel() @ signals @ split / unit
        prices[states:] += _EFFORT
        found = scipy.optimize.linprog(
            np.r_[prices, np.ones(excess.variable_count)],
            above,
            most - np.r_[rows[is_set] @ origin, cells @ origin],
            dynamics,
            -defects @ origin,
            np.where(np.arange(len(prices) + excess.variable_count)[:, None] < states, *_RANGES),
            options=_OPTIONS | {"time_limit": seconds_left()},
        )
        if found.status != 0:
            return None
        variables = origin + split @ found.x[: split.shape[1]]
        x = prediction.decision_for((signals @ variables).reshape(cost.gradient.shape))
        multipliers = np.zeros(len(limits))
        multipliers[is_set] = -unit * found.ineqlin.marginals[: is_set.sum()] / lengths[is_set]
        return Proposal(self.name, x, multipliers, Allocation(np.zeros(0)), None)
