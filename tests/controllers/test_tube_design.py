"""The gain that a tube chooses, the drifts that it takes, and its error's statistics."""

import control
import numpy as np
import pytest
from scipy import special
from scipy.stats import norm

import smpc
from smpc.controllers.tube.error import LoopCovariance
from tests.support import assert_not_below


def first_plan(problem, x0, method="boole", **conditions):
    tube = smpc.TubeController(problem, method=method)
    tube.step(x0, **conditions)
    return tube.plan


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
@pytest.mark.parametrize("u_limit", [np.inf, 0.075])
def test_a_cost_on_the_input_alone_gets_the_least_gain_that_keeps_the_limits(u_limit, unit):
    problem = smpc.Problem(
        smpc.Model(0.99, 1 / unit, w_cov=0.01), horizon=24, Q=0, R=unit**-2, y_min=-1, y_max=1,
        u_min=-u_limit * unit, u_max=u_limit * unit, confidence=0.95, feedback="optimal",
    )  # fmt: skip
    plan = first_plan(problem, 0)
    # With all the risk on the output, its stationary deviation must be at most 1 / z.
    z = -special.ndtri(0.05 / 48)
    least = 0.99 - np.sqrt(1 - (0.1 * z) ** 2)
    assert plan.status == "optimal"
    assert least <= plan.gain.item() / unit < 0.2


@pytest.mark.parametrize("gain", [[0.02, 0.06], [0.05, 0.01], [0.01, 0.02, 0.04]])
@pytest.mark.parametrize("pole", [1, 1.05])
def test_inputs_that_can_do_the_same_work_share_it_within_their_limits(pole, gain):
    gain, effects = np.array(gain), np.arange(1.0, len(gain) + 1)
    # The limits are 15% wider than this gain needs with equal shares of the risk.
    deviation = 0.1 / np.sqrt(1 - (pole - effects @ gain) ** 2)
    y_limit = -1.15 * special.ndtri(0.1 / (12 * (1 + len(gain)))) * deviation
    problem = smpc.Problem(
        smpc.Model(pole, [effects], w_cov=0.01), horizon=5, Q=100, R=1, y_min=-y_limit,
        y_max=y_limit, u_min=-gain * y_limit, u_max=gain * y_limit, confidence=0.9,
        feedback="optimal",
    )  # fmt: skip
    plan = first_plan(problem, 0)
    assert plan.status == "optimal"
    # The nominal plan rests at zero, so a settled window is the plant under the gain alone.
    found, rng = plan.gain.ravel(), np.random.default_rng(0)
    closed_pole, runs = pole - effects @ found, 100_000
    x, is_safe = rng.normal(0, 0.1 / np.sqrt(1 - closed_pole**2), runs), np.ones(runs, dtype=bool)
    for _ in range(problem.horizon):
        u = -np.outer(x, found)
        x = pole * x + u @ effects + rng.normal(0, 0.1, runs)
        is_safe &= (np.abs(u) <= gain * y_limit).all(axis=1) & (np.abs(x) <= y_limit)
    assert is_safe.mean() >= 0.9


