"""What a new user meets first: defaults, common mistakes, and the words of the results."""

import typing

import control
import numpy as np
import pytest

import smpc
from smpc.problem.keywords import KEYWORDS
from tests.support import CONTROLLERS, integrator

MODEL = smpc.Model(1, 1, w_cov=1e-4)
PROBLEM = integrator(y_max=0, feedback="lqr")


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_the_default_method_is_the_tree(kind):
    controller = kind(PROBLEM)
    assert controller.step(-1) == kind(PROBLEM, method="tree").step(-1)
    assert "Plan by tree" in str(controller.plan)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (smpc.MissionController, {"sensor": smpc.Sensor(v_cov=1e-4)}),
        (smpc.OpenLoopController, {"horizon": 6000}),
        (smpc.RecedingHorizonController, {"horizon": 400, "y_min": -2, "u_max": 9}),
    ],
)
def test_or_boole_where_the_tree_does_not_apply(kind, changes):
    controller = kind(PROBLEM.replace(**changes))
    controller.reset(-1)
    controller.step(-1)
    assert controller.plan.method == "boole"


def test_compare_takes_each_controllers_default():
    problem = PROBLEM.replace(sensor=smpc.Sensor(v_cov=1e-4))
    rows = smpc.compare(problem, -1, controllers=["open-loop", "mission"], runs=2, seed=0)
    assert [(row.method, row.status) for row in rows] == [("tree", "ok"), ("boole", "ok")]


def problem(**keywords):
    return smpc.Problem(MODEL, **{"horizon": 5, "Q": 1, "R": 1} | keywords)


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: problem(x_max=1), "Problem takes no keyword 'x_max'. Limits are on outputs"),
        (lambda: problem(u_prev=1), "Pass it to solve, step or simulate"),
        (lambda: problem(ymax=1), "Did you mean 'y_max'"),
        (lambda: problem(beta=0.9), "Did you mean 'confidence'"),
        (lambda: problem(method="tree"), "Pass it to the controller"),
        (lambda: smpc.Problem(MODEL, N=5, Q=1, R=1), "Did you mean 'horizon'"),
        (lambda: PROBLEM.replace(x_min=0), "Limits are on outputs"),
        (lambda: smpc.examples.battery(horizn=5), "Did you mean 'horizon'"),
        (lambda: smpc.Model(1, 1, wcov=1), "Did you mean 'w_cov'"),
        (lambda: smpc.Model.from_control(control.ss(-1, 1, 1, 0), Ts=1), "Did you mean 'dt'"),
        (lambda: smpc.Sensor(vcov=1), "Did you mean 'v_cov'"),
        (lambda: smpc.Obstacle.ball([0, 0], 1, paht=0), "Did you mean 'path'"),
        (lambda: smpc.TubeController(PROBLEM, feedback="lqr"), "Pass it to the Problem"),
        (lambda: smpc.MissionController(PROBLEM, metod="tree"), "^Mission.*mean 'method'"),
        (lambda: smpc.TubeController(PROBLEM).step(-1, x_max=1), "Limits are on outputs"),
        (lambda: smpc.simulate(smpc.TubeController(PROBLEM), -1, runs=1, step=5), "mean 'steps'"),
        (lambda: smpc.compare(PROBLEM, -1, controller="tube"), "mean 'controllers'"),
        (lambda: smpc.compare(PROBLEM, -1, method="tree"), "mean 'methods'"),
    ],
)
def test_a_common_mistake_gets_its_remedy(mistake, remedy):
    with pytest.raises(smpc.InputError, match=remedy) as caught:
        mistake()
    assert isinstance(caught.value, TypeError)


def cart_pole(**changes):
    plant = control.ss(
        [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 20, 0]],
        [[0], [1], [0], [-2]],
        np.eye(4),
        0,
    )
    model = smpc.Model.from_control(plant, w_cov=1e-6, dt=0.05)
    limits = {"y_max": [1, 9, 0.2, 9], "y_min": [-1, -9, -0.2, -9], "u_min": -10, "u_max": 10}
    return smpc.Problem(model, horizon=30, Q=1, R=0.1, confidence=0.95, **limits | changes)


def test_a_problem_that_lacks_feedback_says_so():
    advice = r"no feedback.*grows \d+-fold.*feedback='"
    with pytest.raises(smpc.InfeasibleError, match=f"{advice}lqr' in the Problem there is a safe"):
        smpc.OpenLoopController(cart_pole()).solve(np.zeros(4))
    with pytest.warns(smpc.InfeasibleWarning, match=advice):
        smpc.RecedingHorizonController(cart_pole()).step(np.zeros(4))
    for feedback in ("lqr", "optimal"):
        assert (
            smpc.OpenLoopController(cart_pole(feedback=feedback)).solve(np.zeros(4)).certified
            > 0.95
        )


