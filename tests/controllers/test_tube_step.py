"""The tube's quick step, against its general search."""

from unittest import mock

import numpy as np
import pytest

import smpc
from smpc.chance import quadratic
from smpc.chance.solvers.regions import Regions
from smpc.controllers.tube import planner


def run(controller, states, **conditions):
    controller.reset()
    return [(controller.step(x, **conditions), controller.plan) for x in states]


def assert_same_run(steps, expected):
    for (u, plan), (expected_u, expected_plan) in zip(steps, expected, strict=True):
        np.testing.assert_allclose(u, expected_u, atol=1e-6)
        assert (plan.status, plan.solver) == (expected_plan.status, expected_plan.solver)
        for name, risks in plan.risks.items():
            np.testing.assert_allclose(risks, expected_plan.risks[name], atol=1e-6)


def tube_and_states(name, **conditions):
    case = smpc.examples.EXAMPLES[name](feedback="lqr", confidence=0.9)
    controller = smpc.TubeController(case.problem, method="boole")
    loop = smpc.simulate(controller, case.x0, runs=1, steps=20, seed=0, **conditions)
    return controller, loop.x[0]


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16"])
@pytest.mark.parametrize("conditions", [{}, {"x_ref": -0.3}, {"w_mean": 1e-3, "u_price": 0.1}])
def test_the_quick_step_is_the_general_one(name, conditions, monkeypatch):
    # Only the general search aims a little further inside, which would move the inputs by 1e-5.
    monkeypatch.setattr(quadratic, "SOLVER_ROUNDING", 0.0)
    controller, states = tube_and_states(name, **conditions)
    quick = run(controller, states, **conditions)
    with mock.patch.object(planner, "usual_step", return_value=None):
        assert_same_run(quick, run(controller, states, **conditions))


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16"])
def test_a_quick_solution_just_beyond_its_limits_is_not_believed(name, monkeypatch):
    controller, states = tube_and_states(name)
    expected, nearest = run(controller, states), Regions.nearest
    monkeypatch.setattr(Regions, "nearest", lambda self, b, guess: nearest(self, b + 1e-5, guess))
    assert_same_run(run(controller, states), expected)


def test_rows_that_no_input_moves_do_not_stand_in_the_way_of_the_quick_step():
    # Whatever its steady input, a cart comes to rest, so no input moves its steady speed.
    cart = smpc.Model([[1, 0.1], [0, 1]], [0.005, 0.1], np.eye(2), Bw=[0, 0.1], w_cov=0.02**2)
    problem = smpc.Problem(
        cart, horizon=10, Q=[10, 1], R=0.1, y_max=[0, 1], u_min=-1, u_max=1, confidence=0.9,
        feedback="lqr",
    )  # fmt: skip
    controller = smpc.TubeController(problem, method="boole")
    states = smpc.simulate(controller, [-2, 0], runs=1, steps=40, seed=0).x[0]
    with mock.patch.object(planner, "usual_step", return_value=None):
        expected = run(controller, states)
    general = planner.TubePlanner.solve
    with mock.patch.object(
        planner.TubePlanner, "solve", autospec=True, side_effect=general
    ) as slow:
        assert_same_run(run(controller, states), expected)
    assert slow.call_count <= 4


def test_active_rows_that_come_nearer_with_each_step_are_guessed_at_once():
    controller, states = tube_and_states("afti-f16")
    run(controller, states[:6])
    with mock.patch.object(Regions, "_matrix", autospec=True, side_effect=Regions._matrix) as tried:
        for x in states[6:]:
            controller.step(x)
    # Guessing that the rows stay where they are takes three tries at each of the next eight steps.
    assert tried.call_count <= len(states[6:]) + 2
