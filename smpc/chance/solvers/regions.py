"""Nearest points of one set of rows, for one set of limits after another.

While the active rows stay the same, the solution is linear in the limits, as in explicit MPC. A
control loop keeps coming back to a few such regions, so each one's matrix is kept once it is found.
"""

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, Mask, smallest
from smpc.chance.solvers.nearest import TOLERANCE, Nearest, by_daqp, nearest_point_of_unit_rows

_MOST_REGIONS_TRIED = 3
# With more rows, a region's matrix takes longer to find than it saves.
_MOST_ROWS, _MOST_NUMBERS = 100, 1_000_000
# Active rows count as dependent if one is within this distance of the others' span.
_DEPENDENT = 1e-4


class Regions:
    """Minimise ``½‖x‖²`` subject to ``A x ≤ b``, for rows of length one and many b.

    A result never depends on which regions are known already.
    """

    def __init__(self, A: Array) -> None:
        self._A = A
        self._known: dict[bytes, Array | None] = {}
        rows, size = A.shape
        self._x, self._duals = slice(size), slice(size, size + rows)
        self._conditions = slice(size + rows, None)
        self._most_known = _MOST_NUMBERS // max((size + 2 * rows) * rows, 1)

    def nearest(self, b: Array, duals: Array) -> Nearest | None:
        """Return the solution, or None if there is none. `duals` is a guess at the active rows."""
        if len(b) > _MOST_ROWS:
            return nearest_point_of_unit_rows(self._A, b, duals)
        active = duals.astype(bool)
        for _ in range(_MOST_REGIONS_TRIED):
            matrix = self._matrix(active)
            if matrix is None:
                break
            solution = matrix.dot(b)
            x, conditions = solution[self._x], solution[self._conditions]
            least = smallest(conditions)
            if least >= 0 or least >= -(rounding := TOLERANCE * float(x.dot(x)) ** 0.5):
                return Nearest(x, solution[self._duals])
            active = active ^ (conditions < -rounding)
        return by_daqp(self._A, b, duals)

    def _matrix(self, active: Mask) -> Array | None:
        key = active.tobytes()
        try:
            return self._known[key]
        except KeyError:
            if len(self._known) >= self._most_known:
                self._known.clear()
            self._known[key] = matrix = _region(self._A, active)
            return matrix


def _region(A: Array, active: Mask) -> Array | None:
    """Return the map from b to x, the multipliers, and the conditions; None for dependent rows.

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
    return np.vstack([x, duals, conditions])
