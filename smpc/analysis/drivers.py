"""What chooses the inputs for a batch of simulated runs."""

import copy
import time as clock
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.controllers.base import Controller
from smpc.controllers.open_loop import OpenLoopLaw
from smpc.controllers.plan import Plan


class Driver(Protocol):
    """A controller for each run of a batch."""

    #: For each step so far, the seconds that each run's controller took.
    step_times: list[list[float]]
    #: The steps by their plan's status, and by the solver that found it.
    counts: Counter[str]
    #: For each run and limit, the tolerance of its plans; zero unless an output had no variance.
    tolerances: Array

    def inputs(self, time: int, measurements: Array) -> Array:
        """Return the inputs, shape (runs, nu), for measurements of shape (runs, signals)."""


class Replay:
    """Plays one plan on all runs at once."""

    def __init__(self, law: OpenLoopLaw, plan: Plan, runs: int) -> None:
        self._law, self._state = law, law.playing(plan, plan.x[0])
        self.tolerances = np.zeros((runs, len(law.problem.data.limits.H)))
        plan.details.widen(self.tolerances)
        self.step_times: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def inputs(self, time: int, measurements: Array) -> Array:
        self._state = self._law.advance(self._state, measurements, {})
        return self._state.u_prev


class Copies:
    """Steps one copy of a controller for each run, as a user's loop would."""

    def __init__(
        self, controller: Controller, arguments_at: Callable[[int], Mapping[str, Any]], runs: int
    ) -> None:
        # Shallow copies share the law, and each step replaces a copy's state whole.
        self._controllers = [copy.copy(controller) for _ in range(runs)]
        self._arguments_at = arguments_at
        self.tolerances = np.zeros((runs, len(controller.problem.data.limits.H)))
        self.step_times: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def inputs(self, time: int, measurements: Array) -> Array:
        arguments, inputs, seconds = self._arguments_at(time), [], []
        for run, controller in enumerate(self._controllers):
            measurement = measurements[run]
            has_diverged = np.isnan(measurement).any()
            if has_diverged:
                inputs.append(np.full(controller.problem.model.nu, np.nan))
                seconds.append(np.nan)
                continue
            began = clock.perf_counter()
            inputs.append(controller.step(measurement, **arguments))
            seconds.append(clock.perf_counter() - began)
            assert controller.plan is not None
            self.counts.update((controller.plan.status, controller.plan.solver))
            controller.plan.details.widen(self.tolerances[run])
        self.step_times.append(seconds)
        return np.array(inputs)
