"""The input and the result of a search. Every solver's point is evaluated and certified here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg.blas import ddot, dnrm2

from smpc.arrays import Array
from smpc.chance.bound import Bound, Certificate, loosest_form
from smpc.chance.program import Program, StepData
from smpc.chance.solvers.base import Allocation, Proposal, Solver


class Candidate(NamedTuple):
    """The numbers that a user may be given. Uncertified, its risk is 1."""

    value: Array
    cost: float
    #: How far the mean of each row is inside its limit.
    slack: Array
    #: How far each deterministic row may be beyond its limit; None if there is no such row.
    tolerance: Array | None = None
    #: An upper bound on the probability of a violation, by `bound` at `quantiles`.
    risk: float = 1.0
    bound: Bound | None = None
    quantiles: Array = np.zeros(0)
    #: The solver's name and its proposal, if one was needed.
    solver: str = "none"
    proposal: Proposal | None = None

    @property
    def multipliers(self) -> Array:
        """For each row, what the cost would fall by for a unit more of its limit."""
        return np.zeros(len(self.slack)) if self.proposal is None else self.proposal.multipliers


#: The caller's own evaluation of a decision. It is given the least-distance cost, and the length
#: beside which rounding is judged. None means that the decision breaks a hard constraint.
Evaluate = Callable[[Array, float, float], Candidate | None]


class SearchState(NamedTuple):
    """What one search hands to the next, to save it iterations."""

    #: The kind of solver that found the last point, and its state, which is not read here.
    solver: type | None = None
    solver_state: Any = None
    #: The same for the bound's looser one.
    looser: SearchState | None = None
    #: Whether the last point was the safest, and not the cheapest.
    was_infeasible: bool = False
    #: How the last point shared out the risk. Any solver can start from that, and it can be stored.
    allocation: Allocation | None = None
    #: What a caller's own loop around the search keeps beside it.
    outer: Any = None

    def of(self, solver: Solver) -> Any:
        """Return a solver's own state; None if the last point was another's."""
        return self.solver_state if type(solver) is self.solver else None


COLD = SearchState()


class Result(NamedTuple):
    """How a search has ended.

    "cheapest": the candidate is within the risk.
    "safest": it is the safest point, which was asked for, or shows the risk to be out of reach. If
        no point has any confidence, it is the one of least violation. It is None if the hard
        constraints conflict.
    "failed": no solver found a point within the risk. If the safest point was sought, it is the
        candidate, and suggests that there is one.
    "out-of-time": the deadline has passed. The task has all that was certified until then.
    """

    status: Literal["cheapest", "safest", "failed", "out-of-time"]
    candidate: Candidate | None
    state: SearchState


@dataclass(slots=True)
class Task:
    """A program at one step, with its solvers and with what has been found so far."""

    program: Program
    data: StepData
    solvers: tuple[Solver, ...]
    evaluate: Evaluate
    #: Whether the caller has another plan, and would rather use it than wait for a fallback.
    is_quick: bool = False
    #: A quick proof of infeasibility, from a caller that has no use for the safest point.
    is_out_of_reach: Callable[[Task], bool] | None = None
    #: Every point that has been certified, whatever its risk.
    candidates: list[Candidate] = field(default_factory=list)
    #: The safest point by each bound for which it has been sought.
    safest: dict[Bound, Result] = field(default_factory=dict)
    #: Whether `data` has been loosened, if it could be.
    is_loosened: bool = False

    def at(self, x: Array) -> Candidate | None:
        """Return a solver's x as an uncertified candidate; None if it breaks a hard constraint."""
        data = self.data
        square = ddot(x, x)
        cost = square if data.target is None else float((x - data.target).dot(x - data.target))
        effort = data.size + square**0.5
        if data.origin is not None:
            x = x + data.origin
            effort = effort + dnrm2(data.origin)
        return self.evaluate(x, data.least_cost + cost, effort)

    def certify(self, bound: Bound, proposal: Proposal | None) -> Candidate | None:
        """Return the proposal with the risk that `bound` gives it; None if it is sure to fail."""
        point = None if proposal is None else self.at(proposal.x)
        if proposal is None or point is None or not self.data.noise.can_hold(point.slack):
            return None
        margins = self.data.noise.margins(point.slack)
        z = proposal.allocation.quantiles
        return self.record(point, bound, bound.certify(margins, z), proposal)

    def certify_plainly(self, bound: Bound, candidate: Candidate) -> Candidate:
        """Return a point that no solver has seen, certified by the loosest form of the bound."""
        bound = loosest_form(bound)
        noise = self.data.noise
        if not noise.can_hold(candidate.slack):
            return candidate
        certificate = bound.certify(noise.margins(candidate.slack), np.zeros(bound.size))
        return self.record(candidate, bound, certificate, None)

    def record(
        self, point: Candidate, bound: Bound, certificate: Certificate, proposal: Proposal | None
    ) -> Candidate:
        """Return a point with its certificate, and add it to the candidates."""
        # Written so that a bound that is NaN certifies nothing.
        risk = max(certificate.risk, 0.0) if certificate.risk < 1 else 1.0
        solver = "none" if proposal is None else proposal.solver
        value, cost, slack, tolerance, *_ = point
        z = certificate.quantiles
        found = Candidate(value, cost, slack, tolerance, risk, bound, z, solver, proposal)
        self.candidates.append(found)
        return found
