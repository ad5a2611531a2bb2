"""The chance-constrained program of a prediction, in its two transcriptions.

The condensed one is dense, and the faster for all but long windows. The stage-wise one keeps the
states as variables, and takes time in step with the window's length.
"""

from functools import cached_property

import numpy as np

from smpc.arrays import ROUNDING, Array
from smpc.chance.bound import Bound
from smpc.chance.candidate import Candidate
from smpc.chance.quadratic import SOLVER_ROUNDING, QuadraticInstance, QuadraticProgram
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.newton import Newton
from smpc.chance.solvers.nlp import NlpInstance
from smpc.prediction.banded import BandedRows, BandedSystem
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import StagewiseProgram
from smpc.problem.conditions import Conditions


class CondensedProgram:
    """The program of a condensed prediction. A cost that is not whitened goes to IPOPT."""

    def __init__(self, prediction: CondensedPrediction, solver: str) -> None:
        self._prediction = prediction
        self._program = QuadraticProgram(
            prediction.G,
            prediction.noise,
            prediction.hard,
            solver,
            rounding=ROUNDING * prediction.growth,
            exact=prediction.rows.on_mean,
        )
        self._stagewise = None if prediction.is_whitened else StagewiseProgram(prediction)

    def instance(self, x: Array, u_prev: Array, conditions: Conditions) -> QuadraticInstance:
        """Return the program for one state."""
        prediction = self._prediction
        base, slack, target, least_cost = prediction.unconstrained(x, u_prev, conditions)

        def evaluate(v: Array, cost: float, effort: float) -> Candidate | None:
            signals = base + prediction.moved(v)
            if not prediction.is_whitened:
                cost = prediction.cost(signals, conditions)
            return prediction.candidate(signals, cost, u_prev, conditions, effort)

        if self._stagewise is not None:
            stagewise = self._stagewise.instance(base, conditions)
            return QuadraticInstance(self._program, slack, None, 0.0, evaluate, stagewise)
        return QuadraticInstance(self._program, slack, target, least_cost, evaluate)


class LongProgram:
    """The program of a long window: for Newton's method on a banded system, or else for IPOPT."""

    def __init__(self, prediction: Prediction, bound: Bound, solver: str) -> None:
        self.prediction, problem = prediction, prediction.problem
        is_strictly_convex = problem.data.weighs_every_input and not problem.fuel_weight.any()
        self.banded = BandedSystem(prediction) if is_strictly_convex else None
        self.suits_newton = solver == "fast" and bound.allocates_risk and bound.is_sum_of_tails

    @cached_property
    def stagewise(self) -> StagewiseProgram:
        """The NLP, which is built only if it is needed."""
        return StagewiseProgram(self.prediction)

    def instance(self, x: Array, u_prev: Array, conditions: Conditions) -> "LongInstance":
        """Return the program for one state."""
        return LongInstance(self, self.prediction.base(x, u_prev, conditions), u_prev, conditions)


class LongInstance:
    """A `LongProgram` around one plan: the unconstrained optimum, if there is a single one."""

    def __init__(
        self, program: LongProgram, base: Array, u_prev: Array, conditions: Conditions
    ) -> None:
        self._program, self._u_prev, self._conditions = program, u_prev, conditions
        prediction, self.noise = program.prediction, program.prediction.noise
        self.certified: list[Candidate] = []
        self.free_optimum: Array | None = None
        best = None if program.banded is None else self._best_move(program.banded, base)
        if best is not None:
            base, self.free_optimum = base + prediction.moved(best), np.zeros_like(best)
        self._base, self._slack = base, prediction.slack(base, conditions)

        self._newton: Solver | None = None
        # Newton's method leaves out the deterministic rows, so they must not bind.
        self._deterministic_row_binds = not (self._slack[self.noise.deterministic] > 0).all()
        suits_newton = (
            program.suits_newton and best is not None and not self._deterministic_row_binds
        )
        if program.banded is not None and suits_newton:
            self._newton = Newton(BandedRows(prediction, program.banded, self._slack), None)

    def solver(self, rank: int) -> Solver | None:
        if self._newton is None:
            return self._ipopt if rank == 0 else None
        if rank == 0:
            return self._newton
        return self._ipopt if rank == 1 else None

    def evaluate(self, x: Array) -> Candidate | None:
        prediction = self._program.prediction
        signals = self._base + prediction.moved(x)
        cost, effort = prediction.cost(signals, self._conditions), 1 + float(np.linalg.norm(x))
        found = prediction.candidate(signals, cost, self._u_prev, self._conditions, effort)
        if found is None or not self.noise.deterministic_rows_hold(found.slack):
            self._deterministic_row_binds = True
        return found

    def relax(self) -> bool:
        if self._newton is None or not self._deterministic_row_binds:
            return False
        self._newton = None
        return True

    def least_violation(self) -> Array | None:
        return self._ipopt.least_violation(kept=self._program.prediction.hard)

    @cached_property
    def _ipopt(self) -> NlpInstance:
        prediction = self._program.prediction
        allowance = np.where(prediction.hard, 0.0, SOLVER_ROUNDING * prediction.reach)
        limits, equalities = prediction.with_interior(self._slack, self._slack - allowance)
        units = np.hypot(self.noise.row_deviations, prediction.reach)
        nlp = self._program.stagewise.instance(self._base, self._conditions)
        solver = nlp.solver(None, self.noise, limits, np.where(units > 0, units, 1.0))
        solver.equalities = equalities
        return solver

    def _best_move(self, system: BandedSystem, base: Array) -> Array | None:
        prediction, conditions = self._program.prediction, self._conditions
        errors = prediction.cost_roots @ (base - conditions.references)[:, :, None]
        pulls = -(prediction.cost_roots.swapaxes(1, 2) @ errors)[:, :, 0]
        pulls[:-1, prediction.layout.u] -= conditions.prices[:-1] / 2
        right_side = (pulls[:, None] @ system.signals).reshape(-1, 1)
        solution = system.solve(np.zeros(self.noise.size), 1.0, right_side)
        return None if solution is None else system.decision(solution[:, 0])
