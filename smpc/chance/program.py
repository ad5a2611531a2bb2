"""A chance-constrained program as plain data, and the one NLP that it makes with any bound.

    min cost(x)   subject to   P(rows(x) + noise ≤ limits) ≥ 1 − risk

A `Program` is built once, and each solve brings its `StepData`.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Indices, Mask, Symbolic, smallest
from smpc.chance.bound import SmoothBound
from smpc.chance.casadi_calls import Range, guarded
from smpc.chance.row_noise import RowNoise
from smpc.resources import FEWER_RANDOM_ROWS, check_memory

# With several groups of rows, the others' risks weigh this much beside the worst one's.
_OTHER_GROUPS = 1e-3
# IPOPT's tolerances are absolute, so the cost's gradient is kept below this.
_STEEPEST = 1e3

#: Solvers aim inside a row by this fraction of what x can move it, to absorb their rounding.
SOLVER_ROUNDING = 1e-9
# A target is distant if it is this many times further from the rows than the origin is.
_DISTANT = 1e3


class Nlp(NamedTuple):
    """A program's functions."""

    #: ``(variables, parameters) → (cost, rows, g)``, where g is the side constraints.
    function: casadi.Function
    g_range: Range
    #: The pairs of deterministic rows, shape (2, pairs), of which one is minus the other.
    opposing_rows: Indices
    #: The range of the variables; None if they are free.
    variable_range: Range | None = None
    #: Gives the program's x, in the data's `x_unit`, from the variables.
    decision: Callable[[Array], Array] = np.asarray


class NlpData(NamedTuple):
    """The numbers of an `Nlp` at one step."""

    parameters: Array
    #: The variables that IPOPT starts from.
    guess: Array
    #: What a unit of the NLP's cost, and of its decision, is in the program.
    cost_unit: float = 1.0
    x_unit: float = 1.0


def opposing_rows(candidates: Mask, rows: Array, places: Indices | None = None) -> Indices:
    """Return the pairs of candidates whose `rows` are opposite, and in the same place."""
    pairs: list[tuple[int, int]] = []
    seen: defaultdict[tuple[float, ...], list[int]] = defaultdict(list)
    for row in np.flatnonzero(candidates).tolist():
        place = 0 if places is None else places[row]
        pairs += [(earlier, row) for earlier in seen[(place, *(-rows[row]).tolist())]]
        seen[(place, *rows[row].tolist())].append(row)
    return np.array(pairs, dtype=np.intp).reshape(-1, 2).T


def least_distance_nlp(G: Array, equalities: Mask) -> Nlp:
    """Return ``min ‖x − target‖²`` with the rows ``G x``, in variables of size one."""
    with guarded():
        x = casadi.MX.sym("x", G.shape[1])
        parameters = casadi.MX.sym("p", 2 + G.shape[1])
        size, weight, target = casadi.vertsplit(parameters, [0, 1, 2, parameters.numel()])
        cost = weight * (casadi.sumsqr(x) - 2 * casadi.dot(target, x))
        rows = size * casadi.mtimes(casadi.sparsify(casadi.DM(G)), x)
        function = casadi.Function("program", [x, parameters], [cost, rows, casadi.MX(0, 1)])
    pairs = opposing_rows(equalities & G.any(axis=1), G)
    return Nlp(function, Range(np.zeros(0), np.zeros(0)), pairs)


def least_distance_data(nlp: Nlp, size: float, target: Array | None) -> NlpData:
    """Return the numbers for `least_distance_nlp`, for a solution of about this length."""
    zero = np.zeros(nlp.function.numel_in(0))
    target = zero if target is None else target / size
    weight = _STEEPEST / max(float(np.linalg.norm(target)), _STEEPEST)
    return NlpData(np.r_[size, weight, target], zero, cost_unit=size**2 / weight, x_unit=size)


def of_rows(nlp: Nlp, kept: Mask) -> Nlp:
    """Return the functions with some of the rows alone."""
    with guarded():
        variables, parameters, (cost, rows, g) = _symbols(nlp.function)
        outputs = [cost, rows[np.flatnonzero(kept).tolist(), 0], g]
        function = casadi.Function("some_rows", [variables, parameters], outputs)
    pairs = nlp.opposing_rows[:, kept[nlp.opposing_rows].all(axis=0)]
    return nlp._replace(function=function, opposing_rows=(np.cumsum(kept) - 1)[pairs])


