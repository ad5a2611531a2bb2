"""Plots of plans, runs and sweeps. Each takes and returns matplotlib axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from smpc.arrays import Array, at_time
from smpc.chance.normal import quantile
from smpc.controllers.plan import Plan, certificate_of
from smpc.errors import InputError
from smpc.problem.problem import Problem
from smpc.validation import as_instance, as_probability

# matplotlib is slow to load, so that waits until something is drawn.
if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Canvas: TypeAlias = "Sequence[Axes] | Axes | Figure | SubFigure | None"
LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
# Names are the user's own text, which matplotlib would read as mathematics between two $ signs.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# What marks smpc's own lines, to find them again when plots are overlaid.
_CURVE, _LIMIT = "smpc-curve", "smpc-limit"


class _Envelope(NamedTuple):
    """The mean of some signals and a band around it, each of shape (steps, signals)."""

    mean: Array
    low: Array
    high: Array

    def column(self, index: int) -> _Envelope:
        """Return one signal's."""
        return _Envelope(*(curve[:, index] for curve in self))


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
    z = quantile((1 - band) / 2)
    return _plot_signals(
        plan.problem,
        _Envelope(plan.y, plan.y - z * plan.y_std, plan.y + z * plan.y_std),
        _Envelope(plan.u, plan.u - z * plan.u_std, plan.u + z * plan.u_std),
        plan.details.conditions.limits,
        axes,
        plan.method if label is None else label,
        band,
        plan.details.window.start,
    )


def plot_risk(plan: Plan, axes: Canvas = None) -> Axes:
    """Draw where a plan's risk goes: each limit's own probability of violation, stacked by step.

    Limits with under a thousandth of the largest risk are left out.
    """
    risks = as_instance("plan", plan, Plan).risks
    (ax,) = as_axes(axes, 1)
    largest = max((risk.max() for risk in risks.values()), default=0.0)
    steps = plan.details.window.start + np.arange(len(plan.x))
    below, bars = np.zeros(len(steps)), {}
    for label, risk in risks.items():
        if risk.max() > largest / 1000:
            bars[label] = ax.bar(steps, risk, bottom=below, label=label)
            below = below + risk
    ax.set(
        xlabel="step",
        ylabel="probability of violation",
        title=f"{plan.method}: {certificate_of(plan)}",
    )
    ax.locator_params(axis="x", integer=True)
    if below.any():
        ax.set_ylim(0, 1.3 * below.max())
        add_legend(ax, list(bars.values()), list(bars), ncols=2)
    return ax


def plot_runs(
    problem: Problem, y: Array, u: Array, limits: Array, axes: Canvas, label: str, band: float
) -> list[Axes]:
    """Do the work of `Simulation.plot`."""
    levels = [(1 - band) / 2, (1 + band) / 2]
    outputs = _Envelope(y.mean(axis=0), *np.quantile(y, levels, axis=0))
    inputs = _Envelope(u.mean(axis=0), *np.quantile(u, levels, axis=0))
    return _plot_signals(problem, outputs, inputs, limits, axes, label, band, start=0)


def as_axes(axes: Canvas, count: int) -> list[Axes]:
    """Return `count` axes: those given, or a new grid in the figure given or in a new one."""
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    columns = count if count <= 3 else min(math.ceil(count / 2), 4)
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
    y: _Envelope,
    u: _Envelope,
    limits: Array,
    canvas: Canvas,
    label: str,
    band: float,
    start: int,
) -> list[Axes]:
    """Draw each output and each input on its own axes, with the limits of the table `limits`."""
    model, table = problem.model, problem.data.limits
    axes = as_axes(canvas, model.ny + model.nu)
    steps = len(y.mean) - 1
    times = (start + np.arange(steps + 1, dtype=np.float64)) * (model.dt or 1.0)
    limits = np.where(table.in_force(steps, at_time(model.D, start)), limits, np.inf)
    # An input lasts until the next step, so its last value is drawn twice.
    limits[-1, table.on_inputs] = limits[-2, table.on_inputs]
    u = _Envelope(*(np.vstack([curve, curve[-1:]]) for curve in u))

    panels = [("y", i, name, y) for i, name in enumerate(model.outputs)]
    panels += [("u", i, name, u) for i, name in enumerate(model.inputs)]
    for ax, (signal, i, name, envelope) in zip(axes, panels, strict=True):
        is_overlay, stepped = bool(ax.lines), signal == "u"
        _draw_envelope(ax, times, envelope.column(i), label, stepped)
        if not is_overlay:
            sides = [table.box(limits, f"{signal}_{side}")[:, i] for side in ("min", "max")]
            _draw_limits(ax, times, sides, stepped)
        ax.set_xlabel("time" if model.dt else "step")
        ax.set_ylabel(name, **PLAIN_TEXT)
        ax.grid(alpha=0.3)
    _list_curves(axes[0], f"mean and {100 * band:g}% envelope")
    return axes


def _draw_envelope(ax: Axes, times: Array, envelope: _Envelope, label: str, stepped: bool) -> None:
    style = "steps-post" if stepped else "default"
    (line,) = ax.plot(times, envelope.mean, drawstyle=style, label=label, gid=_CURVE)
    # Outlines keep overlaid envelopes apart, where fills alone would blend.
    ax.fill_between(
        times,
        envelope.low,
        envelope.high,
        step="post" if stepped else None,
        facecolor=(line.get_color(), 0.08),
        edgecolor=(line.get_color(), 0.6),
        linewidth=0.6,
    )


def _draw_limits(ax: Axes, times: Array, limits: list[Array], stepped: bool) -> None:
    for limit in limits:
        finite = np.isfinite(limit)
        if not finite.any():
            continue
        # A limit at a single step has no line to show it.
        alone = finite & ~np.r_[False, finite[:-1]] & ~np.r_[finite[1:], False]
        ax.plot(
            times,
            np.where(finite, limit, np.nan),
            drawstyle="steps-post" if stepped else "default",
            label="limit",
            gid=_LIMIT,
            marker="_" if alone.any() else "",
            markevery=alone.tolist(),
            markersize=12,
            **LIMIT_STYLE,
        )


def _list_curves(ax: Axes, title: str) -> None:
    """List smpc's curves, then whatever else has a label, and then the limits once."""
    labelled, _ = ax.get_legend_handles_labels()
    ours = [line for line in ax.lines if line.get_gid() in (_CURVE, _LIMIT)]
    handles: list[Artist] = [line for line in ax.lines if line.get_gid() == _CURVE]
    handles += [handle for handle in labelled if handle not in ours]
    handles += [line for line in ax.lines if line.get_gid() == _LIMIT][:1]
    labels = [str(handle.get_label()) for handle in handles]
    add_legend(ax, handles, labels, title=title, title_fontsize="small")


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend whose labels are plain text, even if they start with an underscore."""
    legend = ax.legend(handles, labels, fontsize="small", **options)
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)
