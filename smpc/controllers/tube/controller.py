"""The tube's control law, and its public class."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smpc.arrays import Array, at_time
from smpc.cache import BoundedCache
from smpc.chance.certificate import allowed_risk
from smpc.chance.feasibility import least_violation
from smpc.chance.method import Method
from smpc.chance.recovery import give_up_fewest
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Decision, Design, State
from smpc.controllers.plan import Plan
from smpc.controllers.saving.document import Saved
from smpc.controllers.tube.applied_inputs import AppliedInputs
from smpc.controllers.tube.design import Aim, TubeDesign, design, starting_errors
from smpc.controllers.tube.diagnosis import (
    ELSEWHERE,
    no_first_plan,
    refuse_conditions,
    refuse_what_it_cannot_promise,
    refuse_what_no_input_can_keep,
)
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.memory import TubeMemory
from smpc.controllers.tube.nominal import NotStrictlyConvexError, Start
from smpc.controllers.tube.nominal_mpc import NominalMpc
from smpc.controllers.tube.nominal_qp import Nominal
from smpc.controllers.tube.tie_break import TieBreak
from smpc.mistakes import explains_keywords
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem
from smpc.validation import as_flag

_MOST_DESIGNS = 8


class TubeLaw(ControlLaw[TubeMemory]):
    """Solves one QP for the nominal plan, and adds the feedback on the error."""

    name = "TubeController"
    endless = True
    sees_beyond_horizon = True

    def __init__(self, design: Design, saturates: bool) -> None:
        super().__init__(design)
        self.saturates, problem = saturates, design.problem
        refuse_what_it_cannot_promise(self)
        self._risk = allowed_risk(problem.data.confidence)
        self._starting = starting_errors(self.first_window._replace(continues=True))
        self._columns = self._starting[0].columns
        on_outputs = ~problem.data.limits.on_inputs[self._columns]
        is_held = problem.hold_last_input and problem.model.dynamics.fed_through.any()
        self._fed_through = self._columns[on_outputs & is_held]
        self._inputs = AppliedInputs(problem, self._columns, saturates)
        if not problem.data.optimises_gains:
            refuse_what_no_input_can_keep(self._starting[0], self.method, self.conditions)
        self._designs: BoundedCache[TubeDesign] = BoundedCache(_MOST_DESIGNS)
        self._mpcs: BoundedCache[NominalMpc] = BoundedCache(_MOST_DESIGNS)
        self._tie_break = None
        try:
            self._mpc(self._starting[0].gain, None, self._starting[0])
        except NotStrictlyConvexError:
            self._tie_break = TieBreak(self._starting[0])

    def decide(
        self, state: State[TubeMemory], x: Array, arguments: Mapping[str, Any]
    ) -> Decision[TubeMemory]:
        time, model, memory = state.time, self.problem.model, state.memory
        conditions = self._conditions(arguments, state)
        tie_break = self._tie_break_under(conditions)

        # 1. The nominal state. Whatever was applied beyond the input returned goes into it.
        if memory is None:
            error, quantiles = self._design(state, x, conditions, tie_break)
            mpc = self._mpc(error.gain, tie_break, error)
            z, v_prev, was_covered = x[: model.dynamics.states], state.u_prev, True
        else:
            mpc, quantiles = self._mpc(memory.gain, tie_break), memory.quantiles
            z, v_prev, was_covered = self._inputs.absorb(memory, state, conditions)
        start = Start(time, z, v_prev, x, state.u_prev)

        # 2. The nominal plan.
        nominal = mpc.solve(start, conditions, quantiles, state.search_state)
        if nominal is None:
            nominal = self._without_terminal_set(mpc, start, conditions, quantiles, memory is None)
        plans = nominal.qp.plans
        signals, room = plans.signals(nominal.plan), plans.first_two_steps(nominal.slack)

        # 3. The input. What saturation cuts off goes into the nominal state too.
        at = model.dynamics.layout
        v, next_z = signals[0, at.u], signals[1, at.x]
        unlimited = v - at_time(mpc.error.gain, time).dot(x[: len(z)] - z)
        u = self._inputs.saturated(unlimited, state, mpc.error, conditions)
        is_covered = was_covered and nominal.rows_kept >= plans.horizon_rows
        if u is not unlimited and (cut := u - unlimited).any():
            v, next_z = v + cut, next_z + model.dynamics.at(time).B @ cut
            room, had_room = self._inputs.room_after_cut(room, cut, signals, time)
            is_covered = is_covered and had_room

        risk, status = (self._risk, "optimal") if is_covered else (1.0, "least-violation")
        details = partial(nominal.details, mpc.error, risk)
        memory = TubeMemory(
            z=next_z,
            v_prev=v,
            returned=u,
            room=room,
            w_mean=conditions.w_mean[1],
            output_limits=conditions.limits[1].take(self._fed_through),
            quantiles=quantiles,
            gain=mpc.error.gain,
        )
        plan = Plan(details, self.method.name, status)
        return Decision(u, conditions, plan, memory, nominal.multipliers)

    @property
    def has_tie_break(self) -> bool:
        """Whether the cost is not strictly convex by itself."""
        return self._tie_break is not None

    def nominal_mpc(self, gain: Array) -> NominalMpc:
        """Return the nominal MPC for a gain, under the problem's own conditions."""
        return self._mpc(gain, self._tie_break_under(self.conditions))

    def check_takes_w_prev(self, state: State[TubeMemory]) -> None:
        raise self.refusal(
            "w_prev",
            "its margins are fixed for the whole run, whatever is metered later",
            f"{ELSEWHERE}, or make the disturbance a state that the tube feeds back",
        )

    def blank_memory(self) -> TubeMemory:
        model, limits = self.problem.model, len(self._columns)
        return TubeMemory(
            z=np.zeros(model.dynamics.states),
            v_prev=np.zeros(model.nu),
            returned=np.zeros(model.nu),
            room=np.zeros((2, limits)),
            w_mean=np.zeros(model.nw),
            output_limits=np.zeros(len(self._fed_through)),
            quantiles=np.zeros(limits),
            gain=np.zeros_like(self._starting[0].gain),
        )

    def fixed_memory(self, state: State[TubeMemory]) -> dict[str, Any]:
        if self.problem.data.optimises_gains:
            return {}
        return {"gain": self.problem.data.gain if state.memory is None else state.memory.gain}

    def saved_memory(self, state: State[TubeMemory]) -> Saved:
        assert state.memory is not None
        labels = self.problem.data.limits.labels
        return state.memory._asdict() | {
            "limits": [labels[column] for column in self._columns],
            "fed_through": [labels[column] for column in self._fed_through],
        }

    def with_saved_memory(self, state: State[TubeMemory], saved: Saved) -> State[TubeMemory]:
        labels = self.problem.data.limits.labels
        arrays = {name: np.array(saved[name], dtype=float) for name in TubeMemory._fields}
        # The problem may have dropped some limits since.
        kept = [saved["limits"].index(labels[column]) for column in self._columns]
        fed = [saved["fed_through"].index(labels[column]) for column in self._fed_through]
        memory = TubeMemory(**arrays)._replace(
            room=arrays["room"][:, kept],
            quantiles=arrays["quantiles"][kept],
            output_limits=arrays["output_limits"][fed],
        )
        # Built now, so that a cost that it cannot take under that gain is refused now.
        self.nominal_mpc(memory.gain)
        return state._replace(memory=memory)

    def steps_spoilt_by_gap(self, time: int, memory: TubeMemory | None) -> int:
        assert memory is not None
        # Without feedback, only the first estimate matters: it is the nominal state.
        if time > 0 and not super().steps_spoilt_by_gap(time, memory):
            return 0
        return self.nominal_mpc(memory.gain).error.memory

    def _design(
        self, state: State[TubeMemory], x: Array, conditions: Conditions, tie_break: Array | None
    ) -> TubeDesign:
        """Return the design for the start's mean, which with a sensor is the same in every run."""
        model = self.problem.model
        mean = x if self.problem.sensor is None else state.prior.mean
        assert mean is not None
        key = b"".join(part.tobytes() for part in (mean, state.u_prev, *conditions.tables))
        start = Start(0, mean[: model.dynamics.states], state.u_prev, mean, state.u_prev)
        aim = Aim(self.method, start, conditions, tie_break)
        return self._designs.get(key, lambda: design(self._starting, aim))

    def _tie_break_under(self, conditions: Conditions) -> Array | None:
        return None if self._tie_break is None else self._tie_break.weights(conditions)

    def _mpc(
        self, gain: Array, tie_break: Array | None, error: TubeError | None = None
    ) -> NominalMpc:
        """Return the nominal MPC for a gain, whose error is computed again if it is not given."""

        def build() -> NominalMpc:
            window = self._starting[0].first._replace(gain=gain)
            return NominalMpc(error or TubeError(window), self.design.solver, tie_break=tie_break)

        return self._mpcs.get((gain.tobytes(), tie_break is None or tie_break.tobytes()), build)

    def _without_terminal_set(
        self,
        mpc: NominalMpc,
        start: Start,
        conditions: Conditions,
        quantiles: Array,
        is_first: bool,
    ) -> Nominal:
        """Plan without the terminal set, and after the first step give up the fewest limits."""
        qp = mpc.qp(mpc.move_counts[0], start, conditions, quantiles)
        count = qp.plans.horizon_rows
        are_constant = not _varies(conditions.limits) and not _varies(conditions.w_mean)
        are_constant = are_constant and self.problem.model.dynamics.steps == 1
        found = None if is_first and are_constant else qp.solve([count])
        if found is not None:
            return found
        if is_first:
            raise no_first_plan(mpc, start, conditions, quantiles)
        task = qp.task(count)
        nearest = least_violation(task)
        if nearest is None:
            return qp.least_excess(np.arange(len(qp.plans.G)) < count)
        limits = qp.plans.limits[:count]
        return qp.evaluate(give_up_fewest(task, self.method, 0.0, None, limits, nearest).value)

    def _conditions(self, arguments: Mapping[str, Any], state: State[TubeMemory]) -> Conditions:
        conditions, memory = self.own_conditions(state.time), state.memory
        if arguments:
            conditions = conditions.changed(self.problem, arguments)
            refuse_conditions(self, conditions)
        if memory is None or not len(self._fed_through):
            return conditions
        # A schedule of N rows has none for the present outputs, which this input still moves.
        limits, columns = conditions.limits.copy(), self._fed_through
        limits[0, columns] = np.minimum(limits[0, columns], memory.output_limits)
        return replace(conditions, limits=limits)


