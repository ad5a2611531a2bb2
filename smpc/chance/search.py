"""From solvers' proposals to certified results. No solver's word is taken for anything."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, FixedBound, SmoothBound
from smpc.chance.methods.boole import BooleBound
from smpc.chance.noise import Noise
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Point, Solver, Start
from smpc.errors import SolverError

# With a mean this many deviations beyond a row, no confidence is left worth maximising.
_HOPELESS = -3.0
# A bound that gains less than this fraction of the cost over its looser one is not refined.
_WORTHWHILE = 1e-4


class Evaluation(NamedTuple):
    """The numbers that a user will be given, with their cost and their slack in every row."""

    value: Array
    cost: float
    slack: Array


class Program(Protocol):
    """One program with its numbers filled in."""

    noise: Noise
    #: The unconstrained optimum, if it is known without a solver.
    free_optimum: Array | None

    def solvers(self) -> Iterator[Solver]:
        """Yield the solvers, in the order in which to try them."""

    def evaluate(self, x: Array) -> Evaluation | None:
        """Evaluate x afresh; None if it breaks a hard constraint."""

    def least_violation(self) -> Array | None:
        """Return an x within the hard constraints whose mean is least beyond the rows."""


class Outcome(NamedTuple):
    """An evaluated point and its certificate: its risk is at most `risk`, by `bound` at `z`."""

    evaluation: Evaluation
    risk: float
    bound: Bound | None
    z: Array
    solver: str
    #: Warm starts for the next solve: the bound's, then its refinement's and its looser bound's.
    starts: tuple[Start, ...] = ()

    @property
    def cost(self) -> float:
        """The cost of the point."""
        return self.evaluation.cost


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
    if best is None or best.risk > (_boole_risk(bound) if isinstance(bound, FixedBound) else risk):
        raise Unreachable(best)
    for solver in program.solvers():
        for z in _retry_from(bound, best, risk):
            if outcome := _solve(program, solver, bound, risk, Start(z)):
                return outcome
    if isinstance(bound, FixedBound):
        raise Unreachable(best)
    if best.risk > 0.99 * risk:
        # So close to the edge of feasibility, this is all but the only point.
        return best
    raise SolverError(
        "no solver converged, though the limits can be met; check the scaling of the problem, "
        "or try another method"
    )


def attempt(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start] = ()
) -> Outcome | None:
    """Try the quick ways to the cheapest point, without asking why they fail."""
    return _without_solving(program, bound, risk, starts) or _descend(program, bound, risk, starts)


def safest(program: Program, bound: Bound | None) -> Outcome | None:
    """Return the point of least certified risk, or of least violation if none has any confidence.

    A fixed bound has no such point, so Boole's stands in. None means the hard constraints conflict.
    """
    x = program.least_violation()
    nearest = None if x is None else program.evaluate(x)
    if nearest is None:
        return None
    noise = program.noise
    if bound is not None and not isinstance(bound, SmoothBound):
        bound = BooleBound(noise)
    if bound is None or not noise.certain_rows_hold(nearest.slack):
        risk = float(not noise.certain_rows_hold(nearest.slack))
        return Outcome(nearest, risk, None, np.zeros(0), "none")
    worst = float(noise.margins(nearest.slack).min())
    hopeless = Outcome(nearest, 1.0, None, np.zeros(0), "none")
    if worst < _HOPELESS:
        return hopeless
    # Keeping the mean inside, wherever it can be, stops one row being given up for the others.
    best = _least_risk(program, bound, floor=min(worst, 0.0) * 1.5 - 1e-3)
    return hopeless if best is None or (best.risk >= 1 and worst < -1e-3) else best


def _without_solving(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start]
) -> Outcome | None:
    """Return the unconstrained optimum, if a proven bound already certifies it."""
    if program.free_optimum is None:
        return None
    if bound is not None and bound.looser is not None:
        bound = bound.looser.looser or bound.looser
    z = np.zeros(0) if bound is None else np.zeros(bound.size)
    outcome = _certified(program, bound, Point(program.free_optimum, z), "none")
    return outcome._replace(starts=tuple(starts)) if outcome and outcome.risk <= risk else None


def _descend(
    program: Program, bound: Bound | None, risk: float, starts: Sequence[Start]
) -> Outcome | None:
    """Solve from a warm start if there is one, then from cold."""
    if isinstance(bound, SmoothBound) and bound.looser:
        return _improve(
            program, bound, _descend(program, bound.looser, risk, starts[2:]), risk, starts
        )
    solver = next(program.solvers())
    tries = [*_fitting(starts[:1], bound), Start(_cold(bound, risk))]
    return next(
        filter(None, (_solve(program, solver, bound, risk, start) for start in tries)), None
    )


def _improve(
    program: Program, bound: SmoothBound, base: Outcome | None, risk: float, starts: Sequence[Start]
) -> Outcome | None:
    """Try to beat `base`, the looser bound's outcome, and return the cheaper of the two."""
    solvers = program.solvers()
    first = next(solvers)
    cold = (
        Start(bound.start(risk, base.z), base.starts[0].multiplier)
        if base
        else Start(bound.start(risk))
    )
    warm = [(first, start) for start in _fitting(starts[:1], bound)]
    # What the looser bound has solved is feasible, so a failure there is the solver's.
    fallbacks = ((other, cold) for other in solvers) if base and not bound.level else ()
    for solver, start in chain(warm, [(first, cold)], fallbacks):
        own = _solve(program, solver, bound, risk, start)
        if own and (start is cold or not base or own.cost <= base.cost):
            break
    else:
        return base and base._replace(starts=(cold, cold, *base.starts))
    refined = None
    if not base or own.cost < base.cost - _WORTHWHILE * abs(base.cost):
        if tighter := bound.refined(program.noise.margins(own.evaluation.slack), risk):
            start = next(iter(_fitting(starts[1:2], bound)), own.starts[0])
            refined = _solve(program, solver, tighter, risk, start)
    best = min(filter(None, (refined, own, base)), key=lambda outcome: outcome.cost)
    return best._replace(
        starts=own.starts + (refined or own).starts + (base.starts if base else ())
    )


