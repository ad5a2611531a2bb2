"""The tube's error over a whole run: its spread in each limit, and its correlations."""

import math
from bisect import bisect_left
from functools import cached_property

import numpy as np

from smpc.arrays import (
    Array,
    Indices,
    Mask,
    compressed,
    has_settled,
    over_time,
    spectral_radius,
    squared_up,
    stationary_root,
    steps_of,
    without_rounding,
)
from smpc.cache import BoundedCache
from smpc.chance.method import Transient
from smpc.errors import InputError
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.propagation import ClosedLoop, initial_root
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions

# The covariance is followed for this many steps after the loop has become constant. If it has not
# settled by then, a bound on it serves for the rest of the run.
_MOST_STEPS = 2048
_MOST_FILTER_STEPS = 20_000
_MOST_PREDICTIONS = 128
_FOR_EVER = 10**15
# A pole beyond this is outside the unit circle by more than rounding.
_GROWING = 1 + 1e-12


class TubeError:
    """The error of a run that begins with the window `first`, in the limits that the problem has.

    Attributes
    ----------
    first : Window
    gain : ndarray
    columns : (limits,) int ndarray
        Those limits' columns in the problem's table.
    is_random : (limits,) bool ndarray
        Whether each has any variance, at any time.
    memory : int
        The steps that the loop takes to forget a change in its covariance.
    loop : ClosedLoop
        Up to a step from which it is constant, which is its last.
    final_root : ndarray
        A square root of its state's stationary covariance.
    """

    def __init__(self, first: Window) -> None:
        self.first, problem = first, first.problem
        self.gain = problem.gain if first.gain is None else first.gain
        self.columns = np.flatnonzero(np.isfinite(problem.data.limits.h).any(axis=0))
        self._H = problem.data.limits.H[self.columns]
        self._priors = _priors_until_constant(first)
        constant_from = len(self._priors) - 1
        self.loop = loop = ClosedLoop(first._replace(length=constant_from), hold=constant_from + 1)
        # The loop obeys s⁺ = transition s + noise ξ, and its signals are carried s + fresh ξ.
        self._transitions = loop.transition[:, :, : loop.size]
        self._noises = loop.transition @ loop.noise_drives
        self._carried = loop.signals[:, :, : loop.size]
        self._fresh = loop.signals @ loop.noise_drives
        self._radius = spectral_radius(self._transitions[-1])
        if self._radius > _GROWING:
            # The gain is known to stabilise, so it is the filter that does not.
            raise InputError(
                "the tube needs a stable filter, but this one ignores the sensor for a growing "
                "mode that neither the noise nor x0_cov reaches; give that mode a variance in "
                "x0_cov, or leave x0_cov out"
            )
        self.final_root = stationary_root(self._transitions[-1], self._noises[-1])

        roots = list(loop.roots(initial_root(first)))
        later, self.has_settled = _until_settled(roots[-1], self._transitions[-1], self._noises[-1])
        roots += list(later[1:])
        last = self.final_root
        if not self.has_settled:
            # From here on, the covariance is at most the stationary one plus what is left of the
            # start, and that is at most its own sum over all later steps.
            decayed = np.linalg.matrix_power(self._transitions[-1], len(later))
            left = stationary_root(self._transitions[-1], decayed @ roots[constant_from])
            last = squared_up(np.hstack([last, left]))
        self._roots = np.array([*roots, last])

        self._responses = self._responses_at(self._roots)
        self._deviations = np.linalg.norm(self._responses, axis=2)
        self._ceilings = np.maximum.accumulate(self._deviations[::-1])[::-1]
        self.is_random: Mask = self._ceilings[0] > 0
        self._predictions: BoundedCache[CondensedPrediction] = BoundedCache(_MOST_PREDICTIONS)

    @property
    def settled_from(self) -> int:
        """The time from which every step has the same deviations."""
        return len(self._roots) - 1

    @cached_property
    def memory(self) -> int:
        if self._radius >= 1:
            return _FOR_EVER
        decay = math.log(1e-9) / math.log(self._radius) if self._radius > 0 else 0.0
        return len(self._priors) + self.loop.size + math.ceil(decay)

    def deviations(self, start: int, count: int) -> Array:
        """Return the standard deviation in each limit over some steps, shape (count, limits)."""
        return self._deviations[np.minimum(np.arange(start, start + count), self.settled_from)]

    def scale_in(self, conditions: Conditions) -> Array | float:
        """Return the noise scale of each of these limits."""
        return 1.0 if conditions.noise_scale is None else conditions.noise_scale[self.columns]

    def ceiling(self, start: int) -> Array:
        """Return the largest deviation in each limit from a time on."""
        return self._ceilings[min(start, self.settled_from)]

    def window(self, time: int) -> Window:
        """Return the window that begins at a time."""
        prior_root = self._priors[min(time, len(self._priors) - 1)]
        return self.first._replace(start=time, prior_root=prior_root)

    def prediction(self, time: int) -> CondensedPrediction:
        """Return the spread of that window, as seen from the start of the run."""
        time = min(time, self.settled_from)
        return self._predictions.get(
            time, lambda: CondensedPrediction(self.window(time), root=self._roots[time])
        )

    def correlations(self, lags: int, times: Indices) -> Array:
        """Return the correlation of limit j at ``time + lag`` with limit i at `time`.

        The shape is (lags + 1, times, j, i). It is zero where either has no variance.
        """
        last, count = len(self._transitions) - 1, len(self._H)
        at = np.minimum(times, self.settled_from)
        responses, step = self._responses[at], np.minimum(times, last)
        covariances = np.zeros((lags + 1, len(times), count, count))
        covariances[0] = responses @ responses.swapaxes(1, 2)
        # The covariance of the loop's state, `lag` steps on, with each limit.
        following = np.concatenate(
            [self._transitions[step] @ self._roots[at], self._noises[step]], axis=2
        )
        with_state = following @ responses.swapaxes(1, 2)
        for lag in range(1, lags + 1):
            step = np.minimum(times + lag, last)
            covariances[lag] = self._H @ self._carried[step] @ with_state
            with_state = self._transitions[step] @ with_state
        units = np.where(self._deviations > 0, self._deviations, np.inf)
        later = units[np.minimum(times + np.arange(lags + 1)[:, None], self.settled_from)]
        return np.clip(covariances / later[..., None] / units[at][:, None, :], -1.0, 1.0)

    def _responses_at(self, roots: Array) -> Array:
        """Return each limit's response to standard normals, by time; zero where they cancel."""
        count, model = len(roots), self.first.problem.model
        carried, fresh = (over_time(maps, 0, count) for maps in (self._carried, self._fresh))
        signals = np.concatenate([carried @ roots, fresh], axis=2)
        plant, limits = model.dynamics.over(0, count), self.first.problem.data.limits
        sums = self._H @ signals
        sizes = limits.terms(self.columns, plant.C, plant.D) @ np.abs(signals)
        flat = (-1, sums.shape[2])
        return without_rounding(sums.reshape(flat), sizes.reshape(flat)).reshape(sums.shape)


