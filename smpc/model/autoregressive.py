"""Noise that is correlated in time."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, frozen, spectral_radius, square_root
from smpc.errors import InputError, printable
from smpc.inputs.frames import in_words
from smpc.inputs.labels import axis_names, matrix_by_name, preferred, symmetric_by_name
from smpc.inputs.records import as_record, columns_for
from smpc.inputs.validation import (
    Immutable,
    as_array,
    as_integer,
    as_semidefinite,
    as_signals,
    as_vector,
    explains_keywords,
)
from smpc.model import fitting
from smpc.model.fitting import check_outliers, check_trend, shortness_of, what_is_left
from smpc.model.noise import Noise, companion
from smpc.riccati import is_stable


class Autoregressive(Immutable):
    """Gaussian noise that is correlated in time, for ``Model(..., noise=)``.

    With m for `mean`, and ε independent from step to step::

        w[t] − m = Σ (k = 1…order) a[k] (w[t − k] − m) + ε[t]

    A forecast `w_mean` adds to w. A run starts from the stationary distribution, and a controller
    that runs on infers the recent noise from the states or measurements that it is given.

    Parameters
    ----------
    coefficients : array_like
        The matrices a, shape (order, nw, nw), or one of shape (nw, nw). A number, or a vector with
        a number for each lag, applies to each disturbance alike. A Series by name gives each
        disturbance its own coefficient for the first lag.
    cov : (nw, nw) array_like
        The covariance of ε, not of w; a scalar or a diagonal will do. If no argument tells nw, the
        noise fits any model, with independent disturbances.
    mean : scalar or (nw,) array_like
        A bias.

    Attributes
    ----------
    coefficients : (order, nw, nw) ndarray
    cov, stationary_cov : (nw, nw) ndarray
        The covariances of ε and of w.
    mean : (nw,) ndarray
    order : int

    Examples
    --------
    A variance of 4, and a correlation of 0.9 from one step to the next:

    >>> noise = Autoregressive(0.9, 4 * (1 - 0.9**2))
    >>> round(noise.stationary_cov.item(), 6)
    4.0
    """

    coefficients: Array
    cov: Array
    stationary_cov: Array
    mean: Array
    order: int
    _labels: tuple[str, ...]
    _fits_any_size: bool
    _report: tuple[str, ...]

    @explains_keywords
    def __init__(self, coefficients: ArrayLike, cov: ArrayLike, *, mean: ArrayLike = 0) -> None:
        labels = axis_names(cov) or axis_names(mean) or axis_names(coefficients)
        if labels:
            cov = symmetric_by_name("cov", cov, labels)
            mean = as_signals("mean", mean, labels, scalar=True)
            if np.ndim(coefficients) == 1 and axis_names(coefficients):
                coefficients = np.diag(as_signals("coefficients", coefficients, labels))
            elif np.ndim(coefficients) > 1:
                coefficients = matrix_by_name("coefficients", coefficients, labels, labels)
        lags = as_array("coefficients", coefficients)
        size = max(
            lags.shape[-1] if lags.ndim >= 2 else 1,
            *as_array("cov", cov).shape,
            as_array("mean", mean).size,
        )
        lags = _as_matrices(lags, size)
        cov = as_semidefinite("cov", cov, size)
        mean = as_vector("mean", mean, size, scalar=True)
        if not is_stable(companion(lags)):
            raise InputError(
                "coefficients must give a stationary noise, but have a pole of size "
                f"{spectral_radius(companion(lags)):.4g}; make a drift a state of the model instead"
            )
        self._set(
            coefficients=lags,
            cov=cov,
            stationary_cov=Noise(square_root(cov), lags).stationary_covariance(),
            mean=mean,
            order=len(lags),
            _labels=labels,
            _fits_any_size=size == 1 and not labels,
            _report=(),
        )

    @classmethod
    def fit(cls, errors: Any, order: int | None = None) -> Self:
        """Fit the noise to a record by least squares. Print the result to see what it leaves out.

        Parameters
        ----------
        errors : (time, nw) array_like, DataFrame, or a list of such stretches
            The disturbances less their forecasts, one row for each sampling period. A row with a
            NaN is a gap. Rows that have times are put in order, and a jump in those is a gap too. A
            model reads labelled columns by the names of its disturbances.
        order : int, optional
            By default the Bayesian information criterion chooses it. 0 is white noise.

        Raises
        ------
        InputError
            If the record is too short, with the length that it needs. If it drifts or has a trend,
            or if a few outliers hold most of its variance.

        Warns
        -----
        UserWarning
            If it is short beside the time that its correlation lasts.
        """
        record = as_record(errors)
        order = None if order is None else as_integer("order", order, low=0)
        if record.as_stretches is not None and not fitting.is_long_enough(record, order):
            record = record.as_stretches
        found = fitting.fit(record, order)
        check_outliers(record)
        check_trend(record, found)
        noise = cls(found.coefficients, found.cov, mean=found.mean)
        faults = shortness_of(record, found)
        if faults:
            summary = "; ".join(" ".join(fault.split()) for fault in faults)
            warnings.warn(f"errors may not give a noise to rely on: {summary}", stacklevel=2)
        source = f"{record.samples:,} samples"
        if not np.isnan(record.period):
            source += f", {in_words(record.period)} apart"
        if len(record.stretches) > 1:
            source += f", in {len(record.stretches):,} stretches"
        left = what_is_left(found.residuals, noise.order, record.names)
        report = (f"Fitted to {source}. What it leaves unexplained:", *faults, *left)
        noise._set(_labels=record.labels, _fits_any_size=False, _report=report)
        return noise

    def for_disturbances(self, names: Sequence[str], aliases: Sequence[str]) -> Noise:
        """For smpc's own modules: return the noise of a model with these disturbances."""
        names = preferred(names, aliases, self._labels)
        if self._fits_any_size:
            each = np.eye(len(names))
            return Noise(
                square_root(self.cov * each),
                self.coefficients * each,
                self.mean * np.ones(len(names)),
            )
        columns = columns_for("noise", self._labels, len(self.mean), names)
        lags = self.coefficients[:, columns][:, :, columns]
        return Noise(square_root(self.cov[np.ix_(columns, columns)]), lags, self.mean[columns])

    def __repr__(self) -> str:
        deviations = np.sqrt(np.diag(self.stationary_cov))
        news = np.sqrt(np.diag(self.cov))
        lines = [
            f"mean {mean:.3g}; deviation {deviation:.3g}, of which {new:.3g} is new at each step"
            for mean, deviation, new in zip(self.mean, deviations, news, strict=True)
        ]
        title = f"Autoregressive noise of order {self.order}:"
        if len(lines) == 1:
            return "\n  ".join([f"{title} {lines[0]}", *self._report])
        names = self._labels or [f"w[{i}]" for i in range(len(lines))]
        named = [f"{printable(name)}: {line}" for name, line in zip(names, lines, strict=True)]
        return "\n  ".join([title, *named, *self._report])


def _as_matrices(coefficients: Array, size: int) -> Array:
    """Return shape (order, size, size)."""
    if coefficients.ndim < 2 or coefficients.shape[1:] == (1,):
        return frozen(coefficients.reshape(-1, 1, 1) * np.eye(size))
    if coefficients.ndim > 3 or coefficients.shape[-2:] != (size, size):
        raise InputError(
            f"coefficients must be a number for each lag, or have shape (order, {size}, {size}), "
            f"got shape {coefficients.shape}"
        )
    return coefficients.reshape(-1, size, size)
