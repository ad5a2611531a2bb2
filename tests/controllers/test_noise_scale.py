"""A noise scale for each limit, which changes from step to step as a reference does.

The plant is two separate channels, so a limit's scale is the same as more noise on its channel.
"""

from dataclasses import replace
from unittest import mock

import casadi
import numpy as np
import pytest
from scipy import special

import smpc
from smpc.prediction.prediction import Prediction
from tests.support import CONTROLLERS, METHODS, quick

SCALES = [(1.0, 1.0), (2.5, 0.4), (0.3, 1.7)]


def channels(scales=(1, 1), **changes):
    model = smpc.Model(np.diag([0.9, 0.6]), np.eye(2), w_cov=(0.02 * np.array(scales)) ** 2)
    arguments = {"horizon": 4, "Q": 1, "R": 0.1, "y_max": 1, "confidence": 0.9}
    return smpc.Problem(model, **arguments | changes)


def set_scales(controller, scales):
    law, limits = controller._law, controller.problem.spec.limits
    by_limit = np.ones(len(limits.H))
    by_limit[limits.columns["y_max"]] = scales
    law.conditions = replace(law.conditions, noise_scale=by_limit)
    law.own_conditions = lambda time: law.conditions


@pytest.mark.parametrize(
    ("method", "solver", "changes"),
    [
        *((method, "fast", {}) for method in METHODS if method != "spectral"),
        ("tree", "ipopt", {}),
        ("boole", "fast", {"u_max": 0.5, "scope": "step"}),
        ("boole", "fast", {"R": 0, "fuel_weight": 0.1}),
        ("boole", "fast", {"horizon": 400}),
    ],
)
def test_scales_that_change_in_a_run_are_more_noise_on_each_channel(method, solver, changes):
    method = quick(method)
    controller = smpc.RecedingHorizonController(
        channels(**changes), method=method, solver=solver, carry_risk=False
    )
    for scales in SCALES:
        set_scales(controller, scales)
        controller.step([0.5, 0.5], x_ref=2)
        larger = smpc.OpenLoopController(channels(scales, **changes), method=method, solver=solver)
        plan, expected = controller.plan, larger.solve([0.5, 0.5], x_ref=2)
        assert plan.mean_cost == pytest.approx(expected.mean_cost, rel=2e-4)
        assert (plan.status, plan.solver) == ("optimal", expected.solver)


@pytest.mark.parametrize("kind", CONTROLLERS[:4])
@pytest.mark.parametrize(("channel", "scale"), [(0, 2.5), (1, 0.4)])
def test_a_single_limit_keeps_the_quantile_of_its_own_scaled_noise(kind, channel, scale):
    y_max = {f"y[{channel}]": 1}
    deadbeat = np.diag([0.9, 0.6])
    controller = kind(channels(horizon=1, R=1e-6, y_max=y_max, feedback=deadbeat), method="boole")
    set_scales(controller, (2.5, 0.4))
    controller.reset()
    u = controller.step([0, 0], x_ref=2)
    assert u[channel] == pytest.approx(1 - special.ndtri(0.9) * 0.02 * scale, abs=1e-4)


@pytest.mark.parametrize("method", ["spectral", "tree"])
def test_a_scaled_plan_keeps_its_promise_under_the_scaled_noise(method):
    controller = smpc.RecedingHorizonController(channels(horizon=2), method=method)
    set_scales(controller, (2.5, 0.4))
    controller.step([0, 0], x_ref=2)
    w = np.random.default_rng(0).normal(size=(2, 200_000, 2)) * 0.02 * np.array([2.5, 0.4])
    y = controller.plan.y
    rate = ((y[1] + w[0] <= 1) & (y[2] + [0.9, 0.6] * w[0] + w[1] <= 1)).all(axis=1).mean()
    assert 0.9 - 0.003 < rate < (0.905 if method == "tree" else 0.99)
    assert controller.plan.probability().value == pytest.approx(rate, abs=0.003)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_a_new_scale_builds_nothing(solver):
    controller = smpc.RecedingHorizonController(channels(), method="boole", solver=solver)
    first = controller.step([0, 0], x_ref=2)
    set_scales(controller, (2.5, 0.4))
    with (
        mock.patch.object(Prediction, "__init__") as built,
        mock.patch.object(casadi, "nlpsol") as nlp,
    ):
        u = controller.step([0, 0], x_ref=2)
    assert (built.call_count, nlp.call_count) == (0, 0)
    assert u[0] < first[0]
