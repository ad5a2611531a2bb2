"""Newton's method for Boole's bound, with the quantiles eliminated.

Every iteration makes these records anew, and a dataclass is quicker to make than a named tuple.

Each quantile is its row's margin, ``m = h − G x``, and what is left is the convex program
``min ½‖x‖²`` subject to ``Σ Q(m) ≤ risk``. An iteration takes a quadratic model of every tail Q,
and solves one linear system of the size of x.

A tail grows exponentially as its margin falls, so a model at the new margin would often be far too
steep. The point z at which each model is taken therefore follows the margin only as far as its
slope was predicted to rise. Circuit simulators limit a diode's voltage in the same way, and it
needs no line search.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import Array, plus_multiple, smallest
from smpc.chance.bound import RISK_RESERVE
from smpc.chance.normal import LEAST_BEND, density, quantile, total_tail
from smpc.chance.program import StepData
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, TIE_BREAK, Allocation, Objective, Proposal
from smpc.resources import time_is_up

#: No tail is modelled further out, where it would underflow.
FURTHEST = np.array(20.0)
# A limit that is this many deviations away stands for none.
_LIFTED = 1e30

_MOST_ITERATIONS = 60
# The multiplier of the risk changes by at most this factor in an iteration, and stays above zero.
_MULTIPLIER_STEP = 30.0
_LOWEST_MULTIPLIER = 1e-30
# A slope that rises by less than the first fraction is modelled well enough. So are all slopes,
# if the risk has changed by less than the second.
_MILD = 1.0
_CALM = 0.2
# A step is not the last if it changes the risk by more than this fraction through its curvature.
_LAST_STEP = 1e-2
_LAST_STEP_TO_SAFETY = 1e-6
# The last step may leave the cost too high by what this fraction of the risk is worth. An input
# that hardly changes the cost is off by the square root of that. A solve from cold can afford less.
_WARM_GAP = 2e-8
_COLD_GAP = 1e-9
# The last x may be scaled by this fraction.
_MOST_STRETCH = 1e-3
# A row moves freely while it has less than this fraction of an equal share of the risk.
_HARMLESS = 0.1


@dataclass(slots=True)
class TailModel:
    """A quadratic model of every row's tail around z, with the multiplier assumed for the risk.

    It makes one iteration's QP in x and the margins m, within the deterministic rows:
    ``min ridge ½‖x‖² + ½ Σ curvature (m − z)²``, subject to ``slope · (m − z) ≥ saving``.
    """

    z: Array
    #: The density at z, which is how fast each tail falls.
    slope: Array
    curvature: Array
    #: The sum of the tails at z.
    risk: float
    multiplier: float

    @property
    def ridge(self) -> float:
        """The weight of the cost beside the risk."""
        return self.risk / self.multiplier


@dataclass(slots=True)
class Step:
    """The solution of one iteration's QP."""

    x: Array
    #: ``½‖x‖²``.
    cost: float
    margins: Array
    #: The multiplier of the constraint on the risk, over the one that the model assumed.
    ratio: float
    #: The multipliers of the deterministic rows; None if none of them binds.
    deterministic_duals: Array | None = None


class LinearRows(Protocol):
    """A program's cost and rows, with the linear algebra that suits them."""

    #: What it costs to move x by a typical amount.
    cost_scale: float

    def step(self, model: TailModel, saving: float | None) -> Step | None:
        """Solve the model's QP; None if that fails.

        With no `saving` to demand, what is saved is taken off the cost instead.
        """

    def margins(self, x: Array | None) -> Array:
        """Return the margins of the random rows; for None, at the unconstrained optimum."""

    def keeps_deterministic_rows(self, x: Array) -> bool:
        """Tell whether x is within the rows that have no variance."""

    def without_risk(self) -> Step | None:
        """Return the optimum within the deterministic rows alone; None if it is not known."""

    def at_quantile(self, z: float) -> tuple[Array, float] | None:
        """Solve with all margins at least z. Return them, and the sum of their multipliers."""

    def multipliers(self, of_random: Array, of_deterministic: Array | None) -> Array:
        """Return the multipliers of the program's rows, from those of a QP."""


class LinearSystem(Protocol):
    """What is fixed of those rows."""

    def takes(self, data: StepData) -> bool:
        """Tell whether the rows can be set up for this step."""

    def rows(self, data: StepData) -> LinearRows:
        """Return the rows at one step."""


def modelled_limits(h: Array) -> Array:
    """Return the random rows' limits, with each one that is lifted put where its model lies.

    A quadratic model pulls a margin towards z. However weakly, that is too much from endlessly far.
    """
    if not len(h) or h.item(h.argmax()) < _LIFTED:
        return h
    return np.where(h < _LIFTED, h, FURTHEST)


