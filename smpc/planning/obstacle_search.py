"""Branch and bound over the obstacles' faces, and the half-plane of least risk for each leg.

A node fixes the half-planes of some legs, and ignores the obstacles on the others. Its convex
program therefore bounds the cost of all plans that keep those half-planes. The search branches on
the leg that is dearest to clear, and dives from the open node with the lowest bound.

References
----------
L. Blackmore, M. Ono and B. C. Williams, "Chance-constrained optimal path planning with obstacles",
IEEE Transactions on Robotics, 2011.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from smpc.arrays import Array, Indices, Mask, zero_padded
from smpc.chance.feasibility import is_out_of_reach
from smpc.chance.normal import quantile, tail
from smpc.chance.search import search
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate
from smpc.inputs.series import rows_of
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.planner import PlanRequest
from smpc.problem.obstacle import Obstacle
from smpc.problem.obstacle_map import HalfPlanes, ObstacleMap
from smpc.problem.polytope import even_directions
from smpc.resources import time_is_up

# A position without noise is given this deviation, beside the obstacle's size. That of step 0 is
# given far less, since no input can move it behind a half-plane that it only just misses.
_LEAST_DEVIATION = 1e-6
_LEAST_AT_STEP_0 = 1e-11
# Faces that are nearer to each other than this, by their cosine, are one way round.
_ALIKE = np.cos(np.deg2rad(25))
# A ball's fixed normals may close a gap that is less than this fraction of its radius.
_NARROW = 0.5
# A leg has nothing to gain by a finer half-plane if its risk has a logarithm below this, and it is
# further from the obstacle than this fraction of its size.
_NO_RISK = -30.0
_NEAR = 0.02
# Each iteration of the search for a normal tries these turns of it, and then halves their angle.
_TURNS = zero_padded(even_directions(2, 8), 3)
_FIRST_ANGLE = 0.25
_ITERATIONS = 9
_CIRCLE = zero_padded(even_directions(2, 16), 3)
_SPHERE = even_directions(3, 16)

# A node is a whole plan once its other legs have less than this fraction of the risk.
_LEFT_OVER = 1e-3
# A node is not worth solving unless it may save this fraction of what the obstacles cost.
_GAP = 1e-4
# So many deviations leave no risk.
_SURE_MARGIN = 10.0


def ways_round(obstacles: ObstacleMap) -> Array:
    """Return the normals that the search branches on, shape (obstacles, most, 3), with repeats."""
    each = [
        np.vstack([zero_padded(_ways_round(obstacle), 3), _into_gaps(obstacles, index)])
        for index, obstacle in enumerate(obstacles.obstacles)
    ]
    return _stacked(each)


def _ways_round(obstacle: Obstacle) -> Array:
    size = obstacle.vertices.shape[1]
    if obstacle.radius:
        corners = np.array(list(np.ndindex((2,) * size))) - 0.5
        return np.vstack([np.eye(size), -np.eye(size), corners / np.linalg.norm(corners[0])])
    kept = obstacle.normals[:1]
    for normal in obstacle.normals[1:]:
        if (kept @ normal).max() < _ALIKE or len(obstacle.normals) <= 4 * size:
            kept = np.vstack([kept, normal])
    return kept


def _into_gaps(obstacles: ObstacleMap, index: int) -> Array:
    """Return a ball's normal towards each narrow gap, which its other normals would close."""
    radius = obstacles.radii[index]
    places = obstacles.vertices + obstacles.paths(0)
    centre = places[index, 0]
    normals = [np.zeros((0, 3))]
    for other, obstacle in enumerate(obstacles.obstacles if radius else ()):
        offsets = places[other] - centre
        is_alike = np.array_equal(obstacles.coordinates[other], obstacles.coordinates[index])
        if is_alike and offsets.any(axis=1).all():
            # The nearest point of the other is a corner or lies on a face.
            tried = np.vstack([unit(offsets), -zero_padded(obstacle.normals, 3)])
            gaps = (tried @ offsets.T).min(axis=1) - obstacle.radius - radius
            normals += [tried[[gaps.argmax()]]] * bool(0 < gaps.max() < _NARROW * radius)
    return np.vstack(normals)


def _stacked(tables: list[Array]) -> Array:
    return np.array([rows_of(table, 0, max(map(len, tables))) for table in tables])


