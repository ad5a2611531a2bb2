"""Monte Carlo simulation of a controller on its plant, in batches on any of joblib's backends."""

from __future__ import annotations

import copy
import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Unpack

import joblib
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from smpc.arrays import Array
from smpc.controllers.estimator import as_w_prev
from smpc.controllers.open_loop import OpenLoopController
from smpc.controllers.receding import RecedingHorizonLaw
from smpc.errors import InputError, printable
from smpc.inputs.validation import as_integer, as_seed
from smpc.model.sensor import seen_by
from smpc.planning.plan import Plan
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import StepKeywords, check_conditions_of
from smpc.problem.spec import Spec
from smpc.resources import check_memory
from smpc.simulation.disturbances import NoiseLike, Source, as_source, draw
from smpc.simulation.rates import Trial
from smpc.simulation.result import Simulation
from smpc.simulation.rollout import Batch, Copies, Draws, Driver, Experiment, Replay, Simulated
from smpc.simulation.true_plant import PlantLike, TruePlant, as_plant

_BAR_DELAY = 1.0

MOST_STEPS = 1_000_000
_MOST_RUN_STEPS = 1_000_000_000
_MOST_KEPT_BYTES = 200e6


class ProgressBar(tqdm):  # type: ignore[misc]
    """A count of runs on standard error, which shows once the work has taken a while."""

    # tqdm would otherwise leave a watchdog thread in the user's program.
    monitor_interval = 0

    def restart(self, label: str) -> None:
        """Count another simulation's runs from zero. Unlike `reset`, this keeps the delay."""
        if not self.disable:
            self.set_description(label, refresh=False)
            self.n = self.last_print_n = 0


# tqdm's own lock comes from multiprocessing, and would fix its start method for good.
ProgressBar.set_lock(threading.RLock())


