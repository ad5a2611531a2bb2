"""The fast solvers for a cost that is not strictly convex: prices, fuel, soft limits and peaks.

It is the proximal Newton method. Each iteration adds a faint weight on the distance from the last
point, which makes a least-distance program, and the last iteration's weight costs nothing. The
first measures that distance from the references, so of equal plans it ends at the least effort.

The variables are the decisions, an excess for each of the charges' cells, and each peak's rise.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, smallest
from smpc.chance.normal import FAR, density, tail
from smpc.chance.program import Program, StepData, condensed_data, linear_program
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.base import Allocation, Objective, Proposal, Solver
from smpc.chance.solvers.least_distance_qp import by_daqp
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import LinearCost
from smpc.resources import BoundedCache, is_too_late

# The weight, beside the steepest price and beside the largest curvature.
_OF_PRICES = 5e-3
_OF_WEIGHTS = 1e-8
# Spreads give the cost a curvature of its own, so Newton's steps need only this part of it.
_WITH_SPREADS = 0.125
# A variable that is no input has this part of it.
_OTHERS = 1e-2
# The iterations end when one gains next to nothing, as a fraction of the steepest price. A small
# loss is the subproblem's rounding, and small gains after many iterations a nearly flat direction.
_NO_GAIN = 1e-7
_SMALL_GAIN = 4e-5
_MOST_ITERATIONS = 30
_SHORTEST_STEP = 0.01


class _Subproblem(NamedTuple):
    """A least-distance program in x, where the variables are ``inverse @ x``."""

    inverse: Array
    G: Array
    program: Program
    solvers: tuple[Solver, ...]


class _Start(NamedTuple):
    """A guess at the allocation, and the solver that last ended near it with its state."""

    guess: Allocation | None
    solver: type | None = None
    state: Any = None


class Proximal:
    """The solver of a condensed prediction's program."""

    name = "fast"

    def __init__(self, prediction: Prediction, program: Program) -> None:
        assert program.G is not None
        self._program = program
        excess = prediction.excess
        size = program.G.shape[1]
        moves = prediction.moved(np.eye(size))
        self._moves = moves.reshape(-1, size)
        self._peaks = 1.0 * excess.peaks
        self._count = size + excess.variable_count
        weighted = (prediction.cost_factors @ moves).reshape(-1, size)
        self._hessian = np.pad(weighted.T @ weighted, (0, excess.variable_count))
        self._input_sizes = prediction.input_sizes
        self._inputs = (moves[:-1, prediction.layout.u] / self._input_sizes[:, None]).reshape(
            -1, size
        )
        self._metric = _OTHERS * np.eye(self._count)
        self._metric[:size, :size] = self._inputs.T @ self._inputs + 1e-6 * np.eye(size)
        # Each cell's signal, in the unit of the most that a decision moves it.
        cells = excess.signals @ self._moves
        reach = np.abs(cells).max(axis=1, initial=0.0)
        self._units = np.where(reach > 0, reach, reach.max(initial=0.0) or 1.0)
        self._cells = cells / self._units[:, None]
        self._noise = program.noise.with_rows(excess.cell_count + excess.variable_count)
        self._firm = program.noise.deterministic & program.movable
        self._firm_rows = program.unit_rows(self._firm)
        self._subproblems: BoundedCache[_Subproblem] = BoundedCache(4)

    def takes(self, data: StepData, objective: Objective) -> bool:
        return data.cost is not None and objective.bound.level is None

    def init(self, guess: Allocation, earlier: _Start | None = None) -> _Start:
        return _Start(guess) if earlier is None else earlier._replace(guess=guess)

    def solve(self, data: StepData, objective: Objective, state: _Start | None) -> Proposal | None:
        cost = self._cost(data.cost)
        size = self._moves.shape[1]
        start = state or _Start(None)
        steepest = cost.weight / _OF_PRICES
        point = None
        for count in range(_MOST_ITERATIONS):
            if count == 1 and cost.spreads.any():
                cost = cost._replace(weight=cost.weight * _WITH_SPREADS)
            found = self._iteration(data, objective, cost, point, start)
            if found is None:
                return None
            proposal, start = found
            following = proposal.x
            gain = np.inf if point is None else cost.value(point) - cost.value(following)
            change = abs(gain) / steepest
            has_stalled = gain < 0 or count > _MOST_ITERATIONS // 2
            is_settled = change <= (_SMALL_GAIN if has_stalled else _NO_GAIN)
            if is_settled or objective.risk is None or is_too_late():
                break
            length = 1.0
            while point is not None and length > _SHORTEST_STEP and gain < 0:
                length /= 2
                following = point + length * (proposal.x - point)
                gain = cost.value(point) - cost.value(following)
            point = following
        else:
            return None
        rows = len(data.aims)
        x = self._within_rounding(proposal.x[:size], data)
        return Proposal(self.name, x, proposal.multipliers[:rows], proposal.allocation, start)

    def _cost(self, numbers: LinearCost) -> "_Cost":
        slopes, beyond, spreads = numbers.cells
        size = self._moves.shape[1]
        prices = np.abs(slopes) * self._units
        of_peaks = (self._peaks * prices[:, None]).max(axis=0, initial=0.0)
        divisors = np.where(prices > 0, prices, np.inf)
        rises = -self._peaks * of_peaks / divisors[:, None]
        cells = np.hstack([np.sign(slopes)[:, None] * self._cells, -np.eye(len(prices)), rises])
        gradient = np.concatenate([numbers.gradient.ravel() @ self._moves, prices, of_peaks])
        steepest = max(numbers.steepest, prices.max(initial=0.0))
        weight = _OF_PRICES * steepest + _OF_WEIGHTS * self._hessian.diagonal().max() or 1.0
        # In whole powers of two, so that the subproblem stays the same while the prices change.
        weight = 2.0 ** round(math.log2(weight))
        pull = np.zeros(self._count)
        pull[:size] = (numbers.effort / self._input_sizes).ravel() @ self._inputs
        return _Cost(
            self._hessian, gradient, cells, -beyond / divisors, prices, spreads, weight, pull, size
        )

    def _iteration(
        self,
        data: StepData,
        objective: Objective,
        cost: "_Cost",
        point: Array | None,
        start: _Start,
    ) -> tuple[Proposal, _Start] | None:
        """Return the optimum of the cost's model at a point, with the weight on the distance."""
        pull = cost.pull if point is None else -self._metric @ point
        gradient = cost.gradient + 2 * cost.weight * pull
        if point is None or not cost.spreads.any():
            key = cost.weight, cost.cells.tobytes()
            inner = self._subproblems.get(key, lambda: self._subproblem(cost, 0.0))
        else:
            slope, curvature = cost.of_spreads(point)
            gradient = gradient + slope - 2 * curvature @ point
            inner = self._subproblem(cost, curvature)
        noise = self._noise
        if data.noise is not self._program.noise:
            noise = data.noise.with_rows(len(noise.random) - len(data.aims))
        bounds = np.zeros(self._count - self._moves.shape[1])
        limits = np.concatenate([data.aims, cost.limits, bounds])
        target = gradient @ inner.inverse / -2
        own = condensed_data(inner.program, limits - inner.G @ target, noise)
        for solver in inner.solvers:
            if solver.takes(own, objective):
                state = start.state if type(solver) is start.solver else None
                state = state if start.guess is None else solver.init(start.guess, state)
                found = solver.solve(own, objective, state)
                if found is None and state is not None:
                    found = solver.solve(own, objective, None)
                if found is None:
                    continue
                x = inner.inverse @ (found.x + target)
                return found._replace(x=x), _Start(None, type(solver), found.state)
        return None

    def _subproblem(self, cost: "_Cost", curvature: Array | float) -> _Subproblem:
        program = self._program
        assert program.G is not None
        factor, _ = lapack.dpotrf(self._hessian + cost.weight * self._metric + curvature)
        inverse, _ = lapack.dtrtri(factor)
        size = program.G.shape[1]
        G = np.vstack([program.G @ inverse[:size], cost.cells @ inverse, -inverse[size:]])
        firm = self._noise.deterministic
        inner = linear_program(G, self._noise, firm, np.zeros_like(firm))
        # An allowance grows with the distance of the target, which is far here.
        inner = replace(inner, allowance=inner.allowance / 10)
        return _Subproblem(inverse, G, inner, solvers_for(inner, "fast")[:-1])

    def _within_rounding(self, x: Array, data: StepData) -> Array:
        """Take back what the distance of the subproblem's target has left in the exact rows."""
        slack = data.aims[self._firm] / self._program.reach[self._firm] - self._firm_rows @ x
        found = by_daqp(self._firm_rows, slack, None) if smallest(slack) < 0 else None
        return x if found is None else x + found.x


