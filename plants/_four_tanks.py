"""Johansson's quadruple-tank process, at its minimum-phase setting."""

from typing import Any

import control
import numpy as np

from plants._shared import check_positive

_GRAVITY = 981.0
_TANK_AREAS = np.array([28.0, 32.0, 28.0, 32.0])
_OUTLET_AREAS = np.array([0.071, 0.057, 0.071, 0.057])


def four_tanks(*, pump1: float = 3.33, pump2: float = 3.35) -> control.NonlinearIOSystem:
    """Return the continuous, nonlinear plant, in centimetres, volts and seconds.

    The states are the levels ``h1`` to ``h4``, and the outputs those of the lower tanks, ``h1`` and
    ``h2``, into which the upper ones drain. The inputs are the pumps' voltages ``v1`` and ``v2``.
    At 3 V each, the levels rest at (12.263, 12.783, 1.634, 1.409).

    Parameters
    ----------
    pump1, pump2 : float
        The flow of each pump, in cm³/s for a volt.

    Examples
    --------
    >>> import plants
    >>> rates = plants.four_tanks().dynamics(0, [12.263, 12.783, 1.634, 1.409], [3, 3])
    >>> bool(abs(rates).max() < 1e-4)
    True
    """
    check_positive(pump1=pump1, pump2=pump2)

    def rates(time: float, levels: Any, volts: Any, parameters: Any) -> Any:
        first, second = pump1 * volts[0], pump2 * volts[1]
        out = _OUTLET_AREAS * np.sqrt(2 * _GRAVITY * levels)
        into = np.array([0.7 * first + out[2], 0.6 * second + out[3], 0.4 * second, 0.3 * first])
        return (into - out) / _TANK_AREAS

    def lower_levels(time: float, levels: Any, volts: Any, parameters: Any) -> Any:
        return levels[:2]

    return control.nlsys(
        rates, lower_levels, name="four_tanks",
        states=["h1", "h2", "h3", "h4"], inputs=["v1", "v2"], outputs=["h1", "h2"],
    )  # fmt: skip
