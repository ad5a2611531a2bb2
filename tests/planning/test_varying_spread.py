"""Plans whose inputs change the spread, against closed forms and SciPy's optimiser."""

import casadi
import control
import numpy as np
import pytest
import scipy.optimize
from scipy.stats import norm

import smpc

X, U, W, P = (casadi.SX.sym(name) for name in "xuwp")
Z = norm.ppf(0.95)


def suppliers(deviations, **changes):
    u, w = (casadi.SX.sym(name, len(deviations)) for name in "uw")
    model = smpc.NonlinearModel(
        X, u, w=w, next_state=casadi.dot(u, 1 + w), w_cov=np.square(deviations)
    )
    arguments = {"horizon": 1, "u_min": 0, "u_max": 300, "y_min": 100, "confidence": 0.95}
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.parametrize("method", ["tree", "boole", "boole-uniform", "cantelli"])
@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.RecedingHorizonController])
def test_orders_are_spread_over_suppliers_as_a_cone_program_says(kind, method):
    deviations, prices = np.array([0.3, 0.15, 0.05]), np.array([1, 1.1, 1.3])
    z = 19**0.5 if method == "cantelli" else Z
    enough = {"type": "ineq", "fun": lambda u: u.sum() - z * np.linalg.norm(deviations * u) - 100}
    best = scipy.optimize.minimize(
        prices.dot, np.full(3, 50), bounds=[(0, 300)] * 3, constraints=enough, tol=1e-10
    )
    controller = kind(suppliers(deviations), method=method)
    controller.step(0, u_price=prices)
    assert controller.plan.cost == pytest.approx(best.fun, rel=2e-3)
    assert controller.plan.certified >= 0.95


def test_with_no_safe_plan_it_takes_the_least_risk_and_not_the_highest_mean():
    problem = suppliers([0.5, 0], polytopes=smpc.Polytope([0.9, 1], 100, on="u"), u_max=[300, 95])
    controller = smpc.RecedingHorizonController(problem)
    with pytest.warns(smpc.InfeasibleWarning):
        u = controller.step(0, u_price=1, y_min=99)
    assert u == pytest.approx([5 / 0.9, 95], abs=0.1)


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("deviation", [0.2, 1])
def test_an_unreliable_actuator_is_used_as_the_expected_cost_asks(deviation, is_traced):
    number = (lambda u: u) if is_traced else float
    sys = control.nlsys(
        lambda t, x, u, p: x + number(u[0]) * (1 + u[1]), states=1, inputs=2, outputs=1, dt=1
    )
    model = smpc.NonlinearModel.from_control(sys, disturbances=1, w_cov=deviation**2)
    plan = smpc.OpenLoopController(smpc.Problem(model, horizon=3, Q=1)).solve(-1)
    weights = np.tril(np.ones((3, 3)))
    hessian = weights.T @ weights + deviation**2 * np.diag([3, 2, 1])
    assert plan.u[:, 0] == pytest.approx(np.linalg.solve(hessian, [3, 2, 1]), abs=2e-3)


def test_an_input_that_damps_the_noise_is_worth_its_price():
    """Ventilation u takes the variance of x⁺ = (1 − u) x + w down, and leaves its mean at zero."""
    model = smpc.NonlinearModel(X, U, next_state=(1 - U) * X, w_cov=1)
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, u_min=0, u_max=1)
    assert smpc.OpenLoopController(problem).solve(0).u[:, 0] == pytest.approx([0, 0.5], abs=5e-3)


def test_a_receding_horizon_goes_on_knowing_it():
    controller = smpc.RecedingHorizonController(suppliers([0.3, 0], horizon=2), method="boole")
    for _ in range(3):
        assert controller.step(100, u_price=[1, 1.1]) == pytest.approx([0, 100], abs=0.05)
