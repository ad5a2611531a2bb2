"""The Kalman filter, linear and extended. Whoever runs it passes a `Prior` from step to step.

Covariances are carried as square roots, so that small spreads survive beside large ones.
"""

from typing import NamedTuple

import numpy as np

from smpc.arrays import NO_SPREAD, ROUNDING, Array, at_time, has_settled, squared_up
from smpc.errors import SolverError
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant
from smpc.model.sensor import Measurement
from smpc.problem.defaults import FirstReading
from smpc.resources import BoundedCache
from smpc.riccati import Update, exact_filter_step, filter_step, reached_states, update_with_gain

#: The entries of a measurement that did not arrive.
Lost = tuple[int, ...]
#: An augmented state and an input to linearise at, if not the estimate and the input applied.
Point = tuple[Array, Array] | None


class Prior(NamedTuple):
    """What is known of the augmented state before a step's measurement."""

    #: None until the user has given the initial state's mean. It may have a leading axis of runs.
    mean: Array | None
    #: A square root of the covariance, which is square.
    cov_factor: Array


class KalmanFilter:
    """The gains and covariances of the filter for a plant's states and its noise's.

    Parameters
    ----------
    dynamics : Dynamics
    measurement : Measurement or None
        Without one, the plant's own states are seen exactly, and only the others are inferred.
    first_factor : ndarray
        The root of the first prior, beside which a spread counts as having died out.
    horizon : int
        The updates of so many steps are kept, since each window needs most of the last one's.
    first_reading : FirstReading, optional
        Gives the gain for the first measurement of a run, in place of the prior.
    """

    def __init__(
        self,
        plant: Plant,
        measurement: Measurement | None,
        first_factor: Array,
        horizon: int = 0,
        first_reading: FirstReading | None = None,
    ) -> None:
        self._first_reading = first_reading
        self._plant = plant
        self.measurement = measurement
        self.first_factor = first_factor
        #: Whether there is nothing to estimate, so that it only predicts.
        self.sees_everything = measurement is None and not len(plant.hidden_factor)
        self._has_constant_drive = plant.has_offsets or bool(plant.noise.bias.any())
        self._negligible = np.maximum(ROUNDING * np.linalg.norm(first_factor, axis=1), NO_SPREAD)
        self._updates: BoundedCache[Update] = BoundedCache(2 * horizon + 8)
        # These may be thousands, and a tube needs them again for each gain that it tries.
        self._until_settled: list[Update] = []

    def update(
        self, time: int, prior_factor: Array, lost: Lost = (), is_first: bool = False
    ) -> Update:
        """Return the measurement update at `time`, which may be the first of a run."""
        is_first = is_first and self._first_reading is not None
        # A filter that has settled is asked for the same update at every step.
        key = (min(time, self._plant.steps - 1), prior_factor.tobytes(), lost, is_first)
        return self._updates.get(key, lambda: self._compute(time, prior_factor, lost, is_first))

    def reading(self, time: int, x: Array, u_prev: Array) -> Array:
        """Return the measurement, without its noise, of each of some augmented states."""
        sensor = self.measurement
        if sensor is None:
            return x[:, : self._plant.nx]
        return x @ self._plant.padded(at_time(sensor.C, time)).T + sensor.offset_at(time)

    def correct(
        self,
        time: int,
        prior: Prior,
        measurement: Array,
        u_prev: Array,
        lost: Lost,
        is_first: bool,
        around: Point = None,
    ) -> tuple[Update, Array]:
        """Return the update, and the estimate of the augmented state."""
        assert prior.mean is not None
        update = self.update(time, prior.cov_factor, lost, is_first)
        sensor = self.measurement
        if self.sees_everything:
            return update, measurement
        if sensor is not None:
            measurement = measurement - sensor.offset_at(time)
        x = update.estimate(prior.mean, measurement)
        if sensor is None:
            # The filter gives the same, but for rounding.
            x[..., : self._plant.lines.own] = measurement
        return update, x

    def predict(
        self, time: int, update: Update, x: Array, u: Array, w_mean: Array, around: Point = None
    ) -> Prior:
        """Return what is known of the next state."""
        now = self._plant.augmented.at(time)
        mean = x.dot(now.A.T) + u.dot(now.B.T)
        if self._has_constant_drive or np.count_nonzero(w_mean):
            mean = mean + self._plant.mean_drive(time, w_mean)
        return Prior(mean, update.next_prior_factor)

    def updates(self, start: int, count: int, first: Update) -> list[Update]:
        """Return the updates of `count` steps in a row, given the first of them."""
        updates = [first]
        known = self._until_settled if start == 0 else []
        if known and np.array_equal(first.next_prior_factor, known[0].next_prior_factor):
            updates += known[1:count]
        for time in range(start + len(updates), start + count):
            updates.append(self.update(time, updates[-1].next_prior_factor))
        return updates

    def until_settled(self, varies_for: int, most_steps: int) -> list[Update] | None:
        """Return a run's updates, up to one that repeats for ever; None if that takes too long."""
        updates: list[Update] = []
        prior = self.first_factor
        known = iter(self._until_settled)
        for time in range(varies_for + most_steps):
            updates.append(next(known, None) or self.update(time, prior, (), is_first=time == 0))
            is_usual = time >= varies_for and (time > 0 or self._first_reading is None)
            if is_usual and np.array_equal(updates[-1].next_prior_factor, prior):
                self._until_settled = updates
                return updates
            prior = updates[-1].next_prior_factor
        return None

    def _compute(self, time: int, prior: Array, lost: Lost, is_first: bool) -> Update:
        plant = self._plant
        measurement = self.measurement
        now = plant.augmented.at(time)
        noise = now.Bw @ at_time(plant.white_factor, time)
        if measurement is None:
            update = exact_filter_step(now.A, noise, plant.lines.own, prior)
        elif is_first:
            update = self._first_update(now.A, noise, prior, lost)
        else:
            C = plant.padded(at_time(measurement.C, time))
            arrived = np.delete(np.arange(len(C)), lost)
            update = filter_step(now.A, noise, C[arrived], measurement.v_factor[arrived], prior)
            gain = np.zeros(C.T.shape)
            gain[:, arrived] = update.gain
            update = update._replace(C=C, gain=gain)
        cov_factor = self._without_decayed(update.next_prior_factor, now.A, noise)
        # Once settled it repeats exactly, so that what was built for it can be used again.
        return update._replace(
            next_prior_factor=prior if has_settled(cov_factor, prior) else cov_factor
        )

    def _first_update(self, A: Array, noise: Array, prior: Array, lost: Lost) -> Update:
        """Return the update in which the reading decides all that it can see."""
        sensor = self.measurement
        first = self._first_reading
        padded = self._plant.padded
        assert sensor is not None
        assert first is not None
        C = padded(at_time(sensor.C, 0))
        gain = padded(first.gain(lost).T).T
        return update_with_gain(A, noise, C, sensor.v_factor, prior, gain)

    def _without_decayed(self, cov_factor: Array, A: Array, noise: Array) -> Array:
        """Zero the spread of each state that no noise reaches, once it is down to rounding."""
        is_negligible = np.linalg.norm(cov_factor, axis=1) < self._negligible
        if not is_negligible.any():
            return cov_factor
        return np.where((is_negligible & ~reached_states(A, noise))[:, None], 0.0, cov_factor)


