"""A bound that exists only in NumPy, made callable from a CasADi expression."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from smpc.arrays import Symbolic
from smpc.chance.bound import QuadraticModel, SmoothBound


class NumericBound:
    """The value of `bound`, with its own gradient and curvature. Keep it alive while in use."""

    def __init__(self, bound: SmoothBound) -> None:
        @lru_cache(maxsize=1)
        def model(z: bytes) -> QuadraticModel:
            return bound.quadratic_model(np.frombuffer(z))

        def curvature(z: bytes) -> Any:
            matrix = model(z).curvature
            return np.diag(matrix) if matrix.ndim == 1 else matrix

        n = bound.size
        # CasADi passes a Jacobian the function's inputs and outputs, and wants every pairing.
        hessian = _Callback(
            [(n, 1), (1, 1), (1, n)], [(n, n), (n, 1)], lambda z: [curvature(z), np.zeros(n)]
        )
        gradient = _Callback(
            [(n, 1), (1, 1)], [(1, n)], lambda z: [model(z).gradient[None]], hessian
        )
        self._value = _Callback([(n, 1)], [(1, 1)], lambda z: [model(z).value], gradient)

    def __call__(self, z: Symbolic) -> Symbolic:
        return self._value(z)


class _Callback(casadi.Callback):  # type: ignore[misc]
    def __init__(
        self,
        inputs: list[tuple[int, int]],
        outputs: list[tuple[int, int]],
        function: Callable[[bytes], list[Any]],
        derivative: "_Callback | None" = None,
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._function, self._derivative = function, derivative
        self.construct("bound", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._inputs[index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._outputs[index])

    def eval(self, arguments: Any) -> list[Any]:
        return self._function(arguments[0].full().tobytes())

    def has_jacobian(self) -> bool:
        return self._derivative is not None

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> Any:
        assert self._derivative is not None
        symbols = self._derivative.mx_in()
        return casadi.Function(
            name, symbols, self._derivative.call(symbols), inputs, outputs, options
        )
