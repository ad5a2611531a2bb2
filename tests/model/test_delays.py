"""Dead times in a model: how they are read, sampled and realised."""

import pickle

import casadi
import control
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import smpc
from tests.support import one_in

GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
LAGS = np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]])
DEAD_TIMES = np.array([[1, 3, 8], [7, 3, 3]])
NAMES = {"inputs": ["R", "S", "feed"], "outputs": ["xD", "xB"]}
COLUMN = control.tf(GAINS[..., None], np.dstack([LAGS, np.ones((2, 3))]), **NAMES)


def response(model, u, w=0.0, x0=None, u_prev=0.0):
    """The mean outputs under given inputs, by a plan and by a simulated run."""
    problem = smpc.Problem(model, horizon=len(u), Q=0, R=1, u_min=u, u_max=u)
    controller = smpc.OpenLoopController(problem, method="boole")
    x0 = np.zeros(model.nx) if x0 is None else x0
    plan = controller.solve(x0, w_mean=w, u_prev=u_prev)
    run = smpc.simulate(controller, x0, runs=1)
    assert plan.x.shape == run.x.shape[1:] == (len(u) + 1, model.nx)
    np.testing.assert_allclose(run.y[0], plan.y, rtol=1e-6, atol=1e-6)
    return plan.y


@pytest.mark.parametrize("dt", [1, 0.4, 2.5, 3])
def test_each_entry_has_the_step_response_of_its_lag(dt):
    model = smpc.Model.from_control(COLUMN, disturbances="feed", w_cov=0, dt=dt, delays=DEAD_TIMES)
    since = np.maximum(dt * np.arange(1, 31)[:, None, None] - DEAD_TIMES, 0)
    each = GAINS * (1 - np.exp(-since / LAGS))
    feed = np.r_[0, np.full(29, 3.0)]
    y = response(model, np.tile([1.0, 2.0], (30, 1)), feed)
    expected = each[:, :, 0] + 2 * each[:, :, 1] + 3 * np.vstack([[0, 0], each[:-1, :, 2]])
    np.testing.assert_allclose(y[1:], expected, atol=1e-8)
    assert (model.nx, model.B.shape, model.Bw.shape) == (6, (6, 2), (6, 1))


@pytest.mark.parametrize(
    "delays",
    [
        {("xD", "R"): 1, ("xB", "R"): 7, "S": 3, "feed": 3, ("xD", "feed"): 5},
        pd.DataFrame(DEAD_TIMES, NAMES["outputs"], NAMES["inputs"]).iloc[::-1, ::-1],
        DEAD_TIMES.tolist(),
    ],
)
def test_the_forms_of_a_table_of_dead_times_agree(delays):
    def build(delays):
        return smpc.Model.from_control(COLUMN, disturbances=[2], w_cov=0, dt=1, delays=delays)

    u, w = np.split(np.random.default_rng(0).normal(size=(15, 3)), [2], axis=1)
    np.testing.assert_allclose(response(build(delays), u, w), response(build(DEAD_TIMES), u, w))


def rate(x, u, w, sin=np.sin):
    return [x[1] + 0.5 * u[1], -sin(x[0]) - 0.3 * x[1] + u[0] + w[0]]


def plant(form, delays):
    shared = {"w_cov": 0, "dt": 0.5, "delays": delays}
    names = {"inputs": ["a", "b", "d"], "outputs": 2, "states": 2}
    A, B = [[0, 1], [-1, -0.3]], [[0, 0.5, 0], [1, 0, 1]]
    linear = control.ss(A, B, [[1, 0], [0, 0]], [[0, 0, 0], [1, 0, 1]], **names)
    if form in ("continuous", "discrete"):
        sys = linear if form == "continuous" else linear.sample(0.5)
        return smpc.Model.from_control(sys, disturbances="d", **shared)
    if form == "matrices":
        m = smpc.Model.from_control(linear, disturbances="d", w_cov=0, dt=0.5)
        names = {"inputs": m.inputs, "disturbances": m.disturbances}
        return smpc.Model(m.A, m.B, m.C, m.D, Bw=m.Bw, Dw=m.Dw, **names, **shared)
    if form in ("SX", "MX"):
        x, u, w = (getattr(casadi, form).sym("s", size) for size in (2, 2, 1))
        return smpc.NonlinearModel(
            x, u, w=w, derivative=rate(x, u, w, casadi.sin), y=[x[0], u[0] + w],
            inputs=["a", "b"], disturbances=["d"], **shared,
        )  # fmt: skip
    sin = np.sin if form != "untraced" else lambda angle: np.sin(float(angle))
    sys = control.nlsys(
        lambda t, x, u, p: rate(x, u, u[2:], sin), lambda t, x, u, p: [x[0], u[0] + u[2]], **names
    )
    if form == "linearised":
        return smpc.Model.from_control(sys, disturbances="d", x_op=0, **shared)
    return smpc.NonlinearModel.from_control(sys, disturbances="d", **shared)


