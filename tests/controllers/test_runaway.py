"""A receding horizon that would run away is held or reported, and no other loop is touched."""

import warnings

import casadi
import numpy as np
import pytest

import smpc
from tests.support import one_in, restarted

Receding = smpc.RecedingHorizonController


def loop(controller, x, steps, keywords=lambda step: {}, after_step=lambda same: same):
    """The states, inputs and statuses of a plain loop, and each warning with the state's size."""
    m, rng = controller.problem.model, np.random.default_rng(0)
    states, inputs, statuses, said = [], [], [], []
    for step in range(steps):
        with warnings.catch_warnings(record=True, action="always") as caught:
            u = controller.step(x, **keywords(step))
        said += [(str(each.message), np.abs(x).max()) for each in caught]
        statuses.append(controller.plan.status)
        controller = after_step(controller)
        x = m.A @ x + m.B @ u + m.Bw @ rng.multivariate_normal(np.zeros(m.nw), m.w_cov)
        states.append(x)
        inputs.append(u)
    return np.array(states), np.array(inputs), statuses, said


def inverse_response(zero, **arguments):
    """y = (z − zero) / ((1 − zero) (z − 0.8) (z − 0.3)) u, pulled over a limit."""
    model = smpc.Model(
        [[1.1, -0.24], [1, 0]], [1, 0], np.array([1, -zero]) / (1 - zero), w_cov=1e-4
    )
    defaults = {"horizon": 4, "R": 1e-3, "output_weight": 1, "y_max": 1, "y_ref": 2}
    return smpc.Problem(model, confidence=0.9, **defaults | arguments)


@pytest.mark.parametrize("kind", one_in(2, [Receding, smpc.AdaptiveController]))
@pytest.mark.parametrize("zero", one_in(4, [1.2, 2, 6, -1.5]))
def test_an_inverse_response_is_held_near_its_limit(zero, kind):
    problem = inverse_response(zero)
    with warnings.catch_warnings(action="ignore"):
        textbook, _, statuses, _ = loop(
            Receding(problem, method="boole", carry_risk=False), [0, 0], 150
        )
    assert np.abs(textbook).max() > 1e3
    assert "runaway" in statuses
    states, _, statuses, said = loop(kind(problem, method="boole"), [0, 0], 300)
    y = states[150:] @ problem.model.C[0]
    assert np.abs(states).max() < 100
    assert 0.4 < y.mean() < 1
    assert (y <= 1).mean() > 0.95
    assert "runs away" in said[0][0]


