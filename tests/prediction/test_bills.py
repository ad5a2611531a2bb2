"""Prices on outputs, soft limits and peak charges."""

import casadi
import cvxpy
import numpy as np
import pytest
from scipy import optimize, stats

import smpc
from tests.support import CONTROLLERS, METHODS, one_in, restarted, rollout, solve, transcribed

HOURS = np.arange(72) % 24
LOAD = 2 + 1.0 * ((HOURS >= 6) & (HOURS <= 8)) + 3 * ((HOURS >= 17) & (HOURS <= 20))
BUYING, SELLING = np.where((HOURS >= 7) & (HOURS <= 20), 0.30, 0.12), 0.05
NAMES = {"outputs": ["charge", "grid"], "disturbances": ["load"]}


def battery(deviation, form="feedthrough", **changes):
    """The grid supplies the load and the battery, in the same hour or as a state of the next."""
    noise = {"w_cov": deviation**2, **NAMES}
    if form == "feedthrough":
        model = smpc.Model(1, 1, [1, 0], [0, 1], Bw=0, Dw=[0, 1], **noise)
    elif form == "state":
        model = smpc.Model(np.diag([1, 0]), [1, 1], Bw=[0, 1], **noise)
    else:
        x, u, w = map(casadi.SX.sym, "xuw")
        model = smpc.NonlinearModel(x, u, w=w, next_state=x + u, y=[x, u + w], **noise)
    arguments = {"horizon": 24, "Q": 0, "R": 0, "u_min": -5, "u_max": 5, "confidence": 0.9}
    arguments |= {"y_min": {"charge": 0}, "y_max": {"charge": 10}, "terminal_mean": {"x[0]": 5}}
    return smpc.Problem(model, **arguments | changes)


def tariff(hours=slice(24), peak_price=1):
    return {
        "w_mean": LOAD[hours], "y_price": {"grid": SELLING},
        "y_soft_max": {"grid": 0}, "y_soft_price": {"grid": BUYING[hours] - SELLING},
        "y_peak_price": {"grid": peak_price}, "y_peak": 3,
    }  # fmt: skip


def paid(grid, peak_price=1, peak=3):
    """The bill of each run, as a supplier would write it."""
    energy = np.where(grid > 0, BUYING[: grid.shape[1]], SELLING) * grid
    return energy.sum(axis=1) + peak_price * np.maximum(grid.max(axis=1) - peak, 0)


@pytest.mark.parametrize("form", ["feedthrough", "state", "nonlinear"])
@pytest.mark.parametrize(
    ("deviation", "peak_price", "planned", "true"),
    [(0, 1, 13.68, 13.68), (0.5, 1, 14.49217, 14.386), (0.5, 0, 13.32, 13.32)],
)
def test_the_batterys_bills(form, deviation, peak_price, planned, true):
    """The planned ones are from an independent implementation."""
    problem = battery(deviation, form)
    controller = smpc.OpenLoopController(problem, method="boole")
    x0 = [5, 0][: problem.model.nx]
    plan = controller.solve(x0, **tariff(peak_price=peak_price))
    assert plan.cost == pytest.approx(planned, abs=1e-4)
    noise = deviation * np.random.default_rng(0).standard_normal((200_000, 24))
    bills = paid(plan.u[:, 0] + LOAD[:24] + noise, peak_price)
    assert bills.mean() == pytest.approx(true, abs=0.006)
    assert plan.cost >= bills.mean() - 0.006
    assert plan.mean_cost == pytest.approx(paid(plan.u.T + LOAD[:24], peak_price).item())
    runs = smpc.simulate(controller, x0, runs=50, seed=0)
    grid = runs.y[:, 1:, 1] if form == "state" else runs.y[:, :-1, 1]
    np.testing.assert_allclose(runs.costs, paid(grid, peak_price))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_the_newsvendor(unit, solver):
    """A unit left over costs 1 and a unit short 9, so the order is the demand's 0.9 quantile."""
    model = smpc.Model(A=1, B=1, Bw=-1, w_cov=(20 * unit) ** 2)
    problem = smpc.Problem(model, horizon=1, Q=0, R=0, y_soft_min=0, y_soft_price=10)
    plan = solve(problem, 0, solver=solver, w_mean=100 * unit, y_price=1)
    z = stats.norm.ppf(0.9)
    assert plan.u.item() / unit == pytest.approx(100 + 20 * z, abs=1e-4)
    assert plan.cost / unit == pytest.approx(200 * stats.norm.pdf(z), abs=1e-4)
    assert (round(plan.u.item() / unit, 3), round(plan.cost / unit, 4)) == (125.631, 35.0997)
    assert plan.certified == 1


