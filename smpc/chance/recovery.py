"""When the mean cannot meet some limit: give up that limit alone, and keep the others safe."""

import numpy as np

from smpc.arrays import Indices, Mask
from smpc.chance.candidate import Candidate
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.method import Method
from smpc.chance.quadratic import QuadraticInstance
from smpc.chance.safest import safest
from smpc.chance.scope import Groups, bound_for
from smpc.errors import SolverError


def give_up_fewest(
    instance: QuadraticInstance,
    method: Method,
    risk: float,
    groups: Groups | None,
    limits: Indices,
    nearest: Candidate,
) -> Candidate:
    """Return a point that keeps what rows it can within `risk`, and is least beyond the rest.

    Parameters
    ----------
    limits : (rows,) int array
        Which limit each row belongs to.
    nearest : Candidate
        The point of least violation, which leaves the rows that it meets no margin.
    """
    lost = _rows_to_give_up(instance, limits, nearest)
    others = instance.within(~lost)
    bound = bound_for(method, others.noise, risk, None if groups is None else groups.of_rows(~lost))
    try:
        safe: Candidate | None = cheapest(others, bound, risk)
    except Unreachable as unreachable:
        safe = unreachable.best
    except SolverError:
        safe = safest(others, bound)
    if safe is None:
        return nearest

    # The other rows can spare whatever slack they have beyond a margin of negligible risk.
    needed = np.zeros(len(safe.slack))
    if others.noise.size:
        needed[others.noise.random] = bound.highest_quantile(risk) * others.noise.deviations
    room = np.zeros(len(lost))
    room[~lost] = np.maximum(safe.slack - needed, 0.0)
    return instance.least_excess_from(safe.value, lost, room) or nearest


def _rows_to_give_up(instance: QuadraticInstance, limits: Indices, nearest: Candidate) -> Mask:
    """Give up the missed rows of one limit at a time, the worst first, until the rest can be met.

    Least squares spreads a violation over all rows that oppose it, though most could be met.
    """
    lost, slack = np.zeros(len(limits), dtype=bool), nearest.slack
    program = instance.program
    while (missed := (slack < 0) & ~lost).any():
        # Nothing can help a row that does not move, so it is infinitely far.
        distances = np.where(program.movable, -slack / program.lengths, np.inf)
        worst = np.argmax(np.where(missed, distances, -np.inf))
        lost |= missed & (limits == limits[worst])
        others = instance.within(~lost)
        x = others.least_violation()
        candidate = None if x is None else others.evaluate(x)
        if candidate is None:
            return lost | missed
        slack = np.zeros(len(lost))
        slack[~lost] = candidate.slack

    # A limit's later steps may be within reach once its first ones are given up.
    for row in np.flatnonzero(lost & program.movable)[::-1]:
        kept = ~lost
        kept[row] = True
        lost[row] = not instance.can_meet(kept)
    return lost