def multiplier_ratio(
    model: TailModel,
    saving: float | None,
    slack: Array,
    gradient: Array,
    centre: Array,
    push: Array,
) -> float | None:
    """Return the ρ for which ``x = centre − ρ push`` is optimal; None if no x moves the risk.

    The deterministic rows are left aside.

    Parameters
    ----------
    slack : ndarray
        ``h − z``.
    gradient : ndarray
        ``Gᵀ slope``.
    centre, push : ndarray
        The optimum if the risk is free, and the Hessian's inverse times `gradient`.
    """
    if saving is None:
        return 1.0
    effect: float = ddot(gradient, push)
    if not effect > 0:
        return None
    shortfall: float = saving - ddot(model.slope, slack) + ddot(gradient, centre)
    return max(shortfall / effect, 0.0)


@dataclass(slots=True)
class _Iterate:
    """Where the tails are modelled, and the step that has led there."""

    z: Array
    #: The density at z, which is how fast each tail falls.
    slope: Array
    risk: float
    #: That of the risk's logarithm; zero if it is unknown.
    multiplier: float
    step: Step | None = None
    #: How much that step changed the risk's logarithm through its curvature. It is infinite
    #: if z is not at the step's margins, or if the step has saved far more or less than asked.
    bend: float = math.inf
    #: About what a further step could save, in units of the multiplier; infinite until it is small.
    gap: float = math.inf


class Newton:
    """The solver for Boole's bound, where it is convex. Its state is its last iterate."""

    name = "fast"

    def __init__(self, system: LinearSystem) -> None:
        self._system = system

    def takes(self, data: StepData, objective: Objective) -> bool:
        bound = objective.bound
        risk = objective.risk
        # At a risk of ½ or more the program is not convex.
        is_convex = bound.allocates_risk and bound.is_sum_of_tails and (risk is None or risk < 0.5)
        return is_convex and self._system.takes(data)

    def init(self, guess: Allocation, earlier: _Iterate | None = None) -> _Iterate:
        # The program's cost is twice the one minimised here.
        return _at(guess.quantiles, guess.multiplier / 2)

    def solve(
        self, data: StepData, objective: Objective, state: _Iterate | None
    ) -> Proposal | None:
        rows = self._system.rows(data)
        bound = objective.smooth_bound
        risk = objective.risk
        if state is not None and len(state.z) != bound.size:
            state = None
        if risk is None:
            return _safest(rows, state or _at(bound.initial_quantiles(0.5)))
        gap = _WARM_GAP if state is not None and state.multiplier else _COLD_GAP
        return _cheapest(rows, risk, state or _equal_shares(rows, risk, bound.size), gap)


def _equal_shares(rows: LinearRows, risk: float, count: int) -> _Iterate:
    """Return the margins of the point that shares the risk equally, as a cold start."""
    z = quantile(risk / count)
    found = rows.at_quantile(z)
    if found is None:
        return _at(np.maximum(rows.margins(None), z))
    # A row's multiplier is its tail's slope, which is about its quantile times its risk.
    margins, sum_of_multipliers = found
    return _at(margins, sum_of_multipliers / max(z, 1.0))


def _cheapest(rows: LinearRows, risk: float, iterate: _Iterate, gap: float) -> Proposal | None:
    """Return the cheapest point within a risk below ½; None if the iteration does not find it."""
    log_risk = math.log(risk)
    multiplier = iterate.multiplier or rows.cost_scale
    may_be_free = True
    lowest = _LOWEST_MULTIPLIER * rows.cost_scale
    for _ in range(_MOST_ITERATIONS):
        if not iterate.risk > 0:
            return None
        saving = iterate.risk * (math.log(iterate.risk) - log_risk + RISK_RESERVE)
        moved = _moved(rows, iterate, multiplier, saving)
        if moved is None:
            return None
        iterate = moved
        step = moved.step
        assert step is not None

        if step.ratio == 0 and may_be_free:
            may_be_free = False
            free = rows.without_risk()
            if free is not None and (at_free := _at(free.margins)).risk < risk:
                multipliers = rows.multipliers(np.zeros_like(at_free.z), free.deterministic_duals)
                return Proposal(Newton.name, free.x, multipliers, Allocation(at_free.z), None)
        multiplier *= min(max(step.ratio, 1 / _MULTIPLIER_STEP), _MULTIPLIER_STEP)
        multiplier = max(multiplier, lowest)
        # A multiplier that was assumed too high makes the step look shorter than it should be.
        if iterate.gap <= gap and step.ratio > 0.5:
            x = _on_budget(rows, iterate, log_risk)
            if x is not None:
                return _proposal(rows, x, iterate, multiplier)
        if time_is_up():
            return _proposal(rows, step.x, iterate, multiplier)
        if step.ratio > 1 and multiplier > _highest_multiplier(rows, step):
            return None
    return None


