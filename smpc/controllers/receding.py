"""The receding horizon: plan afresh at every step, and apply the first input."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Indices
from smpc.chance.bound import Method
from smpc.chance.solvers.base import Allocation
from smpc.chance.task import COLD, SearchState
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.ledger import Bookkeeper, Ledger
from smpc.controllers.new_model import carried_over, check_same_plant
from smpc.controllers.runaway import (
    Hold,
    conditions_of_trial,
    judged,
    runs_away,
    spread_of_limits,
    warning_of,
    watched,
)
from smpc.controllers.state import Decision, Memory, Saved, State, Watch, with_leaves
from smpc.controllers.verification import verified, with_scale
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.inputs.series import rows_of
from smpc.inputs.validation import as_choice, as_flag, as_positive, explains_keywords
from smpc.model.model import BaseModel
from smpc.planning.diagnosis import OVERSPENT, RUNAWAY
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest, Route
from smpc.planning.planners import Planners
from smpc.planning.replanning import around_unavoidable_risk
from smpc.planning.steady_target import at_steady_targets
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import guess_in
from smpc.problem.problem import Problem
from smpc.problem.turns import short_way
from smpc.resources import BoundedCache, Deadline, time_is_up
from smpc.riccati import has_unreached_growth, is_stable


class LastPlan(NamedTuple):
    """The last plan's mean signals, and where its search ended."""

    signals: Array | None = None
    search: SearchState = COLD
    route: Route | None = None


class _GivesUp(Enum):
    """When a held loop gives up the outputs' limits, if they drive a plan from its target."""

    #: In a real step, after a trial of the steps that would follow.
    IF_IT_RUNS_AWAY = auto()
    #: In that trial.
    NEVER = auto()
    #: In a trial of the whole loop, where a trial at each step would take thousands of solves.
    AT_ONCE = auto()


