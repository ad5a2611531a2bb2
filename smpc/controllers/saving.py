"""A controller's whole state as a saved document, and back. docs/restarting.md has the format."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Indices, frozen
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.saved_problem import (
    as_promised,
    conditions_under,
    saved_plant,
    saved_promise,
    spec_for,
)
from smpc.controllers.state import Peak, Saved, State, array_like, as_json, with_leaves
from smpc.errors import InputError
from smpc.model.model import BaseModel
from smpc.model.plant import Plant
from smpc.prediction.kalman import Prior
from smpc.problem.obstacle import Obstacle
from smpc.problem.obstacle_map import ObstacleMap

FORMAT = "smpc controller state"
VERSION = 3


def saved_obstacles(obstacles: ObstacleMap | None, steps: int) -> list[Saved]:
    """Describe some obstacles over so many steps."""
    if obstacles is None:
        return []
    paths = obstacles.paths(steps)
    covs = obstacles.covs(steps)
    saved = []
    for index, each in enumerate(obstacles.obstacles):
        size = each.vertices.shape[1]
        saved.append({
            "vertices": each.vertices,
            "radius": each.radius,
            "outputs": obstacles.coordinates[index, :size].argmax(axis=1),
            "path": paths[index, :, :size],
            "path_cov": covs[index, :, :size, :size],
            "between_steps": each.between_steps,
            "name": obstacles.names[index],
        })  # fmt: skip
    return saved


def obstacles_of(saved: list[Saved], plant: Plant) -> ObstacleMap | None:
    """Return the obstacles of a description."""
    obstacles = []
    for each in saved:
        keywords = {name: each[name] for name in ("outputs", "path", "path_cov", "name")}
        keywords["between_steps"] = bool(each["between_steps"])
        vertices = np.array(each["vertices"])
        obstacles.append(
            Obstacle.ball(vertices, each["radius"], **keywords)
            if each["radius"]
            else Obstacle(vertices, **keywords)
        )
    return ObstacleMap.of(obstacles, plant, [0] * len(obstacles)) if obstacles else None


class Running(NamedTuple):
    """All of a controller that a step can change."""

    law: ControlLaw[Any]
    state: State[Any]
    has_warned: bool


def as_document(running: Running, first_model: BaseModel) -> dict[str, Any]:
    """Return the document of a controller that was built on `first_model`."""
    law, state, has_warned = running
    plant = law.spec.plant
    at = plant.layout
    has_promised = law.has_one_promise and state.memory is not None
    memory = law.saved_memory(state) if state.time or has_promised else None
    x = law.conditions.references[:1, at.x]
    u = plant.u_op[None]
    if memory is not None and law.is_nonlinear:
        x = memory["signals"][:, at.x]
        u = memory["signals"][:, at.u]
    return sealed(
        {
            "controller": law.name,
            "plant": saved_plant(law.spec, first_model, x, u),
            "noise_scale": law.design.noise_scale,
            "promise": saved_promise(law, state.conditions) if has_promised else None,
            "first_scale": state.noise_scale,
            "time": state.time,
            "earlier_steps": state.earlier_steps,
            "u_prev": state.u_prev,
            "has_u_prev": state.has_u_prev,
            "switches": _saved_history(law, state),
            "peak": state.peak and state.peak._asdict(),
            "w_mean": state.conditions.w_mean[0],
            "obstacles": saved_obstacles(
                state.conditions.obstacles, 1 if law.endless else law.spec.horizon
            ),
            "expects_obstacles": law.spec.expects_added_rows,
            "prior": {"mean": state.prior.mean, "root": state.prior.cov_factor},
            "estimate": state.estimate,
            "posterior": state.posterior and list(state.posterior),
            "covered_from": state.covered_from,
            "has_warned": has_warned,
            "memory": memory,
        }
    )


def from_document(
    document: Any,
    law: ControlLaw[Any],
    first_model: BaseModel,
    build: Callable[[Design], ControlLaw[Any]],
) -> Running:
    """Return what a controller with this law becomes. `build` gives its law for another design."""
    saved = opened(document)
    if saved["controller"] != law.name:
        raise InputError(
            f"saved is the state of another kind of controller; load it into {saved['controller']}"
            f"(problem, method=...), and not into {law.name}"
        )
    spec = spec_for(saved["plant"], law.spec, first_model)
    if saved["promise"] is not None:
        spec = as_promised(saved["promise"], spec)
    design = law.design._replace(spec=spec)
    if design.noise_scale == 1:
        # A calibration cannot be had again without its simulations.
        design = design._replace(noise_scale=float(saved["noise_scale"]))
    if design.spec is not law.spec or design.noise_scale != law.design.noise_scale:
        law = build(design)
    if saved["expects_obstacles"]:
        law, _ = law.ready_for({"obstacles": ()}, law.init())
    return Running(law, _state_of(saved, law), bool(saved["has_warned"]))


def _state_of(saved: Saved, law: ControlLaw[Any]) -> State[Any]:
    plant = law.spec.plant
    mean = saved["prior"]["mean"]
    u_prev = frozen(array_like(plant.u_op, saved["u_prev"]))
    if saved["memory"] is None:
        # Nothing has been seen yet, so all that the user has not given is the new problem's.
        x0 = None if mean is None else mean[: plant.nx]
        return law.init(x0, u_prev if saved["has_u_prev"] else None)

    conditions = law.conditions
    if saved["promise"] is not None:
        conditions = conditions_under(saved["promise"], law)
    if law.endless:
        # Only the last step's forecast is still needed, should its input turn out otherwise.
        w_mean = np.tile(np.array(saved["w_mean"], dtype=float), (len(conditions.w_mean), 1))
        conditions = replace(conditions, w_mean=w_mean)
    conditions = replace(conditions, obstacles=obstacles_of(saved["obstacles"], plant))
    estimate = saved["estimate"]
    posterior = saved.get("posterior")
    state: State[Any] = State(
        time=int(saved["time"]),
        u_prev=u_prev,
        prior=Prior(*(np.array(part, dtype=float) for part in (mean, saved["prior"]["root"]))),
        conditions=conditions,
        estimate=None if estimate is None else frozen(np.array(estimate, dtype=float)),
        posterior=posterior and Prior(*(np.array(part, dtype=float) for part in posterior)),
        covered_from=int(saved["covered_from"]),
        earlier_steps=int(saved["earlier_steps"]),
        noise_scale=float(saved.get("first_scale", 1.0)),
        history=_history_of(saved.get("switches") or {}, law),
    )
    state = state._replace(peak=_peak_of(saved["peak"], law, state))
    return law.with_saved_memory(state, saved["memory"])


def _saved_history(law: ControlLaw[Any], state: State[Any]) -> Saved | None:
    if law.spec.switches is None or state.history is None:
        return None
    names = law.spec.plant.input_names
    return {
        names[index]: steps
        for index, steps in zip(law.spec.switches.inputs, state.history, strict=True)
    }


def _history_of(saved: Saved, law: ControlLaw[Any]) -> Indices | None:
    """Return the saved history. A switch that is new is free to change."""
    names = law.spec.plant.input_names
    if (switches := law.spec.switches) is None:
        return None
    return np.array([saved.get(names[index], 0) for index in switches.inputs], np.intp)


def _peak_of(saved: Saved | None, law: ControlLaw[Any], state: State[Any]) -> Peak | None:
    blank = Peak.without_steps(law.spec, state.conditions)
    if saved is not None:
        return with_leaves(blank, saved)
    if law.endless or not law.replans or not state.conditions.charges.has_peak:
        return None
    # Before version 3, a mission kept its peak in its conditions.
    assert state.estimate is not None
    return Peak.after_step(law.spec, state.conditions, state.time - 1, state.estimate, None)


def sealed(content: Saved) -> dict[str, Any]:
    """Return the document for a content of dicts, sequences, arrays, numbers and text."""
    content = as_json(content)
    return {
        "format": FORMAT,
        "version": VERSION,
        "checksum": _checksum(content),
        "content": content,
    }


def opened(saved: Any) -> Saved:
    """Return the content of a user's document, which is then known to be one that smpc wrote."""
    if not isinstance(saved, Mapping) or str(saved.get("format")) != FORMAT:
        is_text = isinstance(saved, str | bytes)
        remedy = "; for its JSON text, pass json.loads(text)" if is_text else ""
        raise InputError(f"saved must be the whole dict that state_dict returned{remedy}")
    version = saved.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"saved has the format version {version}, and this smpc reads up to version {VERSION}; "
            "upgrade smpc"
        )
    try:
        is_whole = (
            version in range(1, VERSION + 1) and _checksum(saved["content"]) == saved["checksum"]
        )
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        is_whole = False
    if not is_whole:
        raise InputError(
            "saved is damaged: it does not match its checksum. Load an earlier copy, and store it "
            "unchanged and with all its digits, as json.dump does"
        )
    content: Saved = saved["content"]
    for migration in (_from_version_1, _from_version_2)[int(saved["version"]) - 1 :]:
        content = migration(copy.deepcopy(dict(content)))
    return content


