import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest

import smpc

matplotlib.use("Agg")


def pytest_collection_finish():
    # The collector would otherwise go through every imported module again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def springs():
    return smpc.examples.mass_spring_damper()


@pytest.fixture
def springs_lqr():
    return smpc.examples.mass_spring_damper(horizon=8, feedback="lqr")
