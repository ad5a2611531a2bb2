"""What a method is: a bound on the risk, in terms of quantiles z that the rows must leave room for.

Every method turns ``P(M φ ≤ m) ≥ 1 − risk`` into ``T z ≤ margins``, with z either fixed or
free under ``load(z) ≤ budget(risk)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from smpc.arrays import Array, Symbolic
from smpc.chance.noise import Noise
from smpc.chance.normal import quantile

# Solvers aim this fraction below the risk allowed, so that certificates need no tolerance.
BACK_OFF = 1e-6


class Method(ABC):
    """A way to bound the risk, together with its options."""

    name: ClassVar[str]

    @abstractmethod
    def bound(self, noise: Noise, risk: float) -> "Bound":
        """Return the bound for rows with this noise, at least one of them random."""


class Bound(ABC):
    """An upper bound on the probability that any random row is violated."""

    #: The method that the bound belongs to.
    name: ClassVar[str]
    #: The probability with which a sampled bound is right; None for a proven one.
    level: float | None = None
    #: A proven bound that is easier to solve. It gives the starting point and the cost to beat.
    looser: "SmoothBound | None" = None
    #: The matrix T; None for the identity.
    tightening: Array | None = None

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        self.size = noise.size

    @abstractmethod
    def certify(self, margins: Array, z: Array) -> tuple[float, Array]:
        """Return the risk that these margins are sure to keep, and the quantiles that show it.

        `z` is only a solver's hint.
        """


class FixedBound(Bound):
    """A bound whose quantiles follow from the risk alone."""

    def __init__(self, noise: Noise, quantiles: Array | float) -> None:
        super().__init__(noise)
        self.quantiles = np.full(self.size, quantiles)


class Expansion(NamedTuple):
    """The load, its gradient, and a positive semidefinite stand-in for its Hessian."""

    load: float
    gradient: Array
    #: A matrix, or a vector for a diagonal one.
    curvature: Array


#: Solves the program at a risk, and returns the margins and quantiles; None if it cannot.
Attempt = Callable[[float], tuple[Array, Array] | None]


class SmoothBound(Bound):
    """A bound whose quantiles the solver chooses."""

    #: The fast solver stops at this relative error in cost, and aims this far below the budget.
    tolerance: ClassVar[float] = BACK_OFF

    @abstractmethod
    def load(self, z: Array) -> float:
        """Return the positive quantity that the budget limits; infinite outside its domain."""

    @abstractmethod
    def expand(self, z: Array) -> Expansion:
        """Return the load with its derivatives."""

    def symbolic_load(self, z: Symbolic) -> Symbolic:
        """Return the load as a CasADi expression; None has IPOPT call `expand` instead."""
        return None

    def budget(self, risk: float) -> float:
        """Return the load that corresponds to a risk."""
        return risk

    def settle(self, margins: Array, z: Array) -> Array:
        """Return quantiles near `z`, or better ones, that the margins leave room for."""
        return margins

    def certify(self, margins: Array, z: Array) -> tuple[float, Array]:
        z = self.settle(margins, z)
        return self.load(z), z

    def start(self, risk: float, hint: Array | None = None) -> Array:
        """Return quantiles to start from; `hint` is the looser bound's solution."""
        return np.full(self.size, quantile(min(risk, 0.4) / self.size))

    def span(self, risk: float) -> tuple[float, float]:
        """Return a range for the quantiles: below it the risk is overspent, above it unused."""
        return quantile(min(2 * risk, (1 + risk) / 2)), quantile(1e-7 * risk / self.size)

    def refined(self, margins: Array, risk: float) -> "SmoothBound | None":
        """Return a bound that may be tighter near a solution with these margins, or None."""
        return None

    def calibrate(self, attempt: Attempt, risk: float) -> tuple[float, Array] | None:
        """Solve by calling `attempt`, and return the certificate of the last call's result."""
        solved = attempt(risk)
        return None if solved is None else self.certify(*solved)
