import copy
import pickle

import cvxpy
import numpy as np
import pytest

import smpc
from smpc.examples import EXAMPLES, spacecraft_rendezvous
from tests.random_problems import FEATURES, random_case
from tests.support import (
    METHODS,
    TOLERANCE,
    assert_not_below,
    assert_rollouts_agree,
    integrator,
    one_in,
    plain_runs,
    solve,
)

# From an independent implementation.
COSTS = {
    "mass-spring-damper": 501.465,
    "afti-f16": 3719.665,
    "spacecraft-rendezvous": 0.0148538,
    "dc-dc-converter": 908.838,
    "building": 277.754,
}


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("name", COSTS)
@pytest.mark.slow
def test_the_costs_of_the_examples(name, solver):
    case = EXAMPLES[name](feedback="optimal")
    plan = solve(case.problem, case.x0, "boole", solver, **case.conditions())
    assert plan.cost <= COSTS[name] * (1 + 1e-4)
    assert (plan.solver, plan.certified >= case.problem.confidence) == (solver, True)
    assert_rollouts_agree(plan, **case.conditions())


def test_the_safest_rendezvous():
    """SReachTools publishes 1.00 for its safest affine feedback, and 0.87 without feedback."""
    case = spacecraft_rendezvous(feedback="optimal")
    plan = smpc.OpenLoopController(case.problem, method="boole").safest(case.x0)
    assert (plan.status, plan.certified >= 0.999) == ("safest", True)
    assert_rollouts_agree(plan, runs=100_000)


def test_it_solves_what_no_fixed_gain_at_hand_can():
    case = spacecraft_rendezvous(confidence=0.999, feedback="optimal")
    assert_rollouts_agree(solve(case.problem, case.x0, "tree"))
    with pytest.raises(smpc.InfeasibleError) as caught:
        solve(case.problem.replace(confidence=1 - 1e-8), case.x0)
    assert caught.value.best_confidence > 0.9999


def test_it_equals_the_cone_program_over_all_affine_policies():
    """The policy u = v + M w, with M strictly causal, at the quantiles of the plan."""
    case = smpc.examples.dc_dc_converter(feedback="optimal")
    problem, m, N = case.problem, case.problem.model, case.problem.horizon
    plan = solve(problem, case.x0)
    powers = [np.linalg.matrix_power(m.A, k) for k in range(N + 1)]
    from_w = np.block([[powers[i - j] * (j <= i) for j in range(N)] for i in range(N)])
    from_u = from_w @ np.kron(np.eye(N), m.B)
    v, free = cvxpy.Variable(N), cvxpy.Variable((N, 2 * N))
    u_noise = 0.08 * cvxpy.multiply(np.kron(np.tri(N, k=-1), np.ones((1, 2))), free)
    x, x_noise = np.vstack(powers[1:]) @ case.x0 + from_u @ v, 0.08 * from_w + from_u @ u_noise

    def within(mean, noise, limit, planned, deviations):
        # Beyond six deviations a row has no risk to speak of, and no more room is asked.
        quantiles = np.minimum((limit - planned) / np.maximum(deviations, 1e-30), 6)
        quantiles[deviations == 0] = 6
        return mean + cvxpy.multiply(quantiles, cvxpy.norm(noise, axis=1)) <= limit

    constraints = [
        within(x[::2], x_noise[::2], 2.8, plan.y[1:, 0], plan.y_std[1:, 0]),
        within(v, u_noise, 0.2, plan.u[:, 0], plan.u_std[:, 0]),
        within(-v, u_noise, 0.2, -plan.u[:, 0], plan.u_std[:, 0]),
    ]
    root = np.kron(np.eye(N), np.sqrt(problem.Q))
    cost = sum(map(cvxpy.sum_squares, (root @ x, root @ x_noise, v, u_noise)))
    best = cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(solver="CLARABEL")
    assert plan.cost == pytest.approx(best, rel=1e-5)
    assert plan.cost < 0.98 * solve(problem.replace(feedback=None), case.x0).cost


