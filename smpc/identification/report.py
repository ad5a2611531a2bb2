"""What an identification shows of itself, in print and in a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.errors import printable
from smpc.identification.arx import step_responses
from smpc.identification.coverage import JointBand
from smpc.identification.log import Log
from smpc.identification.regression import Fit
from smpc.inputs.frames import in_words
from smpc.model.model import Model
from smpc.plots.canvas import PLAIN_TEXT, Canvas, add_legend, as_axes, label_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONFIDENCE = 0.9
_PATHS_DRAWN = 8


class Report(NamedTuple):
    """All in physical units. Paths have the shape (paths, horizon, outputs)."""

    names: Sequence[str]
    source: str
    #: Some held-out paths from all over the log, and what was predicted for them.
    measured: Array
    predicted: Array
    half_widths: Array
    #: For each output: the held-out error, the log's deviation, and the fit's `widening`.
    errors: Array
    spreads: Array
    widening: Array
    #: The step responses and their standard errors, shape (steps, outputs, drives).
    responses: Array
    response_errors: Array
    smooth_inputs: list[str]

    @classmethod
    def of(cls, names: Sequence[str], log: Log, units: Array, found: Fit) -> Report:
        """Return that of a fit to the log's values over `units`."""
        _, horizon, ny = found.errors.shape
        source = f"{log.rows:,} rows"
        if log.is_dated:
            source += f", {in_words(log.period)} apart"
        if log.stretches > 1:
            source += f", in {log.stretches:,} stretches"
        if log.outliers:
            source += f", less {log.outliers:,} {'outlier' if log.outliers == 1 else 'outliers'}"
        known = np.isfinite(found.errors).sum(axis=(1, 2))
        longest = np.flatnonzero(known == known.max())
        drawn = longest[np.unique(np.linspace(0, len(longest) - 1, _PATHS_DRAWN).astype(int))]
        rows = np.minimum(found.starts[drawn, None] + np.arange(horizon), len(log.values) - 1)
        measured = log.values[rows, :ny]
        gains = units[:ny, None] / units[ny:]
        return cls(
            names=names,
            source=source,
            measured=measured,
            predicted=measured - found.errors[drawn] * units[:ny],
            half_widths=JointBand.of(found.arx, found.cov, horizon, _CONFIDENCE).half_widths
            * units[:ny],
            errors=np.sqrt(np.nanmean(found.errors**2, axis=(0, 1))) * units[:ny],
            spreads=units[:ny],
            widening=found.widening,
            responses=step_responses(found.arx.lags, len(found.response_errors)) * gains,
            response_errors=found.response_errors * gains,
            smooth_inputs=list(compress(names, found.is_smooth)),
        )

    def text(self, model: Model, order: int, delays: Mapping[tuple[str, str], int]) -> str:
        """Return what was found, and how well it predicts."""
        horizon, ny = self.half_widths.shape
        lines = [f"Model of order {order} with {model.nx} states, from {self.source}"]
        for row, output in enumerate(self.names[:ny]):
            lines += [
                f"{printable(output)}, around {model.y_op[row]:.4g} with a deviation of "
                f"{self.spreads[row]:.3g}",
                f"  held-out error {self.errors[row]:.3g} over {horizon} steps; band for "
                f"{_CONFIDENCE:g} ±{self.half_widths[:, row].mean():.3g}, with the noise "
                f"{self.widening[row]:.2f} times the fit's",
            ]
            for column, drive in enumerate(self.names[ny:]):
                effect = "no direct effect shown"
                if (output, drive) in delays:
                    effect = (
                        f"dead time {delays[output, drive]}; a unit step gives "
                        f"{self.responses[-1, row, column]:+.3g} ± "
                        f"{2 * self.response_errors[-1, row, column]:.2g} "
                        f"after {len(self.responses)} steps"
                    )
                lines.append(f"  {printable(drive)}: {effect}")
        lines += [
            f"{printable(name)} moved only smoothly, so the feedback is kept slow; for a faster "
            "loop, log steps"
            for name in self.smooth_inputs
        ]
        return "\n  ".join(lines)

    def plot(self, axes: Canvas, dt: float | None) -> list[Axes]:
        """Draw a row for each output."""
        ny = len(self.errors)
        columns = 1 + len(self.names) - ny
        listed = as_axes(axes, ny * columns, height=2.8, columns=columns)
        for row in range(ny):
            own = listed[row * columns : (row + 1) * columns]
            self._draw_paths(own[0], row)
            for column, ax in enumerate(own[1:]):
                response = np.r_[0.0, self.responses[:, row, column]]
                width = 2 * np.r_[0.0, self.response_errors[:, row, column]]
                times = np.arange(len(response)) * (dt or 1.0)
                band = ax.fill_between(
                    times, response - width, response + width, alpha=0.25, linewidth=0
                )
                (line,) = ax.plot(times, response)
                ax.set_title(f"unit step in {self.names[ny + column]}", **PLAIN_TEXT)
                ax.set_ylabel(f"change in {self.names[row]}", **PLAIN_TEXT)
                label_time(ax, dt)
                if not row + column:
                    add_legend(ax, [line, band], ["model", "± 2 standard errors"])
        return listed

    def _draw_paths(self, ax: Axes, row: int) -> None:
        horizon = len(self.half_widths)
        width = self.half_widths[:, row]
        for path, (measured, predicted) in enumerate(
            zip(self.measured[..., row], self.predicted[..., row], strict=True)
        ):
            places = path + 0.6 + 0.8 * np.arange(horizon) / max(horizon - 1, 1)
            band = ax.fill_between(
                places, predicted - width, predicted + width, color="C0", alpha=0.25, linewidth=0
            )
            (model,) = ax.plot(places, predicted, color="C0")
            (log,) = ax.plot(places, measured, ".", color="black", markersize=2)
        ax.set_title(f"held-out paths of {horizon} steps")
        ax.set_xlabel("path")
        ax.set_xticks(1 + np.arange(len(self.measured)))
        ax.set_ylabel(self.names[row], **PLAIN_TEXT)
        if not row:
            add_legend(ax, [log, model, band], ["log", "model", f"band for {_CONFIDENCE:g}"])