def _from_version_1(content: Saved) -> Saved:
    """Return the content with what version 1 lacks: dead times, bills on y, and obstacles."""
    content |= {"obstacles": [], "expects_obstacles": False}
    if memory := content["memory"]:
        memory |= {"route": None, "normals": [], "past_inputs": []}
        memory |= {"w_prev": None, "obstacle_search": None, "last_outputs": []}
    if promise := content["promise"]:
        promise["terms"] |= {"hold_last_input": True, "set of obstacles": []}
        if tables := promise.get("conditions"):
            tables |= {"u_price": tables.pop("prices"), "y_price": 0.0, "charges": {}}
    return content


def _from_version_2(content: Saved) -> Saved:
    """Return the content with what version 2 lacks: the peak, and the time before a new model."""
    if memory := content["memory"]:
        memory |= {"has_version_2_rows": True, "slack": memory.get("room")}
    if walk := content["plant"]["integrators"]:
        walk |= {"cov_factor": walk.pop("root"), "initial_factor": walk.pop("initial_root")}
    has_u_prev = content["u_prev"] != content["plant"]["model"]["u_op"]
    return content | {"peak": None, "earlier_steps": 0, "has_u_prev": has_u_prev}


def _checksum(content: Any) -> str:
    text = json.dumps(_canonical(content), sort_keys=True, allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _canonical(value: Any) -> Any:
    """Undo what a database or another language may do to JSON: 1.0 becomes 1, and −0.0 0."""
    if isinstance(value, Mapping):
        return {key: _canonical(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(part) for part in value]
    return value + 0.0 if isinstance(value, int | float) and not isinstance(value, bool) else value
