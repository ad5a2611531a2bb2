"""Which stretch of a run a prediction covers, and what is known at its start."""

from typing import NamedTuple

from smpc.arrays import Array, over_time
from smpc.prediction.kalman import KalmanFilter, Lost
from smpc.problem.charges import Term
from smpc.problem.half_planes import HalfPlanes
from smpc.problem.move_blocks import MoveBlocks
from smpc.problem.problem import Problem
from smpc.riccati import Update


class Window(NamedTuple):
    """The steps from `start` to the end of a problem's horizon."""

    problem: Problem
    #: None if there is nothing to estimate.
    kalman: KalmanFilter | None
    #: A square root of the augmented state's covariance, before the first step's measurement.
    prior_root: Array
    #: The time of the first step.
    start: int = 0
    #: The steps of the horizon that have already passed, in a mission.
    elapsed: int = 0
    #: Whether the plan is made after the first measurement, and not before it.
    measured: bool = True
    #: Whether it moves on with the run, and so needs rows for the limits that are yet to come.
    recedes: bool = False
    #: Whether the run goes on afterwards, so that the feedback acts at the last step too.
    continues: bool = False
    #: The gain of each of the window's steps, or one for all, if not the problem's own.
    gain: Array | None = None
    #: The number of steps, if not those left of the horizon.
    length: int | None = None
    #: What the first step's measurement lacks. The later ones are taken to be whole.
    lost: Lost = ()
    #: Whether that measurement is the first of a run, and decides all that it can see.
    is_first: bool = False
    #: Whether the problem's model is a nonlinear one's linearisation.
    is_linearised: bool = False
    #: The soft limits and peak charges that its program has room for.
    charges: tuple[Term, ...] = ()
    #: The rows that stand for the obstacles.
    half_planes: HalfPlanes | None = None

    @property
    def steps(self) -> int:
        """The number of inputs."""
        return self.problem.horizon - self.elapsed if self.length is None else self.length

    @property
    def limits(self) -> Array:
        """The problem's table of limits, which is finite in the cells that may be rows."""
        limits = self.problem.data.limits
        return limits.receding_h if self.recedes else limits.h[self.elapsed :]

    @property
    def has_quadratic_cost(self) -> bool:
        """Whether the cost is the weights and the prices alone."""
        return not self.charges and not self.problem.fuel_weight.any()

    @property
    def blocks(self) -> MoveBlocks:
        """The steps at which the mean input may change."""
        return MoveBlocks.of(self.problem.control_horizon, self.steps)

    def first_update(self) -> Update:
        """Return the filter's update for the first step's measurement."""
        assert self.kalman is not None
        return self.kalman.update(self.start, self.prior_root, self.lost, self.is_first)

    def gains(self, count: int) -> Array:
        """Return the gains of the first `count` steps, where the last one holds."""
        if self.gain is None:
            return over_time(self.problem.data.gain, self.start, count)
        return over_time(self.gain, 0, count)
