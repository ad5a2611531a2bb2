"""Stating obstacles and balls, and what is said of bad ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import smpc
from tests.planning.maps import AT_REST, box, mapped, robot, walker
from tests.support import CONTROLLERS, solve

TRIANGLE = [[1, 0], [2, 1], [2, -1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smpc.Obstacle([[0, 0], [2, 0], [1, 0.5], [2, 2], [0, 2]]), r"not convex: \[1"),
        (lambda: smpc.Obstacle([[0, 0], [1, 1], [2, 2]]), "enclose nothing"),
        (lambda: smpc.Obstacle([[0, 1, 1, 0], [0, 0, 1, 1]]), "vertices must be at least 3 rows"),
        (lambda: smpc.Obstacle([[0, 0], [1, np.nan], [2, 2]]), "vertices"),
        (lambda: smpc.Obstacle(TRIANGLE, outputs="x"), "outputs must name 2"),
        (lambda: smpc.Obstacle(TRIANGLE, path=[1, 2]), "path must have shape"),
        (lambda: smpc.Obstacle(TRIANGLE, path_cov=-1), "path_cov"),
        (lambda: smpc.Obstacle.ball([0, 0], 0), "radius"),
        (lambda: smpc.Obstacle.ball([0], 1), "center must have 2 or 3"),
        (lambda: robot(smpc.Obstacle(TRIANGLE, outputs=["x", "z"])), r"outputs of obstacles\[0\]"),
        (lambda: robot(smpc.Obstacle(TRIANGLE, outputs=[0, 2], name="it")), "outputs of it"),
        (lambda: robot(smpc.Obstacle(TRIANGLE, outputs=[0, "x"])), "must be different"),
        (lambda: robot(smpc.Obstacle.ball([1, 1, 1], 1)), "has 3 coordinates"),
        (lambda: robot(smpc.Obstacle(TRIANGLE, path=np.zeros((10, 2)))), "steps 0…10, which is 11"),
        (lambda: robot([TRIANGLE]), r"obstacles\[0\] must be an? .*Obstacle"),
        (
            lambda: robot([smpc.Obstacle.ball([x, 1], 1, name="a") for x in (1, 2)]),
            "different names",
        ),
        (lambda: walker(smpc.Obstacle(TRIANGLE), confidence=None), "confidence"),
        (lambda: robot([], polytopes=smpc.Polytope.ball(1, signals=["x", "z"])), "signals of"),
        (lambda: robot([], polytopes=smpc.Polytope.ball(1, center=[1, 2, 3])), "center of"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(smpc.InputError, match=message):
        build()


def test_a_start_or_a_goal_inside_names_the_obstacle():
    with pytest.raises(smpc.InfeasibleError, match=r"the start .* is inside shed"):
        solve(robot(box(-0.1, 0.1, -0.1, 0.1, name="shed")), AT_REST)
    with pytest.raises(smpc.InfeasibleError, match=r"the goal .* is inside shed"):
        solve(robot(box(0.9, 1.1, 0.9, 1.1, name="shed")), AT_REST)


def test_a_wall_with_no_way_round_is_named():
    with pytest.raises(smpc.InfeasibleError, match="no better way round wall"):
        solve(robot(box(0.4, 0.6, -50, 50, name="wall")), AT_REST)


@pytest.mark.parametrize("method", ["spectral", "ellipsoid", "exact", "scenario"])
def test_a_method_that_needs_the_correlation_names_one_that_does_not(method):
    with pytest.raises(smpc.InputError, match=r"path_cov.*Use method='tree'"):
        solve(robot(box(0.3, 0.6, 0.3, 0.6, path_cov=1e-4)), AT_REST, method)


def test_vertices_in_any_order_or_in_a_table():
    table = pd.DataFrame({"y": [0.8, 0.2, 0.2, 0.8], "x": [0.25, 0.85, 0.25, 0.85]})
    expected = solve(mapped("one box"), AT_REST)
    assert solve(robot(smpc.Obstacle(table)), AT_REST).y == pytest.approx(expected.y, abs=1e-3)


@pytest.mark.parametrize(
    ("signals", "given_up"), [(1, 0.0), (2, 0.0193), (3, 0.058), (4, 0.293), (6, 0.423)]
)
def test_a_polytope_ball_is_inside_the_ball_and_gives_up_what_is_said(signals, given_up):
    centre = np.arange(signals)
    problem = walker(None, signals, polytopes=smpc.Polytope.ball(2, center=centre))
    H, h = problem.polytopes[0].H, problem.polytopes[0].h
    assert 1 - ((h - H @ centre) / np.linalg.norm(H, axis=1)).min() / 2 == pytest.approx(
        given_up, abs=1e-3
    )
    directions = np.random.default_rng(0).normal(size=(40, signals))
    corners = [optimize.linprog(each, H, h, bounds=(None, None)).x for each in directions]
    assert 1.99 < np.linalg.norm(corners - centre, axis=1).max() <= 2 + 1e-9


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_every_controller_keeps_a_thrust_limit(kind):
    thrust = smpc.Polytope.ball(0.5, on="u", signals=["u[0]", 2])
    problem = walker(None, 3, Q=1, feedback="lqr", polytopes=thrust, confidence=0.99)
    u = kind(problem, method="boole").step([1.0, 1, 2])
    assert 0.45 < np.hypot(u[0], u[2]) <= 0.5 < abs(u[1])


def test_the_plane_shows_each_obstacle_and_its_error():
    moving = smpc.Obstacle.ball([1, 0], 0.1, path=np.outer(range(11), [0, 0.02]), path_cov=1e-3)
    ax = smpc.plot_plane(solve(robot([box(0.3, 0.6, 0.3, 0.6, name="shed"), moving]), AT_REST))
    assert "shed" in [text.get_text() for text in ax.texts]
    corners = next(line for line in ax.lines if line.get_label() == "obstacle").get_xydata()
    assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx([0.3, 0.3, 0.6, 0.6])
    assert any("error" in line.get_label() for line in ax.lines)
    assert ax.get_aspect() == 1


def test_the_advice_fits_the_cause():
    with pytest.raises(smpc.InfeasibleError, match="no plan without the obstacles either"):
        solve(robot(box(2, 3, 2, 3), goal=(20, 20)), AT_REST)
    near = smpc.Obstacle.ball([0.55, 0], 0.5, path_cov=0.05**2, name="cart")
    with pytest.raises(smpc.InfeasibleError, match="the start alone is too near cart"):
        solve(robot(near), AT_REST)


def test_it_needs_outputs_if_the_model_has_others():
    model = smpc.Model(np.eye(4), np.eye(4), w_cov=1e-4, outputs=["x", "vx", "y", "vy"])
    with pytest.raises(smpc.InputError, match=r"outputs \['x', 'vx', 'y', 'vy'\].*outputs="):
        smpc.Problem(model, horizon=3, Q=1, R=1, obstacles=smpc.Obstacle(TRIANGLE), confidence=0.9)
