"""Disturbance states that never decay, such as the speed of the car ahead.

Their error grows without bound. A tube can still take them if the feedback follows them so that no
limited signal does: the limits then depend only on the loop's other, stable, directions. Nothing
here compares one state with another, so their units do not matter.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from smpc.arrays import Array, Mask, spectral_radius
from smpc.problem.spec import Spec
from smpc.riccati import STABLE, is_stable, reached_states

# A signal does not see the drift if what it sees is this small beside its terms.
_UNSEEN = 1e-10


class Drift:
    """The directions in which the first `moving` states of ``s⁺ = transition s`` do not decay.

    Attributes
    ----------
    directions : (states, count) ndarray
    amounts : (count, states) ndarray
        Gives how much of each direction a state has, from the states that cause the drift.
    motion : (count, count) ndarray
        ``transition @ directions = directions @ motion``.
    """

    def __init__(self, transition: Array, moving: int) -> None:
        T = transition[:moving, :moving]
        causes, followers = _causes_and_followers(T)
        own, amounts = _lasting_modes(T[np.ix_(causes, causes)])
        count = own.shape[1]
        size = len(transition)
        self.directions = np.zeros((size, count))
        self.amounts = np.zeros((count, size))
        self.motion = amounts @ T[np.ix_(causes, causes)] @ own
        rows = np.flatnonzero(followers)
        columns = np.flatnonzero(causes)
        self.directions[columns] = own
        self.amounts[:, columns] = amounts
        sylvester = np.kron(np.eye(len(rows)), self.motion.T)
        sylvester -= np.kron(T[np.ix_(rows, rows)], np.eye(count))
        pushes = (T[np.ix_(rows, columns)] @ own).ravel()
        self.directions[rows] = _solve(sylvester.astype(float), pushes).reshape(len(rows), count)

    def removed_from(self, matrix: Array) -> Array:
        """Return the columns of a matrix less their parts along the drift."""
        return matrix - self.directions @ (self.amounts @ matrix)

    def is_seen_by(self, rows: Array, sizes: Array, links: Array) -> Mask:
        """Return the rows that change along the drift, beside terms of these `sizes`.

        `links` has the sizes of the terms in the transition, where a feedforward cancels them.
        """
        terms = np.abs(self.directions)
        if terms.size:
            # A state that should be still holds the rounding of the terms that lead to it.
            moving = slice(len(links))
            links = links / max(spectral_radius(links), 1.0)
            for _ in range(len(links)):
                passed_on = (links[:, :, None] * terms[moving]).max(axis=1)
                terms[moving] = np.maximum(terms[moving], passed_on)
        return np.asarray((np.abs(rows @ self.directions) > _UNSEEN * sizes @ terms).any(axis=1))


def following_the_drift(spec: Spec, gain: Array, is_free: Mask) -> Array:
    """Return the gain with the feedforward from drifting states that keeps the limits still.

    That is the solution of Francis's regulator equations, in least squares if they have none.
    """
    plant = spec.plant
    limits = spec.limits
    A, B, C, D, _, _ = plant.last
    reached = reached_states(A, B)
    drift = Drift(A * np.outer(~reached, ~reached), len(A))
    if not drift.motion.size:
        return gain
    motion = drift.motion.T
    each = np.eye(len(drift.motion))

    # The unknowns are the states and inputs that go with each direction.
    x, u = np.split(np.eye(len(A) + plant.nu), [len(A)])
    now = np.vstack([x, u, C @ x + D @ u, u])
    before = np.vstack([0 * x, 0 * u, 0 * C @ x, u])
    H = limits.H[limits.is_set]
    equations = np.vstack([
        np.kron((A @ x + B @ u)[reached], each) - np.kron(x[reached], motion),
        np.kron(H @ now, motion) - np.kron(H @ before, each),
    ])  # fmt: skip
    is_unknown = np.repeat(np.r_[reached, is_free], len(each))
    steady = (x.T @ drift.directions).ravel()
    steady[is_unknown] = _solve(equations[:, is_unknown], -equations @ steady)
    states, inputs = np.split(steady.reshape(-1, len(each)), [len(A)])
    return gain - (gain @ states + inputs) @ drift.amounts


def _causes_and_followers(transition: Array) -> tuple[Mask, Mask]:
    """Return the states that do not decay, with those between them, and the others they move."""
    count, groups = connected_components(transition != 0, connection="strong")
    lasts = np.zeros(len(transition), dtype=bool)
    for group in range(count):
        members = groups == group
        lasts[members] = not is_stable(transition[np.ix_(members, members)])
    seeds = lasts[:, None].astype(float)
    moved = reached_states(transition, seeds)
    causes = moved & reached_states(transition.T, seeds)
    return causes, moved & ~causes


def _lasting_modes(transition: Array) -> tuple[Array, Array]:
    """Return a basis of the modes that do not decay, and a left inverse of it."""
    if (np.abs(np.linalg.eigvals(transition)) >= STABLE).all():
        return np.eye(len(transition)), np.eye(len(transition))
    balanced, units = scipy.linalg.matrix_balance(transition, permute=False)
    _, vectors, count = scipy.linalg.schur(
        balanced, sort=lambda real, imaginary: np.hypot(real, imaginary) >= STABLE
    )
    return units @ vectors[:, :count], vectors[:, :count].T / np.diag(units)


def _solve(matrix: Array, right: Array) -> Array:
    """Solve in least squares, with each equation and each unknown in its own units."""
    solution = np.zeros(matrix.shape[1])
    is_entry = matrix != 0
    if not is_entry.any():
        return solution
    # Curtis and Reid's scaling, which brings the entries' logarithms nearest to zero.
    pattern = is_entry.astype(float)
    logarithms = np.log(np.abs(np.where(is_entry, matrix, 1.0)))
    normal = np.block([[np.diag(pattern.sum(1)), pattern], [pattern.T, np.diag(pattern.sum(0))]])
    units = np.exp(np.linalg.lstsq(normal, -np.r_[logarithms.sum(1), logarithms.sum(0)], None)[0])
    rows, columns = np.split(units, [len(matrix)])
    inverse = columns[:, None] * np.linalg.pinv(rows[:, None] * matrix * columns, 1e-13) * rows
    # Refinement makes each entry accurate, and not only the largest.
    for _ in range(3):
        solution = solution + inverse @ (right - matrix @ solution)
    return solution