def _on_budget(rows: LinearRows, iterate: _Iterate, log_risk: float) -> Array | None:
    """Return a nearly optimal x, stretched to spend the risk exactly; None if it cannot be.

    At the optimum, every direction trades cost for risk at the same rate. So scaling x mends the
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
    x = step.x * (1 + stretch)
    margins = plus_multiple(step.margins, stretch, gained)
    is_final = _spends(total_tail(margins), log_risk) and rows.keeps_deterministic_rows(x)
    return x if is_final else None


def _spends(risk: float, log_allowed: float) -> bool:
    """Tell whether the risk is below the one allowed, by about the reserve."""
    return 0.01 < (log_allowed - math.log(risk)) / RISK_RESERVE < 3


def _safest(rows: LinearRows, iterate: _Iterate) -> Proposal | None:
    """Return the point of least risk, or one whose risk is negligible; None if that fails.

    It also fails if the mean is beyond a row there, since the bound is then not convex.
    """
    multiplier = iterate.multiplier or rows.cost_scale / TIE_BREAK
    for _ in range(_MOST_ITERATIONS):
        moved = _moved(rows, iterate, multiplier, None) if iterate.risk > 0 else None
        if moved is None:
            return None
        iterate = moved
        step = moved.step
        assert step is not None

        is_at_margins = iterate.bend < math.inf
        highest = _highest_multiplier(rows, step)
        is_done = is_at_margins and iterate.risk < NEGLIGIBLE_RISK
        if is_at_margins and not highest / 4 < multiplier < 4 * highest:
            # The cost must stay a tie-break, and no less.
            multiplier = highest
        elif iterate.bend <= _LAST_STEP_TO_SAFETY:
            is_done = True
        if is_done and smallest(iterate.z) < 0:
            return None
        if is_done or time_is_up():
            return _proposal(rows, step.x, iterate, multiplier)
    return None


def _at(margins: Array, multiplier: float = 0.0, step: Step | None = None) -> _Iterate:
    z = np.minimum(margins, FURTHEST)
    return _Iterate(z, density(z), total_tail(z), multiplier, step)


def _moved(
    rows: LinearRows, iterate: _Iterate, multiplier: float, saving: float | None
) -> _Iterate | None:
    """Solve one iteration's QP, and return the point at which to model the tails next."""
    z = iterate.z
    slope = iterate.slope
    risk = iterate.risk
    curvature = np.maximum(z, LEAST_BEND) * slope
    step = rows.step(TailModel(z, slope, curvature, risk, multiplier), saving)
    if step is None:
        return None

    new_z = np.minimum(step.margins, FURTHEST)
    new_risk = total_tail(new_z)
    if not abs(new_risk - risk) < _CALM * risk:
        limited = _limited(z, step.margins, risk)
        if limited is not None:
            return _at(limited, multiplier, step)
    new_slope = density(new_z)
    if saving is not None and not abs(risk - saving - new_risk) < _LAST_STEP / 2 * risk:
        # The risk is far from the one aimed at, so this step is not the last, whatever its gap.
        return _Iterate(new_z, new_slope, new_risk, multiplier, step)
    change = new_z - z
    flattening = curvature * change
    bend = ddot(flattening, change) / risk
    gap = math.inf
    if bend <= _LAST_STEP and new_risk < 1:
        # The step is optimal for the slopes that the model predicted, so their error is the gap.
        error = (slope - new_slope) * step.ratio - flattening
        gap = ddot(error, error / (curvature + new_slope)) / (2 * risk)
    return _Iterate(new_z, new_slope, new_risk, multiplier, step, bend, gap)


def _limited(z: Array, margins: Array, risk: float) -> Array | None:
    """Return where to model the tails next, if some have risen too far to follow; else None."""
    harmless = quantile(_HARMLESS * min(risk, 0.5) / len(z))
    rates = np.maximum(z, LEAST_BEND)
    old = np.minimum(z, harmless)
    is_steep = rates * (old - np.minimum(margins, harmless)) > _MILD
    if not np.count_nonzero(is_steep):
        return None
    rates = np.minimum(rates, harmless)
    limited = old - np.log1p(rates * np.maximum(old - margins, 0.0)) / rates
    return np.where(is_steep, limited, margins)


def _highest_multiplier(rows: LinearRows, step: Step) -> float:
    """Return the multiplier at which the risk is all that counts."""
    return max(rows.cost_scale, 2 * step.cost) / TIE_BREAK


def _proposal(rows: LinearRows, x: Array, iterate: _Iterate, multiplier: float) -> Proposal:
    assert iterate.step is not None
    multipliers = rows.multipliers(iterate.slope, iterate.step.deterministic_duals)
    multipliers *= multiplier / iterate.risk
    state = _Iterate(iterate.z, iterate.slope, iterate.risk, multiplier)
    return Proposal(Newton.name, x, multipliers, Allocation(iterate.z, 2 * multiplier), state)
