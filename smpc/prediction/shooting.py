"""The NLP of a nonlinear model: multiple shooting, with its equations as equality constraints.

The means follow the equations exactly. The rows' noise is that of a linear prediction, which is
made along a guess at the plan, so whoever solves this must repeat until the two agree.
"""

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Symbolic
from smpc.chance.candidate import Candidate
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.casadi_calls import guarded
from smpc.chance.solvers.nlp import Nlp, NlpInstance, Range
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.nonlinear import Equations


class ShootingProgram:
    """A chance-constrained program in ``(x₁…x_N, u₀…u_{N−1})``, whose points are mean signals.

    Parameters
    ----------
    prediction : Prediction
        Gives the rows, their noise and the weights.
    equations : callable
    guess : (N + 1, signals) ndarray
        Mean signals that show how large each one is. Its first state is the plan's.
    u_prev : (nu,) ndarray
    conditions : Conditions
    """

    free_optimum: Array | None = None

    def __init__(
        self,
        prediction: Prediction,
        equations: Equations,
        guess: Array,
        u_prev: Array,
        conditions: Conditions,
    ) -> None:
        self.noise = prediction.noise
        self.certified: list[Candidate] = []
        self._prediction, self._guess = prediction, guess
        self._u_prev, self._conditions = u_prev, conditions
        # The variables are changes from the guess, in units of how much each signal varies in it.
        sizes = np.ptp(guess, axis=0) + prediction.deviations.max(axis=0)
        sizes += 1e-6 * np.abs(guess).max(axis=0)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        with guarded():
            self._solver = self._build(equations)

    def start_from(self, x: Array, u: Array) -> None:
        """Have IPOPT start from these states and inputs, each with a row for the steps 0…N."""
        at, free_steps = self._prediction.layout, self._prediction.free_steps
        states = (x - self._guess[:, at.x])[1:] / self._sizes[at.x]
        inputs = (u - self._guess[:, at.u])[:free_steps] / self._sizes[at.u]
        self._solver.guess[: states.size + inputs.size] = np.r_[states.ravel(), inputs.ravel()]

    def solver(self, rank: int) -> Solver | None:
        return self._solver if rank == 0 else None

    def evaluate(self, x: Array) -> Candidate | None:
        prediction, signals = self._prediction, x.reshape(self._guess.shape)
        cost = prediction.cost(signals, self._conditions)
        effort = prediction.effort(signals)
        return prediction.candidate(signals, cost, self._u_prev, self._conditions, effort)

    def relax(self) -> bool:
        return False

    def least_violation(self) -> Array | None:
        return self._solver.least_violation(kept=self._prediction.hard)

    def _build(self, equations: Equations) -> NlpInstance:
        prediction, guess, sizes = self._prediction, self._guess, self._sizes
        at, steps, rows = prediction.layout, prediction.window.steps, prediction.rows

        # 1. The signals, with a column for each step. The input is held after its free steps.
        free_x = casadi.MX.sym("x", len(sizes[at.x]), steps)
        free_u = casadi.MX.sym("u", len(sizes[at.u]), prediction.free_steps)
        later_x = guess[1:, at.x].T + casadi.diag(sizes[at.x]) @ free_x
        moves = guess[: prediction.free_steps, at.u].T + casadi.diag(sizes[at.u]) @ free_u
        x = casadi.horzcat(guess[0, at.x], later_x)
        u = moves[:, np.minimum(np.arange(steps + 1), prediction.free_steps - 1).tolist()]
        next_x, y = equations(x, u)
        signals = casadi.vec(casadi.vertcat(x, u, y, u - casadi.horzcat(self._u_prev, u[:, :-1])))
        defects = casadi.vec(casadi.diag(1 / sizes[at.x]) @ (later_x - next_x[:, :-1]))

        # 2. The cost. Each input that burns fuel gets a variable that is at least that fuel's cost.
        weights = _constant(scipy.sparse.block_diag(list(prediction.cost_roots)))
        cost = casadi.sumsqr(weights @ (signals - self._conditions.references.ravel()))
        cost += casadi.dot(casadi.DM(self._conditions.prices[:-1].T), u[:, :-1])
        cost_size, fuel = self._cost_size(), prediction.problem.fuel_weight
        burning = np.flatnonzero(fuel).tolist()
        fuel_costs = casadi.MX.sym("fuel_costs", len(burning), steps)
        signed = (casadi.diag(fuel / cost_size) @ u)[burning, :-1]
        excess = casadi.vertcat(casadi.vec(signed - fuel_costs), casadi.vec(-signed - fuel_costs))

        variables = casadi.veccat(free_x, free_u, fuel_costs)
        outputs = [
            cost / cost_size + casadi.sum1(casadi.vec(fuel_costs)),
            _constant(rows.sparse()) @ signals,
            casadi.vertcat(defects, excess),
        ]
        program = casadi.Function("shooting", [variables, casadi.MX(0, 1)], outputs)
        to_signals = casadi.Function("signals", [variables], [signals])

        # 3. The limits.
        stated = rows.pick(self._conditions.limits)
        limits, equalities = prediction.with_interior(stated, stated)
        unbounded = np.full(variables.numel(), np.inf)
        lowest = np.r_[np.zeros(defects.numel()), np.full(excess.numel(), -np.inf)]
        return NlpInstance(
            Nlp(program, self.noise),
            np.zeros(0),
            limits,
            units=np.hypot(self.noise.row_deviations, np.abs(rows.H) @ sizes),
            guess=np.zeros(variables.numel()),
            x_range=Range(-unbounded, unbounded),
            g_range=Range(lowest, np.zeros_like(lowest)),
            to_program=lambda values: to_signals(values).full().ravel(),
            equalities=equalities,
        )

    def _cost_size(self) -> float:
        """Return about what it costs to move every signal of one step by its size."""
        prediction = self._prediction
        quadratic = np.square(prediction.cost_roots * self._sizes).sum(axis=(1, 2)).max()
        rates = np.abs(self._conditions.prices).max(axis=0) + prediction.problem.fuel_weight
        return float(quadratic + rates @ self._sizes[prediction.layout.u]) or 1.0


def _constant(matrix: scipy.sparse.sparray) -> Symbolic:
    return casadi.sparsify(casadi.DM(scipy.sparse.csc_matrix(matrix)))
