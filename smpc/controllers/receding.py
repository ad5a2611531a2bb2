"""The receding horizon: plan afresh at every step, and apply the first input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from smpc.arrays import Array
from smpc.chance.method import Method
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design, State
from smpc.controllers.planner import Situation
from smpc.controllers.planners import Planners
from smpc.controllers.steady_target import at_steady_targets
from smpc.problem.derived import on_new_model
from smpc.problem.model import Model, check_can_replace
from smpc.problem.problem import Problem
from smpc.validation import as_choice


class RecedingHorizonLaw(ControlLaw[None]):
    """Plans over a whole horizon from every state. It remembers only a warm start."""

    name = "RecedingHorizonController"
    endless = True
    promises_the_run = False

    def __init__(self, design: Design, recovers: bool) -> None:
        super().__init__(design)
        problem, method = design.problem, design.method
        if problem.feedback is not None or self.kalman is not None:
            self.refuse_uncertain_state()
        self._planners, self._recovers = (
            Planners(self.first_window, method, design.solver),
            recovers,
        )

    def decide(self, state: State[None], x: Array, arguments: Mapping[str, Any]) -> State[None]:
        conditions = self.conditions.changed(self.problem, arguments)
        planner = self._planners.at(state.time, state.prior.root, state.lost)
        search = planner.cheapest_or_safest if self._recovers else planner.cheapest
        if self.problem.offset_free:
            conditions = at_steady_targets(self.problem, state.time, x, conditions)
        situation = Situation(x, state.u_prev, conditions, state.time, state.plan)
        plan = search(situation, state.warm_start)
        return state._replace(
            u_prev=plan.u[0],
            conditions=conditions,
            warm_start=plan.details.candidate.warm_start,
            plan=plan,
        )

    def blank_memory(self) -> None:
        return None

    def steps_spoilt_by_gap(self, time: int, memory: None) -> int:
        return 0

    def with_model(self, model: Model, state: State[None]) -> tuple[Self, State[None]]:
        check_can_replace(self.problem.model, model)
        law = type(self)(
            self.design._replace(problem=on_new_model(self.problem, model)), self._recovers
        )
        prior = state.prior
        if state.time == 0:
            prior = prior._replace(root=law.first_window.prior_root)
        # A model that varies counts its steps from now.
        return law, state._replace(time=0, prior=prior, conditions=law.conditions)


class RecedingHorizonController(Controller):
    """Plans afresh at every step. Each plan is certified, but nothing is proven for the run.

    The input returned always keeps its limits. Limits, references and forecasts that vary count
    their steps from the present; a model that varies counts from the step that it was
    given at.

    Parameters
    ----------
    problem : Problem
    method : str or method object
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact", "scenario" or
        "cantelli".
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    on_infeasible : {"safest", "raise"}
        When noise puts the confidence out of reach: apply the safest plan, set ``plan.status`` and
        warn once; or raise `InfeasibleError`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method,
        solver: str = "fast",
        on_infeasible: str = "safest",
    ) -> None:
        self._on_infeasible = as_choice("on_infeasible", on_infeasible, ("safest", "raise"))
        super().__init__(problem, method=method, solver=solver)

    def _build_law(self, design: Design) -> RecedingHorizonLaw:
        return RecedingHorizonLaw(design, self._on_infeasible == "safest")
