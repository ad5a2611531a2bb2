"""A run in which the noise is now and then ten times its deviation."""

import warnings
from collections import Counter

import numpy as np
from numpy.typing import NDArray

import smpc

Array = NDArray[np.float64]
Endless = smpc.RecedingHorizonController | smpc.TubeController


def endure(controller: Endless, x0: Array, steps: int, every: int) -> tuple[Array, Counter[str]]:
    """Return the inputs of a kicked run, and its steps counted by status and by solver."""
    model, rng = controller.problem.model, np.random.default_rng(0)
    x, inputs, counts = x0, np.empty((steps, model.nu)), Counter[str]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        for t in range(steps):
            inputs[t] = controller.step(x)
            assert controller.plan is not None
            counts.update([controller.plan.status, controller.plan.solver])
            is_kick = t % every == every - 1
            w = rng.choice([-10, 10], model.nw) if is_kick else rng.normal(size=model.nw)
            x = model.A @ x + model.B @ inputs[t] + model.Bw @ (np.sqrt(np.diag(model.w_cov)) * w)
    return inputs, counts
