"""The tables of the plans that the C searches among, for a receding horizon and an adaptive one."""

from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, zero_padded
from smpc.chance.certificate import allowed_risk
from smpc.chance.normal import quantile
from smpc.chance.scope import bound_for
from smpc.controllers.adaptive.law import AdaptiveLaw
from smpc.controllers.adaptive.monitor import MEASURED
from smpc.controllers.ledger import WindowRows
from smpc.controllers.receding import CarriedRiskLaw, RecedingHorizonLaw
from smpc.controllers.refusals import export_refusal, not_strictly_convex
from smpc.export.description import Description, rounded_down, until_settled
from smpc.export.plant import Filter
from smpc.prediction.kalman import Prior
from smpc.prediction.kinds import CondensedPrediction
from smpc.prediction.prediction import Prediction
from smpc.problem.cost import Bill
from smpc.problem.spec import Spec
from smpc.problem.steady_states import terminal_targets


class Plans(NamedTuple):
    """The mean signals ``base + moves @ v`` of the steps 0…T, whose cost is ``‖v‖²`` and a rest."""

    #: The gain on the plant's state with its delay lines.
    gain: Array
    #: Shape (T + 1, signals, decisions), and the same for the offset that a tube keeps after T.
    moves: Array
    last_offset_moves: Array
    is_held: Mask
    #: By step: the roots W of the cost ``‖W (s − references)‖²``, and the signals with a price.
    cost_factors: Array
    is_billed: Mask
    #: As in a `Bill`.
    late_prices: Array
    #: Each row's step, its column in the table of limits, and its response to v.
    row_steps: Indices
    row_columns: Indices
    G: Array


def add_plans(description: Description, spec: Spec, plans: Plans, random_rows: int) -> None:
    """Add the plans, and the risk that so many random rows share."""
    plant = spec.plant
    steps = len(plans.moves) - 1
    at = plant.layout
    ends_and_middle = [0, min(1, steps), steps]
    cov_factors = plans.cost_factors[ends_and_middle]
    is_billed = plans.is_billed[ends_and_middle]
    hessians = 2 * cov_factors.swapaxes(1, 2) @ cov_factors
    offsets = (plans.moves[:, at.u] + plans.gain @ plans.moves[:, at.x]) * ~plans.is_held[
        :, None, None
    ]
    lengths = np.linalg.norm(plans.G, axis=1)
    risk = allowed_risk(spec.confidence)
    # On a QP in one variable, compilers warn of subscripts that cannot occur. A second is idle.
    decisions = max(plans.G.shape[1], 2)
    description.sizes |= {"STEPS": steps, "DECISIONS": decisions, "ROWS": len(plans.G)}
    description.add_reals(
        x_hessians=zero_padded(hessians[:, at.x, at.x], plant.augmented.states, axes=2),
        u_hessians=hessians[:, at.u, at.u],
        y_hessians=hessians[:, at.y, at.y],
        du_hessians=hessians[:, at.du, at.du],
        is_u_billed=is_billed[:, at.u],
        is_y_billed=is_billed[:, at.y],
        late_prices=plant.padded(plans.late_prices[:, at.x]),
        offset_moves=zero_padded(np.concatenate([offsets, [plans.last_offset_moves]]), decisions),
        row_normals=zero_padded(plans.G, decisions) / np.where(lengths > 0, lengths, 1.0)[:, None],
        row_lengths=lengths,
        allowed_risk=rounded_down(risk, description.real),
        least_margin=quantile(risk),
        equal_margin=max(quantile(risk / max(random_rows, 1)), 0.0),
    )
    description.add("bool", is_held=plans.is_held)
    description.add("int", row_steps=plans.row_steps, row_columns=plans.row_columns)


