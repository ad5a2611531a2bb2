"""The stage-wise path of long horizons, against the condensed one and against plain rollouts."""

import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest

import smpc
from smpc.prediction.kinds import RecursivePrediction
from tests.random_problems import FEATURES, random_case
from tests.support import assert_rollouts_agree, integrator, solve


@pytest.fixture
def stage_wise(monkeypatch):
    """Call this to have every later window take the stage-wise path, however short it is."""

    def switch():
        monkeypatch.setattr("smpc.planning.linear._stage_wise_seconds", lambda window: -1)
        monkeypatch.setattr("smpc.planning.linear._MOST_STAGE_WISE_GROWTH", np.inf)

    return switch


def outcome(problem, x0, method="boole", **conditions):
    try:
        return solve(problem, x0, method, **conditions)
    except smpc.InfeasibleError as error:
        return error.best_confidence


def assert_same(long, condensed):
    if isinstance(condensed, float):
        assert long == pytest.approx(condensed, abs=1e-3)
        return
    assert isinstance(long.details.prediction, RecursivePrediction)
    assert long.cost == pytest.approx(condensed.cost, rel=1e-5)
    assert long.certified >= condensed.problem.spec.confidence
    for name in ("x_std", "u_std", "y_std"):
        expected = getattr(condensed, name)
        np.testing.assert_allclose(getattr(long, name), expected, atol=1e-9 * expected.max())


@pytest.mark.parametrize("seed", range(24))
def test_both_paths_agree_on_random_problems(seed, stage_wise):
    case = random_case(seed, FEATURES if seed == 0 else None)
    method = ("boole", "boole", "boole-uniform", "cantelli")[seed % 4]
    condensed = outcome(case.problem, case.x0, method, **case.conditions)
    stage_wise()
    assert_same(outcome(case.problem, case.x0, method, **case.conditions), condensed)


@pytest.mark.slow
@pytest.mark.parametrize("name", smpc.examples.EXAMPLES)
@pytest.mark.parametrize("scope", ["horizon", "step"])
def test_both_paths_agree_on_the_examples(name, scope, stage_wise):
    case = smpc.examples.EXAMPLES[name](scope=scope)
    condensed = outcome(case.problem, case.x0, **case.conditions())
    stage_wise()
    long = outcome(case.problem, case.x0, **case.conditions())
    assert_same(long, condensed)
    truth = condensed.probability(samples=20_000)
    error = 2 * truth.error + 1e-6
    assert long.probability(samples=20_000).value == pytest.approx(truth.value, abs=error)


@pytest.mark.parametrize("kind", [smpc.RecedingHorizonController, smpc.MissionController])
def test_both_paths_give_one_closed_loop(kind, stage_wise):
    case = smpc.examples.mass_spring_damper(
        horizon=6, feedback="lqr", sensor=smpc.Sensor(v_cov=1e-5), rate_weight=0.1
    )

    def inputs():
        controller = pickle.loads(pickle.dumps(kind(case.problem, method="boole")))
        return smpc.simulate(controller, case.x0, runs=1, seed=0, u_ref=0.1, w_mean=0.01).u

    condensed = inputs()
    stage_wise()
    np.testing.assert_allclose(inputs(), condensed, atol=1e-3)


def test_an_infeasible_step_keeps_its_hard_limits(stage_wise):
    stage_wise()
    controller = smpc.RecedingHorizonController(integrator(y_max=0, u_min=-0.1), method="boole")
    with pytest.warns(smpc.InfeasibleWarning):
        u = controller.step(0.5)
    assert (controller.plan.status, u[0]) == ("least-violation", pytest.approx(-0.1))
    assert u[0] >= -0.1


def test_a_hard_limit_that_only_the_tightening_reaches_is_kept(stage_wise):
    problem = integrator(w_cov=0.01, y_max=0.2, u_min=-0.06)
    condensed = solve(problem, 0)
    assert condensed.u.min() == pytest.approx(-0.06)
    stage_wise()
    assert_same(solve(problem, 0), condensed)


def test_equal_limits_on_an_output_in_which_the_noise_cancels():
    model = smpc.Model([[0.7, 0.3], [0.3, 0.7]], np.eye(2), [1, 1], Bw=[1, -1], w_cov=0.01)
    problem = smpc.Problem(model, horizon=301, Q=1, R=1, y_min=1, y_max=1, confidence=0.9)
    plan = solve(problem, [0.8, 0.2])
    assert (plan.certified, plan.y[:, 0]) == (1, pytest.approx(1, abs=1e-9))


def test_an_unstable_plant_is_planned_as_cheaply_beyond_the_threshold():
    problem = integrator(R=0.1, y_max=0).replace(model=smpc.Model(1.025, 1, w_cov=0))
    plan = solve(problem.replace(horizon=601), -1, x_ref=1)
    assert plan.cost == pytest.approx(601.1, abs=0.05)


def test_both_solvers_agree_where_the_spread_grows_as_a_power():
    case = smpc.examples.mass_spring_damper(horizon=610)
    fast, reference = (solve(case.problem, case.x0, solver=name) for name in ("fast", "ipopt"))
    assert fast.cost == pytest.approx(reference.cost, rel=1e-5)


@pytest.mark.slow
def test_thousands_of_steps_keep_a_tight_promise_in_little_memory():
    # The feedback leaves each step's error independent, so the true risk is 1 − exp(−0.1).
    problem = integrator(horizon=5000, y_max=0, feedback=1.0, R=1e-3)
    tracemalloc.start()
    plan = solve(problem, -1.0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (plan.solver, plan.certified) == ("fast", pytest.approx(0.9, abs=1e-6))
    assert peak < 5000**2 * 8 / 10
    assert plan.x[100:-100, 0] == pytest.approx(-0.01 * 4.10748, rel=1e-4)
    assert_rollouts_agree(solve(problem.replace(horizon=700), -1.0), runs=10_000)


@pytest.mark.parametrize(
    ("kind", "method", "feedback"),
    [
        (smpc.OpenLoopController, "tree", "lqr"),
        (smpc.OpenLoopController, "boole", "optimal"),
        (smpc.TubeController, "boole", "lqr"),
    ],
)
def test_what_needs_dense_matrices_names_the_alternative(kind, method, feedback):
    with pytest.raises(smpc.InputError, match=r"horizon must be at most 3,999.*method='boole'"):
        kind(integrator(horizon=5000, y_max=0, feedback=feedback), method=method)


def test_a_long_mission_does_not_keep_every_planner(monkeypatch):
    monkeypatch.setattr("smpc.planning.planners._MOST_NUMBERS", 50_000)
    problem = integrator(horizon=40, y_max=0, feedback="lqr")
    mission = smpc.MissionController(problem, method="boole")
    predictions = []
    for _ in range(20):
        mission.step(-0.05)
        predictions.append(weakref.ref(mission.plan.details.prediction))
    gc.collect()
    assert sum(each() is not None for each in predictions) <= 3
