"""Obstacles in the controllers that plan again, and in the judging of runs."""

import control
import numpy as np
import pytest

import smpc
from tests.planning.maps import AT_REST, box, mapped, robot, stays_clear, walker
from tests.support import assert_not_below, one_in, restarted

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
ENDLESS = [smpc.RecedingHorizonController, smpc.AdaptiveController]
GOAL = {"x_ref": [4, 0]}
DISC = smpc.Obstacle.ball([2, 0], 0.6, name="disc")


def chaser(obstacles, **changes):
    return walker(obstacles, **{"Q": 1, "u_min": -0.4, "u_max": 0.4, "confidence": 0.99} | changes)


def walked(controller, steps, keywords=lambda t: {}, x=(0.0, 0.0), **conditions):
    path = [np.array(x)]
    for t in range(steps):
        path.append(path[-1] + controller.step(path[-1], **GOAL | conditions | keywords(t)))
    return np.array(path)


@pytest.mark.parametrize("method", ["boole", "tree"])
@pytest.mark.parametrize("kind", ENDLESS)
@pytest.mark.parametrize("obstacle", one_in(2, [DISC, box(1.5, 2.5, -0.8, 0.8)]))
def test_it_does_not_stall_at_an_obstacle_that_comes_into_view(kind, method, obstacle):
    path = walked(kind(chaser(obstacle, horizon=6), method=method), 30, x=(-3.0, 0.0))
    assert path[-1] == pytest.approx([4, 0], abs=0.01)
    assert stays_clear(path[None], [obstacle]).all()


def test_a_warm_step_keeps_to_its_side():
    controller = smpc.RecedingHorizonController(chaser(DISC, horizon=15), method="boole")
    searches = []
    path = walked(
        controller, 8, lambda t: searches.append(t and controller.plan.obstacle_search) or {}
    )
    assert searches[1:] == ["finished"] + ["local"] * 6
    assert len(set(np.sign(path[2:, 1]))) == 1


@pytest.mark.parametrize("kind", ENDLESS)
def test_obstacles_come_and_go_in_mid_run(kind):
    path = np.outer(np.arange(40), [-0.1, 0])
    oncoming = smpc.Obstacle.ball([3.5, 0], 0.5, path=path)

    def seen(t):
        now = smpc.Obstacle.ball([3.5, 0], 0.5, path=path[t:], path_cov=1e-4)
        return {"obstacles": [now, box(9, 10, 9, 10)][: 1 + t % 2] if 2 <= t < 14 else []}

    walk = walked(kind(chaser(None), method="boole"), 25, seen)
    assert stays_clear(walk[None], [oncoming]).all()
    assert walk[-1] == pytest.approx([4, 0], abs=0.01)


@pytest.mark.parametrize("where", ["problem", "simulate"])
def test_a_path_counts_from_the_start_of_the_run(where):
    crossing = smpc.Obstacle.ball([2.4, 0], 0.5, path=np.outer(np.arange(30) - 6, [0, 0.3]))
    problem = chaser(crossing if where == "problem" else None)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    given = {"obstacles": crossing} if where == "simulate" else {}
    runs = smpc.simulate(controller, [0, 0], runs=3, steps=20, seed=0, **GOAL, **given)
    assert stays_clear(runs.y, [crossing]).all()
    assert runs.safe_rate == 1
    straight = np.minimum(0.4 * np.arange(21), 4)[None, :, None] * [1, 0]
    assert not stays_clear(straight, [crossing]).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boole", "tree"])
def test_a_mission_keeps_its_promise(method):
    """It presses against a wall, where a receding horizon spends its risk anew at each step."""
    wall = box(1, 9, -9, 9, path_cov=0.05**2)
    problem = walker(wall, w_cov=0.05**2, horizon=3, Q=1, R=1e-3, confidence=0.7)
    runs = smpc.simulate(
        smpc.MissionController(problem, method=method), [0.5, 0], runs=600, seed=0, x_ref=[1.5, 0]
    )
    assert_not_below(runs.safe_rate, 600, 0.7)


@pytest.mark.slow
def test_a_mission_goes_round_and_reaches_its_goal():
    problem = mapped("one box", confidence=0.9, w_cov=4e-4)
    runs = smpc.simulate(smpc.MissionController(problem, method="boole"), AT_REST, runs=100, seed=0)
    assert_not_below(stays_clear(runs.y, problem.obstacles).mean(), 100, 0.9)
    assert runs.y[:, -1].mean(axis=0) == pytest.approx([1, 1], abs=0.02)


def test_a_mission_refuses_new_obstacles():
    controller = smpc.MissionController(chaser(DISC), method="boole")
    controller.step([0, 0])
    with pytest.raises(smpc.InputError, match=r"new obstacles.*RecedingHorizonController"):
        controller.step([0, 0], obstacles=[box(1, 2, 1, 2)])
    controller.step([0, 0], obstacles=[DISC])


