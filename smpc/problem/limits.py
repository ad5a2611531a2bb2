"""Every limit of a problem in one table: ``H s ≤ h[t]`` on the signals s of step t."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, frozen
from smpc.memory import FEWER_ROWS, check_memory
from smpc.problem.keywords import LIMITS
from smpc.problem.model import Model
from smpc.problem.polytope import Polytope
from smpc.problem.series import filled, over_horizon
from smpc.validation import check_order


class InputLimits(NamedTuple):
    """Limits on the inputs and their changes, each of shape (nu,) or (steps, nu)."""

    u_min: Array
    u_max: Array
    du_min: Array
    du_max: Array

    def at(self, step: int) -> InputLimits:
        """Return the limits of one step."""
        return InputLimits(*(table[step] for table in self))

    def saturate(self, u: Array, u_prev: Array) -> Array:
        """Move `u` into the limits of one step, exactly. In a conflict the rate gives way."""
        u = np.clip(u, u_prev + self.du_min, u_prev + self.du_max)
        # Adding a rate and subtracting it again may round beyond it.
        u = np.where(u - u_prev > self.du_max, np.nextafter(u, -np.inf), u)
        u = np.where(u - u_prev < self.du_min, np.nextafter(u, np.inf), u)
        return np.clip(u, self.u_min, self.u_max)


class Limits:
    """The table of a problem's limits, with one column for each limit.

    A *box* is one of the keywords `y_min`, `y_max`, `u_min`, `u_max`, `du_min` and `du_max`. Lower
    limits are stored with their signs turned.

    Attributes
    ----------
    H : (columns, signals) ndarray
    h : (horizon + 1, columns) ndarray
        Infinite where there is no limit.
    labels : list of str
    columns : dict of str to slice
        Where each box sits.
    on_inputs, on_rates : (columns,) bool ndarray
        The limits on u or Δu, and those on Δu alone.
    """

    def __init__(
        self, model: Model, horizon: int, boxes: Mapping[str, Array], polytopes: Sequence[Polytope]
    ) -> None:
        self._layout = layout = model.dynamics.layout
        count = 2 * model.ny + 4 * model.nu + sum(len(polytope.H) for polytope in polytopes)
        check_memory(3 * (horizon + 1) * count, f"a table of {count:,} limits", FEWER_ROWS)
        select = np.eye(layout.size)
        self.labels: list[str] = []
        self.columns: dict[str, slice] = {}
        rows, tables = [], []
        for name, keyword in LIMITS.items():
            names = model.dynamics.names[keyword.signal]
            self.columns[name] = slice(len(self.labels), len(self.labels) + len(names))
            self.labels += [f"{name} of {label}" for label in names]
            rows.append(keyword.sign * select[getattr(layout, keyword.signal)])
            tables.append(np.full((horizon + 1, len(names)), np.inf))
        for index, polytope in enumerate(polytopes):
            self.labels += [f"polytopes[{index}] row {row}" for row in range(len(polytope.H))]
            rows.append(polytope.H @ select[layout.y])
            table = np.full((horizon + 1, len(polytope.H)), np.inf)
            table[slice(None) if polytope.steps is None else list(polytope.steps)] = polytope.h
            tables.append(table)
        self.H = frozen(np.vstack(rows))
        self.on_rates: Mask = np.asarray(self.H[:, layout.du].any(axis=1))
        self.on_inputs: Mask = self.H[:, layout.u].any(axis=1) | self.on_rates
        by_step = {
            name: over_horizon(series, horizon, LIMITS[name].first_step)
            for name, series in boxes.items()
        }
        self.h = self.changed(np.hstack(tables), by_step)

    def changed(self, h: Array, boxes: Mapping[str, Array]) -> Array:
        """Return the table `h` with new boxes, as for `Conditions.with_tables`."""
        h = h.copy()
        for name, values in boxes.items():
            h[:, self.columns[name]] = filled(LIMITS[name].sign * values, h[:, self.columns[name]])
        for low, high in (("y_min", "y_max"), ("u_min", "u_max"), ("du_min", "du_max")):
            if low in boxes or high in boxes:
                check_order(low, self.box(h, low), high, self.box(h, high))
        return frozen(h)

    def box(self, h: Array, name: str) -> Array:
        """Return one box from the table `h`, as the user would write it."""
        return LIMITS[name].sign * h[..., self.columns[name]]

    def of_inputs(self, h: Array) -> InputLimits:
        """Return the inputs' boxes from the table `h`."""
        return InputLimits(*(self.box(h, name) for name in InputLimits._fields))

    def in_force(self, steps: int, feedthrough: Array) -> Mask:
        """Return which cells of a table over the steps 0…`steps` belong to the joint event.

        At step 0 that is the inputs, and the outputs that are still undecided: those whose row of
        `feedthrough`, shape (ny, any), is not zero. The last step has no input of its own.
        """
        cells = np.ones((steps + 1, len(self.H)), dtype=bool)
        cells[0] = self.on_inputs | (self.H[:, self._layout.y] @ feedthrough).any(axis=1)
        cells[-1] = ~self.on_inputs
        return cells
