"""Which planner, and which transcription, a window of a linear problem gets."""

from smpc.chance.bound import Method
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.optimal_feedback import OptimalPlanner
from smpc.planning.planner import Planner
from smpc.prediction.kinds import CondensedPrediction, RecursivePrediction
from smpc.prediction.transcriptions import Condensed, Stagewise
from smpc.prediction.window import Window
from smpc.problem.checks import can_condense, check_can_condense

# A window with more steps and more decisions than these is not condensed, if that can be avoided.
_MOST_DENSE_STEPS = 300
_MOST_DENSE_DECISIONS = 600
# The stage-wise program is scaled by the inputs' effects, which must not grow by much more.
_MOST_STAGE_WISE_GROWTH = 100.0


def linear_planner(window: Window, method: Method, solver: str) -> Planner:
    """Return the planner for a linear problem's kind of feedback."""
    if window.spec.optimises_gains:
        return OptimalPlanner(window, method, solver)
    return fixed_gain_planner(window, method, solver)


def fixed_gain_planner(window: Window, method: Method, solver: str) -> FixedGainPlanner:
    """Return the planner under the window's gains."""
    decisions = window.steps * window.spec.plant.nu
    is_long = window.steps > _MOST_DENSE_STEPS and decisions > _MOST_DENSE_DECISIONS
    if method.needs_only_variances and (is_long or not can_condense(window.spec)):
        prediction = RecursivePrediction(window)
        if prediction.means.growth <= _MOST_STAGE_WISE_GROWTH:
            return FixedGainPlanner(Stagewise(prediction, solver), method)
        check_can_condense(window.spec, "feedback='lqr'")
    return FixedGainPlanner(Condensed(CondensedPrediction(window), solver), method)
