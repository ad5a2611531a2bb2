"""The peak that a running controller has paid for.

An output that is not known exactly counts with its expected value, given any metered disturbance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask
from smpc.controllers.metering import Metered
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem


class Peak(NamedTuple):
    """The peak that the last step planned with, and what the next needs to raise it."""

    #: Shape (ny,).
    level: Array
    #: The last step's state, and the mean of ``(w, p)`` at that step and at the next.
    x: Array
    w: Array
    #: Which outputs of those two steps count towards the peak, shape (2, ny).
    counts: Mask

    @classmethod
    def without_steps(cls, problem: Problem, conditions: Conditions) -> "Peak":
        """Return the peak of some conditions, to which no step has added yet."""
        dynamics = problem.model.dynamics
        x = np.zeros(dynamics.states)
        w = dynamics.expected(x, conditions.w_mean[:2])
        return cls(conditions.charges.y_peak[0], x, w, np.zeros((2, problem.model.ny), dtype=bool))

    @classmethod
    def after_step(
        cls, problem: Problem, conditions: Conditions, row: int, x: Array, last: "Peak | None"
    ) -> "Peak":
        """Return the peak after a step from the state x, which is at this row of its conditions."""
        dynamics, rows = problem.model.dynamics, slice(row, row + 2)
        level = conditions.charges.y_peak[0]
        counts = conditions.charges.y_peak_price[rows] > 0
        # Without feedthrough, an output belongs to the step before it, and to that step's period.
        was_due = False if last is None else last.counts[1] & (level >= last.level)
        counts[0] = np.where(dynamics.ever_fed_through, counts[0], was_due)
        counts[1] &= ~dynamics.ever_fed_through
        w = dynamics.expected(x, conditions.w_mean[rows])
        return cls(level, x[: dynamics.states], w, counts)

    def with_last_step(
        self, problem: Problem, time: int, u_prev: Array, metered: Metered | None
    ) -> Array:
        """Return the level with the outputs of the step before `time`, under the input applied."""
        w = self.w[0].copy()
        if metered is not None:
            w[: len(metered.errors)] += np.nan_to_num(metered.errors)
        return _raised(self.level, self.counts[0], problem, time - 1, self.x, u_prev, w)

    def in_conditions(
        self,
        conditions: Conditions,
        problem: Problem,
        time: int,
        x: Array,
        u_prev: Array,
        metered: Metered | None,
    ) -> Conditions:
        """Return the conditions with the peak of all outputs that are paid for at the state x."""
        level = self.with_last_step(problem, time, u_prev, metered)
        level = _raised(level, self.counts[1], problem, time, x, u_prev, self.w[1])
        return replace(conditions, charges=conditions.charges.changed({"y_peak": level}))


def _raised(
    level: Array, counts: Mask, problem: Problem, time: int, x: Array, u: Array, w: Array
) -> Array:
    if not counts.any():
        return level
    dynamics = problem.model.dynamics
    y = dynamics.outputs(time, x[None, : dynamics.states], u[None], w[None])[0]
    return np.where(counts, np.fmax(level, y), level)
