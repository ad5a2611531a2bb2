"""Inputs that are on or off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Indices, Mask, frozen
from smpc.errors import InputError
from smpc.inputs.validation import (
    Immutable,
    as_array,
    as_choice,
    as_instance,
    as_integer,
    as_list,
    as_number,
    explains_keywords,
)

# Stands for the steps that an input has been on or off before the run.
_LONG = 10**6


class Switch(Immutable):
    """An input that is 0 when it is off, for ``Problem(switches=)``.

    Before the first step it is as `u_prev` says, and free to change. Feedback leaves it alone.

    Parameters
    ----------
    input : str or int
        Its name, or its number.
    levels : float or sequence of float, optional
        The values that it may have when on.
    low : float, optional
        In place of `levels`: when on, it is anywhere between this and `u_max`. With `excludes`
        alone it is 0.
    min_on_steps, min_off_steps : int
        It stays on, and off, for at least so many steps.
    start_price : float
        The cost of each change from off to on.
    excludes : sequence of str or int
        Inputs that are never on together with it. One that has no switch of its own is between 0
        and its `u_max`.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=0.9, B=1, w_cov=0.1**2, inputs=["pump"])
    >>> problem = smpc.Problem(
    ...     model, horizon=6, y_min=4, u_price=1, confidence=0.9,
    ...     switches=smpc.Switch("pump", levels=1, min_on_steps=2, min_off_steps=2),
    ... )
    >>> float(smpc.OpenLoopController(problem).solve(5).u.sum())
    3.0
    """

    input: str | int
    levels: tuple[float, ...] | None
    low: float | None
    min_on_steps: int
    min_off_steps: int
    start_price: float
    excludes: tuple[str | int, ...]

    @explains_keywords
    def __init__(
        self,
        input: str | int,
        *,
        levels: ArrayLike | None = None,
        low: float | None = None,
        min_on_steps: int = 1,
        min_off_steps: int = 1,
        start_price: float = 0,
        excludes: Sequence[str | int] | str | int = (),
    ) -> None:
        self._set(
            input=input,
            min_on_steps=as_integer("min_on_steps", min_on_steps),
            min_off_steps=as_integer("min_off_steps", min_off_steps),
            start_price=as_number("start_price", start_price),
            excludes=tuple(as_list(excludes)),
        )
        if self.excludes and levels is None and low is None:
            low = 0
        if (levels is None) == (low is None):
            raise InputError(
                f"the switch of {input!r} takes exactly one of levels, the values that it has when "
                "on, and low, the least of a range"
            )
        if levels is not None:
            values = np.unique(as_array("levels", levels))
            levels = tuple(values[values != 0].tolist())
            if not levels:
                raise InputError("levels needs a value other than 0, which is off")
        low = None if low is None else as_number("low", low)
        if min(low or 0, self.start_price) < 0:
            raise InputError(
                f"low and start_price must not be negative, got {low} and {start_price}"
            )
        if low == 0 and (self.min_on_steps > 1 or self.min_off_steps > 1 or self.start_price):
            raise InputError(
                "least times and a start_price need low above 0, or the input could idle at 0 and "
                "count as on"
            )
        self._set(levels=levels, low=low)

    def __repr__(self) -> str:
        kind = f"low={self.low:g}" if self.levels is None else f"levels={list(self.levels)}"
        usual = {"min_on_steps": 1, "min_off_steps": 1, "start_price": 0, "excludes": ()}
        others = [
            f"{name}={getattr(self, name)!r}"
            for name in usual
            if getattr(self, name) != usual[name]
        ]
        return f"Switch({', '.join([repr(self.input), kind, *others])})"


class Modes(NamedTuple):
    """The ranges that a switched input may be in when on, each of which may be one point."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Switches:
    """A problem's switches. Those that `excludes` implies are among them.

    A *history* has a number for each: k if it has been on for k steps, and −k if off. Zeros stand
    for a run that has not begun.
    """

    each: tuple[Switch, ...]
    #: The inputs that they are on, and the pairs of switches that exclude each other.
    inputs: Indices
    exclusions: list[tuple[int, int]]
    names: Sequence[str]

    @classmethod
    def of(cls, given: Sequence[Switch], names: Sequence[str]) -> Switches | None:
        """Check a user's switches on inputs of these names; None if there are none."""
        by_input: dict[int, Switch] = {}
        for switch in given:
            if (index := _index_of(switch.input, names)) in by_input:
                raise InputError(f"{names[index]} has two switches; give it one with all it needs")
            by_input[index] = switch
        pairs = [
            (own, _index_of(other, names))
            for own, switch in by_input.items()
            for other in switch.excludes
        ]
        for own, other in pairs:
            if own == other:
                raise InputError(f"the switch of {names[own]} excludes itself")
            by_input.setdefault(other, Switch(other, low=0))
        inputs = list(by_input)
        exclusions = [(inputs.index(own), inputs.index(other)) for own, other in pairs]
        return cls(tuple(by_input.values()), np.array(inputs), exclusions, names) if given else None

    @cached_property
    def is_switched(self) -> Mask:
        """Which inputs have a switch, shape (nu,)."""
        return np.isin(np.arange(len(self.names)), self.inputs)

    @cached_property
    def modes(self) -> list[Modes]:
        """Those of each switch, before the input's limits cut them."""
        return [
            Modes(
                np.array(switch.levels or [switch.low], dtype=float),
                np.array(switch.levels or [np.inf]),
            )
            for switch in self.each
        ]

    def within(self, name: str, box: Array | None) -> Array:
        """Return a series of `u_min` or `u_max`, with what the switches imply where it is open."""
        box = np.full(len(self.names), np.nan) if box is None else box.copy()
        for index, (low, high) in zip(self.inputs, self.modes, strict=True):
            implied = min(low.min(), 0.0) if name == "u_min" else max(high.max(), 0.0)
            box[..., index] = np.where(np.isfinite(box[..., index]), box[..., index], implied)
        return frozen(box)

    def check_limits(self, u_min: Array, u_max: Array) -> None:
        """Refuse switches that do not fit the limits of a run, shape (steps, nu)."""
        for index, switch, (low, high) in zip(self.inputs, self.each, self.modes, strict=True):
            name = self.names[index]
            least = u_min[:, index, None]
            most = u_max[:, index, None]
            if np.isinf(most).any():
                raise InputError(
                    f"the switch of {name} needs a u_max for that input, at every step"
                )
            fits = (low <= most) & (high >= least)
            # A limit of 0 takes an input out of service, whatever its levels.
            if not fits.any(axis=0).all() and (least.any() or most.any()):
                raise InputError(
                    f"the switch of {name} has the {'level' if switch.levels else 'low'} "
                    f"{low[np.argmin(fits.any(axis=0))]:g}, outside that input's limits of "
                    f"{least.min():g} to {most.max():g}; change one of the two"
                )
            may_be_off = (least[:, 0] <= 0) & (most[:, 0] >= 0)
            step = _first_conflict(switch, np.asarray(fits.any(axis=1)), may_be_off)
            if step is not None:
                raise InputError(
                    f"u_min and u_max leave the switch of {name} no choice at step {step} that is "
                    f"0 or one of its values and keeps min_on_steps={switch.min_on_steps} and "
                    f"min_off_steps={switch.min_off_steps}; shorten those, or widen the limits"
                )

    def duties(self, u: Array) -> Array:
        """Return the part of a step for which each switch must be on, to give these inputs."""
        least = np.array([np.abs(modes.low).min() for modes in self.modes])
        sizes = np.abs(u[..., self.inputs])
        return np.divide(sizes, least, out=np.sign(sizes), where=sizes < least)

    def are_on(self, u: Array) -> Mask:
        """Tell which switches are on at some inputs, which may be a meter's readings."""
        return self.duties(u) > 0.5

    def history_after(self, history: Indices, u: Array) -> Indices:
        """Return the history one step later. The first input has held for long."""
        signs = np.where(self.are_on(u), 1, -1)
        return np.where(
            history == 0, _LONG * signs, np.where(history * signs > 0, history + signs, signs)
        )

    def start_cost(self, u: Array, u_prev: Array) -> Array:
        """Return the price of the starts in inputs of shape (…, steps, nu)."""
        is_on = self.are_on(u)
        before = np.broadcast_to(self.are_on(u_prev), is_on[..., :1, :].shape)
        starts = (np.diff(1 * is_on, axis=-2, prepend=before) > 0).sum(axis=-2)
        return np.asarray(starts @ [switch.start_price for switch in self.each])


def as_switches(value: Any) -> tuple[Switch, ...]:
    """Check a user's `switches`."""
    listed = [] if value is None else as_list(value)
    return tuple(as_instance("each of switches", each, Switch) for each in listed)


def _index_of(given: Any, names: Sequence[str]) -> int:
    if isinstance(given, str):
        return list(names).index(as_choice("the input of a switch", given, names))
    return as_integer("the input of a switch", given, 0, len(names) - 1)


def _first_conflict(switch: Switch, may_be_on: Mask, may_be_off: Mask) -> int | None:
    """Return the first step that no sequence reaches, whatever came before the run."""
    least = [switch.min_off_steps, switch.min_on_steps]
    # For off and for on, the longest that it can have been so; 0 if it cannot be.
    longest = [_LONG, _LONG]
    for step, allowed in enumerate(zip(may_be_off, may_be_on, strict=True)):
        may_begin = [longest[1] >= least[1], longest[0] >= least[0]]
        longest = [
            (so_far + 1 if so_far else int(begins)) if is_allowed else 0
            for so_far, begins, is_allowed in zip(longest, may_begin, allowed, strict=True)
        ]
        if not any(longest):
            return step
    return None
