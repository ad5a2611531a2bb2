"""Plants that are not their models, and a plain loop to run them in. smpc only gives the inputs."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import plants
import smpc

Array = NDArray[Any]
#: Draws w of a shape (steps, nw), in the model's deviations.
Noise = Callable[[np.random.Generator, tuple[int, int]], Array]


class Case(NamedTuple):
    problem: smpc.Problem
    x0: Array
    steps: int
    #: The true plant, as next_state(step, x, u).
    next_state: Callable[[int, Array, Array], Array]
    #: The sensor's noise at each step, if there is a sensor.
    v: Array | None = None
    #: The keywords for a step.
    conditions: Callable[[int], dict[str, Any]] = lambda step: {}
    #: The steps with a load that no input can meet.
    overload: range = range(0)


class Run(NamedTuple):
    window: int
    safe: Array
    measured_safe: Array
    cost: float

    def rate(self, steps: slice = slice(None), as_measured: bool = False) -> float:
        safe = (self.measured_safe if as_measured else self.safe)[steps]
        return float(np.lib.stride_tricks.sliding_window_view(safe, self.window).all(axis=1).mean())


def play(controller: smpc.RecedingHorizonController, case: Case) -> Run:
    problem, x, C = case.problem, case.x0, case.problem.model.C
    states, inputs = np.zeros((case.steps, len(x))), np.zeros((case.steps, problem.model.nu))
    controller.reset(x)
    with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
        for step in range(case.steps):
            seen = x if case.v is None else C @ x + case.v[step]
            inputs[step] = controller.step(seen, **case.conditions(step))
            x = states[step] = case.next_state(step, x, inputs[step])
    y = states @ C.T
    safe, measured_safe = (
        ((problem.y_min <= outputs) & (outputs <= problem.y_max)).all(axis=1)
        for outputs in (y, y if case.v is None else y + case.v[1:])
    )
    cost = np.sum(states @ problem.Q * states) + np.sum(inputs @ problem.R * inputs)
    return Run(problem.horizon, safe, measured_safe, cost / case.steps)


def under_noise(example: Callable[..., Any], confidence: float, noise: Noise, steps: int) -> Case:
    """One of the paper's examples with LQR, from rest."""
    problem = example(feedback="lqr", confidence=confidence).problem
    model = problem.model
    w = noise(np.random.default_rng(0), (steps, model.nw)) * np.sqrt(np.diag(model.w_cov))
    return Case(
        problem, np.zeros(model.nx), steps,
        lambda step, x, u: model.A @ x + model.B @ u + model.Bw @ w[step],
    )  # fmt: skip


def normal(deviation: float = 1.0, mean: float = 0.0) -> Noise:
    return lambda rng, shape: rng.normal(mean, deviation, shape)


def student(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_t(3, shape) / np.sqrt(3)


def rising(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.normal(size=shape) * np.where(np.arange(shape[0]) < shape[0] // 2, 1, 4)[:, None]


def uncertain_coefficient(steps: int) -> Case:
    model = smpc.Model(0.8, 1, w_cov=0.1**2)
    problem = smpc.Problem(model, horizon=10, Q=1, R=0.1, y_max=2, confidence=0.95, feedback="lqr")
    e, w = np.random.default_rng(0).normal(size=(2, steps))
    return Case(
        problem, np.ones(1), steps,
        lambda step, x, u: (0.8 + 0.2 * e[step]) * x + u + 0.1 * w[step],
        conditions=lambda step: {"x_ref": 3},
    )  # fmt: skip


def strong_pump(steps: int) -> Case:
    levels = np.array([12.263, 12.783, 1.634, 1.409])
    model = smpc.Model.from_control(plants.four_tanks(), w_cov=0.02**2, dt=5, x_op=levels, u_op=3)
    problem = smpc.Problem(
        model, horizon=20, Q=0, R=0.3, output_weight=1, y_max=model.y_op + 1.4, confidence=0.95,
        sensor=smpc.Sensor(v_cov=0.05**2),
    )  # fmt: skip
    rng, tanks = np.random.default_rng(0), plants.four_tanks(pump1=1.1 * 3.33)
    w, v = rng.normal(0, 0.02, (steps, 4)), rng.normal(0, 0.05, (steps + 1, 2))

    def next_state(step: int, x: Array, u: Array) -> Array:
        for _ in range(2):  # The midpoint rule, in two steps of 2.5 s.
            x = x + 2.5 * tanks.dynamics(0, x + 1.25 * tanks.dynamics(0, x, u), u)
        return x + w[step]

    return Case(problem, levels, steps, next_state, v, lambda step: {"y_ref": model.y_op + 1.3})


def overload(steps: int) -> Case:
    model = smpc.Model(0.9, 1, w_cov=0.1**2)
    problem = smpc.Problem(model, horizon=10, Q=0, R=1, y_min=5, u_max=1, confidence=0.95)
    load = range(steps * 9 // 20, steps * 9 // 20 + min(500, steps // 10))
    w = np.random.default_rng(0).normal(0, 0.1, steps) - 0.7 * np.isin(np.arange(steps), load)
    return Case(
        problem, np.full(1, 5.5), steps, lambda step, x, u: 0.9 * x + u + w[step], overload=load
    )


def year_of_weather(steps: int, confidence: float) -> Case:
    """NREL's typical year for Greensboro, from pvlib, forecast as the same hour yesterday."""
    import pvlib

    path = files("pvlib") / "data" / "723170TYA.CSV"
    outside = pvlib.iotools.read_tmy3(path, map_variables=True)[0]["temp_air"].to_numpy()
    model = smpc.Model.from_control(plants.building()[:, :2], disturbances="outside", w_cov=1.5**2)
    problem = smpc.Problem(model, horizon=24, Q=0, R=1, y_min=20, u_min=0, confidence=confidence)
    return Case(
        problem, np.array([21.0, 19.0]), min(steps, len(outside) - 24),
        lambda step, x, u: model.A @ x + model.B @ u + model.Bw[:, 0] * outside[step + 24],
        conditions=lambda step: {"w_mean": outside[step : step + 24, None]},
    )  # fmt: skip


_FIRST = partial(under_noise, smpc.examples.mass_spring_damper)
_SECOND = partial(under_noise, smpc.examples.afti_f16)
#: Each takes a number of steps.
CASES: dict[str, Callable[[int], Case]] = {
    "Example 2, its own noise": partial(_SECOND, 0.8, normal()),
    "Example 2, noise three times as large": partial(_SECOND, 0.95, normal(3)),
    "Example 1, its own noise": partial(_FIRST, 0.9, normal()),
    "Example 1, Student-t with 3 degrees": partial(_FIRST, 0.9, student),
    "Example 1, noise four times as large from halfway": partial(_FIRST, 0.95, rising),
    "Example 1, a bias of one deviation": partial(_FIRST, 0.95, normal(mean=1)),
    "Example 1, a third of the noise": partial(_FIRST, 0.95, normal(1 / 3)),
    "A coefficient that is random, and modelled as fixed": uncertain_coefficient,
    "Four tanks with a strong pump, and no `offset_free`": strong_pump,
    "A heater, around 500 steps of a load that it cannot meet": overload,
}
