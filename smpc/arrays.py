"""The array type, and the little linear algebra that every layer needs."""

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
    root = vectors * np.sqrt(values)
    norms = np.linalg.norm(root, axis=1)
    return root * (deviations / np.where(norms > 0, norms, 1.0))[:, None]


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


def stationary_root(transition: Array, noise: Array) -> Array:
    """Return a square root of the stationary covariance of ``x⁺ = transition x + noise ξ``.

    The covariance itself would lose a small difference between two signals with large spreads.
    """
    # Doubling sums the series in any units; a Lyapunov solver needs well-scaled states.
    root = noise
    for _ in range(40):
        root = compressed(np.hstack([root, transition @ root]))
        transition = transition @ transition
        if not transition.any():
            break
    return squared_up(root)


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
