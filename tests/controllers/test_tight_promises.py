"""Closed-loop promises on plants so small that the bound is the truth, or nearly.

The noise is a scrambled Sobol sequence. In so few dimensions, a thousand of its points measure a
rate as well as some ten thousand random runs, so an overclaim of three points fails.
"""

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import smpc
from tests.support import TOLERANCE, plain_runs

CONFIDENCE = 0.8


def pressed(A, horizon, **arguments):
    """x⁺ = A x + u + w, for a reference of 10 to press against the limit of 1."""
    defaults = {"horizon": horizon, "Q": 1, "R": 1e-3, "confidence": CONFIDENCE}
    return smpc.Problem(smpc.Model(A, 1, w_cov=0.04), **defaults | arguments)


def test_the_sobol_points_are_as_accurate_as_the_tolerance_assumes():
    for seed in range(20):
        normals = special.ndtri(qmc.Sobol(3, rng=seed).random(1024))
        rate = (normals.sum(axis=1) / np.sqrt(3) < special.ndtri(0.8)).mean()
        assert rate == pytest.approx(0.8, abs=TOLERANCE)


@pytest.mark.parametrize(
    ("method", "problem", "at_most"),
    [
        # One row, so the risk left is a martingale. Only the cap on the budget makes it safer.
        ("boole", pressed(1, 2, y_max=[np.inf, 1]), 0.83),
        ("boole", pressed(1, 2, y_max=[np.inf, 1], feedback=0.5), 0.83),
        # Independent rows, which each fail in a tenth of the runs.
        ("boole", pressed(0, 2, y_max=1), 0.81),
        # Two rows, for which the tree's bound is exact.
        ("tree", pressed(0.9, 2, y_max=1), 0.83),
    ],
)
def test_the_mission(method, problem, at_most):
    x = plain_runs(smpc.MissionController(problem, method=method), steps=2, x_ref=10)
    rate = (x[:, 1:] <= problem.y_max.T).all(axis=1).mean()
    assert CONFIDENCE - TOLERANCE <= rate <= at_most + TOLERANCE


@pytest.mark.parametrize(
    ("method", "problem", "stationary_rate"),
    [
        # A deadbeat gain makes the rows independent.
        ("boole", pressed(1, 2, y_max=1, feedback=1), 0.81),
        ("boole-uniform", pressed(0, 2, y_max=1), 0.81),
        ("tree", pressed(1, 2, y_max=1, feedback=0.6), 0.8),
    ],
)
def test_every_window_of_the_tube(method, problem, stationary_rate):
    x = plain_runs(smpc.TubeController(problem, method=method), steps=4, runs=2048, x_ref=10)
    held = x[:, 1:] <= 1
    window_rates = (held[:, :-1] & held[:, 1:]).mean(axis=0)
    assert window_rates.min() >= CONFIDENCE - TOLERANCE
    assert window_rates[-1] == pytest.approx(stationary_rate, abs=TOLERANCE)


@pytest.mark.parametrize("kind", [smpc.OpenLoopController, smpc.MissionController])
def test_one_row_behind_a_sensor(kind):
    sensor = smpc.Sensor(v_cov=0.04)
    problem = pressed(1, 2, y_max=[np.inf, 1], feedback=0.5, sensor=sensor, x0_cov=0)
    x = plain_runs(kind(problem, method="boole"), steps=2, x_ref=10)
    assert (x[:, 2] <= 1).mean() == pytest.approx(CONFIDENCE, abs=TOLERANCE)
