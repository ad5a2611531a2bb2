"""The public interface of every controller, around the `ControlLaw` that does the work."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.chance.methods import as_method
from smpc.chance.solvers import SOLVERS
from smpc.controllers.block import as_iosystem
from smpc.controllers.law import ControlLaw, Design
from smpc.controllers.saved_problem import INHERITED
from smpc.controllers.saving import Running, as_document, from_document
from smpc.controllers.state import State
from smpc.errors import InfeasibleError, InputError, SmpcError, SpreadError, printable
from smpc.inputs.validation import as_choice, as_instance, explains_keywords
from smpc.model.model import BaseModel, Model
from smpc.model.nonlinear import NonlinearModel
from smpc.planning.diagnosis import warn
from smpc.planning.plan import Plan
from smpc.problem.checks import can_condense
from smpc.problem.keywords import StepKeywords
from smpc.problem.problem import Problem
from smpc.problem.spec import Spec
from smpc.resources import one_thread

# The tree's work and memory grow with the square of the rows.
_MOST_TREE_ROWS = 1000


class Parameter(NamedTuple):
    """What is known of an uncertain parameter."""

    mean: float
    std: float


class StepReport(NamedTuple):
    """What a simulation records of a step."""

    status: str
    solver: str
    #: As `PlanDetails.tolerances` gives them.
    tolerances: Array | None
    #: An adaptive controller's noise scale.
    scale: float = np.nan


class Controller(ABC):
    """The base of the controllers: a control law, and its present state."""

    _law: ControlLaw[Any]
    #: How many methods `step` lie between the user and a warning.
    _step_depth = 1

    @explains_keywords
    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method | None = None,
        solver: str = "fast",
        time_limit: None = None,
    ) -> None:
        if time_limit is not None:
            raise InputError(
                f"{type(self).__name__} cannot take time_limit: its promise rests on a first plan, "
                "which must be found however long that takes. Take the first step before the loop "
                "must run in real time, or use a RecedingHorizonController."
            )
        problem = as_instance("problem", problem, Problem)
        self._first_model = problem.model
        #: The problem's arguments that a loaded run has taken the place of, until `reset`.
        self._own_settings: dict[str, Any] = {}
        method = self._default_method(problem.spec) if method is None else method
        self._rebuild(Design(problem.spec, as_method(method), as_choice("solver", solver, SOLVERS)))

    @classmethod
    def _default_method(cls, spec: Spec) -> str:
        """For smpc's own modules: return the tree, unless the problem is too large for it."""
        rows = np.count_nonzero(np.isfinite(spec.limits.receding_h))
        rows += 2 * spec.horizon * len(spec.obstacles or ())
        return "tree" if rows <= _MOST_TREE_ROWS and can_condense(spec) else "boole"

    @abstractmethod
    def _build_law(self, design: Design) -> ControlLaw[Any]:
        """Return this kind of controller's law."""

    @property
    def problem(self) -> Problem:
        """The problem that the controller solves."""
        return self._law.spec.problem

    @property
    def plan(self) -> Plan | None:
        """The plan behind the last input; None before the first, since a start or a restart."""
        return self._state.plan

    @property
    def estimate(self) -> Array | None:
        """The state that the last step acted on: with a sensor, the filter's estimate."""
        estimate = self._state.estimate
        return None if estimate is None else estimate[: self.problem.model.nx]

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The `mean` and `std` of each uncertain parameter, by name, given all that was seen."""
        plant = self.problem.model.plant
        mean, cov_factor = self._state.prior
        if plant.parameters is None:
            return {}
        places = plant.hidden("parameters")
        means = plant.parameters.mean + (0.0 if mean is None else mean[places])
        figures = means.tolist(), np.linalg.norm(cov_factor[places], axis=1).tolist()
        return dict(zip(plant.parameters.names, map(Parameter, *figures), strict=True))

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Forget the run so far, with its plan and the references, prices and limits given to it.

        With a sensor, `x0`, shape (nx,), is the initial state's mean. Without `x0_cov`, the first
        reading decides what the sensor can see, so `x0` is needed only for the rest.
        """
        law = self._law_of_a_new_run()
        self._begin(law, law.init(x0))

    def _law_of_a_new_run(self) -> ControlLaw[Any]:
        if not self._own_settings:
            return self._law
        spec = self.problem.replace(**self._own_settings).spec
        with one_thread():
            return self._build_law(self._law.design._replace(spec=spec))

    def _begin(self, law: ControlLaw[Any], state: State[Any]) -> None:
        self._law = law
        self._state = state
        self._own_settings = {}
        self._has_warned = False
        self._is_simulated = False

    def step(
        self,
        x: ArrayLike,
        *,
        model: Model | NonlinearModel | None = None,
        **conditions: Unpack[StepKeywords],
    ) -> Array:
        """Return the input to apply now. A step that raises leaves the controller as it was.

        Each series below is a scalar, a vector, an array of shape (N, signals) or a dict by signal
        name. It counts from now, and takes the place of the problem's own. The rows for states and
        outputs are the steps 1…N. Those for the others, and for outputs that an input feeds
        through, are the steps 0…N−1.

        Parameters
        ----------
        x : (nx,) array_like
            The state; with a sensor, the measurement, in which NaN is an entry that was lost.
        model : Model, optional
            For the receding horizon and the adaptive controller: the model from now on, also after
            `reset`. A time axis starts at this step, each time the model is given. The last input
            and all that was estimated carry over, and a gain that was given by name is made anew.
        x_ref, u_ref, y_ref : series, optional
            References; by default zero, or the model's operating point.
        w_mean : series, optional
            The mean of w: a forecast or a bias.
        u_price, y_price : series, optional
            Add ``Σ u_priceᵀ u + y_priceᵀ y`` to the cost.
        y_soft_min, y_soft_max, y_soft_price, y_peak_price, y_peak : series, optional
            Soft limits and a peak charge, as in `Problem`, which need not have them. The
            controller carries the peak, and `y_peak` starts a new billing period from that level.
        y_min, y_max, u_min, u_max, du_min, du_max : series, optional
            New values for limits that the problem has.
        obstacles : sequence of Obstacle, optional
            They add to the problem's, and their paths count from this step. One that is the same as
            another counts once, and one with the name of one of the problem's takes its place.
        u_prev : (nu,) array_like, optional
            The input last applied. By default the last one returned, and at first `u_op`.
            With a dead time, the first step needs it unless the plant is at its operating point,
            and takes it to have been held for as long.
        w_prev : (nw,) array_like or dict, optional
            The disturbance that acted over the last step, where it is metered; NaN where it is not.
            It sharpens the forecast of a correlated noise, and shows what a dead time holds.
        guess : series, optional
            Inputs from which to start the local search on a `NonlinearModel`. A linear model has no
            need of one.

        Returns
        -------
        (nu,) ndarray
        """
        law = self._law
        state = self._state
        if model is not None and not self._changes_nothing(model):
            # The last input acted under the old model.
            if (u_prev := conditions.pop("u_prev", None)) is not None:
                state = law.estimator.with_applied_input(state, u_prev)
            if state.peak is not None:
                state = law.estimator.with_past(state, {"w_prev": conditions.get("w_prev")})
            with law.blas_limit():
                law, state = law.with_model(model, state)
        law, state = law.ready_for(conditions, state)
        try:
            state = law.step(state, x, conditions)
        except SpreadError as error:
            raise self._with_remedy(
                error, law, lambda other: other.step(state, x, conditions)
            ) from None
        if not self._is_simulated:
            stacklevel = 1 + self._step_depth
            if not warn(law.alarm(self._state, state), stacklevel) and not self._has_warned:
                self._has_warned = warn(law.warning(self._state, state), stacklevel)
        self._law = law
        self._state = state
        return state.u_prev.copy()

    def _with_remedy(
        self, error: SpreadError, law: ControlLaw[Any], attempt: Callable[[Any], object]
    ) -> InfeasibleError:
        """Return the error, with the feedback under whose law the attempt succeeds, if any does."""
        spec = law.spec
        remedy = ""
        untried = ("optimal",) if isinstance(spec.feedback, str) else ("lqr", "optimal")
        for feedback in () if self._is_simulated or spec.optimises_gains else untried:
            with contextlib.suppress(SmpcError), one_thread():
                other = spec.problem.replace(feedback=feedback).spec
                attempt(self._build_law(law.design._replace(spec=other)))
                remedy = f" With feedback={feedback!r} in the Problem there is a safe plan."
                break
        return InfeasibleError(f"{error}{remedy}", error.best_confidence)

    def _changes_nothing(self, model: BaseModel) -> bool:
        """Tell whether the present model is given again, and has no time axis to start anew."""
        law = self._law
        return model is self.problem.model and (law.spec.plant.steps == 1 or law.has_one_promise)

    def to_iosystem(
        self,
        *,
        name: str | None = None,
        signals: Sequence[str] = (),
        **conditions: Unpack[StepKeywords],
    ) -> Any:
        """Return the controller as a discrete `control.NonlinearIOSystem`.

        Its inputs are named after the model's states. With a sensor they are named after the
        model's outputs, or ``m[0]`` and so on if the sensor has its own C. Its outputs are named
        after the model's inputs. Its state is the controller's, where all zeros stand for the
        controller as it is now. Running the block leaves the controller alone.

        Parameters
        ----------
        name : str, optional
        signals : sequence of str
            Keywords of `step` to make further inputs of, such as ``["x_ref"]``. They are named
            ``x_ref[0]`` and so on, and held over the horizon.
        **conditions
            Keywords for every `step`, so a series counts from each step anew. Put a schedule in the
            problem. `u_prev`, `w_prev`, `y_peak` and `guess` are for the first step alone.
        """
        law, state = self._law.ready_for(conditions, self._state)
        return as_iosystem(law, state, name, signals, conditions)

    def state_dict(self) -> dict[str, Any]:
        """Return the running controller's state, in a dict that strict JSON can hold.

        Every later version of smpc will load it, which is not so for a pickle.

        Examples
        --------
        >>> import json, smpc
        >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
        >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
        >>> controller = smpc.MissionController(problem, method="boole")
        >>> u = controller.step(-1)
        >>> text = json.dumps(controller.state_dict())
        >>> restarted = smpc.MissionController(problem, method="boole")
        >>> restarted.load_state_dict(json.loads(text))
        >>> bool(restarted.step(-0.4) == controller.step(-0.4))
        True
        """
        return as_document(Running(self._law, self._state, self._has_warned), self._first_model)

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on from a saved state, as if never stopped.

        The model that was last given to `step`, and a calibration's noise scale, come with it. To
        retune online, load into a controller with other weights or limits. A receding horizon and
        an adaptive controller take any such change. The others keep the gain in force, and take
        other weights and looser limits; the tube takes tighter ones too.

        Parameters
        ----------
        saved : dict
            From `state_dict`, of the same kind of controller on the same plant.

        Raises
        ------
        InputError
            If it is for another plant or kind of controller, is damaged, has a newer format, or
            holds a promise that this problem would break. The controller is then left as it was.
        """
        with one_thread():
            running = from_document(saved, self._law, self._first_model, self._build_law)
        own = {
            name: getattr(self.problem, name)
            for name in INHERITED
            if not np.array_equal(
                getattr(self.problem, name), getattr(running.law.spec.problem, name)
            )
        }
        self._own_settings = own | self._own_settings
        self._law, self._state, self._has_warned = running

    def _rebuild(self, design: Design) -> None:
        """For `calibrate`: take a new law of the same kind, and reset."""
        with one_thread():
            self._law = self._build_law(design)
        self.reset()

    def _start_simulated_run(self, x0: Array, u_prev: Array) -> None:
        """For `simulate`, which counts infeasible steps: reset, and issue no warnings."""
        self.reset(x0)
        self._state = self._law.init(x0, u_prev)
        self._is_simulated = True

    def _step_report(self, is_first: bool) -> StepReport:
        """For `simulate`: how the last step went."""
        plan = self.plan
        assert plan is not None
        return StepReport(plan.status, plan.solver, plan.details.tolerances(is_first))

    def __repr__(self) -> str:
        name = f"{type(self).__name__} by {self._law.method.name}"
        if self._law.design.noise_scale != 1:
            name += f", calibrated to a noise scale of {self._law.design.noise_scale:.3g},"
        lines = [f"{name} at step {self._state.time} of {self.problem!r}"]
        lines += [
            f"{name} = {mean:.5g} ± {std:.2g}" for name, (mean, std) in self.parameters.items()
        ]
        return printable("\n  ".join(lines))
