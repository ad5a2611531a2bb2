"""Theorem 1 of Li, Kolmanovsky and Girard: keep a box of noise modes inside every row."""

import math
from dataclasses import dataclass

import casadi
import numpy as np

from smpc.arrays import Array, Symbolic, compressed, smallest
from smpc.chance.bound import Certificate, Method, QuadraticModel, SmoothBound
from smpc.chance.normal import FAR, LEAST_BEND, density, symbolic_tail, tail
from smpc.chance.row_noise import RowNoise
from smpc.resources import FEWER_RANDOM_ROWS, check_memory


@dataclass(frozen=True)
class Spectral(Method):
    """The analytical safe approximation of Li, Kolmanovsky and Girard.

    References
    ----------
    N. Li, I. Kolmanovsky and A. Girard, arXiv:1903.00643, Theorem 1.
    """

    name = "spectral"

    def bound(self, noise: RowNoise, risk: float) -> "SpectralBound":
        # Finding the modes is slow, so ask first whether a solver could hold a quantile for each.
        quantiles = 2 * min(noise.signals.shape)
        numbers = 6 * quantiles * (noise.size + 2 * quantiles)
        check_memory(numbers, f"method 'spectral' on {noise.size:,} rows", FEWER_RANDOM_ROWS)
        return SpectralBound(noise)


class SpectralBound(SmoothBound):
    """``−Σ log(Φ(aⱼ) + Φ(bⱼ) − 1)`` for ``z = (a, b)``, where mode j lies in ``[−bⱼ, aⱼ]``."""

    name = Spectral.name
    tightening_matrix: Array
    gains_by_fitting = False

    def __init__(self, noise: RowNoise) -> None:
        super().__init__(noise)
        modes = _rows_on_modes(noise)
        self.tightening_matrix = np.hstack([np.maximum(modes, 0), np.maximum(-modes, 0)])
        self.size = 2 * modes.shape[1]
        self._reach = self.tightening_matrix.sum(axis=1)

    def budget(self, risk: float) -> float:
        return -math.log1p(-risk)

    def value(self, z: Array) -> float:
        return _minus_log_product(self._outside(z))

    def quadratic_model(self, z: Array) -> QuadraticModel:
        outside = self._outside(z)
        value = _minus_log_product(outside)
        if value == math.inf:
            return QuadraticModel(value, z, z)
        inside = 1 - outside
        slope = density(z) / np.concatenate([inside, inside])
        # The true Hessian also joins a mode's two ends, but only by the product of their slopes.
        return QuadraticModel(value, -slope, slope * (np.maximum(z, LEAST_BEND) + slope))

    def symbolic_value(self, z: Symbolic) -> Symbolic:
        above, below = casadi.vertsplit(symbolic_tail(z), self.size // 2)
        return -casadi.sum1(casadi.log1p(-above - below))

    def fitted(self, margins: Array, z: Array) -> Array:
        slack = smallest((margins - self.tightening_matrix.dot(z)) / self._reach)
        # The last term covers the rounding of T z.
        return z + (min(slack, FAR) - 1e-12)

    def certify(self, margins: Array, z: Array) -> Certificate:
        z = self.fitted(margins, z)
        return Certificate(-math.expm1(-self.value(z)), z)

    def _outside(self, z: Array) -> Array:
        tails = tail(z)
        modes = self.size // 2
        return tails[:modes] + tails[modes:]


def _minus_log_product(outside: Array) -> float:
    """Return ``−log Π (1 − outside)``."""
    losses = -outside
    return -sum(np.log1p(losses).tolist()) if smallest(losses) > -1 else math.inf


def _rows_on_modes(noise: RowNoise) -> Array:
    """Return the paper's ``M θ √Λ`` for unit rows, without null modes.

    It is computed as ``M L V``, where V holds the right singular vectors of L. Any orthogonal V
    gives a safe bound, so an inaccurate SVD can cost tightness but never safety.
    """
    count = len(noise.signals)
    both = compressed(np.vstack([noise.signals, noise.unit_rows]))
    modes = both[count:] @ np.linalg.svd(both[:count])[2].T
    return modes[:, np.abs(modes).max(axis=0) > 1e-13]
