"""The stage-wise NLP: the mean states and inputs as variables, and the dynamics as equalities.

Condensing into a least-distance problem needs a strictly convex cost. This transcription, multiple
shooting, takes prices, fuel and weights of zero as they are. Its variables are the deviations from
the prediction's base plan, which already holds the start, the forecast and the noise's mean.
"""

from functools import cached_property

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Mask
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers.casadi_calls import guarded
from smpc.chance.solvers.nlp import Nlp, NlpInstance, Range
from smpc.errors import InputError
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions

# The weight, beside the cost's, that settles inputs which neither the cost nor a limit does.
_TIE_BREAK = 1e-10


class StagewiseProgram:
    """A prediction's program in the variables ``(δx₁…δx_N, δu₀…δu_{N−1})``, each of size one."""

    def __init__(self, prediction: Prediction) -> None:
        self._prediction = prediction
        window, problem = prediction.window, prediction.problem
        steps, nx, nu, at = window.steps, problem.model.nx, problem.model.nu, prediction.layout
        plant = problem.model.dynamics.over(window.start, steps + 1)

        # Below, each signal is the sparse matrix that gives it, at every step, from the variables.
        # A state that no input moves is fixed at zero by its equation, in any unit.
        reach = prediction.signal_reach[at.x]
        x_sizes, u_sizes = np.where(reach > 0, reach, 1.0), prediction.input_sizes
        self._sizes = np.r_[np.tile(x_sizes, steps), np.tile(u_sizes, steps)]
        self._inputs = slice(steps * nx, None)
        variables = scipy.sparse.diags_array(self._sizes, format="csr")
        free_x, free_u = variables[: steps * nx], variables[self._inputs]
        nothing = scipy.sparse.csr_array((nx + nu, len(self._sizes)))
        x = scipy.sparse.vstack([nothing[:nx], free_x], format="csr")
        u = scipy.sparse.vstack([free_u, free_u[-nu:]], format="csr")
        du = u - scipy.sparse.vstack([nothing[:nu], free_u], format="csr")
        y = _by_step(plant.C) @ x + _by_step(plant.D) @ u
        place = np.eye(at.size)
        self._signals = sum(
            scipy.sparse.kron(scipy.sparse.eye_array(steps + 1), place[:, part], format="csr") @ of
            for part, of in ((at.x, x), (at.u, u), (at.y, y), (at.du, du))
        )

        dynamics = free_x - _by_step(plant.A[:-1]) @ x[:-nx] - _by_step(plant.B[:-1]) @ free_u
        held = slice(prediction.free_steps * nu, steps * nu)
        self._equalities = scipy.sparse.vstack(
            [
                scipy.sparse.diags_array(1 / self._sizes[: steps * nx]) @ dynamics,
                scipy.sparse.csr_array(du[held] / np.tile(u_sizes, steps)[held, None]),
            ],
            format="csr",
        )
        self._rows = prediction.rows.sparse() @ self._signals
        self._weighted = _by_step(prediction.cost_roots) @ self._signals
        # Each input that burns fuel gets a variable that is at least that fuel's cost. Were it
        # the input's magnitude, cheap fuel would let IPOPT's barrier drive it far out.
        fuel = np.tile(problem.fuel_weight * u_sizes, steps)
        self._burning = np.flatnonzero(fuel) + steps * nx
        self._fuel = fuel[fuel > 0]

    def instance(self, base: Array, conditions: Conditions) -> "StagewiseInstance":
        """Return the program around one base plan; refuse a cost that has no lower bound."""
        prediction = self._prediction
        errors = (prediction.cost_roots @ (base - conditions.references)[:, :, None]).ravel()
        prices = np.zeros(len(self._sizes))
        prices[self._inputs] = conditions.prices[:-1].ravel() * self._sizes[self._inputs]
        self._check_bounded(prices, conditions)
        gradient = 2 * self._weighted.T @ errors + prices
        base_inputs = np.zeros(len(self._sizes))
        base_inputs[self._inputs] = base[:-1, prediction.layout.u].ravel()
        curvature = self._weighted.multiply(self._weighted).sum(axis=0)
        cost_size = float(np.abs(np.r_[gradient, curvature, self._fuel]).max()) or 1.0
        parameters = np.r_[1 / cost_size, gradient, (base_inputs / self._sizes)[self._burning]]
        return StagewiseInstance(self, parameters, cost_size)

    @cached_property
    def nlp(self) -> Nlp:
        """The NLP with all of the prediction's rows."""
        return self.nlp_of(np.ones(self._rows.shape[0], dtype=bool), self._prediction.noise)

    def nlp_of(self, rows: Mask, noise: RowNoise) -> Nlp:
        """Return the NLP with some of the rows, whose noise is given."""
        size, burning = len(self._sizes), self._burning.tolist()
        with guarded():
            variables = casadi.MX.sym("variables", size + len(burning))
            w, fuel_costs = casadi.vertsplit(variables, [0, size, variables.numel()])
            p = casadi.MX.sym("p", 1 + size + len(burning))
            weight, gradient, base_inputs = casadi.vertsplit(p, [0, 1, 1 + size, p.numel()])
            cost = weight * (casadi.sumsqr(_times(self._weighted, w)) + casadi.dot(gradient, w))
            sides = [_times(self._equalities, w)]
            if burning:
                cost += casadi.sum1(fuel_costs)
                signed = weight * casadi.DM(self._fuel) * (base_inputs + w[burning])
                sides += [signed - fuel_costs, -signed - fuel_costs]
            if not self._prediction.problem.data.weighs_every_input:
                cost += _TIE_BREAK * casadi.sumsqr(w[self._inputs.start :])
            outputs = [cost, _times(self._rows[rows], w), casadi.vertcat(*sides)]
            return Nlp(casadi.Function("stagewise", [variables, p], outputs), noise)

    def ranges(self) -> tuple[Range, Range]:
        """Return the range of the variables, which are free, and that of the side constraints."""
        free = np.full(len(self._sizes) + len(self._burning), np.inf)
        low = np.r_[np.zeros(self._equalities.shape[0]), np.full(2 * len(self._burning), -np.inf)]
        return Range(-free, free), Range(low, np.zeros_like(low))

    def decision(self, variables: Array) -> Array:
        """Return the prediction's decision v that makes the same plan."""
        signals = self._signals @ variables[: len(self._sizes)]
        return self._prediction.decision_for(signals.reshape(-1, self._prediction.layout.size))

    def _check_bounded(self, prices: Array, conditions: Conditions) -> None:
        """Look for a direction that no weight and no limit resists, and along which prices pay."""
        prediction = self._prediction
        boxes = prediction.problem.data.limits.of_inputs(conditions.limits[:-1])
        if not prices.any() or np.isfinite([boxes.u_min, boxes.u_max]).all():
            return
        limited = self._rows[np.isfinite(prediction.rows.pick(conditions.limits))]
        unweighted = scipy.sparse.vstack([self._equalities, _normalised(self._weighted)])
        size, count = len(prices), len(self._burning)
        burning = scipy.sparse.eye_array(size, format="csr")[self._burning]
        magnitudes = -scipy.sparse.eye_array(count) if count else scipy.sparse.csr_array((0, 0))
        inequalities = scipy.sparse.block_array(
            [[_normalised(limited), None], [burning, magnitudes], [-burning, magnitudes]]
        )
        bounds = np.tile([-np.inf, np.inf], (size + count, 1))
        bounds[self._inputs.start : size] = [-1, 1]
        costs = np.r_[prices, self._fuel] / np.abs(prices).max()
        direction = scipy.optimize.linprog(
            costs,
            A_ub=inequalities,
            b_ub=np.zeros(inequalities.shape[0]),
            A_eq=scipy.sparse.hstack(
                [unweighted, scipy.sparse.csr_array((unweighted.shape[0], count))]
            ),
            b_eq=np.zeros(unweighted.shape[0]),
            bounds=bounds,
        )
        if direction.status == 0 and direction.fun < -1e-6:
            moves = direction.x[self._inputs.start : size]
            worst = int(np.argmin(prices[self._inputs] * moves))
            step, index = divmod(worst, prediction.problem.model.nu)
            way, limit = ("raise", "u_max") if moves[worst] > 0 else ("lower", "u_min")
            name, step = prediction.problem.model.inputs[index], prediction.window.elapsed + step
            raise InputError(
                f"the cost has no lower bound: u_price pays to {way} the input "
                f"{name} at step {step} "
                f"without end. Give that input a {limit}, or a weight in R"
            )


