"""The tube's design, made at its first step: the gain, and each limit's share of the risk.

Both are chosen to lower the cost of a very long run from the start, so the stationary cost comes
first. A tariff has no steady state, so under one they are chosen for a few repeats of the first
horizon's prices. The choice affects the cost alone: the promise holds for any shares and any gain.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, at_time
from smpc.chance.bound import Method
from smpc.controllers.tube.drift import following_the_drift
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.nominal_mpc import MOST_MOVES, Nominal, NominalMpc
from smpc.controllers.tube.risk_shares import best_shares, has_a_choice_of_shares, quantiles_for
from smpc.errors import InputError, UnusableGainError
from smpc.model.plant import System
from smpc.planning.optimal_feedback import descent, improved_stationary_gain
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import last_stage_factor
from smpc.problem.cost_terms import Weights
from smpc.problem.defaults import lqr
from smpc.problem.spec import Spec
from smpc.riccati import is_stabilised

# This fraction of the risk is shared equally, to keep transients and later references within reach.
_SHARED_EQUALLY = 0.04
_LONG_RUN = 2**20
_MOST_ITERATIONS = 25
_SHORTEST_STEP = 0.02
# The search for the gain ends when an iteration saves less than this fraction of what the noise
# costs.
_TOLERANCE = 1e-3
# The search for a gain with a first plan ends once so many iterations have not improved on the
# last.
_PATIENCE = 6
# In that search, a limit's weight grows by at most this power of its tightening over its slack.
_FASTEST_GROWTH = 4.0
# If it fails, these parts of the way to its first gains are tried.
_GENTLER = (0.5, 0.35, 0.25, 0.15, 0.08, 0.03)


class Aim(NamedTuple):
    """What a design is for."""

    method: Method
    start: Start
    conditions: Conditions
    #: A further weight on each input, for a cost that is not strictly convex.
    tie_break: Array | None


class TubeDesign(NamedTuple):
    """A gain, by its error, and each limit's tightening in deviations of that error."""

    error: TubeError
    quantiles: Array


class _Trial(NamedTuple):
    """A design, with the first plan of a long run; None if there is none."""

    error: TubeError
    quantiles: Array
    first: Nominal | None
    mpc: NominalMpc

    @property
    def score(self) -> float:
        """The mean cost of a step of the first plan, with that of the noise."""
        if self.first is None:
            return np.inf
        qp = self.first.qp
        cost = qp.plans.cost(self.first.plan, qp.conditions)
        return cost / qp.plans.costed_steps + _noise_cost(self.error)


class _Shortfall(NamedTuple):
    """How far a trial is from having a first plan."""

    trial: _Trial
    #: The sum of the squared distances by which the nearest plan misses its rows.
    size: float
    #: For each limit: its largest tightening, and the most that this plan leaves room for.
    tightening: Array
    slack: Array


def starting_errors(first: Window) -> list[TubeError]:
    """Return the error under the problem's gain, or under those that the search for one tries."""
    if not first.spec.optimises_gains:
        return [TubeError(first)]
    # A cost that does not weigh an integrator, as for a store, gives no regulator for it.
    spec = first.spec
    last = spec.weights.at(spec.weights.steps)
    gains = _gains(spec, last) or _gains(spec, last._replace(x=np.eye(len(last.x))))
    if not gains:
        raise InputError(
            "feedback='optimal' found no gain that stabilises the plant; check that the inputs "
            "which are not pinned reach every unstable mode"
        )
    errors = [error for gain in gains if (error := _error_under(first, gain)) is not None]
    # If no gain will do, the first one's refusal tells why.
    return errors or [TubeError(first._replace(gain=gains[0]))]


def design(errors: list[TubeError], aim: Aim) -> TubeDesign:
    """Return the design with the cheapest long run."""
    spec = errors[0].first.spec
    method = aim.method
    conditions = aim.conditions
    if not spec.optimises_gains and not has_a_choice_of_shares(errors[0], method):
        return TubeDesign(errors[0], quantiles_for(errors[0], method))
    if _has_tariff(conditions):
        steps = np.arange(max(spec.horizon, MOST_MOVES) + 1)
        prices = conditions.prices[steps % spec.horizon]
        aim = aim._replace(conditions=replace(conditions, prices=prices))
    trials = [_with_best_shares(error, aim) for error in errors]
    best = min(trials, key=lambda trial: trial.score)
    if spec.optimises_gains:
        if best.first is None:
            best = _with_feasible_gain(trials, aim)
        best = _with_best_gain(best, aim)
    return TubeDesign(best.error, best.quantiles)


