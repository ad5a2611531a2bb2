"""Plans whose feedback gains are optimised with them.

The search alternates a solve for the plan with a Riccati recursion for the gains, and keeps a round
only if it is an improvement. Every plan on the way is certified as any other.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, over_time
from smpc.chance.candidate import Candidate, Program
from smpc.chance.cheapest import first_attempt
from smpc.chance.deadline import OutOfTime, time_is_up
from smpc.chance.method import Method
from smpc.chance.methods import Boole
from smpc.chance.quadratic import QuadraticInstance
from smpc.chance.safest import safest
from smpc.chance.solvers.base import COLD, NEGLIGIBLE_RISK, WarmStart
from smpc.controllers.plan import Plan
from smpc.controllers.planner import Planner, Situation
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.gains import improved_gains
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.defaults import lqr

_MOST_ROUNDS = 40
_SHORTEST_STEP = 0.01
# The search ends when a round would gain less than this fraction of what the noise costs.
_COST_TOLERANCE = 5e-5
# The search for safety ends when a round takes less than this fraction off the risk.
_RISK_TOLERANCE = 3e-3
# A limit that has squeezed its input's deviation to this fraction of the usual one is saturated.
_SATURATED = 0.05


class _Trial(NamedTuple):
    """One set of gains, with its best point, and the figure that the search lowers."""

    planner: Planner
    instance: Program
    candidate: Candidate
    score: float
    #: Whether the point is the cheapest safe one, and not the safest.
    is_cheapest: bool = False


_Solve = Callable[[Planner, WarmStart], _Trial | None]


class OptimalPlanner:
    """Does what a `Planner` does, with the gains as further decisions.

    The gains are chosen by Boole's bound, or by the method itself if it `is_convex`. The method
    then solves under those gains, under none and under LQR's, and the best of the three is taken.
    """

    def __init__(self, window: Window, method: Method, solver: str) -> None:
        self._window, self._method, self._solver = window, method, solver
        self._chooser = method if method.is_convex else Boole()
        self._chooser_has_last_word = method.is_convex and solver == "fast"
        problem, model = window.problem, window.problem.model
        gains = [np.zeros((window.steps, model.nu, model.nx))]
        with contextlib.suppress(InputError):
            weights = problem.Q, problem.R + problem.rate_weight, problem.output_weight
            gains.append(over_time(lqr(model, *weights, "").K, window.start, window.steps))
        predictions = _predictions(window, gains)
        self._fixed = [Planner(prediction, method, solver) for prediction in predictions]
        self._starts = [self._choosing(prediction) for prediction in predictions]

        # The regulator of this horizon, which is the answer if no limit is at risk.
        rows = predictions[-1].rows
        no_row = np.zeros(len(rows.H), dtype=bool)
        regulator = improved_gains(predictions[-1], np.zeros(len(rows.H)), no_row).gain
        with contextlib.suppress(InputError):
            self._starts.append(
                self._choosing(CondensedPrediction(window._replace(gain=regulator)))
            )
        self.rows, self.risk = rows, self._fixed[0].risk

    def with_gain(self, gain: Array) -> Planner:
        """Return the planner for these gains, shape (steps, nu, nx)."""
        return Planner(
            CondensedPrediction(self._window._replace(gain=gain)), self._method, self._solver
        )

    def attempt(self, situation: Situation, risk: float, current: Planner) -> Plan | None:
        """Return the cheapest plan that the quick ways find; `current` is one more start."""
        starts = [*self._starts, self._choosing(current.prediction)]
        return self._cheapest_of(self._for_cost(situation, risk, starts), situation, risk)

    def cheapest(self, situation: Situation, start: WarmStart = COLD) -> Plan:
        """Return the cheapest safe plan, or raise `InfeasibleError`."""
        chosen = self._for_cost(situation, self.risk, self._starts)
        plan = self._cheapest_of(chosen, situation, self.risk)
        if plan is not None:
            return plan
        plans, errors = [], []
        for planner in self._finalists(chosen):
            try:
                plans.append(planner.cheapest(situation))
            except (InfeasibleError, SolverError) as error:
                errors.append(error)
        if plans:
            return min(plans, key=lambda plan: plan.cost)
        raise max(errors, key=lambda error: getattr(error, "best_confidence", math.inf))

    def cheapest_or_safest(self, situation: Situation, start: WarmStart = COLD) -> Plan:
        """Return the cheapest safe plan, or if there is none the safest."""
        chosen = self._for_cost(situation, self.risk, self._starts)
        plan = self._cheapest_of(chosen, situation, self.risk)
        if plan is not None:
            return plan
        plans = [planner.cheapest_or_safest(situation) for planner in self._finalists(chosen)]
        safe = [plan for plan in plans if plan.status == "optimal"]
        return min(safe, key=lambda plan: plan.cost) if safe else _safest_of(plans)

    def safest(self, situation: Situation) -> Plan:
        """Return the plan of highest certified probability within the hard limits."""
        chosen = self._for_safety(situation, 10 * NEGLIGIBLE_RISK, self._starts)
        return _safest_of([planner.safest(situation) for planner in self._finalists(chosen)])

    def _for_cost(self, situation: Situation, risk: float, starts: list[Planner]) -> _Trial | None:
        """Return the gains of the cheapest safe plan, or if there is none those of the safest."""

        def solve(planner: Planner, start: WarmStart) -> _Trial | None:
            instance = planner.instance(situation)
            try:
                found = first_attempt(instance, planner.bound, risk, start)
            except OutOfTime:
                return None
            if found is None:
                return None
            return _Trial(
                planner,
                instance,
                found,
                found.cost + planner.prediction.noise_cost,
                is_cheapest=True,
            )

        first = _best([solve(planner, COLD) for planner in starts])
        if first is None:
            safer = self._for_safety(situation, risk / 2, starts)
            if safer is None or safer.score > risk:
                return safer
            first = solve(safer.planner, COLD)
            if first is None:
                return safer
        return _best([first, *self._rounds(first, solve, situation, scores_cost=True)])

    def _for_safety(
        self, situation: Situation, enough: float, starts: list[Planner]
    ) -> _Trial | None:
        """Return gains whose safest plan has a risk of `enough`, or else the least there is."""

        def solve(planner: Planner, start: WarmStart) -> _Trial | None:
            instance = planner.instance(situation)
            try:
                found = safest(instance, planner.bound)
            except OutOfTime:
                return None
            if found is None or found.bound is None or not found.bound.allocates_risk:
                return None
            # Unlike the risk, the bound's value goes on falling where it is above 1.
            return _Trial(planner, instance, found, found.bound.value(found.quantiles))

        trial = _best([solve(planner, COLD) for planner in starts])
        if trial is None or trial.score <= enough:
            return trial
        for better in self._rounds(trial, solve, situation, scores_cost=False):
            is_slow, trial = better.score > (1 - _RISK_TOLERANCE) * trial.score, better
            if trial.score <= enough or is_slow:
                break
        return trial

    def _rounds(
        self, trial: _Trial, solve: _Solve, situation: Situation, scores_cost: bool
    ) -> Iterator[_Trial]:
        """Yield ever better trials, until the Riccati recursion sees nothing left to gain."""
        length = 1.0
        for _ in range(_MOST_ROUNDS):
            if time_is_up():
                return
            assert isinstance(trial.instance, QuadraticInstance)
            prediction, prices = trial.planner.prediction, trial.instance.prices(trial.candidate)
            weights = _row_weights(prediction, trial.candidate, prices)
            saturated = _saturated_rows(prediction, situation, prices, may_snap=length > 0.5)
            improved = improved_gains(prediction, weights, saturated, length)
            variances = (prediction.noise.row_deviations / self._window.noise_scale) ** 2
            at_stake = prediction.noise_cost + 2 * float(weights @ variances)
            is_snapping = (saturated & prediction.noise.random).any()
            if length < _SHORTEST_STEP or (
                improved.saving <= _COST_TOLERANCE * at_stake and not is_snapping
            ):
                return

            new = None
            # The gains are refused if they let the spread grow too far to be certified.
            with contextlib.suppress(InputError):
                planner = self._choosing(
                    CondensedPrediction(self._window._replace(gain=improved.gain))
                )
                new = solve(planner, trial.candidate.warm_start)
            if new is not None and scores_cost and improved.saving > 0 and not is_snapping:
                length = _best_length(length, improved.saving, trial.score - new.score)
            else:
                length = min(1.5 * length, 1.0) if new and new.score < trial.score else length / 2
            if new is not None and new.score < trial.score:
                trial = new
                yield trial

    def _cheapest_of(self, chosen: _Trial | None, situation: Situation, risk: float) -> Plan | None:
        """Return the method's cheapest plan under the gains chosen, or under the fixed ones."""
        if chosen is not None and chosen.is_cheapest and self._chooser_has_last_word:
            return chosen.planner.plan(chosen.candidate, situation)
        plans = [planner.attempt(situation, risk, planner) for planner in self._finalists(chosen)]
        if chosen is not None and chosen.is_cheapest and not any(plans) and time_is_up():
            return chosen.planner.plan(chosen.candidate, situation)
        return min(filter(None, plans), key=lambda plan: plan.cost, default=None)

    def _finalists(self, chosen: _Trial | None) -> list[Planner]:
        if chosen is None:
            return self._fixed
        return [Planner(chosen.planner.prediction, self._method, self._solver), *self._fixed]

    def _choosing(self, prediction: Prediction) -> Planner:
        return Planner(prediction, self._chooser, "fast")


