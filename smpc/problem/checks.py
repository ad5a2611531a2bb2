"""Checks of a problem's size, and of some of its arguments against its model."""

import sys
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy

from smpc.arrays import Array, Mask, frozen, spectral_radius
from smpc.errors import InputError
from smpc.inputs.series import as_series, filled
from smpc.model.model import Model
from smpc.model.nonlinear import NonlinearModel
from smpc.problem.polytope import Polytope
from smpc.riccati import is_stabilised

# The limits on the signals, disturbances and polytope rows of a whole horizon. The work grows in
# step with that count on the stage-wise path, and with its cube on the condensed one.
_MOST_ENTRIES = 1_000_000
_MOST_CONDENSED_ENTRIES = 20_000
_REMEDY = "sample more coarsely, or use a receding horizon"


class Sized(Protocol):
    """What decides a problem's size."""

    model: Model
    horizon: int
    polytopes: tuple[Polytope, ...]


def check_horizon(model: Model, horizon: int, polytopes: Sequence[Polytope]) -> None:
    """Refuse a horizon that no path can take."""
    longest = _longest(model, polytopes, _MOST_ENTRIES)
    if horizon > longest:
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got {horizon:,}; "
            f"{_REMEDY}"
        )


def can_condense(problem: Sized) -> bool:
    """Tell whether the problem is small enough for dense matrices over its horizon."""
    return problem.horizon <= _longest(problem.model, problem.polytopes, _MOST_CONDENSED_ENTRIES)


def check_can_condense(problem: Sized, alternative: str) -> None:
    """Refuse a problem that is not, and name what takes it instead."""
    if not can_condense(problem):
        longest = _longest(problem.model, problem.polytopes, _MOST_CONDENSED_ENTRIES)
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got "
            f"{problem.horizon:,}; {_REMEDY}, or use {alternative}, which takes longer ones"
        )


def _longest(model: Model, polytopes: Sequence[Polytope], entries: int) -> int:
    per_step = model.dynamics.layout.size + model.nw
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


def as_fuel_weight(value: Any, model: Model) -> Array:
    """Return a weight for each input."""
    weights = filled(by_signal("fuel_weight", value, model.inputs), 0.0)
    if (weights < 0).any():
        raise InputError(
            f"fuel_weight must not be negative, got {weights.min():g}; for a reward, use u_price"
        )
    return frozen(weights)


def check_stabilises(model: Model, gain: Array) -> None:
    """Refuse a constant gain that leaves a constant plant unstable."""
    A, B, *_ = model.dynamics.matrices
    is_constant = gain.ndim == A.ndim == B.ndim == 2
    is_linear = not isinstance(model, NonlinearModel)
    if is_constant and is_linear and not is_stabilised(A, B, gain):
        radius = spectral_radius(A - B @ gain)
        loop = "with its dead times the loop" if model.delays else "A - B K"
        raise InputError(
            f"feedback must stabilise the plant, but {loop} has a pole of size {radius:.4g}; "
            "the sign is u = -K x, and feedback='lqr' computes a gain"
        )


def check_time_axes(model: Model, feedback: Array | str | None, horizon: int) -> None:
    """Refuse a matrix whose time axis ends before the horizon does."""
    matrices = {name: getattr(model, name) for name in ("A", "B", "C", "D", "Bw", "Dw", "w_cov")}
    if isinstance(feedback, np.ndarray):
        matrices["feedback"] = feedback
    for name, matrix in matrices.items():
        if matrix.ndim == 3 and len(matrix) < horizon:
            raise InputError(
                f"{name} covers {len(matrix)} steps, but horizon is {horizon}; "
                "give a matrix for every step, with time as the first axis"
            )


def check_y_ref(y_ref: Array, has_x_ref: bool, output_weight: Array, terminal_weight: Any) -> None:
    """Refuse a reference that the cost would not follow."""
    if not output_weight.any():
        raise InputError("y_ref would have no effect; give the Problem an output_weight")
    if isinstance(terminal_weight, str) and not has_x_ref and filled(y_ref, 0.0).any():
        raise InputError(
            "y_ref needs an x_ref too, because terminal_weight='riccati' pulls the last state "
            "towards x_ref; pass the steady state that gives y_ref"
        )


def check_outlasts_dead_time(model: Model, horizon: int, matters: Mask) -> None:
    """Refuse a horizon in which an input moves no state, or none moves an output that `matters`."""
    lines = model.dynamics.lines
    if lines.known == lines.own:
        return
    to_states, to_outputs = _arrival_steps(model)
    # An input that moves no state acts through its feedthrough alone.
    of_inputs = to_states.min(axis=1)
    of_inputs = np.where(np.isfinite(of_inputs), of_inputs, to_outputs.min(axis=1))
    steps = np.r_[of_inputs, np.where(matters, to_outputs.min(axis=0), 0)]
    steps[np.isinf(steps)] = 0
    if (least := int(steps.max())) > horizon:
        late = int(np.argmax(steps))
        fault = (
            f"the input {model.inputs[late]} has no effect"
            if late < model.nu
            else f"no input moves the output {model.outputs[late - model.nu]}"
        )
        raise InputError(
            f"horizon must be at least {least} for this dead time, got {horizon}: {fault} before "
            f"step {least}. Make it longer than that by about the time the plant takes to settle"
        )


def _arrival_steps(model: Model) -> tuple[Array, Array]:
    """Return the first step at which each input can move each of the plant's states and outputs."""
    A, B, C, D, *_ = (
        matrix.reshape(-1, *matrix.shape[-2:]).any(axis=0) for matrix in model.dynamics.matrices
    )
    links = np.pad(np.hstack([A, B]), [(0, model.nu), (0, 0)]).T
    inputs = model.dynamics.states + np.arange(model.nu)
    steps = scipy.sparse.csgraph.shortest_path(
        scipy.sparse.csr_matrix(links), unweighted=True, indices=inputs
    )
    to_outputs = np.where(np.hstack([C, D]), steps[:, None], np.inf).min(axis=2)
    return steps[:, : model.nx], to_outputs
