"""The Kalman filter. It holds no estimate: whoever runs it passes a `Prior` from step to step."""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, at_time, has_settled
from smpc.problem.dynamics import Dynamics
from smpc.problem.sensor import Measurement


class Prior(NamedTuple):
    """What is known of the state before a step's measurement."""

    #: None until the user has given the initial state's mean. It may have a leading axis of runs.
    mean: Array | None
    cov: Array


class Update(NamedTuple):
    """One step of the filter's covariance recursion."""

    #: The sensor's matrix, and the filter's gain: ``x̂ = mean + gain (measurement − C mean)``.
    C: Array
    gain: Array
    posterior_cov: Array
    next_prior_cov: Array

    def estimate(self, mean: Array, measurement: Array) -> Array:
        """Return x̂. Both arguments may have a leading axis of runs."""
        return mean + (measurement - mean @ self.C.T) @ self.gain.T


class KalmanFilter:
    """The gains and covariances of the filter for a plant and its sensor."""

    def __init__(self, dynamics: Dynamics, measurement: Measurement) -> None:
        self._dynamics, self.measurement = dynamics, measurement
        self._cache: dict[tuple[int, bytes], Update] = {}

    def update(self, time: int, prior_cov: Array) -> Update:
        """Return the measurement update at `time`."""
        # A filter that has settled is asked for the same update at every step.
        key = (min(time, self._dynamics.steps), prior_cov.tobytes())
        update = self._cache.get(key)
        if update is None:
            update = self._compute(time, prior_cov)
            self._cache = {key: update}
        return update

    def updates(self, start: int, count: int, prior_cov: Array) -> list[Update]:
        """Return the updates of `count` steps in a row."""
        updates = []
        for time in range(start, start + count):
            updates.append(self.update(time, prior_cov))
            prior_cov = updates[-1].next_prior_cov
        return updates

    def _compute(self, time: int, prior: Array) -> Update:
        now, C, v_cov = (
            self._dynamics.at(time),
            at_time(self.measurement.C, time),
            self.measurement.v_cov,
        )
        innovation = C @ prior @ C.T + v_cov
        units = np.sqrt(np.diag(innovation))[:, None]
        gain = (np.linalg.solve(innovation / units / units.T, C @ prior / units) / units).T
        kept = np.eye(len(prior)) - gain @ C
        posterior = kept @ prior @ kept.T + gain @ v_cov @ gain.T
        noise = now.Bw @ at_time(self._dynamics.noise.root, time)
        following = now.A @ posterior @ now.A.T + noise @ noise.T
        # Once settled it repeats exactly, so that what was built for it can be used again.
        if has_settled(following, prior):
            following = prior
        return Update(C, gain, posterior, following)
