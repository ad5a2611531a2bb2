"""The start of a run: the inputs that are on their way, and the first reading of a sensor."""

import copy
import warnings

import control
import numpy as np
import pytest
import scipy.linalg
from scipy import special

import smpc
from tests.support import CONTROLLERS, assert_not_below, one_in, restarted, rollout, solve

ENDLESS = [smpc.RecedingHorizonController, smpc.TubeController, smpc.AdaptiveController]


def late(delay=2, horizon=8, **changes):
    model = smpc.Model(0.9, 1, w_cov=0.05**2, delays=delay, x_op=10, u_op=1)
    arguments = {"Q": 1, "R": 0.01, "y_max": 14, "confidence": 0.95}
    return smpc.Problem(model, horizon=horizon, **arguments | changes)


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("delay", [0.5, 2])
def test_a_running_plant_with_a_dead_time_needs_u_prev(kind, delay):
    controller = kind(late(delay), method="boole")
    for start in (controller.step, lambda x: smpc.simulate(controller, x, runs=1)):
        with pytest.raises(smpc.InputError, match="u_prev is missing"):
            start(12)
    # An input of 1.2 holds it at 12, and the refusals have changed nothing.
    controller.step(12, u_prev=1.2, x_ref=12, u_ref=1.2)
    assert controller.plan.y[:3, 0] == pytest.approx(12, abs=1e-4)
    controller.step(12, x_ref=12, u_ref=1.2)


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize(("sensor", "reading"), [(None, 10), (smpc.Sensor(v_cov=0.01), 10.2)])
def test_a_plant_at_its_operating_point_needs_no_u_prev(kind, sensor, reading):
    unsaid, said = (kind(late(sensor=sensor), method="boole") for _ in range(2))
    assert unsaid.step(reading) == pytest.approx(said.step(reading, u_prev=1))


def test_a_restart_before_the_first_step_does_not_invent_u_prev():
    first, second = (smpc.RecedingHorizonController(late(), method="boole") for _ in range(2))
    with pytest.raises(smpc.InputError, match="u_prev is missing"):
        restarted(first, second).step(12)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_c_needs_u_prev_too(precision, tmp_path):
    controller = smpc.RecedingHorizonController(late(), method="boole")
    compiled = smpc.export_c(controller, tmp_path, name="it", precision=precision).load()
    with pytest.raises(smpc.InputError, match="u_prev is missing"):
        compiled.step(12)
    assert compiled.step(12, u_prev=1.2) == pytest.approx(controller.step(12, u_prev=1.2), abs=1e-3)
    compiled.reset()
    assert compiled.step(10) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", [*CONTROLLERS[:3], smpc.AdaptiveController])
@pytest.mark.parametrize(("delay", "least"), [(3, 4), (3.5, 4), (6, 7)])
def test_the_least_horizon_that_the_error_names_acts(kind, delay, least):
    with pytest.raises(smpc.InputError, match=f"horizon must be at least {least} "):
        kind(late(delay, horizon=3), method="boole")
    assert kind(late(delay, horizon=least), method="boole").step(10, x_ref=11) > 1.1


def test_a_cost_that_looks_beyond_the_horizon_acts_within_the_dead_time():
    problem = late(6, horizon=3, terminal_weight="riccati")
    assert smpc.RecedingHorizonController(problem, method="boole").step(10, x_ref=11) > 1.1


def level(**changes):
    model, sensor = smpc.Model(1, 1, w_cov=0.01**2), smpc.Sensor(v_cov=0.2**2)
    arguments = {"horizon": 4, "Q": 1, "R": 0.1, "y_max": 1, "confidence": 0.8, "x_ref": 2}
    return smpc.Problem(model, sensor=sensor, **arguments | changes)


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("x0", [None, 0.3, -5])
def test_the_first_reading_decides_the_state_with_its_own_error(kind, x0):
    controller = kind(level(feedback=0.01), method="boole")
    controller.reset(x0)
    controller.step(0.3)
    assert controller.estimate == pytest.approx(0.3)
    assert controller.plan.y_std[1, 0] == pytest.approx(np.hypot(0.2, 0.01), rel=0.03)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.RecedingHorizonController])
