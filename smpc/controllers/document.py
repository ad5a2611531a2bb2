"""The envelope of a saved state: strict JSON, with a format version and a checksum."""

import copy
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpc.errors import InputError

FORMAT = "smpc controller state"
VERSION = 3
#: A part of a saved state, as JSON holds it.
Saved = dict[str, Any]


def sealed(content: Saved) -> dict[str, Any]:
    """Return the document for a content of dicts, sequences, arrays, numbers and text."""
    content = _plain(content)
    return {
        "format": FORMAT,
        "version": VERSION,
        "checksum": _checksum(content),
        "content": content,
    }


def opened(saved: Any) -> Saved:
    """Return the content of a user's document, which is then known to be one that smpc wrote."""
    if not isinstance(saved, Mapping) or str(saved.get("format")) != FORMAT:
        remedy = "; for its JSON text, pass json.loads(text)" * isinstance(saved, str | bytes)
        raise InputError(f"saved must be the whole dict that state_dict returned{remedy}")
    version = saved.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"saved has the format version {version}, and this smpc reads up to version {VERSION}; "
            "upgrade smpc"
        )
    try:
        is_whole = (
            version in range(1, VERSION + 1) and _checksum(saved["content"]) == saved["checksum"]
        )
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        is_whole = False
    if not is_whole:
        raise InputError(
            "saved is damaged: it does not match its checksum. Load an earlier copy, and store it "
            "unchanged and with all its digits, as json.dump does"
        )
    content: Saved = saved["content"]
    for migration in (_from_version_1, _from_version_2)[int(saved["version"]) - 1 :]:
        content = migration(copy.deepcopy(dict(content)))
    return content


def _from_version_1(content: Saved) -> Saved:
    """Return the content with what version 1 lacks: dead times, bills on y, and obstacles."""
    content |= {"obstacles": [], "expects_obstacles": False}
    if memory := content["memory"]:
        memory |= {"route": None, "normals": [], "past_inputs": []}
        memory |= {"w_prev": None, "obstacle_search": None, "last_outputs": []}
    if promise := content["promise"]:
        promise["terms"] |= {"hold_last_input": True, "set of obstacles": []}
        if tables := promise.get("conditions"):
            tables |= {"u_price": tables.pop("prices"), "y_price": 0.0, "charges": {}}
    return content


def _from_version_2(content: Saved) -> Saved:
    """Return the content with what version 2 lacks: the peak, and the time before a new model."""
    if memory := content["memory"]:
        memory["has_version_2_rows"] = True
    has_u_prev = content["u_prev"] != content["plant"]["model"]["u_op"]
    return content | {"peak": None, "earlier_steps": 0, "has_u_prev": has_u_prev}


def array_like(blank: NDArray[Any], saved: Any) -> NDArray[Any]:
    """Return saved numbers in the shape and type of `blank`; JSON keeps neither of an empty one."""
    return np.array(saved, dtype=float).astype(blank.dtype).reshape(blank.shape)


def are_same(first: Any, second: Any) -> bool:
    """Tell whether two descriptions agree, but for the rounding of another machine or library."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(are_same(first[k], second[k]) for k in first)
    one = np.asarray(_plain(first))
    other = np.asarray(_plain(second))
    if one.size == other.size == 0:
        return True
    if one.shape != other.shape or one.dtype.kind not in "if" or other.dtype.kind not in "if":
        return np.array_equal(one, other)
    # Rows and columns may be in any units, so an entry near zero is judged beside its own.
    sizes = np.atleast_2d(np.maximum(np.abs(one), np.abs(other)))
    beside = np.sqrt(sizes.max(axis=-1, keepdims=True) * sizes.max(axis=-2, keepdims=True))
    return bool((np.abs(one - other) <= 1e-6 * sizes + 1e-10 * beside + 1e-15 * sizes.max()).all())


def _plain(value: Any) -> Any:
    """Return a value in JSON's own types. It has no infinity and no NaN, so those become text."""
    if isinstance(value, np.ndarray | np.generic):
        if np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def _checksum(content: Any) -> str:
    text = json.dumps(_canonical(content), sort_keys=True, allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _canonical(value: Any) -> Any:
    """Undo what a database or another language may do to JSON: 1.0 becomes 1, and −0.0 0."""
    if isinstance(value, Mapping):
        return {key: _canonical(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(part) for part in value]
    return value + 0.0 if isinstance(value, int | float) and not isinstance(value, bool) else value
