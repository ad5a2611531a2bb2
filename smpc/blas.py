"""Keep BLAS to one thread while smpc computes.

NumPy and SciPy each bring a thread pool. On matrices of a few hundred rows the two spend longer
waiting for each other than computing, and the number of threads can change the rounding.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[None] = []
_limit = ExitStack()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the pools until the last thread that asked for it is done, then restore them."""
    with _lock:
        if not _users:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()


@cache
def _pools() -> Any:
    return ThreadpoolController()
