"""From a nominal state to the cheapest nominal plan that ends in the terminal set."""

from collections.abc import Iterator
from functools import partial

from smpc.arrays import Array, at_time, steps_of
from smpc.cache import BoundedCache
from smpc.chance.task import COLD, SearchState
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import NominalPlans, Start
from smpc.controllers.tube.nominal_qp import Nominal, NominalQp, TightenedRows
from smpc.controllers.tube.tail import Tail
from smpc.problem.conditions import Conditions

#: If the terminal set is out of reach, the plan takes more free moves, up to this many.
MOST_MOVES = 128
_MOST_PLANS, _MOST_KNOWN_ROWS = 64, 200_000
# Enough for the steady state to matter, and too few for it to distort the plan's first steps.
_COSTED_STEPS = 512


class NominalMpc:
    """The deterministic MPC inside the tube, for one error.

    The cost counts `costed_steps` steps of the tail, a power of two. One that is `far_sighted` has
    more free moves, in which to reach the best steady state.
    """

    def __init__(
        self,
        error: TubeError,
        solver: str,
        costed_steps: int = _COSTED_STEPS,
        *,
        far_sighted: bool = False,
    ) -> None:
        self.error, self._solver, problem = error, solver, error.first.problem
        H = problem.data.limits.H[error.columns]
        self._tail = Tail(problem, at_time(error.gain, steps_of(error.gain)), H, costed_steps)
        self._constant_from = max(problem.model.dynamics.steps, steps_of(error.gain)) - 1
        self._move_counts = [problem.control_horizon or problem.horizon]
        while self._move_counts[-1] < MOST_MOVES:
            self._move_counts.append(min(4 * self._move_counts[-1], MOST_MOVES))
        if far_sighted and len(self._move_counts) > 1:
            del self._move_counts[0]
        self._plans: BoundedCache[NominalPlans] = BoundedCache(_MOST_PLANS)
        self._rows: BoundedCache[TightenedRows] = BoundedCache(_MOST_KNOWN_ROWS)
        # Built now, so that a cost that it cannot take is refused now.
        self._plans_at(0, self._move_counts[0])

    def qps(self, start: Start, conditions: Conditions, quantiles: Array) -> Iterator[NominalQp]:
        """Yield the QP with the usual number of free moves, and then with ever more."""
        # The rows of a run that has settled are the same at every step.
        time, scale = min(start.time, self.error.settled_from), conditions.noise_scale
        key = (
            time,
            conditions.limits.tobytes(),
            quantiles.tobytes(),
            scale is None or scale.tobytes(),
        )
        for moves in self._move_counts:
            plans = self._plans_at(start.time, moves)
            build = partial(TightenedRows, plans, self.error, time, conditions, quantiles)
            yield NominalQp(
                plans, self._rows.get((moves, key), build, len(plans.G)), start, conditions
            )

    def solve(
        self, start: Start, conditions: Conditions, quantiles: Array, state: SearchState = COLD
    ) -> Nominal | None:
        """Return the cheapest plan that ends in the terminal set; None if there is none."""
        for qp in self.qps(start, conditions, quantiles):
            for count in qp.plans.row_counts:
                found = qp.solve(count, state)
                if found is None:
                    break
                if qp.keeps_later_rows(found):
                    return found
            # More moves cannot mend the rows of steps that are free already.
            if qp.plans.all_steps_are_free and qp.solve(qp.plans.horizon_rows) is None:
                break
        return None

    def _plans_at(self, time: int, moves: int) -> NominalPlans:
        time, error = min(time, self._constant_from), self.error
        return self._plans.get(
            (time, moves),
            lambda: NominalPlans(
                error.window(time), self._tail, error.columns, moves, self._solver
            ),
        )
