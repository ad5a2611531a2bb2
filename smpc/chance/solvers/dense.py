"""The linear algebra of Newton's method for a condensed program."""

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import Array, smallest
from smpc.chance.solvers.nearest import nearest_point, nearest_point_of_unit_rows
from smpc.chance.solvers.subproblem import Step, Subproblem, multiplier_for


class DenseRows:
    """The cost ``½‖x‖²`` and the rows ``G x ≤ h``, as for `Sqp`, of which so many are `random`."""

    def __init__(self, G: Array, h: Array, random: int, cost_scale: float) -> None:
        self.cost_scale, self.certain = cost_scale, len(h) - random
        self._G, self._h = G[:random], h[:random]
        self._A, self._b = G[random:], h[random:]
        # The last QP's multipliers, as a guess at the next one's active rows.
        self._duals: Array | None = None

    def margins(self, x: Array | None) -> Array:
        return self._h if x is None else self._h - self._G.dot(x)

    def keeps_certain_rows(self, x: Array) -> bool:
        return not self.certain or smallest(self._b - self._A.dot(x)) >= 0

    def without_risk(self) -> Step | None:
        found = nearest_point_of_unit_rows(self._A, self._b)
        return None if found is None else self._step_to(found.x, 0.0, found.duals)

    def step(self, subproblem: Subproblem) -> Step | None:
        z, slope, curvature, ridge, _ = subproblem
        G, room = self._G, self._h - z
        weighted = G.T * curvature
        hessian = weighted.dot(G)
        hessian.ravel()[:: len(hessian) + 1] += ridge
        gradient = slope.dot(G)
        right_sides = np.array([weighted.dot(room), gradient]).T
        root, solutions, failed = lapack.dposv(hessian.T, right_sides, overwrite_a=True)
        priced = None if failed else multiplier_for(subproblem, room, gradient, solutions)
        if priced is None:
            return None
        multiplier, shortfall = priced
        x = solutions.dot((1.0, -multiplier))
        if self.keeps_certain_rows(x):
            return self._step_to(x, multiplier)

        # Some certain row binds. In e = root (x − centre), the cost is ½‖e‖².
        if shortfall is None:
            centre, rows, limits = x, self._A, self._b - self._A.dot(x)
        else:
            centre, rows = solutions[:, 0], np.vstack([self._A, gradient])
            limits = np.append(self._b - self._A.dot(centre), -shortfall)
        inverse, _ = lapack.dtrtri(np.triu(root))
        guess = self._duals if self._duals is not None and len(self._duals) == len(rows) else None
        found = nearest_point(rows.dot(inverse), limits, guess)
        if found is None:
            return None
        self._duals, x = found.duals, centre + inverse.dot(found.x)
        if shortfall is not None:
            multiplier = float(found.duals[-1])
        return self._step_to(x, multiplier, found.duals[: self.certain])

    def _step_to(self, x: Array, multiplier: float, certain_duals: Array | None = None) -> Step:
        return Step(x, float(x.dot(x)) / 2, self._h - self._G.dot(x), multiplier, certain_duals)
