"""The band that holds a whole path under a model, and how often it holds a log's paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, square_root
from smpc.chance.probability import lower_bound, upper_bound
from smpc.errors import InputError, printable
from smpc.identification.arx import Arx
from smpc.identification.log import Log
from smpc.identification.regression import rows_with_a_past

_DRAWS = 10_000
_MOST_PATHS = 20_000


@dataclass(frozen=True, repr=False)
class Coverage:
    """How a model's band has done on a log.

    Attributes
    ----------
    coverage : float
        The share of whole paths that stayed inside it.
    interval : (float, float)
        A 95% interval for that share, from the number of paths that do not overlap.
    confidence : float
        The share that the model claims.
    half_width, error : (ny,) ndarray
        For each output, the band's mean half-width and the paths' root mean square error.
    paths : int
        How many paths fit into the log without overlap.
    outliers : int
        How many values of the log were taken for false, and so were not judged.
    outputs : tuple of str
    """

    coverage: float
    interval: tuple[float, float]
    confidence: float
    half_width: Array
    error: Array
    paths: int
    outliers: int
    outputs: tuple[str, ...]

    def __repr__(self) -> str:
        low, high = self.interval
        lines = [
            f"The band for {self.confidence:g} held {self.coverage:.2f} of the paths (95% interval "
            f"{low:.2f} to {high:.2f}, from {self.paths:,} that do not overlap)"
        ]
        for name, width, error in zip(self.outputs, self.half_width, self.error, strict=True):
            lines.append(
                f"{printable(name)}: band ±{width:.3g}, root mean square error {error:.3g}"
            )
        if self.outliers:
            lines.append(f"outliers left out: {self.outliers:,}")
        if high < self.confidence:
            lines.append("The model claims too much here: identify it again, with this log too")
        return "\n  ".join(lines)


class JointBand(NamedTuple):
    """Half-widths, shape (horizon, outputs), that are all the same number of deviations."""

    half_widths: Array
    confidence: float

    @classmethod
    def of(cls, arx: Arx, cov: Array, horizon: int, confidence: float) -> "JointBand":
        """Return the band that holds a whole path with this probability."""
        pulses = arx.noise_pulses(square_root(cov), horizon)
        deviations = np.sqrt((pulses**2).sum(axis=2).cumsum(axis=0))
        normals = np.random.default_rng(0).standard_normal((horizon, pulses.shape[2], _DRAWS))
        worst = np.zeros(_DRAWS)
        for step in range(horizon):
            errors = np.tensordot(pulses[step::-1], normals[: step + 1], axes=([0, 2], [0, 1]))
            worst = np.maximum(worst, np.abs(errors / deviations[step, :, None]).max(axis=0))
        return cls(np.quantile(worst, confidence) * deviations, confidence)

    def coverage(self, arx: Arx, log: Log, outputs: Sequence[str], units: Array) -> Coverage:
        """Judge the paths that reach their last step, in a log whose values are over `units`."""
        horizon, ny = self.half_widths.shape
        starts = rows_with_a_past(log.values, ny, len(arx.lags))
        stride = 1 + len(starts) // _MOST_PATHS
        errors = arx.path_errors(log.values, starts[::stride], horizon)
        errors = errors[~np.isnan(errors[:, -1]).any(axis=1)]
        if not len(errors):
            raise InputError(
                f"log has no path to check: it needs {len(arx.lags) + horizon} rows without a gap, "
                "in which some signal moves"
            )
        share = 1 - float((np.abs(errors) > self.half_widths).any(axis=(1, 2)).mean())
        paths = max(stride * len(errors) // max(horizon, stride), 1)
        return Coverage(
            coverage=share,
            interval=(lower_bound(share, paths, 0.025), upper_bound(share, paths, 0.025)),
            confidence=self.confidence,
            half_width=self.half_widths.mean(axis=0) * units[:ny],
            error=np.sqrt(np.nanmean(errors**2, axis=(0, 1))) * units[:ny],
            paths=paths,
            outliers=log.outliers,
            outputs=tuple(outputs),
        )
