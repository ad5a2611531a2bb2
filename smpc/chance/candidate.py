"""A point that has been evaluated afresh, with its certificate."""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound
from smpc.chance.solvers.base import Proposal


class Candidate(NamedTuple):
    """The numbers that a user may be given. Uncertified, its risk is 1."""

    value: Array
    cost: float
    #: How far the mean of each row is inside its limit.
    slack: Array
    #: How far each deterministic row may be beyond its limit; None if there is no such row.
    tolerance: Array | None = None
    #: An upper bound on the probability of a violation, by `bound` at `quantiles`.
    risk: float = 1.0
    bound: Bound | None = None
    quantiles: Array = np.zeros(0)
    #: The solver's name and its proposal, if one was needed.
    solver: str = "none"
    proposal: Proposal | None = None

    @property
    def multipliers(self) -> Array:
        """For each row, what the cost would fall by for a unit more of its limit."""
        return np.zeros(len(self.slack)) if self.proposal is None else self.proposal.multipliers
