"""Refuse a cost that has no lower bound, which a solver could only report as a failure."""

from functools import cached_property

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array
from smpc.chance.casadi_calls import guarded
from smpc.errors import InputError
from smpc.prediction.prediction import Prediction
from smpc.prediction.stagewise import block_diagonal, stages
from smpc.problem.conditions import Conditions


class BoundednessCheck:
    """Looks for a direction that no weight and no limit resists, and along which prices pay."""

    def __init__(self, prediction: Prediction, sizes: Array) -> None:
        self._prediction, self._sizes = prediction, sizes

    @cached_property
    def _matrices(self) -> list[scipy.sparse.csr_array]:
        """The stacked signals and the dynamics' defects, from the stage-wise variables."""
        with guarded():
            states, inputs, *outputs = stages(self._prediction, self._sizes)
            slopes = (casadi.jacobian(output, casadi.veccat(states, inputs)) for output in outputs)
            return [scipy.sparse.csr_array(casadi.evalf(slope).sparse()) for slope in slopes]

    def __call__(self, conditions: Conditions) -> None:
        """Raise `InputError` if there is such a direction."""
        prediction, problem = self._prediction, self._prediction.problem
        if problem.data.weighs_every_input or not conditions.prices[:-1].any():
            return
        boxes = problem.data.limits.of_inputs(conditions.limits[:-1])
        if np.isfinite([boxes.u_min, boxes.u_max]).all():
            return

        # A linear program in the variables, and in the magnitude of each input at each step.
        (signals, defects), at, rows = self._matrices, prediction.layout, prediction.rows
        units = np.tile(self._sizes[at.u], prediction.window.steps)
        places = np.arange(signals.shape[0]).reshape(-1, at.size)[:-1, at.u].ravel()
        inputs = scipy.sparse.csr_array(signals[places] / units[:, None])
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


def _normalised(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return the rows that are not zero, each with length one."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return scipy.sparse.csr_array(matrix[lengths > 0] / lengths[lengths > 0, None])
