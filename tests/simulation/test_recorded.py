from importlib.resources import files

import numpy as np
import pandas as pd
import pvlib
import pytest
from scipy import special, stats

import plants
import smpc
from tests.support import integrator


def showing_w(horizon):
    """A controller whose state is the last disturbance, since its input does nothing."""
    model = smpc.Model(0.0, 0.0, w_cov=1)
    problem = smpc.Problem(model, horizon=horizon, Q=0, R=1, y_max=2.8, confidence=0.9)
    return smpc.OpenLoopController(problem, method="boole")


@pytest.mark.parametrize(("runs", "overlap"), [(5, 1), (11, 1), (20, 2), (41, 4)])
def test_no_window_is_used_twice_or_spans_a_gap(runs, overlap):
    errors = np.arange(48.0)
    errors[22] = np.nan
    result = smpc.simulate(showing_w(4), 0, runs=runs, noise=smpc.Recorded(errors), seed=0)
    w = result.x[:, 1:, 0]
    assert (np.diff(w) == 1).all()
    assert (len(set(w[:, 0])), 22 in w) == (runs, False)
    assert np.bincount(w.ravel().astype(int)).max() == overlap
    assert result.independent_runs == runs / overlap
    assert ("overlap" in str(result)) == (overlap > 1)


def test_more_runs_than_windows_are_refused():
    with pytest.raises(smpc.InputError, match=r"has 7 windows of 4 steps, and 2 without.* 32 rows"):
        smpc.simulate(showing_w(4), 0, runs=8, noise=smpc.Recorded(np.zeros(10)))


def test_the_interval_of_overlapping_windows_covers_the_truth():
    controller, truth, missed, missed_naively = showing_w(20), special.ndtr(2.8) ** 20, 0, 0
    controller.solve(0)
    for seed in range(100):
        record = smpc.Recorded(np.random.default_rng(seed).normal(size=2019))
        result = smpc.simulate(controller, 0, runs=2000, noise=record)
        naive = stats.binomtest(round(2000 * result.safe_rate), 2000).proportion_ci()
        missed += not result.interval[0] <= truth <= result.interval[1]
        missed_naively += not naive.low <= truth <= naive.high
    assert missed <= 5 < 40 < missed_naively


def test_columns_are_read_by_name_and_feedthrough_gets_its_last_row():
    table = pd.DataFrame({"b": np.arange(3.0), "a": -np.arange(3.0)})
    model = smpc.Model(
        np.zeros((2, 2)), [0, 0], [0, 0], Dw=[1, 0], w_cov=1, disturbances=["a", "b"]
    )
    controller = smpc.OpenLoopController(
        smpc.Problem(model, horizon=2, Q=0, R=1, confidence=0.9), method="boole"
    )
    result = smpc.simulate(controller, [0, 0], runs=1, noise=smpc.Recorded(table), w_mean=[10, 0])
    assert result.y[0, :, 0].tolist() == [10, 9, 8]


def test_compare_replays_the_same_windows_for_every_method():
    record = smpc.Recorded(0.01 * np.random.default_rng(0).normal(size=300))
    first, second = smpc.compare(integrator(y_max=0), 0, methods=["boole", "tree"], noise=record)
    kicks = [np.diff(row.simulation.x, axis=1) - row.simulation.u for row in (first, second)]
    assert kicks[0].shape == (30, 10, 1)
    np.testing.assert_allclose(*kicks, atol=1e-15)


def test_a_function_is_asked_once_for_all_runs():
    shapes = []

    def replay(rng, shape):
        shapes.append(shape)
        return np.arange(np.prod(shape), dtype=float).reshape(shape)

    result = smpc.simulate(showing_w(19), 0, runs=30_000, noise=replay)
    assert shapes == [(30_000, 20, 1)]
    assert np.array_equal(result.x[:, 1, 0], 20 * np.arange(30_000))