class StagewiseInstance:
    """A `StagewiseProgram` with the numbers of its cost. It builds the solver for any limits."""

    def __init__(self, program: StagewiseProgram, parameters: Array, cost_size: float) -> None:
        self._program, self._parameters, self._cost_size = program, parameters, cost_size

    def solver(
        self, rows: Mask | None, noise: RowNoise, limits: Array, units: Array
    ) -> NlpInstance:
        """Return IPOPT on these rows, or for None on all."""
        program = self._program
        variables, sides = program.ranges()
        return NlpInstance(
            program.nlp if rows is None else program.nlp_of(rows, noise),
            self._parameters,
            limits,
            units,
            guess=np.zeros(len(variables.low)),
            x_range=variables,
            g_range=sides,
            to_program=program.decision,
            cost_unit=self._cost_size,
        )


def _by_step(matrices: Array) -> scipy.sparse.csr_array:
    """Return the block diagonal matrix of a matrix for each step."""
    count, rows, columns = matrices.shape
    blocks = (np.array(matrices), np.arange(count), np.arange(count + 1))
    matrix = scipy.sparse.bsr_array(blocks, shape=(count * rows, count * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def _times(matrix: scipy.sparse.csr_array, vector: casadi.MX) -> casadi.MX:
    if not matrix.shape[0]:
        return casadi.MX(0, 1)
    return casadi.densify(
        casadi.mtimes(casadi.DM(scipy.sparse.csc_matrix(matrix).sorted_indices()), vector)
    )


def _normalised(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return the rows that are not zero, each with length one."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return scipy.sparse.csr_array(matrix[lengths > 0] / lengths[lengths > 0, None])
