"""What a tube chooses before it has seen any noise: each limit's share of the risk, and the gain.

Both are chosen to lower the cost of a very long run from the start, so the stationary cost comes
first. A tariff has no steady state, so under one they are chosen for a few repeats of the first
horizon's prices. The choice affects the cost alone: the promise holds for any shares and any gain.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, at_time
from smpc.chance.bound import QuadraticModel, SeparableBound, SmoothBound
from smpc.chance.certificate import allowed_risk
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.method import Method
from smpc.chance.methods import Boole
from smpc.chance.row_noise import RowNoise
from smpc.controllers.tube.error import ErrorWindows, TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.planner import MOST_MOVES, Nominal, NominalProblem, TubePlanner
from smpc.errors import InputError, SolverError
from smpc.prediction.gains import improved_stationary_gain
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import cost_roots
from smpc.problem.defaults import lqr
from smpc.problem.model import Model
from smpc.problem.problem import Problem
from smpc.riccati import is_stable

# This fraction of the risk is shared equally, to keep transients and later references within reach.
_SHARED_EQUALLY = 0.04
_LONG_RUN = 2**20
_MOST_ROUNDS, _SHORTEST_STEP = 25, 0.02
# The search for the gain ends when a round saves less than this fraction of what the noise costs.
_TOLERANCE = 1e-3


class TubeDesign(NamedTuple):
    """A gain, by its error, and each limit's tightening in deviations of that error."""

    error: TubeError
    quantiles: Array


class _Trial(NamedTuple):
    """A design, with the first plan of a long run; None if there is none."""

    error: TubeError
    quantiles: Array
    first: Nominal | None


def starting_errors(first: Window) -> list[TubeError]:
    """Return the error under the problem's gain, or under those that the search for one tries."""
    if not first.problem.data.optimises_gains:
        return [TubeError(first)]
    # A cost that does not weigh an integrator, as for a store, gives no regulator for it.
    problem = first.problem
    gains = _gains(problem, problem.Q) or _gains(problem, np.eye(problem.model.nx))
    if not gains:
        raise InputError(
            "feedback='optimal' found no gain that stabilises the plant; check that the inputs "
            "which are not pinned reach every unstable mode"
        )
    return [TubeError(first._replace(gain=gain)) for gain in gains]


def design(
    errors: list[TubeError], method: Method, start: Start, conditions: Conditions
) -> TubeDesign:
    """Return the design with the cheapest long run."""
    problem = errors[0].first.problem
    if not problem.data.optimises_gains and not _has_a_choice_of_shares(errors[0], method):
        return TubeDesign(errors[0], quantiles_for(errors[0], method))
    if _has_tariff(conditions):
        steps = np.arange(max(problem.horizon, MOST_MOVES) + 1)
        conditions = replace(conditions, prices=conditions.prices[steps % problem.horizon])
    trials = [_with_best_shares(error, method, start, conditions) for error in errors]
    best = min(trials, key=_expected_cost)
    if problem.data.optimises_gains:
        best = _with_best_gain(best, method, start, conditions)
    return TubeDesign(best.error, best.quantiles)


def quantiles_for(error: TubeError, method: Method, shares: Array | None = None) -> Array:
    """Return each limit's quantile, for the random ones' shares of the risk; by default equal."""
    problem, quantiles = error.first.problem, np.zeros(len(error.columns))
    if not error.is_random.any():
        return quantiles
    assert method.window_tightening is not None
    if problem.scope == "limit":
        risks = 1 - problem.data.confidences[error.columns[error.is_random]]
        found = _marginal(method, len(risks)).row_quantiles(risks * (1 - 1e-6))
    else:
        windows = _windows(error)
        shares = windows.counts / windows.counts.sum() if shares is None else shares
        found = method.window_tightening.quantiles(
            windows, allowed_risk(problem.data.confidence), shares
        )
    # The terminal set allows for the largest variance, which is the worst only at or above zero.
    quantiles[error.is_random] = np.maximum(found, 0.0)
    return quantiles


