"""Tails of the standard normal distribution in one and two dimensions, accurate far out."""

import math
from typing import Any

import casadi
import numpy as np
from scipy import special

from smpc.arrays import Array, Symbolic

# NumPy converts a Python number at every call, which takes as long as the rest of a small product.
_PEAK = np.array(1 / math.sqrt(2 * math.pi))
_MINUS_HALF = np.array(-0.5)
# Beyond this many deviations a tail underflows.
FAR = 37.0
# Q has no curvature at z = 0, where a Newton step would be endless. Solvers assume this much.
LEAST_BEND = np.array(0.3)
WEAK = 0.25
_FACTORIALS = np.array([[24.0], [6.0], [2.0], [1.0]])


def density(z: Array) -> Array:
    """Return φ(z)."""
    return np.exp(z * z * _MINUS_HALF) * _PEAK


def tail(z: Array) -> Array:
    """Return Q(z) = P(X > z)."""
    return special.ndtr(-z)


def total_tail(z: Array) -> float:
    """Return Σ Q(zᵢ)."""
    return sum(special.ndtr(-z).tolist(), 0.0)


def quantile(risk: float) -> float:
    """Return the z with Q(z) = risk."""
    return -float(special.ndtri(risk))


def pair_tail(h: Array, k: Array, rho: Array) -> Array:
    """Return P(X > h and Y > k) for correlation `rho`, by Owen's T function."""
    # Owen's formula divides by h, k and √(1 − ρ²); its limits are reached well before 1e-150.
    h = np.minimum(np.maximum(h, -FAR), FAR)
    k = np.minimum(np.maximum(k, -FAR), FAR)
    h[np.abs(h) < 1e-150] = k[np.abs(k) < 1e-150] = 1e-150
    spread = np.maximum(np.sqrt((1 - rho) * (1 + rho)), 1e-150)
    sign_correction = np.where(h * k < 0, 1.0, 0.0)
    return np.asarray(
        (tail(h) + tail(k) - sign_correction) / 2
        - special.owens_t(h, (k - rho * h) / (h * spread))
        - special.owens_t(k, (h - rho * k) / (k * spread))
    )


def weak_pair_tails(z: Array, correlation: Array) -> Array:
    """Return nearly the `pair_tail` of all pairs, for correlations up to `WEAK` in size.

    These are the first five terms of the tetrachoric series, good to 2e-5, and to 1e-6 for z > 2.
    """
    # Term m has the product of the two rows' (m − 1)th derivatives of the density.
    own = density(z)
    square = z * z
    derivatives = np.array([own * z * (square - 3), own * (square - 1), own * z, own])
    products = (derivatives / _FACTORIALS)[:, :, None] * derivatives[:, None, :]
    series = products[0] * correlation
    for product in products[1:]:
        series = (series + product) * correlation
    risks = tail(z)
    return risks[:, None] * risks + series


def symbolic_tail(z: Symbolic) -> Symbolic:
    """Return Q(z) as a CasADi expression.

    CasADi has no erfc, and 1 − erf cancels, so the far tail uses Laplace's continued fraction.
    """
    far = fraction = casadi.fmax(z, 3.5)
    for depth in range(24, 0, -1):
        fraction = far + depth / fraction
    near = (1 - casadi.erf(z / math.sqrt(2))) / 2
    # A product, because CasADi's if_else takes no vector of conditions.
    return (z < 4) * near + (z >= 4) * float(_PEAK) * casadi.exp(-(far**2) / 2) / fraction


def symbolic_pair_excess(h: Symbolic, k: Symbolic, rho: Array) -> Symbolic:
    """Return P(X > h and Y > k) − Q(h) Q(k) as a CasADi expression, for −0.9 ≤ ρ < 1.

    This is Plackett's integral over t = acos ρ. Its nodes are spaced in log t, to resolve the
    ridge that the integrand develops as ρ nears 1.
    """
    nodes, weights = special.roots_legendre(48)
    first = np.log(np.arccos(rho))[:, None]
    half_width = (math.log(math.pi / 2) - first) / 2
    t = np.exp(first + half_width * (nodes + 1))

    def times(coefficients: Any, column: Symbolic) -> Symbolic:
        return casadi.DM(coefficients) * casadi.repmat(column, 1, len(nodes))

    exponent = times(-0.5 / np.sin(t) ** 2, (h - k) ** 2) - times(1 / (1 + np.cos(t)), h * k)
    return casadi.sum2(casadi.DM(half_width * weights * t / (2 * math.pi)) * casadi.exp(exponent))
