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


class ProgressBar(tqdm):  # type: ignore[misc]
    """A count of runs on standard error, which shows once the work has taken a while."""

    # tqdm would otherwise leave a watchdog thread in the user's program.
    monitor_interval = 0

    def restart(self, label: str) -> None:
        """Count another simulation's runs from zero. Unlike `reset`, this keeps the delay."""
        if not self.disable:
            self.set_description(label, refresh=False)
            self.n = self.last_print_n = 0


# tqdm's own lock comes from multiprocessing, and would fix its start method for good.
ProgressBar.set_lock(threading.RLock())


def progress_bar(wanted: bool, total: int) -> ProgressBar:
    """Return a bar, which stays hidden unless it is wanted and standard error is a terminal."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    shown = wanted and not getattr(sys.stderr, "closed", False) and is_terminal()
    return ProgressBar(total=total, unit="run", leave=False, delay=_BAR_DELAY, disable=not shown)


def run_batches(
    run: Callable[[Draws], Batch], draws: Iterable[Draws], workers: int | None, bar: ProgressBar
) -> list[Batch]:
    """Return the result of each batch, in order."""
    batches = []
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
