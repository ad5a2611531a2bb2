"""The fast solver: sequential quadratic programming for a whitened cost and linear rows.

Each iteration takes a quadratic model of the bound at the present quantiles, solves the QP that
results for x and the quantiles together, and backtracks on an augmented Lagrangian. The bound
enters by its logarithm, which is nearly linear in the quantiles however small the risk is.
A bound on groups of rows has a value, a constraint and a multiplier for each group.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, Mask, smallest
from smpc.chance.bound import RISK_RESERVE, QuadraticModel, SmoothBound
from smpc.chance.deadline import time_is_up
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, TIE_BREAK, Proposal, WarmStart
from smpc.chance.solvers.distant import nearest_to_distant_point
from smpc.chance.solvers.nearest import nearest_point, nearest_point_of_unit_rows, qp_numbers
from smpc.memory import FEWER_RANDOM_ROWS, check_memory

_MOST_ITERATIONS = 100
# The safest point's risk is found to this fraction of the bound's tolerance.
_SAFEST = 0.05
# The line search's weight on missing the budget, which keeps a non-convex bound from wandering.
_PENALTY = 10.0
# The error in the cost may be this many times the bound's tolerance, in units of the risk's price.
_PRICE_MULTIPLE = 100.0


class _Iterate(NamedTuple):
    """The solver's state."""

    #: None until a full step has met the rows.
    x: Array | None
    z: Array
    #: The bound's model at z, and the logarithms of its values.
    model: QuadraticModel
    logarithms: Array
    #: The multipliers of the last QP, as a guess at the next one's active rows.
    duals: Array | None = None
    #: What the steps so far have shown the model's curvature to lack, and is added to it.
    secant: Array | None = None


class _Step(NamedTuple):
    """The solution of one QP."""

    x: Array
    z_change: Array
    duals: Array
    #: For each of the bound's values, the multiplier of its constraint, and the curvature term of
    #: the model, which measures how far the optimum still is.
    prices: Array
    decrements: Array


