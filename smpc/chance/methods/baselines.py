"""Two baselines: a confidence ellipsoid inside every row, and the scenario approach."""

import bisect
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from smpc.arrays import Array
from smpc.chance.bound import RISK_RESERVE, Certificate, FixedBound, Method, Windows
from smpc.chance.row_noise import RowNoise
from smpc.errors import InputError
from smpc.inputs.validation import as_probability, as_seed
from smpc.resources import FEWER_RANDOM_ROWS, check_memory

_MOST_SCENARIOS = 10_000_000
_BATCH = 4096


def _radius(rank: int, risk: float) -> float:
    return math.sqrt(special.chdtri(rank, risk * (1 - RISK_RESERVE)))


@dataclass(frozen=True)
class Ellipsoid(Method):
    """Fit the noise's confidence ellipsoid inside the limits.

    References
    ----------
    D. H. van Hessem and others (2001 and 2006), as reviewed in arXiv:1903.00643.
    """

    name = "ellipsoid"

    def bound(self, noise: RowNoise, risk: float) -> "EllipsoidBound":
        return EllipsoidBound(noise, risk)

    def window_quantiles(self, windows: Windows, risk: float, shares: Array) -> Array:
        # The ball of the window with the most directions of noise serves every window.
        return np.full(len(shares), _radius(windows.rank, risk))


class EllipsoidBound(FixedBound):
    """``zᵢ = √χ²(1 − risk)``, with as many degrees of freedom as the rows' noise has."""

    name = Ellipsoid.name

    def __init__(self, noise: RowNoise, risk: float) -> None:
        self._rank = noise.axes.shape[1]
        super().__init__(noise, _radius(self._rank, risk))

    def certify(self, margins: Array, z: Array) -> Certificate:
        radius = min(max(float(margins.min()), 0.0), 1e6)
        return Certificate(float(special.chdtrc(self._rank, radius**2)), margins)


@dataclass(frozen=True, kw_only=True)
class Scenario(Method):
    """Keep the limits for each of as many noise samples as the scenario theory asks.

    Parameters
    ----------
    level : float
        The least fraction of seeds for which the promise is true.
    seed : int or None
        None draws a fresh one, once.

    References
    ----------
    M. C. Campi and S. Garatti (2008), on the feasibility of scenario programs.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> plan = smpc.OpenLoopController(problem, method=smpc.Scenario(seed=1)).solve(-1)
    >>> plan.promise, plan.certified >= 0.9
    ('statistical', True)
    """

    name = "scenario"
    is_sampled = True
    level: float = 0.999
    seed: int | None = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", as_probability("level", self.level))
        object.__setattr__(self, "seed", as_seed(self.seed))

    def bound(self, noise: RowNoise, risk: float) -> "ScenarioBound":
        return ScenarioBound(noise, risk, self)


def scenario_count(rows: int, risk: float, level: float) -> int:
    """Return the sample size of Campi and Garatti (2008) for a program with `rows` variables.

    Those variables are the rows' worst samples. Counting them, and not the user's, makes the
    promise hold for any cost and mean, convex or not, and for every solve at once.
    """
    counts = range(rows, _MOST_SCENARIOS + 1)
    first = bisect.bisect(counts, False, key=lambda n: special.bdtr(rows - 1, n, risk) <= 1 - level)
    if first == len(counts):
        raise InputError(
            f"method 'scenario' needs over {_MOST_SCENARIOS:,} samples for a confidence of "
            f"{1 - risk:.12g}; lower the confidence or use method='tree'"
        )
    return counts[first]


class ScenarioBound(FixedBound):
    """``zᵢ`` is row i's worst sample."""

    name = Scenario.name

    def __init__(self, noise: RowNoise, risk: float, options: Scenario) -> None:
        rng = np.random.default_rng(options.seed)
        rows = noise.unit_rows
        count = scenario_count(noise.size, risk, options.level)
        check_memory(2 * _BATCH * noise.size, f"sampling {noise.size:,} rows", FEWER_RANDOM_ROWS)
        sizes = (min(_BATCH, count - done) for done in range(0, count, _BATCH))
        batches = (rng.standard_normal((size, rows.shape[1])) @ rows.T for size in sizes)
        self._worst = reduce(np.maximum, (batch.max(axis=0) for batch in batches))
        self._risk = risk
        self.level = options.level
        super().__init__(noise, self._worst + RISK_RESERVE)

    def certify(self, margins: Array, z: Array) -> Certificate:
        every_sample_holds = (margins >= self._worst).all()
        return Certificate(self._risk if every_sample_holds else 1.0, margins)
