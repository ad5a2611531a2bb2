"""What all plots share: their axes and legends, and one form for plans and runs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from smpc.arrays import Array
from smpc.chance.normal import quantile
from smpc.errors import InputError
from smpc.inputs.validation import as_probability
from smpc.planning.plan import Plan
from smpc.problem.conditions import Conditions
from smpc.problem.cost import Bill
from smpc.problem.spec import Spec

# matplotlib is slow to load, so that waits until something is drawn.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Canvas: TypeAlias = "Sequence[Axes] | Axes | Figure | SubFigure | None"
LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
# Names are the user's own text, which matplotlib would read as mathematics between two $ signs.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
#: What marks smpc's own lines, to find them again when plots are overlaid.
CURVE = "smpc-curve"
LIMIT = "smpc-limit"

# At a confidence near a half, a right plan's mean may all but touch a limit.
_LEAST_BAND = 0.2
_HOUR = 3600
# In any other unit than seconds, a period is hardly ever this long.
_LONG_PERIOD = 10


def as_axes(
    axes: Canvas, counts: int | tuple[int, ...], height: float = 3.3, columns: int = 0
) -> list[Axes]:
    """Return the axes given, or a new grid in the figure given or in a new one.

    Their number is one of `counts`, and for a new grid the first.
    """
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    counts = (counts,) if isinstance(counts, int) else counts
    count = counts[0]
    columns = columns or (count if count <= 3 else min(math.ceil(count / 2), 4))
    rows = math.ceil(count / columns)
    if axes is None:
        axes = plt.figure()
    if isinstance(axes, Figure):
        axes.set_size_inches(max(4.2 * columns, 6.0), height * rows + 0.2)
        axes.set_layout_engine("constrained")
    if isinstance(axes, Figure | SubFigure):
        return [axes.add_subplot(rows, columns, i + 1) for i in range(count)]
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if len(listed) not in counts or not all(isinstance(ax, Axes) for ax in listed):
        raise InputError(
            f"axes must be {count} matplotlib axes or a figure, got {len(listed)} objects"
        )
    return listed


def has_smpc_plot(ax: Axes) -> bool:
    """Tell whether smpc has drawn on these axes, whatever the user has."""
    return any(line.get_gid() == CURVE for line in ax.lines)


def list_curves(ax: Axes, title: str, other_axes: Sequence[Axes] = ()) -> None:
    """Add a legend of smpc's curves, then whatever else has a label, then each kind of limit.

    The limits on the `other_axes` are listed too.
    """
    labelled, _ = ax.get_legend_handles_labels()
    curves = [line for line in ax.lines if line.get_gid() == CURVE]
    lines = [line for each in (ax, *other_axes) for line in each.lines]
    limits = {line.get_label(): line for line in lines if line.get_gid() == LIMIT}
    own = [line for line in ax.lines if line.get_gid() in (CURVE, LIMIT)]
    others = [handle for handle in labelled if not any(handle is line for line in own)]
    handles = [*curves, *others, *limits.values()]
    add_legend(ax, handles, [str(handle.get_label()) for handle in handles], title)


def add_legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str | None = None
) -> None:
    """Add a legend along the top of the axes, and raise their upper end until it covers no data."""
    slack = ax.get_window_extent()
    for columns in range(min(len(labels), 5), 0, -1):
        legend = ax.legend(
            handles, labels, title=title, loc="upper center", ncols=columns, fontsize="small",
            title_fontsize="small", handlelength=1.5, columnspacing=1.0, framealpha=1,
        )  # fmt: skip
        for text in legend.get_texts():
            text.set(**PLAIN_TEXT)
        size = legend.get_window_extent()
        if size.width <= slack.width:
            break
    low, _ = ax.get_ylim()
    highest = ax.dataLim.y1
    # The margin allows for a layout that shrinks the axes later.
    share = min(1.15 * size.height / slack.height + 0.06, 0.7)
    if math.isfinite(highest) and highest > low:
        ax.set_ylim(low, max(low + (highest - low) / (1 - share), ax.get_ylim()[1]), auto=None)


def label_time(ax: Axes, dt: float | None) -> None:
    """Name the horizontal axis. Steps, and times that are whole numbers, get whole ticks.

    Hours of long periods are taken to be in seconds. Only their ticks change, so that a user's own
    curves still go on the same axes.
    """
    from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

    ax.set_xlabel("time" if dt else "step")
    span = ax.dataLim.width
    if dt and dt >= _LONG_PERIOD and span >= 2 * _HOUR:
        unit, name = (24 * _HOUR, "days") if span > 96 * _HOUR else (_HOUR, "hours")
        ticks = MaxNLocator(
            7, steps=[1, 2, 3, 6, 10] if unit == _HOUR else [1, 2, 5, 10], integer=True
        ).tick_values(0, span / unit)
        ax.xaxis.set_major_locator(MultipleLocator(unit * (ticks[1] - ticks[0])))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time / unit:g}"))
        ax.set_xlabel(name)
        return
    locator = ax.xaxis.get_major_locator()
    if (not dt or float(dt).is_integer()) and isinstance(locator, MaxNLocator):
        locator.set_params(integer=True)


def envelope_level(band: float | None, spec: Spec) -> float:
    """Check a user's `band`. By default a limit that takes all the risk touches the envelope."""
    if band is not None:
        return as_probability("band", band)
    return max(2 * spec.confidence - 1, _LEAST_BAND)


