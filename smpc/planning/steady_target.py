"""For ``offset_free=True``: references that the plant can rest at, given the disturbance.

A weight on the input pulls towards `u_ref`, and so leaves an offset unless `u_ref` is the input
that holds the outputs at their reference. This finds that input, and the state that goes with it.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from smpc.arrays import Array, square_root, zero_padded
from smpc.chance.solvers.least_distance_qp import least_distance
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

# What an aim leaves free moves this many times more cheaply than what it weighs.
_FREELY = 1e4


def at_steady_targets(spec: Spec, time: int, x: Array, conditions: Conditions) -> Conditions:
    """Return the conditions with each step's references moved to the nearest steady state.

    Its inputs keep their limits. The outputs come first, then the states that Q weighs, and then
    the inputs.
    """
    plant = spec.plant
    assert plant.integrators is not None
    at = plant.layout
    matrices = plant.at(time)
    offsets = plant.offsets.at(time)
    pushes = zero_padded(plant.integrators.B.T, plant.states).T
    references = conditions.references.copy()
    w = conditions.w_mean + plant.noise.bias
    u_ref = references[:, at.u]
    states, inputs = np.split(np.eye(plant.states + plant.nu), [plant.states])
    outputs = np.hstack([matrices.C, matrices.D])
    y_offsets = w @ matrices.Dw.T + offsets.y

    drive = w @ matrices.Bw.T + offsets.x + pushes @ x[-pushes.shape[1] :]
    aims = [(states - np.hstack([matrices.A, matrices.B]), drive)]
    weights = spec.weights.at(time + spec.horizon)
    if weights.y.any():
        cov_factor = square_root(weights.y).T
        aims.append((cov_factor @ outputs, (references[:, at.y] - y_offsets) @ cov_factor.T))
    elif plant.ny <= plant.nu:
        aims.append((matrices.C @ states, references[:, at.x] @ matrices.C.T))
    for weight, signal, reference in (
        (weights.x, states, references[:, at.x]),
        (weights.u, inputs, u_ref),
        (np.eye(plant.nu), inputs, u_ref),
    ):
        cov_factor = square_root(weight).T
        aims.append((cov_factor @ signal, reference @ cov_factor.T))

    targets = _in_order(aims)
    limits = spec.limits
    on_inputs = limits.on_inputs & ~limits.on_rates
    rows = limits.H[on_inputs, at.u] @ inputs
    slack = conditions.limits[:, on_inputs]
    outside = np.flatnonzero((targets @ rows.T > slack).any(axis=1))
    if len(outside):
        # Inputs are measured by their effect, so that none seems dear for its unit.
        effects = np.linalg.norm(np.vstack([matrices.B, matrices.D]), axis=0)
        units = 1 / np.r_[np.ones(plant.states), np.where(effects > 0, effects, 1.0)]
        # Most steps have the same references and limits.
        cases = np.hstack([slack, *(values for _, values in aims)])[outside]
        _, firsts, which = np.unique(cases, axis=0, return_index=True, return_inverse=True)
        for case, step in enumerate(outside[firsts]):
            own = [(matrix * units, values[step]) for matrix, values in aims]
            if (target := _in_order_within(own, rows * units, slack[step])) is not None:
                targets[outside[which.ravel() == case]] = units * target
    references[:, at.x], references[:, at.u] = np.split(targets, [plant.states], axis=1)
    references[:, at.y] = targets @ outputs.T + y_offsets
    return replace(conditions, references=references)


def _in_order(aims: list[tuple[Array, Array]]) -> Array:
    """Fit ``matrix @ z`` to each row of `values`, each aim as far as those before it allow."""
    first, values = aims[0]
    z = np.zeros((len(values), first.shape[1]))
    freedom = np.eye(first.shape[1])
    for matrix, values in aims:
        if not freedom.shape[1]:
            break
        inverse, _, freedom = _split(matrix, freedom)
        z = z + (values - z @ matrix.T) @ inverse.T
    return z


def _in_order_within(aims: list[tuple[Array, Array]], rows: Array, slack: Array) -> Array | None:
    """Do `_in_order` for one step, within ``rows @ z ≤ slack``; None if no steady state is."""
    (steady, drive), *others = aims
    lengths = np.linalg.norm(rows, axis=1)
    is_limit = np.isfinite(slack) & (lengths > 0)
    rows = rows[is_limit] / lengths[is_limit, None]
    slack = slack[is_limit] / lengths[is_limit]
    inverse, _, freedom = _split(steady, np.eye(steady.shape[1]))
    z = inverse @ drive
    is_within = False
    for matrix, values in others:
        if not freedom.shape[1]:
            break
        inverse, weighed, freedom = _split(matrix, freedom)
        if not weighed.shape[1]:
            continue
        # From the best fit, the cost of this aim is the squared length of a move in these units.
        best = z + inverse @ (values - matrix @ z)
        _, strengths, right = scipy.linalg.svd(rows @ freedom, full_matrices=False)
        helps = strengths > 1e-13
        free = freedom @ right[helps].T / strengths[helps]
        moves = np.hstack([weighed, _FREELY * (np.linalg.norm(rows @ weighed) or 1.0) * free])
        effects = rows @ moves
        kept = np.abs(effects).max(axis=1) > 1e-13 * np.abs(effects).max()
        found = least_distance(effects[kept], (slack - rows @ best)[kept])
        if found is not None:
            z = best + moves @ found.x
            is_within = True
        elif not is_within:
            return None
    return z if is_within else None


def _split(matrix: Array, freedom: Array) -> tuple[Array, Array, Array]:
    """Return a matrix's inverse along `freedom`, the moves that change it by one, and the rest."""
    left, strengths, right = scipy.linalg.svd(matrix @ freedom)
    rank = int((strengths > 1e-11 * np.linalg.norm(matrix)).sum())
    weighed = freedom @ (right[:rank].T / strengths[:rank])
    return weighed @ left[:, :rank].T, weighed, freedom @ right[rank:].T
