"""What a step needs of the past: the run's start, a metered disturbance, and the peak paid for.

Towards the peak, an output that is not known exactly counts with its expected value.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, at_time, has_settled, squared_up
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, vector_by_name
from smpc.inputs.validation import as_choice, as_vector
from smpc.model.plant import Plant
from smpc.prediction.kalman import Prior
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec
from smpc.riccati import conditioned

# A first reading further than this many deviations from the operating point is not at it.
_MOST_DEVIATIONS = 5.0
_ROUNDING = 1e-9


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
        noise = np.hstack([C @ spec.initial_root, sensor.v_root])
        measurement = plant.y_op if sensor.reads_outputs else C @ plant.x_op + sensor.offsets[0]
        return cls(measurement, _MOST_DEVIATIONS * np.linalg.norm(noise, axis=1))


def check_needs_no_u_prev(spec: Spec, x0: Array | None, measurement: Array | None = None) -> None:
    """Refuse a start that leaves it unknown what the dead times of the inputs hold."""
    plant = spec.plant
    lines = spec.plant.lines
    if lines.known == lines.own:
        return
    is_at_rest = x0 is None or np.allclose(x0, plant.x_op, rtol=_ROUNDING, atol=0)
    if measurement is not None:
        rest = Rest.of(spec)
        is_at_rest &= not (np.abs(measurement - rest.measurement) > rest.tolerance).any()
    if not is_at_rest:
        raise missing_u_prev()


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


class Metered(NamedTuple):
    """What is known at a step once the last disturbance has been read."""

    prior: Prior
    #: That disturbance less its prediction; NaN where it is not metered.
    errors: Array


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
    regression, root = conditioned(prior.root, prior.root[places])
    mean = prior.mean + regression @ (values - prior.mean[places])
    root = squared_up(root)
    mean[places] = values
    # Once settled it repeats exactly, so that what was built for it can be used again.
    if last is not None and has_settled(root, last.prior.root):
        root = last.prior.root
    return Metered(Prior(mean, root), errors)


class Peak(NamedTuple):
    """The peak that the last step planned with, and what the next needs to raise it."""

    #: Shape (ny,).
    level: Array
    #: The last step's state, and the mean of ``(w, p)`` at that step and at the next.
    x: Array
    w: Array
    #: Which outputs of those two steps count towards the peak, shape (2, ny).
    counts: Mask

    @classmethod
    def without_steps(cls, spec: Spec, conditions: Conditions) -> "Peak":
        """Return the peak of some conditions, to which no step has added yet."""
        plant = spec.plant
        x = np.zeros(plant.states)
        w = plant.expected(x, conditions.w_mean[:2])
        return cls(conditions.charges.y_peak[0], x, w, np.zeros((2, spec.plant.ny), dtype=bool))

    @classmethod
    def after_step(
        cls, spec: Spec, conditions: Conditions, row: int, x: Array, last: "Peak | None"
    ) -> "Peak":
        """Return the peak after a step from the state x, which is at this row of its conditions."""
        plant = spec.plant
        rows = slice(row, row + 2)
        level = conditions.charges.y_peak[0]
        counts = conditions.charges.y_peak_price[rows] > 0
        # Without feedthrough, an output belongs to the step before it, and to that step's period.
        was_due = False if last is None else last.counts[1] & (level >= last.level)
        counts[0] = np.where(plant.ever_fed_through, counts[0], was_due)
        counts[1] &= ~plant.ever_fed_through
        w = plant.expected(x, conditions.w_mean[rows])
        return cls(level, x[: plant.states], w, counts)

    def with_last_step(
        self, spec: Spec, time: int, u_prev: Array, metered: Metered | None
    ) -> Array:
        """Return the level with the outputs of the step before `time`, under the input applied."""
        w = self.w[0].copy()
        if metered is not None:
            w[: len(metered.errors)] += np.nan_to_num(metered.errors)
        return _raised(self.level, self.counts[0], spec, time - 1, self.x, u_prev, w)

    def in_conditions(
        self,
        conditions: Conditions,
        spec: Spec,
        time: int,
        x: Array,
        u_prev: Array,
        metered: Metered | None,
    ) -> Conditions:
        """Return the conditions with the peak of all outputs that are paid for at the state x."""
        level = self.with_last_step(spec, time, u_prev, metered)
        level = _raised(level, self.counts[1], spec, time, x, u_prev, self.w[1])
        return replace(conditions, charges=conditions.charges.changed({"y_peak": level}))


def _raised(
    level: Array, counts: Mask, spec: Spec, time: int, x: Array, u: Array, w: Array
) -> Array:
    if not counts.any():
        return level
    plant = spec.plant
    y = plant.outputs(time, x[None, : plant.states], u[None], w[None])[0]
    return np.where(counts, np.fmax(level, y), level)