@pytest.mark.slow
def test_the_adaptive_controller_holds_the_rate_beside_an_obstacle_with_wrong_noise():
    problem = chaser(DISC, horizon=3, R=0.01, confidence=0.8)
    controller, rng = smpc.AdaptiveController(problem, method="boole"), np.random.default_rng(0)
    path = [np.array([1.0, 0])]
    for _ in range(600):
        u = controller.step(path[-1], x_ref=[1.45, 0])
        path.append(path[-1] + u + 0.03 * rng.normal(size=2))
    windows = np.lib.stride_tricks.sliding_window_view(np.array(path[:-1]), 4, axis=0)
    rate = stays_clear(windows.swapaxes(1, 2), [DISC], points=200).mean()
    assert controller.rate == pytest.approx(rate, abs=0.01)
    assert rate == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("kind", [*ENDLESS, smpc.MissionController, smpc.OpenLoopController])
@pytest.mark.parametrize("where", ["problem", "step"])
def test_a_restarted_controller_goes_on_alike(kind, where):
    moving = smpc.Obstacle.ball([1.5, 0.1], 0.5, path=np.outer(range(30), [0, -0.02]))
    problem = chaser(moving if where == "problem" else None)
    given = {"obstacles": moving} if where == "step" else {}
    controller = kind(problem, method="boole")
    x = walked(controller, 3, **given)[-1]
    other = restarted(controller, kind(problem, method="boole"))
    expected = walked(controller, 4, x=x, **given)
    assert walked(other, 4, x=x, **given) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", [*ENDLESS, smpc.MissionController])
def test_a_block_goes_the_same_way_as_a_loop(kind):
    problem = chaser(smpc.Obstacle.ball([1.5, 0.1], 0.5, path=np.outer(range(30), [0, -0.02])))
    block = kind(problem, method="boole").to_iosystem(**GOAL)
    plant = control.ss(
        np.eye(2), np.eye(2), np.eye(2), 0, True, inputs=["u[0]", "u[1]"], outputs=["x[0]", "x[1]"]
    )
    loop = control.interconnect([plant, block], inplist=[], outlist=["x[0]", "x[1]"])
    y = control.input_output_response(loop, np.arange(7)).outputs.T
    assert y == pytest.approx(walked(kind(problem, method="boole"), 6), abs=1e-3)


@pytest.mark.parametrize("kind", ENDLESS)
def test_from_inside_an_obstacle_it_gets_out(kind):
    controller = kind(chaser(DISC), method="boole")
    path = walked(controller, 1, x=(1.9, 0.1))
    assert controller.plan.certified == 0
    path = walked(controller, 15, x=path[-1])
    assert stays_clear(path[None, 2:], [DISC]).all()
    assert path[-1] == pytest.approx([4, 0], abs=0.01)


def test_a_moving_obstacle_keeps_its_time_under_a_new_model():
    path = np.outer(np.arange(30) - 6, [0, 0.3])
    problem = chaser(smpc.Obstacle.ball([2.4, 0], 0.5, path=path))
    plain = smpc.RecedingHorizonController(problem, method="boole")

    def told(t):
        model = walker(None, w_cov=1e-4 + 1e-10 * t).model
        return {"model": model, "obstacles": smpc.Obstacle.ball([2.4, 0], 0.5, path=path[t:])}

    other = smpc.RecedingHorizonController(chaser(None), method="boole")
    expected = walked(plain, 12)
    assert walked(other, 12, told) == pytest.approx(expected, abs=0.01)
    plain.reset()
    assert walked(plain, 12, lambda t: {"model": told(t)["model"]}) == pytest.approx(
        expected, abs=0.01
    )


def test_when_time_is_up_it_still_gives_an_input():
    controller = smpc.RecedingHorizonController(chaser(DISC), method="boole", time_limit=1e-9)
    assert np.abs(controller.step([0, 0], **GOAL)).max() <= 0.4
    assert controller.plan.obstacle_search == "stopped"
    assert controller.plan.probability().value >= controller.plan.certified - 0.01


def test_the_tube_names_the_alternative():
    with pytest.raises(smpc.InputError, match=r"obstacles.*Use .*Controller"):
        smpc.TubeController(chaser(DISC, feedback="lqr"), method="boole")
    tube = smpc.TubeController(chaser(None, feedback="lqr"), method="boole")
    with pytest.raises(smpc.InputError, match=r"obstacles.*Use .*Controller"):
        tube.step([0, 0], obstacles=DISC)
    tube.step([0, 0])


