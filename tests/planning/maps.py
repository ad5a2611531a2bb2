"""Maps for the tests, and a judge of paths that shares nothing with smpc's."""

import numpy as np
import scipy.spatial

import smpc

#: The boxes as (left, right, bottom, top), the horizon, the goal and the confidence.
MAPS = {
    "one box": ([(0.25, 0.85, 0.2, 0.8)], 10, (1, 1), 0.99),
    "three boxes": (
        [(0.3, 0.6, -0.2, 0.5), (0.9, 1.2, 0.35, 1.2), (1.5, 1.7, 0.3, 0.85)], 15, (2, 1), 0.95,
    ),
}  # fmt: skip
AT_REST = np.zeros(4)


def box(left, right, bottom, top, **keywords):
    return smpc.Obstacle([[left, bottom], [right, bottom], [right, top], [left, top]], **keywords)


def robot(obstacles, horizon=10, goal=(1, 1), confidence=0.99, w_cov=1e-4, **changes):
    """A double integrator in the plane, with noise on its position."""
    A, B = np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron([[0.5], [1]], np.eye(2))
    model = smpc.Model(
        A, B, np.eye(2, 4), Bw=np.eye(4, 2), w_cov=w_cov, states=["x", "y", "vx", "vy"],
        outputs=["x", "y"],
    )  # fmt: skip
    arguments = {"Q": 0, "R": 1, "u_min": -0.2, "u_max": 0.2, "obstacles": obstacles}
    if goal is not None:
        arguments["terminal_mean"] = dict(zip("xy", goal, strict=True))
    return smpc.Problem(model, horizon=horizon, confidence=confidence, **arguments | changes)


def mapped(name, between_steps=True, **changes):
    boxes, horizon, goal, confidence = MAPS[name]
    obstacles = [box(*each, between_steps=between_steps) for each in boxes]
    return robot(obstacles, horizon, goal, **{"confidence": confidence} | changes)


def walker(obstacles, dimensions=2, w_cov=1e-4, **changes):
    """A point that moves by its input."""
    model = smpc.Model(np.eye(dimensions), np.eye(dimensions), w_cov=w_cov)
    arguments = {"horizon": 8, "Q": 0, "R": 1, "confidence": 0.9, "obstacles": obstacles}
    return smpc.Problem(model, **arguments | changes)


def stays_clear(y, obstacles, errors=0.0, points=25):
    """Tell for each run of y, shape (runs, steps + 1, ny), whether so many points a step miss."""
    is_clear = np.ones(len(y), dtype=bool)
    for obstacle in obstacles:
        path = 0.0 if obstacle.path is None else obstacle.path[: y.shape[1]]
        seen = y[..., : obstacle.vertices.shape[1]] - path - errors
        for part in np.linspace(0, 1, points) if obstacle.between_steps else [1.0]:
            is_clear &= ~is_inside((1 - part) * seen[:, :-1] + part * seen[:, 1:], obstacle).any(1)
    return is_clear


def is_inside(points, obstacle):
    if obstacle.radius:
        return np.linalg.norm(points - obstacle.vertices[0], axis=-1) < obstacle.radius - 1e-8
    faces = scipy.spatial.ConvexHull(obstacle.vertices).equations
    return (points @ faces[:, :-1].T + faces[:, -1] < -1e-8).all(axis=-1)
