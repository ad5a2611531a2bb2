"""The tables of the plans that the C searches among: their cost, their moves and their rows."""

from typing import NamedTuple

import numpy as np

from smpc.arrays import Array, Indices, Mask, zero_padded
from smpc.chance.certificate import allowed_risk
from smpc.chance.normal import quantile
from smpc.export.description import Description, rounded_down
from smpc.problem.problem import Problem


class Plans(NamedTuple):
    """The mean signals ``base + moves @ v`` of the steps 0…T, whose cost is ``‖v‖²`` and a rest."""

    #: The gain on the plant's state with its delay lines.
    gain: Array
    #: Shape (T + 1, signals, decisions), and the same for the offset that a tube keeps after T.
    moves: Array
    last_offset_moves: Array
    is_held: Mask
    #: By step: the roots W of the cost ``‖W (s − references)‖²``, and the signals with a price.
    cost_roots: Array
    is_billed: Mask
    #: As in a `Bill`.
    late_prices: Array
    #: Each row's step, its column in the table of limits, and its response to v.
    row_steps: Indices
    row_columns: Indices
    G: Array


def add_plans(description: Description, problem: Problem, plans: Plans, random_rows: int) -> None:
    """Add the plans, and the risk that so many random rows share."""
    dynamics, steps = problem.model.dynamics, len(plans.moves) - 1
    at, ends_and_middle = dynamics.layout, [0, min(1, steps), steps]
    roots, is_billed = plans.cost_roots[ends_and_middle], plans.is_billed[ends_and_middle]
    hessians = 2 * roots.swapaxes(1, 2) @ roots
    offsets = (plans.moves[:, at.u] + plans.gain @ plans.moves[:, at.x]) * ~plans.is_held[
        :, None, None
    ]
    lengths, risk = np.linalg.norm(plans.G, axis=1), allowed_risk(problem.data.confidence)
    # On a QP in one variable, compilers warn of subscripts that cannot occur. A second is idle.
    decisions = max(plans.G.shape[1], 2)
    description.sizes |= {"STEPS": steps, "DECISIONS": decisions, "ROWS": len(plans.G)}
    description.add_reals(
        x_hessians=zero_padded(hessians[:, at.x, at.x], dynamics.augmented.states, axes=2),
        u_hessians=hessians[:, at.u, at.u],
        y_hessians=hessians[:, at.y, at.y],
        du_hessians=hessians[:, at.du, at.du],
        is_u_billed=is_billed[:, at.u],
        is_y_billed=is_billed[:, at.y],
        late_prices=dynamics.padded(plans.late_prices[:, at.x]),
        offset_moves=zero_padded(np.concatenate([offsets, [plans.last_offset_moves]]), decisions),
        row_normals=zero_padded(plans.G, decisions) / np.where(lengths > 0, lengths, 1.0)[:, None],
        row_lengths=lengths,
        allowed_risk=rounded_down(risk, description.real),
        least_margin=quantile(risk),
        equal_margin=max(quantile(risk / max(random_rows, 1)), 0.0),
    )
    description.add("bool", is_held=plans.is_held)
    description.add("int", row_steps=plans.row_steps, row_columns=plans.row_columns)
