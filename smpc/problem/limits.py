"""Every limit of a problem in one table, ``H s ≤ h[t]``, and the confidence of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np

from smpc.arrays import Array, Indices, Mask, ever_nonzero, frozen
from smpc.errors import InputError
from smpc.inputs.frames import is_labelled
from smpc.inputs.series import filled, rows_of
from smpc.inputs.validation import as_choice, as_probability, check_order
from smpc.model.plant import Plant
from smpc.problem.keywords import LIMITS
from smpc.problem.polytope import Polytope
from smpc.resources import FEWER_ROWS, check_memory
from smpc.riccati import output_arrival_steps

# A polytope's rows are kept this far inside, beside their terms, so that they hold in whatever
# order a user sums them.
_SUMMING = 4 * np.finfo(float).eps
# Limits that leave no room are missed by rounding. Beyond this fraction, they conflict.
_CONFLICT = 1e-9

#: Each scope, and the words that follow a probability to say which event it is about.
SCOPES = {"horizon": "", "step": " at each step", "limit": " for each limit at each step"}

# Stands in for the confidence of a problem in which no limit is at risk.
_WITHOUT_RISK = 0.99

ConfidenceLike = float | Mapping[str, float | Mapping[str, float]]


class InputLimits(NamedTuple):
    """Limits on the inputs and their changes, at one step or with a leading axis of steps."""

    u_min: Array
    u_max: Array
    du_min: Array
    du_max: Array
    #: The rows ``H u ≤ h`` of all polytopes. H has no axis of steps.
    H: Array
    h: Array

    def at(self, step: int) -> InputLimits:
        """Return the limits of one step."""
        boxes = self.u_min[step], self.u_max[step], self.du_min[step], self.du_max[step]
        return InputLimits(*boxes, self.H, self.h[step])

    def saturate(self, u: Array, u_prev: Array) -> Array:
        """Move `u` into the limits of one step, exactly. Both may have a leading axis of runs."""
        u = self._within_boxes(u, u_prev)
        if not self.h.size:
            return u
        runs = np.atleast_2d(u)
        previous = np.broadcast_to(u_prev, np.atleast_2d(u).shape)
        for run in np.flatnonzero(~self._polytopes_hold(runs)):
            runs[run] = self._within_polytopes(runs[run], previous[run])
        return u

    def hold(self, u: Array, u_prev: Array) -> bool:
        """Tell whether a saturated input keeps all limits, as it does unless they conflict."""
        du = u - u_prev
        rounding = _CONFLICT * (np.abs(u) + np.abs(u_prev))
        keeps_rates = (du <= self.du_max + rounding) & (du >= self.du_min - rounding)
        keeps_rows = self.H @ u <= self.h + _CONFLICT * np.abs(self.H) @ np.abs(u)
        return bool(keeps_rates.all() and keeps_rows.all())

    def _within_boxes(self, u: Array, u_prev: Array) -> Array:
        """Clip u to its limits and its rate limits. If the two conflict, the rate gives way."""
        du = u - u_prev
        slacks = [u - self.u_min, self.u_max - u, du - self.du_min, self.du_max - du]
        if np.concatenate(slacks).min() >= 0:
            return u.copy()
        u = np.clip(u, u_prev + self.du_min, u_prev + self.du_max)
        # Adding a rate and subtracting it again may round beyond it.
        u = np.where(u - u_prev > self.du_max, np.nextafter(u, -np.inf), u)
        u = np.where(u - u_prev < self.du_min, np.nextafter(u, np.inf), u)
        return np.clip(u, self.u_min, self.u_max)

    def _polytopes_hold(self, u: Array) -> Mask:
        highest = u @ self.H.T + _SUMMING * np.abs(u) @ np.abs(self.H).T
        return np.asarray((highest <= self.h).all(axis=-1))

    def _within_polytopes(self, u: Array, u_prev: Array) -> Array:
        """Return the nearest input that is just inside. With no inside, it is on the boundary."""
        terms = np.abs(self.H) @ np.abs(u)
        # DAQP ignores a short row, so rows and inputs are both taken in their own units.
        units = 1 / _largest(self.H / _largest(self.H, axis=1)[:, None], axis=0)
        lengths = _largest(self.H * units, axis=1)
        low = np.maximum(self.u_min, u_prev + self.du_min)
        high = np.minimum(self.u_max, u_prev + self.du_max)
        for margin in (4 * _SUMMING, 0.0):
            slack = (self.h - self.H @ u - margin * terms) / lengths
            # The move is tiny, so it is found in units of the largest excess.
            scale = -float(slack.min())
            if not scale > 0:
                break
            move, _, flag, _ = daqp.solve(
                np.eye(len(u)),
                np.zeros(len(u)),
                self.H * units / lengths[:, None],
                np.minimum(np.r_[(high - u) / units, slack] / scale, 1e30),
                np.maximum(np.r_[(low - u) / units, np.full(len(slack), -np.inf)] / scale, -1e30),
            )
            if flag > 0:
                return self._within_boxes(u + scale * units * move, u_prev)
        return u


def _largest(matrix: Array, axis: int) -> Array:
    """Return the largest magnitude along an axis, or 1 if all are zero."""
    sizes = np.abs(matrix).max(axis=axis, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True, eq=False)
class AddedRows:
    """Rows ``H y ≤ h`` beyond the table of limits, each on the outputs of one step.

    They share the table's `added_column`, for their confidence and their noise scale.
    """

    steps: Indices
    H: Array
    h: Array
    #: The same, but finite for a row that is left out of `h` since another event has it too.
    unshared_h: Array
    #: What a row has besides the plant's noise. How that is correlated is unknown.
    variances: Array
    #: What the rows stand for, and which of those each row belongs to.
    labels: list[str]
    owners: Indices
    #: The step of the run whose safety each row is part of.
    event_steps: Indices
    #: A typical size of each row's value.
    spans: Array
    #: The outputs that each row may depend on in any other choice of these rows.
    may_read: Mask
    #: Each row's place among those that the first step had.
    numbers: Indices


class Limits:
    """The table of a problem's limits, with one column for each limit.

    A *box* is one of the keywords `y_min`, `y_max`, `u_min`, `u_max`, `du_min` and `du_max`. Lower
    limits are stored with their signs turned.

    Attributes
    ----------
    H : (columns, signals) ndarray
    h : (horizon + 1, columns) ndarray
        The first horizon. Infinite where there is no limit.
    receding_h : (horizon + 1, columns) ndarray
        The same, but also finite in each cell that a later horizon of the run has a limit in.
    schedule : (steps, columns) ndarray
        The boxes over a whole run. The other limits move with the horizon, and are infinite here.
    labels : list of str
    columns : dict of str to slice
        Where each box and each polytope sits.
    is_set : (columns,) bool ndarray
        The limits that are finite at some step of a run.
    is_box : (columns,) bool ndarray
    on_inputs, on_rates : (columns,) bool ndarray
        The limits on u or Δu, and those on Δu alone.
    with_input : (columns,) bool ndarray
        The limits that belong to the steps 0…N−1: those on the inputs, and unless the last input is
        held, those on the outputs that it feeds through.
    added_column : int
        A column that is never set, which stands for all `AddedRows`.
    on_mean : (columns,) bool ndarray
        The two sides of `terminal_mean`. They bind the mean, and are no part of a run's safety.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        boxes: Mapping[str, Array],
        polytopes: Sequence[Polytope],
        terminal_mean: Array,
        hold_last_input: bool,
        added_label: str,
    ) -> None:
        self._layout = layout = plant.layout
        count = 2 * plant.ny + 4 * plant.nu + sum(len(polytope.H) for polytope in polytopes)
        check_memory(3 * (horizon + 1) * count, f"a table of {count:,} limits", FEWER_ROWS)
        select = np.eye(layout.size)
        self.labels: list[str] = []
        self.columns: dict[str, slice] = {}
        rows: list[Array] = []
        tables: list[Array] = []
        on_inputs: list[bool] = []

        def add(name: str, labels: list[str], H: Array, is_on_inputs: bool) -> Array:
            """Append columns to the table, and return their part of it to fill in."""
            if name in self.columns or not set(labels).isdisjoint(self.labels):
                raise InputError(f"two limits have the name {name!r}; give the polytope another")
            self.columns[name] = slice(len(self.labels), len(self.labels) + len(labels))
            self.labels += labels
            on_inputs.extend([is_on_inputs] * len(labels))
            rows.append(H)
            tables.append(np.full((horizon + 1, len(labels)), np.inf))
            return tables[-1]

        for name, keyword in LIMITS.items():
            labels = [f"{name} of {signal}" for signal in plant.names_in(keyword.signal)]
            H = keyword.sign * select[getattr(layout, keyword.signal)]
            add(name, labels, H, keyword.signal != "y")
        for index, polytope in enumerate(polytopes):
            name = polytope.name or f"polytopes[{index}]"
            labels = [f"{name} row {row}" for row in range(len(polytope.H))]
            if polytope.name is not None and len(labels) == 1:
                labels = [name]
            H = polytope.H @ select[getattr(layout, polytope.on)]
            table = add(name, labels, H, polytope.on == "u")
            table[slice(None) if polytope.steps is None else list(polytope.steps)] = polytope.h
        # A polytope may have the same name, so this column is not listed by it.
        self.added_column = len(self.labels)
        add("", [""], np.zeros((1, layout.size)), False)
        del self.columns[""]
        self.labels[-1] = added_label
        named = np.flatnonzero(~np.isnan(terminal_mean))
        labels = [f"terminal_mean of {plant.state_names[state]}" for state in named]
        H = select[layout.x][named]
        values = terminal_mean[named]
        add("terminal_mean", 2 * labels, np.vstack([H, -H]), False)[-1] = np.r_[values, -values]

        self.H = frozen(np.vstack(rows))
        self.on_rates: Mask = np.asarray(self.H[:, layout.du].any(axis=1))
        self.on_inputs: Mask = np.array(on_inputs)
        early = plant.fed_through & (not hold_last_input)
        self.with_input: Mask = self.on_inputs | (self.H[:, layout.y] != 0) @ early
        self.on_mean: Mask = np.arange(len(self.H)) >= self.columns["terminal_mean"].start
        self.is_box: Mask = np.arange(len(self.H)) < self.columns["du_max"].stop
        self._input_polytopes = self.on_inputs & ~self.is_box

        steps = max([horizon + 1, *(len(box) for box in boxes.values() if box.ndim == 2)])
        by_step = {name: rows_of(box, 0, steps) for name, box in boxes.items()}
        self.schedule = self.changed(np.full((steps, len(self.H)), np.inf), by_step)
        self.h = frozen(np.where(self.is_box, self.schedule[: horizon + 1], np.hstack(tables)))
        tightest_to_come = np.minimum.accumulate(self.schedule[::-1])[::-1][: horizon + 1]
        self.receding_h = frozen(np.where(np.isfinite(self.h), self.h, tightest_to_come))
        self.is_set: Mask = np.asarray(np.isfinite(self.receding_h).any(axis=0))

    def check_last_step(self, polytopes: Sequence[Polytope]) -> None:
        """Refuse a polytope that names step N, on an output that does not exist there."""
        horizon = len(self.h) - 1
        for index, polytope in enumerate(polytopes):
            name = polytope.name or f"polytopes[{index}]"
            if horizon in (polytope.steps or ()) and self.with_input[self.columns[name]].any():
                raise InputError(
                    f"{name} is set at step {horizon} on an output that has feedthrough, which "
                    f"ends with the inputs at step {horizon - 1}; set it there, or pass "
                    "hold_last_input=True"
                )

    def changed(self, h: Array, boxes: Mapping[str, Array]) -> Array:
        """Return the table `h` with new boxes, as for `Conditions.with_tables`."""
        h = h.copy()
        for name, values in boxes.items():
            h[:, self.columns[name]] = filled(LIMITS[name].sign * values, h[:, self.columns[name]])
        for low, high in (("y_min", "y_max"), ("u_min", "u_max"), ("du_min", "du_max")):
            if low in boxes or high in boxes:
                check_order(low, self.box(h, low), high, self.box(h, high))
        return frozen(h)

    def over_long_run(self, plant: Plant, count: int) -> Array:
        """Return the table that judges so many steps of a run of many horizons.

        A polytope moves with the horizon, so it counts if it is set for the next step. One that
        starts later, as after a dead time, counts from there if it holds at the horizon's end and
        at most of the steps at which an input can move it. One at a few steps only does not count.
        """
        h = self.h
        steps = np.arange(len(self.h))[:, None]
        is_set = np.isfinite(h) & (steps >= np.where(self.with_input, 0, 1))
        first = is_set.argmax(axis=0)
        can_move = self._can_move(plant)
        is_lasting = is_set[-1] & (2 * (is_set & can_move).sum(axis=0) > can_move.sum(axis=0))
        is_next = first <= np.where(self.with_input, 0, 1)
        values = np.where(is_set.any(axis=0), h[first, np.arange(h.shape[1])], np.inf)
        counts = is_next | (is_lasting & ~self.on_mean & (steps >= first))
        polytopes = rows_of(np.where(counts, values, np.inf), 0, count)
        return np.where(self.is_box, rows_of(self.schedule, 0, count), polytopes)

    def _can_move(self, plant: Plant) -> Mask:
        """Return the cells of the table to which some path leads from an input."""
        arrivals = output_arrival_steps(*map(ever_nonzero, plant.matrices[:4]))
        outputs = np.arange(len(self.h))[:, None] >= arrivals
        return np.asarray(self.on_inputs | outputs @ (self.H[:, self._layout.y] != 0).T)

    def box(self, h: Array, name: str) -> Array:
        """Return one box from the table `h`, as the user would write it."""
        return LIMITS[name].sign * h[..., self.columns[name]]

    def of_inputs(self, h: Array) -> InputLimits:
        """Return the inputs' limits from the table `h`."""
        at = self.columns
        polytopes = self._input_polytopes
        u_min = -h[..., at["u_min"]]
        u_max = h[..., at["u_max"]]
        du_min = -h[..., at["du_min"]]
        du_max = h[..., at["du_max"]]
        H = self.H[polytopes, self._layout.u]
        return InputLimits(u_min, u_max, du_min, du_max, H, h[..., polytopes])

    def terms(self, H: Array, C: Array, D: Array) -> Array:
        """Return the sizes of the weights that the rows H sum, with the outputs put in x and u.

        Rounding is judged beside these. C and D may have a time axis, and then the result has too.
        """
        at = self._layout
        sizes = np.abs(H)
        terms = np.broadcast_to(sizes, (*C.shape[:-2], *H.shape[-2:])).copy()
        terms[..., at.x] += sizes[..., at.y] @ np.abs(C)
        terms[..., at.u] += sizes[..., at.y] @ np.abs(D)
        return terms

    def pinned(self, h: Array) -> Mask:
        """Return the cells of the table `h` at which equal limits pin an input or its rate."""
        cells = np.zeros(h.shape, dtype=bool)
        for low, high in (("u_min", "u_max"), ("du_min", "du_max")):
            are_equal = self.box(h, low) == self.box(h, high)
            cells[:, self.columns[low]] = cells[:, self.columns[high]] = are_equal
        return cells

    def in_force(self, steps: int, feedthrough: Array) -> Mask:
        """Return which cells of a table over the steps 0…`steps` belong to the joint event.

        At step 0 that is the inputs, and the outputs that are still undecided: those whose row of
        `feedthrough`, shape (ny, any), is not zero. The last step has no input of its own.
        """
        cells = np.ones((steps + 1, len(self.H)), dtype=bool)
        cells[0] = self.with_input | (self.H[:, self._layout.y] @ feedthrough).any(axis=1)
        cells[-1] = ~self.with_input
        return cells & ~self.on_mean


