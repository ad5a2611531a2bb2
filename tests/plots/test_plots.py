"""What the plots draw, against geometry and the plans' own numbers."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import smpc
from tests.support import integrator, rollout, solve


@pytest.fixture(scope="module")
def docking():
    case = smpc.examples.spacecraft_rendezvous()
    controller = smpc.OpenLoopController(case.problem, method="boole")
    return smpc.simulate(controller, case.x0, runs=4000, seed=0)


def regions(ax):
    return {
        line.get_label(): Path(line.get_xydata())
        for line in ax.lines
        if "limits" in line.get_label()
    }


def test_the_plane_shows_the_cone_and_the_target(docking):
    cone, target = regions(smpc.plot_plane(docking.plan, ["x", "y"])).values()
    points = np.random.default_rng(0).uniform(-2.5, 0.5, (5000, 2))
    x, y = points.T
    assert np.array_equal(cone.contains_points(points), (abs(x) <= -y) & (y >= -2))
    assert np.array_equal(target.contains_points(points), (abs(x) <= 0.1) & (abs(y + 0.05) <= 0.05))


@pytest.mark.parametrize("is_measured", [False, True])
def test_an_ellipse_holds_its_share_of_plain_rollouts(is_measured, docking):
    ax = smpc.plot_plane(docking if is_measured else docking.plan, ["vx", "x"], band=0.9)
    last_step = Path(ax.patches[0].get_xy())
    points = rollout(docking.plan).y[:, -1, [2, 0]]
    assert last_step.contains_points(points).mean() == pytest.approx(0.9, abs=0.015)


def test_a_plans_sample_runs_have_its_spread(springs_lqr):
    plan = solve(springs_lqr.problem.replace(x0_cov=1e-4), springs_lqr.x0)
    _, *runs = (line.get_xydata() for line in smpc.plot_plane(plan, runs=400).lines[:401])
    np.testing.assert_allclose(np.std(runs, axis=0), plan.y_std, rtol=0.15)


def test_polytope_rows_over_time(docking):
    left, right = smpc.plot_polytopes(docking, smpc.plot_polytopes(docking.plan))
    planned, limit, measured = right.lines
    assert planned.get_ydata() == pytest.approx(docking.plan.y @ [-1, 1, 0, 0])
    assert measured.get_ydata() == pytest.approx(docking.y.mean(axis=0) @ [-1, 1, 0, 0])
    np.testing.assert_array_equal(limit.get_ydata(), [np.nan, 0, 0, 0, 0, np.nan])
    assert left.get_ylabel() == "polytopes[0] row 0"


def test_of_many_rows_the_nearest_are_drawn():
    limits = smpc.Polytope(np.ones((20, 1)), np.arange(20.0)[::-1], on="u", name="cap")
    axes = smpc.plot_polytopes(solve(integrator(polytopes=limits), 1))
    assert [ax.get_ylabel() for ax in axes] == [f"cap row {row}" for row in range(12, 20)]


@pytest.mark.parametrize("is_simulated", [False, True])
def test_soft_limits_and_the_peak_are_drawn_where_they_cost(is_simulated):
    model = smpc.Model(1, 1, w_cov=0.01, delays=1)
    problem = smpc.Problem(model, horizon=3, Q=1, R=1, y_soft_max=2, y_soft_price=[1, 1, 0])
    controller = smpc.OpenLoopController(problem, method="boole")
    plan = controller.solve(0, y_peak_price=1, y_peak=3)
    ax, _ = smpc.simulate(controller, 0, runs=9).plot() if is_simulated else smpc.plot_plan(plan)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["soft limit"], [np.nan, 2, 2, np.nan])
    np.testing.assert_array_equal(lines["peak paid for"], [np.nan, 3, 3, 3])


def test_steps_are_whole_numbers():
    plan = solve(integrator(horizon=3, y_max=0), -1)
    for ax in (*smpc.plot_plan(plan), smpc.plot_risk(plan)):
        assert (ax.get_xticks() % 1 == 0).all()


def test_no_legend_covers_data(springs, docking):
    methods = ["spectral", "boole", "boole-uniform", "tree"]
    table = smpc.compare(springs.problem, springs.x0, methods=methods, runs=100, seed=0)
    plan = docking.plan
    for ax in (table.plot()[0], table.plot_sweep()[1], smpc.plot_risk(plan), smpc.plot_plane(plan)):
        ax.figure.draw_without_rendering()
        legend = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
        assert legend.y0 > ax.dataLim.y1


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda runs: smpc.plot_plane(runs, ["x", "z"]), "each of outputs"),
        (lambda runs: smpc.plot_plane(runs, ["x", 0]), "two different"),
        (lambda runs: smpc.plot_plane(runs.y), "result must be a Plan or a Simulation"),
        (lambda runs: smpc.plot_plane(solve(integrator(), 0)), "needs two outputs"),
        (lambda runs: smpc.plot_polytopes(solve(integrator(), 0)), "no polytopes"),
    ],
)
def test_bad_arguments_are_named(draw, message, docking):
    with pytest.raises(smpc.InputError, match=message):
        draw(docking)


@pytest.mark.parametrize(
    "own",
    [
        lambda ax: ax.axhline(0, label="mine"),
        lambda ax: ax.errorbar([0, 1], [0, 1], 0.1, label="mine"),
        lambda ax: ax.bar([0, 1], [0, 1], label="mine"),
        lambda ax: ax.stem([0, 1], [0, 1], label="mine"),
        lambda ax: ax.scatter([0, 1], [0, 1], label="mine"),
    ],
)
def test_on_the_users_own_axes_the_limits_are_drawn_once_and_their_curve_is_listed(own, docking):
    plan, axes = solve(integrator(y_max=1), 0), Figure().subplots(3)
    own(axes[0])
    own(axes[2])
    for _ in range(2):
        smpc.plot_plan(plan, axes[:2])
        smpc.plot_plane(docking, axes=axes[2])
    assert [line.get_label() for line in axes[0].lines].count("limit") == 1
    assert regions(axes[2])
    left, right = ([c.get_color() for c in ax.lines if c.get_label() == "boole"] for ax in axes[:2])
    assert left == right
    assert len(set(left)) == 2
    for ax in axes[::2]:
        assert "mine" in [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize(
    ("dt", "label", "last"), [(900, "hours", "6"), (21_600, "days", "6"), (2, "time", None)]
)
def test_a_long_time_axis_reads_in_hours_or_days(dt, label, last):
    problem = smpc.Problem(smpc.Model(0.9, 1, w_cov=1, dt=dt), horizon=24, Q=1, R=1)
    ax = smpc.plot_plan(smpc.OpenLoopController(problem).solve(1))[0]
    assert ax.get_xlabel() == label
    assert ax.lines[0].get_xdata()[-1] == 24 * dt
    assert last is None or ax.xaxis.get_major_formatter()(24 * dt) == last
