"""The search for the point of least certified risk."""

import numpy as np

from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.candidate import Candidate, Program, certify, solve, solvers
from smpc.chance.deadline import check_time
from smpc.chance.methods.boole import BooleBound
from smpc.chance.solvers.base import COLD, NEGLIGIBLE_RISK, Proposal, WarmStart

# With a mean this many deviations beyond a row, no confidence is left worth maximising.
_HOPELESS = -3.0
# A mean that is on a limit to within this many deviations is not outside it.
_ON_THE_LIMIT = -1e-3


def safest(program: Program, bound: Bound, start: WarmStart = COLD) -> Candidate | None:
    """Return the point of least certified risk, or of least violation if none has any confidence.

    A fixed bound has no such point, so another stands in. None means the hard constraints conflict.
    """
    check_time()
    noise, x = program.noise, program.least_violation()
    nearest = None if x is None else program.evaluate(x)
    if nearest is None or not noise.deterministic_rows_hold(nearest.slack):
        return nearest
    if not noise.size:
        return nearest._replace(risk=0.0)
    worst_margin = float(noise.margins(nearest.slack).min())
    if worst_margin < _HOPELESS:
        return nearest

    # Keeping the mean inside, wherever it can be, stops one row being given up for the others.
    floor = 1.5 * min(worst_margin, 0.0) + _ON_THE_LIMIT
    smooth = bound if bound.allocates_risk else bound.stand_in or BooleBound(noise)
    best = _least_risk(program, smooth, floor, start)
    if best is None or (best.risk >= 1 and worst_margin < _ON_THE_LIMIT):
        return nearest
    return best


def _least_risk(
    program: Program, bound: SmoothBound, floor: float, start: WarmStart
) -> Candidate | None:
    """Minimise the bound from the looser bound's safest point, and return the safer of the two."""
    baseline = None
    if bound.looser is not None:
        baseline = _least_risk(program, bound.looser, floor, start.looser or COLD)
        if baseline is not None and baseline.risk <= 10 * NEGLIGIBLE_RISK:
            return baseline
    if not start.fits(bound):
        if baseline is None:
            start = WarmStart(bound.initial_quantiles(0.5))
        else:
            hint = np.minimum(baseline.quantiles, bound.highest_quantile(NEGLIGIBLE_RISK))
            start = WarmStart(bound.initial_quantiles(min(baseline.risk, 0.5), hint))

    for solver in solvers(program):
        check_time()
        proposal = solver.safest(bound, start._replace(floor=floor))
        if proposal is not None:
            proposal = Proposal(proposal.x, proposal.warm_start._replace(is_safest=True))
        own = certify(program, bound, proposal, solver.name)
        if own is None:
            continue
        if own.risk < NEGLIGIBLE_RISK and bound.level is None:
            # Safety is plentiful, so take the cheapest of the points that are safe enough.
            own = solve(program, solver, bound, NEGLIGIBLE_RISK, WarmStart(own.quantiles)) or own
        if baseline is None:
            return own
        safer = baseline if baseline.risk <= own.risk else own
        return safer._replace(warm_start=own.warm_start._replace(looser=baseline.warm_start))
    return baseline
