"""The matrices that "lqr", "riccati" and a sensor without `x0_cov` stand for."""

import numpy as np

from smpc.arrays import Array, at_time, frozen
from smpc.errors import InputError
from smpc.problem.dynamics import Matrices
from smpc.problem.model import Model
from smpc.problem.sensor import Measurement
from smpc.riccati import Regulator, is_stabilisable, is_stable, riccati, riccati_step


def lqr(model: Model, Q: Array, R: Array, Qy: Array, argument: str) -> Regulator:
    """Return the best regulator, with the outputs' share taken out of its cost-to-go.

    For a model that varies, P and K have a time axis, and the model's last matrices hold for ever.
    Errors name `argument`.
    """

    def weights(now: Matrices) -> tuple[Array, Array]:
        return Q + now.C.T @ Qy @ now.C, R + now.D.T @ Qy @ now.D

    dynamics = model.dynamics
    last = dynamics.at(dynamics.steps - 1)
    regulator = riccati(last.A, last.B, *weights(last))
    if regulator is None:
        raise _no_regulator(last, argument)
    values, gains = [], []
    for time in reversed(range(dynamics.steps)):
        now = dynamics.at(time)
        if time < dynamics.steps - 1:
            regulator = riccati_step(now.A, now.B, *weights(now), regulator.P)
        values.append(regulator.P - now.C.T @ Qy @ now.C)
        gains.append(regulator.K)
    if dynamics.steps == 1:
        return Regulator(P=frozen(values[0]), K=frozen(gains[0]))
    return Regulator(P=frozen(np.array(values[::-1])), K=frozen(np.array(gains[::-1])))


def _no_regulator(plant: Matrices, argument: str) -> InputError:
    if not is_stabilisable(plant.A, plant.B):
        return InputError(
            f"{argument} needs a plant that can be stabilised, but the inputs do not reach "
            "one of this model's unstable modes; check A and B"
        )
    return InputError(
        f"{argument} has no stabilising solution, because Q leaves a mode on the unit circle "
        "unweighted; give that mode a small weight"
    )


def settled_error_covariance(model: Model, measurement: Measurement) -> Array:
    """Return the covariance of a settled Kalman filter's error, just before a measurement."""
    dynamics = model.dynamics
    if dynamics.steps > 1:
        raise InputError("x0_cov is missing; a filter on a time-varying model never settles")
    now = dynamics.at(0)
    noise = now.Bw @ at_time(dynamics.noise.root, 0)
    if not noise.any() and is_stable(now.A):
        # A Riccati solver would return rounding error, which would then pass for noise.
        return frozen(np.zeros_like(now.A))
    dual = riccati(now.A.T, at_time(measurement.C, 0).T, noise @ noise.T, measurement.v_cov)
    if dual is None:
        raise InputError(
            "sensor has no stable steady-state filter: it must see every unstable mode, and "
            "noise must reach every mode on the unit circle; measure more, or pass x0_cov"
        )
    return frozen(dual.P)
