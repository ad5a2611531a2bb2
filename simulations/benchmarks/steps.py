"""Time whole steps on the paper's examples, against the literal program, do-mpc and IPOPT.

Needs the `benchmark` extra. All contenders in a row see the same closed-loop states, run by run in
turn, so that a drift in the machine's speed falls on all alike.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import smpc
from simulations.benchmarks.peers import Array, DeterministicMpc, LiteralProgram
from simulations.report import options, print_table

CASES: list[tuple[str, Any, Any, str | None]] = [
    ("receding", smpc.RecedingHorizonController, "spectral", None),
    ("receding", smpc.RecedingHorizonController, "boole", None),
    ("receding", smpc.RecedingHorizonController, "tree", None),
    ("receding", smpc.RecedingHorizonController, smpc.Tree(refine=False), None),
    ("tube", smpc.TubeController, "tree", "lqr"),
]


def step_times(controller: Any, states: Array) -> list[float]:
    """Return the milliseconds that each step of one run takes."""
    controller.reset()
    times = []
    for x in states:
        began = time.perf_counter()
        controller.step(x)
        times.append(1e3 * (time.perf_counter() - began))
    return times


def rows(name: str, runs: int, steps: int) -> Iterator[list[str]]:
    """Yield a row of the table for each case."""
    for label, kind, method, feedback in CASES:
        example = smpc.examples.EXAMPLES[name](feedback=feedback)
        ours = kind(example.problem, method=method)
        loop = smpc.simulate(ours, example.x0, runs=runs, steps=steps, seed=0)
        contenders = {
            "ours": ours,
            "do-mpc": DeterministicMpc(example.problem),
            "ipopt": kind(example.problem, method=method, solver="ipopt"),
        }
        if label == "receding":
            contenders["literal"] = LiteralProgram(example.problem)
        times: dict[str, list[float]] = {key: [] for key in contenders}
        for contender in contenders.values():
            step_times(contender, loop.x[0, :2])
        for states in loop.x[:, :-1]:
            for key, contender in contenders.items():
                times[key] += step_times(contender, states)
        cells = {
            key: f"{np.median(t):.3g} / {np.quantile(t, 0.99):.3g}" for key, t in times.items()
        }
        for key in times.keys() - {"ours"}:
            cells[key] += f" ({np.median(times[key]) / np.median(times['ours']):.1f}×)"
        if failures := getattr(contenders.get("literal"), "failures", 0):
            cells["literal"] += f", {failures} failed"
        timings = [cells.get(key, "-") for key in ("ours", "literal", "do-mpc", "ipopt")]
        yield [name, f"{label}, {method}", *timings, f"{loop.ipopt_steps} of {runs * steps}"]


def main() -> None:
    """Print median / 99th percentile in milliseconds, and how many times faster smpc is."""
    chosen = options(__doc__, runs=10, steps=30)
    print_table(
        ["example", "step", "smpc", "(a) literal", "(b) do-mpc", "(c) smpc on IPOPT", "fallbacks"],
        (
            row
            for name in ("mass-spring-damper", "afti-f16")
            for row in rows(name, chosen.runs, chosen.steps)
        ),
    )


if __name__ == "__main__":
    main()
