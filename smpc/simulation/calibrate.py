"""Calibration: tune a controller's noise scale on a simulator, and certify it on fresh runs."""

from __future__ import annotations

import bisect
import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from smpc.arrays import Array
from smpc.chance.certificate import rounded_down
from smpc.chance.probability import lower_bound
from smpc.controllers.base import Controller
from smpc.controllers.open_loop import OpenLoopController
from smpc.errors import InfeasibleError, InputError, SolverError
from smpc.inputs.validation import as_array, as_probability, as_seed
from smpc.problem.conditions import has_unknown_correlations
from smpc.problem.keywords import StepKeywords, check_conditions_of
from smpc.simulation.disturbances import NoiseLike, RecordWindows, Sampler, Source, as_source
from smpc.simulation.result import Simulation, worst_rates
from smpc.simulation.simulate import Simulator, progress_bar
from smpc.simulation.true_plant import PlantLike

_EVENTS = {"step": "each step", "limit": "each limit at each step"}

LOWEST_SCALE = 1 / 64
HIGHEST_SCALE = 64.0
# The search ends when the scale is known to this fraction.
_RESOLUTION = 2e-3
_MOST_TRIES = 25

_MOST_CERTIFICATIONS = 4
# The search aims this many standard errors above the rate that a certification needs. With the
# errors of both sets of runs, about five in six first certifications then succeed.
_HEADROOM = 1.3


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What `calibrate` found.

    Attributes
    ----------
    controller : a controller of the kind given
        Ready for its first step. It tightens the limits for noise `scale` times as large as the
        model's, sensor noise and `x0_cov` included. Its `problem` is the one given. The certificate
        is for the conditions that `calibrate` had. An open loop holds them in its plan until
        `reset`; give them to the other controllers' `step`.
    scale : float
    certified : float
        A lower bound on the probability that a run of the simulator is safe, and at least the
        problem's confidence. For a run beyond one horizon, it is about each window of that length.
        With another `scope`, it is about each step, or each limit at each step; each of those
        limits is then certified for its own confidence.
    level : float
        The least fraction of seeds for which that bound is true.
    simulation : Simulation
        The fresh runs behind the bound.
    seed : int

    Examples
    --------
    Boole's bound is too careful for this problem, so calibration finds a scale below 1:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> result = smpc.calibrate(controller, -1, runs=20_000, seed=0)
    >>> result.scale < 1, result.certified >= 0.9
    (True, True)
    """

    controller: Controller
    scale: float
    certified: float
    level: float
    simulation: Simulation
    seed: int

    def __repr__(self) -> str:
        simulation = self.simulation
        horizon = self.controller.problem.horizon
        rate = min(worst.rate for worst in worst_rates(simulation))
        event = f"a run of {simulation.steps} steps"
        if simulation.scope != "horizon":
            event = f"{_EVENTS[simulation.scope]} of {event}"
        elif simulation.steps > horizon:
            event = f"each window of {horizon} steps in {event}"
        return (
            f"Calibration of {type(self.controller).__name__} by {simulation.plan.method}: "
            f"noise scale {self.scale:.4g}\n"
            f"  asked       {self.controller.problem.spec.confidence:.12g} for {event}\n"
            f"  certified   {rounded_down(self.certified)} (statistical at level {self.level:g})\n"
            f"  measured    {rate:.4f} in {simulation.runs:,} fresh runs\n"
            f"  cost        {simulation.cost:.6g} ± {simulation.cost_error:.2g}"
        )


class Measured(NamedTuple):
    """A scale's safe rate and mean cost on the search's runs."""

    rate: float
    cost: float


class ScaleSearch:
    """Remembers every scale that it has tried, so that a higher target costs only a few more.

    Parameters
    ----------
    measure : callable
        Simulates a scale, always under the same noise. None means that it leaves no first plan.
    runs : int
    lowest : float
        The least scale to try.
    """

    def __init__(
        self, measure: Callable[[float], Measured | None], runs: int, lowest: float
    ) -> None:
        self._measure = measure
        self._runs = runs
        self._lowest = lowest
        self.tried: dict[float, Measured | None] = {}

    def least_scale(self, target: float, close_enough: float) -> float | None:
        """Return a scale whose rate is at least `target`, and by little; None if there is none.

        A rate that is above the target by no more than `close_enough` ends the search.
        """
        for _ in range(_MOST_TRIES):
            scale = self._next_scale(target, close_enough)
            if scale is None:
                break
            self.tried[scale] = self._measure(scale)
        enough = {s: found for s, found in self._feasible().items() if found.rate >= target}
        if not enough:
            return None
        # A smaller scale that saves nothing would only give up margin away from these runs.
        cost = enough[min(enough)].cost
        return max(scale for scale, found in enough.items() if _same(found.cost, cost))

    def safest_scale(self) -> float | None:
        """Return the least scale of those with the highest rate; None if none had a plan."""
        feasible = self._feasible()
        return max(sorted(feasible), key=lambda scale: feasible[scale].rate, default=None)

    def _feasible(self) -> dict[float, Measured]:
        return {scale: found for scale, found in self.tried.items() if found is not None}

    def _next_scale(self, target: float, close_enough: float) -> float | None:
        """Bracket the target by doubling or halving, and then close in. None ends the search."""
        if not self.tried:
            return 1.0
        too_large = [s for s, found in self.tried.items() if found is None or found.rate >= target]
        high = min(too_large, default=math.inf)
        low = max((scale for scale in self.tried if scale < high), default=0.0)
        if high == math.inf:
            return 2 * low if low < HIGHEST_SCALE else None
        above = self.tried[high]
        if above is not None and above.rate <= target + close_enough and above.rate < 1:
            return None
        if low == 0:
            at_double = self.tried.get(2 * high)
            saves_nothing = above and at_double and _same(above.cost, at_double.cost)
            return None if saves_nothing or high <= self._lowest else high / 2
        if high <= (1 + _RESOLUTION) * low:
            return None
        below = self.tried[low]
        share = 0.5
        if above is not None and below is not None and above.rate < 1:
            # A margin grows with the scale, so a rate's normal quantile is nearly linear in it.
            aim, start, end = map(self._probit, (target + close_enough / 2, below.rate, above.rate))
            share = min(max((aim - start) / (end - start), 0.1), 0.9)
        return low + share * (high - low)

    def _probit(self, rate: float) -> float:
        least = 0.25 / self._runs
        return float(special.ndtri(min(max(rate, least), 1 - least)))


def _same(cost: float, other: float) -> bool:
    return math.isclose(cost, other, rel_tol=1e-12)


class _Reached(NamedTuple):
    """A certification that fell short."""

    certified: float
    rate: float
    scale: float


def calibrate(
    controller: Controller,
    x0: ArrayLike,
    *,
    runs: int,
    steps: int | None = None,
    noise: NoiseLike = None,
    plant: PlantLike = None,
    level: float = 0.99,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = True,
    **conditions: Unpack[StepKeywords],
) -> Calibration:
    """Return the cheapest controller of this kind that is certified to be safe on your simulator.

    The controller is rebuilt for noise `scale` times as large as the model's. One set of runs
    finds the least scale that is safe enough, and fresh runs certify it by a binomial bound. If
    they cannot, the scale goes up, and further fresh runs try again with a share of the level.

    The promise is about the simulator: this plant, noise, start, conditions and number of steps.

    Parameters
    ----------
    controller : a controller
        Any but the adaptive one. It is left as it was.
    x0 : (nx,) array_like
    runs : int
        The runs in each set. The result is safer than asked by about four standard errors of a
        rate, so more runs give a cheaper controller. A `Recorded` noise must hold two sets of
        windows that do not overlap, and with up to five it allows more tries.
    level : float
        The least fraction of seeds for which the certificate is true.
    steps, noise, plant, seed, workers, progress, **conditions
        As for `simulate`. A `noise` function must draw fresh, independent runs from its `rng`.

    Returns
    -------
    Calibration

    Raises
    ------
    InputError
        If there are too few runs, or the record is too short, with the number needed.
    InfeasibleError
        If no scale can be certified, with what was reached.

    Examples
    --------
    Gaussian margins are too small for a skewed noise of the same variance:

    >>> import smpc
    >>> model = smpc.Model(1, 1, w_cov=1)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.98)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> def skewed(rng, shape):
    ...     return rng.exponential(size=shape) - 1
    >>> result = smpc.calibrate(controller, 0, runs=20_000, noise=skewed, seed=0)
    >>> round(result.scale, 1), result.certified >= 0.98
    (1.5, True)
    """
    check_conditions_of(calibrate, conditions)
    simulator = Simulator(controller, x0, runs, steps, plant, workers, conditions)
    if not isinstance(controller, Controller):
        raise InputError(
            "controller is compiled already; calibrate the Python one, and export that"
        )
    if controller._law.adapts:
        raise controller._law.refusal(
            "calibrate",
            "it sets its own noise scale",
            "simulate to check it, or calibrate a RecedingHorizonController",
        )
    simulator.needs_limits = True
    simulator.arguments = _with_held_conditions(controller, conditions)
    # The runs have one correlation in time, and the plans must hold for any.
    keeps_margins = has_unknown_correlations(controller.problem.spec, simulator.arguments)
    level = as_probability("level", level)
    seed = as_seed(seed)
    runs = simulator.runs
    confidence = controller.problem.spec.confidence
    rng = np.random.default_rng(seed)
    most_tries = _tries_that_can_succeed(
        runs, float(controller.problem.spec.confidences.max()), level
    )
    source = as_source(noise, simulator.plant, simulator.steps)
    for_search, *fresh = _sources(source, runs, most_tries, rng)
    search_seed, *fresh_seeds = rng.integers(2**63, size=1 + len(fresh)).tolist()
    doubts = _shares(1 - level, len(fresh))
    standard_error = math.sqrt(confidence * (1 - confidence) / runs)

    with progress_bar(progress, total=runs) as bar:
        failures: list[Exception] = []

        def measure(scale: float) -> Measured | None:
            bar.restart(f"scale {scale:.3f}")
            try:
                tried = simulator.run(
                    _scaled(controller, scale), for_search, search_seed, False, bar
                )
            except (InfeasibleError, SolverError) as error:
                failures.append(error)
                return None
            return Measured(_one_rate(tried, doubts[0]), tried.cost)

        search = ScaleSearch(measure, runs, 1.0 if keeps_margins else LOWEST_SCALE)
        target = 0.0
        scale = 0.0
        best = _Reached(certified=0.0, rate=0.0, scale=1.0)
        for source, fresh_seed, significance in zip(fresh, fresh_seeds, doubts, strict=True):
            needed = _rate_needed(runs, confidence, significance)
            target = min(max(target + standard_error, needed + _HEADROOM * standard_error), 1.0)
            found = search.least_scale(target, standard_error / 2)
            if found is None:
                # No scale has the headroom, so the safest one gets its chance without.
                found = search.safest_scale()
            elif found <= scale:
                found = 1.1 * scale
            if found is None:
                raise failures[-1]
            scale = found

            bar.restart(f"certifying {scale:.3f}")
            try:
                calibrated = _scaled(controller, scale)
                simulation = simulator.run(calibrated, source, fresh_seed, None, bar)
            except (InfeasibleError, SolverError):
                break
            # Were any event's truth below the least of the bounds, the worst event's would be too.
            worsts = worst_rates(simulation)
            bounds = [lower_bound(worst.rate, runs, significance) for worst in worsts]
            certified = min(bounds)
            rate = _one_rate(simulation, significance)
            if keeps_margins:
                certified = min(certified, confidence)
            if all(bound >= worst.confidence for bound, worst in zip(bounds, worsts, strict=True)):
                _make_ready(calibrated, simulator.x0, simulator.arguments)
                return Calibration(calibrated, scale, certified, level, simulation, seed)
            best = max(best, _Reached(certified, rate, scale))
            if rate < confidence - 2 * standard_error and scale == search.safest_scale():
                break
    raise _no_scale_works(confidence, runs, best)


def _scaled(controller: Controller, scale: float) -> Controller:
    scaled = copy.copy(controller)
    scaled._rebuild(controller._law.design._replace(noise_scale=scale))
    return scaled


def _with_held_conditions(
    controller: Controller, arguments: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Add the conditions of an open loop's plan, as `simulate` does; its copies have no plan."""
    if not isinstance(controller, OpenLoopController) or controller.plan is None:
        return arguments
    spec = controller.problem.spec
    held = controller.plan.details
    u_prev = held.u_prev if arguments.get("u_prev") is None else arguments["u_prev"]
    before = {"u_prev": u_prev, "w_prev": arguments.get("w_prev", held.w_prev)}
    return held.conditions.changed(spec, arguments).as_arguments(spec) | before


