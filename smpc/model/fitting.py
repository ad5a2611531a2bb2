"""Fit an autoregression to a record by least squares, and tell what that leaves unexplained."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.inputs.records import Record
from smpc.model.noise import companion
from smpc.resources import check_memory
from smpc.riccati import is_stable

_SAMPLES_PER_COEFFICIENT = 10
FEWEST_SAMPLES = 30
# The rows that are multiplied at once hold about this many numbers.
_BLOCK = 1_000_000

# The residuals are searched for correlation up to this lag, which spans two days of hours.
_LAST_LAG = 50
# A finding is reported if Gaussian white residuals would give it less often than this ...
_SIGNIFICANCE = 0.01
# ... and if it is large enough to matter.
_NOTABLE_CORRELATION = 0.1
_NOTABLE_SKEW = 0.2
_NOTABLE_KURTOSIS = 0.5
# A trend is refused if it is so many standard errors, and over the record so many deviations.
_SIGNIFICANT_TREND = 3.5
_NOTABLE_TREND = 1.0
# With fewer independent values than this, the mean is uncertain by a quarter of the deviation.
_FEWEST_INDEPENDENT = 16
# An outlier is this many times further from the median than the central 90% of values are wide.
_FAR_OUT = 5


class Fit(NamedTuple):
    """An autoregression, and its residuals in the record's stretches."""

    coefficients: Array
    cov: Array
    mean: Array
    residuals: list[Array]
    #: The slope that a term in time would have in each signal, in standard errors.
    trend_scores: Array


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
    time = np.linspace(-1, 1, len(present))[:, None]
    weights, residuals = _regress(past, np.hstack([present, time]))
    weights = weights[:, :-1]
    time = residuals[:, -1]
    residuals = residuals[:, :-1]
    cov = residuals.T @ residuals / (len(residuals) - past.shape[1] - 1)
    coefficients = weights.T.reshape(record.size, order, record.size).swapaxes(0, 1)
    if not is_stable(companion(coefficients)):
        steadiest = np.argmin(np.where(varies, np.diag(cov), np.inf))
        raise InputError(
            f"errors drift, most of all {record.names[steadiest]}, so no stationary noise fits "
            "them. Drop a column that counts rows or time; put a trend in the forecast w_mean and "
            "fit what is left; or make the drift a state of the model"
        )
    standard_errors = np.linalg.norm(time) * np.sqrt(np.diag(cov))
    ends = np.cumsum([len(stretch) - order for stretch in stretches if len(stretch) > order])
    return Fit(
        coefficients=units[:, None] * coefficients / units,
        cov=cov * np.outer(units, units),
        mean=mean,
        residuals=np.split(residuals, ends[:-1]),
        trend_scores=time @ residuals / np.maximum(standard_errors, 1e-9),
    )


def is_long_enough(record: Record, order: int | None) -> bool:
    """Tell whether the record has the rows that a fit needs."""
    order = 1 if order is None else order
    return _usable(record, order) >= _needed(record, order)


def _usable(record: Record, order: int) -> int:
    """Return the number of rows that have `order` rows before them in their stretch."""
    return sum(max(len(stretch) - order, 0) for stretch in record.stretches)


def _needed(record: Record, order: int) -> int:
    return max(FEWEST_SAMPLES, _SAMPLES_PER_COEFFICIENT * (max(order, 1) * record.size + 1))


def _check_length(record: Record, order: int) -> None:
    usable = _usable(record, order)
    needed = _needed(record, order)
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
    count = _usable(record, highest)
    size = record.size
    # The small ridge gives a signal that is constant, or a copy of another, no say.
    moments = _moments(stretches, highest) / count + 1e-10 * np.eye((highest + 1) * size)
    # With the present last, one factor holds what every order leaves of it.
    of_present = np.linalg.cholesky(np.roll(moments, -size, axis=(0, 1)))[-size:]
    criteria = []
    for order in range(highest + 1):
        left = of_present[:, order * size :]
        _, log_volume = np.linalg.slogdet(left @ left.T)
        criteria.append(count * log_volume + math.log(count) * order * size**2)
    return int(np.argmin(criteria))


