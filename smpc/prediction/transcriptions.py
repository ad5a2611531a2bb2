"""The ways to write a prediction as a chance-constrained program.

The condensed one is dense, and the faster for all but long windows. The stage-wise one keeps the
states as variables, and takes time in proportion to the window's length.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from smpc.arrays import ROUNDING, Array
from smpc.chance.program import StepData, condensed_data, linear_program
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.newton import Newton
from smpc.chance.task import Candidate, Task
from smpc.prediction.banded import BandedSystem
from smpc.prediction.kinds import CondensedPrediction, ShiftedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.proximal import Proximal
from smpc.prediction.sparse_lp import SparseLp
from smpc.prediction.stagewise import StagewiseNlp
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions

_FURTHEST = 1e3


class Transcription(ABC):
    """A prediction's program, with its solvers. Without an NLP it is a least-distance program."""

    def __init__(
        self, prediction: Prediction, solver: str, nlp: StagewiseNlp | None, rows: Array
    ) -> None:
        """Set up the program. `rows` is G, or if it is not condensed, each row's reach."""
        self.prediction = prediction
        self._solver = solver
        self._nlp = nlp
        equalities = prediction.rows.on_mean
        rounding = ROUNDING * prediction.means.growth
        program = linear_program(rows, prediction.noise, prediction.hard, equalities, rounding)
        self.program = program if nlp is None else replace(program, build_nlp=nlp.build)
        self.solvers = solvers_for(self.program, solver)

    @property
    def is_least_distance(self) -> bool:
        """Whether the fast solvers take it, so that it needs no IPOPT of its own."""
        return self._nlp is None

    @abstractmethod
    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        """Return the mean signals at a decision of zero, and the program's data."""

    @abstractmethod
    def for_window(self, window: Window) -> "Transcription":
        """Return the transcription of `Prediction.for_window`."""

    def output_gram(self) -> Array | None:
        """Return ``M Mᵀ`` for each step's outputs ``M v``; None unless it is least-distance."""
        if not self.is_least_distance:
            return None
        assert self.program.G is not None
        moves = self.prediction.moved(np.eye(self.program.G.shape[1]))[:, self.prediction.layout.y]
        return moves @ moves.swapaxes(1, 2)

    def task(self, x: Array, u_prev: Array, conditions: Conditions, is_quick: bool = False) -> Task:
        """Return what a search needs at one step."""
        prediction = self.prediction
        base, data = self.step_data(x, u_prev, conditions)

        def evaluate(v: Array, cost: float, effort: float) -> Candidate | None:
            signals = base + prediction.moved(v)
            cost = cost if self._nlp is None else prediction.cost(signals, conditions)
            return prediction.candidate(signals, cost, u_prev, conditions, effort)

        return Task(self.program, data, self.solvers, evaluate, is_quick)

    def _data_around(self, base: Array, conditions: Conditions) -> StepData:
        """Return the data of a program that is not condensed."""
        assert self._nlp is not None
        prediction = self.prediction
        numbers, cost = self._nlp.data(base, conditions)
        limits = prediction.slack(base, conditions)
        noise = prediction.noise_under(conditions)
        return StepData(limits, limits - self.program.allowance, noise, nlp=numbers, cost=cost)


class Condensed(Transcription):
    """A least-distance program, or for any other cost the stage-wise NLP beside the dense rows."""

    prediction: CondensedPrediction | ShiftedPrediction

    def __init__(self, prediction: CondensedPrediction | ShiftedPrediction, solver: str) -> None:
        nlp = None if prediction.condensing else StagewiseNlp(prediction, prediction.signal_sizes())
        super().__init__(prediction, solver, nlp, prediction.G)
        if nlp is not None and solver == "fast":
            self.solvers = (Proximal(prediction, self.program), *self.solvers)

    def for_window(self, window: Window) -> "Condensed":
        return Condensed(self.prediction.for_window(window), self._solver)

    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        prediction = self.prediction
        base = prediction.base(x, u_prev, conditions)
        noise = prediction.noise_under(conditions)
        limits = prediction.slack(base, conditions)
        if prediction.condensing is None:
            assert self._nlp is not None
            numbers, cost = self._nlp.data(base, conditions)
            return base, condensed_data(self.program, limits, noise, nlp=numbers)._replace(
                cost=cost
            )
        target = None
        optimum = base
        if conditions.has_references or conditions.has_prices:
            target = prediction.target(prediction.cost_gradient(0.0, conditions))
            optimum = base + prediction.moved(target)
        least_cost = prediction.cost(optimum, conditions)
        return base, condensed_data(self.program, limits, noise, target, least_cost)


class Stagewise(Transcription):
    """For Newton's method on a banded system, around the unconstrained optimum, or for IPOPT."""

    def __init__(self, prediction: Prediction, solver: str) -> None:
        nlp = StagewiseNlp(prediction, prediction.signal_sizes())
        spec = prediction.spec
        super().__init__(prediction, solver, nlp, prediction.reach)
        is_strictly_convex = spec.weighs_every_input and prediction.window.has_quadratic_cost
        self._banded = BandedSystem(prediction) if is_strictly_convex else None
        if self._banded is not None and solver == "fast":
            self.solvers = (Newton(self._banded), *self.solvers)
        if solver == "fast":
            self.solvers = (SparseLp(prediction, nlp), *self.solvers)

    def for_window(self, window: Window) -> "Stagewise":
        return Stagewise(self.prediction.for_window(window), self._solver)

    def step_data(self, x: Array, u_prev: Array, conditions: Conditions) -> tuple[Array, StepData]:
        prediction = self.prediction
        free_optimum = None
        base = prediction.base(x, u_prev, conditions)
        if self._banded is not None:
            best = self._banded.best_decision(prediction.cost_gradient(base, conditions))
            # Under a faint weight it is so far away that the rows would be lost in rounding.
            if best is not None and np.abs(best).max() < _FURTHEST:
                base = base + prediction.moved(best)
                free_optimum = np.zeros_like(best)
        return base, self._data_around(base, conditions)._replace(free_optimum=free_optimum)
