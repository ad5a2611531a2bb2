import io
import sys

import numpy as np
import pytest
from scipy import special, stats

import smpc
from tests.support import CONTROLLERS, assert_not_below, integrator, kept_limits, one_in

DISTRIBUTIONS = {
    "student": lambda rng, shape: 0.01 * rng.standard_t(4, shape) / np.sqrt(2),
    "exponential": lambda rng, shape: 0.01 * (rng.exponential(size=shape) - 1),
    "mirrored": lambda rng, shape: 0.01 * (1 - rng.exponential(size=shape)),
    "uniform": lambda rng, shape: 0.01 * np.sqrt(3) * rng.uniform(-1, 1, shape),
}


@pytest.mark.parametrize("name", one_in(4, DISTRIBUTIONS))
def test_the_open_loop_lands_just_above_the_confidence(name):
    case, noise = (
        smpc.examples.mass_spring_damper(feedback="lqr", confidence=0.95),
        DISTRIBUTIONS[name],
    )
    controller = smpc.OpenLoopController(case.problem, method="tree")
    result = smpc.calibrate(controller, case.x0, runs=20_000, noise=noise, seed=0)
    plan, m, rng = result.controller.plan, case.problem.model, np.random.default_rng(1)
    x, safe = np.tile(case.x0, (200_000, 1)), True
    for t in range(20):
        u = plan.u[t] - (x - plan.x[t]) @ plan.gain.T
        x = x @ m.A.T + u @ m.B.T + noise(rng, (len(x), 1)) @ m.Bw.T
        safe &= (x[:, :2] <= 0).all(axis=1)
    assert 0.95 <= result.certified <= safe.mean() <= 0.965
    assert (controller.plan, plan.promise) == (None, "calibrated")
    assert f"planned for 0.9500 under {result.scale:.3g} times the noise" in repr(plan)
    assert "certified" not in repr(plan)


def one_row(confidence=0.8, **arguments):
    """Its input is the margin's negative, so its true rate is the noise's distribution there."""
    problem = integrator(w_cov=1, horizon=1, R=1e-3, y_max=0, confidence=confidence, **arguments)
    return smpc.OpenLoopController(problem, method="boole-uniform")


def skewed(rng, shape):
    return rng.exponential(size=shape) - 1


@pytest.mark.slow
def test_the_certificate_is_wrong_no_more_often_than_its_level_allows():
    wrong = below_confidence = 0
    for seed in range(200):
        result = smpc.calibrate(one_row(), 0, runs=200, noise=skewed, level=0.8, seed=seed)
        truth = stats.expon.cdf(1 - result.controller.plan.u.item())
        wrong += truth < result.certified
        below_confidence += truth < 0.8
    # It is wrong now and then, so the bound is not so loose that this test could not fail.
    assert below_confidence <= wrong
    assert 5 <= wrong <= 0.2 * 200


@pytest.mark.parametrize("deviation", [0.2, 3])
def test_the_scale_follows_the_true_noise_either_way(deviation):
    plant = smpc.Model(1, 1, w_cov=deviation**2)
    result = smpc.calibrate(one_row(), 0, runs=20_000, plant=plant, seed=0)
    assert deviation < result.scale < 1.1 * deviation
    assert result.controller.plan.u.item() == pytest.approx(
        -result.scale * special.ndtri(0.8), rel=1e-5
    )


@pytest.mark.parametrize("kind", CONTROLLERS[:4])
@pytest.mark.parametrize("method", ["boole", "tree"])
def test_a_scale_is_the_controller_for_larger_noise_sensor_included(kind, method):
    def problem(scale):
        sensor = None if method == "tree" else smpc.Sensor(v_cov=0.02 * scale**2)
        return integrator(w_cov=0.01 * scale**2, horizon=3, y_max=1, feedback=0.5, sensor=sensor)

    scaled, larger = kind(problem(1), method=method), kind(problem(1.7), method=method)
    scaled._rebuild(scaled._law.design._replace(noise_scale=1.7))
    for controller in (scaled, larger):
        controller.reset(0.5)
    for x in (0.5, 0.7, 0.4):
        assert scaled.step(x, x_ref=3) == pytest.approx(larger.step(x, x_ref=3), abs=1e-5)


def careless(kind=smpc.RecedingHorizonController):
    """It spends its whole risk on the next step, at every step."""
    limits = [smpc.Polytope(1, 0, steps=1), smpc.Polytope(1, 9, steps=[2, 3])]
    problem = integrator(w_cov=0.01, horizon=3, R=1e-3, polytopes=limits, confidence=0.8)
    return kind(problem, method="boole-uniform")


def test_each_window_of_an_endless_controller_is_certified():
    plant = smpc.Model(1, 1, w_cov=0.04)
    result = smpc.calibrate(careless(), 0, runs=300, steps=4, plant=plant, seed=0, x_ref=1)
    result.controller.step(0, x_ref=1)
    truth = special.ndtr(-result.controller.plan.y[1, 0] / 0.2) ** 3
    assert 0.8 <= result.certified <= truth < 0.95
    assert "each window of 3 steps in a run of 4" in str(result)


