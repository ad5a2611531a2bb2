"""The plane of two outputs: the regions allowed, obstacles, confidence ellipses and sample runs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from smpc.arrays import Array
from smpc.plots.canvas import (
    CURVE,
    LIMIT,
    LIMIT_STYLE,
    PLAIN_TEXT,
    Band,
    Canvas,
    as_axes,
    has_smpc_plot,
    list_curves,
)
from smpc.problem.obstacle_map import ObstacleMap
from smpc.problem.polytope import even_directions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AROUND = even_directions(2, 96)
# A moving obstacle is drawn at about this many steps.
_SNAPSHOTS = 4
# A ball is drawn round, unless that makes the plot more than this many times as long as wide.
_MOST_OBLONG = 3.0
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
_SOLID: dict[str, Any] = {"color": "dimgray", "linewidth": 1}
_UNCERTAIN: dict[str, Any] = {"color": "dimgray", "linewidth": 1, "linestyle": ":"}

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Ellipses are at least this fraction of the mean's range apart.
_APART = 0.06
# With more regions than there are styles, they are drawn alike and listed once.
_LINE_STYLES = ("--", "-", ":", "-.")
# A region is cut off this many times the view's size away, so that zooming out still shows it.
_FAR = 100.0


def draw_obstacles(
    ax: Axes, obstacles: ObstacleMap, outputs: list[int], mean: Array, first_step: int, band: float
) -> None:
    """Draw the obstacles that are in both these outputs. A solid one is drawn as its shadow.

    `mean` is the path in the plane. It is marked at the steps at which a moving one is drawn.
    """
    steps = len(mean) - 1
    paths = obstacles.paths(steps)
    covs = obstacles.covs(steps)
    labelled = []
    marked = set()
    has_ball = False
    for index, obstacle in enumerate(obstacles.obstacles):
        if not obstacles.is_read[index, outputs].all():
            continue
        to_plane = obstacles.coordinates[index][:, outputs]
        shape = _grown(obstacles.vertices[index] @ to_plane, obstacle.radius * np.eye(2))
        path = paths[index] @ to_plane
        cov = to_plane.T @ covs[index] @ to_plane
        centres = path + (obstacle.vertices.mean(axis=0) @ to_plane[: obstacle.vertices.shape[1]])
        is_moving = bool(np.ptp(path, axis=0).any())
        shown = [int(np.argmax(np.trace(cov, axis1=1, axis2=2)))]
        if is_moving:
            shown = _snapshots(centres, mean)
        for step in shown:
            _draw_shape(ax, shape + path[step], cov[step], band, 0.15 if is_moving else 0.45)
            name = (obstacle.name or "") if step == shown[0] else ""
            text = f"{name}\n{first_step + step}" if is_moving else name
            ax.text(centres[step, 0], centres[step, 1], text, **_CENTRED, **PLAIN_TEXT)
            labelled.append(centres[step])
        marked |= set(shown) - {0} if is_moving else set()
        has_ball |= obstacle.radius > 0
    for step in sorted(marked):
        _mark_step(ax, mean[step], first_step + step, np.array(labelled))
    if has_ball and 1 / _MOST_OBLONG < ax.dataLim.height / ax.dataLim.width < _MOST_OBLONG:
        ax.set_aspect("equal")


def _mark_step(ax: Axes, point: Array, step: int, labelled: Array) -> None:
    """Write a step's number beside the path, on the side away from the nearest obstacle's label."""
    nearest = labelled[np.argmin(np.linalg.norm(labelled - point, axis=1))]
    offset = (0, -12 if nearest[1] > point[1] else 12)
    ax.annotate(str(step), (point[0], point[1]), offset, textcoords="offset points", **_CENTRED)


def _draw_shape(ax: Axes, outline: Array, cov: Array, band: float, opacity: float) -> None:
    ax.fill(*outline.T, facecolor=("gray", opacity), zorder=1)
    lines = {"obstacle": (outline, _SOLID)}
    if cov.any():
        variances, axes = np.linalg.eigh(cov)
        cov_factor = axes * np.sqrt(-2 * math.log1p(-band) * np.maximum(variances, 0.0))
        lines[f"with its {100 * band:g}% error"] = _grown(outline, cov_factor), _UNCERTAIN
    for label, (points, style) in lines.items():
        is_new = label not in [line.get_label() for line in ax.lines]
        for_legend: dict[str, Any] = {"label": label, "gid": LIMIT} if is_new else {}
        ax.plot(*points.T, zorder=1, **style, **for_legend)


def _snapshots(centres: Array, mean: Array) -> list[int]:
    """Return evenly spaced steps, among which is that of the closest approach."""
    closest = int(np.argmin(np.nan_to_num(np.linalg.norm(centres - mean, axis=1), nan=np.inf)))
    stride = max(len(mean) // _SNAPSHOTS, 1)
    return list(range(closest % stride, len(mean), stride))


def _grown(points: Array, cov_factor: Array) -> Array:
    """Return the outline of the points' hull, widened by the ellipse ``cov_factor @ disc``."""
    sums = (points[:, None] + _AROUND @ cov_factor.T).reshape(-1, 2)
    corners = sums[scipy.spatial.ConvexHull(sums / np.ptp(sums, axis=0)).vertices]
    return np.vstack([corners, corners[0]])


