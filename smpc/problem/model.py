"""The plant: a discrete linear system driven by Gaussian noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.labels import labels_in, matrix_by_name, preferred
from smpc.problem.autoregressive import Autoregressive
from smpc.problem.conversion import model_arguments
from smpc.problem.dynamics import Dynamics, Matrices, Signal
from smpc.problem.noise import Noise
from smpc.validation import Immutable, as_covariance, as_instance, as_list, as_matrix, as_positive


class Model(Immutable):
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
        The sampling period, for time axes only.
    states, inputs, outputs, disturbances : sequence of str, optional
        Names, for limits, messages and plots.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dw: Array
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
    #: For smpc's own modules.
    dynamics: Dynamics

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
        x, u = _names("states", states, "x", nx), _names("inputs", inputs, "u", nu)
        y, w = _names("outputs", outputs, "y", ny), _names("disturbances", disturbances, "w", nw)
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
            process = Noise(w_cov)
        else:
            process = as_instance("noise", noise, Autoregressive).for_disturbances(w, w_aliases)
            w_cov = process.stationary_covariance()
        names: dict[Signal, tuple[str, ...]] = {"x": x, "u": u, "du": u, "y": y, "w": w}
        self._set(
            **matrices._asdict(),
            w_cov=w_cov,
            noise=noise,
            dt=None if dt is None else as_positive("dt", dt),
            nx=nx,
            nu=nu,
            ny=ny,
            nw=nw,
            states=x,
            inputs=u,
            outputs=y,
            disturbances=w,
            dynamics=Dynamics(matrices, process, names, w_aliases),
        )

    @classmethod
    def from_control(
        cls,
        sys: Any,
        *,
        w_cov: ArrayLike | None = None,
        noise: Autoregressive | None = None,
        disturbances: Sequence[str | int] | str | int | None = None,
        dt: float | None = None,
    ) -> Self:
        """Build a model from a python-control or SciPy system, keeping its states and names.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction, scipy.signal.lti or dlti
        w_cov : (nw, nw) array_like
            The covariance of each sample of w, in the order of `disturbances`.
        noise : Autoregressive
            In place of `w_cov`, for a w that is correlated in time.
        disturbances : sequence of str or int, optional
            The inputs of `sys` that are noise. By default noise acts on every discrete state.
        dt : float, optional
            Required for a continuous system, which is then sampled with a zero-order hold.
        """
        return cls(w_cov=w_cov, noise=noise, **model_arguments(sys, disturbances, dt))

    def __repr__(self) -> str:
        steps = self.dynamics.steps
        varying = f", varying over {steps} steps" if steps > 1 else ""
        period = "" if self.dt is None else f", dt={self.dt:g}"
        sizes = f"nx={self.nx}, nu={self.nu}, ny={self.ny}, nw={self.nw}"
        noise = "" if self.noise is None else f", noise of order {self.noise.order}"
        return f"Model({sizes}{period}{varying}{noise})"


def check_can_replace(old: Model, new: Model) -> None:
    """Refuse a `model` for `step` that the controller's state and problem do not fit."""
    as_instance("model", new, Model)
    for signals in ("states", "inputs", "outputs"):
        if getattr(new, signals) != getattr(old, signals):
            raise InputError(
                f"model must have the {signals} {list(getattr(old, signals))} of the last one, "
                f"got {list(getattr(new, signals))}; for another plant, build a new controller"
            )
    if old.dt and new.dt and not math.isclose(old.dt, new.dt):
        raise InputError(f"model must keep the dt of {old.dt:g}, got {new.dt:g}")
    if new.dynamics.noise.states != old.dynamics.noise.states:
        raise InputError(
            "model must have a noise of the same order and size as the one before it, since what "
            "was inferred about that carries over; pad the shorter Autoregressive with zeros"
        )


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