def add_receding(description: Description, law: RecedingHorizonLaw[Any]) -> tuple[Plans, Filter]:
    """Add the plans and the rows' noise, and return them with the filter that they are for."""
    spec = law.spec
    window = law.first_window
    kalman = Filter.of(law)
    prediction = CondensedPrediction(window)
    if prediction.condensing is None:
        raise not_strictly_convex()
    cov_factors = (
        kalman.prior_factors if window.kalman else [window.prior_factor] * len(kalman.gains)
    )
    later = [
        window._replace(prior_factor=cov_factor, is_first=False) for cov_factor in cov_factors[1:]
    ]
    noises = [prediction.noise, *(prediction.for_window(each).noise for each in later)]
    deviations = np.array([noise.row_deviations for noise in noises])
    variances = np.square(kalman.prior_factors).sum(axis=2)
    count = until_settled(kalman.gains, variances, deviations, tolerance=description.roundoff)
    kalman = kalman.first(count)
    noises = [*noises[: count - 1], noises[-1]]
    deviations = np.vstack([deviations[: count - 1], deviations[count - 1 :].max(axis=0)])

    rows = prediction.rows
    risk = allowed_risk(spec.confidence)
    groups = rows.groups(spec)
    bounds = [bound_for(law.method, noise, risk, groups) for noise in noises]
    allocates_risk = any(bound.allocates_risk for bound in bounds)
    if allocates_risk and groups is not None:
        raise export_refusal(
            "method 'boole' with scope='step'", "method='boole-uniform', or a TubeController"
        )
    quantiles = np.zeros((0 if allocates_risk else count, len(rows.H)))
    for of_step, bound in zip(quantiles, bounds, strict=False):
        if bound.size and not bound.allocates_risk:
            of_step[bound.noise.random] = bound.quantiles
    labels, shares = groups or (np.zeros(len(rows.H), dtype=int), np.ones(len(rows.H)))
    _, first_rows, numbers = np.unique(labels, return_index=True, return_inverse=True)

    decisions = prediction.G.shape[1]
    bill = Bill(spec, 0, spec.horizon)
    plans = Plans(
        gain=window.gains(1)[0],
        moves=prediction.moved(np.eye(decisions)),
        last_offset_moves=np.zeros((spec.plant.nu, decisions)),
        is_held=~np.isin(np.arange(spec.horizon + 1), prediction.blocks.starts),
        cost_factors=prediction.cost_factors,
        is_billed=bill.is_billed,
        late_prices=bill.late_prices,
        row_steps=rows.steps,
        row_columns=rows.columns,
        G=prediction.G,
    )
    add_plans(description, spec, plans, noises[-1].size)
    description.sizes |= {
        "HAS_FIXED_QUANTILES": not allocates_risk,
        "GROUPS": max(len(first_rows), 1),
        "SETTLED_FROM": count,
        "RECOVERY_STEPS": kalman.recovery_steps(spec),
    }
    description.add_reals(
        row_deviations=description.rounded_up(law.design.noise_scale * deviations),
        quantiles=description.rounded_up(quantiles),
        group_shares=shares[first_rows] if len(first_rows) else [1.0],
    )
    description.add("int", row_groups=numbers)
    if isinstance(law, CarriedRiskLaw) and description.sizes["CARRIES_RISK"]:
        _add_ledger(description, law, prediction.for_window(later[-1]) if later else prediction)
    return plans, kalman


def _add_ledger(description: Description, law: CarriedRiskLaw, prediction: Prediction) -> None:
    length = law.bookkeeper.length
    windows = WindowRows(prediction, law.conditions, length, is_first=False)
    description.sizes |= {"WINDOW_STEPS": length, "WINDOWS": len(windows.shares)}
    description.add("int", row_events=windows.events, later_rows=prediction.rows.next_rows())
    description.add("bool", is_decided=~prediction.is_moved_later)
    description.add("double", shares=windows.shares)


def add_terminal_targets(description: Description, spec: Spec) -> None:
    """Add `terminal_targets`, which are affine in ``(u_ref, y_ref, w_mean)``."""
    plant = spec.plant
    at = plant.layout
    given = np.eye(plant.nu + plant.ny + plant.nw + 1)[:, :-1]
    references = np.zeros((len(given), at.size))
    references[:, at.u.start : at.y.stop] = given[:, : -plant.nw]
    targets = terminal_targets(spec, 0, references, given[:, -plant.nw :])
    targets[:-1] -= targets[-1]
    description.add_reals(terminal_targets=plant.padded(targets).T)


def add_adaptive(description: Description, law: AdaptiveLaw, plans: Plans, kalman: Filter) -> None:
    """Add the weights of the law's own monitor, at each step of the filter."""
    judged = law.judged
    measured, states = kalman.sensor.shape
    count = len(judged.columns)
    x = np.zeros(states)
    errors = np.zeros((len(kalman.gains), count + measured, measured))
    pooling = np.zeros((len(kalman.gains), count + 1, count + measured))
    for time, cov_factor in enumerate(kalman.prior_factors):
        state = law.init()._replace(prior=Prior(x, cov_factor))
        weights = law.monitor.weights(state, x)
        random = weights.pooling.shape[1]
        errors[time, :random] = weights.normalising
        pooling[time, :, :random] = weights.pooling
    # The signals' weights are the same at every step, and none is on the prediction.
    signals = weights.signals_and_errors[:count]
    description.sizes |= {
        "JUDGED": count,
        "EVENTS": len(law.events),
        "WINDOW": law.events[0].terms.window if law.events else 1,
        "COUNTS_EVERY_STEP": law.spec.scope != "limit",
        "UPCOMING": len(judged.is_set),
        "BIAS_STEPS": len(weights.per_bias),
        "JUDGES_LATE": law.monitor.has_feedthrough,
    }
    description.add_reals(
        per_measurement=signals[:, :measured],
        per_estimate=signals[:, measured + states : -1],
        signal_offsets=signals[:, -1],
        per_input=weights.per_input,
        per_error=weights.per_error,
        per_bias=weights.per_bias,
        error_weights=errors,
        error_pooling=pooling,
    )
    description.add(
        "int", judged_columns=judged.columns, row_judged=judged.places[plans.row_columns]
    )
    description.add(
        "bool",
        is_measured=np.equal(weights.sights, MEASURED),
        is_upcoming_set=judged.is_set,
        is_with_input=judged.with_input,
        expects_errors=errors.any(axis=(1, 2)),
    )
    description.add("double", event_risks=[event.terms.risk for event in law.events], pace=law.pace)
