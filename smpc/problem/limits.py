"""Every limit of a problem in one table: ``H s ≤ h[t]`` on the signals s of step t."""

from collections.abc import Mapping, Sequence

import numpy as np

from smpc.arrays import Array, Indices, Mask, frozen
from smpc.errors import InputError
from smpc.memory import FEWER_ROWS, check_memory
from smpc.problem.input_limits import InputLimits
from smpc.problem.keywords import LIMITS
from smpc.problem.model import Model
from smpc.problem.polytope import Polytope
from smpc.problem.series import filled, rows_of
from smpc.validation import check_order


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
    of_obstacles : int
        A column that is never set. All obstacles have its confidence and its noise scale.
    on_mean : (columns,) bool ndarray
        The two sides of `terminal_mean`. They bind the mean, and are no part of a run's safety.
    """

    def __init__(
        self,
        model: Model,
        horizon: int,
        boxes: Mapping[str, Array],
        polytopes: Sequence[Polytope],
        terminal_mean: Array,
        hold_last_input: bool,
    ) -> None:
        self._layout = layout = model.dynamics.layout
        count = 2 * model.ny + 4 * model.nu + sum(len(polytope.H) for polytope in polytopes)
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
            labels = [f"{name} of {signal}" for signal in model.dynamics.names[keyword.signal]]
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
        self.of_obstacles = len(self.labels)
        add("", [""], np.zeros((1, layout.size)), False)
        del self.columns[""]
        self.labels[-1] = "obstacles"
        named = np.flatnonzero(~np.isnan(terminal_mean))
        labels = [f"terminal_mean of {model.states[state]}" for state in named]
        H, values = select[layout.x][named], terminal_mean[named]
        add("terminal_mean", 2 * labels, np.vstack([H, -H]), False)[-1] = np.r_[values, -values]

        self.H = frozen(np.vstack(rows))
        self.on_rates: Mask = np.asarray(self.H[:, layout.du].any(axis=1))
        self.on_inputs: Mask = np.array(on_inputs)
        early = model.dynamics.fed_through & (not hold_last_input)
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

    def over_long_run(self, model: Model, count: int) -> Array:
        """Return the table that judges so many steps of a run of many horizons.

        A polytope moves with the horizon, so it counts if it is set for the next step. One that
        starts later, as after a dead time, counts from there if it holds at the horizon's end and
        at most of the steps at which an input can move it. One at a few steps only does not count.
        """
        h, steps = self.h, np.arange(len(self.h))[:, None]
        is_set = np.isfinite(h) & (steps >= np.where(self.with_input, 0, 1))
        first, can_move = is_set.argmax(axis=0), self._can_move(model)
        is_lasting = is_set[-1] & (2 * (is_set & can_move).sum(axis=0) > can_move.sum(axis=0))
        is_next = first <= np.where(self.with_input, 0, 1)
        values = np.where(is_set.any(axis=0), h[first, np.arange(h.shape[1])], np.inf)
        counts = is_next | (is_lasting & ~self.on_mean & (steps >= first))
        polytopes = rows_of(np.where(counts, values, np.inf), 0, count)
        return np.where(self.is_box, rows_of(self.schedule, 0, count), polytopes)

    def _can_move(self, model: Model) -> Mask:
        """Return the cells of the table to which some path leads from an input."""
        plant = model.dynamics.over(0, model.dynamics.steps)
        A, B, C, D = (np.abs(part).max(axis=0) > 0 for part in (plant.A, plant.B, plant.C, plant.D))
        outputs, reached = np.zeros((len(self.h), model.ny), dtype=bool), np.zeros(len(A), bool)
        for step in range(len(self.h)):
            outputs[step] = D.any(axis=1) | (C @ reached)
            reached = B.any(axis=1) | (A @ reached)
        return np.asarray(self.on_inputs | outputs @ (self.H[:, self._layout.y] != 0).T)

    def box(self, h: Array, name: str) -> Array:
        """Return one box from the table `h`, as the user would write it."""
        return LIMITS[name].sign * h[..., self.columns[name]]

    def of_inputs(self, h: Array) -> InputLimits:
        """Return the inputs' limits from the table `h`."""
        at, polytopes = self.columns, self._input_polytopes
        u_min, u_max = -h[..., at["u_min"]], h[..., at["u_max"]]
        du_min, du_max = -h[..., at["du_min"]], h[..., at["du_max"]]
        H = self.H[polytopes, self._layout.u]
        return InputLimits(u_min, u_max, du_min, du_max, H, h[..., polytopes])

    def terms(self, columns: Indices, C: Array, D: Array) -> Array:
        """Return the sizes of the weights that some limits sum, with the outputs put in x and u.

        Rounding is judged beside these. C and D may have a time axis, and then the result has too.
        """
        at, sizes = self._layout, np.abs(self.H[columns])
        terms = np.tile(sizes, (*C.shape[:-2], 1, 1))
        terms[..., at.x] += sizes[:, at.y] @ np.abs(C)
        terms[..., at.u] += sizes[:, at.y] @ np.abs(D)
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
