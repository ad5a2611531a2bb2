"""The search for the cheapest point that can be certified, or for the safest.

It starts from the solution of a looser bound, the *baseline*, and tries to beat it.

This is the only place that decides which solver runs, and what follows when it fails.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.feasibility import least_violation, loosen
from smpc.chance.methods.boole import BooleBound, as_smooth
from smpc.chance.normal import tail
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Allocation, Objective, Proposal, Solver
from smpc.chance.task import COLD, Candidate, Result, SearchState, Task
from smpc.resources import is_too_late

# A bound that gains less than this fraction of the cost over its looser one is not refined.
_WORTHWHILE = 1e-4
# The winning bound is kept if the other came within this fraction of its cost. Where the choice
# matters more, it soon goes stale.
_CLOSE = 5e-4
# It is kept until the rows' risks have changed by this fraction of the whole, or the cost has
# fallen to this fraction, or for so many solves.
_REALLOCATED = 0.25
_FALLEN = 0.5
_OLDEST = 20
# A quantile that is this far below the baseline's is low by choice, not for lack of room.
_HELD_BACK = 0.5

# With a mean this many deviations beyond a row, no confidence is left worth maximising.
_HOPELESS = -3.0
# A mean that is on a limit to within this many deviations is not outside it.
_ON_THE_LIMIT = -1e-3


class _Start(NamedTuple):
    """A guess at an allocation, with the state in which the solver ended near it."""

    allocation: Allocation
    solver_state: Any = None


class _Choice(NamedTuple):
    """The bound that won a search, with the baseline at that time."""

    bound: SmoothBound
    #: Each row's share of the risk.
    shares: Array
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
    bound = objective.smooth_bound
    risk = objective.risk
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

    # 3. From the baseline's quantiles, and if the solver stalls there, from equal ones.
    if own is None or not beats_baseline(own):
        hint = None if baseline is None else baseline.quantiles
        multiplier = 0.0 if at_baseline is None else at_baseline.multiplier
        cold = _Start(Allocation(bound.initial_quantiles(risk, hint), multiplier))
        own = _solve(task, solver, objective, cold) or own
        if own is None and hint is not None:
            equal = _Start(Allocation(bound.initial_quantiles(risk), multiplier))
            own = _solve(task, solver, objective, equal)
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

    best = min(filter(None, (refined, own, baseline)), key=lambda found: found.cost)
    choice = None
    is_close = refined is None or abs(refined.cost - own.cost) <= _CLOSE * abs(own.cost)
    if baseline is not None and best is not baseline and is_close:
        assert best.bound is not None
        assert best.bound.allocates_risk
        choice = _Choice(best.bound, tail(baseline.quantiles) / risk, baseline.cost)
    return best, TreeState(ended_at, _start_at(refined or own), at_baseline, choice)


def _solve(task: Task, solver: Solver, objective: Objective, start: _Start) -> Candidate | None:
    """Return the solver's point with its certificate, whatever the risk."""
    bound = objective.smooth_bound
    state = solver.init(start.allocation, start.solver_state)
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
        point = None if proposal is None else task.at(proposal.x)
        noise = task.data.noise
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
    quantiles, multiplier = state.own.allocation
    before = state.baseline
    if baseline is None or before is None or not before.multiplier:
        return state.own
    old = np.minimum(before.quantiles, ceiling)
    new = np.minimum(baseline.quantiles, ceiling)
    gaps = quantiles - old
    quantiles = np.where(gaps > -_HELD_BACK, new + gaps, np.minimum(quantiles, new))
    multiplier *= baseline.multiplier / before.multiplier
    return _Start(Allocation(quantiles, multiplier), state.own.solver_state)


def _moved(start: _Start, old: _Start, new: _Start) -> _Start:
    """Return a start, changed as the solution of a similar bound has just changed."""
    own = start.allocation
    before = old.allocation
    after = new.allocation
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
    change = np.abs(tail(baseline.quantiles) / risk - choice.shares)
    return float(change.sum()) <= _REALLOCATED


def _is_worthwhile(own: Candidate, baseline: Candidate) -> bool:
    # The multiplier tells what is at stake, where the cost may be mostly a constant.
    at_stake = 500 * _start_at(baseline).allocation.multiplier or np.inf
    return own.cost < baseline.cost - _WORTHWHILE * min(abs(baseline.cost), at_stake)


