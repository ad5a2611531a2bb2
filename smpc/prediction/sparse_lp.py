"""A large program with a linear cost and fixed quantiles, as a sparse LP for HiGHS."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import block_array, csr_array, eye_array

from smpc.arrays import Array, Indices, Mask
from smpc.chance.program import StepData
from smpc.chance.solvers.base import Allocation, Objective, Proposal
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import LinearCost, StagewiseNlp
from smpc.resources import seconds_left

# A weight is left out if its curvature is this faint beside the steepest price.
_FAINT = 1e-4
# The price of effort, likewise. It is just above HiGHS's tolerance.
_EFFORT = 1e-6
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-8}


class _Box(NamedTuple):
    """The rows that limit one input alone."""

    rows: Indices
    inputs: Indices
    #: Each input's least and greatest value.
    ranges: Array
    #: Each row's sign, shared among those that set the same bound; zero if another is tighter.
    shares: Array

    @classmethod
    def of(cls, on_inputs: csr_array, limits: Array, has_one_entry: Mask) -> "_Box":
        entries = on_inputs.tocoo()
        row, column, sign = (
            each[has_one_entry[entries.row]] for each in (*entries.coords, entries.data)
        )
        place = column, 1 * (sign > 0)
        tightest = np.full((on_inputs.shape[1], 2), np.inf)
        np.minimum.at(tightest, place, limits[row])
        binds = limits[row] == tightest[place]
        counts = np.zeros_like(tightest)
        np.add.at(counts, place, binds)
        return cls(row, column, tightest * [-1, 1], sign * binds / counts[place])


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
        limits /= np.where(is_set, lengths, 1.0)
        limits -= rows @ origin
        # HiGHS is several times quicker with the limits of single inputs as bounds.
        box = _Box.of(csr_array(rows[:, states:]), limits, is_set & (np.diff(rows.indptr) == 1))
        is_set[box.rows] = False
        cells = csr_array(excess.signals @ signals * (cost.cells.slopes / unit)[:, None])
        own = scipy.sparse.hstack([eye_array(excess.cell_count), csr_array(1.0 * excess.peaks)])
        above = block_array([[rows[is_set] @ split, None], [cells @ split, -own]], format="csr")
        most = np.r_[limits[is_set], -cost.cells.beyond / unit - cells @ origin]
        dynamics = csr_array(defects @ split)
        dynamics.resize(states, above.shape[1])
        prices = cost.gradient.ravel() @ signals @ split / unit
        prices[states:] += _EFFORT
        ranges = np.tile([0.0, np.inf], (above.shape[1], 1))
        ranges[:states, 0] = -np.inf
        ranges[states : len(prices)] = np.r_[box.ranges, -box.ranges[:, ::-1]].clip(0.0)
        found = scipy.optimize.linprog(
            np.r_[prices, np.ones(excess.variable_count)],
            above,
            most,
            dynamics,
            -defects @ origin,
            ranges,
            options=_OPTIONS | {"time_limit": seconds_left()},
        )
        if found.status != 0:
            return None
        variables = origin + split @ found.x[: split.shape[1]]
        x = prediction.decision_for((signals @ variables).reshape(cost.gradient.shape))
        multipliers = np.zeros(len(limits))
        multipliers[is_set] = -found.ineqlin.marginals[: is_set.sum()]
        slopes = (found.lower.marginals + found.upper.marginals)[states:][:inputs] - _EFFORT
        multipliers[box.rows] = np.maximum(-slopes[box.inputs] * box.shares, 0.0)
        multipliers *= unit / lengths
        return Proposal(self.name, x, multipliers, Allocation(np.zeros(0)), None)
