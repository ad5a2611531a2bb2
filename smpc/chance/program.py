"""A chance-constrained program as plain data: what is fixed, and what changes at a step.

    min cost(x)   subject to   P(rows(x) + noise ≤ limits) ≥ 1 − risk

A `Program` is built once, and each solve brings its `StepData`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, smallest
from smpc.chance.nlp import Nlp, NlpData, least_distance_nlp, of_rows
from smpc.chance.row_noise import RowNoise

#: Solvers aim inside a row by this fraction of what x can move it, to absorb their rounding.
SOLVER_ROUNDING = 1e-9
# A target is distant if it is this many times further from the rows than the origin is.
_DISTANT = 1e3


@dataclass(frozen=True, eq=False)
class Program:
    """What is fixed: the rows as a matrix, the whole program as CasADi functions, or both.

    With a matrix alone, the cost is ``‖x − target‖²``, which makes a *least-distance* program.
    """

    noise: RowNoise
    #: How far an x of length one can move each row.
    reach: Array
    #: The deterministic rows that hold even when the others cannot.
    hard: Mask
    #: The deterministic rows that come in opposing pairs, of which each makes an equality.
    equalities: Mask
    #: How far inside each row the solvers aim, for an x of length one.
    allowance: Array
    #: ``rows(x) = G x``, if the program is condensed.
    G: Array | None = None
    #: Most steps need no CasADi functions, so they are built on demand.
    build_nlp: Callable[[], Nlp] | None = None

    @cached_property
    def nlp(self) -> Nlp:
        """The program as CasADi functions."""
        if self.build_nlp is not None:
            return self.build_nlp()
        assert self.G is not None
        return least_distance_nlp(self.G, self.equalities)

    @cached_property
    def movable(self) -> Mask:
        """The rows that x moves."""
        return self.reach > 0

    @cached_property
    def lengths(self) -> Array:
        """What each row is divided by to make it a distance in x; infinite if it does not move."""
        return np.where(self.movable, self.reach, np.inf)

    @cached_property
    def least_move(self) -> float:
        """The shortest distance in x that moves some row by its deviation; 0 if none does."""
        rows = self.noise.random & self.movable
        return smallest(self.noise.row_deviations[rows] / self.reach[rows]) if rows.any() else 0.0

    def unit_rows(self, rows: Mask | slice = slice(None)) -> Array:
        """Return rows of G with length one, or zero if they do not move."""
        assert self.G is not None
        return self.G[rows] / self.lengths[rows, None]

    def of_rows(self, rows: Mask, noise: RowNoise) -> "Program":
        """Return the program with some of its rows alone, under one step's noise."""
        return Program(
            noise=noise.of_rows(rows),
            reach=self.reach[rows],
            hard=self.hard[rows],
            equalities=self.equalities[rows],
            allowance=self.allowance[rows],
            G=None if self.G is None else self.G[rows],
            build_nlp=None if self.build_nlp is None else partial(of_rows, self.nlp, rows),
        )


def linear_program(
    rows: Array, noise: RowNoise, hard: Mask, equalities: Mask, rounding: float = 0.0
) -> Program:
    """Return the program of a matrix G, or if it is not condensed, of the rows' reach.

    Its solvers allow for their own rounding, and for the rows' `rounding`. Hard rows and equalities
    are aimed at exactly, since a solution may have to lie on them.
    """
    G, reach = (rows, np.linalg.norm(rows, axis=1)) if rows.ndim == 2 else (None, rows)
    allowance = np.where(hard | equalities, 0.0, SOLVER_ROUNDING + rounding) * reach
    return Program(noise, reach, hard, equalities, allowance, G)


class StepData(NamedTuple):
    """What changes from one solve to the next."""

    #: How far each row is inside its limit at x = 0, and the same less the program's allowance.
    limits: Array
    aims: Array
    #: The program's noise, with each row's deviation times its noise scale.
    noise: RowNoise
    #: About the length of the solution; zero if nothing suggests one.
    size: float = 1.0
    #: The optimum without any row, if it is known and may keep them all.
    free_optimum: Array | None = None
    #: For a least-distance program: the cost is ``least_cost + ‖x − target‖²``, and the caller's
    #: decision is ``origin + x``. None stands for zero.
    least_cost: float = 0.0
    target: Array | None = None
    origin: Array | None = None
    #: For a program with its own CasADi functions.
    nlp: NlpData | None = None


def condensed_data(
    program: Program,
    limits: Array,
    noise: RowNoise,
    target: Array | None = None,
    least_cost: float = 0.0,
    nlp: NlpData | None = None,
    farthest: float | None = None,
) -> StepData:
    """Return the data for the rows ``G v ≤ limits``, with a cost that is least at `target`.

    Solvers work in ``x = v − target``, where the cost is ``‖x‖²``. From a distant target that would
    lose the rows in rounding, so then they work in v itself. That is slow. A caller that needs
    only a rough solution can have the target brought in to `farthest` times the rows' distance.
    """
    G, origin, distant = program.G, target, None
    assert G is not None
    shifted = limits if target is None else limits - G.dot(target)
    outside, least_move = _distance_outside(program, shifted), program.least_move
    least_move *= noise.least_scale
    # The decisions of a program with its own functions are about one in size.
    size = max(outside, least_move, 0.0 if nlp is None else 1.0)
    if target is not None and outside > _DISTANT * least_move:
        typical = max(_typical_distance(program, limits, noise), _distance_outside(program, limits))
        if farthest is None and outside > _DISTANT * typical > 0:
            origin, distant, shifted, size = None, target, limits, typical
        elif farthest is not None and outside > farthest * typical > 0:
            origin, size = target * (farthest * typical / outside), farthest * typical
            shifted = limits - G.dot(origin)
    free_optimum = None if outside or nlp is not None else np.zeros(G.shape[1])
    aims = shifted - size * program.allowance
    return StepData(shifted, aims, noise, size, free_optimum, least_cost, distant, origin, nlp)


def _distance_outside(program: Program, limits: Array) -> float:
    """Return how far it is from the origin to the row that the origin misses by most."""
    return -smallest(np.minimum(limits, 0.0) / program.lengths) if len(limits) else 0.0


def _typical_distance(program: Program, limits: Array, noise: RowNoise) -> float:
    """Return how far a typical row is from the origin, either way; 0 if all go through it."""
    rows = program.movable
    distances = (np.abs(limits) + noise.row_deviations)[rows] / program.reach[rows]
    distances = np.sort(distances[(distances > 0) & (distances < np.inf)])
    return float(distances[(len(distances) - 1) // 2]) if distances.size else 0.0
