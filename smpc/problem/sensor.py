"""Noisy measurements in place of the state."""

from __future__ import annotations

from typing import NamedTuple

from numpy.typing import ArrayLike

from smpc.arrays import Array, square_root
from smpc.errors import InputError
from smpc.problem.model import Model
from smpc.validation import Immutable, as_array, as_matrix, as_semidefinite, is_definite


class Sensor(Immutable):
    """Measurements ``C x + v`` in place of the state, with independent Gaussian v.

    Parameters
    ----------
    C : (nm, nx) array_like, optional
        By default the model's own C, which needs its D and Dw to be zero.
    v_cov : (nm, nm) array_like
        The covariance of v, positive definite; a scalar or a diagonal will do.
    """

    C: Array | None
    v_cov: Array

    def __init__(self, C: ArrayLike | None = None, *, v_cov: ArrayLike) -> None:
        self._set(C=None if C is None else as_array("C", C), v_cov=as_array("v_cov", v_cov))

    def __repr__(self) -> str:
        if self.C is None:
            return "Sensor(the model's outputs)"
        return f"Sensor(C of shape {self.C.shape})"


class Measurement(NamedTuple):
    """A `Sensor` that has been checked against its model."""

    #: With a time axis if it is the C of a model that varies.
    C: Array
    v_cov: Array
    v_root: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, sensor: Sensor, model: Model) -> Measurement:
        """Check the sensor's shapes, and fill in its defaults."""
        if sensor.C is not None:
            C = as_matrix("the sensor's C", sensor.C, None, model.nx)
            names = tuple(f"m[{i}]" for i in range(len(C)))
        elif model.D.any() or model.Dw.any():
            raise InputError(
                "sensor needs a C of its own when the model has D or Dw; "
                "pass Sensor(C, v_cov=...), and subtract D u from the measurements"
            )
        else:
            C, names = model.C, model.outputs
        v_cov = as_semidefinite("v_cov", sensor.v_cov, len(names))
        if not is_definite(v_cov):
            raise InputError("v_cov must be positive definite; give exact sensors a tiny variance")
        return cls(C, v_cov, square_root(v_cov), names)
