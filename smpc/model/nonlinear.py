"""A nonlinear plant, as the user states it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, frozen, square_root
from smpc.errors import InputError, printable
from smpc.inputs.validation import (
    as_choice,
    as_covariance,
    as_number,
    as_positive,
    as_signals,
    explains_keywords,
)
from smpc.model.angles import Angles, AnglesLike, as_periods
from smpc.model.autoregressive import Autoregressive
from smpc.model.conversion import check_sizes, is_nonlinear, period_of, split_inputs, state_space
from smpc.model.delays import (
    Delays,
    DelaysLike,
    EntrySteps,
    Wiring,
    as_delays,
    paths_of,
    with_delay_lines,
)
from smpc.model.flow import Flow, TracedFlow
from smpc.model.model import BaseModel, Model, operating_values, usual_disturbance
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Parameters
from smpc.model.tracing import all_params, flow_of


class _Uncertain(NamedTuple):
    """The uncertain parameters, with their mean and covariance as the user gave them."""

    names: tuple[str, ...]
    mean: Any
    cov: Any


class NonlinearModel(BaseModel):
    """``x⁺ = f(x, u, w, p)`` and ``y = g(x, u, w, p)`` in CasADi, with Gaussian w and p.

    It goes where a `Model` goes, for the open loop, the receding horizon and the adaptive
    controller, or as the true plant of a simulation. A plan's mean follows these equations, and its
    spread their linearisation along the plan. A first plan is certified by runs of the equations
    themselves, so its promise is "statistical".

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
    w_cov, noise, dt, states, inputs, outputs, disturbances, delays, angles
        As for `Model`. With `next_state`, a dead time must be whole steps.
    x_op, u_op, y_op, w_op : array_like, optional
        The defaults of the references, of `u_prev` and of the mean of w; zero if not given.
    p : casadi.SX or casadi.MX, optional
        Parameters that are constant, but not known exactly. They are in every plan's spread, and
        are not fed back. `simulate` draws them afresh for each run, and a receding horizon or an
        adaptive controller estimates them as it runs.
    p_mean, p_cov : array_like or dict
        Their mean and covariance, which go with `p`. A scalar or a diagonal will do.

    Attributes
    ----------
    parameters : tuple of str
        The names of the symbols in `p`.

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
    (array([0.5]), 'statistical')
    """

    plant: NonlinearPlant
    parameters: tuple[str, ...]
    p_mean: Array
    p_cov: Array

    @explains_keywords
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
        w_op: ArrayLike | None = None,
        p: Any = None,
        p_mean: ArrayLike | Mapping[str, float] | None = None,
        p_cov: ArrayLike | Mapping[str, float] | None = None,
        delays: DelaysLike = None,
        angles: AnglesLike = None,
    ) -> None:
        if (next_state is None) == (derivative is None):
            raise InputError("a NonlinearModel takes exactly one of next_state and derivative")
        if derivative is not None and dt is None:
            raise InputError("derivative needs the sampling period; pass it as dt=")
        if len({value is None for value in (p, p_mean, p_cov)}) > 1:
            raise InputError("p, p_mean and p_cov go together; pass all three, or none")
        equations = _equations(x, u, w, p, next_state if derivative is None else derivative, y)
        nx = x.numel()
        nu = u.numel()
        nw = 0 if w is None else w.numel()
        flow = TracedFlow(equations, nx, None if derivative is None else as_positive("dt", dt))
        self._build(
            flow, nx, nu, nw, np.eye(nx) if w is None else None,
            _Uncertain(_names_of(p), p_mean, p_cov), delays, angles,
            w_cov=w_cov, noise=noise, dt=dt, states=states, inputs=inputs,
            outputs=states if y is None and outputs is None else outputs,
            disturbances=disturbances, x_op=x_op, u_op=u_op, y_op=y_op, w_op=w_op,
        )  # fmt: skip

    @classmethod
    @explains_keywords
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
        w_op: ArrayLike | None = None,
        delays: DelaysLike = None,
        angles: AnglesLike = None,
        uncertain: Mapping[str, float] | None = None,
    ) -> Self:
        """Build a model from a `control.nlsys` or a linear system; see `Model.from_control`.

        CasADi traces the system's functions if it can. If it cannot, as with an ``if`` on a state,
        they are differentiated by finite differences, which is much slower. Their time is `dt`
        times the number of steps taken. The model keeps the system's `params` as they are now.

        Parameters
        ----------
        uncertain : dict of str to float, optional
            The standard deviations of some of the system's `params`, whose values are their means.
        """
        sys = sys if is_nonlinear(sys) else state_space(sys)
        check_sizes(sys)
        free, noisy = split_inputs(sys, disturbances)
        dt = period_of(sys, dt)
        model = super().__new__(cls)
        labels = sys.input_labels
        known = _among_params(sys, uncertain)
        usual = np.concatenate([
            operating_values("x_op", x_op, sys.state_labels),
            operating_values("u_op", u_op, [labels[i] for i in free]),
            usual_disturbance(sys, disturbances, noise, w_op), known.mean, [0.0],
        ])  # fmt: skip
        flow = flow_of(sys, [*free, *noisy], known.names, dt if sys.dt == 0 else None, usual)
        model._build(
            flow, sys.nstates, len(free), len(noisy), None if noisy else np.eye(sys.nstates),
            known, as_delays(delays, [labels[i] for i in free], labels), angles,
            w_cov=w_cov, noise=noise, dt=dt, states=sys.state_labels, outputs=sys.output_labels,
            inputs=[labels[i] for i in free], disturbances=[labels[i] for i in noisy] or None,
            x_op=x_op, u_op=u_op, y_op=y_op, w_op=w_op,
        )  # fmt: skip
        return model

    def _build(
        self,
        flow: Flow,
        nx: int,
        nu: int,
        nw: int,
        added: Array | None,
        uncertain: _Uncertain,
        delays: DelaysLike,
        angles: AnglesLike,
        **arguments: Any,
    ) -> None:
        """Check the arguments as those of a linear model with the same pattern."""
        feeds = flow.feedthrough.astype(float)
        A = np.ones((nx, nx))
        B = np.ones((nx, nu))
        C = np.ones((len(feeds), nx))
        of_noise = (
            {} if added is not None else {"Bw": np.ones((nx, nw)), "Dw": feeds[:, nu : nu + nw]}
        )
        matrices: dict[str, Any] = {"A": A, "B": B, "C": C, "D": feeds[:, :nu]} | of_noise
        y_op = arguments.pop("y_op")
        pattern = Model(**matrices, **arguments, y_op=0.0 if y_op is None else y_op)
        self._set(w_cov=pattern.w_cov, noise=pattern.noise, w_op=pattern.w_op)

        names = uncertain.names
        parameters = None
        self._set(parameters=names, p_mean=np.zeros(0), p_cov=np.zeros((0, 0)))
        if names:
            mean = as_signals("p_mean", uncertain.mean, names, scalar=True)
            self._set(p_mean=mean, p_cov=as_covariance("p_cov", uncertain.cov, names))
            effects = np.ones((nx, len(names))), feeds[:, nu + nw :]
            parameters = Parameters(names, mean, square_root(self.p_cov), *effects)
        plant = NonlinearPlant.of(replace(pattern.plant, parameters=parameters), flow, added)
        if y_op is None and (plant.x_op.any() or plant.u_op.any()):
            w = np.zeros((1, plant.nw)) if self.w_op is None else self.w_op[None]
            y = plant.outputs(0, plant.x_op[None], plant.u_op[None], w)[0]
            # With u_op alone, the equations need not be defined at the state of zero.
            plant = replace(plant, y_op=frozen(np.where(np.isfinite(y), y, 0.0)))
        self._set(angles=as_periods(angles, pattern.states, pattern.outputs))
        if self.angles:
            links = plant.proportional_slopes()
            plant = replace(
                plant, angles=Angles.of(self.angles, pattern.states, pattern.outputs, links)
            )
        delays = as_delays(delays, pattern.inputs, (*pattern.inputs, *pattern.disturbances))
        self._set(delays=delays)
        self._set_plant(_with_dead_times(plant, delays) if delays else plant)

    def __repr__(self) -> str:
        uncertain = f" with uncertain {', '.join(self.parameters)}" if self.parameters else ""
        return printable(f"{super().__repr__()}{uncertain}")


def _with_dead_times(plant: NonlinearPlant, delays: Delays) -> NonlinearPlant:
    """Return the plant with delay lines, in its pattern and in its flow."""
    signals = (*plant.input_names, *plant.disturbance_names)
    entries = EntrySteps.of(delays, plant.output_names, signals, plant.dt)
    steps = entries.of_signals
    if plant.added is not None and steps[plant.nu :].any():
        raise InputError(
            "delays names a noise that is added to the states, and so has no dead time; to delay "
            "a disturbance, make it an argument w of the equations"
        )
    whole = entries._replace(of_signals=np.ceil(steps), of_entries=np.ceil(entries.of_entries))
    pattern = with_delay_lines(plant, paths_of(plant.matrices, whole))
    flow = plant.flow
    wiring = Wiring.of(pattern.lines, steps, flow.feedthrough.shape[1], flow.period is not None)
    return NonlinearPlant.of(pattern, flow.with_delay_lines(wiring), plant.added)


def _names_of(p: Any) -> tuple[str, ...]:
    """Return a name for each entry of a column of symbols."""
    if p is None:
        return ()
    names = [
        symbol.name() if symbol.is_scalar() else f"{symbol.name()}_{index}"
        for symbol in casadi.symvar(p)
        for index in range(symbol.numel())
    ]
    if len(set(names)) < len(names):
        raise InputError(f"p must have symbols of different names, got {names}")
    return tuple(names)


def _among_params(sys: Any, uncertain: Any) -> _Uncertain:
    """Check a user's `uncertain` against a system's `params`."""
    if uncertain is None:
        return _Uncertain((), [], [])
    if not isinstance(uncertain, Mapping):
        raise InputError("uncertain must be a dict from names in sys.params to standard deviations")
    params = all_params(sys)
    if uncertain and not params:
        raise InputError("uncertain names parameters, but sys has none; give control.nlsys params=")
    names = tuple(as_choice("each name in uncertain", name, params) for name in uncertain)
    means = [as_number(f"sys.params[{name!r}], to be uncertain,", params[name]) for name in names]
    variances = [as_positive(f"uncertain[{name!r}]", uncertain[name]) ** 2 for name in names]
    return _Uncertain(names, means, variances)


def _equations(x: Any, u: Any, w: Any, p: Any, right_side: Any, y: Any) -> casadi.Function:
    """Return the function from a point to the right-hand side and the outputs."""
    symbols = {"x": x, "u": u} | {name: v for name, v in (("w", w), ("p", p)) if v is not None}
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
            "numbers in place of any other symbol, or pass it as p"
        ) from error
    if right_side.numel() != x.numel():
        raise InputError(
            f"next_state or derivative must have x's {x.numel()} entries, got {right_side.numel()}"
        )
    return equations
