"""The first two rows of spectral and Boole are Table 1 of arXiv:1903.00643. The other figures come
from an independent implementation."""

import numpy as np
import pytest

import smpc
from smpc.examples import afti_f16, mass_spring_damper, spacecraft_rendezvous
from tests.support import assert_rollouts_agree, one_in, rollout, solve

COSTS = {
    (mass_spring_damper, 0.6, None): (597.73, 729.65, 780.23, 526.02, 516.5),
    (mass_spring_damper, 0.8, None): (695.87, 788.39, 841.21, 579.43, 566.9),
    (mass_spring_damper, 0.95, None): (898.73, 908.78, 965.19, 699.72, 684.9),
    (mass_spring_damper, 0.99, None): (1139.10, 1051.57, 1111.31, 845.99, 831),
    (afti_f16, 0.5, None): (4495.00, 14355.67, 19613.23, 3665.73, 3599),
    (afti_f16, 0.8, None): (9692.99, 20146.38, 25720.35, 7698.86, 7537),
    (afti_f16, 0.95, None): (19675.96, 29330.91, 35200.06, 16255.05, 16018),
    (afti_f16, 0.99, None): (32101.05, 40329.15, 46415.07, 27138.07, 26850),
    (mass_spring_damper, 0.8, "lqr"): (555.06, 506.46, 512.06, 504.19, 504.0),
    (afti_f16, 0.8, "lqr"): (4993.63, 3777.48, 3876.32, 3777.43, 3772),
}


@pytest.mark.parametrize("solver", one_in(2, ["fast", "ipopt"]))
@pytest.mark.parametrize(("example", "confidence", "feedback"), COSTS)
def test_analytical_costs(example, confidence, feedback, solver):
    case = example(confidence=confidence, feedback=feedback)
    *convex, tree, _ = COSTS[example, confidence, feedback]
    for method, cost in zip(["spectral", "boole", "boole-uniform"], convex, strict=True):
        plan = solve(case.problem, case.x0, method, solver)
        assert plan.mean_cost == pytest.approx(cost, rel=1e-4)
        assert plan.certified >= confidence
    plan = solve(case.problem, case.x0, "tree", solver)
    assert plan.mean_cost <= 1.001 * tree
    assert_rollouts_agree(plan)


@pytest.mark.parametrize(("example", "confidence", "feedback"), COSTS)
@pytest.mark.slow
def test_exact_costs(example, confidence, feedback):
    case = example(confidence=confidence, feedback=feedback)
    plan = solve(case.problem, case.x0, smpc.Exact())
    assert plan.mean_cost == pytest.approx(COSTS[example, confidence, feedback][-1], rel=0.01)
    assert (plan.promise, plan.level) == ("statistical", 0.999)
    assert plan.certified >= confidence
    assert_rollouts_agree(plan, runs=100_000)


@pytest.mark.parametrize("method", [smpc.Exact, smpc.Scenario])
@pytest.mark.slow
def test_sampled_methods_repeat_with_their_seed(method):
    case = afti_f16()
    first, again, other = (solve(case.problem, case.x0, method(seed=seed)).u for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_exact_runs_on_ipopt_too():
    case = afti_f16()
    plan = solve(case.problem, case.x0, smpc.Exact(), "ipopt")
    assert (plan.solver, plan.mean_cost) == ("ipopt", pytest.approx(7537, rel=0.01))


@pytest.mark.parametrize(
    ("method", "confidence", "published"),
    one_in(
        3,
        [
            ("spectral", 0.6, 0.7737),
            ("boole", 0.6, 0.9577),
            ("spectral", 0.8, 0.9107),
            ("boole", 0.8, 0.9782),
        ],
    ),
)
def test_the_rates_of_table_1(method, confidence, published):
    case = mass_spring_damper(confidence=confidence)
    plan = solve(case.problem, case.x0, method)
    deviation = np.sqrt(published * (1 - published) * (1 / 10_000 + 1 / 100_000))
    assert rollout(plan, runs=100_000).safe.mean() == pytest.approx(published, abs=3 * deviation)
    assert plan.probability(samples=100_000).value == pytest.approx(published, abs=3 * deviation)


@pytest.mark.parametrize(
    ("example", "feedback", "added"),
    [
        (mass_spring_damper, None, 45.994),
        (afti_f16, None, 3586.93),
        (mass_spring_damper, "lqr", 0.5224),
        (afti_f16, "lqr", 0.6091),
    ],
)
def test_what_the_noise_adds_to_the_cost(example, feedback, added):
    case = example(feedback=feedback)
    plan = solve(case.problem, case.x0)
    assert plan.cost - plan.mean_cost == pytest.approx(added, rel=1e-4)


@pytest.mark.parametrize(
    ("example", "horizon", "cost"),
    [(afti_f16, 50, 3818.70), (afti_f16, 100, 3844.81), (mass_spring_damper, 200, 583.29)],
)
def test_long_horizons(example, horizon, cost):
    case = example(horizon=horizon, feedback="lqr")
    plan = solve(case.problem, case.x0)
    assert plan.mean_cost == pytest.approx(cost, rel=1e-4)
    assert_rollouts_agree(plan, runs=5000)


@pytest.mark.parametrize("method", ["spectral", "boole", "tree"])
def test_an_unstable_plant_is_certified_as_far_as_precision_goes(method):
    case = afti_f16(horizon=30)
    assert_rollouts_agree(solve(case.problem, case.x0, method))


@pytest.mark.parametrize("horizon", [50, 900])
def test_and_refused_beyond(horizon):
    with pytest.raises(smpc.InputError, match="feedback='lqr'"):
        smpc.OpenLoopController(afti_f16(horizon=horizon).problem, method="boole")


@pytest.mark.parametrize("solver", one_in(2, ["fast", "ipopt"]))
def test_the_safest_rendezvous(solver):
    """SReachTools publishes 0.87 by Boole's bound and by Monte Carlo."""
    case = spacecraft_rendezvous()
    plans = {
        method: smpc.OpenLoopController(case.problem, method=method, solver=solver).safest(case.x0)
        for method in ("spectral", "boole", "tree", "exact")
    }
    assert plans["boole"].certified == pytest.approx(0.86587, abs=2e-5)
    assert plans["exact"].certified >= plans["tree"].certified >= plans["boole"].certified
    for plan in plans.values():
        assert plan.status == "safest"
        assert np.abs(plan.u).max() <= 0.1
        assert_rollouts_agree(plan)
