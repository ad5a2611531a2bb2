"""A nonlinear model's spread: uncertain parameters, and noise that multiplies or varies."""

import casadi
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import plants
import smpc
from tests.support import assert_not_below, one_in, restarted

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

X, U, W, P = (casadi.SX.sym(name) for name in ("x", "u", "w", "load"))


def problem_for(model, **changes):
    arguments = {"horizon": 5, "Q": 1, "R": 0.1, "y_max": 3, "confidence": 0.9}
    return smpc.Problem(model, **arguments | changes)


def loaded(**changes):
    arguments = {
        "next_state": 0.9 * X + U + P,
        "p": P,
        "p_mean": 0.2,
        "p_cov": 0.1**2,
        "w_cov": 0.05**2,
    }
    return smpc.NonlinearModel(X, U, **arguments | changes)


@pytest.mark.parametrize("gain", [0.0, 0.5])
def test_a_parameter_piles_up_in_the_spread_and_is_not_fed_back(gain):
    controller = smpc.OpenLoopController(problem_for(loaded(), feedback=gain), method="boole")
    plan, powers = controller.solve(0, x_ref=9), (0.9 - gain) ** np.arange(5)
    expected = np.hypot(0.1 * np.cumsum(powers), 0.05 * np.sqrt(np.cumsum(powers**2)))
    assert plan.x_std[1:, 0] == pytest.approx(expected)
    assert (plan.x.shape, plan.gain.shape) == ((6, 1), (1, 1))
    runs = smpc.simulate(controller, 0, runs=20_000, seed=0)
    assert runs.x.std(axis=0)[1:, 0] == pytest.approx(expected, rel=0.02)
    assert runs.x.mean(axis=0) == pytest.approx(plan.x, abs=0.01)


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.AdaptiveController])
def test_a_parameter_is_learnt_as_bayes_says_through_new_models_and_restarts(kind):
    problem, x = problem_for(loaded()), 0.0
    controller, pushes = (
        kind(problem, method="boole"),
        np.random.default_rng(0).normal(0.35, 0.05, 8),
    )
    assert controller.parameters == {"load": pytest.approx((0.2, 0.1))}
    for push in pushes[:5]:
        x = 0.9 * x + controller.step(x).item() + push
        controller = restarted(controller, kind(problem, method="boole"))
    for push in pushes[5:]:
        x = 0.9 * x + controller.step(x, model=loaded(p_mean=-1)).item() + push
    controller.step(x)
    precision = 1 / 0.1**2 + 8 / 0.05**2
    mean = (0.2 / 0.1**2 + pushes.sum() / 0.05**2) / precision
    assert controller.parameters["load"] == pytest.approx((mean, precision**-0.5))
    assert controller.plan.x_std[1, 0] == pytest.approx(np.sqrt(0.05**2 + 1 / precision))
    assert f"load = {mean:.5g}" in repr(controller)


def test_a_parameter_in_a_measured_output_is_learnt_and_drawn_for_each_run():
    model = loaded(next_state=0.5 * X + U, y=X + P, w_cov=1e-6)
    problem = problem_for(model, sensor=smpc.Sensor(v_cov=1e-4), x0_cov=1e-6, y_max=1)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=8, steps=4, seed=0, x_ref=5)
    assert (runs.y - runs.x)[:, 0].std() > 0.05
    assert runs.y[:, -1] == pytest.approx(1, abs=0.04)


def stirred_tank(w_cov=0, **changes):
    model = smpc.NonlinearModel.from_control(
        plants.stirred_tank(), w_cov=w_cov, dt=0.005, u_op=[5, 0],
        uncertain={"alpha": 0.025, "beta": 0.05},
    )  # fmt: skip
    return smpc.Problem(
        model, horizon=20, Q=[0, 1, 0, 0], R=0, rate_weight=[1e-5, 2.5e-10], y_max={"T": 140},
        u_min=[5, -8500], u_max=[100, 0], confidence=0.95, **changes,
    )  # fmt: skip


def tank_step(x, u, alpha, beta):
    """The published equations on SciPy's integrator. All arguments have a last axis of runs."""

    def rates(time, state):
        (a, b, T, Tk), (F, Q), c, h = state.reshape(4, -1), u, 0.9342 * 3.01, 4032 * 0.215
        k2, k3 = (
            1.287e12 * np.exp(-9758.3 / (T + 273.15)),
            9.043e9 * np.exp(-8560 * alpha / (T + 273.15)),
        )
        heat = -(4.2 * beta * k2 * a - 11 * k2 * b - 41.85 * k3 * a**2) / c
        return np.r_[
            F * (5.1 - a) - beta * k2 * a - k3 * a**2, -F * b + beta * k2 * a - k2 * b,
            heat + F * (130 - T) + h * (Tk - T) / (10.01 * c), (Q + h * (T - Tk)) / 10,
        ]  # fmt: skip

    return solve_ivp(rates, (0, 0.005), np.ravel(x), rtol=1e-7).y[:, -1].reshape(4, -1)


