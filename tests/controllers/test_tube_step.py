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


def test_active_rows_that_come_nearer_with_each_step_are_guessed_at_once():
    controller, states = tube_and_states("afti-f16")
    run(controller, states[:6])
    with mock.patch.object(Regions, "_matrix", autospec=True, side_effect=Regions._matrix) as tried:
        for x in states[6:]:
            controller.step(x)
    # Guessing that the rows stay where they are takes three tries at each of the next eight steps.
    assert tried.call_count <= len(states[6:]) + 2
