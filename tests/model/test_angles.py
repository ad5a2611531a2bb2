"""Readings that wrap, against the same run with readings that do not."""

import casadi
import control
import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, one_in, restarted

A, B = np.array([[1, 1], [0, 0.7]]), np.array([0, 0.5])


def wrapped(angle, low=-180):
    return (angle - low) % 360 + low


def ship(form="states", **arguments):
    names = {"states": ["heading", "rate"], "outputs": ["compass"], "w_cov": [0.01, 0.01]}
    angles = {"compass" if form == "outputs" else "heading": 360}
    if form == "equations":
        x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
        return smpc.NonlinearModel(
            x, u, next_state=A @ x + B * u, y=x[0], **names, **{"angles": angles} | arguments
        )
    return smpc.Model(A, B, [1, 0], **names, **{"angles": angles} | arguments)


def problem_for(model, **changes):
    arguments = {"horizon": 12, "output_weight": 1, "R": 1, "u_min": -9, "u_max": 9}
    return smpc.Problem(model, feedback=[0.1, 0.5], confidence=0.9, **arguments | changes)


def headings(kind, problem, goal, read):
    controller, x, seen = kind(problem, method="boole"), np.array([170.0, 0]), []
    controller.reset(x)
    for w in np.random.default_rng(0).normal(0, 0.1, (12, 2)):
        reading = read(x[0]) if problem.sensor else [read(x[0]), x[1]]
        x = A @ x + B * controller.step(reading, y_ref=goal) + w
        controller = restarted(controller, kind(problem, method="boole"))
        seen.append(x[0])
    return seen


SENSORS = [None, smpc.Sensor(v_cov=0.01), smpc.Sensor([1, 0], v_cov=0.01)]


@pytest.mark.parametrize("kind", one_in(5, CONTROLLERS))
@pytest.mark.parametrize("form", ["states", "outputs", "equations"])
@pytest.mark.parametrize("sensor", SENSORS, ids=["state", "outputs", "own C"])
def test_a_ship_turns_the_short_way_across_the_wrap(sensor, form, kind):
    if form == "equations" and kind in (smpc.MissionController, smpc.TubeController):
        form = "states"
    more = {"sensor": sensor, "x0_cov": 0.01} if sensor else {}
    expected = headings(kind, problem_for(ship(form, angles=None), **more), 200, lambda x: x)
    assert expected[-1] == pytest.approx(200, abs=3)
    found = headings(kind, problem_for(ship(form), **more), -160, wrapped)
    np.testing.assert_allclose(found, expected, atol=1e-2)


def test_a_reference_that_wraps_within_the_horizon_goes_on_turning():
    turn = 170 + 3.0 * np.arange(1, 13)
    plans = [
        smpc.OpenLoopController(problem_for(model)).solve([170, 3], y_ref=y_ref)
        for model, y_ref in ((ship(angles=None), turn), (ship(), wrapped(turn)))
    ]
    np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-6)


@pytest.mark.parametrize(
    ("reading", "limits", "taken"),
    [(350, {}, -10), (-175, {"y_min": 150, "y_max": 210}, 185), (400, {"y_max": 540}, 400)],
)
@pytest.mark.parametrize("form", ["states", "outputs"])
@pytest.mark.parametrize("sensor", [None, smpc.Sensor(np.eye(2), v_cov=0.01)])
def test_a_first_reading_is_in_the_turn_of_its_limits(sensor, form, reading, limits, taken):
    controller = smpc.RecedingHorizonController(problem_for(ship(form), sensor=sensor, **limits))
    controller.step([reading, 0], y_ref=reading)
    assert controller.estimate[0] == pytest.approx(taken)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.RecedingHorizonController])
def test_simulate_counts_the_cost_the_short_way(kind):
    plain, turned = (
        smpc.simulate(kind(problem_for(model)), [x0, 0], runs=3, seed=0, y_ref=goal)
        for model, x0, goal in ((ship(angles=None), 170, 200), (ship(), 530, -160))
    )
    assert turned.cost == pytest.approx(plain.cost)


def test_a_transfer_function_and_a_block_take_radians():
    system = control.tf(1, [1, 1, 0], inputs="rudder", outputs="heading")
    model = smpc.Model.from_control(system, dt=1, w_cov=1e-6, angles="heading")
    problem = smpc.Problem(model, horizon=8, output_weight=1, R=1, sensor=smpc.Sensor(v_cov=1e-4))
    controller = smpc.RecedingHorizonController(problem)
    controller.reset([0, 0])
    readings = 0.9 * np.arange(8)
    inputs = [
        control.input_output_response(controller.to_iosystem(y_ref=3), np.arange(8), each).outputs
        for each in (readings, (readings + np.pi) % (2 * np.pi) - np.pi)
    ]
    np.testing.assert_allclose(*inputs, atol=1e-9)


@pytest.mark.parametrize(
    ("angles", "message"),
    [("u[0]", "each name in angles"), ({"heading": 0}, "heading"), ([0], "names of states")],
)
def test_bad_angles_are_named(angles, message):
    with pytest.raises(smpc.InputError, match=message):
        ship(angles=angles)


def test_the_c_is_refused(tmp_path):
    with pytest.raises(smpc.InputError, match=r"angles.*unwrap"):
        smpc.export_c(smpc.TubeController(problem_for(ship())), tmp_path, name="ship")
