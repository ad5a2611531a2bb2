"""The QP of one iteration of `Sqp`, in x and the quantiles together."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot

from smpc.arrays import Array
from smpc.chance.bound import QuadraticModel, SmoothBound
from smpc.chance.solvers.dense import StandardForm
from smpc.chance.solvers.least_distance_qp import QpSolution, least_distance, qp_numbers
from smpc.chance.solvers.primal_active_set import primal_active_set
from smpc.memory import FEWER_RANDOM_ROWS, check_memory

#: A number for each of a bound's values. There is usually one, so a list is quicker than an array.
ByValue = list[float]


@dataclass(slots=True)
class Step:
    """The solution of one QP."""

    x: Array
    z_change: Array
    #: The multipliers of the program's rows, of the floor under each quantile, and of the risks.
    duals: Array
    #: The last of those again.
    risk_duals: ByValue
    #: The curvature term of the model, which measures how far the optimum still is.
    decrements: ByValue


class AllocationQp:
    """The QPs of one search, which share a matrix.

    With ``z = origin + whitener @ e``, a QP's Hessian in (x, e) is the identity, which makes it
    a least-distance QP. Only the columns of e change from one iteration to the next.
    """

    def __init__(self, program: StandardForm, bound: SmoothBound, floor: float) -> None:
        self._program, self._floor = program, floor
        self._T, self._groups = bound.tightening_matrix, bound.groups
        count = 1 if bound.groups is None else int(bound.groups.max()) + 1
        (rows, size), random = program.G.shape, bound.noise.size
        numbers = qp_numbers(rows + bound.size, size + bound.size) + 3 * bound.size**2
        check_memory(numbers, f"allocating the risk to {random:,} rows", FEWER_RANDOM_ROWS)

        self._x, self._e = slice(size), slice(size, None)
        self._random, self._random_limits = slice(random), program.h[:random]
        self._floors = slice(rows, rows + bound.size)
        self._risks = slice(rows + bound.size, None)
        self._A = np.zeros((rows + bound.size + count, size + bound.size))
        self._b = np.zeros(len(self._A))
        self._A[:rows, :size], self._b[:rows] = program.G, program.h
        self._on_e, self._entries = self._A[:, self._e], self._A.ravel()
        # Where in those entries the diagonals of two blocks of the columns of e are.
        width = size + bound.size
        self._random_diagonal = slice(size, random * width, width + 1)
        self._floors_diagonal = slice(rows * width + size, (rows + bound.size) * width, width + 1)

    def guess_from(self, row_multipliers: Array | None) -> Array | None:
        """Return a guess at the active rows from another search's; None if those do not fit."""
        if row_multipliers is None or self._groups is not None:
            return None
        if len(row_multipliers) != len(self._program.h):
            return None
        guess = np.zeros(len(self._b))
        guess[: len(row_multipliers)], guess[-1] = row_multipliers, 1.0
        return guess

    def solve(
        self,
        z: Array,
        model: QuadraticModel,
        multipliers: ByValue,
        log_changes: ByValue | None,
        guess: Array | None,
    ) -> Step | None:
        """Solve the QP in which each value's logarithm changes by at most its `log_changes`.

        For None, the bound is not a constraint, but is added to the cost at its multiplier.
        """
        whitener = self._set_columns(model, multipliers)
        if whitener is None:
            return None
        b, origin = self._b, z
        if log_changes is None:
            downhill = -np.dot(multipliers, self._on_e[self._risks])
            origin = z + _times(whitener, downhill)
        tightening = origin if self._T is None else self._T.dot(origin)
        b[self._random] = self._random_limits - tightening
        b[self._floors] = origin - self._floor
        b[self._risks] = math.inf if log_changes is None else log_changes

        if guess is None and self._T is None:
            # A row with a quantile of its own, and no room to spare, is likely to press on it.
            guess = np.zeros(len(b))
            guess[self._random] = b[self._random] < 0.1
            if log_changes is not None and self._groups is None:
                guess[-1] = 1.0
        elif guess is not None and log_changes is None:
            guess = np.append(guess[:-1], 0.0)
        found = self._least_distance(multipliers, guess)
        if found is None:
            return None

        x, e = found.x[self._x], found.x[self._e]
        if log_changes is None:
            e = e + downhill
        if self._groups is None:
            decrements = [ddot(e, e) / 2]
        else:
            decrements = np.bincount(self._groups, e * e / 2).tolist()
        risk_duals = found.duals[self._risks].tolist()
        return Step(x, _times(whitener, e), found.duals, risk_duals, decrements)

    def _set_columns(self, model: QuadraticModel, multipliers: ByValue) -> Array | None:
        """Fill in the columns of e, and return the whitener; None if the model is degenerate."""
        (value, gradient, curvature), groups = model, self._groups
        if groups is None:
            weights, log_gradient = multipliers[0] / value, gradient / value
        else:
            weights = np.divide(multipliers, value)[groups]
            members = groups == np.arange(len(multipliers))[:, None]
            log_gradient = members * gradient / np.reshape(value, (-1, 1))
        whitener = _inverse_root(curvature * weights)
        if whitener is None:
            return None

        T, on_e = self._T, self._on_e
        if whitener.ndim == 2:
            on_e[self._random] = whitener if T is None else T.dot(whitener)
            on_e[self._floors] = -whitener
            slopes = log_gradient.dot(whitener)
        else:
            if T is None:
                self._entries[self._random_diagonal] = whitener
            else:
                np.multiply(T, whitener, out=on_e[self._random])
            self._entries[self._floors_diagonal] = -whitener
            slopes = log_gradient * whitener
        on_e[self._risks] = slopes
        has_slope = np.count_nonzero(slopes) if groups is None else slopes.any(axis=1).all()
        return whitener if has_slope else None

    def _least_distance(self, multipliers: ByValue, guess: Array | None) -> QpSolution | None:
        G, size, target = self._program.G, self._program.size, self._program.target
        if target is None:
            return least_distance(self._A, self._b, guess)
        quantiles = self._on_e.shape[1]
        of_each = np.take(multipliers, 0 if self._groups is None else self._groups)
        sizes = np.r_[np.full(G.shape[1], size), np.sqrt(np.full(quantiles, of_each))]
        return primal_active_set(self._A, self._b, np.pad(target, (0, quantiles)), sizes)


def _inverse_root(curvature: Array) -> Array | None:
    """Return a W with ``W.T @ curvature @ W = I``, or None if rounding has made that impossible.

    A vector stands for a diagonal matrix, here and in the result.
    """
    if curvature.ndim == 1:
        return np.reciprocal(np.sqrt(curvature))
    root, failed = lapack.dpotrf(curvature.T, overwrite_a=True)
    if failed:
        return None
    inverse, _ = lapack.dtrtri(root, overwrite_c=True)
    return inverse


def _times(whitener: Array, vector: Array) -> Array:
    return whitener * vector if whitener.ndim == 1 else whitener.dot(vector)
