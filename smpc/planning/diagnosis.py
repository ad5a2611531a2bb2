"""A window that has no safe plan: why, and how to plan around limits that no input moves."""

import warnings

import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.bound import Method, loosest_form
from smpc.chance.certificate import out_of_reach
from smpc.chance.methods.boole import as_smooth
from smpc.chance.normal import FAR
from smpc.chance.scope import bound_for
from smpc.chance.task import Candidate
from smpc.errors import InfeasibleError, InfeasibleWarning, SolverError, printable
from smpc.planning.plan import INFEASIBLE, Plan, certificate_of
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import LIMITS
from smpc.problem.limits import SCOPES
from smpc.problem.spec import Spec

# A spread that has grown by this factor is one that feedback would cut.
_GROWN = 1.5


def why_infeasible(
    prediction: Prediction, method: Method, safest: Candidate, conditions: Conditions
) -> InfeasibleError:
    """Return the error for a window whose safest plan falls short of the confidence."""
    if fault := fault_of_the_gain(prediction, conditions):
        return InfeasibleError(fault, 1 - safest.risk)
    spec = prediction.spec
    noise = prediction.noise_under(conditions)
    names = prediction.rows.names()
    event = SCOPES[spec.scope]
    error = out_of_reach(method, spec.confidence, safest, noise, names, event)
    advice = lack_of_feedback(prediction, safest, conditions)
    if (noise.row_risks(safest.slack)[~prediction.is_movable] > 1 - spec.confidence).any():
        advice = dead_time_advice(spec).strip() or advice
    return InfeasibleError(f"{error} {advice}".strip(), error.best_confidence)


def dead_time_advice(spec: Spec) -> str:
    """Return a sentence on a limit that no input moves, if the inputs have a dead time."""
    lines = spec.plant.lines
    return (" Within the dead time only the earlier input acts, which is u_prev.") * (
        lines.known > lines.own
    )


def lack_of_feedback(prediction: Prediction, safest: Candidate, conditions: Conditions) -> str:
    """Return advice if the mean keeps its limits, and the risk is where the spread has grown."""
    noise = prediction.noise_under(conditions)
    rows = prediction.rows
    if prediction.spec.feedback is not None or not noise.size or (safest.slack < 0).any():
        return ""
    riskiest = int(np.argmax(noise.row_risks(safest.slack)))
    of_limit = noise.row_deviations[(rows.columns == rows.columns[riskiest]) & noise.random]
    growth = noise.row_deviations[riskiest] / of_limit.min(initial=np.inf)
    if growth < _GROWN:
        return ""
    return (
        f"The problem has no feedback, so the spread at {rows.labels()[riskiest]} grows "
        f"{growth:,.{int(growth < 10)}f}-fold over the horizon: try feedback='lqr' or 'optimal' in "
        "the Problem."
    )


def fault_of_the_gain(prediction: Prediction, conditions: Conditions) -> str | None:
    """Return a message if the feedback moves an input that equal limits pin; else None."""
    limits = prediction.spec.limits
    is_moved = prediction.rows.pick(limits.pinned(conditions.limits)) & prediction.noise.random
    if not is_moved.any():
        return None
    keyword, _, name = limits.labels[prediction.rows.columns[np.argmax(is_moved)]].partition(" of ")
    signal = LIMITS[keyword].signal
    return (
        f"{signal}_min and {signal}_max pin the input {name}, but the gain of feedback moves "
        "it with the noise, so no confidence can be met. Use feedback='optimal', or a gain "
        "whose row for that input is zero."
    )


def conflict_of_hard_limits(
    prediction: Prediction, u_prev: Array, conditions: Conditions
) -> Exception:
    """Find the first hard limit that no inputs can meet, by following their range forward."""
    window = prediction.window
    hard_limits = prediction.rows.input_limits(conditions.limits, prediction.hard)
    low = high = u_prev
    for step in range(window.steps):
        u_min, u_max, du_min, du_max, _, _ = hard_limits.at(step)
        if prediction.blocks.is_held[step]:
            du_min = np.maximum(du_min, 0)
            du_max = np.minimum(du_max, 0)
        low = np.maximum(low + du_min, u_min)
        high = np.minimum(high + du_max, u_max)
        if (low > high).any():
            name = window.spec.plant.input_names[int(np.argmax(low - high))]
            return InfeasibleError(
                f"the hard limits of input {name} conflict by {(low - high).max():.4g} at step "
                f"{window.elapsed + step}: u_min and u_max are out of reach from "
                "u_prev within du_min, du_max and control_horizon. Check u_prev, or relax a "
                "limit."
            )
    if np.isfinite(hard_limits.h).any():
        polytopes = enumerate(window.spec.polytopes)
        names = [p.name or f"polytopes[{i}]" for i, p in polytopes if p.on == "u"]
        return InfeasibleError(
            f"no inputs keep {', '.join(names)} together with the other hard limits on the "
            "inputs and their rates. Check u_prev, or relax one of them."
        )
    return SolverError(
        "no solver found inputs within their hard limits; check the problem's scaling"
    )


