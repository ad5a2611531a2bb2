"""The receding horizon: plan afresh at every step, and apply the first input."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.chance.solvers.base import Allocation
from smpc.chance.task import COLD, SearchState
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.new_model import carried_over, check_same_plant
from smpc.controllers.state import Decision, Memory, Saved, State
from smpc.errors import InputError, SolverError
from smpc.inputs.series import rows_of
from smpc.inputs.validation import as_choice, as_positive, explains_keywords
from smpc.model.model import BaseModel
from smpc.planning.diagnosis import around_unavoidable_risk
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, PlanRequest, Route
from smpc.planning.planners import Planners
from smpc.planning.steady_target import at_steady_targets
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import guess_in
from smpc.problem.problem import Problem
from smpc.resources import Deadline
from smpc.riccati import has_unreached_growth, is_stable


class LastPlan(NamedTuple):
    """The last plan's mean signals, and where its search ended."""

    signals: Array | None = None
    search: SearchState = COLD
    route: Route | None = None


class RecedingHorizonLaw(ControlLaw[Memory]):
    """Plans over a whole horizon from every state. It needs no memory, but a subclass may."""

    name = "RecedingHorizonController"
    endless = True
    promises_the_run = False

    def __init__(self, design: Design, goal: Goal, time_limit: float | None) -> None:
        super().__init__(design)
        if not self.is_nonlinear:
            _check_filter_heeds_sensor(self.first_window)
        self._planners = Planners(self.first_window, design.method, design.solver)
        self._goal = goal
        self._time_limit = time_limit
        self._inputs = design.spec.plant.layout.u

    def decide(
        self, state: State[Memory], measurement: Array, x: Array, arguments: Mapping[str, Any]
    ) -> Decision[Memory]:
        with Deadline(self._time_limit) as deadline:
            conditions = self.with_peak(self.conditions_for(state), state, x)
            conditions = conditions.changed(self.spec, arguments)
            if self.spec.offset_free:
                conditions = at_steady_targets(self.spec, state.time, x, conditions)
            # If the state is seen whole, what was known of it before does not matter.
            first = self.first_window
            cov_factor = first.prior_factor if first.kalman is None else state.known.cov_factor
            planner = self._planners.at(
                state.time, cov_factor, conditions, state.lost, state.is_first
            )
            guess = guess_in(arguments, self.spec.plant, self.spec.horizon)
            signals, search, route = state.search_state or LastPlan()
            request = PlanRequest(
                x, state.u_prev, conditions, state.time, signals, search, guess, last_route=route
            )
            try:
                plan = planner.plan(request, self._goal)
                if plan.status != "optimal" and not deadline.was_reached:
                    plan = around_unavoidable_risk(planner, request, plan)
            except SolverError as error:
                if not deadline.was_reached:
                    raise
                raise SolverError(
                    f"no safe plan was found within time_limit={self._time_limit:g}; allow more "
                    "time, or apply the safest plan in hand with on_infeasible='safest'"
                ) from error
        details = plan.details
        if state.time == 0:
            # Only now are a new model's prior, and a nonlinear one's linearisation, known.
            _check_filter_heeds_sensor(details.window)
        if deadline.was_reached:
            status = "time-limit" if plan.status == "optimal" else "time-limit-safest"
            plan = Plan(details, self.method.name, status)
        route = None
        if (planes := details.conditions.added) is not None:
            route = Route(planes.normals, details.prediction.output_covariances, details.open_nodes)
        last = LastPlan(details.candidate.value, details.search_state, route)
        u = details.candidate.value[0, self._inputs]
        return Decision(u, conditions, plan, state.memory, last)

    def conditions_for(self, state: State[Memory]) -> Conditions:
        """Return the conditions of a step, before its keywords change them."""
        return self.own_conditions(state.run_time)

    def blank_memory(self) -> Memory | None:
        return None

    def saved_memory(self, state: State[Memory]) -> Saved:
        signals, search, route = state.search_state
        return {
            "signals": signals,
            "allocations": _allocations(search),
            "route": route and {"normals": route.normals, "covariances": route.covariances},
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
        return state._replace(search_state=LastPlan(signals, search or COLD, route))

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
    """Plans afresh at every step. Each plan is certified, but nothing is proven for the run.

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
        When noise puts the confidence out of reach: apply the safest plan, set ``plan.status`` and
        warn once; or raise `InfeasibleError`. If limits that no input can move are the cause, the
        plan applied is instead the cheapest that keeps the others with the confidence.
    time_limit : float, optional
        The seconds after which a step stops searching, at the end of its present iteration. It then
        applies the cheapest plan certified so far, with ``plan.status`` "time-limit". If there is
        none, it applies the safest in hand as "time-limit-safest", or with
        ``on_infeasible="raise"`` raises `SolverError`. Hard limits hold regardless.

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
    ) -> None:
        raises = as_choice("on_infeasible", on_infeasible, ("safest", "raise")) == "raise"
        self._goal = Goal.CHEAPEST if raises else Goal.CHEAPEST_OR_SAFEST
        self._time_limit = None if time_limit is None else as_positive("time_limit", time_limit)
        super().__init__(problem, method=method, solver=solver)

    def _build_law(self, design: Design) -> RecedingHorizonLaw[Any]:
        return RecedingHorizonLaw(design, self._goal, self._time_limit)
