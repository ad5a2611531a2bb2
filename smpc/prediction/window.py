"""A stretch of a run, and how its signals respond to the first state, the inputs and the noise."""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from smpc.arrays import Array, Indices, Mask, ever_nonzero, flushed, over_time, squared_up, steps_of
from smpc.prediction.kalman import KalmanFilter, Lost
from smpc.problem.cost_terms import MoveBlocks, Term
from smpc.problem.limits import AddedRows
from smpc.problem.spec import Spec
from smpc.resources import check_memory
from smpc.riccati import Update, reached_states

_MOST_DENSE = 500_000
_FEW_LINES = 40
_SHORTER = "use a shorter horizon"


class Window(NamedTuple):
    """The steps from `start` to the end of a problem's horizon."""

    spec: Spec
    #: None if there is nothing to estimate.
    kalman: KalmanFilter | None
    #: A square root of the augmented state's covariance, before the first step's measurement.
    prior_factor: Array
    #: The time of the first step.
    start: int = 0
    #: The steps of the horizon that have already passed, in a mission.
    elapsed: int = 0
    #: Whether the plan is made after the first measurement, and not before it.
    measured: bool = True
    #: Whether it moves on with the run, and so needs rows for the limits that are yet to come.
    recedes: bool = False
    #: Whether the run goes on afterwards, so that the feedback acts at the last step too.
    continues: bool = False
    #: The gain of each of the window's steps, or one for all, if not the problem's own.
    gain: Array | None = None
    #: The number of steps, if not those left of the horizon.
    length: int | None = None
    #: What the first step's measurement lacks. The later ones are taken to be whole.
    lost: Lost = ()
    #: Whether that measurement is the first of a run, and decides all that it can see.
    is_first: bool = False
    #: For a linearisation: the planner's trajectories of the nonlinear model.
    origin: Any = None
    #: The soft limits and peak charges that its program has room for.
    charges: tuple[Term, ...] = ()
    #: The rows that it has besides those of the table of limits.
    added: AddedRows | None = None

    @property
    def is_linearised(self) -> bool:
        """Whether the problem's model is a nonlinear one's linearisation."""
        return self.origin is not None

    @property
    def steps(self) -> int:
        """The number of inputs."""
        return self.spec.horizon - self.elapsed if self.length is None else self.length

    @property
    def limits(self) -> Array:
        """The problem's table of limits, which is finite in the cells that may be rows."""
        limits = self.spec.limits
        return limits.receding_h if self.recedes else limits.h[self.elapsed :]

    @property
    def has_quadratic_cost(self) -> bool:
        """Whether the cost is the weights and the prices alone."""
        return not self.charges and not self.spec.fuel_weight.any()

    @property
    def response_size(self) -> int:
        """How many numbers the response of all signals to all inputs and noises has."""
        plant = self.spec.plant
        return self.steps**2 * plant.layout.size * (plant.nu + plant.nw)

    @property
    def shown(self) -> Mask | None:
        """The signals without a long dead time's states; None if those matter, or are few."""
        plant = self.spec.plant
        is_read = self.spec.has_riccati_weight or plant.matrices.C[..., plant.nx :].any()
        if len(plant.lines) <= _FEW_LINES or is_read:
            return None
        shown = np.ones(plant.layout.size, dtype=bool)
        shown[plant.nx : plant.states] = False
        return shown

    @property
    def blocks(self) -> MoveBlocks:
        """The steps at which the mean input may change."""
        return MoveBlocks.of(self.spec.control_horizon, self.steps)

    def first_update(self) -> Update:
        """Return the filter's update for the first step's measurement."""
        assert self.kalman is not None
        return self.kalman.update(self.start, self.prior_factor, self.lost, self.is_first)

    def gains(self, count: int) -> Array:
        """Return the gains of the first `count` steps, where the last one holds."""
        if self.gain is None:
            return over_time(self.spec.gain, self.start, count)
        return over_time(self.gain, 0, count)


