"""Identify simulated plants from their logs, and run the adaptive controller on the true ones."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from numpy.typing import NDArray

import smpc
from simulations.report import options, print_table

Array = NDArray[np.float64]
CONFIDENCE = 0.9
_SETTLING = 200
# A loop has diverged if its output gets this far, where the reference is 1.
_FAR = 20


class Plant(NamedTuple):
    """A plant of unit gain, with noise at its input and in its sensor."""

    model: smpc.Model
    v_deviation: float
    #: Its time constants and its dead time together, in steps.
    lag: float

    @classmethod
    def of(cls, seed: int) -> "Plant":
        """Return lags, a resonance or an inverse response, with up to three steps of dead time."""
        rng = np.random.default_rng(seed)
        slow = rng.uniform(3, 15)
        fast = slow * rng.uniform(0.1, 0.5)
        two_lags = np.polymul([slow, 1], [fast, 1])
        transfer = [
            ([1], [slow, 1]),
            ([1], two_lags),
            ([1], np.polymul(two_lags, [fast / 2, 1])),
            ([1], [slow**2 / 9, slow / 3 * rng.uniform(0.5, 1), 1]),
            ([fast * 2, 1], two_lags),
            ([-fast / 3, 1], two_lags),
        ][seed % 6]
        A, B, C, *_ = scipy.signal.cont2discrete(scipy.signal.tf2ss(*transfer), 1.0)
        delay = int(rng.choice([0, 0, 1, 3]))
        model = smpc.Model(A, B, C, Bw=B, w_cov=rng.uniform(0.1, 0.3) ** 2, delays=delay)
        return cls(model, rng.choice([0.003, 0.01, 0.03]), slow + fast + delay)

    def run(self, policy: Any, steps: int, seed: int) -> tuple[Array, Array, Array]:
        """Return the inputs, the readings and the true outputs under ``policy(step, reading)``."""
        model = self.model
        rng = np.random.default_rng(seed)
        x = np.zeros(model.nx)
        waiting = [0.0] * int(sum(model.delays.values()))
        rows = []
        for step in range(steps):
            y = (model.C @ x).item()
            reading = y + self.v_deviation * rng.standard_normal()
            waiting.append(policy(step, reading))
            rows.append((waiting[-1], reading, y))
            if abs(y) > _FAR:
                break
            w = np.sqrt(model.w_cov.item()) * rng.standard_normal()
            x = model.A @ x + model.B[:, 0] * (waiting.pop(0) + w)
        u, readings, y = np.transpose(rows)
        return u, readings, y

    def log(self, rows: int, under_pi: bool, seed: int, moves: float = 1.0) -> dict[str, Array]:
        """Return a log in which the input, or the set point, steps at random."""
        rng = np.random.default_rng(seed)
        holds = rng.integers(2, int(self.lag * (3 if under_pi else 1.5)) + 2, rows)
        levels = moves * rng.uniform(-1, 1, rows).repeat(holds)
        integral = 0.0

        def policy(step: int, reading: float) -> float:
            nonlocal integral
            error = levels[step] - reading
            integral += 0.6 * error / self.lag
            return float(0.5 * error + integral if under_pi else levels[step])

        u, readings, _ = self.run(policy, rows, seed)
        return {"u": u, "y": readings}

    def smooth_log(self, rows: int, seed: int) -> dict[str, Array]:
        """Return a log in which the input is slow sines, or noise behind a low-pass filter."""
        rng = np.random.default_rng(seed + 1000)
        cutoff = rng.choice([0.03, 0.06, 0.1, 0.15])
        if seed // 6 % 2:
            noise = rng.standard_normal(rows + _SETTLING)
            levels = scipy.signal.lfilter(*scipy.signal.butter(3, cutoff), noise)[_SETTLING:]
        else:
            angles = np.pi * np.outer(np.arange(rows), rng.uniform(0.004, cutoff, 12))
            levels = np.sin(angles + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1)
        levels *= 0.6 / levels.std()
        u, readings, _ = self.run(lambda step, _: levels[step], rows, seed)
        return {"u": u, "y": readings}

    def loop(self, found: smpc.Identification | None, limited: bool, steps: int) -> Array:
        """Return the share of safe windows, and the mean cost, with the reference on the limit.

        The limit is on the readings, which are all that a log or a controller knows of.
        """
        model = self.model if found is None else found.model
        sensor = smpc.Sensor(v_cov=self.v_deviation**2) if found is None else found.sensor
        problem = smpc.Problem(
            model, sensor=sensor, horizon=10, output_weight=1, rate_weight=0.01, y_ref=1, y_max=1,
            u_min=-1 if limited else None, u_max=2 if limited else None, confidence=CONFIDENCE,
        )  # fmt: skip
        controller = smpc.AdaptiveController(problem, method="boole")
        controller.reset(np.zeros(model.nx))
        u, readings, _ = self.run(lambda _, y: controller.step(y).item(), steps, 1)
        if len(u) < steps:
            return np.array([0.0, np.inf])
        broken = np.convolve(readings[_SETTLING:] > 1, np.ones(10), "valid")
        costs = (readings[1:] - 1) ** 2 + 0.01 * np.diff(u) ** 2
        return np.array([np.mean(broken == 0), costs[_SETTLING:].mean()])


def trials(seed: int, sizes: list[int], steps: int) -> Array:
    """Return the rate and the cost over the true model's, by kind of log, size and limits."""
    warnings.simplefilter("ignore")
    plant = Plant.of(seed)
    results = np.full((3, len(sizes), 2, 2), np.nan)
    best = [plant.loop(None, limited, steps)[1] for limited in (True, False)]
    for place, size in enumerate(sizes):
        logs = (
            plant.log(size, False, seed),
            plant.log(size, True, seed),
            plant.smooth_log(size, seed),
        )
        for kind, log in enumerate(logs):
            try:
                found = smpc.identify(log, inputs="u", outputs="y", horizon=10)
            except smpc.InputError:
                continue
            for free in range(2):
                results[kind, place, free] = plant.loop(found, not free, steps) / [1, best[free]]
    return results


def rows(plants: int, steps: int, sizes: list[int]) -> Iterator[list[Any]]:
    """Yield a row for each size of log with steps, and for each with a smooth input."""
    results = np.array([trials(seed, sizes, steps) for seed in range(plants)])
    kinds = {"steps": results[:, :2], "smooth": results[:, 2:]}
    for kind, place in product(kinds, range(len(sizes))):
        rates, costs = kinds[kind][:, :, place].reshape(-1, 2).T
        ran = ~np.isnan(rates)
        yield [
            kind,
            sizes[place],
            f"{ran.sum()} of {len(ran)}",
            f"{np.median(rates[ran]):.3f}",
            np.sum(rates >= 0.85),
            f"{np.median(costs[ran]):.2f}",
            np.sum(costs > 5),
            np.isinf(costs).sum(),
        ]


if __name__ == "__main__":
    chosen = options(__doc__, plants=30, steps=1500)
    headings = [
        "input",
        "rows",
        "loops",
        "median rate",
        "at 0.85 or more",
        "median cost",
        "above 5",
        "diverged",
    ]
    print_table(headings, rows(chosen.plants, chosen.steps, [300, 1000, 5000]))
