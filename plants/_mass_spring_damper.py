"""Two masses joined by a spring and a damper."""

import control
import numpy as np

from plants._shared import check_positive, sampled


def mass_spring_damper(
    *, m1: float = 1.0, m2: float = 1.0, k: float = 1.0, c: float = 0.5, dt: float = 0.5
) -> control.StateSpace:
    """Return example 1 of Li, Kolmanovsky and Girard.

    The force ``u`` pushes the first mass, and the disturbance ``w`` the second. The states are
    ``x1, x2, v1, v2``, and the outputs the two positions.

    Parameters
    ----------
    m1, m2 : float
        The masses.
    k, c : float
        The spring's stiffness and the damper's coefficient.
    dt : float
        The sampling period; 0 gives the continuous plant.

    Examples
    --------
    >>> import plants
    >>> plants.mass_spring_damper(m2=2).state_labels
    ['x1', 'x2', 'v1', 'v2']
    """
    check_positive(m1=m1, m2=m2)
    check_positive(or_zero=True, k=k, c=c)
    inverse_mass = np.diag([1 / m1, 1 / m2])
    coupling = inverse_mass @ [[-1, 1], [1, -1]]
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [k * coupling, c * coupling]])
    B = np.vstack([np.zeros((2, 2)), inverse_mass])
    return sampled(
        A, B, np.eye(2, 4), dt, "mass_spring_damper",
        states=["x1", "x2", "v1", "v2"], inputs=["u", "w"], outputs=["x1", "x2"],
    )  # fmt: skip
