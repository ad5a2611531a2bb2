"""Read a user's log into one array, in which NaN is all that is not known."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import scipy

from smpc.arrays import Array, Indices, Mask
from smpc.errors import InputError
from smpc.identification.arx import Arx
from smpc.identification.regression import Moments, rows_with_a_past
from smpc.inputs.frames import as_pandas, holds_times, is_labelled
from smpc.inputs.labels import as_names
from smpc.inputs.records import timed_record
from smpc.tables import load_pandas

_TIME = re.compile(r"\W*(t|time|timestamp|seconds|step)([\W_].*)?", re.IGNORECASE)
# A value is a mark for a missing one if it is this many times further from the median than the
# central 90% of values are wide, and if at most this share of the values are so.
_FAR_OUT = 5
_FEW = 0.02
# A reading is false if it is so many deviations from its neighbours and from its prediction.
_SPIKE = 6
# A sensor has frozen if chance would repeat a reading so often in one of so many logs, and if the
# prediction is so many deviations away meanwhile.
_RARE = 1e3
_FROZEN = 3
_LAGS = 8


class Log(NamedTuple):
    """The outputs, and the drives that were applied after them, shape (time, signals).

    A row of NaN stands between two stretches.
    """

    values: Array
    #: The range outside which a value of each signal is suspect, shape (signals, 2).
    usual: Array
    rows: int
    stretches: int
    outliers: int
    #: In seconds if the rows have dates, and else in the unit of their times; NaN without any.
    period: float
    is_dated: bool


def read_log(
    log: Any, names: Sequence[str], ny: int, inputs_first: bool, usual: Array | None = None
) -> Log:
    """Return the columns of these names, of which the first `ny` are outputs.

    A short log cannot tell what values are `usual`, so it takes those of the fit's log.
    """
    given = log if isinstance(log, list | tuple) else [log]
    tables = [_chosen(_as_frame(table), names) for table in given]
    record = timed_record("log", [_with_durations(table) for table in tables]) if tables else None
    if record is None or not record.stretches:
        raise InputError("log has no rows")
    parts = []
    for stretch in record.stretches:
        part = np.pad(stretch, [(0, 1), (0, 0)], constant_values=np.nan)
        if inputs_first:
            part[:-1, ny:] = part[1:, ny:]
        parts.append(part)
    values = np.concatenate(parts)[:-1]
    if usual is None:
        usual = np.array([_usual(column) for column in values.T])
    is_false = np.column_stack([_marks(*each) for each in zip(values.T, usual, strict=True)])
    values[is_false] = np.nan
    # A lost value of a drive that was the same before and after it is known, within a stretch.
    inner = values[1:-1, ny:]
    is_held = np.isnan(inner) & (values[:-2, ny:] == values[2:, ny:])
    is_held[np.cumsum([len(part) for part in parts[:-1]], dtype=int) - 2] = False
    inner[is_held] = values[:-2, ny:][is_held]
    outliers = int(is_false.sum())
    for find in (_stuck, _spikes) if _can_be_fitted(values) else ():
        is_false = find(values, ny) & ~np.isnan(values[:, :ny])
        values[:, :ny][is_false] = np.nan
        outliers += int(is_false.sum())
    index = tables[0].index
    is_dated = holds_times(index)
    return Log(
        values=values,
        usual=usual,
        rows=record.samples,
        stretches=len(parts),
        outliers=outliers,
        period=record.period if is_dated or _is_time(index.name) else np.nan,
        is_dated=is_dated,
    )


def interpolated(values: Array) -> Array:
    """Return the values with straight lines in place of NaN, but in a column that has no others."""
    rows = np.arange(len(values))
    filled = values.copy()
    for column in filled.T:
        if (known := ~np.isnan(column)).any():
            column[:] = np.interp(rows, rows[known], column[known])
    return filled


def _as_frame(table: Any) -> Any:
    table = as_pandas(table)
    if isinstance(table, Mapping) or (isinstance(table, np.ndarray) and table.dtype.names):
        try:
            return load_pandas("identify").DataFrame(table)
        except ValueError as error:
            raise InputError(f"log must have vectors of one length: {error}") from None
    if is_labelled(table) and table.ndim == 2:
        return table
    remedy = "; read the file with pandas.read_csv" if isinstance(table, str | PathLike) else ""
    raise InputError(
        "log must be a table with named columns, such as a DataFrame or a dict of vectors, or a "
        f"list of such tables; got {type(table).__name__}{remedy}"
    )


def _is_time(label: Any) -> bool:
    return isinstance(label, str) and _TIME.fullmatch(label) is not None


def _chosen(table: Any, names: Sequence[str]) -> Any:
    """Return the named columns in order, with the table's times as the index."""
    pandas = load_pandas()
    labels = as_names(table.columns, names)
    for name in names:
        if labels.count(name) != 1:
            hint = "; give read_csv the file's sep" if len(labels) == 1 else ""
            raise InputError(
                f"log must have one column {name!r}, but has {list(table.columns)}{hint}"
            )
        if len(table) and table.iloc[:, labels.index(name)].isna().all():
            raise InputError(f"log has no value of {name}; leave it out, or log it")
    others = [table.iloc[:, place] for place, label in enumerate(labels) if label not in names]
    dated = [column for column in others if holds_times(pandas.Index(column))]
    # A temperature may be called T, but it does not rise at every row.
    numbered = [column for column in others if _is_time(column.name) and _counts_time(column)]
    index = table.index
    if not holds_times(index):
        if len(dated) > 1:
            raise InputError(
                f"log has times in the columns {[column.name for column in dated]}; make the one "
                "of the samples its index"
            )
        index = pandas.Index((dated or numbered or [index])[0])
    return (
        table.iloc[:, [labels.index(name) for name in names]]
        .set_axis(names, axis=1)
        .set_axis(index)
    )


