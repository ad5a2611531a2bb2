"""One iteration of Newton's method: its QP, and what it asks of dense or banded linear algebra.

Every iteration makes these records anew, and a dataclass is quicker to make than a named tuple.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import Array
from smpc.chance.program import StepData

#: No tail is modelled further out, where it would underflow.
FURTHEST = np.array(20.0)
# A limit that is this many deviations away stands for none.
_LIFTED = 1e30


@dataclass(slots=True)
class TailModel:
    """A quadratic model of every row's tail around z, with the multiplier assumed for the risk.

    It makes one iteration's QP in x and the margins m, within the deterministic rows:
    ``min ridge ½‖x‖² + ½ Σ curvature (m − z)²``, subject to ``slope · (m − z) ≥ saving``.
    """

    z: Array
    #: The density at z, which is how fast each tail falls.
    slope: Array
    curvature: Array
    #: The sum of the tails at z.
    risk: float
    multiplier: float

    @property
    def ridge(self) -> float:
        """The weight of the cost beside the risk."""
        return self.risk / self.multiplier


@dataclass(slots=True)
class Step:
    """The solution of one iteration's QP."""

    x: Array
    #: ``½‖x‖²``.
    cost: float
    margins: Array
    #: The multiplier of the constraint on the risk, over the one that the model assumed.
    ratio: float
    #: The multipliers of the deterministic rows; None if none of them binds.
    deterministic_duals: Array | None = None


class LinearRows(Protocol):
    """A program's cost and rows, with the linear algebra that suits them."""

    #: What it costs to move x by a typical amount.
    cost_scale: float

    def step(self, model: TailModel, saving: float | None) -> Step | None:
        """Solve the model's QP; None if that fails.

        With no `saving` to demand, what is saved is taken off the cost instead.
        """

    def margins(self, x: Array | None) -> Array:
        """Return the margins of the random rows; for None, at the unconstrained optimum."""

    def keeps_deterministic_rows(self, x: Array) -> bool:
        """Tell whether x is within the rows that have no variance."""

    def without_risk(self) -> Step | None:
        """Return the optimum within the deterministic rows alone; None if it is not known."""

    def at_quantile(self, z: float) -> tuple[Array, float] | None:
        """Solve with all margins at least z. Return them, and the sum of their multipliers."""

    def multipliers(self, of_random: Array, of_deterministic: Array | None) -> Array:
        """Return the multipliers of the program's rows, from those of a QP."""


class LinearSystem(Protocol):
    """What is fixed of those rows."""

    def takes(self, data: StepData) -> bool:
        """Tell whether the rows can be set up for this step."""

    def rows(self, data: StepData) -> LinearRows:
        """Return the rows at one step."""


def modelled_limits(h: Array) -> Array:
    """Return the random rows' limits, with each one that is lifted put where its model lies.

    A quadratic model pulls a margin towards z. However weakly, that is too much from endlessly far.
    """
    if not len(h) or h.item(h.argmax()) < _LIFTED:
        return h
    return np.where(h < _LIFTED, h, FURTHEST)


def multiplier_ratio(
    model: TailModel, saving: float | None, room: Array, gradient: Array, centre: Array, push: Array
) -> float | None:
    """Return the ρ for which ``x = centre − ρ push`` is optimal; None if no x moves the risk.

    The deterministic rows are left aside.

    Parameters
    ----------
    room : ndarray
        ``h − z``.
    gradient : ndarray
        ``Gᵀ slope``.
    centre, push : ndarray
        The optimum if the risk is free, and the Hessian's inverse times `gradient`.
    """
    if saving is None:
        return 1.0
    effect: float = ddot(gradient, push)
    if not effect > 0:
        return None
    shortfall: float = saving - ddot(model.slope, room) + ddot(gradient, centre)
    return max(shortfall / effect, 0.0)
