"""A model in the form that the rest of the package computes with, hidden states included."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from smpc.arrays import (
    Array,
    Indices,
    Mask,
    at_time,
    ever_nonzero,
    over_time,
    stationary_factor,
    steps_of,
    zero_padded,
)
from smpc.errors import InputError
from smpc.inputs.labels import preferred
from smpc.model.angles import Angles
from smpc.model.noise import Noise

#: The state, the input, the output, the input's change in one step, and the disturbance.
Signal = Literal["x", "u", "y", "du", "w"]


class DelayLines:
    """The states after a plant's own: the last values of each delayed signal, newest first.

    Signals are numbered as in ``(u, w)``, and `lengths` has the number of values kept of each.

    Attributes
    ----------
    own, known, states : int
        The number of the plant's own states; with the past inputs; and with all lines.
    signals, lags : (states − own,) int ndarray
        Which signal each state of a line holds, and from how many steps ago.
    """

    def __init__(self, nx: int, nu: int, lengths: ArrayLike) -> None:
        self.lengths: Indices = np.array(lengths, dtype=np.intp)
        self.signals = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.own = nx
        self.known = nx + int(self.lengths[:nu].sum())
        self.states = nx + len(self.signals)
        self._nu = nu
        self._before = nx + np.cumsum(self.lengths) - self.lengths - 1
        self.lags = np.arange(nx, self.states) - self._before[self.signals]

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def of_disturbances(self) -> slice:
        """Where the past values of w are in the state."""
        return slice(self.known, self.states)

    @property
    def longest_of_disturbances(self) -> int:
        """The most steps ago that a value of w still matters."""
        return int(self.lengths[self._nu :].max(initial=0))

    def place(self, signals: Indices, lags: Indices) -> Indices:
        """Return where some signals' values of so many steps ago are in ``(state, u, w)``."""
        return np.where(lags > 0, self._before[signals] + lags, self.states + signals)

    @property
    def sources(self) -> Indices:
        """Where in ``(state, u, w)`` each state of a line takes its next value from."""
        return self.place(self.signals, self.lags - 1)

    def filled(self, x: Array, u: Array, w: Array) -> Array:
        """Return the state with the plant's own x, after u and w have long been constant.

        All three may have the same leading axes.
        """
        if not len(self):
            return x
        values = np.concatenate([u, w], axis=-1)
        return np.concatenate([x, values[..., self.signals]], axis=-1)

    def moved_on(self, past: Array, u: Array) -> Array:
        """Return the lines of the inputs one step after `past`, given that step's input."""
        sources = self.sources[: self.known - self.own]
        from_u = sources >= self.states
        from_past = sources < self.states
        following = np.empty((*np.broadcast_shapes(past.shape[:-1], u.shape[:-1]), len(sources)))
        following[..., from_u] = u[..., sources[from_u] - self.states]
        following[..., from_past] = past[..., sources[from_past] - self.own]
        return following

    def among(self, other: "DelayLines", signals: Indices) -> Indices:
        """Return where each state of a line is in another plant's state; -1 where it is not.

        `signals` has that plant's number for each signal, or -1.
        """
        theirs = signals[self.signals]
        is_kept = (theirs >= 0) & (self.lags <= other.lengths[theirs])
        return np.where(is_kept, other.place(theirs, self.lags), -1)


class Matrices(NamedTuple):
    """``x⁺ = A x + B u + Bw w`` and ``y = C x + D u + Dw w``, at one step or stacked over time."""

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dw: Array


class Offsets(NamedTuple):
    """The constant terms of ``x⁺`` and of y, with a row for each step; the last holds for ever."""

    x: Array
    y: Array

    def over(self, start: int, count: int) -> "Offsets":
        """Return the rows of `count` steps."""
        steps = np.minimum(np.arange(start, start + count), len(self.x) - 1)
        return Offsets(self.x[steps], self.y[steps])

    def at(self, time: int) -> "Offsets":
        """Return the vectors of one step."""
        step = min(time, len(self.x) - 1)
        return Offsets(self.x[step], self.y[step])


class Integrators(NamedTuple):
    """Random walks ``d⁺ = d + cov_factor ξ`` from ``initial_factor ξ``, adding ``B d`` to x⁺."""

    B: Array
    cov_factor: Array
    initial_factor: Array


