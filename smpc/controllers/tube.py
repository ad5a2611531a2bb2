"""The tube: a nominal plan without noise, within tightened constraints.

The input is ``u = v − K (x − z)``, for a nominal state z and input v. The error ``x − z`` then does
not depend on the optimiser, so one constraint tightening covers every window. A terminal
constraint gives recursive feasibility. docs/guarantees.md has the proof.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import NoRisk
from smpc.chance.candidate import Candidate
from smpc.chance.certificate import allowed_risk
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.quadratic import QuadraticInstance, QuadraticProgram
from smpc.chance.row_noise import RowNoise
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw, Design, State
from smpc.controllers.nominal import NominalPlans
from smpc.controllers.plan import Plan, PlanDetails
from smpc.controllers.tube_windows import TubeWindows
from smpc.errors import InfeasibleError, SolverError
from smpc.problem.conditions import Conditions
from smpc.riccati import is_stable

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
_ELSEWHERE = "a RecedingHorizonController or a MissionController"


class TubeMemory(NamedTuple):
    """The last nominal plan."""

    #: Shape (N + 1, signals). Its second state is the nominal state now.
    signals: Array


class TubeLaw(ControlLaw[TubeMemory]):
    """Solves one QP for the nominal plan, and adds the feedback on the error."""

    name = "TubeController"
    endless = True

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        problem, method = design.problem, design.method
        if method.tube_tightening is None:
            raise self.refusal(
                f"method {method.name!r}",
                "its bound for one window does not carry over to the others",
                "method='tree' or 'boole'",
            )
        self._refuse_what_it_has_no_form_for()
        self._refuse_what_never_settles()
        self._risk = allowed_risk(problem.data.confidence)
        windows = TubeWindows(self.first_window._replace(continues=True))
        self._prediction = prediction = windows.prediction
        if not prediction.is_whitened:
            raise self.refusal(
                "fuel_weight, or a cost that leaves some input free",
                "its QP needs a strictly convex quadratic cost",
                f"a weight in R and no fuel_weight, or {_ELSEWHERE}",
            )

        quantile = 0.0
        if windows.stationary.size:
            # Below zero, a window with less than the stationary variance would be the riskier one.
            quantile = max(method.tube_tightening.quantile(windows, self._risk), 0.0)
        deviations = windows.stationary.row_deviations
        self._tightening = quantile * deviations
        limits = prediction.rows.pick(self.conditions.limits)
        self._tightened_limits = limits - (quantile + _SPARE) * deviations
        if fault := prediction.fault_of_the_gain(self.conditions):
            raise InfeasibleError(fault)
        self._refuse_forced_changes()
        self._hard_limits = None
        if prediction.hard.any():
            self._hard_limits = prediction.hard_limits(self.conditions).at(0)

        self._nominal = NominalPlans(prediction)
        no_noise = RowNoise(np.zeros((len(limits), 0)), np.zeros((0, 0)))
        self._program = QuadraticProgram(self._nominal.G, no_noise, prediction.hard, design.solver)
        self._no_risk = NoRisk(no_noise)

    def decide(
        self, state: State[TubeMemory], x: Array, arguments: Mapping[str, Any]
    ) -> State[TubeMemory]:
        at, conditions = self.problem.model.dynamics.layout, self._conditions(arguments)
        if state.memory is None:
            z, v_prev = x, state.u_prev
        else:
            z, v_prev = state.memory.signals[1, at.x], state.memory.signals[0, at.u]
        instance = self._instance(z, v_prev, x, state.u_prev, conditions)

        status = "optimal"
        if state.memory is None:
            nominal = self._first_plan(instance)
        else:
            try:
                nominal = cheapest(instance, self._no_risk, 0.0, state.warm_start)
            except (Unreachable, SolverError):
                nominal, status = self._shifted(state.memory), "kept"

        u = nominal.value[0, at.u] - self.problem.gain @ (x - z)
        if self._hard_limits is not None:
            # The feedback on an input with no variance is only rounding, but a hard limit is exact.
            u = self._hard_limits.saturate(u, state.u_prev)
        # Users see the slack to their own limits, and the promise for a window.
        slack = nominal.slack + self._tightening
        shown = nominal._replace(slack=slack, risk=self._risk, bound=None)
        details = PlanDetails(self._prediction, conditions, v_prev, shown)
        return state._replace(
            u_prev=u,
            conditions=conditions,
            memory=TubeMemory(nominal.value),
            warm_start=nominal.warm_start,
            plan=Plan(details, self.method.name, status),
        )

    def blank_memory(self) -> TubeMemory:
        return TubeMemory(np.zeros_like(self.conditions.references))

    def _instance(
        self, z: Array, v_prev: Array, x: Array, u_prev: Array, conditions: Conditions
    ) -> QuadraticInstance:
        """Return the QP from the nominal state and input. The real ones enter its cost alone."""
        prediction, nominal = self._prediction, self._nominal
        base = nominal.base(z, v_prev, x, u_prev)
        target = None if conditions is self.conditions else nominal.target(conditions)

        def evaluate(move: Array, cost: float, effort: float) -> Candidate | None:
            signals = base + nominal.moved(move)
            found = prediction.candidate(signals, cost, v_prev, conditions, effort)
            if found is None:
                return None
            slack = found.slack - self._tightening
            return Candidate(found.value, cost, slack, tolerance=found.tolerance)

        slack = self._tightened_limits - prediction.rows.values(base)
        return QuadraticInstance(self._program, slack, target, 0.0, evaluate)

    def _first_plan(self, instance: QuadraticInstance) -> Candidate:
        try:
            found = cheapest(instance, self._no_risk, 0.0)
        except Unreachable as unreachable:
            raise self._no_first_plan(unreachable.best) from None
        if not self._nominal.ends_steady(found.value):
            raise self._no_first_plan(None)
        return found

    def _shifted(self, memory: TubeMemory) -> Candidate:
        """Return the old plan, staying in its steady state one step longer. It is admissible."""
        signals = np.vstack([memory.signals[1:], memory.signals[-1:]])
        slack = self._prediction.slack(signals, self.conditions) - self._tightening
        return Candidate(signals, 0.0, slack)

    def _no_first_plan(self, nearest: Candidate | None) -> InfeasibleError:
        opening = f"the tube has no first plan that is steady by step {self.problem.horizon - 1}"
        remedy = "Lengthen horizon, lower the confidence, relax the limits, or use " + _ELSEWHERE
        if nearest is None or not self._nominal.ends_steady(nearest.value):
            return InfeasibleError(
                f"{opening}: the inputs cannot settle every state in time. {remedy}."
            )
        worst = int(np.argmin(nearest.slack / self._program.lengths))
        return InfeasibleError(
            f"{opening}: the nearest misses {self._prediction.rows.names()[worst]}, tightened by "
            f"{self._tightening[worst]:.4g}, by {-nearest.slack[worst]:.4g}. {remedy}."
        )

    def _conditions(self, arguments: Mapping[str, Any]) -> Conditions:
        if not arguments:
            return self.conditions
        conditions = self.conditions.changed(self.problem, arguments)
        if not conditions.has_constraints_of(self.conditions):
            raise self.refusal(
                "w_mean or new limits", "they could leave it without a steady state", _ELSEWHERE
            )
        return conditions

    def _refuse_what_it_has_no_form_for(self) -> None:
        problem = self.problem
        if problem.scope != "horizon":
            raise self.refusal(
                f"scope={problem.scope!r}",
                "its tightening is for whole windows",
                "scope='horizon', or a RecedingHorizonController",
            )
        if problem.data.optimises_gains:
            raise self.refusal(
                "feedback='optimal'", "its gain must not change", f"feedback='lqr', or {_ELSEWHERE}"
            )
        if problem.terminal_mean is not None:
            raise self.refusal("terminal_mean", "it has a terminal set of its own", _ELSEWHERE)

    def _refuse_what_never_settles(self) -> None:
        problem, dynamics, limits = (
            self.problem,
            self.problem.model.dynamics,
            self.conditions.limits,
        )
        if dynamics.steps > 1 or problem.gain.ndim == 3:
            raise self.refusal(
                "a model or gain that varies", "its error would never settle", _ELSEWHERE
            )
        if dynamics.noise.states or dynamics.noise.bias.any():
            raise self.refusal(
                "noise that is correlated in time, or has a mean",
                "its tightening is proven for white noise alone",
                f"{_ELSEWHERE}, or a model with w_cov and calibrate(..., noise=)",
            )
        if (limits != limits[0]).any():
            raise self.refusal(
                "limits that vary, or polytopes on chosen steps",
                "every window must have the same limits",
                _ELSEWHERE,
            )
        if problem.sensor is not None and problem.x0_cov is not None:
            raise self.refusal(
                "x0_cov", "its filter must have settled", f"no x0_cov, or {_ELSEWHERE}"
            )
        self.refuse_uncertain_state()
        plant = dynamics.at(0)
        if not is_stable(plant.A - plant.B @ problem.gain):
            raise self.refusal(
                "a plant that is not stable without feedback",
                "its error would grow",
                "feedback='lqr'",
            )

    def _refuse_forced_changes(self) -> None:
        """A steady state needs Δu = 0 to be within the tightened rate limits."""
        limits, columns = self.problem.data.limits, self._prediction.rows.columns
        forces_change = limits.on_rates[columns] & (self._tightened_limits < 0)
        if forces_change.any():
            row = int(np.argmax(forces_change))
            raise InfeasibleError(
                f"{limits.labels[columns[row]]}, tightened by {self._tightening[row]:.4g}, "
                "does not let the tube's input stay constant. Relax it, lower the confidence, or "
                "use a gentler feedback."
            )


class TubeController(Controller):
    """Solves one QP a step, so that every window of N steps is safe with the problem's confidence.

    Only the first step can be infeasible. `step` takes references, which may change at will.
    ``plan`` is the nominal plan, with the stationary spread: the input applied is
    ``plan.u[0] − plan.gain (x − plan.x[0])``. Under feedback the input limits are part of the joint
    event, and the input is not saturated. ``plan.cost`` is not the run's expected cost.

    Parameters
    ----------
    problem : Problem
        Constant in its model, gain and limits, stable under its feedback, and with white noise.
    method : {"tree", "boole", "boole-uniform", "ellipsoid", "cantelli"}
    solver : {"fast", "ipopt"}
    """

    def _build_law(self, design: Design) -> TubeLaw:
        return TubeLaw(design)
