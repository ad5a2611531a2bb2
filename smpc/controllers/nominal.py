"""The tube's nominal plans: those that meet the terminal constraint of ending in a steady state."""

import numpy as np

from smpc.arrays import Array, without_rounding
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions


class NominalPlans:
    """The plans ``base + moves @ η`` with ``z_N = z_{N−1}``, at a cost of ``‖η − target‖²``.

    The equality is eliminated: η spans those of the prediction's moves that leave it alone.

    Attributes
    ----------
    G : (rows, decisions) ndarray
        The rows' response to η.
    """

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, self._x = prediction, prediction.problem.model.dynamics.layout.x
        before_last, last = prediction.moves[-2:, self._x]
        drift = without_rounding(last - before_last, np.abs(last) + np.abs(before_last))
        units = np.where(drift.any(axis=1), np.linalg.norm(drift, axis=1), 1.0)[:, None]
        left, strengths, right = np.linalg.svd(drift / units)
        rank = int((strengths > 1e-9).sum())
        # The pseudo-inverse of the drift, and its null space.
        self._settling = (right[:rank].T / strengths[:rank]) @ (left[:, :rank] / units).T
        self._null_space = right[rank:].T

        self._shape, size = prediction.moves.shape[:2], prediction.moves[..., 0].size
        self._moves = prediction.moved(self._null_space).reshape(size, -1)
        self.G = without_rounding(prediction.G @ self._null_space, 1e3 * np.abs(prediction.G))
        # The deviation from the nominal plan is paid for in the cost, but moves no limit.
        start = prediction.from_start
        from_nominal = self._best(start, error=start)
        from_deviation = self._best(np.zeros_like(start), error=prediction.from_deviation)
        self._from_start = np.concatenate([from_nominal, from_deviation], axis=2).reshape(size, -1)

    def base(self, z: Array, v_prev: Array, x: Array, u_prev: Array) -> Array:
        """Return the best plan without limits or references.

        z and `v_prev` are the nominal state and last input; x and `u_prev` are the real ones.
        """
        start = np.concatenate([z, v_prev, x - z, u_prev - v_prev])
        return (self._from_start @ start).reshape(self._shape)

    def target(self, conditions: Conditions) -> Array | None:
        """Return the η of the best plan without limits; None for zero."""
        target = self._prediction.target(conditions)
        return None if target is None else self._null_space.T @ target

    def moved(self, move: Array) -> Array:
        """Return ``moves @ η``."""
        return (self._moves @ move).reshape(self._shape)

    def ends_steady(self, signals: Array) -> bool:
        """Tell whether the last two states agree, which the inputs may be unable to arrange."""
        x = signals[:, self._x]
        size = np.abs(x).max(axis=0) + self._prediction.deviations[0, self._x]
        return bool((np.abs(x[-1] - x[-2]) <= 1e-8 * size).all())

    def _best(self, free: Array, error: Array) -> Array:
        """Return `free` with the moves that best cancel `error` among those that end steady."""
        cheapest = self._null_space @ (self._null_space.T @ self._prediction.best_move(error))
        settling = -self._settling @ (free[-1, self._x] - free[-2, self._x])
        return free + self._prediction.moved(cheapest + settling)
