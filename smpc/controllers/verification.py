"""The certificate of a first plan on a nonlinear model, from runs of its own equations.

Each plan is judged on fresh runs, by Clopper and Pearson's bound. If that falls short, those runs
show how much larger to take the noise for the next plan. All the looks share the level.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.certificate import allowed_risk, rounded_down
from smpc.chance.normal import quantile, tail
from smpc.chance.probability import LEVEL, lower_bound, upper_bound
from smpc.controllers.state import Decision, Memory
from smpc.errors import InfeasibleError, SolverError, SpreadError
from smpc.planning.nonlinear.spread import window_along
from smpc.planning.plan import Plan
from smpc.prediction.kinds import RecursivePrediction
from smpc.prediction.runs import Count, Runs
from smpc.problem.conditions import Conditions
from smpc.resources import time_is_up

_MOST_PLANS = 8
# A plan gets a first look at this part of its runs, which settles all but a close call.
_FIRST_LOOK = 1 / 8
_SIGNIFICANCE = (1 - LEVEL) / (2 * _MOST_PLANS)
# The runs are as many as would have so many failures at the risk allowed.
_FAILURES = 700
# The noise is taken no larger than it must be, to within this fraction of the risk aimed at.
_CLOSE = 0.75
# Two scales within this ratio are the same.
_RESOLUTION = 1.02
_MOST_SCALE = 10.0

#: Gives the decision under some conditions, from a guess at the inputs or None.
Decide = Callable[[Conditions, Array | None], Decision[Memory]]


class _Verdict(NamedTuple):
    """What a plan's runs have shown. Risks are those of the worst event, over its share."""

    runs: Count
    measured: float
    bound: float
    #: The risk at which a plan would pass; None if the runs are too few for any to.
    aim: float | None


class _Trial(NamedTuple, Generic[Memory]):
    decision: Decision[Memory]
    verdict: _Verdict


def verified(
    decide: Decide[Memory], conditions: Conditions, guess: Array | None, raises: bool
) -> Decision[Memory]:
    """Return the decision under some conditions, with a plan that the equations bear out.

    If no plan is safe enough, it has the safest, unless it `raises`.
    """
    decision = decide(conditions, guess)
    plan = _plan_of(decision)
    prediction = plan.details.prediction
    origin = prediction.window.origin
    if origin is None or conditions.noise_scale is not None or not origin.has_noise:
        return decision
    is_counted = ~prediction.hard & ~prediction.rows.on_mean
    if not is_counted.any() or _is_exact(plan):
        details = plan.details._replace(level=plan.level)
        return decision._replace(plan=Plan(details, plan.method, plan.status))

    allowed = allowed_risk(plan.problem.spec.confidence)
    trials = list(_trials(decide, conditions, decision, allowed))
    safe = [trial for trial in trials if trial.verdict.bound <= allowed]
    safest = min(trials, key=lambda trial: trial.verdict.bound)
    if plan.status != "optimal":
        return _with_certificate(safest, conditions, plan.status)
    if safe:
        return _with_certificate(safe[-1], conditions, "optimal")
    if _cannot_tell(trials[-1].verdict, allowed):
        return _with_certificate(trials[-1], conditions, "unverified")
    if raises:
        raise _out_of_reach(safest)
    # The later plans of a run are not to be held to a scale that has failed.
    return _with_certificate(safest, conditions, "safest")._replace(noise_scale=1.0)


def _trials(
    decide: Decide[Memory],
    conditions: Conditions,
    decision: Decision[Memory],
    allowed: float,
) -> Iterator[_Trial[Memory]]:
    """Yield the first decision and then others, towards the least scale that is safe enough."""
    rng = np.random.default_rng(0)
    is_safe_as_linearised = _plan_of(decision).status == "optimal"
    scale = low = 1.0
    high = math.inf
    moved = conditions
    may_move = True
    for left in reversed(range(_MOST_PLANS)):
        plan = _plan_of(decision)
        verdict = _judged(plan, allowed, rng)
        yield _Trial(decision, verdict)
        has_passed = verdict.bound <= allowed
        is_close = scale == low or verdict.measured >= _CLOSE * (verdict.aim or 0.0)
        is_final = is_close if has_passed else scale > _MOST_SCALE or _cannot_tell(verdict, allowed)
        if is_final or not is_safe_as_linearised or not left or time_is_up():
            return

        if has_passed:
            high = scale
        else:
            low = scale
        found = None
        if (
            may_move
            and high == math.inf
            and (moves := _moves_of_curved_rows(plan, verdict, allowed)).any()
        ):
            further = replace(moved, limits=moved.limits - moves)
            found = _attempt(decide, with_scale(further, scale), plan)
            may_move = found is not None
            moved = further if may_move else moved
        if found is None:
            scale = _next_scale(plan, verdict, allowed, scale, low, high)
        while (found := found or _attempt(decide, with_scale(moved, scale), plan)) is None:
            if scale < _RESOLUTION * low:
                return
            high = scale
            scale = math.sqrt(low * high)
        decision = found._replace(plan=_on_limits(_plan_of(found), conditions), noise_scale=scale)


def _attempt(decide: Decide[Memory], conditions: Conditions, last: Plan) -> Decision[Memory] | None:
    """Plan again from the last plan, which is quicker and keeps to the same local optimum."""
    try:
        return decide(conditions, last.u)
    except (InfeasibleError, SolverError):
        return None


def _cannot_tell(verdict: _Verdict, allowed: float) -> bool:
    """Tell whether the runs are too few to certify any plan, and have found no fault in this."""
    return verdict.aim is None and not _is_shown_unsafe(verdict.runs, allowed)


