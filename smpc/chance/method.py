"""What a method is, and what it may declare that it can do.

Every method bounds the risk of one program. The tube and the mission need more from it, because
their promises span many programs, and so does a chance constraint for each step or limit. They
refuse a method that does not declare that it has more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from smpc.arrays import Array, Indices
from smpc.chance.bound import Bound, SeparableBound
from smpc.chance.row_noise import RowNoise


class Transient(NamedTuple):
    """The noise of every window of a run, beside that of the stationary one.

    Attributes
    ----------
    deviation_ratios : (windows, rows) ndarray
        Each row's standard deviation over its stationary one; at most 1.
    correlations : (windows, edges) ndarray
        Those of the pairs of rows that were asked for.
    """

    deviation_ratios: Array
    correlations: Array


class Windows(Protocol):
    """The rows' noise in all windows of an endless run. It grows towards a stationary value."""

    @property
    def stationary(self) -> RowNoise:
        """The noise of a window late in the run."""

    def transient(self, edges: Indices) -> Transient:
        """Return the noise of each window until then, for `edges` of shape (2, edges)."""


class TubeTightening(ABC):
    """A method's constraint tightening for the tube."""

    @abstractmethod
    def quantile(self, windows: Windows, risk: float) -> float:
        """Return a z such that, in every window, ``P(some row's noise > z σ) ≤ risk``.

        σ is the row's stationary standard deviation.
        """


class RemainingRisk(ABC):
    """A method's account of the risk that is left in a mission.

    The method's bounds must be the expectation of a count: the rows beyond their quantiles, less
    the `Bound.edges` whose two rows both are. docs/guarantees.md shows why that is enough.
    """

    #: Whether the count joins rows, so that the controller must see which past rows held.
    needs_past_rows: ClassVar[bool]

    @abstractmethod
    def expected_count(self, noise: RowNoise, margins: Array, edges: Indices) -> float:
        """Return the expectation of the count, for random rows this far from their thresholds.

        It must be exact: the mission hands this value on as its next budget.
        """


class ByGroups(NamedTuple):
    """A method's bound for separate chance constraints on groups of rows."""

    #: Takes the noise and each random row's group. No term may depend on a row of another group.
    bound: Callable[[RowNoise, Indices], SeparableBound]
    #: Whether a solver shares out each group's risk, and not equal shares.
    allocates_risk: bool = True


class Method(ABC):
    """A safe approximation of a joint chance constraint, together with its options."""

    name: ClassVar[str]
    tube_tightening: ClassVar[TubeTightening | None] = None
    remaining_risk: ClassVar[RemainingRisk | None] = None
    by_groups: ClassVar[ByGroups | None] = None
    #: Whether it is convex and quick, and so judges the gains of optimal feedback itself.
    chooses_gains: ClassVar[bool] = False
    #: What else a user can do when the method certifies too little, as the end of a sentence.
    if_infeasible: ClassVar[str | None] = "try method='tree'"

    @abstractmethod
    def bound(self, noise: RowNoise, risk: float) -> Bound:
        """Return the bound for rows with this noise, at least one of them random."""
