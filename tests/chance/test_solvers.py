import copy
import warnings

import numpy as np
import pytest
import scipy.optimize

import smpc
from smpc.chance.solvers import least_distance_qp
from smpc.chance.solvers.base import Allocation, Proposal
from smpc.chance.solvers.dense import Qp
from smpc.chance.solvers.ipopt import Ipopt
from smpc.chance.solvers.newton import Newton
from smpc.chance.solvers.sqp import Sqp
from tests.random_problems import FEATURES, random_case
from tests.support import METHODS, assert_rollouts_agree, integrator, one_in, solve


def cost_or_best(case, method, solver):
    try:
        plan = solve(case.problem, case.x0, method, solver, **case.conditions)
    except smpc.InfeasibleError as error:
        return pytest.approx(error.best_confidence, abs=1e-3)
    assert plan.solver in (solver, "none")
    return plan.mean_cost


@pytest.mark.parametrize("seed", one_in(4, range(16)))
@pytest.mark.parametrize("method", ["spectral", "boole", "boole-uniform", "tree"])
def test_the_fast_solver_agrees_with_ipopt(method, seed):
    case = random_case(seed, FEATURES if seed == 0 else None)
    fast, reference = (cost_or_best(case, method, solver) for solver in ("fast", "ipopt"))
    if isinstance(reference, float):
        assert fast == pytest.approx(reference, rel=5e-3 if method == "tree" else 1e-5)
    else:
        assert fast == reference.expected


@pytest.mark.parametrize("method", one_in(2, ["spectral", "boole", "tree"]))
def test_warm_steps_agree_with_ipopt_from_cold(method):
    case = smpc.examples.afti_f16()
    controller = smpc.RecedingHorizonController(case.problem, method=method)
    for x in smpc.simulate(controller, case.x0, runs=1, steps=8, seed=0).x[0]:
        controller.step(x)
        reference = solve(case.problem, x, method, "ipopt").mean_cost
        assert controller.plan.mean_cost == pytest.approx(
            reference, rel=5e-3 if method == "tree" else 1e-5
        )


@pytest.mark.parametrize(
    ("name", "method", "feedback", "excess", "input_difference"),
    [
        ("mass-spring-damper", "boole", "lqr", 3e-6, 5e-4),
        ("mass-spring-damper", "boole", None, 3e-6, 2e-3),
        ("mass-spring-damper", "spectral", None, 3e-6, 1e-5),
        ("mass-spring-damper", "tree", "lqr", 1e-3, 1e-2),
        ("mass-spring-damper", "tree", None, 3e-3, 5e-3),
        ("afti-f16", "boole", "lqr", 3e-6, 2e-4),
        ("afti-f16", "boole", None, 3e-6, 2e-2),
        ("afti-f16", "spectral", None, 3e-6, 2e-5),
        ("afti-f16", "tree", "lqr", 1e-3, 2e-4),
        # The cost is about 20,000 and R is 1, so local optima of one cost have different inputs.
        ("afti-f16", "tree", None, 3e-3, 0.1),
    ],
)
def test_a_warm_step_against_a_cold_one(name, method, feedback, excess, input_difference):
    case = smpc.examples.EXAMPLES[name](feedback=feedback, confidence=0.9)
    controller = smpc.RecedingHorizonController(case.problem, method=method, carry_risk=False)
    cold = smpc.OpenLoopController(case.problem, method=method)
    for x in smpc.simulate(controller, case.x0, runs=1, steps=24, seed=0).x[0]:
        u, plan = controller.step(x), cold.solve(x)
        assert controller.plan.mean_cost <= (1 + excess) * plan.mean_cost
        assert np.abs(u - plan.u[0]).max() <= input_difference


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (smpc.RecedingHorizonController, "boole"),
        (smpc.RecedingHorizonController, "boole-uniform"),
        (smpc.TubeController, "boole"),
    ],
)
def test_a_step_does_not_depend_on_what_else_its_solvers_have_solved(kind, method):
    case = smpc.examples.afti_f16(feedback="lqr", confidence=0.9)
    alone, shared = (kind(case.problem, method=method) for _ in "ab")
    states = smpc.simulate(alone, case.x0, runs=1, steps=20, seed=0).x[0]
    alone.reset()
    for x in states:
        # A copy shares the law, and with it the solvers' workspaces.
        copy.copy(shared).step(x / 2, x_ref=-1)
        np.testing.assert_array_equal(shared.step(x), alone.step(x))


