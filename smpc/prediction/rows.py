"""The limits over one window, as rows on the stacked signals."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from smpc.arrays import Array, Indices, Mask, at_time, without_rounding
from smpc.chance.scope import Groups
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.limits import InputLimits
from smpc.problem.obstacle_map import HalfPlanes
from smpc.problem.spec import Spec
from smpc.resources import FEWER_ROWS, check_memory, memory_for

_Entry = TypeVar("_Entry", bound=np.generic)


class ConstraintRows:
    """The cells of the table of limits that a window must keep, in order of step.

    The rows of any half-planes follow them, and count as the table's column of the obstacles.

    Attributes
    ----------
    cells : (steps + 1, columns) bool ndarray
        Which cells are rows.
    from_table : int
        Their number.
    steps, columns : (rows,) int ndarray
        Each row's cell.
    on_inputs, on_mean : (rows,) bool ndarray
    H : (rows, signals) ndarray
        Each row's weights on the signals of its step.
    signals : (steps + 1, signals) bool ndarray
        Which signals, by step, some row depends on.
    """

    def __init__(self, window: Window) -> None:
        limits = window.spec.limits
        plant = window.spec.plant
        matrices = plant.over(window.start, window.steps + 1)
        at = plant.layout
        feedthrough = at_time(plant.feedthrough, window.start)
        if window.elapsed > 0:
            # Within a mission, this step's noise has yet to decide the outputs it feeds through.
            feedthrough = np.hstack([feedthrough, matrices.Dw[0]])
        in_force = limits.in_force(window.steps, feedthrough)
        in_force[-1] |= limits.on_mean
        self.cells = np.isfinite(window.limits) & in_force
        self.steps, self.columns = np.nonzero(self.cells)
        self.on_inputs = limits.on_inputs[self.columns]
        self.on_mean = limits.on_mean[self.columns]
        self.signals = (self.cells & ~limits.on_mean) @ np.abs(limits.H) > 0
        self.H = limits.H[self.columns]
        self._limits = limits
        self._elapsed = window.elapsed

        # Most columns of the table are empty, and are left out of the products.
        used = self.cells.any(axis=0)
        self._H = limits.H[used]
        self._used_cells = self.cells[:, used]
        self._H_transposed = self._H.T.copy()
        self._in_table = np.flatnonzero(self.cells)
        self._in_used = np.flatnonzero(self._used_cells)
        self._what = f"predicting {len(self.steps):,} limits over {window.steps:,} steps"
        check_memory(2 * self._used_cells.size * at.size, self._what, FEWER_ROWS)
        self._terms = limits.terms(np.flatnonzero(used), matrices.C, matrices.D)
        self.from_table = len(self.steps)
        self._layout = at
        self._C = matrices.C
        self.half_planes: HalfPlanes | None = None
        if window.half_planes is not None:
            self._append(window.half_planes)

    def behind(self, half_planes: HalfPlanes) -> "ConstraintRows":
        """Return these rows of the table, followed by those of some half-planes."""
        assert self.half_planes is None
        other = copy.copy(self)
        other._append(half_planes)  # noqa: SLF001
        return other

    def next_rows(self) -> Indices:
        """Return for each row of the table that of its limit a step later, or else itself."""
        numbers = np.cumsum(self.cells).reshape(self.cells.shape) - 1
        numbers[:-1] = np.where(self.cells[1:], numbers[1:], numbers[:-1])
        return numbers[self.cells]

    def _append(self, half_planes: HalfPlanes) -> None:
        at = self._layout
        steps = half_planes.steps
        self.half_planes = half_planes
        H = np.zeros((len(steps), at.size))
        is_none = np.zeros(len(steps), dtype=bool)
        H[:, at.y] = half_planes.H
        self._terms_of_planes = np.abs(H)
        self._terms_of_planes[:, at.x] = (np.abs(H[:, None, at.y]) @ np.abs(self._C[steps]))[:, 0]
        self.H = np.vstack([self.H, H])
        self.steps = np.concatenate([self.steps, steps])
        self.columns = np.append(self.columns, np.full(len(steps), self._limits.of_obstacles))
        self.on_inputs = np.append(self.on_inputs, is_none)
        self.on_mean = np.append(self.on_mean, is_none)
        self.signals = self.signals.copy()
        np.logical_or.at(self.signals, steps, H != 0)

    def pick(self, table: NDArray[_Entry], of_planes: Array | float = 0) -> NDArray[_Entry]:
        """Return the rows' entries of a table like that of the limits, and then `of_planes`."""
        picked = table.take(self._in_table)
        if self.half_planes is None:
            return picked
        return np.concatenate([picked, np.full(len(self.half_planes.h), of_planes, picked.dtype)])

    def limits(self, conditions: Conditions) -> Array:
        """Return each row's limit."""
        if conditions.half_planes is None:
            return conditions.limits.take(self._in_table)
        return self.pick(conditions.limits, conditions.half_planes.h)

    def lifted(self, conditions: Conditions, rows: Mask) -> Conditions:
        """Return the conditions without a limit on these rows."""
        limits = np.where(rows, np.inf, self.limits(conditions))
        half_planes = conditions.half_planes
        table = conditions.limits.copy()
        table[self.cells] = limits[: self.from_table]
        if half_planes is not None:
            half_planes = half_planes._replace(h=limits[self.from_table :])
        return replace(conditions, limits=table, half_planes=half_planes)

    def as_table(self, values: Array | Mask) -> Array:
        """Return a table like that of the limits, with a value in each cell that is a row."""
        table = np.zeros(self.cells.shape)
        table[self.cells] = values[: self.from_table]
        return table

    def input_limits(self, table: Array, rows: Mask) -> InputLimits:
        """Return what a table limits the inputs of the steps 0…N−1 to, in these rows alone."""
        chosen = np.where(self.as_table(rows), table, np.inf)
        return self._limits.of_inputs(chosen[:-1])

    def values(self, signals: Array) -> Array:
        """Return the rows' values for signals of shape (steps + 1, signals)."""
        values = signals.dot(self._H_transposed).take(self._in_used)
        if self.half_planes is None:
            return values
        y = signals[self.half_planes.steps, self._layout.y]
        return np.concatenate([values, (self.half_planes.H * y).sum(axis=1)])

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix that gives the rows from the signals of all steps, stacked."""
        row, signal = np.nonzero(self.H)
        size = self.H.shape[1]
        entries = (self.H[row, signal], (row, self.steps[row] * size + signal))
        return scipy.sparse.csr_array(entries, shape=(len(self.H), len(self.cells) * size))

    def response(self, response: Array) -> Array:
        """Return the rows' response, exactly zero for a row on which the causes cancel."""
        with memory_for(3 * len(self.steps) * response.shape[2], self._what, FEWER_ROWS):
            if 2 * self.from_table >= self._used_cells.size:
                sums = (self._H @ response)[self._used_cells]
                terms = (self._terms @ np.abs(response))[self._used_cells]
            else:
                # Most limits are in force at few steps, and are not evaluated at the others.
                by_step = list(zip(self._used_cells, self._terms, response, strict=True))
                sums = np.vstack([self._H[used] @ signals for used, _, signals in by_step])
                terms = np.vstack(
                    [sizes[used] @ np.abs(signals) for used, sizes, signals in by_step]
                )
            if self.half_planes is not None:
                at_steps = response[self.half_planes.steps]
                H = self.H[self.from_table :, None]
                sums = np.vstack([sums, (H @ at_steps)[:, 0]])
                terms = np.vstack(
                    [terms, (self._terms_of_planes[:, None] @ np.abs(at_steps))[:, 0]]
                )
            return without_rounding(sums, terms)

    def sizes(self, magnitudes: Array) -> Array:
        """Return, for each row, the most that its limit's terms add up to at any step."""
        by_limit = (self._terms @ magnitudes[:, :, None]).max(axis=(0, 2))
        sizes = np.broadcast_to(by_limit, self._used_cells.shape)[self._used_cells]
        if self.half_planes is None:
            return sizes
        return np.concatenate([sizes, self._terms_of_planes @ magnitudes.max(axis=0)])

    def groups(self, spec: Spec) -> Groups | None:
        """Return the rows' separate chance constraints; None if the scope has only one."""
        if spec.scope == "horizon":
            return None
        planes = self.half_planes
        of_planes = slice(self.from_table, None)
        if spec.scope == "step":
            # An output belongs to the step of the input before it, and step 0's to the first.
            with_input = self._limits.with_input[self.columns]
            steps = np.where(with_input, self.steps, np.maximum(self.steps - 1, 0))
            steps[of_planes] = 0 if planes is None else planes.legs
            return Groups(steps, np.ones(len(steps)))
        risks = 1 - spec.confidences[self.columns]
        events = np.arange(len(risks))
        if planes is not None:
            events[of_planes] = self.from_table + planes.obstacles * len(self.cells) + planes.legs
        return Groups(events, risks / (1 - spec.confidence))

    def names(self) -> list[str]:
        """Return each row's limit and step, in words."""
        steps = (self._elapsed + self.steps).tolist()
        return [f"{label} at step {step}" for label, step in zip(self.labels(), steps, strict=True)]

    def labels(self) -> list[str]:
        """Return the name of each row's limit or obstacle."""
        labels = [self._limits.labels[column] for column in self.columns[: self.from_table]]
        planes = self.half_planes
        return (
            labels if planes is None else labels + [planes.map.names[i] for i in planes.obstacles]
        )
