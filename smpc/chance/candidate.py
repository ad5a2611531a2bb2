"""From a solver's proposal to a certified candidate. No solver's word is taken for anything."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, Certificate, SmoothBound
from smpc.chance.deadline import check_time
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers.base import COLD, Proposal, Solver, WarmStart


class Candidate(NamedTuple):
    """The numbers that a user may be given, evaluated afresh. Uncertified, its risk is 1."""

    value: Array
    cost: float
    #: How far the mean of each row is inside its limit.
    slack: Array
    #: An upper bound on the probability of a violation, by `bound` at `quantiles`.
    risk: float = 1.0
    bound: Bound | None = None
    quantiles: Array = np.zeros(0)
    solver: str = "none"
    warm_start: WarmStart = COLD
    #: How far each row with no variance may be beyond its limit; None if there is no such row.
    tolerance: Array | None = None


class Program(Protocol):
    """One chance-constrained program with its numbers filled in."""

    noise: RowNoise
    #: The unconstrained optimum, if it is known without a solver.
    free_optimum: Array | None
    #: Every point that has been certified so far, whatever its risk.
    certified: list[Candidate]

    def solver(self, rank: int) -> Solver | None:
        """Return the solver to try after so many others have failed; None if none is left."""

    def evaluate(self, x: Array) -> Candidate | None:
        """Return x as an uncertified candidate; None if it breaks a hard constraint."""

    def relax(self) -> bool:
        """Adapt the first solver to rows with no variance, and tell whether anything has changed.

        Solvers aim a little inside such rows, which fails if they can be met only on their limits.
        """

    def least_violation(self) -> Array | None:
        """Return an x within the hard constraints whose mean is least beyond the rows."""


def solvers(program: Program, rank: int = 0) -> Iterator[Solver]:
    """Yield a program's solvers from this rank on, building each only when it is reached."""
    while (solver := program.solver(rank)) is not None:
        yield solver
        rank += 1


def certify(
    program: Program, bound: Bound, proposal: Proposal | None, solver: str
) -> Candidate | None:
    """Return the proposal with the risk that `bound` gives it; None if it is sure to fail."""
    if proposal is None:
        return None
    candidate = _evaluate(program, proposal)
    if candidate is None:
        return None
    margins = program.noise.margins(candidate.slack)
    certificate = bound.certify(margins, proposal.warm_start.quantiles)
    return _certified(program, candidate, bound, certificate, solver, proposal.warm_start)


def certify_plainly(program: Program, bound: Bound, candidate: Candidate) -> Candidate:
    """Return a point that no solver has seen, certified by the simplest bound at hand."""
    while bound.looser is not None:
        bound = bound.looser
    if not program.noise.deterministic_rows_hold(candidate.slack):
        return candidate
    certificate = bound.certify(program.noise.margins(candidate.slack), np.zeros(bound.size))
    return _certified(program, candidate, bound, certificate, "none", COLD)


def solve(
    program: Program, solver: Solver, bound: Bound, risk: float, start: WarmStart
) -> Candidate | None:
    """Return the solver's cheapest point, if its certified risk is at most `risk`."""
    check_time()
    if not bound.allocates_risk:
        candidate = certify(program, bound, solver.cheapest_at(bound.quantiles, start), solver.name)
    elif bound.solve_and_certify is None:
        candidate = certify(program, bound, solver.cheapest(bound, risk, start), solver.name)
    else:
        candidate = _solve_with_samples(program, solver, bound, risk, start)
    if candidate is None or candidate.risk > risk:
        return None
    return candidate


def _solve_with_samples(
    program: Program, solver: Solver, bound: SmoothBound, risk: float, start: WarmStart
) -> Candidate | None:
    """Let the bound lead, since it solves several times to correct its own bias."""
    latest: Candidate | None = None
    floor = start.floor

    def solve_at(aim: float) -> tuple[Array, Array] | None:
        nonlocal start, latest
        proposal = solver.cheapest(bound, aim, start._replace(floor=floor))
        if proposal is None:
            return None
        latest = _evaluate(program, proposal)
        if latest is None:
            return None
        start = proposal.warm_start
        return program.noise.margins(latest.slack), start.quantiles

    assert bound.solve_and_certify is not None
    certificate = bound.solve_and_certify(solve_at, risk)
    if certificate is None or latest is None:
        return None
    return _certified(program, latest, bound, certificate, solver.name, start)


def _evaluate(program: Program, proposal: Proposal) -> Candidate | None:
    candidate = program.evaluate(proposal.x)
    if candidate is None or not program.noise.deterministic_rows_hold(candidate.slack):
        return None
    return candidate


def _certified(
    program: Program,
    candidate: Candidate,
    bound: Bound,
    certificate: Certificate,
    solver: str,
    start: WarmStart,
) -> Candidate:
    # Written so that a bound that is NaN certifies nothing.
    risk = max(certificate.risk, 0.0) if certificate.risk < 1 else 1.0
    certified = Candidate(
        value=candidate.value,
        cost=candidate.cost,
        slack=candidate.slack,
        risk=risk,
        bound=bound,
        quantiles=certificate.quantiles,
        solver=solver,
        warm_start=start,
        tolerance=candidate.tolerance,
    )
    program.certified.append(certified)
    return certified
