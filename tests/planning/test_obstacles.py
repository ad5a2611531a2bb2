"""One plan among obstacles: its cost, its promise, and the search behind it."""

import itertools

import casadi
import numpy as np
import pytest
from scipy import stats

import smpc
from tests.planning.maps import AT_REST, MAPS, box, mapped, robot, stays_clear, walker
from tests.support import METHODS, assert_not_below, one_in, rollout, solve

RUNS = 20_000


def assert_keeps_its_promise(plan, runs=RUNS):
    measured = rollout(plan, runs)
    rate = (measured.safe & stays_clear(measured.y, plan.problem.obstacles)).mean()
    assert plan.certified >= plan.problem.confidence
    assert_not_below(rate, runs, plan.certified)
    return rate


@pytest.mark.parametrize(("name", "cost"), [("one box", 0.023452), ("three boxes", 0.021101)])
def test_the_samples_alone_cost_the_reference_and_cut_corners(name, cost):
    plan = solve(mapped(name, between_steps=False), AT_REST)
    assert plan.cost == pytest.approx(cost, rel=1e-4)
    assert_keeps_its_promise(plan)
    assert stays_clear(rollout(plan, 2000).y, mapped(name).obstacles).mean() < 0.6


@pytest.mark.parametrize(
    ("name", "method", "cost"),
    one_in(
        4,
        [
            ("one box", "boole", 0.029347),
            ("one box", "tree", 0.029127),
            ("three boxes", "boole", 0.023782),
            ("three boxes", "tree", 0.023320),
        ],
    ),
)
def test_a_clear_path_costs_the_reference(name, method, cost):
    controller = smpc.OpenLoopController(mapped(name), method=method)
    plan = controller.solve(AT_REST)
    assert plan.cost <= 1.001 * cost
    assert (plan.promise, plan.obstacle_search) == ("proven", "finished")
    rate = assert_keeps_its_promise(plan)
    assert plan.probability().value == pytest.approx(rate, abs=0.005)
    assert smpc.simulate(controller, AT_REST, runs=RUNS, seed=1).safe_rate == pytest.approx(
        rate, abs=0.007
    )


@pytest.mark.parametrize("seed", one_in(6, range(12)))
def test_the_search_finds_the_faces_that_brute_force_does(seed):
    """Each choice of a face for every leg is a problem with polytopes."""
    rng, steps = np.random.default_rng(seed), 4
    centre, half = rng.uniform(0.35, 0.65, 2), rng.uniform(0.1, 0.25, 2)
    (left, bottom), (right, top) = centre - half, centre + half
    free = walker(None, horizon=steps, terminal_mean=[1, 1], rate_weight=rng.uniform(0, 1))
    faces = [([1, 0], left), ([-1, 0], -right), ([0, 1], bottom), ([0, -1], -top)]
    costs = []
    # The start is behind the left and the bottom face, and the goal behind the other two.
    for choice in itertools.product([0, 2], range(4), range(4), [1, 3]):
        rows = {(face, step + end) for step, face in enumerate(choice) for end in (0, 1)}
        polytopes = [smpc.Polytope(*faces[face], steps=step) for face, step in rows if step]
        try:
            costs.append(solve(free.replace(polytopes=polytopes), [0, 0]).cost)
        except smpc.InfeasibleError:
            continue
    problem = free.replace(obstacles=box(left, right, bottom, top))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("smpc.planning.obstacles._MOST_TURNS", 0)
        assert solve(problem, [0, 0]).cost == pytest.approx(min(costs), rel=2e-4)
    assert solve(problem, [0, 0]).cost <= min(costs) * (1 + 1e-4)


@pytest.mark.parametrize("method", one_in(2, ["boole", "tree"]))
@pytest.mark.parametrize("is_constant", one_in(2, [True, False]))
def test_an_uncertain_wall_is_missed_as_often_as_promised(method, is_constant):
    """With independent errors, or with only one step near the wall, the bound is nearly tight."""
    steps, deviation, runs = 6, 0.05, 200_000
    wall = box(1, 9, -9, 9, path_cov=deviation**2, between_steps=False)
    pull = {"Q": 0, "terminal_weight": 10} if is_constant else {"Q": 10}
    problem = walker(wall, w_cov=1e-5, horizon=steps, R=0.5 if is_constant else 1e-3, **pull)
    controller = smpc.OpenLoopController(problem, method=method)
    plan = controller.solve([0, 0], x_ref=[1.2, 0])
    errors = np.random.default_rng(0).normal(size=(runs, 1 if is_constant else steps + 1, 2))
    rate = stays_clear(rollout(plan, runs).y, [wall], deviation * errors).mean()
    assert_not_below(rate, runs, 0.9)
    assert rate < 0.908
    if is_constant:
        assert plan.probability().value == pytest.approx(rate, abs=0.004)
        measured = smpc.simulate(controller, [0, 0], runs=50_000, seed=0).safe_rate
        assert measured == pytest.approx(rate, abs=0.005)


