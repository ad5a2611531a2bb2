"""Choose an ARX model's lags and size its noise, by predicting each part of a log from the rest.

Least squares needs no starting guess, skips gaps, and stays consistent under feedback. All fits
come from one table of the log's moments, so a long log costs little more than reading it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpc.arrays import Array, Indices, Mask, square_root
from smpc.identification.arx import Arx, step_responses
from smpc.resources import check_memory

FOLDS = 5
_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 20)
# The order at which dead times are searched for.
_SEARCH_ORDER = 3
# A later dead time is taken only if it makes the log this much likelier, in twice the logarithm.
_LATER = 4.0
# How many standard errors from zero an input's newest coefficient must be, and a drive's oldest. A
# controller divides by the newest, so a dead time ends only where that is beyond doubt. From there
# a longer range of lags is tried too, over which the same effect is spread.
_STRICT = 4.0, 2.0
_LENIENT = 1.5, 1.0
# Held-out errors are noisy too, so each coefficient must earn this much, as in the BIC.
_PRICE = 4.0
# A high order can explain a weak input's effect away, so each input that acts earns this.
_ACTING = 0.15
# Nine in ten new parts are within so many deviations above the mean of five: Student's t.
_NEXT_PART = 1.68
# A smooth input's coefficients are taken to be about this small. Its lags are nearly collinear, so
# without this prior they grow large and alternate in sign to fit the noise.
_SMALL = 0.1
_IDLE = 30
_MOST_PATHS = 400
_DRAWS = 32
_BLOCK = 1_000_000
_RIDGE = 1e-12


def rows_with_a_past(signals: Array, ny: int, memory: int, idle: int = _IDLE) -> Indices:
    """Return the rows whose outputs are known, and all signals in the `memory` rows before.

    A row is no evidence, and is left out, if nothing moves for `idle` rows before and after it.
    """
    gaps = np.r_[0, np.cumsum(np.isnan(signals).any(axis=1))]
    moves = np.r_[0, np.cumsum((np.diff(signals, axis=0) != 0).any(axis=1))]
    rows = np.arange(memory, len(signals))
    is_whole = (gaps[rows] == gaps[rows - memory]) & ~np.isnan(signals[rows, :ny]).any(axis=1)
    before, after = (moves.take(rows + far, mode="clip") for far in (-memory - idle, idle))
    return rows[is_whole & (after > before)]


class Moments(NamedTuple):
    """Sums over some rows of the products of their pasts and their outputs.

    A past is the `depth` rows before, newest first, and then a 1. Which of its entries each output
    depends on is a mask `used`, shape (depth, outputs, signals).
    """

    of_pasts: Array
    across: Array
    of_outputs: Array
    rows: int
    #: For each signal, one over the variance that its coefficients have before the log is seen.
    prior: Array | float = 0.0

    @classmethod
    def of(cls, signals: Array, rows: Indices, ny: int, depth: int) -> "Moments":
        """Return those of these rows."""
        size = depth * signals.shape[1] + 1
        check_memory(4 * FOLDS * size**2, f"a fit of {depth:,} lags", "sample more coarsely")
        pasts = sliding_window_view(signals, depth, axis=0).swapaxes(1, 2)[:, ::-1]
        products = np.zeros((size + ny, size + ny))
        for block in np.array_split(rows, 1 + len(rows) * size // _BLOCK):
            past = pasts[block - depth].reshape(len(block), size - 1)
            both = np.column_stack([past, np.ones(len(block)), signals[block, :ny]])
            products += both.T @ both
        return cls(
            products[:size, :size], products[:size, size:], products.diagonal()[size:], len(rows)
        )

    def regress(self, used: Mask, output: int) -> "Regression":
        """Fit one output."""
        entries = np.flatnonzero(np.append(used[:, output], True))
        found = self._ridge_regression(entries, output, 0.0)
        if not np.any(self.prior):
            return found
        prior = np.append(np.resize(self.prior, used[:, output].size), 0.0)[entries]
        return self._ridge_regression(entries, output, found.variance * prior)

    def _ridge_regression(
        self, entries: Indices, output: int, penalties: Array | float
    ) -> "Regression":
        normal = self.of_pasts[np.ix_(entries, entries)]
        ridge = (penalties + _RIDGE * self.rows) * np.eye(len(entries))
        inverse = np.asarray(np.linalg.inv(normal + ridge), float)
        across = self.across[entries, output]
        weights = inverse @ across
        squares = self.of_outputs[output] - weights @ (2 * across - normal @ weights)
        variance = max(squares / max(self.rows - len(entries), 1), _RIDGE)
        return Regression(entries, weights, inverse, variance)

    def solve(self, used: Mask) -> Arx:
        """Fit all outputs."""
        lags = np.zeros(used.shape)
        constant = np.zeros(used.shape[1])
        for output in range(len(constant)):
            *weights, constant[output] = self.regress(used, output).weights
            lags[:, output][used[:, output]] = weights
        return Arx(lags[: _memory(used)], constant)

    def response_errors(self, used: Mask, variances: Array, horizon: int) -> Array:
        """Return the standard errors of the `step_responses`, for e of these variances."""
        rng = np.random.default_rng(0)
        lags = self.solve(used).lags
        changes = np.zeros((_DRAWS, *lags.shape))
        for output, variance in enumerate(variances):
            factor = square_root(variance * self.regress(used, output).inverse)[:-1]
            draws = rng.standard_normal((_DRAWS, factor.shape[1])) @ factor.T
            changes[:, :, output][:, used[: len(lags), output]] = draws
        # Such small changes have a linear effect.
        small = 1e-6 / np.abs(changes).max()
        moved = step_responses(lags + small * changes, horizon)
        effects = (moved - step_responses(lags, horizon)[:, None]) / small
        return np.asarray(np.sqrt(np.mean(effects**2, axis=1)))


class Regression(NamedTuple):
    """One output's weights on some entries of the past, with the inverse of their moments."""

    entries: Indices
    weights: Array
    inverse: Array
    variance: float

    @property
    def scores(self) -> Array:
        """How many standard errors each weight is from zero."""
        return np.asarray(
            np.abs(self.weights) / np.sqrt(self.variance * np.abs(self.inverse.diagonal()))
        )


