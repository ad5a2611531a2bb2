"""Measure every method against "exact", on the examples and on seeded random problems."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.stats import binomtest

import smpc
from simulations.report import options, print_table
from tests.random_problems import Case, random_case

METHODS: dict[str, Any] = {
    "exact": "exact",
    "tree": "tree",
    **{name: name for name in ("spectral", "boole", "boole-uniform", "scenario", "ellipsoid")},
}
EXAMPLES: list[tuple[str, dict[str, Any]]] = [
    *(("mass-spring-damper", {"confidence": level}) for level in (0.6, 0.8, 0.95, 0.99)),
    ("mass-spring-damper", {"feedback": "lqr"}),
    *(("afti-f16", {"confidence": level}) for level in (0.5, 0.8, 0.95, 0.99)),
    ("afti-f16", {"feedback": "lqr"}),
    *((name, {}) for name in ("spacecraft-rendezvous", "dc-dc-converter", "building")),
]
RUNS = 20_000


def compare(case: Case, seed: int) -> smpc.Comparison:
    """Compare all methods on one case."""
    methods = list(METHODS.values())
    return smpc.compare(
        case.problem, case.x0, methods=methods, runs=RUNS, seed=seed, **case.conditions
    )


def cost_without_noise(case: Case) -> float:
    """Return the cost that no method can avoid: that of keeping the limits without noise."""
    m = case.problem.model
    quiet = smpc.Model(m.A, m.B, m.C, m.D, Bw=m.Bw, Dw=m.Dw, w_cov=0)
    problem = case.problem.replace(model=quiet, x0_cov=None, sensor=None)
    return smpc.OpenLoopController(problem, method="boole").solve(case.x0, **case.conditions).cost


def example_rows(count: int) -> Iterator[list[str]]:
    """Yield the exact mean cost of each example, and each other method's excess."""
    for name, changes in EXAMPLES[:count]:
        example = smpc.examples.EXAMPLES[name](**changes)
        exact, *others = compare(Case(example.problem, example.x0, example.conditions()), seed=0)
        excesses = ["infeasible" if row.excess is None else f"{row.excess:+.1%}" for row in others]
        label = f"{name}, LQR" if "feedback" in changes else name
        yield [label, f"{exact.confidence}", f"{exact.mean_cost:.5g}", *excesses]


def cell(statistic: Callable[[list[float]], Any], values: list[float], style: str) -> str:
    """Format a statistic, or a dash if there are no values."""
    return format(statistic(values), style) if values else "-"


def random_rows(count: int) -> Iterator[list[object]]:
    """Yield, for each method, its record over the random problems."""
    excesses: dict[str, list[float]] = {label: [] for label in METHODS}
    in_tightening: dict[str, list[float]] = {label: [] for label in METHODS}
    times: dict[str, list[float]] = {label: [] for label in METHODS}
    counts = Counter[tuple[str, str]]()
    for seed in range(count):
        case = random_case(seed)
        rows = dict(zip(METHODS, compare(case, seed), strict=True))
        # The share of the exact cost that goes to tightening the limits.
        share = 1 - cost_without_noise(case) / (rows["exact"].mean_cost or np.nan)
        for label, row in rows.items():
            counts[label, row.status] += 1
            if row.simulation is None or row.excess is None or row.solve_time is None:
                continue
            excesses[label].append(row.excess)
            in_tightening[label] += [row.excess / share] if share > 1e-6 else []
            times[label].append(1e3 * row.solve_time)
            safe, plan = round(row.simulation.safe_rate * RUNS), row.simulation.plan
            # At this level, chance alone flags one of a thousand true promises in one study of ten.
            counts[label, "below"] += binomtest(safe, RUNS, plan.certified, "less").pvalue < 1e-4
            counts[label, "dearer"] += row.excess > (rows["boole"].excess or 0) + 1e-12
    for label in METHODS:
        yield [
            label, *(counts[label, status] for status in ("ok", "infeasible", "failed")),
            cell(np.median, excesses[label], "+.2%"), cell(max, excesses[label], "+,.1%"),
            cell(np.median, in_tightening[label], "+.1%"),
            counts[label, "dearer"], counts[label, "below"], cell(np.median, times[label], ".1f"),
        ]  # fmt: skip


if __name__ == "__main__":
    chosen = options(__doc__, examples=len(EXAMPLES), problems=200)
    print_table(["example", "β", *METHODS], example_rows(chosen.examples))
    print_table(
        ["method", "solved", "infeasible", "solver failed", "median excess", "worst excess",
         "median excess in tightening", "dearer than Boole", "rate below certified", "median ms"],
        random_rows(chosen.problems),
    )  # fmt: skip
