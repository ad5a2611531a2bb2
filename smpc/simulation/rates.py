"""Confidence bounds on a measured safe rate, and whether it is significantly below the confidence.

Windows of one run share steps and fail in bursts, so they are not independent trials. Whole runs
are, and long stretches of a run nearly so. The spread between those gives the number of independent
trials that the windows are worth, which goes into the binomial interval.

References
----------
Korn and Graubard, "Confidence intervals for proportions with small expected number of positive
counts estimated from survey data", Survey Methodology 24, 1998.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.chance.probability import lower_bound, upper_bound
from smpc.planning.plan import INFEASIBLE, Plan
from smpc.problem.conditions import Conditions

# Fewer runs than this are cut into about so many stretches in all, of at least so many steps and
# so many windows' lengths.
_STRETCHES = 20
_LEAST_STEPS = 50
_LEAST_LENGTHS = 5

# A rate is called too low if chance alone would make it so low less often than this.
_SIGNIFICANCE = 1e-3


def stretch_starts(windows: int, width: int, runs: int) -> list[int]:
    """Return the first window of each stretch of a run."""
    most = windows // max(_LEAST_STEPS, _LEAST_LENGTHS * width)
    count = max(min(math.ceil(_STRETCHES / runs), most), 1)
    return [windows * stretch // count for stretch in range(count)]


class Average(NamedTuple):
    """One event's failures over all runs."""

    confidence: float
    #: How many windows failed, shape (runs, stretches), and how many each stretch has.
    failures: Array
    windows: Array
    #: The steps in a window.
    width: int
    #: What a run is worth, which is less than 1 if the runs replay the same noise in part.
    worth_of_run: float
    #: The rate over all runs so far, at each step; NaN before the first window ends.
    running: Array

    @property
    def rate(self) -> float:
        """The share of the windows that were safe."""
        return float(1 - self.failures.sum() / (len(self.failures) * self.windows.sum()))

    def bounds(self, significance: float) -> tuple[float, float]:
        """Return a lower and an upper bound, each of which is wrong with about this chance."""
        trials = self.worth_of_run * self._trials(significance)
        return lower_bound(self.rate, trials, significance), upper_bound(
            self.rate, trials, significance
        )

    def _trials(self, significance: float) -> float:
        """Return how many independent trials the windows are worth."""
        runs = len(self.failures)
        total = len(self.failures) * self.windows.sum()
        risk = 1 - self.rate
        failures = self.failures[:, self.windows > 0]
        windows = self.windows[self.windows > 0]
        # The spread is known only from the stretches in which the rarer outcome has happened.
        telling = min(np.count_nonzero(failures), np.count_nonzero(failures < windows))
        freedom = min(telling, failures.size - 1)
        least = float(failures.size)
        if not freedom:
            # Nothing shows how long a burst lasts, so it may be a whole stretch.
            return least
        residuals = failures - risk * windows
        variance = _variance_of_sum(residuals.ravel())
        # A burst may reach into the next stretch.
        variance += 2 * max(float((residuals[:, 1:] * residuals[:, :-1]).sum()), 0.0)
        if 1 < runs < failures.size:
            # Runs may differ for good, as when one of them diverges.
            variance = max(variance, _variance_of_sum(residuals.sum(axis=1)))
        most = max(runs * (windows.sum() + self.width - 1) / self.width, least)
        if not variance:
            return float(most)
        trials = risk * (1 - risk) * total**2 / variance
        student = (special.ndtri(significance) / special.stdtrit(freedom, significance)) ** 2
        return float(min(max(student * trials, min(trials, least), runs), most))


def _variance_of_sum(residuals: Array) -> float:
    return float(residuals.dot(residuals)) * len(residuals) / (len(residuals) - 1)


class Trial(NamedTuple):
    """How a simulation was set up, as far as that bears on what its rates show."""

    seed: int
    independent_runs: float
    #: What the runs were judged and billed by.
    conditions: Conditions
    is_receding: bool
    is_textbook: bool
    adapts: bool
    has_other_plant: bool
    has_other_noise: bool


class Worst(NamedTuple):
    """The lowest rate among the events that were asked to have one confidence."""

    confidence: float
    rate: float
    events: int


def too_low(worsts: list[Worst], independent_runs: float, scope: str) -> str:
    """Return a sentence on the first rate that is significantly too low; empty if none is."""
    # The worst of many events is low by chance more often than any one is.
    significance = _SIGNIFICANCE / sum(worst.events for worst in worsts)
    for confidence, rate, events in worsts:
        if upper_bound(rate, independent_runs, significance) < confidence:
            event = "window" if scope == "horizon" else scope
            what = "the measured rate" if events == 1 else f"the worst {event}'s measured rate"
            return f"{what}, {rate:.4f}, is significantly below the {confidence:.12g} asked."
    return ""


def average_too_low(averages: list[Average]) -> str:
    """Return the same for the average rates of a long run."""
    for average in averages:
        _, highest = average.bounds(_SIGNIFICANCE / len(averages))
        if highest < average.confidence:
            return (
                f"the measured rate, {average.rate:.4f}, is significantly below the "
                f"{average.confidence:.12g} asked."
            )
    return ""


def remedies(trial: Trial, plan: Plan, infeasible_steps: int, timed_out_steps: int) -> list[str]:
    """Return a sentence for each likely cause of a rate that is too low."""
    sentences = []
    if timed_out_steps and infeasible_steps:
        sentences.append("Some steps ran out of time: raise time_limit, or shorten the horizon.")
    elif infeasible_steps or plan.status in INFEASIBLE:
        sentences.append("Some steps had no safe plan: relax the limits, or add feedback.")
    if trial.adapts:
        if plan.problem.spec.sensor is not None or plan.problem.spec.plant.matrices.Dw.any():
            sentences.append("The controller cannot hold the rate of a limit that it does not see.")
        return [
            *sentences,
            "Its promise is about the long run: simulate more steps, or raise pace.",
        ]
    if plan.details.window.is_linearised:
        sentences.append("On a nonlinear model, only a first plan is certified by its runs.")
    elif trial.is_textbook and plan.scope == "horizon":
        sentences.append("With carry_risk=False each plan is certified, and not the run.")
    if trial.has_other_plant:
        sentences.append("The plant is not the controller's model.")
    if trial.has_other_noise:
        if not plan.problem.spec.plant.noise.states:
            sentences.append(
                "If the noise is correlated in time, give the model Autoregressive.fit(errors)."
            )
        if plan.method != "cantelli":
            sentences.append(
                "If the noise is not Gaussian, method='cantelli' holds for any distribution."
            )
    if trial.is_receding:
        sentences.append("An AdaptiveController holds the rate in the long run, on any plant.")
    return [*sentences, "smpc.calibrate finds a controller that meets it on this simulator."]
