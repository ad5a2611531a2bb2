"""Boole's inequality, the union bound: the risk is at most the sum of the rows' own risks."""

from dataclasses import dataclass

import numpy as np

from smpc.arrays import Array, Indices, Symbolic
from smpc.chance.bound import RISK_RESERVE, Certificate, FixedBound, QuadraticModel, SeparableBound
from smpc.chance.method import ByGroups, Method, RemainingRisk, TubeTightening, Windows
from smpc.chance.normal import density, quantile, symbolic_tail, tail
from smpc.chance.row_noise import RowNoise

# Q has no curvature at z = 0, where a Newton step would be endless.
LEAST_BEND = 0.3


def equal_share_quantile(risk: float, rows: int) -> float:
    """Return the quantile that gives each of so many rows the same share of the risk."""
    return quantile(risk * (1 - RISK_RESERVE) / rows)


class _EqualShares(TubeTightening):
    """No row's variance ever exceeds its stationary one, so the stationary window is the worst."""

    def quantile(self, windows: Windows, risk: float) -> float:
        return equal_share_quantile(risk, windows.stationary.size)


class _SumOfRisks(RemainingRisk):
    """Boole's bound is the expected number of violated rows."""

    needs_past_rows = False

    def expected_count(self, noise: RowNoise, margins: Array, edges: Indices) -> float:
        return float(tail(margins).sum())


@dataclass(frozen=True)
class Boole(Method):
    """Boole's inequality, with the risk shared among the rows at least cost."""

    name = "boole"
    tube_tightening = _EqualShares()
    remaining_risk = _SumOfRisks()
    by_groups = ByGroups(lambda noise, groups: BooleBound(noise))
    chooses_gains = True

    def bound(self, noise: RowNoise, risk: float) -> "BooleBound":
        return BooleBound(noise)


@dataclass(frozen=True)
class BooleUniform(Method):
    """Boole's inequality, with the same risk for every row."""

    name = "boole-uniform"
    tube_tightening = _EqualShares()
    by_groups = ByGroups(lambda noise, groups: BooleBound(noise), allocates_risk=False)

    def bound(self, noise: RowNoise, risk: float) -> "UniformBound":
        return UniformBound(noise, equal_share_quantile(risk, noise.size))


class BooleBound(SeparableBound):
    """``Σ Q(zᵢ)``."""

    name = Boole.name

    def terms(self, z: Array) -> Array:
        return tail(z)

    def quadratic_model(self, z: Array) -> QuadraticModel:
        slope = density(z)
        return QuadraticModel(self.value(z), -slope, np.maximum(z, LEAST_BEND) * slope)

    def symbolic_terms(self, z: Symbolic) -> Symbolic:
        return symbolic_tail(z)


class UniformBound(FixedBound):
    """``zᵢ = Q⁻¹(risk / rows)``."""

    name = BooleUniform.name

    def certify(self, margins: Array, z: Array) -> Certificate:
        return Certificate(float(tail(margins).sum()), margins)
