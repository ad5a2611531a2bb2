"""The average rate of long runs, its interval, and the adaptive controller in a simulation."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
from scipy.stats import norm

import smpc
from smpc.cli import main
from tests.support import integrator


def pressed(**changes):
    return integrator(w_cov=0.01, **{"horizon": 4, "y_max": 0, "feedback": "lqr"} | changes)


def loud(rng, shape):
    return rng.normal(0, 0.3, shape)


def run(kind=smpc.AdaptiveController, problem=None, **arguments):
    arguments = {"runs": 2, "steps": 600, "seed": 0, "noise": loud} | arguments
    return smpc.simulate(kind(problem or pressed(), method="boole"), -1, **arguments)


@pytest.mark.parametrize(("scope", "width"), [("horizon", 4), ("step", 1)])
def test_it_is_the_share_of_windows_that_were_safe(scope, width):
    runs = run(smpc.RecedingHorizonController, pressed(scope=scope), runs=4, steps=200)
    kept = runs.y[:, 1:, 0] <= 0
    windows = [kept[:, first : first + width].all(axis=1) for first in range(201 - width)]
    assert runs.average_rate == pytest.approx(np.mean(windows))
    assert f"measured    {np.mean(windows):.4f} of all" in repr(runs)
    assert "the measured rate" in runs.shortfall or "worst" in runs.shortfall
    assert "AdaptiveController" in runs.shortfall


def test_for_each_limit_it_is_the_worst_ones_share_of_the_steps_at_which_it_is_in_force():
    y_max = np.resize([0, np.inf], (300, 1))
    problem = pressed(scope="limit", y_min=-9, u_max=9)
    runs = run(smpc.RecedingHorizonController, problem, steps=300, y_max=y_max)
    assert runs.average_rate == pytest.approx((runs.y[:, 1::2] <= 0).mean())
    assert runs.average_rate < 0.9


def test_for_one_window_it_is_the_safe_rate_with_its_exact_interval():
    runs = run(smpc.OpenLoopController, runs=500, steps=None)
    assert runs.average_rate == pytest.approx(runs.safe_rate)
    assert runs.average_interval == pytest.approx(runs.interval)
    assert "average" not in repr(runs)


@pytest.mark.parametrize(("pole", "runs"), [(0.0, 1), (0.95, 1), (0.95, 3)])
@pytest.mark.slow
def test_the_interval_covers_the_truth_when_failures_come_in_bursts(pole, runs):
    """The output is the noise itself, so each step is safe with a known probability."""
    problem = smpc.Problem(
        smpc.Model(0, 0, w_cov=1), horizon=500, Q=1, R=1, y_max=norm.ppf(0.9), confidence=0.5,
        scope="step",
    )  # fmt: skip
    controller = smpc.OpenLoopController(problem, method="boole-uniform")
    controller.solve(0)

    def noise(rng, shape):
        new = rng.normal(0, np.sqrt(1 - pole**2), shape)
        first = pole * rng.normal(size=(shape[0], 1, 1))
        return scipy.signal.lfilter([1], [1, -pole], new, axis=1, zi=first)[0]

    low, high = np.transpose(
        [
            smpc.simulate(controller, 0, runs=runs, seed=seed, noise=noise).average_interval
            for seed in range(100)
        ]
    )
    assert ((low <= 0.9) & (high >= 0.9)).mean() >= 0.9
    if not pole:
        assert np.median(high - low) < 1.4 * 2 * 1.96 * np.sqrt(0.09 / 500)


def test_a_run_without_a_failure_does_not_claim_that_there_can_be_none():
    runs = run(smpc.RecedingHorizonController, pressed(y_max=50), runs=1)
    assert runs.average_rate == 1
    assert runs.average_interval[0] < 0.9


def test_a_simulated_adaptive_controller_is_the_one_of_a_plain_loop():
    w = np.random.default_rng(0).normal(0, 0.3, (1, 101, 1))
    runs = run(runs=1, steps=100, noise=lambda rng, shape: w)
    controller, x, scales = smpc.AdaptiveController(pressed(), method="boole"), -1.0, []
    for t in range(100):
        x += controller.step(x).item() + w[0, t, 0]
        scales.append(controller.scale)
    assert runs.scales[0] == pytest.approx(scales)
    assert runs.x[0, -1, 0] == pytest.approx(x)


def test_the_adaptive_controller_is_warned_of_by_its_average_alone():
    long = run()
    assert long.average_rate == pytest.approx(0.9, abs=0.02)
    assert not long.shortfall
    assert "noise scale" in repr(long)
    short = run(runs=200, steps=6)
    assert "the measured rate" in short.shortfall
    assert "simulate more steps" in short.shortfall


def test_its_plot_adds_the_running_rate_and_the_scale_and_takes_overlays():
    runs, plain = run(steps=200), run(smpc.RecedingHorizonController, steps=200)
    *signals, rate, scale = axes = runs.plot()
    assert (len(signals), rate.get_ylabel(), scale.get_ylabel()) == (
        2, "measured rate so far", "noise scale"
    )  # fmt: skip
    assert scale.lines[0].get_ydata() == pytest.approx(np.median(runs.scales, axis=0))
    assert plain.plot(axes) == axes
    asked, *curves = (line.get_ydata()[-1] for line in rate.lines)
    assert [asked, *curves] == pytest.approx([0.9, runs.average_rate, plain.average_rate])
    assert len(runs.plot(plain.plot())) == 2
    plt.close("all")


def test_compare_runs_it_for_long_and_shows_the_average():
    table = smpc.compare(
        pressed(), -1, methods="boole", controllers=["receding", "adaptive"], runs=2, seed=0,
        noise=loud,
    )  # fmt: skip
    plain, adaptive = table
    assert adaptive.simulation.steps == 400
    assert plain.average_interval[1] < 0.8 < adaptive.average_interval[0]
    assert (plain.promise, adaptive.promise) == ("proven", "adaptive")
    assert "measured over all windows" in repr(table)
    assert len(table.plot()) == 4
    assert table.plot_sweep()[1].get_ylabel() == "measured rate"
    plt.close("all")


def test_the_command_line_takes_it(capsys):
    command = "simulate afti-f16 --controller adaptive --method boole --feedback lqr --runs 1"
    assert main([*command.split(), "--no-plot", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert 0.79 <= row["average_rate"] <= 0.86


def test_calibrate_refuses_it():
    with pytest.raises(smpc.InputError, match="calibrate a RecedingHorizonController"):
        smpc.calibrate(smpc.AdaptiveController(pressed(), method="boole"), -1, runs=100)
