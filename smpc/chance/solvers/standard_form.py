"""A least-distance program in the units that Newton's method and the SQP work in."""

from dataclasses import dataclass

import numpy as np

from smpc.arrays import NO_LIMIT, Array, Indices
from smpc.chance.program import Program, StepData


@dataclass(slots=True)
class StandardForm:
    """``min ½‖x − target‖²`` subject to ``G x + T z ≤ h``, and to a bound on z."""

    #: The random rows come first, in standard deviations. The other rows have length one.
    G: Array
    h: Array
    #: About the length of x.
    size: float
    #: A target that is far larger than that; None for zero.
    target: Array | None
    #: Each row's number in the program, what it was divided by, and the program's count of rows.
    rows: Indices
    units: Array
    row_count: int

    def multipliers(self, duals: Array) -> Array:
        """Return the multipliers of the program's rows, from those of these rows."""
        # The program's cost is twice the one here.
        return np.asarray(
            np.bincount(self.rows, (duals + duals) / self.units, self.row_count), float
        )


class Standardiser:
    """Puts a program in standard form. A deterministic row that nothing moves is left out."""

    def __init__(self, program: Program) -> None:
        assert program.G is not None
        self._noise = noise = program.noise
        deterministic = np.flatnonzero(noise.deterministic & program.movable)
        self._rows = np.concatenate([np.flatnonzero(noise.random), deterministic])
        self._lengths = program.reach[deterministic]
        self._units = np.concatenate([noise.deviations, self._lengths])
        self._G = program.G[self._rows] / self._units[:, None]

    def form(self, data: StepData) -> StandardForm:
        """Return the standard form at one step."""
        G, units = self._G, self._units
        if data.noise is not self._noise:
            units = np.concatenate([data.noise.deviations, self._lengths])
            G = G * (self._units / units)[:, None]
        h = np.minimum(data.aims[self._rows] / units, NO_LIMIT)
        return StandardForm(G, h, data.size or 1.0, data.target, self._rows, units, len(data.aims))
