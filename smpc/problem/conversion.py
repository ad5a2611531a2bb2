"""From a python-control or SciPy system to the arguments of a `Model`."""

import math
from typing import Any

import control
import numpy as np
import scipy.linalg
import scipy.signal

from smpc.errors import InputError
from smpc.validation import as_array, as_choice, as_integer, as_list, as_positive


def model_arguments(sys: Any, disturbances: Any, dt: float | None) -> dict[str, Any]:
    """Return the discrete matrices and the names, with the inputs split into u and w."""
    sys, dt = _discrete(_state_space(sys), None if dt is None else as_positive("dt", dt))
    labels = list(sys.input_labels)
    noisy = _indices(disturbances, labels)
    free = [i for i in range(len(labels)) if i not in noisy]
    if not free:
        raise InputError(
            f"disturbances takes all the inputs of sys, {labels}; leave one to control"
        )
    arguments = {
        "A": sys.A,
        "B": sys.B[:, free],
        "C": sys.C,
        "D": sys.D[:, free],
        "dt": dt,
        "states": sys.state_labels,
        "outputs": sys.output_labels,
        "inputs": [labels[i] for i in free],
    }
    if disturbances is None:
        return arguments
    names = [labels[i] for i in noisy]
    return {**arguments, "Bw": sys.B[:, noisy], "Dw": sys.D[:, noisy], "disturbances": names}


def _state_space(sys: Any) -> Any:
    if isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        sys = _from_scipy(sys)
    if isinstance(sys, control.TransferFunction):
        if all(len(denominator) == 1 for row in sys.den for denominator in row):
            raise InputError("sys has no poles; pass a proper system with at least one state")
        try:
            sys = control.ss(sys)
        except control.exception.ControlMIMONotImplemented as error:
            raise InputError(
                "sys is a MIMO transfer function, which python-control needs slycot to realise; "
                "install slycot, or pass a state-space system"
            ) from error
        except ValueError as error:
            raise InputError(f"sys has no state-space form ({error}); pass a proper one") from error
    if not isinstance(sys, control.StateSpace):
        raise InputError(
            f"sys must be a control.StateSpace or TransferFunction, or a SciPy system, "
            f"got {type(sys).__name__}; linearise a nonlinear system first, or pass matrices to "
            "smpc.Model"
        )
    if not (sys.nstates and sys.noutputs):
        raise InputError("sys must have at least one state and one output, but lacks one of them")
    for signals, labels, count in (
        ("inputs", sys.input_labels, sys.ninputs),
        ("outputs", sys.output_labels, sys.noutputs),
        ("states", sys.state_labels, sys.nstates),
    ):
        # python-control keeps one label for each name, so a repeated one shifts the rest.
        if len(labels) < count:
            raise InputError(
                f"sys has {count} {signals} but only the names {labels}; give each its own name"
            )
    as_array("sys", np.block([[sys.A, sys.B], [sys.C, sys.D]]))
    return sys


def _from_scipy(sys: Any) -> Any:
    try:
        realised = sys.to_ss()
    except ValueError as error:
        raise InputError(f"sys has no state-space form ({error}); pass a proper one") from error
    matrices = (as_array("sys", getattr(realised, name)) for name in "ABCD")
    # SciPy marks a continuous system by None, which python-control takes for either kind.
    return control.ss(*matrices, 0 if sys.dt is None else sys.dt)


def _sampled(sys: Any, dt: float) -> Any:
    """Return the system under a zero-order hold, in its own coordinates.

    The matrix exponential is accurate only beside its largest entries, and a transfer function's
    realisation spans many orders of magnitude. So it is taken in balanced coordinates.
    """
    _, (states, _) = scipy.linalg.matrix_balance(sys.A, permute=False, separate=True)
    A, B = dt * sys.A * states / states[:, None], dt * sys.B / states[:, None]
    inputs = np.where(B.any(axis=0), np.abs(B).max(axis=0), 1.0)
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(np.pad(np.hstack([A, B / inputs]), [(0, sys.ninputs), (0, 0)]))
        A, B = np.split(held[: sys.nstates] * states[:, None], [sys.nstates], axis=1)
    if not np.isfinite(held).all():
        raise InputError(f"sys grows beyond any number within dt of {dt:g}; sample it faster")
    names = {"states": sys.state_labels, "inputs": sys.input_labels, "outputs": sys.output_labels}
    return control.ss(
        A / states, B * inputs, sys.C, sys.D, dt, remove_useless_states=False, **names
    )


def _discrete(sys: Any, dt: float | None) -> tuple[Any, float | None]:
    if sys.dt is None:
        raise InputError(
            "sys has no time base (its dt is None); build it with dt=0 if it is continuous, "
            "or with its sampling period if it is discrete"
        )
    if sys.dt is True:
        return sys, dt
    if sys.dt == 0:
        if dt is None:
            raise InputError("sys is continuous, so dt is missing; pass the sampling period as dt=")
        return _sampled(sys, dt), dt
    if dt is not None and not math.isclose(dt, sys.dt):
        raise InputError(f"dt is {dt:g}, but sys is already sampled at {sys.dt:g}; leave dt out")
    return sys, float(sys.dt)


def _indices(disturbances: Any, labels: list[str]) -> list[int]:
    if disturbances is None:
        return []
    indices = [
        labels.index(as_choice("disturbances", item, labels))
        if isinstance(item, str)
        else as_integer("each index in disturbances", item, 0, len(labels) - 1)
        for item in as_list(disturbances)
    ]
    if not indices or len(set(indices)) < len(indices):
        raise InputError(
            f"disturbances must list different inputs, got {disturbances!r}; "
            "pass None for noise on every state"
        )
    return indices
