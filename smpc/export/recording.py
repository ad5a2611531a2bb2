"""Steps of the Python controller in closed loop, which the C's self-test repeats."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.controllers.law import ControlLaw
from smpc.controllers.refusals import export_refusal
from smpc.errors import InfeasibleError, InputError
from smpc.export.plant import Filter

_STEPS = 30
# The loop goes on for longer, to see whether it runs away.
_MOST_TRIED = 150
# The C's inputs must be this near, in the range of the recorded ones. In single precision, its
# allowance for rounding may move them by more than the first.
_TOLERANCE = 1e-3
_TOLERANCE_IN_SINGLE = 1e-2


class Step(NamedTuple):
    """One step with a safe plan. If it starts a run, x0 and u_prev are for `smpc_init`."""

    starts_run: bool
    x0: Array
    u_prev: Array
    measurement: Array
    u: Array


def recorded(
    law: ControlLaw[Any], kalman: Filter, x0: Array, u_prev: Array, conditions: Mapping[str, Any]
) -> list[Step]:
    """Return some steps on the model, under seeded noise.

    Where no plan is safe, the C's safest need not be Python's. So a new run starts after that step.
    """
    plant = law.spec.plant
    sensor = law.spec.sensor
    rng = np.random.default_rng(0)
    w_mean = law.conditions.changed(law.spec, conditions).w_mean[0]
    x = plant.state_after(x0, u_prev, w_mean)
    steps = list[Step]()
    state = law.init(x0, u_prev)
    for noise in plant.noise.sample(rng, 1, _MOST_TRIED)[0]:
        measurement = kalman.sensor[:, : len(x)] @ x + kalman.offset
        if sensor is not None and not state.is_first:
            measurement = measurement + sensor.v_factor @ rng.standard_normal(len(measurement))
        before = state
        try:
            state = law.step(state, measurement, conditions)
        except InfeasibleError:
            break
        assert state.plan is not None
        if state.watch is not None and state.watch.runaways:
            raise export_refusal(
                "a loop that runs away, which the C would not notice",
                "a TubeController, which plans beyond its horizon",
            )
        own = x[: len(x0)]
        u = state.u_prev
        x = plant.next_states(0, x, u, w_mean + noise)
        if state.plan.status == "optimal":
            steps.append(Step(before.is_first, own, before.u_prev, measurement, u))
        elif law.has_one_promise:
            break
        else:
            state = law.init(x[: len(x0)], u)._replace(watch=state.watch)
        if len(steps) == _STEPS and state.watch is None:
            break
    if not steps:
        raise InputError(
            f"export_c found no step with a safe plan from x0 = {x0}, and needs some for the "
            "self-test; pass an x0 that is well within the limits, or relax them"
        )
    return steps[:_STEPS]


def tolerances_of(steps: list[Step], is_single: bool) -> Array:
    """Return how far each input may be from the recorded one."""
    inputs = np.array([step.u for step in steps])
    ranges = np.maximum(np.ptp(inputs, axis=0), 0.1 * np.abs(inputs).max(axis=0))
    tolerance = _TOLERANCE_IN_SINGLE if is_single else _TOLERANCE
    return tolerance * np.maximum(ranges, 1e-3 * (ranges.max() or 1.0))
