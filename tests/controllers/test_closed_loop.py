import copy
import gc
import sys
import warnings

import numpy as np
import pytest
from scipy import special

import smpc
from smpc.examples import afti_f16, building, mass_spring_damper
from tests.kicks import endure
from tests.random_problems import random_case
from tests.support import (
    METHODS,
    assert_not_below,
    at,
    integrator,
    kept_limits,
    one_in,
    quick,
    solve,
)

SENSOR = smpc.Sensor(v_cov=1e-4)


def pressed(**changes):
    """A plant that its reference of 2 presses against the limit at every step."""
    arguments = {"horizon": 5, "R": 0.1, "y_max": 1, "confidence": 0.7, "feedback": "lqr"}
    model = smpc.Model(
        [[0.9, 0.3], [0, 0.6]], [0.3, 1], [1, 0], w_cov=[0.004, 0.02], **changes.pop("model", {})
    )
    return smpc.Problem(model, Q=[1, 0], **arguments | changes)


VARIANTS = {
    "plain": {},
    "gentle gain": {"feedback": [[0.1, 0.1]]},
    "no feedback": {"feedback": None, "u_max": 0.6},
    "input limits": {"u_max": 0.7, "du_min": -1.0},
    "feedthrough": {"model": {"D": 0.3, "Dw": [0.5, 0.5]}},
    "low confidence": {"confidence": 0.3, "control_horizon": 3},
    "sensor": {"sensor": smpc.Sensor(v_cov=0.005)},
}


@pytest.mark.parametrize("method", METHODS)
def test_the_receding_horizon_plans_afresh(method, springs_lqr):
    controller = smpc.RecedingHorizonController(springs_lqr.problem, method=quick(method))
    for x in (springs_lqr.x0, [-0.2, -0.3, 0.2, 0.1]):
        u = controller.step(x)
        assert np.array_equal(u, controller.plan.u[0])
        assert controller.plan.cost == pytest.approx(
            solve(springs_lqr.problem, x, method).cost, rel=1e-3
        )


def test_it_remembers_its_last_input_until_reset():
    controller = smpc.RecedingHorizonController(integrator(du_max=0.1), method="boole")
    inputs = [controller.step(0, x_ref=100)[0] for _ in range(3)]
    assert inputs == pytest.approx([0.1, 0.2, 0.3])
    assert controller.step(0, x_ref=100, u_prev=1)[0] == pytest.approx(1.1)
    controller.reset()
    assert controller.plan is None
    assert controller.step(0, x_ref=100)[0] == pytest.approx(0.1)


def test_a_varying_model_slides_with_time():
    B = np.array([1.0, -2.0, 4.0]).reshape(3, 1, 1)
    problem = smpc.Problem(smpc.Model(1, B, w_cov=0.01), horizon=1, Q=1, R=1, confidence=0.9)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    expected = [-b / (1 + b**2) for b in (1, -2, 4, 4)]
    assert [controller.step(1)[0] for _ in expected] == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_step_recovers_and_warns_once(method):
    problem = integrator(w_cov=0.01, u_min=-0.1, u_max=0.1, y_max=1)
    controller = smpc.RecedingHorizonController(problem, method=quick(method))
    with pytest.warns(smpc.InfeasibleWarning, match="safest"):
        assert controller.step(1.05)[0] == pytest.approx(-0.1)
    assert controller.plan.status == "safest"
    assert controller.plan.certified < special.ndtr(0.5)
    assert controller.step(5)[0] == pytest.approx(-0.1)
    assert (controller.plan.status, controller.plan.certified) == ("least-violation", 0)
    controller.step(-3)
    assert controller.plan.status == "optimal"
    strict = smpc.RecedingHorizonController(problem, method=quick(method), on_infeasible="raise")
    with pytest.raises(smpc.InfeasibleError):
        strict.step(1.05)


def test_the_building_follows_its_schedule():
    case = building(feedback="lqr")
    controller = smpc.RecedingHorizonController(case.problem, method="boole")
    runs = smpc.simulate(controller, case.x0, runs=4, steps=40, seed=0, **case.conditions(40))
    air = runs.y.mean(axis=0)[:, 0]
    assert air[[8, 18, 32]].min() > 20 > air[[3, 24]].max()
    assert 0 <= runs.u.min() <= runs.u.max() <= 8


