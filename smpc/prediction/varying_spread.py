"""A spread that depends on the plan, as part of the multiple-shooting NLP.

The covariance of each step is a further variable, and follows the closed loop's matrices. Those
are taken to be affine in the step's state and input, which is exact where noise multiplies them.
The gains stay as they are, and the sensor is left out. A constant makes each row's deviation right
along the trajectory that the NLP starts from.
"""

from typing import NamedTuple

import casadi
import numpy as np

from smpc.arrays import Array, Indices, Symbolic, over_time, square_roots
from smpc.chance.casadi_calls import Range
from smpc.model.plant import Plant
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import initial_factor
from smpc.problem.conditions import Conditions

# A spread's unit is what a change of this fraction in the signals' sizes would make of it.
_CHANGE = 0.1
# A deviation is at least this fraction of its unit, since its square has no slope at zero.
_LEAST = 1e-6


class Shape(NamedTuple):
    """All that the NLP is built for. The state is the augmented one."""

    states: int
    #: The states, and then the independent parts of the noise.
    causes: int
    #: The step of each limit's row, and then of each row of the cost.
    steps: tuple[int, ...]


class VaryingSpread(NamedTuple):
    """The numbers of one solve. The states and the limits' rows are in their spreads' units.

    Matrices have a leading axis of steps or of rows, and then one with the matrix itself and its
    derivative in each entry of ``(x, u)``.
    """

    shape: Shape
    transitions: Array
    rows: Array
    covariances: Array
    #: Each limit's deviation, the unit of that, and what its variance has besides.
    deviations: Array
    units: Array
    constants: Array

    @classmethod
    def of(
        cls, prediction: Prediction, conditions: Conditions, signals: Array, loops: Array
    ) -> "VaryingSpread":
        """Return it along some signals, given `closed_loop` there with its derivatives."""
        limits = prediction.rows
        states = prediction.spec.plant.augmented.states
        transitions, of_signals = np.split(loops, [states], axis=2)
        first = initial_factor(prediction.window._replace(kalman=None))[:states]
        covariances = _covariances(transitions[:, :1], first)
        weights = np.where(np.arange(loops.shape[1]), _CHANGE, 1.0)[:, None]
        typical = _covariances(transitions * weights[:, None], first)

        scale = conditions.noise_scale
        H = limits.H * (1.0 if scale is None else scale[limits.columns, None])
        H[limits.on_mean] = 0.0
        rows = np.einsum("rs,rjsc->rjc", H, of_signals[limits.steps])
        deviations = prediction.noise_under(conditions).row_deviations
        units = np.sqrt(_variances(rows * weights, typical[limits.steps]))
        units = np.where(units > 0, np.maximum(units, deviations), 0.0)
        divisors = np.where(units > 0, units, np.inf)
        rows /= divisors[:, None, None]
        constants = (deviations / divisors) ** 2 - _variances(
            rows[:, :1], covariances[limits.steps]
        )

        prices = prediction.variance_prices(signals, conditions)
        of_cost = prediction.means.hessians / 2 + prices[:, :, None] * np.eye(prices.shape[1])
        factors = square_roots(of_cost).swapaxes(1, 2)
        factors = factors[:, factors.any(axis=(0, 2))]
        costs = np.einsum("tks,tjsc->tkjc", factors, of_signals).reshape(-1, *rows.shape[1:])
        steps = np.r_[limits.steps, np.repeat(np.arange(len(signals)), factors.shape[1])]

        sizes = np.sqrt(np.diagonal(typical, axis1=1, axis2=2).max(axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        return cls(
            Shape(states, len(sizes), tuple(steps.tolist())),
            transitions[:-1] * sizes / sizes[:states, None],
            np.concatenate([rows, costs]) * sizes,
            (covariances / np.outer(sizes, sizes))[:, :states, :states],
            deviations,
            units,
            constants,
        )

    def parameters(self, margins: Array, cost_weight: float) -> Array:
        """Return the NLP's further ones, for rows that are tightened by these fixed margins."""
        parts = self.transitions, self.rows, self.covariances[0], self.units, self.constants
        return np.concatenate([*(part.ravel() for part in parts), margins, [cost_weight]])

    def variables(self) -> tuple[Array, Range]:
        """Return the start and the range of the covariances, and of the limits' deviations."""
        row, column = np.tril_indices(self.shape.states)
        covariances = self.covariances[1:, row, column].ravel()
        varies = self.units > 0
        least = np.r_[np.full(len(covariances), -np.inf), np.where(varies, _LEAST, 0.0)]
        most = np.r_[np.full(len(covariances), np.inf), np.where(varies, np.inf, 0.0)]
        deviations = self.deviations / np.where(varies, self.units, np.inf)
        return np.clip(np.r_[covariances, deviations], least, most), Range(least, most)

    def constraints(self) -> Range:
        """Return the range of the recursion's defects, and of each variance less its bound."""
        states = self.shape.states
        defects = np.zeros(len(self.transitions) * states * (states + 1) // 2)
        most = np.where(self.units > 0, 0.0, np.inf)
        return Range(np.r_[defects, np.full(len(most), -np.inf)], np.r_[defects, most])


def closed_loop(plant: Plant, gains: Array) -> Array:
    """Return for each step the next state and the signals, from the state and standard normals."""
    count = len(gains)
    A, B, C, D, Bw, Dw = plant.augmented.over(0, count)
    K = plant.padded(gains)
    white = over_time(plant.white_factor, 0, count)
    unseen = np.zeros((count, plant.states + plant.nu, white.shape[2]))
    x = np.broadcast_to(np.eye(plant.states, K.shape[2]), (count, plant.states, K.shape[2]))
    of_states = np.concatenate([A - B @ K, x, -K, C - D @ K], axis=1)
    of_noise = np.concatenate([Bw @ white, unseen, Dw @ white], axis=1)
    # The spread of Δu stays as it is.
    return np.pad(np.concatenate([of_states, of_noise], axis=2), [(0, 0), (0, plant.nu), (0, 0)])


def _covariances(transitions: Array, first: Array) -> Array:
    """Return that of the causes at each step, where each step's matrices all add their part."""
    count, _, states, causes = transitions.shape
    covariances = np.tile(np.eye(causes), (count, 1, 1))
    covariances[0, :states, :states] = first @ first.T
    for step, matrices in enumerate(transitions[:-1]):
        parts = matrices @ covariances[step] @ matrices.swapaxes(1, 2)
        covariances[step + 1, :states, :states] = parts.sum(axis=0)
    return covariances


def _variances(rows: Array, covariances: Array) -> Array:
    return np.maximum(np.einsum("rjc,rcd,rjd->r", rows, covariances, rows), 0.0)


def with_varying_spread(
    nlp: dict[str, Symbolic], shape: Shape, changes: Symbolic, limits: int
) -> dict[str, Symbolic]:
    """Return an NLP of `with_bound` with its deviations as variables, after all its own parts.

    `changes` has those of ``(x, u)`` in their sizes, with a column for each step.
    """
    moved, count = changes.shape
    states, causes, steps = shape
    lower = np.tril_indices(states)
    transitions = casadi.MX.sym("transitions", (1 + moved) * states * causes, count - 1)
    rows = casadi.MX.sym("rows", (1 + moved) * causes, len(steps))
    first = casadi.MX.sym("first", states, states)
    units, constants, margins = (casadi.MX.sym(name, limits) for name in ("a", "b", "c"))
    cost_weight = casadi.MX.sym("cost_weight")
    later = casadi.MX.sym("covariances", len(lower[0]), count - 1)
    bounds = casadi.MX.sym("deviations", limits)

    covariances = casadi.horzcat(casadi.vec(first)[_flat(lower, states), 0], later)
    following = _covariance(shape, moved, states).map(count - 1)
    defects = later - following(transitions, changes[:, :-1], covariances[:, :-1])
    variance = _covariance(shape, moved, 1).map(len(steps))
    variances = variance(rows, changes[:, list(steps)], covariances[:, list(steps)]).T

    p = nlp["p"]
    ends = [0, *(p.numel() - 2 - limits * np.array([2, 1, 0])).tolist(), p.numel()]
    own, row_units, frozen, weights = casadi.vertsplit(p, ends)
    deviations = casadi.if_else(units > 0, units * bounds, frozen)
    function = casadi.Function("frozen", [nlp["x"], p], [nlp["f"], nlp["g"]])
    given = casadi.vertcat(own, row_units, deviations, weights)
    f, g = function.call([nlp["x"], given], True, False)
    tightened = g[:limits, 0] + margins * (deviations - frozen) / row_units
    excess = variances[:limits, 0] + constants - bounds**2
    return {
        "x": casadi.veccat(nlp["x"], later, bounds),
        "p": casadi.veccat(p, transitions, rows, first, units, constants, margins, cost_weight),
        "f": f + cost_weight * casadi.sum1(variances[limits:, 0]),
        "g": casadi.veccat(tightened, g[limits:, 0], defects, excess),
    }


def _covariance(shape: Shape, moved: int, height: int) -> casadi.Function:
    """Return the lower triangle of the covariance that a matrix of this height gives."""
    states, causes, _ = shape
    matrices = casadi.SX.sym("matrices", height * causes, 1 + moved)
    change = casadi.SX.sym("change", moved)
    row, column = np.tril_indices(states)
    lower = casadi.SX.sym("lower", len(row))
    places = np.zeros((states, states), dtype=np.intp)
    places[row, column] = places[column, row] = np.arange(len(row))
    covariance = casadi.reshape(lower[places.ravel().tolist()], states, states)
    matrix = casadi.reshape(matrices @ casadi.vertcat(1, change), causes, height).T
    result = matrix @ casadi.diagcat(covariance, casadi.SX.eye(causes - states)) @ matrix.T
    triangle = casadi.vec(result)[_flat(np.tril_indices(height), height)]
    return casadi.Function("covariance", [casadi.vec(matrices), change, lower], [triangle])


def _flat(places: tuple[Indices, ...], size: int) -> list[int]:
    return [*(places[0] * size + places[1]).tolist()]
