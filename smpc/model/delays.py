"""`delays`: a user's dead times, and how linear or nonlinear equations are joined to their lines.

The equations read the oldest value of each line. A line moves on once in a step, at the instant at
which its next value arrives: after the fraction of a step in its dead time, or else at the end.

A dead time of m + f steps, with 0 < f < 1, is sampled exactly: over the last 1 − f of a step the
value of m steps ago acts, and before that the one of m + 1 steps ago.

References
----------
K. J. Åström and B. Wittenmark, *Computer-Controlled Systems*, 1997, section 2.3.
"""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from smpc.arrays import (
    Array,
    Indices,
    Mask,
    at_time,
    ever_nonzero,
    over_time,
    steps_of,
    zero_padded,
)
from smpc.errors import InputError
from smpc.inputs.frames import as_pandas, is_labelled
from smpc.inputs.labels import matrix_by_name, vector_by_name
from smpc.inputs.validation import as_array, as_choice, as_number, is_vector
from smpc.model.noise import Noise
from smpc.model.plant import DelayLines, Matrices, Plant
from smpc.riccati import arrival_steps

#: Dead times in the model's time, by an input's or disturbance's name, or by (output, input).
Delays = dict[str | tuple[str, str], float]
DelaysLike = Mapping[Any, float] | ArrayLike | None

# Each step of a dead time is a state, and the work grows with the cube of their number.
_MOST_STEPS = 1000


class Paths(NamedTuple):
    """The ways by which ``(u, w)`` enter a plant, each with one dead time. Most signals have one.

    The matrices have a column for each path, and may have a time axis.
    """

    signals: Indices
    #: The dead times in steps.
    steps: Array
    B: Array
    D: Array
    #: The part of B that is due to the newer of the two values which act within a step.
    newer_B: Array


def as_delays(
    delays: DelaysLike,
    inputs: Sequence[str],
    signals: Sequence[str],
    outputs: Sequence[str] | None = None,
) -> Delays:
    """Check a user's `delays` on some `signals`, and leave out those that are zero.

    A linear model has `outputs`, and with them a dead time for each entry.
    """
    if delays is None:
        return {}
    if not isinstance(delays, Mapping):
        delays = _by_name(delays, inputs, signals, outputs)
    checked: Delays = {}
    for key, value in delays.items():
        if (time := as_number(f"delays[{key!r}]", value)) < 0:
            raise InputError(
                f"delays[{key!r}] must not be negative, got {time:g}; for a disturbance that is "
                "known ahead, pass its forecast as w_mean"
            )
        name = _as_key(key, signals, outputs)
        if time:
            checked[name] = time
    return checked


def _by_name(
    delays: Any, inputs: Sequence[str], signals: Sequence[str], outputs: Sequence[str] | None
) -> Mapping[Any, Any]:
    delays = as_pandas(delays)
    if is_labelled(delays) and delays.ndim == 1 and set(delays.index) <= set(signals):
        return dict(delays.items())
    array = as_array("delays", delays)
    if array.size == 1:
        return dict.fromkeys(inputs, array.item())
    if outputs is not None and array.shape == (len(outputs), len(signals)):
        array = as_array("delays", matrix_by_name("delays", delays, outputs, signals))
        return {(outputs[i], signals[j]): time for (i, j), time in np.ndenumerate(array)}
    for names in (inputs, signals):
        if is_vector(array, len(names)):
            array = as_array("delays", vector_by_name("delays", delays, names))
            return dict(zip(names, array.ravel(), strict=True))
    table = "" if outputs is None else f", or have the shape ({len(outputs)}, {len(signals)})"
    raise InputError(
        f"delays must be one number for all inputs, or a dict by the names {list(signals)}{table}; "
        f"got shape {array.shape}"
    )


def _as_key(
    key: Any, signals: Sequence[str], outputs: Sequence[str] | None
) -> str | tuple[str, str]:
    if not isinstance(key, tuple) or len(key) != 2:
        return as_choice("each input or disturbance in delays", key, signals)
    if outputs is None:
        raise InputError(
            f"delays may name an (output, input) such as {key!r} only for a linear model; name "
            "the input alone, and make a state of whatever must take it without that dead time"
        )
    return (
        as_choice("each output in delays", key[0], outputs),
        as_choice("each input in delays", key[1], signals),
    )


