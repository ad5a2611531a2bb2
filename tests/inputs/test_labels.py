import subprocess
import sys

import control
import numpy as np
import pandas as pd
import pytest

import smpc
from tests.support import CONTROLLERS, solve

X, U, Y, W, M = ["pos", "vel"], ["push", "brake"], ["gap", "sum"], ["gust", "bump"], ["cam", "gps"]
TIME = pd.date_range("2026-01-01", periods=4, freq="h")
RAMP = np.arange(8).reshape(4, 2) / 20


def frame(values, rows, columns):
    return pd.DataFrame(values, index=rows, columns=columns)


LABELLED = {
    "A": frame([[0.9, 0.2], [0, 0.7]], X, X),
    "B": frame([[0.1, 0], [1, -0.5]], X, U),
    "C": frame([[1, 0], [1, 0.3]], Y, X),
    "D": frame([[0, 0.1], [0, 0]], Y, U),
    "Bw": frame([[1, 0], [0.5, 2]], X, W),
    "Dw": frame([[0, 0], [0.2, 0]], Y, W),
    "w_cov": frame([[1e-3, 1e-4], [1e-4, 4e-3]], W, W),
    "Q": pd.Series([10, 1], X),
    "R": frame([[1, 0.1], [0.1, 3]], U, U),
    "output_weight": pd.Series([1, 2], Y),
    "rate_weight": pd.Series([0.1, 0.5], U),
    "terminal_weight": frame([[20, 1], [1, 2]], X, X),
    "x0_cov": pd.Series([1e-4, 1e-3], X),
    "feedback": frame([[0.05, 0.03], [0, -0.01]], U, X),
    "y_max": frame(1 + RAMP, TIME, Y),
    "u_min": pd.Series([-3, -0.3], U),
    "H": frame([[1, 0.5], [0, 1]], ["left", "right"], Y),
    "h": pd.Series([1.2, 1.1], ["left", "right"]),
    "sensor_C": frame([[1, 0], [0.5, 1]], M, X),
    "v_cov": pd.Series([1e-4, 1e-2], M),
    "x0": pd.Series([0.2, -0.1], X),
    "x_ref": pd.Series([3, 0], X),
    "u_ref": frame(RAMP, TIME, U),
    "w_mean": frame(RAMP / 3, TIME, W),
    "u_prev": pd.Series([0.3, 0], U),
    "measurement": pd.Series([0.21, 0.05], M),
}


def inputs_from(given):
    def take(*names):
        return {name: given[name] for name in names}

    names = {"states": X, "inputs": U, "outputs": Y, "disturbances": W}
    model = smpc.Model(**take("A", "B", "C", "D", "Bw", "Dw", "w_cov"), **names)
    problem = smpc.Problem(
        model, horizon=4, confidence=0.9, polytopes=smpc.Polytope(given["H"], given["h"]),
        sensor=smpc.Sensor(given["sensor_C"], v_cov=given["v_cov"]),
        **take("Q", "R", "output_weight", "rate_weight", "terminal_weight"),
        **take("x0_cov", "feedback", "y_max", "u_min"),
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem.replace(), method="boole")
    controller.reset(given["x0"])
    controller.step(given["measurement"], **take("x_ref", "u_ref", "w_mean", "u_prev"))
    return controller.plan.u


def backwards(value):
    if value.ndim == 1:
        return value.iloc[::-1]
    return (
        value.iloc[:, ::-1]
        if value.index is TIME or value.index.equals(TIME)
        else value.iloc[::-1, ::-1]
    )


@pytest.mark.parametrize("name", LABELLED)
def test_each_argument_is_read_by_name(name):
    plain = {key: value.to_numpy() for key, value in LABELLED.items()}
    turned = backwards(LABELLED[name])
    np.testing.assert_allclose(
        inputs_from(LABELLED | {name: turned}), inputs_from(plain), atol=1e-5
    )
    if name != "H":
        # The order matters here, so that the check above could fail.
        assert not np.allclose(
            inputs_from(LABELLED | {name: turned.to_numpy()}), inputs_from(plain), atol=1e-5
        )


