"""A cooled, continuous stirred-tank reactor with the van de Vusse reactions."""

from typing import Any

import control
import numpy as np


def stirred_tank() -> control.NonlinearIOSystem:
    """Return the continuous reactor of Klatt and Engell, with the numbers of do-mpc's example.

    The states and outputs are the concentrations ``a`` and ``b`` in mol/l, and the temperatures
    ``T`` of the reactor and ``Tk`` of its jacket in °C. The inputs are the feed ``F`` in 1/h and
    the heat flow ``Q`` into the jacket in kJ/h. Time is in hours, and 0.005 is a usual period.

    Its `params` are two factors that are 1: ``alpha`` on the activation energy of the side
    reaction, and ``beta`` on the rate of the main one.

    Examples
    --------
    >>> import plants
    >>> plants.stirred_tank().params
    {'alpha': 1.0, 'beta': 1.0}
    """
    heat_capacity, heat_transfer = 0.9342 * 3.01, 4032 * 0.215

    def rates(time: float, x: Any, u: Any, parameters: Any) -> list[Any]:
        (a, b, reactor, jacket), (feed, heat) = x, u
        kelvin = reactor + 273.15
        constant = 1.287e12 * np.exp(-9758.3 / kelvin)
        made, lost = parameters["beta"] * constant * a, constant * b
        wasted = 9.043e9 * np.exp(-8560 * parameters["alpha"] / kelvin) * a**2
        released = 11 * lost + 41.85 * wasted - 4.2 * made
        cooling = heat_transfer * (reactor - jacket)
        return [
            feed * (5.1 - a) - made - wasted,
            made - lost - feed * b,
            feed * (130 - reactor) + (released - cooling / 10.01) / heat_capacity,
            (heat + cooling) / 10,
        ]

    names = ["a", "b", "T", "Tk"]
    return control.nlsys(
        rates, None, name="stirred_tank", states=names, inputs=["F", "Q"], outputs=names,
        params={"alpha": 1.0, "beta": 1.0},
    )  # fmt: skip
