"""Theorem 1 of Li, Kolmanovsky and Girard: keep a box of noise modes inside every row."""

import math
from dataclasses import dataclass

import casadi
import numpy as np

from smpc.arrays import Array, Symbolic, compressed
from smpc.chance.bound import Certificate, QuadraticModel, SmoothBound
from smpc.chance.method import Method
from smpc.chance.methods.boole import LEAST_BEND
from smpc.chance.normal import FAR, density, symbolic_tail, tail
from smpc.chance.row_noise import RowNoise
from smpc.memory import FEWER_RANDOM_ROWS, check_memory


@dataclass(frozen=True)
class Spectral(Method):
    """The analytical safe approximation of Li, Kolmanovsky and Girard."""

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

    def __init__(self, noise: RowNoise) -> None:
        super().__init__(noise)
        modes = _rows_on_modes(noise)
        self.tightening_matrix = np.hstack([np.maximum(modes, 0), np.maximum(-modes, 0)])
        self.size = 2 * modes.shape[1]
        self._reach = self.tightening_matrix.sum(axis=1)

    def budget(self, risk: float) -> float:
        return -math.log1p(-risk)

    def value(self, z: Array) -> float:
        outside = self._outside(z)
        return -float(np.log1p(-outside).sum()) if outside.max() < 1 else math.inf

    def quadratic_model(self, z: Array) -> QuadraticModel:
        slope = density(z).reshape(2, -1) / (1 - self._outside(z))
        flat = slope.ravel()
        curvature = np.diag(flat * (np.maximum(z, LEAST_BEND) + flat))
        a, b = np.arange(self.size).reshape(2, -1)
        curvature[a, b] = curvature[b, a] = slope[0] * slope[1]
        return QuadraticModel(self.value(z), -flat, curvature)

    def symbolic_value(self, z: Symbolic) -> Symbolic:
        above, below = casadi.vertsplit(symbolic_tail(z), self.size // 2)
        return -casadi.sum1(casadi.log1p(-above - below))

    def fitted(self, margins: Array, z: Array) -> Array:
        room = float(((margins - self.tightening_matrix @ z) / self._reach).min())
        # The last term covers the rounding of T z.
        return z + (min(room, FAR) - 1e-12)

    def certify(self, margins: Array, z: Array) -> Certificate:
        z = self.fitted(margins, z)
        return Certificate(-math.expm1(-self.value(z)), z)

    def _outside(self, z: Array) -> Array:
        above, below = tail(z).reshape(2, -1)
        return above + below


def _rows_on_modes(noise: RowNoise) -> Array:
    """Return the paper's ``M θ √Λ`` for unit rows, without null modes.

    It is computed as ``M L V``, where V holds the right singular vectors of L. Any orthogonal V
    gives a safe bound, so an inaccurate SVD can cost tightness but never safety.
    """
    count = len(noise.signals)
    both = compressed(np.vstack([noise.signals, noise.unit_rows]))
    modes = both[count:] @ np.linalg.svd(both[:count])[2].T
    return modes[:, np.abs(modes).max(axis=0) > 1e-13]
