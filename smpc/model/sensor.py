"""Noisy measurements in place of the state."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array, ever_nonzero, square_root
from smpc.errors import InputError
from smpc.inputs.labels import labelled_copy, matrix_by_name, row_names, symmetric_by_name
from smpc.inputs.validation import (
    Immutable,
    as_array,
    as_covariance,
    as_matrix,
    explains_keywords,
    is_definite,
)
from smpc.model.delays import with_present_noise, without_delay_lines
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.model.plant import Plant


class Sensor(Immutable):
    """Measurements ``C x + v`` in place of the state, with Gaussian v.

    v must be independent from step to step, and of w.

    Parameters
    ----------
    C : (nm, nx) array_like, optional
        By default the model's outputs, with their ``Dw w``; its D must be zero. The rows of a
        DataFrame name the measurements. Rows of the model's C measure those outputs, with their
        `y_op`.
    v_cov : (nm, nm) array_like
        The covariance of v, positive definite; a scalar or a diagonal will do.

    Examples
    --------
    With equal variances, the estimate is halfway between the prior mean and the measurement:

    >>> import smpc
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=5, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> problem = problem.replace(sensor=smpc.Sensor(v_cov=0.01), x0_cov=0.01)
    >>> controller = smpc.RecedingHorizonController(problem, method="boole")
    >>> controller.reset(-1)
    >>> u = controller.step(-1.2)
    >>> controller.estimate.round(3)
    array([-1.1])
    """

    C: Array | None
    v_cov: Array
    #: For smpc's own modules: the arguments, if they have labels to read once the model is known.
    labelled_C: Any
    labelled_v_cov: Any

    @explains_keywords
    def __init__(self, C: ArrayLike | None = None, *, v_cov: ArrayLike) -> None:
        self._set(C=None if C is None else as_array("C", C), v_cov=as_array("v_cov", v_cov))
        self._set(labelled_C=labelled_copy(C), labelled_v_cov=labelled_copy(v_cov))

    def __repr__(self) -> str:
        if self.C is None:
            return "Sensor(the model's outputs)"
        return f"Sensor(C of shape {self.C.shape})"


class Measurement(NamedTuple):
    """A `Sensor` that has been checked against its model."""

    #: With a time axis if it is the C of a model that varies.
    C: Array
    #: What a measurement holds besides ``C x + v``, with a row for each step; the last one holds.
    offsets: Array
    v_cov: Array
    v_factor: Array
    #: The names of a python-control block's inputs, and those by which labels are read.
    ports: tuple[str, ...]
    names: tuple[str, ...]
    #: The sensor, with its labelled arguments in the model's order.
    sensor: Sensor

    @property
    def reads_outputs(self) -> bool:
        """Whether it measures the model's outputs, and has no C of its own."""
        return self.sensor.C is None

    def on(self, plant: Plant) -> Measurement:
        """Return the same sensor on a linearisation of its model."""
        if not self.reads_outputs:
            return self
        # An output may depend on the parameters, which the augmented state holds.
        return self._replace(C=plant.augmented.matrices.C, offsets=plant.offsets.y)

    def offset_at(self, time: int) -> Array:
        """Return the offset of one step."""
        return self.offsets[min(time, len(self.offsets) - 1)]

    @classmethod
    def of(cls, sensor: Sensor, plant: Plant) -> Measurement:
        """Check the sensor's shapes, and fill in its defaults."""
        matrices = plant.matrices
        if sensor.C is not None:
            given: Any = sensor.C if sensor.labelled_C is None else sensor.labelled_C
            given = matrix_by_name("the sensor's C", given, (), plant.state_names, missing=0.0)
            C = as_matrix("the sensor's C", given, None, plant.nx)
            ports = tuple(f"m[{i}]" for i in range(len(C)))
            names = row_names(given) or ports
            offsets = _offsets_of(C, plant)
        elif matrices.Dw.any():
            raise InputError(
                "sensor cannot measure outputs that Dw feeds w through, on a model that is "
                "nonlinear or varies in time. Pass Sensor(C, v_cov=...) for measurements that do "
                "not hold w, or make w a state of the model, so that Dw becomes part of C"
            )
        elif matrices.D.any():
            raise InputError(
                "sensor needs a C of its own when the model has D; "
                "pass Sensor(C, v_cov=...), and subtract D u from the measurements"
            )
        else:
            given = None
            C = matrices.C
            ports = plant.output_names
            names = plant.output_names
            offsets = plant.offsets.y
        given_cov = sensor.v_cov if sensor.labelled_v_cov is None else sensor.labelled_v_cov
        v_cov = as_covariance("v_cov", given_cov, names)
        if not is_definite(v_cov):
            raise InputError("v_cov must be positive definite; give exact sensors a tiny variance")
        if sensor.labelled_C is not None or sensor.labelled_v_cov is not None:
            sensor = Sensor(given, v_cov=symmetric_by_name("v_cov", given_cov, names))
        return cls(C, offsets, v_cov, square_root(v_cov), ports, names, sensor)


def _offsets_of(C: Array, plant: Plant) -> Array:
    """Return those of the outputs that a sensor's rows repeat; zero for a sensor of states."""
    offsets = plant.offsets.y
    none = np.zeros((1, len(C)))
    own = without_delay_lines(plant.over(0, plant.steps), plant.lines)
    if isinstance(plant, NonlinearPlant) or (own.C[0] != own.C).any():
        return none
    holds_w = ever_nonzero(own.Dw).any(axis=1)
    is_output = np.isclose(C[:, None], own.C[0], rtol=1e-9, atol=0).all(axis=2) & ~holds_w
    # An offset that rounding alone has left of ``y_op − C x_op`` is none.
    has_offset = (np.abs(offsets) > 1e-12 * np.abs(plant.y_op)).any(axis=0)
    if not (is_output & has_offset).any():
        return none
    if len(C) == plant.ny and np.diagonal(is_output).all():
        return offsets
    if (is_output.sum(axis=1) == 1).all():
        return offsets[:, is_output.argmax(axis=1)]
    name = plant.output_names[(is_output & has_offset).any(axis=0).argmax()]
    raise InputError(
        f"the sensor's C has the row of {name}, "
        "whose y_op is not C x_op, beside rows that are not one output each, so it is unclear "
        "whether the measurement holds y_op. Make the measurements the model's outputs, or give "
        "the model an x_op and no y_op"
    )


def seen_by(sensor: Sensor | None, plant: Plant) -> Plant:
    """Return the plant with a state for all that a sensor reads."""
    return plant if sensor is None or sensor.C is not None else with_present_noise(plant)
