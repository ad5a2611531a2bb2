"""The solvers' interface. A solver is set up once for a program, and its points are checked."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Bound, SmoothBound
from smpc.chance.program import StepData

# The safest point is sought only down to this risk; beyond it, cost decides.
NEGLIGIBLE_RISK = 1e-10
# For the fast solvers' safest point, this fraction of the risk outweighs the whole cost.
TIE_BREAK = 1e-5


class Objective(NamedTuple):
    """What to solve for: the cheapest point within a risk, or the safest point."""

    bound: Bound
    #: None asks for the least value of the bound, with the cost as the tie-break.
    risk: float | None
    #: No quantile may go below this.
    floor: float = -np.inf

    @property
    def smooth_bound(self) -> SmoothBound:
        """The bound, for a solver that allocates the risk."""
        assert self.bound.allocates_risk
        return self.bound


class Allocation(NamedTuple):
    """How the risk is shared out, in a solution or in a guess at one."""

    quantiles: Array
    #: What the cost would fall by for a unit more of the budget's logarithm; zero if unknown.
    multiplier: float = 0.0


class Proposal(NamedTuple):
    """A solver's point, not yet checked."""

    solver: str
    x: Array
    #: For each of the program's rows, what the cost would fall by for a unit more of its limit.
    multipliers: Array
    allocation: Allocation
    #: What the same solver starts from the next time. No one else reads it.
    state: Any


class Solver(Protocol):
    """A solver of one program. A state of None is a cold start, as is one that does not fit."""

    #: The value of the argument `solver` that it belongs to.
    name: str

    def takes(self, data: StepData, objective: Objective) -> bool:
        """Tell whether this is a problem of the kind that it solves."""

    def init(self, guess: Allocation, earlier: Any = None) -> Any:
        """Return the state that starts from a guess, with what else an `earlier` state knows."""

    def solve(self, data: StepData, objective: Objective, state: Any) -> Proposal | None:
        """Return its best point; None if it finds none. It changes neither data nor state."""
