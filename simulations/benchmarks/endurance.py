"""Run each endless controller for 10,000 steps, with a kick of ten deviations now and then."""

import gc
import sys
from collections.abc import Iterator

import numpy as np

import smpc
from simulations.report import options, print_table
from tests.kicks import endure


def rows(steps: int) -> Iterator[list[object]]:
    """Yield a row for each plant and controller."""
    cases = [(smpc.RecedingHorizonController, method) for method in ("spectral", "boole", "tree")]
    for name, limit in (("mass-spring-damper", 2.0), ("afti-f16", 3.0)):
        example = smpc.examples.EXAMPLES[name](feedback="lqr", u_min=-limit, u_max=limit)
        for kind, method in [*cases, (smpc.TubeController, "tree")]:
            controller = kind(example.problem, method=method)
            endure(controller, example.x0, steps // 10, every=97)
            gc.collect()
            before = sys.getallocatedblocks()
            controller.reset()
            inputs, counts = endure(controller, example.x0, steps, every=97)
            gc.collect()
            yield [
                name, f"{'tube' if kind is smpc.TubeController else 'receding'}, {method}",
                np.isfinite(inputs).all(), int((np.abs(inputs) > limit).any(axis=1).sum()),
                counts["safest"] + counts["least-violation"], counts["ipopt"],
                sys.getallocatedblocks() - before,
            ]  # fmt: skip


if __name__ == "__main__":
    print_table(
        [
            "example",
            "controller",
            "finite",
            "steps beyond u limits",
            "infeasible",
            "fallbacks",
            "objects gained",
        ],
        rows(options(__doc__, steps=10_000).steps),
    )
