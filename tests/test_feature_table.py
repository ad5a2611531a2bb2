"""Every cell of the manual's table of which features go with which controller."""

import warnings
from typing import Any, NamedTuple

import casadi
import numpy as np
import pytest

import smpc
from docs.outputs import ROOT
from tests.support import CONTROLLERS, quick


class Use(NamedTuple):
    """One way to use a feature: keywords for the model, the problem, the controller and a step."""

    model: Any = None
    problem: dict | None = None
    controller: dict | None = None
    first_step: dict | None = None
    second_step: dict | None = None


def model(A=0.9, **arguments):
    return smpc.Model(A, 1, **(arguments if "noise" in arguments else {"w_cov": 0.01} | arguments))


def methods(*names):
    return [Use(controller={"method": quick(name)}) for name in names]


X, U = casadi.SX.sym("x"), casadi.SX.sym("u")
SENSOR = {"sensor": smpc.Sensor(v_cov=1e-3)}
CORRELATED = smpc.Autoregressive(0.5, 0.01)
PLANE = smpc.Model(0.9, 1, [1, 0.5], w_cov=0.01)
DISC = smpc.Obstacle.ball([0.2, 0.1], 0.2)
USES = {
    '`"tree"`, `"boole"`': methods("tree", "boole"),
    '`"boole-uniform"`, `"ellipsoid"`, `"cantelli"`': methods(
        "boole-uniform", "ellipsoid", "cantelli"
    ),
    '`"spectral"`': methods("spectral"),
    '`"exact"`, `"scenario"`': [
        Use(problem={"feedback": 0.9, "horizon": 12, "confidence": 0.5}, controller=use.controller)
        for use in methods("exact", "scenario")
    ],
    '`feedback="optimal"`': [Use(problem={"feedback": "optimal"})],
    "An unstable plant without feedback": [Use(model(1.1), {"feedback": None})],
    '`scope="step"`, `scope="limit"`': [Use(problem={"scope": s}) for s in ("step", "limit")],
    "`Autoregressive` noise": [Use(model(noise=CORRELATED))],
    'A sensor, by `"boole"`': [Use(problem=SENSOR)],
    'A sensor, by `"tree"`': [Use(problem=SENSOR, controller={"method": "tree"})],
    "A lost sample, under feedback": [Use(problem=SENSOR, second_step={"x": np.nan})],
    "`x0_cov` under feedback, without a sensor": [Use(problem={"x0_cov": 0.01})],
    "Prices and forecasts": [Use(first_step={"u_price": 0.1, "y_price": 0.1, "w_mean": 0.05})],
    "New limits at a later step": [Use(second_step={"y_max": 0.1})],
    "`w_prev` at every step, without a sensor": [
        Use(model(noise=CORRELATED), first_step={"w_prev": 0.1}, second_step={"w_prev": 0.1})
    ],
    "`w_prev` at every step, with a sensor": [
        Use(model(noise=CORRELATED), SENSOR, None, {"w_prev": 0.1}, {"w_prev": 0.1})
    ],
    "A cost that is not strictly convex, or weights with a time axis": [
        Use(problem={"Q": 0, "R": 0, "feedback": 0.5}),
        Use(problem={"R": [0.1, 0.2, 0.3]}),
    ],
    "`fuel_weight`, soft limits, a peak charge, or move blocks": [
        Use(problem={"fuel_weight": 0.1}),
        Use(problem={"y_soft_min": -0.5, "y_soft_price": 1}),
        Use(first_step={"y_peak_price": 1, "y_peak": -0.5}),
        Use(problem={"control_horizon": [2, 1]}),
    ],
    "`delays`": [Use(model(delays=0.5), first_step={"u_prev": 0}), Use(model(delays={"w[0]": 2}))],
    "`terminal_mean`, or a polytope at chosen steps": [
        Use(problem={"terminal_mean": -1}),
        Use(problem={"polytopes": smpc.Polytope(1, -0.1, steps=3)}),
    ],
    "`obstacles` in the problem": [Use(PLANE, {"obstacles": DISC, "y_max": None})],
    "New `obstacles` at a later step": [Use(PLANE, {"y_max": 1}, second_step={"obstacles": DISC})],
    "A model with a time axis, or an operating point": [
        Use(model(np.linspace(0.8, 0.9, 3)[:, None, None])),
        Use(model(x_op=-1, u_op=1)),
    ],
    "`step(x, model=)`": [Use(second_step={"model": model(0.8)})],
    "`offset_free`": [Use(problem={"offset_free": True})],
    "`angles`": [Use(model(w_cov=0.01, angles="x[0]"))],
    "`switches`, on a linear model": [
        Use(problem={"switches": smpc.Switch(0, levels=[-0.5, 0.2], min_on_steps=2)})
    ],
    "`NonlinearModel`, after its first plan": [
        Use(smpc.NonlinearModel(X, U, next_state=casadi.sin(X) + U, w_cov=0.01))
    ],
}


def table():
    section = (ROOT / "docs/choosing.md").read_text(encoding="utf-8").partition("## What goes")[2]
    lines = [
        line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| ")
    ]
    assert lines[0] == ["feature", "open loop", "receding horizon", "mission", "tube", "adaptive"]
    return {feature: cells for feature, *cells in lines[1:]}


def outcome(kind, use):
    arguments = {"horizon": 3, "Q": 1, "R": 0.1, "y_max": 0, "confidence": 0.9, "feedback": "lqr"}
    problem = smpc.Problem(use.model or model(), **arguments | (use.problem or {}))
    try:
        controller = kind(problem, **{"method": "boole"} | (use.controller or {}))
        controller.reset(-1)
        controller.step(-1, **(use.first_step or {}))
        with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
            controller.step(**{"x": -0.4} | (use.second_step or {}))
    except smpc.InputError as error:
        refusal = str(error)
    else:
        return controller.plan.promise if controller.plan.certified else "void"
    assert ". Use " in refusal
    return "no"


def test_every_row_has_its_uses():
    assert list(table()) == list(USES)


@pytest.mark.parametrize("feature", USES)
def test_the_table_is_true(feature):
    for use in USES[feature]:
        assert [outcome(kind, use) for kind in CONTROLLERS] == table()[feature]
