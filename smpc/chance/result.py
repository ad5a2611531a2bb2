"""What every certified result has in common."""

import math

from smpc.chance.noise import Noise
from smpc.chance.outcome import Outcome
from smpc.chance.probability import SAMPLES, Estimate, estimate
from smpc.validation import Immutable


class Certified(Immutable):
    """A result with its certificate.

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
    _outcome: Outcome
    _noise: Noise

    @property
    def certified(self) -> float:
        return 1 - self._outcome.risk

    @property
    def level(self) -> float:
        bound = self._outcome.bound
        return 1.0 if bound is None or bound.level is None else bound.level

    @property
    def promise(self) -> str:
        return "proven" if self.level == 1 else "statistical"

    @property
    def solver(self) -> str:
        return self._outcome.solver

    def probability(self, *, seed: int | None = 0, samples: int = SAMPLES) -> Estimate:
        """Estimate the true probability that all limits hold together; see `smpc.probability`."""
        return estimate(self._noise, self._outcome.evaluation.slack, seed, samples)

    def _describe_certificate(self) -> str:
        level = "" if self.level == 1 else f" at level {self.level:g}"
        return f"certified {rounded_down(self.certified)} ({self.promise}{level})"


def allowed_risk(confidence: float) -> float:
    """Return the largest risk whose complement, as computed, is at least `confidence`."""
    risk = 1 - confidence
    return risk if 1 - risk >= confidence else math.nextafter(risk, 0)


def rounded_down(probability: float) -> str:
    """Format a promise without overstating it, with enough digits to tell it from 1."""
    digits = 4 if probability >= 1 else min(max(4, 2 - math.floor(math.log10(1 - probability))), 14)
    text = f"{probability:.{digits}f}"
    return text if float(text) <= probability else f"{float(text) - 10.0**-digits:.{digits}f}"
