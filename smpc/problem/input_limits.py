"""Hard limits on the inputs, and keeping them exactly."""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from smpc.arrays import Array, Mask

# A polytope's rows are kept this far inside, beside their terms, so that they hold in whatever
# order a user sums them.
_SUMMING = 4 * np.finfo(float).eps
# Limits that leave no room are missed by rounding. Beyond this fraction, they conflict.
_CONFLICT = 1e-9


class InputLimits(NamedTuple):
    """Limits on the inputs and their changes, at one step or with a leading axis of steps."""

    u_min: Array
    u_max: Array
    du_min: Array
    du_max: Array
    #: The rows ``H u ≤ h`` of all polytopes. H has no axis of steps.
    H: Array
    h: Array

    def at(self, step: int) -> InputLimits:
        """Return the limits of one step."""
        boxes = self.u_min[step], self.u_max[step], self.du_min[step], self.du_max[step]
        return InputLimits(*boxes, self.H, self.h[step])

    def saturate(self, u: Array, u_prev: Array) -> Array:
        """Move `u` into the limits of one step, exactly. Both may have a leading axis of runs."""
        u = self._within_boxes(u, u_prev)
        if not self.h.size:
            return u
        runs, previous = np.atleast_2d(u), np.broadcast_to(u_prev, np.atleast_2d(u).shape)
        for run in np.flatnonzero(~self._polytopes_hold(runs)):
            runs[run] = self._within_polytopes(runs[run], previous[run])
        return u

    def hold(self, u: Array, u_prev: Array) -> bool:
        """Tell whether a saturated input keeps all limits, as it does unless they conflict."""
        du, rounding = u - u_prev, _CONFLICT * (np.abs(u) + np.abs(u_prev))
        keeps_rates = (du <= self.du_max + rounding) & (du >= self.du_min - rounding)
        keeps_rows = self.H @ u <= self.h + _CONFLICT * np.abs(self.H) @ np.abs(u)
        return bool(keeps_rates.all() and keeps_rows.all())

    def _within_boxes(self, u: Array, u_prev: Array) -> Array:
        """Clip u to its limits and its rate limits. If the two conflict, the rate gives way."""
        du = u - u_prev
        rooms = [u - self.u_min, self.u_max - u, du - self.du_min, self.du_max - du]
        if np.concatenate(rooms).min() >= 0:
            return u.copy()
        u = np.clip(u, u_prev + self.du_min, u_prev + self.du_max)
        # Adding a rate and subtracting it again may round beyond it.
        u = np.where(u - u_prev > self.du_max, np.nextafter(u, -np.inf), u)
        u = np.where(u - u_prev < self.du_min, np.nextafter(u, np.inf), u)
        return np.clip(u, self.u_min, self.u_max)

    def _polytopes_hold(self, u: Array) -> Mask:
        highest = u @ self.H.T + _SUMMING * np.abs(u) @ np.abs(self.H).T
        return np.asarray((highest <= self.h).all(axis=-1))

    def _within_polytopes(self, u: Array, u_prev: Array) -> Array:
        """Return the nearest input that is just inside. With no inside, it is on the boundary."""
        terms = np.abs(self.H) @ np.abs(u)
        # DAQP ignores a short row, so rows and inputs are both taken in their own units.
        units = 1 / _largest(self.H / _largest(self.H, axis=1)[:, None], axis=0)
        lengths = _largest(self.H * units, axis=1)
        low = np.maximum(self.u_min, u_prev + self.du_min)
        high = np.minimum(self.u_max, u_prev + self.du_max)
        for margin in (4 * _SUMMING, 0.0):
            room = (self.h - self.H @ u - margin * terms) / lengths
            # The move is tiny, so it is found in units of the largest excess.
            scale = -float(room.min())
            if not scale > 0:
                break
            move, _, flag, _ = daqp.solve(
                np.eye(len(u)),
                np.zeros(len(u)),
                self.H * units / lengths[:, None],
                np.minimum(np.r_[(high - u) / units, room] / scale, 1e30),
                np.maximum(np.r_[(low - u) / units, np.full(len(room), -np.inf)] / scale, -1e30),
            )
            if flag > 0:
                return self._within_boxes(u + scale * units * move, u_prev)
        return u


def _largest(matrix: Array, axis: int) -> Array:
    """Return the largest magnitude along an axis, or 1 if all are zero."""
    sizes = np.abs(matrix).max(axis=axis, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)
