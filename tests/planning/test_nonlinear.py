"""Nonlinear models, against linear plans, SciPy's integrator and a textbook extended filter."""

import math
import pickle

import casadi
import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import plants
import smpc
from simulations.benchmarks.reactor import REFERENCES, X0
from simulations.benchmarks.reactor import problem as reactor_problem
from smpc.model.flow import TracedFlow
from tests.support import ANALYTICAL, one_in


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_the_reactors_cost_and_its_rate_on_the_nonlinear_plant(solver):
    controller = smpc.OpenLoopController(reactor_problem(), method="boole", solver=solver)
    plan = controller.solve(X0, **REFERENCES)
    assert plan.mean_cost == pytest.approx(118.42, rel=5e-3)
    assert plan.promise == "statistical"

    def rates(time, x, u):
        a, b = x.reshape(2, -1)
        return np.r_[-50 * a - 100 * a**2 + (1 - a) * u, 50 * a - 100 * b - b * u]

    # The first run has no noise.
    rng, runs = np.random.default_rng(0), 20_000
    x, safe = np.repeat(X0, runs).reshape(2, runs), True
    for step, u in enumerate(plan.u[:, 0]):
        x = solve_ivp(rates, (0, 1e-3), x.ravel(), args=(u,), rtol=1e-9).y[:, -1].reshape(2, runs)
        x[:, 1:] += 1e-3 * rng.standard_normal((2, runs - 1))
        assert x[:, 0] == pytest.approx(plan.x[step + 1], abs=2e-5 if solver == "fast" else 1e-7)
        safe &= x[1] <= 0.125
    assert safe.mean() == pytest.approx(0.973, abs=0.005)


@pytest.mark.parametrize(
    ("method", "solver", "changes"),
    [
        *((method, "fast", {}) for method in ANALYTICAL),
        ("boole", "ipopt", {}),
        ("boole", "fast", {"feedback": "lqr", "terminal_weight": "riccati"}),
        ("boole", "fast", {"feedback": "optimal"}),
        ("tree", "fast", {"feedback": "lqr", "sensor": smpc.Sensor(v_cov=1e-5), "x0_cov": 1e-5}),
    ],
)
def test_a_linear_plant_gives_the_linear_plan(method, solver, changes):
    plant, plans = plants.mass_spring_damper(dt=0), []
    for kind in (smpc.Model, smpc.NonlinearModel):
        model = kind.from_control(plant, disturbances=1, w_cov=1e-4, dt=0.5)
        problem = smpc.examples.mass_spring_damper(horizon=8, **changes).problem.replace(
            model=model
        )
        controller = smpc.OpenLoopController(problem, method=method, solver=solver)
        plans.append(controller.solve([-0.5, -0.5, 0, 0], w_mean=0.01))
    for name in ("u", "x", "y_std", "certified"):
        np.testing.assert_allclose(*(getattr(plan, name) for plan in plans), atol=1e-6, rtol=1e-6)


def pendulum(sine):
    def rates(time, x, u, parameters):
        return [x[1], -4 * sine(x[0]) - 0.3 * x[1] + u[0]]

    sys = control.nlsys(rates, lambda t, x, u, p: x[:1], states=2, inputs=1, outputs=1)
    return smpc.NonlinearModel.from_control(sys, w_cov=1e-4, dt=0.1)


def swing(model, **changes):
    arguments = {"horizon": 6, "Q": [10, 0.1], "R": 0.01, "confidence": 0.9, "y_max": 1.5}
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.slow
def test_expressions_traced_functions_and_finite_differences_agree():
    x, u = casadi.MX.sym("x", 2), casadi.MX.sym("u")
    derivative = [x[1], -4 * casadi.sin(x[0]) - 0.3 * x[1] + u]
    models = [
        smpc.NonlinearModel(x, u, derivative=derivative, y=x[0], w_cov=1e-4, dt=0.1),
        pendulum(np.sin),
        # One turns a symbol into NaN, and the other raises.
        pendulum(math.sin),
        pendulum(lambda angle: np.sin(angle) if angle > 0 else -np.sin(-angle)),
    ]
    models[0] = pickle.loads(pickle.dumps(models[0]))
    plans = [
        # Equal shares leave so much room here that no plan is tightened after its runs.
        smpc.OpenLoopController(swing(model, feedback="lqr"), method="boole-uniform").solve(
            [0, 0], x_ref=[2, 0]
        )
        for model in models
    ]
    for plan in plans[1:]:
        np.testing.assert_allclose(plan.u, plans[0].u, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "changes", [{}, {"feedback": "lqr"}, {"feedback": [5, 2], "sensor": smpc.Sensor(v_cov=1e-4)}]
)
def test_the_spread_follows_the_linearisation_along_the_plan(changes):
    problem = swing(pendulum(np.sin), x0_cov=1e-4, **changes)
    controller = smpc.OpenLoopController(problem, method="tree")
    runs = smpc.simulate(controller, [0, 0], runs=5000, seed=0, x_ref=[2, 0])
    error = 3.5 / np.sqrt(2 * runs.runs)
    np.testing.assert_allclose(runs.x.std(axis=0), runs.plan.x_std, rtol=error)
    assert 0.9 <= runs.plan.certified < runs.safe_rate < 0.94


