"""What the dates of references, forecasts, prices and limits say about their rows."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask
from smpc.errors import InputError
from smpc.frames import as_pandas, indexed_by_time, is_labelled
from smpc.times import in_words, is_one_period, period_of, times_in

_AS_IT_STANDS = "If each row is meant for one step as it stands, pass .to_numpy()"


def in_time_order(name: str, value: Any) -> Any:
    """Return a series with one row for each step, earliest first, or refuse uneven times."""
    times = times_in(name, value.index) if is_labelled(value) else None
    if times is None or len(value) < 2:
        return value
    seconds, period = times.seconds, period_of(times.seconds)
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
    value, seconds = value[is_first], seconds[is_first]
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
