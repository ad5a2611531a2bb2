"""What one step of the tube takes from its nominal plan, and the quick way to that plan."""

from functools import partial
from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, smallest
from smpc.chance.candidate import Candidate
from smpc.chance.solvers.base import WarmStart
from smpc.controllers.plan import PlanDetails
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start
from smpc.problem.conditions import Conditions


class Rows(NamedTuple):
    """The numbers of a QP's rows that do not depend on the state, each of shape (rows,)."""

    deviations: Array
    tightening: Array
    limits: Array
    tightened: Array
    #: The tightened limits again: the horizon's by step and limit, and the terminal set's.
    tightened_cells: Array
    tightened_terminal: Array
    #: The tightened limits, less the QP's spare.
    aimed_at: Array
    has_deterministic_rows: bool
    has_infinite_limits: bool


class NominalStep(NamedTuple):
    """The steps 0…`plans.steps` of a nominal plan."""

    plans: NominalPlans
    rows: Rows
    signals: Array
    #: How far each step is inside each tightened limit, shape (steps + 1, limits).
    room: Array
    #: Whether none of that room is negative.
    is_within: bool
    warm_start: WarmStart
    #: None after a usual step, for which `details` tells it from the active rows.
    solver: str | None = None
    tolerance: Array | None = None

    def details(
        self, error: TubeError, start: Start, conditions: Conditions, risk: float
    ) -> PlanDetails:
        """Return the horizon's part of the plan for a user, with the risk of a window."""
        shown_rows, horizon = self.plans.shown_rows, error.first.problem.horizon
        solver = self.solver or ("fast" if self.warm_start.row_multipliers.any() else "none")
        shown = Candidate(
            value=self.signals[: horizon + 1],
            # The plan works out its own cost, which is the horizon's and not the QP's.
            cost=np.nan,
            slack=self.room[self.plans.cells][shown_rows] + self.rows.tightening[shown_rows],
            risk=risk,
            solver=solver,
            tolerance=None if self.tolerance is None else self.tolerance[shown_rows],
        )
        predict = partial(error.prediction, start.time)
        return PlanDetails(error.window(start.time), predict, conditions, start.v_prev, shown)


def usual_step(
    plans: NominalPlans, rows: Rows, start: Start, conditions: Conditions, warm: WarmStart
) -> NominalStep | None:
    """Return the plan of a usual step, quickly; None if this step is not one.

    In a usual step every row has some variance, and no more of the tail's rows bind than before.
    """
    if rows.has_deterministic_rows:
        return None
    count = plans.row_count_of.get(len(warm.row_multipliers))
    qp = plans.repeated_qp(plans.row_counts[0] if count is None else count)
    if count is None:
        warm = qp.cold
    base, values = plans.base(start, conditions)
    limits, target = rows.aimed_at - values, plans.target(conditions)
    found = qp.solve(limits, target, warm, rows.has_infinite_limits)
    if found is None:
        return None
    move, warm = found
    plan = base + plans.moves.dot(move)

    # The solver's word is not taken: every row is checked on the plan itself.
    signals = plans.signals(plan)
    room = rows.tightened_cells - plans.cell_values(signals)
    terminal_room = rows.tightened_terminal - plans.terminal_values(plan)
    if not (smallest(room) >= 0 and smallest(terminal_room) >= 0):
        return None
    return NominalStep(plans, rows, signals, room, True, warm)
