"""The limits by which a run is judged, and what a measurement shows of them and of the noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import (
    NO_SPREAD,
    Array,
    Indices,
    Mask,
    at_time,
    ever_nonzero,
    frozen,
    without_rounding,
    zero_padded,
)
from smpc.controllers.state import Memory, State
from smpc.errors import InputError
from smpc.inputs.validation import as_choice
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Matrices
from smpc.planning.plan import Plan
from smpc.problem.spec import Spec
from smpc.resources import BoundedCache
from smpc.riccati import output_arrival_steps

#: How a limit is seen at one step: measured, estimated, or estimated only since a sample was lost.
MEASURED, ESTIMATED, LOST = range(3)

#: What ``violated=`` says of each limit; None where it says nothing.
Verdict = list[bool | None]

_MOST_WEIGHTS = 16
_ONE = np.ones(1)


class Reading(NamedTuple):
    """How far inside each limit its signal is, and how that was seen."""

    #: Infinite for a limit that is not in force.
    slack: Array
    sights: tuple[int, ...]


class OpenReading(NamedTuple):
    """A reading of outputs with feedthrough, which the step's input and noise have yet to move."""

    reading: Reading
    #: The input that it is for, and what another one takes off the slack.
    u: Array
    per_input: Array
    #: What the error in the prediction of the next state, which shows the noise, takes off it.
    per_error: Array

    def closed(self, applied: Array, error: Array) -> Reading:
        """Return the reading as it has turned out."""
        moved = self.per_input.dot(applied - self.u) + self.per_error.dot(error)
        return Reading(self.reading.slack - moved, self.reading.sights)


class JudgedLimits:
    """The limits on the outputs that a long run reaches. An input that is returned keeps its own.

    Attributes
    ----------
    columns : (limits,) int ndarray
        Where they are in the problem's table.
    labels : list of str
    places : (the table's columns,) int ndarray
        Each column's place among them, or their number if it is not judged.
    are_all_left_out : bool
        Whether there are limits on the outputs, but none that a run reaches.
    is_set, none_upcoming : (steps, limits) ndarray
        Which are set at the next steps, up to the first at which all are; and a table of no values.
    """

    def __init__(self, spec: Spec) -> None:
        limits = spec.limits
        on_outputs = limits.is_set & ~limits.on_inputs & ~limits.on_mean
        is_reached = np.isfinite(limits.over_long_run(spec.plant, spec.horizon + 1)[-1])
        is_judged = on_outputs & (limits.is_box | is_reached)
        is_judged[limits.added_column] = spec.expects_added_rows
        self.columns = np.flatnonzero(is_judged)
        self.labels = [limits.labels[column] for column in self.columns]
        self.with_input = limits.with_input[self.columns]
        count = len(self.labels)
        self.places = np.full(len(limits.H), count)
        self.places[self.columns] = np.arange(count)
        self.are_all_left_out = bool(on_outputs.any()) and not self.labels

        is_set = np.isfinite(limits.receding_h[1:, self.columns])
        self.is_set = is_set[: is_set.argmax(axis=0).max(initial=0) + 1]
        self.none_upcoming = frozen(np.full(self.is_set.shape, np.inf))
        self._by_name = {label: [place] for place, label in enumerate(self.labels)}
        for name, columns in limits.columns.items():
            if places := [place for place in self.places[columns].tolist() if place < count]:
                self._by_name[name] = places
        self._needs_names = spec.scope == "limit" and len(self.labels) > 1

    def now(self, upcoming: Array, table: Array) -> Array:
        """Return the values for this step's outputs. Those that go with its input are its own."""
        return np.where(self.with_input, table[0, self.columns], upcoming[0])

    def moved_on(self, upcoming: Array, table: Array, tolerance: Array | None) -> Array:
        """Return the values for the steps after this one, whose plan had the limits `table`.

        A limit that starts late, as after a dead time, keeps the value that it was last given.
        """
        given = table[1 : len(upcoming) + 1].take(self.columns, axis=1)
        if tolerance is not None:
            given += tolerance
        if len(upcoming) == 1:
            return given
        return np.where(self.is_set, given, np.vstack([upcoming[1:], self.none_upcoming[0]]))

    def largest_risks(self, plan: Plan) -> list[float]:
        """Return the most risk that each limit has in a plan, at any one step."""
        rows = plan.details.prediction.rows
        largest = np.zeros(len(self.labels) + 1)
        noise = plan.details.prediction.noise_under(plan.details.conditions)
        np.maximum.at(
            largest, self.places[rows.columns], noise.row_risks(plan.details.candidate.slack)
        )
        return largest[:-1].tolist()

    def tolerance(self, plan: Plan) -> Array | None:
        """Return how far rounding may put an output with no variance beyond each limit."""
        table = plan.details.tolerances(is_first=True)
        return None if table is None else table.max(axis=0)[self.columns]

    def verdict(self, violated: Any) -> Verdict:
        """Check a user's `violated`."""
        verdict: Verdict = [None] * len(self.labels)
        if violated is None:
            return verdict
        if not isinstance(violated, Mapping):
            said = _as_truth("violated", violated)
            if self._needs_names and said:
                raise InputError(
                    "violated must say which limit it was, since scope='limit' holds a rate for "
                    f"each; pass a dict such as {{{self.labels[0]!r}: True}}"
                )
            return [said] * len(self.labels)
        # A single limit's own entry overrules that of its box or polytope.
        for name in sorted(violated, key=lambda name: name in self.labels):
            for place in self._by_name[as_choice("each limit in violated", name, self._by_name)]:
                verdict[place] = _as_truth(f"violated[{name!r}]", violated[name])
        return verdict


