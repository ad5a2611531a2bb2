"""Roll the plant forward under sampled noise, and judge each run, without the prediction."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smpc.analysis.drivers import Copies, Replay
from smpc.arrays import Array, Mask, square_root
from smpc.blas import one_thread
from smpc.errors import InputError
from smpc.mpc.conditions import Setting
from smpc.mpc.cost import cost_roots
from smpc.mpc.model import Model, over_time
from smpc.mpc.problem import Problem
from smpc.validation import as_array

Sampler = Callable[[np.random.Generator, tuple[int, int, int]], Any]

# Noise is drawn, and open-loop runs are rolled out, about this many signal values at a time.
_BLOCK_VALUES = 1_000_000
# A run whose state passes this is given up: NaN from there on, unsafe, and of infinite cost.
_DIVERGED = 1e50


class Draws(NamedTuple):
    """The randomness of some runs: the initial states, w less its mean, and the sensor's noise."""

    x0: Array
    w: Array
    v: Array


class Batch(NamedTuple):
    """The results of some runs."""

    signals: Array | None
    safe: Mask
    costs: Array
    step_times: Array
    counts: Counter[str]


@dataclass(frozen=True)
class Experiment:
    """Everything about a simulation but its noise."""

    problem: Problem
    plant: Model
    driver: Callable[[int], Replay | Copies]
    setting: Setting
    u_prev: Array
    steps: int
    #: Whether the controller has an input for the last step, which D feeds through.
    drives_last_step: bool
    keep_signals: bool

    def draws(
        self, x0: Array, runs: int, seed: int, sampler: Sampler | None, size: int
    ) -> Iterator[Draws]:
        """Yield the noise in batches of at most `size` runs. It does not depend on `size`."""
        initial, process, sensor = np.random.default_rng(seed).spawn(3)
        plant, kalman, count = self.plant, self.problem._filter, self.steps + 1
        x0_root, w_roots = square_root(self.problem._initial_cov), plant._over(0, count).w_root
        v_root = kalman.v_root if kalman else np.zeros((0, 0))
        block = max(1, _BLOCK_VALUES // (count * (plant._layout.size + plant.nw)))
        for done in range(0, runs, block):
            shape = (min(block, runs - done), count, plant.nw)
            if sampler is None:
                w = np.einsum("tij,rtj->rti", w_roots, process.standard_normal(shape))
            elif (w := as_array("the result of noise", sampler(process, shape))).shape != shape:
                raise InputError(f"noise must return the shape it is given, {shape}, got {w.shape}")
            starts = x0 + initial.standard_normal((len(w), plant.nx)) @ x0_root.T
            v = sensor.standard_normal((len(w), count, len(v_root))) @ v_root.T
            for first in range(0, len(w), size):
                yield Draws(*(part[first : first + size].copy() for part in (starts, w, v)))

    def run(self, draws: Draws) -> Batch:
        """Simulate one batch."""
        with one_thread():
            driver = self.driver(len(draws.x0))
            signals = self._signals(driver, draws)
            safe, costs = self._safe_steps(signals), self._costs(signals)
        times = np.reshape(driver.step_times, (-1, len(signals))).T
        return Batch(signals if self.keep_signals else None, safe, costs, times, driver.counts)

    def _signals(self, driver: Replay | Copies, draws: Draws) -> Array:
        at, x, u = self.plant._layout, draws.x0, self.u_prev
        signals = np.zeros((len(x), self.steps + 1, at.size))
        w_mean = self.setting.w_mean
        for time in range(self.steps + 1):
            A, B, C, D, Bw, Dw, _ = self.plant._at(time)
            w, u_prev = draws.w[:, time] + (w_mean[time] if w_mean[time].any() else 0.0), u
            if time < self.steps or self.drives_last_step:
                u = driver(time, self._measured(time, x, draws.v[:, time]))
            signals[:, time] = np.hstack([x, u, x @ C.T + u @ D.T + w @ Dw.T, u - u_prev])
            x = x @ A.T + u @ B.T + w @ Bw.T
            x[np.abs(x).max(axis=1) > _DIVERGED] = np.nan
        return signals

    def _measured(self, time: int, x: Array, v: Array) -> Array:
        sensor, kalman = self.problem.sensor, self.problem._filter
        if sensor is None or kalman is None:
            return x
        return np.asarray(
            x @ over_time(self.plant.C if sensor.C is None else kalman.C, time, 1)[0].T + v
        )

    def _safe_steps(self, signals: Array) -> Mask:
        """Step t is safe if its input, and the output that follows it, keep their limits."""
        limits = self.problem._limits
        cells = limits.in_force(self.steps, self.problem.model._at(0).D) & np.isfinite(
            self.setting.limits
        )
        used = cells.any(axis=0)
        held = (signals @ limits.H[used].T <= self.setting.limits[:, used]) | ~cells[:, used]
        inputs, outputs = (
            held[:, :, kind[used]].all(axis=2) for kind in (limits.on_inputs, ~limits.on_inputs)
        )
        outputs[:, 1] &= outputs[:, 0]
        return inputs[:, :-1] & outputs[:, 1:]

    def _costs(self, signals: Array) -> Array:
        first, middle, last = cost_roots(self.problem, self.steps - 2, 2)
        errors = signals - self.setting.references
        parts = errors[:, :1] @ first.T, errors[:, 1:-1] @ middle.T, errors[:, -1:] @ last.T
        costs = sum(np.einsum("rts,rts->r", part, part) for part in parts)
        return np.where(np.isnan(costs), np.inf, costs)
