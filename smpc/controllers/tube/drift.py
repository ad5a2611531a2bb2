"""Disturbance states that never decay, such as the speed of the car ahead.

Their error grows without bound. A tube can still take them if the feedback follows them so that no
limited signal does: the limits then depend only on the loop's other, stable, directions.
"""

import numpy as np
import scipy.linalg

from smpc.arrays import Array, Mask
from smpc.problem.problem import Problem
from smpc.riccati import STABLE, is_stable, reached_states

# A signal does not see the drift if what it sees is this small beside its terms.
_UNSEEN = 1e-10


def drifting_directions(transition: Array, size: int) -> Array:
    """Return an orthonormal basis of what does not decay, padded with zeros to `size` rows."""
    basis = np.zeros((len(transition), 0))
    if not is_stable(transition):
        _, vectors, count = scipy.linalg.schur(
            transition, sort=lambda real, imaginary: np.hypot(real, imaginary) >= STABLE
        )
        basis = vectors[:, :count]
    return np.pad(basis, [(0, size - len(basis)), (0, 0)])


def sees_drift(rows: Array, sizes: Array, directions: Array) -> Mask:
    """Return the rows that change along these directions, beside terms of these `sizes`."""
    seen = np.abs(rows @ directions).max(axis=1, initial=0.0)
    return np.asarray(seen > _UNSEEN * sizes.max(axis=1))


def without_drift(matrix: Array, directions: Array) -> Array:
    """Return the columns of a matrix less their parts along the drifting directions."""
    return matrix - directions @ (directions.T @ matrix)


def following_the_drift(problem: Problem, gain: Array, is_free: Mask) -> Array:
    """Return the gain with the feedforward from drifting states that keeps the limits still.

    That is the solution of Francis's regulator equations, in least squares if they have none.
    """
    model, limits = problem.model, problem.data.limits
    A, B, C, D, _, _ = model.dynamics.at(model.dynamics.steps)
    reached = reached_states(A, B[:, is_free])
    own = drifting_directions(A[np.ix_(~reached, ~reached)], int((~reached).sum()))
    if not own.size:
        return gain
    drift = np.zeros((model.nx, own.shape[1]))
    drift[~reached] = own
    motion, each = drift.T @ A @ drift, np.eye(own.shape[1])

    # The unknowns are the states and inputs that go with each direction, which moves by `motion`.
    x, u = np.split(np.eye(model.nx + model.nu), [model.nx])
    now = np.vstack([x, u, C @ x + D @ u, u])
    before = np.vstack([0 * x, 0 * u, 0 * C @ x, u])
    H = limits.H[np.isfinite(limits.h).any(axis=0)]
    equations = np.vstack([
        np.kron(A @ x + B @ u, each) - np.kron(x, motion.T),
        np.kron(H @ now, motion.T) - np.kron(H @ before, each),
    ])  # fmt: skip
    is_unknown = np.repeat(np.r_[reached, is_free], len(each))
    steady = (x.T @ drift).ravel()
    steady[is_unknown] = np.linalg.lstsq(equations[:, is_unknown], -equations @ steady, None)[0]
    states, inputs = np.split(steady.reshape(-1, len(each)), [model.nx])
    return gain - (gain @ states + inputs) @ drift.T
