"""Limits that no input can move, on a stock whose orders take three steps to arrive."""

import numpy as np
import pytest
from scipy.stats import norm

import smpc
from tests.support import METHODS, quick

pytestmark = pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
# A distant reference makes the cost that of holding stock.
DEMAND = {"w_mean": 100, "x_ref": [-1000, 100, 100], "u_ref": 100}
AFTER_THE_DEAD_TIME = np.r_[-np.inf, -np.inf, np.zeros(4)]


def stock(method="boole", solver="fast", on_infeasible="safest", **changes):
    A = [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    model = smpc.Model(A, [0, 0, 1], [1, 0, 0], Bw=[-1, 0, 0], w_cov=20**2)
    arguments = {"horizon": 6, "Q": [1 / 2000, 0, 0], "R": 1e-6, "u_min": 0, "u_max": 300}
    arguments |= {"y_min": 0, "confidence": 0.95, "scope": "limit"} | changes
    return smpc.RecedingHorizonController(
        smpc.Problem(model, **arguments), method=quick(method), solver=solver,
        on_infeasible=on_infeasible,
    )  # fmt: skip


@pytest.mark.parametrize("changes", [{}, {"scope": "step"}, {"feedback": "optimal"}])
@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("level", [47, 45, 10, -20])
def test_the_order_follows_the_base_stock_rule_and_the_risk_is_reported(level, solver, changes):
    controller = stock(solver=solver, **changes)
    order = controller.step([level, 100, 100], **DEMAND)
    assert order == pytest.approx(100 + norm.ppf(0.95) * 20 * 3**0.5 - level, abs=0.05)
    decided = norm.cdf(level / (20 * np.sqrt([1, 2])))
    assert controller.plan.certified == pytest.approx(min(*decided, 0.95), abs=1e-4)
    assert controller.plan.risks["y_min of y[0]"][1:3] == pytest.approx(1 - decided)
    assert controller.plan.status == ("optimal" if level == 47 else "unavoidable-risk")


@pytest.mark.parametrize("method", METHODS)
def test_by_every_method_the_other_limits_get_the_confidence_asked(method):
    controller = stock(method, scope="horizon")
    controller.step([35, 100, 100], **DEMAND)
    plan = controller.plan
    assert plan.status == "unavoidable-risk"
    without = stock(method, scope="horizon")
    without.step([35, 100, 100], y_min=AFTER_THE_DEAD_TIME, **DEMAND)
    assert plan.u == pytest.approx(without.plan.u, abs=1)
    demand = np.random.default_rng(0).normal(0, 20, (200_000, 6)).cumsum(axis=1)
    assert plan.certified <= (plan.y[1:, 0] >= demand).all(axis=1).mean() + 0.003


def test_it_warns_once_and_raises_if_asked_to():
    with pytest.warns(smpc.InfeasibleWarning, match=r"^y_min of .* at step [12], which no input"):
        stock().step([10, 100, 100], **DEMAND)
    with pytest.raises(smpc.InfeasibleError):
        stock(on_infeasible="raise").step([10, 100, 100], **DEMAND)


def test_too_small_an_order_is_still_infeasible():
    controller = stock(u_max=120)
    assert controller.step([10, 100, 100], **DEMAND) == pytest.approx(120)
    assert controller.plan.status == "safest"


@pytest.mark.slow
@pytest.mark.parametrize("y_min", [0, AFTER_THE_DEAD_TIME])
def test_a_long_run_is_judged_by_its_limit_and_has_no_infeasible_step(y_min):
    runs = smpc.simulate(stock(y_min=y_min), [57, 100, 100], runs=4, steps=100, seed=0, **DEMAND)
    is_stocked = runs.y[:, 3:, 0] >= 0
    assert np.array_equal(runs.safe[:, 2:], is_stocked)
    assert 0.9 < is_stocked.mean() < 0.99
    assert runs.infeasible_steps == 0


def test_a_long_run_is_never_judged_by_no_limit_in_silence():
    at_the_end = {"y_min": None, "polytopes": smpc.Polytope(-1, 0, steps=6)}
    arguments = {"runs": 2, "steps": 8, "seed": 0} | DEMAND
    with pytest.warns(UserWarning, match="not about polytopes"):
        smpc.simulate(stock(**at_the_end), [57, 100, 100], **arguments)
    with pytest.raises(smpc.InputError, match="not about polytopes"):
        smpc.calibrate(stock(**at_the_end), [57, 100, 100], **arguments | {"runs": 400})