class Parameters(NamedTuple):
    """Constants ``p = mean + cov_factor ξ``. B and D are the slopes of ``x⁺`` and of y in them."""

    names: tuple[str, ...]
    mean: Array
    cov_factor: Array
    B: Array
    D: Array


class Layout(NamedTuple):
    """Where each signal sits in one step's vector ``(x, u, y, Δu)``."""

    #: The plant's own states, which are all that users see of x, and those with any delay lines.
    own: slice
    x: slice
    u: slice
    y: slice
    du: slice
    size: int

    @classmethod
    def of(cls, lines: DelayLines, nu: int, ny: int) -> "Layout":
        """Return the layout for a plant of this size."""
        x = slice(0, lines.states)
        u = slice(x.stop, x.stop + nu)
        y = slice(u.stop, u.stop + ny)
        du = slice(y.stop, y.stop + nu)
        return cls(slice(0, lines.own), x, u, y, du, size=du.stop)

    def shown(self, signal: str) -> slice:
        """Return where the entries are that users know as "x", "u", "y" or "du"."""
        place: slice = self.own if signal == "x" else getattr(self, signal)
        return place


class Block(NamedTuple):
    """Hidden states s, with ``s⁺ = F s + reads ε``, from ``s = cov_factor ξ``; ε is white.

    They add ``adds s`` to the plant's next state, and ``through s`` to its outputs.
    """

    name: Literal["noise", "parameters", "integrators"]
    F: Array
    reads: Array
    adds: Array
    through: Array
    cov_factor: Array


@dataclass(frozen=True, eq=False)
class System:
    """Matrices that may vary, at any time."""

    matrices: Matrices

    @cached_property
    def steps(self) -> int:
        """The length of the longest time axis; 1 if nothing varies."""
        return max(map(steps_of, self.matrices))

    @cached_property
    def states(self) -> int:
        """The length of the state."""
        return self.matrices.A.shape[-1]

    @cached_property
    def last(self) -> Matrices:
        """The matrices that hold for ever."""
        return Matrices(*(at_time(matrix, self.steps) for matrix in self.matrices))

    def at(self, time: int) -> Matrices:
        """Return the matrices of one step."""
        if time >= self.steps - 1:
            return self.last
        return Matrices(*(at_time(matrix, time) for matrix in self.matrices))

    def over(self, start: int, count: int) -> Matrices:
        """Return the matrices of `count` steps, each with a leading time axis."""
        return Matrices(*(over_time(matrix, start, count) for matrix in self.matrices))


