"""Boole's inequality: the risk is at most the sum of the rows' own risks."""

from dataclasses import dataclass

import casadi
import numpy as np

from smpc.arrays import Array, Symbolic
from smpc.chance.bound import BACK_OFF, Expansion, FixedBound, Method, SmoothBound
from smpc.chance.noise import Noise
from smpc.chance.normal import density, quantile, symbolic_tail, tail

# Q has no curvature at z = 0, where a Newton step would be endless.
LEAST_BEND = 0.3


@dataclass(frozen=True)
class Boole(Method):
    """Boole's inequality, with the risk shared among the rows at least cost."""

    name = "boole"

    def bound(self, noise: Noise, risk: float) -> "BooleBound":
        return BooleBound(noise)


@dataclass(frozen=True)
class BooleUniform(Method):
    """Boole's inequality, with the same risk for every row."""

    name = "boole-uniform"

    def bound(self, noise: Noise, risk: float) -> "UniformBound":
        return UniformBound(noise, quantile(risk * (1 - BACK_OFF) / noise.size))


class BooleBound(SmoothBound):
    """``Σ Q(zᵢ)``."""

    name = Boole.name

    def load(self, z: Array) -> float:
        return float(tail(z).sum())

    def expand(self, z: Array) -> Expansion:
        slope = density(z)
        return Expansion(self.load(z), -slope, np.maximum(z, LEAST_BEND) * slope)

    def symbolic_load(self, z: Symbolic) -> Symbolic:
        return casadi.sum1(symbolic_tail(z))


class UniformBound(FixedBound):
    """``zᵢ = Q⁻¹(risk / rows)``."""

    name = BooleUniform.name

    def certify(self, margins: Array, z: Array) -> tuple[float, Array]:
        return float(tail(margins).sum()), margins
