"""The reference solver: the whole program as one CasADi NLP, on IPOPT."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Indices, Mask, Symbolic
from smpc.chance.bound import RISK_RESERVE, SmoothBound
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Proposal, WarmStart
from smpc.chance.solvers.callback import NumericBound
from smpc.chance.solvers.casadi_calls import Ipopt, guarded
from smpc.memory import FEWER_RANDOM_ROWS, check_memory

# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-6
# With several groups of rows, the others' risks weigh this much beside the worst one's.
_OTHER_GROUPS = 1e-3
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


class Range(NamedTuple):
    """The lowest and highest values of a vector."""

    low: Array
    high: Array


class OpposingRows(NamedTuple):
    """Pairs of rows that together are an equality, and so would leave IPOPT no interior."""

    first: Mask
    second: Mask

    @classmethod
    def among(cls, candidates: Mask, rows: Array, places: Indices | None = None) -> "OpposingRows":
        """Pair the candidates whose `rows` are opposite and in the same place, in their order."""
        first, second = np.zeros((2, len(rows)), dtype=bool)
        waiting: defaultdict[tuple[float, ...], list[int]] = defaultdict(list)
        for row in np.flatnonzero(candidates).tolist():
            place = 0 if places is None else places[row]
            if partners := waiting[(place, *(-rows[row]).tolist())]:
                first[partners.pop(0)] = second[row] = True
            else:
                waiting[(place, *rows[row].tolist())].append(row)
        return cls(first, second)

    def limits(self, exact: Array, tightened: Array) -> Array:
        """Return `exact` for the first of a pair, no limit for the second, else `tightened`."""
        return np.where(self.first, exact, np.where(self.second, np.inf, tightened))


class _Optimum(NamedTuple):
    """All of an NLP's variables, and what a unit of each row's limit is worth in the cost."""

    variables: Array
    prices: Array


class Nlp:
    """``min J(x, p)`` subject to ``rows(x, p) + σ T z ≤ m``, ``bound(z) ≤ eᵗ`` and bounds on g.

    Fixing t sets the budget, and minimising it finds the safest point.

    Parameters
    ----------
    function : casadi.Function
        ``(x, p) → (J, rows, g)``.
    noise : RowNoise
        The rows' noise.
    """

    def __init__(self, function: casadi.Function, noise: RowNoise) -> None:
        self.function, self.noise = function, noise
        self._fixed: Ipopt | None = None
        # A bound made for one solve takes its solver with it when it goes.
        self._smooth: WeakKeyDictionary[SmoothBound, Ipopt] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy builds its own solvers: CasADi's would be shared, and callbacks do not pickle.
        return Nlp, (self.function, self.noise)

    def solver(self, bound: SmoothBound | None) -> Ipopt:
        """Return the solver, built on first use. Its parameters are p, row units and weights."""
        if bound is None:
            self._fixed = self._fixed or self._build(None)
            return self._fixed
        if bound not in self._smooth:
            self._smooth[bound] = self._build(bound)
        return self._smooth[bound]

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

    def _build(self, bound: SmoothBound | None) -> Ipopt:
        x, p, units, (cost, rows, side) = self._symbols(self.function)
        weights = casadi.MX.sym("weights", 2)
        cost_weight, risk_weight = casadi.vertsplit(weights)
        z = t = spent = casadi.MX(0, 1)
        risk = casadi.MX(0)
        callback = None
        if bound is not None:
            z, t = casadi.MX.sym("z", bound.size), casadi.MX.sym("t")
            value = bound.symbolic_value(z)
            if value is None:
                callback = NumericBound(bound)
                value = callback(z)
            # Taking the logarithm of the bound instead would make the Hessian dense.
            spent, risk = value * casadi.exp(-t), t
            if bound.groups is not None:
                risk += _OTHER_GROUPS * casadi.sum1(spent) / spent.numel()
            rows = rows + casadi.mtimes(self._tightening(bound), z)
        nlp = {
            "x": casadi.vertcat(x, z, t),
            "p": casadi.vertcat(p, units, weights),
            "f": casadi.densify(cost_weight * cost + risk_weight * risk),
            "g": casadi.densify(casadi.vertcat(rows / units, side, spent)),
        }
        if callback is None:
            return Ipopt(nlp)
        return Ipopt(nlp, keep_alive=callback, **_SAMPLED_OPTIONS)

    def _tightening(self, bound: SmoothBound) -> Symbolic:
        """Return the matrix that gives each row's tightening from the quantiles."""
        noise, T = self.noise, bound.tightening_matrix
        places = (np.flatnonzero(noise.random), np.arange(noise.size))
        matrix = scipy.sparse.csc_matrix(
            (noise.deviations, places), (len(noise.random), noise.size)
        )
        # CasADi takes one sweep through the derivatives for each row that a variable is in.
        sweeps = np.diff(self.function.jac_sparsity(1, 0).colind()).max() if T is None else len(T)
        what = f"allocating the risk to {noise.size:,} rows"
        check_memory(5 * float(sweeps) * bound.size, what, FEWER_RANDOM_ROWS)
        if T is not None:
            matrix = matrix @ scipy.sparse.csc_matrix(T)
            matrix.sort_indices()
        return casadi.DM(matrix)


