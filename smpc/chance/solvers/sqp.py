"""The fast solver: sequential quadratic programming for a whitened cost and linear rows.

Each iteration takes a quadratic model of the bound at the present quantiles, solves the QP that
results for x and the quantiles together, and backtracks on an augmented Lagrangian. The bound
enters by its logarithm, which is nearly linear in the quantiles however small the risk is.
A bound on groups of rows has a value, a constraint and a multiplier for each group.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import Array, Mask
from smpc.chance.bound import QuadraticModel, SmoothBound
from smpc.chance.deadline import time_is_up
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, TIE_BREAK, BoundModel, Proposal, WarmStart
from smpc.chance.solvers.least_distance_qp import least_distance, least_distance_on_unit_rows
from smpc.chance.solvers.primal_active_set import primal_active_set
from smpc.chance.solvers.sqp_step import AllocationQp, ByValue, Step, WhitenedProgram
from smpc.chance.solvers.stopping import StoppingRule

_MOST_ITERATIONS = 100
# The safest point's risk is found to this fraction of the bound's tolerance.
_SAFEST = 0.05
# The line search's weight on missing the budget, which keeps a non-convex bound from wandering.
_PENALTY = 10.0
# A step that misses the risk by less than this fraction may be lengthened to meet it.
_MOST_MISS = 1e-2
# It is lengthened by at most this fraction.
_MOST_EXTENSION = 0.1
# Far tails converge only linearly, so all further steps count as this many times the next.
_STEPS_TO_COME = 5.0
# A search ends if the risk is still well above its budget at this many times the cost for a price.
_SOARING = 3e3
# Beyond this, an exponential overflows.
_STEEPEST_RISE = 700.0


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


class _Point(NamedTuple):
    """Where a search ends."""

    x: Array
    z: Array


class Sqp:
    """The solver for any smooth bound. `offset` is the rest of the cost, to judge accuracy by."""

    name = "fast"

    def __init__(self, program: WhitenedProgram, offset: float) -> None:
        self._program, self._offset = program, offset
        scale, pull = program.scale, program.pull
        self._G, self._h, self._scale, self._pull = program.G, program.h, scale, pull
        #: What it costs to move x by its own size, and the error to which a QP finds the cost.
        self._cost_scale, self._cost_error = scale**2, 1e-11 * scale**2
        if pull is not None:
            self._cost_scale = scale * float(np.linalg.norm(pull))
            self._cost_error = 1e-14 * self._cost_scale

    def cheapest_at(self, quantiles: Array, start: WarmStart) -> Proposal | None:
        G, h, nearest = self._G, self._h, least_distance_on_unit_rows
        movable: Mask | slice = slice(None)
        if len(quantiles):
            movable, nearest = np.asarray(G.any(axis=1)), least_distance
            h = np.concatenate([h[: len(quantiles)] - quantiles, h[len(quantiles) :]])
        guess = start.row_multipliers[movable] if len(start.row_multipliers) == len(h) else None
        if self._pull is None:
            found = nearest(G[movable], h[movable], guess)
        else:
            sizes = np.full(G.shape[1], self._scale)
            found = primal_active_set(G[movable], h[movable], self._pull, sizes)
        if found is None:
            return None
        multipliers = np.zeros(len(h))
        multipliers[movable] = found.duals
        return Proposal(found.x, WarmStart(row_multipliers=multipliers))

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        rule = StoppingRule(self._program, self._offset, self._cost_error, bound, risk)
        floor, ceiling = start.quantile_range(bound, risk)
        qp = AllocationQp(self._program, bound, floor)
        iterate = _first(bound, qp, start, floor, ceiling)
        if iterate is None:
            return None
        multipliers = [start.risk_multiplier or self._cost_scale] * len(iterate.logarithms)
        for _ in range(_MOST_ITERATIONS):
            z, model = iterate.z, iterate.corrected_model
            log_changes = [rule.log_aim - logarithm for logarithm in iterate.logarithms]
            step = qp.solve(z, model, multipliers, log_changes, iterate.duals)
            if step is None and min(log_changes) < -0.1:
                # A smaller cut in the risk may be within reach of the linearisation.
                log_changes = [math.expm1(cut) / 2 if cut < 0 else cut for cut in log_changes]
                step = qp.solve(z, model, multipliers, log_changes, None)
            if step is None:
                return None

            assumed, multipliers = multipliers, _next_multipliers(multipliers, step.prices)
            before, largest = iterate, max(multipliers)
            iterate = self._line_search(bound, before, step, step.prices, log_changes, ceiling)
            if iterate is None or self._is_hopeless(
                largest, max(iterate.logarithms) - rule.log_aim, step.x
            ):
                return None
            if iterate.x is None:
                continue

            if rule.is_final(step, assumed, step.decrements, iterate.logarithms) or time_is_up():
                end: _Point | None = _Point(iterate.x, iterate.z)
            else:
                end = _extended(qp, rule, assumed, before, step, iterate)
            if end is not None:
                # A bound with a looser one starts from quantiles that have moved with that one's.
                kept = BoundModel(bound, iterate.z, iterate.model) if bound.looser is None else None
                duals = step.duals[: len(self._h)]
                return Proposal(end.x, WarmStart(end.z, largest, duals, bound_model=kept))
            iterate = self._refitted(bound, iterate, floor, ceiling)
        return None

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        if bound.groups is not None:
            # The worst of several values has no single price, so that is left to IPOPT.
            return None
        floor, ceiling = start.floor, bound.highest_quantile(NEGLIGIBLE_RISK)
        qp = AllocationQp(self._program, bound, floor)
        iterate = _first(bound, qp, start, floor, ceiling)
        if iterate is None:
            return None
        cost_size = max(self._cost_scale, start.risk_multiplier * TIE_BREAK / 2)
        for _ in range(2 * _MOST_ITERATIONS):
            price = cost_size / TIE_BREAK
            step = qp.solve(iterate.z, iterate.corrected_model, [price], None, iterate.duals)
            if step is None:
                break
            moved = self._line_search(bound, iterate, step, [price], None, ceiling)
            if moved is None:
                break
            iterate = moved
            if iterate.x is None:
                continue

            cost = 2 * abs(self._saving(iterate.x, np.zeros_like(iterate.x)))
            is_negligible = iterate.model.value < NEGLIGIBLE_RISK
            if time_is_up():
                break
            if cost > 4 * cost_size:
                # The cost has outgrown its role as a tie-break, so the risk gets a higher price.
                cost_size = cost
            elif is_negligible or sum(step.decrements) < _SAFEST * bound.tolerance * price:
                break
            iterate = self._refitted(bound, iterate, floor, ceiling)
        if iterate.x is None or iterate.duals is None:
            return None
        duals = iterate.duals[: len(self._h)]
        return Proposal(iterate.x, WarmStart(iterate.z, cost_size / TIE_BREAK, duals))

    def _is_hopeless(self, price: float, log_excess: float, x: Array) -> bool:
        """Tell whether the risk seems out of reach. The QPs grow very slow as its price soars."""
        if price < _SOARING * self._cost_scale:
            return False
        if log_excess > 0.05 and price > _SOARING * (float(x.dot(x)) + self._offset):
            return True
        return price > 1e12 * (self._cost_scale + self._offset)

    def _saving(self, x: Array, new_x: Array) -> float:
        """Return how much less `new_x` costs than x, without forming either cost."""
        both = x + new_x if self._pull is None else x + new_x - 2 * self._pull
        return float(ddot(x - new_x, both)) / 2

    def _refitted(
        self, bound: SmoothBound, iterate: _Iterate, floor: float, ceiling: float
    ) -> _Iterate:
        """Let the quantiles take up the room that x leaves them."""
        if not bound.gains_by_fitting:
            return iterate
        assert iterate.x is not None
        random = bound.noise.size
        z = bound.fitted(self._h[:random] - self._G[:random] @ iterate.x, iterate.z)
        return _at(bound, iterate.x, z.clip(floor, ceiling), iterate.duals) or iterate

    def _line_search(
        self,
        bound: SmoothBound,
        iterate: _Iterate,
        step: Step,
        prices: ByValue,
        log_changes: ByValue | None,
        ceiling: float,
    ) -> _Iterate | None:
        """Halve the step until it lowers the augmented Lagrangian enough; None if it never does."""
        x, length, new_x, z_change = iterate.x, 1.0, step.x, step.z_change
        for _ in range(25):
            moved = _at(bound, new_x, np.minimum(iterate.z + z_change, ceiling), step.duals)
            if moved is not None:
                if x is None:
                    return moved if length == 1 else replace(moved, x=None)
                gain = self._saving(x, new_x)
                for index, price in enumerate(prices):
                    rise = moved.logarithms[index] - iterate.logarithms[index]
                    gain -= price * math.expm1(min(rise, _STEEPEST_RISE))
                    if log_changes is not None:
                        gain += price * _PENALTY * rise * (2 * log_changes[index] - rise)
                # The allowance lets through a last step that only restores the rows' rounding.
                allowance = 1e-9 * (ddot(x, x) + sum(prices)) + self._cost_error
                if gain >= 0.1 * length * sum(step.decrements) - allowance:
                    return _with_secant(iterate, moved)
            length, z_change = length / 2, z_change / 2
            if x is not None:
                new_x = (x + new_x) / 2
        return None


def _extended(
    qp: AllocationQp,
    rule: StoppingRule,
    assumed: ByValue,
    before: _Iterate,
    step: Step,
    after: _Iterate,
) -> _Point | None:
    """Lengthen a nearly optimal step until it meets the budget; None if that would not be final.

    At the optimum, every direction along the active rows trades cost for risk at the same price.
    So this mends the last error in the risk as well as another iteration would. The new risk is
    only predicted here, since the certificate evaluates it anyway.
    """
    miss, is_whole_step = after.logarithms[0] - rule.log_aim, after.x is step.x
    if before.x is None or not is_whole_step or len(assumed) > 1 or not abs(miss) < _MOST_MISS:
        return None
    saving = -ddot(after.model.gradient, step.z_change) / after.model.value
    if not abs(miss) < _MOST_EXTENSION * saving:
        return None
    # The miss came from the step's curvature, and the extension has that too.
    extension = miss / saving
    if not extension**2 * abs(miss) < rule.tolerance / 10:
        return None
    decrement = _STEPS_TO_COME * step.next_decrement(before.model, after.model)
    if not rule.is_final(step, assumed, [decrement], [rule.log_aim]):
        return None
    end = _Point(step.x + extension * (step.x - before.x), after.z + extension * step.z_change)
    return end if qp.keeps_rows(end.x, end.z) else None


def _first(
    bound: SmoothBound, qp: AllocationQp, start: WarmStart, floor: float, ceiling: float
) -> _Iterate | None:
    kept, duals = start.bound_model, qp.guess_from(start.row_multipliers)
    if kept is not None and kept.bound is bound:
        return _with_model(None, kept.z, kept.model, duals)
    return _at(bound, None, np.minimum(np.maximum(start.quantiles, floor), ceiling), duals)


def _at(bound: SmoothBound, x: Array | None, z: Array, duals: Array | None) -> _Iterate | None:
    """Return the iterate at z; None if that is outside the bound's domain."""
    return _with_model(x, z, bound.quadratic_model(z), duals)


def _with_model(
    x: Array | None, z: Array, model: QuadraticModel, duals: Array | None
) -> _Iterate | None:
    logarithms = []
    for value in model.value.tolist() if isinstance(model.value, np.ndarray) else [model.value]:
        if not 0 < value < math.inf:
            return None
        logarithms.append(math.log(value))
    return _Iterate(x, z, model, logarithms, duals)


def _next_multipliers(multipliers: ByValue, prices: ByValue) -> ByValue:
    """Follow the QP's prices, but downwards only slowly."""
    if len(prices) == 1:
        return [max(prices[0], multipliers[0] / 30)]
    following = [max(price, old / 30) for price, old in zip(prices, multipliers, strict=True)]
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
