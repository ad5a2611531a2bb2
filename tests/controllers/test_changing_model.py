"""``step(x, model=)``: a model that is known only online."""

import numpy as np
import pytest
from scipy.stats import norm

import plants
import smpc
from tests.support import integrator, restarted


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
    controller.step(1)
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
    controller = smpc.RecedingHorizonController(problem, method=method, carry_risk=False)
    for step in range(8):
        controller.step(-1.0)
        from_now = smpc.Model(A, 1, w_cov=np.r_[w_cov[step:], 0.01].reshape(-1, 1, 1))
        fresh = smpc.OpenLoopController(problem.replace(model=from_now), method=method).solve(-1.0)
        assert controller.plan.cost == pytest.approx(fresh.cost, rel=3e-3)


def one_step(model, **changes):
    """A receding horizon of one step, whose bound is exact and whose limit binds."""
    arguments = {"horizon": 1, "Q": 1, "R": 1e-6, "y_max": 0, "confidence": 0.9} | changes
    return smpc.RecedingHorizonController(smpc.Problem(model, **arguments), method="boole")


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("steps", [1, 3, 6])
def test_a_varying_model_starts_anew_each_time_it_is_given(steps, offset_free):
    day = smpc.Model(0.5, 1, w_cov=np.reshape([1, 0.25, 0.01, 0.01], (-1, 1, 1)))
    controller = one_step(day, offset_free=offset_free)
    for _ in range(steps):
        controller.step(0)
    controller.step(0, model=day)
    assert controller.plan.x_std[1] >= 1
    if not offset_free:
        assert controller.step(0, x_ref=1) == pytest.approx(-0.5 * norm.ppf(0.9), abs=1e-5)


def two_noises(names, poles, means):
    """x⁺ = u + w with a state for each of the disturbances a and b, of which w has those named."""
    Bw = [[float(name == state) for name in names] for state in "ab"]
    lags = np.array([np.diag([lag[name] for name in names]) for lag in poles])
    noise = smpc.Autoregressive(lags, 0.1**2 * np.eye(len(names)), mean=[means[n] for n in names])
    return smpc.Model(np.zeros((2, 2)), np.eye(2), Bw=Bw, noise=noise, disturbances=list(names))


@pytest.mark.parametrize("names", ["ab", "ba", "b"])
@pytest.mark.parametrize("order", [1, 2])
def test_what_was_seen_of_w_carries_over_by_name_and_in_its_own_units(names, order):
    poles, means = [{"a": 0.7, "b": 0.4}, {"a": 0.2, "b": -0.3}], {"a": -0.1, "b": 0.5}
    controller = one_step(two_noises("ab", [{"a": 0.3, "b": 0.3}] * 2, {"a": 0.2, "b": 0}))
    seen, x = np.array([[0.3, -0.2], [0.1, 0.4], [-0.2, 0.25]]), np.zeros(2)
    for w in seen:
        x = controller.step(x) + w
    u = controller.step(x, model=two_noises(names, poles[:order], means))
    for index, name in enumerate("ab"):
        past = seen[::-1, index] - means[name]
        w = means[name] + sum(poles[lag][name] * past[lag] for lag in range(order))
        assert controller.plan.x[1, index] == pytest.approx(u[index] + (w if name in names else 0))
        assert controller.plan.x_std[1, index] == pytest.approx(0.1 if name in names else 0)


def test_disturbances_that_cannot_be_matched_are_refused():
    poles, means = [dict.fromkeys("abc", 0.5)], dict.fromkeys("abc", 0)
    controller = one_step(two_noises("ab", poles, means))
    controller.step([0, 0])
    with pytest.raises(smpc.InputError, match=r"among the last one's, \['a', 'b'\]"):
        controller.step([0, 0], model=two_noises("ca", poles, means))


