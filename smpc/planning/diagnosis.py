"""A window that has no safe plan: why, and what the user is told."""

import warnings

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.chance.certificate import out_of_reach
from smpc.chance.task import Candidate
from smpc.errors import InfeasibleError, InfeasibleWarning, SolverError, SpreadError, printable
from smpc.planning.plan import INFEASIBLE, Plan, certificate_of
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import LIMITS
from smpc.problem.limits import SCOPES
from smpc.problem.spec import Spec

# A spread that has grown by this factor is one that feedback would cut.
_GROWN = 1.5
RUNAWAY = "only inputs that grow for ever would keep the limits on the outputs"
OVERSPENT = "no input keeps this step within the risk that the steps before it have left"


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
        return InfeasibleError(f"{error}{dead_time_advice(spec)}", error.best_confidence)
    kind = SpreadError if advice else InfeasibleError
    return kind(f"{error} {advice}".strip(), error.best_confidence)


def dead_time_advice(spec: Spec) -> str:
    """Return a sentence on a limit that no input moves, if the inputs have a dead time."""
    lines = spec.plant.lines
    if lines.known == lines.own:
        return ""
    return " Within the dead time only the earlier input acts, which is u_prev."


def lack_of_feedback(prediction: Prediction, safest: Candidate, conditions: Conditions) -> str:
    """Return a sentence if the mean keeps its limits, and the risk is where the spread grew."""
    noise = prediction.noise_under(conditions)
    rows = prediction.rows
    spec = prediction.spec
    # Feedback leaves the switched inputs alone.
    may_add_feedback = spec.feedback is None and not spec.is_switched.all()
    if not may_add_feedback or not noise.size or (safest.slack < 0).any():
        return ""
    riskiest = int(np.argmax(noise.row_risks(safest.slack)))
    of_limit = noise.row_deviations[(rows.columns == rows.columns[riskiest]) & noise.random]
    growth = noise.row_deviations[riskiest] / of_limit.min(initial=np.inf)
    if growth < _GROWN:
        return ""
    return (
        f"The problem has no feedback, so the spread at {rows.labels()[riskiest]} grows "
        f"{growth:,.{int(growth < 10)}f}-fold over the horizon."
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
    if plan.status not in (*INFEASIBLE, "unavoidable-risk", "unverified"):
        return None
    if plan.status == "runaway" and plan.certified >= plan.problem.spec.confidence:
        # It keeps the limits, and the law has its own words for the growth.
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
    elif plan.status == "unverified":
        message = (
            "the runs that would verify this confidence on the equations take too long. Those that "
            f"were made found no fault, and the plan is {certificate_of(plan)}. For more, use "
            "calibrate with the runs that you can afford; equations that CasADi traces are quicker."
        )
    elif plan.status == "runaway":
        message = (
            f"{RUNAWAY}, so this step gave them up. Further such steps show only in plan.status."
        )
    elif plan.status == "overspent":
        message = (
            f"{OVERSPENT}, so the plan that comes nearest was applied. Further such steps show "
            "only in plan.status."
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
        message += f" {advice} With feedback='optimal' it may grow less."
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
