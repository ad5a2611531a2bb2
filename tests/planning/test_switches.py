"""Inputs that are on or off, against brute force and plain rollouts."""

import itertools
import os
import warnings

import casadi
import control
import numpy as np
import pytest
from scipy import stats

import smpc
from simulations.benchmarks.switches import tank, thermostat
from tests.support import METHODS, assert_not_below, one_in, quick, restarted, rollout, solve

SEEDS = range(
    first := 1000 * int(os.environ.get("SMPC_SEED", 0)),
    first + int(os.environ.get("SMPC_EXAMPLES", 100)) // 5,
)
RUNNING = [smpc.RecedingHorizonController, smpc.AdaptiveController, smpc.MissionController]


def keeps_least_times(u, switch, was_on):
    """The first stretch goes on from before the run, and the last goes on after it."""
    stretches = [(on, len(list(each))) for on, each in itertools.groupby([was_on, *(u != 0)])]
    least = {True: switch.min_on_steps, False: switch.min_off_steps}
    return all(length >= least[on] for on, length in stretches[1:-1])


def random_case(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    model = smpc.Model(A, rng.normal(size=2), rng.normal(size=2), w_cov=0.1**2)
    levels = [[1.0], [0.5, 1.0], [-1.0, 0.7]][seed % 3]
    horizon = 8 if len(levels) == 1 else 6
    switch = smpc.Switch(
        0, levels=levels, min_on_steps=int(rng.integers(1, 4)),
        min_off_steps=int(rng.integers(1, 3)), start_price=rng.choice([0, 0.2]),
    )  # fmt: skip
    costs = [
        {"u_price": rng.normal(0, 1, horizon)},
        {"output_weight": 1, "R": 0.1, "y_ref": rng.normal(0, 2)},
        {"output_weight": 0.1, "u_price": rng.normal(0, 1, horizon)},
        {"u_price": rng.normal(0, 1, horizon), "y_soft_max": 0.1, "y_soft_price": 2},
    ][seed % 4]
    width = np.linalg.norm(model.C) * rng.uniform(0.4, 1.2)
    problem = smpc.Problem(
        model, horizon=horizon, y_min=-width, y_max=width, confidence=0.9, switches=switch, **costs
    )
    return problem, rng.normal(0, 0.2, 2), rng.choice([0, levels[0]])


def brute_force(problem, x0, u_prev):
    """The least expected cost of the sequences whose rows' risks add up to at most 0.1."""
    model, (switch,) = problem.model, problem.switches
    u = np.array([*itertools.product([0, *switch.levels], repeat=problem.horizon)])
    u = u[[keeps_least_times(each, switch, u_prev != 0) for each in u]]
    x, cov = np.tile(x0, (len(u), 1)), np.zeros((2, 2))
    risks = 0
    costs = switch.start_price * (np.diff(1 * (u != 0), prepend=1 * (u_prev != 0)) > 0).sum(axis=1)
    costs = costs + problem.R.item() * (u**2).sum(axis=1)
    costs += 0 if problem.u_price is None else u @ problem.u_price.ravel()
    for inputs in u.T:
        x = x @ model.A.T + np.outer(inputs, model.B)
        cov = model.A @ cov @ model.A.T + model.w_cov
        y, deviation = x @ model.C[0], np.sqrt(model.C[0] @ cov @ model.C[0])
        risks += stats.norm.sf(problem.y_max, y, deviation) + stats.norm.cdf(
            problem.y_min, y, deviation
        )
        errors = y - (0 if problem.y_ref is None else problem.y_ref)
        costs += problem.output_weight.item() * (errors**2 + deviation**2)
        if problem.y_soft_max is not None:
            z = (y - 0.1) / deviation
            costs += 2 * deviation * (stats.norm.pdf(z) + z * stats.norm.cdf(z))
    return costs[risks <= 0.1].min(initial=np.inf)


# The best sequence of 1145 uses all but 0.4% of the risk.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 1145}))
def test_a_random_plan_costs_what_the_best_sequence_does_and_keeps_its_rate(seed):
    problem, x0, u_prev = random_case(seed)
    best = brute_force(problem, x0, u_prev)
    if np.isinf(best):
        with pytest.raises(smpc.InfeasibleError):
            solve(problem, x0, u_prev=u_prev)
        controller = smpc.RecedingHorizonController(problem, method="boole")
        with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
            controller.step(x0, u_prev=u_prev)
        plan = controller.plan
        assert plan.certified < 0.9
    else:
        plan = solve(problem, x0, u_prev=u_prev)
        assert plan.cost == pytest.approx(best, rel=0.01, abs=1e-9)
        assert plan.gap < 0.01 or abs(plan.cost) < 1e-3
        assert (plan.promise, plan.certified >= 0.9) == ("proven", True)
        assert_not_below(rollout(plan, u_prev=u_prev).safe.mean(), 20_000, plan.certified)
    assert set(plan.u[:, 0]) <= {0, *problem.switches[0].levels}
    assert keeps_least_times(plan.u[:, 0], problem.switches[0], u_prev != 0)


@pytest.mark.parametrize(
    ("switch", "method", "bill"),
    one_in(
        2,
        [
            ({"levels": 3}, "boole", 1.9897),
            ({"levels": 3}, "boole-uniform", 2.6973),
            ({"levels": 3, "min_on_steps": 2}, "boole", 2.4140),
            ({"low": 1.2}, "boole", 1.5074),
        ],
    ),
)
def test_the_tanks_bills(switch, method, bill):
    plan = solve(tank(24, **switch), 55, method)
    assert plan.cost == pytest.approx(bill, abs=2e-4)
    assert ((plan.u == 0) | (plan.u >= switch.get("low", 3)) & (plan.u <= 3)).all()
    assert plan.probability().value >= 0.95


@pytest.mark.parametrize(("steps", "cost"), [(12, 27.9963), (24, 54.2275)])
def test_the_thermostats_costs(steps, cost):
    assert solve(thermostat(steps), [21, 19]).mean_cost == pytest.approx(cost, abs=1e-3)


def test_a_search_too_large_to_finish_ends_near_the_best_known_with_a_true_gap():
    plan = solve(thermostat(48), [21, 19])
    assert plan.mean_cost < 110.57
    assert 0 < plan.gap < 1
    assert "gap" in repr(plan)


def room(**changes):
    """A boiler that is on or off, and a small heater that is not."""
    model = changes.pop("model", None) or smpc.Model(
        0.8, [[1, 0.5]], w_cov=0.1**2, inputs=["boiler", "fan"]
    )
    switch = smpc.Switch("boiler", levels=1, min_on_steps=3, min_off_steps=2, start_price=0.1)
    arguments = {"horizon": 6, "Q": 0.1, "x_ref": 3, "R": [0.01, 1], "y_min": 2, "y_max": 4.4}
    limits = {"u_min": {"fan": -1}, "u_max": {"fan": 1}, "confidence": 0.9, "switches": switch}
    return smpc.Problem(model, **arguments | limits | changes)


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    plan = solve(room(y_min=1.8, y_max=None, x_ref=2), 3, quick(method))
    assert set(plan.u[:, 0]) == {0, 1}
    assert plan.certified >= 0.9
    assert_not_below(rollout(plan).safe.mean(), 20_000, 0.9)


DELAYED = smpc.Model(0.8, [[1, 0.5]], w_cov=0.01, inputs=["boiler", "fan"], delays={"boiler": 1})
PLANE = smpc.Model(0.8, [[1, 0.5]], [1, 1], w_cov=0.01, inputs=["boiler", "fan"])
FEATURES = {
    "lqr": {"feedback": "lqr"},
    "optimal": {"feedback": "optimal"},
    "a gain": {"feedback": [[0], [0.5]]},
    "a sensor": {"sensor": smpc.Sensor(v_cov=1e-3), "feedback": "lqr"},
    "each step": {"scope": "step"},
    "each limit": {"scope": "limit", "confidence": {"y_min": 0.99, "y_max": 0.8}},
    "a dead time": {"model": DELAYED},
    "blocks": {"control_horizon": [1, 3, 2]},
    "rates": {"du_min": {"fan": -0.1}, "du_max": {"fan": 0.1}, "rate_weight": 0.01},
    "a shared fuse": {"polytopes": smpc.Polytope([1, 1], 1, on="u")},
    "bills": {"Q": 0, "R": 0, "u_price": 0.2, "fuel_weight": 0.5, "y_peak_price": 0.3},
    "an obstacle": {"model": PLANE, "obstacles": smpc.Obstacle.ball([4.5, 4.5], 0.5)},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_with_each_linear_feature_the_boiler_is_exact_and_the_rate_is_kept(feature):
    controller = smpc.OpenLoopController(room(**FEATURES[feature]), method="boole")
    plan = controller.solve(3, u_prev=[1, 0])
    assert set(plan.u[:, 0]) == {0, 1}
    assert not plan.u_std[:, 0].any()
    assert plan.u_std[:, 1].any() == ("feedback" in FEATURES[feature])
    runs = smpc.simulate(controller, 3, u_prev=[1, 0], runs=4000, seed=0, keep_trajectories=True)
    assert (runs.u[:, :, 0] == plan.u[:, 0]).all()
    assert_not_below(runs.safe_rate, 4000, plan.certified)
    if feature != "bills":
        assert runs.cost == pytest.approx(plan.cost, rel=0.03)


def loop(controller, steps, restart=None, blow=0.0):
    x, inputs = 3.0, []
    for step, w in enumerate(np.random.default_rng(0).normal(0, 0.1, steps)):
        controller = controller if restart is None else restarted(controller, restart())
        inputs.append(controller.step(x))
        x = 0.8 * x + inputs[-1] @ [1, 0.5] + w + blow * (step == 4)
    return np.array(inputs)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
@pytest.mark.parametrize("blow", [0, -6])
@pytest.mark.parametrize("kind", one_in(3, RUNNING))
def test_a_run_keeps_the_least_times_over_restarts_and_without_a_safe_plan(kind, blow):
    problem = room(horizon=14 if kind is smpc.MissionController else 4, feedback="lqr")

    def fresh():
        return kind(problem, method="boole")

    u = loop(fresh(), 14, blow=blow)
    assert set(u[:, 0]) == {0, 1}
    assert keeps_least_times(u[:, 0], problem.switches[0], False)
    assert np.count_nonzero(np.diff(u[:, 0])) >= 2
    np.testing.assert_allclose(loop(fresh(), 14, fresh, blow), u, atol=1e-4)


def test_the_python_control_block_remembers_too():
    problem = room(horizon=4)
    block = smpc.RecedingHorizonController(problem, method="boole").to_iosystem()
    states = 3 + 0.6 * (-1) ** np.arange(10)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    expected = np.array([controller.step(x) for x in states])
    assert keeps_least_times(expected[:, 0], problem.switches[0], False)
    response = control.input_output_response(block, np.arange(10), states)
    np.testing.assert_allclose(response.outputs.T, expected, atol=1e-5)


def test_a_least_time_counts_the_input_that_was_applied_and_gives_way_to_a_limit():
    controller = smpc.RecedingHorizonController(room(y_min=None, y_max=None), method="boole")
    assert controller.step(1)[0] == 1
    assert controller.step(9)[0] == 1
    assert controller.step(9, u_max={"boiler": 0})[0] == 0
    controller.reset()
    controller.step(1)
    assert controller.step(9, u_prev=[0.01, 0])[0] == 0


@pytest.mark.slow
def test_a_pump_with_a_least_flow_keeps_its_level():
    pole = np.exp(-0.2)
    problem = smpc.Problem(
        smpc.Model(pole, 1 - pole, w_cov=0.02**2), horizon=5, Q=1, x_ref=0.5, y_min=0.42, u_max=2,
        confidence=0.95, scope="step", switches=smpc.Switch(0, low=1),
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem)
    runs = smpc.simulate(controller, 0.5, runs=1, steps=300, seed=0, keep_trajectories=True)
    assert np.mean(runs.y[0, 1:] >= 0.42) >= 0.95
    assert np.mean((runs.y - 0.5) ** 2) == pytest.approx(0.0052, rel=0.15)
    assert ((runs.u == 0) | (runs.u >= 1)).all()


def test_under_negative_prices_a_battery_does_not_charge_and_discharge_at_once():
    model = smpc.Model(1, [[0.9, -1 / 0.9]], w_cov=0.01, inputs=["charge", "discharge"])
    problem = smpc.Problem(
        model, horizon=6, y_min=0, y_max=4, u_min=0, u_max=2, u_price=[-1, 1], confidence=0.9
    )
    assert solve(problem, 3).u.min(axis=1).max() > 1
    plan = solve(problem.replace(switches=smpc.Switch("charge", excludes="discharge")), 3)
    assert not plan.u.min(axis=1).any()
    assert plan.u.max(axis=0).min() > 0


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_with_no_time_the_input_is_still_at_a_level():
    controller = smpc.RecedingHorizonController(tank(96, levels=3), time_limit=1e-3)
    assert controller.step(55).item() in (0, 3)
    assert controller.plan.status.startswith("time-limit")
    assert set(controller.plan.u[:, 0]) <= {0, 3}


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_with_no_time_it_still_heats_when_it_must():
    model = smpc.Model(0.9, 1, w_cov=0.05**2)
    problem = smpc.Problem(
        model, horizon=24, y_min=5, y_max=12, u_price=1, switches=smpc.Switch(0, levels=3),
        confidence=0.95,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, time_limit=1e-6)
    x = 6.0
    for w in np.random.default_rng(0).normal(0, 0.05, 12):
        x = 0.9 * x + controller.step(x).item() + w
        assert 5 < x < 12


@pytest.mark.slow
def test_warm_steps_have_nearly_the_cost_of_a_whole_search():
    problem = tank(24, levels=3)
    controller = smpc.RecedingHorizonController(problem, method="boole", carry_risk=False)
    x, ratios = 55.0, []
    for step in range(12):
        controller.step(x)
        later = {name: getattr(problem, name)[step : step + 24] for name in ("w_mean", "u_price")}
        ratios.append(controller.plan.cost / solve(problem, x, **later).cost)
        assert ratios[-1] <= 1 / (1 - controller.plan.gap) + 1e-6
        x = controller.plan.x[1]
    assert np.mean(ratios) < 1.03


X, U = casadi.SX.sym("x"), casadi.SX.sym("u", 2)
CURVED = smpc.NonlinearModel(
    X, U, next_state=casadi.sin(X) + U[0], w_cov=1, inputs=["boiler", "fan"]
)
FORCED = {"u_min": {"boiler": [0, 1, 0, 0, 0, 0]}, "u_max": {"boiler": [0, 1, 0, 1, 1, 1]}}
MISTAKES = {
    "input of a switch.*'boiler'": lambda: room(switches=smpc.Switch("pump", levels=1)),
    "level 1, outside.*0 to 0.5": lambda: room(u_max=0.5),
    "no choice at step 2.*min_on_steps=3": lambda: room(**FORCED),
    "needs a u_max": lambda: room(switches=smpc.Switch("boiler", low=1)),
    "exactly one of levels": lambda: smpc.Switch("boiler"),
    "low above 0": lambda: smpc.Switch("boiler", low=0, min_on_steps=2),
    "two switches": lambda: room(switches=[smpc.Switch(0, levels=1)] * 2),
    "row of zeros": lambda: room(feedback=[[0.1], [0.1]]),
    "NonlinearModel.*Use a linear Model": lambda: solve(room(model=CURVED), 3),
    "export_c cannot take switches": lambda: smpc.export_c(
        smpc.RecedingHorizonController(room(), method="boole"), "unused", name="room"
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(smpc.InputError, match=message):
        MISTAKES[message]()


def test_a_problem_that_only_its_switch_makes_infeasible_says_so():
    with pytest.raises(smpc.InfeasibleError, match="Without its switches the problem has a plan"):
        solve(room(y_min=2.6, y_max=3.5, u_min={"fan": 0}, u_max={"fan": 0}), 3)


def test_feedback_is_not_advised_where_every_input_is_switched():
    problem = smpc.Problem(
        smpc.Model(1, 0.1, w_cov=0.2**2), horizon=12, R=1, y_min=-1, y_max=1, u_min=0, u_max=1,
        confidence=0.95,
    )  # fmt: skip
    for switches, is_advised in (((), True), (smpc.Switch(0, levels=1), False)):
        with pytest.warns(smpc.InfeasibleWarning) as caught:
            smpc.RecedingHorizonController(problem.replace(switches=switches)).step(0)
        assert ("feedback" in str(caught[0].message)) is is_advised
