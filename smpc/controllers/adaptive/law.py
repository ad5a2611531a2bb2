"""The adaptive control law: judge the last step, set the scale, and plan as a receding horizon.

The *bias* is the mean of the one-step prediction errors, and the plan is moved for it. The *level*
is the size of the rest, over that which the model expects. Both only make the controller quick. The
promise needs no more of them than that the level has a lower bound.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from smpc.arrays import Array
from smpc.controllers.adaptive.memory import Account, AdaptiveMemory, by_name, events_of, from_names
from smpc.controllers.adaptive.monitor import (
    ESTIMATED,
    LOST,
    MEASURED,
    JudgedLimits,
    Monitor,
    Observation,
    OpenReading,
    Reading,
    Verdict,
    present_outputs,
)
from smpc.controllers.law import Design
from smpc.controllers.receding import RecedingHorizonLaw
from smpc.controllers.state import Decision, Memory, Saved, State
from smpc.inputs.series import rows_of
from smpc.model.model import BaseModel
from smpc.planning.diagnosis import fault_of_the_gain
from smpc.planning.plan import INFEASIBLE, Plan
from smpc.planning.planner import Goal
from smpc.prediction.kalman import Lost
from smpc.problem.conditions import Conditions
from smpc.problem.obstacle_map import ObstacleMap
from smpc.problem.spec import Spec

MOST_SCALE = 100.0
_LEAST_LEVEL = 0.01
# The model's own level of 1 counts as this many errors.
_PRIOR_ERRORS = 4
# An error counts as at most this many times the level, or one outlier would last for very long.
_LARGEST_ERROR = 10.0
# A bias counts once it is this many standard errors from zero.
_SIGNIFICANT = 4.0


def next_levels(
    levels: tuple[float, ...], errors: list[float], errors_seen: int, horizon: int
) -> tuple[float, ...]:
    """Return the levels after one more squared error each, in the model's variances."""
    # The mean is a plain one at first, and later a moving one.
    weight = 1 / min(errors_seen + 1 + _PRIOR_ERRORS, 5 * horizon + 50)
    following = []
    for level, error in zip(levels, errors, strict=True):
        square = level * level
        square += weight * (min(_LARGEST_ERROR**2 * square, error) - square)
        following.append(min(max(math.sqrt(square), _LEAST_LEVEL), MOST_SCALE))
    return tuple(following)


def with_errors(
    memory: AdaptiveMemory, seen: Observation, lost: Lost, horizon: int
) -> AdaptiveMemory:
    """Return the memory with its levels and its bias after one more measurement."""
    normalising = seen.weights.normalising
    if not len(normalising):
        return memory
    measured = normalising.shape[1]
    errors = normalising.dot((seen.errors - memory.trust * memory.bias)[:measured])
    squares = seen.weights.pooling.dot(errors * errors).tolist()
    levels = next_levels(memory.levels, squares, memory.errors_seen, horizon)
    memory = memory._replace(levels=levels, errors_seen=memory.errors_seen + 1)
    if lost:
        return memory
    count = min(memory.errors_seen + _PRIOR_ERRORS, 5 * horizon + 50)
    # An outlier is cut down as it is for the level.
    largest = _LARGEST_ERROR * levels[-1]
    weight = largest / max(largest, math.sqrt(squares[-1])) / count
    bias = memory.bias + weight * (seen.errors - memory.bias)
    # The garrote leaves a large bias nearly whole, and one that may be chance nothing.
    size = count * float(np.square(normalising.dot(bias[:measured])).max())
    chance = (_SIGNIFICANT * levels[-1]) ** 2
    return memory._replace(bias=bias, trust=1 - chance / max(size, chance))


def scale_of(level: float, factor: float, is_estimated: bool) -> float:
    """Return a limit's scale, where `factor` is ``exp(pace · debt)``."""
    if is_estimated:
        # An estimate is smoother than the truth, and keeps limits that the truth breaks. So it
        # earns no credit, and no less than the model's noise.
        level = max(level, 1.0)
        factor = max(factor, 1.0)
    return min(level * factor, MOST_SCALE)


