"""Tables from pandas, polars, Arrow and xarray as pandas objects, and the times in their index.

None of them is imported here unless the user has passed one of their tables.
"""

import functools
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask
from smpc.errors import InputError

_DIGIT = re.compile(r"\d")
# Months differ a little in length, and so do the steps of a logger's clock.
_JITTER = 1.5
_UNITS = (("day", 86400.0), ("hour", 3600.0), ("minute", 60.0), ("second", 1.0))

# What `read_csv` and `reset_index` call a column that had no name.
_NAMELESS = re.compile(r"Unnamed: \d+|index|level_0|")


class Times(NamedTuple):
    """The time of each row, in seconds since the earliest; NaN where it is missing."""

    seconds: Array
    #: The earliest, as a pandas Timestamp in UTC or as a Timedelta. None if its text is ambiguous.
    start: Any


def times_in(name: str, index: Any) -> Times | None:
    """Return an index of dates or durations as times; None for any other.

    A label such as "Total" is a missing time. Text that has no one reading is an error in `name`.
    """
    pandas = sys.modules["pandas"]
    if not holds_times(index):
        return None
    index = _without_words(_plain(index))
    text = _first_text(index)
    if text is not None and _is_date(text):
        return _from_text(name, index)
    if index.inferred_type == "period":
        index = pandas.PeriodIndex(index).to_timestamp()
    if text or index.dtype.kind == "m" or index.inferred_type.startswith("timedelta"):
        index = pandas.to_timedelta(index.to_numpy(), errors="coerce")
    else:
        index = pandas.DatetimeIndex(pandas.to_datetime(index, utc=True))
    return None if index.isna().all() else _as_times(index)


def holds_times(index: Any) -> bool:
    """Tell whether a pandas index has dates or durations, or text that pandas reads as those."""
    index = _plain(index)
    if index.dtype.kind in "Mm":
        return True
    first = _without_words(index[:100]).dropna()
    if first.inferred_type.startswith(("date", "period", "timedelta")):
        return True
    text = _first_text(first)
    return text is not None and (_is_date(text) or _is_duration(text))


def _plain(index: Any) -> Any:
    """Return the values of categories, the starts of intervals, or the one level with times."""
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        timed = [level for level in levels if holds_times(level)]
        # With a day and an hour, the day is only a part of the time.
        is_part = levels[-1].dtype.kind in "iuf" and levels[-1].nunique() > 1
        return _plain(timed[0]) if len(timed) == 1 and not is_part else index
    if index.dtype == "category":
        return _plain(sys.modules["pandas"].Index(index.tolist()))
    return getattr(index, "left", index)


@functools.lru_cache(maxsize=1024)
def _is_date(text: str) -> bool:
    """pandas also takes a number for a year, and gives a time of day today's date or the year 1."""
    if not np.isnan(sys.modules["pandas"].to_numeric(text, errors="coerce")):
        return False
    return not text.partition(":")[0].isdigit() and bool(_dates([text]).year[0] > 1700)


def _is_duration(text: str) -> bool:
    return "day" in text and bool(
        sys.modules["pandas"].to_timedelta([text], errors="coerce").notna()
    )


def _dates(texts: Any, **order: bool) -> Any:
    with warnings.catch_warnings():
        # pandas warns of a time zone that it does not know.
        warnings.simplefilter("ignore")
        return sys.modules["pandas"].to_datetime(
            texts, format="mixed", utc=True, errors="coerce", **order
        )


def sample_count(index: Any) -> int:
    """Return how many rows come before a footer, such as a total below dated or numbered rows."""
    if index.nlevels > 1 or not len(index) or not _without_words(index[-1:]).hasnans:
        return len(index)
    labelled = np.flatnonzero(_without_words(index).notna())
    numbers = sys.modules["pandas"].to_numeric(index[labelled].astype(object), errors="coerce")
    is_over_time = len(labelled) > 1 and (holds_times(index) or numbers.notna().all())
    return int(labelled[-1]) + 1 if is_over_time else len(index)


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


def _without_words(index: Any) -> Any:
    """Return the index with NaN for text that has no digit, and so is no time or row number."""
    if index.dtype.kind not in "OUT" or index.nlevels > 1:
        return index
    is_word = [isinstance(label, str) and not _DIGIT.search(label) for label in index]
    return index.astype(object).where(~np.array(is_word, dtype=bool)) if any(is_word) else index


def _as_times(index: Any) -> Times:
    seconds = (index - index.min()) / sys.modules["pandas"].Timedelta(seconds=1)
    return Times(np.asarray(seconds, dtype=float), index.min())


