"""The adaptive controller's rate on wrong models, and what it makes of each feature."""

import warnings

import casadi
import control
import numpy as np
import pytest

import smpc
from tests.support import METHODS, integrator, one_in, quick
from tests.wrong_models import CASES, play, year_of_weather

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")


def adaptive(problem, method="boole", **options):
    return smpc.AdaptiveController(problem, method=quick(method), **options)


def pressed(model=None, **changes):
    """A plant that its reference of zero presses against its limit."""
    arguments = {"horizon": 4, "Q": 1, "R": 0.1, "y_max": 0, "confidence": 0.9, "feedback": "lqr"}
    return smpc.Problem(model or smpc.Model(0.9, 1, w_cov=0.01), **arguments | changes)


def window_rate(safe, width):
    return np.lib.stride_tricks.sliding_window_view(safe, width).all(axis=1).mean()


def scalar_run(controller, w, seen=lambda x: x, **conditions):
    """The states 1…T of x⁺ = 0.9 x + u + w."""
    x, states = -0.5, []
    controller.reset(x)
    for disturbance in w:
        x = 0.9 * x + controller.step(seen(x), **conditions).item() + disturbance
        states.append(x)
    return np.array(states)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_rate_is_the_confidence_on_a_wrong_model(name):
    case = CASES[name](8000 if "heater" in name or "pump" in name else 4000)
    run, asked = play(adaptive(case.problem), case), case.problem.confidence
    stretches = [slice(None)]
    if case.overload:
        stretches = [slice(case.overload.start), slice(case.overload.stop + 100, None)]
    for steps in stretches:
        assert asked - 0.01 <= run.rate(steps, as_measured=True) <= asked + 0.02
        assert run.rate(steps) >= asked - 0.01


@pytest.mark.slow
def test_real_weather_defeats_the_receding_horizon_and_not_the_adaptive_controller():
    case = year_of_weather(3000, 0.95)
    assert play(smpc.RecedingHorizonController(case.problem, method="boole"), case).rate() < 0.6
    assert 0.94 <= play(adaptive(case.problem), case).rate() <= 0.97


@pytest.mark.parametrize("name", ["Example 1, its own noise", "Example 2, its own noise"])
@pytest.mark.slow
def test_under_its_own_noise_it_is_cheaper_than_the_receding_horizon(name):
    case = CASES[name](3000)
    plain = play(smpc.RecedingHorizonController(case.problem, method="boole"), case)
    assert play(adaptive(case.problem), case).cost <= 0.88 * plain.cost


def test_each_limit_has_its_own_rate_and_scale():
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01, outputs=["rough", "calm"])
    problem = pressed(model, scope="limit", confidence={"y_max": {"rough": 0.9, "calm": 0.95}})
    controller, x, states, scales = adaptive(problem, pace=0.05), np.zeros(2), [], []
    for w in np.random.default_rng(0).normal(0, [0.5, 0.1], (4000, 2)):
        x = 0.9 * x + controller.step(x) + w
        states.append(x)
        scales.append([status.scale for status in controller.by_limit.values()])
    rates = (np.array(states) <= 0).mean(axis=0)
    assert rates == pytest.approx([0.9, 0.95], abs=0.004)
    assert np.median(scales, axis=0) == pytest.approx([5, 1], rel=0.1)
    assert np.quantile(scales, [0.05, 0.95], axis=0)[:, 1] == pytest.approx(1, abs=0.3)
    assert controller.rate == pytest.approx(rates[0], abs=1e-3)
    assert (
        f"measured {(np.array(states)[:-1, 1] <= 0).mean():.4f}"
        in repr(controller).split("calm: ")[1]
    )


def test_the_scale_follows_the_published_recursion():
    controller, w = adaptive(pressed(), pace=0.2), np.random.default_rng(1).normal(0.05, 0.2, 300)
    x, square, debt, violations = -0.5, 1.0, 0.0, []
    for t, disturbance in enumerate(w):
        u = controller.step(x).item()
        assert controller.scale == pytest.approx(np.sqrt(square) * np.exp(0.2 * debt))
        assert controller.debt == pytest.approx(debt)
        x = 0.9 * x + u + disturbance
        violations.append(x > 0)
        debt = max(debt + (any(violations[-4:]) - 0.1) / 4, -1.5 / 0.2)
        square += ((disturbance / 0.1) ** 2 - square) / min(t + 5, 5 * 4 + 50)
    assert sum(violations) > 5


