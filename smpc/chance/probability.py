"""The joint Gaussian probability by sampling, with an error bound that needs no asymptotics."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from smpc.arrays import Array, Indices, square_root
from smpc.chance.normal import FAR, tail
from smpc.chance.row_noise import RowNoise
from smpc.inputs.validation import (
    as_array,
    as_integer,
    as_matrix,
    as_seed,
    as_semidefinite,
    as_vector,
)
from smpc.resources import check_memory, is_too_late

SAMPLES = 1_000_000
LEVEL = 0.999
_BATCH = 2048


class _Estimator(NamedTuple):
    """An unbiased estimator of the risk: `scale` times the mean of draws that lie in [0, 1]."""

    draw: Callable[[np.random.Generator], Array]
    scale: float


@dataclass(frozen=True)
class Estimate:
    """A probability from samples.

    Attributes
    ----------
    value : float
        The estimate.
    error : float
        The truth is within ``value ± error`` for at least 99.9% of seeds.

    Examples
    --------
    >>> import smpc
    >>> estimate = smpc.probability([0, 0], 1, [[1, 0], [0, 1]], 0, samples=10_000)
    >>> abs(estimate.value - 1 / 4) <= estimate.error
    True
    """

    value: float
    error: float

    @classmethod
    def of_worst(cls, failures: Array, runs: int) -> Estimate:
        """For smpc's own modules: return that of the event that failed most in some runs."""
        rate = 1 - float(failures.max(initial=0.0)) / runs
        significance = (1 - LEVEL) / (2 * max(len(failures), 1))
        ends = lower_bound(rate, runs, significance), upper_bound(rate, runs, significance)
        return cls(rate, max(rate - ends[0], ends[1] - rate))

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    def __str__(self) -> str:
        digits = min(15, 1 - math.floor(math.log10(max(self.error, 1e-15))))
        return f"{self.value:.{digits}f} ± {self.error:.1e}"


def probability(
    mean: ArrayLike,
    cov: ArrayLike,
    M: ArrayLike,
    m: ArrayLike,
    *,
    seed: int | None = 0,
    samples: int = SAMPLES,
) -> Estimate:
    """Estimate ``P(M φ ≤ m)`` for a Gaussian φ.

    Parameters
    ----------
    mean : (n,) array_like
        The mean of φ.
    cov : (n, n) array_like
        Its covariance, which may be singular; a scalar or a diagonal will do.
    M : (rows, n) array_like
    m : (rows,) array_like
        The rows; ``inf`` in `m` is no limit.
    seed : int or None
        None draws a fresh one.
    samples : int
        The error falls with the square root of this.

    Returns
    -------
    Estimate
        For rare violations the error is small relative to ``1 − value`` too.

    Examples
    --------
    Two standard normals with a correlation of ½ are both negative with probability ⅓:

    >>> import smpc
    >>> cov = [[1, 0.5], [0.5, 1]]
    >>> print(f"{smpc.probability([0, 0], cov, M=[[1, 0], [0, 1]], m=0):.2f}")
    0.33
    """
    size = as_array("mean", mean).size
    mean = as_vector("mean", mean, size)
    M = as_matrix("M", M, None, size)
    m = as_vector("m", m, len(M), scalar=True, infinite=True)
    noise = RowNoise.of(M, square_root(as_semidefinite("cov", cov, size)))
    return estimate_probability(noise, noise.slack(M, m, mean), seed, samples)


def estimate_worst_group(
    noise: RowNoise, slack: Array, groups: Indices, seed: int | None, samples: int
) -> Estimate:
    """Estimate the least probability with which all rows of one group hold."""
    risks = noise.row_risks(slack)
    # A group whose risks sum to less than some single row's cannot be the worst.
    suspects = [g for g in np.unique(groups) if risks[groups == g].sum() >= risks.max(initial=0.0)]
    estimates = [
        estimate_probability(
            noise.of_rows(groups == g),
            slack[groups == g],
            seed,
            samples,
            (1 - LEVEL) / len(suspects),
        )
        for g in suspects
    ]
    value = min((estimate.value for estimate in estimates), default=1.0)
    return Estimate(value, max((estimate.error for estimate in estimates), default=0.0))


