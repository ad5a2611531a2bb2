"""The union bound: the risk is at most the sum of the rows' own, Gaussian or by Cantelli."""

import math
from dataclasses import dataclass

import casadi
import numpy as np
from scipy import special

from smpc.arrays import Array, Symbolic
from smpc.chance.bound import (
    RISK_RESERVE,
    Bound,
    ByGroups,
    Certificate,
    FixedBound,
    Method,
    QuadraticModel,
    SeparableBound,
    SmoothBound,
    Windows,
)
from smpc.chance.normal import LEAST_BEND, density, quantile, symbolic_tail, tail, total_tail
from smpc.chance.row_noise import RowNoise

# Beyond this many deviations, the powers of z would overflow. A smaller z only overstates the risk.
_FAR = 1e30


def equal_share_quantile(risk: float, rows: int) -> float:
    """Return the quantile that gives each of so many rows the same share of the risk."""
    return quantile(risk * (1 - RISK_RESERVE) / rows)


def shared_risks(windows: Windows, risk: float, shares: Array) -> Array:
    """Return the risk of one row of each limit, if the limits have these shares of a window's."""
    return risk * (1 - RISK_RESERVE) * shares / shares.sum() / windows.counts


@dataclass(frozen=True)
class Boole(Method):
    """Boole's inequality, with the risk shared among the rows at least cost.

    References
    ----------
    M. Ono and B. C. Williams (2008), on risk allocation, as reviewed in arXiv:1903.00643.
    """

    name = "boole"
    needs_only_variances = takes_unknown_correlations = True
    takes_shares = True
    # Boole's bound is the expected number of violated rows.
    is_expected_count = True
    by_groups = ByGroups(lambda noise, groups: BooleBound(noise))
    is_convex = True

    def bound(self, noise: RowNoise, risk: float) -> "BooleBound":
        return BooleBound(noise)

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        # Each row fails with exactly its own risk, whatever its variance, and those add up.
        return -special.ndtri(shared_risks(windows, risk, shares))


@dataclass(frozen=True)
class BooleUniform(Method):
    """Boole's inequality, with the same risk for every row.

    References
    ----------
    A. Nemirovski and A. Shapiro (2006), on convex approximations of chance constraints.
    """

    name = "boole-uniform"
    needs_only_variances = takes_unknown_correlations = True
    by_groups = ByGroups(lambda noise, groups: BooleBound(noise), allocates_risk=False)

    def bound(self, noise: RowNoise, risk: float) -> "UniformBound":
        return UniformBound(noise, equal_share_quantile(risk, noise.size))

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        return np.full(len(shares), equal_share_quantile(risk, len(windows.limits)))


class BooleBound(SeparableBound):
    """``Σ Q(zᵢ)``."""

    name = Boole.name
    is_sum_of_tails = True

    def terms(self, z: Array) -> Array:
        return tail(z)

    def value(self, z: Array) -> float:
        return total_tail(z)

    def quadratic_model(self, z: Array) -> QuadraticModel:
        slope = density(z)
        return QuadraticModel(self.value(z), -slope, np.maximum(z, LEAST_BEND) * slope)

    def symbolic_terms(self, z: Symbolic) -> Symbolic:
        return symbolic_tail(z)


class UniformBound(FixedBound):
    """``zᵢ = Q⁻¹(risk / rows)``."""

    name = BooleUniform.name

    def certify(self, margins: Array, z: Array) -> Certificate:
        return Certificate(total_tail(margins), margins)


def as_smooth(bound: Bound) -> SmoothBound:
    """Return a bound that shares out the risk: this one, its stand-in, or else Boole's."""
    return bound if bound.allocates_risk else bound.stand_in or BooleBound(bound.noise)


def _quantile(risk: float) -> float:
    """Return the z with ``1 / (1 + z²) = risk``."""
    return math.sqrt(1 / risk - 1)


@dataclass(frozen=True)
class Cantelli(Method):
    """Boole's inequality on Cantelli's, for any distribution with the stated moments.

    References
    ----------
    F. P. Cantelli (1928), on the one-sided form of Chebyshev's inequality.
    """

    name = "cantelli"
    needs_only_variances = takes_unknown_correlations = True
    takes_shares = True
    by_groups = ByGroups(lambda noise, groups: CantelliBound(noise))
    is_convex = True

    def bound(self, noise: RowNoise, risk: float) -> "CantelliBound":
        return CantelliBound(noise)

    def row_risks(self, margins: Array) -> Array:
        return 1 / (1 + margins.clip(0.0, _FAR) ** 2)

    def row_quantiles(self, risks: Array) -> Array:
        return np.sqrt(1 / risks - 1)

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        # Each row fails with at most its own risk, whatever its variance, and those add up.
        return self.row_quantiles(shared_risks(windows, risk, shares))


class CantelliBound(SeparableBound):
    """``Σ 1 / (1 + zᵢ²)``, for zᵢ ≥ 0.

    A row whose mean is beyond its limit may fail for certain. There its term goes on rising from 1,
    as ``1 + z² / (1 + z²)``, which leads a solver back.
    """

    name = Cantelli.name

    def terms(self, z: Array) -> Array:
        z = z.clip(-_FAR, _FAR)
        return (1 + 2 * np.minimum(z, 0) ** 2) / (1 + z**2)

    def quadratic_model(self, z: Array) -> QuadraticModel:
        square = z.clip(-_FAR, _FAR) ** 2
        gradient = -2 * np.sqrt(square) / (1 + square) ** 2
        # Below z = 1/√3 the true curvature is negative.
        curvature = np.maximum(6 * square - 2, 1.0) / (1 + square) ** 3
        return QuadraticModel(self.value(z), gradient, curvature)

    def symbolic_terms(self, z: Symbolic) -> Symbolic:
        return (1 + 2 * casadi.fmin(z, 0) ** 2) / (1 + z**2)

    def row_quantiles(self, risks: Array) -> Array:
        return np.sqrt(1 / risks - 1)

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        return np.full(self.size, _quantile(min(risk, 0.4) / self.size))

    def lowest_quantile(self, risk: float) -> float:
        return _quantile(min(2 * risk, (1 + risk) / 2))

    def highest_quantile(self, risk: float) -> float:
        return _quantile(1e-7 * risk / self.size)
