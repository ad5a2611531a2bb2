"""The chance program with a whitened quadratic cost and linear rows, for both solvers."""

from collections.abc import Callable, Iterator
from functools import cached_property

import casadi
import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.noise import Noise
from smpc.chance.outcome import Evaluation
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.nearest import nearest_point_of_unit_rows
from smpc.chance.solvers.nlp import Nlp, NlpInstance
from smpc.chance.solvers.session import session
from smpc.chance.solvers.sqp import Sqp

SOLVERS = ("fast", "ipopt")
# Rows are backed off by this fraction of x's size, to absorb the solvers' rounding.
_ROW_BACK_OFF = 1e-9


class QuadraticProgram:
    """``min ‖x‖²`` subject to ``P(G x + noise ≤ h) ≥ 1 − risk``, built once for many h.

    Parameters
    ----------
    G : (rows, n) array
    noise : Noise
    hard : (rows,) bool array
        Rows with no variance that hold even when the others cannot.
    solver : {"fast", "ipopt"}
        The fast solver falls back on IPOPT.
    rounding : float
        The relative error of G, by which the other rows are backed off.
    """

    def __init__(
        self, G: Array, noise: Noise, hard: Mask, solver: str, rounding: float = 0.0
    ) -> None:
        self.noise, self.hard, self.solver = noise, hard, solver
        self.back_off = np.where(hard, 0.0, _ROW_BACK_OFF + rounding) * np.linalg.norm(G, axis=1)
        self.reach = np.linalg.norm(G, axis=1)
        self.movable = self.reach > 0
        self.divisors = np.where(self.movable, self.reach, 1.0)
        self.unit_rows = G[self.movable] / self.reach[self.movable, None]
        # The fast solver takes the random rows first, in deviations.
        self.order = np.r_[
            np.flatnonzero(noise.random), np.flatnonzero(noise.certain & self.movable)
        ]
        self.units = np.where(noise.random, noise.row_deviations, self.reach)[self.order]
        self.ordered_rows = G[self.order] / self.units[:, None]
        both = noise.random & self.movable
        self.least_move = (
            float((noise.row_deviations[both] / self.reach[both]).min()) if both.any() else 0.0
        )
        self._G = G

    @cached_property
    def nlp(self) -> Nlp:
        """The same program for IPOPT, in x divided by a scale that is the parameter."""
        with session():
            x, scale = casadi.MX.sym("x", self._G.shape[1]), casadi.MX.sym("scale")
            rows = scale * casadi.mtimes(casadi.sparsify(casadi.DM(self._G)), x)
            outputs = [casadi.sumsqr(x), rows, casadi.MX(0, 1)]
            return Nlp(casadi.Function("program", [x, scale], outputs), self.noise)


class QuadraticInstance:
    """A `QuadraticProgram` with its limits `h`, and the cost `offset` at x = 0."""

    def __init__(
        self,
        program: QuadraticProgram,
        h: Array,
        offset: float,
        evaluate: Callable[[Array], Evaluation | None],
    ) -> None:
        self.noise, self.evaluate = program.noise, evaluate
        self._program, self._offset = program, offset
        outside = -float((h / program.divisors).min(where=program.movable, initial=0.0))
        scale = max(outside, program.least_move)
        self._h, self._scale = h - scale * program.back_off, scale or 1.0
        self.free_optimum = None if outside else np.zeros(program.unit_rows.shape[1])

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
        free, none = np.full(program.unit_rows.shape[1], np.inf), np.zeros(0)
        return NlpInstance(
            program.nlp,
            np.array([scale]),
            limits,
            np.where(units > 0, units, 1.0),
            guess=np.zeros_like(free),
            x_range=(-free, free),
            g_range=(none, none),
            scale=scale,
        )

    def least_violation(self) -> Array | None:
        program = self._program
        rows, h = program.unit_rows, self._h[program.movable] / program.reach[program.movable]
        if found := nearest_point_of_unit_rows(rows, h):
            return found[0]
        # Each soft row gets a variable of its own, so dear that x's cost only breaks ties.
        excess = -1e-4 * np.eye(len(h))[:, ~program.hard[program.movable]]
        found = nearest_point_of_unit_rows(np.hstack([rows, excess]), h)
        return found[0][: rows.shape[1]] if found else None
