"""A plan: the mean inputs, states and outputs over the horizon, with their certificate."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, frozen
from smpc.chance.certificate import HasCertificate, describe_certificate, rounded_down
from smpc.chance.probability import SAMPLES, Estimate, estimate_worst_group
from smpc.chance.row_noise import RowNoise
from smpc.chance.task import COLD, Candidate, SearchState
from smpc.errors import printable
from smpc.model.plant import Layout
from smpc.prediction.collisions import probability_among_obstacles
from smpc.prediction.prediction import Prediction
from smpc.prediction.runs import Runs
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.limits import SCOPES
from smpc.problem.problem import Problem
from smpc.tables import html_of_steps, load_pandas, signal_frame, time_response, with_last_step

#: The statuses of a plan that falls short of the confidence in limits that its inputs can move.
INFEASIBLE = (
    "safest",
    "least-violation",
    "lost-sample",
    "time-limit-safest",
    "overspent",
    "runaway",
)


class PlanDetails(NamedTuple):
    """What a plan was made from. The candidate's value is the mean signals."""

    window: Window
    #: Returns the window's prediction. The tube builds one only if a user asks for the spread.
    predict: Callable[[], Prediction]
    conditions: Conditions
    u_prev: Array
    candidate: Candidate
    #: Where the search ended, for the next one to start from.
    search_state: SearchState = COLD
    #: For an open loop: the metered disturbance that its certificate is conditional on.
    w_prev: Array | None = None
    #: As in a `Plan`.
    obstacle_search: str | None = None
    #: Where a search among obstacles that was stopped would go on.
    open_nodes: tuple[Any, ...] = ()
    #: On a nonlinear model: that of a certificate for its equations, if the plan has one.
    level: float | None = None
    #: As in a `Plan`.
    gap: float | None = None

    @property
    def gain(self) -> Array:
        """The gain on the state with its delay lines; with a time axis if it varies."""
        window = self.window
        gain = window.spec.gain if window.gain is None else window.gain
        return frozen(gain if gain.ndim == 2 else window.gains(window.steps))

    @property
    def prediction(self) -> Prediction:
        """The window's spread and rows."""
        return self.predict()

    def tolerances(self, is_first: bool) -> Array | None:
        """Return how far each cell of the table of limits may be exceeded; None if none may.

        After a run's first plan, an output that no input can move has been decided already, perhaps
        by noise, and so gets no tolerance from this plan.
        """
        tolerance = self.candidate.tolerance
        if tolerance is None:
            return None
        prediction = self.prediction
        return prediction.rows.as_table(np.where(prediction.is_movable | is_first, tolerance, 0.0))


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
        Zero without feedback; (N, nu, nx) if it varies, as optimal feedback does.
    past_input_gain : (lags, nu, nu) ndarray
        With a dead time, "lqr" and "optimal" also act on the inputs that are still on their way:
        ``u_t`` has the further terms ``−past_input_gain[k] (u_{t−1−k} − u[t − 1 − k])``. It has a
        leading time axis if `gain` has.
    cost : float
        The expected cost of the horizon under this policy, with an upper bound for a peak charge.
        For the tube that is the cost of the nominal plan plus that of its spread, and not the run's
        expected cost.
    mean_cost : float
        The cost of the mean trajectory.
    certified : float
        A lower bound on the probability of the event that `scope` names: that all limits hold
        together over the horizon, or at each step, or each limit at each step.
    scope : {"horizon", "step", "limit"}
    promise : {"proven", "statistical", "linearised", "calibrated", "adaptive"}
        "linearised" holds for a nonlinear model's linearisation along the plan, and not for the
        plant. That is so for the later plans of a receding horizon.
        "calibrated" and "adaptive" are no promise of the plan's own: `certified`, `risks` and
        `probability` are then for a scaled noise, and the promise is that of the `Calibration` or
        of the `AdaptiveController`.
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    risks : dict of str to (N + 1,) ndarray
        Each limit's own probability of violation under Gaussian noise, by step. An obstacle's is
        that of being on the wrong side of the half-planes that stand for it. A nonlinear model's
        are those of its linearisation, as the standard deviations are.
    obstacle_search : {"finished", "stopped", "local"} or None
        "finished" has tried all ways round the obstacles. "stopped" has reached its limit or
        `time_limit`, so a cheaper way may exist. "local" has kept to the way of an earlier plan.
    gap : float or None
        With switches: the fraction of `cost` by which a plan that Boole's bound certifies may be
        cheaper. None without them, and for a plan that was not chosen for its cost.
    status : str
        "optimal" is the cheapest plan that is safe enough, and "kept" a mission's previous plan.
        "time-limit" is safe enough too, but the search for a cheaper one ran out of time.
        The others fall short of the confidence. "safest" comes nearest to the margins asked for,
        and "time-limit-safest" nearest in the time allowed. "least-violation" has given up the
        rows that are out of reach, so no confidence is left. "lost-sample" certifies 0, because a
        missing measurement has voided the promise. "unavoidable-risk" is optimal but for limits
        that no input can move, as within a dead time; `certified` and `risks` include those.
        "overspent" is safe enough by itself, but its next step takes more risk than the earlier
        steps of a receding horizon have left. "runaway" is a step of one whose state would grow
        for ever: it has given up the outputs' limits to prevent that, or cannot prevent it.
        "unverified" is optimal for a nonlinear model's linearisation, and its runs found no fault,
        but those that would certify the confidence take too long.
    method : str
    solver : {"fast", "ipopt", "none"}
    problem : Problem

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> plan = smpc.OpenLoopController(problem, method="boole").solve(-1)
    >>> plan.u.shape, plan.promise, round(plan.certified, 4)
    ((5, 1), 'proven', 0.9)
    >>> plan.y_std[:, 0].round(3)
    array([0.   , 0.1  , 0.141, 0.173, 0.2  , 0.224])
    """

    status: str
    _make_details: Callable[[], PlanDetails]

    def __init__(
        self, details: PlanDetails | Callable[[], PlanDetails], method: str, status: str
    ) -> None:
        if isinstance(details, PlanDetails):
            frozen(details.candidate.value)
            self._set(details=details, _candidate=details.candidate, method=method, status=status)
        else:
            self._set(_make_details=details, method=method, status=status)

    def __getstate__(self) -> dict[str, Any]:
        # The function that makes the details holds much more than they do.
        return vars(Plan(self.details, self.method, self.status))

    @cached_property
    def details(self) -> PlanDetails:
        """For smpc's own modules. The tube makes them only for a plan that someone reads."""
        details = self._make_details()
        frozen(details.candidate.value)
        return details

    @cached_property
    def _candidate(self) -> Candidate:  # type: ignore[override]
        return self.details.candidate

    @property
    def problem(self) -> Problem:
        return self.details.window.spec.problem

    @property
    def scope(self) -> str:
        return self.problem.scope

    @property
    def promise(self) -> str:
        if self.details.conditions.noise_scale is not None:
            return self.details.conditions.scaled_by
        is_linearised = self.details.window.is_linearised and self.details.level is None
        return "linearised" if is_linearised else super().promise

    @property
    def level(self) -> float:
        return self.details.level or super().level

    @property
    def u(self) -> Array:
        return frozen(self._candidate.value[:-1, self._layout.u])

    @property
    def x(self) -> Array:
        return frozen(self._candidate.value[:, self._layout.own])

    @property
    def y(self) -> Array:
        return frozen(self._candidate.value[:, self._layout.y])

    @property
    def u_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:-1, self._layout.u])

    @property
    def x_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:, self._layout.own])

    @property
    def y_std(self) -> Array:
        return frozen(self.details.prediction.deviations[:, self._layout.y])

    @property
    def gain(self) -> Array:
        return self.details.gain[..., self._layout.own]

    @property
    def past_input_gain(self) -> Array:
        model = self.problem.model
        gain = self.details.gain
        lines = model.plant.lines
        by_lag = np.zeros((*gain.shape[:-2], lines.lengths[: model.nu].max(), model.nu, model.nu))
        for state in range(lines.known - lines.own):
            by_lag[..., lines.lags[state] - 1, :, lines.signals[state]] = gain[
                ..., lines.own + state
            ]
        return frozen(by_lag)

    @cached_property
    def mean_cost(self) -> float:
        details = self.details
        cost = details.prediction.cost(self._candidate.value, details.conditions, has_spread=False)
        return cost + self._start_cost

    @cached_property
    def cost(self) -> float:
        prediction = self.details.prediction
        cost = prediction.cost(self._candidate.value, self.details.conditions)
        return cost + prediction.noise_cost + self._start_cost

    @property
    def _start_cost(self) -> float:
        return float(self.details.window.spec.start_cost(self.u, self.details.u_prev))

    @property
    def gap(self) -> float | None:
        return self.details.gap

    @property
    def risks(self) -> dict[str, Array]:
        rows = self.details.prediction.rows
        of_rows = self._noise.row_risks(self._candidate.slack)
        labels = rows.labels()
        risks: dict[str, Array] = {}
        for row in np.argsort(rows.columns, kind="stable").tolist():
            if not rows.on_mean[row]:
                if labels[row] not in risks:
                    risks[labels[row]] = np.zeros(len(rows.cells))
                by_step = risks[labels[row]]
                by_step[rows.steps[row]] = min(by_step[rows.steps[row]] + of_rows[row], 1.0)
        return risks

    @property
    def obstacle_search(self) -> str | None:
        has_obstacles = self.details.conditions.obstacles is not None
        return self.details.obstacle_search or ("local" if has_obstacles else None)

    def probability(self, *, seed: int | None = 0, samples: int = SAMPLES) -> Estimate:
        """Estimate the true probability that `certified` bounds; see `smpc.probability`.

        Obstacles count by their true shapes, each with one error in its position for a whole run.
        A nonlinear model's runs follow its equations, for a few seconds at most, and are judged by
        the half-planes that stand for any obstacles.
        """
        conditions = self.details.conditions
        found = self._candidate
        prediction = self.details.prediction
        if prediction.window.is_linearised and conditions.noise_scale is None:
            return Runs(prediction, found.value).probability(found.slack, seed, samples)
        if conditions.added is not None:
            return probability_among_obstacles(
                prediction, found.value, found.slack, conditions, seed, samples
            )
        groups = prediction.rows.groups(self.problem.spec)
        if groups is None:
            return super().probability(seed=seed, samples=samples)
        return estimate_worst_group(
            self._noise, self._candidate.slack, groups.labels, seed, samples
        )

    def to_response(self) -> Any:
        """Return the means as a `control.TimeResponseData`, with the last input held."""
        u = self._candidate.value[:, self._layout.u]
        return time_response(self.problem.model, self.x, u, self.y, self.details.window.start)

    def to_pandas(self) -> Any:
        """Return the means and deviations as a DataFrame, with a row for each step 0…N.

        Its columns are pairs such as ``("y", name)`` and ``("y_std", name)``, for x, u and y. Step
        N has no input, so u is NaN there.
        """
        model = self.problem.model
        signals = {
            "x": (model.states, self.x),
            "u": (model.inputs, with_last_step(self.u)),
            "y": (model.outputs, self.y),
            "x_std": (model.states, self.x_std),
            "u_std": (model.inputs, with_last_step(self.u_std)),
            "y_std": (model.outputs, self.y_std),
        }
        return signal_frame(signals, load_pandas().RangeIndex(len(self.x), name="step"))

    def _repr_html_(self) -> str:
        names = [*self.problem.model.inputs, *self.problem.model.outputs]
        means = np.hstack([with_last_step(self.u), self.y])
        deviations = np.hstack([with_last_step(self.u_std), self.y_std])
        risks = sum(self.risks.values(), np.zeros(len(means)))
        return html_of_steps(repr(self), names, means, deviations, risks)

    def __repr__(self) -> str:
        status = "" if self.status == "optimal" else f" ({self.status})"
        if self.obstacle_search == "stopped":
            status += " (the search among the obstacles was stopped)"
        title = f"Plan by {self.method}{status} over {len(self.u)} steps"
        cost = f"cost {self.cost:.6g}"
        if self.gap is not None and self.gap >= 1e-3:
            cost += f" (gap {self.gap:.1%})"
        first = f"first input {self._first_input_in_words()}"
        if by_limit := _certificates_by_limit(self):
            return printable("\n  ".join([f"{title}: {cost}, {first}", *by_limit]))
        has_asked = self.problem.confidence is not None
        asked = f"asked {self.problem.spec.confidence:.12g}, " if has_asked else ""
        return f"{title}: {cost}, {asked}{certificate_of(self)}, {first}"

    def _first_input_in_words(self) -> str:
        is_rounding = np.abs(self.u[0]) < 1e-12 * np.abs(self.u).max(axis=0)
        return np.array2string(np.where(is_rounding, 0.0, self.u[0]), precision=4)

    @property
    def _noise(self) -> RowNoise:
        return self.details.prediction.noise_under(self.details.conditions)

    @property
    def _layout(self) -> Layout:
        return self.problem.spec.plant.layout


