"""The Hunter–Worsley bound: Boole's sum, less the overlaps along a spanning tree of the rows."""

import math
from dataclasses import dataclass

import casadi
import numpy as np
import scipy
from scipy import special
from scipy.sparse import csr_array

from smpc.arrays import Array, Indices, Symbolic, smallest
from smpc.chance.bound import (
    RISK_RESERVE,
    ByGroups,
    Method,
    QuadraticModel,
    SeparableBound,
    Windows,
)
from smpc.chance.methods.boole import BooleBound, shared_risks
from smpc.chance.normal import (
    FAR,
    LEAST_BEND,
    WEAK,
    density,
    pair_tail,
    quantile,
    symbolic_pair_excess,
    symbolic_tail,
    tail,
    weak_pair_tails,
)
from smpc.chance.row_noise import RowNoise
from smpc.errors import InputError
from smpc.resources import FEWER_RANDOM_ROWS, check_memory

# Lowering a correlation is safe (Slepian), and rounds off the kink that ρ = 1 would give.
_HIGHEST_CORRELATION = 1 - 1e-6
# Rows that oppose each other more than this hardly ever fail together.
_LOWEST_CORRELATION = -0.9


@dataclass(frozen=True, kw_only=True)
class Tree(Method):
    """The Hunter–Worsley bound: Boole's, less the overlaps along a spanning tree of the rows.

    Parameters
    ----------
    refine : bool
        The first tree joins the most correlated rows. With `refine`, a second solve uses the tree
        that joins the rows most likely to fail together in the first solution.

    References
    ----------
    D. Hunter (1976) and K. J. Worsley (1982), on upper bounds for the probability of a union.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> plan = smpc.OpenLoopController(problem, method=smpc.Tree(refine=False)).solve(-1)
    >>> plan.promise, plan.certified >= 0.9
    ('proven', True)
    """

    name = "tree"
    takes_shares = takes_unknown_correlations = True
    # The tree's bound is the expected number of connected groups of violated rows.
    is_expected_count = joins_rows = True
    by_groups = ByGroups(lambda noise, groups: TreeBound(noise, noise.correlation, False, groups))
    refine: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.refine, bool | np.bool_):
            raise InputError(f"refine must be True or False, got {self.refine!r}")

    def bound(self, noise: RowNoise, risk: float) -> "TreeBound":
        check_memory(9 * noise.size**2, f"a tree on {noise.size:,} rows", FEWER_RANDOM_ROWS)
        return TreeBound(noise, noise.correlation, self.refine)

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        # The bound depends on correlations, which are not monotone, so every window is checked.
        risks = shared_risks(windows, risk, shares)
        by_boole = -special.ndtri(risks)
        correlation = windows.stationary_correlation()
        edges = heaviest_tree(_overlaps(by_boole[windows.limits], correlation, risk))
        transient = windows.transient(edges)
        if transient is None:
            return by_boole

        def scaled(factor: float) -> Array:
            return -special.ndtri(np.minimum(factor * risks, 0.5))

        def excess(factor: float) -> float:
            z = np.where(transient.is_random, scaled(factor)[windows.limits], FAR)
            worst = expected_clusters(z, edges, transient.correlations).max()
            return float(worst) - risk * (1 - RISK_RESERVE)

        # Every limit's risk is raised by one factor, which is at most the number of rows.
        most = float(len(windows.limits))
        if excess(1.0) >= 0:
            return by_boole
        if excess(most) <= 0:
            return scaled(most)
        factor = scipy.optimize.brentq(excess, 1.0, most, xtol=1e-9) - 1e-8
        return scaled(factor) if excess(factor) <= 0 else by_boole


def heaviest_tree(weights: Array) -> Indices:
    """Return the maximum spanning tree of the upper triangle of `weights`, shape (2, size − 1)."""
    nodes = np.arange(len(weights), dtype=np.int32)
    first, second = np.array((nodes[:, None] < nodes).nonzero(), dtype=np.int32)
    # SciPy takes a length of zero for no edge. Rounding settles ties the same way in any units.
    lengths = (weights.max() + 1) - weights[first, second].round(12)
    row_starts = np.append(first.searchsorted(nodes), len(first)).astype(np.int32)
    graph = csr_array((lengths, second, row_starts), shape=weights.shape)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph, overwrite=True)
    return np.array([nodes.repeat(np.diff(tree.indptr)), tree.indices], dtype=np.intp)


def expected_clusters(z: Array, edges: Indices, rho: Array) -> Array:
    """Return ``Σ Q(zᵢ) − Σ P(Xᵢ > zᵢ and Xⱼ > zⱼ)``, over the last axis of `z` and `rho`.

    This is the expected number of connected groups of failed rows in the forest `edges`, shape
    (2, edges). A failure makes at least one group, so it bounds the risk.
    """
    overlaps = pair_tail(z[..., edges[0]], z[..., edges[1]], rho)
    return tail(z).sum(axis=-1) - overlaps.sum(axis=-1)


