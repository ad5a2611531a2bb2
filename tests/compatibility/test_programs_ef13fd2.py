"""Programs written against release ef13fd2, with the numbers that it gave. Never edit them."""

import json

import casadi
import numpy as np
import pytest

import plants
import smpc
from smpc.cli import main


def close_to(expected):
    return pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_a_battery_with_prices_fuel_and_correlated_noise():
    battery = smpc.examples.battery(horizon=12)
    plan = smpc.OpenLoopController(battery.problem, method="tree").solve(
        battery.x0, **battery.conditions()
    )
    assert [plan.cost, plan.x[-1, 0], plan.y_std[-1, 0]] == close_to([-1.72713, 6.0, 1.08851])
    assert plan.to_pandas().shape == (13, 6)


def test_optimal_feedback_with_a_confidence_for_each_limit():
    problem = smpc.examples.afti_f16(
        feedback="optimal", scope="limit", confidence={"y_max": 0.95, "u_max": 0.9}, u_max=25
    ).problem
    plan = smpc.OpenLoopController(problem, method="cantelli").solve([1, 0, 0, 0, 0])
    assert [plan.cost, plan.certified] == close_to([4261.69, 0.9])
    assert (plan.gain.shape, plan.scope) == ((10, 2, 5), "limit")


def test_a_fitted_noise_replayed_through_a_tube():
    rng, errors = np.random.default_rng(0), np.zeros(3000)
    for t in range(1, len(errors)):
        errors[t] = 0.8 * errors[t - 1] + 0.05 * rng.standard_normal()
    model = smpc.Model(0.9, 1, noise=smpc.Autoregressive.fit(errors, order=1))
    problem = smpc.Problem(
        model, horizon=6, Q=1, R=0.1, y_max=1, u_min=-2, u_max=2, confidence=0.9, feedback="lqr"
    )
    tube = smpc.TubeController(problem, method="tree", saturate=True)
    runs = smpc.simulate(tube, 0, runs=20, steps=15, seed=0, noise=smpc.Recorded(errors), x_ref=2)
    assert [runs.cost, runs.y[:, -1, 0].mean()] == close_to([20.2723, 0.843161])


def test_a_calibrated_receding_horizon():
    def skewed(rng, shape):
        return rng.exponential(size=shape) - 1

    problem = smpc.Problem(
        smpc.Model(1, 1, w_cov=1), horizon=1, Q=1, R=0.1, y_max=0, confidence=0.95
    )
    controller = smpc.RecedingHorizonController(problem, method="boole")
    result = smpc.calibrate(controller, 0, runs=2000, noise=skewed, seed=0)
    assert [result.scale, result.controller.step(0)[0]] == close_to([1.52995, -2.51654])
    assert result.controller.plan.promise == "calibrated"


def test_a_nonlinear_plant_on_both_solvers():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    tank = smpc.NonlinearModel(x, u, derivative=u - casadi.sqrt(x), w_cov=0.02**2, dt=0.5)
    problem = smpc.Problem(tank, horizon=8, Q=1, R=0.01, y_max=2, u_min=0, u_max=3, confidence=0.9)
    plans = [
        smpc.OpenLoopController(problem, method="boole", solver=solver).solve(1, x_ref=3)
        for solver in ("fast", "ipopt")
    ]
    assert [plan.cost for plan in plans] == close_to([9.46923, 9.46924])
    assert {plan.promise for plan in plans} == {"linearised"}


def test_an_offset_free_loop_that_changes_its_model_and_loses_a_sample():
    problem = smpc.Problem(
        smpc.Model(0.8, 1, w_cov=1e-4, x_op=10, u_op=2), horizon=6, Q=0, R=0.1, output_weight=1,
        y_max=11.5, confidence=0.9, sensor=smpc.Sensor(v_cov=1e-4), offset_free=True,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="spectral", time_limit=60)
    controller.reset(10)
    level, later = 10.0, smpc.Model(0.8, 1.1, w_cov=1e-4, x_op=10, u_op=2)
    for t in range(40):
        u = controller.step(np.nan if t == 15 else level, y_ref=11, model=later if t == 9 else None)
        level = 10 + 0.8 * (level - 10) + 1.2 * (u.item() - 2)
    assert [level, u.item()] == close_to([10.9929, 2.16567])


def test_lane_keeping_with_a_limit_on_the_steering_rate():
    model = smpc.Model.from_control(plants.lane_keeping(20), disturbances="wind", w_cov=1.5**2)
    problem = smpc.Problem(
        model, horizon=20, Q=[10, 0, 1, 0], R=10, feedback="lqr", confidence=0.95, scope="step",
        y_min=-0.4, y_max=0.4, du_min=-0.02, du_max=0.02,
    )  # fmt: skip
    plan = smpc.OpenLoopController(problem, method="tree").solve([0, 0, 0, 0], x_ref=[0.4, 0, 0, 0])
    assert [plan.cost, plan.y[-1, 0]] == close_to([9.38811, 0.365756])


def test_the_command_on_a_closed_loop(capsys):
    words = "compare building-tariff --methods boole --controllers mission --runs 2 --seed 1 --json"
    assert main(words.split()) == 0
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert [row["measured_cost"]] == close_to([15.3914])
