"""Newton's method for Boole's bound, with the quantiles eliminated.

Each quantile is its row's margin, ``m = h − G x``, and what is left is the convex program
``min ½‖x‖²`` subject to ``Σ Q(m) ≤ risk``. An iteration takes a quadratic model of every tail Q,
and solves one linear system of the size of x.

A tail grows exponentially as its margin falls, so a model at the new margin would often be far too
steep. The point z at which each model is taken therefore follows the margin only as far as its
slope was predicted to rise. Circuit simulators treat diodes so, and it needs no line search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import Array, plus_multiple, smallest
from smpc.chance.bound import RISK_RESERVE, SmoothBound
from smpc.chance.deadline import check_time, time_is_up
from smpc.chance.normal import LEAST_BEND, density, quantile, total_tail
from smpc.chance.solvers.base import COLD, NEGLIGIBLE_RISK, TIE_BREAK, Proposal, Solver, WarmStart
from smpc.chance.solvers.newton_step import FURTHEST, LinearRows, Step, TailModel

_MOST_ITERATIONS = 60
# The price of risk changes by at most this factor in an iteration, and stays above zero.
_PRICE_STEP, _LOWEST_PRICE = 30.0, 1e-30
# A slope that rises by less than the first fraction is modelled well enough. So are all slopes,
# if the risk has changed by less than the second.
_MILD, _CALM = 1.0, 0.2
# A step is not the last if it changes the risk by more than this fraction through its curvature.
_LAST_STEP, _LAST_STEP_TO_SAFETY = 1e-2, 1e-6
# The last step may leave the cost too high by the price of this fraction of the risk. A solve from
# cold can afford the one more iteration that also settles the inputs' later digits.
_WARM_GAP, _COLD_GAP = 2 * RISK_RESERVE, 1e-9
# The last x may be scaled by this fraction.
_MOST_STRETCH = 1e-3
# A row moves freely while it has less than this fraction of an equal share of the risk.
_HARMLESS = 0.1


@dataclass(slots=True)
class _Iterate:
    """The solver's state: where the tails are modelled, and the step that has led there."""

    z: Array
    #: The density at z, which is how fast each tail falls.
    slope: Array
    risk: float
    step: Step | None = None
    #: How much that step changed the risk's logarithm through its curvature. It is infinite
    #: if z is not at the step's margins, or if the step has saved far more or less than asked.
    bend: float = math.inf
    #: About how much of the risk's price a further step could save; infinite until it is small.
    gap: float = math.inf


class Newton:
    """The solver for Boole's bound. Other bounds, and its own failures, go to a general one.

    `general` builds that solver on demand, since most steps do not need it.
    """

    name = "fast"

    def __init__(self, rows: LinearRows, general: Callable[[], Solver] | None) -> None:
        self._rows, self._general = rows, general
        # Once it is known, the safest point answers for every risk that is out of reach.
        self._safest: Proposal | None = None

    def cheapest_at(self, quantiles: Array, start: WarmStart) -> Proposal | None:
        return None if self._general is None else self._general().cheapest_at(quantiles, start)

    def cheapest(self, bound: SmoothBound, risk: float, start: WarmStart) -> Proposal | None:
        # At a risk of ½ or more the program is not convex.
        if bound.is_sum_of_tails and risk < 0.5:
            gap = _WARM_GAP if start.risk_multiplier else _COLD_GAP
            if self._safest is None:
                found = _cheapest(self._rows, risk, self._warm(start, risk), gap)
                if found is not None:
                    return found
            check_time()
            best = self._convex_safest(bound, WarmStart(bound.initial_quantiles(0.5)))
            if best is not None:
                if bound.value(best.warm_start.quantiles) > risk or time_is_up():
                    return best
                found = _cheapest(self._rows, risk, WarmStart(best.warm_start.quantiles), gap)
                if found is not None:
                    return found
        return None if self._general is None else self._general().cheapest(bound, risk, start)

    def safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        found = self._convex_safest(bound, start) if bound.is_sum_of_tails else None
        if found is not None or self._general is None:
            return found
        return self._general().safest(bound, start)

    def _convex_safest(self, bound: SmoothBound, start: WarmStart) -> Proposal | None:
        """Return the safest point if it keeps the mean inside, where the bound is convex."""
        if self._safest is None:
            found = _safest(self._rows, start)
            if found is not None and (smallest(found.warm_start.quantiles) >= 0 or time_is_up()):
                self._safest = found
        return self._safest

    def _warm(self, start: WarmStart, risk: float) -> WarmStart:
        """Without an earlier solution, start from the plan that shares the risk equally."""
        if start.risk_multiplier:
            return start
        equal_share = quantile(risk / len(start.quantiles))
        equal = self.cheapest_at(np.full(len(start.quantiles), equal_share), COLD)
        if equal is None:
            return WarmStart(np.maximum(self._rows.margins(None), equal_share))
        # A row's multiplier is its tail's slope, which is about its quantile times its risk.
        pressure = float(equal.warm_start.row_multipliers[: len(start.quantiles)].sum())
        return WarmStart(self._rows.margins(equal.x), pressure / max(equal_share, 1.0))


