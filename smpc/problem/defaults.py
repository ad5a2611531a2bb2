"""What "lqr", "riccati" and a sensor without `x0_cov` stand for.

Without `x0_cov`, the first reading decides the directions that the sensor sees, with its own error.
In the others the estimate is the `x0` given, with the error of a filter that has settled.
"""

from typing import NamedTuple

import numpy as np

from smpc.arrays import (
    Array,
    Mask,
    at_time,
    frozen,
    has_settled,
    square_root,
    squared_up,
    steps_of,
    without_rounding,
)
from smpc.errors import InputError, UnusableGainError
from smpc.inputs.validation import is_definite
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Matrices, Plant, System
from smpc.model.sensor import Measurement
from smpc.problem.cost_terms import Weights
from smpc.riccati import (
    Regulator,
    filter_step,
    is_stabilisable,
    is_stable,
    regulator_with_disturbances,
    riccati,
    riccati_step,
)

_MOST_SETTLING_STEPS = 2000

# A direction that shows less than this beside the best one is not seen.
_UNSEEN = 1e-10
# Every state that the sensor reads takes at least this share of a correction, in amplitude.
_LEAST_SHARE = 1e-3


def lqr(plant: System, weights: Weights, fed_back: int, argument: str) -> Regulator:
    """Return the best regulator, with the outputs' share taken out of its cost-to-go.

    If the model or the weights vary, P and K have a time axis, and the last matrices hold for ever.
    If those have no regulator, the cost ends where the time axes do. K acts on the first
    `fed_back` states alone. Errors name `argument`.
    """

    def weights_at(time: int) -> tuple[Array, Array]:
        now = plant.at(time)
        Q, R, Qy, Rd = weights.at(time)
        on_states = Q + now.C.T @ Qy @ now.C
        on_inputs = R + Rd + now.D.T @ Qy @ now.D
        return on_states, _definite(on_inputs, now, on_states, argument)

    def less_outputs(P: Array, time: int) -> Array:
        C = plant.at(time).C
        return P - C.T @ weights.at(time).y @ C

    steps = max(plant.steps, weights.steps)
    last = plant.at(steps)
    end = steps - 1
    regulator = regulator_with_disturbances(last.A, last.B, *weights_at(steps))
    if regulator is not None and not weights_at(steps)[0].any() and is_stable(last.A):
        # Rounding would leave a trace of a gain, which makes hard limits on the inputs random.
        regulator = Regulator(P=np.zeros_like(regulator.P), K=np.zeros_like(regulator.K))
    if regulator is not None:
        P = regulator.P
        gains = [regulator.K]
    elif max(steps_of(plant.matrices.A), steps_of(plant.matrices.B)) > 1:
        # A plant may be controllable over time, though at no single step.
        P, _ = weights_at(steps)
        gains = []
        end = steps
    else:
        raise _no_regulator(last, argument)
    values = [less_outputs(P, steps)]
    for time in reversed(range(end)):
        now = plant.at(time)
        P, K = riccati_step(now.A, now.B, *weights_at(time), P)
        values.append(less_outputs(P, time))
        gains.append(K)
    P = np.array(values[::-1])
    K = np.array(gains[::-1])
    K[:, :, fed_back:] = 0.0
    return Regulator(*(frozen(matrix[0] if steps == 1 else matrix) for matrix in (P, K)))


def feedback_gain(
    plant: System, weights: Weights, fed_back: int, is_switched: Mask, argument: str
) -> Array:
    """Return the gain of the best regulator that leaves the switched inputs alone."""
    if not is_switched.any():
        return lqr(plant, weights, fed_back, argument).K
    if is_switched.all():
        return np.zeros((len(is_switched), plant.states))
    matrices = plant.matrices
    others = System(matrices._replace(B=matrices.B * ~is_switched, D=matrices.D * ~is_switched))
    weights = weights._replace(u=weights.u + np.diag(is_switched))
    K = lqr(others, weights, fed_back, f"{argument}, on the inputs that have no switch,").K
    return np.where(is_switched[:, None], 0.0, K)


def _definite(R: Array, matrices: Matrices, Q: Array, argument: str) -> Array:
    """Give inputs that are free a weight that is negligible beside their effect on the cost."""
    if is_definite(R):
        return R
    effect = np.diag(R)
    response = matrices.B
    for _ in range(len(matrices.A)):
        effect = effect + np.diag(response.T @ Q @ response)
        response = matrices.A @ response
    if not effect.all():
        raise UnusableGainError(
            f"{argument} needs every input to matter to the quadratic cost, through R or through "
            "a weighted state; give the others a weight, or use feedback='optimal'"
        )
    return R + 1e-9 * np.diag(effect)


