"""What Newton's method asks of the linear algebra in each iteration, whether dense or banded."""

from typing import NamedTuple, Protocol

from smpc.arrays import Array


class Subproblem(NamedTuple):
    """One iteration's QP: ``min ridge ½‖x‖² + ½ Σ curvature (m − z)²``, within the certain rows.

    It keeps ``slope · (m − z) ≥ saving``, or for None takes that product off the cost.
    """

    z: Array
    slope: Array
    curvature: Array
    ridge: float
    saving: float | None


class Step(NamedTuple):
    """A subproblem's solution."""

    x: Array
    #: ``½‖x‖²``.
    cost: float
    margins: Array
    #: The multiplier of the constraint on the risk, which is 1 if the price assumed was right.
    multiplier: float
    #: Those of the certain rows; None if none of them binds.
    certain_duals: Array | None = None


class LinearRows(Protocol):
    """A program's cost and rows, with the linear algebra that suits them."""

    #: What it costs to move x by a typical amount.
    cost_scale: float
    #: The number of rows with no variance.
    certain: int

    def step(self, subproblem: Subproblem) -> Step | None:
        """Solve the subproblem; None if that fails."""

    def margins(self, x: Array | None) -> Array:
        """Return the margins of the random rows; for None, at the unconstrained optimum."""

    def keeps_certain_rows(self, x: Array) -> bool:
        """Tell whether x is within the rows that have no variance."""

    def without_risk(self) -> Step | None:
        """Return the optimum within the certain rows alone."""


class Priced(NamedTuple):
    """What it takes to meet a subproblem's constraint on the risk, certain rows aside."""

    multiplier: float
    #: How much saving is lacking with no price on the risk; None if none is demanded.
    shortfall: float | None


def multiplier_for(
    subproblem: Subproblem, room: Array, gradient: Array, solutions: Array
) -> Priced | None:
    """Return the ρ for which ``x = centre − ρ push`` is optimal; None if no x moves the risk.

    Parameters
    ----------
    room : ndarray
        ``h − z``.
    gradient : ndarray
        ``Gᵀ slope``.
    solutions : (n, 2) ndarray
        The centre, which is the optimum with no price on the risk, and the Hessian's inverse times
        `gradient`.
    """
    if subproblem.saving is None:
        return Priced(1.0, None)
    at_centre, effect = gradient.dot(solutions).tolist()
    if not effect > 0:
        return None
    shortfall = subproblem.saving - float(subproblem.slope.dot(room)) + at_centre
    return Priced(max(shortfall / effect, 0.0), shortfall)
