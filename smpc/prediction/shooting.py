"""The multiple-shooting NLP of a nonlinear model, built once and then given numbers.

The means follow the equations, and each row is tightened by its deviation. The NLP's
integration is coarse, and a constant makes it exact along the trajectory that it starts from.
So whoever solves it must repeat until that trajectory, the deviations and the solution agree.
"""

from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from smpc.arrays import Array, Indices, Mask, Symbolic
from smpc.chance.bound import SmoothBound
from smpc.chance.casadi_calls import NlpSolver, Range, guarded, joined
from smpc.chance.program import Nlp, opposing_rows, with_bound, with_excess
from smpc.chance.solvers.base import Objective
from smpc.chance.solvers.ipopt import allocation_constraints, allocation_variables
from smpc.model.collocation import Collocation
from smpc.model.flow import OUTPUTS_ONLY, TracedFlow
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import (
    LinearCost,
    Stages,
    nlp_numbers,
    stagewise_nlp,
    turning_places,
    weighted_places,
)
from smpc.prediction.varying_spread import Shape, VaryingSpread, with_varying_spread
from smpc.problem.conditions import Conditions

# Every row is aimed this fraction of its size inside its limit, for IPOPT's tolerance.
_ALLOWANCE = 2e-9
# For the safest point, a change of this fraction in the risk outweighs the whole cost.
_TIE_BREAK = 1e-4
# IPOPT's tolerances are absolute, so the cost is made as steep as it takes without scaling it down.
_COST_WEIGHT = 100.0
_COLD = {"ipopt.max_iter": 300, "ipopt.mu_init": _COST_WEIGHT / 10}
_WARM = {
    "ipopt.max_iter": 40,
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-7,
    **{
        f"ipopt.warm_start_{name}": 1e-6
        for name in ("bound_push", "slack_bound_push", "mult_bound_push")
    },
}


class Scheme(NamedTuple):
    """How the NLP takes the equations: by Runge-Kutta steps, by collocation, or linearised."""

    #: Zero for equations that are discrete.
    substeps: int | None = None
    elements: int = 0


AFFINE = Scheme()


class NlpParameters(NamedTuple):
    """The numbers of one solve. Signals have the shape (N + 1, signals)."""

    #: Gives the cost and the rows.
    prediction: Prediction
    conditions: Conditions
    #: The trajectory to start from, and a typical size of each of its signals.
    base: Array
    sizes: Array
    #: For each step, the flow's point and any nodes, or the Jacobians of ``(x⁺, y)`` in ``(x, u)``;
    #: and what to add to their result, to get the change from the base's ``(x⁺, y)``.
    stages: Array
    constants: Array
    #: The range of the inputs, shape (N, nu), and of the states that follow them, (N, nx).
    inputs: Range
    states: Range
    #: How far each row may move from the base; infinite for one that is left out.
    slack: Array
    deviations: Array
    #: How many of those the rows are tightened by, unless the NLP shares out the risk.
    margins: Array
    #: How the deviations and the noise's cost depend on the plan; None if they are frozen.
    spread: VaryingSpread | None = None


class Duals(NamedTuple):
    """Where a solve has ended, in physical units, for the next one to start from."""

    of_variables: Array
    of_constraints: Array
    quantiles: Array
    #: For each variable and each constraint, the place of the same one a step later, or its own.
    next_variables: Indices
    next_constraints: Indices

    def one_step_later(self) -> "Duals":
        """Return those that suit the solution once it has been moved on by a step."""
        return self._replace(
            of_variables=self.of_variables[self.next_variables],
            of_constraints=self.of_constraints[self.next_constraints],
        )


class Solution(NamedTuple):
    """A local optimum."""

    signals: Array
    #: What the cost would fall by for a unit more of each row's slack.
    multipliers: Array
    duals: Duals
    #: The NLP's own variables, parameters and multipliers, and the unit of its cost.
    raw: tuple[Array, Array, Array, float]


