"""Stochastic model predictive control with joint chance constraints."""

from smpc import examples
from smpc.analysis.comparison import Comparison
from smpc.analysis.monte_carlo import simulate
from smpc.analysis.plots import plot_plan, plot_risk
from smpc.analysis.simulation import Simulation
from smpc.analysis.study import compare
from smpc.chance.methods import Exact, Scenario, Tree
from smpc.chance.probability import Estimate, probability
from smpc.chance.program import ChanceProgram
from smpc.chance.solution import Solution
from smpc.errors import InfeasibleError, InfeasibleWarning, InputError, SmpcError, SolverError
from smpc.mpc.kalman import Sensor
from smpc.mpc.limits import Polytope
from smpc.mpc.mission import MissionController
from smpc.mpc.model import Model
from smpc.mpc.open_loop import OpenLoopController
from smpc.mpc.plan import Plan
from smpc.mpc.problem import Problem
from smpc.mpc.receding import RecedingHorizonController
from smpc.mpc.tube import TubeController

__version__ = "0.1.0"

__all__ = [
    "ChanceProgram",
    "Comparison",
    "Estimate",
    "Exact",
    "InfeasibleError",
    "InfeasibleWarning",
    "InputError",
    "MissionController",
    "Model",
    "OpenLoopController",
    "Plan",
    "Polytope",
    "Problem",
    "RecedingHorizonController",
    "Scenario",
    "Sensor",
    "Simulation",
    "SmpcError",
    "Solution",
    "SolverError",
    "Tree",
    "TubeController",
    "compare",
    "examples",
    "plot_plan",
    "plot_risk",
    "probability",
    "simulate",
]
