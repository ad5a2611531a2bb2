"""The confidence ellipsoid: keep a ball of noise with the right probability inside every row."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.chance.bound import RISK_RESERVE, Certificate, FixedBound
from smpc.chance.method import Method, Windows
from smpc.chance.row_noise import RowNoise


def _radius(rank: int, risk: float) -> float:
    return math.sqrt(special.chdtri(rank, risk * (1 - RISK_RESERVE)))


@dataclass(frozen=True)
class Ellipsoid(Method):
    """Fit the noise's confidence ellipsoid inside the limits.

    References
    ----------
    D. H. van Hessem and others (2001 and 2006), as reviewed in arXiv:1903.00643.
    """

    name = "ellipsoid"

    def bound(self, noise: RowNoise, risk: float) -> "EllipsoidBound":
        return EllipsoidBound(noise, risk)

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        # The ball of the window with the most directions of noise serves every window.
        return np.full(len(shares), _radius(windows.rank, risk))


class EllipsoidBound(FixedBound):
    """``zᵢ = √χ²(1 − risk)``, with as many degrees of freedom as the rows' noise has."""

    name = Ellipsoid.name

    def __init__(self, noise: RowNoise, risk: float) -> None:
        self._rank = noise.axes.shape[1]
        super().__init__(noise, _radius(self._rank, risk))

    def certify(self, margins: Array, z: Array) -> Certificate:
        radius = min(max(float(margins.min()), 0.0), 1e6)
        return Certificate(float(special.chdtrc(self._rank, radius**2)), margins)
