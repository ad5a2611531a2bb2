"""The array type, and the little linear algebra and differentiation that every layer needs."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
# A CasADi SX, MX or DM.
Symbolic = Any

# A sum this small beside its terms is zero, as far as double precision can tell.
ROUNDING = 1e-14

# A deviation below this is zero in any units. A slack divided by it would overflow when squared.
NO_SPREAD = 1e-100

# Stands in for an infinite limit, which a solver's products would turn into NaN.
NO_LIMIT = 1e120

_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])


def frozen(array: _AnyArray) -> _AnyArray:
    """Make `array` read-only and return it."""
    array.setflags(write=False)
    return array


def smallest(array: Array) -> float:
    """Return the least entry, NaN if there is one, or infinity for none; quicker than `min`."""
    return array.item(array.argmin()) if array.size else np.inf


def plus_multiple(vector: Array, factor: float, other: Array) -> Array:
    """Return ``vector + factor * other`` for vectors that are not empty, in half NumPy's time."""
    total: Array = daxpy(other, vector.copy(), len(vector), factor)
    return total


def square_root(cov: Array) -> Array:
    """Return a square L with ``L @ L.T = cov``; null directions are columns of zeros.

    Factoring the correlations keeps a signal in small units from passing for rounding error.
    """
    deviations = np.sqrt(np.maximum(np.diag(cov), 0.0))
    scale = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(np.clip(cov / np.outer(scale, scale), -1.0, 1.0))
    values[values < 4 * len(cov) * np.finfo(float).eps * values.max(initial=0.0)] = 0.0
    cov_factor = vectors * np.sqrt(values)
    norms = np.linalg.norm(cov_factor, axis=1)
    return cov_factor * (deviations / np.where(norms > 0, norms, 1.0))[:, None]


def compressed(factor: Array) -> Array:
    """Return a factor of the same covariance that has no more columns than rows."""
    factor = factor[:, factor.any(axis=0)]
    if factor.shape[1] <= factor.shape[0]:
        return factor
    return np.asarray(np.linalg.qr(factor.T, mode="r"), dtype=float).T


def squared_up(factor: Array) -> Array:
    """Return a square factor of the same covariance."""
    square = np.zeros((len(factor), len(factor)))
    factor = compressed(factor)
    square[:, : factor.shape[1]] = factor
    return square


def zero_padded(array: Array, size: int, axes: int = 1) -> Array:
    """Return the array with zeros after its entries, so that its last `axes` have this size."""
    if array.shape[-1] == size:
        return array
    padded = np.zeros(array.shape[:-axes] + (size,) * axes)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded


def stationary_factor(transition: Array, noise: Array) -> Array:
    """Return a square root of the stationary covariance of ``x⁺ = transition x + noise ξ``.

    The covariance itself would lose a small difference between two signals with large spreads.
    """
    # Doubling sums the series in any units; a Lyapunov solver needs well-scaled states.
    cov_factor = noise
    for _ in range(40):
        cov_factor = compressed(np.hstack([cov_factor, transition @ cov_factor]))
        transition = transition @ transition
        if not transition.any():
            break
    return squared_up(cov_factor)


def without_rounding(sums: Array, terms: Array) -> Array:
    """Zero each row of `sums` that is only what cancellation left of the magnitudes `terms`."""
    real = (np.abs(sums) > ROUNDING * terms.max(axis=-1, keepdims=True, initial=0.0)).any(axis=-1)
    return np.where(real[..., None], sums, 0.0)


def flushed(array: Array, axis: int | tuple[int, ...]) -> Array:
    """Zero, in place, what is negligible beside the largest entry along `axis`, and return `array`.

    A decaying response ends in subnormal numbers, which slow a matrix product tenfold.
    """
    sizes = np.abs(array)
    array[sizes < 1e-60 * sizes.max(axis=axis, keepdims=True, initial=0.0)] = 0.0
    return array


