"""How the tube shares the risk of every window among its limits, as a quantile for each."""

from functools import cached_property, partial

import numpy as np

from smpc.arrays import NO_LIMIT, Array, Indices, Mask
from smpc.chance.bound import Method, QuadraticModel, SeparableBound, SmoothBound, Transient
from smpc.chance.certificate import allowed_risk
from smpc.chance.methods import Boole
from smpc.chance.program import condensed_data
from smpc.chance.row_noise import RowNoise
from smpc.chance.search import search
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.base import Objective
from smpc.chance.task import Candidate, Task
from smpc.controllers.tube.error import MOST_STEPS, LimitPairs, TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.nominal_mpc import NominalMpc, NominalQp
from smpc.problem.conditions import Conditions


class ErrorWindows:
    """The error's random rows in every window of so many steps, for a method's tightening.

    A window has the inputs of its steps and the outputs that follow them. The outputs that the
    input feeds through are counted at its first step too, as they are in a run's first window.
    """

    def __init__(self, error: TubeError, steps: int) -> None:
        self._error = error
        self._steps = steps
        spec = error.first.spec
        feedthrough = spec.plant.at(0).D
        cells = spec.limits.in_force(steps, feedthrough)[:, error.columns]
        self._offsets, self._columns = np.nonzero(cells & error.is_random)
        self.limits = np.searchsorted(np.flatnonzero(error.is_random), self._columns)
        self.counts = np.bincount(self.limits)

    @cached_property
    def rank(self) -> int:
        """The most independent normals that the rows of any window depend on."""
        spec = self._error.first.spec
        error = self._error
        # An error that grows from zero in a constant loop stays within its stationary directions.
        is_constant = len(error.loop.transition) == 1 and not spec.plant.hidden_factor.any()
        if (
            not is_constant
            or error.drifts
            or (spec.first_reading is None and spec.initial_factor.any())
            or np.isinf(error.first.limits[:, error.columns]).any()
        ):
            return len(self.limits)
        return int(error.prediction(error.settled_from).noise.axes.shape[1])

    def stationary_correlation(self) -> Array:
        """Return the correlations of the rows of a late window."""
        i, j = np.indices((len(self.limits),) * 2).reshape(2, -1)
        pairs, which = self._pairs(i, j)
        correlations = self._error.correlations(pairs, stationary=True)
        return correlations[0, which].reshape(len(self.limits), -1)

    def transient(self, edges: Indices) -> Transient | None:
        """Return the rows of every window up to that one; None if the error settles too slowly."""
        error = self._error
        if not error.has_settled or error.settled_from > 2 * MOST_STEPS:
            return None
        i, j = edges
        pairs, which = self._pairs(i, j)
        starts = np.arange(error.settled_from + 1)[:, None]
        earlier = np.minimum(self._offsets[i], self._offsets[j])
        rho = error.correlations(pairs)[np.minimum(starts + earlier, error.settled_from), which]
        deviations = error.deviations(0, error.settled_from + self._steps + 1)
        # Lowering the correlations a little covers what is left of the settling.
        return Transient(
            is_random=deviations[starts + self._offsets, self._columns] > 0,
            correlations=np.clip(rho - 1e-9, -1.0, 1 - 1e-9),
        )

    def _pairs(self, i: Indices, j: Indices) -> tuple[LimitPairs, Indices]:
        """Return the different pairs of limits among the rows i and j, and which each one is."""
        is_later = self._offsets[j] >= self._offsets[i]
        earlier = np.where(is_later, i, j)
        later = np.where(is_later, j, i)
        lags = self._offsets[later] - self._offsets[earlier]
        shape = (len(self._error.columns), len(self._error.columns), self._steps + 1)
        codes = np.ravel_multi_index((self._columns[earlier], self._columns[later], lags), shape)
        distinct, which = np.unique(codes, return_inverse=True)
        return LimitPairs(*np.unravel_index(distinct, shape)), which


def quantiles_for(error: TubeError, method: Method, shares: Array | None = None) -> Array:
    """Return each limit's quantile, for the random ones' shares of the risk; by default equal."""
    spec = error.first.spec
    quantiles = np.zeros(len(error.columns))
    if not error.is_random.any():
        return quantiles
    assert method.window_quantiles is not None
    if spec.scope == "limit":
        risks = 1 - spec.confidences[error.columns[error.is_random]]
        found = _marginal(method, len(risks)).row_quantiles(risks * (1 - 1e-6))
    else:
        windows = _windows(error)
        shares = windows.counts / windows.counts.sum() if shares is None else shares
        found = method.window_quantiles(windows, allowed_risk(spec.confidence), shares)
    # The terminal set allows for the largest variance, which is the worst only at or above zero.
    quantiles[error.is_random] = np.maximum(found, 0.0)
    return quantiles


def has_a_choice_of_shares(error: TubeError, method: Method) -> bool:
    """Tell whether several limits share one risk, in a way that the method leaves open."""
    is_joint = error.first.spec.scope != "limit"
    return method.takes_shares and is_joint and int(error.is_random.sum()) > 1


