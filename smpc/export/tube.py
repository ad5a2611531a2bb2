"""The tables of a tube, for the gain and the quantiles that its first step chooses."""

import numpy as np

from smpc.arrays import Array, at_time, zero_padded
from smpc.controllers.state import State
from smpc.controllers.tube.controller import TubeLaw, TubeMemory
from smpc.controllers.tube.error import TubeError
from smpc.controllers.tube.nominal import Start, Tail
from smpc.export.description import Description, until_settled
from smpc.export.plans import Plans, add_plans
from smpc.export.plant import FOR_EVER, Filter
from smpc.problem.cost import stage_factors
from smpc.problem.spec import Spec

# The later deviations are replaced by their largest once they are this near to it, or at this step.
_SETTLED = 1e-5
_MOST_ERROR_STEPS = 2000
_BLOCK_STEPS = 8


def add_tube(
    description: Description, law: TubeLaw, first: State[TubeMemory], u_prev: Array
) -> tuple[Plans, Filter]:
    """Add the tube that has taken its `first` step, and return its plans with its filter.

    The plans have as many free moves as that step needed, and the law is held to that number too.
    """
    spec = law.spec
    memory = first.memory
    x = first.estimate
    assert memory is not None
    assert x is not None
    plant = spec.plant
    mpc = law.nominal_mpc(memory.gain)
    start = Start(0, x, u_prev, plant.padded(x), u_prev)
    found = mpc.solve(start, first.conditions, memory.quantiles)
    mpc.move_counts = [mpc.move_counts[0] if found is None else found.qp.plans.free_moves]
    nominal = mpc.qp(mpc.move_counts[0], start, first.conditions, memory.quantiles).plans

    signals = nominal.signals(nominal.moves)
    error = mpc.error
    nu = plant.nu
    tail_moves = nominal.moves[signals.shape[0] * signals.shape[1] :]
    steps = nominal.rows.steps
    limits = nominal.limits[: nominal.horizon_rows]
    plans = Plans(
        gain=at_time(memory.gain, 0),
        moves=signals,
        last_offset_moves=tail_moves[plant.states + nu :][:nu],
        is_held=np.zeros(len(signals), dtype=bool),
        cost_factors=stage_factors(spec, 0, len(signals)),
        is_billed=np.ones(signals.shape[:2], dtype=bool),
        late_prices=np.zeros((plant.ny, signals.shape[1])),
        row_steps=steps,
        row_columns=error.columns[limits],
        G=nominal.G[: nominal.horizon_rows],
    )
    add_plans(description, spec, plans, int(error.is_random[limits].sum()))
    description.sizes |= {"LIMITS": len(error.columns), "SATURATES": law.saturates}
    description.add("int", row_limits=limits, limit_columns=error.columns)
    description.add_reals(quantiles=description.rounded_up(memory.quantiles))
    _add_deviations(description, error, law.design.noise_scale)
    _add_effects(description, spec, spec.limits.H[error.columns])
    # The C's deviations are those after a calibration.
    least_upset = law.least_upset / law.design.noise_scale
    description.add_reals(error_effects=error.in_outputs(0), least_upset=least_upset)
    steady_moves = nominal.G[nominal.horizon_rows :][: len(error.columns)]
    _add_tail(description, spec, mpc.tail, tail_moves, steady_moves)

    kalman = Filter.of(law)
    kalman = kalman.first(until_settled(kalman.gains, tolerance=description.roundoff))
    description.sizes["SETTLED_FROM"] = max(description.sizes["ERROR_STEPS"], len(kalman.gains))
    description.sizes["RECOVERY_STEPS"] = min(error.memory, FOR_EVER)
    return plans, kalman


def _add_deviations(description: Description, error: TubeError, noise_scale: float) -> None:
    deviations = error.deviations(0, error.settled_from + 1)
    count = min(until_settled(deviations, tolerance=_SETTLED), _MOST_ERROR_STEPS)
    ceilings = np.array([error.ceiling(time) for time in range(count)])
    deviations = np.vstack([deviations[: count - 1], ceilings[-1]])
    description.sizes["ERROR_STEPS"] = count
    description.add_reals(
        error_deviations=description.rounded_up(noise_scale * deviations),
        error_ceilings=description.rounded_up(noise_scale * ceilings),
    )


def _add_effects(description: Description, spec: Spec, H: Array) -> None:
    matrices = spec.plant.at(0)
    at = spec.plant.layout
    fed_through = H[:, at.y] @ matrices.D
    # An output that the input feeds through is planned again at the next step.
    is_final = ~fed_through.any(axis=1, keepdims=True)
    at_once = H[:, at.u] + H[:, at.du] + fed_through
    later = H[:, at.y] @ matrices.C @ matrices.B
    description.add_reals(
        input_effects=[at_once, is_final * later],
        forecast_effects=is_final * H[:, at.y] @ matrices.Dw,
    )


def _add_tail(
    description: Description, spec: Spec, tail: Tail, moves: Array, steady_moves: Array
) -> None:
    """Add the tail on the C's tail state, which has the noise's states, and w less its bias."""
    plant = spec.plant
    at = plant.layout
    size = len(tail.transition)
    hidden = plant.noise.states
    from_c = np.insert(np.eye(size), [plant.states] * hidden, 0.0, axis=1)
    from_c[-1 - plant.nw : -1, -1] = plant.noise.bias
    # Gives the C's entries (x, u_prev), or with the offset too, from a tail state.
    to_moving, to_free = (from_c.T[: plant.states + hidden + n * plant.nu] for n in (1, 2))
    transient = to_moving @ (np.eye(size) - tail.steady_state)
    block = np.linalg.matrix_power(tail.transition, _BLOCK_STEPS)
    rows = [tail.rows[0] @ np.linalg.matrix_power(tail.transition, k) for k in range(_BLOCK_STEPS)]
    of_signals = to_free @ tail.signal_sums.T
    of_references = -of_signals @ tail.stage_hessian
    description.sizes |= {
        "TAIL_STATES": from_c.shape[1],
        "TAIL_STEPS": len(tail.rows),
        "BLOCK_STEPS": _BLOCK_STEPS,
    }
    description.add_reals(
        tail_hessian=2 * to_free @ tail.cost_factor.T @ tail.cost_factor @ from_c,
        tail_references=np.hstack(
            [plant.padded(of_references[:, at.x]), of_references[:, at.u.start : at.y.stop]]
        ),
        tail_prices=of_signals[:, at.u.start : at.y.stop],
        steady_values=tail.steady_rows @ from_c,
        steady_moves=zero_padded(steady_moves, description.sizes["DECISIONS"]),
        transient=transient @ from_c,
        transient_moves=zero_padded(transient @ moves, description.sizes["DECISIONS"]),
        block_values=np.stack(rows, axis=1) @ to_moving.T,
        block_transition=to_moving @ block @ to_moving.T,
        envelopes=np.abs(tail.rows @ to_moving.T).max(axis=0),
    )
