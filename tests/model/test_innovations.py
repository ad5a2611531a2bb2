"""Models whose measurement's noise also drives the state, as identification packages give them."""

import numpy as np
import pytest
from scipy import stats

import smpc
from tests.support import CONTROLLERS, assert_not_below, restarted

A, B, K, DEVIATION = 0.9, 0.1, 0.5, 0.2
EXACT = smpc.Sensor(v_cov=1e-10)


def innovations(**changes):
    model = smpc.Model(A, B, 1, Bw=K, Dw=1, w_cov=DEVIATION**2, **changes)
    return smpc.Problem(
        model, horizon=5, R=1e-3, output_weight=1, y_ref=2, y_max=1, confidence=0.9, scope="step",
        sensor=EXACT, x0_cov=0, feedback="lqr",
    )  # fmt: skip


def as_a_state(problem):
    """The same, with the present noise written as a state by hand."""
    delays = problem.model.delays
    model = smpc.Model(
        [[A, K], [0, 0]], [B, 0], [1, 1], Bw=[0, 1], w_cov=DEVIATION**2, delays=delays
    )
    return problem.replace(model=model, Q=0, x0_cov=[0, DEVIATION**2])


def test_the_prediction_is_the_innovations_predictor():
    controller = smpc.RecedingHorizonController(innovations().replace(feedback=None))
    controller.reset(0)
    u = controller.step(0.3).item()
    assert controller.plan.y[1, 0] == pytest.approx(B * u + K * 0.3, abs=1e-6)
    expected = DEVIATION * np.sqrt([1, 1 + K**2, 1 + K**2 + (A * K) ** 2])
    assert controller.plan.y_std[1:4, 0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("delays", [None, 2])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_it_takes_the_steps_of_the_model_with_that_noise_as_a_state(kind, delays):
    problem = innovations(delays=delays).replace(y_max=3, scope="horizon")
    own, by_hand = kind(problem, method="boole"), kind(as_a_state(problem), method="boole")
    own.reset(0)
    by_hand.reset([0, 0])
    for y in (0, 0.5, 0.4, 1.1):
        own = restarted(own, kind(problem, method="boole"))
        assert own.step(y) == pytest.approx(by_hand.step(y), abs=1e-3)


@pytest.mark.parametrize("in_c", [False, True])
def test_a_plain_loop_breaks_the_limit_as_often_as_allowed(in_c, tmp_path):
    controller = smpc.RecedingHorizonController(innovations(), method="boole")
    if in_c:
        controller = smpc.export_c(controller, tmp_path, name="innovations").load()
    controller.reset(0)
    x, outputs = 0.0, []
    for e in np.random.default_rng(0).normal(0, DEVIATION, 3000):
        outputs.append(x + e)
        x = A * x + B * controller.step(x + e).item() + K * e
    assert np.mean(np.less_equal(outputs, 1)) == pytest.approx(0.9, abs=0.015)
    assert np.mean(outputs[9:]) == pytest.approx(1 - DEVIATION * stats.norm.ppf(0.9), abs=0.015)


def test_simulate_gives_the_controller_the_noise_in_its_readings():
    controller = smpc.RecedingHorizonController(innovations(), method="boole")
    runs = smpc.simulate(controller, 0, runs=40, steps=50, seed=0, keep_trajectories=True)
    assert runs.y[:, 5:].std() == pytest.approx(DEVIATION, rel=0.04)
    assert_not_below(np.mean(runs.y[:, 5:] <= 1), 1800, 0.9)


def test_noise_that_is_correlated_with_it_keeps_its_correlation():
    cov = np.array([[0.04, 0.03], [0.03, 0.09]])
    model = smpc.Model(A, B, 1, Bw=[[1, 0]], Dw=[[0, 1]], w_cov=cov)
    controller = smpc.RecedingHorizonController(innovations().replace(model=model, feedback=None))
    controller.reset(0)
    u = controller.step(0.3).item()
    assert controller.plan.y[1, 0] == pytest.approx(B * u + 0.3 * 0.03 / 0.09, abs=1e-6)
    assert controller.plan.y_std[1, 0] ** 2 == pytest.approx(0.04 - 0.03**2 / 0.09 + 0.09, rel=1e-6)


@pytest.mark.parametrize("keyword", ["w_mean", "w_prev"])
def test_the_sensors_noise_has_no_forecast_and_no_meter_but_a_load_has(keyword):
    model = smpc.Model(
        A, B, 1, Bw=[[1, K]], Dw=[[0, 1]], w_cov=[0, DEVIATION**2], disturbances=["load", "e"]
    )
    controller = smpc.RecedingHorizonController(innovations().replace(model=model))
    controller.reset(0)
    with pytest.raises(smpc.InputError, match=f"{keyword} cannot have e: "):
        controller.step(0, **{keyword: {"e": 0.1}})
    u = controller.step(0, **{keyword: {"load": 0.1}}).item()
    assert controller.plan.y[1, 0] == pytest.approx(B * u + 0.1 * (keyword == "w_mean"), abs=1e-6)
