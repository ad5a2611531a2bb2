"""From a python-control system to a `Flow`, traced by CasADi where that gives the same numbers."""

import itertools
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn

import casadi
import numpy as np

from smpc.arrays import Array, Indices, Mask
from smpc.errors import InputError
from smpc.problem.flow import Equations, Flow, NumericFlow, TracedFlow
from smpc.problem.systems import System, Values, as_functions

_was_refused = ContextVar("was_refused", default=False)


class _Symbol:
    """A CasADi scalar that takes arithmetic and NumPy's functions, and never becomes a number.

    CasADi's own turns into NaN for `float` and `math`, which would silently decide a branch.
    """

    def __init__(self, expression: casadi.SX) -> None:
        self.expression = expression

    def _refuse(self, *others: object) -> NoReturn:
        _was_refused.set(True)
        raise TypeError("a symbol has no value")

    __bool__ = __float__ = __int__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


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


class _AtPoints(NamedTuple):
    """A system's functions, on points ``(x, u, w, p, t)``."""

    system: System
    states: int
    #: Where each of the system's inputs is in a point, and the names of the entries of p.
    inputs: Indices
    parameters: tuple[str, ...]

    def update(self, point: Values) -> Values:
        return self.system.update(*self._arguments(point))

    def output(self, point: Values) -> Values:
        return self.system.output(*self._arguments(point))

    def _arguments(self, point: Values) -> tuple[Any, Values, Values, dict[str, Any]]:
        changes = dict(zip(self.parameters, point[-1 - len(self.parameters) : -1], strict=True))
        return point[-1], point[: self.states], point[self.inputs], changes


def flow_of(
    sys: Any, inputs: list[int], parameters: Sequence[str], period: float | None, usual: Array
) -> Flow:
    """Return the flow whose points hold the system's `inputs` and `parameters` in that order.

    `usual` is the operating point. The system is called at no other state or time.
    """
    nx = sys.nstates
    at_points = _AtPoints(as_functions(sys), nx, nx + np.argsort(inputs), tuple(parameters))
    equations = Equations(at_points.update, at_points.output)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for function in equations:
            # This refuses a wrong number of values, and an algebraic loop.
            _value_if_any(function, usual)
        if (traced := _traced(equations, len(usual))) is not None:
            return TracedFlow(traced, nx, period, equations)
        if (of_outputs := _traced([equations.output], len(usual))) is not None:
            feedthrough = casadi.DM.ones(of_outputs.jac_sparsity(0, 0)).full()[:, nx:-1] != 0
        else:
            feedthrough = _feedthrough_at(equations.output, usual, nx, sys.noutputs)
    return NumericFlow(equations, nx, period, feedthrough)


def _traced(functions: Sequence[Callable[[Values], Values]], size: int) -> casadi.Function | None:
    symbols = casadi.SX.sym("point", size)
    point = np.empty(size, dtype=object)
    for index in range(size):
        point[index] = _Symbol(symbols[index])
    token = _was_refused.set(False)
    try:
        values = [_expression(value) for function in functions for value in function(point)]
        # The function may have caught the refusal, and taken a branch that numbers would not.
        if _was_refused.get():
            return None
        return casadi.Function("equations", [symbols], [casadi.vertcat(*values)])
    # A user's function may fail on a symbol in any way at all.
    except Exception:
        return None
    finally:
        _was_refused.reset(token)


def _feedthrough_at(output: Callable[[Array], Array], usual: Array, nx: int, ny: int) -> Mask:
    """Return which outputs change with which entries of ``(u, w, p)``, at the usual state."""
    feeds, y = np.zeros((ny, len(usual) - nx - 1), dtype=bool), _value_if_any(output, usual)
    # NaN shows through a product with a state of zero, and the numbers through a branch.
    changes = [math.nan, *(sign * 10.0**power for power in range(-2, 5) for sign in (1, -1))]
    for column, change in itertools.product(range(feeds.shape[1]), changes):
        moved = usual.copy()
        moved[nx + column] += change
        if y is not None and (changed := _value_if_any(output, moved)) is not None:
            feeds[:, column] |= np.isfinite(y) & (changed != y)
    return feeds


def _value_if_any(function: Callable[[Array], Array], point: Array) -> Array | None:
    try:
        return function(point)
    except InputError:
        raise
    # By default the operating point is zero, where the function need not be defined.
    except Exception:
        return None
