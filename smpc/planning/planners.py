"""The planners of a run's windows."""

from smpc.arrays import Array, steps_of
from smpc.chance.bound import Method
from smpc.chance.methods.boole import Boole
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.planning.linear import linear_planner
from smpc.planning.nonlinear.planner import NonlinearPlanner
from smpc.planning.obstacles import ObstaclePlanner
from smpc.planning.planner import Planner
from smpc.planning.switches import SwitchPlanner
from smpc.prediction.kalman import Lost
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost_terms import Term
from smpc.resources import BoundedCache

# Enough to keep a mission's or a settling filter's planners, without growing for ever.
_MOST_PLANNERS = 128
_MOST_NUMBERS = 12_000_000


def planner_for(window: Window, method: Method, solver: str) -> Planner:
    """Return the planner for the problem's kind of model and of feedback."""
    if isinstance(window.spec.plant, NonlinearPlant):
        return NonlinearPlanner(window, method, solver)
    return linear_planner(window, method, solver)


class Planners:
    """The planners of a run's windows, each built when it is first needed."""

    def __init__(self, first: Window, method: Method, solver: str) -> None:
        self._first = first
        self._method = method
        self._solver = solver
        spec = first.spec
        # From this time on, the model, the weights and the gain do not change.
        self._constant_from = max(spec.varying_steps, steps_of(spec.gain)) - 1
        self._built: BoundedCache[Planner] = BoundedCache(_MOST_NUMBERS, _numbers_in)
        self.first = planner_for(first, method, solver)
        key = (0, 0, first.prior_factor.tobytes(), (), first.is_first, first.charges)
        self._built.get(key, lambda: self.first)

    def at(
        self,
        time: int,
        prior_factor: Array,
        conditions: Conditions,
        lost: Lost = (),
        is_first: bool = True,
        elapsed: int = 0,
    ) -> Planner:
        """Return the planner for a window, which is an earlier one's if the two are alike."""
        charges = conditions.charges.terms
        start = min(time, self._constant_from)
        is_first = is_first and self._first.is_first

        def build() -> Planner:
            window = self._first._replace(
                start=start,
                elapsed=elapsed,
                prior_factor=prior_factor,
                lost=lost,
                is_first=is_first,
                charges=charges,
            )
            # Until a filter has settled, each step has another prior.
            first = self._built.get((charges,), lambda: self._first_with(charges))
            if isinstance(window.spec.plant, NonlinearPlant) or not (start or elapsed):
                return first.for_window(window)
            return planner_for(window, self._method, self._solver)

        key = (start, elapsed, prior_factor.tobytes(), lost, is_first, charges)
        planner = self._built.get(key, build)
        if conditions.obstacles is not None:
            # Samples that had chosen the half-planes could not certify them.
            is_sampled = self._method.is_sampled
            chooser = planner_for(planner.window, Boole(), self._solver) if is_sampled else planner
            planner = ObstaclePlanner(planner, chooser, self._solver)
        return planner if self._first.spec.switches is None else SwitchPlanner(planner)

    def _first_with(self, charges: tuple[Term, ...]) -> Planner:
        if charges == self._first.charges:
            return self.first
        return planner_for(self._first._replace(charges=charges), self._method, self._solver)


def _numbers_in(planner: Planner) -> float:
    """Return about how many numbers a condensed planner holds: a few responses of every signal."""
    window = planner.window
    numbers = (12 if window.spec.optimises_gains else 3) * window.response_size
    return max(numbers, _MOST_NUMBERS / _MOST_PLANNERS)
