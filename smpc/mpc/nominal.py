"""The tube's nominal plans: those that end in a steady state."""

import numpy as np

from smpc.arrays import Array, without_rounding
from smpc.mpc.prediction import Prediction


class NominalPlans:
    """The plans ``centre + moves @ η`` whose last step is steady, at a further cost of ``‖η‖²``."""

    def __init__(self, window: Prediction) -> None:
        self._window, self._x = window, window.problem.model._layout.x
        last = window.moves[-2:, self._x]
        drift = without_rounding(last[1] - last[0], np.abs(last).sum(axis=0))
        units = np.where(drift.any(axis=1), np.linalg.norm(drift, axis=1), 1.0)[:, None]
        left, strengths, right = np.linalg.svd(drift / units)
        rank = int((strengths > 1e-9).sum())
        self._settling = (right[:rank].T / strengths[:rank]) @ (left[:, :rank] / units).T
        self._free = right[rank:].T
        self._shape, size = window.moves.shape[:2], window.moves[..., 0].size
        self._moves = window.moved(self._free).reshape(size, -1)
        self.G = without_rounding(window.G @ self._free, 1e3 * np.abs(window.G))
        # The deviation from the nominal plan is paid for in the cost, but moves no limit.
        start, deviation = window.from_start, window.from_deviation
        self._from_start = np.concatenate(
            [self._best(start, start), self._best(0 * start, deviation)], axis=2
        ).reshape(size, -1)

    def centre(self, start: Array) -> Array:
        """Return the best plan without limits, from the nominal ``(x, u_prev)`` and its error."""
        return (self._from_start @ start).reshape(self._shape)

    def towards(self, references: Array) -> Array:
        """Return what the references add to the centre."""
        return self.moved(self._free.T @ self._window.best_move(-references))

    def moved(self, move: Array) -> Array:
        """Return ``moves @ η``."""
        return (self._moves @ move).reshape(self._shape)

    def ends_steady(self, signals: Array) -> bool:
        """Tell whether the last two states agree, which the inputs may be unable to arrange."""
        x = signals[:, self._x]
        size = np.abs(x).max(axis=0) + self._window.deviations[0, self._x]
        return bool((np.abs(x[-1] - x[-2]) <= 1e-8 * size).all())

    def _best(self, free: Array, error: Array) -> Array:
        """Return `free` with the moves that best cancel `error` among those that end steady."""
        move = self._free @ (self._free.T @ self._window.best_move(error))
        return free + self._window.moved(
            move - self._settling @ (free[-1, self._x] - free[-2, self._x])
        )
