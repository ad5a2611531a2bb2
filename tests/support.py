"""Independent references for the tests. Nothing here uses smpc's prediction or simulation."""

import json
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from scipy import special
from scipy.stats import binomtest, qmc

import smpc

ANALYTICAL = ["spectral", "boole", "boole-uniform", "ellipsoid", "tree", "cantelli"]
METHODS = [*ANALYTICAL, "exact", "scenario"]
CONTROLLERS = [
    smpc.OpenLoopController,
    smpc.RecedingHorizonController,
    smpc.MissionController,
    smpc.TubeController,
    smpc.AdaptiveController,
]


def quick(method):
    """The method, with fewer samples where the test is not about their number."""
    return smpc.Exact(samples=30_000) if method == "exact" else method


def one_in(count, cases):
    """The cases, of which `make test` takes one in so many, and `make test-all` the rest too."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[pytest.mark.slow] if index % count else [],
        )
        for index, case in enumerate(cases)
    ]


def solve(problem, x0, method="boole", solver="fast", **conditions):
    controller = smpc.OpenLoopController(problem, method=quick(method), solver=solver)
    return controller.solve(x0, **conditions)


def restarted(controller, fresh):
    """Load a controller's state into a fresh one, by way of strict JSON."""
    fresh.load_state_dict(json.loads(json.dumps(controller.state_dict(), allow_nan=False)))
    return fresh


def integrator(w_cov=1e-4, D=0, **arguments):
    """A problem on x⁺ = x + u + w."""
    defaults = {"horizon": 10, "Q": 1, "R": 1, "confidence": 0.9}
    return smpc.Problem(smpc.Model(1, 1, 1, D, w_cov=w_cov), **defaults | arguments)


def assert_not_below(rate, runs, promised):
    """Fail if a rate this low would come up under once in 10,000 were the promise true."""
    chance = binomtest(round(rate * runs), runs, promised, alternative="less").pvalue
    assert chance > 1e-4, f"measured {rate} in {runs} runs, but promised {promised}"


def blas_threads():
    """The limits of NumPy's and SciPy's pools."""
    return {
        pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "scipy" in pool["prefix"]
    }


def at(matrix, t):
    return matrix if matrix.ndim == 2 else matrix[min(t, len(matrix) - 1)]


def row(series, k):
    series = np.asarray(series, dtype=float)
    return series if series.ndim < 2 else series[min(max(k, 0), len(series) - 1)]


class Rollout(NamedTuple):
    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    safe: np.ndarray
    costs: np.ndarray


def rollout(plan, runs=20_000, seed=0, **conditions):
    """Apply a plan's policy to its plant, with a textbook Kalman filter if there is a sensor."""
    problem, rng = plan.problem, np.random.default_rng(seed)
    m, N, sensor = problem.model, problem.horizon, problem.sensor

    def gaussian(cov):
        return rng.multivariate_normal(np.zeros(len(cov)), cov, runs)

    P = np.zeros((m.nx, m.nx)) if problem.x0_cov is None else problem.x0_cov
    x, guess, xs, us, ys = plan.x[0] + gaussian(P), plan.x[0], [], [], []
    if sensor:
        Cm = m.C if sensor.C is None else sensor.C
        V = sensor.v_cov * np.eye(len(Cm))
    if sensor and problem.x0_cov is None:
        P = first_error(problem, Cm, V)
        guess = np.tile(guess, (runs, 1))
        x = guess + gaussian(P)
    for t in range(N + 1):
        A, B, C, D, Bw, Dw, W = (at(a, t) for a in (m.A, m.B, m.C, m.D, m.Bw, m.Dw, m.w_cov))
        w_mean = row(conditions.get("w_mean", np.zeros(m.nw)), t)
        if sensor:
            if t > 0 or problem.x0_cov is not None:
                L = P @ Cm.T @ np.linalg.inv(Cm @ P @ Cm.T + V)
                guess = guess + ((x - guess) @ Cm.T + gaussian(V)) @ L.T
                P = P - L @ Cm @ P
            P = A @ P @ A.T + Bw @ W @ Bw.T
        seen = guess if sensor else x
        u = us[-1] if t == N else plan.u[t] - (seen - plan.x[t]) @ at(plan.gain, t).T
        if t < N and plan.gain.any():
            sizes = np.abs(seen) + np.abs(row(conditions.get("x_ref", 0), t))
            u = saturated(plan, t, u, us[-1] if us else conditions.get("u_prev", 0), sizes)
        w = w_mean + gaussian(W)
        xs.append(x)
        us.append(u)
        ys.append(x @ C.T + u @ D.T + w @ Dw.T)
        x, guess = x @ A.T + u @ B.T + w @ Bw.T, seen @ A.T + u @ B.T + Bw @ w_mean
    x, u, y = (np.stack(signal, axis=1) for signal in (xs, us[:-1], ys))
    return Rollout(
        x, u, y, kept_limits(problem, u, y, conditions), costs(problem, x, u, y, conditions)
    )


