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
    if problem.data.weighs_every_input or not conditions.prices[:-1].any():
        return False
    boxes = problem.data.limits.of_inputs(conditions.limits[:-1])
    return not np.isfinite([boxes.u_min, boxes.u_max]).all()


def refuse_if_unbounded(
    prediction: Prediction, conditions: Conditions, sizes: Array, signals: Any, defects: Any
) -> None:
    """Look for a direction that no weight and no limit resists, and along which prices pay.

    `signals` and the dynamics' `defects` are sparse matrices on variables of these `sizes`.
    """
    # A linear program in the variables, and in the magnitude of each input at each step.
    problem, at, rows = prediction.problem, prediction.layout, prediction.rows
    units = np.tile(sizes[at.u], prediction.window.steps)
    places = np.arange(signals.shape[0]).reshape(-1, at.size)[:-1, at.u].ravel()
    inputs = csr_array(signals[places] / units[:, None])
    limited = (rows.sparse() @ signals)[np.isfinite(rows.pick(conditions.limits))]
    weighted = block_diagonal(prediction.cost_roots) @ signals
    magnitudes = -scipy.sparse.eye_array(len(units))
    inequalities = scipy.sparse.block_array(
        [[_normalised(limited), None], [inputs, magnitudes], [-inputs, magnitudes]]
    )
    equalities = scipy.sparse.vstack([defects, _normalised(weighted)], format="csr")
    equalities.resize(equalities.shape[0], inequalities.shape[1])
    prices = conditions.prices[:-1].ravel() * units
    fuel = np.tile(problem.fuel_weight, prediction.window.steps) * units
    direction = scipy.optimize.linprog(
        np.r_[prices @ inputs, fuel] / np.abs(prices).max(),
        A_ub=inequalities,
        b_ub=np.zeros(inequalities.shape[0]),
        A_eq=equalities,
        b_eq=np.zeros(equalities.shape[0]),
        bounds=[(None, None)] * inputs.shape[1] + [(0, 1)] * len(units),
    )
    if direction.status == 0 and direction.fun < -1e-6:
        moves = inputs @ direction.x[: inputs.shape[1]]
        worst = int(np.argmin(prices * moves))
        step, index = divmod(worst, problem.model.nu)
        way, limit = ("raise", "u_max") if moves[worst] > 0 else ("lower", "u_min")
        raise InputError(
            f"the cost has no lower bound: u_price pays to {way} the input "
            f"{problem.model.inputs[index]} at step {prediction.window.elapsed + step} "
            f"without end. Give that input a {limit}, or a weight in R"
        )


def _normalised(matrix: csr_array) -> csr_array:
    """Return the rows that are not zero, each with length one."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return csr_array(matrix[lengths > 0] / lengths[lengths > 0, None])
