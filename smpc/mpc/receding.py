"""The receding horizon: plan afresh at every step, and apply the first input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.chance.solvers.base import Start
from smpc.mpc.controller import Controller, Decision
from smpc.mpc.memory import Memory
from smpc.mpc.problem import Problem
from smpc.validation import as_choice


class RecedingHorizonController(Controller):
    """Plans afresh at every step. Each plan is certified, but nothing is proven for the run.

    The input returned always keeps its limits. Limits, references and forecasts that vary count
    their steps from the present; a model that varies counts from the first step.

    Parameters
    ----------
    problem : Problem
    method : str or method object
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact" or "scenario".
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    on_infeasible : {"safest", "raise"}
        When noise puts the confidence out of reach: apply the safest plan, set ``plan.status`` and
        warn once; or raise `InfeasibleError`.
    """

    _endless = True

    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method,
        solver: str = "fast",
        on_infeasible: str = "safest",
    ) -> None:
        self._recover = as_choice("on_infeasible", on_infeasible, ("safest", "raise")) == "safest"
        super().__init__(problem, method=method, solver=solver)

    def _build(self) -> None:
        if self._problem.feedback is not None:
            self._refuse_uncertain_state()
        self._planner(0, self._problem._initial_cov)

    def _decide(self, memory: Memory, x: Array, conditions: Mapping[str, Any]) -> Decision:
        setting = self._setting.changed(self._problem, conditions)
        starts = [Start(note[1:], float(note[0])) for note in memory.notes]
        planner = self._planner(memory.time, memory.prior)
        plan = planner.cheapest(x, memory.u_prev, setting, starts, self._recover)
        notes = tuple(
            np.concatenate([[start.multiplier], start.z]) for start in plan._outcome.starts
        )
        return Decision(plan.u[0], plan, notes, setting.w_mean[0])
