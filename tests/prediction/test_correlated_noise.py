import pickle

import control
import numpy as np
import pytest
from scipy import linalg, special

import plants
import smpc
from tests.support import (
    METHODS,
    TOLERANCE,
    assert_not_below,
    kept_limits,
    one_in,
    plain_runs,
    solve,
)

LAGS = np.array([[[0.6, 0.3], [-0.2, 0.5]], [[0.2, 0], [0.1, -0.3]]])
COV, BIAS = np.array([[0.01, 0.004], [0.004, 0.02]]), np.array([0.05, -0.1])
TWO_LAGS = smpc.Autoregressive(LAGS, COV, mean=BIAS)


def by_the_recursion(rng, shape):
    """The noise of TWO_LAGS, after long enough to forget that it began at zero."""
    runs, steps, _ = shape
    w = rng.multivariate_normal([0, 0], COV, (runs, 50 + steps))
    for t in range(2, 50 + steps):
        w[:, t] += w[:, t - 1] @ LAGS[0].T + w[:, t - 2] @ LAGS[1].T
    return w[:, 50:] + BIAS


def two_by_two(**changes):
    model = smpc.Model(
        [[0.9, 0.3], [-0.2, 0.8]], [0.5, 1], [[1, 0], [1, -1]], [0.2, 0], noise=TWO_LAGS,
        Bw=[[1, 0.2], [0, 1]], Dw=[[0.5, 0], [0, -0.6]],
    )  # fmt: skip
    arguments = {"horizon": 5, "Q": 1, "R": 0.1, "y_max": [1, 9], "confidence": 0.8}
    arguments["hold_last_input"] = True
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize(("rho", "cost"), [(0.5, 1219.307), (0.9, 2595.267)])
def test_the_costs_of_an_independent_implementation(rho, cost, solver, springs):
    noise = smpc.Autoregressive(rho, 1e-4 * (1 - rho**2))
    model = smpc.Model.from_control(plants.mass_spring_damper(), disturbances="w", noise=noise)
    plan = solve(springs.problem.replace(model=model), springs.x0, "boole", solver)
    assert plan.mean_cost == pytest.approx(cost, rel=1e-4)
    assert (plan.x.shape, plan.gain.shape, model.w_cov.item()) == (
        (21, 4),
        (1, 4),
        pytest.approx(1e-4),
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_a_plan_against_plain_rollouts(method, feedback):
    problem, forecast, runs = two_by_two(feedback=feedback), np.array([0.1, 0.2]), 20_000
    plan = solve(problem, [-3, 0], method, x_ref=[3, 0], w_mean=forecast)
    m, w = problem.model, forecast + by_the_recursion(np.random.default_rng(0), (runs, 6, 2))
    x, us, ys = np.tile(plan.x[0], (runs, 1)), [], []
    for t in range(6):
        u = us[-1] if t == 5 else plan.u[t] - (x - plan.x[t]) @ plan.gain.T
        us.append(u)
        ys.append(x @ m.C.T + u @ m.D.T + w[:, t] @ m.Dw.T)
        x = x @ m.A.T + u @ m.B.T + w[:, t] @ m.Bw.T
    u, y = np.stack(us[:5], axis=1), np.stack(ys, axis=1)
    np.testing.assert_allclose(y.std(axis=0), plan.y_std, rtol=0.02)
    assert (np.abs(y.mean(axis=0) - plan.y) < 0.03 * plan.y_std).all()
    rate = kept_limits(problem, u, y, {}).mean()
    assert_not_below(rate, runs, plan.certified)
    assert method != "tree" or rate < 0.82


@pytest.mark.parametrize("noise", [None, by_the_recursion])
@pytest.mark.parametrize("x0_cov", [None, 0.05])
def test_behind_a_sensor_simulated_runs_have_the_planned_spread(noise, x0_cov):
    problem = two_by_two(feedback="lqr", sensor=smpc.Sensor([1, 0.5], v_cov=0.01), x0_cov=x0_cov)
    controller = smpc.OpenLoopController(problem, method="tree")
    runs = smpc.simulate(controller, [-3, 0], runs=20_000, seed=0, noise=noise, x_ref=[3, 0])
    np.testing.assert_allclose(runs.y.std(axis=0), runs.plan.y_std, rtol=0.02)
    assert runs.cost == pytest.approx(runs.plan.cost, abs=4 * runs.cost_error)
    assert_not_below(runs.safe_rate, 20_000, 0.8)


def scalar(horizon, **arguments):
    """x⁺ = x + u + w, where w has a variance of 0.04 and a correlation of 0.8."""
    model = smpc.Model(1, 1, noise=smpc.Autoregressive(0.8, 0.04 * 0.36))
    return smpc.Problem(model, horizon=horizon, Q=1, R=1e-3, confidence=0.8, **arguments)


def over_time(steps):
    return 0.04 * linalg.toeplitz(0.8 ** np.arange(steps))


BEHIND_A_SENSOR = {"sensor": smpc.Sensor(v_cov=0.01), "x0_cov": 0}


@pytest.mark.parametrize("sensing", [{}, BEHIND_A_SENSOR], ids=["state", "sensor"])
def test_each_step_of_the_receding_horizon_spends_exactly_its_risk(sensing):
    controller = smpc.RecedingHorizonController(
        scalar(1, y_max=1, **sensing), method="boole-uniform"
    )
    x = plain_runs(controller, steps=3, w_cov=over_time(3), x_ref=10)
    np.testing.assert_allclose((x[:, 1:] <= 1).mean(axis=0), 0.8, atol=TOLERANCE)
    # It has learnt from the past, and so keeps a smaller distance than at first.
    assert x[:, 3].mean() > x[:, 1].mean() + (0 if sensing else 0.06)


@pytest.mark.parametrize(
    ("kind", "method", "arguments"),
    one_in(
        2,
        [
            (smpc.OpenLoopController, "boole", {"y_max": [np.inf, 1], **BEHIND_A_SENSOR}),
            (smpc.MissionController, "boole", {"y_max": [np.inf, 1], **BEHIND_A_SENSOR}),
            (smpc.MissionController, "boole", {"y_max": [np.inf, 1]}),
            (smpc.MissionController, "tree", {"y_max": 1}),
        ],
    ),
)
def test_the_whole_run_keeps_a_promise_that_is_tight(kind, method, arguments):
    problem = scalar(2, feedback=0.9, **arguments)
    x = plain_runs(kind(problem, method=method), steps=2, w_cov=over_time(2), x_ref=10)
    rate = (x[:, 1:] <= problem.y_max.T).all(axis=1).mean()
    assert 0.8 - TOLERANCE <= rate <= 0.87


def test_the_noise_is_read_off_the_states_and_the_inputs_applied():
    problem, rng = two_by_two(), np.random.default_rng(0)
    m, controller = problem.model, smpc.RecedingHorizonController(problem, method="boole")
    x, u, w = np.zeros(2), None, by_the_recursion(rng, (1, 5, 2))[0]
    for t in range(5):
        planned = controller.step(x, w_mean=0.1, u_prev=u)
        assert np.array_equal(controller.estimate, x)
        if t >= 2:
            expected = 0.1 + BIAS + LAGS[0] @ (w[t - 1] - BIAS) + LAGS[1] @ (w[t - 2] - BIAS)
            np.testing.assert_allclose(
                controller.plan.x[1], m.A @ x + m.B @ planned + m.Bw @ expected
            )
            np.testing.assert_allclose(controller.plan.x_std[1] ** 2, np.diag(m.Bw @ COV @ m.Bw.T))
        u = planned + 0.3
        x = m.A @ x + m.B @ u + m.Bw @ (0.1 + w[t])
        controller = pickle.loads(pickle.dumps(controller))


def test_two_disturbances_that_the_state_cannot_tell_apart():
    """Their sum is a noise of second order, so the filter must weigh all the past."""
    noise = smpc.Autoregressive(np.diag([0.9, -0.5]), [0.01, 0.02])
    problem = smpc.Problem(
        smpc.Model(0, 1, Bw=[[1, 1]], noise=noise), horizon=1, Q=1, R=1, y_max=0, confidence=0.9
    )
    lags = np.arange(5)
    cov = linalg.toeplitz(0.01 / 0.19 * 0.9**lags + 0.02 / 0.75 * (-0.5) ** lags)
    sums, controller = (
        [0.3, -0.1, 0.2, 0.4],
        smpc.RecedingHorizonController(problem, method="boole"),
    )
    u = controller.step(0)
    for value in sums:
        u = controller.step(u + value)
    weights = np.linalg.solve(cov[:4, :4], cov[:4, 4])
    deviation = np.sqrt(cov[4, 4] - weights @ cov[:4, 4])
    assert u[0] == pytest.approx(-weights @ sums - special.ndtri(0.9) * deviation, abs=1e-5)


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.MissionController])
def test_the_python_control_block_infers_the_noise_too(kind):
    controller, w = kind(scalar(4, y_max=1), method="boole"), [0.1, 0.2, -0.1, 0.05]
    block = controller.to_iosystem(x_ref=10)
    plant = control.ss(1, [[1, 1]], 1, 0, True, inputs=["u[0]", "w"], outputs="x[0]")
    loop = control.interconnect([plant, block], inplist=["w"], outlist=["x[0]"])
    response = control.input_output_response(loop, np.arange(4), w, np.zeros(loop.nstates))
    x = np.zeros(1)
    for t in range(4):
        assert np.ravel(response.outputs)[t] == pytest.approx(x[0])
        x = x + controller.step(x, x_ref=10) + w[t]


@pytest.mark.parametrize(
    ("kind", "method", "problem", "alternative"),
    [
        (smpc.RecedingHorizonController, "boole", scalar(3, x0_cov=1), "sensor="),
        (
            smpc.MissionController,
            "tree",
            scalar(3).replace(
                model=smpc.Model(1, 1, Bw=0.0, Dw=1, noise=smpc.Autoregressive(0.5, 1))
            ),
            "method='boole'",
        ),
    ],
)
def test_what_is_not_proven_is_refused(kind, method, problem, alternative):
    with pytest.raises(smpc.InputError, match=alternative):
        kind(problem, method=method)
