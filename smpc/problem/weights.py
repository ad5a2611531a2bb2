"""The weights of the quadratic cost, each of which may have a time axis."""

from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, at_time, frozen, over_time, steps_of
from smpc.errors import InputError
from smpc.frames import as_pandas
from smpc.labels import series_by_name, symmetric_by_name
from smpc.problem.series import as_series, filled
from smpc.validation import as_array, as_semidefinite, is_definite


class Weights(NamedTuple):
    """Those on x, u, y and Δu. Entry t of a time axis is for step t; the last holds for ever."""

    x: Array
    u: Array
    y: Array
    du: Array

    @classmethod
    def of(cls, Q: Array, R: Array, Qy: Array, Rd: Array, count_from_0: Mask) -> "Weights":
        """Return a user's weights, whose first entries for x and y are for step 1.

        That of the outputs that `count_from_0` is for step 0, as the inputs' is.
        """
        outputs = _from_step_1(Qy)
        if Qy.ndim == 3 and count_from_0.any():
            if Qy[:, count_from_0][:, :, ~count_from_0].any():
                raise InputError(
                    "an output_weight with a time axis cannot join an output that has feedthrough "
                    "with one that has none, since their entries are for different steps; make "
                    "those cross terms zero, or pass hold_last_input=True"
                )
            outputs = np.where(count_from_0, over_time(Qy, 0, len(outputs)), outputs)
        return cls(_from_step_1(Q), R, outputs, Rd)

    @property
    def steps(self) -> int:
        """The length of the longest time axis; 1 if nothing varies."""
        return max(map(steps_of, self))

    def at(self, time: int) -> "Weights":
        """Return the weights of one step."""
        return Weights(*(at_time(weight, time) for weight in self))

    def over(self, start: int, count: int) -> "Weights":
        """Return the weights of so many steps, which then count from 0."""
        return Weights(*(w if w.ndim == 2 else over_time(w, start, count) for w in self))

    def are_definite_in_the_inputs(self) -> bool:
        """Tell whether those on u and Δu alone make the cost strictly convex."""
        on_inputs = (over_time(weight, 0, self.steps) for weight in (self.u, self.du))
        return all(map(is_definite, np.unique(np.add(*on_inputs), axis=0)))


def as_stage_weight(name: str, value: Any, signals: tuple[str, ...], horizon: int) -> Array:
    """Check a weight: a scalar, a diagonal or a matrix, or a diagonal or a matrix for each step."""
    if _is_diagonal_over_time(as_pandas(value), len(signals), horizon):
        lengths = range(horizon, 2**62)
        by_name = series_by_name(name, value, signals)
        diagonals = filled(as_series(name, by_name, signals, lengths, infinite=False), 0.0)
        value = diagonals[..., None] * np.eye(len(signals))
    value = symmetric_by_name(name, value, signals, missing=0.0)
    weight = as_semidefinite(name, value, len(signals), varying=True)
    if weight.ndim == 3 and len(weight) < horizon:
        raise InputError(
            f"{name} covers {len(weight)} steps, but horizon is {horizon}; give a weight for every "
            "step, with time as the first axis"
        )
    return weight


def _is_diagonal_over_time(value: Any, size: int, horizon: int) -> bool:
    """Tell whether a value is a series. One that could be a matrix, or one diagonal, is that."""
    try:
        shape = as_array("a weight", value).shape
    except InputError:
        return False
    if len(shape) == 1:
        return size == 1 and shape[0] >= max(horizon, 2)
    return len(shape) == 2 and shape[1] == size != shape[0] >= max(horizon, 2)


def _from_step_1(weight: Array) -> Array:
    return weight if weight.ndim == 2 else frozen(np.concatenate([weight[:1], weight]))
