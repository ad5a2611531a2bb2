"""A model in the form that the rest of the package computes with, hidden states included."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from smpc.arrays import (
    Array,
    Indices,
    Mask,
    at_time,
    over_time,
    stationary_root,
    steps_of,
    zero_padded,
)
from smpc.inputs.labels import preferred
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
    """Disturbances ``d⁺ = d + root ξ`` that add ``B d`` to ``x⁺``, from ``initial_root ξ``."""

    B: Array
    root: Array
    initial_root: Array


class Parameters(NamedTuple):
    """Constants ``p = mean + root ξ``. B and D are the slopes of ``x⁺`` and of y in them."""

    names: tuple[str, ...]
    mean: Array
    root: Array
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


class System:
    """Matrices that may vary, at any time.

    Attributes
    ----------
    matrices : Matrices
    steps : int
        The length of the longest time axis; 1 if nothing varies.
    states : int
    """

    def __init__(self, matrices: Matrices, steps: int) -> None:
        self.matrices = matrices
        self.steps = steps
        self.states = matrices.A.shape[-1]
        self._last = Matrices(*(at_time(matrix, steps) for matrix in matrices))

    def at(self, time: int) -> Matrices:
        """Return the matrices of one step."""
        if time >= self.steps - 1:
            return self._last
        return Matrices(*(at_time(matrix, time) for matrix in self.matrices))

    def over(self, start: int, count: int) -> Matrices:
        """Return the matrices of `count` steps, each with a leading time axis."""
        return Matrices(*(over_time(matrix, start, count) for matrix in self.matrices))


class Dynamics(System):
    """The plant of a `Model`, and its noise. Its state x ends with any delay lines.

    Attributes
    ----------
    lines : DelayLines
    noise : Noise
    augmented : System
        The plant in series with the noise's shaping filter. Its state is ``(x, s)``, and its Bw and
        Dw take the white noise ε. Predictions and filters work on it, and users never see it.
    parameters : Parameters or None
        Those that are uncertain. ``p − mean`` follows s in the augmented state.
    integrators : Integrators or None
        Those of ``offset_free=True``. They come last in the augmented state, and their ξ follows ε.
    further_noise : (steps, nx + ny, any) ndarray or None
        A square root of the covariance of more white noise on ``(x⁺, y)``. It comes last after ε.
    white_root, hidden_root : ndarray
        Square roots of the covariance of that white noise, and of the first values of all that
        follows the plant's own states.
    names : dict of str to tuple of str
        The names of each `Signal`'s entries.
    w_aliases : tuple of str
        The states' names, if w acts on every state and has no names of its own; otherwise empty.
    layout : Layout
    fed_through, ever_fed_through : (ny,) bool ndarray
        The outputs that depend on the input of their own step; and those that would, but for a
        dead time, too. The rows of a bill on the latter count from step 0.
    feedthrough_lags : (ny,) int ndarray
        The longest dead time of each output's feedthrough, in steps.
    offsets : Offsets
        Zero, unless the model has an operating point.
    """

    def __init__(
        self,
        matrices: Matrices,
        noise: Noise,
        names: dict[Signal, tuple[str, ...]],
        w_aliases: tuple[str, ...],
        offsets: Offsets,
        lines: DelayLines,
        integrators: Integrators | None = None,
        parameters: Parameters | None = None,
        further_noise: Array | None = None,
    ) -> None:
        super().__init__(matrices, max(steps_of(matrix) for matrix in (*matrices, noise.root)))
        self.noise = noise
        self.names = names
        self.w_aliases = w_aliases
        self.lines = lines
        self.layout = Layout.of(lines, len(names["u"]), len(names["y"]))
        self.fed_through: Mask = np.asarray(
            over_time(matrices.D, 0, steps_of(matrices.D)).any(axis=(0, 2))
        )
        of_past_inputs = over_time(matrices.C, 0, steps_of(matrices.C))[
            ..., lines.own : lines.known
        ]
        lags = of_past_inputs.any(axis=0) * lines.lags[: lines.known - lines.own]
        self.feedthrough_lags: Indices = lags.max(axis=1, initial=0)
        self.ever_fed_through: Mask = self.fed_through | (self.feedthrough_lags > 0)
        self.offsets = offsets
        self.has_offsets = bool(offsets.x.any() or offsets.y.any())
        if noise.states:
            matrices = _in_series(self.over(0, self.steps), noise)
        self.integrators = integrators
        self.parameters = parameters
        self.white_root = noise.root
        self.hidden_root = _root_of_the_past(matrices, noise, lines)
        if parameters is not None:
            matrices = _with_constants(self._stacked(matrices), parameters.B, parameters.D)
            self.hidden_root = block_diag(self.hidden_root, parameters.root)
        if integrators is not None:
            count = integrators.B.shape[1]
            matrices = _with_constants(self._stacked(matrices), integrators.B, np.zeros((1, count)))
            drifts = np.eye(matrices.A.shape[-1], count, count - matrices.A.shape[-1])
            matrices = self._with_noise(matrices, drifts, np.zeros((1, count)), integrators.root)
            self.hidden_root = block_diag(self.hidden_root, integrators.initial_root)
        if further_noise is not None:
            matrices = self._stacked(matrices)
            (on_x, on_y) = np.split(further_noise, [self.states], 1)
            on_x = np.pad(on_x, [(0, 0), (0, matrices.A.shape[-1] - self.states), (0, 0)])
            matrices = self._with_noise(matrices, on_x, on_y, np.eye(on_x.shape[2]))
        self.augmented = System(matrices, self.steps)

    def _stacked(self, matrices: Matrices) -> Matrices:
        return System(matrices, self.steps).over(0, self.steps)

    def _with_noise(self, plant: Matrices, Bw: Array, Dw: Array, root: Array) -> Matrices:
        """Return the matrices with more white noise, whose root joins `white_root`."""
        roots = over_time(self.white_root, 0, steps_of(self.white_root))
        self.white_root = np.array([block_diag(own, root) for own in roots])
        return plant._replace(Bw=_widened(plant.Bw, Bw), Dw=_widened(plant.Dw, Dw))

    def replaced(
        self,
        matrices: Matrices | None = None,
        offsets: Offsets | None = None,
        integrators: Integrators | None = None,
        further_noise: Array | None = None,
    ) -> "Dynamics":
        """Return linear dynamics with this noise and these parameters, and only these additions."""
        matrices = matrices or self.matrices
        offsets = offsets or self.offsets
        return Dynamics(
            matrices,
            self.noise,
            self.names,
            self.w_aliases,
            offsets,
            self.lines,
            integrators,
            self.parameters,
            further_noise,
        )

    def names_in(self, signal: Signal, labels: Iterable[Any]) -> Sequence[str]:
        """Return the names by which a value with these labels gives a signal."""
        return preferred(self.names[signal], self.w_aliases if signal == "w" else (), labels)

    def padded(self, array: Array) -> Array:
        """Widen the last axis from some first states to the augmented ones, with zeros."""
        return zero_padded(array, self.augmented.states)

    def state_after(self, x: Array, u: Array, w_mean: Array) -> Array:
        """Return the mean state with the plant's own x, after u and a forecast have long held."""
        return self.lines.filled(x, u, w_mean + self.noise.bias)

    @property
    def parameter_states(self) -> slice:
        """Where ``p − mean`` is in the augmented state."""
        first = self.states + self.noise.states
        return slice(first, first + (0 if self.parameters is None else len(self.parameters.mean)))

    def expected(self, x: Array, w_mean: Array) -> Array:
        """Return the mean of ``(w, p)`` at some steps, given a state and those steps' forecast."""
        noise = self.noise
        x = self.padded(x)
        w = w_mean + self.noise.bias
        if noise.states:
            w = w + noise.expected(x[self.states : self.states + noise.states], len(w))
        if self.parameters is None:
            return w
        return np.hstack([w, np.tile(self.parameters.mean + x[self.parameter_states], (len(w), 1))])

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


