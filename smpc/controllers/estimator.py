"""What is known of the state: from the run's start, its readings, its inputs and a meter."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from smpc.arrays import Array, at_time, frozen, has_settled, squared_up
from smpc.controllers.parameters import with_fitted_parameters
from smpc.controllers.state import Memory, Metered, State
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, vector_by_name
from smpc.inputs.validation import as_choice, as_signals, as_vector
from smpc.model.angles import nearest
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant
from smpc.prediction.kalman import ExtendedKalmanFilter, KalmanFilter, Point, Prior
from smpc.problem.spec import Spec
from smpc.problem.turns import first_outputs, first_state, reading_periods
from smpc.riccati import Update, conditioned

# A first reading further than this many deviations from the operating point is not at it.
_MOST_DEVIATIONS = 5.0
_ROUNDING = 1e-9


class Estimator:
    """Turns what `step` is given into the state to act on, and predicts the next one.

    Attributes
    ----------
    kalman : KalmanFilter or None
        None if the state is seen whole, and nothing hidden in it is to be inferred.
    first_factor : ndarray
        A square root of the covariance of the first prior.
    measured : tuple of str
        The names of what `step` takes: the states, or the sensor's signals.
    """

    def __init__(self, spec: Spec, recedes: bool, needs_filter: bool) -> None:
        self.spec = spec
        self._recedes = recedes
        plant = spec.plant
        self.measured = plant.state_names if spec.sensor is None else spec.sensor.names
        # The initial state is independent of the noise that went before it.
        self.first_factor = cov_factor = block_diag(spec.initial_factor, plant.hidden_factor)
        self.kalman: KalmanFilter | None = None
        self._extended: ExtendedKalmanFilter | None = None
        self._fits = None
        if spec.sensor is None and not needs_filter and plant.angles is None:
            return
        arguments = spec.sensor, cov_factor, spec.horizon, spec.first_reading
        if isinstance(plant, NonlinearPlant):
            self.kalman = self._extended = ExtendedKalmanFilter(plant, *arguments)
            if recedes and plant.parameters is not None:
                self._fits = partial(with_fitted_parameters, self._extended, plant)
        else:
            self.kalman = KalmanFilter(plant, *arguments)

    def first_prior(self, x0: ArrayLike | None) -> Prior:
        """Return what is known before the first step. `x0` is the initial state's mean."""
        plant = self.spec.plant
        if x0 is not None:
            return Prior(plant.padded(self.as_state(x0)), self.first_factor)
        # Without a sensor the first step sees the plant's state, and the noise's mean is zero.
        return Prior(
            None if self.spec.sensor else np.zeros(len(self.first_factor)), self.first_factor
        )

    def read(
        self, state: State[Memory], x: ArrayLike, arguments: Mapping[str, Any]
    ) -> tuple[State[Memory], Array]:
        """Return the state with the input applied and the entries lost, and the measurement."""
        if arguments.get("u_prev") is not None:
            state = self.with_applied_input(state, arguments["u_prev"])
        measurement = as_signals("x", x, self.measured, gaps=self.spec.sensor is not None)
        if self.spec.plant.angles is not None:
            measurement = self._in_its_turn(state, measurement)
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
        if self._fits is not None and (not state.is_first or self.spec.sensor is not None):
            state = self._fits(state, measurement)
        return state, measurement

    def _in_its_turn(self, state: State[Memory], measurement: Array) -> Array:
        """Return a measurement with each angle in the turn nearest to what was expected."""
        spec = self.spec
        mean = state.prior.mean
        assert self.kalman is not None
        if state.is_first and spec.sensor is None and state.memory is None:
            return first_state(spec, measurement)
        if mean is not None:
            expected = self.kalman.reading(state.time, mean[None], state.u_prev)[0]
            return nearest(measurement, expected, reading_periods(spec))
        assert spec.sensor is not None
        if spec.sensor.reads_outputs:
            return first_outputs(spec, measurement)
        C = spec.sensor.C[:, : spec.plant.nx]
        rest = Rest.of(spec).measurement
        seen = spec.plant.x_op + np.linalg.pinv(C) @ np.nan_to_num(measurement - rest)
        expected = rest + C @ (first_state(spec, seen) - spec.plant.x_op)
        return nearest(measurement, expected, reading_periods(spec))

    def as_state(self, x0: ArrayLike) -> Array:
        """Check a user's `x0`."""
        return first_state(self.spec, as_signals("x0", x0, self.spec.plant.state_names))

    def with_past(self, state: State[Memory], arguments: Mapping[str, Any]) -> State[Memory]:
        """Return the state with what the arguments tell of the time before this step.

        Before the first step, `u_prev` and the first forecast are taken to have held.
        """
        plant = self.spec.plant
        prior = state.prior
        w_prev = as_w_prev(arguments.get("w_prev"), plant)
        w_mean = state.conditions.w_mean[0 if self._recedes else max(state.time - 1, 0)]
        if state.is_first and state.memory is None and (len(plant.lines) or w_prev is not None):
            assert prior.mean is not None
            forecast = {"w_mean": arguments.get("w_mean")}
            w_mean = state.conditions.changed(self.spec, forecast).w_mean[0]
            mean = plant.state_after(prior.mean[: plant.nx], state.u_prev, w_mean)
            prior = Prior(plant.padded(mean), prior.cov_factor)
        if w_prev is None:
            return state._replace(prior=prior, metered=None)
        return state._replace(
            prior=prior, metered=metered(plant, prior, w_prev, w_mean, state.metered)
        )

    def correct(
        self, state: State[Memory], measurement: Array, around: Point = None
    ) -> tuple[Update | None, Array]:
        """Return the filter's update, if there is a filter, and the state to act on."""
        if self.kalman is None:
            return None, measurement
        prior = state.known
        fit = state.fit
        around = around if fit is None else (fit.x, state.u_prev)
        update, x = self.kalman.correct(
            state.time, prior, measurement, state.u_prev, state.lost, state.is_first, around
        )
        if fit is not None and fit.holds_parameters:
            own = self.spec.plant.hidden("parameters")
            x[own] = fit.x[own]
            others = update.posterior_factor.copy()
            others[own] = 0.0
            kept = np.zeros_like(prior.cov_factor)
            kept[own] = prior.cov_factor[own]
            update = update._replace(posterior_factor=np.hstack([others, kept]))
        return update, frozen(x)

    def predict(
        self,
        state: State[Memory],
        update: Update | None,
        x: Array,
        u: Array,
        w_mean: Array,
        around: Point = None,
    ) -> Prior:
        """Return what is known of the next state."""
        if self.kalman is None or update is None:
            return state.prior
        return self.kalman.predict(state.time, update, x, u, w_mean, around)

    def with_applied_input(self, state: State[Memory], u_prev: Any) -> State[Memory]:
        """Return the state as it would be had the last input been `u_prev`."""
        applied = self.as_input(u_prev)
        prior = state.prior
        w_mean = state.conditions.w_mean[0]
        if self._extended is not None and state.posterior is not None:
            # On nonlinear equations the input also decides the spread.
            if not np.array_equal(applied, state.u_prev):
                prior = self._extended.next_prior(state.time - 1, state.posterior, applied, w_mean)
        elif self.kalman is not None and prior.mean is not None and state.time > 0:
            assert state.estimate is not None
            plant = self.spec.plant
            x = np.tile(state.estimate, (2, 1))
            w = np.tile(plant.expected(prior.mean, w_mean[None]), (2, 1))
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


