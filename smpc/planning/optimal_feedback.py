"""Plans whose feedback gains are optimised with them.

A row ``gᵀ s ≤ h`` with deviation σ, quantile z and multiplier λ costs λ z σ. To first order in its
variance that is the weight ``λ z / (2σ) · g gᵀ`` on the signals s of its step. With those weights
added to the cost's, the best gains are those of a finite-horizon LQR.

The search alternates a solve for the plan with a Riccati recursion for the gains, and keeps an
iteration only if it is an improvement. Every plan on the way is certified as any other.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.linalg

from smpc.arrays import Array, Mask, over_time, square_root, stationary_factor, zero_padded
from smpc.chance.bound import Method
from smpc.chance.methods import Boole
from smpc.chance.search import search
from smpc.chance.solvers.base import NEGLIGIBLE_RISK, Objective
from smpc.chance.task import COLD, Candidate, SearchState
from smpc.errors import InfeasibleError, SolverError, UnusableGainError
from smpc.planning.fixed_gain import FixedGainPlanner
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.kinds import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.transcriptions import Condensed
from smpc.prediction.window import ClosedLoop, Window, initial_factor
from smpc.problem.defaults import feedback_gain
from smpc.resources import check_memory, time_is_up

_MOST_ITERATIONS = 40
_SHORTEST_STEP = 0.01
# The planners of its starts and its trials hold about so many responses of all signals.
_RESPONSES = 12
# The search ends when an iteration would gain less than this fraction of what the noise costs.
_COST_TOLERANCE = 5e-5
# The search for safety ends when an iteration takes less than this fraction off the risk.
_RISK_TOLERANCE = 3e-3
# A limit that has squeezed its input's deviation to this fraction of the usual one is saturated.
_SATURATED = 0.05
#: Any trial with a `score`.
_Scored = TypeVar("_Scored", bound=Any)


class Improved(NamedTuple):
    """New gains for each step, and what they save if the multipliers stay as they are."""

    gain: Array
    saving: float


def improved_gains(
    prediction: Prediction,
    row_weights: Array,
    saturated: Mask,
    step_length: float = 1.0,
    more_weights: Array | float = 0.0,
) -> Improved:
    """Move each gain towards the best one, from the last step back to the first.

    Parameters
    ----------
    row_weights : (rows,) ndarray
        What a unit of each row's variance costs.
    saturated : (rows,) bool ndarray
        Limits on the inputs that the feedback must not move.
    step_length : float
        1 goes all the way.
    more_weights : (steps + 1, signals, signals) ndarray, optional
        Added to those of the cost.
    """
    loop = prediction.spread.loop
    window = prediction.window
    rows = prediction.rows
    size = loop.size
    nx = window.spec.fed_back
    weights = prediction.cost_factors.swapaxes(1, 2) @ prediction.cost_factors + more_weights
    np.add.at(
        weights, rows.steps, row_weights[:, None, None] * rows.H[:, :, None] * rows.H[:, None]
    )
    # The next state and the signals of each step, from the loop's state and from a change of input.
    A = loop.transition[:, :, :size]
    B = loop.transition @ loop.input_drives
    C = loop.signals[:, :, :size]
    D = loop.signals @ loop.input_drives
    cov_factors = loop.cov_factors(initial_factor(window))
    covariances = cov_factors @ cov_factors.swapaxes(1, 2)
    bases = _free_directions(prediction, saturated)

    old = window.gains(window.steps)[:, :, :nx]
    gains = []
    saving = 0.0
    P = C[-1].T @ weights[-1] @ C[-1]
    for t in reversed(range(window.steps)):
        curvature = D[t].T @ weights[t] @ D[t] + B[t].T @ P @ B[t]
        slope = D[t].T @ weights[t] @ C[t] + B[t].T @ P @ A[t]
        slope = _on_plant_states(slope, covariances[t], nx)
        # The cost is quadratic in this step's gain. Find its least value along the free directions.
        free = bases[t]
        kept = free @ (free.T @ old[t])
        pull = free.T @ (slope + curvature @ (old[t] - kept))
        gain = kept + step_length * free @ _solve(free.T @ curvature @ free, pull)
        change = gain - old[t]
        saving += float(
            np.sum((2 * slope - curvature @ change) * (change @ covariances[t][:nx, :nx]))
        )

        feedback = np.pad(change, [(0, 0), (0, size - nx)])
        closed = A[t] - B[t] @ feedback
        signals = C[t] - D[t] @ feedback
        P = signals.T @ weights[t] @ signals + closed.T @ P @ closed
        gains.append(gain)
    return Improved(zero_padded(np.array(gains[::-1]), prediction.layout.x.stop), saving)


def next_gains(
    prediction: Prediction,
    request: PlanRequest,
    signals: Array,
    slack: Array,
    multipliers: Array,
    length: float,
    tolerance: float,
    at_bounds: Mask | bool = False,
    curvature: Array | float = 0.0,
) -> Improved | None:
    """Return the gains to try after a plan; None if they would save too little.

    `tolerance` is a fraction of what the noise costs. A step that takes the feedback off a
    saturated input is always worth trying, and its saving counts as unknown, or zero.
    """
    weights = row_weights(prediction, slack, multipliers)
    saturated = saturated_rows(prediction, request, multipliers, length > 0.5) | at_bounds
    of_charges = prediction.variance_prices(signals, request.conditions)
    more_weights = curvature + of_charges[:, :, None] * np.eye(of_charges.shape[1])
    improved = improved_gains(prediction, weights, saturated, length, more_weights)
    if (saturated & prediction.noise.random).any():
        return improved._replace(saving=0.0)
    at_stake = prediction.noise_cost + 2 * float(weights @ prediction.noise.row_deviations**2)
    at_stake += 2 * float((of_charges * prediction.deviations**2).sum())
    return improved if improved.saving > tolerance * at_stake else None


def descent(
    trial: _Scored,
    attempt: Callable[[_Scored, float], tuple[_Scored | None, float] | None],
    most_iterations: int,
    shortest_step: float,
) -> Iterator[_Scored]:
    """Yield trials of ever lower `score`. This is the loop of every search for a gain.

    `attempt` takes a step of some length from a trial. It returns the new trial, if there is one,
    with the next length; or None if there is nothing left to gain.
    """
    length = 1.0
    for _ in range(most_iterations):
        if time_is_up() or length < shortest_step or (found := attempt(trial, length)) is None:
            return
        new, length = found
        if new is not None and new.score < trial.score:
            trial = new
            yield trial


def usual_length(length: float, has_improved: bool) -> float:
    """Return the length of the next step, after one that has paid or not."""
    return min(1.5 * length, 1.0) if has_improved else length / 2


def improved_stationary_gain(
    loop: ClosedLoop,
    cov_factor: Array,
    gain: Array,
    weight: Array,
    is_free: Mask,
    step_length: float,
) -> Array:
    """Move a constant gain towards the best one: a step of policy iteration.

    Parameters
    ----------
    loop : ClosedLoop
        Under `gain`. Its last step holds for ever.
    cov_factor : ndarray
        A square root of its state's stationary covariance.
    weight : (signals, signals) ndarray
    is_free : (nu,) bool ndarray
        The inputs whose gain may change.
    """
    A = loop.transition[-1, :, : loop.size]
    B = loop.transition[-1] @ loop.input_drives[-1]
    C = loop.signals[-1, :, : loop.size]
    D = loop.signals[-1] @ loop.input_drives[-1]
    cost_to_go = stationary_factor(A.T, C.T @ square_root(weight))
    P = cost_to_go @ cost_to_go.T
    curvature = D.T @ weight @ D + B.T @ P @ B
    nx = loop.window.spec.fed_back
    slope = _on_plant_states(D.T @ weight @ C + B.T @ P @ A, cov_factor @ cov_factor.T, nx)
    change = np.zeros_like(gain)
    change[is_free, :nx] = _solve(curvature[np.ix_(is_free, is_free)], slope[is_free])
    return gain + step_length * change


def _on_plant_states(slope: Array, covariance: Array, nx: int) -> Array:
    """Return the part of `slope` that a gain on the plant's states can use.

    The best policy would also feed back the last input and the noise's states. A gain cannot, so
    they are replaced by their regression on the plant's states.
    """
    on_states = slope[:, :nx]
    on_rest = slope[:, nx:]
    through_rest = on_rest @ covariance[nx:, :nx]
    if not through_rest.any():
        return on_states
    return on_states + _solve(covariance[:nx, :nx], through_rest.T).T


def _free_directions(prediction: Prediction, saturated: Mask) -> list[Array]:
    """Return for each step an orthonormal basis of the inputs that move none of these rows."""
    rows = prediction.rows
    at = prediction.layout
    nu = prediction.spec.plant.nu
    fixed: list[list[Array]] = [[] for _ in range(prediction.window.steps)]
    for step, row in zip(rows.steps[saturated], rows.H[saturated], strict=True):
        fixed[step].append(row[at.u] + row[at.du])
        if step > 0 and row[at.du].any():
            fixed[step - 1].append(row[at.du])
    bases = []
    for directions in fixed:
        matrix = np.reshape(directions, (-1, nu))
        # A single input is left out exactly, so that its gain is exactly zero.
        is_single = np.count_nonzero(matrix, axis=1) == 1
        basis = np.eye(nu)[:, ~matrix[is_single].any(axis=0)]
        combinations = matrix[~is_single] @ basis
        if combinations.size:
            basis = basis @ scipy.linalg.null_space(combinations)
        bases.append(basis)
    return bases


def _solve(semidefinite: Array, right: Array) -> Array:
    """Solve in the matrix's own units, and leave alone the directions in which it is singular."""
    units = np.sqrt(np.abs(np.diag(semidefinite)))
    inverse_units = 1 / np.where(units > 0, units, np.inf)[:, None]
    scaled = inverse_units * semidefinite * inverse_units.T + 1e-10 * np.eye(len(units))
    return inverse_units * np.linalg.solve(scaled, inverse_units * right)