def shortfall_of(plan: Plan) -> str | None:
    """Return the warning for a plan that falls short of the confidence; None for any other."""
    if plan.status not in (*INFEASIBLE, "unavoidable-risk"):
        return None
    details = plan.details
    message = (
        f"the confidence is out of reach at this step, so the {plan.status} plan was applied "
        f"({certificate_of(plan)}). Further such steps show only in plan.status."
    )
    if plan.status == "lost-sample":
        message = (
            "a measurement was lost, and this controller needs them all for its promise. Further "
            "such steps show only in plan.status. A RecedingHorizonController allows for the gap."
        )
    elif plan.status == "unavoidable-risk":
        message = (
            f"{_riskiest_unmovable(plan)}, which no input can move any more, is riskier than the "
            f"confidence allows ({certificate_of(plan)}); the other limits were planned as usual. "
            "Further such steps show only in plan.status."
        )
    elif plan.status == "time-limit-safest":
        message = (
            f"time_limit ran out before a safe plan was found, so the safest in hand was applied "
            f"({certificate_of(plan)}). Further such steps show only in plan.status."
        )
    elif details.window.elapsed:
        message = (
            "the noise has taken the mission to where its policy would break a limit, so the "
            f"{plan.status} plan was applied ({certificate_of(plan)}). The confidence allows for "
            "such runs. Further such steps show only in plan.status."
        )
    elif fault := fault_of_the_gain(details.prediction, details.conditions):
        message += f" The cause: {fault}"
    elif advice := lack_of_feedback(details.prediction, details.candidate, details.conditions):
        message += f" {advice}"
    return message


def _riskiest_unmovable(plan: Plan) -> str:
    prediction = plan.details.prediction
    details = plan.details
    risks = prediction.noise_under(details.conditions).row_risks(details.candidate.slack)
    return prediction.rows.names()[int(np.argmax(np.where(prediction.is_movable, -1.0, risks)))]


def warn(message: str | None, stacklevel: int) -> bool:
    """Issue an `InfeasibleWarning` if there is a message, and tell whether there is."""
    if message is not None:
        warnings.warn(printable(message), InfeasibleWarning, stacklevel=stacklevel + 1)
    return message is not None


def around_unavoidable_risk(planner: Planner, request: PlanRequest, safest: Plan) -> Plan:
    """Return a plan for the limits that inputs can move; `safest` if the others are no fault.

    The safest plan would spend without end on the other limits, for no gain. Instead they are
    planned at the confidence asked, and the certificate reports the risk of all limits.
    """
    risks = _RowRisks(safest, planner.method, planner.risk)
    lost = risks.unavoidable()
    conditions = safest.details.conditions
    if not lost.any():
        return safest
    relaxed = request._replace(conditions=safest.details.prediction.rows.lifted(conditions, lost))
    rest = planner.plan(relaxed, Goal.CHEAPEST_OR_SAFEST)

    details = rest.details
    found = rest.details.candidate
    slack = np.where(lost, details.prediction.slack(found.value, conditions), found.slack)
    if not np.allclose(slack[lost], safest.details.candidate.slack[lost], rtol=1e-6, atol=0):
        # A nonlinear model's limit may be still only where the model was linearised.
        return safest
    details = details._replace(conditions=conditions, candidate=found._replace(slack=slack))
    risks = _RowRisks(Plan(details, rest.method, rest.status), planner.method, planner.risk)
    risk = min(risks.of(np.ones_like(lost)), found.risk + risks.of(lost), 1.0)
    status = "unavoidable-risk" if rest.status == "optimal" else rest.status
    found = details.candidate._replace(risk=risk)
    details = safest.details._replace(
        window=details.window,
        predict=details.predict,
        candidate=found,
        search_state=details.search_state,
    )
    return Plan(details, rest.method, status if risk < 1 else "least-violation")


class _RowRisks:
    """Bounds on the risk of some of a plan's rows."""

    def __init__(self, plan: Plan, method: Method, allowed: float) -> None:
        prediction = plan.details.prediction
        self._allowed = allowed
        self._slack = plan.details.candidate.slack
        self._is_still = ~prediction.is_movable
        self._noise = prediction.noise_under(plan.details.conditions)
        self._groups = prediction.rows.groups(plan.problem.spec)
        bound = bound_for(method, prediction.noise, allowed, self._groups)
        #: The quantile that the method demands of each random row; None if it shares out the risk.
        self._demanded = None if bound.allocates_risk else bound.quantiles
        self._bound = loosest_form(as_smooth(bound))

    def of(self, rows: Mask) -> float:
        """Return a bound on the risk of these rows alone."""
        if (self._slack[rows & self._noise.deterministic] < 0).any():
            return 1.0
        if not self._noise.size:
            return 0.0
        margins = self._noise.margins(np.where(rows, self._slack, np.inf))
        risk = self._bound.certify(np.minimum(margins, 1e6 * FAR), np.zeros(self._bound.size)).risk
        return risk if risk < 1 else 1.0

    def unavoidable(self) -> Mask:
        """Return the rows that no input moves, in each event whose risk they use up alone."""
        labels = np.zeros(len(self._slack)) if self._groups is None else self._groups.labels
        is_short = np.zeros_like(self._is_still)
        if self._demanded is not None and self._noise.size:
            is_short[self._noise.random] = self._noise.margins(self._slack) < self._demanded
        lost = np.zeros_like(self._is_still)
        for label in np.unique(labels[self._is_still]):
            rows = self._is_still & (labels == label)
            if is_short[rows].any() or self.of(rows) >= self._allowed:
                lost |= rows
        return lost
