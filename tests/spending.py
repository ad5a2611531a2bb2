"""The risk that a loop spends, from the plant's matrices and a textbook Kalman filter alone."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import norm

from tests.support import row

SAFE = ("optimal", "safe", "unavoidable-risk")


class Run(NamedTuple):
    #: By step: its outputs' risk when their last input was chosen, and whether they held.
    risks: np.ndarray
    held: np.ndarray
    statuses: list
    cost: float


def windows(by_step, length):
    """The sums over all windows of the last axis."""
    return sliding_window_view(by_step, length, axis=-1).sum(axis=-1)


def run(controller, x0, steps, rng, keywords=lambda step: {}, after_step=lambda same: same):
    """A plain loop on a plant without feedthrough, whose dead times are states.

    Only the steps with a safe plan count in `risks`. A sensor needs an `x0_cov`.
    """
    problem = controller.problem
    m, sensor = problem.model, problem.sensor
    A, B, C, W = m.A, m.B, m.C, m.Bw @ m.w_cov @ m.Bw.T
    powers = [np.linalg.matrix_power(A, k) for k in range(m.nx + 1)]
    leads = np.argmax([np.abs(C @ power @ B).max(axis=1) > 1e-12 for power in powers], axis=0) + 1
    estimate = np.zeros(m.nx) + x0
    P = problem.x0_cov if sensor else 0 * W
    x = rng.multivariate_normal(estimate, P)
    risks, held, statuses, cost = np.zeros(steps + m.nx + 1), np.ones(steps, dtype=bool), [], 0.0
    controller.reset(estimate)
    for step in range(steps):
        seen = x
        if sensor:
            V = sensor.v_cov * np.eye(len(sensor.C))
            seen = rng.multivariate_normal(sensor.C @ x, V)
            L = P @ sensor.C.T @ np.linalg.inv(sensor.C @ P @ sensor.C.T + V)
            estimate, P = estimate + L @ (seen - sensor.C @ estimate), P - L @ sensor.C @ P
        else:
            estimate, P = x, 0 * W
        with warnings.catch_warnings(action="ignore"):
            u = controller.step(seen, **keywords(step))
        statuses.append(controller.plan.status)
        controller = after_step(controller)

        estimate, P = A @ estimate + B @ u, A @ P @ A.T + W
        mean, covariance = estimate, P
        for ahead in range(1, leads.max() + 1):
            deviations = np.sqrt(np.diag(C @ covariance @ C.T))
            low, high = (row(limit, step + ahead - 1) for limit in (problem.y_min, problem.y_max))
            with np.errstate(divide="ignore"):
                own = norm.sf((high - C @ mean) / deviations) + norm.sf(
                    (C @ mean - low) / deviations
                )
            is_due = (leads == ahead) | (leads > ahead) & (statuses == ["optimal"])
            risks[step + ahead - 1] += own[is_due].sum() * (statuses[-1] in SAFE)
            mean, covariance = A @ mean, A @ covariance @ A.T + W

        x = A @ x + B @ u + m.Bw @ rng.multivariate_normal(np.zeros(m.nw), m.w_cov)
        held[step] = np.all(
            (row(problem.y_min, step) <= C @ x) & (C @ x <= row(problem.y_max, step))
        )
        error = x - row(keywords(step).get("x_ref", 0), 0)
        cost += error @ problem.Q @ error + u @ problem.R @ u
    return Run(risks[:steps], held, statuses, cost)


def runs(controller, x0, steps, count, **options):
    """So many runs under the same seed, with each field stacked."""
    rng = np.random.default_rng(0)
    each = [run(controller, x0, steps, rng, **options) for _ in range(count)]
    return Run(*map(np.array, zip(*each, strict=True)))