def _with_best_gain(best: _Trial, method: Method, start: Start, conditions: Conditions) -> _Trial:
    """Improve the gain by policy iteration, with shorter steps where a whole one does not pay."""
    length, first = 1.0, best.error.first
    for _ in range(_MOST_ROUNDS):
        if best.first is None or length < _SHORTEST_STEP:
            break
        gain, at_stake = _better_gain(best.error, best.first, length)
        new = None
        if _stabilises(first.problem.model, gain):
            new = _with_best_shares(TubeError(first._replace(gain=gain)), method, start, conditions)
        if new is None or not _expected_cost(new) < _expected_cost(best):
            length /= 2
            continue
        saved, best = _expected_cost(best) - _expected_cost(new), new
        if saved < _TOLERANCE * length * at_stake:
            break
    return best


def _has_tariff(conditions: Conditions) -> bool:
    return bool((conditions.prices != conditions.prices[0]).any())


def _windows(error: TubeError) -> ErrorWindows:
    problem = error.first.problem
    return ErrorWindows(error, 1 if problem.scope == "step" else problem.horizon)


def _marginal(method: Method, size: int) -> SeparableBound:
    """Return the bound on single rows that the method rests on."""
    chooser = method if method.is_convex else Boole()
    assert chooser.by_groups is not None
    return chooser.by_groups.bound(RowNoise(np.eye(size), np.eye(size)), np.arange(size))


def _has_a_choice_of_shares(error: TubeError, method: Method) -> bool:
    assert method.window_tightening is not None
    is_joint = error.first.problem.scope != "limit"
    return method.window_tightening.takes_shares and is_joint and int(error.is_random.sum()) > 1


def _with_best_shares(
    error: TubeError, method: Method, start: Start, conditions: Conditions
) -> _Trial:
    """Give the risk to the limits that bind, or else share it equally."""
    tail_steps = 1 if _has_tariff(conditions) else _LONG_RUN
    planner = TubePlanner(error, "fast", tail_steps, far_sighted=True)
    equal = quantiles_for(error, method)
    if _has_a_choice_of_shares(error, method):
        for kept_back in (_SHARED_EQUALLY, 1e-3):
            shares = _best_shares(planner, method, start, conditions, equal, kept_back)
            if shares is not None:
                quantiles = quantiles_for(error, method, shares)
                first = planner.solve(start, conditions, quantiles)
                if first is not None:
                    return _Trial(error, quantiles, first)
    return _Trial(error, equal, planner.solve(start, conditions, equal))


def _best_shares(
    planner: TubePlanner,
    method: Method,
    start: Start,
    conditions: Conditions,
    equal: Array,
    kept_back: float,
) -> Array | None:
    """Solve the first plan with optimal risk allocation, in which each limit has one quantile."""
    is_random, counts = planner.error.is_random, _windows(planner.error).counts
    marginal = _marginal(method, len(counts))
    # The tree's bound lets the rows' own risks add up to more than the risk asked.
    budget = min(float(counts @ marginal.terms(equal[is_random])), 0.99)
    for problem in planner.problems(start, conditions, np.zeros(len(equal))):
        z = _allocate(
            problem, marginal, counts, np.flatnonzero(is_random), (1 - kept_back) * budget
        )
        if z is not None:
            shares = counts * marginal.terms(z) / budget
            return shares + (1 - shares.sum()) * counts / counts.sum()
    return None


def _allocate(
    problem: NominalProblem, marginal: SeparableBound, counts: Indices, limits: Indices, risk: float
) -> Array | None:
    # The first rows of the tail are enough to choose by.
    count = problem.plans.row_counts[:3][-1]
    noise = RowNoise(problem.deviations[:count, None], np.zeros((0, 1)))
    members = problem.plans.limits[:count][noise.random, None] == limits
    bound = _ByLimit(noise, marginal, counts, members.astype(float))
    instance = problem.instance(count, noise)
    # No limit can have more than all of the risk. Testing that is far quicker than a failed search.
    least_quantiles = np.maximum(marginal.row_quantiles(risk / counts), 0.0)
    least_tightening = np.zeros(count)
    least_tightening[noise.random] = members @ least_quantiles
    if problem.is_out_of_reach(instance, least_tightening * problem.deviations[:count]):
        return None
    try:
        return cheapest(instance, bound, risk).quantiles
    except (Unreachable, SolverError):
        return None


