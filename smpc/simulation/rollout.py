"""Roll the plant forward under sampled noise, and judge each run, without the prediction."""

import copy
import time as clock
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array, Mask
from smpc.controllers.base import Controller
from smpc.controllers.open_loop import OpenLoopLaw
from smpc.errors import InfeasibleError
from smpc.export.compiled import CompiledController
from smpc.model.angles import nearest
from smpc.planning.plan import Plan
from smpc.problem.conditions import Conditions
from smpc.problem.cost import Bill, cost_factors, last_stage_factor
from smpc.problem.spec import Spec
from smpc.resources import check_memory, one_thread
from smpc.simulation.rates import stretch_starts
from smpc.simulation.true_plant import TruePlant

#: What `simulate` takes.
Simulated = Controller | CompiledController

# Noise is drawn, and open-loop runs are rolled out, about this many signal values at a time.
_BLOCK_VALUES = 1_000_000
# A batch has at most about this many values of limits to judge.
_JUDGED_VALUES = 10_000_000
# A run whose state passes this is given up: NaN from there on, unsafe, and of infinite cost.
_DIVERGED = 1e50


class Tolerances:
    """How far the plans let each output with no variance exceed its limit, by run and step."""

    def __init__(self, runs: int, steps: int) -> None:
        self._runs = runs
        self._steps = steps
        #: Shape (runs, steps + 1, limits); None while it is all zero.
        self.table: Array | None = None

    def add(self, run: int, time: int, of_plan: Array | None) -> None:
        """Take in those of the plan that a run made at some time."""
        if of_plan is None:
            return
        if self.table is None:
            self.table = np.zeros((self._runs, self._steps + 1, of_plan.shape[1]))
        steps = self.table[run, time : time + len(of_plan)]
        np.maximum(steps, of_plan[: len(steps)], out=steps)


class Driver(Protocol):
    """A controller for each run of a batch."""

    #: For each step so far, the seconds that each run's controller took.
    step_times: list[list[float]]
    #: Likewise the noise scale, if the controller is adaptive.
    scales: list[list[float]]
    #: The steps by their plan's status, and by the solver that found it.
    counts: Counter[str]
    tolerances: Tolerances
    #: The runs whose first measurement left the controller without a plan.
    unstarted: Mask

    def inputs(self, time: int, measurements: Array, by_run: Mapping[str, Array]) -> Array:
        """Return the inputs, shape (runs, nu), for measurements of shape (runs, signals).

        `by_run` holds further keywords of `step`, with a row for each run.
        """


class Replay:
    """Plays one plan on all runs at once."""

    def __init__(self, law: OpenLoopLaw, plan: Plan, runs: int, steps: int) -> None:
        self._law = law
        self._state = law.playing(plan, plan.x[0])
        # One plan serves all runs.
        self.tolerances = Tolerances(1, steps)
        self.tolerances.add(0, 0, plan.details.tolerances(is_first=True))
        self.unstarted = np.zeros(runs, dtype=bool)
        self.step_times: list[list[float]] = []
        self.scales: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def inputs(self, time: int, measurements: Array, by_run: Mapping[str, Array]) -> Array:
        self._state = self._law.play(self._state, measurements)
        return self._state.u_prev


class Copies:
    """Steps one copy of a controller for each run, as a user's loop would."""

    def __init__(
        self,
        controller: Simulated,
        arguments_at: Callable[[int], Mapping[str, Any]],
        runs: int,
        steps: int,
    ) -> None:
        # Shallow copies share the law, and each step replaces a copy's state whole.
        self._controllers = [copy.copy(controller) for _ in range(runs)]
        self._arguments_at = arguments_at
        self.unstarted = np.zeros(runs, dtype=bool)
        self.tolerances = Tolerances(runs, steps)
        self.step_times: list[list[float]] = []
        self.scales: list[list[float]] = []
        self.counts: Counter[str] = Counter()

    def inputs(self, time: int, measurements: Array, by_run: Mapping[str, Array]) -> Array:
        arguments = self._arguments_at(time)
        runs = len(measurements)
        # A run that has diverged, or never started, goes on as NaN.
        inputs = np.full((runs, self._controllers[0].problem.spec.plant.nu), np.nan)
        seconds = [np.nan] * runs
        scales = [np.nan] * runs
        for run in np.flatnonzero(~np.isnan(measurements).any(axis=1) & ~self.unstarted).tolist():
            controller = self._controllers[run]
            began = clock.perf_counter()
            own = {name: values[run] for name, values in by_run.items()}
            try:
                inputs[run] = controller.step(measurements[run], **{**arguments, **own})
            except InfeasibleError:
                if time > 0:
                    raise
                self.unstarted[run] = True
                continue
            seconds[run] = clock.perf_counter() - began
            report = controller._step_report(is_first=time == 0)
            scales[run] = report.scale
            self.counts.update((report.status, report.solver))
            self.tolerances.add(run, time, report.tolerances)
        self.step_times.append(seconds)
        if self._controllers[0]._law.adapts:
            self.scales.append(scales)
        return inputs