def with_bound(
    nlp: Nlp,
    noise: RowNoise,
    bound: SmoothBound | None,
    value_of: Callable[[Symbolic], Symbolic] | None = None,
) -> dict[str, Symbolic]:
    """Return ``min a cost + b t`` subject to ``rows + σ T z ≤ limits`` and ``value(z) ≤ eᵗ``.

    Fixing t sets the budget, and minimising it finds the safest point. With no bound there is no z
    or t. After the program's own parameters come the rows' units, their deviations σ, a and b.
    The constraints are the rows, the program's g, the differences of the twins' z, and value / eᵗ.
    `value_of` stands in for a bound that has no CasADi expression.
    """
    variables, parameters, (cost, rows, g) = _symbols(nlp.function)
    units, deviations = (casadi.MX.sym(name, rows.numel()) for name in ("units", "deviations"))
    cost_weight = casadi.MX.sym("a")
    risk_weight = casadi.MX.sym("b")
    z = t = ties = spent = casadi.MX(0, 1)
    risk = casadi.MX(0)
    if bound is not None:
        z = casadi.MX.sym("z", bound.size)
        t = casadi.MX.sym("t")
        # Taking the logarithm of the bound instead would make the Hessian dense.
        spent = (value_of or bound.symbolic_value)(z) * casadi.exp(-t)
        risk = t
        if bound.groups is not None:
            risk += _OTHER_GROUPS * casadi.sum1(spent) / spent.numel()
        first, second = bound.twins.tolist()
        ties = z[first, 0] - z[second, 0]
        rows = rows + deviations * casadi.mtimes(_tightening(nlp, noise, bound), z)
    return {
        "x": casadi.vertcat(variables, z, t),
        "p": casadi.vertcat(parameters, units, deviations, cost_weight, risk_weight),
        "f": casadi.densify(cost_weight * cost + risk_weight * risk),
        "g": casadi.densify(casadi.vertcat(rows / units, g, ties, spent)),
    }


def with_excess(nlp: Nlp) -> dict[str, Symbolic]:
    """Return ``min ‖excess‖²`` subject to ``rows / units − excess ≤ limits``.

    The units follow the program's own parameters.
    """
    # A cost that is not smooth here would spoil the derivatives even if it went unused.
    variables, parameters, (rows, g) = _symbols(nlp.function.slice("rows", [0, 1], [1, 2]))
    excess, units = (casadi.MX.sym(name, rows.numel()) for name in ("excess", "units"))
    return {
        "x": casadi.vertcat(variables, excess),
        "p": casadi.vertcat(parameters, units),
        "f": casadi.sumsqr(excess),
        "g": casadi.vertcat(rows / units - excess, g),
    }


def _symbols(function: casadi.Function) -> tuple[Symbolic, Symbolic, list[Symbolic]]:
    x, p = (casadi.MX.sym(name, function.numel_in(i)) for i, name in enumerate("xp"))
    return x, p, function.call([x, p], function.is_a("MXFunction"), False)


def _tightening(nlp: Nlp, noise: RowNoise, bound: SmoothBound) -> Symbolic:
    """Return the matrix that gives each row's tightening, in deviations, from the quantiles."""
    T = bound.tightening_matrix
    places = (np.flatnonzero(noise.random), np.arange(noise.size))
    matrix = scipy.sparse.csc_matrix((np.ones(noise.size), places), (len(noise.random), noise.size))
    # CasADi takes one sweep through the derivatives for each row that a variable is in.
    sweeps = np.diff(nlp.function.jac_sparsity(1, 0).colind()).max() if T is None else len(T)
    what = f"allocating the risk to {noise.size:,} rows"
    check_memory(5 * float(sweeps) * bound.size, what, FEWER_RANDOM_ROWS)
    if T is not None:
        matrix = matrix @ scipy.sparse.csc_matrix(T)
        matrix.sort_indices()
    return casadi.DM(matrix)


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
    #: The same cost, for the solvers that its transcription has added.
    cost: Any = None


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
    G = program.G
    origin = target
    distant = None
    assert G is not None
    shifted = limits if target is None else limits - G.dot(target)
    outside = _distance_outside(program, shifted)
    least_move = program.least_move
    least_move *= noise.least_scale
    # The decisions of a program with its own functions are about one in size.
    size = max(outside, least_move, 0.0 if nlp is None else 1.0)
    if target is not None and outside > _DISTANT * least_move:
        typical = max(_typical_distance(program, limits, noise), _distance_outside(program, limits))
        if farthest is None and outside > _DISTANT * typical > 0:
            origin = None
            distant = target
            shifted = limits
            size = typical
        elif farthest is not None and outside > farthest * typical > 0:
            origin = target * (farthest * typical / outside)
            size = farthest * typical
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
