"""The search for the cheapest point that can be certified, or for the safest.

This is the only place that decides which solver runs, and what follows when it fails.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.candidate import Candidate
from smpc.chance.deadline import is_too_late
from smpc.chance.feasibility import least_violation, loosen
from smpc.chance.methods.boole import BooleBound, as_smooth
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Allocation, Objective, Solver
from smpc.chance.task import COLD, Result, SearchState, Task
from smpc.chance.tree_search import starting_from, tree_search

# With a mean this many deviations beyond a row, no confidence is left worth maximising.
_HOPELESS = -3.0
# A mean that is on a limit to within this many deviations is not outside it.
_ON_THE_LIMIT = -1e-3


def search(task: Task, objective: Objective, state: SearchState = COLD) -> Result:
    """Return the cheapest point whose certified risk is within the objective's, or the safest."""
    bound, risk = objective.bound, objective.risk

    # 1. A program that was infeasible a step ago probably still is, and solvers fail slowly.
    if risk is None or state.was_infeasible:
        result, state = _safest(task, bound, state), COLD
        if risk is None or _ends_the_search(result, bound, risk):
            return result

    # 2. The unconstrained optimum, or the looser bound's solution as the baseline to beat.
    baseline, free = None, task.data.free_optimum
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
            found, start = task.certify(bound, proposal), proposal and proposal.state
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
    bound, risk, program = objective.bound, objective.risk, task.program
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
    bound, quantiles = objective.bound, safest.quantiles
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
    best, guess = None, None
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
