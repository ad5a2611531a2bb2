"""The risk that a receding horizon has spent, which keeps every window within the confidence.

A step spends the risk of the rows that its input is the last to move. That is booked to every
window that holds those rows, and no window's sum may pass the risk allowed. docs/guarantees.md has
the proof.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from smpc.arrays import NO_SPREAD, Array, Indices, Mask, frozen, smallest
from smpc.chance.bound import Method
from smpc.chance.certificate import allowed_risk
from smpc.controllers.state import Saved
from smpc.errors import InfeasibleError, SolverError
from smpc.planning.plan import Plan, PlanDetails
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.planning.replanning import with_moved_limits, with_search_of
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec
from smpc.resources import BoundedCache

#: Each later step of a window is left this fraction of an equal share of the risk.
RESERVE = 0.05
#: A plan may look this many times too risky for a window, since its later steps are planned again.
LENIENCE = 1.02
#: A cut aims at this fraction of what the step may spend, and is not made unless it is deeper than
#: `LEAST_CUT`.
AIM = 0.99
LEAST_CUT = 0.995
#: When the next rows alone are cut, they share this fraction of what is left equally.
SHARED_EQUALLY = 0.1


# What is left to a window that is full, since its sums are rounded.
_ROUNDING = 1e-13
_MOST_WINDOWS = 16
_SAFE = ("optimal", "unavoidable-risk")
_ZERO = np.zeros(1)


class PaidRows(NamedTuple):
    """Added rows ``H y ≤ h`` that have been paid for. Steps and events count from now."""

    steps: Indices
    events: Indices
    H: Array
    h: Array
    variances: Array


class Ledger(NamedTuple):
    """What the steps so far have spent, and on which rows."""

    #: The risk booked to each window. The first one ends with the step before this.
    spent: Array
    #: The limits on the outputs that have been paid for, shape (N, limits); infinite if none has.
    limits: Array
    added: PaidRows | None = None


class Spending(NamedTuple):
    """The risk of a plan's rows, and its sums in each window."""

    windows: "WindowRows"
    risks: Array
    #: In the rows that are due, and in all that inputs move.
    due: Array
    ahead: Array


class WindowRows:
    """Which of a prediction's rows a step pays for, and the windows that they lie in.

    Attributes
    ----------
    events : (rows,) int ndarray
        The step of the run that each row belongs to, counted from this one.
    is_due, is_past : (rows,) bool ndarray
        The random rows that this step's input is the last to move, and those that none moves.
    shares : (windows,) ndarray
        The part of each window's risk that is not reserved for its later steps.
    """

    def __init__(
        self, prediction: Prediction, conditions: Conditions, length: int, is_first: bool
    ) -> None:
        spec = prediction.spec
        rows = prediction.rows
        noise = prediction.noise_under(conditions)
        self.is_first = is_first
        self.deviations = np.where(noise.random, noise.row_deviations, 1.0)
        self._length = length
        self._count = count = spec.horizon + length + 1
        self.events = rows.steps - ~spec.limits.with_input[rows.columns]
        counted = noise.random.copy()
        if (added := rows.added) is not None:
            self.events[rows.from_table :] = added.event_steps
            # The start of a leg needs no risk if it is seen exactly when its turn comes.
            is_seen = np.abs(added.H) @ prediction.deviations[0, prediction.layout.y] == 0
            is_seen &= (added.steps == added.event_steps) & (added.variances == 0)
            counted[rows.from_table :] &= ~is_seen
        is_decided = counted & ~prediction.is_moved_later
        self.is_due = is_decided & prediction.is_movable
        self.is_past = is_decided & ~prediction.is_movable
        self.has_past = bool(self.is_past.any())
        self.stays_paid = is_decided & (self.events > 0)
        # The next step keeps the limits that this one has for its present outputs.
        is_fed = (rows.H[:, prediction.layout.y] != 0) @ spec.plant.fed_through
        self.stays_paid |= is_fed & (rows.steps == 1) & spec.hold_last_input
        self.pays_ahead = bool(self.stays_paid.any())

        earliest = self.events[self.is_due].min(initial=spec.horizon)
        later_steps = np.maximum(np.arange(count) - 1 - earliest, 0)
        self.shares = allowed_risk(spec.confidence) * (1 - RESERVE / spec.horizon * later_steps)
        if is_first:
            # The first outputs have no step before them to belong to.
            self.events = np.maximum(self.events, 0)

        # A row adds its risk at its first window, and takes it off again after its last.
        due = np.flatnonzero(self.is_due)
        ahead = np.flatnonzero(counted & prediction.is_movable)
        firsts = np.concatenate([self.events[due], self.events[ahead] + count]) + 1
        self._rows = np.tile(np.concatenate([due, ahead]), 2)
        self._places = np.concatenate([firsts, firsts + length])
        self._signs = np.repeat([1.0, -1.0], len(firsts))

    def spending(self, risks: Array) -> Spending:
        """Return the rows' risks with their sums."""
        count = self._count
        changes = np.bincount(self._places, risks.take(self._rows) * self._signs, 2 * count)
        sums = np.add.accumulate(changes, dtype=float)
        return Spending(self, risks, sums[:count], sums[count:])

    def by_event(self, events: Indices, risks: Array) -> Array:
        """Return the sum of some risks for each step, from the one before this."""
        return np.bincount(events + 1, risks, self._count).astype(float)

    def of_events(self, by_event: Array) -> Array:
        """Return each window's sum of those."""
        return np.convolve(by_event, np.ones(self._length))[: self._count]


