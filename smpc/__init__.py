"""Stochastic model predictive control with joint chance constraints."""

from smpc import examples
from smpc.chance.chance_program import ChanceProgram, Solution
from smpc.chance.methods import Exact, Scenario, Tree
from smpc.chance.probability import Estimate, probability
from smpc.controllers.adaptive.controller import AdaptiveController
from smpc.controllers.mission import MissionController
from smpc.controllers.open_loop import OpenLoopController
from smpc.controllers.receding import RecedingHorizonController
from smpc.controllers.tube.controller import TubeController
from smpc.errors import InfeasibleError, InfeasibleWarning, InputError, SmpcError, SolverError
from smpc.export.compiled import CompiledController
from smpc.export.export import Export, export_c
from smpc.identification.identification import Identification, identify
from smpc.model.autoregressive import Autoregressive
from smpc.model.model import Model
from smpc.model.nonlinear import NonlinearModel
from smpc.model.sensor import Sensor
from smpc.planning.plan import Plan
from smpc.plots.plotting import plot_plan, plot_plane, plot_polytopes, plot_risk
from smpc.problem.obstacle import Obstacle
from smpc.problem.polytope import Polytope
from smpc.problem.problem import Problem
from smpc.problem.switch import Switch
from smpc.simulation.calibrate import Calibration, calibrate
from smpc.simulation.compare import compare
from smpc.simulation.comparison import Comparison
from smpc.simulation.disturbances import Recorded
from smpc.simulation.result import Simulation
from smpc.simulation.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "AdaptiveController",
    "Autoregressive",
    "Calibration",
    "ChanceProgram",
    "Comparison",
    "CompiledController",
    "Estimate",
    "Exact",
    "Export",
    "Identification",
    "InfeasibleError",
    "InfeasibleWarning",
    "InputError",
    "MissionController",
    "Model",
    "NonlinearModel",
    "Obstacle",
    "OpenLoopController",
    "Plan",
    "Polytope",
    "Problem",
    "RecedingHorizonController",
    "Recorded",
    "Scenario",
    "Sensor",
    "Simulation",
    "SmpcError",
    "Solution",
    "SolverError",
    "Switch",
    "Tree",
    "TubeController",
    "calibrate",
    "compare",
    "examples",
    "export_c",
    "identify",
    "plot_plan",
    "plot_plane",
    "plot_polytopes",
    "plot_risk",
    "probability",
    "simulate",
]