@pytest.mark.parametrize("delays", [(1.0, 0, 0.5), (0.2, 1.35, 0.7)])
@pytest.mark.parametrize(
    "form",
    one_in(
        2, ["continuous", "discrete", "matrices", "linearised", "SX", "MX", "traced", "untraced"]
    ),
)
def test_a_dead_time_is_sampled_exactly(form, delays):
    model, steps = plant(form, dict(zip("abd", delays, strict=True))), 8
    given, u_prev = np.random.default_rng(1).normal(size=(steps, 3)), [0.7, -0.4]
    before = np.r_[u_prev, given[0, 2]]
    sin = np.sin if isinstance(model, smpc.NonlinearModel) else lambda angle: angle

    def acting(time):
        rows = np.minimum(np.floor((time - np.array(delays)) / 0.5), steps - 1).astype(int)
        return np.where(rows < 0, before, given[np.maximum(rows, 0), range(3)])

    x, expected = np.array([1.0, 0.5]), []
    for tick in range(10 * steps + 1):
        held = acting(0.05 * tick + 0.025)
        expected.append([x[0], held[0] + held[2]])
        x = solve_ivp(lambda t, x, v=held: rate(x, v, v[2:], sin), (0, 0.05), x, rtol=1e-9).y[:, -1]
    y = response(model, given[:, :2], given[:, 2], [1.0, 0.5], u_prev)
    np.testing.assert_allclose(y, expected[::10], atol=2e-5)
    if form in ("continuous", "SX"):
        copied = pickle.loads(pickle.dumps(model))
        assert np.array_equal(response(copied, given[:, :2], given[:, 2], [1, 0.5], u_prev), y)


def test_a_model_that_varies_takes_the_delayed_input_through_the_present_matrix():
    model = smpc.Model(0, np.arange(1.0, 6).reshape(5, 1, 1), w_cov=0, delays=2)
    y = response(model, np.array([1, 10, 100, 0, 0.0]), u_prev=-1)
    assert y[1:, 0] == pytest.approx([-1, -2, 3, 40, 500])


def test_at_its_operating_point_a_plant_with_dead_times_is_at_rest():
    point = {"x_op": 3, "u_op": 7, "y_op": 20, "w_op": 290}
    model = smpc.Model(0.9, 1, 2, 1, Dw=1, w_cov=0, delays={"u[0]": 2.5, "w[0]": 1.5}, **point)
    problem = smpc.Problem(model, horizon=6, Q=1, R=1, terminal_weight="riccati", feedback="lqr")
    plan = smpc.OpenLoopController(problem, method="boole").solve(3)
    assert (plan.u, plan.y, plan.cost) == tuple(pytest.approx(v, abs=1e-9) for v in (7, 20, 0))


def test_a_dead_time_that_is_whole_but_for_rounding_is_whole():
    model = smpc.Model(0, 1, w_cov=0, dt=0.1, delays=0.1 + 0.2)
    assert response(model, np.ones(5))[:, 0] == pytest.approx([0, 0, 0, 0, 1, 1])
    assert "dead times up to 0.3" in repr(model)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(12))
def test_a_mimo_transfer_function_is_realised_with_no_more_states_than_it_needs(seed, dt):
    rng = np.random.default_rng(seed)
    nx, nu, ny = rng.integers(1, 5), rng.integers(2, 4), rng.integers(1, 4)
    # An integrator, which all entries share.
    A = np.diag(np.r_[0, -rng.uniform(0.1, 5, nx - 1)]) + np.eye(nx, k=1)
    D = seed % 2 * np.ones((ny, nu))
    sys = control.ss(A, rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx)), D)
    sampled = sys.sample(0.1)
    # Entry by entry, because older python-control converts a MIMO system only with slycot.
    entries = [[control.tf((sampled if dt else sys)[i, j]) for j in range(nu)] for i in range(ny)]
    numerators = [[entry.num[0][0] for entry in row] for row in entries]
    denominators = [[entry.den[0][0] for entry in row] for row in entries]
    model = smpc.Model.from_control(control.tf(numerators, denominators, dt), w_cov=1, dt=0.1)
    found = control.ss(model.A, model.B, model.C, model.D, 0.1)
    np.testing.assert_allclose(found(1.1j), sampled(1.1j), rtol=1e-6)
    assert model.nx == nx


def test_entries_that_are_zero_or_a_pure_dead_time():
    sys = control.tf([[[1], [0]], [[2], [1]]], [[[1, 1], [1]], [[1], [1, 0]]])
    model = smpc.Model.from_control(sys, w_cov=0, dt=1, delays=[[0, 9], [2, 0.5]])
    time = np.arange(7)
    expected = np.c_[1 - np.exp(-time), 2 * (time >= 2) + np.maximum(time - 0.5, 0)]
    np.testing.assert_allclose(response(model, np.ones((6, 2))), expected, atol=1e-9)


