"""What each controller, and the C, cannot promise: one table, each with the nearest alternative.

What depends on the keywords of a later step is refused by the law that meets it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Indices, at_time, spectral_radius, steps_of
from smpc.chance.bound import Method
from smpc.errors import InputError
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.problem.conditions import Conditions
from smpc.problem.cost_terms import MoveBlocks
from smpc.problem.spec import Spec
from smpc.riccati import GROWING, is_stabilised, reached_states

ELSEWHERE = "a RecedingHorizonController or a MissionController"
EXPORT = "export_c"
_OPEN_LOOP = "OpenLoopController"
_RECEDING = "RecedingHorizonController"
_MISSION = "MissionController"
_TUBE = "TubeController"
_ADAPTIVE = "AdaptiveController"
# The C's solver keeps two square matrices of this order, and its work grows with the cube.
_MOST_DECISIONS = 400


class Refusal(NamedTuple):
    """A feature that some controllers refuse. `what` may name {method}, {scope} and {found}."""

    by: tuple[str, ...]
    #: Returns what it has found, or else something false.
    find: Callable[[Spec, Method], Any]
    what: str
    why: str
    alternative: str


def refusal(who: str, what: str, why: str, alternative: str) -> InputError:
    """Return the error for something that a controller, or the C, cannot take."""
    reason = f": {why}" if why else ""
    return InputError(f"{who} cannot take {what}{reason}. Use {alternative}.")


def export_refusal(what: str, alternative: str) -> InputError:
    """Return the error for a feature that the C does not have."""
    return refusal(EXPORT, what, "", alternative)


def not_strictly_convex() -> InputError:
    """Return the C's error for a cost that leaves some input free."""
    return export_refusal(
        "a cost that is not strictly convex", "a small weight on every input in R"
    )


def check_takes(who: str, spec: Spec, method: Method) -> None:
    """Raise the first refusal of the table that applies."""
    for by, find, what, why, alternative in REFUSALS:
        if who in by and (found := find(spec, method)):
            named = what.format(method=repr(method.name), scope=repr(spec.scope), found=found)
            raise refusal(who, named, why, alternative)


def check_takes_conditions(who: str, conditions: Conditions) -> None:
    """Refuse obstacles, soft limits and peak charges, for the tube or the C."""
    if conditions.obstacles is not None:
        side = "a Polytope on the side that you pass"
        alternative = f"{side}, whose h may change" if who == EXPORT else ELSEWHERE
        raise refusal(who, "obstacles", "it needs convex limits", alternative)
    for term in conditions.charges.terms:
        name = "y_peak_price" if term.kind == "y_peak" else term.kind
        other = "with a small weight in R" if who == EXPORT else f"or {ELSEWHERE}"
        raise refusal(who, name, "it solves a QP", f"y_min, y_max and y_price, {other}")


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
            raise export_refusal(
                f"a schedule of {keyword.name} in the Problem, since the C has no clock",
                f"{keyword.name}= in export_c for its default, and set the conditions at each step",
            )


def what_hides_past_rows(spec: Spec) -> str | None:
    """Return what keeps the controller from knowing the outputs that have passed, if anything."""
    if spec.sensor is not None:
        return "a sensor"
    plant = spec.plant
    matrices = plant.matrices
    past_w = plant.lines.of_disturbances
    if matrices.C[..., past_w].any():
        return "a delayed disturbance that reaches the outputs through Dw"
    # A white w may stay unseen if it tells nothing of the future, as a delayed one does.
    tells_of_the_future = plant.noise.states or plant.lines.longest_of_disturbances
    if tells_of_the_future and matrices.Dw.any():
        shows_w = np.all(np.linalg.matrix_rank(matrices.Bw[..., : plant.nx, :]) == plant.nw)
        if not shows_w or matrices.A[..., : plant.nx, past_w].any():
            kind = "correlated" if plant.noise.states else "delayed"
            return f"{kind} noise that reaches the outputs through Dw, unseen in the state"
    return None


def _is_nonlinear(spec: Spec, method: Method) -> bool:
    return isinstance(spec.plant, NonlinearPlant)


def _has_unseen_start(spec: Spec, method: Method) -> bool:
    return spec.sensor is None and bool(spec.initial_factor.any())


def _acts_on_unseen_start(spec: Spec, method: Method) -> bool:
    acts = spec.feedback is not None or len(spec.plant.hidden_factor) > 0
    return acts and _has_unseen_start(spec, method)


def _blocks(spec: Spec) -> Indices:
    return MoveBlocks.of(spec.control_horizon, spec.horizon).starts


def _has_unreached_growth(spec: Spec, method: Method) -> bool:
    last = spec.plant.last
    unreached = ~reached_states(last.A, last.B)
    return spectral_radius(last.A[np.ix_(unreached, unreached)]) > GROWING


def _stays_unstable(spec: Spec, method: Method) -> bool:
    last = spec.plant.last
    gain = at_time(spec.gain, steps_of(spec.gain))
    return not spec.optimises_gains and not is_stabilised(last.A, last.B, gain)


def _is_regulated(spec: Spec) -> bool:
    return bool(spec.weights.x.any() and spec.weights.u.any())