def _cheapest(rows: LinearRows, risk: float, start: WarmStart, gap: float) -> Proposal | None:
    """Return the cheapest point within a risk below ½; None if the iteration does not find it."""
    log_risk = math.log(risk)
    model = start.tail_model
    if model is None:
        model = _model(_at(start.quantiles), start.risk_multiplier or rows.cost_scale)
    may_be_free, lowest_price = True, _LOWEST_PRICE * rows.cost_scale
    for _ in range(_MOST_ITERATIONS):
        if not model.risk > 0:
            return None
        saving = model.risk * (math.log(model.risk) - log_risk + RISK_RESERVE)
        iterate = _moved(rows, model, saving)
        if iterate is None:
            return None
        step = iterate.step
        assert step is not None

        if step.multiplier == 0 and may_be_free:
            may_be_free, free = False, rows.without_risk()
            if free is not None and (at_free := _at(free.margins)).risk < risk:
                duals = _row_multipliers(rows, np.zeros_like(at_free.z), free, 1.0)
                return Proposal(free.x, WarmStart(at_free.z, 0.0, duals))
        rise = min(max(step.multiplier, 1 / _PRICE_STEP), _PRICE_STEP)
        price = max(rise * model.price, lowest_price)
        # A price that was assumed too high makes the step look shorter than it should be.
        if iterate.gap <= gap and step.multiplier > 0.5:
            x = _on_budget(rows, iterate, log_risk)
            if x is not None:
                duals = _row_multipliers(rows, iterate.slope, step, price / iterate.risk)
                return Proposal(x, WarmStart(iterate.z, price, duals, tail_model=model))
        if time_is_up():
            return _proposal(rows, iterate, price)
        if step.multiplier > 1 and price > _highest_price(rows, step):
            return None
        model = _model(iterate, price)
    return None


def _on_budget(rows: LinearRows, iterate: _Iterate, log_risk: float) -> Array | None:
    """Return a nearly optimal x, stretched to spend the risk exactly; None if it cannot be.

    At the optimum, every direction trades cost for risk at the same price. So scaling x mends the
    last error in the risk as well as another iteration would.
    """
    step = iterate.step
    assert step is not None
    if _spends(iterate.risk, log_risk):
        return step.x
    if step.deterministic_duals is not None:
        return None
    gained = step.margins - rows.margins(None)
    effect = ddot(iterate.slope, gained) / iterate.risk
    excess = math.log(iterate.risk) - log_risk + RISK_RESERVE
    if not abs(excess) < _MOST_STRETCH * effect:
        return None
    stretch = excess / effect
    x, margins = step.x * (1 + stretch), plus_multiple(step.margins, stretch, gained)
    return (
        x if _spends(total_tail(margins), log_risk) and rows.keeps_deterministic_rows(x) else None
    )


def _spends(risk: float, log_allowed: float) -> bool:
    """Tell whether the risk is below the one allowed, by about the reserve."""
    return 0.01 < (log_allowed - math.log(risk)) / RISK_RESERVE < 3


