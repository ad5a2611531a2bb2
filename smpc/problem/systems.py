"""A python-control system as two plain functions, which take numbers and symbols alike.

They give what python-control's own simulation would. They hold a copy of the system's `params`, and
hand its functions copies of their arguments, since those may work in place.
"""

import copy
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from smpc.arrays import Array
from smpc.errors import InputError

#: Numbers, or objects that stand for them.
Values = NDArray[Any]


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


class _Linear:
    def __init__(self, sys: Any) -> None:
        self._next, self._output = np.hstack([sys.A, sys.B]), np.hstack([sys.C, sys.D])

    def update(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        return _product(self._next, np.concatenate([x, u]))

    def output(self, time: Any, x: Values, u: Values, changes: Mapping[str, Any]) -> Values:
        return _product(self._output, np.concatenate([x, u]))


class _Functions:
    def __init__(self, sys: Any, params: Mapping[str, Any]) -> None:
        self._update, self._output = sys.updfcn, sys.outfcn
        self._states, self._outputs = sys.nstates or 0, sys.noutputs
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
        self._from_inputs, self._from_outputs = np.array(sys.input_map), np.array(sys.connect_map)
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
            inputs, before = given + _product(self._from_outputs, outputs), inputs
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
