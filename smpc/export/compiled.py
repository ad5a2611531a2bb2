"""A compiled export, as a controller for Python's loops and for `simulate`."""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smpc.arrays import Array
from smpc.controllers.adaptive.law import AdaptiveLaw
from smpc.controllers.base import StepReport
from smpc.controllers.estimator import missing_u_prev
from smpc.controllers.law import ControlLaw
from smpc.controllers.refusals import EXPORT, check_takes_conditions, export_refusal
from smpc.errors import InputError, SmpcError, printable
from smpc.export.description import stage_members
from smpc.export.source import packaged, with_prefix
from smpc.inputs.validation import as_signals
from smpc.planning.diagnosis import warn
from smpc.problem.conditions import Conditions
from smpc.problem.keywords import StepKeywords
from smpc.problem.problem import Problem

_INSTALL = (
    "install one with 'apt install gcc' on Debian or Ubuntu, 'xcode-select --install' on macOS, or "
    "MSYS2's gcc on Windows, or set the environment variable CC"
)

# The C's `smpc_status`, in order.
_STATUSES = ("optimal", "safe", "safest", "recovering", "conflict", "bad-input")
_SAFEST = _STATUSES.index("safest")
_BAD_INPUT = _STATUSES.index("bad-input")
_DOUBLE = np.dtype(float)


class Library:
    """The functions of `c/smpc_for_python.c`, compiled with an export's files.

    Parameters
    ----------
    files : dict of str to bytes
        The sources and the headers, by name.
    built : dict of str to bytes, optional
        The library by the name of the machine that has built it. Another must build its own.
    """

    def __init__(
        self, name: str, files: Mapping[str, bytes], built: Mapping[str, bytes] | None = None
    ) -> None:
        self._name = name
        self._files = files
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            path = Path(scratch, f"{name}.so")
            if built and platform.node() in built:
                path.write_bytes(built[platform.node()])
            else:
                _compile(name, files, path)
            self._built = {platform.node(): path.read_bytes()}
            try:
                self._loaded = ctypes.CDLL(str(path))
            except OSError as error:
                raise SmpcError(
                    f"Python cannot load what the compiler has built ({error}); CC and CFLAGS must "
                    "be for this machine"
                ) from error
        self.run_size: int = self.function("size", 0, ctypes.c_size_t)()

    def function(self, name: str, pointers: int, result: Any = None) -> Any:
        """Return ``smpc_run_<name>``, whose arguments are so many addresses."""
        function = getattr(self._loaded, f"{self._name}_run_{name}")
        function.argtypes = [ctypes.c_void_p] * pointers
        function.restype = result
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self._name, self._files, self._built)


def _compile(name: str, files: Mapping[str, bytes], library: Path) -> None:
    """Build a shared library, by the compiler and the flags in CC and CFLAGS."""
    known = filter(shutil.which, ("cc", "gcc", "clang"))
    command = os.environ.get("CC") or next(known, "")
    compiler = [command] if shutil.which(command) else _words(command)
    if not compiler or shutil.which(compiler[0]) is None:
        lack = f"CC names {compiler[0]!r}, which was not found" if compiler else "found none"
        raise SmpcError(f"load needs a C compiler, and {lack}; {_INSTALL}")
    for file, content in files.items():
        library.with_name(file).write_bytes(content)
    # As one file it compiles fastest, and the compiler can inline across the sources.
    whole = library.with_name("whole.c")
    includes = "".join(f'#include "{file}"\n' for file in files if file.endswith(".c"))
    whole.write_text(includes + with_prefix(packaged("smpc_for_python.c"), name), "ascii")
    flags = _words(os.environ.get("CFLAGS", ""))
    flags += ["-std=c99", "-shared", "-fPIC", "-fvisibility=default"]
    # Not every compiler can be told to use all of this processor's instructions.
    for tuning in (["-O3", "-march=native"], ["-O3"]):
        words = [*compiler, *tuning, *flags, str(whole), "-o", str(library), "-lm"]
        run = subprocess.run(words, capture_output=True, text=True, errors="replace")
        if not run.returncode:
            return
    raise SmpcError(
        f"{compiler[0]} could not compile the export {name!r}; export it again, or check CC and "
        f"CFLAGS. It said:\n{run.stderr[-2000:]}"
    )


