"""The events whose rates are held: all limits together, or with the scope "limit" each alone."""

import math
from typing import NamedTuple

from smpc.arrays import Indices
from smpc.controllers.adaptive.account import Terms
from smpc.controllers.adaptive.judged import Verdict
from smpc.controllers.adaptive.reading import ESTIMATED, LOST, Reading
from smpc.problem.problem import Problem


class Outcome(NamedTuple):
    """How one step turned out for an event."""

    #: The places of the limits that were seen to be violated.
    violated: list[int]
    #: For each of its limits, whether that was judged by an estimate.
    is_estimated: list[bool]


class Event(NamedTuple):
    """The limits that share one account."""

    #: Their places among the limits that are judged.
    limits: range
    terms: Terms
    #: Whether a step counts, as a safe one, when none of them is in force.
    counts_every_step: bool

    def outcome(self, reading: Reading, verdict: Verdict) -> Outcome | None:
        """Judge a step; None if it does not count. A user's verdict comes before the reading."""
        violated, is_estimated, is_due = [], [], self.counts_every_step and bool(self.limits)
        has_gap = False
        for limit in self.limits:
            said, room, sight = verdict[limit], reading.room.item(limit), reading.sights[limit]
            is_estimated.append(said is None and sight == ESTIMATED)
            is_due = is_due or room < math.inf
            if said is None and sight == LOST:
                has_gap = has_gap or room != math.inf
            # A room of NaN does not show that the limit held.
            elif said or (said is None and not room >= 0):
                violated.append(limit)
        # One violation shows that a step has failed, but it takes every limit to show it safe.
        return Outcome(violated, is_estimated) if violated or (is_due and not has_gap) else None


def events_of(problem: Problem, columns: Indices, pace: float) -> list[Event]:
    """Return the events of the limits in these columns of the problem's table."""
    if problem.scope == "limit":
        confidences = enumerate(problem.data.confidences[columns].tolist())
        return [
            Event(range(place, place + 1), Terms(1 - confidence, 1, pace), counts_every_step=False)
            for place, confidence in confidences
        ]
    window = problem.horizon if problem.scope == "horizon" else 1
    terms = Terms(1 - problem.data.confidence, window, pace)
    return [Event(range(len(columns)), terms, counts_every_step=True)]
