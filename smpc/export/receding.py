"""The tables of a receding horizon."""

from typing import Any

import numpy as np

from smpc.chance.certificate import allowed_risk
from smpc.chance.scope import bound_for
from smpc.controllers.receding import RecedingHorizonLaw
from smpc.export.description import Description, until_settled
from smpc.export.plans import Plans, add_plans
from smpc.export.plant import Filter
from smpc.export.refusals import not_strictly_convex, refusal
from smpc.prediction.condensed import CondensedPrediction
from smpc.problem.cost import Bill


def add_receding(description: Description, law: RecedingHorizonLaw[Any]) -> tuple[Plans, Filter]:
    """Add the plans and the rows' noise, and return them with the filter that they are for."""
    problem, window, kalman = law.problem, law.first_window, Filter.of(law)
    prediction = CondensedPrediction(window)
    if prediction.condensing is None:
        raise not_strictly_convex()
    roots = kalman.prior_roots if window.kalman else [window.prior_root] * len(kalman.gains)
    later = [window._replace(prior_root=root, is_first=False) for root in roots[1:]]
    noises = [prediction.noise, *(prediction.with_prior(each).noise for each in later)]
    deviations = np.array([noise.row_deviations for noise in noises])
    variances = np.square(kalman.prior_roots).sum(axis=2)
    count = until_settled(kalman.gains, variances, deviations, tolerance=description.roundoff)
    kalman, noises = kalman.first(count), [*noises[: count - 1], noises[-1]]
    deviations = np.vstack([deviations[: count - 1], deviations[count - 1 :].max(axis=0)])

    rows, risk = prediction.rows, allowed_risk(problem.data.confidence)
    groups = rows.groups(problem)
    bounds = [bound_for(law.method, noise, risk, groups) for noise in noises]
    allocates_risk = any(bound.allocates_risk for bound in bounds)
    if allocates_risk and groups is not None:
        raise refusal(
            "method 'boole' with scope='step'", "method='boole-uniform', or a TubeController"
        )
    quantiles = np.zeros((0 if allocates_risk else count, len(rows.H)))
    for of_step, bound in zip(quantiles, bounds, strict=False):
        if bound.size and not bound.allocates_risk:
            of_step[bound.noise.random] = bound.quantiles
    labels, shares = groups or (np.zeros(len(rows.H), dtype=int), np.ones(len(rows.H)))
    _, first_rows, numbers = np.unique(labels, return_index=True, return_inverse=True)

    decisions = prediction.G.shape[1]
    bill = Bill(problem, 0, problem.horizon)
    plans = Plans(
        gain=window.gains(1)[0],
        moves=prediction.moved(np.eye(decisions)),
        last_offset_moves=np.zeros((problem.model.nu, decisions)),
        is_held=~np.isin(np.arange(problem.horizon + 1), prediction.blocks.starts),
        cost_roots=prediction.cost_roots,
        is_billed=bill.is_billed,
        late_prices=bill.late_prices,
        row_steps=rows.steps,
        row_columns=rows.columns,
        G=prediction.G,
    )
    add_plans(description, problem, plans, noises[-1].size)
    description.sizes |= {
        "HAS_FIXED_QUANTILES": not allocates_risk,
        "GROUPS": max(len(first_rows), 1),
        "SETTLED_FROM": count,
        "RECOVERY_STEPS": kalman.recovery_steps(problem),
    }
    description.add_reals(
        row_deviations=description.rounded_up(law.design.noise_scale * deviations),
        quantiles=description.rounded_up(quantiles),
        group_shares=shares[first_rows] if len(first_rows) else [1.0],
    )
    description.add("int", row_groups=numbers)
    return plans, kalman
