"""The expected cost of soft limits, peak charges and fuel, for signals with a Gaussian spread.

An output with the mean m and the deviation σ is expected to exceed a level c by

    max(m − c, 0) + σ L(|m − c| / σ),    L(z) = φ(z) − z Q(z),

which is smooth and convex in m. Fuel is an input's excess over zero, upwards and downwards. A peak
is at most any level p plus the sum of the excesses over p. So its charge is bounded by that of
``p − paid + Σ excess``, at the best p ≥ paid.

References
----------
R. T. Rockafellar and S. Uryasev (2000), for the same bound on the mean of a tail.
"""

import math
from typing import NamedTuple

import casadi
import numpy as np
import scipy

from smpc.arrays import NO_SPREAD, Array, Indices, Mask, Symbolic
from smpc.chance.casadi_calls import as_constant
from smpc.chance.normal import FAR, density, tail
from smpc.problem.cost import Bill
from smpc.problem.cost_terms import Charges, Term
from smpc.problem.spec import Spec

# A spread below this many units of cost adds nothing to it but a bend too sharp for IPOPT.
_NEGLIGIBLE = 1e-6


class Cells(NamedTuple):
    """Each term at each step that it is billed at, in units of cost."""

    #: The cost's slope in the signal, beyond the level.
    slopes: Array
    #: How far the mean is beyond the level, and the deviation.
    beyond: Array
    spreads: Array


class ExcessNlp(NamedTuple):
    """The charges' part of an NLP. All its variables are at least zero."""

    variables: Symbolic
    parameters: Symbolic
    cost: Symbolic
    #: What must not be above zero.
    rows: Symbolic


