"""A `control.nlsys` is read as python-control reads it, and a failure spoils only its own run."""

import pickle

import casadi
import control
import numpy as np
import pytest

import smpc
from tests.support import restarted


def open_loop(model, **changes):
    arguments = {"horizon": 4, "Q": 1, "R": 1e-8, "y_max": 9, "confidence": 0.9}
    return smpc.OpenLoopController(smpc.Problem(model, **arguments | changes), method="boole")


def discrete(update, output=None, **arguments):
    return control.nlsys(
        update, output, **{"states": 1, "inputs": 1, "outputs": 1, "dt": 1} | arguments
    )


def model_of(sys, **arguments):
    return smpc.NonlinearModel.from_control(sys, w_cov=1e-6, **arguments)


def test_a_table_is_looked_up_only_at_the_times_of_the_run():
    load = np.linspace(0, 1, 4)
    plan = open_loop(model_of(discrete(lambda t, x, u, p: 0.9 * x + u + load[int(t)]))).solve(0)
    assert plan.u.ravel() == pytest.approx(-load, abs=1e-4)


def test_a_system_is_called_only_near_the_states_of_the_plan():
    seen = []

    def update(t, x, u, params):
        seen.append(float(x[0]))
        return 0.9 * x + u

    open_loop(model_of(discrete(update), x_op=300, u_op=30), y_max=400).solve(300, x_ref=301)
    assert 290 < min(seen) <= max(seen) < 310


@pytest.mark.parametrize("branches", [False, True])
def test_params_are_kept_and_a_function_may_work_in_place(branches):
    def update(t, x, u, params):
        x *= params["poles"][0] * (1 if not branches or x[0] > -9 else 0)
        x += u
        u[:] = 0
        return x

    sys = discrete(update, lambda t, x, u, p: x + 0.5 * u, params={"poles": np.array([0.9])})
    model = model_of(sys)
    sys.params["poles"][0] = 0.1
    plan, expected = (
        open_loop(m, R=1).solve(1) for m in (model, smpc.Model(0.9, 1, 1, 0.5, w_cov=1e-6))
    )
    assert plan.y == pytest.approx(expected.y, abs=1e-6)


def test_a_function_that_tells_a_symbol_from_a_number_is_not_traced():
    def by_type(t, x, u, params):
        return (0.5 if isinstance(x[0], float) else 0.9) * x + u

    def by_exception(t, x, u, params):
        try:
            return 0.5 * float(x[0]) + u
        except TypeError:
            return x + u

    for update in (by_type, by_exception):
        assert open_loop(model_of(discrete(update))).solve(1).u[0, 0] == pytest.approx(
            -0.5, abs=1e-5
        )


def drains(t, x, u, params):
    return u - params["hole"] * np.sqrt(x)


def outflow(t, x, u, params):
    return params["hole"] * np.sqrt(x)


def test_an_interconnection_follows_python_controls_own_simulation_and_can_be_pickled():
    parts = [
        control.nlsys(drains, outflow, states=1, inputs="q", outputs="q1", params={"hole": 0.2}),
        control.nlsys(None, lambda t, x, u, p: 2 * u, inputs="q1", outputs="q2"),
        control.nlsys(drains, None, states=1, inputs="q2", outputs="level", params={"hole": 0.2}),
        control.ss(-1, 1, 1, 0.5, inputs="level", outputs="reading"),
    ]
    tanks = control.interconnect(parts, inputs="q", outputs="reading", params={"hole": 0.5})
    model = pickle.loads(pickle.dumps(model_of(tanks, dt=1)))
    plan = open_loop(model, Q=0, R=1).solve([1, 2, 0], u_ref=0.7)
    response = control.input_output_response(
        tanks, np.arange(5.0), 0.7, [1, 2, 0], solve_ivp_kwargs={"rtol": 1e-10}
    )
    assert plan.y[:, 0] == pytest.approx(response.outputs, abs=1e-5)


