"""One window's mean signals as a function of the decisions, with their noise and their limits."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from smpc.arrays import Array, Mask, smallest
from smpc.chance.row_noise import EFFORT_ROUNDING, TOLERANCE, RowNoise, within_tolerance
from smpc.chance.task import Candidate
from smpc.errors import UnusableGainError
from smpc.prediction.condensing import DenseMeans
from smpc.prediction.excess import Excess
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.window import ClosedLoop, Window, initial_factor
from smpc.problem.conditions import Conditions
from smpc.problem.cost import Bill, cost_factors
from smpc.problem.cost_terms import Charges
from smpc.problem.spec import Spec

# Beyond this growth, rounding takes more than half the digits of a plan's last steps.
_MOST_GROWTH = 1e8
# A solver may overstep a hard limit by this fraction of the input's size; it is then saturated.
_SOLVER_ERROR = 1e-8
_NEGLIGIBLE = 1e-3
_PROBES = 3


class Means:
    """The half of a prediction that does not depend on what the filter knows, or on the rows.

    Attributes
    ----------
    loop : ClosedLoop
        That of the mean, whose input is held within its `blocks` though the feedback goes on.
    growth : float
        The most that a rounding error grows by over the window.
    """

    def __init__(self, window: Window, loop: ClosedLoop) -> None:
        self.window = window
        self.blocks = window.blocks
        self.loop = loop
        self.growth = _checked_growth(loop, window.spec, _remedy_for_growth(window.spec))
        if len(self.blocks.starts) < window.steps and not window.continues:
            self.loop = ClosedLoop(window, self.blocks.is_held)
            remedy = "lengthen control_horizon or split its blocks: a held input cannot stabilise"
            self.growth = max(self.growth, _checked_growth(self.loop, window.spec, remedy))
        self.cost_factors = cost_factors(window.spec, window.start, window.steps)

    @cached_property
    def hessians(self) -> Array:
        """Those of the weights' cost, in each step's signals."""
        return 2 * self.cost_factors.swapaxes(1, 2) @ self.cost_factors

    @cached_property
    def bill(self) -> Bill:
        """Which of the window's signals are paid for."""
        return Bill(self.window.spec, self.window.start, self.window.steps)

    @cached_property
    def of_later_inputs(self) -> Array:
        """The signals under arbitrary inputs after the first, shape (steps + 1, signals, cases).

        No input is held, since later plans are free to choose them all.
        """
        window = self.window
        shape = (window.steps + 1, window.spec.plant.nu, _PROBES)
        offsets = np.random.default_rng(0).standard_normal(shape)
        offsets[0] = 0.0
        return ClosedLoop(window._replace(continues=True)).run(offsets)

    @cached_property
    def dense(self) -> DenseMeans:
        """The means as a dense affine function, for a window that is short enough."""
        return DenseMeans(self.window, self.loop, self.cost_factors)


class Spread:
    """The other half: how the signals differ from their means, whatever the plan.

    `first_factor` is a square root of the covariance of the loop's first state.
    """

    def __init__(self, window: Window, first_factor: Array | None = None) -> None:
        self.loop = ClosedLoop(window)
        self._first_factor = initial_factor(window) if first_factor is None else first_factor

    @cached_property
    def response(self) -> Array:
        """The response of the signals to all the independent standard normals."""
        return self.response_of(None)

    def response_of(self, shown: Mask | None) -> Array:
        """Return that of some signals, or for None of all."""
        loop = self.loop
        return loop.respond(initial=self._first_factor, drives=loop.noise_drives, shown=shown)

    @cached_property
    def cov_factors(self) -> Array:
        """A square root of each step's covariance, in time proportional to the steps."""
        loop = self.loop
        carried = loop.cov_factors(self._first_factor)
        drives = loop.noise_drives.shape[1] - loop.size
        causes = np.pad(carried, [(0, 0), (0, drives), (0, 0)]), loop.noise_drives
        return loop.to_signals.times(np.concatenate(causes, axis=2))

    def sample(self, rng: np.random.Generator, runs: int) -> Array:
        """Return how some runs differ from the mean signals, shape (runs, steps + 1, signals)."""
        count, _, causes = self.loop.noise_drives.shape
        first = self._first_factor @ rng.standard_normal((self._first_factor.shape[1], runs))
        signals = self.loop.run(first=first, normals=rng.standard_normal((count, causes, runs)))
        return np.moveaxis(signals, 2, 0)