class Fit(NamedTuple):
    """A model, with the covariance of its e, and what the log says of it."""

    arx: Arx
    cov: Array
    #: How many times the fit's own deviation of each output's e the held-out parts called for.
    widening: Array
    #: The standard errors of the step responses.
    response_errors: Array
    #: The rows at which held-out paths start, and their errors.
    starts: Indices
    errors: Array
    #: Which signals are inputs that do not show how the plant answers a fast move.
    is_smooth: Mask


def fit(
    signals: Array, ny: int, nu: int, horizon: int, depth: int, delays: Array, is_smooth: Mask
) -> Fit:
    """Fit a log with at most `depth` lags. `delays` has each drive's steps, or NaN to find them."""
    rows = rows_with_a_past(signals, ny, depth)
    folds = np.array_split(rows, FOLDS)
    parts = [Moments.of(signals, fold, ny, depth) for fold in folds]
    prior = is_smooth / _SMALL**2
    whole = _total(parts)._replace(prior=prior)
    others = [_total(parts[:i] + parts[i + 1 :])._replace(prior=prior) for i in range(FOLDS)]
    starts = [fold[:: 1 + len(fold) // _MOST_PATHS] for fold in folds]

    def held_out(used: Mask) -> list[Array]:
        errors = []
        for moments, own in zip(others, starts, strict=True):
            # The rows before the part settle the load.
            first = max(own[0] - 10 * depth, 0)
            arx = moments.solve(used)
            errors.append(arx.path_errors(signals[first : own[-1] + 1], own - first, horizon))
        return errors

    shifts = _shifts(whole, (depth, ny, signals.shape[1]), delays, horizon)
    earliest = np.nan_to_num(delays)
    candidates = []
    for order in (order for order in _ORDERS if order <= depth):
        window = _window(depth, order, earliest, shifts + max(order, _SEARCH_ORDER))
        strict = _pruned(whole, window, nu, keeps_newest=False)
        longer = _pruned(whole, window & (strict.cumsum(axis=0) > 0), nu, keeps_newest=True)
        candidates += [strict] if np.array_equal(strict, longer) else [strict, longer]
    with np.errstate(over="ignore", invalid="ignore"):
        scores = np.array([_misfit(np.concatenate(held_out(used))) for used in candidates])
    for place, used in enumerate(candidates):
        acting = used[:, :, ny : ny + nu].any(axis=(0, 1)).sum()
        scores[place] += _PRICE * used.sum() / ny / len(rows) - _ACTING * acting
    used = candidates[np.argmin(scores)]
    errors = held_out(used)

    # Fewer lags may leave more rows to fit.
    memory = _memory(used)
    rows = rows_with_a_past(signals, ny, memory)
    final = Moments.of(signals, rows, ny, memory)._replace(prior=prior)
    arx = final.solve(used[:memory])
    innovations = (arx.residuals(signals) - arx.loads(signals))[rows]
    cov = innovations.T @ innovations / (len(rows) - used.sum() / ny - 1) + _RIDGE * np.eye(ny)
    claimed = (arx.noise_pulses(square_root(cov), horizon) ** 2).sum(axis=2).cumsum(axis=0)
    by_step = np.array([_mean(part**2 / claimed, axis=0) for part in errors])
    ratios = np.maximum(by_step[:, 0], by_step.mean(axis=1))
    logs = np.log(np.maximum(ratios, _RIDGE))
    bound = logs.mean(axis=0) + _NEXT_PART * logs.std(axis=0, ddof=1)
    widening = np.exp(np.max([*logs, bound], axis=0, initial=0.0) / 2)
    cov *= np.outer(widening, widening)

    reach = horizon + int(earliest.max())
    return Fit(
        arx=arx,
        cov=cov,
        widening=widening,
        response_errors=final.response_errors(used[:memory], cov.diagonal(), reach),
        starts=np.concatenate(starts),
        errors=np.concatenate(errors),
        is_smooth=is_smooth,
    )


def _total(parts: list[Moments]) -> Moments:
    return Moments._make(map(sum, zip(*parts, strict=True)))


def _memory(used: Mask) -> int:
    return int(np.flatnonzero(used.any(axis=(1, 2)))[-1]) + 1


def _mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Return the mean of those that are not NaN; zero where all are."""
    return np.asarray(np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1))


def _misfit(errors: Array) -> float:
    """Return a measure in which each output counts alike, and the first step as all others do."""
    logs = np.log(_mean(errors**2, axis=0) + _RIDGE)
    return float(logs[0].mean() + logs.mean()) / 2


def _window(depth: int, order: int, first: Array, stop: Array) -> Mask:
    """Return a mask of `order` lags of the outputs, and a range for each output and drive."""
    lags = np.arange(depth)[:, None, None]
    of_outputs = np.broadcast_to(lags < order, (depth, len(stop), len(stop)))
    return np.concatenate([of_outputs, (lags >= first) & (lags < stop)], axis=2)


def _shifts(moments: Moments, shape: tuple[int, int, int], delays: Array, horizon: int) -> Array:
    """Return for each output and drive the lag from which a few of them fit best."""
    depth, ny, _ = shape
    shifts = np.tile(np.nan_to_num(delays), (ny, 1))
    for output in range(ny):
        for drive in np.flatnonzero(np.isnan(delays)):
            variances = []
            for shift in range(max(min(depth - _SEARCH_ORDER + 1, horizon), 1)):
                shifts[output, drive] = shift
                used = _window(depth, _SEARCH_ORDER, shifts, shifts + _SEARCH_ORDER)
                variances.append(moments.regress(used, output).variance)
            losses = moments.rows * np.log(np.divide(variances, min(variances)))
            shifts[output, drive] = np.argmax(losses <= _LATER)
    return shifts


def _pruned(moments: Moments, used: Mask, nu: int, keeps_newest: bool) -> Mask:
    """Drop each drive's lags while they may be noise: the oldest, and then an input's newest.

    In that order, a smooth input keeps its early lags, and so gets no dead time that it lacks. With
    `keeps_newest`, a doubtful newest lag costs the oldest instead.
    """
    newest, oldest = _LENIENT if keeps_newest else _STRICT
    used = used.copy()
    ny = used.shape[1]
    for output in range(ny):
        while True:
            scores = np.zeros(used[:, output].shape)
            scores[used[:, output]] = moments.regress(used, output).scores[:-1]
            doubtful = []
            for drive in ny + np.flatnonzero(used[:, output, ny:].any(axis=0)):
                first, last = np.flatnonzero(used[:, output, drive])[[0, -1]]
                if last > first and scores[last, drive] < oldest:
                    doubtful.append((0, scores[last, drive], last, drive))
                if drive < ny + nu and scores[first, drive] < newest:
                    doubtful.append(
                        (1, scores[first, drive], last if keeps_newest else first, drive)
                    )
            if not doubtful:
                break
            *_, lag, drive = min(doubtful)
            used[lag, output, drive] = False
    return used
