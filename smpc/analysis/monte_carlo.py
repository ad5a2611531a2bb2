"""Monte Carlo simulation of a controller on its plant."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import joblib
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from smpc.analysis.drivers import Copies, Replay
from smpc.analysis.rollout import Experiment, Sampler
from smpc.analysis.schedule import Schedule
from smpc.analysis.simulation import Simulation
from smpc.arrays import Array
from smpc.errors import InputError
from smpc.mpc.conditions import Conditions
from smpc.mpc.controller import Controller
from smpc.mpc.model import Model, over_time
from smpc.mpc.open_loop import OpenLoopController
from smpc.mpc.plan import Plan
from smpc.validation import as_instance, as_integer, as_seed, as_vector

_BAR_DELAY = 1.0
_MOST_KEPT_BYTES = 200e6
_MOST_STEPS = 1_000_000
_MOST_RUN_STEPS = 1_000_000_000


def simulate(
    controller: Controller,
    x0: ArrayLike,
    *,
    runs: int,
    steps: int | None = None,
    seed: int | None = None,
    plant: Model | None = None,
    noise: Sampler | None = None,
    workers: int | None = None,
    progress: bool = True,
    keep_trajectories: bool | None = None,
    **conditions: Unpack[Conditions],
) -> Simulation:
    """Run a controller on its plant many times, and count how often the limits held.

    The controller is left as it was, and one seed gives every controller the same noise. An
    `OpenLoopController` that holds a plan plays it. For another `x0` or new conditions it solves
    again, with that plan's conditions for those not given.

    Parameters
    ----------
    controller : one of the four controllers
    x0 : (nx,) array_like
        The initial state, or its mean if it is uncertain.
    runs : int
    steps : int, optional
        The horizon by default. Only the receding horizon and the tube can go beyond it.
    seed : int, optional
        By default a fresh one, which the result records.
    plant : Model, optional
        The true plant, if it differs from the controller's model.
    noise : callable, optional
        ``noise(rng, shape)`` draws w less its mean, for ``shape = (runs, steps + 1, nw)``.
    workers : int, optional
        Processes on joblib, or -1 for one a core. The numbers do not depend on it.
    progress : bool
        Show a bar during a slow simulation, if standard error is a terminal.
    keep_trajectories : bool, optional
        By default they are kept if they take under 200 MB.
    **conditions
        As for `step`. For the receding horizon and the tube, a series has a row for each step of
        the run at least, and its last row holds from there on.

    Returns
    -------
    Simulation
    """
    if not isinstance(controller, Controller):
        raise InputError(
            "controller must be one of smpc's, such as OpenLoopController(problem, method=...), "
            f"got {type(controller).__name__}"
        )
    problem, model = controller.problem, controller.problem.model
    x0, seed = as_vector("x0", x0, model.nx), as_seed(seed)
    steps = problem.horizon if steps is None else as_integer("steps", steps, 1, _MOST_STEPS)
    if steps > problem.horizon and not controller._endless:
        raise InputError(
            f"steps must be at most the horizon of {problem.horizon}, got {steps}; only a receding "
            "horizon or a tube runs for longer"
        )
    runs = as_integer("runs", runs, 1, _MOST_RUN_STEPS // steps)
    if workers not in (None, -1):
        workers = as_integer("workers, unless it is -1,", workers)
    if noise is not None and not callable(noise):
        raise InputError(
            f"noise must be a function (rng, shape) -> array, got {type(noise).__name__}"
        )
    if keep_trajectories is None:
        keep_trajectories = 8 * runs * (steps + 1) * model._layout.size < _MOST_KEPT_BYTES
    plant = model if plant is None else as_instance("plant", plant, Model)
    experiment, plan = _prepare(controller, x0, plant, steps, keep_trajectories, conditions)
    _check_plant(experiment)

    size = runs if isinstance(controller, OpenLoopController) else min(max(runs // 32, 1), 25)
    tasks = map(joblib.delayed(experiment.run), experiment.draws(x0, runs, seed, noise, size))
    shown = progress and sys.stderr is not None and sys.stderr.isatty()
    batches = []
    with _Bar(total=runs, unit="run", leave=False, delay=_BAR_DELAY, disable=not shown) as bar:
        for batch in joblib.Parallel(n_jobs=workers, return_as="generator")(tasks):
            batches.append(batch)
            bar.update(len(batch.costs))
    return Simulation(experiment, batches, plan, seed)


class _Bar(tqdm):  # type: ignore[misc]
    # tqdm would otherwise leave a watchdog thread in the user's program.
    monitor_interval = 0


def _prepare(
    controller: Controller,
    x0: Array,
    plant: Model,
    steps: int,
    keep: bool,
    conditions: Mapping[str, Any],
) -> tuple[Experiment, Plan]:
    """Return the experiment, and its first plan, so that no worker is started in vain."""
    problem, plan, controller = controller.problem, controller.plan, copy.copy(controller)
    driver: Callable[[int], Replay | Copies]
    preview: Callable[[int], Mapping[str, Any]]
    if isinstance(controller, OpenLoopController):
        if plan is None:
            plan = controller.solve(x0, **conditions)
        elif conditions or not np.array_equal(plan.x[0], x0):
            controller._setting = plan._setting
            plan = controller.solve(x0, **{"u_prev": plan._u_prev, **conditions})
        driver, setting, u_prev = partial(Replay, plan), plan._setting, plan._u_prev
    else:
        u_prev = controller._as_input(conditions.get("u_prev"))
        controller.reset(x0)
        controller._memory = controller._memory._replace(u_prev=u_prev)
        # The simulation counts infeasible steps in place of warning of them.
        controller._warned = True
        if controller._endless:
            schedule = Schedule(problem, steps, conditions)
            setting, preview = schedule.setting, schedule.preview
        else:
            setting = controller._setting.changed(problem, conditions)
            preview = partial(_only_at_first, conditions)
        driver = partial(Copies, controller, preview=preview)
        seen = over_time(problem._filter.C, 0, 1)[0] @ x0 if problem._filter else x0
        plan = controller._advance(controller._memory, seen, preview(0)).plan
        assert plan is not None
    setting = type(setting)(*(table[: steps + 1] for table in setting))
    drives_last_step = bool(plant.D.any()) and (controller._endless or steps < problem.horizon)
    return Experiment(problem, plant, driver, setting, u_prev, steps, drives_last_step, keep), plan


def _only_at_first(conditions: Mapping[str, Any], time: int) -> Mapping[str, Any]:
    return {} if time else conditions


def _check_plant(experiment: Experiment) -> None:
    plant, model = experiment.plant, experiment.problem.model
    if plant.dt and model.dt and not math.isclose(plant.dt, model.dt):
        raise InputError(f"plant must have the model's dt of {model.dt:g}, got {plant.dt:g}")
    sizes = ["nx", "nu", "ny"] + ["nw"] * bool(experiment.setting.w_mean.any())
    for size in sizes:
        if getattr(plant, size) != getattr(model, size):
            raise InputError(
                f"plant must have the model's {size} of {getattr(model, size)}, "
                f"got {getattr(plant, size)}"
            )
