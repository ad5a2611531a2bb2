"""An ARX model with a drifting load, and what it predicts along a log.

With s for the outputs and then the drives, which are the inputs and the measured disturbances::

    y[t] = Σ (k ≥ 1) lags[k − 1] s[t − k] + constant + load[t] + e[t]
    load[t + 1] = FADE load[t] + DRIFT e[t]

`signals` is a log of s, shape (time, signals), in which NaN is what is not known.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import block_diag

from smpc.arrays import Array, Indices

#: The load takes up this share of each error, so that predictions follow a plant that drifts.
DRIFT = 0.03
#: It must fade, or a tube would have to keep its inputs clear of a load without bound.
FADE = 0.99


class Arx(NamedTuple):
    """The coefficients, shape (memory, outputs, signals), and the constant of each output."""

    lags: Array
    constant: Array

    @property
    def ny(self) -> int:
        """The number of outputs."""
        return len(self.constant)

    def residuals(self, signals: Array) -> Array:
        """Return ``load + e`` at each row; NaN where the row or one before it is not known."""
        memory = len(self.lags)
        residuals = signals[:, : self.ny] - self.constant
        residuals[:memory] = np.nan
        for lag, coefficients in enumerate(self.lags[: len(signals) - 1], start=1):
            residuals[lag:] -= signals[:-lag] @ coefficients.T
        return residuals

    def loads(self, signals: Array) -> Array:
        """Return the load at each row, from the residuals before it."""
        residuals = self.residuals(signals)
        is_known = ~np.isnan(residuals).any(axis=1)
        known = np.vstack([residuals[is_known], np.zeros(self.ny)])
        loads = scipy.signal.lfilter([0, DRIFT], [1, DRIFT - FADE], known, axis=0)
        return np.asarray(loads[np.cumsum(is_known) - is_known])

    def path_errors(self, signals: Array, starts: Indices, horizon: int) -> Array:
        """Return the outputs less those predicted from before each start, with the log's drives.

        The shape is (starts, horizon, outputs). A path is NaN from a gap or a lost drive on.
        """
        memory = len(self.lags)
        padded = np.pad(signals, [(memory, horizon), (0, 0)], constant_values=np.nan)
        paths = padded[starts[:, None] + np.arange(memory + horizon)]
        measured = paths[:, memory:, : self.ny].copy()
        load = self.loads(signals)[starts]
        oldest_first = self.lags[::-1].swapaxes(1, 2).reshape(-1, self.ny)
        for step in range(horizon):
            past = paths[:, step : step + memory].reshape(len(starts), len(oldest_first))
            predicted = past @ oldest_first + self.constant + FADE**step * load
            paths[:, memory + step, : self.ny] = predicted
        return measured - paths[:, memory:, : self.ny]

    def noise_pulses(self, factor: Array, horizon: int) -> Array:
        """Return the outputs after ``e[0] = factor ξ``, shape (horizon, outputs, ξ)."""
        shares = np.r_[1.0, DRIFT * FADE ** np.arange(horizon - 1)]
        return _response(self.lags, shares[:, None, None] * factor)

    def noise_beyond(self, cov: Array, frequency: float) -> Array:
        """Return the highest spectral density of each output's noise from this frequency on."""
        z = np.exp(1j * np.geomspace(frequency, np.pi, 100))
        delays = z[:, None] ** -np.arange(1.0, len(self.lags) + 1)
        feedback = np.tensordot(delays, self.lags[:, :, : self.ny], 1)
        gains = np.linalg.inv(np.eye(self.ny) - feedback) * (1 + DRIFT / (z - FADE))[:, None, None]
        return np.asarray(np.einsum("fij,jk,fik->fi", gains, cov, gains.conj()).real.max(axis=0))

    def equilibrium(self) -> Array:
        """Return the steady signals that are nearest to zero. An integrator has some too."""
        balance = np.eye(*self.lags.shape[1:]) - self.lags.sum(axis=0)
        return np.asarray(np.linalg.lstsq(balance, self.constant, rcond=None)[0], dtype=float)

    def observer_form(self) -> tuple[Array, Array, Array]:
        """Return A, and how the drives and e enter, about an equilibrium.

        The states are the outputs, what the past adds to each later output, and the loads.
        """
        ny = self.ny
        stacked = self.lags.reshape(-1, self.lags.shape[2])
        size = len(stacked)
        A = block_diag(np.eye(size, k=ny), FADE * np.eye(ny))
        A[:size, :ny] += stacked[:, :ny]
        A[:ny, size:] = np.eye(ny)
        B = np.pad(stacked[:, ny:], [(0, ny), (0, 0)])
        E = np.eye(len(A), ny) + DRIFT * np.eye(len(A), ny, k=-size)
        return A, B, E

    def state(self, signals: Array, filled: Array) -> Array:
        """Return that of `observer_form` at the last row. `filled` is `signals` without NaN."""
        newest_first = filled[-2::-1]
        carried = [
            np.einsum("kij,kj->i", self.lags[ahead:], newest_first[: len(self.lags) - ahead])
            for ahead in range(1, len(self.lags))
        ]
        load = self.loads(np.vstack([signals, np.full_like(signals[-1], np.nan)]))[-1]
        return np.concatenate([filled[-1, : self.ny], *carried, load])


def step_responses(lags: Array, horizon: int) -> Array:
    """Return the outputs 1…horizon steps after a unit step, shape (horizon, outputs, drives).

    `lags` may have leading axes, which the result has after its first.
    """
    ny = lags.shape[-2]
    by_lag = np.moveaxis(lags, -3, 0)
    pushes = by_lag[..., ny:].cumsum(axis=0)
    return _response(by_lag, pushes[np.minimum(np.arange(horizon), len(pushes) - 1)])


def _response(lags: Array, pushes: Array) -> Array:
    """Return the outputs from rest, when each step adds its push to them."""
    on_outputs = lags[..., : lags.shape[-2]]
    outputs = pushes.copy()
    for step in range(1, len(pushes)):
        newest_first = outputs[step - 1 :: -1][: len(lags)]
        outputs[step] += (on_outputs[:step] @ newest_first).sum(axis=0)
    return outputs
