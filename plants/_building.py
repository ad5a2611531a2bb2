"""One heated zone, as a thermal network of two capacities."""

import control
import numpy as np

from plants._shared import check_positive, sampled


def building(
    *,
    air_capacity: float = 1.5,
    wall_capacity: float = 15.0,
    air_to_wall: float = 1.0,
    air_to_outside: float = 0.1,
    wall_to_outside: float = 0.15,
    dt: float = 1.0,
) -> control.StateSpace:
    """Return an illustrative model of a small office; its numbers are plausible, not measured.

    The states are the temperatures ``air`` and ``wall`` in °C, and the output is ``air``. The
    inputs are ``heating`` in kW, the ``outside`` temperature in °C, and ``gains`` from sun and
    people in kW.

    Parameters
    ----------
    air_capacity, wall_capacity : float
        In kWh/K, of the air with the furniture and of the structure.
    air_to_wall, air_to_outside, wall_to_outside : float
        Conductances in kW/K.
    dt : float
        The sampling period in hours; 0 gives the continuous plant.

    Examples
    --------
    >>> import plants
    >>> plants.building().input_labels
    ['heating', 'outside', 'gains']
    """
    check_positive(air_capacity=air_capacity, wall_capacity=wall_capacity, air_to_wall=air_to_wall)
    check_positive(or_zero=True, air_to_outside=air_to_outside, wall_to_outside=wall_to_outside)
    capacities = np.array([[air_capacity], [wall_capacity]])
    flows = [
        [-air_to_wall - air_to_outside, air_to_wall],
        [air_to_wall, -air_to_wall - wall_to_outside],
    ]
    sources = [[1, air_to_outside, 1], [0, wall_to_outside, 0]]
    return sampled(
        flows / capacities, sources / capacities, [[1, 0]], dt, "building",
        states=["air", "wall"], inputs=["heating", "outside", "gains"], outputs=["air"],
    )  # fmt: skip
