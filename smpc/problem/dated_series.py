"""What the dates of references, forecasts, prices and limits say about their rows."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.frames import as_pandas, indexed_by_time, is_labelled
from smpc.times import in_words, is_one_period, period_of, times_in


def in_time_order(name: str, value: Any) -> Any:
    """Return a series with its earliest row first, and warn if its rows are not evenly spaced."""
    times = times_in(name, value.index) if is_labelled(value) else None
    if times is None or len(value) < 2:
        return value
    steps, period = np.diff(times.seconds), period_of(times.seconds)
    if (is_even := is_one_period(steps, period)).all():
        return value
    # A day's profile that is rolled round, or a typical year's months, are right as they stand.
    order = np.argsort(times.seconds)
    is_rolled = len(value) > 2 and np.count_nonzero(steps < 0) == 1 and order[-1] == order[0] - 1
    if not is_rolled and is_one_period(np.diff(times.seconds[order]), period).all():
        warnings.warn(
            f"the rows of {name} were put in order of time. Sort it yourself, or pass its values "
            "alone to keep their order.",
            stacklevel=2,
        )
        return value.iloc[order]
    step = steps[np.argmin(is_even)]
    fault = "repeat" if step == 0 else "are out of order" if step < 0 else "have a gap"
    if 0 < step < period:
        fault = "change their period"
    warnings.warn(
        f"the times of {name} {fault}, yet its rows are taken as they stand, one for each step. "
        "Sort and resample it to the model's period, or pass its values alone if it is meant so.",
        stacklevel=2,
    )
    return value


class _Dated(NamedTuple):
    name: str
    first_step: int
    start: Any
    period: float


def warn_if_dates_disagree(series: Mapping[str, tuple[Any, int]]) -> None:
    """Compare series that are given together, each with the step of its first row."""
    found = [dated for name, given in series.items() for dated in _dated_in(name, *given)]
    for other in found[1:]:
        first = found[0]
        if type(first.start) is not type(other.start):
            continue
        # States and outputs count from step 1, so they may start with the inputs or just after.
        lead = (other.start - first.start).total_seconds() * (other.first_step - first.first_step)
        if not is_one_period(other.period, first.period):
            fault = f"have periods of {in_words(first.period)} and {in_words(other.period)}"
        elif other.start != first.start and not is_one_period(lead, first.period):
            fault = f"start {in_words(abs((other.start - first.start).total_seconds()))} apart"
        else:
            continue
        warnings.warn(
            f"the dates of {first.name} and {other.name} disagree: they {fault}, yet both are "
            "read row by row from now. Select the same times from each, or pass their values "
            "alone if it is meant so.",
            stacklevel=2,
        )
        return


def _dated_in(name: str, value: Any, first_step: int) -> Iterator[_Dated]:
    if isinstance(value, Mapping):
        for signal, column in value.items():
            yield from _dated_in(f"{name}[{signal!r}]", column, first_step)
    elif is_labelled(value := as_pandas(value)) and len(value) > 1:
        times = times_in(name, indexed_by_time(name, value).index)
        if times is not None and np.isfinite(period := period_of(times.seconds)):
            yield _Dated(name, first_step, times.start, period)
