"""A model in the form that the rest of the package computes with."""

from typing import Literal, NamedTuple

from smpc.arrays import Array, at_time, over_time, steps_of
from smpc.problem.noise import WhiteNoise

#: The state, the input, the output, the input's change in one step, and the disturbance.
Signal = Literal["x", "u", "y", "du", "w"]


class Matrices(NamedTuple):
    """``x⁺ = A x + B u + Bw w`` and ``y = C x + D u + Dw w``, at one step or stacked over time."""

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dw: Array


class Layout(NamedTuple):
    """Where each signal sits in one step's vector ``(x, u, y, Δu)``."""

    x: slice
    u: slice
    y: slice
    du: slice
    size: int

    @classmethod
    def of(cls, nx: int, nu: int, ny: int) -> "Layout":
        """Return the layout for a plant of this size."""
        x = slice(0, nx)
        u = slice(x.stop, x.stop + nu)
        y = slice(u.stop, u.stop + ny)
        du = slice(y.stop, y.stop + nu)
        return cls(x, u, y, du, size=du.stop)


class Dynamics:
    """The matrices and the noise of a `Model`, at any time.

    Attributes
    ----------
    noise : WhiteNoise
    names : dict of str to tuple of str
        The names of each `Signal`'s entries.
    layout : Layout
    steps : int
        The length of the longest time axis; 1 if nothing varies.
    """

    def __init__(
        self, matrices: Matrices, noise: WhiteNoise, names: dict[Signal, tuple[str, ...]]
    ) -> None:
        self._matrices, self.noise, self.names = matrices, noise, names
        self.layout = Layout.of(len(names["x"]), len(names["u"]), len(names["y"]))
        self.steps = max(steps_of(matrix) for matrix in (*matrices, noise.root))
        self._last = Matrices(*(at_time(matrix, self.steps) for matrix in matrices))

    def at(self, time: int) -> Matrices:
        """Return the matrices of one step."""
        if time >= self.steps - 1:
            return self._last
        return Matrices(*(at_time(matrix, time) for matrix in self._matrices))

    def over(self, start: int, count: int) -> Matrices:
        """Return the matrices of `count` steps, each with a leading time axis."""
        return Matrices(*(over_time(matrix, start, count) for matrix in self._matrices))
