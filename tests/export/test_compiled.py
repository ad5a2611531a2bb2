"""The C, through `load`: its inputs, its certificates and its promises."""

import copy
import pickle

import casadi
import numpy as np
import pytest
from scipy import stats

import smpc
from tests.export.lockstep import trial
from tests.support import assert_not_below, integrator, one_in

PRECISIONS = ["double", "single"]


@pytest.fixture
def loaded(tmp_path):
    def load(problem, kind=smpc.RecedingHorizonController, method="boole", **options):
        return smpc.export_c(kind(problem, method=method), tmp_path, name="it", **options).load()

    return load


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("seed", [*one_in(2, range(12)), *one_in(100, range(40, 100))])
def test_on_a_random_problem_it_gives_pythons_inputs_and_true_certificates(
    seed, precision, tmp_path
):
    _, counts, difference = trial(seed, precision, tmp_path)
    assert counts["feasible"]
    assert not counts.keys() & {"false certificate", "hard limit broken", "missed"}
    assert difference <= 1e-3


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("confidence", [0.9, 1 - 1e-9])
def test_one_step_has_the_closed_form(confidence, precision, loaded):
    problem = integrator(horizon=1, R=1e-3, y_max=0, confidence=confidence)
    compiled = loaded(problem, precision=precision, x0=-0.25)
    u = compiled.step(-0.25, x_ref=1).item()
    true_risk = stats.norm.sf((0.25 - u) / 0.01)
    assert 0.998 * (1 - confidence) < true_risk <= 1 - compiled.plan.certified + 2e-16
    assert compiled.plan.certified >= confidence


def test_far_from_zero_single_precision_warns_and_stays_true(loaded):
    model = smpc.Model(0.9, 1, w_cov=0.001**2, x_op=300, u_op=0)
    problem = smpc.Problem(model, horizon=1, Q=1, R=1e-3, y_max=300.1, confidence=0.9)
    with pytest.warns(UserWarning, match="rounding may move a limit"):
        compiled = loaded(problem, precision="single")
    for x in np.linspace(299.9, 300.1, 200):
        y = 300 + 0.9 * (x - 300) + compiled.step(x, x_ref=301).item()
        assert stats.norm.sf((300.1 - y) / 0.001) <= 1 - compiled.plan.certified <= 0.1


@pytest.mark.parametrize("precision", one_in(2, PRECISIONS))
def test_the_tube_keeps_a_promise_that_is_nearly_tight(precision, loaded):
    problem = integrator(horizon=2, R=1e-4, y_max=0, feedback="lqr")
    compiled = loaded(problem, smpc.TubeController, "tree", precision=precision, x0=-1, x_ref=1)
    runs = smpc.simulate(compiled, -1, runs=100, steps=402, seed=0)
    windows = (runs.y[:, 3:, 0] <= 0).reshape(-1, 2).all(axis=1)
    assert_not_below(windows.mean(), len(windows), 0.9)
    assert windows.mean() < 0.91
    assert runs.infeasible_steps == 0


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
@pytest.mark.parametrize("precision", one_in(2, PRECISIONS))
def test_the_adaptive_controller_holds_the_rate_on_a_wrong_model(precision, loaded):
    problem = integrator(horizon=5, R=0.1, y_max=0, feedback=1)
    compiled, x, states = loaded(problem, smpc.AdaptiveController, precision=precision), -1.0, []
    for w in 0.03 * np.random.default_rng(0).standard_t(4, 20_000):
        x = x + compiled.step(x).item() + w
        states.append(x)
    windows = np.lib.stride_tricks.sliding_window_view(np.array(states) <= 0, 5).all(axis=1)
    assert windows.mean() == pytest.approx(0.9, abs=0.003)
    assert compiled.rate == pytest.approx(windows.mean(), abs=1e-3)


def test_reported_violations_count_as_in_python(loaded):
    problem = integrator(horizon=3, y_max=0.1, y_min=-0.1, scope="limit")
    python = smpc.AdaptiveController(problem, method="boole")
    compiled = loaded(problem, smpc.AdaptiveController)
    for said in [None, {"y_max": True}, False, {"y_min": True}, None]:
        expected = python.step(0.01, x_ref=1, violated=said)
        assert compiled.step(0.01, x_ref=1, violated=said) == pytest.approx(expected, abs=1e-6)
        assert compiled.scale == pytest.approx(python.scale)
    assert compiled.rate == python.rate == 0.75


