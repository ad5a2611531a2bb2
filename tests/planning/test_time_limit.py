"""`time_limit`, on a clock that ticks once whenever it is read, so that every cut is tried."""

import itertools
import warnings
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
from scipy import special

import smpc
from simulations.benchmarks.reactor import REFERENCES, X0
from simulations.benchmarks.reactor import problem as reactor_problem
from tests.support import assert_rollouts_agree, integrator, quick

# Left to itself, this reference drives the masses into the wall.
PUSH = {"u_ref": 2.0}


@pytest.fixture(autouse=True)
def _ticking_clock(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("smpc.resources.time", SimpleNamespace(perf_counter=lambda: next(ticks)))


def first_plan(problem, x0, ticks, method="boole", solver="fast", **conditions):
    controller = smpc.RecedingHorizonController(
        problem, method=quick(method), solver=solver, time_limit=ticks
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller.step(x0, **conditions)
    assert len(caught) == (controller.plan.status == "time-limit-safest")
    return controller.plan


@pytest.mark.parametrize(
    ("method", "solver", "feedback"),
    [
        ("boole", "fast", None),
        ("boole", "ipopt", None),
        ("spectral", "fast", "lqr"),
        ("tree", "fast", None),
        ("exact", "fast", None),
        ("ellipsoid", "ipopt", None),
        ("tree", "fast", "optimal"),
    ],
)
def test_wherever_the_search_is_cut_the_plan_is_honest(method, solver, feedback):
    case = smpc.examples.mass_spring_damper(horizon=6, feedback=feedback, u_min=-30, u_max=30)
    best = first_plan(case.problem, case.x0, 1e9, method, solver, **PUSH)
    assert best.status == "optimal"
    statuses = set()
    for ticks in (0.5, 1.5, 2.5, 4.5, 7.5, 11.5, 16.5, 25.5, 50.5):
        plan = first_plan(case.problem, case.x0, ticks, method, solver, **PUSH)
        statuses.add(plan.status)
        assert (plan.certified >= 0.8) == (plan.status != "time-limit-safest")
        assert np.abs(plan.u[0]) <= 30
        assert_rollouts_agree(plan, runs=4000, **PUSH)
        if plan.status == "optimal":
            assert plan.cost == best.cost
    assert statuses - {"optimal"}
    assert method not in ("tree", "exact") or "time-limit" in statuses


def test_with_no_time_the_last_plan_is_carried_on_within_the_hard_limits():
    problem = integrator(horizon=5, y_max=0, du_min=-0.3, du_max=0.3, R=0.01)
    # IPOPT, when it is stopped, offers no point of its own.
    unhurried, limited = (
        smpc.RecedingHorizonController(problem, method="boole", solver="ipopt", time_limit=limit)
        for limit in (1e9, 0.5)
    )
    x = -2 + unhurried.step(-2)
    planned = unhurried.plan.u[1]
    limited.load_state_dict(unhurried.state_dict())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        assert limited.step(x) == pytest.approx(planned)
        assert limited.step(x, u_prev=5) == pytest.approx(4.7)
    assert limited.plan.status == "time-limit-safest"


def test_steps_that_are_cut_short_go_on_with_the_search(springs):
    best = first_plan(springs.problem, springs.x0, 1e9, **PUSH)
    controller = smpc.RecedingHorizonController(springs.problem, method="boole", time_limit=3.5)
    with pytest.warns(smpc.InfeasibleWarning, match="time_limit ran out"):
        controller.step(springs.x0, **PUSH)
    for _ in range(5):
        controller.step(springs.x0, **PUSH)
    assert (controller.plan.status, controller.plan.cost) == ("optimal", pytest.approx(best.cost))


def test_a_nonlinear_plan_that_is_cut_short_of_its_equations_certifies_nothing():
    plan = first_plan(reactor_problem(), X0, 6.5, **REFERENCES)
    assert (plan.status, plan.certified) == ("time-limit-safest", 0)
    assert 10 <= plan.u[0] <= 100


def test_nor_does_one_whose_spread_is_that_of_another_trajectory():
    # At the first guess of u = 0 no noise enters, and the mean's equation is linear.
    x, u, w = (casadi.SX.sym(name) for name in "xuw")
    model = smpc.NonlinearModel(x, u, next_state=x + u * (1 + w), w=w, w_cov=0.09)
    problem = smpc.Problem(model, horizon=1, Q=1, R=0.01, y_max=0, confidence=0.95)
    for ticks in np.arange(0.5, 12):
        plan = first_plan(problem, -1, ticks, x_ref=0.5)
        u = max(plan.u.item(), 1e-9)
        assert plan.certified <= special.ndtr((1 - u) / (0.3 * u)) + 5e-3


def test_a_limit_that_no_step_can_keep_still_makes_progress(springs):
    best = first_plan(springs.problem, springs.x0, 1e9, **PUSH)
    controller = smpc.RecedingHorizonController(springs.problem, method="boole", time_limit=0.5)
    with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
        for _ in range(20):
            controller.step(springs.x0, **PUSH)
    assert controller.plan.cost == pytest.approx(best.cost)


def test_a_simulation_counts_the_steps_and_names_the_remedy():
    problem = integrator(w_cov=0.01, horizon=8, y_max=0, confidence=0.999)
    controller = smpc.RecedingHorizonController(
        problem, method="boole", solver="ipopt", time_limit=0.5
    )
    runs = smpc.simulate(controller, 0, runs=5, seed=0, u_ref=1)
    assert runs.timed_out_steps == 40
    assert "raise time_limit" in runs.shortfall


def test_a_controller_that_must_raise_names_the_limit_and_stays_usable(springs):
    controller = smpc.RecedingHorizonController(
        springs.problem, method="boole", on_infeasible="raise", time_limit=0.5
    )
    with pytest.raises(smpc.SolverError, match=r"time_limit=0\.5.*on_infeasible='safest'"):
        controller.step(springs.x0, **PUSH)
    assert controller.plan is None
    # The deadline has gone with the step.
    assert smpc.OpenLoopController(springs.problem, method="boole").solve(springs.x0).certified > 0


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1ms"])
def test_it_must_be_a_positive_number(seconds, springs):
    with pytest.raises(smpc.InputError, match="time_limit"):
        smpc.RecedingHorizonController(springs.problem, method="boole", time_limit=seconds)


@pytest.mark.parametrize(
    "kind", [smpc.OpenLoopController, smpc.MissionController, smpc.TubeController]
)
def test_the_other_controllers_name_the_one_that_takes_it(kind):
    with pytest.raises(smpc.InputError, match=r"time_limit.*RecedingHorizonController"):
        kind(integrator(y_max=1, feedback="lqr"), method="boole", time_limit=0.1)


@pytest.mark.parametrize("ticks", [6.5, 9.5, 13.5, 20.5])
def test_optimal_feedback_moves_the_plant_wherever_its_search_is_cut(ticks):
    problem = smpc.Problem(
        smpc.Model(0.9, 1, w_cov=0.01), horizon=10, Q=1, R=1, confidence=0.9, y_max=1, u_min=-1,
        u_max=1, feedback="optimal",
    )  # fmt: skip
    controller, x = smpc.RecedingHorizonController(problem, method="tree", time_limit=ticks), 0.0
    for _ in range(10):
        x = 0.9 * x + controller.step(x, x_ref=2).item()
    assert x > 0.5