def progress_bar(wanted: bool, total: int) -> ProgressBar:
    """Return a bar, which stays hidden unless it is wanted and standard error is a terminal."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    shown = wanted and not getattr(sys.stderr, "closed", False) and is_terminal()
    return ProgressBar(total=total, unit="run", leave=False, delay=_BAR_DELAY, disable=not shown)


def run_batches(
    run: Callable[[Draws], Batch], draws: Iterable[Draws], workers: int | None, bar: ProgressBar
) -> list[Batch]:
    """Return the result of each batch, in order."""
    batches = []
    for batch in _results(run, draws, workers):
        batches.append(batch)
        bar.update(len(batch.costs))
    return batches


def _results(
    run: Callable[[Draws], Batch], draws: Iterable[Draws], workers: int | None
) -> Iterator[Batch]:
    # joblib fixes multiprocessing's start method, which is the user's to choose.
    is_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield from _on_backend(map(joblib.delayed(run), draws), workers)
    finally:
        if is_open:
            multiprocessing.set_start_method(None, force=True)


def _on_backend(tasks: Iterator[Any], workers: int | None) -> Iterator[Batch]:
    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        yield from joblib.Parallel(n_jobs=workers, return_as="generator")(tasks)
        return
    # This backend returns only whole lists, so it gets a few batches for each worker at a time.
    with joblib.Parallel(n_jobs=workers) as parallel:
        while some := list(islice(tasks, 8 * joblib.effective_n_jobs(workers))):
            yield from parallel(some)


class Simulator:
    """Runs controllers like `controller`, with the arguments of `simulate`."""

    #: Whether to refuse, and not only to warn of, runs that no limit on an output judges.
    needs_limits = False

    def __init__(
        self,
        controller: Simulated,
        x0: ArrayLike,
        runs: int,
        steps: int | None,
        plant: PlantLike,
        workers: int | None,
        arguments: Mapping[str, Any],
    ) -> None:
        if not isinstance(controller, Simulated):
            raise InputError(
                "controller must be one of smpc's, such as OpenLoopController(problem, "
                f"method=...), got {type(controller).__name__}"
            )
        self.spec = spec = controller.problem.spec
        self.x0 = controller._law.estimator.as_state(x0)
        self.arguments = arguments
        self.steps = spec.horizon if steps is None else as_integer("steps", steps, 1, MOST_STEPS)
        if self.steps > spec.horizon and not controller._law.endless:
            raise InputError(
                f"steps must be at most the horizon of {spec.horizon}, got {self.steps}; only a "
                "receding horizon, an adaptive controller or a tube runs for longer"
            )
        self.runs = as_integer("runs", runs, 1, _MOST_RUN_STEPS // self.steps)
        if workers not in (None, -1):
            workers = as_integer("workers, unless it is -1,", workers)
        self._workers = workers
        self.plant = seen_by(spec.problem.sensor, as_plant(plant, spec.problem.model))
        self.has_other_plant = plant is not None and plant is not spec.problem.model

    def run(
        self,
        controller: Simulated,
        source: Source,
        seed: int,
        keep_trajectories: bool | None,
        bar: ProgressBar,
    ) -> Simulation:
        """Simulate the controller under the disturbances of `source`."""
        spec = self.spec
        plant = self.plant
        runs = self.runs
        steps = self.steps
        if keep_trajectories is None:
            signals = spec.plant.layout.size
            keep_trajectories = 8 * runs * (steps + 1) * signals < _MOST_KEPT_BYTES
        _check_size(spec, runs, steps, keep_trajectories)

        # The first plan is made here, so that no worker is started in vain.
        if isinstance(controller, OpenLoopController):
            setup = _open_loop(controller, self.x0, self.arguments)
            batch_size = runs
        else:
            setup = _closed_loop(controller, self.x0, steps, self.arguments)
            batch_size = min(max(runs // 32, 1), 25)
        if steps > spec.horizon:
            self._check_is_judged(setup.conditions.limits[: steps + 1])
        # The problem's own event holds the last input of a horizon, for every controller.
        has_next_input = steps != spec.horizon
        w_prev = setup.w_prev
        w_mean = setup.conditions.w_mean[: steps + 1]
        experiment = Experiment(
            spec=spec,
            plant=TruePlant(plant, spec, w_prev is not None or bool(w_mean.any())),
            driver=setup.driver,
            conditions=setup.conditions.between(0, steps),
            u_prev=setup.u_prev,
            w_prev=w_prev,
            runs=runs,
            steps=steps,
            drives_last_step=has_next_input
            and spec.hold_last_input
            and bool(plant.fed_through.any()),
            keep_signals=keep_trajectories,
        )

        initial, process, *others = np.random.default_rng(seed).spawn(5)
        last = None if w_prev is None else w_prev - w_mean[0]
        disturbances = draw(source, process, plant, runs, steps, last)
        draws = experiment.draws(self.x0, batch_size, disturbances.take, initial, *others)
        batches = run_batches(experiment.run, draws, self._workers, bar)
        trial = Trial(
            seed=seed,
            independent_runs=disturbances.independent_runs,
            conditions=experiment.conditions,
            is_receding=isinstance(controller._law, RecedingHorizonLaw),
            is_textbook=type(controller._law) is RecedingHorizonLaw,
            adapts=controller._law.adapts,
            has_other_plant=self.has_other_plant,
            has_other_noise=source is not plant.noise,
        )
        return Simulation(experiment, batches, setup.plan, trial)

    def _check_is_judged(self, table: Array) -> None:
        limits = self.spec.limits
        on_outputs = limits.is_set & ~limits.on_inputs & ~limits.on_mean
        if not on_outputs.any() or np.isfinite(table[:, on_outputs]).any():
            return
        message = (
            "no limit on an output is in force in this run, so its measured rate is not about "
            f"{limits.labels[np.argmax(on_outputs)]}. A polytope at only a few steps moves with "
            "the horizon, and is never reached. Set it at every step, or leave steps out."
        )
        if self.needs_limits:
            raise InputError(message)
        warnings.warn(printable(message), stacklevel=4)


class _Setup(NamedTuple):
    """A controller that is ready to be simulated."""

    driver: Callable[[int, int], Driver]
    plan: Plan
    conditions: Conditions
    u_prev: Array
    w_prev: Array | None


def _open_loop(controller: OpenLoopController, x0: Array, arguments: Mapping[str, Any]) -> _Setup:
    law = controller._law
    plan = controller.plan
    if plan is None:
        plan = copy.copy(controller).solve(x0, **arguments)
    elif arguments or not np.array_equal(plan.x[0], x0):
        u_prev = law.estimator.as_input(arguments.get("u_prev", plan.details.u_prev))
        conditions = plan.details.conditions.changed(law.spec, arguments)
        with law.blas_limit():
            plan = law.plan_for(
                x0, u_prev, conditions, {"w_prev": plan.details.w_prev, **arguments}
            )
    details = plan.details
    return _Setup(
        partial(Replay, law, plan), plan, details.conditions, details.u_prev, details.w_prev
    )


def _closed_loop(
    controller: Simulated, x0: Array, steps: int, arguments: Mapping[str, Any]
) -> _Setup:
    law = controller._law
    spec = controller.problem.spec
    u_prev = law.estimator.first_input(x0, arguments.get("u_prev"))
    arguments_at: Callable[[int], Mapping[str, Any]]
    if law.endless:
        conditions = Conditions.of_run(spec, steps, arguments)
        arguments_at = partial(_previewed, conditions, spec, arguments)
    else:
        conditions = law.conditions.changed(spec, arguments)
        arguments_at = partial(_only_at_first, arguments)

    x = spec.plant.state_after(x0, u_prev, conditions.w_mean[0])
    without_noise = TruePlant(spec.plant, spec, False).measured(0, x[None], u_prev)[0]
    w_prev = as_w_prev(arguments.get("w_prev"), spec.plant)
    plan = law.step(law.init(x0, u_prev), without_noise, {**arguments_at(0), "w_prev": w_prev}).plan
    assert plan is not None
    controller = copy.copy(controller)
    controller._start_simulated_run(x0, u_prev)
    return _Setup(partial(Copies, controller, arguments_at), plan, conditions, u_prev, w_prev)


def _previewed(
    conditions: Conditions, spec: Spec, arguments: Mapping[str, Any], time: int
) -> Mapping[str, Any]:
    first = {"guess": arguments["guess"]} if time == 0 and "guess" in arguments else {}
    return conditions.preview(spec, arguments, time) | first


def _only_at_first(arguments: Mapping[str, Any], time: int) -> Mapping[str, Any]:
    return arguments if time == 0 else {}


def _check_size(spec: Spec, runs: int, steps: int, keeps_trajectories: bool) -> None:
    signals = spec.plant.layout.size
    limits = len(spec.limits.H)
    # The tables of the conditions, and one run's noise, signals and limits.
    for_one_run = steps * (4 * signals + 3 * spec.plant.nw + limits)
    check_memory(for_one_run, f"a run of {steps:,} steps", "simulate fewer steps")
    # Results are held twice while the batches are joined. A step's safety takes one byte.
    events = spec.limits.is_set.sum() if spec.scope == "limit" else 1
    check_memory(
        2 * runs * (1 + (steps + events) / 8), f"simulating {runs:,} runs", "simulate fewer runs"
    )
    if keeps_trajectories:
        check_memory(
            2 * runs * (steps + 1) * signals,
            f"keeping {runs:,} runs of {steps:,} steps",
            "pass keep_trajectories=False, or simulate fewer runs",
        )


def simulate(
    controller: Simulated,
    x0: ArrayLike,
    *,
    runs: int,
    steps: int | None = None,
    seed: int | None = None,
    plant: PlantLike = None,
    noise: NoiseLike = None,
    workers: int | None = None,
    progress: bool = True,
    keep_trajectories: bool | None = None,
    **conditions: Unpack[StepKeywords],
) -> Simulation:
    """Run a controller on its plant many times, and count how often the limits held.

    The controller is left as it was, and one seed gives every controller the same noise. An
    `OpenLoopController` that holds a plan plays it. For another `x0` or new conditions it solves
    again, with that plan's conditions for those not given.

    Parameters
    ----------
    controller : a controller
        Or its C, from `Export.load`.
    x0 : (nx,) array_like
        The initial state, or its mean if it is uncertain.
    runs : int
    steps : int, optional
        The horizon by default. The open loop and the mission cannot go beyond it.
    seed : int, optional
        By default a fresh one, which the result records.
    plant : Model, NonlinearModel or python-control system, optional
        The true plant, if it differs from the controller's model. A system, continuous or
        discrete, gets the model's noise. Behind a sensor the plant may have other states; the
        model's states that it lacks are NaN in the result, and cost nothing.
    noise : Recorded, Autoregressive or callable, optional
        The true ``w − w_mean``, in place of the plant's own noise. A function is called once, as
        ``noise(rng, shape)``, and returns an array of ``shape = (runs, steps + 1, nw)``. If a
        disturbance has a dead time, so many steps before the run come first, also in a record.
    workers : int, optional
        Processes on joblib, or -1 for one a core. The numbers do not depend on it.
    progress : bool
        Show a bar during a slow simulation, if standard error is a terminal.
    keep_trajectories : bool, optional
        By default they are kept if they take under 200 MB.
    **conditions
        As for `step`. For a controller that runs for ever, a series has a row for each step of
        the run at least, and its last row holds from there on. The disturbances that `w_prev`
        names are metered all along the run, and Gaussian noise starts from that value. An
        obstacle's path counts from the start of the run, and each run draws one error in its place.

    Returns
    -------
    Simulation

    Examples
    --------
    Boole's inequality is exact for a single step, so the plan is as safe as asked:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> round(smpc.simulate(controller, -1, runs=100_000, seed=0).safe_rate, 2)
    0.9
    """
    check_conditions_of(simulate, conditions)
    simulator = Simulator(controller, x0, runs, steps, plant, workers, conditions)
    source = as_source(noise, simulator.plant, simulator.steps)
    with progress_bar(progress, total=simulator.runs) as bar:
        return simulator.run(controller, source, as_seed(seed), keep_trajectories, bar)
