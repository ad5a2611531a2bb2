"""The certificate as users see it, and why a confidence is out of reach."""

import math

import numpy as np

from smpc.chance.bound import Method
from smpc.chance.methods.tree import Tree
from smpc.chance.normal import FAR
from smpc.chance.probability import SAMPLES, Estimate, estimate_probability
from smpc.chance.row_noise import RowNoise
from smpc.chance.task import Candidate
from smpc.errors import InfeasibleError, SolverError
from smpc.inputs.validation import Immutable

# Another method is tried on at most so many rows, and by so many samples.
_MOST_ROWS = 1000
_TRIAL_SAMPLES = 20_000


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


def out_of_reach(
    method: Method,
    confidence: float,
    best: Candidate,
    noise: RowNoise,
    names: list[str],
    event: str = "",
) -> InfeasibleError:
    """Return the error for an infeasible program, from its safest point and its rows' names."""
    if best.bound is None and (best.slack < 0).any():
        reason = _the_mean_misses(best, noise, names)
    else:
        reason = _the_risk_is_too_high(method, best, noise, names)
        remedy = "" if event else _method_that_helps(method, 1 - confidence, best, noise)
        reason += f" Lower the confidence or relax those limits{remedy}."
    return InfeasibleError(
        f"method {method.name!r} cannot certify a confidence of {confidence:.12g}{event}: {reason}",
        best_confidence=1 - best.risk,
    )


def no_solver_converged(remedy: str) -> SolverError:
    """Return the error for a program that seems feasible, but was not solved."""
    return SolverError(
        "no solver converged, though the limits look within reach; try another method, check the "
        f"scaling, or {remedy}"
    )


def _the_mean_misses(best: Candidate, noise: RowNoise, names: list[str]) -> str:
    missed = np.flatnonzero(best.slack < 0)
    # Of the rows all but sure to fail, name the first: later ones often follow from it.
    row = missed[np.argmax(noise.row_risks(best.slack)[missed].round(3))]
    others = f" (and {len(missed) - 1} more)" if len(missed) > 1 else ""
    return (
        f"even the mean misses {names[row]} by {-best.slack[row]:.4g}{others}. "
        "Relax that limit, or those that hold the inputs back."
    )


def _the_risk_is_too_high(
    method: Method, best: Candidate, noise: RowNoise, names: list[str]
) -> str:
    risks = noise.row_risks(best.slack)
    riskiest = [i for i in np.argsort(-risks, kind="stable")[:3] if risks[i] >= risks.max() / 100]
    reach = rounded_down(1 - best.risk)
    if best.bound is not None and best.bound.name != method.name:
        reach += f" with {best.bound.name!r}"
    rows = ", ".join(f"{names[i]} ({risks[i]:.3g})" for i in riskiest)
    return f"the best within reach is {reach}. The most risk is in {rows}."


def _method_that_helps(method: Method, risk: float, best: Candidate, noise: RowNoise) -> str:
    """Return the end of a sentence on a tighter method that certifies the safest point, if any."""
    risks = noise.row_risks(best.slack)
    if risks.max() > risk or noise.size > _MOST_ROWS or method.name == "exact":
        return ""
    if method.name == "cantelli":
        return (
            ", or use method='boole' and calibrate it on your noise" if risks.sum() <= risk else ""
        )
    margins = np.minimum(noise.margins(best.slack), FAR)
    if method.name != "tree" and Tree().bound(noise, risk).value(margins) <= risk:
        return ", or try method='tree'"
    estimate = estimate_probability(noise, best.slack, 0, _TRIAL_SAMPLES)
    # A sampled certificate keeps part of the risk back.
    return ", or try method='exact'" if 1 - estimate.value + estimate.error < 0.9 * risk else ""
