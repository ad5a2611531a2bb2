"""The steady states of a linear plant, and the one that is nearest to some references."""

import numpy as np
import scipy.linalg

from smpc.arrays import Array, square_root
from smpc.problem.spec import Spec

#: A matrix on ``z = (x, u)``, and for each step the values that ``matrix @ z`` is to be near.
Aim = tuple[Array, Array]


class SteadyStates:
    """The steady states at a time, under each row of `w_mean` and with a further `push` on x.

    Attributes
    ----------
    at_rest : Aim
        What makes z a steady state.
    signals, offsets : ndarray
        The signals ``(x, u, y, Δu)`` of z are ``z @ signals.T + offsets``.
    """

    def __init__(self, spec: Spec, time: int, w_mean: Array, push: Array | float = 0.0) -> None:
        plant = spec.plant
        self._at = at = plant.layout
        self._weights = spec.weights.at(time + spec.horizon)
        A, B, C, D, Bw, Dw = plant.at(time)
        constants = plant.offsets.at(time)
        w = w_mean + plant.noise.bias
        x, u = np.split(np.eye(plant.states + plant.nu), [plant.states])
        self.at_rest = (x - np.hstack([A, B]), w @ Bw.T + constants.x + push)
        self.signals = np.vstack([x, u, np.hstack([C, D]), 0 * u])
        self.offsets = np.zeros((len(w), at.size))
        self.offsets[:, at.y] = w @ Dw.T + constants.y

    def near(self, references: Array, signal: slice, weight: Array) -> Aim:
        """Return the aim of one signal under a weight."""
        factor = square_root(weight).T
        return factor @ self.signals[signal], (references - self.offsets)[:, signal] @ factor.T

    def by_cost(self, references: Array) -> list[Aim]:
        """Return the aims of the cheapest steady state. The inputs' references break ties."""
        at = self._at
        weights = self._weights
        terms = (at.x, weights.x), (at.u, weights.u), (at.y, weights.y)
        matrices, values = zip(*(self.near(references, *term) for term in terms), strict=True)
        of_inputs = self.near(references, at.u, np.eye(len(weights.u)))
        return [self.at_rest, (np.vstack(matrices), np.hstack(values)), of_inputs]


def terminal_targets(spec: Spec, time: int, references: Array, w_mean: Array) -> Array:
    """Return the cheapest steady state for each row of references that have no `x_ref`."""
    plant = spec.plant
    references = references.copy()
    references[:, plant.layout.own] = plant.x_op
    aims = SteadyStates(spec, time, w_mean).by_cost(references)
    return fit_in_order(aims)[:, : plant.states]


def fit_in_order(aims: list[Aim]) -> Array:
    """Fit ``matrix @ z`` to each row of `values`, each aim as far as those before it allow."""
    first, values = aims[0]
    z = np.zeros((len(values), first.shape[1]))
    freedom = np.eye(first.shape[1])
    for matrix, values in aims:
        if not freedom.shape[1]:
            break
        inverse, _, freedom = split_freedom(matrix, freedom)
        z = z + (values - z @ matrix.T) @ inverse.T
    return z


def split_freedom(matrix: Array, freedom: Array) -> tuple[Array, Array, Array]:
    """Return a matrix's inverse along `freedom`, the moves that change it by one, and the rest."""
    left, strengths, right = scipy.linalg.svd(matrix @ freedom)
    rank = int((strengths > 1e-11 * np.linalg.norm(matrix)).sum())
    weighed = freedom @ (right[:rank].T / strengths[:rank])
    return weighed @ left[:, :rank].T, weighed, freedom @ right[rank:].T
