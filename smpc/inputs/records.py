"""Read a record of errors, or a log, into unbroken stretches."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, frozen
from smpc.errors import InputError, printable
from smpc.inputs.frames import (
    as_pandas,
    in_words,
    indexed_by_time,
    is_labelled,
    is_one_period,
    period_of,
    times_in,
)
from smpc.inputs.labels import column_names, matrix_by_name, positions_of
from smpc.inputs.validation import as_array, text_for_numbers

# Vectors that are shorter than this are rows of one table, and never stretches.
_SHORTEST_STRETCH = 8
# It takes this fraction of a record's steps to make a fault more than a glitch.
_MANY = 0.05


class Record(NamedTuple):
    """Stretches of shape (time, signals) without gaps, and the columns' labels if they had any."""

    stretches: tuple[Array, ...]
    labels: tuple[str, ...]
    #: The seconds from one row to the next; NaN if the rows have no times.
    period: float = np.nan
    #: For a list of vectors, which may be either: the reading in which each one is a stretch.
    as_stretches: "Record | None" = None

    @property
    def size(self) -> int:
        """The number of signals."""
        return self.stretches[0].shape[1]

    @property
    def names(self) -> list[str]:
        """What to call each signal in a message."""
        return [printable(label) for label in self.labels] or [f"w[{i}]" for i in range(self.size)]

    @property
    def samples(self) -> int:
        """The number of rows in all stretches."""
        return sum(map(len, self.stretches))


def as_record(errors: Any) -> Record:
    """Check a user's `errors`: one table with time first, or a list of them.

    A row with a NaN is a gap, and so is any step between two times that is not the period.
    """
    errors = as_pandas(errors)
    if isinstance(errors, np.ndarray) and errors.ndim == 3 and len(errors):
        return _joined(list(errors))
    if not isinstance(errors, list | tuple) or not errors or not all(map(np.iterable, errors)):
        return _joined([errors])
    if not _may_be_rows(errors):
        return _joined(errors)
    if len(errors[0]) < _SHORTEST_STRETCH:
        return _joined([errors])
    return _joined([errors])._replace(as_stretches=_joined(errors))


def _joined(tables: Sequence[Any]) -> Record:
    record = timed_record("errors", tables)
    stretches: list[Array] = []
    for values in record.stretches:
        is_missing = np.isnan(values).any(axis=1)
        breaks = np.flatnonzero(np.diff(is_missing)) + 1
        parts = np.split(values, breaks)
        stretches += [frozen(part) for part in parts if not np.isnan(part[0]).any()]
    if not stretches:
        raise InputError("errors has no row without a NaN; expected shape (time, disturbances)")
    return record._replace(stretches=tuple(stretches))


