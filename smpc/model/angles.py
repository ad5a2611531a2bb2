"""Signals that wrap. Inside a controller an angle never does: it goes on counting its turns."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.inputs.validation import as_choice, as_list, as_positive

#: The names of signals that wrap at 2π, or their periods by name.
AnglesLike = str | Sequence[str] | Mapping[str, float] | None


class Angles(NamedTuple):
    """The period of each of a plant's own states and of each output; zero where there is none."""

    x: Array
    y: Array
    #: The slopes of the angles among the outputs that are one state each, shape (ny, nx).
    links: Array

    @classmethod
    def of(
        cls, periods: Mapping[str, float], states: Sequence[str], outputs: Sequence[str], C: Array
    ) -> "Angles | None":
        """Return those named, and those that repeat them by a row of C; None if there are none."""
        if not periods:
            return None
        x, y = (np.array([periods.get(name, 0.0) for name in names]) for names in (states, outputs))
        links = C * (np.count_nonzero(C, axis=1) == 1)[:, None]
        for output, state in zip(*np.nonzero(links), strict=True):
            x[state] = x[state] or y[output] / abs(links[output, state])
        y = np.where(y > 0, y, np.abs(links) @ x)
        return cls(x, y, links * (x > 0))


def as_periods(
    value: AnglesLike, states: Sequence[str], outputs: Sequence[str]
) -> dict[str, float]:
    """Check a user's `angles`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        names = as_list(value)
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                "angles must be names of states or outputs that wrap at 2π, or a dict of their "
                f"periods such as {{'heading': 360}}, got {value!r}"
            )
        value = dict.fromkeys(names, math.tau)
    signals = [*dict.fromkeys([*states, *outputs])]
    return {
        as_choice("each name in angles", name, signals): as_positive(f"angles[{name!r}]", period)
        for name, period in value.items()
    }


def nearest(values: Array, near: Array, periods: Array) -> Array:
    """Return the values moved by whole periods, to within half a period of others."""
    return values - periods * np.round((values - near) / np.where(periods > 0, periods, np.inf))
