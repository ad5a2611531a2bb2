"""A nonlinear plant, and its linearisation along a trajectory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, Indices, Symbolic
from smpc.errors import InputError
from smpc.problem.autoregressive import Autoregressive
from smpc.problem.conversion import check_sizes, is_nonlinear, period_of, split_inputs, state_space
from smpc.problem.dynamics import Dynamics, Matrices, Offsets
from smpc.problem.flow import Flow, TracedFlow
from smpc.problem.model import Model, with_dynamics
from smpc.problem.tracing import flow_of
from smpc.validation import as_positive

#: Gives ``x⁺`` and y from x and u, as CasADi expressions with a column for each step.
Equations = Callable[[Symbolic, Symbolic], tuple[Symbolic, Symbolic]]


class NonlinearModel(Model):
    """``x⁺ = f(x, u, w)`` and ``y = g(x, u, w)``, with Gaussian w, from CasADi expressions.

    It goes where a `Model` goes, for the open loop, the receding horizon, or as the true plant of a
    simulation. A plan's mean follows these equations, and its spread their linearisation along the
    plan, so its promise is "linearised" and not proven: `calibrate` gives a real one. Its
    matrices A, B, C, D, Bw and Dw only mark which signal may depend on which.

    Parameters
    ----------
    x, u : casadi.SX or casadi.MX
        Symbolic columns.
    next_state, derivative : expression
        Exactly one of ``x⁺`` and ``ẋ``. The derivative is integrated over `dt`, with u and w held.
    y : expression, optional
        By default the outputs are the states.
    w : casadi.SX or casadi.MX, optional
        The disturbance in the expressions. By default w is added to every sampled state.
    w_cov, noise, dt, states, inputs, outputs, disturbances
        As for `Model`.
    x_op, u_op, y_op : array_like, optional
        The defaults of the references and of `u_prev`; zero if not given.

    Examples
    --------
    A tank that drains through a hole needs an inflow of 0.5 to stay at a level of 1:

    >>> import casadi, smpc
    >>> level, inflow = casadi.SX.sym("level"), casadi.SX.sym("inflow")
    >>> rate = inflow - 0.5 * casadi.sqrt(level)
    >>> model = smpc.NonlinearModel(level, inflow, derivative=rate, w_cov=1e-4, dt=1)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=1e-6, y_max=2, confidence=0.9)
    >>> plan = smpc.OpenLoopController(problem, method="boole").solve(1, x_ref=1)
    >>> plan.u[0].round(3), plan.promise
    (array([0.5]), 'linearised')
    """

    dynamics: NonlinearDynamics

    def __init__(
        self,
        x: Any,
        u: Any,
        *,
        next_state: Any = None,
        derivative: Any = None,
        y: Any = None,
        w: Any = None,
        w_cov: ArrayLike | None = None,
        noise: Autoregressive | None = None,
        dt: float | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        x_op: ArrayLike | None = None,
        u_op: ArrayLike | None = None,
        y_op: ArrayLike | None = None,
    ) -> None:
        if (next_state is None) == (derivative is None):
            raise InputError("a NonlinearModel takes exactly one of next_state and derivative")
        if derivative is not None and dt is None:
            raise InputError("derivative needs the sampling period; pass it as dt=")
        equations = _equations(x, u, w, next_state if derivative is None else derivative, y)
        nx, nu, nw = x.numel(), u.numel(), 0 if w is None else w.numel()
        flow = TracedFlow(equations, nx, None if derivative is None else as_positive("dt", dt))
        self._build(
            flow, nx, nu, nw, np.eye(nx) if w is None else None,
            w_cov=w_cov, noise=noise, dt=dt, states=states, inputs=inputs,
            outputs=states if y is None and outputs is None else outputs,
            disturbances=disturbances, x_op=x_op, u_op=u_op, y_op=y_op,
        )  # fmt: skip

    @classmethod
    def from_control(
        cls,
        sys: Any,
        *,
        w_cov: ArrayLike | None = None,
        noise: Autoregressive | None = None,
        disturbances: Sequence[str | int] | str | int | None = None,
        dt: float | None = None,
        x_op: ArrayLike | None = None,
        u_op: ArrayLike | None = None,
        y_op: ArrayLike | None = None,
    ) -> Self:
        """Build a model from a `control.nlsys` or a linear system; see `Model.from_control`.

        CasADi traces the system's functions if it can. If it cannot, as with an ``if`` on a state,
        they are differentiated by finite differences, which is much slower. Their time is `dt`
        times the number of steps taken.
        """
        sys = sys if is_nonlinear(sys) else state_space(sys)
        check_sizes(sys)
        free, noisy = split_inputs(sys, disturbances)
        dt = period_of(sys, dt)
        flow = flow_of(sys, [*free, *noisy], dt if sys.dt == 0 else None)
        model, labels = object.__new__(cls), sys.input_labels
        cls._build(
            model, flow, sys.nstates, len(free), len(noisy), None if noisy else np.eye(sys.nstates),
            w_cov=w_cov, noise=noise, dt=dt, states=sys.state_labels, outputs=sys.output_labels,
            inputs=[labels[i] for i in free], disturbances=[labels[i] for i in noisy] or None,
            x_op=x_op, u_op=u_op, y_op=y_op,
        )  # fmt: skip
        return model

    def _build(
        self, flow: Flow, nx: int, nu: int, nw: int, added: Array | None, **arguments: Any
    ) -> None:
        """Check the arguments as those of a linear model with the same pattern."""
        feeds = flow.feedthrough(nu + nw).astype(float)
        A, B, C = np.ones((nx, nx)), np.ones((nx, nu)), np.ones((len(feeds), nx))
        of_noise = {} if added is not None else {"Bw": np.ones((nx, nw)), "Dw": feeds[:, nu:]}
        matrices: dict[str, Any] = {"A": A, "B": B, "C": C, "D": feeds[:, :nu]} | of_noise
        y_op = arguments.pop("y_op")
        pattern = Model(**matrices, **arguments, y_op=0.0 if y_op is None else y_op)
        self._set(**vars(pattern))
        self._set(dynamics=NonlinearDynamics(pattern, flow, added))
        if y_op is None and (self.x_op.any() or self.u_op.any()):
            w = np.zeros((1, self.nw))
            self._set(y_op=self.dynamics.outputs(0, self.x_op[None], self.u_op[None], w)[0])

    def __repr__(self) -> str:
        return f"Nonlinear{super().__repr__()}"


class NonlinearDynamics(Dynamics):
    """The equations of a `NonlinearModel`. Its matrices are those of the `pattern`.

    If `added` is a matrix, w is no argument of the flow, and ``added @ w`` is added to ``x⁺``.
    """

    def __init__(self, pattern: Model, flow: Flow, added: Array | None) -> None:
        linear = pattern.dynamics
        offsets = Offsets(np.zeros((1, pattern.nx)), np.zeros((1, pattern.ny)))
        super().__init__(linear.at(0), linear.noise, linear.names, linear.w_aliases, offsets)
        self.flow, self._added, self._dt = flow, added, pattern.dt or 1.0

    def next_states(self, time: int | Indices, x: Array, u: Array, w: Array) -> Array:
        following = self.flow.values(self._points(time, x, u, w))[:, : self.states]
        return following if self._added is None else following + w @ self._added.T

    def outputs(self, time: int | Indices, x: Array, u: Array, w: Array) -> Array:
        return self.flow.outputs(self._points(time, x, u, w))

    def along(self, start: int, x: Array, u: Array, w: Array) -> tuple[Matrices, Offsets] | None:
        """Return the linearisation at the steps from `start` on; None if it is not finite."""
        points = self._points(start + np.arange(len(x)), x, u, w)
        values, slopes = self.flow.linearised(points)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return None
        nx, pattern = self.states, self.at(0)
        constants = values - (slopes @ points[:, :-1, None])[:, :, 0]
        of_x, of_u, of_w = np.split(slopes, [nx, nx + u.shape[1]], axis=2)
        Bw, Dw = (of_w[:, :nx], of_w[:, nx:]) if self._added is None else (self._added, pattern.Dw)
        if of_u[:, nx:][:, pattern.D == 0].any():
            raise InputError(
                "an output of the model depends on an input here, though not at the points where "
                "it was tried; make that output a state, or write the model in CasADi expressions"
            )
        # The rows of a plan must not depend on whether a slope happens to be zero.
        D = np.where(of_u[:, nx:] == 0, 1e-100 * pattern.D, of_u[:, nx:])
        matrices = Matrices(of_x[:, :nx], of_u[:, :nx], of_x[:, nx:], D, Bw, Dw)
        return matrices, Offsets(constants[:, :nx], constants[:, nx:])

    def equations(self, start: int, x: Array, u: Array, w: Array) -> Equations:
        """Return the equations of these steps under this w, for a flow that is traced."""
        assert isinstance(self.flow, TracedFlow)
        points, nx = self._points(start + np.arange(len(x)), x, u, w), self.states
        function = self.flow.symbolic(points)
        given = points[:, nx + u.shape[1] :].T
        added = np.zeros_like(x.T) if self._added is None else self._added @ w.T

        def equations(x: Symbolic, u: Symbolic) -> tuple[Symbolic, Symbolic]:
            values = function.map(len(points))(casadi.vertcat(x, u, given))
            return values[:nx, :] + added, values[nx:, :]

        return equations

    def _points(self, steps: int | Indices, x: Array, u: Array, w: Array) -> Array:
        times = np.broadcast_to(steps * self._dt, len(x))
        return np.column_stack([x, u, *([w] if self._added is None else []), times])


def linearised(model: Model, start: int, x: Array, u: Array, w: Array) -> Model | None:
    """Return the linear model along a trajectory, whose steps count from `start`."""
    dynamics = model.dynamics
    assert isinstance(dynamics, NonlinearDynamics)
    found = dynamics.along(start, x, u, w)
    return None if found is None else with_dynamics(model, dynamics.replaced(*found), found[0])


def _equations(x: Any, u: Any, w: Any, right_side: Any, y: Any) -> casadi.Function:
    """Return the function from a point to the right-hand side and the outputs."""
    symbols = {"x": x, "u": u} | ({} if w is None else {"w": w})
    for name, symbol in symbols.items():
        is_casadi = isinstance(symbol, casadi.SX | casadi.MX) and type(symbol) is type(x)
        if not is_casadi or not symbol.is_valid_input() or not symbol.is_column():
            raise InputError(
                f"{name} must be a column of CasADi symbols, all SX or all MX, such as "
                f"casadi.SX.sym('{name}', 2); for a control.nlsys, use NonlinearModel.from_control"
            )
    try:
        right_side, y = (
            casadi.vertcat(*part) if isinstance(part, list | tuple) else casadi.vec(part)
            for part in (right_side, x if y is None else y)
        )
        point = casadi.vertcat(*symbols.values(), type(x).sym("t"))
        equations = casadi.Function("equations", [point], [casadi.vertcat(right_side, y)])
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise InputError(
            "next_state, derivative and y must be CasADi expressions of x, u and w alone; put "
            "numbers in place of any other symbol"
        ) from error
    if right_side.numel() != x.numel():
        raise InputError(
            f"next_state or derivative must have x's {x.numel()} entries, got {right_side.numel()}"
        )
    return equations
