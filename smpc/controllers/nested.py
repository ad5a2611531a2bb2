"""A law's memory, which is numbers and arrays in nested tuples, taken apart and put together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smpc.arrays import Array


def arrays_in(memory: Any) -> Iterator[Array]:
    """Yield the numbers and arrays of a memory, in order."""
    if isinstance(memory, tuple):
        for part in memory:
            yield from arrays_in(part)
    elif memory is not None:
        yield np.asarray(memory)


def with_arrays(blank: Any, arrays: Iterator[Array]) -> Any:
    """Return a memory of the same form as `blank`, with its values taken from `arrays`."""
    if isinstance(blank, tuple):
        parts = [with_arrays(part, arrays) for part in blank]
        return type(blank)(*parts) if hasattr(blank, "_fields") else tuple(parts)
    if blank is None:
        return None
    return next(arrays) if isinstance(blank, np.ndarray) else next(arrays).item()
