"""Obstacles as arrays over obstacles and steps, and the half-planes that keep a path clear of them.

A *leg* is the way from one step to the next. It is clear of a convex obstacle if both its ends are
behind one half-plane that excludes the obstacle, whichever half-plane that is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smpc.arrays import Array, Mask, over_time, square_root, steps_of, zero_padded
from smpc.errors import InputError
from smpc.inputs.series import rows_of
from smpc.inputs.validation import as_choice, as_instance, as_integer
from smpc.model.plant import Plant
from smpc.problem.limits import AddedRows
from smpc.problem.obstacle import Obstacle

# A path only touches an obstacle if it is inside by less than these parts of its size and of its
# coordinates, which on a map may be millions.
_TOUCHING = 1e-9
_ROUNDING = 1e-13
# Its size is at least this part of its length.
_THINNEST = 1e-6


@dataclass(frozen=True, eq=False)
class ObstacleMap:
    """Some obstacles from step 0 on. All have three coordinates here; a flat one's last is zero."""

    obstacles: tuple[Obstacle, ...]
    names: list[str]
    #: Gives each one's coordinates from the outputs, shape (obstacles, 3, ny).
    coordinates: Array
    #: Shape (obstacles, most vertices, 3).
    vertices: Array
    radii: Array
    #: Whether each has three coordinates of its own, and whether it is also judged between steps.
    is_solid: Mask
    between_steps: Mask
    #: How far each has moved, and the covariance of that, by obstacle and step. The last holds.
    all_paths: Array
    all_covs: Array
    is_uncertain: bool

    @classmethod
    def of(cls, obstacles: Sequence[Obstacle], plant: Plant, starts: Sequence[int]) -> ObstacleMap:
        """Check obstacles against a plant. `starts` has the row of each path that is step 0."""
        names = [each.name or f"obstacles[{i}]" for i, each in enumerate(obstacles)]
        if len(set(names)) < len(names):
            raise InputError(f"obstacles must have different names, got {names}")
        most = max(len(each.vertices) for each in obstacles)
        own_paths = [np.zeros((1, 3)) if each.path is None else each.path for each in obstacles]
        own_covs = [np.zeros((3, 3)) if o.path_cov is None else o.path_cov for o in obstacles]
        steps = max(*map(len, own_paths), *map(steps_of, own_covs))
        paths = np.zeros((len(obstacles), steps, 3))
        covs = np.zeros((len(obstacles), steps, 3, 3))
        for index, start in enumerate(starts):
            paths[index] = zero_padded(rows_of(own_paths[index], start, steps), 3)
            covs[index] = over_time(zero_padded(own_covs[index], 3, axes=2), start, steps)
        return cls(
            obstacles=tuple(obstacles),
            names=names,
            coordinates=np.array(
                [_coordinates(*named, plant) for named in zip(names, obstacles, strict=True)]
            ),
            vertices=np.array([zero_padded(rows_of(o.vertices, 0, most), 3) for o in obstacles]),
            radii=np.array([each.radius for each in obstacles]),
            is_solid=np.array([each.vertices.shape[1] == 3 for each in obstacles]),
            between_steps=np.array([each.between_steps for each in obstacles]),
            all_paths=paths,
            all_covs=covs,
            is_uncertain=bool(covs.any()),
        )

    @cached_property
    def sizes(self) -> Array:
        """A typical length of each, which the far end of a long wall does not change."""
        widths = np.ptp(self.vertices, axis=1) + 2 * self.radii[:, None]
        lengths = np.hstack([widths, np.linalg.norm(self.vertices, axis=2) + self.radii[:, None]])
        shortest = np.where(lengths > 0, lengths, np.inf).min(axis=1)
        return np.maximum(shortest, _THINNEST * widths.max(axis=1))

    def __len__(self) -> int:
        return len(self.obstacles)

    @property
    def varies(self) -> bool:
        """Whether anything has a time axis."""
        return self.all_paths.shape[1] > 1

    def later(self, steps: int) -> ObstacleMap:
        """Return the map from so many steps on, which then counts from 0."""
        if not (steps and self.varies):
            return self
        later = slice(min(steps, self.all_paths.shape[1] - 1), None)
        return replace(self, all_paths=self.all_paths[:, later], all_covs=self.all_covs[:, later])

    def paths(self, steps: int) -> Array:
        """Return how far each has moved at the steps 0…`steps`, shape (obstacles, steps + 1, 3)."""
        return self.all_paths[:, self._rows(steps)]

    def covs(self, steps: int) -> Array:
        """Return the covariances of their positions likewise, each of shape (3, 3)."""
        return self.all_covs[:, self._rows(steps)]

    def _rows(self, steps: int) -> Any:
        return np.minimum(np.arange(steps + 1), self.all_paths.shape[1] - 1)

    def error_factors(self, steps: int) -> Array:
        """Return what gives their errors from one standard normal vector each, for a whole run.

        These roots are symmetric, so an error keeps its direction while its covariance grows.
        """
        cov_factors = np.array(
            [list(map(square_root, covs[: steps + 1])) for covs in self.all_covs]
        )
        left, strengths, _ = np.linalg.svd(cov_factors)
        return ((left * strengths[..., None, :]) @ left.swapaxes(2, 3))[:, self._rows(steps)]

    def numbers(self, steps: int) -> Array:
        """Return all that makes the map over so many steps, to compare it with another."""
        parts = self.coordinates, self.vertices, self.radii, self.between_steps
        return np.concatenate([*parts, self.paths(steps), self.covs(steps)], axis=None)

    def positions(self, y: Array) -> Array:
        """Return the outputs y as each obstacle sees them, shape (obstacles, len(y), 3)."""
        return y @ self.coordinates.swapaxes(1, 2) - self.paths(len(y) - 1)

    def support(self, obstacles: Any, normals: Array) -> Array:
        """Return how far some obstacles reach along unit normals of the shape (them, any, 3)."""
        reach = normals @ self.vertices[obstacles].swapaxes(1, 2)
        return np.asarray(reach.max(axis=2) + self.radii[obstacles, None])

    def is_clear(self, index: int, starts: Array, ends: Array) -> Mask:
        """Tell whether the steps between these `positions` miss one obstacle. NaN does not.

        Both have a last axis of coordinates. Unless it counts between steps, only the end matters.
        """
        obstacle = self.obstacles[index]
        vertices = self.vertices[index]
        starts = starts if obstacle.between_steps else ends
        touching = _TOUCHING * self.sizes[index] + _ROUNDING * np.abs(vertices).max()
        with np.errstate(all="ignore"):
            if obstacle.radius:
                distances = _distances_from_origin(starts - vertices[0], ends - vertices[0])
                return distances >= obstacle.radius - touching
            normals = zero_padded(obstacle.normals, 3)
            levels = (vertices @ normals.T).max(axis=0) - touching
            return _misses(starts @ normals.T - levels, ends @ normals.T - levels)

    @cached_property
    def is_read(self) -> Mask:
        """Which outputs each obstacle depends on, shape (obstacles, ny)."""
        return np.asarray(self.coordinates.any(axis=1))