def with_scale(conditions: Conditions, scale: float) -> Conditions:
    """Return the conditions with the noise so many times as large, for a linearisation."""
    if scale == 1:
        return conditions
    return conditions.scaled(np.full(conditions.limits.shape[1], scale), "linearised")


def _plan_of(decision: Decision[Memory]) -> Plan:
    assert decision.plan is not None
    return decision.plan


def _is_exact(plan: Plan) -> bool:
    """Tell whether a plan's own certificate holds for the equations."""
    prediction = plan.details.prediction
    signals = plan.details.candidate.value
    trajectories = prediction.window.origin
    linear = trajectories.linear(signals)
    if linear is None or not Runs(prediction, signals).are_gaussian():
        return False
    window = window_along(trajectories, signals, linear, plan.details.gain)
    own = RecursivePrediction(window).deviations
    return np.allclose(own, prediction.deviations, rtol=1e-7, atol=1e-12 * own.max())


def _judged(plan: Plan, allowed: float, rng: np.random.Generator) -> _Verdict:
    details = plan.details
    spec = plan.problem.spec
    runs = Runs(details.prediction, details.candidate.value)
    least_risk = 1 - float(spec.confidences.max())
    most = runs.affordable(_FAILURES / least_risk)
    # A plan at the aim passes unless its failures are two deviations above their mean.
    expected = most * least_risk
    part = 1 - (quantile(_SIGNIFICANCE) + 2) / math.sqrt(expected + 10)
    aim = allowed * part if part > 0.2 else None
    for size in (math.ceil(_FIRST_LOOK * most), most):
        count = runs.count(details.candidate.slack, size, rng)
        rates = count.failures / size
        bounds = [upper_bound(rate, size, _SIGNIFICANCE) for rate in rates]
        bound = min(float(np.max(bounds / count.shares)), 1.0)
        measured = float((rates / count.shares).max())
        if bound <= allowed or _is_shown_unsafe(count, allowed) or time_is_up():
            break
    return _Verdict(count, measured, bound, aim)


def _is_shown_unsafe(count: Count, allowed: float) -> bool:
    bounds = [lower_bound(each / count.size, count.size, 0.01) for each in count.failures]
    return bool((bounds > allowed * count.shares).any())


def _moves_of_curved_rows(plan: Plan, verdict: _Verdict, allowed: float) -> Array:
    """Return how far to move in each limit whose risk no scale would reach, as at a zero slope."""
    details = plan.details
    departures = verdict.runs.departures
    is_failing = (departures > details.candidate.slack).mean(axis=0) > allowed / 10
    share = allowed / (2 * max(int(is_failing.sum()), 1))
    tails = Runs(details.prediction, details.candidate.value).tails(departures, share)
    # The plan's own margin stays.
    further = tails - quantile(share) * details.prediction.noise.row_deviations
    is_moved = is_failing & np.isfinite(tails) & (tails > 0)
    return details.prediction.rows.as_table(np.where(is_moved, further, 0.0))


def _next_scale(
    plan: Plan, verdict: _Verdict, allowed: float, scale: float, low: float, high: float
) -> float:
    """Return the scale at which the riskiest row's tail would be smaller by the ratio needed."""
    aim = verdict.aim or allowed / 2
    margins = plan.details.prediction.noise.margins(plan.details.candidate.slack)
    margin = max(float(margins.min(initial=np.inf)) / scale, 0.5)
    # A limit that is far off binds only under a noise that is so much larger.
    widest = quantile(allowed / max(len(margins), 1) / 10)
    idle = min(max(margin / widest, 1.0), 4.0)
    margin = min(margin, widest)
    ratio = aim / max(verdict.measured, 1 / verdict.runs.size)
    wanted = scale * idle * quantile(min(ratio * float(tail(np.array(margin))), 0.4)) / margin
    return wanted if low < wanted < high else math.sqrt(low * min(high, 4 * low))


def _on_limits(plan: Plan, conditions: Conditions) -> Plan:
    """Return a plan for moved limits and a scaled noise, as one for these conditions."""
    details = plan.details
    own = conditions.with_rows(details.conditions.added)
    rows = details.prediction.rows
    moved = rows.limits(details.conditions)
    moves = np.subtract(rows.limits(own), moved, where=np.isfinite(moved), out=np.zeros_like(moved))
    candidate = details.candidate._replace(slack=details.candidate.slack + moves)
    return Plan(details._replace(conditions=own, candidate=candidate), plan.method, plan.status)


def _with_certificate(
    trial: _Trial[Memory], conditions: Conditions, status: str
) -> Decision[Memory]:
    decision, verdict = trial
    plan = _plan_of(decision)
    details = plan.details
    # A plan that has no promise for another reason gets none from its runs.
    risk = 1.0 if status == "least-violation" else verdict.bound
    details = details._replace(candidate=details.candidate._replace(risk=risk), level=LEVEL)
    return decision._replace(conditions=conditions, plan=Plan(details, plan.method, status))


def _out_of_reach(trial: _Trial[Memory]) -> InfeasibleError:
    plan = _plan_of(trial.decision)
    verdict = trial.verdict
    count = verdict.runs
    prediction = plan.details.prediction
    failures = (count.departures > plan.details.candidate.slack).sum(axis=0) * ~prediction.hard
    name = prediction.rows.names()[np.argmax(failures * ~prediction.rows.on_mean)]
    return SpreadError(
        f"no plan was found that keeps a confidence of {plan.problem.spec.confidence:.12g} on the "
        f"equations. The safest was safe in {1 - verdict.measured:.4f} of {count.size:,} runs, "
        f"which certifies {rounded_down(1 - verdict.bound)}. The most risk is in {name}. Lower the "
        "confidence or relax that limit.",
        best_confidence=1 - verdict.bound,
    )
