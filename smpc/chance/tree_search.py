"""The local search for a bound that is not convex, such as the tree's.

It starts from the solution of a looser bound, the *baseline*, and tries to beat it.
"""

from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import SmoothBound
from smpc.chance.candidate import Candidate
from smpc.chance.deadline import is_too_late
from smpc.chance.normal import tail
from smpc.chance.solvers.base import Allocation, Objective, Proposal, Solver
from smpc.chance.task import Task

# A bound that gains less than this fraction of the cost over its looser one is not refined.
_WORTHWHILE = 1e-4
# The winning bound is kept if the other came within this fraction of its cost. Where the choice
# matters more, it soon goes stale.
_CLOSE = 5e-4
# It is kept until the rows' risks have changed by this fraction of the whole, or the cost has
# fallen to this fraction, or for so many solves.
_REALLOCATED, _FALLEN, _OLDEST = 0.25, 0.5, 20
# A quantile that is this far below the baseline's is low by choice, not for lack of room.
_HELD_BACK = 0.5


class _Start(NamedTuple):
    """A guess at an allocation, with the state in which the solver ended near it."""

    allocation: Allocation
    solver_state: Any = None


class _Choice(NamedTuple):
    """The bound that won a search, with the baseline at that time."""

    bound: SmoothBound
    row_risks: Array
    cost: float
    #: How many later solves have kept it.
    age: int = 0


class TreeState(NamedTuple):
    """Where the last search ended: for the bound, for its refinement and for the baseline."""

    own: _Start
    refined: _Start
    baseline: Allocation | None = None
    choice: _Choice | None = None


def starting_from(guess: Allocation) -> TreeState:
    """Return the state that starts from a guess."""
    return TreeState(_Start(guess), _Start(guess))


def tree_search(
    task: Task,
    solver: Solver,
    objective: Objective,
    state: TreeState | None,
    baseline: Candidate | None,
) -> tuple[Candidate | None, TreeState | None]:
    """Return the cheapest of the baseline and the solver's points, with the next state.

    If the solver has no point within the risk, its last one is returned, or None.
    """
    bound, risk = objective.smooth_bound, objective.risk
    assert risk is not None
    at_baseline = None if baseline is None else _start_at(baseline).allocation

    def beats_baseline(found: Candidate) -> bool:
        return found.risk <= risk and (baseline is None or found.cost <= baseline.cost)

    own = None
    if state is not None and len(state.own.allocation.quantiles) == bound.size:
        guess = _following(state, at_baseline, bound.highest_quantile(risk))
        state = TreeState(guess, _moved(state.refined, state.own, guess), at_baseline, state.choice)

        # 1. With the bound that won the last full search alone, if little has changed since.
        choice = state.choice
        if choice is not None and _still_holds(choice, bound, risk, baseline):
            start = state.own if choice.bound is bound else state.refined
            found = _solve(task, solver, objective._replace(bound=choice.bound), start)
            if found is not None and beats_baseline(found):
                state = state._replace(choice=choice._replace(age=choice.age + 1))
                if choice.bound is bound:
                    return found, state._replace(own=_start_at(found))
                return found, state._replace(refined=_start_at(found))

        # 2. From the last solution. The bound is not convex, so that may end above the baseline.
        own = _solve(task, solver, objective, guess)
    else:
        state = None

    # 3. From the baseline's quantiles.
    if own is None or not beats_baseline(own):
        hint = None if baseline is None else baseline.quantiles
        multiplier = 0.0 if at_baseline is None else at_baseline.multiplier
        cold = _Start(Allocation(bound.initial_quantiles(risk, hint), multiplier))
        own = _solve(task, solver, objective, cold) or own
    if own is None:
        return None, None
    ended_at = _start_at(own)
    if own.risk > risk:
        return own, TreeState(ended_at, ended_at, at_baseline)

    # 4. With the bound refined around that solution, if the bound has gained anything so far.
    refined = None
    if baseline is None or _is_worthwhile(own, baseline):
        tighter = bound.refined(task.data.noise.margins(own.slack), risk)
        if tighter is not None:
            start = ended_at if state is None else _moved(state.refined, state.own, ended_at)
            refined = _solve(task, solver, objective._replace(bound=tighter), start)
            refined = refined if refined is not None and refined.risk <= risk else None

    best, choice = min(filter(None, (refined, own, baseline)), key=lambda found: found.cost), None
    is_close = refined is None or abs(refined.cost - own.cost) <= _CLOSE * abs(own.cost)
    if baseline is not None and best is not baseline and is_close:
        assert best.bound is not None
        assert best.bound.allocates_risk
        choice = _Choice(best.bound, tail(baseline.quantiles), baseline.cost)
    return best, TreeState(ended_at, _start_at(refined or own), at_baseline, choice)


