import inspect

import pytest

import smpc


@pytest.mark.parametrize("name", smpc.__all__)
def test_help_shows_annotations_as_they_are_written(name):
    """Evaluated, each `ArrayLike` takes several lines."""
    public = getattr(smpc, name)
    members = inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else []
    for member, function in [(name, public), *members]:
        if member == "__init__" or not member.startswith("_"):
            assert "_SupportsArray" not in str(getattr(function, "__annotations__", "")), member
