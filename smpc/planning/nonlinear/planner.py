"""The planner for a nonlinear model.

1. Successive linearisation is tried first. A warm step ends there if it converges at once.
2. The multiple-shooting NLP is the method, from a second start if the first one fails or ends at a
   stationary point. It shares out the risk by a union bound.
3. Any other method, and optimal feedback, then go on from that plan.
4. If no plan is safe, linearised iterations find the safest.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from smpc.arrays import Array, over_time, squared_up
from smpc.chance.bound import Method
from smpc.chance.methods import Boole
from smpc.chance.task import COLD
from smpc.errors import InfeasibleError, SolverError, UnusableGainError
from smpc.model.plant import Plant
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.linear import fixed_gain_planner, linear_planner
from smpc.planning.nonlinear.gains import GainSearch
from smpc.planning.nonlinear.iterations import (
    NlpIterations,
    Outcome,
    WarmStart,
    successive_linearisation,
)
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.trajectories import Start, Trajectories, needs_check
from smpc.planning.plan import Plan, without_promise
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.kalman import KalmanFilter
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import ClosedLoop, Window, initial_factor
from smpc.problem.checks import check_can_condense
from smpc.problem.defaults import lqr
from smpc.problem.spec import Spec
from smpc.resources import has_deadline, is_too_late, time_is_up

_SETTLED = 1e-4

_QUICK_ITERATIONS = 3
_MOST_ITERATIONS = 80
# After a try has failed, so many steps go straight to the NLP.
_STEPS_WITHOUT_TRY = 4
# A second start moves the inputs by this fraction of their size.
_FAR_MOVE = 0.3
_LOCAL = (
    "The search on a nonlinear model is local, so a plan may exist that it has missed: pass guess= "
    "with inputs near one."
)


def window_along(
    trajectories: Trajectories, signals: Array, linear: Plant, gain: Array | None
) -> Window:
    """Return the window of a trajectory's linearisation, under these gains or the problem's own.

    Noise that multiplies a state or an input also multiplies its spread. That product is white, and
    uncorrelated with all else, so it is added as further noise of the right covariance.
    """
    spec = trajectories.window.spec.on_linearisation(linear, trajectories.window.start)
    window = _window_of(trajectories, spec, gain)
    at = trajectories.at
    products = trajectories.plant.products(
        trajectories.request.time, signals[:, at.x], signals[:, at.u], trajectories.held
    )
    if products is None:
        return window
    # Each pass gets one more step right, and unless the products dominate, a few passes get all.
    before = 0.0
    for _ in range(len(signals)):
        loop = ClosedLoop(window)
        cov_factors = (loop.signals[:, :, : loop.size] @ loop.cov_factors(initial_factor(window)))[
            :, : at.u.stop
        ]
        deviations = np.linalg.norm(cov_factors, axis=2)
        if not (np.abs(deviations - before) > _SETTLED * deviations).any():
            break
        further = np.array(
            [squared_up(np.hstack(parts)) for parts in products @ cov_factors[:, None]]
        )
        plant = replace(linear, further_noise=further)
        window = _window_of(trajectories, replace(spec, plant=plant), gain)
        before = deviations
    return window


def _window_of(trajectories: Trajectories, spec: Spec, gain: Array | None) -> Window:
    window = trajectories.window
    kalman = None
    if window.kalman is not None:
        plant = spec.plant
        measurement = spec.sensor
        kalman = KalmanFilter(plant, measurement, window.kalman.first_factor)
    return window._replace(spec=spec, kalman=kalman, start=0, gain=gain, is_linearised=True)


class _Carried(NamedTuple):
    """What one step of a receding horizon leaves to the next."""

    warm_start: WarmStart = WarmStart()
    steps_without_try: int = 0
    #: Whether the last step's try has converged, so that another is known to be quick.
    was_quick: bool = False


class NonlinearPlanner(Planner):
    """Loops over trajectories, around the NLP and around the planner for each linearisation."""

    def __init__(
        self, window: Window, method: Method, solver: str, shared: Nlps | None = None
    ) -> None:
        super().__init__(window, method)
        spec = window.spec
        self._solver = solver
        if spec.optimises_gains or not method.needs_only_variances:
            check_can_condense(spec, "method='boole' with no feedback, 'lqr' or a gain")
        # The NLP holds a union bound, so any other method starts from Boole's plan.
        suits_the_gains = method.is_convex or not spec.optimises_gains
        self._first_method = method if method.needs_only_variances and suits_the_gains else Boole()
        if shared is not None and shared.structure.window.added is window.added:
            self._nlps = shared
        else:
            self._nlps = Nlps(window, self._first_method, self.risk, solver, shared)
        self.rows = self._nlps.structure.rows

    def for_window(self, window: Window) -> Self:
        return type(self)(window, self.method, self._solver, self._nlps)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        carried: _Carried = request.search_state.outer or _Carried()
        trajectories = Trajectories(self.window, request)
        start = trajectories.first_guess()
        is_warm = request.last_signals is not None and request.guess is None
        if is_warm:
            carried = carried._replace(warm_start=carried.warm_start.one_step_later())
        if (elsewhere := trajectories.off_stationary_point(*start)) is not None:
            start = elsewhere
        tried = self._first_try(
            trajectories, start, carried, is_warm, is_stationary=elsewhere is not None
        )
        if tried is not None and goal is not Goal.SAFEST:
            is_final = tried.has_converged and (is_warm or has_deadline())
            if is_final or time_is_up():
                return _with_carried(
                    self._result(tried, request, goal), _Carried(carried.warm_start, 0, True)
                )
        has_failed = is_warm and tried is not None
        wait = _STEPS_WITHOUT_TRY if has_failed else max(carried.steps_without_try - 1, 0)

        plan, iterations = self._by_nlp(trajectories, start, carried.warm_start, is_warm)
        carried = _Carried(iterations.warm_start, wait)
        found = []
        if plan is not None and plan.method == self.method.name:
            found.append(plan)
        # The two searches may end at different optima. One that ties is the NLP's.
        to_beat = found[0].cost - 1e-3 * abs(found[0].cost) if found else np.inf
        if tried is not None and tried.is_safe and tried.plan.cost < to_beat:
            found = [tried.plan]
        if found and goal is not Goal.SAFEST:
            return _with_carried(found[0], carried)
        start = (
            iterations.start
            if plan is not None
            else iterations.least_violation() or iterations.start
        )
        seeks = Goal.SAFEST if goal is Goal.SAFEST else Goal.CHEAPEST_OR_SAFEST
        try:
            outcome = self._linear(trajectories, start, self.method, _MOST_ITERATIONS, goal=seeks)
        except SolverError as error:
            raise SolverError(f"{error}. {_LOCAL}") from error
        return _with_carried(self._result(outcome, request, goal), carried)

    def prediction_for(self, signals: Array, gain: Array, request: PlanRequest) -> Prediction:
        trajectories = Trajectories(self.window, request)
        if (linear := trajectories.linear(signals)) is None:
            raise SolverError("the model has no finite derivatives along the plan; solve again")
        return self._fixed(trajectories, self._first_method, signals, linear, gain).prediction

    def _first_try(
        self,
        trajectories: Trajectories,
        start: Start,
        carried: _Carried,
        is_warm: bool,
        is_stationary: bool,
    ) -> Outcome | None:
        """Return the outcome of linearised iterations, if they are worth trying before the NLP.

        A warm step needs only a few, or else they are of no use. From cold they stay nearer the
        start than IPOPT does, and under a time limit they have a plan at any time.
        """
        is_timed = has_deadline()
        if not is_timed and (is_stationary or carried.steps_without_try):
            return None
        if not is_timed and not is_warm and needs_check(trajectories):
            return None
        with_gains = is_timed or (is_warm and trajectories.plant.parameters is None)
        if not carried.was_quick and not self._may_try(trajectories, start, with_gains):
            return None
        if is_warm and not is_timed:
            return self._linear(trajectories, start, self.method, _QUICK_ITERATIONS, is_a_try=True)
        try:
            return self._linear(trajectories, start, self.method, _MOST_ITERATIONS)
        except (UnusableGainError, SolverError):
            # Far from the plan, a linearisation may be too unstable to be certified.
            return None

    def _by_nlp(
        self, trajectories: Trajectories, start: Start, warm_start: WarmStart, is_warm: bool
    ) -> tuple[Plan | None, NlpIterations]:
        """Return the cheapest safe plan found, by the method if possible, and its iterations."""
        found = [self._under_gain(trajectories, start, warm_start, is_warm, None)]
        if self.window.spec.optimises_gains:
            found += self._with_better_gains(trajectories, found[0])
        refined = [
            (self._refined(trajectories, plan, iterations, is_warm), iterations)
            for plan, iterations in found
            if plan
        ]
        if not refined:
            return found[0]
        return min(refined, key=lambda each: (each[0].method != self.method.name, each[0].cost))

    def _under_gain(
        self,
        trajectories: Trajectories,
        start: Start,
        warm_start: WarmStart,
        is_warm: bool,
        gain: Array | None,
    ) -> tuple[Plan | None, NlpIterations]:
        """Return the first method's plan under these gains, or the problem's own."""
        planner_along = partial(self._fixed, trajectories, self._first_method, gain=gain)
        iterations = NlpIterations(self._nlps, trajectories, start, warm_start)
        plan = None if is_too_late() else iterations.settled(planner_along, has_spread=is_warm)
        for second in self._second_starts(trajectories, start, plan, iterations, is_warm):
            better = None if is_too_late() else second.settled(planner_along, has_spread=False)
            if better is not None:
                return (
                    (better, second)
                    if plan is None or better.cost < plan.cost
                    else (plan, iterations)
                )
        return plan, iterations

    def _second_starts(
        self,
        trajectories: Trajectories,
        start: Start,
        plan: Plan | None,
        first: NlpIterations,
        is_warm: bool,
    ) -> Iterator[NlpIterations]:
        iterations_from = partial(
            NlpIterations, self._nlps, trajectories, warm_start=WarmStart(first.warm_start.scheme)
        )
        if plan is not None:
            if (
                not is_warm
                and (elsewhere := trajectories.off_stationary_point(*first.start)) is not None
            ):
                yield iterations_from(elsewhere)
            return
        if trajectories.plant.flow.traced is not None and not first.is_out_of_reach:
            # IPOPT has not converged, as at a kink.
            yield iterations_from(first.start, is_affine=True)
        # If the mean could keep the limits, it is the spread that is too large, from any start.
        if not is_warm and first.last is None:
            for seed in (1, 2):
                signals = trajectories.moved(*start, _FAR_MOVE, seed)
                if (linear := trajectories.linear(signals)) is not None:
                    yield iterations_from(Start(signals, linear))

    def _with_better_gains(
        self, trajectories: Trajectories, without: tuple[Plan | None, NlpIterations]
    ) -> list[tuple[Plan | None, NlpIterations]]:
        """Return the plans under LQR and under optimised gains, given the one without feedback."""
        spec = self.window.spec
        _, iterations = without
        found = []
        if iterations.last is None:
            return []
        start = iterations.start
        warm_start = iterations.warm_start
        with contextlib.suppress(UnusableGainError):
            iterations = NlpIterations(self._nlps, trajectories, start, warm_start)
            found.append(
                (
                    iterations.settled(partial(self._under_lqr, trajectories), has_spread=True),
                    iterations,
                )
            )
        safe = [
            (plan, its_iterations) for plan, its_iterations in (without, *found) if plan is not None
        ]
        gain = np.zeros_like(spec.gain)
        iterations = without[1]
        if safe:
            cheapest, iterations = min(safe, key=lambda each: each[0].cost)
            gain = cheapest.details.gain
        search = GainSearch(
            self._nlps, trajectories, partial(self._fixed, trajectories, self._first_method)
        )
        gain = over_time(gain, 0, spec.horizon)
        optimised = search.best_plan(
            iterations.start, iterations.warm_start, gain, is_safe=bool(safe)
        )
        return found if optimised is None else [*found, optimised]

    def _refined(
        self, trajectories: Trajectories, plan: Plan, iterations: NlpIterations, is_warm: bool
    ) -> Plan:
        """Return the method's own plan near the NLP's, if there is one."""
        is_own = self._first_method is self.method
        gain = None
        optimises = self.window.spec.optimises_gains
        # Where linearised iterations converge at once, they also settle the last digits.
        is_of_use = not (is_own and is_warm) and not iterations.floor.any() and not is_too_late()
        if is_of_use and self._may_try(trajectories, iterations.start, optimises):
            own = self._linear(
                trajectories,
                iterations.start,
                self.method,
                1 if is_own else _QUICK_ITERATIONS,
                is_a_try=True,
            )
            is_as_cheap = not (is_own or optimises) or own.plan.cost <= plan.cost + 1e-5 * abs(
                plan.cost
            )
            if own.is_safe and is_as_cheap:
                candidate = own.plan.details.candidate._replace(solver=plan.solver)
                return Plan(
                    own.plan.details._replace(candidate=candidate), own.plan.method, "optimal"
                )
        if is_own:
            return plan
        gain = plan.details.gain if optimises else None
        later = NlpIterations(
            self._nlps, trajectories, iterations.start, WarmStart(iterations.warm_start.scheme)
        )
        better = later.settled(
            partial(self._fixed, trajectories, self.method, gain=gain), has_spread=True
        )
        # A method that tightens Boole's bound may always fall back on Boole's plan.
        planner = self._fixed(trajectories, self.method, *iterations.start, gain)
        if planner.bound.looser is not None and (better is None or plan.cost < better.cost):
            return Plan(plan.details, self.method.name, plan.status)
        return better or plan

    def _may_try(self, trajectories: Trajectories, start: Start, with_gains: bool = False) -> bool:
        """Tell whether linearised iterations are quick, and can find the problem's own plan."""
        spec = self.window.spec
        if self._solver != "fast" or not self.window.has_quadratic_cost:
            return False
        if spec.optimises_gains and not (with_gains and not trajectories.plant.has_products):
            return False
        return (
            spec.weighs_every_input
            or self._fixed(trajectories, Boole(), *start, None).transcription.is_least_distance
        )

    def _linear(
        self,
        trajectories: Trajectories,
        start: Start,
        method: Method,
        most_iterations: int,
        is_a_try: bool = False,
        goal: Goal = Goal.CHEAPEST_OR_SAFEST,
    ) -> Outcome:
        def planner_along(signals: Array, linear: Plant) -> Planner:
            return linear_planner(
                window_along(trajectories, signals, linear, None), method, self._solver
            )

        return successive_linearisation(
            trajectories, start, planner_along, goal, most_iterations, is_a_try
        )

    def _fixed(
        self,
        trajectories: Trajectories,
        method: Method,
        signals: Array,
        linear: Plant,
        gain: Array | None,
    ) -> FixedGainPlanner:
        return fixed_gain_planner(
            window_along(trajectories, signals, linear, gain), method, self._solver
        )

    def _under_lqr(
        self, trajectories: Trajectories, signals: Array, linear: Plant
    ) -> FixedGainPlanner:
        spec = self.window.spec
        gain = lqr(linear, spec.weights.over(self.window.start, len(signals)), spec.fed_back, "").K
        return self._fixed(trajectories, self._first_method, signals, linear, gain)

    def _result(self, outcome: Outcome, request: PlanRequest, goal: Goal) -> Plan:
        """Return the plan of linearised iterations as the goal wants it, or raise its error."""
        planner, plan, has_converged = outcome
        if goal is Goal.CHEAPEST_OR_SAFEST:
            return plan if has_converged else without_promise(plan, "least-violation")
        if goal is not Goal.SAFEST and plan.status != "optimal":
            try:
                plan = planner.plan(request._replace(search_state=COLD), goal)
            except InfeasibleError as error:
                raise type(error)(f"{error} {_LOCAL}", error.best_confidence) from error
        if not has_converged:
            raise SolverError(
                f"successive linearisation did not converge in {_MOST_ITERATIONS} iterations. "
                f"{_LOCAL} It may also "
                "help to limit the inputs, to raise R or rate_weight, or to shorten horizon."
            )
        return plan


def _with_carried(plan: Plan, carried: _Carried) -> Plan:
    details = plan.details._replace(search_state=plan.details.search_state._replace(outer=carried))
    return Plan(details, plan.method, plan.status)
