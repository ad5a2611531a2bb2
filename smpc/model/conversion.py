"""From a python-control or SciPy system to the arguments of a `Model`.

python-control's own conversion depends on whether slycot is installed. Without it, it takes only
one entry, and drops leading terms of the numerator below 1e-14, as a slow plant in seconds has.

python-control is slow to load, so it is imported only once a user has brought a system.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.linalg

from smpc.arrays import Array, Indices, jacobians, steps_for
from smpc.errors import InputError
from smpc.inputs.validation import as_array, as_choice, as_integer, as_list, as_positive, as_signals
from smpc.model.delays import (
    Delays,
    DelaysLike,
    EntrySteps,
    Paths,
    as_delays,
    newer_parts,
    split_by_dead_time,
)
from smpc.model.flow import at_each
from smpc.model.tracing import as_functions
from smpc.riccati import reached_space

_STATIC = "sys has no poles; pass a system with at least one state, or its dead time as delays"


class Realisation(NamedTuple):
    """``C (s I − A)⁻¹ B + D``."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, s: complex) -> Any:
        """Return the transfer matrix at s."""
        return self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) + self.D


def realised(
    numerators: Sequence[Sequence[Any]], denominators: Sequence[Sequence[Any]]
) -> Realisation:
    """Return a form with states for each entry, row by row, unless entries can share some.

    A shared integrator or unstable pole must be one state, or no gain or filter would be stable.

    Raises
    ------
    ValueError
        If an entry is not proper.
    """
    shape = (len(numerators), len(numerators[0]))
    if shape == (1, 1):
        return _controller_form(numerators[0][0], denominators[0][0])
    blocks = [np.zeros((0, 0))]
    B = [np.zeros((0, shape[1]))]
    C = []
    D = np.zeros(shape)
    for row, column in np.ndindex(shape):
        if not np.any(numerators[row][column]):
            continue
        entry = _controller_form(numerators[row][column], denominators[row][column])
        D[row, column] = entry.D.item()
        if len(entry.A):
            # Each entry's states are then of about the size of its output.
            size = np.abs(entry.C).max() or 1.0
            blocks.append(entry.A)
            B.append(size * entry.B * (np.arange(shape[1]) == column))
            C.append(entry.C / size * (np.arange(shape[0]) == row)[:, None])
    whole = Realisation(
        scipy.linalg.block_diag(*blocks), np.vstack(B), np.hstack([D[:, :0], *C]), D
    )
    least = _minimal(whole) if len(whole.A) else whole
    return least if len(least.A) < len(whole.A) and _agree(least, whole) else whole


def _controller_form(numerator: Any, denominator: Any) -> Realisation:
    """Return the controller canonical form of one entry, with the states that SciPy gives it."""
    numerator, denominator = (np.trim_zeros(np.ravel(p), "f") for p in (numerator, denominator))
    if len(numerator) > len(denominator):
        raise ValueError("it has more zeros than poles")
    order = len(denominator) - 1
    numerator = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -denominator[1:]
    C = numerator[1:] - numerator[0] * denominator[1:]
    return Realisation(A, np.eye(order, 1), C[None], numerator[None, :1])


