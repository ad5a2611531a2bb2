"""The tube's control law, and its public class.

The input applied may differ from the nominal one with its feedback, as when it is saturated. The
difference goes into the nominal state, so the error stays the one that the proof is about. The
promise covers such a step if the nominal plan had the slack for it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, at_time
from smpc.chance.bound import Method
from smpc.chance.certificate import allowed_risk
from smpc.chance.recovery import nearest_point
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.refusals import ELSEWHERE, check_takes_conditions
from smpc.controllers.state import Decision, Saved, State
from smpc.controllers.tube.design import Aim, TubeDesign, design, starting_errors
from smpc.controllers.tube.diagnosis import (
    leaves_no_room,
    no_first_plan,
    refuse_what_no_input_can_keep,
)
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NotStrictlyConvexError, Start
from smpc.controllers.tube.nominal_mpc import Nominal, NominalMpc, TieBreak
from smpc.errors import InfeasibleError
from smpc.inputs.validation import as_flag, explains_keywords
from smpc.planning.plan import Plan
from smpc.problem.checks import check_can_condense
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem
from smpc.problem.spec import Spec
from smpc.problem.turns import short_way
from smpc.resources import BoundedCache

_MOST_DESIGNS = 8
# An error that is less likely than this is an upset, and not the model's noise ...
_UPSET_RISK = 1e-15
# ... unless rounding could have made it, as this fraction of its terms.
_ROUNDING = 1e-9


class TubeMemory(NamedTuple):
    """The nominal run, and what the tube chose at its start."""

    #: The nominal state now, and the last nominal input.
    z: Array
    v_prev: Array
    #: The input that was returned, from which the one applied may differ.
    returned: Array
    #: How far the last step's nominal signals, and this step's outputs, were planned to be inside
    #: their tightened limits, shape (2, limits); and the forecast for this step in that plan.
    slack: Array
    w_mean: Array
    #: The limits that the last step had for this step's outputs; empty without feedthrough.
    output_limits: Array
    quantiles: Array
    #: The gain of the whole run, whatever the weights become.
    gain: Array


class AppliedInputs:
    """Saturates an input, and tells what a change of it does to these columns of the limits."""

    def __init__(self, spec: Spec, columns: Indices, saturates: bool) -> None:
        self._plant = spec.plant
        self._limits = spec.limits
        self._columns = columns
        self._saturates = saturates
        self._H = self._limits.H[columns]
        self._on_inputs = self._limits.on_inputs[columns]
        self._limits_inputs = bool(self._on_inputs.any())
        self._has_noisy_outputs = bool(self._plant.matrices.Dw.any())

    def absorb(
        self, memory: TubeMemory, state: State[TubeMemory], conditions: Conditions
    ) -> tuple[Array, Array, bool]:
        """Return the nominal state and last input, and whether their rows turned out as covered."""
        plant = self._plant
        time = state.time
        has_other_input = state.u_prev is not memory.returned and not np.array_equal(
            state.u_prev, memory.returned
        )
        if not has_other_input and not self._has_noisy_outputs:
            return memory.z, memory.v_prev, True
        extra = state.u_prev - memory.returned
        at = plant.layout
        z = memory.z + plant.at(time - 1).B @ extra
        v_prev = memory.v_prev + extra
        effect = self._effect_of_input(extra, time - 1)
        effect[1] += self._H[:, at.y] @ plant.at(time).Dw @ (conditions.w_mean[0] - memory.w_mean)
        # An output that the input feeds through is planned again at this step.
        effect[1, (self._H[:, at.y] @ plant.at(time).D).any(axis=1)] = 0.0
        return z, v_prev, not ((effect > 0) & (effect > memory.slack)).any()

    def slack_after_cut(
        self, slack: Array, cut: Array, signals: Array, time: int
    ) -> tuple[Array, bool]:
        """Return the slack left after saturation, and whether every row is still covered."""
        if not self._saturates:
            return slack, True
        slack = slack - np.where(self._on_inputs, 0.0, self._effect_of_input(cut, time))
        rounding = 1e-13 * np.abs(self._H) @ np.abs(signals).max(axis=0)
        return slack, bool((slack >= -rounding).all())

    def saturated(
        self, u: Array, state: State[TubeMemory], error: TubeError, conditions: Conditions
    ) -> Array:
        """Return u within all its limits for `saturate`, or else within the deterministic ones."""
        if not self._limits_inputs:
            return u
        kept = self._on_inputs
        if not self._saturates:
            kept = kept & (error.deviations(state.time, 1)[0] == 0)
        if not np.count_nonzero(kept):
            return u
        limits = np.full(conditions.limits.shape[1], np.inf)
        columns = self._columns[kept]
        limits[columns] = conditions.limits[0, columns]
        hard = self._limits.of_inputs(limits)
        u = hard.saturate(u, state.u_prev)
        if not hard.hold(u, state.u_prev):
            raise InfeasibleError(
                "the hard limits of the inputs conflict at this step: u_min, u_max and any "
                f"polytopes are out of reach from u_prev = {state.u_prev} within du_min and "
                "du_max. Check u_prev, or relax a limit."
            )
        return u

    def _effect_of_input(self, change: Array, time: int) -> Array:
        """Return what a change of a step's input does to each limit, then and at the next step."""
        plant = self._plant
        at = plant.layout
        now = plant.at(time)
        following = plant.at(time + 1)
        on_outputs = self._H[:, at.y]
        at_once = (self._H[:, at.u] + self._H[:, at.du] + on_outputs @ now.D) @ change
        return np.array([at_once, on_outputs @ following.C @ now.B @ change])


