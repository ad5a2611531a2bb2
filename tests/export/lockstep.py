"""Random problems, on which the C runs in closed loop beside Python.

For many of them, run ``python -m tests.export.lockstep FIRST_SEED COUNT``.
"""

import sys
import tempfile
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special

import smpc
from simulations.report import print_table

STEPS = 24
# Python's own plan, on which the exact risk rests, is rounded too.
REFERENCE_ERROR = 1e-10
KINDS = [smpc.RecedingHorizonController] * 2 + [smpc.TubeController, smpc.AdaptiveController]


class Case(NamedTuple):
    kind: type
    problem: smpc.Problem
    options: dict
    #: The size of the noise in each state.
    spread: np.ndarray


def random_model(rng):
    nx, nu, ny, nw = (int(rng.integers(1, most + 1)) for most in (5, 2, 3, 3))
    A = rng.normal(size=(nx, nx))
    A *= rng.choice([0.6, 0.9, 1.0, 1.1]) / np.abs(np.linalg.eigvals(A)).max()
    u_unit, y_unit = rng.choice([1, 1, 1e-3, 1e3], 2)
    more = {"w_cov": 0.03**2}
    if rng.random() < 0.25:
        more = {"noise": smpc.Autoregressive(rng.uniform(-0.8, 0.8), 0.03**2, mean=0.01)}
    if rng.random() < 0.25:
        more["delays"] = {str(rng.choice(["u[0]", "w[0]"])): int(rng.integers(1, 4))}
    if rng.random() < 0.25:
        more |= {"x_op": rng.normal(size=nx), "u_op": u_unit * rng.normal(size=nu)}
    return smpc.Model(
        A, rng.normal(size=(nx, nu)) / u_unit, y_unit * rng.normal(size=(ny, nx)),
        y_unit / u_unit * rng.normal(size=(ny, nu)) * (rng.random() < 0.15),
        Bw=rng.normal(size=(nx, nw)), Dw=y_unit * rng.normal(size=(ny, nw)) * (rng.random() < 0.15),
        **more,
    ), u_unit, y_unit  # fmt: skip


def random_case(rng):
    """A problem whose limits are a few deviations from rest."""
    (model, u_unit, y_unit), kind = random_model(rng), KINDS[rng.integers(4)]
    is_tube, horizon = kind is smpc.TubeController, int(rng.integers(2, 13))
    optional = {
        "output_weight": 1 / y_unit**2,
        "rate_weight": 0.3 / u_unit**2,
        "terminal_weight": 5,
        "control_horizon": int(rng.integers(1, horizon + 1)),
        "sensor": smpc.Sensor(rng.normal(size=(2, model.nx)), v_cov=0.02**2),
        "hold_last_input": False,
        "scope": "limit",
    }
    arguments = {name: value for name, value in optional.items() if rng.random() < 0.2}
    arguments |= {"horizon": horizon, "Q": 1, "R": rng.choice([0.03, 1]) / u_unit**2}
    arguments["confidence"] = rng.choice([0.6, 0.9, 0.9, 0.99, 1 - 1e-6])
    arguments["feedback"] = "lqr" if is_tube or rng.random() < 0.6 else None
    free = smpc.Problem(model, **arguments)
    plan = smpc.OpenLoopController(free.replace(horizon=2 * horizon), method="boole").solve(
        model.x_op
    )
    quantile = -special.ndtri((1 - free.confidence) / (2 * horizon * (model.ny + 2 * model.nu)))
    limits = {}
    for signal, rest, std, least in (
        ("y", model.y_op, plan.y_std, 0.05 * y_unit),
        ("u", model.u_op, plan.u_std, 0.3 * u_unit),
        ("du", 0, 2 * plan.u_std, 0.2 * u_unit),
    ):
        for side, sign in (("min", -1), ("max", 1)):
            width = rng.uniform(1, 1.5) * quantile * std.max(axis=0) + least
            if (signal, side) == ("y", "max") or rng.random() < 0.5:
                limits[f"{signal}_{side}"] = rest + sign * width
    if rng.random() < 0.2:
        H = rng.normal(size=(2, model.ny))
        limits["polytopes"] = smpc.Polytope(
            H, H @ model.y_op + np.abs(H) @ (limits["y_max"] - model.y_op)
        )
    methods = ["boole", "tree", "cantelli"] if is_tube else ["boole"] * 3 + ["boole-uniform"]
    options = {"method": str(rng.choice(methods))}
    if is_tube:
        options["saturate"] = bool(rng.random() < 0.3)
    return Case(kind, free.replace(**limits), options, plan.x_std.max(axis=0))


