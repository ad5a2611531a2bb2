"""A problem moved to another model: one that is known only online, or a linearisation."""

import numpy as np

from smpc.arrays import Array, over_time
from smpc.errors import InputError
from smpc.inputs.validation import changed
from smpc.model.dynamics import Integrators
from smpc.model.model import Model, with_dynamics
from smpc.problem.defaults import lqr
from smpc.problem.problem import Problem


def on_new_model(problem: Problem, model: Model) -> Problem:
    """Return the problem on another model, in which an estimated disturbance means the same."""
    try:
        new = problem.replace(model=model)
    except InputError:
        if problem.sensor is None or problem.x0_cov is not None:
            raise
        # A filter on this model may have no settled state to start from, but the last one had.
        root = problem.data.initial_root
        new = problem.replace(model=model, x0_cov=root @ root.T)
    integrators = problem.model.dynamics.integrators
    return new if integrators is None else with_integrators(new, integrators)


def with_integrators(problem: Problem, integrators: Integrators) -> Problem:
    """Return a problem with `offset_free` on another model of the disturbance."""
    dynamics = problem.model.dynamics.replaced(integrators=integrators)
    return changed(problem, Problem, model=with_dynamics(problem.model, dynamics))


def with_input_weights(problem: Problem, more: Array) -> Problem:
    """Return the problem with a further weight on each input, and with the gain that it had."""
    weights = problem.data.weights._replace(u=problem.data.weights.u + np.diag(more))
    data = problem.data._replace(weights=weights, weighs_every_input=True)
    return changed(problem, Problem, data=data)


def on_linearisation(problem: Problem, linear: Model, start: int) -> Problem:
    """Return a nonlinear problem on a linear model, whose steps count from `start`."""
    gain = problem.data.gain
    data = problem.data
    if gain.ndim == 3:
        gain = over_time(gain, start, problem.horizon + 1)
    if data.weights.steps > 1:
        count = problem.horizon + 1
        last = over_time(data.terminal_weight, start, count)
        data = data._replace(weights=data.weights.over(start, count), terminal_weight=last)
    wants_gain = isinstance(problem.feedback, str) and problem.feedback == "lqr"
    wants_weight = isinstance(problem.terminal_weight, str)
    if wants_gain or wants_weight:
        regulator = lqr(linear, data.weights, data.fed_back, "the regulator along the plan")
        if wants_gain:
            gain = regulator.K
        if wants_weight:
            data = data._replace(terminal_weight=regulator.P)
    if data.measurement is not None:
        data = data._replace(measurement=data.measurement.on(linear))
    return changed(
        problem, Problem, model=linear, gain=gain[..., : linear.nx], data=data._replace(gain=gain)
    )
