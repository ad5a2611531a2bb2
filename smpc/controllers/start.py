"""What a run needs to know of the time before its first step."""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, at_time
from smpc.errors import InputError
from smpc.problem.problem import Problem

# A first reading further than this many deviations from the operating point is not at it.
_MOST_DEVIATIONS = 5.0
_ROUNDING = 1e-9


class Rest(NamedTuple):
    """What `step` is given at the operating point, and by how much noise may change that."""

    measurement: Array
    tolerance: Array

    @classmethod
    def of(cls, problem: Problem) -> "Rest":
        """Return that of the problem's state, or of its sensor."""
        model, sensor = problem.model, problem.data.measurement
        if sensor is None:
            return cls(model.x_op, _ROUNDING * np.abs(model.x_op))
        C = at_time(sensor.C, 0)[:, : model.nx]
        noise = np.hstack([C @ problem.data.initial_root, sensor.v_root])
        measurement = model.y_op if sensor.reads_outputs else C @ model.x_op + sensor.offsets[0]
        return cls(measurement, _MOST_DEVIATIONS * np.linalg.norm(noise, axis=1))


def check_needs_no_u_prev(
    problem: Problem, x0: Array | None, measurement: Array | None = None
) -> None:
    """Refuse a start that leaves it unknown what the dead times of the inputs hold."""
    model, lines = problem.model, problem.model.dynamics.lines
    if lines.known == lines.own:
        return
    is_at_rest = x0 is None or np.allclose(x0, model.x_op, rtol=_ROUNDING, atol=0)
    if measurement is not None:
        rest = Rest.of(problem)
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


def first_mean(problem: Problem, measurement: Array, lost: tuple[int, ...]) -> Array:
    """Return the state that a first reading shows, or refuse one that shows only a part of it."""
    first = problem.data.first_reading
    if first is None or first.directions_seen() < problem.model.nx:
        cause = "x0_cov needs a mean" if first is None else "the sensor shows only part of it"
        raise InputError(
            f"the filter has no estimate of the initial state, and {cause}; call reset(x0) before "
            "the first step"
        )
    return problem.model.x_op + first.gain(lost) @ (measurement - Rest.of(problem).measurement)


def check_first_reading(problem: Problem, lost: tuple[int, ...]) -> None:
    """Refuse a first reading that has lost what it was to decide."""
    first = problem.data.first_reading
    if first is not None and first.directions_seen(lost) < first.directions_seen():
        raise InputError(
            "the first reading has a NaN, and without x0_cov nothing else is known of what that "
            "entry shows. Start with a whole reading, or give the Problem an x0_cov that says how "
            "well you know the x0 given to reset"
        )
