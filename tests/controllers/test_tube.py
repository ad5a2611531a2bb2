"""The tube's terminal set, allocation and gain, what it reports, and how it refuses."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from scipy import special
from scipy.optimize import linprog

import smpc
from simulations.benchmarks.tube import (
    converter_violations,
    cost_without_noise,
    random_case,
    segway_cost,
)
from smpc.examples import afti_f16, building, mass_spring_damper
from tests.support import integrator


def can_be_kept(arguments, x0, steps=100):
    """Whether any inputs keep the limits for so many steps, by a linear program."""
    model = arguments["model"]
    free, forced, rows, room = x0, np.zeros((model.nx, steps * model.nu)), [], []
    for t in range(steps):
        free, forced = model.A @ free, model.A @ forced
        forced[:, t * model.nu : (t + 1) * model.nu] = model.B
        rows += [model.C @ forced, -model.C @ forced]
        room += [arguments["y_max"] - model.C @ free, model.C @ free - arguments["y_min"]]
    bounds = [(-limit, limit) for limit in arguments["u_max"]] * steps
    cost = np.zeros(steps * model.nu)
    return linprog(cost, np.vstack(rows), np.concatenate(room), bounds=bounds).success


@pytest.mark.parametrize("seed", range(10))
def test_a_short_horizon_takes_any_plant_that_can_keep_its_limits_and_costs_little_more(seed):
    arguments, x0 = random_case(seed)
    cost = cost_without_noise(arguments, x0)
    assert (cost is not None) == can_be_kept(arguments, x0)
    if cost is not None:
        assert cost <= 1.05 * cost_without_noise(arguments | {"horizon": 60}, x0)


def test_a_decaying_state_that_no_input_reaches_is_no_obstacle():
    model = smpc.Model([[1, 0.2], [0, 0.95]], [1, 0], [1, 0], w_cov=1e-3)
    problem = integrator(horizon=3, y_max=1, u_min=-1, feedback="lqr").replace(model=model)
    runs = smpc.simulate(
        smpc.TubeController(problem, method="tree"), [0, 3], runs=2, steps=30, seed=0
    )
    assert runs.infeasible_steps == 0


def test_the_tightening_grows_with_the_error():
    problem = integrator(w_cov=0.03, horizon=4, feedback=0.5, y_max=1, R=1e-3)
    controller, x = smpc.TubeController(problem, method="boole"), np.zeros(1)
    for t in range(1, 8):
        x = x + controller.step(x, x_ref=5)
        deviation = np.sqrt(0.03 * (1 - 0.25**t) / (1 - 0.25))
        assert x[0] == pytest.approx(1 + deviation * special.ndtri(0.1 / 4), abs=1e-5)


@pytest.mark.parametrize(
    ("example", "method", "feedback", "expected"),
    [
        (mass_spring_damper, "boole-uniform", "lqr", 0.2967),
        (mass_spring_damper, "boole", "lqr", 0.2480),
        (mass_spring_damper, "boole", "optimal", 0.2218),
        (afti_f16, "boole-uniform", "lqr", 0.2497),
        (afti_f16, "boole", "lqr", 0.2094),
        (afti_f16, "boole", "optimal", 0.1831),
    ],
)
def test_the_stationary_cost_of_a_step(example, method, feedback, expected):
    """The references come from optimising the steady state, shares and gain directly."""
    case = example(feedback=feedback)
    controller, x = smpc.TubeController(case.problem, method=method), case.x0
    for _ in range(150):
        x = case.problem.model.A @ x + case.problem.model.B @ controller.step(x)
    plan = controller.plan
    squares = plan.x[0] ** 2 + plan.x_std[0] ** 2
    cost = squares @ case.problem.Q.diagonal() + (plan.u[0] ** 2 + plan.u_std[0] ** 2).sum()
    assert cost == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_the_segway_is_cheaper_than_with_a_terminal_equality():
    assert segway_cost(runs=200) <= 16.6


def test_one_limit_may_take_nearly_all_of_the_risk_and_no_more():
    def first_input(share):
        # The input cannot pull the mean below zero, so each step has this share of 0.1 / 5.
        y_max = -0.1 * special.ndtri(share * 0.1 / 5)
        problem = smpc.Problem(
            smpc.Model(A=0, B=1, w_cov=0.1**2),
            horizon=5, Q=1, R=1, y_min=-10, y_max=y_max, u_min=0, confidence=0.9,
        )  # fmt: skip
        return smpc.TubeController(problem, method="boole").step([0.0])

    assert first_input(0.99) == pytest.approx(0, abs=1e-6)
    with pytest.raises(smpc.InfeasibleError, match="y_max"):
        first_input(1.01)


@pytest.mark.slow
def test_the_converter_spends_each_limits_risk():
    assert converter_violations(runs=1000) == pytest.approx(0.2, abs=3.5 * np.sqrt(0.16 / 1000))


def test_a_week_of_forecasts_and_comfort_hours():
    case = building()
    controller = smpc.TubeController(case.problem, method="tree")
    runs = smpc.simulate(controller, case.x0, runs=2, steps=168, seed=0, **case.conditions(192))
    assert runs.infeasible_steps == 0
    by_hour = runs.y[:, 25:, 0].reshape(-1, 24).mean(axis=0)
    assert by_hour[7:18].min() > 20 > by_hour[:3].max()


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_with_constant_limits_no_reference_or_price_leaves_it_without_a_plan(seed):
    arguments, x0 = random_case(seed)
    rng, model = np.random.default_rng(seed), arguments["model"]
    controller = smpc.TubeController(smpc.Problem(**arguments), method="boole")
    references = np.repeat(100 * rng.standard_normal((12, model.nx)), 8, axis=0)
    prices = 100 * rng.standard_normal((96, model.nu))
    runs = smpc.simulate(controller, x0, runs=1, steps=80, seed=0, x_ref=references, u_price=prices)
    assert runs.infeasible_steps == 0


def slow_store(**changes):
    arguments = {"w_cov": 1e-4, "horizon": 3, "y_max": 1, "feedback": 0.5, "u_min": -0.2}
    return integrator(**arguments | changes)


def test_a_step_that_is_not_covered_says_so_and_the_tube_recovers():
    controller, x, statuses = smpc.TubeController(slow_store(), method="boole"), 0.9, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for y_max in [1, 1] + [0.3] * 8:
            x = x + controller.step(x, x_ref=2, y_max=y_max)[0]
            statuses.append(controller.plan.status)
            assert (controller.plan.certified > 0) == (x <= y_max) == (statuses[-1] == "optimal")
    assert [warning.category for warning in caught] == [smpc.InfeasibleWarning]
    assert statuses[1:3] == ["optimal", "least-violation"]
    assert statuses[-1] == "optimal"


def test_simulate_counts_the_steps_that_are_not_covered():
    y_max = np.repeat([1, -0.5], [6, 20])
    controller = smpc.TubeController(slow_store(), method="boole")
    runs = smpc.simulate(controller, 0.9, runs=5, steps=20, seed=0, x_ref=2, y_max=y_max)
    assert runs.infeasible_steps >= (runs.y[:, 1:, 0] > y_max[:20]).sum() > 0
    assert runs.safe[:, -3:].mean() > 0.8


def test_a_saturated_input_keeps_its_limits_exactly():
    def kicks(rng, shape):
        return 0.3 * rng.standard_normal(shape)

    def inputs(saturate):
        problem = slow_store(u_max=0.2, du_max=0.3)
        controller = smpc.TubeController(problem, method="boole", saturate=saturate)
        return smpc.simulate(controller, 0, runs=3, steps=30, seed=0, noise=kicks).u[:, :, 0]

    assert np.abs(inputs(False)).max() > 0.25
    assert np.abs(inputs(True)).max() == 0.2
    assert np.diff(inputs(True)).max() <= 0.3


def test_another_input_goes_into_the_nominal_state():
    controller = smpc.TubeController(slow_store(), method="boole")
    applied = controller.step(0) + 0.4
    controller.step(applied + 0.01, u_prev=applied)
    assert controller.plan.x[0] == pytest.approx(applied)
    assert controller.plan.status == "optimal"


def test_another_input_that_broke_a_limit_is_reported():
    controller = smpc.TubeController(slow_store(), method="boole")
    controller.step(0)
    with pytest.warns(smpc.InfeasibleWarning):
        controller.step(1.05, u_prev=1.05)
    assert controller.plan.status == "least-violation"


def test_an_optimal_gain_goes_with_every_copy_of_the_run():
    case = mass_spring_damper(horizon=6, feedback="optimal")
    controller = smpc.TubeController(case.problem, method="boole")
    state = controller.to_iosystem().dynamics(
        0, np.zeros(controller.to_iosystem().nstates), case.x0
    )
    controller.step(case.x0)
    fresh = smpc.TubeController(case.problem, method="boole").to_iosystem()
    x = 0.9 * case.x0
    for clone in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        assert fresh.output(1, state, x) == pytest.approx(clone.step(x), abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "x0", "cause", "remedy"),
    [
        ({"u_min": 0.1}, 0, "no steady state within .*u_min.*even without noise", {"u_min": -1}),
        ({"y_min": 0.98}, 0.99, "noise leaves no steady state .*confidence", {"y_min": 0.9}),
        ({}, 5, r"misses y_max.* at step 1\b.*inputs back", {"u_min": -10}),
    ],
)
def test_no_first_plan_names_its_cause_and_a_remedy_that_works(changes, x0, cause, remedy):
    problem = slow_store(**changes)
    with pytest.raises(smpc.InfeasibleError, match=cause):
        smpc.TubeController(problem, method="boole").step(x0)
    smpc.TubeController(problem.replace(**remedy), method="boole").step(x0)


def test_a_rate_limit_that_the_feedback_alone_breaks_is_refused_at_once():
    with pytest.raises(smpc.InfeasibleError, match=r"du_max.*stay constant"):
        smpc.TubeController(slow_store(du_max=1e-3), method="boole")


@pytest.mark.parametrize("is_held", [False, True])
def test_feedthrough_does_not_use_the_next_steps_limit_early(is_held):
    problem = integrator(w_cov=1e-10, D=1, horizon=3, R=0.01, y_max=1, feedback=0.3)
    problem = problem.replace(hold_last_input=is_held)
    controller, x = smpc.TubeController(problem, method="boole"), 0.0
    y_max, y = np.tile([1, 1, 1, 2, 2, 2], 3), []
    for t in range(12):
        u = controller.step(x, x_ref=5, y_max=y_max[t + is_held :][:3])[0]
        y.append(x + u)
        x = x + u
    assert y == pytest.approx(np.minimum(y_max[:12], y_max[is_held:][:12]), abs=1e-3)


def test_a_forecast_that_drains_the_store_blames_the_pump():
    problem = slow_store(y_min=0, y_max=10, u_min=-2, u_max=2)
    with pytest.raises(smpc.InfeasibleError, match=r"no steady state within u_max .*w_mean"):
        smpc.TubeController(problem, method="tree").step(5, w_mean=-2.2)


def test_an_optimal_gain_holds_a_store_that_the_cost_does_not_weigh():
    controller = smpc.TubeController(slow_store(Q=0, y_min=0, feedback="optimal"), method="boole")
    controller.step(0.5)
    assert 0 < controller.plan.gain.flat[0] < 0.1


HOURS = np.arange(96)
TARIFF = {"u[0]": 30 + 20 * np.sin(2 * np.pi * HOURS / 12), "u[1]": np.full(96, 45.0)}


def run_heat_store(feedback, steps):
    """A heat pump on a tariff and a boiler at a fixed price fill a store, which a demand drains."""
    model = smpc.Model(A=0.99, B=[[1, 1]], Bw=-1, w_cov=0.3**2)
    limits = {"y_min": 2, "y_max": 20, "u_min": 0, "u_max": [5, 3]}
    problem = smpc.Problem(
        model, horizon=12, Q=1e-4, R=1e-2, confidence=0.95, feedback=feedback, **limits
    )
    controller = smpc.TubeController(problem, method="boole")
    return smpc.simulate(controller, 8, runs=1, steps=steps, seed=0, u_price=TARIFF, w_mean=2)


def test_an_optimal_gain_leaves_the_inputs_room_to_follow_a_tariff():
    """At a steady price a sharp gain is best, but it keeps the heat pump far from its limits."""
    optimal, sharp, lqr, none = (
        run_heat_store(feedback, steps=72).cost
        for feedback in ("optimal", [[0.98], [0]], "lqr", None)
    )
    assert optimal < min(lqr, none)
    assert optimal < 0.9 * sharp


def test_an_input_that_the_feedback_hardly_moves_needs_no_fallback():
    faint, slight = (run_heat_store([[0.98], [gain]], steps=12) for gain in (1e-10, 1e-6))
    assert (faint.ipopt_steps, faint.infeasible_steps) == (0, 0)
    assert faint.cost == pytest.approx(slight.cost, rel=1e-4)


@pytest.mark.slow
def test_a_filter_that_takes_thousands_of_steps_to_settle():
    problem = slow_store(w_cov=1e-5, sensor=smpc.Sensor(v_cov=1), x0_cov=0.1)
    controller = smpc.TubeController(problem, method="tree")
    controller.reset(0)
    controller.step(0)
    assert controller.plan.x_std[0] == pytest.approx(np.sqrt(0.1), rel=0.06)


def test_a_plan_that_is_read_later_or_elsewhere_is_that_of_its_own_step():
    case = smpc.examples.afti_f16(feedback="lqr")
    eager, late = (smpc.TubeController(case.problem, method="boole") for _ in range(2))
    x, expected, plans = np.zeros(5), [], []
    for step in range(4):
        x[:] = case.x0 * 0.9**step
        eager.step(x)
        expected.append((eager.plan.u.copy(), eager.plan.y_std.copy(), eager.plan.cost))
        late.step(x)[:] = np.nan
        plans.append(late.plan)
    plans[1] = pickle.loads(pickle.dumps(plans[1]))
    for plan, (u, y_std, cost) in zip(plans, expected, strict=True):
        np.testing.assert_array_equal(plan.u, u)
        np.testing.assert_array_equal(plan.y_std, y_std)
        assert plan.cost == cost


def test_a_limit_that_binds_may_be_lifted_and_put_back():
    problem = integrator(w_cov=0.01, y_min=-1, y_max=1, feedback="lqr")
    lifted, far = (smpc.TubeController(problem, method="boole") for _ in range(2))
    for y_min in (-1, -1, -np.inf, -np.inf, -3):
        expected = far.step(-0.5, x_ref=-2, y_min=max(y_min, -100))
        assert lifted.step(-0.5, x_ref=-2, y_min=y_min) == pytest.approx(expected)


def test_limits_that_are_random_only_before_they_apply():
    model = smpc.Model(A=0, B=1, C=[[1], [2]], w_cov=0)
    problem = smpc.Problem(
        model, horizon=1, Q=1, R=1, y_max=1, confidence=0.9, x0_cov=1e-3,
        sensor=smpc.Sensor(v_cov=1e-3),
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole")
    tube.reset([0.0])
    assert tube.step([0.0, 0.0], x_ref=-1) == pytest.approx(-0.5)


@pytest.mark.parametrize("language", ["python", "c"])
def test_after_an_upset_the_input_keeps_its_limits_by_default(language, tmp_path):
    model = smpc.Model(0.9, 0.4, w_cov=0.05**2, x_op=20, u_op=1)
    problem = smpc.Problem(
        model, horizon=10, Q=1, R=0.1, y_max=25, u_min=0, u_max=2, confidence=0.9, feedback="lqr",
    )  # fmt: skip
    tube = smpc.TubeController(problem)
    if language == "c":
        tube = smpc.export_c(tube, tmp_path, name="it").load()
    x, inputs = 20.0, []
    for upset in (4, *[0] * 20, -4, 0, 0):
        inputs.append(tube.step(x)[0])
        x = 20 + 0.9 * (x - 20) + 0.4 * (inputs[-1] - 1) + upset
    assert (min(inputs), max(inputs)) == (0, 2)


def test_an_open_loops_feedback_keeps_the_limits_of_the_input_too():
    problem = integrator(w_cov=0.01, feedback=1, u_min=-1, u_max=1)
    controller = smpc.OpenLoopController(problem, method="boole")
    assert [controller.step(x).item() for x in (0, 5, -5)] == pytest.approx([0, -1, 1])
