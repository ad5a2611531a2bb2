"""From one solver's proposal to a certified outcome. No solver's word is taken for anything."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from smpc.arrays import Array
from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.noise import Noise
from smpc.chance.solvers.base import Point, Solver, Start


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
    bound: Bound | None = None
    z: Array = Start().z
    solver: str = "none"
    #: Warm starts for the next solve: the bound's, then its refinement's and its looser bound's.
    starts: tuple[Start, ...] = ()

    @property
    def cost(self) -> float:
        """The cost of the point."""
        return self.evaluation.cost


def certify(
    program: Program, bound: Bound | None, point: Point | None, solver: str
) -> Outcome | None:
    """Return the point with the risk that `bound` gives it; None if it breaks a certain row."""
    if point is None or (evaluation := _evaluate(program, point)) is None:
        return None
    starts = (Start(point.z, point.multiplier),)
    if bound is None:
        return Outcome(evaluation, 0.0, None, Start().z, solver, starts)
    risk, z = bound.certify(program.noise.margins(evaluation.slack), point.z)
    return Outcome(evaluation, max(risk, 0.0) if risk < 1 else 1.0, bound, z, solver, starts)


def solve(
    program: Program, solver: Solver, bound: Bound | None, risk: float, start: Start
) -> Outcome | None:
    """Return the solver's cheapest point, if its certified risk is at most `risk`."""
    if not isinstance(bound, SmoothBound):
        outcome = certify(program, bound, solver.cheapest(bound, risk, start), solver.name)
        return outcome if outcome and outcome.risk <= risk else None
    evaluation = None

    def solve_at(aim: float) -> tuple[Array, Array] | None:
        nonlocal start, evaluation
        point = solver.cheapest(bound, aim, start)
        if point is None or (evaluation := _evaluate(program, point)) is None:
            return None
        start = start._replace(z=point.z, multiplier=point.multiplier)
        return program.noise.margins(evaluation.slack), point.z

    certificate = bound.calibrate(solve_at, risk)
    if certificate is None or evaluation is None or not certificate[0] <= risk:
        return None
    return Outcome(
        evaluation, max(certificate[0], 0.0), bound, certificate[1], solver.name, (start,)
    )


def _evaluate(program: Program, point: Point) -> Evaluation | None:
    evaluation = program.evaluate(point.x)
    return evaluation if evaluation and program.noise.certain_rows_hold(evaluation.slack) else None
