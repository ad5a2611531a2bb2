"""The reference solver: the whole program as one CasADi NLP, on IPOPT."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np

from smpc.arrays import Array, Symbolic
from smpc.chance.bound import BACK_OFF, Bound, FixedBound, SmoothBound
from smpc.chance.noise import Noise
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Point, Start
from smpc.chance.solvers.callback import NumericLoad
from smpc.chance.solvers.ipopt import Ipopt, guarded

# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-6
# A sample average with an approximate Hessian is solved once its cost stops moving.
_SAMPLED_OPTIONS = {
    "ipopt.tol": 1e-5,
    "ipopt.max_iter": 150,
    "ipopt.acceptable_tol": 1e-1,
    "ipopt.acceptable_iter": 3,
    "ipopt.acceptable_obj_change_tol": 1e-5,
    "ipopt.acceptable_constr_viol_tol": 1e-4,
    "ipopt.acceptable_compl_inf_tol": 1e-4,
}


class Nlp:
    """``min J(x, p)`` subject to ``rows(x, p) + σ T z ≤ m``, ``load(z) ≤ eᵗ`` and bounds on g.

    Fixing t sets the budget, and minimising it finds the safest point.

    Parameters
    ----------
    function : casadi.Function
        ``(x, p) → (J, rows, g)``.
    noise : Noise
        The rows' noise.
    """

    def __init__(self, function: casadi.Function, noise: Noise) -> None:
        self.function, self.noise = function, noise
        self._fixed: Ipopt | None = None
        # A bound made for one solve takes its solver with it when it goes.
        self._smooth: WeakKeyDictionary[SmoothBound, tuple[Ipopt, object]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy builds its own solvers: CasADi's would be shared, and callbacks do not pickle.
        return Nlp, (self.function, self.noise)

    def solver(self, bound: SmoothBound | None) -> Ipopt:
        """Return the solver, built on first use. Its parameters are p, row units and weights."""
        if bound is None:
            self._fixed = self._fixed or self._build(None)[0]
            return self._fixed
        if bound not in self._smooth:
            self._smooth[bound] = self._build(bound)
        return self._smooth[bound][0]

    def least_violation_solver(self) -> Ipopt:
        """Return a solver for the least squared excess of the mean over the rows."""
        # A cost that is not smooth here would spoil the derivatives even if it went unused.
        x, p, units, (rows, side) = self._symbols(self.function.slice("rows", [0, 1], [1, 2]))
        excess = casadi.MX.sym("excess", rows.numel())
        return Ipopt(
            {
                "x": casadi.vertcat(x, excess),
                "p": casadi.vertcat(p, units),
                "f": casadi.sumsqr(excess),
                "g": casadi.vertcat(rows / units - excess, side),
            }
        )

    def _symbols(
        self, function: casadi.Function
    ) -> tuple[Symbolic, Symbolic, Symbolic, list[Symbolic]]:
        x, p = (casadi.MX.sym(name, self.function.numel_in(i)) for i, name in enumerate("xp"))
        units = casadi.MX.sym("units", self.function.numel_out(1))
        return x, p, units, function.call([x, p], function.is_a("MXFunction"), False)

    def _build(self, bound: SmoothBound | None) -> tuple[Ipopt, object]:
        x, p, units, (cost, rows, side) = self._symbols(self.function)
        weights = casadi.MX.sym("weights", 2)
        z = t = spent = casadi.MX(0, 1)
        callback = None
        if bound is not None:
            z, t = casadi.MX.sym("z", bound.size), casadi.MX.sym("t")
            if (load := bound.symbolic_load(z)) is None:
                callback = NumericLoad(bound)
                load = callback(z)
            # Taking the logarithm of the load instead would make the Hessian dense.
            spent = load * casadi.exp(-t)
            room = np.zeros((len(self.noise.random), bound.size))
            T = np.eye(bound.size) if bound.tightening is None else bound.tightening
            room[self.noise.random] = self.noise.deviations[:, None] * T
            rows = rows + casadi.mtimes(casadi.sparsify(casadi.DM(room)), z)
        nlp = {
            "x": casadi.vertcat(x, z, t),
            "p": casadi.vertcat(p, units, weights),
            "f": casadi.densify(weights[0] * cost + weights[1] * casadi.sum1(t)),
            "g": casadi.densify(casadi.vertcat(rows / units, side, spent)),
        }
        options = _SAMPLED_OPTIONS if callback else {}
        return Ipopt(nlp, **options), callback


@dataclass
class NlpInstance:
    """An `Nlp` with its numbers. Its x is the program's x divided by `scale`."""

    name = "ipopt"

    nlp: Nlp
    parameters: Array
    limits: Array
    #: The size of a noticeable change in each row.
    units: Array
    guess: Array
    x_range: tuple[Array, Array]
    g_range: tuple[Array, Array]
    scale: float = 1.0

    def cheapest(self, bound: Bound | None, risk: float, start: Start) -> Point | None:
        if isinstance(bound, SmoothBound):
            most = math.log(bound.budget(risk)) - BACK_OFF
            return self._solve(bound, self.limits, start.z, start.span(bound, risk), most)
        z = bound.quantiles if isinstance(bound, FixedBound) else np.zeros(0)
        limits = self.limits.copy()
        limits[self.nlp.noise.random] -= self.nlp.noise.deviations * z
        return self._solve(None, limits, np.zeros(0), (0.0, 1.0), math.inf)

    def safest(self, bound: SmoothBound, floor: float, start: Start) -> Point | None:
        span = floor, float(bound.start(NEGLIGIBLE_RISK / 10).max())
        return self._solve(bound, self.limits, start.z, span, None)

    def least_violation(self) -> Array | None:
        """Return the x whose mean is least beyond the rows, or None if the rest cannot be met."""
        free = np.full(len(self.limits), np.inf)
        with guarded():
            result = self.nlp.least_violation_solver()(
                x0=np.r_[self.guess, np.zeros_like(free)],
                p=np.r_[self.parameters, self.units],
                lbx=np.r_[self.x_range[0], -free],
                ubx=np.r_[self.x_range[1], free],
                lbg=np.r_[-free, self.g_range[0]],
                ubg=np.r_[self.limits / self.units, self.g_range[1]],
            )
        return None if result is None else self.scale * result["x"][: len(self.guess)]

    def _solve(
        self,
        bound: SmoothBound | None,
        limits: Array,
        z: Array,
        span: tuple[float, float],
        most: float | None,
    ) -> Point | None:
        """Minimise the cost with log(load) at `most`, or else minimise log(load)."""
        size, rows, ceilings = len(self.guess), len(limits), limits / self.units
        # Each column is a variable's start, lowest and highest value: x, then z and t.
        variables, g_range = np.array([self.guess, *self.x_range]), np.array(self.g_range)
        if bound is not None:
            z = np.clip(z, *span)
            t = [math.log(bound.load(z)), -np.inf, np.inf] if most is None else [most] * 3
            variables = np.c_[variables, [z, *np.outer(span, np.ones_like(z))], t]
            g_range = np.c_[g_range, [-np.inf, 1.0]]
        start, lowest, highest = variables
        weights = np.array([_TIE_BREAK, 1.0] if most is None else [1.0, 0.0])
        point = None
        # IPOPT's tolerances are absolute, so a solve may have to be repeated on a better footing.
        for _ in range(3):
            with guarded():
                result = self.nlp.solver(bound)(
                    x0=start,
                    p=np.r_[self.parameters, self.units, weights],
                    lbx=lowest,
                    ubx=highest,
                    lbg=np.r_[np.full(rows, -np.inf), g_range[0]],
                    ubg=np.r_[ceilings, g_range[1]],
                )
            if result is None:
                break
            start = result["x"]
            point = Point(self.scale * start[:size], start[size : size + len(z)])
            rescale = self._cost_correction(start[:size], weights)
            excess = result["g"][:rows] - limits / self.units
            # A row may be over by what the risk's back-off absorbs, and a certain one not at all.
            excess[excess <= BACK_OFF / 100 * self.nlp.noise.row_deviations / self.units] = 0.0
            if rescale == 1 and not excess.any():
                break
            weights[0] *= rescale
            ceilings = ceilings - 10 * excess
        return point

    def _cost_correction(self, x: Array, weights: Array) -> float:
        """Return the factor that mends a cost weighed too faintly, or as more than a tie-break."""
        with guarded():
            costs = [float(self.nlp.function(at, self.parameters)[0]) for at in (x, self.guess)]
        swing = weights[0] * abs(costs[0] - costs[1])
        if weights[1]:
            return _TIE_BREAK / swing if swing > 100 * _TIE_BREAK else 1.0
        return 1 / swing if 1e-14 < swing < 1e-2 else 1.0