def search(task: Task, objective: Objective, state: SearchState = COLD) -> Result:
    """Return the cheapest point whose certified risk is within the objective's, or the safest."""
    bound = objective.bound
    risk = objective.risk

    # 1. A program that was infeasible a step ago probably still is, and solvers fail slowly.
    if risk is None or state.was_infeasible:
        result = _safest(task, bound, state)
        state = COLD
        if risk is None or _ends_the_search(result, bound, risk):
            return result

    # 2. The unconstrained optimum, or the looser bound's solution as the baseline to beat.
    baseline = None
    free = task.data.free_optimum
    if bound.looser is not None:
        looser = search(task, Objective(bound.looser, risk), state.looser or COLD)
        baseline = looser.candidate if looser.status == "cheapest" else None
        state = state._replace(looser=looser.state)
        if baseline is not None and baseline.proposal is None:
            return Result("cheapest", baseline, state)
    elif free is not None and (point := task.at(free)) is not None:
        point = task.certify_plainly(bound, point)
        if point.risk <= risk:
            return Result("cheapest", point, state)

    # 3. One attempt after another. Nearly every search ends with the first.
    for solver, attempt, start in _attempts(task, objective, state, baseline):
        if is_too_late():
            break
        if bound.looser is None:
            proposal = solver.solve(task.data, attempt, start)
            found = task.certify(bound, proposal)
            start = proposal and proposal.state
        else:
            found, start = tree_search(task, solver, attempt, start, baseline)
        if found is not None:
            allocation = found.proposal.allocation if found.proposal else None
            state = SearchState(type(solver), start, state.looser, allocation=allocation)
            if found.risk <= risk:
                return Result("cheapest", found, state)
    if baseline is not None:
        return Result("cheapest", baseline, state)
    return _without_solution(task, bound, risk, state)


def _attempts(
    task: Task, objective: Objective, state: SearchState, baseline: Candidate | None
) -> Iterator[tuple[Solver, Objective, Any]]:
    """Yield each solver to try, with its objective and its start, until one succeeds."""
    bound = objective.bound
    risk = objective.risk
    program = task.program
    assert risk is not None
    able = _solvers_that_take(task, objective)
    first = next(able)

    # The first solver, from where it last ended, and then from cold. A tree search does both.
    start = state.of(first)
    if state.solver is None and (guess := state.allocation) and len(guess.quantiles) == bound.size:
        start = first.init(guess) if bound.looser is None else starting_from(guess)
    yield first, objective, start
    if start is not None and bound.looser is None:
        yield first, objective, None
    if task.is_out_of_reach is not None and task.is_out_of_reach(task):
        return
    if loosen(task):
        yield first, objective, None

    # The others at once, if the fault is the first one's. A baseline meets any proven bound, and
    # the fast solver of a program that is not condensed leaves out the deterministic rows.
    others = list(able)
    is_feasible = baseline is not None and bound.level is None
    if is_feasible or (program.G is None and program.noise.deterministic.any()):
        yield from ((solver, objective, None) for solver in others)
    if task.is_quick:
        others = [solver for solver in others if solver.name == first.name]
    if baseline is not None or (task.is_quick and not others) or is_too_late():
        return

    # A solver's failure proves nothing. The safest point tells infeasible from difficult.
    safest = task.safest.get(bound) or _safest(task, bound, state)
    if safest.candidate is not None and not _ends_the_search(safest, bound, risk):
        for solver in (first, *others):
            yield solver, *_restart(solver, objective, safest.candidate)


def _solvers_that_take(task: Task, objective: Objective) -> Iterator[Solver]:
    return (solver for solver in task.solvers if solver.takes(task.data, objective))


def _restart(solver: Solver, objective: Objective, safest: Candidate) -> tuple[Objective, Any]:
    """Return the objective and the start of a solve that begins at the safest point."""
    bound = objective.bound
    quantiles = safest.quantiles
    if not bound.allocates_risk or safest.bound is None:
        return objective, None
    if bound.tightening_matrix is None:
        # At a low confidence, giving up one row is a trap from which no solver comes back.
        objective = objective._replace(floor=min(float(quantiles.min()), 0.0))
    if bound.looser is None:
        return objective, solver.init(Allocation(quantiles))
    assert objective.risk is not None
    return objective, starting_from(Allocation(bound.initial_quantiles(objective.risk, quantiles)))


