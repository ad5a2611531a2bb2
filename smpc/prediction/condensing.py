"""A window's mean signals as a dense affine function, in decisions that suit its cost."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, flushed
from smpc.prediction.window import ClosedLoop, Window
from smpc.problem.conditions import Conditions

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
    factor = np.linalg.qr(counted, mode="r")
    inverse, is_singular = lapack.dtrtri(factor)
    if worst_conditioning is not None:
        conditioning = np.abs(inverse * np.linalg.norm(factor, axis=0)[:, None]).max()
        if is_singular or not conditioning < worst_conditioning:
            return None
    inverse = flushed(inverse, axis=1)
    return Condensing(response @ inverse, weighted @ inverse)


class DenseMeans:
    """The response of the mean signals to the free inputs, and the best plan without limits.

    Attributes
    ----------
    from_inputs : (steps + 1, signals, decisions) ndarray
    condensing : Condensing or None
        None for a cost that is not strictly convex, or not quadratic.
    """

    def __init__(self, window: Window, loop: ClosedLoop, cost_factors: Array) -> None:
        self._plant = plant = window.spec.plant
        self._loop = loop
        self._cost_factors = cost_factors
        starts = window.blocks.starts
        from_inputs = loop.respond(drives=loop.input_drives[: starts[-1] + 1])
        if len(starts) <= starts[-1]:
            free = plant.nu * starts[:, None] + np.arange(plant.nu)
            from_inputs = from_inputs[:, :, free.ravel()]
        self.from_inputs = from_inputs
        self.shape = from_inputs.shape[:2]
        self.condensing = None
        if window.has_quadratic_cost:
            # The weights on the states and outputs may make up for an input that has none.
            worst = None if window.spec.weighs_every_input else _WORST_CONDITIONING
            stacked = from_inputs.reshape(-1, from_inputs.shape[2])
            self.condensing = condense(stacked, self._weighted(from_inputs), worst)
        from_start = self._with_best_move(loop.from_start())
        self._from_start = from_start.reshape(-1, from_start.shape[2])
        self._has_bias = bool(plant.noise.bias.any())

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        """Return the best signals without limits or references; if not condensed, with no move."""
        plant = self._plant
        base = self._from_start.dot(np.concatenate([plant.padded(x), u_prev])).reshape(self.shape)
        if conditions.has_forecast or self._has_bias:
            forecast = conditions.w_mean + plant.noise.bias
            base += self._with_best_move(self._from_forecast @ forecast.ravel())
        if plant.has_offsets:
            base += self._from_offsets
        return base

    @cached_property
    def _from_forecast(self) -> Array:
        return self._loop.respond(drives=self._loop.mean_drives)

    @cached_property
    def _from_offsets(self) -> Array:
        return self._with_best_move(self._loop.from_offsets())

    def _with_best_move(self, free: Array) -> Array:
        """Add the move that best cancels these signals, which may have a last axis of causes."""
        if self.condensing is None:
            return free
        return free + self.condensing.best_move(self._weighted(free)).reshape(free.shape)

    def _weighted(self, signals: Array) -> Array:
        """Return ``W s`` for the stacked steps. The signals may have a last axis of causes."""
        weighted = self._cost_factors @ signals.reshape(*self.shape, -1)
        return weighted.reshape(-1, *signals.shape[2:])