class Legs:
    """The legs of a path as the obstacles see them, numbered by obstacle and then by step.

    Parameters
    ----------
    y_covs : (N + 1, ny, ny) ndarray
        The covariance of the outputs at each step.
    scale : float
        The noise scale.

    Attributes
    ----------
    obstacles : (legs,) int ndarray
        The obstacle of each.
    counts : (2, legs, 1) bool ndarray
        Whether its start and its end have a row.
    """

    def __init__(self, obstacles: ObstacleMap, y_covs: Array, scale: float) -> None:
        self._map = obstacles
        steps = len(y_covs) - 1
        self.obstacles = np.repeat(np.arange(len(obstacles)), steps)
        has_start = obstacles.between_steps[self.obstacles]
        self.counts = np.array([has_start, np.ones_like(has_start)])[:, :, None]
        least = np.outer(obstacles.sizes, np.r_[_LEAST_AT_STEP_0, np.full(steps, _LEAST_DEVIATION)])
        self.least = _at_both_ends(least)[:, :, None]
        self._covs = scale**2 * (self.seen(y_covs) + _at_both_ends(obstacles.covs(steps)))

    def seen(self, matrices: Array) -> Array:
        """Return each step's matrix on the outputs in the obstacles' coordinates, at both ends."""
        coordinates = self._map.coordinates[:, None]
        return _at_both_ends(coordinates @ matrices @ coordinates.swapaxes(2, 3))

    def ends(self, y: Array) -> Array:
        """Return the starts and the ends of a path's legs, shape (2, legs, 3)."""
        return _at_both_ends(self._map.positions(y))

    def slacks(self, ends: Array, normals: Array, some: Indices | slice = slice(None)) -> Array:
        """Return how far the `ends` of some legs are behind half-planes, shape (2, legs, any).

        `normals` has the shape (legs, any, 3).
        """
        along = (normals @ ends[:, some, :, None])[..., 0]
        return along - self._map.support(self.obstacles[some], normals)

    def deviations(self, normals: Array, some: Indices | slice = slice(None)) -> Array:
        """Return the deviations of those `slacks`, which are never zero."""
        return np.maximum(lengths_along(normals, self._covs[:, some]), self.least[:, some])

    def least_risky(self, y: Array, hints: Array | None = None) -> Array:
        """Return the best normal for each obstacle and leg of a path, shape (obstacles, N, 3).

        None is riskier than its hint, which has the same shape.
        """
        obstacles = self._map
        ends = self.ends(y)
        legs = np.arange(len(self.obstacles))
        fixed = _stacked([
            np.vstack([zero_padded(each.normals, 3), _SPHERE if is_solid else _CIRCLE])
            for each, is_solid in zip(obstacles.obstacles, obstacles.is_solid, strict=True)
        ])[self.obstacles]  # fmt: skip
        outward = ends - obstacles.vertices.mean(axis=1)[self.obstacles]
        outward = np.where(outward.any(axis=2, keepdims=True), outward, fixed[:, 0])
        given = [] if hints is None else [hints.reshape(-1, 1, 3)]
        tried = np.concatenate([*given, fixed, unit(outward).swapaxes(0, 1)], axis=1)
        risks = self._log_risks(ends, tried, legs)
        normals = tried[legs, risks.argmin(axis=1)]
        slacks = np.where(self.counts, self.slacks(ends, normals[:, None]), np.inf).min(axis=0)[
            :, 0
        ]
        is_near = slacks < _NEAR * obstacles.sizes[self.obstacles]
        if (some := np.flatnonzero(is_near | (risks.min(axis=1) > _NO_RISK))).size:
            normals[some] = self._refined(ends, normals[some], some)
        return normals.reshape(len(obstacles), -1, 3)

    def _refined(self, ends: Array, normals: Array, some: Indices) -> Array:
        """Turn the normals of some legs by a pattern search."""
        is_solid = self._map.is_solid[self.obstacles[some], None]
        each = np.arange(len(some))
        turns = _TURNS if is_solid.any() else _TURNS[::4]
        for halvings in range(_ITERATIONS):
            # Two directions across each normal, of which a flat obstacle has only the first.
            is_upright = np.abs(normals[:, 2:]) > 0.9
            first = unit(np.cross(np.where(is_upright, [1.0, 0, 0], [0, 0, 1.0]), normals))
            across = np.stack([first, is_solid * np.cross(normals, first), 0 * first], axis=1)
            turned = unit(normals[:, None] + _FIRST_ANGLE / 2**halvings * turns @ across)
            tried = np.concatenate([normals[:, None], turned], axis=1)
            normals = tried[each, self._log_risks(ends, tried, some).argmin(axis=1)]
        return normals

    def _log_risks(self, ends: Array, normals: Array, some: Indices) -> Array:
        margins = self.slacks(ends, normals, some) / self.deviations(normals, some)
        # The tail's own logarithm is flat far inside an obstacle, and would show no way out.
        logarithms = special.log_ndtr(-np.maximum(margins, 0.0)) - np.minimum(margins, 0.0)
        return np.asarray(np.logaddexp(*np.where(self.counts[:, some], logarithms, -np.inf)))


