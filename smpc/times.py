"""Read the times in a pandas index, and find their period."""

import re
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask

# Text that starts with a year and a month, or has a day, a month and a year in some other order.
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}\b|\d{8}T\d")
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_YEAR_LAST = re.compile(rf"\d\d?[-/.]\d\d?[-/.]\d\d|.*\b({_MONTH})[a-z]*\b.*\d{{4}}", re.IGNORECASE)
# The common forms of that with numbers alone, of which pandas guesses only some.
_NUMBERS = re.compile(
    r"\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?P<year>\d\d|\d{4})"
    r"(?P<clock> \d\d?:\d\d(?P<s>:\d\d)?(?P<half> [AP]M)?)?"
)
# Months differ a little in length, and so do the steps of a logger's clock.
_JITTER = 1.5
_UNITS = (("day", 86400.0), ("hour", 3600.0), ("minute", 60.0), ("second", 1.0))


class Times(NamedTuple):
    """The time of each row, in seconds since the earliest; NaN where it is missing."""

    seconds: Array
    #: The earliest, as a pandas Timestamp in UTC or as a Timedelta.
    start: Any


def times_in(name: str, index: Any) -> Times | None:
    """Return an index of dates or durations as times; None for any other.

    Text that looks like dates, but cannot be read for certain, gets a warning about `name`.
    """
    pandas = sys.modules["pandas"]
    if not holds_times(index):
        return None
    if index.inferred_type == "period":
        index = index.to_timestamp()
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        index = pandas.TimedeltaIndex(index.to_numpy())
    elif _first_text(index) is None:
        index = pandas.DatetimeIndex(pandas.to_datetime(index, utc=True))
    elif (dates := _from_text(index)) is not None:
        index = dates
    else:
        warnings.warn(
            f"{name} has an index of text, from {index[0]!r} to {index[-1]!r}, that cannot be "
            "read as dates for certain, so its rows are taken as they stand, without gaps. Drop "
            "any row that has no time, and convert the rest with pandas.to_datetime(format=).",
            stacklevel=2,
        )
        return None
    if index.isna().all():
        return None
    seconds = (index - index.min()) / pandas.Timedelta(seconds=1)
    return Times(np.asarray(seconds, dtype=float), index.min())


def holds_times(index: Any) -> bool:
    """Tell whether a pandas index has dates, durations, or text that looks like dates."""
    if index.dtype.kind in "Mm" or index.inferred_type in (
        "date",
        "datetime",
        "period",
        "timedelta",
    ):
        return True
    text = _first_text(index)
    return text is not None and bool(_YEAR_FIRST.match(text) or _YEAR_LAST.match(text))


def period_of(seconds: Array) -> float:
    """Return the most common step between successive times, in any order; NaN if there is none."""
    steps = np.sort(np.diff(np.unique(seconds[~np.isnan(seconds)])))
    if not len(steps):
        return np.nan
    ends = np.searchsorted(steps, 1.25 * steps, side="right")
    first = int(np.argmax(ends - np.arange(len(steps))))
    return float(np.median(steps[first : ends[first]]))


def is_one_period(steps: Array | float, period: float) -> Mask:
    """Tell which steps between two times are one period."""
    return np.asarray((steps >= period / _JITTER) & (steps <= period * _JITTER))


def in_words(seconds: float) -> str:
    """Return a duration such as "15 minutes"."""
    unit, length = next((pair for pair in _UNITS if seconds >= pair[1]), _UNITS[-1])
    count = f"{seconds / length:.4g}"
    return f"{count} {unit}{'' if count == '1' else 's'}"


def _first_text(index: Any) -> str | None:
    if index.dtype.kind not in "OUT" or index.nlevels > 1:
        return None
    first = next(iter(index[:100].dropna()), None)
    return first.strip() if isinstance(first, str) else None


def _from_text(index: Any) -> Any:
    """Return the dates; None unless every reading that fits gives the same steps between them."""
    pandas, text = sys.modules["pandas"], index.astype(object).str.strip()
    readings = []
    for layout in _layouts(_first_text(index) or ""):
        dates = pandas.to_datetime(text, format=layout, utc=True, errors="coerce")
        if (dates.isna() == text.isna()).all():
            readings.append(dates)
    offsets = [dates - dates.min() for dates in readings]
    return readings[0] if readings and all(offsets[0].equals(o) for o in offsets) else None


def _layouts(text: str) -> list[str]:
    """Return the formats that a date may be written in."""
    if numbers := _NUMBERS.fullmatch(text):
        dates = ["%d.%m.%Y", "%m.%d.%Y"]
        if len(numbers["year"]) == 2:
            dates = ["%d.%m.%y", "%m.%d.%y", "%y.%m.%d"]
        clock = "".join([" %I:%M" if numbers["half"] else " %H:%M", ":%S" * bool(numbers["s"])])
        clock = clock * bool(numbers["clock"]) + " %p" * bool(numbers["half"])
        return [date.replace(".", numbers["mark"]) + clock for date in dates]
    guess = sys.modules["pandas"].tseries.api.guess_datetime_format
    with warnings.catch_warnings():
        # pandas warns when it overrules `dayfirst`.
        warnings.simplefilter("ignore", UserWarning)
        other = "ISO8601" if _YEAR_FIRST.match(text) else guess(text, dayfirst=True)
        return [layout for layout in (other, guess(text)) if layout is not None]
