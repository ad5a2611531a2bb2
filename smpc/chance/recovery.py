"""The one rule for a step without a safe plan.

1. Hard limits hold.
2. Rows on outputs that the mean cannot keep are given up, in as few limits as may be.
3. The other rows get the margins that the confidence asks for, or come as near to them as they can.
   Once a row is given up, the inputs need none, so that they serve it in full. Nor do they if
   their margins leave them no range, since coming near to those would only hold them still.
4. Within that, the rows given up come as near as they can, and then any equalities do.
5. The cost breaks ties.

Each is a convex program with one solution, so the result depends on no solver and on no start.
`export/c/smpc_recovery.c` is the same rule.
"""

import bisect
from functools import partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask
from smpc.chance.bound import Bound, Method, loosest_form
from smpc.chance.feasibility import least_beyond
from smpc.chance.methods.boole import UniformBound
from smpc.chance.program import SOLVER_ROUNDING, StepData
from smpc.chance.row_noise import RowNoise
from smpc.chance.scope import Groups, bound_for
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task
from smpc.resources import is_too_late

# A row counts as missed beyond this fraction of its scale.
_TOLERANCE = 1e-5
# One that has given way is fixed with this fraction as room. With less, a solver's rounding would
# decide the inputs that hardly move it. The room is taken back if that takes a move of at most so
# many times its size, so that an input which is needed in full ends on its limit.
_ROOM = 4e-3
_SHORT_MOVE = 50
# Squared, smaller weights would be lost in a solver's rounding.
_LEAST_WEIGHT = 1e-3
# Rows that have no risk of their own share at least this fraction. It is far above what a solver
# leaves unspent by its tolerance, which would otherwise decide their margins.
_LEAST_SHARE = 5e-4


class Request(NamedTuple):
    """The chance constraint that cannot be met."""

    method: Method
    bound: Bound
    risk: float
    groups: Groups | None


def nearest_point(
    task: Task,
    limits: Indices,
    on_inputs: Mask,
    asked: Request | None = None,
    input_margins: Array | float = 0.0,
) -> Candidate | None:
    """Return the rule's point, uncertified; None if the hard limits conflict or a solver fails.

    `limits` tells which limit each row belongs to. Without `asked`, no row has noise: the
    outputs' margins are in their limits, and the inputs' are `input_margins`, by row.
    """
    program = task.program
    rows = _Rows(task, limits)
    aims = task.data.aims - input_margins
    is_open = program.movable & ~program.hard & np.isfinite(task.data.limits)
    equalities = is_open & program.equalities
    is_open &= ~equalities
    # An input beyond its limit would be cut off when its step comes, so no plan may count on it.
    lost = rows.out_of_reach(is_open & ~on_inputs, program.hard | is_open & on_inputs, aims)
    is_random = task.data.noise.random
    in_full = is_random & on_inputs & (lost is not None and lost.any())
    if lost is None and (is_open & on_inputs).any():
        lost = rows.out_of_reach(is_open, program.hard, aims)
    if lost is None:
        return None
    kept = is_open & ~lost
    targets = task.data.aims if lost.any() else aims
    if asked is not None:
        margins = _equal_margins(task, asked, kept & is_random & ~in_full)
        inputs = is_open & on_inputs
        if not lost.any() and not rows.can_keep(inputs, program.hard, targets - margins):
            in_full = is_random & on_inputs
            margins = _equal_margins(task, asked, kept & is_random & ~in_full)
        targets = targets - margins * ~in_full

    is_random = is_random & ~in_full
    is_fixed = program.hard | kept & ~is_random
    levels = targets
    rooms = np.zeros(len(kept))
    point = None
    for soft in (kept & is_random, lost, equalities):
        if soft.any() and (found := rows.nearest(levels + rooms, soft, is_fixed)):
            point, excess = found
            # A row without noise that is kept must be kept exactly.
            is_short = soft & (excess > rows.tolerances)
            is_level = soft & is_random & (excess > -rows.tolerances)
            levels = levels + np.where(is_short | is_level, excess, 0.0)
            rooms += np.select([is_short, is_level], [rows.rooms, rows.tolerances])
            is_fixed |= soft

    choices = [levels]
    has_margins = (levels[kept] <= targets[kept] + rows.tolerances[kept]).all()
    if asked is not None and has_margins and (lost | equalities | in_full).any():
        shared = _allocated_margins(task, asked, kept & ~in_full | program.hard)
        if shared is not None:
            choices.insert(0, np.where(kept & is_random, task.data.aims - shared, levels))
    for each in choices:
        if found_point := rows.cheapest(each, rooms, is_fixed):
            return found_point
    return point


