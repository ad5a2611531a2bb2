"""Match the labels that people type, such as ``" Gains [kW]"``, to the names of signals."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

# A unit in brackets at the end. A number there is an index, as in "x[0]".
_UNIT = re.compile(r"\s*(\[(?!\d+\])[^\[\]]*\]|\((?!\d+\))[^()]*\))$")
# Spaces, quotes and a byte order mark are left over from the file.
_PADDING = " \t\r\n\"'\ufeff\u00a0"


def as_names(labels: Iterable[Any], signals: Sequence[str]) -> list[Any]:
    """Return the labels, with a signal's name for each that can only mean that signal."""
    labels = list(labels)
    meant = [_signal_meant(label, signals) for label in labels]
    return [
        label if name is None or meant.count(name) > 1 else name
        for label, name in zip(labels, meant, strict=True)
    ]


def _signal_meant(label: Any, signals: Sequence[str]) -> str | None:
    if not isinstance(label, str) or label in signals:
        return label if isinstance(label, str) else None
    # From the nearest match to the furthest. Two different units never match.
    readings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (_bare, _bare),
        (_without_unit, _bare),
        (_folded, _folded),
        (lambda text: _folded(_without_unit(text)), _folded),
        (_folded, lambda text: _folded(_without_unit(text))),
    ]
    for of_label, of_signal in readings:
        text = of_label(label)
        matches = {signal for signal in signals if of_signal(signal) == text}
        if matches:
            return matches.pop() if len(matches) == 1 else None
    return None


def _bare(text: str) -> str:
    return text.strip(_PADDING)


def _without_unit(text: str) -> str:
    return _UNIT.sub("", _bare(text))


def _folded(text: str) -> str:
    """Ignore case, and the difference between a space, a hyphen and an underscore."""
    return re.sub(r"[\s_-]+", " ", _bare(text).casefold())