def _solve(task: Task, solver: Solver, objective: Objective, start: _Start) -> Candidate | None:
    """Return the solver's point with its certificate, whatever the risk."""
    bound, state = objective.smooth_bound, solver.init(start.allocation, start.solver_state)
    if is_too_late():
        return None
    if bound.solve_and_certify is None:
        return task.certify(bound, solver.solve(task.data, objective, state))

    # A sampled bound leads, since it solves several times to correct its own bias.
    solved: list[tuple[Candidate, Proposal]] = []

    def solve_at(risk: float) -> tuple[Array, Array] | None:
        latest = solved[-1][1].state if solved else state
        aim = objective._replace(risk=risk)
        proposal = None if is_too_late() else solver.solve(task.data, aim, latest)
        point, noise = None if proposal is None else task.at(proposal.x), task.data.noise
        if proposal is None or point is None or not noise.can_hold(point.slack):
            return None
        solved.append((point, proposal))
        return noise.margins(point.slack), proposal.allocation.quantiles

    assert objective.risk is not None
    certificate = bound.solve_and_certify(solve_at, objective.risk)
    if certificate is None:
        return None
    point, proposal = solved[-1]
    return task.record(point, bound, certificate, proposal)


def _start_at(found: Candidate) -> _Start:
    assert found.proposal is not None
    return _Start(found.proposal.allocation, found.proposal.state)


def _following(state: TreeState, baseline: Allocation | None, ceiling: float) -> _Start:
    """Return the last solution, changed as the baseline has changed since.

    The baseline is solved first and more cheaply, and shows which rows have gained or lost room.
    """
    (quantiles, multiplier), before = state.own.allocation, state.baseline
    if baseline is None or before is None or not before.multiplier:
        return state.own
    old, new = np.minimum(before.quantiles, ceiling), np.minimum(baseline.quantiles, ceiling)
    gaps = quantiles - old
    quantiles = np.where(gaps > -_HELD_BACK, new + gaps, np.minimum(quantiles, new))
    multiplier *= baseline.multiplier / before.multiplier
    return _Start(Allocation(quantiles, multiplier), state.own.solver_state)


def _moved(start: _Start, old: _Start, new: _Start) -> _Start:
    """Return a start, changed as the solution of a similar bound has just changed."""
    own, before, after = start.allocation, old.allocation, new.allocation
    if not before.multiplier:
        return start
    quantiles = own.quantiles + (after.quantiles - before.quantiles)
    multiplier = own.multiplier * after.multiplier / before.multiplier
    return _Start(Allocation(quantiles, multiplier), start.solver_state)


def _still_holds(
    choice: _Choice, bound: SmoothBound, risk: float, baseline: Candidate | None
) -> bool:
    # A bound is right only for the noise that it was made for.
    if baseline is None or choice.bound.noise is not bound.noise:
        return False
    if choice.age >= _OLDEST or abs(baseline.cost) < _FALLEN * abs(choice.cost):
        return False
    change = np.abs(tail(baseline.quantiles) - choice.row_risks)
    return float(change.sum()) <= _REALLOCATED * risk


def _is_worthwhile(own: Candidate, baseline: Candidate) -> bool:
    # The multiplier tells what is at stake, where the cost may be mostly a constant.
    at_stake = 500 * _start_at(baseline).allocation.multiplier or np.inf
    return own.cost < baseline.cost - _WORTHWHILE * min(abs(baseline.cost), at_stake)