def test_its_plan_is_the_receding_horizons_for_the_scaled_noise_and_claims_nothing():
    controller = adaptive(pressed(), "boole-uniform")
    x = scalar_run(controller, np.random.default_rng(0).normal(0, 0.3, 30))[-1]
    u = controller.step(x)
    louder = pressed(smpc.Model(0.9, 1, w_cov=(0.1 * controller.scale) ** 2))
    assert u == pytest.approx(
        smpc.RecedingHorizonController(louder, method="boole-uniform").step(x)
    )
    assert controller.plan.promise == "adaptive"
    assert f"under {controller.scale:.3g} times the noise (adaptive)" in repr(controller.plan)
    assert "certified" not in repr(controller.plan)


@pytest.mark.parametrize(
    ("method", "options", "changes"),
    [
        *((method, {}, {}) for method in METHODS),
        ("boole", {"solver": "ipopt"}, {}),
        ("boole", {"time_limit": 1.0}, {}),
        ("boole", {}, {"feedback": "optimal"}),
        ("boole", {}, {"feedback": None, "u_min": -3}),
        ("boole", {}, {"offset_free": True}),
        ("tree", {}, {"scope": "step"}),
    ],
)
def test_every_method_and_option_learns_three_times_the_noise(method, options, changes):
    controller = adaptive(pressed(**changes), method, **options)
    steps = 25 if method == "exact" else 80
    scalar_run(controller, 0.3 * np.resize([1, -1], steps))
    # The noise never reaches the limit, so the debt is that of safe windows alone.
    level = controller.scale / np.exp(0.15 * controller.debt)
    assert level == pytest.approx(3, rel=0.1)
    assert controller.plan.status == "optimal"


def test_correlated_noise_is_judged_by_what_is_new_in_it():
    controller = adaptive(pressed(smpc.Model(0.9, 1, noise=smpc.Autoregressive(0.9, 0.01))))
    w = np.zeros(3000)
    for t, new in enumerate(np.random.default_rng(0).normal(0, 0.2, len(w))):
        w[t] = 0.9 * w[t - 1] + new
    assert window_rate(scalar_run(controller, w) <= 0, 4) == pytest.approx(0.9, abs=0.01)
    assert controller.scale / np.exp(0.15 * controller.debt) == pytest.approx(2, rel=0.2)


@pytest.mark.slow
def test_a_nonlinear_model_holds_its_rate_on_a_nonlinear_limit():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    model = smpc.NonlinearModel(x, u, next_state=casadi.sin(x) + u, y=casadi.exp(x), w_cov=0.01)
    controller = adaptive(pressed(model, y_max=1, scope="step", confidence=0.8))
    states = scalar_run(controller, np.random.default_rng(0).normal(0.05, 0.2, 400))
    assert controller.rate == (states[:-1] <= 0).mean() == pytest.approx(0.8, abs=0.02)


def test_a_new_model_and_another_input_cause_no_prediction_error():
    controller, x, applied = adaptive(pressed(y_max=5)), 0.0, None
    for t, pole in enumerate(np.resize([0.2, 0.9, -0.5], 60)):
        applied = controller.step(x, model=smpc.Model(pole, 1, w_cov=0.01), u_prev=applied) + 0.5
        x = pole * x + applied.item() + 0.1 * (-1) ** t
    assert controller.scale / np.exp(0.15 * controller.debt) == pytest.approx(1)
    assert "measured 1.0000 in 59 windows" in repr(controller)


