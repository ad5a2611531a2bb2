"""Sequential quadratic programming for a least-distance program.

Each iteration takes a quadratic model of the bound at the present quantiles, solves the QP that
results for x and the quantiles together, and backtracks on an augmented Lagrangian. The bound
enters by its logarithm, which is nearly linear in the quantiles however small the risk is.
A bound on groups of rows has a value, a constraint and a multiplier for each group.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot

from smpc.arrays import Array
from smpc.chance.bound import RISK_RESERVE, QuadraticModel, SmoothBound
from smpc.chance.program import StepData
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, TIE_BREAK, Allocation, Objective, Proposal
from smpc.chance.solvers.dense import DenseSystem, StandardForm
from smpc.chance.solvers.least_distance_qp import (
    QpSolution,
    least_distance,
    primal_active_set,
    qp_numbers,
)
from smpc.resources import FEWER_RANDOM_ROWS, check_memory, time_is_up

#: A number for each of a bound's values. There is usually one, so a list is quicker than an array.
ByValue = list[float]

_MOST_ITERATIONS = 100
# The safest point's risk is found to this fraction of the bound's tolerance.
_SAFEST = 0.05
# The line search's weight on missing the budget, which keeps a non-convex bound from wandering.
_PENALTY = 10.0
# A solve ends if the risk is still far above its budget at a multiplier this many times the cost.
_SOARING = 3e3
# The error in the cost may be this many times the bound's tolerance, in units of the multipliers.
_IN_MULTIPLIERS = 100.0
# Beyond this, an exponential overflows.
_STEEPEST_RISE = 700.0


@dataclass(slots=True)
class Step:
    """The solution of one QP."""

    x: Array
    z_change: Array
    #: The multipliers of the program's rows, of the floor under each quantile, and of the risks.
    duals: Array
    #: The last of those again.
    risk_duals: ByValue
    #: The curvature term of the model, which measures how far the optimum still is.
    decrements: ByValue


class AllocationQp:
    """The QPs of one search, which share a matrix.

    With ``z = origin + whitener @ e``, a QP's Hessian in (x, e) is the identity, which makes it
    a least-distance QP. Only the columns of e change from one iteration to the next.
    """

    def __init__(self, program: StandardForm, bound: SmoothBound, floor: float) -> None:
        self._program = program
        self._floor = floor
        self._T = bound.tightening_matrix
        self._groups = bound.groups
        count = 1 if bound.groups is None else int(bound.groups.max()) + 1
        rows, size = program.G.shape
        random = bound.noise.size
        numbers = qp_numbers(rows + bound.size, size + bound.size) + 3 * bound.size**2
        check_memory(numbers, f"allocating the risk to {random:,} rows", FEWER_RANDOM_ROWS)

        self._x = slice(size)
        self._e = slice(size, None)
        self._random = slice(random)
        self._random_limits = program.h[:random]
        self._floors = slice(rows, rows + bound.size)
        self._risks = slice(rows + bound.size, None)
        self._A = np.zeros((rows + bound.size + count, size + bound.size))
        self._b = np.zeros(len(self._A))
        self._A[:rows, :size] = program.G
        self._b[:rows] = program.h
        self._on_e = self._A[:, self._e]
        self._entries = self._A.ravel()
        # Where in those entries the diagonals of two blocks of the columns of e are.
        width = size + bound.size
        self._random_diagonal = slice(size, random * width, width + 1)
        self._floors_diagonal = slice(rows * width + size, (rows + bound.size) * width, width + 1)

    def guess_from(self, row_multipliers: Array | None) -> Array | None:
        """Return a guess at the active rows from another search's; None if those do not fit."""
        if row_multipliers is None or self._groups is not None:
            return None
        if len(row_multipliers) != len(self._program.h):
            return None
        guess = np.zeros(len(self._b))
        guess[: len(row_multipliers)] = row_multipliers
        guess[-1] = 1.0
        return guess

    def solve(
        self,
        z: Array,
        model: QuadraticModel,
        multipliers: ByValue,
        log_changes: ByValue | None,
        guess: Array | None,
    ) -> Step | None:
        """Solve the QP in which each value's logarithm changes by at most its `log_changes`.

        For None, the bound is not a constraint, but is added to the cost at its multiplier.
        """
        whitener = self._set_columns(model, multipliers)
        if whitener is None:
            return None
        b = self._b
        origin = z
        if log_changes is None:
            downhill = -np.dot(multipliers, self._on_e[self._risks])
            origin = z + _times(whitener, downhill)
        tightening = origin if self._T is None else self._T.dot(origin)
        b[self._random] = self._random_limits - tightening
        b[self._floors] = origin - self._floor
        b[self._risks] = math.inf if log_changes is None else log_changes

        if guess is None and self._T is None:
            # A row with a quantile of its own, and no room to spare, is likely to press on it.
            guess = np.zeros(len(b))
            guess[self._random] = b[self._random] < 0.1
            if log_changes is not None and self._groups is None:
                guess[-1] = 1.0
        elif guess is not None and log_changes is None:
            guess = np.append(guess[:-1], 0.0)
        found = self._least_distance(multipliers, guess)
        if found is None:
            return None

        x = found.x[self._x]
        e = found.x[self._e]
        if log_changes is None:
            e = e + downhill
        if self._groups is None:
            decrements = [ddot(e, e) / 2]
        else:
            decrements = np.bincount(self._groups, e * e / 2).tolist()
        risk_duals = found.duals[self._risks].tolist()
        return Step(x, _times(whitener, e), found.duals, risk_duals, decrements)

    def _set_columns(self, model: QuadraticModel, multipliers: ByValue) -> Array | None:
        """Fill in the columns of e, and return the whitener; None if the model is degenerate."""
        value, gradient, curvature = model
        groups = self._groups
        if groups is None:
            weights = multipliers[0] / value
            log_gradient = gradient / value
        else:
            weights = np.divide(multipliers, value)[groups]
            members = groups == np.arange(len(multipliers))[:, None]
            log_gradient = members * gradient / np.reshape(value, (-1, 1))
        whitener = _inverse_factor(curvature * weights)
        if whitener is None:
            return None

        T = self._T
        on_e = self._on_e
        if whitener.ndim == 2:
            on_e[self._random] = whitener if T is None else T.dot(whitener)
            on_e[self._floors] = -whitener
            slopes = log_gradient.dot(whitener)
        else:
            if T is None:
                self._entries[self._random_diagonal] = whitener
            else:
                np.multiply(T, whitener, out=on_e[self._random])
            self._entries[self._floors_diagonal] = -whitener
            slopes = log_gradient * whitener
        on_e[self._risks] = slopes
        has_slope = np.count_nonzero(slopes) if groups is None else slopes.any(axis=1).all()
        return whitener if has_slope else None

    def _least_distance(self, multipliers: ByValue, guess: Array | None) -> QpSolution | None:
        G = self._program.G
        size = self._program.size
        target = self._program.target
        if target is None:
            return least_distance(self._A, self._b, guess)
        quantiles = self._on_e.shape[1]
        of_each = np.take(multipliers, 0 if self._groups is None else self._groups)
        sizes = np.r_[np.full(G.shape[1], size), np.sqrt(np.full(quantiles, of_each))]
        return primal_active_set(self._A, self._b, np.pad(target, (0, quantiles)), sizes)