def as_obstacles(value: Any) -> tuple[Obstacle, ...]:
    """Check a user's `obstacles`."""
    given = value if np.iterable(value) else [value]
    return tuple(as_instance(f"obstacles[{i}]", each, Obstacle) for i, each in enumerate(given))


def map_of(
    value: Any, plant: Plant, steps: int, own: Sequence[Obstacle] = (), start: int = 0
) -> ObstacleMap | None:
    """Return the map of a user's `obstacles` for at least so many steps; None if there is none.

    They add to the problem's `own`, whose paths have reached the row `start`. One that is the same
    as another counts once, and one that has the name of one of the problem's takes its place.
    """
    if isinstance(value, ObstacleMap):
        return value
    given = as_obstacles(value)
    new = {index: each for index, each in enumerate(given) if not any(each is old for old in own)}
    for index, each in new.items():
        _check_time_axes(each.name or f"obstacles[{index}]", each, steps + 1)
    names = {each.name for each in new.values()} - {None, ""}
    obstacles = [_by_its_labels(each, plant) for each in own if each.name not in names]
    starts = [start] * len(obstacles)
    for each in (_by_its_labels(each, plant) for each in new.values()):
        # Equal paths that count from different steps are different obstacles.
        is_still = each.path is None and (each.path_cov is None or each.path_cov.ndim < 3)
        others = (old for old, row in zip(obstacles, starts, strict=True) if is_still or not row)
        if not any(_are_same(each, old) for old in others):
            obstacles.append(each)
            starts.append(0)
    return ObstacleMap.of(obstacles, plant, starts) if obstacles else None


def _by_its_labels(obstacle: Obstacle, plant: Plant) -> Obstacle:
    if obstacle.with_names is None:
        return obstacle
    rows = _coordinates(obstacle.name or "an obstacle", obstacle, plant)
    return obstacle.with_names(outputs=[plant.output_names[place] for place in rows.nonzero()[1]])


def _are_same(one: Obstacle, other: Obstacle) -> bool:
    if one.name and other.name and one.name != other.name:
        return False
    parts = ("vertices", "radius", "outputs", "path", "path_cov", "between_steps")
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)


def _check_time_axes(name: str, obstacle: Obstacle, least_rows: int) -> None:
    for argument, axes in (("path", 2), ("path_cov", 3)):
        table = getattr(obstacle, argument)
        if table is not None and table.ndim == axes and len(table) < least_rows:
            raise InputError(
                f"the {argument} of {name} must have a row for each of the steps 0…"
                f"{least_rows - 1}, which is {least_rows}, got {len(table)}"
            )


