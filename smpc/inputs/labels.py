"""Read a labelled vector or table by the names of its signals, as people type them.

An axis whose labels all stand for names of the signals is read by name. Any other is read by
position, unless a label that stands for one signal is in another's place.
"""

import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from smpc.errors import InputError
from smpc.inputs.frames import as_pandas, holds_times, indexed_by_time, is_labelled

# A unit in brackets at the end. A number there is an index, as in "x[0]".
_UNIT = re.compile(r"\s*(\[(?!\d+\])[^\[\]]*\]|\((?!\d+\))[^()]*\))$")
# Spaces, quotes and a byte order mark are left over from the file.
_PADDING = " \t\r\n\"'\ufeff\u00a0"

Names = Sequence[str]


def as_names(labels: Iterable[Any], signals: Sequence[str]) -> list[Any]:
    """Return the labels, with a signal's name for each that can only mean that signal."""
    labels = list(labels)
    meant = [_signal_meant(label, signals) for label in labels]
    return [
        label if name is None or meant.count(name) > 1 else name
        for label, name in zip(labels, meant, strict=True)
    ]


def _signal_meant(label: Any, signals: Sequence[str]) -> str | None:
    if not isinstance(label, str) or label in signals:
        return label if isinstance(label, str) else None
    # From the nearest match to the furthest. Two different units never match.
    readings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (_bare, _bare),
        (_without_unit, _bare),
        (_folded, _folded),
        (lambda text: _folded(_without_unit(text)), _folded),
        (_folded, lambda text: _folded(_without_unit(text))),
    ]
    for of_label, of_signal in readings:
        text = of_label(label)
        matches = {signal for signal in signals if of_signal(signal) == text}
        if matches:
            return matches.pop() if len(matches) == 1 else None
    return None


def _bare(text: str) -> str:
    return text.strip(_PADDING)


def _without_unit(text: str) -> str:
    return _UNIT.sub("", _bare(text))


def _folded(text: str) -> str:
    """Ignore case, and the difference between a space, a hyphen and an underscore."""
    return re.sub(r"[\s_-]+", " ", _bare(text).casefold())


def labels_in(value: Any) -> set[Any]:
    """Return whatever might be a signal's name in a dict, a Series or a DataFrame."""
    if isinstance(value, Mapping):
        return set(value)
    value = as_pandas(value)
    if _is_list_of_labelled(value):
        return labels_in(value[0])
    if not is_labelled(value):
        return set()
    rows = () if holds_times(value.index) else value.index
    return {*rows, value.name} if value.ndim == 1 else {*rows, *value.columns}


def preferred(names: Names, aliases: Names, labels: Iterable[Any]) -> Names:
    """Return the signals' other names if the labels use those, and otherwise their own."""
    uses_aliases = aliases and not set(aliases).isdisjoint(as_names(labels, [*names, *aliases]))
    return aliases if uses_aliases else names


def labelled_copy(value: Any) -> Any:
    """Return a copy to read later, when the names are known; None if `value` has no labels."""
    value = as_pandas(value)
    return value.copy() if is_labelled(value) else None


def row_names(value: Any) -> tuple[str, ...]:
    """Return the names that a DataFrame gives its rows; none for anything else."""
    if not is_labelled(value) or value.ndim == 1 or not value.index.is_unique:
        return ()
    return tuple(value.index) if all(isinstance(label, str) for label in value.index) else ()


def column_names(value: Any) -> tuple[str, ...]:
    """Return the names of a table's columns, or of the one column that a Series is."""
    if not is_labelled(value):
        return ()
    return row_names((value.to_frame() if value.ndim == 1 else value).iloc[:0].T)


def axis_names(value: Any) -> tuple[str, ...]:
    """Return the names that a vector, or a square matrix, gives its signals."""
    value = as_pandas(value)
    if _is_list_of_labelled(value):
        value = value[0]
    if not is_labelled(value):
        return ()
    return (
        row_names(value.to_frame()) if value.ndim == 1 else column_names(value) or row_names(value)
    )


def positions_of(name: str, labels: Names, signals: Names) -> list[int]:
    """Return where each signal is, among as many columns with these labels or with none."""
    if set(names := as_names(labels, signals)) <= set(signals):
        labels = names
    if _are_names(name, labels, signals):
        return [labels.index(signal) for signal in signals]
    return list(range(len(signals)))


def vector_by_name(name: str, value: Any, signals: Names, missing: float | None = None) -> Any:
    """Put a vector, which may be a row or a column of a DataFrame, in the order of `signals`.

    Signals that are left out take the value `missing`, or for None are refused.
    """
    value = _with_names(value, signals)
    if not is_labelled(value):
        return value
    for axis, labels in enumerate(value.axes):
        if len(labels) == value.size and _are_names(name, labels, signals):
            return _reordered(name, value, axis, signals, missing)
    return value


