import io
import sys

import joblib
import numpy as np
import pytest
from scipy import special, stats

import smpc
from tests.random_problems import FEATURES, random_case
from tests.support import CONTROLLERS, costs, integrator, kept_limits, one_in, rollout


@pytest.mark.parametrize(
    "features", [[], FEATURES, *one_in(4, ([feature] for feature in FEATURES))], ids=str
)
def test_open_loop_runs_agree_with_plain_rollouts(features):
    problem, x0, conditions = random_case(2, features)
    controller = smpc.OpenLoopController(problem.replace(confidence=0.6), method="tree")
    runs = smpc.simulate(controller, x0, runs=10_000, seed=1, **conditions)
    assert controller.plan is None
    assert np.array_equal(runs.safe.all(axis=1), kept_limits(problem, runs.u, runs.y, conditions))
    np.testing.assert_allclose(runs.costs, costs(problem, runs.x, runs.u, runs.y, conditions))
    assert runs.safe_rate == pytest.approx(rollout(runs.plan, **conditions).safe.mean(), abs=0.025)
    assert runs.cost == pytest.approx(runs.plan.cost, abs=4.5 * runs.cost_error)
    np.testing.assert_allclose(runs.y.std(axis=0), runs.plan.y_std, rtol=0.04, atol=1e-9)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_runs_are_those_of_a_plain_loop(kind, springs_lqr):
    problem, w = springs_lqr.problem, np.random.default_rng(0).normal(0, 0.01, (2, 9, 1))
    controller, model = kind(problem, method="tree"), problem.model
    runs = smpc.simulate(controller, springs_lqr.x0, runs=2, noise=lambda rng, shape: w, x_ref=0.01)
    for run in range(2):
        controller.reset()
        x = springs_lqr.x0
        for t in range(8):
            x = model.A @ x + model.B @ controller.step(x, x_ref=0.01) + model.Bw @ w[run, t]
        np.testing.assert_allclose(runs.x[run, -1], x, atol=1e-9)


def test_a_schedule_is_previewed_and_judged_at_the_right_steps():
    problem = integrator(horizon=3, R=1e-3, y_max=9).replace(model=smpc.Model(1, 1, 0, 2, w_cov=0))
    limits = np.array([1, 3, 2, 4, 0.5, 5])
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=1, steps=6, x_ref=50, y_max=limits)
    assert runs.safe_rate == 1
    np.testing.assert_allclose(runs.y[0, :-1, 0], limits, atol=1e-6)


def test_rates_by_run_window_and_step():
    w = np.zeros((4, 7, 1))
    w[0, 0] = w[1, 0] = w[1, 4] = 100
    problem = smpc.Problem(smpc.Model(0, 1, w_cov=1), horizon=3, Q=1, R=1, y_max=10, confidence=0.9)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=4, steps=6, noise=lambda rng, shape: w)
    assert runs.safe_rate == 0.5
    assert runs.step_rates.tolist() == [0.5, 1, 1, 1, 0.75, 1]
    assert runs.window_rates.tolist() == [0.5, 1, 0.75, 0.75]
    assert runs.interval == pytest.approx(
        (stats.beta.ppf(0.025, 2, 3), stats.beta.ppf(0.975, 3, 2))
    )
    assert (runs.cost, runs.step_times.shape) == (7500, (4, 6))


def test_every_controller_gets_the_same_noise(springs_lqr):
    problem, model = springs_lqr.problem, springs_lqr.problem.model
    kicks = []
    for kind in CONTROLLERS:
        runs = smpc.simulate(kind(problem, method="boole"), springs_lqr.x0, runs=5, seed=3)
        kicks.append(runs.x[:, 1:] - runs.x[:, :-1] @ model.A.T - runs.u @ model.B.T)
    np.testing.assert_allclose(kicks[1:], [kicks[0]] * 4, atol=1e-12)


def test_a_true_plant_that_differs_from_the_model():
    controller = smpc.OpenLoopController(integrator(horizon=1, w_cov=1, y_max=0), method="boole")
    runs = smpc.simulate(controller, 0, runs=50_000, seed=0, plant=smpc.Model(1, 1, w_cov=4))
    assert runs.safe_rate == pytest.approx(special.ndtr(special.ndtri(0.9) / 2), abs=0.008)


def test_infeasible_steps_are_counted_not_warned():
    controller = smpc.RecedingHorizonController(integrator(u_min=-1, y_max=0), method="boole")
    assert smpc.simulate(controller, 3.5, runs=2, steps=6, seed=0).infeasible_steps == 6


