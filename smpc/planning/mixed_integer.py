"""A mixed-integer program that is built piece by piece, for HiGHS or for DAQP.

Convex terms reach HiGHS as their tangents. DAQP takes squares as they are, and is far quicker where
they make up the cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import daqp
import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array, eye_array

from smpc.arrays import Array, Indices, Mask
from smpc.chance.casadi_calls import as_constant, guarded
from smpc.resources import seconds_left, time_is_up

#: HiGHS ends within this fraction of the best cost, or after so many nodes. A limit in seconds
#: would give another plan on each machine.
GAP = 1e-4
MOST_NODES = 500
# Tangents are added until they miss the cost by less than this fraction, at most so often.
_TANGENT_GAP = 2e-3
_REFINEMENTS = 4
# The rest of a time limit is for the plan's certificate.
_OF_THE_TIME = 0.8
_FEW_BINARIES = 24
_WINDOW = 16
_SWEEPS = 2
# DAQP's kinds of row, and its settings.
_EQUALITY = 5
_BINARY = 16
_REGULARISATION = 1e-5
_PATIENCE = 100
_MOST_SECONDS = 10.0


class Affine(NamedTuple):
    """The values ``constant + matrix ξ`` of the program's variables ξ."""

    constant: Array
    matrix: csr_array

    def mapped(self, weights: Any) -> "Affine":
        """Return ``weights @ self``."""
        return Affine(weights @ self.constant, csr_array(csr_array(weights) @ self.matrix))

    def scaled(self, factors: Array | float, shift: Array | float = 0.0) -> "Affine":
        """Return ``factors * self + shift``."""
        weights = diags_array(factors * np.ones(len(self.constant)))
        return Affine(factors * self.constant + shift, csr_array(weights @ self.matrix))

    def plus(self, other: "Affine", factor: float = 1.0) -> "Affine":
        """Return ``self + factor * other``."""
        return Affine(self.constant + factor * other.constant, self.matrix + factor * other.matrix)

    def rows(self, chosen: Any) -> "Affine":
        """Return some of the values."""
        return Affine(self.constant[chosen], self.matrix[chosen])

    def at(self, point: Array) -> Array:
        """Return the values at a point, which may leave out variables that they do not have."""
        return np.asarray(self.constant + self.matrix[:, : len(point)] @ point)

    @property
    def reach(self) -> Array:
        """The most that a unit of one variable moves each value by."""
        return np.asarray(abs(self.matrix).max(axis=1).toarray()).ravel()


#: Returns the values and the slopes of some convex functions, each of its own argument.
Convex = Callable[[Array], tuple[Array, Array]]


class Found(NamedTuple):
    """A point, and a cost that none is below. That is −∞ if the search cannot tell."""

    point: Array
    least_cost: float
    has_finished: bool


