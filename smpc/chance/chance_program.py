"""The general chance-constrained program, for any smooth cost and mean."""

from __future__ import annotations

from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Symbolic, square_root
from smpc.chance.candidate import Candidate
from smpc.chance.certificate import allowed_risk
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.diagnosis import out_of_reach
from smpc.chance.expressions import as_columns
from smpc.chance.method import Method
from smpc.chance.methods import as_method
from smpc.chance.row_noise import RowNoise
from smpc.chance.scope import bound_for
from smpc.chance.solution import Solution
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.casadi_calls import guarded
from smpc.chance.solvers.nlp import Nlp, NlpInstance, OpposingRows, Range
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.validation import (
    as_matrix,
    as_probability,
    as_semidefinite,
    as_vector,
    check_order,
)

_SIDE_TOLERANCE = 1e-7


class _Definition(NamedTuple):
    """A `ChanceProgram`'s checked arguments, without the rows that have no limit."""

    #: ``(x, parameters) → (cost, mean, g)``.
    values: casadi.Function
    nlp: Nlp
    M: Array
    m: Array
    x_range: Range
    g_range: Range


class ChanceProgram:
    """``min cost(x)`` subject to ``P(M φ ≤ m) ≥ confidence``, for ``φ ~ N(mean(x), cov)``.

    It is built once, and can be solved for many values of `parameters`.

    Parameters
    ----------
    x : casadi.SX or casadi.MX
        A vector of n symbols.
    cost : scalar expression
    mean : (k,) expression
        Both smooth, in `x` and `parameters`. Unless the cost is convex and ``M @ mean`` too, the
        optimum is local; the certificate holds regardless.
    cov : (k, k) array_like
        May be singular; a scalar or a diagonal will do.
    M : (rows, k) array_like
    m : (rows,) array_like
        The rows; ``inf`` in `m` is no limit.
    confidence : float
        Strictly between 0 and 1.
    method : str or method object
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact", "scenario" or
        "cantelli".
    x_min, x_max : scalar or (n,) array_like, optional
        Bounds, which hold exactly.
    g : (j,) expression, optional
    g_min, g_max : scalar or (j,) array_like, optional
        Side constraints ``g_min ≤ g ≤ g_max``, which hold to 1e-7 of ``1 + |g|``.
    parameters : casadi.SX or casadi.MX, optional
        A vector of symbols whose values `solve` takes.

    Examples
    --------
    The least stock that meets a demand of 100 ± 10 with probability 0.9:

    >>> import casadi, smpc
    >>> stock = casadi.SX.sym("stock")
    >>> program = smpc.ChanceProgram(
    ...     stock, cost=stock, mean=100 - stock, cov=10**2, M=1, m=0, confidence=0.9, method="boole"
    ... )
    >>> program.solve().x.round(1)
    array([112.8])
    """

    def __init__(
        self,
        x: Symbolic,
        *,
        cost: Symbolic,
        mean: Symbolic,
        cov: ArrayLike,
        M: ArrayLike,
        m: ArrayLike,
        confidence: float,
        method: str | Method,
        x_min: ArrayLike = -np.inf,
        x_max: ArrayLike = np.inf,
        g: Symbolic = None,
        g_min: ArrayLike = -np.inf,
        g_max: ArrayLike = np.inf,
        parameters: Symbolic = None,
    ) -> None:
        self._confidence = as_probability("confidence", confidence)
        self._method = as_method(method)
        with guarded():
            x, p, (cost, mean, g) = as_columns(x, parameters, cost=cost, mean=mean, g=g)
            if cost.numel() != 1:
                raise InputError(f"cost must be a scalar, got {cost.numel()} entries")
            M = as_matrix("M", M, None, mean.numel())
            m = as_vector("m", m, len(M), scalar=True, infinite=True)
            if (m == -np.inf).any():
                raise InputError("m contains -inf, which nothing can meet; use inf for no limit")
            self._limited = limited = m < np.inf
            rows = casadi.mtimes(casadi.sparsify(casadi.DM(M)), mean)
            rows = rows[np.flatnonzero(limited).tolist(), 0]
            values = casadi.Function("values", [x, p], [cost, mean, g])
            program = casadi.Function("program", [x, p], [cost, rows, g])
        x_range, g_range = (
            _range("x", x_min, x_max, x.numel()),
            _range("g", g_min, g_max, g.numel()),
        )
        if g.numel() and np.isinf(g_range).all():
            raise InputError("g has no limits; pass g_min, g_max or both")
        if not g.numel() and np.isfinite(_range("g", g_min, g_max, 1)).any():
            raise InputError(
                "g is missing, though g_min or g_max is given; pass it, or use x_min and x_max"
            )
        root = square_root(as_semidefinite("cov", cov, mean.numel()))
        self._noise_of_all_rows = RowNoise.of(M, root)
        noise = RowNoise.of(M[limited], root)
        self._risk = allowed_risk(self._confidence)
        self._bound = bound_for(self._method, noise, self._risk)
        self._definition = _Definition(
            values, Nlp(program, noise), M[limited], m[limited], x_range, g_range
        )

    def solve(self, parameters: ArrayLike | None = None, *, guess: ArrayLike = 0.0) -> Solution:
        """Return the cheapest x that the method can certify.

        Parameters
        ----------
        parameters : array_like, optional
            The values of the program's parameters.
        guess : scalar or (n,) array_like
            Where IPOPT starts.

        Raises
        ------
        InfeasibleError
            If the confidence is out of reach.
        SolverError
            If IPOPT fails.
        """
        definition = self._definition
        count = definition.values.numel_in(1)
        if (parameters is None) != (count == 0):
            raise InputError(
                f"parameters must give the program's {count} values, got {parameters!r}"
            )
        values = as_vector("parameters", [] if parameters is None else parameters, count)
        guess = as_vector("guess", guess, len(definition.x_range.low), scalar=True)
        instance = _Instance(definition, values, np.clip(guess, *definition.x_range))
        try:
            found = cheapest(instance, self._bound, self._risk)
        except Unreachable as unreachable:
            raise self._explain(unreachable.best, instance) from None
        slack = np.full(len(self._limited), np.inf)
        slack[self._limited] = found.slack
        return Solution(found._replace(slack=slack), self._noise_of_all_rows, self._method.name)

    def _explain(self, best: Candidate | None, instance: _Instance) -> Exception:
        if best is not None:
            names = [f"row {i}" for i in np.flatnonzero(self._limited)]
            return out_of_reach(self._method, self._confidence, best, instance.noise, names)
        has_side_constraints = len(self._definition.g_range.low) > 0
        if has_side_constraints and instance.values(instance.guess) is not None:
            return InfeasibleError(
                "no x within x_min and x_max was found that meets g_min <= g <= g_max"
            )
        return SolverError(
            "IPOPT failed; pass a guess at which cost, mean and g are finite and smooth"
        )


