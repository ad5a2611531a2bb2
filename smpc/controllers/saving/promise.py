"""What a run's promise was made for, and which changes to the problem it survives.

The open loop, the mission and the tube choose a policy or a share of the risk at their first step.
Weights only choose among safe plans, so they may change, but the gain in force stays as it is.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from smpc.controllers.law import ControlLaw
from smpc.controllers.saving.document import Saved, are_same, array_like
from smpc.errors import InputError
from smpc.problem.conditions import Conditions
from smpc.problem.problem import Problem

#: The problem's arguments that a run takes from its saved state, until it is reset.
INHERITED = ("hold_last_input", "x0_cov")


def saved_promise(law: ControlLaw[Any], conditions: Conditions) -> Saved:
    """Describe the promise of a run that has begun, under these conditions."""
    limits = law.problem.data.limits
    saved = {"terms": _terms(law), "limits": _limits(law)}
    if law.endless:
        return saved
    at = law.problem.model.dynamics.layout
    tables = {
        "references": conditions.references,
        "w_mean": conditions.w_mean,
        "u_price": conditions.prices[:, at.u],
        "y_price": conditions.prices[:, at.y],
        "limits": conditions.limits[:, limits.is_set],
        # The others are the problem's own, which a retuning may change.
        "charges": {
            name: table
            for name, table in conditions.charges.tables.items()
            if not np.array_equal(table, law.conditions.charges.tables[name])
        },
    }
    labels = list(compress(limits.labels, limits.is_set))
    own = {"labels": labels, "h": law.conditions.limits[:, limits.is_set]}
    return saved | {"conditions": tables, "own_limits": own}


def as_promised(saved: Saved, problem: Problem) -> Problem:
    """Return the problem with the last step and the filter's start that a run's promise is for."""
    terms, changes = saved["terms"], {}
    has_feedthrough = problem.model.dynamics.ever_fed_through.any()
    if has_feedthrough and terms["hold_last_input"] != problem.hold_last_input:
        changes["hold_last_input"] = bool(terms["hold_last_input"])
    if problem.data.first_reading is not None and terms["x0_cov"] is not None:
        changes["x0_cov"] = terms["x0_cov"]
    return problem.replace(**changes) if changes else problem


def conditions_under(saved: Saved, law: ControlLaw[Any]) -> Conditions:
    """Return the conditions in force, or refuse a problem that the promise does not cover."""
    for name, value in _terms(law).items():
        if name != "hold_last_input" and not are_same(saved["terms"][name], value):
            raise _refusal(law, f"another {name}")
    for label, limit in _limits(law).items():
        if label not in saved["limits"] or not are_same(saved["limits"][label]["H"], limit["H"]):
            raise _refusal(law, f"a problem without {label} as it is now")
        if not are_same(1 - saved["limits"][label]["confidence"], 1 - limit["confidence"]):
            raise _refusal(law, "another confidence")
    return law.conditions if law.endless else _conditions_of_horizon(saved, law)


def _conditions_of_horizon(saved: Saved, law: ControlLaw[Any]) -> Conditions:
    """Return the saved conditions, with each limit that `step` had not changed as the problem's."""
    limits, conditions = law.problem.data.limits, law.conditions
    labels, own = list(compress(limits.labels, limits.is_set)), conditions.limits[:, limits.is_set]
    was_own = np.array(saved["own_limits"]["h"], dtype=float)
    was = np.array(saved["conditions"]["limits"], dtype=float)
    if list(saved["own_limits"]["labels"]) != labels or (np.isinf(own) != np.isinf(was_own)).any():
        raise _refusal(law, "limits at other steps or on other signals")
    table = conditions.limits.copy()
    table[:, limits.is_set] = now = np.where(was == was_own, own, was)
    is_tighter = (now < was) & ~np.isclose(now, was, rtol=1e-12, atol=0)
    if is_tighter.any():
        raise _refusal(law, f"a looser {labels[is_tighter.any(axis=0).argmax()]}")
    tables, at = saved["conditions"], law.problem.model.dynamics.layout
    prices, charges = np.zeros_like(conditions.prices), tables["charges"]
    prices[:, at.u], prices[:, at.y] = tables["u_price"], tables["y_price"]
    return replace(
        conditions,
        references=array_like(conditions.references, tables["references"]),
        w_mean=array_like(conditions.w_mean, tables["w_mean"]),
        prices=prices,
        limits=table,
        charges=conditions.charges.changed({k: np.array(v, float) for k, v in charges.items()}),
    )


def _terms(law: ControlLaw[Any]) -> Saved:
    problem, sensor = law.problem, law.problem.data.measurement
    root, obstacles = problem.data.initial_root, problem.data.obstacles
    return {
        "method": {"name": law.method.name, "level": getattr(law.method, "level", None)},
        "horizon": problem.horizon,
        "scope": problem.scope,
        "hold_last_input": problem.hold_last_input,
        "feedback": problem.feedback,
        "v_cov": None if sensor is None else sensor.v_cov,
        "x0_cov": root @ root.T if problem.data.first_reading is None else None,
        "set of obstacles": np.zeros(0)
        if obstacles is None
        else obstacles.numbers(problem.horizon),
        "calibration": law.design.noise_scale,
    }


def _limits(law: ControlLaw[Any]) -> Saved:
    limits, confidences = law.problem.data.limits, law.problem.data.confidences
    # The two sides of a terminal mean have one label, and the first stands for both.
    return {
        limits.labels[column]: {"H": limits.H[column], "confidence": confidences[column]}
        for column in np.flatnonzero(limits.is_set)[::-1]
    }


def _refusal(law: ControlLaw[Any], what: str) -> InputError:
    return InputError(
        f"saved is from a run whose promise was made for {what}, and {law.name} cannot change that "
        "on the way. Build the controller as it was, or start a new run without loading; a "
        "RecedingHorizonController or an AdaptiveController takes such changes"
    )
