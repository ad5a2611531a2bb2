"""A series in a Problem counts from the start of the run, and one given to step from now."""

import control
import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, integrator, one_in, restarted, solve

N, STEPS = 4, 12
ENDLESS = [smpc.RecedingHorizonController, smpc.TubeController, smpc.AdaptiveController]
WAVE = np.sin(np.arange(9.0))
SERIES = {
    "y_max": 0.6 + 0.2 * WAVE,
    "y_min": np.where(WAVE > 0.5, 0.4, -3),
    "u_max": 0.6 + 0.1 * WAVE,
    "du_max": 0.3 + 0.1 * WAVE,
    "x_ref": 0.3 * WAVE,
    "u_ref": WAVE,
    "y_ref": 0.3 * WAVE,
    "w_mean": 0.05 * WAVE,
    "u_price": WAVE,
    "y_price": WAVE,
}


def room(D=0.0, **changes):
    model = smpc.Model(0.7, 1, 1, D, w_cov=0.01**2)
    arguments = {"horizon": N, "Q": 1, "R": 0.5, "output_weight": 1, "confidence": 0.9}
    limits = {"y_min": -3, "y_max": 3, "u_max": 3, "du_max": 3}
    pull = {"x_ref": 0, "y_ref": 0} if "y_min" in changes else {"x_ref": 2, "y_ref": 2}
    return smpc.Problem(model, **arguments | limits | pull | changes)


def held(series, start, count):
    return series[np.minimum(np.arange(start, start + count), len(series) - 1)]


def loop(controller, steps=STEPS, told=lambda t: {}, fresh=None):
    x, inputs = 0.0, []
    for t in range(steps):
        inputs.append(controller.step(x, **told(t)).item())
        x = 0.7 * x + inputs[-1]
        if fresh:
            controller = restarted(controller, fresh())
    return np.array(inputs)


@pytest.mark.parametrize("kind", one_in(2, ENDLESS))
@pytest.mark.parametrize("D", [0, 0.3])
@pytest.mark.parametrize("name", SERIES)
def test_a_schedule_is_its_previews_given_to_each_step(name, D, kind):
    series = SERIES[name]
    stated = kind(room(D, **{name: series}), method="boole")
    told = kind(room(D, **{name: series[0]}), method="boole")
    rows = N + 1 if D and name.startswith("y") else N
    expected = loop(told, told=lambda t: {name: held(series, t, rows)})
    assert loop(stated) == pytest.approx(expected, abs=2e-3)
    constant = loop(kind(room(D, **{name: series[0]}), method="boole"))
    assert np.abs(constant - expected).max() > 0.01


@pytest.mark.parametrize("kind", ENDLESS)
def test_a_schedule_keeps_its_time_in_every_way_of_running(kind):
    def fresh():
        return kind(room(y_max=SERIES["y_max"], u_price=WAVE), method="boole")

    expected = loop(fresh())
    assert loop(fresh(), fresh=fresh) == pytest.approx(expected, abs=1e-4)
    quiet = smpc.simulate(fresh(), 0, runs=1, steps=STEPS, plant=smpc.Model(0.7, 1, w_cov=0))
    assert quiet.u.ravel() == pytest.approx(expected, abs=1e-4)
    block = control.input_output_response(
        fresh().to_iosystem(), np.arange(STEPS), quiet.x[0, :-1, 0]
    )
    assert np.ravel(block.outputs) == pytest.approx(expected, abs=1e-4)
    again = fresh()
    loop(again, steps=5)
    again.reset()
    assert loop(again) == pytest.approx(expected, abs=1e-4)


def test_a_schedule_keeps_its_time_under_a_new_model():
    def fresh():
        return smpc.RecedingHorizonController(room(y_max=SERIES["y_max"]), method="boole")

    def told(t):
        return {"model": smpc.Model(0.7, 1, w_cov=0.01**2 + 1e-14 * t)} if t % 3 == 2 else {}

    assert loop(fresh(), told=told, fresh=fresh) == pytest.approx(loop(fresh()), abs=1e-4)


@pytest.mark.parametrize("kind", ENDLESS)
def test_a_limit_that_begins_beyond_the_first_horizon_arrives_and_its_last_row_holds(kind):
    comfort = np.r_[np.full(8, -np.inf), 20.0]
    model = smpc.Model(0.9, 1, w_cov=0.05**2)
    problem = smpc.Problem(model, horizon=5, Q=1e-3, R=1, y_min=comfort, confidence=0.95)
    runs = smpc.simulate(kind(problem, method="boole"), 17, runs=5, steps=30, seed=0)
    assert runs.y[:, 3].max() < 19
    assert np.median(runs.y[:, 9:]) == pytest.approx(20.2, abs=0.2)
    np.testing.assert_array_equal(runs.safe[:, 8:], runs.y[:, 9:, 0] >= 20)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_what_step_is_given_takes_the_place_of_the_schedule(kind):
    stated = kind(room(y_max=SERIES["y_max"]), method="boole")
    plain = kind(room(y_max=1), method="boole")
    assert stated.step(0, y_max=1) == pytest.approx(plain.step(0), abs=1e-4)


def test_a_mission_counts_a_series_from_now():
    mission = smpc.MissionController(integrator(1e-8, horizon=4, R=1e-6), method="boole")
    x = mission.step(0, x_ref=[1, 2, 3, 4])
    x = x + mission.step(x)
    x = x + mission.step(x, x_ref=[7, 8])
    assert x == pytest.approx(7, abs=1e-3)
    assert x + mission.step(x) == pytest.approx(8, abs=1e-3)


def test_one_plan_takes_the_first_rows_of_a_longer_schedule():
    plan = solve(integrator(0, horizon=3, R=1e-6, x_ref=9, y_max=[1, 2, 3, -5, -5]), 0)
    assert plan.y[1:, 0] == pytest.approx([1, 2, 3], abs=1e-4)


@pytest.mark.parametrize("name", ["y_max", "y_soft_max", "y_ref"])
def test_every_series_of_an_output_with_feedthrough_counts_with_the_input(name):
    more = {"y_max": {}, "y_soft_max": {"y_soft_price": 99}, "y_ref": {"output_weight": 1e6}}
    model = smpc.Model(A=0, B=0, C=0, D=1, w_cov=0)
    problem = smpc.Problem(
        model, horizon=4, Q=0, R=1, u_ref=9, confidence=0.9, **{name: [1, 2, 3, 4]}, **more[name]
    )
    assert solve(problem, 0).u.ravel() == pytest.approx([1, 2, 3, 4], abs=1e-3)


def test_the_c_has_no_clock_and_says_what_to_do(tmp_path):
    controller = smpc.RecedingHorizonController(room(y_max=SERIES["y_max"]), method="boole")
    with pytest.raises(smpc.InputError, match=r"schedule of y_max.*y_max= in export_c"):
        smpc.export_c(controller, tmp_path, name="it")
    compiled = smpc.export_c(controller, tmp_path, name="it", y_max=1).load()
    previewed = loop(compiled, told=lambda t: {"y_max": held(SERIES["y_max"], t, N)})
    assert previewed == pytest.approx(loop(controller), abs=2e-3)


@pytest.mark.parametrize("name", ["x_ref", "u_price", "y_price", "y_max", "w_mean"])
def test_an_open_loop_takes_the_rows_that_are_left_up_to_the_last(name):
    series = np.array([0.1, 0.2, 0.3, 0.4])
    controller = smpc.OpenLoopController(integrator(horizon=4, y_max=9), method="boole")
    inputs = [controller.step(0, **{name: series[t:]}) for t in range(4)]
    assert np.array_equal(inputs, controller.plan.u)