class Bookkeeper:
    """Keeps a problem's plans within what the windows have left.

    Attributes
    ----------
    length : int
        The steps whose limits must hold together.
    columns : (limits,) int ndarray
        The limits on the outputs, in the problem's table.
    """

    def __init__(self, spec: Spec, method: Method, noise_scale: float) -> None:
        limits = spec.limits
        self._method = method
        self._added_scale = noise_scale
        self._risk = allowed_risk(spec.confidence)
        self.length = spec.horizon if spec.scope == "horizon" else 1
        # With the scope "limit" each row is an event, which the plan of its last input keeps.
        self._is_by_row = spec.scope == "limit"
        self.columns = np.flatnonzero(limits.is_set & ~limits.on_inputs & ~limits.on_mean)
        self._labels = [limits.labels[column] for column in self.columns]
        none_paid = frozen(np.full((spec.horizon, len(self.columns)), np.inf))
        self.blank = Ledger(frozen(np.zeros(spec.horizon + self.length + 1)), none_paid)
        self._windows: BoundedCache[WindowRows] = BoundedCache(_MOST_WINDOWS)

    def risk_left(self, ledger: Ledger) -> float:
        """Return what the fullest window that holds the coming step has left."""
        return max(self._risk - float(ledger.spent[1 : 1 + self.length].max()), 0.0)

    def settle(
        self, ledger: Ledger, planner: Planner, request: PlanRequest, plan: Plan, is_first: bool
    ) -> tuple[Plan, Ledger]:
        """Return the plan to apply in place of one that had the whole risk, and the next ledger."""
        details = plan.details
        spending = self._spending(details, is_first)
        windows = spending.windows
        status = plan.status
        spent = ledger.spent
        if self._is_by_row:
            return plan, self._next(spent, plan, windows)
        if windows.has_past:
            with_unpaid = spent + self._unpaid(ledger, plan, spending)
            if smallest(windows.shares - with_unpaid) >= 0:
                spent = with_unpaid
            elif status == "optimal":
                status = "unavoidable-risk"

        available = windows.shares - spent
        booked = spending.due
        fits = smallest(available - booked / AIM) >= 0
        if status not in _SAFE and details.candidate.risk >= 1:
            # A step that has no confidence left would fill the windows for nothing.
            booked = 0 * booked
        elif not fits or smallest(self._risk - spent - spending.ahead / LENIENCE) < 0:
            available = np.maximum(available, _ROUNDING * self._risk)
            if status in _SAFE:
                left = LENIENCE * np.maximum(self._risk - spent, available)
                plan, spending = self._cut(planner, request, plan, spending, available, left)
                status = status if _ratio(available, spending.due) >= 1 else "overspent"
            booked = np.minimum(spending.due, available)
        if status != plan.status:
            plan = Plan(plan.details, plan.method, status)
        return plan, self._next(spent + booked, plan, spending.windows)

    def _spending(self, details: PlanDetails, is_first: bool) -> Spending:
        prediction = details.predict()
        found = details.candidate
        windows = self._windows.get(
            (prediction, is_first),
            lambda: WindowRows(prediction, details.conditions, self.length, is_first),
        )
        slack = found.slack
        if (added := details.conditions.added) is not None:
            # The plan has one row where two legs meet, but the next may part their half-planes.
            of_added = added.unshared_h - prediction.rows.values(found.value)[-len(added.h) :]
            slack = np.append(slack[: prediction.rows.from_table], of_added)
        spending = windows.spending(self._method.row_risks(slack / windows.deviations))
        if self.length == 1 and added is None and not self._method.is_sampled:
            # The rows of one step may overlap, which the plan's own bound can allow for.
            return spending._replace(due=np.minimum(spending.due, found.risk))
        return spending

    def _unpaid(self, ledger: Ledger, plan: Plan, spending: Spending) -> Array:
        """Return how much riskier the past rows are than those that were paid for, by window."""
        windows = spending.windows
        details = plan.details
        prediction = details.prediction
        rows = prediction.rows
        paid = np.full(details.conditions.limits.shape, np.inf)
        paid[:-1, self.columns] = ledger.limits
        slack = rows.pick(paid, np.inf) - rows.values(details.candidate.value)
        more = spending.risks - self._method.row_risks(slack / windows.deviations)
        more = np.where(windows.is_past, np.maximum(more, 0.0), 0.0)
        table = slice(rows.from_table)
        added = slice(rows.from_table, None)
        of_added = windows.by_event(windows.events[added], more[added])
        if (old := ledger.added) is not None:
            y = details.candidate.value[old.steps, prediction.layout.y]
            covariances = prediction.output_covariances[old.steps]
            variances = old.variances + np.einsum("ri,rij,rj->r", old.H, covariances, old.H)
            deviations = self._added_scale * np.sqrt(np.maximum(variances, NO_SPREAD**2))
            risks = self._method.row_risks((old.h - (old.H * y).sum(axis=1)) / deviations)
            of_added = np.maximum(of_added - windows.by_event(old.events, risks), 0.0)
        return windows.of_events(of_added + windows.by_event(windows.events[table], more[table]))

    def _cut(
        self,
        planner: Planner,
        request: PlanRequest,
        plan: Plan,
        spending: Spending,
        available: Array,
        left: Array,
    ) -> tuple[Plan, Spending]:
        """Plan again: with less risk in all, and if need be in the rows that are due."""
        details = plan.details
        is_first = spending.windows.is_first
        is_lifted = ~details.prediction.is_movable & (plan.status == "unavoidable-risk")
        lifts = np.where(is_lifted, np.inf, 0.0)
        request = request._replace(conditions=details.conditions, search_state=details.search_state)
        if details.window.spec.optimises_gains:
            request = request._replace(gain=details.gain)

        risk = self._cut_total(plan, spending, is_lifted, available, left)
        if risk is not None:
            with contextlib.suppress(InfeasibleError, SolverError):
                plan = with_moved_limits(planner, request._replace(risk=risk), lifts, Goal.ATTEMPT)
                spending = self._spending(plan.details, is_first)

        for goal in (Goal.ATTEMPT, Goal.CHEAPEST_OR_SAFEST):
            if (ratio := _ratio(available, spending.due)) >= 1:
                break
            # The first try takes each row to keep its share. The second holds whatever it takes.
            risk = risk if goal is Goal.ATTEMPT else None
            risks = spending.risks if goal is Goal.ATTEMPT else np.full(len(lifts), self._risk)
            moves = lifts - self._tightening(spending, ratio, risks)
            with contextlib.suppress(InfeasibleError, SolverError):
                new = with_moved_limits(planner, request._replace(risk=risk), moves, goal)
                of_new = self._spending(new.details, is_first)
                is_safe = new.status == "optimal" or new.details.candidate.risk <= self._risk
                if is_safe and _ratio(available, of_new.due) > ratio:
                    plan = new
                    spending = of_new
        return with_search_of(plan, details), spending

    def _cut_total(
        self, plan: Plan, spending: Spending, is_lifted: Mask, available: Array, left: Array
    ) -> float | None:
        """Return the risk under which a plan like this would fit; None if no cut is called for."""
        found = plan.details.candidate
        windows = spending.windows
        if self.length == 1 or found.bound is None or not found.bound.allocates_risk:
            return None
        is_counted = plan.details.prediction.noise.random & ~is_lifted
        risks = self._method.row_risks(found.slack / windows.deviations) * is_counted
        whole = float(risks.sum())
        total = min(whole, self._risk) if is_lifted.any() else found.risk
        # A tree's rows overlap, so their own risks add up to more than its bound.
        ahead = spending.ahead * (total / whole if whole > total else 1.0)
        ratio = min(_ratio(AIM * available, spending.due), _ratio(left, ahead))
        if ratio > LEAST_CUT:
            return None
        movable = float(risks[plan.details.prediction.is_movable].sum()) / whole
        return total * (1 - movable * (1 - max(ratio, RESERVE / self.length)))

    def _tightening(self, spending: Spending, ratio: float, taken: Array) -> Array:
        """Return how far to move in the rows that are due, if a plan gives them these risks."""
        windows = spending.windows
        is_due = windows.is_due
        risks = spending.risks[is_due]
        shares = AIM * ratio * ((1 - SHARED_EQUALLY) * risks + SHARED_EQUALLY * risks.mean())
        quantiles = self._method.row_quantiles
        moves = np.zeros(len(is_due))
        moves[is_due] = quantiles(shares) - quantiles(np.maximum(taken[is_due], shares))
        return windows.deviations * moves

    def _next(self, spent: Array, plan: Plan, windows: WindowRows) -> Ledger:
        """Return the ledger as the next step sees it."""
        spent = np.concatenate([spent[1:], _ZERO])
        if not windows.pays_ahead:
            return Ledger(spent, self.blank.limits)
        conditions = plan.details.conditions
        rows = plan.details.prediction.rows
        table = np.where(rows.as_table(windows.stays_paid), conditions.limits, np.inf)
        paid = None
        if (added := conditions.added) is not None:
            kept = windows.stays_paid[rows.from_table :]
            paid = PaidRows(
                steps=added.steps[kept] - 1,
                events=added.event_steps[kept] - 1,
                H=added.H[kept],
                h=added.unshared_h[kept],
                variances=added.variances[kept],
            )
        return Ledger(spent, table[1:, self.columns], paid)

    def as_saved(self, ledger: Ledger) -> Saved:
        """Return a ledger with each limit under its label."""
        return {
            "spent": ledger.spent,
            "length": self.length,
            "limits": dict(zip(self._labels, ledger.limits.T, strict=True)),
            "added": ledger.added and ledger.added._asdict(),
        }

    def from_saved(self, saved: Saved | None) -> Ledger:
        """Return a saved ledger. Another horizon or scope has other windows, and starts afresh."""
        blank = self.blank
        if not saved or (saved["length"], len(saved["spent"])) != (self.length, len(blank.spent)):
            return blank
        limits = blank.limits.copy()
        for place, label in enumerate(self._labels):
            limits[:, place] = np.array(saved["limits"].get(label, np.inf), dtype=float)
        added = None
        if saved["added"] and saved["added"]["h"]:
            added = PaidRows(**{name: np.array(part) for name, part in saved["added"].items()})
        return Ledger(np.array(saved["spent"], dtype=float), limits, added)


def _ratio(allowed: Array, wanted: Array) -> float:
    """Return the least of the ratios that are below 1, or else 1."""
    return smallest(allowed / np.maximum(allowed, wanted))
