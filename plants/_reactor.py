"""A continuous stirred-tank reactor, in which A turns into B, and both into waste."""

from typing import Any

import control


def reactor() -> control.NonlinearIOSystem:
    """Return the continuous, normalised reactor that GRAMPC-S uses as an example.

    The states and outputs are the concentrations ``a`` and ``b``, and the input is the ``feed``
    rate. Time is in hours, and 0.001 is a usual sampling period.

    Examples
    --------
    >>> import plants
    >>> plants.reactor().dynamics(0, [0.5, 0.1], [10]).tolist()
    [-45.0, 14.0]
    """

    def rates(time: float, x: Any, u: Any, parameters: Any) -> list[Any]:
        (a, b), (feed,) = x, u
        return [-50 * a - 100 * a**2 + (1 - a) * feed, 50 * a - 100 * b - b * feed]

    names = ["a", "b"]
    return control.nlsys(rates, None, name="reactor", states=names, inputs="feed", outputs=names)
