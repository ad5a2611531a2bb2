"""Fit an autoregression to a record by least squares, and see what it leaves unexplained."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.memory import check_memory
from smpc.problem.noise import companion
from smpc.problem.stretches import Record
from smpc.riccati import is_stable

_SAMPLES_PER_COEFFICIENT = 10
_FEWEST_SAMPLES = 30
# The residuals are searched for correlation up to this lag, which spans two days of hours.
_LAST_LAG = 50
# A finding is reported if Gaussian white residuals would give it less often than this ...
_SIGNIFICANCE = 0.01
# ... and if it is large enough to matter.
_NOTABLE_CORRELATION, _NOTABLE_SKEW, _NOTABLE_KURTOSIS = 0.1, 0.2, 0.5


class Fit(NamedTuple):
    """An autoregression, and its residuals in the record's stretches."""

    coefficients: Array
    cov: Array
    mean: Array
    residuals: list[Array]


def fit(record: Record, order: int | None) -> Fit:
    """Fit the order given, or else the one that the Bayesian information criterion prefers."""
    _check_length(record, 1 if order is None else order)
    values = np.concatenate(record.stretches)
    mean = values.mean(axis=0)
    varies = np.ptp(values, axis=0) > 0
    units = np.where(varies, values.std(axis=0), 1.0)
    stretches = [np.where(varies, (stretch - mean) / units, 0.0) for stretch in record.stretches]
    if order is None:
        order = _best_order(record, stretches)

    past, present = _lagged(stretches, order)
    weights, residuals = _regress(past, present)
    cov = residuals.T @ residuals / (len(residuals) - past.shape[1] - 1)
    coefficients = weights.T.reshape(record.size, order, record.size).swapaxes(0, 1)
    if not is_stable(companion(coefficients)):
        raise InputError(
            "errors drift, so no stationary noise fits them; put the trend in the forecast w_mean "
            "and fit what is left, or make the drift a state of the model"
        )
    ends = np.cumsum([len(stretch) - order for stretch in stretches if len(stretch) > order])
    return Fit(
        coefficients=units[:, None] * coefficients / units,
        cov=cov * np.outer(units, units),
        mean=mean,
        residuals=np.split(residuals, ends[:-1]),
    )


def _usable(record: Record, order: int) -> int:
    """Return the number of rows that have `order` rows before them in their stretch."""
    return sum(max(len(stretch) - order, 0) for stretch in record.stretches)


def _needed(record: Record, order: int) -> int:
    return max(_FEWEST_SAMPLES, _SAMPLES_PER_COEFFICIENT * (max(order, 1) * record.size + 1))


def _check_length(record: Record, order: int) -> None:
    usable, needed = _usable(record, order), _needed(record, order)
    if usable < needed:
        raise InputError(
            f"errors is too short for order {order} on {record.size} disturbances: it needs "
            f"{needed + order:,} rows without a gap, or {needed:,} beyond the first {order} of "
            f"each stretch, and has {usable:,} of those. Give a longer record with time first, or "
            "a lower order"
        )


def _best_order(record: Record, stretches: Sequence[Array]) -> int:
    # All orders are judged on the rows that the highest can use, so it must leave most of them.
    highest = max(1, int(10 * math.log10(record.samples)))
    while highest > 1 and _usable(record, highest) < max(
        _needed(record, highest), record.samples / 2
    ):
        highest -= 1
    past, present = _lagged(stretches, highest)
    count, size = present.shape
    criteria = []
    for order in range(highest + 1):
        _, residuals = _regress(past[:, : order * size], present)
        # The small ridge gives a signal that is constant, or a copy of another, no say.
        _, log_volume = np.linalg.slogdet(residuals.T @ residuals / count + 1e-10 * np.eye(size))
        criteria.append(count * log_volume + math.log(count) * order * size**2)
    return int(np.argmin(criteria))