class TubeLaw(ControlLaw[TubeMemory]):
    """Solves one QP for the nominal plan, and adds the feedback on the error."""

    name = "TubeController"
    endless = True
    sees_beyond_horizon = True

    def __init__(self, design: Design, saturates: bool) -> None:
        # The tube costs its whole tail, so no terminal weight may move its references.
        super().__init__(design._replace(spec=replace(design.spec, has_riccati_weight=False)))
        self.saturates = saturates
        spec = design.spec
        longest = max(map(len, spec.schedules.values()), default=0)
        check_takes_conditions(self.name, Conditions.of_run(spec, longest, {}))
        check_can_condense(spec, "a RecedingHorizonController with method='boole'")
        self._risk = allowed_risk(spec.confidence)
        #: In the error's deviations, before any calibration.
        self.least_upset = max(design.noise_scale, 1.0) * float(
            self.method.row_quantiles(np.array(_UPSET_RISK))
        )
        self._starting = starting_errors(self.first_window._replace(continues=True))
        self._columns = self._starting[0].columns
        on_outputs = ~spec.limits.on_inputs[self._columns]
        self._fed_through = self._columns[on_outputs & spec.holds_feedthrough]
        self._inputs = AppliedInputs(spec, self._columns, saturates)
        if not spec.optimises_gains:
            refuse_what_no_input_can_keep(self._starting[0], self.method, self.conditions)
        self._designs: BoundedCache[TubeDesign] = BoundedCache(_MOST_DESIGNS)
        self._mpcs: BoundedCache[NominalMpc] = BoundedCache(_MOST_DESIGNS)
        self._tie_break = None
        try:
            self._mpc(self._starting[0].gain, None, self._starting[0])
        except NotStrictlyConvexError:
            self._tie_break = TieBreak(self._starting[0])

    def decide(
        self, state: State[TubeMemory], measurement: Array, x: Array, arguments: Mapping[str, Any]
    ) -> Decision[TubeMemory]:
        time = state.time
        plant = self.spec.plant
        memory = state.memory
        conditions = short_way(
            self.spec, self._conditions(arguments, state), state.time, x, state.u_prev
        )
        tie_break = self._tie_break_under(conditions)

        # 1. The nominal state. Whatever was applied beyond the input returned goes into it.
        if memory is None:
            error, quantiles = self._design(state, x, conditions, tie_break)
            mpc = self._mpc(error.gain, tie_break, error)
            z = x[: plant.states]
            v_prev = state.u_prev
            was_covered = True
        else:
            mpc = self._mpc(memory.gain, tie_break)
            quantiles = memory.quantiles
            z, v_prev, was_covered = self._inputs.absorb(memory, state, conditions)
            if self._is_upset(mpc.error, memory, time, x, z):
                z = x[: plant.states]
                v_prev = state.u_prev
                was_covered = False
        start = Start(time, z, v_prev, x, state.u_prev)

        # 2. The nominal plan.
        nominal = mpc.solve(start, conditions, quantiles, state.search_state)
        if nominal is None:
            nominal = self._without_terminal_set(mpc, start, conditions, quantiles, memory is None)
        plans = nominal.qp.plans
        signals = plans.signals(nominal.plan)
        slack = plans.first_two_steps(nominal.slack)

        # 3. The input. What saturation cuts off goes into the nominal state too.
        at = plant.layout
        v = signals[0, at.u]
        next_z = signals[1, at.x]
        unlimited = v - at_time(mpc.error.gain, time).dot(x[: len(z)] - z)
        u = self._inputs.saturated(unlimited, state, mpc.error, conditions)
        is_covered = was_covered and nominal.rows_kept >= plans.horizon_rows
        if u is not unlimited and (cut := u - unlimited).any():
            v = v + cut
            next_z = next_z + plant.at(time).B @ cut
            slack, had_slack = self._inputs.slack_after_cut(slack, cut, signals, time)
            is_covered = is_covered and had_slack

        risk, status = (self._risk, "optimal") if is_covered else (1.0, "least-violation")
        details = partial(nominal.details, mpc.error, risk)
        memory = TubeMemory(
            z=next_z,
            v_prev=v,
            returned=u,
            slack=slack,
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
        plant = self.spec.plant
        limits = len(self._columns)
        return TubeMemory(
            z=np.zeros(plant.states),
            v_prev=np.zeros(plant.nu),
            returned=np.zeros(plant.nu),
            slack=np.zeros((2, limits)),
            w_mean=np.zeros(plant.nw),
            output_limits=np.zeros(len(self._fed_through)),
            quantiles=np.zeros(limits),
            gain=np.zeros_like(self._starting[0].gain),
        )

    def fixed_memory(self, state: State[TubeMemory]) -> dict[str, Any]:
        if self.spec.optimises_gains:
            return {}
        return {"gain": self.spec.gain if state.memory is None else state.memory.gain}

    def saved_memory(self, state: State[TubeMemory]) -> Saved:
        assert state.memory is not None
        labels = self.spec.limits.labels
        return state.memory._asdict() | {
            "limits": [labels[column] for column in self._columns],
            "fed_through": [labels[column] for column in self._fed_through],
        }

    def with_saved_memory(self, state: State[TubeMemory], saved: Saved) -> State[TubeMemory]:
        labels = self.spec.limits.labels
        arrays = {name: np.array(saved[name], dtype=float) for name in TubeMemory._fields}
        # The problem may have dropped some limits since.
        kept = [saved["limits"].index(labels[column]) for column in self._columns]
        fed = [saved["fed_through"].index(labels[column]) for column in self._fed_through]
        memory = TubeMemory(**arrays)._replace(
            slack=arrays["slack"][:, kept],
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

    def _is_upset(
        self, error: TubeError, memory: TubeMemory, time: int, x: Array, z: Array
    ) -> bool:
        """Tell whether an output is beyond its limit by an error that the noise cannot explain.

        The nominal plan would go on as if it were not, so it has to start again from the state.
        """
        in_outputs = error.in_outputs(time)
        errors = in_outputs.dot(x - self.spec.plant.padded(z))
        if not np.count_nonzero(errors * error.per_deviation(time) > self.least_upset):
            return False
        deviations = error.deviations(time, 1)[0]
        to_limits = memory.slack[1] + self.design.noise_scale * memory.quantiles * deviations
        errors -= _ROUNDING * np.abs(in_outputs).dot(np.abs(x))
        is_upset = errors > np.maximum(to_limits, self.least_upset * deviations)
        return bool(is_upset[deviations > 0].any())

    def _design(
        self, state: State[TubeMemory], x: Array, conditions: Conditions, tie_break: Array | None
    ) -> TubeDesign:
        """Return the design for the start's mean, which with a sensor is the same in every run."""
        mean = x if self.spec.sensor is None else state.prior.mean
        assert mean is not None
        key = b"".join(part.tobytes() for part in (mean, state.u_prev, *conditions.tables))
        start = Start(0, mean[: self.spec.plant.states], state.u_prev, mean, state.u_prev)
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
        are_constant = are_constant and self.spec.plant.steps == 1
        cannot_last = are_constant or leaves_no_room(mpc.error, conditions, quantiles)
        found = None if is_first and cannot_last else qp.solve([count])
        if found is not None:
            return found
        if is_first:
            raise no_first_plan(mpc, start, conditions, quantiles)
        # Saturation may have left the nominal input further out than its rate can bring it back.
        lifted = conditions.limits.copy()
        columns = self.spec.limits.columns
        lifted[0, columns["du_min"].start : columns["du_max"].stop] = np.inf
        # Without saturation, only its margins keep an input within its limits.
        may_be_full = self.saturates & self.spec.limits.on_inputs[self._columns]
        least_quantiles = np.where(may_be_full, 0.0, quantiles)
        owners = qp.plans.limits[:count]
        margins = may_be_full[owners] * qp.rows.tightening[:count]
        for limits in (conditions.limits, lifted):
            task = mpc.qp(
                mpc.move_counts[0], start, replace(conditions, limits=limits), least_quantiles
            ).task(count)
            if nearest := nearest_point(task, owners, task.program.hard, input_margins=margins):
                return qp.evaluate(nearest.value)
        return qp.least_excess(np.arange(len(qp.plans.G)) < count)

    def _conditions(self, arguments: Mapping[str, Any], state: State[TubeMemory]) -> Conditions:
        conditions = self.own_conditions(state.time)
        memory = state.memory
        if arguments:
            conditions = conditions.changed(self.spec, arguments)
            check_takes_conditions(self.name, conditions)
        if memory is None or not len(self._fed_through):
            return conditions
        # A schedule of N rows has none for the present outputs, which this input still moves.
        limits = conditions.limits.copy()
        columns = self._fed_through
        limits[0, columns] = np.minimum(limits[0, columns], memory.output_limits)
        return replace(conditions, limits=limits)


def _varies(table: Array) -> bool:
    return table.ndim == 2 and bool((table != table[0]).any())


class TubeController(Controller):
    """Solves one QP a step, so that every window of N steps is safe with the problem's confidence.

    References and prices never make a later step infeasible. If limits or forecasts change, or the
    input is saturated, a later step may have no safe plan. The promise does not cover that step:
    its ``plan.status`` is "least-violation", the first such step warns, and the tube recovers by
    itself. The same goes for an upset: a limit that is broken by far more than the noise can
    explain, after which the nominal plan starts again from the state.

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