def test_a_kept_tree_keeps_a_tight_promise_and_is_dropped_with_its_noise():
    problem = integrator(horizon=3, R=1e-3, y_max=0, confidence=0.8, feedback=0.7)
    controller = smpc.RecedingHorizonController(problem, method="tree")
    choices = []
    for x, model in [(-0.02, None), (-0.03, None), (-0.03, smpc.Model(0.2, 1, w_cov=1e-4))]:
        controller.step(x, x_ref=1, model=model)
        choices.append(controller.plan.details.search_state.solver_state.choice)
        assert assert_rollouts_agree(controller.plan, x_ref=1).safe.mean() < 0.82
    assert [choice.age for choice in choices] == [0, 1, 0]


def test_a_kept_tree_does_not_go_stale_as_the_state_drifts(springs):
    problem = smpc.Problem(
        springs.problem.model, horizon=12, Q=1, R=0.01, y_max=0.1, y_min=-1.5, confidence=0.6
    )
    first, second = np.random.default_rng(0).normal(size=17)[9:].reshape(2, 4)
    controller = smpc.RecedingHorizonController(problem, method="tree", carry_risk=False)
    for t in range(37):
        x = -0.1 * first * np.sin(t / 15)
        x_ref = 0.05 * (first * np.cos(t / 12) + second * np.sin(t / 12))
        controller.step(x, x_ref=x_ref)
    assert controller.plan.cost <= 1.001 * solve(problem, x, "tree", x_ref=x_ref).cost


def test_a_repeated_qp_finds_the_optimum_whatever_it_has_solved_before():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 6))
    A = np.vstack([A, A[:2]]) / np.linalg.norm(A, axis=1)[[*range(12), 0, 1], None]
    qp, guess, inside = least_distance_qp.RepeatedQp(A), np.zeros(14), rng.normal(size=6)
    for size in 10.0 ** rng.integers(-8, 8, 60):
        b = A @ inside + rng.uniform(0, 0.5, 12)[[*range(12), 0, 1]]
        fresh, _ = copy.deepcopy(qp).solve(size * b, guess)
        x, guess = qp.solve(size * b, guess)
        np.testing.assert_array_equal(x, fresh)
        # Lawson and Hanson's reduction of a least-distance QP to non-negative least squares.
        stacked, target = -np.vstack([A.T, b]), np.eye(7)[-1]
        residual = stacked @ scipy.optimize.nnls(stacked, target)[0] - target
        np.testing.assert_allclose(x / size, -residual[:-1] / residual[-1], atol=1e-8)


def break_solvers(monkeypatch, *solvers):
    """Have them claim that no effort at all will do, with generous quantiles."""

    for solver in solvers:

        def claim(self, data, objective, state, solve=solver.solve):
            if objective.risk is None:
                return solve(self, data, objective, state)
            generous = Allocation(np.full(objective.bound.size, 9.0))
            return Proposal(self.name, np.zeros(20), np.zeros(len(data.limits)), generous, None)

        monkeypatch.setattr(solver, "solve", claim)


@pytest.mark.parametrize("method", ["spectral", "boole", "boole-uniform", "tree"])
def test_a_wrong_fast_solver_falls_back_on_ipopt(method, springs, monkeypatch):
    right = solve(springs.problem, springs.x0, method)
    break_solvers(monkeypatch, Qp, Newton, Sqp)
    plan = solve(springs.problem, springs.x0, method)
    assert plan.solver == "ipopt"
    assert plan.mean_cost == pytest.approx(right.mean_cost, rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_no_solver_is_believed(method, springs, monkeypatch):
    break_solvers(monkeypatch, Qp, Newton, Sqp, Ipopt)
    with pytest.raises(smpc.SolverError):
        solve(springs.problem, springs.x0, method)


def test_block_pivots_agree_with_daqp():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(250, 400)), rng.normal(size=250)
    x, duals = least_distance_qp.by_block_pivots(A, b, (b < 0).astype(float))
    reference = least_distance_qp.by_daqp(A, b, None)
    np.testing.assert_allclose(x, reference[0], atol=1e-9)
    np.testing.assert_allclose(duals, reference[1], atol=1e-9)