def test_a_plan_from_the_first_reading_is_honest_and_nearly_tight(kind):
    controller, rng = kind(level(), method="tree"), np.random.default_rng(0)
    controller.step(0)
    moves = controller.plan.u + rng.normal(0, 0.01, (4, 100_000))
    rate = (rng.normal(0, 0.2, 100_000) + moves.cumsum(axis=0) <= 1).all(axis=0).mean()
    assert_not_below(rate, 100_000, controller.plan.certified)
    assert rate < 0.82


def cart(**changes):
    model = smpc.Model([[1, 0.5], [0, 0.9]], [0, 1], [1, 0], w_cov=[1e-4, 4e-3])
    arguments = {"horizon": 6, "Q": 1, "R": 0.1, "y_max": 1, "confidence": 0.8, "feedback": "lqr"}
    return smpc.Problem(model, sensor=smpc.Sensor(v_cov=0.3**2), **arguments | changes)


def test_what_the_sensor_cannot_see_comes_from_reset():
    controller = smpc.RecedingHorizonController(cart(), method="boole")
    with pytest.raises(smpc.InputError, match=r"shows only part.*reset\(x0\)"):
        controller.step(-2)
    controller.reset([7, 0.4])
    controller.step(-2)
    assert controller.estimate == pytest.approx([-2, 0.4])


def test_the_open_loop_plays_the_filter_that_its_plan_assumes():
    controller = smpc.OpenLoopController(cart(), method="boole")
    plan = controller.solve([-2, 0], x_ref=[2, 0])
    played = smpc.simulate(controller, [-2, 0], runs=200_000, seed=0)
    for runs in (played, rollout(plan, 200_000, x_ref=[2, 0])):
        np.testing.assert_allclose(runs.y.std(axis=0), plan.y_std, rtol=0.007)
        np.testing.assert_allclose(runs.u.std(axis=0), plan.u_std, rtol=0.007, atol=1e-9)


def test_the_spread_behind_a_sensor_is_exactly_that_of_the_textbook_filter():
    problem = cart(x0_cov=[0.04, 0.01])
    A, B, C, W = (getattr(problem.model, name) for name in ("A", "B", "C", "w_cov"))
    K, V, P = problem.gain, np.array([[0.3**2]]), problem.x0_cov
    # The covariance of the state and of its estimate before the reading.
    joint, y_std, u_std = scipy.linalg.block_diag(P, np.zeros((2, 2))), [], []
    for _ in range(7):
        L = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        estimate = np.hstack([L @ C, np.eye(2) - L @ C])
        y_std.append(np.sqrt(joint[0, 0]))
        u_std.append(np.sqrt(K @ (estimate @ joint @ estimate.T + L @ V @ L.T) @ K.T).item())
        of_estimate = np.vstack([-B @ K, A - B @ K])
        step = scipy.linalg.block_diag(A, np.zeros((2, 2))) + of_estimate @ estimate
        joint = step @ joint @ step.T + of_estimate @ L @ V @ L.T @ of_estimate.T
        joint[:2, :2] += W
        P = A @ (P - L @ C @ P) @ A.T + W
    plan = solve(problem, [-2, 0])
    np.testing.assert_allclose(plan.y_std[:, 0], y_std, rtol=1e-9)
    np.testing.assert_allclose(plan.u_std[:, 0], u_std[:6], rtol=1e-9)


@pytest.mark.parametrize("kind", one_in(3, ENDLESS))
def test_the_c_starts_from_the_first_reading_as_python_does(kind, tmp_path):
    controller = kind(level(feedback="lqr"), method="boole")
    compiled = smpc.export_c(controller, tmp_path, name="it").load()
    for reading in (0.3, 0.5, 0.2, 0.6):
        assert compiled.step(reading) == pytest.approx(controller.step(reading), abs=2e-3)
        assert compiled.estimate == pytest.approx(controller.estimate, abs=2e-3)


