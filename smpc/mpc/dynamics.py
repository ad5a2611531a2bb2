"""How the signals of every step respond to the start, the inputs and the noise."""

from itertools import pairwise

import numpy as np

from smpc.arrays import Array, square_root
from smpc.mpc.model import over_time
from smpc.mpc.problem import Problem


class Loop:
    """The plant under the problem's feedback and filter, over the steps `start`…`start + steps`.

    Its state is ``(d, u_prev, e)``: what the controller knows of x, the last input, and the
    estimation error, so ``x = d + e``. It is driven by an input offset c in ``u = c − K d``, by w,
    and by the sensor's noise v. From step `hold` on, the input repeats instead.

    `prior` is the covariance of the estimation error before the first step's measurement.
    """

    def __init__(self, problem: Problem, start: int, steps: int, hold: int, prior: Array) -> None:
        model, kalman = problem.model, problem._filter
        A, B, C, D, Bw, Dw, w_root = model._over(start, steps + 1)
        sizes = [model.nx, model.nu, model.nx * bool(kalman), model.nu, model.nw]
        sizes.append(kalman.size if kalman else 0)
        # Each signal is the matrix that picks it out of (state, drives), at every step.
        identity = np.broadcast_to(np.eye(sum(sizes)), (steps + 1, sum(sizes), sum(sizes)))
        d, u_prev, e, c, w, v = np.split(identity, np.cumsum(sizes[:-1]), axis=1)
        held = (np.arange(steps + 1) >= hold)[:, None, None]
        u = np.where(held, u_prev, c - over_time(problem.gain, start, steps + 1) @ d)
        x, learnt, next_e = d, Bw @ w, e
        self.noise_drives = w.swapaxes(1, 2) @ w_root
        if kalman:
            sensors, gains = _filter_matrices(problem, start, steps + 1, prior)
            x, surprise = d + e, A @ e + Bw @ w
            learnt = gains @ (sensors @ surprise + v)
            next_e = surprise - learnt
            sensor_drives = v.swapaxes(1, 2) @ kalman.v_root
            self.noise_drives = np.concatenate([self.noise_drives, sensor_drives], axis=2)
        self.size = sum(sizes[:3])
        self.input_drives, self.mean_drives = c.swapaxes(1, 2), w.swapaxes(1, 2)
        self.transition = np.concatenate([A @ d + B @ u + learnt, u, next_e], axis=1)
        self._output = np.concatenate([x, u, C @ x + D @ u + Dw @ w, u - u_prev], axis=1)
        self._known = model.nx + model.nu

    def growth(self) -> float:
        """Return the most that a rounding error can grow by, from any step to a later one."""
        steps = self.transition[:-1, :, : self.size]
        # Growth is greatest from a step at which the dynamics change, and up to another.
        changes = [0, *np.flatnonzero((steps[1:] != steps[:-1]).any(axis=(1, 2))) + 1, len(steps)]
        products, growth = np.zeros((0, self.size, self.size)), 1.0
        with np.errstate(all="ignore"):
            for first, last in pairwise(changes):
                stretch = np.linalg.matrix_power(steps[first], last - first)
                products = np.concatenate([stretch @ products, [stretch]])
                # An entry times its mirror image does not depend on the states' units.
                growth = np.maximum(
                    growth, np.sqrt(np.abs(products * products.swapaxes(1, 2)).max())
                )
        return float(growth) if np.isfinite(growth) else np.inf

    def from_start(self) -> Array:
        """Return the response to ``(d, u_prev)`` at the first step."""
        return self.respond(np.eye(self.size, self._known))

    def respond(self, initial: Array | None = None, drives: Array | None = None) -> Array:
        """Return the signals' response, shape (steps + 1, signals, causes).

        The causes are the columns of the first state `initial`, and then, step by step, the columns
        of `drives`, which may end before the last step.
        """
        steps, size = len(self.transition), self.size
        initial = np.zeros((size, 0)) if initial is None else initial
        drives = self.input_drives[:0] if drives is None else drives
        first, (driven, _, width) = initial.shape[1], drives.shape
        states = np.zeros((steps + 1, size, first + driven * width))
        states[0, :, :first] = initial
        own = np.arange(driven)[:, None], first + np.arange(driven * width).reshape(driven, width)
        states[own[0] + 1, :, own[1]] = (self.transition[:driven] @ drives).swapaxes(1, 2)
        for k in range(steps - 1):
            states[k + 1] += self.transition[k, :, :size] @ states[k]
        signals = self._output[:, :, :size] @ states[:-1]
        signals[own[0], :, own[1]] = (self._output[:driven] @ drives).swapaxes(1, 2)
        return signals


def initial_spread(problem: Problem, start: int, prior: Array, measured: bool) -> Array:
    """Return a square root of the covariance of a `Loop`'s first state.

    With `measured`, the plan is made after the first measurement, so d is certain.
    """
    kalman, (nx, nu) = problem._filter, (problem.model.nx, problem.model.nu)
    if kalman is None:
        d, e = square_root(prior), np.zeros((0, nx))
    elif measured:
        d, e = np.zeros((nx, nx)), square_root(kalman.update(start, prior).posterior)
    else:
        update, root = kalman.update(start, prior), square_root(prior)
        d = update.gain @ np.hstack([update.C @ root, kalman.v_root])
        e = np.hstack([root, np.zeros((nx, kalman.size))]) - d
    spread = np.vstack([d, np.zeros((nu, d.shape[1])), e])
    return spread[:, spread.any(axis=0)]


def _filter_matrices(problem: Problem, start: int, count: int, prior: Array) -> tuple[Array, Array]:
    """Return the sensor's matrices and the filter's gains for the steps after `start`."""
    assert problem._filter is not None
    updates = [problem._filter.update(start, prior)]
    for time in range(start + 1, start + count + 1):
        updates.append(problem._filter.update(time, updates[-1].next_prior))
    return np.array([u.C for u in updates[1:]]), np.array([u.gain for u in updates[1:]])
