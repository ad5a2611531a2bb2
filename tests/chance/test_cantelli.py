import casadi
import numpy as np
import pytest

import smpc
from smpc.examples import afti_f16, mass_spring_damper
from tests.random_problems import random_case
from tests.support import assert_not_below, integrator, solve


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize(
    ("example", "confidence", "cost"),
    [
        (mass_spring_damper, 0.8, 617.938),
        (mass_spring_damper, 0.95, 914.457),
        (afti_f16, 0.8, 5075.54),
        (afti_f16, 0.95, 7938.55),
    ],
)
def test_the_costs_of_an_independent_implementation(example, confidence, cost, solver):
    case = example(feedback="lqr", confidence=confidence)
    plan = solve(case.problem, case.x0, "cantelli", solver)
    assert plan.mean_cost == pytest.approx(cost, rel=1e-4)
    assert (plan.solver, plan.promise, plan.certified >= confidence) == (solver, "proven", True)


@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.9, 1 - 1e-6])
def test_one_row_gives_the_closed_form(confidence):
    x = casadi.SX.sym("x")
    program = smpc.ChanceProgram(
        x, cost=-x, mean=x, cov=4, M=1, m=0, confidence=confidence, method="cantelli"
    )
    assert program.solve().x[0] == pytest.approx(
        -2 * np.sqrt(confidence / (1 - confidence)), rel=1e-4
    )


def worst_case(risk):
    """Mean 0 and variance 1, with all of `risk` on one large value. It attains the bound."""

    def noise(rng, shape):
        return np.where(
            rng.random(shape) < risk, np.sqrt(1 / risk - 1), -np.sqrt(risk / (1 - risk))
        )

    return noise


@pytest.mark.parametrize(
    "kind", [smpc.OpenLoopController, smpc.RecedingHorizonController, smpc.TubeController]
)
def test_the_promise_holds_under_the_worst_distribution_and_only_just(kind):
    """Each of two independent rows has a tenth of the risk to spend."""
    problem = smpc.Problem(
        smpc.Model(0, 1, w_cov=1), horizon=2, Q=1, R=1e-3, y_max=0, confidence=0.8
    )
    controller = kind(problem, method="cantelli")
    assert controller.step(0, x_ref=5)[0] == pytest.approx(-3, abs=1e-3)
    for risk, least, most in ((0.099, 0.8, 0.84), (0.101, 0.999, 1)):
        runs = smpc.simulate(controller, 0, runs=1000, seed=0, noise=worst_case(risk), x_ref=5)
        assert_not_below(runs.safe_rate, 1000, least)
        assert runs.safe_rate <= most


@pytest.mark.parametrize("seed", range(10))
def test_the_solvers_agree_and_the_certificate_is_the_sum(seed):
    problem, x0, conditions = random_case(seed, ["feedback", "polytope", "x0_cov"])
    problem = problem.replace(y_max=problem.y_max + 5, confidence=0.8, polytopes=None)
    conditions["x_ref"] = 5 * conditions["x_ref"]
    try:
        fast = solve(problem, x0, "cantelli", **conditions)
    except smpc.InfeasibleError as error:
        with pytest.raises(smpc.InfeasibleError) as caught:
            solve(problem, x0, "cantelli", "ipopt", **conditions)
        assert caught.value.best_confidence == pytest.approx(error.best_confidence, abs=1e-3)  # noqa: PT017
        return
    assert fast.cost == pytest.approx(
        solve(problem, x0, "cantelli", "ipopt", **conditions).cost, rel=1e-5
    )
    margins = (problem.y_max - fast.y[1:]) / fast.y_std[1:]
    assert fast.certified == pytest.approx(1 - (1 / (1 + margins**2)).sum())


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_out_of_reach_it_claims_no_gaussian_figure(solver):
    problem = integrator(w_cov=1, horizon=1, y_min=-3, y_max=3)
    with pytest.raises(smpc.InfeasibleError, match="calibrate") as caught:
        solve(problem, 0.5, "cantelli", solver)
    assert caught.value.best_confidence == pytest.approx(0.8, abs=1e-5)
    controller = smpc.OpenLoopController(problem.replace(u_min=0), method="cantelli", solver=solver)
    assert controller.safest(3.5).certified == 0


def test_the_mission_refuses_it():
    with pytest.raises(smpc.InputError, match="OpenLoopController"):
        smpc.MissionController(integrator(y_max=1), method="cantelli")