def in_steps(times: ArrayLike, dt: float | None) -> Array:
    """Return dead times in steps. One that is whole but for rounding is whole."""
    steps = np.asarray(times, dtype=float) / (dt or 1.0)
    if steps.max() > _MOST_STEPS:
        raise InputError(
            f"delays must be at most {_MOST_STEPS:,} steps, got {steps.max():,.6g}; give them in "
            "the unit of dt, or sample more coarsely"
        )
    return np.where(np.isclose(steps, steps.round(), rtol=1e-9, atol=1e-9), steps.round(), steps)


class EntrySteps(NamedTuple):
    """The dead times in steps, with the names that they go by."""

    #: Those of the signals alone, and with each output's own added, shape (outputs, signals).
    of_signals: Array
    of_entries: Array
    outputs: Sequence[str]
    signals: Sequence[str]

    @classmethod
    def of(
        cls, delays: Delays, outputs: Sequence[str], signals: Sequence[str], dt: float | None
    ) -> "EntrySteps":
        """Return those of checked `delays`."""
        common = np.array([delays.get(u, 0.0) for u in signals])
        own = np.array([[delays.get((y, u), 0.0) for u in signals] for y in outputs])
        return cls(in_steps(common, dt), in_steps(common + own, dt), outputs, signals)


def paths_of(matrices: Matrices, steps: EntrySteps) -> Paths:
    """Return a discrete plant's paths, for dead times on ``(u, w)``."""
    B = _side_by_side(matrices.B, matrices.Bw)
    D = _side_by_side(matrices.D, matrices.Dw)
    paths = split_by_dead_time(matrices.A, B, matrices.C, D, steps)
    return paths._replace(newer_B=newer_parts(matrices.A, paths.B, paths.steps))


def split_by_dead_time(A: Array, B: Array, C: Array, D: Array, steps: EntrySteps) -> Paths:
    """Return the paths of a plant in state space, whose `newer_B` is yet to be set.

    A signal enters each state with the dead time of the outputs that show that state first, and
    feeds through to each output with that output's own.
    """
    links = ever_nonzero(A)
    lags = np.array([arrival_steps(links.T, row[:, None]) for row in ever_nonzero(C)])
    is_first = np.isfinite(lags) & (lags == lags.min(axis=0))
    enters = ever_nonzero(B)
    to_states = np.tile(steps.of_signals, (len(links), 1))
    for signal, entries in enumerate(steps.of_entries.T):
        states = enters[:, signal]
        rows = np.isfinite(lags[:, states]).any(axis=1)
        if len(set(entries[rows])) <= 1:
            to_states[:, signal] = entries[rows][0] if rows.any() else steps.of_signals[signal]
            continue
        shown = is_first & states
        own = np.where(shown, entries[:, None], steps.of_signals[signal]).max(axis=0)
        # An output further on must have the dead time of a way that leads to it.
        is_met = (np.isfinite(lags) & states & (own == entries[:, None])).any(axis=1)
        if (shown & (own != entries[:, None])).any() or not is_met[rows].all():
            raise InputError(
                f"delays differ for the outputs {list(itertools.compress(steps.outputs, rows))}, "
                f"which all take {steps.signals[signal]!r} through the one state; give them the "
                "same dead time, or use Model.from_control on a control.tf"
            )
        to_states[:, signal] = own

    is_fed_through = ever_nonzero(D)
    paths = [
        (signal, each)
        for signal, entries in enumerate(steps.of_entries.T)
        for each in sorted({*to_states[:, signal], *entries[is_fed_through[:, signal]]})
    ]
    signals, times = map(np.array, zip(*paths, strict=True))
    B = B[..., signals] * (times == to_states[:, signals])
    D = D[..., signals] * (times == steps.of_entries[:, signals])
    return Paths(signals, times, B, D, np.zeros_like(B))


def newer_parts(A: Array, B: Array, steps: Array) -> Array:
    """Return the `newer_B` of a discrete plant, with a time axis."""
    parts = np.zeros((max(steps_of(A), steps_of(B)), *B.shape[-2:]))
    for path, time in itertools.product(np.flatnonzero(steps % 1), range(len(parts))):
        column = at_time(B, time)[:, path]
        fraction = 1 - steps[path] % 1
        if column.any():
            parts[time, :, path] = _over_part_of_a_step(at_time(A, time), column, fraction)
    return parts


