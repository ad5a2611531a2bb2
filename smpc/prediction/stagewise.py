"""The stage-wise NLP: states and inputs as variables, and the dynamics as equalities.

It takes prices, fuel, charges, weights of zero and nonlinear equations as they are.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron

from smpc.arrays import Array, Indices, Symbolic, block_diagonal, ever_nonzero
from smpc.chance.casadi_calls import Range, as_constant, guarded
from smpc.chance.program import Nlp, NlpData, opposing_rows
from smpc.errors import InputError
from smpc.prediction.excess import Cells
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

# The weight, beside the cost's, that settles inputs which neither the cost nor a limit does. On a
# linear model it pulls them to their references.
_TIE_BREAK = 1e-10
_EFFORT = 5e-8
_NO_CELLS = Cells(np.zeros(0), np.zeros(0), np.zeros(0))


def may_be_unbounded(spec: Spec, conditions: Conditions) -> bool:
    """Tell whether there are prices, an input with no weight, and an input with no limit."""
    if spec.weighs_every_input or not conditions.has_prices:
        return False
    boxes = spec.limits.of_inputs(conditions.limits[:-1])
    return not np.isfinite([boxes.u_min, boxes.u_max]).all()


def refuse_if_unbounded(
    prediction: Prediction, conditions: Conditions, sizes: Array, signals: Any, defects: Any
) -> None:
    """Look for a direction that no weight and no limit resists, and along which prices pay.

    `signals` and the dynamics' `defects` are sparse matrices on variables of these `sizes`.
    """
    # A linear program in the variables, and in what the fuel and the charges come to.
    rows = prediction.rows
    prices = prediction.prices(conditions)
    unit = np.abs(prices * sizes).max() or 1.0
    kinked, owners = _kinked_costs(prediction, conditions)
    limited = (rows.matrix @ signals)[np.isfinite(rows.limits(conditions))]
    weighted = block_diagonal(prediction.cost_factors) @ signals
    inequalities = scipy.sparse.block_array(
        [[_normalised(limited), None], [kinked @ signals / unit, -owners]]
    )
    equalities = scipy.sparse.vstack([defects, _normalised(weighted)], format="csr")
    equalities.resize(equalities.shape[0], inequalities.shape[1])
    inputs = len(prediction.blocks.starts) * prediction.spec.plant.nu
    bounds = [(None, None)] * (signals.shape[1] - inputs) + [(-1, 1)] * inputs
    direction = scipy.optimize.linprog(
        np.r_[prices.ravel() @ signals / unit, np.ones(owners.shape[1])],
        A_ub=inequalities,
        b_ub=np.zeros(inequalities.shape[0]),
        A_eq=equalities,
        b_eq=np.zeros(equalities.shape[0]),
        bounds=[*bounds, *[(0, None)] * owners.shape[1]],
    )
    if direction.status == 0 and direction.fun < -1e-6:
        moves = signals @ direction.x[: signals.shape[1]]
        raise _no_lower_bound(prediction, prices, moves.reshape(prices.shape))


def _kinked_costs(prediction: Prediction, conditions: Conditions) -> tuple[csr_array, csr_array]:
    """Return far slopes on the stacked signals, and which cost each belongs to.

    Far out, each of those costs is the largest of zero and of its slopes' values.
    """
    excess = prediction.excess
    slopes = excess.signals * excess.slopes(conditions.charges)[:, None]
    own = scipy.sparse.eye_array(excess.cell_count, format="csr")[:, ~excess.peaks.any(axis=1)]
    return csr_array(slopes), csr_array(scipy.sparse.hstack([own, csr_array(1.0 * excess.peaks)]))


def _no_lower_bound(prediction: Prediction, prices: Array, moves: Array) -> InputError:
    """Return the error that names the price which gains most by these moves of the signals."""
    plant = prediction.spec.plant
    at = prediction.layout
    step, signal = np.unravel_index(np.argmin(prices * moves), prices.shape)
    way, side = ("raise", "max") if moves[step, signal] > 0 else ("lower", "min")
    where = f"at step {prediction.window.elapsed + step} without end"
    if signal < at.u.start:
        # The price is that of an output, on an input that is still on its way to it.
        signal = at.y.start + int(np.argmax(np.abs(prediction.means.bill.late_prices[:, signal])))
    if signal < at.y.start:
        fault = f"u_price pays to {way} the input {plant.input_names[signal - at.u.start]} {where}"
        remedy = f"Give that input a u_{side}, or a weight in R"
    else:
        fault = (
            f"y_price pays to {way} the output {plant.output_names[signal - at.y.start]} {where}"
        )
        remedy = f"Give that output a y_{side} or a dearer y_soft_{side}, or limit the inputs"
    return InputError(f"the cost has no lower bound: {fault}. {remedy}")


def _normalised(matrix: csr_array) -> csr_array:
    """Return the rows that are not zero, each with length one."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return csr_array(matrix[lengths > 0] / lengths[lengths > 0, None])


