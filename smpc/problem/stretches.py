"""Read a record of errors into unbroken stretches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, frozen
from smpc.errors import InputError
from smpc.labels import column_names, is_labelled, matrix_by_name, positions_of, times_of
from smpc.validation import as_array


class Record(NamedTuple):
    """Stretches of shape (time, signals) without gaps, and the columns' labels if they had any."""

    stretches: tuple[Array, ...]
    labels: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of signals."""
        return self.stretches[0].shape[1]

    @property
    def samples(self) -> int:
        """The number of rows in all stretches."""
        return sum(map(len, self.stretches))


def as_record(errors: Any) -> Record:
    """Check a user's `errors`: one table with time first, or a list of them.

    A row with a NaN is a gap, and so is a jump in an index of dates.
    """
    tables = _tables(errors)
    labels = column_names(tables[0])
    stretches: list[Array] = []
    widths = set()
    for table in tables:
        if labels and table is not tables[0] and np.ndim(table) == 2:
            table = matrix_by_name("errors", table, (), labels)
        values, is_missing = _values(table)
        widths.add(values.shape[1])
        breaks = np.union1d(_jumps(table), np.flatnonzero(np.diff(is_missing)) + 1).astype(int)
        parts = zip(np.split(values, breaks), np.split(is_missing, breaks), strict=True)
        stretches += [frozen(part) for part, missing in parts if len(part) and not missing[0]]
    if len(widths) > 1:
        raise InputError(
            f"the stretches of errors must have one number of columns, got {sorted(widths)}"
        )
    if not stretches:
        raise InputError("errors has no row without a NaN; expected shape (time, disturbances)")
    return Record(tuple(stretches), labels)


def columns_for(name: str, labels: Sequence[str], size: int, signals: Sequence[str]) -> Indices:
    """Return which of a record's or a fit's `size` columns belongs to each disturbance."""
    if size != len(signals):
        raise InputError(
            f"{name} is for {size} disturbances, but the model has {len(signals)}: "
            f"{list(signals)}. Each stretch of a record has shape (time, {len(signals)})"
        )
    return np.array(positions_of(name, labels, signals), dtype=np.intp)


def _tables(errors: Any) -> list[Any]:
    if isinstance(errors, np.ndarray) and errors.ndim == 3 and len(errors):
        return list(errors)
    if not isinstance(errors, list | tuple) or not errors or not all(map(np.iterable, errors)):
        return [errors]
    # A list of many short vectors is the rows of one table, and not many stretches.
    lengths = {len(item) for item in errors}
    are_flat = not any(
        len(item) and np.iterable(np.asarray(item, dtype=object)[0]) for item in errors
    )
    if are_flat and len(lengths) == 1 and len(errors) > max(lengths) and not is_labelled(errors[0]):
        return [errors]
    return list(errors)


def _values(table: Any) -> tuple[Array, Mask]:
    """Return the numbers, shape (time, signals), and which rows have a gap."""
    if is_labelled(table):
        # This also turns pandas' own marks for what is missing into NaN.
        try:
            table = table.astype(float).to_numpy()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"errors must be numbers in every column ({error}); select the disturbances' "
                "columns, and make the time the index"
            ) from error
    elif isinstance(table, np.ma.MaskedArray):
        table = np.where(table.mask, np.nan, table.data)
    values = as_array("errors", table, gaps=True)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"errors must have shape (time, disturbances), or be a list of such stretches; "
            f"got shape {values.shape}"
        )
    return values, np.asarray(np.isnan(values).any(axis=1))


def _jumps(table: Any) -> Indices:
    """Return the rows at which an index of dates skips, or runs backwards."""
    times = times_of(table)
    if times is None or len(times) < 3:
        return np.zeros(0, dtype=np.intp)
    steps = np.diff(times)
    # Months and the like differ a little in length.
    return np.flatnonzero((steps <= 0) | (steps > 1.5 * np.median(steps))) + 1
