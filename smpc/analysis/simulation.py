"""The result of a Monte Carlo simulation."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smpc.analysis.plots.canvas import Canvas
from smpc.analysis.plots.signals import draw_signals
from smpc.analysis.plots.spread import MeasuredSpread
from smpc.analysis.rates import lower_bound, upper_bound
from smpc.analysis.rollout import Batch, Experiment
from smpc.analysis.shortfall import Trial, Worst, remedies, too_low
from smpc.arrays import Array, Mask, frozen
from smpc.controllers.plan import INFEASIBLE, Plan, time_response
from smpc.errors import InputError
from smpc.tables import html_table, load_pandas, signal_frame, with_last_step
from smpc.validation import Immutable, as_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: For each scope, the words that follow a measured rate.
WORST = {"horizon": "", "step": " at the worst step", "limit": " for the worst limit and step"}


class Simulation(Immutable):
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
    independent_runs : float
        The same as `runs`, unless the runs replay windows of a record that overlap.
    shortfall : str
        Empty, unless the rate of a window, or of the scope's step or limit, is significantly below
        the confidence. It then says so, and names the remedies.
    window_rates : (windows,) ndarray
        The safe rate of each stretch of `horizon` steps.
    step_rates : (steps,) ndarray
    limit_rates : dict of str to (steps + 1,) ndarray
        The fraction of runs that kept each limit, by step; 1 where it is not in force.
    costs : (runs,) ndarray
        The fuel in them is that of the inputs applied, and not of their mean.
    cost, cost_error : float
        The mean cost of a run that started, and its standard error.
    step_times : (runs, steps) ndarray
        The seconds that each `step` took; no columns in open loop.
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

    runs: int
    steps: int
    seed: int
    independent_runs: float
    safe: Mask
    limit_rates: dict[str, Array]
    costs: Array
    step_times: Array
    infeasible_steps: int
    timed_out_steps: int
    unstarted_runs: int
    ipopt_steps: int
    plan: Plan
    _signals: Array | None
    #: For smpc's own modules.
    details: Trial

    def __init__(
        self, experiment: Experiment, batches: Sequence[Batch], plan: Plan, trial: Trial
    ) -> None:
        def joined(name: str) -> Any:
            return frozen(np.concatenate([getattr(batch, name) for batch in batches]))

        counts = sum((batch.counts for batch in batches), Counter())
        unstarted_runs = int(joined("unstarted").sum())
        runs, data = sum(len(batch.costs) for batch in batches), experiment.problem.data
        rates = frozen(np.sum([batch.kept for batch in batches], axis=0) / runs)
        labels = [data.limits.labels[column] for column in experiment.judged]
        self._set(
            runs=runs,
            limit_rates=dict(zip(labels, rates.T, strict=True)),
            steps=experiment.steps,
            seed=trial.seed,
            independent_runs=trial.independent_runs,
            details=trial,
            plan=plan,
            safe=joined("safe"),
            costs=joined("costs"),
            step_times=joined("step_times")[:, : experiment.steps],
            infeasible_steps=sum(counts[status] for status in INFEASIBLE) + unstarted_runs,
            timed_out_steps=counts["time-limit"] + counts["time-limit-safest"],
            unstarted_runs=unstarted_runs,
            ipopt_steps=counts["ipopt"],
            _signals=joined("signals") if experiment.keep_signals else None,
        )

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
        rate, runs = self.safe_rate, self.independent_runs
        return lower_bound(rate, runs, 0.025), upper_bound(rate, runs, 0.025)

    @property
    def shortfall(self) -> str:
        finding = too_low(worst_rates(self), self.independent_runs, self.scope)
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

    def plot(
        self, axes: Canvas = None, *, label: str | None = None, band: float = 0.99
    ) -> list[Axes]:
        """Draw the mean, an envelope and the limits of each output and input.

        Parameters
        ----------
        axes : sequence of Axes, or Figure, optional
            One for each output, then each input. Pass the result again to overlay simulations.
        label : str, optional
            For the legend; by default the method's name.
        band : float
            The fraction of runs inside the envelope at each step; 1 for all.
        """
        band = 1.0 if band == 1 else as_probability("band, unless it is 1,", band)
        return draw_signals(spread_of(self), axes, label, band)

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
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(self._title, [], list(self._figures().items()))

    @property
    def _title(self) -> str:
        return f"Simulation of {self.runs:,} runs of {self.steps} steps by {self.plan.method}"

    def _figures(self) -> dict[str, str]:
        low, high = self.interval
        interval = f"(95% interval {low:.4f} to {high:.4f})"
        problem, event = self.plan.problem, WORST[self.scope]
        if self.scope == "horizon" and self.steps > problem.horizon:
            event = f" over all {self.steps} steps"
        figures = {
            "safe rate": f"{self.safe_rate:.4f}{event} {interval}",
            "cost": f"{self.cost:.6g} ± {self.cost_error:.2g}",
        }
        if self.independent_runs < self.runs:
            figures["overlap"] = f"the runs count as {self.independent_runs:,.0f} independent ones"
        if self.unstarted_runs:
            figures["unstarted"] = (
                f"{self.unstarted_runs:,} runs had no first plan, and count as unsafe"
            )
        if np.isfinite(self.step_times).any():
            median, slow = 1e3 * np.nanquantile(self.step_times, [0.5, 0.99])
            window, step = self.window_rates.min(), self.step_rates.min()
            asked = f" (asked {problem.data.confidence:.12g})" if self.scope == "horizon" else ""
            width = min(problem.horizon, self.steps)
            figures |= {
                "worst rate": f"{window:.4f} in a window of {width} steps{asked}, "
                f"{step:.4f} at a single step",
                "step time": f"{median:.3g} ms median, {slow:.3g} ms at the 99th percentile",
                "infeasible": f"{self.infeasible_steps:,} of {self.step_times.size:,} steps",
            }
        if self.timed_out_steps:
            figures["timed out"] = f"{self.timed_out_steps:,} of {self.step_times.size:,} steps"
        if shortfall := self.shortfall:
            figures["WARNING"] = shortfall
        return figures

    @property
    def _started(self) -> Mask:
        return ~np.isnan(self.costs)

    def _part(self, name: str) -> Array:
        if self._signals is None:
            raise InputError("the trajectories were not kept; simulate with keep_trajectories=True")
        return self._signals[:, :, getattr(self.plan.problem.model.dynamics.layout, name)]


def spread_of(simulation: Simulation) -> MeasuredSpread:
    """Return the runs that started, for a plot."""
    x, u, y = simulation.x, simulation.u, simulation.y
    started = ~np.isnan(simulation.costs)
    inputs = with_last_step(u)
    # No plot shows Δu.
    signals = np.concatenate([x, inputs, y, np.zeros_like(inputs)], axis=2)
    shown = signals[started] if started.any() else signals
    plan = simulation.plan
    return MeasuredSpread(plan.problem, shown, simulation.details.limits, plan.method)


def worst_rates(simulation: Simulation) -> list[Worst]:
    """Return the worst rate for each confidence that the problem asks, the lowest first."""
    data = simulation.plan.problem.data
    if simulation.scope != "limit":
        rates = simulation.step_rates if simulation.scope == "step" else simulation.window_rates
        return [Worst(data.confidence, float(rates.min()), len(rates))]
    confidences = dict(zip(data.limits.labels, data.confidences.tolist(), strict=True))
    worsts = []
    for confidence in sorted(set(confidences.values())):
        asked = [
            r for label, r in simulation.limit_rates.items() if confidences[label] == confidence
        ]
        rate = float(np.min(asked, initial=1.0))
        worsts.append(Worst(confidence, rate, max(len(asked), 1) * simulation.steps))
    return worsts
