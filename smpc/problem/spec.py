"""A problem as smpc computes with it: checked, frozen, and with its defaults filled in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smpc.arrays import Array, Mask, over_time
from smpc.model.model import BaseModel
from smpc.model.plant import Integrators, Plant
from smpc.model.sensor import Measurement
from smpc.problem.cost_terms import Weights
from smpc.problem.defaults import FirstReading, UnknownStartError, lqr
from smpc.problem.keywords import Keyword
from smpc.problem.limits import Limits
from smpc.problem.obstacle import Obstacle
from smpc.problem.obstacle_map import ObstacleMap
from smpc.problem.polytope import Polytope
from smpc.problem.switch import Switches


@dataclass(frozen=True, eq=False)
class Spec:
    """What a `Problem` comes to. Vary it with `dataclasses.replace`."""

    #: The user's `Problem`, only for results to hand back and for `step(model=)` to restate.
    problem: Any
    plant: Plant
    horizon: int

    limits: Limits
    polytopes: tuple[Polytope, ...]
    #: None if there is no obstacle.
    obstacles: ObstacleMap | None
    #: The user's own. It is empty, and not None, if `step` is expected to bring some.
    stated_obstacles: tuple[Obstacle, ...] | None
    #: The series that the problem was given. Each is a vector, or has a row for each step of the
    #: run from 0, of which the last holds. It is NaN for the signals that it leaves out.
    schedules: dict[Keyword, Array]
    hold_last_input: bool

    scope: str
    #: The confidence as the user gave it, and that of each column of the limits.
    asked: Any
    confidences: Array

    weights: Weights
    #: The weight on the last state, with a time axis if it varies.
    terminal_weight: Array
    has_riccati_weight: bool
    fuel_weight: Array

    #: As the user gave it.
    feedback: Array | str | None
    #: The gain on the whole state. It is zero if the gains are chosen with each plan.
    gain: Array
    control_horizon: int | tuple[int, ...] | None

    #: None if the state itself is seen.
    sensor: Measurement | None
    #: A square root of the initial state's covariance.
    initial_factor: Array
    #: How the filter starts if there is a sensor and no `x0_cov`; otherwise None.
    first_reading: FirstReading | None
    #: None if every input is continuous.
    switches: Switches | None

    @cached_property
    def confidence(self) -> float:
        """The lowest of the `confidences`."""
        return float(self.confidences.min())

    @cached_property
    def optimises_gains(self) -> bool:
        """Whether the gains are chosen with each plan."""
        return isinstance(self.feedback, str) and self.feedback == "optimal"

    @cached_property
    def is_switched(self) -> Mask:
        """The inputs that have a switch, and so take no feedback."""
        return np.zeros(self.plant.nu, bool) if self.switches is None else self.switches.is_switched

    def start_cost(self, u: Array, u_prev: Array) -> Array | float:
        """Return the price of the switches' starts in inputs of shape (…, steps, nu)."""
        return 0.0 if self.switches is None else self.switches.start_cost(u, u_prev)

    @cached_property
    def fed_back(self) -> int:
        """The number of first states that a gain may act on."""
        return states_fed_back(self.plant, self.sensor is not None)

    @cached_property
    def weighs_every_input(self) -> bool:
        """Whether the weights on u and Δu alone make the cost strictly convex."""
        return self.weights.are_definite_in_the_inputs()

    @cached_property
    def constant_from(self) -> int:
        """The step of the run from which no series and no obstacle changes any more."""
        lengths = [len(schedule) for schedule in self.schedules.values() if schedule.ndim == 2]
        if self.obstacles is not None:
            lengths.append(self.obstacles.all_paths.shape[1])
        return max(lengths, default=1) - 1

    @cached_property
    def furthest_levels(self) -> Array:
        """For each output, how far from its operating point a soft limit or a paid peak is."""
        names = ("y_soft_min", "y_soft_max", "y_peak")
        levels = [table for keyword, table in self.schedules.items() if keyword.name in names]
        distances = np.abs(np.vstack([self.plant.y_op, *levels]) - self.plant.y_op)
        return np.asarray(distances.max(axis=0, initial=0.0, where=np.isfinite(distances)))

    @property
    def expects_added_rows(self) -> bool:
        """Whether it has obstacles, or `step` is expected to bring some."""
        return self.stated_obstacles is not None

    @cached_property
    def holds_feedthrough(self) -> bool:
        """Whether some output with feedthrough is limited at both ends of the horizon."""
        return self.hold_last_input and bool(self.plant.fed_through.any())

    @property
    def early_outputs(self) -> Mask:
        """The outputs that are weighted and limited at the steps 0…N−1, as the inputs are."""
        return self.plant.fed_through & (not self.hold_last_input)

    @property
    def varying_steps(self) -> int:
        """The length of the longest time axis of the plant and the weights; 1 if nothing varies."""
        return max(self.plant.steps, self.weights.steps)

    @cached_property
    def offset_free(self) -> bool:
        """Whether the plant has integrating disturbances."""
        return self.plant.integrators is not None

    def with_integrators(self, integrators: Integrators | None) -> "Spec":
        """Return the problem with another model of the disturbance for `offset_free`."""
        if integrators is None:
            return self
        return replace(self, plant=replace(self.plant, integrators=integrators))

    def on_model(self, model: BaseModel) -> "Spec":
        """Return the problem on another model, in which an estimated disturbance means the same."""
        try:
            new: Spec = self.problem.replace(model=model).spec
        except UnknownStartError:
            if self.first_reading is None:
                raise
            # A filter on this model has no settled state to start from, but the last one had.
            x0_cov = self.first_reading.error_covariance()
            new = self.problem.replace(model=model, x0_cov=x0_cov).spec
        new = replace(new, stated_obstacles=self.stated_obstacles)
        old = self.plant.integrators
        own = new.plant.integrators
        if old is None or own is None:
            return new
        # It drifts as the new model's noise suggests, in the units that it was estimated in.
        units = np.linalg.pinv(old.B, rcond=1e-9) @ own.B
        return new.with_integrators(old._replace(cov_factor=units @ own.cov_factor))

    def with_input_weights(self, more: Array) -> "Spec":
        """Return the problem with a further weight on each input, and with the gain that it had."""
        return replace(self, weights=self.weights._replace(u=self.weights.u + np.diag(more)))

    def on_linearisation(self, linear: Plant, start: int) -> "Spec":
        """Return a nonlinear problem on a linear plant, whose steps count from `start`."""
        count = self.horizon + 1
        gain = self.gain if self.gain.ndim == 2 else over_time(self.gain, start, count)
        weights = self.weights.over(start, count)
        terminal = self.terminal_weight
        if self.weights.steps > 1:
            terminal = over_time(terminal, start, count)
        has_lqr = isinstance(self.feedback, str) and self.feedback == "lqr"
        if has_lqr or self.has_riccati_weight:
            regulator = lqr(linear, weights, self.fed_back, "the regulator along the plan")
            gain = regulator.K if has_lqr else gain
            terminal = regulator.P if self.has_riccati_weight else terminal
        sensor = self.sensor and self.sensor.on(linear)
        return replace(
            self, plant=linear, gain=gain, weights=weights, terminal_weight=terminal, sensor=sensor
        )


def states_fed_back(plant: Plant, has_sensor: bool) -> int:
    """Without a sensor a gain acts on the state itself, of which the past w is not seen."""
    return plant.states if has_sensor else plant.lines.known
