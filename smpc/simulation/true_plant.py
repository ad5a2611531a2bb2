"""The plant that a simulation runs, which need not be the controller's model."""

import math
from typing import Any, TypeAlias

import numpy as np

from smpc.arrays import Array, Indices, at_time, jacobians
from smpc.errors import InputError
from smpc.model.conversion import is_nonlinear, is_system, state_space
from smpc.model.model import BaseModel, Model
from smpc.model.nonlinear import NonlinearModel
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant
from smpc.problem.spec import Spec

#: A `Model`, a `NonlinearModel`, or a python-control or SciPy system.
PlantLike: TypeAlias = Any


def as_plant(plant: PlantLike, model: BaseModel) -> Plant:
    """Check a user's `plant`. A system gets the model's noise and sampling period."""
    if plant is None or isinstance(plant, BaseModel):
        return (plant or model).plant
    if not is_system(plant):
        raise InputError(
            "plant must be a smpc.Model, a smpc.NonlinearModel or a python-control system, "
            f"got {type(plant).__name__}"
        )
    if model.delays:
        raise InputError(
            "plant is a system without a dead time, but the model has one; say which the plant "
            "has, as in plant=smpc.Model.from_control(plant, delays=..., w_cov=...), with any "
            "operating point"
        )
    sys: Any = plant if is_nonlinear(plant) else state_space(plant)
    if sys.dt == 0 and model.dt is None:
        raise InputError("plant is continuous, so the model needs a sampling period; give it dt=")
    noisy = _with_noise(sys, model)
    if isinstance(noisy, Plant):
        return noisy
    if isinstance(noisy, NonlinearModel):
        return noisy.plant
    # As in `Model.from_control`, a linear system is in deviations from the operating point.
    return _rebuilt(
        noisy,
        x_op=_by_name(model.x_op, model.states, noisy.states),
        u_op=_by_name(model.u_op, model.inputs, noisy.inputs),
        y_op=_by_name(model.y_op, model.outputs, noisy.outputs),
        w_op=model.w_op,
    ).plant


def _with_noise(sys: Any, model: BaseModel) -> BaseModel | Plant:
    """Let the model's noise act through the system's further inputs, or on its sampled state."""
    kind = NonlinearModel if is_nonlinear(sys) else Model
    noise = _noise_of(model)
    if sys.ninputs == model.nu + model.nw:
        has_names = set(model.disturbances) <= set(sys.input_labels)
        disturbances = model.disturbances if has_names else range(model.nu, sys.ninputs)
        return kind.from_control(sys, disturbances=list(disturbances), dt=model.dt, **noise)

    aliases = model.plant.w_aliases
    has_Bw = isinstance(model, Model) and model.Bw.ndim == 2 and not model.Dw.any()
    if sys.ninputs != model.nu or sys.nstates != model.nx or not (aliases or has_Bw):
        raise InputError(
            f"plant has {sys.ninputs} inputs and {sys.nstates} states, so it is unclear where the "
            f"model's noise acts; pass plant=smpc.{kind.__name__}.from_control(plant, w_cov=...), "
            "with any operating point"
        )
    quiet = kind.from_control(sys, dt=model.dt, w_cov=0)
    # The disturbances keep the model's order, whatever the order of the plant's states.
    Bw = model.plant.matrices.Bw[_order(quiet.states, model.states)]
    if aliases and np.array_equal(Bw, np.eye(model.nx)):
        return kind.from_control(sys, dt=model.dt, **noise)
    names = aliases or model.disturbances
    noisy = _rebuilt(quiet, Bw=Bw, Dw=0, disturbances=names, **{"w_cov": None} | noise)
    if isinstance(quiet, NonlinearModel):
        return NonlinearPlant.of(noisy.plant, quiet.plant.flow, Bw)
    return noisy


def _noise_of(model: BaseModel) -> dict[str, Any]:
    return {"w_cov": model.w_cov} if model.noise is None else {"noise": model.noise}


def _rebuilt(model: BaseModel, **changes: Any) -> Model:
    """Return a linear model with the matrices, names and noise of this one, but for `changes`."""
    arguments = {name: getattr(model, name) for name in ("dt", "states", "inputs", "outputs")}
    arguments |= model.plant.matrices._asdict() | {"disturbances": model.disturbances}
    if model.plant.w_aliases:
        del arguments["Bw"], arguments["disturbances"]
    return Model(**arguments | _noise_of(model) | changes)


