"""The tube's error as a method sees it: the random rows of every window of a run."""

from functools import cached_property

import numpy as np

from smpc.arrays import Array, Indices
from smpc.chance.method import Transient
from smpc.controllers.tube.covariance import MOST_STEPS
from smpc.controllers.tube.error import LimitPairs, TubeError


class ErrorWindows:
    """The error's random rows in every window of so many steps, for a method's tightening.

    A window has the inputs of its steps and the outputs that follow them. The outputs that the
    input feeds through are counted at its first step too, as they are in a run's first window.
    """

    def __init__(self, error: TubeError, steps: int) -> None:
        self._error, self._steps, problem = error, steps, error.first.problem
        feedthrough = problem.model.dynamics.at(0).D
        cells = problem.data.limits.in_force(steps, feedthrough)[:, error.columns]
        self._offsets, self._columns = np.nonzero(cells & error.is_random)
        self.limits = np.searchsorted(np.flatnonzero(error.is_random), self._columns)
        self.counts = np.bincount(self.limits)

    @cached_property
    def rank(self) -> int:
        """The most independent normals that the rows of any window depend on."""
        problem, error = self._error.first.problem, self._error
        # An error that grows from zero in a constant loop stays within its stationary directions.
        is_constant = (
            len(error.loop.transition) == 1 and not problem.model.dynamics.hidden_root.any()
        )
        if (
            not is_constant
            or error.drifts
            or problem.x0_cov is not None
            or np.isinf(error.first.limits[:, error.columns]).any()
        ):
            return len(self.limits)
        return int(error.prediction(error.settled_from).noise.axes.shape[1])

    def stationary_correlation(self) -> Array:
        """Return the correlations of the rows of a late window."""
        i, j = np.indices((len(self.limits),) * 2).reshape(2, -1)
        pairs, which = self._pairs(i, j)
        correlations = self._error.correlations(pairs, stationary=True)
        return correlations[0, which].reshape(len(self.limits), -1)

    def transient(self, edges: Indices) -> Transient | None:
        """Return the rows of every window up to that one; None if the error settles too slowly."""
        error = self._error
        if not error.has_settled or error.settled_from > 2 * MOST_STEPS:
            return None
        i, j = edges
        pairs, which = self._pairs(i, j)
        starts = np.arange(error.settled_from + 1)[:, None]
        earlier = np.minimum(self._offsets[i], self._offsets[j])
        rho = error.correlations(pairs)[np.minimum(starts + earlier, error.settled_from), which]
        deviations = error.deviations(0, error.settled_from + self._steps + 1)
        # Lowering the correlations a little covers what is left of the settling.
        return Transient(
            is_random=deviations[starts + self._offsets, self._columns] > 0,
            correlations=np.clip(rho - 1e-9, -1.0, 1 - 1e-9),
        )

    def _pairs(self, i: Indices, j: Indices) -> tuple[LimitPairs, Indices]:
        """Return the different pairs of limits among the rows i and j, and which each one is."""
        is_later = self._offsets[j] >= self._offsets[i]
        earlier, later = np.where(is_later, i, j), np.where(is_later, j, i)
        lags = self._offsets[later] - self._offsets[earlier]
        shape = (len(self._error.columns), len(self._error.columns), self._steps + 1)
        codes = np.ravel_multi_index((self._columns[earlier], self._columns[later], lags), shape)
        distinct, which = np.unique(codes, return_inverse=True)
        return LimitPairs(*np.unravel_index(distinct, shape)), which
