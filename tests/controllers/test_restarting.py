"""`state_dict` and `load_state_dict`: restarts, retuning, and states that must be refused."""

import copy
import json
import subprocess
import sys

import casadi
import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import smpc
from tests.support import CONTROLLERS, TOLERANCE, restarted

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

OPEN_LOOP, RECEDING, MISSION, TUBE, ADAPTIVE = CONTROLLERS
A, B = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.3], [1]])
X0, SENSOR = np.array([-1.0, 0]), {"sensor": smpc.Sensor([1, 0], v_cov=1e-3), "x0_cov": 1e-3}


def linear(A=A, **arguments):
    noise = {} if "noise" in arguments else {"w_cov": 0.05**2}
    return smpc.Model(A, B, [1, 0], **noise | arguments)


def nonlinear(bend=0.1):
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
    following = A @ x + B @ u + bend * casadi.sin(x)
    return smpc.NonlinearModel(x, u, next_state=following, y=x[0], w_cov=0.05**2)


def pressed(model=None, **changes):
    arguments = {"horizon": 6, "Q": 1, "R": 0.1, "y_max": 0, "confidence": 0.9, "feedback": "lqr"}
    return smpc.Problem(model or linear(), **arguments | changes)


def started(kind, problem=None, steps=2, **options):
    controller = kind(problem or pressed(), **{"method": "boole"} | options)
    controller.reset(X0)
    for step in range(steps):
        x = X0 / (1 + step)
        controller.step(x[:1] if controller.problem.sensor else x)
    return controller


USES = {
    "plain": {},
    "tree": {"method": "tree"},
    "scenario": {"method": smpc.Scenario(level=0.99), "kinds": [OPEN_LOOP, RECEDING]},
    "hard limits": {"problem": {"feedback": None, "u_max": 0.6, "du_min": -0.3, "du_max": 0.3}},
    "optimal feedback": {"problem": {"feedback": "optimal", "u_max": 0.9}},
    "a sensor that loses samples": {"problem": SENSOR},
    "correlated noise": {"model": linear(noise=smpc.Autoregressive([0.5, 0.2], 1e-3, mean=0.01))},
    "feedthrough": {"model": linear(D=0.1, Dw=[0.5, 0])},
    "a time axis": {"model": linear(A * np.linspace(0.8, 1, 8)[:, None, None], x_op=[-1, 0])},
    "conditions": {"conditions": {"x_ref": 1, "w_mean": 0.02, "y_max": 0.1, "u_price": 0.1}},
    "each limit": {"problem": {"scope": "limit", "y_min": -3}, "kinds": [TUBE, ADAPTIVE]},
    "offset_free": {"problem": SENSOR | {"offset_free": True}, "kinds": [RECEDING, ADAPTIVE]},
    "nonlinear": {
        "model": nonlinear(),
        "problem": SENSOR,
        "kinds": [OPEN_LOOP, RECEDING, ADAPTIVE],
    },
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name, use in USES.items() for kind in use.get("kinds", CONTROLLERS)],
)
def test_a_controller_that_is_restarted_at_every_step_goes_on_as_if_never_stopped(name, kind):
    use, rng = USES[name], np.random.default_rng(0)
    problem, method = (
        pressed(use.get("model"), **use.get("problem", {})),
        use.get("method", "boole"),
    )
    running, stopped = (
        started(kind, problem, 0, method=method),
        started(kind, problem, 0, method=method),
    )
    x, applied = X0, None
    for step in range(6):
        stopped = restarted(stopped, kind(problem, method=method))
        assert repr(stopped) == repr(running)
        seen = x[:1] + (np.nan if step == 3 else 0.01) if problem.sensor else x
        u, same = (
            c.step(seen, u_prev=applied, **use.get("conditions", {})) for c in (running, stopped)
        )
        assert same == pytest.approx(u, abs=1e-4 if method == "tree" else 1e-9)
        assert stopped.estimate == pytest.approx(running.estimate, abs=1e-4)
        assert (stopped.plan.status, stopped.plan.promise) == (
            running.plan.status,
            running.plan.promise,
        )
        for member in ("level", "certified", "cost"):
            expected = getattr(running.plan, member)
            assert getattr(stopped.plan, member) == pytest.approx(expected, rel=1e-4)
        applied = u + 0.02 * (step == 1)
        x = A @ x + B @ applied + rng.normal(0, 0.1, 2)


