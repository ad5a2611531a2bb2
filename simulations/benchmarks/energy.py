"""Time wide plants with linear costs, and long dead times."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import NDArray
from scipy.stats import norm

import smpc
from simulations.report import options, print_table

Array = NDArray[np.float64]
STEPS = 96


class CarPark(NamedTuple):
    """Cars that must be charged by the day's end, through a feeder with an uncertain load."""

    most_power: Array
    needed: Array
    prices: Array

    @classmethod
    def of(cls, cars: int) -> "CarPark":
        """Return one with random stays."""
        rng = np.random.default_rng(0)
        arrival = rng.integers(0, 40, cars)
        departure = arrival + rng.integers(30, 56, cars)
        steps = np.arange(STEPS)[:, None]
        most_power = np.where((steps >= arrival) & (steps < departure), 6.6, 0.0)
        return cls(most_power, rng.uniform(10, 30, cars), 0.2 + 0.1 * np.sin(steps / 15))

    def by_smpc(self, R: float = 0.0) -> float:
        """Return the bill, from the model's construction on."""
        cars = len(self.needed)
        feeder = np.eye(cars + 1)[:, -1:]
        model = smpc.Model(
            np.eye(cars), np.eye(cars) / 4, np.eye(cars + 1, cars), feeder * np.ones(cars),
            Bw=np.zeros((cars, 1)), Dw=feeder, w_cov=(0.1 * cars) ** 2,
        )  # fmt: skip
        y_min = np.full((STEPS, cars + 1), -np.inf)
        y_min[-1, :cars] = self.needed
        problem = smpc.Problem(
            model, horizon=STEPS, R=R, u_min=0, u_max=self.most_power, y_min=y_min,
            y_max=[np.inf] * cars + [3.0 * cars], confidence=0.95, scope="step",
            u_price=self.prices * np.ones(cars),
        )  # fmt: skip
        return float((smpc.OpenLoopController(problem).solve(np.zeros(cars)).u * self.prices).sum())

    def by_hand(self) -> float:
        """Return the bill of the LP in the powers alone."""
        cars = len(self.needed)
        of_steps = scipy.sparse.kron(scipy.sparse.eye_array(STEPS), np.ones((1, cars)))
        of_cars = scipy.sparse.kron(np.ones((1, STEPS)), scipy.sparse.eye_array(cars))
        room = np.full(STEPS, (3 - 0.1 * norm.ppf(0.95)) * cars)
        found = scipy.optimize.linprog(
            np.repeat(self.prices, cars),
            scipy.sparse.vstack([of_steps, -of_cars / 4]),
            np.r_[room, -self.needed],
            bounds=np.c_[np.zeros(STEPS * cars), self.most_power.ravel()],
        )
        return float(found.fun)


def zones(count: int) -> float:
    """Return the day's bill of zones in a ring, each with air, a wall and a heater."""
    eye = np.eye(count)
    air = 0.85 * eye + 0.01 * (np.roll(eye, 1, axis=1) + np.roll(eye, -1, axis=1))
    A = np.block([[air, 0.1 * eye], [0.02 * eye, 0.975 * eye]])
    B = np.vstack([eye / 4, 0 * eye])
    Bw = np.c_[np.repeat([0.03, 0.005], count), B]
    model = smpc.Model(A, B, np.eye(count, 2 * count), Bw=Bw, w_cov=[1.5**2] + [0.1**2] * count)
    hours = np.arange(STEPS) / 4
    problem = smpc.Problem(
        model, horizon=STEPS, y_min=20, y_max=25, u_min=0, u_max=8, confidence=0.95,
        u_price=np.outer(np.where((hours >= 7) & (hours <= 20), 0.30, 0.12), np.ones(count)),
    )  # fmt: skip
    controller = smpc.OpenLoopController(problem, method="boole")
    return controller.solve(np.repeat([21, 18], count), w_mean=[3] + [0] * count).cost


def pipe(dead_time: int) -> float:
    """Return the cost at the third step of a lag behind a dead time, with 1.5 times its horizon."""
    model = smpc.Model(0.95, 0.05, w_cov=0.02**2, delays=dead_time)
    problem = smpc.Problem(
        model, horizon=3 * dead_time // 2, Q=1, R=0.1, y_max=1, u_min=-3, u_max=3, confidence=0.9
    )
    controller = smpc.RecedingHorizonController(problem, method="boole")
    for _ in range(3):
        controller.step(0, x_ref=1)
    assert controller.plan is not None
    return controller.plan.cost


def timed(task: Callable[[], float], repeats: int) -> tuple[float, float]:
    """Return a task's least seconds, and its result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def park_rows(most: int, repeats: int) -> Iterator[list[Any]]:
    """Yield both bills and both times."""
    for cars in (most // 10, 3 * most // 10, most):
        park = CarPark.of(cars)
        own, bill = timed(park.by_smpc, repeats)
        other, best = timed(park.by_hand, repeats)
        yield [cars, f"{bill:.3f} / {best:.3f}", f"{own:.3f} / {other:.3f}", f"{own / other:.0f}×"]


def growth_rows(most: int, repeats: int) -> Iterator[list[str]]:
    """Yield what ten times the size takes."""
    for name, task, size in (("zones", zones, most // 5), ("steps of dead time", pipe, 2 * most)):
        small, large = (timed(partial(task, each), repeats)[0] for each in (size // 10 or 1, size))
        tracemalloc.start()
        task(size)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        times = f"{small:.3f} and {large:.3f}"
        yield [
            f"{size // 10} and {size} {name}",
            times,
            f"{large / small:.0f}×",
            f"{megabytes:.0f}",
        ]


def office_rows(steps: int) -> Iterator[list[str]]:
    """Yield the median step and the bill of the office on a tariff, on both solvers."""
    office = smpc.examples.building_tariff()
    conditions = office.conditions(steps + office.problem.horizon)
    for method in ("boole", "tree"):
        cells = [method]
        for solver in ("fast", "ipopt"):
            controller = smpc.RecedingHorizonController(
                office.problem, method=method, solver=solver
            )
            run = smpc.simulate(controller, office.x0, runs=1, steps=steps, seed=0, **conditions)
            cells.append(f"{1e3 * np.median(run.step_times):.1f} ms, {run.cost:.2f}")
        yield cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", smpc.InfeasibleWarning)
    chosen = options(__doc__, cars=100, steps=96, repeats=3)
    print_table(["cars", "bill", "seconds", "ratio"], park_rows(chosen.cars, chosen.repeats))
    print_table(["size", "seconds", "ratio", "MB"], growth_rows(chosen.cars, chosen.repeats))
    print_table(["method", "fast solver", "IPOPT"], office_rows(chosen.steps))