def estimate_probability(
    noise: RowNoise, slack: Array, seed: int | None, samples: int, significance: float = 1 - LEVEL
) -> Estimate:
    """Estimate the probability that every row holds."""
    rng = np.random.default_rng(as_seed(seed))
    samples = as_integer("samples", samples, low=1000)
    if not noise.can_hold(slack):
        return Estimate(0.0, 0.0)
    if not noise.size:
        return Estimate(1.0, 0.0)
    margins = noise.margins(slack)
    if noise.size == 1:
        return Estimate(1 - float(tail(margins).item()), math.ulp(1.0))
    sampled = sample_risk(noise, margins, rng, samples, significance / 2)
    # The union is no less likely than its likeliest row, and no likelier than the sum.
    least = float(tail(margins).max())
    most = min(1.0, float(tail(margins).sum()))
    risk = min(max(sampled.risk, least), most)
    return Estimate(1 - risk, min(sampled.width, most - least) + math.ulp(1.0))


class SampledRisk(NamedTuple):
    """An estimate of the risk, its standard error, and its one-sided confidence width."""

    risk: float
    deviation: float
    width: float


def sample_risk(
    noise: RowNoise, margins: Array, rng: np.random.Generator, samples: int, significance: float
) -> SampledRisk:
    """Estimate the risk, with ``risk + width`` as an upper bound at this significance level.

    So is it below ``risk − width``. A trial batch, not used again, picks the better of two
    unbiased estimators.
    """
    check_memory(
        noise.size * (noise.size + 3 * _BATCH), f"sampling {noise.size:,} rows", "use fewer"
    )
    margins = np.clip(margins, -FAR, FAR)
    batches = -(-samples // _BATCH)
    count = batches * _BATCH
    logarithm = math.log(2 / significance)

    def width(variance: float, ceiling: float) -> float:
        # The empirical Bernstein bound of Maurer and Pontil (2009), for values in [0, ceiling].
        spread = math.sqrt(2 * variance * logarithm / count)
        return ceiling * (spread + 7 * logarithm / (3 * (count - 1)))

    draw, ceiling = min(
        (_along_main_axis(noise.axes, margins), _given_a_violation(noise.axes, margins)),
        key=lambda estimator: width(float(estimator.draw(rng).var()), estimator.scale),
    )
    means = np.empty(batches)
    variances = np.empty(batches)
    for batch in range(batches):
        if is_too_late():
            # Samples that were cut short certify nothing.
            return SampledRisk(risk=1.0, deviation=0.0, width=0.0)
        values = draw(rng)
        means[batch] = values.mean()
        variances[batch] = values.var()
    variance = float(means.var() + variances.mean()) * count / (count - 1)
    return SampledRisk(
        risk=ceiling * float(means.mean()),
        deviation=ceiling * math.sqrt(variance / count),
        width=width(variance, ceiling),
    )


def _along_main_axis(rows: Array, margins: Array) -> _Estimator:
    """Sample all axes but the strongest, and integrate along that one exactly."""
    slopes = np.where(np.abs(rows[:, 0]) < 1e-100, 1e-100, rows[:, 0])
    order = np.argsort(slopes)
    falling = int((slopes < 0).sum())
    others = (rows[:, 1:] / slopes[:, None])[order]
    crossing = (margins / slopes)[order, None]

    def draw(rng: np.random.Generator) -> Array:
        crossings = crossing - others @ rng.standard_normal((others.shape[1], _BATCH))
        first = crossings[:falling].max(axis=0, initial=-np.inf)
        last = crossings[falling:].min(axis=0, initial=np.inf)
        return np.minimum(tail(-first) + tail(last), 1.0)

    return _Estimator(draw, 1.0)


def _given_a_violation(rows: Array, margins: Array) -> _Estimator:
    """Force one row to fail, and weigh by how many do (Owen, Maximov and Chertkov, 2019)."""
    risks = tail(margins)
    total = float(risks.sum())
    correlation = rows @ rows.T
    columns = np.arange(_BATCH)

    def draw(rng: np.random.Generator) -> Array:
        forced = rng.choice(len(rows), _BATCH, p=risks / total)
        beyond = -special.ndtri(np.maximum((1 - rng.random(_BATCH)) * risks[forced], 1e-320))
        values = rng.standard_normal((_BATCH, rows.shape[1])) @ rows.T
        values += (
            correlation[forced] * (np.maximum(beyond, -FAR) - values[columns, forced])[:, None]
        )
        failed = values > margins
        failed[columns, forced] = True
        return 1 / np.count_nonzero(failed, axis=1)

    return _Estimator(draw, total)


def lower_bound(rate: float, runs: float, significance: float) -> float:
    """Return Clopper and Pearson's lower bound on the true rate, at this significance level.

    `runs` need not be whole, for runs that are worth fewer independent ones.
    """
    if rate <= 0:
        return 0.0
    return float(special.betaincinv(rate * runs, (1 - rate) * runs + 1, significance))


def upper_bound(rate: float, runs: float, significance: float) -> float:
    """Return the bound that is below the truth with probability at most `significance`."""
    return 1 - lower_bound(1 - rate, runs, significance)
