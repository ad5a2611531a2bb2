"""`control_horizon` as a list of move blocks."""

import casadi
import cvxpy
import numpy as np
import pytest

import smpc
from tests.support import assert_rollouts_agree, solve, transcribed

A, B = np.array([[0.9, 0.3], [0, 0.8]]), np.array([[0.1, 0], [0.5, 0.2]])
BLOCKS, BLOCK_OF_STEP = [1, 3, 2], [0, 1, 1, 1, 2, 2, 2, 2]
U_MAX = np.array([2, 2, 0.6, 2, 2, 2, 0.7, 2])[:, None] * np.ones(2)


def problem(model=None, **changes):
    arguments = {"horizon": 8, "Q": 1, "R": 0.1, "rate_weight": 0.2, "confidence": 0.9}
    arguments |= {"y_max": 1.8, "u_max": U_MAX, "control_horizon": BLOCKS}
    return smpc.Problem(model or smpc.Model(A, B, w_cov=0), **arguments | changes)


def by_cvxpy():
    u, x = cvxpy.Variable((3, 2))[BLOCK_OF_STEP], cvxpy.Variable((9, 2))
    changes = u - cvxpy.vstack([np.zeros((1, 2)), u[:-1]])
    terms = [(1, x[1:] - 2), (0.1, u), (0.2, changes)]
    cost = sum(weight * cvxpy.sum_squares(signal) for weight, signal in terms)
    limits = [x[0] == 0, x[1:] == x[:-1] @ A.T + u @ B.T, x <= 1.8, u <= U_MAX]
    cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(solver="CLARABEL")
    return u.value


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("path", ["condensed", "stage-wise", "nonlinear"])
def test_the_plan_is_the_best_that_is_constant_over_each_block(path, solver):
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2)
    nonlinear = smpc.NonlinearModel(x, u, next_state=A @ x + B @ u, w_cov=0)
    with transcribed(path == "stage-wise"):
        stated = problem(nonlinear if path == "nonlinear" else None)
        plan = solve(stated, [0, 0], solver=solver, x_ref=2)
    np.testing.assert_allclose(plan.u, by_cvxpy(), atol=1e-4)


def test_the_banded_solver_takes_blocks():
    stated = problem(smpc.Model(A, B, w_cov=1e-3), u_max=None)
    with transcribed(stage_wise=True):
        banded = solve(stated, [0, 0], x_ref=2)
    assert banded.solver == "fast"
    np.testing.assert_allclose(banded.u, solve(stated, [0, 0], x_ref=2).u, atol=1e-4)


@pytest.mark.parametrize("feedback", ["lqr", "optimal"])
def test_the_feedback_goes_on_within_a_block(feedback):
    plan = solve(problem(smpc.Model(A, B, w_cov=0.01), feedback=feedback), [0, 0], x_ref=2)
    np.testing.assert_allclose(plan.u, plan.u[[0, 1, 1, 1, 4, 4, 4, 4]], atol=1e-12)
    assert_rollouts_agree(plan, x_ref=2)


def test_blocks_of_one_step_are_a_number_of_moves():
    stated = problem(smpc.Model(A, B, w_cov=1e-4), u_max=2, feedback="lqr")
    inputs = [
        smpc.TubeController(stated.replace(control_horizon=moves), method="boole").step([1, 0])
        for moves in (3, [1, 1, 1], [1, 1, 6])
    ]
    np.testing.assert_allclose(inputs[1:], [inputs[0]] * 2)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [([4, 5], "length, not its start"), ([], "add up"), ([0, 2], "each block"), ([1.5], "whole")],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(smpc.InputError, match=message):
        problem(control_horizon=blocks)