def random_bill(seed, deviation):
    rng = np.random.default_rng(seed)
    nx, nu, ny, N = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 4), rng.integers(2, 9)
    A = rng.normal(size=(nx, nx))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    D = rng.normal(size=(ny, nu)) * (rng.random((ny, 1)) < 0.4)
    model = smpc.Model(
        A, rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx)), D, w_cov=deviation**2
    )
    problem = smpc.Problem(
        model,
        horizon=int(N),
        Q=0,
        R=0.1 * (seed % 2),
        u_min=-1,
        u_max=1,
        fuel_weight=0.05 * (seed % 3),
    )
    counts = rng.random((N, ny)) < 0.7
    levels = np.sort(rng.normal(size=(2, N, ny)), axis=0)
    conditions = {
        "u_price": rng.normal(size=(N, nu)), "y_price": rng.normal(size=(N, ny)),
        "y_soft_min": np.where(rng.random((N, ny)) < 0.7, levels[0], -np.inf),
        "y_soft_max": levels[1], "y_soft_price": rng.uniform(0, 3, (N, ny)),
        "y_peak_price": rng.uniform(0, 3, ny) * counts, "y_peak": rng.normal(size=ny) / 2,
    }  # fmt: skip
    return problem, rng.normal(size=nx), conditions


@pytest.mark.parametrize("seed", range(12))
def test_without_noise_the_plan_is_cvxpys(seed):
    problem, x0, given = random_bill(seed, 0)
    model, N = problem.model, problem.horizon
    x, u = cvxpy.Variable((N + 1, model.nx)), cvxpy.Variable((N, model.nu))
    cost = cvxpy.sum(cvxpy.multiply(given["u_price"], u) + problem.fuel_weight[0] * cvxpy.abs(u))
    cost += problem.R[0, 0] * cvxpy.sum_squares(u)
    for i, (C, D) in enumerate(zip(model.C, model.D, strict=True)):
        y = x[:-1] @ C + u @ D if D.any() else x[1:] @ C
        low, high = np.maximum(given["y_soft_min"][:, i], -1e3), given["y_soft_max"][:, i]
        cost += given["y_price"][:, i] @ y
        cost += given["y_soft_price"][:, i] @ (cvxpy.pos(y - high) + cvxpy.pos(low - y))
        above = cvxpy.pos(y - given["y_peak"][i])
        cost += cvxpy.max(cvxpy.multiply(given["y_peak_price"][:, i], above))
    limits = [x[0] == x0, x[1:] == x[:-1] @ model.A.T + u @ model.B.T, cvxpy.abs(u) <= 1]
    best = cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(solver="CLARABEL")
    with transcribed(stage_wise=seed % 4 == 3):
        plan = solve(problem, x0, **given)
    assert plan.cost == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(plan.u, u.value, atol=2e-3)


@pytest.mark.parametrize("seed", one_in(2, range(6)))
def test_with_noise_the_cost_is_the_mean_bill_and_a_peaks_bound_is_above_it(seed):
    problem, x0, given = random_bill(seed, 0.4)
    fed = problem.model.D.any(axis=1)
    for peak_price in (0 * given["y_peak_price"], given["y_peak_price"]):
        plan = solve(problem, x0, **given | {"y_peak_price": peak_price})
        runs = rollout(plan, 100_000)
        y = np.where(fed, runs.y[:, :-1], runs.y[:, 1:])
        beyond = np.maximum(y - given["y_soft_max"], 0) + np.maximum(given["y_soft_min"] - y, 0)
        bills = runs.costs + (given["y_price"] * y + given["y_soft_price"] * beyond).sum((1, 2))
        bills += (given["u_price"] * runs.u + problem.fuel_weight * np.abs(runs.u)).sum((1, 2))
        bills += (peak_price * np.maximum(y - given["y_peak"], 0)).max(axis=1).sum(axis=1)
        error = 4.5 * bills.std() / np.sqrt(len(bills))
        assert plan.cost >= bills.mean() - error
        assert peak_price.any() or plan.cost <= bills.mean() + error