def test_one_step_beside_an_uncertain_ball_has_the_closed_form():
    ball = smpc.Obstacle.ball([2, 0], 1, path_cov=0.03**2, between_steps=False)
    plan = solve(walker(ball, w_cov=0.04**2, horizon=1, Q=1, R=1e-9), [0, 0], x_ref=[1.5, 0])
    assert plan.y[1] == pytest.approx([1 - 0.05 * stats.norm.ppf(0.9), 0], abs=1e-3)


DEAD_AHEAD = {
    "disc": (2, smpc.Obstacle.ball([2, 0], 0.7)),
    "box": (2, box(1.5, 2.5, -0.7, 0.7)),
    "wedge": (2, smpc.Obstacle([[1, 0], [3, 1], [3, -1]])),
    "sphere": (3, smpc.Obstacle.ball([2, 0, 0], 0.7)),
    "cube": (3, smpc.Obstacle(np.array(list(np.ndindex(2, 2, 2))) + np.array([1.5, -0.5, -0.5]))),
    "pillar": (3, smpc.Obstacle.ball([2, 0], 0.7, outputs=[0, 1])),
}


@pytest.mark.parametrize("w_cov", [0, 1e-3])
@pytest.mark.parametrize("shape", DEAD_AHEAD)
def test_it_goes_round_what_is_dead_ahead(shape, w_cov):
    dimensions, obstacle = DEAD_AHEAD[shape]
    goal = 4 * np.eye(dimensions)[0]
    plan = solve(walker(obstacle, dimensions, w_cov, terminal_mean=goal), 0 * goal)
    assert plan.y[-1] == pytest.approx(goal, abs=1e-6)
    # The straight line costs 2.
    assert 2 < plan.cost < 3.1
    assert_keeps_its_promise(plan, 5000)


def test_without_noise_the_path_round_a_disc_is_nearly_the_shortest():
    ball = smpc.Obstacle.ball([2, 0], 1)
    plan = solve(walker(ball, w_cov=0, horizon=20, terminal_mean=[4, 0]), [0, 0])
    shortest = 2 * np.sqrt(3) + np.pi / 3
    assert shortest**2 / 20 <= plan.cost <= 1.01 * shortest**2 / 20


def test_it_waits_for_an_obstacle_that_crosses():
    path = np.outer(np.arange(9) - 4, [0, 0.5])
    crossing = smpc.Obstacle.ball([2, 0], 0.4, path=path)
    problem = walker(crossing, terminal_mean=[4, 0], y_min=[-9, -0.1], y_max=[9, 0.1])
    plan = solve(problem, [0, 0])
    assert abs(plan.y[4, 0] - 2) > 0.3
    assert_keeps_its_promise(plan)


def test_an_obstacle_in_named_outputs():
    model = smpc.Model(np.eye(3), np.eye(3), w_cov=1e-4, outputs=["a", "b", "c"])
    disc = smpc.Obstacle.ball([0, 2], 0.5, outputs=["c", "a"], name="post")
    arguments = {"horizon": 8, "Q": 0, "R": 1, "confidence": 0.9, "terminal_mean": [4, 0, 0]}
    plan = solve(smpc.Problem(model, obstacles=disc, **arguments), [0, 0, 0])
    assert np.abs(plan.y[:, 2]).max() > 0.5
    assert np.abs(plan.y[:, 1]).max() < 1e-9
    assert plan.risks["post"].sum() == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("method", one_in(2, METHODS))
def test_every_method_keeps_its_promise(method):
    assert_keeps_its_promise(solve(mapped("one box", confidence=0.9), AT_REST, method), 10_000)


CHANGES = {
    "lqr": {"feedback": "lqr", "Q": 1e-3},
    "optimal": {"feedback": "optimal"},
    "sensor": {"feedback": "lqr", "Q": 1e-3, "sensor": smpc.Sensor(v_cov=1e-4), "x0_cov": 1e-5},
    "fuel": {"R": 0, "fuel_weight": 1},
    "soft limit": {"y_soft_max": 0.9, "y_soft_price": 0.01},
    "blocks": {"control_horizon": [2, 2, 3, 3]},
    "thrust": {"polytopes": smpc.Polytope.ball(0.09, on="u")},
}


@pytest.mark.parametrize("change", one_in(2, CHANGES))
def test_with_other_features(change):
    plan = solve(mapped("one box", **CHANGES[change]), AT_REST)
    assert assert_keeps_its_promise(plan) < 0.9995


def test_by_ipopt_the_cost_is_the_same():
    assert solve(mapped("one box"), AT_REST, solver="ipopt").cost == pytest.approx(0.029347, 1e-3)