def _counts_time(values: Any) -> bool:
    """Tell whether numbers nearly always rise, or nearly always fall."""
    steps = np.diff(load_pandas().to_numeric(np.asarray(values, dtype=object), errors="coerce"))
    return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * len(steps))


def _with_durations(table: Any) -> Any:
    """Return a table with numbered rows as one with times, so that a missing number is a gap."""
    index = table.index
    if index.nlevels > 1 or holds_times(index) or not _counts_time(index):
        return table
    pandas = load_pandas()
    numbers = pandas.to_numeric(index, errors="coerce").to_numpy(dtype=float)
    return table.set_axis(pandas.to_timedelta(numbers - np.nanmin(numbers), unit="s"))


def _usual(column: Array) -> Array:
    known = column[~np.isnan(column)]
    low, median, high = np.quantile(known, [0.05, 0.5, 0.95]) if len(known) else np.zeros(3)
    return np.asarray(median + _FAR_OUT * ((high - low) or np.inf) * np.array([-1, 1]))


def _marks(column: Array, usual: Array) -> Mask:
    """Find a few far values that stand alone or repeat exactly. A real excursion does neither."""
    is_far = (column < usual[0]) | (column > usual[1])
    _, kinds, counts = np.unique(column[is_far], return_inverse=True, return_counts=True)
    is_mark = is_far & ~np.r_[False, is_far[:-1]] & ~np.r_[is_far[1:], False]
    is_mark[is_far] |= counts[kinds] > 1
    return np.asarray(is_mark & (is_mark.sum() <= max(_FEW * len(column), 1)))


def _can_be_fitted(values: Array) -> bool:
    has_rows = np.isfinite(values).sum(axis=0).min() >= 4 * _LAGS * values.shape[1]
    return bool(has_rows and np.ptp(interpolated(values), axis=0).any())