def _safest(rows: LinearRows, start: WarmStart) -> Proposal | None:
    """Return the point of least risk, or one whose risk is negligible; None if that fails."""
    iterate, price = _at(start.quantiles), start.risk_multiplier or rows.cost_scale / TIE_BREAK
    for _ in range(_MOST_ITERATIONS):
        moved = _moved(rows, _model(iterate, price), None) if iterate.risk > 0 else None
        if moved is None:
            return None
        iterate, step = moved, moved.step
        assert step is not None

        is_at_margins, highest = iterate.bend < math.inf, _highest_price(rows, step)
        if is_at_margins and not highest / 4 < price < 4 * highest:
            # The cost must stay a tie-break, and no less.
            price = highest
        elif iterate.bend <= _LAST_STEP_TO_SAFETY:
            return _proposal(rows, iterate, price)
        if (is_at_margins and iterate.risk < NEGLIGIBLE_RISK) or time_is_up():
            return _proposal(rows, iterate, price)
    return None


def _at(margins: Array, step: Step | None = None) -> _Iterate:
    z = np.minimum(margins, FURTHEST)
    return _Iterate(z, density(z), total_tail(z), step)


def _model(iterate: _Iterate, price: float) -> TailModel:
    z, slope = iterate.z, iterate.slope
    return TailModel(z, slope, np.maximum(z, LEAST_BEND) * slope, iterate.risk, price)


def _moved(rows: LinearRows, model: TailModel, saving: float | None) -> _Iterate | None:
    """Do one iteration."""
    z, slope, curvature, risk = model.z, model.slope, model.curvature, model.risk
    step = rows.step(model, saving)
    if step is None:
        return None

    new_z = np.minimum(step.margins, FURTHEST)
    new_risk = total_tail(new_z)
    if not abs(new_risk - risk) < _CALM * risk:
        limited = _limited(z, step.margins, risk)
        if limited is not None:
            return _at(limited, step)
    new_slope = density(new_z)
    if saving is not None and not abs(risk - saving - new_risk) < _LAST_STEP / 2 * risk:
        # The risk is far from the one aimed at, so this step is not the last, whatever its gap.
        return _Iterate(new_z, new_slope, new_risk, step)
    change = new_z - z
    flattening = curvature * change
    bend, gap = ddot(flattening, change) / risk, math.inf
    if bend <= _LAST_STEP and new_risk < 1:
        # The step is optimal for the slopes that the model predicted, so their error is the gap.
        error = (slope - new_slope) * step.multiplier - flattening
        gap = ddot(error, error / (curvature + new_slope)) / (2 * risk)
    return _Iterate(new_z, new_slope, new_risk, step, bend, gap)


def _limited(z: Array, margins: Array, risk: float) -> Array | None:
    """Return where to model the tails next, if some have risen too far to follow; else None."""
    harmless = quantile(_HARMLESS * min(risk, 0.5) / len(z))
    rates, old = np.maximum(z, LEAST_BEND), np.minimum(z, harmless)
    is_steep = rates * (old - np.minimum(margins, harmless)) > _MILD
    if not np.count_nonzero(is_steep):
        return None
    rates = np.minimum(rates, harmless)
    limited = old - np.log1p(rates * np.maximum(old - margins, 0.0)) / rates
    return np.where(is_steep, limited, margins)


def _highest_price(rows: LinearRows, step: Step) -> float:
    """Return the price at which the risk is all that counts."""
    return max(rows.cost_scale, 2 * step.cost) / TIE_BREAK


def _proposal(rows: LinearRows, iterate: _Iterate, price: float) -> Proposal:
    assert iterate.step is not None
    duals = _row_multipliers(rows, iterate.slope, iterate.step, price / iterate.risk)
    return Proposal(iterate.step.x, WarmStart(iterate.z, price, duals))


def _row_multipliers(rows: LinearRows, slope: Array, step: Step, weight: float) -> Array:
    if not rows.deterministic:
        return weight * slope
    deterministic = (
        np.zeros(rows.deterministic)
        if step.deterministic_duals is None
        else step.deterministic_duals
    )
    return weight * np.concatenate([slope, deterministic])