def as_confidence(value: Any, scope: str) -> float | dict[str, float]:
    """Return one probability, or for the scope "limit" a dict of them by limit."""
    if is_labelled(value) and value.size > 1:
        value = value.to_dict()
    if not isinstance(value, Mapping):
        return as_probability("confidence", value)
    if scope != "limit":
        raise InputError(
            f"confidence may differ by limit only with scope='limit'; with scope={scope!r} the "
            "limits hold together, so pass one number"
        )
    flat = {}
    for key, entry in value.items():
        by_signal = entry.items() if isinstance(entry, Mapping) else [(None, entry)]
        for signal, number in by_signal:
            name = key if signal is None else f"{key} of {signal}"
            flat[name] = as_probability(f"confidence[{name!r}]", number)
    if not flat:
        raise InputError("confidence is empty; pass a number, or one for each limit")
    return flat


def confidence_by_limit(
    confidence: float | Mapping[str, float] | None,
    limits: Limits,
    has_feedback: bool,
    has_added_rows: bool,
) -> Array:
    """Return the confidence of each column of the table. One that needs none gets the lowest."""
    may_be_random = limits.is_set & ~limits.on_mean & (has_feedback | ~limits.on_inputs)
    may_be_random[limits.added_column] = has_added_rows
    if confidence is None and may_be_random.any():
        raise InputError(
            f"confidence is missing, and {limits.labels[np.argmax(may_be_random)]} needs one; pass "
            "the probability with which the limits must hold, such as confidence=0.95"
        )
    if not isinstance(confidence, Mapping):
        return frozen(np.full(len(limits.H), confidence or _WITHOUT_RISK))
    columns = {label: slice(i, i + 1) for i, label in enumerate(limits.labels)} | limits.columns
    for name in confidence:
        as_choice("each limit in confidence", name, columns)
    values = np.full(len(limits.H), np.nan)
    # A single limit's own entry overrules that of its box or polytope.
    for name in sorted(confidence, key=lambda name: name not in limits.columns):
        values[columns[name]] = confidence[name]
    missing = [limits.labels[i] for i in np.flatnonzero(may_be_random & np.isnan(values))]
    if missing:
        raise InputError(
            f"confidence has no value for {missing}; name each of those, or its keyword or polytope"
        )
    return frozen(np.where(np.isnan(values), min(confidence.values()), values))
