"""The stage-wise NLP, or multiple shooting: states and inputs as variables, dynamics as equalities.

It takes prices, fuel, weights of zero and nonlinear equations as they are.
"""

from functools import cached_property, partial

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Symbolic, block_diagonal
from smpc.chance.casadi_calls import Range, guarded
from smpc.chance.nlp import Nlp, NlpData, opposing_rows
from smpc.prediction.boundedness import may_be_unbounded, refuse_if_unbounded
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.nonlinear import Equations

# The weight, beside the cost's, that settles inputs which neither the cost nor a limit does.
_TIE_BREAK = 1e-10


class StagewiseNlp:
    """A prediction's NLP in ``(δx₁…δx_N, δu₀…δu_{N−1})``, the changes from a base plan.

    That plan already holds the start, the forecast and the noise's mean.

    Parameters
    ----------
    sizes : (signals,) ndarray
        A typical change of each signal, which is its variables' unit.
    equations : callable, optional
        For a nonlinear model, the changes in the next states and the outputs. The program's x is
        then the change in the signals, and not the prediction's v.
    """

    def __init__(
        self, prediction: Prediction, sizes: Array, equations: Equations | None = None
    ) -> None:
        self._prediction, self._sizes, self._equations = prediction, sizes, equations

    def data(self, base: Array, conditions: Conditions, start: Array | None = None) -> NlpData:
        """Return the numbers around a base plan, where IPOPT starts unless `start` is given."""
        prediction, sizes = self._prediction, self._sizes
        at, fuel = prediction.layout, prediction.problem.fuel_weight
        if self._equations is None and may_be_unbounded(prediction.problem, conditions):
            refuse_if_unbounded(prediction, conditions, sizes, *self._jacobians)
        gradient = prediction.cost_gradient(base, conditions)
        curvature = np.square(prediction.cost_roots * sizes).sum(axis=1).max()
        cost_size = max(np.abs(gradient * sizes).max(), curvature, *(fuel * sizes[at.u])) or 1.0
        change = np.zeros_like(base) if start is None else (start - base) / sizes
        states, inputs = change[1:, at.x].ravel(), change[: prediction.free_steps, at.u].ravel()
        guess = np.r_[states, inputs, np.zeros(np.count_nonzero(fuel) * prediction.window.steps)]
        parameters = np.r_[1 / cost_size, gradient.ravel(), base[:-1, at.u].ravel()]
        return NlpData(parameters, guess, float(cost_size))

    def build(self) -> Nlp:
        """Return the functions."""
        prediction = self._prediction
        problem, rows = prediction.problem, prediction.rows
        with guarded():
            states, inputs, signals, defects = self._stages()
            weight, gradient = casadi.MX.sym("weight"), casadi.MX.sym("gradient", *signals.shape)
            quadratic = casadi.sumsqr(_at_each_step(prediction.cost_roots, signals))
            cost = weight * (quadratic + casadi.dot(gradient, signals))
            if not problem.data.weighs_every_input:
                cost += _TIE_BREAK * casadi.sumsqr(inputs)

            # Each input that burns fuel gets a variable that is at least that fuel's cost. Were it
            # the input's magnitude, cheap fuel would let IPOPT's barrier drive it far out.
            base_u = casadi.MX.sym("base_u", problem.model.nu, states.size2())
            u = base_u + signals[prediction.layout.u, :-1]
            burning = np.flatnonzero(problem.fuel_weight).tolist()
            signed = (weight * casadi.diag(problem.fuel_weight) @ u)[burning, :]
            fuel = casadi.MX.sym("fuel", *signed.shape)
            cost += casadi.sum1(casadi.vec(fuel))
            g = casadi.veccat(defects, signed - fuel, -signed - fuel)

            variables = casadi.veccat(states, inputs, fuel)
            p = casadi.veccat(weight, gradient, base_u)
            outputs = [cost, _constant(rows.sparse()) @ casadi.vec(signals), g]
            function = casadi.Function("nlp", [variables, p], list(map(casadi.densify, outputs)))
            decision = partial(self._decision, casadi.Function("signals", [variables], [signals.T]))
        low = np.r_[np.zeros(defects.numel()), np.full(2 * fuel.numel(), -np.inf)]
        may_oppose = prediction.noise.deterministic & prediction.is_movable
        pairs = opposing_rows(may_oppose, rows.H, rows.steps)
        return Nlp(function, Range(low, np.zeros_like(low)), pairs, decision=decision)

    def _stages(self) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        """Return the two variables, the signals, and by how much those miss the dynamics."""
        prediction, model = self._prediction, self._prediction.problem.model
        at, steps, free = prediction.layout, prediction.window.steps, prediction.free_steps
        states, inputs = casadi.MX.sym("x", model.nx, steps), casadi.MX.sym("u", model.nu, free)
        # Each signal has a column for each step. The input is held after its free steps.
        x = casadi.horzcat(np.zeros(model.nx), casadi.diag(self._sizes[at.x]) @ states)
        held = np.minimum(np.arange(steps + 1), free - 1).tolist()
        u = (casadi.diag(self._sizes[at.u]) @ inputs)[:, held]
        du = u - casadi.horzcat(np.zeros(model.nu), u[:, :-1])
        if self._equations is None:
            plant = model.dynamics.over(prediction.window.start, steps + 1)
            next_x = _at_each_step(plant.A, x) + _at_each_step(plant.B, u)
            y = _at_each_step(plant.C, x) + _at_each_step(plant.D, u)
        else:
            next_x, y = self._equations(x, u)
        defects = states - casadi.diag(1 / self._sizes[at.x]) @ next_x[:, :-1]
        return states, inputs, casadi.vertcat(x, u, y, du), defects

    @cached_property
    def _jacobians(self) -> list[scipy.sparse.csr_array]:
        """The stacked signals and defects of a linear model, as matrices on the variables."""
        with guarded():
            states, inputs, *outputs = self._stages()
            slopes = (casadi.jacobian(output, casadi.veccat(states, inputs)) for output in outputs)
            return [scipy.sparse.csr_array(casadi.evalf(slope).sparse()) for slope in slopes]

    def _decision(self, to_signals: casadi.Function, variables: Array) -> Array:
        with guarded():
            change = to_signals(variables).full()
        return change.ravel() if self._equations else self._prediction.decision_for(change)


def _at_each_step(matrices: Array, columns: Symbolic) -> Symbolic:
    product = _constant(block_diagonal(matrices)) @ casadi.vec(columns)
    return casadi.reshape(product, matrices.shape[1], len(matrices))


def _constant(matrix: scipy.sparse.csr_array) -> Symbolic:
    return casadi.DM(scipy.sparse.csc_matrix(matrix).sorted_indices())
