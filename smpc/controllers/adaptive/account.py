"""The count of one event's failed windows, and the debt that bounds their share.

With α the risk allowed and n the steps in a window, each window that is not excused adds
``(failed − α) / n`` to the debt. docs/guarantees.md sums that to the promise.

References
----------
Gibbs and Candès, "Adaptive conformal inference under distribution shift", NeurIPS 2021.
"""

import math
from typing import NamedTuple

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
        is_failed, is_charged = failing > 0, charged > 0
        is_excused, debt = is_failed and not is_charged, self.debt
        if not is_excused:
            least = -_MOST_CREDIT / terms.pace if earns_credit else min(debt, 0.0)
            debt = max(debt + (is_charged - terms.risk) / terms.window, least)
        failed, excused = self.failed + is_failed, self.excused + is_excused
        return Account(
            self.windows + 1, failed, excused, debt, failing - is_failed, charged - is_charged
        )