@pytest.mark.parametrize(
    ("method", "changes", "conditions"),
    one_in(
        3,
        [
            ("tree", {"feedback": "optimal"}, {}),
            ("spectral", {"control_horizon": 3, "du_max": 10, "rate_weight": 1e-3}, {"u_prev": 1}),
            ("ellipsoid", {"terminal_mean": [1, 0], "u_min": -15}, {"w_mean": [0, 0.1]}),
            ("boole", {"fuel_weight": 0.1, "R": 0, "u_min": -20, "u_max": 20}, {"u_price": 0.05}),
        ],
    ),
)
def test_on_ipopt_the_mean_follows_the_equations_within_the_nlp(method, changes, conditions):
    model = pendulum(np.sin)
    fast, plan = (
        smpc.OpenLoopController(swing(model, **changes), method=method, solver=solver).solve(
            [0, 0], x_ref=[2, 0], **conditions
        )
        for solver in ("fast", "ipopt")
    )
    assert plan.cost == pytest.approx(fast.cost, rel=1e-3)

    def rates(time, x, u):
        return [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + u]

    for x, u, next_x in zip(plan.x, plan.u[:, 0], plan.x[1:], strict=False):
        flow = solve_ivp(rates, (0, 0.1), x, args=(u,), rtol=1e-11, atol=1e-11).y[:, -1]
        assert flow + conditions.get("w_mean", 0) == pytest.approx(next_x, abs=1e-6)


def test_one_round_of_the_nlp_solves_a_problem_whose_spread_is_constant(monkeypatch):
    # Successive linearisation would need several rounds to get u³ right.
    monkeypatch.setattr("smpc.planning.nonlinear.iterations._MOST_EXACT_ITERATIONS", 2)
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    model = smpc.NonlinearModel(x, u, next_state=x + u + u**3, w_cov=1)
    problem = smpc.Problem(model, horizon=1, Q=1, R=1e-3, confidence=0.9, y_max=10 + 1.2815516)
    plan = smpc.OpenLoopController(problem, method="boole", solver="ipopt").solve(0, x_ref=50)
    assert plan.u.item() == pytest.approx(2, abs=1e-6)


def test_the_fast_solver_falls_back_on_the_nlp_where_the_curvature_decides():
    x, heading = casadi.SX.sym("x", 2), casadi.SX.sym("heading")
    move = casadi.vertcat(casadi.cos(heading), casadi.sin(heading))
    model = smpc.NonlinearModel(x, heading, next_state=x + move, w_cov=1e-4)
    problem = smpc.Problem(model, horizon=5, Q=1, R=1e-6, confidence=0.9)
    plan = smpc.OpenLoopController(problem, method="boole").solve([0, 0], x_ref=[300, 400])
    assert plan.solver == "ipopt"
    np.testing.assert_allclose(plan.x[-1], [3, 4], atol=1e-4)


def test_correlated_noise_that_the_filter_expects_goes_through_the_equations():
    x, u, w = (casadi.SX.sym(name) for name in "xuw")
    noise = smpc.Autoregressive([0.9], 1e-2)
    model = smpc.NonlinearModel(x, u, next_state=x + u + w, y=x + w**2, w=w, noise=noise)
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, confidence=0.9)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.step(controller.step(0) + 0.5)
    plan = controller.plan
    assert (plan.y - plan.x)[:, 0] == pytest.approx((0.5 * 0.9 ** np.arange(1, 4)) ** 2)


def test_the_filter_is_the_textbook_extended_one():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    model = smpc.NonlinearModel(x, u, next_state=casadi.sin(x) + x * u, y=x**3, w_cov=0.01)
    problem = smpc.Problem(
        model, horizon=2, Q=1, R=1, confidence=0.9, sensor=smpc.Sensor(v_cov=0.04), x0_cov=0.02
    )
    controller, mean, P, applied = (
        smpc.RecedingHorizonController(problem, method="boole"),
        1.0,
        0.02,
        0,
    )
    controller.reset(mean)
    for measurement in (1.2, 0.7, np.nan, 0.9):
        applied = controller.step(measurement, x_ref=1).item()
        if not np.isnan(measurement):
            H = 3 * mean**2
            gain = P * H / (H * P * H + 0.04)
            mean, P = mean + gain * (measurement - mean**3), (1 - gain * H) * P
        assert controller.estimate == pytest.approx(mean)
        mean, P = np.sin(mean) + mean * applied, (np.cos(mean) + applied) ** 2 * P + 0.01