def _coordinates(name: str, obstacle: Obstacle, plant: Plant) -> Array:
    size = obstacle.vertices.shape[1]
    matrices = plant.matrices
    if plant.ny < size:
        raise InputError(
            f"{name} has {size} coordinates, but the model has only the outputs "
            f"{list(plant.output_names)}; make each coordinate an output"
        )
    if obstacle.outputs is None and plant.ny > size:
        raise InputError(
            f"{name} has {size} coordinates, and the model has the outputs "
            f"{list(plant.output_names)}; "
            "say which they are with outputs="
        )
    places = [
        plant.output_names.index(
            as_choice(f"each of the outputs of {name}", output, plant.output_names)
        )
        if isinstance(output, str)
        else as_integer(f"each of the outputs of {name}", output, 0, plant.ny - 1)
        for output in obstacle.outputs or range(size)
    ]
    if len(set(places)) < size:
        raise InputError(f"the outputs of {name} must be different ones, got {obstacle.outputs}")
    if matrices.D[..., places, :].any() or matrices.Dw[..., places, :].any():
        raise InputError(
            f"{name} is in an output that u or w feeds through, which jumps and so has no path; "
            "name other outputs=, or make that position a state"
        )
    return zero_padded(np.eye(plant.ny)[:, places], 3).T


def _distances_from_origin(starts: Array, ends: Array) -> Array:
    moves = ends - starts
    squares = (moves * moves).sum(axis=-1)
    nearest = np.clip(-(starts * moves).sum(axis=-1) / np.where(squares > 0, squares, 1.0), 0, 1)
    return np.asarray(np.linalg.norm(starts + nearest[..., None] * moves, axis=-1))


def _misses(starts: Array, ends: Array) -> Mask:
    """Tell whether lines miss a polytope, given how far their ends are outside each face.

    A line does if it leaves by one face before it has come in by another (Cyrus and Beck, 1978).
    """
    crossings = starts / (starts - ends)
    enters = np.where(starts >= 0, np.where(ends >= 0, 1.0, crossings), 0.0).max(axis=-1)
    leaves = np.where((starts < 0) & (ends >= 0), crossings, 1.0).min(axis=-1)
    return np.asarray((enters >= leaves) & ~np.isnan(starts + ends).any(axis=-1))


@dataclass(frozen=True, eq=False)
class HalfPlanes(AddedRows):
    """The rows that keep the legs clear. A row's owner is an obstacle, and its event a leg."""

    map: ObstacleMap
    #: The unit normal, pointing away from the obstacle, for each obstacle and leg: (any, N, 3).
    normals: Array

    @classmethod
    def of(
        cls, obstacles: ObstacleMap, normals: Array, scope: str, chosen: Mask | None = None
    ) -> HalfPlanes:
        """Return the rows of the `chosen` legs, or of all.

        If two legs of one event share a half-plane, the step between them needs only one row. With
        all legs, the second stays without a limit, so that any normals give as many rows.
        """
        steps = normals.shape[1]
        has_end = np.ones(normals.shape[:2], dtype=bool) if chosen is None else chosen
        has_start = has_end & obstacles.between_steps[:, None]
        repeats = np.zeros_like(has_end)
        if scope == "horizon":
            repeats[:, 1:] = has_end[:, :-1] & (normals[:, 1:] == normals[:, :-1]).all(axis=2)
        if chosen is not None:
            has_start &= ~repeats
        is_end, which, legs = np.nonzero([has_start, has_end])
        at = legs + is_end
        outward = normals[which, legs]
        reach = obstacles.support(which, outward[:, None])[:, 0]
        reach += (outward * obstacles.paths(steps)[which, at]).sum(axis=1)
        H = -(outward[:, None] @ obstacles.coordinates[which])[:, 0]
        h = np.where(repeats[which, legs] & (is_end == 0), np.inf, -reach)
        variances = np.einsum("ri,rij,rj->r", outward, obstacles.covs(steps)[which, at], outward)
        return cls(
            steps=at,
            H=H,
            h=h,
            unshared_h=-reach,
            variances=np.maximum(variances, 0.0),
            labels=obstacles.names,
            owners=which,
            event_steps=legs,
            spans=obstacles.sizes[which],
            may_read=obstacles.is_read[which],
            numbers=np.arange(len(h)),
            map=obstacles,
            normals=normals,
        )

    def after(self, elapsed: int) -> HalfPlanes:
        """Return the rows of the steps after so many, which then count from 0."""
        if not elapsed:
            return self
        kept = self.steps > elapsed
        same = ("H", "h", "unshared_h", "variances", "owners", "spans", "may_read", "numbers")
        return replace(
            self,
            **{name: getattr(self, name)[kept] for name in same},
            steps=self.steps[kept] - elapsed,
            event_steps=self.event_steps[kept] - elapsed,
            map=self.map.later(elapsed),
            normals=self.normals[:, elapsed:],
        )
