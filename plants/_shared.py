"""What the plants have in common."""

import math
import numbers
from typing import Any

import control


def check_positive(*, or_zero: bool = False, **values: float) -> None:
    """Raise `ValueError` for the first value that is not a positive, finite number."""
    for name, value in values.items():
        finite = isinstance(value, numbers.Real) and math.isfinite(value)
        if not finite or value < 0 or (value == 0 and not or_zero):
            expected = "zero or a positive number" if or_zero else "a positive number"
            raise ValueError(f"{name} must be {expected}, got {value!r}")


def sampled(
    A: Any, B: Any, C: Any, dt: float, name: str, **labels: list[str]
) -> control.StateSpace:
    """Return the continuous system under a zero-order hold, or as it is for ``dt=0``."""
    check_positive(or_zero=True, dt=dt)
    system = control.ss(A, B, C, 0, dt=0, name=name, **labels)
    return system.sample(dt, name=name) if dt else system
