"""A nonlinear plan's certificate, against plain rollouts of equations written in NumPy."""

import math
import os
from functools import cache
from typing import NamedTuple

import casadi
import control
import numpy as np
import pytest
from scipy.stats import norm

import smpc
from tests.support import assert_not_below, one_in, restarted

RUNS = 40_000
X, U, W, P = (casadi.SX.sym(name) for name in "xuwp")


class Plant(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    #: How far it bends, how far the output does, and what the noise and the parameter multiply.
    bend: float
    curve: float
    product: float
    uncertain: float

    def following(self, x, u, w, p):
        push = u * (1 + self.product * w[2])
        sine = casadi.sin if isinstance(u, casadi.SX) else np.sin
        drift = [self.bend * sine(x[1]), self.uncertain * p * x[0]]
        return [
            self.A[i, 0] * x[0] + self.A[i, 1] * x[1] + self.B[i] * push + drift[i] + 0.1 * w[i]
            for i in range(2)
        ]

    def output(self, x):
        return x[0] + self.curve * x[0] ** 2


@cache
def random_plan(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    A *= rng.uniform(0.5, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    features = rng.uniform(0.5, 1, 4) * [0.4, 0.6, 0.2, 0.15] * (rng.random(4) < [1, 0.6, 0.4, 0.4])
    plant = Plant(A, np.array([1, rng.normal(0, 0.3)]), *features)
    x, w = casadi.SX.sym("x", 2), casadi.SX.sym("w", 3)
    parameter = {"p": P, "p_mean": 0, "p_cov": 1} if plant.uncertain else {}
    following = plant.following(x, U, w, P if parameter else 0)
    model = smpc.NonlinearModel(
        x, U, w=w, next_state=following, y=plant.output(x), w_cov=1, **parameter
    )
    more = {"feedback": "lqr"} if rng.random() < 0.6 else {}
    if rng.random() < 0.35:
        more |= {"sensor": smpc.Sensor(v_cov=0.05**2), "x0_cov": 0.05**2}
    problem = smpc.Problem(
        model, horizon=int(rng.integers(3, 9)), Q=[1, 0], R=0.1, y_max=rng.uniform(1.5, 2.5),
        confidence=rng.choice([0.8, 0.9, 0.95, 0.99]), **more,
    )  # fmt: skip
    return plant, smpc.OpenLoopController(problem).solve([0.2, 0], x_ref=[3, 0])


def jacobian(function, point):
    moves = 1e-6 * np.eye(len(point))
    return (
        np.transpose([np.subtract(function(point + m), function(point - m)) for m in moves]) / 2e-6
    )


def rate_of(plant, plan):
    """Behind a sensor, the policy acts on a Kalman filter that is linearised along the plan."""
    rng, has_sensor = np.random.default_rng(1), plan.problem.sensor is not None
    x = plan.x[0][:, None] + 0.05 * has_sensor * rng.standard_normal((2, RUNS))
    p, safe = rng.standard_normal(RUNS), True
    error, cov = np.zeros((3, RUNS)), np.diag([0.05**2, 0.05**2, 1])
    for step, gain in enumerate(np.broadcast_to(plan.gain, (len(plan.u), 1, 2))):
        seen = x - plan.x[step][:, None]
        if has_sensor:
            C = np.array([1 + 2 * plant.curve * plan.x[step, 0], 0, 0])
            reading = plant.output(x) + 0.05 * rng.standard_normal(RUNS)
            L = cov @ C / (C @ cov @ C + 0.05**2)
            error = error + np.outer(L, reading - plan.y[step, 0] - C @ error)
            cov, seen = cov - np.outer(L, C @ cov), error[:2]
        change = -gain[0] @ seen
        x = np.array(
            plant.following(x, plan.u[step, 0] + change, rng.standard_normal((3, RUNS)), p)
        )
        safe &= plant.output(x) <= plan.problem.y_max.item()
        A, B, G = np.split(
            jacobian(
                lambda z: [*plant.following(z[:2], z[3], z[4:], z[2]), z[2]],
                np.r_[plan.x[step], 0, plan.u[step], np.zeros(3)],
            ),
            [3, 4],
            axis=1,
        )
        error, cov = A @ error + B * change, A @ cov @ A.T + G @ G.T
    return safe.mean()


SEEDS = range(max(int(os.environ.get("SMPC_EXAMPLES", 0)) // 10, 12))


@cache
def plan_and_rate(seed):
    plant, plan = random_plan(seed)
    return plan, rate_of(plant, plan)


@pytest.mark.parametrize("seed", one_in(4, SEEDS))
def test_a_random_plan_is_as_safe_as_it_says(seed):
    plan, rate = plan_and_rate(seed)
    assert (plan.promise, plan.level, plan.status) == ("statistical", 0.999, "optimal")
    assert plan.certified >= plan.problem.confidence
    assert_not_below(rate, RUNS, plan.certified)
    estimate = plan.probability(samples=RUNS)
    assert rate == pytest.approx(estimate.value, abs=1.6 * estimate.error)


@pytest.mark.slow
def test_and_uses_most_of_its_risk():
    used = [(1 - rate) / (1 - plan.problem.confidence) for plan, rate in map(plan_and_rate, SEEDS)]
    assert np.median(used) >= 0.6


def squared(deviation, **changes):
    model = smpc.NonlinearModel(X, U, next_state=U, y=X**2, w_cov=deviation**2)
    return smpc.Problem(model, horizon=1, Q=1, R=1e-3, y_max=1, confidence=0.9, **changes)


@pytest.mark.slow
def test_a_row_without_a_slope_is_not_taken_for_certain():
    plan = smpc.OpenLoopController(squared(0.5)).solve(0)
    assert 0.9 <= plan.certified <= 2 * norm.cdf(2) - 1
    with pytest.raises(smpc.InfeasibleError, match=r"safe in 0\.[67].*y_max") as caught:
        smpc.OpenLoopController(squared(1)).solve(0)
    assert 0.6 < caught.value.best_confidence <= 2 * norm.cdf(1) - 1
    assert smpc.OpenLoopController(squared(1)).safest(0).certified <= 2 * norm.cdf(1) - 1
    controller = smpc.RecedingHorizonController(squared(1))
    with pytest.warns(smpc.InfeasibleWarning, match="statistical"):
        controller.step(0)
    assert controller.plan.status == "safest"


def lognormal(is_traced=True, **changes):
    exp = np.exp if is_traced else math.exp
    sys = control.nlsys(
        lambda t, x, u, p: u, lambda t, x, u, p: exp(x[0]), states=1, inputs=1, outputs=1, dt=1
    )
    model = smpc.NonlinearModel.from_control(sys, w_cov=0.2**2)
    arguments = {"horizon": 1, "Q": 1, "R": 1e-3, "y_max": 1, "x_ref": 1, "confidence": 0.95}
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("scope", one_in(3, ["horizon", "step", "limit"]))
def test_a_skewed_output_has_its_true_quantile(scope, is_traced):
    plan = smpc.OpenLoopController(lognormal(is_traced, scope=scope)).solve(0)
    assert 0.95 <= plan.certified <= norm.cdf(-plan.u.item() / 0.2) <= 0.975


def test_the_later_plans_keep_the_first_ones_scale_over_a_restart_and_in_a_block():
    controller = smpc.RecedingHorizonController(lognormal())
    block = controller.to_iosystem()
    first = controller.step(0).item()
    assert controller.plan.promise == "statistical"
    controller = restarted(controller, smpc.RecedingHorizonController(lognormal()))
    assert controller.step(0.1).item() == pytest.approx(first, abs=2e-3)
    assert controller.plan.promise == "linearised"
    state = block.dynamics(0, np.zeros(block.nstates), [0])
    block.dynamics(0, np.zeros(block.nstates), [1])
    assert block.output(1, state, [0.1]).item() == pytest.approx(first, abs=2e-3)


def test_an_open_loops_certificate_outlasts_a_restart():
    controller = smpc.OpenLoopController(lognormal(horizon=2))
    plan = controller.solve(0)
    again = restarted(controller, smpc.OpenLoopController(lognormal(horizon=2))).plan
    assert (again.certified, again.promise, again.level) == (plan.certified, "statistical", 0.999)


def test_where_the_runs_would_take_too_long_it_claims_only_what_they_show(monkeypatch):
    monkeypatch.setattr("smpc.prediction.runs._MOST_SECONDS", 0.01)
    with pytest.warns(smpc.InfeasibleWarning, match="take too long"):
        plan = smpc.OpenLoopController(lognormal(confidence=1 - 1e-9)).solve(0)
    assert plan.status == "unverified"
    assert 0.999 < plan.certified < norm.cdf(-plan.u.item() / 0.2)


@pytest.mark.parametrize(
    ("following", "promise"),
    [
        (0.9 * X + U**3 + U + W, "proven"),
        (0.9 * X + U * (1 + 3 * W), "proven"),
        (0.9 * X * (1 + W) + U, "statistical"),
        (0.9 * X + U + W + 0.01 * casadi.sign(W), "statistical"),
    ],
)
def test_equations_that_are_affine_in_all_that_is_random_need_no_runs(following, promise):
    model = smpc.NonlinearModel(X, U, w=W, next_state=following, w_cov=0.1**2)
    problem = smpc.Problem(model, horizon=3, Q=1, R=0.1, y_max=2, confidence=0.9)
    controller = smpc.OpenLoopController(problem, method="boole")
    assert controller.solve(1, x_ref=3).promise == promise
    rate = smpc.simulate(controller, 1, runs=RUNS, seed=0).safe_rate
    assert_not_below(rate, RUNS, controller.plan.certified)
    assert rate < 0.95


def test_a_problem_without_noise_makes_no_runs(monkeypatch):
    monkeypatch.delattr("smpc.prediction.runs.Runs.count")
    assert smpc.OpenLoopController(squared(0)).solve(0, x_ref=3).u.item() == pytest.approx(1, 1e-4)


@pytest.mark.slow
def test_a_limit_that_only_the_linearisation_keeps_is_out_of_reach():
    """The square of the noise has no slope, and is below its variance in 0.683 of the runs."""
    model = smpc.NonlinearModel(X, U, next_state=U, y=X**2, w_cov=0.01)
    problem = smpc.Problem(model, horizon=1, Q=1, R=1, y_max=0.01, confidence=0.9)
    with pytest.raises(smpc.InfeasibleError, match="on the equations") as caught:
        smpc.OpenLoopController(problem, method="boole").solve(0)
    assert 0.6 < caught.value.best_confidence < 2 * norm.cdf(1) - 1
