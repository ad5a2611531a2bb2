"""The noise on the rows of a joint chance constraint."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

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


class Directions:
    """How the random rows vary together. That is found only if it is asked for.

    `find` returns ``M L`` with rows of length one, L, and the rows of which only the variance is
    known. Their `correlation` with all others is −1, the worst case of any bound that uses it.
    """

    def __init__(self, find: Callable[[], Any]) -> None:
        self._find = find

    @cached_property
    def parts(self) -> tuple[Array, Array, Mask]:
        """What `find` returns."""
        return self._find()

    @cached_property
    def correlation(self) -> Array:
        """Correlations of the random rows."""
        rows, _, is_unrelated = self.parts
        check_memory(2 * len(rows) ** 2, f"correlating {len(rows):,} rows", FEWER_RANDOM_ROWS)
        correlation = np.clip(rows @ rows.T, -1.0, 1.0)
        unrelated = np.flatnonzero(is_unrelated)
        correlation[unrelated] = correlation[:, unrelated] = -1.0
        correlation[unrelated, unrelated] = 1.0
        return correlation

    @cached_property
    def axes(self) -> Array:
        """The unit rows on their principal axes, strongest first, without null directions."""
        rows = compressed(self.parts[0])
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        return rows @ directions[strengths > 1e-14 * strengths[0]].T


class RowNoise:
    """The random part of the rows ``M φ ≤ m``, where ``φ = μ + L ξ`` and ξ is standard normal.

    A row's *slack* is ``m − M μ``, and its *margin* is its slack in standard deviations. Rows
    with no variance have no margin: they hold or fail for certain. `least_scale` is the least
    factor by which any row has been `scaled`.
    """

    def __init__(
        self, row_deviations: Array, random: Mask, directions: Directions, least_scale: float = 1.0
    ) -> None:
        self.row_deviations = row_deviations
        self.random = random
        self.deterministic = ~random
        self.deviations = row_deviations[random]
        self.size = len(self.deviations)
        self.least_scale = least_scale
        self._directions = directions

    @classmethod
    def of_response(cls, rows: Array, signals: Array, is_unrelated: Mask | bool = False) -> Self:
        """Return the noise with ``M L`` and with L, whose axes the spectral method uses."""
        deviations = np.linalg.norm(rows, axis=1)
        random = deviations > NO_SPREAD
        parts = (rows[random] / deviations[random, None], signals, (random & is_unrelated)[random])
        return cls(deviations * random, random, Directions(partial(tuple, parts)))

    @classmethod
    def of_deviations(cls, deviations: Array, joint: Callable[[], "RowNoise"]) -> Self:
        """Return the noise of rows whose `joint` noise is slow to compute."""
        random = deviations > NO_SPREAD
        return cls(deviations * random, random, Directions(partial(_parts_for, random, joint)))

    @classmethod
    def of(cls, M: Array, L: Array) -> Self:
        """Return the noise of ``M φ``."""
        check_memory(4 * len(M) * L.shape[1], f"the noise of {len(M):,} rows", FEWER_ROWS)
        return cls.of_response(without_rounding(M @ L, np.abs(M) @ np.abs(L)), L)

    @classmethod
    def none(cls, rows: int) -> Self:
        """Return the noise of so many deterministic rows."""
        return cls.of_response(np.zeros((rows, 0)), np.zeros((0, 0)))

    @property
    def unit_rows(self) -> Array:
        """``M L`` for the random rows, each with the length one."""
        return self._directions.parts[0]

    @property
    def signals(self) -> Array:
        """L."""
        return self._directions.parts[1]

    @property
    def correlation(self) -> Array:
        """As in `Directions`."""
        return self._directions.correlation

    @property
    def axes(self) -> Array:
        """As in `Directions`."""
        return self._directions.axes

    def scaled(self, factors: Array) -> "RowNoise":
        """Return this noise with each row's deviation times a positive factor.

        The correlations stay as they are, and so does every bound that was made for them.
        """
        least = self.least_scale * smallest(factors)
        return RowNoise(factors * self.row_deviations, self.random, self._directions, least)

    def with_rows(self, count: int) -> "RowNoise":
        """Return this noise with so many deterministic rows after its own."""
        deviations = np.append(self.row_deviations, np.zeros(count))
        random = np.append(self.random, np.zeros(count, dtype=bool))
        return RowNoise(deviations, random, self._directions, self.least_scale)

    def with_all_rows(self) -> tuple[Array, Mask]:
        """Return `unit_rows` with zeros for the deterministic rows, and which are unrelated."""
        rows = np.zeros((len(self.random), self.unit_rows.shape[1]))
        rows[self.random] = self.unit_rows
        is_unrelated = np.zeros_like(self.random)
        is_unrelated[self.random] = self._directions.parts[2]
        return rows, is_unrelated

    def of_rows(self, rows: Mask) -> "RowNoise":
        """Return the noise of some of the rows."""
        unit_rows, is_unrelated = self.with_all_rows()
        response = unit_rows[rows] * self.row_deviations[rows, None]
        return RowNoise.of_response(response, self.signals, is_unrelated[rows])

    def slack(self, M: Array, m: Array, mean: Array) -> Array:
        """Return ``m − M mean``, within the tolerance of the rows that have no variance."""
        sizes = np.maximum(np.abs(m), np.abs(M) @ np.abs(mean))
        has_tolerance = self.deterministic & (m > -np.inf)
        return within_tolerance(m - M @ mean, np.where(has_tolerance, TOLERANCE * sizes, 0.0))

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


def _parts_for(random: Mask, joint: Callable[[], RowNoise]) -> tuple[Array, Array, Mask]:
    # Rounding may leave a row a trace of variance on one path, and none on the other.
    noise = joint()
    rows, is_unrelated = noise.with_all_rows()
    return rows[random], noise.signals, is_unrelated[random]
