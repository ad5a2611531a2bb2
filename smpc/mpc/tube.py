"""The tube: a noise-free plan within fixed back-offs. The proof is in docs/guarantees.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smpc.arrays import Array, spectral_radius, square_root
from smpc.chance.cheapest import Unreachable, cheapest
from smpc.chance.methods import Boole, BooleUniform, Ellipsoid, Tree
from smpc.chance.noise import Noise
from smpc.chance.outcome import Evaluation, Outcome
from smpc.chance.quadratic import QuadraticInstance, QuadraticProgram
from smpc.chance.result import allowed_risk
from smpc.chance.solvers.base import Start
from smpc.errors import InfeasibleError, SolverError
from smpc.mpc.back_offs import stationary_covariance, window_quantile
from smpc.mpc.conditions import Setting
from smpc.mpc.controller import Controller, Decision
from smpc.mpc.dynamics import Loop, initial_spread
from smpc.mpc.gains import STABLE
from smpc.mpc.limits import saturate
from smpc.mpc.memory import Memory
from smpc.mpc.nominal import NominalPlans
from smpc.mpc.plan import Plan
from smpc.mpc.prediction import Prediction

# The QP keeps this many deviations more than the promise needs, to absorb its own rounding.
_SPARE = 1e-6
_ELSEWHERE = "a RecedingHorizonController or a MissionController"


class TubeController(Controller):
    """Solves one QP a step, so that every window of N steps is safe with the problem's confidence.

    Only the first step can be infeasible. `step` takes references, which may change at will.
    ``plan`` is the nominal plan, with the stationary spread: the input applied is
    ``plan.u[0] − plan.gain (x − plan.x[0])``. Under feedback the input limits are part of the joint
    event, and the input is not saturated.

    Parameters
    ----------
    problem : Problem
        Constant in its model, gain and limits, and stable under its feedback.
    method : {"tree", "boole", "boole-uniform", "ellipsoid"}
    solver : {"fast", "ipopt"}
    """

    _endless = True

    def _build(self) -> None:
        self._refuse_what_varies()
        problem, prior = self._problem, self._problem._initial_cov
        self._risk = allowed_risk(problem.confidence)
        settled = stationary_covariance(Loop(problem, 0, 1, 2, prior))
        self._window = window = Prediction(problem, square_root(settled), prior, endless=True)
        noise, first = window.noise, initial_spread(problem, 0, prior, measured=True)
        z = window_quantile(window, first @ first.T, self._method, self._risk)
        self._back_offs = z * noise.row_deviations
        self._limits = window.rows.limits(self._setting.limits)
        self._tightened = self._limits - (z + _SPARE) * noise.row_deviations
        self._hard_limits = window.hard_limits(self._setting)[0] if window.hard.any() else None
        self._refuse_forced_changes()
        self._nominal = NominalPlans(window)
        certain = Noise(np.zeros((len(self._limits), 0)), np.zeros((0, 0)))
        self._program = QuadraticProgram(self._nominal.G, certain, window.hard, self._solver)

    def _decide(self, memory: Memory, x: Array, conditions: Mapping[str, Any]) -> Decision:
        at, setting = self._problem.model._layout, self._with_references(conditions)
        if memory.notes:
            old, multipliers = memory.notes
            z, v_prev = old[1, at.x], old[0, at.u]
            instance = self._instance(z, v_prev, x - z, memory.u_prev - v_prev, setting)
            found, status = self._later(instance, old, Start(multipliers))
        else:
            z, v_prev = x, memory.u_prev
            instance = self._instance(z, v_prev, 0 * z, 0 * v_prev, setting)
            found, status = self._first(instance), "optimal"
        signals, cost, slack = found.evaluation
        outcome = Outcome(
            Evaluation(signals, cost, slack + self._back_offs), self._risk, solver=found.solver
        )
        plan = Plan(self._window, setting, v_prev, outcome, self._method.name, status)
        u = signals[0, at.u] - self._problem.gain @ (x - z)
        if self._hard_limits is not None:
            # The feedback on an input with no variance is only rounding, but a hard limit is exact.
            u = saturate(u, memory.u_prev, self._hard_limits)
        return Decision(u, plan, (signals, (found.starts or [Start()])[0].z), setting.w_mean[0])

    def _instance(
        self, z: Array, v_prev: Array, error: Array, input_error: Array, setting: Setting
    ) -> QuadraticInstance:
        """Return the QP from the nominal state and input, and how far the real ones are off."""
        window, nominal = self._window, self._nominal
        centre = nominal.centre(np.concatenate([z, v_prev, error, input_error]))
        if setting is not self._setting:
            centre += nominal.towards(setting.references)

        def evaluate(move: Array) -> Evaluation | None:
            size = float(move @ move)
            finished = window.finished(centre + nominal.moved(move), v_prev, setting, size**0.5)
            return finished and Evaluation(finished[0], size, finished[1] - self._back_offs)

        slack = self._tightened - window.rows.values(centre)
        return QuadraticInstance(self._program, slack, 0.0, evaluate)

    def _first(self, instance: QuadraticInstance) -> Outcome:
        try:
            outcome = cheapest(instance, None, 0.0)
        except Unreachable as unreachable:
            raise self._explain(unreachable.best) from None
        if not self._nominal.ends_steady(outcome.evaluation.value):
            raise self._explain(None)
        return outcome

    def _later(self, instance: QuadraticInstance, old: Array, start: Start) -> tuple[Outcome, str]:
        try:
            return cheapest(instance, None, 0.0, [start]), "optimal"
        except (Unreachable, SolverError):
            # The old plan, staying in its steady state one step longer, is always admissible.
            signals = np.vstack([old[1:], old[-1:]])
            slack = self._limits - self._back_offs - self._window.rows.values(signals)
            return Outcome(Evaluation(signals, 0.0, slack), 0.0), "kept"

    def _explain(self, nearest: Outcome | None) -> InfeasibleError:
        horizon, names = self._problem.horizon, self._window.rows.names()
        opening = f"the tube has no first plan that is steady by step {horizon - 1}"
        remedy = "Lengthen horizon, lower the confidence, relax the limits, or use " + _ELSEWHERE
        if nearest is None or not self._nominal.ends_steady(nearest.evaluation.value):
            return InfeasibleError(
                f"{opening}: the inputs cannot settle every state in time. {remedy}."
            )
        slack = nearest.evaluation.slack
        worst = int(np.argmin(slack / self._program.lengths))
        return InfeasibleError(
            f"{opening}: the nearest misses {names[worst]}, backed off by "
            f"{self._back_offs[worst]:.4g}, by {-slack[worst]:.4g}. {remedy}."
        )

    def _with_references(self, conditions: Mapping[str, Any]) -> Setting:
        setting = self._setting.changed(self._problem, conditions) if conditions else self._setting
        if setting is not self._setting and not all(
            map(np.array_equal, setting[1:], self._setting[1:])
        ):
            raise self._refuse(
                "w_mean or new limits", "they could leave it without a steady state", _ELSEWHERE
            )
        return setting

    def _refuse_what_varies(self) -> None:
        problem, model = self._problem, self._problem.model
        if not isinstance(self._method, Tree | Boole | BooleUniform | Ellipsoid):
            raise self._refuse(
                f"method {self._method.name!r}",
                "its bound for one window does not carry over to the others",
                "method='tree' or 'boole'",
            )
        if model._steps > 1 or problem.gain.ndim == 3:
            raise self._refuse(
                "a model or gain that varies", "its error would never settle", _ELSEWHERE
            )
        if (problem._limits.h != problem._limits.h[0]).any():
            raise self._refuse(
                "limits that vary, or polytopes on chosen steps",
                "every window must have the same limits",
                _ELSEWHERE,
            )
        if problem.sensor is not None and problem.x0_cov is not None:
            raise self._refuse(
                "x0_cov", "its filter must have settled", f"no x0_cov, or {_ELSEWHERE}"
            )
        self._refuse_uncertain_state()
        now = model._at(0)
        if not spectral_radius(now.A - now.B @ problem.gain) < STABLE:
            raise self._refuse(
                "a plant that is not stable without feedback",
                "its error would grow",
                "feedback='lqr'",
            )

    def _refuse_forced_changes(self) -> None:
        limits, rows = self._problem._limits, self._window.rows
        on_rates = rows.on_inputs & (rows.columns >= limits.columns["du_min"].start)
        if (broken := on_rates & (self._tightened < 0)).any():
            row = int(np.argmax(broken))
            raise InfeasibleError(
                f"{limits.labels[rows.columns[row]]}, backed off by {self._back_offs[row]:.4g}, "
                "does not let the tube's input stay constant. Relax it, lower the confidence, or "
                "use a gentler feedback."
            )
