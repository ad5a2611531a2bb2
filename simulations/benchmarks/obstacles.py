"""Time the search among ten obstacles, and the warm steps after it, beside one convex solve."""

import time
import warnings
from collections.abc import Iterator

import numpy as np

import smpc
from simulations.report import options, print_table

HORIZON, GOAL, START = 30, np.array([10.0, 10.0]), np.zeros(4)


def field(seed: int) -> list[smpc.Obstacle]:
    """Return five boxes and five discs, scattered along the way from the start to the goal."""
    rng, obstacles = np.random.default_rng(seed), []
    for index, along in enumerate(np.linspace(1.6, 8.4, 10)):
        center, size = along + rng.uniform(-1.8, 1.8) * np.array([1, -1]), rng.uniform(0.3, 0.6)
        corners = center + size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        obstacles.append(smpc.Obstacle.ball(center, size) if index % 2 else smpc.Obstacle(corners))
    return obstacles


def timed_plan(problem: smpc.Problem) -> tuple[smpc.Plan, float]:
    """Build a controller and solve once."""
    began = time.perf_counter()
    plan = smpc.OpenLoopController(problem, method="boole").solve(START, y_ref=GOAL)
    return plan, time.perf_counter() - began


def with_fixed_rows(plan: smpc.Plan) -> smpc.Problem:
    """Return the convex problem that has a plan's half-planes as polytopes."""
    rows = plan.details.conditions.added
    assert rows is not None
    at_steps = {step: (rows.steps == step) & (rows.h < np.inf) for step in range(1, HORIZON + 1)}
    polytopes = [smpc.Polytope(rows.H[at], rows.h[at], step) for step, at in at_steps.items()]
    return plan.problem.replace(obstacles=None, polytopes=polytopes)


def warm_steps(problem: smpc.Problem, seed: int) -> list[float]:
    """Return the time of each step after the first, in a closed loop through the field."""
    controller, model = smpc.RecedingHorizonController(problem, method="boole"), problem.model
    rng, x, seconds = np.random.default_rng(seed), START, []
    for _ in range(HORIZON):
        began = time.perf_counter()
        u = controller.step(x, y_ref=GOAL)
        seconds.append(time.perf_counter() - began)
        x = model.A @ x + model.B @ u + rng.multivariate_normal(np.zeros(4), model.w_cov)
    return seconds[1:]


def measured(seed: int) -> tuple[bool, list[float]]:
    """Tell whether a field's search has finished, and return the seconds of the table's rows."""
    problem = smpc.examples.robot(
        horizon=HORIZON, obstacles=field(seed), terminal_mean=None, output_weight=1e-3,
        terminal_weight=[0, 0, 1, 1],
    ).problem  # fmt: skip
    plan, search = timed_plan(problem)
    convex = min(timed_plan(with_fixed_rows(plan))[1] for _ in range(5))
    warm = warm_steps(problem, seed)
    return plan.obstacle_search == "finished", [convex, search, float(np.median(warm)), max(warm)]


def rows(fields: int) -> Iterator[list[str]]:
    """Yield each task's time in the quickest, the median and the slowest field."""
    finished, seconds = zip(*map(measured, range(fields)), strict=True)
    first = f"first plan, {sum(finished)} of {fields} searches finished"
    tasks = ["one convex solve with the same rows", first, "median warm step", "worst warm step"]
    for task, times in zip(tasks, np.transpose(seconds), strict=True):
        yield [task, *(f"{1e3 * each:.0f}" for each in np.quantile(times, [0, 0.5, 1]))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", smpc.InfeasibleWarning)
    headings = ["milliseconds", "quickest field", "median", "slowest"]
    print_table(headings, rows(options(__doc__, fields=8).fields))
