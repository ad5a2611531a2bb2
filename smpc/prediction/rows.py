"""The limits over one window, as one list of rows on the stacked signals."""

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
from smpc.problem.spec import Spec
from smpc.resources import FEWER_ROWS, check_memory, memory_for

_Entry = TypeVar("_Entry", bound=np.generic)


class ConstraintRows:
    """The cells of the table of limits that a window must keep, in order of step, and any more.

    Attributes
    ----------
    cells : (steps + 1, columns) bool ndarray
        Which cells are rows.
    from_table : int
        Their number. The window's added rows follow them.
    steps, columns : (rows,) int ndarray
        Each row's cell.
    H : (rows, signals) ndarray
        Each row's weights on the signals of its step.
    on_inputs, on_mean : (rows,) bool ndarray
    variances : (rows,) ndarray
        What each row has besides the plant's noise.
    signals : (steps + 1, signals) bool ndarray
        Which signals, by step, some row of the chance constraint depends on.
    """

    def __init__(self, window: Window, cells: Mask | None = None) -> None:
        self._limits = limits = window.spec.limits
        self._elapsed = window.elapsed
        self.added = added = window.added
        plant = window.spec.plant
        at = plant.layout
        matrices = plant.over(window.start, window.steps + 1)
        self.cells = _cells_of(window) if cells is None else cells
        self._in_table = np.flatnonzero(self.cells)
        self.from_table = len(self._in_table)
        self._what = f"predicting {self.from_table:,} limits over {window.steps:,} steps"
        check_memory(
            self.from_table * at.size * (3 + plant.ny * (plant.steps > 1)), self._what, FEWER_ROWS
        )

        self.steps, self.columns = np.nonzero(self.cells)
        self.H = limits.H[self.columns]
        self.variances = np.zeros(self.from_table)
        if added is not None:
            self.steps = np.append(self.steps, added.steps)
            self.columns = np.append(self.columns, np.full(len(added.h), limits.added_column))
            self.H = np.vstack([self.H, added.H @ np.eye(at.size)[at.y]])
            self.variances = np.append(self.variances, added.variances)
        self.on_inputs = limits.on_inputs[self.columns]
        self.on_mean = limits.on_mean[self.columns]
        self.signals = np.zeros((len(self.cells), at.size), dtype=bool)
        self._row_of_term, signal = _entries(self.H)
        is_random = ~self.on_mean[self._row_of_term]
        self.signals[self.steps[self._row_of_term[is_random]], signal[is_random]] = True

        self._shown = window.shown
        if plant.steps == 1:
            self._terms = limits.terms(self.H, matrices.C[0], matrices.D[0])
        else:
            of_steps = matrices.C[self.steps], matrices.D[self.steps]
            self._terms = limits.terms(self.H[:, None], *of_steps)[:, 0]
        #: Gives the rows from the signals of all steps, stacked.
        self.matrix = self._on_all_steps(self.H)
        self._weights = self.matrix.data
        self._places = self.matrix.indices.astype(np.intp)
        self._matrix_of_terms = self._on_all_steps(self._terms)

    def _on_all_steps(self, weights: Array) -> scipy.sparse.csr_array:
        count, size = weights.shape
        row, signal = _entries(weights)
        starts = row.searchsorted(np.arange(count + 1))
        entries = (weights[row, signal], self.steps[row] * size + signal, starts)
        return scipy.sparse.csr_array(entries, shape=(count, len(self.cells) * size))

    @property
    def owners(self) -> Indices:
        """A number for the limit that each row belongs to."""
        if self.added is None:
            return self.columns
        return np.append(self.columns[: self.from_table], self.cells.shape[1] + self.added.owners)

    def next_rows(self) -> Indices:
        """Return for each row of the table that of its limit a step later, or else itself."""
        numbers = np.cumsum(self.cells).reshape(self.cells.shape) - 1
        numbers[:-1] = np.where(self.cells[1:], numbers[1:], numbers[:-1])
        return numbers[self.cells]

    def pick(self, table: NDArray[_Entry], of_added: Array | float = 0) -> NDArray[_Entry]:
        """Return the rows' entries of a table like that of the limits, and then `of_added`."""
        picked = table.take(self._in_table)
        return np.append(picked, np.full(len(self.H) - len(picked), of_added, picked.dtype))

    def limits(self, conditions: Conditions) -> Array:
        """Return each row's limit."""
        limits = conditions.limits.take(self._in_table)
        return limits if conditions.added is None else np.append(limits, conditions.added.h)

    def moved(self, conditions: Conditions, moves: Array) -> Conditions:
        """Return the conditions with each row's limit so much wider."""
        limits = self.limits(conditions) + moves
        table = conditions.limits.copy()
        table[self.cells] = limits[: self.from_table]
        added = conditions.added and replace(conditions.added, h=limits[self.from_table :])
        return replace(conditions, limits=table, added=added)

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
        # For a few rows this is several times quicker than SciPy's product.
        terms = self._weights * signals.take(self._places)
        return np.bincount(self._row_of_term, terms, len(self.H)).astype(float, copy=False)

    def response(self, response: Array) -> Array:
        """Return the rows' response, exactly zero for a row on which the causes cancel.

        `response` has all signals, or those that the window shows.
        """
        matrix = self.matrix
        terms = self._matrix_of_terms
        if response.shape[1] < self.H.shape[1]:
            assert self._shown is not None
            matrix, terms = (
                each[:, np.tile(self._shown, len(response))] for each in (matrix, terms)
            )
        stacked = response.reshape(matrix.shape[1], response.shape[2])
        with memory_for(3 * len(self.H) * response.shape[2], self._what, FEWER_ROWS):
            return without_rounding(matrix @ stacked, terms @ np.abs(stacked))

    def magnitudes(self, stacked: Array) -> Array:
        """Return the size of the terms in each row, for each cause of the stacked signals."""
        return np.asarray(self._matrix_of_terms @ np.abs(stacked))

    def sizes(self, magnitudes: Array) -> Array:
        """Return, for each row, the most that its terms add up to, at any steps."""
        return self._terms @ magnitudes.max(axis=0)

    def groups(self, spec: Spec) -> Groups | None:
        """Return the rows' separate chance constraints; None if the scope has only one."""
        if spec.scope == "horizon":
            return None
        # An output belongs to the step of the input before it, and step 0's to the first.
        with_input = self._limits.with_input[self.columns]
        steps = np.where(with_input, self.steps, np.maximum(self.steps - 1, 0))
        events = np.arange(len(steps))
        if (added := self.added) is not None:
            steps[self.from_table :] = added.event_steps
            of_added = added.owners * len(self.cells) + added.event_steps
            events[self.from_table :] = self.from_table + of_added
        if spec.scope == "step":
            return Groups(steps, np.ones(len(steps)))
        return Groups(events, (1 - spec.confidences[self.columns]) / (1 - spec.confidence))

    def names(self) -> list[str]:
        """Return each row's limit and step, in words."""
        steps = (self._elapsed + self.steps).tolist()
        return [f"{label} at step {step}" for label, step in zip(self.labels(), steps, strict=True)]

    def labels(self) -> list[str]:
        """Return the name of each row's limit."""
        labels = [self._limits.labels[column] for column in self.columns[: self.from_table]]
        if (added := self.added) is None:
            return labels
        return labels + [added.labels[owner] for owner in added.owners]


def _cells_of(window: Window) -> Mask:
    """Return the cells that are set, and that belong to the window's joint event."""
    plant = window.spec.plant
    limits = window.spec.limits
    feedthrough = at_time(plant.feedthrough, window.start)
    if window.elapsed > 0:
        # Within a mission, this step's noise has yet to decide the outputs it feeds through.
        feedthrough = np.hstack([feedthrough, plant.at(window.start).Dw])
    in_force = limits.in_force(window.steps, feedthrough)
    in_force[-1] |= limits.on_mean
    return np.asarray(np.isfinite(window.limits) & in_force)


def _entries(matrix: Array) -> tuple[Indices, Indices]:
    """Return what `np.nonzero` does, several times as quickly."""
    return np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
