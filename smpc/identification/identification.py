"""`identify`, and the model that it hands over."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from smpc.arrays import Array, frozen
from smpc.errors import InputError
from smpc.identification.arx import Arx
from smpc.identification.coverage import Coverage, JointBand
from smpc.identification.excitation import (
    bandwidth,
    check_all_vary,
    check_inputs_are_free,
    depth_for,
    experiment,
)
from smpc.identification.log import Log, interpolated, read_log
from smpc.identification.regression import Fit, fit
from smpc.identification.report import Report
from smpc.inputs.frames import in_words, is_one_period
from smpc.inputs.validation import (
    Immutable,
    as_flag,
    as_integer,
    as_list,
    as_positive,
    as_probability,
    explains_keywords,
)
from smpc.model.autoregressive import Autoregressive
from smpc.model.delays import as_delays, in_steps
from smpc.model.model import Model
from smpc.model.sensor import Sensor
from smpc.problem.checks import by_signal
from smpc.resources import one_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from smpc.plots.canvas import Canvas

# All noise is in the model, so the sensor's variance is only this share of the one-step error's.
_EXACT = 1e-6


class _Columns(NamedTuple):
    """A log's signals."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    inputs_first: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.outputs, *self.inputs, *self.disturbances)

    def read(self, log: Any, usual: Array | None = None) -> Log:
        return read_log(log, self.names, len(self.outputs), self.inputs_first, usual)


@explains_keywords
def identify(
    log: Any,
    *,
    inputs: Sequence[str] | str,
    outputs: Sequence[str] | str,
    disturbances: Sequence[str] | str = (),
    horizon: int = 20,
    dt: float | None = None,
    delays: float | Mapping[str, float] | None = None,
    inputs_first: bool = False,
    forecast_error: ArrayLike | Mapping[str, float] | Autoregressive = 0,
) -> Identification:
    """Fit a linear model to a log, with noise that is sized on data that the fit did not see.

    Parameters
    ----------
    log : DataFrame, dict of (time,) array_like, or a list of those
        A row for each period. Other columns are ignored. A NaN is a lost value, and a jump in the
        times is a gap. Polars, Arrow and xarray tables will do too.
    inputs, outputs : sequence of str
        The columns that a controller will set, and those that it will measure.
    disturbances : sequence of str
        Columns that act on the plant and will be forecast, as `w_mean`.
    horizon : int
        The steps over which the model must predict well. Dead times are searched for within it.
    dt : float, optional
        The period. By default it is that of the log's times, in seconds if they are dates.
    delays : float or dict, optional
        Dead times that you know, for all inputs or by name: in the unit of `dt` if you pass one,
        and else in steps. The fit uses no newer values, and does not search for these.
    inputs_first : bool
        Whether a row's inputs and disturbances acted before its outputs were read, as when each is
        a mean over the period that has just ended. By default they were applied after that.
    forecast_error : float, dict, (disturbances,) array_like or Autoregressive
        The deviation of each disturbance from its forecast, or a noise fitted to those errors.

    Raises
    ------
    InputError
        If the log cannot give a model, with the experiment that can.

    Warns
    -----
    UserWarning
        If it shows no effect of some input. A `Problem` must then hold that one still.

    Examples
    --------
    >>> import numpy as np, smpc
    >>> rng = np.random.default_rng(0)
    >>> heater = rng.choice([0.0, 2.0], 100).repeat(10)
    >>> room = [20.0]
    >>> for power in heater[:-1]:
    ...     room.append(0.9 * room[-1] + 1.5 + 0.5 * power + rng.normal(0, 0.1))
    >>> found = smpc.identify({"heater": heater, "room": room}, inputs="heater", outputs="room")
    >>> round(found.model.A[0, 0].item(), 2), found.delays
    (0.9, {('room', 'heater'): 0})
    """
    columns = _Columns(
        outputs=tuple(as_list(outputs)),
        inputs=tuple(as_list(inputs)),
        disturbances=tuple(as_list(disturbances)),
        inputs_first=as_flag("inputs_first", inputs_first),
    )
    names = columns.names
    are_text = all(isinstance(name, str) for name in names)
    if not (columns.outputs and columns.inputs and are_text) or len(set(names)) < len(names):
        raise InputError(
            "inputs and outputs must each name a column or more, and no column may be named twice; "
            f"got the inputs {inputs!r}, outputs {outputs!r} and disturbances {disturbances!r}"
        )
    ny = len(columns.outputs)
    nu = len(columns.inputs)
    horizon = as_integer("horizon", horizon)
    dt = None if dt is None else as_positive("dt", dt)
    known = _known_delays(delays, columns, dt)
    with one_thread():
        read = columns.read(log)
        check_all_vary(read.values, names, ny)
        mean = np.nanmean(read.values, axis=0)
        units = np.nanstd(read.values, axis=0)
        signals = (read.values - mean) / units
        depth = depth_for(signals, ny, horizon, int(np.nan_to_num(known).max()))
        is_smooth = check_inputs_are_free(signals, names, ny, nu)
        found = fit(signals, ny, nu, horizon, depth, known, is_smooth)
    acts = np.asarray(found.arx.lags[:, :, ny : ny + nu].any(axis=(0, 1)))
    for name in np.array(columns.inputs)[~acts].tolist():
        message = (
            f"the log shows no effect of {name} within {min(horizon, depth)} steps. If it acts "
            f"later, pass delays or a longer horizon. {experiment(name)}"
        )
        if not acts.any():
            raise InputError(message)
        warnings.warn(f"the model leaves {name} without effect: {message}", stacklevel=3)
    if dt is None and not np.isnan(read.period):
        dt = read.period
    return Identification(columns, read, mean, units, found, dt, forecast_error)


