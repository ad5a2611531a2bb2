"""Outputs that no noise reaches, and limits that cannot be met."""

import casadi
import numpy as np
import pytest
from scipy import special

import smpc
from tests.support import CONTROLLERS, METHODS, integrator, one_in, quick, solve

AT_THE_WALL = -0.1 * special.ndtri(0.9)


def wall_and_store(**changes):
    """A noisy position before a wall at 0, beside a store that can only be filled, up to 5."""
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=[0.01, 0])
    limits = {"y_max": [0, 5], "u_min": [-1, 0], "u_max": 1}
    return smpc.Problem(
        model, **{"horizon": 1, "Q": 1, "R": 0.01, "confidence": 0.9} | limits | changes
    )


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", one_in(2, [1e-6, 1, 1e6]))
def test_equal_limits_are_an_equality(method, solver, size):
    low, high = [-np.inf] * 3 + [size], [np.inf] * 3 + [size]
    plan = solve(integrator(w_cov=0, horizon=4, Q=0, y_min=low, y_max=high), 0, method, solver)
    np.testing.assert_allclose(plan.u, size / 4, rtol=1e-6)
    assert plan.certified == plan.probability().value == 1


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("kind", CONTROLLERS[:3])
@pytest.mark.parametrize("method", ["boole", "tree"])
def test_a_full_store_leaves_the_wall_its_margin(kind, method, solver):
    controller = kind(wall_and_store(), method=method, solver=solver)
    np.testing.assert_allclose(controller.step([0, 5], x_ref=[1, 6]), [AT_THE_WALL, 0], atol=1e-5)
    assert controller.plan.status == "optimal"


@pytest.mark.parametrize("kind", CONTROLLERS[:3])
@pytest.mark.parametrize(
    ("start", "reference", "limits"),
    [
        (3.3, 6, {}),
        (0, -1, {"y_min": [-np.inf, 0], "u_min": -1, "u_max": [1, 0]}),
        (0, 0, {"y_min": [-np.inf, 0], "u_min": -1, "u_max": [1, 0]}),
        (0.3, 6, {"y_min": [-np.inf, 0.7], "y_max": [0, 0.7], "u_min": -1}),
    ],
    ids=["fills", "stays empty", "is left empty", "is held"],
)
def test_a_store_on_its_limit_never_fails_in_a_run(kind, start, reference, limits):
    controller = kind(wall_and_store(horizon=5, **limits), method="boole")
    runs = smpc.simulate(controller, [0, start], runs=10, seed=0, x_ref=[1, reference])
    assert runs.infeasible_steps == 0
    assert np.array_equal(runs.safe, runs.y[:, 1:, 0] <= 0)


def test_the_tube_holds_an_equality():
    problem = wall_and_store(
        horizon=4, y_min=[-np.inf, 0.7], y_max=[0, 0.7], u_min=-1, feedback="lqr"
    )
    runs = smpc.simulate(
        smpc.TubeController(problem, method="boole"), [-0.5, 0.3], runs=5, steps=9, seed=0
    )
    np.testing.assert_allclose(runs.y[:, 1:, 1], 0.7, rtol=1e-9)
    assert np.array_equal(runs.safe, runs.y[:, 1:, 0] <= 0)


@pytest.mark.parametrize("limit", np.linspace(0.1, 3, 8))
def test_the_certificate_and_the_simulation_agree_on_the_limit(limit):
    model = smpc.Model(np.diag([0.9, 0.7]), np.eye(2), Bw=[[0], [1]], w_cov=1e-2)
    problem = smpc.Problem(model, horizon=5, Q=1, R=1, y_max=[limit, np.inf], confidence=0.9)
    controller = smpc.OpenLoopController(problem, method="boole")
    controller.solve([limit, 0], x_ref=[limit, 0], u_ref=[0.1 * limit, 0])
    assert smpc.simulate(controller, [limit, 0], runs=10, seed=0).safe_rate == 1


def test_the_tolerance_hides_no_real_miss():
    problem = wall_and_store()
    with pytest.raises(smpc.InfeasibleError, match=r"y_max of y\[1\] at step 1 by 1e-07"):
        solve(problem, [0, 5 + 1e-7])
    leaking = smpc.Model(np.diag([1, 1 + 1e-8]), np.eye(2), w_cov=0)
    controller = smpc.OpenLoopController(problem, method="boole")
    assert smpc.simulate(controller, [0, 5], runs=2, plant=leaking).safe_rate == 0


def test_the_general_program_and_the_probability_take_equalities_too():
    x = casadi.SX.sym("x", 2)
    program = smpc.ChanceProgram(
        x, cost=casadi.sumsqr(x - 3), mean=casadi.vertcat(x[0], 3 * x[1]), cov=[0.01, 0],
        M=[[1, 0], [0, 1], [0, -1]], m=[0, 0.7, -0.7], confidence=0.9, method="boole",
    )  # fmt: skip
    np.testing.assert_allclose(program.solve().x, [AT_THE_WALL, 0.7 / 3], atol=1e-6)
    assert smpc.probability([0.1, 0.2], 0, [[1, 1], [-1, -1]], [0.3, -0.3]).value == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("store_noise", [0, 1e-4])
