"""Two states share a noise of 1e7, and their difference has a noise of 1."""

import numpy as np
import pytest
from scipy import linalg, special

import smpc
from tests.support import solve


def difference(common, **arguments):
    model = smpc.Model(
        0.95 * np.eye(2), np.eye(2), [[1, -1]], Bw=[[common, 1], [common, 0]], w_cov=1
    )
    arguments |= {"horizon": 4, "Q": 0, "R": 1, "output_weight": 1, "y_max": 20, "confidence": 0.95}
    return smpc.Problem(model, **arguments)


@pytest.mark.parametrize("method", ["boole", "tree"])
def test_the_tube_tightens_for_the_difference_alone(method):
    settled = []
    for common in (1, 1e7):
        tube, x = smpc.TubeController(difference(common), method=method), np.zeros(2)
        for _ in range(100):
            x = 0.95 * x + tube.step(x, y_ref=100)
        settled.append(x[0] - x[1])
    assert settled[1] == pytest.approx(settled[0], rel=1e-6)
    if method == "boole":
        deviation = 1 / np.sqrt(1 - 0.95**2)
        assert settled[1] == pytest.approx(20 + deviation * special.ndtri(0.05 / 4), rel=1e-5)


@pytest.mark.parametrize("x0_cov", [None, 0])
def test_the_filter_keeps_the_error_of_the_difference(x0_cov):
    problem = difference(1e7, sensor=smpc.Sensor(v_cov=4), x0_cov=x0_cov)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.reset([0, 0])
    for _ in range(40):
        controller.step(0)
    prior = linalg.solve_discrete_are(0.95, 1, 1, 4).item()
    assert controller.plan.y_std[0, 0] == pytest.approx(np.sqrt(4 * prior / (4 + prior)), rel=1e-5)
    if x0_cov is None:
        assert solve(problem, [0, 0]).y_std[0, 0] == pytest.approx(2, rel=1e-5)