def test_a_schedule_judges_each_step_by_its_own_limit_and_only_while_in_force():
    schedule = np.resize([0.0, 1.0, np.inf], 1510)
    controller, x, kept = adaptive(pressed(scope="limit"), pace=0.05), 0.0, []
    for t, w in enumerate(np.random.default_rng(0).normal(0, 0.2, 1501)):
        x = 0.9 * x + controller.step(x, y_max=schedule[t : t + 4, None], x_ref=3).item() + w
        kept += [x <= schedule[t]] * bool(schedule[t] < np.inf)
    assert controller.rate == pytest.approx(np.mean(kept[:-1]))
    assert controller.rate == pytest.approx(0.9, abs=0.01)


@pytest.mark.slow
def test_a_limit_that_starts_after_a_dead_time_is_judged_too():
    model = smpc.Model([[0.5, 1], [0, 0]], [0, 1], [1, 0], Bw=[1, 0], w_cov=0.01)
    controller = adaptive(pressed(model, y_max=[[np.inf], [0], [0], [0]], scope="step"))
    x, safe = np.zeros(2), []
    for w in np.random.default_rng(0).normal(0, 0.3, 1500):
        x = model.A @ x + model.B @ controller.step(x) + [w, 0]
        safe.append(x[0] <= 0 or not safe)
    assert controller.rate == pytest.approx(np.mean(safe[:-1]))
    assert controller.rate == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("Dw", [0, 2])
def test_an_output_with_feedthrough_is_judged_once_its_input_and_noise_are_known(Dw):
    model = smpc.Model(0.9, 1, 1, 0.5, Dw=Dw, w_cov=0.01)
    controller, x, u, safe = adaptive(pressed(model, scope="step")), 0.0, None, []
    for t, w in enumerate(np.random.default_rng(0).normal(0, 0.2, 1500)):
        u = controller.step(x, u_prev=u, w_mean=0.1).item() + 0.05 * (t % 15 == 0)
        safe.append(x + 0.5 * u + Dw * w <= 0)
        x = 0.9 * x + u + w
    assert controller.rate == pytest.approx(np.mean(safe[1:-1]))
    assert controller.rate >= 0.89
    # The noise is inferred by a model that may be wrong.
    assert controller.by_limit["y_max of y[0]"].is_estimated == bool(Dw)


def test_an_output_that_rests_on_its_limit_is_not_violated_by_rounding():
    model = smpc.Model(np.diag([1, 0.9]), np.diag([0.3, 1]), w_cov=[0, 0.01])
    controller, x = adaptive(pressed(model, y_min=[0.7, -9], y_max=[0.7, 9])), np.array([0.1, 0])
    for w in np.random.default_rng(0).normal(0, 0.1, 100):
        x = model.A @ x + model.B @ controller.step(x) + [0, w]
    assert controller.rate == 1


@pytest.mark.parametrize("C", [None, [[2.0], [-1.0]]])
@pytest.mark.parametrize("lost", one_in(2, [0, 0.4]))
def test_a_sensor_is_judged_by_the_samples_that_arrive(C, lost):
    problem = pressed(sensor=smpc.Sensor(C, v_cov=0.05**2), scope="step")
    controller, rng, readings = adaptive(problem, pace=0.05), np.random.default_rng(0), []
    gains = np.ravel(1.0 if C is None else C)

    def seen(x):
        measured = (
            gains * x + rng.normal(0, 0.05, len(gains)) + (np.nan if rng.random() < lost else 0)
        )
        readings.append(gains @ measured / (gains @ gains))
        return measured

    scalar_run(controller, rng.normal(0, 0.2, 1200), seen)
    arrived = np.array(readings[1:])[~np.isnan(readings[1:])]
    assert controller.rate == pytest.approx((arrived <= 0).mean())
    assert controller.rate == pytest.approx(0.9, abs=0.015)


def hidden_run(reports):
    """The second state is limited, and the sensor sees little of it."""
    model = smpc.Model([[0.5, 0.1], [0, 0.7]], [0, 1], [0, 1], w_cov=0.01)
    problem = pressed(model, sensor=smpc.Sensor([1, 0], v_cov=0.01), scope="step")
    controller, rng, x, safe = (
        adaptive(problem, pace=0.05),
        np.random.default_rng(0),
        np.zeros(2),
        [],
    )
    controller.reset(x)
    for _ in range(2500):
        u = controller.step(x[0] + rng.normal(0, 0.1), violated=x[1] > 0 if reports else None)
        x = model.A @ x + model.B @ u + rng.normal(0, [0.1, 0.2 if reports else 0.1])
        safe.append(x[1] <= 0)
    return controller, np.mean(safe)


