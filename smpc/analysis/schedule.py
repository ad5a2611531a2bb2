"""The references, forecasts and limits of a whole simulated run."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array
from smpc.mpc.conditions import REFERENCES, Setting, first_step, given_series
from smpc.mpc.limits import BOXES
from smpc.mpc.problem import Problem
from smpc.mpc.series import as_series


class Schedule:
    """The series of an endless run, which count their steps from its start.

    Attributes
    ----------
    setting : Setting
        What the run is judged by, over the steps 0…`steps`. Within one horizon, limits that are not
        scheduled are the problem's own, step by step, so that all controllers face one event. In a
        longer run they are those that the problem sets for the very next step.
    """

    def __init__(self, problem: Problem, steps: int, conditions: Mapping[str, Any]) -> None:
        limits, model = problem._limits, problem.model
        next_limits = np.where(limits.on_inputs, limits.h[0], limits.h[1])
        self._problem = problem
        self._series = {
            name: as_series(
                name,
                value,
                problem._names_of(name),
                range(steps, sys.maxsize),
                limits.box(next_limits, name) if name in BOXES else 0.0,
            )
            for name, value in given_series(conditions).items()
        }
        within_horizon = steps <= problem.horizon
        table = limits.h[: steps + 1] if within_horizon else np.tile(next_limits, (steps + 1, 1))
        run = {name: self._rows(name, -first_step(name), steps + 1) for name in self._series}
        references = np.zeros((steps + 1, model._layout.size))
        for name in run.keys() & REFERENCES:
            references[:, getattr(model._layout, name[0])] = run[name]
        self.setting = Setting(
            references,
            np.zeros((steps + 1, model.nw)) + run.get("w_mean", 0.0),
            limits.changed(table, {k: run[k] for k in BOXES if k in run}),
        )

    def preview(self, time: int) -> dict[str, Array]:
        """Return the keywords of `step` at one time."""
        previews = {}
        for name in self._series:
            extra = self._problem._takes_extra_row(name)
            previews[name] = self._rows(
                name, time - extra * first_step(name), self._problem.horizon + extra
            )
        return previews

    def _rows(self, name: str, first: int, count: int) -> Array:
        series = self._series[name]
        if series.ndim == 1:
            return series
        return series[np.clip(np.arange(first, first + count), 0, len(series) - 1)]
