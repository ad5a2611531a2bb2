"""A car's lateral errors on a straight road, by the single-track model."""

import control
import numpy as np

from plants._shared import check_positive, sampled


def lane_keeping(
    speed: float = 20.0,
    *,
    mass: float = 1573.0,
    inertia: float = 2873.0,
    to_front: float = 1.1,
    to_rear: float = 1.58,
    stiffness: float = 1.6e5,
    dt: float = 0.05,
) -> control.StateSpace:
    """Return the model at one speed, with the sedan of Rajamani's Vehicle Dynamics and Control.

    The states are the ``offset`` from the lane's centre in m, the ``heading`` error in rad, and
    their rates. The output is ``offset``. The inputs are ``steer`` in rad, and the side ``wind`` as
    an acceleration in m/s².

    Parameters
    ----------
    speed : float
        In m/s.
    mass, inertia : float
        In kg, and in kg m² about the vertical.
    to_front, to_rear : float
        From the centre of mass to each axle, in m.
    stiffness : float
        Each axle's cornering stiffness, in N/rad.
    dt : float
        The sampling period in seconds; 0 gives the continuous plant.

    Examples
    --------
    >>> import plants
    >>> plants.lane_keeping(speed=25).input_labels
    ['steer', 'wind']
    """
    check_positive(speed=speed, mass=mass, inertia=inertia, stiffness=stiffness)
    check_positive(to_front=to_front, to_rear=to_rear)
    # Each axle's slip angle, from the states and the steering angle.
    front_slip = np.array([0, -1 / speed, 1, -to_front / speed, 1])
    rear_slip = np.array([0, -1 / speed, 1, to_rear / speed, 0])
    sideways = stiffness * (front_slip + rear_slip) / mass
    turning = stiffness * (to_front * front_slip - to_rear * rear_slip) / inertia
    A = [[0, 1, 0, 0], sideways[:4], [0, 0, 0, 1], turning[:4]]
    B = [[0, 0], [sideways[4], 1], [0, 0], [turning[4], 0]]
    return sampled(
        A, B, [[1, 0, 0, 0]], dt, "lane_keeping",
        states=["offset", "offset_rate", "heading", "heading_rate"],
        inputs=["steer", "wind"], outputs=["offset"],
    )  # fmt: skip