class Stages(NamedTuple):
    """What an NLP in ``(δx₁…δx_N, δu₀…δu_{N−1})``, the changes from a base plan, is made of.

    That plan already holds the start, the forecast and the noise's mean.
    """

    #: A typical change of each signal, which is its variables' unit.
    sizes: Array | Symbolic
    #: Gives the changes in the next states and the outputs, from those in the states and inputs.
    #: All have a column for each step.
    equations: Callable[[Symbolic, Symbolic], tuple[Symbolic, Symbolic]]
    #: The entries of the weights at their `weighted_places`, if not the prediction's own.
    weights: Symbolic = None
    #: The symbols in the above, which follow the NLP's other parameters.
    symbols: Symbolic = None
    #: Further variables, and what must be zero, given the same as `equations`.
    inner: Symbolic = casadi.MX(0, 1)
    residuals: Callable[[Symbolic, Symbolic], Symbolic] | None = None
    #: The entries of the added rows at their `turning_places`, if not the prediction's own.
    normals: Symbolic = None
    tie_break: float = _TIE_BREAK


class LinearCost(NamedTuple):
    """A step's cost around a base plan, but for its weights."""

    #: In the signals.
    gradient: Array
    cells: Cells
    #: How far the base's inputs are from their references.
    effort: Array
    #: The most that a typical change of one signal costs, by the prices and by the weights.
    steepest: float
    curvature: float

    @classmethod
    def of(
        cls, prediction: Prediction, sizes: Array, base: Array, conditions: Conditions
    ) -> "LinearCost":
        """Return it for signals of these sizes."""
        excess = prediction.excess
        charges = conditions.charges
        steepest = float(np.abs(prediction.prices(conditions) * sizes).max())
        cells = _NO_CELLS
        if excess.cell_count:
            cells = excess.cells(base, prediction.deviations_in(excess), charges)
            steepest = max(steepest, excess.steepest(sizes, charges))
        return cls(
            prediction.cost_gradient(base, conditions),
            cells,
            (base - conditions.references)[:-1, prediction.layout.u],
            steepest,
            float(np.square(prediction.cost_factors * sizes).sum(axis=1).max(initial=0.0)),
        )


def nlp_numbers(
    prediction: Prediction, sizes: Array, cost: LinearCost, tie_break: float = 0.0
) -> NlpData:
    """Return the numbers of `stagewise_nlp` around a base plan, where IPOPT starts."""
    at = prediction.layout
    excess = prediction.excess
    unit = max(np.abs(cost.gradient * sizes).max(), cost.steepest, cost.curvature) or 1.0
    gradient = cost.gradient.copy()
    if not prediction.spec.weighs_every_input:
        free = prediction.blocks.starts
        gradient[free, at.u] += 2 * tie_break * unit * cost.effort[free] / sizes[at.u] ** 2
    count = at.x.stop * prediction.window.steps
    count += prediction.spec.plant.nu * len(prediction.blocks.starts)
    parameters = np.r_[1 / unit, gradient.ravel(), excess.nlp_parameters(cost.cells, unit)]
    return NlpData(parameters, np.zeros(count + excess.variable_count), float(unit))