def timed_record(name: str, tables: Sequence[Any]) -> Record:
    """Return tables in order of time, and split where their times jump. Each NaN stays."""
    tables = [indexed_by_time(name, table) for table in tables]
    labels = column_names(tables[0])
    stretches: list[Array] = []
    widths = set()
    periods = []
    for table in tables:
        if labels and table is not tables[0] and np.ndim(table) == 2:
            table = matrix_by_name(name, table, (), labels)
        values = _values(name, table)
        follows = np.ones(max(len(values) - 1, 0), dtype=bool)
        if is_labelled(table) and (times := times_in(name, table.index)) is not None:
            # A row without a time, such as a subtotal, is no sample.
            has_time = ~np.isnan(times.seconds)
            periods.append(period_of(times.seconds))
            values, follows = _in_time_order(
                name, values[has_time], times.seconds[has_time], periods[-1]
            )
        widths.add(values.shape[1])
        stretches += [part for part in np.split(values, np.flatnonzero(~follows) + 1) if len(part)]
    if len(widths) > 1:
        raise InputError(
            f"the stretches of {name} must have one number of columns, got {sorted(widths)}"
        )
    known = sorted(period for period in periods if not np.isnan(period)) or [np.nan]
    if known[-1] > known[0] and not is_one_period(known[-1], known[0]):
        raise InputError(
            f"the stretches of {name} have periods from {in_words(known[0])} to "
            f"{in_words(known[-1])}; resample them to the model's period"
        )
    return Record(tuple(stretches), labels, known[len(known) // 2])


def columns_for(name: str, labels: Sequence[str], size: int, signals: Sequence[str]) -> Indices:
    """Return which of a record's or a fit's `size` columns belongs to each disturbance."""
    if size != len(signals):
        columns = f", {list(labels)}" if labels else ""
        hint = "; for a list of vectors, pass [v[:, None] for v in errors]"
        raise InputError(
            f"{name} is for {size} disturbances{columns}, but the model has {len(signals)}: "
            f"{list(signals)}. Each stretch of a record has shape (time, {len(signals)})"
            f"{hint if len(signals) == 1 and not labels else ''}"
        )
    return np.array(positions_of(name, labels, signals), dtype=np.intp)


def _may_be_rows(items: Sequence[Any]) -> bool:
    """Tell whether a list has vectors of one length, and more of them than that length."""
    lengths = {len(item) for item in items}
    if is_labelled(items[0]) or len(lengths) > 1 or len(items) <= max(lengths):
        return False
    return not any(len(item) and np.iterable(np.asarray(item, dtype=object)[0]) for item in items)


def _values(name: str, table: Any) -> Array:
    """Return the numbers, shape (time, signals), with NaN for what is missing."""
    if is_labelled(table):
        frame = table.to_frame() if table.ndim == 1 else table
        columns = [
            _numbers(f"the column {label!r} of {name}", column) for label, column in frame.items()
        ]
        table = np.reshape(columns, (len(columns), len(frame))).T
    elif isinstance(table, np.ma.MaskedArray):
        table = np.where(table.mask, np.nan, table.data)
    values = as_array(name, table, gaps=True)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"{name} must have shape (time, disturbances), or be a list of such stretches; "
            f"got shape {values.shape}"
        )
    return values


def _numbers(name: str, column: Any) -> Array:
    try:
        if column.dtype.kind not in "Mmc":
            return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError):
        numbers = sys.modules["pandas"].to_numeric(column.astype(object), errors="coerce")
        unread = column[numbers.isna() & column.notna()].tolist()
        if not unread:
            return np.asarray(numbers, dtype=float)
        if isinstance(unread[0], str):
            raise text_for_numbers(name, unread[:1]) from None
    raise InputError(
        f"{name} must be real numbers, got {column.dtype}; select the signals' columns, and "
        "make the time the index"
    )


def _in_time_order(name: str, values: Array, seconds: Array, period: float) -> tuple[Array, Mask]:
    """Return the rows in order of time, and whether each but the first follows the one before."""
    if np.isnan(period) and len(values) < 3:
        return values, np.diff(seconds) > 0
    if not (np.diff(seconds) > 0).all():
        # Overlapping downloads repeat whole rows.
        _, kept = np.unique(np.column_stack([seconds, values]), axis=0, return_index=True)
        rows = np.sort(kept)
        by_time = kept
        in_place, when_sorted = (
            is_one_period(np.diff(seconds[i]), period) for i in (rows, by_time)
        )
        # Records that are in order but stacked, or whose clock is put back, stay as they are.
        order = rows if in_place.sum() >= (1 - _MANY) * when_sorted.sum() else by_time
        values = values[order]
        seconds = seconds[order]
    steps = np.diff(seconds)
    if np.isnan(period) or np.mean(steps == 0) > _MANY:
        raise InputError(
            f"the times of {name} repeat, with different values. Give each row its full time, with "
            "the hour and the seconds, and each signal a column of its own, as pivot does. If "
            "each row is one step as it stands, drop the times"
        )
    follows = is_one_period(steps, period)
    if (is_short := ~follows & (steps > 0) & (steps < period)).mean() > _MANY:
        raise InputError(
            f"{name} has no one period: most rows are {in_words(period)} apart, but "
            f"{is_short.mean():.0%} are closer; resample it to the model's period"
        )
    return values, follows