def _known_delays(delays: Any, columns: _Columns, dt: float | None) -> Array:
    """Return the whole steps of each drive's dead time; NaN where none is given."""
    drives = (*columns.inputs, *columns.disturbances)
    times = as_delays(delays, columns.inputs, drives)
    given = () if delays is None else delays if isinstance(delays, Mapping) else columns.inputs
    steps = np.floor(in_steps([times.get(name, 0.0) for name in drives], dt))
    return np.where([name in given or name in times for name in drives], steps, np.nan)


class Identification(Immutable):
    """What `identify` has found. Print it to see how well it predicts.

    Attributes
    ----------
    model : Model
        In physical values. Its disturbances are the measured ones, and then a noise for each
        output. Its states have no meaning of their own, so weight it by `output_weight`.
    sensor : Sensor
        For the `Problem`. A controller's `step` then takes the outputs. If an input moved only
        smoothly, it has the noise that keeps the feedback as slow as that input was.
    order : int
        How many past values of the outputs the model uses.
    delays : dict of (output, input) to int
        The dead times in steps, for each input or disturbance that acts on an output. The model's
        states hold them.
    horizon : int
        How many steps ahead the noise is sized for.

    Examples
    --------
    >>> import pandas as pd, plants, smpc
    >>> log = pd.read_csv(plants.ROOM_LOG)
    >>> found = smpc.identify(log, inputs="heater", disturbances="outside", outputs="room")
    >>> found.model.dt  # seconds, from the column of times
    900.0
    """

    model: Model
    sensor: Sensor
    order: int
    delays: dict[tuple[str, str], int]
    horizon: int
    _columns: _Columns
    _usual: Array
    _period: float
    #: The model is of the values less `_origin`, over `_units`.
    _origin: Array
    _units: Array
    _arx: Arx
    _cov: Array
    _report: Report

    def __init__(
        self,
        columns: _Columns,
        log: Log,
        mean: Array,
        units: Array,
        found: Fit,
        dt: float | None,
        forecast_error: Any,
    ) -> None:
        arx = found.arx
        ny = arx.ny
        nu = len(columns.inputs)
        origin = mean + units * arx.equilibrium()
        A, B, E = arx.observer_form()
        B = B / units[ny:]
        model = Model(
            A,
            B[:, :nu],
            units[:ny, None] * np.eye(ny, len(A)),
            Bw=np.hstack([B[:, nu:], E / units[:ny]]),
            **_noise(
                forecast_error, columns.disturbances, found.cov * np.outer(units[:ny], units[:ny])
            ),
            dt=dt,
            inputs=columns.inputs,
            outputs=columns.outputs,
            disturbances=[*columns.disturbances, *(f"{name} noise" for name in columns.outputs)],
            y_op=origin[:ny],
            u_op=origin[ny : ny + nu],
            w_op=np.r_[origin[ny + nu :], np.zeros(ny)],
        )
        delays = {
            (output, drive): int(np.flatnonzero(lags)[0])
            for row, output in enumerate(columns.outputs)
            for drive, lags in zip(columns.names[ny:], arx.lags[:, row, ny:].T, strict=True)
            if lags.any()
        }
        v_variances = _EXACT * found.cov.diagonal()
        if found.is_smooth.any():
            # The model is not known at higher frequencies, so the filter must not feed them back.
            # It still holds an octave above the inputs, and a slower filter would cost margin.
            inputs = (log.values / units)[:, found.is_smooth]
            v_variances = arx.noise_beyond(found.cov, min(2 * bandwidth(inputs), np.pi))
        self._set(
            model=Model.of_plant(replace(model.plant, is_identified=True), model.delays, model),
            sensor=Sensor(v_cov=v_variances * units[:ny] ** 2),
            order=int(arx.lags[:, :, :ny].any(axis=(1, 2)).sum()),
            delays=delays,
            horizon=found.errors.shape[1],
            _columns=columns,
            _usual=log.usual,
            _period=log.period if log.is_dated else np.nan,
            _origin=origin,
            _units=units,
            _arx=arx._replace(constant=np.zeros(ny)),
            _cov=found.cov,
            _report=Report.of(columns.names, log, units, found),
        )

    def state(self, log: Any) -> Array:
        """Return the model's state at a log's last row, for `reset` or `solve`.

        Parameters
        ----------
        log : table
            As for `identify`. Its last outputs are the present ones, which the first `step` takes
            again. The inputs that follow them are not read.

        Returns
        -------
        (nx,) ndarray
        """
        signals = self._read(log).values
        ny = self._arx.ny
        memory = len(self._arx.lags)
        recent = np.isnan(signals[-memory:])
        recent[-1, ny:] = False
        since_gap = len(recent) - np.flatnonzero(np.r_[True, recent.all(axis=1)])[-1]
        if since_gap < memory or recent[-1].any() or (recent.mean(axis=0) > 0.5).any():
            raise InputError(
                f"the state needs the log's last {memory} rows without a gap, and the outputs of "
                "the very last. An outlier or a frozen reading counts as a gap. Log some more "
                "rows, or leave out last rows that are not whole"
            )
        return frozen(self._arx.state(signals, interpolated(signals)))

    def check(self, log: Any, *, confidence: float = 0.9) -> Coverage:
        """Measure how often whole paths of `horizon` steps stay within the model's joint band.

        Parameters
        ----------
        log : table
            Other data than the fit's. Each path is predicted with its recorded inputs and
            disturbances.
        confidence : float
            The probability with which the band holds a whole path, if the model is right.

        Returns
        -------
        Coverage
            With `coverage`, its 95% `interval`, and each output's `half_width` and `error`.
        """
        band = JointBand.of(
            self._arx, self._cov, self.horizon, as_probability("confidence", confidence)
        )
        return band.coverage(self._arx, self._read(log), self._columns.outputs, self._units)

    def plot(self, axes: Canvas = None) -> list[Axes]:
        """Draw each output's held-out paths in their band, and its step responses in theirs.

        Parameters
        ----------
        axes : sequence of Axes, or Figure, optional
            For each output, one for its paths and one for each input and disturbance.

        Returns
        -------
        list of Axes
        """
        return self._report.plot(axes, self.model.dt)

    def __repr__(self) -> str:
        return self._report.text(self.model, self.order, self.delays)

    def _read(self, log: Any) -> Log:
        read = self._columns.read(log, self._usual)
        if (
            read.is_dated
            and not np.isnan(self._period + read.period)
            and not is_one_period(read.period, self._period)
        ):
            raise InputError(
                f"log has rows {in_words(read.period)} apart, but the model's were "
                f"{in_words(self._period)} apart; resample it"
            )
        return read._replace(values=(read.values - self._origin) / self._units)


def _noise(forecast_error: Any, disturbances: Sequence[str], cov: Array) -> dict[str, Any]:
    """Return a `Model`'s argument for the forecasts' errors, followed by the outputs' noises."""
    if not disturbances and not (np.isscalar(forecast_error) and forecast_error == 0):
        raise InputError("forecast_error needs disturbances, whose forecasts it is the error of")
    if isinstance(forecast_error, Autoregressive):
        errors = forecast_error.for_disturbances(disturbances, ())
        lags = errors.H.reshape(errors.size, errors.order, errors.size).swapaxes(0, 1)
        lags = np.pad(lags, [(0, 0), (0, len(cov)), (0, len(cov))])
        joint = block_diag(errors.cov_factor @ errors.cov_factor.T, cov)
        return {"noise": Autoregressive(lags, joint, mean=np.pad(errors.bias, (0, len(cov))))}
    deviations = np.zeros(0)
    if disturbances:
        deviations = np.nan_to_num(by_signal("forecast_error", forecast_error, disturbances))
    if (deviations < 0).any():
        raise InputError(f"forecast_error must not be negative, got {deviations}")
    return {"w_cov": block_diag(np.diag(deviations**2 * np.ones(len(disturbances))), cov)}
