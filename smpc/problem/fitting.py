"""Fit an autoregression to a record by least squares."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.memory import check_memory
from smpc.problem.noise import companion
from smpc.problem.stretches import Record
from smpc.riccati import is_stable

_SAMPLES_PER_COEFFICIENT = 10
FEWEST_SAMPLES = 30
# The rows that are multiplied at once hold about this many numbers.
_BLOCK = 1_000_000


class Fit(NamedTuple):
    """An autoregression, and its residuals in the record's stretches."""

    coefficients: Array
    cov: Array
    mean: Array
    residuals: list[Array]
    #: The slope that a term in time would have in each signal, in standard errors.
    trend_scores: Array


def fit(record: Record, order: int | None) -> Fit:
    """Fit the order given, or else the one that the Bayesian information criterion prefers."""
    _check_length(record, 1 if order is None else order)
    values = np.concatenate(record.stretches)
    mean = values.mean(axis=0)
    varies = np.ptp(values, axis=0) > 0
    units = np.where(varies, values.std(axis=0), 1.0)
    stretches = [np.where(varies, (stretch - mean) / units, 0.0) for stretch in record.stretches]
    if order is None:
        order = _best_order(record, stretches)

    past, present = _lagged(stretches, order)
    time = np.linspace(-1, 1, len(present))[:, None]
    weights, residuals = _regress(past, np.hstack([present, time]))
    weights, residuals, time = weights[:, :-1], residuals[:, :-1], residuals[:, -1]
    cov = residuals.T @ residuals / (len(residuals) - past.shape[1] - 1)
    coefficients = weights.T.reshape(record.size, order, record.size).swapaxes(0, 1)
    if not is_stable(companion(coefficients)):
        steadiest = np.argmin(np.where(varies, np.diag(cov), np.inf))
        raise InputError(
            f"errors drift, most of all {record.names[steadiest]}, so no stationary noise fits "
            "them. Drop a column that counts rows or time; put a trend in the forecast w_mean and "
            "fit what is left; or make the drift a state of the model"
        )
    standard_errors = np.linalg.norm(time) * np.sqrt(np.diag(cov))
    ends = np.cumsum([len(stretch) - order for stretch in stretches if len(stretch) > order])
    return Fit(
        coefficients=units[:, None] * coefficients / units,
        cov=cov * np.outer(units, units),
        mean=mean,
        residuals=np.split(residuals, ends[:-1]),
        trend_scores=time @ residuals / np.maximum(standard_errors, 1e-9),
    )


def is_long_enough(record: Record, order: int | None) -> bool:
    """Tell whether the record has the rows that a fit needs."""
    order = 1 if order is None else order
    return _usable(record, order) >= _needed(record, order)


def _usable(record: Record, order: int) -> int:
    """Return the number of rows that have `order` rows before them in their stretch."""
    return sum(max(len(stretch) - order, 0) for stretch in record.stretches)


def _needed(record: Record, order: int) -> int:
    return max(FEWEST_SAMPLES, _SAMPLES_PER_COEFFICIENT * (max(order, 1) * record.size + 1))


def _check_length(record: Record, order: int) -> None:
    usable, needed = _usable(record, order), _needed(record, order)
    if usable < needed:
        raise InputError(
            f"errors is too short for order {order} on {record.size} disturbances: it needs "
            f"{needed + order:,} rows without a gap, or {needed:,} beyond the first {order} of "
            f"each stretch, and has {usable:,} of those. Give a longer record with time first, or "
            "a lower order"
        )


def _best_order(record: Record, stretches: Sequence[Array]) -> int:
    # All orders are judged on the rows that the highest can use, so it must leave most of them.
    highest = max(1, int(10 * math.log10(record.samples)))
    while highest > 1 and _usable(record, highest) < max(
        _needed(record, highest), record.samples / 2
    ):
        highest -= 1
    count, size = _usable(record, highest), record.size
    # The small ridge gives a signal that is constant, or a copy of another, no say.
    moments = _moments(stretches, highest) / count + 1e-10 * np.eye((highest + 1) * size)
    # With the present last, one factor holds what every order leaves of it.
    of_present = np.linalg.cholesky(np.roll(moments, -size, axis=(0, 1)))[-size:]
    criteria = []
    for order in range(highest + 1):
        left = of_present[:, order * size :]
        _, log_volume = np.linalg.slogdet(left @ left.T)
        criteria.append(count * log_volume + math.log(count) * order * size**2)
    return int(np.argmin(criteria))


def _moments(stretches: Sequence[Array], order: int) -> Array:
    """Return the sums of products of each usable row and the rows before it, newest first."""
    width = (order + 1) * stretches[0].shape[1]
    check_memory(4 * width**2, "choosing the order", "pass an order")
    moments, rows = np.zeros((width, width)), max(_BLOCK // width, 1)
    for stretch in stretches:
        for first in range(0, len(stretch) - order, rows):
            block = _side_by_side(stretch[first : first + rows + order], order)
            moments += block.T @ block
    return moments


def _side_by_side(stretch: Array, order: int) -> Array:
    return np.hstack([stretch[order - lag : len(stretch) - lag] for lag in range(order + 1)])


def _lagged(stretches: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Return, for every usable row, the rows before it side by side, newest first, and itself."""
    size = stretches[0].shape[1]
    numbers = 3 * sum(map(len, stretches)) * (order + 1) * size
    check_memory(numbers, f"fitting order {order}", "pass a lower order, or a shorter record")
    rows = np.vstack([_side_by_side(part, order) for part in stretches if len(part) > order])
    return rows[:, size:], rows[:, :size]


def _regress(past: Array, present: Array) -> tuple[Array, Array]:
    if not past.shape[1]:
        return np.zeros((0, present.shape[1])), present
    weights = np.asarray(np.linalg.lstsq(past, present, rcond=1e-10)[0], dtype=float)
    return weights, present - past @ weights
