"""Run the batches of a simulation, on any of joblib's backends, behind a progress bar."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import joblib
from tqdm import tqdm

from smpc.analysis.rollout import Batch, Draws

_BAR_DELAY = 1.0


class _Bar(tqdm):  # type: ignore[misc]
    # tqdm would otherwise leave a watchdog thread in the user's program.
    monitor_interval = 0


# tqdm's own lock comes from multiprocessing, and would fix its start method for good.
_Bar.set_lock(threading.RLock())


def run_batches(
    run: Callable[[Draws], Batch],
    draws: Iterable[Draws],
    runs: int,
    workers: int | None,
    progress: bool,
) -> list[Batch]:
    """Return the result of each batch, in order. `runs` is the number of runs in them all."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    shown = progress and not getattr(sys.stderr, "closed", False) and is_terminal()
    batches = []
    with _Bar(total=runs, unit="run", leave=False, delay=_BAR_DELAY, disable=not shown) as bar:
        for batch in _results(run, draws, workers):
            batches.append(batch)
            bar.update(len(batch.costs))
    return batches


def _results(
    run: Callable[[Draws], Batch], draws: Iterable[Draws], workers: int | None
) -> Iterator[Batch]:
    # joblib fixes multiprocessing's start method, which is the user's to choose.
    is_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield from _on_backend(map(joblib.delayed(run), draws), workers)
    finally:
        if is_open:
            multiprocessing.set_start_method(None, force=True)


def _on_backend(tasks: Iterator[Any], workers: int | None) -> Iterator[Batch]:
    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        yield from joblib.Parallel(n_jobs=workers, return_as="generator")(tasks)
        return
    # This backend returns only whole lists, so it gets a few batches for each worker at a time.
    with joblib.Parallel(n_jobs=workers) as parallel:
        while some := list(islice(tasks, 8 * joblib.effective_n_jobs(workers))):
            yield from parallel(some)
