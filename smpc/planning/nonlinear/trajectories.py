"""Trajectories of a nonlinear model: where to start, and how to judge them.

A trajectory is the mean signals ``(x, u, y, Δu)`` of the steps 0…N, with the last input held.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from smpc.arrays import Array, at_time, spectral_radius
from smpc.chance.casadi_calls import Range
from smpc.errors import InputError
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant
from smpc.planning.planner import PlanRequest
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.resources import BoundedCache

# A plan may miss the equations by this many deviations, and by this fraction of a signal's size.
_DEFECT = 2e-3
_EXACTLY = 1e-9
#: Without noise it may miss them by as much as the integrator does, if it keeps this far inside
#: its limits.
CLEARANCE = 1e-6
_INTEGRATOR = 2e-7
# A receding horizon applies only its first step, and goes on refining the later ones.
_LATER = 2e-5
# A slope vanishes if it is this many times as steep after a move of this fraction of the inputs.
_STEEPER = 5.0
_SMALL_MOVE = 0.02
_SHORTEST_STEP = 1e-3
_FAR_PAST = 100.0


class Start(NamedTuple):
    """A trajectory, with its linearisation."""

    signals: Array
    linear: Plant


class Trajectories:
    """A window of a nonlinear problem, from one state and under one step's conditions.

    Attributes
    ----------
    held : (N + 1, nw + parameters) ndarray
        The mean of ``(w, p)``, given the forecast and all that the filter has inferred.
    input_limits : Range
        The limits on the inputs, shape (N, nu).
    """

    def __init__(self, window: Window, request: PlanRequest) -> None:
        self.window = window
        self.request = request
        assert isinstance(window.spec.plant, NonlinearPlant)
        self.plant = window.spec.plant
        self.at = self.plant.layout
        self.steps = request.time + np.arange(window.steps + 1)
        self.held = self.plant.expected(request.x, request.conditions.w_mean)
        limits = window.spec.limits.of_inputs(request.conditions.limits[:-1])
        self.input_limits = Range(limits.u_min, limits.u_max)
        self._linearisations: BoundedCache[Plant | None] = BoundedCache(2)

    @property
    def has_noise(self) -> bool:
        """Whether anything is random."""
        window = self.window
        is_uncertain = window.prior_factor.any() or window.spec.sensor is not None
        return bool(is_uncertain or self.plant.white_factor.any())

    def trajectory(self, x: Array, u: Array) -> Array:
        """Return the signals of these states and inputs, from the request's state on."""
        at = self.at
        blocks = self.window.blocks
        signals = np.zeros((len(self.steps), at.size))
        signals[:, at.x] = x
        signals[:, at.u] = u[blocks.starts[blocks.of_step]]
        signals[0, at.x] = self.request.x[at.x]
        x = signals[:, at.x]
        u = signals[:, at.u]
        signals[:, at.y] = self.plant.outputs(self.steps, x, u, self.held)
        signals[:, at.du] = u - np.vstack([self.request.u_prev, u[:-1]])
        return signals

    def linear(self, signals: Array) -> Plant | None:
        """Return the linearisation along a trajectory; None if it is not finite."""
        x = signals[:, self.at.x]
        u = signals[:, self.at.u]
        along = partial(self.plant.along, self.request.time, x, u, self.held)
        return self._linearisations.get(signals.tobytes(), along)

    def towards(self, start: Start, signals: Array, length: float) -> Start | None:
        """Return the trajectory this part of the way, or less far where the model is defined."""
        while length >= _SHORTEST_STEP:
            nearer = signals if length == 1 else start.signals + length * (signals - start.signals)
            if (linear := self.linear(nearer)) is not None:
                return Start(nearer, linear)
            length /= 2
        return None

    def first_guess(self) -> Start:
        """Return the user's guess, or the last plan moved on, or else the present state held."""
        request = self.request
        at = self.at
        low, high = self.input_limits
        x = request.x[at.x]
        guesses = []
        if request.guess is not None:
            guesses += [(self._rolled_out(request.guess), request.guess), (x, request.guess)]
        elif request.last_signals is not None:
            later = np.vstack([request.last_signals[1:], request.last_signals[-1]])
            guesses.append((later[:, at.x], later[:, at.u]))
        middle = (np.nan_to_num(low, neginf=0) + np.nan_to_num(high, posinf=0)) / 2
        for u in (request.u_prev, request.conditions.references[:-1, at.u], middle):
            guesses.append((x, np.clip(u, low, high)))
        for states, inputs in guesses:
            signals = self.trajectory(states, inputs)
            if (linear := self.linear(signals)) is not None:
                return Start(signals, linear)
        raise InputError(
            f"from x = {x}, the model has no finite next state or derivatives under u_prev, u_ref "
            "or the middle of the input limits; pass a guess= that keeps the state where the "
            "equations are defined, or if they are stiff, shorten dt or leave out the fastest mode"
        )

    def sizes(self, signals: Array, linear: Plant) -> Array:
        """Return a typical change of each signal, which is never zero."""
        at = self.at
        low, high = self.input_limits
        magnitudes = np.abs(signals).max(axis=0)
        # A signal may lie far from zero, as a pressure in pascals does.
        sizes = np.ptp(signals, axis=0) + 1e-4 * magnitudes
        references = np.abs(self.request.conditions.references).max(axis=0)
        ranges = np.where(np.isfinite(high - low), high - low, 0.0).max(axis=0)
        inputs = np.where(ranges > 0, ranges / 2, np.maximum(magnitudes, references)[at.u])
        # An input at rest has the size 1, unless that would take the states far past their goal.
        A, B, C, D = (np.abs(matrix).max(axis=0) for matrix in linear.matrices[:4])
        goal = _FAR_PAST * references[at.own].max() or np.inf
        at_rest = 1 / np.maximum(B[at.own].max(axis=0) / goal, 1.0)
        sizes[at.u] = sizes[at.du] = inputs = np.where(inputs > 1e-9, inputs, at_rest)
        # A signal at rest is as large as a part of what the inputs and the noise can make of it.
        matrices = linear.at(0)
        noise = self.plant.noise
        pushes = np.hstack([matrices.B * inputs / 10, matrices.Bw @ at_time(noise.cov_factor, 0)])
        damped = matrices.A / max(spectral_radius(matrices.A), 1.0)
        states = sizes[at.x]
        for _ in range(min(len(signals), 50)):
            states = np.maximum(states, np.abs(pushes).max(axis=1))
            pushes = damped.dot(pushes)
        states = np.maximum(states, (A @ states + B @ inputs) / 10)
        sizes[at.x] = np.where(
            states > 0, states, np.where(references[at.x] > 0, references[at.x], 1)
        )
        outputs = np.maximum(sizes[at.y], (C @ sizes[at.x] + D @ inputs) / 10)
        sizes[at.y] = np.where(outputs > 1e-90, outputs, 1.0)
        return sizes

    def defects(self, signals: Array, linear: Plant | None = None) -> Array:
        """Return the equations' ``(x⁺, y)`` less the trajectory's. The last step has no x⁺.

        The linearisation along this same trajectory, if it is given, spares the integration.
        """
        at = self.at
        plant = self.plant
        held = self.held
        x = signals[:, at.x]
        u = signals[:, at.u]
        if linear is None:
            following = plant.next_states(self.steps[:-1], x[:-1], u[:-1], held[:-1])
        else:
            matrices = linear.over(0, len(x))
            w, p = np.split(held, [linear.nw], axis=1)
            terms = [(matrices.A, x), (matrices.B, u), (matrices.Bw, w)]
            if (parameters := linear.parameters) is not None:
                terms.append((parameters.B, p - parameters.mean))
            following = sum((M @ v[:, :, None])[:, :, 0] for M, v in terms) + linear.offsets.x
        y = plant.outputs(self.steps, x, u, held)
        return np.hstack(
            [np.vstack([following[: len(x) - 1] - x[1:], 0 * x[0]]), y - signals[:, at.y]]
        )

    def follows_the_equations(
        self, signals: Array, prediction: Prediction, linear: Plant | None = None
    ) -> bool:
        """Tell whether a trajectory is the model's own, as nearly as its certificate needs."""
        at = self.at
        sizes = np.abs(signals).max(axis=0)
        rows = prediction.rows
        spreads = prediction.deviations
        # The least spread that a signal has at any step.
        least = np.where(spreads > 0, spreads, spreads.max(axis=0)).min(axis=0)
        sharp = prediction.noise.deterministic & ~rows.on_inputs
        slack = prediction.slack(signals, self.request.conditions)[sharp]
        is_clear = (np.abs(slack) >= CLEARANCE / 2 * np.abs(rows.H[sharp]) @ sizes).all()
        noiseless = np.where(least > 0, 0.0, sizes)
        allowed = _DEFECT * least + _EXACTLY * sizes + _INTEGRATOR * is_clear * noiseless
        allowed = np.tile(allowed, (len(signals), 1))
        if self.request.last_signals is not None:
            allowed[2:] += _LATER * noiseless
        allowed = np.hstack([np.roll(allowed[:, at.x], -1, axis=0), allowed[:, at.y]])
        return bool((np.abs(self.defects(signals, linear)) <= allowed).all())

    def moved(self, start: Start, fractions: Array | float, seed: int = 0) -> Array:
        """Return a trajectory near this one, with each input moved by a fraction of its size."""
        signals, linear = start
        at = self.at
        rng = np.random.default_rng(seed)
        low, high = self.input_limits
        sizes = self.sizes(signals, linear)
        u = signals[:-1, at.u]
        change = fractions * sizes[at.u] * rng.choice([1, -1] if seed else [1], u.shape[1])
        change = change * rng.uniform(0.5, 1.5, u.shape)
        is_beyond = (u + change > high) | (u + change < low)
        change = np.clip(np.where(is_beyond, -change, change), low - u, high - u)
        states = np.zeros_like(signals[:, at.x])
        most = 5 * np.max(fractions) * sizes[at.x]
        matrices = linear.matrices
        for step, move in enumerate(change):
            following = matrices.A[step].dot(states[step]) + matrices.B[step].dot(move)
            states[step + 1] = np.minimum(np.maximum(following, -most), most)
        return self.trajectory(signals[:, at.x] + states, u + change)

    def off_stationary_point(self, signals: Array, linear: Plant) -> Start | None:
        """Return a trajectory near this one, if its inputs have an effect that this one's lack.

        A heater at zero volts, or a wheeled robot at rest beside its goal, is at such a point. Its
        Jacobians show no way to a lower cost, though there is one.
        """
        at = self.at
        sizes = self.sizes(signals, linear)
        near = self.moved(Start(signals, linear), _SMALL_MOVE)
        both = np.vstack([signals[:-1], near[:-1]])
        held = np.tile(self.held[:-1], (2, 1))
        jacobians = self.plant.rough_jacobians(
            np.tile(self.steps[:-1], 2), both[:, at.x], both[:, at.u], held
        )
        jacobians = jacobians * sizes[: at.u.stop] / np.r_[sizes[at.x], sizes[at.y]][:, None]
        here, there = np.split(jacobians, 2)
        if not np.isfinite(jacobians).all() or not _reaches_more(here, there, at.x.stop):
            return None
        nearby = self.linear(near)
        return None if nearby is None else Start(near, nearby)

    def _rolled_out(self, inputs: Array) -> Array:
        states = [self.request.x[self.at.x]]
        for step, u, held in zip(self.steps.tolist(), inputs, self.held, strict=False):
            states.append(self.plant.next_states(step, states[-1][None], u[None], held[None])[0])
        return np.array(states)


