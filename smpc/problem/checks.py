"""Checks of a problem's size, and of some of its arguments against its model."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from smpc.arrays import Array, Mask, ever_nonzero, frozen, spectral_radius
from smpc.errors import InputError
from smpc.inputs.series import as_series, filled
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant
from smpc.problem.limits import Limits
from smpc.problem.polytope import Polytope
from smpc.problem.spec import Spec
from smpc.riccati import arrival_steps, is_stabilised, output_arrival_steps

# The limits on the signals, disturbances and polytope rows of a whole horizon. The work grows in
# step with that count on the stage-wise path, and with its cube on the condensed one.
_MOST_ENTRIES = 1_000_000
_MOST_CONDENSED_ENTRIES = 20_000
_REMEDY = "sample more coarsely, or use a receding horizon"


def check_horizon(plant: Plant, horizon: int, polytopes: Sequence[Polytope]) -> None:
    """Refuse a horizon that no path can take."""
    longest = _longest(plant, polytopes, _MOST_ENTRIES, is_shifted=True)
    if horizon > longest:
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got {horizon:,}; "
            f"{_REMEDY}"
        )


def can_condense(spec: Spec, is_shifted: bool = False) -> bool:
    """Tell whether the problem is small enough for dense matrices over its horizon."""
    return spec.horizon <= _longest(spec.plant, spec.polytopes, _MOST_CONDENSED_ENTRIES, is_shifted)


def check_can_condense(spec: Spec, alternative: str, is_shifted: bool = False) -> None:
    """Refuse a problem that is not, and name what takes it instead."""
    if not can_condense(spec, is_shifted):
        longest = _longest(spec.plant, spec.polytopes, _MOST_CONDENSED_ENTRIES, is_shifted)
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got "
            f"{spec.horizon:,}; {_REMEDY}, or use {alternative}, which takes longer ones"
        )


def _longest(plant: Plant, polytopes: Sequence[Polytope], entries: int, is_shifted: bool) -> int:
    """A state of a dead time that is only shifted counts as 0.005 of another."""
    per_step = plant.layout.size + plant.nw - len(plant.lines) * 199 // 200 * is_shifted
    per_step += sum(len(polytope.H) for polytope in polytopes if polytope.steps is None)
    return max(entries // per_step - 1, 0)


def by_signal(name: str, value: Any, signals: Sequence[str]) -> Array:
    """Return a scalar, a vector or a dict as a vector, NaN for the signals that it leaves out."""
    values = as_series(name, value, signals, range(1, sys.maxsize), infinite=False)
    if values.ndim > 1:
        raise InputError(
            f"{name} must be one number for each of {list(signals)}, got shape {values.shape}"
        )
    return values


def as_fuel_weight(value: Any, plant: Plant) -> Array:
    """Return a weight for each input."""
    weights = filled(by_signal("fuel_weight", value, plant.input_names), 0.0)
    if (weights < 0).any():
        raise InputError(
            f"fuel_weight must not be negative, got {weights.min():g}; for a reward, use u_price"
        )
    return frozen(weights)


def check_stabilises(plant: Plant, gain: Array) -> None:
    """Refuse a constant gain that leaves a constant plant unstable."""
    A, B, *_ = plant.matrices
    is_constant = gain.ndim == A.ndim == B.ndim == 2
    is_linear = not isinstance(plant, NonlinearPlant)
    if is_constant and is_linear and not is_stabilised(A, B, gain):
        radius = spectral_radius(A - B @ gain)
        loop = "with its dead times the loop" if len(plant.lines) else "A - B K"
        raise InputError(
            f"feedback must stabilise the plant, but {loop} has a pole of size {radius:.4g}; "
            "the sign is u = -K x, and feedback='lqr' computes a gain"
        )


def check_effects_are_known(plant: Plant, limits: Limits) -> None:
    """Refuse to move an input of an identified model whose log has shown no effect of it."""
    is_pinned = limits.pinned(limits.schedule)[:, limits.columns["u_max"]]
    for index, name in enumerate(plant.input_names):
        if not plant.last.B[:, index].any() and not is_pinned[:, index].all():
            raise InputError(
                f"the log shows no effect of {name}, so no plan can tell what moving it does. Hold "
                "it still with equal u_min and u_max, pass it to identify among the disturbances, "
                "or log it stepping further and more often"
            )


def check_y_ref(y_ref: Array, has_x_ref: bool, output_weight: Array, needs_x_ref: bool) -> None:
    """Refuse a reference that the cost would not follow."""
    if not output_weight.any():
        raise InputError("y_ref would have no effect; give the Problem an output_weight")
    if needs_x_ref and not has_x_ref and filled(y_ref, 0.0).any():
        raise InputError(
            "on a NonlinearModel y_ref needs an x_ref too, because terminal_weight='riccati' pulls "
            "the last state towards x_ref; pass the steady state that gives y_ref"
        )


def check_outlasts_dead_time(plant: Plant, horizon: int, matters: Mask) -> None:
    """Refuse a horizon in which an input moves no state, or none moves an output that `matters`."""
    lines = plant.lines
    if lines.known == lines.own:
        return
    A, B, C, D, *_ = map(ever_nonzero, plant.matrices)
    of_inputs = []
    for column in np.eye(plant.nu, dtype=bool):
        step = arrival_steps(A, B & column)[: plant.nx].min()
        if np.isinf(step):
            # An input that moves no state acts through its feedthrough alone.
            step = output_arrival_steps(A, B & column, C, D & column).min()
        of_inputs.append(step)
    steps = np.r_[of_inputs, np.where(matters, output_arrival_steps(A, B, C, D), 0)]
    steps[np.isinf(steps)] = 0
    if (least := int(steps.max())) > horizon:
        late = int(np.argmax(steps))
        fault = (
            f"the input {plant.input_names[late]} has no effect"
            if late < plant.nu
            else f"no input moves the output {plant.output_names[late - plant.nu]}"
        )
        raise InputError(
            f"horizon must be at least {least} for this dead time, got {horizon}: {fault} before "
            f"step {least}. Make it longer than that by about the time the plant takes to settle"
        )
