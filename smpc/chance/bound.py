"""Bounds on the risk of a joint chance constraint, and the methods that make them.

A bound replaces the chance constraint by the tightened rows ``T z ≤ margins``. The margins are the
rows' distances from their limits, in standard deviations, and z is a vector of quantiles. A
`FixedBound` computes z from the risk. A `SmoothBound` leaves z to the solver, subject to
``value(z) ≤ budget(risk)``: that is optimal risk allocation.

Every method bounds the risk of one program. A promise that spans many programs needs more, and so
does a chance constraint for each group of rows. A caller that needs such an ability refuses a
method that does not declare it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Protocol

import casadi
import numpy as np
from scipy import special

from smpc.arrays import Array, Indices, Mask, Symbolic
from smpc.chance.normal import quantile, tail
from smpc.chance.row_noise import RowNoise

# Solvers aim this fraction below the risk allowed, so that certificates need no tolerance.
RISK_RESERVE = 1e-6


class Certificate(NamedTuple):
    """A risk that is sure not to be exceeded, and the quantiles that show it."""

    risk: float
    quantiles: Array


class _Bound(ABC):
    """What both kinds of bound have."""

    #: The method that the bound belongs to.
    name: str
    #: The probability with which a sampled bound is right; None for a proven one.
    level: float | None = None
    #: A proven bound that is easier to solve. It gives the starting point and the cost to beat.
    looser: SmoothBound | None = None
    #: The matrix T; None for the identity.
    tightening_matrix: Array | None = None
    #: The pairs of rows, shape (2, edges), whose joint violation the bound counts only once.
    edges: Indices = np.zeros((2, 0), dtype=np.intp)

    def __init__(self, noise: RowNoise) -> None:
        self.noise = noise
        #: The length of z.
        self.size = noise.size

    @abstractmethod
    def certify(self, margins: Array, z: Array) -> Certificate:
        """Return the certificate of these margins. It must be right whatever the hint `z` is."""

    def highest_quantile(self, risk: float) -> float:
        """Return a quantile above which a row's share of the risk is too small to matter."""
        return quantile(1e-7 * risk / self.size)


class FixedBound(_Bound):
    """A bound whose quantiles follow from the risk alone."""

    allocates_risk: Literal[False] = False
    #: The bound whose safest point stands in for this one's; Boole's by default.
    stand_in: SmoothBound | None = None

    def __init__(self, noise: RowNoise, quantiles: Array | float) -> None:
        super().__init__(noise)
        self.quantiles = np.full(self.size, quantiles)


class NoRisk(FixedBound):
    """The bound of a program in which no row is random."""

    name = "none"

    def __init__(self, noise: RowNoise) -> None:
        super().__init__(noise, 0.0)

    def certify(self, margins: Array, z: Array) -> Certificate:
        return Certificate(0.0, margins)


class QuadraticModel(NamedTuple):
    """A smooth bound's value, gradient, and a positive semidefinite stand-in for its Hessian."""

    #: For a bound with `groups`, one value for each.
    value: float | Array
    gradient: Array
    #: A matrix, or a vector for a diagonal one.
    curvature: Array


#: Solves the program at a risk, and returns the margins and the quantiles; None if it cannot.
SolveAt = Callable[[float], tuple[Array, Array] | None]


class SmoothBound(_Bound):
    """A bound whose quantiles the solver chooses."""

    allocates_risk: Literal[True] = True
    #: The fast solver stops at this relative error in cost, and aims this far below the budget.
    tolerance: float = RISK_RESERVE
    #: If the budget limits several values, the number of the one that each quantile belongs to.
    groups: Indices | None = None
    #: The pairs of rows, shape (2, pairs), that have the same noise. The value has a kink where
    #: their quantiles are equal, and is least there, so IPOPT is made to keep them equal.
    twins: Indices = np.zeros((2, 0), dtype=np.intp)
    #: Whether the value is ``Σ Q(zᵢ)``, whose quantiles a solver can eliminate.
    is_sum_of_tails: bool = False
    #: Whether `fitted` may move the quantiles far from those of a QP that has solved for them.
    gains_by_fitting: bool = True
    #: For a sampled bound, which solves several times to correct its own bias: calls a `SolveAt`
    #: as often as it takes for a risk, and certifies the result of the last call.
    solve_and_certify: Callable[[SolveAt, float], Certificate | None] | None = None

    @abstractmethod
    def value(self, z: Array) -> float:
        """Return the positive quantity that the budget limits; infinite outside its domain."""

    @abstractmethod
    def quadratic_model(self, z: Array) -> QuadraticModel:
        """Return the value with its derivatives."""

    def symbolic_value(self, z: Symbolic) -> Symbolic:
        """Return the values as a CasADi expression; None has IPOPT call `quadratic_model`."""
        return None

    def budget(self, risk: float) -> float:
        """Return the value that corresponds to a risk."""
        return risk

    def fitted(self, margins: Array, z: Array) -> Array:
        """Return quantiles near `z`, or better ones, that the margins leave room for."""
        return margins

    def certify(self, margins: Array, z: Array) -> Certificate:
        z = self.fitted(margins, z)
        return Certificate(self.value(z), z)

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        """Return quantiles to start from; `hint` is the looser bound's solution."""
        return np.full(self.size, quantile(min(risk, 0.4) / self.size))

    def lowest_quantile(self, risk: float) -> float:
        """Return a quantile below which one row alone would overspend the risk."""
        return quantile(min(2 * risk, (1 + risk) / 2))

    def refined(self, margins: Array, risk: float) -> SmoothBound | None:
        """Return a bound that may be tighter near a solution with these margins, or None."""
        return None


