"""What a solver is."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import QuadraticModel, SmoothBound
from smpc.chance.solvers.newton_step import TailModel

# The safest point is sought only down to this risk; beyond it, cost decides.
NEGLIGIBLE_RISK = 1e-10
# For the fast solvers' safest point, this fraction of the risk outweighs the whole cost.
TIE_BREAK = 1e-5
# A quantile that is this far below the looser bound's is low by choice, not for lack of room.
_HELD_BACK = 0.5


class Choice(NamedTuple):
    """The bound that won a search, with the looser bound's solution at that time."""

    bound: SmoothBound
    row_risks: Array
    cost: float
    #: How many later solves have kept it.
    age: int = 0


class BoundModel(NamedTuple):
    """A bound's quadratic model at some quantiles."""

    bound: SmoothBound
    z: Array
    model: QuadraticModel


class WarmStart(NamedTuple):
    """What one solve hands to the next, to save it iterations. By default it is empty."""

    quantiles: Array = np.zeros(0)
    #: The multiplier of the constraint on the risk, or the largest of several; zero if unknown.
    risk_multiplier: float = 0.0
    #: The multipliers of the rows, in the solver's own order and units. The tube's usual step
    #: keeps only which of them are not zero.
    row_multipliers: Array = np.zeros(0)
    #: No quantile may go below this. It guides one search, so no solver hands it on.
    floor: float = -np.inf
    #: The model with which Newton's method converged, and with which it begins again. It takes the
    #: place of the quantiles and the multiplier, so a start that changes those must drop it.
    tail_model: TailModel | None = None
    #: The same for sequential quadratic programming.
    bound_model: BoundModel | None = None
    #: The warm starts of `SmoothBound.refined` and of `SmoothBound.looser`.
    refined: WarmStart | None = None
    looser: WarmStart | None = None
    #: Whether this comes from a search for the safest point.
    is_safest: bool = False
    #: For the tube: whether the active rows have just moved one step earlier in the horizon.
    is_advancing: bool = False
    choice: Choice | None = None

    def fits(self, bound: SmoothBound) -> bool:
        """Tell whether there is a quantile for each of the bound's."""
        return len(self.quantiles) == bound.size

    def moved_as(self, old: WarmStart, new: WarmStart) -> WarmStart:
        """Return this start, changed as the solution of a similar bound has just changed."""
        if not old.risk_multiplier or not _are_alike(self, old, new):
            return self
        return WarmStart(
            self.quantiles + (new.quantiles - old.quantiles),
            self.risk_multiplier * new.risk_multiplier / old.risk_multiplier,
            self.row_multipliers,
        )

    def following(self, looser: WarmStart | None, ceiling: float) -> WarmStart:
        """Return this start, changed as the looser bound's solution has since changed to `looser`.

        That is solved first and far more cheaply, and shows which rows have gained or lost room.
        """
        before = self.looser
        if looser is None or before is None or not before.risk_multiplier:
            return self
        if not _are_alike(self, before, looser):
            return self
        old, new = np.minimum(before.quantiles, ceiling), np.minimum(looser.quantiles, ceiling)
        gaps = self.quantiles - old
        return WarmStart(
            np.where(gaps > -_HELD_BACK, new + gaps, np.minimum(self.quantiles, new)),
            self.risk_multiplier * looser.risk_multiplier / before.risk_multiplier,
            self.row_multipliers,
        )

    def quantile_range(self, bound: SmoothBound, risk: float) -> tuple[float, float]:
        """Return the range in which to look for the quantiles."""
        return max(bound.lowest_quantile(risk), self.floor), bound.highest_quantile(risk)


COLD = WarmStart()


def _are_alike(first: WarmStart, second: WarmStart, third: WarmStart) -> bool:
    """A model that changes may give noise to more rows, or to fewer."""
    return len(first.quantiles) == len(second.quantiles) == len(third.quantiles)


class Proposal(NamedTuple):
    """A solver's x, not yet checked. The solver's quantiles are in `warm_start`."""

    x: Array
    warm_start: WarmStart = COLD


class Solver(Protocol):
    """A solver for one program with its numbers filled in. None means that it found no point."""

    name: str

    def cheapest_at(self, quantiles: Array, start: WarmStart) -> Proposal | None:
        """Minimise the cost, with each random row tightened by its quantile."""

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        """Minimise the cost over x and the quantiles, within the risk."""

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        """Minimise the bound, with the cost as the tie-break."""
