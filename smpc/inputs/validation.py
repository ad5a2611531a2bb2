"""Turn what people type into clean, read-only values, or say what is wrong and how to mend it."""

import difflib
import functools
import inspect
import math
import numbers
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse

from smpc.arrays import Array, frozen, smallest, square_root
from smpc.errors import InputError
from smpc.inputs.frames import is_labelled
from smpc.inputs.labels import symmetric_by_name, vector_by_name
from smpc.resources import check_memory

_T = TypeVar("_T")
# Larger numbers overflow when a cost squares them.
HUGE = 1e100
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_UNREADABLE = (OverflowError, RuntimeError, TypeError, ValueError)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_LIMITS = (
    "Limits are on outputs: give the Problem y_min and y_max. By default the outputs are the "
    "states; if the model has a C, add a row to it for each state to limit."
)
_ELSEWHERE = {
    ("x_min", "x_max"): _LIMITS,
    ("x_ref", "u_ref", "y_ref", "w_mean", "u_price", "y_price"): (
        "Pass it to the Problem, or to solve, step or simulate."
    ),
    ("u_prev", "w_prev"): "Pass it to solve, step or simulate.",
    ("x0",): "Pass it to solve, step or simulate, or with a sensor to reset.",
    ("method", "solver", "time_limit"): "Pass it to the controller.",
    ("w_cov", "noise", "dt", "delays"): "Pass it to the Model.",
    ("horizon", "confidence", "feedback", "sensor", "Q", "R", "scope"): "Pass it to the Problem.",
    ("y_min", "y_max", "u_min", "u_max", "du_min", "du_max"): "Pass it to the Problem.",
}
# The names that other toolboxes and papers use.
_SYNONYMS = {
    "horizon": ("n", "np", "n_horizon", "prediction_horizon"),
    "confidence": ("beta", "probability"),
    "terminal_weight": ("p", "qf", "q_f", "qn", "q_n"),
    "feedback": ("k", "gain"),
    "dt": ("ts", "t_step", "sample_time"),
    "w_cov": ("sigma", "sigma_w", "cov", "noise_cov"),
}


def as_array(name: str, value: Any, *, infinite: bool = False, gaps: bool = False) -> Array:
    """Copy `value` to a real array. `infinite` allows ±inf in it, and `gaps` allows NaN."""
    if type(value) is not np.ndarray and scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and is_labelled(value):
            array = np.where(value.isna(), np.nan, array)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(float)
    except Exception as error:
        # CasADi raises a bare Exception for a symbol. Other kinds may be a signal handler's.
        if type(error) is not Exception and not isinstance(error, _UNREADABLE):
            raise
        raise InputError(
            f"{name} must be a rectangular array of numbers, got {reprlib.repr(value)}"
        ) from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, got complex values; pass the real part if meant")
    if array.dtype.kind not in "fiub" or isinstance(value, np.ma.MaskedArray):
        texts = [entry for entry in array.ravel().tolist() if isinstance(entry, str)]
        if texts and array.ndim:
            raise text_for_numbers(name, texts)
        hint = "; use inf for no limit" if infinite else ""
        raise InputError(
            f"{name} must be a plain array of numbers, got {reprlib.repr(value)}{hint}"
        )
    array = np.array(array, dtype=float, order="C")
    known = array[~np.isnan(array)] if gaps else array
    if not smallest(-np.abs(known).ravel()) >= -HUGE:
        if np.isnan(known).any():
            remedy = "numbers, and inf where there is no limit" if infinite else "finite numbers"
            raise InputError(f"{name} contains NaN; expected {remedy}")
        if not infinite:
            worst = np.abs(known).max()
            raise InputError(f"{name} contains {worst:g}; expected finite numbers below {HUGE:g}")
        array = np.where(np.isinf(array), array, np.clip(array, -HUGE, HUGE))
    return frozen(array)


def text_for_numbers(name: str, texts: Sequence[str]) -> InputError:
    """Return the error for entries that are text, with the likely cause."""
    text = next((text for text in texts if not _NUMBER.fullmatch(text)), texts[0])
    if ";" in text or "\t" in text:
        remedy = "give read_csv the file's separator, as in sep=';'"
    elif re.fullmatch(r"[-+\s\d.]*,[\d,.\s]+(e[-+]?\d+)?", text, re.IGNORECASE):
        remedy = "for a comma in a number, give read_csv decimal=',' or thousands=','"
    else:
        remedy = (
            "select the columns of numbers, or give read_csv the skiprows= or na_values= that the "
            "file needs"
        )
    return InputError(f"{name} must be numbers, got the text {reprlib.repr(text)}; {remedy}")


