"""The control problem: a model, a horizon, a cost, limits, and the confidence to keep them with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Mask, frozen, square_root, zero_padded
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, matrix_by_name
from smpc.inputs.series import filled, rows_of
from smpc.inputs.validation import (
    Immutable,
    as_choice,
    as_covariance,
    as_flag,
    as_instance,
    as_integer,
    as_matrix,
    as_weight,
    check_keywords,
    explains_keywords,
    keywords_of,
)
from smpc.model.model import BaseModel, Model
from smpc.model.nonlinear import NonlinearModel
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.offset_free import integrators_for
from smpc.model.plant import Matrices, Plant
from smpc.model.sensor import Measurement, Sensor, seen_by
from smpc.problem.checks import (
    as_fuel_weight,
    by_signal,
    check_effects_are_known,
    check_horizon,
    check_stabilises,
    check_y_ref,
)
from smpc.problem.cost_terms import (
    Charges,
    Weights,
    as_control_horizon,
    as_stage_weight,
    check_have_effect,
)
from smpc.problem.defaults import FirstReading, feedback_gain, lqr
from smpc.problem.keywords import (
    CHARGES,
    KEYWORDS,
    LIMITS,
    ConditionLike,
    Keyword,
    check_dates,
    given_keywords,
)
from smpc.problem.limits import SCOPES, ConfidenceLike, Limits, as_confidence, confidence_by_limit
from smpc.problem.obstacle import Obstacle
from smpc.problem.obstacle_map import as_obstacles, map_of
from smpc.problem.polytope import Polytope, polytopes_for
from smpc.problem.spec import Spec, states_fed_back
from smpc.problem.switch import Switch, Switches, as_switches

#: A series as a problem keeps it. It is a dict if it leaves some signals out.
Series = Array | dict[str, Array]


class Problem(Immutable):
    """Minimise the expected cost, keeping all limits together with probability `confidence`.

    With N the horizon, and each signal taken relative to its reference, the cost is::

        Σ (t = 1…N) xᵀ Q x + yᵀ Qy y   +   Σ (t = 0…N−1) uᵀ R u + Δuᵀ Rd Δu

    To that come the prices, the fuel, the soft limits and the peak charge.

    Outputs are weighted and limited at the steps 1…N. Inputs, and the outputs that they feed
    through, are at the steps 0…N−1.

    A weight or covariance is a scalar, a diagonal or a matrix. A *series* is a scalar, a vector,
    an array of shape (steps, signals) or a dict by signal name. A series, and Q, R, Qy and Rd, may
    have a leading time axis. It counts from the start of the run, and begins with the signal's
    first step above. It must cover the horizon, may be longer, and its last row then holds.
    `solve`, `step` and `simulate` can give every series other values.

    Parameters
    ----------
    model : Model or NonlinearModel
    horizon : int
    Q : (nx, nx) array_like, optional
    R : (nu, nu) array_like, optional
        Both are zero by default. Of plans that cost the same, the least effort is taken.
    confidence : float or dict
        Strictly between 0 and 1. With ``scope="limit"`` it may be a dict by keyword, polytope or
        single limit, such as ``{"y_max": {"level": 0.8}, "u_max": 0.99}``. It may be left out if
        no limit is on an output, or on an input under feedback.
    scope : {"horizon", "step", "limit"}
        What holds with that probability: all limits at all steps together; all limits of a step,
        for each step; or each limit at each step. Step t is ``u[t]`` and ``y[t + 1]``.
    y_min, y_max, u_min, u_max, du_min, du_max : series, optional
        Limits on outputs, inputs, and the change of the inputs in one step. ±inf is no limit.
    x_ref, u_ref, y_ref : series, optional
        References; by default zero, or the model's operating point.
    w_mean : series, optional
        The forecast of w.
    u_price, y_price : series, optional
        Add ``Σ u_priceᵀ u + y_priceᵀ y`` to the cost.
    polytopes : sequence of Polytope, optional
        Their `steps` move with the horizon, as `terminal_mean` does.
    obstacles : sequence of Obstacle, optional
        Convex sets that the outputs must stay out of, as part of the same event. A path counts its
        steps from the start of the run. With ``scope="limit"``, the confidence of "obstacles" is
        for each of them at each step.
    output_weight : (ny, ny) array_like, optional
        Qy, which `y_ref` needs.
    rate_weight : (nu, nu) array_like, optional
        Rd.
    terminal_weight : (nx, nx) array_like or "riccati", optional
        Takes the place of Q at step N.
    fuel_weight : scalar or (nu,) array_like, optional
        Adds ``Σ fuel_weightᵀ |u|``, which counts the feedback's share of u too.
    y_soft_min, y_soft_max, y_soft_price : series, optional
        Soft limits. Each unit by which an output is expected to lie beyond them costs the price.
        They are no part of the chance constraint.
    y_peak_price, y_peak : scalar, (ny,) array_like or dict, optional
        A charge for each unit by which an output's highest value is above `y_peak`, the peak that
        is already paid for, which is zero by default. The price may be a series that is zero at the
        steps that do not count. A running controller raises `y_peak` as it goes.
    terminal_mean : (nx,) array_like or dict, optional
        The mean of the state at step N. A dict names some of the states.
    control_horizon : int or sequence of int, optional
        The planned inputs stay constant after this many. A sequence gives the lengths of move
        blocks, over each of which they are constant. The last block lasts to the horizon's end.
    x0_cov : (nx, nx) array_like, optional
        The covariance of the initial state. By default zero. With a `sensor`, the default is that
        the first reading decides what the sensor can see, with that reading's own error. The rest
        of the state is the `x0` given, with the error of a filter that has settled.
    feedback : "optimal", "lqr" or (nu, nx) array_like, optional
        A gain K, which makes a plan the policy ``u = plan.u[t] − K (x − plan.x[t])``. The limits
        of the inputs that it makes random join the joint event; all others are hard. "optimal"
        chooses a gain for each step with each plan, and is never dearer than none or "lqr".
        A tube chooses one gain, for the run that its first step leads it to expect.
    switches : Switch or sequence of Switch, optional
        Inputs that are on or off. Their levels are their limits, unless you give others.
    sensor : Sensor, optional
        Controllers then take measurements, and run a Kalman filter.
    offset_free : bool
        For the receding horizon: estimate a constant disturbance and cancel it, so that measured
        outputs reach their reference for any R. The estimate's uncertainty is in the certificate.
    hold_last_input : bool
        If True, the last input is held for step N, and the outputs that it feeds through are
        weighted and limited at the steps 0…N. Their references, weights and limits then count from
        step 1, or from step 0 if they have exactly N + 1 rows.

    Attributes
    ----------
    gain : (nu, nx) ndarray
        K, with a time axis if it varies. It is zero without feedback, and for "optimal", whose
        gains are in `Plan.gain`. For a dead time, see `Plan.past_input_gain`. Every argument is an
        attribute too.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2, states=["level"])
    >>> problem = smpc.Problem(
    ...     model, horizon=10, Q=1, R=1, y_max={"level": 2}, u_min=-1, u_max=1, confidence=0.95
    ... )
    >>> problem.replace(feedback="lqr").gain.round(3)
    array([[0.618]])
    """

    #: `Any` stands for a `NonlinearModel`, so that `problem.model.A` needs no cast.
    model: Model | Any
    horizon: int
    Q: Array
    R: Array
    confidence: Any
    scope: str
    fuel_weight: Array
    terminal_mean: Array | dict[str, float] | None
    y_min: Array
    y_max: Array
    u_min: Array
    u_max: Array
    du_min: Array
    du_max: Array
    x_ref: Series | None
    u_ref: Series | None
    y_ref: Series | None
    w_mean: Series | None
    u_price: Series | None
    y_price: Series | None
    polytopes: tuple[Polytope, ...]
    output_weight: Array
    rate_weight: Array
    terminal_weight: Array | str | None
    control_horizon: int | tuple[int, ...] | None
    x0_cov: Array | None
    feedback: Array | str | None
    sensor: Sensor | None
    offset_free: bool
    hold_last_input: bool
    y_soft_min: Array | None
    y_soft_max: Array | None
    y_soft_price: Array | None
    y_peak_price: Array | None
    y_peak: Array | None
    obstacles: tuple[Obstacle, ...] | None
    switches: tuple[Switch, ...]
    gain: Array
    #: For smpc's own modules.
    spec: Spec
    _plant: Plant

    @explains_keywords
    def __init__(
        self,
        model: Model | NonlinearModel,
        *,
        horizon: int,
        Q: ArrayLike = 0,
        R: ArrayLike = 0,
        confidence: ConfidenceLike | None = None,
        y_min: ConditionLike = None,
        y_max: ConditionLike = None,
        u_min: ConditionLike = None,
        u_max: ConditionLike = None,
        du_min: ConditionLike = None,
        du_max: ConditionLike = None,
        x_ref: ConditionLike = None,
        u_ref: ConditionLike = None,
        y_ref: ConditionLike = None,
        w_mean: ConditionLike = None,
        u_price: ConditionLike = None,
        y_price: ConditionLike = None,
        polytopes: Sequence[Polytope] | Polytope | None = (),
        output_weight: ArrayLike = 0,
        rate_weight: ArrayLike = 0,
        terminal_weight: ArrayLike | str | None = None,
        control_horizon: int | Sequence[int] | None = None,
        x0_cov: ArrayLike | None = None,
        feedback: ArrayLike | str | None = None,
        sensor: Sensor | None = None,
        scope: str = "horizon",
        fuel_weight: ArrayLike | Mapping[str, float] = 0,
        terminal_mean: ArrayLike | Mapping[str, float] | None = None,
        offset_free: bool = False,
        hold_last_input: bool = False,
        y_soft_min: ConditionLike = None,
        y_soft_max: ConditionLike = None,
        y_soft_price: ConditionLike = None,
        y_peak_price: ConditionLike = None,
        y_peak: ConditionLike = None,
        obstacles: Sequence[Obstacle] | Obstacle | None = None,
        switches: Sequence[Switch] | Switch | None = (),
    ) -> None:
        if not isinstance(model, BaseModel):
            raise InputError(
                f"model must be a smpc.Model, got {type(model).__name__}; "
                "smpc.Model.from_control converts a python-control system"
            )
        plant = seen_by(
            None if sensor is None else as_instance("sensor", sensor, Sensor), model.plant
        )
        horizon = as_integer("horizon", horizon)
        polytopes = polytopes_for(plant, horizon, polytopes)
        check_horizon(plant, horizon, polytopes)
        self._set(
            model=model,
            _plant=plant,
            horizon=horizon,
            control_horizon=as_control_horizon(control_horizon, horizon),
            scope=as_choice("scope", scope, SCOPES),
            confidence=None if confidence is None else as_confidence(confidence, scope),
            fuel_weight=as_fuel_weight(fuel_weight, plant),
            polytopes=polytopes,
            switches=as_switches(switches),
            obstacles=None if obstacles is None else as_obstacles(obstacles),
            hold_last_input=as_flag("hold_last_input", hold_last_input),
            Q=as_stage_weight("Q", Q, model.states, horizon),
            R=as_stage_weight("R", R, model.inputs, horizon),
            output_weight=as_stage_weight("output_weight", output_weight, model.outputs, horizon),
            rate_weight=as_stage_weight("rate_weight", rate_weight, model.inputs, horizon),
        )
        Q = zero_padded(self.Q, plant.states, axes=2)
        fed_back = states_fed_back(plant, sensor is not None)
        count_from_0 = plant.ever_fed_through & (not hold_last_input)
        weights = Weights.of(Q, self.R, self.output_weight, self.rate_weight, count_from_0)
        schedules = self._set_series(
            y_min=y_min, y_max=y_max, u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max,
            x_ref=x_ref, u_ref=u_ref, y_ref=y_ref, w_mean=w_mean, u_price=u_price, y_price=y_price,
            y_soft_min=y_soft_min, y_soft_max=y_soft_max, y_soft_price=y_soft_price,
            y_peak_price=y_peak_price, y_peak=y_peak,
        )  # fmt: skip
        _check_charges(schedules, model.ny)
        if (switched := Switches.of(self.switches, model.inputs)) is not None:
            for name in ("u_min", "u_max"):
                schedules[LIMITS[name]] = switched.within(name, schedules.get(LIMITS[name]))
        boxes = {keyword.name: table for keyword, table in schedules.items() if keyword.is_limit}
        means = self._set_terminal_mean(terminal_mean)
        limits = Limits(plant, horizon, boxes, polytopes, means, self.hold_last_input, "obstacles")
        limits.check_last_step(polytopes)
        if plant.is_identified:
            check_effects_are_known(plant, limits)
        is_switched = np.zeros(model.nu, dtype=bool)
        if switched is not None:
            switched.check_limits(
                *(limits.box(limits.schedule, name) for name in ("u_min", "u_max"))
            )
            is_switched = switched.is_switched
        gain = self._set_feedback(feedback, weights, fed_back, is_switched)
        terminal = self._set_terminal_weight(terminal_weight, weights)
        if y_ref is not None:
            check_y_ref(
                schedules[KEYWORDS["y_ref"]],
                x_ref is not None,
                self.output_weight,
                isinstance(terminal_weight, str) and isinstance(plant, NonlinearPlant),
            )
        measurement = None
        if sensor is not None:
            measurement = Measurement.of(sensor, plant)
            sensor = measurement.sensor
        initial_factor, first_reading = self._set_initial_covariance(x0_cov, measurement)
        confidences = confidence_by_limit(
            self.confidence, limits, self.feedback is not None, obstacles is not None
        )
        if as_flag("offset_free", offset_free):
            plant = replace(plant, integrators=integrators_for(plant, measurement))
        _check_time_axes(model, self.feedback, horizon)
        spec = Spec(
            problem=self,
            plant=plant,
            horizon=horizon,
            limits=limits,
            polytopes=polytopes,
            obstacles=map_of(self.obstacles or (), plant, horizon),
            stated_obstacles=self.obstacles,
            schedules=schedules,
            hold_last_input=self.hold_last_input,
            scope=self.scope,
            asked=self.confidence,
            confidences=confidences,
            weights=weights,
            terminal_weight=terminal,
            has_riccati_weight=isinstance(terminal_weight, str),
            fuel_weight=self.fuel_weight,
            feedback=self.feedback,
            gain=gain,
            control_horizon=self.control_horizon,
            sensor=measurement,
            initial_factor=initial_factor,
            first_reading=first_reading,
            switches=switched,
        )
        self._set(sensor=sensor, offset_free=spec.offset_free, spec=spec)

    def replace(self, **changes: Any) -> Self:
        """Return a problem like this one, with the arguments given changed."""
        names = keywords_of(Problem)
        check_keywords("Problem", changes, names)
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    def __repr__(self) -> str:
        limits = [name for name in LIMITS if np.isfinite(getattr(self, name)).any()]
        if self.polytopes:
            limits.append(f"{len(self.polytopes)} polytopes")
        if self.obstacles:
            limits.append(f"{len(self.obstacles)} obstacles")
        extras = [
            name
            for name in ("terminal_mean", "feedback", "sensor")
            if getattr(self, name) is not None
        ]
        extras += [repr(switch) for switch in self.switches]
        extras += [keyword.name for keyword in self.spec.schedules if not keyword.is_limit]
        confidence = f"confidence {self.spec.confidence:.12g}{SCOPES[self.scope]}, "
        return (
            f"Problem on {self.model!r}: horizon {self.horizon}, "
            f"{'' if self.confidence is None else confidence}"
            f"limits {', '.join(limits) or 'none'}" + "".join(f", with {name}" for name in extras)
        )

    def _set_series(self, **arguments: ConditionLike) -> dict[Keyword, Array]:
        """Keep each series as an attribute, and return the schedules of those that are given."""
        plant = self._plant
        given = given_keywords(arguments)
        self._set(**dict.fromkeys(arguments))
        for name, keyword in LIMITS.items():
            self._set(**{name: keyword.read_over_run(keyword.neutral, plant, self.horizon)})
        schedules = {}
        for keyword, value in given.items():
            series = keyword.read_over_run(value, plant, self.horizon)
            names = plant.names_in(keyword.signal, labels_in(value))
            self._set(**{keyword.name: _as_attribute(keyword, series, names)})
            schedule = keyword.as_schedule(series, plant, self.horizon, self.hold_last_input)
            schedules[keyword] = frozen(schedule)
        check_dates(given)
        return schedules

    def _set_terminal_mean(self, given: Any) -> Array:
        """Return the mean of each state, NaN for those that are free."""
        states = self.model.states
        if given is None:
            self._set(terminal_mean=None)
            return np.full(len(states), np.nan)
        values = by_signal("terminal_mean", given, states)
        named = {
            name: float(value)
            for name, value in zip(states, values, strict=True)
            if not np.isnan(value)
        }
        self._set(terminal_mean=frozen(values) if len(named) == len(states) else named)
        return values

    def _set_feedback(
        self, feedback: ArrayLike | str | None, weights: Weights, fed_back: int, is_switched: Mask
    ) -> Array:
        model = self.model
        states = self._plant.states
        gain = np.zeros((model.nu, states))
        if isinstance(feedback, str):
            feedback = as_choice("feedback, unless it is a gain,", feedback, ["optimal", "lqr"])
            # `on_linearisation` has a nonlinear model's, along each plan.
            if feedback == "lqr" and not isinstance(model, NonlinearModel):
                gain = feedback_gain(self._plant, weights, fed_back, is_switched, "feedback='lqr'")
        elif feedback is not None:
            feedback = matrix_by_name("feedback", feedback, model.inputs, model.states, missing=0.0)
            feedback = as_matrix("feedback", feedback, model.nu, model.nx, varying=True)
            gain = zero_padded(feedback, states)
            if feedback[..., is_switched, :].any():
                raise InputError("feedback must have a row of zeros for each input with a switch")
            check_stabilises(self._plant, gain)
        self._set(feedback=feedback, gain=frozen(gain)[..., : model.nx])
        return gain

    def _set_terminal_weight(self, weight: ArrayLike | str | None, weights: Weights) -> Array:
        if weight is None:
            terminal = weights.x
        elif isinstance(weight, str):
            as_choice("terminal_weight, unless it is a matrix,", weight, ["riccati"])
            terminal = weights.x
            if not isinstance(self.model, NonlinearModel):
                terminal = lqr(self._plant, weights, 0, "terminal_weight='riccati'").P
        else:
            weight = as_weight("terminal_weight", weight, self.model.states)
            terminal = zero_padded(weight, self._plant.states, axes=2)
        self._set(terminal_weight=weight)
        return terminal

    def _set_initial_covariance(
        self, x0_cov: ArrayLike | None, measurement: Measurement | None
    ) -> tuple[Array, FirstReading | None]:
        model = self.model
        x0_cov = None if x0_cov is None else as_covariance("x0_cov", x0_cov, model.states)
        self._set(x0_cov=x0_cov)
        if x0_cov is not None:
            return square_root(x0_cov), None
        if measurement is None:
            return np.zeros((model.nx, model.nx)), None
        first_reading = FirstReading.of(self._plant, measurement)
        return first_reading.prior_factor(), first_reading


def _as_attribute(keyword: Keyword, series: Array, names: Sequence[str]) -> Series:
    """Return a series that means the same on a model with another operating point."""
    is_given = ~np.isnan(np.atleast_2d(series)[0])
    if is_given.all() or keyword.role not in ("reference", "forecast"):
        return frozen(filled(series, keyword.neutral))
    return {names[i]: frozen(series[..., i].copy()) for i in np.flatnonzero(is_given).tolist()}


def _check_charges(schedules: Mapping[Keyword, Array], outputs: int) -> None:
    tables = {
        keyword.name: table for keyword, table in schedules.items() if keyword.name in CHARGES
    }
    if not tables:
        return
    steps = max(len(np.atleast_2d(table)) for table in tables.values())
    tables = {name: rows_of(table, 0, steps) for name, table in tables.items()}
    none = Charges.none(steps - 1, outputs)
    check_have_effect(tables, none)
    none.changed(tables)


def _check_time_axes(model: BaseModel, feedback: Array | str | None, horizon: int) -> None:
    """Refuse a matrix whose time axis ends before the horizon does."""
    matrices = {name: getattr(model, name, None) for name in (*Matrices._fields, "w_cov")}
    for name, matrix in (matrices | {"feedback": feedback}).items():
        if isinstance(matrix, np.ndarray) and matrix.ndim == 3 and len(matrix) < horizon:
            raise InputError(
                f"{name} covers {len(matrix)} steps, but horizon is {horizon}; "
                "give a matrix for every step, with time as the first axis"
            )
