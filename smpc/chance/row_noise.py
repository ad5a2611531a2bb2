"""The noise on the rows of a joint chance constraint."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from smpc.arrays import NO_SPREAD, Array, Mask, compressed, smallest, without_rounding
from smpc.chance.normal import FAR, tail
from smpc.resources import FEWER_RANDOM_ROWS, FEWER_ROWS, check_memory

#: A row with no variance holds if it is beyond its limit by at most this fraction of its size.
TOLERANCE = 1e-9
#: A row that should be zero is off by this fraction of what the solution's effort could move it.
EFFORT_ROUNDING = 1e-12


def within_tolerance(slack: Array, tolerance: Array) -> Array:
    """Return the slack, with zero where a row is beyond its limit by rounding alone.

    Half of the tolerance is kept back for the rounding of whoever applies the result.
    """
    return np.where(slack >= -tolerance / 2, np.maximum(slack, 0.0), slack)


class RowNoise:
    """The random part of the rows ``M φ ≤ m``, where ``φ = μ + L ξ`` and ξ is standard normal.

    A row's *slack* is ``m − M μ``, and its *margin* is its slack in standard deviations. Rows
    with no variance have no margin: they hold or fail for certain.

    Parameters
    ----------
    rows : (rows, k) array
        ``M L``.
    signals : (signals, k) array
        ``L``, whose principal axes the spectral method uses.
    is_unrelated : (rows,) bool array, optional
        The rows of which only the variance is known. Their `correlation` with all others is −1,
        which is the worst case of any bound that uses it.
    """

    #: The least factor by which any row has been `scaled`.
    least_scale = 1.0
    _is_unrelated: Mask | None = None

    def __init__(self, rows: Array, signals: Array, is_unrelated: Mask | None = None) -> None:
        self._set_deviations(np.linalg.norm(rows, axis=1))
        self.unit_rows = rows[self.random] / self.deviations[:, None]
        self.signals = signals
        self._is_unrelated = is_unrelated

    def _set_deviations(self, deviations: Array) -> None:
        self.random = deviations > NO_SPREAD
        self.row_deviations = np.where(self.random, deviations, 0.0)
        self.deterministic = ~self.random
        self.deviations = deviations[self.random]
        self.size = len(self.deviations)

    @classmethod
    def of(cls, M: Array, L: Array) -> Self:
        """Return the noise of ``M φ``."""
        check_memory(4 * len(M) * L.shape[1], f"the noise of {len(M):,} rows", FEWER_ROWS)
        return cls(without_rounding(M @ L, np.abs(M) @ np.abs(L)), L)

    @classmethod
    def none(cls, rows: int) -> Self:
        """Return the noise of so many deterministic rows."""
        return cls(np.zeros((rows, 0)), np.zeros((0, 0)))

    def scaled(self, factors: Array) -> Self:
        """Return this noise with each row's deviation times a positive factor.

        The correlations stay as they are, and so does every bound that was made for them.
        """
        scaled = object.__new__(type(self))
        vars(scaled).update(vars(self))
        scaled.row_deviations = factors * self.row_deviations
        is_all_random = self.size == len(factors)
        scaled.deviations = (
            scaled.row_deviations if is_all_random else scaled.row_deviations[self.random]
        )
        scaled.least_scale = self.least_scale * smallest(factors)
        return scaled

    def of_rows(self, rows: Mask) -> "RowNoise":
        """Return the noise of some of the rows."""
        whole = np.zeros((len(rows), self.unit_rows.shape[1]))
        whole[self.random] = self.unit_rows * self.deviations[:, None]
        is_unrelated = None if self._is_unrelated is None else self._is_unrelated[rows]
        return RowNoise(whole[rows], self.signals, is_unrelated)

    def slack(self, M: Array, m: Array, mean: Array) -> Array:
        """Return ``m − M mean``, within the tolerance of the rows that have no variance."""
        sizes = np.maximum(np.abs(m), np.abs(M) @ np.abs(mean))
        has_tolerance = self.deterministic & (m > -np.inf)
        return within_tolerance(m - M @ mean, np.where(has_tolerance, TOLERANCE * sizes, 0.0))

    @cached_property
    def correlation(self) -> Array:
        """Correlations of the random rows."""
        check_memory(2 * self.size**2, f"correlating {self.size:,} rows", FEWER_RANDOM_ROWS)
        correlation = np.clip(self.unit_rows @ self.unit_rows.T, -1.0, 1.0)
        if self._is_unrelated is not None:
            unrelated = np.flatnonzero(self._is_unrelated[self.random])
            correlation[unrelated] = correlation[:, unrelated] = -1.0
            correlation[unrelated, unrelated] = 1.0
        return correlation

    @cached_property
    def axes(self) -> Array:
        """The unit rows on their principal axes, strongest first, without null directions."""
        rows = compressed(self.unit_rows)
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        return rows @ directions[strengths > 1e-14 * strengths[0]].T

    def margins(self, slack: Array) -> Array:
        """Return the margins of the random rows."""
        if not self.size:
            return self.deviations
        return (slack if self.size == len(slack) else slack[self.random]) / self.deviations

    def can_hold(self, slack: Array) -> bool:
        """Tell whether all rows may hold, which needs every deterministic one to be met."""
        return self.size == len(slack) or smallest(slack[self.deterministic]) >= 0

    def row_risks(self, slack: Array) -> Array:
        """Return each row's own probability of violation."""
        risks = (slack < 0).astype(float)
        risks[self.random] = tail(np.minimum(self.margins(slack), 2 * FAR))
        return risks


class MarginalNoise(RowNoise):
    """Rows whose deviations are known. Their joint noise is computed only if it is asked for."""

    def __init__(self, deviations: Array, joint: Callable[[], RowNoise]) -> None:
        self._set_deviations(deviations)
        self._compute_joint = joint

    @cached_property
    def unit_rows(self) -> Array:  # type: ignore[override]
        # Rounding may leave a row a trace of variance on one path, and none on the other.
        rows = np.zeros((len(self.random), self._joint.unit_rows.shape[1]))
        rows[self._joint.random] = self._joint.unit_rows
        return rows[self.random]

    @cached_property
    def signals(self) -> Array:  # type: ignore[override]
        return self._joint.signals

    @cached_property
    def _joint(self) -> RowNoise:
        return self._compute_joint()
