"""The fast solver: sequential quadratic programming for a whitened cost and linear rows."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array
from smpc.chance.bound import BACK_OFF, Bound, Expansion, FixedBound, SmoothBound
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Point, Start
from smpc.chance.solvers.nearest import nearest_point, nearest_point_of_unit_rows

_MOST_ITERATIONS = 100
# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-5
# The line search's weight on missing the budget, which keeps a non-convex bound from wandering.
_PENALTY = 10.0


class _Step(NamedTuple):
    x: Array
    change: Array
    duals: Array
    #: The curvature term of the model, which measures how far the optimum still is.
    decrement: float


class Sqp:
    """Solve ``min ½‖x‖²`` subject to ``G x + T z ≤ h`` and the bound on z.

    Parameters
    ----------
    G, h : (rows, n) and (rows,) arrays
        The random rows come first, in standard deviations. The other rows of G have length one.
    offset : float
        The rest of the cost, against which accuracy is judged.
    scale : float
        A rough size of x.
    """

    name = "fast"

    def __init__(self, G: Array, h: Array, offset: float, scale: float) -> None:
        self._G, self._h, self._offset, self._scale = G, h, offset, scale

    def cheapest(self, bound: Bound | None, risk: float, start: Start) -> Point | None:
        if isinstance(bound, SmoothBound):
            return self._allocate(bound, risk, start)
        G, h = self._G, self._h
        if isinstance(bound, FixedBound):
            h = h - np.pad(bound.quantiles, (0, len(h) - bound.size))
            G, h = G[G.any(axis=1)], h[G.any(axis=1)]
        nearest = nearest_point if bound else nearest_point_of_unit_rows
        found = nearest(G, h, start.z if len(start.z) == len(h) else None)
        return None if found is None else Point(*found)

    def safest(self, bound: SmoothBound, floor: float, start: Start) -> Point | None:
        ceiling = bound.span(NEGLIGIBLE_RISK)[1]
        x, z, duals, weight = None, np.clip(start.z, floor, ceiling), None, self._scale**2
        for _ in range(2 * _MOST_ITERATIONS):
            model = bound.expand(z)
            step = self._step(bound, z, model, weight / _TIE_BREAK, floor, None, duals)
            moved = step and self._search(bound, x, z, model.load, step, weight / _TIE_BREAK)
            if not step or not moved:
                return None if x is None else Point(x, z)
            (x, z, load), duals = moved, step.duals
            if x is None:
                continue
            size = float(x @ x)
            if size > 4 * weight:
                weight = size
            elif load < NEGLIGIBLE_RISK or step.decrement < 1e-3 * weight:
                break
            z = np.clip(self._settled(bound, x, z), floor, ceiling)
        return None if x is None else Point(x, z)

    def _allocate(self, bound: SmoothBound, risk: float, start: Start) -> Point | None:
        """Solve for x and z together. The risk constraint is linearised in logarithms."""
        budget, (floor, ceiling) = bound.budget(risk), start.span(bound, risk)
        x, z, duals = None, np.clip(start.z, floor, ceiling), None
        multiplier = start.multiplier or self._scale**2
        least_cost = 1e-3 * self._offset + 1e-9 * self._scale**2
        for _ in range(_MOST_ITERATIONS):
            model = bound.expand(z)
            if not 0 < model.load < math.inf:
                return None
            wanted = math.log(budget / model.load) - bound.tolerance
            step = self._step(bound, z, model, multiplier, floor, wanted, duals)
            if step is None and wanted < -0.1:
                # A smaller cut may be within reach of the linearisation.
                wanted = math.expm1(wanted) / 2
                step = self._step(bound, z, model, multiplier, floor, wanted, None)
            if step is None:
                return None
            duals, price = step.duals, float(step.duals[-1])
            multiplier, assumed = max(price, multiplier / 30), multiplier
            moved = self._search(bound, x, z, model.load, step, price, wanted if price else None)
            if moved is None or multiplier > 1e12 * (self._scale**2 + self._offset):
                return None
            x, z, load = moved
            if x is None:
                continue
            cost = float(x @ x) / 2
            allowed = bound.tolerance * min(cost + self._offset, 10 * cost + least_cost)
            unspent = math.log(budget / load)
            # A multiplier that was assumed too high makes the step look shorter than it should be.
            distance = 2 * step.decrement * max(assumed / multiplier, 1.0)
            if (
                unspent > BACK_OFF / 100
                and distance + price * (unspent - bound.tolerance) <= allowed
            ):
                return Point(x, z, multiplier)
            z = np.clip(self._settled(bound, x, z), floor, ceiling)
        return None

    def _settled(self, bound: SmoothBound, x: Array, z: Array) -> Array:
        rows = bound.noise.size
        return bound.settle(self._h[:rows] - self._G[:rows] @ x, z)

    def _step(
        self,
        bound: SmoothBound,
        z: Array,
        model: Expansion,
        multiplier: float,
        floor: float,
        wanted: float | None,
        duals: Array | None,
    ) -> _Step | None:
        """Solve the quadratic model, changing log(load) by `wanted`; None prices it instead."""
        # With change = whitener @ e + drift, the model's Hessian in (x, e) is the identity.
        whitener = _inverse_root(model.curvature * (multiplier / model.load))
        if whitener is None:
            return None
        slope = (model.gradient / model.load) @ whitener
        origin = z if wanted is not None else z - whitener @ (multiplier * slope)
        T, random, (rows, size) = bound.tightening, bound.noise.size, self._G.shape
        A = np.zeros((rows + len(z) + 1, size + len(z)))
        A[:rows, :size] = self._G
        A[:random, size:] = whitener if T is None else T @ whitener
        A[rows:-1, size:] = -whitener
        A[-1, size:] = slope
        b = np.concatenate([self._h, origin - floor, [math.inf if wanted is None else wanted]])
        b[:random] -= origin if T is None else T @ origin
        if duals is None and T is None:
            # A row with a quantile of its own, and no room to spare, is likely to press on it.
            duals = np.zeros(len(b))
            duals[:random], duals[-1] = b[:random] < 0.1, wanted is not None
        if not slope.any() or (found := nearest_point(A, b, duals)) is None:
            return None
        x, e = found[0][:size], found[0][size:]
        if wanted is None:
            e = e - multiplier * slope
        return _Step(x, whitener @ e, found[1], float(e @ e) / 2)

    def _search(
        self,
        bound: SmoothBound,
        x: Array | None,
        z: Array,
        load: float,
        step: _Step,
        price: float,
        wanted: float | None = None,
    ) -> tuple[Array | None, Array, float] | None:
        """Backtrack on an augmented Lagrangian. There is no x until a whole step meets the rows."""
        length = 1.0
        for _ in range(25):
            new_z = z + length * step.change
            new_load = bound.load(new_z)
            if 0 < new_load < math.inf:
                if x is None:
                    return (step.x if length == 1 else None), new_z, new_load
                new_x = x + length * (step.x - x)
                gain = float((x - new_x) @ (x + new_x)) / 2 + price * (1 - new_load / load)
                if wanted is not None:
                    gain += (
                        _PENALTY * price * (wanted**2 - (math.log(new_load / load) - wanted) ** 2)
                    )
                # The allowance lets through a last step that only restores the rows' rounding.
                if gain >= 0.1 * length * step.decrement - 1e-9 * (price + float(x @ x)):
                    return new_x, new_z, new_load
            length /= 2
        return None


def _inverse_root(curvature: Array) -> Array | None:
    """Return a W with ``W.T @ curvature @ W = I``, or None if rounding has made that impossible."""
    if curvature.ndim == 1:
        return np.diag(curvature**-0.5)
    root, failed = lapack.dpotrf(curvature)
    return None if failed else np.asarray(lapack.dtrtri(root, overwrite_c=True)[0])
