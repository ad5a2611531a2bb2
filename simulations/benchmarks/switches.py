"""Inputs that are on or off: a hot-water tank against a MILP by hand, and a thermostat."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.stats import norm

import plants
import smpc
from simulations.benchmarks.energy import timed
from simulations.report import options, print_table

Array = NDArray[np.float64]


def day(steps: int, days: int = 1) -> tuple[float, Array, Array]:
    """Return the tank's period in hours, its mean draw, and the price of its input."""
    period = 24 / steps
    hours = period * np.arange(days * steps) % 24
    draw = 0.6 + 3 * ((hours >= 6) & (hours < 8)) + 2.5 * ((hours >= 18) & (hours < 21))
    price = 0.2 + 0.1 * np.sin(2 * np.pi * (hours - 12) / 24) + 0.05 * np.sin(2 * np.pi * hours / 8)
    return period, period * draw, period * price


def tank(steps: int, **switch: Any) -> smpc.Problem:
    """Return a day of a hot-water tank, with the schedules of three."""
    period, draw, price = day(steps, days=3)
    model = smpc.Model(1 - 0.01 * period, 2.5 * period, Bw=-1, w_cov=0.25 * period)
    return smpc.Problem(
        model, horizon=steps, y_min=45, y_max=70, u_min=0, u_max=3, w_mean=draw, u_price=price,
        confidence=0.95, switches=smpc.Switch(0, **switch),
    )  # fmt: skip


def tank_by_hand(steps: int) -> float:
    """Return the bill for an input of 0 or 3, with twelve chords for each limit's risk."""
    period, draw, price = day(steps)
    decay = np.tril((1 - 0.01 * period) ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    free = 55 * (1 - 0.01 * period) * decay[:, 0] - decay @ draw
    deviations = np.tile(0.5 * np.sqrt(period * (decay**2).sum(axis=1)), 2)
    slopes = np.vstack([decay, -decay]) * 7.5 * period / deviations[:, None]
    margins = np.r_[free - 45, 70 - free] / deviations
    risks = np.geomspace(1, 1e-5, 13)
    quantiles = norm.isf(0.05 * risks)
    rows = [np.r_[np.zeros(steps), np.ones(2 * steps)][None]]
    limits = [np.ones(1)]
    for risk, quantile, chord in zip(
        risks, quantiles, np.diff(risks) / np.diff(quantiles), strict=False
    ):
        rows.append(np.hstack([chord * slopes, -np.eye(2 * steps)]))
        limits.append(chord * (quantile - margins) - risk)
    is_input = np.arange(3 * steps) < steps
    found = scipy.optimize.milp(
        np.r_[3 * price, np.zeros(2 * steps)],
        integrality=is_input,
        bounds=(np.where(is_input, 0, risks[-1]), 1),
        constraints=(np.vstack(rows), -np.inf, np.concatenate(limits)),
    )
    return float(found.fun)


def thermostat(steps: int) -> smpc.Problem:
    """Return a building whose heating is 0 or 6."""
    model = smpc.Model.from_control(plants.building()[:, :2], disturbances=[1], w_cov=1.5**2)
    outside = 3 - 4 * np.cos(2 * np.pi * (np.arange(3 * steps) - 3) / 24)
    return smpc.Problem(
        model, horizon=steps, Q=[1, 0], x_ref=[21, 0], R=0.05, y_min={model.outputs[0]: 18.5},
        w_mean=outside, confidence=0.95, switches=smpc.Switch(0, levels=6),
    )  # fmt: skip


def timed_plan(problem: smpc.Problem, x0: Any, method: str = "boole") -> tuple[float, smpc.Plan]:
    """Return the seconds from the problem to its plan, and that plan."""
    began = time.perf_counter()
    plan = smpc.OpenLoopController(problem, method=method).solve(x0)
    return time.perf_counter() - began, plan


def tank_rows(horizons: list[int]) -> Iterator[list[Any]]:
    """Yield each bill with its seconds."""
    for steps in horizons:
        plans = [
            timed_plan(tank(steps, levels=3), 55),
            timed_plan(tank(steps, levels=3), 55, "boole-uniform"),
            timed_plan(tank(steps, levels=3, min_on_steps=max(steps // 12, 1)), 55),
            timed_plan(tank(steps, low=1.2), 55),
        ]
        bills = [
            timed(partial(tank_by_hand, steps), 1),
            *((t, plan.cost) for t, plan in plans),
        ]
        yield [steps, *(f"{bill:.4f}, {seconds:.2f} s" for seconds, bill in bills)]


def thermostat_rows(horizons: list[int]) -> Iterator[list[Any]]:
    """Yield the cost, the gap and the seconds."""
    for steps in horizons:
        seconds, plan = timed_plan(thermostat(steps), [21, 19])
        yield [steps, f"{plan.mean_cost:.4f}", f"{plan.gap:.1%}", f"{seconds:.2f}"]


def loop_rows(steps: int) -> Iterator[list[str]]:
    """Yield the seconds of the first step and of the median later one, over a day."""
    controller = smpc.RecedingHorizonController(tank(steps, levels=3), method="boole")
    run = smpc.simulate(controller, 55, runs=1, steps=steps, seed=0)
    seconds = np.ravel(run.step_times)
    yield [f"{seconds[0]:.2f}", f"{np.median(seconds[1:]):.2f}", f"{seconds[1:].max():.2f}"]


if __name__ == "__main__":
    longest = options(__doc__, horizon=96).horizon
    kinds = [
        "0 or 3, by hand",
        "0 or 3",
        "equal shares of the risk",
        "on for 2 h",
        "0, or 1.2 to 3",
    ]
    print_table(["N", *kinds], tank_rows([longest // 4, longest // 2, longest]))
    print_table(
        ["N", "mean cost", "gap", "seconds"],
        thermostat_rows([longest // 8, longest // 4, longest // 2]),
    )
    print_table(["first step", "median later step", "slowest"], loop_rows(longest // 2))