class Shooting:
    """The NLP of a problem's window.

    Parameters
    ----------
    structure : Prediction
        Any with the window's rows and cost.
    flow : TracedFlow or None
        An affine scheme needs none.
    scheme : Scheme
    bound : SmoothBound or None
        Shares out the risk among its noise's random rows. Without one, the margins are fixed.
    shape : Shape or None
        That of a spread that varies.
    """

    def __init__(
        self,
        structure: Prediction,
        flow: TracedFlow | None,
        scheme: Scheme,
        bound: SmoothBound | None,
        shape: Shape | None,
    ) -> None:
        self._shape = shape
        self._structure = structure
        self._flow = flow
        self._scheme = scheme
        self._bound = bound
        rows = structure.rows
        self._pairs = opposing_rows(np.arange(len(rows.H)) < rows.from_table, rows.H, rows.steps)
        self._weighted_places = weighted_places(structure)
        self._turning_places = turning_places(structure)

    def __reduce__(self) -> tuple[object, ...]:
        # A copy builds its own solvers, since CasADi's would be shared.
        return Shooting, (self._structure, self._flow, self._scheme, self._bound, self._shape)

    def solve(
        self, data: NlpParameters, risk: float | None, duals: Duals | None
    ) -> tuple[Solution | None, bool]:
        """Return the cheapest point within a risk, or for None the safest.

        If there is none, the flag tells whether IPOPT has found the rows out of its reach.
        """
        bound = self._bound
        nlp = self._nlp
        parameters, cost_unit = self._parameters(data)
        units, rows = self._rows(data)
        guess, variables = self._variables(data)
        sides = nlp.g_range
        risk_weight = _COST_WEIGHT * (risk is None)
        z = None if duals is None else duals.quantiles
        if bound is not None:
            z_and_t, their_range = allocation_variables(Objective(bound, risk), z)
            guess = np.r_[guess, z_and_t]
            variables = joined(variables, their_range)
            sides = joined(sides, allocation_constraints(bound))
        cost_weight = _COST_WEIGHT * (_TIE_BREAK if risk is None else 1.0)
        p = np.r_[parameters, units, data.deviations, cost_weight, risk_weight]
        g = joined(rows, sides)
        own_variables = nlp.function.numel_in(0)
        quantiles = slice(own_variables, len(guess) - 1)
        if (spread := data.spread) is not None:
            covariances, their_range = spread.variables()
            guess = np.r_[guess, covariances]
            variables = joined(variables, their_range)
            g = joined(g, spread.constraints())
            p = np.r_[p, spread.parameters(data.margins, cost_weight / cost_unit)]
        x_units, g_units = self._units(data, units, cost_unit, len(guess), len(g.low))
        cost_unit = cost_unit / cost_weight
        result = None
        with guarded():
            sizes = len(guess), len(g.low)
            if duals is not None and (len(duals.of_variables), len(duals.of_constraints)) == sizes:
                start = duals.of_variables * x_units, duals.of_constraints * g_units
                result = self._warm(guess, p, variables, g, [part / cost_unit for part in start])
            result = result or self._cold(guess, p, variables, g)
            if result is None:
                return None, self._cold.has_found_infeasible
        own = result["x"][:own_variables]
        duals = Duals(
            result["lam_x"] * cost_unit / x_units,
            result["lam_g"] * cost_unit / g_units,
            result["x"][quantiles],
            *self._next_places(*sizes),
        )
        multipliers = np.maximum(duals.of_constraints[: len(units)], 0.0)
        raw = result["x"], p, result["lam_g"], cost_unit
        return Solution(self._signals(data, own, parameters), multipliers, duals, raw), False

    def least_violation(self, data: NlpParameters, hard: Mask) -> Array | None:
        """Return the signals that are least beyond the rows that are not hard; None on failure."""
        parameters, _ = self._parameters(data)
        units, rows = self._rows(data)
        free = Range(
            *(side * np.inf + 0 * data.base[1:, self._structure.layout.x] for side in (-1, 1))
        )
        guess, variables = self._variables(data._replace(states=free))
        most_excess = np.where(hard, 0.0, np.inf)
        guess = np.r_[guess, 0 * units]
        variables = joined(variables, Range(-most_excess, most_excess))
        with guarded():
            g = joined(rows, self._nlp.g_range)
            result = self._by_excess(guess, np.r_[parameters, units], variables, g)
        return (
            None if result is None else self._signals(data, result["x"][: -len(units)], parameters)
        )

    def curvature(self, data: NlpParameters, solution: Solution) -> Array:
        """Return the weights on each step's signals that the equations' curvature amounts to.

        Their negative parts are left out, so that no gain is rewarded for a spread.
        """
        variables, p, multipliers, cost_unit = solution.raw
        structure = self._structure
        at = self._structure.layout
        with guarded():
            hessian = self._cold.hessian_of_constraints(variables, p, multipliers)
        steps = structure.window.steps
        nx = at.x.stop
        nu = at.u.stop - at.u.start
        weights = np.zeros((steps + 1, at.size, at.size))
        for block, step in enumerate(structure.blocks.starts):
            inputs = steps * nx + block * nu + np.arange(nu)
            places = np.r_[(step - 1) * nx + np.arange(nx if step else 0), inputs]
            strengths, directions = np.linalg.eigh(hessian[places][:, places].toarray())
            moved = slice(at.u.stop - len(places), at.u.stop)
            directions = directions / data.sizes[moved, None]
            weights[step, moved, moved] = directions * np.maximum(strengths, 0.0) @ directions.T
        return cost_unit / 2 * weights

    def _parameters(self, data: NlpParameters) -> tuple[Array, float]:
        cost = LinearCost.of(data.prediction, data.sizes, data.base, data.conditions)
        numbers = nlp_numbers(data.prediction, data.sizes, cost)
        cov_factors = data.prediction.cost_factors
        weights = (cov_factors.swapaxes(1, 2) @ cov_factors)[self._weighted_places]
        normals = data.prediction.rows.H[self._turning_places]
        more = data.sizes, weights, normals, data.stages.ravel(), data.constants.ravel()
        return np.concatenate([numbers.parameters, *more]), numbers.cost_unit

    def _rows(self, data: NlpParameters) -> tuple[Array, Range]:
        """Return the rows' units and range. Opposing rows with no room become equalities."""
        units = np.hypot(data.deviations, np.abs(data.prediction.rows.H) @ data.sizes)
        high = (data.slack - data.margins * data.deviations) / units - _ALLOWANCE
        low = np.full(len(units), -np.inf)
        first, second = self._pairs
        is_shut = np.abs(high[first] + high[second] + 2 * _ALLOWANCE) <= 2 * _ALLOWANCE
        first = first[is_shut]
        second = second[is_shut]
        high[first] = low[first] = (high[first] - high[second]) / 2
        high[second] = np.inf
        low[second] = -np.inf
        return units, Range(low, high)

    def _variables(self, data: NlpParameters) -> tuple[Array, Range]:
        """Return the start and the range of the changes in the states and the inputs."""
        at = self._structure.layout
        free = self._structure.blocks.starts
        first = data.base[1:, at.x].size
        assert self._nlp.variable_range is not None
        low, high = map(np.copy, self._nlp.variable_range)
        for ends, side, tightest in zip(
            (low, high), data.inputs, (np.maximum, np.minimum), strict=True
        ):
            # A block's input must keep the limits of all its steps.
            changes = (
                (tightest.reduceat(side, free) - data.base[free, at.u]) / data.sizes[at.u]
            ).ravel()
            ends[first : first + len(changes)] = changes
        for ends, side in zip((low, high), data.states, strict=True):
            ends[:first] = ((side - data.base[1:, at.x]) / data.sizes[at.x]).ravel()
        return np.clip(0.0, low, high), Range(np.minimum(low, high), high)

    def _units(
        self, data: NlpParameters, of_rows: Array, of_cost: float, variables: int, constraints: int
    ) -> tuple[Array, Array]:
        """Return the physical size of a unit of each variable, and of each constraint."""
        structure = self._structure
        at = self._structure.layout
        states = np.tile(data.sizes[at.x], structure.window.steps)
        inputs = np.tile(data.sizes[at.u], len(structure.blocks.starts))
        inner = np.tile(states, 3 * self._scheme.elements)
        excess = structure.excess
        x = np.r_[states, inputs, inner, np.full(excess.variable_count, of_cost)]
        g = np.r_[of_rows, states, inner, np.full(excess.cell_count, of_cost)]
        return np.r_[x, np.ones(variables - len(x))], np.r_[g, np.ones(constraints - len(g))]

    def _next_places(self, variables: int, constraints: int) -> tuple[Indices, Indices]:
        """Return `next_variables` and `next_constraints`, in the order that `_units` shows."""
        structure = self._structure
        at = self._structure.layout
        steps = structure.window.steps
        nx = at.x.stop
        nu = at.u.stop - at.u.start
        x = np.arange(variables)
        g = np.arange(constraints)
        rows = structure.rows
        nodes = 3 * self._scheme.elements * nx
        inputs = len(structure.blocks.starts) * nu

        def move_on(places: Indices, first: int, per_step: int) -> None:
            places[first : first + (steps - 1) * per_step] += per_step

        move_on(x, 0, nx)
        if inputs == steps * nu:
            move_on(x, steps * nx, nu)
        move_on(x, steps * nx + inputs, nodes)
        g[: rows.from_table] = rows.next_rows()
        move_on(g, len(rows.H), nx)
        move_on(g, len(rows.H) + steps * nx, nodes)
        return x, g

    def _signals(self, data: NlpParameters, variables: Array, parameters: Array) -> Array:
        at = self._structure.layout
        signals = data.base + self._nlp.decision(np.r_[variables, parameters])
        # Rounding must not leave an input beyond a bound that IPOPT has kept.
        signals[:-1, at.u] = np.clip(signals[:-1, at.u], *data.inputs)
        signals[-1, at.u] = signals[-2, at.u]
        return signals

    @cached_property
    def _nlp(self) -> Nlp:
        structure = self._structure
        flow = self._flow
        scheme = self._scheme
        at = structure.layout
        steps = structure.window.steps
        nx = at.x.stop
        moved = at.u.stop
        results = nx + at.y.stop - at.y.start
        width = results * moved if flow is None or scheme == AFFINE else flow.equations.size1_in(0)
        with guarded():
            sizes = casadi.MX.sym("sizes", at.size)
            weights = casadi.MX.sym("weights", len(self._weighted_places[0]))
            normals = casadi.MX.sym("normals", len(self._turning_places[0]))
            stages = casadi.MX.sym("stages", width + 3 * scheme.elements * nx, steps + 1)
            constants = casadi.MX.sym("constants", results, steps + 1)
            inner = casadi.MX.sym("nodes", 3 * scheme.elements * nx, steps)
            if scheme.elements:
                units = casadi.repmat(sizes[at.x], 3 * scheme.elements, steps)
                nodes = stages[width:, :-1] + units * inner

            def points(x: Symbolic, u: Symbolic) -> Symbolic:
                return stages[:width, :] + casadi.vertcat(x, u, casadi.MX(width - moved, steps + 1))

            def equations(x: Symbolic, u: Symbolic) -> tuple[Symbolic, Symbolic]:
                if flow is None or scheme == AFFINE:
                    values = _affine(results, moved).map(steps + 1)(stages, casadi.vertcat(x, u))
                    return casadi.vertsplit(values + constants, [0, nx, results])
                # Apart, the outputs' derivatives need not pass through the integration.
                y = flow.function(OUTPUTS_ONLY).map(steps + 1)(points(x, u))[nx:, :]
                if scheme.elements:
                    ends = nodes[-nx:, :]
                else:
                    ends = flow.function(scheme.substeps or 0).map(steps)(points(x, u)[:, :-1])[
                        :nx, :
                    ]
                return casadi.horzcat(ends, np.zeros(nx)) + constants[:nx, :], y + constants[nx:, :]

            def residuals(x: Symbolic, u: Symbolic) -> Symbolic:
                assert flow is not None
                function = Collocation(flow, nx, scheme.elements).function().map(steps)
                return function(points(x, u)[:, :-1], nodes) / units

            symbols = casadi.veccat(sizes, weights, normals, stages, constants)
            parts = Stages(
                sizes,
                equations,
                weights,
                symbols,
                inner,
                residuals if scheme.elements else None,
                normals,
            )
            return stagewise_nlp(structure, parts)

    @cached_property
    def _symbols(self) -> dict[str, Symbolic]:
        noise = self._structure.noise if self._bound is None else self._bound.noise
        symbols = with_bound(self._nlp, noise, self._bound)
        if self._shape is None:
            return symbols
        structure = self._structure
        plant = structure.spec.plant
        blocks = structure.blocks
        first = plant.states * structure.window.steps
        states = casadi.reshape(symbols["x"][:first], plant.states, -1)
        inputs = symbols["x"][first : first + plant.nu * len(blocks.starts)]
        changes = casadi.vertcat(
            casadi.horzcat(np.zeros(plant.states), states),
            casadi.reshape(inputs, plant.nu, -1)[:, blocks.of_step.tolist()],
        )
        return with_varying_spread(symbols, self._shape, changes, len(structure.rows.H))

    @cached_property
    def _cold(self) -> NlpSolver:
        return NlpSolver(self._symbols, **_COLD)

    @cached_property
    def _warm(self) -> NlpSolver:
        return NlpSolver(self._symbols, **_WARM, **self._cold.derivatives)

    @cached_property
    def _by_excess(self) -> NlpSolver:
        return NlpSolver(with_excess(self._nlp), **_COLD)


def _affine(results: int, moved: int) -> casadi.Function:
    jacobians = casadi.MX.sym("jacobians", results * moved)
    change = casadi.MX.sym("change", moved)
    product = casadi.reshape(jacobians, moved, results).T @ change
    return casadi.Function("affine", [jacobians, change], [product])
