"""The tube's nominal plans: some free moves, and then a tail under the feedback, for ever.

The nominal input is ``v = c − K z``. The offset c is free for the first steps, and constant from
then on, which takes the plant to a steady state of the optimiser's choice. The limits hold along
that whole tail, so the plans end in Gilbert and Tan's maximal admissible set.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from smpc.arrays import ROUNDING, Array, Indices, compressed, without_rounding
from smpc.chance.program import Program, linear_program
from smpc.chance.row_noise import RowNoise
from smpc.chance.solvers import solvers_for
from smpc.chance.solvers.least_distance_qp import RepeatedQp
from smpc.controllers.tube.drift import Drift
from smpc.errors import InputError
from smpc.prediction.condensing import condense
from smpc.prediction.rows import ConstraintRows
from smpc.prediction.window import ClosedLoop, Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import last_stage_factor, stage_factors
from smpc.problem.spec import Spec
from smpc.resources import BoundedCache, memory_for

# The limits are kept along the tail until it has decayed to this fraction.
_DECAYED = 1e-9

# A cost whose Hessian's square root is conditioned worse than this counts as singular.
_WORST_CONDITIONING = 1e6
_ONE = np.ones(1)


class Tail:
    """The run beyond a plan, from its *tail state* ``(z, v_prev, c, w, 1)``, under the last model.

    Its cost counts `costed_steps` steps and its rows at most `most_steps`, both powers of two.

    Attributes
    ----------
    rows : (steps, limits, tail states) ndarray
        The value of each limit at each step of the tail, until they no longer change.
    transition, steady_state : (tail states, tail states) ndarray
        Give the next tail state and the last one, without any drift that no limit depends on.
    steady_rows : (limits, tail states) ndarray
    stage_hessian : (signals, signals) ndarray
        That of one step's cost.
    cost_factor : ndarray
        The cost of the tail, without references, is ``‖cost_factor @ state‖²``.
    signal_sums : (signals, tail states) ndarray
        The signals summed over the steps that are costed.
    """

    def __init__(
        self, spec: Spec, gain: Array, H: Array, costed_steps: int, most_steps: int
    ) -> None:
        plant = spec.plant
        self.costed_steps = costed_steps
        A, B, C, D, Bw, Dw = plant.last
        sizes = [len(A), plant.nu, plant.nu, plant.nw, 1]
        z, v_prev, c, w, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        v = c - gain @ z
        offsets = plant.offsets.at(plant.steps)
        transition = np.vstack([A @ z + B @ v + Bw @ w + offsets.x[:, None] * one, v, c, w, one])
        signals = np.vstack([z, v, C @ z + D @ v + Dw @ w + offsets.y[:, None] * one, v - v_prev])
        stage_factor = last_stage_factor(spec)
        self.stage_hessian = 2 * stage_factor.T @ stage_factor

        # Each iteration doubles the number of steps.
        power = transition
        self.cost_factor = stage_factor @ signals
        self.signal_sums = signals
        for _ in range(costed_steps.bit_length() - 1):
            self.cost_factor = compressed(
                np.vstack([self.cost_factor, self.cost_factor @ power]).T
            ).T
            self.signal_sums = self.signal_sums + self.signal_sums @ power
            power = power @ power

        # No limit depends on a drift, whose growth would swamp the rows with its rounding.
        moving = len(A) + plant.nu
        power = transition = Drift(transition, moving).removed_from(transition)
        for _ in range(costed_steps.bit_length() + 29):
            power = power @ power
        self.transition = transition
        self.steady_state = power
        # An integrator's steady input does not depend on c, whatever rounding leaves of it.
        steady = H @ signals @ power
        terms = 1e3 * np.abs(H) @ np.abs(signals) @ np.abs(power)
        steady[np.abs(steady) <= ROUNDING * terms] = 0.0
        self.steady_rows = without_rounding(steady, terms)

        self.rows = (H @ signals)[None]
        power = transition
        while len(self.rows) < most_steps and not self._has_decayed(moving):
            with memory_for(8 * self.rows.size, "the tube's terminal set", "use fewer limits"):
                self.rows = np.concatenate([self.rows, self.rows @ power])
                power = power @ power

    def _has_decayed(self, order: int) -> bool:
        """Tell whether the last `order` steps are steady. A recursion of that order stays so."""
        transient = np.abs(self.rows - self.steady_rows)
        size = np.abs(self.rows).max(axis=0)
        is_small = transient[-order:] <= _DECAYED * np.maximum(
            size, 1e-6 * size.max(axis=1, keepdims=True)
        )
        return len(self.rows) > order and bool(is_small.all())


class NotStrictlyConvexError(InputError):
    """The cost needs a tie-break to be a QP's."""


