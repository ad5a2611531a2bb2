"""The confidence ellipsoid: keep a ball of noise with the right probability inside every row."""

import math
from dataclasses import dataclass

from scipy import special

from smpc.arrays import Array
from smpc.chance.bound import BACK_OFF, FixedBound, Method
from smpc.chance.noise import Noise


@dataclass(frozen=True)
class Ellipsoid(Method):
    """Fit the noise's confidence ellipsoid inside the limits."""

    name = "ellipsoid"

    def bound(self, noise: Noise, risk: float) -> "EllipsoidBound":
        return EllipsoidBound(noise, risk)


class EllipsoidBound(FixedBound):
    """``zᵢ = √χ²(1 − risk)``, with as many degrees of freedom as the rows' noise has."""

    name = Ellipsoid.name

    def __init__(self, noise: Noise, risk: float) -> None:
        self._rank = noise.axes.shape[1]
        super().__init__(noise, math.sqrt(special.chdtri(self._rank, risk * (1 - BACK_OFF))))

    def certify(self, margins: Array, z: Array) -> tuple[float, Array]:
        radius = min(max(float(margins.min()), 0.0), 1e6)
        return float(special.chdtrc(self._rank, radius**2)), margins
