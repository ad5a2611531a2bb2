"""Derivatives of a function that only takes numbers, whatever their units."""

from collections.abc import Callable

import numpy as np

from smpc.arrays import Array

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