class RecedingHorizonLaw(ControlLaw[Memory]):
    """The textbook law, which gives every plan the whole risk. Only a subclass has a memory."""

    name = "RecedingHorizonController"
    endless = True
    has_one_promise = False

    #: Whether it holds a loop that runs away, and does not only report it.
    holds: ClassVar[bool] = False

    def __init__(self, design: Design, goal: Goal, time_limit: float | None) -> None:
        super().__init__(design)
        if not self.is_nonlinear:
            _check_filter_heeds_sensor(self.first_window)
        self._planners = Planners(self.first_window, design.method, design.solver)
        self._goal = goal
        self._time_limit = time_limit
        self._at = design.spec.plant.layout
        # Switches alone cannot drive a stable plant away, and each trial of theirs is a search.
        self._is_bounded = design.spec.is_switched.all() and is_stable(design.spec.plant.last.A)
        self._first_decisions: BoundedCache[Decision[Memory]] = BoundedCache(2)

    @cached_property
    def _hold(self) -> Hold | None:
        return Hold.of(self.first_window, self.method, self.design.solver) if self.holds else None

    def init(self, x0: ArrayLike | None = None, u_prev: ArrayLike | None = None) -> State[Memory]:
        nx = self.spec.plant.nx
        watch = Watch(np.zeros(nx), np.zeros(len(self.spec.limits.H)), np.zeros(nx, dtype=np.intp))
        return super().init(x0, u_prev)._replace(watch=watch)

    def decide(
        self, state: State[Memory], measurement: Array, x: Array, arguments: Mapping[str, Any]
    ) -> Decision[Memory]:
        with Deadline(self._time_limit) as deadline:
            conditions = self.with_peak(self.conditions_for(state), state, x)
            conditions = conditions.changed(self.spec, arguments)
            conditions = short_way(self.spec, conditions, state.time, x, state.u_prev)
            if self.spec.offset_free:
                conditions = at_steady_targets(self.spec, state.time, x, conditions)
            guess = guess_in(arguments, self.spec.plant, self.spec.horizon)
            try:
                decision = self._verified(state, x, conditions, guess)
            except SolverError as error:
                if not deadline.was_reached:
                    raise
                raise SolverError(
                    f"no safe plan was found within time_limit={self._time_limit:g}; allow more "
                    "time, or apply the safest plan in hand with on_infeasible='safest'"
                ) from error
            plan = decision.plan
            assert plan is not None
            if state.time == 0:
                # Only now are a new model's prior, and a nonlinear one's linearisation, known.
                _check_filter_heeds_sensor(plan.details.window)
            if deadline.was_reached:
                status = "time-limit" if plan.status == "optimal" else "time-limit-safest"
                decision = decision._replace(plan=Plan(plan.details, plan.method, status))
            assert state.watch is not None
            if self._is_bounded or (watch := watched(state.watch, plan)) is state.watch:
                return decision
            return self._after_record(state._replace(watch=watch), x, decision)

    def _verified(
        self, state: State[Memory], x: Array, conditions: Conditions, guess: Array | None
    ) -> Decision[Memory]:
        """Return the decision. A nonlinear model's first is certified by runs, and sets a scale."""
        decide = partial(self._planned, state, x)
        if not self.is_nonlinear or conditions.noise_scale is not None:
            return decide(conditions, guess)
        if not state.is_first:
            return decide(with_scale(conditions, state.noise_scale), guess)
        verify = partial(verified, decide, conditions, guess, raises=self._goal is Goal.CHEAPEST)
        if self._time_limit is not None:
            return verify()
        # The runs of a simulation often start alike.
        parts = x, state.u_prev, *state.known, guess, state.lost, *conditions.tables
        key = tuple(np.asarray(() if part is None else part).tobytes() for part in parts)
        return self._first_decisions.get(key, verify)

    def _planned(
        self,
        state: State[Memory],
        x: Array,
        conditions: Conditions,
        guess: Array | None = None,
        gives_up: _GivesUp = _GivesUp.IF_IT_RUNS_AWAY,
    ) -> Decision[Memory]:
        """Return the decision under the conditions of this step."""
        watch = state.watch
        assert watch is not None
        hold = self._hold if watch.runaways else None
        planners = self._planners if hold is None else hold.planners
        aims = self.to_plan_for(state, x, conditions)
        if hold is not None:
            aims = hold.aimed(aims, state.time, x, watch.spread)
        planner = planners.at(
            state.time, self.prior_factor(state), aims, state.lost, state.is_first
        )
        signals, search, route = state.search_state or LastPlan()
        request = PlanRequest(
            x,
            state.u_prev,
            aims,
            state.time,
            signals,
            search,
            guess,
            last_route=route,
            history=state.history,
        )

        plan = planner.plan(request, self._goal)
        if plan.status != "optimal" and not time_is_up():
            plan = around_unavoidable_risk(planner, request, plan)
        plan, memory = self.accept(state, planner, request, plan)
        if plan.status in ("unavoidable-risk", "overspent") and plan.details.candidate.risk >= 1:
            # Its due rows had to be counted first, or it would bring about the next such step.
            plan = Plan(plan.details, plan.method, "least-violation")
        decision = self._decision(plan, conditions, memory, watch)
        free = None
        if hold is not None and gives_up is not _GivesUp.NEVER:
            free = hold.without_limits(planner, request, plan)
        later = self._without_noise(state, x, decision, _GivesUp.NEVER)
        if free and (gives_up is _GivesUp.AT_ONCE or runs_away(later, watch.thresholds)):
            plan, memory = self.accept(state, planner, request, free)
            decision = self._decision(plan, conditions, memory, watch)
        if self._goal is Goal.CHEAPEST and plan.status != "optimal":
            raise InfeasibleError(
                f"{RUNAWAY if plan.status == 'runaway' else OVERSPENT}. Relax the limits, or apply "
                "the plan that comes nearest with on_infeasible='safest'"
            )
        return decision

    def _decision(
        self, plan: Plan, conditions: Conditions, memory: Memory | None, watch: Watch
    ) -> Decision[Memory]:
        details = plan.details
        route = None
        if (planes := details.conditions.added) is not None:
            route = Route(planes.normals, details.prediction.output_covariances, details.open_nodes)
        last = LastPlan(details.candidate.value, details.search_state, route)
        u = details.candidate.value[0, self._at.u]
        return Decision(u, conditions, plan, memory, last, watch)

    def _after_record(
        self, state: State[Memory], x: Array, decision: Decision[Memory]
    ) -> Decision[Memory]:
        """Return the decision with the state's watch, or another if the loop runs away."""
        before = state.watch
        plan = decision.plan
        assert before is not None
        assert plan is not None
        watch = judged(before, self._without_noise(state, x, decision, _GivesUp.AT_ONCE))
        if watch.runaways == before.runaways:
            return decision._replace(watch=watch)
        if watch.runaways == 1 and self._hold is not None:
            watch = watch._replace(spread=spread_of_limits(plan))
            return self._planned(state._replace(watch=watch), x, decision.conditions)
        if self._goal is Goal.CHEAPEST:
            raise InfeasibleError(warning_of(is_held=False))
        return decision._replace(plan=Plan(plan.details, plan.method, "runaway"), watch=watch)

    def _without_noise(
        self, state: State[Memory], x: Array, decision: Decision[Memory], gives_up: _GivesUp
    ) -> Iterator[Plan]:
        """Yield the plans that would follow this step's if nothing changed."""
        assert decision.plan is not None
        conditions = conditions_of_trial(decision.plan, decision.conditions)
        own = self._at.x
        while decision.plan is not None:
            x = np.concatenate([decision.plan.details.candidate.value[1, own], x[own.stop :]])
            state = state._replace(
                time=state.time + 1,
                u_prev=decision.u,
                history=self.next_history(state),
                memory=decision.memory,
                search_state=decision.search_state,
            )
            decision = self._planned(state, x, conditions, gives_up=gives_up)
            assert decision.plan is not None
            yield decision.plan

    def alarm(self, before: State[Memory], after: State[Memory]) -> str | None:
        if after.watch is before.watch or after.watch is None or before.watch is None:
            return None
        count = after.watch.runaways
        if count == before.watch.runaways or count > 1 + (self._hold is not None):
            return None
        return warning_of(is_held=count == 1 and self._hold is not None)

    def accept(
        self, state: State[Memory], planner: Planner, request: PlanRequest, plan: Plan
    ) -> tuple[Plan, Memory | None]:
        """Return the plan to apply, given the one with the whole risk, and the next memory."""
        return plan, state.memory

    def conditions_for(self, state: State[Memory]) -> Conditions:
        """Return the conditions of a step, before its keywords change them."""
        return self.own_conditions(state.run_time)

    def to_plan_for(self, state: State[Memory], x: Array, conditions: Conditions) -> Conditions:
        """Return the conditions to plan for, given what the law remembers."""
        return conditions

    def within_last_limits(
        self, conditions: Conditions, columns: Indices, last: Array
    ) -> Conditions:
        """Keep the present outputs within what the last step had for them too.

        With `hold_last_input`, a series of N rows has none for them, though this input moves them.
        """
        if not self.spec.holds_feedthrough:
            return conditions
        limits = conditions.limits.copy()
        limits[0, columns] = np.minimum(limits[0, columns], last)
        return replace(conditions, limits=limits)

    def blank_memory(self) -> Memory | None:
        return None

    def saved_memory(self, state: State[Memory]) -> Saved:
        signals, search, route = state.search_state
        return {
            "signals": signals,
            "allocations": _allocations(search),
            "route": route and {"normals": route.normals, "covariances": route.covariances},
            "watch": state.watch and state.watch._asdict(),
        }

    def with_saved_memory(self, state: State[Memory], saved: Saved) -> State[Memory]:
        # Each search begins where it would have, and so ends at the same input.
        signals = rows_of(np.array(saved["signals"], dtype=float), 0, self.spec.horizon + 1)
        search = None
        for each in reversed(saved["allocations"]):
            allocation = each and Allocation(
                np.array(each["quantiles"], dtype=float), float(each["multiplier"])
            )
            search = SearchState(looser=search, allocation=allocation)
        route = saved["route"] and Route(
            normals=np.array(saved["route"]["normals"], dtype=float),
            covariances=np.array(saved["route"]["covariances"], dtype=float),
        )
        route = route if route and len(route.covariances) == len(signals) else None
        watch = self.init().watch
        assert watch is not None
        if kept := saved.get("watch"):
            # The problem may have other limits now.
            is_alike = len(kept["spread"]) == len(watch.spread)
            watch = with_leaves(watch, kept) if is_alike else watch
        return state._replace(search_state=LastPlan(signals, search or COLD, route), watch=watch)

    def steps_spoilt_by_gap(self, time: int, memory: Memory | None) -> int:
        return 0

    def with_model(self, model: BaseModel, state: State[Memory]) -> tuple[Self, State[Memory]]:
        if not isinstance(model, BaseModel):
            raise InputError(f"model must be a smpc.Model, got {type(model).__name__}")
        check_same_plant(self.spec.plant, model.plant)
        if self.spec.weights.steps > 1:
            raise self.refusal(
                "model= in step with weights that have a time axis",
                "the time counts anew from each model, and the weights would start again",
                "a Model with a time axis, or constant weights",
            )
        law = self
        if model is not self.spec.problem.model:
            law = self.rebuilt(self.design._replace(spec=self.spec.on_model(model)))
        return law, carried_over(state, self, law)

    def rebuilt(self, design: Design) -> Self:
        """Return the law of another design, with the same options."""
        return type(self)(design, self._goal, self._time_limit)


