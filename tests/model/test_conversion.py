import io

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal

import smpc
from tests.support import assert_rollouts_agree, integrator, solve


@pytest.mark.parametrize("convert", [lambda plant: plant, control.ss], ids=["tf", "ss"])
@pytest.mark.parametrize("order", [6, 10])
def test_a_delay_samples_to_the_right_poles_and_gain(order, convert):
    plant = control.tf(*control.pade(1e-3, order)) * control.tf(3, [0.01, 1])
    model = smpc.Model.from_control(convert(plant), dt=1e-3, w_cov=0)
    assert np.abs(np.linalg.eigvals(model.A)).max() == pytest.approx(np.exp(-0.1), abs=1e-6)
    x = np.zeros(model.nx)
    for _ in range(11):
        x = model.A @ x + model.B[:, 0]
    assert (model.C @ x).item() == pytest.approx(3 * (1 - np.exp(-1)), rel=1e-4)


def test_a_state_space_plant_keeps_its_coordinates():
    """An oscillator whose speed is in units 1e9 times those of its position."""
    plant = control.ss([[0, 1e9], [-1e-9, 0]], [[0], [1e-9]], np.eye(2), 0)
    model, c, s = smpc.Model.from_control(plant, dt=0.3, w_cov=0), np.cos(0.3), np.sin(0.3)
    np.testing.assert_allclose(model.A, [[c, 1e9 * s], [-1e-9 * s, c]], rtol=1e-12)
    np.testing.assert_allclose(model.B, [[1 - c], [1e-9 * s]], rtol=1e-12)


@pytest.mark.parametrize(
    ("plant", "dt"),
    [
        (scipy.signal.StateSpace(-1, 1, 2, 0), 0.1),
        (scipy.signal.TransferFunction(2, [1, 1]), 0.1),
        (scipy.signal.ZerosPolesGain([], [-1], 2), 0.1),
        (scipy.signal.dlti(2 - 2 * np.exp(-0.1), [1, -np.exp(-0.1)], dt=0.1), None),
    ],
)
def test_scipys_systems_convert(plant, dt):
    model = smpc.Model.from_control(plant, dt=dt, w_cov=1)
    assert (model.A.item(), model.dt) == (pytest.approx(np.exp(-0.1)), 0.1)
    assert (model.C @ model.B).item() == pytest.approx(2 * (1 - np.exp(-0.1)))


def test_numbers_from_a_mat_file_serve_as_whole_numbers():
    file = io.BytesIO()
    scipy.io.savemat(file, {"N": 6.0, "M": 3, "steps": [5.0, 6.0], "runs": 7.0, "seed": 1.0})
    saved = scipy.io.loadmat(file)
    polytope = smpc.Polytope(1, 1, steps=saved["steps"])
    problem = integrator(horizon=saved["N"], control_horizon=saved["M"], polytopes=polytope)
    assert (problem.horizon, problem.control_horizon, polytope.steps) == (6, 3, (5, 6))
    controller = smpc.OpenLoopController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=saved["runs"], steps=saved["M"], seed=saved["seed"])
    assert (runs.runs, runs.steps, runs.seed) == (7, 3, 1)


def test_lqr_for_a_plant_that_is_controllable_only_over_time():
    """Its expected cost is the least of any policy, from the textbook recursion."""
    turn = np.linspace(0, 3, 12)
    B = np.stack([np.cos(turn), np.sin(turn)], axis=1)[:, :, None]
    model = smpc.Model(np.eye(2), B, w_cov=1e-3)
    problem = smpc.Problem(model, horizon=12, Q=1, R=1, confidence=0.9, feedback="lqr")
    P, from_noise = np.eye(2), 0.0
    for b in B[::-1]:
        from_noise += 1e-3 * np.trace(P)
        P = np.eye(2) + P - P @ b @ b.T @ P / (1 + b.T @ P @ b)
    plan = solve(problem, [1, 1])
    assert plan.cost == pytest.approx((P - np.eye(2)).sum() + from_noise)
    assert_rollouts_agree(plan)


LAGS, ZERO, GAIN = np.array([1e5, 1e4, 3600, 1200]), 2e4, 2e-3
NUMERATOR, DENOMINATOR = GAIN * np.array([ZERO, 1]), np.poly(-1 / LAGS) * LAGS.prod()
SLOW_PLANTS = {
    "one entry": lambda: control.tf(NUMERATOR, DENOMINATOR),
    "two entries": lambda: control.tf([[NUMERATOR, [0.0]]], [[DENOMINATOR, [1.0]]]),
    "zeros and poles": lambda: scipy.signal.lti([-1 / ZERO], -1 / LAGS, GAIN * ZERO / LAGS.prod()),
}


@pytest.mark.parametrize("build", SLOW_PLANTS.values(), ids=SLOW_PLANTS)
def test_a_slow_plant_in_seconds_has_the_step_response_of_its_partial_fractions(build):
    model = smpc.Model.from_control(build(), dt=900, w_cov=0)
    x = np.zeros(model.nx)
    for _ in range(5):
        x = model.A @ x + model.B[:, 0]
    expected = GAIN
    for lag in LAGS:
        others = np.prod(1 - LAGS[lag != LAGS] / lag)
        expected -= GAIN * (1 - ZERO / lag) / others * np.exp(-4500 / lag)
    assert (model.C @ x).item() == pytest.approx(expected, rel=1e-6)


def test_a_transfer_function_has_the_states_that_scipy_gives_it():
    numerator, denominator = [2, 3, 1], [4, 1, 0.5]
    model = smpc.Model.from_control(control.tf(numerator, denominator, 1), w_cov=0)
    expected = scipy.signal.tf2ss(numerator, denominator)
    for matrix, scipys in zip((model.A, model.B, model.C, model.D), expected, strict=True):
        np.testing.assert_allclose(matrix, scipys)