def matrix_by_name(
    name: str, value: Any, rows: Names, columns: Names, missing: float | None = None
) -> Any:
    """Put a matrix's rows and columns in the order of their signals; no names leave an axis alone.

    A Series is the matrix's only row or column. `missing` is as for `vector_by_name`.
    """
    value = _with_names(value, [*rows, *columns])
    if _is_list_of_labelled(value) and value[0].ndim == 2:
        return [matrix_by_name(name, matrix, rows, columns, missing) for matrix in value]
    if not is_labelled(value):
        return value
    if value.ndim == 1:
        is_column = len(columns) <= 1 and set(value.index) & set(rows)
        return vector_by_name(name, value, rows if is_column else columns, missing)
    if _is_transposed(value, rows, columns):
        value = value.T
    for axis, signals in enumerate((rows, columns)):
        if _are_names(name, value.axes[axis], signals):
            value = _reordered(name, value, axis, signals, missing)
    return value


def symmetric_by_name(name: str, value: Any, signals: Names, missing: float | None = None) -> Any:
    """Put a weight or a covariance, or its diagonal, in the order of `signals`."""
    value = _with_names(value, signals)
    if _is_list_of_labelled(value) and value[0].ndim == 2:
        return [symmetric_by_name(name, matrix, signals, missing) for matrix in value]
    if not is_labelled(value):
        return value
    if value.ndim == 1 or value.shape[0] != value.shape[1]:
        return vector_by_name(name, value, signals, missing)
    # The rows of a symmetric matrix are in the order of its columns, so one axis names both.
    named = [labels for labels in value.axes if _are_names(name, labels, signals)]
    if len(named) == 1:
        value = value.set_axis(named[0], axis=0).set_axis(named[0], axis=1)
    return matrix_by_name(name, value, signals, signals, missing)


def series_by_name(name: str, value: Any, signals: Names) -> Any:
    """Return values over time as a dict by signal name, if they are labelled so."""
    value = as_pandas(value)
    if _is_list_of_labelled(value) and value[0].ndim == 1:
        value = sys.modules["pandas"].DataFrame(list(value))
    if not is_labelled(value):
        return value
    value = _with_names(indexed_by_time(name, value, signals), signals)
    if value.ndim == 2 and set(value.index) <= set(signals) and set(signals).isdisjoint(value):
        value = value.T
    if _are_names(name, value.axes[-1], signals):
        return dict(value.items())
    is_over_time = len(value) != len(signals) or holds_times(value.index)
    if value.ndim == 1 and is_over_time and (own := as_names([value.name], signals)[0]) in signals:
        return {own: value}
    return value


def _with_names(value: Any, signals: Names) -> Any:
    """Return a table in pandas, with the signals' own names for the labels that stand for them."""
    value = as_pandas(value)
    if not is_labelled(value):
        return value
    for axis, labels in enumerate(value.axes):
        if labels.dtype.kind in "OUT" and not holds_times(labels):
            names = as_names(labels, signals)
            if names != list(labels) and set(names) <= set(signals):
                value = value.set_axis(names, axis=axis)
    return value


def _is_list_of_labelled(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and is_labelled(value[0])


def _is_transposed(frame: Any, rows: Names, columns: Names) -> bool:
    """Tell whether the labels make sense only with the two axes exchanged."""
    index = set(frame.index)
    header = set(frame.columns)
    if index & set(rows) or header & set(columns):
        return False
    return index <= set(columns) and header <= set(rows)


def _are_names(name: str, labels: Any, signals: Names) -> bool:
    """Tell whether to read an axis by name. Refuse it if reading by position would be wrong."""
    labels = list(labels)
    known = [label for label in labels if isinstance(label, str) and label in signals]
    if labels and len(known) == len(labels):
        if len(set(labels)) < len(labels):
            raise InputError(f"{name} has a label twice, in {labels}; expected {list(signals)}")
        return True
    for position, (label, meant) in enumerate(zip(labels, as_names(labels, signals), strict=True)):
        if isinstance(meant, str) and meant in signals and signals.index(meant) != position:
            raise InputError(
                f"{name} has the labels {labels}, so it would be read by position, but {label!r} "
                f"is in another signal's place; expected the names {list(signals)}"
            )
    return False


def _reordered(name: str, value: Any, axis: int, signals: Names, missing: float | None) -> Any:
    left_out = [signal for signal in signals if signal not in value.axes[axis]]
    if left_out and missing is None:
        raise InputError(f"{name} has no value for {left_out}; expected all of {list(signals)}")
    return value.reindex(list(signals), axis=axis, fill_value=missing)
