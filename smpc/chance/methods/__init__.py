"""The methods, by name."""

from smpc.chance.bound import Method
from smpc.chance.methods.baselines import Ellipsoid, Scenario
from smpc.chance.methods.boole import Boole, BooleUniform, Cantelli
from smpc.chance.methods.exact import Exact
from smpc.chance.methods.spectral import Spectral
from smpc.chance.methods.tree import Tree
from smpc.inputs.validation import as_choice

__all__ = ["METHODS", "Boole", "Exact", "Scenario", "Tree", "as_method"]

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Spectral, Boole, BooleUniform, Ellipsoid, Tree, Exact, Scenario, Cantelli)
}


def as_method(method: str | Method, argument: str = "method") -> Method:
    """Return the method object for a name, or the object given."""
    if isinstance(method, Method):
        return method
    return METHODS[as_choice(argument, method, METHODS)]()
