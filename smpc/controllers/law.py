"""A control law: what is built once, with `init` and `step` on an immutable state.

Because a step is a pure function of the state, a failed step changes nothing, a copy of a
controller goes on alone, and python-control can keep the state in its block.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Indices, Mask
from smpc.chance.bound import Method
from smpc.controllers.estimator import (
    Estimator,
    first_mean,
)
from smpc.controllers.refusals import check_takes, refusal
from smpc.controllers.state import Decision, Memory, Peak, Saved, State
from smpc.errors import InputError
from smpc.model.model import BaseModel
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.planning.diagnosis import shortfall_of
from smpc.planning.plan import without_promise
from smpc.prediction.kalman import Point, Prior
from smpc.prediction.window import Window
from smpc.problem.checks import check_outlasts_dead_time
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec
from smpc.resources import one_thread
from smpc.riccati import Update

# With fewer signals than this in a horizon, BLAS uses no threads anyway.
_MOST_UNTHREADED = 200
_NO_LIMIT = nullcontext()


class Design(NamedTuple):
    """What a control law is built from."""

    spec: Spec
    method: Method
    solver: str
    #: The limits are tightened for noise this many times as large; `calibrate` chooses it.
    noise_scale: float = 1.0


class ControlLaw(ABC, Generic[Memory]):
    """The base of the control laws. A subclass's constructor refuses what it cannot promise.

    Attributes
    ----------
    conditions : Conditions
        The problem's own, with the design's noise scale.
    first_window : Window
    estimator : Estimator
    """

    #: The public class, for messages.
    name: ClassVar[str]
    #: Whether the law runs for ever, and not for one horizon.
    endless: ClassVar[bool]
    #: Whether it plans again on the way, and so gains by inferring the noise's states.
    replans: ClassVar[bool] = True
    #: Whether its promise is made once, at the first step, for one model and one problem.
    has_one_promise: ClassVar[bool] = True
    #: Whether it sets its own noise scale, and so promises the average rate of a long run.
    adapts: ClassVar[bool] = False
    #: Whether its cost always counts the run beyond the horizon.
    sees_beyond_horizon: ClassVar[bool] = False
    #: The keywords of its `step` that other laws lack. Each can be given as one number.
    own_keywords: ClassVar[tuple[str, ...]] = ()

    def __init__(self, design: Design) -> None:
        self.design = design
        self.spec = spec = design.spec
        self.method = design.method
        plant = spec.plant
        check_takes(self.name, spec, self.method)
        if not self.sees_beyond_horizon and not spec.has_riccati_weight:
            check_outlasts_dead_time(plant, spec.horizon, _outputs_that_matter(spec))
        self.conditions = replace(Conditions.of(spec), start=0 if self.endless else None)
        if design.noise_scale != 1:
            scale = np.full(len(spec.limits.H), design.noise_scale)
            self.conditions = self.conditions.scaled(scale, "calibrated")
        self._is_unthreaded = self.conditions.references.size <= _MOST_UNTHREADED
        self.is_nonlinear = isinstance(plant, NonlinearPlant)
        infers = self.replans and len(plant.hidden_factor) > 0
        self._has_unseen_states = spec.sensor is not None or (infers and plant.has_hidden_noise)
        # An adaptive law predicts each step, even where there is nothing to estimate.
        self.estimator = Estimator(spec, self.endless, needs_filter=infers or self.adapts)
        self.first_window = Window(
            spec,
            self.estimator.kalman if infers or spec.sensor else None,
            self.estimator.first_factor,
            recedes=self.endless,
            is_first=spec.first_reading is not None,
            charges=self.conditions.charges.terms,
        )

    def own_conditions(self, run_time: int) -> Conditions:
        """Return `conditions` at a step of an endless run."""
        if run_time >= self.spec.constant_from:
            return self._last_conditions
        return self.conditions.at(self.spec, run_time)

    @cached_property
    def _last_conditions(self) -> Conditions:
        last = self.spec.constant_from
        return self.conditions.at(self.spec, last) if last else self.conditions

    def prior_factor(self, state: State[Memory]) -> Array:
        """Return that of a step's window. If the state is seen whole, the past does not matter."""
        return state.known.cov_factor if self._has_unseen_states else self.first_window.prior_factor

    def with_peak(self, conditions: Conditions, state: State[Memory], x: Array) -> Conditions:
        """Return the conditions with the peak that has been paid for when the state is x."""
        if state.peak is None:
            return conditions
        return state.peak.in_conditions(
            conditions, self.spec, state.time, x, state.u_prev, state.metered
        )

    @abstractmethod
    def decide(
        self, state: State[Memory], measurement: Array, x: Array, arguments: Mapping[str, Any]
    ) -> Decision[Memory]:
        """Choose the input for the state x, given the keywords of `step`.

        Under a filter, x is the estimate of the augmented state, and not the measurement.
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
        prior = self.estimator.first_prior(x0)
        last_input = self.estimator.as_input(u_prev)
        history = None if self.spec.switches is None else np.zeros_like(self.spec.switches.inputs)
        return State(
            0, last_input, prior, self.conditions, has_u_prev=u_prev is not None, history=history
        )

    def next_history(self, state: State[Memory]) -> Indices | None:
        """Return the switches' history for the state that follows this one."""
        if self.spec.switches is None or state.history is None or not self.replans:
            return state.history
        return self.spec.switches.history_after(state.history, state.u_prev)

    def step(
        self, state: State[Memory], x: ArrayLike, arguments: Mapping[str, Any]
    ) -> State[Memory]:
        """Check a user's arguments to `Controller.step`, and return the state after that step."""
        self.check_can_step(state)
        state, measurement = self.estimator.read(state, x, arguments)
        if state.metered is not None:
            self.check_takes_w_prev(state)
        with self.blas_limit():
            update, estimate = self.correct(state, measurement)
            decision = self.decide(state, measurement, estimate, arguments)
            after = self.advance(state, update, estimate, decision)
        return after if self.spec.sensor is None else self._with_gaps_reported(state, after)

    def correct(self, state: State[Memory], measurement: Array) -> tuple[Update | None, Array]:
        """Return the filter's update, if there is a filter, and the state to act on."""
        return self.estimator.correct(state, measurement, self.around(state.time, state.memory))

    def around(self, time: int, memory: Memory | None) -> Point:
        """Return where the filter linearises a nonlinear model, if not at its estimate."""
        return None

    def advance(
        self, state: State[Memory], update: Update | None, x: Array, decision: Decision[Memory]
    ) -> State[Memory]:
        """Return the state after a decision, with the filter's prediction of the next step."""
        u, conditions, plan, memory, search, watch, noise_scale = decision
        row = 0 if self.endless else state.time
        peak = state.peak
        if self.replans and (peak is not None or conditions.charges.has_peak):
            peak = Peak.after_step(self.spec, conditions, row, x, peak)
        around = self.around(state.time, memory)
        posterior = None
        if self.is_nonlinear and update is not None and around is None:
            posterior = Prior(x, update.posterior_factor)
        return State(
            time=state.time + 1,
            u_prev=u,
            prior=self.estimator.predict(state, update, x, u, conditions.w_mean[row], around),
            conditions=conditions,
            memory=memory,
            search_state=search,
            plan=plan,
            estimate=x[..., : self.spec.plant.states],
            posterior=posterior,
            lost=state.lost,
            covered_from=state.covered_from,
            metered=state.metered,
            peak=peak,
            earlier_steps=state.earlier_steps,
            watch=watch,
            noise_scale=max(noise_scale, state.noise_scale),
            history=self.next_history(state),
        )

    def warning(self, before: State[Memory], after: State[Memory]) -> str | None:
        """Return what the user is to be warned of after a step, if nothing has been said yet."""
        # An open loop plays a plan that the user already has, safest or not.
        return None if after.plan is None or after.plan is before.plan else shortfall_of(after.plan)

    def alarm(self, before: State[Memory], after: State[Memory]) -> str | None:
        """Return what the user is to be warned of after a step, whatever has been said."""
        return None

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

    def ready_for(
        self, keywords: Mapping[str, Any], state: State[Memory]
    ) -> tuple[Self, State[Memory]]:
        """Return a law that can take these keywords of `step`, and the state carried over to it."""
        return self, state

    def _with_gaps_reported(self, before: State[Memory], after: State[Memory]) -> State[Memory]:
        """Void the promise after a lost sample: it was made for a filter that gets them all."""
        time = before.time
        covered_from = before.covered_from
        is_recovering = time < covered_from and not np.array_equal(
            after.prior.cov_factor, before.prior.cov_factor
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
            first_mean(self.spec, np.zeros(len(self.estimator.measured)), ())

    def check_takes_w_prev(self, state: State[Memory]) -> None:
        """Refuse a metered disturbance, if the promise was made without one."""
        if self.spec.offset_free:
            raise self.refusal(
                "w_prev with offset_free",
                "a meter hides a lasting error of the forecast from the integrators",
                "w_mean for the meter's reading, which then counts as lasting",
            )

    def blas_limit(self) -> AbstractContextManager[None]:
        """Limit BLAS to one thread, unless the problem is too small for that to matter."""
        return _NO_LIMIT if self._is_unthreaded else one_thread()

    def refusal(self, what: str, why: str, alternative: str) -> InputError:
        """Return the error for something that this law cannot promise."""
        return refusal(self.name, what, why, alternative)


def _outputs_that_matter(spec: Spec) -> Mask:
    """Return the outputs that have a weight or a limit."""
    limits = spec.limits
    is_limited = limits.H[limits.is_set, spec.plant.layout.y].any(axis=0)
    return np.asarray(is_limited | spec.weights.y.reshape(-1, spec.plant.ny).any(axis=0))