@pytest.mark.parametrize("form", ["matrices", "discrete", "continuous"])
@pytest.mark.parametrize(("to_level", "to_power"), [(1.5, 0), (2, 0), (0, 2), (3, 1), (1, 2.5)])
def test_in_state_space_a_feedthrough_has_its_own_dead_time(form, to_level, to_power):
    """A pump's flow goes through two lags, and its power is read without any."""
    names = {"states": ["pipe", "tank"], "inputs": ["pump"], "outputs": ["level", "power"]}
    plant = control.ss([[-1, 0], [1, -0.5]], [[1], [0]], [[0, 1], [0, 0]], [[0], [3]], **names)
    sampled = plant.sample(1, name="sampled")
    delays = {("level", "pump"): to_level, ("power", "pump"): to_power}
    if form == "matrices":
        model = smpc.Model(*control.ssdata(sampled), w_cov=0, delays=delays, **names)
    else:
        sys = plant if form == "continuous" else sampled
        model = smpc.Model.from_control(sys, w_cov=0, dt=1, delays=delays)
    time = np.arange(9)
    since = np.maximum(time - to_level, 0)
    expected = np.c_[2 + 2 * np.exp(-since) - 4 * np.exp(-since / 2), 3 * (time >= to_power)]
    np.testing.assert_allclose(response(model, np.ones((8, 1))), expected, atol=1e-9)
    assert model.states == ("pipe", "tank")
    np.testing.assert_allclose(np.c_[model.B, model.D], np.c_[sampled.B, sampled.D])


X, U = casadi.SX.sym("x"), casadi.SX.sym("u")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smpc.Model(1, 1, w_cov=1, delays=-1), r"delays\['u\[0\]'\] must not be negative"),
        (lambda: smpc.Model(1, 1, w_cov=1, delays=np.nan), "delays contains NaN"),
        (lambda: smpc.Model(1, 1, w_cov=1, delays=[1, 2, 3]), "delays must be one number"),
        (lambda: smpc.Model(1, 1, w_cov=1, delays={"u": 1}), r"Did you mean 'u\[0\]'"),
        (lambda: smpc.Model(1, 1, w_cov=1, delays={"y[0]": 1}), "each input or disturbance"),
        (
            lambda: smpc.Model(1, 1, C=[1, 2], w_cov=1, delays={("y[0]", "u[0]"): 1}),
            r"\['y\[0\]', 'y\[1\]'\], which all take 'u\[0\]' through the one state",
        ),
        (
            lambda: smpc.NonlinearModel(X, U, next_state=U, w_cov=1, delays={("y[0]", "u[0]"): 1}),
            "only for a linear model",
        ),
        (lambda: smpc.Model(1, 1, w_cov=1, dt=1e-3, delays=60), "at most 1,000 steps"),
        (lambda: smpc.Model(-0.5, 1, w_cov=1, delays=1.5), "pass whole steps"),
        (lambda: smpc.NonlinearModel(X, U, next_state=U, w_cov=1, delays=0.5), "pass whole steps"),
        (
            lambda: smpc.NonlinearModel(X, U, next_state=U, w_cov=1, delays={"w[0]": 1}),
            "an argument w",
        ),
        (
            lambda: smpc.Model.from_control(COLUMN, w_cov=1, dt=1, delays={("R", "xD"): 1}),
            "each output in delays",
        ),
        (
            lambda: smpc.Model.from_control(COLUMN, w_cov=1, dt=1, delays=DEAD_TIMES.T),
            r"the shape \(2, 3\)",
        ),
    ],
)
def test_a_bad_dead_time_is_named(build, message):
    with pytest.raises(smpc.InputError, match=message):
        build()


@pytest.mark.parametrize("delays", [[[1, 3], [2, 0]], [[0.5, 2.2], [4, 4]]])
def test_a_pure_dead_time_repeats_its_input(delays):
    gains = np.array([[2.0, -1], [0.5, 3]])
    belts = control.tf(gains[..., None], np.ones((2, 2, 1)))
    model = smpc.Model.from_control(belts, dt=1, w_cov=0, delays=delays)
    u = np.random.default_rng(0).normal(size=(9, 2))
    past = np.vstack([np.zeros((4, 2)), u])
    steps = np.ceil(delays).astype(int)
    expected = [(gains * past[4 + t - steps, [0, 1]]).sum(axis=1) for t in range(9)]
    np.testing.assert_allclose(response(model, u)[:9], expected, atol=1e-8)


def test_a_gain_without_a_dead_time_is_no_plant():
    with pytest.raises(smpc.InputError, match="dead time as delays"):
        smpc.Model.from_control(control.tf(2, 1), dt=1, w_cov=0)


def test_each_gate_of_a_canal_empties_one_pool_now_and_fills_the_next_later():
    model = smpc.Model(
        np.diag([1, 0.9, 1]), [[-1, 0], [1, -1], [0, 1]], w_cov=0, inputs=["first", "second"],
        outputs=["a", "b", "c"], delays={("b", "first"): 2, ("c", "second"): 3},
    )  # fmt: skip
    u = np.random.default_rng(0).normal(size=(8, 2))
    past, levels = np.vstack([np.zeros((3, 2)), u]), [np.zeros(3)]
    for t in range(8):
        flows = [-u[t, 0], past[t + 1, 0] - u[t, 1], past[t, 1]]
        levels.append([1, 0.9, 1] * levels[-1] + flows)
    np.testing.assert_allclose(response(model, u), levels, atol=1e-8)
