"""A quick run of the paper's script and of every benchmark. `make docs` runs the demos."""

import re
import runpy
import sys
from pathlib import Path

import pytest

from docs.tables import COMMAND, PAGE, TABLE, with_tables

# These logs are not part of the project.
OF_REAL_LOGS = "| log | coverage at 0.9 | at 0.95 | half-width | error |\n"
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
    "benchmarks/obstacles": ("--fields 1", "1 of 1 searches finished"),
    "benchmarks/reactor": ("--timed 1 --runs 0", "| do-mpc |"),
    "benchmarks/real_noise": ("--runs 300", "| afti-f16 | uniform |"),
    "benchmarks/feedback": ("--repeats 1", "| spacecraft-rendezvous | 0.0188139 | fails |"),
    "benchmarks/tube": ("--plants 1 --runs 2", "converter's violations"),
    "benchmarks/switches": ("", "| 24 | 1.9897, "),
    "benchmarks/steps": ("--runs 1 --steps 2", "| afti-f16 | tube, tree |"),
    "benchmarks/scale": ("--runs 2 --horizon 10 --repeats 1 --fresh 0", "the same cost"),
    "benchmarks/adaptive": ("--steps 300", "| Example 2 | tree |"),
    "benchmarks/endurance": ("--steps 10", "| tube, tree | 0 |"),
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
    printed = capsys.readouterr().out
    assert expected in printed
    written = set(re.findall(r"(?m)^(\|.*\n)\|---", printed))
    shown = headings_after_each_command()[f"simulations.{script}".replace("/", ".")]
    assert written == shown - {OF_REAL_LOGS}


def headings_after_each_command():
    _, *parts = COMMAND.split(PAGE.read_text(encoding="utf-8"))
    return {
        command.split()[0]: {table["headings"] for table in TABLE.finditer(text)}
        for command, text in zip(parts[::2], parts[1::2], strict=True)
    }


def test_the_page_of_benchmarks_names_every_script():
    scripts = {f"simulations.{script}".replace("/", ".") for script in QUICK_RUNS}
    assert scripts <= headings_after_each_command().keys()


def test_a_printed_table_replaces_the_one_with_its_headings():
    page = "Text.\n\n| a |\n|---|\n| 1 |\n| 2 |\n\n| b |\n|---|\n| 3 |\n"
    written = with_tables(page, "\n| a |\n|---|\nA solver's remark\n| 4 |\n")
    assert written == "Text.\n\n| a |\n|---|\n| 4 |\n\n| b |\n|---|\n| 3 |\n"
    with pytest.raises(ValueError, match="no table with the headings"):
        with_tables(page, "| c |\n|---|\n")
