"""Compare methods and controllers on one problem, under the same noise."""

from __future__ import annotations

import copy
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.chance.bound import Method
from smpc.chance.certificate import rounded_down
from smpc.chance.methods import as_method
from smpc.controllers.adaptive.controller import AdaptiveController
from smpc.controllers.base import Controller
from smpc.controllers.mission import MissionController
from smpc.controllers.open_loop import OpenLoopController
from smpc.controllers.receding import RecedingHorizonController
from smpc.controllers.tube.controller import TubeController
from smpc.errors import InfeasibleError, InputError, SolverError, printable
from smpc.inputs.validation import as_choice, as_flag, as_instance, as_integer, as_list, as_seed
from smpc.plots.canvas import LIMIT_STYLE, Canvas, add_legend, as_axes
from smpc.problem.keywords import StepKeywords, check_conditions_of
from smpc.problem.limits import SCOPES, ConfidenceLike
from smpc.problem.problem import Problem
from smpc.simulation.disturbances import NoiseLike, Recorded, windows_for
from smpc.simulation.result import AVERAGED, WORST, Simulation, panel_counts
from smpc.simulation.rollout import Simulated
from smpc.simulation.simulate import simulate
from smpc.simulation.true_plant import PlantLike, as_plant
from smpc.tables import html_table, load_pandas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CONTROLLERS: dict[str, type[Controller]] = {
    "open-loop": OpenLoopController,
    "receding": RecedingHorizonController,
    "mission": MissionController,
    "tube": TubeController,
    "adaptive": AdaptiveController,
}
#: Those that can run for longer than one horizon.
ENDLESS = ("receding", "tube", "adaptive")


