"""Awkward problems of every kind. Set SMPC_EXAMPLES for more than the quick default."""

import os
import warnings

import casadi
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, event, given, seed, settings
from hypothesis import strategies as st
from scipy import signal, special

import smpc
from tests.support import ANALYTICAL, CONTROLLERS, assert_not_below, restarted, rollout, transcribed

SCALES = st.sampled_from([1.0, 1.0, 1.0, 1e-6, 1e6])
CONFIDENCES = st.sampled_from([0.01, 0.4, 0.8, 0.9, 0.99, 1 - 1e-9])
METHODS = st.sampled_from(
    [*ANALYTICAL, "boole", "tree", "tree", "scenario", smpc.Exact(samples=2000)]
)
FIELD_FEATURES = (
    "correlated", "operating point", "prices", "fuel", "step", "limit", "optimal", "offset-free",
    "terminal mean", "time limit", "stage-wise", "dead time", "dead time of w", "metered",
    "output prices", "soft limits", "peak", "varying weights", "move blocks", "held input",
    "prompt feedthrough", "schedule",
)  # fmt: skip


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    nx, nu, ny, nw, N = (draw(st.integers(1, most)) for most in (4, 2, 3, 3, 8))

    def often(odds=3):
        return draw(st.integers(1, odds)) == odds

    def matrix(*shape):
        # Zeros and whole numbers make for ties, repeated rows and signals that nothing reaches.
        values = rng.normal(size=shape)
        return values.round() if often() else values

    def varying(value):
        return value + 0.05 * rng.normal(size=(N, *value.shape)) if often(12) else value

    A = matrix(nx, nx)
    A *= draw(st.sampled_from([0.5, 0.95, 1.0, 1.3])) / max(np.abs(np.linalg.eigvals(A)).max(), 0.5)
    su, sy, cost = draw(SCALES), draw(SCALES), draw(SCALES)
    model = smpc.Model(
        varying(A),
        varying(matrix(nx, nu)) / su,
        sy * matrix(ny, nx),
        sy / su * matrix(ny, nu) * often(4),
        w_cov=draw(st.sampled_from([1e-3, 1e-2, 1e-2, 0, 1e-16])),
        Bw=matrix(nx, nw),
        Dw=sy * matrix(ny, nw) * often(4),
    )
    optional = {
        "y_min": -sy * rng.uniform(0, 3, ny),
        "u_min": -su * rng.choice([0, 0.3, 2], nu),
        "u_max": su * rng.choice([0, 0.3, 2], nu),
        "du_min": -su * rng.choice([0.1, 2], nu),
        "du_max": su * rng.choice([0.1, 2], nu),
        "polytopes": smpc.Polytope(matrix(2, ny) / sy, 1, steps=None if often() else N),
        "output_weight": cost / sy**2,
        "rate_weight": cost / su**2,
        "terminal_weight": cost * 10 if often() else "riccati",
        "control_horizon": draw(st.integers(1, N)),
        "hold_last_input": True,
        "x0_cov": 1e-3 * rng.integers(0, 2, nx),
        "sensor": smpc.Sensor(rng.normal(size=(2, nx)), v_cov=1e-3),
    }
    arguments = {name: value for name, value in optional.items() if often(5)}
    arguments |= {
        "horizon": N,
        "Q": cost * rng.choice([0, 1, 1, 100], nx),
        "R": cost / su**2,
        "confidence": draw(CONFIDENCES),
        "feedback": "lqr" if often(2) else None,
        "y_max": sy * rng.uniform(0, 1, (N, ny) if often(8) else ny) if not often(10) else None,
    }
    conditions = {"x_ref": 3 * matrix(nx)}
    if often(6):
        conditions["w_mean"] = 0.1 * matrix(nw)
    return model, arguments, 0.3 * matrix(nx), conditions, rng


