import numpy as np
import pytest
from scipy import special

import smpc

MVTNORM = [[1, 3 / 5, 1 / 3], [3 / 5, 1, 11 / 15], [1 / 3, 11 / 15, 1]]
WALK = np.minimum.outer(np.arange(1, 6), np.arange(1, 6))
BOTH_SIDES = np.vstack([np.eye(5), -np.eye(5)])


# The first is from R's mvtnorm and the next two from MvNormalCDF.jl, to the digits published.
@pytest.mark.parametrize(
    ("cov", "M", "m", "truth", "digits"),
    [
        (MVTNORM, np.eye(3), [1, 4, 2], 0.8279847, 1e-7),
        (WALK, BOTH_SIDES, [6, 5, 4, 3, 2, 5, 4, 3, 2, 1], 0.474128, 1e-6),
        (np.ones((3, 3)), np.eye(3), 1, 0.841344746, 1e-9),
        *(((1 + np.eye(n)) / 2, np.eye(n), 0, 1 / (n + 1), 0) for n in (2, 9, 30)),
    ],
)
def test_known_values_lie_within_the_error(cov, M, m, truth, digits):
    estimate = smpc.probability(np.zeros(len(cov)), cov, M, m, seed=1)
    assert abs(estimate.value - truth) <= estimate.error + digits
    assert estimate.error < 2e-3


def test_a_rare_violation_has_a_small_relative_error():
    estimate = smpc.probability(np.zeros(20), 1, np.eye(20), 6.0, samples=20_000)
    risk = -np.expm1(20 * special.log_ndtr(6.0))
    assert abs(1 - estimate.value - risk) <= estimate.error < 0.01 * risk


def test_the_error_covers_the_truth_for_every_seed():
    for seed in range(50):
        estimate = smpc.probability(
            np.zeros(6), (1 + np.eye(6)) / 2, np.eye(6), 0, seed=seed, samples=1000
        )
        assert abs(estimate.value - 1 / 7) <= estimate.error


@pytest.mark.parametrize(("limit", "truth"), [(1.0, 0.5), (np.inf, 0.5), (0.999, 0.0)])
def test_a_row_with_no_variance_holds_or_fails_for_certain(limit, truth):
    assert smpc.probability([0, 1], [1, 0], np.eye(2), [0, limit]).value == pytest.approx(truth)


def test_a_seed_repeats():
    first, again, other = (
        smpc.probability(np.zeros(3), MVTNORM, np.eye(3), 0, seed=seed, samples=5000)
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert "±" in str(first)