def is_vector(array: Array, size: int) -> bool:
    """Tell whether `array` is `size` numbers in a row, a column or one dimension."""
    return array.shape in ((size,), (1, size), (size, 1)) or (array.ndim == 0 and size == 1)


def as_vector(
    name: str,
    value: Any,
    size: int,
    *,
    scalar: bool = False,
    infinite: bool = False,
    gaps: bool = False,
) -> Array:
    """Return shape (size,). With `scalar`, one number stands for every entry."""
    array = as_array(name, value, infinite=infinite, gaps=gaps)
    if is_vector(array, size):
        return array.reshape(size)
    if scalar and array.size == 1:
        return frozen(np.full(size, array.item()))
    expected = f"{'a scalar or ' if scalar else ''}a vector of length {size}"
    raise InputError(f"{name} must be {expected}, got shape {array.shape}")


def as_signals(
    name: str, value: Any, signals: Sequence[str], *, scalar: bool = False, gaps: bool = False
) -> Array:
    """Return a vector with one value for each signal, read by name if it is labelled."""
    # What a control loop passes at every step needs no conversion.
    is_plain = type(value) is np.ndarray and value.dtype == float and value.shape == (len(signals),)
    if is_plain and math.hypot(*value.tolist()) <= HUGE:
        return frozen(value.copy())
    value = vector_by_name(name, value, signals)
    return as_vector(name, value, len(signals), scalar=scalar, gaps=gaps)


def as_weight(name: str, value: Any, signals: Sequence[str]) -> Array:
    """Return a weight on the signals. A labelled one may leave some out, to weigh nothing."""
    return as_semidefinite(name, symmetric_by_name(name, value, signals, missing=0.0), len(signals))


def as_covariance(name: str, value: Any, signals: Sequence[str], *, varying: bool = False) -> Array:
    """Return a covariance of the signals. A labelled one must name them all."""
    value = symmetric_by_name(name, value, signals)
    return as_semidefinite(name, value, len(signals), varying=varying)


def as_matrix(
    name: str, value: Any, rows: int | None, columns: int | None, *, varying: bool = False
) -> Array:
    """Return shape (rows, columns), where None is any size. `varying` allows a time axis.

    A vector is read as the one row or column that fits, and a scalar 0 as a matrix of zeros.
    """
    array = given = as_array(name, value)
    if array.ndim == 0 and array == 0 and rows and columns:
        return frozen(np.zeros((rows, columns)))
    if array.ndim < 2:
        is_column = columns == 1 or (columns is None and rows != 1)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    fits = all(
        size in (None, got) for size, got in zip((rows, columns), array.shape[-2:], strict=True)
    )
    most_axes = 3 if varying else 2
    if not fits or array.ndim > most_axes or array.size == 0:
        expected = f"({rows or 'any'}, {columns or 'any'})"
        extra = ", with or without a leading time axis" if varying else ""
        raise InputError(f"{name} must have shape {expected}{extra}, got shape {given.shape}")
    return array


def as_semidefinite(name: str, value: Any, size: int, *, varying: bool = False) -> Array:
    """Return a weight or covariance, shape (size, size), from a scalar, diagonal or matrix."""
    array = as_array(name, value)
    most_axes = 3 if varying else 2
    check_memory(4 * size**2, f"{name} for {size:,} signals", "use fewer signals")
    if array.size == 1 and array.ndim < 3:
        array = array.item() * np.eye(size)
    elif is_vector(array, size):
        array = np.diag(array.ravel())
    elif array.shape[-2:] != (size, size) or array.ndim > most_axes or array.size == 0:
        extra = f", or (steps, {size}, {size})" if varying else ""
        raise InputError(
            f"{name} must be a scalar, a diagonal of length {size} or a matrix of shape "
            f"({size}, {size}){extra}, got shape {array.shape}"
        )
    tolerance = 1e-6 if getattr(value, "dtype", None) == np.float32 else 1e-10
    for matrix in array.reshape(-1, size, size):
        _check_semidefinite(name, matrix, tolerance)
    return frozen((array + array.swapaxes(-1, -2)) / 2)


