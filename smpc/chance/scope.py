"""A chance constraint on each of several groups of rows, in place of one on them all."""

from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Indices, Mask, Symbolic
from smpc.chance.bound import (
    RISK_RESERVE,
    Bound,
    Certificate,
    FixedBound,
    Method,
    NoRisk,
    QuadraticModel,
    SeparableBound,
    SmoothBound,
)
from smpc.chance.row_noise import RowNoise


class Groups(NamedTuple):
    """Which rows must hold together, and how much risk each such group may take."""

    #: For each row, any number that it shares with the rest of its group alone.
    labels: Indices
    #: For each row, its group's risk as a fraction of the program's, which is the largest.
    shares: Array

    def of_rows(self, rows: Mask) -> "Groups":
        """Return the groups of some of the rows."""
        return Groups(self.labels[rows], self.shares[rows])


def bound_for(method: Method, noise: RowNoise, risk: float, groups: Groups | None = None) -> Bound:
    """Return the method's bound on all rows together, or on the worst of the groups."""
    if not noise.size:
        return NoRisk(noise)
    if groups is None:
        return method.bound(noise, risk)
    assert method.by_groups is not None
    labels, shares = groups.of_rows(noise.random)
    _, first_rows, numbers = np.unique(labels, return_index=True, return_inverse=True)
    bound = WorstGroup(method.by_groups.bound(noise, numbers), numbers, shares[first_rows])
    has_one_row_each = len(first_rows) == noise.size
    if has_one_row_each or not method.by_groups.allocates_risk:
        return _EqualShares(bound, risk, method.name)
    return bound


class WorstGroup(SmoothBound):
    """The largest of the groups' bounds, each divided by its group's share of the risk.

    That is no less than any group's risk, and it is within the program's if each is within its own.
    """

    groups: Indices

    def __init__(self, inner: SeparableBound, groups: Indices, shares: Array) -> None:
        super().__init__(inner.noise)
        self.name = inner.name
        self.tolerance = inner.tolerance
        self.groups = groups
        self._inner = inner
        self._shares = shares
        self._sizes = np.bincount(groups)
        self.twins = inner.twins
        if inner.looser is not None:
            self.looser = WorstGroup(inner.looser, groups, shares)

    def _values(self, z: Array) -> Array:
        return np.bincount(self.groups, self._inner.terms(z)) / self._shares

    def value(self, z: Array) -> float:
        return float(self._values(z).max())

    def quadratic_model(self, z: Array) -> QuadraticModel:
        _, gradient, curvature = self._inner.quadratic_model(z)
        # The curvature joins no two groups, so its columns alone need scaling.
        shares = self._shares[self.groups]
        return QuadraticModel(self._values(z), gradient / shares, curvature / shares)

    def symbolic_value(self, z: Symbolic) -> Symbolic:
        entries = (1 / self._shares[self.groups], (self.groups, np.arange(self.size)))
        sums = casadi.DM(scipy.sparse.csc_matrix(entries))
        return casadi.mtimes(sums, self._inner.symbolic_terms(z))

    def fitted(self, margins: Array, z: Array) -> Array:
        return self._inner.fitted(margins, z)

    def equal_shares(self, risk: float) -> Array:
        """Return the quantiles that share each group's risk equally among its rows."""
        return self._inner.row_quantiles((risk * self._shares / self._sizes)[self.groups])

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        equal = self.equal_shares(min(risk, 0.4))
        return equal if hint is None else np.minimum(hint, equal)

    def lowest_quantile(self, risk: float) -> float:
        return self._inner.lowest_quantile(risk)

    def highest_quantile(self, risk: float) -> float:
        return self._inner.highest_quantile(risk * float(self._shares.min()))


class _EqualShares(FixedBound):
    """Each group's risk is shared equally among its rows. For a single row nothing is lost."""

    stand_in: WorstGroup

    def __init__(self, bound: WorstGroup, risk: float, name: str) -> None:
        super().__init__(bound.noise, bound.equal_shares(risk * (1 - RISK_RESERVE)))
        self.name = name
        self.stand_in = bound

    def certify(self, margins: Array, z: Array) -> Certificate:
        return self.stand_in.certify(margins, margins)

    def highest_quantile(self, risk: float) -> float:
        return self.stand_in.highest_quantile(risk)
