"""``hold_last_input=False``: outputs with feedthrough belong to the steps of the inputs."""

import numpy as np
import pytest
from scipy import optimize, stats

import smpc
from tests.support import CONTROLLERS, assert_not_below, solve

LOAD, PRICE = np.array([1.0, 3, 2, 4, 1]), np.array([1.0, 5, 2, 6, 0.5])
CAP = np.array([3.0, 3.5, 4, 4, 9])


def battery(w_cov=0.0, **changes):
    names = {"outputs": ["charge", "grid"]}
    model = smpc.Model(1, 1, [1, 0], [0, 1], Bw=0, Dw=[0, 1], w_cov=w_cov, **names)
    arguments = {"horizon": 5, "Q": 0, "R": 0, "confidence": 0.9, "hold_last_input": False}
    arguments |= {"y_min": 0, "y_max": {"charge": 4, "grid": CAP}}
    return smpc.Problem(model, **arguments | changes)


def test_a_day_has_as_many_hours_as_inputs():
    charges, grid = np.tri(5), np.eye(5)
    best = optimize.linprog(
        PRICE, np.vstack([charges, -charges, grid, -grid]),
        np.r_[[2] * 5, [2] * 5, CAP - LOAD, LOAD], [np.ones(5)], [0], bounds=(None, None),
    )  # fmt: skip
    plan = solve(battery(terminal_mean=2), 2, w_mean=LOAD, y_price={"grid": PRICE})
    assert plan.cost == pytest.approx(best.fun + PRICE @ LOAD)
    assert plan.risks["y_max of grid"][-1] == 0


def test_by_default_the_last_input_is_limited_once_more():
    arguments = {"w_mean": np.r_[LOAD, 8], "y_price": {"grid": PRICE}}
    problem = battery(terminal_mean=2, y_max={"charge": 4, "grid": 9})
    free, held = (solve(problem.replace(hold_last_input=h), 2, **arguments) for h in (False, True))
    assert (free.u[-1, 0], held.u[-1, 0]) == pytest.approx((2, 1), abs=1e-6)


@pytest.mark.parametrize("varies", [False, True])
def test_each_output_is_weighted_at_five_steps(varies):
    weights = np.column_stack([np.arange(1, 6), np.arange(6, 11)]) if varies else np.array([2, 3])
    problem = battery(0.01, output_weight=weights, y_min=None, y_max=None)
    controller = smpc.OpenLoopController(problem, method="boole")
    controller.solve(2, w_mean=LOAD, y_ref={"grid": CAP, "charge": PRICE})
    runs = smpc.simulate(controller, 2, runs=20_000, seed=0)
    errors = np.stack([runs.y[:, 1:, 0] - PRICE, runs.y[:, :-1, 1] - CAP], axis=2)
    np.testing.assert_allclose(runs.costs, (weights * errors**2).sum(axis=(1, 2)))
    assert controller.plan.cost == pytest.approx(runs.cost, abs=4 * runs.cost_error)


@pytest.mark.parametrize("scope", ["horizon", "step"])
@pytest.mark.parametrize("kind", CONTROLLERS[:4])
@pytest.mark.slow
def test_the_risk_is_shared_among_five_hours(kind, scope):
    if scope == "step" and kind is smpc.MissionController:
        scope = "horizon"
    model = smpc.Model(0.5, 1, 0, 1, Bw=0, Dw=1, w_cov=1)
    problem = smpc.Problem(
        model, horizon=5, Q=0, R=0, output_weight=1, y_max=0, confidence=0.9, scope=scope,
        hold_last_input=False,
    )  # fmt: skip
    controller = kind(problem, method="boole")
    z = stats.norm.isf(0.1 if scope == "step" else 0.02)
    assert controller.step(0, y_ref=5).item() == pytest.approx(-z, abs=1e-3)
    runs = smpc.simulate(controller, 0, runs=300, seed=0, y_ref=5)
    np.testing.assert_array_equal(runs.safe, runs.y[:, :-1, 0] <= 0)
    assert_not_below(runs.safe.mean(), 1500, 0.9 if scope == "step" else 0.98)


def test_what_needs_the_last_step_is_refused():
    with pytest.raises(smpc.InputError, match="ends with the inputs at step 4"):
        battery(polytopes=smpc.Polytope([0, 1], 1, steps=5))
    with pytest.raises(smpc.InputError, match="cross terms"):
        battery(output_weight=np.ones((5, 2, 2)))


@pytest.mark.parametrize("delay", [0, 0.01, 1])
def test_a_dead_time_does_not_move_the_prices_against_the_load(delay):
    model = smpc.Model(1, 1, [1, 0], [0, 1], Bw=0, Dw=[0, 1], w_cov=0.01, delays=delay)
    problem = smpc.Problem(model, horizon=5, Q=0, R=1, u_min=0, u_max=0, hold_last_input=False)
    plan = solve(problem, 5, u_prev=0, w_mean=LOAD, y_price={"y[1]": PRICE})
    assert plan.cost == pytest.approx(LOAD @ PRICE)
