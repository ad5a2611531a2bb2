"""Compare methods and controllers on one problem, under the same noise."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.chance.bound import Method
from smpc.chance.methods import as_method
from smpc.controllers.adaptive.controller import AdaptiveController
from smpc.controllers.base import Controller
from smpc.controllers.mission import MissionController
from smpc.controllers.open_loop import OpenLoopController
from smpc.controllers.receding import RecedingHorizonController
from smpc.controllers.tube.controller import TubeController
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.inputs.validation import as_choice, as_flag, as_instance, as_integer, as_list, as_seed
from smpc.problem.keywords import StepKeywords, check_conditions_of
from smpc.problem.limits import ConfidenceLike
from smpc.problem.problem import Problem
from smpc.simulation.comparison import Comparison, Row
from smpc.simulation.disturbances import NoiseLike, Recorded, windows_for
from smpc.simulation.result import Simulation
from smpc.simulation.rollout import Simulated
from smpc.simulation.simulate import simulate
from smpc.simulation.true_plant import PlantLike, as_plant

CONTROLLERS: dict[str, type[Controller]] = {
    "open-loop": OpenLoopController,
    "receding": RecedingHorizonController,
    "mission": MissionController,
    "tube": TubeController,
    "adaptive": AdaptiveController,
}
#: Those that can run for longer than one horizon.
ENDLESS = ("receding", "tube", "adaptive")


def compare(
    problem: Problem,
    x0: ArrayLike,
    *,
    methods: Sequence[str | Method] | str | Method | None = None,
    confidence: Iterable[ConfidenceLike] | ConfidenceLike | None = None,
    controllers: Sequence[str | Simulated] | Mapping[str, Simulated] | str = "open-loop",
    solver: str = "fast",
    carry_risk: bool = True,
    runs: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    plant: PlantLike = None,
    noise: NoiseLike = None,
    workers: int | None = None,
    progress: bool = True,
    **conditions: Unpack[StepKeywords],
) -> Comparison:
    """Solve and simulate a problem by several methods, all under the same noise.

    A method that is infeasible, or that a controller refuses, gets a row that says so.

    Parameters
    ----------
    problem : Problem
    x0 : (nx,) array_like
    methods : sequence of str or method objects, optional
        By default each controller's own default.
    confidence : float or sequence of float, optional
        One, or a sweep; by default the problem's.
    controllers : str, sequence or dict
        Of "open-loop", "receding", "mission", "tube" and "adaptive"; or controllers that you have
        built, to compare their options. Those keep their own problem, method and solver, and are
        left as they are. A dict gives them their names in the table.
    solver : {"fast", "ipopt"}
    carry_risk : bool
        False makes "receding" the textbook controller. To see both, give them built.
    runs : int, optional
        10,000 by default, or 200 if any controller re-plans. Long runs of "adaptive" are fewer,
        down to 4. A `Recorded` noise lowers that to the windows that it holds without overlap.
    steps : int, optional
        The horizon by default. Beside "adaptive", whose promise is about the long run, it is 100
        horizons, unless some controller cannot run so long.
    seed, plant, noise, workers, progress, **conditions
        As for `simulate`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> boole, tree = smpc.compare(problem, -1, methods=["boole", "tree"], seed=0)
    >>> tree.cost < boole.cost, tree.safe_rate < boole.safe_rate
    (True, True)
    """
    check_conditions_of(compare, conditions)
    problem = as_instance("problem", problem, Problem)
    listed = [] if methods is None else _listed("methods", methods)
    given = [as_method(method, "each of methods") for method in listed]
    named, built = _names_and_built(controllers)
    if not named and (methods is not None or confidence is not None):
        raise InputError(
            "methods and confidence would have no effect, since a controller that is built keeps "
            "its own; build one for each, or list controllers by name"
        )
    check_carry_risk(named, carry_risk)
    kinds = [*named, *map(_kind_of, built.values())]
    problems = [problem]
    if isinstance(confidence, Mapping):
        problems = [problem.replace(confidence=confidence)]
    elif confidence is not None:
        problems = [
            problem.replace(confidence=level) for level in _listed("confidence", confidence)
        ]
    steps = default_steps(kinds, problem) if steps is None else as_integer("steps", steps)
    if runs is None:
        runs = default_runs(kinds, steps)
        if isinstance(noise, Recorded):
            true_plant = as_plant(plant, problem.model)
            runs = min(runs, max(len(windows_for(noise, true_plant, steps).separate), 1))
    runs = as_integer("runs", runs)
    seed = as_seed(seed)
    run = partial(
        simulate,
        x0=x0,
        runs=runs,
        steps=steps,
        seed=seed,
        plant=plant,
        noise=noise,
        workers=workers,
        progress=progress,
    )
    rows = []
    for variant, kind in product(problems, named):
        chosen = given or [as_method(CONTROLLERS[kind]._default_method(variant.spec))]
        build = partial(built_by_name, kind, variant, solver=solver, carry_risk=carry_risk)
        rows += _with_excess([
            _row(kind, variant, method, partial(build, method=method), x0, run, conditions)
            for method in chosen
        ])  # fmt: skip
    for name, each in built.items():
        copied = partial(copy.copy, each)
        rows.append(_row(name, each.problem, each._law.method, copied, x0, run, conditions))
    if all(row.status == "refused" for row in rows):
        raise InputError(rows[0].message)
    return Comparison(tuple(rows), runs, seed)


def built_by_name(kind: str, problem: Problem, carry_risk: bool, **options: Any) -> Controller:
    """Return one of the `CONTROLLERS`. Only the receding horizon has a `carry_risk`."""
    if kind == "receding":
        options["carry_risk"] = carry_risk
    return CONTROLLERS[kind](problem, **options)


def check_carry_risk(controllers: list[str], carry_risk: bool) -> None:
    """Refuse the textbook receding horizon where there is no receding horizon."""
    if not as_flag("carry_risk", carry_risk) and "receding" not in controllers:
        raise InputError(
            "carry_risk=False would have no effect; it is for the controller named 'receding'"
        )


def default_steps(controllers: list[str], problem: Problem) -> int:
    """Return the steps that a run needs to show these controllers' promises."""
    is_long = "adaptive" in controllers and set(controllers) <= set(ENDLESS)
    return 100 * problem.horizon if is_long else problem.horizon


