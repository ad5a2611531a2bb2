"""The plant: a discrete linear system driven by Gaussian noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, ever_nonzero, frozen, over_time, square_roots, steps_of
from smpc.errors import InputError
from smpc.inputs.labels import labels_in, matrix_by_name, preferred
from smpc.inputs.validation import (
    Immutable,
    as_covariance,
    as_instance,
    as_list,
    as_matrix,
    as_positive,
    as_signals,
    explains_keywords,
)
from smpc.model.angles import Angles, AnglesLike, as_periods
from smpc.model.autoregressive import Autoregressive
from smpc.model.conversion import (
    check_sizes,
    converted,
    is_nonlinear,
    linearised_at,
    split_inputs,
)
from smpc.model.delays import (
    Delays,
    DelaysLike,
    EntrySteps,
    as_delays,
    paths_of,
    with_delay_lines,
)
from smpc.model.noise import Noise
from smpc.model.plant import DelayLines, Matrices, Offsets, Plant


class BaseModel(Immutable):
    """What a `Model` and a `NonlinearModel` share: the signals, the noise and the dead times."""

    w_cov: Array
    noise: Autoregressive | None
    dt: float | None
    nx: int
    nu: int
    ny: int
    nw: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    x_op: Array
    u_op: Array
    y_op: Array
    w_op: Array | None
    delays: Delays
    angles: dict[str, float]
    #: For smpc's own modules.
    plant: Plant

    def _set_plant(self, plant: Plant) -> None:
        same = ("dt", "nx", "nu", "ny", "nw", "x_op", "u_op", "y_op")
        self._set(
            **{name: getattr(plant, name) for name in same},
            plant=plant,
            states=plant.state_names,
            inputs=plant.input_names,
            outputs=plant.output_names,
            disturbances=plant.disturbance_names,
        )

    def __repr__(self) -> str:
        parts = [f"nx={self.nx}, nu={self.nu}, ny={self.ny}, nw={self.nw}"]
        if self.dt is not None:
            parts.append(f"dt={self.dt:g}")
        if self.plant.steps > 1:
            parts.append(f"varying over {self.plant.steps} steps")
        if self.noise is not None:
            parts.append(f"noise of order {self.noise.order}")
        if self.delays:
            parts.append(f"dead times up to {max(self.delays.values()):g}")
        return f"{type(self).__name__}({', '.join(parts)})"


class Model(BaseModel):
    """``x⁺ = A x + B u + Bw w`` and ``y = C x + D u + Dw w``, with Gaussian w.

    Any matrix, and `w_cov`, may have a leading time axis. Entry t then belongs to step t. The axis
    must cover a problem's horizon, and its last entry holds from there on.

    Parameters
    ----------
    A : (nx, nx) array_like
    B : (nx, nu) array_like
    C : (ny, nx) array_like, optional
        By default the outputs are the states.
    D : (ny, nu) array_like, optional
    w_cov : (nw, nw) array_like
        The covariance of a w that is independent from step to step. It may be singular, and a
        scalar or a diagonal will do.
    noise : Autoregressive
        In place of `w_cov`, for a w that is correlated in time. The attribute `w_cov` is then its
        stationary covariance.
    Bw : (nx, nw) array_like, optional
        By default w acts on every state, and may be labelled by the states' names.
    Dw : (ny, nw) array_like, optional
    dt : float, optional
        The sampling period, for dead times and for the time in plots.
    states, inputs, outputs, disturbances : sequence of str, optional
        Names, for limits, messages and plots.
    x_op, u_op, y_op : array_like, optional
        An operating point. The equations then hold for the deviations from it, and all that you
        pass or get back is in physical values. It is also the default of the references and of
        `u_prev`. By default `y_op` is ``C x_op + D u_op``.
    w_op : array_like, optional
        The disturbance at the operating point, if w too is in physical values, such as an ambient
        temperature. It is then also the forecast wherever no `w_mean` is given, and the mean of
        `noise` adds to it as to any forecast. ``w_op=noise.mean`` says that this mean is physical.
    delays : float or dict, optional
        Dead times in the unit of `dt`, or in steps without one: a dict by the name of an input or
        a disturbance, or one number for all inputs. They need not be whole steps. x and the
        matrices stay the plant's own, and the inputs before the first step are `u_prev`. An input's
        dead time delays its feedthrough too. One by ``(output, input)`` delays only the way to that
        output, and to the states that it shows.
    angles : sequence of str, or dict of str to float, optional
        States or outputs that wrap at 2π, or their periods, as in ``{"heading": 360}``. A reading
        is taken in the turn nearest to what was expected, and a reference the short way round.

    Examples
    --------
    A double integrator, whose disturbance is an acceleration:

    >>> import smpc
    >>> model = smpc.Model(
    ...     A=[[1, 0.1], [0, 1]], B=[0, 0.1], C=[1, 0], Bw=[0, 0.1], w_cov=0.5**2,
    ...     states=["position", "speed"], outputs=["position"], dt=0.1,
    ... )
    >>> model.nx, model.nu, model.ny, model.nw
    (2, 1, 1, 1)
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dw: Array

    @explains_keywords
    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        D: ArrayLike = 0,
        *,
        w_cov: ArrayLike | None = None,
        noise: Autoregressive | None = None,
        Bw: ArrayLike | None = None,
        Dw: ArrayLike = 0,
        dt: float | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        x_op: ArrayLike | None = None,
        u_op: ArrayLike | None = None,
        y_op: ArrayLike | None = None,
        w_op: ArrayLike | None = None,
        delays: DelaysLike = None,
        angles: AnglesLike = None,
    ) -> None:
        # The shapes tell how many names there are, and the names how to read labelled matrices.
        shape = as_matrix("A", A, None, None, varying=True).shape
        nx = shape[-1]
        if shape[-2] != nx:
            raise InputError(f"A must be square, got shape {shape}")
        if C is None and outputs is None:
            outputs = states
        is_on_every_state = Bw is None and disturbances is None
        C, Bw = (np.eye(nx) if matrix is None else matrix for matrix in (C, Bw))
        nu = as_matrix("B", B, nx, None, varying=True).shape[-1]
        ny = as_matrix("C", C, None, nx, varying=True).shape[-2]
        nw = as_matrix("Bw", Bw, nx, None, varying=True).shape[-1]
        x = _names("states", states, "x", nx)
        u = _names("inputs", inputs, "u", nu)
        y = _names("outputs", outputs, "y", ny)
        w = _names("disturbances", disturbances, "w", nw)
        w_aliases = x if is_on_every_state else ()
        matrices = Matrices(
            A=_matrix("A", A, x, x),
            B=_matrix("B", B, x, u),
            C=_matrix("C", C, y, x),
            D=_matrix("D", D, y, u),
            Bw=_matrix("Bw", Bw, x, w),
            Dw=_matrix("Dw", Dw, y, w),
        )
        if (w_cov is None) == (noise is None):
            raise InputError(
                "a model takes exactly one of w_cov, for noise that is independent from step to "
                "step, and noise, for an Autoregressive one; w_cov=0 is no noise"
            )
        if noise is None:
            w_cov = as_covariance(
                "w_cov", w_cov, preferred(w, w_aliases, labels_in(w_cov)), varying=True
            )
            process = Noise(square_roots(w_cov))
        else:
            process = as_instance("noise", noise, Autoregressive).for_disturbances(w, w_aliases)
            w_cov = process.stationary_covariance()
        x_op = operating_values("x_op", x_op, x)
        u_op = operating_values("u_op", u_op, u)
        given_y_op = None if y_op is None else operating_values("y_op", y_op, y)
        y_op, offsets = _operating_point(matrices, x_op, u_op, given_y_op)
        default_w_mean = np.zeros(nw)
        if w_op is not None:
            w_op = operating_values("w_op", w_op, preferred(w, w_aliases, labels_in(w_op)))
            default_w_mean = _forecast_at(w_op, process, w)
            offsets = _less_disturbance(offsets, matrices, w_op)
        dt = None if dt is None else as_positive("dt", dt)
        periods = as_periods(angles, x, y)
        no_lines = DelayLines(nx, nu, np.zeros(nu + nw))
        plant = Plant(
            matrices=matrices,
            noise=process,
            lines=no_lines,
            offsets=offsets,
            state_names=x,
            input_names=u,
            output_names=y,
            disturbance_names=w,
            w_aliases=w_aliases,
            x_op=x_op,
            u_op=u_op,
            y_op=y_op,
            default_w_mean=frozen(default_w_mean),
            dt=dt,
            angles=Angles.of(periods, x, y, _of_states_alone(matrices)),
        )
        if delays := as_delays(delays, u, (*u, *w), y):
            steps = EntrySteps.of(delays, y, (*u, *w), dt)
            plant = with_delay_lines(plant, paths_of(matrices, steps))
        self._set(**matrices._asdict(), w_cov=w_cov, noise=noise, w_op=w_op, delays=delays)
        self._set(angles=periods)
        self._set_plant(plant)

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
    ) -> Self:
        """Build a model from a python-control or SciPy system, keeping its states and names.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction, scipy.signal.lti or dlti
            Or a `control.nlsys`, which is linearised at the operating point. That point need not be
            an equilibrium.
        w_cov : (nw, nw) array_like
            The covariance of each sample of w, in the order of `disturbances`.
        noise : Autoregressive
            In place of `w_cov`, for a w that is correlated in time.
        disturbances : sequence of str or int, optional
            The inputs of `sys` that are noise. By default noise acts on every discrete state.
        dt : float, optional
            Required for a continuous system, which is then sampled with a zero-order hold.
        x_op, u_op, y_op : array_like, optional
            As for `Model`. A nonlinear system needs `x_op`, and has its own `y_op`.
        w_op : array_like, optional
            As for `Model`. A nonlinear system is linearised there: by default at the noise's mean.
        delays : float, dict or (outputs, inputs) array_like, optional
            As for `Model`. Every entry of a transfer function may have its own, by
            ``(output, input)`` or in a table with a column for each input of `sys`.
        angles : sequence of str, or dict of str to float, optional
            As for `Model`.
        """
        point: dict[str, Any] = {"x_op": x_op, "u_op": u_op, "y_op": y_op, "w_op": w_op}
        drift = None
        if is_nonlinear(sys):
            if x_op is None or y_op is not None:
                raise InputError(
                    "sys is nonlinear, so pass x_op and u_op to linearise it there, and no y_op; "
                    "or use smpc.NonlinearModel.from_control to keep it as it is"
                )
            check_sizes(sys)
            usual = usual_disturbance(sys, disturbances, noise, w_op)
            sys, point, drift = linearised_at(sys, disturbances, dt, x_op, u_op, usual)
            point["w_op"] = usual if usual.any() else w_op
        system = converted(sys, disturbances, dt, delays)
        model = cls(w_cov=w_cov, noise=noise, angles=angles, **point, **system.arguments)
        plant = model.plant
        if drift is not None:
            plant = replace(plant, offsets=plant.offsets._replace(x=plant.offsets.x + drift))
            if w_op is None and disturbances is not None:
                _check_disturbances_act(model)
        if system.paths is not None:
            plant = with_delay_lines(plant, system.paths)
        return cls.of_plant(plant, system.delays, model)

    @classmethod
    def of_plant(cls, plant: Plant, delays: Delays, undelayed: Model) -> Self:
        """For smpc's own modules: return the model of a plant that no arguments describe exactly.

        It shows the matrices and the noise of `undelayed`.
        """
        model = super().__new__(cls)
        shown = (*Matrices._fields, "w_cov", "noise", "w_op", "angles")
        model._set(**{name: getattr(undelayed, name) for name in shown}, delays=delays)
        model._set_plant(plant)
        return model


