"""Keep BLAS to one thread while smpc computes.

NumPy and SciPy each bring a thread pool. On matrices of a few hundred rows the two spend longer
waiting for each other than computing, and the number of threads can change the rounding.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_limiting = threading.Lock()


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