class Sqp:
    """Solve ``min ½‖x − pull‖²`` subject to ``G x + T z ≤ h`` and the bound on z.

    Parameters
    ----------
    G, h : (rows, n) and (rows,) arrays
        The random rows come first, in standard deviations. The other rows of G have length one.
    offset : float
        The rest of the cost, against which accuracy is judged.
    scale : float
        A rough size of x.
    pull : (n,) array, optional
        A target that is far larger than that; zero by default.
    """

    name = "fast"

    def __init__(
        self, G: Array, h: Array, offset: float, scale: float, pull: Array | None = None
    ) -> None:
        self._G, self._h, self._offset, self._scale, self._pull = G, h, offset, scale, pull
        #: What it costs to move x by its own size, and the error to which a QP finds the cost.
        self._cost_scale, self._cost_error = scale**2, 1e-11 * scale**2
        if pull is not None:
            self._cost_scale = scale * float(np.linalg.norm(pull))
            self._cost_error = 1e-14 * self._cost_scale

    def cheapest_at(self, quantiles: Array, start: WarmStart) -> Proposal | None:
        G, h, nearest = self._G, self._h, nearest_point_of_unit_rows
        movable: Mask | slice = slice(None)
        if len(quantiles):
            movable, nearest = np.asarray(G.any(axis=1)), nearest_point
            h = np.concatenate([h[: len(quantiles)] - quantiles, h[len(quantiles) :]])
        guess = start.row_multipliers[movable] if len(start.row_multipliers) == len(h) else None
        if self._pull is None:
            found = nearest(G[movable], h[movable], guess)
        else:
            sizes = np.full(G.shape[1], self._scale)
            found = nearest_to_distant_point(G[movable], h[movable], self._pull, sizes)
        if found is None:
            return None
        multipliers = np.zeros(len(h))
        multipliers[movable] = found.duals
        return Proposal(found.x, WarmStart(row_multipliers=multipliers))

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        self._check_memory(bound)
        log_aim = math.log(bound.budget(risk)) - bound.tolerance
        floor, ceiling = start.quantile_range(bound, risk)
        iterate = self._first(bound, start, floor, ceiling)
        if iterate is None:
            return None
        multipliers = np.array([start.risk_multiplier or self._cost_scale])
        for _ in range(_MOST_ITERATIONS):
            log_changes = log_aim - iterate.logarithms
            step = self._step(bound, iterate, multipliers, floor, log_changes)
            if step is None and log_changes.min() < -0.1:
                # A smaller cut in the risk may be within reach of the linearisation.
                log_changes = np.where(log_changes < 0, np.expm1(log_changes) / 2, log_changes)
                without_guess = iterate._replace(duals=None)
                step = self._step(bound, without_guess, multipliers, floor, log_changes)
            if step is None:
                return None

            assumed, multipliers = multipliers, np.maximum(step.prices, multipliers / 30)
            largest = float(multipliers[multipliers.argmax()])
            if bound.groups is not None:
                # A group whose risk is free would otherwise lose all curvature.
                multipliers = np.maximum(multipliers, 1e-8 * largest)
            iterate = self._line_search(bound, iterate, step, step.prices, log_changes, ceiling)
            if iterate is None or largest > 1e12 * (self._cost_scale + self._offset):
                return None
            if iterate.x is None:
                continue

            unspent = log_aim - iterate.logarithms
            is_safe = smallest(unspent) + bound.tolerance > RISK_RESERVE / 100
            is_optimal = is_safe and self._is_optimal(bound, iterate.x, step, assumed, unspent)
            if is_optimal or time_is_up():
                duals = step.duals[: len(self._h)]
                return Proposal(iterate.x, WarmStart(iterate.z, largest, duals, start.floor))
            iterate = self._refitted(bound, iterate, floor, ceiling)
        return None

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        if bound.groups is not None:
            # The worst of several values has no single price, so that is left to IPOPT.
            return None
        self._check_memory(bound)
        floor, ceiling = start.floor, bound.highest_quantile(NEGLIGIBLE_RISK)
        iterate = self._first(bound, start, floor, ceiling)
        if iterate is None:
            return None
        cost_size = max(self._cost_scale, start.risk_multiplier * TIE_BREAK / 2)
        for _ in range(2 * _MOST_ITERATIONS):
            price = np.array([cost_size / TIE_BREAK])
            step = self._step(bound, iterate, price, floor, None)
            moved = step and self._line_search(bound, iterate, step, price, None, ceiling)
            if step is None or moved is None:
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
            elif is_negligible or step.decrements.item() < _SAFEST * bound.tolerance * price.item():
                break
            iterate = self._refitted(bound, iterate, floor, ceiling)
        if iterate.x is None or iterate.duals is None:
            return None
        duals = iterate.duals[: len(self._h)]
        return Proposal(iterate.x, WarmStart(iterate.z, cost_size / TIE_BREAK, duals))

    def _first(
        self, bound: SmoothBound, start: WarmStart, floor: float, ceiling: float
    ) -> _Iterate | None:
        z, duals = np.minimum(np.maximum(start.quantiles, floor), ceiling), None
        if len(start.row_multipliers) == len(self._h) and bound.groups is None:
            duals = np.concatenate([start.row_multipliers, np.zeros(bound.size), [1.0]])
        return _at(bound, None, z, duals)

    def _check_memory(self, bound: SmoothBound) -> None:
        rows, size = self._G.shape
        numbers = qp_numbers(rows + bound.size, size + bound.size) + 3 * bound.size**2
        check_memory(
            numbers, f"allocating the risk to {bound.noise.size:,} rows", FEWER_RANDOM_ROWS
        )

    def _is_optimal(
        self, bound: SmoothBound, x: Array, step: _Step, assumed: Array, unspent: Array
    ) -> bool:
        """Tell whether the duality gap is small enough.

        A gap that is small beside the cost is not enough, since the cost may be mostly one that no
        allocation of the risk can change. It must also be small beside the multipliers.
        """
        # A multiplier that was assumed too high makes the step look shorter than it should be.
        overstated = np.maximum(assumed / np.maximum(step.prices, self._cost_error), 1.0)
        gap = 2 * float(step.decrements.dot(overstated)) + float(step.prices.dot(unspent))
        error = x if self._pull is None else x - self._pull
        cost = float(error.dot(error)) / 2
        beside_cost = min(
            cost + self._offset, 10 * cost + 1e-3 * self._offset + 1e-9 * self._scale**2
        )
        prices = float(step.prices.sum() + step.duals[: bound.noise.size].sum())
        beside_prices = _PRICE_MULTIPLE * prices + self._cost_error / bound.tolerance
        return gap <= bound.tolerance * min(beside_cost, beside_prices)

    def _saving(self, x: Array, new_x: Array) -> float:
        """Return how much less `new_x` costs than x, without forming either cost."""
        middle = (x + new_x) / 2
        return float((x - new_x).dot(middle if self._pull is None else middle - self._pull))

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

    def _step(
        self,
        bound: SmoothBound,
        iterate: _Iterate,
        multipliers: Array,
        floor: float,
        log_changes: Array | None,
    ) -> _Step | None:
        """Solve the QP in which each value's logarithm changes by at most its `log_changes`.

        For None, the bound is not a constraint, but is added to the cost at its multiplier.
        """
        # In the variables (x, e), with z = origin + whitener @ e, the Hessian is the identity.
        (value, gradient, curvature), groups = iterate.model, bound.groups
        if iterate.secant is not None:
            curvature = curvature + iterate.secant
        weights = multipliers / value
        whitener = _inverse_root(curvature * (weights if groups is None else weights[groups]))
        if whitener is None:
            return None
        if groups is None:
            slopes = (gradient / value).dot(whitener)[None]
            is_flat = not np.count_nonzero(slopes)
        else:
            members = groups == np.arange(len(weights))[:, None]
            slopes = (members * gradient / np.reshape(value, (-1, 1))) @ whitener
            is_flat = not slopes.any(axis=1).all()
        if is_flat:
            return None
        origin, count = iterate.z, len(slopes)
        if log_changes is None:
            origin = origin - whitener @ (multipliers @ slopes)

        # The QP's rows are the program's, then the floor under each quantile, then the risks.
        rows, size = self._G.shape
        T, random = bound.tightening_matrix, bound.noise.size
        A = np.zeros((rows + bound.size + count, size + bound.size))
        A[:rows, :size] = self._G
        A[:random, size:] = whitener if T is None else T.dot(whitener)
        np.negative(whitener, out=A[rows:-count, size:])
        A[-count:, size:] = slopes
        risk_limits = [math.inf] if log_changes is None else log_changes
        b = np.concatenate([self._h, origin - floor, risk_limits])
        b[:random] -= origin if T is None else T.dot(origin)

        guess = iterate.duals
        if guess is None and T is None:
            # A row with a quantile of its own, and no room to spare, is likely to press on it.
            guess = np.zeros(len(b))
            guess[:random] = b[:random] < 0.1
            if log_changes is not None and groups is None:
                guess[-1] = 1.0
        elif guess is not None and log_changes is None:
            guess = np.append(guess[:-1], 0.0)
        if self._pull is None:
            found = nearest_point(A, b, guess)
        else:
            of_each = np.broadcast_to(multipliers, count)[0 if groups is None else groups]
            sizes = np.r_[np.full(size, self._scale), np.sqrt(np.full(bound.size, of_each))]
            found = nearest_to_distant_point(A, b, np.pad(self._pull, (0, bound.size)), sizes)
        if found is None:
            return None
        x, e = found.x[:size], found.x[size:]
        if log_changes is None:
            e = e - multipliers @ slopes
        squares = e[None].dot(e) if groups is None else np.bincount(groups, e * e)
        return _Step(x, whitener.dot(e), found.duals, found.duals[-count:], squares / 2)

    def _line_search(
        self,
        bound: SmoothBound,
        iterate: _Iterate,
        step: _Step,
        prices: Array,
        log_changes: Array | None,
        ceiling: float,
    ) -> _Iterate | None:
        """Halve the step until it lowers the augmented Lagrangian enough; None if it never does."""
        x, length, new_x, z_change = iterate.x, 1.0, step.x, step.z_change
        for _ in range(25):
            moved = _at(bound, new_x, np.minimum(iterate.z + z_change, ceiling), step.duals)
            if moved is not None:
                if x is None:
                    return moved if length == 1 else moved._replace(x=None)
                # The allowances let through a last step that only restores the rows' rounding.
                rises = moved.logarithms - iterate.logarithms
                risk_gains = 1e-9 - np.expm1(rises)
                if log_changes is not None:
                    risk_gains += _PENALTY * rises * (2 * log_changes - rises)
                gain = self._saving(x, new_x) + float(prices.dot(risk_gains))
                allowance = 1e-9 * float(x.dot(x)) + self._cost_error
                if gain >= 0.1 * length * sum(step.decrements.tolist()) - allowance:
                    return _with_secant(iterate, moved)
            length, z_change = length / 2, z_change / 2
            if x is not None:
                new_x = (x + new_x) / 2
        return None


def _at(bound: SmoothBound, x: Array | None, z: Array, duals: Array | None) -> _Iterate | None:
    """Return the iterate at z; None if that is outside the bound's domain."""
    model = bound.quadratic_model(z)
    values = np.array(model.value, ndmin=1)
    if not all(0 < value < math.inf for value in values.tolist()):
        return None
    return _Iterate(x, z, model, np.log(values), duals)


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
    bend = float(missed.dot(step))
    if bend > 0.5 * float(modelled.dot(step)):
        update = np.outer(missed, missed / bend)
        secant = update if secant is None else secant + update
    return new if secant is None else new._replace(secant=secant)


def _inverse_root(curvature: Array) -> Array | None:
    """Return a W with ``W.T @ curvature @ W = I``, or None if rounding has made that impossible."""
    if curvature.ndim == 1:
        return np.diag(curvature**-0.5)
    root, failed = lapack.dpotrf(curvature.T, overwrite_a=True)
    if failed:
        return None
    inverse, _ = lapack.dtrtri(root, overwrite_c=True)
    return inverse
