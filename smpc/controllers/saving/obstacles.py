"""The obstacles that were in force when a state was saved."""

import numpy as np

from smpc.controllers.saving.document import Saved
from smpc.problem.model import Model
from smpc.problem.obstacle import Obstacle
from smpc.problem.obstacle_map import ObstacleMap


def saved_obstacles(obstacles: ObstacleMap | None, steps: int) -> list[Saved]:
    """Describe some obstacles over so many steps."""
    if obstacles is None:
        return []
    paths, covs, saved = obstacles.paths(steps), obstacles.covs(steps), []
    for index, each in enumerate(obstacles.obstacles):
        size = each.vertices.shape[1]
        saved.append({
            "vertices": each.vertices,
            "radius": each.radius,
            "outputs": obstacles.coordinates[index, :size].argmax(axis=1),
            "path": paths[index, :, :size],
            "path_cov": covs[index, :, :size, :size],
            "between_steps": each.between_steps,
            "name": obstacles.names[index],
        })  # fmt: skip
    return saved


def obstacles_of(saved: list[Saved], model: Model) -> ObstacleMap | None:
    """Return the obstacles of a description."""
    obstacles = []
    for each in saved:
        keywords = {name: each[name] for name in ("outputs", "path", "path_cov", "name")}
        keywords["between_steps"], vertices = (
            bool(each["between_steps"]),
            np.array(each["vertices"]),
        )
        obstacles.append(
            Obstacle.ball(vertices, each["radius"], **keywords)
            if each["radius"]
            else Obstacle(vertices, **keywords)
        )
    return ObstacleMap(obstacles, model) if obstacles else None
