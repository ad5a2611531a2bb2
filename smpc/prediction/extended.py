"""The extended Kalman filter: the linear one, on a model that is linearised at every step."""

import numpy as np

from smpc.arrays import Array, at_time, compressed, squared_up
from smpc.errors import SolverError
from smpc.prediction.kalman import KalmanFilter, Lost, Prior
from smpc.problem.model import Model
from smpc.problem.nonlinear_dynamics import NonlinearDynamics, linearised
from smpc.problem.sensor import Measurement
from smpc.riccati import Update


class ExtendedKalmanFilter(KalmanFilter):
    """Linearises the sensor at the prior mean, and the dynamics at the estimate."""

    def __init__(self, model: Model, measurement: Measurement | None, first_root: Array) -> None:
        super().__init__(model.dynamics, measurement, first_root)
        self._model = model

    def correct(
        self, time: int, prior: Prior, measurement: Array, u_prev: Array, lost: Lost, is_first: bool
    ) -> tuple[Update, Array]:
        assert prior.mean is not None
        if self.measurement is None or not self.measurement.reads_outputs:
            return super().correct(time, prior, measurement, u_prev, lost, is_first)
        linear = self._linearised(time, prior.mean, u_prev, self._model.default_w_mean)
        kalman = KalmanFilter(linear.dynamics, self.measurement.on(linear), self.first_root)
        return kalman.correct(0, prior, measurement, u_prev, lost, is_first)

    def predict(self, time: int, update: Update, x: Array, u: Array, w_mean: Array) -> Prior:
        dynamics, posterior = self._linearised(time, x, u, w_mean).dynamics, update.posterior_root
        now = dynamics.augmented.at(0)
        missed = self._missed_by_slopes(time, posterior, x, u, w_mean)
        noise = np.hstack([now.Bw @ at_time(dynamics.noise.root, 0), dynamics.padded(missed.T).T])
        root = self._without_decayed(
            squared_up(np.hstack([now.A @ posterior, noise])), now.A, noise
        )
        return Prior(now.A @ x + now.B @ u + dynamics.mean_drive(0, w_mean), root)

    def _missed_by_slopes(self, time: int, root: Array, x: Array, u: Array, w_mean: Array) -> Array:
        """Return a square root of the second-order terms that matter in the next state."""
        dynamics, nx = self._model.dynamics, self._dynamics.states
        assert isinstance(dynamics, NonlinearDynamics)
        point, parts = (x[None, :nx], u[None], dynamics.expected(x, w_mean[None])), [root[:nx, :0]]
        if root[:nx].any() and (products := dynamics.products(time, *point)) is not None:
            parts += list(products[0, :, :nx, :nx] @ root[:nx])
        if (of_parameters := compressed(root[dynamics.parameter_states])).size:
            # Without it, the first step would settle the parameters at a wrong value for good.
            parts.append(dynamics.curvature_in_parameters(time, *point, of_parameters))
        return np.hstack(parts)

    def _linearised(self, time: int, x: Array, u: Array, w_mean: Array) -> Model:
        held, x = self._model.dynamics.expected(x, w_mean[None]), x[: self._dynamics.states]
        linear = linearised(self._model, time, x[None], u[None], held)
        if linear is None:
            raise SolverError(
                f"the model has no finite derivatives at the filter's state {x}; call reset(x0) "
                "with a state at which it has, or extend its equations to this one"
            )
        return linear