def _make_ready(controller: Controller, x0: Array, arguments: Mapping[str, Any]) -> None:
    if isinstance(controller, OpenLoopController):
        controller.solve(x0, **arguments)
    else:
        controller.reset(x0)


def _sources(source: Source, runs: int, most_tries: int, rng: np.random.Generator) -> list[Source]:
    """Return the noise of the search, and then that of each certification."""
    if isinstance(source, RecordWindows):
        windows = len(source.separate)
        if windows < 2 * runs:
            raise InputError(
                f"the record in noise is too short: runs={runs:,} needs {2 * runs:,} windows of "
                f"{source.length} steps without overlap, half to search and half to certify, which "
                f"is {2 * runs * source.length:,} rows. It has {windows:,}; record more, or pass "
                f"runs={windows // 2:,} or fewer"
            )
        return [*source.deal(runs, min(windows // runs, 1 + most_tries), rng)]
    if callable(source):
        return [source, *[_refusing_repeats(source)] * most_tries]
    return [source] * (1 + most_tries)


def _refusing_repeats(sampler: Sampler) -> Sampler:
    """Wrap a function so that it cannot pass a replay off as fresh runs."""

    def checked(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        other, values = (
            as_array("the result of noise", sampler(stream, shape)) for stream in rng.spawn(2)
        )
        if np.array_equal(other, values) and values.ndim == 3 and (values != values[0]).any():
            raise InputError(
                "noise gives the same runs whatever its rng, so none would be fresh; draw from "
                "rng, or replay data with smpc.Recorded(errors)"
            )
        return values

    return checked


def _shares(significance: float, tries: int) -> list[float]:
    """Split the chance of a false certificate: a half, a quarter, and so on, and the rest."""
    return [significance / 2 ** min(index + 1, tries - 1) for index in range(tries)]


def _tries_that_can_succeed(runs: int, confidence: float, level: float) -> int:
    """Return among how many tries the level can be split, so that runs that are all safe pass."""
    for tries in range(_MOST_CERTIFICATIONS, 0, -1):
        if confidence**runs <= min(_shares(1 - level, tries)):
            return tries
    fewest = math.ceil(math.log(1 - level) / math.log(confidence))
    raise InputError(
        f"runs must be at least {fewest:,} to certify a confidence of {confidence:.12g} at level "
        f"{level:g}, even if all are safe; got {runs:,}. Ten times as many give a controller that "
        "is not needlessly careful"
    )


def _one_rate(simulation: Simulation, significance: float) -> float:
    """Return the worst rate, as one figure for the search.

    If confidences differ by limit, a stricter limit's rate counts as the rate that is as many
    standard errors from passing at the lowest confidence.
    """
    (lowest, rate, _), *stricter = worst_rates(simulation)
    runs = simulation.runs
    for confidence, own_rate, _ in stricter:
        if own_rate < 1:
            ratio = math.sqrt(lowest * (1 - lowest) / (confidence * (1 - confidence)))
            spare = own_rate - _rate_needed(runs, confidence, significance)
            rate = min(rate, max(_rate_needed(runs, lowest, significance) + ratio * spare, 0.0))
    return rate


def _rate_needed(runs: int, confidence: float, significance: float) -> float:
    """Return the least measured rate that certifies the confidence; 1 if none does."""
    safe = bisect.bisect(
        range(runs),
        False,
        key=lambda safe: lower_bound(safe / runs, runs, significance) >= confidence,
    )
    return safe / runs


def _no_scale_works(confidence: float, runs: int, best: _Reached) -> InfeasibleError:
    if best.rate > confidence:
        remedy = "More runs may certify it"
    else:
        remedy = (
            "Lower the confidence, relax the limits, add feedback, or bring the model closer to "
            "the plant and its noise"
        )
    return InfeasibleError(
        f"no noise scale could be certified for a confidence of {confidence:.12g}. The best, "
        f"{best.scale:.3g}, was safe in {best.rate:.4f} of {runs:,} fresh runs, which certifies "
        f"{rounded_down(best.certified)}. {remedy}.",
        best_confidence=best.certified,
    )
