"""Optimal feedback on a nonlinear model: one loop that alternates the gains and the trajectory.

Each round solves the NLP once, and then takes a Riccati step on the gains with the NLP's
multipliers as weights. The equations' curvature is among those weights: without it, feedback
would be free in any direction in which an input has no slope.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.normal import tail
from smpc.errors import InputError
from smpc.model.plant import Plant
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.nonlinear.iterations import NlpRounds, Step, Warmth
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.trajectories import Course, Start
from smpc.planning.optimal_feedback import as_weights, improved_gains, row_weights, saturated_rows
from smpc.planning.plan import Plan
from smpc.resources import time_is_up

_MOST_ROUNDS = 25
_SHORTEST_STEP = 0.03
# The search ends when a round gains less than this fraction of what the noise costs.
_COST_TOLERANCE = 1e-3

#: Gives the planner along a trajectory, with its linearisation, under these gains.
UnderGain = Callable[[Array, Plant, Array], FixedGainPlanner]


class _Trial(NamedTuple):
    """One solve of the NLP under some gains."""

    planner: FixedGainPlanner
    step: Step
    start: Start
    warmth: Warmth
    #: The expected cost, or in a search for safety Boole's bound.
    score: float


class GainSearch:
    """The search for one situation."""

    def __init__(self, nlps: Nlps, course: Course, under_gain: UnderGain) -> None:
        self._nlps = nlps
        self._course = course
        self._under_gain = under_gain

    def best_plan(
        self, start: Start, warmth: Warmth, gain: Array, is_safe: bool
    ) -> tuple[Plan | None, NlpRounds] | None:
        """Improve the gains from a trajectory, which under them `is_safe` or not."""
        trial = self._trial(start, warmth, gain, seeks_safety=not is_safe)
        if trial is not None and not is_safe:
            safer = self._rounds(trial, seeks_safety=True)
            trial = self._trial(safer.start, Warmth(), _gain_of(safer), seeks_safety=False)
        if trial is None:
            return None
        best = self._rounds(trial, seeks_safety=False)
        rounds = NlpRounds(self._nlps, self._course, best.start, best.warmth)
        with contextlib.suppress(InputError):
            return rounds.settled(
                lambda signals, linear: self._under_gain(signals, linear, _gain_of(best)),
                has_spread=True,
            ), rounds
        return None

    def _rounds(self, trial: _Trial, seeks_safety: bool) -> _Trial:
        length = 1.0
        situation = self._course.situation
        for _ in range(_MOST_ROUNDS):
            if time_is_up() or length < _SHORTEST_STEP:
                break
            if seeks_safety and trial.score < self._nlps.risk / 3:
                break
            prediction = trial.planner.prediction
            (nlp, data, solution) = trial.step
            slack = prediction.slack(solution.signals, situation.conditions)
            multipliers = solution.multipliers
            weights = row_weights(prediction, slack, multipliers)
            saturated = saturated_rows(prediction, situation, multipliers, may_snap=length > 0.5)
            saturated |= self._nlps.at_bounds(prediction, slack, data.sizes)
            of_charges = prediction.variance_prices(solution.signals, situation.conditions)
            more_weights = nlp.curvature(data, solution) + as_weights(of_charges)
            improved = improved_gains(prediction, weights, saturated, length, more_weights)
            at_stake = prediction.noise_cost + 2 * float(
                weights @ prediction.noise.row_deviations**2
            )
            at_stake += 2 * float((of_charges * prediction.deviations**2).sum())
            is_snapping = (saturated & prediction.noise.random).any()
            if improved.saving <= _COST_TOLERANCE * at_stake and not is_snapping:
                break
            new = self._trial(trial.start, trial.warmth, improved.gain, seeks_safety)
            if new is not None and new.score < trial.score:
                trial = new
                length = min(1.5 * length, 1.0)
            else:
                length /= 2
        return trial

    def _trial(
        self, start: Start, warmth: Warmth, gain: Array, seeks_safety: bool
    ) -> _Trial | None:
        rounds = NlpRounds(self._nlps, self._course, start, warmth)
        conditions = self._course.situation.conditions
        try:
            planner = self._under_gain(*start, gain)
        except InputError:
            # Under these gains the spread grows too far to be certified.
            return None
        rounds.check_tails(planner.prediction)
        if not rounds.step(planner, seeks_safety=seeks_safety):
            return None
        assert rounds.last is not None
        prediction = planner.prediction
        signals = rounds.last.solution.signals
        score = prediction.cost(signals, conditions) + prediction.noise_cost
        if seeks_safety:
            deviations = rounds.last.data.deviations
            slack = prediction.slack(signals, conditions)
            score = float(tail(slack[deviations > 0] / deviations[deviations > 0]).sum())
        return _Trial(planner, rounds.last, rounds.start, rounds.warmth, score)


def _gain_of(trial: _Trial) -> Array:
    window = trial.planner.window
    return np.asarray(window.gains(window.steps))