class ExtendedKalmanFilter(KalmanFilter):
    """Linearises the sensor at the prior mean, and the dynamics at the estimate.

    Given a point to linearise `around` instead, it takes many runs at once.
    """

    _plant: NonlinearPlant

    def reading(self, time: int, x: Array, u_prev: Array) -> Array:
        plant = self._plant
        if self.measurement is None or not self.measurement.reads_outputs:
            return super().reading(time, x, u_prev)
        held = plant.expected(np.zeros(plant.states), plant.default_w_mean[None])
        held = held + np.pad(x[:, plant.hidden("parameters")], [(0, 0), (plant.nw, 0)])
        return plant.outputs(time, x[:, : plant.states], np.tile(u_prev, (len(x), 1)), held)

    def sensor_at(self, time: int, x: Array, u_prev: Array) -> tuple[Array, Array]:
        """Return the Jacobian of `reading`, and a square root of the covariance of its noise."""
        plant = self._plant
        if (sensor := self.measurement) is None:
            return np.eye(plant.nx, len(x)), np.zeros((plant.nx, 0))
        if sensor.reads_outputs:
            sensor = sensor.on(self._linearised(time, x, u_prev, plant.default_w_mean))
        return plant.padded(at_time(sensor.C, 0)), sensor.v_factor

    def correct(
        self,
        time: int,
        prior: Prior,
        measurement: Array,
        u_prev: Array,
        lost: Lost,
        is_first: bool,
        around: Point = None,
    ) -> tuple[Update, Array]:
        assert prior.mean is not None
        plant = self._plant
        if self.measurement is None or not self.measurement.reads_outputs:
            return super().correct(time, prior, measurement, u_prev, lost, is_first)
        x, u = around or (prior.mean, u_prev)
        linear = self._linearised(time, x, u, plant.default_w_mean)
        kalman = KalmanFilter(linear, self.measurement.on(linear), self.first_factor)
        return kalman.correct(0, prior, measurement, u_prev, lost, is_first)

    def predict(
        self, time: int, update: Update, x: Array, u: Array, w_mean: Array, around: Point = None
    ) -> Prior:
        return self.next_prior(time, Prior(x, update.posterior_factor), u, w_mean, around)

    def next_prior(
        self, time: int, known: Prior, u: Array, w_mean: Array, around: Point = None
    ) -> Prior:
        """Return what is known of the next state, given what is known after a measurement."""
        x, posterior = known
        assert x is not None
        state, inputs = around or (x, u)
        plant = self._linearised(time, state, inputs, w_mean)
        nx = plant.states
        now = plant.augmented.at(0)
        parts = [now.Bw @ at_time(plant.white_factor, 0)]
        point = (state[None, :nx], inputs[None], plant.expected(state, w_mean[None]))
        if posterior[:nx].any() and (products := self._plant.products(time, *point)) is not None:
            # Noise that multiplies a state also multiplies its error.
            parts += [plant.padded(each.T).T for each in products[0, :, :nx, :nx] @ posterior[:nx]]
        noise = np.hstack(parts)
        cov_factor = self._without_decayed(
            squared_up(np.hstack([now.A @ posterior, noise])), now.A, noise
        )
        return Prior(x @ now.A.T + u @ now.B.T + plant.mean_drive(0, w_mean), cov_factor)

    def _linearised(self, time: int, x: Array, u: Array, w_mean: Array) -> Plant:
        held = self._plant.expected(x, w_mean[None])
        x = x[: self._plant.states]
        linear = self._plant.along(time, x[None], u[None], held)
        if linear is None:
            raise SolverError(
                f"the model has no finite derivatives at the filter's state {x}; call reset(x0) "
                "with a state at which it has, or extend its equations to this one"
            )
        return linear
