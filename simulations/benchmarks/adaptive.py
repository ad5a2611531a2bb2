"""Measure the rate that the adaptive controller holds on wrong models, its cost, and its speed."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import smpc
from simulations.report import options, print_table
from tests.wrong_models import CASES, Case, play, year_of_weather

KINDS = (smpc.RecedingHorizonController, smpc.AdaptiveController)


def rates(steps: int) -> Iterator[list[object]]:
    """Yield the share of safe windows in one long run of each case."""
    cases = {name: build(steps) for name, build in CASES.items()}
    for confidence in (0.9, 0.95, 0.99):
        cases[f"A year of weather at {confidence}"] = year_of_weather(steps, confidence)
    for name, case in cases.items():
        cells = []
        for kind in KINDS:
            run = play(kind(case.problem, method="boole"), case)
            cells.append(f"{run.rate():.3f}")
            if case.problem.sensor is not None:
                cells[-1] = f"{run.rate(as_measured=True):.3f} as measured, {cells[-1]} in truth"
            if case.overload:
                before, after = slice(case.overload.start), slice(case.overload.stop + 100, None)
                cells[-1] = f"{run.rate(before):.3f} before, {run.rate(after):.3f} after"
        yield [name, case.problem.confidence, *cells]


def costs(steps: int) -> Iterator[list[object]]:
    """Yield the mean cost of a step under steady noise, beside that of the best constant scale."""
    for name in (
        "Example 1, its own noise",
        "Example 2, its own noise",
        "Example 1, Student-t with 3 degrees",
        "Example 2, noise three times as large",
    ):
        case = CASES[name](steps)
        plain, adaptive = (play(kind(case.problem, method="boole"), case) for kind in KINDS)
        scale, constant = best_constant_scale(case, adaptive.rate())
        yield [
            name, f"{plain.cost:.4f}", f"{adaptive.cost:.4f}", f"{constant:.4f} at {scale:.2f}",
            f"{adaptive.cost / plain.cost - 1:+.1%}", f"{adaptive.cost / constant - 1:+.1%}",
        ]  # fmt: skip


def best_constant_scale(case: Case, rate: float) -> tuple[float, float]:
    """Return the least scale that has this rate on the same noise, and its cost, by bisection."""
    model, low, high = case.problem.model, 0.25, 8.0
    for _ in range(11):
        scale = stats.gmean([low, high])
        scaled = smpc.Model(model.A, model.B, model.C, Bw=model.Bw, w_cov=scale**2 * model.w_cov)
        controller = KINDS[0](case.problem.replace(model=scaled), method="boole")
        run = play(controller, case)
        low, high = (low, scale) if run.rate() >= rate else (scale, high)
    return scale, run.cost


def step_times(steps: int) -> Iterator[list[object]]:
    """Yield the median step of both controllers, which take turns on the same noise."""
    for name in ("Example 1, its own noise", "Example 2, its own noise"):
        case = CASES[name](steps)
        for method in ("boole", "spectral", "tree"):
            controllers = [kind(case.problem, method=method) for kind in KINDS]
            states, seconds = [case.x0, case.x0], np.zeros((2, steps))
            for first in range(0, steps, 100):
                for which, controller in enumerate(controllers):
                    for step in range(first, min(first + 100, steps)):
                        began = time.perf_counter()
                        u = controller.step(states[which])
                        seconds[which, step] = time.perf_counter() - began
                        states[which] = case.next_state(step, states[which], u)
            plain, adaptive = 1e3 * np.median(seconds, axis=1)
            yield [name[:9], method, f"{plain:.2f}", f"{adaptive:.2f}", f"{adaptive / plain:.2f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", smpc.InfeasibleWarning)
    length = options(__doc__, steps=10_000).steps
    print_table(["case", "asked", "receding horizon", "adaptive"], rates(length))
    print_table(
        [
            "case",
            "receding horizon",
            "adaptive",
            "best constant scale",
            "over the first",
            "over that",
        ],
        costs(length),
    )
    print_table(
        ["example", "method", "receding horizon, ms", "adaptive, ms", "ratio"], step_times(length)
    )