@pytest.mark.parametrize("seed", one_in(3, range(14)))
def test_it_is_never_dearer_than_no_feedback_or_lqr(seed):
    problem, x0, conditions = random_case(seed, FEATURES if seed == 0 else None)
    method = [*METHODS, "boole"][seed % 9]
    fixed = []
    for feedback in (None, "lqr"):
        try:
            fixed.append(solve(problem.replace(feedback=feedback), x0, method, **conditions).cost)
        except smpc.InfeasibleError:
            continue
    try:
        plan = solve(problem.replace(feedback="optimal"), x0, method, **conditions)
    except smpc.InfeasibleError:
        assert not fixed
        return
    assert plan.cost <= min(fixed, default=np.inf) * (1 + 1e-9)
    assert_rollouts_agree(plan, runs=10_000, **conditions)


def test_without_limits_it_is_the_finite_horizon_regulator():
    plan = solve(integrator(w_cov=1, horizon=3, feedback="optimal"), 1)
    np.testing.assert_allclose(plan.gain.ravel(), [8 / 13, 3 / 5, 1 / 2], rtol=1e-8)


def test_saturated_and_pinned_inputs_are_left_alone():
    model = smpc.Model(1, [[1, 1]], w_cov=0.01)
    limits = {"u_min": [-1, 0.1], "u_max": [1, 0.1], "y_max": 4}
    problem = smpc.Problem(
        model, horizon=8, Q=1, R=0.1, confidence=0.9, feedback="optimal", **limits
    )
    controller = smpc.OpenLoopController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=1000, seed=0, x_ref=5)
    assert (runs.u[:, :, 1] == 0.1).all()
    np.testing.assert_allclose(runs.u[:, :3, 0], 1, rtol=1e-9)
    assert runs.u[:, :3, 0].max() <= 1
    assert (runs.plan.gain[4:, 0] > 0.3).all()


@pytest.mark.parametrize("sensor", [None, smpc.Sensor(v_cov=1e-4)], ids=["state", "sensor"])
def test_with_correlated_noise(sensor):
    noise = smpc.Autoregressive(0.8, 4e-4)
    model = smpc.Model([[1, 0.5], [0, 0.9]], [0.1, 0.5], [1, 0], Bw=[0.3, 1], noise=noise)
    problem = smpc.Problem(model, horizon=8, Q=[10, 0], R=1, y_max=0, confidence=0.8, sensor=sensor)
    controller = smpc.OpenLoopController(problem.replace(feedback="optimal"), method="tree")
    runs = smpc.simulate(controller, [-1, 0], runs=20_000, seed=0, x_ref=[0.5, 0])
    lqr = solve(problem.replace(feedback="lqr"), [-1, 0], "tree", x_ref=[0.5, 0])
    assert runs.plan.cost < 0.99 * lqr.cost
    assert runs.cost == pytest.approx(runs.plan.cost, abs=4 * runs.cost_error)
    assert_not_below(runs.safe_rate, 20_000, 0.8)
    assert runs.safe_rate < 0.83


def test_the_mission_keeps_its_promise_with_new_gains_at_every_step():
    problem = integrator(w_cov=0.04, horizon=2, R=0.5, y_max=1, confidence=0.8, feedback="optimal")
    x = plain_runs(smpc.MissionController(problem, method="boole"), steps=2, runs=256, x_ref=3)
    assert 0.8 - 2 * TOLERANCE <= (x[:, 1:] <= 1).all(axis=1).mean() < 0.85


def test_the_receding_horizon_plans_afresh_and_recovers():
    problem = integrator(w_cov=0.01, horizon=4, y_max=1, u_min=-0.5, feedback="optimal")
    controller = smpc.RecedingHorizonController(problem, method="tree")
    controller.step(0, x_ref=2)
    assert controller.plan.cost == pytest.approx(solve(problem, 0, "tree", x_ref=2).cost)
    with pytest.warns(smpc.InfeasibleWarning):
        assert controller.step(1.45, x_ref=2)[0] == pytest.approx(-0.5)
    assert controller.step(3)[0] == pytest.approx(-0.5)
    assert controller.plan.status == "least-violation"


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.MissionController])
def test_copies_and_blocks_carry_the_gains(kind):
    problem = integrator(w_cov=0.01, horizon=4, y_max=1, u_max=0.6, feedback="optimal")
    controller = kind(problem, method="boole")
    first, second = (controller.to_iosystem(x_ref=2) for _ in range(2))
    state = first.dynamics(0, np.zeros(first.nstates), [0.0])
    controller.step(0, x_ref=2)
    for clone in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        assert second.output(1, state, [0.7]) == pytest.approx(clone.step(0.7), abs=1e-6)
