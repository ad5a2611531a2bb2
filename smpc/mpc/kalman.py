"""Noisy measurements, and the Kalman filter that turns them into an estimate of the state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, frozen, has_settled, spectral_radius, square_root
from smpc.errors import InputError
from smpc.mpc.gains import STABLE, riccati
from smpc.mpc.model import Model, over_time
from smpc.validation import Immutable, as_array, as_matrix, as_semidefinite, is_definite


class Sensor(Immutable):
    """Measurements ``C x + v`` in place of the state, with independent Gaussian v.

    Parameters
    ----------
    C : (nm, nx) array_like, optional
        By default the model's own C, which needs its D and Dw to be zero.
    v_cov : (nm, nm) array_like
        The covariance of v, positive definite; a scalar or a diagonal will do.
    """

    C: Array | None
    v_cov: Array

    def __init__(self, C: ArrayLike | None = None, *, v_cov: ArrayLike) -> None:
        self._set(C=None if C is None else as_array("C", C), v_cov=as_array("v_cov", v_cov))

    def __repr__(self) -> str:
        return (
            "Sensor(the model's outputs)"
            if self.C is None
            else f"Sensor(C of shape {self.C.shape})"
        )


class Update(NamedTuple):
    """One step of the filter's covariance recursion."""

    #: The sensor's matrix, and the filter's gain: ``x̂ = prior + gain (measurement − C prior)``.
    C: Array
    gain: Array
    posterior: Array
    next_prior: Array

    def correct(self, prior: Array, measurement: Array) -> Array:
        """Return the estimate. Both arguments may have a leading axis of runs."""
        return prior + (measurement - prior @ self.C.T) @ self.gain.T


class KalmanFilter:
    """The gains and covariances of a model's filter. Whoever runs it keeps the estimate."""

    def __init__(self, model: Model, sensor: Sensor) -> None:
        if sensor.C is None and (model.D.any() or model.Dw.any()):
            raise InputError(
                "sensor needs a C of its own when the model has D or Dw; "
                "pass Sensor(C, v_cov=...), and subtract D u from the measurements"
            )
        self._model = model
        self.C = model.C
        if sensor.C is not None:
            self.C = as_matrix("the sensor's C", sensor.C, None, model.nx)
        self.size = self.C.shape[-2]
        self._v_cov = as_semidefinite("v_cov", sensor.v_cov, self.size)
        if not is_definite(self._v_cov):
            raise InputError("v_cov must be positive definite; give exact sensors a tiny variance")
        self.v_root = square_root(self._v_cov)
        own_outputs = sensor.C is None
        self.names = model.outputs if own_outputs else tuple(f"m[{i}]" for i in range(self.size))
        self._last: tuple[tuple[int, bytes], Update] | None = None

    def steady_prior(self) -> Array:
        """Return the error's covariance before a measurement, once the filter has settled."""
        if self._model._steps > 1:
            raise InputError("x0_cov is missing; a filter on a time-varying model never settles")
        now = self._model._at(0)
        spread = now.Bw @ now.w_root
        if not spread.any() and spectral_radius(now.A) < STABLE:
            # A Riccati solver would return rounding error, which would then pass for noise.
            return frozen(np.zeros_like(now.A))
        solved = riccati(now.A.T, over_time(self.C, 0, 1)[0].T, spread @ spread.T, self._v_cov)
        if solved is None:
            raise InputError(
                "sensor has no stable steady-state filter: it must see every unstable mode, and "
                "noise must reach every mode on the unit circle; measure more, or pass x0_cov"
            )
        return frozen(solved[0])

    def update(self, time: int, prior: Array) -> Update:
        """Return the measurement update at `time`, for an error of covariance `prior`."""
        key, last = (min(time, self._model._steps), prior.tobytes()), self._last
        if last is None or last[0] != key:
            last = self._last = key, self._compute(time, prior)
        return last[1]

    def _compute(self, time: int, prior: Array) -> Update:
        now, C = self._model._at(time), over_time(self.C, time, 1)[0]
        innovation = C @ prior @ C.T + self._v_cov
        units = np.sqrt(np.diag(innovation))[:, None]
        gain = (np.linalg.solve(innovation / units / units.T, C @ prior / units) / units).T
        kept = np.eye(len(prior)) - gain @ C
        posterior = kept @ prior @ kept.T + gain @ self._v_cov @ gain.T
        spread = now.Bw @ now.w_root
        following = now.A @ posterior @ now.A.T + spread @ spread.T
        # Once settled it repeats exactly, so that what was built for it can be used again.
        return Update(C, gain, posterior, prior if has_settled(following, prior) else following)