def best_shares(
    mpc: NominalMpc,
    method: Method,
    start: Start,
    conditions: Conditions,
    equal: Array,
    kept_back: float,
) -> Array | None:
    """Solve the first plan with optimal risk allocation, in which each limit has one quantile."""
    is_random = mpc.error.is_random
    counts = _windows(mpc.error).counts
    marginal = _marginal(method, len(counts))
    # The tree's bound lets the rows' own risks add up to more than the risk asked.
    budget = min(float(counts @ marginal.terms(equal[is_random])), 0.99)
    allocate = partial(_allocate, marginal, counts, np.flatnonzero(is_random))
    for moves in mpc.move_counts:
        qp = mpc.qp(moves, start, conditions, np.zeros(len(equal)))
        # The first rows of the tail are enough to choose by.
        rows = np.arange(qp.plans.row_counts[:3][-1])
        is_first = moves == mpc.move_counts[0]
        z = allocate(qp, np.ones(len(rows), dtype=bool), (1 - kept_back) * budget, is_first)
        if z is not None:
            shares = counts * marginal.terms(z) / budget
            return shares + (1 - shares.sum()) * counts / counts.sum()
        # More moves are slow to fail, and cannot mend the steady state.
        is_steady = (rows >= qp.plans.horizon_rows) & (rows < qp.plans.horizon_rows + len(equal))
        if is_first and allocate(qp, is_steady, (1 - kept_back) * budget, True) is None:
            break
    return None


def _allocate(
    marginal: SeparableBound,
    counts: Indices,
    limits: Indices,
    qp: NominalQp,
    rows: Mask,
    risk: float,
    is_patient: bool,
) -> Array | None:
    """Return the quantiles of the cheapest plan within some of the first rows, if there is one."""
    deviations = qp.rows.deviations[: len(rows)]
    task = qp.task(len(rows), RowNoise.of_response(deviations[:, None], np.zeros((0, 1))))
    # No limit can have more than all of the risk. Testing that is far quicker than a failed search.
    members = (qp.plans.limits[: len(rows), None] == limits).astype(float)
    least_quantiles = np.maximum(marginal.row_quantiles(risk / counts), 0.0)
    if qp.is_out_of_reach(task, np.where(rows, members @ least_quantiles * deviations, -NO_LIMIT)):
        return None
    task = task if rows.all() else _on_rows(task, rows)
    # Other shares will do if the fast solver fails, and IPOPT can take a minute to fail too.
    task.solvers = tuple(solver for solver in task.solvers if solver.name == "fast")
    task.is_quick = not is_patient
    noise = task.data.noise
    bound = _ByLimit(noise, marginal, counts, members[rows][noise.random])
    status, found, _ = search(task, Objective(bound, risk))
    return found.quantiles if found is not None and status == "cheapest" else None


class _ByLimit(SmoothBound):
    """The union bound over a window, in which all rows of a limit have the same quantile."""

    name = "tube"
    tolerance = 1e-4
    tightening_matrix: Array

    def __init__(
        self, noise: RowNoise, marginal: SeparableBound, counts: Indices, members: Array
    ) -> None:
        super().__init__(noise)
        self.size = len(counts)
        self.tightening_matrix = members
        self._marginal = marginal
        self._counts = counts

    def value(self, z: Array) -> float:
        return float(self._counts @ self._marginal.terms(z))

    def quadratic_model(self, z: Array) -> QuadraticModel:
        _, gradient, curvature = self._marginal.quadratic_model(z)
        return QuadraticModel(self.value(z), self._counts * gradient, self._counts * curvature)

    def fitted(self, margins: Array, z: Array) -> Array:
        by_limit = np.where(self.tightening_matrix > 0, margins[:, None], np.inf)
        return by_limit.min(axis=0, initial=np.inf)

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        return self._marginal.row_quantiles(np.full(self.size, min(risk, 0.4) / self._counts.sum()))

    def lowest_quantile(self, risk: float) -> float:
        return self._marginal.lowest_quantile(risk / float(self._counts.min()))

    def highest_quantile(self, risk: float) -> float:
        return self._marginal.highest_quantile(risk / float(self._counts.max()))


def _windows(error: TubeError) -> ErrorWindows:
    spec = error.first.spec
    return ErrorWindows(error, 1 if spec.scope == "step" else spec.horizon)


def _marginal(method: Method, size: int) -> SeparableBound:
    """Return the bound on single rows that the method rests on."""
    chooser = method if method.is_convex else Boole()
    assert chooser.by_groups is not None
    return chooser.by_groups.bound(
        RowNoise.of_response(np.eye(size), np.eye(size)), np.arange(size)
    )


def _on_rows(task: Task, rows: Mask) -> Task:
    """Return the task with some of its rows alone. A candidate's value is its decision."""
    program = task.program.of_rows(rows, task.data.noise)
    whole = task.data
    limits = whole.limits[rows]
    target = whole.target
    if whole.origin is not None and program.G is not None:
        limits = limits + program.G @ whole.origin
        target = whole.origin

    def evaluate(decision: Array, cost: float, effort: float) -> Candidate | None:
        found = task.evaluate(decision, cost, effort)
        return None if found is None else Candidate(decision, found.cost, found.slack[rows])

    data = condensed_data(program, limits, program.noise, target, whole.least_cost, whole.nlp)
    return Task(program, data, solvers_for(program, task.solvers[0].name), evaluate)
