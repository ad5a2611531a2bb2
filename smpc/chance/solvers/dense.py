"""The linear algebra of Newton's method for a condensed program."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import ddot, dgemm

from smpc.arrays import Array, plus_multiple, smallest
from smpc.chance.solvers.least_distance_qp import least_distance, least_distance_on_unit_rows
from smpc.chance.solvers.newton_step import Step, TailModel, modelled_limits, multiplier_for


@dataclass(slots=True)
class _Factored:
    """The part of a model's QP that does not depend on the limits."""

    model: TailModel
    #: The Hessian's Cholesky factor, in the upper triangle.
    root: Array
    #: ``Gᵀ diag(curvature)``.
    weighted: Array
    #: ``Gᵀ slope``, and the Hessian's inverse times it.
    gradient: Array
    push: Array


class DenseSystem:
    """The matrix of the rows ``G x ≤ h``, as for `Sqp`, of which the first so many are `random`.

    A warm start begins with the model that the last solve ended with, so that model's factor is
    kept. A result never depends on whether it was.
    """

    def __init__(self, G: Array, random: int) -> None:
        self.random_rows, self.deterministic_rows = G[:random], G[random:]
        self._transposed = self.random_rows.T
        self._identity = np.eye(G.shape[1], order="F")
        self._latest: _Factored | None = None

    def factored(self, model: TailModel) -> _Factored | None:
        """Return the model's factor; None if rounding has made its Hessian indefinite."""
        latest = self._latest
        if latest is not None and latest.model is model:
            return latest
        transposed = self._transposed
        weighted = transposed * model.curvature
        # This is weighted @ G + ridge I, in one call.
        hessian = dgemm(1.0, weighted, transposed, model.ridge, self._identity, False, True)
        gradient = transposed.dot(model.slope)
        root, push, failed = lapack.dposv(hessian, gradient)
        if failed:
            return None
        self._latest = latest = _Factored(model, root, weighted, gradient, push)
        return latest


class DenseRows:
    """A system's rows with their limits h, and the cost ``½‖x‖²``."""

    def __init__(self, system: DenseSystem, h: Array, cost_scale: float) -> None:
        self._system, self._G, self._A = system, system.random_rows, system.deterministic_rows
        self.cost_scale, self.deterministic = cost_scale, len(self._A)
        random = len(self._G)
        self._h, self._b = h[:random], h[random:]
        self._modelled_h = modelled_limits(self._h)
        # The last QP's multipliers, as a guess at the next one's active rows.
        self._duals: Array | None = None

    def margins(self, x: Array | None) -> Array:
        return self._h if x is None else self._h - self._G.dot(x)

    def keeps_deterministic_rows(self, x: Array) -> bool:
        return not self.deterministic or smallest(self._b - self._A.dot(x)) >= 0

    def without_risk(self) -> Step | None:
        found = least_distance_on_unit_rows(self._A, self._b)
        return None if found is None else self._step_to(found.x, 0.0, found.duals)

    def step(self, model: TailModel, saving: float | None) -> Step | None:
        factored = self._system.factored(model)
        if factored is None:
            return None
        root, gradient, push = factored.root, factored.gradient, factored.push
        room = self._modelled_h - model.z
        # The optimum with no price on the risk.
        centre, _ = lapack.dpotrs(root, factored.weighted.dot(room))
        multiplier = multiplier_for(model, saving, room, gradient, centre, push)
        if multiplier is None:
            return None
        x = plus_multiple(centre, -multiplier, push)
        if self.keeps_deterministic_rows(x):
            return self._step_to(x, multiplier)

        # Some deterministic row binds. In e = root (x − centre), the cost is ½‖e‖².
        if saving is None:
            centre, rows, limits = x, self._A, self._b - self._A.dot(x)
        else:
            rows = np.vstack([self._A, gradient])
            limits = np.append(self._b, ddot(model.slope, room) - saving) - rows.dot(centre)
        inverse, _ = lapack.dtrtri(np.triu(root))
        guess = self._duals if self._duals is not None and len(self._duals) == len(rows) else None
        found = least_distance(rows.dot(inverse), limits, guess)
        if found is None:
            return None
        self._duals, x = found.duals, centre + inverse.dot(found.x)
        if saving is not None:
            multiplier = float(found.duals[-1])
        return self._step_to(x, multiplier, found.duals[: self.deterministic])

    def _step_to(
        self, x: Array, multiplier: float, deterministic_duals: Array | None = None
    ) -> Step:
        return Step(x, ddot(x, x) / 2, self._h - self._G.dot(x), multiplier, deterministic_duals)
