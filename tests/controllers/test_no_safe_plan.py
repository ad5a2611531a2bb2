"""What a step does when no plan is safe, and that no step is taken for one when a plan is."""

import numpy as np
import pytest
from scipy.stats import norm

import smpc
from tests.planning.maps import box
from tests.support import one_in, restarted, transcribed

Receding = smpc.RecedingHorizonController
pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")


def vehicle(dt=0.25):
    A = np.kron([[1, dt], [0, 1]], np.eye(2))
    B = np.kron([[dt**2 / 2], [dt]], np.eye(2))
    return smpc.Model(A, B, C=np.eye(2, 4), w_cov=[1e-4, 1e-4, 0, 0])


@pytest.mark.parametrize("kind", [Receding, smpc.AdaptiveController])
@pytest.mark.parametrize("goal", [0, 30])
@pytest.mark.parametrize(
    "obstacle",
    [box(3, 3.2, -9, 9), box(3, 8, -9, 9), smpc.Obstacle.ball([5, 0], 2)],
    ids=["thin", "thick", "round"],
)
def test_it_brakes_for_what_it_cannot_avoid(obstacle, goal, kind):
    problem = smpc.Problem(
        vehicle(), horizon=10, Q=[1, 1, 0, 0], R=0.1, u_min=[-3, -0.2], u_max=[3, 0.2],
        obstacles=obstacle, confidence=0.9,
    )  # fmt: skip
    controller = kind(problem, method="boole")
    u = controller.step([0, 0, 7, 0], x_ref=[goal, 0, 0, 0])
    assert controller.plan.status == "least-violation"
    assert u[0] == pytest.approx(-3, abs=0.01)


def tank(**target):
    """A tank that cannot be full in time, through a main that others draw on too."""
    model = smpc.Model(
        A=1, B=1, C=[1, 0], D=[0, 1], Bw=0, Dw=[0, 1], w_cov=0.3**2, outputs=["level", "main"]
    )
    return smpc.Problem(
        model, horizon=6, R=1e-3, u_min=0, u_max=9, y_max={"main": 4}, confidence=0.9, **target
    )


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("method", ["boole", "boole-uniform", "tree"])
@pytest.mark.parametrize("target", [{"y_min": {"level": [0] * 5 + [50]}}, {"terminal_mean": 50}])
def test_it_takes_all_that_the_other_limits_leave_at_the_confidence(target, method, solver):
    controller = Receding(tank(**target), method=method, solver=solver)
    u = controller.step(1, w_mean=1, u_price=1).item()
    assert u == pytest.approx(3 - 0.3 * norm.isf(0.1 / 6), abs=0.03)
    assert controller.plan.risks["y_max of main"].sum() == pytest.approx(0.1, abs=0.01)


def test_a_limit_that_can_be_kept_is_not_traded_for_one_that_cannot():
    model = smpc.Model(np.eye(2), [1, 1], w_cov=0.01**2)
    problem = smpc.Problem(
        model, horizon=4, R=1, y_min=[100, -np.inf], y_max=[np.inf, 1], u_min=-2, u_max=2,
        confidence=0.9,
    )  # fmt: skip
    controller = Receding(problem, method="boole")
    controller.step([0, 0])
    assert (controller.plan.y[1:, 1] > 0.9).all()
    assert controller.plan.risks["y_max of y[1]"].sum() <= 0.101


@pytest.mark.parametrize("seed", range(4))
def test_such_a_step_does_not_depend_on_the_steps_before_it(seed):
    rng = np.random.default_rng(seed)
    model = smpc.Model(0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), w_cov=0.3**2)
    problem = smpc.Problem(
        model, horizon=5, Q=1, R=0.1, y_min=-0.4, y_max=0.4, u_min=-1, u_max=1, confidence=0.95
    )
    running = Receding(problem)
    for x in rng.normal(size=(6, 3)):
        again = restarted(running, Receding(problem))
        u = running.step(x)
        assert running.plan.certified < 0.95
        np.testing.assert_allclose(again.step(x), u, atol=1e-3)
        np.testing.assert_allclose(Receding(problem).step(x), u, atol=1e-3)


@pytest.mark.parametrize("method", ["boole", "tree", "spectral"])
@pytest.mark.parametrize("margin", np.linspace(-1, 1.6, 9))
def test_plain_infeasibility_is_no_solver_error_and_blames_no_method(margin, method):
    problem = smpc.Problem(
        smpc.Model(0.7, 1, w_cov=0.05**2), horizon=4, Q=1, R=1e-3, u_min=0, u_max=[0, 3, 3, 3],
        y_min=1, confidence=0.95,
    )  # fmt: skip
    with pytest.raises(smpc.InfeasibleError) as caught:
        smpc.OpenLoopController(problem, method=method).solve((1 + 0.05 * margin) / 0.7)
    assert "method=" not in str(caught.value)