def test_a_limit_that_is_only_estimated_keeps_the_models_margin_and_says_so():
    controller, true_rate = hidden_run(reports=False)
    assert (controller.rate, controller.by_limit["y_max of y[0]"].is_estimated) == (1, True)
    assert controller.scale >= 1
    assert true_rate > 0.885
    assert "not measured, so the true rate may be lower: y_max of y[0]" in repr(controller)


def test_a_users_verdict_holds_the_true_rate_of_a_limit_that_no_sensor_shows():
    controller, true_rate = hidden_run(reports=True)
    assert true_rate == pytest.approx(0.9, abs=0.008)
    assert "not measured" not in repr(controller)


def test_a_verdict_by_limit_leaves_the_others_to_the_controller():
    controller = adaptive(pressed(y_min=-9, scope="limit"))
    controller.step(-1, violated=False)
    controller.step(1, violated={"y_min": True})
    controller.step(1, violated={"y_max of y[0]": np.False_, "y_max": True})
    assert [status.rate for status in controller.by_limit.values()] == [0.5, 0.5]


@pytest.mark.parametrize(
    ("violated", "message"),
    [
        (True, "which limit"),
        ("no", "True or False"),
        (0.5, "True or False"),
        (np.array([True, False]), r"any\(\)"),
        ({"u_max": True}, "each limit in violated"),
        ({"y_max": None}, r"violated\['y_max'\]"),
    ],
)
def test_a_bad_verdict_is_refused_and_changes_nothing(violated, message):
    controller = adaptive(pressed(y_min=-9, scope="limit"))
    controller.step(-1)
    before = repr(controller)
    with pytest.raises(smpc.InputError, match=message):
        controller.step(-1, violated=violated)
    assert repr(controller) == before


def warnings_of(controller, w, **conditions):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scalar_run(controller, w, **conditions)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def test_an_overload_is_excused_after_a_horizon_and_warns_once():
    controller = adaptive(pressed(u_min=-1, feedback=None))
    (message,) = warnings_of(controller, np.full(200, 1.5))
    assert "the last 4 steps had no safe plan" in message
    assert controller.rate == 0
    assert controller.excused > 190
    assert controller.debt < 2


def test_a_noise_beyond_the_cap_is_excused_and_warns_once():
    controller = adaptive(pressed(smpc.Model(0.9, 1, w_cov=1e-12)))
    (message,) = warnings_of(controller, np.random.default_rng(0).normal(0, 0.1, 200))
    assert "cap of 100" in message
    assert controller.scale == 100


def test_a_failure_after_one_plan_that_was_not_safe_is_not_excused():
    controller = adaptive(pressed(u_min=-1, feedback=None))
    assert not warnings_of(controller, np.r_[np.zeros(5), 2.5, np.zeros(10)])
    assert controller.rate < 0.7
    assert controller.excused == 0


def test_one_limit_out_of_reach_does_not_excuse_another():
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01)
    controller = adaptive(pressed(model, scope="limit", feedback=None, u_min=[-1, -99]), pace=0.05)
    x = np.zeros(2)
    for w in np.random.default_rng(0).normal([1.5, 0.2], 0.1, (500, 2)):
        x = 0.9 * x + controller.step(x) + w
    hopeless, other = controller.by_limit.values()
    assert hopeless.rate == 0
    assert other.rate == pytest.approx(0.9 - other.debt / 499, abs=1e-9)


