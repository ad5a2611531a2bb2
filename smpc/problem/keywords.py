"""The keywords that take values over time: references, the forecast, prices and the limits."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Indices
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, series_by_name
from smpc.inputs.series import as_series, check_dates_agree, filled, from_step_0, rows_of
from smpc.inputs.validation import as_array, check_keywords, keywords_of
from smpc.model.plant import Plant, Signal
from smpc.problem.obstacle import Obstacle

#: What a keyword takes: a scalar, a vector, an array over time, or a dict of these by signal name.
ConditionLike = ArrayLike | Mapping[str, ArrayLike] | None


class StepKeywords(TypedDict, total=False):
    """The keywords of `step`, `solve` and `simulate`, for editors and type checkers."""

    x_ref: ConditionLike
    u_ref: ConditionLike
    y_ref: ConditionLike
    w_mean: ConditionLike
    u_price: ConditionLike
    y_price: ConditionLike
    y_soft_min: ConditionLike
    y_soft_max: ConditionLike
    y_soft_price: ConditionLike
    y_peak_price: ConditionLike
    y_peak: ConditionLike
    y_min: ConditionLike
    y_max: ConditionLike
    u_min: ConditionLike
    u_max: ConditionLike
    du_min: ConditionLike
    du_max: ConditionLike
    u_prev: ConditionLike
    w_prev: ConditionLike
    guess: ConditionLike
    obstacles: Sequence[Obstacle] | Obstacle | None


class Keyword(NamedTuple):
    """One keyword of `Problem`, `step`, `solve` and `simulate`, and what it means."""

    name: str
    signal: Signal
    role: Literal["reference", "forecast", "price", "charge", "lower limit", "upper limit"]
    #: The value that has no effect.
    neutral: float = 0.0

    @property
    def is_limit(self) -> bool:
        """Whether it is a limit."""
        return self.role in ("lower limit", "upper limit")

    @property
    def sign(self) -> float:
        """The factor that turns a lower limit into an upper one; 1 for any other keyword."""
        return -1.0 if self.role == "lower limit" else 1.0

    @property
    def first_step(self) -> int:
        """The step of a series' first row. The present state and output cannot be chosen."""
        return 1 if self.signal in ("x", "y") else 0

    def first_steps(self, plant: Plant, hold_last_input: bool) -> Indices | int:
        """Return `first_step`, or one for each output if those with feedthrough count from 0.

        They do in a bill, and otherwise unless the last input is held.
        """
        counts_from_0 = self.role in ("price", "charge") or not hold_last_input
        if self.signal == "y" and counts_from_0 and plant.ever_fed_through.any():
            return np.where(plant.ever_fed_through, 0, 1)
        return self.first_step

    def spans_both_ends(self, plant: Plant) -> bool:
        """Tell whether feedthrough makes it matter at step 0 and at step N, and so N + 1 times."""
        if self.signal == "w":
            return bool(plant.matrices.Dw.any())
        return self.signal == "y" and bool(plant.ever_fed_through.any())

    def read(self, value: Any, plant: Plant, lengths: range) -> Array:
        """Check a user's value, as `as_series` does."""
        names = plant.names_in(self.signal, labels_in(value) if self.signal == "w" else ())
        if plant.is_identified and self.signal == "w":
            return _forecast_of_measured(value, names, plant.ny, lengths)
        series = as_series(self.name, value, names, lengths, infinite=math.isinf(self.neutral))
        if plant.present_noise and self.signal == "w":
            plant.check_is_only_noise(self.name, series, plant.default_w_mean)
        return series

    def read_over_horizon(self, value: Any, plant: Plant, horizon: int, elapsed: int = 0) -> Array:
        """Check a value that is constant, or has a row for each step that the horizon has left."""
        longest = horizon + 1 if self.spans_both_ends(plant) else horizon
        return self.read(value, plant, range(horizon - elapsed, longest + 1))

    def read_over_run(self, value: Any, plant: Plant, steps: int) -> Array:
        """Check a value that is constant, or has a row for each of at least so many steps."""
        return self.read(value, plant, range(steps, sys.maxsize))

    def as_schedule(
        self, series: Array, plant: Plant, horizon: int, hold_last_input: bool
    ) -> Array:
        """Return a problem's series with a row for each step from 0, of which the last holds."""
        first_steps = self.first_steps(plant, hold_last_input)
        has_step_0 = hold_last_input and self.spans_both_ends(plant) and len(series) == horizon + 1
        if series.ndim == 1 or has_step_0:
            return series
        return from_step_0(series, first_steps, len(series) + 1)

    def window(self, schedule: Array, plant: Plant, start: int, horizon: int) -> Array:
        """Return a schedule over one horizon, as if those rows of it were given to `step`."""
        if self.spans_both_ends(plant):
            return rows_of(schedule, start, horizon + 1)
        rows = rows_of(schedule, start + self.first_step, horizon)
        return from_step_0(rows, self.first_step, horizon + 1)