class MixedIntegerProgram:
    """A program of at most `capacity` variables, which should be of size one or so."""

    def __init__(self, capacity: int, takes_squares: bool) -> None:
        self._takes_squares = takes_squares
        self._count = 0
        self._low = np.zeros(capacity)
        self._high = np.zeros(capacity)
        self._is_binary: Mask = np.zeros(capacity, dtype=bool)
        self._times = np.zeros(capacity)
        self._prices = np.zeros(capacity)
        self._constant = 0.0
        self._rows: list[tuple[Affine, bool]] = []
        self._squares: list[Affine] = []
        self._terms: list[tuple[Affine, Affine, Convex]] = []

    def binaries(self, times: Indices) -> Affine:
        """Return a new variable that is 0 or 1 for each of these steps."""
        own = slice(self._count, self._count + len(times))
        self._is_binary[own] = True
        self._times[own] = times
        return self.variables(len(times), high=1.0)

    def variables(self, count: int, low: float = 0.0, high: float = np.inf) -> Affine:
        """Return some new variables."""
        own = slice(self._count, self._count + count)
        self._count = own.stop
        self._low[own] = low
        self._high[own] = high
        return Affine(np.zeros(count), eye_array(count, len(self._low), k=own.start, format="csr"))

    def named(self, values: Affine) -> Affine:
        """Return the values as variables of their own, if that makes the program easier."""
        if self._takes_squares:
            return values
        own = self.variables(len(values.constant), -np.inf)
        self._rows.append((own.plus(values, -1), True))
        return own

    def keep_below_zero(self, values: Affine) -> None:
        """Add these rows."""
        self._rows.append((values, False))

    def add_cost(self, values: Affine) -> None:
        """Add the sum of some values."""
        self._prices += values.matrix.sum(axis=0)
        self._constant += float(values.constant.sum())

    def add_convex(self, values: Affine, function: Convex, points: Array) -> None:
        """Add the sum of a function of each value. `points` has a row for each first tangent."""
        term = self.named(values), self.variables(len(values.constant)), function
        self._terms.append(term)
        self.add_cost(term[1])
        for each in points:
            self._add_tangent(*term, each)

    def add_squares(self, values: Affine, near: Array) -> None:
        """Add the sum of the squares of some values, which are likely to end `near` these."""
        if self._takes_squares:
            self._squares.append(values)
            return
        offsets = np.array([0, 0.25, 0.5, 1, 2, 4])[:, None] * values.reach
        points = np.vstack(
            [near + offsets, near - offsets[1:], values.constant, values.constant + values.reach]
        )
        self.add_convex(values, lambda values: (values**2, 2 * values), points)

    def _add_tangent(self, values: Affine, above: Affine, function: Convex, points: Array) -> None:
        heights, slopes = function(points)
        self.keep_below_zero(values.scaled(slopes, heights - slopes * points).plus(above, -1))

    def solve(self) -> Found | None:
        """Return the best point found; None if there is none."""
        if self._takes_squares:
            return self._by_daqp()
        best = None
        least_cost = -np.inf
        best_cost = np.inf
        for _ in range(_REFINEMENTS):
            if (found := self._by_highs()) is None:
                break
            point = found.point
            least_cost = max(least_cost, found.least_cost)
            missed = 0.0
            for values, above, function in self._terms:
                missed += float((function(values.at(point))[0] - above.at(point)).sum())
                self._add_tangent(values, above, function, values.at(point))
            cost = float(self._prices[: self._count] @ point) + self._constant + missed
            if cost < best_cost:
                best = found
                best_cost = cost
            if missed <= _TANGENT_GAP * abs(cost) or not found.has_finished or time_is_up():
                break
        return None if best is None else best._replace(least_cost=least_cost)

    def _stacked(self) -> tuple[csr_array, Array, Array]:
        matrix = scipy.sparse.vstack([values.matrix for values, _ in self._rows], format="csr")
        high = -np.concatenate([values.constant for values, _ in self._rows])
        is_equal = np.concatenate(
            [np.full(len(values.constant), flag) for values, flag in self._rows]
        )
        return csr_array(matrix[:, : self._count]), np.where(is_equal, high, -np.inf), high

    def _by_highs(self) -> Found | None:
        """This is CasADi's build of HiGHS, since SciPy's may print a line of its own."""
        own = slice(self._count)
        matrix, low, high = self._stacked()
        unit = np.abs(self._prices).max() or 1.0
        # The gap is relative to the whole cost, so its constant is one more variable.
        matrix.resize(matrix.shape[0], self._count + 1)
        options = {"mip_rel_gap": GAP, "mip_max_nodes": MOST_NODES, "output_flag": False}
        options["time_limit"] = _OF_THE_TIME * seconds_left()
        with guarded():
            rows = as_constant(matrix)
            solver = casadi.conic(
                "switches",
                "highs",
                {"a": rows.sparsity(), "h": casadi.Sparsity(self._count + 1, self._count + 1)},
                {
                    "discrete": [*self._is_binary[own].tolist(), False],
                    "error_on_fail": False,
                    "highs": options,
                },
            )
            found = solver(
                g=np.r_[self._prices[own], self._constant] / unit,
                a=rows,
                lba=low,
                uba=high,
                lbx=np.r_[self._low[own], 1.0],
                ubx=np.r_[self._high[own], 1.0],
            )
            statistics = solver.stats()
        if statistics["primal_solution_status"] != "Feasible":
            return None
        least_cost = unit * statistics.get("mip_dual_bound", -np.inf)
        return Found(found["x"].full()[own, 0], least_cost, statistics["success"])

    def _by_daqp(self) -> Found | None:
        """Search all binaries at once if they are few, and else a window of them at a time.

        DAQP has no limit on its nodes. The first sweep leaves the later binaries continuous, and
        the others keep them as they were.
        """
        own = slice(self._count)
        matrix, _, high = self._stacked()
        (squares,) = self._squares
        factor = squares.matrix[:, own].toarray()
        hessian = 2 * factor.T @ factor
        gradient = self._prices[own] + 2 * squares.constant @ factor
        constant = self._constant + squares.constant @ squares.constant
        unit = hessian.diagonal().max()
        rows = matrix.toarray()
        lengths = np.linalg.norm(rows, axis=1)
        moves = lengths > 0
        if (high[~moves] < 0).any():
            return None
        low = np.maximum(np.r_[self._low[own], np.full(moves.sum(), -np.inf)], -1e30)
        high = np.minimum(np.r_[self._high[own], high[moves] / lengths[moves]], 1e30)

        def search(whole: Indices, fixed: Indices, values: Array) -> Found | None:
            sense = np.zeros(len(low), dtype=np.intc)
            sense[whole] = _BINARY
            sense[fixed] = _EQUALITY
            bounds = np.array([high, low])
            bounds[:, fixed] = values[fixed].round()
            point, _, flag, _ = daqp.solve(
                hessian / unit + _REGULARISATION * np.eye(self._count),
                gradient / unit - _REGULARISATION / 2 * self._is_binary[own],
                rows[moves] / lengths[moves, None],
                *bounds,
                sense,
                cycle_tol=_PATIENCE,
                time_limit=np.clip(_OF_THE_TIME * seconds_left(), 1e-6, _MOST_SECONDS),
            )
            cost = float(point @ (hessian @ point / 2 + gradient) + constant)
            return Found(point, cost, flag == 1) if flag > 0 else None

        binaries = np.flatnonzero(self._is_binary)
        binaries = binaries[np.argsort(self._times[binaries], kind="stable")]
        width = len(binaries) if len(binaries) <= _FEW_BINARIES else _WINDOW
        firsts = range(0, len(binaries) - width // 2, max(width // 2, 1))
        if (best := search(binaries[:width], binaries[:0], low)) is None:
            return None
        least_cost = best.least_cost if best.has_finished else -np.inf
        for first in firsts[1:] if width < len(binaries) else ():
            if (
                best := search(binaries[first : first + width], binaries[:first], best.point)
            ) is None:
                return None
        for first in [*firsts] * _SWEEPS if width < len(binaries) else ():
            window = slice(first, first + width)
            found = (
                None
                if time_is_up()
                else search(binaries[window], np.delete(binaries, window), best.point)
            )
            best = found if found is not None and found.least_cost < best.least_cost else best
        return best._replace(least_cost=least_cost)
