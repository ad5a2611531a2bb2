"""A CasADi function of scalars, evaluated by NumPy, which at many points is far quicker."""

from collections.abc import Callable
from functools import partial

import casadi
import numpy as np

from smpc.arrays import Array

_NAMES = {
    "ADD": "add", "SUB": "subtract", "MUL": "multiply", "DIV": "divide", "NEG": "negative",
    "SQ": "square", "INV": "reciprocal", "POW": "power", "CONSTPOW": "power", "ATAN": "arctan",
    "ATAN2": "arctan2",
}  # fmt: skip
_SAME = ("SQRT", "EXP", "LOG", "SIN", "COS", "TAN", "TANH", "FABS", "FMIN", "FMAX")
_OPERATIONS: dict[int, Callable[..., Array]] = {
    getattr(casadi, f"OP_{name}"): getattr(np, _NAMES.get(name, name.lower()))
    for name in (*_NAMES, *_SAME)
} | {casadi.OP_TWICE: partial(np.multiply, 2.0)}


def vectorised(function: casadi.Function) -> Callable[[Array], Array] | None:
    """Return a function of one dense column, for rows of points; None if NumPy lacks a part."""
    if not function.is_a("SXFunction"):
        return None
    program = []
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        if code not in (*_OPERATIONS, casadi.OP_CONST, casadi.OP_INPUT, casadi.OP_OUTPUT):
            return None
        constant = function.instruction_constant(index) if code == casadi.OP_CONST else 0.0
        inputs = function.instruction_input(index)
        program.append((code, inputs, function.instruction_output(index)[-1], constant))

    def evaluate(points: Array) -> Array:
        columns = points.T.copy()
        results = np.zeros((function.size1_out(0), len(points)))
        work: dict[int, Array | float] = {}
        for code, inputs, output, constant in program:
            if code == casadi.OP_CONST:
                work[output] = constant
            elif code == casadi.OP_INPUT:
                work[output] = columns[inputs[1]]
            elif code == casadi.OP_OUTPUT:
                results[output] = work[inputs[0]]
            else:
                work[output] = _OPERATIONS[code](*(work[place] for place in inputs))
        return results.T

    return evaluate
