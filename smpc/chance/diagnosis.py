"""Tell the user why a confidence is out of reach, and what is within it."""

import numpy as np

from smpc.chance.noise import Noise
from smpc.chance.outcome import Outcome
from smpc.chance.result import rounded_down
from smpc.errors import InfeasibleError


def out_of_reach(
    method: str, confidence: float, best: Outcome, noise: Noise, names: list[str]
) -> InfeasibleError:
    """Return the error for an infeasible program, from its safest point and its rows' names."""
    slack = best.evaluation.slack
    risks = noise.row_risks(slack)
    if best.bound is None and (missed := np.flatnonzero(slack < 0)).size:
        # Of the rows all but sure to fail, name the first: later ones often follow from it.
        row = missed[np.argmax(risks[missed].round(3))]
        others = f" (and {len(missed) - 1} more)" if len(missed) > 1 else ""
        reason = (
            f"even the mean misses {names[row]} by {-slack[row]:.4g}{others}. "
            "Relax that limit, or those that hold the inputs back."
        )
    else:
        worst = [i for i in np.argsort(-risks, kind="stable")[:3] if risks[i] >= risks.max() / 100]
        by = "" if best.bound is None or best.bound.name == method else f" with {best.bound.name!r}"
        tighter = (
            ""
            if method == "exact"
            else f", or try method={'exact' if method == 'tree' else 'tree'!r}"
        )
        reason = (
            f"the best within reach is {rounded_down(1 - best.risk)}{by}. The most risk is in "
            f"{', '.join(f'{names[i]} ({risks[i]:.3g})' for i in worst)}. "
            f"Lower the confidence or relax those limits{tighter}."
        )
    opening = f"method {method!r} cannot certify a confidence of {confidence:.12g}"
    return InfeasibleError(f"{opening}: {reason}", 1 - best.risk)
