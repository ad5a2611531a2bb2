"""Condensing: one window's signals as an affine function of the decisions, with their noise."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, flushed, smallest
from smpc.chance.candidate import Candidate
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.errors import InputError
from smpc.prediction.propagation import ClosedLoop, initial_root
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import bill, cost_roots
from smpc.problem.input_limits import InputLimits
from smpc.problem.keywords import LIMITS
from smpc.problem.problem import Problem

# Beyond this growth, rounding takes more than half the digits of a plan's last steps.
_MOST_GROWTH = 1e8
# A solver may overstep a hard limit by this fraction of the input's size; it is then saturated.
_SOLVER_ERROR = 1e-8
# A cost whose Hessian's square root is conditioned worse than this counts as singular.
_WORST_CONDITIONING = 1e5


class Prediction:
    """The mean signals ``base + moves @ v``, whose cost is a constant plus ``‖v − target‖²``.

    Signals have the shape (steps + 1, signals), with ``(x, u, y, Δu)`` in each row. The base is the
    best plan without limits or references, v is the decision, and the references set the target.
    The inputs are taken relative to the feedback,
    which keeps the responses of an unstable plant bounded.

    A cost that is not strictly convex, or has fuel in it, has no such form. Then `is_whitened` is
    False, the base is the plan with no decision, and v is the inputs in their `input_sizes`.

    Parameters
    ----------
    window : Window
    root : ndarray, optional
        A square root of the covariance of the `ClosedLoop`'s first state, if not the window's own.

    Attributes
    ----------
    loop : ClosedLoop
    growth : float
        The most that a rounding error grows by over the window.
    rows : ConstraintRows
    noise : RowNoise
    hard : (rows,) bool ndarray
        The limits on inputs with no variance, which hold even when the others cannot.
    noise_response : (steps + 1, signals, normals) ndarray
    from_start : (steps + 1, signals, states + nu) ndarray
        The response of the mean to the augmented state and `u_prev` at the first step.
    moves : (steps + 1, signals, decisions) ndarray
    G : (rows, decisions) ndarray
        The rows' response to v.
    is_movable : (rows,) bool ndarray
        The rows that any input moves.
    """

    def __init__(self, window: Window, root: Array | None = None) -> None:
        self.window = window
        self.problem = problem = window.problem
        self.layout = problem.model.dynamics.layout
        with_feedback = window.steps + 1 if window.continues else window.steps
        self.loop = ClosedLoop(window, hold=with_feedback)
        self.growth = _checked_growth(self.loop, problem, _remedy_for_growth(problem))

        # The means hold their input after the control horizon, though the feedback goes on.
        self.free_steps = free = min(problem.control_horizon or window.steps, window.steps)
        self._mean_loop = self.loop
        if free < window.steps and not window.continues:
            self._mean_loop = ClosedLoop(window, hold=free)
            remedy = "lengthen control_horizon, since inputs that are held cannot stabilise a plant"
            self.growth = max(self.growth, _checked_growth(self._mean_loop, problem, remedy))

        self.rows = rows = ConstraintRows(window)
        self.cost_roots = cost_roots(problem, window.start, window.steps)
        root = initial_root(window) if root is None else root
        self.noise_response = self.loop.respond(initial=root, drives=self.loop.noise_drives)
        row_response = window.noise_scale * rows.response(self.noise_response)
        row_response[rows.on_mean] = 0.0
        self.noise = RowNoise(row_response, self.noise_response[rows.signals])
        self.hard = rows.on_inputs & self.noise.certain

        self.from_start = self._mean_loop.from_start()
        from_inputs = self._mean_loop.respond(drives=self._mean_loop.input_drives[:free])
        whitened = self._whitened(from_inputs)
        self.is_whitened = whitened is not None
        if whitened is None:
            self.input_sizes = self._input_sizes(from_inputs)
            self.moves = from_inputs * np.tile(self.input_sizes, free)
        else:
            self.moves = whitened
        self.G = rows.response(self.moves)
        weighted_moves = self.cost_roots.swapaxes(1, 2) @ self.cost_roots @ self.moves
        self._cost_gradient = weighted_moves.reshape(-1, self.moves.shape[2]).T
        self._reach = np.linalg.norm(self.G, axis=1)
        self.is_movable = self._reach > 0
        self._has_hard_rows = bool(self.hard.any())
        self._has_input_polytopes = any(polytope.on == "u" for polytope in problem.polytopes)
        certain_outputs = self.noise.certain & ~rows.on_inputs
        self._certain_outputs = certain_outputs if certain_outputs.any() else None

    def itself(self) -> Self:
        """Return this prediction, for a plan that would otherwise build one on demand."""
        return self

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        """Return the mean signals of the best plan without limits or references.

        If x is the plant's state alone, the noise's states have their stationary mean.
        """
        dynamics = self.problem.model.dynamics
        free = self.from_start @ np.concatenate([dynamics.padded(x), u_prev])
        w_mean = conditions.w_mean + dynamics.noise.bias
        if w_mean.any():
            free = free + self._from_forecast @ w_mean.ravel()
        if dynamics.has_offsets:
            free = free + self._from_offsets
        return free + self.moved(self.best_move(free)) if self.is_whitened else free

    def target(self, conditions: Conditions) -> Array | None:
        """Return the v of the best plan without limits, for a whitened cost; None for zero."""
        target = self.best_move(-conditions.references) if conditions.references.any() else None
        if conditions.prices.any():
            pull = -np.tensordot(conditions.prices[:-1], self.moves[:-1, self.layout.u], 2) / 2
            target = pull if target is None else target + pull
        return target

    def decision_for(self, change: Array) -> Array:
        """Return the v that changes the signals so, for a cost that is not whitened."""
        free, at = self.free_steps, self.layout
        feedback = self.window.gains(free) @ change[:free, at.x, None]
        return ((change[:free, at.u] + feedback[:, :, 0]) / self.input_sizes).ravel()

    def best_move(self, error: Array) -> Array:
        """Return the v that best cancels `error`, the signals less their references.

        `error` may have a last axis of causes, which v then has too.
        """
        stacked = error.reshape(self._cost_gradient.shape[1], *error.shape[2:])
        return -(self._cost_gradient @ stacked)

    def moved(self, v: Array) -> Array:
        """Return ``moves @ v``."""
        steps, signals, size = self.moves.shape
        return (self.moves.reshape(-1, size) @ v).reshape(steps, signals, *v.shape[1:])

    def cost(self, signals: Array, conditions: Conditions) -> float:
        """Return the cost of the mean signals."""
        cost = self.quadratic_cost(signals - conditions.references)
        if self.is_whitened and not conditions.prices.any():
            return cost
        return cost + float(bill(self.problem, signals[:-1, self.layout.u], conditions.prices[:-1]))

    def quadratic_cost(self, error: Array) -> float:
        """Return the weights' cost of signals that are `error` away from their references."""
        weighted = (self.cost_roots @ error[:, :, None]).ravel()
        return float(weighted @ weighted)

    def effort(self, signals: Array) -> float:
        """Return about the length of the v that it takes to make these signals from nothing."""
        if self.is_whitened:
            return self.quadratic_cost(signals) ** 0.5
        return 1 + float(np.linalg.norm(self.decision_for(signals)))

    def slack(self, signals: Array, conditions: Conditions) -> Array:
        """Return how far each row is inside its limit."""
        return self.rows.pick(conditions.limits) - self.rows.values(signals)

    def candidate(
        self, signals: Array, cost: float, u_prev: Array, conditions: Conditions, effort: float
    ) -> Candidate | None:
        """Return the signals with their slack, and with the hard limits kept exactly.

        `effort` is the length of the moves that made them, on which their rounding depends. None
        means that a hard limit is broken by more than that.
        """
        if self._has_hard_rows:
            found = self._within_hard_limits(signals, cost, u_prev, conditions, effort)
        else:
            found = Candidate(signals, cost, self.slack(signals, conditions))
        if found is None or self._certain_outputs is None:
            return found
        limits = self.rows.pick(conditions.limits)
        sizes = self.rows.sizes(np.abs(found.value) + self.deviations)
        sizes = np.maximum(sizes, np.abs(np.where(np.isfinite(limits), limits, 0.0)))
        tolerance = TOLERANCE * sizes + EFFORT_ROUNDING * self._reach * effort
        tolerance = np.where(self._certain_outputs, tolerance, 0.0)
        return found._replace(slack=within_tolerance(found.slack, tolerance), tolerance=tolerance)

    def _within_hard_limits(
        self, signals: Array, cost: float, u_prev: Array, conditions: Conditions, effort: float
    ) -> Candidate | None:
        at, signals = self.layout, signals.copy()
        u = signals[:, at.u]
        signals[0, at.du], signals[1:, at.du] = u[0] - u_prev, u[1:] - u[:-1]
        slack = self.slack(signals, conditions)
        if smallest(slack[self.hard]) >= 0 and not self._has_input_polytopes:
            return Candidate(signals, cost, slack)

        limits = self.rows.pick(conditions.limits)[self.hard]
        allowed = _SOLVER_ERROR * (self._reach[self.hard] * effort + np.abs(limits))
        if (slack[self.hard] < -allowed).any():
            return None
        before, hard_limits = u.copy(), self.hard_limits(conditions)
        for step in range(self.window.steps):
            u_prev = u[step] = hard_limits.at(step).saturate(u[step], u_prev)
        u[-1] = u[-2]
        # The other signals are left as solved, so each row pays for what saturation might do.
        slack -= self._row_sensitivity @ np.abs(u - before)[:-1].ravel()
        slack[self.hard] = np.maximum(slack[self.hard], 0.0)
        return Candidate(signals, cost, slack)

    def hard_limits(self, conditions: Conditions) -> InputLimits:
        """Return the hard limits of the steps 0…N−1; the others are infinite there."""
        return self.rows.input_limits(self.problem, conditions.limits, self.hard)

    def fault_of_the_gain(self, conditions: Conditions) -> str | None:
        """Say so if the feedback moves an input that equal limits pin, which no plan can mend."""
        limits = self.problem.data.limits
        is_moved = limits.pinned(conditions.limits)[self.rows.cells] & self.noise.random
        if not is_moved.any():
            return None
        keyword, _, name = limits.labels[self.rows.columns[np.argmax(is_moved)]].partition(" of ")
        signal = LIMITS[keyword].signal
        return (
            f"{signal}_min and {signal}_max pin the input {name}, but the gain of feedback moves "
            "it with the noise, so no confidence can be met. Use feedback='optimal', or a gain "
            "whose row for that input is zero."
        )

    @cached_property
    def from_deviation(self) -> Array:
        """The policy's response to being off its plan in ``(x, u_prev)`` at the first step."""
        return self.loop.from_start()

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of every signal."""
        return np.linalg.norm(self.noise_response, axis=2)

    @cached_property
    def noise_cost(self) -> float:
        """What the noise adds to the expected cost, whatever the plan."""
        return float(np.square(self.cost_roots @ self.noise_response).sum())

    @cached_property
    def _from_forecast(self) -> Array:
        return self._mean_loop.respond(drives=self._mean_loop.mean_drives)

    @cached_property
    def _from_offsets(self) -> Array:
        return self._mean_loop.from_offsets()

    @cached_property
    def _row_sensitivity(self) -> Array:
        return np.abs(self.rows.response(self.loop.respond(drives=self.loop.input_drives[:-1])))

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

    def _input_sizes(self, response: Array) -> Array:
        """Return for each input the typical change that takes some row across its whole limit."""
        nu, limits = self.problem.model.nu, self.problem.data.limits.h[self.window.elapsed :]
        effects = np.abs(self.rows.response(response)).reshape(len(self.hard), self.free_steps, nu)
        spans = np.abs(self.rows.pick(limits)) + self.noise.row_deviations
        sizes = np.ones(nu)
        for index, effect in enumerate(effects.max(axis=1).T):
            telling = (effect > 0) & (spans > 0)
            if telling.any():
                sizes[index] = np.quantile(spans[telling] / effect[telling], 0.5, method="lower")
        return sizes


def _remedy_for_growth(problem: Problem) -> str:
    if problem.feedback is None:
        return "pass feedback='lqr', or shorten horizon"
    return "check that feedback stabilises the plant and sensor sees its unstable modes"


def _checked_growth(loop: ClosedLoop, problem: Problem, remedy: str) -> float:
    growth = loop.growth()
    if growth > _MOST_GROWTH:
        raise InputError(
            f"over a horizon of {problem.horizon} the spread grows by a factor of {growth:.1e}, "
            f"and double precision can certify at most {_MOST_GROWTH:.0e}; {remedy}"
        )
    return growth
