"""Which planner, and which transcription, a window of a linear problem gets."""

import numpy as np

from smpc.arrays import ever_nonzero
from smpc.chance.bound import Method
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.optimal_feedback import OptimalPlanner
from smpc.planning.planner import Planner
from smpc.prediction.kinds import CondensedPrediction, RecursivePrediction, ShiftedPrediction
from smpc.prediction.transcriptions import Condensed, Stagewise
from smpc.prediction.window import Window
from smpc.problem.checks import can_condense, check_can_condense
from smpc.resources import check_memory

# About the seconds of one operation in a dense product, and of a sparse solver's work on one entry
# of the dynamics. A dense program's later steps are far quicker, which is worth a second's wait.
_OPERATION = 2e-10
_ENTRY = 1e-5
_WAIT = 1.0
# A dense solve passes over its rows about so many times.
_PASSES = 20
# The stage-wise program is scaled by the inputs' effects, which must not grow by much more.
_MOST_STAGE_WISE_GROWTH = 100.0


def linear_planner(window: Window, method: Method, solver: str) -> Planner:
    """Return the planner for a linear problem's kind of feedback."""
    if window.spec.optimises_gains:
        return OptimalPlanner(window, method, solver)
    return fixed_gain_planner(window, method, solver)


def fixed_gain_planner(window: Window, method: Method, solver: str) -> FixedGainPlanner:
    """Return the planner under the window's gains, by the transcription of least work."""
    spec = window.spec
    is_quadratic = spec.weighs_every_input and window.has_quadratic_cost
    is_shifted = is_quadratic and window.shown is not None
    if method.needs_only_variances:
        fits = can_condense(spec, is_shifted)
        if not fits or _stage_wise_seconds(window) < _dense_seconds(window, is_shifted):
            if is_shifted:
                what = f"a dead time over {window.steps:,} steps"
                check_memory(8 * window.steps * spec.plant.states**2, what, "use a shorter horizon")
            prediction = RecursivePrediction(window)
            if prediction.means.growth <= _MOST_STAGE_WISE_GROWTH:
                return FixedGainPlanner(Stagewise(prediction, solver), method)
            check_can_condense(spec, "feedback='lqr'", is_shifted)
    check_can_condense(spec, "method='boole' with no feedback, 'lqr' or a gain", is_shifted)
    kind = ShiftedPrediction if is_shifted else CondensedPrediction
    return FixedGainPlanner(Condensed(kind(window), solver), method)


def _dense_seconds(window: Window, is_shifted: bool) -> float:
    plant = window.spec.plant
    decisions = len(window.blocks.starts) * plant.nu
    signals = plant.layout.size - len(plant.lines) * is_shifted
    rows = int(np.isfinite(window.limits).sum())
    products = decisions**2 * (window.steps * signals + _PASSES * rows)
    return _OPERATION * (products + window.steps * decisions * signals**2)


def _stage_wise_seconds(window: Window) -> float:
    spec = window.spec
    plant = spec.plant
    entries = window.steps * sum(
        np.count_nonzero(ever_nonzero(each)) for each in plant.matrices[:4]
    )
    if not any(weight.any() for weight in spec.weights):
        return _ENTRY * entries + _WAIT / 20
    banded = _OPERATION * _PASSES * window.steps * (2 * plant.states + plant.nu) ** 3
    return _WAIT + banded + _ENTRY * entries
