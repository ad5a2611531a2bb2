"""The terms of the cost: quadratic weights, move blocks, soft limits and peak charges."""

from __future__ import annotations

import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, at_time, frozen, over_time, steps_of
from smpc.errors import InputError
from smpc.inputs.frames import as_pandas
from smpc.inputs.labels import series_by_name, symmetric_by_name
from smpc.inputs.series import as_series, filled, rows_of
from smpc.inputs.validation import (
    as_array,
    as_integer,
    as_list,
    as_semidefinite,
    check_order,
    is_definite,
)
from smpc.problem.keywords import CHARGES


class Weights(NamedTuple):
    """Those on x, u, y and Δu. Entry t of a time axis is for step t; the last holds for ever."""

    x: Array
    u: Array
    y: Array
    du: Array

    @classmethod
    def of(cls, Q: Array, R: Array, Qy: Array, Rd: Array, count_from_0: Mask) -> Weights:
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

    def at(self, time: int) -> Weights:
        """Return the weights of one step."""
        return Weights(*(at_time(weight, time) for weight in self))

    def over(self, start: int, count: int) -> Weights:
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


class MoveBlocks(NamedTuple):
    """The blocks of a window, over each of which the mean input is constant."""

    #: The first step of each block.
    starts: Indices
    #: The block of each of the steps 0…N. Step N holds the last input.
    of_step: Indices

    @classmethod
    def of(cls, control_horizon: int | tuple[int, ...] | None, steps: int) -> MoveBlocks:
        """Return the blocks of a window of so many steps. They count from its first one."""
        if isinstance(control_horizon, tuple):
            starts = np.cumsum([0, *control_horizon[:-1]])
        else:
            starts = np.arange(control_horizon or steps)
        starts = starts[starts < steps]
        return cls(starts, starts.searchsorted(np.arange(steps + 1), side="right") - 1)

    @property
    def is_held(self) -> Mask:
        """The steps whose input repeats the one before."""
        return np.asarray(np.diff(self.of_step, prepend=-1) == 0)


def as_control_horizon(value: Any, horizon: int) -> int | tuple[int, ...] | None:
    """Check a number of free moves, or the lengths of move blocks."""
    if value is None:
        return None
    # An array of one entry is a number, as `scipy.io.loadmat` gives it.
    if not np.iterable(value) or isinstance(value, str) or getattr(value, "size", None) == 1:
        return as_integer("control_horizon", value, 1, horizon)
    lengths = tuple(as_integer("each block of control_horizon", each) for each in as_list(value))
    if not 0 < sum(lengths) <= horizon:
        raise InputError(
            f"control_horizon must list blocks whose lengths add up to at most the horizon of "
            f"{horizon}, got {reprlib.repr(list(lengths))}; give each block's length, not its start"
        )
    return lengths


class Term(NamedTuple):
    """One of the charges on one output."""

    kind: Literal["y_soft_min", "y_soft_max", "y_peak"]
    output: int


