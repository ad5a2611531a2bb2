"""Iterate until a plan agrees with the spread along it: on linearisations, or on the NLP.

It is quick near a solution, and may be lost far from one. It also gives the plans that fall short
of the confidence, and the reason why, since the linear planners know how.

IPOPT needs smooth equations that CasADi can trace. For any others, such as a saturation, the same
NLP takes the linearised equations, within move limits that shrink wherever an input turns back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import RISK_RESERVE, Bound
from smpc.chance.casadi_calls import Range
from smpc.chance.task import Candidate
from smpc.model.plant import Matrices, Plant
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.trajectories import (
    Start,
    Trajectories,
    needs_check,
    relative_change,
    true_deviations,
)
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner
from smpc.prediction.prediction import Prediction
from smpc.prediction.shooting import AFFINE, Duals, NlpParameters, Scheme, Shooting, Solution
from smpc.resources import time_is_up

_SHORTEST_STEP = 1e-3
# A plan is taken once it is this near the trajectory that it was linearised along, as a fraction of
# each signal's range. A receding horizon needs speed more, and goes on from where it stopped.
NEAR = 1e-3
_NEAR_WHEN_WARM = 2e-2
# A quick try is given up if an iteration does not shrink the step to this fraction.
_QUICK = 0.3

_MOST_ITERATIONS = 25
_MOST_AFFINE_ITERATIONS = 120
# The spreads have settled when an iteration changes them by less than this fraction. Those that
# have not after so many iterations may only grow, which ends any cycle.
_SETTLED = 5e-4
_SETTLED_WHEN_WARM = 5e-3
_PATIENCE = 8


class Outcome(NamedTuple):
    """The last iteration's planner and plan, and whether the iterations have converged."""

    planner: Planner
    plan: Plan
    has_converged: bool

    @property
    def is_safe(self) -> bool:
        """Whether the plan is a safe one for the nonlinear model."""
        return self.has_converged and self.plan.status == "optimal"


def successive_linearisation(
    trajectories: Trajectories,
    start: Start,
    planner_along: Callable[[Array, Plant], Planner],
    goal: Goal,
    most_iterations: int,
    is_a_try: bool = False,
) -> Outcome:
    """Run iterations from a trajectory. A try ends unless it converges quickly."""
    along, linear = start
    request = trajectories.request
    near = NEAR if request.last_signals is None else _NEAR_WHEN_WARM
    length = 1.0
    last_step = None
    for iterations in range(1, most_iterations + 1):
        planner = planner_along(along, linear)
        plan = planner.plan(request, goal)
        if goal is not Goal.SAFEST:
            request = request._replace(search_state=plan.details.search_state)
        planned = plan.details.candidate.value
        prediction = plan.details.prediction
        step = relative_change(along, planned, prediction).ravel()
        follows = trajectories.follows_the_equations(planned, prediction)
        if follows and np.abs(step).max() <= near:
            return Outcome(planner, plan, has_converged=True)
        is_slow = last_step is not None and np.abs(step).max() > _QUICK * np.abs(last_step).max()
        if time_is_up() or (
            not follows and (iterations == most_iterations or (is_a_try and is_slow))
        ):
            break

        # Without the equations' curvature, whole steps may swing from side to side.
        swings = last_step is not None and step @ last_step < -0.5 * (last_step @ last_step)
        length = length / 2 if swings else min(1.0, 1.25 * length)
        last_step = step
        while (next_linear := trajectories.linear(along + length * (planned - along))) is None:
            length /= 2
            if length < _SHORTEST_STEP:
                return Outcome(planner, plan, has_converged=False)
        # With the same Jacobians, another iteration would solve the same problem.
        if follows and _have_same_jacobians(linear, next_linear, 1e-6 * length):
            return Outcome(planner, plan, has_converged=True)
        along = along + length * (planned - along)
        linear = next_linear
    return Outcome(planner, plan, has_converged=False)


def _have_same_jacobians(first: Plant, second: Plant, tolerance: float) -> bool:
    jacobians = first.augmented.matrices, second.augmented.matrices
    pairs = ((getattr(each, name) for each in jacobians) for name in Matrices._fields)
    return all(
        (np.abs(a - b) <= tolerance * np.abs(a).max(-1, keepdims=True)).all() for a, b in pairs
    )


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


