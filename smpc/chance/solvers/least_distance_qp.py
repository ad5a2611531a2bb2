"""The least-distance QP behind all fast solvers: ``min ½‖x‖²`` subject to ``A x ≤ b``.

A guess at the active rows is corrected by block principal pivoting. DAQP, a dual active-set solver,
does the rest.

A far reference, or a small weight on a large one, makes the cost nearly linear. DAQP then loses the
polyhedron in the rounding of the distance. This method never leaves the polyhedron,
so its accuracy does not depend on the distance. It is slower, and is kept for that case.
"""

import math
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dsyrk

from smpc.arrays import Array, smallest
from smpc.resources import FEWER_ROWS, check_memory

#: A row counts as met if it is missed by this fraction of the length of x.
TOLERANCE = 1e-11
# A guess at the active rows is corrected at most this often before DAQP takes over. With few rows
# DAQP is quick too, so it gets its turn sooner.
_MOST_PIVOTS = 20
_PIVOTS_FOR_FEW_ROWS = 8
_FEW_ROWS = 200
_MOST_SOFT_ROWS = 500
# A pass takes back less of an excess that is cheaper, so that needs more of them.
_EXCESS_PASSES = ((1e-4, 1), (2e-4, 4), (5e-4, 25), (1e-2, 25), (1.0, 25))
# For a larger matrix, block pivots beat DAQP even if it is set up already.
_MOST_ENTRIES_KEPT = 10_000
_SETTINGS = {"primal_tol": TOLERANCE, "sing_tol": 1e-14, "eps_prox": 0}
# A row that is barely broken changes the cost too little for DAQP to see. By default it takes so
# many such rows in a row for a cycle, and gives up.
_PATIENCE = 10
# DAQP's exit flag.
_INFEASIBLE = -1

# The start is the point nearest a target that is brought in to this many times the variables' size.
_NEAR_ENOUGH = 1e2


class QpSolution(NamedTuple):
    """The solution, and the multipliers of the rows."""

    x: Array
    duals: Array


def qp_numbers(rows: int, variables: int) -> int:
    """Return how many numbers it takes to solve a QP: its rows twice, and DAQP's factors."""
    return 3 * rows * variables + 2 * variables**2


def least_distance(A: Array, b: Array, duals: Array | None = None) -> QpSolution | None:
    """Minimise ``½‖x‖²`` subject to ``A x ≤ b``, where no row of A is zero.

    Returns None if there is no such x. The non-zero entries of `duals` are a guess at the active
    rows. The result does not depend on the scale of any row.
    """
    found = None if duals is None else by_block_pivots(A, b, duals)
    if found is not None:
        return found
    norms = _norms(A)
    found = by_daqp(A / norms[:, None], b / norms, duals)
    return None if found is None else QpSolution(found.x, found.duals / norms)


def on_unit_rows(A: Array, b: Array, duals: Array | None = None) -> QpSolution | None:
    """Solve the QP of `least_distance`, for rows of length one."""
    found = None if duals is None else by_block_pivots(A, b, duals)
    return found or by_daqp(A, b, duals)


class RepeatedQp:
    """Solves for one b after another, on rows of length one or zero.

    For a small QP, DAQP's workspace is set up once. Each solve starts from the guess alone, so no
    result depends on an earlier one.
    """

    def __init__(self, A: Array) -> None:
        self.A = A
        self._model = None
        self._lock = threading.Lock()
        if 0 < A.size <= _MOST_ENTRIES_KEPT:
            rows, size = A.shape
            self._model = daqp.Model()
            self._model.setup(np.eye(size), np.zeros(size), A.copy(), np.ones(rows))
            self._model.settings |= _SETTINGS | {"cycle_tol": _PATIENCE + size}

    def __reduce__(self) -> tuple[Any, ...]:
        # DAQP's workspace cannot be copied.
        return RepeatedQp, (self.A,)

    def solve(self, b: Array, duals: Array | None) -> QpSolution | None:
        """Solve the QP of `least_distance`. A guess of another length is ignored."""
        scale = -smallest(b)
        duals = duals if duals is not None and len(duals) == len(b) else None
        if self._model is not None and duals is not None and scale > 0:
            with self._lock:
                self._model.update(bupper=b / scale, sense=(duals > 0).astype(np.intc))
                x, _, flag, info = self._model.solve()
                if flag > 0:
                    return QpSolution(scale * x, scale * info["lam"])
        return on_unit_rows(self.A, b, duals)


def is_empty(A: Array, b: Array) -> bool:
    """Tell whether ``A x ≤ b``, with rows of length one, is shown to have no solution.

    A solver that merely fails, as it may on degenerate rows, shows nothing.
    """
    scale = -min(smallest(b), 0.0)
    return scale > 0 and _daqp(A, np.minimum(b, 1e20 * scale) / scale, None)[1] == _INFEASIBLE


