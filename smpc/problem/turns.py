"""Which turn a reading or a reference of an angle stands for."""

import numpy as np

from smpc.arrays import Array
from smpc.model.angles import nearest
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import KEYWORDS
from smpc.problem.spec import Spec


def reading_periods(spec: Spec) -> Array:
    """Return the period of each entry of a measurement; zero where there is none."""
    angles = spec.plant.angles
    sensor = spec.sensor
    assert angles is not None
    if sensor is None or sensor.reads_outputs:
        return angles.x if sensor is None else angles.y
    of_states = np.abs(sensor.C) @ angles.x * (np.count_nonzero(sensor.C, axis=1) == 1)
    C = spec.plant.at(0).C[:, : spec.plant.nx]
    of_outputs = ((sensor.C[:, None] == C).all(axis=2) * angles.y).max(axis=1)
    return np.where(of_states > 0, of_states, of_outputs)


def first_state(spec: Spec, x: Array) -> Array:
    """Return a run's first state, with each angle in the turn of its limits or its `x_op`."""
    plant = spec.plant
    if (angles := plant.angles) is None:
        return x
    y = plant.y_op + angles.links @ (x - plant.x_op)
    is_linked = angles.links.any(axis=1)
    moves = np.linalg.pinv(angles.links) @ ((first_outputs(spec, y) - y) * is_linked)
    return nearest(x, np.where(angles.links.any(axis=0), x + moves, plant.x_op), angles.x)


def first_outputs(spec: Spec, y: Array) -> Array:
    """Return the same for the first outputs. Limits that span several turns take any of them."""
    angles = spec.plant.angles
    assert angles is not None
    limits = spec.limits
    low, high = (limits.box(limits.receding_h[1], name) for name in ("y_min", "y_max"))
    is_bounded = np.isfinite(low) & np.isfinite(high)
    middle = np.add(low / 2, high / 2, where=is_bounded, out=spec.plant.y_op.copy())
    lowest = np.minimum(np.where(np.isfinite(low), low + angles.y / 2, np.inf), middle)
    highest = np.maximum(np.where(np.isfinite(high), high - angles.y / 2, -np.inf), middle)
    return nearest(y, np.clip(y, lowest, highest), angles.y)


def short_way(
    spec: Spec, conditions: Conditions, time: int, x: Array, u_prev: Array, row: int = 0
) -> Conditions:
    """Return the conditions with each angle's reference in the turn nearest to the state x.

    That is at this row of them. Each later row is in the turn nearest to the one before it.
    """
    plant = spec.plant
    if (angles := plant.angles) is None:
        return conditions
    held = plant.expected(x, conditions.w_mean[[row]])
    y = plant.outputs(time, plant.padded(x)[None, : plant.states], u_prev[None], held)[0]
    tables = {}
    for name, now, periods in (("x_ref", x[: plant.nx], angles.x), ("y_ref", y, angles.y)):
        old = conditions.table(spec, KEYWORDS[name])
        new = old.copy()
        new[row] = nearest(old[row], now, periods)
        for step in range(row + 1, len(new)):
            now = new[step] = nearest(old[step], now, periods)
        if not np.array_equal(new, old):
            tables[KEYWORDS[name]] = new
    return conditions.with_tables(spec, tables) if tables else conditions
