"""Every controller on a model with dead times, against the same plant with its states by hand."""

import casadi
import control
import numpy as np
import pytest
import scipy.linalg

import smpc
from tests.model.test_delays import COLUMN, DEAD_TIMES, GAINS, LAGS
from tests.support import CONTROLLERS, assert_not_below, one_in, restarted, solve

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

A, B, BW = np.array([[0.9, 0.2], [0, 0.7]]), np.array([0.3, 1]), np.array([1, 0.5])
SHARED = {"horizon": 8, "R": 0.1, "y_max": 1, "u_min": -3, "u_max": 3, "confidence": 0.9}


def delayed(w_delay=0, is_nonlinear=False, u_delay=2, **noise):
    shared = {"delays": {"u[0]": u_delay, "w[0]": w_delay}} | (noise or {"w_cov": 0.05**2})
    if not is_nonlinear:
        return smpc.Model(A, B, [1, 0], Bw=BW, **shared)
    x, u, w = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("w")
    return smpc.NonlinearModel(x, u, w=w, next_state=A @ x + B * u + BW * w, y=x[0], **shared)


def by_hand(w_delay):
    """The state is x, the last two inputs, and the last few disturbances."""
    whole = scipy.linalg.block_diag(A, np.eye(2, k=-1), np.eye(w_delay, k=-1))
    each, whole[:2, 3] = np.eye(len(whole)), B
    if w_delay:
        whole[:2, -1] = BW
    Bw = each[4] if w_delay else np.r_[BW, 0, 0]
    return smpc.Model(whole, each[2], each[0], Bw=Bw, w_cov=0.05**2)


@pytest.mark.parametrize("has_sensor", [False, True])
@pytest.mark.parametrize("feedback", one_in(2, [None, "lqr", "optimal"]))
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_run_equals_that_on_the_states_built_by_hand(kind, feedback, has_sensor):
    w_delay = 3 * has_sensor
    ours = smpc.Problem(delayed(w_delay), Q=[1, 0], feedback=feedback, **SHARED)
    model = by_hand(w_delay)
    theirs = smpc.Problem(model, Q=np.eye(model.nx)[0], feedback=feedback, **SHARED)
    if has_sensor:
        sensor = smpc.Sensor(v_cov=1e-3)
        ours = ours.replace(sensor=sensor, x0_cov=1e-3)
        theirs = theirs.replace(sensor=sensor, x0_cov=[1e-3, 1e-3, 0, 0, *[0.05**2] * 3])
    first, second = kind(ours, method="boole"), kind(theirs, method="boole")
    x = np.r_[-0.5, 0.2, 0.1, 0.1, [0.02] * w_delay]
    first.reset(x[:2])
    second.reset(x)
    rng, more = np.random.default_rng(0), {"u_prev": 0.1}
    for time in range(8):
        seen = x[:1] + 0.03 * rng.normal() if has_sensor else x
        u = first.step(seen[:2], x_ref=[2, 0], w_mean=0.02, **more)
        expected = second.step(seen, x_ref=2 * np.eye(len(x))[0], w_mean=0.02, **more)
        assert u == pytest.approx(expected, abs=1e-4)
        assert first.estimate == pytest.approx(second.estimate[:2], abs=1e-4)
        assert first.plan.y_std == pytest.approx(second.plan.y_std, abs=1e-4)
        if time == 3 and feedback != "optimal":
            first = restarted(first, kind(ours, method="boole"))
        # The valve does not quite do as it is told.
        more = {"u_prev": u - 0.01} if time == 4 else {}
        applied = more.get("u_prev", u)
        x = model.A @ x + model.B @ applied + model.Bw @ rng.normal(0.02, 0.05, 1)


def plain_rollout(plan, pole, w_delay, runs=100_000):
    """Apply a plan's public policy, with the past in lists."""
    rng, steps = np.random.default_rng(0), len(plan.u)
    w = [rng.normal(0, 0.05, runs)]
    for _ in range(steps + w_delay):
        w.append(pole * w[-1] + rng.normal(0, 0.05 * np.sqrt(1 - pole**2), runs))
    gains = np.broadcast_to(plan.gain, (steps, 1, 2))
    on_past = np.broadcast_to(plan.past_input_gain, (steps, 2, 1, 1))[:, :, 0, 0]
    planned, u, x = np.r_[0, 0, plan.u[:, 0]], [np.zeros(runs)] * 2, [np.tile(plan.x[0], (runs, 1))]
    for t in range(steps):
        of_past = sum(on_past[t, k] * (u[-1 - k] - planned[t + 1 - k]) for k in range(2))
        u.append(planned[t + 2] - (x[-1] - plan.x[t]) @ gains[t, 0] - of_past)
        x.append(x[-1] @ A.T + np.outer(u[t], B) + np.outer(w[t], BW))
    return np.array(x)[:, :, 0].T, np.array(u[2:]).T