def _as_truth(name: str, value: Any) -> bool:
    """Return a truth value. A block's signal gives it as 0 or 1."""
    array = np.asarray(value, dtype=object)
    if array.size != 1 or not any(array.item() is v or array.item() == v for v in (True, False)):
        raise InputError(
            f"{name} must be True or False, or a dict of them by limit, got {value!r}; for an "
            "array of comparisons, pass its any()"
        )
    return bool(array.item())


class _Weights(NamedTuple):
    """How one step's ``(measurement, prediction, estimate, 1)`` bears on the limits."""

    #: Give the limits' signals. With feedthrough they give only the measurement's correction.
    #: Further rows give the errors in the prediction of the measurement, and of the plant's states.
    signals_and_errors: Array
    #: Gives errors in standard deviations from the measurement's.
    normalising: Array
    #: Gives from their squares one for each level.
    pooling: Array
    #: What lasting errors add to each limit's signal at the steps 0, 1 and so on; the last holds.
    per_bias: Array
    sights: tuple[int, ...]
    #: As in an `OpenReading`.
    per_input: Array
    per_error: Array


class Observation(NamedTuple):
    """What one measurement has shown."""

    signals: Array
    #: The errors in the prediction of the measurement, and then of the plant's states.
    errors: Array
    weights: _Weights