class Rest(NamedTuple):
    """What `step` is given at the operating point, and by how much noise may change that."""

    measurement: Array
    tolerance: Array

    @classmethod
    def of(cls, spec: Spec) -> "Rest":
        """Return that of the problem's state, or of its sensor."""
        plant = spec.plant
        sensor = spec.sensor
        if sensor is None:
            return cls(plant.x_op, _ROUNDING * np.abs(plant.x_op))
        C = at_time(sensor.C, 0)[:, : plant.nx]
        noise = np.hstack([C @ spec.initial_factor, sensor.v_factor])
        measurement = plant.y_op if sensor.reads_outputs else C @ plant.x_op + sensor.offsets[0]
        return cls(measurement, _MOST_DEVIATIONS * np.linalg.norm(noise, axis=1))


def check_needs_no_u_prev(spec: Spec, x0: Array | None, measurement: Array | None = None) -> None:
    """Refuse a start that leaves unknown what a dead time holds, or where a rate limit starts."""
    plant = spec.plant
    lines = plant.lines
    has_dead_time = lines.known != lines.own
    has_rate_limit = spec.limits.is_set[spec.limits.on_rates].any()
    if not has_dead_time and not (plant.is_identified and has_rate_limit):
        return
    is_at_rest = x0 is None or np.allclose(x0, plant.x_op, rtol=_ROUNDING, atol=0)
    if measurement is not None:
        rest = Rest.of(spec)
        is_at_rest &= not (np.abs(measurement - rest.measurement) > rest.tolerance).any()
    if is_at_rest:
        return
    if has_dead_time:
        raise missing_u_prev()
    raise InputError(
        "u_prev is missing: the rate limits count from the input that was applied last, and an "
        "identified model knows only its mean. Pass that input from the log as u_prev"
    )


