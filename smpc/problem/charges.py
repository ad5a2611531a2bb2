"""Soft limits and peak charges: prices on how far an output goes beyond a level."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from smpc.arrays import Array, Mask, frozen
from smpc.errors import InputError
from smpc.problem.keywords import CHARGES
from smpc.problem.series import filled, rows_of
from smpc.validation import check_order


class Term(NamedTuple):
    """One of the charges on one output."""

    kind: Literal["y_soft_min", "y_soft_max", "y_peak"]
    output: int


@dataclass(frozen=True, eq=False)
class Charges:
    """The keywords of these names, as tables of the shape (steps + 1, ny)."""

    y_soft_min: Array
    y_soft_max: Array
    y_soft_price: Array
    y_peak_price: Array
    y_peak: Array

    @classmethod
    def none(cls, steps: int, outputs: int) -> Charges:
        """Return no charge, over the steps 0…`steps`."""
        shape = (steps + 1, outputs)
        return cls(**{name: np.broadcast_to(each.neutral, shape) for name, each in CHARGES.items()})

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The charges that cost something at some step."""
        return tuple(
            Term(kind, output)
            for kind in ("y_soft_min", "y_soft_max", "y_peak")
            for output in np.flatnonzero(self.prices(kind).any(axis=0)).tolist()
        )

    @cached_property
    def has_peak(self) -> bool:
        """Whether a peak has a price at some step, or has been paid for."""
        return bool(self.y_peak_price.any() or self.y_peak.any())

    @property
    def tables(self) -> dict[str, Array]:
        """The tables by name."""
        return {name: getattr(self, name) for name in CHARGES}

    def prices(self, kind: str) -> Array:
        """Return the price of an excess over the level of this name; zero where there is none."""
        if kind == "y_peak":
            return self.y_peak_price
        return np.where(np.isfinite(getattr(self, kind)), self.y_soft_price, 0.0)

    def changed(self, tables: Mapping[str, Array]) -> Charges:
        """Return the charges with a user's values, each constant or with a row for every step.

        Where a new value is NaN, the old one stays.
        """
        new = {name: frozen(filled(table, getattr(self, name))) for name, table in tables.items()}
        charges = replace(self, **new)
        _check_values(charges)
        return charges

    def rows(self, first: int, count: int) -> Charges:
        """Return the charges of so many steps, which then count from 0. The last ones hold."""
        return Charges(**{name: rows_of(t, first, count) for name, t in self.tables.items()})

    def paid_by(self, y: Array, is_billed: Mask) -> Array:
        """Return what outputs of the shape (..., steps + 1, ny) cost, at the steps billed."""
        beyond = np.maximum(y - self.y_soft_max, 0.0) + np.maximum(self.y_soft_min - y, 0.0)
        above_peak = is_billed * self.y_peak_price * np.maximum(y - self.y_peak, 0.0)
        by_output = (is_billed * self.y_soft_price * beyond).sum(axis=-2) + above_peak.max(axis=-2)
        return np.asarray(by_output.sum(axis=-1))


def check_have_effect(
    given: Mapping[str, Array], before: Charges, stated: Collection[str] = ()
) -> None:
    """Refuse a level without a price, or a soft limit's price without a level.

    `given` holds a user's values, which are NaN for the outputs left out, and `stated` names those
    of the problem. A price of zero counts, since a tariff may be zero for a whole horizon.
    """

    def is_set(*names: str) -> Mask:
        are_set = np.zeros(before.y_peak.shape[1], dtype=bool)
        for name in names:
            are_set |= (getattr(before, name) != CHARGES[name].neutral).any(axis=0) | (
                name in stated
            )
            are_set |= ~np.isnan(np.atleast_2d(given.get(name, np.nan))).all(axis=0)
        return are_set

    for levels, price in (
        (("y_soft_min", "y_soft_max"), "y_soft_price"),
        (("y_peak",), "y_peak_price"),
    ):
        if (is_set(*levels) & is_set(price)).any():
            continue
        for level in levels:
            if np.isfinite(given.get(level, np.nan)).any():
                raise InputError(f"{level} would have no effect; give that output a {price} too")
        if price == "y_soft_price" and np.nan_to_num(given.get(price, 0.0)).any():
            raise InputError(
                "y_soft_price would have no effect; give that output a y_soft_min or a y_soft_max "
                "too, or use y_price for a price on the whole output"
            )


def _check_values(charges: Charges) -> None:
    check_order("y_soft_min", charges.y_soft_min, "y_soft_max", charges.y_soft_max)
    for name in ("y_soft_price", "y_peak_price"):
        if (least := getattr(charges, name).min()) < 0:
            raise InputError(
                f"{name} must not be negative, got {least:g}: a reward for an excess is not "
                "convex. For a price on the whole output, which may be negative, use y_price"
            )
    if (charges.y_peak != charges.y_peak[0]).any():
        raise InputError(
            "y_peak must be one number for each output: the peak that is already paid for. "
            "For a level that changes over time, use y_soft_max"
        )
    if (
        (charges.y_peak_price > 0) & (charges.y_peak_price != charges.y_peak_price.max(axis=0))
    ).any():
        raise InputError(
            "y_peak_price must be one number for each output, or 0 at the steps that do not "
            "count; for a second peak at another price, repeat that output in the model"
        )
