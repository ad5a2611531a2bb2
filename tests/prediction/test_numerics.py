import numpy as np
import pytest
from scipy import optimize

import smpc
from tests.random_problems import FEATURES, random_case, with_less_noise
from tests.support import ANALYTICAL, METHODS, assert_rollouts_agree, integrator, one_in, solve


def in_units(problem, x0, conditions, x=1.0, u=1.0, y=1.0, cost=1.0):
    """The same case with each signal, and the cost, multiplied by its factor."""
    m = problem.model
    x, u, y = x * np.ones(m.nx), u * np.ones(m.nu), y * np.ones(m.ny)
    X, Y = x[:, None], y[:, None]
    model = smpc.Model(
        X * m.A / x, X * m.B / u, Y * m.C / x, Y * m.D / u, w_cov=m.w_cov, Bw=X * m.Bw, Dw=Y * m.Dw
    )
    factors = {"x": x, "u": u, "d": u, "y": y, "w": 1}
    weights = {"Q": x, "R": u, "rate_weight": u, "output_weight": y}
    limits = ("y_min", "y_max", "u_min", "u_max", "du_min", "du_max")
    scaled = problem.replace(
        model=model,
        polytopes=[smpc.Polytope(p.H / y, p.h, p.steps) for p in problem.polytopes],
        x0_cov=None if problem.x0_cov is None else X * problem.x0_cov * x,
        sensor=problem.sensor and smpc.Sensor(problem.sensor.C / x, v_cov=problem.sensor.v_cov),
        **{name: cost * getattr(problem, name) / np.outer(f, f) for name, f in weights.items()},
        **{name: factors[name[0]] * getattr(problem, name) for name in limits},
    )
    return scaled, x * x0, {name: factors[name[0]] * value for name, value in conditions.items()}


def rescalings(model):
    sizes = {"x": model.nx, "u": model.nu, "y": model.ny}
    for factor in (1e-6, 1e6):
        yield from ({name: factor} for name in (*sizes, "cost"))
        yield from ({name: np.r_[factor, np.ones(size - 1)]} for name, size in sizes.items())


def cases():
    for example in (
        smpc.examples.mass_spring_damper(horizon=10),
        smpc.examples.afti_f16(feedback="lqr"),
    ):
        yield example.problem, example.x0, {}
    yield random_case(3, set(FEATURES) - {"varying model", "x0_cov"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "solver"), [*((method, "fast") for method in METHODS), ("boole", "ipopt")]
)
@pytest.mark.parametrize("index", range(3))
def test_units_do_not_matter(method, solver, index):
    case = list(cases())[index]
    if index == 2 and method in ("spectral", "ellipsoid", "scenario", "exact"):
        case = random_case(3, ["polytope", "rate weight", "terminal weight", "sensor"])
        case = (case.problem.replace(y_max=case.problem.y_max + 5), *case[1:])
    if index == 2 and method == "cantelli":
        case = (with_less_noise(case.problem), *case[1:])
    reference = solve(case[0], case[1], method, solver, **case[2])
    for factors in list(rescalings(case[0].model))[:: 3 if method == "exact" else 1]:
        if method == "spectral" and np.ndim(factors.get("y")):
            continue
        problem, x0, conditions = in_units(*case, **factors)
        plan = solve(problem, x0, method, solver, **conditions)
        assert plan.cost / factors.get("cost", 1) == pytest.approx(reference.cost, rel=1e-5), (
            factors
        )
        error = np.abs(plan.u / factors.get("u", 1) - reference.u).max()
        assert error < 1e-4 * np.abs(reference.u).max(), factors


@pytest.mark.parametrize(
    "kind", [smpc.RecedingHorizonController, smpc.MissionController, smpc.TubeController]
)
def test_units_do_not_matter_in_closed_loop(kind):
    example = smpc.examples.afti_f16(feedback="lqr", sensor=smpc.Sensor(np.eye(2, 5), v_cov=1e-5))
    states = [[1, 0], [0.97, -0.6], [0.9, -0.9]]

    def inputs(**factors):
        problem, x0, _ = in_units(example.problem, example.x0, {}, **factors)
        controller = kind(problem, method="boole")
        controller.reset(x0)
        return np.array([controller.step(x) for x in states]) / factors.get("u", 1)

    reference = inputs()
    for factors in rescalings(example.problem.model):
        np.testing.assert_allclose(inputs(**factors), reference, atol=1e-5, err_msg=str(factors))


@pytest.mark.parametrize("solver", one_in(2, ["fast", "ipopt"]))
@pytest.mark.parametrize("method", ANALYTICAL)
def test_the_whole_range_of_confidence(method, solver):
    costs = []
    for confidence in (0.01, 0.3, 0.9, 1 - 1e-5, 1 - 1e-9):
        case = smpc.examples.mass_spring_damper(confidence=confidence, horizon=10)
        plan = solve(case.problem, case.x0, method, solver)
        estimate = plan.probability(samples=20_000)
        assert estimate.value + estimate.error >= plan.certified >= confidence
        costs.append(plan.cost)
    assert costs == sorted(costs)


@pytest.mark.parametrize("confidence", [0.01, 1 - 1e-9])
def test_exact_reaches_the_ends_of_the_range(confidence):
    case = smpc.examples.mass_spring_damper(confidence=confidence)
    plan = solve(case.problem, case.x0, smpc.Exact())
    estimate = plan.probability(samples=100_000)
    assert estimate.value + estimate.error >= plan.certified >= confidence
    assert plan.cost <= solve(case.problem, case.x0, "tree").cost


