"""`export_c`, and its result."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smpc.arrays import Array
from smpc.controllers.adaptive.law import AdaptiveLaw
from smpc.controllers.base import Controller
from smpc.controllers.law import ControlLaw
from smpc.controllers.receding import CarriedRiskLaw, RecedingHorizonLaw
from smpc.controllers.refusals import (
    EXPORT,
    check_has_no_schedule,
    check_takes,
    check_takes_conditions,
    export_refusal,
    not_strictly_convex,
)
from smpc.controllers.tube.controller import TubeLaw
from smpc.errors import InfeasibleError, InputError, SmpcError, printable
from smpc.export.compiled import CompiledController, Exported, Library
from smpc.export.description import PRECISIONS, Description, stage_members
from smpc.export.plans import Plans, add_adaptive, add_receding, add_terminal_targets
from smpc.export.plant import Filter, add_plant
from smpc.export.recording import recorded
from smpc.export.rounding import add_rounding, largest_allowance
from smpc.export.source import as_name, files_of, is_another_export, write
from smpc.export.tube import add_tube
from smpc.inputs.validation import as_choice, as_signals
from smpc.problem.conditions import follows_y_ref
from smpc.problem.keywords import check_conditions_of, given_keywords
from smpc.resources import one_thread

# An allowance for rounding of this many deviations changes the plans visibly.
_NOTICEABLE = 0.03


class Export:
    """A controller that `export_c` has written as C.

    Attributes
    ----------
    folder : pathlib.Path
    name : str
    header : pathlib.Path
        The one file that a program includes.
    sources : tuple of pathlib.Path
        The files that it compiles, without the self-test.

    Examples
    --------
    >>> import smpc, tempfile
    >>> example = smpc.examples.afti_f16(feedback="lqr")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export = smpc.export_c(smpc.TubeController(example.problem), folder, name="f16")
    >>> "f16_tube.c" in [source.name for source in export.sources]
    True
    """

    def __init__(
        self, folder: Path, name: str, files: Mapping[str, str], exported: Exported
    ) -> None:
        self.folder = folder
        self.name = name
        self.header = folder / f"{name}_mpc.h"
        sources = [file for file in files if file.endswith(".c") and file != f"{name}_self_test.c"]
        self.sources = tuple(folder / file for file in sorted(sources))
        self._files = files
        self._exported = exported

    def load(self) -> CompiledController:
        """Compile the folder, and return it as a controller for `simulate` or your own loop.

        It uses the compiler in the environment variable CC, or else cc, with any flags in CFLAGS.

        Raises
        ------
        SmpcError
            If there is no compiler, or it fails, or a later export has replaced this one's files.
        """
        paths = [
            *self.sources,
            *(self.folder / file for file in self._files if file.endswith(".h")),
        ]
        try:
            files = {path.name: path.read_bytes() for path in paths}
        except FileNotFoundError as error:
            raise SmpcError(f"{error.filename} is gone; export the controller again") from error
        if any(is_another_export(content, self._files[file]) for file, content in files.items()):
            raise SmpcError(
                f"{self.folder} now holds a later export named {self.name!r}; load that one, or "
                "export each controller to a folder of its own"
            )
        return CompiledController(self._exported, Library(self.name, files))

    def __repr__(self) -> str:
        return printable(f"Export({self.name!r} in {self.folder}, {len(self.sources)} C files)")


def export_c(
    controller: Controller,
    folder: str | os.PathLike[str],
    *,
    name: str,
    x0: ArrayLike | None = None,
    precision: str = "double",
    **conditions: Any,
) -> Export:
    """Write a controller as C99 that needs only libm, with a CMake file and a self-test.

    The C starts a new run, and has nothing of the steps that the controller has taken.

    Parameters
    ----------
    controller : RecedingHorizonController, AdaptiveController or TubeController
        The first two by "boole" or "boole-uniform". The model must be linear and constant, and the
        cost strictly convex.
    folder : path
        It is made if need be. No file in it is overwritten, unless an export by this name wrote it.
    name : str
        A C identifier, with which every symbol and file starts.
    x0 : (nx,) array_like, optional
        A typical start; by default the operating point. The self-test begins there, and a tube
        chooses its quantiles and its gain for it.
    precision : {"double", "single"}
    **conditions
        As for `step`: the C's default references, forecast, prices, limits and `u_prev`. Each can
        still be changed at every step. A series with a time axis in the problem needs one here.

    Returns
    -------
    Export

    Examples
    --------
    >>> import smpc, tempfile
    >>> model = smpc.Model(A=1, B=1, w_cov=0.1**2)
    >>> problem = smpc.Problem(model, horizon=1, Q=1, R=0.1, y_max=0, confidence=0.9)
    >>> controller = smpc.RecedingHorizonController(problem, method="boole")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(smpc.export_c(controller, folder, name="pump", x0=-1).header.name)
    pump_mpc.h
    """
    check_conditions_of(export_c, conditions)
    if not isinstance(controller, Controller):
        raise InputError(
            "controller must be one of smpc's, such as TubeController(problem), got "
            f"{type(controller).__name__}"
        )
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, got {type(folder).__name__}")
    name = as_name(name)
    description = Description(as_choice("precision", precision, PRECISIONS))
    _check_law(controller._law)
    # A law of its own, since a tube's is held to one number of moves.
    own = copy.copy(controller)
    own._rebuild(controller._law.design)
    law = own._law
    spec = own.problem.spec
    start = spec.plant.x_op if x0 is None else as_signals("x0", x0, spec.plant.state_names)
    given_u_prev = conditions.pop("u_prev", None)
    u_prev = law.estimator.first_input(start, given_u_prev)
    if conditions.get("w_prev") is not None:
        raise export_refusal("w_prev", "w_mean for the meter's reading")
    defaults = law.conditions.changed(spec, conditions)
    check_takes_conditions(EXPORT, defaults)
    check_has_no_schedule(spec, conditions)

    with one_thread():
        plans, kalman = _add_law(description, law, start, u_prev, conditions)
        u0 = None if given_u_prev is None else u_prev
        add_plant(description, spec, plans.gain, kalman, start, u0)
        add_rounding(description, spec, plans, kalman, isinstance(law, TubeLaw))
        steps = recorded(law, kalman, start, u_prev, conditions)
    members = stage_members(spec, defaults, description.real)
    files = files_of(name, description, members, steps, _signals(law))
    if (allowance := largest_allowance(description, steps, defaults.w_mean)) > _NOTICEABLE:
        warnings.warn(
            f"in {precision} precision, rounding may move a limit by {allowance:.2g} of its "
            "standard deviation. The C allows for that, so its plans are more careful than "
            "Python's, and its self-test may fail. State the model in deviations from its "
            "operating point, or use precision='double'.",
            stacklevel=2,
        )
    path = Path(folder).absolute()
    write(path, name, files)
    return Export(path, name, files, Exported(law, description.real, defaults))


def _add_law(
    description: Description,
    law: ControlLaw[Any],
    x0: Array,
    u_prev: Array,
    conditions: Mapping[str, Any],
) -> tuple[Plans, Filter]:
    description.sizes |= {
        "IS_TUBE": isinstance(law, TubeLaw),
        "IS_ADAPTIVE": law.adapts,
        "KEEPS_LAST_LIMITS": law.spec.holds_feedthrough and type(law) is not RecedingHorizonLaw,
        "CARRIES_RISK": isinstance(law, CarriedRiskLaw) and law.spec.scope != "limit",
        "FOLLOWS_Y_REF": follows_y_ref(law.spec, given_keywords(conditions)),
    }
    if description.sizes["FOLLOWS_Y_REF"]:
        add_terminal_targets(description, law.spec)
    if isinstance(law, RecedingHorizonLaw):
        plans, kalman = add_receding(description, law)
        if isinstance(law, AdaptiveLaw):
            add_adaptive(description, law, plans, kalman)
        return plans, kalman
    assert isinstance(law, TubeLaw)
    if law.has_tie_break:
        raise not_strictly_convex()
    kalman = Filter.of(law)
    w_mean = law.conditions.changed(law.spec, conditions).w_mean[0]
    x = law.spec.plant.state_after(x0, u_prev, w_mean)
    measurement = kalman.sensor[:, : len(x)] @ x + kalman.offset
    try:
        first = law.step(law.init(x0, u_prev), measurement, conditions)
    except InfeasibleError as error:
        raise InfeasibleError(
            f"export_c designs the tube for a start at x0 = {np.asarray(x0)}, so pass one that it "
            f"can start from: {error}",
            error.best_confidence,
        ) from error
    return add_tube(description, law, first, u_prev)


def _signals(law: ControlLaw[Any]) -> dict[str, Sequence[str]]:
    plant = law.spec.plant
    limits = law.spec.limits
    return {
        "The measurement": law.estimator.measured,
        "x": plant.state_names,
        "u": plant.input_names,
        "y": plant.output_names,
        "w": plant.disturbance_names,
        "polytopes": limits.labels[limits.columns["du_max"].stop : limits.added_column],
        "The limits that are judged": law.judged.labels if isinstance(law, AdaptiveLaw) else (),
    }


def _check_law(law: ControlLaw[Any]) -> None:
    """Refuse a controller or a problem that is beyond the C."""
    if not law.endless:
        raise export_refusal(
            f"a {law.name}, which ends with its horizon",
            "a TubeController, which keeps the promise in closed loop too",
        )
    check_takes(EXPORT, law.spec, law.method)
    check_takes_conditions(EXPORT, law.conditions)
    if isinstance(law, TubeLaw):
        return
    if law.method.name not in ("boole", "boole-uniform"):
        raise export_refusal(
            f"method {law.method.name!r} in a {law.name}",
            "method='boole', or a TubeController, which takes 'tree' and 'cantelli' too",
        )
    if law.spec.optimises_gains:
        raise export_refusal(
            f"feedback='optimal' in a {law.name}",
            "feedback='lqr' or a fixed gain, or a TubeController, which chooses one gain",
        )
