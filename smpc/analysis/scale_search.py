"""The search for the least noise scale at which a measured safe rate reaches a target."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import special

LOWEST_SCALE, HIGHEST_SCALE = 1 / 64, 64.0
# The search ends when the scale is known to this fraction.
_RESOLUTION = 2e-3
_MOST_TRIES = 25


class Measured(NamedTuple):
    """A scale's safe rate and mean cost on the search's runs."""

    rate: float
    cost: float


class ScaleSearch:
    """Remembers every scale that it has tried, so that a higher target costs only a few more.

    Parameters
    ----------
    measure : callable
        Simulates a scale, always under the same noise. None means that it leaves no first plan.
    runs : int
    lowest : float
        The least scale to try.
    """

    def __init__(
        self, measure: Callable[[float], Measured | None], runs: int, lowest: float
    ) -> None:
        self._measure, self._runs, self._lowest = measure, runs, lowest
        self.tried: dict[float, Measured | None] = {}

    def least_scale(self, target: float, close_enough: float) -> float | None:
        """Return a scale whose rate is at least `target`, and by little; None if there is none.

        A rate that is above the target by no more than `close_enough` ends the search.
        """
        for _ in range(_MOST_TRIES):
            scale = self._next_scale(target, close_enough)
            if scale is None:
                break
            self.tried[scale] = self._measure(scale)
        enough = {s: found for s, found in self._feasible().items() if found.rate >= target}
        if not enough:
            return None
        # A smaller scale that saves nothing would only give up margin away from these runs.
        cost = enough[min(enough)].cost
        return max(scale for scale, found in enough.items() if _same(found.cost, cost))

    def safest_scale(self) -> float | None:
        """Return the least scale of those with the highest rate; None if none had a plan."""
        feasible = self._feasible()
        return max(sorted(feasible), key=lambda scale: feasible[scale].rate, default=None)

    def _feasible(self) -> dict[float, Measured]:
        return {scale: found for scale, found in self.tried.items() if found is not None}

    def _next_scale(self, target: float, close_enough: float) -> float | None:
        """Bracket the target by doubling or halving, and then close in. None ends the search."""
        if not self.tried:
            return 1.0
        too_large = [s for s, found in self.tried.items() if found is None or found.rate >= target]
        high = min(too_large, default=math.inf)
        low = max((scale for scale in self.tried if scale < high), default=0.0)
        if high == math.inf:
            return 2 * low if low < HIGHEST_SCALE else None
        above = self.tried[high]
        if above is not None and above.rate <= target + close_enough and above.rate < 1:
            return None
        if low == 0:
            at_double = self.tried.get(2 * high)
            saves_nothing = above and at_double and _same(above.cost, at_double.cost)
            return None if saves_nothing or high <= self._lowest else high / 2
        if high <= (1 + _RESOLUTION) * low:
            return None
        below, share = self.tried[low], 0.5
        if above is not None and below is not None and above.rate < 1:
            # A margin grows with the scale, so a rate's normal quantile is nearly linear in it.
            aim, start, end = map(self._probit, (target + close_enough / 2, below.rate, above.rate))
            share = min(max((aim - start) / (end - start), 0.1), 0.9)
        return low + share * (high - low)

    def _probit(self, rate: float) -> float:
        least = 0.25 / self._runs
        return float(special.ndtri(min(max(rate, least), 1 - least)))


def _same(cost: float, other: float) -> bool:
    return math.isclose(cost, other, rel_tol=1e-12)
