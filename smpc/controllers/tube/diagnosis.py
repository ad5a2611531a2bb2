"""Tell the user why a problem has no tube, or no first plan, and what would give it one."""

import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.bound import Method
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.nominal_mpc import NominalMpc, NominalQp
from smpc.controllers.tube.risk_shares import quantiles_for
from smpc.errors import InfeasibleError, SpreadError
from smpc.planning.diagnosis import dead_time_advice, fault_of_the_gain
from smpc.problem.conditions import Conditions


def refuse_what_no_input_can_keep(error: TubeError, method: Method, conditions: Conditions) -> None:
    """Raise if the gain moves a pinned input, or Δu = 0 breaks a rate limit with all the risk."""
    limits = error.first.spec.limits
    deviations = error.scale_in(conditions) * error.ceiling(error.settled_from)
    if (limits.pinned(limits.h)[:, error.columns].all(axis=0) & error.is_random).any():
        fault = fault_of_the_gain(error.prediction(error.settled_from), conditions)
        raise InfeasibleError(fault or "")
    for index in np.flatnonzero(limits.on_rates[error.columns]):
        shares = np.where(np.flatnonzero(error.is_random) == index, 1.0, 1e-9)
        tightening = quantiles_for(error, method, shares)[index] * deviations[index]
        if tightening > limits.h[:, error.columns[index]].max():
            raise InfeasibleError(
                f"{limits.labels[error.columns[index]]}, tightened by {tightening:.4g}, does not "
                "let the tube's input stay constant. Relax it, lower the confidence, or use a "
                "gentler feedback, such as 'optimal'."
            )


def leaves_no_room(error: TubeError, conditions: Conditions, quantiles: Array) -> bool:
    """Tell whether the settled error closes the gap between two limits, however wide it gets."""
    limits = error.first.spec.limits
    tightened = conditions.limits.max(axis=0)
    deviations = error.scale_in(conditions) * error.ceiling(error.settled_from)
    tightened[error.columns] -= quantiles * deviations
    pairs = ((limits.columns[f"{signal}_min"], limits.columns[f"{signal}_max"]) for signal in "yu")
    return any((tightened[low] + tightened[high] < 0).any() for low, high in pairs)


def no_first_plan(
    mpc: NominalMpc, start: Start, conditions: Conditions, quantiles: Array
) -> InfeasibleError:
    """Return the error that names the cause, found on the plans with the most free moves."""
    error = mpc.error
    if fault := fault_of_the_gain(error.prediction(error.settled_from), conditions):
        return InfeasibleError(fault)
    qp = mpc.qp(mpc.move_counts[-1], start, conditions, quantiles)
    untightened = mpc.qp(mpc.move_counts[-1], start, conditions, np.zeros_like(quantiles))
    labels = [error.first.spec.limits.labels[column] for column in error.columns]
    plans = qp.plans
    rows = np.arange(len(plans.G))
    in_horizon = rows < plans.horizon_rows
    is_steady = ~in_horizon & (rows < plans.horizon_rows + len(labels))

    spec = error.first.spec
    is_the_noise = not _misses(untightened, in_horizon).any()

    def names(missed: Mask) -> str:
        return " and ".join(
            f"{labels[plans.limits[row]]} (tightened by {qp.rows.tightening[row]:.4g})"
            for row in np.flatnonzero(missed)[:3]
        )

    if (missed := _misses(untightened, is_steady) > 0).any():
        limits = " and ".join(labels[limit] for limit in plans.limits[missed][:3])
        reason = (
            f"the plant has no steady state within {limits}, even without noise, if the last "
            "limits and w_mean hold for ever. Relax that, or for a task that ends use a "
            "MissionController."
        )
    elif is_the_noise and (missed := _misses(qp, is_steady) > 0).any():
        reason = (
            f"the noise leaves no steady state within {names(missed)}. Relax that, or lower the "
            "confidence."
        )
    elif (misses := _misses(qp, in_horizon)).any():
        # Later misses often follow from the first.
        row = int(np.argmax(misses > 0))
        step = int(plans.rows.steps[row])
        reason = (
            f"from this start the nearest plan misses {labels[plans.limits[row]]} at step {step}, "
            f"tightened by {qp.rows.tightening[row]:.4g}, by {misses[row]:.4g}. Start nearer, or "
            "relax that limit or those that hold the inputs back"
        )
        reason += ", or lower the confidence." if is_the_noise else "."
        if not plans.reach[row]:
            reason += dead_time_advice(spec)
    else:
        reason = (
            f"from this start, no plan of {plans.steps} free steps comes near enough to a steady "
            "state within the limits. Start nearer, relax the limits on the inputs, or make "
            f"horizon longer than {plans.steps}."
        )
    kind = SpreadError if is_the_noise else InfeasibleError
    return kind(f"the tube has no first plan: {reason}")


def _misses(qp: NominalQp, rows: Mask) -> Array:
    """Return by how much each of these rows is missed when only they count; zero for the rest."""
    return np.where(rows, np.maximum(-qp.least_excess(rows).slack, 0.0), 0.0)
