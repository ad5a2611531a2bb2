"""Feedback gains and terminal weights from the Riccati equation."""

import numpy as np
import scipy.linalg

from smpc.arrays import Array, frozen, spectral_radius
from smpc.errors import InputError
from smpc.mpc.model import Model

# Poles this close to the unit circle are on it, as far as a Riccati solver can tell.
STABLE = 1 - 1e-7


def riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
    """Return the stabilising solution P and its gain K, or None if there is none. R is definite."""
    # The solver is accurate only in units where states, inputs and cost are all of one size.
    inputs = np.diag(R) ** -0.5
    states = _balancing_units(A, B * inputs, Q)
    a, b = A * states / states[:, None], B * inputs / states[:, None]
    q, r = Q * np.outer(states, states), R * np.outer(inputs, inputs)
    try:
        with np.errstate(all="ignore"):
            p = scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, (r + r.T) / 2, balanced=False)
            k = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)
    except ValueError:
        return None
    if not spectral_radius(a - b @ k) < STABLE:
        return None
    return p / np.outer(states, states), k * inputs[:, None] / states


def _balancing_units(A: Array, B: Array, Q: Array) -> Array:
    """Return a unit for each state in which it is as cheap to move as it is dear to leave."""
    A = A / max(1.0, spectral_radius(A))
    reach, weight = B @ B.T, Q
    for _ in range(len(A).bit_length()):
        reach, weight, A = reach + A @ reach @ A.T, weight + A.T @ weight @ A, A @ A
    reach, weight = np.maximum(np.diag(reach), 0), np.maximum(np.diag(weight), 0)
    squares = [
        np.sqrt(r / w) if r * w > 1e-16 else 1 / w if w else r or 1.0
        for r, w in zip(reach, weight, strict=True)
    ]
    return np.sqrt(squares)


def lqr(model: Model, Q: Array, R: Array, Qy: Array, argument: str) -> tuple[Array, Array]:
    """Return the cost-to-go, less the outputs' share of it, and the gain of the best regulator.

    For a model that varies, both have a time axis, and its last matrices hold for ever.
    """

    def weights(C: Array, D: Array) -> tuple[Array, Array]:
        return Q + C.T @ Qy @ C, R + D.T @ Qy @ D

    A, B, C, D, *_ = model._at(model._steps - 1)
    if (solved := riccati(A, B, *weights(C, D))) is None:
        if riccati(A, B, np.diag(_balancing_units(A, B, 0 * Q) ** -2), np.eye(model.nu)) is None:
            raise InputError(
                f"{argument} needs a plant that can be stabilised, but the inputs do not reach "
                "one of this model's unstable modes; check A and B"
            )
        raise InputError(
            f"{argument} has no stabilising solution, because Q leaves a mode on the unit circle "
            "unweighted; give that mode a small weight"
        )
    P, K = solved
    values, gains = [P - C.T @ Qy @ C], [K]
    for time in reversed(range(model._steps - 1)):
        A, B, C, D, *_ = model._at(time)
        state_weight, input_weight = weights(C, D)
        K = np.linalg.solve(input_weight + B.T @ P @ B, B.T @ P @ A).astype(float)
        P = state_weight + K.T @ input_weight @ K + (A - B @ K).T @ P @ (A - B @ K)
        values.append(P - C.T @ Qy @ C)
        gains.append(K)
    if model._steps == 1:
        return frozen(values[0]), frozen(gains[0])
    return frozen(np.array(values[::-1])), frozen(np.array(gains[::-1]))


def check_stabilises(model: Model, gain: Array) -> None:
    """Refuse a constant gain that leaves a constant plant unstable."""
    if gain.ndim == model.A.ndim == model.B.ndim == 2:
        radius = spectral_radius(model.A - model.B @ gain)
        if not radius < STABLE:
            raise InputError(
                f"feedback must stabilise the plant, but A - B K has a pole of size {radius:.4g}; "
                "the sign is u = -K x, and feedback='lqr' computes a gain"
            )