def cart(**arguments):
    model = smpc.Model(0.5 * np.eye(2), np.eye(2), w_cov=1e-4, states=X, inputs=U)
    return smpc.Problem(model, **{"horizon": 4, "Q": 1, "R": 1, "confidence": 0.9} | arguments)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("y_max", pd.Series({"vel": 5.0}), [np.inf, 5]),
        ("y_max", frame([[5], [6]], ["vel", "pos"], ["limit"]), [6, 5]),
        ("y_max", frame(RAMP.T, ["vel", "pos"], TIME), RAMP[:, ::-1]),
        ("y_min", pd.Series([1, 2, 3, 4], TIME, name="vel"), [[-np.inf, t] for t in range(1, 5)]),
        ("y_max", pd.Series([1, 2]), [1, 2]),
        ("y_max", pd.Series([1, 2], ["pos", "speed"]), [1, 2]),
        ("Q", pd.Series({"vel": 3}), [[0, 0], [0, 3]]),
        ("Q", pd.DataFrame([[3, 1], [1, 2]], columns=["vel", "pos"]), [[2, 1], [1, 3]]),
        ("feedback", frame([[0.1, 0.2]], ["vel"], U), [[0, 0.1], [0, 0.2]]),
    ],
)
def test_other_ways_to_label(name, value, expected):
    np.testing.assert_array_equal(getattr(cart(**{name: value}), name), expected)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("y_max", pd.Series([1, 2], ["vel", "position"]), "'vel' is in another"),
        ("y_max", frame(RAMP, TIME, ["speed", "pos"]), "'pos' is in another"),
        ("y_max", pd.Series([1, 2], ["vel", "vel"]), "a label twice"),
        ("x0_cov", pd.Series({"vel": 1}), r"no value for \['pos'\]"),
    ],
)
def test_labels_that_would_mislead_are_refused(name, value, message):
    with pytest.raises(smpc.InputError, match=rf"{name} has .*{message}.*\['pos', 'vel'\]"):
        cart(**{name: value})


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_simulate_reads_labels_for_every_controller(kind):
    controller = kind(cart(y_max=1), method="boole")
    x0, x_ref = pd.Series({"vel": 0.5, "pos": -1}), frame(RAMP, TIME, ["vel", "pos"])
    labelled = smpc.simulate(controller, x0, runs=2, seed=0, x_ref=x_ref)
    plain = smpc.simulate(controller, [-1, 0.5], runs=2, seed=0, x_ref=RAMP[:, ::-1])
    assert np.array_equal(labelled.x, plain.x)
    assert np.array_equal(labelled.costs, plain.costs)


def test_a_state_must_name_every_signal():
    with pytest.raises(smpc.InputError, match=r"x0 has no value for \['vel'\]"):
        solve(cart(), pd.Series({"pos": 1}))


@pytest.mark.parametrize("names", [{"inputs": ["u", "u", "w"]}, {"outputs": ["y", "y"]}])
def test_a_system_that_repeats_a_name_is_refused(names):
    system = control.ss(np.eye(2), [[1, 2, 3], [4, 5, 6]], np.eye(2), 0, True, **names)
    with pytest.raises(smpc.InputError, match="give each its own name"):
        smpc.Model.from_control(system, disturbances=[1], w_cov=1)


def test_pandas_is_not_needed():
    code = "import sys; sys.modules['pandas'] = None; import smpc; smpc.examples.building()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_noise_on_every_state_may_be_labelled_by_the_states():
    model = smpc.Model(np.eye(2), np.eye(2), states=X, w_cov=pd.Series({"vel": 0.01, "pos": 4.0}))
    assert np.diag(model.w_cov).tolist() == [4, 0.01]
    controller = smpc.RecedingHorizonController(cart(), method="boole")
    record = smpc.Recorded(frame(RAMP, TIME, ["vel", "pos"]))
    runs = smpc.simulate(controller, [0, 0], runs=1, noise=record, w_mean={"vel": 3})
    kicks = runs.x[0, 1:] - 0.5 * runs.x[0, :-1] - runs.u[0]
    np.testing.assert_allclose(kicks, RAMP[:, ::-1] + [0, 3], atol=1e-12)


