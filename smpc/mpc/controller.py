"""What all controllers share: a fixed machine, and a memory that each step replaces whole."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, frozen
from smpc.blas import one_thread
from smpc.chance.bound import Method
from smpc.chance.methods import as_method
from smpc.chance.quadratic import SOLVERS
from smpc.errors import InfeasibleWarning, InputError
from smpc.mpc.conditions import Conditions, Setting
from smpc.mpc.dynamics import initial_spread
from smpc.mpc.iosystem import as_iosystem
from smpc.mpc.memory import Memory, Move
from smpc.mpc.plan import Plan
from smpc.mpc.planner import Planner
from smpc.mpc.prediction import Prediction
from smpc.mpc.problem import Problem
from smpc.validation import as_choice, as_instance, as_vector

# Enough to keep a mission's or a settling filter's planners, without growing for ever.
_MOST_PLANNERS = 128
_MOST_UNTHREADED = 200


class Controller(ABC):
    """The base of the four controllers."""

    #: Whether the controller runs for ever, and not for one horizon.
    _endless: ClassVar[bool]

    def __init__(self, problem: Problem, *, method: str | Method, solver: str = "fast") -> None:
        self._problem = as_instance("problem", problem, Problem)
        self._method = as_method(method)
        self._solver = as_choice("solver", solver, SOLVERS)
        self._setting = Setting.of(problem)
        self._planners: dict[tuple[int, int, bytes], Planner] = {}
        with one_thread():
            self._build()
        self.reset()

    @property
    def problem(self) -> Problem:
        """The problem that the controller solves."""
        return self._problem

    @property
    def plan(self) -> Plan | None:
        """The plan behind the last input; None before the first."""
        return self._plan

    @property
    def estimate(self) -> Array | None:
        """The state that the last step acted on: with a sensor, the filter's estimate."""
        return self._estimate

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Forget the run so far. With a sensor, `x0`, shape (nx,), is the initial state's mean."""
        self._memory = self._fresh_memory(x0)
        self._plan: Plan | None = None
        self._estimate: Array | None = None
        self._warned = False

    def step(self, x: ArrayLike, **conditions: Unpack[Conditions]) -> Array:
        """Return the input to apply now. A step that raises leaves the controller as it was.

        Each series below is a scalar, a vector, an array of shape (N, signals) or a dict by signal
        name. The rows for states and outputs are the steps 1…N, and the others 0…N−1.

        Parameters
        ----------
        x : (nx,) array_like
            The state; with a sensor, the measurement.
        x_ref, u_ref, y_ref : series, optional
            References; zero by default.
        w_mean : series, optional
            The mean of w: a forecast or a bias. Not for the tube.
        y_min, y_max, u_min, u_max, du_min, du_max : series, optional
            New values for limits that the problem has. Not for the tube.
        u_prev : (nu,) array_like, optional
            The input last applied. By default the last one returned, and zero at first.

        Returns
        -------
        (nu,) ndarray
        """
        move = self._advance(self._memory, x, conditions)
        if not self._warned:
            self._warned = self._warn_if_unsafe(move.plan)
        self._memory, self._estimate, self._plan = (
            move.memory,
            move.estimate,
            move.plan or self._plan,
        )
        return move.memory.u_prev.copy()

    def to_iosystem(
        self,
        *,
        name: str | None = None,
        signals: Sequence[str] = (),
        **conditions: Unpack[Conditions],
    ) -> Any:
        """Return the controller as a discrete `control.NonlinearIOSystem`.

        Its inputs are named after the model's states. With a sensor they are named after the
        model's outputs, or ``m[0]`` and so on if the sensor has its own C. Its outputs are named
        after the model's inputs. Its state is the controller's memory, where all zeros stand for
        the memory as it is now. Running the block leaves the controller alone.

        Parameters
        ----------
        name : str, optional
        signals : sequence of str
            Keywords of `step` to make further inputs of, such as ``["x_ref"]``. They are named
            ``x_ref[0]`` and so on, and held over the horizon.
        **conditions
            Keywords for every `step`; `u_prev` for the first alone.
        """
        return as_iosystem(self, name, signals, conditions)

    def __repr__(self) -> str:
        name = f"{type(self).__name__} by {self._method.name}"
        return f"{name} at step {self._memory.time} of {self._problem!r}"

    @abstractmethod
    def _build(self) -> None:
        """Refuse what the controller cannot promise, and build what the first step needs."""

    @abstractmethod
    def _decide(self, memory: Memory, x: Array, conditions: Mapping[str, Any]) -> Decision:
        """Choose the input for the state x. Must change nothing that a later step can see."""

    def _advance(self, memory: Memory, x: ArrayLike, conditions: Mapping[str, Any]) -> Move:
        """Take one step from `memory`, with no effect on the controller."""
        problem, kalman, time = self._problem, self._problem._filter, memory.time
        if not self._endless and time >= problem.horizon:
            raise InputError(
                f"step was called after the horizon's {problem.horizon} steps; call reset(), "
                "or use a RecedingHorizonController or a TubeController, which run for ever"
            )
        if conditions.get("u_prev") is not None:
            memory = memory._replace(u_prev=self._as_input(conditions["u_prev"]))
        x = as_vector("x", x, kalman.size if kalman else problem.model.nx)
        prediction, prior = memory.prediction, memory.prior
        if kalman:
            update = kalman.update(time, prior)
            x, prior = frozen(update.correct(self._expected_state(memory), x)), update.next_prior
        with self._blas():
            decision = self._decide(memory, x, conditions)
        if kalman:
            now = problem.model._at(time)
            prediction = now.A @ x + now.Bw @ decision.w_mean
        return Move(
            Memory(time + 1, decision.u, prediction, prior, decision.notes), decision.plan, x
        )

    def _blas(self) -> AbstractContextManager[None]:
        """Limit BLAS, unless the matrices are too small for it to use threads anyway."""
        return one_thread() if self._setting.references.size > _MOST_UNTHREADED else nullcontext()

    def _expected_state(self, memory: Memory) -> Array:
        if not memory.prediction.size:
            raise InputError(
                "the filter has no initial estimate; call reset(x0) before the first step"
            )
        if memory.time == 0:
            return memory.prediction
        return np.asarray(
            memory.prediction + self._problem.model._at(memory.time - 1).B @ memory.u_prev
        )

    def _fresh_memory(self, x0: ArrayLike | None) -> Memory:
        model = self._problem.model
        mean = np.zeros(0) if x0 is None else as_vector("x0", x0, model.nx)
        return Memory(0, np.zeros(model.nu), mean, self._problem._initial_cov, ())

    def _as_input(self, u_prev: ArrayLike | None) -> Array:
        return as_vector(
            "u_prev", 0 if u_prev is None else u_prev, self._problem.model.nu, scalar=True
        )

    def _planner(self, time: int, prior: Array, elapsed: int = 0, measured: bool = True) -> Planner:
        """Return the planner for a window, building it unless an earlier one is the same."""
        problem = self._problem
        varies_until = max(problem.model._steps, len(problem.gain) if problem.gain.ndim == 3 else 1)
        key = (min(time, varies_until - 1), elapsed, prior.tobytes())
        if (planner := self._planners.get(key)) is None:
            spread = initial_spread(problem, key[0], prior, measured)
            prediction = Prediction(problem, spread, prior, key[0], elapsed)
            planner = Planner(prediction, self._method, self._solver)
            if len(self._planners) >= _MOST_PLANNERS:
                self._planners.popitem()
            self._planners[key] = planner
        return planner

    def _refuse(self, what: str, why: str, alternative: str) -> InputError:
        return InputError(f"{type(self).__name__} cannot take {what}: {why}. Use {alternative}.")

    def _refuse_uncertain_state(self) -> None:
        if self._problem.sensor is None and self._problem._initial_cov.any():
            raise self._refuse(
                "x0_cov without a sensor",
                "it feeds back the state given to step, which it takes to be exact",
                "sensor= for a noisy state, or leave x0_cov out",
            )

    @staticmethod
    def _warn_if_unsafe(plan: Plan | None) -> bool:
        if plan is None or plan.status not in ("safest", "least-violation"):
            return False
        message = (
            f"the confidence is out of reach at this step, so the {plan.status} plan was applied "
            f"({plan._describe_certificate()}). Further such steps show only in plan.status."
        )
        warnings.warn(message, InfeasibleWarning, stacklevel=3)
        return True


class Decision(NamedTuple):
    """A controller's choice at one step."""

    u: Array
    #: None if the plan in force is unchanged.
    plan: Plan | None
    notes: tuple[Array, ...]
    #: The mean of w at this step.
    w_mean: Array
