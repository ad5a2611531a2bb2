"""`w_prev`: a metered disturbance."""

import casadi
import control
import numpy as np
import pandas as pd
import pytest

import smpc
from tests.support import assert_not_below, one_in, restarted

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

POLE, NEW = 0.9, 0.3
STATIONARY = NEW / np.sqrt(1 - POLE**2)
PLANNERS = [
    smpc.OpenLoopController,
    smpc.RecedingHorizonController,
    smpc.MissionController,
    smpc.AdaptiveController,
]
REPLANNERS = PLANNERS[1:]


def house(is_nonlinear=False, mean=0.0, **changes):
    """The grid supplies u and a load, which the battery's charge does not show."""
    noise = smpc.Autoregressive(POLE, NEW**2, mean=mean)
    if is_nonlinear:
        x, u, w = map(casadi.SX.sym, "xuw")
        model = smpc.NonlinearModel(x, u, w=w, next_state=0.5 * x + u, y=u + w, noise=noise)
    else:
        model = smpc.Model(0.5, 1, 0, 1, Bw=0, Dw=1, noise=noise)
    arguments = {"horizon": 4, "Q": 1, "R": 0.1, "y_max": 3, "confidence": 0.8}
    return smpc.Problem(model, hold_last_input=False, **arguments | changes)


@pytest.mark.parametrize(
    ("kind", "is_nonlinear"),
    [(kind, False) for kind in PLANNERS] + [(kind, True) for kind in PLANNERS[:2]],
)
def test_the_forecast_and_its_spread_are_the_conditional_ones(kind, is_nonlinear):
    controller = kind(house(is_nonlinear, mean=0.25), method="boole")
    controller.step(0, x_ref=20, w_mean=[1, 2, 3, 2], w_prev=2.25)
    plan, decay = controller.plan, POLE ** np.arange(1, 5)
    assert plan.y[:4, 0] - plan.u[:, 0] == pytest.approx(np.array([1, 2, 3, 2]) + 0.25 + decay)
    assert plan.y_std[:4, 0] == pytest.approx(STATIONARY * np.sqrt(1 - decay**2))


@pytest.mark.parametrize("kind", REPLANNERS)
def test_a_reading_is_compared_with_the_forecast_of_its_own_step(kind):
    controller, forecast = kind(house(), method="boole"), np.array([1.0, 2, 0, 1, 1, 1, 1])

    def step(time, **more):
        if time == 0 or kind is not smpc.MissionController:
            more["w_mean"] = forecast[time : time + 4]
        controller.step(0, **more)
        plan = controller.plan
        return plan.y[0, 0] - plan.u[0, 0] - forecast[time], plan.y_std[0, 0]

    assert step(0) == pytest.approx((0, STATIONARY))
    assert step(1, w_prev=1.5) == pytest.approx((POLE * 0.5, NEW))
    controller = restarted(controller, kind(house(), method="boole"))
    same = {} if kind is smpc.MissionController else {"model": house().model}
    assert step(2, w_prev=1.0, **same) == pytest.approx((-POLE, NEW))
    assert step(3, w_prev=np.nan) == pytest.approx((-(POLE**2), NEW * np.hypot(1, POLE)))


@pytest.mark.parametrize("given", [[2, np.nan], {"load": 2}, pd.Series({"load": 2.0})])
def test_one_meter_tells_of_a_second_disturbance_that_is_correlated_with_it(given):
    noise = smpc.Autoregressive(0.5, 0.75 * np.array([[1, 0.6], [0.6, 1]]))
    model = smpc.Model(0, 1, 0, Bw=[[0, 0]], Dw=[0, 1], noise=noise, disturbances=["load", "sun"])
    controller = smpc.OpenLoopController(smpc.Problem(model, horizon=2, Q=1, R=1), method="boole")
    plan = controller.solve(0, w_prev=given)
    assert plan.y[0] == pytest.approx(0.5 * 0.6 * 2)
    assert plan.y_std[0] ** 2 == pytest.approx(0.25 * 0.64 + 0.75)
    y = smpc.simulate(controller, 0, runs=50_000, seed=0).y
    assert y.mean(axis=0) == pytest.approx(plan.y, abs=0.015)
    assert y.std(axis=0) == pytest.approx(plan.y_std, rel=0.015)
    again = restarted(controller, smpc.OpenLoopController(plan.problem, method="boole")).plan
    assert again.y_std == pytest.approx(plan.y_std)