def _check_semidefinite(name: str, matrix: Array, tolerance: float) -> None:
    if not matrix.any():
        return
    # Each entry is judged on its own signals' scale, down to the rounding of the largest.
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1e-15 / tolerance * np.abs(matrix).max())
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 100 * tolerance:
        raise InputError(
            f"{name} must be symmetric, but differs from its transpose by "
            f"{np.abs(matrix - matrix.T).max():.3g}; check its entries"
        )
    if np.linalg.eigvalsh((scaled + scaled.T) / 2)[0] < -tolerance * len(matrix):
        raise InputError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; check its signs and off-diagonal entries"
        )


def is_definite(matrix: Array) -> bool:
    """Tell whether a semidefinite matrix is definite, whatever its signals' units."""
    return bool(square_root(matrix).any(axis=0).all())


def as_number(name: str, value: Any) -> float:
    """Return one finite number."""
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, got {value}")
    array = as_array(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number, got shape {array.shape}")
    return float(array.item())


def as_positive(name: str, value: Any) -> float:
    """Return a number above zero."""
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {number:g}")
    return number


def as_probability(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1."""
    number = as_number(name, value)
    if not 0 < number < 1:
        hint = f"; for {number:g}% pass {number / 100:g}" if 1 < number < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, got {number:g}{hint}")
    return number


def as_integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return a whole number from `low` to `high`."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        # As `scipy.io.loadmat` gives every number.
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, got {reprlib.repr(value)}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_list(value: Any) -> list[Any]:
    """Return the items of a collection or of an array of any shape, or else one item as a list."""
    if isinstance(value, np.ndarray):
        return list(np.asarray(value).ravel())
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def as_seed(value: Any) -> int:
    """Return the seed given, or a fresh one for None."""
    if value is None:
        return int(np.random.default_rng().integers(2**32))
    return as_integer("seed", value, low=0)


def as_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return one of `choices`; for anything else, suggest the nearest."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return str(value)
    typed = str(value).lower()
    near = difflib.get_close_matches(typed, choices, n=1)
    if typed and not near:
        near = [choice for choice in choices if typed in choice]
    hint = f" Did you mean {near[0]!r}?" if near and isinstance(value, str) else ""
    raise InputError(
        f"{name} must be one of {', '.join(map(repr, choices))}, got {reprlib.repr(value)}.{hint}"
    )


def as_instance(name: str, value: Any, kind: type[_T]) -> _T:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a smpc.{kind.__name__}, got {type(value).__name__}")
    return value


def check_order(low_name: str, low: Array, high_name: str, high: Array) -> None:
    """Refuse a pair of limits that no number can meet."""
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        raise InputError(
            f"{low_name} and {high_name} leave no room: got {low[crossed][0]:g} to "
            f"{high[crossed][0]:g}; expected {low_name} <= {high_name}, with -inf below and "
            "inf above for no limit"
        )


class Immutable:
    """A base for objects whose attributes are set once, by `_set`."""

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"a {type(self).__name__} is immutable; build a new one to change {name}"
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickling and deep copies drop an array's read-only flag.
        self._set(**{k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})


class KeywordError(InputError, TypeError):
    """Python's own error for an unknown keyword is a `TypeError`, so this is one too."""


def check_keywords(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse any of the keywords `given` to `owner` that it does not know, with the remedy."""
    for name in given:
        if name not in known:
            raise KeywordError(f"{owner} takes no keyword {name!r}. {_remedy(name, known)}")


def _remedy(name: str, known: Collection[str]) -> str:
    for names, remedy in _ELSEWHERE.items():
        if name in names and f"{name}s" not in known:
            return remedy
    by_lower_case = {each.lower(): each for each in known}
    meant = [each for each in known if name.lower() in _SYNONYMS.get(each, ())]
    meant += [
        by_lower_case[each] for each in difflib.get_close_matches(name.lower(), by_lower_case)
    ]
    return f"Did you mean {meant[0]!r}?" if meant else f"It takes {', '.join(known)}."


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's own parameters."""
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    return [name for name in names if name not in ("self", "cls")]


def explains_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a constructor answer an unknown keyword with its remedy."""
    known = keywords_of(function)
    name = function.__qualname__

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        is_constructor = function.__name__ == "__init__"
        check_keywords(type(arguments[0]).__name__ if is_constructor else name, keywords, known)
        return function(*arguments, **keywords)

    return checked