class ByStep:
    """A matrix for each step, of which few may differ. Large ones are applied as sparse ones."""

    def __init__(self, distinct: Array, kinds: Indices) -> None:
        self.distinct = distinct
        self._kinds = kinds
        self.is_large = len(kinds) * distinct[0].size > _MOST_DENSE and len(kinds) > 4 * len(
            distinct
        )

    @cached_property
    def dense(self) -> Array:
        """All the steps' matrices, stacked."""
        numbers = len(self._kinds) * self.distinct[0].size
        check_memory(2 * numbers, f"predicting {self.distinct.shape[1]:,} signals", _SHORTER)
        return self.distinct[self._kinds]

    @cached_property
    def each(self) -> Any:
        """The steps' matrices in order, each in the form whose `dot` is quickest."""
        if not self.is_large:
            return self.dense
        matrices = [scipy.sparse.csr_array(matrix) for matrix in self.distinct]
        return [matrices[kind] for kind in self._kinds]

    def times(self, columns: Array) -> Array:
        """Return each step's matrix times that step's columns."""
        if not self.is_large:
            return self.dense @ columns
        return np.array([matrix.dot(each) for matrix, each in zip(self.each, columns, strict=True)])


class ClosedLoop:
    """The plant under the problem's feedback and filter, over the steps 0…N of a window.

    Its state is ``(x̂, u_prev, e)``: the estimate, the last input, and the estimation error, so
    that ``x = x̂ + e``. Both x̂ and e include the noise's states. Without a sensor there is no e,
    and the feedback acts on the plant's state itself. Its drives are ``(c, m, ε, v)``: the offset
    in the policy ``u = c − K x̂``, the mean of w, its white noise, and the next measurement's
    noise.

    Parameters
    ----------
    window : Window
    is_held : (N + 1,) bool ndarray, optional
        The steps whose input repeats the one before. By default that is the last, unless the run
        continues.

    Attributes
    ----------
    size, known : int
        The length of the state, and of its part ``(x̂, u_prev)``.
    to_next : ByStep
        The next state, from the state and the drives.
    to_signals : ByStep
        ``(x, u, y, Δu)``, likewise.
    input_drives, mean_drives, noise_drives : (N + 1, size + drives, causes) ndarray
        How c, m, and the standard normals behind ε and v enter that vector.
    """

    def __init__(self, window: Window, is_held: Mask | None = None) -> None:
        spec = window.spec
        count = window.steps + 1
        plant = spec.plant
        measurement = spec.sensor
        nx = plant.states
        states = plant.augmented.states
        errors, sensors = (0, 0) if measurement is None else (states, len(measurement.names))
        self.known = states + plant.nu
        self.size = self.known + errors
        self.window = window
        self.count = count
        if is_held is None:
            is_held = np.arange(count) >= window.steps + window.continues
        # From some step on, only whether the input is held tells one step from another.
        gain_steps = steps_of(spec.gain if window.gain is None else window.gain)
        varying = max(plant.augmented.steps, gain_steps) if measurement is None else count
        labels = 2 * np.minimum(np.arange(count), varying - 1) + is_held
        _, steps, kinds = np.unique(labels, return_index=True, return_inverse=True)
        A, B, C, D, Bw, Dw = (each[steps] for each in plant.augmented.over(window.start, count))

        # Below, each signal is the matrix that gives it from (state, drives), at those steps.
        sizes = [states, plant.nu, errors, plant.nu, plant.nw, Bw.shape[2], sensors]
        numbers = 3 * len(steps) * sum(sizes) * (self.size + plant.layout.size)
        check_memory(numbers, f"predicting {nx:,} states", _SHORTER)
        parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        estimate, u_prev, error, c, m, w, v = parts
        K = plant.padded(window.gains(count)[steps])
        u = np.where(is_held[steps, None, None], u_prev, c - K @ estimate)

        self.input_drives = over_time(c.T, 0, count)
        self.mean_drives = over_time(m.T, 0, count)
        self.noise_drives = w.T @ over_time(plant.white_factor, window.start, count)
        x = over_time(estimate, 0, len(steps))
        next_estimate = A @ estimate + B @ u
        # The mean of w moves the plant, but is no part of the noise's states.
        next_estimate[:, :nx] += Bw[:, :nx, : plant.nw] @ m
        if measurement is None:
            transition = np.concatenate([next_estimate + Bw @ w, u], axis=1)
        else:
            x = x + error
            prior_error = A @ error + Bw @ w
            sensor = plant.padded(over_time(measurement.C, window.start + 1, count))
            # Each measurement moves a part of e into x̂.
            assert window.kalman is not None
            _, *later = window.kalman.updates(window.start, count + 1, window.first_update())
            correction = np.array([update.gain for update in later]) @ (sensor @ prior_error + v)
            following = [next_estimate + correction, u, prior_error - correction]
            transition = np.concatenate(following, axis=1)
            sensor_drives = over_time(v.T @ measurement.v_factor, 0, count)
            self.noise_drives = np.concatenate([self.noise_drives, sensor_drives], axis=2)
        y = C @ x + D @ u + Dw[:, :, : plant.nw] @ m + Dw @ w
        self.to_next = ByStep(transition, kinds)
        self.to_signals = ByStep(np.concatenate([x[:, :nx], u, y, u - u_prev], axis=1), kinds)
        self._kinds = kinds

    @property
    def transition(self) -> Array:
        """`to_next`, shape (N + 1, size, size + drives)."""
        return self.to_next.dense

    @property
    def signals(self) -> Array:
        """`to_signals`, shape (N + 1, signals, size + drives)."""
        return self.to_signals.dense

    def growth(self) -> float:
        """Return the most that a rounding error can grow by, from any step to a later one."""
        distinct = self.to_next.distinct[:, :, : self.size]
        kinds = self._kinds[:-1]
        # Growth is greatest from a step at which the dynamics change, and up to another.
        changes = np.flatnonzero(np.diff(kinds)) + 1
        changes = changes[
            (distinct[kinds[changes]] != distinct[kinds[changes - 1]]).any(axis=(1, 2))
        ]
        products = np.zeros((0, self.size, self.size))
        growth = 1.0
        with np.errstate(all="ignore"):
            for first, last in pairwise([0, *changes, len(kinds)]):
                stretch = np.linalg.matrix_power(distinct[kinds[first]], last - first)
                products = np.concatenate([stretch @ products, [stretch]])
                # An entry times its mirror image does not depend on the states' units.
                largest = np.sqrt(np.abs(products * products.swapaxes(1, 2)).max())
                growth = np.maximum(growth, largest)
        return float(growth) if np.isfinite(growth) else np.inf

    def cov_factors(self, first: Array) -> Array:
        """Return a square root of the state's covariance at each step, from that at the first.

        Square roots keep a small difference between two signals with large spreads.
        """
        size = self.size
        noises = self.to_next.times(self.noise_drives)
        live: slice | Mask = slice(size)
        if self.to_next.is_large:
            # Most states of a long dead time may be certain.
            links = ever_nonzero(self.to_next.distinct)[:, :size]
            live = reached_states(links, np.hstack([first, ever_nonzero(noises)]))
        first = squared_up(first[live])
        width = len(first)
        check_memory(4 * self.count * size * width, f"predicting {size:,} states", _SHORTER)
        cov_factors = np.zeros((self.count, size, width))
        cov_factors[0, live] = first
        lower = np.tri(width)
        transitions = self.to_next.distinct[:, live, :size][:, :, live]
        for step, kind in enumerate(self._kinds[:-1] if width else ()):
            carried = transitions[kind].dot(cov_factors[step, live])
            grown = np.concatenate([carried, noises[step, live]], axis=1)
            factors, *_ = lapack.dgeqrf(grown.T, overwrite_a=True)
            cov_factors[step + 1, live] = factors[:width].T * lower
        return cov_factors

    def from_start(self) -> Array:
        """Return the response to ``(x̂, u_prev)`` at the first step."""
        return self.respond(initial=np.eye(self.size, self.known))

    def from_offsets(self) -> Array:
        """Return the response to the model's constant terms, shape (N + 1, signals)."""
        window = self.window
        plant = window.spec.plant
        offsets = plant.offsets.over(window.start, self.count)
        causes = np.zeros((self.count, self.input_drives.shape[1], 1))
        causes[1:, : plant.states, 0] = offsets.x[:-1]
        signals = self._driven(causes)[:, :, 0]
        signals[:, plant.layout.y] += offsets.y
        return signals

    def run(
        self,
        offsets: Array | None = None,
        first: Array | None = None,
        w_mean: Array | None = None,
        normals: Array | None = None,
    ) -> Array:
        """Return the signals under these c, first state, mean of w and noise, each zero by default.

        All have a last axis of cases. `offsets` may end before the last step.
        """
        given = next(part for part in (offsets, first, w_mean, normals) if part is not None)
        causes = np.zeros((self.count, self.input_drives.shape[1], given.shape[-1]))
        if offsets is not None:
            causes[: len(offsets)] += self.input_drives[: len(offsets)] @ offsets
        if w_mean is not None:
            causes += self.mean_drives @ w_mean
        if normals is not None:
            causes += self.noise_drives @ normals
        if first is not None:
            causes[0, : self.size] = first
        return self._driven(causes)

    def _driven(self, causes: Array) -> Array:
        """Return the signals, given each step's drives and what is added to its state."""
        states = causes[1:, : self.size]
        for transition, now, following in zip(self.to_next.each, causes, states, strict=False):
            following += transition.dot(now)
        return self.to_signals.times(causes)

    def respond(
        self,
        *,
        initial: Array | None = None,
        drives: Array | None = None,
        shown: Mask | None = None,
    ) -> Array:
        """Return the response of ``(x, u, y, Δu)``, shape (N + 1, signals, causes).

        The causes are the columns of the first state `initial`, and then, step by step, the columns
        of `drives`, which may end before the last step. It may have only the signals `shown`.
        """
        count = self.count
        size = self.size
        initial = np.zeros((size, 0)) if initial is None else initial
        drives = self.input_drives[:0] if drives is None else drives
        at_start = initial.shape[1]
        driven, _, width = drives.shape
        if shown is not None:
            return self._respond_by_step(initial, drives, shown)
        # Each driven step, and the columns of the causes that act at it.
        step = np.arange(driven)[:, None]
        columns = at_start + np.arange(driven * width).reshape(driven, width)

        numbers = count * (size + self.signals.shape[1]) * (at_start + driven * width)
        check_memory(numbers, f"predicting {count - 1:,} steps", _SHORTER)
        states = np.zeros((count + 1, size, at_start + driven * width))
        states[0, :, :at_start] = initial
        states[step + 1, :, columns] = (self.transition[:driven] @ drives).swapaxes(1, 2)
        for k in range(count - 1):
            states[k + 1] += self.transition[k, :, :size] @ states[k]
        signals = self.signals[:, :, :size] @ states[:-1]
        signals[step, :, columns] = (self.signals[:driven] @ drives).swapaxes(1, 2)
        return flushed(signals, axis=2)

    def _respond_by_step(self, initial: Array, drives: Array, shown: Mask) -> Array:
        """Return the same without keeping the states."""
        driven, height, width = drives.shape
        causes = initial.shape[1] + driven * width
        check_memory(
            3 * self.count * shown.sum() * causes, f"predicting {driven:,} steps", _SHORTER
        )
        signals = np.zeros((self.count, shown.sum(), causes))
        to_shown = self.to_signals.distinct[:, shown]
        state = initial
        for step, transition in enumerate(self.to_next.each):
            now = np.zeros((height, state.shape[1] + width * (step < driven)))
            now[: self.size, : state.shape[1]] = state
            now[:, state.shape[1] :] = drives[step] if step < driven else 0.0
            signals[step, :, : now.shape[1]] = to_shown[self._kinds[step]] @ now
            state = transition.dot(now)
        return flushed(signals, axis=2)


def initial_factor(window: Window) -> Array:
    """Return a square root of the covariance of a `ClosedLoop`'s first state."""
    kalman = window.kalman
    prior = window.prior_factor
    if kalman is None:
        estimate = prior
        error = prior[:0]
    elif kalman.measurement is None:
        estimate = window.first_update().posterior_factor
        error = estimate[:0]
    elif window.measured:
        error = window.first_update().posterior_factor
        estimate = np.zeros_like(error)
    else:
        # The first estimate is still random, through the state and through the sensor's noise.
        update = window.first_update()
        v = kalman.measurement.v_factor
        estimate = update.gain @ np.hstack([update.C @ prior, v])
        error = np.hstack([prior, np.zeros((len(prior), len(v)))]) - estimate
    u_prev = np.zeros((window.spec.plant.nu, estimate.shape[1]))
    cov_factor = np.vstack([estimate, u_prev, error])
    return cov_factor[:, cov_factor.any(axis=0)]