class AdaptiveLaw(RecedingHorizonLaw[AdaptiveMemory]):
    """A receding horizon whose noise scale follows its prediction errors and its violations."""

    name = "AdaptiveController"
    own_keywords = ("violated",)
    adapts = True
    holds = True

    def __init__(self, design: Design, goal: Goal, time_limit: float | None, pace: float) -> None:
        super().__init__(design, goal, time_limit)
        spec = design.spec
        self.pace = pace
        self.judged = JudgedLimits(spec)
        self.monitor = Monitor(spec, self.judged.columns)
        self.events = events_of(spec, self.judged.columns, pace)
        if self.judged.are_all_left_out:
            raise self.refusal(
                "limits on the outputs that are all set at only a few steps of the horizon",
                "a run never reaches those steps, so there is no rate to hold",
                "a limit at every step, a MissionController or a RecedingHorizonController",
            )
        if any(terms.window == 1 and terms.risk >= 0.5 for _, terms, _ in self.events):
            raise self.refusal(
                "a confidence of 0.5 or less for a single step",
                "that needs no margin, so there is none to scale",
                "a higher confidence, or a RecedingHorizonController",
            )

    def rebuilt(self, design: Design) -> Self:
        return type(self)(design, self._goal, self._time_limit, self.pace)

    def decide(
        self,
        state: State[AdaptiveMemory],
        measurement: Array,
        x: Array,
        arguments: Mapping[str, Any],
    ) -> Decision[AdaptiveMemory]:
        arguments = dict(arguments)
        verdict = self.judged.verdict(arguments.pop("violated", None))
        seen = self.monitor.observe(state, measurement, x)
        readings = self._readings(state, x, seen)
        y = np.zeros(0)
        if self.spec.expects_added_rows:
            y = present_outputs(self.spec, state, measurement, x)
            readings = self._with_collisions(readings, state, y, arguments)
        memory = self._learnt(state, readings, seen, verdict, y)
        decision = super().decide(state._replace(memory=memory), measurement, x, arguments)
        return decision._replace(memory=self._after_plan(state, x, seen, decision))

    def conditions_for(self, state: State[AdaptiveMemory]) -> Conditions:
        assert state.memory is not None
        scales = np.array(state.memory.scales)
        own = self.own_conditions(state.run_time)
        return own.scaled(scales.take(self.judged.places), "adaptive")

    def to_plan_for(
        self, state: State[AdaptiveMemory], x: Array, conditions: Conditions
    ) -> Conditions:
        memory = state.memory
        if memory is None:
            return conditions
        conditions = self.within_last_limits(conditions, self.judged.columns, memory.upcoming[0])
        if not memory.trust:
            return conditions
        shifts = self.monitor.weights(state, x).per_bias.dot(memory.trust * memory.bias)
        limits = conditions.limits.copy()
        limits[:, self.judged.columns] -= rows_of(shifts, 0, len(limits))
        return replace(conditions, limits=limits)

    def blank_memory(self) -> AdaptiveMemory:
        count = len(self.judged.columns)
        open_reading = None
        if self.monitor.has_feedthrough:
            nx = self.spec.plant.nx
            nu = self.spec.plant.nu
            open_reading = OpenReading(
                reading=Reading(np.zeros(count), (LOST,) * count),
                u=np.zeros(nu),
                per_input=np.zeros((count, nu)),
                per_error=np.zeros((count, nx)),
            )
        return AdaptiveMemory(
            accounts=(Account(),) * len(self.events),
            levels=(1.0,) * (count + 1),
            scales=(1.0,) * (count + 1),
            is_estimated=(False,) * count,
            out_of_reach=(0,) * count,
            errors_seen=0,
            bias=np.zeros(len(self.estimator.measured) + self.spec.plant.nx),
            trust=0.0,
            upcoming=self.judged.none_upcoming,
            open_reading=open_reading,
            last_outputs=np.full(self.spec.plant.ny if self.spec.expects_added_rows else 0, np.nan),
        )

    def saved_memory(self, state: State[AdaptiveMemory]) -> Saved:
        assert state.memory is not None
        return super().saved_memory(state) | by_name(state.memory, self.judged.labels, self.events)

    def with_saved_memory(
        self, state: State[AdaptiveMemory], saved: Saved
    ) -> State[AdaptiveMemory]:
        memory = from_names(saved, self.blank_memory(), self.judged.labels, self.events)
        return super().with_saved_memory(state, saved)._replace(memory=memory)

    def with_model(
        self, model: BaseModel, state: State[AdaptiveMemory]
    ) -> tuple[Self, State[AdaptiveMemory]]:
        law, state = super().with_model(model, state)
        if state.memory is None or law.judged.labels == self.judged.labels:
            return law, state
        # Whether a limit that starts late is judged depends on the model's dead time.
        return law, law.with_saved_memory(state, self.saved_memory(state))

    def ready_for(
        self, keywords: Mapping[str, Any], state: State[AdaptiveMemory]
    ) -> tuple[Self, State[AdaptiveMemory]]:
        if keywords.get("obstacles") is None or self.spec.expects_added_rows:
            return self, state
        # They are one more limit to judge.
        spec = replace(self.spec, stated_obstacles=())
        law = self.rebuilt(self.design._replace(spec=spec))
        if state.memory is None:
            return law, state
        return law, law.with_saved_memory(state, self.saved_memory(state))

    def warning(self, before: State[AdaptiveMemory], after: State[AdaptiveMemory]) -> str | None:
        assert after.memory is not None
        assert after.plan is not None
        # One step without a safe plan is no news here, unless no step can ever have one.
        details = after.plan.details
        if after.plan.status in INFEASIBLE and fault_of_the_gain(
            details.prediction, details.conditions
        ):
            return super().warning(before, after)
        is_stuck = max(after.memory.out_of_reach, default=0) >= self.spec.horizon
        if is_stuck or any(account.excused for account in after.memory.accounts):
            return _excuse(is_stuck, after.plan, self.spec.horizon)
        return None

    def _learnt(
        self,
        state: State[AdaptiveMemory],
        readings: list[Reading],
        seen: Observation,
        verdict: Verdict,
        y: Array,
    ) -> AdaptiveMemory:
        """Return the memory with this measurement counted, and the next plan's scales."""
        memory = state.memory
        if memory is None:
            return self.blank_memory()._replace(last_outputs=y)
        accounts = [*memory.accounts]
        is_estimated = [*memory.is_estimated]
        for reading in readings:
            for number, event in enumerate(self.events):
                outcome = event.outcome(reading, verdict)
                if outcome is None:
                    continue
                violated = outcome.violated
                account = accounts[number]
                has_excuse = bool(violated) and self._has_excuse(memory, account, violated)
                # While failures are excused, credit would lower the scale with nothing to raise it.
                waits = memory.out_of_reach[event.limits.start : event.limits.stop]
                earns_credit = max(waits) < self.spec.horizon
                accounts[number] = account.after_step(
                    event.terms, bool(violated), has_excuse, earns_credit
                )
                is_estimated[event.limits.start : event.limits.stop] = outcome.is_estimated

        memory = with_errors(memory, seen, state.lost, self.spec.horizon)
        levels = memory.levels
        scales = []
        for account, event in zip(accounts, self.events, strict=True):
            factor = math.exp(self.pace * account.debt)
            for limit in event.limits:
                scales.append(scale_of(levels[limit], factor, is_estimated[limit]))
        # The other limits never fail, and so have no debt.
        scales.append(levels[-1])
        return memory._replace(
            accounts=tuple(accounts),
            scales=tuple(scales),
            is_estimated=tuple(is_estimated),
            open_reading=None,
            last_outputs=y,
        )

    def _has_excuse(self, memory: AdaptiveMemory, account: Account, violated: list[int]) -> bool:
        """Tell whether no margin could have kept these limits."""
        factor = math.exp(self.pace * account.debt)
        return all(
            scale_of(memory.levels[limit], factor, memory.is_estimated[limit]) >= MOST_SCALE
            or memory.out_of_reach[limit] >= self.spec.horizon
            for limit in violated
        )

    def _readings(self, state: State[AdaptiveMemory], x: Array, seen: Observation) -> list[Reading]:
        """Return the steps whose outputs have become known: one, unless the model has changed."""
        memory = state.memory
        readings = list[Reading]()
        if memory is None:
            return readings
        if memory.open_reading is not None:
            readings.append(self.monitor.closed(memory.open_reading, state, x))
        if not self.monitor.has_feedthrough:
            readings.append(Reading(memory.upcoming[0] - seen.signals, seen.weights.sights))
        return readings

    def _with_collisions(
        self,
        readings: list[Reading],
        state: State[AdaptiveMemory],
        y: Array,
        arguments: Mapping[str, Any],
    ) -> list[Reading]:
        if not readings or state.memory is None:
            return readings
        own = self.own_conditions(state.run_time)
        leg = np.array([state.memory.last_outputs, y])
        present = own.with_obstacles(self.spec, arguments, self.spec.horizon).obstacles
        return [*readings[:-1], _with_leg(readings[-1], self.spec, state, leg, present)]

    def _after_plan(
        self,
        state: State[AdaptiveMemory],
        x: Array,
        seen: Observation,
        decision: Decision[AdaptiveMemory],
    ) -> AdaptiveMemory:
        """Return the memory with what the next step needs to judge this one."""
        u, conditions, plan, memory, *_ = decision
        assert memory is not None
        assert plan is not None
        tolerance = self.judged.tolerance(plan)
        open_reading = memory.open_reading
        if self.monitor.has_feedthrough and state.memory is not None:
            limits = self.judged.now(memory.upcoming, conditions.limits)
            limits += 0.0 if tolerance is None else tolerance
            w_mean = conditions.w_mean[0]
            open_reading = self.monitor.open_reading(state.time, seen, x, u, w_mean, limits)
        return memory._replace(
            out_of_reach=self._out_of_reach(plan, memory.out_of_reach),
            upcoming=self.judged.moved_on(memory.upcoming, conditions.limits, tolerance),
            open_reading=open_reading,
        )

    def _out_of_reach(self, plan: Plan, before: tuple[int, ...]) -> tuple[int, ...]:
        """Count a plan for each limit that, at some step, alone has more risk than is allowed.

        A plan may be infeasible for any other limit, which must not excuse this one's failures.
        """
        if plan.status not in INFEASIBLE:
            return (0,) * len(before)
        risks = self.judged.largest_risks(plan)
        return tuple(
            before[limit] + 1 if risks[limit] > 1.02 * event.terms.risk else 0
            for event in self.events
            for limit in event.limits
        )