def _of_states_alone(matrices: Matrices) -> Array:
    """Return the rows of C that are constant, and that no feedthrough adds to."""
    C = over_time(matrices.C, 0, steps_of(matrices.C))
    is_fed = ever_nonzero(matrices.D).any(axis=1) | ever_nonzero(matrices.Dw).any(axis=1)
    return np.asarray(C[0] * ((C[0] == C).all(axis=(0, 2)) & ~is_fed)[:, None])


def usual_disturbance(sys: Any, disturbances: Any, noise: Any, w_op: Any) -> Array:
    """Return the value of a system's disturbances at the operating point; empty if it has none."""
    names = [sys.input_labels[index] for index in split_inputs(sys, disturbances)[1]]
    if not names:
        return np.zeros(0)
    if w_op is None and noise is not None:
        return as_instance("noise", noise, Autoregressive).for_disturbances(names, ()).bias
    return operating_values("w_op", w_op, names)


def _check_disturbances_act(model: Model) -> None:
    """Refuse a disturbance with no slope, as radiation from an ambient of 0 K has."""
    has_effect = np.vstack([model.Bw, model.Dw]).any(axis=0)
    if not has_effect.all():
        raise InputError(
            f"{model.disturbances[np.argmin(has_effect)]} has no effect where sys was linearised, "
            "so the model would have none of its noise. Pass its usual value as w_op; if it "
            "multiplies a state or an input, use smpc.NonlinearModel.from_control."
        )


