"""The joint probability itself: optimise a smooth sample average, then certify on fresh samples."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from smpc.arrays import Array
from smpc.chance.bound import Certificate, Method, QuadraticModel, SmoothBound, SolveAt
from smpc.chance.methods.tree import Tree
from smpc.chance.normal import FAR, LEAST_BEND, density, quantile, tail
from smpc.chance.probability import SampledRisk, sample_risk
from smpc.chance.row_noise import RowNoise
from smpc.inputs.validation import as_integer, as_probability, as_seed
from smpc.resources import FEWER_RANDOM_ROWS, check_memory

_FIT_SAMPLES = 2**14
# The deviation of a noise common to all rows that is integrated out, in place of a step function.
_BLUR = 0.2
# The softness of the maximum over the rows, in deviations.
_SOFTNESS = 0.02
# One solve looks at this many samples in turn; the safest point has one more of its own.
_LOOKS = 4
# A search solves up to six times, so each certificate gets this share of the doubt allowed.
_SHARE = 1 / (6 * (_LOOKS - 1) + 1)


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """Optimise against the joint probability itself, and certify by sampling.

    Parameters
    ----------
    level : float
        The least fraction of seeds for which `certified` is below the true probability.
    samples : int
        Samples for each certificate. More narrow its margin, and so lower the cost.
    seed : int or None
        None draws a fresh one, once.

    References
    ----------
    A. Maurer and M. Pontil (2009), for the certificate's empirical Bernstein bound.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> method = smpc.Exact(level=0.99, samples=50_000)
    >>> smpc.OpenLoopController(problem, method=method).solve(-1).certified >= 0.9
    True
    """

    name = "exact"
    is_sampled = True
    level: float = 0.999
    samples: int = 400_000
    seed: int | None = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", as_probability("level", self.level))
        object.__setattr__(self, "samples", as_integer("samples", self.samples, low=1000))
        object.__setattr__(self, "seed", as_seed(self.seed))

    def bound(self, noise: RowNoise, risk: float) -> "ExactBound":
        check_memory(
            4 * _FIT_SAMPLES * noise.size, f"sampling {noise.size:,} rows", FEWER_RANDOM_ROWS
        )
        return ExactBound(noise, risk, self)


class ExactBound(SmoothBound):
    """A smoothed, importance-weighted fraction of samples that violate a row.

    The value only steers the solver. Every certificate comes from samples that it has not seen.
    """

    name = Exact.name
    tolerance = 1e-4

    def __init__(self, noise: RowNoise, risk: float, options: Exact) -> None:
        super().__init__(noise)
        self.level = options.level
        self.looser = Tree().bound(noise, risk)
        self._options = options
        rows = noise.axes
        sobol = scipy.stats.qmc.Sobol(rows.shape[1], rng=self._stream(0)).random(_FIT_SAMPLES)
        values = rows @ special.ndtri(sobol + 2.0**-32).T
        # Each sample is shifted towards one row's violation, so that rare risks are seen too.
        shift = max(quantile(risk / math.sqrt(self.size)), 0.0)
        towards = self._stream(1).permutation(_FIT_SAMPLES) % self.size
        values += shift * self.noise.correlation[:, towards]
        mixture = special.logsumexp(shift * values - shift**2 / 2, axis=0) - math.log(self.size)
        self._weights = np.exp(-mixture) / _FIT_SAMPLES
        self._values = math.sqrt(1 - _BLUR**2) * values

    def value(self, z: Array) -> float:
        weights, worst, _ = self._excess(z)
        return _blurred_risk(weights, worst)

    def quadratic_model(self, z: Array) -> QuadraticModel:
        weights, worst, shares = self._excess(z)
        pull = weights * density(worst / _BLUR) / _BLUR
        slope = shares @ pull
        # How often two rows tie for worst gives the Laplacian part of the true Hessian.
        ties = (shares * pull) @ shares.T / _SOFTNESS
        bend = np.maximum(z, LEAST_BEND) * np.maximum(slope, 1e-2 * density(z))
        curvature = np.diag(slope / _SOFTNESS + bend) - ties
        return QuadraticModel(_blurred_risk(weights, worst), -slope, curvature)

    def initial_quantiles(self, risk: float, hint: Array | None = None) -> Array:
        return super().initial_quantiles(risk) if hint is None else hint

    def certify(self, margins: Array, z: Array) -> Certificate:
        sampled = self._sample(margins, look=_LOOKS)
        return Certificate(sampled.risk + sampled.width, margins)

    def solve_and_certify(self, solve_at: SolveAt, risk: float) -> Certificate | None:
        aim = risk
        for look in range(_LOOKS):
            solved = solve_at(aim)
            if solved is None:
                return None
            margins, z = solved
            sampled = self._sample(margins, look)
            spent = self.value(z) > 0.99 * aim
            # The first look only measures the fit's bias.
            if look > 0 and sampled.risk + sampled.width <= risk:
                return Certificate(sampled.risk + sampled.width, margins)
            wanted = risk - sampled.width - 2.5 * sampled.deviation
            if spent or sampled.risk > wanted:
                aim = self.value(z) * max(wanted, risk / 2) / max(sampled.risk, risk / 2)
                aim = min(aim, (1 + risk) / 2)
        return None

    def _excess(self, z: Array) -> tuple[Array, Array, Array]:
        """Return, for samples near failure, the weight, worst excess and each row's share in it."""
        excess = self._values - np.minimum(z, FAR)[:, None]
        worst = excess.max(axis=0)
        near = worst > min(-6 * _BLUR, float(worst.max()) - _BLUR)
        shares = np.exp(np.maximum((excess[:, near] - worst[near]) / _SOFTNESS, -50.0))
        total = shares.sum(axis=0)
        return self._weights[near], worst[near] + _SOFTNESS * np.log(total), shares / total

    def _sample(self, margins: Array, look: int) -> SampledRisk:
        significance = (1 - self._options.level) * _SHARE
        return sample_risk(
            self.noise, margins, self._stream(2 + look), self._options.samples, significance
        )

    def _stream(self, index: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._options.seed, spawn_key=[index]))


def _blurred_risk(weights: Array, worst: Array) -> float:
    # Solvers take its logarithm, so it must not underflow to zero.
    return float(weights @ tail(-worst / _BLUR)) + 1e-300