@pytest.mark.parametrize("method", ["boole", "tree"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_the_mission_keeps_its_promise(variant, method):
    problem = pressed(**VARIANTS[variant])
    if (variant, method) == ("sensor", "tree"):
        with pytest.raises(smpc.InputError, match="method='boole'"):
            smpc.MissionController(problem, method=method)
        return
    mission, fixed = (
        smpc.simulate(kind(problem, method=method), [0.5, 0], runs=300, seed=0, x_ref=[2, 0])
        for kind in (smpc.MissionController, smpc.OpenLoopController)
    )
    assert_not_below(mission.safe_rate, 300, problem.confidence)
    assert mission.safe_rate == kept_limits(problem, mission.u, mission.y, {}).mean()
    assert mission.safe_rate < 0.97
    saved = fixed.costs - mission.costs
    assert saved.mean() > -3 * saved.std() / np.sqrt(300)


@pytest.mark.parametrize("method", ["boole", "tree"])
@pytest.mark.parametrize("variant", one_in(2, ["plain", "gentle gain", "feedthrough"]))
def test_the_risk_left_is_a_supermartingale(variant, method):
    """Averaged over the first step's noise, failure plus the risk left is within the budget."""
    problem = pressed(**VARIANTS[variant])
    model, rng, x0 = problem.model, np.random.default_rng(0), np.array([0.8, 0.1])
    first = smpc.MissionController(problem, method=method)
    u = first.step(x0, x_ref=[2, 0])
    values = []
    for w in rng.multivariate_normal([0, 0], model.w_cov, 500):
        x = model.A @ x0 + model.B @ u + w
        second = copy.copy(first)
        with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
            second.step(x)
        plan = second.plan
        output = model.C @ x0 + model.D @ u + model.Dw @ w if model.D.any() else model.C @ x
        values.append(1.0 if output > 1 else 1 - plan.certified)
    assert 0.1 < np.mean(values) < 0.3 + 3 * np.std(values) / np.sqrt(500)


@pytest.mark.parametrize("example", [mass_spring_damper, afti_f16])
@pytest.mark.slow
def test_the_mission_beats_the_fixed_policy_on_the_paper_examples(example):
    case = example(feedback="lqr")
    fixed, mission = smpc.compare(
        case.problem,
        case.x0,
        methods="boole",
        controllers=["open-loop", "mission"],
        runs=150,
        seed=0,
    )
    assert_not_below(mission.safe_rate, 150, 0.8)
    assert mission.measured_cost < fixed.measured_cost


@pytest.mark.parametrize("kind", [smpc.MissionController, smpc.TubeController])
@pytest.mark.parametrize("seed", one_in(3, range(5)))
def test_a_plan_always_exists_under_wild_noise(kind, seed):
    problem, x0, conditions = random_case(seed, ["two-sided", "input limits", "feedback"])
    problem = problem.replace(horizon=15, u_min=3 * problem.u_min, u_max=3 * problem.u_max)
    problem = problem.replace(y_min=problem.y_min - 3, y_max=problem.y_max + 3)

    def wild(rng, shape):
        return 3 * rng.standard_normal(shape)

    runs = smpc.simulate(
        kind(problem, method="tree"), 0 * x0, runs=3, seed=0, noise=wild, **conditions
    )
    assert np.isfinite(runs.u).all()
    assert kind is smpc.TubeController or (np.abs(runs.u) <= problem.u_max).all()


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_window_of_the_tube_keeps_its_promise(variant):
    """By the tree, whose quantiles are never above Boole's."""
    problem = pressed(**VARIANTS[variant])
    reference = np.repeat([[2, 0], [-1, 0], [3, 0]], [8, 8, 9], axis=0)
    controller = smpc.TubeController(problem, method="tree")
    runs = smpc.simulate(controller, [0.3, 0], runs=300, steps=25, seed=0, x_ref=reference)
    assert_not_below(runs.window_rates.min(), 300, problem.confidence)
    u, du = runs.u[:, :, 0], np.diff(runs.u[:, :, 0], prepend=0)
    y = runs.y[:, :-1, 0] if problem.model.D.any() else runs.y[:, 1:, 0]
    held = (y <= 1) & (u <= problem.u_max) & (du >= problem.du_min)
    assert np.array_equal(runs.safe[:, 1:], held[:, 1:])
    assert runs.window_rates.min() < 0.97
    assert runs.y.mean(axis=0)[12, 0] < runs.y.mean(axis=0)[[5, 24], 0].min()


@pytest.mark.parametrize(("method", "at_most"), [("boole", 0.9), ("tree", 0.82), ("ellipsoid", 1)])
@pytest.mark.parametrize("example", [mass_spring_damper, afti_f16])
def test_the_tube_on_the_paper_examples(example, method, at_most):
    """The state is the nominal one plus an error that follows a plain recursion.

    So a run's nominal path can be put to very many errors, which measures a rate to about 0.002.
    """
    case, rng, steps, runs = example(feedback="lqr"), np.random.default_rng(0), 60, 40_000
    problem, model, horizon = case.problem, case.problem.model, case.problem.horizon
    closed = model.A - model.B @ problem.gain
    controller, x = smpc.TubeController(problem, method=method), case.x0
    errors, safe = np.zeros((runs, model.nx)), np.zeros((runs, steps), dtype=bool)
    for t in range(steps):
        u = controller.step(x)
        assert controller.plan.status == "optimal"
        np.testing.assert_allclose(x - controller.plan.x[0], errors[0], atol=1e-9)
        kicks = rng.multivariate_normal(np.zeros(model.nw), model.w_cov, runs) @ model.Bw.T
        x, errors = model.A @ x + model.B @ u + kicks[0], errors @ closed.T + kicks
        nominal = x - errors[0]
        safe[:, t] = ((nominal + errors) @ model.C.T <= problem.y_max).all(axis=1)
    worst = min(safe[:, t : t + horizon].all(axis=1).mean() for t in range(steps - horizon + 1))
    assert 0.8 - 0.007 < worst <= at_most


@pytest.mark.parametrize("method", one_in(3, ["boole", "tree", "ellipsoid"]))
@pytest.mark.parametrize("example", one_in(2, [mass_spring_damper, afti_f16]))
def test_the_tube_needs_no_fallback_and_agrees_with_ipopt(example, method):
    case = example(feedback="lqr")
    controller = smpc.TubeController(case.problem, method=method)
    runs = smpc.simulate(controller, case.x0, runs=100, steps=45, seed=0)
    assert runs.ipopt_steps == 0
    on_ipopt = smpc.TubeController(case.problem, method=method, solver="ipopt")
    for x, u in zip(runs.x[0, :3], runs.u[0], strict=False):
        np.testing.assert_allclose(on_ipopt.step(x), u, atol=1e-4)
    assert on_ipopt.plan.probability(samples=50_000).value > 0.79


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.TubeController])
def test_endless_controllers_survive_kicks_in_flat_memory(kind):
    case = mass_spring_damper(horizon=8, feedback="lqr", u_min=-2, u_max=2)
    controller = kind(case.problem, method="tree")
    used = []
    for steps in (60, 120):
        controller.reset()
        inputs, statuses = endure(controller, case.x0, steps, every=30)
        gc.collect()
        used.append(sys.getallocatedblocks())
    assert np.isfinite(inputs).all()
    assert used[1] - used[0] < 120
    if kind is smpc.RecedingHorizonController:
        assert np.abs(inputs).max() <= 2
        assert statuses["safest"] + statuses["least-violation"] > 0
    else:
        assert statuses["optimal"] == 120


