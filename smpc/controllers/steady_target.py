"""For ``offset_free=True``: references that the plant can rest at, given the disturbance.

A weight on the input pulls towards `u_ref`, and so leaves an offset unless `u_ref` is the input
that holds the outputs at their reference. This finds that input, and the state that goes with it.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from smpc.arrays import Array, square_root
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem


def at_steady_targets(problem: Problem, time: int, x: Array, conditions: Conditions) -> Conditions:
    """Return the conditions with each step's references moved to the nearest steady state.

    The outputs come first, then the states that Q weighs, and then the inputs.
    """
    model, dynamics = problem.model, problem.model.dynamics
    assert dynamics.integrators is not None
    at, plant, offsets = dynamics.layout, dynamics.at(time), dynamics.offsets.at(time)
    pushes = dynamics.integrators.B
    references, w = conditions.references.copy(), conditions.w_mean + dynamics.noise.bias
    u_ref = references[:, at.u]
    states, inputs = np.split(np.eye(model.nx + model.nu), [model.nx])
    outputs, y_offsets = np.hstack([plant.C, plant.D]), w @ plant.Dw.T + offsets.y

    drive = w @ plant.Bw.T + offsets.x + pushes @ x[-pushes.shape[1] :]
    aims = [(states - np.hstack([plant.A, plant.B]), drive)]
    if problem.output_weight.any():
        root = square_root(problem.output_weight).T
        aims.append((root @ outputs, (references[:, at.y] - y_offsets) @ root.T))
    elif model.ny <= model.nu:
        aims.append((plant.C @ states, references[:, at.x] @ plant.C.T))
    for weight, signal, reference in (
        (problem.Q, states, references[:, at.x]),
        (problem.R, inputs, u_ref),
        (np.eye(model.nu), inputs, u_ref),
    ):
        root = square_root(weight).T
        aims.append((root @ signal, reference @ root.T))

    targets = _in_order(aims)
    references[:, at.x], references[:, at.u] = np.split(targets, [model.nx], axis=1)
    references[:, at.y] = targets @ outputs.T + y_offsets
    return replace(conditions, references=references)


def _in_order(aims: list[tuple[Array, Array]]) -> Array:
    """Fit ``matrix @ z`` to each row of `values`, each aim as far as those before it allow."""
    first, values = aims[0]
    z, freedom = np.zeros((len(values), first.shape[1])), np.eye(first.shape[1])
    for matrix, values in aims:
        if not freedom.shape[1]:
            break
        left, strengths, right = scipy.linalg.svd(matrix @ freedom)
        rank = int((strengths > 1e-11 * np.linalg.norm(matrix)).sum())
        inverse = freedom @ (right[:rank].T / strengths[:rank]) @ left[:, :rank].T
        z, freedom = z + (values - z @ matrix.T) @ inverse.T, freedom @ right[rank:].T
    return z