def test_the_gain_lasts_under_a_forecast_that_changes():
    """Without feedback the first horizon is safe, but no later one."""
    problem = smpc.Problem(
        smpc.Model(0.995, 1, w_cov=0.05**2), horizon=8, Q=0, R=1, y_min=-0.6, y_max=0.6,
        confidence=0.95, feedback="optimal",
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole")
    demand = 0.1 * np.sin(np.arange(50))
    assert smpc.simulate(tube, 0, runs=1, steps=40, seed=0, w_mean=demand).infeasible_steps == 0


@pytest.mark.parametrize(("feedback", "saturate"), [(None, False), ("lqr", True)])
@pytest.mark.parametrize("conflict", [{"u_max": 0}, {"u_prev": 3}])
def test_hard_limits_that_conflict_raise_and_leave_the_tube_as_it_was(conflict, feedback, saturate):
    problem = smpc.Problem(
        smpc.Model(0.5, 1, w_cov=1e-6), horizon=3, Q=1, R=0.1, y_max=20, u_max=1, du_min=-0.1,
        confidence=0.9, feedback=feedback,
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole", saturate=saturate)
    last = tube.step(0, x_ref=5)
    with pytest.raises(smpc.InfeasibleError, match="hard limits of the inputs conflict"):
        tube.step(last, x_ref=5, **conflict)
    assert tube.step(last, x_ref=5) - last >= -0.1


def cruise(positions=False, **changes):
    """A car behind another, whose speed is a random walk. The outputs are spare gap and speed."""
    if positions:
        A = [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, -2, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 0, 0]]
        B, C = [[0, 0], [0, 0], [2, 0], [0, 0], [0, 1]], [[-1, -1.4, 0, 1, 0], [0, 1, 0, 0, 0]]
        x0 = [0, 20, 0, 45, 25]
    else:
        A = [[0, -1, 0, 1], [0, 0, 1, 0], [0, 0, -2, 0], [0, 0, 0, 0]]
        B, C = [[0, 0], [0, 0], [2, 0], [0, 1]], [[1, -1.4, 0, 0], [0, 1, 0, 0]]
        x0 = [45, 20, 0, 25]
    system = control.ss(A, B, C, 0, outputs=["spare gap", "speed"])
    model = smpc.Model.from_control(system, disturbances=1, w_cov=1, dt=0.1)
    arguments = {
        "horizon": 15, "Q": 0, "R": 1, "output_weight": [1, 0], "y_min": {"spare gap": 10},
        "u_min": -3, "u_max": 2, "confidence": 0.9, "feedback": "lqr",
    }  # fmt: skip
    return smpc.Problem(model, **arguments | changes), np.array(x0, dtype=float)


@pytest.mark.parametrize(
    "changes",
    [{}, {"positions": True}, {"feedback": "optimal", "output_weight": [1, 0.1]}],
    ids=["gap", "positions", "optimal"],
)
def test_a_drift_that_no_limit_follows_is_taken_and_the_promise_holds(changes):
    problem, x0 = cruise(**changes, scope="limit")
    model, tube = problem.model, smpc.TubeController(problem, method="boole")
    # Without noise, the state is the nominal one. The error then follows the plain recursion.
    rng, z, errors = np.random.default_rng(0), x0, np.zeros((20_000, model.nx))
    for _ in range(250):
        z = model.A @ z + model.B @ tube.step(z, y_ref=[0, 30])
        closed = model.A - model.B @ tube.plan.gain
        errors = errors @ closed.T + rng.normal(size=(len(errors), 1)) @ model.Bw.T
        assert tube.plan.status == "optimal"
    assert tube.plan.x_std[1] == pytest.approx(errors.std(axis=0), rel=0.03)
    rate = ((z + errors) @ model.C[0] >= 10).mean()
    assert_not_below(rate, len(errors), 0.9)
    assert rate < 0.91


@pytest.mark.slow
def test_a_drift_whose_steps_are_correlated_keeps_a_tight_promise():
    """The gap, the car's speed, and the speed of the car ahead now and a step ago."""
    A = np.array([[1, -0.1, 0.1, 0], [0, 1, 0, 0], [0, 0, 1.5, -0.5], [0, 0, 1, 0]])
    model = smpc.Model(A, [0, 0.1, 0, 0], [1, 0, 0, 0], Bw=[0, 0, 1, 0], w_cov=0.02**2)
    problem = smpc.Problem(
        model, horizon=5, output_weight=1, R=0.1, y_min=0, confidence=0.8, scope="step",
        feedback="optimal",
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole")
    z = np.array([0.2, 0, 0, 0])
    cov = np.zeros((4, 4))
    for _ in range(150):
        z = A @ z + model.B @ tube.step(z)
        closed = A - model.B @ tube.plan.gain
        cov = closed @ cov @ closed.T + 0.02**2 * model.Bw @ model.Bw.T
    assert 0.8 <= norm.cdf(z[0] / np.sqrt(cov[0, 0])) < 0.801


@pytest.mark.slow
def test_the_tree_takes_a_drift_and_a_sensor():
    problem, x0 = cruise(u_min=None, u_max=None)
    car = problem.model
    gusts = smpc.Model(
        car.A, car.B, car.C, Bw=np.hstack([car.Bw, car.B]), w_cov=[1, 0.1], outputs=car.outputs
    )
    problem = problem.replace(model=gusts, sensor=smpc.Sensor(np.eye(2, 4), v_cov=0.01))
    tube = smpc.TubeController(problem, method="tree")
    runs = smpc.simulate(tube, x0, runs=150, steps=120, seed=0)
    rate = runs.safe[:, -15:].all(axis=1).mean()
    assert_not_below(rate, 150, 0.9)
    assert rate < 0.99


@pytest.mark.parametrize("feedback", ["lqr", "optimal"])
def test_a_limit_that_drifts_is_named(feedback):
    problem, _ = cruise(y_max={"speed": 35}, feedback=feedback)
    with pytest.raises(smpc.InputError, match=r"does not decay.*y_max of speed"):
        smpc.TubeController(problem, method="boole")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("state", range(4))
def test_whether_a_limit_drifts_does_not_depend_on_the_states_units(state, unit):
    problem, x0 = cruise(scope="limit", feedback="optimal")
    car, units = problem.model, np.where(np.arange(4) == state, unit, 1.0)
    scaled = smpc.Model(
        units[:, None] * car.A / units, units[:, None] * car.B, car.C / units,
        Bw=units[:, None] * car.Bw, w_cov=1, outputs=car.outputs,
    )  # fmt: skip
    gain = first_plan(problem.replace(model=scaled), units * x0).gain * units
    # The spare gap settles back to where it was after a step in the speed ahead.
    assert car.C[0] @ np.linalg.matrix_power(car.A - car.B @ gain, 10**4)[:, 3] == pytest.approx(
        0, abs=1e-8
    )
    smpc.TubeController(problem.replace(model=scaled, feedback=gain / units), method="boole")
    gain[0, 3] *= 1.001
    with pytest.raises(smpc.InputError, match="y_min of spare gap"):
        smpc.TubeController(problem.replace(model=scaled, feedback=gain / units), method="boole")


def test_a_faint_drift_is_seen_beside_a_state_in_large_units():
    model = smpc.Model([[0.5, 0], [0, 1]], [1e-9, 0], C=[1e9, 0.05], w_cov=[1e-20, 1])
    problem = smpc.Problem(model, horizon=5, Q=0, R=1, y_max=1, confidence=0.9)
    with pytest.raises(smpc.InputError, match="does not decay"):
        smpc.TubeController(problem, method="boole")


@pytest.mark.parametrize("pole", [0, 0.5, 0.9, 0.98])
def test_the_covariance_at_every_step_is_that_of_the_plain_recursion(pole):
    rng = np.random.default_rng(0)
    A, noise, first, rows = (rng.normal(size=shape) for shape in [(3, 3), (3, 1), (3, 3), (2, 3)])
    A *= pole / np.abs(np.linalg.eigvals(A)).max()
    covariance, plain = LoopCovariance(A, noise, first), [first @ first.T]
    for _ in range(1000):
        plain.append(A @ plain[-1] @ A.T + noise @ noise.T)
    plain = np.array(plain)
    for step in (0, 1, 6, 77):
        assert covariance.cov_factor(step) @ covariance.cov_factor(step).T == pytest.approx(
            plain[step]
        )
    assert covariance.with_rows(rows, 100) == pytest.approx(plain[:100] @ rows.T)
    variances = np.einsum("ri,tij,rj->tr", rows, plain, rows)
    assert covariance.variances(rows, np.abs(rows), 100) == pytest.approx(variances[:100])
    settled = covariance.settling_time()
    assert np.abs(plain[settled] - plain[-1]).max() < 1e-9 * np.abs(plain[-1]).max()
    assert np.abs(plain[settled // 4] - plain[-1]).max() > 1e-9 * np.abs(plain[-1]).max()


@pytest.mark.slow
def test_the_search_for_a_gain_goes_back_to_a_narrow_range_that_it_has_passed_over():
    model = smpc.Model(
        [[-1.3935, -1.8092], [0.5882, 0.116]],
        [0.8974, 0.7227],
        [[-0.3706, -0.5481], [0.2223, 0.8603], [1.3343, 0.4067]],
        [[-1.5872], [-0.6628], [0.7116]],
        Bw=[-2.3374, -0.7242],
        w_cov=0.01**2,
    )
    y_max = np.array([0.07757, 0.06945, 0.27267])
    problem = smpc.Problem(
        model, horizon=6, Q=[100, 1], R=1, y_min=-y_max, y_max=y_max, u_min=-0.01602,
        u_max=0.01602, confidence=0.9, feedback="optimal",
    )  # fmt: skip
    tube = smpc.TubeController(problem, method="boole")
    tube.step([0, 0], x_ref=[-2.3e6, -3.7e6])
    assert tube.plan.status == "optimal"