def _no_regulator(matrices: Matrices, argument: str) -> InputError:
    if not is_stabilisable(matrices.A, matrices.B):
        return UnusableGainError(
            f"{argument} needs a plant that can be stabilised, but the inputs do not reach "
            "one of this model's unstable modes; check A and B"
        )
    return UnusableGainError(
        f"{argument} has no stabilising solution, because Q leaves a mode on the unit circle "
        "unweighted; give that mode a small weight"
    )


class UnknownStartError(InputError):
    """A filter has no settled state to start from."""


def settled_error_factor(plant: Plant, measurement: Measurement) -> Array:
    """Return a square root of a settled filter's error covariance, just before a measurement."""
    if isinstance(plant, NonlinearPlant):
        raise UnknownStartError(
            "x0_cov is missing; a filter on a nonlinear model has no settled state"
        )
    if plant.steps > 1:
        raise UnknownStartError("x0_cov is missing; a filter on a time-varying model never settles")
    now = plant.augmented.at(0)
    noise = now.Bw @ at_time(plant.noise.cov_factor, 0)
    if not noise.any() and is_stable(now.A):
        # A Riccati solver would return rounding error, which would then pass for noise.
        return frozen(np.zeros((plant.nx, plant.nx)))
    C = plant.padded(at_time(measurement.C, 0))
    v_factor = measurement.v_factor
    dual = riccati(now.A.T, C.T, noise @ noise.T, measurement.v_cov)
    if dual is None:
        raise UnknownStartError(
            "sensor has no stable steady-state filter: it must see every unstable mode, and "
            "noise must reach every mode on the unit circle; measure more, or pass x0_cov"
        )
    # That covariance is right only to the rounding of its largest entries. Steps of the filter
    # itself, in square roots, restore the small directions.
    cov_factor = square_root(dual.P)
    for _ in range(_MOST_SETTLING_STEPS):
        previous = cov_factor
        cov_factor = filter_step(now.A, noise, C, v_factor, cov_factor).next_prior_factor
        if has_settled(cov_factor, previous):
            break
    return frozen(squared_up(cov_factor[: plant.nx]))


class FirstReading(NamedTuple):
    """The sensor on the plant's own states at the first step."""

    C: Array
    v_cov: Array
    #: A square root of the covariance of a settled filter's error; zero if there is no such filter.
    settled_factor: Array

    @classmethod
    def of(cls, plant: Plant, measurement: Measurement) -> "FirstReading":
        """Return that of a sensor, or refuse one that leaves the start unknown."""
        C = at_time(measurement.C, 0)[:, : plant.nx]
        first = cls(C, measurement.v_cov, np.zeros((plant.nx, plant.nx)))
        try:
            return first._replace(settled_factor=settled_error_factor(plant, measurement))
        except UnknownStartError:
            if isinstance(plant, NonlinearPlant) or first.directions_seen() < plant.nx:
                raise
        return first

    def gain(self, lost: tuple[int, ...] = ()) -> Array:
        """Return the gain that fits the state to the entries that arrived, shape (nx, entries).

        Where they leave a choice, it moves the states that a settled filter knows least well.
        """
        arrived = np.delete(np.arange(len(self.C)), lost)
        whitening = np.linalg.inv(np.linalg.cholesky(self.v_cov[np.ix_(arrived, arrived)]))
        seen = whitening @ self.C[arrived]
        lengths = np.linalg.norm(seen, axis=0)
        shares = lengths * np.linalg.norm(self.settled_factor, axis=1)
        shares = np.maximum(shares, _LEAST_SHARE * (shares.max() or 1.0))
        units = shares / np.where(lengths > 0, lengths, np.inf)
        gain = np.zeros(self.C.T.shape)
        gain[:, arrived] = units[:, None] * np.linalg.pinv(seen * units, _UNSEEN) @ whitening
        return gain

    def directions_seen(self, lost: tuple[int, ...] = ()) -> int:
        """Return how many directions of the state the entries that arrived decide."""
        return round(np.trace(self.gain(lost) @ self.C))

    def error_covariance(self) -> Array:
        """Return that of the first estimate."""
        return (
            self.prior_factor() @ self.prior_factor().T + self.gain() @ self.v_cov @ self.gain().T
        )

    def prior_factor(self) -> Array:
        """Return a root of the error in the directions that the sensor does not see."""
        seen = self.gain() @ self.C @ self.settled_factor
        return frozen(
            without_rounding(self.settled_factor - seen, 1e3 * np.abs(self.settled_factor))
        )
