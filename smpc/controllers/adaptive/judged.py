"""The limits by which a run is judged: which they are, their values, and a user's verdict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array, frozen
from smpc.controllers.plan import Plan
from smpc.errors import InputError
from smpc.problem.problem import Problem
from smpc.validation import as_choice

#: What ``violated=`` says of each limit; None where it says nothing.
Verdict = list[bool | None]


class JudgedLimits:
    """The limits on the outputs that a long run reaches. An input that is returned keeps its own.

    Attributes
    ----------
    columns : (limits,) int ndarray
        Where they are in the problem's table.
    labels : list of str
    places : (the table's columns,) int ndarray
        Each column's place among them, or their number if it is not judged.
    are_all_left_out : bool
        Whether there are limits on the outputs, but none that a run reaches.
    is_set, none_upcoming : (steps, limits) ndarray
        Which are set at the next steps, up to the first at which all are; and a table of no values.
    """

    def __init__(self, problem: Problem) -> None:
        limits = problem.data.limits
        on_outputs = limits.is_set & ~limits.on_inputs & ~limits.on_mean
        is_reached = np.isfinite(limits.over_long_run(problem.model, problem.horizon + 1)[-1])
        is_judged = on_outputs & (limits.is_box | is_reached)
        is_judged[limits.of_obstacles] = problem.obstacles is not None
        self.columns = np.flatnonzero(is_judged)
        self.labels = [limits.labels[column] for column in self.columns]
        count = len(self.labels)
        self.places = np.full(len(limits.H), count)
        self.places[self.columns] = np.arange(count)
        self.are_all_left_out = bool(on_outputs.any()) and not self.labels

        is_set = np.isfinite(limits.receding_h[1:, self.columns])
        self.is_set = is_set[: is_set.argmax(axis=0).max(initial=0) + 1]
        self.none_upcoming = frozen(np.full(self.is_set.shape, np.inf))
        self._by_name = {label: [place] for place, label in enumerate(self.labels)}
        for name, columns in limits.columns.items():
            if places := [place for place in self.places[columns].tolist() if place < count]:
                self._by_name[name] = places
        self._needs_names = problem.scope == "limit" and len(self.labels) > 1

    def moved_on(self, upcoming: Array, table: Array, tolerance: Array | None) -> Array:
        """Return the values for the steps after this one, whose plan had the limits `table`.

        A limit that starts late, as after a dead time, keeps the value that it was last given.
        """
        given = table[1 : len(upcoming) + 1].take(self.columns, axis=1)
        if tolerance is not None:
            given += tolerance
        if len(upcoming) == 1:
            return given
        return np.where(self.is_set, given, np.vstack([upcoming[1:], self.none_upcoming[0]]))

    def largest_risks(self, plan: Plan) -> list[float]:
        """Return the most risk that each limit has in a plan, at any one step."""
        rows, largest = plan.details.prediction.rows, np.zeros(len(self.labels) + 1)
        noise = plan.details.prediction.noise_under(plan.details.conditions)
        np.maximum.at(
            largest, self.places[rows.columns], noise.row_risks(plan.details.candidate.slack)
        )
        return largest[:-1].tolist()

    def tolerance(self, plan: Plan) -> Array | None:
        """Return how far rounding may put an output with no variance beyond each limit."""
        table = plan.details.tolerances(is_first=True)
        return None if table is None else table.max(axis=0)[self.columns]

    def verdict(self, violated: Any) -> Verdict:
        """Check a user's `violated`."""
        verdict: Verdict = [None] * len(self.labels)
        if violated is None:
            return verdict
        if not isinstance(violated, Mapping):
            said = _as_truth("violated", violated)
            if self._needs_names and said:
                raise InputError(
                    "violated must say which limit it was, since scope='limit' holds a rate for "
                    f"each; pass a dict such as {{{self.labels[0]!r}: True}}"
                )
            return [said] * len(self.labels)
        # A single limit's own entry overrules that of its box or polytope.
        for name in sorted(violated, key=lambda name: name in self.labels):
            for place in self._by_name[as_choice("each limit in violated", name, self._by_name)]:
                verdict[place] = _as_truth(f"violated[{name!r}]", violated[name])
        return verdict


def _as_truth(name: str, value: Any) -> bool:
    """Return a truth value. A block's signal gives it as 0 or 1."""
    array = np.asarray(value, dtype=object)
    if array.size != 1 or not any(array.item() is v or array.item() == v for v in (True, False)):
        raise InputError(
            f"{name} must be True or False, or a dict of them by limit, got {value!r}; for an "
            "array of comparisons, pass its any()"
        )
    return bool(array.item())
