"""Tell the user why a problem has no tube, or no first plan, and what would give it one."""

from typing import Any

import numpy as np

from smpc.arrays import Array, Mask, at_time, spectral_radius, steps_of
from smpc.chance.bound import Method
from smpc.controllers.law import ControlLaw
from smpc.controllers.tube.error import GROWING, TubeError
from smpc.controllers.tube.nominal import Start
from smpc.controllers.tube.nominal_mpc import NominalMpc, NominalQp
from smpc.controllers.tube.risk_shares import quantiles_for
from smpc.errors import InfeasibleError
from smpc.planning.diagnosis import dead_time_advice, fault_of_the_gain
from smpc.problem.checks import check_can_condense
from smpc.problem.conditions import Conditions
from smpc.riccati import is_stabilised, reached_states

ELSEWHERE = "a RecedingHorizonController or a MissionController"


def refuse_what_it_cannot_promise(law: ControlLaw[Any]) -> None:
    """Raise an `InputError` for a problem or method that the tube's proof does not cover."""
    spec = law.spec
    plant = law.spec.plant
    law.refuse_nonlinear_model()
    if law.method.window_quantiles is None:
        raise law.refusal(
            f"method {law.method.name!r}",
            "its bound for one window does not carry over to the others",
            "method='tree' or 'boole'",
        )
    if spec.limits.on_mean.any():
        raise law.refusal("terminal_mean", "it has a terminal set of its own", ELSEWHERE)
    if spec.fuel_weight.any():
        raise law.refusal("fuel_weight", "it solves a QP", f"a weight in R, or {ELSEWHERE}")
    longest = max(map(len, spec.schedules.values()), default=0)
    refuse_conditions(law, Conditions.of_run(spec, longest, {}))
    if any(polytope.steps is not None for polytope in spec.polytopes):
        raise law.refusal(
            "polytopes on chosen steps", "its run has no step that is the last", ELSEWHERE
        )
    if law.first_window.blocks.is_held[: law.first_window.blocks.starts[-1]].any():
        raise law.refusal(
            "move blocks in control_horizon",
            "its proof needs the last plan to be a plan still, one step later",
            f"a number for control_horizon, or {ELSEWHERE}",
        )
    law.refuse_uncertain_state()
    check_can_condense(spec, "a RecedingHorizonController with method='boole'")
    matrices = plant.last
    gain = at_time(spec.gain, steps_of(spec.gain))
    unreached = ~reached_states(matrices.A, matrices.B)
    if spectral_radius(matrices.A[np.ix_(unreached, unreached)]) > GROWING:
        raise law.refusal(
            "a state that no input reaches and that grows",
            "its error would overflow",
            "a pole of at most 1 for that state, or a RecedingHorizonController",
        )
    if not spec.optimises_gains and not is_stabilised(matrices.A, matrices.B, gain):
        raise law.refusal(
            "a plant that is not stable under its last gain, or without feedback",
            "its error would grow",
            "feedback='optimal'"
            + " or 'lqr'" * bool(spec.weights.x.any() and spec.weights.u.any()),
        )


def refuse_conditions(law: ControlLaw[Any], conditions: Conditions) -> None:
    """Raise an `InputError` for obstacles, a soft limit or a peak charge."""
    if conditions.obstacles is not None:
        raise law.refusal("obstacles", "its terminal set needs convex limits", ELSEWHERE)
    for term in conditions.charges.terms:
        name = "y_peak_price" if term.kind == "y_peak" else term.kind
        raise law.refusal(name, "it solves a QP", f"y_min, y_max and y_price, or {ELSEWHERE}")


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
    less_noise = "lower the confidence"
    less_noise += ", or use feedback='optimal' or another gain" * (not spec.optimises_gains)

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
            f"the noise leaves no steady state within {names(missed)}. Relax that, {less_noise}."
        )
    elif (misses := _misses(qp, in_horizon)).any():
        # Later misses often follow from the first.
        row = int(np.argmax(misses > 0))
        step = int(np.nonzero(plans.cells)[0][row])
        reason = (
            f"from this start the nearest plan misses {labels[plans.limits[row]]} at step {step}, "
            f"tightened by {qp.rows.tightening[row]:.4g}, by {misses[row]:.4g}. Start nearer, or "
            "relax that limit or those that hold the inputs back"
        )
        reason += f", {less_noise}." if is_the_noise else "."
        reason += dead_time_advice(spec) * (not plans.reach[row])
    else:
        reason = (
            f"from this start, no plan of {plans.steps} free steps comes near enough to a steady "
            "state within the limits. Start nearer, relax the limits on the inputs, or make "
            f"horizon longer than {plans.steps}."
        )
    return InfeasibleError(f"the tube has no first plan: {reason}")


def _misses(qp: NominalQp, rows: Mask) -> Array:
    """Return by how much each of these rows is missed when only they count; zero for the rest."""
    return np.where(rows, np.maximum(-qp.least_excess(rows).slack, 0.0), 0.0)
