"""The mission: re-plan the steps left with the risk left. The proof is in docs/guarantees.md."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.cheapest import attempt
from smpc.chance.methods import Boole, Tree
from smpc.chance.methods.tree import TreeBound, expected_clusters
from smpc.chance.outcome import Evaluation, Outcome
from smpc.errors import InfeasibleError
from smpc.mpc.conditions import Setting
from smpc.mpc.controller import Controller, Decision
from smpc.mpc.memory import Memory
from smpc.mpc.plan import Plan
from smpc.mpc.planner import Planner
from smpc.mpc.prediction import Prediction

# With less risk left than this, a solver has nothing to share out.
_LEAST_RISK = 1e-13


class _Pledge(NamedTuple):
    """The policy in force, and the count of failures whose expectation bounds its risk."""

    signals: Array
    #: A table like that of the limits. A row counts as failed beyond its threshold.
    thresholds: Array
    #: Pairs of cells of the whole mission's table, whose joint failure counts once.
    edges: Array
    #: One number: the risk that was allowed and not used.
    spare: Array


class MissionController(Controller):
    """Re-plans a shrinking horizon, so that the whole mission keeps the problem's confidence.

    Only the first step can be infeasible. After it ``plan.certified`` is about the steps left,
    given the present state, and may be above or below the confidence.

    Series passed to `step` count their steps from the mission's start, and stay in force.
    References may change on the way; limits and `w_mean` may not.

    Parameters
    ----------
    problem : Problem
    method : {"boole", "tree"}
        With a sensor, "boole" alone.
    solver : {"fast", "ipopt"}
    """

    _endless = False

    def _build(self) -> None:
        if not isinstance(self._method, Boole | Tree):
            raise self._refuse(
                f"method {self._method.name!r}",
                "its bound cannot be carried from one step to the next",
                "method='boole' or 'tree', or an OpenLoopController",
            )
        if isinstance(self._method, Tree) and self._problem.sensor is not None:
            raise self._refuse(
                "method 'tree' with a sensor",
                "the tree's bound needs to see whether past rows held",
                "method='boole'",
            )
        self._refuse_uncertain_state()
        self._planner(0, self._problem._initial_cov)

    def _decide(self, memory: Memory, x: Array, conditions: Mapping[str, Any]) -> Decision:
        time, planner = memory.time, self._planner(memory.time, memory.prior, memory.time)
        earlier = Setting(*memory.notes[:3]) if time else self._setting
        setting = earlier.changed(self._problem, conditions)
        if time == 0:
            plan = planner.cheapest(x, memory.u_prev, setting)
            pledge = _pledge(plan, planner.risk)
        elif all(map(np.array_equal, setting[1:], earlier[1:])):
            old = _Pledge(*memory.notes[3:])
            plan, pledge = _replan(planner, old, x, memory.u_prev, setting.after(time))
        else:
            raise self._refuse(
                "new limits or a new w_mean after the first step",
                "its promise was made for those of the first",
                "reset() to begin a new mission, or a RecedingHorizonController",
            )
        return Decision(plan.u[0], plan, (*setting, *pledge), setting.w_mean[time])


def _replan(
    planner: Planner, old: _Pledge, x: Array, u_prev: Array, setting: Setting
) -> tuple[Plan, _Pledge]:
    """Return the cheaper of the old policy and the best new one within the old one's risk."""
    prediction, at = planner.prediction, planner.prediction.problem.model._layout
    deviation = np.concatenate([x - old.signals[1, at.x], u_prev - old.signals[0, at.u]])
    signals = old.signals[1:] + prediction.from_deviation @ deviation
    old = old._replace(signals=signals, thresholds=old.thresholds[1:])
    old_risk = _risk_left(prediction, old)
    # A smaller budget is always safe, and a larger one would plan to fail.
    budget = min(old_risk + float(old.spare[0]), max(planner.risk, 0.5))
    instance = planner.instance(x, u_prev, setting)
    new = attempt(instance, planner.bound, max(budget, _LEAST_RISK))
    new = new if new and new.risk <= budget else None
    finished = prediction.finished(signals, u_prev, setting, 0.0)
    if finished and prediction.noise.certain_rows_hold(finished[1]):
        kept = Evaluation(finished[0], prediction.cost(signals - setting.references), finished[1])
        if (new is None or kept.cost < new.cost) and old_risk < 1:
            outcome = Outcome(kept, old_risk)
            spare = np.array([max(budget - old_risk, 0.0)])
            return planner.plan(outcome, u_prev, setting, "kept"), old._replace(
                signals=kept.value, spare=spare
            )
    # If the old policy is now sure to fail, that failure was in the budget, and any plan will do.
    plan = planner.plan(new, u_prev, setting) if new else _last_resort(planner, x, u_prev, setting)
    return plan, _pledge(plan, budget)


def _last_resort(planner: Planner, x: Array, u_prev: Array, setting: Setting) -> Plan:
    """Return the safest plan, giving up the rate limits if the other input limits demand it."""
    try:
        return planner.safest(x, u_prev, setting)
    except InfeasibleError:
        prediction = planner.prediction
        free = {"du_min": np.array([-np.inf]), "du_max": np.array([np.inf])}
        limits = prediction.problem._limits.changed(setting.limits, free)
        signals = planner.safest(x, u_prev, setting._replace(limits=limits))._signals
        slack = prediction.rows.limits(setting.limits) - prediction.rows.values(signals)
        return planner.plan(
            Outcome(Evaluation(signals, 0.0, slack), 1.0), u_prev, setting, "least-violation"
        )


def _pledge(plan: Plan, budget: float) -> _Pledge:
    prediction, outcome = plan._prediction, plan._outcome
    thresholds, edges = plan._setting.limits.copy(), np.zeros((2, 0))
    if isinstance(outcome.bound, TreeBound):
        rows, noise = prediction.rows, prediction.noise
        at_quantiles = rows.values(plan._signals)[noise.random] + noise.deviations * outcome.z
        cells = rows.steps[noise.random], rows.columns[noise.random]
        thresholds[cells] = np.minimum(thresholds[cells], at_quantiles)
        edges = _cell_numbers(prediction)[outcome.bound.edges]
    return _Pledge(plan._signals, thresholds, edges, np.array([max(budget - outcome.risk, 0.0)]))


def _risk_left(prediction: Prediction, pledge: _Pledge) -> float:
    """Return the expectation of the pledge's count over the rows that are still random."""
    rows, noise, cells = prediction.rows, prediction.noise, _cell_numbers(prediction)
    z = noise.margins(rows.limits(pledge.thresholds) - rows.values(pledge.signals))
    edges = np.searchsorted(cells, pledge.edges[:, np.isin(pledge.edges, cells).all(axis=0)])
    # The true correlations, not lowered ones: overstating this risk would overspend the budget.
    rho = noise.correlation[tuple(edges)] if edges.size else np.zeros(0)
    return max(float(expected_clusters(z, edges, rho)), 0.0)


def _cell_numbers(prediction: Prediction) -> Array:
    """Return the rising numbers of the random rows' cells in the whole mission's table."""
    rows = prediction.rows
    numbers = (prediction.elapsed + rows.steps) * rows.cells.shape[1] + rows.columns
    return np.asarray(numbers[prediction.noise.random], dtype=float)
