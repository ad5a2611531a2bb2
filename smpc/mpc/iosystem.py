"""A controller as a python-control block."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import control
import numpy as np

from smpc.arrays import Array
from smpc.errors import InputError, SmpcError
from smpc.mpc.conditions import SERIES, given_series
from smpc.mpc.memory import Memory, Move
from smpc.validation import as_choice

if TYPE_CHECKING:
    from smpc.mpc.controller import Controller


def as_iosystem(
    controller: "Controller",
    name: str | None,
    signals: Sequence[str],
    conditions: Mapping[str, Any],
) -> Any:
    """Do the work of `Controller.to_iosystem`."""
    block, model = _Block(controller, signals or (), conditions), controller.problem.model
    for label in ["" if name is None else name, *block.inputs, *model.inputs]:
        if not isinstance(label, str) or "." in label:
            raise InputError(
                f"name and the model's signal names must be text without a '.', got {label!r}"
            )
    return control.nlsys(
        block.update,
        block.output,
        inputs=block.inputs,
        outputs=list(model.inputs),
        states=block.size,
        dt=model.dt or True,
        name=name,
    )


class _Block:
    """The update and output functions. Both depend on their arguments alone."""

    def __init__(
        self, controller: "Controller", signals: Sequence[str], conditions: Mapping[str, Any]
    ) -> None:
        problem, model = controller.problem, controller.problem.model
        self._controller, self._first = controller, controller._memory
        if conditions.get("u_prev") is not None:
            self._first = self._first._replace(u_prev=controller._as_input(conditions["u_prev"]))
        self._constants = {
            name: problem._series(name, value, getattr(problem, name, 0.0))
            for name, value in given_series(conditions).items()
        }
        self.inputs = list(problem._filter.names if problem._filter else model.states)
        self._measured, self._ports = len(self.inputs), {}
        for signal in [signals] if isinstance(signals, str) else signals:
            count = len(problem._names_of(as_choice("each of signals", signal, SERIES)))
            self._ports[signal] = slice(len(self.inputs), len(self.inputs) + count)
            self.inputs += [f"{signal}[{i}]" for i in range(count)]
        # No controller's notes hold more than a few tables of signals and of limits.
        per_step = 3 * model._layout.size + model.nw + 5 * len(problem._limits.H)
        self.size = 64 + model.nu + model.nx * (model.nx + 1) + (problem.horizon + 1) * per_step
        self._recent: dict[bytes, Move] = {}
        self._warned = False

    def output(self, time: float, state: Array, inputs: Array, parameters: Any) -> Array:
        try:
            return self._move(state, inputs).memory.u_prev.copy()
        except SmpcError:
            # python-control probes with inputs that no plant produced. If these are the real
            # ones, `update` gets them next, and raises.
            return np.zeros(self._controller.problem.model.nu)

    def update(self, time: float, state: Array, inputs: Array, parameters: Any) -> Array:
        move = self._move(state, inputs)
        self._warned = self._warned or self._controller._warn_if_unsafe(move.plan)
        return move.memory.packed(self.size)

    def _move(self, state: Array, inputs: Array) -> Move:
        state, inputs = np.asarray(state, dtype=float), np.asarray(inputs, dtype=float)
        key = state.tobytes() + inputs.tobytes()
        if (move := self._recent.get(key)) is None:
            memory = Memory.unpacked(state) if state[0] else self._first
            if not self._controller._endless and memory.time == self._controller.problem.horizon:
                # A response that shows the last state asks for one more input; hold the last.
                return Move(memory._replace(time=memory.time + 1), None, inputs)
            conditions = self._constants | {name: inputs[at] for name, at in self._ports.items()}
            move = self._controller._advance(memory, inputs[: self._measured], conditions)
            # Each step asks for the same few inputs many times over.
            self._recent = dict(list(self._recent.items())[-3:]) | {key: move}
        return move
