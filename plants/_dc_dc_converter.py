"""A linearised DC-DC converter."""

import control
import numpy as np


def dc_dc_converter() -> control.StateSpace:
    """Return the discrete converter that is common in the stochastic MPC literature.

    The states and outputs are ``current`` and ``voltage``, and the input is ``duty``, all as
    deviations from the operating point. It has no stated sampling period.

    Examples
    --------
    >>> import plants
    >>> plants.dc_dc_converter().output_labels
    ['current', 'voltage']
    """
    states = ["current", "voltage"]
    return control.ss(
        [[1, 0.0075], [-0.143, 0.996]], [[4.798], [0.115]], np.eye(2), 0, True,
        name="dc_dc_converter", states=states, inputs=["duty"], outputs=states,
    )  # fmt: skip
