"""The planners' interface: from one request to a certified plan, for one window."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from smpc.arrays import Array, Indices, over_time
from smpc.chance.bound import Method
from smpc.chance.certificate import allowed_risk
from smpc.chance.task import COLD, Candidate, SearchState
from smpc.planning.plan import Plan, PlanDetails
from smpc.prediction.kinds import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.limits import AddedRows


class Goal(Enum):
    """Which plan is asked for."""

    #: The cheapest safe plan. If there is none, the error says why.
    CHEAPEST = auto()
    #: The same, for a caller that has another plan: no slow fallback is tried, and no reason given.
    ATTEMPT = auto()
    #: The cheapest safe plan, or if there is none the safest.
    CHEAPEST_OR_SAFEST = auto()
    #: The plan of highest certified probability within the hard limits.
    SAFEST = auto()


class Route(NamedTuple):
    """A plan's `HalfPlanes.normals`, and the covariances of its outputs."""

    normals: Array
    covariances: Array
    #: As in `PlanDetails`.
    open_nodes: tuple[Any, ...] = ()


class PlanRequest(NamedTuple):
    """All that a plan depends on besides its window."""

    x: Array
    u_prev: Array
    conditions: Conditions
    #: In a receding horizon: the step, and the mean signals and the search of the one before it.
    time: int = 0
    last_signals: Array | None = None
    search_state: SearchState = COLD
    #: The user's inputs to start a local search from, shape (N, nu).
    guess: Array | None = None
    #: In a mission: the risk that is left, and the gains in force, if they were chosen with a plan.
    risk: float | None = None
    gain: Array | None = None
    #: In a receding horizon: how the last plan chose its added rows.
    last_route: Route | None = None
    #: In a run: that of the `Switches`, before the last input.
    history: Indices | None = None


class Planner(ABC):
    """Plans for one window by one method. Planning changes nothing in it."""

    rows: ConstraintRows
    #: The window's prediction; None if each plan has its own gains or its own linearisation.
    prediction: Prediction | None = None

    def __init__(self, window: Window, method: Method) -> None:
        self.window = window
        self.method = method
        self.risk = allowed_risk(window.spec.confidence)

    @abstractmethod
    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        """Return the plan that the goal asks for.

        Raises
        ------
        InfeasibleError
            If there is no such plan, or if an attempt has found none.
        SolverError
            If there seems to be one, but no solver finds it, or not in time.
        """

    @abstractmethod
    def for_window(self, window: Window) -> Self:
        """Return the planner of a window with other added rows or another prior, sharing work."""

    def with_rows(self, added: AddedRows) -> Self:
        """Return the planner of this window with some more rows."""
        return self.for_window(self.window._replace(added=added))

    def prediction_for(self, signals: Array, gain: Array, request: PlanRequest) -> Prediction:
        """Return the prediction of a policy that is given, by its mean signals and its gains."""
        own = self.prediction
        steps = self.window.steps
        if own is not None and np.array_equal(over_time(gain, 0, steps), self.window.gains(steps)):
            return own
        kind = CondensedPrediction if own is None else type(own)
        return kind(self.window._replace(gain=gain))

    def as_plan(
        self,
        prediction: Prediction,
        candidate: Candidate,
        request: PlanRequest,
        status: str = "optimal",
        state: SearchState = COLD,
    ) -> Plan:
        """Return a candidate of a prediction as a plan."""
        window = prediction.window
        conditions = request.conditions
        u_prev = request.u_prev
        details = PlanDetails(window, prediction.itself, conditions, u_prev, candidate, state)
        return Plan(details, self.method.name, status)
