"""All that a controller carries from one step to the next."""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.mpc.plan import Plan


class Memory(NamedTuple):
    """A controller's state. It is never changed in place."""

    time: int
    u_prev: Array
    #: The filter's prediction of the state, without the last input's share; may be empty.
    prediction: Array
    #: The covariance of that prediction's error.
    prior: Array
    #: Whatever the controller wants to remember, as arrays of one or two dimensions.
    notes: tuple[Array, ...]

    def packed(self, size: int) -> Array:
        """Return the memory as a vector of `size` numbers, the first of which is not zero."""
        arrays = [self.u_prev, self.prediction, self.prior, *self.notes]
        shapes = [(len(array), array.shape[1] if array.ndim == 2 else -1) for array in arrays]
        used = np.concatenate([[len(arrays), self.time], np.ravel(shapes), *map(np.ravel, arrays)])
        return np.pad(used, (0, size - len(used)))

    @classmethod
    def unpacked(cls, vector: Array) -> "Memory":
        """Undo `packed`."""
        position, arrays = 2 + 2 * int(vector[0]), []
        for rows, columns in vector[2:position].astype(int).reshape(-1, 2):
            flat = vector[position : position + rows * abs(columns)].copy()
            arrays.append(flat if columns < 0 else flat.reshape(rows, columns))
            position += flat.size
        return cls(int(vector[1]), arrays[0], arrays[1], arrays[2], tuple(arrays[3:]))


class Move(NamedTuple):
    """The result of one step. The input to apply is the new memory's `u_prev`."""

    memory: Memory
    plan: Plan | None
    estimate: Array
