"""A plan: the mean inputs, states and outputs over the horizon, with their certificate."""

from functools import cached_property
from typing import Any

import control
import numpy as np

from smpc.arrays import Array, frozen
from smpc.chance.outcome import Outcome
from smpc.chance.result import Certified
from smpc.mpc.conditions import Setting
from smpc.mpc.model import Model, over_time
from smpc.mpc.prediction import Prediction
from smpc.mpc.problem import Problem


class Plan(Certified):
    """The policy ``u_t = u[t] − gain (x_t − x[t])``, which without feedback is just ``u[t]``.

    Attributes
    ----------
    u : (N, nu) ndarray
    x : (N + 1, nx) ndarray
    y : (N + 1, ny) ndarray
        The means.
    u_std, x_std, y_std : ndarray
        Their standard deviations.
    gain : (nu, nx) ndarray
        Zero without feedback; (N, nu, nx) if it varies.
    cost : float
        The expected cost.
    mean_cost : float
        The cost of the mean trajectory.
    certified : float
        A lower bound on the probability that all limits hold together.
    promise : {"proven", "statistical"}
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    risks : dict of str to (N + 1,) ndarray
        Each limit's own probability of violation, by step.
    status : {"optimal", "safest", "least-violation", "kept"}
        The cheapest plan that is safe enough; the safest one; the one whose mean is least beyond
        the limits, when no confidence is left; or the previous plan, carried on.
    method : str
    solver : {"fast", "ipopt", "none"}
    problem : Problem
    """

    status: str
    _prediction: Prediction
    _setting: Setting
    _u_prev: Array

    def __init__(
        self,
        prediction: Prediction,
        setting: Setting,
        u_prev: Array,
        outcome: Outcome,
        method: str,
        status: str = "optimal",
    ) -> None:
        frozen(outcome.evaluation.value)
        self._set(
            _prediction=prediction,
            _setting=setting,
            _u_prev=u_prev,
            _outcome=outcome,
            _noise=prediction.noise,
            method=method,
            status=status,
        )

    @property
    def problem(self) -> Problem:
        return self._prediction.problem

    @property
    def u(self) -> Array:
        return self._part(self._signals, "u")[:-1]

    @property
    def x(self) -> Array:
        return self._part(self._signals, "x")

    @property
    def y(self) -> Array:
        return self._part(self._signals, "y")

    @property
    def u_std(self) -> Array:
        return self._part(self._prediction.deviations, "u")[:-1]

    @property
    def x_std(self) -> Array:
        return self._part(self._prediction.deviations, "x")

    @property
    def y_std(self) -> Array:
        return self._part(self._prediction.deviations, "y")

    @property
    def gain(self) -> Array:
        gain = self.problem.gain
        return (
            gain if gain.ndim == 2 else frozen(over_time(gain, self._prediction.start, len(self.u)))
        )

    @cached_property
    def mean_cost(self) -> float:
        return self._prediction.cost(self._signals - self._setting.references)

    @property
    def cost(self) -> float:
        return self.mean_cost + self._prediction.noise_cost

    @property
    def risks(self) -> dict[str, Array]:
        cells, labels = self._prediction.rows.cells, self.problem._limits.labels
        table = np.zeros(cells.shape)
        table[cells] = self._noise.row_risks(self._outcome.evaluation.slack)
        return {labels[column]: table[:, column] for column in np.flatnonzero(cells.any(axis=0))}

    def to_response(self) -> Any:
        """Return the means as a `control.TimeResponseData`, with the last input held."""
        u = self._part(self._signals, "u")
        return time_response(self.problem.model, self.x, u, self.y, self._prediction.start)

    def __repr__(self) -> str:
        status = "" if self.status == "optimal" else f" ({self.status})"
        return (
            f"Plan by {self.method}{status} over {len(self.u)} steps: cost {self.cost:.6g}, "
            f"{self._describe_certificate()}, first input {np.array2string(self.u[0], precision=4)}"
        )

    @property
    def _signals(self) -> Array:
        return self._outcome.evaluation.value

    def _part(self, signals: Array, name: str) -> Array:
        return frozen(signals[:, getattr(self.problem.model._layout, name)])


def time_response(model: Model, x: Array, u: Array, y: Array, start: int = 0) -> Any:
    """Wrap signals of shape (steps, n), or (runs, steps, n) for several traces."""
    runs = [f"run {i}" for i in range(len(x))] if x.ndim == 3 else None
    y, x, u = (np.moveaxis(signal, -1, 0).copy() for signal in (y, x, u))
    return control.TimeResponseData(
        (start + np.arange(x.shape[-1])) * (model.dt or 1.0),
        y,
        x,
        u,
        output_labels=list(model.outputs),
        state_labels=list(model.states),
        input_labels=list(model.inputs),
        issiso=False,
        multi_trace=bool(runs),
        trace_labels=runs,
        trace_types=runs and ["custom"] * len(runs),
        sysname="smpc",
    )
