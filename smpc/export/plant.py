"""The tables of the mean plant and of its filter, on the state with all that is hidden in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from smpc.arrays import Array, at_time, spectral_radius, zero_padded
from smpc.controllers.estimator import Rest
from smpc.controllers.law import ControlLaw
from smpc.export.description import Description
from smpc.problem.spec import Spec

_FORGOTTEN = 1e-9
#: As many steps as the C counts.
FOR_EVER = 10**9
_MOST_FILTER_STEPS = 3000


class MeanPlant(NamedTuple):
    """``x⁺ = A x + B u + Bw w_mean + x_offset``, and y likewise."""

    A: Array
    B: Array
    Bw: Array
    x_offset: Array
    C: Array
    D: Array
    Dw: Array
    y_offset: Array

    @classmethod
    def of(cls, spec: Spec) -> "MeanPlant":
        """Return that of a problem's model, with the noise's mean in the offsets."""
        plant = spec.plant
        whole = plant.augmented.at(0)
        own = plant.at(0)
        offsets = plant.offsets.at(0)
        Bw = plant.padded(own.Bw.T).T
        bias = plant.noise.bias
        x_offset = plant.padded(offsets.x) + Bw @ bias
        y_offset = offsets.y + own.Dw @ bias
        return cls(whole.A, whole.B, Bw, x_offset, whole.C, whole.D, own.Dw, y_offset)


class Filter(NamedTuple):
    """The Kalman filter at each step, up to one from which it repeats."""

    #: The measurement is ``sensor @ x + offset``, and noise.
    sensor: Array
    offset: Array
    prior_factors: list[Array]
    gains: Array

    @classmethod
    def of(cls, law: ControlLaw[Any]) -> "Filter":
        """Return a law's filter. If the whole state is seen, its gain is the identity."""
        plant = law.spec.plant
        measurement = law.spec.sensor
        cov_factors = [law.first_window.prior_factor]
        states = plant.augmented.states
        sensor = np.eye(plant.lines.own, states)
        if measurement is not None:
            sensor = zero_padded(at_time(measurement.C, 0), states)
        offset = np.zeros(len(sensor)) if measurement is None else measurement.offset_at(0)
        kalman = law.estimator.kalman
        if kalman is None:
            return cls(sensor, offset, cov_factors, sensor.T[None])
        if updates := kalman.until_settled(0, _MOST_FILTER_STEPS):
            cov_factors += [update.next_prior_factor for update in updates[:-1]]
            gains = [sensor.T if kalman.sees_everything else update.gain for update in updates]
            return cls(sensor, offset, cov_factors, np.array(gains))
        raise law.refusal(
            f"an export with a filter that has not settled after {_MOST_FILTER_STEPS:,} steps",
            "its gain is stored for every step until then",
            "more noise on its slowest modes, and leave x0_cov out",
        )

    def recovery_steps(self, spec: Spec) -> int:
        """Return the steps after a lost sample until the estimate has forgotten it."""
        if spec.sensor is None and not spec.plant.hidden_factor.any():
            return 0
        A = MeanPlant.of(spec).A
        radius = spectral_radius(A - self.gains[-1] @ self.sensor @ A)
        if radius >= 1:
            return FOR_EVER
        return min(len(A) + math.ceil(math.log(_FORGOTTEN, max(radius, _FORGOTTEN))), FOR_EVER)

    def first(self, count: int) -> "Filter":
        """Return the filter that is taken to have settled after so many steps."""
        steps = [*range(min(count, len(self.gains)) - 1), -1]
        return self._replace(
            prior_factors=[self.prior_factors[step] for step in steps], gains=self.gains[steps]
        )


def add_plant(
    description: Description,
    spec: Spec,
    gain: Array,
    kalman: Filter,
    x0: Array,
    u0: Array | None,
) -> None:
    """Add the plant with its feedback, its filter and its start. `u0` is None if none was given."""
    plant = spec.plant
    limits = spec.limits
    first_polytope = limits.columns["du_max"].stop
    lines = plant.lines
    rest = Rest.of(spec)
    description.sizes |= {
        "NX": plant.nx,
        "NU": plant.nu,
        "NY": plant.ny,
        "NW": plant.nw,
        "MEASURED": len(kalman.sensor),
        "HORIZON": spec.horizon,
        "POLYTOPE_ROWS": limits.added_column - first_polytope,
        "HAS_SENSOR": spec.sensor is not None,
        "LINE_STATES": len(lines),
        "NEEDS_U_PREV": u0 is None and lines.known > lines.own,
        "STATES": plant.augmented.states,
        "SIZES": plant.augmented.states + plant.nu + plant.nw + 1,
        "FILTER_STEPS": len(kalman.gains),
    }
    description.add_reals(
        **{name.lower(): matrix for name, matrix in MeanPlant.of(spec)._asdict().items()},
        gain=plant.padded(gain),
        x0=x0,
        u0=plant.u_op if u0 is None else u0,
        rest_measurement=rest.measurement,
        rest_tolerance=rest.tolerance + 4 * description.roundoff * np.abs(rest.measurement),
        line_offsets=np.r_[np.zeros(plant.nu), plant.noise.bias][lines.signals],
        sensor=kalman.sensor,
        sensor_offset=kalman.offset,
        filter_gains=kalman.gains,
        polytopes=limits.H[first_polytope : limits.added_column, plant.layout.y],
    )
    description.add("int", line_sources=lines.signals)
    description.add("bool", must_be_lifted=np.isinf(limits.receding_h[:, : limits.added_column]))
