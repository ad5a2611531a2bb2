"""``step(x, model=)``: a model that is known only online."""

import numpy as np
import pytest

import plants
import smpc
from tests.support import integrator


def car(speed):
    return smpc.Model.from_control(plants.lane_keeping(speed), disturbances="wind", w_cov=1.5**2)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_lane_keeping_keeps_its_rate_limit_and_equals_a_controller_built_afresh():
    problem = smpc.Problem(
        car(10), horizon=20, Q=[10, 0, 1, 0], R=10, feedback="lqr", confidence=0.95,
        y_min=-0.4, y_max=0.4, u_min=-0.3, u_max=0.3, du_min=-0.02, du_max=0.02,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="boole")
    rng, x, inputs = np.random.default_rng(0), np.array([0.3, 0, 0, 0]), [np.zeros(1)]
    for speed in np.linspace(10, 30, 25):
        model = car(speed)
        afresh = smpc.RecedingHorizonController(problem.replace(model=model), method="boole")
        expected = afresh.step(x, u_prev=inputs[-1])
        inputs.append(controller.step(x, model=model))
        assert inputs[-1] == pytest.approx(expected, abs=1e-5)
        x = model.A @ x + model.B @ inputs[-1] + model.Bw @ rng.normal(0, 1.5, 1)
    assert 0.019 < np.abs(np.diff(inputs, axis=0)).max() <= 0.02
    assert controller.problem.model is model


def test_the_estimate_carries_over_and_each_step_is_predicted_by_its_own_model():
    problem = integrator(w_cov=0.1, sensor=smpc.Sensor(v_cov=0.2), x0_cov=0.3)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.reset(1)
    mean, P, applied = 1.0, 0.3, None
    for measurement, a, b, w_cov in [(0.8, 1, 1, 0.1), (0.1, 0.5, 2, 0.4), (-0.3, 1.2, 0.3, 0.01)]:
        u = controller.step(measurement, model=smpc.Model(a, b, w_cov=w_cov), u_prev=applied)
        mean, P = mean + P / (P + 0.2) * (measurement - mean), P * 0.2 / (P + 0.2)
        assert controller.estimate == pytest.approx(mean)
        applied = u.item() + 0.1
        mean, P = a * mean + b * applied, a**2 * P + w_cov
        assert controller.plan.x_std[1] == pytest.approx(np.sqrt(P))


def test_a_new_model_that_varies_counts_from_now():
    controller = smpc.RecedingHorizonController(integrator(horizon=2), method="boole")
    for _ in range(3):
        controller.step(0)
    controller.step(0, model=smpc.Model(1, 1, w_cov=np.reshape([4, 5], (2, 1, 1))))
    assert controller.plan.x_std[1:, 0] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("fast", "model must be"),
        (smpc.Model(np.eye(2), [1, 1], w_cov=1), "model must have the states"),
        (smpc.Model(1, 1, noise=smpc.Autoregressive(0.5, 1)), "same order"),
    ],
)
def test_a_model_that_does_not_fit_leaves_the_controller_as_it_was(model, message):
    problem = integrator()
    controller = smpc.RecedingHorizonController(problem, method="boole")
    with pytest.raises(smpc.InputError, match=message):
        controller.step(1, model=model)
    with pytest.raises(smpc.InputError, match="x must be"):
        controller.step([1, 2], model=smpc.Model(0.5, 1, w_cov=1))
    assert controller.problem is problem


@pytest.mark.parametrize(
    "kind", [smpc.OpenLoopController, smpc.MissionController, smpc.TubeController]
)
def test_a_promise_for_the_run_is_for_one_model(kind):
    with pytest.raises(smpc.InputError, match=r"model= in step.*RecedingHorizonController"):
        kind(integrator(feedback=0.5), method="boole").step(0, model=smpc.Model(0.5, 1, w_cov=1))


@pytest.mark.parametrize("method", ["tree", "boole", "spectral"])
@pytest.mark.parametrize("A", [0, 0.3, 1])
def test_the_number_of_random_rows_may_change_from_step_to_step(A, method):
    w_cov = np.array([0, 0, 1, 1, 1, 1, 1, 0, 0, 0, 1, 1]) * 0.01
    problem = smpc.Problem(
        smpc.Model(A, 1, w_cov=w_cov.reshape(-1, 1, 1)),
        horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method=method)
    for step in range(8):
        controller.step(-1.0)
        from_now = smpc.Model(A, 1, w_cov=np.r_[w_cov[step:], 0.01].reshape(-1, 1, 1))
        fresh = smpc.OpenLoopController(problem.replace(model=from_now), method=method).solve(-1.0)
        assert controller.plan.cost == pytest.approx(fresh.cost, rel=3e-3)
