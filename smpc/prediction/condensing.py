"""Condensing: decisions in which a quadratic cost of affine signals is a squared distance."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, flushed


class Condensing(NamedTuple):
    """The signals ``s = base + moves @ v``, whose cost ``‖W s‖²`` has the Hessian 2 I in v."""

    moves: Array
    #: ``W @ moves``, whose columns are orthonormal.
    weighted_moves: Array

    def best_move(self, weighted: Array) -> Array:
        """Return the change that best cancels signals s, given ``W s`` with any axis of causes."""
        return -self.moves.dot(self.weighted_moves.T.dot(weighted))

    def target(self, gradient: Array) -> Array:
        """Return the v that is best if the cost also has the term ``gradientᵀ s``."""
        return gradient.dot(self.moves) / -2


def condense(
    response: Array, weighted: Array, worst_conditioning: float | None
) -> Condensing | None:
    """Return moves that span `response`; None if the cost is not strictly convex in them.

    Parameters
    ----------
    response, weighted : ndarray
        The response of s, and of ``W s``, to each input.
    worst_conditioning : float or None
        The most that the Hessian's square root may have; None if every input has a weight.
    """
    counted = weighted[weighted.any(axis=1)]
    if len(counted) < response.shape[1]:
        return None
    root = np.linalg.qr(counted, mode="r")
    inverse, is_singular = lapack.dtrtri(root)
    if worst_conditioning is not None:
        conditioning = np.abs(inverse * np.linalg.norm(root, axis=0)[:, None]).max()
        if is_singular or not conditioning < worst_conditioning:
            return None
    inverse = flushed(inverse, axis=1)
    return Condensing(response @ inverse, weighted @ inverse)
