"""A nonlinear plant's equations as functions of many points at once, with their Jacobians.

A *point* is a row ``(x, u, w, t)``. CasADi differentiates the equations that it can trace, and
central differences serve for the others.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from smpc.arrays import Array, Mask
from smpc.cache import BoundedCache
from smpc.problem.differences import jacobians

# Runge-Kutta steps are halved until that changes the next state by less than this fraction.
_TOLERANCE, _MOST_SUBSTEPS = 2e-7, 1024
# Up to this many substeps, one flat expression is faster than a loop.
_MOST_EXPANDED = 32
_MOST_FUNCTIONS = 64


def probes(size: int) -> Array:
    """Return fixed points of many magnitudes and both signs, at which to look at equations."""
    rng = np.random.default_rng(0)
    magnitudes = np.repeat(10.0 ** np.arange(-2, 5), 3)[:, None] * rng.uniform(1, 10, (21, size))
    return np.vstack([magnitudes, magnitudes * rng.choice([-1, 1], magnitudes.shape)])


class Flow(ABC):
    """The map from a point to ``(x⁺, y)``. `period` is None if the equations are discrete."""

    def __init__(self, states: int, period: float | None) -> None:
        self._states, self._period = states, period

    def values(self, points: Array) -> Array:
        """Return ``(x⁺, y)``, shape (points, nx + ny)."""
        with np.errstate(all="ignore"):
            return self._refined(points)[0]

    def outputs(self, points: Array) -> Array:
        """Return y alone, which takes no integration."""
        with np.errstate(all="ignore"):
            return self._values(points, 0)[:, self._states :]

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """Return the values, and their Jacobians with respect to ``(x, u, w)``."""
        with np.errstate(all="ignore"):
            values, substeps = self._refined(points)
            return values, self._jacobians(points, substeps)

    @abstractmethod
    def feedthrough(self, count: int) -> Mask:
        """Return which outputs depend on which of the `count` inputs and disturbances."""

    @abstractmethod
    def _values(self, points: Array, substeps: int) -> Array:
        """Return the values by so many Runge-Kutta steps. For zero, x⁺ is the equation itself."""

    @abstractmethod
    def _jacobians(self, points: Array, substeps: int) -> Array: ...

    def _refined(self, points: Array) -> tuple[Array, int]:
        if self._period is None:
            return self._values(points, 0), 0
        x, substeps = slice(self._states), 4
        coarse = self._values(points, 2)
        while True:
            fine = self._values(points, substeps)
            sizes = np.abs(points[:, x]) + np.abs(fine[:, x])
            # A state that passes through zero is judged by its usual size.
            is_finite = np.isfinite(sizes).all(axis=1)
            if is_finite.any():
                sizes += np.median(sizes[is_finite], axis=0)
            errors = np.abs(fine - coarse)[:, x]
            is_pending = ~(errors <= _TOLERANCE * sizes).all(axis=1)
            if is_pending.any():
                # More steps cannot mend a point at which the equations are not defined.
                is_pending[is_pending] = np.isfinite(self._values(points[is_pending], 0)).all(1)
            if not is_pending.any():
                return fine, substeps
            if substeps >= _MOST_SUBSTEPS:
                # A jump in the equations is integrated slowly, and a stiff mode not at all.
                fine[is_pending & ~(errors <= 1e-2 * sizes).all(axis=1)] = math.nan
                return fine, substeps
            coarse, substeps = fine, 2 * substeps


def _runge_kutta(rate: Callable[[Any, Any], Any], x: Any, time: Any, step: float) -> Any:
    first = rate(x, time)
    second = rate(x + step / 2 * first, time + step / 2)
    third = rate(x + step / 2 * second, time + step / 2)
    fourth = rate(x + step * third, time + step)
    return x + step / 6 * (first + 2 * second + 2 * third + fourth)


class TracedFlow(Flow):
    """Equations that are a `casadi.Function` from a point to ``(x⁺ or ẋ, y)``."""

    def __init__(self, equations: casadi.Function, states: int, period: float | None) -> None:
        super().__init__(states, period)
        self.equations = equations
        self._functions: BoundedCache[casadi.Function] = BoundedCache(_MOST_FUNCTIONS)

    def symbolic(self, points: Array) -> casadi.Function:
        """Return the values as a CasADi function, which is accurate near these points."""
        with np.errstate(all="ignore"):
            _, substeps = self._refined(points)
        return self._function(substeps, False)

    def feedthrough(self, count: int) -> Mask:
        pattern = casadi.DM.ones(self.equations.jac_sparsity(0, 0)).full()
        return np.asarray(pattern[self._states :, self._states : self._states + count] != 0)

    def _values(self, points: Array, substeps: int) -> Array:
        return self._evaluated(points, substeps, False)

    def _jacobians(self, points: Array, substeps: int) -> Array:
        by_column = self._evaluated(points, substeps, True)
        return by_column.reshape(len(points), points.shape[1] - 1, -1).swapaxes(1, 2)

    def _evaluated(self, points: Array, substeps: int, differentiated: bool) -> Array:
        function, count = self._function(substeps, differentiated), len(points)
        mapped = self._functions.get((substeps, differentiated, count), lambda: function.map(count))
        # A buffer spares the conversions, which take longer than the equations.
        points = np.array(points, order="C")
        results = np.empty((len(points), mapped.size1_out(0)))
        buffer, evaluate = mapped.buffer()
        buffer.set_arg(0, points.ravel().data)
        buffer.set_res(0, results.ravel().data)
        evaluate()
        return results

    def _function(self, substeps: int, differentiated: bool) -> casadi.Function:
        def build() -> casadi.Function:
            point = casadi.MX.sym("point", self.equations.size1_in(0))
            values = self.equations(point)
            if substeps:
                end = self._substep(substeps).fold(substeps)(point)
                values = casadi.vertcat(end[: self._states], values[self._states :])
            if differentiated:
                values = casadi.vec(casadi.jacobian(values, point)[:, : point.numel() - 1])
            function = casadi.Function("flow", [point], [casadi.densify(values)])
            is_flat = substeps <= _MOST_EXPANDED and self.equations.is_a("SXFunction")
            return function.expand() if is_flat else function

        return self._functions.get((substeps, differentiated), build)

    def _substep(self, substeps: int) -> casadi.Function:
        assert self._period is not None
        point, step = casadi.MX.sym("point", self.equations.size1_in(0)), self._period / substeps
        x, held, time = casadi.vertsplit(point, [0, self._states, point.numel() - 1, point.numel()])

        def rate(state: casadi.MX, now: casadi.MX) -> casadi.MX:
            return self.equations(casadi.vertcat(state, held, now))[: self._states]

        following = casadi.vertcat(_runge_kutta(rate, x, time, step), held, time + step)
        return casadi.Function("substep", [point], [following])


class NumericFlow(Flow):
    """Equations that are a Python function of one point, which returns ``(x⁺ or ẋ, y)``."""

    def __init__(
        self, equations: Callable[[Array], Array], states: int, outputs: int, period: float | None
    ) -> None:
        super().__init__(states, period)
        self._equations, self._size = equations, states + outputs

    def feedthrough(self, count: int) -> Mask:
        points = probes(self._states + count + 1)
        y = self.outputs(points)
        feeds = np.zeros((y.shape[1], count), dtype=bool)
        for index in range(count):
            moved = points.copy()
            moved[:, self._states + index] *= 1.5
            changed = self.outputs(moved)
            feeds[:, index] = ((changed < y) | (changed > y)).any(axis=0)
        return feeds

    def _values(self, points: Array, substeps: int) -> Array:
        values = self._at_each(points)
        if substeps:
            assert self._period is not None
            x, held, time = np.split(points, [self._states, -1], axis=1)
            step = self._period / substeps

            def rate(state: Array, now: Array) -> Array:
                return self._at_each(np.hstack([state, held, now]))[:, : self._states]

            for done in range(substeps):
                x = _runge_kutta(rate, x, time + done * step, step)
            values[:, : self._states] = x
        return values

    def _jacobians(self, points: Array, substeps: int) -> Array:
        def at_their_times(moved: Array) -> Array:
            times = np.repeat(points[:, -1], len(moved) // len(points))
            return self._values(np.column_stack([moved, times]), substeps)

        return jacobians(at_their_times, points[:, :-1])

    def _at_each(self, points: Array) -> Array:
        values = np.full((len(points), self._size), math.nan)
        for index in np.flatnonzero(np.isfinite(points).all(axis=1)):
            try:
                values[index] = self._equations(points[index])
            except (ArithmeticError, ValueError):
                # Python's math raises where NumPy gives NaN.
                continue
        return values