def first_error(problem, C, V):
    """The covariance of the first estimate's error without x0_cov.

    Only the choice among the gains that fit the reading is smpc's.
    """
    m, G = problem.model, problem.spec.first_reading.gain()
    A, W, P = at(m.A, 0), m.Bw @ m.w_cov @ m.Bw.T, np.zeros((m.nx, m.nx))
    np.testing.assert_allclose(C @ G @ C, C, atol=1e-6 * np.abs(C).max())
    if problem.spec.first_reading.settled_factor.any():
        P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    unseen = np.eye(m.nx) - G @ C
    return unseen @ P @ unseen.T + G @ V @ G.T


def saturated(plan, t, u, u_prev, sizes):
    """Keep rounding in the feedback from moving an input with no variance off its hard limits."""
    problem, inside = plan.problem, 1 - 1e-13
    rates = [u_prev + inside * row(limit, t) for limit in (problem.du_min, problem.du_max)]
    clipped = np.clip(np.clip(u, *rates), row(problem.u_min, t), row(problem.u_max, t))
    hard = (plan.u_std[t] == 0) & (plan.u_std[max(t - 1, 0)] == 0)
    # Where IPOPT oversteps a hard limit within its tolerance, the plan's states are left as solved.
    rounding = 1e-8 * (np.abs(u).max() + (sizes @ np.abs(at(plan.gain, t)).T).max())
    return np.where(hard & (np.abs(clipped - u) <= rounding), clipped, u)


def changes(u, conditions):
    return np.diff(u, axis=1, prepend=np.zeros_like(u[:, :1]) + conditions.get("u_prev", 0))


def fed_through(problem):
    D = problem.model.D
    return D.reshape(-1, *D.shape[-2:]).any(axis=(0, 2))


def at_step(problem, series, t):
    """The values of a series for the outputs, and which of those count, at a step."""
    fed, N = fed_through(problem), problem.horizon
    if not problem.hold_last_input:
        counts = np.where(fed, t < N, t > 0)
        return np.where(fed, row(series, t), row(series, t - 1)), counts
    has_step_0 = np.ndim(series) == 2 and len(series) == N + 1 and fed.any()
    return row(series, t if has_step_0 else t - 1), fed | (t > 0)


def kept_limits(problem, u, y, conditions):
    safe, N = np.ones(len(u), dtype=bool), problem.horizon
    for name, signal in (("u", u), ("du", changes(u, conditions)), ("y", y)):
        for side, sign in (("min", -1), ("max", 1)):
            series = conditions.get(f"{name}_{side}", getattr(problem, f"{name}_{side}"))
            for t in range(signal.shape[1]):
                limit, counts = (
                    at_step(problem, series, t) if name == "y" else (row(series, t), True)
                )
                safe &= ((sign * signal[:, t] <= sign * limit) | ~np.array(counts)).all(axis=1)
    for polytope in problem.polytopes:
        signal, steps = (u, range(N)) if polytope.on == "u" else (y, range(1, N + 1))
        for H, h in zip(polytope.H, np.broadcast_to(polytope.h, len(polytope.H)), strict=True):
            is_fed = polytope.on == "y" and H[fed_through(problem)].any()
            ends_early = is_fed and not problem.hold_last_input
            for t in polytope.steps or (range(N) if ends_early else steps):
                safe &= signal[:, t] @ H <= h
    return safe


