"""Time whole steps on the paper's examples, against deterministic MPCs and against IPOPT.

Needs the `benchmark` extra. All contenders in a row see the same closed-loop states, run by run in
turn, so that a drift in the machine's speed falls on all alike.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

import plants
import smpc
from simulations.benchmarks.nlp_peers import DoMpc, LiteralProgram
from simulations.benchmarks.qp_peers import Array, DaqpMpc, OsqpMpc
from simulations.report import options, print_table

EXAMPLES = ("mass-spring-damper", "afti-f16")


class Case(NamedTuple):
    """A controller to time."""

    label: str
    kind: Callable[..., Any]
    method: str
    feedback: str | None


CASES = [
    *(
        Case("receding", smpc.RecedingHorizonController, method, feedback)
        for feedback in ("lqr", None)
        for method in ("boole", "spectral", "tree")
    ),
    Case("tube", smpc.TubeController, "tree", "lqr"),
]


def timed(contenders: Mapping[str, Any], runs: Array) -> dict[str, Array]:
    """Return the milliseconds of each contender's steps on these runs' states."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    # The first run is repeated, to warm up.
    for states in (runs[0], *runs):
        for name, contender in contenders.items():
            contender.reset()
            for x in states:
                began = time.perf_counter()
                contender.step(x)
                times[name].append(1e3 * (time.perf_counter() - began))
    return {name: np.array(taken[len(runs[0]) :]) for name, taken in times.items()}


def two_digits(ratio: float) -> str:
    """Format a ratio, without an exponent."""
    return f"{float(f'{ratio:.2g}'):g}"


def against_deterministic(name: str, case: Case, runs: int, steps: int) -> list[str]:
    """Return the times, and smpc's over each peer's."""
    example = smpc.examples.EXAMPLES[name](feedback=case.feedback, confidence=0.9)
    # Another controller makes the states, so that the one that is timed has not seen them.
    ours, other = (case.kind(example.problem, method=case.method) for _ in range(2))
    loop = smpc.simulate(other, example.x0, runs=runs, steps=steps, seed=0)
    problem = example.problem.replace(feedback="lqr")
    peers = {"OSQP": OsqpMpc(problem), "DAQP": DaqpMpc(problem), "do-mpc": DoMpc(problem)}
    times = timed({"smpc": ours, **peers}, loop.x[:, :-1])
    medians = {key: np.median(taken) for key, taken in times.items()}
    return [
        name,
        f"{case.label}, {case.method}",
        case.feedback or "none",
        f"{medians['smpc']:.2f} / {np.quantile(times['smpc'], 0.99):.2f}",
        *(
            f"{medians[peer]:.3g} ({two_digits(medians['smpc'] / medians[peer])}×)"
            for peer in peers
        ),
    ]


def as_c(name: str, case: Case, runs: int, steps: int) -> list[str]:
    """Return the median and the worst step in microseconds: in Python, as C, and by DAQP."""
    example = smpc.examples.EXAMPLES[name](feedback=case.feedback, confidence=0.9)
    ours, other = (case.kind(example.problem, method=case.method) for _ in range(2))
    loop = smpc.simulate(other, example.x0, runs=runs, steps=steps, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        compiled = smpc.export_c(ours, folder, name="timed", x0=example.x0).load()
    daqp = DaqpMpc(example.problem.replace(feedback="lqr"))
    contenders = {"Python": ours, "C": compiled, "DAQP": daqp}
    # Each step's least time of several, so that the worst is the step's own and not the machine's.
    repeats = [timed(contenders, loop.x[:, :-1]) for _ in range(3)]
    times = [1e3 * np.min([each[key] for each in repeats], axis=0) for key in contenders]
    return [
        name,
        f"{case.label}, {case.method}",
        case.feedback or "none",
        *(f"{np.median(taken):.3g} / {taken.max():.0f}" for taken in times),
    ]


def against_ipopt(name: str, steps: int) -> list[str]:
    """Return the median times of the paper's method: on both solvers, and as it is printed."""
    example = smpc.examples.EXAMPLES[name]()
    contenders: dict[str, Any] = {
        solver: smpc.RecedingHorizonController(example.problem, method="spectral", solver=solver)
        for solver in ("fast", "ipopt")
    }
    contenders["literal"] = literal = LiteralProgram(example.problem)
    loop = smpc.simulate(contenders["fast"], example.x0, runs=2, steps=steps, seed=0)
    times = timed(contenders, loop.x[:, :-1])
    medians = [f"{np.median(taken):.3g}" for taken in times.values()]
    return [name, *medians, f"{literal.failures} of {3 * steps}"]


def lane_keeping(speed: float, method: str, steps: int) -> tuple[float, int]:
    """Return the median milliseconds of a step at this speed, and the number of infeasible ones."""
    problem = smpc.Problem(
        smpc.Model.from_control(plants.lane_keeping(speed), disturbances="wind", w_cov=1.5**2),
        horizon=20, Q=[10, 0, 1, 0], R=10, feedback="lqr", confidence=0.95,
        y_min=-0.4, y_max=0.4, u_min=-0.3, u_max=0.3, du_min=-0.02, du_max=0.02,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method=method)
    loop = smpc.simulate(controller, np.zeros(4), runs=1, steps=steps, seed=0, x_ref=[0.4, 0, 0, 0])
    return 1e3 * float(np.median(loop.step_times)), loop.infeasible_steps


def when_infeasible(method: str, steps: int) -> list[str]:
    """Return the step at a feasible speed, at one that is too high, and the first of those."""
    (feasible, few), (infeasible, many) = (lane_keeping(speed, method, steps) for speed in (20, 28))
    first, _ = lane_keeping(28, method, 1)
    return [
        method,
        f"{feasible:.2f} ({few} of {steps} infeasible)",
        f"{infeasible:.2f} ({many} of {steps} infeasible)",
        f"{infeasible / feasible:.2g}×",
        f"{first:.3g} ({first / feasible:.2g}×)",
    ]


def deterministic_rows(runs: int, steps: int) -> Iterator[list[str]]:
    """Yield a row for each example and case."""
    for name in EXAMPLES:
        for case in CASES:
            yield against_deterministic(name, case, runs, steps)


if __name__ == "__main__":
    warnings.simplefilter("ignore", smpc.InfeasibleWarning)
    chosen = options(__doc__, runs=10, steps=30)
    print_table(
        ["example", "step", "feedback", "smpc", "OSQP", "DAQP", "do-mpc"],
        deterministic_rows(chosen.runs, chosen.steps),
    )
    exportable = [case for case in CASES if case.method == "boole" or case.label == "tube"]
    print_table(
        ["example", "step", "feedback", "Python", "C", "DAQP"],
        (as_c(name, case, chosen.runs, chosen.steps) for name in EXAMPLES for case in exportable),
    )
    print_table(
        ["method", "at 20 m/s", "at 28 m/s", "ratio", "the first at 28 m/s"],
        (when_infeasible(method, 3 * chosen.steps) for method in ("boole", "tree")),
    )
    print_table(
        ["example", "fast", "IPOPT", "as printed", "of which failed"],
        (against_ipopt(name, chosen.steps) for name in EXAMPLES),
    )