def test_many_rows_that_are_barely_broken_are_not_taken_for_a_cycle():
    limits = -np.r_[1.0, np.full(60, 1e-9)]
    np.testing.assert_allclose(
        least_distance_qp.by_daqp(np.eye(61), limits, None).x, limits, rtol=1e-6
    )


@pytest.mark.parametrize("hard_rows", [0, 1])
def test_the_least_excess_over_many_rows_against_least_squares(hard_rows):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2000, 4))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    b = A @ [3.0, 1.0, 0.0, 0.0] + rng.normal(1.5, 1.0, 2000)
    A[0], b[0] = [1, 0, 0, 0], 2.0
    soft = np.arange(2000) >= hard_rows
    upper = np.full(4, np.inf)
    if hard_rows:
        upper[0] = b[0]
    reference = scipy.optimize.least_squares(
        lambda x: np.maximum(A[soft] @ x - b[soft], 0), np.zeros(4), bounds=(-np.inf, upper)
    )
    assert reference.cost > 1
    np.testing.assert_allclose(least_distance_qp.least_excess(A, b, soft), reference.x, atol=1e-3)


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16", "dc-dc-converter"])
@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_newtons_method_alone_finds_ipopts_optimum(name, feedback, monkeypatch):
    case = smpc.examples.EXAMPLES[name](feedback=feedback)
    reference = solve(case.problem, case.x0, "boole", "ipopt")
    monkeypatch.delattr(Sqp, "solve")
    plan = solve(case.problem, case.x0, "boole")
    assert (plan.solver, plan.cost) == ("fast", pytest.approx(reference.cost, rel=2e-6))


@pytest.mark.parametrize("lifted", [np.inf, 1e100])
@pytest.mark.parametrize(
    "arguments", [{"horizon": 8}, {"horizon": 8, "u_max": 0.2}, {"horizon": 700, "feedback": 0.5}]
)
def test_newtons_method_alone_takes_limits_that_are_lifted(arguments, lifted, monkeypatch):
    problem = integrator(y_max=0, **arguments)
    is_early = np.arange(problem.horizon)[:, None] < 3
    distant = solve(problem, -0.3, "boole", x_ref=1, y_max=np.where(is_early, 100, 0))
    monkeypatch.delattr(Sqp, "solve")
    controller = smpc.RecedingHorizonController(problem, method="boole")
    for y_max in (0, np.where(is_early, lifted, 0)):
        controller.step(-0.3, x_ref=1, y_max=y_max)
    plan = controller.plan
    assert (plan.solver, plan.cost) == ("fast", pytest.approx(distant.cost, rel=2e-6))


@pytest.mark.parametrize("method", ["boole", "spectral", "tree"])
def test_steps_in_and_out_of_reach_agree_with_fresh_controllers(method):
    problem = integrator(horizon=2, w_cov=0.01, y_max=0, u_min=-0.3)
    controller, statuses = (
        smpc.RecedingHorizonController(problem, method=method, carry_risk=False),
        [],
    )
    for x in (-0.1, 0.25, 0.27, 0.9, 0.23, 0.0, 0.25):
        fresh = smpc.RecedingHorizonController(problem, method=method, carry_risk=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smpc.InfeasibleWarning)
            assert controller.step(x) == pytest.approx(fresh.step(x), abs=1e-3)
        assert controller.plan.certified == pytest.approx(fresh.plan.certified, abs=1e-4)
        statuses.append((controller.plan.status, fresh.plan.status))
    expected = ["optimal", "safest", "safest", "least-violation", "safest", "optimal", "safest"]
    assert statuses == list(zip(expected, expected, strict=True))
