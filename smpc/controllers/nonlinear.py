"""Plans for a nonlinear model: linearise along the plan, solve, and repeat until the two agree.

The linearisation gives the spreads. On IPOPT the means of each round come from the NLP that has the
nonlinear equations. The fast solver linearises those too, which is sequential quadratic programming
on that NLP, and falls back on IPOPT if its rounds do not settle.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.deadline import time_is_up
from smpc.chance.method import Method
from smpc.chance.task import COLD
from smpc.controllers.fixed_gain import FixedGainPlanner
from smpc.controllers.linear import linear_planner
from smpc.controllers.plan import Plan, without_promise
from smpc.controllers.planner import Goal, Planner, Situation
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.prediction.condensed import CondensedPrediction
from smpc.prediction.kalman import KalmanFilter
from smpc.prediction.prediction import Prediction
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.transcriptions import Shooting
from smpc.prediction.window import Window
from smpc.problem.derived import on_linearisation
from smpc.problem.dynamics import Matrices
from smpc.problem.flow import TracedFlow
from smpc.problem.model import Model
from smpc.problem.nonlinear import NonlinearDynamics, linearised

_MOST_ROUNDS, _SHORTEST_STEP = 80, 1e-3
# A plan is taken once it is this near the trajectory that it was linearised along, as a fraction of
# each signal's range, and misses the equations by at most this many deviations.
_NEAR, _DEFECT = 1e-3, 2e-3
# A receding horizon needs speed more, and goes on from where its last step stopped.
_NEAR_WHEN_WARM = 2e-2


class _Trajectory(NamedTuple):
    """States and inputs at the steps 0…N, with the last input held."""

    x: Array
    u: Array

    @classmethod
    def of(cls, plan: Plan) -> _Trajectory:
        return cls(plan.x, np.vstack([plan.u, plan.u[-1]]))

    def towards(self, other: _Trajectory, length: float) -> _Trajectory:
        return _Trajectory(*(a + length * (b - a) for a, b in zip(self, other, strict=True)))


class _Outcome(NamedTuple):
    """The last round's planner and plan, and whether that plan agrees with its linearisation."""

    planner: Planner
    plan: Plan
    has_converged: bool


