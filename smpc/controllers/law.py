"""A control law: what is built once, with `init` and `step` on an immutable state.

Because a step is a pure function of the state, a failed step changes nothing, a copy of a
controller goes on alone, and python-control can keep the state in its block.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from smpc.arrays import Array, Mask, frozen
from smpc.chance.bound import Method
from smpc.controllers.document import Saved
from smpc.controllers.history import (
    Metered,
    Peak,
    as_w_prev,
    check_first_reading,
    check_needs_no_u_prev,
    first_mean,
    metered,
)
from smpc.errors import InputError
from smpc.inputs.validation import as_signals
from smpc.model.model import BaseModel
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.planning.diagnosis import shortfall_of
from smpc.planning.plan import Plan, without_promise
from smpc.prediction.kalman import ExtendedKalmanFilter, KalmanFilter, Lost, Prior
from smpc.prediction.window import Window
from smpc.problem.checks import check_outlasts_dead_time
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec
from smpc.resources import one_thread
from smpc.riccati import Update

# With fewer signals than this in a horizon, BLAS uses no threads anyway.
_MOST_UNTHREADED = 200
_NO_LIMIT = nullcontext()

#: What one kind of controller remembers: numbers and arrays of fixed shapes, in named tuples.
Memory = TypeVar("Memory")


class Design(NamedTuple):
    """What a control law is built from."""

    spec: Spec
    method: Method
    solver: str
    #: The limits are tightened for noise this many times as large; `calibrate` chooses it.
    noise_scale: float = 1.0


class State(NamedTuple, Generic[Memory]):
    """All that a controller carries from one step to the next."""

    #: The number of steps taken since the start, or since the model was last given.
    time: int
    #: The last input. After `step`, it is the input to apply now.
    u_prev: Array
    #: What is known of the state before the next measurement.
    prior: Prior
    #: The conditions of the last step. For a controller that ends, they stay in force.
    conditions: Conditions
    #: None until there is a first plan.
    memory: Memory | None = None
    #: What the next plan starts from, to save iterations. Only the law's planner reads it.
    search_state: Any = None
    #: The plan behind the last input, and the state that it acted on, with any delay lines.
    plan: Plan | None = None
    estimate: Array | None = None
    #: What the measurement of this step, or after it of the last one, lacks.
    lost: Lost = ()
    #: The first step that the promise covers again after a lost sample.
    covered_from: int = 0
    #: What this step's `w_prev`, or after it the last one's, has added to the prior.
    metered: Metered | None = None
    #: None until a peak has had a price.
    peak: Peak | None = None
    #: The steps that were taken before the model was last given.
    earlier_steps: int = 0
    #: False while `u_prev` is only the default.
    has_u_prev: bool = True

    @property
    def run_time(self) -> int:
        """The number of steps taken since the start of the run."""
        return self.earlier_steps + self.time

    @property
    def known(self) -> Prior:
        """Within a step: all that is known of the state before its measurement."""
        return self.prior if self.metered is None else self.metered.prior

    @property
    def is_first(self) -> bool:
        """Whether no step of the run has been taken."""
        return self.run_time == 0


class Decision(NamedTuple, Generic[Memory]):
    """The input that a law has chosen, with the parts of the next `State` that go with it."""

    u: Array
    conditions: Conditions
    plan: Plan | None
    memory: Memory | None = None
    search_state: Any = None


class ControlLaw(ABC, Generic[Memory]):
    """The base of the control laws. A subclass's constructor refuses what it cannot promise.

    Attributes
    ----------
    conditions : Conditions
        The problem's own, with the design's noise scale.
    first_window : Window
    measured : tuple of str
        The names of what `step` takes: the states, or the sensor's signals.
    """

    #: The public class, for messages.
    name: ClassVar[str]
    #: Whether the law runs for ever, and not for one horizon.
    endless: ClassVar[bool]
    #: Whether it plans again on the way, and so gains by inferring the noise's states.
    replans: ClassVar[bool] = True
    #: Whether its promise covers a run, and not only each plan.
    promises_the_run: ClassVar[bool] = True
    #: Whether it sets its own noise scale, and so promises the average rate of a long run.
    adapts: ClassVar[bool] = False
    #: Whether its cost always counts the run beyond the horizon.
    sees_beyond_horizon: ClassVar[bool] = False
    #: The keywords of its `step` that other laws lack. Each can be given as one number.
    own_keywords: ClassVar[tuple[str, ...]] = ()

    def __init__(self, design: Design) -> None:
        self.design = design
        self.spec = design.spec
        self.method = design.method
        spec = design.spec
        plant = design.spec.plant
        if spec.scope != "horizon" and self.method.by_groups is None:
            raise self.refusal(
                f"method {self.method.name!r} with scope={spec.scope!r}",
                "its bound is for all limits and steps together",
                "method='tree' or 'boole', or scope='horizon'",
            )
        if not self.sees_beyond_horizon and not spec.has_riccati_weight:
            check_outlasts_dead_time(spec.plant, spec.horizon, _outputs_that_matter(spec))
        self.conditions = replace(Conditions.of(spec), start=0 if self.endless else None)
        if design.noise_scale != 1:
            scale = np.full(len(spec.limits.H), design.noise_scale)
            self.conditions = self.conditions.scaled(scale, "calibrated")
        self._is_unthreaded = self.conditions.references.size <= _MOST_UNTHREADED
        measurement = spec.sensor
        self.measured = spec.plant.state_names if measurement is None else measurement.names
        self.is_nonlinear = isinstance(spec.plant, NonlinearPlant)
        if spec.offset_free and self.promises_the_run:
            raise self.refusal(
                "offset_free",
                "its promise is for a plant that is the model",
                "a RecedingHorizonController, and calibrate it for a promise about the run",
            )
        # The initial state is independent of the noise that went before it.
        root = scipy.linalg.block_diag(spec.initial_root, plant.hidden_root)
        self.kalman: KalmanFilter | None = None
        if measurement is not None or (self.replans and len(plant.hidden_root)):
            self.kalman = self.new_filter(root)
        self.first_window = Window(
            spec,
            self.kalman,
            root,
            recedes=self.endless,
            is_first=spec.first_reading is not None,
            charges=self.conditions.charges.terms,
        )

    def own_conditions(self, run_time: int) -> Conditions:
        """Return `conditions` at a step of an endless run."""
        return self.conditions.at(self.spec, run_time)

    def with_peak(self, conditions: Conditions, state: State[Memory], x: Array) -> Conditions:
        """Return the conditions with the peak that has been paid for when the state is x."""
        if state.peak is None:
            return conditions
        return state.peak.in_conditions(
            conditions, self.spec, state.time, x, state.u_prev, state.metered
        )

    def new_filter(self, first_root: Array) -> KalmanFilter:
        """Return a filter for the problem, whose first prior has this square root."""
        plant = self.spec.plant
        measurement = self.spec.sensor
        if self.is_nonlinear:
            return ExtendedKalmanFilter(plant, measurement, first_root)
        horizon = self.spec.horizon
        first_reading = self.spec.first_reading
        return KalmanFilter(plant, measurement, first_root, horizon, first_reading)

    @abstractmethod
    def decide(
        self, state: State[Memory], x: Array, arguments: Mapping[str, Any]
    ) -> Decision[Memory]:
        """Choose the input for the state x, given the keywords of `step`.

        Under a filter, x is the estimate of the augmented state.
        """

    @abstractmethod
    def blank_memory(self) -> Memory | None:
        """Return a memory of the right shapes, whatever its values; None if the law needs none."""

    def fixed_memory(self, state: State[Memory]) -> dict[str, Any]:
        """Return the fields of the memory that no step from this state on will change."""
        return {}

    @abstractmethod
    def saved_memory(self, state: State[Memory]) -> Saved:
        """Return what is this law's own in a state after a first plan, for `state_dict`.

        It is part of a stored format: what was once saved must always load.
        """

    @abstractmethod
    def with_saved_memory(self, state: State[Memory], saved: Saved) -> State[Memory]:
        """Return the state with those parts, which may be from a problem with other weights."""

    def init(self, x0: ArrayLike | None = None, u_prev: ArrayLike | None = None) -> State[Memory]:
        """Return the state before the first step. `x0` is the initial state's mean."""
        plant = self.spec.plant
        mean = None
        if x0 is not None:
            mean = plant.padded(as_signals("x0", x0, plant.state_names))
        elif self.spec.sensor is None:
            # The first step sees the plant's state, so only the noise's mean of zero is used.
            mean = np.zeros(plant.augmented.states)
        prior = Prior(mean, self.first_window.prior_root)
        return State(
            0, self.as_input(u_prev), prior, self.conditions, has_u_prev=u_prev is not None
        )

    def step(
        self, state: State[Memory], x: ArrayLike, arguments: Mapping[str, Any]
    ) -> State[Memory]:
        """Check a user's arguments to `Controller.step`, and return the state after that step."""
        state, measurement = self._read(state, x, arguments)
        with self.blas_limit():
            update, estimate = self.estimate(state, measurement)
            decision = self.decide(state, estimate, arguments)
            after = self.advance(state, update, estimate, decision)
        return after if self.spec.sensor is None else self._with_gaps_reported(state, after)

    def _read(
        self, state: State[Memory], x: ArrayLike, arguments: Mapping[str, Any]
    ) -> tuple[State[Memory], Array]:
        """Return the state with the input applied and the entries lost, and the measurement."""
        self.check_can_step(state)
        if arguments.get("u_prev") is not None:
            state = self.with_applied_input(state, arguments["u_prev"])
        measurement = as_signals("x", x, self.measured, gaps=self.spec.sensor is not None)
        if not state.has_u_prev:
            mean = None if self.spec.sensor is None else state.prior.mean
            x0 = None if mean is None else mean[: self.spec.plant.nx]
            check_needs_no_u_prev(self.spec, x0, measurement)
        if self.spec.sensor is not None:
            is_lost = np.isnan(measurement)
            state = state._replace(lost=tuple(np.flatnonzero(is_lost).tolist()))
            if state.lost and state.is_first and state.memory is None:
                check_first_reading(self.spec, state.lost)
            # The filter's gain for an entry that is lost is zero.
            measurement = np.where(is_lost, 0.0, measurement)
        if state.prior.mean is None:
            mean = first_mean(self.spec, measurement, state.lost)
            state = state._replace(prior=state.prior._replace(mean=self.spec.plant.padded(mean)))
        if state.is_first or state.metered is not None or "w_prev" in arguments:
            state = self.with_past(state, arguments)
        return state, measurement

    def with_past(self, state: State[Memory], arguments: Mapping[str, Any]) -> State[Memory]:
        """Return the state with what the arguments tell of the time before this step.

        Before the first step, `u_prev` and the first forecast are taken to have held.
        """
        plant = self.spec.plant
        prior = state.prior
        w_prev = as_w_prev(arguments.get("w_prev"), plant)
        w_mean = state.conditions.w_mean[0 if self.endless else max(state.time - 1, 0)]
        if state.is_first and state.memory is None and (len(plant.lines) or w_prev is not None):
            assert prior.mean is not None
            forecast = {"w_mean": arguments.get("w_mean")}
            w_mean = state.conditions.changed(self.spec, forecast).w_mean[0]
            mean = plant.state_after(prior.mean[: plant.nx], state.u_prev, w_mean)
            prior = Prior(plant.padded(mean), prior.root)
        if w_prev is None:
            return state._replace(prior=prior, metered=None)
        self.check_takes_w_prev(state)
        if self.spec.offset_free:
            raise self.refusal(
                "w_prev with offset_free",
                "a meter hides a lasting error of the forecast from the integrators",
                "w_mean for the meter's reading, which then counts as lasting",
            )
        return state._replace(
            prior=prior, metered=metered(plant, prior, w_prev, w_mean, state.metered)
        )

    def estimate(self, state: State[Memory], measurement: Array) -> tuple[Update | None, Array]:
        """Return the filter's update, if there is a filter, and the state to act on."""
        if self.kalman is None:
            return None, measurement
        time = state.time
        prior = state.known
        update, x = self.kalman.correct(
            time, prior, measurement, state.u_prev, state.lost, state.is_first
        )
        return update, frozen(x)

    def advance(
        self, state: State[Memory], update: Update | None, x: Array, decision: Decision[Memory]
    ) -> State[Memory]:
        """Return the state after a decision, with the filter's prediction of the next step."""
        u, conditions, plan, memory, search = decision
        time = state.time
        prior = state.prior
        lost = state.lost
        covered_from = state.covered_from
        row = 0 if self.endless else time
        peak = state.peak
        if self.replans and (peak is not None or conditions.charges.has_peak):
            peak = Peak.after_step(self.spec, conditions, row, x, peak)
        if self.kalman is not None and update is not None:
            prior = self.kalman.predict(time, update, x, u, conditions.w_mean[row])
            x = x[..., : self.spec.plant.states]
        return State(
            time + 1,
            u,
            prior,
            conditions,
            memory,
            search,
            plan,
            x,
            lost,
            covered_from,
            state.metered,
            peak,
            state.earlier_steps,
        )

    def warning(self, before: State[Memory], after: State[Memory]) -> str | None:
        """Return what the user is to be warned of after a step, if nothing has been said yet."""
        # An open loop plays a plan that the user already has, safest or not.
        return None if after.plan is None or after.plan is before.plan else shortfall_of(after.plan)

    def steps_spoilt_by_gap(self, time: int, memory: Memory | None) -> int:
        """Return how many steps, from a lost sample on, the promise does not cover."""
        has_feedback = isinstance(self.spec.feedback, str) or self.spec.gain.any()
        return self.spec.horizon if has_feedback else 0

    def with_model(self, model: BaseModel, state: State[Memory]) -> tuple[Self, State[Memory]]:
        """Return the law for a model that holds from now on, and the state carried over to it."""
        raise self.refusal(
            "model= in step",
            "its promise was made for one model",
            "a Model with a time axis if the change is known ahead, or a RecedingHorizonController",
        )

    def ready_for_obstacles(self, state: State[Memory]) -> tuple[Self, State[Memory]]:
        """Return a law that can be given obstacles in `step`, and the state carried over to it."""
        return self, state

    def _with_gaps_reported(self, before: State[Memory], after: State[Memory]) -> State[Memory]:
        """Void the promise after a lost sample: it was made for a filter that gets them all."""
        time = before.time
        covered_from = before.covered_from
        is_recovering = time < covered_from and not np.array_equal(
            after.prior.root, before.prior.root
        )
        if after.lost or is_recovering:
            covered_from = max(covered_from, time + self.steps_spoilt_by_gap(time, after.memory))
        if time >= covered_from or after.plan is None:
            return after._replace(covered_from=covered_from)
        return after._replace(
            covered_from=covered_from, plan=without_promise(after.plan, "lost-sample")
        )

    def check_can_step(self, state: State[Memory]) -> None:
        """Refuse a step that no arguments could make possible."""
        if not self.endless and state.time >= self.spec.horizon:
            raise InputError(
                f"step was called after the horizon's {self.spec.horizon} steps; call reset(), "
                "or use a RecedingHorizonController or a TubeController, which run for ever"
            )
        if state.prior.mean is None:
            first_mean(self.spec, np.zeros(len(self.measured)), ())

    def check_takes_w_prev(self, state: State[Memory]) -> None:
        """Refuse a metered disturbance, if the promise was made without one."""

    def with_applied_input(self, state: State[Memory], u_prev: Any) -> State[Memory]:
        """Return the state as it would be had the last input been `u_prev`."""
        applied = self.as_input(u_prev)
        prior = state.prior
        if self.kalman is not None and prior.mean is not None and state.time > 0:
            assert state.estimate is not None
            plant = self.spec.plant
            x = np.tile(state.estimate, (2, 1))
            w = np.tile(state.conditions.w_mean[0], (2, 1))
            w = w + plant.noise.bias
            if plant.parameters is not None and self.is_nonlinear:
                w = np.hstack([w, plant.expected(prior.mean, w)[:, plant.noise.size :]])
            inputs = np.array([applied, state.u_prev])
            actual, expected = plant.next_states(state.time - 1, x, inputs, w)
            prior = prior._replace(mean=prior.mean + plant.padded(actual - expected))
        return state._replace(u_prev=applied, prior=prior, has_u_prev=True)

    def as_input(self, u_prev: ArrayLike | None) -> Array:
        """Check a user's `u_prev`, which by default is the operating point's."""
        if u_prev is None:
            return self.spec.plant.u_op
        return as_signals("u_prev", u_prev, self.spec.plant.input_names, scalar=True)

    def first_input(self, x0: Array, u_prev: ArrayLike | None) -> Array:
        """Check a user's `u_prev` for a run that starts from x0."""
        if u_prev is None:
            check_needs_no_u_prev(self.spec, x0)
        return self.as_input(u_prev)

    def blas_limit(self) -> AbstractContextManager[None]:
        """Limit BLAS to one thread, unless the problem is too small for that to matter."""
        return _NO_LIMIT if self._is_unthreaded else one_thread()

    def refusal(self, what: str, why: str, alternative: str) -> InputError:
        """Return the error for something that this law cannot promise."""
        return InputError(f"{self.name} cannot take {what}: {why}. Use {alternative}.")

    def refuse_nonlinear_model(self) -> None:
        """Refuse a model whose spread depends on the plan."""
        if self.is_nonlinear:
            raise self.refusal(
                "a NonlinearModel",
                "its proof needs a linear plant",
                "a RecedingHorizonController or an OpenLoopController, and calibrate it",
            )

    def refuse_uncertain_state(self) -> None:
        """Refuse an initial state that is uncertain, yet fed back as if it were exact."""
        if self.spec.sensor is None and self.spec.initial_root.any():
            raise self.refusal(
                "x0_cov without a sensor",
                "it takes the state given to step to be exact",
                "sensor= for a noisy state, or leave x0_cov out",
            )


def _outputs_that_matter(spec: Spec) -> Mask:
    """Return the outputs that have a weight or a limit."""
    limits = spec.limits
    ny = spec.plant.ny
    is_limited = limits.H[limits.is_set, spec.plant.layout.y].any(axis=0)
    return np.asarray(is_limited | spec.weights.y.reshape(-1, ny).any(axis=0))
