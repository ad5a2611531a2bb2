"""Results as tables in a notebook, and as data frames."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import smpc

NAME = '<b>"level"</b> & $x$'


@pytest.fixture(scope="module")
def table():
    model = smpc.Model(1, 1, w_cov=0.01, states=[NAME], inputs=["<i>flow"])
    problem = smpc.Problem(model, horizon=3, Q=1, R=1, y_min=-1, y_max=0, confidence=0.9)
    return smpc.compare(problem, -0.5, methods="boole", confidence=[0.9, 1 - 1e-6], runs=7, seed=0)


def rows(result):
    page = ElementTree.fromstring(result._repr_html_())
    assert {element.tag for element in page.iter()} <= {
        "div",
        "p",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    return [[cell.text for cell in row] for row in page.iter("tr")]


def test_a_plan_shows_its_names_as_they_are(table):
    plan = table[0].simulation.plan
    headings, first, second, _, last = rows(plan)
    assert headings == ["step", "<i>flow", NAME, "risk"]
    assert (first[2], second[2], last[1]) == ("-0.5", f"{plan.y[1, 0]:.4g} ± 0.1", None)


def test_simulations_and_comparisons_show_what_they_print(table):
    for result in (table, table[0].simulation):
        assert all(cell in repr(result) for row in rows(result) for cell in row)
    assert [row[2] for row in rows(table)] == ["cost", f"{table[0].cost:.6g}", "infeasible"]
    assert NAME in "".join(ElementTree.fromstring(table._repr_html_()).itertext())


def test_data_frames_hold_the_numbers(table):
    runs = table[0].simulation
    planned, measured = runs.plan.to_pandas(), runs.to_pandas()
    assert planned["y_std", NAME].tolist() == pytest.approx(0.1 * np.sqrt(range(4)))
    np.testing.assert_array_equal(planned["u"], [*runs.plan.u, [np.nan]])
    assert measured.loc[(5, 2), ("u", "<i>flow")] == runs.u[5, 2, 0]
    np.testing.assert_array_equal(measured["x", NAME].unstack("step"), runs.x[:, :, 0])
    assert table.to_pandas()["status"].tolist() == ["ok", "infeasible"]


def test_without_pandas_the_error_says_what_to_install(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_pandas()