@pytest.mark.slow
def test_another_process_goes_on_from_a_file(tmp_path):
    script = """
import json, pathlib, sys, smpc
problem = smpc.Problem(smpc.Model(1, 1, w_cov=0.01), horizon=4, Q=1, R=1, y_max=0, confidence=0.9)
controller, file = smpc.AdaptiveController(problem, method="boole"), pathlib.Path(sys.argv[1])
if file.exists():
    controller.load_state_dict(json.loads(file.read_text()))
controller.step(0.5)
file.write_text(json.dumps(controller.state_dict()))
print(controller.debt)
"""
    command = [sys.executable, "-c", script, tmp_path / "state.json"]
    assert [float(subprocess.check_output(command)) for _ in range(2)] == [0, 0.9 / 4]


@pytest.mark.parametrize("kind", [RECEDING, ADAPTIVE])
@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("is_built_on_the_new_one", [False, True])
def test_the_model_given_to_step_comes_along(kind, offset_free, is_built_on_the_new_one):
    first = linear(noise=smpc.Autoregressive(0.5, 1e-3))
    new = linear(
        A * np.linspace(1, 0.5, 8)[:, None, None], x_op=[0.3, 0], y_op=0.1,
        noise=smpc.Autoregressive(-0.3, [1e-3, 4e-3], mean=[0.1, 0]),
    )  # fmt: skip
    running = started(kind, pressed(first, offset_free=offset_free))
    running.step([-0.3, 0.1], model=new)
    problem = pressed(new if is_built_on_the_new_one else first, offset_free=offset_free)
    stopped = running
    for x in ([-0.2, 0.1], [-0.4, 0]):
        stopped = restarted(stopped, kind(problem, method="boole"))
        assert stopped.step(x) == pytest.approx(running.step(x), abs=1e-9)


def test_an_earlier_state_takes_back_a_new_model():
    controller = started(RECEDING)
    saved, expected = controller.state_dict(), copy.copy(controller).step([-0.3, 0])
    controller.step([-0.3, 0], model=linear(0.5 * A))
    controller.load_state_dict(saved)
    assert controller.step([-0.3, 0]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", [OPEN_LOOP, RECEDING, TUBE])
def test_a_calibration_comes_along(kind):
    controller = started(kind, steps=0)
    controller._rebuild(controller._law.design._replace(noise_scale=1.7))
    controller.step(X0)
    stopped = restarted(controller, started(kind, steps=0))
    assert stopped.step([-0.3, 0]) == pytest.approx(controller.step([-0.3, 0]), abs=1e-9)
    assert stopped.plan.promise == "calibrated"


def test_a_warning_that_was_given_is_not_given_again():
    controller = RECEDING(pressed(u_min=0, feedback=None), method="boole")
    with pytest.warns(smpc.InfeasibleWarning):
        controller.step([1, 0])
    stopped = restarted(controller, RECEDING(controller.problem, method="boole"))
    with np.testing.assert_no_warnings():
        stopped.step([1, 0])


def test_a_receding_horizon_takes_any_new_problem_and_keeps_its_estimate_and_last_input():
    old = started(RECEDING, pressed(**SENSOR))
    problem = pressed(**SENSOR, horizon=9, Q=5, rate_weight=1, y_min=-2, y_max=0.5, confidence=0.8)
    new, reference = restarted(old, RECEDING(problem, method="tree")), started(RECEDING, problem, 0)
    first, u = started(RECEDING, old.problem, 1).plan.u[0], old.plan.u[0]
    reference.step(-1)
    reference.step(-0.5, u_prev=first)
    assert new.step(-0.3) == pytest.approx(reference.step(-0.3, u_prev=u), abs=0.02)
    assert new.estimate == pytest.approx(reference.estimate)
    assert len(new.plan.u) == 9


def in_debt(problem):
    controller = started(ADAPTIVE, problem, 0)
    for x in np.random.default_rng(0).normal(-0.1, 0.2, (30, 2)):
        controller.step(x, u_prev=0)
    assert controller.debt > 2
    return controller


@pytest.mark.parametrize("D", [0, 0.1])
def test_an_adaptive_controller_keeps_its_record_under_other_weights_and_limits(D):
    old = in_debt(pressed(linear(D=D)))
    new = restarted(old, ADAPTIVE(old.problem.replace(Q=3, u_min=-9, y_max=0.2), method="tree"))
    assert (new.rate, new.debt) == (old.rate, old.debt)
    assert new.by_limit["y_max of y[0]"] == old.by_limit["y_max of y[0]"]
    # The step in progress is judged by the limit that it was planned for.
    assert new.step([0.1, 0]).shape == old.step([0.1, 0]).shape
    assert new.rate == old.rate


@pytest.mark.parametrize(
    ("changes", "pace"),
    [({"confidence": 0.99}, 0.15), ({"scope": "limit"}, 0.15), ({"y_min": -9}, 0.15), ({}, 0.05)],
)
def test_another_promise_starts_a_new_count_at_the_same_scale(changes, pace):
    old = in_debt(pressed())
    new = restarted(old, ADAPTIVE(pressed(**changes), method="boole", pace=pace))
    assert np.isnan(new.rate)
    assert (new.scale, pace * new.debt) == pytest.approx((old.scale, 0.15 * old.debt))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OPEN_LOOP, MISSION, TUBE])