def _words(text: str) -> list[str]:
    """Split CC or CFLAGS as a shell does, but keep the backslashes of Windows' paths."""
    try:
        return shlex.split(text.replace("\\", "\\\\") if os.name == "nt" else text)
    except ValueError as error:
        raise SmpcError(f"CC or CFLAGS has an open quote, in {text!r}; close it") from error


class CompiledPlan(NamedTuple):
    """What a step of the C has returned, and the mean signals of its plan."""

    #: "optimal", "safe", "safest", "recovering" or "conflict", as in the C's header.
    status: str
    certified: float
    iterations: int
    #: Shapes (N + 1, nx), (N, nu) and (N + 1, ny). A tube's are the nominal ones.
    x: Array
    u: Array
    y: Array


class Exported(NamedTuple):
    """What the C was made from."""

    law: ControlLaw[Any]
    real: type[np.floating[Any]]
    #: Its default conditions.
    conditions: Conditions


class CompiledController:
    """An exported controller that runs as C. `Export.load` makes one, and `simulate` takes it.

    Attributes
    ----------
    problem : Problem

    Examples
    --------
    For one step at 0.9, the mean stays 1.28 standard deviations inside its limit:

    >>> import smpc, tempfile
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.RecedingHorizonController(problem, method="boole")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     compiled = smpc.export_c(controller, folder, name="pump").load()
    >>> compiled.step(-1).round(3), compiled.plan.status
    (array([0.872]), 'optimal')
    """

    def __init__(self, exported: Exported, library: Library, memory: Array | None = None) -> None:
        self._exported = exported
        self._library = library
        self._law = exported.law
        self.problem: Problem = exported.law.spec.problem
        self._memory = np.zeros(library.run_size // 8 + 1) if memory is None else memory.copy()
        measured = len(self._law.estimator.measured)
        nu = self.problem.model.nu
        self._measurement, self._u, self._result = np.split(
            self._memory[: measured + nu + 2], [measured, measured + nu]
        )
        self._address = self._memory.ctypes.data
        self._step = library.function("step", 4, ctypes.c_int)
        self._status: int | None = None
        self._has_warned = False
        if memory is None:
            self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        progress = {"_status": self._status, "_has_warned": self._has_warned}
        return CompiledController, (self._exported, self._library, self._memory), progress

    def reset(self, x0: ArrayLike | None = None) -> None:
        """Start a new run. With a sensor, `x0` is the first estimate; by default the export's."""
        start = (
            None if x0 is None else self._as_reals(as_signals("x0", x0, self.problem.model.states))
        )
        self._library.function("init", 3)(self._address, _address_of(start), None)
        self._status = None
        self._has_warned = False

    def step(self, x: ArrayLike, **conditions: Unpack[StepKeywords]) -> Array:
        """Return the input to apply now. A step that raises leaves the controller as it was.

        Parameters
        ----------
        x : (nx,) array_like
            The state; with a sensor, the measurement.
        **conditions
            The references, `w_mean`, prices, limits and `u_prev` of the Python controller's `step`,
            and an adaptive one's `violated`. Those that are left out are the export's.

        Returns
        -------
        (nu,) ndarray
        """
        measurement = self._measurement
        # Checking anything but a plain vector would take longer than the step.
        is_plain = type(x) is np.ndarray and x.shape == measurement.shape and x.dtype is _DOUBLE
        measurement[:] = x if is_plain else as_signals("x", x, self._law.estimator.measured)
        if conditions:
            arrays = self._arrays_for(conditions)
            status = self._step(self._address, *map(_address_of, arrays))
        else:
            status = self._step(self._address, None, None, None)
        if status >= _SAFEST:
            self._report(status)
        self._status = status
        return self._u.copy()

    def skip(self, **conditions: Unpack[StepKeywords]) -> None:
        """Let one period pass with no measurement and the last input held, in place of a step."""
        stages, _, _ = self._arrays_for(conditions)
        self._library.function("skip", 2)(self._address, _address_of(stages))

    def _arrays_for(self, given: Mapping[str, Any]) -> list[NDArray[Any] | None]:
        """Return the conditions, the input applied and the reports of violations, for the C."""
        law = self._law
        real = self._exported.real
        given = {name: value for name, value in given.items() if value is not None}
        for name, instead in (("w_prev", "w_mean"), ("model", "a new export for the new model")):
            if name in given:
                raise export_refusal(f"{name}= in step", instead)
        stages = applied = reports = None
        if "u_prev" in given:
            applied = self._as_reals(law.estimator.as_input(given.pop("u_prev")))
        if "violated" in given and isinstance(law, AdaptiveLaw):
            verdict = law.judged.verdict(given.pop("violated"))
            reports = np.array([-1 if said is None else said for said in verdict], dtype=np.int8)
        if given:
            conditions = self._exported.conditions.changed(law.spec, given)
            check_takes_conditions(EXPORT, conditions)
            stages = self._as_reals(
                np.hstack([*stage_members(law.spec, conditions, real).values()])
            )
        return [stages, applied, reports]

    def _as_reals(self, values: Array) -> NDArray[Any]:
        # The C refuses what has overflowed.
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(values, dtype=self._exported.real)

    def _report(self, status: int) -> None:
        if status == _BAD_INPUT:
            lines = self.problem.model.plant.lines
            is_finite = np.isfinite(self._as_reals(self._measurement)).all()
            if self._status is None and lines.known > lines.own and is_finite:
                raise missing_u_prev()
            raise InputError(
                "x and the conditions must be finite, and small enough not to overflow in the "
                f"export's precision; got x = {self._measurement}. If a sample is lost, hold the "
                "last input and call skip()"
            )
        if not self._has_warned:
            message = (
                f"the C found no safe plan at this step, and its status is {_STATUSES[status]!r}. "
                "Further such steps show only in plan.status."
            )
            self._has_warned = warn(message, stacklevel=3)

    @property
    def plan(self) -> CompiledPlan | None:
        """The plan behind the last input; None before the first."""
        if self._status is None:
            return None
        model = self.problem.model
        risk, iterations = self._result.tolist()
        signals = self._signals()[model.nx :].reshape(self.problem.horizon + 1, -1)
        x, u, y = np.split(signals, [model.nx, model.nx + model.nu], axis=1)
        return CompiledPlan(_STATUSES[self._status], 1 - risk, int(iterations), x, u[:-1], y)

    @property
    def estimate(self) -> Array | None:
        """The state that the last step acted on: with a sensor, the filter's estimate."""
        return None if self._status is None else self._signals()[: self.problem.model.nx]

    @property
    def scale(self) -> float:
        """The largest noise scale of an adaptive controller's limits on the outputs."""
        scales, _ = self._accounts()
        return float(max(scales[:-1], default=scales[-1]))

    @property
    def rate(self) -> float:
        """An adaptive controller's share of safe windows so far; NaN before the first."""
        _, accounts = self._accounts()
        return min(
            (1 - failed / windows for windows, failed in accounts if windows), default=np.nan
        )

    def _signals(self) -> Array:
        model = self.problem.model
        values = np.zeros(model.nx + (self.problem.horizon + 1) * (model.nx + model.nu + model.ny))
        self._library.function("plan", 2)(self._address, values.ctypes.data)
        return values

    def _accounts(self) -> tuple[Array, list[list[float]]]:
        """Return the scales, and each event's windows and failures."""
        law = self._law
        if not isinstance(law, AdaptiveLaw):
            raise AttributeError("only an exported AdaptiveController has a scale and a rate")
        count = len(law.judged.columns) + 1
        values = np.zeros(count + 2 * len(law.events))
        self._library.function("accounts", 2)(self._address, values.ctypes.data)
        return values[:count], values[count:].reshape(-1, 2).tolist()

    def _start_simulated_run(self, x0: Array, u_prev: Array) -> None:
        """For `simulate`, which counts infeasible steps: reset, and issue no warnings."""
        arrays = self._as_reals(x0), self._as_reals(u_prev)
        self._library.function("init", 3)(self._address, *map(_address_of, arrays))
        self._status = None
        self._has_warned = True

    def _step_report(self, is_first: bool) -> StepReport:
        """For `simulate`: how the last step went."""
        assert self._status is not None
        status = _STATUSES[min(self._status, _SAFEST)]
        return StepReport(status, "fast", None, self.scale if self._law.adapts else np.nan)

    def __repr__(self) -> str:
        precision = "single" if self._exported.real is np.float32 else "double"
        return printable(f"{self._law.name} as C in {precision} precision, of {self.problem!r}")


def _address_of(array: NDArray[Any] | None) -> int | None:
    return None if array is None else array.ctypes.data