def _without_solution(task: Task, bound: Bound, risk: float, state: SearchState) -> Result:
    """Return the result if every attempt has failed, as they may at the edge of feasibility."""
    result = task.safest.get(bound)
    if is_too_late() and (result is None or result.status != "out-of-time"):
        return Result("out-of-time", None, state)
    if result is None:
        return Result("failed", None, state)
    best = result.candidate
    if best is None or _ends_the_search(result, bound, risk):
        return result
    if best.bound is None:
        return result._replace(status="failed")
    if not bound.allocates_risk:
        falls_short = (best.quantiles < bound.quantiles).any()
        return result if falls_short else result._replace(status="failed")
    # A sampled certificate keeps part of the risk back for its sampling error.
    is_at_the_edge = best.risk > (0.99 if bound.level is None else 0.8) * risk
    return result._replace(status="cheapest" if is_at_the_edge and not task.is_quick else "failed")


def _ends_the_search(safest: Result, bound: Bound, risk: float) -> bool:
    """Tell whether the time is up, or the safest point too risky for the program to be feasible."""
    best = safest.candidate
    if best is None or safest.status == "out-of-time":
        return True
    if best.bound is None and (best.slack >= 0).all():
        # The mean can keep every row, so it is the search for the safest point that has failed.
        return False
    if bound.allocates_risk or bound.stand_in is not None:
        needed = risk
    else:
        # The safest point of a fixed bound is Boole's, so its quantiles are judged by Boole too.
        by_boole = BooleBound(bound.noise).value(bound.quantiles)
        needed = min(1.001 * by_boole + 10 * NEGLIGIBLE_RISK, 1 - 1e-9)
    # Confidences are what users see, and two risks may round to the same one.
    return 1 - best.risk < 1 - needed


def _safest(task: Task, bound: Bound, state: SearchState) -> Result:
    """Return the point of least certified risk. For a fixed bound, another one stands in."""
    noise = task.data.noise
    if not state.was_infeasible:
        state = SearchState(looser=state.looser)
    best = None if is_too_late() else least_violation(task)
    if best is not None and noise.can_hold(best.slack):
        worst_margin = float(noise.margins(best.slack).min(initial=np.inf))
        if not noise.size:
            best = best._replace(risk=0.0)
        elif worst_margin >= _HOPELESS:
            # Keeping the mean inside, where it can be, stops one row being given up for the rest.
            floor = 1.5 * min(worst_margin, 0.0) + _ON_THE_LIMIT
            safer, state = _least_risk(task, as_smooth(bound), floor, state)
            if safer is not None and (safer.risk < 1 or worst_margin >= _ON_THE_LIMIT):
                best = safer
    state = state._replace(was_infeasible=True)
    task.safest[bound] = Result("out-of-time" if is_too_late() else "safest", best, state)
    return task.safest[bound]


def _least_risk(
    task: Task, bound: SmoothBound, floor: float, state: SearchState
) -> tuple[Candidate | None, SearchState]:
    """Minimise the bound from the looser bound's safest point, and return the safer of the two."""
    best = None
    guess = None
    if bound.looser is not None:
        earlier = state.looser if state.looser and state.looser.was_infeasible else COLD
        best, looser = _least_risk(task, bound.looser, floor, earlier)
        state = state._replace(looser=looser)
    if best is not None:
        if best.risk <= 10 * NEGLIGIBLE_RISK:
            return best, state
        hint = np.minimum(best.quantiles, bound.highest_quantile(NEGLIGIBLE_RISK))
        guess = Allocation(bound.initial_quantiles(min(best.risk, 0.5), hint))

    objective = Objective(bound, None, floor)
    for solver in _solvers_that_take(task, objective):
        start = state.of(solver)
        if start is None and guess is not None:
            start = solver.init(guess)
        proposal = None if is_too_late() else solver.solve(task.data, objective, start)
        own = task.certify(bound, proposal)
        if proposal is None or own is None:
            continue
        state = SearchState(type(solver), proposal.state, state.looser, was_infeasible=True)
        if own.risk < NEGLIGIBLE_RISK and bound.level is None and not is_too_late():
            # Safety is plentiful, so take the cheapest of the points that are safe enough.
            enough = Objective(bound, NEGLIGIBLE_RISK)
            proposal = solver.solve(task.data, enough, solver.init(Allocation(own.quantiles)))
            cheaper = task.certify(bound, proposal)
            own = cheaper if cheaper is not None and cheaper.risk <= NEGLIGIBLE_RISK else own
        best = own if best is None or own.risk < best.risk else best
        break
    return best, state
