"""NaN in a measurement: the filter uses the rest, and no plan claims more than it has."""

import warnings

import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, integrator


def measured(**changes):
    return integrator(**{"w_cov": 0.01, "y_max": 1, "sensor": smpc.Sensor(v_cov=1e-4)} | changes)


def test_one_lost_sample_widens_the_next_state():
    controller = smpc.RecedingHorizonController(measured(), method="boole")
    controller.reset(0)
    controller.step(0)
    controller.step(np.nan)
    assert controller.plan.x_std[1, 0] == pytest.approx(0.14177, abs=5e-6)
    assert controller.plan.status == "optimal"


@pytest.mark.parametrize("feedback", [None, "lqr", "optimal"])
def test_the_filter_is_the_textbook_one_and_rollouts_confirm_each_certificate(feedback):
    A, B = np.array([[0.9, 0.3], [0, 0.8]]), np.array([[0.5], [1]])
    W, V = np.diag([0.01, 0.02]), np.array([[0.02, 0.01], [0.01, 0.03]])
    problem = smpc.Problem(
        smpc.Model(A, B, w_cov=W), horizon=2, Q=1, R=1e-3, confidence=0.9, y_max=[1, np.inf],
        sensor=smpc.Sensor(v_cov=V), x0_cov=0.05, feedback=feedback,
    )  # fmt: skip
    controller, rng = (
        smpc.RecedingHorizonController(problem, method="tree"),
        np.random.default_rng(0),
    )
    controller.reset([0, 0])

    def gaussian(cov, runs=None):
        return rng.multivariate_normal(np.zeros(2), cov, runs)

    x, mean, P = gaussian(0.05 * np.eye(2)), np.zeros(2), 0.05 * np.eye(2)
    for _ in range(20):
        arrived = rng.random(2) > 0.3
        measurement, C = x + gaussian(V), np.eye(2)[arrived]
        u = controller.step(np.where(arrived, measurement, np.nan), x_ref=[5, 0])
        L = P @ C.T @ np.linalg.inv(C @ (P + V) @ C.T)
        mean, P = mean + L @ C @ (measurement - mean), P - L @ C @ P
        np.testing.assert_allclose(controller.estimate, mean, atol=1e-10)

        # The plan's two steps, from what is known now, with the next sample arriving.
        plan, runs = controller.plan, 40_000
        first = (mean + gaussian(P, runs)) @ A.T + B @ u + gaussian(W, runs)
        mean, P = A @ mean + B @ u, A @ P @ A.T + W
        correction = (first + gaussian(V, runs) - mean) @ np.linalg.solve(P + V, P)
        second_input = plan.u[1] - correction @ np.reshape(plan.gain, (-1, 1, 2))[-1].T
        second = first @ A.T + second_input @ B.T + gaussian(W, runs)
        rate = ((first[:, 0] <= 1) & (second[:, 0] <= 1)).mean()
        assert rate == pytest.approx(plan.certified, abs=0.007)
        x = A @ x + B @ u + gaussian(W)


def statuses(kind, problem, measurements):
    controller, found = kind(problem, method="boole"), []
    controller.reset(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for measurement in measurements:
            assert np.isfinite(controller.step(measurement)).all()
            assert (controller.plan.certified == 0) == (controller.plan.status == "lost-sample")
            found.append(controller.plan.status)
    assert len(caught) == ("lost-sample" in found)
    return found


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.MissionController])
def test_a_gap_voids_the_promise_of_a_policy_with_feedback(kind):
    found = statuses(kind, measured(feedback=0.5), [0, np.nan, 0, 0])
    assert found == ["optimal", *["lost-sample"] * 3]


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_without_feedback_a_gap_changes_no_promise(kind):
    problem = measured(horizon=4)
    problem = problem.replace(model=smpc.Model(0.5, 1, w_cov=0.01))
    assert "lost-sample" not in statuses(kind, problem, [0, np.nan, 0, 0])


def test_the_tube_is_covered_again_once_its_error_has_forgotten_the_gap():
    found = statuses(smpc.TubeController, measured(feedback=0.5), [0, np.nan, *[0] * 60])
    assert (found[0], found[-1]) == ("optimal", "optimal")
    # The extra variance falls to a quarter at each step, so after ten it is still a millionth.
    assert set(found[1:11]) == {"lost-sample"}


def test_the_block_takes_a_lost_sample():
    controller = smpc.RecedingHorizonController(measured().replace(x0_cov=0.01), method="boole")
    controller.reset(0.5)
    block = controller.to_iosystem()
    assert block.output(0, np.zeros(block.nstates), [np.nan]) == controller.step(np.nan)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_without_a_sensor_nan_is_an_error(kind):
    with pytest.raises(smpc.InputError, match="x contains NaN"):
        kind(integrator(feedback=0.5), method="boole").step(np.nan)


def test_a_tube_whose_filter_has_a_pole_at_one_makes_no_promise_after_a_gap():
    tube = smpc.TubeController(measured(w_cov=0, x0_cov=0, feedback="lqr"), method="boole")
    tube.reset([0.0])
    tube.step([0.0])
    with pytest.warns(smpc.InfeasibleWarning, match="lost"):
        tube.step([np.nan])
    tube.step([0.0])
    assert (tube.plan.status, tube.plan.certified) == ("lost-sample", 0)