def _reaches_more(here: Array, there: Array, nx: int) -> bool:
    """Tell whether inputs do far more under the second of two sets of Jacobians by step."""
    jacobians = np.array([here, there])
    weak, strong = np.linalg.norm(jacobians[:, :, :, nx:], axis=2)
    if (strong > _STEEPER * weak + 1e-12).any():
        return True
    # The controllability Gramians tell of a direction that only the second reaches.
    A, B = np.split(jacobians[:, -2 * nx :, :nx], [nx], axis=3)
    gramians = np.zeros((2, nx, nx))
    fresh = B @ B.swapaxes(2, 3)
    for step in range(A.shape[1]):
        gramians = A[:, step] @ gramians @ A[:, step].swapaxes(1, 2) + fresh[:, step]
    floor = 1e-9 * np.trace(gramians, axis1=1, axis2=2).max() * np.eye(nx)
    if not np.isfinite(floor).all() or not floor.any():
        return False
    return bool(scipy.linalg.eigvalsh(gramians[1], gramians[0] + floor)[-1] > (2 * _STEEPER) ** 2)


def relative_change(old: Array, new: Array, prediction: Prediction) -> Array:
    """Return the change in the states and inputs, over how much each varies within the plan."""
    moved = slice(prediction.layout.u.stop)
    old = old[:, moved]
    new = new[:, moved]
    spreads = prediction.deviations[:, moved].max(axis=0)
    units = np.ptp(new, axis=0) + spreads + 1e-6 * np.abs(np.vstack([old, new])).max(axis=0)
    return (new - old) / np.where(units > 0, units, 1.0)
