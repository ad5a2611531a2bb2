"""Whole programs that use many features at once, with reference values for their results.

The values come from smpc itself, so they catch a change and do not show that it is right.
"""

import json

import casadi
import control
import numpy as np
import pytest

import plants
import smpc
from smpc.cli import main


def close_to(expected):
    return pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_a_plan_with_every_keyword():
    model = smpc.Model(
        [[1, 0.2], [0, 0.9]], [0, 0.2], [[1, 0]], 0, w_cov=1e-3, Bw=[0, 1], Dw=0, dt=0.2,
        states=["position", "speed"], inputs=["force"], outputs=["position"], disturbances=["gust"],
    )  # fmt: skip
    problem = smpc.Problem(
        model, horizon=10, Q=[10, 1], R=0.1, confidence=0.9, y_min=-3, y_max={"position": 0},
        u_min=-4, u_max=4, du_min=-3, du_max=3, polytopes=[smpc.Polytope([-1], 0.5, steps=[10])],
        output_weight=1, rate_weight=0.1, terminal_weight="riccati", control_horizon=8,
        x0_cov=1e-4, feedback="lqr", sensor=smpc.Sensor(v_cov=1e-4),
    )  # fmt: skip
    plan = smpc.OpenLoopController(problem, method="boole", solver="fast").solve(
        [-1, 0], x_ref=[0.2, 0], u_ref=0, y_ref=0.2, w_mean=0.01, u_prev=0.5, y_min=-2,
        y_max=0.05, u_min=-3, u_max=3, du_min=-2, du_max=2,
    )  # fmt: skip
    assert [plan.cost, plan.mean_cost, plan.u[0, 0], plan.y_std[-1, 0]] == close_to(
        [56.8688, 56.6891, 2.41876, 0.0307716]
    )
    assert problem.gain.ravel().tolist() == close_to([4.91221, 3.50818])
    assert (plan.status, plan.promise, plan.method) == ("optimal", "proven", "boole")
    assert {"y_max of position", "du_min of force", "polytopes[0] row 0"} <= plan.risks.keys()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (smpc.OpenLoopController, [-0.0102788, -0.0105233]),
        (smpc.RecedingHorizonController, [-0.00452988, -0.00871995]),
        (smpc.MissionController, [-0.000820287, -0.0122717]),
    ],
)
def test_a_loop_of_the_users_own(kind, expected):
    plant = plants.mass_spring_damper(dt=0.5)
    model = smpc.Model.from_control(plant, disturbances=["w"], w_cov=1e-4)
    problem = smpc.Problem(
        model, horizon=12, Q=[1000, 1000, 1, 1], R=1, y_max=0, confidence=0.8, feedback="lqr"
    )
    controller, x = kind(problem, method="boole"), np.array([-0.5, -0.5, 0, 0])
    for t in range(12):
        x = model.A @ x + model.B @ controller.step(x) + model.Bw[:, 0] * 0.01 * np.sin(t)
    assert x[:2].tolist() == close_to(expected)


def test_a_tube_inside_python_control():
    model = smpc.Model(1, 1, w_cov=0.03, dt=1, states=["level"], inputs=["flow"])
    problem = smpc.Problem(model, horizon=4, Q=1, R=1e-3, y_max=1, confidence=0.9, feedback=0.5)
    block = smpc.TubeController(problem, method="boole").to_iosystem(name="mpc", x_ref=5)
    tank = control.ss(1, 1, 1, 0, 1, inputs="flow", outputs="level")
    loop = control.interconnect([tank, block], inplist=[], outlist=["level"])
    response = control.input_output_response(loop, np.arange(30), 0, np.zeros(1 + block.nstates))
    assert np.ravel(response.outputs)[-1] == close_to(0.608007)


def test_a_study_with_a_schedule():
    office = smpc.examples.building(horizon=6)
    (row,) = smpc.compare(
        office.problem, office.x0, methods="boole", controllers="receding", runs=3, steps=12,
        seed=0, carry_risk=False, **office.conditions(12),
    )  # fmt: skip
    assert [row.measured_cost, row.simulation.y[2, -1, 0]] == close_to([202.032, 20.2044])


def test_a_subclass_is_simulated_through_its_own_step():
    class Saturating(smpc.RecedingHorizonController):
        def step(self, x, **conditions):
            return np.clip(super().step(x, **conditions), -0.25, 0.25)

    problem = smpc.Problem(smpc.Model(1, 1, w_cov=0), horizon=3, Q=1, R=0.1, confidence=0.9)
    runs = smpc.simulate(Saturating(problem, method="boole"), 2, runs=1, seed=0)
    assert runs.x[0, :, 0].tolist() == close_to([2, 1.75, 1.5, 1.25])


def test_a_general_program():
    order, price = casadi.SX.sym("order", 2), casadi.SX.sym("price", 2)
    program = smpc.ChanceProgram(
        order, parameters=price, cost=casadi.dot(price, order**1.5),
        mean=casadi.DM([100, 80]) - order, cov=[[100, 60], [60, 64]], M=np.eye(2), m=0, x_min=1,
        confidence=0.95, method=smpc.Tree(refine=False),
    )  # fmt: skip
    assert program.solve([1, 3], guess=100).x.tolist() == close_to([120.129, 94.0774])


def test_a_script_that_reads_the_commands_json(capsys):
    words = "compare afti-f16 --methods spectral boole --confidence 0.8 --runs 500 --seed 1 --json"
    assert main(words.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["example"], result["runs"], result["seed"]) == ("afti-f16", 500, 1)
    assert [row["mean_cost"] for row in result["rows"]] == close_to([9692.99, 20146.38])
    assert [row["measured_cost"] for row in result["rows"]] == close_to([13138.9, 23538.4])
    assert result["rows"][0].keys() >= {
        "method", "controller", "confidence", "status", "message", "cost", "mean_cost", "excess",
        "certified", "promise", "safe_rate", "interval", "worst_window", "measured_cost",
        "cost_error", "infeasible_steps", "solve_time",
    }  # fmt: skip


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


@pytest.mark.slow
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
    assert {plan.promise for plan in plans} == {"statistical"}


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
