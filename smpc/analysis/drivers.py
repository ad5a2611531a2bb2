"""What chooses the inputs for a batch of simulated runs."""

import copy
import time as clock
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array
from smpc.mpc.controller import Controller
from smpc.mpc.open_loop import Policy
from smpc.mpc.plan import Plan


class Replay:
    """Plays one plan on all runs at once."""

    def __init__(self, plan: Plan, runs: int) -> None:
        self._problem, self._policy, self._w_mean = (
            plan.problem,
            Policy.of(plan),
            plan._setting.w_mean,
        )
        self._u = np.tile(plan._u_prev, (runs, 1))
        self._prediction, self._prior = plan.x[0], plan.problem._initial_cov
        self.step_times: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def __call__(self, time: int, x: Array) -> Array:
        problem, kalman = self._problem, self._problem._filter
        if kalman:
            update = kalman.update(time, self._prior)
            x, self._prior = update.correct(self._prediction, x), update.next_prior
        self._u = self._policy.input(problem, time, x, self._u)
        if kalman:
            now = problem.model._at(time)
            self._prediction = x @ now.A.T + self._u @ now.B.T + now.Bw @ self._w_mean[time]
        return self._u


class Copies:
    """Steps one copy of a controller for each run, as a user's loop would."""

    def __init__(
        self, controller: Controller, runs: int, preview: Callable[[int], Mapping[str, Any]]
    ) -> None:
        # Shallow copies share the fixed machinery, and each step replaces a copy's memory whole.
        self._controllers = [copy.copy(controller) for _ in range(runs)]
        self._preview = preview
        self.step_times: list[list[float]] = []
        #: The steps by their plan's status, and by the solver that found it.
        self.counts: Counter[str] = Counter()

    def __call__(self, time: int, x: Array) -> Array:
        conditions, inputs, seconds = self._preview(time), [], []
        for controller, state in zip(self._controllers, x, strict=True):
            if np.isnan(state).any():
                inputs.append(np.full(controller.problem.model.nu, np.nan))
                seconds.append(np.nan)
                continue
            began = clock.perf_counter()
            inputs.append(controller.step(state, **conditions))
            seconds.append(clock.perf_counter() - began)
            assert controller.plan is not None
            self.counts.update((controller.plan.status, controller.plan.solver))
        self.step_times.append(seconds)
        return np.array(inputs)
