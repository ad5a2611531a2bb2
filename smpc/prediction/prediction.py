"""Condensing: one window's signals as an affine function of the decisions, with their noise."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, flushed, smallest
from smpc.chance.candidate import Candidate
from smpc.chance.row_noise import TOLERANCE, RowNoise, within_tolerance
from smpc.errors import InputError
from smpc.prediction.propagation import ClosedLoop, initial_root
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import cost_roots
from smpc.problem.limits import InputLimits
from smpc.problem.problem import Problem

# Beyond this growth, rounding takes more than half the digits of a plan's last steps.
_MOST_GROWTH = 1e8
# A solver may overstep a hard limit by this fraction of the input's size; it is then saturated.
_SOLVER_ERROR = 1e-8
# A signal that should be zero is off by this fraction of what the plan's effort could move it.
_EFFORT_ROUNDING = 1e-12


class Prediction:
    """The mean signals ``base + moves @ v``, whose cost is a constant plus ``‖v − target‖²``.

    Signals have the shape (steps + 1, signals), with ``(x, u, y, Δu)`` in each row. The base is the
    best plan without limits or references, v is the decision, and the references set the target.
    The inputs are taken relative to the feedback,
    which keeps the responses of an unstable plant bounded.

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
    """

    def __init__(self, window: Window, root: Array | None = None) -> None:
        self.window = window
        self.problem = problem = window.problem
        with_feedback = window.steps + 1 if window.continues else window.steps
        self.loop = ClosedLoop(window, hold=with_feedback)
        self.growth = _checked_growth(self.loop, problem, _remedy_for_growth(problem))

        # The means hold their input after the control horizon, though the feedback goes on.
        free = min(problem.control_horizon or window.steps, window.steps)
        self._mean_loop = self.loop
        if free < with_feedback:
            self._mean_loop = ClosedLoop(window, hold=free)
            remedy = "lengthen control_horizon, since inputs that are held cannot stabilise a plant"
            self.growth = max(self.growth, _checked_growth(self._mean_loop, problem, remedy))

        self.rows = rows = ConstraintRows(window)
        self._cost_roots = cost_roots(problem, window.start, window.steps)
        root = initial_root(window) if root is None else root
        self.noise_response = self.loop.respond(initial=root, drives=self.loop.noise_drives)
        row_response = window.noise_scale * rows.response(self.noise_response)
        self.noise = RowNoise(row_response, self.noise_response[rows.signals])
        self.hard = rows.on_inputs & self.noise.certain

        self.from_start = self._mean_loop.from_start()
        from_inputs = self._mean_loop.respond(drives=self._mean_loop.input_drives[:free])
        self.moves = self._whitened(from_inputs)
        self.G = rows.response(self.moves)
        weighted_moves = self._cost_roots.swapaxes(1, 2) @ self._cost_roots @ self.moves
        self._cost_gradient = weighted_moves.reshape(-1, self.moves.shape[2]).T
        self._reach = np.linalg.norm(self.G, axis=1)
        self._has_hard_rows = bool(self.hard.any())
        certain_outputs = self.noise.certain & ~rows.on_inputs
        self._certain_outputs = certain_outputs if certain_outputs.any() else None

    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        """Return the mean signals of the best plan without limits or references.

        If x is the plant's state alone, the noise's states have their stationary mean.
        """
        dynamics = self.problem.model.dynamics
        free = self.from_start @ np.concatenate([dynamics.padded(x), u_prev])
        w_mean = conditions.w_mean + dynamics.noise.bias
        if w_mean.any():
            free = free + self._from_forecast @ w_mean.ravel()
        return free + self.moved(self.best_move(free))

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

    def cost(self, error: Array) -> float:
        """Return the cost of signals that are `error` away from their references."""
        weighted = (self._cost_roots @ error[:, :, None]).ravel()
        return float(weighted @ weighted)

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
        tolerance = TOLERANCE * sizes + _EFFORT_ROUNDING * self._reach * effort
        tolerance = np.where(self._certain_outputs, tolerance, 0.0)
        return found._replace(slack=within_tolerance(found.slack, tolerance), tolerance=tolerance)

    def _within_hard_limits(
        self, signals: Array, cost: float, u_prev: Array, conditions: Conditions, effort: float
    ) -> Candidate | None:
        at, signals = self.problem.model.dynamics.layout, signals.copy()
        u = signals[:, at.u]
        signals[0, at.du], signals[1:, at.du] = u[0] - u_prev, u[1:] - u[:-1]
        slack = self.slack(signals, conditions)
        if smallest(slack[self.hard]) >= 0:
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
        table = np.full(self.rows.cells.shape, np.inf)
        table[self.rows.cells] = np.where(self.hard, self.rows.pick(conditions.limits), np.inf)
        return self.problem.data.limits.of_inputs(table[:-1])

    def fault_of_the_gain(self, conditions: Conditions) -> str | None:
        """Say so if the feedback moves an input that equal limits pin, which no plan can mend."""
        limits, names = self.problem.data.limits, self.problem.model.inputs
        table = np.full(self.rows.cells.shape, np.inf)
        table[self.rows.cells] = np.where(self.hard, np.inf, self.rows.pick(conditions.limits))
        random = limits.of_inputs(table)
        for signal, is_pinned in (
            ("u", random.u_min == random.u_max),
            ("du", random.du_min == random.du_max),
        ):
            if is_pinned.any():
                name = names[int(np.argmax(is_pinned.any(axis=0)))]
                return (
                    f"{signal}_min and {signal}_max pin the input {name}, but the gain of feedback "
                    "moves it with the noise, so no confidence can be met. Pass as feedback a gain "
                    "whose row for that input is zero, or no feedback."
                )
        return None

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
        return float(np.square(self._cost_roots @ self.noise_response).sum())

    @cached_property
    def _from_forecast(self) -> Array:
        return self._mean_loop.respond(drives=self._mean_loop.mean_drives)

    @cached_property
    def _row_sensitivity(self) -> Array:
        return np.abs(self.rows.response(self.loop.respond(drives=self.loop.input_drives[:-1])))

    def _whitened(self, response: Array) -> Array:
        """Return moves that span `response`, and in which the cost's Hessian is the identity."""
        size = response.shape[2]
        weighted = (self._cost_roots @ response).reshape(-1, size)
        root = np.linalg.qr(weighted[weighted.any(axis=1)], mode="r")
        inverse, _ = lapack.dtrtri(root)
        return (response.reshape(-1, size) @ flushed(inverse, axis=1)).reshape(response.shape)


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