def test_the_plan_that_a_controller_holds_is_played():
    case = smpc.examples.spacecraft_rendezvous(confidence=0.99)
    controller = smpc.OpenLoopController(case.problem, method="boole")
    controller.safest(case.x0)
    assert smpc.simulate(controller, case.x0, runs=20_000, seed=0).safe_rate == pytest.approx(
        0.867, abs=0.01
    )


def test_trajectories_can_be_dropped(springs):
    controller = smpc.OpenLoopController(springs.problem, method="boole")
    kept, dropped = (
        smpc.simulate(controller, springs.x0, runs=12_000, seed=0, keep_trajectories=keep)
        for keep in (True, False)
    )
    assert (kept.safe_rate, kept.cost) == (dropped.safe_rate, dropped.cost)
    with pytest.raises(smpc.InputError, match="keep_trajectories=True"):
        dropped.plot()


def mission_runs(example, **arguments):
    controller = smpc.MissionController(example.problem, method="tree")
    return smpc.simulate(controller, example.x0, runs=6, seed=0, **arguments).x


def test_workers_do_not_change_the_numbers(springs_lqr):
    assert np.array_equal(mission_runs(springs_lqr, workers=2), mission_runs(springs_lqr))


@pytest.mark.slow
def test_nor_does_a_dask_cluster(springs_lqr):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        clustered = mission_runs(springs_lqr, workers=-1)
        assert cluster.scheduler.n_tasks > 0
    assert np.array_equal(clustered, mission_runs(springs_lqr))


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar_shows_on_a_terminal_only(terminal, progress, springs_lqr, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("smpc.simulation.simulate._BAR_DELAY", 0)
    mission_runs(springs_lqr, progress=progress)
    assert ("/6" in stream.getvalue()) == (terminal and progress)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"steps": 11}, "steps must be at most the horizon of 10"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers"),
        ({"noise": 3}, "noise must be a function"),
        ({"noise": lambda rng, shape: np.zeros(3)}, "noise must return"),
        ({"plant": smpc.Model(np.eye(2), [1, 1], w_cov=1)}, "plant must have the model's nx"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    controller = smpc.OpenLoopController(integrator(y_max=1), method="boole")
    with pytest.raises(smpc.InputError, match=message):
        smpc.simulate(controller, 0, **{"runs": 5} | arguments)


def test_every_controller_is_judged_by_the_same_event_within_a_horizon():
    problem = integrator(horizon=4, R=100, polytopes=smpc.Polytope(1, -1, steps=4))
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=5, seed=0)
    assert (runs.y[:, 4] > -1).all()
    assert runs.safe_rate == 0
    with pytest.warns(UserWarning, match="no limit on an output is in force"):
        assert smpc.simulate(controller, 0, runs=5, steps=9, seed=0).safe_rate == 1


@pytest.mark.parametrize(("steps", "rows"), [(1, 10), (3, 3), (9, 9), (9, 10), (10, 10), (11, 30)])
def test_schedules_of_any_length(steps, rows):
    controller = smpc.RecedingHorizonController(integrator(y_max=99, u_max=9), method="boole")
    limits = np.linspace(0.1, 0.2, rows)
    runs = smpc.simulate(
        controller, 0, runs=1, steps=steps, x_ref=50, u_max=limits, y_max=limits + 60
    )
    np.testing.assert_allclose(runs.u[0, :, 0], limits[:steps])
    assert runs.safe_rate == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.TubeController])
def test_a_run_that_diverges_is_unsafe_and_no_crash(kind):
    controller = kind(integrator(u_min=-1, u_max=1, y_max=5, feedback="lqr"), method="boole")
    runs = smpc.simulate(controller, 1, runs=2, steps=20, seed=0, plant=smpc.Model(1e4, 1, w_cov=0))
    assert (runs.safe_rate, runs.cost, runs.cost_error) == (0, np.inf, np.inf)
    assert "inf" in str(runs)


def test_a_held_plan_lends_its_conditions_to_another_start():
    controller = smpc.OpenLoopController(integrator(y_max=2), method="boole")
    controller.solve(0, x_ref=1)
    assert smpc.simulate(controller, 0.1, runs=99, seed=0).x[:, -1].mean() == pytest.approx(
        1, abs=0.02
    )


def test_a_plant_at_another_sampling_period_is_refused(springs):
    other = smpc.Model(np.eye(4), np.ones(4), np.eye(2, 4), w_cov=1, dt=0.1)
    with pytest.raises(smpc.InputError, match=r"dt of 0\.5"):
        smpc.simulate(
            smpc.OpenLoopController(springs.problem, method="boole"),
            springs.x0,
            runs=1,
            plant=other,
        )
