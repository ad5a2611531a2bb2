import io
import json
import os
import subprocess
import sys

import pytest

import smpc
from smpc.cli import main
from tests.support import one_in

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("name", one_in(3, smpc.examples.EXAMPLES))
def test_compare_runs_on_every_example(name, capsys, tmp_path):
    assert main(["compare", name, "--methods", "boole", "tree", "--json", "--plot", "out.png"]) == 0
    boole, tree = json.loads(capsys.readouterr().out)["rows"]
    assert tree["cost"] < boole["cost"]
    assert tree["interval"][1] > tree["certified"] >= tree["confidence"]
    assert (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "controller"),
    one_in(
        3,
        [
            ("building", "receding"),
            ("building", "mission"),
            ("spacecraft-rendezvous", "mission"),
            ("afti-f16", "tube"),
            ("building", "tube"),
            ("dc-dc-converter", "open-loop"),
        ],
    ),
)
def test_simulate_runs_and_plots(name, controller, capsys, tmp_path):
    assert (
        main(["simulate", name, "--controller", controller, "--method", "boole", "--runs", "3"])
        == 0
    )
    assert "measured" in capsys.readouterr().out
    assert (tmp_path / f"{name}-{controller}.png").exists()


def test_simulate_calibrates(capsys, tmp_path):
    words = "simulate mass-spring-damper --controller open-loop --method boole --calibrate"
    assert main([*words.split(), "--confidence", "0.9", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    (row,) = result["rows"]
    assert row["safe_rate"] > result["calibration"]["certified"] >= 0.9
    # Boole's bound is far too careful here.
    assert (result["calibration"]["scale"] < 0.8, row["promise"]) == (True, "calibrated")
    assert (tmp_path / "mass-spring-damper-open-loop.png").exists()
    words = "simulate dc-dc-converter --horizon 2 --method boole --calibrate --runs 60 --no-plot"
    assert main([*words.split(), "--confidence", "0.6"]) == 0
    assert "Calibration of RecedingHorizonController" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_needs_no_display(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "DISPLAY"} | {"MPLBACKEND": "TkAgg"}
    arguments = ["compare", "mass-spring-damper", "--confidence", "0.6", "0.8", "--plot", "a.svg"]
    arguments += ["--methods", "spectral", "boole"]
    done = subprocess.run(
        [sys.executable, "-m", "smpc", *arguments], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "597.73" in done.stdout
    assert (tmp_path / "a.svg").exists()


def test_the_plane_of_two_outputs(tmp_path):
    words = "compare spacecraft-rendezvous --methods spectral boole --runs 50 --plane x y --plot"
    assert main([*words.split(), str(tmp_path / "cone.svg")]) == 0
    assert "limits at step 5" in (tmp_path / "cone.svg").read_text(encoding="utf-8")


def test_list_help_and_version(capsys):
    assert main(["list"]) == 0
    for flag in ("--help", "--version"):
        with pytest.raises(SystemExit, match="0"):
            main([flag])
    output = capsys.readouterr().out
    assert all(
        word in output for word in ("building", "scenario", "tube", "usage", smpc.__version__)
    )


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "COMMAND"),
        ("compare f16", 2, "Did you mean 'afti-f16'"),
        ("compare afti-f16 --methods bool", 2, "Did you mean 'boole'"),
        ("compare afti-f16 --confidence 95", 2, "0.95"),
        ("compare afti-f16 --horizon 1000000", 2, "horizon"),
        ("compare building --horizon 1000000", 2, "horizon"),
        ("compare afti-f16 --horizon 60", 2, "feedback"),
        ("compare afti-f16 --runs many", 2, "--runs"),
        ("compare afti-f16 --plot missing/a.png", 2, "--plot"),
        ("compare afti-f16 --plot a.doc", 2, "--plot"),
        ("compare spacecraft-rendezvous --plane x y", 2, "--plot FILE"),
        ("compare spacecraft-rendezvous --plane x z --plot a.png", 2, "--plane"),
        ("simulate spacecraft-rendezvous --controller tube", 2, "RecedingHorizonController"),
        (
            "simulate spacecraft-rendezvous --controller open-loop --confidence 0.99",
            1,
            "within reach",
        ),
    ],
)
def test_an_error_is_one_line(arguments, status, words, capsys):
    assert main(arguments.split()) == status
    output, error = capsys.readouterr()
    assert (output, error.count("\n")) == ("", 1)
    assert words in error


def test_it_prints_where_the_encoding_lacks_a_character(monkeypatch):
    written = io.BytesIO()
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(written, encoding="ascii"))
    assert main(["simulate", "afti-f16", "--runs", "3", "--no-plot"]) == 0
    stream.flush()
    assert b"measured" in written.getvalue()
