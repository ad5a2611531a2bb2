"""The paper's controller: one plan, played to its end."""

from __future__ import annotations

from collections.abc import Mapping
from operator import methodcaller
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Mask, over_time
from smpc.chance.task import Candidate
from smpc.controllers.base import Controller
from smpc.controllers.estimator import as_w_prev
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.state import Decision, Saved, State
from smpc.controllers.verification import verified
from smpc.errors import SpreadError
from smpc.planning.diagnosis import shortfall_of, warn
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.planning.planners import Planners
from smpc.prediction.kalman import Point
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import StepKeywords, guess_in
from smpc.problem.obstacle_map import HalfPlanes
from smpc.problem.turns import short_way
from smpc.riccati import Update


class Policy(NamedTuple):
    """``u = u[t] − gain[t] (x − x[t])``, saturated in the rows that are `hard`."""

    x: Array
    u: Array
    gain: Array
    hard: Mask
    #: The last step's delay lines of the inputs, where no filter keeps them.
    past_inputs: Array


class OpenLoopLaw(ControlLaw[Policy]):
    """Plans at the first step, if it has no plan yet, and then plays that plan."""

    name = "OpenLoopController"
    endless = False
    replans = False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        window = self.first_window._replace(measured=self.first_window.is_first)
        self._planners = Planners(window, design.method, design.solver)
        self.planner = self._planners.first
        lines = design.spec.plant.lines
        self._past_inputs = slice(
            lines.own, lines.known if self.estimator.kalman is None else lines.own
        )

    def plan_for(
        self,
        x0: Array,
        u_prev: Array,
        conditions: Conditions,
        arguments: Mapping[str, Any],
        goal: Goal = Goal.CHEAPEST,
    ) -> Plan:
        """Return a plan, given the `guess` and the `w_prev` among the user's arguments."""
        plant = self.spec.plant
        guess = guess_in(arguments, plant, self.spec.horizon)
        w_prev = as_w_prev(arguments.get("w_prev"), plant)
        conditions = conditions.with_rows(None)
        state, planner = self._start(x0, u_prev, conditions, w_prev)
        assert state.prior.mean is not None
        conditions = short_way(self.spec, conditions, 0, state.prior.mean, u_prev)
        request = PlanRequest(state.prior.mean, u_prev, conditions)

        def decide(conditions: Conditions, guess: Array | None) -> Decision[Policy]:
            plan = planner.plan(request._replace(conditions=conditions, guess=guess), goal)
            return Decision(plan.u[0], conditions, plan)

        plan = verified(decide, conditions, guess, raises=goal is Goal.CHEAPEST).plan
        assert plan is not None
        return Plan(plan.details._replace(w_prev=w_prev), plan.method, plan.status)

    def playing(self, plan: Plan, x0: Array) -> State[Policy]:
        """Return the state that plays `plan` from its first step."""
        details = plan.details
        state, _ = self._start(x0, details.u_prev, details.conditions, details.w_prev)
        return self._with_plan(state, plan)

    def _start(
        self, x0: Array, u_prev: Array, conditions: Conditions, w_prev: Array | None
    ) -> tuple[State[Policy], Planner]:
        """Return the first state with all that is known before its measurement, and its planner."""
        state = self.init(x0, u_prev)._replace(conditions=conditions)
        state = state._replace(prior=self.estimator.with_past(state, {"w_prev": w_prev}).known)
        return state, self._planners.at(0, state.prior.cov_factor, conditions)

    def correct(self, state: State[Policy], measurement: Array) -> tuple[Update | None, Array]:
        if not (state.is_first and self.first_window.is_first and state.memory is not None):
            return super().correct(state, measurement)
        # The plan took its x0 for the first estimate, and has not allowed for another.
        update, x = super().correct(state._replace(lost=()), measurement)
        assert state.known.mean is not None
        return update, np.broadcast_to(state.known.mean, x.shape)

    def around(self, time: int, memory: Policy | None) -> Point:
        # Along the plan, the filter is the one that was certified, and the same in every run.
        return memory and (self.spec.plant.padded(memory.x[time]), memory.u[time])

    def check_takes_w_prev(self, state: State[Policy]) -> None:
        if state.memory is not None:
            raise self.refusal(
                "w_prev in step",
                "its plan is already made",
                "solve(x0, w_prev=) to plan again, or a RecedingHorizonController",
            )

    def play(self, state: State[Policy], measurements: Array) -> State[Policy]:
        """Apply the policy as certified: to many runs at once."""
        update, x = self.correct(state, measurements)
        return self.advance(state, update, x, self._by_policy(state, x))

    def decide(
        self, state: State[Policy], measurement: Array, x: Array, arguments: Mapping[str, Any]
    ) -> Decision[Policy]:
        conditions = state.conditions.changed(self.spec, arguments, state.time)
        if state.memory is None:
            # The plan is for the state before its measurement, as in `solve`.
            mean = state.prior.mean
            assert mean is not None
            has_prior = self.spec.sensor is not None and self.spec.first_reading is None
            x0 = (mean if has_prior else x)[: self.spec.plant.nx]
            plan = self.plan_for(x0, state.u_prev, conditions, arguments)
            state = self._with_plan(state, plan)
        elif not self._are_in_force(state, conditions):
            raise self.refusal(
                "new references, forecasts, limits or obstacles in step",
                "its plan is already made",
                "solve() to plan again, or a RecedingHorizonController",
            )
        decision = self._by_policy(state, x)
        if self.spec.scope != "horizon" or not self.planner.rows.on_inputs.any():
            return decision
        # A run whose policy asks for an input beyond its limits has failed already, so the promise
        # stands. With a narrower scope, the later steps would have promises of their own.
        limits = self.spec.limits.of_inputs(conditions.limits[state.time])
        return decision._replace(u=limits.saturate(decision.u, state.u_prev))

    def _are_in_force(self, state: State[Policy], conditions: Conditions) -> bool:
        assert state.memory is not None
        first = state.memory.x[0], state.memory.u[0]
        own, given = (
            short_way(self.spec, each, 0, *first) for each in (state.conditions, conditions)
        )
        return all(map(np.array_equal, own.tables, given.tables))

    def _by_policy(self, state: State[Policy], x: Array) -> Decision[Policy]:
        assert state.memory is not None
        time = state.time
        policy = state.memory
        if policy.past_inputs.size:
            past = self.spec.plant.lines.moved_on(policy.past_inputs, state.u_prev)
            policy = policy._replace(past_inputs=past)
            past = np.broadcast_to(past, (*x.shape[:-1], past.shape[-1]))
            x = np.concatenate([x, past], axis=-1)
        seen = slice(self.spec.fed_back)
        u = policy.u[time] - (x[..., seen] - policy.x[time, seen]) @ policy.gain[time, :, seen].T
        if policy.hard.any():
            limits = self.planner.rows.input_limits(state.conditions.limits, policy.hard)
            u = limits.at(time).saturate(u, state.u_prev)
        return Decision(u, state.conditions, state.plan, policy)

    def blank_memory(self) -> Policy:
        plant = self.spec.plant
        horizon = self.spec.horizon
        x = np.zeros((horizon + 1, plant.states))
        u = np.zeros((horizon, plant.nu))
        hard = np.zeros(len(self.planner.rows.H), dtype=bool)
        return Policy(x, u, np.zeros((*u.shape, x.shape[1])), hard, x[0, self._past_inputs])

    def fixed_memory(self, state: State[Policy]) -> dict[str, Any]:
        if self.planner.prediction is None:
            return {}
        if state.memory is not None:
            return {"gain": state.memory.gain, "hard": state.memory.hard}
        gain = self.first_window.gains(self.spec.horizon)
        return {"gain": gain, "hard": self.planner.prediction.hard}

    def saved_memory(self, state: State[Policy]) -> Saved:
        plan = state.plan
        assert plan is not None
        assert state.memory is not None
        half_planes = plan.details.conditions.added
        return {
            "signals": plan.details.candidate.value,
            "gain": plan.details.gain,
            "past_inputs": state.memory.past_inputs,
            "u_prev": plan.details.u_prev,
            "w_prev": plan.details.w_prev,
            "normals": None if half_planes is None else half_planes.normals,
            "obstacle_search": plan.obstacle_search,
            "risk": plan.details.candidate.risk,
            "is_statistical": plan.level < 1,
            "level": plan.details.level,
            "gap": plan.gap,
            "status": plan.status,
            "solver": plan.solver,
        }

    def with_saved_memory(self, state: State[Policy], saved: Saved) -> State[Policy]:
        signals, gain, u_prev = (
            np.array(saved[name], dtype=float) for name in ("signals", "gain", "u_prev")
        )
        conditions = state.conditions
        if conditions.obstacles is not None:
            normals = np.array(saved["normals"], dtype=float)
            conditions = conditions.with_rows(
                HalfPlanes.of(conditions.obstacles, normals, self.spec.scope)
            )
        w_prev = None if saved["w_prev"] is None else np.array(saved["w_prev"], dtype=float)
        first, planner = self._start(signals[0, : self.spec.plant.nx], u_prev, conditions, w_prev)
        assert first.prior.mean is not None
        request = PlanRequest(first.prior.mean, u_prev, conditions)
        prediction = planner.prediction_for(signals, gain, request)
        bound = None
        level = saved.get("level")
        if saved["is_statistical"] and level is None:
            # The plan reads its level from the bound.
            bound = self.method.bound(prediction.noise, self.planner.risk)
        found = prediction.evaluated(signals, u_prev, conditions)
        found = found or Candidate(signals, np.nan, prediction.slack(signals, conditions))
        found = found._replace(
            value=signals, risk=float(saved["risk"]), bound=bound, solver=saved["solver"]
        )
        details = planner.as_plan(prediction, found, request).details
        details = details._replace(
            w_prev=w_prev,
            level=level,
            obstacle_search=saved["obstacle_search"],
            gap=saved.get("gap"),
        )
        plan = Plan(details, self.method.name, saved["status"])
        return self._with_plan(state, plan, np.array(saved["past_inputs"], dtype=float))

    def _with_plan(
        self, state: State[Policy], plan: Plan, past_inputs: Array | None = None
    ) -> State[Policy]:
        details = plan.details
        x = details.candidate.value[:, self.spec.plant.layout.x]
        past_inputs = x[0, self._past_inputs] if past_inputs is None else past_inputs
        gain = over_time(details.gain, 0, len(plan.u))
        policy = Policy(
            x, plan.u, gain, details.prediction.hard[: len(self.planner.rows.H)], past_inputs
        )
        return state._replace(conditions=details.conditions, memory=policy, plan=plan)


