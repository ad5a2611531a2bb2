"""The cost, as a weight on each step's signals."""

import numpy as np

from smpc.arrays import Array, square_root
from smpc.mpc.model import over_time
from smpc.mpc.problem import Problem


def cost_roots(problem: Problem, start: int, steps: int) -> Array:
    """Return W for the steps 0…`steps`, whose cost is ``Σ ‖W[t] (signals − references)‖²``."""
    at = problem.model._layout
    roots = np.zeros((steps + 1, at.size, at.size))
    roots[1:-1, at.x, at.x] = square_root(problem.Q).T
    roots[-1, at.x, at.x] = square_root(over_time(problem._terminal, start + steps, 1)[0]).T
    roots[int(not problem.model.D.any()) :, at.y, at.y] = square_root(problem.output_weight).T
    roots[:-1, at.u, at.u] = square_root(problem.R).T
    roots[:-1, at.du, at.du] = square_root(problem.rate_weight).T
    return roots