def _in_series(plant: Matrices, noise: Noise) -> Matrices:
    """Return the augmented matrices, for a plant's that all have a time axis."""
    steps, nx, nu = plant.B.shape

    def every_step(matrix: Array) -> Array:
        return over_time(matrix, 0, steps)

    unreached = np.zeros((steps, noise.states, nx))
    return Matrices(
        A=np.block([[plant.A, plant.Bw @ noise.H], [unreached, every_step(noise.F)]]),
        B=np.block([[plant.B], [np.zeros((steps, noise.states, nu))]]),
        C=np.block([plant.C, plant.Dw @ noise.H]),
        D=plant.D,
        Bw=np.block([[plant.Bw], [every_step(noise.G)]]),
        Dw=plant.Dw,
    )


def _root_of_the_past(plant: Matrices, noise: Noise, lines: DelayLines) -> Array:
    """Return that of the delay lines and the noise's states, when the noise has long been acting.

    `plant` is in series with the noise. The past inputs are known.
    """
    if not len(lines):
        return noise.state_root
    random = slice(lines.known, None)
    (A, Bw) = (at_time(m, 0) for m in (plant.A, plant.Bw))
    root = stationary_root(A[random, random], Bw[random] @ at_time(noise.root, 0))
    return np.pad(root, (lines.known - lines.own, 0))


def _with_constants(plant: Matrices, B: Array, D: Array) -> Matrices:
    """Return the matrices with further states that keep their values, and act through B and D."""
    states = plant.A.shape[-1]
    count = B.shape[-1]

    def taller(matrix: Array) -> Array:
        return np.pad(matrix, [(0, 0), (0, count), (0, 0)])

    A = np.pad(plant.A, [(0, 0), (0, count), (0, count)])
    A[:, : B.shape[-2], states:] = B
    A[:, states:, states:] = np.eye(count)
    return Matrices(A, taller(plant.B), _widened(plant.C, D), plant.D, taller(plant.Bw), plant.Dw)


def _widened(matrices: Array, columns: Array) -> Array:
    """Return matrices that have a time axis with more columns, which need not have one."""
    more = np.broadcast_to(columns, (*matrices.shape[:2], columns.shape[-1]))
    return np.concatenate([matrices, more], axis=2)
