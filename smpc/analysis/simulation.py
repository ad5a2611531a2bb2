"""The result of a Monte Carlo simulation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import binomtest

from smpc.analysis.plots import Canvas, plot_runs
from smpc.analysis.rollout import Batch, Experiment
from smpc.arrays import Array, Mask, frozen
from smpc.controllers.plan import INFEASIBLE, Plan, time_response
from smpc.errors import InputError
from smpc.validation import Immutable, as_probability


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
        The fraction of runs that were safe at every step.
    interval : (float, float)
        Its exact 95% confidence interval.
    window_rates : (windows,) ndarray
        The safe rate of each stretch of `horizon` steps.
    step_rates : (steps,) ndarray
    costs : (runs,) ndarray
    cost, cost_error : float
        The mean cost of a run that started, and its standard error.
    step_times : (runs, steps) ndarray
        The seconds that each `step` took; no columns in open loop.
    infeasible_steps : int
        The steps, over all runs, at which a safest or least-violation plan was applied.
    unstarted_runs : int
        The runs that had no first plan. Each counts as one infeasible step too.
    ipopt_steps : int
        Those whose plan came from IPOPT: under the fast solver, its fallbacks.
    plan : Plan
        The plan made at x0; in closed loop with a sensor, after a measurement without noise.
    """

    runs: int
    steps: int
    seed: int
    safe: Mask
    costs: Array
    step_times: Array
    infeasible_steps: int
    unstarted_runs: int
    ipopt_steps: int
    plan: Plan
    _signals: Array | None
    _limits: Array

    def __init__(
        self, experiment: Experiment, batches: Sequence[Batch], plan: Plan, seed: int
    ) -> None:
        def joined(name: str) -> Any:
            return frozen(np.concatenate([getattr(batch, name) for batch in batches]))

        counts = sum((batch.counts for batch in batches), Counter())
        unstarted_runs = int(joined("unstarted").sum())
        self._set(
            runs=sum(len(batch.costs) for batch in batches),
            steps=experiment.steps,
            seed=seed,
            plan=plan,
            safe=joined("safe"),
            costs=joined("costs"),
            step_times=joined("step_times")[:, : experiment.steps],
            infeasible_steps=sum(counts[status] for status in INFEASIBLE) + unstarted_runs,
            unstarted_runs=unstarted_runs,
            ipopt_steps=counts["ipopt"],
            _signals=joined("signals") if experiment.keep_signals else None,
            _limits=experiment.conditions.limits,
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
    def safe_rate(self) -> float:
        return float(self.safe.all(axis=1).mean())

    @property
    def interval(self) -> tuple[float, float]:
        low, high = binomtest(int(self.safe.all(axis=1).sum()), self.runs).proportion_ci(0.95)
        return float(low), float(high)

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
        return float(costs.std(ddof=1) / np.sqrt(len(costs)))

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
        label = self.plan.method if label is None else label
        shown = self._started if self._started.any() else slice(None)
        y, u = self.y[shown], self.u[shown]
        return plot_runs(self.plan.problem, y, u, self._limits, axes, label, band)

    def to_response(self) -> Any:
        """Return the runs as the traces of a `control.TimeResponseData`."""
        return time_response(self.plan.problem.model, self.x, self._part("u"), self.y)

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"Simulation of {self.runs:,} runs of {self.steps} steps by {self.plan.method}",
            f"  safe rate   {self.safe_rate:.4f} (95% interval {low:.4f} to {high:.4f})",
            f"  cost        {self.cost:.6g} ± {self.cost_error:.2g}",
        ]
        if self.unstarted_runs:
            lines.append(
                f"  unstarted   {self.unstarted_runs:,} runs had no first plan, and count as unsafe"
            )
        if np.isfinite(self.step_times).any():
            median, slow = 1e3 * np.nanquantile(self.step_times, [0.5, 0.99])
            lines += [
                f"  worst rate  {self.window_rates.min():.4f} of a window, "
                f"{self.step_rates.min():.4f} of a step",
                f"  step time   {median:.3g} ms median, {slow:.3g} ms at the 99th percentile",
                f"  infeasible  {self.infeasible_steps:,} of {self.step_times.size:,} steps",
            ]
        return "\n".join(lines)

    @property
    def _started(self) -> Mask:
        return ~np.isnan(self.costs)

    def _part(self, name: str) -> Array:
        if self._signals is None:
            raise InputError("the trajectories were not kept; simulate with keep_trajectories=True")
        return self._signals[:, :, getattr(self.plan.problem.model.dynamics.layout, name)]
