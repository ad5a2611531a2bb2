"""The local search on a nonlinear model: hard starts, kinks, stiffness, guesses and gains."""

from unittest import mock

import casadi
import control
import numpy as np
import pytest
import scipy.optimize

import smpc
from simulations.benchmarks.nlp_peers import do_mpc_for
from simulations.benchmarks.nonlinear import closed_loop, difference, smpc_for
from simulations.benchmarks.nonlinear_examples import EXAMPLES
from smpc.chance.casadi_calls import NlpSolver
from smpc.prediction.shooting import Duals
from tests.support import assert_not_below

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

X, U = casadi.SX.sym("x"), casadi.SX.sym("u")


def problem_for(model, **changes):
    arguments = {"horizon": 10, "Q": 1, "R": 1e-3, "confidence": 0.9}
    return smpc.Problem(model, **arguments | changes)


def open_loop(model, method="boole", **changes):
    return smpc.OpenLoopController(problem_for(model, **changes), method=method)


def heater(is_traced=True):
    if is_traced:
        return smpc.NonlinearModel(X, U, next_state=0.9 * X + 0.1 * U**2, w_cov=1e-4)
    sys = control.nlsys(
        lambda t, x, u, p: 0.9 * x + 0.1 * float(u[0]) ** 2, states=1, inputs=1, dt=1
    )
    return smpc.NonlinearModel.from_control(sys, w_cov=1e-4)


@pytest.mark.parametrize(
    ("method", "is_traced"), [("boole", True), ("tree", True), ("boole", False)]
)
def test_a_heater_whose_power_is_its_input_squared_is_switched_on(method, is_traced):
    lags = np.subtract.outer(np.arange(10), np.arange(10))
    gain, free = 0.1 * np.tril(0.9**lags), 20 * 0.9 ** np.arange(1, 11)
    # In the power, the problem is convex.
    best = scipy.optimize.minimize(
        lambda power: ((free + gain @ power - 30) ** 2).sum() + 1e-3 * power.sum(),
        np.full(10, 30.0), bounds=[(0, 100)] * 10, tol=1e-14,
    )  # fmt: skip
    controller = open_loop(heater(is_traced), method, u_min=0, u_max=10, y_min=15, y_max=60)
    assert controller.solve(20, x_ref=30).mean_cost == pytest.approx(best.fun, rel=1e-3)


def test_a_heater_comes_back_after_a_setback():
    problem = problem_for(heater(), u_min=0, u_max=10, y_max=60)
    controller, x = smpc.RecedingHorizonController(problem, method="boole"), 30.0
    for x_ref in [0] * 12 + [30] * 8:
        x = 0.9 * x + 0.1 * controller.step(x, x_ref=x_ref).item() ** 2
    assert x == pytest.approx(30, abs=0.1)


def test_a_rotor_without_limits_climbs():
    x = casadi.SX.sym("x", 2)
    model = smpc.NonlinearModel(x, U, derivative=[x[1], 1e-4 * U**2 - 9.81], w_cov=1e-6, dt=0.2)
    plan = open_loop(model, horizon=20, Q=[1, 0.1], R=1e-9).solve([0, 0], x_ref=[2, 0])
    assert plan.x[12, 0] == pytest.approx(2, abs=0.02)
    assert abs(plan.u[12, 0]) == pytest.approx(np.sqrt(9.81e4), rel=0.01)


@pytest.mark.parametrize("heading", [0, np.pi / 4])
def test_a_robot_at_rest_goes_to_a_new_goal_beside_it(heading):
    x, u = casadi.SX.sym("x", 3), casadi.SX.sym("u", 2)
    rates = [u[0] * casadi.cos(x[2]), u[0] * casadi.sin(x[2]), u[1]]
    problem = problem_for(
        smpc.NonlinearModel(x, u, derivative=rates, w_cov=1e-6, dt=0.3), Q=[1, 1, 0]
    )
    controller, start = smpc.RecedingHorizonController(problem, method="boole"), [0, 0, heading]
    controller.step(start)
    goal = [-np.sin(heading), np.cos(heading), 0]
    controller.step(start, x_ref=goal)
    assert controller.plan.x[-1, :2] == pytest.approx(goal[:2], abs=0.05)


@pytest.mark.parametrize("outflow", [casadi.sqrt(X), X**0.3])
def test_an_empty_tank_is_filled(outflow):
    model = smpc.NonlinearModel(X, U, derivative=U - 0.5 * outflow, w_cov=1e-6, dt=1)
    plan = open_loop(model, u_min=0, u_max=2, y_max=2).solve(0, x_ref=1)
    assert (plan.x[-2, 0], plan.u[-2, 0]) == pytest.approx((1, 0.5), abs=0.01)


