"""One problem, stated or solved in two ways, gives one run: in safe steps and in the others.

Set SMPC_EXAMPLES and SMPC_SEED for more than the quick default.
"""

import os
import tempfile
import warnings
from functools import cache, partial
from typing import NamedTuple

import casadi
import numpy as np
import pytest

import smpc
from smpc.planning.plan import INFEASIBLE
from tests.support import one_in, restarted, transcribed

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")

STEPS = 8
WIDE = 6
COUNT = int(os.environ.get("SMPC_EXAMPLES", 60)) // 12
SEEDS = range(first := 1000 * int(os.environ.get("SMPC_SEED", 0)), first + COUNT)
KINDS = [smpc.RecedingHorizonController] * 3 + [smpc.AdaptiveController, smpc.TubeController]
#: The inputs agree to this fraction of their range.
TOLERANCE = 0.01


class Case(NamedTuple):
    kind: type
    method: str
    #: The arguments of the model and of the problem.
    model: dict
    problem: dict
    x_ref: np.ndarray
    w: np.ndarray

    def controller(self, model=None, solver="fast", **changes):
        problem = smpc.Problem(model or smpc.Model(**self.model), **self.problem | changes)
        return self.kind(problem, method=self.method, solver=solver)


def random_case(rng):
    """A plant that its reference presses on its limits, and that blows throw beyond them."""
    is_wide = rng.random() < 0.25
    nx = WIDE if is_wide else int(rng.integers(2, 5))
    nu = nx if is_wide else int(rng.integers(1, 3))
    A = rng.normal(size=(nx, nx))
    A *= rng.choice([0.7, 0.9, 0.98]) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(nx, nu))
    C = rng.normal(size=(2, nx))
    if is_wide:
        A = 0.9 * np.eye(nx) + 1e-3 * A
        B = np.diag(rng.uniform(0.5, 1.5, nx))
        C = np.eye(nx)
    model = {"A": A, "B": B, "C": C, "w_cov": 0.02**2}
    problem = {"horizon": int(rng.integers(3, 8)), "Q": 1, "R": 0.1, "confidence": 0.9}
    kind = KINDS[rng.integers(len(KINDS))]
    if kind is smpc.TubeController or rng.random() < 0.5:
        regulated = smpc.Problem(smpc.Model(**model), **problem | {"R": 3}, feedback="lqr")
        problem["feedback"] = regulated.gain
    y_max = rng.uniform(0.3, 0.6, len(C)) * np.linalg.norm(C, axis=1)
    problem |= {"y_max": y_max, "u_min": -0.3, "u_max": 0.3}
    if rng.random() < 0.5:
        problem["y_min"] = -y_max
    if rng.random() < 0.3:
        problem |= {"du_min": -0.2, "du_max": 0.2}
    w = rng.normal(0, 0.02, (STEPS, nx))
    w[2] += rng.choice([1, 2, 4]) * C[rng.integers(len(C))] / np.linalg.norm(C, axis=1).mean()
    method = str(rng.choice(["boole", "boole", "boole-uniform", "tree"]))
    x_ref = 0.5 * rng.normal(size=nx)
    if not is_wide:
        w[-2] += rng.choice([-2, 2]) * C[rng.integers(len(C))] / np.linalg.norm(C, axis=1).mean()
    return Case(kind, method, model, problem, x_ref, w)


def run(case, step):
    """The inputs of a plain loop, and which steps had no safe plan."""
    x, inputs, is_unsafe = np.zeros(len(case.x_ref)), [], []
    for w in case.w:
        u, status = step(x)
        x = case.model["A"] @ x + case.model["B"] @ u + w
        inputs.append(u)
        is_unsafe.append(status in INFEASIBLE)
    return np.array(inputs), is_unsafe


def run_of(case, controller):
    return run(case, lambda x: (controller.step(x, x_ref=case.x_ref), controller.plan.status))


@cache
def case_and_run(seed):
    rng = np.random.default_rng(seed)
    while True:
        case = random_case(rng)
        try:
            return case, run_of(case, case.controller())
        except smpc.InfeasibleError:
            assert case.kind is smpc.TubeController


def stage_wise(case):
    with transcribed(stage_wise=True):
        return run_of(case, case.controller())


def by_ipopt(case):
    return run_of(case, case.controller(solver="ipopt"))


def in_c(case, precision):
    with tempfile.TemporaryDirectory() as folder:
        export = smpc.export_c(
            case.controller(), folder, name="twin", precision=precision, x_ref=case.x_ref
        )
        return run_of(case, export.load())


def restarted_at_each_step(case):
    controllers = [case.controller()]

    def step(x):
        controllers.append(restarted(controllers[-1], case.controller()))
        return controllers[-1].step(x, x_ref=case.x_ref), controllers[-1].plan.status

    return run(case, step)