def _with_best_gain(best: _Trial, aim: Aim) -> _Trial:
    """Improve the gain by policy iteration, with shorter steps where a whole one does not pay."""
    has_converged = False

    def attempt(trial: _Trial, length: float) -> tuple[_Trial | None, float] | None:
        nonlocal has_converged
        if trial.first is None or has_converged:
            return None
        costs = _costs_of_tightening(trial.first) / trial.first.qp.plans.costed_steps
        at_stake = _noise_cost(trial.error) + float(costs.sum())
        # What a limit's tightening costs is put down to its stationary variance.
        variances = trial.error.ceiling(trial.error.settled_from) ** 2
        weights = costs / (2 * np.where(variances > 0, variances, np.inf))
        error = _with_better_gain(trial.error, weights, length, weighs_cost=True)
        new = None if error is None else _with_best_shares(error, aim)
        if new is None or not new.score < trial.score:
            return None, length / 2
        has_converged = trial.score - new.score < _TOLERANCE * length * at_stake
        return new, length

    return [best, *descent(best, attempt, _MOST_ITERATIONS, _SHORTEST_STEP)][-1]


def _with_feasible_gain(trials: list[_Trial], aim: Aim) -> _Trial:
    """Look for a gain with a first plan, among the regulators that weigh the limits alone.

    Each limit starts with the inverse square of its slack, as in Bryson's rule, and its weight
    grows for as long as it is missed. Where two inputs can do the same work, a fast growth only
    moves the miss from one to the other, so the growth slows whenever an iteration overshoots.
    """
    shortfalls = [_shortfall(trial, aim.start, aim.conditions) for trial in trials]
    best = last = min(shortfalls, key=lambda shortfall: shortfall.size)
    start = best.trial.error
    tried = []
    passed_over = []
    weights = np.zeros(len(best.slack))
    patience = _PATIENCE
    exponent = _FASTEST_GROWTH
    previous_size = np.inf
    for _ in range(_MOST_ITERATIONS):
        if not last.size or not patience:
            break
        slack = np.maximum(last.slack, last.tightening / 3)
        inverse = 1 / np.where(slack > 0, slack, np.inf)
        weights = np.where(weights > 0, weights, inverse**2)
        weights *= np.maximum(last.tightening * inverse, 1.0) ** exponent
        error = _with_better_gain(last.trial.error, weights, 1.0, weighs_cost=False)
        if error is None:
            break
        trial = _with_best_shares(error, aim)
        if trial.first is not None:
            return trial
        tried.append(error.gain)
        halfway = (last.trial.error.gain + error.gain) / 2
        last = _shortfall(trial, aim.start, aim.conditions)
        if last.size > 0.99 * previous_size:
            passed_over.append(halfway)
            exponent = max(exponent / 2, 1.0)
            patience = patience - 1
        previous_size = last.size
        best = min(best, last, key=lambda shortfall: shortfall.size)

    # An input that rests on its limit gets no weight above, so those gains may all be too sharp.
    gentler = [start.gain + part * (gain - start.gain) for gain in tried[:2] for part in _GENTLER]
    for gain in gentler + passed_over[:2]:
        error = _error_under(start.first, gain)
        if error is not None and (trial := _with_best_shares(error, aim)).first is not None:
            return trial
    return best.trial


def _shortfall(trial: _Trial, start: Start, conditions: Conditions) -> _Shortfall:
    # Aiming a little too far gets there in a few steps, and not only in the limit.
    qp = trial.mpc.qp(trial.mpc.move_counts[0], start, conditions, 1.02 * trial.quantiles)
    plans = qp.plans
    horizon = trial.error.first.spec.horizon
    count = len(trial.quantiles)
    # The rows of the first horizon and of the steady state are enough to steer by.
    is_used = np.r_[plans.rows.steps <= horizon, np.ones(count, dtype=bool)]
    rows = np.flatnonzero(is_used)
    slack = qp.least_excess(is_used, keeps_inputs=False).slack[rows]
    # A row that no move reaches is measured like one that the moves hardly reach.
    lengths = np.maximum(plans.reach, 1e-3 * qp.rows.deviations)[rows]
    distances = np.maximum(-slack, 0.0) / np.where(lengths > 0, lengths, np.inf)
    tightening = np.zeros(count)
    least_slack = np.full(count, np.inf)
    np.maximum.at(tightening, plans.limits[rows], qp.rows.tightening[rows])
    np.minimum.at(least_slack, plans.limits[rows], slack)
    return _Shortfall(trial, float(distances @ distances), tightening, tightening + least_slack)


