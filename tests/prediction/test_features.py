import pickle

import control
import numpy as np
import pytest

import smpc
from tests.random_problems import FEATURES, random_case, with_less_noise
from tests.support import METHODS, assert_rollouts_agree, integrator, one_in, quick, rollout, solve


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feature", [*FEATURES, "all"])
def test_each_feature_with_each_method_against_rollouts(feature, method):
    # The looser methods cannot meet every random problem, so take the first that they can.
    for seed in range(60):
        problem, x0, conditions = random_case(seed, FEATURES if feature == "all" else [feature])
        if feature == "all" and method in ("spectral", "ellipsoid"):
            wider = {
                name: 5 * getattr(problem, name) for name in ("u_min", "u_max", "du_min", "du_max")
            }
            problem = problem.replace(y_min=problem.y_min - 20, y_max=problem.y_max + 2, **wider)
        if method == "cantelli":
            problem = with_less_noise(problem)
        try:
            plan = solve(problem, x0, method, **conditions)
        except smpc.InfeasibleError:
            continue
        if plan.solver != "none":
            assert plan.certified >= problem.confidence
            assert_rollouts_agree(plan, runs=10_000, **conditions)
            return
    pytest.fail("no problem was feasible with limits that bind")


@pytest.mark.parametrize("seed", one_in(4, range(100, 120)))
def test_random_problems_keep_their_promise_and_their_order(seed):
    problem, x0, conditions = random_case(seed)
    plans = [
        solve(problem, x0, method, **conditions)
        for method in ("exact", "tree", "boole", "boole-uniform")
    ]
    for plan in plans:
        rate = assert_rollouts_agree(plan, **conditions).safe.mean()
        assert plan.probability(samples=20_000).value == pytest.approx(rate, abs=0.015)
    # Uniform shares are a special case of Boole's, found to a tolerance; the others are promised.
    assert plans[0].cost <= plans[1].cost * (1 + 1e-12) <= plans[2].cost * (1 + 2e-12)
    assert plans[2].cost <= plans[3].cost * (1 + 1e-5)