def _excuse(is_stuck: bool, plan: Plan, horizon: int) -> str:
    """Return the warning for a limit that no margin can keep."""
    if plan.status == "time-limit-safest":
        cause = "time_limit kept running out before a safe plan was found; allow more time"
    elif not is_stuck:
        cause = (
            f"the noise scale has reached its cap of {MOST_SCALE:g}; give the model more noise, "
            "and let it reach every limited output"
        )
    else:
        cause = (
            f"the last {horizon} steps had no safe plan; relax the limits, or give the inputs more "
            "room"
        )
    return (
        f"there is a limit that no margin can keep, because {cause}. Its failures are outside the "
        "promise, and from now on show only in the controller's rate and excused."
    )


def _with_leg(
    reading: Reading,
    spec: Spec,
    state: State[Memory],
    leg: Array,
    present: ObstacleMap | None,
) -> Reading:
    """Return a reading whose last limit is the obstacles, given the outputs at the leg's two ends.

    The leg must have missed the last step's obstacles, and must end outside the `present` ones.
    """
    last = state.conditions.obstacles
    sensor = spec.sensor
    is_clear = True
    is_estimated = sensor is not None and not sensor.reads_outputs
    is_lost = False
    # The first leg that is judged may have no start.
    leg = np.where(np.isnan(leg), leg[-1], leg)
    for obstacles, y in ((last, leg), (present, leg[1:])):
        if obstacles is not None:
            by_obstacle = enumerate(obstacles.positions(y))
            is_clear &= all(obstacles.is_clear(i, ends[0], ends[-1]) for i, ends in by_obstacle)
            is_estimated |= obstacles.is_uncertain
            is_lost |= not is_estimated and bool(obstacles.is_read[:, list(state.lost)].any())
    slack = np.inf if last is None and present is None else 1.0 if is_clear else -1.0
    sight = LOST if is_lost else ESTIMATED if is_estimated else MEASURED
    return Reading(np.append(reading.slack[:-1], slack), (*reading.sights[:-1], sight))
