"""Everything that smpc raises or warns."""


class SmpcError(Exception):
    """Base class of every error that smpc raises."""


class InputError(SmpcError, ValueError):
    """An argument is wrong or ambiguous. The message names it and the remedy."""


class InfeasibleError(SmpcError):
    """The method can certify nothing at the confidence asked.

    Attributes
    ----------
    best_confidence : float
        The highest probability that could be certified; 0 if there is none.
    """

    def __init__(self, message: str, best_confidence: float = 0.0) -> None:
        super().__init__(message)
        self.best_confidence = best_confidence


class SolverError(SmpcError):
    """No solver reached a point that could be certified, though one may exist."""


class InfeasibleWarning(UserWarning):
    """A controller could not keep the confidence asked and applied its safest plan."""