class NlpIterations:
    """The iterations for one request.

    Attributes
    ----------
    start : Start
        The trajectory that the next round starts from: after a failure, the last one found.
    last : Step or None
        The last solve that has succeeded.
    floor : (rows,) ndarray
        The least deviation that each row is tightened for.
    is_out_of_reach : bool
        Whether IPOPT gave up the last solve because it could not meet the rows.
    """

    def __init__(
        self,
        nlps: Nlps,
        trajectories: Trajectories,
        start: Start,
        warm_start: WarmStart,
        is_affine: bool = False,
    ) -> None:
        self._nlps = nlps
        self._trajectories = trajectories
        self.start = start
        self.warm_start = warm_start
        self._is_affine = is_affine or trajectories.plant.flow.traced is None
        self._moves = _MoveLimits(
            trajectories.sizes(*start)[trajectories.at.u], trajectories.window.steps
        )
        self.last: Step | None = None
        self.floor = np.zeros(len(nlps.structure.rows.H))
        self.is_out_of_reach = False
        self._keeps_clear = True

    def settled(
        self, planner_along: Callable[[Array, Plant], FixedGainPlanner], has_spread: bool
    ) -> Plan | None:
        """Return a safe plan that agrees with its spread; None if none is found.

        Unless the start `has_spread`, it is only a guess, and the first round leaves the noise out.
        """
        trajectories = self._trajectories
        conditions = self._trajectories.request.conditions
        settled = _SETTLED if trajectories.request.last_signals is None else _SETTLED_WHEN_WARM
        planner = planner_along(*self.start) if has_spread else None
        for number in range(_MOST_AFFINE_ITERATIONS if self._is_affine else _MOST_ITERATIONS):
            bound, quantiles = _allocation(planner, trajectories)
            if time_is_up() or not self.step(planner, bound, quantiles):
                return None
            assert self.last is not None
            signals = self.last.solution.signals
            used = self.last.data.deviations
            own = planner_along(*self.start)
            if planner is not None:
                self.check_tails(own.prediction)
            needed = np.maximum(own.prediction.noise_under(conditions).row_deviations, self.floor)
            # The spread of a row that is far inside its limit does not matter.
            matters = own.prediction.slack(signals, conditions) < 7 * np.maximum(used, needed)
            agrees = (np.abs(used - needed) <= settled * needed)[matters].all()
            # A charge's spread changes only the cost, so it may not keep the iterations in a cycle.
            agrees &= _charges_agree(self.last.data.prediction, own.prediction, 2**number * settled)
            if agrees and self._has_arrived(own.prediction):
                plan = self._certified(own, own.bound, None) if quantiles is None else None
                if plan is None and planner is not None:
                    plan = self._certified(planner, bound or planner.bound, quantiles)
                if plan is not None:
                    return plan
            if number >= _PATIENCE and not self._is_affine:
                self.floor = np.maximum(used, needed)
            planner = own
        return None

    def check_tails(self, prediction: Prediction) -> None:
        """Raise the `floor` for the rows whose true tails along `start` are longer."""
        if needs_check(self._trajectories):
            true = true_deviations(self._trajectories, self.start.signals, prediction)
            # A little more spares a further iteration for each small change in the plan.
            self.floor = np.where(true > self.floor, 1.02 * true, self.floor)

    def _has_arrived(self, prediction: Prediction) -> bool:
        """Tell whether the last solution is the model's own, and has converged."""
        assert self.last is not None
        signals = self.last.solution.signals
        if self._is_affine:
            change = np.abs(relative_change(self.last.data.base, signals, prediction)).max()
            if change > NEAR / 10 or self._moves.holds_back:
                return False
        return self._trajectories.follows_the_equations(signals, prediction, self.start.linear)

    def step(
        self,
        planner: FixedGainPlanner | None,
        bound: Bound | None = None,
        quantiles: Array | None = None,
        seeks_safety: bool = False,
    ) -> bool:
        """Solve once under a planner's spread, and tell whether `start` is now the solution.

        The rows are tightened by the `quantiles` of a `bound`, or else as the planner's own asks.
        """
        nlps = self._nlps
        trajectories = self._trajectories
        at = self._trajectories.at
        scheme = (
            AFFINE
            if self._is_affine
            else nlps.scheme(trajectories, self.start, self.warm_start.scheme)
        )
        if not np.isfinite(self.floor).all():
            # Under these gains, too many runs leave the equations' domain.
            return False
        allocates = quantiles is None and nlps.bound is not None
        nlp = nlps.nlp(trajectories, scheme, allocates)
        prediction = None if planner is None else planner.prediction
        risk = None if seeks_safety else trajectories.request.risk or nlps.risk
        for _ in range(3):
            data = nlps.parameters(trajectories, self.start, scheme, prediction, self._keeps_clear)
            data = data._replace(deviations=np.maximum(data.deviations, self.floor))
            if planner is not None and not allocates:
                data = _tightened(data, bound or planner.bound, quantiles, planner.risk)
            if self._is_affine:
                data = data._replace(inputs=self._moves.around(data.base[:-1, at.u], data.inputs))
            solution, self.is_out_of_reach = nlp.solve(data, risk, self.warm_start.duals)
            if solution is not None or time_is_up() or not self._made_room(data):
                break
        if solution is None:
            return False
        if self._is_affine:
            self._moves.adapt((solution.signals - data.base)[:-1, at.u])
        signals = trajectories.trajectory(solution.signals[:, at.x], solution.signals[:, at.u])
        # Between its few Runge-Kutta steps, the NLP may have passed where the model is not defined.
        for _ in range(10):
            if (linear := trajectories.linear(signals)) is not None:
                self.start = Start(signals, linear)
                self.warm_start = WarmStart(scheme, solution.duals)
                self.last = Step(nlp, data, solution)
                return True
            signals = trajectories.trajectory(
                *((signals + data.base)[:, part] / 2 for part in (at.x, at.u))
            )
        return False

    def least_violation(self) -> Start | None:
        """Return the trajectory whose mean is least beyond the limits; None if none is found."""
        nlps = self._nlps
        trajectories = self._trajectories
        at = self._trajectories.at
        if self._is_affine or time_is_up():
            return None
        scheme = nlps.scheme(trajectories, self.start, self.warm_start.scheme)
        data = nlps.parameters(trajectories, self.start, scheme, None, keeps_clear=False)
        nlp = nlps.nlp(trajectories, scheme, nlps.bound is not None)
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
        margins = found.slack[noise.random] / np.maximum(noise.deviations, self.floor[noise.random])
        if z is None:
            z = margins if bound.allocates_risk else bound.quantiles
        risk, z = bound.certify(margins, z)
        if not risk <= planner.risk:
            return None
        candidate = Candidate(*found[:4], max(risk, 0.0), bound, z, "ipopt")
        return planner.as_plan(prediction, candidate, request)


