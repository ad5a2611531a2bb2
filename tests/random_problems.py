"""Seeded random control problems whose limits bind, and that Boole's bound can always meet."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

import smpc

Array = NDArray[np.float64]

FEATURES = (
    "two-sided",
    "input limits",
    "rate limits",
    "polytope",
    "varying limits",
    "preview",
    "output weight",
    "rate weight",
    "terminal weight",
    "control horizon",
    "forecast",
    "varying model",
    "feedthrough",
    "x0_cov",
    "feedback",
    "sensor",
    "held input",
)


class Case(NamedTuple):
    """A problem, its initial state, and the keywords to solve it with."""

    problem: smpc.Problem
    x0: Array
    conditions: dict[str, Any]


def random_case(seed: int, features: Collection[str] | None = None) -> Case:
    """Return 2–6 states over 4–15 steps. By default each feature is in with probability 0.3.

    The limits are drawn round the unconstrained plan for no reference, with room for its noise.
    A reference then pulls the plan against them.
    """
    rng = np.random.default_rng(seed)
    chosen = [feature for feature in FEATURES[:-1] if rng.random() < 0.3]
    if seed % 2:
        chosen.append("held input")
    has = set(chosen if features is None else features)
    horizon = int(rng.integers(4, 16))
    free = _problem_without_limits(rng, has, horizon)
    model = free.model
    x0, conditions = rng.normal(size=model.nx), dict[str, Any]()
    if "forecast" in has:
        conditions["w_mean"] = 0.1 * rng.normal(size=(horizon, model.nw))
    if has & {"rate limits", "rate weight"}:
        conditions["u_prev"] = 0.3 * rng.normal(size=model.nu)
    base = smpc.OpenLoopController(free, method="boole").solve(x0, **conditions)
    problem = free.replace(**_limits_round(base, rng, has, conditions.get("u_prev", 0.0)))

    pull = np.linalg.pinv(model.C if model.C.ndim == 2 else model.C[0]) @ np.ones(model.ny)
    pull *= 2 * (np.abs(base.y).max() + 4 * base.y_std.max())
    conditions["x_ref"] = pull * (rng.uniform(0, 2, (horizon, 1)) if "preview" in has else 1.0)
    if "preview" in has:
        conditions["u_ref"] = 0.1 * rng.normal(size=(horizon, model.nu))
    if "output weight" in has:
        conditions["y_ref"] = np.abs(base.y).max(axis=0) + 4 * base.y_std.max(axis=0)
    return Case(problem, x0, conditions)


def with_less_noise(problem: smpc.Problem, factor: float = 1e-3) -> smpc.Problem:
    """Return the problem with smaller variances, which leaves room for Cantelli's bound."""
    m, sensor = problem.model, problem.sensor
    return problem.replace(
        model=smpc.Model(m.A, m.B, m.C, m.D, w_cov=factor * m.w_cov, Bw=m.Bw, Dw=m.Dw),
        x0_cov=None if problem.x0_cov is None else factor * problem.x0_cov,
        sensor=sensor and smpc.Sensor(sensor.C, v_cov=factor * sensor.v_cov),
    )


def _problem_without_limits(rng: np.random.Generator, has: set[str], horizon: int) -> smpc.Problem:
    nx, nu, ny = int(rng.integers(2, 7)), int(rng.integers(1, 3)), int(rng.integers(1, 4))
    nw = int(rng.integers(1, nx + 1))
    A = rng.normal(size=(nx, nx)) + rng.uniform(0, 4) * np.eye(nx)
    A *= rng.uniform(0.6, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    B, C, w_cov = rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx)), np.eye(nw) * 0.01
    if "varying model" in has:
        A, B, C = (m + 0.03 * rng.normal(size=(horizon + 1, *m.shape)) for m in (A, B, C))
        w_cov = w_cov * rng.uniform(0.5, 2, (horizon + 1, 1, 1))
    through = 0.3 if "feedthrough" in has else 0.0
    model = smpc.Model(
        A,
        B,
        C,
        through * rng.normal(size=(ny, nu)),
        w_cov=w_cov,
        Bw=rng.normal(size=(nx, nw)),
        Dw=through * rng.normal(size=(ny, nw)),
    )
    options: dict[str, dict[str, Any]] = {
        "output weight": {"output_weight": rng.uniform(0.5, 2, ny)},
        "rate weight": {"rate_weight": rng.uniform(0.1, 2, nu)},
        "terminal weight": {"terminal_weight": "riccati"},
        "control horizon": {"control_horizon": horizon // 2 + 1},
        "x0_cov": {"x0_cov": rng.uniform(0, 0.01, nx)},
        "feedback": {"feedback": "lqr"},
        "held input": {"hold_last_input": True},
        "sensor": {"sensor": smpc.Sensor(rng.normal(size=(2, nx)), v_cov=0.01)},
    }
    if {"sensor", "varying model"} <= has:
        has = has | {"x0_cov"}
    return smpc.Problem(
        model,
        horizon=horizon,
        Q=rng.uniform(0.5, 2, nx),
        R=rng.uniform(0.05, 1, nu),
        confidence=rng.choice([0.6, 0.8, 0.9, 0.95, 0.99]),
        **{
            name: value
            for feature in has & options.keys()
            for name, value in options[feature].items()
        },
    )


def _limits_round(
    base: smpc.Plan, rng: np.random.Generator, has: set[str], u_prev: Array | float
) -> dict[str, Any]:
    problem = base.problem
    most_rows = (problem.horizon + 1) * (2 * problem.model.ny + 4 * problem.model.nu + 1)
    z = -ndtri((1 - problem.confidence) / most_rows) * rng.uniform(1.0, 1.5)
    first = 0 if problem.model.D.any() else 1
    last = problem.horizon - (problem.model.D.any() and not problem.hold_last_input)
    above, below = (base.y + z * base.y_std)[first:], (base.y - z * base.y_std)[first:]
    limits: dict[str, Any] = {"y_max": above.max(axis=0) + 0.01}
    if "varying limits" in has:
        limits["y_max"] = (above + rng.uniform(0.01, 0.3, above.shape))[: last + 1 - first]
    if "two-sided" in has:
        limits["y_min"] = below.min(axis=0) - 0.01
    if "input limits" in has:
        limits["u_max"] = (np.abs(base.u) + z * base.u_std).max(axis=0) + 0.05
        limits["u_min"] = -limits["u_max"]
    if "rate limits" in has:
        changes = np.diff(base.u, axis=0, prepend=np.zeros_like(base.u[:1]) + u_prev)
        limits["du_max"] = np.abs(changes).max(axis=0) + 2 * z * base.u_std.max(axis=0) + 0.02
        limits["du_min"] = -limits["du_max"]
    if "polytope" in has:
        H = rng.uniform(0, 1, (1, problem.model.ny))
        limits["polytopes"] = [smpc.Polytope(H, H @ above[last - first], steps=[last])]
    return limits