class ErrorWindows:
    """The error's random rows in every window of so many steps, for a method's tightening.

    A window has the inputs of its steps and the outputs that follow them. The outputs that the
    input feeds through are counted at its first step too, as they are in a run's first window.
    """

    def __init__(self, error: TubeError, steps: int) -> None:
        self._error, self._steps, problem = error, steps, error.first.problem
        feedthrough = problem.model.dynamics.at(0).D
        cells = problem.data.limits.in_force(steps, feedthrough)[:, error.columns]
        self._offsets, self._columns = np.nonzero(cells & error.is_random)
        self.limits = np.searchsorted(np.flatnonzero(error.is_random), self._columns)
        self.counts = np.bincount(self.limits)

    @cached_property
    def rank(self) -> int:
        """The most independent normals that the rows of any window depend on."""
        problem, error = self._error.first.problem, self._error
        # An error that grows from zero in a constant loop stays within its stationary directions.
        is_constant = len(error.loop.transition) == 1 and not problem.model.dynamics.noise.states
        if (
            not is_constant
            or problem.x0_cov is not None
            or (problem.data.limits.h[0] != problem.data.limits.h).any()
        ):
            return len(self.limits)
        return int(error.prediction(error.settled_from).noise.axes.shape[1])

    def stationary_correlation(self) -> Array:
        """Return the correlations of the rows of a late window."""
        i, j = np.indices((len(self.limits),) * 2)
        by_lag = self._error.correlations(self._steps, np.array([self._error.settled_from]))
        return self._pick(by_lag, i, j, np.zeros((), dtype=np.intp))

    def transient(self, edges: Indices) -> Transient | None:
        """Return the rows of every window up to that one; None if the error settles too slowly."""
        error = self._error
        if not error.has_settled or error.settled_from > 2 * _MOST_STEPS:
            return None
        i, j = edges
        starts = np.arange(error.settled_from + 1)[:, None]
        lags = int(np.abs(self._offsets[i] - self._offsets[j]).max(initial=0))
        by_lag = error.correlations(lags, np.arange(error.settled_from + 1))
        earlier = np.minimum(self._offsets[i], self._offsets[j])
        rho = self._pick(by_lag, i, j, np.minimum(starts + earlier, error.settled_from))
        deviations = error.deviations(0, error.settled_from + self._steps + 1)
        # Lowering the correlations a little covers what is left of the settling.
        return Transient(
            is_random=deviations[starts + self._offsets, self._columns] > 0,
            correlations=np.clip(rho - 1e-9, -1.0, 1 - 1e-9),
        )

    def _pick(self, by_lag: Array, i: Indices, j: Indices, times: Indices) -> Array:
        """Return the correlations of the rows i and j, where the earlier one is at `times`."""
        is_later = self._offsets[j] >= self._offsets[i]
        earlier, later = np.where(is_later, i, j), np.where(is_later, j, i)
        lags = self._offsets[later] - self._offsets[earlier]
        return by_lag[lags, times, self._columns[later], self._columns[earlier]]


