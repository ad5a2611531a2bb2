"""Runs of a plan's policy through a nonlinear model's own equations."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from smpc.arrays import Array, at_time
from smpc.chance.normal import quantile
from smpc.chance.probability import Estimate
from smpc.inputs.validation import as_integer, as_seed
from smpc.model.flow import TOLERANCE
from smpc.prediction.kalman import Prior
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import initial_factor

# A batch has about so many values of signals.
_BATCH_VALUES = 2_000_000
# The runs are integrated to this fraction of the noise, and the plan's own error is taken off.
_ACCURACY = 0.3
_COARSEST = 1e-3
# About the seconds that a value of a run takes outside the equations.
_PER_VALUE = 2e-8
_MOST_SECONDS = 5.0
# A tail is far beyond the spread if it is this many times as long as a Gaussian's.
_CURVED = 1.5


class Count(NamedTuple):
    """How some runs have failed."""

    size: int
    #: For each event of the problem's scope: its failures, and its share of the risk.
    failures: Array
    shares: Array
    #: How far each row was from its planned value, in the first batch.
    departures: Array


class Runs:
    """The runs of some mean signals, under the gains of their prediction."""

    def __init__(self, prediction: Prediction, signals: Array) -> None:
        self._prediction = prediction
        self._signals = signals
        self._trajectories = trajectories = prediction.window.origin
        self._plant = trajectories.plant
        self._at = at = trajectories.at
        self._gains = prediction.window.gains(len(signals))
        sizes = np.abs(signals[:, at.x]).max(axis=0)
        spreads = prediction.deviations[:, at.x].max(axis=0)
        finest = (spreads / (sizes + spreads + 1e-300))[spreads > 0].min(initial=1.0)
        self._tolerance = float(np.clip(_ACCURACY * finest, TOLERANCE, _COARSEST))
        # A row that nothing random reaches has only the rounding of the runs.
        self._rounding = 1e-9 * prediction.rows.sizes(np.abs(signals))

    def are_gaussian(self) -> bool:
        """Tell whether the equations are affine in all that is random, so that no run is needed."""
        plant = self._plant
        prediction = self._prediction
        flow = plant.flow.traced
        if flow is None:
            return False
        at = self._at
        is_random = prediction.deviations[:, : at.u.stop] > 0
        in_dynamics = np.asarray(is_random[:-1].any(axis=0))
        if flow.period is not None:
            # Within a step, noise passes through states that it has left at neither end.
            in_dynamics[at.x] = True
        return bool(flow.is_affine(in_dynamics, is_random.any(axis=0)))

    def affordable(self, wanted: float) -> int:
        """Return so many runs, or as many as take a few seconds by their work, not by a clock."""
        at = self._at
        signals = self._signals
        trajectories = self._trajectories
        points = self._plant.points(
            trajectories.steps, signals[:, at.x], signals[:, at.u], trajectories.held
        )
        values = signals.size + len(self._prediction.rows.H)
        seconds = self._plant.flow.seconds(points[:-1], self._tolerance) + _PER_VALUE * values
        return math.ceil(min(wanted, _MOST_SECONDS / seconds))

    def count(self, slack: Array, runs: int, rng: np.random.Generator) -> Count:
        """Count the failures of so many runs, for the plan's slack in each row."""
        rows = self._prediction.rows
        groups = rows.groups(self._prediction.spec)
        labels, shares = groups or (np.zeros(len(slack)), np.ones(len(slack)))
        events, first_rows = np.unique(labels, return_index=True)
        members = (labels[:, None] == events) & ~(rows.on_mean | self._prediction.hard)[:, None]
        is_uncertain = rows.variances > 0
        failures = np.zeros(len(events))
        first = None
        for batch in self._batches(runs, rng):
            departures = (rows.matrix @ batch.reshape(len(batch), -1).T).T
            # A run that has left the equations' domain has failed.
            departures = np.nan_to_num(departures, nan=np.inf, posinf=np.inf, neginf=np.inf)
            risks = 1.0 * (departures > slack + self._rounding)
            # The correlation of the rows' own errors is unknown, so their risks add up.
            beyond = departures[:, is_uncertain] - slack[is_uncertain]
            risks[:, is_uncertain] = special.ndtr(beyond / rows.variances[is_uncertain] ** 0.5)
            failures += (risks @ members > rng.random((len(batch), 1))).sum(axis=0)
            first = departures if first is None else first
        assert first is not None
        return Count(runs, failures, shares[first_rows], first)

    def tails(self, departures: Array, risk: float) -> Array:
        """Return how far each row departs with this probability, if far beyond its spread; else 0.

        That is so where a row has hardly a slope in the noise, as a square has at zero.
        """
        prediction = self._prediction
        tails = np.quantile(departures, 1 - risk, axis=0, method="higher")
        linear = quantile(min(risk, 0.1)) * prediction.noise.row_deviations
        is_counted = ~prediction.hard & ~prediction.rows.on_mean
        return np.where(is_counted & (tails > _CURVED * linear + self._rounding), tails, 0.0)

    def probability(self, slack: Array, seed: int | None, samples: int) -> Estimate:
        """Estimate the probability of the worst event."""
        runs = self.affordable(as_integer("samples", samples, low=1000))
        count = self.count(slack, runs, np.random.default_rng(as_seed(seed)))
        return Estimate.of_worst(count.failures, runs)

    def _batches(self, runs: int, rng: np.random.Generator) -> Iterator[Array]:
        size = max(_BATCH_VALUES // self._signals.size, 1)
        for done in range(0, runs, size):
            with np.errstate(all="ignore"):
                batch = self._departures(min(size, runs - done), rng)
            yield batch

    def _departures(self, runs: int, rng: np.random.Generator) -> Array:
        """Return how some runs differ from the plan, shape (runs, steps + 1, signals)."""
        trajectories = self._trajectories
        window = self._prediction.window
        request = trajectories.request
        plant = self._plant
        signals = self._signals
        at = self._at
        nx = plant.states
        noise = plant.noise
        defects = trajectories.defects(signals)

        def drawn(cov_factor: Array) -> Array:
            # A further run without noise shows the error of integration.
            normals = rng.standard_normal((runs + 1, cov_factor.shape[1]))
            normals[0] = 0.0
            return normals @ cov_factor.T

        start = plant.padded(request.x)
        sensor = trajectories.window.spec.sensor
        kalman = trajectories.window.kalman if sensor is not None and self._gains.any() else None
        first = drawn(initial_factor(window))
        # Behind a sensor, the loop's first state ends with the error of the estimate.
        state = first[:, : len(start)] + (0.0 if sensor is None else first[:, -len(start) :])
        prior = Prior(start, window.prior_factor)
        departures = np.zeros((runs + 1, len(signals), at.size))
        u = np.zeros((runs + 1, plant.nu))
        for step, (plan, time) in enumerate(zip(signals, trajectories.steps.tolist(), strict=True)):
            x = plan[at.x] + state[:, :nx]
            seen = state[:, :nx]
            around = plant.padded(plan[at.x]), plan[at.u]
            if kalman is not None:
                if step == 0 and window.measured:
                    update = window.first_update()
                    estimate = np.tile(start, (runs + 1, 1))
                else:
                    true = np.hstack([x, start[nx:] + state[:, nx:]])
                    reading = kalman.reading(time, true, request.u_prev) + drawn(sensor.v_factor)
                    update, estimate = kalman.correct(time, prior, reading, u[0], (), False, around)
                seen = estimate[:, :nx] - plan[at.x]
            if step < window.steps:
                u = -seen @ self._gains[step].T

            white = drawn(at_time(plant.white_factor, time))
            w = white[:, : noise.size] + state[:, plant.hidden("noise")] @ noise.H.T
            held = trajectories.held[step] + np.hstack([w, state[:, plant.hidden("parameters")]])
            point = time, x, plan[at.u] + u, held
            y = plant.outputs(*point)
            departures[:, step, at.x] = state[:, :nx]
            departures[:, step, at.u] = u
            departures[:, step, at.y] = y - y[0]
            if step == window.steps:
                break
            following = plant.next_states(*point, self._tolerance)
            pattern = plant.augmented.at(time)
            walks = plant.hidden("integrators")
            own = following - following[0] + state[:, walks] @ pattern.A[:nx, walks].T
            own[1:] += defects[step, :nx]
            rest = state @ pattern.A[nx:].T + white @ pattern.Bw[nx:].T
            state = np.hstack([own, rest])
            if kalman is not None:
                w_mean = request.conditions.w_mean[step]
                prior = kalman.predict(time, update, estimate, plan[at.u] + u, w_mean, around)
        departures[..., at.du] = np.diff(departures[..., at.u], axis=1, prepend=0.0)
        return departures[1:]
