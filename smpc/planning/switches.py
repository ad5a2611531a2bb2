"""The planner for switches: choose them by a mixed-integer program, pin them, and plan the rest.

That program only proposes. Its choice becomes hard limits on the inputs, which every plan keeps
exactly, and the certificate is the method's own, as without switches.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from smpc.arrays import Array, Indices
from smpc.chance.task import COLD
from smpc.errors import InfeasibleError, SolverError
from smpc.planning.plan import Plan, PlanDetails
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.planning.switch_program import Choice, SwitchProgram
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.resources import Deadline, time_is_up

# A method that is more careful than Boole's gets these fractions of the risk in turn.
_SHARES_OF_RISK = (1.0, 0.3, 0.03, 1e-3, 1e-6)
# Chords overstate a risk a little, so a search of few steps first tries this much more.
_BEYOND_CHORDS = 1.02
# A search of more steps than this goes on from the last plan. It frees so many steps at each end,
# and those around each change.
_FEW_STEPS = 16
_ENDS = 4
_AROUND = 1
_NEGLIGIBLE_RISK = 1e-6


class SwitchPlanner(Planner):
    """A loop around the planner that takes every input to be continuous."""

    def __init__(self, relaxed: Planner) -> None:
        super().__init__(relaxed.window, relaxed.method)
        assert self.window.spec.switches is not None
        self._switches = self.window.spec.switches
        self._relaxed = relaxed
        self.rows = relaxed.rows
        self.prediction = relaxed.prediction

    def for_window(self, window: Window) -> Self:
        return type(self)(self._relaxed.for_window(window))

    def prediction_for(self, signals: Array, gain: Array, request: PlanRequest) -> Prediction:
        return self._relaxed.prediction_for(signals, gain, request)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        switches = self._switches
        before = np.zeros_like(switches.inputs) if request.history is None else request.history
        history = switches.history_after(before, request.u_prev)
        request = request._replace(search_state=COLD)
        loose = self._relaxed.plan(
            request, Goal.CHEAPEST_OR_SAFEST if goal is Goal.CHEAPEST else goal
        )
        relaxed = loose.details
        request = request._replace(conditions=relaxed.conditions, gain=relaxed.window.gain)
        if goal is not Goal.SAFEST and loose.status == "optimal":
            least_cost = relaxed.prediction.cost(relaxed.candidate.value, relaxed.conditions)
            least_cost += relaxed.prediction.noise_cost
            for choice in self._cheapest(relaxed, history, request):
                with contextlib.suppress(InfeasibleError, SolverError):
                    plan = self._pinned(choice, relaxed, request, Goal.CHEAPEST_OR_SAFEST)
                    if plan.status == "optimal":
                        return _with_gap(plan, max(least_cost, choice.least_cost))
        if goal is Goal.ATTEMPT:
            raise InfeasibleError("the attempt found no safe plan")
        choice = self._safest(relaxed, history, request, goal)
        try:
            plan = self._pinned(choice, relaxed, request, goal)
        except InfeasibleError as error:
            if loose.status != "optimal":
                raise
            raise InfeasibleError(
                f"{error} Without its switches the problem has a plan: give them more levels, or "
                "shorter least times.",
                error.best_confidence,
            ) from error
        return _with_gap(plan, loose.cost) if plan.status == loose.status == "optimal" else plan

    def _cheapest(
        self, relaxed: PlanDetails, history: Indices, request: PlanRequest
    ) -> Iterator[Choice]:
        """Yield choices to try: near the last plan, and then the best under ever less risk."""
        risk = request.risk or self.risk
        has_squares = _has_squares(relaxed)

        def search(fixed: Array | None, share: float) -> Choice | None:
            for takes_squares in (True, False) if has_squares else (False,):
                program = SwitchProgram(relaxed, history, fixed, takes_squares)
                if choice := program.cheapest(self.method, share * risk):
                    return choice
            return None

        fixed = self._from_last_plan(request)
        if fixed is not None and (choice := search(fixed, 1.0)):
            yield choice._replace(least_cost=-np.inf)
        beyond = [_BEYOND_CHORDS] if self.window.steps <= _FEW_STEPS else []
        for share in (*beyond, *_SHARES_OF_RISK):
            if (choice := search(None, share)) is None:
                return
            yield choice if share >= 1 else choice._replace(least_cost=-np.inf)

    def _from_last_plan(self, request: PlanRequest) -> Array | None:
        """Return what `SwitchProgram` is to keep `fixed` as it was in the last plan."""
        steps = self.window.steps
        if request.last_signals is None or steps <= _FEW_STEPS:
            return None
        u = request.last_signals[1 : steps + 1, self.window.spec.plant.layout.u]
        fixed = np.where(self._switches.are_on(u), 1.0, 0.0)
        for step in np.flatnonzero(np.diff(fixed, axis=0).any(axis=1)):
            fixed[max(step + 1 - _AROUND, 0) : step + 1 + _AROUND] = np.nan
        fixed[:_ENDS] = fixed[-_ENDS:] = np.nan
        return fixed

    def _safest(
        self, relaxed: PlanDetails, history: Indices, request: PlanRequest, goal: Goal
    ) -> Choice:
        """Return the choice for a step without a safe plan, which keeps the hard limits."""
        enough = _NEGLIGIBLE_RISK if goal is Goal.SAFEST else request.risk or self.risk
        # If the limits leave no other way, a least time that has begun gives way to them.
        for each in (history, self._switches.history_after(0 * history, request.u_prev)):
            choice = (
                None if time_is_up() else SwitchProgram(relaxed, each).safest(self.method, enough)
            )
            with Deadline(math.inf):
                if choice := choice or self._rounded(relaxed, each, enough):
                    return choice
        raise InfeasibleError(
            "no values of the switches keep their least times and exclusions together with the "
            "hard limits on the inputs and their rates. Check u_prev, or relax one of them."
        )

    def _rounded(self, relaxed: PlanDetails, history: Indices, enough: float) -> Choice | None:
        """Return a quick choice: the relaxed plan rounded, with its first steps the safest."""
        u = relaxed.candidate.value[:-1, relaxed.prediction.layout.u]
        # Rounding the running sum keeps the duty cycle, where an input that is low would stay off.
        duties = self._switches.duties(u)
        is_on = np.diff(np.round(duties.cumsum(axis=0)), axis=0, prepend=0) > 0
        if (choice := SwitchProgram(relaxed, history).nearest(is_on)) is None:
            return None
        fixed = np.where((choice.low != 0) | (choice.high != 0), 1.0, 0.0)
        fixed[:_ENDS] = np.nan
        return SwitchProgram(relaxed, history, fixed).safest(self.method, enough) or choice

    def _pinned(
        self, choice: Choice, relaxed: PlanDetails, request: PlanRequest, goal: Goal
    ) -> Plan:
        """Return the plan with each switched input in its chosen range."""
        conditions = request.conditions
        limits = self.window.spec.limits
        table = conditions.limits.copy()
        for name, bound in (("u_min", -choice.low), ("u_max", choice.high)):
            columns = limits.columns[name].start + self._switches.inputs
            table[:-1, columns] = np.minimum(table[:-1, columns], bound)
        plan = self._relaxed.plan(
            request._replace(conditions=replace(conditions, limits=table)), goal
        )
        # What other planners have noted in the relaxed plan still holds.
        pinned = plan.details
        details = relaxed._replace(
            window=pinned.window,
            predict=pinned.predict,
            candidate=pinned.candidate,
            search_state=pinned.search_state,
        )
        u = plan.u[:, self._switches.inputs]
        if ((u < choice.low) | (u > choice.high)).any():
            raise SolverError("no plan was found whose switched inputs are at their levels")
        return Plan(details, plan.method, plan.status)


def _has_squares(relaxed: PlanDetails) -> bool:
    """Tell whether the cost is a sum of squares, with prices that do not swamp them."""
    prediction = relaxed.prediction
    signals = relaxed.candidate.value
    conditions = relaxed.conditions
    squares = prediction.quadratic_cost(signals - conditions.references)
    prices = np.abs(prediction.prices(conditions) * signals).sum()
    return not prediction.excess.cell_count and squares > prices


def _with_gap(plan: Plan, least_cost: float) -> Plan:
    gap = max(plan.cost - least_cost, 0.0) / (abs(plan.cost) or 1.0)
    return Plan(plan.details._replace(gap=gap), plan.method, plan.status)
