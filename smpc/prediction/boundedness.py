"""Refuse a cost that has no lower bound, which a solver could only report as a failure."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from smpc.arrays import Array, block_diagonal
from smpc.errors import InputError
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem


def may_be_unbounded(problem: Problem, conditions: Conditions) -> bool:
    """Tell whether there are prices, an input with no weight, and an input with no limit."""
    if problem.data.weighs_every_input or not conditions.has_prices:
        return False
    boxes = problem.data.limits.of_inputs(conditions.limits[:-1])
    return not np.isfinite([boxes.u_min, boxes.u_max]).all()


def refuse_if_unbounded(
    prediction: Prediction, conditions: Conditions, sizes: Array, signals: Any, defects: Any
) -> None:
    """Look for a direction that no weight and no limit resists, and along which prices pay.

    `signals` and the dynamics' `defects` are sparse matrices on variables of these `sizes`.
    """
    # A linear program in the variables, and in what the fuel and the charges come to.
    rows, prices = prediction.rows, prediction.prices(conditions)
    unit = np.abs(prices * sizes).max() or 1.0
    kinked, owners = _kinked_costs(prediction, conditions)
    limited = (rows.sparse() @ signals)[np.isfinite(rows.limits(conditions))]
    weighted = block_diagonal(prediction.cost_roots) @ signals
    inequalities = scipy.sparse.block_array(
        [[_normalised(limited), None], [kinked @ signals / unit, -owners]]
    )
    equalities = scipy.sparse.vstack([defects, _normalised(weighted)], format="csr")
    equalities.resize(equalities.shape[0], inequalities.shape[1])
    inputs = len(prediction.blocks.starts) * prediction.problem.model.nu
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
    model, at = prediction.problem.model, prediction.layout
    step, signal = np.unravel_index(np.argmin(prices * moves), prices.shape)
    way, side = ("raise", "max") if moves[step, signal] > 0 else ("lower", "min")
    where = f"at step {prediction.window.elapsed + step} without end"
    if signal < at.u.start:
        # The price is that of an output, on an input that is still on its way to it.
        signal = at.y.start + int(np.argmax(np.abs(prediction.bill.late_prices[:, signal])))
    if signal < at.y.start:
        fault = f"u_price pays to {way} the input {model.inputs[signal - at.u.start]} {where}"
        remedy = f"Give that input a u_{side}, or a weight in R"
    else:
        fault = f"y_price pays to {way} the output {model.outputs[signal - at.y.start]} {where}"
        remedy = f"Give that output a y_{side} or a dearer y_soft_{side}, or limit the inputs"
    return InputError(f"the cost has no lower bound: {fault}. {remedy}")


def _normalised(matrix: csr_array) -> csr_array:
    """Return the rows that are not zero, each with length one."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return csr_array(matrix[lengths > 0] / lengths[lengths > 0, None])
