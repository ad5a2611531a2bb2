"""Condensing: a window's signals as a dense affine function of the decisions and of the noise."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot

from smpc.arrays import Array, flushed
from smpc.chance.row_noise import RowNoise
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.size import check_can_condense

# A cost whose Hessian's square root is conditioned worse than this counts as singular.
_WORST_CONDITIONING = 1e5


class Unconstrained(NamedTuple):
    """Where a step's program starts from."""

    #: The mean signals at which v is zero, and how far they are inside each row.
    base: Array
    slack: Array
    #: The v of the best plan without limits; None for zero.
    target: Array | None
    #: That plan's cost, if the cost is whitened.
    cost: float


class CondensedPrediction(Prediction):
    """The mean signals ``base + moves @ v``, whose cost is a constant plus ``‖v − target‖²``.

    The base is the best plan without limits or references, and the references set the target.

    A cost that is not strictly convex, or has fuel in it, has no such form. Then `is_whitened` is
    False, the base is the plan with no decision, and v is the inputs in their `input_sizes`.

    Attributes
    ----------
    moves : (steps + 1, signals, decisions) ndarray
    G : (rows, decisions) ndarray
        The rows' response to v.
    """

    def __init__(self, window: Window, root: Array | None = None) -> None:
        check_can_condense(window.problem, "method='boole' with no feedback, 'lqr' or a gain")
        super().__init__(window, root)
        free, nu = self.free_steps, self.problem.model.nu
        from_inputs = self.mean_loop.respond(drives=self.mean_loop.input_drives[:free])
        whitened = self._whitened(from_inputs)
        self.is_whitened = whitened is not None
        if whitened is None:
            self.input_sizes = self._input_sizes(self._effects(from_inputs))
            self.moves = from_inputs * np.tile(self.input_sizes, free)
        else:
            self.moves = whitened
        self._shape, self._stacked_moves = self.moves.shape[:2], self.moves.reshape(-1, free * nu)
        self.G = self.rows.response(self.moves)
        self.reach = np.linalg.norm(self.G, axis=1)
        weighted_moves = self.cost_roots.swapaxes(1, 2) @ self.cost_roots @ self.moves
        self._cost_gradient = weighted_moves.reshape(-1, free * nu).T
        from_start = self._with_best_move(self.mean_loop.from_start())
        self._from_start = from_start.reshape(-1, from_start.shape[2])
        self._has_bias = bool(self.problem.model.dynamics.noise.bias.any())

    @property
    def signal_reach(self) -> Array:
        return np.abs(self.moves).max(axis=(0, 2))

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        dynamics = self.problem.model.dynamics
        known = np.concatenate([dynamics.padded(x), u_prev])
        base = self._from_start.dot(known).reshape(self._shape)
        if conditions.has_forecast or self._has_bias:
            forecast = conditions.w_mean + dynamics.noise.bias
            base += self._with_best_move(self._from_forecast @ forecast.ravel())
        if dynamics.has_offsets:
            base += self._from_offsets
        return base

    def unconstrained(self, x: Array, u_prev: Array, conditions: Conditions) -> Unconstrained:
        """Return the base, and for a whitened cost the best plan without limits."""
        dynamics = self.problem.model.dynamics
        is_steered = conditions.has_references or conditions.has_prices
        is_driven = conditions.has_forecast or self._has_bias or dynamics.has_offsets
        if self.is_whitened and not is_steered and not is_driven:
            # For a plain regulator all is linear in the start, so one product gives it.
            stacked = self._regulator.dot(np.concatenate([dynamics.padded(x), u_prev]))
            first_row = len(self._from_start)
            first_weight = first_row + len(self.G)
            base, weighted = stacked[:first_row].reshape(self._shape), stacked[first_weight:]
            slack = self.rows.pick(conditions.limits) - stacked[first_row:first_weight]
            return Unconstrained(base, slack, None, ddot(weighted, weighted))
        base = self.base(x, u_prev, conditions)
        slack = self.slack(base, conditions)
        if not self.is_whitened:
            return Unconstrained(base, slack, None, 0.0)
        target = self._target(conditions)
        optimum = base if target is None else base + self.moved(target)
        return Unconstrained(base, slack, target, self.cost(optimum, conditions))

    @cached_property
    def _regulator(self) -> Array:
        """The map from the start to the base, its rows and a square root of its cost."""
        response = self._from_start.reshape(*self._shape, -1)
        root = np.linalg.qr((self.cost_roots @ response).reshape(self._from_start.shape), mode="r")
        return np.asfortranarray(np.vstack([self._from_start, self.rows.response(response), root]))

    def _target(self, conditions: Conditions) -> Array | None:
        """Return the v of the best plan without limits, for a whitened cost; None for zero."""
        target = None
        if conditions.has_references:
            target = self._cost_gradient.dot(conditions.references.ravel())
        if conditions.has_prices:
            pull = -np.tensordot(conditions.prices[:-1], self.moves[:-1, self.layout.u], 2) / 2
            target = pull if target is None else target + pull
        return target

    def moved(self, v: Array) -> Array:
        return self._stacked_moves.dot(v).reshape(self._shape + v.shape[1:])

    def effort(self, signals: Array) -> float:
        return self.quadratic_cost(signals) ** 0.5 if self.is_whitened else super().effort(signals)

    def _noise_of(self, root: Array) -> tuple[Array, RowNoise]:
        response = self.loop.respond(initial=root, drives=self.loop.noise_drives)
        return response, RowNoise(self._row_response(response), response[self.rows.signals])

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
        if not self.is_whitened:
            return free
        stacked = free.reshape(self._cost_gradient.shape[1], *free.shape[2:])
        return free - self.moved(self._cost_gradient @ stacked)

    def _whitened(self, response: Array) -> Array | None:
        """Return moves that span `response`, and in which the cost's Hessian is the identity."""
        problem, size = self.problem, response.shape[2]
        weighted = (self.cost_roots @ response).reshape(-1, size)
        weighted = weighted[weighted.any(axis=1)]
        if problem.fuel_weight.any() or len(weighted) < size:
            return None
        root = np.linalg.qr(weighted, mode="r")
        inverse, is_singular = lapack.dtrtri(root)
        if not problem.data.weighs_every_input:
            # The weights on the states and outputs may make up for that, or nearly so.
            conditioning = np.abs(inverse * np.linalg.norm(root, axis=0)[:, None]).max()
            if is_singular or not conditioning < _WORST_CONDITIONING:
                return None
        return (response.reshape(-1, size) @ flushed(inverse, axis=1)).reshape(response.shape)
