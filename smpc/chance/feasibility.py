"""Whether the mean can keep the rows at all, and if not, how near it can come."""

import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.program import Program, StepData
from smpc.chance.solvers.ipopt import least_violation_variables
from smpc.chance.solvers.least_distance_qp import is_empty, least_excess, on_unit_rows
from smpc.chance.task import Candidate, Task


def point_within(program: Program, limits: Array, rows: Mask) -> Array | None:
    """Return the shortest x within those of these rows that move; None if none is found."""
    rows = rows & program.movable
    found = on_unit_rows(program.unit_rows(rows), limits[rows] / program.reach[rows])
    return None if found is None else found.x


def point_least_beyond(program: Program, limits: Array, weights: Array, kept: Mask) -> Array | None:
    """Return the x within the `kept` rows whose weighted distances beyond the others are least."""
    rows = ((weights > 0) | kept) & program.movable & np.isfinite(limits)
    return least_excess(program.unit_rows(rows), limits[rows] / program.reach[rows], weights[rows])


def least_beyond(task: Task, data: StepData, weights: Array) -> Array | None:
    """Do the same for any program, in which each row without a weight keeps its limit in `data`."""
    program = task.program
    if program.G is not None:
        return point_least_beyond(program, data.aims, weights, kept=weights == 0)
    variables = least_violation_variables(program, data, weights)
    if variables is None:
        return None
    # Solving has failed from the guess, so the next tries start here.
    assert data.nlp is not None
    task.data = task.data._replace(nlp=data.nlp._replace(guess=variables))
    return program.nlp.decision(variables)


def is_out_of_reach(program: Program, data: StepData, spare: Array) -> bool:
    """Tell whether it is shown that the mean must miss some row by more than its `spare`."""
    rows = program.movable
    limits = data.limits + spare
    distances = limits[rows] / program.reach[rows] + 1e-6 * (data.size or 1.0)
    return bool((limits[~rows] < 0).any()) or is_empty(program.unit_rows(rows), distances)


def loosen(task: Task) -> bool:
    """Aim at the deterministic rows themselves if they leave no room inside, and tell if so.

    Solvers aim a little inside such rows, which fails if they can be met only on their limits.
    """
    program = task.program
    data = task.data
    soft = program.noise.deterministic & ~program.hard & program.movable
    if program.G is None or task.is_loosened or not soft.any():
        return False
    task.is_loosened = True
    if point_within(program, data.aims, program.noise.deterministic) is not None:
        return False
    x = point_least_beyond(program, data.limits, soft.astype(float), kept=program.hard)
    candidate = None if x is None else task.at(x)
    if x is None or candidate is None or (candidate.slack[soft] < 0).any():
        return False
    aims = np.where(soft, np.maximum(data.limits, program.G @ x), data.aims)
    task.data = data._replace(aims=aims)
    return True


def least_violation(task: Task) -> Candidate | None:
    """Return the point whose mean is least beyond the rows; None if the hard constraints conflict.

    The task's data is adjusted to it, for the solves that follow.
    """
    program = task.program
    x = (
        least_beyond(task, task.data, (~program.hard).astype(float))
        if program.G is None
        else _by_qp(task)
    )
    return None if x is None else task.at(x)


def _by_qp(task: Task) -> Array | None:
    loosen(task)
    program = task.program
    data = task.data
    x = point_within(program, data.aims, program.movable)
    if x is None:
        return least_beyond(task, data, (~program.hard).astype(float))
    # Rows that nearly oppose each other put x much further out than any one of them does.
    size = float(np.linalg.norm(x))
    if size > 100 * (data.size or 1.0):
        allowance = np.where(data.aims < data.limits, program.allowance, 0.0)
        task.data = data._replace(aims=data.aims - 1e-4 * size * allowance, size=size)
    return x
