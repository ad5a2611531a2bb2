"""The process noise w, less its mean: its moments for the prediction, and samples for runs."""

import numpy as np

from smpc.arrays import Array, at_time, frozen, over_time, square_root, steps_of


class WhiteNoise:
    """Gaussian noise that is independent from step to step.

    Parameters
    ----------
    cov : (nw, nw) or (steps, nw, nw) ndarray
    """

    def __init__(self, cov: Array) -> None:
        self.size = cov.shape[-1]
        roots = [square_root(matrix) for matrix in cov.reshape(-1, self.size, self.size)]
        #: A square root of the covariance, with the same time axis.
        self.root = frozen(np.reshape(roots, cov.shape))

    def sample(self, rng: np.random.Generator, runs: int, steps: int) -> Array:
        """Return shape (runs, steps, nw)."""
        normals = rng.standard_normal((runs, steps, self.size))
        # Beyond its time axis the root is the same at every step, and is not copied for each.
        varying = min(steps_of(self.root) - 1, steps)
        early = np.einsum("tij,rtj->rti", over_time(self.root, 0, varying), normals[:, :varying])
        late = normals[:, varying:] @ at_time(self.root, varying).T
        return np.concatenate([early, late], axis=1)