def _fitting(starts: Sequence[Start], bound: Bound | None) -> list[Start]:
    return [start for start in starts if bound and len(start.z) == bound.size]


def _cold(bound: Bound | None, risk: float) -> Array:
    return bound.start(risk) if isinstance(bound, SmoothBound) else np.zeros(0)


def _solve(
    program: Program, solver: Solver, bound: Bound | None, risk: float, start: Start
) -> Outcome | None:
    if not isinstance(bound, SmoothBound):
        outcome = _certified(program, bound, solver.cheapest(bound, risk, start), solver.name)
        return outcome if outcome and outcome.risk <= risk else None
    evaluation = None

    def solve_at(aim: float) -> tuple[Array, Array] | None:
        nonlocal start, evaluation
        point = solver.cheapest(bound, aim, start)
        evaluation = _evaluated(program, point)
        if point is None or evaluation is None:
            return None
        start = Start(point.z, point.multiplier)
        return program.noise.margins(evaluation.slack), point.z

    certificate = bound.calibrate(solve_at, risk)
    if certificate is None or evaluation is None or not certificate[0] <= risk:
        return None
    return Outcome(evaluation, certificate[0], bound, certificate[1], solver.name, (start,))


def _least_risk(program: Program, bound: SmoothBound, floor: float) -> Outcome | None:
    base = bound.looser and _least_risk(program, bound.looser, floor)
    if base and base.risk <= 10 * NEGLIGIBLE_RISK:
        return base
    hint = None if base is None else np.minimum(base.z, bound.span(NEGLIGIBLE_RISK)[1])
    start = Start(bound.start(min(base.risk, 0.5) if base else 0.5, hint))
    for solver in program.solvers():
        if own := _certified(program, bound, solver.safest(bound, floor, start), solver.name):
            if own.risk < NEGLIGIBLE_RISK:
                own = _solve(program, solver, bound, NEGLIGIBLE_RISK, Start(own.z)) or own
            return base if base and base.risk <= own.risk else own
    return base


def _retry_from(bound: Bound | None, best: Outcome, risk: float) -> list[Array]:
    if not isinstance(bound, SmoothBound):
        return [np.zeros(0)]
    return [bound.start(risk, best.z) if bound.looser else best.z, bound.start(risk)]


def _boole_risk(bound: FixedBound) -> float:
    """Return a risk that Boole must reach wherever the fixed quantiles can be met."""
    return min(BooleBound(bound.noise).load(bound.quantiles) * 1.001 + 10 * NEGLIGIBLE_RISK, 0.999)


def _evaluated(program: Program, point: Point | None) -> Evaluation | None:
    evaluation = None if point is None else program.evaluate(point.x)
    return evaluation if evaluation and program.noise.certain_rows_hold(evaluation.slack) else None


def _certified(
    program: Program, bound: Bound | None, point: Point | None, solver: str
) -> Outcome | None:
    if point is None or (evaluation := _evaluated(program, point)) is None:
        return None
    if bound is None:
        return Outcome(evaluation, 0.0, None, point.z, solver)
    risk, z = bound.certify(program.noise.margins(evaluation.slack), point.z)
    return Outcome(evaluation, max(risk, 0.0) if risk < 1 else 1.0, bound, z, solver)