def lengths_along(normals: Array, matrices: Array) -> Array:
    """Return ``√(nᵀ M n)`` for normals (legs, any, 3) and matrices (2, legs, 3, 3)."""
    return np.sqrt(np.maximum(((normals @ matrices) * normals).sum(axis=-1), 0.0))


def unit(vectors: Array) -> Array:
    """Return vectors along the last axis with a length of one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _at_both_ends(by_step: Array) -> Array:
    """From the shape (obstacles, N + 1, ...) to (2, legs, ...)."""
    return np.array([by_step[:, :-1], by_step[:, 1:]]).reshape(2, -1, *by_step.shape[2:])


class Node(NamedTuple):
    """Some choices, with a lower bound on the cost of all plans that keep them."""

    bound: float
    #: Settles ties, newest first.
    order: int
    #: The legs that have a half-plane, each with its normal.
    choices: tuple[tuple[int, Array], ...]


class Found(NamedTuple):
    """The cheapest plan's signals, and a normal for each obstacle and leg; None without a plan."""

    signals: Array | None = None
    normals: Array | None = None
    #: Whether every choice was either tried or shown to be dearer.
    has_finished: bool = False
    #: What the next step's search should go on with.
    open_nodes: tuple[Node, ...] = ()


_ROOT = Node(-np.inf, 1, ())