def test_scenario_says_at_once_when_it_cannot():
    with pytest.raises(smpc.InputError, match=r"samples.*method='tree'"):
        smpc.OpenLoopController(integrator(y_max=1, confidence=1 - 1e-9), method="scenario")


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("method", METHODS)
def test_zero_noise_is_a_deterministic_mpc(method, solver):
    plan = solve(integrator(w_cov=0, horizon=4, y_max=1, u_max=0.4), 0, method, solver, x_ref=3)
    reference = optimize.minimize(
        lambda u: ((u.cumsum() - 3) ** 2).sum() + u @ u, np.zeros(4), bounds=[(None, 0.4)] * 4,
        constraints={"type": "ineq", "fun": lambda u: 1 - u.cumsum()}, tol=1e-12,
    )  # fmt: skip
    np.testing.assert_allclose(plan.u[:, 0], reference.x, atol=1e-6)
    assert assert_rollouts_agree(plan, runs=2, x_ref=3).safe.all()
    assert plan.certified == plan.probability().value == 1


@pytest.mark.parametrize("method", METHODS)
def test_no_limits_at_all(method):
    plan = solve(integrator(horizon=1), 1, method)
    assert (plan.u[0, 0], plan.certified, plan.risks) == (pytest.approx(-0.5), 1, {})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("angle", [0, 0.7])
def test_an_output_that_nothing_reaches(method, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    model = smpc.Model(
        turn @ np.diag([1, 0.9]) @ turn.T, turn[:, 0], turn.T, w_cov=0.01, Bw=turn[:, 0]
    )
    problem = smpc.Problem(model, horizon=6, Q=1, R=1, y_max=[0, 1], confidence=0.9)
    plan = solve(problem, turn @ [-1, 1], method)
    alone = solve(problem.replace(y_max=[0, np.inf]), turn @ [-1, 1], method)
    assert plan.cost == pytest.approx(alone.cost, rel=1e-5)
    with pytest.raises(smpc.InfeasibleError, match=r"y_max of y\[1\] at step 1 by 0.8"):
        solve(problem, turn @ [-1, 2], method)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_rows_and_a_singular_weight(method):
    case = smpc.examples.mass_spring_damper(horizon=8, Q=[0, 1000, 0, 0])
    twice = case.problem.replace(polytopes=[smpc.Polytope([[1, 0], [0, 3], [0, 3]], 0)])
    plan = solve(twice, case.x0, method)
    assert_rollouts_agree(plan)
    if method in ("spectral", "ellipsoid", "tree"):
        assert plan.cost == pytest.approx(solve(case.problem, case.x0, method).cost, rel=1e-3)


def test_an_input_pinned_by_equal_limits():
    case = smpc.examples.afti_f16(u_min=[-np.inf, 0.1], u_max=[np.inf, 0.1])
    for solver in ("fast", "ipopt"):
        assert (solve(case.problem, case.x0, "tree", solver).u[:, 1] == 0.1).all()


@pytest.mark.parametrize("poles", [[2] * 40 + [0], [2] * 40 + [0.5] * 40, [0] + [2] * 60])
def test_growth_is_seen_even_if_the_plant_contracts_before_or_after(poles):
    model = smpc.Model([np.diag([0.5, pole]) for pole in poles], np.eye(2), w_cov=[0.01, 0])
    problem = smpc.Problem(model, horizon=len(poles), Q=1, R=1, confidence=0.9, y_min=-1, y_max=1)
    with pytest.raises(smpc.InputError, match="feedback='lqr'"):
        smpc.OpenLoopController(problem, method="boole")
    plan = solve(problem.replace(feedback="lqr"), [0, 0.3], x_ref=[0, 3])
    assert_rollouts_agree(plan, runs=1000, x_ref=[0, 3])


def test_growth_is_seen_after_the_control_horizon():
    case = smpc.examples.afti_f16(horizon=80, control_horizon=40, feedback="lqr")
    with pytest.raises(smpc.InputError, match="lengthen control_horizon"):
        smpc.OpenLoopController(case.problem, method="boole")


def test_a_settled_filter_on_a_plant_without_noise_has_no_error():
    model = smpc.Model([[0.5, 0.3], [-0.2, 0.9]], [0, 1], w_cov=0)
    sensor = smpc.Sensor([0.3, 0.7], v_cov=1e-3)
    problem = smpc.Problem(
        model, horizon=5, Q=1, R=1, confidence=0.9, feedback="lqr", sensor=sensor
    )
    assert not problem.spec.first_reading.settled_factor.any()
    assert not solve(problem.replace(x0_cov=0), [1, 1]).u_std.any()


@pytest.mark.parametrize("method", ["boole", "tree", "ellipsoid"])
def test_limits_that_only_ever_growing_inputs_can_keep(method):
    # The output has a zero at 20, so holding it takes an input 20 times larger at each step.
    model = smpc.Model([[0, 1], [0, 0]], [0, 1], [-20, 1], w_cov=1e-6)
    problem = smpc.Problem(model, horizon=6, Q=0, R=1, y_max=0, confidence=0.8)
    assert_rollouts_agree(solve(problem, [0, -1], method))