@pytest.mark.parametrize(
    ("weights", "u_max", "advised"),
    [({"Q": 1, "R": 1}, 9, "'lqr'"), ({}, 9, "'optimal'"), ({"Q": 1, "R": 1}, 0.01, None)],
)
def test_feedback_is_advised_only_if_it_gives_a_plan(weights, u_max, advised):
    problem = smpc.Problem(
        smpc.Model(1, 1, w_cov=1), horizon=20, y_min=-4.5, y_max=4.5, u_min=-u_max, u_max=u_max,
        confidence=0.9, **weights,
    )  # fmt: skip
    with pytest.raises(smpc.InfeasibleError) as caught:
        smpc.OpenLoopController(problem, method="boole").solve(0)
    if advised is None:
        assert "feedback=" not in str(caught.value)
    else:
        assert f"feedback={advised}" in str(caught.value)
        mended = problem.replace(feedback=advised.strip("'"))
        assert smpc.OpenLoopController(mended, method="boole").solve(0).certified >= 0.9


@pytest.mark.parametrize("how", ["python", "c"])
@pytest.mark.parametrize(
    ("pole", "load", "delay"), one_in(2, [(0.8, 0.7, 0), (0.3, -0.9, 0), (0.5, 0.4, 1)])
)
def test_the_adaptive_controller_moves_its_plan_for_a_bias(pole, load, delay, how, tmp_path):
    model = smpc.Model(pole, 1, w_cov=0.03**2, delays=delay)
    problem = smpc.Problem(model, horizon=4, R=1, y_min=-0.5, y_max=0.5, confidence=0.9)
    controller = smpc.AdaptiveController(problem, method="boole")
    if how == "c":
        controller = smpc.export_c(controller, tmp_path, name="loop").load()
    x, inputs, held = 0.0, [0.0], []
    for w in np.random.default_rng(0).normal(load, 0.03, 900):
        inputs.append(controller.step(x).item())
        x = pole * x + inputs[-1 - delay] + w
        held.append(abs(x) <= 0.5)
    windows = np.lib.stride_tricks.sliding_window_view(held[100:], 4)
    assert windows.all(axis=1).mean() > 0.87


def test_the_adaptive_controller_judges_a_feedthrough_by_its_own_steps_limit():
    model = smpc.Model(A=0.6, B=0.2, D=-1, w_cov=0.05**2)
    problem = smpc.Problem(
        model, horizon=3, R=1e-3, output_weight=1, y_min=0, confidence=0.9, scope="step"
    )
    controller = smpc.AdaptiveController(problem, method="boole")
    rng, x = np.random.default_rng(0), 0.0
    for limit in rng.uniform(-1, 1, 100):
        u = controller.step(x, y_ref=-3, y_min=limit).item()
        assert x - u == pytest.approx(limit, abs=1e-4)
        x = 0.6 * x + 0.2 * u + rng.normal(0, 0.05)
    assert controller.rate == 1


@pytest.mark.parametrize("seed", one_in(2, range(4)))
def test_the_tube_takes_drifting_loads_on_a_coupled_plant(seed):
    rng, eye = np.random.default_rng(seed), np.eye(3)
    A = 0.7 * eye + 0.1 * rng.normal(size=(3, 3))
    B = eye + 0.2 * rng.normal(size=(3, 3))
    model = smpc.Model(
        np.block([[A, eye], [0 * eye, eye]]), np.r_[B, 0 * eye], np.eye(3, 6),
        w_cov=[0.01] * 3 + [1e-4] * 3,
    )  # fmt: skip
    problem = smpc.Problem(
        model, horizon=4, R=0.1, output_weight=1, y_max=1, confidence=0.9, feedback="optimal"
    )
    tube = smpc.TubeController(problem, method="boole")
    runs = smpc.simulate(tube, np.zeros(6), runs=3, steps=400, seed=0, y_ref=2)
    assert runs.infeasible_steps == 0
    assert runs.average_rate > 0.86


