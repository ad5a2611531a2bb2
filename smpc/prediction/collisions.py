"""The probability that a plan keeps its limits and misses the obstacles' true shapes."""

import numpy as np

from smpc.arrays import Array, compressed
from smpc.chance.probability import Estimate
from smpc.inputs.validation import as_integer, as_seed
from smpc.prediction.prediction import Prediction
from smpc.problem.conditions import Conditions

_BATCH = 20_000
# A row with less risk than this is not sampled, and its risk is added to the error.
_NEGLIGIBLE = 1e-12


def probability_among_obstacles(
    prediction: Prediction,
    signals: Array,
    slack: Array,
    conditions: Conditions,
    seed: int | None,
    samples: int,
) -> Estimate:
    """Estimate it for the worst event of the problem's scope, by plain sampling.

    An obstacle's error is drawn once for each run, as `simulate` draws it.
    """
    rng = np.random.default_rng(as_seed(seed))
    samples = as_integer("samples", samples, low=1000)
    rows = prediction.rows
    half_planes = conditions.added
    spec = prediction.spec
    assert half_planes is not None
    obstacles = half_planes.map
    noise = prediction.noise_under(conditions)
    groups = rows.groups(spec)
    events = np.zeros(len(slack), dtype=np.intp) if groups is None else groups.labels
    risks = noise.row_risks(slack)
    scale = conditions.obstacle_scale(spec)
    table, planes = np.split(np.arange(len(slack)), [rows.from_table])
    table = table[risks[table] > _NEGLIGIBLE]
    is_risky = risks[planes] > _NEGLIGIBLE

    # A leg can be hit only if one of its rows fails. The row of its start may be its neighbour's.
    may_hit = np.zeros((len(obstacles), len(signals)), dtype=bool)
    may_hit[half_planes.owners[is_risky], half_planes.steps[is_risky]] = True
    is_end = half_planes.steps > half_planes.event_steps
    is_near = (may_hit[:, 1:] | may_hit[:, :-1])[half_planes.owners, half_planes.event_steps]
    legs = np.flatnonzero(is_end & is_near)

    response = prediction.spread.response
    y = prediction.layout.y
    of_rows = rows.response(response)[table] * ~rows.on_mean[table, None]
    sizes = np.linalg.norm(of_rows, axis=1)
    of_rows *= (noise.row_deviations[table] / np.where(sizes > 0, sizes, 1.0))[:, None]
    read = obstacles.is_read.any(axis=0)
    of_y = response[:, y][:, read]
    cov_factor = compressed(np.vstack([of_rows, scale * of_y.reshape(-1, response.shape[2])]))
    means = obstacles.positions(signals[:, y])
    errors = scale * obstacles.error_factors(len(signals) - 1)

    labels, numbers = np.unique(np.r_[events[table], events[planes[legs]]], return_inverse=True)
    failures = np.zeros(max(len(labels), 1))
    for done in range(0, samples if len(labels) else 0, _BATCH):
        runs = min(_BATCH, samples - done)
        values = cov_factor @ rng.standard_normal((cov_factor.shape[1], runs))
        offsets = rng.standard_normal((len(obstacles), 3, runs)) if obstacles.is_uncertain else None
        failed = [*(values[: len(table)] > slack[table, None])]
        moves = values[len(table) :].reshape(*of_y.shape[:2], runs)
        for index, leg in zip(half_planes.owners[legs], half_planes.event_steps[legs], strict=True):
            ends = slice(leg, leg + 2)
            points = (
                means[index, ends, :, None] + obstacles.coordinates[index][:, read] @ moves[ends]
            )
            if offsets is not None:
                points -= errors[index, ends] @ offsets[index]
            failed.append(~obstacles.is_clear(index, *points.swapaxes(1, 2)))
        by_event = np.zeros((len(labels), runs), dtype=bool)
        for number, has_failed in zip(numbers, failed, strict=True):
            by_event[number] |= has_failed
        failures += by_event.sum(axis=1)

    found = Estimate.of_worst(failures, samples)
    return Estimate(found.value, found.error + _NEGLIGIBLE * len(slack))
