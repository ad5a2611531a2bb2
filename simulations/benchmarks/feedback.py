"""Measure what optimal feedback saves on each example, and how long it takes."""

import time
from collections.abc import Iterator

import numpy as np

import smpc
from simulations.report import options, print_table

EXAMPLES = [
    "mass-spring-damper",
    "afti-f16",
    "spacecraft-rendezvous",
    "dc-dc-converter",
    "building",
]


def build_and_solve(name: str, feedback: str | None) -> tuple[float, float]:
    """Return the expected cost by Boole, and the seconds that the controller and its plan took."""
    example = smpc.examples.EXAMPLES[name](feedback=feedback)
    conditions, began = example.conditions(), time.perf_counter()
    plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0, **conditions)
    return plan.cost, time.perf_counter() - began


def rows(repeats: int) -> Iterator[list[str]]:
    """Yield a row for each example. The two that are timed take turns."""
    for name in EXAMPLES:
        results = [
            [build_and_solve(name, kind) for kind in (None, "optimal")] for _ in range(repeats)
        ]
        (plain, plain_time), (optimal, optimal_time) = np.median(results, axis=0)
        try:
            lqr = f"{build_and_solve(name, 'lqr')[0]:.6g}"
        except smpc.SmpcError:
            lqr = "fails"
        taken = f"{1e3 * optimal_time:.0f} ms ({optimal_time / plain_time:.0f}×)"
        yield [name, f"{plain:.6g}", lqr, f"{optimal:.6g}", taken]


if __name__ == "__main__":
    repeats = options(__doc__, repeats=9).repeats
    print_table(["example", "no feedback", "LQR", "optimal", "its time"], rows(repeats))
