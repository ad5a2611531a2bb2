"""A condensed program for the fast solvers: its linear algebra, and its QP for fixed quantiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dgemm

from smpc.arrays import NO_LIMIT, Array, Indices, plus_multiple, smallest
from smpc.chance.program import Program, StepData
from smpc.chance.solvers.base import Allocation, Objective, Proposal
from smpc.chance.solvers.least_distance_qp import (
    RepeatedQp,
    identity,
    least_distance,
    on_unit_rows,
    primal_active_set,
)
from smpc.chance.solvers.newton import Step, TailModel, modelled_limits, multiplier_ratio


@dataclass(slots=True)
class StandardForm:
    """``min ½‖x − target‖²`` subject to ``G x + T z ≤ h``, and to a bound on z."""

    #: The random rows come first, in standard deviations. The other rows have length one.
    G: Array
    h: Array
    #: About the length of x.
    size: float
    #: A target that is far larger than that; None for zero.
    target: Array | None
    #: Each row's number in the program, what it was divided by, and the program's count of rows.
    rows: Indices
    units: Array
    row_count: int

    def multipliers(self, duals: Array) -> Array:
        """Return the multipliers of the program's rows, whose cost is twice this one."""
        in_own_units = (duals + duals) / self.units
        return np.asarray(np.bincount(self.rows, in_own_units, self.row_count), float)


class DenseSystem:
    """Puts a least-distance program in standard form. Deterministic rows that do not move go."""

    def __init__(self, program: Program) -> None:
        assert program.G is not None
        self._noise = noise = program.noise
        deterministic = np.flatnonzero(noise.deterministic & program.movable)
        self._rows = np.concatenate([np.flatnonzero(noise.random), deterministic])
        self._lengths = program.reach[deterministic]
        self._units = np.concatenate([noise.deviations, self._lengths])
        self._rows_of_G = program.G[self._rows]
        self._G = self._rows_of_G / self._units[:, None]

    def form(self, data: StepData) -> StandardForm:
        """Return the standard form at one step."""
        G = self._G
        units = self._units
        if data.noise is not self._noise:
            units = data.noise.deviations
            if len(self._lengths):
                units = np.concatenate([units, self._lengths])
            G = self._rows_of_G / units[:, None]
        h = np.minimum(data.aims[self._rows] / units, NO_LIMIT)
        return StandardForm(G, h, data.size or 1.0, data.target, self._rows, units, len(data.aims))

    def takes(self, data: StepData) -> bool:
        return data.target is None

    def rows(self, data: StepData) -> "DenseRows":
        return DenseRows(self.form(data), data.noise.size)


class DenseRows:
    """The random rows ``G x ≤ h``, the deterministic ones ``A x ≤ b``, and the cost ``½‖x‖²``."""

    def __init__(self, form: StandardForm, random: int) -> None:
        self._form = form
        self.cost_scale = form.size**2
        self._G = form.G[:random]
        self._A = form.G[random:]
        self._h = form.h[:random]
        self._b = form.h[random:]
        self._modelled_h = modelled_limits(self._h)
        self._identity = identity(form.G.shape[1]).T
        # The last QP's multipliers, as a guess at the next one's active rows.
        self._duals: Array | None = None

    def margins(self, x: Array | None) -> Array:
        return self._h if x is None else self._h - self._G.dot(x)

    def keeps_deterministic_rows(self, x: Array) -> bool:
        return not len(self._b) or smallest(self._b - self._A.dot(x)) >= 0

    def without_risk(self) -> Step | None:
        found = on_unit_rows(self._A, self._b)
        return None if found is None else self._step_to(found.x, 0.0, found.duals)

    def at_quantile(self, z: float) -> tuple[Array, float] | None:
        movable = self._G.any(axis=1)
        limits = np.concatenate([self._h[movable] - z, self._b])
        found = least_distance(np.vstack([self._G[movable], self._A]), limits)
        if found is None:
            return None
        return self.margins(found.x), float(found.duals[: np.count_nonzero(movable)].sum())

    def multipliers(self, of_random: Array, of_deterministic: Array | None) -> Array:
        if not len(self._b):
            return self._form.multipliers(of_random)
        rest = np.zeros(len(self._b)) if of_deterministic is None else of_deterministic
        return self._form.multipliers(np.concatenate([of_random, rest]))

    def step(self, model: TailModel, saving: float | None) -> Step | None:
        transposed = self._G.T
        slack = self._modelled_h - model.z
        weighted = transposed * model.curvature
        gradient = transposed.dot(model.slope)
        # This is weighted @ G + ridge I, in one call.
        hessian = dgemm(1.0, weighted, transposed, model.ridge, self._identity, False, True)
        factor, push, is_indefinite = lapack.dposv(hessian, gradient)
        if is_indefinite:
            return None
        # The optimum if the risk is free.
        centre, _ = lapack.dpotrs(factor, weighted.dot(slack))
        ratio = multiplier_ratio(model, saving, slack, gradient, centre, push)
        if ratio is None:
            return None
        x = plus_multiple(centre, -ratio, push)
        if self.keeps_deterministic_rows(x):
            return self._step_to(x, ratio)

        # Some deterministic row binds. In e = root (x − centre), the cost is ½‖e‖².
        if saving is None:
            centre = x
            rows = self._A
            limits = self._b - self._A.dot(x)
        else:
            rows = np.vstack([self._A, gradient])
            limits = np.append(self._b, ddot(model.slope, slack) - saving) - rows.dot(centre)
        inverse, _ = lapack.dtrtri(np.triu(factor))
        guess = self._duals if self._duals is not None and len(self._duals) == len(rows) else None
        found = least_distance(rows.dot(inverse), limits, guess)
        if found is None:
            return None
        self._duals = found.duals
        x = centre + inverse.dot(found.x)
        if saving is not None:
            ratio = float(found.duals[-1])
        return self._step_to(x, ratio, found.duals[: len(self._b)])

    def _step_to(self, x: Array, ratio: float, duals: Array | None = None) -> Step:
        return Step(x, ddot(x, x) / 2, self._h - self._G.dot(x), ratio, duals)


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
        bound = objective.bound
        limits = data.aims.copy()
        program = self._program
        assert not bound.allocates_risk
        limits[data.noise.random] -= data.noise.deviations * bound.quantiles
        b = np.minimum(limits, NO_LIMIT) / program.lengths
        rows = program.movable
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
            x = found.x
            duals = np.zeros(len(b))
            duals[rows] = found.duals
        # The QP minimises half the cost, on rows of length one.
        return Proposal(self.name, x, 2 * duals / program.lengths, Allocation(np.zeros(0)), duals)
