"""What the fit says of a record that it cannot be trusted on."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import smpc
from smpc.model import fitting


def correlated(pole, count, rng):
    return scipy.signal.lfilter([1], [1, -pole], rng.normal(size=count + 1000))[-count:]


def complaint(errors):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            smpc.Autoregressive.fit(errors)
        except smpc.InputError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


RECORDS = {
    "trend": lambda rng: rng.normal(size=1000) + np.linspace(0, 10, 1000),
    "slight trend": lambda rng: correlated(0.5, 1000, rng) + np.linspace(0, 2, 1000),
    "step": lambda rng: rng.normal(size=1000) + 3 * (np.arange(1000) > 600),
    "random walk": lambda rng: rng.normal(size=3000).cumsum(),
    "short": lambda rng: correlated(0.99, 300, rng),
}


@pytest.mark.parametrize("make", RECORDS.values(), ids=RECORDS)
def test_a_record_that_is_not_stationary_or_too_short_to_tell_is_reported(make):
    rng = np.random.default_rng(0)
    said = [complaint(make(rng)) for _ in range(50)]
    assert sum("trend" in text or "drift" in text for text in said) >= 49


@pytest.mark.parametrize(("pole", "count"), [(0, 50), (0.5, 300), (0.9, 1500), (-0.95, 300)])
def test_a_sound_record_is_not(pole, count):
    rng = np.random.default_rng(0)
    assert sum(bool(complaint(correlated(pole, count, rng))) for _ in range(100)) <= 1


@pytest.mark.parametrize(("value", "count"), [(9999, 1), (-999, 30), (1e30, 2)])
def test_a_mark_for_missing_values_is_named(value, count):
    errors = pd.Series(correlated(0.9, 2400, np.random.default_rng(0)), name="outside")
    errors[50 : 50 + count] = value
    assert f"{count} outliers in outside, such as {value:g}" in complaint(errors)
    with pytest.raises(smpc.InputError, match="replace them by NaN"):
        smpc.Autoregressive.fit(errors)
    noise = smpc.Autoregressive.fit(errors.replace(value, np.nan))
    assert noise.cov.item() == pytest.approx(1, rel=0.1)


def test_a_trend_is_refused_with_a_remedy_that_works():
    errors = RECORDS["slight trend"](np.random.default_rng(0))
    with pytest.raises(smpc.InputError, match=r"trend of \+[12]\.\d.*detrend"):
        smpc.Autoregressive.fit(errors)
    noise = smpc.Autoregressive.fit(scipy.signal.detrend(errors, axis=0))
    assert noise.coefficients.item() == pytest.approx(0.5, abs=0.06)


def test_heavy_tails_and_rare_events_are_no_outliers():
    rng = np.random.default_rng(0)
    assert not complaint(rng.standard_t(3, 20_000))
    assert not complaint(rng.exponential(size=5000) * (rng.random(5000) < 0.02))


def test_a_column_that_counts_the_rows_is_named():
    errors = pd.DataFrame({"load": np.random.default_rng(0).normal(size=500), "id": range(500)})
    assert " id" in complaint(errors)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_is_the_best_by_a_regression_for_each(seed, monkeypatch):
    monkeypatch.setattr(fitting, "_BLOCK", 2000)
    rng = np.random.default_rng(seed)
    errors = scipy.signal.lfilter([1, rng.uniform(0.3, 0.9)], [1], rng.normal(size=(900, 2)), 0)
    centred, highest = errors - errors.mean(axis=0), 29
    lags = [centred[highest - lag : len(errors) - lag] for lag in range(highest + 1)]
    criteria, count = [], len(lags[0])
    for order in range(1, highest + 1):
        past = np.hstack(lags[1 : order + 1])
        left = lags[0] - past @ np.linalg.lstsq(past, lags[0], rcond=None)[0]
        criteria.append(count * np.linalg.slogdet(left.T @ left)[1] + np.log(count) * order * 4)
    assert smpc.Autoregressive.fit(errors).order == 1 + np.argmin(criteria)


def test_the_noise_has_a_stated_size():
    noise = smpc.Autoregressive(np.full(168, 1e-3), 1)
    with pytest.raises(smpc.InputError, match="33,600 states, and may have at most 5,000"):
        smpc.Model(0.9 * np.eye(200), np.ones(200), noise=noise)