def _inverse_factor(curvature: Array) -> Array | None:
    """Return a W with ``W.T @ curvature @ W = I``, or None if rounding has made that impossible.

    A vector stands for a diagonal matrix, here and in the result.
    """
    if curvature.ndim == 1:
        return np.reciprocal(np.sqrt(curvature))
    factor, failed = lapack.dpotrf(curvature.T, overwrite_a=True)
    if failed:
        return None
    inverse, _ = lapack.dtrtri(factor, overwrite_c=True)
    return inverse


def _times(whitener: Array, vector: Array) -> Array:
    return whitener * vector if whitener.ndim == 1 else whitener.dot(vector)


@dataclass(slots=True)
class _Iterate:
    """The solver's state."""

    #: None until a full step has met the rows.
    x: Array | None
    z: Array
    #: The bound's model at z, and the logarithms of its values.
    model: QuadraticModel
    logarithms: ByValue
    #: The multipliers of the last QP, as a guess at the next one's active rows.
    duals: Array | None = None
    #: What the steps so far have shown the model's curvature to lack, and is added to it.
    secant: Array | None = None

    @property
    def corrected_model(self) -> QuadraticModel:
        if self.secant is None:
            return self.model
        return self.model._replace(curvature=self.model.curvature + self.secant)


class SqpState(NamedTuple):
    """Where a solve starts."""

    allocation: Allocation
    #: The rows' multipliers in the last QP, as a guess at the active ones.
    duals: Array | None = None


