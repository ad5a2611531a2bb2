"""A quick run of the paper's script and of every benchmark. `make docs` runs the demos."""

import runpy
import sys
from pathlib import Path

import pytest

SIMULATIONS = Path(__file__).parents[1] / "simulations"
NOT_SCRIPTS = {"__init__", "report", "nlp_peers", "qp_peers", "nonlinear_examples"}
# Each script's arguments for a quick run, and something that only a finished run prints.
QUICK_RUNS = {
    "paper": ("--runs 100", "| 597.7 | 597.73 |"),
    "benchmarks/nonlinear": ("--steps 2 --repeats 1", "| 40 |"),
    "benchmarks/battery": ("--steps 3", "| smpc, without noise |"),
    "benchmarks/energy": ("--cars 10 --steps 2 --repeats 1", "| tree |"),
    "benchmarks/identified_logs": ("--rows 400 --times 2", "| 800 |"),
    "benchmarks/identified_loops": ("--plants 1 --steps 230", "| 5000 | 4 of 4 |"),
    "benchmarks/obstacles": ("--fields 1", "| finished |"),
    "benchmarks/reactor": ("--timed 1 --runs 0", "| do-mpc |"),
    "benchmarks/real_noise": ("--runs 300", "| afti-f16 | uniform |"),
    "benchmarks/feedback": ("--repeats 1", "| spacecraft-rendezvous | 0.0188139 | fails |"),
    "benchmarks/tube": ("--plants 1 --runs 2", "converter, violations"),
    "benchmarks/switches": ("--horizon 48", "| 24 | 1.9897, "),
    "benchmarks/steps": ("--runs 1 --steps 2", "| afti-f16 | tube, tree |"),
    "benchmarks/scale": ("--runs 2 --horizon 10 --repeats 1 --fresh 0", "the same cost"),
    "benchmarks/adaptive": ("--steps 300", "| Example 2 | tree |"),
    "benchmarks/endurance": ("--steps 10", "| afti-f16 | tube, tree | True |"),
    "benchmarks/guarantees": ("--runs 2 --workers 1", "| afti-f16 | 30 | receding |"),
    "benchmarks/methods": ("--examples 1 --problems 1", "| boole | 1 | 0 | 0 |"),
}


def test_every_script_is_listed():
    paths = [path for path in SIMULATIONS.rglob("*.py") if path.stem not in NOT_SCRIPTS]
    paths = [path for path in paths if path.parent.name != "demos"]
    assert {path.relative_to(SIMULATIONS).with_suffix("").as_posix() for path in paths} == set(
        QUICK_RUNS
    )


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("script", QUICK_RUNS)
@pytest.mark.slow
def test_it_runs(script, capsys, monkeypatch):
    arguments, expected = QUICK_RUNS[script]
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(str(SIMULATIONS / f"{script}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