def _forecast_at(w_op: Array, noise: Noise, names: Sequence[str]) -> Array:
    """Return the forecast at an operating point, to which the noise adds its mean."""
    is_physical = noise.bias == w_op
    if noise.bias.any():
        is_large = np.abs(noise.bias) > np.sqrt(np.diag(noise.stationary_covariance()))
        is_unclear = is_large & (np.abs(noise.bias - w_op) < np.abs(noise.bias) / 2) & ~is_physical
        for index in np.flatnonzero(is_unclear).tolist():
            raise InputError(
                f"noise has the mean {noise.bias[index]:.4g} in {names[index]}, near its w_op of "
                f"{w_op[index]:.4g}, so it may be a physical value or a bias that adds to w_op. If "
                "it is physical, fit the record less w_op. If it is a bias, give the noise no "
                "mean, and the Problem their sum as w_mean"
            )
    return np.where(is_physical, 0.0, w_op)


def _less_disturbance(offsets: Offsets, plant: Matrices, w_op: Array) -> Offsets:
    """Return the constant terms of equations that hold for ``w − w_op``."""
    Bw, Dw = (over_time(matrix, 0, len(offsets.x)) for matrix in (plant.Bw, plant.Dw))
    return Offsets(offsets.x - Bw @ w_op, offsets.y - Dw @ w_op)


