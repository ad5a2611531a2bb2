"""The result of a Monte Carlo simulation: its rates and costs, as text, tables and plots."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smpc.arrays import Array, Mask, frozen, zero_padded
from smpc.chance.probability import lower_bound, upper_bound
from smpc.errors import InputError, printable
from smpc.inputs.validation import Immutable
from smpc.planning.plan import INFEASIBLE, Plan
from smpc.plots.canvas import CURVE, Canvas, MeasuredBand, as_axes, envelope_level
from smpc.plots.signals import draw_running_rate, draw_scales, draw_signals
from smpc.problem.limits import SCOPES
from smpc.simulation.rates import (
    Average,
    Trial,
    Worst,
    average_too_low,
    remedies,
    too_low,
)
from smpc.simulation.rollout import Batch, Experiment
from smpc.tables import html_table, load_pandas, signal_frame, time_response, with_last_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: For each scope, the words that follow a measured rate.
WORST = {"horizon": "", "step": " at the worst step", "limit": " for the worst limit and step"}
AVERAGED = {"horizon": "windows", "step": "steps", "limit": "steps, for the worst limit"}


class Measurements(Immutable):
    """The figures of a `Simulation`, which documents them and shows them."""

    runs: int
    steps: int
    seed: int
    independent_runs: float
    safe: Mask
    limit_rates: dict[str, Array]
    costs: Array
    step_times: Array
    scales: Array
    infeasible_steps: int
    timed_out_steps: int
    unstarted_runs: int
    ipopt_steps: int
    plan: Plan
    _signals: Array | None
    #: For smpc's own modules.
    details: Trial
    _averages: list[Average]

    def __init__(
        self, experiment: Experiment, batches: Sequence[Batch], plan: Plan, trial: Trial
    ) -> None:
        def joined(name: str) -> Any:
            return frozen(np.concatenate([getattr(batch, name) for batch in batches]))

        counts = sum((batch.counts for batch in batches), Counter())
        unstarted_runs = int(joined("unstarted").sum())
        runs = sum(len(batch.costs) for batch in batches)
        rates = frozen(np.sum([batch.kept for batch in batches], axis=0) / runs)
        self._set(
            runs=runs,
            limit_rates=dict(zip(experiment.judged.labels, rates.T, strict=True)),
            steps=experiment.steps,
            seed=trial.seed,
            independent_runs=trial.independent_runs,
            details=trial,
            plan=plan,
            safe=joined("safe"),
            costs=joined("costs"),
            step_times=joined("step_times")[:, : experiment.steps],
            scales=joined("scales")[:, : experiment.steps],
            infeasible_steps=sum(counts[status] for status in INFEASIBLE) + unstarted_runs,
            timed_out_steps=counts["time-limit"] + counts["time-limit-safest"],
            unstarted_runs=unstarted_runs,
            ipopt_steps=counts["ipopt"],
            _signals=joined("signals") if experiment.keep_signals else None,
        )
        self._set(_averages=self._averages_of(experiment, joined("failures"), rates))

    def _averages_of(self, experiment: Experiment, failures: Array, rates: Array) -> list[Average]:
        """Return an average for each event, the worst beside its confidence first."""
        spec = experiment.spec
        width = experiment.width
        ends = experiment.windows
        confidences = experiment.judged.confidences.tolist()
        if self.scope != "limit" or not confidences:
            of_windows = self.window_rates if self.scope == "horizon" else self.step_rates
            confidences = [spec.confidence]
            rates = np.r_[np.zeros(width), of_windows][:, None]
        so_far = np.cumsum(ends, axis=0)
        running = np.cumsum(rates * ends, axis=0) / np.where(so_far > 0, so_far, np.nan)
        windows = experiment.by_stretch(ends).astype(float)
        worth = self.independent_runs / self.runs
        averages = [
            Average(confidence, failures[..., i], windows[:, i], width, worth, running[:, i])
            for i, confidence in enumerate(confidences)
        ]
        return sorted(averages, key=lambda each: (each.rate - 1) / (1 - each.confidence))

    @property
    def x(self) -> Array:
        return self._part("x")

    @property
    def u(self) -> Array:
        return self._part("u")[:, :-1]

    @property
    def y(self) -> Array:
        return self._part("y")

    @property
    def scope(self) -> str:
        return self.plan.scope

    @property
    def safe_rate(self) -> float:
        if self.scope == "horizon":
            return float(self.safe.all(axis=1).mean())
        return max(
            worst_rates(self), key=lambda worst: (1 - worst.rate) / (1 - worst.confidence)
        ).rate

    @property
    def interval(self) -> tuple[float, float]:
        rate = self.safe_rate
        runs = self.independent_runs
        return lower_bound(rate, runs, 0.025), upper_bound(rate, runs, 0.025)

    @property
    def average_rate(self) -> float:
        return self._averages[0].rate

    @property
    def average_interval(self) -> tuple[float, float]:
        return self._averages[0].bounds(0.025)

    @property
    def shortfall(self) -> str:
        finding = ""
        # An adaptive controller promises nothing of any one window.
        if not self.details.adapts:
            finding = too_low(worst_rates(self), self.independent_runs, self.scope)
        if not finding and (self.details.adapts or self.steps > self.plan.problem.horizon):
            finding = average_too_low(self._averages)
        if not finding:
            return ""
        advice = remedies(self.details, self.plan, self.infeasible_steps, self.timed_out_steps)
        return " ".join([finding, *advice])

    @property
    def step_rates(self) -> Array:
        return self.safe.mean(axis=0)

    @property
    def window_rates(self) -> Array:
        width = min(self.plan.problem.horizon, self.steps)
        windows = np.lib.stride_tricks.sliding_window_view(self.safe, width, axis=1)
        return windows.all(axis=2).mean(axis=0)

    @property
    def cost(self) -> float:
        costs = self.costs[self._started]
        return float(costs.mean()) if len(costs) else np.inf

    @property
    def cost_error(self) -> float:
        costs = self.costs[self._started]
        if len(costs) < 2 or self.cost == np.inf:
            return np.inf
        independent = len(costs) * self.independent_runs / self.runs
        # The shift keeps the rounding of the mean from giving equal costs a spread.
        return float((costs - costs[0]).std(ddof=1) / np.sqrt(independent))

    @property
    def _started(self) -> Mask:
        return ~np.isnan(self.costs)

    def _part(self, name: str) -> Array:
        if self._signals is None:
            raise InputError("the trajectories were not kept; simulate with keep_trajectories=True")
        return self._signals[:, :, self.plan.problem.spec.plant.layout.shown(name)]


def worst_rates(simulation: Measurements) -> list[Worst]:
    """Return the worst rate for each confidence that the problem asks, the lowest first."""
    spec = simulation.plan.problem.spec
    if simulation.scope != "limit":
        rates = simulation.step_rates if simulation.scope == "step" else simulation.window_rates
        return [Worst(spec.confidence, float(rates.min()), len(rates))]
    confidences = dict(zip(spec.limits.labels, spec.confidences.tolist(), strict=True))
    # What is not in the table was kept by added rows.
    of_added = float(spec.confidences[spec.limits.added_column])
    confidences = dict.fromkeys(simulation.limit_rates, of_added) | confidences
    worsts = []
    for confidence in sorted(set(confidences.values())):
        asked = [
            r for label, r in simulation.limit_rates.items() if confidences[label] == confidence
        ]
        rate = float(np.min(asked, initial=1.0))
        worsts.append(Worst(confidence, rate, max(len(asked), 1) * simulation.steps))
    return worsts


class Simulation(Measurements):
    """What `simulate` measured. Step t is *safe* if ``u[t]`` and ``y[t + 1]`` keep their limits.

    A run that diverges beyond 1e50 is NaN from there on, unsafe, and of infinite cost. A run
    whose first measurement leaves the controller without a plan is NaN, unsafe, and has no cost.

    Attributes
    ----------
    runs, steps, seed : int
    x : (runs, steps + 1, nx) ndarray
    u : (runs, steps, nu) ndarray
    y : (runs, steps + 1, ny) ndarray
        These three raise `InputError` if the trajectories were not kept.
    safe : (runs, steps) bool ndarray
    safe_rate : float
        For the problem's `scope`: the fraction of runs that were safe at every step; the least of
        `step_rates`; or the one of `limit_rates` that is worst beside its confidence.
    scope : {"horizon", "step", "limit"}
    interval : (float, float)
        Its exact 95% confidence interval, for `independent_runs`.
    average_rate : float
        The share of all windows of `horizon` steps, over all runs, that were safe: the figure for a
        long run. For the scope "step" it is the share of steps, and for "limit" that of the steps
        of the limit that is worst beside its confidence.
    average_interval : (float, float)
        Its approximate 95% confidence interval, which allows for failures that come in bursts. With
        fewer than 20 runs, it takes a twentieth of all steps to be longer than such a burst.
    independent_runs : float
        The same as `runs`, unless the runs replay windows of a record that overlap.
    shortfall : str
        Empty, unless the rate of a window, of the scope's step or limit, or a long run's average is
        significantly below the confidence. It then says so, and names the remedies.
    window_rates : (windows,) ndarray
        The safe rate of each stretch of `horizon` steps.
    step_rates : (steps,) ndarray
    limit_rates : dict of str to (steps + 1,) ndarray
        The fraction of runs that kept each limit, by step; 1 where it is not in force.
    costs : (runs,) ndarray
    cost, cost_error : float
        The mean cost of a run that started, and its standard error.
    step_times : (runs, steps) ndarray
        The seconds that each `step` took; no columns in open loop.
    scales : (runs, steps) ndarray
        An `AdaptiveController`'s `scale` at each step; no columns for any other controller.
    infeasible_steps : int
        The steps, over all runs, whose plan fell short of the confidence.
    timed_out_steps : int
        The steps at which `time_limit` ran out, whether or not a safe plan had been found.
    unstarted_runs : int
        The runs that had no first plan. Each counts as one infeasible step too.
    ipopt_steps : int
        Those whose plan came from IPOPT: under the fast solver, its fallbacks.
    plan : Plan
        The plan made at x0; in closed loop with a sensor, after a measurement without noise.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> runs = smpc.simulate(controller, -1, runs=1000, seed=0)
    >>> runs.y.shape, runs.interval[0] < runs.safe_rate < runs.interval[1]
    ((1000, 6, 1), True)
    """

    def plot(
        self, axes: Canvas = None, *, label: str | None = None, band: float | None = None
    ) -> list[Axes]:
        """Draw the mean, an envelope and the limits of each output and input.

        For an `AdaptiveController`, two more panels show the rate so far and the noise scale.

        Parameters
        ----------
        axes : sequence of Axes, or Figure, optional
            One for each output, then each input, and two more if those panels are wanted. Pass the
            result again to overlay simulations.
        label : str, optional
            For the legend; by default the method's name.
        band : float, optional
            The fraction of runs inside the envelope at each step; 1 for all. By default it suits
            the confidence, as in `plot_plan`.
        """
        band = 1.0 if band == 1 else envelope_level(band, self.plan.problem.spec)
        model = self.plan.problem.model
        signals = model.ny + model.nu
        axes = as_axes(axes, panel_counts(self))
        draw_signals(spread_of(self), axes[:signals], label, band)
        if len(axes) > signals:
            color = [line for line in axes[0].lines if line.get_gid() == CURVE][-1].get_color()
            draw_running_rate(axes[-2], self._averages[0], model.dt, color)
            draw_scales(axes[-1], self.scales, model.dt, band, color)
        return axes

    def to_response(self) -> Any:
        """Return the runs as the traces of a `control.TimeResponseData`."""
        return time_response(self.plan.problem.model, self.x, self._part("u"), self.y)

    def to_pandas(self) -> Any:
        """Return the trajectories as a DataFrame, with a row for each run and each step 0…steps.

        Its columns are pairs such as ``("y", name)``, for x, u and y. The last step has no input,
        so u is NaN there.
        """
        model = self.plan.problem.model
        parts = {
            "x": (model.states, self.x),
            "u": (model.inputs, with_last_step(self.u)),
            "y": (model.outputs, self.y),
        }
        signals = {kind: (names, np.concatenate(runs)) for kind, (names, runs) in parts.items()}
        levels = [range(self.runs), range(self.steps + 1)]
        return signal_frame(
            signals, load_pandas().MultiIndex.from_product(levels, names=["run", "step"])
        )

    def __repr__(self) -> str:
        lines = [self._title]
        for name, text in self._figures().items():
            lines += textwrap.wrap(
                text, 100, initial_indent=f"  {name:12}", subsequent_indent=" " * 14
            )
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        return html_table(self._title, [], list(self._figures().items()))

    @property
    def _title(self) -> str:
        return f"Simulation of {self.runs:,} runs of {self.steps} steps by {self.plan.method}"

    def _rates(self) -> dict[str, str]:
        """Return what was asked, and the measured rates that are about the same event."""
        problem = self.plan.problem
        average = self._averages[0]
        is_long = self.steps > problem.horizon
        event = SCOPES[self.scope]
        if is_long and not event:
            event = f" for each window of {problem.horizon} steps"
        if self.details.adapts:
            event = f" of all {AVERAGED[self.scope]}, in the long run"
        asked = f"{problem.spec.confidence:.12g}"
        if isinstance(problem.confidence, Mapping):
            asked = ", ".join(
                f"{value:.12g} for {name}" for name, value in problem.confidence.items()
            )
            event = event if self.details.adapts else ", at each step"
        figures = {} if problem.confidence is None else {"asked": asked + event}
        measured = _with_interval(self.safe_rate, WORST[self.scope], self.interval)
        if self.steps <= average.width:
            return figures | {"measured": measured}
        if self.scope == "horizon":
            measured = f"{self.window_rates.min():.4f} in the worst window"
        of_all = f" of all {AVERAGED[self.scope]}"
        return figures | {
            "measured": _with_interval(average.rate, of_all, self.average_interval),
            "": measured,
        }

    def _figures(self) -> dict[str, str]:
        figures = self._rates() | {
            "cost": f"{self.cost:.6g}" + (f" ± {self.cost_error:.2g}" if self.runs > 1 else "")
        }
        if self.independent_runs < self.runs:
            figures["overlap"] = f"the runs count as {self.independent_runs:,.0f} independent ones"
        if self.unstarted_runs:
            figures["unstarted"] = (
                f"{self.unstarted_runs:,} runs had no first plan, and count as unsafe"
            )
        if np.isfinite(self.step_times).any():
            median, slow = 1e3 * np.nanquantile(self.step_times, [0.5, 0.99])
            figures |= {
                "step time": f"{median:.3g} ms median, {slow:.3g} ms at the 99th percentile",
                "infeasible": f"{self.infeasible_steps:,} of {self.step_times.size:,} steps",
            }
        if np.isfinite(self.scales).any():
            least, median, most = np.nanquantile(self.scales, [0, 0.5, 1])
            figures["noise scale"] = f"{median:.3g} median, from {least:.3g} to {most:.3g}"
        if self.timed_out_steps:
            figures["timed out"] = f"{self.timed_out_steps:,} of {self.step_times.size:,} steps"
        if shortfall := self.shortfall:
            figures["WARNING"] = shortfall
        return figures


def _with_interval(rate: float, event: str, interval: tuple[float, float]) -> str:
    return f"{rate:.4f}{event} (95% interval {interval[0]:.4f} to {interval[1]:.4f})"


def panel_counts(simulation: Simulation) -> tuple[int, int]:
    """Return the numbers of axes that a simulation can be plotted on, its default first."""
    signals = simulation.plan.problem.spec.plant.ny + simulation.plan.problem.spec.plant.nu
    return (signals + 2, signals) if simulation.details.adapts else (signals, signals + 2)


def spread_of(simulation: Simulation) -> MeasuredBand:
    """Return the runs that started, for a plot."""
    x = simulation.x
    started = ~np.isnan(simulation.costs)
    inputs = with_last_step(simulation.u)
    # No plot shows Δu, or a delay line.
    x = zero_padded(x, simulation.plan.problem.spec.plant.states)
    signals = np.concatenate([x, inputs, simulation.y, np.zeros_like(inputs)], axis=2)
    shown = signals[started] if started.any() else signals
    plan = simulation.plan
    return MeasuredBand(plan.problem.spec, shown, simulation.details.conditions, plan.method)
