"""The paper's controller: one plan, played to its end."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, at_time
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design, State
from smpc.controllers.plan import Plan
from smpc.controllers.planner import Planner
from smpc.errors import InputError
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import ConditionLike
from smpc.validation import as_signals


class PlannedMeans(NamedTuple):
    """The means in the policy ``u = u[t] − K (x − x[t])``."""

    x: Array
    u: Array


class OpenLoopLaw(ControlLaw[PlannedMeans]):
    """Plans at the first step, if it has no plan yet, and then plays that plan.

    Once there is a plan, `advance` also takes measurements with a leading axis of runs.
    """

    name = "OpenLoopController"
    endless = False
    replans = False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        window = self.first_window._replace(measured=False)
        self.planner = Planner(window, design.method, design.solver)

    def playing(self, plan: Plan, x0: Array) -> State[PlannedMeans]:
        """Return the state that plays `plan` from its first step."""
        return _with_plan(self.init(x0, plan.details.u_prev), plan)

    def decide(
        self, state: State[PlannedMeans], x: Array, arguments: Mapping[str, Any]
    ) -> State[PlannedMeans]:
        conditions = state.conditions.changed(self.problem, arguments)
        if state.memory is None:
            # The plan is for the state before its measurement, as in `solve`.
            mean = x if self.problem.sensor is None else state.prior.mean
            assert mean is not None
            state = _with_plan(state, self.planner.cheapest(mean, state.u_prev, conditions))
        elif not all(map(np.array_equal, conditions, state.conditions)):
            raise self.refusal(
                "new references, forecasts or limits in step",
                "its plan is already made",
                "solve() to plan again, or a RecedingHorizonController",
            )
        assert state.memory is not None
        time, planned, prediction = state.time, state.memory, self.planner.prediction
        deviation = x[..., : self.problem.model.nx] - planned.x[time]
        u = planned.u[time] - deviation @ at_time(self.problem.gain, time).T
        if prediction.hard.any():
            u = prediction.hard_limits(conditions).at(time).saturate(u, state.u_prev)
        return state._replace(u_prev=u)

    def blank_memory(self) -> PlannedMeans:
        model, horizon = self.problem.model, self.problem.horizon
        return PlannedMeans(x=np.zeros((horizon + 1, model.nx)), u=np.zeros((horizon, model.nu)))


def _with_plan(state: State[PlannedMeans], plan: Plan) -> State[PlannedMeans]:
    memory = PlannedMeans(x=plan.x, u=plan.u)
    return state._replace(conditions=plan.details.conditions, memory=memory, plan=plan)


class OpenLoopController(Controller):
    """Plans once, so that the whole horizon is safe with the problem's confidence.

    `step` plays the plan of the last `solve` or `safest`, with the problem's feedback. If there is
    none, the first `step` solves.

    Parameters
    ----------
    problem : Problem
    method : str or method object
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact", "scenario" or
        "cantelli".
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    """

    law: OpenLoopLaw

    def _build_law(self, design: Design) -> OpenLoopLaw:
        return OpenLoopLaw(design)

    def solve(self, x0: ArrayLike, **conditions: ConditionLike) -> Plan:
        """Return the cheapest plan that the method can certify.

        Parameters
        ----------
        x0 : (nx,) array_like
            The initial state, or its mean.
        **conditions
            References, a forecast, new limits and `u_prev`, as for `step`.

        Raises
        ------
        InfeasibleError
            With the best confidence within reach, and the limits that take the most risk.
        """
        return self._adopt(self.law.planner.cheapest, x0, conditions)

    def safest(self, x0: ArrayLike, **conditions: ConditionLike) -> Plan:
        """Return the plan with the highest certified probability; arguments as for `solve`.

        Past a risk of 1e-10 it is the cheapest such plan. If no plan has any confidence, it is the
        one whose mean is least beyond the limits.
        """
        planner = self.law.planner
        if planner.prediction.noise.size and not planner.bound.allocates_risk:
            raise InputError(
                f"safest needs a method that shares out the risk, and {self.law.method.name!r} "
                "fixes it; use method='boole', 'tree', 'spectral' or 'exact'"
            )
        return self._adopt(planner.safest, x0, conditions)

    def _adopt(
        self,
        search: Callable[[Array, Array, Conditions], Plan],
        x0: ArrayLike,
        arguments: Mapping[str, Any],
    ) -> Plan:
        """Make a plan by `search`, and get ready to play it."""
        law = self.law
        x0 = as_signals("x0", x0, self.problem.model.states)
        u_prev = law.as_input(arguments.get("u_prev"))
        with law.blas_limit():
            plan = search(x0, u_prev, law.conditions.changed(self.problem, arguments))
        self.reset(x0)
        self._state = law.playing(plan, x0)
        return plan