def default_runs(controllers: list[str], steps: int) -> int:
    """Return as many runs as these controllers simulate in a short while."""
    if "adaptive" in controllers:
        return min(max(8000 // steps, 4), 200)
    return 10_000 if controllers == ["open-loop"] else 200


def _names_and_built(controllers: Any) -> tuple[list[str], dict[str, Simulated]]:
    """Check a user's `controllers`, and give each one that is built a name of its own."""
    if isinstance(controllers, Mapping):
        for name, each in controllers.items():
            if not isinstance(each, Simulated):
                raise InputError(f"controllers[{name!r}] must be a controller that is built")
        return [], {str(name): controllers[name] for name in _listed("controllers", [*controllers])}
    listed = _listed("controllers", controllers)
    named = [
        as_choice("each of controllers", each, CONTROLLERS)
        for each in listed
        if not isinstance(each, Simulated)
    ]
    built: dict[str, Simulated] = {}
    kinds = [*named]
    for each in listed:
        if isinstance(each, Simulated):
            kinds.append(kind := _kind_of(each))
            built[kind if kinds.count(kind) == 1 else f"{kind} {kinds.count(kind)}"] = each
    return named, built


def _kind_of(controller: Simulated) -> str:
    return next(name for name, kind in CONTROLLERS.items() if kind.__name__ == controller._law.name)


def _listed(name: str, value: Any) -> list[Any]:
    listed = as_list(value)
    if not listed:
        raise InputError(f"{name} is empty; list at least one")
    return listed


def _row(
    name: str,
    problem: Problem,
    method: Method,
    build: Callable[[], Simulated],
    x0: ArrayLike,
    run: Callable[..., Simulation],
    conditions: Mapping[str, Any],
) -> Row:
    row = Row(method.name, name, problem.spec.confidence, scope=problem.scope)
    try:
        controller = build()
        if isinstance(controller, OpenLoopController):
            began = time.perf_counter()
            controller.solve(x0, **conditions)
            seconds = time.perf_counter() - began
            simulation = run(controller)
        else:
            simulation = run(controller, **conditions)
            if simulation.unstarted_runs == simulation.runs:
                raise InfeasibleError("no run had a first plan after its first measurement")
            seconds = float(np.nanmedian(simulation.step_times))
    except (InfeasibleError, InputError, SolverError) as error:
        statuses = {InfeasibleError: "infeasible", InputError: "refused", SolverError: "failed"}
        status = next(word for kind, word in statuses.items() if isinstance(error, kind))
        return replace(row, status=status, message=str(error))
    return row.with_figures(simulation, seconds)


def _with_excess(rows: list[Row]) -> list[Row]:
    costs = [row.mean_cost if row.controller == "open-loop" else row.measured_cost for row in rows]
    exact = next(
        (cost for row, cost in zip(rows, costs, strict=True) if row.method == "exact"), None
    )
    return [
        replace(row, excess=(cost - exact) / abs(exact)) if exact and cost is not None else row
        for row, cost in zip(rows, costs, strict=True)
    ]
