"""The disturbance model behind ``offset_free=True``: a slow random walk for each measurement.

It is Pannocchia and Rawlings's augmentation, with as many integrators as measurements. Each is in
units of the plain filter's innovation, so nothing has to be tuned to the plant's own units.
"""

import numpy as np

from smpc.arrays import ROUNDING, Array, at_time, square_root, stationary_factor
from smpc.errors import InputError
from smpc.model.delays import without_delay_lines
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Integrators, Plant
from smpc.model.sensor import Measurement
from smpc.riccati import riccati

# In deviations of the innovation: what the disturbance may be at the start, and drift by in a step.
_AT_FIRST = 1.0
_DRIFT = 0.03
# A direction with no noise is given this fraction of the noise that the others have.
_FLOOR = 1e-2


def integrators_for(plant: Plant, measurement: Measurement | None) -> Integrators:
    """Return disturbances that can explain any lasting innovation, and that the filter can find."""
    if isinstance(plant, NonlinearPlant):
        raise InputError(
            "offset_free needs a linear model; linearise it with Model.from_control(x_op=, "
            "u_op=), or give the NonlinearModel an integrating disturbance state"
        )
    # A dead time does not change what a constant disturbance does in the end.
    matrices = without_delay_lines(plant.at(0), plant.lines)
    cov_factor = _everywhere(matrices.A, matrices.Bw @ at_time(plant.noise.cov_factor, 0))
    if measurement is None:
        gain = np.eye(plant.nx)
        innovation = cov_factor @ cov_factor.T
    else:
        C = at_time(measurement.C, 0)[:, : plant.nx]
        dual = riccati(matrices.A.T, C.T, cov_factor @ cov_factor.T, measurement.v_cov)
        if dual is None:
            raise InputError("offset_free needs a sensor that sees every unstable mode")
        # The lasting innovation that a constant push on each state causes.
        gain = C @ np.linalg.inv(np.eye(plant.nx) - matrices.A + dual.K.T @ C)
        innovation = C @ dual.P @ C.T + measurement.v_cov
    whitened = np.linalg.solve(np.linalg.cholesky(innovation), gain @ cov_factor)
    inverse = np.linalg.pinv(whitened, rcond=1e-9)
    # Sensors that repeat each other leave directions that no disturbance can explain.
    seen = whitened @ inverse
    return Integrators(cov_factor @ inverse, _DRIFT * seen, _AT_FIRST * seen)


def _everywhere(A: Array, noise: Array) -> Array:
    """Return a square root of the noise's covariance, with a little added on every state."""
    damped = A / (1.5 * max(np.abs(np.linalg.eigvals(A)).max(), 1.0))
    sizes = np.linalg.norm(stationary_factor(damped, noise), axis=1)
    sizes[sizes < ROUNDING * sizes.max()] = 0.0
    fallback = sizes[sizes > 0].min() if sizes.any() else 1e-6
    floor = _FLOOR * np.where(sizes > 0, sizes, fallback)
    return square_root(noise @ noise.T + np.diag(floor**2))