def test_one_step_from_the_first_reading_keeps_the_margin_of_the_closed_form():
    controller = smpc.RecedingHorizonController(level(horizon=1), method="boole")
    margin = special.ndtri(0.8) * np.hypot(0.2, 0.01)
    assert controller.step(0.3) == pytest.approx(1 - 0.3 - margin, abs=1e-5)


@pytest.mark.parametrize("kind", ENDLESS)
@pytest.mark.parametrize("turn", [np.eye(2), np.array([[0.6, -0.8], [0.8, 0.6]])])
def test_a_filter_that_would_ignore_an_unstable_mode_is_refused(kind, turn):
    def problem(w_cov):
        A = turn @ np.diag([1.05, 0.5]) @ turn.T
        model = smpc.Model(A, turn @ [1, 1], turn.T, Bw=turn, w_cov=w_cov)
        return smpc.Problem(
            model, horizon=5, Q=1, R=1, y_max=[9, np.inf], confidence=0.95, x0_cov=0,
            sensor=smpc.Sensor(v_cov=1e-4), feedback="lqr",
        )  # fmt: skip

    with pytest.raises(smpc.InputError, match="the sensor for a growing mode"):
        kind(problem([0, 0.01]), method="boole")
    controller = kind(problem([1e-6, 0.01]), method="boole")
    runs = smpc.simulate(controller, [0, 0], runs=1, steps=200, seed=0)
    assert np.abs(runs.y).max() < 3


@pytest.mark.parametrize("error", one_in(2, [0, 1]))
def test_an_open_loops_feedback_does_not_act_on_noise_that_its_plan_has_left_out(error):
    """Its x0 is the true state, or an earlier reading."""
    model = smpc.Model([[1, 1], [0, 1]], [0.5, 1], [0, 1], w_cov=0.01**2)
    deviations, rng = np.array([0.3, 0.02]), np.random.default_rng(0)
    problem = smpc.Problem(
        model, horizon=5, Q=[1, 0], R=0.1, x_ref=[20, 0], y_max=1, confidence=0.95, feedback="lqr",
        sensor=smpc.Sensor(np.eye(2), v_cov=deviations**2),
    )  # fmt: skip
    solved, safe = smpc.OpenLoopController(problem, method="boole"), np.ones(2000, dtype=bool)
    plan = solved.solve([0, 0])
    for run in range(2000):
        controller, x = copy.copy(solved), error * rng.normal(0, deviations)
        for _ in range(5):
            u = controller.step(rng.normal(x, deviations))
            x = rng.normal(model.A @ x + model.B @ u, 0.01)
            safe[run] &= x[1] <= 1
    assert_not_below(safe.mean(), 2000, plan.certified)
    assert not error or safe.mean() < 0.975


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_first_reading_that_is_lost_needs_x0_cov(kind):
    controller = kind(cart(), method="boole")
    controller.reset([-9, 0])
    with pytest.raises(smpc.InputError, match=r"first reading has a NaN.*x0_cov"):
        controller.step(np.nan)
    twice = smpc.Sensor([[1, 0], [1, 0]], v_cov=0.01)
    controller = kind(cart().replace(sensor=twice), method="boole")
    controller.reset([-9, 0])
    with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
        controller.step([np.nan, -3])
    assert controller.estimate == pytest.approx([-3, 0])


def test_a_block_that_started_at_rest_goes_on_from_its_state_vector():
    def block():
        return smpc.RecedingHorizonController(late(x_ref=11), method="boole").to_iosystem()

    readings = [10, 10, 10, 10.5, 10.8, 10.9]
    whole = control.input_output_response(block(), np.arange(6), readings)
    rest = control.input_output_response(block(), np.arange(3), readings[3:], whole.states[:, 3])
    assert np.ravel(rest.outputs) == pytest.approx(np.ravel(whole.outputs)[3:], abs=1e-4)
