"""The chance program with a whitened quadratic cost and linear rows, for both solvers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import casadi
import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import NO_LIMIT, Array, Mask, smallest
from smpc.chance.candidate import Candidate
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.casadi_calls import guarded
from smpc.chance.solvers.dense import DenseRows, DenseSystem
from smpc.chance.solvers.least_distance_qp import (
    is_empty,
    least_distance_on_unit_rows,
    least_excess,
)
from smpc.chance.solvers.newton import Newton
from smpc.chance.solvers.nlp import Nlp, NlpInstance, OpposingRows, Range
from smpc.chance.solvers.sqp import Sqp
from smpc.chance.solvers.sqp_step import WhitenedProgram

SOLVERS = ("fast", "ipopt")
# Rows are tightened by this fraction of x's size, to absorb the solvers' rounding.
SOLVER_ROUNDING = 1e-9
# A target is distant if it is this many times further from the rows than the origin is.
_DISTANT = 1e3

#: Makes a candidate of v, given its cost and the length beside which its rounding is judged.
Evaluate = Callable[[Array, float, float], Candidate | None]


class OtherCost(Protocol):
    """A cost on the same decisions that is not ``‖v − target‖²``, and so needs its own solver."""

    def solver(
        self, rows: Mask | None, noise: RowNoise, limits: Array, units: Array
    ) -> NlpInstance:
        """Return the solver for ``G v + noise ≤ limits`` on these rows, or for None on all."""


class QuadraticProgram:
    """``min ‖v − target‖²`` subject to ``P(G v + noise ≤ h) ≥ 1 − risk``, for many h and targets.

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
    exact : (rows,) bool array, optional
        Rows that come in opposing pairs, and are not tightened though they are not hard.
    """

    def __init__(
        self,
        G: Array,
        noise: RowNoise,
        hard: Mask,
        solver: str,
        rounding: float = 0.0,
        exact: Mask | None = None,
    ) -> None:
        self.G, self.noise, self.hard, self.solver, self.rounding = G, noise, hard, solver, rounding
        self.reach = np.linalg.norm(G, axis=1)
        self.movable = self.reach > 0
        self._all_movable = bool(self.movable.all())
        #: What each row is divided by to make it a distance in v.
        self.lengths = np.where(self.movable, self.reach, 1.0)
        self.exact = hard if exact is None else hard | exact
        self.rounding_allowance = np.where(self.exact, 0.0, SOLVER_ROUNDING + rounding) * self.reach
        # The fast solver takes the random rows first, in deviations.
        deterministic = noise.deterministic & self.movable
        self.order = np.r_[np.flatnonzero(noise.random), np.flatnonzero(deterministic)]
        self.units = np.where(noise.random, noise.row_deviations, self.reach)[self.order]
        self.ordered_rows = G[self.order] / self.units[:, None]
        moves = (noise.row_deviations / self.lengths)[noise.random & self.movable]
        #: The shortest distance in v that shifts some row by a deviation.
        self.least_move = float(moves.min()) if moves.size else 0.0

    @cached_property
    def nlp(self) -> Nlp:
        """The same program for IPOPT, in x divided by a scale; that and the pull are parameters."""
        with guarded():
            x = casadi.MX.sym("x", self.G.shape[1])
            parameters = casadi.MX.sym("parameters", 2 + x.numel())
            scale, weight, pull = casadi.vertsplit(parameters, [0, 1, 2, parameters.numel()])
            cost = weight * (casadi.sumsqr(x) - 2 * casadi.dot(pull, x))
            rows = scale * casadi.mtimes(casadi.sparsify(casadi.DM(self.G)), x)
            outputs = [cost, rows, casadi.MX(0, 1)]
            return Nlp(casadi.Function("program", [x, parameters], outputs), self.noise)

    @cached_property
    def dense_system(self) -> DenseSystem:
        """The ordered rows, for Newton's method."""
        return DenseSystem(self.ordered_rows, self.noise.size)

    def distance_outside(self, h: Array) -> float:
        """Return how far it is from the origin to the row that the origin misses by most."""
        distances = h / self.lengths
        return -min(smallest(distances if self._all_movable else distances[self.movable]), 0.0)

    def typical_distance(self, h: Array) -> float:
        """Return how far a typical row is from the origin, either way; 0 if all go through it."""
        distances = ((np.abs(h) + self.noise.row_deviations) / self.lengths)[self.movable]
        distances = np.sort(distances[(distances > 0) & (distances < np.inf)])
        return float(distances[(len(distances) - 1) // 2]) if distances.size else 0.0

    def least_excess(self, h: Array, soft: Mask, kept: Mask) -> Array | None:
        """Return the point that is least beyond the `soft` rows, within the `kept` ones."""
        used = (soft | kept) & self.movable
        return least_excess(
            self.G[used] / self.lengths[used, None], (h / self.lengths)[used], soft[used]
        )


class QuadraticInstance:
    """A `QuadraticProgram` with its numbers.

    Solvers work in ``x = v − target``, where the cost is ``‖x‖²``. From a distant target that would
    lose the rows in rounding, so then they work in ``x = v``, and the target is a *pull* on x.

    Parameters
    ----------
    program : QuadraticProgram
    h : (rows,) array
    target : (n,) array or None
        None for zero.
    least_cost : float
        The cost at the target.
    evaluate : callable
    other_cost : OtherCost, optional
        Takes the place of the cost, for which `evaluate` must then answer. `target` is None, and v
        is about one in size.
    rows : (all rows,) bool array, optional
        Which of that cost's rows these are.
    """

    def __init__(
        self,
        program: QuadraticProgram,
        h: Array,
        target: Array | None,
        least_cost: float,
        evaluate: Evaluate,
        other_cost: OtherCost | None = None,
        rows: Mask | None = None,
    ) -> None:
        self._other_cost, self._rows = other_cost, rows
        self.program, self.noise, self.h = program, program.noise, h
        self.target, self.least_cost, self._evaluate = target, least_cost, evaluate
        #: The v at which x is zero, and the x at which the cost is least; None for zero.
        self.origin: Array | None = target
        self._pull: Array | None = None
        self._exact_h = h if target is None else h - program.G.dot(target)
        outside = program.distance_outside(self._exact_h)
        scale = max(outside, program.least_move, 0.0 if other_cost is None else 1.0)
        if target is not None and outside > _DISTANT * program.least_move:
            typical = max(program.typical_distance(h), program.distance_outside(h))
            if outside > _DISTANT * typical > 0:
                self.origin, self._pull, self._exact_h, scale = None, target, h, typical
        self._h, self._scale = self._exact_h - scale * program.rounding_allowance, scale or 1.0
        self._effort = scale if self.origin is None else scale + float(np.linalg.norm(self.origin))
        self._has_relaxed = False
        self.certified: list[Candidate] = []
        self._fast: Solver | None = None
        self.free_optimum = None if outside or other_cost else np.zeros(program.G.shape[1])

    def evaluate(self, x: Array) -> Candidate | None:
        v, square = x if self.origin is None else x + self.origin, ddot(x, x)
        cost = square if self._pull is None else float((x - self._pull).dot(x - self._pull))
        return self._evaluate(v, self.least_cost + cost, self._effort + square**0.5)

    def solver(self, rank: int) -> Solver | None:
        if self.program.solver != "fast" or self._other_cost is not None:
            return self._ipopt() if rank == 0 else None
        if rank == 0:
            self._fast = self._fast or self._fast_solver()
            return self._fast
        return self._ipopt() if rank == 1 else None

    def prices(self, candidate: Candidate) -> Array:
        """Return, for each row, how much the cost would fall for a unit more of its limit."""
        program, multipliers = self.program, candidate.warm_start.row_multipliers
        if candidate.solver == "ipopt":
            return np.maximum(multipliers, 0.0)
        prices = np.zeros(len(program.G))
        if candidate.solver == "fast":
            # The fast solver minimises half the cost.
            prices[program.order] = 2 * multipliers / program.units
        return prices

    def relax(self) -> bool:
        program, deterministic = self.program, self.noise.deterministic
        soft = deterministic & ~program.hard & program.movable
        if self._has_relaxed or not soft.any():
            return False
        self._has_relaxed = True
        if self._nearest_within(deterministic) is not None:
            return False
        x = program.least_excess(self._exact_h, soft, kept=program.hard)
        candidate = None if x is None else self.evaluate(x)
        if x is None or candidate is None or (candidate.slack[soft] < 0).any():
            return False
        self._h = np.where(soft, np.maximum(self._exact_h, program.G @ x), self._h)
        self._fast = None
        return True

    def least_violation(self) -> Array | None:
        self.relax()
        program = self.program
        x = self._nearest_within(program.movable)
        if x is None:
            return program.least_excess(self._h, soft=~program.hard, kept=program.hard)
        # Rows that nearly oppose each other put x much further out than any one of them does.
        size = float(np.linalg.norm(x))
        if size > 100 * self._scale:
            allowance = np.where(self._h < self._exact_h, program.rounding_allowance, 0.0)
            self._h, self._scale = self._h - 1e-4 * size * allowance, size
            self._fast = None
        return x

    @property
    def rounding(self) -> Array:
        """How far a solver's rounding may take each row beyond its limit."""
        return SOLVER_ROUNDING * self._scale * self.program.reach

    def clear_of_rounding(self, rows: Mask) -> QuadraticInstance:
        """Return the program with some of its exact rows tightened as the others are."""
        h = np.where(rows, self.h - self.rounding, self.h)
        return QuadraticInstance(
            self.program,
            h,
            self.target,
            self.least_cost,
            self._evaluate,
            self._other_cost,
            self._rows,
        )

    def can_meet(self, rows: Mask) -> bool:
        """Tell whether the mean can be within these rows, of which those that do not move are."""
        return self._nearest_within(rows) is not None

    def is_out_of_reach(self, spare: Array) -> bool:
        """Tell whether it is shown that the mean must miss some row by more than its `spare`."""
        program, rows = self.program, self.program.movable
        room = (self._exact_h + spare) / program.lengths + 1e-6 * self._scale
        unit_rows = program.G[rows] / program.lengths[rows, None]
        is_stuck_outside = ((self._exact_h + spare)[~rows] < 0).any()
        return bool(is_stuck_outside) or is_empty(unit_rows, room[rows])

    def _nearest_within(self, rows: Mask) -> Array | None:
        program, rows = self.program, rows & self.program.movable
        unit_rows = program.G[rows] / program.lengths[rows, None]
        found = least_distance_on_unit_rows(unit_rows, (self._h / program.lengths)[rows])
        return None if found is None else found.x

    def _fast_solver(self) -> Solver:
        program, scale, pull, offset = self.program, self._scale, self._pull, self.least_cost
        h = np.minimum(self._h[program.order] / program.units, NO_LIMIT)

        def general() -> Solver:
            return Sqp(WhitenedProgram(program.ordered_rows, h, scale, pull), abs(offset) / 2)

        if pull is not None:
            return general()
        return Newton(DenseRows(program.dense_system, h, scale**2), general)

    def _ipopt(self) -> NlpInstance:
        """Return IPOPT, with each exact pair as one equality, since it would have no interior."""
        program, solver = self.program, self._ipopt_on_inequalities()
        pairs = OpposingRows.among(program.exact & ~program.hard & program.movable, program.G)
        solver.equalities, solver.limits[pairs.second] = pairs.first, np.inf
        return solver

    def _ipopt_on_inequalities(self) -> NlpInstance:
        program, scale = self.program, self._scale
        units = np.hypot(self.noise.row_deviations, scale * program.reach)
        # A row that nothing moves is only checked afterwards: it would leave IPOPT no interior.
        limits = np.where(units > 0, self._h, np.inf)
        units = np.where(units > 0, units, 1.0)
        if self._other_cost is not None:
            return self._other_cost.solver(self._rows, self.noise, limits, units)
        free, none = np.full(program.G.shape[1], np.inf), np.zeros(0)
        pull = np.zeros_like(free) if self._pull is None else self._pull / scale
        # IPOPT's tolerances are absolute, so the cost's gradient must not be huge.
        weight = _DISTANT / max(float(np.linalg.norm(pull)), _DISTANT)
        return NlpInstance(
            program.nlp,
            np.r_[scale, weight, pull],
            limits,
            units,
            guess=np.zeros_like(free),
            x_range=Range(-free, free),
            g_range=Range(none, none),
            to_program=partial(np.multiply, scale),
            cost_unit=scale**2 / weight,
        )

    def within(self, rows: Mask) -> QuadraticInstance:
        """Return the program of some rows alone. Its candidates hold v as their value."""
        whole = self.program
        program = QuadraticProgram(
            whole.G[rows],
            self.noise.of_rows(rows),
            whole.hard[rows],
            whole.solver,
            whole.rounding,
            whole.exact[rows],
        )

        def evaluate(v: Array, cost: float, effort: float) -> Candidate | None:
            candidate = self._evaluate(v, cost, effort)
            return (
                None if candidate is None else Candidate(v, candidate.cost, candidate.slack[rows])
            )

        return QuadraticInstance(
            program, self.h[rows], self.target, self.least_cost, evaluate, self._other_cost, rows
        )

    def least_excess_from(self, v: Array, soft: Mask, room: Array) -> Candidate | None:
        """Move from v to be least beyond the `soft` rows, using up at most the others' `room`."""
        program = self.program
        h = np.where(soft, self.h - program.G @ v, room)
        move = program.least_excess(h, soft, kept=~soft)
        if move is None:
            return None
        return self.evaluate(v + move if self.origin is None else v + move - self.origin)
