"""Limits that no input can move, such as those within a dead time, and that are too risky.

The safest plan would then spend without end on the other limits, for no gain. Instead they are
planned at the confidence asked, and the certificate reports the risk of all limits.
"""

import numpy as np

from smpc.arrays import Mask
from smpc.chance.bound import Method, loosest_form
from smpc.chance.methods.boole import as_smooth
from smpc.chance.normal import FAR
from smpc.chance.scope import bound_for
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, Situation


def around_unavoidable_risk(planner: Planner, situation: Situation, safest: Plan) -> Plan:
    """Return a plan for the limits that inputs can move; `safest` if the others are no fault."""
    risks = _RowRisks(safest, planner.method, planner.risk)
    lost = risks.unavoidable()
    conditions = safest.details.conditions
    if not lost.any():
        return safest
    relaxed = situation._replace(conditions=safest.details.prediction.rows.lifted(conditions, lost))
    rest = planner.plan(relaxed, Goal.CHEAPEST_OR_SAFEST)

    details = rest.details
    found = rest.details.candidate
    slack = np.where(lost, details.prediction.slack(found.value, conditions), found.slack)
    if not np.allclose(slack[lost], safest.details.candidate.slack[lost], rtol=1e-6, atol=0):
        # A nonlinear model's limit may be still only where the model was linearised.
        return safest
    details = details._replace(conditions=conditions, candidate=found._replace(slack=slack))
    risks = _RowRisks(Plan(details, rest.method, rest.status), planner.method, planner.risk)
    risk = min(risks.of(np.ones_like(lost)), found.risk + risks.of(lost), 1.0)
    status = "unavoidable-risk" if rest.status == "optimal" else rest.status
    found = details.candidate._replace(risk=risk)
    search = safest.details.obstacle_search
    details = details._replace(candidate=found, obstacle_search=search)
    return Plan(details, rest.method, status if risk < 1 else "least-violation")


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
