"""How a filter starts without `x0_cov`: the first reading decides what the sensor can see.

Nothing is taken to be known of those directions before, so their error is that reading's own. In
the other directions the estimate is the `x0` given, with the error of a filter that has settled.
"""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, at_time, frozen, without_rounding
from smpc.errors import InputError
from smpc.problem.defaults import settled_error_root
from smpc.problem.model import Model
from smpc.problem.nonlinear import NonlinearModel
from smpc.problem.sensor import Measurement

# A direction that shows less than this beside the best one is not seen.
_UNSEEN = 1e-10
# Every state that the sensor reads takes at least this share of a correction, in amplitude.
_LEAST_SHARE = 1e-3


class FirstReading(NamedTuple):
    """The sensor on the plant's own states at the first step."""

    C: Array
    v_cov: Array
    #: A square root of the covariance of a settled filter's error; zero if there is no such filter.
    settled_root: Array

    @classmethod
    def of(cls, model: Model, measurement: Measurement) -> "FirstReading":
        """Return that of a sensor, or refuse one that leaves the start unknown."""
        C = at_time(measurement.C, 0)[:, : model.nx]
        first = cls(C, measurement.v_cov, np.zeros((model.nx, model.nx)))
        try:
            return first._replace(settled_root=settled_error_root(model, measurement))
        except InputError:
            if isinstance(model, NonlinearModel) or first.directions_seen() < model.nx:
                raise
        return first

    def gain(self, lost: tuple[int, ...] = ()) -> Array:
        """Return the gain that fits the state to the entries that arrived, shape (nx, entries).

        Where they leave a choice, it moves the states that a settled filter knows least well.
        """
        arrived = np.delete(np.arange(len(self.C)), lost)
        whitening = np.linalg.inv(np.linalg.cholesky(self.v_cov[np.ix_(arrived, arrived)]))
        seen = whitening @ self.C[arrived]
        lengths = np.linalg.norm(seen, axis=0)
        shares = lengths * np.linalg.norm(self.settled_root, axis=1)
        shares = np.maximum(shares, _LEAST_SHARE * (shares.max() or 1.0))
        units = shares / np.where(lengths > 0, lengths, np.inf)
        gain = np.zeros(self.C.T.shape)
        gain[:, arrived] = units[:, None] * np.linalg.pinv(seen * units, _UNSEEN) @ whitening
        return gain

    def directions_seen(self, lost: tuple[int, ...] = ()) -> int:
        """Return how many directions of the state the entries that arrived decide."""
        return round(np.trace(self.gain(lost) @ self.C))

    def prior_root(self) -> Array:
        """Return a root of the error in the directions that the sensor does not see."""
        seen = self.gain() @ self.C @ self.settled_root
        return frozen(without_rounding(self.settled_root - seen, 1e3 * np.abs(self.settled_root)))