def test_quadratic_drag_starts_from_rest():
    sys = control.nlsys(lambda t, x, u, p: u - 0.1 * np.linalg.norm(x) * x, states=2, inputs=2)
    model = smpc.NonlinearModel.from_control(sys, w_cov=1e-4, dt=0.5)
    plan = open_loop(model, horizon=5, R=0.1, y_max=3).solve([0, 0], x_ref=1)
    assert plan.u[0] == pytest.approx(1.5559, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_saturation_inside_the_model_is_used_and_not_exceeded(is_traced):
    sys = control.nlsys(lambda t, x, u, p: np.clip(u, -1, 1) - 0.1 * x, states=1, inputs=1)
    model = smpc.NonlinearModel.from_control(sys, w_cov=1e-6, dt=0.5)
    if is_traced:
        rate = casadi.fmin(casadi.fmax(U, -1), 1) - 0.1 * X
        model = smpc.NonlinearModel(X, U, derivative=rate, w_cov=1e-6, dt=0.5)
    linear = smpc.Model.from_control(control.ss(-0.1, 1, 1, 0), w_cov=1e-6, dt=0.5)
    expected = open_loop(linear, R=1e-2, u_min=-1, u_max=1).solve(0, x_ref=3)
    plan = open_loop(model, R=1e-2, y_max=9).solve(0, x_ref=3)
    assert plan.u == pytest.approx(expected.u, abs=0.02)


def test_a_stiff_mode_at_rest_has_its_true_slopes():
    sys = control.ss([[-1, 1], [0, -400]], [[0], [400]], np.eye(2), 0)
    plans = [
        open_loop(kind.from_control(sys, w_cov=1e-4, dt=0.2), y_max=[1, 9]).solve(
            [0, 0], x_ref=[2, 0]
        )
        for kind in (smpc.Model, smpc.NonlinearModel)
    ]
    assert plans[1].u == pytest.approx(plans[0].u, abs=1e-4)
    assert plans[1].y_std == pytest.approx(plans[0].y_std, rel=1e-4)


def round_a_pillar(**changes):
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2)
    model = smpc.NonlinearModel(x, u, next_state=x + u, y=casadi.sumsqr(x), w_cov=1e-4)
    arguments = {"Q": 0, "R": 1, "y_min": 1, "terminal_mean": [2, 0], "u_min": -0.7, "u_max": 0.7}
    return problem_for(model, **arguments | changes)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.RecedingHorizonController])
@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_chooses_among_local_optima(kind, side):
    guess = np.column_stack([np.full(10, 0.4), np.repeat([0.3 * side, -0.3 * side], 5)])
    controller = kind(round_a_pillar(), method="boole")
    plan = smpc.simulate(controller, [-2, 0], runs=1, steps=1, seed=0, guess=guess).plan
    assert side * plan.x[5, 1] > 1
    assert controller.step([-2, 0], guess=guess) == pytest.approx(plan.u[0], abs=1e-6)


def test_a_failed_search_says_that_it_was_local():
    controller = smpc.OpenLoopController(round_a_pillar(u_max=0.1), method="boole")
    with pytest.raises(smpc.SmpcError, match=r"local.*guess="):
        controller.solve([-2, 0])
    with pytest.raises(smpc.InputError, match="guess"):
        controller.solve([-2, 0], guess=np.zeros((3, 2)))


def test_the_nlp_is_built_once_for_a_whole_run():
    w_cov = np.linspace(1e-4, 2e-4, 12)[:, None, None]
    model = smpc.NonlinearModel(X, U, next_state=0.9 * X + U**3 + U, w_cov=w_cov)
    controller = smpc.RecedingHorizonController(
        problem_for(model, y_max=1), method="boole", solver="ipopt"
    )
    with mock.patch("casadi.nlpsol", wraps=casadi.nlpsol) as built:
        for step in range(6):
            controller.step(0.1 * step, x_ref=step, y_max=1 + step / 10)
    # One starts from cold, and one from the last multipliers.
    assert built.call_count == 2


