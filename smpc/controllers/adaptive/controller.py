"""The adaptive controller's public class."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Unpack

from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.controllers.adaptive.law import AdaptiveLaw
from smpc.controllers.adaptive.memory import Account, AdaptiveMemory
from smpc.controllers.base import StepReport
from smpc.controllers.law import Design
from smpc.controllers.receding import RecedingHorizonController
from smpc.errors import InputError, printable
from smpc.inputs.validation import as_positive, explains_keywords
from smpc.model.model import Model
from smpc.model.nonlinear import NonlinearModel
from smpc.problem.keywords import StepKeywords
from smpc.problem.problem import Problem

_MOST_PACE = 10.0
_MOST_PRINTED_LIMITS = 8
_EVENTS = {"horizon": "windows", "step": "steps", "limit": "steps"}


class LimitStatus(NamedTuple):
    """One limit's figures. Its rate and debt are its own only with ``scope="limit"``."""

    rate: float
    scale: float
    debt: float
    #: Whether it is judged by an estimate, since no measurement shows it.
    is_estimated: bool


class AdaptiveController(RecedingHorizonController):
    """Holds the measured safe rate at the confidence, in the long run, on any plant and any noise.

    It is a receding horizon that plans for noise `scale` times as large as the model's, where::

        scale = level · exp(pace · debt)

    The level is the size of its one-step prediction errors, over that which the model expects. The
    debt is the number of failed windows beyond those that the confidence allows, over the n steps
    of a window. A window has N steps, or one for the scopes "step" and "limit". On every run, and
    after any number T of steps::

        rate ≥ confidence − (n · debt + excused) / T

    The debt has an upper bound. No single plan, and no short run, has a promise.

    Parameters
    ----------
    problem : Problem
    method, solver, on_infeasible, time_limit
        As for `RecedingHorizonController`. One step without a safe plan does not warn, but N in a
        row that cannot keep a limit do.
    pace : float
        One violation raises the scale by about this fraction. A higher pace reaches the rate
        sooner, and a lower one is steadier and so cheaper. For windows of one step, 0.05 suits.

    Attributes
    ----------
    rate : float
        The share of the windows so far that were safe, as observed; NaN before the first. With
        ``scope="limit"`` it is the lowest of the limits' rates.
    scale, debt : float
        The largest over the limits on the outputs.
    excused : int
        The failed windows that no margin could have prevented: the scale was at its cap of 100,
        or the last N plans could not keep the limit. They lower `rate`, but add no debt.
    by_limit : dict of str to named tuple
        The `rate`, `scale`, `debt` and `is_estimated` of each limit on an output.

    References
    ----------
    Oldewurtel, Sturzenegger, Esfahani, Andersson, Morari and Lygeros, "Adaptively constrained
    stochastic model predictive control for closed-loop constraint satisfaction", ACC 2013.

    Examples
    --------
    The plant has three times the noise of its model:

    >>> import numpy as np, smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9, feedback=1)
    >>> controller, x = smpc.AdaptiveController(problem, method="boole"), -1.0
    >>> for w in np.random.default_rng(0).normal(0, 0.3, 2000):
    ...     x = x + controller.step(x) + w
    >>> round(controller.rate, 2), round(controller.scale)
    (0.9, 3)
    """

    _law: AdaptiveLaw
    _step_depth = 2

    @explains_keywords
    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method | None = None,
        pace: float = 0.15,
        solver: str = "fast",
        on_infeasible: str = "safest",
        time_limit: float | None = None,
    ) -> None:
        self._pace = as_positive("pace", pace)
        if self._pace > _MOST_PACE:
            raise InputError(
                f"pace must be at most {_MOST_PACE:g}, got {self._pace:g}; for 15% pass 0.15"
            )
        super().__init__(
            problem,
            method=method,
            solver=solver,
            on_infeasible=on_infeasible,
            time_limit=time_limit,
        )

    def _build_law(self, design: Design) -> AdaptiveLaw:
        return AdaptiveLaw(design, self._goal, self._time_limit, self._pace)

    def step(
        self,
        x: ArrayLike,
        *,
        violated: bool | dict[str, bool] | None = None,
        model: Model | NonlinearModel | None = None,
        **conditions: Unpack[StepKeywords],
    ) -> Array:
        """Judge the last step, and return the input to apply now.

        A step that raises leaves the controller as it was, and so judges nothing.

        Parameters
        ----------
        x : (nx,) array_like
            The state; with a sensor, the measurement, in which NaN is an entry that was lost.
        violated : bool or dict of str to bool, optional
            Whether a limit was violated since the last step, if you know better than the
            measurement shows. A dict says so by limit, and leaves the others to the controller.
            The first step of a run ignores it.
        model, **conditions
            As for `RecedingHorizonController.step`.

        Returns
        -------
        (nu,) ndarray
        """
        keywords: dict[str, Any] = {**conditions, "violated": violated}
        return super().step(x, model=model, **keywords)

    def _step_report(self, is_first: bool) -> StepReport:
        return super()._step_report(is_first)._replace(scale=self.scale)

    @property
    def rate(self) -> float:
        rates = [account.rate for account in self._memory.accounts if account.windows]
        return min(rates, default=math.nan)

    @property
    def scale(self) -> float:
        *judged, others = self._memory.scales
        return max(judged, default=others)

    @property
    def debt(self) -> float:
        return max((account.debt for account in self._memory.accounts), default=0.0)

    @property
    def excused(self) -> int:
        return sum(account.excused for account in self._memory.accounts)

    @property
    def by_limit(self) -> dict[str, LimitStatus]:
        memory = self._memory
        statuses = {}
        for index, label in enumerate(self._law.judged.labels):
            account = memory.accounts[index if self.problem.scope == "limit" else 0]
            scale = memory.scales[index]
            is_estimated = memory.is_estimated[index]
            statuses[label] = LimitStatus(account.rate, scale, account.debt, is_estimated)
        return statuses

    @property
    def _memory(self) -> AdaptiveMemory:
        return self._state.memory or self._law.blank_memory()

    def __repr__(self) -> str:
        accounts = self._memory.accounts
        limits = self.by_limit
        if self.problem.scope == "limit":
            records = zip(limits, accounts, self._law.events, strict=True)
            worst_first = sorted(records, key=lambda record: -record[1].debt)
            lines = [
                f"{label}: {self._in_words(account, event.terms.risk, limits[label].scale)}"
                for label, account, event in worst_first[:_MOST_PRINTED_LIMITS]
            ]
            if len(limits) > _MOST_PRINTED_LIMITS:
                lines.append(f"and {len(limits) - _MOST_PRINTED_LIMITS} more in by_limit")
        else:
            lines = [self._in_words(accounts[0], self._law.events[0].terms.risk, self.scale)]
        if estimated := [label for label, status in limits.items() if status.is_estimated]:
            names = ", ".join(estimated[:_MOST_PRINTED_LIMITS])
            lines.append(f"not measured, so the true rate may be lower: {names}")
        return printable("\n  ".join([super().__repr__(), *lines]))

    def _in_words(self, account: Account, risk: float, scale: float) -> str:
        rate = "nothing measured yet"
        if account.windows:
            rate = (
                f"measured {account.rate:.4f} in {account.windows:,} {_EVENTS[self.problem.scope]}"
            )
        excused = f", {account.excused:,} failures excused" if account.excused else ""
        return f"asked {1 - risk:.10g}, {rate}, scale {scale:.3g}, debt {account.debt:.3g}{excused}"
