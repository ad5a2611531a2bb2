"""Monte Carlo simulation of a controller on its plant."""

from numpy.typing import ArrayLike

from smpc.analysis.batches import progress_bar
from smpc.analysis.disturbances import NoiseLike, as_source
from smpc.analysis.drivers import Simulated
from smpc.analysis.simulation import Simulation
from smpc.analysis.simulator import Simulator
from smpc.analysis.true_plant import PlantLike
from smpc.problem.keywords import ConditionLike, check_conditions_of
from smpc.validation import as_seed


def simulate(
    controller: Simulated,
    x0: ArrayLike,
    *,
    runs: int,
    steps: int | None = None,
    seed: int | None = None,
    plant: PlantLike = None,
    noise: NoiseLike = None,
    workers: int | None = None,
    progress: bool = True,
    keep_trajectories: bool | None = None,
    **conditions: ConditionLike,
) -> Simulation:
    """Run a controller on its plant many times, and count how often the limits held.

    The controller is left as it was, and one seed gives every controller the same noise. An
    `OpenLoopController` that holds a plan plays it. For another `x0` or new conditions it solves
    again, with that plan's conditions for those not given.

    Parameters
    ----------
    controller : a controller
        Or its C, from `Export.load`.
    x0 : (nx,) array_like
        The initial state, or its mean if it is uncertain.
    runs : int
    steps : int, optional
        The horizon by default. The open loop and the mission cannot go beyond it.
    seed : int, optional
        By default a fresh one, which the result records.
    plant : Model, NonlinearModel or python-control system, optional
        The true plant, if it differs from the controller's model. A system, continuous or
        discrete, gets the model's noise. Behind a sensor the plant may have other states; the
        model's states that it lacks are NaN in the result, and cost nothing.
    noise : Recorded, Autoregressive or callable, optional
        The true ``w − w_mean``, in place of the plant's own noise. A function is called once, as
        ``noise(rng, shape)``, and returns an array of ``shape = (runs, steps + 1, nw)``. If a
        disturbance has a dead time, so many steps before the run come first, also in a record.
    workers : int, optional
        Processes on joblib, or -1 for one a core. The numbers do not depend on it.
    progress : bool
        Show a bar during a slow simulation, if standard error is a terminal.
    keep_trajectories : bool, optional
        By default they are kept if they take under 200 MB.
    **conditions
        As for `step`. For a controller that runs for ever, a series has a row for each step of
        the run at least, and its last row holds from there on. The disturbances that `w_prev`
        names are metered all along the run, and Gaussian noise starts from that value. An
        obstacle's path counts from the start of the run, and each run draws one error in its place.

    Returns
    -------
    Simulation

    Examples
    --------
    Boole's inequality is exact for a single step, so the plan is as safe as asked:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.OpenLoopController(problem, method="boole")
    >>> round(smpc.simulate(controller, -1, runs=100_000, seed=0).safe_rate, 2)
    0.9
    """
    check_conditions_of(simulate, conditions)
    simulator = Simulator(controller, x0, runs, steps, plant, workers, conditions)
    source = as_source(noise, simulator.plant, simulator.steps)
    with progress_bar(progress, total=simulator.runs) as bar:
        return simulator.run(controller, source, as_seed(seed), keep_trajectories, bar)
