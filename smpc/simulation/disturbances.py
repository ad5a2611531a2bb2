"""Where the disturbances of simulated runs come from: the model, a function or a record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices
from smpc.errors import InputError
from smpc.inputs.records import Record, as_record, columns_for
from smpc.inputs.validation import Immutable, as_array
from smpc.model.autoregressive import Autoregressive
from smpc.model.noise import Noise
from smpc.model.plant import Plant
from smpc.resources import check_memory

Sampler = Callable[[np.random.Generator, tuple[int, int, int]], Any]


class Recorded(Immutable):
    """A record to replay, for `noise=` in `simulate`, `compare` and `calibrate`.

    Each run gets a *window* of consecutive rows, and no window is used twice. The windows do not
    overlap if the record is long enough. If they do, the intervals count fewer runs accordingly.

    Windows without overlap follow each other from the start of each stretch, so those of 24 hours
    all begin at the same time of day. Start each stretch at the time at which your runs start.

    Parameters
    ----------
    errors : (time, nw) array_like, DataFrame, or a list of such stretches
        The disturbances less their forecasts, as for `Autoregressive.fit`. No window spans a gap.

    Attributes
    ----------
    samples : int
        The number of rows, without gaps.

    Examples
    --------
    >>> Recorded([0.3, -0.1, 0.2, float("nan"), 0.5, 0.4])
    Recorded(samples=5, disturbances=1, stretches=2)
    """

    samples: int
    #: For smpc's own modules.
    record: Record

    def __init__(self, errors: Any) -> None:
        record = as_record(errors)
        self._set(record=record, samples=record.samples)

    def __repr__(self) -> str:
        record = self.record
        return (
            f"Recorded(samples={self.samples}, disturbances={record.size}, "
            f"stretches={len(record.stretches)})"
        )


@dataclass(frozen=True, eq=False)
class RecordWindows:
    """The windows of one length in a record, each known by its first row."""

    rows: Array
    length: int
    #: The first rows of all windows, and of as many as there can be without overlap.
    every: Indices
    separate: Indices

    @classmethod
    def of(cls, record: Record, length: int, disturbances: Sequence[str]) -> RecordWindows:
        """Return the windows of a record of these disturbances."""
        if len(disturbances) == 1:
            record = record.as_stretches or record
        columns = columns_for("noise", record.labels, record.size, disturbances)
        ends = np.cumsum([len(stretch) for stretch in record.stretches])
        bounds = zip([0, *ends[:-1]], ends, strict=True)
        starts = [np.arange(first, end - length + 1) for first, end in bounds]
        separate = np.concatenate([each[::length] for each in starts])
        rows = np.concatenate(record.stretches)[:, columns]
        return cls(rows, length, np.concatenate(starts), separate)

    def choose(self, runs: int, rng: np.random.Generator) -> Indices:
        """Return a different window for each run, with as little overlap as there can be."""
        if runs <= len(self.separate):
            return np.sort(rng.choice(self.separate, runs, replace=False))
        if runs > len(self.every):
            raise InputError(
                f"runs is {runs:,}, but the record in noise has {len(self.every):,} windows of "
                f"{self.length} steps, and {len(self.separate):,} without overlap. Simulate no "
                f"more than that, or give a record of {runs * self.length:,} rows"
            )
        return self.every[np.arange(runs) * len(self.every) // runs]

    def independent(self, starts: Indices) -> float:
        """Return how many independent runs these rising windows are worth, at the least.

        If at most k of them share a row, they fall into k sets without overlap.
        """
        sharing = np.searchsorted(starts, starts + self.length) - np.arange(len(starts))
        return len(starts) / int(sharing.max())

    def values(self, starts: Indices) -> Array:
        """Return shape (windows, length, nw)."""
        return self.rows[starts[:, None] + np.arange(self.length)]

    def deal(self, runs: int, parts: int, rng: np.random.Generator) -> list[RecordWindows]:
        """Deal out windows without overlap at random, `runs` to each of so many parts."""
        hands = rng.permutation(self.separate)[: parts * runs].reshape(parts, runs)
        return [replace(self, every=hand, separate=hand) for hand in np.sort(hands)]


#: What `noise=` takes.
NoiseLike = Recorded | Autoregressive | Sampler | None
#: The same, checked against a plant.
Source = Noise | RecordWindows | Sampler


class Disturbances(NamedTuple):
    """The values of ``w − w_mean`` in one simulation."""

    #: Returns those of the next runs, given as a slice, with shape (runs, steps, nw).
    take: Callable[[slice], Array]
    #: How many independent runs they are worth.
    independent_runs: float


def as_source(noise: NoiseLike, plant: Plant, steps: int) -> Source:
    """Check a user's `noise`. By default it is the plant's own."""
    if noise is None:
        return plant.noise
    if isinstance(noise, Autoregressive):
        return noise.for_disturbances(plant.disturbance_names, plant.w_aliases)
    if isinstance(noise, Recorded):
        return windows_for(noise, plant, steps)
    if not callable(noise):
        raise InputError(
            "noise must be a function (rng, shape) -> array, an Autoregressive, or for a table of "
            f"errors smpc.Recorded(errors); got {type(noise).__name__}"
        )
    return noise


def windows_for(noise: Recorded, plant: Plant, steps: int) -> RecordWindows:
    """Return the record's windows for runs of so many steps."""
    # The w of the last step matters only if it feeds through to the outputs.
    length = steps + 1 if plant.matrices.Dw.any() else steps
    length += plant.lines.longest_of_disturbances
    return RecordWindows.of(noise.record, length, plant.names_in("w", noise.record.labels))


def draw(
    source: Source,
    rng: np.random.Generator,
    plant: Plant,
    runs: int,
    steps: int,
    last: Array | None,
) -> Disturbances:
    """Return the disturbances of the steps 0…`steps`, after those that a dead time still holds.

    Gaussian noise is drawn given its `last` value before the run, where that is not NaN.
    """
    past = plant.lines.longest_of_disturbances
    if isinstance(source, Noise):
        past = max(past, last is not None)
        return Disturbances(partial(_sampled, source, rng, past, steps, last), runs)
    _, count, size = shape = runs, past + steps + 1, plant.nw
    if isinstance(source, RecordWindows):
        starts = source.choose(runs, rng)
        return Disturbances(partial(_replay, source, starts, count), source.independent(starts))
    # One call for all runs: a function that replays data cannot know where a batch begins.
    check_memory(3 * runs * count * size, f"noise for {runs:,} runs", "simulate fewer runs")
    values = as_array("the result of noise", source(rng, shape))
    if values.shape != shape:
        raise InputError(f"noise must return the shape it is given, {shape}, got {values.shape}")
    return Disturbances(lambda some: values[some], runs)


def _sampled(
    noise: Noise, rng: np.random.Generator, past: int, steps: int, last: Array | None, runs: slice
) -> Array:
    noise = noise.over(-past, past + steps + 1) if past else noise
    w = noise.sample(rng, runs.stop - runs.start, past + steps + 1)
    return w if last is None else noise.given(w, past - 1, last)


def _replay(windows: RecordWindows, starts: Indices, count: int, runs: slice) -> Array:
    return np.pad(windows.values(starts[runs]), [(0, 0), (0, count - windows.length), (0, 0)])
