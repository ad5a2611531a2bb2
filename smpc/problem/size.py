"""How long a horizon may be."""

from collections.abc import Sequence
from typing import Protocol

from smpc.errors import InputError
from smpc.problem.model import Model
from smpc.problem.polytope import Polytope

# The limits on the signals, disturbances and polytope rows of a whole horizon. The work grows in
# step with that count on the stage-wise path, and with its cube on the condensed one.
_MOST_ENTRIES, _MOST_CONDENSED_ENTRIES = 1_000_000, 20_000
_REMEDY = "sample more coarsely, or use a receding horizon"


class Sized(Protocol):
    """What decides a problem's size."""

    model: Model
    horizon: int
    polytopes: tuple[Polytope, ...]


def check_horizon(model: Model, horizon: int, polytopes: Sequence[Polytope]) -> None:
    """Refuse a horizon that no path can take."""
    longest = _longest(model, polytopes, _MOST_ENTRIES)
    if horizon > longest:
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got {horizon:,}; "
            f"{_REMEDY}"
        )


def can_condense(problem: Sized) -> bool:
    """Tell whether the problem is small enough for dense matrices over its horizon."""
    return problem.horizon <= _longest(problem.model, problem.polytopes, _MOST_CONDENSED_ENTRIES)


def check_can_condense(problem: Sized, alternative: str) -> None:
    """Refuse a problem that is not, and name what takes it instead."""
    if not can_condense(problem):
        longest = _longest(problem.model, problem.polytopes, _MOST_CONDENSED_ENTRIES)
        raise InputError(
            f"horizon must be at most {longest:,} for a model of this size, got "
            f"{problem.horizon:,}; {_REMEDY}, or use {alternative}, which takes longer ones"
        )


def _longest(model: Model, polytopes: Sequence[Polytope], entries: int) -> int:
    per_step = model.dynamics.layout.size + model.nw
    per_step += sum(len(polytope.H) for polytope in polytopes if polytope.steps is None)
    return max(entries // per_step - 1, 0)