def least_excess(A: Array, b: Array, weights: Array) -> Array | None:
    """Return the x of least weighted excess over rows of length one, within those of weight zero.

    Of several, it is the nearest to the origin. None means that the rows without a weight conflict.
    """
    soft = weights > 0
    # All soft rows may turn out to be missed, and that would take hours to find out.
    count = int(soft.sum())
    check_memory(qp_numbers(len(b), A.shape[1] + count), f"relaxing {count:,} rows", FEWER_ROWS)
    if count <= _MOST_SOFT_ROWS:
        return _least_excess(A, b, weights)
    # Each soft row adds a variable, so of many, only those that turn out to be missed are taken.
    taken = ~soft
    while True:
        x = _least_excess(A[taken], b[taken], weights[taken])
        if x is None:
            return None
        excess = np.where(taken, 0.0, A @ x - b)
        missed = np.flatnonzero(excess > TOLERANCE * np.linalg.norm(x))
        if not len(missed):
            return x
        batch = max(A.shape[1], np.count_nonzero(taken & soft) // 2)
        taken[missed[np.argsort(-excess[missed])[:batch]]] = True


def _least_excess(A: Array, b: Array, weights: Array) -> Array | None:
    soft = weights > 0
    size = A.shape[1]
    count = int(soft.sum())
    excess = np.zeros((len(b), count))
    excess[soft, np.arange(count)] = -1.0 / weights[soft]
    # Each soft row gets a variable of its own, as dear as the QP's conditioning allows.
    for cheapness, passes in _EXCESS_PASSES:
        widened = np.hstack([A, cheapness * excess])
        first = on_unit_rows(widened, b)
        if first is None:
            continue
        # That trades a little excess for nearness. Further passes from there take it back.
        x = first.x[:size]
        for _ in range(passes):
            if (further := by_daqp(widened, b - A @ x, first.duals)) is None:
                break
            x = x + further.x[:size]
        # A large excess leaves its rounding in the other rows.
        third = by_daqp(A[~soft], (b - A @ x)[~soft], None)
        return x if third is None else x + third.x
    return None


def by_daqp(A: Array, b: Array, duals: Array | None) -> QpSolution | None:
    """Solve for rows of length one, changing one active row at a time."""
    scale = -min(smallest(b), 0.0)
    if scale == 0:
        return QpSolution(np.zeros(A.shape[1]), np.zeros(len(b)))
    if math.isnan(scale):
        return None
    # DAQP crashes the process if it runs out of memory.
    check_memory(A.size + 2 * A.shape[1] ** 2, f"a QP with {len(A):,} rows", FEWER_ROWS)
    b = np.minimum(b, 1e20 * scale) / scale
    found, flag = _daqp(A, b, duals)
    if flag <= 0 and duals is not None:
        found, flag = _daqp(A, b, None)
    return QpSolution(scale * found.x, scale * found.duals) if flag > 0 else None


def _daqp(A: Array, b: Array, duals: Array | None) -> tuple[QpSolution, int]:
    variables = A.shape[1]
    x, _, flag, info = daqp.solve(
        identity(variables),
        np.zeros(variables),
        # DAQP takes only arrays that it could write to, and joblib maps large ones read-only.
        A if A.flags.writeable else A.copy(),
        b,
        dual_start=None if duals is None else np.sign(duals),
        cycle_tol=_PATIENCE + variables,
        **_SETTINGS,
    )
    return QpSolution(x, info["lam"]), flag


@lru_cache(maxsize=4)
def identity(size: int) -> Array:
    """Return an identity matrix that is shared, and must not be written to."""
    return np.eye(size)


def _norms(A: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", A, A))


def by_block_pivots(A: Array, b: Array, duals: Array) -> QpSolution | None:
    """Correct a guess at the active rows, many rows at once; None if it does not come right.

    A guess that is right, as the last step's usually is, costs one small factorisation.
    """
    active = duals.nonzero()[0]
    norms = None
    for _ in range(min(_MOST_PIVOTS, _PIVOTS_FOR_FEW_ROWS) if len(b) < _FEW_ROWS else _MOST_PIVOTS):
        if len(active) > A.shape[1]:
            break
        duals = np.zeros(len(b))
        if len(active):
            rows = A.take(active, axis=0)
            gram = dsyrk(1.0, rows.T, trans=True)
            # These are the multipliers, with their signs turned.
            _, pulls, is_singular = lapack.dposv(gram, b[active])
            if is_singular:
                break
            if not pulls[pulls.argmax()] <= 0:
                # Dropping rows before adding any keeps the guesses from going round in circles.
                active = active[pulls < 0]
                continue
            x = pulls.dot(rows)
            duals[active] = -pulls
            excess = A.dot(x) - b
            allowed = TOLERANCE**2 * ddot(x, x)
            # Rows that are nearly dependent are met only roughly.
            misses = excess[active]
            if not ddot(misses / gram.diagonal(), misses) <= allowed:
                break
            excess[active] = 0.0
        else:
            x = np.zeros(A.shape[1])
            excess = -b
            allowed = 0.0
        if not len(b) or excess[excess.argmax()] <= 0:
            return QpSolution(x, duals)
        norms = _norms(A) if norms is None else norms
        is_violated = ~(excess <= allowed**0.5 * norms)
        if not np.count_nonzero(is_violated):
            return QpSolution(x, duals)
        active = (is_violated | (duals > 0)).nonzero()[0]
    return None


def primal_active_set(A: Array, b: Array, target: Array, sizes: Array) -> QpSolution | None:
    """Minimise ``½‖x − target‖²`` subject to ``A x ≤ b``; None if that fails.

    `sizes` is a rough size for each entry of a feasible x. No row of A may be zero.
    """
    # In y = x / sizes the rows are well scaled, and the cost is ½‖sizes · y − target‖².
    norms = np.linalg.norm(A * sizes, axis=1)
    A = A * sizes / norms[:, None]
    b = b / norms
    direction = target * sizes
    brought_in = _NEAR_ENOUGH * direction / np.linalg.norm(direction)
    start = on_unit_rows(A, b - A @ brought_in)
    if start is None:
        return None
    y = brought_in + start.x
    active = np.flatnonzero(start.duals > 0).tolist()
    # The row last dropped with its multiplier, and how large a multiplier is known to be rounding.
    dropped = None
    its_multiplier = 0.0
    rounding = 0.0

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
        dropped = active.pop(int(np.argmin(multipliers)))
        its_multiplier = float(multipliers.min())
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
