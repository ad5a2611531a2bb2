"""The plant and the promise that a state was saved for, and the changes that they allow.

The open loop, the mission and the tube choose a policy or a share of the risk at their first step.
Weights only choose among safe plans, so they may change, but the gain in force stays as it is.
"""

import json
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from smpc.arrays import Array, at_time
from smpc.controllers.law import ControlLaw
from smpc.controllers.state import Saved, are_same, array_like
from smpc.errors import InputError
from smpc.model.autoregressive import Autoregressive
from smpc.model.model import BaseModel, Model
from smpc.model.nonlinear import NonlinearModel
from smpc.model.plant import DelayLines, Integrators, Matrices, Offsets, Plant
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

_NAMES = ("states", "inputs", "outputs", "disturbances")
_OPERATING_POINT = ("x_op", "u_op", "y_op")
_MOST_PROBES = 10

#: The problem's arguments that a run takes from its saved state, until it is reset.
INHERITED = ("hold_last_input", "x0_cov")


def saved_plant(spec: Spec, first_model: BaseModel, x: Array, u: Array) -> Saved:
    """Describe the model in force, the controller's first one, and the sensor.

    x and u have a row for each of some steps, at which a nonlinear model is looked at.
    """
    steps = slice(None, None, 1 + len(x) // _MOST_PROBES)
    x = x[steps]
    u = u[steps]
    model = spec.problem.model
    integrators = spec.plant.integrators
    return {
        "probe": {"x": x, "u": u},
        "model": _described(model, x, u),
        "first_model": None if first_model is model else _described(first_model, x, u),
        "sensor": _described_sensor(spec),
        "integrators": None if integrators is None else integrators._asdict(),
    }


def spec_for(saved: Saved, spec: Spec, first_model: BaseModel) -> Spec:
    """Return a controller's problem on the model that was in force when the state was saved."""
    model = _model_in_force(saved, [spec.problem.model, first_model])
    for what, is_same in (
        ("sensor", are_same(saved["sensor"], _described_sensor(spec))),
        ("offset_free", (saved["integrators"] is not None) == spec.offset_free),
    ):
        if not is_same:
            raise InputError(
                f"saved is for a problem with another {what}, so its estimate means something "
                f"else; build the controller with the {what} that it had, or start anew"
            )
    if model is not spec.problem.model:
        spec = spec.on_model(model)
    own = spec.plant.integrators
    if own is None or are_same(saved["integrators"], own._asdict()):
        return spec
    # The disturbance was estimated in these units.
    integrators = Integrators(*(np.array(saved["integrators"][name]) for name in own._fields))
    return spec.with_integrators(integrators)


def _model_in_force(saved: Saved, models: list[BaseModel]) -> BaseModel:
    """Return one of the controller's own models, or else the one that `step` had been given."""
    x, u = (np.array(saved["probe"][name], dtype=float) for name in ("x", "u"))
    last = saved["model"]
    first = saved["first_model"]
    described = [_described(model, x, u) for model in models]
    for model, own in zip(models, described, strict=True):
        if are_same(last, own):
            return model
    if first is not None and any(are_same(first, own) for own in described):
        if "response" in last:
            raise InputError(
                "saved is for a NonlinearModel that was given to step, and JSON cannot hold its "
                "equations; build the controller on that model"
            )
        return _built(last)
    own = described[0]
    differs = next(name for name in {**last, **own} if not are_same(last.get(name), own.get(name)))
    what = "equations" if differs == "response" or differs not in own else differs
    raise InputError(
        f"saved is for another plant, whose model differs in its {what}. Build the controller on "
        "the model that it had; a receding horizon can then take the new one by step(x, model=)"
    )


def _described(model: BaseModel, x: Array, u: Array) -> dict[str, Any]:
    """Return all that makes a linear model. A nonlinear one is known by its response."""
    plant = model.plant
    noise = plant.noise
    described = {name: getattr(model, name) for name in (*_NAMES, "dt", *_OPERATING_POINT)}
    if model.w_op is not None:
        described["w_op"] = model.w_op
    if model.angles:
        described["angles"] = model.angles
    if delays := sorted(model.delays.items(), key=str):
        described["delays"] = {
            "names": [json.dumps(name) for name, _ in delays],
            "times": [time for _, time in delays],
        }
    described["noise"] = {
        "cov": noise.cov_factor @ noise.cov_factor.swapaxes(-1, -2),
        "deviations": np.linalg.norm(noise.cov_factor, axis=-1),
        "coefficients": np.split(noise.H, noise.order, axis=1) if noise.order else None,
        "mean": noise.bias,
        "is_named_by_states": bool(plant.w_aliases),
    }
    if isinstance(model, NonlinearModel):
        if model.parameters:
            described["parameters"] = {
                "names": model.parameters,
                "mean": model.p_mean,
                "cov": model.p_cov,
            }
        fits = (x.shape[1], u.shape[1]) == (plant.states, model.nu)
        return described | {"response": _response(plant, x, u) if fits else None}
    matrices = {name: getattr(model, name) for name in Matrices._fields}
    if model.delays:
        described["delay lines"] = plant.matrices._asdict() | {"lengths": plant.lines.lengths}
    return described | matrices | {"offsets": plant.offsets._asdict()}


def _response(plant: Plant, x: Array, u: Array) -> dict[str, Any]:
    """Return each next state and output at these points, and under slightly other u and w."""
    noise = plant.noise
    deviations = np.linalg.norm(at_time(noise.cov_factor, 0), axis=1)
    other_u = u + 0.01 * np.maximum(np.abs(u), 1) / np.arange(1, plant.nu + 1)
    w = noise.bias + np.repeat([0 * deviations, deviations], len(x), axis=0)
    points = np.vstack([x, x]), np.vstack([u, other_u]), w
    signals = np.hstack([plant.next_states(0, *points), plant.outputs(0, *points)])
    return {str(i): signal for i, signal in enumerate(np.nan_to_num(signals.T, posinf=0, neginf=0))}


def _built(saved: Saved) -> Model:
    """Return the linear model of a description."""
    arguments = {
        name: saved[name] for name in (*_NAMES, "dt", *_OPERATING_POINT, *Matrices._fields)
    }
    noise = saved["noise"]
    if noise["is_named_by_states"]:
        arguments |= {"Bw": None, "disturbances": None}
    if noise["coefficients"] is None and not any(noise["mean"]):
        arguments["w_cov"] = noise["cov"]
    else:
        size = len(noise["mean"])
        lags = np.reshape(noise["coefficients"] or [], (-1, size, size))
        arguments["noise"] = Autoregressive(lags, noise["cov"], mean=noise["mean"])
    model = Model(**arguments, w_op=saved.get("w_op"), angles=saved.get("angles"))
    offsets = Offsets(*(np.array(saved["offsets"][name], dtype=float) for name in Offsets._fields))
    plant = replace(model.plant, offsets=offsets)
    if "delays" not in saved:
        return Model.of_plant(plant, {}, model)
    delayed = saved["delay lines"]
    names = map(json.loads, saved["delays"]["names"])
    matrices = Matrices(*(np.array(delayed[name], dtype=float) for name in Matrices._fields))
    lines = DelayLines(model.nx, model.nu, delayed["lengths"])
    keys = (name if isinstance(name, str) else tuple(name) for name in names)
    delays = dict(zip(keys, saved["delays"]["times"], strict=True))
    return Model.of_plant(replace(plant, matrices=matrices, lines=lines), delays, model)


def _described_sensor(spec: Spec) -> Saved | None:
    sensor = spec.sensor
    return None if sensor is None else {"C": None if sensor.reads_outputs else sensor.C}


def saved_promise(law: ControlLaw[Any], conditions: Conditions) -> Saved:
    """Describe the promise of a run that has begun, under these conditions."""
    limits = law.spec.limits
    saved = {"terms": _terms(law), "limits": _limits(law)}
    if law.endless:
        return saved
    at = law.spec.plant.layout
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


def as_promised(saved: Saved, spec: Spec) -> Spec:
    """Return the problem with the last step and the filter's start that a run's promise is for."""
    terms = saved["terms"]
    changes = {}
    has_feedthrough = spec.plant.ever_fed_through.any()
    if has_feedthrough and terms["hold_last_input"] != spec.hold_last_input:
        changes["hold_last_input"] = bool(terms["hold_last_input"])
    if spec.first_reading is not None and terms["x0_cov"] is not None:
        changes["x0_cov"] = terms["x0_cov"]
    return spec.problem.replace(**changes).spec if changes else spec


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
    limits = law.spec.limits
    conditions = law.conditions
    labels = list(compress(limits.labels, limits.is_set))
    own = conditions.limits[:, limits.is_set]
    was_own = np.array(saved["own_limits"]["h"], dtype=float)
    was = np.array(saved["conditions"]["limits"], dtype=float)
    if list(saved["own_limits"]["labels"]) != labels or (np.isinf(own) != np.isinf(was_own)).any():
        raise _refusal(law, "limits at other steps or on other signals")
    table = conditions.limits.copy()
    table[:, limits.is_set] = now = np.where(was == was_own, own, was)
    is_tighter = (now < was) & ~np.isclose(now, was, rtol=1e-12, atol=0)
    if is_tighter.any():
        raise _refusal(law, f"a looser {labels[is_tighter.any(axis=0).argmax()]}")
    tables = saved["conditions"]
    at = law.spec.plant.layout
    prices = np.zeros_like(conditions.prices)
    charges = tables["charges"]
    prices[:, at.u] = tables["u_price"]
    prices[:, at.y] = tables["y_price"]
    return replace(
        conditions,
        references=array_like(conditions.references, tables["references"]),
        w_mean=array_like(conditions.w_mean, tables["w_mean"]),
        prices=prices,
        limits=table,
        charges=conditions.charges.changed({k: np.array(v, float) for k, v in charges.items()}),
    )


def _terms(law: ControlLaw[Any]) -> Saved:
    spec = law.spec
    sensor = spec.sensor
    cov_factor = spec.initial_factor
    return {
        "method": {"name": law.method.name, "level": getattr(law.method, "level", None)},
        "horizon": spec.horizon,
        "scope": spec.scope,
        "hold_last_input": spec.hold_last_input,
        "feedback": spec.feedback,
        "v_cov": None if sensor is None else sensor.v_cov,
        "x0_cov": cov_factor @ cov_factor.T if spec.first_reading is None else None,
        "set of obstacles": law.conditions.obstacle_numbers,
        "calibration": law.design.noise_scale,
    }


def _limits(law: ControlLaw[Any]) -> Saved:
    limits = law.spec.limits
    # The two sides of a terminal mean have one label, and the first stands for both.
    return {
        limits.labels[column]: {"H": limits.H[column], "confidence": law.spec.confidences[column]}
        for column in np.flatnonzero(limits.is_set)[::-1]
    }


def _refusal(law: ControlLaw[Any], what: str) -> InputError:
    return InputError(
        f"saved is from a run whose promise was made for {what}, and {law.name} cannot change that "
        "on the way. Build the controller as it was, or start a new run without loading; a "
        "RecedingHorizonController or an AdaptiveController takes such changes"
    )