def _equal_margins(task: Task, asked: Request, sharing: Mask) -> Array:
    """Return each row's margin in its own unit, if these rows share the risk equally."""
    method, _, risk, groups = asked
    noise = task.data.noise
    count = max(int(sharing.sum()), 1)
    quantiles = method.row_quantiles(np.full(len(sharing), risk / count))
    if sharing.any() and (groups is not None or not asked.bound.allocates_risk):
        own = RowNoise.of_deviations(noise.row_deviations[sharing], partial(noise.of_rows, sharing))
        bound = loosest_form(bound_for(method, own, risk, groups and groups.of_rows(sharing)))
        quantiles[sharing] = (
            bound.initial_quantiles(risk) if bound.allocates_risk else bound.quantiles
        )
    return np.maximum(quantiles, 0.0) * noise.row_deviations


def _allocated_margins(task: Task, asked: Request, rows: Mask) -> Array | None:
    """Return the margins of the cheapest safe point for these rows alone, with spare risk shared.

    They are the better ones, where they do not hold the other rows back.
    """
    method, bound, risk, groups = asked
    noise = task.data.noise
    if not bound.allocates_risk or not (rows & noise.random).any():
        return None

    def evaluate(x: Array, cost: float, effort: float) -> Candidate | None:
        found = task.evaluate(x, cost, effort)
        return found and found._replace(slack=np.where(rows, found.slack, np.inf))

    limits, aims = (np.where(rows, part, np.inf) for part in (task.data.limits, task.data.aims))
    data = task.data._replace(limits=limits, aims=aims)
    alone = Task(task.program, data, task.solvers, evaluate, is_quick=True)
    status, found, _ = search(alone, Objective(bound, risk))
    if found is None or status != "cheapest":
        return None
    risks = np.full(len(rows), 0.5)
    risks[noise.random] = method.row_risks(noise.margins(found.slack))
    # With risk to spare, a bound's quantiles need not be the best for its point.
    spent = min(found.risk, alone.certify_plainly(bound, found).risk)
    left = max(0.0 if groups else risk - spent, _LEAST_SHARE * risk)
    return method.row_quantiles(risks + left / (rows & noise.random).sum()) * noise.row_deviations


