"""The QP that the tube solves at step after step, with only its limits changing."""

import numpy as np

from smpc.arrays import NO_LIMIT, Array, Indices
from smpc.chance.solvers.base import WarmStart
from smpc.chance.solvers.regions import Regions


class RepeatedQp:
    """``min ‖move − target‖²`` subject to ``G move ≤ limits``, on the rows that some move changes.

    Its warm start has an entry for each such row, as that of the general fast solver has.

    Parameters
    ----------
    G : (rows, decisions) ndarray
    successors : (rows,) int ndarray
        For each row, the row of the same limit a step later, or else itself.
    """

    def __init__(self, G: Array, successors: Indices) -> None:
        reach = np.linalg.norm(G, axis=1)
        is_movable = reach > 0
        self._rows = rows = np.flatnonzero(is_movable)
        self._G, self._regions = G[rows], Regions(G[rows])
        self._no_limits = NO_LIMIT * reach[rows]
        following = np.where(is_movable[successors[rows]], successors[rows], rows)
        self._successors = rows.searchsorted(following)
        self.cold = WarmStart(row_multipliers=np.zeros(len(rows)))

    def solve(
        self, limits: Array, target: Array | None, warm: WarmStart, may_be_infinite: bool
    ) -> tuple[Array, WarmStart] | None:
        """Return the move and the next warm start; None if no move keeps the rows."""
        limits = limits[self._rows]
        if target is not None:
            limits = limits - self._G.dot(target)
        if may_be_infinite:
            limits = np.minimum(limits, self._no_limits)
        # On the way to a steady state the active rows come nearer with each step. There, they stay.
        last = warm.row_multipliers
        guess = last[self._successors] if warm.is_advancing else last
        found = self._regions.nearest(limits, guess)
        if found is None:
            return None
        move, active = found
        if active is not last:
            is_advancing = self._has_advanced(last, guess, active)
            warm = WarmStart(row_multipliers=active, is_advancing=is_advancing)
        return move if target is None else move + target, warm

    def _has_advanced(self, last: Array, guess: Array, active: Array) -> bool:
        """Tell whether the `last` active rows are more like the present ones once advanced."""
        if active is guess:
            # The advanced guess was right, so it is enough that it differs.
            return active.tobytes() != last.tobytes()
        return _mismatches(active, last[self._successors]) < _mismatches(active, last)


def _mismatches(first: Array, second: Array) -> int:
    """Return the number of rows that only one of two guesses takes for active."""
    return int(np.count_nonzero(np.logical_xor(first, second)))
