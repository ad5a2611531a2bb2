import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import smpc
from smpc import Autoregressive


def series(coefficients, count, seed=0, draw=None):
    rng = np.random.default_rng(seed)
    innovations = rng.normal(size=count + 200) if draw is None else draw(rng, count + 200)
    return signal.lfilter([1], [1, *np.negative(coefficients)], innovations)[200:]


def test_the_stationary_variance_of_the_second_order():
    a, b = 0.5, 0.3
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    assert Autoregressive([a, b], 1).stationary_cov.item() == pytest.approx(variance)
    model = smpc.Model(np.eye(3), np.ones(3), noise=Autoregressive([a, b], 2))
    np.testing.assert_allclose(model.w_cov, 2 * variance * np.eye(3), atol=1e-12)


@pytest.mark.parametrize("coefficients", [[], [0.9], [1.2, -0.5], [0.3, 0, 0, 0.5]])
def test_the_fit_finds_the_order_and_the_numbers(coefficients):
    fit = Autoregressive.fit(7 + 0.1 * series(coefficients, 5000))
    assert fit.order == len(coefficients)
    np.testing.assert_allclose(fit.coefficients.ravel(), coefficients, atol=0.04)
    assert (fit.mean.item(), fit.cov.item()) == pytest.approx((7, 0.01), rel=0.05)
    assert str(fit).count("nothing to do") == 3


def coupled(count):
    """The wind follows the last step's sun, in units a million times smaller."""
    sun = series([0.8], count + 1)
    return pd.DataFrame(
        {"sun": sun[1:], "wind": 1e-6 * (0.5 * sun[:-1] + series([], count, seed=1))}
    )


def test_several_disturbances_are_fitted_together_and_read_by_name():
    fit = Autoregressive.fit(coupled(5000))
    np.testing.assert_allclose(fit.coefficients[0][:, 0] / [1, 1e-6], [0.8, 0.5], atol=0.03)
    model = smpc.Model(np.eye(2), [1, 1], noise=fit, disturbances=["wind", "sun"])
    np.testing.assert_allclose(np.diag(model.w_cov), coupled(5000).var()[::-1], rtol=0.05)


def test_every_form_of_a_record_gives_one_fit():
    table = coupled(600)
    first, second = table[:250], table[300:]
    expected = Autoregressive.fit([first.to_numpy(), second.to_numpy()], order=2)
    holed = table.copy()
    holed.iloc[250:300, 1] = np.nan
    dated = table.set_index(pd.date_range("2026-01-01", periods=600, freq="h", tz="UTC"))
    for record in (
        holed,
        holed.to_numpy(),
        holed.to_numpy().tolist(),
        list(holed.to_numpy()),
        holed.astype("Float64"),
        np.ma.masked_invalid(holed.to_numpy()),
        [first, second[["wind", "sun"]]],
        (first.to_numpy().tolist(), second.to_numpy().tolist()),
        dated.drop(dated.index[250:300]),
    ):
        fit = Autoregressive.fit(record, order=2)
        np.testing.assert_allclose(fit.coefficients, expected.coefficients, rtol=1e-9)


def test_no_regression_spans_a_gap():
    """Each stretch is white, and begins where the last one ended."""
    stretches = np.random.default_rng(0).normal(size=(2000, 2, 1))
    stretches[1:, 0] = stretches[:-1, 1]
    assert abs(Autoregressive.fit(stretches, order=1).coefficients.item()) < 0.06


def test_a_constant_disturbance_is_a_bias():
    fit = Autoregressive.fit(np.column_stack([series([0.7], 2000), np.full(2000, 0.3)]))
    assert (fit.order, fit.mean[1], fit.stationary_cov[1, 1]) == (1, pytest.approx(0.3), 0)
    assert str(fit).count("nothing to do") == 3


@pytest.mark.parametrize(("order", "needed"), [(None, 31), (5, 65)])
def test_too_short_a_record_is_refused_with_the_length_that_does(order, needed):
    with pytest.raises(smpc.InputError, match=f"it needs {needed} rows"):
        Autoregressive.fit(series([0.5], needed - 1), order)
    assert Autoregressive.fit(series([0.5], needed), order).cov > 0


@pytest.mark.parametrize(
    ("errors", "order", "words"),
    [
        (series([0.3, 0, 0, 0.5], 3000), 1, r"correlation .* at lag 4 .*order=4"),
        (
            series([0.5], 3000, draw=lambda rng, n: -rng.exponential(size=n)),
            None,
            "skew .* negative.*calibrate",
        ),
        (
            series([0.5], 3000, draw=lambda rng, n: rng.standard_t(5, n)),
            None,
            "tails .* heavier.*cantelli",
        ),
    ],
)
def test_a_printed_fit_says_what_is_left_and_what_to_do(errors, order, words):
    assert re.search(words, str(Autoregressive.fit(errors, order)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Autoregressive(1.0, 1), "coefficients must give a stationary noise"),
        (lambda: Autoregressive(np.zeros((3, 2)), 1), r"coefficients must .* \(order, 2, 2\)"),
        (lambda: Autoregressive(0.5, -1), "cov must be positive semidefinite"),
        (lambda: Autoregressive.fit(1.05 ** np.arange(200)), "errors drift"),
        (lambda: Autoregressive.fit(np.full(99, np.nan)), "no row without a NaN"),
        (lambda: Autoregressive.fit([]), "no row without a NaN"),
        (lambda: Autoregressive.fit([1, np.inf] * 50), "errors contains inf"),
        (lambda: Autoregressive.fit([np.ones((50, 1)), np.ones((50, 2))]), "number of columns"),
        (lambda: Autoregressive.fit(coupled(99).assign(place="roof")), "errors must be"),
        (lambda: Autoregressive.fit(coupled(99), order=-1), "order must be"),
        (lambda: smpc.Model(1, 1), "exactly one of w_cov"),
        (lambda: smpc.Model(1, 1, w_cov=1, noise=Autoregressive(0.5, 1)), "exactly one of w_cov"),
        (lambda: smpc.Model(1, 1, noise=0.5), "noise must be a smpc.Autoregressive"),
        (lambda: smpc.Model(1, 1, noise=Autoregressive.fit(coupled(999))), "for 2 disturbances"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(smpc.InputError, match=message):
        attempt()


def test_several_disturbances_are_printed_on_lines_of_their_own():
    _, first, second = repr(smpc.Autoregressive(0.6, [0.64, 2.56], mean=[1, 2])).splitlines()
    assert first == "  w[0]: mean 1; deviation 1, of which 0.8 is new at each step"
    assert second.startswith("  w[1]: mean 2; deviation 2,")