class SeparableBound(SmoothBound):
    """A bound that is a sum with a term for each row, any part of which bounds its own rows."""

    looser: SeparableBound | None = None

    @abstractmethod
    def terms(self, z: Array) -> Array:
        """Return each row's term."""

    @abstractmethod
    def symbolic_terms(self, z: Symbolic) -> Symbolic:
        """Return the terms as a CasADi expression."""

    def row_quantiles(self, risks: Array) -> Array:
        """Return the quantile at which a row on its own has each of these risks."""
        return -special.ndtri(risks)

    def value(self, z: Array) -> float:
        return float(self.terms(z).sum())

    def symbolic_value(self, z: Symbolic) -> Symbolic:
        return casadi.sum1(self.symbolic_terms(z))


#: Tell the two apart by `allocates_risk`.
Bound = FixedBound | SmoothBound


def loosest_form(bound: Bound) -> Bound:
    """Return the last in the bound's chain of looser ones."""
    while bound.looser is not None:
        bound = bound.looser
    return bound


class Transient(NamedTuple):
    """The noise in each window of a run, up to one that is stationary.

    Attributes
    ----------
    is_random : (windows, rows) bool ndarray
    correlations : (windows, edges) ndarray
        Those of the pairs of rows that were asked for.
    """

    is_random: Mask
    correlations: Array


class Windows(Protocol):
    """The random rows in all windows of an endless run. Each row is one limit at one step."""

    #: The limit of each row, and the number of rows that each limit has.
    limits: Indices
    counts: Indices

    @property
    def rank(self) -> int:
        """The most independent normals that the rows of any window depend on."""

    def stationary_correlation(self) -> Array:
        """Return the correlations of the rows of a window late in the run."""

    def transient(self, edges: Indices) -> Transient | None:
        """Return the noise of each window until then; None if that takes too long to follow."""


class ByGroups(NamedTuple):
    """A method's bound for separate chance constraints on groups of rows."""

    #: Takes the noise and each random row's group. No term may depend on a row of another group.
    bound: Callable[[RowNoise, Indices], SeparableBound]
    #: Whether a solver shares out each group's risk, and not equal shares.
    allocates_risk: bool = True


class Method(ABC):
    """A safe approximation of a joint chance constraint, together with its options."""

    name: ClassVar[str]
    #: Takes the windows, a risk and each limit's share of it. Returns a z for each limit such that,
    #: in every window, ``P(some row > z σ) ≤ risk``, where σ is the row's deviation at its step.
    window_quantiles: Callable[[Windows, float, Array], Array] | None = None
    #: Whether those quantiles heed the shares.
    takes_shares: ClassVar[bool] = False
    #: Whether its bound is exactly the expectation of a count: the rows beyond their quantiles,
    #: less the `Bound.edges` whose two rows both are. The risk that is left once part of the noise
    #: is known can then be spent again; docs/guarantees.md shows why.
    is_expected_count: ClassVar[bool] = False
    #: Whether that count has edges, so that its user must see which past rows held.
    joins_rows: ClassVar[bool] = False
    by_groups: ClassVar[ByGroups | None] = None
    #: Whether its bound uses each row's variance alone, so that a long horizon needs no condensing.
    needs_only_variances: ClassVar[bool] = False
    #: Whether its bound is convex and quick to solve, so that an outer loop can solve it often.
    is_convex: ClassVar[bool] = False
    #: Whether its bound holds for rows whose correlations with the others are not known.
    takes_unknown_correlations: ClassVar[bool] = False
    #: Whether its certificate rests on samples, on which the rows must then not depend.
    is_sampled: ClassVar[bool] = False

    def row_risks(self, margins: Array) -> Array:
        """Return a bound on the risk of each row on its own."""
        return tail(margins)

    def row_quantiles(self, risks: Array) -> Array:
        """Return the margins at which rows have these risks."""
        return -special.ndtri(risks)

    @abstractmethod
    def bound(self, noise: RowNoise, risk: float) -> Bound:
        """Return the bound for rows with this noise, at least one of them random."""
