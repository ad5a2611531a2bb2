"""An uncertain parameter's estimate, in a run that does not go as the filter expects."""

import casadi
import control
import numpy as np
import pytest

import smpc
from tests.planning.test_uncertain_parameters import START, stirred_tank, tank_step
from tests.support import one_in, restarted

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
X, U, MASS = (casadi.SX.sym(name) for name in ("speed", "force", "mass"))
KINDS = [smpc.RecedingHorizonController, smpc.AdaptiveController]


def cart(has_sensor):
    model = smpc.NonlinearModel(
        X, U, derivative=(U - X) / MASS, w_cov=0.01**2, dt=0.5, p=MASS, p_mean=6, p_cov=1
    )
    sensor = {"sensor": smpc.Sensor(v_cov=0.01**2), "x0_cov": 1e-4} if has_sensor else {}
    return smpc.Problem(model, horizon=6, Q=1, R=1e-3, u_min=-5, u_max=5, **sensor)


def masses(problem, true_mass, steps, kind=KINDS[0], reading=lambda step, x: x, missed=()):
    """The estimates of a run that chases a square wave."""
    controller = kind(problem.replace(y_max=9, confidence=0.9))
    fresh = kind(controller.problem)
    controller.reset(0)
    rng, x, u, estimates = np.random.default_rng(0), 0.0, 0.0, []
    for step in range(steps):
        if step not in missed:
            noise = rng.normal(0, 0.01) * (problem.sensor is not None)
            u = controller.step(reading(step, x + noise), x_ref=(-1) ** (step // 5)).item()
            controller = restarted(controller, fresh) if step % 4 == 0 else controller
        x = u + (x - u) * np.exp(-0.5 / true_mass(step)) + rng.normal(0, 0.01)
        estimates.append(controller.parameters["mass"])
    return np.array(estimates).T


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_sensor", [False, True])
@pytest.mark.parametrize("mass", [0.4, 2, 20])
def test_a_truth_far_from_the_prior_is_reached_without_a_leap_past_it(mass, has_sensor, kind):
    means, deviations = masses(cart(has_sensor), lambda step: mass, 25, kind)
    assert means.min() > 0.8 * min(mass, 6)
    assert means[-1] == pytest.approx(mass, rel=0.15)
    assert abs(means[-1] - mass) < 5 * deviations[-1]


@pytest.mark.parametrize("has_sensor", one_in(2, [False, True]))
@pytest.mark.parametrize("false", one_in(2, [-127, 0.5, 85]))
def test_one_false_reading_leaves_it_where_it_was(false, has_sensor):
    def reading(step, x):
        return false if step == 13 else x

    means, _ = masses(cart(has_sensor), lambda step: 4, 24, reading=reading)
    assert means[13:] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("has_sensor", [False, True])
@pytest.mark.slow
def test_it_recovers_from_missed_steps_and_follows_a_change(has_sensor):
    problem = cart(has_sensor)
    means, _ = masses(problem, lambda step: 4 if step < 30 else 8, 70, missed=(1, 2, 3))
    assert means[[29, 69]] == pytest.approx([4, 8], rel=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_under_an_operators_inputs_the_estimate_is_that_of_least_squares(kind):
    gain = casadi.SX.sym("gain")
    model = smpc.NonlinearModel(
        X, U, next_state=0.8 * X + gain * U, p=gain, p_mean=1, p_cov=0.3**2, w_cov=0.01**2
    )
    problem = smpc.Problem(model, horizon=4, Q=1, R=0.1, x_ref=1, y_max=3, confidence=0.9)
    controller = kind(problem, method="boole")
    applied = np.array([0.5, -0.5, 0.2, -0.7])
    noise = np.random.default_rng(0).normal(0, 0.01, 4)
    x = 0.0
    controller.step(x)
    for u, w in zip(applied, noise, strict=True):
        x = 0.8 * x + 1.4 * u + w
        controller = restarted(controller, kind(problem, method="boole"))
        controller.step(x, u_prev=u)
    precision = 1 / 0.3**2 + applied @ applied / 0.01**2
    mean = (1 / 0.3**2 + applied @ (1.4 * applied + noise) / 0.01**2) / precision
    assert controller.parameters["gain"] == pytest.approx((mean, precision**-0.5), rel=1e-4)


def test_the_filter_takes_the_slope_and_the_noise_of_the_input_that_was_applied():
    w = casadi.SX.sym("w")
    model = smpc.NonlinearModel(X, U, next_state=U * (X + w), w=w, w_cov=0.2**2)
    problem = smpc.Problem(model, horizon=3, Q=1, R=1, sensor=smpc.Sensor(v_cov=0.01), x0_cov=0.01)
    controller = smpc.RecedingHorizonController(problem)
    controller.reset(1)
    controller.step(1)
    controller.step(2.5, u_prev=2)
    variance = 2**2 * (0.005 + 0.2**2)
    assert controller.estimate == pytest.approx(2 + 0.5 * variance / (variance + 0.01))


def test_an_open_loops_filter_corrects_for_another_input_by_the_gain_that_it_has_learnt():
    gain = casadi.SX.sym("gain")
    model = smpc.NonlinearModel(X, U, next_state=gain * U, p=gain, p_mean=1, p_cov=0.1, w_cov=1e-8)
    problem = smpc.Problem(
        model, horizon=4, Q=1, R=0.1, x_ref=1, sensor=smpc.Sensor(v_cov=1e-8), x0_cov=1e-8
    )
    controller = smpc.OpenLoopController(problem)
    controller.reset(0)
    u = controller.step(0)
    controller.step(1.4 * u)
    controller.step(np.nan, u_prev=3)
    assert controller.estimate == pytest.approx(1.4 * 3, rel=1e-3)


@pytest.mark.slow
def test_the_stirred_tanks_kinetics_outlast_a_reading_of_zero():
    deviations = np.array([1e-3, 1e-3, 0.02, 0.02])
    controller = smpc.RecedingHorizonController(stirred_tank(w_cov=deviations**2), method="boole")
    x = START
    for step, w in enumerate(np.random.default_rng(0).normal(0, deviations, (12, 4))):
        u = controller.step(x * [1, 1, step != 3, 1], x_ref=[0, 0.6, 0, 0])
        x = tank_step(x, u[:, None], 0.97, 1.06)[:, 0] + w
    assert [mean for mean, _ in controller.parameters.values()] == pytest.approx([0.97, 1.06], 0.01)


def test_a_parameter_of_a_part_of_an_interconnection():
    lag = control.nlsys(
        lambda t, x, u, p: (u - x) / p["tau"], states=1, inputs="u", outputs="v", params={"tau": 3}
    )
    gain = control.nlsys(None, lambda t, x, u, p: p["k"] * u, inputs="v", outputs="y")
    whole = control.interconnect([lag, gain], inputs="u", outputs="y", params={"k": 2})
    model = smpc.NonlinearModel.from_control(whole, dt=1, w_cov=0, uncertain={"tau": 0.3, "k": 0.1})
    assert model.p_mean == pytest.approx([3, 2])
