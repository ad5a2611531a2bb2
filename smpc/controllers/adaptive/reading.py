"""The limits at one step, as far as the controller knows them."""

from typing import NamedTuple

from smpc.arrays import Array

#: How a limit is seen at one step: measured, estimated, or estimated only since a sample was lost.
MEASURED, ESTIMATED, LOST = range(3)


class Reading(NamedTuple):
    """How far inside each limit its signal is, and how that was seen."""

    #: Infinite for a limit that is not in force.
    room: Array
    sights: tuple[int, ...]


class OpenReading(NamedTuple):
    """A reading of outputs with feedthrough, which the step's input and noise have yet to move."""

    reading: Reading
    #: The input that it is for, and what another one takes off the room.
    u: Array
    per_input: Array
    #: What the error in the prediction of the next state, which shows the noise, takes off it.
    per_error: Array

    def closed(self, applied: Array, error: Array) -> Reading:
        """Return the reading as it has turned out."""
        moved = self.per_input.dot(applied - self.u) + self.per_error.dot(error)
        return Reading(self.reading.room - moved, self.reading.sights)
