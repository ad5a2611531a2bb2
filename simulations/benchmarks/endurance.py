"""Run each endless controller for 10,000 steps, with a kick of ten deviations now and then."""

import gc
import sys
from collections.abc import Iterator

import numpy as np

import smpc
from simulations.report import options, print_table
from tests.kicks import endure

CASES = {
    "receding, spectral": (smpc.RecedingHorizonController, "spectral"),
    "receding, boole": (smpc.RecedingHorizonController, "boole"),
    "receding, tree": (smpc.RecedingHorizonController, "tree"),
    "tube, tree": (smpc.TubeController, "tree"),
}
INPUT_LIMITS = {"mass-spring-damper": 2.0, "afti-f16": 3.0}


def faults(case: str, name: str, steps: int) -> list[int]:
    """Count what goes wrong in one run, in the order of the table's columns."""
    kind, method = CASES[case]
    limit = INPUT_LIMITS[name]
    example = smpc.examples.EXAMPLES[name](feedback="lqr", u_min=-limit, u_max=limit)
    controller = kind(example.problem, method=method)
    endure(controller, example.x0, steps // 10, every=97)
    gc.collect()
    before = sys.getallocatedblocks()
    controller.reset()
    inputs, counts = endure(controller, example.x0, steps, every=97)
    gc.collect()
    # An input that is NaN counts too.
    is_within = (np.abs(inputs) <= limit).all(axis=1)
    infeasible = counts["safest"] + counts["least-violation"]
    return [int((~is_within).sum()), infeasible, counts["ipopt"], sys.getallocatedblocks() - before]


def rows(steps: int) -> Iterator[list[object]]:
    """Yield each controller's sums over the plants."""
    for case in CASES:
        yield [case, *np.sum([faults(case, name, steps) for name in INPUT_LIMITS], axis=0)]


if __name__ == "__main__":
    headings = ["controller", "inputs beyond limits", "infeasible", "fallbacks", "objects gained"]
    print_table(headings, rows(options(__doc__, steps=10_000).steps))