def ellipse_level(band: float | None, spec: Spec) -> float:
    """Do the same for an ellipse, which holds less than an envelope of the same width."""
    if band is not None:
        return as_probability("band", band)
    radius = quantile((1 - envelope_level(None, spec)) / 2)
    outside = math.exp(-(radius**2) / 2)
    unit = 10.0 ** math.floor(math.log10(outside)) / 10
    return max(1 - unit * math.ceil(outside / unit), 0.01)


class Envelope(NamedTuple):
    """The mean of a signal and a band around it, at each step."""

    mean: Array
    low: Array
    high: Array


class Band(ABC):
    """The distribution of the signals ``(x, u, y, Δu)`` at the steps 0…N.

    Attributes
    ----------
    mean : (N + 1, signals) ndarray
    limits : (N + 1, columns) ndarray
        The problem's table of limits, infinite where one is not in force.
    charged_levels : dict of str to (N + 1, ny) ndarray
        The soft limits and the peak that is paid for, by keyword, likewise.
    conditions : Conditions
    start : int
        The step that the first row is.
    times : (N + 1,) ndarray
    label : str
    """

    def __init__(
        self, spec: Spec, mean: Array, conditions: Conditions, start: int, label: str
    ) -> None:
        self.spec = spec
        self.mean = mean
        self.label = label
        plant = spec.plant
        table = spec.limits
        steps = len(mean) - 1
        self.times = (start + np.arange(steps + 1, dtype=np.float64)) * (plant.dt or 1.0)
        self.limits = np.where(table.in_force(steps, plant.at(start).D), conditions.limits, np.inf)
        self.conditions = conditions
        self.start = start
        is_billed = Bill(spec, 0, steps).is_charged[: steps + 1]
        self.charged_levels: dict[str, Array] = {
            kind: np.where(is_billed & (conditions.charges.prices(kind) > 0), table, np.inf)
            for kind, table in conditions.charges.tables.items()
            if kind in {term.kind for term in conditions.charges.terms}
        }

    @abstractmethod
    def envelope(self, weights: Array, band: float) -> Envelope:
        """Return that of ``weights · signals``, with the probability `band` inside at each step."""

    @abstractmethod
    def covariances(self, signals: list[int]) -> Array:
        """Return the covariance of some signals, shape (N + 1, count, count)."""

    @abstractmethod
    def runs(self, count: int) -> Array:
        """Return the signals of at most so many runs, shape (runs, N + 1, signals)."""


class PlannedBand(Band):
    """The Gaussian distribution that a plan predicts."""

    def __init__(self, plan: Plan) -> None:
        details = plan.details
        signals = details.candidate.value
        conditions = details.conditions
        super().__init__(plan.problem.spec, signals, conditions, details.window.start, plan.method)
        self._prediction = details.prediction

    def envelope(self, weights: Array, band: float) -> Envelope:
        mean = self.mean @ weights
        deviations = np.linalg.norm(weights @ self._prediction.noise_factors, axis=1)
        width = quantile((1 - band) / 2) * deviations
        return Envelope(mean, mean - width, mean + width)

    def covariances(self, signals: list[int]) -> Array:
        cov_factors = self._prediction.noise_factors[:, signals]
        return cov_factors @ cov_factors.swapaxes(1, 2)

    def runs(self, count: int) -> Array:
        return self.mean + self._prediction.spread.sample(np.random.default_rng(0), count)


class MeasuredBand(Band):
    """The distribution of simulated runs, whose signals have the shape (runs, N + 1, signals)."""

    def __init__(self, spec: Spec, signals: Array, conditions: Conditions, label: str) -> None:
        super().__init__(spec, signals.mean(axis=0), conditions, 0, label)
        self._signals = signals

    def envelope(self, weights: Array, band: float) -> Envelope:
        # A state that the true plant lacks is NaN, and must not spoil the other signals.
        used = np.flatnonzero(weights)
        values = self._signals[:, :, used] @ weights[used]
        low, high = np.quantile(values, [(1 - band) / 2, (1 + band) / 2], axis=0)
        return Envelope(values.mean(axis=0), low, high)

    def covariances(self, signals: list[int]) -> Array:
        errors = (self._signals - self.mean)[:, :, signals]
        return np.einsum("rti,rtj->tij", errors, errors) / max(len(errors) - 1, 1)

    def runs(self, count: int) -> Array:
        return self._signals[:count]
