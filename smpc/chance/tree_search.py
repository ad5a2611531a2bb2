"""The search that starts from a looser bound's solution, and tries to beat it."""

import numpy as np

from smpc.chance.bound import SmoothBound
from smpc.chance.candidate import Candidate, Program, solve, solvers
from smpc.chance.normal import tail
from smpc.chance.solvers.base import COLD, Choice, Solver, WarmStart

# A bound that gains less than this fraction of the cost over its looser one is not refined.
_WORTHWHILE = 1e-4
# The winning bound is kept if the other came within this fraction of its cost. Where the choice
# matters more, it soon goes stale.
_CLOSE = 5e-4
# It is kept until the rows' risks have changed by this fraction of the whole, or the cost has
# fallen to this fraction, or for so many solves.
_REALLOCATED, _FALLEN, _OLDEST = 0.25, 0.5, 20


def improve(
    program: Program,
    rank: int,
    bound: SmoothBound,
    risk: float,
    start: WarmStart,
    baseline: Candidate | None,
) -> Candidate | None:
    """Try to beat `baseline`, the looser bound's solution, and return the cheapest of all tries."""
    solver = program.solver(rank)
    assert solver is not None
    looser_start = None if baseline is None else baseline.warm_start
    guess = start.following(looser_start, bound.highest_quantile(risk))

    # a. With the bound that won the last full search, if little has changed since.
    if baseline is not None and _still_holds(start.choice, bound, baseline, risk):
        found = _as_chosen(program, solver, bound, risk, start, guess)
        if found is not None and found.cost <= baseline.cost:
            return found._replace(warm_start=found.warm_start._replace(looser=looser_start))

    # b. From the warm start. The bound is not convex, so that may end above the baseline.
    own = solve(program, solver, bound, risk, guess) if guess.fits(bound) else None
    if own is not None and baseline is not None and own.cost > baseline.cost:
        own = None

    # c. From the baseline's quantiles.
    if own is None:
        cold = _cold_start(bound, risk, baseline)
        own = solve(program, solver, bound, risk, cold)

    # d. With the other solvers. The baseline meets a proven bound, so the failure was the solver's.
    if own is None and baseline is not None and bound.level is None:
        for solver in solvers(program, rank + 1):
            own = solve(program, solver, bound, risk, cold)
            if own is not None:
                break

    if own is None:
        if baseline is None:
            return None
        return baseline._replace(warm_start=cold._replace(refined=cold, looser=looser_start))

    # e. With the bound refined around that solution, if the bound has gained anything so far.
    refined = None
    if baseline is None or _is_worthwhile(own, baseline):
        guess = COLD if start.refined is None else start.refined.moved_as(start, own.warm_start)
        refined = _refine(program, solver, bound, risk, own, guess)

    tries = [candidate for candidate in (refined, own, baseline) if candidate is not None]
    best, choice = min(tries, key=lambda candidate: candidate.cost), None
    is_close = refined is None or abs(refined.cost - own.cost) <= _CLOSE * abs(own.cost)
    if baseline is not None and best is not baseline and is_close:
        assert best.bound is not None
        assert best.bound.allocates_risk
        choice = Choice(best.bound, tail(baseline.quantiles), baseline.cost)
    next_start = own.warm_start._replace(
        refined=(refined or own).warm_start, looser=looser_start, choice=choice
    )
    return best._replace(warm_start=next_start)


def _still_holds(
    choice: Choice | None, bound: SmoothBound, baseline: Candidate, risk: float
) -> bool:
    # A bound is right only for the noise that it was made for.
    if choice is None or choice.bound.noise is not bound.noise:
        return False
    if choice.age >= _OLDEST or abs(baseline.cost) < _FALLEN * abs(choice.cost):
        return False
    change = np.abs(tail(baseline.quantiles) - choice.row_risks)
    return float(change.sum()) <= _REALLOCATED * risk


def _as_chosen(
    program: Program,
    solver: Solver,
    bound: SmoothBound,
    risk: float,
    start: WarmStart,
    guess: WarmStart,
) -> Candidate | None:
    """Solve with the chosen bound alone. The other bound's start moves along without a solve."""
    assert start.choice is not None
    assert start.refined is not None
    chosen, refined = start.choice.bound, start.refined.moved_as(start, guess)
    found = solve(program, solver, chosen, risk, guess if chosen is bound else refined)
    if found is None:
        return None
    if chosen is bound:
        guess = found.warm_start
    else:
        refined = found.warm_start
    choice = start.choice._replace(age=start.choice.age + 1)
    return found._replace(warm_start=guess._replace(refined=refined, choice=choice))


def _cold_start(bound: SmoothBound, risk: float, baseline: Candidate | None) -> WarmStart:
    if baseline is None:
        return WarmStart(bound.initial_quantiles(risk))
    quantiles = bound.initial_quantiles(risk, baseline.quantiles)
    return WarmStart(quantiles, baseline.warm_start.risk_multiplier)


def _is_worthwhile(own: Candidate, baseline: Candidate) -> bool:
    size = abs(baseline.cost)
    if baseline.warm_start.risk_multiplier > 0:
        # The price of risk tells what is at stake, where the cost may be mostly a constant.
        size = min(size, 1e3 * baseline.warm_start.risk_multiplier)
    return own.cost < baseline.cost - _WORTHWHILE * size


def _refine(
    program: Program,
    solver: Solver,
    bound: SmoothBound,
    risk: float,
    solution: Candidate,
    start: WarmStart,
) -> Candidate | None:
    tighter = bound.refined(program.noise.margins(solution.slack), risk)
    if tighter is None:
        return None
    if not start.fits(tighter):
        start = solution.warm_start
    return solve(program, solver, tighter, risk, start)
