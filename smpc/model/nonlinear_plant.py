"""A nonlinear plant's equations with its noise and its parameters, and their linearisation.

What is *held* over a step is ``(w, p)``. Wherever a w alone is given, p is at its mean.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from smpc.arrays import Array, Indices, over_time, zero_padded
from smpc.errors import InputError
from smpc.model.flow import TOLERANCE, Flow
from smpc.model.plant import Matrices, Offsets, Plant


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPlant(Plant):
    """The equations of a `NonlinearModel`. Its matrices only show what may depend on what."""

    flow: Flow
    #: If it is a matrix, w is no argument of the flow, and ``added @ w`` is added to ``x⁺``.
    added: Array | None

    @classmethod
    def of(cls, pattern: Plant, flow: Flow, added: Array | None) -> Self:
        """Return the plant with a linear one's signals and noise, and with these equations."""
        offsets = Offsets(np.zeros((1, pattern.states)), np.zeros((1, pattern.ny)))
        parts: dict[str, Any] = _parts_of(pattern) | {"matrices": pattern.at(0), "offsets": offsets}
        if added is not None:
            added = zero_padded(added.T, pattern.states).T
        return cls(**parts, flow=flow, added=added)

    def linear(self, **changes: Any) -> Plant:
        """Return a linear plant that has these signals, and other matrices."""
        return Plant(**_parts_of(self) | changes)

    @cached_property
    def has_products(self) -> bool:
        """Whether w multiplies a state or an input."""
        return self.added is None and self.flow.has_products(self._moved, self._w)

    @property
    def _p_mean(self) -> Array:
        return np.zeros(0) if self.parameters is None else self.parameters.mean

    @property
    def _moved(self) -> slice:
        """Where ``(x, u)`` is in the flow's point."""
        return slice(self.states + self.nu)

    @property
    def _w(self) -> slice:
        return slice(self._moved.stop, self._moved.stop + self.nw * (self.added is None))

    def next_states(
        self, time: int | Indices, x: Array, u: Array, w: Array, tolerance: float = TOLERANCE
    ) -> Array:
        following = self.flow.values(self.points(time, x, u, w), tolerance)[:, : self.states]
        return following + self.added_by(w)

    def outputs(self, time: int | Indices, x: Array, u: Array, w: Array) -> Array:
        return self.flow.outputs(self.points(time, x, u, w))

    def points(self, steps: int | Indices, x: Array, u: Array, held: Array) -> Array:
        """Return the flow's points at these steps."""
        w, p = np.split(held, [self.noise.size], axis=1)
        p = p if p.size else np.tile(self._p_mean, (len(x), 1))
        times = np.broadcast_to(steps * (self.dt or 1.0), len(x))
        return np.column_stack([x, u, *([w] if self.added is None else []), p, times])

    def along(self, start: int, x: Array, u: Array, held: Array) -> Plant | None:
        """Return the linearisation at the steps from `start` on; None if it is not finite."""
        found = self._linearised(start, x, u, held)
        if found is None:
            return None
        points, values, jacobians = found
        nx = self.states
        pattern = self.at(0)
        parameters = self.parameters
        points[:, self._w.stop : -1] -= self._p_mean
        constants = values - (jacobians @ points[:, :-1, None])[:, :, 0]
        of_x, of_u, of_w, of_p = np.split(jacobians, [nx, self._w.start, self._w.stop], axis=2)
        Bw, Dw = (of_w[:, :nx], of_w[:, nx:]) if self.added is None else (self.added, pattern.Dw)
        if of_u[:, nx:][:, pattern.D == 0].any():
            raise InputError(
                "an output of the model depends on an input here, though not at its operating "
                "point; pass an x_op at which it does, or write the model in CasADi expressions"
            )
        matrices = Matrices(of_x[:, :nx], of_u[:, :nx], of_x[:, nx:], of_u[:, nx:], Bw, Dw)
        offsets = Offsets(constants[:, :nx], constants[:, nx:])
        if parameters is not None:
            parameters = parameters._replace(B=of_p[:, :nx], D=of_p[:, nx:])
        noise = self.noise.over(start, len(x))
        return self.linear(
            matrices=matrices,
            noise=noise,
            offsets=offsets,
            parameters=parameters,
            pattern_of_D=pattern.D,
        )

    def rough_jacobians(self, steps: Indices, x: Array, u: Array, held: Array) -> Array:
        """Return about the Jacobians of ``(x⁺, y)`` in ``(x, u)``, in far less time than `along`.

        They take the Jacobians of the derivative to be constant over a step.
        """
        flow = self.flow
        nx = self.states
        points = self.points(steps, x, u, held)
        with np.errstate(all="ignore"):
            _, jacobians = flow.smooth_points(points, flow.by_substeps(points, 0), 0)
            jacobians = jacobians[:, :, self._moved]
            if flow.period is not None and np.isfinite(jacobians).all():
                rates = np.pad(jacobians[:, :nx], [(0, 0), (0, u.shape[1]), (0, 0)])
                jacobians[:, :nx] = scipy.linalg.expm(flow.period * rates)[:, :nx]
                jacobians[:, self.lines.own : nx] = self.lines.sources[:, None] == np.arange(
                    rates.shape[2]
                )
        return jacobians

    def proportional_slopes(self) -> Array:
        """Return C where an output is one state times a constant, and zero elsewhere."""
        point = self.points(0, self.x_op[None], self.u_op[None], self.default_w_mean[None])
        C = np.nan_to_num(self.flow.linearised(point, True)[1][0, self.nx :, : self.nx])
        if self.flow.traced is None:
            # Finite differences cannot tell a curve from a line, but a slope of one is no chance.
            return 1.0 * (np.abs(C - 1) < 1e-6) * (np.count_nonzero(C, axis=1) == 1)[:, None]
        return np.asarray(C * self.flow.traced.proportional_outputs())

    def products(self, start: int, x: Array, u: Array, held: Array) -> Array | None:
        """Return how each independent part of w, of one deviation, changes the Jacobians.

        The shape is (steps, parts, nx + ny, nx + nu). None means that w multiplies no signal.
        """
        if not self.has_products:
            return None
        noise = self.noise
        changes = []
        cov_factors = over_time(
            np.hstack([noise.H @ noise.state_factor, noise.cov_factor])
            if noise.states
            else noise.cov_factor,
            start,
            len(x),
        )
        for part in np.flatnonzero(cov_factors.any(axis=(0, 1))):
            move = np.pad(cov_factors[:, :, part], [(0, 0), (0, held.shape[1] - noise.size)])
            above, below = (self._linearised(start, x, u, held + side * move) for side in (1, -1))
            if above is not None and below is not None:
                changes.append((above[2] - below[2])[:, :, self._moved] / 2)
        return np.stack(changes, axis=1) if np.any(changes) else None

    def _linearised(
        self, start: int, x: Array, u: Array, held: Array
    ) -> tuple[Array, Array, Array] | None:
        """Return the points, with the flow's values and Jacobians there."""
        steps = start + np.arange(len(x))
        # A plan's last state has no next one, and the equations need not be defined so late.
        points = self.points(np.minimum(steps, max(steps[-1] - 1, start)), x, u, held)
        values, jacobians = self.flow.linearised(points)
        if len(x) > 1 and self.flow.depends_on_time:
            last = self.points(steps[-1], x[-1:], u[-1:], held[-1:])
            y, its_jacobians = (part[0, self.states :] for part in self.flow.linearised(last, True))
            values[-1, self.states :] = y
            jacobians[-1, self.states :] = its_jacobians
        is_finite = np.isfinite(values).all() and np.isfinite(jacobians).all()
        return (points, values, jacobians) if is_finite else None

    def added_by(self, held: Array) -> Array | float:
        """Return what w adds to the flow's next states, if it is no argument of the flow."""
        return 0.0 if self.added is None else held[:, : self.noise.size] @ self.added.T


def _parts_of(plant: Plant) -> dict[str, Any]:
    return {part.name: getattr(plant, part.name) for part in fields(Plant)}
