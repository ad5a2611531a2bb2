"""An identified model works as any other."""

import numpy as np
import pytest

import smpc
from tests.identification.rooms import GAIN, POLE, following, identified, room_log
from tests.support import CONTROLLERS, one_in, restarted

LOG = room_log(delay=2)
FOUND = identified(LOG)
NOW = LOG.room.iloc[-1]


def heating(found=FOUND, **changes):
    arguments = {"horizon": 10, "R": 0.01, "output_weight": 1, "y_ref": 15, "y_min": 15}
    limits = {"u_min": 0, "u_max": 9, "confidence": 0.9, "feedback": "lqr"}
    return smpc.Problem(found.model, sensor=found.sensor, **arguments | limits | changes)


def test_from_the_logs_state_the_plan_has_the_inputs_on_their_way():
    controller = smpc.RecedingHorizonController(heating())
    controller.reset(FOUND.state(LOG))
    controller.step(NOW, w_mean={"outside": 3})
    expected = [NOW]
    for heater in [*LOG.heater[-3:-1], *controller.plan.u[:3, 0]]:
        expected.append(following(expected[-1], heater, 3, 0))
    assert controller.plan.y[:6, 0] == pytest.approx(expected, abs=0.15)


def first_plan(problem, **conditions):
    controller = smpc.RecedingHorizonController(problem, method="boole")
    controller.reset(FOUND.state(LOG))
    controller.step(NOW, **conditions)
    return controller.plan


@pytest.mark.parametrize(
    "forecast", [3, [3], [3, 0], np.full(10, 3), np.full((10, 1), 3), LOG.heater[:10] * 0 + 3]
)
def test_a_forecast_without_names_is_for_the_measured_disturbances_alone(forecast):
    expected = first_plan(heating(), w_mean={"outside": 3}).y
    assert first_plan(heating(), w_mean=forecast).y == pytest.approx(expected)
    assert first_plan(heating(w_mean=forecast)).y == pytest.approx(expected)


def test_a_forecast_is_refused_if_no_disturbance_was_measured():
    found = smpc.identify(LOG, inputs="heater", outputs="room")
    with pytest.raises(smpc.InputError, match="nothing to forecast"):
        heating(found, w_mean=3)


@pytest.mark.parametrize("kind", one_in(2, CONTROLLERS))
def test_each_controller_keeps_the_limit_on_the_true_room_over_restarts(kind):
    problem = heating(R=1, w_mean={"outside": 3})
    controller = kind(problem, method="boole")
    controller.reset(FOUND.state(LOG))
    room, inputs, rooms = NOW, list(LOG.heater[-3:-1]), []
    for noise in np.random.default_rng(0).standard_normal(10):
        controller = restarted(controller, kind(problem, method="boole"))
        inputs.append(controller.step(room).item())
        room = following(room, inputs[-3], 3, noise)
        rooms.append(room)
    assert min(rooms) > 15
    assert rooms[-1] < 19


@pytest.mark.slow
def test_in_simulate_and_in_the_c(tmp_path):
    controller = smpc.RecedingHorizonController(heating(), method="boole")
    state = FOUND.state(LOG)
    assert smpc.simulate(controller, state, runs=20, steps=30, seed=0).infeasible_steps == 0
    compiled = smpc.export_c(controller, tmp_path, name="room").load()
    controller.reset(state)
    compiled.reset(state)
    room = NOW
    for surprise in (0.1, -0.1, 0.05, 0.1, 0):
        assert compiled.step(room) == pytest.approx(controller.step(room), abs=1e-3)
        room = controller.plan.y[1, 0] + surprise


def test_the_tube_costs_little_more_than_on_the_true_model():
    found = identified(room_log(3000).assign(outside=0), disturbances=())
    true = smpc.Model(POLE, GAIN, w_cov=found.model.w_cov, u_op=found.model.u_op, x_op=20)
    margins = []
    for problem in (heating(found), heating(found).replace(model=true, sensor=None, Q=0)):
        tube = smpc.TubeController(problem.replace(u_min=-9), method="boole")
        runs = smpc.simulate(
            tube, problem.model.x_op, runs=4, steps=100, seed=0, keep_trajectories=True
        )
        margins.append(runs.y[:, 30:].mean() - 15)
    assert margins[0] < 1.3 * margins[1]


@pytest.mark.parametrize(
    ("error", "variances"),
    [
        (2, [4, 4]),
        ({"outside": 2}, [4, 4]),
        (smpc.Autoregressive(0.8, 4 * (1 - 0.8**2)), [4, 4 * (1 + 2 * 0.8 / POLE)]),
    ],
)
def test_a_forecasts_error_adds_to_the_spread(error, variances):
    spreads = []
    for found in (FOUND, identified(LOG, forecast_error=error)):
        problem = heating(found, feedback=None, y_min=None, x0_cov=0)
        spreads.append(smpc.OpenLoopController(problem).solve(found.state(LOG)).y_std[1:3, 0] ** 2)
    first, second = 0.1**2 * np.array(variances)
    assert spreads[1] - spreads[0] == pytest.approx([first, first + POLE**2 * second], rel=0.15)


def test_it_prints_and_draws_what_it_found():
    found = identified(LOG.rename(columns={"room": "$a^$"}), outputs="$a^$")
    assert "1,000 rows, 10 minutes apart" in repr(found)
    assert "heater: dead time 2; a unit step gives +4.2" in repr(found)
    assert len(repr(found).splitlines()) == 5
    paths, heater, _ = found.plot()
    paths.figure.canvas.draw()
    assert heater.lines[0].get_ydata()[3] == pytest.approx(GAIN, rel=0.03)
    assert len(paths.collections) == 8


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_rate_limit_does_not_count_from_the_logs_mean(kind):
    controller = kind(heating(du_min=-3, du_max=3, y_min=5, R=100), method="boole")
    controller.reset(FOUND.state(LOG))
    with pytest.raises(smpc.InputError, match=r"u_prev is missing.*from the log"):
        controller.step(NOW)
    assert controller.step(NOW, u_prev=9).item() == pytest.approx(6, abs=0.5)
