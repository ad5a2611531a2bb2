"""Riccati equations, of the regulator and of the filter, solved in whatever units they come in."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from smpc.arrays import Array, Mask, compressed, spectral_radius, squared_up, without_rounding

#: Poles this close to the unit circle are on it, as far as a Riccati solver can tell.
STABLE = 1 - 1e-7
#: A pole beyond this is outside the unit circle by more than rounding.
GROWING = 1 + 1e-12
# Rounding may move a repeated pole at one this far out.
_GROWING = 1 + 1e-5
# A direction is new if it is this large beside the fastest pole.
_NEW = 1e-10


class Regulator(NamedTuple):
    """The cost-to-go ``xᵀ P x`` and the gain of ``u = −K x``."""

    P: Array
    K: Array


class Update(NamedTuple):
    """One step of the Kalman filter's covariance recursion, in square roots."""

    #: The sensor's matrix, and the filter's gain: ``x̂ = mean + gain (measurement − C mean)``.
    C: Array
    gain: Array
    posterior_factor: Array
    next_prior_factor: Array

    def estimate(self, mean: Array, measurement: Array) -> Array:
        """Return x̂. Both arguments may have a leading axis of runs."""
        return mean + (measurement - mean @ self.C.T) @ self.gain.T


def is_stable(A: Array) -> bool:
    """Tell whether all poles are clearly inside the unit circle."""
    return spectral_radius(A) < STABLE


def is_stabilisable(A: Array, B: Array) -> bool:
    """Tell whether the inputs reach every mode that is not stable, disturbance states apart."""
    on_every_state = np.diag(_balancing_units(A, B, np.zeros_like(A)) ** -2)
    return regulator_with_disturbances(A, B, on_every_state, np.eye(B.shape[1])) is not None


def riccati(A: Array, B: Array, Q: Array, R: Array) -> Regulator | None:
    """Return the stabilising solution, or None if there is none. R is positive definite."""
    # The solver is accurate only in units where states, inputs and cost are all of one size.
    inputs = np.diag(R) ** -0.5
    states = _balancing_units(A, B * inputs, Q)
    a = A * states / states[:, None]
    b = B * inputs / states[:, None]
    q = Q * np.outer(states, states)
    r = R * np.outer(inputs, inputs)
    try:
        with np.errstate(all="ignore"):
            p = scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, (r + r.T) / 2, balanced=False)
            k = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)
    except ValueError:
        return None
    if not is_stable(a - b @ k):
        return None
    return Regulator(P=p / np.outer(states, states), K=k * inputs[:, None] / states)


def has_unreached_growth(A: Array, B: Array) -> bool:
    """Tell whether some mode grows that the columns of B do not reach."""
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / units[:, None]
    _, basis, count = scipy.linalg.schur(A.T, sort=lambda re, im: np.hypot(re, im) > _GROWING)
    growing = basis[:, :count].T
    # Rounding alone leaves a trace of each column in every mode.
    reached = without_rounding((growing @ B).T, 1e3 * np.abs(B.T)).T
    return reached_space(growing @ A @ growing.T, reached).shape[1] < count


def reached_space(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of B, A B, A² B and so on, by Arnoldi's method."""
    basis = np.zeros((len(A), 0))
    A = A / (np.linalg.norm(A) or 1.0)
    waiting = [column / np.linalg.norm(column) for column in B.T if column.any()]
    while waiting:
        direction = waiting.pop(0)
        for _ in range(2):
            direction = direction - basis @ (basis.T @ direction)
        if (length := np.linalg.norm(direction)) > _NEW:
            basis = np.column_stack([basis, direction / length])
            waiting.append(A @ basis[:, -1])
    return basis


def arrival_steps(A: Array | Mask, B: Array | Mask) -> Array:
    """Return the first step at which a path leads from some input to each state; inf if none."""
    steps = np.full(len(A), np.inf)
    newly = B.any(axis=1)
    step = 1
    while newly.any():
        steps[newly] = step
        newly = A[:, newly].any(axis=1) & np.isinf(steps)
        step += 1
    return steps


def output_arrival_steps(A: Mask, B: Mask, C: Mask, D: Mask) -> Array:
    """Return the same for each output, given which entries of the matrices are not zero."""
    through_states = np.where(C, arrival_steps(A, B), np.inf).min(axis=1)
    return np.where(D.any(axis=1), 0.0, through_states)


def reached_states(A: Array | Mask, B: Array | Mask) -> Mask:
    """Return the states to which some path leads from an input."""
    return np.isfinite(arrival_steps(A, B))


def is_stabilised(A: Array, B: Array, K: Array) -> bool:
    """Tell whether ``A − B K`` is stable, but for disturbance states that do not grow."""
    reached = reached_states(A, B)
    if not _are_disturbances(A, reached):
        return is_stable(A - B @ K)
    return is_stable((A - B @ K)[np.ix_(reached, reached)])


def regulator_with_disturbances(A: Array, B: Array, Q: Array, R: Array) -> Regulator | None:
    """Return `riccati`'s regulator, also where no input reaches an integrating or periodic state.

    Such a state costs something for ever. That is left out of P, since no input can change it.
    """
    found = riccati(A, B, Q, R)
    reached = reached_states(A, B)
    if found is not None or not _are_disturbances(A, reached):
        return found
    own, cross, rest = (
        np.ix_(*pair) for pair in ((reached,) * 2, (reached, ~reached), (~reached,) * 2)
    )
    found = riccati(A[own], B[reached], Q[own], R)
    if found is None:
        return None
    closed = A[own] - B[reached] @ found.K
    P = np.zeros_like(A)
    # The cross term X solves X = Q + closedᵀ (P A_cross + X A_rest).
    known = Q[cross] + closed.T @ found.P @ A[cross]
    system = np.eye(known.size) - np.kron(closed.T, A[rest].T)
    P[own] = found.P
    P[cross] = np.linalg.solve(system, known.ravel()).reshape(known.shape)
    P.T[cross] = P[cross]
    to_come = P - Q
    P[rest] = Q[rest] + to_come[cross].T @ np.linalg.pinv(to_come[own]) @ to_come[cross]
    return Regulator(P, riccati_step(A, B, Q, R, P).K)


def _are_disturbances(A: Array, reached: Mask) -> bool:
    if reached.all() or not reached.any():
        return False
    return spectral_radius(A[np.ix_(~reached, ~reached)]) < 2 - STABLE


def riccati_step(A: Array, B: Array, Q: Array, R: Array, P: Array) -> Regulator:
    """Return the regulator of one step, from the cost-to-go P of the step after it."""
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A).astype(float)
    closed = A - B @ K
    return Regulator(P=Q + K.T @ R @ K + closed.T @ P @ closed, K=K)