def _predictions(window: Window, gains: list[Array]) -> list[Prediction]:
    """Return the prediction under each gain, but for those whose spread grows too far."""
    predictions: list[Prediction] = []
    errors = []
    for gain in gains:
        try:
            predictions.append(CondensedPrediction(window._replace(gain=gain)))
        except InputError as error:
            errors.append(error)
    if not predictions:
        raise errors[-1]
    return predictions


def _best(trials: list[_Trial | None]) -> _Trial | None:
    return min(filter(None, trials), key=lambda trial: trial.score, default=None)


def _best_length(length: float, predicted: float, actual: float) -> float:
    """Return the step at which a parabola through the last step's saving would be lowest.

    The prediction holds the multipliers fixed. They move against it, so a full step overshoots.
    """
    slope = predicted / (length - length**2 / 2)
    overshoot = slope * length - actual
    best = slope * length**2 / (2 * overshoot) if overshoot > 0 else 1.0
    return min(max(best, length / 5), 1.0)


def _safest_of(plans: list[Plan]) -> Plan:
    """Return the safest plan, or among those of negligible risk the cheapest."""
    return min(plans, key=lambda plan: (max(1 - plan.certified, 10 * NEGLIGIBLE_RISK), plan.cost))


def _row_weights(prediction: Prediction, candidate: Candidate, prices: Array) -> Array:
    """Return what a unit of each row's variance costs: λ z / (2σ), for the model's own noise."""
    noise, weights = prediction.noise, np.zeros(len(prices))
    priced = noise.random & (prices > 0)
    quantiles = np.maximum(candidate.slack[priced] / noise.row_deviations[priced], 0.0)
    weights[priced] = prices[priced] * quantiles / (2 * noise.row_deviations[priced])
    return prediction.window.noise_scale**2 * weights


def _saturated_rows(
    prediction: Prediction, situation: Situation, prices: Array, may_snap: bool
) -> Mask:
    """Return the limits on inputs that the feedback must leave alone.

    They are those that pin an input, and the hard ones that bind. With `may_snap`, they are also
    those that bind so hard that their variance is on its way to zero.
    """
    rows, deviations = prediction.rows, prediction.noise.row_deviations
    worth = prices * prediction.reach
    binds = rows.on_inputs & (worth > 1e-6 * worth.max(initial=0.0))
    usual = np.zeros(rows.cells.shape[1])
    np.maximum.at(usual, rows.columns, deviations)
    is_squeezed = deviations <= (_SATURATED * usual[rows.columns] if may_snap else 0.0)
    pinned = prediction.problem.data.limits.pinned(situation.conditions.limits)[rows.cells]
    return pinned | (binds & is_squeezed)