@pytest.mark.parametrize(("method", "scope"), [("boole", "horizon"), ("tree", "step")])
def test_a_terminal_mean_out_of_reach_excuses_nothing(method, scope):
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01)
    problem = pressed(
        model, y_max=[0, np.inf], u_max=[np.inf, 1], terminal_mean={"x[1]": 12}, feedback=None,
        scope=scope,
    )  # fmt: skip
    controller, x = adaptive(problem, method), np.zeros(2)
    for w in np.random.default_rng(0).normal(0, 0.1, (150, 2)):
        x = 0.9 * x + controller.step(x) + w
    assert controller.plan.status == "least-violation"
    assert controller.excused == 0
    assert controller.rate >= 0.85


def test_a_limit_that_is_seldom_sampled_is_not_taken_to_hold_in_between():
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01)
    problem = pressed(model, y_max=[0, 5], scope="step", sensor=smpc.Sensor(v_cov=1e-6))
    controller, x, samples = adaptive(problem.replace(x0_cov=0.01), pace=0.05), np.zeros(2), []
    controller.reset(x)
    for t, w in enumerate(np.random.default_rng(0).normal([0.1, 0], 0.2, (1000, 2))):
        samples += [x[0]] * (t % 5 == 4)
        x = 0.9 * x + controller.step(x + np.array([0 if t % 5 == 4 else np.nan, 0])) + w
    assert controller.rate == pytest.approx((np.array(samples) <= 0).mean())


def test_one_outlier_is_soon_forgotten():
    w = np.random.default_rng(0).normal(0, 0.1, 400)
    w[300] = -1e4
    controller = adaptive(pressed())
    scalar_run(controller, w)
    assert controller.scale < 2


def test_reset_forgets_the_run():
    controller = adaptive(pressed())
    fresh = repr(controller)
    scalar_run(controller, np.full(20, 0.5))
    controller.reset()
    assert repr(controller) == fresh
    assert "asked 0.9, nothing measured yet, scale 1, debt 0" in fresh
    assert np.isnan(controller.rate)


@pytest.mark.parametrize("D", [0, 0.5])
def test_its_block_gives_the_inputs_of_a_plain_loop(D):
    problem = pressed(smpc.Model(0.9, 1, 1, D, w_cov=0.01), y_min=-99)
    controller = adaptive(problem, "boole-uniform")
    block, rng = controller.to_iosystem(signals="violated"), np.random.default_rng(0)
    signals = np.array([rng.normal(0, 0.3, 30), rng.random(30) < 0.2])
    # Two runs that take turns cannot pass anything on outside their state vectors.
    vectors, inputs = np.zeros((2, block.nstates)), []
    for seen in signals.T:
        inputs.append(block.output(0, vectors[0], seen))
        vectors = [block.dynamics(0, vectors[0], seen), block.dynamics(0, vectors[1], [0, 0])]
    expected = [controller.step(x, violated=said) for x, said in signals.T]
    assert np.array(inputs) == pytest.approx(np.array(expected), abs=1e-9)
    controller.reset()
    response = control.input_output_response(block, np.arange(30), signals)
    assert response.outputs.ravel() == pytest.approx(np.ravel(expected), abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (pressed(), {"pace": 0}, "pace"),
        (pressed(), {"pace": 15}, "for 15% pass 0.15"),
        (pressed(scope="step", confidence=0.5), {}, "Use a higher confidence"),
        (integrator(polytopes=smpc.Polytope(1, 0, steps=10)), {}, "a MissionController"),
    ],
)
def test_what_it_cannot_hold_is_refused(problem, options, message):
    with pytest.raises(smpc.InputError, match=message):
        adaptive(problem, **options)


def test_a_horizon_of_steps_that_cannot_keep_a_limit_warns_though_it_holds():
    """The forecast is of a load that never comes."""
    problem = smpc.Problem(
        smpc.Model(A=0.5, B=1, w_cov=0.01), horizon=5, R=1, y_max=1, u_min=-1, confidence=0.9
    )
    controller = smpc.AdaptiveController(problem, method="boole")
    for _ in range(4):
        controller.step(0, w_mean=5)
    with pytest.warns(smpc.InfeasibleWarning, match="the last 5 steps had no safe plan"):
        controller.step(0, w_mean=5)
    assert controller.excused == 0
