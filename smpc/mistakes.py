"""The remedy for a keyword that is misspelt, or that belongs somewhere else."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

from smpc.errors import InputError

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
    known, name = keywords_of(function), function.__qualname__

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        is_constructor = function.__name__ == "__init__"
        check_keywords(type(arguments[0]).__name__ if is_constructor else name, keywords, known)
        return function(*arguments, **keywords)

    return checked