def costs(problem, x, u, y, conditions):
    def weighted(name, signal, weight, k):
        error = signal - row(conditions.get(name, 0), k)
        return np.einsum("ri,ij,rj->r", error, weight, error)

    m, N, du = problem.model, problem.horizon, changes(u, conditions)
    terminal = problem.Q if problem.terminal_weight is None else problem.terminal_weight
    if isinstance(terminal, str):
        A, B, C, D = (at(matrix, N) for matrix in (m.A, m.B, m.C, m.D))
        Qy, R = problem.output_weight, problem.R + problem.rate_weight
        P = scipy.linalg.solve_discrete_are(A, B, problem.Q + C.T @ Qy @ C, R + D.T @ Qy @ D)
        terminal = P - C.T @ Qy @ C
    total = 0.0
    for t in range(N + 1):
        y_ref, counts = at_step(problem, conditions.get("y_ref", 0), t)
        if problem.hold_last_input:
            counts = t > 0 or m.D.any()
        total += weighted("", (y[:, t] - y_ref) * counts, problem.output_weight, t)
    for t in range(N):
        total += weighted("x_ref", x[:, t + 1], terminal if t == N - 1 else problem.Q, t)
        total += weighted("u_ref", u[:, t], problem.R, t)
        total += weighted("", du[:, t], problem.rate_weight, t)
    return total


def assert_rollouts_agree(plan, runs=20_000, **conditions):
    """Check a plan's promise, its expected cost and its means against plain rollouts."""
    measured = rollout(plan, runs, **conditions)
    assert_not_below(measured.safe.mean(), runs, plan.certified)
    error = 4.5 * measured.costs.std() / np.sqrt(runs) + 1e-9 * plan.cost
    assert abs(measured.costs.mean() - plan.cost) <= error
    error = 5 * plan.y_std / np.sqrt(runs) + 1e-7 * np.abs(plan.y).max()
    assert (np.abs(measured.y.mean(axis=0) - plan.y) <= error).all()
    return measured


# The error of a rate that `plain_runs` measures.
TOLERANCE = 0.015


def plain_runs(controller, steps, runs=1024, x0=0.0, w_cov=None, **conditions):
    """The states, shape (runs, steps + 1), of a scalar plant in a plain loop under Sobol noise.

    `w_cov`, shape (steps, steps), is the covariance of w over time; by default w is white.
    """
    model, sensor = controller.problem.model, controller.problem.sensor
    normals = special.ndtri(qmc.Sobol(2 * steps, rng=0).random(runs))
    w_cov = model.w_cov.item() * np.eye(steps) if w_cov is None else w_cov
    w = normals[:, :steps] @ np.linalg.cholesky(w_cov).T
    v = np.sqrt(sensor.v_cov.item() if sensor else 0) * normals[:, steps:]
    x = np.full((runs, steps + 1), x0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        for run in range(runs):
            controller.reset(x0)
            for t in range(steps):
                u = controller.step(x[run, t] + v[run, t], **conditions)
                x[run, t + 1] = model.A.item() * x[run, t] + model.B.item() * u.item() + w[run, t]
    return x


def transcribed(stage_wise):
    """A context in which every window that can be is stage-wise, or else condensed."""
    seconds = -1.0 if stage_wise else np.inf
    return mock.patch("smpc.planning.linear._stage_wise_seconds", return_value=seconds)
