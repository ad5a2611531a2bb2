"""Every limit of a problem in one table: ``H s ≤ h[t]`` on the signals s of step t."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Mask, frozen
from smpc.errors import InputError
from smpc.mpc.model import Model
from smpc.mpc.series import over_steps
from smpc.validation import Immutable, as_array, as_integer, as_matrix, as_vector, check_order

BOXES = ("y_min", "y_max", "u_min", "u_max", "du_min", "du_max")


class Polytope(Immutable):
    """The limits ``H y ≤ h`` on the outputs, at chosen steps.

    Parameters
    ----------
    H : (rows, ny) array_like
    h : (rows,) array_like
    steps : int or iterable of int, optional
        Steps from 1 to the horizon; by default all. The last alone makes a terminal set.
    """

    H: Array
    h: Array
    steps: tuple[int, ...] | None

    def __init__(
        self, H: ArrayLike, h: ArrayLike, steps: Iterable[int] | int | None = None
    ) -> None:
        h = as_array("h", h, infinite=True)
        H = as_array("H", H)
        # A flat H is one row, unless h has several.
        H = as_matrix("H", H, h.size if H.ndim < 2 else None, None)
        h = as_vector("h", h, len(H), scalar=True, infinite=True)
        if (h == -np.inf).any():
            raise InputError("h contains -inf, which nothing can meet; use inf for no limit")
        chosen = None
        if steps is not None:
            listed = steps if isinstance(steps, Iterable) else [steps]
            chosen = tuple(sorted({as_integer("each of steps", step) for step in listed}))
            if not chosen:
                raise InputError("steps is empty; list steps from 1 on, or pass None for all")
        self._set(H=H, h=h, steps=chosen)

    def __repr__(self) -> str:
        return f"Polytope({len(self.H)} rows at steps {self.steps or 'all'})"


class Limits:
    """The table of a problem's limits, with one column for each limit.

    Attributes
    ----------
    H : (columns, signals) ndarray
    h : (horizon + 1, columns) ndarray
        Infinite where there is no limit.
    labels : list of str
    columns : dict of str to slice
        Where each of `BOXES` sits.
    on_inputs : (columns,) bool ndarray
    """

    def __init__(
        self, model: Model, horizon: int, boxes: Mapping[str, Array], polytopes: Sequence[Polytope]
    ) -> None:
        layout, select = model._layout, np.eye(model._layout.size)
        self._signals = layout
        self.labels: list[str] = []
        self.columns: dict[str, slice] = {}
        rows, tables = [], []
        for name in BOXES:
            signal = name.partition("_")[0]
            names = model.outputs if signal == "y" else model.inputs
            self.columns[name] = slice(len(self.labels), len(self.labels) + len(names))
            self.labels += [f"{name} of {label}" for label in names]
            rows.append(sign(name) * select[getattr(layout, signal)])
            tables.append(np.full((horizon + 1, len(names)), np.inf))
        for index, polytope in enumerate(polytopes):
            self.labels += [f"polytopes[{index}] row {row}" for row in range(len(polytope.H))]
            rows.append(polytope.H @ select[layout.y])
            tables.append(np.full((horizon + 1, len(polytope.H)), np.inf))
            tables[-1][slice(None) if polytope.steps is None else list(polytope.steps)] = polytope.h
        self.H = frozen(np.vstack(rows))
        self.on_inputs = np.zeros(len(self.H), dtype=bool)
        self.on_inputs[self.columns["u_min"].start : self.columns["du_max"].stop] = True
        self.h = self.changed(np.hstack(tables), boxes)

    def changed(self, h: Array, boxes: Mapping[str, Array]) -> Array:
        """Return the table `h` with new values for some of `BOXES`."""
        h = h.copy()
        for name, series in boxes.items():
            h[:, self.columns[name]] = sign(name) * over_steps(series, len(h) - 1, name[0] == "y")
        for low, high in zip(BOXES[::2], BOXES[1::2], strict=True):
            if low in boxes or high in boxes:
                check_order(low, self.box(h, low), high, self.box(h, high))
        return frozen(h)

    def box(self, h: Array, name: str) -> Array:
        """Return one of `BOXES` from the table `h`, as the user would write it."""
        return sign(name) * h[..., self.columns[name]]

    def in_force(self, steps: int, at_first: Array) -> Mask:
        """Return which cells of a table over the steps 0…`steps` belong to the joint event.

        At step 0 that is the inputs, and those outputs whose row of `at_first` (ny, any) is not
        zero. The last step has no input of its own.
        """
        cells = np.ones((steps + 1, len(self.H)), dtype=bool)
        cells[0] = self.on_inputs | (self.H[:, self._signals.y] @ at_first).any(axis=1)
        cells[-1] = ~self.on_inputs
        return cells


def sign(name: str) -> float:
    """Return the factor that turns a lower or upper limit into an upper one."""
    return -1.0 if name.endswith("_min") else 1.0


def saturate(u: Array, u_prev: Array, h: Array) -> Array:
    """Move `u` into its limits exactly. `h` is the table's part for the inputs, at one step."""
    below, above, fall, rise = h.reshape(4, -1)
    u = np.clip(u, u_prev - fall, u_prev + rise)
    # Adding a rate and subtracting it again may round beyond it.
    u = np.where((u - u_prev > rise), np.nextafter(u, -np.inf), u)
    u = np.where((u_prev - u > fall), np.nextafter(u, np.inf), u)
    return np.clip(u, -below, above)