@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize("feedback", one_in(3, [None, "lqr", "optimal", [[0.2, 0.1]]]))
@pytest.mark.parametrize("pole", [0, 0.8])
def test_the_certificate_is_that_of_a_plain_rollout(pole, feedback, is_nonlinear):
    model = delayed(3, is_nonlinear, noise=smpc.Autoregressive(pole, 0.05**2 * (1 - pole**2)))
    limits = SHARED | {"y_max": [np.inf] * 7 + [1], "u_min": None, "u_max": None}
    problem = smpc.Problem(model, Q=[1, 0], feedback=feedback, **limits)
    controller = smpc.OpenLoopController(problem, method="boole")
    plan = controller.solve([0, 0], x_ref=[2, 0])
    y, u = plain_rollout(plan, pole, 3)
    # With one row, Boole's bound is exact.
    assert (y[:, -1] <= 1).mean() == pytest.approx(0.9, abs=0.004)
    runs = smpc.simulate(controller, [0, 0], runs=50_000, seed=0)
    for found_y, found_u in ((y, u), (runs.y[:, :, 0], runs.u[:, :, 0])):
        np.testing.assert_allclose(found_y.std(axis=0), plan.y_std[:, 0], rtol=0.015, atol=1e-9)
        np.testing.assert_allclose(found_u.std(axis=0), plan.u_std[:, 0], rtol=0.015, atol=1e-9)
    assert runs.cost == pytest.approx(plan.cost, abs=4 * runs.cost_error)


def test_a_riccati_terminal_weight_counts_what_is_on_its_way():
    problem = smpc.Problem(delayed(2), horizon=3, Q=1, R=1, terminal_weight="riccati")
    controller = smpc.OpenLoopController(problem, method="boole")
    plan = controller.solve([3, 1], u_prev=0)
    longer = solve(problem.replace(horizon=80), [3, 1], u_prev=0)
    assert plan.u == pytest.approx(longer.u[:3])
    runs = smpc.simulate(controller, [3, 1], runs=50_000, seed=0)
    assert runs.cost == pytest.approx(plan.cost, abs=4 * runs.cost_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (smpc.MissionController, "tree"),
        (smpc.TubeController, "tree"),
        (CONTROLLERS[2], "boole"),
    ],
)
def test_a_closed_loop_keeps_its_promise_under_a_disturbance_on_its_way(kind, method):
    model = smpc.Model(0.5, 1, w_cov=1, delays={"u[0]": 0.5, "w[0]": 1.5})
    problem = smpc.Problem(model, horizon=3, Q=1, R=0.1, y_max=0, confidence=0.7, feedback="lqr")
    runs = smpc.simulate(kind(problem, method=method), -6, runs=1500, seed=0, u_prev=0, x_ref=5)
    assert_not_below(runs.safe_rate, 1500, 0.7)
    assert runs.safe_rate < 0.82


def test_the_missions_tree_refuses_an_output_whose_past_it_cannot_see():
    model = smpc.Model(0.5, 1, Dw=1, w_cov=1, delays={"w[0]": 2})
    problem = smpc.Problem(model, horizon=3, Q=1, R=0.1, y_max=0, confidence=0.7)
    with pytest.raises(smpc.InputError, match=r"delayed disturbance.*method='boole'"):
        smpc.MissionController(problem, method="tree")


@pytest.mark.parametrize("has_sensor", one_in(2, [False, True]))
def test_a_plant_with_a_longer_dead_time_is_brought_to_its_reference(has_sensor):
    def lag(gain, delay):
        return smpc.Model(0.8, gain, w_cov=1e-6, delays=delay)

    problem = smpc.Problem(
        lag(0.2, 2), horizon=15, Q=0, R=0.1, output_weight=1, rate_weight=1, offset_free=True,
        sensor=smpc.Sensor(v_cov=1e-6) if has_sensor else None,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="boole")
    run = smpc.simulate(controller, 0, runs=1, steps=400, plant=lag(0.25, 3.5), seed=0, y_ref=1)
    assert run.y[0, :4, 0] == pytest.approx(0, abs=0.01)
    assert run.y[0, -50:].mean() == pytest.approx(1, abs=0.005)
    with pytest.raises(smpc.InputError, match="delays="):
        smpc.simulate(controller, 0, runs=1, plant=control.ss(0.8, 0.2, 1, 0, True))


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_new_model_keeps_the_inputs_on_their_way(is_nonlinear):
    problem = smpc.Problem(delayed(2, is_nonlinear, u_delay=3), Q=1, **SHARED)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    inputs = [controller.step([-1, 0.1 * t], u_prev=None if t else 0).item() for t in range(3)]
    with pytest.raises(smpc.InputError, match=r"at most 3 steps on u\[0\]"):
        controller.step([0, 0], model=delayed(u_delay=4))
    controller.step([0, 0], model=delayed(u_delay=2))
    assert controller.plan.x[2] == pytest.approx(A @ B * inputs[1] + B * inputs[2])
    again = restarted(controller, smpc.RecedingHorizonController(problem, method="boole"))
    assert again.problem.model.delays == {"u[0]": 2}
    assert again.step([0.1, 0]) == pytest.approx(controller.step([0.1, 0]), abs=1e-5)


