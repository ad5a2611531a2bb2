"""References that the plant can rest at, within its limits.

With ``offset_free=True``, a weight on the input pulls towards `u_ref`, and so leaves an offset
unless `u_ref` is the input that holds the outputs at their reference. And a loop that runs away
needs a place to stay.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from smpc.arrays import Array, zero_padded
from smpc.chance.solvers.least_distance_qp import least_distance
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec
from smpc.problem.steady_states import Aim, SteadyStates, fit_in_order, split_freedom

# What an aim leaves free moves this many times more cheaply than what it weighs.
_FREELY = 1e4
_PARTS_OF_MARGINS = (1.0, 0.75, 0.5, 0.25, 0.0)


def at_steady_targets(spec: Spec, time: int, x: Array, conditions: Conditions) -> Conditions:
    """Return the conditions with each step's references moved to the nearest steady state.

    Its inputs keep their limits. The outputs come first, then the states that Q weighs, and then
    the inputs.
    """
    plant = spec.plant
    at = plant.layout
    steady = _steady_states(spec, time, x, conditions)
    references = conditions.references
    weights = spec.weights.at(time + spec.horizon)
    aims = [steady.at_rest]
    if weights.y.any():
        aims.append(steady.near(references, at.y, weights.y))
    elif plant.ny <= plant.nu:
        C = plant.at(time).C
        aims.append((C @ steady.signals[at.x], references[:, at.x] @ C.T))
    for signal, weight in ((at.x, weights.x), (at.u, weights.u), (at.u, np.eye(plant.nu))):
        aims.append(steady.near(references, signal, weight))
    return _at_targets(
        spec, steady, aims, conditions, np.where(spec.limits.on_inputs, 0.0, -np.inf)
    )


def at_safe_targets(
    spec: Spec, time: int, x: Array, conditions: Conditions, margins: Array
) -> Conditions:
    """Return the conditions with the cheapest steady states that keep each limit by its margin."""
    steady = _steady_states(spec, time, x, conditions)
    return _at_targets(spec, steady, steady.by_cost(conditions.references), conditions, margins)


def _steady_states(spec: Spec, time: int, x: Array, conditions: Conditions) -> SteadyStates:
    plant = spec.plant
    if plant.integrators is None:
        return SteadyStates(spec, time, conditions.w_mean)
    pushes = zero_padded(plant.integrators.B.T, plant.states).T
    return SteadyStates(spec, time, conditions.w_mean, pushes @ x[-pushes.shape[1] :])


def _at_targets(
    spec: Spec, steady: SteadyStates, aims: list[Aim], conditions: Conditions, margins: Array
) -> Conditions:
    """Return the conditions with the references that fit the aims within the limits' margins.

    If no steady state is within those, the margins are narrowed.
    """
    plant = spec.plant
    limits = spec.limits
    targets = fit_in_order(aims)
    columns = limits.is_set & ~limits.on_rates & ~limits.on_mean & (margins > -np.inf)
    H = limits.H[columns]
    rows = H @ steady.signals
    margins = margins[columns]
    slack = conditions.limits[:, columns] - steady.offsets @ H.T
    outside = np.flatnonzero((targets @ rows.T > slack - margins).any(axis=1))
    if len(outside):
        # Inputs are measured by their effect, so that none seems dear for its unit.
        of_inputs = np.vstack([aims[0][0], steady.signals[plant.layout.y]])[:, plant.states :]
        effects = np.linalg.norm(of_inputs, axis=0)
        units = 1 / np.r_[np.ones(plant.states), np.where(effects > 0, effects, 1.0)]
        # Most steps have the same references and limits.
        cases = np.hstack([slack, *(values for _, values in aims)])[outside]
        _, firsts, which = np.unique(cases, axis=0, return_index=True, return_inverse=True)
        for case, step in enumerate(outside[firsts]):
            own = [(matrix * units, values[step]) for matrix, values in aims]
            for part in _PARTS_OF_MARGINS if margins.any() else (1.0,):
                target = _in_order_within(own, rows * units, slack[step] - part * margins)
                if target is not None:
                    targets[outside[which.ravel() == case]] = units * target
                    break
    return replace(conditions, references=targets @ steady.signals.T + steady.offsets)


def _in_order_within(aims: list[Aim], rows: Array, slack: Array) -> Array | None:
    """Do `fit_in_order` for one step, within ``rows @ z ≤ slack``; None if no steady state is."""
    (steady, drive), *others = aims
    lengths = np.linalg.norm(rows, axis=1)
    is_limit = np.isfinite(slack) & (lengths > 0)
    rows = rows[is_limit] / lengths[is_limit, None]
    slack = slack[is_limit] / lengths[is_limit]
    inverse, _, freedom = split_freedom(steady, np.eye(steady.shape[1]))
    z = inverse @ drive
    is_within = False
    for matrix, values in others:
        if not freedom.shape[1]:
            break
        inverse, weighed, freedom = split_freedom(matrix, freedom)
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
