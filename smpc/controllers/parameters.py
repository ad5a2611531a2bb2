"""The update of a nonlinear model's uncertain parameters by one reading.

One linear update may leap past the truth, and take a time constant below zero. So the most probable
parameters are found first, and the filter's prior is linearised there. A reading that no plausible
parameters explain updates none of them.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from smpc.arrays import Array, compressed, squared_up
from smpc.controllers.state import Fit, Memory, State
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.prediction.kalman import ExtendedKalmanFilter, Prior
from smpc.riccati import conditioned

# A reading is implausible if one as far off has less than this probability.
_PLAUSIBLE = 1e-6
# The truth may be so many times further from the model's mean than the model says.
_WIDER = 5.0
# Each reading that only such parameters explain doubles the variance on the way to them, which
# counts as at most so many deviations long.
_FURTHEST = 100.0
# A model without noise is taken to have this fraction of what its parameters make.
_LEAST_NOISE = 1e-3
_DIFFERENCE = 1e-3


class _Best(NamedTuple):
    """The most probable change in the parameters."""

    move: Array
    is_plausible: bool


def with_fitted_parameters(
    kalman: ExtendedKalmanFilter, plant: NonlinearPlant, state: State[Memory], measurement: Array
) -> State[Memory]:
    """Return the state with the prior for a reading, and with the point to linearise it at."""
    assert plant.parameters is not None
    own = plant.hidden("parameters")
    mean, cov_factor = state.known
    assert mean is not None
    reading = _Reading(kalman, plant, state, measurement)
    best = reading.best(0 * mean[own], compressed(cov_factor[own]))
    if best.is_plausible and (prior := reading.prior_at(best.move)) is not None:
        fit = Fit(reading.states(best.move[None])[0], holds_parameters=False)
    else:
        wide = reading.best(-mean[own], _WIDER * plant.parameters.cov_factor)
        is_own = np.zeros((len(mean), 1))
        is_own[own] = 1.0
        growth = np.zeros_like(is_own)
        if wide.is_plausible:
            distance = np.linalg.norm(np.linalg.pinv(cov_factor[own]) @ wide.move)
            growth[own, 0] = wide.move / np.clip(distance, 1.0, _FURTHEST)
        apart = np.hstack([(1 - is_own) * cov_factor, is_own * cov_factor, growth])
        prior = Prior(mean, squared_up(apart))
        fit = Fit(mean, holds_parameters=True)
    if state.metered is not None:
        return state._replace(metered=state.metered._replace(prior=prior), fit=fit)
    return state._replace(prior=prior, fit=fit)


class _Reading:
    """One reading, as a function of a change in the parameters."""

    def __init__(
        self,
        kalman: ExtendedKalmanFilter,
        plant: NonlinearPlant,
        state: State[Memory],
        measurement: Array,
    ) -> None:
        self._kalman = kalman
        self._plant = plant
        self._state = state
        self._measurement = measurement
        self._own = plant.hidden("parameters")
        mean, self._cov_factor = state.known
        assert mean is not None
        self._mean = mean
        self._regression, rest = conditioned(self._cov_factor, self._cov_factor[self._own])
        self._held = plant.expected(mean, state.conditions.w_mean[:1])
        self._slopes = self._slopes_at(0 * mean[self._own])

        C, v_factor = kalman.sensor_at(state.time, mean, state.u_prev)
        is_lost = np.isin(np.arange(len(C)), state.lost)[:, None]
        whole, unexplained = (np.hstack([C @ each, v_factor]) for each in (self._cov_factor, rest))
        # As in the filter, only the directions count in which the reading is random.
        deviations = np.linalg.norm(whole, axis=1, keepdims=True)
        units = np.where(is_lost | (deviations == 0), np.inf, deviations)
        directions, sizes, _ = np.linalg.svd(whole / units, full_matrices=False)
        basis = (directions[:, sizes > 1e-8] / units).T
        noise = np.hstack([basis @ unexplained, _LEAST_NOISE * np.eye(len(basis))])
        self._whitening = np.linalg.inv(np.linalg.cholesky(noise @ noise.T)) @ basis

    def states(self, moves: Array) -> Array:
        """Return the mean of the augmented state for each of some changes."""
        states = self._mean + moves @ self._regression.T
        if self._slopes is not None:
            following = self._plant.next_states(*self._last_step(np.vstack([0 * moves[0], moves])))
            curvature = following[1:] - following[0] - moves @ self._slopes.T
            states[:, : self._plant.states] += curvature
        return states

    def best(self, center: Array, cov_factor: Array) -> _Best:
        """Return the most probable change, for a prior of this mean and covariance."""
        state = self._state
        size = cov_factor.shape[1]

        def residuals(normals: Array) -> Array:
            states = self.states(center + normals @ cov_factor.T)
            errors = self._measurement - self._kalman.reading(state.time, states, state.u_prev)
            return np.hstack([normals, errors @ self._whitening.T])

        def jacobian(normals: Array) -> Array:
            values = residuals(normals + _DIFFERENCE * np.eye(size + 1, size, -1))
            return np.nan_to_num((values[1:] - values[0]).T / _DIFFERENCE, posinf=0, neginf=0)

        with np.errstate(all="ignore"):
            start = residuals(np.zeros((1, size)))[0]
            if not np.isfinite(start).all():
                return _Best(center, is_plausible=False)
            normals = np.zeros(size)
            misfit = float(start @ start)
            if size and len(self._whitening):
                found = scipy.optimize.least_squares(
                    lambda normals: residuals(normals[None])[0], normals, jacobian,
                    ftol=1e-4, xtol=1e-6, gtol=1e-3, max_nfev=40,
                )  # fmt: skip
                normals = found.x
                misfit = 2 * found.cost
        most = special.chdtri(max(len(self._whitening), 1), _PLAUSIBLE)
        return _Best(center + cov_factor @ normals, misfit <= most)

    def prior_at(self, move: Array) -> Prior | None:
        """Return the prior with the last step linearised at this change; None if it cannot be."""
        if self._slopes is None:
            return Prior(self._mean, self._cov_factor)
        if (slopes := self._slopes_at(move)) is None:
            return None
        change = self._plant.padded((slopes - self._slopes).T).T
        mean = self.states(move[None])[0] - (self._regression + change) @ move
        return Prior(mean, self._cov_factor + change @ self._cov_factor[self._own])

    def _last_step(self, moves: Array) -> tuple[int, Array, Array, Array]:
        state = self._state
        assert state.estimate is not None
        x, u = (np.tile(signal, (len(moves), 1)) for signal in (state.estimate, state.u_prev))
        held = self._held + np.pad(moves, [(0, 0), (self._plant.nw, 0)])
        return max(state.time - 1, 0), x, u, held

    def _slopes_at(self, move: Array) -> Array | None:
        """Return the last step's Jacobian in the parameters; None if there was no such step."""
        if self._state.estimate is None:
            return None
        linear = self._plant.along(*self._last_step(move[None]))
        return None if linear is None or linear.parameters is None else linear.parameters.B[0]
