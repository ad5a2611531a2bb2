"""What the C sources need to know of a controller: sizes, and tables of constants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import LIMITS
from smpc.problem.spec import Spec

PRECISIONS: dict[str, type[np.floating[Any]]] = {"double": np.float64, "single": np.float32}


class Table(NamedTuple):
    """A constant with its C type. One without an axis is a scalar."""

    type: str
    values: NDArray[Any]


class Description:
    """The sizes and tables, by their names in `c/smpc_data.h` without the prefix.

    Attributes
    ----------
    real : type
    roundoff : float
        The spacing of its numbers at 1.
    """

    def __init__(self, precision: str) -> None:
        self.real = PRECISIONS[precision]
        self.roundoff = float(np.finfo(self.real).eps)
        self.sizes: dict[str, int] = {"IS_SINGLE": precision == "single"}
        self.tables: dict[str, Table] = {}

    def add_reals(self, **tables: ArrayLike) -> None:
        """Add tables in the working precision."""
        for name, values in tables.items():
            self.tables[name] = Table("smpc_real", self.as_reals(values))

    def add(self, c_type: str, **tables: ArrayLike) -> None:
        """Add tables of another type."""
        self.tables |= {name: Table(c_type, np.asarray(values)) for name, values in tables.items()}

    def as_reals(self, values: ArrayLike) -> NDArray[Any]:
        """Return the nearest numbers, or refuse those that the precision cannot hold."""
        values = np.asarray(values, dtype=float)
        limits = np.finfo(self.real)
        largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        if largest > float(limits.max):
            raise InputError(
                f"precision='single' cannot hold a constant of {largest:.3g}; scale the problem's "
                "units and weights to be nearer to one, or use precision='double'"
            )
        return np.where(np.abs(values) < limits.tiny, 0.0, values).astype(self.real)

    def rounded_up(self, values: ArrayLike) -> Array:
        """Return numbers that stay above these through a few roundings."""
        return np.asarray(values) + 8 * self.roundoff * np.abs(values)


def rounded_down(values: ArrayLike, real: type[np.floating[Any]]) -> NDArray[Any]:
    """Return the largest numbers of a type that are not above these."""
    with np.errstate(over="ignore"):
        nearest = np.asarray(values).astype(real)
    return np.where(nearest > np.asarray(values), np.nextafter(nearest, real(-np.inf)), nearest)


def stage_members(
    spec: Spec, conditions: Conditions, real: type[np.floating[Any]]
) -> dict[str, NDArray[Any]]:
    """Return the members of `smpc_stage` in order, each with a row for every step."""
    at = spec.plant.layout
    limits = spec.limits
    references = conditions.references
    prices = conditions.prices
    members = {
        "x_ref": references[:, at.own],
        "u_ref": references[:, at.u],
        "y_ref": references[:, at.y],
        "w_mean": conditions.w_mean,
        "u_price": prices[:, at.u],
        "y_price": prices[:, at.y],
    }
    table = conditions.limits if real is np.float64 else _inwards(spec, conditions.limits, real)
    members |= {name: limits.box(table, name) for name in LIMITS}
    polytopes = table[:, limits.columns["du_max"].stop : limits.added_column]
    members["polytopes"] = polytopes if polytopes.size else np.full((len(table), 1), np.inf)
    return members


def _inwards(spec: Spec, table: Array, real: type[np.floating[Any]]) -> Array:
    """Round each limit to its safe side. Two that leave no number between them become the same."""
    columns = spec.limits.columns
    rounded = rounded_down(table, real)
    for signal in ("y", "u", "du"):
        lower = columns[f"{signal}_min"]
        upper = columns[f"{signal}_max"]
        cross = -rounded[:, lower] > rounded[:, upper]
        nearest = np.where(cross, table[:, upper], 0.0).astype(real)
        rounded[:, upper] = np.where(cross, nearest, rounded[:, upper])
        rounded[:, lower] = np.where(cross, -nearest, rounded[:, lower])
    return rounded


def until_settled(*tables: Sequence[Array] | Array, tolerance: float) -> int:
    """Return how many entries of some tables over time it takes to reach their last for good."""
    differs = np.zeros(len(tables[0]), dtype=bool)
    for table in map(np.asarray, tables):
        allowed = tolerance * np.maximum(np.abs(table[-1]), 1e-6 * np.abs(table).max(axis=0))
        differs |= (np.abs(table - table[-1]) > allowed).reshape(len(table), -1).any(axis=1)
    return int(np.flatnonzero(differs).max(initial=-1)) + 2