class OpenLoopController(Controller):
    """Plans once, so that the whole horizon is safe with the problem's confidence.

    `step` plays the plan of the last `solve` or `safest`, with the problem's feedback. If there is
    none, the first `step` solves. With the default scope, the input returned keeps its limits.

    Parameters
    ----------
    problem : Problem
    method : str or method object, optional
        "tree", "boole", "spectral", "boole-uniform", "ellipsoid", "exact", "scenario" or
        "cantelli". By default "tree", or "boole" beyond 1,000 limits over the horizon.
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    time_limit : None
        Only a `RecedingHorizonController` or an `AdaptiveController` takes one.

    Examples
    --------
    For one step at 0.9, the mean stays 1.28 standard deviations inside its limit:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> controller.solve(-1).y[1].round(3)
    array([-0.128])
    """

    _law: OpenLoopLaw

    def _build_law(self, design: Design) -> OpenLoopLaw:
        return OpenLoopLaw(design)

    def solve(self, x0: ArrayLike, **conditions: Unpack[StepKeywords]) -> Plan:
        """Return the cheapest plan that the method can certify.

        Parameters
        ----------
        x0 : (nx,) array_like
            The initial state, or its mean.
        **conditions
            References, a forecast, new limits, `u_prev`, `w_prev` and `guess`, as for `step`.

        Raises
        ------
        InfeasibleError
            With the best confidence within reach, and the limits that take the most risk.
        """
        return self._adopt(Goal.CHEAPEST, x0, conditions)

    def safest(self, x0: ArrayLike, **conditions: Unpack[StepKeywords]) -> Plan:
        """Return the plan with the highest certified probability; arguments as for `solve`.

        Past a risk of 1e-10 it is the cheapest such plan. If no plan has any confidence, it is the
        one whose mean is least beyond the limits.
        """
        return self._adopt(Goal.SAFEST, x0, conditions)

    def _adopt(self, goal: Goal, x0: ArrayLike, arguments: Mapping[str, Any]) -> Plan:
        """Make a plan, and get ready to play it."""
        law = self._law_of_a_new_run()
        assert isinstance(law, OpenLoopLaw)
        x0 = law.estimator.as_state(x0)
        u_prev = law.estimator.first_input(x0, arguments.get("u_prev"))
        with law.blas_limit():
            conditions = law.conditions.changed(law.spec, arguments)
            attempt = methodcaller("plan_for", x0, u_prev, conditions, arguments, goal)
            try:
                plan: Plan = attempt(law)
            except SpreadError as error:
                raise self._with_remedy(error, law, attempt) from None
        self._begin(law, law.playing(plan, x0))
        if plan.status == "unverified":
            warn(shortfall_of(plan), stacklevel=3)
        return plan
