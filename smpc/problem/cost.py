"""The cost: a quadratic weight on each step's signals, and the bill for the inputs."""

from functools import lru_cache

import numpy as np

from smpc.arrays import Array, at_time, frozen, square_root
from smpc.problem.problem import Problem


def cost_roots(problem: Problem, start: int, steps: int) -> Array:
    """Return W for the steps 0…`steps`, whose cost is ``Σ ‖W[t] (signals − references)‖²``."""
    at = problem.model.dynamics.layout
    terminal_weight = at_time(problem.data.terminal_weight, start + steps)
    # Only feedthrough lets a decision change the output of step 0.
    first_output = 0 if problem.model.D.any() else 1
    roots = np.zeros((steps + 1, at.size, at.size))
    roots[1:-1, at.x, at.x] = _root(problem.Q).T
    roots[-1, at.x, at.x] = _root(terminal_weight).T
    roots[first_output:, at.y, at.y] = _root(problem.output_weight).T
    roots[:-1, at.u, at.u] = _root(problem.R).T
    roots[:-1, at.du, at.du] = _root(problem.rate_weight).T
    return roots


def bill(problem: Problem, u: Array, prices: Array) -> Array:
    """Return ``Σ priceᵀ u + fuel_weightᵀ |u|`` for inputs of shape (..., steps, nu)."""
    return (prices * u + problem.fuel_weight * np.abs(u)).sum(axis=(-2, -1))


def _root(weight: Array) -> Array:
    return _root_of_bytes(weight.tobytes(), len(weight))


# A model that changes needs a new prediction at every step, with the same weights.
@lru_cache(maxsize=16)
def _root_of_bytes(weight: bytes, size: int) -> Array:
    return frozen(square_root(np.frombuffer(weight).reshape(size, size)))
