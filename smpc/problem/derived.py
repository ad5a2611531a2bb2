"""A problem moved to another model: one that is known only online, or a linearisation."""

from smpc.arrays import over_time
from smpc.problem.defaults import lqr
from smpc.problem.model import Model, with_dynamics
from smpc.problem.problem import Problem
from smpc.validation import changed


def on_new_model(problem: Problem, model: Model) -> Problem:
    """Return the problem on another model, in which an estimated disturbance means the same."""
    new, integrators = problem.replace(model=model), problem.model.dynamics.integrators
    if integrators is None:
        return new
    dynamics = model.dynamics.replaced(integrators=integrators)
    return changed(new, Problem, model=with_dynamics(model, dynamics))


def on_linearisation(problem: Problem, linear: Model, start: int) -> Problem:
    """Return a nonlinear problem on a linear model, whose steps count from `start`."""
    gain, data = problem.gain, problem.data
    if gain.ndim == 3:
        gain = over_time(gain, start, problem.horizon + 1)
    wants_gain = isinstance(problem.feedback, str) and problem.feedback == "lqr"
    wants_weight = isinstance(problem.terminal_weight, str)
    if wants_gain or wants_weight:
        weights = problem.Q, problem.R + problem.rate_weight, problem.output_weight
        regulator = lqr(linear, *weights, "the regulator along the plan")
        if wants_gain:
            gain = regulator.K
        if wants_weight:
            data = data._replace(terminal_weight=regulator.P)
    if data.measurement is not None:
        data = data._replace(measurement=data.measurement.on(linear))
    return changed(problem, Problem, model=linear, gain=gain, data=data)