class FaceSearch:
    """The search for one request.

    With `has_turned_faces`, it also branches on each leg's least risky half-plane at the node. That
    finds ways that no faces leave open, and takes many more nodes.
    """

    def __init__(
        self, planner: FixedGainPlanner, request: PlanRequest, has_turned_faces: bool = False
    ) -> None:
        obstacles = request.conditions.obstacles
        prediction = planner.prediction
        assert obstacles is not None
        self._planner = planner
        self._request = request
        self._map = obstacles
        self._y = prediction.layout.y
        self._scope = planner.window.spec.scope
        scale = request.conditions.obstacle_scale(planner.window.spec)
        self._legs = Legs(obstacles, prediction.output_covariances, scale)
        self._faces = ways_round(obstacles)[self._legs.obstacles]
        self._has_turned_faces = has_turned_faces
        self._order = itertools.count(0, -1)
        self._least_margin = quantile(planner.risk)
        gram = planner.transcription.output_gram()
        self._gram = None if gram is None else self._legs.seen(gram)

    def best(self, most_solves: int, to_beat: float, earlier: tuple[Node, ...]) -> Found:
        """Return the cheapest plan whose cost is below `to_beat`, within so many convex solves.

        It goes on with the `earlier` step's open nodes, if any. A plant that waits for a way has
        hardly moved since, though their bounds then no longer prove anything.
        """
        waiting = sorted(node._replace(order=next(self._order)) for node in earlier) or [_ROOT]
        found = Found()
        node = None
        leaf = None
        free_cost = None
        cutoff = to_beat
        for _ in range(most_solves):
            if node is None or node.bound >= cutoff:
                if not waiting or waiting[0].bound >= cutoff:
                    return found._replace(has_finished=not earlier)
                node = heapq.heappop(waiting)
            solution = self._solved(node)
            if time_is_up():
                break
            parent = node
            node = None
            if solution is None or solution.cost >= cutoff:
                continue
            free_cost = solution.cost if free_cost is None else free_cost
            normals, children = self._branches(parent, solution)
            if children is None:
                found = Found(solution.value, normals)
                leaf = parent
                cutoff = solution.cost - _GAP * (solution.cost - free_cost)
            elif children:
                node, *others = children
                for child in others:
                    heapq.heappush(waiting, child)
        if leaf is not None and time_is_up():
            # No time is left to make a plan of it, so the next step begins with that.
            return found._replace(open_nodes=(leaf._replace(bound=-np.inf),))
        diving = [] if node is None else [node._replace(bound=-np.inf)]
        return found._replace(open_nodes=(*diving, *waiting))

    def _chosen(self, node: Node) -> tuple[Mask, Array]:
        """Return which legs have a half-plane, and their normals, by obstacle and step."""
        chosen = np.zeros(len(self._faces), dtype=bool)
        normals = np.zeros((len(self._faces), 3))
        for leg, normal in node.choices:
            chosen[leg] = True
            normals[leg] = normal
        return chosen.reshape(len(self._map), -1), normals.reshape(len(self._map), -1, 3)

    def _solved(self, node: Node) -> Candidate | None:
        chosen, normals = self._chosen(node)
        half_planes = HalfPlanes.of(self._map, normals, self._scope, chosen)
        planner = self._planner.with_rows(half_planes)
        (x, u_prev, conditions, *_) = self._request
        task = planner.transcription.task(
            x, u_prev, conditions.with_rows(half_planes), is_quick=True
        )
        # No row can have more than all of the risk. Testing that is quicker than a failed solve.
        tightening = self._least_margin * task.data.noise.row_deviations
        touching = 1e-8 * self._map.sizes.min() * (tightening == 0) * ~task.program.hard
        if task.program.G is not None and is_out_of_reach(
            task.program, task.data, touching - tightening
        ):
            return None
        status, found, _ = search(task, Objective(planner.bound, planner.risk))
        return found if status == "cheapest" else None

    def _branches(self, node: Node, solution: Candidate) -> tuple[Array, list[Node] | None]:
        """Return the best normals at a solution, and the children in order; None for a leaf."""
        legs = self._legs
        y = solution.value[:, self._y]
        chosen, normals = self._chosen(node)
        ways = self._faces
        if self._has_turned_faces:
            ways = np.concatenate([ways, legs.least_risky(y).reshape(-1, 1, 3)], axis=1)
        slacks = legs.slacks(legs.ends(y), ways)
        deviations = legs.deviations(ways)
        # A path without noise that only touches an obstacle is clear of it.
        touches = (deviations <= legs.least) & (slacks > -1e-3 * deviations)
        margins = slacks / deviations + _SURE_MARGIN * touches
        is_new = legs.counts & ~self._repeats(ways, chosen, normals) & ~chosen.reshape(-1, 1)
        risks = np.where(is_new, tail(margins), 0.0).sum(axis=0)
        # Among half-planes without risk, the furthest is the best.
        safest = np.lexsort([-np.where(legs.counts, margins, np.inf).min(axis=0), risks])[:, 0]
        each = np.arange(len(ways))
        normals = np.where(chosen[..., None], normals, ways[each, safest].reshape(normals.shape))
        if risks[each, safest].sum() <= _LEFT_OVER * self._planner.risk:
            return normals, None

        misses = np.where(is_new, np.maximum(self._least_margin - margins, 0.0) * deviations, 0.0)
        rises = self._least_rises(misses, ways)
        hardness = rises if self._gram is not None else misses.max(axis=0)
        leg = int(np.lexsort([risks[each, safest], hardness.min(axis=1)])[-1])
        _, distinct = np.unique(ways[leg], axis=0, return_index=True)
        in_order = distinct[np.lexsort([risks[leg, distinct], hardness[leg, distinct]])]
        return normals, [
            Node(
                solution.cost + rises[leg, way],
                next(self._order),
                (*node.choices, (leg, ways[leg, way])),
            )
            for way in in_order
            if rises[leg, way] < np.inf
        ]

    def _least_rises(self, misses: Array, ways: Array) -> Array:
        """Return what it costs at the least to clear each leg by each way.

        A least-distance program's cost rises by at least the square of the move from its optimum.
        """
        if self._gram is None:
            return np.zeros(misses.shape[1:])
        with np.errstate(all="ignore"):
            moves = np.where(misses > 0, misses / lengths_along(ways, self._gram), 0.0)
            return np.asarray(np.square(moves).max(axis=0))

    def _repeats(self, ways: Array, chosen: Mask, normals: Array) -> Mask:
        """Return where a leg's start or end would have the row that its neighbour has already."""
        repeats = np.zeros((2, *chosen.shape, ways.shape[1]), dtype=bool)
        if self._scope == "horizon":
            ways = ways.reshape(*chosen.shape, -1, 3)
            repeats[0, :, 1:] = (ways[:, 1:] == normals[:, :-1, None]).all(axis=3)
            repeats[1, :, :-1] = (ways[:, :-1] == normals[:, 1:, None]).all(axis=3)
        return repeats.reshape(2, chosen.size, -1) & self._legs.counts[0]
