"""Measure what noise that is not Gaussian does to a promise, and what each remedy costs."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import smpc
from simulations.report import options, print_table

# Each has a mean of 0 and a variance of 1.
DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, Any], Any]] = {
    "Student-t, 4 degrees": lambda rng, shape: rng.standard_t(4, shape) / np.sqrt(2),
    "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
    "exponential, mirrored": lambda rng, shape: 1 - rng.exponential(size=shape),
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape) * np.sqrt(3),
}


def open_loop_rows(runs: int) -> Iterator[list[str]]:
    """Yield the rate and mean cost of the tree, Cantelli and the calibrated tree, with LQR."""
    for name in ("mass-spring-damper", "afti-f16"):
        example = smpc.examples.EXAMPLES[name](feedback="lqr", confidence=0.95)
        deviation = np.sqrt(example.problem.model.w_cov[0, 0])
        tree, cantelli = (
            smpc.OpenLoopController(example.problem, method=method)
            for method in ("tree", "cantelli")
        )
        for label, standard in DISTRIBUTIONS.items():

            def noise(rng: Any, shape: Any, draw: Any = standard, size: Any = deviation) -> Any:
                return size * draw(rng, shape)

            result = smpc.calibrate(tree, example.x0, runs=runs, noise=noise, seed=0)
            cells = []
            for controller in (tree, cantelli, result.controller):
                check = smpc.simulate(controller, example.x0, runs=10 * runs, noise=noise, seed=1)
                cells.append(f"{check.safe_rate:.3f} at {check.plan.mean_cost:.0f}")
            yield [name, label, *cells, f"{result.scale:.2f}"]


if __name__ == "__main__":
    chosen = options(__doc__, runs=20_000)
    print_table(
        ["example", "noise", "tree", "cantelli", "tree, calibrated", "scale"],
        open_loop_rows(chosen.runs),
    )
