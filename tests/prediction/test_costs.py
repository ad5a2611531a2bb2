"""Prices, fuel, weights of zero, and a terminal mean."""

import control
import numpy as np
import pytest
from scipy import optimize

import smpc
from tests.random_problems import FEATURES, random_case
from tests.support import (
    CONTROLLERS,
    METHODS,
    assert_not_below,
    integrator,
    rollout,
    solve,
)

PRICE = np.array([0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.5, 0.5, 0.5])
SOLVERS = ["fast", "ipopt"]


def battery(**changes):
    limits = {"y_min": 0, "y_max": 5, "u_min": -1.7, "u_max": 2}
    return integrator(**{"w_cov": 0, "horizon": 9, "Q": 0, "R": 0} | limits | changes)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_batterys_bill(solver, unit):
    """Buy 4 at 0.1 and 1 at 0.2, and sell 5 at 0.5."""
    plan = solve(battery(), 0, "boole", solver, u_price=unit * PRICE)
    assert plan.cost == pytest.approx(-1.9 * unit, rel=1e-6)
    assert -1.7 <= plan.u.min() <= plan.u.max() <= 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_buildings_bill(solver):
    """From an independent implementation."""
    case = smpc.examples.building_tariff()
    conditions = case.conditions()
    plan = solve(case.problem, case.x0, "boole", solver, **conditions)
    assert plan.cost == pytest.approx(15.50889, rel=1e-4)
    assert plan.cost == pytest.approx((conditions["u_price"] * plan.u).sum())
    assert_not_below(rollout(plan, **conditions).safe.mean(), 20_000, 0.9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_output_weight_alone_gives_the_deadbeat_input(solver):
    model = smpc.Model.from_control(control.tf(10, [400, 1]), dt=100, w_cov=0)
    problem = smpc.Problem(model, horizon=5, Q=0, R=0, output_weight=1, confidence=0.9)
    plan = solve(problem, 0, "boole", solver, y_ref=5)
    np.testing.assert_allclose(plan.u[:, 0], [2.260406, 0.5, 0.5, 0.5, 0.5], atol=1e-6)


def test_an_input_that_nothing_depends_on_stays_small():
    """Behind a delay, the last input reaches no output within the horizon."""
    model = smpc.Model([[0.5, 1], [0, 0]], [0, 1], [1, 0], w_cov=1e-4)
    problem = smpc.Problem(model, horizon=4, Q=0, R=0, output_weight=1, u_min=0, confidence=0.9)
    plan = solve(problem, [0, 0], y_ref=2)
    np.testing.assert_allclose(plan.y[2:, 0], 2, atol=1e-5)
    assert 0 <= plan.u[-1, 0] < 10


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", METHODS)
def test_a_price_beside_a_weight_is_a_reference(method, solver):
    problem = battery(w_cov=1e-3, R=0.02)
    priced = solve(problem, 1, method, solver, u_price=PRICE)
    shifted = solve(problem, 1, method, solver, u_ref=-PRICE / 0.04)
    assert priced.cost == pytest.approx(shifted.cost - (PRICE**2).sum() / 0.08, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_stagewise_nlp_agrees_with_the_condensed_program(seed):
    """A fuel too small to matter makes IPOPT's program a stage-wise one."""
    problem, x0, conditions = random_case(seed, FEATURES if seed == 0 else None)
    conditions["u_price"] = np.sin(np.arange(problem.horizon * problem.model.nu)).reshape(
        problem.horizon, -1
    )
    condensed = solve(problem, x0, **conditions)
    stagewise = solve(problem.replace(fuel_weight=1e-9), x0, solver="ipopt", **conditions)
    assert (condensed.solver, stagewise.solver) == ("fast", "ipopt")
    assert stagewise.cost == pytest.approx(condensed.cost, rel=1e-5)


@pytest.mark.parametrize("fuel_weight", [1e-6, 1e-9, 1e-12])
def test_cheap_fuel_changes_neither_the_cheapest_plan_nor_the_safest(fuel_weight):
    problem, x0, conditions = random_case(1)
    conditions["u_price"] = np.sin(np.arange(problem.horizon))
    plain = smpc.OpenLoopController(problem, method="boole")
    fuelled = smpc.OpenLoopController(problem.replace(fuel_weight=fuel_weight), method="boole")
    cost, safest = plain.solve(x0, **conditions).cost, plain.safest(x0, **conditions).certified
    assert fuelled.solve(x0, **conditions).cost == pytest.approx(cost, rel=1e-6)
    assert fuelled.safest(x0, **conditions).certified == pytest.approx(safest, abs=1e-4)


def test_the_least_fuel_rendezvous_against_a_linear_program():
    case = smpc.examples.spacecraft_rendezvous()
    m, N = case.problem.model, 5
    problem = smpc.Problem(
        m,
        horizon=N,
        Q=0,
        R=0,
        fuel_weight=[1, 2],
        terminal_mean=0,
        confidence=0.9,
        u_min=-0.1,
        u_max=0.1,
    )
    plan = solve(problem, case.x0)
    to_end = np.hstack([np.linalg.matrix_power(m.A, N - 1 - t) @ m.B for t in range(N)])
    best = optimize.linprog(
        np.tile([1, 2], 2 * N), A_eq=np.hstack([to_end, -to_end]),
        b_eq=-np.linalg.matrix_power(m.A, N) @ case.x0, bounds=(0, 0.1),
    )  # fmt: skip
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(plan.x[-1], 0, atol=1e-8)


@pytest.mark.parametrize(("gain", "confidence"), [(5, 0.7), (60, 0.9)])
@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.slow
def test_on_prices_alone_the_tree_solves_rows_that_have_the_same_noise(gain, confidence, solver):
    """With one state, a fed-back input has its output's noise. Boole cannot certify the first."""
    hours = np.arange(24)
    conditions = {
        "u_price": np.where((hours >= 7) & (hours < 22), 0.07, 0.0275),
        "w_mean": 120 + 50 * np.sin((hours[:, None] - 6) * np.pi / 12),
    }
    tower = smpc.Problem(
        smpc.Model(A=1, B=1 / 400, Bw=-1 / 400, w_cov=20**2), horizon=24, Q=0, R=0, y_min=2.6,
        y_max=3.45, u_min=0, u_max=300, confidence=confidence, feedback=gain,
    )  # fmt: skip
    plan = solve(tower, 3, "tree", solver, **conditions)
    by_the_fast_solver = solve(tower.replace(R=1e-9), 3, "tree", **conditions)
    assert (plan.solver, by_the_fast_solver.solver) == (solver, "fast")
    assert plan.cost == pytest.approx(by_the_fast_solver.cost, rel=2e-4)
    assert_not_below(rollout(plan, 100_000, **conditions).safe.mean(), 100_000, confidence)


@pytest.mark.parametrize("kind", CONTROLLERS[:3])
def test_a_simulation_counts_prices_and_fuel(kind):
    problem = battery(w_cov=1e-3, horizon=3, fuel_weight=0.01)
    prices = PRICE[[0, 8, 4]]
    runs = smpc.simulate(kind(problem, method="boole"), 1, runs=2, seed=0, u_price=prices)
    u = runs.u[:, :, 0]
    np.testing.assert_allclose(runs.costs, u @ prices + 0.01 * np.abs(u).sum(axis=1))
    assert (u[:, 1] < -1.6).all()


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.TubeController])
def test_a_price_may_change_at_every_step(kind):
    problem = smpc.Problem(smpc.Model(0.0, 1, w_cov=1), horizon=3, Q=0, R=1, confidence=0.9)
    controller = kind(problem, method="boole")
    assert [controller.step(0, u_price=price)[0] for price in (1, -4)] == pytest.approx([-0.5, 2])