def _has_tariff(conditions: Conditions) -> bool:
    return bool((conditions.prices != conditions.prices[0]).any())


def _with_best_shares(error: TubeError, aim: Aim) -> _Trial:
    """Give the risk to the limits that bind, or else share it equally."""
    method, start, conditions, tie_break = aim
    tail_steps = 1 if _has_tariff(conditions) else _LONG_RUN
    mpc = NominalMpc(error, "fast", tail_steps, far_sighted=True, tie_break=tie_break)
    equal = quantiles_for(error, method)
    if has_a_choice_of_shares(error, method):
        for kept_back in (_SHARED_EQUALLY, 1e-3):
            shares = best_shares(mpc, method, start, conditions, equal, kept_back)
            if shares is not None:
                quantiles = quantiles_for(error, method, shares)
                first = mpc.solve(start, conditions, quantiles)
                if first is not None:
                    return _Trial(error, quantiles, first, mpc)
    return _Trial(error, equal, mpc.solve(start, conditions, equal), mpc)


def _gains(spec: Spec, weights: Weights) -> list[Array]:
    """Return regulators from sharp to gentle that leave pinned inputs alone, and no feedback."""
    plant = spec.plant
    is_free = _free_inputs(spec)
    A, B, _, D, _, _ = plant.last
    R = (weights.u + weights.du)[np.ix_(is_free, is_free)]
    gains = []
    for factor in (1.0, 1e2, 1e-2):
        with contextlib.suppress(UnusableGainError):
            free = System(plant.last._replace(B=B[:, is_free], D=D[:, is_free]))
            gain = np.zeros(B.T.shape)
            gentler = weights._replace(u=factor * R, du=0 * R)
            gain[is_free] = lqr(free, gentler, spec.fed_back, "").K
            gains.append(gain)
    gains.append(np.zeros(B.T.shape))
    distinct = {gain.tobytes(): gain for gain in gains}
    return [gain for gain in distinct.values() if is_stabilised(A, B, gain)]


def _free_inputs(spec: Spec) -> Mask:
    """Return the inputs that no pair of equal limits pins, at any step."""
    limits = spec.limits
    at = spec.plant.layout
    pinned = limits.H[limits.pinned(limits.schedule).any(axis=0)]
    return np.asarray(np.count_nonzero(pinned[:, at.u] + pinned[:, at.du], axis=0) == 0)


def _error_under(first: Window, gain: Array) -> TubeError | None:
    """Return the error under a gain that is made to follow any drift; None if it is unbounded."""
    spec = first.spec
    gain = following_the_drift(spec, gain, _free_inputs(spec))
    matrices = spec.plant.last
    if is_stabilised(matrices.A, matrices.B, gain):
        with contextlib.suppress(UnusableGainError):
            return TubeError(first._replace(gain=gain))
    return None


def _noise_cost(error: TubeError) -> float:
    """Return what the stationary error adds to the cost of a step."""
    loop = error.loop
    cov_factor = error.final_factor
    signals = np.hstack(
        [loop.signals[-1, :, : loop.size] @ cov_factor, loop.signals[-1] @ loop.noise_drives[-1]]
    )
    return float(np.square(last_stage_factor(error.first.spec) @ signals).sum())


def _costs_of_tightening(nominal: Nominal) -> Array:
    """Return what each limit's tightening costs, by a plan's multipliers."""
    rows = slice(len(nominal.multipliers))
    limits = nominal.qp.plans.limits
    costs = nominal.multipliers * nominal.qp.rows.tightening[rows]
    return np.bincount(limits[rows], costs, limits.max(initial=-1) + 1).astype(float)


def _with_better_gain(
    error: TubeError, weights: Array, length: float, weighs_cost: bool
) -> TubeError | None:
    """Take one step of policy iteration, for weights on the limits and perhaps the cost's own."""
    spec = error.first.spec
    H = spec.limits.H[error.columns]
    weight = H.T @ (weights[:, None] * H)
    if weighs_cost:
        stage_factor = last_stage_factor(spec)
        weight += stage_factor.T @ stage_factor
    gain = improved_stationary_gain(
        error.loop, error.final_factor, at_time(error.gain, 0), weight, _free_inputs(spec), length
    )
    return _error_under(error.first, gain)