@pytest.mark.slow
def test_optimal_feedback_opens_a_gap_that_is_too_narrow_without():
    walls = [box(1, 3, 0.1, 9), box(1, 3, -9, -0.1)]
    problem = walker(walls, w_cov=0.03**2, terminal_mean=[4, 0], u_min=-1, u_max=1)
    with pytest.raises(smpc.InfeasibleError, match="feedback='optimal'"):
        solve(problem, [0, 0])
    assert_keeps_its_promise(solve(problem.replace(feedback="optimal"), [0, 0]))


@pytest.mark.parametrize("scope", ["step", "limit"])
@pytest.mark.slow
def test_a_narrower_scope_is_for_each_leg(scope):
    controller = smpc.OpenLoopController(mapped("one box", scope=scope), method="boole")
    plan = controller.solve(AT_REST)
    y, obstacles = rollout(plan, 50_000).y, plan.problem.obstacles
    worst = min(stays_clear(y[:, t : t + 2], obstacles).mean() for t in range(10))
    assert_not_below(worst, 50_000, 0.99)
    assert plan.cost < 0.02934
    assert plan.probability().value == pytest.approx(worst, abs=0.003)


def test_a_dead_time():
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=1e-3, delays=1.5)
    problem = walker(DEAD_AHEAD["box"][1], horizon=10, terminal_mean=[4, 0]).replace(model=model)
    controller = smpc.OpenLoopController(problem, method="tree")
    runs = smpc.simulate(controller, [0, 0], runs=RUNS, seed=0)
    assert_not_below(stays_clear(runs.y, problem.obstacles).mean(), RUNS, 0.9)


def test_a_unicycle_goes_round_a_disc():
    x, u = casadi.SX.sym("x", 3), casadi.SX.sym("u", 2)
    moves = casadi.vertcat(u[0] * casadi.cos(x[2]), u[0] * casadi.sin(x[2]), u[1])
    model = smpc.NonlinearModel(
        x, u, next_state=x + moves, y=x[:2], w_cov=[1e-4, 1e-4, 1e-5], u_op=[0.3, 0]
    )
    disc = smpc.Obstacle.ball([2, 0], 0.5)
    problem = smpc.Problem(
        model, horizon=12, Q=0, R=1, terminal_weight=[50, 50, 0], obstacles=disc, confidence=0.95
    )
    controller = smpc.OpenLoopController(problem, method="boole")
    plan = controller.solve([0, 0, 0], x_ref=[4, 0, 0])
    assert plan.promise in ("proven", "statistical")
    assert plan.y[-1] == pytest.approx([4, 0], abs=0.1)
    runs = smpc.simulate(controller, [0, 0, 0], runs=4000, seed=0)
    assert_not_below(stays_clear(runs.y, [disc]).mean(), 4000, 0.95)


def test_a_search_that_reaches_its_limit_says_so(monkeypatch):
    monkeypatch.setattr("smpc.planning.obstacles._MOST_SOLVES", 30)
    plan = solve(mapped("three boxes"), AT_REST)
    assert plan.obstacle_search == "stopped"
    assert "stopped" in str(plan)
    assert_keeps_its_promise(plan)


@pytest.mark.parametrize("name", MAPS)
def test_the_units_do_not_matter(name):
    boxes, horizon, goal, confidence = MAPS[name]
    scaled = robot(
        [box(*(1e3 * np.array(each))) for each in boxes], horizon, 1e3 * np.array(goal), confidence,
        w_cov=1e2, u_min=-200, u_max=200,
    )  # fmt: skip
    expected = 1e6 * solve(mapped(name), AT_REST).cost
    assert solve(scaled, AT_REST).cost == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("degrees", [0, 22.5])
def test_it_finds_a_narrow_gap_between_discs_at_any_angle(degrees):
    along = np.array([np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))])
    across = np.array([-along[1], along[0]])
    discs = [smpc.Obstacle.ball(4 * along + side * 2.1 * across, 2) for side in (1, -1)]
    problem = walker(discs, w_cov=1e-5, horizon=20, terminal_mean=8 * along + 0.8 * across)
    # The straight line costs 3.2, and the way round 5.4.
    assert solve(problem, 0.8 * across).cost < 3.4


def test_collisions_are_seen_at_the_coordinates_of_a_map():
    def rate(origin):
        wall = box(origin + 1, origin + 9, origin - 9, origin + 9)
        plan = solve(
            walker(wall, horizon=1, Q=1, R=1e-6), [origin] * 2, x_ref=[origin + 1.2, origin]
        )
        return plan.probability().value

    assert rate(5e6) == pytest.approx(rate(0), abs=1e-3)
    assert rate(0) == pytest.approx(0.9, abs=0.003)
