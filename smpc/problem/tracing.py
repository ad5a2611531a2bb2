"""From a python-control system to a `Flow`, traced by CasADi where that gives the same numbers."""

import operator
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import casadi
import numpy as np

from smpc.arrays import Array, Indices
from smpc.errors import InputError
from smpc.problem.flow import Flow, NumericFlow, TracedFlow, probes


class _Symbol:
    """A CasADi scalar that takes arithmetic and NumPy's functions, and never becomes a number.

    CasADi's own turns into NaN for `float` and `math`, which would silently decide a branch.
    """

    def __init__(self, expression: casadi.SX) -> None:
        self.expression = expression

    def __bool__(self) -> NoReturn:
        raise TypeError("a symbol has no truth value")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("a symbol has no value to compare")


def _expression(value: Any) -> casadi.SX:
    return value.expression if isinstance(value, _Symbol) else casadi.SX(float(value))


def _method(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if any(isinstance(operand, np.ndarray) for operand in operands):
            # NumPy then calls this again for each entry.
            return NotImplemented
        ordered = operands[::-1] if reflected else operands
        return _Symbol(function(*map(_expression, ordered)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(_Symbol, f"__{_name}__", _method(getattr(operator, _name)))
    setattr(_Symbol, f"__r{_name}__", _method(getattr(operator, _name), reflected=True))
for _name, _function in {"neg": operator.neg, "pos": casadi.SX, "abs": casadi.fabs}.items():
    setattr(_Symbol, f"__{_name}__", _method(_function))
# NumPy looks for a method of the function's name.
for _name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "fabs"):
    setattr(_Symbol, _name, _method(getattr(casadi, _name)))
for _name in ("sin", "cos", "tan", "tan2"):
    setattr(_Symbol, f"arc{_name}", _method(getattr(casadi, f"a{_name}")))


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
    # A function may tell a symbol from a number in ways that raise nothing.
    is_defined = np.isfinite(expected).all(axis=1)
    found = TracedFlow(traced, nx, None).values(points)
    if is_defined.any() and np.allclose(found[is_defined], expected[is_defined], 1e-9, 1e-9):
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
        point[index] = _Symbol(symbols[index])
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
    return casadi.vertcat(*map(_expression, np.asarray(values, dtype=object).ravel()))
