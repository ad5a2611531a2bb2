"""The general chance-constrained program, for any smooth cost and mean."""

from __future__ import annotations

from functools import partial

import casadi
import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Symbolic, frozen, square_root
from smpc.chance.bound import Method
from smpc.chance.casadi_calls import Range, guarded
from smpc.chance.certificate import (
    HasCertificate,
    allowed_risk,
    describe_certificate,
    no_solver_converged,
    out_of_reach,
)
from smpc.chance.methods import as_method
from smpc.chance.program import Nlp, NlpData, Program, StepData, opposing_rows
from smpc.chance.row_noise import RowNoise
from smpc.chance.scope import bound_for
from smpc.chance.search import search
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.inputs.validation import (
    as_array,
    as_matrix,
    as_probability,
    as_semidefinite,
    as_vector,
    check_order,
)

_SIDE_TOLERANCE = 1e-7


def as_columns(
    x: Symbolic, parameters: Symbolic, **expressions: Symbolic
) -> tuple[Symbolic, Symbolic, list[Symbolic]]:
    """Return the symbols and the expressions as columns, all of x's own kind."""
    kind = type(x)
    if kind not in (casadi.SX, casadi.MX) or not (
        x.is_valid_input() and x.is_column() and x.numel()
    ):
        raise InputError(f"x must be a column of CasADi symbols, as from SX.sym('x', n), got {x!r}")
    p = kind.sym("p", 0) if parameters is None else parameters
    if type(p) is not kind or not (p.is_valid_input() and p.is_column()) or casadi.depends_on(p, x):
        raise InputError(
            f"parameters must be a column of {kind.__name__} symbols not in x, got {p!r}"
        )
    columns = []
    for name, value in expressions.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.flat)
        if value is None:
            value = []
        items = value if isinstance(value, list | tuple) else [value]
        column = kind(casadi.vertcat(kind(0, 1), *(_column(name, item, kind) for item in items)))
        probe = casadi.Function("probe", [x, p], [column], {"allow_free": True})
        if probe.has_free():
            raise InputError(f"{name} depends on {probe.get_free()}; list them in x or parameters")
        columns.append(casadi.densify(column))
    return x, p, columns


def _column(name: str, item: Symbolic, kind: Symbolic) -> Symbolic:
    if not isinstance(item, casadi.SX | casadi.MX):
        if callable(item):
            raise InputError(f"{name} must be a CasADi expression, got a function; call it on x")
        item = kind(casadi.DM(np.array(as_array(name, item))))
    if type(item) is not kind:
        raise InputError(f"{name} is {type(item).__name__} but x is {kind.__name__}; use one kind")
    if not item.is_vector():
        raise InputError(f"{name} must be a vector, got shape {item.shape}")
    return casadi.vec(item)


