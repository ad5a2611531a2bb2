"""The solver for a bound whose quantiles are fixed, which leaves one least-distance QP."""

from functools import cached_property

import numpy as np

from smpc.arrays import NO_LIMIT, Array
from smpc.chance.program import Program, StepData
from smpc.chance.solvers.base import Allocation, Objective, Proposal
from smpc.chance.solvers.least_distance_qp import RepeatedQp
from smpc.chance.solvers.primal_active_set import primal_active_set

_NO_ALLOCATION = Allocation(np.zeros(0))


class Qp:
    """Tightens each random row by its quantile. Its state is the last QP's multipliers."""

    name = "fast"

    def __init__(self, program: Program) -> None:
        self._program, self._rows = program, np.flatnonzero(program.movable)
        self._lengths = program.reach[self._rows]
        # The QP minimises half the cost, on rows of length one.
        self._to_multipliers = 2 / self._lengths

    @cached_property
    def _qp(self) -> RepeatedQp:
        return RepeatedQp(self._program.unit_rows(self._program.movable))

    def takes(self, data: StepData, objective: Objective) -> bool:
        return not objective.bound.allocates_risk

    def init(self, guess: Allocation, earlier: Array | None = None) -> Array | None:
        return earlier

    def solve(self, data: StepData, objective: Objective, state: Array | None) -> Proposal | None:
        bound, limits, noise = objective.bound, data.aims, data.noise
        assert not bound.allocates_risk
        if noise.size:
            limits = limits.copy()
            limits[noise.random] -= noise.deviations * bound.quantiles
        b = np.minimum(limits[self._rows] / self._lengths, NO_LIMIT)
        if data.target is None:
            found = self._qp.solve(b, state if state is not None and len(state) == len(b) else None)
        else:
            sizes = np.full(len(data.target), data.size)
            found = primal_active_set(self._qp.A, b, data.target, sizes)
        if found is None:
            return None
        multipliers = np.zeros(len(limits))
        multipliers[self._rows] = found.duals * self._to_multipliers
        return Proposal(self.name, found.x, multipliers, _NO_ALLOCATION, found.duals)