def _minimal(system: Realisation) -> Realisation:
    """Return the part that the inputs reach and the outputs show."""
    A, (units, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    B = system.B / units[:, None]
    C = system.C * units
    reached = reached_space(A, B)
    A = reached.T @ A @ reached
    B = reached.T @ B
    C = C @ reached
    shown = reached_space(A.T, C.T)
    return Realisation(shown.T @ A @ shown, shown.T @ B, C @ shown, system.D)


def _agree(least: Realisation, whole: Realisation) -> bool:
    """Tell whether each entry has kept its response, near every pole."""
    poles = np.linalg.eigvals(whole.A)
    distances = np.abs(np.r_[poles, poles - 1])
    distances = np.where(distances > 1e-6 * distances.max(), distances, distances.max())
    for s in np.r_[poles, poles] + (0.3 + 0.7j) * distances:
        expected = whole.response(s)
        allowed = 1e-6 * np.abs(expected) + 1e-11 * np.abs(expected).max()
        if (np.abs(least.response(s) - expected) > allowed).any():
            return False
    return True


class Converted(NamedTuple):
    """A system as the arguments of a `Model` without dead times, and those dead times."""

    arguments: dict[str, Any]
    delays: Delays
    #: None if there is no dead time.
    paths: Paths | None


def converted(sys: Any, disturbances: Any, dt: float | None, delays: DelaysLike) -> Converted:
    """Return the discrete matrices and the names, with the inputs split into u and w."""
    import control

    given = _from_scipy(sys)
    sys = state_space(given, may_be_static=delays is not None)
    dt = period_of(sys, dt)
    labels = list(sys.input_labels)
    outputs = list(sys.output_labels)
    free, noisy = split_inputs(sys, disturbances)
    inputs = [labels[i] for i in free]
    delays = as_delays(delays, inputs, labels, outputs)
    entries = EntrySteps.of(delays, outputs, labels, dt)

    # From here on, sys has an input for each path.
    sources = np.arange(len(labels))
    steps = entries.of_entries[0]
    if not sys.nstates:
        sys, sources, steps = _pure_dead_time(sys.D, np.ceil(entries.of_entries), dt)
    elif delays and not isinstance(given, control.TransferFunction):
        sources, steps, B, D, _ = split_by_dead_time(sys.A, sys.B, sys.C, sys.D, entries)
        states = sys.state_labels
        sys = control.ss(sys.A, B, sys.C, D, sys.dt, states=states, remove_useless_states=False)
    elif (entries.of_entries != steps).any():
        sys, sources, steps = _with_an_input_for_each_dead_time(given, entries.of_entries)
    sampled = sys if sys.dt else _sampled(sys, dt or 1.0)
    B, D = (M @ (sources[:, None] == np.arange(len(labels))) for M in (sampled.B, sampled.D))
    arguments = {"A": sampled.A, "B": B[:, free], "C": sampled.C, "D": D[:, free], "dt": dt}
    arguments |= {"states": sys.state_labels, "outputs": outputs, "inputs": inputs}
    if disturbances is not None:
        names = [labels[i] for i in noisy]
        arguments |= {"Bw": B[:, noisy], "Dw": D[:, noisy], "disturbances": names}
    if not delays:
        return Converted(arguments, delays, None)
    signals = np.argsort([*free, *noisy])[sources]
    newer_B = _newer_parts(sys, steps, dt)
    return Converted(arguments, delays, Paths(signals, steps, sampled.B, sampled.D, newer_B))


def _with_an_input_for_each_dead_time(sys: Any, steps: Array) -> tuple[Any, Indices, Array]:
    """Return a transfer function in state space, and each new input's old one and dead time."""
    paths = [
        (column, each) for column in range(sys.ninputs) for each in np.unique(steps[:, column])
    ]
    numerators = [
        [sys.num[row][column] * (steps[row, column] == each) for column, each in paths]
        for row in range(sys.noutputs)
    ]
    denominators = [[row[column] for column, _ in paths] for row in sys.den]
    sources, steps = map(np.array, zip(*paths, strict=True))
    return _realised(numerators, denominators, sys.dt), sources, steps


def _pure_dead_time(gain: Array, steps: Array, dt: float | None) -> tuple[Any, Indices, Array]:
    """Return the same for a gain. The last step of its dead times is a state for each output."""
    import control

    if not steps.any():
        raise InputError(_STATIC)
    paths = [(column, each) for column, own in enumerate(steps.T) for each in np.unique(own)]
    sources, times = map(np.array, zip(*paths, strict=True))
    gains = gain[:, sources] * (steps[:, sources] == times)
    C = np.eye(len(gain))
    B = gains * (times > 0)
    sys = control.ss(0 * C, B, C, gains - B, dt or True, remove_useless_states=False)
    return sys, sources, np.maximum(times - 1, 0)


def _realised(numerators: Any, denominators: Any, dt: Any, **names: Any) -> Any:
    import control

    matrices = realised(numerators, denominators)
    return control.ss(*matrices, dt, remove_useless_states=False, **names)


def _newer_parts(sys: Any, steps: Array, dt: float | None) -> Array:
    if sys.dt:
        return newer_parts(sys.A, sys.B, steps)
    assert dt is not None
    parts = np.zeros_like(sys.B)
    for path in np.flatnonzero(steps % 1):
        parts[:, path] = _sampled(sys, (1 - steps[path] % 1) * dt).B[:, path]
    return np.asarray(parts)


def is_system(value: Any) -> bool:
    """Tell whether `value` is a python-control or SciPy system."""
    import control

    return isinstance(value, control.InputOutputSystem | scipy.signal.lti | scipy.signal.dlti)


def is_nonlinear(sys: Any) -> bool:
    """Tell whether `sys` is a python-control system that is given by functions."""
    import control

    return isinstance(sys, control.NonlinearIOSystem) and not isinstance(sys, control.StateSpace)


def split_inputs(sys: Any, disturbances: Any) -> tuple[list[int], list[int]]:
    """Return the positions of u and of w among the system's inputs."""
    labels = list(sys.input_labels)
    noisy = _indices(disturbances, labels)
    free = [i for i in range(len(labels)) if i not in noisy]
    if not free:
        raise InputError(
            f"disturbances takes all the inputs of sys, {labels}; leave one to control"
        )
    return free, noisy


def check_sizes(sys: Any) -> None:
    """Refuse a nonlinear system that does not say how many signals it has."""
    if not (sys.nstates and sys.ninputs and sys.noutputs):
        raise InputError(
            "sys must have at least one state, input and output; give control.nlsys their "
            "numbers or names as states=, inputs= and outputs="
        )
    _check_names(sys)


def linearised_at(
    sys: Any, disturbances: Any, dt: float | None, x_op: Any, u_op: Any, w_op: Array
) -> tuple[Any, dict[str, Any], Array]:
    """Return a nonlinear system's linearisation at a point, that point, and the drift in a step."""
    import control

    free, noisy = split_inputs(sys, disturbances)
    nx = sys.nstates
    inputs = np.zeros(sys.ninputs)
    system = as_functions(sys)
    x_op = as_signals("x_op", x_op, sys.state_labels, scalar=True)
    names = [sys.input_labels[i] for i in free]
    inputs[free] = as_signals("u_op", 0.0 if u_op is None else u_op, names, scalar=True)
    inputs[noisy] = w_op[: len(noisy)]

    def equations(point: Array) -> Array:
        x = point[:nx]
        u = point[nx:]
        return np.r_[system.update(0, x, u, {}), system.output(0, x, u, {})]

    def evaluate(points: Array) -> Array:
        return at_each(equations, points, nx + sys.noutputs)

    point = np.r_[x_op, inputs][None]
    with np.errstate(all="ignore"):
        values = evaluate(point)[0]
        steps = steps_for(evaluate, point)
        # A slope that is infinite on one side grows as the step shrinks.
        slopes, finer = (jacobians(evaluate, point, each)[0] for each in (steps, steps / 100))
        is_one_sided = ~np.isfinite(evaluate(point + np.r_[np.diag(steps), -np.diag(steps)])).all(0)
    if not np.isfinite(slopes).all() or (np.abs(finer) > 2 * np.abs(slopes))[is_one_sided].any():
        raise InputError("sys has no finite derivatives at x_op and u_op; choose another point")
    A = slopes[:nx, :nx]
    B = slopes[:nx, nx:]
    C = slopes[nx:, :nx]
    D = slopes[nx:, nx:]
    labels = {"states": sys.state_labels, "inputs": sys.input_labels, "outputs": sys.output_labels}
    linear = control.ss(A, B, C, D, sys.dt, remove_useless_states=False, **labels)
    if sys.dt == 0:
        # What is left of the derivative acts as one more input, held at one.
        with_drift = control.ss(A, values[:nx, None], C, 0, 0, remove_useless_states=False)
        drift = _sampled(with_drift, period_of(sys, dt) or 1.0).B[:, 0]
    else:
        drift = values[:nx] - x_op
    return linear, {"x_op": x_op, "u_op": inputs[free], "y_op": values[nx:]}, drift


def state_space(sys: Any, *, may_be_static: bool = False) -> Any:
    """Return a linear system as a checked `control.StateSpace`."""
    import control

    sys = _from_scipy(sys)
    if isinstance(sys, control.TransferFunction):
        names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
        try:
            sys = _realised(sys.num, sys.den, sys.dt, **names)
        except ValueError as error:
            raise InputError(f"sys has no state-space form ({error}); pass a proper one") from error
    if not isinstance(sys, control.StateSpace):
        raise InputError(
            "sys must be a control.StateSpace, TransferFunction or nlsys, or a SciPy system, "
            f"got {type(sys).__name__}; for matrices, use smpc.Model"
        )
    if not sys.noutputs:
        raise InputError("sys must have at least one output")
    if not (sys.nstates or may_be_static):
        raise InputError(_STATIC)
    _check_names(sys)
    as_array("sys", np.block([[sys.A, sys.B], [sys.C, sys.D]]))
    return sys


def _check_names(sys: Any) -> None:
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


def _from_scipy(sys: Any) -> Any:
    """Return a SciPy system in python-control, and anything else as it is."""
    import control

    if not isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        return sys
    # SciPy marks a continuous system by None, which python-control takes for either kind.
    dt = 0 if sys.dt is None else np.asarray(sys.dt).item()
    if isinstance(sys, scipy.signal.StateSpace):
        return control.ss(*(as_array("sys", getattr(sys, name)) for name in "ABCD"), dt)
    if isinstance(sys, scipy.signal.ZerosPolesGain):
        numerators, denominator = scipy.signal.zpk2tf(sys.zeros, sys.poles, sys.gain)
    else:
        numerators = sys.num
        denominator = sys.den
    numerators = np.atleast_2d(as_array("sys", numerators))
    denominator = as_array("sys", denominator)
    return control.tf([[row] for row in numerators], [[denominator]] * len(numerators), dt)


def _sampled(sys: Any, dt: float) -> Any:
    """Return the system under a zero-order hold, in its own coordinates.

    The matrix exponential is accurate only beside its largest entries, and a transfer function's
    realisation spans many orders of magnitude. So it is taken in balanced coordinates.
    """
    import control

    _, (states, _) = scipy.linalg.matrix_balance(sys.A, permute=False, separate=True)
    A = dt * sys.A * states / states[:, None]
    B = dt * sys.B / states[:, None]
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


def period_of(sys: Any, dt: float | None) -> float | None:
    """Return the sampling period, from the system's own and the `dt` that was given."""
    dt = None if dt is None else as_positive("dt", dt)
    if sys.dt is None and sys.nstates:
        raise InputError(
            "sys has no time base (its dt is None); build it with dt=0 if it is continuous, "
            "or with its sampling period if it is discrete"
        )
    if sys.dt is True or sys.dt is None:
        return dt
    if sys.dt == 0:
        if dt is None:
            raise InputError("sys is continuous, so dt is missing; pass the sampling period as dt=")
        return dt
    if dt is not None and not math.isclose(dt, sys.dt):
        raise InputError(f"dt is {dt:g}, but sys is already sampled at {sys.dt:g}; leave dt out")
    return float(sys.dt)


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
