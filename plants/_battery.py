"""A battery with a solar panel."""

import control

from plants._shared import check_positive, sampled


def battery(*, self_discharge: float = 0.0, dt: float = 1.0) -> control.StateSpace:
    """Return a store of energy without conversion losses.

    The state and the output are the ``charge`` in kWh. The inputs are the power from the ``grid``,
    which is negative when it is sold, and the ``solar`` power, both in kW.

    Parameters
    ----------
    self_discharge : float
        The fraction of the charge that is lost in an hour.
    dt : float
        The sampling period in hours; 0 gives the continuous plant.

    Examples
    --------
    >>> import plants
    >>> plants.battery(dt=0.25).input_labels
    ['grid', 'solar']
    """
    check_positive(or_zero=True, self_discharge=self_discharge)
    return sampled(
        [[-self_discharge]], [[1, 1]], [[1]], dt, "battery",
        states=["charge"], inputs=["grid", "solar"], outputs=["charge"],
    )  # fmt: skip
