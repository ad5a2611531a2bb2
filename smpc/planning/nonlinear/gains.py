"""Optimal feedback on a nonlinear model: one loop that alternates the gains and the trajectory.

Each iteration solves the NLP once, and then takes a Riccati step on the gains with the NLP's
multipliers as weights. The equations' curvature is among those weights: without it, feedback
would be free in any direction in which an input has no slope.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.normal import tail
from smpc.errors import UnusableGainError
from smpc.model.plant import Plant
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.nonlinear.iterations import NlpIterations, Step, WarmStart
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.trajectories import Start, Trajectories
from smpc.planning.optimal_feedback import (
    descent,
    next_gains,
    usual_length,
)
from smpc.planning.plan import Plan

_MOST_ITERATIONS = 25
_SHORTEST_STEP = 0.03
# The search ends when an iteration gains less than this fraction of what the noise costs.
_COST_TOLERANCE = 1e-3

#: Gives the planner along a trajectory, with its linearisation, under these gains.
UnderGain = Callable[[Array, Plant, Array], FixedGainPlanner]


class _Trial(NamedTuple):
    """One solve of the NLP under some gains."""

    planner: FixedGainPlanner
    step: Step
    start: Start
    warm_start: WarmStart
    #: The expected cost, or in a search for safety Boole's bound.
    score: float


class GainSearch:
    """The search for one request."""

    def __init__(self, nlps: Nlps, trajectories: Trajectories, under_gain: UnderGain) -> None:
        self._nlps = nlps
        self._trajectories = trajectories
        self._under_gain = under_gain

    def best_plan(
        self, start: Start, warm_start: WarmStart, gain: Array, is_safe: bool
    ) -> tuple[Plan | None, NlpIterations] | None:
        """Improve the gains from a trajectory, which under them `is_safe` or not."""
        trial = self._trial(start, warm_start, gain, seeks_safety=not is_safe)
        if trial is not None and not is_safe:
            safer = self._iterations(trial, seeks_safety=True)
            trial = self._trial(safer.start, WarmStart(), _gain_of(safer), seeks_safety=False)
        if trial is None:
            return None
        best = self._iterations(trial, seeks_safety=False)
        iterations = NlpIterations(self._nlps, self._trajectories, best.start, best.warm_start)
        with contextlib.suppress(UnusableGainError):
            return iterations.settled(
                lambda signals, linear: self._under_gain(signals, linear, _gain_of(best)),
                has_spread=True,
            ), iterations
        return None

    def _iterations(self, trial: _Trial, seeks_safety: bool) -> _Trial:
        request = self._trajectories.request

        def attempt(trial: _Trial, length: float) -> tuple[_Trial | None, float] | None:
            if seeks_safety and trial.score < self._nlps.risk / 3:
                return None
            prediction = trial.planner.prediction
            nlp, data, solution = trial.step
            slack = prediction.slack(solution.signals, request.conditions)
            improved = next_gains(
                prediction, request, solution.signals, slack, solution.multipliers, length,
                _COST_TOLERANCE, self._nlps.at_bounds(prediction, slack, data.sizes),
                nlp.curvature(data, solution),
            )  # fmt: skip
            if improved is None:
                return None
            new = self._trial(trial.start, trial.warm_start, improved.gain, seeks_safety)
            return new, usual_length(length, new is not None and new.score < trial.score)

        return [trial, *descent(trial, attempt, _MOST_ITERATIONS, _SHORTEST_STEP)][-1]

    def _trial(
        self, start: Start, warm_start: WarmStart, gain: Array, seeks_safety: bool
    ) -> _Trial | None:
        iterations = NlpIterations(self._nlps, self._trajectories, start, warm_start)
        conditions = self._trajectories.request.conditions
        try:
            planner = self._under_gain(*start, gain)
        except UnusableGainError:
            # Under these gains the spread grows too far to be certified.
            return None
        iterations.check_tails(planner.prediction)
        if not iterations.step(planner, seeks_safety=seeks_safety):
            return None
        assert iterations.last is not None
        prediction = planner.prediction
        signals = iterations.last.solution.signals
        score = prediction.cost(signals, conditions) + prediction.noise_cost
        if seeks_safety:
            deviations = iterations.last.data.deviations
            slack = prediction.slack(signals, conditions)
            score = float(tail(slack[deviations > 0] / deviations[deviations > 0]).sum())
        return _Trial(planner, iterations.last, iterations.start, iterations.warm_start, score)


def _gain_of(trial: _Trial) -> Array:
    window = trial.planner.window
    return np.asarray(window.gains(window.steps))
