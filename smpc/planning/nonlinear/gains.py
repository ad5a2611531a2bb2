"""Optimal feedback on a nonlinear model: one loop that alternates the gains and the trajectory.

Each iteration solves the NLP once, and then takes a Riccati step on the gains with the NLP's
multipliers as weights. The equations' curvature is among those weights: without it, feedback
would be free in any direction in which an input has no slope. For the same reason, a few runs of
the equations give each row the least deviation that it is tightened for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.normal import quantile, tail
from smpc.errors import UnusableGainError
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.nonlinear.iterations import NlpIterations, Step, WarmStart
from smpc.planning.nonlinear.nlps import Nlps
from smpc.planning.nonlinear.trajectories import Start, Trajectories
from smpc.planning.optimal_feedback import (
    descent,
    next_gains,
    usual_length,
)
from smpc.prediction.prediction import Prediction
from smpc.prediction.runs import Runs
from smpc.problem.conditions import Conditions

_MOST_ITERATIONS = 25
_SHORTEST_STEP = 0.03
# The search ends when an iteration gains less than this fraction of what the noise costs.
_COST_TOLERANCE = 1e-3
# So many runs show each row's tail at this probability.
_RUNS = 1000
_TAIL = 0.006

#: Gives the planner along a `Start`, under the keyword `gain`.
UnderGain = Callable[..., FixedGainPlanner]


class Trial(NamedTuple):
    """One solve of the NLP under some gains."""

    gain: Array
    floor: Array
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

    def best(self, start: Start, warm_start: WarmStart, gain: Array, is_safe: bool) -> Trial | None:
        """Improve the gains from a trajectory, which under them `is_safe` or not."""
        trial = self._trial(start, warm_start, gain, seeks_safety=not is_safe)
        if trial is not None and not is_safe:
            safer = self._iterations(trial, seeks_safety=True)
            trial = self._trial(safer.start, WarmStart(), safer.gain, seeks_safety=False)
        return trial and self._iterations(trial, seeks_safety=False)

    def _iterations(self, trial: Trial, seeks_safety: bool) -> Trial:
        request = self._trajectories.request

        def attempt(trial: Trial, length: float) -> tuple[Trial | None, float] | None:
            if seeks_safety and trial.score < self._nlps.risk / 3:
                return None
            nlp, data, solution, *_ = trial.step
            prediction = data.prediction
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
    ) -> Trial | None:
        trajectories = self._trajectories
        conditions = trajectories.request.conditions
        try:
            planner = self._under_gain(start, gain=gain)
        except UnusableGainError:
            # Under these gains the spread grows too far to be certified.
            return None
        prediction = planner.prediction
        floor = _true_deviations(prediction, start, conditions)
        iterations = NlpIterations(
            self._nlps, trajectories, start, warm_start, lambda _: planner,
            floor=floor, seeks_safety=seeks_safety,
        )  # fmt: skip
        if not np.isfinite(floor).all() or iterations.solve(start) is None:
            return None
        assert iterations.last is not None
        signals = iterations.last.solution.signals
        score = prediction.cost(signals, conditions) + prediction.noise_cost
        if seeks_safety:
            deviations = iterations.last.data.deviations
            slack = prediction.slack(signals, conditions)
            score = float(tail(slack[deviations > 0] / deviations[deviations > 0]).sum())
        return Trial(gain, floor, iterations.last, iterations.start, iterations.warm_start, score)


def _true_deviations(prediction: Prediction, start: Start, conditions: Conditions) -> Array:
    """Return that of a Gaussian with the tail of each row whose linearisation misleads."""
    if prediction.window.origin.plant.flow.traced is None:
        return np.zeros(len(prediction.hard))
    runs = Runs(prediction, start.signals)
    count = runs.count(np.zeros(len(prediction.hard)), _RUNS, np.random.default_rng(0))
    scale = (
        1.0 if conditions.noise_scale is None else conditions.noise_scale[prediction.rows.columns]
    )
    return scale * runs.tails(count.departures, _TAIL) / quantile(_TAIL)
