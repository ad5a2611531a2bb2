"""`simulate`, `compare` and `calibrate` on a plant that is not the model."""

import control
import numpy as np
import pytest

import smpc

MODEL = smpc.Model(0.9, 0.1, w_cov=0, dt=0.5, states=["level"], inputs=["flow"])


def steady(model=MODEL, **changes):
    """A controller that applies its `u_ref`, whatever it sees."""
    problem = smpc.Problem(model, **{"horizon": 4, "Q": 0, "R": 1, "confidence": 0.9} | changes)
    return smpc.OpenLoopController(problem, method="boole")


def system(rates, **arguments):
    return control.nlsys(rates, **{"states": 1, "inputs": 1, "outputs": 1} | arguments)


TIMES = 0.5 * np.arange(5)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (system(lambda t, x, u, p: -u * x**2), 1 / (1 + 2 * TIMES)),
        (system(lambda t, x, u, p: -200 * (x - u)), [1, 2, 2, 2, 2]),
        (system(lambda t, x, u, p: p["slope"] * t + 0 * x, params={"slope": 2}), 1 + TIMES**2),
        (system(lambda t, x, u, p: x * u if t < 1 else x, dt=0.5), [1, 2, 4, 4, 4]),
        (control.ss(-1, 1, 1, 0), 2 - np.exp(-TIMES)),
    ],
)
def test_a_system_follows_its_closed_form(plant, expected):
    runs = smpc.simulate(steady(), 1, runs=2, seed=0, plant=plant, u_ref=2)
    np.testing.assert_allclose(runs.x[0, :, 0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "plant",
    [
        system(lambda t, x, u, p: 0.9 * x + 0.1 * u, dt=True),
        system(
            lambda t, x, u, p: 0.9 * x + 3 * u[0] + 0.1 * u[1], inputs=["rain", "flow"], dt=True
        ),
    ],
)
def test_a_system_gets_the_models_noise_and_forecast(plant):
    model = smpc.Model(0.9, 0.1, Bw=3, w_cov=0.5, inputs=["flow"], disturbances=["rain"])
    own, other = (
        smpc.simulate(steady(model), 1, runs=5, seed=0, plant=true, u_ref=2, w_mean=0.3)
        for true in (None, plant)
    )
    np.testing.assert_allclose(other.x, own.x)


@pytest.mark.parametrize("names", [["valve", "level"], None])
def test_behind_a_sensor_the_plant_may_have_an_actuator_lag(names):
    lagging = smpc.Model([[0.5, 0], [0.1, 0.9]], [0.5, 0], [0, 1], w_cov=0, states=names)
    controller = steady(sensor=smpc.Sensor(v_cov=1e-4), x0_cov=0)
    runs = smpc.simulate(controller, 1, runs=2, seed=0, plant=lagging, u_ref=2)
    np.testing.assert_allclose(runs.y[0, :4, 0], [1, 0.9, 0.91, 0.969])
    np.testing.assert_allclose(runs.x, runs.y if names else np.nan)
    assert runs.cost == pytest.approx(0)
    assert len(runs.plot()) == 2
    with pytest.raises(smpc.InputError, match="only behind a sensor"):
        smpc.simulate(steady(), 1, runs=2, plant=lagging)


def test_a_run_that_leaves_the_equations_domain_is_unsafe():
    draining = system(lambda t, x, u, p: -np.sqrt(x) - 1)
    runs = smpc.simulate(steady(y_max=5), 1, runs=2, seed=0, plant=draining)
    assert (runs.safe_rate, runs.cost) == (0, np.inf)


def test_calibrate_and_compare_take_a_nonlinear_plant():
    model = smpc.Model(0, 1, w_cov=0.01)
    problem = smpc.Problem(model, horizon=1, Q=1, R=1e-6, confidence=0.9, y_max=1)
    plant, given = system(lambda t, x, u, p: u + 0.1 * u**2, dt=True), {"seed": 0, "x_ref": 5}
    (row,) = smpc.compare(problem, 0, methods=["boole"], runs=2000, plant=plant, **given)
    assert row.safe_rate < 0.75
    controller = smpc.OpenLoopController(problem, method="boole")
    result = smpc.calibrate(controller, 0, runs=4000, plant=plant, workers=2, **given)
    u = result.controller.solve(0, x_ref=5).u.item()
    assert 1.28 < (1 - u - 0.1 * u**2) / 0.1 < 1.5


def test_a_plant_whose_noise_is_unclear_names_the_remedy():
    with pytest.raises(smpc.InputError, match=r"NonlinearModel\.from_control"):
        smpc.simulate(steady(), 1, runs=2, plant=system(lambda t, x, u, p: x, inputs=3))


@pytest.mark.parametrize("Bw", [None, [[1, 0], [0, 2]]])
@pytest.mark.parametrize("is_linear", [True, False])
def test_the_noise_follows_the_states_by_name(Bw, is_linear):
    model = smpc.Model(np.diag([0.5, 0.8]), [1, 0], Bw=Bw, w_cov=[1, 1e-6], states=["a", "b"])
    names = {"states": ["b", "a"], "outputs": ["b", "a"]}
    plant = control.ss(np.diag([0.8, 0.5]), [[0], [1]], np.eye(2), 0, True, **names)
    if not is_linear:
        plant = system(lambda t, x, u, p: [0.8 * x[0], 0.5 * x[1] + u[0]], dt=True, **names)
    own, other = (
        smpc.simulate(steady(model), [1, 2], runs=5, seed=0, plant=true, w_mean=[0.3, 0])
        for true in (None, plant)
    )
    np.testing.assert_allclose(other.y, own.y)


def test_a_linear_system_is_in_deviations_from_the_models_operating_point():
    plant = control.ss(-0.1, 0.1, 1, 0)
    model = smpc.Model.from_control(plant, dt=1, w_cov=0, x_op=50, u_op=3)
    assert smpc.simulate(steady(model), 50, runs=1, plant=plant).y == pytest.approx(50)


def test_a_plant_with_feedthrough_is_measured_under_the_last_input():
    point = {"w_cov": 0, "x_op": 10, "u_op": 10}
    problem = steady(smpc.Model(0.5, 0.5, **point), Q=1).problem
    problem = problem.replace(sensor=smpc.Sensor(v_cov=1e-14), x0_cov=1e-12)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 10, runs=1, plant=smpc.Model(0.5, 0.5, 0.9, 0.1, **point))
    assert runs.y == pytest.approx(10)
