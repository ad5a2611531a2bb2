"""The checked arguments of a simulation, and running a controller under them."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.analysis.batches import ProgressBar, run_batches
from smpc.analysis.disturbances import Source, draw
from smpc.analysis.drivers import Copies, Driver, Replay, Simulated
from smpc.analysis.rollout import Experiment
from smpc.analysis.shortfall import Trial
from smpc.analysis.simulation import Simulation
from smpc.analysis.true_plant import PlantLike, TruePlant, as_plant
from smpc.arrays import Array
from smpc.controllers.metering import as_w_prev
from smpc.controllers.open_loop import OpenLoopController
from smpc.controllers.plan import Plan
from smpc.errors import InputError, printable
from smpc.memory import check_memory
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem
from smpc.validation import as_integer, as_signals

MOST_STEPS = 1_000_000
_MOST_RUN_STEPS = 1_000_000_000
_MOST_KEPT_BYTES = 200e6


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
        self.problem = problem = controller.problem
        self.x0, self.arguments = as_signals("x0", x0, problem.model.states), arguments
        self.steps = problem.horizon if steps is None else as_integer("steps", steps, 1, MOST_STEPS)
        if self.steps > problem.horizon and not controller.law.endless:
            raise InputError(
                f"steps must be at most the horizon of {problem.horizon}, got {self.steps}; only a "
                "receding horizon, an adaptive controller or a tube runs for longer"
            )
        self.runs = as_integer("runs", runs, 1, _MOST_RUN_STEPS // self.steps)
        if workers not in (None, -1):
            workers = as_integer("workers, unless it is -1,", workers)
        self._workers = workers
        self.plant = as_plant(plant, problem.model)

    def run(
        self,
        controller: Simulated,
        source: Source,
        seed: int,
        keep_trajectories: bool | None,
        bar: ProgressBar,
    ) -> Simulation:
        """Simulate the controller under the disturbances of `source`."""
        problem, plant, runs, steps = self.problem, self.plant, self.runs, self.steps
        if keep_trajectories is None:
            signals = problem.model.dynamics.layout.size
            keep_trajectories = 8 * runs * (steps + 1) * signals < _MOST_KEPT_BYTES
        _check_size(problem, runs, steps, keep_trajectories)

        # The first plan is made here, so that no worker is started in vain.
        if isinstance(controller, OpenLoopController):
            setup, batch_size = _open_loop(controller, self.x0, self.arguments), runs
        else:
            setup = _closed_loop(controller, self.x0, steps, self.arguments)
            batch_size = min(max(runs // 32, 1), 25)
        if steps > problem.horizon:
            self._check_is_judged(setup.conditions.limits[: steps + 1])
        # The problem's own event holds the last input of a horizon, for every controller.
        has_next_input = steps != problem.horizon
        w_prev, w_mean = setup.w_prev, setup.conditions.w_mean[: steps + 1]
        experiment = Experiment(
            problem=problem,
            plant=TruePlant(plant, problem, w_prev is not None or bool(w_mean.any())),
            driver=setup.driver,
            conditions=setup.conditions.between(0, steps),
            u_prev=setup.u_prev,
            w_prev=w_prev,
            runs=runs,
            steps=steps,
            drives_last_step=has_next_input
            and problem.hold_last_input
            and bool(plant.dynamics.fed_through.any()),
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
            promises_the_run=controller.law.promises_the_run,
            adapts=controller.law.adapts,
            has_other_plant=plant is not problem.model,
            has_other_noise=source is not plant.dynamics.noise,
        )
        return Simulation(experiment, batches, setup.plan, trial)

    def _check_is_judged(self, table: Array) -> None:
        limits = self.problem.data.limits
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
    law, plan = controller.law, controller.plan
    if plan is None:
        plan = copy.copy(controller).solve(x0, **arguments)
    elif arguments or not np.array_equal(plan.x[0], x0):
        u_prev = law.as_input(arguments.get("u_prev", plan.details.u_prev))
        conditions = plan.details.conditions.changed(law.problem, arguments)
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
    law, problem = controller.law, controller.problem
    u_prev = law.first_input(x0, arguments.get("u_prev"))
    arguments_at: Callable[[int], Mapping[str, Any]]
    if law.endless:
        conditions = Conditions.of_run(problem, steps, arguments)
        arguments_at = partial(_previewed, conditions, problem, arguments)
    else:
        conditions = law.conditions.changed(problem, arguments)
        arguments_at = partial(_only_at_first, arguments)

    x = problem.model.dynamics.state_after(x0, u_prev, conditions.w_mean[0])
    without_noise = TruePlant(problem.model, problem, False).measured(0, x[None], u_prev)[0]
    w_prev = as_w_prev(arguments.get("w_prev"), problem.model.dynamics)
    plan = law.step(law.init(x0, u_prev), without_noise, {**arguments_at(0), "w_prev": w_prev}).plan
    assert plan is not None
    controller = copy.copy(controller)
    controller.start_simulated_run(x0, u_prev)
    return _Setup(partial(Copies, controller, arguments_at), plan, conditions, u_prev, w_prev)


def _previewed(
    conditions: Conditions, problem: Problem, arguments: Mapping[str, Any], time: int
) -> Mapping[str, Any]:
    first = {"guess": arguments["guess"]} if time == 0 and "guess" in arguments else {}
    return conditions.preview(problem, arguments, time) | first


def _only_at_first(arguments: Mapping[str, Any], time: int) -> Mapping[str, Any]:
    return arguments if time == 0 else {}


def _check_size(problem: Problem, runs: int, steps: int, keeps_trajectories: bool) -> None:
    signals, limits = problem.model.dynamics.layout.size, len(problem.data.limits.H)
    # The tables of the conditions, and one run's noise, signals and limits.
    for_one_run = steps * (4 * signals + 3 * problem.model.nw + limits)
    check_memory(for_one_run, f"a run of {steps:,} steps", "simulate fewer steps")
    # Results are held twice while the batches are joined. A step's safety takes one byte.
    events = problem.data.limits.is_set.sum() if problem.scope == "limit" else 1
    check_memory(
        2 * runs * (1 + (steps + events) / 8), f"simulating {runs:,} runs", "simulate fewer runs"
    )
    if keeps_trajectories:
        check_memory(
            2 * runs * (steps + 1) * signals,
            f"keeping {runs:,} runs of {steps:,} steps",
            "pass keep_trajectories=False, or simulate fewer runs",
        )
