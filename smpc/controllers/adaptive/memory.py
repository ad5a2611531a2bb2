"""The events whose rates are held, their debts, and how those carry over to other limits.

With α the risk allowed and n the steps in a window, each window that is not excused adds
``(failed − α) / n`` to the debt. docs/guarantees.md sums that to the promise.

References
----------
Gibbs and Candès, "Adaptive conformal inference under distribution shift", NeurIPS 2021.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices
from smpc.controllers.adaptive.monitor import ESTIMATED, LOST, OpenReading, Reading, Verdict
from smpc.controllers.state import Saved, are_same
from smpc.problem.spec import Spec

# The credit from safe windows lowers the scale by at most exp(−1.5), so that a long calm stretch
# cannot pay for a long run of failures.
_MOST_CREDIT = 1.5


class Terms(NamedTuple):
    """What is promised of an event, and how quickly its debt moves the scale."""

    risk: float
    #: The steps in a window.
    window: int
    pace: float


class Account(NamedTuple):
    """The record of one event. One window ends at each step that is judged."""

    windows: int = 0
    #: The windows with a violation, and those among them that no margin could have saved.
    failed: int = 0
    excused: int = 0
    debt: float = 0.0
    #: How many later windows still hold the last violation, and the last one without an excuse.
    still_failing: int = 0
    still_charged: int = 0

    @property
    def rate(self) -> float:
        """The share of the windows that were safe; NaN before the first."""
        return 1 - self.failed / self.windows if self.windows else math.nan

    def after_step(
        self, terms: Terms, is_violated: bool, has_excuse: bool, earns_credit: bool
    ) -> "Account":
        """Return the account with the window that ends at one more step."""
        failing = terms.window if is_violated else self.still_failing
        charged = terms.window if is_violated and not has_excuse else self.still_charged
        is_failed = failing > 0
        is_charged = charged > 0
        is_excused = is_failed and not is_charged
        debt = self.debt
        if not is_excused:
            least = -_MOST_CREDIT / terms.pace if earns_credit else min(debt, 0.0)
            debt = max(debt + (is_charged - terms.risk) / terms.window, least)
        failed = self.failed + is_failed
        excused = self.excused + is_excused
        return Account(
            self.windows + 1, failed, excused, debt, failing - is_failed, charged - is_charged
        )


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
        violated = []
        is_estimated = []
        is_due = self.counts_every_step and bool(self.limits)
        has_gap = False
        for limit in self.limits:
            said = verdict[limit]
            slack = reading.slack.item(limit)
            sight = reading.sights[limit]
            is_estimated.append(said is None and sight == ESTIMATED)
            is_due = is_due or slack < math.inf
            if said is None and sight == LOST:
                has_gap = has_gap or slack != math.inf
            # A slack of NaN does not show that the limit held.
            elif said or (said is None and not slack >= 0):
                violated.append(limit)
        # One violation shows that a step has failed, but it takes every limit to show it safe.
        return Outcome(violated, is_estimated) if violated or (is_due and not has_gap) else None


def events_of(spec: Spec, columns: Indices, pace: float) -> list[Event]:
    """Return the events of the limits in these columns of the problem's table."""
    if spec.scope == "limit":
        confidences = enumerate(spec.confidences[columns].tolist())
        return [
            Event(range(place, place + 1), Terms(1 - confidence, 1, pace), counts_every_step=False)
            for place, confidence in confidences
        ]
    window = spec.horizon if spec.scope == "horizon" else 1
    terms = Terms(1 - spec.confidence, window, pace)
    return [Event(range(len(columns)), terms, counts_every_step=True)]


class AdaptiveMemory(NamedTuple):
    """What the controller has learnt, and what it needs to judge the next step."""

    #: One for each event.
    accounts: tuple[Account, ...]
    #: One for each limit that is judged, and a last one for all the others.
    levels: tuple[float, ...]
    scales: tuple[float, ...]
    #: The limits that were last judged by an estimate, and not by a measurement.
    is_estimated: tuple[bool, ...]
    #: For how many steps in a row, up to the last, each limit has been out of the plan's reach.
    out_of_reach: tuple[int, ...]
    errors_seen: int
    #: The mean of an `Observation`'s errors, and the part of it that is not put down to chance.
    bias: Array
    trust: float
    #: The judged limits' values at the next steps, shape (steps, limits).
    upcoming: Array
    #: The last step's outputs, if they have feedthrough.
    open_reading: OpenReading | None
    #: The last step's outputs, where its leg began; empty if no legs are judged.
    last_outputs: Array


