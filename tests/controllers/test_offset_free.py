"""``offset_free=True``, and plants whose users add an integrating disturbance themselves."""

import control
import numpy as np
import pytest

import plants
import smpc
from tests.support import assert_rollouts_agree, integrator, one_in

A, B, C = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.1], [1]]), np.array([[1.0, 0]])


def settled_output(problem, plant_B, push, steps=300, **references):
    controller = smpc.RecedingHorizonController(problem, method="boole")
    x, model = np.zeros(2), problem.model
    controller.reset(x)
    for _ in range(steps):
        x = (
            model.A @ x
            + plant_B @ controller.step(C @ x if problem.sensor else x, **references)
            + push
        )
    return (C @ x).item()


@pytest.mark.parametrize(
    ("changes", "references"),
    one_in(
        2,
        [
            ({"R": 100}, {"y_ref": 2}),
            ({"sensor": smpc.Sensor(v_cov=1e-4), "feedback": "lqr"}, {"y_ref": 2}),
            ({"Q": 1, "output_weight": 0, "terminal_weight": "riccati"}, {"x_ref": [2, 0]}),
            ({"model": smpc.Model(A, B, C, Bw=[1, 0], w_cov=1e-4)}, {"y_ref": 2}),
            ({"model": smpc.Model([[1, 0.2], [0, 0.7]], B, C, w_cov=1e-4)}, {"y_ref": 2}),
            ({"model": smpc.Model(A, B, C, noise=smpc.Autoregressive(0.5, 1e-4))}, {"y_ref": 2}),
        ],
    ),
)
def test_a_gain_error_and_a_constant_push_leave_no_offset(changes, references):
    arguments = {"horizon": 5, "Q": 0, "output_weight": 1, "R": 1, "confidence": 0.9}
    problem = smpc.Problem(**arguments | {"model": smpc.Model(A, B, C, w_cov=1e-4)} | changes)
    push = np.array([0.3, -0.2])
    assert abs(settled_output(problem, 1.2 * B, push, 60, **references) - 2) > 0.05
    offset_free = problem.replace(offset_free=True)
    assert settled_output(offset_free, 1.2 * B, push, **references) == pytest.approx(2, abs=1e-3)


def test_the_estimates_uncertainty_is_in_the_spread():
    """The disturbance starts with the noise's own variance, and adds up in an integrator."""
    problem = integrator(w_cov=0.01, horizon=2, offset_free=True)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.step(0)
    assert controller.plan.x_std[1:, 0] ** 2 == pytest.approx([0.02, 0.06], rel=1e-3)
    plain = smpc.RecedingHorizonController(problem.replace(offset_free=False), method="boole")
    plain.step(0)
    assert plain.plan.x_std[1:, 0] ** 2 == pytest.approx([0.01, 0.02])


@pytest.mark.parametrize("w_cov", [1e-4, 1])
def test_what_was_learnt_survives_a_new_noise_level(w_cov):
    problem = integrator(offset_free=True).replace(model=smpc.Model(0.9, 0.1, w_cov=0.01))
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), 0.0
    for _ in range(200):
        x = 0.9 * x + 0.1 * controller.step(x, x_ref=1) + 0.3
    u = controller.step(x, x_ref=1, model=smpc.Model(0.9, 0.1, w_cov=w_cov))
    assert controller.plan.x[1] == pytest.approx(0.9 * x + 0.1 * u + 0.3, abs=1e-3)


@pytest.mark.slow
def test_the_four_tanks_with_a_pump_that_is_too_strong():
    levels = [12.263, 12.783, 1.634, 1.409]
    model = smpc.Model.from_control(plants.four_tanks(), w_cov=0.02**2, dt=5, x_op=levels, u_op=3)
    problem = smpc.Problem(
        model, horizon=20, Q=0, R=0.3, output_weight=1, y_max=model.y_op + 1.4, confidence=0.95,
        sensor=smpc.Sensor(v_cov=0.05**2), offset_free=True,
    )  # fmt: skip
    runs = smpc.simulate(
        smpc.RecedingHorizonController(problem, method="boole"), levels, runs=8, steps=120, seed=0,
        plant=plants.four_tanks(pump1=1.1 * 3.33), y_ref=model.y_op + 1,
    )  # fmt: skip
    assert runs.y[:, 60:].mean(axis=(0, 1)) == pytest.approx(model.y_op + 1, abs=0.02)
    assert runs.safe.mean() >= 0.98


