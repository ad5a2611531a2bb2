"""The solver for a bound whose quantiles are fixed, which leaves one least-distance QP."""

from functools import cached_property

import numpy as np

from smpc.arrays import NO_LIMIT, Array
from smpc.chance.program import Program, StepData
from smpc.chance.solvers.base import Allocation, Objective, Proposal
from smpc.chance.solvers.least_distance_qp import RepeatedQp
from smpc.chance.solvers.primal_active_set import primal_active_set


class Qp:
    """Tightens each random row by its quantile. Its state is the last QP's multipliers."""

    name = "fast"

    def __init__(self, program: Program) -> None:
        self._program = program

    @cached_property
    def _qp(self) -> RepeatedQp:
        return RepeatedQp(self._program.unit_rows())

    def takes(self, data: StepData, objective: Objective) -> bool:
        return not objective.bound.allocates_risk

    def init(self, guess: Allocation, earlier: Array | None = None) -> Array | None:
        return earlier

    def solve(self, data: StepData, objective: Objective, state: Array | None) -> Proposal | None:
        bound, limits, program = objective.bound, data.aims.copy(), self._program
        assert not bound.allocates_risk
        limits[data.noise.random] -= data.noise.deviations * bound.quantiles
        b, rows = np.minimum(limits, NO_LIMIT) / program.lengths, program.movable
        if data.target is None:
            found = self._qp.solve(b, state)
            if found is None:
                return None
            x, duals = found
        else:
            sizes = np.full(len(data.target), data.size)
            found = primal_active_set(program.unit_rows(rows), b[rows], data.target, sizes)
            if found is None:
                return None
            x, duals = found.x, np.zeros(len(b))
            duals[rows] = found.duals
        # The QP minimises half the cost, on rows of length one.
        return Proposal(self.name, x, 2 * duals / program.lengths, Allocation(np.zeros(0)), duals)