def random_plant(seed):
    rng = np.random.default_rng(seed)
    nx, nu = rng.integers(2, 5), rng.integers(1, 3)
    A = rng.normal(size=(nx, nx))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    model = smpc.Model(A, rng.normal(size=(nx, nu)), rng.normal(size=(nu, nx)), w_cov=0.02**2)
    return smpc.Problem(
        model,
        horizon=int(rng.integers(3, 11)),
        R=rng.choice([1e-3, 0.1]),
        output_weight=1,
        y_max=1,
        y_ref=2,
        confidence=0.9,
        feedback="lqr",
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_a_random_plant_that_the_tube_holds_is_held(seed):
    problem = random_plant(seed)
    rest = np.zeros(problem.model.nx)
    of_tube, *_ = loop(smpc.TubeController(problem, method="boole"), rest, 200)
    states, *_ = loop(Receding(problem, method="boole"), rest, 200)
    assert np.abs(states[150:]).max() < 10 * np.abs(of_tube).max()


def test_a_held_loop_stays_held_over_a_restart():
    problem = inverse_response(2)
    _, inputs, _, said = loop(Receding(problem, method="boole"), [0, 0], 60)
    fresh = Receding(problem, method="boole")
    _, again, _, _ = loop(fresh, [0, 0], 60, after_step=lambda each: restarted(each, fresh))
    assert "runs away" in said[0][0]
    np.testing.assert_allclose(again, inputs, atol=1e-4)


def test_generous_limits_on_the_input_do_not_hide_it():
    model = smpc.Model([[1, 1], [0, 0.5]], [-1, 1], [1, 0], w_cov=1e-4)
    problem = smpc.Problem(model, horizon=5, R=1e-3, output_weight=1, u_min=-50, u_max=50)
    states, *_ = loop(Receding(problem), [0.1, 0], 100)
    assert np.abs(states[50:]).max() < 0.5


def test_a_plant_that_cannot_be_held_is_reported_early_and_the_tube_names_the_cause():
    model = smpc.Model(np.diag([1.1, 0.5]), [0, 1], [0, 1], w_cov=1e-4)
    problem = smpc.Problem(model, horizon=5, Q=1, R=1, y_max=1, confidence=0.9)
    _, _, statuses, said = loop(Receding(problem), [0.1, 0], 60)
    ((text, size),) = said
    assert "TubeController" in text
    assert size < 2
    assert "runaway" in statuses
    with pytest.raises(smpc.InputError, match="no input reaches and that grows"):
        smpc.TubeController(problem)
    with pytest.raises(smpc.InfeasibleError, match="runs away"):
        loop(Receding(problem, on_infeasible="raise"), [0.1, 0], 60)


def test_a_nonlinear_plant_is_reported():
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
    following = casadi.vertcat(x[0] + x[1] - u, 0.5 * x[1] + u + 0.01 * casadi.tanh(x[0]))
    model = smpc.NonlinearModel(x, u, next_state=following, y=x[0], w_cov=1e-6)
    controller = Receding(smpc.Problem(model, horizon=5, R=1e-3, output_weight=1), method="boole")

    def steps():
        state = [0.1, 0]
        while np.abs(state).max() < 10:
            controller.step(state)
            state = controller.plan.x[1]

    with pytest.warns(smpc.InfeasibleWarning, match="runs away"):
        steps()


def test_the_c_is_refused(tmp_path):
    with pytest.raises(smpc.InputError, match=r"runs away.*TubeController"):
        smpc.export_c(Receding(inverse_response(2), method="boole"), tmp_path, name="a")
    smpc.export_c(smpc.TubeController(inverse_response(2), method="boole"), tmp_path, name="a")


def chain(order, **arguments):
    """So many integrators in a row, with a weak input."""
    model = smpc.Model(
        np.eye(order) + 0.1 * np.eye(order, k=1), np.eye(order)[-1] / 10, w_cov=1e-10
    )
    return smpc.Problem(model, horizon=15, Q=1, R=0.1, terminal_weight="riccati", **arguments)


def rod(nodes=12):
    """Heat that takes long to reach the far end."""
    A = 0.5 * np.eye(nodes) + 0.24 * (np.eye(nodes, k=1) + np.eye(nodes, k=-1))
    return smpc.Problem(smpc.Model(A, np.eye(nodes)[0], w_cov=0), horizon=3, Q=1, R=1, u_max=1)


@pytest.mark.parametrize(
    ("problem", "x_ref"),
    [
        (chain(2, u_min=-1, u_max=1), lambda step: [1e4, 0]),
        (chain(3, u_min=-1, u_max=1), lambda step: [0.01 * step**2, 0, 0]),
        (chain(2), lambda step: [1.1**step, 0]),
        (chain(2), lambda step: [4.0 ** (step // 30), 0]),
        (rod(), lambda step: 100 * (step > 5)),
    ],
    ids=["far goal", "accelerating goal", "exponential goal", "ever larger steps", "diffusion"],
)
def test_a_sound_loop_that_speeds_up_is_left_alone(problem, x_ref):
    rest = np.zeros(problem.model.nx)
    _, _, statuses, said = loop(Receding(problem), rest, 150, lambda step: {"x_ref": x_ref(step)})
    assert (set(statuses), said) == ({"optimal"}, [])


@pytest.mark.parametrize("kind", ["receding", "in the problem", "open loop", "c"])
def test_a_riccati_weight_needs_only_the_outputs_reference(kind, tmp_path):
    """Its inputs are those for the steady state that gives y_ref under the load, as x_ref."""
    A, B, C = np.diag([0.8, 0.3]), np.ones(2), np.array([1, -1.5])
    model = smpc.Model(A, B, C, Bw=[1, 0], w_cov=1e-6)
    problem = smpc.Problem(model, horizon=3, R=1e-9, output_weight=1, terminal_weight="riccati")
    per_input, of_load = np.linalg.solve(np.eye(2) - A, np.array([B, [0.1, 0]]).T).T
    steady = of_load + per_input * (2 - C @ of_load) / (C @ per_input)
    expected = Receding(problem).step([0, 0], y_ref=2, w_mean=0.1, x_ref=steady)
    controller, keywords = Receding(problem, method="boole"), {"y_ref": 2, "w_mean": 0.1}
    if kind == "in the problem":
        controller, keywords = Receding(problem.replace(y_ref=2)), {"w_mean": 0.1}
    elif kind == "open loop":
        controller = smpc.OpenLoopController(problem)
    elif kind == "c":
        controller = smpc.export_c(controller, tmp_path, name="a", y_ref=2).load()
        keywords = {"w_mean": 0.1}
    assert controller.step([0, 0], **keywords) == pytest.approx(expected, rel=1e-5)


def test_a_stock_that_grows_towards_its_target_is_left_alone():
    problem = smpc.Problem(smpc.Model(1.08, 1, w_cov=1e-6), horizon=5, Q=1, R=1, u_max=0)
    states, _, statuses, said = loop(Receding(problem), [1.0], 150, lambda step: {"x_ref": 1e4})
    assert (set(statuses), said) == ({"optimal"}, [])
    assert states[-1] == pytest.approx(1e4, rel=0.05)


def test_an_unstable_plant_whose_input_is_out_for_a_while_is_left_alone():
    B = np.where(np.arange(60) < 40, 0.0, 1.0)[:, None, None]
    problem = smpc.Problem(smpc.Model(1.1, B, w_cov=1e-6), horizon=4, Q=1, R=1)
    controller, x = Receding(problem), 1.0
    for gain in B[:, 0, 0]:
        x = 1.1 * x + gain * controller.step(x).item()
        assert controller.plan.status == "optimal"
    assert abs(x) < 1e-3


def test_a_held_loop_keeps_its_limits_before_a_change_that_it_is_told_of():
    y_ref = np.where(np.arange(200) // 25 % 2, -3.0, 2.0)
    problem = inverse_response(2, y_ref=y_ref)
    states, _, statuses, _ = loop(Receding(problem, method="boole"), [0, 0], 190)
    assert "runaway" not in statuses[50:]
    assert (states[50:] @ problem.model.C[0] <= 1).mean() > 0.95
