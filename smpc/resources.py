"""What smpc takes of the machine: memory, BLAS threads, caches, and the time of a search.

The limit is the memory that the process may use, so whatever fits on a machine works there. Running
out midway is no alternative: a solver written in C takes the whole process down with it.

NumPy and SciPy each bring a thread pool. On matrices of a few hundred rows the two spend longer
waiting for each other than computing, and the number of threads can change the rounding.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from smpc.errors import InputError

# Any machine has room for this many bytes, so asking would only waste time.
_SMALL = 100e6
_BYTES_PER_NUMBER = 8
#: Remedies for a control problem or a program that has too many rows.
FEWER_ROWS = "use fewer limits or a shorter horizon"
FEWER_RANDOM_ROWS = f"{FEWER_ROWS}, or method='boole-uniform', which needs the least"

_limiting = threading.Lock()

Value = TypeVar("Value")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise `InputError` unless so many floating-point numbers fit, to do `what`."""
    needed = _BYTES_PER_NUMBER * numbers
    if needed > _SMALL and needed > (available := available_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but this process can use at "
            f"most {available / 1e9:,.1f} GB more; {remedy}"
        )


@contextmanager
def memory_for(numbers: float, what: str, remedy: str) -> Iterator[None]:
    """Do `check_memory`, and give the same advice if the estimate turns out too low."""
    check_memory(numbers, what, remedy)
    try:
        yield
    except MemoryError as error:
        raise InputError(f"{what} needs more memory than this process can use; {remedy}") from error


def available_memory() -> float:
    """Return the bytes that this process may yet take; infinite if the system does not say."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = 0
    resident = 0
    with suppress(OSError):
        mapped, resident, *_ = map(int, Path("/proc/self/statm").read_text().split())
    limits = [page * (os.sysconf("SC_PHYS_PAGES") - resident)]
    # A container's limit, in either version of control groups. "max" is none.
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - page * resident)
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - page * mapped)
    return max(min(limits), 0)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the pools, unless smpc already has, and restore them afterwards.

    Only the thread that has set a limit can restore it. So the first caller does both, and a caller
    in another thread has the limit for as long as the first one runs.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


@cache
def _pools() -> Any:
    return ThreadpoolController()


class BoundedCache(Generic[Value]):
    """Keeps values up to a total size, which by default is their number.

    When it is full, the middle entry makes way, but never the first or the latest. The early
    entries serve every run that starts afresh, and the late ones the run in progress.
    """

    def __init__(self, capacity: float, size_of: Callable[[Value], float] | None = None) -> None:
        self._capacity = capacity
        self._size_of = size_of
        self._entries: dict[Hashable, tuple[Value, float]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for a key, and build it if it is not there."""
        entry = self._entries.get(key)
        if entry is None:
            value = build()
            entry = value, 1 if self._size_of is None else self._size_of(value)
            # The dict is replaced whole, because another thread may be reading it.
            kept = self._entries | {key: entry}
            slack = self._capacity - sum([size for _, size in kept.values()])
            while slack < 0 and len(kept) > 2:
                _, freed = kept.pop(list(kept)[(len(kept) - 1) // 2])
                slack += freed
            self._entries = kept
        return entry[0]


class Deadline:
    """A context in which searches stop after so many seconds, or for None go on as they would."""

    #: Whether a solver has finished an iteration, and whether any search has stopped for it.
    has_iterated = was_reached = False

    def __init__(self, seconds: float | None) -> None:
        self.end = math.inf if seconds is None else time.perf_counter() + seconds
        self._is_set = seconds is not None

    def __enter__(self) -> "Deadline":
        if self._is_set:
            self._token = _current.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_set:
            _current.reset(self._token)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def has_deadline() -> bool:
    """Tell whether the present search has a time limit."""
    return _current.get() is not None


def seconds_left() -> float:
    """Return the time until the deadline, for a solver that keeps its own clock."""
    deadline = _current.get()
    return math.inf if deadline is None else max(deadline.end - time.perf_counter(), 0.0)


def time_is_up() -> bool:
    """Tell whether the caller must stop now, and return what it has."""
    deadline = _current.get()
    if deadline is None:
        return False
    deadline.has_iterated = True
    if time.perf_counter() < deadline.end:
        return False
    deadline.was_reached = True
    return True


def is_too_late() -> bool:
    """Tell whether it is too late to begin anything.

    The first iteration is always allowed. Without it, a limit that is shorter than the time to
    build the prediction would let no step ever make progress.
    """
    deadline = _current.get()
    return deadline is not None and deadline.has_iterated and time_is_up()
