"""The certificate as users see it, on a `Solution` or a `Plan`."""

import math

from smpc.chance.candidate import Candidate
from smpc.chance.probability import SAMPLES, Estimate, estimate_probability
from smpc.chance.row_noise import RowNoise
from smpc.validation import Immutable


class HasCertificate(Immutable):
    """The members that report a candidate's certificate.

    Attributes
    ----------
    certified : float
        A lower bound on the probability that all limits hold together.
    promise : {"proven", "statistical"}
        Whether that bound is a theorem, or rests on samples.
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    method : str
    solver : {"fast", "ipopt", "none"}
        What found the result; "none" if no solver was needed.
    """

    method: str
    _candidate: Candidate

    @property
    def _noise(self) -> RowNoise:
        """The noise of the candidate's rows."""
        raise NotImplementedError

    @property
    def certified(self) -> float:
        return 1 - self._candidate.risk

    @property
    def level(self) -> float:
        bound = self._candidate.bound
        if bound is None or bound.level is None:
            return 1.0
        return bound.level

    @property
    def promise(self) -> str:
        return "proven" if self.level == 1 else "statistical"

    @property
    def solver(self) -> str:
        return self._candidate.solver

    def probability(self, *, seed: int | None = 0, samples: int = SAMPLES) -> Estimate:
        """Estimate the true probability that all limits hold together; see `smpc.probability`."""
        return estimate_probability(self._noise, self._candidate.slack, seed, samples)


def describe_certificate(result: HasCertificate, event: str = "") -> str:
    """Return the certificate in words, with those of `event` after the probability."""
    promise = result.promise
    if result.level < 1:
        promise += f" at level {result.level:g}"
    return f"certified {rounded_down(result.certified)}{event} ({promise})"


def allowed_risk(confidence: float) -> float:
    """Return the largest risk whose complement, as computed, is at least `confidence`."""
    risk = 1 - confidence
    return risk if 1 - risk >= confidence else math.nextafter(risk, 0)


def rounded_down(probability: float) -> str:
    """Format a promise without overstating it, with enough digits to tell it from 1."""
    digits = 4
    if probability < 1:
        leading_nines = -math.floor(math.log10(1 - probability))
        digits = min(max(digits, leading_nines + 2), 14)
    text = f"{probability:.{digits}f}"
    if float(text) > probability:
        text = f"{float(text) - 10.0**-digits:.{digits}f}"
    return text
