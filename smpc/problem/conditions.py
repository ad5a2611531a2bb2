"""What may change without a rebuild: references, forecasts, prices, limits and noise scales."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, series_by_name
from smpc.inputs.series import filled, from_step_0, over_horizon, rows_of
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.problem.checks import check_y_ref
from smpc.problem.cost_terms import Charges, check_have_effect
from smpc.problem.keywords import KEYWORDS, Keyword, check_dates, given_keywords
from smpc.problem.obstacle_map import HalfPlanes, ObstacleMap, map_of
from smpc.problem.spec import Spec
from smpc.problem.steady_states import terminal_targets

ScaledBy = Literal["calibrated", "adaptive", "linearised"]


@dataclass(frozen=True, eq=False)
class Conditions:
    """References, the forecast, prices and limits, in tables with a row for each step from 0.

    A controller plans on the conditions of a horizon. A simulation is judged by those of a run.

    Attributes
    ----------
    references : (steps + 1, signals) ndarray
        Laid out as ``(x, u, y, Δu)``.
    w_mean : (steps + 1, nw) ndarray
    prices : (steps + 1, signals) ndarray
        Laid out likewise.
    limits : (steps + 1, columns) ndarray
        The h of the problem's `Limits`.
    charges : Charges
    obstacles : ObstacleMap or None
    added : HalfPlanes or None
        The rows that stand for the obstacles, once they have been chosen.
    noise_scale : (columns,) ndarray or None
        Each limit is tightened for noise this many times as large as the model's; None for 1.
    scaled_by : {"calibrated", "adaptive", "linearised"}
        What chose that scale, and so holds the promise.
    start : int or None
        For a horizon that recedes, the step of the run that is its step 0.
    """

    references: Array
    w_mean: Array
    prices: Array
    limits: Array
    charges: Charges
    obstacles: ObstacleMap | None = None
    added: HalfPlanes | None = None
    noise_scale: Array | None = None
    scaled_by: ScaledBy = "calibrated"
    start: int | None = None

    def __post_init__(self) -> None:
        # What is cached below must not go stale.
        for table in (self.references, self.w_mean, self.prices, self.limits):
            table.setflags(write=False)

    @property
    def tables(self) -> tuple[Array, ...]:
        """All the tables."""
        tables = self.references, self.w_mean, self.prices, self.limits, self.obstacle_numbers
        return *tables, *self.charges.tables.values()

    @property
    def obstacle_numbers(self) -> Array:
        """All that describes the obstacles over these steps, in one vector."""
        steps = len(self.limits) - 1
        return np.zeros(0) if self.obstacles is None else self.obstacles.numbers(steps)

    @cached_property
    def has_references(self) -> bool:
        """Whether any reference is not zero."""
        return bool(np.count_nonzero(self.references))

    @cached_property
    def has_forecast(self) -> bool:
        """Whether `w_mean` is anywhere not zero."""
        return bool(np.count_nonzero(self.w_mean))

    @cached_property
    def has_prices(self) -> bool:
        """Whether any price is not zero."""
        return bool(np.count_nonzero(self.prices))

    @classmethod
    def of(cls, spec: Spec) -> Conditions:
        """Return the problem's own conditions over its first horizon."""
        tables = {
            keyword: keyword.window(schedule, spec.plant, 0, spec.horizon)
            for keyword, schedule in spec.schedules.items()
        }
        return cls._at_operating_point(spec, spec.limits.h).with_tables(spec, tables)

    @classmethod
    def of_run(cls, spec: Spec, steps: int, arguments: Mapping[str, Any]) -> Conditions:
        """Return the conditions of an endless controller's run, and of one horizon beyond it.

        A series in `arguments` counts its steps from the start of the run, as the problem's own do.
        A run of at most one horizon is the problem's own event, the same for every controller: its
        series are read as `solve` reads them, and its polytopes count at their steps.
        """
        limits = spec.limits
        plant = spec.plant
        horizon = spec.horizon
        count = steps + horizon + 2
        is_within_horizon = steps <= horizon
        table = rows_of(limits.h, 0, count)
        if not is_within_horizon:
            table = limits.over_long_run(plant, count)
        own = {keyword: rows_of(schedule, 0, count) for keyword, schedule in spec.schedules.items()}
        tables = {}
        given = given_keywords(arguments)
        for keyword, value in given.items():
            series = keyword.read_over_run(value, plant, steps)
            has_step_0 = keyword.spans_both_ends(plant) and len(series) == horizon + 1
            first_steps = keyword.first_steps(plant, spec.hold_last_input)
            tables[keyword] = from_step_0(
                series, 0 if is_within_horizon and has_step_0 else first_steps, count
            )
        check_dates(given)
        conditions = cls._at_operating_point(spec, table).with_tables(spec, own, steps)
        return conditions.with_tables(spec, tables, steps).with_obstacles(spec, arguments, steps)

    @classmethod
    def _at_operating_point(cls, spec: Spec, limits: Array) -> Conditions:
        """Return conditions with these limits, the problem's obstacles, and nothing to pay."""
        steps = len(limits)
        plant = spec.plant
        x_op = plant.state_after(plant.x_op, plant.u_op, plant.default_w_mean)
        operating_point = np.concatenate([x_op, plant.u_op, plant.y_op, np.zeros(plant.nu)])
        return cls(
            np.tile(operating_point, (steps, 1)),
            np.tile(plant.default_w_mean, (steps, 1)),
            np.zeros((steps, len(operating_point))),
            limits,
            Charges.none(steps - 1, plant.ny),
            spec.obstacles,
        )

    def at(self, spec: Spec, start: int) -> Conditions:
        """Return the problem's own conditions, moved on to the horizon that begins at a step."""
        tables = {
            keyword: keyword.window(schedule, spec.plant, start, spec.horizon)
            for keyword, schedule in spec.schedules.items()
            if schedule.ndim == 2
        }
        obstacles = spec.obstacles
        later = replace(self, obstacles=obstacles and obstacles.later(start), start=start)
        return later.with_tables(spec, tables) if tables else later

    def changed(self, spec: Spec, arguments: Mapping[str, Any], elapsed: int = 0) -> Conditions:
        """Return the conditions of a horizon, with a user's `arguments` in place of its values.

        Those count from now, which in a horizon that does not recede is the step `elapsed`.
        """
        if not arguments:
            return self
        tables = {}
        given = given_keywords(arguments)
        for keyword, value in given.items():
            series = keyword.read_over_horizon(value, spec.plant, spec.horizon, elapsed)
            first_steps = keyword.first_steps(spec.plant, spec.hold_last_input)
            tables[keyword] = over_horizon(series, spec.horizon, first_steps)
            if elapsed and not self._has_already(spec, keyword, series, tables[keyword]):
                tables[keyword] = _from_step(elapsed, spec, keyword, series)
        if elapsed:
            changed = self._with_obstacles_from_step(elapsed, spec, arguments)
        else:
            changed = self.with_obstacles(spec, arguments, spec.horizon)
        if not tables:
            return changed
        check_dates(given)
        if (y_ref := tables.get(KEYWORDS["y_ref"])) is not None:
            has_x_ref = KEYWORDS["x_ref"] in tables or KEYWORDS["x_ref"] in spec.schedules
            needs_x_ref = spec.has_riccati_weight and isinstance(spec.plant, NonlinearPlant)
            check_y_ref(y_ref, has_x_ref, spec.weights.y, needs_x_ref)
        changed = changed.with_tables(spec, tables)
        if changed.limits is not self.limits:
            _check_no_limit_is_new(spec, changed)
        return changed

    def _has_already(self, spec: Spec, keyword: Keyword, series: Array, table: Array) -> bool:
        """Tell whether a series is the one in force for the whole horizon, given again."""
        in_force = self.table(spec, keyword)
        is_whole = series.ndim == 1 or len(series) >= spec.horizon
        return is_whole and np.array_equal(filled(table, in_force), in_force)

    def with_obstacles(self, spec: Spec, arguments: Mapping[str, Any], steps: int) -> Conditions:
        """Return these conditions with the problem's obstacles and those among the arguments."""
        if arguments.get("obstacles") is None:
            return self
        own = spec.stated_obstacles or ()
        obstacles = map_of(arguments["obstacles"], spec.plant, steps, own, self.start or 0)
        if obstacles is not None and spec.asked is None:
            raise InputError("obstacles need a confidence; give the Problem one, such as 0.99")
        return replace(self, obstacles=obstacles, added=None)

    def _with_obstacles_from_step(
        self, elapsed: int, spec: Spec, arguments: Mapping[str, Any]
    ) -> Conditions:
        """Return these very conditions if the obstacles are those in force, whole or from now."""
        if arguments.get("obstacles") is None:
            return self
        steps = spec.horizon - elapsed
        whole = self.with_obstacles(spec, arguments, steps)
        from_now = replace(self, start=elapsed).with_obstacles(spec, arguments, steps)
        if self.obstacles is None or from_now.obstacles is None:
            return whole
        is_same = np.array_equal(
            from_now.obstacles.numbers(steps), self.obstacles.later(elapsed).numbers(steps)
        )
        return self if is_same else whole

    def with_past_of(self, last: Conditions, w_mean: Array) -> Conditions:
        """Return these conditions with what the last step is judged by, and its forecast."""
        return replace(self, obstacles=last.obstacles, w_mean=w_mean)

    def with_rows(self, half_planes: HalfPlanes | None) -> Conditions:
        """Return these conditions with a choice of half-planes for their obstacles."""
        return replace(self, added=half_planes)

    def obstacle_scale(self, spec: Spec) -> float:
        """Return the noise scale of the obstacles."""
        scale = self.noise_scale
        return 1.0 if scale is None else float(scale[spec.limits.added_column])

    def with_tables(self, spec: Spec, tables: Mapping[Keyword, Array], end: int = -1) -> Conditions:
        """Return these conditions with new values, each constant or with a row for every step.

        Where a new value is NaN, the old one stays. `end` is the step with the terminal cost.
        """
        references = self.references.copy()
        w_mean = self.w_mean
        prices = self.prices.copy()
        boxes = {}
        of_charges = {}
        plant = spec.plant
        for keyword, table in tables.items():
            if keyword.is_limit:
                boxes[keyword.name] = table
            elif keyword.role == "charge":
                of_charges[keyword.name] = table
            elif keyword.role == "forecast":
                w_mean = filled(table, w_mean)
            else:
                signal = plant.layout.shown(keyword.signal)
                values = prices if keyword.role == "price" else references
                values[:, signal] = filled(table, values[:, signal])
        if len(plant.lines):
            at = plant.layout
            references[:, at.x] = plant.state_after(
                references[:, at.own], references[:, at.u], w_mean
            )
        if follows_y_ref(spec, tables):
            time = (self.start or 0) + spec.horizon
            targets = terminal_targets(spec, time, references[[end]], w_mean[[end]])
            references[end, plant.layout.x] = targets[0]
        limits = spec.limits.changed(self.limits, boxes) if boxes else self.limits
        charges = self.charges
        if of_charges:
            stated = [keyword.name for keyword in spec.schedules]
            check_have_effect(of_charges, charges, stated)
            charges = charges.changed(of_charges)
        if isinstance(plant, NonlinearPlant):
            _check_no_late_bill(plant, prices, charges)
        return Conditions(
            references,
            w_mean,
            prices,
            limits,
            charges,
            self.obstacles,
            None,
            self.noise_scale,
            self.scaled_by,
            self.start,
        )

    def scaled(self, noise_scale: Array, by: ScaledBy) -> Conditions:
        """Return these conditions with a noise scale for each limit."""
        # An adaptive controller does this at every step, and `replace` takes twice as long.
        tables = self.references, self.w_mean, self.prices, self.limits, self.charges
        return Conditions(*tables, self.obstacles, self.added, noise_scale, by, self.start)

    def table(self, spec: Spec, keyword: Keyword) -> Array:
        """Return one keyword's values at every step, as a user would write them."""
        if keyword.is_limit:
            return spec.limits.box(self.limits, keyword.name)
        if keyword.role == "forecast":
            return self.w_mean
        if keyword.role == "charge":
            return self.charges.tables[keyword.name]
        table = self.prices if keyword.role == "price" else self.references
        return table[:, spec.plant.layout.shown(keyword.signal)]

    def preview(self, spec: Spec, arguments: Mapping[str, Any], time: int) -> dict[str, Any]:
        """Return the keywords for `step` at one time of a run that was given `arguments`."""
        previews: dict[str, Any] = {}
        horizon = spec.horizon
        for keyword, value in given_keywords(arguments).items():
            if keyword.spans_both_ends(spec.plant):
                steps = slice(time, time + horizon + 1)
            else:
                steps = slice(time + keyword.first_step, time + keyword.first_step + horizon)
            table = self.table(spec, keyword)[steps]
            names = spec.plant.names_in(keyword.signal, labels_in(value))
            value = series_by_name(keyword.name, value, names)
            if isinstance(value, Mapping):
                # The controller carries the problem's own limits for the other signals.
                previews[keyword.name] = {name: table[:, names.index(name)] for name in value}
            else:
                previews[keyword.name] = table
        if arguments.get("obstacles") is not None:
            previews["obstacles"] = [] if self.obstacles is None else self.obstacles.later(time)
        if time:
            # The controller carries the peak on, and a new one would start a new period.
            previews.pop("y_peak", None)
        return previews

    def as_arguments(self, spec: Spec) -> dict[str, Any]:
        """Return keywords that turn the problem's own conditions into these, over a horizon."""
        own = Conditions.of(spec)
        differing = [
            name
            for name, keyword in KEYWORDS.items()
            if not np.array_equal(self.table(spec, keyword), own.table(spec, keyword))
        ]
        if self.obstacles is not own.obstacles:
            differing.append("obstacles")
        # A y_ref may need an x_ref, even if that is zero.
        return self.preview(spec, dict.fromkeys(["x_ref", *differing], 0.0), time=0)

    def between(self, first: int, last: int) -> Conditions:
        """Return the conditions of the steps `first`…`last`, which then count from 0."""
        steps = slice(first, last + 1)
        return replace(
            self,
            references=self.references[steps],
            w_mean=self.w_mean[steps],
            prices=self.prices[steps],
            limits=self.limits[steps],
            charges=self.charges.rows(first, last + 1 - first),
            obstacles=None if self.obstacles is None else self.obstacles.later(first),
            added=None if self.added is None else self.added.after(first),
        )

    def has_constraints_of(self, other: Conditions) -> bool:
        """Tell whether all that decides what is safe is the same."""
        names = "w_mean", "limits", "obstacle_numbers"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)