@pytest.mark.parametrize("delay", [1, 2.4])
def test_a_single_precision_tube_behind_a_dead_time_raises_no_false_alarm(delay, tmp_path):
    model = smpc.Model(0.85, 0.6, w_cov=0.05**2, delays=delay)
    problem = smpc.Problem(
        model, horizon=7, Q=1, R=0.02, y_min=-1, du_min=-0.5, du_max=0.5, confidence=0.95
    )
    tube = smpc.TubeController(problem, method="boole")
    compiled = smpc.export_c(tube, tmp_path, name="loop", precision="single", x_ref=-4).load()
    assert smpc.simulate(compiled, 0, runs=2, steps=150, seed=0, x_ref=-4).infeasible_steps == 0


@pytest.mark.parametrize("how", ["python", "c"])
@pytest.mark.parametrize("kind", [Receding, smpc.AdaptiveController])
def test_margins_on_a_pump_do_not_hold_it_back_from_a_well_that_overflows(kind, how, tmp_path):
    model = smpc.Model(A=1, B=-0.1, Bw=0.1, w_cov=3**2)
    limits = {"y_max": 3, "u_min": 0, "u_max": 5, "du_min": -1, "du_max": 1}
    # An export needs some steps with a safe plan.
    wide = {name: 20 * value - 20 * (name == "u_min") for name, value in limits.items()}
    problem = smpc.Problem(
        model, horizon=12, Q=1, R=0.01, rate_weight=0.5, confidence=0.95, feedback="lqr", **wide
    )
    controller = kind(problem, method="boole")
    if how == "c":
        controller = smpc.export_c(controller, tmp_path, name="well").load()
    assert controller.step(9, u_prev=4.5, w_mean=2, **limits).item() == pytest.approx(5, abs=1e-3)


def run_well_through_a_storm(controller):
    """The inflow is 6 for 30 steps and otherwise 2, without noise. The pump can take out 5."""
    level = 0.0
    steps = []
    for time in range(90):
        inflow = 6 if 10 <= time < 40 else 2
        first = {} if time else {"u_prev": 2}
        u = controller.step(level, w_mean=inflow, **first).item()
        level += 0.1 * (inflow - u)
        steps.append((u, controller.plan.certified))
    return np.transpose(steps)


