"""The ways to write a prediction as a chance-constrained program.

The condensed one is dense, and the faster for all but long windows. The stage-wise one keeps the
states as variables, and takes time in proportion to the window's length. Shooting is the stage-wise
one with a nonlinear model's own equations.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from smpc.arrays import ROUNDING, Array, Symbolic
from smpc.chance.candidate import Candidate
from smpc.chance.program import Program, StepData, condensed_data, linear_program
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.newton import Newton
from smpc.chance.task import Task
from smpc.prediction.banded import BandedSystem
from smpc.prediction.boundedness import BoundednessCheck
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import stagewise_data, stagewise_nlp
from smpc.problem.conditions import Conditions
from smpc.problem.nonlinear import Equations


class Transcription(ABC):
    """A prediction's program, with its solvers."""

    prediction: Prediction
    program: Program
    solvers: tuple[Solver, ...]

    @abstractmethod
    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        """Return the mean signals at a decision of zero, and the program's data."""

    def task(self, x: Array, u_prev: Array, conditions: Conditions, is_quick: bool = False) -> Task:
        """Return what a search needs at one step."""
        base, data = self.step_data(x, u_prev, conditions)
        evaluate = partial(self._evaluate, base, u_prev, conditions)
        return Task(self.program, data, self.solvers, evaluate, is_quick)

    def _evaluate(
        self,
        base: Array,
        u_prev: Array,
        conditions: Conditions,
        v: Array,
        cost: float,
        effort: float,
    ) -> Candidate | None:
        signals = base + self.prediction.moved(v)
        if not self.program.is_least_distance:
            cost = self.prediction.cost(signals, conditions)
        return self.prediction.candidate(signals, cost, u_prev, conditions, effort)


class Condensed(Transcription):
    """A least-distance program, or for any other cost the stage-wise NLP beside the dense rows."""

    prediction: CondensedPrediction

    def __init__(self, prediction: CondensedPrediction, solver: str) -> None:
        self.prediction, build = prediction, None
        if prediction.condensing is None:
            self._sizes = prediction.signal_sizes()
            self._check_bounded = BoundednessCheck(prediction, self._sizes)
            build = partial(stagewise_nlp, prediction, self._sizes, prediction.decision_for)
        self.program = linear_program(
            prediction.reach, prediction.noise, prediction.hard, prediction.rows.on_mean,
            G=prediction.G, build_nlp=build, rounding=ROUNDING * prediction.growth,
        )  # fmt: skip
        self.solvers = solvers_for(self.program, solver)

    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        prediction = self.prediction
        base, noise = prediction.base(x, u_prev, conditions), prediction.noise_under(conditions)
        limits = prediction.slack(base, conditions)
        if prediction.condensing is None:
            self._check_bounded(conditions)
            numbers = stagewise_data(prediction, self._sizes, base, conditions)
            return base, condensed_data(self.program, limits, noise, nlp=numbers)
        target, optimum = None, base
        if conditions.has_references or conditions.has_prices:
            target = prediction.condensing.target(prediction.cost_gradient(0.0, conditions).ravel())
            optimum = base + prediction.moved(target)
        least_cost = prediction.cost(optimum, conditions)
        return base, condensed_data(self.program, limits, noise, target, least_cost)


class Stagewise(Transcription):
    """For Newton's method on a banded system, around the unconstrained optimum, or for IPOPT."""

    def __init__(self, prediction: Prediction, solver: str) -> None:
        self.prediction, problem = prediction, prediction.problem
        self._sizes = prediction.signal_sizes()
        self._check_bounded = BoundednessCheck(prediction, self._sizes)
        build = partial(stagewise_nlp, prediction, self._sizes, prediction.decision_for)
        self.program = linear_program(
            prediction.reach,
            prediction.noise,
            prediction.hard,
            prediction.rows.on_mean,
            build_nlp=build,
        )
        self.solvers = solvers_for(self.program, solver)
        is_strictly_convex = problem.data.weighs_every_input and not problem.fuel_weight.any()
        self._banded = BandedSystem(prediction) if is_strictly_convex else None
        if self._banded is not None and solver == "fast":
            self.solvers = (Newton(self._banded), *self.solvers)

    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        prediction, free_optimum = self.prediction, None
        self._check_bounded(conditions)
        base = prediction.base(x, u_prev, conditions)
        if self._banded is not None:
            best = self._banded.best_decision(prediction.cost_gradient(base, conditions))
            if best is not None:
                base, free_optimum = base + prediction.moved(best), np.zeros_like(best)
        limits, noise = prediction.slack(base, conditions), prediction.noise_under(conditions)
        numbers = stagewise_data(prediction, self._sizes, base, conditions)
        aims = limits - self.program.allowance
        return base, StepData(limits, aims, noise, free_optimum=free_optimum, nlp=numbers)


class Shooting(Transcription):
    """The means follow a nonlinear model's equations, and x is the change in the signals.

    The rows' noise is that of a linear prediction, which is made along a guess at the plan, so
    whoever solves this must repeat until the two agree.

    Parameters
    ----------
    base : (N + 1, signals) ndarray
        Mean signals that show how large each one is. Its first state is the plan's.
    start : (N + 1, signals) ndarray
        The states and inputs that IPOPT starts from.
    """

    def __init__(
        self, prediction: Prediction, equations: Equations, base: Array, start: Array
    ) -> None:
        self.prediction, self._base, self._start, at = prediction, base, start, prediction.layout
        sizes = np.ptp(base, axis=0) + prediction.deviations.max(axis=0)
        sizes += 1e-6 * np.abs(base).max(axis=0)
        self._sizes = np.where(sizes > 0, sizes, 1.0)

        def changes(x: Symbolic, u: Symbolic) -> tuple[Symbolic, Symbolic]:
            next_x, y = equations(x + base[:, at.x].T, u + base[:, at.u].T)
            return next_x - np.roll(base[:, at.x], -1, axis=0).T, y - base[:, at.y].T

        reach = np.where(prediction.is_movable, np.abs(prediction.rows.H) @ self._sizes, 0.0)
        build = partial(stagewise_nlp, prediction, self._sizes, np.ravel, changes)
        self.program = linear_program(
            reach, prediction.noise, prediction.hard, prediction.rows.on_mean, build_nlp=build
        )
        self.solvers = solvers_for(self.program, "ipopt")

    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        prediction, base = self.prediction, self._base
        limits, noise = prediction.slack(base, conditions), prediction.noise_under(conditions)
        numbers = stagewise_data(prediction, self._sizes, base, conditions, self._start)
        return base, StepData(limits, limits - self.program.allowance, noise, nlp=numbers)

    def _evaluate(
        self, base: Array, u_prev: Array, conditions: Conditions, change: Array, *_: float
    ) -> Candidate | None:
        return self.prediction.evaluated(base + change.reshape(base.shape), u_prev, conditions)
