"""The limits over one window, as rows on the stacked signals."""

import numpy as np

from smpc.arrays import Array, without_rounding
from smpc.mpc.problem import Problem


class Rows:
    """The cells of the table of limits that a window must keep, in order of step.

    The window begins at time `start`, and `elapsed` steps into the problem's horizon.
    """

    def __init__(self, problem: Problem, start: int, elapsed: int) -> None:
        limits, at, steps = problem._limits, problem.model._layout, problem.horizon - elapsed
        _, _, C, D, _, Dw, _ = problem.model._over(start, steps + 1)
        # Within a mission, the noise of this step has yet to decide the outputs it feeds through.
        undecided = np.hstack([D[0], Dw[0]]) if elapsed else D[0]
        self.cells = np.isfinite(limits.h[elapsed:]) & limits.in_force(steps, undecided)
        self.steps, self.columns = np.nonzero(self.cells)
        self.on_inputs = limits.on_inputs[self.columns]
        self._labels, self._elapsed = limits.labels, elapsed
        self._used = self.cells.any(axis=0)
        self._H, self._picked = limits.H[self._used], np.flatnonzero(self.cells[:, self._used])
        self._flat = np.flatnonzero(self.cells)
        #: Which signals, by step, some row depends on.
        self.signals = self.cells @ np.abs(limits.H) > 0
        # The sizes of the terms that each row sums, in x and u.
        self._terms = np.repeat(np.abs(self._H)[None], steps + 1, axis=0)
        self._terms[:, :, at.x] += np.abs(self._H[:, at.y]) @ np.abs(C)
        self._terms[:, :, at.u] += np.abs(self._H[:, at.y]) @ np.abs(D)

    def limits(self, table: Array) -> Array:
        """Return the rows' entries of a table of limits."""
        return table.take(self._flat)

    def values(self, signals: Array) -> Array:
        """Return the rows' values for signals of shape (steps + 1, signals)."""
        return (signals @ self._H.T).take(self._picked)

    def response(self, response: Array) -> Array:
        """Return the rows' response, exactly zero for a row on which the causes cancel."""
        cells = self.cells[:, self._used]
        return without_rounding(
            (self._H @ response)[cells], (self._terms @ np.abs(response))[cells]
        )

    def names(self) -> list[str]:
        """Return each row's limit and step, in words."""
        return [
            f"{self._labels[column]} at step {self._elapsed + step}"
            for step, column in zip(self.steps, self.columns, strict=True)
        ]
