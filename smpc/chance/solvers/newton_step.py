"""What Newton's method asks of the linear algebra in each iteration, whether dense or banded.

Every iteration makes these records anew, and a dataclass is quicker to make than a named tuple.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.blas import ddot

from smpc.arrays import Array

#: No tail is modelled further out, where it would underflow.
FURTHEST = np.array(20.0)
# A limit that is this many deviations away stands for none.
_LIFTED = 1e30


@dataclass(slots=True)
class TailModel:
    """A quadratic model of every row's tail around z, and the price at which their sum counts.

    It makes one iteration's QP in x and the margins m, within the deterministic rows:
    ``min ridge ½‖x‖² + ½ Σ curvature (m − z)²``, subject to ``slope · (m − z) ≥ saving``.
    """

    z: Array
    #: The density at z, which is how fast each tail falls.
    slope: Array
    curvature: Array
    #: The sum of the tails at z.
    risk: float
    price: float

    @property
    def ridge(self) -> float:
        """The weight of the cost beside the risk."""
        return self.risk / self.price


@dataclass(slots=True)
class Step:
    """The solution of one iteration's QP."""

    x: Array
    #: ``½‖x‖²``.
    cost: float
    margins: Array
    #: The multiplier of the constraint on the risk, which is 1 if the price assumed was right.
    multiplier: float
    #: Those of the deterministic rows; None if none of them binds.
    deterministic_duals: Array | None = None


class LinearRows(Protocol):
    """A program's cost and rows, with the linear algebra that suits them."""

    #: What it costs to move x by a typical amount.
    cost_scale: float
    #: The number of rows with no variance.
    deterministic: int

    def step(self, model: TailModel, saving: float | None) -> Step | None:
        """Solve the model's QP; None if that fails.

        With no `saving` to demand, what is saved is taken off the cost instead.
        """

    def margins(self, x: Array | None) -> Array:
        """Return the margins of the random rows; for None, at the unconstrained optimum."""

    def keeps_deterministic_rows(self, x: Array) -> bool:
        """Tell whether x is within the rows that have no variance."""

    def without_risk(self) -> Step | None:
        """Return the optimum within the deterministic rows alone."""


def modelled_limits(h: Array) -> Array:
    """Return the random rows' limits, with each one that is lifted put where its model lies.

    A quadratic model pulls a margin towards z. However weakly, that is too much from endlessly far.
    """
    if not len(h) or h.item(h.argmax()) < _LIFTED:
        return h
    return np.where(h < _LIFTED, h, FURTHEST)


def multiplier_for(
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
        The optimum with no price on the risk, and the Hessian's inverse times `gradient`.
    """
    if saving is None:
        return 1.0
    effect: float = ddot(gradient, push)
    if not effect > 0:
        return None
    shortfall: float = saving - ddot(model.slope, room) + ddot(gradient, centre)
    return max(shortfall / effect, 0.0)
