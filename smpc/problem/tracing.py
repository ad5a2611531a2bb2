"""From a python-control system to a `Flow`, traced by CasADi where that gives the same numbers."""

import warnings
from functools import partial
from typing import Any

import casadi
import numpy as np

from smpc.arrays import Array, Indices
from smpc.errors import InputError
from smpc.problem.flow import Flow, NumericFlow, TracedFlow


def probes(size: int) -> Array:
    """Return fixed points of many magnitudes and both signs, at which to look at equations."""
    rng = np.random.default_rng(0)
    magnitudes = np.repeat([0.3, 3.0, 300.0], 4)[:, None] * rng.uniform(0.5, 1.5, (12, size))
    return np.vstack([magnitudes, magnitudes * rng.choice([-1, 1], magnitudes.shape)])


def flow_of(sys: Any, inputs: list[int], period: float | None) -> Flow:
    """Return the flow whose points hold the system's `inputs` in that order."""
    nx, size = sys.nstates, sys.nstates + len(inputs) + 1
    columns = nx + np.argsort(inputs)
    equations, points = partial(_equations, sys, columns), probes(size)
    numeric = NumericFlow(equations, nx, sys.noutputs, period)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        _check_sizes(sys, equations, points)
        traced = _traced(sys, columns, size)
        if traced is None:
            return numeric
        expected = NumericFlow(equations, nx, sys.noutputs, None).values(points)
    # Some functions, such as those of math, turn a symbol into NaN without complaint.
    is_defined = np.isfinite(expected).all(axis=1)
    found = TracedFlow(traced, nx, None).values(points)
    if is_defined.any() and np.allclose(found[is_defined], expected[is_defined], 1e-9, 1e-12):
        return TracedFlow(traced, nx, period)
    return numeric


def _equations(sys: Any, columns: Indices, point: Array) -> Array:
    x, u, time = point[: sys.nstates].copy(), point[columns], point[-1]
    return np.concatenate([sys.dynamics(time, x, u), sys.output(time, x, u)])


def _check_sizes(sys: Any, equations: Any, points: Array) -> None:
    for point in points:
        try:
            count = len(equations(point))
        except (ArithmeticError, ValueError):
            continue
        if count != sys.nstates + sys.noutputs:
            raise InputError(
                f"the functions of sys must return {sys.nstates} states and {sys.noutputs} "
                f"outputs, but return {count} values in all"
            )
        return


def _traced(sys: Any, columns: Indices, size: int) -> casadi.Function | None:
    symbols = casadi.SX.sym("point", size)
    point = np.empty(size, dtype=object)
    for index in range(size):
        point[index] = symbols[index]
    x, u, time = point[: sys.nstates], point[columns], point[-1]
    try:
        following = sys.updfcn(time, x.copy(), u.copy(), sys.params)
        y = x if sys.outfcn is None else sys.outfcn(time, x.copy(), u.copy(), sys.params)
        values = casadi.vertcat(_column(following), _column(y))
        return casadi.Function("equations", [symbols], [values])
    # A user's function may fail on a symbol in any way at all.
    except Exception:
        return None


def _column(values: Any) -> casadi.SX:
    if isinstance(values, np.ndarray):
        values = values.ravel().tolist()
    return casadi.SX(casadi.vertcat(*values) if isinstance(values, list | tuple) else values)
