"""The chance program with a whitened quadratic cost and linear rows, for both solvers."""

from collections.abc import Callable, Iterator
from functools import cached_property

import casadi
import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.candidate import Candidate
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.ipopt import guarded
from smpc.chance.solvers.nearest import nearest_point_of_unit_rows
from smpc.chance.solvers.nlp import Nlp, NlpInstance, Range
from smpc.chance.solvers.sqp import Sqp

SOLVERS = ("fast", "ipopt")
# Rows are tightened by this fraction of x's size, to absorb the solvers' rounding.
_SOLVER_ROUNDING = 1e-9


class QuadraticProgram:
    """``min ‖x‖²`` subject to ``P(G x + noise ≤ h) ≥ 1 − risk``, built once for many h.

    Parameters
    ----------
    G : (rows, n) array
    noise : RowNoise
    hard : (rows,) bool array
        Rows with no variance that hold even when the others cannot.
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT.
    rounding : float
        The relative error of G, by which the other rows are tightened.
    """

    def __init__(
        self, G: Array, noise: RowNoise, hard: Mask, solver: str, rounding: float = 0.0
    ) -> None:
        self.G, self.noise, self.hard, self.solver = G, noise, hard, solver
        self.reach = np.linalg.norm(G, axis=1)
        self.movable = self.reach > 0
        #: What each row is divided by to make it a distance in x.
        self.lengths = np.where(self.movable, self.reach, 1.0)
        self.rounding_allowance = np.where(hard, 0.0, _SOLVER_ROUNDING + rounding) * self.reach
        # The fast solver takes the random rows first, in deviations.
        certain = noise.certain & self.movable
        self.order = np.r_[np.flatnonzero(noise.random), np.flatnonzero(certain)]
        self.units = np.where(noise.random, noise.row_deviations, self.reach)[self.order]
        self.ordered_rows = G[self.order] / self.units[:, None]
        moves = (noise.row_deviations / self.lengths)[noise.random & self.movable]
        #: The shortest distance in x that shifts some row by a deviation.
        self.least_move = float(moves.min()) if moves.size else 0.0

    @cached_property
    def nlp(self) -> Nlp:
        """The same program for IPOPT, in x divided by a scale that is the parameter."""
        with guarded():
            x, scale = casadi.MX.sym("x", self.G.shape[1]), casadi.MX.sym("scale")
            rows = scale * casadi.mtimes(casadi.sparsify(casadi.DM(self.G)), x)
            outputs = [casadi.sumsqr(x), rows, casadi.MX(0, 1)]
            return Nlp(casadi.Function("program", [x, scale], outputs), self.noise)


class QuadraticInstance:
    """A `QuadraticProgram` with its limits `h`, and the cost `offset` at x = 0."""

    def __init__(
        self,
        program: QuadraticProgram,
        h: Array,
        offset: float,
        evaluate: Callable[[Array], Candidate | None],
    ) -> None:
        self.noise, self.evaluate = program.noise, evaluate
        self._program, self._offset = program, offset
        # How far x must go to meet the row that x = 0 misses by most.
        outside = -float((h / program.lengths)[program.movable].min(initial=0.0))
        scale = max(outside, program.least_move)
        self._h, self._scale = h - scale * program.rounding_allowance, scale or 1.0
        self.free_optimum = None if outside else np.zeros(program.G.shape[1])

    def solvers(self) -> Iterator[Solver]:
        program = self._program
        if program.solver == "fast":
            h = self._h[program.order] / program.units
            yield Sqp(program.ordered_rows, h, self._offset / 2, self._scale)
        yield self._ipopt()

    def _ipopt(self) -> NlpInstance:
        program, scale = self._program, self._scale
        units = np.hypot(self.noise.row_deviations, scale * program.reach)
        # A row that nothing moves is only checked afterwards: it would leave IPOPT no interior.
        limits = np.where(units > 0, self._h, np.inf)
        free, none = np.full(program.G.shape[1], np.inf), np.zeros(0)
        return NlpInstance(
            program.nlp,
            np.array([scale]),
            limits,
            np.where(units > 0, units, 1.0),
            guess=np.zeros_like(free),
            x_range=Range(-free, free),
            g_range=Range(none, none),
            scale=scale,
        )

    def least_violation(self) -> Array | None:
        program, movable = self._program, self._program.movable
        rows = (program.G / program.lengths[:, None])[movable]
        h = (self._h / program.lengths)[movable]
        if found := nearest_point_of_unit_rows(rows, h):
            self._learn_scale(float(np.linalg.norm(found.x)))
            return found.x
        # Each soft row gets a variable of its own, as dear as the QP's conditioning allows.
        excess = -np.eye(len(h))[:, ~program.hard[movable]]
        for cheapness in (1e-4, 1e-2, 1.0):
            if found := nearest_point_of_unit_rows(np.hstack([rows, cheapness * excess]), h):
                return found.x[: rows.shape[1]]
        return None

    def _learn_scale(self, size: float) -> None:
        """Rows that nearly oppose each other put x much further out than any one of them does."""
        if size > 100 * self._scale:
            self._h, self._scale = self._h - 1e-4 * size * self._program.rounding_allowance, size
