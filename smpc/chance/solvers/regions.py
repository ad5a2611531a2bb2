"""QpSolution points of one set of rows, for one set of limits after another.

While the active rows stay the same, the solution is linear in the limits, as in explicit MPC. A
control loop keeps coming back to a few such regions, so each one's matrix is kept once it is found.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dnrm2

from smpc.arrays import Array, Mask, smallest
from smpc.chance.solvers.least_distance_qp import (
    TOLERANCE,
    QpSolution,
    by_daqp,
    least_distance_on_unit_rows,
)

_MOST_REGIONS_TRIED = 3
# With more rows, a region's matrix takes longer to find than it saves.
_MOST_ROWS, _MOST_NUMBERS = 100, 1_000_000
# Active rows count as dependent if one is within this distance of the others' span.
_DEPENDENT = 1e-4


class Regions:
    """Minimise ``½‖x‖²`` subject to ``A x ≤ b`` for many b, where no row of A is zero.

    A result never depends on which regions are known already.
    """

    def __init__(self, A: Array) -> None:
        self._lengths = np.linalg.norm(A, axis=1)
        self._unit_rows = A / self._lengths[:, None]
        self._known: dict[bytes, Array | None] = {}
        rows, size = A.shape
        self._x, self._conditions = slice(size), slice(size, None)
        self._most_known = _MOST_NUMBERS // max((size + rows) * rows, 1)

    def nearest(self, b: Array, guess: Array) -> tuple[Array, Array] | None:
        """Return the solution and the next guess; None if there is no solution.

        A guess is not zero for the rows that may be active. The very same array comes back only if
        it was right.
        """
        if len(b) > _MOST_ROWS:
            return _point_and_guess(
                least_distance_on_unit_rows(self._unit_rows, b / self._lengths, guess)
            )
        active = guessed = guess.astype(bool)
        for _ in range(_MOST_REGIONS_TRIED):
            matrix = self._matrix(active)
            if matrix is None:
                break
            solution = matrix.dot(b)
            x, conditions = solution[self._x], solution[self._conditions]
            least = smallest(conditions)
            if least >= 0 or least >= -(rounding := TOLERANCE * dnrm2(x)):
                return x, guess if active is guessed else active.astype(float)
            active = active ^ (conditions < -rounding)
        return _point_and_guess(by_daqp(self._unit_rows, b / self._lengths, guess))

    def _matrix(self, active: Mask) -> Array | None:
        key = active.tobytes()
        try:
            return self._known[key]
        except KeyError:
            if len(self._known) >= self._most_known:
                self._known.clear()
            region = _region(self._unit_rows, active)
            self._known[key] = matrix = None if region is None else region / self._lengths
            return matrix


def _point_and_guess(found: QpSolution | None) -> tuple[Array, Array] | None:
    return None if found is None else (found.x, np.sign(found.duals))


def _region(A: Array, active: Mask) -> Array | None:
    """Return the map from b to x and the conditions, for unit rows; None for dependent ones.

    The conditions are the active rows' multipliers and the others' slack, and must not be negative.
    """
    duals = np.zeros((len(A), len(A)))
    if active.any():
        rows = A[active]
        root, solved, is_singular = lapack.dposv(rows.dot(rows.T), -np.eye(len(A))[active])
        if is_singular or smallest(root.diagonal()) < _DEPENDENT:
            return None
        duals[active] = solved
    x = -A.T.dot(duals)
    conditions = np.where(active[:, None], duals, np.eye(len(A)) - A.dot(x))
    return np.vstack([x, conditions])