SEED = int(os.environ.get("SMPC_SEED", 0))
SETTINGS = settings(
    max_examples=int(os.environ.get("SMPC_EXAMPLES", 100)),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@seed(SEED)
@SETTINGS
@given(cases(), METHODS, st.sampled_from(CONTROLLERS), st.sampled_from(["fast"] * 7 + ["ipopt"]))
def test_every_case_ends_in_a_certified_result_or_a_clear_refusal(case, method, kind, solver):
    model, arguments, x, conditions, rng = case
    if kind in CONTROLLERS[2:4] and method not in ("boole", "tree") and rng.random() < 0.9:
        method = "tree"
    try:
        problem = smpc.Problem(model, **arguments)
        controller = kind(problem, method=method, solver=solver)
        controller.reset(x)
        u = step(controller, x, conditions)
    except (smpc.InputError, smpc.InfeasibleError) as error:
        event(type(error).__name__)
        return
    event("solved")
    plan = controller.plan
    assert plan.certified >= problem.confidence or plan.status != "optimal"
    estimate = plan.probability(samples=2000)
    assert estimate.value + estimate.error >= plan.certified - 1e-12
    if kind is smpc.OpenLoopController:
        rate = rollout(plan, 1000, **conditions).safe.mean()
        assert_not_below(rate, 1000, min(plan.certified, 0.999))
    # From a feasible start, no later step may fail.
    for t in range(1, min(problem.horizon, 4)):
        A, B, _, _, Bw, _ = model.plant.at(t - 1)
        w_root = model.plant.noise.cov_factor
        x = (
            A @ x
            + B @ u
            + Bw @ (conditions.get("w_mean", 0) + 2 * w_root @ rng.normal(size=model.nw))
        )
        if t == 2:
            controller = restarted(controller, kind(problem, method=method, solver=solver))
        u = step(controller, x, conditions)
        event(controller.plan.status)


@seed(SEED)
@SETTINGS
@given(cases(), st.sampled_from(["boole", "boole-uniform", "tree"]), st.sampled_from(CONTROLLERS))
def test_a_case_that_is_feasible_by_construction_is_solved(case, method, kind):
    """The limits leave room for the noise round the plan that stays at rest."""
    model, arguments, _, conditions, _ = case
    limits = ("y_min", "y_max", "u_min", "u_max", "du_min", "du_max", "polytopes")
    arguments = {name: value for name, value in arguments.items() if name not in limits}
    rest, horizon = np.zeros(model.nx), arguments["horizon"]
    try:
        unlimited = kind(smpc.Problem(model, **arguments), method=method)
    except smpc.InputError:
        assume(False)
    unlimited.reset(rest)
    step(unlimited, rest, {})
    at_rest = unlimited.plan
    assert not at_rest.u.any()
    y_std, u_std = largest_deviations(unlimited, rest)

    rows = 2 * (horizon + 1) * (model.ny + model.nu)
    z = 0.1 - special.ndtri((1 - arguments["confidence"]) / rows)
    unlimited.reset(rest)
    step(unlimited, rest, {"x_ref": conditions["x_ref"]})
    pulled = unlimited.plan
    y_max = z * y_std + 0.3 * np.abs(pulled.y).max() + 1e-9
    u_max = z * u_std + 0.6 * np.abs(pulled.u).max() + 1e-9
    problem = unlimited.problem.replace(y_min=-y_max, y_max=y_max, u_min=-u_max, u_max=u_max)
    controller = kind(problem, method=method)
    controller.reset(rest)
    step(controller, rest, {"x_ref": conditions["x_ref"]})
    event(f"solved by {controller.plan.solver}")
    assert controller.plan.status == "optimal"
    assert controller.plan.certified >= problem.confidence


@st.composite
def field_cases(draw):
    """Add what real problems have: correlated noise, bills, dead times, scopes and so on."""
    model, arguments, x, conditions, rng = draw(cases())
    if arguments["confidence"] > 0.99:
        arguments["confidence"] = 0.99
    features = draw(st.sets(st.sampled_from(FIELD_FEATURES), min_size=1, max_size=5))
    more = {"w_cov": model.w_cov}
    if "correlated" in features:
        more = {"noise": smpc.Autoregressive(rng.uniform(-0.9, 0.9), model.w_cov)}
    if "operating point" in features:
        more |= {"x_op": 0.1 * rng.normal(size=model.nx), "y_op": 0.0}
    delays = {"u[0]": "dead time" in features, "w[0]": "dead time of w" in features}
    more["delays"] = {name: has * rng.choice([1, 1, 3, 0.5]) for name, has in delays.items()}
    C, D = model.C.copy(), model.D.copy()
    if "prompt feedthrough" in features:
        # The first output reads the first input at once, and the others get it late.
        C[0], D[0, 0] = 0.0, (np.abs(C).max() or 1.0) * (np.abs(model.B).max() or 1.0)
        more["delays"] |= dict.fromkeys([(y, "u[0]") for y in model.outputs[1:]], 2)
    try:
        model = smpc.Model(model.A, model.B, C, D, Bw=model.Bw, Dw=model.Dw, **more)
    except smpc.InputError:
        assume(False)
    price = np.sqrt(arguments["R"] * max(arguments["Q"].max(), 1e-6))
    if model.delays:
        conditions["u_prev"] = 0
    if "prices" in features:
        conditions["u_price"] = price * rng.normal(size=model.nu)
    if "metered" in features:
        conditions["w_prev"] = np.r_[0.1 * rng.normal(), np.full(model.nw - 1, np.nan)]
    y_size, horizon = np.abs(model.C).max() or 1.0, arguments["horizon"]
    y_price = max(arguments["Q"].max(), 1e-6) / y_size
    if "output prices" in features:
        conditions["y_price"] = y_price * rng.normal(size=model.ny)
    changes = {
        "soft limits": {"y_soft_min": -0.1 * y_size, "y_soft_max": 0, "y_soft_price": y_price},
        "peak": {"y_peak_price": y_price},
        "varying weights": {"Q": rng.uniform(0, 2, (horizon, 1, 1)) * np.diag(arguments["Q"])},
        "move blocks": {"control_horizon": [1, 2, 1] if horizon > 3 else [1]},
        "held input": {"hold_last_input": True},
        "schedule": {"y_max": y_size * rng.uniform(0.5, 1, (horizon + 3, model.ny))},
        "fuel": {"fuel_weight": 0.1 * price},
        "step": {"scope": "step"},
        "limit": {"scope": "limit"},
        "optimal": {"feedback": "optimal"},
        "offset-free": {"offset_free": True},
        "terminal mean": {"terminal_mean": {"x[0]": 0.0}},
    }
    for feature in sorted(features & changes.keys()):
        arguments |= changes[feature]
    return model, arguments, x, conditions, features


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 2)
@given(field_cases(), st.sampled_from(["boole", "tree", "cantelli"]), st.sampled_from(CONTROLLERS))
def test_with_field_features_a_plan_keeps_its_promise_or_is_refused(case, method, kind):
    model, arguments, x, conditions, features = case
    options = {}
    if features & {"offset-free", "time limit"}:
        kind = kind if kind is smpc.AdaptiveController else smpc.RecedingHorizonController
        options = {"time_limit": 1e-9} if "time limit" in features else {}
    with transcribed("stage-wise" in features):
        try:
            problem = smpc.Problem(model, **arguments)
            controller = kind(problem, method=method, **options)
            controller.reset(x)
            step(controller, x, conditions)
        except (smpc.InputError, smpc.InfeasibleError) as error:
            event(type(error).__name__)
            return
    plan, saved = controller.plan, controller.state_dict()
    controller.load_state_dict(saved)
    assert controller.state_dict() == saved
    event(plan.status)
    assert plan.certified >= problem.confidence or plan.status not in ("optimal", "time-limit")
    estimate = plan.probability(samples=2000)
    assert estimate.value + estimate.error >= plan.certified - 1e-12
    if kind is smpc.OpenLoopController:
        runs = smpc.simulate(controller, x, runs=1000, seed=0)
        # The worst of many events is low by chance more often than any one is.
        allowance = 0.0 if problem.scope == "horizon" else 0.02
        assert_not_below(runs.safe_rate, 1000, max(min(plan.certified, 0.999) - allowance, 0))
        sizes = np.abs(plan.y).max() + plan.y_std.max()
        np.testing.assert_allclose(runs.y.std(axis=0), plan.y_std, rtol=0.15, atol=1e-7 * sizes)
        # A peak's charge is a bound, and a soft limit may be passed too rarely for these runs.
        if not features & {"peak", "soft limits"}:
            error = 5 * runs.cost_error + 1e-6 * np.abs(runs.costs).max() + 1e-20
            assert abs(runs.cost - plan.cost) <= error
    elif not options:
        with warnings.catch_warnings(action="ignore"):
            run = smpc.simulate(controller, x, runs=1, seed=0, **conditions)
        assert run.unstarted_runs or np.isfinite(run.u).all()


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 5)
@given(cases(), st.sampled_from(["boole", "tree"]), st.sampled_from(CONTROLLERS))
def test_after_lost_samples_a_plan_keeps_its_promise_or_makes_none(case, method, kind):
    model, arguments, x, conditions, rng = case
    sensor = smpc.Sensor(rng.normal(size=(2, model.nx)), v_cov=1e-3)
    try:
        problem = smpc.Problem(model, **arguments | {"sensor": sensor})
        controller = kind(problem, method=method)
        controller.reset(x)
        u = step(controller, x, conditions)
    except (smpc.InputError, smpc.InfeasibleError) as error:
        event(type(error).__name__)
        return
    for t in range(1, min(problem.horizon, 4)):
        A, B, _, _, Bw, _ = model.plant.at(t - 1)
        x = A @ x + B @ u + Bw @ model.plant.noise.cov_factor @ rng.normal(size=model.nw)
        is_lost = rng.random(2) < 0.5
        u, plan = step(controller, x, conditions, is_lost), controller.plan
        event(plan.status)
        if issubclass(kind, smpc.RecedingHorizonController):
            estimate = plan.probability(samples=2000)
            assert estimate.value + estimate.error >= plan.certified - 1e-12
            assert plan.certified >= problem.confidence or plan.status != "optimal"
        elif is_lost.any() and problem.gain.any():
            assert (plan.status, plan.certified) == ("lost-sample", 0)


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 10)
@given(
    cases(),
    st.sampled_from(["boole", "tree"]),
    st.sampled_from([*CONTROLLERS[:2], smpc.AdaptiveController]),
)
def test_a_nonlinear_plan_follows_the_equations_or_promises_nothing(case, method, kind):
    linear, arguments, x0, conditions, rng = case
    A, B, C, D, Bw, Dw = linear.plant.at(0)
    bend = 0.2 * rng.normal(size=A.shape)
    x, u, w = (casadi.SX.sym("signal", size) for size in (linear.nx, linear.nu, linear.nw))
    # The bend may be uncertain, and the search may have a guess.
    p, uncertain = casadi.SX.sym("p"), {}
    if rng.random() < 0.3:
        uncertain = {"p": p, "p_mean": 1, "p_cov": 0.01}
    if rng.random() < 0.3:
        conditions = conditions | {"guess": 0}
    bent = (p if uncertain else 1) * bend @ casadi.sin(x)
    try:
        model = smpc.NonlinearModel(
            x, u, next_state=A @ x + bent + B @ u + Bw @ w,
            y=C @ x + D @ u + Dw @ w, w=w, w_cov=linear.w_cov, **uncertain,
        )  # fmt: skip
        controller = kind(smpc.Problem(model, **arguments), method=method)
        controller.reset(x0)
        step(controller, x0, conditions)
    except (smpc.InputError, smpc.InfeasibleError, smpc.SolverError) as error:
        event(type(error).__name__)
        return
    plan = controller.plan
    event(plan.status)
    assert (plan.promise == "adaptive") == (kind is smpc.AdaptiveController)
    if plan.promise == "statistical":
        runs = plan.probability(seed=1, samples=5000)
        assert runs.value + runs.error >= plan.certified
    assert plan.certified >= arguments["confidence"] or plan.status != "optimal"
    if plan.certified > 0:
        push = Bw @ conditions.get("w_mean", np.zeros(linear.nw))
        following = plan.x[:-1] @ A.T + np.sin(plan.x[:-1]) @ bend.T + plan.u @ B.T + push
        allowed = 0.003 * plan.x_std.max(axis=0) + 1e-8 * np.abs(plan.x).max()
        assert (np.abs(following - plan.x[1:]) <= allowed).all()
    if plan.problem.horizon > 1:
        controller = restarted(controller, kind(controller.problem, method=method))
        step(
            controller,
            plan.x[1],
            {name: conditions[name] for name in conditions.keys() - {"guess"}},
        )


