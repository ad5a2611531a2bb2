"""``step(x, model=)``: which models may follow one another, and what carries over."""

import math

import numpy as np

from smpc.arrays import Indices, squared_up
from smpc.controllers.law import ControlLaw
from smpc.controllers.state import Memory, Peak, State
from smpc.errors import InputError
from smpc.model.plant import Plant
from smpc.prediction.kalman import Prior
from smpc.problem.conditions import Conditions


def check_same_plant(old: Plant, new: Plant) -> None:
    """Refuse a model whose signals or sampling period are not those of the last one."""
    for signal, signals in (("x", "states"), ("u", "inputs"), ("y", "outputs")):
        if new.names_in(signal) != old.names_in(signal):
            raise InputError(
                f"model must have the {signals} {list(old.names_in(signal))} of the last one, "
                f"got {list(new.names_in(signal))}; for another plant, build a new controller"
            )
    if _parameter_names(new) != _parameter_names(old):
        raise InputError(
            f"model must have the uncertain parameters {_parameter_names(old)} of the last one, "
            f"got {_parameter_names(new)}: what was learnt about them carries over"
        )
    if old.dt and new.dt and not math.isclose(old.dt, new.dt):
        raise InputError(f"model must keep the dt of {old.dt:g}, got {new.dt:g}")


def _parameter_names(plant: Plant) -> list[str]:
    return [] if plant.parameters is None else list(plant.parameters.names)


def carried_over(
    state: State[Memory], old: ControlLaw[Memory], new: ControlLaw[Memory]
) -> State[Memory]:
    """Return the state for the law of a new model. Every field keeps its physical meaning."""
    before = old.spec.plant
    after = new.spec.plant
    if state.is_first:
        # Nothing has been seen yet, so all that the user has not given is the new model's.
        x0 = None if state.prior.mean is None else state.prior.mean[: before.nx]
        return new.init(x0, state.u_prev if state.has_u_prev else None)
    is_alike = np.array_equal(before.lines.lengths, after.lines.lengths)
    states = _same_states(before, after)
    conditions = _with_last_step(new.conditions, state.conditions, before, after)
    peak = state.peak
    if peak is not None:
        # The last step's outputs are those of the old model.
        level = peak.with_last_step(old.spec, state.time, state.u_prev, state.metered)
        counts = peak.counts & np.array([[False], [True]])
        peak = Peak.without_steps(new.spec, conditions)._replace(level=level, counts=counts)
    return State(
        # A model that varies counts its steps from now.
        time=0,
        covered_from=max(state.covered_from - state.time, 0),
        prior=_carried_prior(state.prior, before, after, states),
        conditions=conditions,
        peak=peak,
        earlier_steps=state.run_time,
        u_prev=state.u_prev,
        memory=state.memory,
        estimate=None if state.estimate is None else state.estimate[states],
        lost=state.lost,
        plan=state.plan,
        watch=state.watch,
        history=state.history,
        noise_scale=state.noise_scale,
        # This only starts the next search, whose result is certified on the new model.
        search_state=state.search_state if is_alike else None,
    )


def _with_last_step(new: Conditions, last: Conditions, before: Plant, after: Plant) -> Conditions:
    """Return the new model's conditions, with what the next step needs to judge the last one."""
    columns = _same_disturbances(before, after)
    return new.with_past_of(last, new.w_mean if columns is None else last.w_mean[:, columns])


def _same_states(old: Plant, new: Plant) -> Indices:
    """Return where each of the new model's states, with its delay lines, is among the old one's."""
    lines = new.lines
    signals = np.arange(new.nu)
    if lines.longest_of_disturbances:
        signals = np.r_[signals, old.nu + _carried_disturbances(old, new)]
    places = lines.among(old.lines, signals)
    if (places < 0).any():
        signal = lines.signals[np.argmin(places)]
        raise InputError(
            f"model must have a dead time of at most {old.lines.lengths[signals[signal]]} "
            f"steps on {(*new.input_names, *new.disturbance_names)[signal]}, as the last "
            "one: older values "
            "were not kept. For a longer one, build a new controller, and give it u_prev"
        )
    return np.r_[: old.nx, places]


def _carried_prior(prior: Prior, old: Plant, new: Plant, states: Indices) -> Prior:
    """Return what is known of these states, the last values of w, and all after them."""
    assert prior.mean is not None
    was = old.noise
    now = new.noise
    if now.order > was.order:
        raise InputError(
            f"model must have a noise of at most the same order, {was.order}, as the last one, "
            f"got {now.order}: older values of w were not kept. Fit each with the same order=, "
            "or pad the first Autoregressive with zeros"
        )
    columns = _carried_disturbances(old, new) if now.order else np.arange(0)
    lags = old.states + (was.size * np.arange(now.order)[:, None] + columns).ravel()
    constants = np.arange(old.states + was.states, len(prior.mean))
    kept = np.concatenate([states, lags, constants])
    mean = prior.mean[kept]
    if now.order:
        # The noise's states are w less its mean, and it is w that was seen.
        mean[len(states) : len(states) + now.states] += np.tile(
            was.bias[columns] - now.bias, now.order
        )
    if old.parameters is not None and new.parameters is not None:
        mean[new.hidden("parameters")] += old.parameters.mean - new.parameters.mean
    is_unchanged = np.array_equal(kept, np.arange(len(prior.mean)))
    return Prior(mean, prior.cov_factor if is_unchanged else squared_up(prior.cov_factor[kept]))


def _same_disturbances(old: Plant, new: Plant) -> Indices | None:
    """Return where each of the new model's disturbances is among the old one's, if all are."""
    known = old.disturbance_names
    wanted = new.disturbance_names
    if set(wanted) <= set(known):
        return np.array([known.index(name) for name in wanted])
    stays_in_place = len(wanted) == len(known) and all(
        name == earlier or name not in known for name, earlier in zip(wanted, known, strict=True)
    )
    return np.arange(len(known)) if stays_in_place else None


def _carried_disturbances(old: Plant, new: Plant) -> Indices:
    """Return `_same_disturbances` for a model that has states for them, or refuse it."""
    columns = _same_disturbances(old, new)
    if columns is None:
        raise InputError(
            f"model must have its disturbances among the last one's, {list(old.disturbance_names)}"
            f", got {list(new.disturbance_names)}: what was inferred about them carries over by "
            "name"
        )
    return columns
