"""Costs that are not strictly convex, wide plants and long dead times."""

import tracemalloc

import numpy as np
import pytest

import smpc
from simulations.benchmarks.energy import CarPark, pipe
from smpc.prediction.sparse_lp import SparseLp
from tests.support import CONTROLLERS, one_in, solve, transcribed


@pytest.mark.parametrize("R", [0, 1e-8])
def test_a_car_park_has_the_bill_of_its_lp(R):
    park = CarPark.of(12)
    assert park.by_smpc(R) == pytest.approx(park.by_hand(), rel=1e-5)


def rooms(count, seed, **changes):
    rng = np.random.default_rng(seed)
    A = 0.9 * np.eye(count) + 1e-3 * rng.random((count, count))
    model = smpc.Model(A, np.diag(rng.uniform(0.5, 2, count)), w_cov=0.1**2)
    arguments = {"horizon": 6, "y_min": 20, "y_max": 24, "u_min": 0, "u_max": 9, "confidence": 0.9}
    prices = rng.uniform(0.1, 0.4, (6, 1)) * np.ones(count)
    return smpc.Problem(model, u_price=prices, **arguments | changes)


BILLS = {
    "prices": {},
    "fuel": {"fuel_weight": 0.1, "u_min": -3},
    "a soft limit": {"y_soft_min": 21, "y_soft_price": 0.2},
    "a peak": {"y_peak_price": 0.3, "y_peak": 20},
    "a weight on one input": {"R": [0.02] + [0] * 7},
    "feedback": {"feedback": 0.2 * np.eye(8), "u_min": -9},
    "blocks": {"control_horizon": [1, 2, 3]},
}


@pytest.mark.parametrize("stage_wise", [False, True])
@pytest.mark.parametrize("method", one_in(2, ["boole", "boole-uniform"]))
@pytest.mark.parametrize("bill", BILLS)
def test_the_fast_solvers_have_ipopts_bill_on_a_weakly_coupled_plant(bill, method, stage_wise):
    problem = rooms(8, len(bill), **BILLS[bill])
    with transcribed(stage_wise):
        fast, ipopt = (solve(problem, np.full(8, 21), method, each) for each in ("fast", "ipopt"))
    assert fast.cost == pytest.approx(ipopt.cost, rel=1e-4)
    assert fast.certified >= 0.9
    assert fast.solver == "fast" or stage_wise


def test_the_lps_multipliers_are_the_slopes_of_its_cost(monkeypatch):
    proposals = []
    by_highs = SparseLp.solve
    monkeypatch.setattr(
        SparseLp, "solve", lambda *given: proposals.append(by_highs(*given)) or proposals[-1]
    )

    def cost(widening):
        problem = rooms(3, 0, u_min=0.3 - widening, u_max=4 + widening, y_min=20 - widening)
        with transcribed(stage_wise=True):
            return solve(problem.replace(y_max=24 + widening), np.full(3, 21), "boole-uniform").cost

    assert (cost(0) - cost(1e-3)) / 1e-3 == pytest.approx(proposals[0].multipliers.sum(), rel=1e-3)


@pytest.mark.parametrize("stage_wise", [False, True])
def test_without_noise_charges_are_part_of_the_lp(stage_wise):
    problem = rooms(3, 0, **BILLS["a soft limit"] | BILLS["a peak"] | BILLS["fuel"])
    problem = problem.replace(model=smpc.Model(problem.model.A, problem.model.B, w_cov=0))
    with transcribed(stage_wise):
        fast, ipopt = (solve(problem, np.full(3, 21), solver=each) for each in ("fast", "ipopt"))
    assert (fast.solver, fast.cost) == ("fast", pytest.approx(ipopt.cost, rel=1e-5))


@pytest.mark.parametrize("stage_wise", [False, True])
@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("cost", [{"Q": 1}, {"y_price": 1, "y_min": 0}], ids=["weight", "price"])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_of_equal_plans_it_takes_the_least_effort(kind, cost, solver, stage_wise):
    model = smpc.Model(0.8, [[2, -1]], w_cov=1e-6)
    problem = smpc.Problem(model, horizon=3, u_min=0, u_max=5, confidence=0.9, **cost)
    with transcribed(stage_wise):
        method = "boole-uniform" if kind is smpc.RecedingHorizonController else "boole"
        u = kind(problem, method=method, solver=solver).step(2)
    assert u == pytest.approx([0, 1.6], abs=0.03)


@pytest.mark.parametrize("method", ["boole", "tree", "spectral"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"feedback": "lqr"}, {"control_horizon": 9}, {"sensor": smpc.Sensor(v_cov=1e-3)}],
)
def test_a_long_dead_time_has_the_plan_of_its_dense_states(changes, method, monkeypatch):
    model = smpc.Model(0.9, 0.1, w_cov=0.02**2, delays={"u[0]": 44.5, "w[0]": 3})
    problem = smpc.Problem(
        model, horizon=70, Q=1, R=0.1, y_max=1, du_max=1, u_max=9, confidence=0.7, **changes
    )
    given = {"x_ref": 2, "u_prev": 0.3, "u_price": 0.01, "w_mean": 0.01}
    monkeypatch.setattr("smpc.prediction.window._MOST_DENSE", 0)
    shifted = solve(problem, 0.2, method, **given)
    monkeypatch.setattr("smpc.prediction.window._MOST_DENSE", np.inf)
    monkeypatch.setattr("smpc.prediction.window._FEW_LINES", np.inf)
    dense = solve(problem, 0.2, method, **given)
    for name in ("u", "y", "y_std", "cost", "certified"):
        np.testing.assert_allclose(getattr(shifted, name), getattr(dense, name), atol=1e-4)


def test_a_long_dead_time_takes_little_memory():
    tracemalloc.start()
    try:
        assert pipe(300) > 300
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_the_stated_limit_on_a_dead_time_works():
    assert pipe(1000) > 1000


def test_a_longer_horizon_is_refused_before_it_is_predicted(monkeypatch):
    monkeypatch.setattr("smpc.resources.available_memory", lambda: 8e9)
    monkeypatch.setattr("smpc.planning.linear.RecursivePrediction", None)
    model = smpc.Model(0.95, 0.05, w_cov=0.02**2, delays=500)
    problem = smpc.Problem(model, horizon=5000, Q=1, R=0.1, y_max=1, confidence=0.9)
    with pytest.raises(smpc.InputError, match=r"dead time over 5,000 steps.*shorter horizon"):
        smpc.OpenLoopController(problem, method="boole")


def test_optimal_feedback_checks_its_memory_at_once(monkeypatch):
    monkeypatch.setattr("smpc.resources.available_memory", lambda: 4e8)
    problem = smpc.examples.mass_spring_damper(horizon=700, feedback="optimal").problem
    with pytest.raises(smpc.InputError, match="optimal"):
        smpc.OpenLoopController(problem, method="boole")
