"""Results as tables: HTML for a notebook, data frames, and python-control's responses."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from smpc.arrays import Array

_MOST_STEPS_SHOWN = 51


def html_table(
    caption: str, headings: Sequence[str], rows: Sequence[Sequence[str]], notes: Iterable[str] = ()
) -> str:
    """Return a table, in which all text is shown as it is."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    # The classes keep a notebook from reading the text between two $ signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(caption)}</p><table>'
        f"<thead>{line('th', headings) if headings else ''}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
        f"{''.join(f'<p>{escape(note)}</p>' for note in notes)}</div>"
    )


def html_of_steps(
    caption: str, names: Sequence[str], means: Array, deviations: Array, risks: Array
) -> str:
    """Return a table of signals and their risk, with a row for each of the first steps."""
    rows = [
        [str(step), *map(_with_deviation, means[step], deviations[step]), f"{risks[step]:.2g}"]
        for step in range(min(len(means), _MOST_STEPS_SHOWN))
    ]
    note = "Mean ± standard deviation. A step's risk is the sum of its limits' own."
    if len(rows) < len(means):
        note += " to_pandas() has the later steps."
    return html_table(caption, ["step", *names, "risk"], rows, [note])


def _with_deviation(mean: float, deviation: float) -> str:
    if np.isnan(mean):
        return ""
    return f"{mean:.4g} ± {deviation:.2g}" if deviation else f"{mean:.4g}"


def load_pandas(who: str = "to_pandas") -> Any:
    """Return pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{who} needs pandas; install it with 'pip install pandas'") from error
    return pandas


def signal_frame(signals: Mapping[str, tuple[Sequence[str], Array]], index: Any) -> Any:
    """Return a frame with the columns ``(kind, name)``, from each kind's names and values."""
    pandas = load_pandas()
    columns = [(kind, name) for kind, (names, _) in signals.items() for name in names]
    values = np.hstack([values for _, values in signals.values()])
    return pandas.DataFrame(values, index, pandas.MultiIndex.from_tuples(columns))


def with_last_step(inputs: Array) -> Array:
    """Add a row of NaN for step N, which has no input, to an array of shape (..., N, nu)."""
    return np.concatenate([inputs, np.full_like(inputs[..., :1, :], np.nan)], axis=-2)


def time_response(plant: Any, x: Array, u: Array, y: Array, start: int = 0) -> Any:
    """Return a `Model`'s signals, shape (steps, n) or (runs, steps, n), for python-control."""
    import control

    runs = [f"run {i}" for i in range(len(x))] if x.ndim == 3 else None
    y, x, u = (np.moveaxis(signal, -1, 0).copy() for signal in (y, x, u))
    return control.TimeResponseData(
        (start + np.arange(x.shape[-1])) * (plant.dt or 1.0),
        y,
        x,
        u,
        output_labels=list(plant.outputs),
        state_labels=list(plant.states),
        input_labels=list(plant.inputs),
        issiso=False,
        multi_trace=runs is not None,
        trace_labels=runs,
        trace_types=None if runs is None else ["custom"] * len(runs),
        sysname="smpc",
    )
