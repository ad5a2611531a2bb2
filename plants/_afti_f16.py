"""The short-period pitch dynamics of the AFTI/F-16, with its actuators."""

import control
import numpy as np

from plants._shared import sampled

_LABELS = {
    "states": ["pitch", "pitch_rate", "attack", "elevator", "flaperon"],
    "inputs": ["u_elevator", "u_flaperon", "w_elevator", "w_flaperon"],
    "outputs": ["minus_pitch", "minus_pitch_rate"],
}
_PRINTED_DT = 0.1
_PRINTED_A = [
    [1.0, 0.1025, 0.2080, -0.0502, -0.0057],
    [0.0, 1.1175, 4.1534, -0.8000, -0.1010],
    [0.0, 0.0955, 1.0722, -0.0541, -0.0153],
    [0.0, 0.0, 0.0, 0.1353, 0.0],
    [0.0, 0.0, 0.0, 0.0, 0.1353],
]
_PRINTED_B = [[-0.0377, -0.0040], [-1.0042, -0.1131], [-0.0453, -0.0175], [0.8647, 0], [0, 0.8647]]
_CONTINUOUS_A = [
    [0.0, 1.0, 0.0, 0.0, 0.0],
    [0.0, -0.8693, 43.223, -17.251, -1.5766],
    [0.0, 0.9933, -1.3411, -0.1689, -0.2518],
    [0.0, 0.0, 0.0, -20.0, 0.0],
    [0.0, 0.0, 0.0, 0.0, -20.0],
]
_CONTINUOUS_B = [[0, 0], [0, 0], [0, 0], [20, 0], [0, 20]]


def afti_f16(*, dt: float = _PRINTED_DT) -> control.StateSpace:
    """Return example 2 of Li, Kolmanovsky and Girard: the aircraft at 3,000 ft and Mach 0.6.

    It is unstable. The disturbances ``w_elevator, w_flaperon`` add to the commands ``u_elevator,
    u_flaperon``. As in the paper, the outputs are the pitch angle and rate with their signs turned.

    Parameters
    ----------
    dt : float
        The sampling period. 0.1 gives the matrices as the paper prints them. Any other samples the
        continuous model, and 0 returns it.

    Examples
    --------
    >>> import plants
    >>> bool(abs(plants.afti_f16().poles()).max() > 1)
    True
    """
    C = -np.eye(2, 5)
    if dt == _PRINTED_DT:
        return control.ss(_PRINTED_A, np.tile(_PRINTED_B, 2), C, 0, dt, name="afti_f16", **_LABELS)
    return sampled(_CONTINUOUS_A, np.tile(_CONTINUOUS_B, 2), C, dt, "afti_f16", **_LABELS)
