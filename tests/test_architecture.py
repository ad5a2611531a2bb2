import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each layer may import those before it. Modules not listed are the base.
LAYERS = [
    "inputs",
    "chance",
    "model",
    "problem",
    "prediction",
    "planning",
    "controllers",
    "export",
    "simulation",
    "identification",
    "examples",
    "__init__",
    "cli",
    "__main__",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def rank(module):
    layer = [*module.split("."), "__init__"][1]
    # Results draw themselves, and plots take results.
    layer = "simulation" if layer == "plots" else layer
    if layer in LAYERS:
        return LAYERS.index(layer)
    return -1 if (ROOT / "smpc" / f"{layer}.py").exists() else LAYERS.index("__init__")


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


@pytest.mark.parametrize("path", sorted(ROOT.glob("smpc/**/*.py")), ids=name_of)
def test_imports_run_one_way(path):
    for imported in imports(path):
        package = imported.partition(".")[0]
        assert package != "smpc" or rank(imported) <= rank(name_of(path)), imported
        assert package != "plants" or path.name == "examples.py"
        assert package not in ("simulations", "tests")
        assert "methods" not in path.parts or ".solvers" not in imported
        assert path.parent.name not in ("model", "problem") or not imported.startswith(
            "smpc.chance"
        )
        assert "chance" not in path.parts or package not in ("control", "matplotlib")


def test_plants_know_nothing_of_smpc_and_scripts_only_its_public_names():
    for path in ROOT.glob("plants/*.py"):
        assert not [name for name in imports(path) if name.startswith("smpc")]
    for path in ROOT.glob("simulations/**/*.py"):
        assert not [name for name in imports(path) if name.startswith("smpc.")]


def test_no_imports_run_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {name_of(path).removesuffix(".__init__"): path for path in ROOT.glob("smpc/**/*.py")}

    def module_of(imported):
        return imported if imported in paths else imported.rpartition(".")[0]

    graph = {
        name: set(map(module_of, imports(path))) & paths.keys() for name, path in paths.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("smpc.controllers.law") < order.index("smpc.controllers.base")


def classes_in(*patterns):
    return {
        node.name
        for pattern in patterns
        for path in ROOT.glob(f"smpc/{pattern}.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    }


def test_nothing_asks_for_the_class_of_a_method_bound_program_prediction_or_planner():
    """They declare what they can do, so that a new one is never mistaken for an old one."""
    classes = classes_in("chance/bound", "chance/program", "chance/*/*", "prediction/*")
    classes |= {name for name in classes_in("planning/*") if name.endswith("Planner")}
    # Users give a method by its name or as an object.
    classes.remove("Method")
    assert {"Tree", "SmoothBound", "Program", "Newton", "Prediction", "OptimalPlanner"} <= classes
    for path in ROOT.glob("smpc/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                asked = {name.id for name in ast.walk(node.args[1]) if isinstance(name, ast.Name)}
                assert not asked & classes, f"{path}:{node.lineno}"