def _varies(table: Array) -> bool:
    return table.ndim == 2 and bool((table != table[0]).any())


class TubeController(Controller):
    """Solves one QP a step, so that every window of N steps is safe with the problem's confidence.

    References and prices never make a later step infeasible. If limits or forecasts change, or the
    input is saturated, a later step may have no safe plan. The promise does not cover that step:
    its ``plan.status`` is "least-violation", the first such step warns, and the tube recovers by
    itself.

    ``plan`` is the nominal plan, with the spread as seen from the start of the run. The input is
    ``plan.u[0] − K (x − plan.x[0])``, where K is ``plan.gain``, or its first entry if it varies.
    With a dead time, ``plan.past_input_gain`` adds to that.
    ``plan.cost`` is not the run's expected cost. The first step also shares out the risk among the
    limits, and with ``feedback="optimal"`` chooses one gain for the whole run.

    Parameters
    ----------
    problem : Problem
        Stable under its feedback. After `control_horizon` steps the nominal plan follows the
        feedback to a steady state, and the cost of that takes the place of `terminal_weight`.
    method : {"tree", "boole", "boole-uniform", "ellipsoid", "cantelli"}, optional
        By default "tree", or "boole" beyond 1,000 limits over the horizon.
    solver : {"fast", "ipopt"}
    saturate : bool
        Whether the input returned always keeps its limits. If False, under feedback they hold only
        as part of the joint event.
    time_limit : None
        Only a `RecedingHorizonController` or an `AdaptiveController` takes one.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(
    ...     model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9, feedback="lqr"
    ... )
    >>> tube = smpc.TubeController(problem, method="boole")
    >>> runs = smpc.simulate(tube, -1, runs=20, steps=30, seed=0)
    >>> runs.infeasible_steps, tube.step(-1).shape, round(tube.plan.certified, 4)
    (0, (1,), 0.9)
    """

    @explains_keywords
    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method | None = None,
        solver: str = "fast",
        saturate: bool = True,
        time_limit: None = None,
    ) -> None:
        self._saturate = as_flag("saturate", saturate)
        super().__init__(problem, method=method, solver=solver, time_limit=time_limit)

    def _build_law(self, design: Design) -> TubeLaw:
        return TubeLaw(design, self._saturate)