class Judged:
    """The limits that are in force at some step of a run, and then each obstacle.

    Attributes
    ----------
    labels : list of str
    cells : (steps + 1, judged) bool ndarray
        Where each is in force. An obstacle's cell is for the way from the step before.
    confidences : (judged,) ndarray
    with_input : (judged,) bool ndarray
        As in `Limits`.
    """

    def __init__(self, spec: Spec, conditions: Conditions) -> None:
        limits = spec.limits
        plant = spec.plant
        steps = len(conditions.limits) - 1
        cells = limits.in_force(steps, plant.at(0).D) & np.isfinite(conditions.limits)
        self._columns = np.flatnonzero(cells.any(axis=0))
        self._obstacles = conditions.obstacles
        self._H = limits.H[self._columns]
        self._h = conditions.limits[:, self._columns]
        self._y = plant.layout.y
        names = [] if self._obstacles is None else self._obstacles.names
        self.labels = [limits.labels[column] for column in self._columns] + names
        cells[1:, limits.added_column] = True
        columns = np.append(self._columns, np.full(len(names), limits.added_column))
        self.cells = cells[:, columns]
        self.with_input = limits.with_input[columns]
        self.confidences = spec.confidences[columns]

    def held(self, signals: Array, tolerances: Array | None, errors: Array) -> Mask:
        """Return, by run, step and judged limit, whether it held or was not in force.

        `errors` has a standard normal vector for each run and obstacle.
        """
        runs, count, _ = signals.shape
        check_memory(
            3 * runs * count * len(self.labels),
            f"judging {count - 1:,} steps",
            "simulate fewer steps",
        )
        allowed = 0.0 if tolerances is None else tolerances[:, :, self._columns]
        held = np.ones((runs, *self.cells.shape), dtype=bool)
        held[:, :, : len(self._H)] = signals @ self._H.T - self._h <= allowed
        if (obstacles := self._obstacles) is not None:
            paths = obstacles.paths(count - 1)
            cov_factors = obstacles.error_factors(count - 1)
            for index, coordinates in enumerate(obstacles.coordinates):
                moved = paths[index] + np.einsum(
                    "tij,rj->rti", cov_factors[index], errors[:, index]
                )
                seen = signals[:, :, self._y] @ coordinates.T - moved
                held[:, 1:, len(self._H) + index] = obstacles.is_clear(
                    index, seen[:, :-1], seen[:, 1:]
                )
        return held | ~self.cells


class Draws(NamedTuple):
    """The randomness of some runs: initial states, ``w − w_mean``, sensor noise and parameters."""

    x0: Array
    #: It begins before step 0, by the longest dead time of a disturbance.
    w: Array
    v: Array
    p: Array
    #: A standard normal vector for the error in each obstacle's position.
    errors: Array


class Batch(NamedTuple):
    """The results of some runs."""

    signals: Array | None
    safe: Mask
    #: How many of them kept each limit that is judged, at each step.
    kept: Array
    #: How many windows failed, by run, stretch and event; see `Experiment.windows`.
    failures: Array
    costs: Array
    step_times: Array
    scales: Array
    counts: Counter[str]
    unstarted: Mask