_UNSEEN_START = (
    "x0_cov without a sensor",
    "it takes the state given to step to be exact",
    "sensor= for a noisy state, or leave x0_cov out",
)
_UNSTABLE = "a plant that is not stable under its last gain, or without feedback"
REFUSALS = (
    Refusal(
        (_OPEN_LOOP, _RECEDING, _MISSION, _TUBE, _ADAPTIVE),
        lambda spec, method: spec.scope != "horizon" and method.by_groups is None,
        "method {method} with scope={scope}",
        "its bound is for all limits and steps together",
        "method='tree' or 'boole', or scope='horizon'",
    ),
    Refusal(
        (_OPEN_LOOP, _MISSION, _TUBE),
        lambda spec, _: spec.offset_free,
        "offset_free",
        "its promise is for a plant that is the model",
        "a RecedingHorizonController, and calibrate it for a promise about the run",
    ),
    Refusal(
        (_MISSION, _TUBE),
        _is_nonlinear,
        "a NonlinearModel",
        "its proof needs a linear plant",
        "a RecedingHorizonController or an OpenLoopController, and calibrate it",
    ),
    Refusal(
        (_MISSION,),
        lambda _, method: not method.is_expected_count,
        "method {method}",
        "its bound cannot be carried from one step to the next",
        "method='boole' or 'tree', or an OpenLoopController",
    ),
    Refusal(
        (_MISSION,),
        lambda spec, _: spec.scope != "horizon",
        "scope={scope}",
        "it keeps one budget of risk for the whole mission",
        "scope='horizon', an OpenLoopController or a RecedingHorizonController",
    ),
    Refusal(
        (_MISSION,),
        lambda spec, method: method.joins_rows and what_hides_past_rows(spec),
        "method {method} with {found}",
        "its bound needs to see whether past rows held",
        "method='boole'",
    ),
    Refusal(
        (_TUBE,),
        lambda _, method: method.window_quantiles is None,
        "method {method}",
        "its bound for one window does not carry over to the others",
        "method='tree' or 'boole'",
    ),
    Refusal(
        (_TUBE,),
        lambda spec, _: spec.limits.on_mean.any(),
        "terminal_mean",
        "it has a terminal set of its own",
        ELSEWHERE,
    ),
    Refusal(
        (_TUBE,),
        lambda spec, _: spec.fuel_weight.any(),
        "fuel_weight",
        "it solves a QP",
        f"a weight in R, or {ELSEWHERE}",
    ),
    Refusal(
        (_TUBE,),
        lambda spec, _: any(polytope.steps is not None for polytope in spec.polytopes),
        "polytopes on chosen steps",
        "its run has no step that is the last",
        ELSEWHERE,
    ),
    Refusal(
        (_TUBE,),
        lambda spec, _: (np.diff(_blocks(spec)) > 1).any(),
        "move blocks in control_horizon",
        "its proof needs the last plan to be a plan still, one step later",
        f"a number for control_horizon, or {ELSEWHERE}",
    ),
    Refusal(
        (_TUBE,),
        lambda spec, _: spec.switches is not None,
        "switches",
        "it solves a QP",
        ELSEWHERE,
    ),
    Refusal(
        (_OPEN_LOOP, _RECEDING, _ADAPTIVE),
        lambda spec, method: spec.switches is not None and _is_nonlinear(spec, method),
        "switches on a NonlinearModel",
        "they are chosen by a linear program",
        "a linear Model, as Model.from_control gives at an operating point",
    ),
    Refusal((_MISSION, _TUBE), _has_unseen_start, *_UNSEEN_START),
    Refusal((_RECEDING, _ADAPTIVE), _acts_on_unseen_start, *_UNSEEN_START),
    Refusal(
        (_TUBE,),
        _has_unreached_growth,
        "a state that no input reaches and that grows",
        "its error would overflow",
        "a pole of at most 1 for that state, or a RecedingHorizonController",
    ),
    Refusal(
        (_TUBE,),
        lambda spec, method: _is_regulated(spec) and _stays_unstable(spec, method),
        _UNSTABLE,
        "its error would grow",
        "feedback='optimal' or 'lqr'",
    ),
    Refusal((_TUBE,), _stays_unstable, _UNSTABLE, "its error would grow", "feedback='optimal'"),
    *(
        Refusal((EXPORT,), find, what, "", alternative)
        for find, what, alternative in (
            (
                _is_nonlinear,
                "a NonlinearModel",
                "its linearisation, Model.from_control(system, x_op=, u_op=), in an "
                "AdaptiveController",
            ),
            (
                lambda spec, _: spec.varying_steps > 1 or steps_of(spec.gain) > 1,
                "a model, weights or a gain with a time axis",
                "constant ones",
            ),
            (
                lambda spec, _: spec.plant.angles is not None,
                "angles",
                "the model without them, and unwrap the readings and references in your own code",
            ),
            (
                lambda spec, _: spec.switches is not None,
                "switches",
                "this controller in Python, or a continuous input with a modulator of your own",
            ),
            (
                lambda spec, _: spec.offset_free,
                "offset_free",
                "a disturbance state in the model, or an estimate in w_mean",
            ),
            (
                lambda spec, _: spec.fuel_weight.any(),
                "fuel_weight",
                "R, or u_price for an input that has one sign",
            ),
            (
                lambda spec, _: spec.limits.on_mean.any(),
                "terminal_mean",
                "a large terminal_weight, with that state as x_ref",
            ),
            (
                lambda spec, _: any(polytope.on == "u" for polytope in spec.polytopes),
                "a polytope on the inputs",
                "u_min and u_max for a box inside it",
            ),
            (
                lambda spec, _: len(_blocks(spec)) * spec.plant.nu > _MOST_DECISIONS,
                f"more than {_MOST_DECISIONS} free inputs over the horizon",
                "a shorter horizon or a control_horizon",
            ),
        )
    ),
)
