"""What is wrong with a record, and what an autoregression leaves unexplained in it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.problem.fitting import FEWEST_SAMPLES, Fit
from smpc.problem.stretches import Record

# The residuals are searched for correlation up to this lag, which spans two days of hours.
_LAST_LAG = 50
# A finding is reported if Gaussian white residuals would give it less often than this ...
_SIGNIFICANCE = 0.01
# ... and if it is large enough to matter.
_NOTABLE_CORRELATION, _NOTABLE_SKEW, _NOTABLE_KURTOSIS = 0.1, 0.2, 0.5
# A trend is refused if it is so many standard errors, and over the record so many deviations.
_SIGNIFICANT_TREND, _NOTABLE_TREND = 3.5, 1.0
# With fewer independent values than this, the mean is uncertain by a quarter of the deviation.
_FEWEST_INDEPENDENT = 16
# An outlier is this many times further from the median than the central 90% of values are wide.
_FAR_OUT = 5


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
    columns, lines = np.concatenate(record.stretches).T, []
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
        if pairs < FEWEST_SAMPLES - 1:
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
