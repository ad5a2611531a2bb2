"""A stretch of a run, and how its signals respond to the first state, the inputs and the noise."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, Mask, flushed, over_time, squared_up
from smpc.prediction.kalman import KalmanFilter, Lost
from smpc.problem.cost_terms import MoveBlocks, Term
from smpc.problem.limits import AddedRows
from smpc.problem.spec import Spec
from smpc.resources import check_memory
from smpc.riccati import Update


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
    transition : (N + 1, size, size + drives) ndarray
        The next state, from the state and the drives.
    signals : (N + 1, signals, size + drives) ndarray
        ``(x, u, y, Δu)``, likewise.
    input_drives, mean_drives, noise_drives : (N + 1, size + drives, causes) ndarray
        How c, m, and the standard normals behind ε and v enter that vector.
    """

    def __init__(self, window: Window, is_held: Mask | None = None) -> None:
        spec = window.spec
        count = window.steps + 1
        plant = spec.plant
        measurement = spec.sensor
        A, B, C, D, Bw, Dw = plant.augmented.over(window.start, count)
        nx = plant.states
        states = plant.augmented.states
        errors, sensors = (0, 0) if measurement is None else (states, len(measurement.names))
        self.known = states + plant.nu
        self.size = self.known + errors
        self.window = window

        # Below, each signal is the matrix that gives it from (state, drives), at every step.
        sizes = [states, plant.nu, errors, plant.nu, plant.nw, Bw.shape[2], sensors]
        numbers = 3 * count * sum(sizes) * (self.size + plant.layout.size)
        check_memory(numbers, f"predicting {nx:,} states", "use a shorter horizon")
        identity = np.broadcast_to(np.eye(sum(sizes)), (count, sum(sizes), sum(sizes)))
        estimate, u_prev, error, c, m, w, v = np.split(identity, np.cumsum(sizes[:-1]), axis=1)
        K = plant.padded(window.gains(count))
        if is_held is None:
            is_held = np.arange(count) >= window.steps + window.continues
        u = np.where(is_held[:, None, None], u_prev, c - K @ estimate)

        self.input_drives = c.swapaxes(1, 2)
        self.mean_drives = m.swapaxes(1, 2)
        self.noise_drives = w.swapaxes(1, 2) @ over_time(plant.white_factor, window.start, count)
        x = estimate
        next_estimate = A @ estimate + B @ u
        # The mean of w moves the plant, but is no part of the noise's states.
        next_estimate[:, :nx] += Bw[:, :nx, : plant.nw] @ m
        if measurement is None:
            self.transition = np.concatenate([next_estimate + Bw @ w, u], axis=1)
        else:
            x = estimate + error
            prior_error = A @ error + Bw @ w
            sensor = plant.padded(over_time(measurement.C, window.start + 1, count))
            # Each measurement moves a part of e into x̂.
            assert window.kalman is not None
            _, *later = window.kalman.updates(window.start, count + 1, window.first_update())
            correction = np.array([update.gain for update in later]) @ (sensor @ prior_error + v)
            following = [next_estimate + correction, u, prior_error - correction]
            self.transition = np.concatenate(following, axis=1)
            sensor_drives = v.swapaxes(1, 2) @ measurement.v_factor
            self.noise_drives = np.concatenate([self.noise_drives, sensor_drives], axis=2)
        y = C @ x + D @ u + Dw[:, :, : plant.nw] @ m + Dw @ w
        self.signals = np.concatenate([x[:, :nx], u, y, u - u_prev], axis=1)

    def growth(self) -> float:
        """Return the most that a rounding error can grow by, from any step to a later one."""
        steps = self.transition[:-1, :, : self.size]
        # Growth is greatest from a step at which the dynamics change, and up to another.
        changes = np.flatnonzero((steps[1:] != steps[:-1]).any(axis=(1, 2))) + 1
        products = np.zeros((0, self.size, self.size))
        growth = 1.0
        with np.errstate(all="ignore"):
            for first, last in pairwise([0, *changes, len(steps)]):
                stretch = np.linalg.matrix_power(steps[first], last - first)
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
        noises = self.transition @ self.noise_drives
        cov_factors = np.empty((len(noises), size, size))
        cov_factors[0] = squared_up(first)
        lower = np.tri(size)
        for step, transition in enumerate(self.transition[:-1, :, :size]):
            grown = np.concatenate([transition.dot(cov_factors[step]), noises[step]], axis=1)
            factors, *_ = lapack.dgeqrf(grown.T, overwrite_a=True)
            cov_factors[step + 1] = factors[:size].T * lower
        return cov_factors

    def from_start(self) -> Array:
        """Return the response to ``(x̂, u_prev)`` at the first step."""
        return self.respond(initial=np.eye(self.size, self.known))

    def from_offsets(self) -> Array:
        """Return the response to the model's constant terms, shape (N + 1, signals)."""
        window = self.window
        count = len(self.transition)
        plant = window.spec.plant
        offsets = plant.offsets.over(window.start, count)
        states = np.zeros((count, self.size))
        states[1:, : plant.states] = offsets.x[:-1]
        for k in range(count - 1):
            states[k + 1] += self.transition[k, :, : self.size] @ states[k]
        signals = (self.signals[:, :, : self.size] @ states[:, :, None])[:, :, 0]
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
        count = len(self.transition)
        size = self.size
        given = next(part for part in (offsets, first, w_mean, normals) if part is not None)
        causes = np.zeros((count, self.transition.shape[2], given.shape[-1]))
        if offsets is not None:
            causes[: len(offsets)] += self.input_drives[: len(offsets)] @ offsets
        if w_mean is not None:
            causes += self.mean_drives @ w_mean
        if normals is not None:
            causes += self.noise_drives @ normals
        if first is not None:
            causes[0, :size] = first
        for transition, now, following in zip(self.transition, causes, causes[1:], strict=False):
            np.dot(transition, now, out=following[:size])
        return self.signals @ causes

    def respond(self, *, initial: Array | None = None, drives: Array | None = None) -> Array:
        """Return the response of ``(x, u, y, Δu)``, shape (N + 1, signals, causes).

        The causes are the columns of the first state `initial`, and then, step by step, the columns
        of `drives`, which may end before the last step.
        """
        count = len(self.transition)
        size = self.size
        initial = np.zeros((size, 0)) if initial is None else initial
        drives = self.input_drives[:0] if drives is None else drives
        at_start = initial.shape[1]
        driven, _, width = drives.shape
        # Each driven step, and the columns of the causes that act at it.
        step = np.arange(driven)[:, None]
        columns = at_start + np.arange(driven * width).reshape(driven, width)

        numbers = count * (size + self.signals.shape[1]) * (at_start + driven * width)
        check_memory(numbers, f"predicting {count - 1:,} steps", "use a shorter horizon")
        states = np.zeros((count + 1, size, at_start + driven * width))
        states[0, :, :at_start] = initial
        states[step + 1, :, columns] = (self.transition[:driven] @ drives).swapaxes(1, 2)
        for k in range(count - 1):
            states[k + 1] += self.transition[k, :, :size] @ states[k]
        signals = self.signals[:, :, :size] @ states[:-1]
        signals[step, :, columns] = (self.signals[:driven] @ drives).swapaxes(1, 2)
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
