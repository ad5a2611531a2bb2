"""Measure which plants the tube takes, and what it costs, on random and on published problems."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import plants
import smpc
from simulations.report import options, print_table

LONG_HORIZON, COSTED_STEPS = 60, 40


def random_case(seed: int) -> tuple[dict[str, Any], np.ndarray]:
    """Return a problem's arguments and a start, with limits that the plain regulator breaks."""
    rng = np.random.default_rng(seed)
    nx, nu = int(rng.integers(2, 7)), int(rng.integers(1, 3))
    A = rng.standard_normal((nx, nx))
    A *= rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    if seed % 2:
        # A slow plant, as fast sampling gives.
        A = 0.8 * np.eye(nx) + 0.2 * A
    B, C = rng.standard_normal((nx, nu)), rng.standard_normal((2, nx))
    model = smpc.Model(A, B, C, w_cov=1e-12)
    arguments: dict[str, Any] = {"model": model, "Q": 1, "R": 1, "confidence": 0.9}
    arguments["feedback"] = "lqr"
    gain = smpc.Problem(horizon=1, **arguments).gain
    x0 = rng.standard_normal(nx)
    x = np.array([np.linalg.matrix_power(A - B @ gain, t) @ x0 for t in range(COSTED_STEPS)])
    u_max = rng.uniform(0.3, 0.9) * np.abs(x @ gain.T).max(axis=0)
    y_max = rng.uniform(0.9, 2.0) * np.abs(x[1:] @ C.T).max(axis=0)
    limits = {"u_min": -u_max, "u_max": u_max, "y_min": -y_max, "y_max": y_max}
    return arguments | limits | {"horizon": int(rng.integers(4, 16))}, x0


def cost_without_noise(arguments: dict[str, Any], x0: np.ndarray) -> float | None:
    """Return the cost of a run; None if the tube has no first plan."""
    model, x, cost = arguments["model"], x0, 0.0
    controller = smpc.TubeController(smpc.Problem(**arguments), method="boole")
    try:
        u = controller.step(x)
    except smpc.InfeasibleError:
        return None
    for _ in range(COSTED_STEPS):
        x = model.A @ x + model.B @ u
        cost += float(x @ x + u @ u)
        u = controller.step(x)
    return cost


def random_row(count: int) -> list[object]:
    """Compare each plant's own short horizon with a long one."""
    ratios, refused = [], 0
    for seed in range(count):
        arguments, x0 = random_case(seed)
        best = cost_without_noise(arguments | {"horizon": LONG_HORIZON}, x0)
        if best is not None:
            cost = cost_without_noise(arguments, x0)
            if cost is None:
                refused += 1
            else:
                ratios.append(cost / best)
    near = sum(ratio <= 1.05 for ratio in ratios)
    return [count, len(ratios) + refused, len(ratios), near, f"{max(ratios):.3f}"]


def stationary_rows(runs: int) -> Iterator[list[object]]:
    """Yield the mean cost of a step after the transient, on the paper's examples."""
    for name in ("mass-spring-damper", "afti-f16"):
        costs = []
        for method, feedback in (
            ("boole-uniform", "lqr"),
            ("boole", "lqr"),
            ("boole", "optimal"),
            ("tree", "optimal"),
        ):
            example = smpc.examples.EXAMPLES[name](feedback=feedback)
            controller = smpc.TubeController(example.problem, method=method)
            result = smpc.simulate(controller, example.x0, runs=runs, steps=300, seed=0)
            x, u = result.x[:, 100:-1], result.u[:, 100:]
            costs.append(f"{((x @ example.problem.Q * x).sum(2) + (u**2).sum(2)).mean():.3f}")
        yield [name, *costs]


def segway() -> tuple[smpc.Problem, np.ndarray]:
    """Return the benchmark of the ampyc library, with a joint confidence, and its start."""
    model = smpc.Model([[1, 0.1], [0.1 * (9.81 / 1.3 - 4), 0.85]], [0, 0.1], w_cov=5e-4)
    y_max = np.radians([30, 45])
    problem = smpc.Problem(
        model,
        horizon=10,
        Q=1,
        R=10,
        confidence=0.9,
        feedback=[[13.0586, 9.4512]],
        y_min=-y_max,
        y_max=y_max,
        u_min=-5,
        u_max=5,
    )
    return problem, np.radians([20, 30])


def segway_cost(runs: int) -> float:
    """Return the mean stage cost over the steps 0 to 39."""
    problem, x0 = segway()
    controller = smpc.TubeController(problem, method="boole")
    result = smpc.simulate(controller, x0, runs=runs, steps=40, seed=0)
    return float(((result.x[:, :-1] ** 2).sum(2) + 10 * (result.u**2).sum(2)).mean())


def converter_violations(runs: int) -> np.ndarray:
    """Return how often x₁ ≤ 2 fails at the steps 1 to 6, with 0.8 asked of each limit and step."""
    problem = smpc.Problem(
        smpc.Model.from_control(plants.dc_dc_converter(), w_cov=0.04**2),
        horizon=8,
        Q=[1, 10],
        R=1,
        confidence=0.8,
        scope="limit",
        feedback="lqr",
        y_min=[-2, -3],
        y_max=[2, 3],
        u_min=-0.2,
        u_max=0.2,
    )
    controller = smpc.TubeController(problem, method="boole")
    result = smpc.simulate(controller, [2.5, 2.8], runs=runs, steps=6, seed=0)
    return np.asarray((result.y[:, 1:, 0] > 2).mean(axis=0))


if __name__ == "__main__":
    chosen = options(__doc__, plants=100, runs=200)
    print_table(
        ["plants", "feasible at N = 60", "and at their own N", "within 5% in cost", "worst ratio"],
        [random_row(chosen.plants)],
    )
    print_table(
        ["example", "equal shares", "allocated", "and optimal gain", "and the tree"],
        stationary_rows(max(chosen.runs // 10, 1)),
    )
    violations = converter_violations(20 * chosen.runs)
    print_table(
        ["segway's mean stage cost", "converter's violations"],
        [[f"{segway_cost(chosen.runs):.2f}", f"{violations.min():.3f} to {violations.max():.3f}"]],
    )
