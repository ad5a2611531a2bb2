"""A control law as a python-control block."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smpc.arrays import Array
from smpc.controllers.estimator import as_w_prev
from smpc.controllers.law import ControlLaw
from smpc.controllers.state import Peak, State, leaves, with_leaves
from smpc.errors import InputError, SmpcError
from smpc.inputs.validation import as_choice
from smpc.planning.diagnosis import warn
from smpc.prediction.kalman import Prior
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import KEYWORDS, given_keywords, guess_in
from smpc.problem.obstacle_map import as_obstacles
from smpc.resources import BoundedCache

# Within one step, python-control asks about the same few inputs many times over.
_RECENT_STEPS = 8


def as_iosystem(
    law: ControlLaw[Any],
    first: State[Any],
    name: str | None,
    signals: Sequence[str],
    arguments: Mapping[str, Any],
) -> Any:
    """Return the block of `Controller.to_iosystem`, which starts in the state `first`."""
    import control

    signals = [signals] if isinstance(signals, str) else signals or ()
    block = _Block(law, first, signals, arguments)
    plant = law.spec.plant
    for label in ["" if name is None else name, *block.inputs, *plant.input_names]:
        if not isinstance(label, str) or "." in label:
            raise InputError(
                f"name and the model's signal names must be text without a '.', got {label!r}"
            )
    return control.nlsys(
        block.update,
        block.output,
        inputs=block.inputs,
        outputs=list(plant.input_names),
        states=block.size,
        dt=plant.dt or True,
        name=name,
    )


class _Block:
    """The block's update and output functions, and its state as a vector.

    The vector holds all that decides the next input. It leaves out the warm start, which only saves
    iterations, and which is passed on beside it while a run goes from one step to the next.
    """

    def __init__(
        self,
        law: ControlLaw[Any],
        first: State[Any],
        signals: Sequence[str],
        arguments: Mapping[str, Any],
    ) -> None:
        spec = law.spec
        if arguments.get("u_prev") is not None:
            first = law.estimator.with_applied_input(first, arguments["u_prev"])
        self._law = law
        self._first = first
        self._constants = {}
        self._elapsed = 0 if law.endless else first.time
        self._at_first = {
            "guess": guess_in(arguments, spec.plant, spec.horizon),
            "w_prev": as_w_prev(arguments.get("w_prev"), spec.plant),
        }
        for keyword, value in given_keywords(arguments).items():
            keyword.read_over_horizon(value, spec.plant, spec.horizon, self._elapsed)
            self._constants[keyword.name] = copy.deepcopy(value)
        if arguments.get("obstacles") is not None:
            if not law.endless:
                raise law.refusal(
                    "obstacles= in to_iosystem",
                    "a block's state has a fixed size",
                    "Problem(obstacles=)",
                )
            self._constants["obstacles"] = as_obstacles(arguments["obstacles"])
            law.conditions.changed(spec, self._constants)
        has_peak = (
            "y_peak_price" in {*self._constants, *signals}
            or KEYWORDS["y_peak_price"] in spec.schedules
        )
        if first.peak is None and has_peak and law.replans:
            self._first = first = first._replace(peak=Peak.without_steps(spec, first.conditions))
        # A new `y_peak` starts a new period, and a law that ends keeps its series in force.
        for name in [*self._constants]:
            if name == "y_peak" or not law.endless:
                self._at_first[name] = self._constants.pop(name)
        measurement = spec.sensor
        self.inputs = list(spec.plant.state_names if measurement is None else measurement.ports)
        self._ports: dict[str, slice] = {}
        for signal in signals:
            count = 1
            if (
                as_choice("each of signals", signal, [*KEYWORDS, "w_prev", *law.own_keywords])
                in KEYWORDS
            ):
                count = len(spec.plant.names_in(KEYWORDS[signal].signal))
            elif signal == "w_prev":
                count = spec.plant.nw
            self._ports[signal] = slice(len(self.inputs), len(self.inputs) + count)
            self.inputs += [f"{signal}[{i}]" for i in range(count)]

        # An endless law needs the last step's conditions only to judge that step.
        self._keeps_conditions = (
            not law.endless or "w_prev" in self._ports or spec.expects_added_rows
        )
        fixed = law.fixed_memory(first)
        memory = law.blank_memory()
        self._blank = first._replace(
            prior=Prior(np.zeros(len(first.prior.cov_factor)), first.prior.cov_factor),
            memory=memory._replace(**fixed) if memory and fixed else memory,
            estimate=np.zeros(spec.plant.states) if law.is_nonlinear else first.estimate,
            has_u_prev=True,
        )
        self._carried = ["time", "u_prev", "memory", "peak", "watch", "history"]
        if law.estimator.kalman is not None:
            self._carried.append("prior")
        if law.is_nonlinear and law.endless:
            self._carried += ["noise_scale", "estimate"]
        if measurement is not None and law.has_one_promise:
            self._carried.append("covered_from")
        fields = self._fields(self._blank, np.zeros(len(self.inputs)))
        # What the blank state lacks has no fixed size, and is passed on with the warm start.
        self._paths = [path for path in fields if path.removeprefix("memory.") not in fixed]
        self._ends = np.cumsum([fields[path].size for path in self._paths])
        self.size = int(self._ends[-1])
        self._recent: BoundedCache[State[Any]] = BoundedCache(_RECENT_STEPS)
        self._latest: dict[bytes, State[Any]] = {}
        self._has_warned = False

    def output(self, time: float, vector: Array, inputs: Array, parameters: Any) -> Array:
        """Return the input to the plant."""
        try:
            return self._step(vector, inputs).u_prev.copy()
        except SmpcError:
            # python-control probes with inputs that no plant produced. If these are the real
            # ones, `update` gets them next, and raises. But no probe is to blame for the
            # controller's own state, or is NaN.
            self._law.check_can_step(self._state_of(np.asarray(vector, dtype=float)))
            measured, ports = np.split(inputs, [len(self._law.estimator.measured)])
            if not np.isfinite(measured).all() or np.isnan(ports).any():
                raise
            return np.zeros(self._law.spec.plant.nu)

    def update(self, time: float, vector: Array, inputs: Array, parameters: Any) -> Array:
        """Return the next state vector."""
        state = self._step(vector, inputs)
        before = self._state_of(np.asarray(vector, dtype=float))
        if not warn(self._law.alarm(before, state), stacklevel=2) and not self._has_warned:
            self._has_warned = warn(self._law.warning(self._first, state), stacklevel=2)
        fields = self._fields(state, np.asarray(inputs, dtype=float))
        following = np.concatenate([fields[path].ravel() for path in self._paths], dtype=float)
        self._latest = {following.tobytes(): state}
        return following

    def _step(self, vector: Array, inputs: Array) -> State[Any]:
        vector = np.asarray(vector, dtype=float)
        inputs = np.asarray(inputs, dtype=float)
        key = vector.tobytes() + inputs.tobytes()
        return self._recent.get(key, lambda: self._following(self._state_of(vector), inputs))

    def _following(self, state: State[Any], inputs: Array) -> State[Any]:
        law = self._law
        if not law.endless and state.time == law.spec.horizon:
            # A response that shows the last state asks for one more input; hold the last.
            return state._replace(time=state.time + 1)
        at_first = self._at_first if state is self._first else {}
        return law.step(
            state, inputs[: len(law.estimator.measured)], at_first | self._arguments(inputs)
        )

    def _arguments(self, inputs: Array) -> dict[str, Any]:
        return self._constants | {name: inputs[port] for name, port in self._ports.items()}

    def _fields(self, state: State[Any], inputs: Array) -> dict[str, Array]:
        """Return the parts of the state vector, in order."""
        fields: dict[str, Array] = {}
        for name in self._carried:
            fields |= leaves(getattr(state, name), name)
        if self._ports and self._keeps_conditions:
            # The conditions in force follow from the last inputs, which take far less room.
            fields["inputs"] = inputs
        return fields

    def _state_of(self, vector: Array) -> State[Any]:
        """Return the state that a vector of `_fields` stands for."""
        if not vector.any():
            return self._first
        if vector.tobytes() in self._latest:
            return self._latest[vector.tobytes()]

        fields = dict(zip(self._paths, np.split(vector, self._ends[:-1]), strict=True))
        state = with_leaves(self._blank, fields)
        if not self._keeps_conditions:
            return state
        given = self._arguments(fields["inputs"]) if self._ports else self._constants
        return state._replace(conditions=self._conditions_before(state, given))

    def _conditions_before(self, state: State[Any], given: Mapping[str, Any]) -> Conditions:
        """Return those of the step before a state, which was given these arguments."""
        law = self._law
        names = (*KEYWORDS, "obstacles")
        arguments = {name: value for name, value in given.items() if name in names}
        if law.endless:
            return law.own_conditions(state.run_time - 1).changed(law.spec, arguments)
        at_first = {name: value for name, value in self._at_first.items() if name in KEYWORDS}
        conditions = state.conditions.changed(law.spec, at_first, self._elapsed)
        return conditions.changed(law.spec, arguments)
