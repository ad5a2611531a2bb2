"""Limits on combinations of the outputs or of the inputs, and the polytope inside a ball."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.errors import InputError, printable
from smpc.inputs.labels import labelled_copy, matrix_by_name, row_names, vector_by_name
from smpc.inputs.validation import (
    Immutable,
    as_array,
    as_choice,
    as_instance,
    as_integer,
    as_list,
    as_matrix,
    as_positive,
    as_signals,
    as_vector,
    explains_keywords,
)
from smpc.model.plant import Plant

_MOST_SIGNALS = 6


class Ball(NamedTuple):
    """The arguments of `Polytope.ball`."""

    radius: float
    signals: tuple[str | int, ...] | None
    #: An array, or a labelled table.
    center: Any
    faces: int | None

    def rows(self, name: str, signals: Sequence[str]) -> tuple[Array, Array]:
        """Return H and h of the polytope inside the ball, for a model with these signals."""
        places = [
            signals.index(as_choice(f"each of the signals of {name}", signal, signals))
            if isinstance(signal, str)
            else as_integer(f"each of the signals of {name}", signal, 0, len(signals) - 1)
            for signal in (signals if self.signals is None else self.signals)
        ]
        if not 0 < len(set(places)) == len(places) <= _MOST_SIGNALS:
            raise InputError(
                f"the signals of {name} must be 1 to {_MOST_SIGNALS} different ones of "
                f"{list(signals)}; name them in signals="
            )
        center = as_signals(
            f"the center of {name}", self.center, [signals[place] for place in places], scalar=True
        )
        normals = even_directions(len(places), self.faces or (16 if len(places) == 2 else 64))
        levels = self.radius * _inside_unit_ball(normals) + normals @ center
        return normals @ np.eye(len(signals))[places], levels


def even_directions(dimensions: int, count: int) -> Array:
    """Return so many unit vectors. Beyond three dimensions, the axes and the diagonals of pairs."""
    if dimensions in (2, 3):
        turns = np.arange(count) / count
        heights = np.zeros(count)
        if dimensions == 3:
            # The Fibonacci lattice on the sphere.
            heights = 1 - 2 * turns - 1 / count
            turns = np.arange(count) * (math.sqrt(5) - 1) / 2
        around = np.exp(2j * np.pi * turns).round(15) * np.sqrt(1 - heights**2)
        return np.column_stack([around.real, around.imag, heights][:dimensions]) + 0.0
    axes = np.vstack([np.eye(dimensions), -np.eye(dimensions)])
    pairs = [a + b for a, b in itertools.combinations(axes, 2) if (a + b).any()]
    return np.vstack([axes, *(pair / math.sqrt(2) for pair in pairs)])


def _inside_unit_ball(normals: Array) -> float:
    """Return the largest h for which ``normals @ x ≤ h`` lies within the unit ball.

    That polytope's corners are the poles of the faces of the normals' hull.
    """
    if normals.shape[1] == 1:
        return 1.0
    return float(-scipy.spatial.ConvexHull(normals).equations[:, -1].max()) * (1 - 1e-12)


class Polytope(Immutable):
    """The limits ``H y ≤ h`` on the outputs, or ``H u ≤ h`` on the inputs, at chosen steps.

    Parameters
    ----------
    H : (rows, ny) or (rows, nu) array_like
    h : (rows,) array_like
    steps : int or iterable of int, optional
        Steps from 1 to N for outputs, and from 0 to N − 1 for inputs; by default all. The last
        alone makes a terminal set. They count within each plan, and so move with the horizon.
    on : {"y", "u"}
        A polytope on the inputs is hard wherever they have no variance, as `u_max` is.
    name : str, optional
        What errors and `Plan.risks` call it.

    Examples
    --------
    Two heaters share one supply:

    >>> import smpc
    >>> supply = smpc.Polytope(H=[1, 1], h=3, on="u", name="supply")
    >>> model = smpc.Model(A=0.9, B=[[1, 1]], w_cov=0.01)
    >>> problem = smpc.Problem(model, horizon=3, Q=1, R=0.1, polytopes=supply, confidence=0.9)
    >>> smpc.OpenLoopController(problem, method="boole").step(0, x_ref=20).round(3)
    array([1.5, 1.5])
    """

    H: Array
    h: Array
    steps: tuple[int, ...] | None
    on: str
    name: str | None
    #: For smpc's own modules: H, if it has labels to read once the model is known.
    labelled_H: Any
    #: Likewise a ball, whose rows depend on the model's signals.
    unplaced_ball: Ball | None = None

    @explains_keywords
    def __init__(
        self,
        H: ArrayLike,
        h: ArrayLike,
        steps: Iterable[int] | int | None = None,
        *,
        on: str = "y",
        name: str | None = None,
    ) -> None:
        on = as_choice("on", on, ("y", "u"))
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"name must be some text, got {name!r}")
        self._set(on=on, name=name)
        labelled_H = labelled_copy(H)
        h = as_array("h", vector_by_name("h", h, row_names(H)), infinite=True)
        H = as_array("H", H)
        # A flat H is one row, unless h has several.
        H = as_matrix("H", H, h.size if H.ndim < 2 else None, None)
        h = as_vector("h", h, len(H), scalar=True, infinite=True)
        if (h == -np.inf).any():
            raise InputError("h contains -inf, which nothing can meet; use inf for no limit")
        self._set(
            H=H,
            h=h,
            steps=None if steps is None else _as_steps(steps, 1 if on == "y" else 0),
            labelled_H=labelled_H,
        )

    @classmethod
    @explains_keywords
    def ball(
        cls,
        radius: float,
        *,
        signals: Sequence[str | int] | None = None,
        center: ArrayLike = 0,
        on: str = "y",
        steps: Iterable[int] | int | None = None,
        name: str | None = None,
        faces: int | None = None,
    ) -> Polytope:
        """Return a polytope inside a ball: a limit on a norm, such as a speed or a thrust.

        Its rows are made with the `Problem`, which knows the signals.

        Parameters
        ----------
        radius : float
        signals : sequence of str or int, optional
            At most six of the outputs or inputs; by default all.
        center : scalar or array_like
        on, steps, name
            As for `Polytope`.
        faces : int, optional
            For two signals, 16 by default, which give up at most 1.9% of the radius. For three, 64
            by default, which give up at most 5.8%. More signals have fixed faces.

        Examples
        --------
        >>> import numpy as np, smpc
        >>> thrust = smpc.Polytope.ball(1, on="u", name="thrust")
        >>> model = smpc.Model(np.eye(2), np.eye(2), w_cov=0)
        >>> problem = smpc.Problem(model, horizon=3, Q=1, R=0.1, polytopes=thrust)
        >>> u = smpc.OpenLoopController(problem, method="boole").step([30, 40])
        >>> print(f"{np.linalg.norm(u):.3f}")
        1.000
        """
        point = as_array("center", center)
        labelled = labelled_copy(center)
        ball = Ball(
            as_positive("radius", radius),
            None if signals is None else tuple(as_list(signals)),
            point if labelled is None else labelled,
            None if faces is None else as_integer("faces", faces, 4, 10_000),
        )
        polytope = cls(0, np.inf, steps, on=on, name=name)
        polytope._set(H=np.zeros((0, 0)), h=np.zeros(0), unplaced_ball=ball)
        return polytope

    def __repr__(self) -> str:
        name = "" if self.name is None else f"{self.name!r}: "
        ball = self.unplaced_ball
        shape = (
            f"H of shape {self.H.shape}" if ball is None else f"a ball of radius {ball.radius:g}"
        )
        steps = f"the steps {list(self.steps)}" if self.steps else "all steps"
        return printable(f"Polytope({name}{shape} on {self.on} at {steps})")


def polytopes_for(plant: Plant, horizon: int, polytopes: Any) -> tuple[Polytope, ...]:
    """Check a problem's polytopes, and put their columns in the order of the model's signals."""
    if polytopes is None:
        return ()
    checked = []
    for index, given in enumerate(polytopes if np.iterable(polytopes) else [polytopes]):
        name = f"polytopes[{index}]"
        polytope = as_instance(name, given, Polytope)
        name = polytope.name or name
        signals = plant.output_names if polytope.on == "y" else plant.input_names
        if polytope.unplaced_ball is not None:
            H, h = polytope.unplaced_ball.rows(name, signals)
            polytope = Polytope(H, h, polytope.steps, on=polytope.on, name=polytope.name)
        elif polytope.labelled_H is not None:
            H = matrix_by_name(f"H of {name}", polytope.labelled_H, (), signals, missing=0.0)
            polytope = Polytope(
                as_array("H", H), polytope.h, polytope.steps, on=polytope.on, name=polytope.name
            )
        as_matrix(f"H of {name}", polytope.H, None, len(signals))
        first, last = (1, horizon) if polytope.on == "y" else (0, horizon - 1)
        for step in polytope.steps or ():
            as_integer(f"each step of {name}", step, first, last)
        checked.append(polytope)
    return tuple(checked)


def _as_steps(steps: Iterable[int] | int, first: int) -> tuple[int, ...]:
    chosen = tuple(sorted({as_integer("each of steps", step, first) for step in as_list(steps)}))
    if not chosen:
        raise InputError(f"steps is empty; list steps from {first} on, or pass None for all")
    return chosen
