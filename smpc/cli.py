"""The `smpc` command."""

import argparse
import contextlib
import inspect
import io
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import smpc
from smpc.chance.methods import METHODS
from smpc.chance.solvers import SOLVERS
from smpc.examples import EXAMPLES, Example
from smpc.export.description import PRECISIONS
from smpc.inputs.validation import as_choice, as_integer
from smpc.problem.limits import SCOPES
from smpc.simulation.compare import (
    CONTROLLERS,
    ENDLESS,
    built_by_name,
    check_carry_risk,
    default_runs,
    default_steps,
)
from smpc.simulation.comparison import Row
from smpc.simulation.simulate import MOST_STEPS


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output on Windows has a code page that may lack a sign such as ±.
        sys.stdout.reconfigure(errors="replace")
    try:
        options = _parser().parse_args(arguments)
        options.run(options)
    except (smpc.SmpcError, OSError) as error:
        message = str(error).replace("pass feedback='lqr'", "pass --feedback lqr")
        message = message.replace("carry_risk=False", "--no-carry-risk")
        print(f"smpc: error: {message}", file=sys.stderr)
        return 2 if isinstance(error, smpc.InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise smpc.InputError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="smpc", description=smpc.__doc__)
    parser.add_argument("--version", action="version", version=f"smpc {smpc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the examples, methods and controllers").set_defaults(
        run=_list
    )

    compare = commands.add_parser(
        "compare", help="solve an example by several methods, and check each"
    )
    _add_shared_options(compare)
    add = compare.add_argument
    add("--methods", nargs="+", help="default: each controller's own")
    add("--controllers", nargs="+", default=["open-loop"], help="default: open-loop")
    add("--confidence", nargs="+", type=float, help="one, or several for a sweep")
    compare.set_defaults(run=_compare)

    simulate = commands.add_parser("simulate", help="run an example in closed loop, and plot it")
    _add_shared_options(simulate)
    add = simulate.add_argument
    add("--controller", default="receding", help=f"{', '.join(CONTROLLERS)} (default: receding)")
    add("--method", help="default: the controller's own")
    add("--confidence", type=float, help="default: the example's")
    add(
        "--calibrate",
        action="store_true",
        help="first tune the controller until fresh runs certify the confidence",
    )
    add("--no-plot", action="store_true", help="do not save EXAMPLE-CONTROLLER.png")
    simulate.set_defaults(run=_simulate)

    export = commands.add_parser("export", help="write an example's controller as C")
    _add_problem_options(export)
    add = export.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--name", help="the prefix of every symbol and file (default: the example's name)")
    add("--controller", default="receding", help="receding, adaptive or tube (default: receding)")
    add("--method", help="default: tree for a tube, else boole")
    add("--confidence", type=float, help="default: the example's")
    add("--precision", choices=list(PRECISIONS), default="double", help="default: double")
    export.set_defaults(run=_export)
    return parser


def _add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("example", metavar="EXAMPLE", help=", ".join(EXAMPLES))
    add("--horizon", type=int, help="default: the example's")
    add(
        "--feedback",
        choices=["none", "lqr", "optimal"],
        help="default: lqr for a mission or a tube, else none",
    )
    add("--scope", choices=list(SCOPES), help="what the confidence is about (default: horizon)")
    add(
        "--no-carry-risk",
        dest="carry_risk",
        action="store_false",
        help="the textbook receding horizon, which gives every plan the whole risk",
    )


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    _add_problem_options(parser)
    add = parser.add_argument
    add("--solver", choices=SOLVERS, default="fast", help="default: fast")
    add(
        "--runs",
        type=int,
        help="Monte Carlo runs (default: 10,000 in open loop, at most 200 in closed loop)",
    )
    add(
        "--steps",
        type=int,
        help="steps in a run (default: the horizon, or 100 of them if adaptive)",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--workers", type=int, help="processes, or -1 for one a core (default: 1)")
    add("--plot", type=Path, metavar="FILE", help="save the plot to this file")
    add("--plane", nargs=2, metavar="OUTPUT", help="plot these two outputs against each other")
    add("--json", action="store_true", help="print JSON in place of text")


def _list(options: argparse.Namespace) -> None:
    for heading, entries in (
        ("examples", EXAMPLES),
        ("methods", METHODS),
        ("controllers", CONTROLLERS),
    ):
        print(heading)
        for name, entry in entries.items():
            summary, _, _ = (inspect.getdoc(entry) or "").partition("\n")
            print(f"  {name:23}{summary}")


def _compare(options: argparse.Namespace) -> None:
    comparison = _run(options, options.methods, options.controllers)
    print(_as_json(options, comparison) if options.json else comparison)
    _save_plot(options, comparison)


def _simulate(options: argparse.Namespace) -> None:
    if options.method is not None:
        as_choice("--method", options.method, METHODS)
    as_choice("--controller", options.controller, CONTROLLERS)
    if options.no_plot:
        options.plot = None
    elif options.plot is None:
        options.plot = Path(f"{options.example}-{options.controller}.png")
    if options.calibrate:
        _calibrate(options)
        return
    methods = None if options.method is None else [options.method]
    comparison = _run(options, methods, [options.controller])
    if comparison[0].simulation is None:
        raise smpc.SmpcError(comparison[0].message)
    print(_as_json(options, comparison) if options.json else comparison[0].simulation)
    _save_plot(options, comparison)


def _calibrate(options: argparse.Namespace) -> None:
    example, arguments = _experiment(options, [options.controller])
    problem = example.problem
    if options.confidence is not None:
        problem = problem.replace(confidence=options.confidence)
    controller = built_by_name(
        options.controller,
        problem,
        options.carry_risk,
        method=options.method,
        solver=options.solver,
    )
    result = smpc.calibrate(controller, example.x0, **arguments)

    simulation = result.simulation
    step_time = float(np.nanmedian(simulation.step_times)) if simulation.step_times.size else None
    method = controller._law.method.name
    row = Row(method, options.controller, problem.spec.confidence, scope=problem.scope)
    comparison = smpc.Comparison(
        (row.with_figures(simulation, step_time),), simulation.runs, result.seed
    )
    figures = {"scale": result.scale, "certified": result.certified, "level": result.level}
    print(_as_json(options, comparison, calibration=figures) if options.json else result)
    _save_plot(options, comparison)


def _export(options: argparse.Namespace) -> None:
    as_choice("--controller", options.controller, CONTROLLERS)
    example = _example(options, [options.controller])
    problem = example.problem
    if options.confidence is not None:
        problem = problem.replace(confidence=options.confidence)
    method = options.method or ("tree" if options.controller == "tube" else "boole")
    export = smpc.export_c(
        built_by_name(options.controller, problem, options.carry_risk, method=method),
        options.folder,
        name=options.name or options.example.replace("-", "_"),
        x0=example.x0,
        precision=options.precision,
        **example.conditions(),
    )
    print(f"wrote {export.folder}; a program includes {export.header.name}")


def _run(
    options: argparse.Namespace, methods: list[str] | None, controllers: list[str]
) -> smpc.Comparison:
    example, arguments = _experiment(options, controllers)
    return smpc.compare(
        example.problem,
        example.x0,
        methods=methods,
        controllers=controllers,
        confidence=options.confidence,
        solver=options.solver,
        carry_risk=options.carry_risk,
        **arguments,
    )


def _experiment(
    options: argparse.Namespace, controllers: list[str]
) -> tuple[Example, dict[str, Any]]:
    """Return the example, and the keywords with which to simulate it."""
    _check_plot_file(options.plot)
    example = _example(options, controllers)
    for output in options.plane or ():
        as_choice("each of --plane", output, example.problem.model.outputs)
    if options.plane and options.plot is None:
        raise smpc.InputError("--plane chooses what --plot FILE shows; pass that too")
    steps = default_steps(controllers, example.problem)
    if options.steps is not None:
        steps = as_integer("--steps", options.steps, 1, MOST_STEPS)
    endless = all(name in ENDLESS for name in controllers)
    return example, {
        "runs": default_runs(controllers, steps) if options.runs is None else options.runs,
        "steps": steps,
        "seed": options.seed,
        "workers": options.workers,
        **example.conditions(steps if endless else None),
    }


def _example(options: argparse.Namespace, controllers: list[str]) -> Example:
    check_carry_risk(controllers, options.carry_risk)
    build = EXAMPLES[as_choice("EXAMPLE", options.example, EXAMPLES)]
    changes: dict[str, Any] = {} if options.horizon is None else {"horizon": options.horizon}
    if options.scope is not None:
        changes["scope"] = options.scope
    if options.feedback is None and {"mission", "tube"} & set(controllers):
        # The rendezvous weighs fuel alone, so it has no LQR gain.
        with contextlib.suppress(smpc.InputError):
            return build(feedback="lqr", **changes)
    return build(feedback=None if options.feedback == "none" else options.feedback, **changes)


def _check_plot_file(path: Path | None) -> None:
    if path is None:
        return
    as_choice("the ending of --plot", path.suffix.lower(), [".png", ".jpg", ".pdf", ".svg", ".eps"])
    if not path.parent.is_dir():
        raise smpc.InputError(
            f"--plot is in a folder that does not exist, {path.parent}; create it first"
        )


def _as_json(options: argparse.Namespace, comparison: smpc.Comparison, **more: Any) -> str:
    header = {"example": options.example, "runs": comparison.runs, "seed": comparison.seed}
    return json.dumps(header | more | {"rows": comparison.to_records()}, indent=2)


def _save_plot(options: argparse.Namespace, comparison: smpc.Comparison) -> None:
    if options.plot is None:
        return
    from matplotlib.figure import Figure

    # A figure made without pyplot needs no display.
    figure = Figure()
    if options.plane is None:
        comparison.plot(figure)
    else:
        _plot_plane(options.plane, comparison, figure)
    figure.suptitle(options.example)
    figure.savefig(options.plot, dpi=120)
    if not options.json:
        print(f"plot saved to {options.plot}")


def _plot_plane(outputs: list[str], comparison: smpc.Comparison, figure: Any) -> None:
    axes = None
    for row in comparison:
        if row.simulation is not None:
            label = f"{row.controller} {row.method}, {row.confidence:g}"
            axes = smpc.plot_plane(row.simulation, outputs, axes or figure, label=label)
    if axes is None:
        raise smpc.InputError("no method has a plan to plot; see the table")