def test_a_state_saved_for_another_dead_time_is_refused():
    first, second = (
        smpc.TubeController(smpc.Problem(delayed(u_delay=delay), Q=1, **SHARED), method="boole")
        for delay in (1.5, 2)
    )
    first.step([0, 0])
    with pytest.raises(smpc.InputError, match="differs in its delays"):
        restarted(first, second)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_block_has_the_plants_own_ports(kind):
    problem = smpc.Problem(delayed(), Q=1, feedback="lqr", **SHARED)
    controller = kind(problem, method="boole")
    states = np.random.default_rng(0).normal(-1, 0.1, (6, 2))
    block = controller.to_iosystem(u_prev=0.2)
    outputs = control.input_output_response(block, np.arange(6), states.T).outputs
    inputs = [controller.step(x, u_prev=None if t else 0.2) for t, x in enumerate(states)]
    assert np.ravel(outputs) == pytest.approx(np.ravel(inputs), abs=1e-5)


@pytest.mark.slow
def test_the_adaptive_controller_holds_its_rate_under_a_wrong_dead_time():
    model, plant = (smpc.Model(0.8, 1, w_cov=0.1**2, delays=delay) for delay in (1, 1.6))
    problem = smpc.Problem(model, horizon=5, Q=1, R=1, y_max=0, confidence=0.9, scope="step")
    controller = smpc.AdaptiveController(problem, method="boole", pace=0.05)
    run = smpc.simulate(controller, -1, runs=1, steps=2500, plant=plant, seed=0, u_prev=0, x_ref=1)
    assert run.average_rate == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.TubeController])
def test_the_least_stock_covers_three_steps_of_demand(kind):
    """That is 1.645 × 20 × √3."""
    model = smpc.Model(1, 1, Bw=-1, w_cov=20**2, delays=2)
    problem = smpc.Problem(
        model, horizon=12, Q=0, R=0, y_min=0, u_min=0, u_max=300, confidence=0.95, scope="step",
        feedback="optimal" if kind is smpc.TubeController else None,
    )  # fmt: skip
    # Demand that averages to its forecast leaves little error in the mean of one run.
    demand = np.random.default_rng(0).normal(0, 20, 121)
    run = smpc.simulate(
        kind(problem, method="boole"), 60, runs=1, steps=120, w_mean=100, u_prev=100, y_price=1,
        noise=lambda rng, shape: (demand - demand[20:].mean()).reshape(shape),
    )  # fmt: skip
    assert run.y[0, 21:].mean() == pytest.approx(56.98, rel=0.03)


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.TubeController])
@pytest.mark.slow
def test_the_wood_berry_column_equals_its_24_states_by_hand(kind):
    """Six lags, then the last 7 values of R, 3 of S and 8 of the feed."""
    poles, starts = np.exp(-1 / LAGS.ravel()), np.array([6, 13, 16])
    A = scipy.linalg.block_diag(np.diag(poles), *(np.eye(n, k=-1) for n in (7, 3, 8)))
    A[range(6), (starts + DEAD_TIMES - 1).ravel()] = GAINS.ravel() * (1 - poles)
    into, C = np.eye(24)[:, starts], np.pad(np.kron(np.eye(2), np.ones(3)), [(0, 0), (0, 18)])
    point, noise = {"u_op": [1.95, 1.71], "y_op": [96.25, 0.5]}, {"w_cov": 0.05**2}
    models = (
        smpc.Model.from_control(
            COLUMN, disturbances="feed", dt=1, delays=DEAD_TIMES, **point, **noise
        ),
        smpc.Model(A, into[:, :2], C, Bw=into[:, 2], **point, **noise),
    )
    controllers = []
    for model, x0_cov in zip(models, (0, np.r_[np.zeros(16), np.full(8, 0.05**2)]), strict=True):
        problem = smpc.Problem(
            model, horizon=40, Q=0, R=0, output_weight=1, rate_weight=10, confidence=0.9,
            y_min=[96, -np.inf], y_max=[np.inf, 0.85], u_min=[1.45, 1.21], u_max=[2.45, 2.21],
            du_min=-0.05, du_max=0.05, sensor=smpc.Sensor(v_cov=0.05**2), x0_cov=x0_cov,
        )  # fmt: skip
        controllers.append(kind(problem, method="boole"))
        controllers[-1].reset(np.zeros(model.nx))
    rng, x = np.random.default_rng(0), np.zeros(24)
    for _ in range(15):
        y = C @ x + point["y_op"] + rng.normal(0, 0.05, 2)
        ours, theirs = (each.step(y, y_ref=[96, 0.85]) for each in controllers)
        assert ours == pytest.approx(theirs, abs=1e-4)
        x = A @ x + into @ np.r_[ours - point["u_op"], rng.normal(0, 0.05)]
    assert abs(ours - point["u_op"]).max() > 0.01