class _Trial(NamedTuple):
    """One set of gains, with its best point, and the figure that the search lowers."""

    planner: FixedGainPlanner
    candidate: Candidate
    state: SearchState
    score: float
    #: Whether the point is the cheapest safe one, and not the safest.
    is_cheapest: bool


class OptimalPlanner(Planner):
    """A loop over gains, around the planner for each.

    The gains are chosen by Boole's bound, or by the method itself if it is convex. The method
    then solves under those gains, under none and under LQR's, and the best of the three is taken.
    """

    def __init__(self, window: Window, method: Method, solver: str) -> None:
        super().__init__(window, method)
        self._solver = solver
        self._chooser = method if method.is_convex else Boole()
        self._chooser_has_last_word = method.is_convex and solver == "fast"
        spec = window.spec
        plant = spec.plant
        what = f"feedback='optimal' over {window.steps:,} steps"
        check_memory(
            _RESPONSES * window.response_size, what, "use feedback='lqr', or a shorter horizon"
        )
        gains = [np.zeros((window.steps, plant.nu, plant.states))]
        with contextlib.suppress(UnusableGainError):
            K = feedback_gain(plant, spec.weights, spec.fed_back, spec.is_switched, "")
            gains.append(over_time(K, window.start, window.steps))
        self._starts = []
        errors = []
        for gain in gains:
            # A gain is refused if it lets the spread grow too far to be certified.
            try:
                self._starts.append(self._choosing(gain))
            except UnusableGainError as error:
                errors.append(error)
        if not self._starts:
            raise errors[-1]
        self._fixed = [self._final(start) for start in self._starts]

        # The regulator of this horizon, which is the answer if no limit is at risk.
        self.rows = self._starts[-1].rows
        last = self._starts[-1].prediction
        no_weight = np.zeros(len(last.hard))
        with contextlib.suppress(UnusableGainError):
            self._starts.append(
                self._choosing(improved_gains(last, no_weight, _switched_rows(last)).gain)
            )

    def for_window(self, window: Window) -> Self:
        return type(self)(window, self.method, self._solver)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        request = request._replace(search_state=COLD)
        starts = self._starts
        if request.gain is not None:
            starts = [*starts, self._choosing(request.gain)]
        if goal is Goal.SAFEST:
            chosen = self._for_safety(request, 10 * NEGLIGIBLE_RISK, starts)
            return _best_plan(self._finalists(chosen), request, goal)

        chosen = self._for_cost(request, request.risk or self.risk, starts)
        in_reserve = None
        if chosen is not None and chosen.is_cheapest:
            planner = chosen.planner
            in_reserve = planner.as_plan(planner.prediction, chosen.candidate, request)
            if self._chooser_has_last_word:
                return in_reserve
        finalists = self._finalists(chosen)
        try:
            plan = _best_plan(finalists, request, Goal.ATTEMPT)
            # An attempt that was cut short may have no more than the last step's plan.
            if in_reserve is not None and time_is_up() and in_reserve.cost < plan.cost:
                return in_reserve
            return plan
        except InfeasibleError:
            if in_reserve is not None and time_is_up():
                return in_reserve
            if goal is Goal.ATTEMPT:
                raise
        return _best_plan(finalists, request, goal)

    def _for_cost(
        self, request: PlanRequest, risk: float, starts: list[FixedGainPlanner]
    ) -> _Trial | None:
        """Return the gains of the cheapest safe plan, or if there is none those of the safest."""
        first = _best([_trial(planner, request, risk) for planner in starts])
        if first is None:
            safer = self._for_safety(request, risk / 2, starts)
            if safer is None or safer.score > risk:
                return safer
            first = _trial(safer.planner, request, risk)
            if first is None:
                return safer
        return _best([first, *self._iterations(first, request, risk)])

    def _for_safety(
        self, request: PlanRequest, enough: float, starts: list[FixedGainPlanner]
    ) -> _Trial | None:
        """Return gains whose safest plan has a risk of `enough`, or else the least there is."""
        trial = _best([_trial(planner, request, None) for planner in starts])
        if trial is None or trial.score <= enough:
            return trial
        for better in self._iterations(trial, request, None):
            is_slow = better.score > (1 - _RISK_TOLERANCE) * trial.score
            trial = better
            if trial.score <= enough or is_slow:
                break
        return trial

    def _iterations(
        self, trial: _Trial, request: PlanRequest, risk: float | None
    ) -> Iterator[_Trial]:
        """Yield ever better trials, until the Riccati recursion sees nothing left to gain."""

        def attempt(trial: _Trial, length: float) -> tuple[_Trial | None, float] | None:
            found = trial.candidate
            improved = next_gains(
                trial.planner.prediction, request, found.value, found.slack, found.multipliers,
                length, _COST_TOLERANCE,
            )  # fmt: skip
            if improved is None:
                return None
            new = None
            with contextlib.suppress(UnusableGainError):
                new = _trial(self._choosing(improved.gain), request, risk, trial.state)
            if new is not None and trial.is_cheapest and improved.saving > 0:
                return new, _best_length(length, improved.saving, trial.score - new.score)
            return new, usual_length(length, new is not None and new.score < trial.score)

        return descent(trial, attempt, _MOST_ITERATIONS, _SHORTEST_STEP)

    def _finalists(self, chosen: _Trial | None) -> list[FixedGainPlanner]:
        return self._fixed if chosen is None else [self._final(chosen.planner), *self._fixed]

    def _final(self, chooser: FixedGainPlanner) -> FixedGainPlanner:
        """Return the method's own planner, under the gains of another."""
        transcription = chooser.transcription
        if self._solver != "fast":
            transcription = Condensed(CondensedPrediction(chooser.window), self._solver)
        return FixedGainPlanner(transcription, self.method)

    def _choosing(self, gain: Array) -> FixedGainPlanner:
        prediction = CondensedPrediction(self.window._replace(gain=gain))
        return FixedGainPlanner(Condensed(prediction, "fast"), self._chooser)


