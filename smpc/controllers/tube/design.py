"""The tube's design, made at its first step: the gain, and each limit's share of the risk.

Both are chosen to lower the cost of a very long run from the start, so the stationary cost comes
first. A tariff has no steady state, so under one they are chosen for a few repeats of the first
horizon's prices. The choice affects the cost alone: the promise holds for any shares and any gain.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, at_time
from smpc.chance.method import Method
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.nominal_mpc import MOST_MOVES, NominalMpc
from smpc.controllers.tube.nominal_qp import Nominal
from smpc.controllers.tube.risk_shares import best_shares, has_a_choice_of_shares, quantiles_for
from smpc.errors import InputError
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
    if not problem.data.optimises_gains and not has_a_choice_of_shares(errors[0], method):
        return TubeDesign(errors[0], quantiles_for(errors[0], method))
    if _has_tariff(conditions):
        steps = np.arange(max(problem.horizon, MOST_MOVES) + 1)
        conditions = replace(conditions, prices=conditions.prices[steps % problem.horizon])
    trials = [_with_best_shares(error, method, start, conditions) for error in errors]
    best = min(trials, key=_expected_cost)
    if problem.data.optimises_gains:
        best = _with_best_gain(best, method, start, conditions)
    return TubeDesign(best.error, best.quantiles)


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


def _with_best_shares(
    error: TubeError, method: Method, start: Start, conditions: Conditions
) -> _Trial:
    """Give the risk to the limits that bind, or else share it equally."""
    tail_steps = 1 if _has_tariff(conditions) else _LONG_RUN
    mpc = NominalMpc(error, "fast", tail_steps, far_sighted=True)
    equal = quantiles_for(error, method)
    if has_a_choice_of_shares(error, method):
        for kept_back in (_SHARED_EQUALLY, 1e-3):
            shares = best_shares(mpc, method, start, conditions, equal, kept_back)
            if shares is not None:
                quantiles = quantiles_for(error, method, shares)
                first = mpc.solve(start, conditions, quantiles)
                if first is not None:
                    return _Trial(error, quantiles, first)
    return _Trial(error, equal, mpc.solve(start, conditions, equal))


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
    qp = trial.first.qp
    cost = qp.plans.cost(trial.first.plan, qp.conditions)
    return cost / qp.plans.costed_steps + _noise_cost(trial.error)


def _better_gain(error: TubeError, first: Nominal, length: float) -> tuple[Array, float]:
    """Return the gain of one step of policy iteration, and all that the noise costs a step."""
    problem, limits = error.first.problem, error.first.problem.data.limits
    multipliers, plans = first.multipliers, first.qp.plans
    rows = slice(len(multipliers))
    # What each limit's tightening costs a step, put down to its stationary variance.
    costs = np.bincount(
        plans.limits[rows],
        multipliers * first.qp.rows.tightening[rows] / plans.costed_steps,
        len(error.columns),
    )
    variances = error.ceiling(error.settled_from) ** 2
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
