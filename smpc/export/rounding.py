"""A bound on what rounding does to each row, which the C takes off the row's slack.

It is of first order in the roundoff. A sum of n products, with rounded constants, is off by at most
n + 2 half-roundoffs of the sum of their magnitudes. Each such error in a state then spreads through
the closed loop. All bounds here are matrices on the *sizes*: the largest magnitudes of
``(x, u, w_mean, 1)`` in a plan, up to the row's step.

References
----------
N. J. Higham, *Accuracy and Stability of Numerical Algorithms*, 2002, chapter 3.
"""

from collections.abc import Iterator

import numpy as np

from smpc.arrays import Array, spectral_radius
from smpc.export.description import Description
from smpc.export.plans import Plans
from smpc.export.plant import Filter, MeanPlant
from smpc.export.recording import Step
from smpc.problem.spec import Spec

# An error that has not died out is followed for this many steps.
_MOST_STEPS = 4096
_DECAYED = 1e-6


def add_rounding(
    description: Description, spec: Spec, plans: Plans, kalman: Filter, is_tube: bool
) -> None:
    """Add each row's weights on the sizes. In a tube, the errors of all past steps count too."""
    matrices = MeanPlant.of(spec)
    plant = spec.plant
    at = plant.layout
    limits = spec.limits
    K = plant.padded(plans.gain)
    H = limits.H[: limits.added_column]
    of_x = _of_sums(matrices.A, matrices.B, matrices.Bw, matrices.x_offset[:, None])
    of_y = _of_sums(matrices.C, matrices.D, matrices.Dw, matrices.y_offset[:, None], more=plant.ny)
    of_u = np.eye(len(K), of_x.shape[1], len(matrices.A))
    of_estimate = _of_estimate(matrices, kalman, of_x)
    on_u = np.abs(H[:, at.y] @ matrices.D) + np.abs(H[:, at.u]) + 2 * np.abs(H[:, at.du])
    direct = np.abs(H[:, at.y]) @ of_y + on_u @ of_u
    loop = matrices.A - matrices.B @ K

    def responses(transition: Array, steps: int) -> Array:
        """Return the most that an error in the state moves each limit by, after each step."""
        on_x = H[:, at.y] @ matrices.C
        return np.array([
            np.abs(on_x @ power) + on_u @ np.abs(K @ power) for power in _powers(transition, steps)
        ])  # fmt: skip

    if is_tube:
        fading = np.clip(spectral_radius(loop) ** 0.5, 0.5, 1.0)
        of_input = of_u + np.abs(K) @ of_estimate
        lasting = responses(loop / fading, _MOST_STEPS).sum(axis=0)
        by_column = direct + on_u @ of_input + lasting @ (of_x + np.abs(matrices.B) @ of_input)
        weights = by_column[plans.row_columns]
        description.add_reals(fading=fading)
    else:
        by_step = responses(loop, len(plans.moves))
        total = by_step.cumsum(axis=0)
        steps = np.minimum(plans.row_steps, len(by_step) - 1)
        cells = steps, plans.row_columns
        weights = direct[plans.row_columns] + total[cells] @ of_x + by_step[cells] @ of_estimate
    description.add_reals(rounding_weights=description.roundoff / 2 * weights)


def _of_sums(*matrices: Array, more: int = 0) -> Array:
    """Return the bound on a sum of matrices times the sizes, in half-roundoffs."""
    terms = np.abs(np.hstack(matrices))
    return terms * (np.count_nonzero(terms, axis=1, keepdims=True) + 2.0 + more)


def _of_estimate(matrices: MeanPlant, kalman: Filter, of_x: Array) -> Array:
    """Return the bound on the filter's estimate, from the rounding of all its steps."""
    gain = kalman.gains[-1]
    states = len(matrices.A)
    unused = np.zeros((len(kalman.sensor), of_x.shape[1] - states - 1))
    of_innovation = _of_sums(kalman.sensor, unused, kalman.offset[:, None])
    kept = np.eye(states) - gain @ kalman.sensor
    each_step = np.abs(kept) @ of_x + np.abs(gain) @ of_innovation + np.eye(*of_x.shape)
    # A filter that ignores a growing mode has no bound, and no promise for that mode either.
    steps = _MOST_STEPS if spectral_radius(kept @ matrices.A) <= 1 + 1e-9 else 1
    spread: Array = np.abs([*_powers(kept @ matrices.A, steps)]).sum(axis=0)
    return spread @ each_step


def _powers(transition: Array, steps: int) -> Iterator[Array]:
    """Yield the powers from zero on, until there are so many or every entry has decayed."""
    power = largest = np.eye(len(transition))
    for _ in range(steps):
        yield power
        if (np.abs(power) <= _DECAYED * largest).all():
            return
        power = transition @ power
        largest = np.maximum(largest, np.abs(power))


def largest_allowance(description: Description, steps: list[Step], w_mean: Array) -> float:
    """Return about the most deviations that the bound takes off a random row, in recorded steps."""
    tables = {name: table.values for name, table in description.tables.items()}
    x, u = (np.abs([getattr(step, name) for step in steps]).max(axis=0) for name in ("x0", "u"))
    hidden = np.zeros(description.sizes["STATES"] - len(x))
    allowances = tables["rounding_weights"] @ np.r_[x, hidden, u, np.abs(w_mean).max(axis=0), 1]
    if description.sizes["IS_TUBE"]:
        deviations = tables["error_deviations"][-1][tables["row_limits"]]
    else:
        deviations = tables["row_deviations"][-1]
    return float((allowances / np.where(deviations > 0, deviations, np.inf)).max(initial=0.0))