def weighted_places(prediction: Prediction) -> tuple[Indices, Indices, Indices]:
    """Return the step, row and column of each weight that is not zero in some window of a run."""
    spec = prediction.spec
    at = prediction.layout
    is_weighted = np.zeros((len(prediction.cost_factors), at.size, at.size), dtype=bool)
    for signal, weight in zip((at.x, at.u, at.y, at.du), spec.weights, strict=True):
        is_weighted[:, signal, signal] = ever_nonzero(weight)
    is_weighted[-1, at.x, at.x] = spec.has_riccati_weight | ever_nonzero(spec.terminal_weight)
    steps, rows, columns = np.nonzero(is_weighted)
    return steps, rows, columns


def turning_places(prediction: Prediction) -> tuple[Indices, Indices]:
    """Return the row and the signal of each entry that some choice of added rows may have."""
    rows = prediction.rows
    if rows.added is None:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    row, output = np.nonzero(rows.added.may_read)
    return rows.from_table + row, prediction.layout.y.start + output


def _row_values(prediction: Prediction, signals: Symbolic, normals: Symbolic) -> Symbolic:
    rows = prediction.rows
    stacked = casadi.vec(signals)
    if normals is None or not normals.numel():
        return as_constant(rows.matrix) @ stacked
    row, signal = turning_places(prediction)
    terms = normals * stacked[(rows.steps[row] * signals.size1() + signal).tolist(), 0]
    sums = scipy.sparse.csr_array((np.ones(len(row)), (row - rows.from_table, np.arange(len(row)))))
    return casadi.vertcat(
        as_constant(rows.matrix[: rows.from_table]) @ stacked, as_constant(sums) @ terms
    )


def stagewise_nlp(prediction: Prediction, stages: Stages) -> Nlp:
    """Return the functions. Their `decision` is the change in the signals.

    It takes the variables, followed by the parameters if the stages have symbols.
    """
    rows = prediction.rows
    at = prediction.layout
    with guarded():
        states, inputs, signals, defects = _signals(prediction, stages)
        weight = casadi.MX.sym("weight")
        gradient = casadi.MX.sym("gradient", *signals.shape)
        if stages.weights is None:
            quadratic = casadi.sumsqr(_at_each_step(prediction.cost_factors, signals))
        else:
            steps, *sides = weighted_places(prediction)
            left, right = (casadi.vec(signals)[(steps * at.size + i).tolist(), 0] for i in sides)
            quadratic = casadi.dot(stages.weights, left * right)
        cost = weight * (quadratic + casadi.dot(gradient, signals))
        if not prediction.spec.weighs_every_input:
            cost += stages.tie_break * casadi.sumsqr(inputs)

        if stages.residuals is not None:
            defects = casadi.veccat(defects, stages.residuals(signals[at.x, :], signals[at.u, :]))
        excess = prediction.excess.nlp(signals)
        cost += excess.cost
        g = casadi.veccat(defects, excess.rows)
        variables = casadi.veccat(states, inputs, stages.inner, excess.variables)
        p = casadi.veccat(weight, gradient, excess.parameters)
        given = variables
        if stages.symbols is not None:
            p = casadi.vertcat(p, stages.symbols)
            given = casadi.vertcat(variables, p)
        outputs = [cost, _row_values(prediction, signals, stages.normals), g]
        function = casadi.Function("nlp", [variables, p], list(map(casadi.densify, outputs)))
        decision = partial(_evaluated, casadi.Function("signals", [given], [signals.T]))
    low = np.r_[np.zeros(defects.numel()), np.full(g.numel() - defects.numel(), -np.inf)]
    free = np.full(variables.numel(), np.inf)
    bounded = excess.variables.numel()
    variable_range = Range(np.r_[-free[bounded:], np.zeros(bounded)], free)
    may_oppose = prediction.noise.deterministic & prediction.is_movable
    pairs = opposing_rows(may_oppose, rows.H, rows.steps)
    return Nlp(function, Range(low, np.zeros_like(low)), pairs, variable_range, decision)