START = np.array([0.8, 0.5, 134.14, 130])


@pytest.mark.parametrize("feedback", one_in(2, [None, "optimal"]))
def test_the_stirred_tank_keeps_its_promise_over_its_parameters(feedback):
    controller = smpc.OpenLoopController(stirred_tank(feedback=feedback), method="boole")
    plan, runs = controller.solve(START, x_ref=[0, 0.6, 0, 0]), 4000
    alpha, beta = np.random.default_rng(1).normal(1, [0.025, 0.05], (runs, 2)).T
    x, safe, gains = np.tile(START[:, None], runs), True, np.broadcast_to(plan.gain, (20, 2, 4))
    for step in range(20):
        u = plan.u[step][:, None] - gains[step] @ (x - plan.x[step][:, None])
        x = tank_step(x, u, alpha, beta)
        safe &= (x[2] <= 140) & ((u.T >= [5, -8500 - 1e-9]) & (u.T <= [100, 1e-9])).all(axis=1)
    assert plan.certified >= 0.95
    assert_not_below(safe.mean(), runs, plan.certified)


@pytest.mark.slow
def test_the_stirred_tanks_kinetics_are_learnt_without_false_certainty():
    problem = stirred_tank(w_cov=np.square([1e-3, 1e-3, 0.02, 0.02]))
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), START
    for w in np.random.default_rng(0).normal(0, [1e-3, 1e-3, 0.02, 0.02], (10, 4)):
        x = tank_step(x, controller.step(x, x_ref=[0, 0.6, 0, 0])[:, None], 0.95, 1.08)[:, 0] + w
    for (mean, std), true in zip(controller.parameters.values(), (0.95, 1.08), strict=True):
        assert abs(mean - true) < 3.5 * std < 0.02


@pytest.mark.parametrize(
    ("following", "gain", "square"),
    [((0.8 + W) * X + U, 0.0, 0.8**2 + 0.4**2), (0.8 * X + (1 + W) * U, 0.7, 0.1**2 + 0.28**2)],
)
def test_noise_that_multiplies_a_state_or_a_fed_back_input_is_in_the_spread(
    following, gain, square
):
    added = casadi.SX.sym("added")
    model = smpc.NonlinearModel(
        X, U, w=casadi.vertcat(W, added), next_state=following + added, w_cov=[0.4**2, 0.1**2]
    )
    problem = problem_for(model, horizon=20, y_min=-5, y_max=5, feedback=gain)
    plan = smpc.OpenLoopController(problem, method="boole").solve(0)
    assert plan.x_std[1:, 0] ** 2 == pytest.approx(
        0.01 * np.cumsum(square ** np.arange(20)), rel=2e-3
    )


@pytest.mark.parametrize("sensor", [None, smpc.Sensor(v_cov=1e-12)])
def test_a_receding_horizon_follows_the_time_axis_of_the_noise(sensor):
    w_cov = np.array([0.01] * 5 + [1.0] * 5).reshape(-1, 1, 1)
    model = smpc.NonlinearModel(X, U, next_state=0.5 * X + U, w_cov=w_cov)
    problem = problem_for(model, horizon=1, y_max=0, sensor=sensor, x0_cov=1e-6 if sensor else None)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.reset(0)
    inputs = [controller.step(0, x_ref=1).item() for _ in range(12)]
    assert inputs == pytest.approx(norm.ppf(0.1) * np.array([0.1] * 5 + [1] * 7), rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: loaded(p_cov=None), "go together"),
        (lambda: loaded(p_cov=-1), "p_cov"),
        (lambda: loaded(p_mean=[1, 2]), "p_mean"),
        (lambda: loaded(p=2 * P), "p must be a column"),
        (lambda: uncertain_tank({"gamma": 1}), "each name in uncertain"),
        (lambda: uncertain_tank({"beta": -1}), r"uncertain\['beta'\]"),
        (lambda: uncertain_tank(["beta"]), "must be a dict"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(smpc.InputError, match=message):
        build()


def uncertain_tank(uncertain):
    return smpc.NonlinearModel.from_control(
        plants.stirred_tank(), w_cov=0, dt=1, uncertain=uncertain
    )