def _from_text(name: str, index: Any) -> Times:
    """Return the one reading of some dates: the only one that fits, or that is evenly spaced."""
    text = index.astype(object).str.strip()
    readings = []
    unread = text.dropna()
    for order in _orders(text.dropna()):
        dates = _dates(text, **order)
        missed = text[dates.isna() & text.notna()]
        unread = min(unread, missed, key=len)
        if not len(missed):
            readings.append(_as_times(dates))
    remedy = "convert its times with pandas.to_datetime(format=)"
    if not readings:
        raise InputError(
            f"{name} has the row {unread[0]!r}, which cannot be read as a time like the others; "
            f"drop it if it is no sample, or {remedy}"
        )
    even = [times for times in readings if _is_even(times.seconds)]
    readings = even or readings
    first = min(readings, key=lambda times: np.nanmax(times.seconds))
    # Twelve days in a row may be twelve months as well, but their rows are the same either way.
    forms = [np.argsort(times.seconds) if even else times.seconds for times in readings]
    if all(np.array_equal(forms[0], form, equal_nan=True) for form in forms):
        is_certain = all(times.start == first.start for times in readings)
        return first if is_certain else first._replace(start=None)
    raise InputError(
        f"{name} has dates from {index[0]!r} to {index[-1]!r}, in which the day or the month may "
        f"come first; {remedy}"
    )


def _is_even(seconds: Array) -> bool:
    steps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    return bool(is_one_period(steps, period_of(seconds)).all())


def _orders(text: Any) -> list[dict[str, bool]]:
    """Return the orders of day, month and year that pandas overrules in none of the dates."""
    words = text.str.partition(" ", expand=True).get_level_values(0).str[:10].unique()
    leading = words.str.extract(r"^(\d\d?\d?\d?)", expand=False).astype(float)
    orders = []
    for part in ("month", "day", "year"):
        order = {"dayfirst": part == "day", "yearfirst": part == "year"}
        if not (np.abs(getattr(_dates(words, **order), part) % 100 - leading % 100) > 0).any():
            orders.append(order)
    return orders


def is_labelled(value: Any) -> bool:
    """Tell whether `value` is a pandas Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def as_pandas(value: Any) -> Any:
    """Return another library's table, or a list of them, in pandas; anything else as it is."""
    if isinstance(value, list | tuple):
        is_foreign = len(value) > 0 and _library_of(value[0]) is not None
        return [as_pandas(item) for item in value] if is_foreign else value
    library = _library_of(value)
    if library is None:
        return value
    try:
        pandas = importlib.import_module("pandas")
    except ImportError as error:
        raise InputError(
            f"a {library} table's names and times are read through pandas; install pandas, or pass "
            "a NumPy array with the signals in the model's order"
        ) from error
    if library == "polars":
        # Its own conversion would need pyarrow.
        if hasattr(value, "get_columns"):
            return pandas.DataFrame({part.name: part.to_numpy() for part in value.get_columns()})
        return pandas.Series(value.to_numpy(), name=value.name or None)
    if library == "xarray":
        return _from_xarray(value)
    return value.to_pandas()


def _from_xarray(value: Any) -> Any:
    """Return a table, or for three axes a list of them."""
    if not 1 <= len(value.sizes) <= (1 if hasattr(value, "data_vars") else 3):
        return value
    if len(value.sizes) == 3:
        first = value.dims[0]
        return as_pandas(list(value.sortby(first) if value[first].dtype.kind in "Mm" else value))
    # pandas would make a column of each coordinate, such as a latitude.
    others = [name for name, each in value.coords.items() if name not in value.indexes]
    others = [name for name in others if not value[name].ndim or value[name].dtype.kind != "M"]
    table = value.drop_vars(others).to_pandas()
    return table.T if table.ndim == 2 and holds_times(table.columns) else table


def indexed_by_time(name: str, table: Any, signals: Sequence[str] = ()) -> Any:
    """Return a table's samples, with its one column of times as the index.

    A footer, such as a total, is left out. A column that can be no signal is refused.
    """
    if not is_labelled(table):
        return table
    if len(table) and table.index[-1] not in signals:
        table = table.iloc[: sample_count(table.index)]
    if table.ndim == 1:
        return table
    pandas = sys.modules["pandas"]
    if (
        table.shape[1] == 1
        and ";" in str(table.columns[0])
        and ";" in str(table.index[:1].tolist())
    ):
        raise InputError(
            f"{name} has the one column {table.columns[0]!r}, from a file that was split at its "
            "decimal commas; give read_csv sep=';' and decimal=','"
        )
    if not holds_times(table.index):
        dated = [label for label, column in table.items() if holds_times(pandas.Index(column))]
        if len(dated) == 1 and table.shape[1] > 1:
            table = table.set_index(dated[0])
            table = table.iloc[: sample_count(table.index)]
    for label, column in table.items():
        if len(column) and column.isna().all():
            raise InputError(
                f"{name} has the empty column {label!r}, as a separator at the end of each line "
                "of a file gives; drop it with dropna(axis='columns', how='all')"
            )
        is_nameless = isinstance(label, str) and _NAMELESS.fullmatch(label) and label not in signals
        if is_nameless and table.shape[1] > 1 and _counts_up(column.dropna()):
            raise InputError(
                f"{name} has the column {label!r}, which holds row numbers; read the file with "
                "index_col=0, or drop that column"
            )
    return table


def _counts_up(column: Any) -> bool:
    if column.dtype.kind not in "iuf" or len(column) < 2:
        return False
    values = column.to_numpy(dtype=float)
    return bool((values == values.round()).all() and (np.diff(values) > 0).all())


def _library_of(value: Any) -> str | None:
    library = type(value).__module__.partition(".")[0]
    is_table = library in ("polars", "pyarrow", "xarray") and hasattr(value, "to_pandas")
    return library if is_table else None