@pytest.mark.parametrize("kind", [smpc.MissionController, smpc.TubeController])
@pytest.mark.slow
def test_the_other_controllers_are_calibrated_under_correlated_noise(kind):
    problem = integrator(w_cov=0.01, horizon=2, R=1e-3, y_max=0, feedback=0.8, confidence=0.7)
    noise = smpc.Autoregressive(0.5, 0.03)
    result = smpc.calibrate(
        kind(problem, method="boole"), 0, runs=150, noise=noise, seed=0, x_ref=1
    )
    assert (type(result.controller), result.controller.problem) == (kind, problem)
    fresh = smpc.simulate(result.controller, 0, runs=500, noise=noise, seed=1, x_ref=1)
    assert_not_below(kept_limits(problem, fresh.u, fresh.y, {}).mean(), 500, result.certified)
    assert result.scale > 1.5


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_the_workers():
    one, two = (
        smpc.calibrate(careless(), 0, runs=64, seed=3, workers=workers, x_ref=1)
        for workers in (1, 2)
    )
    assert (one.scale, one.certified, one.simulation.cost) == (
        two.scale,
        two.certified,
        two.simulation.cost,
    )


def test_a_record_is_dealt_into_parts_that_share_no_window(monkeypatch):
    seen, values = [], smpc.simulation.disturbances.RecordWindows.values

    def spy(self, starts):
        seen.append(frozenset(starts))
        return values(self, starts)

    monkeypatch.setattr(smpc.simulation.disturbances.RecordWindows, "values", spy)
    controller = smpc.OpenLoopController(
        integrator(w_cov=1, horizon=2, y_max=0, confidence=0.7), method="tree"
    )
    record = smpc.Recorded(skewed(np.random.default_rng(0), 4000))
    result = smpc.calibrate(controller, 0, runs=500, noise=record, seed=0)
    parts = set(seen)
    assert len(parts) >= 2
    assert seen.count(seen[-1]) == 1
    assert np.diff(sorted(start for part in parts for start in part)).min() >= 2
    assert result.simulation.independent_runs == 500


def test_a_plan_that_the_controller_holds_lends_its_conditions():
    controller = one_row(du_max=9)
    controller.solve(0, y_max=2, x_ref=5, u_prev=1)
    held = smpc.calibrate(controller, 0, runs=500, seed=0)
    given = smpc.calibrate(one_row(du_max=9), 0, runs=500, seed=0, y_max=2, x_ref=5, u_prev=1)
    assert held.controller.plan.u == given.controller.plan.u > 0.5


def test_limits_that_are_never_at_risk_leave_the_scale_alone():
    assert smpc.calibrate(one_row(), -50, runs=100, seed=0, x_ref=-50).scale == 1


def test_a_model_that_is_infeasible_can_be_calibrated_for_a_milder_truth():
    result = smpc.calibrate(
        one_row(y_min=-1), 0, runs=2000, plant=smpc.Model(1, 1, w_cov=0.01), seed=0
    )
    assert result.scale < 0.1 < 0.8 <= result.certified


def test_when_no_scale_works_it_says_what_was_reached():
    with pytest.raises(smpc.InfeasibleError, match=r"safe in 0\.6\d+ of 5,000.*relax") as caught:
        smpc.calibrate(one_row(y_min=-4), 0, runs=5000, plant=smpc.Model(1, 1, w_cov=4.5), seed=0)
    assert 0.6 < caught.value.best_confidence < 2 * special.ndtr(2 / np.sqrt(4.5)) - 1


def test_it_says_how_many_runs_are_needed():
    with pytest.raises(smpc.InputError, match="runs must be at least 90"):
        smpc.calibrate(one_row(0.95), 0, runs=89)
    assert (
        smpc.calibrate(one_row(0.95), 0, runs=90, noise=DISTRIBUTIONS["uniform"], seed=0).certified
        >= 0.95
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": smpc.Recorded(np.zeros(150))}, "needs 200 windows.* 200 rows.*runs=75"),
        ({"noise": lambda rng, shape: np.sin(np.arange(200)).reshape(shape)}, "Recorded"),
        ({"noise": np.zeros(500)}, "Recorded"),
        ({"level": 99}, "level must lie"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(smpc.InputError, match=message):
        smpc.calibrate(one_row(), 0, runs=100, seed=0, **arguments)


def test_progress_shows_each_stage(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(
        "smpc.simulation.simulate.ProgressBar.update", lambda bar, runs: bar.refresh()
    )
    smpc.calibrate(one_row(), 0, runs=100, seed=0)
    assert all(word in stream.getvalue() for word in ("scale 1.000", "certifying", "/100"))