@pytest.mark.parametrize("limits", [{"horizon": 1, "y_min": -0.01}, {"u_min": -0.1}])
def test_one_that_feedback_cannot_help_does_not(limits):
    with pytest.raises(smpc.InfeasibleError) as caught:
        smpc.OpenLoopController(integrator(y_max=0, **limits)).solve(1)
    assert "feedback" not in str(caught.value)


def test_a_plan_prints_each_limits_own_confidence():
    asked = {"y_max": 0.99, "y_min": 0.8}
    controller = smpc.OpenLoopController(PROBLEM.replace(y_min=-1, scope="limit", confidence=asked))
    assert str(controller.solve(-0.5)).splitlines()[1:] == [
        "  y_min of y[0]: asked 0.8, certified 0.8000 at each step (proven)",
        "  y_max of y[0]: asked 0.99, certified 0.99000 at each step (proven)",
    ]
    narrow = smpc.OpenLoopController(controller.problem.replace(y_min=-0.02))
    safest = narrow.safest(-0.01)
    for line, risks in zip(str(safest).splitlines()[1:], safest.risks.values(), strict=True):
        assert float(line.split("certified ")[1].split()[0]) <= 1 - risks.max()


def test_every_result_uses_the_same_words():
    controller = smpc.OpenLoopController(PROBLEM)
    runs = smpc.simulate(smpc.TubeController(PROBLEM), -1, runs=2, steps=30, seed=0)
    results = {
        controller.solve(-1): ["asked", "certified"],
        runs: ["asked", "measured"],
        str(smpc.compare(PROBLEM, -1, runs=10, seed=0)): ["asked", "certified", "measured"],
        smpc.calibrate(controller, -1, runs=2000, seed=0): ["asked", "certified", "measured"],
        smpc.AdaptiveController(PROBLEM): ["asked", "measured"],
    }
    for result, words in results.items():
        assert [word for word in ("asked", "certified", "measured") if word in str(result)] == words
        assert "rate" not in str(result).replace("calibrate", "")


@pytest.mark.parametrize("confidence", [0.6, 0.9, 0.999])
def test_a_plan_that_spends_all_its_risk_on_one_limit_just_touches_it(confidence):
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=1e-4)
    stated = smpc.Problem(model, horizon=1, Q=1, R=1e-3, y_max=[0, 9], confidence=confidence)
    plan = smpc.OpenLoopController(stated).solve([-0.1, 0])
    envelope = smpc.plot_plan(plan)[0].collections[0].get_paths()[0].vertices[:, 1]
    assert -1e-6 < envelope.max() <= 0
    plane = smpc.plot_plane(plan, runs=0)
    rightmost = max(patch.get_xy()[:, 0].max() for patch in plane.patches[-2:])
    assert -0.002 < rightmost <= 0


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.TubeController])
def test_a_tank_that_drains_within_its_dead_time_names_u_prev(kind):
    tank = smpc.Model(1, 1, Bw=-1, w_cov=1e-4, delays=3)
    stated = smpc.Problem(
        tank, horizon=10, Q=0, R=0, y_min=1, y_max=4, u_min=0, u_max=1, confidence=0.9,
        feedback="optimal",
    )  # fmt: skip
    with pytest.raises(smpc.InputError, match="u_prev is missing"):
        kind(stated).step(1.4, w_mean=0.3, u_price=1)
    with pytest.raises(smpc.InfeasibleError, match=r"dead time.*u_prev") as caught:
        kind(stated).step(1.4, w_mean=0.3, u_price=1, u_prev=0)
    assert "'optimal'" not in str(caught.value)
    kind(stated).step(1.4, w_mean=0.3, u_price=1, u_prev=0.3)


def test_the_weights_are_zero_by_default():
    model = smpc.Model(1, 1, w_cov=0)
    priced = smpc.Problem(model, horizon=2, u_min=1, u_price=[3, 2])
    assert smpc.OpenLoopController(priced).solve(0).cost == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.TubeController])
def test_a_controller_shows_only_what_is_for_users(kind):
    controller = kind(problem(feedback="lqr"))
    shared = {"problem", "plan", "estimate", "parameters", "step", "reset", "to_iosystem"}
    shared |= {"state_dict", "load_state_dict"}
    assert {name for name in dir(controller) if name[0] != "_"} - shared <= {"solve", "safest"}


def test_a_type_checker_knows_every_series_that_a_step_takes():
    (keywords,) = typing.get_args(typing.get_type_hints(smpc.simulate)["conditions"])
    others = {"u_prev", "w_prev", "guess", "obstacles"}
    assert typing.get_type_hints(keywords).keys() - others == KEYWORDS.keys()