class _Instance:
    """A `ChanceProgram` with its parameters' values."""

    free_optimum: Array | None = None

    def __init__(self, definition: _Definition, parameters: Array, guess: Array) -> None:
        self.noise, self.guess = definition.nlp.noise, guess
        self._definition, self._parameters = definition, parameters
        self.certified: list[Candidate] = []
        units = np.ones(len(definition.m))
        units[self.noise.random] = self.noise.deviations
        # Rows are solved in deviations, unless those would be lost beside the limit.
        units = np.maximum(units, 1e-4 * np.abs(definition.m))
        # The certificate sums each row in another order than IPOPT does.
        m = definition.m
        pairs = OpposingRows.among(self.noise.deterministic, np.column_stack([definition.M, m]))
        limits = pairs.limits(m, m - 1e-12 * np.abs(m))
        self._ipopt = NlpInstance(
            definition.nlp, parameters, limits, units, guess, definition.x_range, definition.g_range
        )
        self._ipopt.equalities = pairs.first

    def solver(self, rank: int) -> Solver | None:
        return self._ipopt if rank == 0 else None

    def relax(self) -> bool:
        # IPOPT meets rows that have no interior as they are.
        return False

    def least_violation(self) -> Array | None:
        x = self._ipopt.least_violation()
        if x is not None:
            # Solving has failed from the guess, so the next tries start here.
            self._ipopt.guess = x
        return x

    def values(self, x: Array) -> list[Array] | None:
        """Return the cost, mean and g, if they are finite."""
        with guarded():
            results = self._definition.values(x, self._parameters)
            values = [result.full().ravel() for result in results]
        return values if np.isfinite(np.concatenate(values)).all() else None

    def evaluate(self, x: Array) -> Candidate | None:
        definition = self._definition
        x = np.clip(x, *definition.x_range)
        values = self.values(x)
        if values is None:
            return None
        cost, mean, g = values
        violation = np.abs(g - np.clip(g, *definition.g_range))
        if (violation > _SIDE_TOLERANCE * (1 + np.abs(g))).any():
            return None
        return Candidate(x, cost.item(), self.noise.slack(definition.M, definition.m, mean))


def _range(name: str, low: ArrayLike, high: ArrayLike, size: int) -> Range:
    low = as_vector(f"{name}_min", low, size, scalar=True, infinite=True)
    high = as_vector(f"{name}_max", high, size, scalar=True, infinite=True)
    check_order(f"{name}_min", low, f"{name}_max", high)
    return Range(low, high)
