"""Every window of a receding horizon keeps the confidence, by the risk that its steps spend."""

import os

import control
import numpy as np
import pytest
from scipy.stats import norm

import smpc
from smpc.cli import main
from tests.spending import SAFE, run, runs, windows
from tests.support import assert_not_below, integrator, one_in, quick, restarted

Receding = smpc.RecedingHorizonController
pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")


def early(problem, towards=1.0):
    """A reference that pulls the first steps of each plan over the limit, and the rest away."""
    signs = np.where(np.arange(problem.horizon) < problem.model.nx, 1.0, -1.0)[:, None]
    return lambda step: {"x_ref": signs * towards * np.ones(problem.model.nx)}


def example(name):
    case = smpc.examples.EXAMPLES[name](feedback="lqr", confidence=0.8)
    return case.problem, case.x0


def dip():
    y_max = np.where(np.isin(np.arange(1, 31), range(11, 15)), -1, np.inf)
    model = smpc.Model(0.9, 1, w_cov=0.1**2)
    return smpc.Problem(model, horizon=10, Q=1, R=0.1, y_max=y_max, confidence=0.9, feedback="lqr")


def late_integrator(**arguments):
    """An integrator whose input takes two more steps, held in states."""
    model = smpc.Model(
        [[1, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1], [1, 0, 0], Bw=[1, 0, 0], w_cov=0.01
    )
    defaults = {"horizon": 6, "Q": [1, 0, 0], "R": 0.1, "y_max": 0, "confidence": 0.9}
    return smpc.Problem(model, feedback="lqr", **defaults | arguments)


def one_late_input(**arguments):
    """Two outputs, of which the second answers its input two steps later."""
    A = [[0.8, 0, 0, 0], [0, 0.5, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    model = smpc.Model(A, np.eye(4)[:, [0, 3]], np.eye(2, 4), Bw=np.eye(4, 2), w_cov=0.01)
    defaults = {"horizon": 6, "Q": [1, 1, 0, 0], "R": 0.01, "y_max": 0, "confidence": 0.8}
    return smpc.Problem(model, **defaults | arguments)


def behind_a_sensor():
    sensor = smpc.Sensor([[1]], v_cov=0.003)
    return integrator(0.01, horizon=5, R=0.01, y_max=0, confidence=0.8, sensor=sensor, x0_cov=0.01)


@pytest.mark.parametrize(
    ("case", "method", "steps", "textbook_spends", "extra_cost"),
    [
        (example("afti-f16"), "boole", 10, 4.08, 0.018),
        (example("afti-f16"), "tree", 10, 4.09, 0.018),
        (example("mass-spring-damper"), "boole", 20, 0.25, 0.0),
        ((dip(), 0), "boole", 20, 2.06, 0.049),
    ],
)
@pytest.mark.slow
def test_what_the_worst_window_spends_and_what_that_costs(
    case, method, steps, textbook_spends, extra_cost
):
    problem, x0 = case
    textbook, carried = (
        runs(Receding(problem, method=method, carry_risk=carries), x0, steps, 60)
        for carries in (False, True)
    )
    risk = 1 - problem.confidence
    spent = windows(textbook.risks, problem.horizon).mean(axis=0).max() / risk
    assert spent == pytest.approx(textbook_spends, rel=0.2)
    assert windows(carried.risks, problem.horizon).max() <= risk
    assert carried.cost.mean() / textbook.cost.mean() == pytest.approx(1 + extra_cost, abs=0.01)


def test_a_dead_time_in_the_long_run():
    problem = late_integrator()
    textbook, carried = (
        runs(Receding(problem, method="boole", carry_risk=carries), [-1, 0, 0], 400, 2)
        for carries in (False, True)
    )
    assert windows(textbook.risks, 6).mean() > 0.125
    assert 0.09 < windows(carried.risks, 6).mean() < windows(carried.risks, 6).max() <= 0.1


def random_problem(rng):
    """Outputs whose inputs take from none to two further steps, and limits that change."""
    nu, horizon = rng.integers(1, 3), int(rng.integers(4, 9))
    lags = rng.integers(0, 3, nu)
    nx = nu + lags.sum()
    A, B = np.zeros((nx, nx)), np.zeros((nx, nu))
    A[:nu, :nu] = np.diag(rng.uniform(0, 1, nu))
    chains = np.split(np.arange(nu, nx), lags.cumsum()[:-1])
    for index, chain in enumerate(chains):
        places = [index, *chain]
        A[places[:-1], places[1:]] = 1
        B[places[-1], index] = 1
    model = smpc.Model(A, B, np.eye(nu, nx), Bw=np.eye(nx, nu), w_cov=rng.uniform(0.003, 0.02, nu))
    optional = {
        "y_min": -rng.uniform(1.5, 3),
        "y_max": np.where(rng.random((40, nu)) < 0.4, 0.0, 2.0),
        "u_max": 1.5,
        "control_horizon": 2,
        "feedback": rng.choice(["lqr", "optimal"]).item(),
        "scope": "step",
    }
    arguments = {name: value for name, value in optional.items() if rng.random() < 0.3}
    if rng.random() < 0.3:
        arguments |= {"sensor": smpc.Sensor(np.eye(nx), v_cov=0.002), "x0_cov": 0.001}
    defaults = {"Q": np.eye(nx)[:nu].sum(axis=0), "R": 0.01, "y_max": 0}
    confidence = rng.choice([0.6, 0.9, 0.99])
    return smpc.Problem(model, horizon=horizon, confidence=confidence, **defaults | arguments)


def assert_no_window_is_overspent(controller, rng, by_scenarios=False, **options):
    problem = controller.problem
    x0 = -problem.model.C.sum(axis=0)
    spent = run(controller, x0, 24, rng, early(problem), **options)
    length = problem.horizon if problem.scope == "horizon" else 1
    assert windows(spent.risks, length).max() <= (1 - problem.confidence) * (1 + 1e-9)
    # The worst of the scenarios may not fit between the limits, which says nothing of the ledger.
    if not by_scenarios:
        assert np.isin(spent.statuses, SAFE).mean() > 0.5 or spent.statuses[1] not in SAFE


SEEDS = range(int(os.environ.get("SMPC_EXAMPLES", 40)))


@pytest.mark.parametrize("seed", one_in(2, SEEDS))
def test_no_window_is_overspent_on_any_run(seed):
    rng = np.random.default_rng([seed, int(os.environ.get("SMPC_SEED", 0))])
    problem = random_problem(rng)
    methods = ["boole", "boole-uniform"]
    if problem.scope == "horizon":
        methods += ["boole", "tree", "tree", "spectral", "scenario"]
    method = rng.choice(methods).item()

    def restart(controller):
        return restarted(controller, Receding(problem, method=method))

    options = {"after_step": restart} if seed % 3 == 0 else {}
    controller = Receding(problem, method=method)
    assert_no_window_is_overspent(controller, rng, method == "scenario", **options)


@pytest.mark.parametrize("seed", one_in(6, range(18)))
def test_nor_in_the_c(seed, tmp_path):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng).replace(y_max=0, feedback="lqr")
    method = "boole" if problem.scope == "horizon" else "boole-uniform"
    export = smpc.export_c(
        Receding(problem, method=method), tmp_path, name="loop", x0=-problem.model.C.sum(axis=0),
        precision="single" if seed % 2 else "double",
    )  # fmt: skip
    assert_no_window_is_overspent(export.load(), rng)


@pytest.mark.parametrize("method", ["exact", "cantelli", "ellipsoid"])
def test_nor_by_the_other_methods(method):
    problem = integrator(0.01, horizon=4, R=0.01, y_max=0, confidence=0.8)
    controller = Receding(problem, method=quick(method))
    spent = run(controller, -1, 6, np.random.default_rng(0), early(problem))
    risks = 1 / (1 + norm.isf(spent.risks) ** 2) if method == "cantelli" else spent.risks
    assert windows(risks, 4).max() <= 0.2
    assert set(spent.statuses) == {"optimal"}


@pytest.mark.parametrize("how", one_in(2, ["python", "restarted", "c"]))
@pytest.mark.parametrize(
    "problem", one_in(2, [behind_a_sensor(), one_late_input()]), ids=["sensor", "late"]
)
def test_the_measured_rate_is_nearly_the_confidence(problem, how, tmp_path):
    controller, fresh = (Receding(problem, method="boole") for _ in range(2))
    x0, options = -problem.model.C.sum(axis=0), {}
    if how == "c":
        controller = smpc.export_c(controller, tmp_path, name="loop", x0=x0).load()
    elif how == "restarted":
        options["after_step"] = lambda running: restarted(running, fresh)
    steps = 4000 if how == "c" else 1200
    measured = run(controller, x0, steps, np.random.default_rng(0), early(problem), **options)
    assert 0.17 < windows(measured.risks, problem.horizon).mean() <= 0.2
    rate = (windows(~measured.held, problem.horizon) == 0).mean()
    assert_not_below(rate, steps // problem.horizon, 0.8)
    assert rate < 0.9


def passing(kind, **options):
    """Fly along a wall that the reference lies in, and return what each window spends."""
    B = np.array([[0.5, 0], [0, 0.5], [1, 0], [0, 1]]) * (
        [[0], [0], [1], [1]] if kind == "late" else 1
    )
    model = smpc.Model(np.eye(4) + np.eye(4, k=2), B, np.eye(2, 4), Bw=np.eye(4)[:, 1], w_cov=0.01)
    wall = smpc.Obstacle([[3.5, 0], [12.5, 0], [12.5, 50], [3.5, 50]])
    problem = smpc.Problem(
        model, horizon=5, Q=[0, 1, 100, 0], R=0.01, obstacles=wall, confidence=0.8
    )
    controller, fresh = (Receding(problem, method="boole", **options) for _ in range(2))
    rng, risks = np.random.default_rng(0), np.zeros((12, 16))
    x_ref = np.outer([1, 1, -1, -1, -1], [0, 1, 0, 0]) + np.array([0, 0, 1, 0])
    for by_step in risks:
        x = np.array([2.0, -1, 1, 0])
        controller.reset()
        for step in range(len(by_step)):
            u = controller.step(
                x, x_ref=x_ref * [1, 1 if x[0] > 4 else 0, 1, 1] - [0, x[0] < 4, 0, 0]
            )
            x = mean = model.A @ x + model.B @ u
            deviation = 0.1
            if kind == "late":
                mean, deviation = model.A @ x, 0.1 * 2**0.5
            is_counted = 3.5 < mean[0] < 12.5 and controller.plan.status in SAFE
            by_step[step] = norm.sf(-mean[1] / deviation) * is_counted
            x = x + rng.normal(0, 0.1) * model.Bw[:, 0]
            controller = restarted(controller, fresh)
    return windows(risks, 5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["prompt", "late"])
def test_passing_an_obstacle(kind):
    assert passing(kind, carry_risk=False).mean(axis=0).max() > 0.3
    spent = passing(kind)
    assert spent.max() <= 0.2
    assert spent.mean(axis=0).max() > 0.13


@pytest.mark.slow
def test_an_uncertain_obstacle_is_passed_without_a_false_alarm():
    model = smpc.Model(np.eye(2), np.eye(2), w_cov=0.05**2)
    problem = smpc.Problem(model, horizon=6, Q=1, R=1, u_min=-0.4, u_max=0.4, confidence=0.9)
    ball = smpc.Obstacle.ball([2, 0.1], 1, path_cov=0.05**2)
    simulation = smpc.simulate(
        Receding(problem.replace(obstacles=ball), method="boole"),
        [0, 0],
        runs=30,
        steps=14,
        seed=0,
        x_ref=[4, 0],
    )
    assert simulation.infeasible_steps <= 8
    assert simulation.x[:, -1, 0].min() > 3.3


def test_a_loop_that_is_safe_enough_keeps_its_inputs():
    problem, x0 = example("mass-spring-damper")
    textbook, carried = (
        smpc.simulate(Receding(problem, method="boole", carry_risk=carries), x0, runs=3, seed=0).u
        for carries in (False, True)
    )
    np.testing.assert_allclose(carried, textbook, atol=0.01 * np.abs(textbook).max())


def test_a_limit_that_is_tightened_within_the_dead_time_is_paid_for_again():
    def risk_left(y_max):
        controller = Receding(late_integrator(), method="boole")
        controller.step([-1, 0, 0], x_ref=[-1, 0, 0])
        controller.step([-1, 0, 0], x_ref=[-1, 0, 0], y_max=[y_max, 0, 0, 0, 0, 0])
        return float(str(controller).split("risk left: ")[1].split()[0])

    assert risk_left(0) == pytest.approx(0.1, abs=1e-3)
    assert risk_left(-0.8) == pytest.approx(0.1 - norm.sf(2), abs=1e-3)


def overspending(**options):
    """A first step that takes most of the risk, before one whose input is too weak."""
    problem = integrator(0.01, horizon=3, R=0.01, y_max=0, u_min=-1, confidence=0.8)
    controller = Receding(problem, method="boole", **options)
    controller.step(-0.1, x_ref=[1, -1, -1])
    return controller


def test_a_step_that_cannot_keep_within_what_is_left_says_so():
    controller = overspending()
    with pytest.warns(smpc.InfeasibleWarning, match="steps before it have left"):
        u = controller.step(0.87, x_ref=[1, -1, -1])
    assert (controller.plan.status, u.item()) == ("overspent", pytest.approx(-1, abs=1e-3))
    assert 0.8 <= controller.plan.certified <= norm.cdf(1.3)
    with pytest.raises(smpc.InfeasibleError, match="steps before it have left"):
        overspending(on_infeasible="raise").step(0.87, x_ref=[1, -1, -1])


def test_a_block_carries_the_risk_too():
    problem = integrator(0.01, horizon=4, R=0.01, y_max=0, confidence=0.8)
    controller, x_ref = Receding(problem, method="boole"), [1, -1, -1, -1]
    block = controller.to_iosystem(x_ref=x_ref)
    response = control.input_output_response(block, np.arange(9), -np.ones(9))
    inputs = [controller.step(-1, x_ref=x_ref).item() for _ in range(9)]
    assert np.ptp(inputs) > 0.1
    np.testing.assert_allclose(np.ravel(response.outputs), inputs, atol=1e-5)


def test_the_textbook_controller_by_name(capsys):
    problem, x0 = example("afti-f16")
    options = {"methods": "boole", "controllers": "receding", "runs": 40, "seed": 0}
    (textbook,) = smpc.compare(problem, x0, carry_risk=False, **options)
    assert textbook.safe_rate < 0.6 < smpc.compare(problem, x0, **options)[0].safe_rate
    command = "simulate afti-f16 --feedback lqr --method boole --runs 40 --no-plot --no-carry-risk"
    assert main(command.split()) == 0
    assert f"{textbook.safe_rate:.4f}" in capsys.readouterr().out
    with pytest.raises(smpc.InputError, match="no effect"):
        smpc.compare(problem, x0, carry_risk=False)


def test_a_held_feedthrough_keeps_the_limit_that_the_last_step_had_for_it():
    """A series of N rows starts at the next step, so only the step before has given this limit."""
    model = smpc.Model(A=0.5, B=0.5, D=1, Dw=1, w_cov=0.1**2)
    problem = smpc.Problem(
        model, horizon=3, R=1e-3, output_weight=1, y_max=1, confidence=0.8, hold_last_input=True
    )
    limits = np.tile([1.0, 0.8, 1.2], 12)
    controller, x, risks = Receding(problem, method="boole"), 0.0, []
    for step, w in enumerate(np.random.default_rng(0).normal(0, 0.1, 30)):
        u = controller.step(x, y_ref=5, y_max=limits[step + 1 : step + 4]).item()
        risks.append(norm.sf(limits[step], x + u, 0.1))
        x = 0.5 * x + 0.5 * u + w
    assert 0.02 < windows(np.array(risks[1:]), 3).max() <= 0.2