def test_runs_are_judged_by_the_true_shape_and_the_path():
    """On a plant with more noise, the runs hit corners between the steps."""
    problem = mapped("three boxes")
    controller = smpc.OpenLoopController(problem, method="boole")
    runs = smpc.simulate(controller, AT_REST, runs=500, seed=0, plant=robot([], w_cov=1e-3).model)
    is_clear = stays_clear(runs.y, problem.obstacles, points=1000)
    assert 0.2 < is_clear.mean() < 0.8
    assert (runs.safe.all(axis=1) != is_clear).sum() <= 2


def test_calibration_spends_what_the_half_planes_give_away():
    controller = smpc.OpenLoopController(mapped("one box", confidence=0.9), method="boole")
    found = smpc.calibrate(controller, AT_REST, runs=4000, seed=0)
    assert found.controller.solve(AT_REST).cost < controller.solve(AT_REST).cost
    runs = smpc.simulate(found.controller, AT_REST, runs=20_000, seed=1)
    assert_not_below(stays_clear(runs.y, controller.problem.obstacles).mean(), 20_000, 0.9)


def test_calibration_never_trims_the_margin_of_an_uncertain_obstacle():
    """A simulation keeps its error the same over a run, which is only one of the ways it may be."""
    problem = walker(box(1, 9, -9, 9, path_cov=0.01), Q=1)
    controller = smpc.OpenLoopController(problem, method="boole")
    result = smpc.calibrate(controller, [0, 0], runs=4000, seed=0, x_ref=[1.2, 0])
    assert result.scale >= 1
    assert result.certified <= problem.confidence


@pytest.mark.slow
def test_a_search_that_is_stopped_goes_on_at_the_next_step(monkeypatch):
    for name in ("_MOST_SOLVES", "_MOST_SOLVES_WHEN_WARM"):
        monkeypatch.setattr(f"smpc.planning.obstacles.{name}", 20)
    trap = [box(2, 2.3, -1, 1), box(1, 2.3, 0.7, 1), box(1, 2.3, -1, -0.7)]
    controller = smpc.RecedingHorizonController(chaser(trap, horizon=20), method="boole")
    path = walked(controller, 60, x=(1.5, 0.0))
    assert path[-1] == pytest.approx([4, 0], abs=0.01)
    assert stays_clear(path[None], trap).all()


SHELF = smpc.Obstacle.ball([2, 0.05], 0.5, name="shelf")


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.AdaptiveController])
@pytest.mark.parametrize("seen", [[], [smpc.Obstacle.ball([2, 5], 0.3, name="person")]])
def test_obstacles_in_step_add_to_the_problems(kind, seen):
    controller = kind(walker(SHELF, Q=1, R=10), method="boole")
    x, gaps = np.zeros(2), []
    for _ in range(15):
        x = x + controller.step(x, x_ref=[4, 0], obstacles=seen)
        gaps.append(np.linalg.norm(x - [2, 0.05]))
    assert 0.5 <= min(gaps) < 1
    assert x[0] > 3


def test_an_obstacle_that_is_given_again_counts_once():
    def plan(**conditions):
        controller = smpc.OpenLoopController(walker(SHELF, Q=1, R=10), method="boole-uniform")
        return controller.solve([0, 0], x_ref=[4, 0], **conditions)

    copy = smpc.Obstacle.ball([2, 0.05], 0.5, name="shelf")
    assert plan(obstacles=[SHELF, copy]).cost == plan().cost
    moved = plan(obstacles=[smpc.Obstacle.ball([2, 5], 0.5, name="shelf")])
    assert moved.x[:, 1] == pytest.approx(0, abs=1e-6)


def test_a_path_given_to_step_counts_from_now_though_the_problem_has_the_same():
    def person():
        return smpc.Obstacle.ball([1, 0], 0.3, path=np.outer(range(30), [0, 0.2]), name="person")

    controller = smpc.RecedingHorizonController(walker(person(), Q=1), method="boole")
    for _ in range(8):
        controller.step([0, 0], obstacles=[person()])
    u = controller.step([0, 0], x_ref=[1.7, 0], obstacles=[person()])
    assert np.linalg.norm(u - [1, 0.2]) >= 0.3


@pytest.mark.parametrize("order", [1, -1])
def test_an_obstacle_is_not_taken_for_one_that_is_being_replaced(order):
    given = [smpc.Obstacle.ball([2, 0.05], 0.5), smpc.Obstacle.ball([5, 5], 0.5, name="shelf")]
    controller = smpc.OpenLoopController(walker(SHELF, Q=1, R=10), method="boole")
    plan = controller.solve([0, 0], x_ref=[4, 0], obstacles=given[::order])
    assert np.linalg.norm(plan.x - [2, 0.05], axis=1).min() >= 0.5
