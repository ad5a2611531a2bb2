"""Results as tables: HTML for a notebook, and data frames."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from smpc.arrays import Array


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


def load_pandas() -> Any:
    """Return pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas; install it with 'pip install pandas'") from error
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