def test_a_rate_that_is_too_low_is_pointed_out_with_its_remedies():
    problem = integrator(w_cov=0.01, horizon=4, R=1e-3, y_max=0, feedback=1)
    correlated = smpc.Autoregressive(0.5, 0.02)
    options = {"methods": "boole", "runs": 300, "seed": 0, "x_ref": 1}
    assert "WARNING" not in str(smpc.compare(problem, 0, **options))
    wrong_noise = smpc.compare(problem, 0, noise=correlated, **options)
    for text in (str(wrong_noise), str(wrong_noise[0].simulation)):
        words = " ".join(text.split())
        assert all(
            part in words
            for part in (
                "below the 0.9 asked",
                "Autoregressive.fit",
                "cantelli",
                "calibrate",
            )
        )
    receding = smpc.compare(
        problem.replace(y_max=None, polytopes=smpc.Polytope(1, 0, steps=1)),
        0,
        controllers="receding",
        carry_risk=False,
        steps=6,
        **options | {"runs": 60},
    )
    assert "worst window" in receding[0].simulation.shortfall
    assert "carry_risk=False" in receding[0].simulation.shortfall


def test_a_remedy_that_is_in_use_is_not_suggested():
    model = smpc.Model(1, 1, noise=smpc.Autoregressive(0.5, 1e-4))
    problem = smpc.Problem(model, horizon=4, Q=1, R=1e-3, y_max=0, confidence=0.9)
    controller = smpc.OpenLoopController(problem, method="cantelli")
    runs = smpc.simulate(controller, 0, runs=300, seed=0, noise=smpc.Autoregressive(0.5, 1))
    assert "calibrate" in runs.shortfall
    assert "Autoregressive.fit" not in runs.shortfall
    assert "cantelli" not in runs.shortfall


def forecast_errors():
    """NREL's TMY3 year for Greensboro, as pvlib ships it, with "the same hour yesterday"."""
    weather, _ = pvlib.iotools.read_tmy3(
        files("pvlib") / "data" / "723170TYA.CSV", map_variables=True
    )
    months = weather["temp_air"].groupby(weather["Date (MM/DD/YYYY)"].str[:2])
    return [month.diff(24).dropna().to_numpy() for _, month in months]


@pytest.mark.parametrize("fitted", [0, 1])
def test_the_promise_on_months_of_real_weather_that_the_fit_did_not_see(fitted):
    errors = forecast_errors()
    days = np.vstack(
        [np.lib.stride_tricks.sliding_window_view(e, 24) for e in errors[1 - fitted :: 2]]
    )
    office = plants.building()[:, :2]  # the inputs "heating" and "outside"

    def rate(order, confidence):
        noise = smpc.Autoregressive.fit(errors[fitted::2], order)
        model = smpc.Model.from_control(office, disturbances="outside", noise=noise)
        problem = smpc.Problem(
            model, horizon=24, Q=0, R=1, y_min=20, u_min=0, confidence=confidence
        )
        plan = smpc.OpenLoopController(problem, method="tree").solve([21, 19])
        inputs = np.stack(np.broadcast_arrays(plan.u[:, 0], days), axis=-1)
        x, safe = np.array([21.0, 19.0]), True
        for hour in range(24):
            x = x @ office.A.T + inputs[:, hour] @ office.B.T
            safe &= x[:, 0] >= 20
        return safe.mean()

    assert rate(0, 0.99) < 0.81
    for confidence, least in ((0.9, 0.88), (0.95, 0.92), (0.99, 0.955)):
        assert rate(None, confidence) >= least


@pytest.mark.slow
def test_the_tube_on_weeks_of_real_weather_that_the_fit_did_not_see():
    errors, office = (
        forecast_errors(),
        plants.building()[:, :2],
    )  # the inputs "heating" and "outside"
    noise = smpc.Autoregressive.fit(errors[::2])
    model = smpc.Model.from_control(office, disturbances="outside", noise=noise)
    problem = smpc.Problem(model, horizon=24, Q=0, R=1, y_min=20, u_min=0, confidence=0.95)
    controller = smpc.TubeController(problem, method="tree")
    record = smpc.Recorded(errors[1::2])
    runs = smpc.simulate(controller, [21, 19], runs=20, steps=168, noise=record, seed=0)
    assert runs.infeasible_steps == 0
    assert runs.window_rates.mean() >= 0.92