class Sqp:
    """The solver of a least-distance program with any smooth bound."""

    name = "fast"

    def __init__(self, system: DenseSystem) -> None:
        self._system = system

    def takes(self, data: StepData, objective: Objective) -> bool:
        bound = objective.bound
        # The worst of several groups has no single multiplier, so its safest point is IPOPT's.
        return bound.allocates_risk and (objective.risk is not None or bound.groups is None)

    def init(self, guess: Allocation, earlier: SqpState | None = None) -> SqpState:
        return SqpState(guess, None if earlier is None else earlier.duals)

    def solve(
        self, data: StepData, objective: Objective, state: SqpState | None
    ) -> Proposal | None:
        bound = objective.smooth_bound
        risk = objective.risk
        if state is None or len(state.allocation.quantiles) != bound.size:
            state = SqpState(Allocation(bound.initial_quantiles(0.5 if risk is None else risk)))
        iteration = _Iteration(self._system.form(data), abs(data.least_cost) / 2, objective)
        z, multiplier = state.allocation
        first = iteration.first(z, state.duals)
        if first is None:
            return None
        # The program's cost is twice the one minimised here.
        if risk is None:
            return iteration.safest(first, multiplier / 2)
        return iteration.cheapest(first, multiplier / 2, risk)


class _Iteration:
    """One solve. `offset` is the rest of the cost, to judge accuracy by."""

    def __init__(self, form: StandardForm, offset: float, objective: Objective) -> None:
        self._form = form
        self._offset = offset
        self._bound = bound = objective.smooth_bound
        risk = objective.risk
        floor = objective.floor
        self._floor = floor if risk is None else max(bound.lowest_quantile(risk), floor)
        self._ceiling = bound.highest_quantile(NEGLIGIBLE_RISK if risk is None else risk)
        self._qp = AllocationQp(form, bound, self._floor)
        #: What it costs to move x by its own size, and the error to which a QP finds the cost.
        self._cost_scale = form.size**2
        self._cost_error = 1e-11 * form.size**2
        if form.target is not None:
            self._cost_scale = form.size * float(np.linalg.norm(form.target))
            self._cost_error = 1e-14 * self._cost_scale

    def first(self, z: Array, duals: Array | None) -> _Iterate | None:
        """Return the iterate to start from; None if z is outside the bound's domain."""
        z = np.minimum(np.maximum(z, self._floor), self._ceiling)
        return _at(self._bound, None, z, self._qp.guess_from(duals))

    def cheapest(self, iterate: _Iterate, multiplier: float, risk: float) -> Proposal | None:
        """Minimise the cost over x and the quantiles, within the risk."""
        log_budget = math.log(self._bound.budget(risk))
        log_aim = log_budget - self._bound.tolerance
        log_limit = log_budget - RISK_RESERVE / 100
        multipliers = [multiplier or self._cost_scale] * len(iterate.logarithms)
        for _ in range(_MOST_ITERATIONS):
            z = iterate.z
            model = iterate.corrected_model
            log_changes = [log_aim - logarithm for logarithm in iterate.logarithms]
            step = self._qp.solve(z, model, multipliers, log_changes, iterate.duals)
            if step is None and min(log_changes) < -0.1:
                # A smaller cut in the risk may be within reach of the linearisation.
                log_changes = [math.expm1(cut) / 2 if cut < 0 else cut for cut in log_changes]
                step = self._qp.solve(z, model, multipliers, log_changes, None)
            if step is None:
                return None

            assumed = multipliers
            multipliers = _next_multipliers(multipliers, step.risk_duals)
            moved = self._line_search(iterate, step, step.risk_duals, log_changes)
            if moved is None:
                return None
            iterate = moved
            to_spare = [log_aim - logarithm for logarithm in moved.logarithms]
            if self._is_hopeless(max(multipliers), -min(to_spare), step.x):
                return None
            if iterate.x is None:
                continue
            is_within = max(iterate.logarithms) < log_limit
            if (is_within and self._has_converged(step, assumed, to_spare)) or time_is_up():
                return self._proposal(iterate, max(multipliers))
            iterate = self._refitted(iterate)
        return None

    def safest(self, iterate: _Iterate, multiplier: float) -> Proposal | None:
        """Minimise the bound, with the cost as the tie-break."""
        cost_size = max(self._cost_scale, multiplier * TIE_BREAK / 2)
        for _ in range(2 * _MOST_ITERATIONS):
            weights = [cost_size / TIE_BREAK]
            step = self._qp.solve(iterate.z, iterate.corrected_model, weights, None, iterate.duals)
            moved = None if step is None else self._line_search(iterate, step, weights, None)
            if step is None or moved is None:
                break
            iterate = moved
            if iterate.x is None:
                continue

            cost = 2 * abs(self._saving(iterate.x, np.zeros_like(iterate.x)))
            is_settled = sum(step.decrements) < _SAFEST * self._bound.tolerance * weights[0]
            if time_is_up():
                break
            if cost > 4 * cost_size:
                # The cost has outgrown its role as a tie-break, so the risk gets a higher weight.
                cost_size = cost
            elif is_settled or iterate.model.value < NEGLIGIBLE_RISK:
                break
            iterate = self._refitted(iterate)
        return self._proposal(iterate, cost_size / TIE_BREAK)

    def _proposal(self, iterate: _Iterate, multiplier: float) -> Proposal | None:
        if iterate.x is None or iterate.duals is None:
            return None
        state = SqpState(Allocation(iterate.z, 2 * multiplier), iterate.duals[: len(self._form.h)])
        multipliers = self._form.multipliers(iterate.duals[: len(self._form.h)])
        return Proposal(Sqp.name, iterate.x, multipliers, state.allocation, state)

    def _has_converged(self, step: Step, assumed: ByValue, to_spare: ByValue) -> bool:
        """Tell whether the duality gap is small, after a QP weighted with `assumed` multipliers.

        A gap that is small beside the cost is not enough, since the cost may be mostly one that no
        allocation of the risk can change. It must also be small beside the multipliers.
        """
        gap = 0.0
        form = self._form
        tolerance = self._bound.tolerance
        for index, dual in enumerate(step.risk_duals):
            # A multiplier that was assumed too high makes the step look shorter than it should be.
            overstated = max(assumed[index] / max(dual, self._cost_error), 1.0)
            gap += 2 * step.decrements[index] * overstated + dual * to_spare[index]
        error = step.x if form.target is None else step.x - form.target
        cost = ddot(error, error) / 2
        offset = self._offset
        beside_cost = min(cost + offset, 10 * cost + 1e-3 * offset + 1e-9 * form.size**2)
        if not gap <= tolerance * beside_cost:
            return False
        duals = sum(step.risk_duals) + sum(step.duals[: self._bound.noise.size].tolist())
        return bool(gap <= tolerance * _IN_MULTIPLIERS * duals + self._cost_error)

    def _is_hopeless(self, multiplier: float, log_excess: float, x: Array) -> bool:
        """Tell whether the risk seems out of reach. QPs grow slow as its multiplier soars."""
        if multiplier < _SOARING * self._cost_scale:
            return False
        if log_excess > 0.05 and multiplier > _SOARING * (float(x.dot(x)) + self._offset):
            return True
        return multiplier > 1e12 * (self._cost_scale + self._offset)

    def _saving(self, x: Array, new_x: Array) -> float:
        """Return how much less `new_x` costs than x, without forming either cost."""
        target = self._form.target
        return float(ddot(x - new_x, x + new_x if target is None else x + new_x - 2 * target)) / 2

    def _refitted(self, iterate: _Iterate) -> _Iterate:
        """Let the quantiles take up the slack that x leaves them."""
        bound = self._bound
        form = self._form
        if not bound.gains_by_fitting:
            return iterate
        assert iterate.x is not None
        random = bound.noise.size
        z = bound.fitted(form.h[:random] - form.G[:random] @ iterate.x, iterate.z)
        return _at(bound, iterate.x, z.clip(self._floor, self._ceiling), iterate.duals) or iterate

    def _line_search(
        self, iterate: _Iterate, step: Step, multipliers: ByValue, log_changes: ByValue | None
    ) -> _Iterate | None:
        """Halve the step until it lowers the augmented Lagrangian enough; None if it never does."""
        x = iterate.x
        length = 1.0
        new_x = step.x
        z_change = step.z_change
        for _ in range(25):
            z = np.minimum(iterate.z + z_change, self._ceiling)
            moved = _at(self._bound, new_x, z, step.duals)
            if moved is not None:
                if x is None:
                    return moved if length == 1 else replace(moved, x=None)
                gain = self._saving(x, new_x)
                for index, multiplier in enumerate(multipliers):
                    rise = moved.logarithms[index] - iterate.logarithms[index]
                    gain -= multiplier * math.expm1(min(rise, _STEEPEST_RISE))
                    if log_changes is not None:
                        gain += multiplier * _PENALTY * rise * (2 * log_changes[index] - rise)
                # The allowance lets through a last step that only restores the rows' rounding.
                allowance = 1e-9 * (ddot(x, x) + sum(multipliers)) + self._cost_error
                if gain >= 0.1 * length * sum(step.decrements) - allowance:
                    return _with_secant(iterate, moved)
            length = length / 2
            z_change = z_change / 2
            if x is not None:
                new_x = (x + new_x) / 2
        return None


