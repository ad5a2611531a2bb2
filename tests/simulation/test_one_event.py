"""Within one horizon, every controller is judged by the same limits and the same cost."""

import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, costs, integrator, kept_limits

FOLLOW_SCHEDULES = CONTROLLERS[:3]


def two_outputs():
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01, states=["a", "b"])
    y_max = {"a": 5, "b": [5, 5, -1]}
    return smpc.Problem(model, horizon=3, Q=1, R=1, confidence=0.9, y_max=y_max)


@pytest.mark.parametrize("kind", FOLLOW_SCHEDULES)
def test_restating_one_limit_changes_nothing(kind):
    problem = two_outputs()
    plain, restated = (
        smpc.simulate(kind(problem, method="boole"), [0, 0], runs=20, seed=0, **conditions)
        for conditions in ({}, {"y_max": {"a": 5}})
    )
    assert np.array_equal(restated.u, plain.u)
    assert np.array_equal(restated.safe.all(axis=1), kept_limits(problem, plain.u, plain.y, {}))


def test_a_dict_leaves_what_is_in_force_for_the_other_signals():
    first, second = (smpc.MissionController(two_outputs(), method="boole") for _ in range(2))
    for mission in (first, second):
        mission.step([0, 0], x_ref=[1, -3], y_max={"b": [4, 4, -2]})
    by_name = first.step([0.5, -1], x_ref={"a": 2}, y_max={"a": 5})
    assert np.array_equal(by_name, second.step([0.5, -1], x_ref=[2, -3]))


@pytest.mark.parametrize("kind", FOLLOW_SCHEDULES)
@pytest.mark.parametrize(
    ("limits", "is_held"), [([0.6, 5, 5, 1], True), ([5, 5, 1], True), ([0.6, 5, 1], False)]
)
def test_a_series_starts_at_the_same_step_under_feedthrough(kind, limits, is_held):
    problem = integrator(w_cov=0.01, D=0.5, horizon=3, y_max=5, hold_last_input=is_held)
    y_max = np.array(limits, dtype=float)[:, None]
    runs = smpc.simulate(kind(problem, method="boole"), 0, runs=30, seed=0, x_ref=2, y_max=y_max)
    assert runs.y[:, 0].max() <= limits[0]
    kept = kept_limits(problem, runs.u, runs.y, {"y_max": y_max})
    assert np.array_equal(runs.safe.all(axis=1), kept)


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("is_held", [False, True])
def test_no_controller_gets_a_free_input_at_the_last_step(kind, is_held):
    problem = integrator(w_cov=0.01, D=0.5, horizon=3, y_max=5, output_weight=1, feedback=0.5)
    problem = problem.replace(hold_last_input=is_held)
    runs = smpc.simulate(kind(problem, method="boole"), 1, runs=5, seed=0)
    np.testing.assert_allclose(runs.y[:, 3], runs.x[:, 3] + 0.5 * runs.u[:, 2])
    np.testing.assert_allclose(runs.costs, costs(problem, runs.x, runs.u, runs.y, {}))