def test_with_noise_no_other_inputs_have_a_lower_expected_excess():
    model = smpc.Model(0.8, 1, w_cov=0.3**2)
    problem = smpc.Problem(
        model, horizon=3, Q=0, R=0.1, y_soft_min=1, y_soft_max=1.5, y_soft_price=2
    )
    deviations = 0.3 * np.sqrt(np.cumsum(0.64 ** np.arange(3)))

    def expected(u):
        means = np.convolve(u, 0.8 ** np.arange(3))[:3]
        z = np.array([1.5 - means, means - 1]) / deviations
        return 0.1 * u @ u + 2 * (deviations * (stats.norm.pdf(z) - z * stats.norm.sf(z))).sum()

    best, plan = optimize.minimize(expected, np.ones(3), tol=1e-10), solve(problem, 0)
    np.testing.assert_allclose(plan.u[:, 0], best.x, atol=1e-5)
    assert plan.cost == pytest.approx(best.fun)


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_optimal_feedback_narrows_the_spread_that_a_soft_limit_pays_for(is_nonlinear):
    """Inputs are free, so the best policy is deadbeat, and each step has one step's noise."""
    x, u = map(casadi.SX.sym, "xu")
    model = smpc.NonlinearModel(x, u, next_state=x + u, w_cov=1)
    problem = smpc.Problem(
        model if is_nonlinear else smpc.Model(1, 1, w_cov=1), horizon=6, Q=0, R=0,
        y_soft_min=0, y_soft_max=0, y_soft_price=1, feedback="optimal",
    )  # fmt: skip
    assert solve(problem, 0).cost == pytest.approx(6 * np.sqrt(2 / np.pi), rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_soft_limit_is_outside_the_chance_constraint(method):
    model = smpc.Model(0.9, 1, w_cov=0.01)
    hard = smpc.Problem(model, horizon=3, Q=0, R=0.01, y_max=1, confidence=0.8)
    pulled = solve(hard, 0, method, y_price=-1)
    # So far below its level, a soft limit is a plain price.
    soft = solve(hard, 0, method, y_soft_min=10, y_soft_price=1)
    assert soft.certified >= 0.8
    assert list(soft.risks) == ["y_max of y[0]"]
    assert soft.cost - 30 == pytest.approx(pulled.cost, rel=5e-3)


@pytest.mark.parametrize("kind", one_in(3, [CONTROLLERS[1], CONTROLLERS[2], CONTROLLERS[4]]))
@pytest.mark.parametrize("form", ["feedthrough", "state"])
def test_a_users_loop_carries_the_peak_over_restarts_and_pays_what_simulate_says(kind, form):
    problem = battery(0.5, form, horizon=12, terminal_mean=None)
    x0, errors = [2.0, 0][: problem.model.nx], np.r_[0, 4, 0, -1, 0, 0, 0.5, [0] * 6]
    is_mission = kind is smpc.MissionController
    problem = problem.replace(**tariff(slice(12 if is_mission else 24)))
    # No state shows a load that feeds through, so it is metered.
    loads = np.r_[LOAD[0], LOAD[:12] + errors[:12]] if form == "feedthrough" else [None] * 12
    runs = smpc.simulate(
        kind(problem, method="boole"), x0, runs=1, w_prev=loads[0],
        noise=lambda rng, shape: np.r_[0, errors][-shape[1] :].reshape(shape),
    )  # fmt: skip
    controller, x, grid = kind(problem, method="boole"), np.array(x0), []
    for hour in range(12):
        u = controller.step(x, w_prev=loads[hour]).item()
        grid.append(u + LOAD[hour] + errors[hour])
        x = np.array([x[0] + u, grid[-1]])[: len(x)]
        controller = restarted(controller, kind(problem, method="boole"))
    assert runs.costs[0] == pytest.approx(paid(np.array([grid])).item(), abs=1e-4)
    # The second hour's peak is paid for, so the cheap hours after it may draw as much.
    assert max(grid[2:]) > 3.3


@pytest.mark.parametrize("form", ["feedthrough", "state"])
def test_a_mission_carries_its_own_peak_and_without_noise_pays_what_it_planned(form):
    """A kettle sets the peak in the second hour, so the night's charging may draw as much."""
    problem = battery(0, form, horizon=12, terminal_mean={"x[0]": 10}, u_min=0)
    load = LOAD[:12] + 4 * (np.arange(12) == 1)
    controller = smpc.MissionController(problem, method="boole")
    x, grid = np.zeros(problem.model.nx), []
    for hour in range(12):
        u = controller.step(x, **({} if hour else tariff(slice(12)) | {"w_mean": load})).item()
        if not hour:
            planned = controller.plan.cost
        grid.append(u + load[hour])
        x = np.array([x[0] + u, grid[-1]])[: len(x)]
        controller = restarted(controller, smpc.MissionController(problem, method="boole"))
    assert paid(np.array([grid])).item() == pytest.approx(planned, abs=1e-4)


def test_compare_counts_what_was_paid():
    table = smpc.compare(battery(0.5), 5, methods=["boole"], runs=20_000, seed=0, **tariff())
    assert table.rows[0].simulation.cost == pytest.approx(14.386, abs=0.02)


def test_a_problems_own_charges_hold_in_a_long_run():
    model = smpc.Model(0.5, 1, w_cov=0.01)
    problem = smpc.Problem(
        model, horizon=3, Q=0, R=1, y_soft_min=1, y_soft_price=2, y_peak_price=0.1
    )
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(controller, 0, runs=2, steps=7, seed=0)
    y, u = runs.y[:, 1:, 0], runs.u[:, :, 0]
    np.testing.assert_allclose(
        runs.costs, (u**2 + 2 * np.maximum(1 - y, 0)).sum(1) + 0.1 * y.max(1)
    )


def test_a_price_on_a_nonlinear_output_is_any_smooth_cost():
    """A yield of u e⁻ᵘ is highest at u = 1."""
    x, u = map(casadi.SX.sym, "xu")
    model = smpc.NonlinearModel(x, u, next_state=x / 2 + u, y=u * casadi.exp(-u), w_cov=0)
    problem = smpc.Problem(model, horizon=4, Q=0, R=0, u_min=0, u_max=3)
    plan = solve(problem, 0, y_price=-1)
    np.testing.assert_allclose(plan.u, 1, atol=1e-5)
    assert plan.cost == pytest.approx(-4 / np.e)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"y_price": 1}, "no lower bound: y_price pays to lower the output y.0. .* y_min"),
        ({"y_price": 2, "y_soft_min": 0, "y_soft_price": 1}, "no lower bound: y_price"),
        ({"y_price": -1, "y_peak_price": 2}, "no lower bound: y_price pays to raise"),
        ({"y_soft_max": 0, "y_soft_price": [1, -1, 1]}, "y_soft_price must not be negative"),
        ({"y_peak_price": -1}, "y_peak_price must not be negative"),
        ({"y_peak_price": [1, 2, 0]}, "y_peak_price must be one number"),
        ({"y_peak_price": 1, "y_peak": [1, 2, 3]}, "y_peak must be one number"),
        ({"y_soft_max": 1}, "y_soft_max would have no effect; .* y_soft_price"),
        ({"y_soft_price": 1}, "y_soft_price would have no effect"),
        ({"y_peak": 1}, "y_peak would have no effect"),
        ({"y_soft_min": 2, "y_soft_max": 1, "y_soft_price": 1}, "leave no room"),
        ({"y_price": np.inf}, "y_price contains inf"),
    ],
)
def test_a_bad_bill_is_named_and_leaves_the_controller_usable(conditions, message):
    problem = smpc.Problem(smpc.Model(1, 1, w_cov=0.01), horizon=3, Q=0, R=0)
    controller = smpc.RecedingHorizonController(problem, method="boole")
    with pytest.raises(smpc.InputError, match=message):
        controller.step(0, **conditions)
    u = controller.step(0, y_price=-1, y_peak_price=3.5, y_soft_min=0, y_soft_price=1)
    assert abs(u.item()) < 1