class CarriedRiskLaw(RecedingHorizonLaw[Ledger]):
    """A receding horizon that counts the risk it has spent, and so keeps every window safe."""

    holds = True

    def __init__(self, design: Design, goal: Goal, time_limit: float | None) -> None:
        super().__init__(design, goal, time_limit)
        self.bookkeeper = Bookkeeper(design.spec, design.method, design.noise_scale)

    def accept(
        self, state: State[Ledger], planner: Planner, request: PlanRequest, plan: Plan
    ) -> tuple[Plan, Ledger]:
        ledger = state.memory or self.bookkeeper.blank
        return self.bookkeeper.settle(ledger, planner, request, plan, state.is_first)

    def to_plan_for(self, state: State[Ledger], x: Array, conditions: Conditions) -> Conditions:
        if state.memory is None:
            return conditions
        return self.within_last_limits(conditions, self.bookkeeper.columns, state.memory.limits[0])

    def blank_memory(self) -> Ledger:
        return self.bookkeeper.blank

    def saved_memory(self, state: State[Ledger]) -> Saved:
        ledger = self.bookkeeper.as_saved(state.memory or self.bookkeeper.blank)
        return super().saved_memory(state) | {"ledger": ledger}

    def with_saved_memory(self, state: State[Ledger], saved: Saved) -> State[Ledger]:
        ledger = self.bookkeeper.from_saved(saved.get("ledger"))
        return super().with_saved_memory(state, saved)._replace(memory=ledger)