def random_conditions(rng, case):
    """A reference that pulls against the limits, and at times a forecast, prices or a new limit."""
    problem, model = case.problem, case.problem.model
    conditions = {"x_ref": model.x_op + 8 * case.spread * rng.normal(size=model.nx)}
    if rng.random() < 0.3:
        conditions["w_mean"] = 0.01 * rng.normal(size=(problem.horizon, model.nw))
    if rng.random() < 0.3:
        conditions["u_price"] = 0.3 * np.diag(problem.R) ** 0.5 * rng.normal(size=model.nu)
    if rng.random() < 0.3:
        conditions["y_price"] = 0.03 * rng.normal(size=model.ny) / (problem.y_max - model.y_op)
    if rng.random() < 0.3:
        conditions["y_max"] = model.y_op + rng.uniform(0.9, 1.2) * (problem.y_max - model.y_op)
    return conditions


def exact_risk(python, plan):
    """The risk of the C's policy, from its difference to Python's plan, in double precision."""
    details, problem = python.plan.details, python.problem
    dynamics, signals = problem.model.plant, details.candidate.value.copy()
    (A, B, C, D, _, _), at, K = dynamics.at(0), dynamics.layout, problem.spec.gain
    # Beside Python's mean: the true one, and the one that the C has computed.
    true = computed = np.zeros(dynamics.states)
    u_prev, change = details.u_prev, 0.0
    for step, now in enumerate(signals):
        if step < problem.horizon:
            computed = np.r_[plan.x[step] - now[at.own], computed[at.own.stop :]]
            planned = plan.u[step] - now[at.u]
            change = planned - K @ (true - computed) * (step > 0)
        now[at.y] += C @ true + D @ change
        now[at.u] += change
        now[at.du], u_prev = now[at.u] - u_prev, now[at.u]
        true, computed = A @ true + B @ change, A @ computed + B @ planned
    prediction = details.prediction
    slack, noise = (
        prediction.slack(signals, details.conditions),
        prediction.noise_under(details.conditions),
    )
    # Later inputs with no variance are clipped when their step comes.
    risks, groups = noise.row_risks(slack) * ~prediction.hard, prediction.rows.groups(problem.spec)
    return risks.sum() if groups is None else (risks / groups.shares).max()


def tube_keeps_its_limits(python, u):
    """Whether the nominal input and next output that go with the input u are as tight as needed."""
    state, dynamics = python._state, python.problem.model.plant
    memory, at, (_, B, C, D, _, _) = state.memory, dynamics.layout, dynamics.at(0)
    signals, change = python.plan.details.candidate.value[:2].copy(), u - memory.returned
    change = change + memory.v_prev - signals[0, at.u]
    signals[0, at.u] += change
    signals[0, at.du] += change
    signals[0, at.y] += D @ change
    signals[1, at.y] += C @ B @ change
    error = python._law.nominal_mpc(memory.gain).error
    limits, H = python.problem.spec.limits, python.problem.spec.limits.H[error.columns]
    values = signals @ H.T + memory.quantiles * error.deviations(state.time - 1, 2)
    on_inputs, is_fed = limits.on_inputs[error.columns], (H[:, at.y] @ D).any(axis=1)
    is_due = np.array([is_fed | on_inputs & (not python._law.saturates), ~is_fed & ~on_inputs])
    is_due &= ~(on_inputs & (error.deviations(state.time - 1, 1) == 0))
    return (values <= state.conditions.limits[:2, error.columns])[is_due].all()


