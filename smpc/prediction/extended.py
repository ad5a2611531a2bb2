"""The extended Kalman filter: the linear one, on a model that is linearised at every step."""

import numpy as np

from smpc.arrays import Array, at_time, squared_up
from smpc.errors import SolverError
from smpc.prediction.kalman import KalmanFilter, Lost, Prior
from smpc.problem.model import Model
from smpc.problem.nonlinear import linearised
from smpc.problem.sensor import Measurement
from smpc.riccati import Update


class ExtendedKalmanFilter(KalmanFilter):
    """Linearises the sensor at the prior mean, and the dynamics at the estimate."""

    def __init__(self, model: Model, measurement: Measurement | None, first_root: Array) -> None:
        super().__init__(model.dynamics, measurement, first_root)
        self._model = model

    def correct(
        self, time: int, prior: Prior, measurement: Array, u_prev: Array, lost: Lost
    ) -> tuple[Update, Array]:
        assert prior.mean is not None
        if self.sees_everything:
            return super().correct(time, prior, measurement, u_prev, lost)
        x = measurement if self.measurement is None else prior.mean
        linear = self._linearised(time, x, u_prev, np.zeros(self._model.nw))
        sensor = None if self.measurement is None else self.measurement.on(linear)
        kalman = KalmanFilter(linear.dynamics, sensor, self.first_root)
        return kalman.correct(0, prior, measurement, u_prev, lost)

    def predict(self, time: int, update: Update, x: Array, u: Array, w_mean: Array) -> Prior:
        dynamics = self._linearised(time, x, u, w_mean).dynamics
        now = dynamics.augmented.at(0)
        noise = now.Bw @ at_time(dynamics.noise.root, time)
        root = squared_up(np.hstack([now.A @ update.posterior_root, noise]))
        root = self._without_decayed(root, now.A, noise)
        return Prior(now.A @ x + now.B @ u + dynamics.mean_drive(0, w_mean), root)

    def _linearised(self, time: int, x: Array, u: Array, w_mean: Array) -> Model:
        x, w = x[: self._model.nx], w_mean + self._model.dynamics.noise.bias
        linear = linearised(self._model, time, x[None], u[None], w[None])
        if linear is None:
            raise SolverError(
                f"the model has no finite derivatives at the filter's state {x}; call reset(x0) "
                "with a state at which it has, or extend its equations to this one"
            )
        return linear
