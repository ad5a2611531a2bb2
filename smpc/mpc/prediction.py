"""One window's signals as an affine function of the decisions, and their noise."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array
from smpc.chance.noise import Noise
from smpc.errors import InputError
from smpc.mpc.conditions import Setting
from smpc.mpc.cost import cost_roots
from smpc.mpc.dynamics import Loop
from smpc.mpc.limits import saturate
from smpc.mpc.problem import Problem
from smpc.mpc.rows import Rows

# Beyond this growth, rounding takes more than half the digits of a plan's last steps.
_MOST_GROWTH = 1e8
# A solver may overstep a hard limit by this fraction of the input's size; it is then saturated.
_SOLVER_ERROR = 1e-8


class Prediction:
    """The mean signals ``centre + moves @ v``, whose cost is the centre's plus ``‖v‖²``.

    Signals have the shape (steps + 1, signals), with ``(x, u, y, Δu)`` in each row. The centre is
    the best plan without limits. Predicting under the feedback keeps long horizons accurate.

    Parameters
    ----------
    problem : Problem
    spread : array
        A square root of the covariance of the `Loop`'s first state.
    prior : (nx, nx) array
        The covariance of the estimation error before the first measurement.
    start : int
        The time of the window's first step.
    elapsed : int
        The steps of the horizon that have already passed.
    endless : bool
        Whether the feedback still acts at the last step.
    """

    def __init__(
        self,
        problem: Problem,
        spread: Array,
        prior: Array,
        start: int = 0,
        elapsed: int = 0,
        endless: bool = False,
    ) -> None:
        self.problem, self.start, self.elapsed = problem, start, elapsed
        steps = problem.horizon - elapsed
        free = min(problem.control_horizon or steps, steps)
        self.loop = self._planned = Loop(problem, start, steps, steps + endless, prior)
        self.growth = _checked_growth(self.loop, problem, "horizon")
        if free < steps + endless:
            self._planned = Loop(problem, start, steps, free, prior)
            self.growth = max(
                self.growth, _checked_growth(self._planned, problem, "control_horizon")
            )
        self.rows = Rows(problem, start, elapsed)
        self.cost_roots = cost_roots(problem, start, steps)

        self.noise_response = self.loop.respond(spread, self.loop.noise_drives)
        self.noise = Noise(
            self.rows.response(self.noise_response), self.noise_response[self.rows.signals]
        )
        self.hard = self.rows.on_inputs & self.noise.certain

        self.from_start = self._planned.from_start()
        self.moves, self._pull = self._whitened(
            self._planned.respond(None, self._planned.input_drives[:free])
        )
        self.G = self.rows.response(self.moves)
        self._hard_reach = np.linalg.norm(self.G[self.hard], axis=1)

    def free_response(self, x: Array, u_prev: Array, w_mean: Array) -> Array:
        """Return the mean signals with no decision made."""
        signals = self.from_start @ np.concatenate([x, u_prev])
        return np.asarray(
            signals + self._from_forecast @ w_mean.ravel() if w_mean.any() else signals
        )

    def best_move(self, error: Array) -> Array:
        """Return the v that best cancels `error`, the signals less their references."""
        return -(self._pull @ error.reshape(self._pull.shape[1], *error.shape[2:]))

    def moved(self, v: Array) -> Array:
        """Return ``moves @ v``."""
        steps, signals, size = self.moves.shape
        return (self.moves.reshape(-1, size) @ v).reshape(steps, signals, *v.shape[1:])

    def cost(self, error: Array) -> float:
        """Return the cost of signals that are `error` away from their references."""
        weighted = (self.cost_roots @ error[:, :, None]).ravel()
        return float(weighted @ weighted)

    def finished(
        self, signals: Array, u_prev: Array, setting: Setting, size: float
    ) -> tuple[Array, Array] | None:
        """Saturate the hard inputs, and return the signals with their slack in every row.

        None means that a hard limit is broken by more than the error of solving for a v of `size`.
        """
        limits = self.rows.limits(setting.limits)
        if not self._hard_reach.size:
            return signals, limits - self.rows.values(signals)
        at, signals = self.problem.model._layout, signals.copy()
        u = signals[:, at.u]
        signals[0, at.du], signals[1:, at.du] = u[0] - u_prev, u[1:] - u[:-1]
        slack = limits - self.rows.values(signals)
        if (slack[self.hard] >= 0).all():
            return signals, slack
        allowed = _SOLVER_ERROR * (self._hard_reach * size + np.abs(limits[self.hard]))
        if (slack[self.hard] < -allowed).any():
            return None
        before = u.copy()
        for k, h in enumerate(self.hard_limits(setting)):
            u_prev = u[k] = saturate(u[k], u_prev, h)
        u[-1] = u[-2]
        # The other signals are left as solved, so each row pays for what saturation might do.
        slack -= self._row_sensitivity @ np.abs(u - before)[:-1].ravel()
        slack[self.hard] = np.maximum(slack[self.hard], 0.0)
        return signals, slack

    def hard_limits(self, setting: Setting) -> Array:
        """Return the inputs' part of the table for the steps 0…N−1, with only the hard limits."""
        table = np.full(self.rows.cells.shape, np.inf)
        table[self.rows.cells] = np.where(self.hard, self.rows.limits(setting.limits), np.inf)
        return table[:-1, self.problem._limits.on_inputs]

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
        return self._planned.respond(None, self._planned.mean_drives)

    @cached_property
    def _row_sensitivity(self) -> Array:
        return np.abs(self.rows.response(self.loop.respond(None, self.loop.input_drives[:-1])))

    def _whitened(self, response: Array) -> tuple[Array, Array]:
        """Return moves of unit cost that span `response`, and the cost's gradient along them."""
        size = response.shape[2]
        weighted = (self.cost_roots @ response).reshape(-1, size)
        root = np.linalg.qr(weighted[weighted.any(axis=1)], mode="r")
        moves = (response.reshape(-1, size) @ lapack.dtrtri(root)[0]).reshape(response.shape)
        pull = self.cost_roots.swapaxes(1, 2) @ self.cost_roots @ moves
        return moves, pull.reshape(-1, size).T


def _checked_growth(loop: Loop, problem: Problem, argument: str) -> float:
    growth = loop.growth()
    if growth <= _MOST_GROWTH:
        return growth
    if argument == "control_horizon":
        remedy = (
            "lengthen control_horizon, since the inputs that it holds cannot stabilise the plant"
        )
    elif problem.feedback is None:
        remedy = "pass feedback='lqr', or shorten horizon"
    else:
        remedy = "check that feedback stabilises the plant and sensor sees its unstable modes"
    raise InputError(
        f"over a horizon of {problem.horizon} the spread grows by a factor of {growth:.1e}, and "
        f"double precision can certify at most {_MOST_GROWTH:.0e}; {remedy}"
    )