def test_a_named_series_over_dates_is_one_signals_whatever_its_length():
    problem = cart(horizon=2, y_max=pd.Series([3, 2], TIME[:2], name="pos"))
    assert problem.y_max.tolist() == [[3, np.inf], [2, np.inf]]


def test_lists_of_labelled_values_are_read_by_name():
    turned = frame([[0.1, 0], [0, 0.9]], X[::-1], X[::-1])
    model = smpc.Model([turned] * 2, np.eye(2), w_cov=[turned] * 2, states=X)
    assert np.diag(model.A[1]).tolist() == np.diag(model.w_cov[1]).tolist() == [0.9, 0.1]
    for coefficients in ([turned], pd.Series({"vel": 0.1, "pos": 0.9})):
        noise = smpc.Autoregressive(coefficients, pd.Series(1.0, X))
        assert noise.coefficients.tolist() == [[[0.9, 0], [0, 0.1]]]
    rows = [pd.Series({"vel": step, "pos": 9}) for step in range(4)]
    assert cart(y_max=rows).y_max.tolist() == [[9, step] for step in range(4)]


@pytest.mark.parametrize("convert", [lambda days: days.to_period("D"), lambda days: days.date])
def test_a_jump_in_any_kind_of_dates_is_a_gap(convert):
    days = pd.date_range("2026-01-01", periods=9).delete(4)
    assert "stretches=2" in str(smpc.Recorded(pd.Series(np.arange(8.0), convert(days))))


def flipped(table):
    return table.iloc[::-1] if table.ndim == 1 else table.iloc[:, ::-1]


PLANE = ["east", "north"]
CENTER = pd.Series([1.0, 0.2], PLANE)
PATH = pd.DataFrame(np.outer(range(7), [0, -0.04]), columns=PLANE)
SPREAD = pd.Series([1e-4, 1e-2], PLANE)


@pytest.mark.parametrize("outputs", [None, PLANE])
@pytest.mark.parametrize("which", ["center", "path", "path_cov"])
def test_an_obstacle_is_read_by_its_labels(which, outputs):
    def cost(**tables):
        ball = smpc.Obstacle.ball(radius=0.4, outputs=outputs, **tables)
        model = smpc.Model(np.eye(2), np.eye(2), w_cov=1e-4, outputs=PLANE)
        problem = smpc.Problem(
            model, horizon=6, R=1, terminal_mean=[2, 0], obstacles=ball, confidence=0.9
        )
        return smpc.OpenLoopController(problem, method="boole").solve([0, 0]).cost

    tables = {"center": CENTER, "path": PATH, "path_cov": SPREAD}
    plain = {name: table.to_numpy() for name, table in tables.items()}
    turned = flipped(tables[which])
    assert cost(**plain | {which: turned}) == pytest.approx(cost(**plain))
    assert cost(**plain | {which: turned.to_numpy()}) != pytest.approx(cost(**plain), rel=1e-3)


def test_the_centre_of_a_ball_of_inputs_is_read_by_its_labels():
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=0, inputs=PLANE)
    ball = smpc.Polytope.ball(0.01, center=flipped(CENTER), on="u")
    plan = smpc.OpenLoopController(smpc.Problem(model, horizon=1, R=1, polytopes=ball)).solve(
        [0, 0]
    )
    np.testing.assert_allclose(plan.u[0], CENTER, atol=0.011)


def test_each_matrix_of_an_xarray_over_time_is_read_by_its_labels():
    xarray = pytest.importorskip("xarray")
    names = PLANE[::-1]
    cov = xarray.DataArray(np.diag([4.0, 9]), {"row": names, "column": names}).expand_dims(time=3)
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=cov, states=PLANE)
    np.testing.assert_array_equal(model.w_cov, [np.diag([9, 4])] * 3)


def test_pandas_missing_value_is_a_lost_sample():
    model = smpc.Model(0.5 * np.eye(2), np.eye(2), w_cov=0.01)
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, sensor=smpc.Sensor(v_cov=0.01), x0_cov=1)
    inputs = []
    for reading in (pd.DataFrame([[pd.NA, 2]], dtype="Float64"), [np.nan, 2]):
        controller = smpc.RecedingHorizonController(problem)
        controller.reset([1, 1])
        inputs.append(controller.step(reading))
    np.testing.assert_array_equal(*inputs)
