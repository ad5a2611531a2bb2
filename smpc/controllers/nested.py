"""A law's memory, which is numbers and arrays in nested tuples, taken apart and put together."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array


def arrays_in(memory: Any, leaving_out: Collection[str] = ()) -> Iterator[Array]:
    """Yield the numbers and arrays of a memory in order, but for some of its outermost fields."""
    if leaving_out:
        memory = memory._replace(**dict.fromkeys(leaving_out))
    if isinstance(memory, tuple):
        for part in memory:
            yield from arrays_in(part)
    elif memory is not None:
        yield np.asarray(memory)


def with_arrays(blank: Any, arrays: Iterator[Array], left_out: Mapping[str, Any]) -> Any:
    """Return a memory of the same form as `blank`, from `arrays` and the fields left out."""
    if left_out:
        return with_arrays(blank._replace(**dict.fromkeys(left_out)), arrays, {})._replace(
            **left_out
        )
    if isinstance(blank, tuple):
        parts = [with_arrays(part, arrays, {}) for part in blank]
        return type(blank)(*parts) if hasattr(blank, "_fields") else tuple(parts)
    if blank is None:
        return None
    return next(arrays) if isinstance(blank, np.ndarray) else next(arrays).item()
