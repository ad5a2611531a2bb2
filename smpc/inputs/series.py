"""Values that may change from step to step, and what their dates say about their rows."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, frozen
from smpc.errors import InputError
from smpc.inputs.frames import (
    as_pandas,
    in_words,
    indexed_by_time,
    is_labelled,
    is_one_period,
    period_of,
    times_in,
)
from smpc.inputs.labels import series_by_name
from smpc.inputs.validation import as_array, as_choice, is_vector

_AS_IT_STANDS = "If each row is meant for one step as it stands, pass .to_numpy()"


def in_time_order(name: str, value: Any) -> Any:
    """Return a series with one row for each step, earliest first, or refuse uneven times."""
    times = times_in(name, value.index) if is_labelled(value) else None
    if times is None or len(value) < 2:
        return value
    seconds = times.seconds
    period = period_of(times.seconds)
    # A frequency of the index's own may be uneven, as working days are.
    is_regular = getattr(value.index, "freq", None) is not None and seconds[1] > seconds[0]
    is_regular = is_regular and value.index.inferred_type != "period"
    if is_regular or is_one_period(np.diff(seconds), period).all():
        return value
    if np.isnan(seconds).any():
        raise InputError(
            f"{name} has the row {value.index[np.isnan(seconds).argmax()]!r}, which has no time; "
            "drop it if it is no step, or give it its time"
        )
    # Overlapping downloads repeat whole rows.
    is_first = ~_repeats_a_row(seconds, value)
    value = value[is_first]
    seconds = seconds[is_first]
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])
    is_even = is_one_period(steps, period)
    if not is_even.all():
        place = int(np.argmin(is_even))
        fault = "have a gap" if steps[place] > period else "change their period"
        raise InputError(
            f"the times of {name} {fault if steps[place] else 'repeat with other values'} after "
            f"{value.index[order[place]]}. Resample it to the model's period and fill any gap; for "
            f"a clock that is put forward or back, give it its time zone. {_AS_IT_STANDS}"
        )
    if len(value) > 2 and np.count_nonzero(np.diff(seconds) < 0) == 1 and order[-1] == order[0] - 1:
        raise InputError(
            f"the times of {name} start again at {value.index[order[0]]}, so it may be a profile "
            f"that is rolled round. If it is only out of order, sort it. {_AS_IT_STANDS}"
        )
    return value.iloc[order]


def _repeats_a_row(seconds: Array, value: Any) -> Mask:
    rows = np.column_stack([seconds, value.to_numpy(dtype=object)])
    return np.asarray(sys.modules["pandas"].DataFrame(rows).duplicated())


class _Dated(NamedTuple):
    name: str
    first_step: int
    start: Any
    period: float


def check_dates_agree(series: Mapping[str, tuple[Any, int]]) -> None:
    """Compare series that are given together, each with the step of its first row."""
    found = [dated for name, given in series.items() for dated in _dated_in(name, *given)]
    for other in found[1:]:
        first = found[0]
        apart = 0.0
        if first.start is not None and type(first.start) is type(other.start):
            apart = (other.start - first.start).total_seconds()
        # States and outputs count from step 1, so they may start with the inputs or just after.
        lead = apart * (other.first_step - first.first_step)
        if not is_one_period(other.period, first.period):
            fault = f"have periods of {in_words(first.period)} and {in_words(other.period)}"
        elif apart and not is_one_period(lead, first.period):
            fault = f"start {in_words(abs(apart))} apart"
        else:
            continue
        raise InputError(
            f"the dates of {first.name} and {other.name} disagree: they {fault}. Select the same "
            f"times from each. {_AS_IT_STANDS}"
        )


def _dated_in(name: str, value: Any, first_step: int) -> Iterator[_Dated]:
    if isinstance(value, Mapping):
        for signal, column in value.items():
            yield from _dated_in(f"{name}[{signal!r}]", column, first_step)
    elif is_labelled(value := as_pandas(value)) and len(value) > 1:
        times = times_in(name, indexed_by_time(name, value).index)
        if times is not None and np.isfinite(period := period_of(times.seconds)):
            yield _Dated(name, first_step, times.start, period)


def as_series(
    name: str, value: Any, signals: Sequence[str], lengths: range, *, infinite: bool
) -> Array:
    """Return shape (signals,) or (steps, signals), with a number of steps that is in `lengths`.

    `value` is a scalar, a vector, an array over time, or scalars or sequences by signal name. The
    signals that it leaves out are NaN, for `filled` to replace. `infinite` allows ±inf.
    """
    size = len(signals)
    value = series_by_name(name, value, signals)
    if isinstance(value, Mapping):
        array = _from_names(name, value, signals, infinite)
    else:
        array = as_array(name, in_time_order(name, value), infinite=infinite)
    if is_vector(array, size):
        return array.reshape(size)
    if array.size == 1:
        return frozen(np.full(size, array.item()))
    series = array.reshape(-1, 1) if size == 1 and is_vector(array, array.size) else array
    if series.ndim == 2 and series.shape[1] == size and len(series) in lengths:
        return series
    steps = " or ".join(map(str, lengths)) if len(lengths) <= 2 else f"at least {lengths[0]}"
    raise InputError(
        f"{name} must be a scalar, a vector of length {size}, or an array of shape "
        f"({steps}, {size}) with time first, got shape {array.shape}"
    )


def filled(series: Array, others: Array | float) -> Array:
    """Return the series with `others` for the signals that it leaves out."""
    return np.where(np.isnan(series), others, series)


def rows_of(series: Array, first: int, count: int) -> Array:
    """Return `count` rows from row `first` on, repeating the first and the last beyond the ends.

    A constant series is returned as it is.
    """
    if series.ndim == 1:
        return series
    return series[np.clip(np.arange(first, first + count), 0, len(series) - 1)]


def from_step_0(series: Array, first_steps: Indices | int, count: int) -> Array:
    """Return `count` rows from step 0 on, of a series whose signals each start at step 0 or 1."""
    if isinstance(first_steps, int):
        return rows_of(series, -first_steps, count)
    return np.where(first_steps, rows_of(series, -1, count), rows_of(series, 0, count))


def over_horizon(series: Array, horizon: int, first_steps: Indices | int) -> Array:
    """Spread a series over the steps 0…horizon. Unless it has a row for each, it starts later."""
    return series if len(series) > horizon else from_step_0(series, first_steps, horizon + 1)


def _from_names(
    name: str, value: Mapping[str, Any], signals: Sequence[str], infinite: bool
) -> Array:
    columns = dict.fromkeys(signals, np.array(np.nan))
    for signal, column in value.items():
        key = as_choice(f"each signal in {name}", signal, signals)
        part = f"{name}[{signal!r}]"
        column = in_time_order(name, indexed_by_time(part, as_pandas(column)))
        columns[key] = as_array(part, column, infinite=infinite).squeeze()
    shapes = {column.shape for column in columns.values()} - {()}
    if len(shapes) > 1:
        raise InputError(f"{name} must give sequences of one length, got shapes {sorted(shapes)}")
    return np.stack(np.broadcast_arrays(*columns.values()), axis=-1)
