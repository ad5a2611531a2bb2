"""The plant: a discrete linear system driven by Gaussian noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.errors import InputError
from smpc.problem.conversion import model_arguments
from smpc.problem.dynamics import Dynamics, Matrices, Signal
from smpc.problem.noise import WhiteNoise
from smpc.validation import Immutable, as_matrix, as_positive, as_semidefinite


class Model(Immutable):
    """``x⁺ = A x + B u + Bw w`` and ``y = C x + D u + Dw w``, with independent Gaussian w.

    Any matrix, and `w_cov`, may have a leading time axis. Entry t then belongs to step t, and the
    last entry holds from there on.

    Parameters
    ----------
    A : (nx, nx) array_like
    B : (nx, nu) array_like
    C : (ny, nx) array_like, optional
        By default the outputs are the states.
    D : (ny, nu) array_like, optional
    w_cov : (nw, nw) array_like
        The covariance of w, which may be singular; a scalar or a diagonal will do.
    Bw : (nx, nw) array_like, optional
        By default w acts on every state.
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
        w_cov: ArrayLike,
        Bw: ArrayLike | None = None,
        Dw: ArrayLike = 0,
        dt: float | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
    ) -> None:
        A = as_matrix("A", A, None, None, varying=True)
        nx = A.shape[-1]
        if A.shape[-2] != nx:
            raise InputError(f"A must be square, got shape {A.shape}")
        if C is None and outputs is None:
            outputs = states
        B = as_matrix("B", B, nx, None, varying=True)
        C = as_matrix("C", np.eye(nx) if C is None else C, None, nx, varying=True)
        Bw = as_matrix("Bw", np.eye(nx) if Bw is None else Bw, nx, None, varying=True)
        nu, ny, nw = B.shape[-1], C.shape[-2], Bw.shape[-1]
        self._set(
            A=A,
            B=B,
            C=C,
            Bw=Bw,
            nx=nx,
            nu=nu,
            ny=ny,
            nw=nw,
            D=as_matrix("D", D, ny, nu, varying=True),
            Dw=as_matrix("Dw", Dw, ny, nw, varying=True),
            w_cov=as_semidefinite("w_cov", w_cov, nw, varying=True),
            dt=None if dt is None else as_positive("dt", dt),
            states=_names("states", states, "x", nx),
            inputs=_names("inputs", inputs, "u", nu),
            outputs=_names("outputs", outputs, "y", ny),
            disturbances=_names("disturbances", disturbances, "w", nw),
        )
        names: dict[Signal, tuple[str, ...]] = {
            "x": self.states,
            "u": self.inputs,
            "du": self.inputs,
            "y": self.outputs,
            "w": self.disturbances,
        }
        matrices = Matrices(A, B, C, self.D, Bw, self.Dw)
        self._set(dynamics=Dynamics(matrices, WhiteNoise(self.w_cov), names))

    @classmethod
    def from_control(
        cls,
        sys: Any,
        *,
        w_cov: ArrayLike,
        disturbances: Sequence[str | int] | str | int | None = None,
        dt: float | None = None,
    ) -> Self:
        """Build a model from a python-control system, keeping its signals' names.

        Parameters
        ----------
        sys : control.StateSpace or control.TransferFunction
        w_cov : (nw, nw) array_like
            The covariance of each sample of w, in the order of `disturbances`.
        disturbances : sequence of str or int, optional
            The inputs of `sys` that are noise. By default noise acts on every discrete state.
        dt : float, optional
            Required for a continuous system, which is then sampled with a zero-order hold.
        """
        return cls(w_cov=w_cov, **model_arguments(sys, disturbances, dt))

    def __repr__(self) -> str:
        steps = self.dynamics.steps
        varying = f", varying over {steps} steps" if steps > 1 else ""
        period = "" if self.dt is None else f", dt={self.dt:g}"
        sizes = f"nx={self.nx}, nu={self.nu}, ny={self.ny}, nw={self.nw}"
        return f"Model({sizes}{period}{varying})"


def _names(argument: str, names: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}[{i}]" for i in range(size))
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    are_text = all(isinstance(name, str) for name in listed)
    if not are_text or len(listed) != size or len(set(listed)) != size:
        raise InputError(f"{argument} must be {size} different names, got {names!r}")
    return tuple(map(str, listed))
