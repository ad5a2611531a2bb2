"""The tube's back-offs: one number of stationary deviations that makes every window safe."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.optimize import brentq

from smpc.arrays import Array, has_settled
from smpc.chance.bound import BACK_OFF, FixedBound, Method
from smpc.chance.methods.tree import TreeBound, expected_clusters
from smpc.chance.normal import quantile
from smpc.errors import InputError
from smpc.mpc.dynamics import Loop
from smpc.mpc.prediction import Prediction

_MOST_WINDOWS = 50_000


def stationary_covariance(loop: Loop) -> Array:
    """Return the covariance at which the state of a stable, constant loop settles."""
    transition, covariance = _step(loop)
    # Doubling sums the series in any units; a Lyapunov solver needs well-scaled states.
    for _ in range(40):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return covariance


def window_quantile(window: Prediction, first: Array, method: Method, risk: float) -> float:
    """Return the least z for which rows z stationary deviations inside keep every window's risk.

    `window` has the stationary noise. `first` is the covariance of its loop's state at time 0.
    No row's variance ever exceeds its stationary one, which is all that Boole's bound and the
    ellipsoid need. The tree's bound depends on correlations too, so it is checked in every window.
    """
    if not window.noise.size:
        return 0.0
    aim, bound = risk * (1 - BACK_OFF), method.bound(window.noise, risk)
    if isinstance(bound, FixedBound):
        return max(float(bound.quantiles[0]), 0.0)
    boole = max(quantile(aim / window.noise.size), 0.0)
    if not isinstance(bound, TreeBound):
        return boole
    shrink, rho = _transients(window, first, bound)

    def excess(z: float) -> float:
        return float(expected_clusters(z / shrink, bound.edges, rho).max()) - aim

    if excess(0.0) <= 0:
        return 0.0
    if excess(boole) >= 0:
        return boole
    return min(brentq(excess, 0.0, boole, xtol=1e-12) + 1e-11, boole)


def _transients(window: Prediction, first: Array, bound: TreeBound) -> tuple[Array, Array]:
    """Return, by window, the rows' deviations as fractions of the last, and the edges' ρ."""
    loop, noise, (i, j) = window.loop, window.noise, bound.edges
    rows = window.rows.response(loop.respond(np.eye(loop.size), loop.noise_drives))[noise.random]
    carried, fresh = np.split(rows / noise.deviations[:, None], [loop.size], axis=1)
    fresh_variances, fresh_pairs = (fresh**2).sum(axis=1), (fresh[i] * fresh[j]).sum(axis=1)
    variances, pairs = [], []
    for covariance in islice(_covariances(loop, first), _MOST_WINDOWS):
        weighted = carried @ covariance
        variances.append(fresh_variances + (weighted * carried).sum(axis=1))
        pairs.append(fresh_pairs + (weighted[i] * carried[j]).sum(axis=1))
    if len(pairs) == _MOST_WINDOWS:
        raise InputError(
            f"method 'tree' checks every window until the tube's error settles, which takes over "
            f"{_MOST_WINDOWS:,} steps here; use a faster feedback, or method='boole'"
        )
    shrink = np.sqrt(np.maximum([*variances, np.ones(noise.size)], 1e-24))
    rho = np.array([*pairs, noise.correlation[i, j]]) / (shrink[:, i] * shrink[:, j])
    # Lowering the correlations a little covers the windows between the last one and the limit.
    return shrink, np.clip(rho - 1e-9, -1.0, 1 - 1e-9)


def _covariances(loop: Loop, covariance: Array) -> Iterator[Array]:
    transition, added = _step(loop)
    while True:
        yield covariance
        covariance, previous = transition @ covariance @ transition.T + added, covariance
        if has_settled(covariance, previous):
            return


def _step(loop: Loop) -> tuple[Array, Array]:
    spread = loop.transition[0] @ loop.noise_drives[0]
    return loop.transition[0, :, : loop.size], spread @ spread.T