def follows_y_ref(spec: Spec, given: Iterable[Keyword]) -> bool:
    """Tell whether the Riccati weight pulls towards the steady state of `y_ref`, given keywords."""
    if not spec.has_riccati_weight or isinstance(spec.plant, NonlinearPlant):
        return False
    names = {keyword.name for keyword in (*given, *spec.schedules)}
    return "y_ref" in names and "x_ref" not in names


def has_unknown_correlations(spec: Spec, arguments: Mapping[str, Any]) -> bool:
    """Tell whether a run has errors of which only the variance at each step is known."""
    obstacles = Conditions.of(spec).with_obstacles(spec, arguments, 0).obstacles
    return obstacles is not None and obstacles.is_uncertain


def _from_step(elapsed: int, spec: Spec, keyword: Keyword, series: Array) -> Array:
    """Return a table over the whole horizon for a series that begins at a later step.

    It is NaN, and so keeps the old values, at the steps that the series has no row for.
    """
    horizon = spec.horizon
    decides_safety = keyword.is_limit or keyword.role == "forecast"
    if keyword.name == "y_peak":
        return series
    table = np.full((horizon + 1, series.shape[-1]), np.nan)
    if series.ndim == 2 and len(series) > horizon:
        table[elapsed:] = series[: len(table) - elapsed]
        return table
    first_steps = keyword.first_steps(spec.plant, spec.hold_last_input)
    left = rows_of(series, 0, horizon - elapsed)
    table[elapsed:] = from_step_0(left, first_steps, len(table) - elapsed)
    table[elapsed] = np.where(first_steps, np.nan, table[elapsed])
    if decides_safety:
        table[-1] = np.where(first_steps, table[-1], np.nan)
    return table


def _check_no_limit_is_new(spec: Spec, conditions: Conditions) -> None:
    limits = spec.limits
    own = limits.h if conditions.start is None else limits.receding_h
    is_new = (np.isfinite(conditions.limits) & np.isinf(own)).any(axis=0)
    if is_new.any():
        raise InputError(
            f"{limits.labels[np.argmax(is_new)]} is set at a step where the Problem has no "
            "such limit; build the Problem with any finite value there"
        )


def _check_no_late_bill(plant: NonlinearPlant, prices: Array, charges: Charges) -> None:
    """Refuse a bill that falls due after the horizon, where the equations are not followed."""
    is_billed = np.count_nonzero(prices[:, plant.layout.y], axis=0) > 0
    is_billed[[term.output for term in charges.terms]] = True
    if (is_late := is_billed & (plant.feedthrough_lags > 0)).any():
        raise InputError(
            f"a NonlinearModel cannot bill {plant.output_names[np.argmax(is_late)]}, which an "
            "input feeds through after a dead time: a plan's last inputs would be free. Put the "
            "price on that input with u_price or fuel_weight, or use a linear Model"
        )
