"""A plan or a set of runs, in the one form that the plots draw."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.normal import quantile
from smpc.controllers.plan import Plan
from smpc.problem.conditions import Conditions
from smpc.problem.cost import Bill
from smpc.problem.problem import Problem
from smpc.validation import as_probability

# At a confidence near a half, a right plan's mean may all but touch a limit.
_LEAST_BAND = 0.2


def envelope_level(band: float | None, problem: Problem) -> float:
    """Check a user's `band`. By default a limit that takes all the risk touches the envelope."""
    if band is not None:
        return as_probability("band", band)
    return max(2 * problem.data.confidence - 1, _LEAST_BAND)


def ellipse_level(band: float | None, problem: Problem) -> float:
    """Do the same for an ellipse, which holds less than an envelope of the same width."""
    if band is not None:
        return as_probability("band", band)
    radius = quantile((1 - envelope_level(None, problem)) / 2)
    outside = math.exp(-(radius**2) / 2)
    unit = 10.0 ** math.floor(math.log10(outside)) / 10
    return max(1 - unit * math.ceil(outside / unit), 0.01)


class Envelope(NamedTuple):
    """The mean of a signal and a band around it, at each step."""

    mean: Array
    low: Array
    high: Array


class Spread(ABC):
    """The distribution of the signals ``(x, u, y, Δu)`` at the steps 0…N.

    Attributes
    ----------
    mean : (N + 1, signals) ndarray
    limits : (N + 1, columns) ndarray
        The problem's table of limits, infinite where one is not in force.
    charged_levels : dict of str to (N + 1, ny) ndarray
        The soft limits and the peak that is paid for, by keyword, likewise.
    obstacles : ObstacleMap or None
    start : int
        The step that the first row is.
    times : (N + 1,) ndarray
    label : str
    """

    def __init__(
        self, problem: Problem, mean: Array, conditions: Conditions, start: int, label: str
    ) -> None:
        self.problem, self.mean, self.label = problem, mean, label
        model, table, steps = problem.model, problem.data.limits, len(mean) - 1
        self.times = (start + np.arange(steps + 1, dtype=np.float64)) * (model.dt or 1.0)
        self.limits = np.where(
            table.in_force(steps, model.dynamics.at(start).D), conditions.limits, np.inf
        )
        self.obstacles, self.start = conditions.obstacles, start
        is_billed = Bill(problem, 0, steps).is_charged[: steps + 1]
        self.charged_levels: dict[str, Array] = {
            kind: np.where(is_billed & (conditions.charges.prices(kind) > 0), table, np.inf)
            for kind, table in conditions.charges.tables.items()
            if kind in {term.kind for term in conditions.charges.terms}
        }

    @abstractmethod
    def envelope(self, weights: Array, band: float) -> Envelope:
        """Return that of ``weights · signals``, with the probability `band` inside at each step."""

    @abstractmethod
    def covariances(self, signals: list[int]) -> Array:
        """Return the covariance of some signals, shape (N + 1, count, count)."""

    @abstractmethod
    def runs(self, count: int) -> Array:
        """Return the signals of at most so many runs, shape (runs, N + 1, signals)."""


class PlannedSpread(Spread):
    """The Gaussian distribution that a plan predicts."""

    def __init__(self, plan: Plan) -> None:
        details = plan.details
        signals, conditions = details.candidate.value, details.conditions
        super().__init__(plan.problem, signals, conditions, details.window.start, plan.method)
        self._prediction = details.prediction

    def envelope(self, weights: Array, band: float) -> Envelope:
        mean = self.mean @ weights
        deviations = np.linalg.norm(weights @ self._prediction.noise_roots, axis=1)
        width = quantile((1 - band) / 2) * deviations
        return Envelope(mean, mean - width, mean + width)

    def covariances(self, signals: list[int]) -> Array:
        roots = self._prediction.noise_roots[:, signals]
        return roots @ roots.swapaxes(1, 2)

    def runs(self, count: int) -> Array:
        return self.mean + self._prediction.sample(np.random.default_rng(0), count)


class MeasuredSpread(Spread):
    """The distribution of simulated runs, whose signals have the shape (runs, N + 1, signals)."""

    def __init__(
        self, problem: Problem, signals: Array, conditions: Conditions, label: str
    ) -> None:
        super().__init__(problem, signals.mean(axis=0), conditions, 0, label)
        self._signals = signals

    def envelope(self, weights: Array, band: float) -> Envelope:
        # A state that the true plant lacks is NaN, and must not spoil the other signals.
        used = np.flatnonzero(weights)
        values = self._signals[:, :, used] @ weights[used]
        low, high = np.quantile(values, [(1 - band) / 2, (1 + band) / 2], axis=0)
        return Envelope(values.mean(axis=0), low, high)

    def covariances(self, signals: list[int]) -> Array:
        errors = (self._signals - self.mean)[:, :, signals]
        return np.einsum("rti,rtj->tij", errors, errors) / max(len(errors) - 1, 1)

    def runs(self, count: int) -> Array:
        return self._signals[:count]
