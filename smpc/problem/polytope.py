"""Limits on combinations of the outputs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.labels import labelled_copy, matrix_by_name, row_names, vector_by_name
from smpc.problem.model import Model
from smpc.validation import (
    Immutable,
    as_array,
    as_instance,
    as_integer,
    as_list,
    as_matrix,
    as_vector,
)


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
    #: For smpc's own modules: H, if it has labels to read once the model is known.
    labelled_H: Any

    def __init__(
        self, H: ArrayLike, h: ArrayLike, steps: Iterable[int] | int | None = None
    ) -> None:
        labelled_H = labelled_copy(H)
        h = as_array("h", vector_by_name("h", h, row_names(H)), infinite=True)
        H = as_array("H", H)
        # A flat H is one row, unless h has several.
        H = as_matrix("H", H, h.size if H.ndim < 2 else None, None)
        h = as_vector("h", h, len(H), scalar=True, infinite=True)
        if (h == -np.inf).any():
            raise InputError("h contains -inf, which nothing can meet; use inf for no limit")
        self._set(
            H=H, h=h, steps=None if steps is None else _as_steps(steps), labelled_H=labelled_H
        )

    def __repr__(self) -> str:
        return f"Polytope({len(self.H)} rows at steps {self.steps or 'all'})"


def polytopes_for(model: Model, horizon: int, polytopes: Any) -> tuple[Polytope, ...]:
    """Check a problem's polytopes, and put their columns in the order of the model's outputs."""
    if polytopes is None:
        return ()
    checked = []
    for index, given in enumerate(polytopes if np.iterable(polytopes) else [polytopes]):
        name = f"polytopes[{index}]"
        polytope = as_instance(name, given, Polytope)
        if polytope.labelled_H is not None:
            H = matrix_by_name(f"H of {name}", polytope.labelled_H, (), model.outputs, missing=0.0)
            polytope = Polytope(as_array("H", H), polytope.h, polytope.steps)
        as_matrix(f"H of {name}", polytope.H, None, model.ny)
        for step in polytope.steps or ():
            as_integer(f"each step of {name}", step, 1, horizon)
        checked.append(polytope)
    return tuple(checked)


def _as_steps(steps: Iterable[int] | int) -> tuple[int, ...]:
    listed = as_list(steps)
    chosen = tuple(sorted({as_integer("each of steps", step) for step in listed}))
    if not chosen:
        raise InputError("steps is empty; list steps from 1 on, or pass None for all")
    return chosen
