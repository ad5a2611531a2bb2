"""The time by which a search must end, held in a context variable that every solver reads."""

import math
import time
from contextvars import ContextVar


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
