"""Ready problems on the example plants."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from smpc.arrays import Array, frozen
from smpc.inputs.validation import as_integer
from smpc.model.autoregressive import Autoregressive
from smpc.model.model import Model
from smpc.problem.obstacle import Obstacle
from smpc.problem.polytope import Polytope
from smpc.problem.problem import Problem
from smpc.resources import check_memory

__all__ = [
    "EXAMPLES",
    "Example",
    "afti_f16",
    "battery",
    "building",
    "building_tariff",
    "dc_dc_converter",
    "mass_spring_damper",
    "robot",
    "spacecraft_rendezvous",
]


@dataclass(frozen=True, eq=False)
class Example:
    """A problem, where it starts, and the keywords that go with it.

    Attributes
    ----------
    problem : Problem
    x0 : (nx,) ndarray

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.building()
    >>> sorted(example.conditions())
    ['w_mean', 'y_max', 'y_min']
    """

    problem: Problem
    x0: Array
    _schedule: Callable[[int], Mapping[str, Any]] | None = field(default=None, repr=False)

    def conditions(self, steps: int | None = None) -> dict[str, Any]:
        """Return the forecasts, prices and limits for `solve`, `simulate` and `compare`.

        They cover the horizon, or a closed-loop run of `steps` steps with its last preview.
        """
        count = self.problem.horizon + (0 if steps is None else as_integer("steps", steps))
        return dict(self._schedule(count)) if self._schedule else {}


def mass_spring_damper(**changes: Any) -> Example:
    """The paper's example 1: two coupled masses approach a wall and must not touch it.

    Here and in the other examples, keywords replace arguments of the `Problem`.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.mass_spring_damper()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    834.4
    """
    model = Model.from_control(_plants().mass_spring_damper(), disturbances=["w"], w_cov=1e-4)
    arguments = {"horizon": 20, "Q": [1000, 1000, 1, 1], "R": 1, "y_max": 0, "confidence": 0.8}
    return _example(model, arguments | changes, [-0.5, -0.5, 0, 0])


def afti_f16(**changes: Any) -> Example:
    """The paper's example 2: an unstable aircraft, which shows what feedback saves.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.afti_f16()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    2.373e+04
    """
    model = Model.from_control(
        _plants().afti_f16(), disturbances=["w_elevator", "w_flaperon"], w_cov=2.5e-3
    )
    arguments = {"horizon": 10, "Q": [1000, 1, 1, 1, 1], "R": 1, "y_max": [0, 1], "confidence": 0.8}
    return _example(model, arguments | changes, [1, 0, 0, 0, 0])


def spacecraft_rendezvous(**changes: Any) -> Example:
    """Polytopes and a terminal set: docking within a cone, on the least fuel.

    The limits are those published with SReachTools.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.spacecraft_rendezvous()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    0.01881
    """
    model = Model.from_control(_plants().spacecraft_rendezvous(), w_cov=[1e-4, 1e-4, 5e-8, 5e-8])
    horizon = as_integer("horizon", changes.get("horizon", 5), 2, 1000)

    def approach_then_dock(approach: list[float], dock: list[float]) -> Array:
        return np.array([approach] * (horizon - 1) + [dock])

    arguments = {
        "horizon": horizon,
        "Q": 0,
        "R": 1,
        "confidence": 0.8,
        "u_min": -0.1,
        "u_max": 0.1,
        "y_min": approach_then_dock([-np.inf, -2, -0.5, -0.5], [-0.1, -0.1, -0.01, -0.01]),
        "y_max": approach_then_dock([np.inf, np.inf, 0.5, 0.5], [0.1, 0, 0.01, 0.01]),
        "polytopes": [Polytope([[1, 1, 0, 0], [-1, 1, 0, 0]], 0, steps=range(1, horizon))],
    }
    return _example(model, arguments | changes, [-0.75, -0.75, 0, 0])


def dc_dc_converter(**changes: Any) -> Example:
    """Hard input limits: a converter with a bounded duty cycle and a current limit.

    The literature asks for 0.9 at each step; this asks for it jointly.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.dc_dc_converter()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    937.9
    """
    model = Model.from_control(_plants().dc_dc_converter(), w_cov=0.08**2)
    arguments = {
        "horizon": 11,
        "Q": [1, 10],
        "R": 1,
        "confidence": 0.9,
        "y_max": {"current": 2.8},
        "u_min": -0.2,
        "u_max": 0.2,
    }
    return _example(model, arguments | changes, [2.5, 4.8])


def building(**changes: Any) -> Example:
    """A forecast and a schedule of limits: heating an office on a winter's day.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.building()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    287.7
    """
    model = Model.from_control(
        _plants().building(), disturbances=["outside", "gains"], w_cov=[1.5**2, 0.3**2]
    )
    day = _office_days(as_integer("horizon", changes.get("horizon", 24), 1, 1000))
    arguments = {
        "horizon": 24,
        "Q": 0,
        "R": 1,
        "confidence": 0.9,
        "u_min": 0,
        "u_max": 8,
        "y_min": day["y_min"],
        "y_max": day["y_max"],
    }
    fixed = changes.keys() & day.keys()
    return _example(
        model,
        arguments | changes,
        [18, 17],
        lambda steps: {k: value for k, value in _office_days(steps).items() if k not in fixed},
    )


def building_tariff(**changes: Any) -> Example:
    """Prices as the only cost: that office's lowest bill, with dear power by day.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.building_tariff()
    >>> controller = smpc.OpenLoopController(example.problem, method="boole")
    >>> print(f"{controller.solve(example.x0, **example.conditions()).cost:.4g}")
    15.51
    """
    office = building(**{"R": 0} | changes)

    def with_prices(steps: int) -> dict[str, Any]:
        hour = np.arange(steps) % 24
        prices = np.where((hour >= 7) & (hour <= 20), 0.30, 0.12)[:, None]
        beyond = steps - office.problem.horizon
        return office.conditions(beyond or None) | {"u_price": prices}

    return Example(office.problem, office.x0, with_prices)


def battery(**changes: Any) -> Example:
    """Correlated noise and a fuel cost: trading a battery that the sun charges.

    It must end the day as full as it began, on average. The numbers are illustrative.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.battery()
    >>> sorted(example.conditions())
    ['u_price', 'w_mean']
    """
    # The error in the solar forecast persists for hours, as cloud does.
    clouds = Autoregressive(0.7, 0.15**2 * (1 - 0.7**2))
    model = Model.from_control(_plants().battery(), disturbances="solar", noise=clouds)
    arguments = {
        "horizon": 24,
        "Q": 0,
        "R": 0,
        "fuel_weight": 0.01,
        "confidence": 0.9,
        "y_min": 1,
        "y_max": 13,
        "u_min": -4,
        "u_max": 4,
        "terminal_mean": 6,
    }
    return _example(model, arguments | changes, [6], _sunny_days)


def robot(**changes: Any) -> Example:
    """Obstacles: a robot crosses a field of three, on the least effort.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.robot()
    >>> plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0)
    >>> print(f"{plan.cost:.3f}", plan.obstacle_search)
    0.024 finished
    """
    model = Model(
        np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron([[0.5], [1]], np.eye(2)), np.eye(2, 4),
        w_cov=[1e-4, 1e-4, 0, 0], dt=1, states=["x", "y", "vx", "vy"], inputs=["ax", "ay"],
        outputs=["x", "y"],
    )  # fmt: skip
    boxes = [(0.3, 0.6, -0.2, 0.5), (0.9, 1.2, 0.35, 1.2), (1.5, 1.7, 0.3, 0.85)]
    arguments = {
        "horizon": 15,
        "Q": 0,
        "R": 1,
        "confidence": 0.95,
        "u_min": -0.2,
        "u_max": 0.2,
        "terminal_mean": {"x": 2, "y": 1},
        "obstacles": [
            Obstacle([[left, low], [right, low], [right, high], [left, high]], name=name)
            for name, (left, right, low, high) in zip("ABC", boxes, strict=True)
        ],
    }
    return _example(model, arguments | changes, [0, 0, 0, 0])


def _plants() -> ModuleType:
    """Import the plants on first use, since they bring in python-control, which is slow to load."""
    import plants

    return plants


def _sunny_days(steps: int) -> dict[str, Array]:
    """Return the solar forecast in kW and the price of a kWh, by the hour from midnight."""
    check_memory(8 * steps, f"a forecast of {steps:,} steps", "ask for fewer steps")
    hour = (np.arange(steps) % 24)[:, None]

    def peak(at: float, width: float) -> Array:
        return np.exp(-(((hour - at) / width) ** 2))

    return {
        "w_mean": 2.5 * peak(12.5, 3.5),
        "u_price": 0.15 + 0.12 * peak(8, 2) - 0.08 * peak(13, 3) + 0.25 * peak(19, 2.5),
    }


def _office_days(steps: int) -> dict[str, Array]:
    """Return the hourly forecast from midnight, and the comfort band at the end of each hour."""
    check_memory(8 * steps, f"a forecast of {steps:,} steps", "ask for fewer steps")
    hour = np.arange(steps) % 24
    occupied = ((hour + 1 >= 8) & (hour + 1 <= 18))[:, None]
    outside = 3 - 4 * np.cos(2 * np.pi * (hour - 3) / 24)
    gains = 0.8 * ((hour >= 8) & (hour < 18)) + np.maximum(
        np.cos(2 * np.pi * (hour - 12) / 24) - 0.4, 0
    )
    return {
        "w_mean": np.column_stack([outside, gains]),
        "y_min": np.where(occupied, 20.0, 16.0),
        "y_max": np.where(occupied, 23.0, 26.0),
    }


def _example(
    model: Model,
    arguments: Mapping[str, Any],
    x0: list[float],
    schedule: Callable[[int], Mapping[str, Any]] | None = None,
) -> Example:
    return Example(Problem(model, **arguments), frozen(np.array(x0, dtype=float)), schedule)


EXAMPLES: dict[str, Callable[..., Example]] = {
    build.__name__.replace("_", "-"): build
    for build in (
        mass_spring_damper,
        afti_f16,
        spacecraft_rendezvous,
        dc_dc_converter,
        building,
        building_tariff,
        battery,
        robot,
    )
}