def certificate_of(plan: Plan) -> str:
    """Return a plan's certificate in words, with the event that it is about."""
    if (scale := plan.details.conditions.noise_scale) is not None:
        planned = scale[plan.details.prediction.rows.columns]
        # The promise is the calibration's or the adaptive controller's, and is about runs.
        return (
            f"planned for {rounded_down(plan.certified)}{SCOPES[plan.scope]} under "
            f"{(planned if planned.size else scale).max():.3g} times the noise ({plan.promise})"
        )
    return describe_certificate(plan, SCOPES[plan.scope])


def _certificates_by_limit(plan: Plan) -> list[str]:
    """Return a line for each limit that is at risk, if each has its own confidence."""
    spec = plan.problem.spec
    prediction = plan.details.prediction
    if not isinstance(spec.asked, Mapping):
        return []
    lines = []
    risk = 1 - plan.certified
    verb = "certified" if plan.details.conditions.noise_scale is None else "planned for"
    for column in np.unique(prediction.rows.columns[prediction.noise.random]):
        # The plan's risk is the largest of the limits' own, each over its share of that allowed.
        asked = float(spec.confidences[column])
        own = 1 - risk * (1 - asked) / (1 - spec.confidence) if plan.certified else 0.0
        own = max(own, asked) if plan.certified >= spec.confidence else own
        lines.append(
            f"{spec.limits.labels[column]}: asked {asked:.12g}, {verb} {rounded_down(own)} at each "
            f"step ({plan.promise})"
        )
    return lines


def without_promise(plan: Plan, status: str) -> Plan:
    """Return the same plan, certifying 0."""
    candidate = plan.details.candidate._replace(risk=1.0)
    return Plan(plan.details._replace(candidate=candidate), plan.method, status)
