"""How much wider a plan's tails are on the nonlinear equations than on their linearisation.

A linearisation misleads most where a parameter is uncertain, since its error lasts, and under
optimised gains, which lean on slopes that cancel. There the same seeded runs go through both, and a
row whose tail is longer on the equations is tightened for a deviation that much larger.
"""

import numpy as np
from scipy import special

from smpc.arrays import Array, at_time
from smpc.controllers.nonlinear.course import Course
from smpc.prediction.prediction import Prediction
from smpc.prediction.propagation import initial_root

# The runs are integrated to about this accuracy.
_RUNS, _TOLERANCE = 1000, 1e-4
# A tail is compared at its row's own margin, within what so many runs can show.
_LEAST_MARGIN, _MOST_MARGIN = 1.0, 2.5


def needs_check(course: Course) -> bool:
    """Tell whether a situation's plans are to be checked, and can be in little time."""
    problem, dynamics = course.window.problem, course.dynamics
    is_first = course.situation.last_signals is None
    misleads = (dynamics.parameters is not None and is_first) or problem.data.optimises_gains
    return misleads and problem.sensor is None and dynamics.flow.traced is not None


def true_deviations(course: Course, signals: Array, prediction: Prediction) -> Array:
    """Return for each row the deviation of a Gaussian that reaches as far as its tail does."""
    conditions, rows = course.situation.conditions, prediction.rows
    deviations = prediction.noise_under(conditions).row_deviations
    with np.errstate(all="ignore"):
        margins = prediction.slack(signals, conditions) / deviations
        margins = np.clip(np.nan_to_num(margins, nan=np.inf), _LEAST_MARGIN, _MOST_MARGIN)
        places = (special.ndtr(margins) * _RUNS).astype(int)
        true, linear = (
            # A run that has left the equations' domain is NaN, which sorts last.
            np.sort(np.einsum("rks,ks->rk", runs[:, rows.steps], rows.H), axis=0)[
                places, np.arange(len(places))
            ]
            for runs in _departures(course, signals, prediction)
        )
        wider = np.nan_to_num(true - linear, nan=np.inf, posinf=np.inf) / margins
    size = np.abs(rows.H) @ np.abs(signals).max(axis=0)
    is_wider = (wider > 0.01 * deviations + 1e-9 * size) & ~rows.on_mean & ~prediction.hard
    return np.where(is_wider, deviations + wider, 0.0)


def _departures(course: Course, signals: Array, prediction: Prediction) -> tuple[Array, Array]:
    """Return how runs differ from the plan, on the equations and on their linearisation."""
    window, dynamics, at = prediction.window, course.dynamics, course.at
    noise, nx, linear = dynamics.noise, at.x.stop, prediction.problem.model.dynamics
    rng, gains = np.random.default_rng(0), window.gains(len(signals))
    root = initial_root(window)[: linear.augmented.states]
    state = rng.standard_normal((_RUNS, root.shape[1])) @ root.T
    # The first run has no noise, so that the error of integration cancels.
    state[0] = 0.0
    x, departures = state[:, :nx], np.zeros((2, _RUNS, len(signals), at.size))
    for step, (plan, held) in enumerate(zip(signals, course.held, strict=True)):
        new = rng.standard_normal((_RUNS, noise.size)) @ at_time(linear.noise.root, step).T
        new[0] = 0.0
        w = new + state[:, nx : nx + noise.states] @ noise.H.T
        now, true, straight = linear.augmented.at(step), *departures[:, :, step]
        for run, states in ((true, x), (straight, state[:, :nx])):
            run[:, at.x], run[:, at.u] = states, -states @ gains[step].T
        if step == window.steps:
            departures[:, :, step, at.u] = departures[:, :, step - 1, at.u]
        held = held + np.hstack([w, state[:, dynamics.parameter_states]])
        point = course.steps[step], plan[at.x] + x, plan[at.u] + true[:, at.u], held
        y = dynamics.outputs(*point)
        true[:, at.y] = y - y[0]
        u, parts = straight[:, at.u], slice(noise.size)
        straight[:, at.y] = state @ now.C.T + u @ now.D.T + new @ now.Dw[:, parts].T
        if step < window.steps:
            x = dynamics.next_states(*point, _TOLERANCE)
            x -= x[0]
            state = state @ now.A.T + u @ now.B.T + new @ now.Bw[:, parts].T
    departures[..., at.du] = np.diff(departures[..., at.u], axis=2, prepend=0.0)
    return departures[0], departures[1]