def test_correlated_noise_may_give_way_to_white_noise():
    controller = one_step(smpc.Model(0, 1, noise=smpc.Autoregressive(0.9, 1)))
    controller.step(3)
    controller.step(3, model=smpc.Model(0, 1, w_cov=4))
    assert controller.step(3, x_ref=1) == pytest.approx(-2 * norm.ppf(0.9), abs=1e-5)


def test_before_the_first_step_everything_is_the_new_models():
    controller = one_step(smpc.Model(0, 1, w_cov=1), y_max=99, du_max=1)
    moved = smpc.Model(0, 1, noise=smpc.Autoregressive(0.6, 0.64), u_op=5)
    assert controller.step(0, x_ref=50, model=moved) == pytest.approx(6)
    assert controller.plan.x_std[1] == pytest.approx(1)


def test_a_lost_sample_costs_later_models_nothing():
    controller = one_step(smpc.Model(0.9, 1, w_cov=0.01), sensor=smpc.Sensor(v_cov=0.01))
    controller.reset(0)
    for measurement in [0, 0, 0, np.nan]:
        controller.step(measurement)
    controller.step(0, model=smpc.Model(0.8, 1, w_cov=0.01))
    assert controller.plan.status == "optimal"
    assert controller.plan.certified >= 0.9


def test_a_running_filter_takes_a_model_on_which_it_cannot_settle():
    controller = one_step(smpc.Model(0, 1, w_cov=1), sensor=smpc.Sensor(v_cov=1))
    controller.reset(0)
    controller.step(0)
    controller.step(0, model=smpc.Model(np.reshape([2.0, 1.0], (2, 1, 1)), 1, w_cov=1))
    # The prior's variance of 1 is halved by the measurement.
    assert controller.plan.x_std[1] ** 2 == pytest.approx(4 * 0.5 + 1)


def test_white_noise_after_correlated_noise_leaves_no_doubt_about_the_state():
    correlated = smpc.Model(0.9, 1, noise=smpc.Autoregressive(0.5, 0.01))
    problem = smpc.Problem(correlated, horizon=2, Q=1, R=1, y_max=1, confidence=0.9)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.step(0)
    controller.step(0.1, model=smpc.Model(0.9, 1, w_cov=0.01))
    assert controller.plan.y_std[:, 0] == pytest.approx([0, 0.1, 0.1 * np.hypot(1, 0.9)])


def test_a_delayed_disturbance_carries_over_to_a_model_that_has_it_in_another_place():
    shared = {"A": 0.8, "B": 1, "delays": {"b": 2}}
    first = smpc.Model(Bw=[[1, 0.5]], w_cov=[0.01, 0.02], disturbances=["a", "b"], **shared)
    second = smpc.Model(Bw=[[0.5, 1]], w_cov=[0.02, 0.01], disturbances=["b", "a"], **shared)
    problem = smpc.Problem(first, horizon=6, Q=1, R=1, y_max=0.2, x_ref=1, confidence=0.9)
    kept, changed = (smpc.RecedingHorizonController(problem, method="boole") for _ in range(2))
    for step in range(6):
        given = {"u_prev": 0, "w_mean": {"b": 0.1 * step}, "w_prev": {"b": 0.1 * step - 0.05}}
        u = changed.step(-0.1 * step, model=second if step == 3 else None, **given)
        assert u == pytest.approx(kept.step(-0.1 * step, **given), abs=1e-5)


def test_a_new_model_may_have_a_drift_that_the_sensor_cannot_see():
    def model(pole):
        return smpc.Model(np.diag([0.8, pole]), [1, 1], [1, 0], w_cov=0.01)

    problem = smpc.Problem(model(0.9), horizon=5, Q=1, R=1, sensor=smpc.Sensor(v_cov=0.01))
    controller = smpc.RecedingHorizonController(problem)
    controller.reset([0, 2])
    first = controller.step(0.1).item()
    second = controller.step(0.1, model=model(1)).item()
    controller = restarted(controller, smpc.RecedingHorizonController(problem))
    controller.step(0.1)
    assert controller.estimate[1] == pytest.approx(0.9 * 2 + first + second)
