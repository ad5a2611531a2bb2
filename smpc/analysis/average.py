"""The share of all windows that were safe, and a confidence interval that allows for their overlap.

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

from smpc.analysis.rates import lower_bound, upper_bound
from smpc.arrays import Array

# Fewer runs than this are cut into about so many stretches in all, of at least so many steps and
# so many windows' lengths.
_STRETCHES, _LEAST_STEPS, _LEAST_LENGTHS = 20, 50, 5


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

    def bounds(self, doubt: float) -> tuple[float, float]:
        """Return a lower and an upper bound, each of which is wrong with about this chance."""
        trials = self.worth_of_run * self._trials(doubt)
        return lower_bound(self.rate, trials, doubt), upper_bound(self.rate, trials, doubt)

    def _trials(self, doubt: float) -> float:
        """Return how many independent trials the windows are worth."""
        runs, total, risk = (
            len(self.failures),
            len(self.failures) * self.windows.sum(),
            1 - self.rate,
        )
        failures, windows = self.failures[:, self.windows > 0], self.windows[self.windows > 0]
        # The spread is known only from the stretches in which the rarer outcome has happened.
        telling = min(np.count_nonzero(failures), np.count_nonzero(failures < windows))
        freedom, least = min(telling, failures.size - 1), float(failures.size)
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
        student = (special.ndtri(doubt) / special.stdtrit(freedom, doubt)) ** 2
        return float(min(max(student * trials, min(trials, least), runs), most))


def _variance_of_sum(residuals: Array) -> float:
    return float(residuals.dot(residuals)) * len(residuals) / (len(residuals) - 1)