@pytest.mark.slow
@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 4)
@given(cases(), st.sampled_from([1e-2, 1.0, 1e2]), st.sampled_from([1, 0]))
def test_where_a_tube_takes_some_gain_it_finds_one_itself(case, gentleness, weighs_states):
    """The limits are 15% wider than a gain for other weights needs, so few other gains will do."""
    model, arguments, _, conditions, _ = case
    assume(model.plant.steps == 1 and model.w_cov.any())
    shared = {name: arguments[name] for name in ("horizon", "R", "confidence")}
    rest, rows = np.zeros(model.nx), 2 * (shared["horizon"] + 1) * (model.ny + model.nu)
    try:
        others = smpc.Problem(model, Q=shared["R"] / gentleness, feedback="lqr", **shared)
        unlimited = smpc.TubeController(others, method="boole")
        step(unlimited, rest, {})
        z = -1.15 * special.ndtri((1 - shared["confidence"]) / rows)
        y_max, u_max = (z * std + 1e-12 for std in largest_deviations(unlimited, rest))
        problem = smpc.Problem(
            model, Q=weighs_states * arguments["Q"], y_min=-y_max, y_max=y_max, u_min=-u_max,
            u_max=u_max, feedback=others.gain, **shared,
        )  # fmt: skip
        step(smpc.TubeController(problem, method="boole"), rest, {"x_ref": conditions["x_ref"]})
    except (smpc.InputError, smpc.InfeasibleError) as error:
        event(type(error).__name__)
        return
    tube = smpc.TubeController(problem.replace(feedback="optimal"), method="boole")
    step(tube, rest, {"x_ref": conditions["x_ref"]})
    assert tube.plan.status == "optimal"


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 10)
@given(st.integers(0, 2**32), st.sampled_from([1, 0.1]), SCALES, st.sampled_from(CONTROLLERS))
def test_a_model_from_any_log_keeps_its_promise_over_a_restart(number, cutoff, scale, kind):
    """The inputs step, or are smooth. The log has lost cells, and lies far from zero."""
    rng = np.random.default_rng(number)
    nx, nu, ny = rng.integers(1, [4, 3, 3])
    A = rng.normal(size=(nx, nx))
    A *= rng.choice([0.5, 0.9, 0.98]) / np.abs(np.linalg.eigvals(A)).max()
    u = rng.normal(size=(100, nu)).repeat(8, axis=0)
    if cutoff < 1:
        u = signal.lfilter(*signal.butter(3, cutoff), u, axis=0)
    drives = np.hstack([u, 0.05 * rng.normal(size=(len(u), nx))])
    B = np.hstack([rng.normal(size=(nx, nu)), np.eye(nx)])
    y = signal.dlsim((A, B, rng.normal(size=(ny, nx)), np.zeros((ny, nu + nx)), 1), drives)[1]
    y = scale * (50 + y + 0.01 * rng.normal(size=y.shape))
    y[rng.integers(700, size=3), 0] = np.nan
    inputs = {f"u{index}": column for index, column in enumerate(u.T)}
    outputs = {f"y{index}": column for index, column in enumerate(y.T)}
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = smpc.identify(inputs | outputs, inputs=[*inputs], outputs=[*outputs], horizon=8)
        y_max = np.nanmax(y, axis=0)
        problem = smpc.Problem(
            found.model, sensor=found.sensor, horizon=8, output_weight=1 / scale**2, R=0.1,
            y_ref=y_max, y_max=y_max, u_min=-5, u_max=5, feedback="lqr", confidence=0.9,
        )  # fmt: skip
        controller = kind(problem, method="boole")
        controller.reset(found.state(inputs | outputs))
        with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
            controller.step(y[-1], u_prev=u[-2])
    except (smpc.InputError, smpc.InfeasibleError) as error:
        assert isinstance(error, smpc.InfeasibleError) or "no effect" in str(error)  # noqa: PT017
        event(type(error).__name__)
        return
    plan = controller.plan
    event(plan.status)
    estimate = plan.probability(samples=2000)
    assert estimate.value + estimate.error >= plan.certified - 1e-12
    twin = restarted(controller, kind(problem, method="boole"))
    with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
        np.testing.assert_allclose(twin.step(plan.y[1]), controller.step(plan.y[1]), atol=1e-3)


def largest_deviations(controller, rest):
    """Those of the outputs and inputs, in the first plan, or in the whole of a tube's run."""
    plans = [controller.plan]
    if isinstance(controller, smpc.TubeController):
        for _ in range(60):
            step(controller, rest, {})
            plans.append(controller.plan)
        assume(np.allclose(plans[-1].x_std, plans[-20].x_std, rtol=1e-3, atol=0))
    y_std, u_std = np.vstack([p.y_std for p in plans]), np.vstack([p.u_std for p in plans])
    return y_std.max(axis=0), u_std.max(axis=0)


def step(controller, x, conditions, is_lost=False):
    problem = controller.problem
    seen = np.where(is_lost, np.nan, problem.sensor.C @ x) if problem.sensor else x
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smpc.InfeasibleWarning)
        u = controller.step(seen, **conditions)
    assert np.isfinite(u).all()
    replans = isinstance(controller, smpc.RecedingHorizonController | smpc.MissionController)
    if replans or problem.feedback is None:
        assert ((problem.u_min <= u) & (u <= problem.u_max)).all()
    return u
