"""The one cache, for what is slow to build and is asked for again at later steps."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class BoundedCache(Generic[Value]):
    """Keeps values up to a total size, but at least the first and the latest.

    When it is full, the middle entry makes way. The early entries serve every run that starts
    afresh, and the late ones the run in progress.
    """

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, tuple[Value, float]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, build: Callable[[], Value], size: float = 1) -> Value:
        """Return the value for a key, and build it if it is not there."""
        entry = self._entries.get(key)
        if entry is None:
            entry = (build(), size)
            # The dict is replaced whole, because another thread may be reading it.
            kept = list(self._entries.items())
            room = self._capacity - size - sum(its_size for _, (_, its_size) in kept)
            while room < 0 and len(kept) > 1:
                _, (_, freed) = kept.pop(len(kept) // 2)
                room += freed
            self._entries = dict([*kept, (key, entry)])
        return entry[0]