@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_the_stacked_covariance_against_rollouts(feedback):
    model = smpc.Model(
        [[0.9, 0.3], [-0.2, 1.0]], [0.5, 1], [[1, 0], [1, -1]], [0.4, -0.7],
        w_cov=[[0.04, 0.01], [0.01, 0.09]], Bw=[[1, 0.2], [0, 1]], Dw=[[0.8, 0], [0.3, -0.6]],
    )  # fmt: skip
    problem = smpc.Problem(
        model, horizon=5, Q=1, R=1, confidence=0.9, y_max=100, feedback=feedback,
        x0_cov=[[0.1, -0.03], [-0.03, 0.05]], hold_last_input=True,
    )  # fmt: skip
    plan = solve(problem, [1, -1])
    y = rollout(plan, runs=400_000).y.reshape(400_000, -1)
    np.testing.assert_allclose(plan.y_std.ravel(), y.std(axis=0), rtol=0.006)
    np.testing.assert_allclose(
        plan.details.prediction.noise.correlation, np.corrcoef(y.T), atol=0.007
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_slack_limits_and_the_riccati_weight_give_lqr(method, feedback):
    case = smpc.examples.afti_f16(
        y_max=1e3, terminal_weight="riccati", horizon=3, feedback=feedback
    )
    problem = case.problem
    K = control.dlqr(problem.model.A, problem.model.B, problem.Q, problem.R)[0]
    plan = solve(problem, case.x0, method)
    np.testing.assert_allclose(plan.u[0], -K @ case.x0, rtol=1e-8)
    np.testing.assert_allclose(plan.gain, K * bool(feedback), rtol=1e-8)


def test_the_gain_of_a_varying_model_is_optimal():
    A = np.array([2.0, 0.5, 1.0]).reshape(3, 1, 1)
    problem = smpc.Problem(
        smpc.Model(A, 1, w_cov=1), horizon=3, Q=1, R=1, confidence=0.9, feedback="lqr"
    )
    P2 = (1 + np.sqrt(5)) / 2
    P1 = 1 + 0.25 * P2 / (1 + P2)
    expected = [2 * P1 / (1 + P1), 0.5 * P2 / (1 + P2), P2 / (1 + P2)]
    np.testing.assert_allclose(solve(problem, 1).gain.ravel(), expected)


@pytest.mark.parametrize("method", METHODS)
class TestWhatGoesWrongElsewhere:
    def test_the_last_step_is_limited(self, method):
        plan = solve(integrator(horizon=1, R=1e-3, y_max=1), 0, method, x_ref=5)
        assert 0.95 < plan.y[1, 0] < 1 - 0.0128

    def test_the_plan_moves_before_a_reference_step(self, method):
        reference = np.r_[np.zeros(4), np.ones(6)]
        plan = solve(integrator(y_max=2), 0, method, x_ref=reference)
        assert 0.1 < plan.x[4, 0] < 0.5 < plan.x[5, 0]

    def test_the_rate_limit_starts_from_u_prev(self, method):
        plan = solve(integrator(du_min=-0.1, du_max=0.1, y_max=50), 0, method, u_prev=1)
        assert 0.9 <= plan.u[0, 0] < 0.9 + 1e-9
        assert (np.abs(np.diff(plan.u[:, 0], prepend=1)) <= 0.1).all()

    def test_feedthrough_limits_the_input_applied_now(self, method):
        plan = solve(integrator(D=2, R=1e-3, y_max=1), 0.2, method, x_ref=10)
        assert 0.999 < 0.2 + 2 * plan.u[0, 0] <= 1

    def test_the_error_names_the_limit_step_and_shortfall(self, method):
        with pytest.raises(smpc.InfeasibleError, match=r"y_max of y\[0\] at step 1 by 3\.9 "):
            solve(integrator(u_min=-0.1, u_max=0.1, y_max=1), 5, method)

    @pytest.mark.parametrize("solver", ["fast", "ipopt"])
    def test_a_saturated_input_is_never_above_its_limit(self, method, solver):
        problem = integrator(horizon=6, u_min=-0.3, u_max=0.1 + 0.2, y_max=1.2)
        u = solve(problem, 0, method, solver, x_ref=100).u
        assert 0.3 - 1e-6 < u.max() <= 0.1 + 0.2

    def test_a_start_outside_a_limit_solves(self, method):
        assert solve(integrator(y_max=1), 1.05, method, x_ref=2).certified >= 0.9


def test_the_control_horizon_holds_the_last_input():
    u = solve(integrator(control_horizon=3, y_max=0.8), 0, x_ref=1).u[:, 0]
    np.testing.assert_allclose(u[3:], u[2], atol=1e-12)
    assert abs(u[1] - u[2]) > 0.01


def test_a_terminal_set_limits_the_last_step_alone():
    plan = solve(integrator(polytopes=[smpc.Polytope(1, 0.5, steps=10)]), 0, x_ref=1)
    assert plan.y[10, 0] == pytest.approx(0.5 - 1.281552 * 0.01 * np.sqrt(10), abs=1e-6)
    assert plan.y[6, 0] > 0.9
    assert plan.risks["polytopes[0] row 0"] == pytest.approx([0] * 10 + [0.1], abs=1e-6)


def test_each_limit_has_its_own_risk_by_step(springs):
    plan = solve(springs.problem, springs.x0, "tree")
    measured = (rollout(plan, runs=100_000).y > 0).mean(axis=0)
    assert list(plan.risks) == ["y_max of x1", "y_max of x2"]
    np.testing.assert_allclose(np.transpose(list(plan.risks.values())), measured, atol=0.004)


def test_new_limits_give_the_plan_of_a_new_problem(springs):
    controller = smpc.OpenLoopController(springs.problem, method="boole")
    for limit in ([0.1, -0.05], {"x2": np.linspace(0.1, -0.1, 20)}, [np.inf, 0]):
        whole = {"x1": 0} | limit if isinstance(limit, dict) else limit
        rebuilt = solve(springs.problem.replace(y_max=whole), springs.x0)
        assert controller.solve(springs.x0, y_max=limit).cost == pytest.approx(
            rebuilt.cost, rel=1e-5
        )


@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_says_what_is_within_reach(method):
    case = smpc.examples.spacecraft_rendezvous(confidence=0.95)
    with pytest.raises(smpc.InfeasibleError, match=r"within reach.*y_m.. of y at step 5") as caught:
        solve(case.problem, case.x0, method)
    best = pickle.loads(pickle.dumps(caught.value)).best_confidence
    if method in ("spectral", "boole", "tree"):
        assert solve(case.problem.replace(confidence=best), case.x0, method).certified >= best
    # For any distribution, Cantelli's bound can promise nothing here.
    assert best == 0 if method == "cantelli" else 0.3 < best < 0.87


@pytest.mark.parametrize("method", ["spectral", "boole", "tree", "exact"])
def test_the_safest_plan_stops_at_a_negligible_risk(method, springs):
    plan = smpc.OpenLoopController(springs.problem, method=quick(method)).safest(springs.x0)
    assert plan.certified >= 1 - 1e-9
    assert (
        plan.cost < 2 * solve(springs.problem.replace(confidence=1 - 1e-9), springs.x0, method).cost
    )


def test_the_safest_plan_with_its_mean_outside():
    problem = integrator(w_cov=1, horizon=1, u_min=-0.1, y_max=1)
    controller = smpc.OpenLoopController(problem, method="boole")
    assert controller.safest(2.1).certified == pytest.approx(0.158655, abs=1e-5)
    assert (controller.safest(50).status, controller.plan.certified) == ("least-violation", 0)
    assert controller.plan.u[0, 0] == pytest.approx(-0.1)


def test_hard_limits_that_conflict_are_named():
    with pytest.raises(smpc.InfeasibleError, match=r"u\[0\] conflict by 0.9 at step 0"):
        solve(integrator(u_max=1, du_min=-0.1), 0, u_prev=2)