@dataclass(frozen=True)
class Experiment:
    """Everything about a simulation but its noise."""

    spec: Spec
    plant: TruePlant
    #: Builds the driver for a number of runs and of steps.
    driver: Callable[[int, int], Driver]
    #: What the runs are judged by, over the steps 0…`steps`.
    conditions: Conditions
    u_prev: Array
    #: The disturbance before the run, which is NaN where it is not metered.
    w_prev: Array | None
    runs: int
    steps: int
    #: Whether the controller has an input for the last step, which D feeds through.
    drives_last_step: bool
    keep_signals: bool

    @cached_property
    def judged(self) -> Judged:
        """The limits and obstacles by which the runs are judged."""
        return Judged(self.spec, self.conditions)

    @property
    def width(self) -> int:
        """The steps in a window of the problem's scope."""
        return min(self.spec.horizon, self.steps) if self.spec.scope == "horizon" else 1

    @cached_property
    def windows(self) -> Mask:
        """Where windows end, by step and event: the scope "limit" has an event for each limit."""
        if self.spec.scope == "limit" and self.judged.labels:
            return self.judged.cells
        return np.arange(self.steps + 1)[:, None] >= self.width

    def by_stretch(self, flags: Mask) -> Array:
        """Count flags of the shape (..., steps + 1, events) over each stretch of the run."""
        later = stretch_starts(self.steps + 1 - self.width, self.width, self.runs)[1:]
        starts = [0, *(self.width + start for start in later)]
        return np.add.reduceat(flags, starts, axis=-2, dtype=np.min_scalar_type(self.steps + 1))

    def draws(
        self,
        x0: Array,
        size: int,
        disturbances: Callable[[slice], Array],
        initial: np.random.Generator,
        sensor: np.random.Generator,
        parameters: np.random.Generator,
        obstacles: np.random.Generator,
    ) -> Iterator[Draws]:
        """Yield the noise in batches of at most `size` runs. It does not depend on `size`."""
        plant = self.plant.model
        measurement = self.spec.sensor
        count = self.steps + 1
        runs = self.runs
        x0_factor = self.spec.initial_factor
        v_factor = np.zeros((0, 0)) if measurement is None else measurement.v_factor
        block = max(1, _BLOCK_VALUES // (count * (plant.layout.size + plant.nw)))
        size = min(size, max(1, _JUDGED_VALUES // (count * len(self.spec.limits.H))))
        for done in range(0, runs, block):
            w = disturbances(slice(done, min(done + block, runs)))
            starts = x0 + initial.standard_normal((len(w), len(x0))) @ x0_factor.T
            v = sensor.standard_normal((len(w), count, len(v_factor))) @ v_factor.T
            if (first_reading := self.spec.first_reading) is not None:
                # x0 is then the first estimate, which the state is off by the reading's noise.
                starts -= v[:, 0] @ first_reading.gain().T
            p = self.plant.drawn_parameters(parameters, len(w))
            errors = obstacles.standard_normal((len(w), len(self.conditions.obstacles or ()), 3))
            for first in range(0, len(w), size):
                some = slice(first, first + size)
                yield Draws(*(part[some].copy() for part in (starts, w, v, p, errors)))

    def run(self, draws: Draws) -> Batch:
        """Simulate one batch."""
        with one_thread():
            driver = self.driver(len(draws.x0), self.steps)
            signals = self._signals(driver, draws)
            held = self.judged.held(signals, driver.tolerances.table, draws.errors)
            costs = self._costs(signals)
        signals[:, :, np.flatnonzero(~self.plant.is_known)] = np.nan
        times, scales = (
            np.reshape(by_step, (-1, len(signals))).T
            for by_step in (driver.step_times, driver.scales)
        )
        held[driver.unstarted] = ~self.judged.cells
        costs[driver.unstarted] = np.nan
        safe = self._safe_steps(held) & ~driver.unstarted[:, None]
        return Batch(
            signals=signals if self.keep_signals else None,
            safe=safe,
            kept=held.sum(axis=0, dtype=float),
            failures=self.by_stretch(self._failed_windows(held, safe)),
            costs=costs,
            step_times=times,
            scales=scales,
            counts=driver.counts,
            unstarted=driver.unstarted,
        )

    def _signals(self, driver: Driver, draws: Draws) -> Array:
        """Return ``(x, u, y, Δu)`` for every run and step."""
        plant = self.plant
        at = self.spec.plant.layout
        u = self.u_prev
        past_w, later_w = np.split(draws.w, [-self.steps - 1], axis=1)
        # Without a forecast, the plant may have other disturbances than the model.
        forecast = (
            self.conditions.w_mean
            if self.conditions.has_forecast
            else np.zeros((self.steps + 1, 1))
        )
        x = plant.starts(draws.x0, u, past_w + forecast[0])
        signals = np.zeros((len(x), self.steps + 1, at.size))
        metered = {} if self.w_prev is None else {"w_prev": np.tile(self.w_prev, (len(x), 1))}
        for time in range(self.steps + 1):
            w = later_w[:, time] + forecast[time]
            u_prev = u
            if draws.p.size:
                w = np.hstack([w, draws.p])
            if time < self.steps or self.drives_last_step:
                measured = plant.measured(time, x, u_prev, draws.p)
                if self.spec.sensor is not None:
                    measured = measured + draws.v[:, time]
                u = driver.inputs(time, measured, metered)
            # A state that the plant lacks costs nothing.
            states = plant.as_models(x, self.conditions.references[time, at.x])
            signals[:, time] = np.hstack([states, u, plant.outputs(time, x, u, w), u - u_prev])
            if self.w_prev is not None:
                metered = {
                    "w_prev": np.where(np.isnan(self.w_prev), np.nan, w[:, : plant.model.nw])
                }
            if time < self.steps:
                x = plant.next_states(time, x, u, w)
                x[~(np.abs(x).max(axis=1) <= _DIVERGED)] = np.nan
        return signals

    def _safe_steps(self, held: Mask) -> Mask:
        """Step t is safe if its input, and the output that follows it, keep their limits."""
        on_inputs = self.judged.with_input
        inputs = np.asarray(held[:, :, on_inputs].all(axis=2))
        outputs = np.asarray(held[:, :, ~on_inputs].all(axis=2))
        # An output that the first input feeds through belongs to the first step too.
        outputs[:, 1] &= outputs[:, 0]
        return inputs[:, :-1] & outputs[:, 1:]

    def _failed_windows(self, held: Mask, safe: Mask) -> Mask:
        """Return whether the window that ends at a step has failed, by run, step and event."""
        if self.spec.scope == "limit" and self.judged.labels:
            return ~held
        windows = np.lib.stride_tricks.sliding_window_view(safe, self.width, axis=1)
        return np.pad(~windows.all(axis=2), [(0, 0), (self.width, 0)])[:, :, None]

    def _costs(self, signals: Array) -> Array:
        spec = self.spec
        conditions = self.conditions
        steps = self.steps
        errors = signals - conditions.references
        if (angles := spec.plant.angles) is not None:
            for signal, periods in (
                (spec.plant.layout.own, angles.x),
                (spec.plant.layout.y, angles.y),
            ):
                errors[..., signal] = nearest(errors[..., signal], 0 * periods, periods)
        # The steps after these, and before the last, all have the same weights.
        early = min(spec.weights.steps, steps)
        first = cost_factors(spec, 0, early)[:-1]
        last = cost_factors(spec, steps - 1, 1)[-1]
        parts = (
            np.einsum("tij,rtj->rti", first, errors[:, :early]),
            errors[:, early:-1] @ last_stage_factor(spec).T,
            errors[:, -1:] @ last.T,
        )
        costs = sum(np.einsum("rts,rts->r", part, part) for part in parts)
        bill = Bill(spec, 0, steps)
        u = signals[:, :-1, spec.plant.layout.u]
        costs += (bill.prices(conditions) * signals).sum(axis=(1, 2))
        costs += (np.abs(u) @ spec.fuel_weight).sum(axis=1)
        costs += spec.start_cost(u, (u[:, 0] - signals[:, 0, spec.plant.layout.du])[:, None])
        if conditions.charges.terms:
            charges = conditions.charges.rows(0, len(bill.is_charged))
            costs += charges.paid_by(bill.charged_outputs(signals), bill.is_charged)
        return np.where(np.isnan(costs), np.inf, costs)
