"""What may change from one solve to the next without a rebuild."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.mpc.limits import BOXES
from smpc.mpc.problem import Problem, Series
from smpc.mpc.series import over_steps
from smpc.validation import as_choice

REFERENCES = ("x_ref", "u_ref", "y_ref")
SERIES = (*REFERENCES, "w_mean", *BOXES)


class Conditions(TypedDict, total=False):
    """The keywords of `solve`, `safest` and `step`."""

    x_ref: Series | None
    u_ref: Series | None
    y_ref: Series | None
    w_mean: Series | None
    u_prev: ArrayLike | None
    y_min: Series | None
    y_max: Series | None
    u_min: Series | None
    u_max: Series | None
    du_min: Series | None
    du_max: Series | None


class Setting(NamedTuple):
    """References, the noise's mean and the table of limits, each over the steps 0…N."""

    references: Array
    w_mean: Array
    limits: Array

    @classmethod
    def of(cls, problem: Problem) -> "Setting":
        """Return the problem's own limits, with no references and no forecast."""
        steps, model = problem.horizon + 1, problem.model
        return cls(
            np.zeros((steps, model._layout.size)), np.zeros((steps, model.nw)), problem._limits.h
        )

    def changed(self, problem: Problem, conditions: Mapping[str, Any]) -> "Setting":
        """Return this setting with the series among `conditions` in place of its own."""
        series = {
            name: problem._series(name, value, getattr(problem, name, 0.0))
            for name, value in given_series(conditions).items()
        }
        if not series:
            return self
        _check_references(problem, series)
        references, w_mean = self.references.copy(), self.w_mean.copy()
        for name in series.keys() & REFERENCES:
            signal = getattr(problem.model._layout, name[0])
            references[:, signal] = over_steps(series[name], problem.horizon, first_step(name))
        if "w_mean" in series:
            w_mean[:] = over_steps(series["w_mean"], problem.horizon, 0)
        boxes = {name: series[name] for name in BOXES if name in series}
        return Setting(references, w_mean, _changed_limits(problem, self.limits, boxes))

    def after(self, steps: int) -> "Setting":
        """Return what is left once `steps` have passed."""
        return Setting(*(table[steps:] for table in self))


def given_series(conditions: Mapping[str, Any]) -> dict[str, Any]:
    """Return the series that are not None, refusing unknown keywords."""
    for name in conditions:
        if name not in SERIES:
            as_choice("each keyword", name, (*SERIES, "u_prev"))
    return {k: value for k, value in conditions.items() if value is not None and k != "u_prev"}


def first_step(name: str) -> int:
    """Return the step that the first row of a series belongs to."""
    return int(name[0] in "xy")


def _check_references(problem: Problem, series: Mapping[str, Array]) -> None:
    if "y_ref" not in series:
        return
    if not problem.output_weight.any():
        raise InputError("y_ref would have no effect; give the Problem an output_weight")
    if isinstance(problem.terminal_weight, str) and "x_ref" not in series and series["y_ref"].any():
        raise InputError(
            "y_ref needs an x_ref too, because terminal_weight='riccati' pulls the last state "
            "towards x_ref; pass the steady state that gives y_ref"
        )


def _changed_limits(problem: Problem, table: Array, boxes: Mapping[str, Array]) -> Array:
    if not boxes:
        return table
    limits = problem._limits
    table = limits.changed(table, boxes)
    new = np.isfinite(table) & np.isinf(limits.h)
    if new.any():
        raise InputError(
            f"{limits.labels[np.nonzero(new)[1][0]]} is set at a step where the Problem has no "
            "such limit; build the Problem with any finite value there"
        )
    return table
