"""The mixed-integer program that chooses a window's switches, together with the shares of the risk.

Boole's bound is a sum of convex tails, so chords above each make it linear and keep it safe.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import eye_array, kron

from smpc.arrays import Array, Indices, Mask, block_diagonal
from smpc.chance.bound import RISK_RESERVE, Method
from smpc.chance.normal import density, tail
from smpc.chance.scope import bound_for
from smpc.planning.mixed_integer import Affine, MixedIntegerProgram
from smpc.planning.plan import PlanDetails
from smpc.problem.switch import Switch
from smpc.resources import check_memory

# The chords end at these fractions of the risk. They are closest where one row takes most of it.
_CLOSE_KNOTS = 1.4 ** -np.arange(7)
_FAR_RATIO = 3.0
# The rows that are far from their limits count for this share of the risk together.
_LEAST_SHARE = 3e-3
_CHARGE_TANGENTS = np.array([-40, -2, -1.2, -0.6, 0, 0.6, 1.2, 2, 40])
# Where no plan is safe, the cost counts this much beside the risk.
_TIE_BREAK = 1e-2


class Choice(NamedTuple):
    """Each switched input's range, shape (steps, switches), and a cost that no plan is below."""

    low: Array
    high: Array
    least_cost: float


class SwitchProgram:
    """The rules of the switches and the hard limits, to which the methods add an aim.

    Parameters
    ----------
    relaxed : PlanDetails
        The plan without switches. It gives the prediction, and the point to build around.
    history : (switches,) int ndarray
        As in `Switches`, up to the last input.
    fixed : (steps, switches) ndarray, optional
        1 where a switch must be on, 0 where off, and NaN where it is free.
    """

    def __init__(
        self,
        relaxed: PlanDetails,
        history: Indices,
        fixed: Array | None = None,
        takes_squares: bool = False,
    ) -> None:
        self._relaxed = relaxed
        self._prediction = prediction = relaxed.prediction
        self._conditions = conditions = relaxed.conditions
        spec = prediction.spec
        assert spec.switches is not None
        self._switches = switches = spec.switches
        steps = prediction.window.steps
        nu = spec.plant.nu
        rows = prediction.rows
        base = relaxed.candidate.value
        modes = sum(len(each.low) + 2 for each in switches.modes)
        others = (
            len(rows.H) + prediction.excess.variable_count + prediction.cost_factors[:, :, 0].size
        )
        self._program = program = MixedIntegerProgram(
            steps * (nu + modes) + 2 * others, takes_squares
        )
        self._boxes = spec.limits.of_inputs(conditions.limits[:-1])
        self._chosen: list[Affine] = []
        self._on: list[Affine] = []
        self._starts: list[Affine] = []

        blocks = prediction.blocks
        free = len(blocks.starts)
        check_memory(6 * base.size * free * nu, "choosing the switches", "use a shorter horizon")
        pulses = np.eye(free * nu).reshape(free, nu, -1)[blocks.of_step[:-1]]
        response = prediction.means.loop.run(pulses).reshape(base.size, free, nu)
        inputs = base[blocks.starts, prediction.layout.u]
        self._signals = Affine(
            base.ravel(), program.variables(0).mapped(np.zeros((base.size, 0))).matrix
        )
        for index in np.flatnonzero(~switches.is_switched):
            size = np.abs(inputs[:, index]).max() or 1.0
            self._signals = self._signals.plus(
                program.variables(free, -np.inf).mapped(response[:, :, index]), size
            )
        for number, index in enumerate(switches.inputs):
            change = self._switched_input(number).scaled(1.0, -inputs[:, index])
            self._signals = self._signals.plus(change.mapped(response[:, :, index]))
            self._add_least_times(switches.each[number], self._on[number], int(history[number]))
            if fixed is not None:
                own = fixed[:, number]
                signs = np.where(own == 1, -1.0, 1.0)
                program.keep_below_zero(self._on[number].scaled(signs, own).rows(~np.isnan(own)))
        for one, other in switches.exclusions:
            program.keep_below_zero(self._on[one].plus(self._on[other]).scaled(1.0, -1.0))

        limits = rows.limits(conditions)
        self._is_set = np.isfinite(limits)
        self._beyond = self._signals.mapped(rows.matrix).scaled(
            1.0, -np.where(self._is_set, limits, 0.0)
        )
        reach = self._beyond.reach
        self._reach = np.where(reach > 0, reach, np.abs(limits).clip(1.0, 1e100))
        self._noise = prediction.noise_under(conditions)
        self._keep(prediction.hard, 0.0)

    def _switched_input(self, number: int) -> Affine:
        """Return a switch's input in each block, and note which of its modes is chosen."""
        program = self._program
        blocks = self._prediction.blocks
        free = len(blocks.starts)
        low, high = self._switches.modes[number]
        chosen = program.binaries(blocks.starts.repeat(len(low)))
        on = chosen.mapped(kron(eye_array(free), np.ones((1, len(low)))))
        self._chosen.append(chosen)
        self._on.append(on.rows(blocks.of_step[:-1]))
        least = chosen.mapped(kron(eye_array(free), low[None]))
        if len(low) > 1:
            program.keep_below_zero(on.scaled(1.0, -1.0))
        if np.isfinite(high).all():
            return least
        most = self._boxes.u_max[blocks.starts, self._switches.inputs[number]]
        share = program.variables(free, high=1.0)
        program.keep_below_zero(share.plus(on, -1))
        return least.plus(share.scaled(np.maximum(most - low, 0.0)))

    def _add_least_times(self, switch: Switch, on: Affine, history: int) -> None:
        """Add the tightest rows there are for them: those of Rajan and Takriti (2005)."""
        if switch.min_on_steps == switch.min_off_steps == 1 and not switch.start_price:
            return
        program = self._program
        steps = len(on.constant)
        before = on.mapped(eye_array(steps, k=-1)).scaled(1.0, np.eye(steps)[0] * (history > 0))
        starts = program.variables(steps, high=1.0)
        stops = starts.plus(on, -1).plus(before)
        program.keep_below_zero(stops.scaled(-1.0))
        self._starts.append(starts.scaled(switch.start_price))
        for changes, state, least, held in (
            (starts, on, switch.min_on_steps, history),
            (stops, on.scaled(-1.0, 1.0), switch.min_off_steps, -history),
        ):
            recent = np.tri(steps) - np.tri(steps, k=-least)
            is_owed = (held > 0) & (np.arange(steps) < least - held)
            program.keep_below_zero(
                changes.mapped(recent).plus(state, -1).scaled(1.0, np.where(is_owed, 1.0, 0.0))
            )

    def _keep(self, rows: Mask, margins: Array | float) -> None:
        values = self._beyond.scaled(1 / self._reach, margins / self._reach)
        self._program.keep_below_zero(values.rows(rows & self._is_set))

    def cheapest(self, method: Method, risk: float) -> Choice | None:
        """Return the cheapest choice within the risk, by Boole's bound or by fixed quantiles."""
        prediction = self._prediction
        noise = self._noise
        groups = prediction.rows.groups(prediction.spec)
        bound = bound_for(method, prediction.noise, risk, groups)
        self._keep(noise.deterministic & ~prediction.hard, 0.0)
        if bound.allocates_risk:
            rows = noise.random & self._is_set
            labels = np.zeros(len(rows)) if groups is None else groups.labels
            budgets = (
                risk
                * (1 - 10 * RISK_RESERVE)
                * (np.ones(len(rows)) if groups is None else groups.shares)
            )
            count = max(int(rows.sum()), 1)
            far = _FAR_RATIO ** -np.arange(
                1, np.log(_CLOSE_KNOTS[-1] * count / _LEAST_SHARE) / np.log(_FAR_RATIO) + 1
            )
            knots = np.r_[_CLOSE_KNOTS, _CLOSE_KNOTS[-1] * far]
            shares = self._shares(
                rows, noise.row_deviations, method, np.minimum(budgets[rows], 0.5), knots, 1.0
            )
            members = np.unique(labels[rows])[:, None] == labels[rows]
            self._program.keep_below_zero(shares.mapped(1.0 * members).scaled(1.0, -1.0))
        else:
            margins = np.zeros(len(noise.random))
            margins[noise.random] = noise.deviations * bound.quantiles
            self._keep(noise.random, margins)
        self._add_cost()
        return self._solved()

    def safest(self, method: Method, enough: float) -> Choice | None:
        """Return the choice of least risk by Boole's bound, of which `enough` is as good as none.

        Beyond its limit, a row counts by how far it is.
        """
        noise = self._noise
        rows = self._is_set & ~self._prediction.hard & (self._beyond.reach > 0)
        least = enough / max(int(rows.sum()), 1)
        knots = np.geomspace(1.0, min(2 * least, 0.5), 8)
        deviations = np.where(noise.random, noise.row_deviations, 1e-3 * self._reach)
        shares = self._shares(rows, deviations, method, np.full(rows.sum(), 0.5), knots, np.inf)
        self._program.add_cost(shares.scaled(0.5 / enough))
        gradient = self._prediction.cost_gradient(self._relaxed.candidate.value, self._conditions)
        cost = self._signals.mapped(gradient.reshape(1, -1))
        whole = float(abs(cost.matrix).sum())
        self._program.add_cost(
            cost.scaled(_TIE_BREAK / (whole or 1.0), -cost.constant * _TIE_BREAK / (whole or 1.0))
        )
        return self._solved()

    def nearest(self, guide: Mask) -> Choice | None:
        """Return the choice that is on most like the guide, (steps, switches), at any risk."""
        for on, is_on in zip(self._on, guide.T, strict=True):
            self._program.add_cost(on.scaled(np.where(is_on, -1.0, 1.0)))
        return self._solved()

    def _shares(
        self,
        rows: Mask,
        deviations: Array,
        method: Method,
        budgets: Array,
        knots: Array,
        most: float,
    ) -> Affine:
        """Return variables that are at least the risk of these rows, over their budgets."""
        program = self._program
        margins = program.named(self._beyond.rows(rows).scaled(-1 / deviations[rows]))
        shares = program.variables(len(budgets), knots[-1], most)
        quantiles = method.row_quantiles(knots[:, None] * budgets)
        slopes = np.diff(knots)[:, None] / np.diff(quantiles, axis=0)
        for knot, quantile, slope in zip(knots, quantiles, slopes, strict=False):
            program.keep_below_zero(margins.scaled(slope, knot - slope * quantile).plus(shares, -1))
        return shares

    def _add_cost(self) -> None:
        prediction = self._prediction
        conditions = self._conditions
        program = self._program
        base = self._relaxed.candidate.value
        program.add_cost(self._signals.scaled(prediction.prices(conditions).ravel()))
        for starts in self._starts:
            program.add_cost(starts)
        factors = block_diagonal(prediction.cost_factors)
        errors = self._signals.scaled(1.0, -conditions.references.ravel()).mapped(factors)
        moves = errors.reach > 0
        program.add_cost(errors.scaled(errors.constant).rows(~moves))
        if moves.any():
            near = factors @ (base - conditions.references).ravel()
            program.add_squares(errors.rows(moves), near[moves])
        excess = prediction.excess
        if excess.cell_count:
            slopes, beyond, spreads = excess.cells(
                base, prediction.deviations_in(excess), conditions.charges
            )
            rises = program.variables(excess.peaks.shape[1])
            program.add_cost(rises)
            cells = (
                self._signals.scaled(1.0, -base.ravel())
                .mapped(excess.signals)
                .scaled(slopes, beyond)
            )
            # A cell without a spread has its two asymptotes.
            spreads = np.maximum(spreads, 1e-12 * (cells.reach.max() or 1.0))
            cells = cells.plus(rises.mapped(1.0 * excess.peaks), -1)
            program.add_convex(
                cells, partial(_expected_excess, spreads), _CHARGE_TANGENTS[:, None] * spreads
            )

    def _solved(self) -> Choice | None:
        if (found := self._program.solve()) is None:
            return None
        of_step = self._prediction.blocks.of_step[:-1]
        ranges = np.zeros((2, len(of_step), len(self._chosen)))
        for number, (chosen, modes) in enumerate(
            zip(self._chosen, self._switches.modes, strict=True)
        ):
            is_chosen = chosen.at(found.point).reshape(-1, len(modes.low))[of_step] > 0.5
            ranges[:, :, number] = np.where(is_chosen, np.array(modes)[:, None], 0.0).sum(axis=2)
        return Choice(ranges[0], ranges[1], found.least_cost + self._prediction.noise_cost)


def _expected_excess(spreads: Array, beyond: Array) -> tuple[Array, Array]:
    z = np.clip(beyond / spreads, -40, 40)
    slopes = np.where(np.abs(z) < 8, tail(-z), z > 0)
    return beyond * slopes + spreads * density(z), slopes