def test_a_limit_at_risk_needs_a_confidence():
    model = smpc.Model(1, 1, w_cov=0.01)
    for limits in ({"y_max": 1}, {"u_max": 1, "feedback": "lqr"}):
        with pytest.raises(smpc.InputError, match="confidence is missing"):
            smpc.Problem(model, horizon=3, Q=1, R=1, **limits)


def pump(delay, **changes):
    """Its power is drawn some steps after it is switched."""
    model = smpc.Model(
        1, 1, [1, 0], [0, 1], w_cov=0, inputs=["pump"], outputs=["level", "power"],
        delays={("power", "pump"): delay},
    )  # fmt: skip
    arguments = {"horizon": 4, "Q": 0, "R": 1e-6, "u_min": 0, "u_max": 10, "terminal_mean": 8}
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.parametrize("delay", [0.5, 1, 2, 2.5])
@pytest.mark.parametrize(
    ("bill", "cost"),
    [
        ({"y_price": {"power": 1}}, 8),
        ({"y_soft_max": {"power": 0}, "y_soft_price": {"power": 1}}, 8),
        ({"y_peak_price": {"power": 1}}, 2),
    ],
)
def test_no_plan_dodges_the_bill_of_a_delayed_feedthrough(delay, bill, cost):
    controller = smpc.OpenLoopController(pump(delay, **bill), method="boole")
    plan = controller.solve(0)
    # Half a step of delay spreads four inputs over five steps, and so may lower the peak.
    if delay % 1 and "y_peak_price" in bill:
        cost = np.convolve(plan.u[:, 0], [0.5, 0.5]).max()
    assert plan.cost == pytest.approx(cost, abs=0.01)
    assert smpc.simulate(controller, 0, runs=1).cost == pytest.approx(cost, abs=0.01)