@dataclass
class NlpInstance:
    """An `Nlp` with its numbers."""

    name = "ipopt"

    nlp: Nlp
    parameters: Array
    limits: Array
    #: The size of a noticeable change in each row.
    units: Array
    guess: Array
    x_range: Range
    g_range: Range
    #: Gives the program's x from the NLP's, and what the program pays for a unit of its cost.
    to_program: Callable[[Array], Array] = np.asarray
    cost_unit: float = 1.0
    #: The rows that must equal their limits.
    equalities: Mask | bool = False

    def cheapest_at(self, quantiles: Array, start: WarmStart) -> Proposal | None:
        noise, limits = self.nlp.noise, self.limits.copy()
        limits[noise.random] -= noise.deviations * quantiles
        solution = self._solve(None, limits, self.guess, self.x_range, self.g_range, False)
        if solution is None:
            return None
        return Proposal(
            self.to_program(solution.variables), WarmStart(row_multipliers=solution.prices)
        )

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        log_budget = math.log(bound.budget(risk)) - RISK_RESERVE
        return self._allocate(bound, start, start.quantile_range(bound, risk), log_budget)

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        ceiling = float(bound.initial_quantiles(NEGLIGIBLE_RISK / 10).max())
        return self._allocate(bound, start, (start.floor, ceiling), None)

    def least_violation(self, kept: Mask | bool = False) -> Array | None:
        """Return the x whose mean is least beyond the rows, or None if the rest cannot be met.

        The rows that are `kept` belong to that rest.
        """
        free = np.full(len(self.limits), np.inf)
        excess, ceilings = np.where(kept, 0.0, free), self.limits / self.units
        with guarded():
            result = self.nlp.least_violation_solver()(
                x0=np.r_[self.guess, np.zeros_like(free)],
                p=np.r_[self.parameters, self.units],
                lbx=np.r_[self.x_range.low, -excess],
                ubx=np.r_[self.x_range.high, excess],
                lbg=np.r_[np.where(self.equalities, ceilings, -free), self.g_range.low],
                ubg=np.r_[ceilings, self.g_range.high],
            )
        return None if result is None else self.to_program(result["x"][: len(self.guess)])

    def _allocate(
        self,
        bound: SmoothBound,
        start: WarmStart,
        z_range: tuple[float, float],
        log_budget: float | None,
    ) -> Proposal | None:
        """Minimise the cost with t fixed at `log_budget`, or for None minimise t."""
        floor, ceiling = z_range
        z = np.clip(start.quantiles, floor, ceiling)
        if log_budget is None:
            t, t_low, t_high = math.log(bound.value(z)), -math.inf, math.inf
        else:
            t = t_low = t_high = log_budget
        variables = Range(
            np.r_[self.x_range.low, np.full(bound.size, floor), t_low],
            np.r_[self.x_range.high, np.full(bound.size, ceiling), t_high],
        )
        # The last side constraints are bound(z) / eᵗ ≤ 1.
        ones = np.ones(1 if bound.groups is None else bound.groups.max() + 1)
        sides = Range(np.r_[self.g_range.low, -np.inf * ones], np.r_[self.g_range.high, ones])
        guess = np.r_[self.guess, z, t]
        solution = self._solve(bound, self.limits, guess, variables, sides, log_budget is None)
        if solution is None:
            return None
        x, z, _ = np.split(solution.variables, [len(self.guess), -1])
        return Proposal(self.to_program(x), WarmStart(z, 0.0, solution.prices))

    def _solve(
        self,
        bound: SmoothBound | None,
        limits: Array,
        guess: Array,
        variables: Range,
        sides: Range,
        minimises_risk: bool,
    ) -> _Optimum | None:
        """Return None if IPOPT fails."""
        cost_weight, risk_weight = (_TIE_BREAK, 1.0) if minimises_risk else (1.0, 0.0)
        ceilings, solution = limits / self.units, None
        # IPOPT's tolerances are absolute, so a solve may have to be repeated on a better footing.
        for _ in range(3):
            with guarded():
                result = self.nlp.solver(bound)(
                    x0=guess,
                    p=np.r_[self.parameters, self.units, cost_weight, risk_weight],
                    lbx=variables.low,
                    ubx=variables.high,
                    lbg=np.r_[np.where(self.equalities, ceilings, -np.inf), sides.low],
                    ubg=np.r_[ceilings, sides.high],
                )
            if result is None:
                break
            guess = result["x"]
            prices = result["lam_g"][: len(limits)] / self.units * self.cost_unit / cost_weight
            solution = _Optimum(guess, prices)
            correction = self._cost_correction(guess, cost_weight, minimises_risk)
            excess = np.where(
                self.equalities, 0.0, result["g"][: len(limits)] - limits / self.units
            )
            # A random row may be over by what the risk's reserve absorbs, and no other at all.
            excess[excess <= RISK_RESERVE / 100 * self.nlp.noise.row_deviations / self.units] = 0.0
            if correction == 1 and not excess.any():
                break
            cost_weight *= correction
            ceilings = ceilings - 10 * excess
        return solution

    def _cost_correction(self, solution: Array, weight: float, minimises_risk: bool) -> float:
        """Return the factor that mends a cost weighed too faintly, or as more than a tie-break."""
        swing = weight * abs(self._cost(solution[: len(self.guess)]) - self._cost(self.guess))
        if minimises_risk:
            return _TIE_BREAK / swing if swing > 100 * _TIE_BREAK else 1.0
        return 1 / swing if 1e-14 < swing < 1e-2 else 1.0

    def _cost(self, x: Array) -> float:
        with guarded():
            cost, _, _ = self.nlp.function(x, self.parameters)
            return float(cost)
