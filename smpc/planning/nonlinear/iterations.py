"""Successive linearisation: solve along a trajectory, and go on from the solution until they agree.

One loop takes two kinds of subproblem. The linear one is quick near a solution, and may be lost far
from one. It also gives the plans that fall short of the confidence, since the linear planners know
how. The NLP has the equations themselves, where they are smooth and traced. For any others, such as
a saturation, it has their linearisation, within move limits that shrink where an input turns back.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy

from smpc.arrays import NO_SPREAD, Array
from smpc.chance.bound import RISK_RESERVE, Bound, SmoothBound
from smpc.chance.casadi_calls import Range
from smpc.chance.normal import FAR, quantile
from smpc.chance.task import Candidate
from smpc.model.plant import Matrices, Plant
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.spread import inputs_change_spread, varying_spread
from smpc.planning.nonlinear.trajectories import Start, Trajectories, relative_change
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner
from smpc.prediction.prediction import Prediction
from smpc.prediction.shooting import AFFINE, Duals, NlpParameters, Scheme, Shooting, Solution
from smpc.resources import BoundedCache, is_too_late, time_is_up

# A plan is taken once it is this near the trajectory that it was linearised along, as a fraction of
# each signal's range, or once its spread agrees to a half of that. A receding horizon needs speed
# more, and goes on from where it stopped.
_NEAR = 1e-3
_NEAR_WHEN_WARM = 2e-2
# A quick try is given up if an iteration does not shrink the step to this fraction.
_QUICK = 0.3
# Quantiles for one trajectory's correlations use this part of the risk, so as to hold for the next.
_SHARE = 0.98
# IPOPT's tolerances are absolute, so it must solve again if it took an input for so much larger.
_OVERSIZED = 1e3
#: The most iterations on linearised equations, and on the equations themselves.
MOST_ITERATIONS = 100
_MOST_EXACT_ITERATIONS = 25


class Subproblem(Protocol):
    """What is solved along each trajectory."""

    def solve(self, start: Start) -> tuple[Array, Prediction] | None:
        """Return the signals of the solution, and their prediction; None if there is none."""

    def has_converged(self, start: Start, distance: float) -> bool:
        """Tell whether that solution, so far from its start, is a plan for the nonlinear model."""


def successive_linearisation(
    trajectories: Trajectories,
    start: Start,
    subproblem: Subproblem,
    most_iterations: int,
    is_a_try: bool = False,
) -> bool:
    """Iterate from a trajectory, and tell whether that converges. A try must do so quickly."""
    length = 1.0
    last_step = None
    for _ in range(most_iterations):
        if (found := subproblem.solve(start)) is None:
            break
        signals, prediction = found
        step = relative_change(start.signals, signals, prediction).ravel()
        distance = float(np.abs(step).max())
        if subproblem.has_converged(start, distance):
            return True
        is_slow = last_step is not None and distance > _QUICK * np.abs(last_step).max()
        if time_is_up() or (is_a_try and is_slow):
            break
        # Without the curvature of the equations or of the spread, whole steps may swing.
        swings = last_step is not None and step @ last_step < -0.5 * (last_step @ last_step)
        length = length / 2 if swings else min(1.0, 1.25 * length)
        last_step = step
        if (following := trajectories.towards(start, signals, length)) is None:
            break
        start = following
    return False


def _near(trajectories: Trajectories) -> float:
    return _NEAR if trajectories.request.last_signals is None else _NEAR_WHEN_WARM


class LinearIterations:
    """The linear planners as a subproblem.

    Attributes
    ----------
    start, planner, plan
        Those of the last iteration.
    is_converged : bool
    """

    start: Start
    planner: Planner
    plan: Plan

    def __init__(
        self, trajectories: Trajectories, planner_along: Callable[[Start], Planner], goal: Goal
    ) -> None:
        self._trajectories = trajectories
        self._planner_along = planner_along
        self._goal = goal
        self._request = trajectories.request
        self.is_converged = False

    @property
    def is_safe(self) -> bool:
        """Whether the plan is a safe one for the nonlinear model."""
        return self.is_converged and self.plan.status == "optimal"

    def solve(self, start: Start) -> tuple[Array, Prediction]:
        self.start = start
        self.planner = self._planner_along(start)
        self.plan = self.planner.plan(self._request, self._goal)
        details = self.plan.details
        if self._goal is not Goal.SAFEST:
            self._request = self._request._replace(search_state=details.search_state)
        return details.candidate.value, details.prediction

    def has_converged(self, start: Start, distance: float) -> bool:
        trajectories = self._trajectories
        signals = self.plan.details.candidate.value
        if trajectories.follows_the_equations(signals, self.plan.details.prediction):
            # With the same Jacobians, another iteration would solve the same problem.
            self.is_converged = distance <= _near(trajectories) or _have_same_jacobians(
                start.linear, trajectories.linear(signals)
            )
        return self.is_converged


def _have_same_jacobians(first: Plant, second: Plant | None) -> bool:
    if second is None:
        return False
    jacobians = first.augmented.matrices, second.augmented.matrices
    pairs = ((getattr(each, name) for each in jacobians) for name in Matrices._fields)
    return all((np.abs(a - b) <= 1e-6 * np.abs(a).max(-1, keepdims=True)).all() for a, b in pairs)


class WarmStart(NamedTuple):
    """What one solve of the NLP leaves to the next."""

    scheme: Scheme = AFFINE
    duals: Duals | None = None

    def one_step_later(self) -> "WarmStart":
        """Return it for a start that is the last plan moved on by a step."""
        return self if self.duals is None else self._replace(duals=self.duals.one_step_later())


class Step(NamedTuple):
    """One solve: its NLP, its numbers and its solution."""

    nlp: Shooting
    data: NlpParameters
    solution: Solution
    #: The planner whose spread it had, and any bound whose quantiles it was given.
    planner: FixedGainPlanner | None
    bound: Bound | None
    quantiles: Array | None


class NlpIterations:
    """The NLP as a subproblem. Unless the start `has_spread`, its first solve is without noise.

    Attributes
    ----------
    start : Start
        The last trajectory found.
    last : Step or None
        The last solve that has succeeded.
    plan : Plan or None
        The plan, once the iterations have converged.
    floor : (rows,) ndarray or float
        The least deviation that each row is tightened for.
    spread_varies : bool or None
        Whether the NLP knows how the plan changes the spread. None leaves it to the first solve.
    is_out_of_reach : bool
        Whether IPOPT gave up the last solve because it could not meet the rows.
    """

    def __init__(
        self,
        nlps: Nlps,
        trajectories: Trajectories,
        start: Start,
        warm_start: WarmStart,
        planner_along: Callable[[Start], FixedGainPlanner],
        *,
        floor: Array | float = 0.0,
        has_spread: bool = True,
        is_affine: bool = False,
        spread_varies: bool | None = False,
        seeks_safety: bool = False,
    ) -> None:
        self._nlps = nlps
        self._trajectories = trajectories
        self.start = start
        self.warm_start = warm_start
        self._planners: BoundedCache[FixedGainPlanner] = BoundedCache(2)
        self._planner_along = planner_along
        self.floor = floor
        self._has_spread = has_spread or bool(spread_varies)
        self._is_affine = is_affine or trajectories.plant.flow.traced is None
        self.spread_varies = spread_varies
        self._seeks_safety = seeks_safety
        sizes = trajectories.sizes(*start)[trajectories.at.u]
        self._moves = _MoveLimits(sizes, trajectories.window.steps)
        self.last: Step | None = None
        self.plan: Plan | None = None
        self.is_out_of_reach = False
        self._keeps_clear = True
        self._solves = 0

    def run(self) -> Self:
        """Iterate, and return these iterations."""
        most = MOST_ITERATIONS if self._is_affine else _MOST_EXACT_ITERATIONS
        if not is_too_late():
            successive_linearisation(self._trajectories, self.start, self, most)
        return self

    def planner(self, start: Start) -> FixedGainPlanner:
        """Return the linear planner along a trajectory, which has its spread and its bound."""
        return self._planners.get(start.signals.tobytes(), partial(self._planner_along, start))

    def solve(self, start: Start) -> tuple[Array, Prediction] | None:
        nlps = self._nlps
        trajectories = self._trajectories
        at = trajectories.at
        planner = self.planner(start) if self._has_spread else None
        prediction = None if planner is None else planner.prediction
        bound, quantiles = self._allocation(planner, start)
        scheme = AFFINE
        if not self._is_affine:
            scheme = nlps.scheme(trajectories, start, self.warm_start.scheme)
        allocates = quantiles is None and nlps.bound is not None
        spread = None
        if prediction is not None and self.spread_varies:
            spread = varying_spread(trajectories, start, prediction)
        nlp = nlps.nlp(trajectories, scheme, allocates, spread and spread.shape)
        risk = None if self._seeks_safety else trajectories.request.risk or nlps.risk
        if risk is not None and spread is not None:
            # The plan is certified under its own spread, which the NLP has only nearly.
            risk *= 1 - _NEAR
        for _ in range(3):
            data = nlps.parameters(trajectories, start, scheme, prediction, self._keeps_clear)
            data = data._replace(spread=spread, deviations=np.maximum(data.deviations, self.floor))
            if planner is not None and not allocates:
                margins = _margins(bound or planner.bound, quantiles, planner.risk)
                data = data._replace(margins=margins * (1.0 if spread is None else 1 + _NEAR))
            if self._is_affine:
                data = data._replace(inputs=self._moves.around(data.base[:-1, at.u], data.inputs))
            solution, self.is_out_of_reach = nlp.solve(data, risk, self.warm_start.duals)
            if solution is not None or time_is_up() or not self._made_room(data):
                break
        if solution is None:
            return None
        if self._is_affine:
            self._moves.adapt((solution.signals - data.base)[:-1, at.u])
        signals = trajectories.trajectory(solution.signals[:, at.x], solution.signals[:, at.u])
        # Between its few Runge-Kutta steps, the NLP may have passed where the model is not defined.
        if (found := trajectories.towards(start, signals, 1.0)) is None:
            return None
        self.start = found
        self.warm_start = WarmStart(scheme, solution.duals)
        self.last = Step(nlp, data, solution, planner, bound, quantiles)
        self._has_spread = True
        self._solves += 1
        return found.signals, data.prediction

    def has_converged(self, start: Start, distance: float) -> bool:
        assert self.last is not None
        trajectories = self._trajectories
        _, data, solution, planner, bound, quantiles = self.last
        conditions = trajectories.request.conditions
        if self.spread_varies is None:
            self.spread_varies = inputs_change_spread(trajectories, self.start)
            if self.spread_varies:
                return False
        if (data.sizes > _OVERSIZED * trajectories.sizes(*self.start))[trajectories.at.u].any():
            return False
        own = self.planner(self.start)
        prediction = own.prediction
        near = _near(trajectories)
        if self._is_affine and (distance > _NEAR / 10 or self._moves.holds_back):
            return False
        # What changes only the cost may not keep the iterations going for long.
        patience = 2**self._solves * near / 4
        agrees = _charges_agree(data.prediction, prediction, patience)
        if self.spread_varies:
            agrees &= distance <= 2 * patience
        else:
            needed = np.maximum(prediction.noise_under(conditions).row_deviations, self.floor)
            slack = prediction.slack(solution.signals, conditions)
            # The spread of a row that is far inside its limit does not matter.
            matters = slack < 7 * np.maximum(data.deviations, needed)
            agrees &= all((np.abs(data.deviations - needed) <= near / 2 * needed)[matters])
        linear = self.start.linear
        if agrees and trajectories.follows_the_equations(solution.signals, prediction, linear):
            if quantiles is None or self.spread_varies:
                self.plan = self._certified(own, own.bound, None)
            if self.plan is None and planner is not None and not self.spread_varies:
                self.plan = self._certified(planner, bound or planner.bound, quantiles)
        return self.plan is not None

    def _allocation(
        self, planner: FixedGainPlanner | None, start: Start
    ) -> tuple[Bound | None, Array | None]:
        """Return the bound and the quantiles of a method that the NLP cannot hold itself."""
        if planner is None or planner.method.needs_only_variances:
            return None, None
        bound = planner.bound
        if not bound.allocates_risk:
            return None, None
        request = self._trajectories.request
        if self.spread_varies and bound.looser is not None:
            # The linear planner would share out the risk as if the spread were frozen.
            slack = planner.prediction.slack(start.signals, request.conditions)
            margins = planner.prediction.noise_under(request.conditions).margins(slack)
            return bound, _lowered(bound, margins, request.risk or planner.risk)
        found = planner.plan(request, Goal.CHEAPEST_OR_SAFEST).details.candidate
        if found.bound is None or found.risk > planner.risk:
            return bound, bound.initial_quantiles(planner.risk)
        return found.bound, found.quantiles

    def least_violation(self) -> Start | None:
        """Return the trajectory whose mean is least beyond the limits; None if none is found."""
        nlps = self._nlps
        trajectories = self._trajectories
        at = self._trajectories.at
        if self._is_affine or time_is_up():
            return None
        scheme = nlps.scheme(trajectories, self.start, self.warm_start.scheme)
        data = nlps.parameters(trajectories, self.start, scheme, None, keeps_clear=False)
        nlp = nlps.nlp(trajectories, scheme, nlps.bound is not None, None)
        found = nlp.least_violation(data, nlps.structure.rows.on_inputs)
        signals = None if found is None else trajectories.trajectory(found[:, at.x], found[:, at.u])
        linear = None if signals is None else trajectories.linear(signals)
        return None if signals is None or linear is None else Start(signals, linear)

    def _made_room(self, data: NlpParameters) -> bool:
        """Take back what this class has added to the limits, and tell whether there was any."""
        rows = self._nlps.structure.rows
        if self._is_affine and self._moves.widen():
            return True
        is_near = (data.deviations == 0) & ~rows.on_inputs & ~rows.on_mean
        is_near &= np.abs(data.slack) < 1e-4 * np.abs(rows.H) @ data.sizes
        could_help = self._keeps_clear and bool(is_near.any())
        self._keeps_clear = False
        return could_help

    def _certified(self, planner: FixedGainPlanner, bound: Bound, z: Array | None) -> Plan | None:
        """Return the last solution as a plan, if it is safe enough under a planner's spread."""
        assert self.last is not None
        prediction = planner.prediction
        request = self._trajectories.request
        noise = prediction.noise_under(request.conditions)
        found = prediction.evaluated(self.last.solution.signals, request.u_prev, request.conditions)
        if found is None or not noise.can_hold(found.slack):
            return None
        margins = (found.slack / np.maximum(noise.row_deviations, self.floor + NO_SPREAD))[
            noise.random
        ]
        if z is None:
            z = margins if bound.allocates_risk else bound.quantiles
        risk, z = bound.certify(margins, z)
        if not risk <= (1.0 if self._seeks_safety else request.risk or planner.risk):
            return None
        candidate = Candidate(*found[:4], max(risk, 0.0), bound, z, "ipopt")
        status = "safest" if self._seeks_safety else "optimal"
        return planner.as_plan(prediction, candidate, request, status)


