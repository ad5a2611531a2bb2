"""The reference solver: IPOPT on the program's NLP, for any cost and any bound."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.linalg

from smpc.arrays import Array, Indices, Mask, Symbolic
from smpc.chance.bound import RISK_RESERVE, QuadraticModel, SmoothBound
from smpc.chance.casadi_calls import BufferedCall, NlpSolver, Range, guarded, joined
from smpc.chance.program import (
    SOLVER_ROUNDING,
    NlpData,
    Program,
    StepData,
    least_distance_data,
    with_bound,
    with_excess,
)
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Allocation, Objective, Proposal
from smpc.resources import BoundedCache

# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-6
# Each bound needs an IPOPT of its own, and a tree is made anew for most solves.
_MOST_BOUNDS = 6
# These programs are well scaled and nearly always convex, so the barrier may fall quickly.
_EXACT_OPTIONS = {
    "ipopt.mu_superlinear_decrease_power": 1.9,
    "ipopt.constr_mult_init_max": 0.0,
    "ipopt.mumps_permuting_scaling": 0,
    # Otherwise a budget that is out of reach takes all the iterations there are.
    "ipopt.expect_infeasible_problem": "yes",
}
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


class NumericBound:
    """The value of `bound`, with its own gradient and curvature. Keep it alive while in use."""

    def __init__(self, bound: SmoothBound) -> None:
        @lru_cache(maxsize=1)
        def model(z: bytes) -> QuadraticModel:
            return bound.quadratic_model(np.frombuffer(z))

        def curvature(z: bytes) -> Any:
            matrix = model(z).curvature
            return np.diag(matrix) if matrix.ndim == 1 else matrix

        n = bound.size
        # CasADi passes a Jacobian the function's inputs and outputs, and wants every pairing.
        hessian = _Callback(
            [(n, 1), (1, 1), (1, n)], [(n, n), (n, 1)], lambda z: [curvature(z), np.zeros(n)]
        )
        gradient = _Callback(
            [(n, 1), (1, 1)], [(1, n)], lambda z: [model(z).gradient[None]], hessian
        )
        self._value = _Callback([(n, 1)], [(1, 1)], lambda z: [model(z).value], gradient)

    def __call__(self, z: Symbolic) -> Symbolic:
        return self._value(z)


class _Callback(casadi.Callback):  # type: ignore[misc]
    def __init__(
        self,
        inputs: list[tuple[int, int]],
        outputs: list[tuple[int, int]],
        function: Callable[[bytes], list[Any]],
        derivative: "_Callback | None" = None,
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._function = function
        self._derivative = derivative
        self.construct("bound", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._inputs[index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._outputs[index])

    def eval(self, arguments: Any) -> list[Any]:
        return self._function(arguments[0].full().tobytes())

    def has_jacobian(self) -> bool:
        return self._derivative is not None

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> Any:
        assert self._derivative is not None
        symbols = self._derivative.mx_in()
        return casadi.Function(
            name, symbols, self._derivative.call(symbols), inputs, outputs, options
        )


class _Rows(NamedTuple):
    """The rows as an interior-point method needs them."""

    #: The size of a noticeable change in each row, and its limit in that unit.
    units: Array
    limits: Array
    #: The rows that must equal their limits.
    equalities: Mask

    def within(self, limits: Array) -> Range:
        return Range(np.where(self.equalities, limits, -np.inf), limits)


class Ipopt:
    """The solver for any program and bound. Its state is the last quantiles."""

    name = "ipopt"

    def __init__(self, program: Program) -> None:
        self._program = program
        self._by_bound: BoundedCache[NlpSolver] = BoundedCache(_MOST_BOUNDS)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy builds its own solvers: CasADi's would be shared, and callbacks do not pickle.
        return Ipopt, (self._program,)

    def takes(self, data: StepData, objective: Objective) -> bool:
        return True

    def init(self, guess: Allocation, earlier: Array | None = None) -> Array:
        return guess.quantiles

    def solve(self, data: StepData, objective: Objective, state: Array | None) -> Proposal | None:
        with guarded():
            return self._solve(data, objective, state)

    def _solve(self, data: StepData, objective: Objective, state: Array | None) -> Proposal | None:
        program = self._program
        bound = objective.bound
        noise = data.noise
        numbers = _numbers(program, data)
        rows = _rows(program, data)
        guess = numbers.guess
        variables = _variable_range(program)
        sides = program.nlp.g_range
        if bound.allocates_risk:
            z_and_t, their_range = allocation_variables(objective, state)
            guess = np.r_[guess, z_and_t]
            variables = joined(variables, their_range)
            sides = joined(sides, allocation_constraints(bound))
        else:
            tightening = noise.deviations * bound.quantiles
            rows.limits[noise.random] -= tightening / rows.units[noise.random]

        minimises_risk = objective.risk is None
        count = len(rows.limits)
        cost_weight, risk_weight = (_TIE_BREAK, 1.0) if minimises_risk else (1.0, 0.0)
        fixed = np.r_[numbers.parameters, rows.units, noise.row_deviations]
        limits = rows.limits
        proposal = None
        # IPOPT's tolerances are absolute, so a solve may have to be repeated on a better footing.
        for _ in range(3):
            solver = self._solver(bound if bound.allocates_risk else None)
            p = np.r_[fixed, cost_weight, risk_weight]
            g = joined(rows.within(limits), sides)
            result = solver(guess, p, variables, g)
            if result is None:
                break
            guess = result["x"]
            own, z = np.split(guess[:-1] if bound.allocates_risk else guess, [len(numbers.guess)])
            duals = np.maximum(result["lam_g"], 0.0) * numbers.cost_unit / cost_weight
            of_budgets = duals[-_budget_count(bound) :] if bound.allocates_risk else np.zeros(0)
            allocation = Allocation(z, float(of_budgets.max(initial=0.0)))
            x = numbers.x_unit * program.nlp.decision(own)
            proposal = Proposal(self.name, x, duals[:count] / rows.units, allocation, z)

            correction = self._cost_correction(numbers, own, cost_weight, minimises_risk)
            excess = np.where(rows.equalities, 0.0, result["g"][:count] - rows.limits)
            # A random row may be over by what the risk's reserve absorbs, and no other at all.
            excess[excess <= RISK_RESERVE / 100 * noise.row_deviations / rows.units] = 0.0
            if correction == 1 and not excess.any():
                break
            cost_weight = cost_weight * correction
            limits = limits - 10 * excess
        return proposal

    def _solver(self, bound: SmoothBound | None) -> NlpSolver:
        def build() -> NlpSolver:
            nlp = self._program.nlp
            noise = self._program.noise
            if bound is None or bound.symbolic_value(casadi.MX.sym("z", bound.size)) is not None:
                return NlpSolver(with_bound(nlp, noise, bound), **_EXACT_OPTIONS)
            callback = NumericBound(bound)
            return NlpSolver(with_bound(nlp, noise, bound, callback), callback, **_SAMPLED_OPTIONS)

        return self._by_bound.get(bound, build)

    @cached_property
    def _function(self) -> BufferedCall:
        return BufferedCall(self._program.nlp.function)

    def _cost_correction(
        self, numbers: NlpData, solution: Array, weight: float, minimises_risk: bool
    ) -> float:
        """Return the factor that mends a cost weighed too faintly, or as more than a tie-break."""
        end, start = (self._function(x, numbers.parameters)[0] for x in (solution, numbers.guess))
        swing = weight * abs((end - start).item())
        if minimises_risk:
            return _TIE_BREAK / swing if swing > 100 * _TIE_BREAK else 1.0
        return 1 / swing if 1e-14 < swing < 1e-2 else 1.0


def least_violation_variables(program: Program, data: StepData, weights: Array) -> Array | None:
    """Return the NLP's variables at which the mean is least beyond the rows, by weighted distances.

    None means that the rows without a weight and the side constraints could not be met.
    """
    numbers = _numbers(program, data)
    rows = _rows(program, data)
    is_soft = weights > 0
    lengths = (data.size or 1.0) * program.reach / np.where(is_soft, weights, 1.0)
    # In units of a faint noise, a row that nothing moves would swamp the others with its excess.
    of_still = rows.units * np.where(is_soft, np.maximum(-rows.limits, 1.0), 1.0)
    units = np.where(is_soft & program.movable, lengths, of_still)
    most_excess = np.where(is_soft, np.inf, 0.0)
    variables = joined(_variable_range(program), Range(-most_excess, most_excess))
    found = None
    with guarded():
        solver = NlpSolver(with_excess(program.nlp))
        # IPOPT's tolerance is absolute, so a second solve is in units of the excess itself.
        for _ in range(2):
            guess = np.r_[numbers.guess if found is None else found, np.zeros_like(most_excess)]
            g = joined(rows.within(rows.limits * rows.units / units), program.nlp.g_range)
            result = solver(guess, np.r_[numbers.parameters, units], variables, g)
            if result is None:
                break
            found, excess = np.split(result["x"], [len(numbers.guess)])
            units = np.where(is_soft, units * np.clip(excess.max() / 10, 1e-4, 1.0), units)
    return found


def _numbers(program: Program, data: StepData) -> NlpData:
    return data.nlp or least_distance_data(program.nlp, data.size or 1.0, data.target)


def _rows(program: Program, data: StepData) -> _Rows:
    """Return the rows in a form that has an interior.

    Opposing rows with no room between them become one equality. A row that neither x nor the noise
    moves is dropped, and is only checked afterwards.
    """
    units = np.hypot(data.noise.row_deviations, (data.size or 1.0) * program.reach)
    limits = np.where(units > 0, data.aims, np.inf)
    equalities = np.zeros(len(units), dtype=bool)
    first, second = pairs = program.nlp.opposing_rows
    gaps = data.limits[first] + data.limits[second]
    is_equality = np.abs(gaps) <= SOLVER_ROUNDING * units[first] * program.equalities[first]
    first, second = pairs[:, is_equality & np.isfinite(data.limits[first])]
    limits[first] = limits[second] = np.inf
    kept = _independent(program, first, second)
    limits[kept] = data.limits[kept]
    equalities[kept] = True
    units = np.where(units > 0, units, 1.0)
    return _Rows(units, limits / units, equalities)


def _independent(program: Program, first: Indices, second: Indices) -> Indices:
    """Return a row of each pair that the other pairs do not imply, since IPOPT takes no more."""
    kept: list[int] = []
    seen: set[int] = set()
    for pair in zip(first.tolist(), second.tolist(), strict=True):
        if seen.isdisjoint(pair):
            kept.append(pair[0])
        seen.update(pair)
    rows = np.array(kept, dtype=np.intp)
    if program.G is None or len(rows) < 2:
        return rows
    triangle, order = scipy.linalg.qr(program.unit_rows()[rows].T, mode="r", pivoting=True)
    return rows[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10)]]


def allocation_variables(objective: Objective, z: Array | None) -> tuple[Array, Range]:
    """Return the start and the range of the quantiles, and of t, the logarithm of the budget."""
    bound = objective.smooth_bound
    risk = objective.risk
    floor = objective.floor
    if z is None or len(z) != bound.size:
        z = bound.initial_quantiles(0.5 if risk is None else risk)
    if risk is None:
        ceiling = float(bound.initial_quantiles(NEGLIGIBLE_RISK / 10).max())
        z = np.clip(z, floor, ceiling)
        t = math.log(bound.value(z))
        t_low = -math.inf
        t_high = math.inf
    else:
        floor = max(bound.lowest_quantile(risk), floor)
        ceiling = bound.highest_quantile(risk)
        z = np.clip(z, floor, ceiling)
        t = t_low = t_high = math.log(bound.budget(risk)) - RISK_RESERVE
    low = np.full(bound.size, floor)
    high = np.full(bound.size, ceiling)
    return np.r_[z, t], Range(np.r_[low, t_low], np.r_[high, t_high])


def allocation_constraints(bound: SmoothBound) -> Range:
    """Return the range of the twins' differences, which is zero, and of each ``value(z) / eᵗ``."""
    zeros = np.zeros(bound.twins.shape[1])
    ones = np.ones(_budget_count(bound))
    return joined(Range(zeros, zeros), Range(-np.inf * ones, ones))


def _budget_count(bound: SmoothBound) -> int:
    return 1 if bound.groups is None else int(bound.groups.max()) + 1


def _variable_range(program: Program) -> Range:
    free = np.full(program.nlp.function.numel_in(0), np.inf)
    return program.nlp.variable_range or Range(-free, free)