class Start(NamedTuple):
    """Where a nominal plan starts."""

    time: int
    z: Array
    v_prev: Array
    #: The real augmented state and last input, which enter the cost alone.
    x: Array
    u_prev: Array


class Setup:
    """A program with the search's solvers and, for the fast solver without noise, its one QP."""

    def __init__(self, program: Program, solver: str) -> None:
        self.program = program
        self.solvers = solvers_for(program, solver)
        is_one_qp = solver == "fast" and not program.noise.size
        self.qp = RepeatedQp(program.unit_rows()) if is_one_qp else None
        #: The QP minimises half the cost, on rows of length one.
        self.to_multipliers = 2 / program.lengths


class NominalPlans:
    """The plans ``base + moves @ η`` with some free moves, at a cost of ``‖η − target‖²``.

    A plan is a vector: the signals of the steps 0…`steps`, and then the tail state. Its rows are
    those of these steps, then the steady state's, and then the tail's, step by step.

    Attributes
    ----------
    steps : int
        The horizon, or the number of free moves if that is more.
    costed_steps : int
        The steps that the cost counts, the tail's included.
    rows : ConstraintRows
        Those of these steps.
    G : (rows, decisions) ndarray
    limits : (rows,) int ndarray
        Which limit each row belongs to.
    hard : (rows,) bool ndarray
        The limits on the inputs of those steps.
    """

    def __init__(
        self, window: Window, tail: Tail, columns: Indices, moves: int, solver: str
    ) -> None:
        spec = window.spec
        plant = spec.plant
        self._spec = spec
        self._tail = tail
        self._solver = solver
        self.steps = steps = max(spec.horizon, moves)
        self.costed_steps = steps + 1 + tail.costed_steps
        self.free_moves = moves
        self.all_steps_are_free = moves == steps
        self._factors = stage_factors(spec, window.start, steps + 1)
        self._hessians = 2 * self._factors.swapaxes(1, 2) @ self._factors
        self._at = at = plant.layout
        table = spec.limits
        # The run goes on, so the plan's last step has an input too.
        cells = table.in_force(steps + 1, plant.at(window.start).D)[:-1] & table.is_set
        self.rows = ConstraintRows(window._replace(length=steps), cells)
        self.horizon_rows = self.rows.from_table
        # A tall, narrow matrix multiplies faster by columns.
        self._terminal = np.asfortranarray(np.vstack([tail.steady_rows, *tail.rows]))
        of_tail = np.tile(np.arange(len(columns)), 1 + len(tail.rows))
        self.limits = np.r_[columns.searchsorted(self.rows.columns), of_tail]
        self._terms = table.terms(table.H[columns], plant.last.C, plant.last.D)
        self.hard = table.on_inputs[columns][self.limits]
        self.hard[self.horizon_rows :] = False
        self._signal_count = (steps + 1) * at.size
        self._shape = (steps + 1, at.size)

        # One step more than the plan has gives the state from which its tail starts.
        self._loop = loop = ClosedLoop(window._replace(length=steps + 1))
        c_by_step = np.eye(moves + 1)[np.minimum(np.arange(steps + 2), moves)]
        from_c = loop.respond(drives=loop.input_drives) @ np.kron(c_by_step, np.eye(plant.nu))
        from_c = self._as_plans(from_c, c=np.eye((moves + 1) * plant.nu)[-plant.nu :])
        from_real = self._as_plans(loop.from_start())
        from_nominal = np.hstack([from_real[:, at.x], from_real[:, -plant.nu :]])

        worst = None if spec.weighs_every_input else _WORST_CONDITIONING
        condensing = condense(from_c, self._weighted(from_c), worst)
        if condensing is None:
            raise NotStrictlyConvexError(
                "TubeController cannot take a cost that leaves some input free under only some "
                "gains or at only some steps. Use a small weight in R, or a "
                "RecedingHorizonController or a MissionController."
            )
        self._condensing = condensing
        self.moves = condensing.moves
        self.G = without_rounding(self.values(self.moves), 1e2 * self._magnitudes(self.moves))

        self.reach = np.linalg.norm(self.G, axis=1)
        # The rows that a plan over the problem's horizon has.
        shown = np.isfinite(table.h) & table.in_force(spec.horizon, plant.at(window.start).D)
        numbers = np.cumsum(cells).reshape(cells.shape) - 1
        self._first_rows = numbers[:2, columns]
        self._first_gaps = np.where(cells[:2, columns], 0.0, np.inf)
        self.shown_rows = numbers[: spec.horizon + 1][shown & table.is_set]

        bias = plant.noise.bias[:, None]
        offsets = loop.from_offsets()[:, :, None] + loop.run(w_mean=bias)
        from_offsets = self._as_plans(offsets, w=bias)
        from_offsets[-1] = 1.0
        constant = from_offsets + self._best_move(from_offsets)
        # The best move is the one for the real state, so the nominal state adds none of its own.
        from_start = np.hstack([from_nominal, self._best_move(from_real), constant])
        # One product then gives a plan together with the values of its rows.
        self._from_start = np.asfortranarray(np.vstack([from_start, self.values(from_start)]))
        # The numbers of rows to try in turn: with 4 steps of the tail, with 16, and so on.
        tail_steps = [4**power for power in range(1, 7) if 4**power < len(tail.rows)]
        self.row_counts = [self.horizon_rows + (1 + n) * len(columns) for n in tail_steps]
        self.row_counts.append(len(self.G))
        self._setups: BoundedCache[Setup] = BoundedCache(8)

    @cached_property
    def _from_forecast(self) -> Array:
        horizon = self._spec.horizon
        nw = self._spec.plant.nw
        steps = np.minimum(np.arange(self.steps + 2), horizon)
        forecast = np.eye((horizon + 1) * nw).reshape(horizon + 1, nw, -1)[steps]
        free = self._as_plans(self._loop.run(w_mean=forecast), w=forecast[-1])
        return free + self._best_move(free)

    def _best_move(self, free: Array) -> Array:
        return self._condensing.best_move(self._weighted(free))

    def base(self, start: Start, conditions: Conditions) -> tuple[Array, Array]:
        """Return the best plan without limits, references or prices, and its rows' values."""
        known = np.concatenate([start.z, start.v_prev, start.x, start.u_prev, _ONE])
        both = self._from_start.dot(known)
        size = len(self.moves)
        plan = both[:size]
        values = both[size:]
        if not conditions.has_forecast:
            return plan, values
        plan = plan + self._from_forecast.dot(conditions.w_mean.ravel())
        return plan, self.values(plan)

    def target(self, conditions: Conditions) -> Array | None:
        """Return the η of the best plan without limits; None for zero."""
        if not conditions.has_references and not conditions.has_prices:
            return None
        return self._condensing.target(self._linear_cost(conditions))

    def cost(self, plan: Array, conditions: Conditions) -> float:
        """Return a plan's cost, less a constant that no gain and no plan changes."""
        weighted = self._weighted(plan[:, None]).ravel()
        references = self._factors @ self._held(conditions.references)[:, :, None]
        constant = float(np.square(references).sum())
        return float(weighted @ weighted + self._linear_cost(conditions) @ plan) + constant

    def signals(self, plan: Array) -> Array:
        """Return the signals of the steps 0…`steps`."""
        return plan[: self._signal_count].reshape(self._shape + plan.shape[1:])

    def values(self, plan: Array) -> Array:
        """Return the value of every row. `plan` may have a last axis of causes."""
        if plan.ndim == 1:
            horizon = self.rows.values(plan)
        else:
            horizon = self.rows.matrix @ plan[: self._signal_count]
        return np.concatenate([horizon, self._terminal.dot(plan[self._signal_count :])])

    def first_two_steps(self, slack: Array) -> Array:
        """Return the slack of the steps 0 and 1 by limit, infinite where there is no row."""
        return slack.take(self._first_rows) + self._first_gaps

    def sizes(self, plan: Array) -> Array:
        """Return, for every row, the most that its limit's terms add up to at any step."""
        return (self._terms @ np.abs(self.signals(plan)).max(axis=0))[self.limits]

    def by_row(self, table: Array, steady: Array, tail: Array) -> Array:
        """Spread values by limit over the rows: a table by step, and one each for the rest."""
        by_step = self._held(table)[self.rows.steps, self.limits[: self.horizon_rows]]
        rest = np.tile(tail, len(self._tail.rows))
        return np.concatenate([by_step, steady, rest])

    def setup(self, count: int, noise: RowNoise | None = None) -> Setup:
        """Return the QP of the first so many rows, which have no noise unless it is given."""
        if noise is None:
            return self._setups.get(count, lambda: self.setup(count, RowNoise.none(count)))
        hard = self.hard[:count] & noise.deterministic
        no_row = np.zeros(count, dtype=bool)
        return Setup(linear_program(self.G[:count], noise, hard, no_row), self._solver)

    def _as_plans(self, response: Array, c: Array | None = None, w: Array | None = None) -> Array:
        """Stack a response over the steps 0…`steps` + 1, with the tail's c and w, into plans."""
        plant = self._spec.plant
        causes = response.shape[2]
        c = np.zeros((plant.nu, causes)) if c is None else c
        w = np.zeros((plant.nw, causes)) if w is None else w
        z = response[-1, self._at.x]
        v_prev = response[-2, self._at.u]
        one = np.zeros((1, causes))
        return np.vstack([response[:-1].reshape(-1, causes), z, v_prev, c, w, one])

    def _weighted(self, plans: Array) -> Array:
        stages = (self._factors @ self.signals(plans)).reshape(-1, plans.shape[1])
        return np.vstack([stages, self._tail.cost_factor @ plans[self._signal_count :]])

    def _linear_cost(self, conditions: Conditions) -> Array:
        """Return the cost's gradient at the plan that is zero, from the references and prices."""
        references = self._held(conditions.references)
        prices = self._held(conditions.prices)
        gradients = prices - (self._hessians @ references[:, :, None])[:, :, 0]
        of_tail = prices[-1] - self._tail.stage_hessian.dot(references[-1])
        return np.concatenate([gradients.ravel(), of_tail.dot(self._tail.signal_sums)])

    def _held(self, table: Array) -> Array:
        """Cut or lengthen a table to the plan's steps, holding its last row."""
        missing = self.steps + 1 - len(table)
        if missing > 0:
            return np.vstack([table, np.tile(table[-1], (missing, 1))])
        return table[: self.steps + 1]

    def _magnitudes(self, plans: Array) -> Array:
        """Return the size of the terms in each row, for each cause."""
        horizon = self.rows.magnitudes(plans[: self._signal_count])
        return np.vstack([horizon, np.abs(self._terminal) @ np.abs(plans[self._signal_count :])])