def test_a_horizon_that_is_too_long_is_refused_before_any_work():
    with pytest.raises(smpc.InputError, match="horizon must be at most"):
        open_loop(heater(), "tree", horizon=5000, y_max=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_without_noise_the_closed_loop_is_do_mpcs(name):
    example = EXAMPLES[name]
    ours, _ = closed_loop(example, smpc_for, 5)
    theirs, _ = closed_loop(example, lambda example: do_mpc_for(example, is_exact=True), 5)
    ranges = np.subtract(example.u_max, example.u_min)
    assert (np.abs(ours - theirs) <= 1e-3 * ranges).all(), difference(example, ours, theirs)


@pytest.mark.slow
def test_multipliers_that_move_on_with_the_plan_spare_ipopt_iterations(monkeypatch):
    solve, iterations = NlpSolver.__call__, []

    def counted(solver, *arguments):
        result = solve(solver, *arguments)
        iterations.append(solver.iterations)
        return result

    def run():
        iterations.clear()
        inputs, _ = closed_loop(EXAMPLES["double pendulum"], smpc_for, 8)
        # These are the warm steps, before the loop is tried for a runaway.
        return inputs, sum(iterations[4:10])

    monkeypatch.setattr(NlpSolver, "__call__", counted)
    inputs, moved_on = run()
    monkeypatch.setattr(Duals, "one_step_later", lambda duals: duals)
    same_inputs, left_in_place = run()
    np.testing.assert_allclose(inputs, same_inputs, atol=1e-4)
    assert moved_on < 0.8 * left_in_place


def test_optimal_feedback_is_cheaper_than_lqr_or_none_and_keeps_its_promise():
    x = casadi.SX.sym("x", 2)
    model = smpc.NonlinearModel(
        x, U, derivative=[x[1], U - 4 * casadi.sin(x[0])], y=x[0], w_cov=1e-3, dt=0.1
    )
    controllers = [
        open_loop(model, Q=[10, 0.1], R=0.01, y_max=1.5, u_min=-12, u_max=12, feedback=feedback)
        for feedback in (None, "lqr", "optimal")
    ]
    *fixed, optimal = (controller.solve([0, 0], x_ref=[2, 0]).cost for controller in controllers)
    assert optimal < min(fixed)
    runs = smpc.simulate(controllers[-1], [0, 0], runs=10_000, seed=0)
    assert_not_below(runs.safe_rate, 10_000, 0.9)


@pytest.mark.parametrize(
    ("deviation", "feedback", "most_fuel"),
    [(0, None, 390.55), pytest.param(0.05, "optimal", 394.9, marks=pytest.mark.slow)],
)
def test_a_lander_burns_the_least_fuel(deviation, feedback, most_fuel):
    """That of Açıkmeşe and Ploen burns 390.5 kg, and with noise 394.9 under a hand-made gain."""
    x, thrust, w = casadi.SX.sym("x", 5), casadi.SX.sym("T", 2), casadi.SX.sym("w", 2)
    cant, size = np.cos(np.deg2rad(27)), casadi.norm_2(thrust)
    rates = [x[2:4], thrust / x[4] + casadi.DM([0, -3.7114]) + w, -size / (225 * 9.80665 * cant)]
    model = smpc.NonlinearModel(
        x, thrust, w=w, derivative=rates, y=[size, x[:4]], w_cov=deviation**2, dt=3, u_op=[0, 7070],
        outputs=["thrust", "x", "z", "vx", "vz"], states=["x", "z", "vx", "vz", "m"],
    )  # fmt: skip
    pad = smpc.Polytope(np.vstack([np.eye(5)[1:], -np.eye(5)[1:]]), [5, 5, 1, 1] * 2, 25)
    problem = smpc.Problem(
        model, horizon=25, Q=0, R=0, polytopes=pad,
        y_min={"thrust": 5580 * cant, "z": [0] * 23 + [-np.inf] * 2},
        y_max={"thrust": 14880 * cant}, confidence=0.99,
        terminal_mean={"x": 0, "z": 0, "vx": 0, "vz": 0}, feedback=feedback,
    )  # fmt: skip
    controller = smpc.OpenLoopController(problem, method="boole")
    fuel_per_newton = 3 / (225 * 9.80665 * cant)
    plan = controller.solve([2000, 1500, 100, -75, 1905], y_price={"thrust": fuel_per_newton})
    assert plan.cost == pytest.approx(1905 - plan.x[-1, 4], abs=1e-3)
    assert 390.45 <= plan.cost <= most_fuel


@pytest.mark.slow
def test_the_bioreactor_makes_as_much_product_as_do_mpc():
    """Its cost is minus the product, and the squared change of the feed."""
    x = casadi.SX.sym("x", 4)
    cells, sugar, product, volume = casadi.vertsplit(x)
    growth, dilution = 0.02 * sugar / (0.05 + sugar + sugar**2 / 5), U / volume
    rates = [
        (growth - dilution) * cells,
        dilution * (200 - sugar) - (growth / 0.4 + 0.004 / 1.2) * cells,
        0.004 * cells - dilution * product,
        U,
    ]
    model = smpc.NonlinearModel(x, U, derivative=rates, y=x[:3], w_cov=0, dt=1)
    problem = smpc.Problem(
        model, horizon=20, Q=0, R=0, rate_weight=1, y_min=[-np.inf, -0.01, -np.inf],
        y_max=[3.7, np.inf, 3], u_min=0, u_max=0.2, confidence=0.95,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="boole")
    run = smpc.simulate(controller, [1, 0.5, 0, 120], runs=1, steps=150, y_price=[0, 0, -1])
    assert run.x[0, -1, 2] == pytest.approx(1.677, abs=1e-3)
    assert run.cost == pytest.approx(
        np.sum(np.diff(run.u[0, :, 0], prepend=0) ** 2 - run.x[0, 1:, 2])
    )


@pytest.mark.slow
def test_a_swing_up_is_not_dearer_for_a_stronger_motor():
    x, costs = casadi.SX.sym("x", 2), []
    model = smpc.NonlinearModel(
        x, U, derivative=[x[1], U - 9.81 * casadi.sin(x[0])], w_cov=[0, 1e-4], dt=0.1
    )
    for torque in (4, 6):
        limits = {"u_min": -torque, "u_max": torque, "y_max": [3.4, np.inf]}
        controller = open_loop(model, horizon=40, Q=[10, 0.1], R=0.01, **limits)
        costs.append(controller.solve([0, 0], x_ref=[3.14, 0]).cost)
    assert costs[1] < costs[0]


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_the_plan_does_not_depend_on_where_zero_is(solver):
    plans = []
    for rest in (0, 1e5):
        rate = U - 0.1 * (X - rest) - 0.01 * (X - rest) ** 2
        model = smpc.NonlinearModel(X, U, derivative=rate, w_cov=1e-6, dt=1)
        problem = problem_for(model, R=0.01, u_min=0, u_max=3, y_max=rest + 2)
        plans.append(
            smpc.OpenLoopController(problem, method="boole", solver=solver).solve(
                rest, x_ref=rest + 2
            )
        )
    assert plans[1].u == pytest.approx(plans[0].u, abs=1e-3)


def test_under_a_time_limit_no_nlp_is_built_where_linearised_rounds_converge():
    model = smpc.NonlinearModel(X, U, next_state=0.9 * X + U * (1 - 0.1 * X), w_cov=1e-4)
    controller = smpc.RecedingHorizonController(
        problem_for(model, y_max=1), method="boole", time_limit=60
    )
    with mock.patch("casadi.nlpsol", side_effect=AssertionError):
        controller.step(0, x_ref=2)
    assert controller.plan.status == "optimal"


def aeration():
    """A basin whose air is off at the first guess, where its equations are at their stiffest."""

    def rates(time, x, u, parameters):
        ammonia, oxygen = x
        uptake = 6 * ammonia / (1 + ammonia) * oxygen / (0.5 + oxygen)
        respiration = 4.3 * uptake + 8 * oxygen / (0.2 + oxygen)
        return np.array([0.12 * (u[1] - ammonia) - uptake, u[0] * (9 - oxygen) - respiration])

    system = control.nlsys(rates, None, states=2, inputs=["air", "load"], outputs=2)
    model = smpc.NonlinearModel.from_control(system, disturbances=["load"], w_cov=16, dt=0.25)
    return smpc.Problem(
        model, horizon=12, y_max=[4, np.inf], y_min=[-np.inf, 0.3], u_min=0, u_max=8, u_price=1,
        rate_weight=0.1, w_mean=28, confidence=0.9,
    )  # fmt: skip


def test_where_ipopt_fails_from_the_first_guess_it_starts_from_the_linear_plan():
    with mock.patch("smpc.planning.nonlinear.iterations._MoveLimits.around") as on_linearisation:
        plan = smpc.OpenLoopController(aeration(), method="boole").solve([2, 1.5])
    assert plan.certified >= 0.9
    on_linearisation.assert_not_called()


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_a_first_step_under_a_time_limit_has_a_plan_though_ipopt_finds_none():
    controller = smpc.RecedingHorizonController(aeration(), method="boole", time_limit=60)
    with mock.patch("smpc.prediction.shooting.Shooting.solve", return_value=(None, False)):
        air = controller.step([2, 1.5]).item()
    # It takes about 1.3 to hold the oxygen at its limit.
    assert air == pytest.approx(1.3, abs=0.05)
    assert controller.plan.status == "optimal"


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("x_ref", [0, 0.3])
@pytest.mark.parametrize("u_max", [None, 0.3])
def test_inputs_in_tiny_units_give_the_same_plan(u_max, x_ref, solver):
    def plan(unit):
        following = 0.95 * X - 0.1 * casadi.sin(X) + U / unit
        model = smpc.NonlinearModel(X, U, next_state=following, w_cov=1e-4)
        problem = problem_for(model, R=1 / unit**2, u_max=u_max and u_max * unit, y_min=-1, y_max=1)
        controller = smpc.OpenLoopController(problem, method="boole", solver=solver)
        return controller.solve(0, x_ref=x_ref)

    np.testing.assert_allclose(plan(1e-6).u / 1e-6, plan(1).u, atol=1e-4)
