"""When the mean cannot meet some limit: give up that limit alone, and keep the others safe."""

import numpy as np

from smpc.arrays import Array, Indices, Mask
from smpc.chance.bound import Method
from smpc.chance.feasibility import least_violation, point_least_beyond, point_within
from smpc.chance.program import condensed_data
from smpc.chance.scope import Groups, bound_for
from smpc.chance.search import search
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task


def give_up_fewest(
    task: Task,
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
    G = task.program.G
    origin = task.data.origin
    if G is None:
        # Choosing which limits to give up takes a QP for each, too many for a long window.
        return nearest
    lost = _rows_to_give_up(task, limits, nearest)
    others = on_rows(task, ~lost)
    noise = others.data.noise
    groups = None if groups is None else groups.of_rows(~lost)
    bound = bound_for(method, noise, risk, groups)
    safe = search(others, Objective(bound, risk)).candidate
    if safe is None:
        return nearest

    # The other rows can spare whatever slack they have beyond a margin of negligible risk.
    needed = bound.highest_quantile(risk) * noise.row_deviations if noise.size else 0.0
    x = safe.value if origin is None else safe.value - origin
    slack = task.data.limits - G @ x
    slack[~lost] = np.maximum(safe.slack - needed, 0.0)
    move = point_least_beyond(task.program, slack, soft=lost, kept=~lost)
    return (None if move is None else task.at(x + move)) or nearest


def _rows_to_give_up(task: Task, limits: Indices, nearest: Candidate) -> Mask:
    """Give up the missed rows of one limit at a time, the worst first, until the rest can be met.

    Least squares spreads a violation over all rows that oppose it, though most could be met.
    """
    lost = np.zeros(len(limits), dtype=bool)
    slack = nearest.slack
    program = task.program
    while (missed := (slack < 0) & ~lost).any():
        # Nothing can help a row that does not move, so it is infinitely far.
        distances = np.where(program.movable, -np.minimum(slack, 0.0) / program.lengths, np.inf)
        worst = np.argmax(np.where(missed, distances, -np.inf))
        lost |= missed & (limits == limits[worst])
        candidate = least_violation(on_rows(task, ~lost))
        if candidate is None:
            return lost | missed
        slack = np.zeros(len(lost))
        slack[~lost] = candidate.slack

    # A limit's later steps may be within reach once its first ones are given up.
    for row in np.flatnonzero(lost & program.movable)[::-1]:
        kept = ~lost
        kept[row] = True
        lost[row] = point_within(program, task.data.aims, kept) is None
    return lost


def on_rows(task: Task, rows: Mask) -> Task:
    """Return the task with some of its rows alone. A candidate's value is its decision."""
    program = task.program.of_rows(rows, task.data.noise)
    whole = task.data
    limits = whole.limits[rows]
    target = whole.target
    if whole.origin is not None and program.G is not None:
        limits = limits + program.G @ whole.origin
        target = whole.origin

    def evaluate(decision: Array, cost: float, effort: float) -> Candidate | None:
        found = task.evaluate(decision, cost, effort)
        return None if found is None else Candidate(decision, found.cost, found.slack[rows])

    data = condensed_data(program, limits, program.noise, target, whole.least_cost, whole.nlp)
    return Task(program, data, solvers_for(program, task.solvers[0].name), evaluate)