def with_a_polytope(case):
    polytope = smpc.Polytope(np.eye(len(case.model["C"])), case.problem["y_max"])
    return run_of(case, case.controller(y_max=None, polytopes=polytope))


def with_a_wall(case):
    edge, *others = case.problem["y_max"]
    corners = [[edge, -1e3], [edge, 1e3], [1e3, 1e3], [1e3, -1e3]]
    wall = smpc.Obstacle(corners, outputs=[0, 1], between_steps=False)
    return run_of(case, case.controller(y_max=[np.inf, *others], obstacles=[wall]))


def as_equations(case):
    A, B, C, w_cov = case.model.values()
    x, u = casadi.SX.sym("x", len(A)), casadi.SX.sym("u", B.shape[1])
    model = smpc.NonlinearModel(x, u, next_state=A @ x + B @ u, y=C @ x, w_cov=w_cov)
    return run_of(case, case.controller(model))


def in_other_units(case):
    """The inputs are in thousandths, the outputs in hundreds, and all about an operating point."""
    A, B, C, w_cov = case.model.values()
    model = smpc.Model(A, B / 1e3, C / 100, w_cov=w_cov, x_op=20, u_op=500, y_op=3, dt=3600)
    conversions = {
        "R": lambda weight: weight / 1e6,
        "feedback": lambda gain: 1e3 * gain,
        **dict.fromkeys(["y_min", "y_max"], lambda y: 3 + y / 100),
        **dict.fromkeys(["u_min", "u_max"], lambda u: 500 + 1e3 * u),
        **dict.fromkeys(["du_min", "du_max"], lambda du: 1e3 * du),
    }
    given = conversions.keys() & case.problem.keys()
    own = case.controller(model, **{name: conversions[name](case.problem[name]) for name in given})
    return run(
        case, lambda x: ((own.step(20 + x, x_ref=20 + case.x_ref) - 500) / 1e3, own.plan.status)
    )


def as_angles(case):
    """Each reading and each reference is off by some whole turns."""
    rng = np.random.default_rng(0)
    names = [f"x[{index}]" for index in range(len(case.x_ref))]
    own = case.controller(smpc.Model(**case.model, angles=dict.fromkeys(names, 100)))

    def step(x):
        turns = 100 * rng.integers(-2, 3, (2, len(x)))
        return own.step(x + turns[0], x_ref=case.x_ref + turns[1]), own.plan.status

    return run(case, step)


TWINS = {
    "stage-wise": stage_wise,
    "ipopt": by_ipopt,
    "C": partial(in_c, precision="double"),
    "C, single": partial(in_c, precision="single"),
    "restarted": restarted_at_each_step,
    "polytope": with_a_polytope,
    "wall": with_a_wall,
    "equations": as_equations,
    "angles": as_angles,
    "units": in_other_units,
}


def is_refused(case, twin):
    if case.kind is smpc.TubeController:
        return twin in ("wall", "equations")
    return twin.startswith("C") and case.method == "tree"


def assert_same(one, other):
    assert one[1] == other[1]
    np.testing.assert_allclose(one[0], other[0], rtol=0, atol=0.6 * TOLERANCE)


def before_any_hold(case):
    """The case up to the step at which its loop is found to run away."""
    controller, steps = case.controller(), []

    def step(x):
        with warnings.catch_warnings(record=True, action="always") as caught:
            u = controller.step(x, x_ref=case.x_ref)
        steps.append(any("runs away" in str(each.message) for each in caught))
        return u, controller.plan.status

    run(case, step)
    return case._replace(w=case.w[: [*steps, True].index(True)])


def excess(case, inputs):
    """How far some inputs leave the outputs beyond their limits."""
    A, B, C, _ = case.model.values()
    x, outputs = np.zeros(len(A)), []
    for u, w in zip(inputs, case.w, strict=True):
        x = A @ x + B @ u + w
        outputs.append(C @ x)
    return outputs - np.clip(outputs, case.problem.get("y_min"), case.problem["y_max"])


PAIRS = [(seed, twin) for seed in SEEDS for twin in TWINS]