@pytest.mark.parametrize("cov", [np.zeros((2, 2)), np.diag([0, 1e-4]), np.full((2, 2), 1e-4)])
def test_a_reading_that_the_noise_cannot_give_decays_in_the_runs_as_in_the_plan(cov):
    noise = smpc.Autoregressive(0.5, cov)
    model = smpc.Model(0, 1, [[0], [0]], Bw=[[0, 0]], Dw=np.eye(2), noise=noise)
    controller = smpc.OpenLoopController(smpc.Problem(model, horizon=3, Q=1, R=1), method="boole")
    plan = controller.solve(0, w_prev=[2, -1])
    expected = np.outer(0.5 ** np.arange(1, 5), [2, -1])
    assert plan.y == pytest.approx(expected)
    y = smpc.simulate(controller, 0, runs=1000, seed=0).y
    assert y.mean(axis=0) == pytest.approx(expected, abs=2e-3)


def test_a_metered_disturbance_with_a_dead_time_is_cancelled_before_it_arrives():
    model = smpc.Model(0.5, 1, w_cov=1, delays={"w[0]": 2})
    problem = smpc.Problem(model, horizon=4, Q=1, R=1e-9)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    blind, informed = (
        smpc.simulate(controller, 0, runs=1, steps=30, seed=0, **more)
        for more in ({}, {"w_prev": 0.5})
    )
    assert blind.y[0, 2:].std() > 0.5
    assert informed.y[0, 2:] == pytest.approx(0, abs=1e-6)


def test_behind_a_sensor_the_estimate_is_that_of_a_filter_which_knows_the_disturbance():
    model = smpc.Model(0.9, 1, noise=smpc.Autoregressive(0, 1.0))
    problem = smpc.Problem(model, horizon=3, Q=1, R=1, sensor=smpc.Sensor(v_cov=0.5), x0_cov=2)
    controller, rng = (
        smpc.RecedingHorizonController(problem, method="boole"),
        np.random.default_rng(0),
    )
    controller.reset(0)
    mean, variance, w = 0.0, 2.0, None
    for _ in range(6):
        measured, gain = rng.normal(), variance / (variance + 0.5)
        u = controller.step(measured, w_prev=w)
        mean, variance = mean + gain * (measured - mean), (1 - gain) * variance
        assert controller.estimate == pytest.approx(mean)
        assert controller.plan.x_std[0] ** 2 == pytest.approx(variance)
        w = rng.normal()
        mean, variance = 0.9 * mean + u.item() + w, 0.81 * variance


def test_a_meter_adds_nothing_to_a_state_that_shows_the_disturbance():
    model = smpc.Model(
        [[0.9, 0.1], [0, 0.5]], [0, 1], Bw=[1, 0.3], noise=smpc.Autoregressive(0.8, 1)
    )
    problem = smpc.Problem(model, horizon=3, Q=1, R=1)
    first, second = (smpc.RecedingHorizonController(problem, method="boole") for _ in range(2))
    x, w = np.zeros(2), np.nan
    for new in np.random.default_rng(0).normal(size=6):
        u = first.step(x)
        assert second.step(x, w_prev=w) == pytest.approx(u)
        x, w = model.A @ x + model.B @ u + model.Bw[:, 0] * new, new


@pytest.mark.parametrize(("kind", "runs"), one_in(2, [(PLANNERS[0], 100_000), (PLANNERS[2], 2000)]))
def test_the_promise_holds_given_the_reading(kind, runs):
    controller = kind(house(horizon=3), method="boole")
    result = smpc.simulate(controller, 0, runs=runs, seed=0, x_ref=20, w_prev=1.5)
    assert_not_below(result.safe_rate, runs, 0.8)
    assert result.safe_rate < 0.88
    load = result.y[:, 0, 0] - result.u[:, 0, 0]
    assert (load.mean(), load.std()) == pytest.approx((1.5 * POLE, NEW), abs=0.02)