def missing_u_prev() -> InputError:
    """Return the error for a dead time whose inputs are not known."""
    return InputError(
        "u_prev is missing: the model has a dead time, and the plant does not start at its "
        "operating point, so the inputs that are on their way are unknown. Pass the input that has "
        "been applied so far as u_prev, such as u_prev=0 if it was off"
    )


def first_mean(spec: Spec, measurement: Array, lost: tuple[int, ...]) -> Array:
    """Return the state that a first reading shows, or refuse one that shows only a part of it."""
    first = spec.first_reading
    if first is None or first.directions_seen() < spec.plant.nx:
        cause = "x0_cov needs a mean" if first is None else "the sensor shows only part of it"
        raise InputError(
            f"the filter has no estimate of the initial state, and {cause}; call reset(x0) before "
            "the first step"
        )
    return spec.plant.x_op + first.gain(lost) @ (measurement - Rest.of(spec).measurement)


def check_first_reading(spec: Spec, lost: tuple[int, ...]) -> None:
    """Refuse a first reading that has lost what it was to decide."""
    first = spec.first_reading
    if first is not None and first.directions_seen(lost) < first.directions_seen():
        raise InputError(
            "the first reading has a NaN, and without x0_cov nothing else is known of what that "
            "entry shows. Start with a whole reading, or give the Problem an x0_cov that says how "
            "well you know the x0 given to reset"
        )


def as_w_prev(value: Any, plant: Plant) -> Array | None:
    """Check a user's `w_prev`, and return it with NaN where it is not metered; None if nowhere."""
    if value is None:
        return None
    names = plant.names_in("w", labels_in(value))
    if isinstance(value, Mapping):
        given = {
            as_choice("each name in w_prev", name, names): each for name, each in value.items()
        }
        value = [
            as_vector(f"w_prev[{name!r}]", given.get(name, np.nan), 1, gaps=True) for name in names
        ]
    value = vector_by_name("w_prev", value, names, missing=np.nan)
    w_prev = as_vector("w_prev", value, len(names), scalar=True, gaps=True)
    if plant.present_noise:
        plant.check_is_only_noise("w_prev", w_prev, np.inf)
    return None if np.isnan(w_prev).all() else w_prev


def metered(
    plant: Plant, prior: Prior, w_prev: Array, w_mean: Array, last: Metered | None
) -> Metered:
    """Condition a prior on the last step's w, whose forecast was `w_mean`."""
    assert prior.mean is not None
    lines = plant.lines
    noise = plant.noise
    read = np.flatnonzero(~np.isnan(w_prev))
    errors = w_prev - w_mean - noise.bias
    signals = len(plant.input_names) + read
    is_delayed = lines.lengths[signals] > 0
    places = lines.place(signals, np.ones_like(signals))[is_delayed]
    values = w_prev[read][is_delayed]
    if noise.states:
        places = np.r_[places, plant.states + read]
        values = np.r_[values, errors[read]]
        errors = errors - prior.mean[plant.states : plant.states + noise.size]
    if not len(places):
        return Metered(prior, errors)
    regression, cov_factor = conditioned(prior.cov_factor, prior.cov_factor[places])
    mean = prior.mean + regression @ (values - prior.mean[places])
    cov_factor = squared_up(cov_factor)
    mean[places] = values
    # Once settled it repeats exactly, so that what was built for it can be used again.
    if last is not None and has_settled(cov_factor, last.prior.cov_factor):
        cov_factor = last.prior.cov_factor
    return Metered(Prior(mean, cov_factor), errors)
