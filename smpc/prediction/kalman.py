"""The Kalman filter. It holds no estimate: whoever runs it passes a `Prior` from step to step.

Covariances are carried as square roots, so that small spreads survive beside large ones.
"""

from typing import NamedTuple

import numpy as np

from smpc.arrays import NO_SPREAD, ROUNDING, Array, at_time, has_settled
from smpc.cache import BoundedCache
from smpc.problem.dynamics import Dynamics
from smpc.problem.sensor import Measurement
from smpc.riccati import Update, exact_filter_step, filter_step, reached_states

#: The entries of a measurement that did not arrive.
Lost = tuple[int, ...]


class Prior(NamedTuple):
    """What is known of the augmented state before a step's measurement."""

    #: None until the user has given the initial state's mean. It may have a leading axis of runs.
    mean: Array | None
    #: A square root of the covariance, which is square.
    root: Array


class KalmanFilter:
    """The gains and covariances of the filter for a plant's states and its noise's.

    Parameters
    ----------
    dynamics : Dynamics
    measurement : Measurement or None
        Without one, the plant's own states are seen exactly, and only the others are inferred.
    first_root : ndarray
        The root of the first prior, beside which a spread counts as having died out.
    horizon : int
        The updates of so many steps are kept, since each window needs most of the last one's.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        measurement: Measurement | None,
        first_root: Array,
        horizon: int = 0,
    ) -> None:
        self._dynamics, self.measurement, self.first_root = dynamics, measurement, first_root
        #: Whether there is nothing to estimate, so that it only predicts.
        self.sees_everything = measurement is None and not len(dynamics.hidden_root)
        self._has_constant_drive = dynamics.has_offsets or bool(dynamics.noise.bias.any())
        self._negligible = np.maximum(ROUNDING * np.linalg.norm(first_root, axis=1), NO_SPREAD)
        self._updates: BoundedCache[Update] = BoundedCache(2 * horizon + 8)

    def update(self, time: int, prior_root: Array, lost: Lost = ()) -> Update:
        """Return the measurement update at `time`."""
        # A filter that has settled is asked for the same update at every step.
        key = (min(time, self._dynamics.steps - 1), prior_root.tobytes(), lost)
        return self._updates.get(key, lambda: self._compute(time, prior_root, lost))

    def correct(
        self, time: int, prior: Prior, measurement: Array, u_prev: Array, lost: Lost
    ) -> tuple[Update, Array]:
        """Return the update, and the estimate of the augmented state."""
        assert prior.mean is not None
        update, sensor = self.update(time, prior.root, lost), self.measurement
        if self.sees_everything:
            return update, measurement
        if sensor is not None:
            measurement = measurement - sensor.offset_at(time)
        x = update.estimate(prior.mean, measurement)
        if sensor is None:
            # The filter gives the same, but for rounding.
            x[..., : self._dynamics.lines.own] = measurement
        return update, x

    def predict(self, time: int, update: Update, x: Array, u: Array, w_mean: Array) -> Prior:
        """Return what is known of the next state."""
        now = self._dynamics.augmented.at(time)
        mean = x.dot(now.A.T) + u.dot(now.B.T)
        if self._has_constant_drive or np.count_nonzero(w_mean):
            mean = mean + self._dynamics.mean_drive(time, w_mean)
        return Prior(mean, update.next_prior_root)

    def updates(self, start: int, count: int, prior_root: Array, lost: Lost = ()) -> list[Update]:
        """Return the updates of `count` steps in a row, of which the first lacks some entries."""
        updates = []
        for time in range(start, start + count):
            updates.append(self.update(time, prior_root, lost if time == start else ()))
            prior_root = updates[-1].next_prior_root
        return updates

    def _compute(self, time: int, prior: Array, lost: Lost) -> Update:
        dynamics, measurement = self._dynamics, self.measurement
        now = dynamics.augmented.at(time)
        noise = now.Bw @ at_time(dynamics.white_root, time)
        if measurement is None:
            update = exact_filter_step(now.A, noise, dynamics.lines.own, prior)
        else:
            C = dynamics.padded(at_time(measurement.C, time))
            arrived = np.delete(np.arange(len(C)), lost)
            update = filter_step(now.A, noise, C[arrived], measurement.v_root[arrived], prior)
            gain = np.zeros(C.T.shape)
            gain[:, arrived] = update.gain
            update = update._replace(C=C, gain=gain)
        root = self._without_decayed(update.next_prior_root, now.A, noise)
        # Once settled it repeats exactly, so that what was built for it can be used again.
        return update._replace(next_prior_root=prior if has_settled(root, prior) else root)

    def _without_decayed(self, root: Array, A: Array, noise: Array) -> Array:
        """Zero the spread of each state that no noise reaches, once it is down to rounding."""
        is_negligible = np.linalg.norm(root, axis=1) < self._negligible
        if not is_negligible.any():
            return root
        return np.where((is_negligible & ~reached_states(A, noise))[:, None], 0.0, root)
