"""Successive linearisation: plan on the linear model along a trajectory, and repeat along the plan.

It is quick near a solution, and may be lost far from one. It also gives the plans that fall short
of the confidence, and the reason why, since the linear planners know how.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.deadline import time_is_up
from smpc.controllers.nonlinear.course import Course, Start, relative_change
from smpc.controllers.plan import Plan
from smpc.controllers.planner import Goal, Planner
from smpc.problem.dynamics import Matrices
from smpc.problem.model import Model

_SHORTEST_STEP = 1e-3
# A plan is taken once it is this near the trajectory that it was linearised along, as a fraction of
# each signal's range. A receding horizon needs speed more, and goes on from where it stopped.
NEAR, _NEAR_WHEN_WARM = 1e-3, 2e-2
# A quick try is given up if a round does not shrink the step to this fraction.
_QUICK = 0.3


class Outcome(NamedTuple):
    """The last round's planner and plan, and whether that plan agrees with its linearisation."""

    planner: Planner
    plan: Plan
    has_converged: bool

    @property
    def is_safe(self) -> bool:
        """Whether the plan is a safe one for the nonlinear model."""
        return self.has_converged and self.plan.status == "optimal"


def linear_rounds(
    course: Course,
    start: Start,
    planner_along: Callable[[Array, Model], Planner],
    goal: Goal,
    most_rounds: int,
    is_a_try: bool = False,
) -> Outcome:
    """Run rounds from a trajectory. A try ends unless it converges quickly."""
    (along, linear), situation = start, course.situation
    near = NEAR if situation.last_signals is None else _NEAR_WHEN_WARM
    length, last_step = 1.0, None
    for rounds in range(1, most_rounds + 1):
        planner = planner_along(along, linear)
        plan = planner.plan(situation, goal)
        if goal is not Goal.SAFEST:
            situation = situation._replace(search_state=plan.details.search_state)
        planned, prediction = plan.details.candidate.value, plan.details.prediction
        step = relative_change(along, planned, prediction).ravel()
        follows = course.follows_the_equations(planned, prediction)
        if follows and np.abs(step).max() <= near:
            return Outcome(planner, plan, has_converged=True)
        is_slow = last_step is not None and np.abs(step).max() > _QUICK * np.abs(last_step).max()
        if time_is_up() or (not follows and (rounds == most_rounds or (is_a_try and is_slow))):
            break

        # Without the equations' curvature, whole steps may swing from side to side.
        swings = last_step is not None and step @ last_step < -0.5 * (last_step @ last_step)
        length, last_step = length / 2 if swings else min(1.0, 1.25 * length), step
        while (next_linear := course.linear(along + length * (planned - along))) is None:
            length /= 2
            if length < _SHORTEST_STEP:
                return Outcome(planner, plan, has_converged=False)
        # With the same slopes, another round would solve the same problem.
        if follows and _have_same_slopes(linear, next_linear, 1e-6 * length):
            return Outcome(planner, plan, has_converged=True)
        along, linear = along + length * (planned - along), next_linear
    return Outcome(planner, plan, has_converged=False)


def _have_same_slopes(first: Model, second: Model, tolerance: float) -> bool:
    slopes = first.dynamics.augmented.matrices, second.dynamics.augmented.matrices
    pairs = ((getattr(each, name) for each in slopes) for name in Matrices._fields)
    return all(
        (np.abs(a - b) <= tolerance * np.abs(a).max(-1, keepdims=True)).all() for a, b in pairs
    )
