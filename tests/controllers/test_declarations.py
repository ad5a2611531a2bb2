"""The tube and the mission take a method only for what it declares."""

import numpy as np
import pytest

import smpc
from smpc.chance.bound import Method, QuadraticModel, SmoothBound
from tests.support import integrator


class ChebyshevBound(SmoothBound):
    """``Σ 1 / zᵢ²``: a true bound, and far above the Gaussian one."""

    name = "chebyshev"

    def value(self, z):
        return float((z**-2.0).sum()) if (z > 0).all() else np.inf

    def quadratic_model(self, z):
        return QuadraticModel(self.value(z), -2 * z**-3.0, 6 * z**-4.0)

    def initial_quantiles(self, risk, hint=None):
        return np.full(self.size, np.sqrt(self.size / risk))

    def highest_quantile(self, risk):
        return 1e6


class Chebyshev(Method):
    name = "chebyshev"

    def bound(self, noise, risk):
        return ChebyshevBound(noise)


PROBLEM = integrator(w_cov=0.01, horizon=5, R=1e-3, y_max=1, feedback=1)


@pytest.mark.parametrize("kind", [smpc.TubeController, smpc.MissionController])
def test_a_method_that_declares_nothing_is_refused(kind):
    with pytest.raises(smpc.InputError, match=r"cannot take method 'chebyshev'.*'boole'"):
        kind(PROBLEM, method=Chebyshev())


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.RecedingHorizonController])
def test_it_needs_no_declaration_to_certify_a_plan(kind):
    controller = kind(PROBLEM.replace(horizon=1), method=Chebyshev())
    assert controller.step(0, x_ref=5)[0] == pytest.approx(1 - 0.1 * np.sqrt(10), abs=1e-5)


def test_the_tube_tightens_by_what_is_declared():
    class ForTheTube(Chebyshev):
        def window_quantiles(self, windows, risk, shares):
            return np.full(len(shares), np.sqrt(len(windows.limits) / risk))

    tube = smpc.TubeController(PROBLEM, method=ForTheTube())
    assert tube.step(0, x_ref=5)[0] == pytest.approx(1 - 0.1 * np.sqrt(50), abs=1e-5)
