"""What chooses the inputs for a batch of simulated runs."""

import copy
import time as clock
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from smpc.arrays import Array, Mask
from smpc.controllers.base import Controller
from smpc.controllers.open_loop import OpenLoopLaw
from smpc.controllers.plan import Plan
from smpc.errors import InfeasibleError


class Driver(Protocol):
    """A controller for each run of a batch."""

    #: For each step so far, the seconds that each run's controller took.
    step_times: list[list[float]]
    #: The steps by their plan's status, and by the solver that found it.
    counts: Counter[str]
    #: For each run and limit, the tolerance of its plans; zero unless an output had no variance.
    tolerances: Array
    #: The runs whose first measurement left the controller without a plan.
    unstarted: Mask

    def inputs(self, time: int, measurements: Array) -> Array:
        """Return the inputs, shape (runs, nu), for measurements of shape (runs, signals)."""


class Replay:
    """Plays one plan on all runs at once."""

    def __init__(self, law: OpenLoopLaw, plan: Plan, runs: int) -> None:
        self._law, self._state = law, law.playing(plan, plan.x[0])
        self.tolerances = np.zeros((runs, len(law.problem.data.limits.H)))
        plan.details.widen(self.tolerances)
        self.unstarted = np.zeros(runs, dtype=bool)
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
        self.unstarted = np.zeros(runs, dtype=bool)
        self.tolerances = np.zeros((runs, len(controller.problem.data.limits.H)))
        self.step_times: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def inputs(self, time: int, measurements: Array) -> Array:
        arguments, runs = self._arguments_at(time), len(measurements)
        # A run that has diverged, or never started, goes on as NaN.
        inputs = np.full((runs, self._controllers[0].problem.model.nu), np.nan)
        seconds = [np.nan] * runs
        for run in np.flatnonzero(~np.isnan(measurements).any(axis=1) & ~self.unstarted):
            controller, began = self._controllers[run], clock.perf_counter()
            try:
                inputs[run] = controller.step(measurements[run], **arguments)
            except InfeasibleError:
                if time > 0:
                    raise
                self.unstarted[run] = True
                continue
            seconds[run] = clock.perf_counter() - began
            assert controller.plan is not None
            self.counts.update((controller.plan.status, controller.plan.solver))
            controller.plan.details.widen(self.tolerances[run])
        self.step_times.append(seconds)
        return inputs