def test_a_limit_that_cannot_be_met_is_the_only_one_given_up(method, store_noise):
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=[0.01, store_noise])
    problem = wall_and_store(horizon=3, u_min=[-9, -0.1]).replace(model=model)
    controller = smpc.RecedingHorizonController(problem, method=quick(method))
    with pytest.warns(smpc.InfeasibleWarning):
        controller.step([0, 6], x_ref=[1, 6])
    plan = controller.plan
    alone = solve(problem.replace(y_max=[0, np.inf]), [0, 6], method, x_ref=[1, 6])
    assert (plan.status, plan.certified) == ("least-violation", 0)
    np.testing.assert_allclose(plan.u[:, 1], -0.1)
    np.testing.assert_allclose(plan.y[:, 0], alone.y[:, 0], atol=0.02)
    assert plan.risks["y_max of y[0]"].max() < 0.1


def test_a_lost_limit_does_not_drag_down_one_that_opposes_it():
    """One input moves both outputs. The first cannot reach its limit; the second can keep its."""
    model = smpc.Model(np.eye(2), [1, 1], w_cov=[0, 0.01])
    problem = smpc.Problem(
        model, horizon=1, Q=1, R=1, confidence=0.9, y_max=[0, np.inf], y_min=[-np.inf, 0], u_min=-1
    )
    plan = smpc.OpenLoopController(problem, method="boole").safest([5, 0.5])
    assert plan.status == "least-violation"
    assert plan.risks["y_min of y[1]"][1] == pytest.approx(0.1, abs=1e-4)


def test_a_limit_is_given_up_only_at_the_steps_that_are_out_of_reach():
    model = smpc.Model([[-0.2, 0.2], [-0.8, 0.5]], [1.2, 0.6], w_cov=1e-4)
    limits = {"y_min": -1, "y_max": 1, "u_min": -1, "u_max": 1}
    problem = smpc.Problem(model, horizon=4, Q=1, R=1, confidence=0.9, **limits)
    plan = smpc.OpenLoopController(problem, method="boole").safest([2, -15])
    assert plan.status == "least-violation"
    assert np.abs(plan.y[2:]).max() < 1


@pytest.mark.parametrize("kind", CONTROLLERS[:3])
def test_an_output_has_no_tolerance_at_the_steps_where_it_has_noise(kind):
    """A position of 7e6 has a tolerance of 7e-3, and from the second step on a noise of 1e-3."""
    model = smpc.Model([[1, 1], [0, 1]], [0, 1], [1, 0], Bw=[0, 1], w_cov=1e-6)
    problem = smpc.Problem(model, horizon=4, Q=[1, 0], R=1e-3, y_max=7e6, confidence=0.6)
    runs = smpc.simulate(
        kind(problem, method="boole"), [7e6 - 1, 0], runs=60, seed=0, x_ref=[7e6 + 1, 0],
        noise=lambda rng, shape: 5e-3 * rng.normal(size=shape),
    )  # fmt: skip
    assert np.array_equal(runs.safe, runs.y[:, 1:, 0] <= 7e6)
    assert runs.safe_rate < 0.9


@pytest.mark.parametrize("pins", [{}, {"du_min": [-np.inf, 0], "du_max": [np.inf, 0]}])
@pytest.mark.parametrize("control_horizon", [2, None])
def test_a_pinned_input_is_as_good_as_none_under_a_linear_cost(control_horizon, pins):
    shared = {"horizon": 12, "Q": 0, "R": 0, "confidence": 0.9, "y_max": 1}
    shared["control_horizon"] = control_horizon
    one = smpc.Problem(smpc.Model(0.9, 1, w_cov=0.01), u_min=-1, u_max=1, **shared)
    two = smpc.Problem(
        smpc.Model(0.9, [[1, 1]], w_cov=0.01), u_min=[-1, 0], u_max=[1, 0], **shared, **pins
    )
    expected = solve(one, 0, u_price=-1).cost
    assert solve(two, 0, u_price=[-1, 0]).cost == pytest.approx(expected, rel=1e-5)


def test_an_output_may_be_pinned_at_more_steps_than_the_inputs_are_free():
    model = smpc.Model(np.diag([0.9, 0.7]), np.eye(2), w_cov=[0.01, 0])
    problem = smpc.Problem(
        model, horizon=8, Q=0, R=0, confidence=0.9, y_min=[-9, 0], y_max=[1, 0], u_min=-1, u_max=1,
        control_horizon=2,
    )  # fmt: skip
    plan = solve(problem, [0, 0], "ellipsoid", u_price=[-1, 0])
    assert plan.cost < -0.4
    assert plan.y[:, 1] == pytest.approx(0, abs=1e-9)


def test_an_equality_may_be_stated_several_times():
    x = casadi.SX.sym("x", 2)
    program = smpc.ChanceProgram(
        x, cost=casadi.sumsqr(x - 3), mean=x, cov=[0.01, 0], confidence=0.9, method="boole",
        M=[[1, 0], [0, 1], [0, 1], [0, 1], [0, -1], [0, -1]], m=[0, 0.3, 0.3, 0.3, -0.3, -0.3],
    )  # fmt: skip
    assert program.solve().x == pytest.approx([AT_THE_WALL, 0.3], abs=1e-5)


@pytest.mark.parametrize("variance", [0, 1])
def test_nothing_is_below_minus_infinity(variance):
    assert smpc.probability([0], [[variance]], M=[[1]], m=-np.inf).value == 0