class Prediction(ABC):
    """The mean signals ``base + moved(v)`` of a decision v, their spread, and their rows.

    Signals have the shape (steps + 1, signals), with ``(x, u, y, Δu)`` in each row. The inputs are
    taken relative to the feedback, which keeps the responses of an unstable plant bounded.

    Attributes
    ----------
    noise : RowNoise
    noise_factors : (steps + 1, signals, any) ndarray
        A square root of the covariance of each step's signals.
    hard : (rows,) bool ndarray
        The limits on inputs with no variance, which hold even when the others cannot.
    reach : (rows,) ndarray
        How far a decision of length one can move each row.
    input_sizes : (nu,) ndarray
        The units of v, unless the cost is condensed.
    """

    reach: Array
    input_sizes: Array

    def __init__(
        self,
        window: Window,
        spread: Spread | None = None,
        means: Means | None = None,
        rows: ConstraintRows | None = None,
    ) -> None:
        """Compute the parts that are not given."""
        self.window = window
        self.spec = spec = window.spec
        self.layout = spec.plant.layout
        self.spread = spread or Spread(window)
        self.means = means or Means(window, self.spread.loop)
        self.rows = rows or ConstraintRows(window)
        self.blocks = self.means.blocks
        self.cost_factors = self.means.cost_factors
        self.noise_factors, self.noise = self._noise()
        self.hard = self.rows.on_inputs & self.noise.deterministic
        self._has_hard_rows = bool(self.hard.any())
        deterministic_outputs = self.noise.deterministic & ~self.rows.on_inputs
        self._deterministic_outputs = deterministic_outputs if deterministic_outputs.any() else None
        self._has_fuel = bool(spec.fuel_weight.any())
        self._has_input_polytopes = any(polytope.on == "u" for polytope in spec.polytopes)
        self._set_decisions()

    def for_window(self, window: Window) -> Self:
        """Return the prediction of a window that has other added rows, or else another prior."""
        if window.added is self.window.added:
            return type(self)(window, means=self.means, rows=self.rows)
        return type(self)(window, self.spread, self.means)

    def itself(self) -> Self:
        """Return this prediction, for a plan that would otherwise build one on demand."""
        return self

    @abstractmethod
    def _set_decisions(self) -> None:
        """Choose what v stands for, and set `reach` and `input_sizes`."""

    @abstractmethod
    def base(self, x: Array, u_prev: Array, conditions: Conditions) -> Array:
        """Return the mean signals at which v is zero.

        If x is the plant's state alone, the noise's states have their stationary mean.
        """

    @abstractmethod
    def moved(self, v: Array) -> Array:
        """Return the change in the signals that v makes. Both may have a last axis of causes."""

    @property
    @abstractmethod
    def signal_reach(self) -> Array:
        """About the most that a unit of v moves each signal by, at any step."""

    @abstractmethod
    def _noise(self) -> tuple[Array, RowNoise]:
        """Return square roots of each step's covariance, and the rows' noise."""

    @abstractmethod
    def _effect_of_saturation(self, cuts: Array) -> Array:
        """Return the most that each row can move by if the inputs are changed so."""

    @property
    def is_movable(self) -> Mask:
        """The rows that some input moves."""
        return self.reach > 0

    @property
    def is_moved_later(self) -> Mask:
        """The rows that an input after the first can move."""
        return np.asarray(self.rows.response(self.means.of_later_inputs).any(axis=1))

    def signal_sizes(self) -> Array:
        """Return a typical change of each signal, for a cost that is not condensed."""
        # A signal that no input moves stays at zero, in any unit.
        sizes = np.where(self.signal_reach > 0, self.signal_reach, 1.0)
        sizes[self.layout.u] = self.input_sizes
        return sizes

    def decision_for(self, change: Array) -> Array:
        """Return the v that changes the signals so, for a cost that is not condensed."""
        free = self.blocks.starts
        at = self.layout
        feedback = self.window.gains(self.window.steps)[free] @ change[free, at.x, None]
        return ((change[free, at.u] + feedback[:, :, 0]) / self.input_sizes).ravel()

    def quadratic_cost(self, errors: Array) -> float:
        """Return the weights' cost of signals that are `errors` off their references."""
        weighted = (self.cost_factors @ errors[:, :, None]).ravel()
        return float(weighted.dot(weighted))

    def cost(self, signals: Array, conditions: Conditions, has_spread: bool = True) -> float:
        """Return the cost of the mean signals, with their expected charges and fuel."""
        error = signals - conditions.references if conditions.has_references else signals
        cost = self.quadratic_cost(error)
        charges = conditions.charges
        if conditions.has_prices:
            cost += float((self.prices(conditions) * signals).sum())
        if self._has_fuel or charges.terms:
            excess = self._excess_of(charges)
            deviations = self.deviations_in(excess) if has_spread else np.zeros(excess.cell_count)
            cost += excess.cost(signals, deviations, charges)
        return cost

    def cost_gradient(self, signals: Array | float, conditions: Conditions) -> Array:
        """Return the cost's gradient in the signals, without the fuel and the charges."""
        weighted = self.cost_factors @ (signals - conditions.references)[:, :, None]
        gradient = 2 * (weighted.swapaxes(1, 2) @ self.cost_factors)[:, 0]
        return gradient + self.prices(conditions) if conditions.has_prices else gradient

    def prices(self, conditions: Conditions) -> Array:
        """Return the price of each signal at each step, zero where it is not paid for."""
        return self.means.bill.prices(conditions)

    def variance_prices(self, signals: Array, conditions: Conditions) -> Array:
        """Return what a unit more of each signal's variance adds to the charges and the fuel."""
        charges = conditions.charges
        if not self._has_fuel and not charges.terms:
            return np.zeros_like(signals)
        excess = self._excess_of(charges)
        return excess.variance_prices(signals, self.deviations_in(excess), charges)

    def deviations_in(self, excess: Excess) -> Array:
        """Return the standard deviation of the signal in each of its cells."""
        return excess.deviations(self.deviations, self.noise_factors[-1])

    @cached_property
    def excess(self) -> Excess:
        """The charges that the window's program has room for."""
        return Excess(self.spec, self.means.bill, self.window.charges)

    def _excess_of(self, charges: Charges) -> Excess:
        is_own = charges.terms == self.window.charges
        return self.excess if is_own else Excess(self.spec, self.means.bill, charges.terms)

    def noise_under(self, conditions: Conditions) -> RowNoise:
        """Return the noise that the limits are tightened for."""
        scale = conditions.noise_scale
        return self.noise if scale is None else self.noise.scaled(scale.take(self.rows.columns))

    def evaluated(self, signals: Array, u_prev: Array, conditions: Conditions) -> Candidate | None:
        """Return the `candidate` of signals that are not a decision's."""
        cost = self.cost(signals, conditions)
        effort = self.effort(signals)
        return self.candidate(signals, cost, u_prev, conditions, effort)

    def effort(self, signals: Array) -> float:
        """Return about the length of the v that it takes to make these signals from nothing."""
        return 1 + float(np.linalg.norm(self.decision_for(signals)))

    def slack(self, signals: Array, conditions: Conditions) -> Array:
        """Return how far each row is inside its limit."""
        return self.rows.limits(conditions) - self.rows.values(signals)

    def candidate(
        self, signals: Array, cost: float, u_prev: Array, conditions: Conditions, effort: float
    ) -> Candidate | None:
        """Return the signals with their slack, and with the hard limits kept exactly.

        `effort` is the length of the moves that made them, on which their rounding depends. None
        means that a hard limit is broken by more than that.
        """
        if self._has_hard_rows:
            found = self._within_hard_limits(signals, cost, u_prev, conditions, effort)
        else:
            found = Candidate(signals, cost, self.slack(signals, conditions))
        if found is None or self._deterministic_outputs is None:
            return found
        limits = self.rows.limits(conditions)
        sizes = self.rows.sizes(np.abs(found.value) + self.deviations)
        sizes = np.maximum(sizes, np.abs(np.where(np.isfinite(limits), limits, 0.0)))
        tolerance = TOLERANCE * sizes + EFFORT_ROUNDING * self.reach * effort
        tolerance = np.where(self._deterministic_outputs, tolerance, 0.0)
        return found._replace(slack=within_tolerance(found.slack, tolerance), tolerance=tolerance)

    def _within_hard_limits(
        self, signals: Array, cost: float, u_prev: Array, conditions: Conditions, effort: float
    ) -> Candidate | None:
        at = self.layout
        signals = signals.copy()
        u = signals[:, at.u]
        signals[0, at.du] = u[0] - u_prev
        signals[1:, at.du] = u[1:] - u[:-1]
        slack = self.slack(signals, conditions)
        if smallest(slack[self.hard]) >= 0 and not self._has_input_polytopes:
            return Candidate(signals, cost, slack)

        limits = self.rows.limits(conditions)[self.hard]
        allowed = _SOLVER_ERROR * (self.reach[self.hard] * effort + np.abs(limits))
        if (slack[self.hard] < -allowed).any():
            return None
        before = u.copy()
        hard_limits = self.rows.input_limits(conditions.limits, self.hard)
        for step in range(self.window.steps):
            u_prev = u[step] = hard_limits.at(step).saturate(u[step], u_prev)
        u[-1] = u[-2]
        # The other signals are left as solved, so each row pays for what saturation might do.
        slack -= self._effect_of_saturation((u - before)[:-1])
        slack[self.hard] = np.maximum(slack[self.hard], 0.0)
        return Candidate(signals, cost, slack)

    @cached_property
    def from_deviation(self) -> Array:
        """The policy's response to being off its plan in ``(x, u_prev)`` at the first step."""
        return self.spread.loop.from_start()

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of every signal."""
        return np.linalg.norm(self.noise_factors, axis=2)

    @cached_property
    def output_covariances(self) -> Array:
        """Those of the outputs at each step."""
        cov_factors = self.noise_factors[:, self.layout.y]
        return cov_factors @ cov_factors.swapaxes(1, 2)

    @cached_property
    def noise_cost(self) -> float:
        """What the noise adds to the expected cost, whatever the plan."""
        return float(np.square(self.cost_factors @ self.noise_factors).sum())

    def _row_response(self, response: Array) -> Array:
        """Return the rows' response to the noise, of which a limit on a mean has none."""
        rows = self.rows.response(response)
        rows[self.rows.on_mean] = 0.0
        if not self.rows.variances.any():
            return rows
        # One cause will do for all the rows' own errors, since only their variances are used.
        return np.column_stack([rows, self.rows.variances**0.5])

    def _joint_noise(self) -> RowNoise:
        """Return the rows' noise with its correlations."""
        shown = self.window.shown
        response = self.spread.response if shown is None else self.spread.response_of(shown)
        signals = response[self.rows.signals if shown is None else self.rows.signals[:, shown]]
        return RowNoise.of_response(self._row_response(response), signals, self.rows.variances > 0)

    def _effects(self, response: Array) -> Array:
        """Return the most that a unit of each input moves each row by, shape (rows, nu).

        The causes of `response` are the inputs, at one step after another.
        """
        nu = self.spec.plant.nu
        shape = (len(self.hard), response.shape[2] // nu, nu)
        return np.abs(self.rows.response(response)).reshape(shape).max(axis=1)

    def _input_sizes(self, effects: Array, response: Array) -> Array:
        """Return for each input the typical change that takes some row across its whole limit.

        An output with a charge counts as such a row, whose span is its deviation. Noise that is
        negligible beside the charges' levels says nothing of how far an input has to go.
        """
        nu = self.spec.plant.nu
        of_added = 0.0 if self.rows.added is None else self.rows.added.spans
        spans = np.abs(self.rows.pick(self.window.limits, of_added)) + self.noise.row_deviations
        if charged := [self.layout.y.start + term.output for term in self.window.charges]:
            by_input = np.abs(response[:, charged]).reshape(len(response), len(charged), -1, nu)
            effects = np.vstack([effects, by_input.max(axis=(0, 2))])
            deviations = self.deviations[:, charged].max(axis=0)
            levels = self.spec.furthest_levels[np.subtract(charged, self.layout.y.start)]
            spans = np.r_[spans, np.where(deviations > _NEGLIGIBLE * levels, deviations, 0.0)]
        sizes = np.ones(nu)
        for index, effect in enumerate(effects.T):
            telling = (effect > 0) & (spans > 0)
            if telling.any():
                # In a wide plant an input has its share of the rows, and hardly moves the others.
                changes = spans[telling] / effect[telling]
                sizes[index] = np.quantile(changes, 0.5 / nu, method="lower")
        return sizes


def _remedy_for_growth(spec: Spec) -> str:
    if spec.feedback is None:
        weigh = "" if spec.weights.x.any() or spec.weights.y.any() else "weigh the states in Q and "
        return f"{weigh}pass feedback='lqr', or shorten horizon"
    return "check that feedback stabilises the plant and sensor sees its unstable modes"


def _checked_growth(loop: ClosedLoop, spec: Spec, remedy: str) -> float:
    growth = loop.growth()
    if growth > _MOST_GROWTH:
        raise UnusableGainError(
            f"over a horizon of {spec.horizon} the spread grows by a factor of {growth:.1e}, "
            f"and double precision can certify at most {_MOST_GROWTH:.0e}; {remedy}"
        )
    return growth
