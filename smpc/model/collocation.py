"""A flow's step by Radau collocation, for an NLP on stiff equations.

A step is cut into elements, each with three *nodes*. The last node is the step's end.
"""

import casadi
import numpy as np

from smpc.arrays import Array, Symbolic
from smpc.model.flow import TracedFlow

_PLACES = np.array(casadi.collocation_points(3, "radau"))
# The states at an element's nodes are its first state, plus this times their derivatives.
_INTEGRALS = (_PLACES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(
    np.vander(_PLACES, 3, True)
)
_MOST_ITERATIONS = 8
_SOLVED = 1e-7


class Collocation:
    """The collocation equations of a flow, with so many elements in a step."""

    def __init__(self, flow: TracedFlow, states: int, elements: int) -> None:
        assert flow.period is not None
        self._flow = flow
        self._states = states
        self.nodes = 3 * elements
        self._times = (np.arange(elements)[:, None] + _PLACES).ravel() * flow.period / elements
        self._weights = np.kron(np.eye(elements), _INTEGRALS * flow.period / elements)
        # Each node less the last node of the element before it.
        self._differences = np.eye(self.nodes)
        for node in range(3, self.nodes):
            self._differences[node, 3 * (node // 3) - 1] = -1.0
        self._from_start = (np.arange(self.nodes) < 3).astype(float)

    def function(self) -> casadi.Function:
        """Return the residuals, from a flow's point and the nodes' states as one column."""
        equations = self._flow.equations
        nx = self._states
        point, column = map(self._flow.symbol, (equations.size1_in(0), nx * self.nodes))
        nodes = casadi.reshape(column, nx, self.nodes)

        def rate(node: int) -> Symbolic:
            time = point[-1] + self._times[node]
            return equations(casadi.vertcat(nodes[:, node], point[nx:-1], time))[:nx]

        rates = casadi.horzcat(*map(rate, range(self.nodes)))
        differences, weights = (casadi.sparsify(m.T) for m in (self._differences, self._weights))
        residuals = nodes @ differences - point[:nx] @ self._from_start[None] - rates @ weights
        return casadi.Function("collocation", [point, column], [casadi.vec(residuals)])

    def solved(self, points: Array, ends: Array) -> Array:
        """Return the nodes' states, shape (points, nodes, nx), given about where each step ends."""
        nx = self._states
        x = points[:, None, : self._states]
        nodes = x + (ends[:, None] - x) * (self._times / self._times[-1])[:, None]
        at_nodes = np.repeat(points[:, None], self.nodes, axis=1)
        at_nodes[:, :, -1] += self._times
        size = self.nodes * nx
        linear = np.kron(self._differences, np.eye(nx))
        for _ in range(_MOST_ITERATIONS):
            at_nodes[:, :, :nx] = nodes
            flat = at_nodes.reshape(-1, points.shape[1])
            values = self._flow.by_substeps(flat, 0)
            derivatives = self._flow.smooth_points(flat, values, 0)[1][:, :nx, :nx]
            rates = values[:, :nx].reshape(nodes.shape)
            derivatives = derivatives.reshape(*nodes.shape, nx)
            residuals = (
                self._differences @ nodes - self._from_start[:, None] * x - self._weights @ rates
            )
            jacobians = linear - np.einsum("ij,pjab->piajb", self._weights, derivatives).reshape(
                -1, size, size
            )
            is_sound = np.isfinite(jacobians).all(axis=(1, 2)) & np.isfinite(residuals).all(
                axis=(1, 2)
            )
            try:
                change = np.linalg.solve(
                    jacobians[is_sound], residuals[is_sound].reshape(-1, size, 1)
                )
            except np.linalg.LinAlgError:
                break
            nodes[is_sound] -= change.reshape(-1, self.nodes, nx)
            if (
                np.abs(change).reshape(-1, nx).max(axis=0, initial=0.0)
                <= _SOLVED * np.abs(nodes).max(axis=(0, 1))
            ).all():
                break
        return nodes
