"""The fast solver: sequential quadratic programming for a whitened cost and linear rows.

Each iteration takes a quadratic model of the bound at the present quantiles, solves the QP that
results for x and the quantiles together, and backtracks on an augmented Lagrangian. The bound
enters by its logarithm, which is nearly linear in the quantiles however small the risk is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array
from smpc.chance.bound import RISK_RESERVE, QuadraticModel, SmoothBound
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Proposal, WarmStart
from smpc.chance.solvers.distant import nearest_to_distant_point
from smpc.chance.solvers.nearest import nearest_point, nearest_point_of_unit_rows, qp_numbers
from smpc.memory import FEWER_RANDOM_ROWS, check_memory

_MOST_ITERATIONS = 100
# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-5
# The line search's weight on missing the budget, which keeps a non-convex bound from wandering.
_PENALTY = 10.0
# The error in the cost may be this many times the bound's tolerance, in units of the risk's price.
_PRICE_MULTIPLE = 100.0


class _Iterate(NamedTuple):
    """The solver's state."""

    #: None until a full step has met the rows.
    x: Array | None
    z: Array
    #: The multipliers of the last QP, as a guess at the next one's active rows.
    duals: Array | None = None
    #: The bound at z, as the last line search found it.
    value: float = math.inf


class _Step(NamedTuple):
    """The solution of one QP."""

    x: Array
    z_change: Array
    duals: Array
    #: The curvature term of the model, which measures how far the optimum still is.
    decrement: float

    @property
    def risk_multiplier(self) -> float:
        """The multiplier of the QP's last row, the linearised risk constraint."""
        return float(self.duals[-1])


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
        if len(quantiles):
            h = np.concatenate([h[: len(quantiles)] - quantiles, h[len(quantiles) :]])
            movable = G.any(axis=1)
            G, h, nearest = G[movable], h[movable], nearest_point
        guess = start.row_multipliers if len(start.row_multipliers) == len(h) else None
        if self._pull is None:
            found = nearest(G, h, guess)
        else:
            found = nearest_to_distant_point(G, h, self._pull, np.full(G.shape[1], self._scale))
        if found is None:
            return None
        return Proposal(found.x, WarmStart(row_multipliers=found.duals))

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        self._check_memory(bound)
        budget = bound.budget(risk)
        floor, ceiling = start.quantile_range(bound, risk)
        iterate = _Iterate(None, start.quantiles.clip(floor, ceiling))
        multiplier = start.risk_multiplier or self._cost_scale
        for _ in range(_MOST_ITERATIONS):
            model = bound.quadratic_model(iterate.z)
            if not 0 < model.value < math.inf:
                return None
            log_change = math.log(budget / model.value) - bound.tolerance
            step = self._step(bound, iterate, model, multiplier, floor, log_change)
            if step is None and log_change < -0.1:
                # A smaller cut in the risk may be within reach of the linearisation.
                log_change = math.expm1(log_change) / 2
                without_guess = iterate._replace(duals=None)
                step = self._step(bound, without_guess, model, multiplier, floor, log_change)
            if step is None:
                return None

            assumed, price = multiplier, step.risk_multiplier
            multiplier = max(price, assumed / 30)
            moved = self._line_search(
                bound, iterate, model, step, price, log_change if price else None
            )
            if moved is None or multiplier > 1e12 * (self._cost_scale + self._offset):
                return None
            iterate = moved
            if iterate.x is None:
                continue

            # A multiplier that was assumed too high makes the step look shorter than it should be.
            distance = 2 * step.decrement * max(assumed / max(price, self._cost_error), 1.0)
            unspent = math.log(budget / iterate.value)
            gap = distance + price * (unspent - bound.tolerance)
            if unspent > RISK_RESERVE / 100 and gap <= self._allowed_gap(bound, iterate.x, step):
                return Proposal(iterate.x, WarmStart(iterate.z, multiplier, floor=start.floor))
            iterate = self._refitted(bound, iterate, floor, ceiling)
        return None

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        self._check_memory(bound)
        floor, ceiling = start.floor, bound.highest_quantile(NEGLIGIBLE_RISK)
        iterate = _Iterate(None, start.quantiles.clip(floor, ceiling))
        cost_size = self._cost_scale
        for _ in range(2 * _MOST_ITERATIONS):
            model, price = bound.quadratic_model(iterate.z), cost_size / _TIE_BREAK
            step = self._step(bound, iterate, model, price, floor, None)
            if step is None:
                break
            moved = self._line_search(bound, iterate, model, step, price, None)
            if moved is None:
                break
            iterate = moved
            if iterate.x is None:
                continue

            cost = 2 * abs(self._saving(iterate.x, np.zeros_like(iterate.x)))
            if cost > 4 * cost_size:
                # The cost has outgrown its role as a tie-break, so the risk gets a higher price.
                cost_size = cost
            elif iterate.value < NEGLIGIBLE_RISK or step.decrement < 1e-3 * cost_size:
                break
            iterate = self._refitted(bound, iterate, floor, ceiling)
        if iterate.x is None:
            return None
        return Proposal(iterate.x, WarmStart(iterate.z))

    def _check_memory(self, bound: SmoothBound) -> None:
        rows, size = self._G.shape
        numbers = qp_numbers(rows + bound.size, size + bound.size) + 3 * bound.size**2
        check_memory(
            numbers, f"allocating the risk to {bound.noise.size:,} rows", FEWER_RANDOM_ROWS
        )

    def _allowed_gap(self, bound: SmoothBound, x: Array, step: _Step) -> float:
        """Return the duality gap at which x counts as optimal.

        A gap that is small beside the cost is not enough, since the cost may be mostly one that no
        allocation of the risk can change. It must also be small beside the multipliers.
        """
        error = x if self._pull is None else x - self._pull
        cost = float(error @ error) / 2
        beside_cost = min(
            cost + self._offset, 10 * cost + 1e-3 * self._offset + 1e-9 * self._scale**2
        )
        prices = step.risk_multiplier + float(step.duals[: bound.noise.size].sum())
        beside_prices = _PRICE_MULTIPLE * prices + self._cost_error / bound.tolerance
        return bound.tolerance * min(beside_cost, beside_prices)

    def _saving(self, x: Array, new_x: Array) -> float:
        """Return how much less `new_x` costs than x, without forming either cost."""
        middle = (x + new_x) / 2
        return float((x - new_x) @ (middle if self._pull is None else middle - self._pull))

    def _refitted(
        self, bound: SmoothBound, iterate: _Iterate, floor: float, ceiling: float
    ) -> _Iterate:
        """Let the quantiles take up the room that x leaves them."""
        assert iterate.x is not None
        random = bound.noise.size
        z = bound.fitted(self._h[:random] - self._G[:random] @ iterate.x, iterate.z)
        return _Iterate(iterate.x, z.clip(floor, ceiling), iterate.duals)

    def _step(
        self,
        bound: SmoothBound,
        iterate: _Iterate,
        model: QuadraticModel,
        multiplier: float,
        floor: float,
        log_change: float | None,
    ) -> _Step | None:
        """Solve the QP in which the bound's logarithm changes by at most `log_change`.

        For None, the bound is not a constraint, but is added to the cost at the price `multiplier`.
        """
        # In the variables (x, e), with z = origin + whitener @ e, the Hessian is the identity.
        whitener = _inverse_root(model.curvature * (multiplier / model.value))
        if whitener is None:
            return None
        slope = (model.gradient / model.value) @ whitener
        if not slope.any():
            return None
        origin = iterate.z
        if log_change is None:
            origin = origin - whitener @ (multiplier * slope)

        # The QP's rows are the program's, then the floor under each quantile, then the risk.
        rows, size = self._G.shape
        T, random = bound.tightening_matrix, bound.noise.size
        A = np.zeros((rows + bound.size + 1, size + bound.size))
        A[:rows, :size] = self._G
        A[:random, size:] = whitener if T is None else T @ whitener
        A[rows:-1, size:] = -whitener
        A[-1, size:] = slope
        risk_limit = math.inf if log_change is None else log_change
        b = np.concatenate([self._h, origin - floor, [risk_limit]])
        b[:random] -= origin if T is None else T @ origin

        guess = iterate.duals
        if guess is None and T is None:
            # A row with a quantile of its own, and no room to spare, is likely to press on it.
            guess = np.zeros(len(b))
            guess[:random] = b[:random] < 0.1
            guess[-1] = 0.0 if log_change is None else 1.0
        if self._pull is None:
            found = nearest_point(A, b, guess)
        else:
            sizes = np.r_[np.full(size, self._scale), np.full(bound.size, math.sqrt(multiplier))]
            found = nearest_to_distant_point(A, b, np.pad(self._pull, (0, bound.size)), sizes)
        if found is None:
            return None
        x, e = found.x[:size], found.x[size:]
        if log_change is None:
            e = e - multiplier * slope
        return _Step(x, whitener @ e, found.duals, float(e @ e) / 2)

    def _line_search(
        self,
        bound: SmoothBound,
        iterate: _Iterate,
        model: QuadraticModel,
        step: _Step,
        price: float,
        log_change: float | None,
    ) -> _Iterate | None:
        """Halve the step until it lowers the augmented Lagrangian enough; None if it never does."""
        x, length = iterate.x, 1.0
        for _ in range(25):
            z = iterate.z + length * step.z_change
            value = bound.value(z)
            if 0 < value < math.inf:
                if x is None:
                    return _Iterate(step.x if length == 1 else None, z, step.duals, value)
                new_x = x + length * (step.x - x)
                gain = self._saving(x, new_x) + price * (1 - value / model.value)
                if log_change is not None:
                    miss = math.log(value / model.value) - log_change
                    gain += _PENALTY * price * (log_change**2 - miss**2)
                # The allowance lets through a last step that only restores the rows' rounding.
                allowance = 1e-9 * (price + float(x @ x)) + self._cost_error
                if gain >= 0.1 * length * step.decrement - allowance:
                    return _Iterate(new_x, z, step.duals, value)
            length /= 2
        return None


def _inverse_root(curvature: Array) -> Array | None:
    """Return a W with ``W.T @ curvature @ W = I``, or None if rounding has made that impossible."""
    if curvature.ndim == 1:
        return np.diag(curvature**-0.5)
    root, failed = lapack.dpotrf(curvature)
    if failed:
        return None
    inverse, _ = lapack.dtrtri(root, overwrite_c=True)
    return np.asarray(inverse)