def draw_plane(
    spread: Band, outputs: list[int], canvas: Canvas, label: str | None, band: float, runs: int
) -> Axes:
    """Draw two of the outputs against each other."""
    plant = spread.spec.plant
    signals = [plant.layout.y.start + output for output in outputs]
    (ax,) = as_axes(canvas, 1, height=5.0)
    is_overlay = has_smpc_plot(ax)
    mean = spread.mean[:, signals]
    label = spread.label if label is None else label
    (line,) = ax.plot(*mean.T, marker="o", markersize=3, label=label, gid=CURVE, zorder=3)
    for run in spread.runs(runs):
        ax.plot(*run[:, signals].T, color=line.get_color(), alpha=0.25, linewidth=0.5)
    ax.annotate("start", mean[0], xytext=(6, -10), textcoords="offset points", fontsize="small")
    covariances = spread.covariances(signals)
    for step in _steps_apart(mean):
        if np.isfinite(covariances[step]).all():
            outline = _ellipse(mean[step], covariances[step], band)
            ax.fill(*outline.T, facecolor=(line.get_color(), 0.1), edgecolor=line.get_color())

    if not is_overlay:
        if (obstacles := spread.conditions.obstacles) is not None:
            draw_obstacles(ax, obstacles, outputs, mean, spread.start, band)
        _draw_regions(ax, spread, signals)
    ax.set_xlabel(plant.output_names[outputs[0]], **PLAIN_TEXT)
    ax.set_ylabel(plant.output_names[outputs[1]], **PLAIN_TEXT)
    ax.grid(alpha=0.3)
    list_curves(ax, f"mean, {100 * band:g}% ellipses and sample runs")
    return ax


def _steps_apart(mean: Array) -> list[int]:
    """Return steps, from the last one back, whose ellipses do not pile up where the mean rests."""
    ranges = np.ptp(mean, axis=0)
    steps = [len(mean) - 1]
    for step in reversed(range(len(mean) - 1)):
        if (np.abs(mean[steps] - mean[step]) > _APART * ranges).any(axis=1).all():
            steps.append(step)
    return steps


def _ellipse(centre: Array, covariance: Array, band: float) -> Array:
    """Return the outline of the ellipse in which a Gaussian has the probability `band`."""
    variances, axes = np.linalg.eigh(covariance)
    radii = np.sqrt(-2 * math.log1p(-band) * np.maximum(variances, 0.0))
    angles = np.linspace(0, 2 * math.pi, 80)
    return centre + (np.column_stack([np.cos(angles), np.sin(angles)]) * radii) @ axes.T


def _draw_regions(ax: Axes, spread: Band, signals: list[int]) -> None:
    """Outline each region that the limits on these two signals alone allow at some step."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon

    table = spread.spec.limits
    is_in_plane = ~np.delete(table.H, signals, axis=1).any(axis=1) & table.H.any(axis=1)
    H = table.H[is_in_plane][:, signals]
    regions = dict[tuple[float, ...], list[int]]()
    for step, limits in enumerate(spread.limits[:, is_in_plane]):
        if np.isfinite(limits).any():
            regions.setdefault(tuple(limits), []).append(step)
    if not regions or not np.isfinite(ax.dataLim.get_points()).all():
        return

    low, high = ax.dataLim.get_points().copy()
    sizes = np.where(high > low, high - low, 1.0)
    far_low = low - _FAR * sizes
    far_high = high + _FAR * sizes
    box = np.array([far_low, [far_high[0], far_low[1]], far_high, [far_low[0], far_high[1]]])
    for number, (region, steps) in enumerate(regions.items()):
        corners = box
        for normal, limit in zip(H, region, strict=True):
            if math.isfinite(limit):
                corners = _clipped(corners, normal, limit)
        if not len(corners):
            continue
        style = LIMIT_STYLE
        name = "limits"
        if 1 < len(regions) <= len(_LINE_STYLES):
            style = LIMIT_STYLE | {"linestyle": _LINE_STYLES[number]}
            name = f"limits at {_in_words(steps)}"
        # Unlike `plot`, `add_artist` leaves the far corners out of the view.
        shade = ("green", 0.08 / min(len(regions), 2) if len(regions) <= len(_LINE_STYLES) else 0)
        ax.add_artist(Polygon(corners, facecolor=shade, edgecolor="none", zorder=0))
        ax.add_artist(Line2D(*np.vstack([corners, corners[0]]).T, label=name, gid=LIMIT, **style))
        near = ((corners > low - sizes / 2) & (corners < high + sizes / 2)).all(axis=1)
        if near.any():
            ax.update_datalim(corners[near])
    ax.margins(0.1)
    ax.autoscale_view()


def _clipped(corners: Array, normal: Array, limit: float) -> Array:
    """Return the part of a convex polygon in which ``normal · point ≤ limit``."""
    excesses = corners @ normal - limit
    kept = []
    for index, (corner, excess) in enumerate(zip(corners, excesses, strict=True)):
        previous = corners[index - 1]
        previous_excess = excesses[index - 1]
        if (excess > 0) != (previous_excess > 0):
            kept.append(
                previous + previous_excess / (previous_excess - excess) * (corner - previous)
            )
        if excess <= 0:
            kept.append(corner)
    return np.reshape(kept, (-1, 2))


def _in_words(steps: list[int]) -> str:
    if len(steps) == 1:
        return f"step {steps[0]}"
    if steps[-1] - steps[0] == len(steps) - 1:
        return f"steps {steps[0]}–{steps[-1]}"
    return f"{len(steps)} of the steps {steps[0]}–{steps[-1]}"