def filter_step(A: Array, noise: Array, C: Array, v_factor: Array, prior_factor: Array) -> Update:
    """Return the update for ``x⁺ = A x + noise ξ``, measured as ``C x + v_factor ν``."""
    seen = C @ prior_factor
    innovation = np.hstack([seen, v_factor])
    units = np.linalg.norm(innovation, axis=1)
    inverse = np.linalg.pinv(innovation / units[:, None], rcond=1e-15) / units
    gain = prior_factor @ inverse[: prior_factor.shape[1]]
    return update_with_gain(A, noise, C, v_factor, prior_factor, gain)


def update_with_gain(
    A: Array, noise: Array, C: Array, v_factor: Array, prior_factor: Array, gain: Array
) -> Update:
    """Return the update by Joseph's form, which is the error's true covariance for any gain."""
    posterior_factor = compressed(
        np.hstack([prior_factor - gain @ (C @ prior_factor), gain @ v_factor])
    )
    return Update(C, gain, posterior_factor, squared_up(np.hstack([A @ posterior_factor, noise])))


def conditioned(cov_factor: Array, of_seen: Array) -> tuple[Array, Array]:
    """Return the regression of ``cov_factor ξ`` on ``of_seen ξ``, and a factor of the rest."""
    deviations = np.linalg.norm(of_seen, axis=1)
    units = np.where(deviations > 0, deviations, np.inf)
    # Noise seldom reaches every direction of the state, and the others hold only rounding.
    regression = cov_factor @ np.linalg.pinv(of_seen / units[:, None], rcond=1e-10) / units
    return regression, without_rounding(cov_factor - regression @ of_seen, 1e3 * np.abs(cov_factor))


def exact_filter_step(A: Array, noise: Array, seen: int, prior_factor: Array) -> Update:
    """Return the update when the first `seen` states are measured without noise."""
    of_seen, of_rest = np.split(prior_factor, [seen])
    regression, unexplained = conditioned(of_rest, of_seen)
    posterior_factor = compressed(np.vstack([np.zeros_like(of_seen), unexplained]))
    return Update(
        C=np.eye(seen, len(A)),
        gain=np.vstack([np.eye(seen), regression]),
        posterior_factor=posterior_factor,
        next_prior_factor=squared_up(np.hstack([A @ posterior_factor, noise])),
    )


def _balancing_units(A: Array, B: Array, Q: Array) -> Array:
    """Return a unit for each state in which it is as cheap to move as it is dear to leave."""
    # Gramians over as many steps as there are states, summed by doubling.
    A = A / max(1.0, spectral_radius(A))
    reach = B @ B.T
    weight = Q
    for _ in range(len(A).bit_length()):
        reach = reach + A @ reach @ A.T
        weight = weight + A.T @ weight @ A
        A = A @ A
    squares = []
    for r, w in zip(np.maximum(np.diag(reach), 0), np.maximum(np.diag(weight), 0), strict=True):
        if r * w > 1e-16:
            squares.append(np.sqrt(r / w))
        elif w > 0:
            squares.append(1 / w)
        else:
            squares.append(r if r > 0 else 1.0)
    return np.sqrt(squares)
