"""A transfer function in state space, in whatever unit of time it comes.

python-control's own conversion depends on whether slycot is installed. Without it, it takes only
one entry, and drops leading terms of the numerator below 1e-14, as a slow plant in seconds has.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from smpc.arrays import Array
from smpc.riccati import reached_space


class Realisation(NamedTuple):
    """``C (s I − A)⁻¹ B + D``."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, s: complex) -> Any:
        """Return the transfer matrix at s."""
        return self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) + self.D


def realised(
    numerators: Sequence[Sequence[Any]], denominators: Sequence[Sequence[Any]]
) -> Realisation:
    """Return a form with states for each entry, row by row, unless entries can share some.

    A shared integrator or unstable pole must be one state, or no gain or filter would be stable.

    Raises
    ------
    ValueError
        If an entry is not proper.
    """
    shape = (len(numerators), len(numerators[0]))
    if shape == (1, 1):
        return _controller_form(numerators[0][0], denominators[0][0])
    blocks, B, C, D = [np.zeros((0, 0))], [np.zeros((0, shape[1]))], [], np.zeros(shape)
    for row, column in np.ndindex(shape):
        if not np.any(numerators[row][column]):
            continue
        entry = _controller_form(numerators[row][column], denominators[row][column])
        D[row, column] = entry.D.item()
        if len(entry.A):
            # Each entry's states are then of about the size of its output.
            size = np.abs(entry.C).max() or 1.0
            blocks.append(entry.A)
            B.append(size * entry.B * (np.arange(shape[1]) == column))
            C.append(entry.C / size * (np.arange(shape[0]) == row)[:, None])
    whole = Realisation(
        scipy.linalg.block_diag(*blocks), np.vstack(B), np.hstack([D[:, :0], *C]), D
    )
    least = _minimal(whole) if len(whole.A) else whole
    return least if len(least.A) < len(whole.A) and _agree(least, whole) else whole


def _controller_form(numerator: Any, denominator: Any) -> Realisation:
    """Return the controller canonical form of one entry, with the states that SciPy gives it."""
    numerator, denominator = (np.trim_zeros(np.ravel(p), "f") for p in (numerator, denominator))
    if len(numerator) > len(denominator):
        raise ValueError("it has more zeros than poles")
    order = len(denominator) - 1
    numerator = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -denominator[1:]
    C = numerator[1:] - numerator[0] * denominator[1:]
    return Realisation(A, np.eye(order, 1), C[None], numerator[None, :1])


def _minimal(system: Realisation) -> Realisation:
    """Return the part that the inputs reach and the outputs show."""
    A, (units, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    B, C = system.B / units[:, None], system.C * units
    reached = reached_space(A, B)
    A, B, C = reached.T @ A @ reached, reached.T @ B, C @ reached
    shown = reached_space(A.T, C.T)
    return Realisation(shown.T @ A @ shown, shown.T @ B, C @ shown, system.D)


def _agree(least: Realisation, whole: Realisation) -> bool:
    """Tell whether each entry has kept its response, near every pole."""
    poles = np.linalg.eigvals(whole.A)
    distances = np.abs(np.r_[poles, poles - 1])
    distances = np.where(distances > 1e-6 * distances.max(), distances, distances.max())
    for s in np.r_[poles, poles] + (0.3 + 0.7j) * distances:
        expected = whole.response(s)
        allowed = 1e-6 * np.abs(expected) + 1e-11 * np.abs(expected).max()
        if (np.abs(least.response(s) - expected) > allowed).any():
            return False
    return True