def _lagged(stretches: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Return, for every usable row, the rows before it side by side, newest first, and itself."""
    size = stretches[0].shape[1]
    numbers = 3 * sum(map(len, stretches)) * (order + 1) * size
    check_memory(numbers, f"fitting order {order}", "pass a lower order, or a shorter record")
    rows = np.vstack(
        [
            np.hstack([stretch[order - lag : len(stretch) - lag] for lag in range(order + 1)])
            for stretch in stretches
            if len(stretch) > order
        ]
    )
    return rows[:, size:], rows[:, :size]


def _regress(past: Array, present: Array) -> tuple[Array, Array]:
    if not past.shape[1]:
        return np.zeros((0, present.shape[1])), present
    weights = np.asarray(np.linalg.lstsq(past, present, rcond=1e-10)[0], dtype=float)
    return weights, present - past @ weights


def what_is_left(residuals: Sequence[Array], order: int, names: Sequence[str]) -> list[str]:
    """Return a line each on the residuals' correlation, skew and tails, with what to do."""
    values = np.concatenate(residuals)
    count, deviations = len(values), values.std(axis=0)
    # What rounding leaves of a signal that the fit explains whole is not noise.
    units = np.where(deviations > 1e-9, deviations, np.inf)
    standard = [(stretch - values.mean(axis=0)) / units for stretch in residuals]
    values = np.concatenate(standard)
    skews = (values**3).mean(axis=0)
    kurtoses = np.where(np.isfinite(units), (values**4).mean(axis=0) - 3, 0.0)
    z = -special.ndtri(_SIGNIFICANCE / (2 * len(names)))
    any_distribution = "calibrate(..., noise=Recorded(errors)), or use method='cantelli'"

    worst = int(np.argmax(np.abs(skews)))
    skew = f"skew         {skews[worst]:+.2f} in {names[worst]}: "
    if abs(skews[worst]) > max(z * math.sqrt(6 / count), _NOTABLE_SKEW):
        side = "positive" if skews[worst] > 0 else "negative"
        skew += f"large {side} errors are likelier than a plan assumes; {any_distribution}"
    else:
        skew += "nothing to do"

    worst = int(np.argmax(kurtoses))
    tails = f"tails        excess kurtosis {kurtoses[worst]:+.2f} in {names[worst]}: "
    if kurtoses[worst] > max(z * math.sqrt(24 / count), _NOTABLE_KURTOSIS):
        tails += f"heavier than Gaussian, so a high confidence is overstated; {any_distribution}"
    else:
        tails += "nothing to do"
    return [_correlation_left(standard, order, names), skew, tails]


def _correlation_left(residuals: Sequence[Array], order: int, names: Sequence[str]) -> str:
    """Describe the most significant correlation of any two residuals at any lag."""
    score, correlation, worst_lag, worst, tests = 0.0, 0.0, 1, 0, 0
    for lag in range(1, max(_LAST_LAG, 2 * order) + 1):
        long_enough = [stretch for stretch in residuals if len(stretch) > lag]
        pairs = sum(len(stretch) - lag for stretch in long_enough)
        if pairs < _FEWEST_SAMPLES - 1:
            break
        products = np.sum([stretch[lag:].T @ stretch[:-lag] for stretch in long_enough], axis=0)
        tests += products.size
        later, earlier = np.unravel_index(np.argmax(np.abs(products)), products.shape)
        if abs(products[later, earlier]) / math.sqrt(pairs) > score:
            score = abs(products[later, earlier]) / math.sqrt(pairs)
            correlation, worst_lag, worst = products[later, earlier] / pairs, lag, int(later)
    if not tests:
        return "correlation  the stretches are too short to tell; record longer ones"
    line = f"correlation  {correlation:+.2f} at lag {worst_lag} in {names[worst]}: "
    is_significant = score > -special.ndtri(_SIGNIFICANCE / (2 * tests))
    if not is_significant or abs(correlation) < _NOTABLE_CORRELATION:
        return line + "nothing to do"
    return (
        f"{line}fit with order={max(worst_lag, order + 1)} or more, or put a pattern that repeats "
        "in the forecast"
    )