@pytest.mark.parametrize("x0_cov", [None, 0.02])
def test_the_filter_is_kalmans_and_its_error_is_in_the_plan(x0_cov):
    problem = pressed(sensor=smpc.Sensor(v_cov=0.005), x0_cov=x0_cov)
    model, rng = problem.model, np.random.default_rng(0)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    with pytest.raises(smpc.InputError, match=r"reset\(x0\)"):
        controller.step(0)
    controller.reset([0.2, 0])
    estimate, P, C = np.array([0.2, 0]), (x0_cov or 0) * np.eye(2), at(model.C, 0)
    for _ in range(0 if x0_cov else 500):
        P = model.A @ (P - P @ C.T @ C @ P / (C @ P @ C.T + 0.005)) @ model.A.T + model.w_cov
    for step, measurement in enumerate(rng.normal(0.2, 0.05, 5)):
        L = C.T if step == 0 and x0_cov is None else P @ C.T / (C @ P @ C.T + 0.005)
        estimate, kept = estimate + L @ (measurement - C @ estimate), np.eye(2) - L @ C
        P = kept @ P @ kept.T + 0.005 * L @ L.T
        u = controller.step(measurement, w_mean=[0.01, 0])
        np.testing.assert_allclose(controller.estimate, estimate, atol=1e-10)
        np.testing.assert_allclose(controller.plan.x_std[0], np.sqrt(np.diag(P)))
        estimate, P = (
            model.A @ estimate + model.B @ u + [0.01, 0],
            model.A @ P @ model.A.T + model.w_cov,
        )