def test_retuning_to_another_regulator_keeps_the_promise(kind):
    """The new weights have a gain near zero, for which the old margins are far too small."""
    problem = smpc.Problem(
        smpc.Model(0.98, 1, w_cov=1), horizon=4, Q=1, R=1e-3, y_max=0, confidence=0.8,
        feedback="lqr",
    )  # fmt: skip
    old, new = (
        kind(each, method="boole") for each in (problem, problem.replace(R=300, y_max=0.01))
    )
    old.step(0, x_ref=1e3)
    saved, first, safe = old.state_dict(), old.plan.u[0, 0], []
    for w in special.ndtri(qmc.Sobol(4, rng=0).random(256 if kind is MISSION else 1024)):
        new.load_state_dict(saved)
        states = [first + w[0]]
        for disturbance in w[1:]:
            states.append(0.98 * states[-1] + new.step(states[-1], x_ref=1e3).item() + disturbance)
        safe.append(max(states) <= 0.01)
    assert 0.8 - TOLERANCE <= np.mean(safe) <= 0.87


@pytest.mark.parametrize("kind", [MISSION, TUBE])
def test_new_weights_take_effect(kind):
    old = started(kind, pressed(y_max=5), steps=1)
    new = restarted(old, kind(pressed(y_max=5, R=100), method="boole"))
    assert abs(new.step([-0.9, 0])) < abs(old.step([-0.9, 0])) / 3


def test_a_tube_takes_a_tighter_limit_and_drops_another():
    old = started(TUBE, pressed(y_min=-9))
    new, x = restarted(old, TUBE(pressed(y_max=-0.5), method="boole")), np.array([-0.5, 0])
    for _ in range(20):
        x = A @ x + B @ new.step(x)
    assert new.plan.status == "optimal"
    assert x[0] < -0.55


def assert_refused(controller, saved, message):
    before = controller.state_dict()
    with pytest.raises(smpc.InputError, match=message):
        controller.load_state_dict(saved)
    assert controller.state_dict() == before


@pytest.mark.parametrize("kind", [OPEN_LOOP, MISSION, TUBE])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"confidence": 0.95}, "another confidence"),
        ({"horizon": 7}, "another horizon"),
        ({"feedback": None}, "another feedback"),
        ({"u_max": 5}, r"without u_max of u\[0\]"),
        ({"polytopes": smpc.Polytope(2, 1)}, r"without polytopes\[0\]"),
    ],
)
def test_a_change_that_would_break_the_promise_is_refused(kind, changes, message):
    problem = pressed(polytopes=smpc.Polytope(1, 1))
    saved = started(kind, problem).state_dict()
    assert_refused(started(kind, problem.replace(**changes), 1), saved, message)
    # Before the first step nothing is promised yet.
    restarted(started(kind, problem, 0), kind(problem.replace(**changes), method="boole")).step(X0)


@pytest.mark.parametrize("kind", [OPEN_LOOP, MISSION])
def test_a_tighter_limit_is_refused_within_a_horizon(kind):
    saved = started(kind).state_dict()
    assert_refused(started(kind, pressed(y_max=-0.01)), saved, r"a looser y_max of y\[0\]")


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (pressed(linear(0.999 * A)), "differs in its A"),
        (pressed(linear(w_cov=0.01)), "differs in its noise"),
        (pressed(linear(states=["level", "flow"])), "differs in its states"),
        (pressed(linear(dt=2)), "differs in its dt"),
        (pressed(smpc.Model(0.5, 1, w_cov=0.05**2)), "differs in its states"),
        (pressed(**SENSOR), "another sensor"),
    ],
)
def test_another_plant_is_refused(kind, problem, message):
    assert_refused(kind(problem, method="boole"), started(kind).state_dict(), message)