def _charges_agree(used: Prediction, needed: Prediction, fraction: float) -> bool:
    """Tell whether the signals that have a charge were priced for about their own spread."""
    excess = needed.excess
    return not excess.cell_count or np.allclose(
        used.deviations_in(excess), needed.deviations_in(excess), rtol=fraction, atol=0
    )


def _lowered(bound: SmoothBound, margins: Array, risk: float) -> Array:
    """Return some margins, all moved by the same amount until they use up the risk."""
    margins = np.minimum(margins, bound.highest_quantile(risk))

    def excess(shift: float) -> float:
        return bound.value(np.maximum(margins + shift, 0.0)) - _SHARE * risk

    shift = scipy.optimize.brentq(excess, -FAR, FAR) if excess(-FAR) > 0 > excess(FAR) else 0.0
    return np.maximum(margins + shift, 0.0)


def _margins(bound: Bound, quantiles: Array | None, risk: float) -> Array:
    """Return how many deviations each row is tightened by, for some fixed quantiles."""
    random = bound.noise.random
    # A row that has no spread here may get one.
    margins = np.full(len(random), quantile(risk / max(len(random), 1)))
    if not bound.size:
        return margins
    if quantiles is None:
        assert not bound.allocates_risk
        quantiles = bound.quantiles
    elif bound.allocates_risk:
        quantiles = np.minimum(quantiles, bound.highest_quantile(risk))
    T = bound.tightening_matrix
    margins[random] = (quantiles if T is None else T @ quantiles) + RISK_RESERVE
    return margins


class _MoveLimits:
    """How far each input may move in an iteration, at each step."""

    def __init__(self, sizes: Array, steps: int) -> None:
        self._limits = np.tile(sizes, (steps, 1))
        self._last = np.zeros((steps, len(sizes)))
        self._widenings = 0
        #: Whether a limit has kept an input from going on in the same direction.
        self.holds_back = False

    def around(self, u: Array, inputs: Range) -> Range:
        low, high = (np.clip(u + side * self._limits, *inputs) for side in (-1, 1))
        return Range(low, high)

    def adapt(self, move: Array) -> None:
        turns = move * self._last < 0
        presses = (np.abs(move) > 0.99 * self._limits) & (move * self._last >= 0)
        longest = np.maximum(np.abs(move), np.abs(self._last))
        shorter = np.minimum(self._limits, np.maximum(longest, self._limits / 4)) / 2
        self._limits = np.where(turns, shorter, np.where(presses, 1.4 * self._limits, self._limits))
        self._last = move
        self.holds_back = bool(presses.any())

    def widen(self) -> bool:
        """Allow much longer moves, a few times at most, and tell whether it did."""
        self._limits = 30 * self._limits
        self._widenings = self._widenings + 1
        return self._widenings <= 4