def _forecast_of_measured(value: Any, names: Sequence[str], noises: int, lengths: range) -> Array:
    """Check `w_mean` on an identified model, whose last disturbances are only its own noise."""
    value = series_by_name("w_mean", value, names)
    if isinstance(value, Mapping) or as_array("w_mean", value).shape[-1:] == (len(names),):
        return as_series("w_mean", value, names, lengths, infinite=False)
    if len(names) == noises:
        raise InputError(
            "w_mean has nothing to forecast; pass the log's column to identify as disturbances"
        )
    series = as_series("w_mean", value, names[:-noises], lengths, infinite=False)
    return np.concatenate([series, np.full((*series.shape[:-1], noises), np.nan)], axis=-1)


KEYWORDS = {
    keyword.name: keyword
    for keyword in (
        Keyword("x_ref", "x", "reference"),
        Keyword("u_ref", "u", "reference"),
        Keyword("y_ref", "y", "reference"),
        Keyword("w_mean", "w", "forecast"),
        Keyword("u_price", "u", "price"),
        Keyword("y_price", "y", "price"),
        Keyword("y_soft_min", "y", "charge", -np.inf),
        Keyword("y_soft_max", "y", "charge", np.inf),
        Keyword("y_soft_price", "y", "charge"),
        Keyword("y_peak_price", "y", "charge"),
        Keyword("y_peak", "y", "charge"),
        Keyword("y_min", "y", "lower limit", -np.inf),
        Keyword("y_max", "y", "upper limit", np.inf),
        Keyword("u_min", "u", "lower limit", -np.inf),
        Keyword("u_max", "u", "upper limit", np.inf),
        Keyword("du_min", "du", "lower limit", -np.inf),
        Keyword("du_max", "du", "upper limit", np.inf),
    )
}
NO_SERIES = tuple(name for name in StepKeywords.__annotations__ if name not in KEYWORDS)
LIMITS = {name: keyword for name, keyword in KEYWORDS.items() if keyword.is_limit}
CHARGES = {name: keyword for name, keyword in KEYWORDS.items() if keyword.role == "charge"}


def given_keywords(arguments: Mapping[str, Any]) -> dict[Keyword, Any]:
    """Return the arguments that are not None, but for those that are no series. Refuse others."""
    given = {}
    for name, value in arguments.items():
        if name not in KEYWORDS:
            check_keywords("a step", [name], (*KEYWORDS, *NO_SERIES))
        elif value is not None:
            given[KEYWORDS[name]] = value
    return given


def check_conditions_of(function: Callable[..., Any], conditions: Mapping[str, Any]) -> None:
    """Refuse a keyword that is neither a step's nor the function's own."""
    check_keywords(function.__name__, conditions, (*keywords_of(function), *KEYWORDS, *NO_SERIES))


def guess_in(arguments: Mapping[str, Any], plant: Plant, horizon: int) -> Array | None:
    """Check a user's `guess`, and return it with a row for each step."""
    if arguments.get("guess") is None:
        return None
    series = as_series(
        "guess", arguments["guess"], plant.input_names, range(horizon, horizon + 1), infinite=False
    )
    return np.broadcast_to(filled(series, plant.u_op), (horizon, plant.nu))


def check_dates(given: Mapping[Keyword, Any]) -> None:
    """Refuse values that are given together, if their dates disagree."""
    series = {
        keyword.name: (value, keyword.first_step)
        for keyword, value in given.items()
        if not isinstance(value, np.ndarray | float | int | list)
    }
    if series:
        check_dates_agree(series)
