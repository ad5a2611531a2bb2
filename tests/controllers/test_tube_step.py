"""The tube's QP on its fast solver, against IPOPT. Each test shows that its subject has run."""

from unittest import mock

import numpy as np
import pytest

import smpc
from smpc.chance.solvers.least_distance_qp import RepeatedQp

# Whatever its steady input, a cart comes to rest, so no input moves its steady speed.
CART = smpc.Model([[1, 0.1], [0, 1]], [0.005, 0.1], np.eye(2), Bw=[0, 0.1], w_cov=0.02**2)


def run(problem, states, solver="fast", **conditions):
    controller = smpc.TubeController(problem, method="boole", solver=solver)
    return [(controller.step(x, **conditions), controller.plan) for x in states]


def states_of(problem, x0, steps, **conditions):
    controller = smpc.TubeController(problem, method="boole")
    return smpc.simulate(controller, x0, runs=1, steps=steps, seed=0, **conditions).x[0]


def solvers_of(steps):
    return [plan.solver for _, plan in steps if plan.solver != "none"]


def assert_same_run(steps, expected):
    for (u, plan), (expected_u, expected_plan) in zip(steps, expected, strict=True):
        np.testing.assert_allclose(u, expected_u, atol=2e-4)
        assert plan.status == expected_plan.status == "optimal"
        assert plan.cost == pytest.approx(expected_plan.cost, rel=1e-5)


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16"])
@pytest.mark.parametrize("conditions", [{}, {"u_ref": 0.3}, {"w_mean": 1e-3, "u_price": 0.1}])
def test_the_fast_solver_serves_every_step_and_agrees_with_ipopt(name, conditions):
    case = smpc.examples.EXAMPLES[name](feedback="lqr", confidence=0.9)
    states = states_of(case.problem, case.x0, 8, **conditions)
    fast, reference = (run(case.problem, states, s, **conditions) for s in ("fast", "ipopt"))
    assert (solvers_of(fast), solvers_of(reference)) == (["fast"] * 9, ["ipopt"] * 9)
    assert_same_run(fast, reference)


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16"])
def test_a_solution_just_beyond_its_limits_is_not_believed(name, monkeypatch):
    case = smpc.examples.EXAMPLES[name](feedback="lqr", confidence=0.9)
    states, solve = states_of(case.problem, case.x0, 5), RepeatedQp.solve
    expected = run(case.problem, states)
    monkeypatch.setattr(RepeatedQp, "solve", lambda self, b, guess: solve(self, b + 1e-5, guess))
    steps = run(case.problem, states)
    assert (solvers_of(expected), solvers_of(steps)) == (["fast"] * 6, ["ipopt"] * 6)
    assert_same_run(steps, expected)


def cart():
    limits = {"y_max": [0, 1], "u_min": -1, "u_max": 1}
    arguments = {"horizon": 10, "Q": [10, 1], "R": 0.1, "confidence": 0.9, "feedback": "lqr"}
    return smpc.Problem(CART, **arguments, **limits), [-2, 0], {"x_ref": [0.5, 0]}


def building():
    case = smpc.examples.building(feedback="lqr", y_min=20, y_max=23)
    return case.problem, [21, 20], case.conditions()


@pytest.mark.parametrize("example", [cart, building])
def test_a_settled_step_solves_one_qp_though_it_has_a_forecast_or_rows_that_do_not_move(example):
    problem, x, conditions = example()
    controller, model = smpc.TubeController(problem, method="boole"), problem.model
    w = np.asarray(conditions.get("w_mean", np.zeros((1, 1))))[0]
    counts, solve = [], RepeatedQp.solve
    for _ in range(50):
        with mock.patch.object(RepeatedQp, "solve", autospec=True, side_effect=solve) as qps:
            x = model.A @ x + model.B @ controller.step(x, **conditions) + model.Bw @ w
        counts.append(qps.call_count)
    assert counts[-10:] == [1] * 10
    assert (controller.plan.status, controller.plan.solver) == ("optimal", "fast")