class _Rows:
    """The programs that the rule solves on a task's rows. `levels` stand for their limits."""

    def __init__(self, task: Task, limits: Indices) -> None:
        self._task = task
        self._limits = limits
        program = task.program
        self._deviations = self._largest_by_limit(task.data.noise.row_deviations)
        self._reach = self._largest_by_limit(program.reach)
        sizes = (task.data.size or 1.0) * program.reach
        scales = np.where(self._deviations > 0, self._deviations, 1e-2 * sizes)
        self.tolerances = _TOLERANCE * scales + 10 * SOLVER_ROUNDING * sizes
        self.rooms = np.maximum(_ROOM * scales, self.tolerances)

    def _largest_by_limit(self, values: Array) -> Array:
        largest = np.zeros(self._limits.max(initial=0) + 1)
        np.maximum.at(largest, self._limits, values)
        return largest[self._limits]

    def out_of_reach(self, is_open: Mask, firm: Mask, aims: Array) -> Mask | None:
        """Give up the missed rows of one limit at a time, until the mean can keep the rest.

        Least squares spreads a miss over all rows that oppose it, though most could be kept. First
        go the limits that could not be kept even alone, and of those the one with the fewest rows
        missed, and then with the furthest.
        """
        limits = self._limits
        lost = np.zeros_like(is_open)
        given_up = []

        def rank(limit: int, misses: Array) -> tuple[bool, int, float]:
            own = misses[limits == limit]
            can_be_kept = self.can_keep(is_open & ~lost & (limits == limit), firm, aims)
            return can_be_kept, int(np.count_nonzero(own)), -own.max()

        while (misses := self._misses(is_open & ~lost, firm, aims)) is not None and misses.any():
            candidates = np.unique(limits[misses > 0]).tolist()
            if len(candidates) > 1:
                candidates.sort(key=partial(rank, misses=misses))
            lost |= (misses > 0) & (limits == candidates[0])
            given_up.append(candidates[0])
        if misses is None:
            return None
        # A limit's later steps may be within reach once its first ones are given up.
        for limit in dict.fromkeys(given_up):
            own = np.flatnonzero(lost & (limits == limit))
            tails = [
                is_open & ~lost | np.isin(np.arange(len(lost)), own[i:]) for i in range(len(own))
            ]
            first = bisect.bisect(tails, False, key=partial(self.can_keep, firm=firm, levels=aims))
            lost[own[first:]] = False
        return lost

    def can_keep(self, soft: Mask, firm: Mask, levels: Array) -> bool:
        """Tell whether the soft rows can be within these levels, with the firm ones."""
        misses = self._misses(soft, firm, levels)
        return misses is not None and not misses.any()

    def _misses(self, soft: Mask, firm: Mask, levels: Array) -> Array | None:
        """Return by how many tolerances least squares misses each soft row, or else zero."""
        misses = np.zeros(len(soft))
        if soft.any():
            if (found := self.nearest(levels, soft, firm)) is None:
                return None
            is_missed = soft & (found[1] > self.tolerances)
            misses[is_missed] = found[1][is_missed] / self.tolerances[is_missed]
        return misses

    def nearest(self, levels: Array, soft: Mask, kept: Mask) -> tuple[Candidate, Array] | None:
        """Return the point that is least beyond the soft rows, and how far each row is beyond."""
        task = self._task
        program = task.program
        # Limits are weighed by their noise, which unlike their reach does not depend on the cost.
        scales = self._deviations if self._deviations[soft].all() else self._reach
        weights = np.zeros(len(soft))
        weights[soft] = program.reach[soft] / scales[soft]
        weights[soft] = np.maximum(weights[soft] / weights.max(), _LEAST_WEIGHT)
        x = least_beyond(task, self._data(levels, soft | kept), weights)
        point = None if x is None else task.at(x)
        if point is None:
            return None
        is_set = np.isfinite(levels)
        excess = np.full(len(soft), -np.inf)
        excess[is_set] = task.data.limits[is_set] - point.slack[is_set] - levels[is_set]
        return point, excess

    def cheapest(self, levels: Array, rooms: Array, kept: Mask) -> Candidate | None:
        """Return the cheapest point within some rows, each with its room."""
        task = self._task
        data = self._data(levels + rooms, kept)
        objective = Objective(UniformBound(data.noise, 0.0), 0.0)
        for solver in task.solvers:
            if not solver.takes(data, objective) or is_too_late():
                continue
            found = solver.solve(data, objective, None)
            if found is None or (point := task.at(found.x)) is None:
                continue
            # IPOPT needs an interior, and a fast solver may fail without one.
            parts = (1e-6, 1e-2) if solver.name == "fast" else (1e-2,)
            for left in parts if rooms.any() else ():
                exact = solver.solve(self._data(levels + left * rooms, kept), objective, None)
                if exact is None:
                    continue
                longest = _SHORT_MOVE * (rooms / task.program.lengths).max()
                if np.linalg.norm(exact.x - found.x) <= longest:
                    point = task.at(exact.x) or point
                break
            return point._replace(solver=found.solver)
        return None

    def _data(self, levels: Array, rows: Mask) -> StepData:
        levels = np.where(rows, levels, np.inf)
        return self._task.data._replace(limits=levels, aims=levels)
