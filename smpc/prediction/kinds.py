"""The kinds of prediction: dense for a short window, step by step for a long one, and a mixture.

The second has each row's variance but not the rows' correlations, which is all that a union bound
needs. It takes time and memory in proportion to the window's length.
"""

from functools import cached_property

import numpy as np

from smpc.arrays import Array
from smpc.chance.row_noise import RowNoise
from smpc.prediction.condensing import condense
from smpc.prediction.prediction import Prediction
from smpc.problem.checks import check_can_condense
from smpc.problem.conditions import Conditions

# The inputs' effects are measured at this many steps, and by this many random decisions.
_PROBES = 5
_FEW_INPUTS = 8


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

    def _noise(self) -> tuple[Array, RowNoise]:
        check_can_condense(self.spec, "method='boole' with no feedback, 'lqr' or a gain")
        return self.spread.response, self._joint_noise()

    def _set_decisions(self) -> None:
        self._dense = dense = self.means.dense
        self.condensing = dense.condensing
        response = dense.from_inputs
        if self.condensing is None:
            self.input_sizes = self._input_sizes(self._effects(response), response)
            sizes = np.tile(self.input_sizes, len(self.blocks.starts))
            self._moves = response.reshape(-1, len(sizes)) * sizes
        else:
            self._moves = self.condensing.moves
        self.G = self.rows.response(self._moves.reshape(response.shape))
        self.reach = np.linalg.norm(self.G, axis=1)

    @property
    def signal_reach(self) -> Array:
        return np.abs(self._moves).reshape(*self._dense.shape, -1).max(axis=(0, 2))

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        return self._dense.base(x, u_prev, conditions)

    def moved(self, v: Array) -> Array:
        return self._moves.dot(v).reshape(self._dense.shape + v.shape[1:])

    def target(self, gradient: Array) -> Array:
        """Return the v that is best if the cost also has this gradient in the signals."""
        return gradient.ravel().dot(self._moves) / -2

    def effort(self, signals: Array) -> float:
        return self.quadratic_cost(signals) ** 0.5 if self.condensing else super().effort(signals)

    def _effect_of_saturation(self, cuts: Array) -> Array:
        return self._row_sensitivity @ np.abs(cuts).ravel()

    @cached_property
    def _row_sensitivity(self) -> Array:
        loop = self.spread.loop
        return np.abs(self.rows.response(loop.respond(drives=loop.input_drives[:-1])))


class RecursivePrediction(Prediction):
    """The mean signals ``base + moved(v)``, where v is the inputs in their `input_sizes`."""

    def _set_decisions(self) -> None:
        free = len(self.blocks.starts)
        nu = self.spec.plant.nu
        # Of many inputs, each has all its pulses in one run.
        pulses = np.zeros((free, nu, _PROBES if nu <= _FEW_INPUTS else 1, nu))
        for probe, block in enumerate(np.linspace(0, free - 1, _PROBES).astype(int)):
            pulses[block, :, probe % pulses.shape[2]] = np.eye(nu)
        response = self._response(pulses.reshape(free, nu, -1))
        effects = self._effects(response)
        # Most rows are far from every pulse, so each is taken to move as much as its limit's best.
        by_limit = np.zeros((self.rows.cells.shape[1], nu))
        np.maximum.at(by_limit, self.rows.columns, effects)
        self.input_sizes = self._input_sizes(by_limit[self.rows.columns], response)
        # A row's response to standard normal decisions has the deviation of its reach.
        probes = self.moved(np.random.default_rng(0).standard_normal((free * nu, _PROBES)))
        self.reach = np.linalg.norm(self.rows.response(probes), axis=1) / _PROBES**0.5
        self._signal_reach = np.abs(probes).max(axis=(0, 2))

    @property
    def signal_reach(self) -> Array:
        return self._signal_reach

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        """Return the mean signals under the feedback alone, step by step."""
        plant = self.spec.plant
        loop = self.means.loop
        first = np.zeros((loop.size, 1))
        first[: loop.known, 0] = np.concatenate([plant.padded(x), u_prev])
        w_mean = conditions.w_mean + plant.noise.bias
        signals = loop.run(first=first, w_mean=w_mean[:, :, None])[:, :, 0]
        return signals + loop.from_offsets() if plant.has_offsets else signals

    def moved(self, v: Array) -> Array:
        offsets = v.reshape(len(self.blocks.starts), len(self.input_sizes), -1)
        signals = self._response(offsets * self.input_sizes[:, None])
        return signals.reshape(*signals.shape[:2], *v.shape[1:])

    def _response(self, offsets: Array) -> Array:
        """Return the signals under an offset for each block. A held input ignores its own."""
        return self.means.loop.run(offsets[self.blocks.of_step[:-1]])

    def _noise(self) -> tuple[Array, RowNoise]:
        cov_factors = self.spread.cov_factors
        deviations = np.linalg.norm(self._row_response(cov_factors), axis=1)
        return cov_factors, RowNoise.of_deviations(deviations, self._joint_noise)

    def _effect_of_saturation(self, cuts: Array) -> Array:
        # Twice the true effect, to cover the rounding in it.
        return 2 * np.abs(self.rows.values(self.spread.loop.run(cuts[:, :, None])[:, :, 0]))


class ShiftedPrediction(RecursivePrediction):
    """A condensed prediction for a long dead time, and a quadratic cost that weighs every input.

    Its dense matrices leave out the dead time's states, which only the recursion shifts along.
    Its attributes are those of a `CondensedPrediction`.
    """

    def _set_decisions(self) -> None:
        shown = self.window.shown
        assert shown is not None
        loop = self.means.loop
        starts = self.blocks.starts
        response = loop.respond(drives=loop.input_drives[: starts[-1] + 1], shown=shown)
        nu = self.spec.plant.nu
        response = response[:, :, (nu * starts[:, None] + np.arange(nu)).ravel()]
        size = response.shape[2]
        weighted = (self.cost_factors[:, :, shown] @ response).reshape(-1, size)
        condensing = condense(np.vstack([np.eye(size), response.reshape(-1, size)]), weighted, None)
        assert condensing is not None
        self.condensing = condensing
        self._shown = shown
        self._offsets, self._moves = np.split(condensing.moves, [size])
        self.G = self.rows.response(self._moves.reshape(response.shape))
        self.reach = np.linalg.norm(self.G, axis=1)

    def _noise(self) -> tuple[Array, RowNoise]:
        return self.spread.cov_factors, self._joint_noise()

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        free = super().base(x, u_prev, conditions)
        weighted = (self.cost_factors @ free[:, :, None]).ravel()
        return free - self.moved(weighted @ self.condensing.weighted_moves)

    def moved(self, v: Array) -> Array:
        offsets = (self._offsets @ v).reshape(len(self.blocks.starts), self.spec.plant.nu, -1)
        signals = self._response(offsets)
        return signals.reshape(*signals.shape[:2], *v.shape[1:])

    def target(self, gradient: Array) -> Array:
        """As in `CondensedPrediction`."""
        return gradient[:, self._shown].ravel().dot(self._moves) / -2

    def effort(self, signals: Array) -> float:
        return float(self.quadratic_cost(signals) ** 0.5)
