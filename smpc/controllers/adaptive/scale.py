"""The noise scale of a limit: ``level · exp(pace · debt)``.

The *level* is the size of the one-step prediction errors over that which the model expects. It only
makes the controller quick. The promise needs no more of it than that it has a lower bound.
"""

import math

MOST_SCALE, _LEAST_LEVEL = 100.0, 0.01
# The model's own level of 1 counts as this many errors.
_PRIOR_ERRORS = 4
# An error counts as at most this many times the level, or one outlier would last for very long.
_LARGEST_ERROR = 10.0


def next_levels(
    levels: tuple[float, ...], errors: list[float], errors_seen: int, horizon: int
) -> tuple[float, ...]:
    """Return the levels after one more squared error each, in the model's variances."""
    # The mean is a plain one at first, and later a moving one.
    weight, following = 1 / min(errors_seen + 1 + _PRIOR_ERRORS, 5 * horizon + 50), []
    for level, error in zip(levels, errors, strict=True):
        square = level * level
        square += weight * (min(_LARGEST_ERROR**2 * square, error) - square)
        following.append(min(max(math.sqrt(square), _LEAST_LEVEL), MOST_SCALE))
    return tuple(following)


def scale_of(level: float, factor: float, is_estimated: bool) -> float:
    """Return a limit's scale, where `factor` is ``exp(pace · debt)``."""
    if is_estimated:
        # An estimate is smoother than the truth, and keeps limits that the truth breaks. So it
        # earns no credit, and no less than the model's noise.
        level, factor = max(level, 1.0), max(factor, 1.0)
    return min(level * factor, MOST_SCALE)
