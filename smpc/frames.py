"""Tables from pandas, polars, Arrow and xarray, all as pandas objects.

None of them is imported here unless the user has passed one of their tables.
"""

import importlib
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from smpc.errors import InputError
from smpc.times import holds_times, sample_count

# What `read_csv` and `reset_index` call a column that had no name.
_NAMELESS = re.compile(r"Unnamed: \d+|index|level_0|")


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
        if len(value.sizes) not in (1, 2) or (hasattr(value, "data_vars") and len(value.sizes) > 1):
            return value
        table = value.to_pandas()
        return table.T if table.ndim == 2 and holds_times(table.columns) else table
    return value.to_pandas()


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
