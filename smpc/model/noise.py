"""The process noise: its moments for the prediction, and samples for simulated runs."""

import numpy as np

from smpc.arrays import Array, at_time, frozen, over_time, stationary_factor, steps_of
from smpc.errors import InputError
from smpc.resources import check_memory

# The work grows with the cube of this, and takes many minutes here.
_MOST_STATES = 5000


class Noise:
    """Gaussian noise from a shaping filter. White noise is a filter with no states.

    The disturbance is ``w = w_mean + bias + H s + ε``, where ε is white, and the *noise states* s
    are the last few values of ``H s + ε``, newest first: ``s⁺ = F s + G ε``.

    Parameters
    ----------
    cov_factor : (nw, nw) or (steps, nw, nw) ndarray
        A square root of the covariance of ε. It has a time axis only if there are no states.
    coefficients : (order, nw, nw) ndarray, optional
        Those of an autoregression.
    bias : (nw,) ndarray, optional

    Attributes
    ----------
    order, states : int
    F, G, H : ndarray
    state_factor : (states, states) ndarray
        A square root of the states' stationary covariance, from which they start.
    """

    def __init__(
        self, cov_factor: Array, coefficients: Array | None = None, bias: Array | None = None
    ) -> None:
        self.size = size = cov_factor.shape[-1]
        self.cov_factor = frozen(cov_factor)
        self.bias = np.zeros(size) if bias is None else bias
        coefficients = np.zeros((0, size, size)) if coefficients is None else coefficients
        self.order = len(coefficients)
        self.states = len(coefficients) * size
        self.F = companion(coefficients)
        self.G = np.eye(self.states, size)
        self.H = self.G.T @ self.F
        self.state_factor = np.zeros((0, 0))
        if self.states:
            self.state_factor = stationary_factor(self.F, self.G @ self.cov_factor)

    def stationary_covariance(self) -> Array:
        """Return the covariance of w at one step, for a `cov_factor` with no time axis."""
        cov_factor = np.hstack([self.H @ self.state_factor, self.cov_factor])
        return frozen(cov_factor @ cov_factor.T)

    def over(self, start: int, count: int) -> "Noise":
        """Return the noise of so many steps, which then count from 0. `start` may be negative."""
        if self.cov_factor.ndim == 2:
            return self
        return Noise(
            self.cov_factor[np.clip(np.arange(start, start + count), 0, len(self.cov_factor) - 1)]
        )

    def expected(self, states: Array, steps: int) -> Array:
        """Return what known noise states add to the mean of w, shape (steps, nw)."""
        means = np.zeros((steps, self.size))
        for step in range(steps):
            means[step] = self.H @ states
            states = self.F @ states
        return means

    def sample(self, rng: np.random.Generator, runs: int, steps: int) -> Array:
        """Return ``w − w_mean``, shape (runs, steps, nw)."""
        normals = rng.standard_normal((runs, steps, self.size))
        # Beyond its time axis the root is the same at every step, and is not copied for each.
        varying = min(steps_of(self.cov_factor) - 1, steps)
        early = np.einsum(
            "tij,rtj->rti", over_time(self.cov_factor, 0, varying), normals[:, :varying]
        )
        late = normals[:, varying:] @ at_time(self.cov_factor, varying).T
        w = np.concatenate([early, late], axis=1)
        if self.states:
            past = rng.standard_normal((runs, self.states)) @ self.state_factor.T
            for step in range(steps):
                w[:, step] += past @ self.H.T
                past = np.hstack([w[:, step], past[:, : -self.size]])
        return w + self.bias

    def given(self, w: Array, step: int, values: Array) -> Array:
        """Turn samples into those that have these values at one step, where they are not NaN."""
        cov_factor = np.hstack([self.H @ self.state_factor, at_time(self.cov_factor, step)])
        read = ~np.isnan(values)
        with_step = np.zeros((w.shape[1], self.size, self.size))
        with_step[step] = cov_factor @ cov_factor.T
        of_states = self.state_factor @ self.state_factor.T
        for lag in range(1, len(with_step) if self.states else 0):
            of_states = self.F @ of_states
            with_step[step + lag : step + lag + 1] = of_states[: self.size, : self.size]
            if lag <= step:
                with_step[step - lag] = of_states[: self.size, : self.size].T
        deviations = np.linalg.norm(cov_factor[read], axis=1)
        units = np.where(deviations > 0, deviations, np.inf)
        inverse = np.linalg.pinv(with_step[step][read][:, read] / np.outer(units, units))
        misses = (values - w[:, step])[:, read] / units @ inverse / units
        w = w + np.einsum("tij,rj->rti", with_step[:, :, read], misses)
        # What the covariance cannot explain, as when a variance is zero, still enters the filter.
        states = (values - w[:, step])[:, read] @ self.G[:, read].T
        for later in range(step + 1, w.shape[1]):
            w[:, later] += states @ self.H.T
            states = states @ self.F.T
        w[:, step, read] = values[read]
        return w


def companion(coefficients: Array) -> Array:
    """Return the matrix that advances an autoregression's last values, newest first."""
    order, size, _ = coefficients.shape
    remedy = "use a lower order, or fewer disturbances"
    if order * size > _MOST_STATES:
        raise InputError(
            f"noise of order {order:,} on {size:,} disturbances has {order * size:,} states, and "
            f"may have at most {_MOST_STATES:,}; {remedy}"
        )
    check_memory(12 * (order * size) ** 2, f"noise with {order * size:,} states", remedy)
    matrix = np.eye(order * size, k=-size)
    if order:
        matrix[:size] = np.hstack(list(coefficients))
    return matrix