@pytest.mark.parametrize("offset", [0, 300])
def test_noise_inside_the_equations_is_scaled_by_them(offset):
    x, u, w = (casadi.SX.sym(name) for name in "xuw")
    model = smpc.NonlinearModel(
        x, u, next_state=x + (u - offset) * (1 + w), w=w, w_cov=0.01, u_op=offset
    )
    problem = smpc.Problem(model, horizon=1, Q=1, R=1e-6, confidence=0.9, y_max=0.01)
    plan = smpc.OpenLoopController(problem, method="boole").solve(0, x_ref=5)
    assert plan.u[0, 0] - offset == pytest.approx(0.01 / (1 + 0.1 * 1.28155), rel=2e-3)


@pytest.mark.parametrize(
    ("update", "x", "u", "expected"),
    [
        (lambda x, u: x + (0.0 if math.fabs(u) < 1e-4 else u), 0, 5e-5, 0),
        (lambda x, u: x + u - max(0.0, float(x) - 1e6), 2e6, 0, 1e6),
        (lambda x, u: x + (5.0 if u == 0 else u), 1, 0, 6),
        (lambda x, u: np.float64(2) ** -x / np.hypot(3, 4) - abs(u) * np.arctan(1), 1, 0, 0.1),
    ],
)
def test_tracing_drops_no_branch(update, x, u, expected):
    sys = control.nlsys(lambda t, x, u, p: update(x[0], u[0]), states=1, inputs=1, outputs=1, dt=1)
    problem = smpc.Problem(smpc.Model(1, 1, w_cov=0), horizon=1, Q=0, R=1, confidence=0.9)
    controller = smpc.OpenLoopController(problem, method="boole")
    assert smpc.simulate(controller, x, runs=1, plant=sys, u_ref=u).x[0, 1] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("sys", [plants.reactor(), plants.four_tanks(), plants.building(dt=0)])
def test_ordinary_functions_are_traced(sys):
    model = smpc.NonlinearModel.from_control(sys, w_cov=0, dt=1e-3)
    assert isinstance(model.plant.flow, TracedFlow)


def test_feedthrough_within_a_narrow_range_is_seen():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    valve = casadi.fmin(casadi.fmax(u, 49), 51)
    model = smpc.NonlinearModel(x, u, next_state=0.9 * x, y=x + valve, w_cov=0, u_op=50)
    problem = smpc.Problem(model, horizon=2, Q=0, R=1, confidence=0.9, y_max=50.5)
    assert smpc.OpenLoopController(problem, method="boole").step(1) == pytest.approx(49.5)


def test_a_tank_that_would_run_dry_under_no_input_can_be_filled():
    h, q = casadi.SX.sym("h"), casadi.SX.sym("q")
    model = smpc.NonlinearModel(h, q, derivative=q - 0.5 * casadi.sqrt(h), w_cov=1e-6, dt=1)
    problem = smpc.Problem(model, horizon=4, Q=1, R=1e-6, confidence=0.9, u_min=0, u_max=2)
    plan = smpc.OpenLoopController(problem, method="boole").solve(0.05, x_ref=1)
    assert (plan.x[-1, 0], plan.u[-1, 0]) == pytest.approx((1, 0.5), abs=1e-3)


def test_limits_out_of_reach_are_named_and_have_a_safest_plan():
    controller = smpc.OpenLoopController(swing(pendulum(np.sin), u_min=-1), method="boole")
    with pytest.raises(smpc.InfeasibleError, match="y_max"):
        controller.solve([1.4, 3])
    assert controller.safest([1.4, 3]).u[0] == pytest.approx(-1)


@pytest.mark.parametrize("kind", [smpc.MissionController, smpc.TubeController])
def test_the_proofs_for_a_run_need_a_linear_plant(kind):
    with pytest.raises(smpc.InputError, match=r"NonlinearModel.*calibrate"):
        kind(swing(pendulum(np.sin), feedback="lqr"), method="boole")


X, U = casadi.SX.sym("x"), casadi.SX.sym("u")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of next_state and derivative"),
        ({"derivative": X}, "dt="),
        ({"next_state": [X, U]}, "x's 1 entries"),
        ({"next_state": casadi.SX.sym("p") * X}, "x, u and w alone"),
        ({"next_state": X, "w": 2 * U}, "w must be a column of CasADi symbols"),
    ],
)
def test_bad_expressions_are_named(arguments, message):
    with pytest.raises(smpc.InputError, match=message):
        smpc.NonlinearModel(X, U, w_cov=1, **arguments)