@dataclass(frozen=True, eq=False)
class Plant(System):
    """A model as smpc computes with it. Its state x ends with any delay lines.

    Vary it with `dataclasses.replace`. Predictions and filters work on the `augmented` system,
    whose state is x followed by the `blocks`, and whose Bw and Dw take the white noise ε.
    """

    noise: Noise
    lines: DelayLines
    #: Zero, unless the model has an operating point.
    offsets: Offsets
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    #: The states' names, if w acts on every state and has no names of its own; otherwise empty.
    w_aliases: tuple[str, ...]
    x_op: Array
    u_op: Array
    y_op: Array
    #: The forecast wherever none is given.
    default_w_mean: Array
    dt: float | None
    angles: Angles | None = None
    parameters: Parameters | None = None
    #: Those of ``offset_free=True``.
    integrators: Integrators | None = None
    #: A square root of the covariance of more white noise on ``(x⁺, y)``, with a time axis.
    further_noise: Array | None = None
    #: For a linearisation: where D may be other than zero. Its rows must not depend on whether a
    #: derivative happens to be zero.
    pattern_of_D: Array | None = None
    #: The disturbances that `with_present_noise` has made states.
    present_noise: tuple[int, ...] = ()
    #: Whether it is fitted to a log. Then `u_op` is only a mean, which says nothing of the last
    #: input, and a zero in B is an effect that was not seen.
    is_identified: bool = False

    @cached_property
    def steps(self) -> int:
        return max(map(steps_of, (*self.matrices, self.noise.cov_factor)))

    @cached_property
    def nx(self) -> int:
        """The number of the plant's own states."""
        return self.lines.own

    @cached_property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self.u_op)

    @cached_property
    def ny(self) -> int:
        """The number of outputs."""
        return len(self.y_op)

    @cached_property
    def nw(self) -> int:
        """The number of disturbances."""
        return self.noise.size

    @cached_property
    def layout(self) -> Layout:
        """Where each signal is in a step's vector."""
        return Layout.of(self.lines, self.nu, self.ny)

    @cached_property
    def has_offsets(self) -> bool:
        """Whether the equations have constant terms."""
        return bool(self.offsets.x.any() or self.offsets.y.any())

    @cached_property
    def feedthrough(self) -> Array:
        """D, or for a linearisation its pattern."""
        return self.matrices.D if self.pattern_of_D is None else self.pattern_of_D

    @cached_property
    def fed_through(self) -> Mask:
        """The outputs that depend on the input of their own step."""
        return np.asarray(ever_nonzero(self.feedthrough).any(axis=1))

    @cached_property
    def feedthrough_lags(self) -> Indices:
        """The longest dead time of each output's feedthrough, in steps."""
        lines = self.lines
        of_past_inputs = ever_nonzero(self.matrices.C)[:, lines.own : lines.known]
        return (of_past_inputs * lines.lags[: lines.known - lines.own]).max(axis=1, initial=0)

    @cached_property
    def ever_fed_through(self) -> Mask:
        """The outputs with feedthrough, after a dead time too. Their bills count from step 0."""
        return self.fed_through | (self.feedthrough_lags > 0)

    @cached_property
    def blocks(self) -> list[Block]:
        """The hidden states after the delay lines."""
        noise = self.noise
        blocks = []
        if noise.states:
            adds = self.matrices.Bw @ noise.H
            through = self.matrices.Dw @ noise.H
            blocks.append(Block("noise", noise.F, noise.G, adds, through, noise.state_factor))
        if (parameters := self.parameters) is not None:
            same = np.eye(len(parameters.mean))
            blocks.append(
                Block(
                    "parameters",
                    same,
                    same[:, :0],
                    parameters.B,
                    parameters.D,
                    parameters.cov_factor,
                )
            )
        if (integrators := self.integrators) is not None:
            count = integrators.B.shape[1]
            # Their own white noise follows w's.
            reads = np.eye(count, self.nw + count, self.nw)
            unseen = np.zeros((self.ny, count))
            cov_factor = integrators.initial_factor
            blocks.append(
                Block("integrators", np.eye(count), reads, integrators.B, unseen, cov_factor)
            )
        return blocks

    def hidden(self, name: str) -> slice:
        """Return where a block is in the augmented state; an empty slice if there is none."""
        first = self.states
        for block in self.blocks:
            if block.name == name:
                return slice(first, first + len(block.F))
            first += len(block.F)
        return slice(first, first)

    @cached_property
    def white_factor(self) -> Array:
        """A square root of the covariance of ε: w's part, the integrators', and any further one."""
        more = [] if self.integrators is None else [self.integrators.cov_factor]
        if self.further_noise is not None:
            more.append(np.eye(self.further_noise.shape[2]))
        if not more:
            return self.noise.cov_factor
        cov_factors = self.noise.cov_factor.reshape(-1, self.nw, self.nw)
        return np.array([block_diag(cov_factor, *more) for cov_factor in cov_factors])

    @cached_property
    def augmented(self) -> System:
        """The plant together with its blocks."""
        if not self.blocks and self.further_noise is None:
            return System(self.matrices)
        plant = self.over(0, self.steps)
        size = self.states + sum(len(block.F) for block in self.blocks)
        noises = self.white_factor.shape[-1]
        A = _in_corner(plant.A, size, size)
        B = _in_corner(plant.B, size, self.nu)
        C = _in_corner(plant.C, self.ny, size)
        Bw = _in_corner(plant.Bw, size, noises)
        Dw = _in_corner(plant.Dw, self.ny, noises)
        for block in self.blocks:
            own = self.hidden(block.name)
            A[:, own, own] = block.F
            A[:, : block.adds.shape[-2], own] = over_time(block.adds, 0, self.steps)
            C[:, :, own] = over_time(block.through, 0, self.steps)
            Bw[:, own, : block.reads.shape[1]] = block.reads
        if self.further_noise is not None:
            last = slice(noises - self.further_noise.shape[2], None)
            Bw[:, : self.states, last] = self.further_noise[:, : self.states]
            Dw[:, :, last] = self.further_noise[:, self.states :]
        return System(Matrices(A, B, C, plant.D, Bw, Dw))

    @cached_property
    def hidden_factor(self) -> Array:
        """A square root of the first covariance of all that follows the plant's own states."""
        lines = self.lines
        past = self.noise.state_factor
        if len(lines):
            # The past inputs are known, and the noise has long been acting on all else.
            random = slice(lines.known, self.states + self.noise.states)
            now = self.augmented.at(0)
            noise = now.Bw[random, : self.nw] @ at_time(self.noise.cov_factor, 0)
            past = np.pad(
                stationary_factor(now.A[random, random], noise), (lines.known - self.nx, 0)
            )
        return block_diag(
            past, *(block.cov_factor for block in self.blocks if block.name != "noise")
        )

    @property
    def has_hidden_noise(self) -> bool:
        """Whether anything but past inputs follows the plant's own states."""
        return self.augmented.states > self.lines.known

    def names_in(self, signal: str, labels: Iterable[Any] = ()) -> Sequence[str]:
        """Return the names by which a value with these labels gives a signal."""
        if signal == "w":
            return preferred(self.disturbance_names, self.w_aliases, labels)
        return {"x": self.state_names, "y": self.output_names}.get(signal, self.input_names)

    def check_is_only_noise(self, name: str, values: Array, usual: Array | float) -> None:
        """Refuse a forecast or a meter of a disturbance that a sensor reads within its step."""
        is_told = np.abs(values - usual).reshape(-1, self.nw) > 0
        for index in self.present_noise:
            if is_told[:, index].any():
                raise InputError(
                    f"{name} cannot have {self.disturbance_names[index]}: through Dw it is part of "
                    "the sensor's noise. Give what is known of it a disturbance of its own, with "
                    "no Dw and no correlation, or pass a Sensor(C, v_cov=...) that does not hold it"
                )

    def padded(self, array: Array) -> Array:
        """Widen the last axis from some first states to the augmented ones, with zeros."""
        return zero_padded(array, self.augmented.states)

    def state_after(self, x: Array, u: Array, w_mean: Array) -> Array:
        """Return the mean state with the plant's own x, after u and a forecast have long held."""
        return self.lines.filled(x, u, w_mean + self.noise.bias)

    def expected(self, x: Array, w_mean: Array) -> Array:
        """Return the mean of ``(w, p)`` at some steps, given a state and those steps' forecast."""
        noise = self.noise
        x = self.padded(x)
        w = w_mean + self.noise.bias
        if noise.states:
            w = w + noise.expected(x[self.hidden("noise")], len(w))
        if self.parameters is None:
            return w
        return np.hstack(
            [w, np.tile(self.parameters.mean + x[self.hidden("parameters")], (len(w), 1))]
        )

    def mean_drive(self, time: int, w_mean: Array) -> Array:
        """Return what the forecast, the noise's bias and the offset add to the next state."""
        drive = self.at(time).Bw.dot(w_mean + self.noise.bias)
        return self.padded(drive + self.offsets.at(time).x if self.has_offsets else drive)

    def next_states(self, time: int, x: Array, u: Array, w: Array) -> Array:
        """Return ``x⁺``. All signals have a leading axis of runs."""
        now = self.at(time)
        return x @ now.A.T + u @ now.B.T + w @ now.Bw.T + self.offsets.at(time).x

    def outputs(self, time: int, x: Array, u: Array, w: Array) -> Array:
        """Return y, likewise."""
        now = self.at(time)
        return x @ now.C.T + u @ now.D.T + w @ now.Dw.T + self.offsets.at(time).y


def _in_corner(matrices: Array, rows: int, columns: int) -> Array:
    """Return matrices that have a time axis, filled up with zeros to this size."""
    _, height, width = matrices.shape
    return np.pad(matrices, [(0, 0), (0, rows - height), (0, columns - width)])
