"""The search for the cheapest point that can be certified."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from smpc.chance.bound import Bound, FixedBound, SmoothBound
from smpc.chance.methods.boole import BooleBound
from smpc.chance.outcome import Outcome, Program, certify, solve
from smpc.chance.safest import safest
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Point, Start
from smpc.errors import SolverError

# A bound that gains less than this fraction of the cost over its looser one is not refined.
_WORTHWHILE = 1e-4


class Unreachable(Exception):
    """The risk asked is out of reach. `best` is None if even the hard constraints conflict."""

    def __init__(self, best: Outcome | None) -> None:
        self.best = best


def cheapest(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start] = ()
) -> Outcome:
    """Return the cheapest point whose certified risk is at most `risk`.

    Raises `Unreachable` with the safest point if there is none.
    """
    if outcome := attempt(program, bound, risk, starts):
        return outcome
    # A failure proves nothing. The safest point tells an infeasible program from a hard one.
    best = safest(program, bound)
    if best is None or (1 - best.risk < 1 - _risk_needed(bound, risk) and not _unsolved(best)):
        raise Unreachable(best)
    start = Start()
    if isinstance(bound, SmoothBound) and best.bound:
        # At a low confidence, giving up one row is a trap from which no solver comes back.
        floor = min(float(best.z.min()), 0.0) if bound.tightening is None else -np.inf
        start = Start(bound.start(risk, best.z) if bound.looser else best.z, floor=floor)
    for rank, _ in enumerate(program.solvers()):
        if outcome := _descend(program, bound, risk, [start], rank):
            return outcome
    if isinstance(bound, FixedBound):
        if best.bound and (best.z < bound.quantiles).any():
            raise Unreachable(best)
    elif best.bound and best.risk > (0.8 if bound and bound.level else 0.99) * risk:
        # So close to the edge of feasibility, this is all but the only point.
        return best
    raise SolverError(
        "no solver converged, though the limits look within reach; try another method, or check "
        "the scaling, and for a ChanceProgram that the cost is bounded below and smooth at guess"
    )


def attempt(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start] = ()
) -> Outcome | None:
    """Try the quick ways to the cheapest point, without asking why they fail."""
    if outcome := _without_solving(program, bound, risk):
        return outcome._replace(starts=tuple(starts))
    return _descend(program, bound, risk, starts, rank=0)


def _without_solving(program: Program, bound: Bound | None, risk: float) -> Outcome | None:
    """Return the unconstrained optimum, if the simplest bound already certifies it."""
    if program.free_optimum is None:
        return None
    while bound and bound.looser:
        bound = bound.looser
    point = Point(program.free_optimum, np.zeros(bound.size if bound else 0))
    outcome = certify(program, bound, point, "none")
    return outcome if outcome and outcome.risk <= risk else None


def _descend(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start], rank: int
) -> Outcome | None:
    """Solve with the solver of this rank: from a warm start if there is one, then from cold."""
    if isinstance(bound, SmoothBound) and bound.looser:
        base = _descend(program, bound.looser, risk, starts[2:], rank)
        return _improve(program, bound, base, risk, starts, rank)
    solver = next(islice(program.solvers(), rank, None))
    if not isinstance(bound, SmoothBound):
        return solve(program, solver, bound, risk, starts[0] if starts else Start())
    for start in _fitting(starts[:1], bound):
        if outcome := solve(program, solver, bound, risk, start):
            return outcome
    return solve(program, solver, bound, risk, Start(bound.start(risk)))


def _improve(
    program: Program,
    bound: SmoothBound,
    base: Outcome | None,
    risk: float,
    starts: Sequence[Start],
    rank: int,
) -> Outcome | None:
    """Try to beat `base`, the looser bound's outcome, and return the cheapest of all tries."""
    solvers = islice(program.solvers(), rank, None)
    first, cold = next(solvers), Start(bound.start(risk))
    if base:
        cold = Start(bound.start(risk, base.z), base.starts[0].multiplier)
    warm = [(first, start) for start in _fitting(starts[:1], bound)]
    # What the looser bound has solved is feasible, so a failure there is the solver's.
    fallbacks = ((other, cold) for other in solvers) if base and bound.level is None else ()
    for solver, start in chain(warm, [(first, cold)], fallbacks):
        own = solve(program, solver, bound, risk, start)
        if own and (start is cold or not base or own.cost <= base.cost):
            break
    else:
        return base and base._replace(starts=(cold, cold, *base.starts))
    refined = None
    worthwhile = not base or own.cost < base.cost - _WORTHWHILE * abs(base.cost)
    if worthwhile and (tighter := bound.refined(program.noise.margins(own.evaluation.slack), risk)):
        start = next(iter(_fitting(starts[1:2], bound)), own.starts[0])
        refined = solve(program, solver, tighter, risk, start)
    best = min(filter(None, (refined, own, base)), key=lambda outcome: outcome.cost)
    return best._replace(
        starts=own.starts + (refined or own).starts + (base.starts if base else ())
    )


def _unsolved(best: Outcome) -> bool:
    """Tell whether the mean can keep every row, but no solver found the safest point."""
    return best.bound is None and bool((best.evaluation.slack >= 0).all())


def _fitting(starts: Sequence[Start], bound: Bound) -> list[Start]:
    return [start for start in starts if len(start.z) == bound.size]


def _risk_needed(bound: Bound | None, risk: float) -> float:
    """Return a risk that the safest point reaches whenever the program is feasible."""
    if not isinstance(bound, FixedBound):
        return risk
    by_boole = BooleBound(bound.noise).load(bound.quantiles)
    return min(1.001 * by_boole + 10 * NEGLIGIBLE_RISK, 1 - 1e-9)