def run_beside_python(case, compiled, rng):
    """Count the steps by what happened in them, and return the inputs' largest difference too."""
    python, problem = case.kind(case.problem, **case.options), case.problem
    model, dynamics, is_tube = (
        problem.model,
        problem.model.plant,
        case.kind is smpc.TubeController,
    )
    python.reset(model.x_op)
    x, u_prev = dynamics.state_after(model.x_op, model.u_op, np.zeros(model.nw)), model.u_op
    counts, inputs, differences, conditions = Counter(), [], [0 * u_prev], {}
    for time, noise in enumerate(dynamics.noise.sample(rng, 1, STEPS)[0]):
        conditions = random_conditions(rng, case) if time % 6 == 1 else conditions
        seen = x[: model.nx]
        if problem.sensor is not None:
            seen = problem.sensor.C @ seen + 0.02 * rng.normal(size=2) * (time > 0)
        if time % 11 == 10:
            # An actuator that falls a little short.
            u_prev = np.float32(model.u_op + 0.97 * (u_prev - model.u_op)).astype(float)
            x = x + dynamics.at(0).B @ (u_prev - inputs[-1])
        applied = {"u_prev": u_prev} if time % 11 == 10 else {}
        u, plan = compiled.step(seen, **conditions, **applied), compiled.plan
        try:
            expected = python.step(seen, u_prev=u_prev, **conditions)
        except smpc.InfeasibleError:
            break
        if case.kind is smpc.AdaptiveController and abs(compiled.scale / python.scale - 1) > 1e-4:
            counts["another scale"] += 1
            break
        is_certified = plan.status in ("optimal", "safe")
        counts[plan.status] += 1
        if is_tube:
            counts["false certificate"] += is_certified and not tube_keeps_its_limits(python, u)
        else:
            risk = min(exact_risk(python, plan), 1.0)
            counts["false certificate"] += bool(
                risk * (1 - REFERENCE_ERROR) > 1 - plan.certified + 2e-16
            )
        counts["false certificate"] += is_certified and plan.certified < problem.confidence
        if (not is_tube or case.options["saturate"]) and plan.status != "conflict":
            keeps_box = (problem.u_min <= u) & (u <= problem.u_max)
            rounding = 1e-7 * np.abs(u_prev) * (time == 0)
            keeps_rate = (problem.du_min - rounding <= u - u_prev) & (
                u - u_prev <= problem.du_max + rounding
            )
            counts["hard limit broken"] += not (keeps_box & keeps_rate).all()
        if python.plan.status == "optimal":
            counts["feasible"] += 1
            counts["missed"] += not is_certified
            differences.append(np.abs(u - expected) * is_certified)
        inputs.append(u)
        kick = 6.0 if time % 8 == 7 else 1.0
        w_mean = np.atleast_2d(conditions.get("w_mean", np.zeros(model.nw)))[0]
        x, u_prev = dynamics.next_states(0, x, u, w_mean + kick * noise), u
    # An input that the plant ignores stays at zero, but for rounding.
    ranges = np.maximum(np.ptp([model.u_op, *inputs], axis=0), 1e-2 * np.diag(problem.R) ** -0.5)
    return +counts, float((np.max(differences, axis=0) / ranges).max())


def startable_case(rng):
    """The next random case in which Python can take a step, and its controller."""
    while True:
        try:
            case = random_case(rng)
            controller = case.kind(case.problem, **case.options)
            smpc.simulate(controller, case.problem.model.x_op, runs=1, steps=1, seed=0)
        except (smpc.InputError, smpc.InfeasibleError):
            continue
        return case, controller


def trial(seed, precision, folder):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        case, controller = startable_case(rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            export = smpc.export_c(controller, folder, name="random", precision=precision)
        counts, difference = run_beside_python(case, export.load(), rng)
    return case, counts + Counter(warned=len(caught)), difference


def totals(seeds, precision):
    """A row of the table. Each problem with a difference is named on standard error."""
    total = Counter()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            try:
                case, counts, difference = trial(seed, precision, folder)
            except smpc.InputError as error:
                print(seed, precision, error, file=sys.stderr)
                continue
        total.update(counts, problems=1, alike=difference <= 1e-3)
        if difference > 1e-3 or counts.keys() & {
            "false certificate",
            "hard limit broken",
            "missed",
        }:
            print(seed, precision, case.kind.__name__, difference, dict(counts), file=sys.stderr)
    return [
        precision,
        total["false certificate"],
        total["hard limit broken"],
        f"{total['alike']} of {total['problems']}",
        f"{total['missed']} of {total['feasible']:,}",
    ]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print_table(
        ["precision", "false certificates", "hard limits broken", "same inputs", "only in Python"],
        (totals(range(first, first + count), precision) for precision in ("double", "single")),
    )
