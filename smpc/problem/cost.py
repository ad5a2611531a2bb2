"""The cost: a quadratic weight on each step's signals, and the bill."""

from functools import lru_cache

import numpy as np

from smpc.arrays import Array, Mask, at_time, ever_nonzero, frozen, square_root
from smpc.problem.conditions import Conditions
from smpc.problem.spec import Spec

_FEW_SIGNALS = 40


def stage_factors(spec: Spec, start: int, count: int) -> Array:
    """Return W for so many steps within a run, each of which costs ``‖W (s − references)‖²``."""
    return _factors(spec, start, count, np.ones(spec.plant.layout.size, dtype=bool))


def _factors(spec: Spec, start: int, count: int, kept: Mask) -> Array:
    """Return some rows of those."""
    at = spec.plant.layout
    weights = spec.weights.over(start, count)
    factors = np.zeros((count, kept.sum(), at.size))
    rows = np.cumsum(np.r_[0, kept])
    for signal, weight in zip((at.x, at.u, at.y, at.du), weights, strict=True):
        own = slice(rows[signal.start], rows[signal.stop])
        factors[:, own, signal] = _transposed_factor(weight)[..., kept[signal], :]
    return factors


def last_stage_factor(spec: Spec) -> Array:
    """Return the W of `stage_factors` that holds for ever."""
    return stage_factors(spec, spec.weights.steps, 1)[0]


def cost_factors(spec: Spec, start: int, steps: int) -> Array:
    """Return W for the steps 0…`steps` of a horizon, whose two ends lack some signals.

    In a large plant, the rows that are zero throughout are left out.
    """
    at = spec.plant.layout
    terminal = _transposed_factor(at_time(spec.terminal_weight, start + steps))
    kept = np.ones(at.size, dtype=bool)
    if at.size > _FEW_SIGNALS:
        parts = (ever_nonzero(_transposed_factor(weight)).any(axis=1) for weight in spec.weights)
        kept = np.concatenate(list(parts))
        kept[at.x] |= terminal.any(axis=1)
        # SciPy has no sparse blocks without rows.
        kept[0] |= not kept.any()
    factors = _factors(spec, start, steps + 1, kept)
    early = spec.early_outputs
    factors[0, :, at.x] = factors[-1, :, at.u] = factors[-1, :, at.du] = 0.0
    factors[-1, : kept[at.x].sum(), at.x] = terminal[kept[at.x]]
    # Only feedthrough lets a decision change the output of step 0.
    factors[0, :, at.y] *= early | spec.holds_feedthrough
    factors[-1, :, at.y] *= ~early
    return factors


class Bill:
    """Which signals are paid for at the steps 0…`steps`, and what those steps leave to pay.

    Each signal is paid for `steps` times: an output with feedthrough at the same steps as the
    input. If that has a dead time, the last inputs reach the output at step `steps` or later, and
    are paid for too, at the prices of that step.

    Attributes
    ----------
    is_billed : (steps + 1, signals) bool ndarray
    late_prices : (ny, signals) ndarray
        What a unit price of each output puts on the inputs that are on their way at the last step.
    late_outputs : (late steps, ny, signals) ndarray
        Gives the outputs of the steps after the last from its signals, if all else stays as it is.
    is_charged : (steps + 1 + late steps, ny) bool ndarray
        The outputs that count in a soft limit or a peak, those included.
    """

    def __init__(self, spec: Spec, start: int, steps: int) -> None:
        plant = spec.plant
        self._at = at = plant.layout
        self.is_billed = np.zeros((steps + 1, at.size), dtype=bool)
        self.is_billed[:-1, at.u] = self.is_billed[:, at.y] = True
        self.is_billed[0, at.y] = plant.ever_fed_through
        self.is_billed[-1, at.y] = ~plant.ever_fed_through

        lines = plant.lines
        longest = int(plant.feedthrough_lags.max())
        self._is_late = longest > 0
        self.late_prices = np.zeros((plant.ny, at.size))
        self.late_outputs = np.zeros((max(longest - 1, 0), plant.ny, at.size))
        self.late_outputs[:, :, at.y] = np.eye(plant.ny)
        C = plant.at(start + steps).C
        for state in lines.own + np.flatnonzero(C[:, lines.own : lines.known].any(axis=0)):
            signal = lines.signals[state - lines.own]
            lag = lines.lags[state - lines.own]
            self.late_prices[:, state - lag + 1 : state + 1] += C[:, state, None]
            for later, outputs in enumerate(self.late_outputs, start=1):
                outputs[:, state] -= C[:, state]
                outputs[:, state - later if later < lag else at.u.start + signal] += C[:, state]
        is_due = np.arange(len(self.late_outputs) + 1)[:, None] < plant.feedthrough_lags
        is_due[0] |= self.is_billed[-1, at.y]
        self.is_charged: Mask = np.vstack([self.is_billed[:-1, at.y], is_due])

    def prices(self, conditions: Conditions) -> Array:
        """Return what a unit of each signal costs at each step."""
        prices = conditions.prices * self.is_billed
        if self._is_late:
            prices[-1] += conditions.prices[-1, self._at.y] @ self.late_prices
        return prices

    def charged_outputs(self, signals: Array) -> Array:
        """Return the outputs of `is_charged`, for signals of shape (runs, steps + 1, signals)."""
        late = np.einsum("tys,rs->rty", self.late_outputs, signals[:, -1])
        return np.concatenate([signals[:, :, self._at.y], late], axis=1)


def _transposed_factor(weight: Array) -> Array:
    if weight.ndim == 3:
        return np.array([_transposed_factor(matrix) for matrix in weight])
    return _factor_of_bytes(weight.tobytes(), len(weight)).T


# A model that changes needs a new prediction at every step, with the same weights.
@lru_cache(maxsize=128)
def _factor_of_bytes(weight: bytes, size: int) -> Array:
    return frozen(square_root(np.frombuffer(weight).reshape(size, size)))
