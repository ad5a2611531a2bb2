"""Describe the public interface as plain data.

To record a release, run ``python -m tests.compatibility.interface > releases/COMMIT.json`` on it.
A record is never edited afterwards.
"""

import argparse
import dataclasses
import inspect
import json
from unittest import mock

import casadi

import plants
import smpc
from smpc.chance.method import Method
from smpc.cli import main

PROTOCOLS = ("__float__", "__getitem__", "__iter__", "__len__")
# Members for smpc's own modules, which the API reference leaves out.
INTERNAL = {
    "data", "details", "dynamics", "for_disturbances", "law", "rebuild", "start_simulated_run",
    *(name for name in vars(Method) if name not in ("bound", "name")),
}  # fmt: skip


def exported():
    """Every exported object, by its full name."""
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (smpc, smpc.examples, plants)
        for name in module.__all__
    }


def instances():
    """One object of each kind that users build or get back, by its class's full name."""
    example = smpc.examples.mass_spring_damper(horizon=8, feedback="lqr")
    problem, x = example.problem, casadi.SX.sym("x")
    program = smpc.ChanceProgram(
        x, cost=-x, mean=x, cov=1, M=1, m=0, confidence=0.9, method="boole"
    )
    comparison = smpc.compare(problem, example.x0, methods="boole", runs=2, seed=0)
    open_loop = smpc.OpenLoopController(problem, method="boole")
    objects = [
        problem,
        problem.model,
        program,
        program.solve(),
        comparison,
        comparison[0].simulation,
        comparison[0].simulation.plan,
        smpc.Polytope(1, 1),
        smpc.Sensor(v_cov=1),
        smpc.Tree(),
        smpc.Exact(),
        smpc.Scenario(),
        smpc.probability(0, 1, 1, 0, samples=1000),
        smpc.InfeasibleError("message"),
        open_loop,
        smpc.RecedingHorizonController(problem, method="boole"),
        smpc.MissionController(problem, method="boole"),
        smpc.TubeController(problem, method="boole"),
        smpc.NonlinearModel.from_control(plants.reactor(), w_cov=1e-6, dt=1e-3),
        smpc.Autoregressive(0.5, 1),
        smpc.Recorded([0.1, -0.2, 0.3]),
        smpc.calibrate(open_loop, example.x0, runs=1000, seed=0),
    ]
    named = {f"smpc.{type(thing).__name__}": thing for thing in objects}
    return named | {"smpc.examples.Example": example, "smpc.Comparison[0]": comparison[0]}


def members(thing):
    names = {name for name in dir(thing) if not name.startswith("_") or name in PROTOCOLS}
    if isinstance(thing, Exception):
        names -= set(dir(Exception))
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing) if field.name[0] != "_"}
    return sorted(names - INTERNAL)


def parameters(function):
    described = []
    for parameter in inspect.signature(function).parameters.values():
        if not parameter.name.startswith("_"):
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            described.append(
                {"name": parameter.name, "kind": parameter.kind.name, "default": default}
            )
    return described


def signatures():
    # Users get these from smpc, and never build them.
    results = (smpc.Calibration, smpc.Plan, smpc.Simulation, smpc.Solution)
    functions = {
        name: thing
        for name, thing in exported().items()
        if inspect.isfunction(thing)
        or (inspect.isclass(thing) and inspect.isfunction(thing.__init__) and thing not in results)
    }
    for owner, thing in instances().items():
        for name in members(thing):
            # A method's `bound` takes an object that users cannot build.
            if inspect.ismethod(getattr(thing, name)) and name not in ("bound", *PROTOCOLS):
                functions[f"{owner}.{name}"] = getattr(thing, name)
    return {name: parameters(function) for name, function in functions.items()}


def flags():
    """The options of each command, as argparse has them."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        main([])
    top = parse.call_args.args[0]
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "default": repr(action.default),
            "choices": list(action.choices or ()),
        }
        for command, parser in {"smpc": top, **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


def describe():
    return {
        "names": sorted(exported()),
        "bases": {
            name: [base.__name__ for base in thing.__mro__[1:]]
            for name, thing in exported().items()
            if inspect.isclass(thing) and issubclass(thing, Exception)
        },
        "members": {name: members(thing) for name, thing in instances().items()},
        "signatures": signatures(),
        "flags": flags(),
    }


if __name__ == "__main__":
    # One entry to a line, so that a record can be read and searched.
    sections = []
    for section, entries in describe().items():
        if isinstance(entries, list):
            sections.append(f'"{section}": {json.dumps(entries)}')
        else:
            lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
            sections.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(sections) + "\n}")  # noqa: T201
