"""What a problem's arguments come to, once they are checked and the defaults are filled in."""

from typing import NamedTuple

from smpc.arrays import Array, Mask
from smpc.model.sensor import Measurement
from smpc.problem.cost_terms import Weights
from smpc.problem.defaults import FirstReading
from smpc.problem.keywords import Keyword
from smpc.problem.limits import Limits
from smpc.problem.obstacle_map import ObstacleMap


class ProblemData(NamedTuple):
    """The form of a `Problem` that the rest of the package computes with."""

    limits: Limits
    weights: Weights
    #: The feedback gain on the whole state, and the number of first states that a gain may act on.
    gain: Array
    fed_back: int
    #: The weight on the last state, with a time axis if it varies.
    terminal_weight: Array
    #: The series that the problem was given. Each is a vector, or has a row for each step of the
    #: run from 0, of which the last holds. It is NaN for the signals that it leaves out.
    schedules: dict[Keyword, Array]
    #: None if there is no obstacle.
    obstacles: ObstacleMap | None
    #: The outputs that are weighted and limited at the steps 0…N−1, as the inputs are.
    early_outputs: Mask
    #: The length of the longest time axis of the model and the weights; 1 if nothing varies.
    varying_steps: int
    #: None if the state itself is seen.
    measurement: Measurement | None
    #: A square root of the initial state's covariance.
    initial_root: Array
    #: How the filter starts if there is a sensor and no `x0_cov`; otherwise None.
    first_reading: FirstReading | None
    #: The confidence of each column of the limits, and the lowest of them.
    confidences: Array
    confidence: float
    #: Whether the gains are chosen with each plan.
    optimises_gains: bool
    #: Whether the weights on u and Δu alone make the cost strictly convex.
    weighs_every_input: bool