@pytest.mark.parametrize("remedy", [{"u_max": 9}, {"R": [0, 1]}, {"fuel_weight": {"sell": 3}}])
def test_a_cost_with_no_lower_bound_names_the_input(remedy):
    model = smpc.Model(1, [[1, -1]], w_cov=0.01, inputs=["buy", "sell"])
    problem = smpc.Problem(model, horizon=3, Q=0, R=0, y_min=0, u_min=0, confidence=0.9)
    prices = {"buy": 1, "sell": [0, 0, -2]}
    with pytest.raises(
        smpc.InputError, match=r"no lower bound.* raise the input sell at step 2.*u_max"
    ):
        solve(problem, 1, u_price=prices)
    assert np.isfinite(solve(problem.replace(**remedy), 1, u_price=prices).cost)


def test_lqr_without_a_weight_on_the_input_is_deadbeat():
    assert integrator(R=0, feedback="lqr").gain.item() == pytest.approx(1)
    with pytest.raises(smpc.InputError, match="feedback='optimal'"):
        battery(feedback="lqr")


def test_with_prices_a_lost_limit_leaves_the_other_input_its_trade():
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=[0, 1e-4])
    problem = smpc.Problem(model, horizon=2, Q=0, R=0, y_max=5, u_min=-1, u_max=1, confidence=0.9)
    plan = smpc.OpenLoopController(problem, method="boole").safest([9, 0], u_price=[0, -1])
    assert plan.status == "least-violation"
    np.testing.assert_allclose(plan.u, [[-1, 1], [-1, 1]], atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", METHODS)
def test_the_terminal_mean_binds_the_mean_and_takes_no_risk(method, solver):
    plan = solve(integrator(w_cov=1, horizon=4, Q=0, y_max=50, terminal_mean=2), 0, method, solver)
    np.testing.assert_allclose(plan.u, 0.5, atol=1e-6)
    assert (list(plan.risks), plan.certified >= 0.9) == (["y_max of y[0]"], True)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("sign", [1, -1])
def test_terminal_means_of_two_states_that_move_as_one(sign, solver):
    model = smpc.Model(np.eye(2), [[1], [sign]], w_cov=1e-4)
    problem = smpc.Problem(
        model, horizon=4, Q=0, R=1, y_max=50, terminal_mean=[2, 2 * sign], confidence=0.9
    )
    assert solve(problem, [0, 0], "boole", solver).u == pytest.approx(0.5)


def test_a_terminal_mean_for_some_states(springs):
    plan = solve(
        springs.problem.replace(terminal_mean={"x1": -0.3}).replace(horizon=12), springs.x0
    )
    assert plan.x[-1, 0] == pytest.approx(-0.3)
    assert abs(plan.x[-1, 1] + 0.3) > 0.01
    with pytest.raises(smpc.InfeasibleError, match=r"terminal_mean of x\[0\] at step 10 by 1"):
        solve(integrator(u_max=0.1, terminal_mean=2), 0)


@pytest.mark.parametrize("feedback", [None, "lqr"])
def test_over_many_missions_the_last_state_has_the_mean_asked_for(feedback):
    problem = integrator(w_cov=0.04, horizon=3, y_max=3, terminal_mean=1, feedback=feedback)
    runs = smpc.simulate(smpc.MissionController(problem, method="boole"), 0, runs=100, seed=0)
    last = runs.x[:, -1, 0]
    assert last.mean() == pytest.approx(1, abs=4 * last.std() / 10)
    assert (runs.safe_rate, runs.infeasible_steps) == (1, 0)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_without_weights_the_tube_buys_when_it_is_cheapest(unit):
    model = smpc.Model(0.95, 1, w_cov=0)
    problem = smpc.Problem(
        model, horizon=6, Q=0, R=0, y_min=unit, u_min=0, u_max=0.12 * unit, confidence=0.9
    )
    tube, prices = smpc.TubeController(problem, method="boole"), np.array([1, 3, 3, 0.5, 3, 3])
    tube.step(unit, u_price=prices)
    # The same linear program, over so many steps at the last price that its end does not matter.
    steps = np.arange(100)
    response = np.tril(0.95 ** np.subtract.outer(steps, steps).clip(0))
    costs = np.r_[prices, np.full(94, 3)]
    best = optimize.linprog(costs, -response, 0.95 ** (steps + 1) - 1, bounds=(0, 0.12))
    assert tube.plan.u[:, 0] / unit == pytest.approx(best.x[:6], abs=1e-4)
    unlimited = smpc.TubeController(problem.replace(u_max=None), method="boole")
    with pytest.raises(smpc.InputError, match="no lower bound"):
        unlimited.step(unit, y_price=-1)


@pytest.mark.parametrize("changes", [{"terminal_mean": 0}, {"fuel_weight": 1}])
def test_the_tube_names_the_alternative(changes):
    with pytest.raises(smpc.InputError, match="MissionController"):
        smpc.TubeController(integrator(feedback=0.5, **changes), method="boole")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fuel_weight": -1}, "fuel_weight must not be negative"),
        ({"fuel_weight": np.ones(10)}, "fuel_weight must be one number for each"),
        ({"terminal_mean": {"x": 1}}, r"Did you mean 'x\[0\]'"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(smpc.InputError, match=message):
        integrator(**changes)


def test_lqr_without_a_weight_on_a_stable_plant_leaves_the_input_limits_hard():
    model = smpc.Model([[0.98, 0.005], [0.01, 0.95]], [[-0.04, 0], [0, -0.08]], w_cov=0.01)
    problem = smpc.Problem(model, horizon=5, Q=0, R=1e-5, u_min=0, confidence=0.9, feedback="lqr")
    plan = smpc.OpenLoopController(problem, method="boole").solve([0, 0], u_price=1)
    assert (problem.gain.any(), plan.certified) == (False, 1)