def test_the_adaptive_controller_judges_a_metered_output_and_holds_its_rate():
    controller = smpc.AdaptiveController(house(scope="step"), method="boole", pace=0.05)
    rng, x, w, safe = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(1500):
        u = controller.step(x, x_ref=20, w_prev=w).item()
        x, w = 0.5 * x + u, POLE * w + rng.normal(0, 2 * NEW)
        safe.append(u + w <= 3)
    assert controller.rate == pytest.approx(np.mean(safe[1:-1]), abs=1e-9)
    assert controller.rate == pytest.approx(0.8, abs=0.015)
    assert not controller.by_limit["y_max of y[0]"].is_estimated


def test_a_block_takes_it_as_a_signal():
    controller = smpc.RecedingHorizonController(house(), method="boole")
    signals = np.random.default_rng(0).normal(size=(3, 5))
    block = controller.to_iosystem(signals=["w_prev", "w_mean"], x_ref=20)
    response = control.input_output_response(block, np.arange(5), signals)
    expected = [controller.step(x, w_prev=w, w_mean=m, x_ref=20).item() for x, w, m in signals.T]
    assert np.ravel(response.outputs) == pytest.approx(expected, abs=1e-5)
    assert block.output(3, response.states[:, 3], signals[:, 3] + 1e-12) == pytest.approx(
        expected[3], abs=1e-5
    )


def test_a_promise_that_was_made_without_it_refuses_it():
    sensor = {"sensor": smpc.Sensor(1, v_cov=1), "x0_cov": 1}
    played = smpc.OpenLoopController(house(), method="boole")
    mission = smpc.MissionController(house(**sensor), method="boole")
    mission.reset(0)
    played.solve(0)
    for controller in (played, mission, smpc.TubeController(house(), method="boole")):
        with pytest.raises(smpc.InputError, match=r"cannot take w_prev.*RecedingHorizonController"):
            controller.step(0, w_prev=1)
        assert np.isfinite(controller.step(0, w_prev=np.nan))


@pytest.mark.parametrize("value", [[1, 2], np.inf, "high", {"load": 1}, {"w[0]": [1, 2]}])
def test_a_bad_reading_is_named(value):
    with pytest.raises(smpc.InputError, match="w_prev"):
        smpc.RecedingHorizonController(house(), method="boole").step(0, w_prev=value)


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_meter_tells_of_a_correlated_white_noise_that_is_on_its_way(is_nonlinear):
    """Given a = 2, b is 1.8 ± √0.19, and it arrives together with a tenth of the next a."""
    noise = {"w_cov": [[1, 0.9], [0.9, 1]], "disturbances": ["a", "b"], "delays": {"b": 1}}
    model = smpc.Model(A=0.8, B=1, Bw=[[0.1, 1]], **noise)
    if is_nonlinear:
        x, u, w = casadi.SX.sym("x"), casadi.SX.sym("u"), casadi.SX.sym("w", 2)
        model = smpc.NonlinearModel(x, u, w=w, next_state=0.8 * x + u + 0.1 * w[0] + w[1], **noise)
    problem = smpc.Problem(model, horizon=1, Q=1, R=0.01, y_max=0, confidence=0.9)
    plan = smpc.OpenLoopController(problem, method="boole").solve(0, x_ref=1, w_prev={"a": 2})
    assert plan.u.item() == pytest.approx(-1.8 - 1.281552 * np.sqrt(0.19 + 0.01), abs=1e-4)


def test_offset_free_takes_the_reading_as_the_forecast():
    model = smpc.Model(A=0.9, B=1, Bw=-1, noise=smpc.Autoregressive(0.5, 0.01))
    problem = smpc.Problem(model, horizon=15, Q=1, R=1, y_max=5, confidence=0.9, offset_free=True)
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), np.zeros(1)
    with pytest.raises(smpc.InputError, match=r"w_prev with offset_free.*Use w_mean"):
        controller.step(x, x_ref=1, w_prev=0.2)
    for _ in range(60):
        x = 0.9 * x + controller.step(x, x_ref=1, w_mean=0.2) - 0.2
    assert x.item() == pytest.approx(1, abs=1e-3)
