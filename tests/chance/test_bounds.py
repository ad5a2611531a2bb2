from itertools import combinations

import casadi
import numpy as np
import pytest
from scipy import integrate, special, stats

import smpc
from smpc.chance.methods import as_method
from smpc.chance.methods.baselines import scenario_count
from smpc.chance.methods.tree import heaviest_tree
from smpc.chance.normal import WEAK, pair_tail, symbolic_pair_excess, symbolic_tail, weak_pair_tails
from smpc.chance.row_noise import RowNoise
from tests.support import solve


@pytest.mark.parametrize("size", [1, 2, 5])
def test_no_spanning_tree_is_heavier_than_the_heaviest(size):
    weights = np.random.default_rng(size).uniform(-1, 1, (size, size)).round(1)

    def spans(edges):
        incidence = np.array([np.eye(size)[i] - np.eye(size)[j] for i, j in edges])
        return not edges or np.linalg.matrix_rank(incidence) == size - 1

    trees = list(filter(spans, combinations(combinations(range(size), 2), size - 1)))
    found = heaviest_tree(weights)
    assert tuple(map(tuple, found.T)) in trees
    assert weights[tuple(found)].sum() == pytest.approx(
        max(sum(weights[edge] for edge in tree) for tree in trees)
    )


@pytest.mark.parametrize(("lowest", "error"), [(-3, 2e-5), (2, 1e-6)])
@pytest.mark.parametrize("rho", [-WEAK, 0.1, WEAK])
def test_the_series_for_weak_correlations(rho, lowest, error):
    z = np.linspace(lowest, 5, 33)
    exact = pair_tail(*np.meshgrid(z, z), rho)
    np.testing.assert_allclose(
        weak_pair_tails(z, np.full((33, 33), rho)), exact, atol=error, rtol=0
    )


def test_the_symbolic_tail_is_accurate_far_out():
    z = np.linspace(-6, 12, 181)
    computed = symbolic_tail(casadi.DM(z)).full().ravel()
    np.testing.assert_allclose(computed, special.ndtr(-z), rtol=1e-10)


@pytest.mark.parametrize("rho", [-0.85, 0.0, 0.6, 0.999, 1 - 1e-6])
@pytest.mark.parametrize(
    ("h", "k"), [(1.0, 1.001), (0.0, 0.0), (-0.5, 2.0), (0.0, -1.0), (6.0, 6.1)]
)
def test_both_pair_tails_match_an_integral(h, k, rho):
    spread = np.sqrt(1 - rho**2)

    def integrand(x):
        return stats.norm.pdf(x) * special.ndtr((rho * x - k) / spread)

    ridge = np.clip(k / (rho or 1) + spread * np.array([-8, 0, 8]), h, 12)
    truth = integrate.quad(integrand, h, 12, points=ridge, epsabs=1e-24, epsrel=1e-11, limit=200)[0]
    rho, scale = np.array([rho]), special.ndtr(-min(h, k))
    symbolic = float(symbolic_pair_excess(casadi.DM(h), casadi.DM(k), rho))
    assert pair_tail(np.array([h]), np.array([k]), rho)[0] == pytest.approx(
        truth, abs=1e-11 * scale
    )
    assert symbolic + special.ndtr(-h) * special.ndtr(-k) == pytest.approx(truth, abs=1e-8 * scale)


def test_pair_tails_at_perfect_correlation():
    h, k = np.array([1.0, 1.0, -1.0]), np.array([1.0, 2.0, -2.0])
    np.testing.assert_allclose(pair_tail(h, k, np.ones(3)), special.ndtr(-np.maximum(h, k)))
    opposed = np.maximum(special.ndtr(-h) - special.ndtr(k), 0)
    np.testing.assert_allclose(pair_tail(h, k, -np.ones(3)), opposed, atol=1e-15)


@pytest.mark.parametrize("method", ["spectral", "boole", "tree", "exact"])
def test_gradients_match_finite_differences(method):
    rng = np.random.default_rng(0)
    bound = as_method(method).bound(RowNoise.of(rng.normal(size=(6, 4)) + 1, np.eye(4)), 0.1)
    z = rng.uniform(1.5, 2.5, bound.size)
    differences = [(bound.value(z + h) - bound.value(z - h)) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    np.testing.assert_allclose(bound.quadratic_model(z).gradient, differences, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("example", [smpc.examples.mass_spring_damper, smpc.examples.afti_f16])
def test_the_quantiles_meet_theorem_1_as_printed(example):
    case = example()
    model, N, beta = case.problem.model, case.problem.horizon, case.problem.confidence
    plan = solve(case.problem, case.x0, "spectral", "ipopt")
    blocks = [model.C @ np.linalg.matrix_power(model.A, k) @ model.Bw for k in range(N)]
    L = np.block([[blocks[i - j] * (j <= i) for j in range(N)] for i in range(N)])
    L = L * np.sqrt(model.w_cov[0, 0])
    theta, roots, _ = np.linalg.svd(L, full_matrices=False)
    above, below = plan.details.candidate.quantiles.reshape(2, -1)
    # A mode's sign is arbitrary: turn each the way that the solver had it.
    T = plan.details.candidate.bound.tightening_matrix
    theta = theta * np.sign(((T[:, : len(above)] - T[:, len(above) :]) * theta).sum(axis=0))
    beta1, beta2 = special.ndtr(above), special.ndtr(below)

    assert np.prod(beta1 + beta2 - 1) >= beta
    assert (beta1 + beta2 >= 1).all()
    chosen = np.where(theta >= 0, beta1, beta2)
    room = (np.sqrt(2 * roots**2) * np.abs(theta) * special.erfinv(2 * chosen - 1)).sum(axis=1)
    slack = np.tile(case.problem.y_max, N) - room - plan.y[1:].ravel()
    assert slack.min() == pytest.approx(0, abs=1e-7)
    assert plan.certified == pytest.approx(np.prod(beta1 + beta2 - 1), abs=1e-12)


def test_the_scenario_count_is_the_least_that_the_theory_allows():
    assert scenario_count(1, 0.05, 0.95) == 59  # Wilks's 95/95 tolerance limit.
    count = scenario_count(40, 0.2, 0.999)
    assert stats.binom.cdf(39, count, 0.2) <= 1e-3 < stats.binom.cdf(39, count - 1, 0.2)


def test_refining_the_tree_lowers_the_cost():
    case = smpc.examples.afti_f16()
    plain = solve(case.problem, case.x0, smpc.Tree(refine=False))
    assert solve(case.problem, case.x0, "tree").mean_cost < 0.99 * plain.mean_cost