class Solution(HasCertificate):
    """The result of `ChanceProgram.solve`.

    Attributes
    ----------
    x : (n,) ndarray
    cost : float
    risks : (rows,) ndarray
        Each row's own probability of violation.
    certified : float
        A lower bound on the probability that all rows hold together.
    promise : {"proven", "statistical"}
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    method, solver : str

    Examples
    --------
    >>> import casadi, smpc
    >>> stock = casadi.SX.sym("stock")
    >>> program = smpc.ChanceProgram(
    ...     stock, cost=stock, mean=100 - stock, cov=10**2, M=1, m=0, confidence=0.9, method="boole"
    ... )
    >>> solution = program.solve()
    >>> round(solution.cost, 1), solution.risks.round(3)
    (112.8, array([0.1]))
    """

    x: Array
    cost: float
    risks: Array
    _row_noise: RowNoise

    def __init__(self, candidate: Candidate, noise: RowNoise, method: str) -> None:
        self._set(
            x=frozen(candidate.value),
            cost=candidate.cost,
            risks=frozen(noise.row_risks(candidate.slack)),
            method=method,
            _candidate=candidate,
            _row_noise=noise,
        )

    @property
    def _noise(self) -> RowNoise:
        return self._row_noise

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=8)
        certificate = describe_certificate(self)
        return f"Solution by {self.method}: cost {self.cost:.6g}, {certificate}, x = {x}"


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
            function = casadi.Function("program", [x, p], [cost, rows, g])
        x_range = _range("x", x_min, x_max, x.numel())
        g_range = _range("g", g_min, g_max, g.numel())
        if g.numel() and np.isinf(g_range).all():
            raise InputError("g has no limits; pass g_min, g_max or both")
        if not g.numel() and np.isfinite(_range("g", g_min, g_max, 1)).any():
            raise InputError(
                "g is missing, though g_min or g_max is given; pass it, or use x_min and x_max"
            )
        cov_factor = square_root(as_semidefinite("cov", cov, mean.numel()))
        self._noise_of_all_rows = RowNoise.of(M, cov_factor)
        self._M = M[limited]
        self._m = m[limited]
        self._values = values
        self._x_range = x_range
        self._g_range = g_range
        self._program = _program(function, self._M, self._m, cov_factor, x_range, g_range)
        self._solvers = solvers_for(self._program, "ipopt")
        self._risk = allowed_risk(self._confidence)
        self._bound = bound_for(self._method, self._program.noise, self._risk)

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
        program = self._program
        count = self._values.numel_in(1)
        if (parameters is None) != (count == 0):
            raise InputError(
                f"parameters must give the program's {count} values, got {parameters!r}"
            )
        values = as_vector("parameters", [] if parameters is None else parameters, count)
        guess = as_vector("guess", guess, len(self._x_range.low), scalar=True)
        guess = np.clip(guess, *self._x_range)
        aims = self._m - program.allowance
        numbers = NlpData(values, guess)
        data = StepData(self._m, aims, program.noise, nlp=numbers)
        task = Task(program, data, self._solvers, partial(self._evaluate, values))
        status, found, _ = search(task, Objective(self._bound, self._risk))
        if status == "failed":
            raise no_solver_converged("check that the cost is bounded below and smooth at guess")
        if found is None:
            if len(self._g_range.low) and self._finite_values(guess, values) is not None:
                raise InfeasibleError(
                    "no x within x_min and x_max was found that meets g_min <= g <= g_max"
                )
            raise SolverError(
                "IPOPT failed; pass a guess at which cost, mean and g are finite and smooth"
            )
        if status == "safest":
            names = [f"row {i}" for i in np.flatnonzero(self._limited)]
            raise out_of_reach(self._method, self._confidence, found, program.noise, names)
        slack = np.full(len(self._limited), np.inf)
        slack[self._limited] = found.slack
        return Solution(found._replace(slack=slack), self._noise_of_all_rows, self._method.name)

    def _finite_values(self, x: Array, parameters: Array) -> list[Array] | None:
        """Return the cost, mean and g, if they are finite."""
        with guarded():
            values = [result.full().ravel() for result in self._values(x, parameters)]
        return values if np.isfinite(np.concatenate(values)).all() else None

    def _evaluate(self, parameters: Array, x: Array, *_: float) -> Candidate | None:
        x = np.clip(x, *self._x_range)
        values = self._finite_values(x, parameters)
        if values is None:
            return None
        cost, mean, g = values
        if (np.abs(g - np.clip(g, *self._g_range)) > _SIDE_TOLERANCE * (1 + np.abs(g))).any():
            return None
        return Candidate(x, cost.item(), self._program.noise.slack(self._M, self._m, mean))


def _program(
    function: casadi.Function, M: Array, m: Array, cov_factor: Array, x_range: Range, g_range: Range
) -> Program:
    noise = RowNoise.of(M, cov_factor)
    none = np.zeros(len(m), dtype=bool)
    # Rows are solved in deviations, unless those would be lost beside the limit.
    reach = np.maximum(1e-4 * np.abs(m), np.where(noise.random, 0.0, 1.0))
    build = partial(Nlp, function, g_range, opposing_rows(noise.deterministic, M), x_range)
    # The certificate sums each row in another order than IPOPT does.
    return Program(noise, reach, none, none, allowance=1e-12 * np.abs(m), build_nlp=build)


def _range(name: str, low: ArrayLike, high: ArrayLike, size: int) -> Range:
    low = as_vector(f"{name}_min", low, size, scalar=True, infinite=True)
    high = as_vector(f"{name}_max", high, size, scalar=True, infinite=True)
    check_order(f"{name}_min", low, f"{name}_max", high)
    return Range(low, high)