@pytest.mark.parametrize("precision", PRECISIONS)
def test_with_no_safe_plan_it_applies_pythons_safest(precision, loaded):
    problem = integrator(horizon=3, y_max=0, y_min=-0.2, u_min=-0.01, u_max=0.01, confidence=0.99)
    compiled = loaded(problem, precision=precision, x0=-0.1)
    safest = smpc.OpenLoopController(problem, method="boole").safest(0.0)
    with pytest.warns(smpc.InfeasibleWarning, match="'safest'"):
        u = compiled.step(0.0)
    assert u == pytest.approx(safest.u[0], abs=1e-6)
    assert compiled.plan.certified == pytest.approx(safest.certified, abs=1e-4)
    assert -0.01 <= compiled.step(5.0).item() < -0.00999
    assert (compiled.plan.status, compiled.plan.certified) == ("safest", 0)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_in_a_conflict_the_rate_gives_way(loaded):
    compiled = loaded(integrator(y_max=9, u_min=-1, u_max=1, du_min=-0.1, du_max=0.1))
    assert compiled.step(0.0, u_prev=3).item() == 1
    assert compiled.plan.status == "conflict"
    compiled.step(0.0)
    assert compiled.plan.status == "optimal"


@pytest.mark.parametrize("precision", PRECISIONS)
def test_without_noise_and_with_a_pinned_input(precision, loaded):
    model = smpc.Model(0.9, [[1, 0.5]], w_cov=0)
    problem = smpc.Problem(
        model, horizon=6, Q=1, R=0.1, y_max=1, u_min=[-1, 0.1], u_max=[0.4, 0.1], confidence=0.9
    )
    compiled, python = (
        loaded(problem, precision=precision),
        smpc.RecedingHorizonController(problem, method="boole"),
    )
    x = np.zeros(1)
    for _ in range(8):
        u = compiled.step(x, x_ref=2)
        assert u == pytest.approx(python.step(x, x_ref=2), abs=1e-4)
        x = model.A @ x + model.B @ u
        assert (x <= 1, compiled.plan.certified) == (True, 1)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_a_tube_recovers_from_a_limit_that_it_cannot_keep(loaded):
    problem = integrator(horizon=4, y_max=1, u_min=-0.2, u_max=0.2, feedback="lqr")
    compiled, x, statuses = loaded(problem, smpc.TubeController), np.zeros(1), []
    for _ in range(12):
        u = compiled.step(x, y_max=-1)
        x = x + u
        statuses.append(compiled.plan.status)
        assert -0.2 <= u.item() <= 0.2
    assert statuses[0] == "safest"
    assert statuses[-4:] == ["optimal"] * 4
    assert x < -1


def test_a_calibrated_controller_keeps_its_scale(tmp_path):
    controller = smpc.RecedingHorizonController(integrator(horizon=2, y_max=0), method="boole")
    controller._rebuild(controller._law.design._replace(noise_scale=2.0))
    compiled = smpc.export_c(controller, tmp_path, name="it").load()
    assert compiled.step(-0.1, x_ref=1) == pytest.approx(controller.step(-0.1, x_ref=1), abs=1e-6)
    with pytest.raises(smpc.InputError, match="calibrate the Python one"):
        smpc.calibrate(compiled, -1, runs=100)


def test_a_filter_that_has_yet_to_settle(loaded):
    problem = integrator(y_max=0, feedback="lqr", sensor=smpc.Sensor(v_cov=1e-3), x0_cov=0.1)
    compiled, python = (
        loaded(problem, x0=-1),
        smpc.RecedingHorizonController(problem, method="boole"),
    )
    python.reset(-1)
    for seen in np.linspace(-1, -0.1, 8):
        assert compiled.step(seen, x_ref=1) == pytest.approx(python.step(seen, x_ref=1), abs=1e-4)
        assert compiled.estimate == pytest.approx(python.estimate, abs=1e-4)


def test_simulate_gives_pythons_runs_also_on_workers(loaded):
    example = smpc.examples.building(feedback="lqr")
    python, conditions = smpc.TubeController(example.problem, method="tree"), example.conditions()
    compiled = loaded(example.problem, smpc.TubeController, "tree", x0=example.x0, **conditions)
    expected = smpc.simulate(python, example.x0, runs=4, seed=0, **conditions)
    runs = smpc.simulate(compiled, example.x0, runs=4, seed=0, **conditions)
    assert runs.u == pytest.approx(expected.u, abs=1e-3 * np.ptp(expected.u))
    again = pickle.loads(pickle.dumps(compiled))
    assert np.array_equal(smpc.simulate(again, example.x0, runs=4, seed=0, **conditions).u, runs.u)


