"""The planner for a nonlinear model. `NonlinearPlanner.plan` has the order of its attempts."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from smpc.arrays import Array, over_time
from smpc.chance.bound import Method
from smpc.chance.methods import Boole
from smpc.chance.task import COLD
from smpc.errors import InfeasibleError, SolverError, UnusableGainError
from smpc.planning.diagnosis import why_infeasible
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.linear import fixed_gain_planner, linear_planner
from smpc.planning.nonlinear.gains import GainSearch
from smpc.planning.nonlinear.iterations import (
    MOST_ITERATIONS,
    LinearIterations,
    NlpIterations,
    WarmStart,
    successive_linearisation,
)
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.spread import inputs_change_spread, window_along
from smpc.planning.nonlinear.trajectories import Start, Trajectories
from smpc.planning.plan import Plan, without_promise
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.checks import check_can_condense
from smpc.problem.defaults import lqr
from smpc.resources import has_deadline, is_too_late, time_is_up

_QUICK_ITERATIONS = 3
# After a try has failed, so many steps go straight to the NLP.
_STEPS_WITHOUT_TRY = 4
# A second start moves the inputs by this fraction of their size.
_FAR_MOVE = 0.3
# The fraction of the cost within which two plans are the same.
_TIE = 1e-3
_LOCAL = (
    "The search on a nonlinear model is local, so a plan may exist that it has missed: pass guess= "
    "with inputs near one."
)


class _Carried(NamedTuple):
    """What one step of a receding horizon leaves to the next."""

    warm_start: WarmStart = WarmStart()
    steps_without_try: int = 0
    #: Whether the last step's try has converged, so that another is known to be quick.
    was_quick: bool = False
    #: Whether the inputs may change the spread by enough to matter.
    spread_varies: bool = True


class NonlinearPlanner(Planner):
    """Loops over trajectories, around the NLP and around the planner for each linearisation."""

    def __init__(
        self, window: Window, method: Method, solver: str, shared: Nlps | None = None
    ) -> None:
        super().__init__(window, method)
        spec = window.spec
        self.solver = solver
        if spec.optimises_gains or not method.needs_only_variances:
            check_can_condense(spec, "method='boole' with no feedback, 'lqr' or a gain")
        # The NLP holds a union bound, so any other method starts from Boole's plan.
        suits_the_gains = method.is_convex or not spec.optimises_gains
        self.first_method = method if method.needs_only_variances and suits_the_gains else Boole()
        if shared is not None and shared.structure.window.added is window.added:
            self.nlps = shared
        else:
            self.nlps = Nlps(window, self.first_method, self.risk, solver, shared)
        self.rows = self.nlps.structure.rows

    def for_window(self, window: Window) -> Self:
        return type(self)(window, self.method, self.solver, self.nlps)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        search = _Search(self, request)

        # 1. Linear subproblems. A warm step ends here if they converge at once.
        tried = search.first_try()
        if tried is not None and goal is not Goal.SAFEST:
            is_enough = search.is_warm or (has_deadline() and not search.varies)
            if (tried.is_converged and is_enough) or time_is_up():
                return search.carrying(_as_wanted(tried, request, goal), None, tried)

        # 2. The NLP under the problem's gain, and then under better gains.
        found = [search.by_nlp(tried)]
        if self.window.spec.optimises_gains:
            found += search.with_better_gains(found[0])

        # 3. From each of those plans, the method's own.
        plans = [(search.refined(each), each) for each in found if each.plan is not None]
        plan, iterations = min(
            plans,
            key=lambda each: (each[0].method != self.method.name, each[0].cost),
            default=(None, found[0]),
        )
        if plan is not None and plan.method != self.method.name:
            plan = None

        # 4. The two searches may end at different optima. One that ties is the NLP's.
        to_beat = np.inf if plan is None else plan.cost - _TIE * abs(plan.cost)
        if tried is not None and tried.is_safe and tried.plan.cost < to_beat:
            plan = tried.plan

        # 5. With no safe plan, the nearest to one.
        if plan is None or goal is Goal.SAFEST:
            plan = search.without_safe_plan(iterations, goal)
        return search.carrying(plan, iterations, tried)

    def prediction_for(self, signals: Array, gain: Array, request: PlanRequest) -> Prediction:
        trajectories = Trajectories(self.window, request)
        if (linear := trajectories.linear(signals)) is None:
            raise SolverError("the model has no finite derivatives along the plan; solve again")
        window = window_along(trajectories, signals, linear, gain)
        return fixed_gain_planner(window, self.first_method, self.solver).prediction


class _Search:
    """The attempts for one request."""

    def __init__(self, planner: NonlinearPlanner, request: PlanRequest) -> None:
        self._planner = planner
        self._spec = planner.window.spec
        self._trajectories = trajectories = Trajectories(planner.window, request)
        self.is_warm = request.last_signals is not None and request.guess is None
        carried: _Carried = request.search_state.outer or _Carried()
        if self.is_warm:
            carried = carried._replace(warm_start=carried.warm_start.one_step_later())
        self._carried = carried
        start = trajectories.first_guess()
        elsewhere = trajectories.off_stationary_point(*start)
        self._is_stationary = elsewhere is not None
        self._start = elsewhere or start
        # A cold start is too far from the plan to tell, unless there may be no time for another.
        self.varies: bool | None = None
        if self.is_warm or has_deadline():
            self.varies = carried.spread_varies and inputs_change_spread(trajectories, self._start)

    def carrying(
        self, plan: Plan, iterations: NlpIterations | None, tried: LinearIterations | None
    ) -> Plan:
        """Return a plan with what the next step is to know of these attempts."""
        last = self._carried
        carried = _Carried(last.warm_start, 0, True, bool(self.varies))
        if iterations is not None:
            has_failed = self.is_warm and tried is not None
            wait = _STEPS_WITHOUT_TRY if has_failed else max(last.steps_without_try - 1, 0)
            carried = _Carried(iterations.warm_start, wait, False, bool(self.varies))
        state = plan.details.search_state._replace(outer=carried)
        return Plan(plan.details._replace(search_state=state), plan.method, plan.status)

    def first_try(self) -> LinearIterations | None:
        """Return iterations on linear subproblems, if they are worth trying before the NLP.

        A warm step needs only a few, or else they are of no use. From cold they stay nearer the
        start than IPOPT does, and under a time limit they have a plan at any time.
        """
        is_timed = has_deadline()
        has_parameters = self._trajectories.plant.parameters is not None
        is_futile = self._is_stationary or self._carried.steps_without_try
        if not is_timed and (is_futile or (has_parameters and not self.is_warm)):
            return None
        with_gains = is_timed or (self.is_warm and not has_parameters)
        # With a frozen spread they miss the best plan, but a first step needs one in hand.
        if self.varies and (self.is_warm or not is_timed):
            return None
        if not self._carried.was_quick and not self._may_try(self._start, with_gains):
            return None
        if self.is_warm and not is_timed:
            return self._linear(self._start, _QUICK_ITERATIONS)
        try:
            return self._linear(self._start, MOST_ITERATIONS)
        except (UnusableGainError, SolverError):
            # Far from the plan, a linearisation may be too unstable to be certified.
            return None

    def by_nlp(self, tried: LinearIterations | None) -> NlpIterations:
        """Return the first method's iterations under the problem's gain, from the best start."""
        safe_start = tried.start if tried is not None and tried.is_safe else None
        # From the first guess it may find a better optimum, if there is time to look.
        if safe_start is not None and has_deadline():
            self._start = safe_start
        first = self._nlp(self._start, self._carried.warm_start, has_spread=self.is_warm).run()
        if first.plan is None and safe_start is not None and safe_start is not self._start:
            self._start = safe_start
            first = self._nlp(safe_start, WarmStart()).run()
        self.varies = first.spread_varies
        if self.varies is None:
            # Without noise the cost may have no lower bound.
            self.varies = inputs_change_spread(self._trajectories, self._start)
            first = self._nlp(self._start, WarmStart()).run() if self.varies else first
        for start, is_affine in self._second_starts(first):
            warm_start = WarmStart(first.warm_start.scheme)
            second = self._nlp(start, warm_start, has_spread=False, is_affine=is_affine).run()
            if second.plan is not None:
                return second if first.plan is None or second.plan.cost < first.plan.cost else first
        return first

    def _second_starts(self, first: NlpIterations) -> Iterator[tuple[Start, bool]]:
        """Yield trajectories, each with whether to take the linearised equations from there."""
        trajectories = self._trajectories
        if first.plan is not None:
            if not self.is_warm and (elsewhere := trajectories.off_stationary_point(*first.start)):
                yield elsewhere, False
            return
        if trajectories.plant.flow.traced is not None and not first.is_out_of_reach:
            # IPOPT has not converged, as at a kink.
            yield first.start, True
        # If the mean could keep the limits, it is the spread that is too large, from any start.
        if not self.is_warm and first.last is None:
            for seed in (1, 2):
                signals = trajectories.moved(self._start, _FAR_MOVE, seed)
                if (linear := trajectories.linear(signals)) is not None:
                    yield Start(signals, linear), False

    def with_better_gains(self, without: NlpIterations) -> list[NlpIterations]:
        """Return the iterations under LQR and under optimised gains, given those without any."""
        if without.last is None and not self.varies:
            return []
        found = []
        with contextlib.suppress(UnusableGainError):
            found.append(self._nlp(without.start, without.warm_start, self._under_lqr).run())
        safe = [(each.plan, each) for each in (without, *found) if each.plan is not None]
        plan, best = min(safe, key=lambda each: each[0].cost, default=(None, without))
        gain = np.zeros_like(self._spec.gain) if plan is None else plan.details.gain
        gain = over_time(gain, 0, self._spec.horizon)
        under_gain = partial(self._fixed, self._planner.first_method)
        search = GainSearch(self._planner.nlps, self._trajectories, under_gain)
        optimised = search.best(best.start, best.warm_start, gain, is_safe=bool(safe))
        if optimised is not None:
            with contextlib.suppress(UnusableGainError):
                planner_along = partial(under_gain, gain=optimised.gain)
                start, warm_start = optimised.start, optimised.warm_start
                found.append(
                    self._nlp(start, warm_start, planner_along, floor=optimised.floor).run()
                )
        return found

    def refined(self, iterations: NlpIterations) -> Plan:
        """Return the method's own plan near the NLP's, if there is one."""
        plan = iterations.plan
        assert plan is not None
        method = self._planner.method
        is_own = self._planner.first_method is method
        optimises = self._spec.optimises_gains
        # Where linear subproblems converge at once, they also settle the last digits.
        is_of_use = (
            not (is_own and self.is_warm) and not np.any(iterations.floor) and not is_too_late()
        )
        if is_of_use and not self.varies and self._may_try(iterations.start, optimises):
            own = self._linear(iterations.start, 1 if is_own else _QUICK_ITERATIONS)
            is_as_cheap = own.plan.cost <= plan.cost + _TIE / 100 * abs(plan.cost)
            if own.is_safe and (is_as_cheap or not (is_own or optimises)):
                candidate = own.plan.details.candidate._replace(solver=plan.solver)
                return Plan(own.plan.details._replace(candidate=candidate), method.name, "optimal")
        if is_own:
            return plan
        planner_along = partial(self._fixed, method, gain=plan.details.gain if optimises else None)
        warm_start = WarmStart(iterations.warm_start.scheme)
        later = self._nlp(iterations.start, warm_start, planner_along, floor=iterations.floor)
        # A method that tightens Boole's bound may always fall back on Boole's plan.
        tightens = later.planner(iterations.start).bound.looser is not None
        better = later.run().plan
        if tightens and (better is None or plan.cost < better.cost):
            return Plan(plan.details, method.name, plan.status)
        return better or plan

    def without_safe_plan(self, iterations: NlpIterations, goal: Goal) -> Plan:
        """Return the plan that the goal wants where none is safe, or raise its error."""
        start = iterations.start
        if iterations.plan is None:
            start = iterations.least_violation() or start
        if self.varies and self._planner.nlps.bound is not None:
            # The linear planners would make a plan safer by moves that widen its spread.
            warm_start = WarmStart(iterations.warm_start.scheme)
            safest = self._nlp(start, warm_start, seeks_safety=True).run().plan
            if safest is not None and goal in (Goal.SAFEST, Goal.CHEAPEST_OR_SAFEST):
                return Plan(safest.details, self._planner.method.name, "safest")
            if safest is not None:
                details = safest.details
                error = why_infeasible(
                    details.prediction, self._planner.method, details.candidate, details.conditions
                )
                raise type(error)(f"{error} {_LOCAL}", error.best_confidence)
        seeks = Goal.SAFEST if goal is Goal.SAFEST else Goal.CHEAPEST_OR_SAFEST
        try:
            found = self._linear(start, MOST_ITERATIONS, seeks)
        except SolverError as error:
            raise SolverError(f"{error}. {_LOCAL}") from error
        return _as_wanted(found, self._trajectories.request, goal)

    def _may_try(self, start: Start, with_gains: bool) -> bool:
        """Tell whether linear subproblems are quick, and can find the problem's own plan."""
        spec = self._spec
        planner = self._planner
        if planner.solver != "fast" or not planner.window.has_quadratic_cost:
            return False
        if spec.optimises_gains and (not with_gains or self._trajectories.plant.has_products):
            return False
        return (
            spec.weighs_every_input or self._fixed(Boole(), start).transcription.is_least_distance
        )

    def _linear(
        self, start: Start, most_iterations: int, goal: Goal = Goal.CHEAPEST_OR_SAFEST
    ) -> LinearIterations:
        def planner_along(start: Start) -> Planner:
            window = window_along(self._trajectories, *start, None)
            return linear_planner(window, self._planner.method, self._planner.solver)

        iterations = LinearIterations(self._trajectories, planner_along, goal)
        is_a_try = most_iterations <= _QUICK_ITERATIONS
        successive_linearisation(self._trajectories, start, iterations, most_iterations, is_a_try)
        return iterations

    def _nlp(
        self, start: Start, warm_start: WarmStart, planner_along: Any = None, **options: Any
    ) -> NlpIterations:
        planner_along = planner_along or partial(self._fixed, self._planner.first_method)
        return NlpIterations(
            self._planner.nlps, self._trajectories, start, warm_start, planner_along,
            spread_varies=self.varies, **options,
        )  # fmt: skip

    def _fixed(self, method: Method, start: Start, gain: Array | None = None) -> FixedGainPlanner:
        window = window_along(self._trajectories, *start, gain)
        return fixed_gain_planner(window, method, self._planner.solver)

    def _under_lqr(self, start: Start) -> FixedGainPlanner:
        spec = self._spec
        weights = spec.weights.over(self._planner.window.start, len(start.signals))
        gain = lqr(start.linear, weights, spec.fed_back, "").K
        return self._fixed(self._planner.first_method, start, gain)


def _as_wanted(iterations: LinearIterations, request: PlanRequest, goal: Goal) -> Plan:
    """Return their plan as the goal wants it, or raise its error."""
    plan = iterations.plan
    if goal is Goal.CHEAPEST_OR_SAFEST:
        return plan if iterations.is_converged else without_promise(plan, "least-violation")
    if goal is not Goal.SAFEST and plan.status != "optimal":
        try:
            plan = iterations.planner.plan(request._replace(search_state=COLD), goal)
        except InfeasibleError as error:
            raise type(error)(f"{error} {_LOCAL}", error.best_confidence) from error
    if not iterations.is_converged:
        raise SolverError(
            f"successive linearisation did not converge in {MOST_ITERATIONS} iterations. {_LOCAL} "
            "It may also help to limit the inputs, raise R or rate_weight, or shorten horizon."
        )
    return plan