class StagewiseNlp:
    """The NLP of a linear prediction, whose decision is the prediction's v."""

    def __init__(self, prediction: Prediction, sizes: Array) -> None:
        self._prediction = prediction
        self._sizes = sizes

    def data(self, base: Array, conditions: Conditions) -> tuple[NlpData, LinearCost]:
        """Return the numbers around a base plan."""
        self.check_is_bounded(conditions)
        cost = LinearCost.of(self._prediction, self._sizes, base, conditions)
        return nlp_numbers(self._prediction, self._sizes, cost, _EFFORT), cost

    def check_is_bounded(self, conditions: Conditions) -> None:
        """Refuse prices under which the cost has no lower bound."""
        if may_be_unbounded(self._prediction.spec, conditions):
            refuse_if_unbounded(self._prediction, conditions, self._sizes, *self.matrices)

    def build(self) -> Nlp:
        """Return the functions."""
        stages = Stages(self._sizes, self._equations, tie_break=_EFFORT)
        nlp = stagewise_nlp(self._prediction, stages)
        return nlp._replace(decision=partial(self._decision, nlp.decision))

    def _equations(self, x: Symbolic, u: Symbolic) -> tuple[Symbolic, Symbolic]:
        window = self._prediction.window
        matrices = window.spec.plant.over(window.start, window.steps + 1)
        next_x = _at_each_step(matrices.A, x) + _at_each_step(matrices.B, u)
        return next_x, _at_each_step(matrices.C, x) + _at_each_step(matrices.D, u)

    @cached_property
    def matrices(self) -> tuple[csr_array, csr_array]:
        """The stacked signals and the dynamics' defects, as matrices on the states and inputs."""
        prediction = self._prediction
        window = prediction.window
        at = prediction.layout
        count = window.steps + 1
        matrices = window.spec.plant.over(window.start, count)
        A, B, C, D = map(block_diagonal, matrices[:4])
        of_steps = eye_array(count, count - 1, k=-1), eye_array(count, format="csr")
        blocks = of_steps[1][prediction.blocks.of_step][:, : len(prediction.blocks.starts)]
        states, inputs = (diags_array(self._sizes[part]) for part in (at.x, at.u))
        both = block_diag([kron(of_steps[0], states), kron(blocks, inputs)], format="csr")
        x = csr_array(both[: A.shape[0]])
        u = csr_array(both[A.shape[0] :])
        du = u - eye_array(u.shape[0], k=-window.spec.plant.nu) @ u
        places = np.arange(count * at.size).reshape(count, at.size)
        order = np.concatenate([places[:, part].ravel() for part in (at.x, at.u, at.y, at.du)])
        signals = scipy.sparse.vstack([x, u, C @ x + D @ u, du], format="csr")[np.argsort(order)]
        defects = x[at.x.stop :] - (A @ x + B @ u)[: -at.x.stop]
        return csr_array(signals), csr_array(
            defects / np.tile(self._sizes[at.x], count - 1)[:, None]
        )

    def _decision(self, to_signals: Callable[[Array], Array], variables: Array) -> Array:
        return self._prediction.decision_for(to_signals(variables))


def _signals(
    prediction: Prediction, stages: Stages
) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
    """Return the two variables, the signals, and by how much those miss the dynamics."""
    plant = prediction.spec.plant
    at = prediction.layout
    sizes = stages.sizes
    free = len(prediction.blocks.starts)
    states = casadi.MX.sym("x", at.x.stop, prediction.window.steps)
    inputs = casadi.MX.sym("u", plant.nu, free)
    # Each signal has a column for each step. The input is held within each block.
    x = casadi.horzcat(np.zeros(at.x.stop), casadi.diag(sizes[at.x]) @ states)
    u = (casadi.diag(sizes[at.u]) @ inputs)[:, prediction.blocks.of_step.tolist()]
    du = u - casadi.horzcat(np.zeros(plant.nu), u[:, :-1])
    next_x, y = stages.equations(x, u)
    defects = states - casadi.diag(1 / sizes[at.x]) @ next_x[:, :-1]
    return states, inputs, casadi.vertcat(x, u, y, du), defects


def _evaluated(function: casadi.Function, values: Array) -> Array:
    with guarded():
        return function(values).full()


def _at_each_step(matrices: Array, columns: Symbolic) -> Symbolic:
    product = as_constant(block_diagonal(matrices)) @ casadi.vec(columns)
    return casadi.reshape(product, matrices.shape[1], len(matrices))