def _rough_fit(values: Array, ny: int) -> tuple[Array, Arx, Array, Array]:
    """Return the standardised signals, a model of them, its residuals, and their deviations."""
    signals = interpolated(values)
    signals = (signals - signals.mean(axis=0)) / np.maximum(signals.std(axis=0), 1e-300)
    rows = rows_with_a_past(signals, ny, _LAGS)
    moments = Moments.of(signals, rows, ny, _LAGS)
    arx = moments.solve(np.ones((_LAGS, ny, values.shape[1]), dtype=bool))
    residuals = arx.residuals(signals)
    # Nine in ten normal values are within 1.645 deviations.
    deviations = np.quantile(np.abs(residuals[rows]), 0.9, axis=0) / 1.645
    return signals, arx, residuals, np.maximum(deviations, 1e-3)


def _stuck(values: Array, ny: int) -> Mask:
    """Find where a reading stays exactly the same, and the plant does not."""
    is_stuck = np.zeros((len(values), ny), dtype=bool)
    if not (np.diff(values[:, :ny], axis=0) == 0).any():
        return is_stuck
    signals, _, residuals, deviations = _rough_fit(values, ny)
    for output in range(ny):
        starts = np.flatnonzero(np.diff(signals[:, output], prepend=np.inf))
        lengths = np.diff(starts, append=len(signals))
        errors = np.nan_to_num(residuals[:, output])
        runs = _Runs(starts, lengths, signals[starts, output], errors, deviations[output])
        is_stuck[:, output] = np.repeat(runs.are_dropouts() | runs.are_frozen(), lengths)
    return is_stuck


class _Runs(NamedTuple):
    """A reading as runs of equal values, with each row's one-step error."""

    starts: Indices
    lengths: Indices
    levels: Array
    errors: Array
    deviation: float

    def are_dropouts(self) -> Mask:
        """Tell which runs begin with a jump for no reason, and end with a jump back."""
        jumps = np.diff(self.levels, prepend=self.levels[0])
        least = np.maximum(_SPIKE * self.deviation, np.abs(jumps) / 2)
        is_unexplained = np.minimum(np.abs(jumps), np.abs(self.errors[self.starts])) > least
        comes_back = np.abs(jumps + np.r_[jumps[1:], 0]) < np.abs(jumps) / 2
        return np.asarray(is_unexplained & comes_back & (self.lengths > 1))

    def are_frozen(self) -> Mask:
        """Tell which runs last too long for chance, though the reading should have moved.

        One at an end of the range may be the plant's own saturation, which stays in the noise.
        """
        count = len(self.starts)
        repeats = np.count_nonzero(self.lengths > 1) / count
        is_rare = count * repeats ** (self.lengths - 1) < 1 / _RARE
        resolution = np.abs(np.diff(self.levels)).min(initial=np.inf)
        errors = self.errors.copy()
        if self.deviation < resolution:
            # Such a sensor rests whenever the plant does, so the jump that follows may be real.
            errors[self.starts] = 0.0
        # A slow plant hides a freeze from one step's error, but not from the sum of several.
        sums = np.convolve(errors, np.ones(_LAGS))[: len(errors)] / np.sqrt(_LAGS)
        sizes = np.maximum(np.abs(errors), 2 * np.abs(sums))
        worst = np.maximum.reduceat(np.r_[sizes[1:], 0], self.starts)
        is_inside = (self.levels > self.levels.min()) & (self.levels < self.levels.max())
        return np.asarray(is_rare & is_inside & (worst > _FROZEN * max(self.deviation, resolution)))


def _spikes(values: Array, ny: int) -> Mask:
    """Find the readings that neither their past explains nor their future remembers.

    A real blow to the plant lasts beyond its step. It stays, since the noise must be sized for it.
    """
    signals, arx, residuals, deviations = _rough_fit(values, ny)
    off = signals[:, :ny] - scipy.ndimage.median_filter(signals[:, :ny], (5, 1), mode="nearest")
    is_spike = np.minimum(np.abs(off), np.abs(residuals)) > _SPIKE * deviations
    signals[:, :ny][is_spike] -= residuals[is_spike]
    is_spike[:-1] &= np.abs(arx.residuals(signals)[1:]) < np.abs(residuals[1:]) + deviations
    return np.asarray(is_spike)
