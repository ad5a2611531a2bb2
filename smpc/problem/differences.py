"""Derivatives of a function that only takes numbers."""

from collections.abc import Callable

import numpy as np

from smpc.arrays import Array

# About the cube root of the rounding, which is best for central differences.
_STEP = 6e-6


def jacobians(function: Callable[[Array], Array], points: Array) -> Array:
    """Return the Jacobian at each row of `points`, for a function from rows to rows."""
    count, size = points.shape
    magnitudes = np.abs(points).max(axis=0)
    steps = _STEP * np.where(magnitudes > 0, np.maximum(magnitudes, 1e-3), 1.0)
    moved = points[:, None, None, :] + np.array([np.diag(steps), -np.diag(steps)])
    values = function(moved.reshape(-1, size)).reshape(count, 2, size, -1)
    return ((values[:, 0] - values[:, 1]) / (2 * steps[:, None])).swapaxes(1, 2)