def _at(bound: SmoothBound, x: Array | None, z: Array, duals: Array | None) -> _Iterate | None:
    """Return the iterate at z; None if that is outside the bound's domain."""
    model = bound.quadratic_model(z)
    logarithms = []
    for value in model.value.tolist() if isinstance(model.value, np.ndarray) else [model.value]:
        if not 0 < value < math.inf:
            return None
        logarithms.append(math.log(value))
    return _Iterate(x, z, model, logarithms, duals)


def _next_multipliers(multipliers: ByValue, of_qp: ByValue) -> ByValue:
    """Follow the QP's multipliers, but downwards only slowly."""
    if len(of_qp) == 1:
        return [max(of_qp[0], multipliers[0] / 30)]
    following = [max(new, old / 30) for new, old in zip(of_qp, multipliers, strict=True)]
    # A group whose risk is free would otherwise lose all curvature.
    least = 1e-8 * max(following)
    return [max(multiplier, least) for multiplier in following]


def _with_secant(old: _Iterate, new: _Iterate) -> _Iterate:
    """Add the curvature that the step has met and the new model lacks.

    Two rows that are almost the same put a kink in the bound. A model taken on either side cannot
    see it, so the iterates would cross it again and again.
    """
    curvature = new.model.curvature
    if curvature.ndim == 1 or len(new.logarithms) > 1:
        return new
    secant = None if old.secant is None else old.secant / 2
    step = new.z - old.z
    modelled = curvature.dot(step)
    missed = new.model.gradient - old.model.gradient - modelled
    bend = ddot(missed, step)
    if bend > 0.5 * ddot(modelled, step):
        update = np.outer(missed, missed / bend)
        secant = update if secant is None else secant + update
    return new if secant is None else replace(new, secant=secant)