class _ByLimit(SmoothBound):
    """The union bound over a window, in which all rows of a limit have the same quantile."""

    name = "tube"
    tolerance = 1e-4
    tightening_matrix: Array

    def __init__(
        self, noise: RowNoise, marginal: SeparableBound, counts: Indices, members: Array
    ) -> None:
        super().__init__(noise)
        self.size, self.tightening_matrix = len(counts), members
        self._marginal, self._counts = marginal, counts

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


def _gains(problem: Problem, Q: Array) -> list[Array]:
    """Return regulators from sharp to gentle that leave pinned inputs alone, and no feedback."""
    model, limits = problem.model, problem.data.limits
    pinned = limits.pinned(limits.h)
    is_free = ~(pinned[:, limits.columns["u_max"]] | pinned[:, limits.columns["du_max"]]).any(
        axis=0
    )
    A, B, C, D, _, _ = model.dynamics.at(model.dynamics.steps)
    R = (problem.R + problem.rate_weight)[np.ix_(is_free, is_free)]
    gains = []
    for factor in (1.0, 1e2, 1e-2):
        with contextlib.suppress(InputError):
            free = Model(A, B[:, is_free], C, D[:, is_free], w_cov=0)
            gain = np.zeros((model.nu, model.nx))
            gain[is_free] = lqr(free, Q, factor * R, problem.output_weight, "").K
            gains.append(gain)
    gains.append(np.zeros((model.nu, model.nx)))
    distinct = {gain.tobytes(): gain for gain in gains}
    return [gain for gain in distinct.values() if _stabilises(model, gain)]


def _stabilises(model: Model, gain: Array) -> bool:
    plant = model.dynamics.at(model.dynamics.steps)
    return is_stable(plant.A - plant.B @ gain)


def _noise_cost(error: TubeError) -> float:
    """Return what the stationary error adds to the cost of a step."""
    loop, root = error.loop, error.final_root
    signals = np.hstack(
        [loop.signals[-1, :, : loop.size] @ root, loop.signals[-1] @ loop.noise_drives[-1]]
    )
    _, stage_root, _ = cost_roots(error.first.problem, 0, 2)
    return float(np.square(stage_root @ signals).sum())


def _expected_cost(trial: _Trial) -> float:
    """Return the mean cost of a step of the first plan, with that of the noise."""
    if trial.first is None:
        return np.inf
    problem = trial.first.problem
    cost = problem.plans.cost(trial.first.candidate.value, problem.conditions)
    return cost / problem.plans.costed_steps + _noise_cost(trial.error)


def _better_gain(error: TubeError, first: Nominal, length: float) -> tuple[Array, float]:
    """Return the gain of one step of policy iteration, and all that the noise costs a step."""
    problem, limits = error.first.problem, error.first.problem.data.limits
    prices = first.problem.instance(len(first.candidate.slack)).prices(first.candidate)
    rows = slice(len(prices))
    # What each limit's tightening costs a step, put down to its stationary variance.
    costs = np.bincount(
        first.problem.plans.limits[rows],
        prices * first.problem.tightening[rows] / first.problem.plans.costed_steps,
        len(error.columns),
    )
    variances = (error.ceiling(error.settled_from) / error.first.noise_scale) ** 2
    weights = costs / (2 * np.where(variances > 0, variances, np.inf))
    _, stage_root, _ = cost_roots(problem, 0, 2)
    H, at = limits.H[error.columns], problem.model.dynamics.layout
    weight = stage_root.T @ stage_root + H.T @ (weights[:, None] * H)

    is_fixed = limits.pinned(limits.h)[:, error.columns].any(axis=0)
    is_free = np.count_nonzero(H[is_fixed, at.u] + H[is_fixed, at.du], axis=0) == 0
    gain = improved_stationary_gain(
        error.loop, error.final_root, at_time(error.gain, 0), weight, is_free, length
    )
    return gain, _noise_cost(error) + float(costs.sum())
