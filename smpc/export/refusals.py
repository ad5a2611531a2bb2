"""What cannot be exported, each with the nearest thing that can."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smpc.arrays import steps_of
from smpc.controllers.law import ControlLaw
from smpc.errors import InputError
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

# The solver keeps two square matrices of this order, and its work grows with the cube.
_MOST_DECISIONS = 400
_WITH_LIMITS = "y_min, y_max, u_price and y_price, with a small weight in R"


def refusal(what: str, alternative: str) -> InputError:
    """Return the error for a feature that the C does not have."""
    return InputError(f"export_c cannot take {what}. Use {alternative}.")


def not_strictly_convex() -> InputError:
    """Return the error for a cost that leaves some input free."""
    return refusal("a cost that is not strictly convex", "a small weight on every input in R")


def check_law(law: ControlLaw[Any], is_tube: bool) -> None:
    """Refuse a controller or a problem that is beyond the C."""
    spec = law.spec
    plant = law.spec.plant
    if not law.endless:
        raise refusal(
            f"a {law.name}, which ends with its horizon",
            "a TubeController, which keeps the promise in closed loop too",
        )
    if law.is_nonlinear:
        raise refusal(
            "a NonlinearModel",
            "its linearisation, Model.from_control(system, x_op=, u_op=), in an AdaptiveController",
        )
    if not is_tube and law.method.name not in ("boole", "boole-uniform"):
        raise refusal(
            f"method {law.method.name!r} in a {law.name}",
            "method='boole', or a TubeController, which takes 'tree' and 'cantelli' too",
        )
    if not is_tube and spec.optimises_gains:
        raise refusal(
            f"feedback='optimal' in a {law.name}",
            "feedback='lqr' or a fixed gain, or a TubeController, which chooses one gain",
        )
    if spec.varying_steps > 1 or steps_of(spec.gain) > 1:
        raise refusal("a model, weights or a gain with a time axis", "constant ones")
    if spec.offset_free:
        raise refusal("offset_free", "a disturbance state in the model, or an estimate in w_mean")
    if spec.fuel_weight.any():
        raise refusal("fuel_weight", "R, or u_price for an input that has one sign")
    if spec.limits.on_mean.any():
        raise refusal("terminal_mean", "a large terminal_weight, with that state as x_ref")
    if any(polytope.on == "u" for polytope in spec.polytopes):
        raise refusal("a polytope on the inputs", "u_min and u_max for a box inside it")
    if (decisions := len(law.first_window.blocks.starts) * plant.nu) > _MOST_DECISIONS:
        raise refusal(
            f"{decisions:,} free inputs over the horizon",
            f"a shorter horizon or a control_horizon, for at most {_MOST_DECISIONS}",
        )
    check_conditions(law.conditions)


def check_conditions(conditions: Conditions) -> None:
    """Refuse obstacles, soft limits and peak charges."""
    if conditions.obstacles is not None:
        raise refusal("obstacles", "a Polytope on the side that you pass, whose h may change")
    if conditions.charges.terms:
        raise refusal("soft limits or a peak charge", _WITH_LIMITS)


def check_has_no_schedule(spec: Spec, conditions: Mapping[str, Any]) -> None:
    """Refuse a series that varies in the problem, unless the conditions take its place."""
    for keyword, schedule in spec.schedules.items():
        if schedule.ndim == 1:
            continue
        varies = (np.nan_to_num(schedule) != np.nan_to_num(schedule[0])).any(axis=0)
        if (given := conditions.get(keyword.name)) is not None:
            series = keyword.read_over_horizon(given, spec.plant, spec.horizon)
            varies &= np.isnan(np.atleast_2d(series)[0])
        if varies.any():
            raise refusal(
                f"a schedule of {keyword.name} in the Problem, since the C has no clock",
                f"{keyword.name}= in export_c for its default, and set the conditions at each step",
            )
