"""Measure each controller's safe rate and cost in closed loop, on the paper's examples with LQR."""

from collections.abc import Iterator

import smpc
from simulations.report import options, print_table


def rows(runs: int, workers: int) -> Iterator[list[str]]:
    """Yield the finite controllers over one horizon, and the endless ones over three too.

    Each cell has the figure by Boole's method, and then by the tree.
    """
    for name in ("mass-spring-damper", "afti-f16"):
        example = smpc.examples.EXAMPLES[name](feedback="lqr")
        horizon = example.problem.horizon
        for steps, controllers in (
            (horizon, ["open-loop", "mission", "receding", "textbook"]),
            (3 * horizon, ["tube", "receding", "textbook"]),
        ):
            for controller in controllers:
                is_textbook = controller == "textbook"
                compared = smpc.compare(
                    example.problem, example.x0, methods=["boole", "tree"],
                    controllers="receding" if is_textbook else controller,
                    carry_risk=not is_textbook, runs=runs, steps=steps, seed=0, workers=workers,
                )  # fmt: skip
                rates = " / ".join(f"{row.worst_window:.3f}" for row in compared)
                costs = " / ".join(f"{row.measured_cost:.1f}" for row in compared)
                error = max(row.cost_error or 0.0 for row in compared)
                yield [name, f"{steps}", controller, rates, f"{costs} ± {error:.1f}"]


if __name__ == "__main__":
    chosen = options(__doc__, runs=2000, workers=-1)
    print_table(
        ["example", "steps", "controller", "measured", "cost"], rows(chosen.runs, chosen.workers)
    )
