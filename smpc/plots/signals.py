"""Signals over time: outputs and inputs, polytopes, and a run's rate and noise scale."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.plots.canvas import (
    CURVE,
    LIMIT,
    LIMIT_STYLE,
    PLAIN_TEXT,
    Band,
    Canvas,
    Envelope,
    as_axes,
    has_smpc_plot,
    label_time,
    list_curves,
)
from smpc.problem.keywords import LIMITS
from smpc.simulation.rates import Average

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A polytope may have hundreds of rows, and those nearest their limits are the ones worth seeing.
_MOST_ROWS = 8
_SOFT = {"label": "soft limit", "color": "dimgray", "linestyle": ":", "linewidth": 1.4}
_STYLES: dict[str, dict[str, Any]] = {
    "y_soft_min": _SOFT,
    "y_soft_max": _SOFT,
    "y_peak": {"label": "peak paid for", "color": "dimgray", "linestyle": "-."},
}

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Panel(NamedTuple):
    """One signal, as weights on ``(x, u, y, Δu)``, with its limits at each step."""

    name: str
    weights: Array
    #: By "min", "max", or the keyword of a charge's level.
    limits: dict[str, Array]
    is_input: bool


def draw_signals(spread: Band, canvas: Canvas, label: str | None, band: float) -> list[Axes]:
    """Draw each output and each input on its own axes."""
    plant = spread.spec.plant
    table = spread.spec.limits
    at = plant.layout
    panels = []
    for signal, names in (("y", plant.output_names), ("u", plant.input_names)):
        sides = {side: table.box(spread.limits, f"{signal}_{side}") for side in ("min", "max")}
        sides |= spread.charged_levels if signal == "y" else {}
        for index, weights in enumerate(np.eye(at.size)[getattr(at, signal)]):
            limits = {name: side[:, index] for name, side in sides.items()}
            panels.append(_Panel(names[index], weights, limits, signal == "u"))
    return _draw_panels(spread, panels, canvas, label, band)


def draw_polytopes(spread: Band, canvas: Canvas, label: str | None, band: float) -> list[Axes]:
    """Draw the value of each polytope's rows on its own axes."""
    table = spread.spec.limits
    columns = [
        column
        for name, place in table.columns.items()
        if name not in (*LIMITS, "terminal_mean")
        for column in range(place.start, place.stop)
    ]
    if not columns:
        raise InputError(
            "the problem has no polytopes; plot_plan and Simulation.plot show its limits"
        )
    if len(columns) > _MOST_ROWS:
        highest = np.array([spread.envelope(table.H[column], band).high for column in columns])
        slacks = (spread.limits[:, columns].T - highest).min(axis=1)
        lengths = np.linalg.norm(table.H[columns], axis=1)
        nearest = np.argsort(slacks / np.where(lengths > 0, lengths, 1.0))[:_MOST_ROWS]
        columns = [columns[index] for index in sorted(nearest)]
    panels = [
        _Panel(table.labels[c], table.H[c], {"max": spread.limits[:, c]}, bool(table.on_inputs[c]))
        for c in columns
    ]
    return _draw_panels(spread, panels, canvas, label, band)


def _draw_panels(
    spread: Band, panels: list[_Panel], canvas: Canvas, label: str | None, band: float
) -> list[Axes]:
    axes = as_axes(canvas, len(panels))
    label = spread.label if label is None else label
    # The one legend is for all panels, whatever else each has used up of its colours.
    color = None
    for ax, panel in zip(axes, panels, strict=True):
        envelope = spread.envelope(panel.weights, band)
        limits = panel.limits
        if panel.is_input:
            envelope = Envelope(*map(_held, envelope))
            limits = {name: _held(side) for name, side in limits.items()}
        is_overlay = has_smpc_plot(ax)
        color = draw_envelope(ax, spread.times, envelope, label, panel.is_input, color)
        if not is_overlay:
            _draw_limits(ax, spread.times, limits, panel.is_input)
        label_time(ax, spread.spec.plant.dt)
        ax.set_ylabel(panel.name, **PLAIN_TEXT)
        ax.grid(alpha=0.3)
    list_curves(axes[0], f"mean and {100 * band:g}% envelope", other_axes=axes[1:])
    return axes


def _held(curve: Array) -> Array:
    """Repeat an input's last value, since each lasts until the next step."""
    return np.append(curve[:-1], curve[-2])


def draw_envelope(
    ax: Axes, times: Array, envelope: Envelope, label: str, stepped: bool, color: Any
) -> Any:
    """Draw in a colour, or for None in the axes' next one, and return it."""
    style = "steps-post" if stepped else "default"
    (line,) = ax.plot(times, envelope.mean, drawstyle=style, label=label, gid=CURVE, color=color)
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
    return line.get_color()


def _draw_limits(ax: Axes, times: Array, limits: dict[str, Array], stepped: bool) -> None:
    for name, limit in limits.items():
        finite = np.isfinite(limit)
        if not finite.any():
            continue
        # A limit at a single step has no line to show it.
        alone = finite & ~np.r_[False, finite[:-1]] & ~np.r_[finite[1:], False]
        ax.plot(
            times,
            np.where(finite, limit, np.nan),
            drawstyle="steps-post" if stepped else "default",
            gid=LIMIT,
            marker="_" if alone.any() else "",
            markevery=alone.tolist(),
            markersize=12,
            **LIMIT_STYLE | _STYLES.get(name, {"label": "limit"}),
        )


def draw_running_rate(ax: Axes, average: Average, dt: float | None, color: Any) -> None:
    """Draw the share of safe windows so far, against the confidence asked."""
    if not has_smpc_plot(ax):
        ax.axhline(average.confidence, label="asked", gid=LIMIT, **LIMIT_STYLE)
        ax.legend(loc="lower right", fontsize="small")
    times = np.arange(len(average.running)) * (dt or 1.0)
    ax.plot(times, average.running, gid=CURVE, color=color)
    # The first few windows swing between 0 and 1, and would hide all that follows.
    curves = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == CURVE]
    lowest = min(np.nanmin(curve[len(curve) // 20 :]) for curve in curves)
    span = max(1 - lowest, 1.5 * (1 - average.confidence))
    ax.set(ylim=(1 - 1.15 * span, 1 + 0.05 * span), ylabel="measured rate so far")
    label_time(ax, dt)
    ax.grid(alpha=0.3)


def draw_scales(ax: Axes, scales: Array, dt: float | None, band: float, color: Any) -> None:
    """Draw the median and an envelope of the scales, shape (runs, steps), of the runs that last."""
    scales = scales[:, ~np.isnan(scales).all(axis=0)]
    if scales.size:
        envelope = Envelope(*np.nanquantile(scales, [0.5, (1 - band) / 2, (1 + band) / 2], axis=0))
        times = np.arange(scales.shape[1], dtype=np.float64) * (dt or 1.0)
        draw_envelope(ax, times, envelope, "", False, color)
        if envelope.high.max() > 20 * envelope.low.min():
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylabel("noise scale")
    label_time(ax, dt)
    ax.grid(alpha=0.3)
