"""The stage-wise NLP, or multiple shooting: states and inputs as variables, dynamics as equalities.

It takes prices, fuel, weights of zero and nonlinear equations as they are. Its variables are the
changes from a base plan, which already holds the start, the forecast and the noise's mean.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Symbolic
from smpc.chance.casadi_calls import guarded
from smpc.chance.nlp import Nlp, NlpData, Range, opposing_rows
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.nonlinear import Equations

# The weight, beside the cost's, that settles inputs which neither the cost nor a limit does.
_TIE_BREAK = 1e-10


class Stages(NamedTuple):
    """The variables ``(δx₁…δx_N, δu₀…δu_{N−1})``, each of size one, and what follows from them."""

    states: Symbolic
    inputs: Symbolic
    #: The change in the signals of all steps, stacked, and by how much it misses the dynamics.
    signals: Symbolic
    defects: Symbolic


def stages(prediction: Prediction, sizes: Array, equations: Equations | None = None) -> Stages:
    """Return the variables, for signals of these sizes. Call it inside `guarded`.

    `equations` gives the changes in the next states and the outputs, if the model is not linear.
    """
    at, steps, free = prediction.layout, prediction.window.steps, prediction.free_steps
    x_sizes, u_sizes = sizes[at.x], sizes[at.u]
    states, inputs = casadi.MX.sym("x", len(x_sizes), steps), casadi.MX.sym("u", len(u_sizes), free)
    # Each signal has a column for each step. The input is held after its free steps.
    x = casadi.horzcat(np.zeros(len(x_sizes)), casadi.diag(x_sizes) @ states)
    u = (casadi.diag(u_sizes) @ inputs)[:, np.minimum(np.arange(steps + 1), free - 1).tolist()]
    du = u - casadi.horzcat(np.zeros(len(u_sizes)), u[:, :-1])
    if equations is None:
        plant = prediction.problem.model.dynamics.over(prediction.window.start, steps + 1)
        next_x = _at_each_step(plant.A, x) + _at_each_step(plant.B, u)
        y = _at_each_step(plant.C, x) + _at_each_step(plant.D, u)
    else:
        next_x, y = equations(x, u)
    defects = states - casadi.diag(1 / x_sizes) @ next_x[:, :-1]
    return Stages(states, inputs, casadi.vec(casadi.vertcat(x, u, y, du)), casadi.vec(defects))


def stagewise_nlp(
    prediction: Prediction,
    sizes: Array,
    decision: Callable[[Array], Array],
    equations: Equations | None = None,
) -> Nlp:
    """Return the NLP. `decision` gives the program's x from the change in the signals."""
    problem, rows, at = prediction.problem, prediction.rows, prediction.layout
    burning = np.flatnonzero(problem.fuel_weight).tolist()
    with guarded():
        states, inputs, signals, defects = stages(prediction, sizes, equations)
        by_step = casadi.reshape(signals, at.size, -1)
        weight, gradient = casadi.MX.sym("weight"), casadi.MX.sym("gradient", signals.numel())
        cost = casadi.sumsqr(_at_each_step(prediction.cost_roots, by_step))
        cost = weight * (cost + casadi.dot(gradient, signals))
        if not problem.data.weighs_every_input:
            cost += _TIE_BREAK * casadi.sumsqr(inputs)

        # Each input that burns fuel gets a variable that is at least that fuel's cost. Were it
        # the input's magnitude, cheap fuel would let IPOPT's barrier drive it far out.
        base_u = casadi.MX.sym("base_u", problem.model.nu, states.size2())
        signed = (weight * casadi.diag(problem.fuel_weight) @ (base_u + by_step[at.u, :-1]))[
            burning, :
        ]
        fuel = casadi.MX.sym("fuel", *signed.shape)
        g = casadi.veccat(defects, signed - fuel, -signed - fuel)

        variables = casadi.veccat(states, inputs, fuel)
        outputs = [cost + casadi.sum1(casadi.vec(fuel)), _constant(rows.sparse()) @ signals, g]
        parameters = casadi.veccat(weight, gradient, base_u)
        function = casadi.Function(
            "stagewise", [variables, parameters], [casadi.densify(output) for output in outputs]
        )
        to_signals = casadi.Function("signals", [variables], [by_step.T])
    low = np.r_[np.zeros(defects.numel()), np.full(2 * fuel.numel(), -np.inf)]
    pairs = opposing_rows(
        prediction.noise.deterministic & prediction.is_movable, rows.H, rows.steps
    )
    to_decision = partial(_decision, to_signals, decision)
    return Nlp(function, Range(low, np.zeros_like(low)), pairs, decision=to_decision)


def stagewise_data(
    prediction: Prediction,
    sizes: Array,
    base: Array,
    conditions: Conditions,
    start: Array | None = None,
) -> NlpData:
    """Return the NLP's numbers around a base plan, where IPOPT starts unless `start` is given."""
    at, fuel = prediction.layout, prediction.problem.fuel_weight
    gradient = prediction.cost_gradient(base, conditions)
    curvature = np.square(prediction.cost_roots * sizes).sum(axis=1)
    cost_size = (
        float(max(np.abs(gradient * sizes).max(), curvature.max(), *(fuel * sizes[at.u]))) or 1.0
    )
    change = np.zeros_like(base) if start is None else (start - base) / sizes
    no_fuel = np.zeros(np.count_nonzero(fuel) * prediction.window.steps)
    guess = np.r_[change[1:, at.x].ravel(), change[: prediction.free_steps, at.u].ravel(), no_fuel]
    parameters = np.r_[1 / cost_size, gradient.ravel(), base[:-1, at.u].ravel()]
    return NlpData(parameters, guess, cost_size)


def block_diagonal(matrices: Array) -> scipy.sparse.csr_array:
    """Return the sparse matrix that applies a matrix for each step to the stacked steps."""
    count, rows, columns = matrices.shape
    blocks = (np.array(matrices), np.arange(count), np.arange(count + 1))
    matrix = scipy.sparse.bsr_array(blocks, shape=(count * rows, count * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def _decision(
    to_signals: casadi.Function, decision: Callable[[Array], Array], variables: Array
) -> Array:
    with guarded():
        return decision(to_signals(variables).full())


def _at_each_step(matrices: Array, columns: Symbolic) -> Symbolic:
    product = _constant(block_diagonal(matrices)) @ casadi.vec(columns)
    return casadi.reshape(product, matrices.shape[1], len(matrices))


def _constant(matrix: scipy.sparse.csr_array) -> Symbolic:
    return casadi.DM(scipy.sparse.csc_matrix(matrix).sorted_indices())
