"""Whether a log can give a model, and if not, what experiment can."""

from collections.abc import Sequence

import numpy as np

from smpc.arrays import Array, Mask
from smpc.errors import InputError
from smpc.identification.regression import FOLDS, Moments, rows_with_a_past

_LEAST_DEPTH = 4
# A fit looks this far back beyond the longest dead time that it searches for.
_BEYOND = 10
_ROWS_PER_COEFFICIENT = 4
# An input has no moves of its own if other signals leave less than this share of its news.
_OWN_SHARE = 0.02
_LAGS = 6
# An input is smooth if its own past leaves less than this share of its moves unforeseen.
_UNFORESEEN = 0.4
# Below this share of its variance, what is left is rounding, as of a sum of sines.
_ROUNDING = 1e-7
# An input with a lower kurtosis switches between two levels, which no linear controller does.
_TWO_LEVELS = 1.4
# Steps between values that are below this many deviations are taken for rounding.
_FINE = 0.35


def experiment(name: str) -> str:
    """Return the advice for an input whose effect the log does not show."""
    return (
        f"Log an experiment in which {name}, or its loop's set point, steps up and down at random "
        "times of its own: twenty times or more, and by enough to show beside the noise"
    )


def check_all_vary(values: Array, names: Sequence[str], ny: int) -> None:
    """Refuse a signal that is constant."""
    for place, (name, column) in enumerate(zip(names, values.T, strict=True)):
        known = column[~np.isnan(column)]
        if not len(known) or np.ptp(known) <= 1e-12 * np.abs(known).max():
            remedy = "Check its sensor" if place < ny else experiment(name)
            raise InputError(f"{name} never changes in the log. {remedy}; or leave it out")


def depth_for(signals: Array, ny: int, horizon: int, delay: int) -> int:
    """Return how far back a fit may look, or refuse a log that is too short or too broken."""
    width = signals.shape[1]
    least = delay + _LEAST_DEPTH
    # A step test with a coarse sensor is mostly idle, and is long enough all the same.
    count = len(rows_with_a_past(signals, ny, least, idle=len(signals)))
    needed = max(FOLDS * 2 * horizon, _ROWS_PER_COEFFICIENT * _LEAST_DEPTH * width * 2)
    if count < needed:
        raise InputError(
            f"log is too short: it needs {needed:,} rows that each follow {least} whole ones, and "
            f"has {count:,}. Log for longer, or pass a shorter horizon. If signals are logged at "
            "different times, resample them to one period"
        )
    count = len(rows_with_a_past(signals, ny, least))
    depth = delay + min(
        max(horizon, 20) + _BEYOND, count // (_ROWS_PER_COEFFICIENT * width), count // 10
    )
    # Each lost value costs as many rows as the fit looks back.
    while depth > least and len(rows_with_a_past(signals, ny, depth)) < count / 2:
        depth -= 1
    return max(depth, least)


def check_inputs_are_free(signals: Array, names: Sequence[str], ny: int, nu: int) -> Mask:
    """Refuse an input that other signals decide: a fit would find that rule, and not the plant.

    Return which signals are inputs that move too smoothly to show how the plant answers a step.
    """
    is_smooth = np.zeros(len(names), dtype=bool)
    for place in range(ny, ny + nu):
        name = names[place]
        # With the others a row early, their present values are among the input's past.
        both = np.column_stack([signals[:-1, place], np.delete(signals, place, axis=1)[1:]])
        depth = _LAGS if len(rows_with_a_past(both, 1, _LAGS)) > len(both) / 2 else 3
        moments = Moments.of(both, rows_with_a_past(both, 1, depth), 1, depth)
        columns = np.arange(both.shape[1])
        alone, by_drives, by_all = (
            moments.regress(np.tile(used, (depth, 1, 1)), 0)
            for used in (columns == 0, (columns == 0) | (columns > ny), columns >= 0)
        )
        if by_drives.variance < _OWN_SHARE * alone.variance:
            rest = " and ".join(other for other in names[ny:] if other != name)
            raise InputError(
                f"{name} moves only with {rest}, so their effects cannot be told apart. "
                f"{experiment(name)}"
            )
        # A controller may have had more digits than the log has.
        weights = np.vstack([by_all.weights[:-1].reshape(depth, -1), columns == 0])
        rounding = np.sum((weights * _resolutions(both)) ** 2) / 12
        is_decided = by_all.variance < np.clip(
            3 * rounding, _OWN_SHARE * alone.variance, alone.variance / 2
        )
        is_designed = alone.variance < _ROUNDING or np.nanmean(signals[:, place] ** 4) < _TWO_LEVELS
        if is_decided and not is_designed:
            raise InputError(
                f"{name} only follows the outputs, as under a controller at one set point, so the "
                f"log shows that controller and not the plant. {experiment(name)}. If no "
                "controller ran, check inputs_first"
            )
        moves = np.nanmean(np.diff(signals[:, place]) ** 2)
        is_smooth[place] = alone.variance < _UNFORESEEN * moves
    return is_smooth


def bandwidth(inputs: Array) -> float:
    """Return the frequency, in radians a step, up to which all these standardised inputs move."""
    # A flat spectrum ends at √3 times its root mean square frequency.
    return float(np.sqrt(3 * np.nanmean(np.diff(inputs, axis=0) ** 2, axis=0).min()))


def _resolutions(signals: Array) -> Array:
    """Return the least difference between two values of each; zero for the levels of a design."""
    steps = np.array([np.nanmin(np.diff(np.unique(each)), initial=np.inf) for each in signals.T])
    return np.where(steps < _FINE, steps, 0.0)
