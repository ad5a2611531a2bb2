"""Plan again with some limits moved or lifted, and certify that plan on the true ones."""

import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.bound import Method, loosest_form
from smpc.chance.methods.boole import as_smooth
from smpc.chance.normal import FAR
from smpc.chance.scope import bound_for
from smpc.planning.plan import Plan, PlanDetails
from smpc.planning.planner import Goal, Planner, PlanRequest


def with_moved_limits(planner: Planner, request: PlanRequest, moves: Array, goal: Goal) -> Plan:
    """Return the plan for limits that are each so much wider, with the status that it has there.

    Any added rows must be in the request's conditions already.
    """
    if not moves.any():
        return planner.plan(request, goal)
    conditions = request.conditions
    moved = planner.rows.moved(conditions, moves)
    plan = planner.plan(request._replace(conditions=moved), goal)
    found = plan.details.candidate
    is_wider = moves > 0
    slack = np.where(
        moves == 0, found.slack, plan.details.prediction.slack(found.value, conditions)
    )
    details = plan.details._replace(conditions=conditions, candidate=found._replace(slack=slack))
    risks = _RowRisks(Plan(details, plan.method, plan.status), planner.method, planner.risk)
    risk = min(risks.of(np.ones_like(is_wider)), found.risk + risks.of(is_wider), 1.0)
    details = details._replace(candidate=details.candidate._replace(risk=risk))
    return Plan(details, plan.method, plan.status)


def with_search_of(plan: Plan, first: PlanDetails) -> Plan:
    """Return a later plan of a step, with the search of the first for the next step to go on."""
    details = plan.details
    details = first._replace(
        window=details.window, predict=details.predict, candidate=details.candidate, gap=details.gap
    )
    return Plan(details, plan.method, plan.status)


def around_unavoidable_risk(planner: Planner, request: PlanRequest, safest: Plan) -> Plan:
    """Return a plan for the limits that inputs can move; `safest` if the others are no fault.

    The safest plan would spend without end on the other limits, for no gain. Instead they are
    planned at the confidence asked, and the certificate reports the risk of all limits.
    """
    lost = _RowRisks(safest, planner.method, planner.risk).unavoidable()
    if not lost.any():
        return safest
    request = request._replace(conditions=safest.details.conditions)
    rest = with_moved_limits(planner, request, np.where(lost, np.inf, 0.0), Goal.CHEAPEST_OR_SAFEST)
    found = rest.details.candidate
    if not np.allclose(found.slack[lost], safest.details.candidate.slack[lost], rtol=1e-6, atol=0):
        # A nonlinear model's limit may be still only where the model was linearised.
        return safest
    if rest.status == "optimal":
        rest = Plan(rest.details, rest.method, "unavoidable-risk")
    elif found.risk >= 1:
        rest = Plan(rest.details, rest.method, "least-violation")
    return with_search_of(rest, safest.details._replace(search_state=rest.details.search_state))


class _RowRisks:
    """Bounds on the risk of some of a plan's rows."""

    def __init__(self, plan: Plan, method: Method, allowed: float) -> None:
        prediction = plan.details.prediction
        self._allowed = allowed
        self._slack = plan.details.candidate.slack
        self._is_still = ~prediction.is_movable
        self._noise = prediction.noise_under(plan.details.conditions)
        self._groups = prediction.rows.groups(plan.problem.spec)
        bound = bound_for(method, prediction.noise, allowed, self._groups)
        #: The quantile that the method demands of each random row; None if it shares out the risk.
        self._demanded = None if bound.allocates_risk else bound.quantiles
        self._bound = loosest_form(as_smooth(bound))

    def of(self, rows: Mask) -> float:
        """Return a bound on the risk of these rows alone."""
        if (self._slack[rows & self._noise.deterministic] < 0).any():
            return 1.0
        if not self._noise.size:
            return 0.0
        margins = self._noise.margins(np.where(rows, self._slack, np.inf))
        risk = self._bound.certify(np.minimum(margins, 1e6 * FAR), np.zeros(self._bound.size)).risk
        return risk if risk < 1 else 1.0

    def unavoidable(self) -> Mask:
        """Return the rows that no input moves, in each event whose risk they use up alone."""
        labels = np.zeros(len(self._slack)) if self._groups is None else self._groups.labels
        is_short = np.zeros_like(self._is_still)
        if self._demanded is not None and self._noise.size:
            is_short[self._noise.random] = self._noise.margins(self._slack) < self._demanded
        lost = np.zeros_like(self._is_still)
        for label in np.unique(labels[self._is_still]):
            rows = self._is_still & (labels == label)
            if is_short[rows].any() or self.of(rows) >= self._allowed:
                lost |= rows
        return lost