def _trial(
    planner: FixedGainPlanner, request: PlanRequest, risk: float | None, state: SearchState = COLD
) -> _Trial | None:
    """Return a planner's cheapest point within a risk, or for None its safest."""
    task = planner.transcription.task(request.x, request.u_prev, request.conditions, is_quick=True)
    status, found, state = search(task, Objective(planner.bound, risk), state)
    if found is not None and status == "cheapest":
        return _Trial(planner, found, state, found.cost + planner.prediction.noise_cost, True)
    if risk is not None or found is None or found.bound is None or not found.bound.allocates_risk:
        return None
    # Unlike the risk, the bound's value goes on falling where it is above 1.
    return _Trial(planner, found, COLD, found.bound.value(found.quantiles), False)


def _best_plan(planners: list[FixedGainPlanner], request: PlanRequest, goal: Goal) -> Plan:
    """Return the cheapest of the planners' safe plans, or else the safest of the others."""
    plans = []
    errors = []
    for planner in planners:
        try:
            plans.append(planner.plan(request, goal))
        except (InfeasibleError, SolverError) as error:
            errors.append(error)
    if not plans:
        raise max(errors, key=lambda error: getattr(error, "best_confidence", math.inf))
    if safe := [plan for plan in plans if plan.status == "optimal"]:
        return min(safe, key=lambda plan: plan.cost)
    # Among plans of negligible risk, the cheapest.
    return min(plans, key=lambda plan: (max(1 - plan.certified, 10 * NEGLIGIBLE_RISK), plan.cost))