def test_a_copy_goes_on_alone_and_bad_input_changes_nothing(loaded):
    compiled = loaded(integrator(y_max=1, rate_weight=5))
    compiled.step(-1.0)
    twin = copy.copy(compiled)
    for x, keywords, message in [
        (np.array([np.nan]), {}, "finite"),
        (np.zeros(2), {}, "x must"),
        (0.0, {"y_min": -1}, "no such limit"),
        (0.0, {"xref": 1}, "x_ref"),
        (0.0, {"w_prev": 0}, "w_mean"),
        (0.0, {"y_peak_price": 1}, "peak"),
        (np.array([np.inf]), {"u_prev": 7}, "finite"),
    ]:
        with pytest.raises(smpc.InputError, match=message):
            compiled.step(x, **keywords)
    first = compiled.step(-0.5)
    assert compiled.step(-0.5) != first
    assert twin.step(-0.5) == first


X, U = casadi.SX.sym("x"), casadi.SX.sym("u")
PLANE = smpc.Model(0.5, 1, [1, 2], w_cov=1e-4)


@pytest.mark.parametrize(
    ("what", "changes", "options"),
    [
        ("MissionController", {}, {"kind": smpc.MissionController}),
        ("OpenLoopController", {}, {"kind": smpc.OpenLoopController}),
        ("method 'tree'", {}, {"method": "tree"}),
        ("scope='step'", {"scope": "step", "y_min": -1}, {}),
        ("feedback='optimal'", {"feedback": "optimal"}, {}),
        ("Nonlinear", {"model": smpc.NonlinearModel(X, U, next_state=X + U, w_cov=1e-4)}, {}),
        ("time axis", {"R": np.arange(1, 11)[:, None, None]}, {}),
        ("offset_free", {"offset_free": True}, {}),
        ("fuel_weight", {"fuel_weight": 1}, {}),
        ("terminal_mean", {"terminal_mean": 0}, {}),
        ("polytope on the inputs", {"polytopes": smpc.Polytope(1, 1, on="u")}, {}),
        ("y_soft_max", {"y_soft_max": 0, "y_soft_price": 1}, {}),
        ("obstacles", {"model": PLANE, "obstacles": smpc.Obstacle.ball([1, 0], 0.1)}, {}),
        ("strictly convex", {"Q": 0, "R": 0}, {}),
        ("strictly convex", {"Q": 0, "R": 0, "feedback": 0.5}, {"kind": smpc.TubeController}),
        ("free inputs", {"horizon": 500}, {}),
        ("w_prev", {}, {"w_prev": 0}),
    ],
)
def test_what_it_cannot_export_is_refused_with_an_alternative(what, changes, options, loaded):
    problem = integrator(y_max=1).replace(**changes)
    with pytest.raises(smpc.InputError, match=rf"export_c cannot take .*{what}.*\. Use "):
        loaded(problem, **options)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
@pytest.mark.parametrize(
    ("kind", "more", "is_void"),
    [
        (smpc.TubeController, {}, True),
        (smpc.RecedingHorizonController, {"sensor": smpc.Sensor(v_cov=1e-4)}, True),
        (smpc.RecedingHorizonController, {"model": smpc.Model(1, 1, w_cov=1e-4, delays=2)}, False),
    ],
)
def test_after_a_skipped_period_it_certifies_only_what_is_true(kind, more, is_void, loaded):
    problem = integrator(horizon=6, y_max=0, u_max=0.2, feedback="lqr").replace(**more)
    compiled, dynamics = loaded(problem, kind, x0=-1.5, u_prev=0, x_ref=1), problem.model.plant
    x, statuses = dynamics.state_after(np.array([-1.5]), np.zeros(1), np.zeros(1)), []
    for step in range(60):
        if step == 3:
            compiled.skip()
        else:
            u = compiled.step(x[:1], u_prev=None if step else 0)
            statuses.append(compiled.plan.status)
            assert compiled.estimate == pytest.approx(x[:1])
        x = dynamics.next_states(0, x, u, np.zeros(1))
        assert x[0] < 0
    assert statuses[3] == ("recovering" if is_void else "optimal")
    assert statuses[-1] == "optimal"


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
def test_a_saturating_tube_reports_a_rate_that_has_given_way(tmp_path):
    problem = integrator(y_max=9, u_max=5, du_min=-0.5, feedback="lqr")
    tube = smpc.TubeController(problem, saturate=True)
    compiled = smpc.export_c(tube, tmp_path, name="it").load()
    compiled.step(0.0)
    last = compiled.step(-2.0).item()
    assert compiled.step(-2.0, u_max=last - 0.6).item() == pytest.approx(last - 0.6)
    assert (compiled.plan.status, compiled.plan.certified) == ("conflict", 0)