def _side_by_side(first: Array, second: Array) -> Array:
    count = max(steps_of(first), steps_of(second))
    return np.concatenate([over_time(first, 0, count), over_time(second, 0, count)], axis=2)


def _over_part_of_a_step(A: Array, column: Array, part: float) -> Array:
    """Return a column of B for a shorter period, as of the continuous plant behind A."""
    poles = np.linalg.eigvals(A)
    if ((poles.real <= 1e-12) & (np.abs(poles.imag) <= 1e-12)).any():
        raise InputError(
            "delays has a fraction of a step, but A has a pole at or below zero, so it does not "
            "tell what happens within a step; pass whole steps, or give the continuous plant to "
            "Model.from_control"
        )
    held = np.block([[A, column[:, None]], [np.zeros(len(A)), 1.0]])
    balanced, (units, _) = scipy.linalg.matrix_balance(held, permute=False, separate=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        power = scipy.linalg.fractional_matrix_power(balanced, part).real
    return np.asarray(power[:-1, -1] * units[:-1] / units[-1])


def with_delay_lines(plant: Plant, paths: Paths) -> Plant:
    """Return the dynamics in which the signals that have some of these paths take no other."""
    nx = plant.nx
    nu = plant.nu
    lags = np.ceil(paths.steps).astype(np.intp)
    lengths = np.zeros_like(plant.lines.lengths)
    np.maximum.at(lengths, paths.signals, lags)
    lengths[nu:] = np.maximum(lengths[nu:], _informs_a_delay_line(plant.noise, lengths[nu:]))
    lines = DelayLines(nx, nu, lengths)
    count = max(map(steps_of, plant.matrices))
    states = lines.states
    matrices = plant.over(0, count)

    # From ``(state, u, w)`` to the next state and the outputs.
    system = np.zeros((count, states + plant.ny, states + len(lengths)))
    system[:, :nx, :nx] = matrices.A
    system[:, states:, :nx] = matrices.C
    system[:, :nx, states:] = _side_by_side(matrices.B, matrices.Bw)
    system[:, states:, states:] = _side_by_side(matrices.D, matrices.Dw)
    system[:, :, states + paths.signals] = 0.0
    to_older, to_newer = (
        lines.place(paths.signals, each)[:, None] == np.arange(system.shape[2])
        for each in (lags, lags - 1)
    )
    B, D, newer_B = (over_time(matrix, 0, count) for matrix in (paths.B, paths.D, paths.newer_B))
    system[:, :nx] += (B - newer_B) @ to_older + newer_B @ to_newer
    system[:, states:] += D @ to_older
    return _with_system(plant, system if count > 1 else system[0], lines)


def _with_system(plant: Plant, system: Array, lines: DelayLines) -> Plant:
    """Return the plant with this matrix from ``(state, u, w)``, whose lines' rows are filled in."""
    states = lines.states
    system[..., np.arange(plant.nx, states), lines.sources] = 1.0
    (A, B, Bw), (C, D, Dw) = (
        np.split(rows, [states, states + plant.nu], axis=-1)
        for rows in np.split(system, [states], axis=-2)
    )
    offsets = plant.offsets._replace(x=zero_padded(plant.offsets.x, states))
    matrices = Matrices(*map(np.ascontiguousarray, (A, B, C, D, Bw, Dw)))
    return replace(plant, matrices=matrices, offsets=offsets, lines=lines)


def _informs_a_delay_line(noise: Noise, lengths: Indices) -> Mask:
    """Tell which white disturbances are correlated with a delayed one.

    Their last value is kept too, so that a meter on them shows something of what is on its way.
    """
    return _correlated_with(noise, lengths > 0) & (not noise.states)


def _correlated_with(noise: Noise, chosen: Mask) -> Mask:
    """Return the disturbances that a chain of correlations links to the chosen ones."""
    covariances = noise.cov_factor @ noise.cov_factor.swapaxes(-1, -2)
    follows = noise.H.reshape(noise.size, noise.order, noise.size).any(axis=1)
    is_correlated = ever_nonzero(covariances) | follows | follows.T
    for _ in range(noise.size.bit_length()):
        is_correlated = is_correlated @ is_correlated
    return np.asarray(is_correlated @ chosen)


def with_present_noise(plant: Plant) -> Plant:
    """Return a plant whose state holds the noise that is in its present outputs.

    A filter can then find it in their readings, as an innovations form needs. That noise is drawn a
    step early and waits in a delay line, which changes no distribution.
    """
    if type(plant) is not Plant or plant.steps > 1 or not plant.matrices.Dw.any():
        return plant
    A, B, C, D, Bw, Dw = plant.at(0)
    is_fed = np.asarray(Dw.any(axis=0))
    is_present = is_fed | _correlated_with(plant.noise, is_fed)
    waits = np.r_[np.zeros(plant.nu, dtype=np.intp), is_present]
    old = plant.lines
    lines = DelayLines(plant.nx, plant.nu, old.lengths + waits)
    signals = np.r_[old.signals, np.arange(len(waits))]
    lags = np.r_[old.lags, np.zeros_like(waits)] + waits[signals]
    # From ``(state, u, w)`` to the next state and the outputs.
    system = np.zeros((lines.states + plant.ny, lines.states + len(waits)))
    rows = np.r_[: plant.nx, lines.states : len(system)]
    columns = np.r_[: plant.nx, lines.place(signals, lags)]
    system[np.ix_(rows, columns)] = np.vstack(
        [np.hstack([A, B, Bw])[: plant.nx], np.hstack([C, D, Dw])]
    )
    present = tuple(np.flatnonzero(is_present).tolist())
    return replace(_with_system(plant, system, lines), present_noise=present)


def without_delay_lines(matrices: Matrices, lines: DelayLines) -> Matrices:
    """Return the matrices of the plant's own states, as they would be with no dead time."""
    if not len(lines):
        return matrices
    own = slice(lines.own)
    nu = matrices.B.shape[-1]
    of_u, of_w = np.split(lines.signals[:, None] == np.arange(len(lines.lengths)), [nu], axis=1)
    A, into_x = np.split(matrices.A[..., own, :], [lines.own], axis=-1)
    C, into_y = np.split(matrices.C, [lines.own], axis=-1)
    B = matrices.B[..., own, :] + into_x @ of_u
    Bw = matrices.Bw[..., own, :] + into_x @ of_w
    return Matrices(A, B, C, matrices.D + into_y @ of_u, Bw, matrices.Dw + into_y @ of_w)


class Stretch(NamedTuple):
    """A part of a step, at whose end some delay lines move on."""

    #: Its start and its length, as fractions of the period.
    start: float = 0.0
    length: float = 1.0
    #: Where in a point each state then takes its value from; None if all keep theirs.
    sources: Indices | None = None


WHOLE_STEP = (Stretch(),)


class Wiring(NamedTuple):
    """The delay lines in a flow's point ``(x, lines, u, w, p, t)``."""

    states: int
    #: Where in it each entry of the plant's own point is.
    reads: Indices
    #: Gives from it the lines' next values; for continuous equations their derivative, of zero.
    updates: Array
    stretches: tuple[Stretch, ...]

    @classmethod
    def of(cls, lines: DelayLines, steps: Array, held: int, is_continuous: bool) -> "Wiring":
        """Return that for these dead times of ``(u, w)``, if ``(u, w, p)`` has `held` entries."""
        size = lines.states + held + 1
        fractions = steps[lines.signals] % 1
        reads = np.r_[: lines.own, lines.states : size]
        delayed = np.flatnonzero(steps)
        reads[lines.own + delayed] = lines.place(delayed, lines.lengths[delayed])
        if not is_continuous:
            if fractions.any():
                raise InputError(
                    "delays has a fraction of a step, but discrete equations do not tell what "
                    "happens within a step; pass whole steps, or give the model's derivative"
                )
            return cls(lines.states, reads, np.eye(size)[lines.sources], WHOLE_STEP)
        instants = np.where(fractions > 0, fractions.round(12), 1.0)
        stretches = []
        for start, end in pairwise(np.unique([0.0, *instants, 1.0]).tolist()):
            sources = np.arange(lines.states)
            sources[lines.own :][instants == end] = lines.sources[instants == end]
            stretches.append(Stretch(start, end - start, sources))
        return cls(lines.states, reads, np.zeros((len(lines), size)), tuple(stretches))