@pytest.mark.parametrize(
    "kind", [smpc.OpenLoopController, smpc.MissionController, smpc.TubeController]
)
def test_a_promise_for_the_run_names_the_alternative(kind):
    with pytest.raises(smpc.InputError, match=r"offset_free.*RecedingHorizonController"):
        kind(integrator(feedback=0.5, offset_free=True), method="boole")


def with_disturbance_state(pole=1.0, **changes):
    """x⁺ = 1.1 x + u + d."""
    model = smpc.Model([[1.1, 1], [0, pole]], [1, 0], [1, 0], w_cov=[1e-2, 1e-3])
    arguments = {"horizon": 6, "Q": [1, 0], "R": 0.1, "confidence": 0.9, "y_max": 0.5}
    return smpc.Problem(model, **arguments | changes)


def test_the_regulator_is_the_limit_of_those_for_a_disturbance_that_decays():
    plans = [
        smpc.OpenLoopController(
            with_disturbance_state(pole, feedback="lqr", terminal_weight="riccati"), method="boole"
        ).solve([0, 1])
        for pole in (1.0, 1 - 1e-6)
    ]
    np.testing.assert_allclose(plans[0].gain, plans[1].gain, rtol=1e-5)
    np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-5)


@pytest.mark.parametrize("feedback", ["lqr", "optimal", [1.1, 1]])
def test_an_integrating_disturbance_state_takes_any_feedback(feedback):
    problem = with_disturbance_state(feedback=feedback, sensor=smpc.Sensor(v_cov=1e-3))
    plan = smpc.OpenLoopController(problem, method="tree").solve([0, 1], x_ref=[1, 0])
    assert_rollouts_agree(plan, x_ref=[1, 0])


def test_a_gain_must_still_stabilise_the_rest_and_the_tube_says_what_it_needs():
    with pytest.raises(smpc.InputError, match="feedback must stabilise"):
        with_disturbance_state(feedback=[0.05, 1])
    with pytest.raises(smpc.InputError, match="pole slightly below 1"):
        smpc.TubeController(with_disturbance_state(feedback="lqr"), method="boole")
    smpc.TubeController(with_disturbance_state(0.99, feedback="lqr"), method="boole").step([0, 0])


@pytest.mark.parametrize(
    ("B", "limits", "y_ref", "reached"),
    one_in(
        2,
        [
            ([0.1, -0.1], {"u_min": 0, "u_max": 5}, 2, 2),
            ([0.1, -0.1], {"u_min": 0, "u_max": 5}, -2, -2),
            ([0.1, -0.1], {"u_min": 0, "u_max": 5}, 7, 5),
            ([0.1, 0.1], {"u_max": [0.5, 5]}, 3, 3),
            ([0.1, 1e-7], {"u_max": [0.5, 5e6], "R": [1, 1e-12]}, 3, 3),
            ([1e-7, 1e5], {"u_max": [5e5, 5e-6], "R": [1e-12, 1e12]}, 3, 3),
            ([0.1, 0.1], {"polytopes": smpc.Polytope([[3, -1]], 0, on="u")}, 2, 2),
        ],
    ),
)
def test_the_target_keeps_the_inputs_limits(B, limits, y_ref, reached):
    arguments = {"horizon": 15, "Q": 0, "output_weight": 1, "R": 1, "y_max": 9} | limits
    model = smpc.Model(0.9, [B], w_cov=1e-4)
    problem = smpc.Problem(model, confidence=0.9, offset_free=True, **arguments)
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), 0.0
    for _ in range(100):
        x = 0.9 * x + np.dot(B, controller.step(x, y_ref=y_ref))
    assert x == pytest.approx(reached, abs=2e-3)


def test_an_integrator_that_only_rounding_gives_noise():
    numerators = [[[0.5], [-0.3], [0]], [[1], [2], [1]]]
    denominators = [[[1, 0], [1, 0], [1]], [[5, 1], [3, 1], [3, 1]]]
    plant = control.tf(numerators, denominators, inputs=["a", "b", "d"])
    model = smpc.Model.from_control(plant, disturbances="d", w_cov=0.01, dt=1)
    problem = smpc.Problem(
        model, horizon=15, Q=0, output_weight=1, R=0.1, y_max=3, confidence=0.9, x0_cov=0.01,
        sensor=smpc.Sensor(v_cov=1e-3), offset_free=True,
    )  # fmt: skip
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), np.zeros(model.nx)
    controller.reset(x)
    for _ in range(400):
        x = model.A @ x + model.B @ (controller.step(model.C @ x, y_ref=1) + 0.1)
    assert model.C @ x == pytest.approx([1, 1], abs=0.02)
