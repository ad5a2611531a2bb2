"""The functions that plot a plan or a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from smpc.errors import InputError
from smpc.inputs.validation import as_choice, as_instance, as_integer, as_list
from smpc.planning.plan import Plan, certificate_of
from smpc.plots.canvas import (
    Band,
    Canvas,
    PlannedBand,
    add_legend,
    as_axes,
    ellipse_level,
    envelope_level,
    label_time,
)
from smpc.plots.plane import draw_plane
from smpc.plots.signals import draw_polytopes, draw_signals
from smpc.simulation.result import Simulation, spread_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_plan(
    plan: Plan, axes: Canvas = None, *, label: str | None = None, band: float | None = None
) -> list[Axes]:
    """Draw a plan's mean, spread and limits over time, for each output and input.

    Parameters
    ----------
    plan : Plan
    axes : sequence of Axes, or Figure, optional
        One for each output, then each input. Pass the result again to overlay plans.
    label : str, optional
        For the legend; by default the method's name.
    band : float, optional
        The probability inside the envelope at each step. By default it is twice the confidence less
        one, so that a limit which takes all the risk just touches the envelope.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.mass_spring_damper()
    >>> plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0)
    >>> [ax.get_ylabel() for ax in smpc.plot_plan(plan)]
    ['x1', 'x2', 'u']
    """
    spread = PlannedBand(as_instance("plan", plan, Plan))
    return draw_signals(spread, axes, label, envelope_level(band, spread.spec))


def plot_plane(
    result: Plan | Simulation,
    outputs: Sequence[str | int] = (0, 1),
    axes: Canvas = None,
    *,
    label: str | None = None,
    band: float | None = None,
    runs: int = 30,
) -> Axes:
    """Draw one output against another: the mean, confidence ellipses, sample runs and limits.

    The region allowed at each step is that of the limits and polytope rows which involve these two
    outputs alone. `plot_polytopes` shows the other rows. Obstacles in both outputs are drawn too,
    and a moving one at a few numbered steps.

    Parameters
    ----------
    result : Plan or Simulation
        A simulation's ellipses are those of a Gaussian with its measured covariance.
    outputs : two names or positions
        The horizontal one first.
    axes : Axes or Figure, optional
        Pass the result again to overlay plots.
    label : str, optional
        For the legend; by default the method's name.
    band : float, optional
        The probability inside each ellipse. By default they are as wide as `plot_plan`'s envelope,
        so that a limit which takes all the risk just touches them. An ellipse of that width holds
        less than the confidence: 56% for 0.9.
    runs : int
        How many runs to draw.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.spacecraft_rendezvous()
    >>> plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0)
    >>> ax = smpc.plot_plane(plan, ["x", "y"])
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['boole', 'limits at steps 1–4', 'limits at step 5']
    """
    spread = _as_spread(result)
    positions = _positions(outputs, spread.spec.plant.output_names)
    band = ellipse_level(band, spread.spec)
    runs = as_integer("runs", runs, 0, 10_000)
    return draw_plane(spread, positions, axes, label, band, runs)


def plot_polytopes(
    result: Plan | Simulation,
    axes: Canvas = None,
    *,
    label: str | None = None,
    band: float | None = None,
) -> list[Axes]:
    """Draw each row ``H y`` or ``H u`` of the problem's polytopes over time, with its limit h.

    Parameters
    ----------
    result : Plan or Simulation
    axes : sequence of Axes, or Figure, optional
        One for each row. Of more than eight rows, the eight nearest their limits are drawn.
    label : str, optional
        For the legend; by default the method's name.
    band : float, optional
        The probability inside the envelope at each step. By default it is twice the confidence less
        one, so that a limit which takes all the risk just touches the envelope.

    Examples
    --------
    >>> import smpc
    >>> example = smpc.examples.spacecraft_rendezvous()
    >>> plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0)
    >>> len(smpc.plot_polytopes(plan))
    2
    """
    spread = _as_spread(result)
    return draw_polytopes(spread, axes, label, envelope_level(band, spread.spec))


def plot_risk(plan: Plan, axes: Canvas = None) -> Axes:
    """Draw a plan's risk allocation: each limit's own probability of violation, stacked by step.

    Limits with under a thousandth of the largest risk are left out.

    Parameters
    ----------
    plan : Plan
    axes : Axes or Figure, optional

    Examples
    --------
    By Boole's inequality the bars add up to the whole risk:

    >>> import smpc
    >>> example = smpc.examples.mass_spring_damper(confidence=0.8)
    >>> plan = smpc.OpenLoopController(example.problem, method="boole").solve(example.x0)
    >>> print(f"{sum(bar.get_height() for bar in smpc.plot_risk(plan).patches):.3f}")
    0.200
    """
    risks = as_instance("plan", plan, Plan).risks
    (ax,) = as_axes(axes, 1)
    largest = max((risk.max() for risk in risks.values()), default=0.0)
    steps = plan.details.window.start + np.arange(len(plan.x))
    below = np.zeros(len(steps))
    bars = {}
    for label, risk in risks.items():
        if risk.max() > largest / 1000:
            bars[label] = ax.bar(steps, risk, bottom=below, label=label)
            below = below + risk
    ax.set(ylabel="probability of violation", title=f"{plan.method}: {certificate_of(plan)}")
    label_time(ax, None)
    if below.any():
        add_legend(ax, list(bars.values()), list(bars))
    return ax


def _as_spread(result: Plan | Simulation) -> Band:
    if isinstance(result, Plan):
        return PlannedBand(result)
    if isinstance(result, Simulation):
        return spread_of(result)
    raise InputError(f"result must be a Plan or a Simulation, got {type(result).__name__}")


def _positions(outputs: Sequence[str | int], names: Sequence[str]) -> list[int]:
    if len(names) < 2:
        raise InputError(
            f"a plane needs two outputs, and the model has only {list(names)}; add the other "
            "signal to its outputs, where it needs no limit"
        )
    positions = [
        names.index(as_choice("each of outputs", output, names))
        if isinstance(output, str)
        else as_integer("each of outputs", output, 0, len(names) - 1)
        for output in as_list(outputs)
    ]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise InputError(f"outputs must be two different ones of {list(names)}, got {outputs!r}")
    return positions
