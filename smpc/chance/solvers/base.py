"""What a solver is."""

from typing import NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, SmoothBound

# The safest point is sought only down to this risk; beyond it, cost decides.
NEGLIGIBLE_RISK = 1e-10


class Start(NamedTuple):
    """Quantiles to start from, and the risk constraint's multiplier if it is known.

    A program with no free quantiles keeps its rows' multipliers in `z` instead.
    """

    z: Array = np.zeros(0)
    multiplier: float = 0.0
    #: No quantile may go below this.
    floor: float = -np.inf

    def span(self, bound: SmoothBound, risk: float) -> tuple[float, float]:
        """Return the range in which to look for the quantiles."""
        low, high = bound.span(risk)
        return max(low, self.floor), high


class Point(NamedTuple):
    """A solver's proposal, and the `Start` that it makes for the next solve."""

    x: Array
    z: Array
    multiplier: float = 0.0


class Solver(Protocol):
    """One program with its numbers filled in. None means that no point was found."""

    name: str

    def cheapest(self, bound: Bound | None, risk: float, start: Start) -> Point | None:
        """Minimise the cost within the risk. `bound` is None when no row is random."""

    def safest(self, bound: SmoothBound, floor: float, start: Start) -> Point | None:
        """Minimise the load over quantiles of at least `floor`, with cost as the tie-break."""