def _until_settled(root: Array, transition: Array, noise: Array) -> tuple[Array, bool]:
    """Return the covariance's square roots from `root` on, and whether the last has settled."""
    roots = root[None]

    def is_settled(step: int) -> bool:
        return has_settled(roots[step], roots[step - 1])

    # Each round doubles the steps: `transition` and `noise` are those of as many as are known.
    while len(roots) < _MOST_STEPS:
        fresh = np.broadcast_to(noise, (len(roots), *noise.shape))
        grown = np.concatenate([transition @ roots, fresh], axis=2).swapaxes(1, 2)
        roots = np.concatenate([roots, np.asarray(np.linalg.qr(grown, mode="r")).swapaxes(1, 2)])
        if is_settled(len(roots) - 1):
            return roots[: bisect_left(range(len(roots)), True, lo=1, key=is_settled) + 1], True
        noise = compressed(np.hstack([noise, transition @ noise]))
        transition = transition @ transition
    return roots, False


def _priors_until_constant(first: Window) -> list[Array]:
    """Return the filter's prior at each step, until the model, gain and filter no longer change."""
    problem, priors = first.problem, [first.prior_root]
    varies_for = max(problem.model.dynamics.steps, steps_of(problem.gain)) - 1
    if first.kalman is None or problem.sensor is None:
        return priors * (varies_for + 1)
    for time in range(varies_for + _MOST_FILTER_STEPS):
        following = first.kalman.update(time, priors[-1]).next_prior_root
        if time >= varies_for and np.array_equal(following, priors[-1]):
            return priors
        priors.append(following)
    raise InputError(
        f"the tube needs a filter that settles, and this one has not after {len(priors) - 1:,} "
        "steps; let more noise reach every slow mode, or use a RecedingHorizonController"
    )
