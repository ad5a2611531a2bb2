"""The time by which a search must end. It reaches every solver without being passed to any."""

import time
from contextvars import ContextVar
from types import TracebackType


class Deadline:
    """A context in which searches stop after so many seconds.

    Attributes
    ----------
    was_reached : bool
        Whether any search has stopped for it.
    has_iterated : bool
        Whether a solver has finished an iteration.
    """

    def __init__(self, seconds: float) -> None:
        self.end, self.was_reached = time.perf_counter() + seconds, False
        self.has_iterated = False

    def __enter__(self) -> "Deadline":
        self._token = _current.set(self)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        _current.reset(self._token)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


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