@dataclass(frozen=True, eq=False)
class Charges:
    """The keywords of these names, as tables of the shape (steps + 1, ny)."""

    y_soft_min: Array
    y_soft_max: Array
    y_soft_price: Array
    y_peak_price: Array
    y_peak: Array

    @classmethod
    def none(cls, steps: int, outputs: int) -> Charges:
        """Return no charge, over the steps 0…`steps`."""
        shape = (steps + 1, outputs)
        return cls(**{name: np.broadcast_to(each.neutral, shape) for name, each in CHARGES.items()})

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The charges that cost something at some step."""
        return tuple(
            Term(kind, output)
            for kind in ("y_soft_min", "y_soft_max", "y_peak")
            for output in np.flatnonzero(self.prices(kind).any(axis=0)).tolist()
        )

    @cached_property
    def has_peak(self) -> bool:
        """Whether a peak has a price at some step, or has been paid for."""
        return bool(self.y_peak_price.any() or self.y_peak.any())

    @property
    def tables(self) -> dict[str, Array]:
        """The tables by name."""
        return {name: getattr(self, name) for name in CHARGES}

    def prices(self, kind: str) -> Array:
        """Return the price of an excess over the level of this name; zero where there is none."""
        if kind == "y_peak":
            return self.y_peak_price
        return np.where(np.isfinite(getattr(self, kind)), self.y_soft_price, 0.0)

    def changed(self, tables: Mapping[str, Array]) -> Charges:
        """Return the charges with a user's values, each constant or with a row for every step.

        Where a new value is NaN, the old one stays.
        """
        new = {name: frozen(filled(table, getattr(self, name))) for name, table in tables.items()}
        charges = replace(self, **new)
        _check_values(charges)
        return charges

    def rows(self, first: int, count: int) -> Charges:
        """Return the charges of so many steps, which then count from 0. The last ones hold."""
        return Charges(**{name: rows_of(t, first, count) for name, t in self.tables.items()})

    def paid_by(self, y: Array, is_billed: Mask) -> Array:
        """Return what outputs of the shape (..., steps + 1, ny) cost, at the steps billed."""
        beyond = np.maximum(y - self.y_soft_max, 0.0) + np.maximum(self.y_soft_min - y, 0.0)
        above_peak = is_billed * self.y_peak_price * np.maximum(y - self.y_peak, 0.0)
        by_output = (is_billed * self.y_soft_price * beyond).sum(axis=-2) + above_peak.max(axis=-2)
        return np.asarray(by_output.sum(axis=-1))


def check_have_effect(
    given: Mapping[str, Array], before: Charges, stated: Collection[str] = ()
) -> None:
    """Refuse a level without a price, or a soft limit's price without a level.

    `given` holds a user's values, which are NaN for the outputs left out, and `stated` names those
    of the problem. A price of zero counts, since a tariff may be zero for a whole horizon.
    """

    def is_set(*names: str) -> Mask:
        are_set = np.zeros(before.y_peak.shape[1], dtype=bool)
        for name in names:
            are_set |= (getattr(before, name) != CHARGES[name].neutral).any(axis=0) | (
                name in stated
            )
            are_set |= ~np.isnan(np.atleast_2d(given.get(name, np.nan))).all(axis=0)
        return are_set

    for levels, price in (
        (("y_soft_min", "y_soft_max"), "y_soft_price"),
        (("y_peak",), "y_peak_price"),
    ):
        if (is_set(*levels) & is_set(price)).any():
            continue
        for level in levels:
            if np.isfinite(given.get(level, np.nan)).any():
                raise InputError(f"{level} would have no effect; give that output a {price} too")
        if price == "y_soft_price" and np.nan_to_num(given.get(price, 0.0)).any():
            raise InputError(
                "y_soft_price would have no effect; give that output a y_soft_min or a y_soft_max "
                "too, or use y_price for a price on the whole output"
            )


def _check_values(charges: Charges) -> None:
    check_order("y_soft_min", charges.y_soft_min, "y_soft_max", charges.y_soft_max)
    for name in ("y_soft_price", "y_peak_price"):
        if (least := getattr(charges, name).min()) < 0:
            raise InputError(
                f"{name} must not be negative, got {least:g}: a reward for an excess is not "
                "convex. For a price on the whole output, which may be negative, use y_price"
            )
    if (charges.y_peak != charges.y_peak[0]).any():
        raise InputError(
            "y_peak must be one number for each output: the peak that is already paid for. "
            "For a level that changes over time, use y_soft_max"
        )
    if (
        (charges.y_peak_price > 0) & (charges.y_peak_price != charges.y_peak_price.max(axis=0))
    ).any():
        raise InputError(
            "y_peak_price must be one number for each output, or 0 at the steps that do not "
            "count; for a second peak at another price, repeat that output in the model"
        )
