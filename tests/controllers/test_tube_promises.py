"""Each of the tube's features, on a plant so small that its bound is nearly the truth.

A reference presses the state against its limit. The noise is a scrambled Sobol sequence, which
measures a window's rate well enough to see an overclaim of two points.
"""

import warnings

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import smpc
from tests.support import TOLERANCE, at

CONFIDENCE, STEPS, RUNS = 0.8, 4, 1024
DEVIATION = 0.2


def pressed(model=None, **arguments):
    defaults = {"horizon": 2, "Q": 1, "R": 1e-3, "confidence": CONFIDENCE, "y_max": 1}
    model = smpc.Model(1, 1, w_cov=DEVIATION**2) if model is None else model
    return smpc.Problem(model, **defaults | {"feedback": 0.6} | arguments)


def run(controller, rho=0.0, actuator=None, x0_deviation=0.0, **schedules):
    """Return the states after each step, and whether that step's plan was optimal."""
    problem = controller.problem
    model, sensor_deviation = problem.model, DEVIATION if problem.sensor else 0.0
    normals = special.ndtri(qmc.Sobol(2 * STEPS + 1, rng=0).random(RUNS))
    lags = np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
    w = DEVIATION * normals[:, :STEPS] @ np.linalg.cholesky(rho**lags).T
    w = w + np.asarray(schedules.get("w_mean", np.zeros(STEPS)))[:STEPS]
    states, is_covered = np.zeros((RUNS, STEPS)), np.zeros((RUNS, STEPS), dtype=bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        for index in range(RUNS):
            controller.reset(0)
            x, applied = x0_deviation * normals[index, -1], {}
            for t in range(STEPS):
                ahead = {name: series[t : t + 2] for name, series in schedules.items()}
                seen = x + sensor_deviation * normals[index, STEPS + t]
                u = controller.step(seen, **{"x_ref": 10} | ahead | applied).item()
                if actuator is not None:
                    u = actuator(u, t)
                    applied = {"u_prev": u}
                x = at(model.A, t).item() * x + at(model.B, t).item() * u + w[index, t]
                states[index, t], is_covered[index, t] = x, controller.plan.status == "optimal"
    return states, is_covered


def assert_tight(held, at_most=CONFIDENCE):
    rates = (held[:, :-1] & held[:, 1:]).mean(axis=0)
    assert CONFIDENCE - TOLERANCE <= rates.min() <= at_most + TOLERANCE


def tree(problem, **options):
    return smpc.TubeController(problem, method="tree", **options)


def test_a_forecast_and_a_schedule():
    y_max = np.array([1, 0.2, 1.5, 0.7, 1, 1, 1])
    x, is_covered = run(tree(pressed()), w_mean=[0.5, -0.4, 0.8, 0.3, 0, 0, 0], y_max=y_max)
    assert is_covered.all()
    assert_tight(x <= y_max[:STEPS])


def test_prices():
    x, _ = run(tree(pressed(Q=0.01, R=1)), x_ref=np.zeros(7), u_price=-50 * np.arange(7, 0, -1))
    assert_tight(x <= 1)


def test_a_model_that_varies():
    A, B = np.reshape([1, 1.6, 0.2, 1.4, 1], (-1, 1, 1)), np.reshape([1, 0.5, 2, 1, 1], (-1, 1, 1))
    x, _ = run(tree(pressed(smpc.Model(A, B, w_cov=DEVIATION**2))))
    assert_tight(x <= 1)


@pytest.mark.parametrize("rho", [0.8, -0.8])
def test_correlated_noise(rho):
    noise = smpc.Autoregressive(rho, DEVIATION**2 * (1 - rho**2))
    x, _ = run(tree(pressed(smpc.Model(1, 1, noise=noise))), rho=rho)
    assert_tight(x <= 1)


def test_a_filter_that_is_still_settling():
    problem = pressed(sensor=smpc.Sensor(v_cov=DEVIATION**2), x0_cov=1)
    x, _ = run(tree(problem), x0_deviation=1)
    assert_tight(x <= 1)


def test_an_optimal_gain_and_the_risk_on_the_limit_that_binds():
    x, _ = run(tree(pressed(feedback="optimal", y_min=-5)))
    assert_tight(np.abs(x + 2) <= 3, at_most=CONFIDENCE + 0.01)


@pytest.mark.parametrize(("scope", "at_most"), [("step", CONFIDENCE + 0.01), ("limit", CONFIDENCE)])
def test_the_narrower_scopes(scope, at_most):
    x, _ = run(smpc.TubeController(pressed(scope=scope, y_min=-5), method="boole"))
    rates = (x <= 1).mean(axis=0)
    assert CONFIDENCE - TOLERANCE <= rates.min() <= rates.max() <= at_most + TOLERANCE


def test_saturation():
    problem = pressed(u_min=-0.45, feedback=1)
    x, is_covered = run(smpc.TubeController(problem, method="boole", saturate=True))
    assert 0.8 < is_covered.mean() < 0.99
    # The input's limit takes some of the risk, and is never broken.
    assert_tight((x <= 1) | ~is_covered, at_most=CONFIDENCE + 0.03)


def test_saturation_leaves_the_error_as_it_would_have_been():
    tube = smpc.TubeController(pressed(u_min=-0.2), method="boole", saturate=True)
    x, error, inputs = 0.0, 0.0, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        for w in np.random.default_rng(0).normal(0, DEVIATION, 200):
            inputs.append(tube.step(x, x_ref=10).item())
            assert x - tube.plan.x[0].item() == pytest.approx(error, abs=1e-12)
            x, error = x + inputs[-1] + w, (1 - 0.6) * error + w
    assert min(inputs) == -0.2
    assert inputs.count(-0.2) > 10


def test_an_actuator_that_applies_less_than_it_is_told():
    x, is_covered = run(tree(pressed()), actuator=lambda u, t: u - 0.5 if t == 0 else u)
    assert is_covered.all()
    assert_tight(x <= 1)


@pytest.mark.slow
def test_a_filter_that_ignores_a_growing_mode_is_refused_and_the_remedies_work():
    model = smpc.Model(np.diag([1.3, 0.5]), np.eye(2), w_cov=[0, 0.01])
    problem = pressed(model, feedback="lqr", R=1, sensor=smpc.Sensor(v_cov=0.01))
    with pytest.raises(smpc.InputError, match="variance in x0_cov, or leave x0_cov out"):
        smpc.TubeController(problem.replace(x0_cov=0), method="boole")
    for mended in (problem, problem.replace(x0_cov=[1e-4, 0])):
        tube = smpc.TubeController(mended, method="boole")
        runs = smpc.simulate(tube, [0, 0], runs=40, steps=100, seed=0, x_ref=10)
        late_windows = runs.safe[:, 41:99].reshape(40, -1, 2).all(axis=2)
        assert CONFIDENCE - 0.02 < late_windows.mean() < CONFIDENCE + 0.1