@pytest.mark.parametrize(
    ("sys", "message"),
    [
        (control.nlsys(lambda t, x, u, p: -x + u[0], states=1, inputs=["u", "u", "w"]), "own name"),
        (control.nlsys(lambda t, x, u, p: [1, 2], states=1, inputs=1), "each of its 1 states"),
    ],
)
def test_a_faulty_system_is_refused(sys, message):
    with pytest.raises(smpc.InputError, match=message):
        model_of(sys, dt=1)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
def test_differences_do_not_depend_on_units(unit):
    sys = discrete(lambda t, x, u, p: unit * (1 + 0.9 * np.tanh(x / unit)) + u)
    assert smpc.Model.from_control(sys, w_cov=0, x_op=0).A.item() == pytest.approx(0.9, 1e-5)


OVEN = control.nlsys(
    lambda t, x, u, p: [u[0] - 1e-9 * (x[0] ** 4 - u[1] ** 4)],
    states=["T"], inputs=["heat", "ambient"], outputs=["T"],
)  # fmt: skip
AT_REST = {"disturbances": "ambient", "dt": 1, "x_op": 300, "u_op": 1.027}


@pytest.mark.parametrize(
    "noise", [{"noise": smpc.Autoregressive(0.5, 3, mean=290)}, {"w_cov": 4, "w_op": 290}]
)
def test_a_disturbance_is_linearised_at_its_operating_point(noise):
    model, pole = smpc.Model.from_control(OVEN, **AT_REST, **noise), -4e-9 * 300**3
    assert model.Bw.item() == pytest.approx(4e-9 * 290**3 * np.expm1(pole) / pole, rel=1e-5)
    controller = open_loop(model, horizon=1, y_max=301)
    runs = smpc.simulate(controller, 300, runs=20_000, seed=0, plant=OVEN, x_ref=310)
    assert runs.safe_rate == pytest.approx(0.9, abs=0.01)
    restarted(controller, open_loop(model, horizon=1, y_max=301))


def test_a_disturbance_with_no_effect_at_zero_is_refused():
    with pytest.raises(smpc.InputError, match=r"ambient has no effect.*w_op"):
        smpc.Model.from_control(OVEN, w_cov=4, **AT_REST)


def test_a_linear_model_at_its_operating_point_stays_there():
    model = smpc.Model(0.9, 1, Bw=0.1, Dw=1, w_cov=0, x_op=20, u_op=1, w_op=10)
    controller = open_loop(model, Q=0, R=1, y_max=99)
    assert controller.solve(20).y == pytest.approx(20)
    assert controller.solve(20, w_mean=12).y[1, 0] == pytest.approx(22.2)


def kicked(model, x0, kick):
    def noise(rng, shape):
        w = np.zeros(shape)
        w[1, 0, 0] = kick
        return w

    return smpc.simulate(open_loop(model, R=1), x0, runs=4, seed=0, noise=noise, x_ref=x0)


def test_a_failed_evaluation_spoils_its_own_run_alone():
    x, u = casadi.MX.sym("x", 2), casadi.MX.sym("u")
    mass = casadi.blockcat([[casadi.fmax(x[0], 0) + 1, 1], [1, 1]])
    singular = smpc.NonlinearModel(x, u, next_state=x + 0.1 * casadi.solve(mass, u - x), w_cov=1e-4)
    level = casadi.MX.sym("level")
    checked = level.attachAssert(level > 0, "empty")
    asserting = smpc.NonlinearModel(
        level, u, derivative=u - 0.1 * checked, w_cov=1e-4, dt=1, u_op=0.2
    )
    for model, x0 in ((singular, [2, 2]), (asserting, 9)):
        calm, failed = kicked(model, x0, 0), kicked(model, x0, -20)
        assert failed.safe.all(axis=1).tolist() == [True, False, True, True]
        assert failed.x[[0, 2, 3]] == pytest.approx(calm.x[[0, 2, 3]])