@pytest.mark.parametrize(("seed", "twin"), PAIRS)
def test_a_twin_takes_the_same_steps(seed, twin):
    case, expected = case_and_run(seed)
    if (case.kind, twin) == (smpc.AdaptiveController, "wall"):
        # It judges a limit by its own errors, and all obstacles together by collisions.
        case = case._replace(kind=smpc.RecedingHorizonController)
        expected = run_of(case, case.controller())
    if twin in ("C", "C, single", "equations"):
        # These do not hold a loop that runs away.
        case = before_any_hold(case)
        expected = tuple(part[: len(case.w)] for part in expected)
    if is_refused(case, twin):
        with pytest.raises(smpc.InputError):
            TWINS[twin](case)
    elif twin == "C, single" and len(case.x_ref) == WIDE:
        # Its rounding is as large as what a far zone's input does for a limit that is given up.
        inputs, is_unsafe = TWINS[twin](case)
        assert is_unsafe == expected[1]
        np.testing.assert_allclose(excess(case, inputs), excess(case, expected[0]), atol=1e-3)
    else:
        assert_same(TWINS[twin](case), expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_weight_on_the_inputs_is_a_faint_one(seed):
    case, _ = case_and_run(seed)
    assert_same(run_of(case, case.controller(R=0)), run_of(case, case.controller(R=1e-7)))


@pytest.mark.parametrize("seed", sorted({*SEEDS, 69, 2067}))
def test_a_linear_cost_has_one_bill_on_every_solver(seed):
    case, _ = case_and_run(seed)
    prices = np.random.default_rng(seed).normal(
        size=(case.problem["horizon"], len(case.model["B"].T))
    )
    case = case._replace(kind=smpc.RecedingHorizonController, method="boole-uniform")
    plans = []
    for solver, is_stage_wise in (("fast", False), ("fast", True), ("ipopt", False)):
        with transcribed(is_stage_wise):
            controller = case.controller(
                solver=solver, Q=0, R=0, u_price=prices, fuel_weight=seed % 2
            )
            controller.step(case.w[2] * (seed % 3 == 0))
        plans.append(controller.plan)
    for plan in plans[1:]:
        assert plan.status == plans[0].status
        assert plan.cost == pytest.approx(plans[0].cost, abs=TOLERANCE)


@pytest.mark.parametrize("seed", SEEDS)
def test_simulate_is_a_users_own_loop(seed):
    case, (inputs, is_unsafe) = case_and_run(seed)
    runs = smpc.simulate(
        case.controller(), 0 * case.x_ref, runs=1, steps=STEPS, noise=smpc.Recorded([case.w]),
        x_ref=case.x_ref,
    )  # fmt: skip
    np.testing.assert_allclose(runs.u[0], inputs, rtol=0, atol=0.6 * TOLERANCE)
    assert runs.infeasible_steps == sum(is_unsafe)


def test_a_fifth_of_the_steps_have_no_safe_plan():
    assert np.mean([case_and_run(seed)[1][1] for seed in SEEDS]) >= 0.2


def test_the_c_books_a_step_without_any_confidence_as_python_does():
    case, expected = case_and_run(2005)
    assert any(expected[1])
    assert_same(in_c(case, "double"), expected)


@pytest.mark.parametrize("seed", [1016, 2010, 5127, 5318])
@pytest.mark.slow
def test_solvers_agree_on_far_zones_when_a_limit_is_given_up(seed):
    case, expected = case_and_run(seed)
    assert len(case.x_ref) == WIDE
    assert any(expected[1])
    assert_same(by_ipopt(case), expected)
    assert_same(stage_wise(case), expected)


@pytest.mark.parametrize("seed", one_in(2, [1028, 1044]))
def test_a_faint_weight_changes_no_hold_and_no_far_zones_input(seed):
    test_no_weight_on_the_inputs_is_a_faint_one(seed)


def test_the_c_in_single_precision_takes_no_rounding_for_a_miss():
    case, expected = case_and_run(3049)
    assert_same(in_c(case, "single"), expected)


@pytest.mark.parametrize("has_sensor", [False, True])
@pytest.mark.parametrize("delays", [{"u": 1}, None, {"w": 1}])
def test_equations_follow_another_input_as_their_matrices_do(delays, has_sensor):
    A, B, Bw = np.array([[0.9, 0.2], [0, 0.7]]), np.array([0, 1.0]), np.array([0.5, 1])
    x, u, w = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("w")
    noise = smpc.Autoregressive(0.7, 0.01, mean=0.05)
    shared = {"inputs": ["u"], "disturbances": ["w"], "delays": delays, "noise": noise}
    sensor = {"sensor": smpc.Sensor(v_cov=0.01), "x0_cov": 0.1} if has_sensor else {}

    def inputs(model):
        problem = smpc.Problem(model, horizon=5, Q=1, R=1, y_max=3, confidence=0.9, **sensor)
        controller = smpc.RecedingHorizonController(problem, method="boole")
        controller.reset([0, 0])
        for step, draws in enumerate(np.random.default_rng(0).normal(0, 0.1, (5, 3))):
            reading = draws[:1] if has_sensor else draws[:2]
            yield controller.step(reading, u_prev=draws[2], w_mean=0.1 * step)
            fresh = smpc.RecedingHorizonController(problem, method="boole")
            controller = restarted(controller, fresh)

    equations = smpc.NonlinearModel(x, u, w=w, next_state=A @ x + B * u + Bw * w, y=x[0], **shared)
    matrices = smpc.Model(A, B, [1, 0], Bw=Bw, **shared)
    np.testing.assert_allclose([*inputs(equations)], [*inputs(matrices)], atol=1e-8)