class _Cost(NamedTuple):
    """One step's cost ``ξᵀ hessian ξ + gradientᵀ ξ``, and what the cells' spreads add to it."""

    hessian: Array
    gradient: Array
    #: The rows that keep each excess above its cell, and their limits.
    cells: Array
    limits: Array
    #: The cost of a unit of each excess, and each cell's deviation as a cost.
    prices: Array
    spreads: Array
    #: The weight on the distance, and half that distance's slope at the references.
    weight: float
    pull: Array
    decisions: int

    def value(self, point: Array) -> float:
        z, _ = self._distances(point)
        expected = float(self.spreads @ (density(z) - z * tail(z)))
        return float(point @ (self.hessian @ point + self.gradient)) + expected

    def of_spreads(self, point: Array) -> tuple[Array, Array]:
        """Return the gradient of the spreads' part, and half its Hessian."""
        z, slopes = self._distances(point)
        curvature = slopes.T @ (slopes * (self.spreads * density(z) / 2)[:, None])
        return -(self.spreads * tail(z)) @ slopes, curvature

    def _distances(self, point: Array) -> tuple[Array, Array]:
        """Return each cell's distance from its level in deviations, as in `Excess.nlp`."""
        excess = np.eye(len(self.prices), len(point), self.decisions)
        units = self.prices / np.where(self.spreads > 0, self.spreads, np.inf)
        slopes = (excess - self.cells) * units[:, None]
        return np.clip(slopes @ point + self.limits * units, -FAR, FAR), slopes
