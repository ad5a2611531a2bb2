"""Everything that smpc raises or warns."""

import re

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out the control characters that a name from a file may hold, but for line breaks."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text)


class SmpcError(Exception):
    """Base class of every error that smpc raises.

    Examples
    --------
    >>> import smpc
    >>> try:
    ...     smpc.Model(A=1, B=1)
    ... except smpc.SmpcError as error:
    ...     print(type(error).__name__)
    InputError
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(SmpcError, ValueError):
    """An argument is wrong or ambiguous. The message names it and the remedy.

    Examples
    --------
    >>> import smpc
    >>> try:
    ...     smpc.Problem(smpc.Model(A=1, B=1, w_cov=1), horizon=5, Q=1, R=1, confidence=95)
    ... except smpc.InputError as error:
    ...     print(error)
    confidence must lie strictly between 0 and 1, got 95; for 95% pass 0.95
    """


class UnusableGainError(InputError):
    """There is no such gain, or nothing can be certified under it. A search tries another."""


class InfeasibleError(SmpcError):
    """The method can certify nothing at the confidence asked.

    Attributes
    ----------
    best_confidence : float
        The highest probability that could be certified; 0 if there is none.

    Examples
    --------
    Limits that are one standard deviation either side of the mean hold with probability 0.68:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=1)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=1, y_min=-1, y_max=1, confidence=0.9)
    >>> try:
    ...     smpc.OpenLoopController(problem, method="boole").solve(0)
    ... except smpc.InfeasibleError as error:
    ...     print(f"{error.best_confidence:.2f}")
    0.68
    """

    def __init__(self, message: str, best_confidence: float = 0.0) -> None:
        super().__init__(message)
        self.best_confidence = best_confidence


class SpreadError(InfeasibleError):
    """There is no safe plan because of the spread, so a controller tries whether feedback helps."""


class SolverError(SmpcError):
    """No solver reached a point that could be certified, though one may exist.

    Examples
    --------
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.RecedingHorizonController(
    ...     problem, method="boole", solver="ipopt", on_infeasible="raise", time_limit=1e-9
    ... )
    >>> try:
    ...     controller.step(0)
    ... except smpc.SolverError as error:
    ...     print(str(error).partition(";")[0])
    no safe plan was found within time_limit=1e-09
    """


class InfeasibleWarning(UserWarning):
    """A controller could not keep the confidence asked and applied its safest plan.

    Examples
    --------
    It is issued once a run. A loop that reads ``plan.status`` itself can silence it:

    >>> import warnings
    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9, u_min=-1)
    >>> controller = smpc.RecedingHorizonController(problem, method="boole")
    >>> with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
    ...     u = controller.step(0.9)
    >>> controller.plan.status
    'safest'
    """