class Monitor:
    """Reads the limits on the outputs in these `columns` of the problem's table.

    Attributes
    ----------
    has_feedthrough : bool
        Whether some limit's signal is known only a step late, once its input and noise are.
    """

    def __init__(self, spec: Spec, columns: Indices) -> None:
        self._sensor = spec.sensor
        self._plant = plant = spec.plant
        self._H = spec.limits.H[columns, plant.layout.y]
        matrices = plant.over(0, plant.steps)
        self.has_feedthrough = bool(
            (np.abs(self._H) @ np.abs(np.c_[matrices.D, matrices.Dw])).any()
        )
        arrivals = output_arrival_steps(*map(ever_nonzero, plant.matrices[:4]))
        lags = np.where(self._H != 0, arrivals, np.inf).min(axis=1)
        self._lags = np.minimum(np.where(self._H.any(axis=1), lags, 0), spec.horizon).astype(int)
        self._is_nonlinear = isinstance(spec.plant, NonlinearPlant)
        self._weights: BoundedCache[_Weights] = BoundedCache(_MOST_WEIGHTS)

    def weights(self, state: State[Memory], x: Array) -> _Weights:
        """Return those of a step, at which the filter has estimated x."""
        if self._is_nonlinear:
            return self._weights_at(state, x)
        key = (min(state.time, self._plant.steps - 1), state.prior.cov_factor.tobytes(), state.lost)
        return self._weights.get(key, lambda: self._weights_at(state, x))

    def observe(self, state: State[Memory], measurement: Array, x: Array) -> Observation:
        """Compare a measurement, from which the filter has estimated x, with its prediction."""
        prediction = state.prior.mean
        assert prediction is not None
        weights = self.weights(state, x)
        found = weights.signals_and_errors.dot(np.concatenate([measurement, prediction, x, _ONE]))
        return Observation(found[: len(self._H)], found[len(self._H) :], weights)

    def open_reading(
        self, time: int, seen: Observation, x: Array, u: Array, w_mean: Array, limits: Array
    ) -> OpenReading:
        """Return the reading of outputs with feedthrough, once the step's input u is chosen."""
        held = self._plant.expected(x, w_mean[None])
        weights = seen.weights
        y = self._plant.outputs(time, x[None, : self._plant.states], u[None], held)[0]
        reading = Reading(limits - self._H @ y - seen.signals, weights.sights)
        return OpenReading(reading, u, weights.per_input, weights.per_error)

    def closed(self, reading: OpenReading, state: State[Memory], x: Array) -> Reading:
        """Return the last step's outputs with feedthrough, given this step's state and estimate."""
        assert state.prior.mean is not None
        inferred = reading.closed(state.u_prev, (x - state.prior.mean)[: self._plant.nx])
        if state.metered is None:
            return inferred
        # Where all the noise in a signal is metered, nothing has to be inferred of it.
        matrices = self._linear_at(state._replace(time=max(state.time - 1, 0)), x)[0]
        errors = state.metered.errors
        rows = self._H @ matrices.Dw
        is_metered = rows.any(axis=1) & ~rows[:, np.isnan(errors)].any(axis=1)
        is_metered &= np.array(inferred.sights) != LOST
        slack = reading.closed(state.u_prev, np.zeros(self._plant.nx)).slack - rows @ np.nan_to_num(
            errors
        )
        of_past_w = (self._H @ matrices.C)[:, self._plant.lines.of_disturbances].any(axis=1)
        sights = np.where(
            is_metered & ~of_past_w & (self._sensor is None), MEASURED, inferred.sights
        )
        return Reading(np.where(is_metered, slack, inferred.slack), tuple(sights.tolist()))

    def _weights_at(self, state: State[Memory], x: Array) -> _Weights:
        sensor = self._sensor
        nx = self._plant.nx
        padded = self._plant.padded
        matrices, y_offset = self._linear_at(state, x)
        lines = self._plant.lines
        rows = self._H @ matrices.C
        prior_factor = state.prior.cov_factor[: lines.states]
        noise_rows = without_rounding(self._H @ matrices.Dw, np.abs(self._H) @ np.abs(matrices.Dw))
        if sensor is None:
            C = np.eye(nx)
            offset = np.zeros(nx)
            cov_factor = prior_factor[:nx]
            # The next state shows the noise that an output holds, if that moves the state too.
            per_error, _ = _in_terms_of(noise_rows, matrices.Bw[:nx])
            of_measurement = rows[:, :nx]
            is_lost = np.zeros(len(rows), dtype=bool)
            is_measured = ~rows[:, lines.of_disturbances].any(axis=1)
        else:
            C = matrices.C if sensor.reads_outputs else at_time(sensor.C, state.time)
            C = zero_padded(C, lines.states)
            offset = y_offset if sensor.reads_outputs else sensor.offset_at(state.time)
            arrived = ~np.isin(np.arange(len(C)), state.lost)
            cov_factor = np.hstack([C @ prior_factor, sensor.v_factor]) * arrived[:, None]
            # The past inputs need no sensor.
            unknown = np.r_[:nx, lines.of_disturbances]
            of_measurement, is_measured = self._from_sensor(
                rows[:, unknown], C[:, unknown], arrived
            )
            _, is_measurable = self._from_sensor(
                rows[:, unknown], C[:, unknown], np.ones_like(arrived)
            )
            is_lost = (is_measurable & ~is_measured) | ~arrived.any()
            per_error = np.zeros((len(rows), nx))
        # Noise is never measured. It is inferred by the model, which may be wrong.
        is_measured = is_measured & ~noise_rows.any(axis=1)

        # Below, each signal is the matrix that gives it from what is known.
        sizes = [len(C), len(x), len(x)]
        measurement, prediction, estimate, one = np.split(np.eye(sum(sizes) + 1), np.cumsum(sizes))
        error = measurement - padded(C) @ prediction - offset[:, None] * one
        residual = measurement - padded(C) @ estimate - offset[:, None] * one
        signals = of_measurement @ residual
        if not self.has_feedthrough:
            signals += padded(rows) @ estimate + (self._H @ y_offset)[:, None] * one
        normalising, pooling = _normalisation(of_measurement, cov_factor)
        sights = tuple(np.select([is_lost, is_measured], [LOST, MEASURED], ESTIMATED).tolist())
        return _Weights(
            np.vstack([signals, error, (estimate - prediction)[:nx]]),
            normalising,
            pooling,
            self._per_bias(matrices, of_measurement, C[:, :nx], per_error),
            sights,
            self._H @ matrices.D,
            per_error,
        )

    def _per_bias(
        self, matrices: Matrices, of_measurement: Array, C: Array, per_error: Array
    ) -> Array:
        """Follow a lasting push on the states up to the step at which an input can answer it."""
        nx = self._plant.nx
        push = np.eye(len(matrices.A), nx)
        pushed = np.zeros_like(push)
        on_states = per_error - of_measurement @ C
        by_step = [on_states]
        for step in range(1, self._lags.max(initial=0) + 1):
            pushed = matrices.A @ pushed + push
            grown = on_states + self._H @ matrices.C @ pushed
            by_step.append(np.where((step <= self._lags)[:, None], grown, by_step[-1]))
        return np.array([np.hstack([of_measurement, each]) for each in by_step])

    def _linear_at(self, state: State[Memory], x: Array) -> tuple[Matrices, Array]:
        """Return the matrices of a step, and what an output without feedthrough adds to C x."""
        time = state.time
        plant = self._plant
        if not isinstance(plant, NonlinearPlant):
            return plant.at(time), plant.offsets.at(time).y
        held = plant.expected(x, state.conditions.w_mean[:1])
        x = x[: plant.states]
        point = x[None], state.u_prev[None], held
        # Where it has no slopes, the model's own ones still tell which signal depends on which.
        matrices = (plant.along(time, *point) or plant).at(0)
        return matrices, np.nan_to_num(plant.outputs(time, *point)[0]) - matrices.C @ x

    def _from_sensor(self, rows: Array, C: Array, arrived: Mask) -> tuple[Array, Mask]:
        """Return the weights that give the limits' signals from a measurement, and which have."""
        assert self._sensor is not None
        if self._sensor.reads_outputs:
            is_measured = ~np.asarray(self._H[:, ~arrived].any(axis=1))
            return self._H * is_measured[:, None], is_measured
        # Among sensors that repeat each other, these weights give the least noise.
        whitening = np.linalg.inv(np.linalg.cholesky(self._sensor.v_cov[np.ix_(arrived, arrived)]))
        of_whitened, is_measured = _in_terms_of(rows, whitening @ C[arrived])
        weights = np.zeros((len(rows), len(C)))
        weights[:, arrived] = of_whitened @ whitening
        return weights, is_measured


