"""A primal active-set method, for a least-distance QP whose target is very far away.

A far reference, or a small weight on a large one, makes the cost nearly linear. DAQP then loses the
polyhedron in the rounding of the distance. This method never leaves the polyhedron,
so its accuracy does not depend on the distance. It is slower, and is kept for that case.
"""

import numpy as np
import scipy.linalg

from smpc.arrays import Array
from smpc.chance.solvers.least_distance_qp import QpSolution, on_unit_rows

# The start is the point nearest a target that is brought in to this many times the variables' size.
_NEAR_ENOUGH = 1e2


def primal_active_set(A: Array, b: Array, target: Array, sizes: Array) -> QpSolution | None:
    """Minimise ``½‖x − target‖²`` subject to ``A x ≤ b``; None if that fails.

    `sizes` is a rough size for each entry of a feasible x. No row of A may be zero.
    """
    # In y = x / sizes the rows are well scaled, and the cost is ½‖sizes · y − target‖².
    norms = np.linalg.norm(A * sizes, axis=1)
    A, b = A * sizes / norms[:, None], b / norms
    direction = target * sizes
    brought_in = _NEAR_ENOUGH * direction / np.linalg.norm(direction)
    start = on_unit_rows(A, b - A @ brought_in)
    if start is None:
        return None
    y, active = brought_in + start.x, np.flatnonzero(start.duals > 0).tolist()
    # The row last dropped with its multiplier, and how large a multiplier is known to be rounding.
    dropped, its_multiplier, rounding = None, 0.0, 0.0

    for _ in range(10 * sum(A.shape)):
        basis, triangle = scipy.linalg.qr(A[active].T, check_finite=False)
        normal, tangent = np.split(basis, [len(active)], axis=1)
        triangle = triangle[: len(active)]
        # Stay on the active rows exactly: a far target makes any gap costly.
        y = y + normal @ _solve(triangle.T, b[active] - A[active] @ y, lower=True)
        step = tangent @ _least_squares(sizes[:, None] * tangent, target - sizes * y)

        rates = A @ step
        rates[active] = 0.0
        approaching = np.flatnonzero(rates > 1e-11 * np.linalg.norm(step))
        lengths = np.maximum(b - A @ y, 0.0)[approaching] / rates[approaching]
        if lengths.min(initial=1.0) < 1:
            y = y + lengths.min() * step
            active.append(int(approaching[np.argmin(lengths)]))
            if active[-1] == dropped:
                # A row with a truly negative multiplier would have been left behind.
                rounding = max(rounding, -2 * its_multiplier)
            dropped = None
            continue

        y = y + step
        gradient = sizes * (sizes * y - target)
        multipliers = _solve(triangle, -normal.T @ gradient, lower=False)
        if multipliers.min(initial=0.0) >= -max(rounding, 1e-14 * float(np.linalg.norm(gradient))):
            duals = np.zeros(len(b))
            duals[active] = np.maximum(multipliers, 0.0)
            return QpSolution(sizes * y, duals / norms)
        dropped, its_multiplier = active.pop(int(np.argmin(multipliers))), float(multipliers.min())
    return None


def _solve(triangle: Array, right: Array, lower: bool) -> Array:
    if not len(right):
        return right
    return scipy.linalg.solve_triangular(triangle, right, lower=lower, check_finite=False)


def _least_squares(matrix: Array, right: Array) -> Array:
    if not matrix.shape[1]:
        return np.zeros(0)
    basis, triangle = scipy.linalg.qr(matrix, mode="economic", check_finite=False)
    return _solve(triangle, basis.T @ right, lower=False)