@pytest.mark.parametrize(
    ("kind", "method", "changes", "alternative"),
    [
        (smpc.MissionController, "spectral", {}, "method='boole' or 'tree'"),
        (smpc.MissionController, "boole", {"x0_cov": 1}, "sensor="),
        (smpc.RecedingHorizonController, "boole", {"x0_cov": 1}, "sensor="),
        (smpc.TubeController, "exact", {}, "method='tree'"),
        (smpc.TubeController, "tree", {"feedback": None}, "feedback='optimal' or 'lqr'"),
        (smpc.TubeController, "tree", {"polytopes": smpc.Polytope(1, 1, 10)}, "MissionController"),
        (smpc.TubeController, "tree", {"x0_cov": 1}, "sensor="),
    ],
)
def test_what_cannot_be_promised_is_refused(kind, method, changes, alternative):
    with pytest.raises(smpc.InputError, match=alternative):
        kind(integrator(**{"y_max": 1, "feedback": "lqr"} | changes), method=method)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.MissionController])
@pytest.mark.parametrize("change", [{"y_max": 0.5}, {"w_mean": 0.1}])
def test_a_promise_is_not_changed_on_the_way(kind, change):
    controller = kind(integrator(y_max=1, feedback="lqr"), method="boole")
    controller.step(0, y_max=1)
    controller.step(0, y_max=1)
    with pytest.raises(smpc.InputError, match="RecedingHorizonController"):
        controller.step(0, **change)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.MissionController])
def test_a_finite_controller_says_when_it_is_over(kind):
    controller = kind(integrator(horizon=2, y_max=1), method="boole")
    controller.step(0)
    controller.step(0)
    with pytest.raises(smpc.InputError, match="reset"):
        controller.step(0)


def test_the_tube_keeps_an_input_with_no_variance_exactly_within_its_limits():
    model = smpc.Model(np.diag([0.9, 1]), np.diag([0.7, 0.1]), w_cov=[0.01, 0])
    problem = smpc.Problem(
        model,
        horizon=8,
        Q=1,
        R=0.1,
        confidence=0.9,
        y_max=[3, np.inf],
        u_min=[-np.inf, -0.5],
        feedback="lqr",
    )
    controller = smpc.TubeController(problem, method="boole")
    runs = smpc.simulate(controller, [0, 3], runs=10, steps=16, seed=0, x_ref=[0, -3])
    assert -0.5 <= runs.u[:, :, 1].min() < -0.5 + 1e-12


def test_a_mission_that_has_failed_still_returns_inputs():
    problem = integrator(w_cov=0.04, horizon=3, u_max=[2, 2, 0], du_min=-0.5, feedback=0.1)
    controller = smpc.MissionController(problem, method="boole")
    controller.step(-8)
    controller.step(-7)
    with pytest.warns(smpc.InfeasibleWarning):
        assert controller.step(-7, u_prev=2)[0] <= 0
    assert (controller.plan.status, controller.plan.certified) == ("least-violation", 0)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_a_mission_misses_its_terminal_mean_only_in_runs_that_say_so():
    problem = smpc.Problem(
        smpc.Model(1, 1, w_cov=0.2**2), horizon=2, Q=0.1, R=0.1, u_max=0.65, confidence=0.7,
        terminal_mean=1, feedback=1,
    )  # fmt: skip
    mission, statuses = smpc.MissionController(problem, method="boole"), set()
    for w in np.linspace(-0.4, 0.4, 17):
        mission.reset()
        x = mission.step(0).item() + w
        # Under this gain the first policy cancels w, so its last mean is 1 from every state.
        is_met = x + mission.step(x).item() == pytest.approx(1)
        assert is_met == (x >= 0.35) == (mission.plan.certified > 0)
        statuses.add(mission.plan.status)
    assert "least-violation" in statuses
