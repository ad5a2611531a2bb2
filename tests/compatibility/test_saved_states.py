"""Saved states of every format version still load, and go on as they did when they were saved.

For a new version, add its samples with ``python -m tests.compatibility.test_saved_states``.
"""

import json
from pathlib import Path

import casadi
import numpy as np
import pytest

import smpc

FOLDER = Path(__file__).parent / "saved_states"
A, B = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.3], [1]])
SENSOR = {"sensor": smpc.Sensor([1, 0], v_cov=1e-3), "x0_cov": 1e-3}
STATES = [[-1, 0], [-0.5, 0.4], [0.1, 0.2], [-0.3, 0], [-0.2, -0.1]]


def linear(A=A, **arguments):
    return smpc.Model(A, B, [1, 0], **arguments or {"w_cov": 0.05**2})


def nonlinear():
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
    following = A @ x + B @ u + 0.1 * casadi.sin(x)
    return smpc.NonlinearModel(x, u, next_state=following, y=x[0], w_cov=0.05**2)


def built(kind, model, method="boole", **changes):
    arguments = {"horizon": 5, "Q": 1, "R": 0.1, "y_max": 0, "confidence": 0.9, "feedback": "lqr"}
    return kind(smpc.Problem(model, **arguments | changes), method=method)


CORRELATED = {"noise": smpc.Autoregressive(0.5, 1e-3, mean=0.01)}
DELAYED = CORRELATED | {"delays": {"u[0]": 1.5, "w[1]": 2}}
PLANAR = smpc.Model(A, np.eye(2), w_cov=0.05**2)
DRIFTING = smpc.Obstacle.ball([-0.4, -0.4], 0.2, path=np.outer(range(6), [0.02, 0]), path_cov=1e-4)
AMONG_OBSTACLES = {"y_max": 2, "obstacles": [DRIFTING]}
#: These must stay as they are: the samples were saved from them.
CONTROLLERS = {
    "open-loop": lambda: built(smpc.OpenLoopController, linear(), **SENSOR),
    "open-loop-nonlinear": lambda: built(smpc.OpenLoopController, nonlinear(), u_max=2),
    "receding": lambda: built(
        smpc.RecedingHorizonController, linear(**CORRELATED), offset_free=True, **SENSOR
    ),
    "mission": lambda: built(smpc.MissionController, linear(), "tree", feedback="optimal"),
    "tube": lambda: built(smpc.TubeController, linear(w_cov=1e-3, D=0.1), y_min=-3),
    "adaptive": lambda: built(smpc.AdaptiveController, linear(), y_min=-3),
    "adaptive-feedthrough": lambda: built(
        smpc.AdaptiveController, linear(w_cov=1e-3, Dw=[0.5, 0]), scope="limit", y_min=-3
    ),
    "open-loop-dead-time": lambda: built(smpc.OpenLoopController, linear(**DELAYED), y_max=2),
    "mission-bill": lambda: built(
        smpc.MissionController, linear(**DELAYED), y_max=2, y_peak_price=1, y_peak=-1
    ),
    "mission-obstacle": lambda: built(smpc.MissionController, PLANAR, **AMONG_OBSTACLES),
    "adaptive-obstacle": lambda: built(smpc.AdaptiveController, PLANAR, **AMONG_OBSTACLES),
    "receding-schedule": lambda: built(
        smpc.RecedingHorizonController,
        linear(),
        y_max=np.linspace(1, 0, 12),
        x_ref=[1, 0],
        y_peak_price=1,
        y_peak=-1,
    ),
    "mission-late-feedthrough": lambda: built(
        smpc.MissionController, linear(w_cov=1e-3, D=0.1, delays=1), y_max=0.5, y_min=-3
    ),
    "tube-first-reading": lambda: built(
        smpc.TubeController, linear(), sensor=SENSOR["sensor"], y_min=-3
    ),
}


def inputs(controller, states, **arguments):
    size = 1 if controller.problem.sensor else 2
    return [controller.step(x[:size], **arguments)[0].item() for x in states]


def write_samples():
    for name, build in CONTROLLERS.items():
        controller = build()
        controller.reset(STATES[0])
        arguments = {"model": linear(0.9 * A, **CORRELATED)} if name == "receding" else {}
        if name == "receding-schedule":
            arguments = {"model": linear(0.9 * A)}
        inputs(controller, STATES[:1], u_prev=0)
        inputs(controller, STATES[1:3], **arguments)
        saved = controller.state_dict()
        path = FOLDER / str(saved["version"]) / f"{name}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            print(json.dumps({"saved": saved, "inputs": inputs(controller, STATES[3:])}), file=file)


@pytest.mark.filterwarnings("ignore::smpc.InfeasibleWarning")
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.json")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_sample_goes_on_as_it_did(path):
    sample, controller = json.loads(path.read_text(encoding="utf-8")), CONTROLLERS[path.stem]()
    controller.load_state_dict(sample["saved"])
    assert inputs(controller, STATES[3:]) == pytest.approx(sample["inputs"], abs=1e-3)


def test_the_present_version_has_its_samples():
    version = CONTROLLERS["tube"]().state_dict()["version"]
    assert {path.stem for path in FOLDER.glob(f"{version}/*.json")} == set(CONTROLLERS)


if __name__ == "__main__":
    write_samples()