def _in_terms_of(rows: Array, known: Array) -> tuple[Array, Mask]:
    """Return the least W with ``W known = rows``, and the rows that have one. The others' is 0."""
    if not rows.any() or not known.any():
        return np.zeros((len(rows), len(known))), ~np.asarray(rows.any(axis=1))
    # The columns may be in any units.
    units = np.linalg.norm(known, axis=0)
    is_unknown = np.asarray(rows[:, units == 0].any(axis=1))
    rows, known = (matrix[:, units > 0] / units[units > 0] for matrix in (rows, known))
    weights = rows @ np.linalg.pinv(known, rcond=1e-10)
    misses = np.linalg.norm(weights @ known - rows, axis=1)
    is_exact = (misses <= 1e-6 * np.linalg.norm(rows, axis=1)) & ~is_unknown
    return weights * is_exact[:, None], is_exact


def _normalisation(of_error: Array, cov_factor: Array) -> tuple[Array, Array]:
    """Return what puts errors with the square root `cov_factor` in deviations, and their `pooling`.

    A limit that no noise reaches in one step, or that is not measured, gets the pooled error.
    """
    limits = len(of_error)
    weights = np.vstack([of_error, np.eye(len(cov_factor))])
    cov_factors = without_rounding(weights @ cov_factor, np.abs(weights) @ np.abs(cov_factor))
    deviations = np.linalg.norm(cov_factors, axis=1)
    is_random = deviations > NO_SPREAD
    is_pooled = is_random & (np.arange(len(weights)) >= limits)
    pooling = np.tile(is_pooled / max(is_pooled.sum(), 1), (limits + 1, 1))
    own = np.flatnonzero(is_random[:limits])
    pooling[own] = 0.0
    pooling[own, own] = 1.0
    return weights[is_random] / deviations[is_random, None], pooling[:, is_random]


def present_outputs(spec: Spec, state: State[Memory], measurement: Array, x: Array) -> Array:
    """Return the outputs as measured, or else by the estimate x."""
    plant = spec.plant
    sensor = spec.sensor
    held = plant.expected(x, state.conditions.w_mean[:1])
    y = plant.outputs(state.time, x[None, : plant.states], state.u_prev[None], held)[0]
    if sensor is None or not sensor.reads_outputs:
        return y
    return np.where(np.isin(np.arange(len(y)), state.lost), y, measurement)