def test_the_c_bills_a_delayed_feedthrough_as_python_does(tmp_path):
    problem = pump(2, R=0.1, Q=1, x_ref=3, terminal_mean=None, y_price={"power": 1})
    controller = smpc.RecedingHorizonController(problem, method="boole")
    compiled = smpc.export_c(controller, tmp_path, name="it").load()
    controller.step(0)
    compiled.step(0)
    assert compiled.plan.u == pytest.approx(controller.plan.u, abs=1e-5)


@pytest.mark.parametrize("feedback", [0.3, 1])
@pytest.mark.parametrize("horizon", one_in(2, [6, 400]))
def test_the_plans_cost_has_the_fuel_that_its_feedback_burns(feedback, horizon):
    model = smpc.Model(1, 1, w_cov=0.3**2)
    problem = smpc.Problem(model, horizon=horizon, Q=0.01, R=0, fuel_weight=2, feedback=feedback)
    plan, rng = solve(problem, 3), np.random.default_rng(0)
    x, paid = np.full(20_000, 3.0), 0.0
    for t in range(horizon):
        u = plan.u[t, 0] - feedback * (x - plan.x[t, 0])
        x = x + u + rng.normal(0, 0.3, len(x))
        paid = paid + 2 * np.abs(u) + 0.01 * x**2
    assert plan.cost == pytest.approx(paid.mean(), abs=4 * paid.std() / np.sqrt(len(x)))


@pytest.mark.parametrize("kind", [CONTROLLERS[1], CONTROLLERS[4]])
def test_a_peak_that_is_paid_for_is_used_until_y_peak_starts_a_new_period(kind):
    model = smpc.Model(0, 0, 0, 1, w_cov=0)
    # Against R, a peak price of 6 over three steps is worth one unit of each input.
    problem = smpc.Problem(model, horizon=3, Q=0, R=1, y_peak_price=6, y_max=99, confidence=0.9)
    controller = kind(problem, method="boole")
    assert controller.step(0, u_ref=5) == pytest.approx(4, abs=1e-3)
    assert controller.step(0, u_ref=3) == pytest.approx(3, abs=1e-3)
    controller = restarted(controller, kind(problem, method="boole"))
    assert controller.step(0, u_ref=3) == pytest.approx(3, abs=1e-3)
    assert controller.step(0, u_ref=3, y_peak=0) == pytest.approx(2, abs=1e-3)
    assert controller.step(0, u_ref=3) == pytest.approx(2, abs=1e-3)
    # The input that was applied counts, and not the one that was asked for.
    assert controller.step(0, u_ref=3, u_prev=2.5) == pytest.approx(2.5, abs=1e-3)


def test_a_metered_peak_counts_at_the_step_that_brings_a_new_model():
    def second_input(**news):
        problem = battery(0.5, horizon=6, R=0.1, terminal_mean=None, w_mean=2, y_peak_price=[0, 1])
        controller = smpc.RecedingHorizonController(problem, method="boole")
        return controller.step(5 + controller.step(5), w_prev=9, **news)

    assert second_input() == pytest.approx(0, abs=1e-3)
    assert second_input(model=battery(0.5).model) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("R", [0, 1])
@pytest.mark.parametrize("variance", [1e-12, 1e-16])
def test_with_next_to_no_noise_the_bill_is_that_without_any(variance, R, solver):
    def cost(w_cov):
        problem = smpc.Problem(
            smpc.Model(1.3, [[2, -1]], -1, w_cov=w_cov), horizon=2, Q=100, R=R, y_soft_min=-0.1,
            y_soft_max=0, y_soft_price=100, y_peak_price=100,
        )  # fmt: skip
        return smpc.OpenLoopController(problem, solver=solver).solve(-0.3, x_ref=-4).cost

    assert cost(variance) == pytest.approx(cost(0), rel=1e-5)
