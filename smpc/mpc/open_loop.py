"""The paper's controller: one plan, played to its end."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.chance.bound import FixedBound
from smpc.errors import InputError
from smpc.mpc.conditions import Conditions, Setting
from smpc.mpc.controller import Controller, Decision
from smpc.mpc.limits import saturate
from smpc.mpc.memory import Memory
from smpc.mpc.model import over_time
from smpc.mpc.plan import Plan
from smpc.mpc.problem import Problem
from smpc.validation import as_vector


class Policy(NamedTuple):
    """What it takes to play a plan."""

    x: Array
    u: Array
    hard_limits: Array

    @classmethod
    def of(cls, plan: Plan) -> Policy:
        """Return the policy that `plan` stands for."""
        return cls(plan.x, plan.u, plan._prediction.hard_limits(plan._setting))

    def input(self, problem: Problem, time: int, x: Array, u_prev: Array) -> Array:
        """Return the input at the state x. Both x and `u_prev` may have a leading axis of runs."""
        u = self.u[time] - (x - self.x[time]) @ over_time(problem.gain, time, 1)[0].T
        limits = self.hard_limits[time]
        return saturate(u, u_prev, limits) if np.isfinite(limits).any() else u


class OpenLoopController(Controller):
    """Plans once, so that the whole horizon is safe with the problem's confidence.

    `step` plays the plan of the last `solve` or `safest`, with the problem's feedback. If there is
    none, the first `step` solves.

    Parameters
    ----------
    problem : Problem
    method : str or method object
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact" or "scenario".
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT when it cannot certify.
    """

    _endless = False

    def solve(self, x0: ArrayLike, **conditions: Unpack[Conditions]) -> Plan:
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
        with self._blas():
            return self._adopt(self._only_planner.cheapest(*self._start(x0, conditions)), x0)

    def safest(self, x0: ArrayLike, **conditions: Unpack[Conditions]) -> Plan:
        """Return the plan with the highest certified probability; arguments as for `solve`.

        Past a risk of 1e-10 it is the cheapest such plan. If no plan has any confidence, it is the
        one whose mean is least beyond the limits.
        """
        if isinstance(self._only_planner.bound, FixedBound):
            raise InputError(
                f"safest needs a method that shares out the risk, and {self._method.name!r} fixes "
                "it; use method='boole', 'tree', 'spectral' or 'exact'"
            )
        with self._blas():
            return self._adopt(self._only_planner.safest(*self._start(x0, conditions)), x0)

    def _build(self) -> None:
        self._only_planner = self._planner(0, self._problem._initial_cov, measured=False)

    def _start(self, x0: ArrayLike, conditions: Mapping[str, Any]) -> tuple[Array, Array, Setting]:
        return (
            as_vector("x0", x0, self._problem.model.nx),
            self._as_input(conditions.get("u_prev")),
            self._setting.changed(self._problem, conditions),
        )

    def _adopt(self, plan: Plan, x0: ArrayLike) -> Plan:
        self.reset(x0)
        self._plan = plan
        self._memory = self._memory._replace(u_prev=plan._u_prev, notes=_notes(plan))
        return plan

    def _decide(self, memory: Memory, x: Array, conditions: Mapping[str, Any]) -> Decision:
        problem, plan, notes = self._problem, None, memory.notes
        if not notes:
            mean = memory.prediction if problem.sensor else x
            setting = self._setting.changed(problem, conditions)
            plan = self._only_planner.cheapest(mean, memory.u_prev, setting)
            notes = _notes(plan)
        policy, setting = Policy(*notes[:3]), Setting(*notes[3:])
        if not all(map(np.array_equal, setting, setting.changed(problem, conditions))):
            raise self._refuse(
                "new references, forecasts or limits in step",
                "its plan is already made",
                "solve() to plan again, or a RecedingHorizonController",
            )
        u = policy.input(problem, memory.time, x, memory.u_prev)
        return Decision(u, plan, notes, setting.w_mean[memory.time])


def _notes(plan: Plan) -> tuple[Array, ...]:
    return (*Policy.of(plan), *plan._setting)