class Excess:
    """Some charges, and the problem's fuel, over the steps of a bill.

    A *cell* is one of those terms at one step. Deviations are those of the cells, as `deviations`
    gives them.

    Attributes
    ----------
    cell_count, variable_count : int
        The rows and the variables of its `nlp`.
    signals : (cells, stacked signals) sparse array
        Gives each cell's signal from those of all steps.
    peaks : (cells, peaks) bool ndarray
        Which peak each cell belongs to, if any.
    """

    def __init__(self, spec: Spec, bill: Bill, terms: tuple[Term, ...]) -> None:
        at = spec.plant.layout
        count = len(bill.is_billed)
        self._terms = terms
        self._shape = bill.is_billed.shape
        burning = np.flatnonzero(spec.fuel_weight)
        self._fuel_slopes = np.repeat(np.outer([1, -1], spec.fuel_weight[burning]), count - 1)
        self._steps_of_terms = [np.flatnonzero(bill.is_charged[:, each.output]) for each in terms]
        by_term = [*self._steps_of_terms, *[np.arange(count - 1)] * (2 * len(burning))]
        sizes = [len(steps) for steps in by_term]
        outputs = [at.y.start + term.output for term in terms]
        steps = np.concatenate([np.zeros(0, dtype=np.intp), *by_term])
        signals = np.repeat(np.r_[outputs, np.tile(at.u.start + burning, 2)], sizes).astype(np.intp)

        # A cell after the last step is a sum of that step's signals.
        self._is_late: Mask = steps >= count
        self._late = bill.late_outputs[
            steps[self._is_late] - count, signals[self._is_late] - at.y.start
        ]
        self._places: Indices = np.minimum(steps, count - 1) * at.size + signals
        plain = np.flatnonzero(~self._is_late)
        late, summed = np.nonzero(self._late)
        rows = np.r_[plain, np.flatnonzero(self._is_late)[late]]
        columns = np.r_[self._places[plain], (count - 1) * at.size + summed]
        entries = np.r_[np.ones(len(plain)), self._late[late, summed]]
        self.signals = scipy.sparse.csr_array(
            (entries, (rows, columns)), shape=(len(steps), bill.is_billed.size)
        )
        peaks = [number for number, term in enumerate(terms) if term.kind == "y_peak"]
        self.peaks: Mask = np.repeat(np.arange(len(sizes)), sizes)[:, None] == peaks
        self.cell_count = len(steps)
        self.variable_count = self.cell_count + len(peaks)

    def deviations(self, of_signals: Array, last_factor: Array) -> Array:
        """Return the cells', given the signals' and a root of the last step's covariance."""
        deviations = of_signals.take(self._places)
        deviations[self._is_late] = np.linalg.norm(self._late @ last_factor, axis=1)
        return deviations

    def slopes(self, charges: Charges) -> Array:
        """Return the cost's slope in each cell's signal, beyond its level."""
        parts = [
            charges.prices(kind)[:, output].take(steps, mode="clip")
            * (-1 if kind == "y_soft_min" else 1)
            for (kind, output), steps in zip(self._terms, self._steps_of_terms, strict=True)
        ]
        return np.concatenate([*parts, self._fuel_slopes])

    def cost(self, signals: Array, deviations: Array, charges: Charges) -> float:
        """Return the expected cost of signals with these means."""
        _, beyond, spreads = self.cells(signals, deviations, charges)
        raised = self._best_peaks(beyond, spreads)
        beyond = beyond - self.peaks @ raised
        z = _in_deviations(np.abs(beyond), spreads)
        excess = np.maximum(beyond, 0.0) + spreads * (density(z) - z * tail(z))
        return float(raised.sum() + excess.sum())

    def variance_prices(self, signals: Array, deviations: Array, charges: Charges) -> Array:
        """Return the cost's slope in the variance of each signal at each step up to the last."""
        slopes, beyond, spreads = self.cells(signals, deviations, charges)
        z = _in_deviations(beyond - self.peaks @ self._best_peaks(beyond, spreads), spreads)
        of_cells = slopes**2 * density(z) / np.where(spreads > 0, 2 * spreads, np.inf)
        prices = np.zeros(self._shape)
        np.add.at(prices.reshape(-1), self._places, of_cells * ~self._is_late)
        return prices

    def steepest(self, sizes: Array, charges: Charges) -> float:
        """Return the most that a change of these sizes in the signals costs at one step."""
        of_cells = sizes.take(self._places % len(sizes))
        return float(np.abs(self.slopes(charges) * of_cells).max(initial=0.0))

    @staticmethod
    def nlp_parameters(cells: Cells, unit: float) -> Array:
        """Return those of `nlp`, for changes from some cells and a cost in this unit."""
        slopes, beyond, spreads = (part / unit for part in cells)
        spreads = np.where(spreads > _NEGLIGIBLE, spreads, 0.0)
        # Any divisor will do where there is no spread.
        return np.ravel([slopes, beyond, spreads, np.where(spreads > 0, spreads, 1.0)])

    def nlp(self, changes: Symbolic) -> ExcessNlp:
        """Return the terms for changes in the signals, which have a column for each step.

        Each cell has a variable e for ``max(m − c, 0)``, so that ``2 e − (m − c)`` stands for
        ``|m − c|``. The cost rises with e, and has no kink even where there is no spread.
        """
        count = self.cell_count
        if not count:
            return ExcessNlp(casadi.MX(0, 1), casadi.MX(0, 1), 0.0, casadi.MX(0, 1))
        variables = casadi.MX.sym("excess", self.variable_count)
        excess, raised = casadi.vertsplit(variables, [0, count, self.variable_count])
        parameters = casadi.MX.sym("charges", count, 4)
        slopes, beyond, spreads, divisors = casadi.horzsplit(parameters)
        beyond = beyond + slopes * (as_constant(self.signals) @ casadi.vec(changes))
        if self.peaks.size:
            beyond -= casadi.sparsify(casadi.DM(self.peaks.astype(float))) @ raised
        z = (2 * excess - beyond) / divisors
        loss = casadi.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        loss -= z * (1 - casadi.erf(z / math.sqrt(2))) / 2
        cost = casadi.sum1(variables) + casadi.dot(spreads, loss)
        return ExcessNlp(variables, casadi.vec(parameters), cost, beyond - excess)

    def cells(self, signals: Array, deviations: Array, charges: Charges) -> Cells:
        """Return the cells of signals with these means."""
        slopes = self.slopes(charges)
        of_terms = [
            getattr(charges, kind)[:, output].take(steps, mode="clip")
            for (kind, output), steps in zip(self._terms, self._steps_of_terms, strict=True)
        ]
        levels = np.concatenate([*of_terms, np.zeros_like(self._fuel_slopes)])
        beyond = slopes * (self.signals @ signals.ravel() - np.where(slopes != 0, levels, 0.0))
        spreads = np.where(deviations > NO_SPREAD, np.abs(slopes) * deviations, 0.0)
        return Cells(slopes, beyond, spreads)

    def _best_peaks(self, beyond: Array, spreads: Array) -> Array:
        """Return by how much each peak's level is best raised."""
        return np.array([_best_peak(beyond[cells], spreads[cells]) for cells in self.peaks.T])


def _best_peak(beyond: Array, spreads: Array) -> float:
    """Return the level, at least zero, that one step is expected to exceed."""
    is_random = spreads > 0
    lowest = float(beyond[~is_random].max(initial=0.0))
    beyond = beyond[is_random]
    spreads = spreads[is_random]

    def surplus(level: float) -> float:
        return float(tail((level - beyond) / spreads).sum()) - 1

    # Below the highest of the steps without spread, that step alone exceeds the level for sure.
    if surplus(lowest) <= 0:
        return lowest
    highest = float((beyond + 10 * spreads).max())
    return float(scipy.optimize.brentq(surplus, lowest, highest, xtol=1e-9 * spreads.min()))


def _in_deviations(distances: Array, spreads: Array) -> Array:
    """Return distances over their spreads. With no spread, they are far out."""
    z = np.divide(distances, spreads, out=np.full_like(distances, FAR), where=spreads > 0)
    return np.clip(z, -FAR, FAR)