def _check_filter_heeds_sensor(window: Window) -> None:
    """Refuse a filter that takes a growing mode to be known exactly, and so never corrects it."""
    plant = window.spec.plant
    if window.kalman is None or window.spec.sensor is None:
        return
    last = plant.steps - 1
    matrices = plant.augmented.at(last)
    if is_stable(matrices.A):
        return
    cov_factor = window.kalman.updates(0, last + 1, window.first_update())[-1].next_prior_factor
    if has_unreached_growth(matrices.A, cov_factor):
        raise InputError(
            "the filter would ignore the sensor for a growing mode that neither the noise nor "
            "x0_cov reaches, and any error there would grow unseen; give that mode a variance in "
            "the model's noise or in x0_cov"
        )


def _allocations(search: SearchState | None) -> list[Saved | None]:
    """Return how the search shared out the risk, by its bound and then by each looser one."""
    if search is None:
        return []
    return [
        search.allocation._asdict() if search.allocation else None,
        *_allocations(search.looser),
    ]


class RecedingHorizonController(Controller):
    """Plans afresh at every step, so that every window of N steps is safe with the confidence.

    It counts the risk that its steps have spent, and plans within what is left. The promise covers
    the steps that have a safe plan. A loop that would run away is held, with a warning.

    The input returned always keeps its limits. The problem's own series count their steps from the
    start of the run, and those given to `step` count from now and hold for that step. It raises
    `y_peak` to the highest output so far.

    Parameters
    ----------
    problem : Problem
    method : str or method object, optional
        "tree", "boole", "spectral", "boole-uniform", "ellipsoid", "exact", "scenario" or
        "cantelli". By default "tree", or "boole" beyond 1,000 limits over the horizon.
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    on_infeasible : {"safest", "raise"}
        When no plan is safe: give up the limits that are out of reach, keep the margins of the
        others as far as may be, set ``plan.status`` and warn once; or raise `InfeasibleError`.
    time_limit : float, optional
        The seconds after which a step stops searching, at the end of its present iteration. It then
        applies the cheapest plan certified so far, with ``plan.status`` "time-limit". If there is
        none, it applies the safest in hand as "time-limit-safest", or with
        ``on_infeasible="raise"`` raises `SolverError`. Hard limits hold regardless.
    carry_risk : bool
        False is the textbook controller, as a baseline. It gives every plan the whole risk, so its
        runs can be far less safe than asked, and it only reports a loop that runs away.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller, x = smpc.RecedingHorizonController(problem, method="boole"), -1.0
    >>> for step in range(20):
    ...     x = x + controller.step(x, x_ref=-2)
    >>> x.round(3), controller.plan.status
    (array([-2.]), 'optimal')
    """

    @explains_keywords
    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method | None = None,
        solver: str = "fast",
        on_infeasible: str = "safest",
        time_limit: float | None = None,
        carry_risk: bool = True,
    ) -> None:
        self._carries_risk = as_flag("carry_risk", carry_risk)
        raises = as_choice("on_infeasible", on_infeasible, ("safest", "raise")) == "raise"
        self._goal = Goal.CHEAPEST if raises else Goal.CHEAPEST_OR_SAFEST
        self._time_limit = None if time_limit is None else as_positive("time_limit", time_limit)
        super().__init__(problem, method=method, solver=solver)

    def _build_law(self, design: Design) -> RecedingHorizonLaw[Any]:
        kind = CarriedRiskLaw if self._carries_risk else RecedingHorizonLaw
        return kind(design, self._goal, self._time_limit)

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        law = self._law
        if isinstance(law, CarriedRiskLaw) and self.problem.scope == "horizon":
            left = law.bookkeeper.risk_left(self._state.memory or law.bookkeeper.blank)
            lines.append(f"risk left: {left:.3g} of {1 - law.spec.confidence:.10g}")
        elif not self._carries_risk and not law.adapts:
            lines.append("carry_risk=False: every plan has the whole risk")
        return "\n  ".join(lines)
