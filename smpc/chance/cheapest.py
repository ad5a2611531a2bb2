"""The search for the cheapest point that can be certified.

`cheapest` lists the attempts in order. The functions after it do one attempt each.
"""

from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.candidate import Candidate, Program, certify_plainly, solve, solvers
from smpc.chance.deadline import check_time
from smpc.chance.methods.boole import BooleBound
from smpc.chance.safest import safest
from smpc.chance.solvers.base import COLD, NEGLIGIBLE_RISK, WarmStart
from smpc.chance.tree_search import improve
from smpc.errors import SolverError


class Unreachable(Exception):
    """The risk asked is out of reach. `best` is None if even the hard constraints conflict."""

    def __init__(self, best: Candidate | None) -> None:
        self.best = best


def cheapest(program: Program, bound: Bound, risk: float, start: WarmStart = COLD) -> Candidate:
    """Return the cheapest point whose certified risk is at most `risk`.

    Raises
    ------
    Unreachable
        With the safest point, if there is no such point.
    SolverError
        If there seems to be one, but no solver finds it.
    OutOfTime
        If a deadline has passed. What was found until then is in ``program.certified``.
    """
    # 0. A program that was infeasible a step ago probably still is, and solvers fail slowly.
    best = None
    if start.is_safest:
        best, start = _safest_if_feasible(program, bound, risk, start), COLD

    # 1. The unconstrained optimum, then the first solver. Nearly every search ends here.
    found = first_attempt(program, bound, risk, start)
    if found is not None:
        return found

    # 2. A solver's failure proves nothing. The safest point tells infeasible from difficult.
    best = best or _safest_if_feasible(program, bound, risk, COLD)

    # 3. The program is feasible, so each solver in turn starts from the safest point.
    restart = _start_from_safest(best, bound, risk)
    for rank, _ in enumerate(solvers(program)):
        found = _solve(program, rank, bound, risk, restart)
        if found is not None:
            return found

    # 4. All have failed, as they may at the very edge of feasibility.
    check_time()
    if best.bound is not None:
        if bound.allocates_risk and _is_at_the_edge(best, bound, risk):
            return best
        if not bound.allocates_risk and (best.quantiles < bound.quantiles).any():
            raise Unreachable(best)
    raise SolverError(
        "no solver converged, though the limits look within reach; try another method, or check "
        "the scaling, and for a ChanceProgram that the cost is bounded below and smooth at guess"
    )


def first_attempt(
    program: Program, bound: Bound, risk: float, start: WarmStart = COLD
) -> Candidate | None:
    """Try the quick ways to the cheapest point, without asking why they fail."""
    found = quickest_attempt(program, bound, risk, start)
    if found is None and program.relax():
        found = _solve(program, 0, bound, risk, start)
    return found


def quickest_attempt(
    program: Program, bound: Bound, risk: float, start: WarmStart = COLD
) -> Candidate | None:
    """Try the unconstrained optimum, and then the first solver."""
    free = None if program.free_optimum is None else program.evaluate(program.free_optimum)
    if free is not None and (free := certify_plainly(program, bound, free)).risk <= risk:
        return free._replace(warm_start=start)
    return _solve(program, 0, bound, risk, start)


def _solve(
    program: Program, rank: int, bound: Bound, risk: float, start: WarmStart
) -> Candidate | None:
    """Solve with the solver of this rank: from the warm start if it fits, then from cold."""
    if bound.allocates_risk and bound.looser is not None:
        baseline = _solve(program, rank, bound.looser, risk, start.looser or COLD)
        return improve(program, rank, bound, risk, start, baseline)
    solver = program.solver(rank)
    assert solver is not None
    if not bound.allocates_risk:
        return solve(program, solver, bound, risk, start)
    if start.fits(bound):
        found = solve(program, solver, bound, risk, start)
        if found is not None:
            return found
    return solve(program, solver, bound, risk, WarmStart(bound.initial_quantiles(risk)))


def _safest_if_feasible(program: Program, bound: Bound, risk: float, start: WarmStart) -> Candidate:
    best = safest(program, bound, start)
    # A search that was cut short shows nothing.
    check_time()
    if best is None or _shows_infeasibility(best, bound, risk):
        raise Unreachable(best)
    return best


def _shows_infeasibility(best: Candidate, bound: Bound, risk: float) -> bool:
    """Tell whether the safest point is riskier than it could be if the program were feasible."""
    if best.bound is None and (best.slack >= 0).all():
        # The mean can keep every row, so it is the search for the safest point that has failed.
        return False
    if bound.allocates_risk or bound.stand_in is not None:
        needed = risk
    else:
        # The safest point of a fixed bound is Boole's, so its quantiles are priced by Boole too.
        by_boole = BooleBound(bound.noise).value(bound.quantiles)
        needed = min(1.001 * by_boole + 10 * NEGLIGIBLE_RISK, 1 - 1e-9)
    # Confidences are what users see, and two risks may round to the same one.
    return 1 - best.risk < 1 - needed


def _start_from_safest(best: Candidate, bound: Bound, risk: float) -> WarmStart:
    if not bound.allocates_risk or best.bound is None:
        return COLD
    quantiles = best.quantiles
    if bound.looser is not None:
        quantiles = bound.initial_quantiles(risk, quantiles)
    if bound.tightening_matrix is not None:
        return WarmStart(quantiles)
    # At a low confidence, giving up one row is a trap from which no solver comes back.
    return WarmStart(quantiles, floor=min(float(best.quantiles.min()), 0.0))


def _is_at_the_edge(best: Candidate, bound: SmoothBound, risk: float) -> bool:
    """Tell whether the safest point leaves so little risk that it is all but the only point."""
    # A sampled certificate keeps part of the risk back for its sampling error.
    share = 0.99 if bound.level is None else 0.8
    return best.risk > share * risk
