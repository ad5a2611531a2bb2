"""A spacecraft's motion relative to a target in a circular orbit."""

import control
import numpy as np

from plants._shared import check_positive, sampled


def spacecraft_rendezvous(
    *, mass: float = 300.0, orbit_rate: float = 1.0251339e-3, dt: float = 20.0
) -> control.StateSpace:
    """Return the planar Clohessy–Wiltshire equations, with the data published with SReachTools.

    The states and outputs are ``x`` (radial), ``y`` (along the track), ``vx`` and ``vy``. The
    inputs are the thrusts ``thrust_x`` and ``thrust_y``.

    Parameters
    ----------
    mass : float
    orbit_rate : float
        The target's angular rate, in radians a second.
    dt : float
        The sampling period in seconds; 0 gives the continuous plant.

    Examples
    --------
    >>> import plants
    >>> plants.spacecraft_rendezvous().state_labels
    ['x', 'y', 'vx', 'vy']
    """
    check_positive(mass=mass, orbit_rate=orbit_rate)
    n = orbit_rate
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * n**2, 0, 0, 2 * n], [0, 0, -2 * n, 0]]
    states = ["x", "y", "vx", "vy"]
    return sampled(
        A, np.eye(4, 2, -2) / mass, np.eye(4), dt, "spacecraft_rendezvous",
        states=states, inputs=["thrust_x", "thrust_y"], outputs=states,
    )  # fmt: skip
