"""The general chance-constrained program, for any smooth cost and mean."""

from __future__ import annotations

from collections.abc import Iterator

import casadi
import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Symbolic, square_root
from smpc.chance.bound import Method
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.diagnosis import out_of_reach
from smpc.chance.expressions import as_columns
from smpc.chance.methods import as_method
from smpc.chance.noise import Noise
from smpc.chance.outcome import Evaluation, Outcome
from smpc.chance.result import allowed_risk
from smpc.chance.solution import Solution
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.ipopt import guarded
from smpc.chance.solvers.nlp import Nlp, NlpInstance
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.validation import (
    as_matrix,
    as_probability,
    as_semidefinite,
    as_vector,
    check_order,
)

_SIDE_TOLERANCE = 1e-7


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
        "spectral", "boole", "boole-uniform", "ellipsoid", "tree", "exact" or "scenario".
    x_min, x_max : scalar or (n,) array_like, optional
        Bounds, which hold exactly.
    g : (j,) expression, optional
    g_min, g_max : scalar or (j,) array_like, optional
        Side constraints ``g_min ≤ g ≤ g_max``, which hold to 1e-7 of ``1 + |g|``.
    parameters : casadi.SX or casadi.MX, optional
        A vector of symbols whose values `solve` takes.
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
            self._limited = m < np.inf
            self._M, self._m = M[self._limited], m[self._limited]
            rows = casadi.mtimes(casadi.sparsify(casadi.DM(M)), mean)
            rows = rows[np.flatnonzero(self._limited).tolist(), 0]
            self._values = casadi.Function("values", [x, p], [cost, mean, g])
            program = casadi.Function("program", [x, p], [cost, rows, g])
        self._x_range = _range("x", x_min, x_max, x.numel())
        self._g_range = _range("g", g_min, g_max, g.numel())
        if g.numel() and np.isinf(self._g_range).all():
            raise InputError("g has no limits; pass g_min, g_max or both")
        if not g.numel() and np.isfinite(_range("g", g_min, g_max, 1)).any():
            raise InputError(
                "g is missing, though g_min or g_max is given; pass it, or use x_min and x_max"
            )
        root = square_root(as_semidefinite("cov", cov, mean.numel()))
        self._all_noise = Noise.of(M, root)
        noise = Noise.of(self._M, root)
        self._risk = allowed_risk(self._confidence)
        self._bound = self._method.bound(noise, self._risk) if noise.size else None
        self._nlp = Nlp(program, noise)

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
        count = self._values.numel_in(1)
        if (parameters is None) != (count == 0):
            raise InputError(
                f"parameters must give the program's {count} values, got {parameters!r}"
            )
        values = as_vector("parameters", [] if parameters is None else parameters, count)
        guess = as_vector("guess", guess, len(self._x_range[0]), scalar=True)
        instance = _Instance(self, values, np.clip(guess, *self._x_range))
        try:
            outcome = cheapest(instance, self._bound, self._risk)
        except Unreachable as unreachable:
            raise self._explain(unreachable.best, instance) from None
        slack = np.full(len(self._limited), np.inf)
        slack[self._limited] = outcome.evaluation.slack
        outcome = outcome._replace(evaluation=outcome.evaluation._replace(slack=slack))
        return Solution(outcome, self._all_noise, self._method.name)

    def _explain(self, best: Outcome | None, instance: _Instance) -> Exception:
        if best is not None:
            names = [f"row {i}" for i in np.flatnonzero(self._limited)]
            return out_of_reach(self._method.name, self._confidence, best, instance.noise, names)
        if len(self._g_range[0]) and instance.values(instance.guess) is not None:
            return InfeasibleError(
                "no x within x_min and x_max was found that meets g_min <= g <= g_max"
            )
        return SolverError(
            "IPOPT failed; pass a guess at which cost, mean and g are finite and smooth"
        )


class _Instance:
    """A `ChanceProgram` with its parameters' values."""

    free_optimum: Array | None = None

    def __init__(self, program: ChanceProgram, parameters: Array, guess: Array) -> None:
        self.noise, self.guess = program._nlp.noise, guess
        self._program, self._parameters = program, parameters
        units = np.ones(len(program._m))
        units[self.noise.random] = self.noise.deviations
        # Rows are solved in deviations, unless those would be lost beside the limit.
        units = np.maximum(units, 1e-4 * np.abs(program._m))
        # The certificate sums each row in another order than IPOPT does.
        limits = program._m - 1e-12 * np.abs(program._m)
        self._ipopt = NlpInstance(
            program._nlp, parameters, limits, units, guess, program._x_range, program._g_range
        )

    def solvers(self) -> Iterator[Solver]:
        yield self._ipopt

    def least_violation(self) -> Array | None:
        x = self._ipopt.least_violation()
        if x is not None:
            # Solving has failed from the guess, so the next tries start here.
            self._ipopt.guess = x
        return x

    def values(self, x: Array) -> list[Array] | None:
        """Return the cost, mean and g, if they are finite."""
        with guarded():
            values = [value.full().ravel() for value in self._program._values(x, self._parameters)]
        return values if np.isfinite(np.concatenate(values)).all() else None

    def evaluate(self, x: Array) -> Evaluation | None:
        program = self._program
        x = np.clip(x, *program._x_range)
        if (values := self.values(x)) is None:
            return None
        cost, mean, g = values
        if (np.abs(g - np.clip(g, *program._g_range)) > _SIDE_TOLERANCE * (1 + np.abs(g))).any():
            return None
        return Evaluation(x, float(cost[0]), program._m - program._M @ mean)


def _range(name: str, low: ArrayLike, high: ArrayLike, size: int) -> tuple[Array, Array]:
    low = as_vector(f"{name}_min", low, size, scalar=True, infinite=True)
    high = as_vector(f"{name}_max", high, size, scalar=True, infinite=True)
    check_order(f"{name}_min", low, f"{name}_max", high)
    return low, high
