"""A nonlinear plant's equations as functions of many points at once, with their Jacobians.

A *point* is a row ``(x, u, w, p, t)``. CasADi differentiates the equations that it can trace, and
central differences serve for the others. A point at which the equations fail gives NaN, and leaves
the other points alone.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from smpc.arrays import Array, Indices, Mask, Symbolic, jacobians, steps_for
from smpc.errors import InputError
from smpc.model.delays import WHOLE_STEP, Stretch, Wiring
from smpc.model.vectorised import vectorised
from smpc.resources import BoundedCache

# Runge-Kutta steps are halved until that changes the next state by less than this fraction.
TOLERANCE = 2e-7
_MOST_SUBSTEPS = 1024
# Up to about this many operations, one flat expression is faster than a loop over substeps.
_MOST_EXPANDED = 100_000
_MOST_FUNCTIONS = 256
_MANY_POINTS = 400
# Where there is no derivative, as at an empty tank, the Jacobians are those this far away.
_NUDGE = 1e-6
# About the seconds of a call to a user's function, and of one of CasADi's scalar operations.
_PYTHON_CALL = 2e-5
_OPERATION = 2e-9
#: In place of a number of substeps, this asks for y alone.
OUTPUTS_ONLY = -1


class Flow(ABC):
    """The map from a point to ``(x⁺, y)``. `period` is None if the equations are discrete.

    Attributes
    ----------
    feedthrough : (ny, any) bool ndarray
        Which outputs depend on which entries of ``(u, w, p)``.
    stretches : tuple of Stretch
        Those over which continuous equations are integrated, one after another.
    """

    depends_on_time = True

    def __init__(
        self, states: int, period: float | None, feedthrough: Mask, stretches: tuple[Stretch, ...]
    ) -> None:
        self._states = states
        self.period = period
        self.feedthrough = feedthrough
        self.stretches = stretches

    @property
    def traced(self) -> "TracedFlow | None":
        """This flow, if CasADi has its equations."""
        return None

    def has_products(self, first: slice, second: slice) -> bool:
        """Tell whether the Jacobians in one part of a point may depend on another part."""
        return True

    def values(self, points: Array, tolerance: float = TOLERANCE) -> Array:
        """Return ``(x⁺, y)``, shape (points, nx + ny)."""
        with np.errstate(all="ignore"):
            return self._refined(points, tolerance)[0]

    def seconds(self, points: Array, tolerance: float) -> float:
        """Return about how long the `values` of these points take, from their number of steps."""
        with np.errstate(all="ignore"):
            substeps = self._refined(points, tolerance)[1]
        calls = float((2 + 8 * len(self.stretches) * substeps).sum())
        if (flow := self.traced) is None:
            return calls * _PYTHON_CALL
        kind = 1 if flow.equations.is_a("SXFunction") else 20
        return calls * kind * _OPERATION * int(flow.equations.n_instructions())

    def outputs(self, points: Array) -> Array:
        """Return y alone, which takes no integration."""
        with np.errstate(all="ignore"):
            return self.by_substeps(points, OUTPUTS_ONLY)[:, self._states :]

    def linearised(self, points: Array, outputs_only: bool = False) -> tuple[Array, Array]:
        """Return the values, and their Jacobians with respect to ``(x, u, w, p)``."""
        with np.errstate(all="ignore"):
            if outputs_only:
                values = self.by_substeps(points, OUTPUTS_ONLY)
                substeps = np.full(len(points), OUTPUTS_ONLY)
            else:
                values, substeps = self._refined(points)
                # Jacobians need fewer digits than values, which a quarter of many substeps gives.
                substeps = np.where(substeps > 16, np.maximum(substeps // 4, 16), substeps)
                if self.period is not None:
                    substeps = np.maximum(substeps, _substeps_for_modes(self.fastest_modes(points)))
            derivatives = np.empty((*values.shape, points.shape[1] - 1))
            for count in np.unique(substeps).tolist():
                these = substeps == count
                _, derivatives[these] = self.smooth_points(points[these], values[these], count)
        return values, derivatives

    def fastest_modes(self, points: Array) -> Array:
        """Return about the size of each point's largest eigenvalue, times the period."""
        assert self.period is not None
        with np.errstate(all="ignore"):
            derivatives = (
                self.period * self.jacobians_at(points, 0)[:, : self._states, : self._states]
            )
            power = np.linalg.matrix_power(derivatives, 8)
            # An entry times its mirror image does not depend on the states' units.
            sizes = np.abs(power * power.swapaxes(1, 2)).sum(axis=(1, 2)) ** (1 / 16)
        return np.nan_to_num(sizes, nan=0.0, posinf=0.0)

    def smooth_points(self, points: Array, values: Array, substeps: int) -> tuple[Array, Array]:
        """Return the points, nudged off any place without a derivative, and their Jacobians."""
        derivatives = self.jacobians_at(points, substeps)
        smooth = points.copy()
        for side in (1, -1):
            is_rough = ~np.isfinite(derivatives).all(axis=(1, 2)) & np.isfinite(values).all(axis=1)
            if not is_rough.any():
                break
            sizes = np.abs(points[:, :-1]).max(axis=0)
            sizes[: self._states] += np.abs(values[is_rough, : self._states]).max(axis=0)
            nudge = side * _NUDGE * np.where(sizes > 0, sizes, 1.0)
            smooth[is_rough] = points[is_rough] + np.r_[nudge, 0.0]
            derivatives[is_rough] = self.jacobians_at(smooth[is_rough], substeps)
        return smooth, derivatives

    @abstractmethod
    def with_delay_lines(self, wiring: Wiring) -> "Flow":
        """Return the flow whose state ends with these delay lines."""

    @abstractmethod
    def by_substeps(self, points: Array, substeps: int) -> Array:
        """Return the values by so many Runge-Kutta steps. For zero, x⁺ is the equation itself."""

    @abstractmethod
    def jacobians_at(self, points: Array, substeps: int) -> Array: ...

    def _refined(self, points: Array, tolerance: float = TOLERANCE) -> tuple[Array, Indices]:
        """Return the values, and the substeps that each point has needed."""
        counts = np.zeros(len(points), dtype=np.intp)
        if self.period is None:
            return self.by_substeps(points, 0), counts
        x = slice(self._states)
        substeps = 2
        values = self.by_substeps(points, 1)
        pending = np.arange(len(points))
        usual = None
        while True:
            coarse = values[pending]
            fine = self.by_substeps(points[pending], substeps)
            values[pending] = fine
            counts[pending] = substeps
            sizes = np.abs(points[pending, x]) + np.abs(fine[:, x])
            if usual is None:
                # A state that passes through zero is judged by its usual size.
                sound = np.abs(points[np.isfinite(points).all(axis=1), x])
                usual = 2 * np.sort(sound, axis=0)[len(sound) // 2] if len(sound) else 0.0
            errors = np.abs(fine - coarse)[:, x]
            sizes = sizes + usual
            is_pending = ~(errors <= tolerance * sizes).all(axis=1)
            if np.isnan(errors).any():
                # More steps cannot mend a point at which the equations are not defined.
                is_pending &= np.isfinite(self.by_substeps(points[pending], 0)).all(axis=1)
            if not is_pending.any():
                return values, counts
            if substeps >= _MOST_SUBSTEPS:
                # A jump in the equations is integrated slowly, and a stiff mode not at all.
                values[pending[is_pending & ~(errors <= 1e-2 * sizes).all(axis=1)]] = math.nan
                return values, counts
            pending = pending[is_pending]
            substeps = 2 * substeps


def _substeps_for_modes(fastest: Array) -> Indices:
    """Return enough substeps for the Jacobians: a mode at rest does not show in the values.

    Slow modes must be accurate, and fast ones, which die out within the step, only stable.
    """
    needed = np.clip(np.minimum(8 * fastest, np.maximum(16, fastest / 2)), 1, _MOST_SUBSTEPS)
    return (2 ** np.ceil(np.log2(needed))).astype(np.intp)


def _runge_kutta(rate: Callable[[Any, Any], Any], x: Any, time: Any, step: float) -> Any:
    first = rate(x, time)
    second = rate(x + step / 2 * first, time + step / 2)
    third = rate(x + step / 2 * second, time + step / 2)
    fourth = rate(x + step * third, time + step)
    return x + step / 6 * (first + 2 * second + 2 * third + fourth)


class Equations(NamedTuple):
    """Python functions of one point."""

    update: Callable[[Array], Array]
    output: Callable[[Array], Array]


class _Delayed(NamedTuple):
    """A plant's own equations, at the points of the plant with its delay lines."""

    own: Equations
    wiring: Wiring

    def update(self, point: Array) -> Array:
        return np.r_[self.own.update(point[self.wiring.reads]), self.wiring.updates @ point]

    def output(self, point: Array) -> Array:
        return self.own.output(point[self.wiring.reads])


class NumericFlow(Flow):
    """Equations that can only be called, one point at a time."""

    def __init__(
        self,
        equations: Equations,
        states: int,
        period: float | None,
        feedthrough: Mask,
        stretches: tuple[Stretch, ...] = WHOLE_STEP,
    ) -> None:
        super().__init__(states, period, feedthrough, stretches)
        self.equations = equations

    def with_delay_lines(self, wiring: Wiring) -> "NumericFlow":
        delayed = _Delayed(self.equations, wiring)
        feedthrough = self.feedthrough & (wiring.reads[self._states : -1] >= wiring.states)
        equations = Equations(delayed.update, delayed.output)
        return NumericFlow(equations, wiring.states, self.period, feedthrough, wiring.stretches)

    def by_substeps(self, points: Array, substeps: int) -> Array:
        update, output = self.equations
        x, held, time = np.split(points, [self._states, -1], axis=1)

        def rate(state: Array, now: Array) -> Array:
            return at_each(update, np.hstack([state, held, now]), self._states)

        if substeps == 0:
            x = rate(x, time)
        for start, length, sources in self.stretches if substeps > 0 else ():
            assert self.period is not None
            step = length * self.period / substeps
            for done in range(substeps):
                x = _runge_kutta(rate, x, time + start * self.period + done * step, step)
            x = x if sources is None else np.hstack([x, held])[:, sources]
        return np.hstack([x, at_each(output, points, len(self.feedthrough))])

    def jacobians_at(self, points: Array, substeps: int) -> Array:
        def at_times(times: Array) -> Callable[[Array], Array]:
            return lambda moved: self.by_substeps(
                np.column_stack([moved, np.repeat(times, len(moved) // len(times))]), substeps
            )

        steps = steps_for(at_times(points[:1, -1]), points[:, :-1])
        return jacobians(at_times(points[:, -1]), points[:, :-1], steps)


def at_each(function: Callable[[Array], Array], points: Array, size: int) -> Array:
    """Return a Python function's values at each point, and NaN where it has none."""
    values = np.full((len(points), size), math.nan)
    for index in np.flatnonzero(np.isfinite(points).all(axis=1)):
        try:
            values[index] = function(points[index])
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            # Python's math raises where NumPy gives NaN.
            continue
    return values


class TracedFlow(Flow):
    """Equations that are a `casadi.Function` from a point to ``(x⁺ or ẋ, y)``.

    If they were traced from a Python function, that is the `original`. It may tell a symbol from a
    number in ways that raise nothing, so one point of each call is checked against it, and if they
    differ it takes over.
    """

    def __init__(
        self,
        equations: casadi.Function,
        states: int,
        period: float | None,
        original: Equations | None = None,
        stretches: tuple[Stretch, ...] = WHOLE_STEP,
    ) -> None:
        #: Which of the equations depend on which entries of a point.
        self.pattern: Mask = casadi.DM.ones(equations.jac_sparsity(0, 0)).full() != 0
        super().__init__(states, period, self.pattern[states:, states:-1], stretches)
        self.depends_on_time = bool(self.pattern[:, -1].any())
        self.equations = equations
        self._is_trusted = True
        self._original = original and NumericFlow(
            original, states, period, self.feedthrough, stretches
        )
        self._functions: BoundedCache[casadi.Function] = BoundedCache(_MOST_FUNCTIONS)

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot be pickled, and the trace can.
        kept = {"_original": None} if self._is_trusted else {}
        return vars(self) | kept | {"_functions": BoundedCache(_MOST_FUNCTIONS)}

    @property
    def traced(self) -> "TracedFlow | None":
        return self if self._is_trusted else None

    def symbol(self, size: int) -> Symbolic:
        """Return a column of the equations' own kind of symbols."""
        return (casadi.SX if self.equations.is_a("SXFunction") else casadi.MX).sym("point", size)

    def with_delay_lines(self, wiring: Wiring) -> "TracedFlow":
        point = self.symbol(wiring.updates.shape[1])
        nx = self._states
        own = self.equations(point[wiring.reads.tolist()])
        lines = casadi.sparsify(wiring.updates)
        values = casadi.densify(casadi.vertcat(own[:nx], lines @ point, own[nx:]))
        equations = casadi.Function("equations", [point], [values])
        original = self._original.with_delay_lines(wiring).equations if self._original else None
        return TracedFlow(equations, wiring.states, self.period, original, wiring.stretches)

    def has_products(self, first: slice, second: slice) -> bool:
        sizes = [first.stop, second.stop - second.start, self.pattern.shape[1] - second.stop]
        parts = [self.symbol(size) for size in sizes]
        (values,) = self.equations.call([casadi.vertcat(*parts)], True, False)
        return bool(casadi.depends_on(casadi.jacobian(values, parts[1]), parts[0]))

    def is_affine(self, in_dynamics: Mask, in_outputs: Mask) -> bool:
        """Tell whether the dynamics and the outputs are affine in w, p and these of ``(x, u)``."""
        symbols = [self.symbol(1) for _ in range(self.pattern.shape[1])]
        (values,) = self.equations.call([casadi.vertcat(*symbols)], True, False)
        parts = casadi.vertsplit(values, [0, self._states, len(self.pattern)])
        for part, mask in zip(parts, (in_dynamics, in_outputs), strict=True):
            chosen = [*itertools.compress(symbols, mask), *symbols[len(mask) : -1]]
            if chosen:
                variables = casadi.vertcat(*chosen)
                slopes = casadi.jacobian(part, variables)
                # A step, as in floor or sign, has no slope to show it.
                if casadi.depends_on(slopes, variables) or not self._is_smooth():
                    return False
        return True

    def _is_smooth(self) -> bool:
        point = casadi.SX.sym("point", self.pattern.shape[1])
        return self.equations.is_a("SXFunction") and bool(self.equations(point).is_smooth())

    def proportional_outputs(self) -> Mask:
        """Return, by output and state, where the output is affine in that state alone."""
        point = self.symbol(self.pattern.shape[1])
        nx = self._states
        (values,) = self.equations.call([point], True, False)
        is_curved = np.array(casadi.which_depends(values[nx:], point, 2, True))
        return self.pattern[nx:, :nx] & (~is_curved & (self.pattern[nx:].sum(axis=1) == 1))[:, None]

    def dependence(self) -> Mask:
        """Return which of ``(x⁺, y)`` may depend on which entries of a point."""
        pattern = self.pattern.copy()
        nx = self._states
        if self.period is None:
            return pattern
        pattern[:nx, :nx] |= np.eye(nx, dtype=bool)
        for _ in range(nx.bit_length()):
            pattern[:nx] |= pattern[:nx, :nx] @ pattern[:nx]
        so_far = np.eye(pattern.shape[1], dtype=bool)
        for stretch in self.stretches:
            so_far[:nx] = pattern[:nx] @ so_far
            so_far[:nx] = so_far[slice(nx) if stretch.sources is None else stretch.sources]
        return np.vstack([so_far[:nx], pattern[nx:]])

    def by_substeps(self, points: Array, substeps: int) -> Array:
        if self._original is not None and not self._is_trusted:
            return self._original.by_substeps(points, substeps)
        return self._evaluated(points, substeps, False)

    def _refined(self, points: Array, tolerance: float = TOLERANCE) -> tuple[Array, Indices]:
        if self._original is not None and self._is_trusted:
            own, expected = (flow.by_substeps(points[:1], 0) for flow in (self, self._original))
            allowed = 1e-9 * (np.abs(expected) + np.abs(expected).max())
            self._is_trusted = not (np.abs(own - expected) > allowed).any()
        return super()._refined(points, tolerance)

    def jacobians_at(self, points: Array, substeps: int) -> Array:
        if self._original is not None and not self._is_trusted:
            return self._original.jacobians_at(points, substeps)
        by_column = self._evaluated(points, substeps, True)
        return by_column.reshape(len(points), points.shape[1] - 1, -1).swapaxes(1, 2)

    def _evaluated(self, points: Array, substeps: int, differentiated: bool) -> Array:
        function = self.function(substeps, differentiated)
        count = len(points)
        results = np.full((count, function.size1_out(0)), math.nan)
        is_finite = np.isfinite(points).all(axis=1)
        if not is_finite.all():
            if is_finite.any():
                results[is_finite] = self._evaluated(points[is_finite], substeps, differentiated)
            return results
        if count >= _MANY_POINTS and not differentiated:
            by_numpy = self._functions.get(("numpy", substeps), lambda: vectorised(function))
            if by_numpy is not None:
                return np.asarray(by_numpy(points))
        mapped = self._functions.get((substeps, differentiated, count), lambda: function.map(count))
        # A buffer spares the conversions, which take longer than the equations.
        points = np.array(points, order="C")
        buffer, evaluate = mapped.buffer()
        buffer.set_arg(0, points.ravel().data)
        buffer.set_res(0, results.ravel().data)
        try:
            evaluate()
            if buffer.ret() == 0:
                return results
        except RuntimeError:
            pass
        # CasADi stops at the first point that fails, and does not say which it was.
        if count == 1:
            return np.full_like(results, math.nan)
        halves = np.array_split(points, 2)
        return np.vstack([self._evaluated(half, substeps, differentiated) for half in halves])

    def function(self, substeps: int, differentiated: bool = False) -> casadi.Function:
        """Return `by_substeps` for one point, or its Jacobian column by column."""

        def build() -> casadi.Function:
            point = casadi.MX.sym("point", self.equations.size1_in(0))
            x, y = casadi.vertsplit(self.equations(point), [0, self._states, len(self.pattern)])
            if substeps == OUTPUTS_ONLY:
                x = point[: self._states]
            elif substeps:
                x = self._integrated(point, substeps)
            values = casadi.vertcat(x, y)
            if differentiated:
                values = casadi.vec(casadi.jacobian(values, point)[:, : point.numel() - 1])
            function = casadi.Function("flow", [point], [casadi.densify(values)])
            if not self.equations.is_a("SXFunction"):
                return function
            work = 4 * substeps * len(self.stretches) * self.equations.n_instructions()
            work *= point.numel() if differentiated else 1
            return function.expand() if work <= _MOST_EXPANDED else function

        return self._functions.get((substeps, differentiated), build)

    def _integrated(self, point: casadi.MX, substeps: int) -> casadi.MX:
        assert self.period is not None
        for _, length, sources in self.stretches:
            point = self._substep(length * self.period / substeps).fold(substeps)(point)
            if sources is not None:
                point = casadi.vertcat(point[sources.tolist()], point[self._states :])
        return point[: self._states]

    def _substep(self, step: float) -> casadi.Function:
        point = casadi.MX.sym("point", self.equations.size1_in(0))
        x, held, time = casadi.vertsplit(point, [0, self._states, point.numel() - 1, point.numel()])

        def rate(state: casadi.MX, now: casadi.MX) -> casadi.MX:
            return self.equations(casadi.vertcat(state, held, now))[: self._states]

        following = casadi.vertcat(_runge_kutta(rate, x, time, step), held, time + step)
        function = casadi.Function("substep", [point], [following])
        return function.expand() if self.equations.is_a("SXFunction") else function