def _charges_agree(used: Prediction, needed: Prediction, fraction: float) -> bool:
    """Tell whether the signals that have a charge were priced for about their own spread."""
    excess = needed.excess
    return not excess.cell_count or np.allclose(
        used.deviations_in(excess), needed.deviations_in(excess), rtol=fraction, atol=0
    )


def _allocation(
    planner: FixedGainPlanner | None, trajectories: Trajectories
) -> tuple[Bound | None, Array | None]:
    """Return the bound and the quantiles of a method that the NLP cannot hold itself.

    They are those of the linear planner. For any other method there are none.
    """
    if planner is None or planner.method.needs_only_variances or not planner.bound.allocates_risk:
        return None, None
    found = planner.plan(trajectories.request, Goal.CHEAPEST_OR_SAFEST).details.candidate
    if found.bound is None or found.risk > planner.risk:
        return planner.bound, planner.bound.initial_quantiles(planner.risk)
    return found.bound, found.quantiles


def _tightened(
    data: NlpParameters, bound: Bound, quantiles: Array | None, risk: float
) -> NlpParameters:
    """Return the numbers with each random row tightened by a fixed quantile."""
    if not bound.size:
        return data
    if quantiles is None:
        assert not bound.allocates_risk
        quantiles = bound.quantiles
    elif bound.allocates_risk:
        quantiles = np.minimum(quantiles, bound.highest_quantile(risk))
    margins = quantiles if bound.tightening_matrix is None else bound.tightening_matrix @ quantiles
    slack = data.slack.copy()
    random = bound.noise.random
    slack[random] -= (margins + RISK_RESERVE) * data.deviations[random]
    return data._replace(slack=slack)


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
