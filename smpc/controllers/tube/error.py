"""The tube's error over a whole run: its spread in each limit, and its correlations."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smpc.arrays import (
    ROUNDING,
    Array,
    Indices,
    Mask,
    at_time,
    compressed,
    has_settled,
    spectral_radius,
    squared_up,
    stationary_factor,
    steps_of,
    without_rounding,
)
from smpc.controllers.tube.drift import Drift
from smpc.errors import InputError, UnusableGainError
from smpc.prediction.kinds import CondensedPrediction
from smpc.prediction.prediction import Spread
from smpc.prediction.window import ClosedLoop, Window, initial_factor
from smpc.problem.conditions import Conditions
from smpc.resources import BoundedCache, check_memory
from smpc.riccati import GROWING

#: The covariance is followed for at most this many steps.
MOST_STEPS = 2048
# So many steps are advanced by one product.
_BLOCK = 32

_MOST_FILTER_STEPS = 20_000
_MOST_PREDICTIONS = 128
_FOR_EVER = 10**15


class LoopCovariance:
    """The covariance of ``s⁺ = transition s + noise ξ``, from ``s = first_factor ξ`` at step 0."""

    def __init__(self, transition: Array, noise: Array, first_factor: Array) -> None:
        self.transition = transition
        self._noise = compressed(noise)
        self._first = first_factor

    def cov_factor(self, step: int) -> Array:
        """Return a square root of the covariance at a step."""
        cov_factor = self._first
        transition = self.transition
        noise = self._noise
        # Each iteration takes one binary digit of the step, and doubles what `transition` spans.
        while step:
            step, is_odd = divmod(step, 2)
            if is_odd:
                cov_factor = compressed(np.hstack([transition @ cov_factor, noise]))
            noise = compressed(np.hstack([noise, transition @ noise]))
            transition = transition @ transition
        return squared_up(cov_factor)

    @cached_property
    def stationary_factor(self) -> Array:
        """A square root of the covariance that the noise alone leads to."""
        return stationary_factor(self.transition, self._noise)

    def settling_time(self) -> int | None:
        """Return a step from which the covariance no longer changes; None if that is too late."""
        step = 0
        cov_factor = self._first
        transition = self.transition
        noise = self._noise
        strides = []
        while not self._is_settled(cov_factor):
            if 2 * step + 1 >= MOST_STEPS:
                return None
            strides.append((step + 1, transition, noise))
            earlier = cov_factor
            cov_factor = compressed(np.hstack([transition @ cov_factor, noise]))
            noise = compressed(np.hstack([noise, transition @ noise]))
            transition = transition @ transition
            step = 2 * step + 1
        if not strides:
            return 1
        # Bisect the last stride, for the last step that has not settled.
        step = (step - 1) // 2
        for length, transition, noise in strides[-2::-1]:
            cov_factor = compressed(np.hstack([transition @ earlier, noise]))
            if not self._is_settled(cov_factor):
                step = step + length
                earlier = cov_factor
        return step + 2

    def factor_of_bound(self, step: int) -> Array:
        """Return a square root of a bound on the covariance of this step and all later ones."""
        # What is left of the start is at most its own sum over all later steps.
        left = np.linalg.matrix_power(self.transition, step) @ self._first
        return squared_up(
            np.hstack([self.stationary_factor, stationary_factor(self.transition, left)])
        )

    def variances(self, rows: Array, sizes: Array, count: int) -> Array:
        """Return the variance of ``rows @ s`` at the first steps, shape (count, rows).

        It is exactly zero where terms of these `sizes` cancel.
        """
        of_start: list[Array] = []
        of_noise: list[Array] = []
        for block in self._responses(count):
            sums = rows @ block
            terms = sizes @ np.abs(block)
            for parts, causes in ((of_start, self._of_start), (of_noise, self._of_noise)):
                largest = terms[..., causes].max(axis=2, initial=0.0)
                is_real = np.abs(sums[..., causes]).max(axis=2, initial=0.0) > ROUNDING * largest
                parts.append(is_real * np.square(sums[..., causes]).sum(axis=2))
        return _summed(of_start, of_noise)[:count]

    def with_rows(self, rows: Array, count: int) -> Array:
        """Return the covariance of s with ``rows @ s``, shape (count, states, rows)."""
        of_start = []
        of_noise = []
        for block in self._responses(count):
            sums = (rows @ block).swapaxes(1, 2)
            of_start.append(block[..., self._of_start] @ sums[:, self._of_start])
            of_noise.append(block[..., self._of_noise] @ sums[:, self._of_noise])
        return _summed(of_start, of_noise)[:count]

    @property
    def _of_start(self) -> slice:
        return slice(self._first.shape[1])

    @property
    def _of_noise(self) -> slice:
        return slice(self._first.shape[1], None)

    def _responses(self, count: int) -> Iterator[Array]:
        """Yield blocks of ``transitionᵏ @ [first_factor, noise]``, for at least `count` steps k."""
        block = np.hstack([self._first, self._noise])[None]
        stride = self.transition
        while len(block) < min(count, _BLOCK):
            block = np.concatenate([block, stride @ block])
            stride = stride @ stride
        for _ in range(0, count, len(block)):
            yield block
            block = stride @ block

    def _is_settled(self, cov_factor: Array) -> bool:
        return has_settled(np.hstack([self.transition @ cov_factor, self._noise]), cov_factor)


def _summed(of_start: list[Array], of_noise: list[Array]) -> Array:
    """Add to what is left of the start at each step what the noise of all earlier steps adds."""
    total = np.concatenate(of_start)
    total[1:] += np.cumsum(np.concatenate(of_noise), axis=0)[:-1]
    return total


class LimitPairs(NamedTuple):
    """Each pair is one limit at some step, and another so many steps later."""

    earlier: Indices
    later: Indices
    lags: Indices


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
        Up to a step from which it is constant, which is its last. That step leaves out any drift.
    drifts : bool
        Whether the error grows for ever, in directions on which no limit depends.
    final_factor : ndarray
        A square root of the stationary covariance of the loop's state.
    settled_from : int
        The time from which every step has the same deviations.
    has_settled : bool
        Whether those are the true ones, and not a bound on an error that settles slowly.
    """

    def __init__(self, first: Window) -> None:
        self.first = first
        spec = first.spec
        self.gain = spec.gain if first.gain is None else first.gain
        limits = spec.limits
        self.columns = np.flatnonzero(limits.is_set)
        self._priors = _priors_until_constant(first)
        self._constant_from = last = len(self._priors) - 1
        loop = ClosedLoop(first._replace(length=last))
        size = loop.size
        matrices = spec.plant.over(0, last + 1)
        # The loop obeys s⁺ = transition s + noise ξ, and the limits are carried s + fresh ξ.
        H = limits.H[self.columns]
        terms = limits.terms(H, matrices.C, matrices.D)
        carried = loop.signals[:, :, :size]
        fresh = loop.signals @ loop.noise_drives
        self._carried = H @ carried
        on_outputs = ~limits.on_inputs[self.columns, None]
        self._in_outputs = on_outputs * self._carried[:, :, : spec.plant.augmented.states]
        self._sizes = terms @ np.abs(carried)
        self._fresh = without_rounding(H @ fresh, terms @ np.abs(fresh))
        self._factors = loop.cov_factors(initial_factor(first))
        noise = loop.transition[-1] @ loop.noise_drives[-1]
        self._whole = LoopCovariance(loop.transition[-1, :, :size].copy(), noise, self._factors[-1])

        drift = self._checked_drift(loop)
        self.drifts = bool(drift.motion.size)
        self.loop = loop
        loop.transition[-1] = drift.removed_from(loop.transition[-1])
        parts = (self._whole.transition, noise, self._factors[-1])
        self._later = later = LoopCovariance(*map(drift.removed_from, parts))
        self.final_factor = later.stationary_factor

        steps = later.settling_time()
        self.has_settled = steps is not None
        count = MOST_STEPS if steps is None else steps + 1
        self.settled_from = last + count
        self._last_factor = self.final_factor if self.has_settled else later.factor_of_bound(count)
        variances = np.vstack([
            self._variances(slice(last), self._factors[:last]),
            later.variances(self._carried[-1], self._sizes[-1], count),
            self._variances(slice(last, None), self._last_factor),
        ])  # fmt: skip
        steps_in_loop = np.minimum(np.arange(len(variances)), last)
        self._deviations = np.sqrt(variances + np.square(self._fresh).sum(axis=2)[steps_in_loop])
        self._per_deviation = 1 / np.where(self._deviations > 0, self._deviations, np.inf)
        self._ceilings = np.maximum.accumulate(self._deviations[::-1])[::-1]
        self.is_random: Mask = self._ceilings[0] > 0
        self._predictions: BoundedCache[CondensedPrediction] = BoundedCache(_MOST_PREDICTIONS)

    def _checked_drift(self, loop: ClosedLoop) -> Drift:
        """Return the directions in which the error grows for ever, if no limit depends on them."""
        transition = self._whole.transition
        if spectral_radius(transition) > GROWING:
            # The gain is known to stabilise, so it is the filter that does not.
            raise UnusableGainError(
                "the tube needs a stable filter, but this one ignores the sensor for a growing "
                "mode that neither the noise nor x0_cov reaches; give that mode a variance in "
                "x0_cov, or leave x0_cov out"
            )
        drift = Drift(transition, loop.known)
        plant = self.first.spec.plant
        A, B, *_ = map(np.abs, plant.augmented.at(plant.steps))
        K = np.abs(plant.padded(at_time(self.gain, steps_of(self.gain))))
        links = np.pad(np.vstack([A + B @ K, K]), [(0, 0), (0, plant.nu)])
        sees = drift.is_seen_by(self._carried[-1], self._sizes[-1], links)
        if sees.any():
            spec = self.first.spec
            labels = [spec.limits.labels[column] for column in self.columns[sees]]
            remedy = "" if spec.optimises_gains else "feedback='optimal', or else "
            raise UnusableGainError(
                "TubeController cannot take a state that no input reaches and that does not "
                f"decay, where under the feedback it moves {' and '.join(labels[:3])}: that "
                f"spread would grow for ever. Use {remedy}a pole slightly below 1 for that "
                "state, or a RecedingHorizonController."
            )
        return drift

    def _variances(self, steps: slice, cov_factors: Array) -> Array:
        """Return the limits' variances from states with these roots; zero where terms cancel."""
        responses = self._carried[steps] @ cov_factors
        return np.square(without_rounding(responses, self._sizes[steps] @ np.abs(cov_factors))).sum(
            2
        )

    @cached_property
    def memory(self) -> int:
        radius = spectral_radius(self._later.transition)
        if radius >= 1:
            return _FOR_EVER
        decay = math.log(1e-9) / math.log(radius) if radius > 0 else 0.0
        return len(self._priors) + self.loop.size + math.ceil(decay)

    def deviations(self, start: int, count: int) -> Array:
        """Return the standard deviation in each limit over some steps, shape (count, limits)."""
        return self._deviations[np.minimum(np.arange(start, start + count), self.settled_from)]

    def per_deviation(self, time: int) -> Array:
        """Return one over each limit's deviation at a time; zero where it has none."""
        return self._per_deviation[min(time, self.settled_from)]

    def in_outputs(self, time: int) -> Array:
        """Return the map from the augmented estimate's error to each limit on the outputs."""
        return self._in_outputs[min(time, len(self._in_outputs) - 1)]

    def scale_in(self, conditions: Conditions) -> Array | float:
        """Return the noise scale of each of these limits."""
        return 1.0 if conditions.noise_scale is None else conditions.noise_scale[self.columns]

    def ceiling(self, start: int) -> Array:
        """Return the largest deviation in each limit from a time on."""
        return self._ceilings[min(start, self.settled_from)]

    def window(self, time: int) -> Window:
        """Return the window that begins at a time."""
        prior_factor = self._priors[min(time, len(self._priors) - 1)]
        is_first = self.first.is_first and time == 0
        return self.first._replace(start=time, prior_factor=prior_factor, is_first=is_first)

    def prediction(self, time: int) -> CondensedPrediction:
        """Return the spread of that window, as seen from the start of the run."""
        constant_from = max(self.settled_from, self.first.spec.weights.steps - 1)
        time = time if self.drifts else min(time, constant_from)
        window = self.window(time)
        return self._predictions.get(
            time, lambda: CondensedPrediction(window, Spread(window, self._factor(time)))
        )

    def _factor(self, time: int) -> Array:
        if time < self._constant_from:
            return self._factors[time]
        if time >= self.settled_from and not self.drifts:
            return self._last_factor
        return self._whole.cov_factor(time - self._constant_from)

    def correlations(self, pairs: LimitPairs, stationary: bool = False) -> Array:
        """Return the correlation of each pair, by the time of its earlier limit: (times, pairs).

        The times are 0…`settled_from`, or the last of them alone. It is zero where either limit has
        no variance.
        """
        last = self._constant_from
        loop = self.loop
        cov_factor = self._last_factor
        times = np.arange(self.settled_from if stationary else 0, self.settled_from + 1)
        # The covariance of the loop's state with each limit, at each time and then `lag` steps on.
        with_state = (cov_factor @ (self._carried[-1] @ cov_factor).T)[None]
        numbers = 5 * len(times) * (with_state.size + len(pairs.lags))
        check_memory(numbers, "correlating the tube's limits", "use method='boole'")
        if not stationary:
            early = self._factors[:last] @ (self._carried[:last] @ self._factors[:last]).swapaxes(
                1, 2
            )
            later = self._later.with_rows(self._carried[-1], self.settled_from - last)
            with_state = np.concatenate([early, later, with_state])
        covariances = np.zeros((len(times), len(pairs.lags)))
        for lag in range(pairs.lags.max(initial=0) + 1):
            chosen = np.flatnonzero(pairs.lags == lag)
            step = np.minimum(times + lag, last)
            i = pairs.earlier[chosen]
            j = pairs.later[chosen]
            covariances[:, chosen] = _by_step(self._carried, step, with_state)[:, j, i]
            with_state = _by_step(loop.transition[:, :, : loop.size], step, with_state)
            if lag == 0:
                fresh = self._fresh.swapaxes(1, 2)
                covariances[:, chosen] += (self._fresh @ fresh)[:, j, i][step]
                with_state += (loop.transition @ loop.noise_drives @ fresh)[step]
        units = np.where(self._deviations > 0, self._deviations, np.inf)
        ahead = np.minimum(times[:, None] + pairs.lags, self.settled_from)
        scales = units[times[:, None], pairs.earlier] * units[ahead, pairs.later]
        return np.clip(covariances / scales, -1.0, 1.0)


def _by_step(matrices: Array, steps: Indices, values: Array) -> Array:
    """Return ``matrices[steps] @ values``, without a copy of the last matrix for every step."""
    products = matrices[-1] @ values
    is_early = steps < len(matrices) - 1
    products[is_early] = matrices[steps[is_early]] @ values[is_early]
    return products


def _priors_until_constant(first: Window) -> list[Array]:
    """Return the filter's prior at each step, until the model, gain and filter no longer change."""
    spec = first.spec
    priors = [first.prior_factor]
    varies_for = max(spec.plant.steps, steps_of(spec.gain)) - 1
    if first.kalman is None or spec.sensor is None:
        return priors * (varies_for + 1)
    if updates := first.kalman.until_settled(varies_for, _MOST_FILTER_STEPS):
        return priors + [update.next_prior_factor for update in updates[:-1]]
    raise InputError(
        f"the tube needs a filter that settles, and this one has not after {_MOST_FILTER_STEPS:,} "
        "steps; let more noise reach every slow mode, or use a RecedingHorizonController"
    )
