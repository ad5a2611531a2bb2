"""The search for the point of least certified risk."""

import numpy as np

from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.methods.boole import BooleBound
from smpc.chance.outcome import Outcome, Program, certify, solve
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Start

# With a mean this many deviations beyond a row, no confidence is left worth maximising.
_HOPELESS = -3.0
# A mean that is on a limit to within this many deviations is not outside it.
_ON_THE_LIMIT = -1e-3


def safest(program: Program, bound: Bound | None) -> Outcome | None:
    """Return the point of least certified risk, or of least violation if none has any confidence.

    A fixed bound has no such point, so Boole's stands in. None means the hard constraints conflict.
    """
    x, noise = program.least_violation(), program.noise
    if x is None or (nearest := program.evaluate(x)) is None:
        return None
    hopeless = Outcome(nearest, 1.0)
    if not noise.certain_rows_hold(nearest.slack):
        return hopeless
    if bound is None:
        return Outcome(nearest, 0.0)
    worst = float(noise.margins(nearest.slack).min())
    if worst < _HOPELESS:
        return hopeless
    # Keeping the mean inside, wherever it can be, stops one row being given up for the others.
    floor = 1.5 * min(worst, 0.0) + _ON_THE_LIMIT
    best = _least_risk(
        program, bound if isinstance(bound, SmoothBound) else BooleBound(noise), floor
    )
    return hopeless if best is None or (best.risk >= 1 and worst < _ON_THE_LIMIT) else best


def _least_risk(program: Program, bound: SmoothBound, floor: float) -> Outcome | None:
    base = _least_risk(program, bound.looser, floor) if bound.looser else None
    if base and base.risk <= 10 * NEGLIGIBLE_RISK:
        return base
    z = bound.start(0.5)
    if base:
        z = bound.start(min(base.risk, 0.5), np.minimum(base.z, bound.span(NEGLIGIBLE_RISK)[1]))
    for solver in program.solvers():
        if own := certify(program, bound, solver.safest(bound, floor, Start(z)), solver.name):
            if own.risk < NEGLIGIBLE_RISK and bound.level is None:
                own = solve(program, solver, bound, NEGLIGIBLE_RISK, Start(own.z)) or own
            return base if base and base.risk <= own.risk else own
    return base
