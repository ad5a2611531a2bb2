"""Plots of plans, runs and sweeps. Each takes and returns matplotlib axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from smpc.arrays import Array
from smpc.chance.normal import quantile
from smpc.errors import InputError
from smpc.mpc.plan import Plan
from smpc.mpc.problem import Problem
from smpc.validation import as_instance, as_probability

Canvas = Sequence[Axes] | Axes | Figure | SubFigure | None
LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def plot_plan(
    plan: Plan, axes: Canvas = None, *, label: str | None = None, band: float = 0.99
) -> list[Axes]:
    """Draw a plan's mean, spread and limits, for each output and input.

    Parameters
    ----------
    plan : Plan
    axes : sequence of Axes, or Figure, optional
        One for each output, then each input. Pass the result again to overlay plans.
    label : str, optional
        For the legend; by default the method's name.
    band : float
        The probability inside the envelope at each step.
    """
    plan, band = as_instance("plan", plan, Plan), as_probability("band", band)
    widths = quantile((1 - band) / 2) * np.array([0, -1, 1])[:, None, None]
    return _plot_signals(
        plan.problem,
        plan.y + widths * plan.y_std,
        plan.u + widths * plan.u_std,
        plan._setting.limits,
        axes,
        plan.method if label is None else label,
        band,
        plan._prediction.start,
    )


def plot_risk(plan: Plan, axes: Canvas = None) -> Axes:
    """Draw where a plan's risk goes: each limit's own probability of violation, stacked by step.

    Limits with under a thousandth of the largest risk are left out.
    """
    risks = as_instance("plan", plan, Plan).risks
    (ax,) = as_axes(axes, 1)
    largest = max((risk.max() for risk in risks.values()), default=0.0)
    below = np.zeros(len(plan.x))
    for label, risk in risks.items():
        if risk.max() > largest / 1000:
            ax.bar(plan._prediction.start + np.arange(len(risk)), risk, bottom=below, label=label)
            below = below + risk
    ax.set(
        xlabel="step",
        ylabel="probability of violation",
        title=f"{plan.method}: {plan._describe_certificate()}",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if below.any():
        ax.set_ylim(0, 1.3 * below.max())
        ax.legend(fontsize="small", ncols=2)
    return ax


def plot_runs(
    problem: Problem, y: Array, u: Array, limits: Array, axes: Canvas, label: str, band: float
) -> list[Axes]:
    """Do the work of `Simulation.plot`."""
    levels = [(1 - band) / 2, (1 + band) / 2]
    y, u = (np.array([runs.mean(axis=0), *np.quantile(runs, levels, axis=0)]) for runs in (y, u))
    return _plot_signals(problem, y, u, limits, axes, label, band, 0)


def as_axes(axes: Canvas, count: int) -> list[Axes]:
    """Return `count` axes: those given, or a new grid in the figure given or in a new one."""
    columns = count if count <= 3 else math.ceil(count / 2) if count <= 6 else 4
    rows = math.ceil(count / columns)
    if axes is None:
        axes = plt.figure()
    if isinstance(axes, Figure):
        axes.set_size_inches(max(4.2 * columns, 6.0), 3.3 * rows + 0.2)
        axes.set_layout_engine("constrained")
    if isinstance(axes, Figure | SubFigure):
        return [axes.add_subplot(rows, columns, i + 1) for i in range(count)]
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if len(listed) != count or not all(isinstance(ax, Axes) for ax in listed):
        raise InputError(
            f"axes must be {count} matplotlib axes or a figure, got {len(listed)} objects"
        )
    return listed


def _plot_signals(
    problem: Problem,
    y: Array,
    u: Array,
    limits: Array,
    canvas: Canvas,
    label: str,
    band: float,
    start: int,
) -> list[Axes]:
    """Draw `y` and `u`, each of which stacks a mean, a lower and an upper curve."""
    model, table = problem.model, problem._limits
    axes = as_axes(canvas, model.ny + model.nu)
    times = (start + np.arange(y.shape[1], dtype=np.float64)) * (model.dt or 1.0)
    limits = np.where(table.in_force(len(times) - 1, model._at(start).D), limits, np.inf)
    # An input lasts until the next step, so its last value is drawn twice.
    limits[-1, table.on_inputs] = limits[-2, table.on_inputs]
    panels = [("y", i, name, y) for i, name in enumerate(model.outputs)]
    panels += [("u", i, name, np.hstack([u, u[:, -1:]])) for i, name in enumerate(model.inputs)]
    for ax, (kind, i, name, curves) in zip(axes, panels, strict=True):
        sides = [table.box(limits, f"{kind}_{side}")[:, i] for side in ("min", "max")]
        _draw(ax, times, curves[:, :, i], [] if ax.lines else sides, label, stepped=kind == "u")
        ax.set(xlabel="time" if model.dt else "step", ylabel=name)
        ax.grid(alpha=0.3)
    entries = sorted(
        zip(*axes[0].get_legend_handles_labels(), strict=True), key=lambda e: e[1] == "limit"
    )
    title = f"mean and {100 * band:g}% envelope"
    axes[0].legend(
        *zip(*entries, strict=True), title=title, fontsize="small", title_fontsize="small"
    )
    return axes


def _draw(
    ax: Axes, times: Array, curves: Array, limits: list[Array], label: str, stepped: bool
) -> None:
    style = "steps-post" if stepped else "default"
    mean, low, high = curves
    colour = ax.plot(times, mean, drawstyle=style, label=label)[0].get_color()
    # Outlines keep overlaid envelopes apart, where fills alone would blend.
    ax.fill_between(
        times,
        low,
        high,
        step="post" if stepped else None,
        facecolor=(colour, 0.08),
        edgecolor=(colour, 0.6),
        linewidth=0.6,
    )
    for n, limit in enumerate(limit for limit in limits if np.isfinite(limit).any()):
        finite = np.isfinite(limit)
        alone = finite & ~np.r_[False, finite[:-1]] & ~np.r_[finite[1:], False]
        ax.plot(
            times,
            np.where(finite, limit, np.nan),
            drawstyle=style,
            label="_" * n + "limit",
            marker="_" if alone.any() else "",
            markevery=alone.tolist(),
            markersize=12,
            **LIMIT_STYLE,
        )
