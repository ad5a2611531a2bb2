"""A window's signals as a dense affine function of the decisions and of the noise."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, flushed
from smpc.chance.row_noise import RowNoise
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.checks import check_can_condense
from smpc.problem.conditions import Conditions
from smpc.problem.obstacle_map import HalfPlanes

# A cost whose Hessian's square root is conditioned worse than this counts as singular.
_WORST_CONDITIONING = 1e5


class Condensing(NamedTuple):
    """The signals ``s = base + moves @ v``, whose cost ``‖W s‖²`` has the Hessian 2 I in v."""

    moves: Array
    #: ``W @ moves``, whose columns are orthonormal.
    weighted_moves: Array

    def best_move(self, weighted: Array) -> Array:
        """Return the change that best cancels signals s, given ``W s`` with any axis of causes."""
        return -self.moves.dot(self.weighted_moves.T.dot(weighted))

    def target(self, gradient: Array) -> Array:
        """Return the v that is best if the cost also has the term ``gradientᵀ s``."""
        return gradient.dot(self.moves) / -2


def condense(
    response: Array, weighted: Array, worst_conditioning: float | None
) -> Condensing | None:
    """Return moves that span `response`; None if the cost is not strictly convex in them.

    Parameters
    ----------
    response, weighted : ndarray
        The response of s, and of ``W s``, to each input.
    worst_conditioning : float or None
        The most that the Hessian's square root may have; None if every input has a weight.
    """
    counted = weighted[weighted.any(axis=1)]
    if len(counted) < response.shape[1]:
        return None
    root = np.linalg.qr(counted, mode="r")
    inverse, is_singular = lapack.dtrtri(root)
    if worst_conditioning is not None:
        conditioning = np.abs(inverse * np.linalg.norm(root, axis=0)[:, None]).max()
        if is_singular or not conditioning < worst_conditioning:
            return None
    inverse = flushed(inverse, axis=1)
    return Condensing(response @ inverse, weighted @ inverse)


class CondensedPrediction(Prediction):
    """The mean signals ``base + moves @ v``, whose cost is a constant plus ``‖v − target‖²``.

    The base is the best plan without limits or references, and the references set the target.

    A cost that is not strictly convex, or not quadratic, has no such form. Then `condensing` is
    None, the base is the plan with no decision, and v is the inputs in their `input_sizes`.

    Attributes
    ----------
    condensing : Condensing or None
    G : (rows, decisions) ndarray
        The rows' response to v.
    """

    def __init__(self, window: Window, root: Array | None = None) -> None:
        check_can_condense(window.spec, "method='boole' with no feedback, 'lqr' or a gain")
        super().__init__(window, root)
        starts = self.blocks.starts
        nu = self.spec.plant.nu
        from_inputs = self.mean_loop.respond(drives=self.mean_loop.input_drives[: starts[-1] + 1])
        if (free := len(starts)) <= starts[-1]:
            from_inputs = from_inputs[:, :, (nu * starts[:, None] + np.arange(nu)).ravel()]
        self._shape = from_inputs.shape[:2]
        stacked = from_inputs.reshape(-1, free * nu)
        self.condensing = None
        if window.has_quadratic_cost:
            # The weights on the states and outputs may make up for an input that has none.
            worst = None if self.spec.weighs_every_input else _WORST_CONDITIONING
            self.condensing = condense(stacked, self._weighted(from_inputs), worst)
        if self.condensing is None:
            self.input_sizes = self._input_sizes(self._effects(from_inputs), from_inputs)
            self._moves = stacked * np.tile(self.input_sizes, free)
        else:
            self._moves = self.condensing.moves
        self.G = self.rows.response(self._moves.reshape(from_inputs.shape))
        self.reach = np.linalg.norm(self.G, axis=1)
        from_start = self._with_best_move(self.mean_loop.from_start())
        self._from_start = from_start.reshape(-1, from_start.shape[2])
        self._has_bias = bool(self.spec.plant.noise.bias.any())

    def behind(self, half_planes: HalfPlanes) -> "CondensedPrediction":
        """Return the prediction with the rows of some half-planes. It shares these signals."""
        window = self.window._replace(half_planes=half_planes)
        if self.condensing is None:
            # Its decisions are in units that suit its rows.
            return CondensedPrediction(window, self._first_root)
        other = copy.copy(self)
        vars(other).pop("_row_sensitivity", None)
        other.window = window
        other.rows = self.rows.behind(half_planes)
        other.G = other.rows.response(self._moves.reshape(*self._shape, -1))
        other.reach = np.linalg.norm(other.G, axis=1)
        other._set_row_noise(other._joint_noise_of(self.noise_roots))  # noqa: SLF001
        return other

    @property
    def signal_reach(self) -> Array:
        return np.abs(self._moves).reshape(*self._shape, -1).max(axis=(0, 2))

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        plant = self.spec.plant
        known = np.concatenate([plant.padded(x), u_prev])
        base = self._from_start.dot(known).reshape(self._shape)
        if conditions.has_forecast or self._has_bias:
            forecast = conditions.w_mean + plant.noise.bias
            base += self._with_best_move(self._from_forecast @ forecast.ravel())
        if plant.has_offsets:
            base += self._from_offsets
        return base

    def moved(self, v: Array) -> Array:
        return self._moves.dot(v).reshape(self._shape + v.shape[1:])

    def effort(self, signals: Array) -> float:
        return self.quadratic_cost(signals) ** 0.5 if self.condensing else super().effort(signals)

    def _noise_of(self, root: Array) -> tuple[Array, RowNoise]:
        response = self.noise_response()
        return response, self._joint_noise_of(response)

    def _effect_of_saturation(self, cuts: Array) -> Array:
        return self._row_sensitivity @ np.abs(cuts).ravel()

    @cached_property
    def _row_sensitivity(self) -> Array:
        return np.abs(self.rows.response(self.loop.respond(drives=self.loop.input_drives[:-1])))

    @cached_property
    def _from_forecast(self) -> Array:
        return self.mean_loop.respond(drives=self.mean_loop.mean_drives)

    @cached_property
    def _from_offsets(self) -> Array:
        return self._with_best_move(self.mean_loop.from_offsets())

    def _with_best_move(self, free: Array) -> Array:
        """Add the move that best cancels these signals, which may have a last axis of causes."""
        if self.condensing is None:
            return free
        return free + self.condensing.best_move(self._weighted(free)).reshape(free.shape)

    def _weighted(self, signals: Array) -> Array:
        """Return ``W s`` for the stacked steps. The signals may have a last axis of causes."""
        weighted = self.cost_roots @ signals.reshape(*self._shape, -1)
        return weighted.reshape(-1, *signals.shape[2:])
