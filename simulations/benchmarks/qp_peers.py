"""Deterministic MPCs on the two fastest QP solvers, as someone who cares for speed writes them.

Both have the problem's plant, horizon, Q, R and upper limits on the outputs, and no noise. They are
set up once and warm-started, and a step changes only what depends on the state.
"""

import daqp
import numpy as np
import osqp
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

import smpc

Array = NDArray[np.float64]


class OsqpMpc:
    """The sparse form, with the variables ``(x₁…x_N, u₀…u_{N−1})``, solved to 1e-5."""

    def __init__(self, problem: smpc.Problem) -> None:
        model, N = problem.model, problem.horizon
        steps, earlier = scipy.sparse.eye(N), scipy.sparse.eye(N, k=-1)
        hessian = scipy.sparse.block_diag([problem.Q] * N + [problem.R] * N, format="csc")
        on_states = scipy.sparse.eye(N * model.nx) - scipy.sparse.kron(earlier, model.A)
        rows = scipy.sparse.bmat(
            [
                [on_states, -scipy.sparse.kron(steps, model.B)],
                [scipy.sparse.kron(steps, model.C), None],
            ],
            format="csc",
        )
        hessian.eliminate_zeros()
        rows.eliminate_zeros()
        self._low = np.r_[np.zeros(N * model.nx), np.full(N * model.ny, -np.inf)]
        self._high = np.r_[np.zeros(N * model.nx), np.tile(problem.y_max, N)]
        self._A, self._first_input = model.A, slice(N * model.nx, N * model.nx + model.nu)
        self._solver = osqp.OSQP()
        self._solver.setup(
            hessian, np.zeros(hessian.shape[0]), rows, self._low, self._high,
            eps_abs=1e-5, eps_rel=1e-5, max_iter=100_000, verbose=False,
        )  # fmt: skip

    def reset(self) -> None:
        """Keep the warm start, as the last solution is still a fair guess."""

    def step(self, x: Array) -> Array:
        """Return the first input."""
        self._low[: len(x)] = self._high[: len(x)] = self._A @ x
        self._solver.update(l=self._low, u=self._high)
        return self._solver.solve(raise_error=True).x[self._first_input]


class DaqpMpc:
    """The condensed form, relative to the problem's gain so that an unstable plant does no harm."""

    def __init__(self, problem: smpc.Problem) -> None:
        model, N, K = problem.model, problem.horizon, problem.gain
        # Each signal is the matrix that gives it from (x₀, c₀…c_{N−1}), for u = c − K x.
        x, *offsets = np.split(np.eye(model.nx + N * model.nu), model.nx + model.nu * np.arange(N))
        states, inputs = [], []
        for offset in offsets:
            inputs.append(offset - K @ x)
            x = model.A @ x + model.B @ inputs[-1]
            states.append(x)
        signals = np.vstack(states + inputs)
        cost = signals.T @ scipy.linalg.block_diag(*[problem.Q] * N, *[problem.R] * N) @ signals
        outputs = np.vstack([model.C @ state for state in states])
        start, free = slice(model.nx), slice(model.nx, None)
        self._gradient, self._outputs = cost[free, start].copy(), outputs[:, start].copy()
        self._K, self._limits = K, np.tile(problem.y_max, N)
        self._solver = daqp.Model()
        self._solver.setup(
            cost[free, free].copy(), np.zeros(N * model.nu), outputs[:, free].copy(),
            self._limits.copy(), np.full(len(outputs), -1e30),
        )  # fmt: skip

    def reset(self) -> None:
        """Keep the active set, which is still a fair guess."""

    def step(self, x: Array) -> Array:
        """Return the first input."""
        self._solver.update(f=self._gradient @ x, bupper=self._limits - self._outputs @ x)
        offsets, _, flag, _ = self._solver.solve()
        if flag < 0:
            raise RuntimeError(f"DAQP failed with flag {flag}")
        return offsets[: len(self._K)] - self._K @ x
