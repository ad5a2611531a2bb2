"""A convex set that the outputs must stay out of."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from smpc.arrays import Array, frozen
from smpc.errors import InputError, printable
from smpc.inputs.frames import as_pandas, indexed_by_time
from smpc.inputs.labels import (
    axis_names,
    column_names,
    matrix_by_name,
    symmetric_by_name,
    vector_by_name,
)
from smpc.inputs.series import in_time_order
from smpc.inputs.validation import (
    Immutable,
    as_array,
    as_flag,
    as_list,
    as_positive,
    as_semidefinite,
    explains_keywords,
)


class Obstacle(Immutable):
    """A convex polygon or polyhedron in two or three of the outputs, which they must stay out of.

    It is part of the joint chance constraint. For a shape that is not convex, use several.

    Parameters
    ----------
    vertices : (vertices, 2) or (vertices, 3) array_like
        In any order.
    outputs : sequence of str or int, optional
        The outputs that are its coordinates. It may be left out if the model has no others.
    path : (steps, dimensions) array_like, optional
        Moves it: row t is added to the vertices at step t. It has a row for each of the steps 0…N
        at least, and the last one holds from there on. Between two steps it moves in a line.
    path_cov : (dimensions, dimensions) array_like, optional
        The covariance of a Gaussian error in its position, which is independent of the plant's
        noise; a scalar or a diagonal will do. It may have a leading time axis, as `path` has. The
        promise holds however the errors of different steps are correlated.
    between_steps : bool
        Whether the straight line from each sample to the next must be clear too.
    name : str, optional
        What errors and `Plan.risks` call it.

    Attributes
    ----------
    radius : float
        That of a `ball`, whose one vertex is its centre; otherwise zero.

    Examples
    --------
    A walker goes round a box on its way to (4, 0):

    >>> import numpy as np, smpc
    >>> box = smpc.Obstacle([[1, -1], [3, -1], [3, 0.5], [1, 0.5]], name="box")
    >>> model = smpc.Model(np.eye(2), np.eye(2), w_cov=0.01**2)
    >>> problem = smpc.Problem(
    ...     model, horizon=8, Q=0, R=1, terminal_mean=[4, 0], obstacles=[box], confidence=0.99
    ... )
    >>> plan = smpc.OpenLoopController(problem, method="boole").solve([0, 0])
    >>> plan.y[4].round(1), plan.promise
    (array([2. , 0.6]), 'proven')
    """

    vertices: Array
    radius: float
    outputs: tuple[str | int, ...] | None
    path: Array | None
    path_cov: Array | None
    between_steps: bool
    name: str | None
    #: For smpc's own modules: the outward unit normals of its faces. A ball has none.
    normals: Array
    #: For the same: makes it anew from the names of its `outputs`, if its labels await those.
    with_names: partial[Obstacle] | None

    @explains_keywords
    def __init__(
        self,
        vertices: ArrayLike,
        *,
        outputs: Sequence[str | int] | None = None,
        path: ArrayLike | None = None,
        path_cov: ArrayLike | None = None,
        between_steps: bool = True,
        name: str | None = None,
    ) -> None:
        vertices = as_pandas(vertices)
        outputs = (column_names(vertices) or None) if outputs is None else outputs
        points = as_array("vertices", matrix_by_name("vertices", vertices, (), _names(outputs)))
        if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) <= points.shape[1]:
            raise InputError(
                "vertices must be at least 3 rows of 2 coordinates, or at least 4 rows of 3, got "
                f"shape {points.shape}; for a disc or a sphere, use Obstacle.ball"
            )
        self._set(vertices=points, radius=0.0, normals=_face_normals(points))
        self._set_the_rest(outputs, path, path_cov, between_steps, name)
        self._keep_labels(type(self), vertices=vertices, path=path, path_cov=path_cov)

    @classmethod
    @explains_keywords
    def ball(
        cls,
        center: ArrayLike,
        radius: float,
        *,
        outputs: Sequence[str | int] | None = None,
        path: ArrayLike | None = None,
        path_cov: ArrayLike | None = None,
        between_steps: bool = True,
        name: str | None = None,
    ) -> Self:
        """Return a disc or a sphere. The keywords are those of `Obstacle`.

        Parameters
        ----------
        center : (2,) or (3,) array_like
        radius : float
        """
        point = as_array("center", vector_by_name("center", center, _names(outputs)))
        ball = object.__new__(cls)
        if point.size not in (2, 3):
            raise InputError(f"center must have 2 or 3 coordinates, got shape {point.shape}")
        ball._set(vertices=point.reshape(1, -1), radius=as_positive("radius", radius))
        ball._set(normals=np.zeros((0, point.size)))
        ball._set_the_rest(outputs, path, path_cov, between_steps, name)
        make = partial(cls.ball, radius=radius)
        ball._keep_labels(make, center=center, path=path, path_cov=path_cov)
        return ball

    def _keep_labels(self, make: Callable[..., Obstacle], **tables: Any) -> None:
        with_names = None
        if not _names(self.outputs) and any(map(axis_names, tables.values())):
            tables = copy.deepcopy(tables)
            with_names = partial(make, **tables, between_steps=self.between_steps, name=self.name)
        self._set(with_names=with_names)

    def _set_the_rest(
        self, outputs: Any, path: Any, path_cov: Any, between_steps: bool, name: str | None
    ) -> None:
        size = self.vertices.shape[1]
        if outputs is not None:
            outputs = tuple(as_list(outputs))
            if len(outputs) != size:
                raise InputError(f"outputs must name {size} outputs, one for each coordinate")
        if path is not None:
            path = in_time_order("path", indexed_by_time("path", as_pandas(path)))
            path = as_array("path", matrix_by_name("path", path, (), _names(outputs)))
            if path.ndim != 2 or path.shape[1] != size or not len(path):
                raise InputError(
                    f"path must have shape (steps, {size}), with a row for each of the steps 0…N, "
                    f"got shape {path.shape}"
                )
        if path_cov is not None:
            path_cov = symmetric_by_name("path_cov", path_cov, _names(outputs))
            path_cov = as_semidefinite("path_cov", path_cov, size, varying=True)
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"name must be some text, got {name!r}")
        self._set(outputs=outputs, path=path, path_cov=path_cov, name=name)
        self._set(between_steps=as_flag("between_steps", between_steps))

    def __repr__(self) -> str:
        name = "" if self.name is None else f"{self.name!r}: "
        shape = f"{len(self.vertices)} vertices in {self.vertices.shape[1]} dimensions"
        if self.radius:
            shape = f"a ball of radius {self.radius:g} round {self.vertices[0].tolist()}"
        traits = {"moving": self.path, "uncertain": self.path_cov}
        more = "".join(f", {trait}" for trait, value in traits.items() if value is not None)
        return printable(f"Obstacle({name}{shape}{more})")


def _names(outputs: Any) -> list[str]:
    """Return the names of the coordinates; none unless each has one."""
    names = as_list(outputs)
    return names if all(isinstance(name, str) for name in names) else []


def _face_normals(points: Array) -> Array:
    """Return the outward normals, or refuse points that are not the corners of a convex set."""
    sizes = np.ptp(points, axis=0)
    scaled = (points - points.mean(axis=0)) / np.where(sizes > 0, sizes, 1.0)
    try:
        faces = scipy.spatial.ConvexHull(scaled).equations
    except scipy.spatial.QhullError as error:
        raise InputError(
            "vertices enclose nothing, since they lie on one line or in one plane; give the "
            "obstacle some thickness"
        ) from error
    depths = -(scaled @ faces[:, :-1].T + faces[:, -1]).max(axis=1)
    if depths.max() > 1e-6:
        raise InputError(
            f"vertices are not convex: {points[np.argmax(depths)].tolist()} lies inside the "
            "others. Leave it out, or split the shape into convex obstacles that overlap a little"
        )
    # A face of a polyhedron comes as several triangles.
    _, distinct = np.unique(faces[:, :-1].round(9) + 0.0, axis=0, return_index=True)
    normals = faces[distinct, :-1] / sizes
    return frozen(normals / np.linalg.norm(normals, axis=1, keepdims=True))
