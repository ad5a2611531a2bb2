"""From a python-control system to a `Flow`, traced by CasADi where that gives the same numbers.

They give what python-control's own simulation would. They hold a copy of the system's `params`, and
hand its functions copies of their arguments, since those may work in place.
"""

import copy
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from itertools import accumulate
from typing import Any, NamedTuple, NoReturn, Protocol

import casadi
import numpy as np
from numpy.typing import NDArray

from smpc.arrays import Array, Indices, Mask
from smpc.errors import InputError
from smpc.model.flow import Equations, Flow, NumericFlow, TracedFlow

#: Numbers, or objects that stand for them.
Values = NDArray[Any]

_was_refused = ContextVar("was_refused", default=False)


class System(Protocol):
    """``x⁺`` or ``ẋ``, and y. `changes` take the place of some of the system's `params`."""

    def update(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values: ...

    def output(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values: ...


def as_functions(sys: Any, outer_params: Mapping[str, Any] | None = None) -> System:
    """Return a system's functions. An interconnection's `params` overrule those of its parts."""
    import control

    if isinstance(sys, control.StateSpace):
        return _Linear(sys)
    params = {**sys.params, **(outer_params or {})}
    if isinstance(sys, control.InterconnectedSystem):
        return _Interconnection(sys, params)
    return _Functions(sys, params)


def all_params(sys: Any) -> dict[str, Any]:
    """Return a system's `params`, with those of an interconnection's parts."""
    params: dict[str, Any] = {}
    for part in getattr(sys, "syslist", ()):
        params |= all_params(part)
    return params | dict(sys.params)


class _Linear:
    def __init__(self, sys: Any) -> None:
        self._next = np.hstack([sys.A, sys.B])
        self._output = np.hstack([sys.C, sys.D])

    def update(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        return _product(self._next, np.concatenate([x, u]))

    def output(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        return _product(self._output, np.concatenate([x, u]))


class _Functions:
    def __init__(self, sys: Any, params: Mapping[str, Any]) -> None:
        self._update = sys.updfcn
        self._output = sys.outfcn
        self._states = sys.nstates or 0
        self._outputs = sys.noutputs
        self._params = {name: _copied(value) for name, value in params.items()}

    def update(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        if not self._states:
            return x
        values = self._update(time, x.copy(), u.copy(), {**self._params, **changes})
        return _checked(values, self._states, "update", "states")

    def output(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        values = x[: self._outputs]
        if self._output is not None:
            values = self._output(time, x.copy(), u.copy(), {**self._params, **changes})
        return _checked(values, self._outputs, "output", "outputs")


class _Interconnection:
    def __init__(self, sys: Any, params: Mapping[str, Any]) -> None:
        self._parts = [as_functions(part, params) for part in sys.syslist]
        self._states = list(accumulate(part.nstates or 0 for part in sys.syslist))[:-1]
        self._inputs = list(accumulate(part.ninputs for part in sys.syslist))[:-1]
        self._from_inputs = np.array(sys.input_map)
        self._from_outputs = np.array(sys.connect_map)
        self._to_outputs = np.array(sys.output_map)

    def update(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        inputs, _ = self._signals(time, x, u, changes)
        return np.concatenate(
            [part.update(time, own, its, changes) for part, own, its in self._shared_out(x, inputs)]
        )

    def output(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        inputs, outputs = self._signals(time, x, u, changes)
        return _product(self._to_outputs, np.concatenate([outputs, inputs]))

    def _signals(
        self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]
    ) -> tuple[Values, Values]:
        """Return the parts' inputs and outputs. Each sweep passes through one more feedthrough."""
        inputs = given = _product(self._from_inputs, u)
        for _ in range(len(self._parts) + 1):
            outputs = np.concatenate(
                [
                    part.output(time, own, its, changes)
                    for part, own, its in self._shared_out(x, inputs)
                ]
            )
            before = inputs
            inputs = given + _product(self._from_outputs, outputs)
            if inputs.dtype != object and np.array_equal(inputs, before, equal_nan=True):
                return inputs, outputs
        if inputs.dtype != object:
            raise InputError("sys has an algebraic loop; break it with a state, such as a fast lag")
        return inputs, outputs

    def _shared_out(self, x: Values, inputs: Values) -> list[tuple[System, Values, Values]]:
        shares = np.split(x, self._states), np.split(inputs, self._inputs)
        return list(zip(self._parts, *shares, strict=True))


def _product(matrix: Array, values: Values) -> Values:
    """Return ``matrix @ values``, in which a zero hides its value, even if that is NaN."""
    if values.dtype != object:
        return np.where(matrix != 0, matrix * values, 0.0).sum(axis=1)
    sums = np.empty(len(matrix), dtype=object)
    sums[:] = [sum((row[i] * values[i] for i in np.flatnonzero(row)), 0.0) for row in matrix]
    return sums


def _checked(values: Any, count: int, function: str, signals: str) -> Values:
    values = np.array(values).reshape(-1)
    if len(values) != count:
        raise InputError(
            f"the {function} function of sys must return a value for each of its {count} "
            f"{signals}, but returns {len(values)}"
        )
    return values


def _copied(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    # A parameter may be any object at all, such as an open file.
    except Exception:
        return value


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
    feeds = np.zeros((ny, len(usual) - nx - 1), dtype=bool)
    y = _value_if_any(output, usual)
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