def by_name(memory: AdaptiveMemory, labels: list[str], events: list[Event]) -> Saved:
    """Return the memory with each limit under its label."""
    limits = {}
    late = memory.open_reading
    for place, label in enumerate(labels):
        limits[label] = {
            "level": memory.levels[place],
            "scale": memory.scales[place],
            "is_estimated": memory.is_estimated[place],
            "out_of_reach": memory.out_of_reach[place],
            "upcoming": memory.upcoming[:, place],
        }
        if late is not None:
            limits[label] |= {
                "room": late.reading.slack[place],
                "sight": late.reading.sights[place],
                "per_input": late.per_input[place],
                "per_error": late.per_error[place],
            }
    return {
        "limits": limits,
        "accounts": [
            _described(event, labels) | account._asdict()
            for event, account in zip(events, memory.accounts, strict=True)
        ],
        "pooled_level": memory.levels[-1],
        "errors_seen": memory.errors_seen,
        "bias": memory.bias,
        "trust": memory.trust,
        "open_input": None if late is None else late.u,
        "last_outputs": memory.last_outputs,
    }


def from_names(
    saved: Saved, blank: AdaptiveMemory, labels: list[str], events: list[Event]
) -> AdaptiveMemory:
    """Return the memory for these limits and events. A new limit starts at the pooled level."""
    pooled = float(saved["pooled_level"])
    new = {
        "level": pooled,
        "scale": pooled,
        "is_estimated": False,
        "out_of_reach": 0,
        "upcoming": [],
    }
    limits = [saved["limits"].get(label, new) for label in labels]
    upcoming = blank.upcoming.copy()
    for place, limit in enumerate(limits):
        values = np.array(limit["upcoming"], dtype=float)[: len(upcoming)]
        upcoming[: len(values), place] = values
    return AdaptiveMemory(
        accounts=tuple(_account_of(event, labels, saved["accounts"]) for event in events),
        levels=(*(float(limit["level"]) for limit in limits), pooled),
        scales=(*(float(limit["scale"]) for limit in limits), pooled),
        is_estimated=tuple(bool(limit["is_estimated"]) for limit in limits),
        out_of_reach=tuple(int(limit["out_of_reach"]) for limit in limits),
        errors_seen=int(saved["errors_seen"]),
        bias=np.array(saved.get("bias", blank.bias), dtype=float),
        trust=float(saved.get("trust", 0.0)),
        upcoming=upcoming,
        open_reading=_open_reading(saved, limits) or blank.open_reading,
        last_outputs=np.array(saved["last_outputs"], dtype=float)
        if len(saved["last_outputs"]) == len(blank.last_outputs)
        else blank.last_outputs,
    )


def _described(event: Event, labels: list[str]) -> dict[str, Any]:
    return {"limits": sorted(labels[limit] for limit in event.limits), **event.terms._asdict()}


def _account_of(event: Event, labels: list[str], accounts: list[Saved]) -> Account:
    """Return the same event's account, or else a new one that takes over any debt."""
    own = _described(event, labels)
    for saved in accounts:
        if are_same({name: saved[name] for name in own}, own):
            kinds = {name: type(default) for name, default in Account._field_defaults.items()}
            return Account(**{name: kind(saved[name]) for name, kind in kinds.items()})
    # The old counts say nothing of another promise, and old credit would weaken it.
    related = [saved for saved in accounts if set(saved["limits"]) & set(own["limits"])]
    exponent = max((saved["pace"] * saved["debt"] for saved in related), default=0.0)
    return Account(debt=max(exponent, 0.0) / event.terms.pace)


def _open_reading(saved: Saved, limits: list[Saved]) -> OpenReading | None:
    known = [limit for limit in limits if "room" in limit]
    if not known:
        return None
    zeros = {name: np.zeros(len(known[0][name])) for name in ("per_input", "per_error")}
    limits = [limit if "room" in limit else known[0] | zeros | {"room": np.inf} for limit in limits]
    slack, per_input, per_error = (
        np.array([limit[name] for limit in limits], dtype=float)
        for name in ("room", "per_input", "per_error")
    )
    reading = Reading(slack, tuple(int(limit["sight"]) for limit in limits))
    return OpenReading(reading, np.array(saved["open_input"], dtype=float), per_input, per_error)