def block_diagonal(matrices: Array) -> scipy.sparse.csr_array:
    """Return the sparse matrix that applies a matrix for each step to the stacked steps."""
    count, rows, columns = matrices.shape
    blocks = (np.array(matrices), np.arange(count), np.arange(count + 1))
    matrix = scipy.sparse.bsr_array(blocks, shape=(count * rows, count * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of an eigenvalue; infinite if the matrix has overflowed."""
    if not np.isfinite(matrix).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def has_settled(new: Array, old: Array) -> bool:
    """Tell whether two square roots stand for one covariance, in its small directions too."""
    after = np.linalg.norm(new, axis=1)
    before = np.linalg.norm(old, axis=1)
    deviations = np.maximum(after, before)
    if (np.abs(after - before) > 1e-10 * deviations).any():
        return False
    units = np.where(deviations > 0, deviations, 1.0)[:, None]
    axes, strengths, _ = np.linalg.svd(squared_up(old) / units)
    turned = axes.T @ (new / units)
    change = np.abs(turned @ turned.T - np.diag(strengths**2))
    rounding = ROUNDING * (np.add.outer(strengths, strengths) + ROUNDING)
    return bool((change <= 1e-12 * np.outer(strengths, strengths) + rounding).all())


def square_roots(cov: Array) -> Array:
    """Return the `square_root` of a covariance that may have a time axis."""
    return np.reshape([square_root(each) for each in cov.reshape(-1, *cov.shape[-2:])], cov.shape)


def ever_nonzero(matrix: Array) -> Mask:
    """Return the entries of a matrix that are not zero at some step."""
    return np.asarray(matrix.reshape(-1, *matrix.shape[-2:]).any(axis=0))


def steps_of(matrix: Array) -> int:
    """Return the length of a matrix's time axis; 1 if it has none."""
    return len(matrix) if matrix.ndim == 3 else 1


def at_time(matrix: Array, time: int) -> Array:
    """Return one step of a matrix that may have a time axis, whose last entry holds for ever."""
    return matrix[min(time, len(matrix) - 1)] if matrix.ndim == 3 else matrix


def over_time(matrix: Array, start: int, count: int) -> Array:
    """Return `count` steps of such a matrix, shape (count, rows, columns); a view if they agree."""
    if start >= steps_of(matrix) - 1:
        return np.broadcast_to(at_time(matrix, start), (count, *matrix.shape[-2:]))
    return matrix[np.minimum(np.arange(start, start + count), len(matrix) - 1)]


#: A function from rows to rows.
OfRows = Callable[[Array], Array]

# About the cube root of the rounding, which is best for central differences.
_STEP = 6e-6
_ACCURACY = 1e-6
_MOST_DECADES = 10


def jacobians(function: OfRows, points: Array, steps: Array | None = None) -> Array:
    """Return the Jacobian at each row of `points`, by default with the first row's `steps_for`."""
    count, size = points.shape
    steps = steps_for(function, points) if steps is None else steps
    moved = points[:, None, None, :] + np.array([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.moveaxis(function(moved.reshape(-1, size)).reshape(count, 2, size, -1), 1, 0)
    slopes = (ahead - behind) / (2 * steps[:, None])
    if not np.isfinite(slopes).all():
        # At the edge of the function's domain, only one side has a value.
        here = function(points)[:, None]
        one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind) / steps[:, None]
        slopes = np.where(np.isfinite(slopes), slopes, one_sided)
    return slopes.swapaxes(1, 2)


def steps_for(function: OfRows, points: Array) -> Array:
    """Return a step for each column: long enough for rounding, and short enough for curvature.

    A column's values suggest one, unless they are near zero. So each is tried at the first row, and
    moved by factors of ten until the slopes there are accurate.
    """
    magnitudes = np.abs(points).max(axis=0)
    point = points[0]
    steps = _STEP * np.where(magnitudes > 0, np.maximum(magnitudes, 1e-3), 1.0)
    rounding = 4 * np.finfo(float).eps * np.abs(function(point[None])[0])

    def slopes(column: int, step: float) -> Array:
        move = step * (np.arange(len(point)) == column)
        ahead, behind = function(np.array([point + move, point - move]))
        return (ahead - behind) / (2 * step)

    for column, step in enumerate(steps.tolist()):
        longer = slopes(column, step)
        direction = 0
        for _ in range(_MOST_DECADES):
            shorter = slopes(column, step / 10)
            allowed = _ACCURACY * np.abs(longer)
            is_curved = np.abs(longer - shorter) > allowed + 10 * rounding / step
            is_rounded = (rounding / step > allowed) & (longer != 0) & ~is_curved
            if is_curved.any() and not is_rounded.any() and direction <= 0:
                step = step / 10
                longer = shorter
                direction = -1
            elif is_rounded.any() and not is_curved.any() and direction >= 0:
                longer = slopes(column, 10 * step)
                direction = 1
                if not np.isfinite(longer).all():
                    break
                step *= 10
            else:
                break
        steps[column] = step
    return steps