def _by_name(values: Array, names: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
    """Return the model's values for the plant's signals; zero for those that it does not have."""
    if len(names) == len(wanted):
        return values[_order(wanted, names)]
    known = dict(zip(names, values, strict=True))
    return np.array([known.get(name, 0.0) if _is_descriptive(name) else 0.0 for name in wanted])


def _is_descriptive(name: str) -> bool:
    """Tell whether a name identifies a state, which one such as x[0] does not."""
    return not name.startswith("x[")


class TruePlant:
    """A plant, and how its states and measurements relate to the model's.

    Behind a sensor it may have other states. Those that share a name with the model's are the same.

    Attributes
    ----------
    model : Model
        The plant itself.
    is_known : (model's nx,) bool ndarray
        Which of the model's states it has.
    """

    def __init__(self, plant: Plant, spec: Spec, shares_w: bool) -> None:
        self.model = plant
        self._spec = spec
        own = spec.plant
        _check_fits(plant, spec, shares_w)
        self._inputs = _order(plant.input_names, own.input_names)
        self._outputs = _order(own.output_names, plant.output_names)
        if plant.nx == own.nx:
            self.is_known = np.ones(own.nx, bool)
            self._states = _order(own.state_names, plant.state_names)
        else:
            names = [name for name in plant.state_names if _is_descriptive(name)]
            self.is_known = np.isin(own.state_names, names)
            self._states = [
                plant.state_names.index(name) for name in own.state_names if name in names
            ]
        self._lines = own.lines.among(plant.lines, _same_signals(own, plant))
        sensor = spec.sensor
        if sensor is not None and not sensor.reads_outputs and sensor.C[:, ~self.is_known].any():
            raise InputError(
                "the sensor's C measures a state that plant does not have; give the plant's state "
                "the model's name for it, or let the sensor measure the outputs"
            )

    def drawn_parameters(self, rng: np.random.Generator, runs: int) -> Array:
        """Return the plant's uncertain parameters for some runs, shape (runs, parameters)."""
        parameters = self.model.parameters
        if parameters is None or not isinstance(self.model, NonlinearPlant):
            return np.zeros((runs, 0))
        return (
            parameters.mean
            + rng.standard_normal((runs, len(parameters.mean))) @ parameters.cov_factor.T
        )

    def starts(self, x0: Array, u_prev: Array, past_w: Array) -> Array:
        """Return the plant's initial states with its delay lines, for the model's own states.

        `past_w` has the shape (runs, steps before the run, nw). The plant's other states start as
        near its operating point as gives the model's outputs.
        """
        plant = self.model
        own = self._spec.plant
        lines = self.model.lines
        x = np.tile(
            lines.filled(plant.x_op, u_prev[self._inputs], np.zeros(plant.nw)), (len(x0), 1)
        )
        x[:, self._states] = x0[:, self.is_known]
        of_w = lines.signals >= plant.nu
        x[:, lines.of_disturbances] = past_w[:, -lines.lags[of_w], lines.signals[of_w] - plant.nu]
        others = np.delete(np.arange(plant.nx), self._states)
        if not len(others):
            return x

        def outputs(states: Array) -> Array:
            u = np.tile(u_prev, (len(states), 1))
            return self.outputs(0, states, u, np.zeros((len(states), plant.nw)))

        u = np.tile(u_prev, (len(x), 1))
        w = np.zeros((len(x), own.nw))
        in_model = self.as_models(x, own.lines.filled(own.x_op, u_prev, w[0]))
        y = own.outputs(0, np.hstack([x0, in_model[:, own.nx :]]), u, w)
        for _ in range(5):
            inverses = np.linalg.pinv(np.nan_to_num(jacobians(outputs, x)[:, :, others]), 1e-8)
            x[:, others] += (inverses @ (y - outputs(x))[:, :, None])[:, :, 0]
        return x

    def next_states(self, time: int, x: Array, u: Array, w: Array) -> Array:
        """Return the plant's next states, for inputs in the model's order."""
        return self.model.next_states(time, x, u[:, self._inputs], w)

    def outputs(self, time: int, x: Array, u: Array, w: Array) -> Array:
        """Return the outputs, in the model's order."""
        return self.model.outputs(time, x, u[:, self._inputs], w)[:, self._outputs]

    def as_models(self, x: Array, otherwise: Array) -> Array:
        """Return the model's states, with `otherwise` for those that the plant lacks."""
        if self.is_known.all() and not len(self._lines):
            return x[:, self._states]
        states = np.tile(otherwise, (len(x), 1))
        is_kept = self._lines >= 0
        states[:, np.flatnonzero(self.is_known)] = x[:, self._states]
        states[:, len(self.is_known) + np.flatnonzero(is_kept)] = x[:, self._lines[is_kept]]
        return states

    def measured(self, time: int, x: Array, u_prev: Array, p: Array | None = None) -> Array:
        """Return what the controller sees of a plant with parameters p, but for sensor noise."""
        own = self._spec.plant
        sensor = self._spec.sensor
        if sensor is not None and sensor.reads_outputs:
            # If the plant has feedthrough, the last input still acts when it is measured.
            u = np.broadcast_to(u_prev, (len(x), own.nu))
            w = np.zeros((len(x), self.model.nw))
            return self.outputs(time, x, u, w if p is None else np.hstack([w, p]))
        states = self.as_models(x, np.zeros(own.states))[:, : own.nx]
        if sensor is None:
            return states
        return states @ at_time(sensor.C, time).T + sensor.offset_at(time)


def _order(wanted: tuple[str, ...], given: tuple[str, ...]) -> Any:
    """Return where each wanted signal is among those given: by name, or else by position."""
    if wanted != given and set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    return slice(len(given))


def _same_signals(model: Plant, plant: Plant) -> Indices:
    """Return where each of the model's ``(u, w)`` is among the plant's; -1 where it is not."""
    inputs = np.arange(model.nu)[_order(model.input_names, plant.input_names)]
    disturbances = np.arange(model.nw) + model.nu if model.nw == plant.nw else np.full(model.nw, -1)
    return np.concatenate([inputs, disturbances])


def _check_fits(plant: Plant, spec: Spec, shares_w: bool) -> None:
    model = spec.plant
    if plant.dt and model.dt and not math.isclose(plant.dt, model.dt):
        raise InputError(f"plant must have the model's dt of {model.dt:g}, got {plant.dt:g}")
    sizes = ["nu", "ny"]
    if spec.sensor is None:
        sizes.insert(0, "nx")
    if shares_w:
        sizes.append("nw")
    for size in sizes:
        if getattr(plant, size) != getattr(model, size):
            remedy = "; only behind a sensor may its states differ" if size == "nx" else ""
            raise InputError(
                f"plant must have the model's {size} of {getattr(model, size)}, "
                f"got {getattr(plant, size)}{remedy}"
            )
