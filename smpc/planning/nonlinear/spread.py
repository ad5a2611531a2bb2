"""The spread along a nonlinear model's trajectory, and how it depends on that trajectory."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from smpc.arrays import Array, squared_up
from smpc.errors import UnusableGainError
from smpc.model.plant import Plant
from smpc.planning.nonlinear.trajectories import Start, Trajectories
from smpc.prediction.kalman import KalmanFilter
from smpc.prediction.kinds import RecursivePrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.varying_spread import VaryingSpread, closed_loop
from smpc.prediction.window import ClosedLoop, Window, initial_factor
from smpc.problem.spec import Spec

_SETTLED = 1e-4
# The NLP's work grows with the fifth power of the states whose covariance it holds.
_MOST_STATES = 12
# The spread matters if the inputs change it by this fraction of what they do to the mean. With more
# than so many entries in its covariances, it must do so by as much more to be worth the work.
_MATTERS = 0.1
_FEW_ENTRIES = 120
# The moves that try it, and those of its derivatives, as fractions of a signal's size.
_PROBE = 0.1
_DIFFERENCE = 1e-4


def window_along(
    trajectories: Trajectories, signals: Array, linear: Plant, gain: Array | None
) -> Window:
    """Return the window of a trajectory's linearisation, under these gains or the problem's own.

    Noise that multiplies a state or an input also multiplies its spread. That product is white, and
    uncorrelated with all else, so it is added as further noise of the right covariance.
    """
    spec = trajectories.window.spec.on_linearisation(linear, trajectories.window.start)
    window = _window_of(trajectories, spec, gain)
    at = trajectories.at
    products = trajectories.plant.products(
        trajectories.request.time, signals[:, at.x], signals[:, at.u], trajectories.held
    )
    if products is None:
        return window
    # Each pass gets one more step right, and unless the products dominate, a few passes get all.
    before = 0.0
    for _ in range(len(signals)):
        loop = ClosedLoop(window)
        cov_factors = (loop.signals[:, :, : loop.size] @ loop.cov_factors(initial_factor(window)))[
            :, : at.u.stop
        ]
        deviations = np.linalg.norm(cov_factors, axis=2)
        if not (np.abs(deviations - before) > _SETTLED * deviations).any():
            break
        further = np.array(
            [squared_up(np.hstack(parts)) for parts in products @ cov_factors[:, None]]
        )
        plant = replace(linear, further_noise=further)
        window = _window_of(trajectories, replace(spec, plant=plant), gain)
        before = deviations
    return window


def _window_of(trajectories: Trajectories, spec: Spec, gain: Array | None) -> Window:
    window = trajectories.window
    kalman = None
    if window.kalman is not None:
        plant = spec.plant
        measurement = spec.sensor
        kalman = KalmanFilter(plant, measurement, window.kalman.first_factor)
    return window._replace(spec=spec, kalman=kalman, start=0, gain=gain, origin=trajectories)


def inputs_change_spread(trajectories: Trajectories, start: Start) -> bool:
    """Tell whether they do so by enough to matter, to some limit or to the cost."""
    window = trajectories.window
    plant = trajectories.plant
    if not trajectories.has_noise or plant.augmented.states > _MOST_STATES:
        return False
    try:
        here = RecursivePrediction(window_along(trajectories, *start, None))
    except UnusableGainError:
        return False
    rows = here.rows
    gains = here.window.gains(window.steps)
    limits = rows.columns[:, None] == np.unique(rows.columns[~rows.on_inputs & ~rows.on_mean])
    of_spread = np.zeros(limits.shape[1] + 1)
    of_mean = np.zeros_like(of_spread)
    for fractions in _PROBE * np.eye(plant.nu):
        signals = trajectories.moved(start, fractions)
        if (linear := trajectories.linear(signals)) is None:
            continue
        with contextlib.suppress(UnusableGainError):
            there = RecursivePrediction(window_along(trajectories, signals, linear, gains))
            moves = signals - start.signals
            # A limit is tightened by about two deviations.
            tightening = 2 * (there.noise.row_deviations - here.noise.row_deviations)
            widening = there.deviations - here.deviations
            of_spread += np.r_[tightening**2 @ limits, _weighed(here, widening)]
            of_mean += np.r_[rows.values(moves) ** 2 @ limits, _weighed(here, moves)]
    rounding = 1e-12 * np.r_[here.noise.row_deviations**2 @ limits, here.noise_cost]
    entries = window.steps * math.comb(plant.augmented.states + 1, 2)
    least = _MATTERS * max(entries / _FEW_ENTRIES, 1.0)
    return bool((of_spread > least**2 * of_mean + rounding).any())


def _weighed(prediction: Prediction, changes: Array) -> float:
    return float((np.diagonal(prediction.means.hessians, axis1=1, axis2=2) * changes**2).sum())


def varying_spread(
    trajectories: Trajectories, start: Start, prediction: Prediction
) -> VaryingSpread:
    """Return how the spread of a trajectory's prediction changes with that trajectory."""
    gains = prediction.window.gains(len(start.signals))
    sizes = trajectories.sizes(*start)
    loop = closed_loop(start.linear, gains)
    loops = [loop]
    for move in np.diag(sizes)[: trajectories.at.u.stop]:
        derivative = np.zeros_like(loop)
        for step in (_DIFFERENCE, -_DIFFERENCE):
            if (linear := trajectories.linear(start.signals + step * move)) is not None:
                derivative = (closed_loop(linear, gains) - loop) / step
                break
        loops.append(derivative)
    conditions = trajectories.request.conditions
    return VaryingSpread.of(prediction, conditions, start.signals, np.stack(loops, axis=1))
