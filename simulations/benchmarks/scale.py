"""Measure how smpc grows: with the horizon, the plant, the runs and the workers.

Each memory figure is the peak of a fresh process, imports included; ``--fresh 0`` saves the
time of starting those. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import smpc
from simulations.report import options, print_table


def build_and_solve(horizon: int, method: str) -> str:
    """Solve example 1 with LQR, from the problem's construction on."""
    example = smpc.examples.mass_spring_damper(horizon=horizon, feedback="lqr")
    plan = smpc.OpenLoopController(example.problem, method=method).solve(example.x0)
    return f"mean cost {plan.mean_cost:.2f} by {plan.solver}"


def large_plant(method: str) -> str:
    """Solve a random plant with 50 states, 10 inputs and 10 outputs limited on both sides."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 50))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    model = smpc.Model(A, rng.normal(size=(50, 10)), rng.normal(size=(10, 50)) / 7, w_cov=1e-3)
    problem = smpc.Problem(
        model,
        horizon=30,
        Q=1,
        R=1,
        output_weight=100,
        y_min=-1,
        y_max=1,
        confidence=0.9,
        feedback="lqr",
    )
    plan = smpc.OpenLoopController(problem, method=method).solve(np.zeros(50), y_ref=1.0)
    return f"certified {plan.certified:.4f} by {plan.solver}"


def exact_against_boole(name: str, repeats: int) -> list[str]:
    """Time "exact", build included, against a Boole solve on an IPOPT that is already built."""
    example = smpc.examples.EXAMPLES[name]()
    boole = smpc.OpenLoopController(example.problem, method="boole", solver="ipopt")
    baseline = measured(lambda: str(boole.solve(example.x0)), repeats)[0]
    seconds = measured(
        lambda: str(smpc.OpenLoopController(example.problem, method="exact").solve(example.x0)),
        repeats,
    )[0]
    result = f"{seconds / baseline:.0f}× the {1e3 * baseline:.0f} ms of Boole on IPOPT"
    return [f"{name}, exact", f"{seconds:.2f} s", "-", result]


def open_loop(runs: int) -> str:
    """Simulate example 1 in open loop many times."""
    example = smpc.examples.mass_spring_damper()
    controller = smpc.OpenLoopController(example.problem, method="spectral")
    return f"safe rate {smpc.simulate(controller, example.x0, runs=runs, seed=0).safe_rate:.4f}"


def closed_loop(workers: int, runs: int) -> str:
    """Simulate example 1 under a receding horizon."""
    example = smpc.examples.mass_spring_damper()
    controller = smpc.RecedingHorizonController(example.problem, method="boole")
    return (
        f"cost {smpc.simulate(controller, example.x0, runs=runs, seed=0, workers=workers).cost!r}"
    )


def measured(task: Callable[[], str], repeats: int) -> tuple[float, float, str]:
    """Return the median seconds, the process's peak megabytes, and the task's result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return float(np.median(seconds)), peak / (1e6 if sys.platform == "darwin" else 1e3), result


def in_fresh_process(task: Callable[[], str], repeats: int) -> tuple[float, float, str]:
    """Call `measured` where nothing else has used memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, task, repeats).result()


def rows(chosen: argparse.Namespace) -> Iterator[list[str]]:
    """Yield the table's rows."""
    measure = in_fresh_process if chosen.fresh else measured
    for method in ("boole", "tree", "spectral"):
        shortest = None
        for horizon in (20, chosen.horizon):
            seconds, peak, result = measure(
                partial(build_and_solve, horizon, method), chosen.repeats
            )
            shortest = shortest or seconds
            taken = f"{1e3 * seconds:.1f} ms ({seconds / shortest:.1f}×)"
            yield [f"N = {horizon}, {method}", taken, f"{peak:.0f} MB", result]
    tasks: dict[str, Callable[[], str]] = {
        "50 states, boole": partial(large_plant, "boole"),
        "50 states, tree": partial(large_plant, "tree"),
        f"{500 * chosen.runs:,} open-loop runs": partial(open_loop, 500 * chosen.runs),
    }
    for label, task in tasks.items():
        seconds, peak, result = measure(task, 1)
        yield [label, f"{seconds:.2f} s", f"{peak:.0f} MB", result]
    for name in ("mass-spring-damper", "afti-f16"):
        yield exact_against_boole(name, chosen.repeats)
    # Taking turns keeps a drift in the machine's speed out of the ratio.
    for turn in range(min(3, chosen.repeats)):
        one, _, result = measured(partial(closed_loop, 1, chosen.runs), 1)
        two, _, again = measured(partial(closed_loop, 2, chosen.runs), 1)
        label = f"{chosen.runs:,} closed-loop runs on 1 and 2 workers"
        if turn == 0:
            label += ", with their start"
        taken = f"{one:.1f} s and {two:.1f} s ({one / two:.2f}×)"
        yield [label, taken, "-", "the same cost" if result == again else "different costs"]


if __name__ == "__main__":
    chosen = options(__doc__, runs=2000, horizon=200, repeats=9, fresh=1)
    print_table(["task", "time", "peak memory", "result"], rows(chosen))
