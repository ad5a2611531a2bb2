"""All that a controller carries from one step to the next, and one walker over its numbers."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from smpc.arrays import Array, Indices, Mask
from smpc.planning.plan import Plan
from smpc.prediction.kalman import Lost, Prior
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

#: What one kind of controller remembers: numbers and arrays of fixed shapes, in named tuples.
Memory = TypeVar("Memory")
_Value = TypeVar("_Value")
#: A part of a saved state, as JSON holds it.
Saved = dict[str, Any]


class Metered(NamedTuple):
    """What is known at a step once the last disturbance has been read."""

    prior: Prior
    #: That disturbance less its prediction; NaN where it is not metered.
    errors: Array


class Fit(NamedTuple):
    """What a reading has shown of the uncertain parameters, for the filter's update."""

    #: The most probable augmented state.
    x: Array
    #: Whether no plausible parameters explain it, so that it is to leave them alone.
    holds_parameters: bool


class Peak(NamedTuple):
    """The peak that the last step planned with, and what the next needs to raise it.

    An output that is not known exactly counts with its expected value.
    """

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
        return cls(conditions.charges.y_peak[0], x, w, np.zeros((2, plant.ny), dtype=bool))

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


class Watch(NamedTuple):
    """How the plans of a receding horizon have grown."""

    #: A plan that takes a state further than this sets a record. Zero before the first plan.
    thresholds: Array
    #: Once the loop is held: the largest deviation in each column of the table of limits.
    spread: Array
    #: Each state's records that count towards trying the loop.
    records: Indices
    #: How often the loop was found to run away.
    runaways: int = 0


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
    #: What an extended filter knew at the last step, should another input turn out to have acted.
    posterior: Prior | None = None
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
    #: None but for a receding horizon.
    watch: Watch | None = None
    #: How many times as large a nonlinear model's first plan had to take the noise.
    noise_scale: float = 1.0
    #: Within a step, on uncertain parameters.
    fit: Fit | None = None
    #: That of the `Switches` before the last input, which the user may yet correct; None without.
    history: Indices | None = None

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
        return not (self.time or self.earlier_steps)


class Decision(NamedTuple, Generic[Memory]):
    """The input that a law has chosen, with the parts of the next `State` that go with it."""

    u: Array
    conditions: Conditions
    plan: Plan | None
    memory: Memory | None = None
    search_state: Any = None
    watch: Watch | None = None
    noise_scale: float = 1.0


def leaves(value: Any, path: str = "") -> dict[str, Array]:
    """Return the numbers and arrays in nested tuples by their paths, such as "prior.root"."""
    if not isinstance(value, tuple):
        return {} if value is None else {path: np.asarray(value)}
    found: dict[str, Array] = {}
    for inner, part in _parts(value, path):
        found |= leaves(part, inner)
    return found


def with_leaves(blank: _Value, values: Mapping[str, Any], path: str = "") -> _Value:
    """Return `blank` with the values given for some of its `leaves`, in its shapes and types."""
    kind: Any = type(blank)
    if isinstance(blank, tuple):
        parts = [with_leaves(part, values, inner) for inner, part in _parts(blank, path)]
        rebuilt: Any = kind(parts) if kind is tuple else kind(*parts)
        return rebuilt
    if path not in values or blank is None:
        return blank
    array: Any = array_like(np.asarray(blank), values[path])
    return array if kind is np.ndarray else array.item()


def _parts(value: tuple[Any, ...], path: str) -> list[tuple[str, Any]]:
    names = getattr(value, "_fields", range(len(value)))
    return [(f"{path}.{name}".lstrip("."), part) for name, part in zip(names, value, strict=True)]


def array_like(blank: NDArray[Any], saved: Any) -> NDArray[Any]:
    """Return saved numbers in the shape and type of `blank`; JSON keeps neither of an empty one."""
    return np.array(saved, dtype=float).astype(blank.dtype).reshape(blank.shape)


def are_same(first: Any, second: Any) -> bool:
    """Tell whether two descriptions agree, but for the rounding of another machine or library."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(are_same(first[k], second[k]) for k in first)
    one = np.asarray(as_json(first))
    other = np.asarray(as_json(second))
    if one.size == other.size == 0:
        return True
    if one.shape != other.shape or one.dtype.kind not in "if" or other.dtype.kind not in "if":
        return np.array_equal(one, other)
    # Rows and columns may be in any units, so an entry near zero is judged beside its own.
    sizes = np.atleast_2d(np.maximum(np.abs(one), np.abs(other)))
    beside = np.sqrt(sizes.max(axis=-1, keepdims=True) * sizes.max(axis=-2, keepdims=True))
    return bool((np.abs(one - other) <= 1e-6 * sizes + 1e-10 * beside + 1e-15 * sizes.max()).all())


def as_json(value: Any) -> Any:
    """Return a value in JSON's own types. It has no infinity and no NaN, so those become text."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind != "f" or np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: as_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value