class NonlinearPlanner(Planner):
    """A loop over linearisations, around the planner for each."""

    def __init__(self, window: Window, method: Method, solver: str) -> None:
        super().__init__(window, method)
        self._solver, self.rows = solver, ConstraintRows(window)
        assert isinstance(window.problem.model.dynamics, NonlinearDynamics)
        self._dynamics = window.problem.model.dynamics

    def plan(self, situation: Situation, goal: Goal) -> Plan:
        seeks_safety = goal is Goal.SAFEST
        can_shoot = isinstance(self._dynamics.flow, TracedFlow) and not seeks_safety
        shoots = can_shoot and self._solver == "ipopt"
        planner, plan, has_converged = self._rounds(situation, seeks_safety, shoots)
        situation = situation._replace(search_state=COLD)
        if not has_converged and can_shoot and not shoots and not time_is_up():
            planner, plan, has_converged = self._rounds(situation, seeks_safety, shoots=True)

        if goal is Goal.CHEAPEST_OR_SAFEST:
            return plan if has_converged else without_promise(plan, "least-violation")
        if not seeks_safety and plan.status != "optimal":
            # For the error, which names the limits at fault.
            plan = planner.plan(situation, goal)
        if not has_converged:
            raise SolverError(
                "the plan and its linearisation did not come to agree; raise R or rate_weight, "
                "limit the inputs, shorten horizon, or pass a u_prev nearer the plan"
            )
        return plan

    def prediction_for(self, signals: Array, gain: Array, situation: Situation) -> Prediction:
        at = self._dynamics.layout
        linear = self._linear(_Trajectory(signals[:, at.x], signals[:, at.u]), situation)
        if linear is None:
            raise SolverError("the model has no finite derivatives along the plan; solve again")
        return CondensedPrediction(self._window_on(linear)._replace(gain=gain))

    def _rounds(self, situation: Situation, seeks_safety: bool, shoots: bool) -> _Outcome:
        along, linear = self._first_guess(situation)
        length, last_step = 1.0, None
        near = _NEAR if situation.last_signals is None else _NEAR_WHEN_WARM
        for _ in range(_MOST_ROUNDS):
            planner = linear_planner(self._window_on(linear), self.method, self._solver)
            plan = planner.plan(situation, Goal.SAFEST if seeks_safety else Goal.CHEAPEST_OR_SAFEST)
            if not seeks_safety:
                situation = situation._replace(search_state=plan.details.search_state)
            if shoots and plan.status == "optimal" and not time_is_up():
                with contextlib.suppress(InfeasibleError):
                    plan = self._by_shooting(plan, along, situation)
            planned = _Trajectory.of(plan)
            step = _scaled_step(along, planned, plan)
            if np.abs(step).max() <= near and self._follows_the_equations(plan, situation):
                return _Outcome(planner, plan, has_converged=True)
            if time_is_up():
                # Even if the means are right, the spreads are those of another trajectory.
                return _Outcome(planner, plan, has_converged=False)

            # Without the equations' curvature, whole steps may swing from side to side.
            swings = last_step is not None and step @ last_step < -0.5 * (last_step @ last_step)
            length, last_step = length / 2 if swings else min(1.0, 1.25 * length), step
            while (next_linear := self._linear(along.towards(planned, length), situation)) is None:
                length /= 2
                if length < _SHORTEST_STEP:
                    return _Outcome(planner, plan, has_converged=False)
            # With the same slopes, another round would solve the same problem.
            is_settled = _have_same_slopes(linear, next_linear, 1e-6 * length)
            if is_settled and self._follows_the_equations(plan, situation):
                return _Outcome(planner, plan, has_converged=True)
            along, linear = along.towards(planned, length), next_linear
        return _Outcome(planner, plan, has_converged=False)

    def _by_shooting(self, guess: Plan, along: _Trajectory, situation: Situation) -> Plan:
        """Attempt the NLP's plan, under the spreads and gains of `guess`."""
        equations = self._dynamics.equations(situation.time, *along, self._mean_of_w(situation))
        prediction, base = guess.details.prediction, guess.details.candidate.value
        # Far from the optimum, the linearisation's own plan may be a poor start.
        start = base.copy()
        start[:, prediction.layout.x], start[:, prediction.layout.u] = along
        planner = FixedGainPlanner(Shooting(prediction, equations, base, start), self.method)
        return planner.plan(situation._replace(search_state=COLD), Goal.ATTEMPT)

    def _follows_the_equations(self, plan: Plan, situation: Situation) -> bool:
        (x, u), w = _Trajectory.of(plan), self._mean_of_w(situation)
        steps = situation.time + np.arange(len(x))
        next_x = self._dynamics.next_states(steps[:-1], x[:-1], u[:-1], w[:-1])
        found = np.hstack([np.vstack([x[0], next_x]), self._dynamics.outputs(steps, x, u, w)])
        planned, spreads = np.hstack([x, plan.y]), np.hstack([plan.x_std, plan.y_std])
        # The least spread that a signal has at any step, or for one with none, its size.
        least = np.where(spreads > 0, spreads, spreads.max(axis=0)).min(axis=0)
        allowed = _DEFECT * least + 1e-9 * np.abs(planned).max(axis=0)
        return bool((np.abs(found - planned) <= allowed).all())

    def _mean_of_w(self, situation: Situation) -> Array:
        """Return the forecast and the bias, with what the filter expects of correlated noise."""
        noise, w = self._dynamics.noise, situation.conditions.w_mean
        if noise.states:
            noise_states = self._dynamics.padded(situation.x)[self._dynamics.states :]
            w = w + noise.expected(noise_states, len(w))
        return w + noise.bias

    def _first_guess(self, situation: Situation) -> tuple[_Trajectory, Model]:
        """Return the last plan moved on by a step, or else the present state, held."""
        problem = self.window.problem
        x, steps = situation.x[: problem.model.nx], np.arange(problem.horizon + 1)
        limits = problem.data.limits.of_inputs(situation.conditions.limits[:-1])
        u_ref = situation.conditions.references[:-1, problem.model.dynamics.layout.u]
        middle = (np.nan_to_num(limits.u_min, neginf=0) + np.nan_to_num(limits.u_max, posinf=0)) / 2
        guesses = []
        for u in (situation.u_prev, u_ref, middle):
            held = np.clip(u, limits.u_min, limits.u_max)[np.minimum(steps, problem.horizon - 1)]
            guesses.append(_Trajectory(np.tile(x, (len(steps), 1)), held))
        if situation.last_signals is not None:
            at, later = self._dynamics.layout, situation.last_signals[np.r_[steps[1:], -1]]
            guesses.insert(0, _Trajectory(np.vstack([x, later[1:, at.x]]), later[:, at.u]))
        for guess in guesses:
            if (linear := self._linear(guess, situation)) is not None:
                return guess, linear
        raise InputError(
            f"from x = {x}, the model has no finite next state or derivatives under u_prev, u_ref "
            "or the middle of the input limits; pass a u_prev that keeps the state where the "
            "equations are defined, or if they are stiff, shorten dt or leave out the fastest mode"
        )

    def _linear(self, along: _Trajectory, situation: Situation) -> Model | None:
        model = self.window.problem.model
        return linearised(model, situation.time, along.x, along.u, self._mean_of_w(situation))

    def _window_on(self, linear: Model) -> Window:
        window = self.window
        problem, kalman = on_linearisation(window.problem, linear, window.start), None
        if window.kalman is not None:
            kalman = KalmanFilter(
                linear.dynamics, problem.data.measurement, window.kalman.first_root
            )
        return window._replace(problem=problem, kalman=kalman, start=0, is_linearised=True)


def _scaled_step(along: _Trajectory, planned: _Trajectory, plan: Plan) -> Array:
    """Return the change in each signal, over how much that signal varies within the plan."""
    old, new = np.hstack(along), np.hstack(planned)
    spreads = np.r_[plan.x_std.max(axis=0), plan.u_std.max(axis=0)]
    units = np.ptp(new, axis=0) + spreads + 1e-6 * np.abs(np.vstack([old, new])).max(axis=0)
    return ((new - old) / np.where(units > 0, units, 1.0)).ravel()


def _have_same_slopes(first: Model, second: Model, tolerance: float) -> bool:
    pairs = ((getattr(first, name), getattr(second, name)) for name in Matrices._fields)
    return all(
        (np.abs(a - b) <= tolerance * np.abs(a).max(-1, keepdims=True)).all() for a, b in pairs
    )