def operating_values(name: str, value: ArrayLike | None, signals: Sequence[str]) -> Array:
    """Check `x_op`, `u_op` or `y_op`, which are zero by default."""
    return as_signals(name, 0.0 if value is None else value, signals, scalar=True)


def _operating_point(
    plant: Matrices, x_op: Array, u_op: Array, y_op: Array | None
) -> tuple[Array, Offsets]:
    """Return `y_op`, and the constant terms that the equations have in physical values."""
    steps = max(steps_of(matrix) for matrix in plant)
    A, B, C, D = (over_time(matrix, 0, steps) for matrix in (plant.A, plant.B, plant.C, plant.D))
    x_offsets = x_op - A @ x_op - B @ u_op
    y = C @ x_op + D @ u_op
    if y_op is None:
        return frozen(y[0].copy()), Offsets(x_offsets, np.zeros_like(y))
    return y_op, Offsets(x_offsets, y_op - y)


def _matrix(name: str, value: ArrayLike, rows: Sequence[str], columns: Sequence[str]) -> Array:
    value = matrix_by_name(name, value, rows, columns)
    return as_matrix(name, value, len(rows), len(columns), varying=True)


def _names(argument: str, names: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}[{i}]" for i in range(size))
    listed = as_list(names)
    are_text = all(isinstance(name, str) for name in listed)
    if not are_text or len(listed) != size or len(set(listed)) != size:
        raise InputError(f"{argument} must be {size} different names, got {names!r}")
    return tuple(map(str, listed))
