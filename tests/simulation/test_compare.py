import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import smpc
from tests.support import integrator, quick, solve


def test_a_sweep_reports_each_method_at_each_confidence(springs):
    comparison = smpc.compare(
        springs.problem, springs.x0, methods=["spectral", "boole"], confidence=[0.6, 0.8], seed=0
    )
    assert [row.mean_cost for row in comparison] == pytest.approx(
        [597.7, 729.7, 695.9, 788.4], abs=0.06
    )
    assert all(
        row.safe_rate > row.certified >= row.confidence and row.solve_time > 0 for row in comparison
    )
    costs, rates = comparison.plot()
    assert costs.lines[1].get_xydata() == pytest.approx(
        np.array([[0.6, 729.65], [0.8, 788.39]]), rel=1e-4
    )
    assert rates.get_ylabel() == "measured rate"


def test_infeasible_and_refused_methods_are_rows():
    case = smpc.examples.spacecraft_rendezvous()
    comparison = smpc.compare(
        case.problem,
        case.x0,
        methods=["spectral", "boole"],
        controllers=["open-loop", "mission"],
        runs=5,
    )
    assert [row.status for row in comparison] == ["infeasible", "ok", "refused", "ok"]
    assert "best within reach" in str(comparison)
    assert json.loads(json.dumps(comparison.to_records()))[0]["cost"] is None
    assert len(comparison.plot()) == 6


def test_the_excess_over_exact(springs):
    comparison = smpc.compare(
        springs.problem, springs.x0, methods=["spectral", quick("exact")], runs=100
    )
    assert [row.excess for row in comparison] == pytest.approx([695.87 / 566.9 - 1, 0], abs=0.01)
    assert "over exact" in str(comparison)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": []}, "methods is empty"),
        ({"methods": ["tre"]}, "Did you mean 'tree'"),
        ({"controllers": "tub"}, "Did you mean 'tube'"),
        ({"confidence": [0.5, 80]}, "confidence"),
        ({"x0": [1, 2]}, "x0 must be"),
    ],
)
def test_bad_arguments_raise(arguments, message, springs):
    with pytest.raises(smpc.InputError, match=message):
        smpc.compare(springs.problem, **{"x0": springs.x0, "methods": "boole"} | arguments)


def test_plots_draw_the_data_on_the_axes_given(springs):
    plan = solve(springs.problem, springs.x0)
    runs = smpc.simulate(
        smpc.OpenLoopController(springs.problem, method="tree"), springs.x0, runs=50
    )
    _, given = plt.subplots(3)
    axes = runs.plot(smpc.plot_plan(plan, given))
    assert axes == list(given)
    assert [ax.get_ylabel() for ax in axes] == ["x1", "x2", "u"]
    planned, limit, measured = axes[1].lines
    assert np.array_equal(planned.get_xydata(), np.c_[0.5 * np.arange(21), plan.y[:, 1]])
    assert np.array_equal(measured.get_ydata(), runs.y[:, :, 1].mean(axis=0))
    assert (limit.get_ydata()[1:] == 0).all()
    with pytest.raises(smpc.InputError, match="axes must be 3"):
        runs.plot(given[:2])


def test_the_risk_plot_adds_up_to_booles_budget(springs):
    ax = smpc.plot_risk(solve(springs.problem, springs.x0))
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(0.2, rel=1e-4)


def test_built_controllers_are_compared_with_their_options_and_left_as_they_are():
    problem = integrator(w_cov=0.01, horizon=4, y_max=0, x_ref=1, feedback="lqr")
    built = {f"pace {pace}": smpc.AdaptiveController(problem, pace=pace) for pace in (0.05, 0.5)}
    options = {"runs": 2, "steps": 40, "seed": 0}
    result = smpc.compare(problem, -1, controllers=built, **options)
    assert [row.controller for row in result] == ["pace 0.05", "pace 0.5"]
    assert "pace 0.05 tree" in str(result)
    for row, controller in zip(result, built.values(), strict=True):
        assert controller.plan is None
        assert row.measured_cost == smpc.simulate(controller, -1, **options).cost
    assert result[0].measured_cost != result[1].measured_cost
    with pytest.raises(smpc.InputError, match="would have no effect"):
        smpc.compare(problem, -1, controllers=built, methods="boole")


def test_names_and_built_controllers_mix():
    problem = integrator(w_cov=0.01, horizon=4, y_max=0, x_ref=1)
    own = smpc.OpenLoopController(problem, method="boole")
    named, built = smpc.compare(
        problem, -1, controllers=["open-loop", own], methods="boole", seed=0
    )
    assert (named.controller, built.controller, own.plan) == ("open-loop", "open-loop 2", None)
    assert (built.cost, built.safe_rate) == (named.cost, named.safe_rate)
