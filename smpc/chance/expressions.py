"""Check a user's CasADi symbols and expressions."""

import casadi
import numpy as np

from smpc.arrays import Symbolic
from smpc.errors import InputError
from smpc.validation import as_array


def as_columns(
    x: Symbolic, parameters: Symbolic, **expressions: Symbolic
) -> tuple[Symbolic, Symbolic, list[Symbolic]]:
    """Return the symbols and the expressions as columns, all of x's own kind."""
    kind = type(x)
    if kind not in (casadi.SX, casadi.MX) or not (
        x.is_valid_input() and x.is_column() and x.numel()
    ):
        raise InputError(f"x must be a column of CasADi symbols, as from SX.sym('x', n), got {x!r}")
    p = kind.sym("p", 0) if parameters is None else parameters
    if type(p) is not kind or not (p.is_valid_input() and p.is_column()) or casadi.depends_on(p, x):
        raise InputError(
            f"parameters must be a column of {kind.__name__} symbols not in x, got {p!r}"
        )
    columns = []
    for name, value in expressions.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.flat)
        if value is None:
            value = []
        items = value if isinstance(value, list | tuple) else [value]
        column = kind(casadi.vertcat(kind(0, 1), *(_column(name, item, kind) for item in items)))
        probe = casadi.Function("probe", [x, p], [column], {"allow_free": True})
        if probe.has_free():
            raise InputError(f"{name} depends on {probe.get_free()}; list them in x or parameters")
        columns.append(casadi.densify(column))
    return x, p, columns


def _column(name: str, item: Symbolic, kind: Symbolic) -> Symbolic:
    if not isinstance(item, casadi.SX | casadi.MX):
        if callable(item):
            raise InputError(f"{name} must be a CasADi expression, got a function; call it on x")
        item = kind(casadi.DM(np.array(as_array(name, item))))
    if type(item) is not kind:
        raise InputError(f"{name} is {type(item).__name__} but x is {kind.__name__}; use one kind")
    if not item.is_vector():
        raise InputError(f"{name} must be a vector, got shape {item.shape}")
    return casadi.vec(item)
