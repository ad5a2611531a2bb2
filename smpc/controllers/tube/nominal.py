"""The tube's nominal plans: some free moves, and then a tail under the feedback, for ever.

The nominal input is ``v = c − K z``. The offset c is free for the first steps, and constant from
then on, which takes the plant to a steady state of the optimiser's choice. The limits hold along
that whole tail, so the plans end in Gilbert and Tan's maximal admissible set.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from smpc.arrays import ROUNDING, Array, Indices, at_time, compressed, flushed, without_rounding
from smpc.chance.quadratic import QuadraticProgram
from smpc.chance.row_noise import RowNoise
from smpc.controllers.tube.repeated import RepeatedQp
from smpc.errors import InputError
from smpc.prediction.propagation import ClosedLoop
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.cost import cost_roots
from smpc.problem.problem import Problem

# The limits are kept along the tail until it has decayed to this fraction, or for so many steps.
_DECAYED, _MOST_TAIL_STEPS = 1e-9, 4096
_ONE = np.ones(1)


class Tail:
    """The run beyond a plan, from its *tail state* ``(z, v_prev, c, w, 1)``, under the last model.

    Its cost counts `costed_steps` steps, a power of two.

    Attributes
    ----------
    rows : (steps, limits, tail states) ndarray
        The value of each limit at each step of the tail, until they no longer change.
    steady_rows : (limits, tail states) ndarray
    cost_root : ndarray
        The cost of the tail, without references, is ``‖cost_root @ state‖²``.
    signal_sums : (signals, tail states) ndarray
        The signals summed over the steps that are costed.
    """

    def __init__(self, problem: Problem, gain: Array, H: Array, costed_steps: int) -> None:
        model, self.costed_steps = problem.model, costed_steps
        A, B, C, D, Bw, Dw = model.dynamics.at(model.dynamics.steps)
        sizes = [model.nx, model.nu, model.nu, model.nw, 1]
        z, v_prev, c, w, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        v = c - gain @ z
        offsets = model.dynamics.offsets.at(model.dynamics.steps)
        transition = np.vstack([A @ z + B @ v + Bw @ w + offsets.x[:, None] * one, v, c, w, one])
        signals = np.vstack([z, v, C @ z + D @ v + Dw @ w + offsets.y[:, None] * one, v - v_prev])
        _, self.stage_root, _ = cost_roots(problem, 0, 2)

        # Each round doubles the number of steps.
        power, self.cost_root, self.signal_sums = transition, self.stage_root @ signals, signals
        for _ in range(costed_steps.bit_length() - 1):
            self.cost_root = compressed(np.vstack([self.cost_root, self.cost_root @ power]).T).T
            self.signal_sums = self.signal_sums + self.signal_sums @ power
            power = power @ power
        for _ in range(30):
            power = power @ power
        # An integrator's steady input does not depend on c, whatever rounding leaves of it.
        steady, terms = H @ signals @ power, 1e3 * np.abs(H) @ np.abs(signals) @ np.abs(power)
        steady[np.abs(steady) <= ROUNDING * terms] = 0.0
        self.steady_rows = without_rounding(steady, terms)

        self.rows, power = (H @ signals)[None], transition
        while len(self.rows) < _MOST_TAIL_STEPS and not self._has_decayed(model.nx + model.nu):
            self.rows, power = np.concatenate([self.rows, self.rows @ power]), power @ power

    def _has_decayed(self, order: int) -> bool:
        """A linear recursion that is zero for as many steps as it has states stays zero."""
        transient = np.abs(self.rows - self.steady_rows)
        size = np.abs(self.rows).max(axis=0)
        is_small = transient[-order:] <= _DECAYED * np.maximum(
            size, 1e-6 * size.max(axis=1, keepdims=True)
        )
        return len(self.rows) > order and bool(is_small.all())


class Start(NamedTuple):
    """Where a nominal plan starts."""

    time: int
    z: Array
    v_prev: Array
    #: The real augmented state and last input, which enter the cost alone.
    x: Array
    u_prev: Array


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
    cells : (steps + 1, limits) bool ndarray
        The rows of those steps.
    G : (rows, decisions) ndarray
    limits : (rows,) int ndarray
        Which limit each row belongs to.
    """

    def __init__(
        self, window: Window, tail: Tail, columns: Indices, moves: int, solver: str
    ) -> None:
        problem, model = window.problem, window.problem.model
        self._problem, self._tail, self._solver = problem, tail, solver
        self.steps = steps = max(problem.horizon, moves)
        self.costed_steps = steps + 1 + tail.costed_steps
        self.all_steps_are_free = moves == steps
        self._at = at = model.dynamics.layout
        self._H, table = problem.data.limits.H[columns], problem.data.limits
        self.cells = table.in_force(steps + 1, at_time(model.D, window.start))[:-1, columns]
        self._H_transposed = self._H.T.copy()
        self._in_table = np.flatnonzero(self.cells)
        self.horizon_rows = len(self._in_table)
        # A tall, narrow matrix multiplies faster by columns.
        self._terminal = np.asfortranarray(np.vstack([tail.steady_rows, *tail.rows]))
        self.limits = np.r_[
            np.nonzero(self.cells)[1], np.tile(np.arange(len(columns)), 1 + len(tail.rows))
        ]
        self.on_inputs = table.on_inputs[columns][self.limits]
        self._signal_count, self._shape = (steps + 1) * at.size, (steps + 1, at.size)

        # One step more than the plan has gives the state from which its tail starts.
        loop = ClosedLoop(window._replace(length=steps + 1), hold=steps + 2)
        c_by_step = np.eye(moves + 1)[np.minimum(np.arange(steps + 2), moves)]
        from_c = loop.respond(drives=loop.input_drives) @ np.kron(c_by_step, np.eye(model.nu))
        from_c = self._as_plans(from_c, c=np.eye((moves + 1) * model.nu)[-model.nu :])
        held = np.eye(problem.horizon + 1)[np.minimum(np.arange(steps + 2), problem.horizon)]
        forecast = np.kron(held, np.eye(model.nw)).astype(float)
        from_forecast = loop.respond(drives=loop.mean_drives) @ forecast
        from_forecast = self._as_plans(from_forecast, w=forecast[-model.nw :])
        from_real = self._as_plans(loop.from_start())
        from_nominal = np.hstack([from_real[:, : model.nx], from_real[:, -model.nu :]])

        root = np.asarray(np.linalg.qr(self._weighted(from_c), mode="r"))
        inverse, is_singular = lapack.dtrtri(root) if len(root) == root.shape[1] else (root.T, True)
        conditioning = np.abs(inverse * np.linalg.norm(root, axis=0)[:, None]).max(initial=0.0)
        if not problem.data.weighs_every_input and (is_singular or not conditioning < 1e6):
            raise InputError(
                "TubeController cannot take a cost that leaves some input free: its QP needs a "
                "strictly convex one. Use a small weight in R, or a RecedingHorizonController or "
                "a MissionController."
            )
        self.moves = from_c @ flushed(inverse, axis=1)
        self.G = without_rounding(self.values(self.moves), 1e2 * self._magnitudes(self.moves))

        self.reach = np.linalg.norm(self.G, axis=1)
        # The rows that a plan over the problem's horizon has.
        shown = np.isfinite(table.h) & table.in_force(
            problem.horizon, at_time(model.D, window.start)
        )
        numbers = np.cumsum(self.cells).reshape(self.cells.shape) - 1
        self.shown_rows = numbers[: problem.horizon + 1][shown[:, columns]]
        self._successors = np.arange(len(self.G))
        has_next = self.cells[:-1] & self.cells[1:]
        self._successors[numbers[:-1][has_next]] = numbers[1:][has_next]

        def best(free: Array) -> Array:
            return -self.moves @ (self._weighted(self.moves).T @ self._weighted(free))

        self._from_forecast = from_forecast + best(from_forecast)
        from_offsets = self._as_plans(loop.from_offsets()[:, :, None])
        from_offsets[-1] = 1.0
        bias = np.tile(model.dynamics.noise.bias, problem.horizon + 1)
        constant = from_offsets + best(from_offsets) + self._from_forecast @ bias[:, None]
        # The best move is the one for the real state, so the nominal state adds none of its own.
        from_start = np.hstack([from_nominal, best(from_real), constant])
        # One product then gives a plan together with the values of its rows.
        self._from_start = np.asfortranarray(np.vstack([from_start, self.values(from_start)]))
        self._programs: dict[int, QuadraticProgram] = {}
        self._repeated: dict[int, RepeatedQp] = {}

    def base(self, start: Start, conditions: Conditions) -> tuple[Array, Array]:
        """Return the best plan without limits, references or prices, and its rows' values."""
        known = np.concatenate([start.z, start.v_prev, start.x, start.u_prev, _ONE])
        both, size = self._from_start.dot(known), len(self.moves)
        plan, values = both[:size], both[size:]
        if not conditions.has_forecast:
            return plan, values
        plan = plan + self._from_forecast.dot(conditions.w_mean.ravel())
        return plan, self.values(plan)

    def target(self, conditions: Conditions) -> Array | None:
        """Return the η of the best plan without limits; None for zero."""
        if not conditions.has_references and not conditions.has_prices:
            return None
        return -self._linear_cost(conditions) @ self.moves / 2

    def cost(self, plan: Array, conditions: Conditions) -> float:
        """Return a plan's cost, less a constant that no gain and no plan changes."""
        weighted = self._weighted(plan[:, None]).ravel()
        references = self._held(conditions.references) @ self._tail.stage_root.T
        constant = float(np.square(references).sum())
        return float(weighted @ weighted + self._linear_cost(conditions) @ plan) + constant

    def signals(self, plan: Array) -> Array:
        """Return the signals of the steps 0…`steps`."""
        return plan[: self._signal_count].reshape(self._shape + plan.shape[1:])

    def values(self, plan: Array) -> Array:
        """Return the value of every row. `plan` may have a last axis of causes."""
        if plan.ndim == 1:
            horizon = self.cell_values(self.signals(plan)).take(self._in_table)
        else:
            horizon = (self._H @ self.signals(plan))[self.cells]
        return np.concatenate([horizon, self.terminal_values(plan)])

    def cell_values(self, signals: Array) -> Array:
        """Return the value of every limit at the steps 0…`steps`, whether it is a row or not."""
        return signals.dot(self._H_transposed)

    def terminal_values(self, plan: Array) -> Array:
        """Return the values of the steady state's rows and the tail's."""
        return self._terminal.dot(plan[self._signal_count :])

    def by_cell(self, by_row: Array) -> Array:
        """Return the horizon's rows as a table like `cells`, infinite where no row is."""
        table = np.full(self.cells.shape, np.inf)
        table.put(self._in_table, by_row[: self.horizon_rows])
        return table

    def sizes(self, plan: Array) -> Array:
        """Return, for every row, the most that its limit's terms add up to at any step."""
        return self._by_limit(np.abs(self.signals(plan)).max(axis=0))[self.limits]

    def by_row(self, table: Array, steady: Array, tail: Array) -> Array:
        """Spread values by limit over the rows: a table by step, and one each for the rest."""
        rest = np.tile(tail, len(self._tail.rows))
        return np.concatenate([self._held(table).take(self._in_table), steady, rest])

    @cached_property
    def row_counts(self) -> list[int]:
        """The numbers of rows to try in turn. The tail's later rows seldom bind."""
        limits, counts, steps = len(self._H), [], 4
        while steps < len(self._tail.rows):
            counts.append(self.horizon_rows + (1 + steps) * limits)
            steps *= 4
        return [*counts, len(self.G)]

    @cached_property
    def row_count_of(self) -> dict[int, int]:
        """The entry of `row_counts` that a warm start is for, by its number of multipliers.

        The fast solver has none for a row that no move changes.
        """
        if self._solver != "fast":
            return {count: count for count in self.row_counts}
        return {int(np.count_nonzero(self.reach[:count])): count for count in self.row_counts}

    def program(self, count: int, noise: RowNoise | None = None) -> QuadraticProgram:
        """Return the QP of the first so many rows, which have no noise unless it is given."""
        if noise is None and count in self._programs:
            return self._programs[count]
        hard = (self.on_inputs & (np.arange(len(self.G)) < self.horizon_rows))[:count]
        if noise is not None:
            return QuadraticProgram(self.G[:count], noise, hard & noise.deterministic, "fast")
        no_noise = RowNoise(np.zeros((count, 0)), np.zeros((0, 0)))
        self._programs[count] = QuadraticProgram(self.G[:count], no_noise, hard, self._solver)
        return self._programs[count]

    def repeated_qp(self, count: int) -> RepeatedQp:
        """Return the QP of the first so many rows, as `usual_step` solves it."""
        if count not in self._repeated:
            self._repeated[count] = RepeatedQp(self.G[:count], self._successors[:count])
        return self._repeated[count]

    def _as_plans(self, response: Array, c: Array | None = None, w: Array | None = None) -> Array:
        """Stack a response over the steps 0…`steps` + 1, with the tail's c and w, into plans."""
        model, causes = self._problem.model, response.shape[2]
        c = np.zeros((model.nu, causes)) if c is None else c
        w = np.zeros((model.nw, causes)) if w is None else w
        tail_state = [
            response[-1, self._at.x],
            response[-2, self._at.u],
            c,
            w,
            np.zeros((1, causes)),
        ]
        return np.vstack([response[:-1].reshape(-1, causes), *tail_state])

    def _weighted(self, plans: Array) -> Array:
        stages = (self._tail.stage_root @ self.signals(plans)).reshape(-1, plans.shape[1])
        return np.vstack([stages, self._tail.cost_root @ plans[self._signal_count :]])

    def _linear_cost(self, conditions: Conditions) -> Array:
        """Return the cost's gradient at the plan that is zero, from the references and prices."""
        root = self._tail.stage_root
        gradients = -2 * self._held(conditions.references) @ (root.T @ root)
        gradients[:, self._at.u] += self._held(conditions.prices)
        return np.concatenate([gradients.ravel(), gradients[-1] @ self._tail.signal_sums])

    def _held(self, table: Array) -> Array:
        """Cut or lengthen a table to the plan's steps, holding its last row."""
        missing = self.steps + 1 - len(table)
        if missing > 0:
            return np.vstack([table, np.tile(table[-1], (missing, 1))])
        return table[: self.steps + 1]

    def _magnitudes(self, plans: Array) -> Array:
        """Return the size of the terms in each row, for each cause."""
        horizon = self._by_limit(np.abs(self.signals(plans)))[self.cells]
        return np.vstack([horizon, np.abs(self._terminal) @ np.abs(plans[self._signal_count :])])

    def _by_limit(self, magnitudes: Array) -> Array:
        model, at = self._problem.model, self._at
        plant, terms = model.dynamics.at(model.dynamics.steps), np.abs(self._H)
        terms[:, at.x] += terms[:, at.y] @ np.abs(plant.C)
        terms[:, at.u] += terms[:, at.y] @ np.abs(plant.D)
        return terms @ magnitudes
