"""A plan: the mean inputs, states and outputs over the horizon, with their certificate."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np

from smpc.arrays import Array, frozen, over_time
from smpc.chance.candidate import Candidate
from smpc.chance.certificate import HasCertificate, describe_certificate
from smpc.errors import InfeasibleWarning
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.dynamics import Layout
from smpc.problem.model import Model
from smpc.problem.problem import Problem

#: The statuses of a plan that falls short of the confidence.
INFEASIBLE = ("safest", "least-violation")


class PlanDetails(NamedTuple):
    """What a plan was made from. The candidate's value is the mean signals."""

    prediction: Prediction
    conditions: Conditions
    u_prev: Array
    candidate: Candidate

    def widen(self, tolerances: Array) -> None:
        """Raise each limit's entry of `tolerances`, shape (..., columns), to this plan's."""
        if self.candidate.tolerance is not None:
            of_plan = np.zeros(tolerances.shape[-1])
            np.maximum.at(of_plan, self.prediction.rows.columns, self.candidate.tolerance)
            np.maximum(tolerances, of_plan, out=tolerances)


class Plan(HasCertificate):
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
        The expected cost of the horizon under this policy. For the tube that is the cost of the
        nominal plan plus that of the stationary spread, and not the run's expected cost.
    mean_cost : float
        The cost of the mean trajectory.
    certified : float
        A lower bound on the probability that all limits hold together.
    promise : {"proven", "statistical", "calibrated"}
        "calibrated" is no promise of the plan's own: `certified`, `risks` and `probability` are
        then for the scaled noise of a `Calibration`, which holds the promise.
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    risks : dict of str to (N + 1,) ndarray
        Each limit's own probability of violation under Gaussian noise, by step.
    status : {"optimal", "safest", "least-violation", "kept"}
        The cheapest plan that is safe enough; the safest one; the one whose mean is least beyond
        the limits, when no confidence is left; or the previous plan, carried on.
    method : str
    solver : {"fast", "ipopt", "none"}
    problem : Problem
    """

    status: str
    #: For smpc's own modules.
    details: PlanDetails

    def __init__(self, details: PlanDetails, method: str, status: str) -> None:
        frozen(details.candidate.value)
        self._set(
            details=details,
            method=method,
            status=status,
            _candidate=details.candidate,
            _noise=details.prediction.noise,
        )

    @property
    def problem(self) -> Problem:
        return self.details.prediction.problem

    @property
    def promise(self) -> str:
        return super().promise if self.details.prediction.window.noise_scale == 1 else "calibrated"

    @property
    def u(self) -> Array:
        return frozen(self._candidate.value[:-1, self._layout.u])

    @property
    def x(self) -> Array:
        return frozen(self._candidate.value[:, self._layout.x])

    @property
    def y(self) -> Array:
        return frozen(self._candidate.value[:, self._layout.y])

    @property
    def u_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:-1, self._layout.u])

    @property
    def x_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:, self._layout.x])

    @property
    def y_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:, self._layout.y])

    @property
    def gain(self) -> Array:
        gain, window = self.problem.gain, self.details.prediction.window
        return gain if gain.ndim == 2 else frozen(over_time(gain, window.start, window.steps))

    @cached_property
    def mean_cost(self) -> float:
        details = self.details
        return details.prediction.cost(self._candidate.value - details.conditions.references)

    @property
    def cost(self) -> float:
        return self.mean_cost + self.details.prediction.noise_cost

    @property
    def risks(self) -> dict[str, Array]:
        cells, labels = self.details.prediction.rows.cells, self.problem.data.limits.labels
        table = np.zeros(cells.shape)
        table[cells] = self._noise.row_risks(self._candidate.slack)
        return {labels[column]: table[:, column] for column in np.flatnonzero(cells.any(axis=0))}

    def to_response(self) -> Any:
        """Return the means as a `control.TimeResponseData`, with the last input held."""
        u, start = self._candidate.value[:, self._layout.u], self.details.prediction.window.start
        return time_response(self.problem.model, self.x, u, self.y, start)

    def __repr__(self) -> str:
        status = "" if self.status == "optimal" else f" ({self.status})"
        return (
            f"Plan by {self.method}{status} over {len(self.u)} steps: cost {self.cost:.6g}, "
            f"{describe_certificate(self)}, first input {np.array2string(self.u[0], precision=4)}"
        )

    @property
    def _layout(self) -> Layout:
        return self.problem.model.dynamics.layout


def warn_if_infeasible(plan: Plan | None) -> bool:
    """Warn the user if the plan falls short of the confidence, and tell whether it does."""
    if plan is None or plan.status not in INFEASIBLE:
        return False
    message = (
        f"the confidence is out of reach at this step, so the {plan.status} plan was applied "
        f"({describe_certificate(plan)}). Further such steps show only in plan.status."
    )
    if fault := plan.details.prediction.fault_of_the_gain(plan.details.conditions):
        message += f" The cause: {fault}"
    warnings.warn(message, InfeasibleWarning, stacklevel=3)
    return True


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
        multi_trace=runs is not None,
        trace_labels=runs,
        trace_types=None if runs is None else ["custom"] * len(runs),
        sysname="smpc",
    )