def _overlaps(z: Array, correlation: Array, risk: float) -> Array:
    """Return weights, above the diagonal, that join the rows likeliest to fail together."""
    z = np.minimum(np.maximum(z, -FAR), FAR)
    # Most pairs are weakly correlated, and a tree needs their overlaps only roughly.
    overlaps = np.where(correlation < -WEAK, 0.0, weak_pair_tails(z, correlation))
    # The overlaps of all other rows would round to zero below.
    is_risky = z < quantile(4e-5 * risk)
    overlaps[~is_risky] = overlaps[:, ~is_risky] = 0.0
    i, j = ((correlation > WEAK) & is_risky & is_risky[:, None]).nonzero()
    i, j = i[i < j], j[i < j]
    overlaps[i, j] = pair_tail(z[i], z[j], correlation[i, j])
    # Overlaps too small to matter leave the choice to the correlations.
    return (overlaps / risk).round(4) / 2 + 1e-5 * correlation


class TreeBound(SeparableBound):
    """The expected number of groups of rows beyond their quantiles.

    A slack row's quantile may best lie below its margin, where it joins its neighbours' groups.
    """

    name = Tree.name
    tolerance = 2e-5
    gains_by_fitting = False

    def __init__(
        self, noise: RowNoise, weights: Array, refine: bool, groups: Indices | None = None
    ) -> None:
        super().__init__(noise)
        self.looser = BooleBound(noise)
        self._refine = refine
        if groups is None:
            edges = heaviest_tree(weights)
        else:
            # A tree for each group: edges between groups come last, and are then dropped.
            edges = heaviest_tree(np.where(groups[:, None] == groups, weights / 2, -1.0))
            edges = edges[:, groups[edges[0]] == groups[edges[1]]]
        rho = noise.correlation[edges[0], edges[1]]
        are_kept = rho > _LOWEST_CORRELATION
        self.edges = edges[:, are_kept]
        self._rho = np.minimum(rho[are_kept], _HIGHEST_CORRELATION)
        self.twins = self.edges[:, self._rho == _HIGHEST_CORRELATION]
        # Below, each edge counts twice, once from either end.
        self._ends = self.edges.ravel()
        self._others = self.edges[::-1].ravel()
        self._both_rho = np.concatenate([self._rho, self._rho])
        self._spread = np.sqrt(1 - self._both_rho**2)
        self._joins = self._ends * self.size + self._others
        self._tail_weights = 1 - np.bincount(self._ends, minlength=self.size) / 2

    def terms(self, z: Array) -> Array:
        # Each edge's overlap is taken off the term of its first row.
        first, second = self.edges
        return tail(z) - np.bincount(first, pair_tail(z[first], z[second], self._rho), self.size)

    def value(self, z: Array) -> float:
        at_ends, gaps = self._gaps(z)
        return self._value(z, at_ends, gaps)

    def quadratic_model(self, z: Array) -> QuadraticModel:
        ends = self._ends
        size = self.size
        own = density(z)
        at_ends, gaps = self._gaps(z)
        gradient = own * (np.bincount(ends, tail(gaps), size) - 1)
        joint = own[ends] * density(gaps) / self._spread
        # The Hessian is the tree's Laplacian with these weights, plus a diagonal of either sign.
        degrees = np.bincount(ends, joint, size)
        bend = np.bincount(ends, self._both_rho * joint, size) - degrees - z * gradient
        bend = np.maximum(bend, np.maximum(LEAST_BEND * np.abs(gradient), 1e-2 * own))
        curvature = np.zeros(size * size)
        curvature[:: size + 1] = bend + degrees
        curvature[self._joins] = -joint
        return QuadraticModel(self._value(z, at_ends, gaps), gradient, curvature.reshape(size, -1))

    def symbolic_terms(self, z: Symbolic) -> Symbolic:
        risks = symbolic_tail(z)
        if not self._rho.size:
            return risks
        i, j = self.edges.tolist()
        overlaps = risks[i] * risks[j] + symbolic_pair_excess(z[i], z[j], self._rho)
        to_first_row = casadi.DM(
            casadi.Sparsity.triplet(self.size, len(i), i, list(range(len(i)))), 1.0
        )
        return risks - casadi.mtimes(to_first_row, overlaps)

    def fitted(self, margins: Array, z: Array) -> Array:
        return np.minimum(np.minimum(z, FAR), margins)

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        # A quantile far out has no gradient, so it could never come down to join its neighbours.
        ceiling = quantile(min(risk, 0.4) / self.size)
        return super().initial_quantiles(risk) if hint is None else np.minimum(hint, ceiling)

    def refined(self, margins: Array, risk: float) -> "TreeBound | None":
        if not self._refine:
            return None
        weights = _overlaps(margins, self.noise.correlation, risk)
        bound = TreeBound(self.noise, weights, refine=False)
        return None if np.array_equal(bound.edges, self.edges) else bound

    def _gaps(self, z: Array) -> tuple[Array, Array]:
        """Return each end's quantile, and given that value, how far the other is from its own."""
        at_ends = z[self._ends]
        return at_ends, (z[self._others] - self._both_rho * at_ends) / self._spread

    def _value(self, z: Array, at_ends: Array, gaps: Array) -> float:
        if not smallest(at_ends) > 1e-150:
            return float(self.terms(z).sum())
        # Owen's formula for each pair, as in `pair_tail`, with none of its special cases.
        owens = math.fsum(special.owens_t(at_ends, gaps / at_ends).tolist())
        return float(self._tail_weights.dot(tail(z))) + owens