@dataclass(frozen=True)
class Row:
    """One method under one controller at one confidence. Without a plan, its figures are None.

    Attributes
    ----------
    status : {"ok", "infeasible", "refused", "failed"}
    confidence : float
        The lowest, if it differs by limit.
    scope : {"horizon", "step", "limit"}
        What `confidence`, `certified` and `safe_rate` are about.
    message : str
        Why there is no plan.
    cost, mean_cost, certified, promise
        Those of the first plan. In closed loop they are not about the run.
    excess : float
        The relative cost over "exact": in `mean_cost` for open loop, else in `measured_cost`.
    safe_rate, interval, average_rate, average_interval, worst_window
        The rates that the simulation measured.
    measured_cost, cost_error, infeasible_steps
        What else it measured.
    solve_time : float
        In seconds: the one solve in open loop, else the median step.
    """

    method: str
    controller: str
    confidence: float
    scope: str = "horizon"
    status: str = "ok"
    message: str = ""
    cost: float | None = None
    mean_cost: float | None = None
    excess: float | None = None
    certified: float | None = None
    promise: str | None = None
    safe_rate: float | None = None
    interval: tuple[float, float] | None = None
    average_rate: float | None = None
    average_interval: tuple[float, float] | None = None
    worst_window: float | None = None
    measured_cost: float | None = None
    cost_error: float | None = None
    infeasible_steps: int | None = None
    solve_time: float | None = None
    simulation: Simulation | None = field(default=None, repr=False, compare=False)

    def with_figures(self, simulation: Simulation, solve_time: float | None) -> Row:
        """For smpc's own modules: return this row with what a simulation measured."""
        plan = simulation.plan
        return replace(
            self,
            cost=plan.cost,
            mean_cost=plan.mean_cost,
            certified=plan.certified,
            promise=plan.promise,
            safe_rate=simulation.safe_rate,
            interval=simulation.interval,
            average_rate=simulation.average_rate,
            average_interval=simulation.average_interval,
            worst_window=float(simulation.window_rates.min()),
            infeasible_steps=simulation.infeasible_steps,
            measured_cost=simulation.cost,
            cost_error=simulation.cost_error,
            solve_time=solve_time,
            simulation=simulation,
        )


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as a table, and is a sequence of its `rows`.

    Attributes
    ----------
    rows : tuple of Row
    runs, seed : int

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> table = smpc.compare(problem, -1, methods="boole", confidence=[0.8, 0.9], seed=0)
    >>> [(row.confidence, row.status) for row in table]
    [(0.8, 'ok'), (0.9, 'ok')]
    """

    rows: tuple[Row, ...]
    runs: int
    seed: int

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def to_records(self) -> list[dict[str, Any]]:
        """Return one dict of plain values for each row, ready for JSON."""
        names = [item.name for item in fields(Row) if item.name != "simulation"]
        return [{name: _plain(getattr(row, name)) for name in names} for row in self.rows]

    def to_pandas(self) -> Any:
        """Return `to_records` as a DataFrame."""
        return load_pandas().DataFrame(self.to_records())

    def plot(self, axes: Canvas = None) -> list[Axes]:
        """Draw `plot_sweep` for several confidences, and `plot_trajectories` for one."""
        several = len({row.confidence for row in self.rows}) > 1
        return self.plot_sweep(axes) if several else self.plot_trajectories(axes)

    def plot_trajectories(
        self, axes: Canvas = None, *, confidence: float | None = None, band: float | None = None
    ) -> list[Axes]:
        """Overlay the rows' `Simulation.plot` at one confidence, by default the first."""
        wanted = self.rows[0].confidence if confidence is None else confidence
        shown = [
            (row, row.simulation)
            for row in self.rows
            if row.simulation and row.confidence == wanted
        ]
        if not shown:
            raise InputError(
                f"no method has a plan to plot at the confidence {wanted}; see the table"
            )
        drawn = as_axes(axes, max(panel_counts(simulation) for _, simulation in shown))
        for row, simulation in shown:
            simulation.plot(drawn, label=self._label(row), band=band)
        return drawn

    def plot_sweep(self, axes: Canvas = None) -> list[Axes]:
        """Draw cost and measured safe rate against the confidence asked, on two axes."""
        costs, rates = as_axes(axes, 2)
        solved = sorted(
            (row for row in self.rows if row.simulation), key=lambda row: row.confidence
        )
        for label in dict.fromkeys(map(self._label, self.rows)):
            if not (rows := [row for row in solved if self._label(row) == label]):
                continue
            asked = [row.confidence for row in rows]
            cost = [row.measured_cost if self._closed_loop else row.mean_cost for row in rows]
            rate = np.array([row.average_rate if self._is_long else row.safe_rate for row in rows])
            intervals = [row.average_interval if self._is_long else row.interval for row in rows]
            errors = np.abs(np.array(intervals).T - rate)
            (line,) = costs.plot(asked, np.array(cost), marker="o", markersize=3, label=label)
            rates.errorbar(
                asked, rate, errors, marker="o", markersize=3, color=line.get_color(), label=label
            )
        ends = [extreme(row.confidence for row in self.rows) for extreme in (min, max)]
        rates.plot(ends, ends, label="as asked", **LIMIT_STYLE)
        costs.set_ylabel("measured cost" if self._closed_loop else "cost of the mean trajectory")
        for ax in (costs, rates):
            ax.set_xlabel("confidence asked")
            ax.grid(alpha=0.3)
        rates.set_ylabel(f"measured rate{'' if self._is_long else WORST[self.rows[0].scope]}")
        add_legend(rates, *rates.get_legend_handles_labels())
        return [costs, rates]

    def __repr__(self) -> str:
        warnings = [textwrap.fill(text, 100, subsequent_indent="  ") for text in self._warnings()]
        return printable("\n".join([*_aligned(self._table()), *self._notes(), *warnings]))

    def _repr_html_(self) -> str:
        (headings, *rows) = self._table()
        (caption, *notes) = self._notes()
        return html_table(caption, headings, rows, [*notes, *self._warnings()])

    def _table(self) -> list[list[str]]:
        """Return the headings, and then the cells of each row."""
        cells = [self._cells(row) for row in self.rows]
        fullest = max(cells, key=len)
        headings = list(fullest)
        return [headings, *([row.get(name, "-") for name in headings] for row in cells)]

    def _notes(self) -> list[str]:
        lines = [f"{self.runs:,} runs each, seed {self.seed}"]
        counts = [row.simulation.independent_runs for row in self.rows if row.simulation]
        if counts and counts[0] < self.runs:
            lines[-1] += f"; they overlap, and count as {counts[0]:,.0f} independent ones"
        scope = self.rows[0].scope
        measured = f" over all {AVERAGED[scope]}" if self._is_long else WORST[scope]
        if measured:
            lines.append(f"asked{SCOPES[scope] or ' for each window'}, and measured{measured}")
        notes = (f"{self._label(row)}: {row.message}" for row in self.rows if row.message)
        return [*lines, *dict.fromkeys(notes)]

    def _warnings(self) -> list[str]:
        return [
            f"WARNING for {self._label(row)}: {row.simulation.shortfall}"
            for row in self.rows
            if row.simulation is not None and row.simulation.shortfall
        ]

    @property
    def _closed_loop(self) -> bool:
        return any(row.controller != "open-loop" for row in self.rows)

    @property
    def _is_long(self) -> bool:
        """Whether the runs last beyond one horizon, so that their average rate is what counts."""
        simulations = [row.simulation for row in self.rows if row.simulation]
        return any(runs.steps > runs.plan.problem.horizon for runs in simulations)

    def _label(self, row: Row) -> str:
        return f"{row.controller} {row.method}" if self._closed_loop else row.method

    def _cells(self, row: Row) -> dict[str, str]:
        cells = {"method": self._label(row), "asked": f"{row.confidence:.10g}"}
        if row.interval is None or row.certified is None or row.solve_time is None:
            return cells | {"cost": row.status}
        if self._closed_loop:
            cells["cost"] = f"{row.measured_cost:.6g} ± {row.cost_error:.2g}"
        else:
            cells |= {"cost": f"{row.cost:.6g}", "mean cost": f"{row.mean_cost:.6g}"}
        if any(other.excess is not None for other in self.rows):
            cells["over exact"] = "-" if row.excess is None else f"{row.excess:+.1%}"
        if not self._closed_loop:
            cells |= {"certified": rounded_down(row.certified), "promise": str(row.promise)}
        cells["measured (95% interval)"] = (
            f"{row.safe_rate:.4f} ({row.interval[0]:.3f}-{row.interval[1]:.3f})"
        )
        if self._is_long and row.average_interval is not None:
            low, high = row.average_interval
            # No controller promises that all of a long run is safe.
            cells["measured (95% interval)"] = f"{row.average_rate:.4f} ({low:.3f}-{high:.3f})"
        if self._is_long and row.scope == "horizon":
            cells["worst window"] = f"{row.worst_window:.4f}"
        elif self._is_long:
            cells["worst step"] = f"{row.safe_rate:.4f}"
        if self._closed_loop:
            cells["infeasible"] = f"{row.infeasible_steps}"
        return cells | {"time": f"{1e3 * row.solve_time:,.2f} ms"}


def _plain(value: Any) -> Any:
    # JSON cannot say that a diverged run's cost, or a single run's error, is infinite.
    return None if value == np.inf else value


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table]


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
