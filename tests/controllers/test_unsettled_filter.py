"""A filter whose covariance still changes, or dies out."""

import numpy as np
import pytest

import smpc
from smpc.prediction import condensing, kalman


def receding(model, method="boole", **changes):
    arguments = {"horizon": 12, "Q": 1, "R": 0.1, "y_max": 1, "confidence": 0.9} | changes
    controller = smpc.RecedingHorizonController(
        smpc.Problem(model, **arguments), method=method, carry_risk=False
    )
    controller.reset(np.zeros(model.nx))
    return controller


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or function(*given))
    return calls


def test_each_step_adds_one_update_of_the_filter_and_condenses_nothing(monkeypatch):
    model = smpc.Model(0.99, 1, noise=smpc.Autoregressive(0.99, 1e-6))
    controller = receding(model, sensor=smpc.Sensor(v_cov=0.1), feedback="lqr")
    updates = counted(monkeypatch, kalman, "filter_step")
    condensings = counted(monkeypatch, condensing, "condense")
    for _ in range(40):
        controller.step(0)
    assert 30 < len(updates) <= 40
    assert not condensings


@pytest.mark.parametrize("method", ["boole", "spectral"])
@pytest.mark.parametrize("changes", [{}, {"fuel_weight": 0.1}, {"control_horizon": 3}])
def test_each_plan_is_that_of_a_controller_built_for_its_prior(method, changes):
    model = smpc.Model(0.9, 1, w_cov=0.05**2)
    changes = changes | {"sensor": smpc.Sensor(v_cov=0.2**2), "feedback": 0.5, "u_max": 0.9}
    controller, mean, P = receding(model, method, x0_cov=0.1, **changes), 0.0, 0.1
    for measurement in [0.1, 0.5, np.nan, 0.6, 0.7]:
        afresh = receding(model, method, x0_cov=P, **changes)
        afresh.reset(mean)
        afresh.step(measurement, x_ref=2)
        u = controller.step(measurement, x_ref=2).item()
        assert controller.plan.u_std == pytest.approx(afresh.plan.u_std)
        assert controller.plan.cost == pytest.approx(afresh.plan.cost, rel=1e-4)
        if not np.isnan(measurement):
            mean, P = mean + P / (P + 0.04) * (measurement - mean), P * 0.04 / (P + 0.04)
        mean, P = 0.9 * mean + u, 0.81 * P + 0.05**2


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_spread_that_dies_out_ends_at_zero_and_the_filter_settles(unit, monkeypatch):
    model = smpc.Model([[0.5, 0.1 / unit], [0, 0.2]], [0, unit], Bw=[1, 0], w_cov=1e-4)
    controller = receding(
        model, Q=[1, unit**-2], y_max=[1, unit], x0_cov=[0.01, 0.01 * unit**2],
        sensor=smpc.Sensor([1, 0], v_cov=0.01),
    )  # fmt: skip
    for _ in range(40):
        controller.step(0)
    updates = counted(monkeypatch, kalman, "filter_step")
    controller.step(0)
    assert not updates
    assert not controller.plan.x_std[:, 1].any()


def test_a_spread_that_noise_keeps_up_is_never_taken_for_zero():
    model = smpc.Model([[0.1, 1], [0, 0]], [1, 0], Bw=[0, 1], w_cov=1e-30)
    controller = receding(model, x0_cov=1e6, sensor=smpc.Sensor([1, 0], v_cov=1), y_max=1e9)
    for _ in range(60):
        controller.step(0)
    assert controller.plan.x_std[0, 0] == pytest.approx(1e-15 / 0.99**0.5, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["boole", "tree"])
def test_an_initial_spread_may_die_out_within_the_horizon(method):
    model = smpc.Model(0.01, 1, w_cov=0)
    problem = smpc.Problem(model, horizon=85, Q=1, R=0.1, y_max=1, x0_cov=1, confidence=0.9)
    plan = smpc.OpenLoopController(problem, method=method).solve(0, x_ref=2)
    assert plan.x[-1] == pytest.approx(1, abs=1e-5)
    assert plan.certified >= 0.9