@pytest.mark.parametrize(
    ("saturate", "rate", "how"),
    [
        (True, None, "python"),
        (True, 0.7, "python"),
        (False, 0.7, "python"),
        pytest.param(True, 0.7, "double", marks=pytest.mark.slow),
        pytest.param(True, None, "single", marks=pytest.mark.slow),
        pytest.param(False, 0.7, "double", marks=pytest.mark.slow),
    ],
)
def test_a_tube_that_saturates_gives_an_overflow_the_whole_pump(saturate, rate, how, tmp_path):
    model = smpc.Model(A=1, B=-0.1, Bw=0.1, w_cov=0.5**2)
    problem = smpc.Problem(
        model, horizon=12, Q=1, R=0.01, rate_weight=0.5, u_ref=2, w_mean=2, y_max=1, u_min=0,
        u_max=5, du_min=rate and -rate, du_max=rate, confidence=0.95, feedback="lqr",
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole", saturate=saturate)
    if how != "python":
        tube = smpc.export_c(tube, tmp_path, name="well", precision=how, u_prev=2).load()
    u, certified = run_well_through_a_storm(tube)
    assert not certified[20:40].any()
    if saturate:
        assert u[20:40] == pytest.approx(5, abs=1e-2)
    else:
        assert u.max() < 4.7
    assert certified[70:] == pytest.approx(0.95, abs=1e-4)


def surge_tank(deviation=0.5, delay=0, **changes):
    model = smpc.Model(
        A=1, B=-0.5, Bw=0.5, w_cov=deviation**2, x_op=50, u_op=6, w_op=6, delays=delay
    )
    arguments = {"horizon": 12, "Q": 1, "R": 1, "y_min": 20, "y_max": 80, "u_min": 0, "u_max": 10}
    return smpc.Problem(model, confidence=0.95, feedback="lqr", **arguments | changes)


@pytest.mark.parametrize("how", one_in(2, ["python", "double"]))
def test_margins_that_leave_an_input_no_range_do_not_hold_it_still(how, tmp_path):
    """The feedback alone would break the rate limit, so no plan is safe."""
    controller = Receding(surge_tank(2.3, du_min=-9, du_max=9), method="boole")
    if how != "python":
        controller = smpc.export_c(controller, tmp_path, name="tank").load()
    u = controller.step(56, u_prev=9, du_min=-2, du_max=2)
    assert controller.plan.certified < 0.95
    plain = Receding(surge_tank(0, du_min=-2, du_max=2))
    assert u == pytest.approx(plain.step(56, u_prev=9), abs=1e-2)


def run_tank_after_a_kick(controller, kick, delay=0):
    level = 50.0
    inputs = [6.0] * delay
    steps = []
    for time in range(80):
        level += kick * (time == 20)
        inputs.append(controller.step(level).item())
        steps.append((level, inputs[-1], controller.plan.certified))
        level += 0.5 * (6 - inputs[time])
    return np.transpose(steps)


@pytest.mark.parametrize("how", one_in(3, ["python", "double", "single"]))
def test_a_tube_answers_an_upset_that_breaks_a_limit_and_certifies_nothing(how, tmp_path):
    tube = smpc.TubeController(surge_tank(Q=1e-3), method="boole")
    if how != "python":
        tube = smpc.export_c(tube, tmp_path, name="tank", precision=how).load()
    level, u, certified = run_tank_after_a_kick(tube, 45)
    # The whole pump takes out 2 a step.
    assert np.flatnonzero(level > 80).tolist() == list(range(20, 28))
    assert u[20:27] == pytest.approx(10, abs=1e-2)
    assert not certified[20:27].any()
    assert certified[40:] == pytest.approx(0.95, abs=1e-4)
    tube.reset()
    assert run_tank_after_a_kick(tube, 25)[2] == pytest.approx(0.95, abs=1e-4)


@pytest.mark.parametrize("how", one_in(2, ["python", "double"]))
@pytest.mark.parametrize(("delay", "sensor"), [(2, None), (0, smpc.Sensor(v_cov=0.05**2))])
def test_a_tube_answers_an_upset_behind_a_dead_time_or_a_sensor(delay, sensor, how, tmp_path):
    tube = smpc.TubeController(surge_tank(delay=delay, sensor=sensor, Q=1e-3), method="boole")
    if how != "python":
        tube = smpc.export_c(tube, tmp_path, name="tank", x0=50).load()
    level, _, certified = run_tank_after_a_kick(tube, 45, delay)
    assert np.flatnonzero(level > 80).tolist() == list(range(20, 28 + delay))
    assert not certified[20 : 27 + delay].any()
    assert certified[40:] == pytest.approx(0.95, abs=1e-4)


def test_by_cantelli_no_error_is_too_large_to_be_noise():
    tube = smpc.TubeController(surge_tank(0.1, Q=1e-3), method="cantelli")
    assert run_tank_after_a_kick(tube, 45)[2] == pytest.approx(0.95, abs=1e-4)


@pytest.mark.parametrize("how", one_in(2, ["python", "double"]))
def test_steps_that_cannot_avoid_a_violation_share_one_risk_for_their_due_rows(how, tmp_path):
    """Were each to spend all of it, the next would have no safe plan either."""
    model = smpc.Model([[0.5, 1], [0, 0]], [0, 1], [1, 0], Bw=[1, 0], w_cov=0.1**2)
    problem = smpc.Problem(
        model, horizon=6, Q=[1, 0], R=0.01, x_ref=[1, 0], y_max=0, confidence=0.7
    )
    controller = Receding(problem, method="boole")
    if how != "python":
        controller = smpc.export_c(controller, tmp_path, name="late", x0=[-1, 0]).load()
    risks = []
    for _ in range(6):
        u = controller.step([0, 2]).item()
        assert controller.plan.certified == 0
        risks.append(norm.sf(-(0.5 * 2 + u) / np.hypot(0.1, 0.05)))
    assert 0.05 < sum(risks) <= 0.3


def test_a_faint_noise_on_a_row_that_is_out_of_reach_does_not_fail_the_search():
    A = [[0.23, -0.18], [0.92, 0.35]]
    C = [[0.13, -0.4], [-0.67, -0.05], [1.85, 0.27]]
    model = smpc.Model(A, [-1.6e6, -1.5e6], C, noise=smpc.Autoregressive(0.49, 1.3e-16), delays=1)
    problem = smpc.Problem(
        model, horizon=8, Q=[1, 100], R=1e12, y_max=[0.32, 0.53, 0.006], u_max=0, y_peak_price=54,
        control_horizon=[1, 2, 1], confidence=0.8, x_ref=[0.65, 0.9], w_mean=[0.18, -0.09],
    )  # fmt: skip
    with transcribed(stage_wise=True), pytest.raises(smpc.InfeasibleError, match="mean misses"):
        smpc.OpenLoopController(problem, method="cantelli").solve([-0.26, 0.34], u_prev=0)
