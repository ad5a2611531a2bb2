"""The linear algebra of Newton's method for a long window: one banded system of all its steps.

Each step has the unknowns ``(λ, s, c)``: the multiplier of its dynamics, the state of the mean's
loop, and the input's offset. A step touches only its neighbours, so the system is banded.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from smpc.arrays import NO_LIMIT, Array, Indices, smallest
from smpc.chance.program import StepData
from smpc.chance.solvers.newton import Step, TailModel, modelled_limits, multiplier_ratio
from smpc.prediction.prediction import Prediction
from smpc.resources import check_memory


class BandedSystem:
    """A prediction's dynamics, weights and random rows, on the stacked ``(s, c)`` of all steps."""

    def __init__(self, prediction: Prediction) -> None:
        self.prediction = prediction
        loop = prediction.means.loop
        rows = prediction.rows
        count = len(loop.transition)
        states = loop.known
        nu = prediction.spec.plant.nu
        self._shape = (count, states + nu)
        # Each step's signals, from its ``(s, c)``.
        self._signals = np.concatenate(
            [loop.signals[:, :, :states], loop.signals @ loop.input_drives], axis=2
        )
        weighted = prediction.cost_factors @ self._signals
        self._weights = weighted.swapaxes(1, 2) @ weighted

        # The random rows, in deviations.
        random = prediction.noise.random
        width = states + nu
        steps = rows.steps[random]
        entries = (rows.H[random, None] @ self._signals[steps])[:, 0]
        entries /= prediction.noise.deviations[:, None]
        columns = steps[:, None] * width + np.arange(width)
        self.G = scipy.sparse.csr_array(
            (entries.ravel(), columns.ravel(), width * np.arange(len(steps) + 1)),
            shape=(len(steps), count * width),
        )
        self._squares = (entries[:, :, None] * entries[:, None]).reshape(len(steps), width**2)
        self._in_order = np.argsort(steps, kind="stable")
        self._first_rows = steps[self._in_order].searchsorted(np.arange(count + 1))

        # The rows of λ say that s₀ = 0 and s⁺ = A s + B c. LAPACK wants room above the band.
        block = states + width
        self._band = states + width - 1
        check_memory(8 * count * block**2, f"planning {count - 1:,} steps", "use a shorter horizon")
        self._template = np.zeros((3 * self._band + 1, count * block), order="F")
        first = block * np.arange(count)[:, None]
        of_lambda = first + np.arange(states)
        self._of_unknowns = first + np.arange(states, block)
        plant = np.concatenate(
            [loop.transition[:, :states, :states], loop.transition[:, :states] @ loop.input_drives],
            axis=2,
        )
        for i, j, values in (
            (of_lambda, self._of_unknowns[:, :states], 1.0),
            (of_lambda[1:, :, None], self._of_unknowns[:-1, None], -plant[:-1]),
        ):
            self._template[self._place(i, j)] = self._template[self._place(j, i)] = values
        self._blocks = self._place(self._of_unknowns[:, :, None], self._of_unknowns[:, None])
        # An input that is held has an offset that does nothing.
        held = self._of_unknowns[prediction.blocks.is_held, states:]
        self._held = self._place(held, held)

    def takes(self, data: StepData) -> bool:
        """Tell whether the unconstrained optimum is known, and inside the deterministic rows."""
        return data.free_optimum is not None and smallest(data.limits[data.noise.deterministic]) > 0

    def rows(self, data: StepData) -> "BandedRows":
        return BandedRows(self, data)

    def best_decision(self, gradient: Array) -> Array | None:
        """Return the v of least cost, given the cost's gradient in the signals at v = 0."""
        right_side = (gradient[:, None] @ self._signals).reshape(-1, 1) / -2
        solution = self.solve(np.zeros(self.G.shape[0]), 1.0, right_side)
        return None if solution is None else self.decision(solution[:, 0])

    def solve(self, curvature: Array, ridge: float, right_sides: Array) -> Array | None:
        """Return the optima of ``½ ridge cost + ½ Σ curvature (G x)² − right_sideᵀ x``.

        Both the right sides and the results are columns of stacked ``(s, c)``.
        """
        count, width = self._shape
        by_step = scipy.sparse.csr_array(
            (curvature[self._in_order], self._in_order, self._first_rows), (count, len(curvature))
        )
        matrix = self._template.copy(order="F")
        of_rows = (by_step @ self._squares).reshape(count, width, width)
        matrix[self._blocks] = self._weights + of_rows / ridge
        matrix[self._held] = 1.0
        right = np.zeros((matrix.shape[1], right_sides.shape[1]), order="F")
        right[self._of_unknowns.ravel()] = right_sides / ridge
        *_, solution, failed = lapack.dgbsv(self._band, self._band, matrix, right, True, True)
        return None if failed else solution[self._of_unknowns.ravel()]

    def cost(self, x: Array) -> float:
        """Return the weights' cost of stacked ``(s, c)``."""
        by_step = x.reshape(self._shape)
        return float(np.einsum("ti,tij,tj->", by_step, self._weights, by_step))

    def decision(self, x: Array) -> Array:
        """Return the prediction's v, from stacked ``(s, c)``."""
        prediction = self.prediction
        offsets = x.reshape(self._shape)[prediction.blocks.starts, prediction.means.loop.known :]
        return (offsets / prediction.input_sizes).ravel()

    def _place(self, i: Indices, j: Indices) -> tuple[Indices, Indices]:
        """Return where LAPACK's band storage has the entries (i, j)."""
        i, j = np.broadcast_arrays(i, j)
        return 2 * self._band + i - j, j


class BandedRows:
    """A system's random rows around the unconstrained optimum. The other rows are left out."""

    def __init__(self, system: BandedSystem, data: StepData) -> None:
        self._system = system
        self._noise = data.noise
        prediction = system.prediction
        self._h = np.minimum(data.noise.margins(data.limits), NO_LIMIT)
        self._modelled_h = modelled_limits(self._h)
        # The system's rows are in the model's own deviations.
        self._shrinking = prediction.noise.deviations / data.noise.deviations
        # A guess that is far too low only takes a few iterations to correct.
        self.cost_scale = max(prediction.noise_cost / prediction.window.steps, 1e-100)

    def margins(self, x: Array | None) -> Array:
        if x is None:
            return self._h
        prediction = self._system.prediction
        return self._h - self._noise.margins(prediction.rows.values(prediction.moved(x)))

    def keeps_deterministic_rows(self, x: Array) -> bool:
        return True

    def without_risk(self) -> None:
        return None

    def at_quantile(self, z: float) -> None:
        return None

    def multipliers(self, of_random: Array, of_deterministic: Array | None) -> Array:
        multipliers = np.zeros(len(self._noise.random))
        multipliers[self._noise.random] = 2 * of_random / self._noise.deviations
        return multipliers

    def step(self, plant: TailModel, saving: float | None) -> Step | None:
        system = self._system
        slack = self._modelled_h - plant.z
        shrinking = self._shrinking
        pulls = np.column_stack([plant.curvature * slack, plant.slope])
        right_sides = system.G.T @ (shrinking[:, None] * pulls)
        solutions = system.solve(shrinking**2 * plant.curvature, plant.ridge, right_sides)
        if solutions is None:
            return None
        centre, push = solutions.T
        ratio = multiplier_ratio(plant, saving, slack, right_sides[:, 1], centre, push)
        if ratio is None:
            return None
        x = centre - ratio * push
        margins = self._h - shrinking * (system.G @ x)
        return Step(system.decision(x), system.cost(x) / 2, margins, ratio)
