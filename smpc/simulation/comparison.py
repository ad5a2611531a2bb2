"""What `compare` found, as a table and as plots."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from smpc.chance.certificate import rounded_down
from smpc.errors import InputError, printable
from smpc.plots.canvas import LIMIT_STYLE, Canvas, add_legend, as_axes
from smpc.problem.limits import SCOPES
from smpc.simulation.result import AVERAGED, WORST, Simulation, panel_counts
from smpc.tables import html_table, load_pandas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
