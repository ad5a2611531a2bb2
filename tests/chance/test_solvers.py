import warnings

import numpy as np
import pytest

import smpc
from smpc.chance.solvers import nearest
from smpc.chance.solvers.base import Proposal, WarmStart
from smpc.chance.solvers.newton import Newton
from smpc.chance.solvers.nlp import NlpInstance
from smpc.chance.solvers.sqp import Sqp
from tests.random_problems import FEATURES, random_case
from tests.support import METHODS, integrator, solve


def cost_or_best(case, method, solver):
    try:
        plan = solve(case.problem, case.x0, method, solver, **case.conditions)
    except smpc.InfeasibleError as error:
        return pytest.approx(error.best_confidence, abs=1e-3)
    assert plan.solver in (solver, "none")
    return plan.mean_cost


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("method", ["spectral", "boole", "boole-uniform", "tree"])
def test_the_fast_solver_agrees_with_ipopt(method, seed):
    case = random_case(seed, FEATURES if seed == 0 else None)
    fast, reference = (cost_or_best(case, method, solver) for solver in ("fast", "ipopt"))
    if isinstance(reference, float):
        assert fast == pytest.approx(reference, rel=5e-3 if method == "tree" else 1e-5)
    else:
        assert fast == reference.expected


@pytest.mark.parametrize("method", ["spectral", "boole", "tree"])
def test_warm_steps_agree_with_ipopt_from_cold(method):
    case = smpc.examples.afti_f16()
    controller = smpc.RecedingHorizonController(case.problem, method=method)
    for x in smpc.simulate(controller, case.x0, runs=1, steps=8, seed=0).x[0]:
        controller.step(x)
        reference = solve(case.problem, x, method, "ipopt").mean_cost
        assert controller.plan.mean_cost == pytest.approx(
            reference, rel=5e-3 if method == "tree" else 1e-5
        )


def break_solver(solver, monkeypatch):
    """Have it claim that no effort at all will do, with generous quantiles."""

    def cheapest(self, bound, risk, start):
        return Proposal(np.zeros(20), WarmStart(np.full(bound.size, 9.0)))

    monkeypatch.setattr(solver, "cheapest", cheapest)
    monkeypatch.setattr(solver, "cheapest_at", lambda *arguments: Proposal(np.zeros(20)))


@pytest.mark.parametrize("method", ["spectral", "boole", "boole-uniform", "tree"])
def test_a_wrong_fast_solver_falls_back_on_ipopt(method, springs, monkeypatch):
    right = solve(springs.problem, springs.x0, method)
    break_solver(Newton, monkeypatch)
    plan = solve(springs.problem, springs.x0, method)
    assert plan.solver == "ipopt"
    assert plan.mean_cost == pytest.approx(right.mean_cost, rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_no_solver_is_believed(method, springs, monkeypatch):
    break_solver(Newton, monkeypatch)
    break_solver(NlpInstance, monkeypatch)
    with pytest.raises(smpc.SolverError):
        solve(springs.problem, springs.x0, method)


def test_block_pivots_agree_with_daqp():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(250, 400)), rng.normal(size=250)
    x, duals = nearest.by_pivots(A, b, (b < 0).astype(float))
    reference = nearest.by_daqp(A, b, None)
    np.testing.assert_allclose(x, reference[0], atol=1e-9)
    np.testing.assert_allclose(duals, reference[1], atol=1e-9)


@pytest.mark.parametrize("name", ["mass-spring-damper", "afti-f16", "dc-dc-converter"])
@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_newtons_method_alone_finds_ipopts_optimum(name, feedback, monkeypatch):
    case = smpc.examples.EXAMPLES[name](feedback=feedback)
    reference = solve(case.problem, case.x0, "boole", "ipopt")
    monkeypatch.delattr(Sqp, "cheapest")
    plan = solve(case.problem, case.x0, "boole")
    assert (plan.solver, plan.cost) == ("fast", pytest.approx(reference.cost, rel=2e-6))


@pytest.mark.parametrize("method", ["boole", "spectral", "tree"])
def test_steps_in_and_out_of_reach_agree_with_fresh_controllers(method):
    problem = integrator(horizon=2, w_cov=0.01, y_max=0, u_min=-0.3)
    controller, statuses = smpc.RecedingHorizonController(problem, method=method), []
    for x in (-0.1, 0.25, 0.27, 0.9, 0.23, 0.0, 0.25):
        fresh = smpc.RecedingHorizonController(problem, method=method)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", smpc.InfeasibleWarning)
            assert controller.step(x) == pytest.approx(fresh.step(x), abs=1e-3)
        assert controller.plan.certified == pytest.approx(fresh.plan.certified, abs=1e-4)
        statuses.append((controller.plan.status, fresh.plan.status))
    expected = ["optimal", "safest", "safest", "least-violation", "safest", "optimal", "safest"]
    assert statuses == list(zip(expected, expected, strict=True))