def _best(trials: list[_Trial | None]) -> _Trial | None:
    return min(filter(None, trials), key=lambda trial: trial.score, default=None)


def _best_length(length: float, predicted: float, actual: float) -> float:
    """Return the step at which a parabola through the last step's saving would be lowest.

    The prediction holds the multipliers fixed. They move against it, so a full step overshoots.
    """
    slope = predicted / (length - length**2 / 2)
    overshoot = slope * length - actual
    best = slope * length**2 / (2 * overshoot) if overshoot > 0 else 1.0
    return min(max(best, length / 5), 1.0)


def row_weights(prediction: Prediction, slack: Array, multipliers: Array) -> Array:
    """Return what a unit of each row's variance costs: λ z / (2σ), where z σ is the row's slack."""
    noise = prediction.noise
    # A solver may leave a trace of a multiplier on a row whose limit is lifted at this step.
    binds = noise.random & (multipliers > 0) & np.isfinite(slack)
    weights = np.zeros(len(multipliers))
    tightening = np.maximum(slack[binds], 0.0)
    weights[binds] = multipliers[binds] * tightening / (2 * noise.row_deviations[binds] ** 2)
    return weights


def saturated_rows(
    prediction: Prediction, request: PlanRequest, multipliers: Array, may_snap: bool
) -> Mask:
    """Return the limits on inputs that the feedback must leave alone.

    They are those that pin an input, and the hard ones that bind. With `may_snap`, they are also
    those that bind so hard that their variance is on its way to zero.
    """
    rows = prediction.rows
    deviations = prediction.noise.row_deviations
    worth = multipliers * prediction.reach
    binds = rows.on_inputs & (worth > 1e-6 * worth.max(initial=0.0))
    usual = np.zeros(rows.cells.shape[1])
    np.maximum.at(usual, rows.columns, deviations)
    is_squeezed = deviations <= (_SATURATED * usual[rows.columns] if may_snap else 0.0)
    pinned = rows.pick(prediction.spec.limits.pinned(request.conditions.limits))
    return pinned | _switched_rows(prediction) | (binds & is_squeezed)


def _switched_rows(prediction: Prediction) -> Mask:
    spec = prediction.spec
    return np.isin(
        prediction.rows.columns,
        spec.limits.columns["u_min"].start + np.flatnonzero(spec.is_switched),
    )
