"""Refuse a computation that cannot fit in memory, before it starts.

The limit is the memory that the process may use, so whatever fits on a machine works there. Running
out midway is no alternative: a solver written in C takes the whole process down with it.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smpc.errors import InputError

# Any machine has room for this many bytes, so asking would only waste time.
_SMALL = 100e6
_BYTES_PER_NUMBER = 8
#: Remedies for a control problem or a program that has too many rows.
FEWER_ROWS = "use fewer limits or a shorter horizon"
FEWER_RANDOM_ROWS = f"{FEWER_ROWS}, or method='boole-uniform', which needs the least"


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

    page, mapped, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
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