def _moments(stretches: Sequence[Array], order: int) -> Array:
    """Return the sums of products of each usable row and the rows before it, newest first."""
    width = (order + 1) * stretches[0].shape[1]
    check_memory(4 * width**2, "choosing the order", "pass an order")
    moments = np.zeros((width, width))
    rows = max(_BLOCK // width, 1)
    for stretch in stretches:
        for first in range(0, len(stretch) - order, rows):
            block = _side_by_side(stretch[first : first + rows + order], order)
            moments += block.T @ block
    return moments


def _side_by_side(stretch: Array, order: int) -> Array:
    return np.hstack([stretch[order - lag : len(stretch) - lag] for lag in range(order + 1)])


def _lagged(stretches: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Return, for every usable row, the rows before it side by side, newest first, and itself."""
    size = stretches[0].shape[1]
    numbers = 3 * sum(map(len, stretches)) * (order + 1) * size
    check_memory(numbers, f"fitting order {order}", "pass a lower order, or a shorter record")
    rows = np.vstack([_side_by_side(part, order) for part in stretches if len(part) > order])
    return rows[:, size:], rows[:, :size]


def _regress(past: Array, present: Array) -> tuple[Array, Array]:
    if not past.shape[1]:
        return np.zeros((0, present.shape[1])), present
    weights = np.asarray(np.linalg.lstsq(past, present, rcond=1e-10)[0], dtype=float)
    return weights, present - past @ weights


def check_outliers(record: Record) -> None:
    """Refuse a record whose variance is mostly that of a few values."""
    for name, column in zip(record.names, np.concatenate(record.stretches).T, strict=True):
        if len(far := _outliers(column)):
            raise InputError(
                f"errors has {len(far):,} outliers in {name}, such as {far[0]:g}, which make up "
                "most of its variance. If they mark missing or bad values, replace them by NaN. If "
                "they are real, no Gaussian fits: give the model w_cov=np.var(errors), and use "
                "method='cantelli' or calibrate(..., noise=Recorded(errors))"
            )


def check_trend(record: Record, found: Fit) -> None:
    """Refuse a record that rises or falls by more than its correlation explains."""
    columns = np.concatenate(record.stretches).T
    for name, column, score in zip(record.names, columns, found.trend_scores, strict=True):
        rise = np.polyfit(np.linspace(0, 1, len(column)), column, 1)[0]
        is_notable = np.ptp(column) > 0 and abs(rise) > _NOTABLE_TREND * column.std()
        if is_notable and abs(score) > _SIGNIFICANT_TREND:
            raise InputError(
                f"errors has a trend of {rise:+.3g} over the record in {name}, so its mean is not "
                "the future's. Put the trend in the forecast w_mean and fit what is left, such as "
                "scipy.signal.detrend(errors, axis=0), or fit only the recent part"
            )


def shortness_of(record: Record, found: Fit) -> list[str]:
    """Return a line for each disturbance whose record is short beside its correlation's time."""
    # The variance of a long sum, for each of its terms.
    gain = np.linalg.inv(np.eye(record.size) - found.coefficients.sum(axis=0))
    long_run = np.diag(gain @ found.cov @ gain.T)
    columns = np.concatenate(record.stretches).T
    lines = []
    for name, column, variance in zip(record.names, columns, long_run, strict=True):
        memory = variance / column.var() if np.ptp(column) else 0.0
        if len(column) < _FEWEST_INDEPENDENT * memory:
            lines.append(
                f"length       {name} is worth only {len(column) / memory:.2g} independent "
                "values, so its spread is uncertain, and it may drift like a random walk: record "
                f"at least {_FEWEST_INDEPENDENT * 2 * memory:,.0f} samples, or make the drift a "
                "state of the model"
            )
    return lines


def _outliers(column: Array) -> Array:
    """Return the values that are far from all others, if they hold most of the variance."""
    low, median, high = np.quantile(column, [0.05, 0.5, 0.95])
    squares = (column - median) ** 2
    is_far = (squares > (_FAR_OUT * (high - low)) ** 2) & (high > low)
    return column[is_far & (squares[is_far].sum() > squares.sum() / 2)]


def what_is_left(residuals: Sequence[Array], order: int, names: Sequence[str]) -> list[str]:
    """Return a line each on the residuals' correlation, skew and tails, with what to do."""
    values = np.concatenate(residuals)
    count = len(values)
    deviations = values.std(axis=0)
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
    score = 0.0
    correlation = 0.0
    worst_lag = 1
    worst = 0
    tests = 0
    for lag in range(1, max(_LAST_LAG, 2 * order) + 1):
        long_enough = [stretch for stretch in residuals if len(stretch) > lag]
        pairs = sum(len(stretch) - lag for stretch in long_enough)
        if pairs < FEWEST_SAMPLES - 1:
            break
        products = np.sum([stretch[lag:].T @ stretch[:-lag] for stretch in long_enough], axis=0)
        tests += products.size
        later, earlier = np.unravel_index(np.argmax(np.abs(products)), products.shape)
        if abs(products[later, earlier]) / math.sqrt(pairs) > score:
            score = abs(products[later, earlier]) / math.sqrt(pairs)
            correlation = products[later, earlier] / pairs
            worst_lag = lag
            worst = int(later)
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
