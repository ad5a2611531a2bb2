"""Time `identify`, and judge it on the later rows of real logs.

Those are not part of the project. `--folder` holds them as CSV files, with the names in `LOGS`.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import smpc
from simulations.benchmarks.identified_loops import Plant
from simulations.report import print_table

#: The inputs, the measured disturbances and the outputs of each.
LOGS = {
    "hair_dryer": ("voltage", "", "temperature"),
    "heat_exchanger": ("flow", "", "outlet"),
    "glass_furnace": ("heat1 cool heat2", "", "T1 T2 T3 T4 T5 T6"),
    "industrial_dryer": ("fuel fan", "feed", "dry_bulb wet_bulb moisture"),
    "robot_arm": ("torque", "", "acceleration"),
    "cascaded_tanks": ("pump", "", "level"),
    "building": ("Ph", "Ta", "Ti"),
    "tclab": ("Q1 Q2", "", "T1 T2"),
}
SPLITS = (0.5, 0.6, 0.7)


def runs_of(log: pd.DataFrame) -> list[pd.DataFrame]:
    """Return a log's separate experiments."""
    return [part for _, part in log.groupby("run")] if "run" in log else [log]


def figures(name: str, log: pd.DataFrame, split: float) -> list[float]:
    """Return both coverages, and the half-width and the error in the outputs' deviations."""
    inputs, disturbances, outputs = map(str.split, LOGS[name])
    first = int(split * len(log))
    found = smpc.identify(
        runs_of(log[:first]), inputs=inputs, outputs=outputs, disturbances=disturbances
    )
    usual, wider = (found.check(runs_of(log[first:]), confidence=each) for each in (0.9, 0.95))
    spreads = log[outputs].std().to_numpy()
    sizes = [gmean(each / spreads) for each in (usual.half_width, usual.error)]
    return [usual.coverage, wider.coverage, *sizes]


def coverage_rows(folder: Path) -> Iterator[list[str]]:
    """Yield each log's means over the splits, and then those over all."""
    results = {}
    for name in LOGS:
        log = pd.read_csv(folder / f"{name}.csv")
        results[name.replace("_", " ")] = np.array([figures(name, log, each) for each in SPLITS])
    for name, each in (results | {"all": np.vstack(list(results.values()))}).items():
        means = [*each[:, :2].mean(axis=0), *gmean(each[:, 2:])]
        yield [name, *(f"{mean:.3f}" for mean in means)]


def time_rows(sizes: list[int]) -> Iterator[list[Any]]:
    """Yield the least of three fits' seconds."""
    for rows in sizes:
        log = Plant.of(1).log(rows, under_pi=False, seed=0)
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            smpc.identify(log, inputs="u", outputs="y")
            seconds.append(time.perf_counter() - began)
        yield [rows, f"{min(seconds):.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--times", type=int, default=100)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_table(["rows", "seconds"], time_rows([chosen.rows, chosen.times * chosen.rows]))
    if chosen.folder:
        headings = ["log", "coverage at 0.9", "at 0.95", "half-width", "error"]
        print_table(headings, coverage_rows(chosen.folder))