def test_a_nonlinear_plant_is_known_by_its_equations():
    controller = started(RECEDING, pressed(nonlinear()))
    saved = controller.state_dict()
    restarted(controller, started(RECEDING, pressed(nonlinear()), 0))
    for other in (nonlinear(0.11), linear()):
        assert_refused(started(RECEDING, pressed(other), 0), saved, "differs in its equations")
    controller.step(X0, model=nonlinear(0.11))
    fresh = started(RECEDING, pressed(nonlinear()), 0)
    assert_refused(fresh, controller.state_dict(), "build the controller on that model")


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        ({"w_cov": [1e6, 1e-12]}, {"w_cov": [1e6, 81e-12]}),
        ({"B": np.diag([1e4, 1e-6])}, {"B": np.diag([1e4, 5e-7])}),
    ],
)
def test_a_small_signal_beside_a_large_one_tells_two_plants_apart(saved, other):
    saved, other = (
        OPEN_LOOP(
            pressed(smpc.Model(**{"A": A, "B": B, "w_cov": 1} | each), feedback=None),
            method="boole",
        )
        for each in (saved, other)
    )
    assert_refused(other, saved.state_dict(), "another plant")


def test_a_plan_that_has_not_begun_tells_the_gain_of_a_nonlinear_plant():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    saved, other = (
        OPEN_LOOP(
            pressed(smpc.NonlinearModel(x, u, next_state=x + b * u, w_cov=0.01)), method="boole"
        )
        for b in (1, 0.5)
    )
    saved.solve(0)
    assert_refused(other, saved.state_dict(), "differs in its equations")


def test_the_rounding_of_another_machine_is_the_same_plant():
    restarted(started(TUBE), TUBE(pressed(linear(A * (1 + 1e-13) + 1e-17)), method="boole")).step(
        X0
    )


@pytest.mark.parametrize("kind", CONTROLLERS[1:])
def test_another_kind_of_controller_is_refused(kind):
    other = CONTROLLERS[CONTROLLERS.index(kind) - 1]
    assert_refused(started(kind), started(other).state_dict(), f"load it into {other.__name__}")


def damaged_copies(value):
    """Yield the value with each of its parts changed, or left out."""
    if not isinstance(value, dict | list):
        yield from (other for other in (None, "text", 1.5, float("nan"), [[]]) if other != value)
        return
    for key in value if isinstance(value, dict) else range(min(len(value), 1)):
        shorter = copy.copy(value)
        del shorter[key]
        yield shorter
        for part in damaged_copies(value[key]):
            changed = copy.copy(value)
            changed[key] = part
            yield changed


@pytest.mark.parametrize("kind", [MISSION, ADAPTIVE])
def test_any_damage_is_refused(kind):
    controller = started(kind)
    saved = controller.state_dict()
    for damaged in damaged_copies(saved):
        with pytest.raises(smpc.InputError, match="saved"):
            controller.load_state_dict(damaged)
    assert controller.state_dict() == saved


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved | {"version": saved["version"] + 1}, "upgrade smpc"),
        (json.dumps, r"json.loads\(text\)"),
        (lambda saved: None, "the whole dict"),
        (lambda saved: saved["content"], "the whole dict"),
    ],
)
def test_what_is_no_saved_state_of_this_version_is_refused(change, message):
    controller = started(TUBE)
    assert_refused(controller, change(controller.state_dict()), message)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_store_may_reorder_keys_change_the_type_of_numbers_and_add_a_note(kind):
    controller = started(kind)
    text = json.dumps(controller.state_dict() | {"saved_at": "noon"}, sort_keys=True)
    for options in ({"parse_int": float}, {"parse_float": as_whole_if_it_is}):
        stopped = started(kind, steps=0)
        stopped.load_state_dict(json.loads(text, **options))
        assert stopped.step(X0) == pytest.approx(copy.copy(controller).step(X0), abs=1e-9)


def as_whole_if_it_is(text):
    return int(float(text)) if float(text).is_integer() else float(text)


def test_the_block_of_a_retuned_controller_starts_where_it_stopped():
    for kind in CONTROLLERS:
        stopped = restarted(started(kind), kind(pressed(R=1), method="boole"))
        block = stopped.to_iosystem()
        after = block.dynamics(0, np.zeros(block.nstates), X0)
        block.dynamics(0, np.zeros(block.nstates), X0 / 2)
        stopped.step(X0)
        assert block.output(0, after, X0) == pytest.approx(stopped.step(X0), abs=1e-3)
