"""The noise in every window of a tube's run, from the first to the stationary one."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from smpc.arrays import Array, Indices, compressed, has_settled, stationary_root
from smpc.chance.method import Transient
from smpc.errors import InputError
from smpc.prediction.prediction import Prediction
from smpc.prediction.propagation import ClosedLoop, initial_root
from smpc.prediction.window import Window

_MOST_WINDOWS = 50_000


class TubeWindows:
    """The windows of a stable, constant closed loop whose run begins with the window `first`.

    Attributes
    ----------
    prediction : Prediction
        That of a window late in the run, when the covariance has become stationary.
    stationary : RowNoise
        The noise of its rows.
    """

    def __init__(self, first: Window) -> None:
        self._first = first
        loop = ClosedLoop(first, hold=first.steps + 1)
        # The loop's state obeys s⁺ = transition s + noise ξ.
        self._transition = loop.transition[0, :, : loop.size]
        self._noise = loop.transition[0] @ loop.noise_drives[0]
        self.prediction = Prediction(first, root=stationary_root(self._transition, self._noise))
        self.stationary = self.prediction.noise

    def transient(self, edges: Indices) -> Transient:
        """Return the noise of each window, until the covariance has settled."""
        loop, noise, (i, j) = self.prediction.loop, self.stationary, edges
        response = loop.respond(initial=np.eye(loop.size), drives=loop.noise_drives)
        deviations = noise.deviations / self._first.noise_scale
        rows = self.prediction.rows.response(response)[noise.random] / deviations[:, None]
        # A window's rows carry the state at its start, and add the noise of its own steps.
        carried, fresh = np.split(rows, [loop.size], axis=1)
        fresh_variances, fresh_pairs = (fresh**2).sum(axis=1), (fresh[i] * fresh[j]).sum(axis=1)
        variances, pairs = [], []
        for root in islice(self._roots(), _MOST_WINDOWS):
            weighted = carried @ root
            variances.append(fresh_variances + (weighted**2).sum(axis=1))
            pairs.append(fresh_pairs + (weighted[i] * weighted[j]).sum(axis=1))
        if len(pairs) == _MOST_WINDOWS:
            raise InputError(
                "method 'tree' checks every window until the tube's error settles, which takes "
                f"over {_MOST_WINDOWS:,} steps here; use a faster feedback, or method='boole'"
            )
        ratios = np.sqrt(np.maximum([*variances, np.ones(noise.size)], 1e-24))
        rho = np.array([*pairs, noise.correlation[i, j]]) / (ratios[:, i] * ratios[:, j])
        # Lowering the correlations a little covers the windows between the last one and the limit.
        return Transient(ratios, np.clip(rho - 1e-9, -1.0, 1 - 1e-9))

    def _roots(self) -> Iterator[Array]:
        """Yield a square root of the loop's covariance at each step, until it has settled."""
        root = initial_root(self._first)
        while True:
            yield root
            previous, root = root, compressed(np.hstack([self._transition @ root, self._noise]))
            if has_settled(root, previous):
                return
