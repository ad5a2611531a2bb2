"""An error names the true cause, and its remedy works."""

import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, assert_rollouts_agree, integrator, solve


def test_a_varying_model_whose_measurement_holds_w_is_refused_and_making_w_a_state_works():
    arguments = {"horizon": 1, "R": 0.01, "confidence": 0.9, "sensor": smpc.Sensor(v_cov=1e-3)}
    varying = smpc.Model([[[0.9]], [[0.8]]], 1, 1, Dw=1, w_cov=0.04)
    with pytest.raises(smpc.InputError, match=r"varies in time.*make w a state"):
        smpc.Problem(varying, Q=1, y_max=1, **arguments)
    model = smpc.Model([[0.9, 1], [0, 0]], [1, 0], [1, 1], Bw=[0, 1], w_cov=0.04)
    problem = smpc.Problem(model, Q=[1, 0], y_max=1, feedback="lqr", **arguments)
    plan = solve(problem, [0, 0], x_ref=[5, 0])
    rate = assert_rollouts_agree(plan, x_ref=[5, 0]).safe.mean()
    assert rate == pytest.approx(0.9, abs=0.01)


def pinned(signal):
    model = smpc.Model(0.9, [[1, 1]], w_cov=0.01, inputs=["valve", "fan"])
    limits = {f"{signal}_min": [-np.inf, 0], f"{signal}_max": [np.inf, 0]}
    return smpc.Problem(model, horizon=4, Q=1, R=1, confidence=0.9, feedback="lqr", **limits)


@pytest.mark.parametrize("signal", ["u", "du"])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_pinned_input_under_feedback_is_blamed_on_the_gain(kind, signal):
    problem, words = pinned(signal), f"{signal}_max pin the input fan, but the gain"
    if issubclass(kind, smpc.RecedingHorizonController):
        with pytest.warns(smpc.InfeasibleWarning, match=words):
            kind(problem, method="boole").step(1)
    else:
        with pytest.raises(smpc.InfeasibleError, match=words):
            kind(problem, method="boole").step(1)
    remedied = kind(problem.replace(feedback=problem.gain * [[1], [0]]), method="boole")
    assert remedied.step(1)[1] == 0
    assert remedied.plan.status == "optimal"


def test_the_mission_saves_a_limit_at_any_price():
    """The second input barely moves the state, and the first noise has broken the old policy."""
    model = smpc.Model(1, np.array([1, 0.01]).reshape(2, 1, 1), w_cov=[[[0.01]], [[0]]])
    problem = smpc.Problem(model, horizon=2, Q=0, R=1, y_max=[np.inf, 0.2], confidence=0.9)
    mission, fixed = (
        kind(problem, method="boole") for kind in (smpc.MissionController, smpc.OpenLoopController)
    )
    for controller in (mission, fixed):
        controller.step(0)
    assert (mission.step(0.3)[0], fixed.step(0.3)[0]) == pytest.approx((-10, 0))


@pytest.mark.parametrize("kind", [smpc.MissionController, smpc.TubeController])
def test_a_run_whose_first_measurement_leaves_no_plan_is_counted(kind):
    sensor = smpc.Sensor(v_cov=0.01)
    problem = integrator(w_cov=0.01, horizon=3, y_max=1, u_min=-0.1, feedback=0.01, sensor=sensor)
    if kind is smpc.TubeController:
        problem = problem.replace(model=smpc.Model(0.5, 1, w_cov=0.01), y_max=0.6)
    controller = kind(problem.replace(x0_cov=0.015), method="boole")
    runs = smpc.simulate(controller, 0.85, runs=60, seed=0)
    unstarted = np.isnan(runs.u[:, 0, 0])
    assert 0 < runs.unstarted_runs == unstarted.sum() < 60
    assert not runs.safe[unstarted].any()
    assert runs.cost == pytest.approx(runs.costs[~unstarted].mean())
    assert f"{runs.unstarted_runs} runs had no first plan" in str(runs)
    assert np.isfinite(runs.plot()[0].lines[0].get_ydata()).all()


def test_a_rate_limit_is_hard_only_between_inputs_with_no_variance():
    """The last input has no variance, but the one before it has."""
    gain = np.array([0.5, 0.5, 0]).reshape(3, 1, 1)
    plan = solve(integrator(w_cov=0.01, horizon=3, feedback=gain, du_max=0.2), 0, x_ref=50)
    assert plan.u_std[2, 0] == 0
    assert plan.risks["du_max of u[0]"][0] == 0 < plan.risks["du_max of u[0]"][2]


def test_a_mission_that_the_noise_has_driven_off_is_not_called_out_of_reach():
    problem = integrator(horizon=3, Q=1, R=1, y_max=1, u_min=-0.1, u_max=0.1, confidence=0.9)
    mission = smpc.MissionController(problem, method="boole")
    mission.step(0)
    with pytest.warns(smpc.InfeasibleWarning, match="^the noise has taken the mission"):
        mission.step(2)
