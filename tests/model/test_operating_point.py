"""With an operating point, everything is the problem in deviations, shifted."""

import control
import numpy as np
import pytest

import plants
import smpc
from tests.support import CONTROLLERS

MATRICES = {"A": [[0.9, 0.2], [0, 0.7]], "B": [0.1, 1], "C": [[1, 0.5]], "w_cov": 1e-3}
X_OP, U_OP, Y_OP = np.array([300, -20]), 7.0, 55.0


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({"feedback": "lqr", "terminal_weight": "riccati"}, "fast"),
        ({"feedback": "lqr", "sensor": smpc.Sensor(v_cov=1e-3)}, "fast"),
        ({"sensor": smpc.Sensor([[1, 0]], v_cov=1e-3), "output_weight": 1}, "fast"),
        ({"feedback": "lqr", "sensor": smpc.Sensor(MATRICES["C"], v_cov=1e-3)}, "fast"),
        ({"feedback": "optimal"}, "fast"),
        ({}, "ipopt"),
    ],
)
def test_physical_values_are_the_deviations_plus_the_point(kind, changes, solver):
    def run(x_op, u_op, y_op):
        model = smpc.Model(**MATRICES, x_op=x_op, u_op=u_op, y_op=y_op)
        problem = smpc.Problem(
            model, horizon=4, Q=1, R=0.1, confidence=0.9,
            y_max=y_op, u_max=u_op + 0.6, du_max=0.5, **changes,
        )  # fmt: skip
        controller = kind(problem, method="boole", solver=solver)
        return smpc.simulate(controller, x_op + np.array([-2, 0]), runs=2, seed=0)

    physical, deviations = run(X_OP, U_OP, Y_OP), run(np.zeros(2), 0, 0)
    np.testing.assert_allclose(physical.x - X_OP, deviations.x, atol=1e-4)
    np.testing.assert_allclose(physical.u - U_OP, deviations.u, atol=1e-4)
    np.testing.assert_allclose(physical.y - Y_OP, deviations.y, atol=1e-4)
    np.testing.assert_allclose(physical.plan.y - Y_OP, deviations.plan.y, atol=1e-4)
    assert physical.cost == pytest.approx(deviations.cost, rel=1e-4)


def test_outputs_that_are_states_keep_their_physical_values():
    model = smpc.Model(0.5, 1, w_cov=1, x_op=20, u_op=3)
    assert model.y_op == 20


def test_the_four_tanks_linearise_to_johanssons_time_constants():
    levels = np.array([12.263, 12.783, 1.634, 1.409])
    model = smpc.Model.from_control(plants.four_tanks(), w_cov=0, dt=5, x_op=levels, u_op=3)
    seconds = np.array([28, 32, 28, 32]) / [0.071, 0.057, 0.071, 0.057] * np.sqrt(2 * levels / 981)
    np.testing.assert_allclose(model.A.diagonal(), np.exp(-5 / seconds), rtol=1e-8)
    assert (model.inputs, model.y_op.tolist()) == (("v1", "v2"), [12.263, 12.783])


@pytest.mark.parametrize(("dt", "expected"), [(0, 2 - 3 * (1 - np.exp(-0.4)) / 4), (0.1, -3)])
def test_a_point_that_is_no_equilibrium_keeps_its_drift(dt, expected):
    sys = control.nlsys(lambda t, x, u, p: u - x**2, states=1, inputs=1, outputs=1, dt=dt)
    model = smpc.Model.from_control(sys, w_cov=0, dt=0.1, x_op=2, u_op=1)
    problem = smpc.Problem(model, horizon=1, Q=0, R=1, confidence=0.9)
    plan = smpc.OpenLoopController(problem, method="boole").solve(2)
    assert (plan.u[0, 0], plan.x[1, 0]) == pytest.approx((1, expected))


def test_a_nonlinear_system_needs_its_point():
    with pytest.raises(smpc.InputError, match=r"x_op.*NonlinearModel"):
        smpc.Model.from_control(plants.reactor(), w_cov=0, dt=1e-3)


@pytest.mark.parametrize("rows", [[0, 1], [1, 0], [1]])
def test_a_sensor_with_rows_of_the_models_c_reads_those_outputs(rows):
    model = smpc.Model(0.9, 0.1, [2, 3], w_cov=1e-4, y_op=[20, 50])
    sensor = smpc.Sensor(model.C[rows], v_cov=0.01)
    problem = smpc.Problem(model, horizon=10, Q=0, R=0.1, output_weight=1, sensor=sensor)
    controller = smpc.RecedingHorizonController(problem)
    controller.reset(0)
    assert controller.step(model.y_op[rows]) == pytest.approx(0, abs=1e-9)


def test_a_sensor_that_may_or_may_not_hold_y_op_is_refused():
    model = smpc.Model(0.9 * np.eye(2), [1, 1], [1, 0], w_cov=1e-4, y_op=20)
    with pytest.raises(smpc.InputError, match="unclear whether the measurement holds y_op"):
        smpc.Problem(model, horizon=3, Q=1, R=1, sensor=smpc.Sensor(np.eye(2), v_cov=0.01))


def mean_drift(w_op, mean):
    """How far the disturbance is expected to be from its operating point."""
    model = smpc.Model(0, 1, noise=smpc.Autoregressive(0.5, 1, mean=mean), w_op=w_op)
    plan = smpc.OpenLoopController(smpc.Problem(model, horizon=2, Q=0, R=1)).solve(0)
    return plan.x[1, 0]


@pytest.mark.parametrize(("w_op", "mean"), [(5, -1), (290, 2), (0, 3), (0.5, 0.4)])
def test_the_noises_mean_adds_to_w_op(w_op, mean):
    assert mean_drift(w_op, mean) == pytest.approx(mean)


def test_a_mean_that_may_be_the_physical_value_is_refused_unless_it_is_w_op():
    assert mean_drift(289.5, 289.5) == pytest.approx(0)
    with pytest.raises(smpc.InputError, match="physical value or a bias"):
        mean_drift(290, 289.5)
