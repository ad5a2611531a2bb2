"""What `identify` finds, what it claims, and what it refuses."""

import numpy as np
import pytest
import scipy.signal

import smpc
from simulations.benchmarks.identified_loops import Plant
from tests.identification.rooms import (
    DEVIATION,
    GAIN,
    LOSS,
    POLE,
    assert_is_the_room,
    identified,
    room_log,
    step_response,
)
from tests.support import one_in


@pytest.mark.parametrize("delay", [0, 1, 7, 14])
def test_it_finds_the_plant_its_dead_time_and_its_period(delay):
    found = identified(room_log(delay=delay))
    assert_is_the_room(found, delay)
    assert found.delays == {("room", "heater"): delay, ("room", "outside"): 0}
    assert step_response(found.model, column=1)[-1] == pytest.approx(1 - POLE**15, rel=0.08)
    model = found.model
    assert model.dt == 600
    steady = (GAIN * model.u_op + LOSS * model.w_op[0]) / (1 - POLE)
    assert model.y_op == pytest.approx(steady, abs=0.1)


def test_the_same_log_gives_the_same_model_in_any_units():
    log = room_log()
    one, again = identified(log), identified(log)
    other = identified(log.assign(heater=1e6 * log.heater, room=log.room / 1e4 + 273))
    np.testing.assert_array_equal(one.model.A, again.model.A)
    np.testing.assert_array_equal(one.model.w_cov, again.model.w_cov)
    np.testing.assert_allclose(step_response(other.model) * 1e10, step_response(one.model), 1e-6)


def test_a_dead_time_beyond_the_horizon_is_given_in_steps_or_in_the_unit_of_dt():
    log = room_log(delay=45)
    with pytest.raises(smpc.InputError, match=r"no effect of heater.*pass delays"):
        identified(log)
    for given in ({"delays": 45}, {"delays": {"heater": 7.5}, "dt": 1 / 6}, {"horizon": 50}):
        assert identified(log, **given).delays["room", "heater"] == 45


def test_inputs_that_acted_before_their_rows_outputs():
    log = room_log()
    late = log.assign(heater=log.heater.shift(1), outside=log.outside.shift(1))
    found = identified(late, inputs_first=True)
    assert_is_the_room(found)
    np.testing.assert_allclose(found.state(late), identified(log).state(log), atol=0.01)


def test_two_inputs_with_their_own_dead_times_to_two_outputs():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2, 400)).repeat(5, axis=1)
    lags = {("a", "p"): 0, ("a", "q"): 4, ("b", "q"): 2}
    log = {"p": u[0], "q": u[1]}
    for name in "ab":
        pushes = [np.roll(log[drive], lag) for (y, drive), lag in lags.items() if y == name]
        log[name] = scipy.signal.lfilter([0, 1], [1, -0.8], sum(pushes) + rng.normal(0, 0.2, 2000))
    assert smpc.identify(log, inputs=["p", "q"], outputs=["a", "b"]).delays == lags


@pytest.mark.parametrize("pole", [1.0, 1.02])
def test_an_integrator_and_an_unstable_plant_under_feedback(pole):
    rng = np.random.default_rng(0)
    y, log = 0.0, {"u": [], "y": []}
    for target in rng.normal(size=100).repeat(15):
        log["y"].append(y)
        log["u"].append(0.3 * (target - y))
        y = pole * y + log["u"][-1] + rng.normal(0, 0.05)
    found = smpc.identify(log, inputs="u", outputs="y")
    assert step_response(found.model) == pytest.approx(np.cumsum(pole ** np.arange(15)), rel=0.08)


def test_the_band_holds_new_paths_as_often_as_it_says_or_a_little_more():
    coverages = [identified(room_log(seed=seed)).check(room_log(3000, 99)) for seed in range(8)]
    assert 0.9 < np.mean([each.coverage for each in coverages]) < 0.995
    assert coverages[0].paths == 149
    # The true errors' deviation grows as that of an AR(1).
    true = DEVIATION * np.sqrt(np.mean((1 - POLE ** (2 * np.arange(1, 21))) / (1 - POLE**2)))
    assert coverages[0].error == pytest.approx([true], rel=0.15)


@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_on_the_models_own_runs_the_coverage_is_the_confidence(confidence):
    found = identified(room_log())
    model, rng = found.model, np.random.default_rng(1)
    log = room_log(20_000, 1)
    x, outputs = np.zeros(model.nx), []
    for u, outside in zip(log.heater - model.u_op, log.outside - model.w_op[0], strict=True):
        outputs.append((model.C @ x + model.y_op).item())
        noise = np.sqrt(model.w_cov[1, 1]) * rng.standard_normal()
        x = model.A @ x + model.B[:, 0] * u + model.Bw @ [outside, noise]
    checked = found.check(log.assign(room=outputs), confidence=confidence)
    assert checked.coverage == pytest.approx(confidence, abs=0.025)
    assert checked.interval[0] < confidence < checked.interval[1]
    np.testing.assert_allclose(
        model.C @ found.state(log.assign(room=outputs)) + model.y_op, outputs[-1]
    )


def test_a_plant_that_has_changed_fails_its_check():
    later = room_log(seed=1)
    checked = identified(room_log()).check(later.assign(heater=1.3 * later.heater))
    assert checked.interval[1] < 0.6
    assert "claims too much" in repr(checked)


def test_the_noise_is_that_of_the_logs_worst_part():
    log = room_log(2000)
    log.loc[1600:, "room"] += scipy.signal.lfilter(
        [1], [1, -POLE], np.random.default_rng(1).normal(0, 0.3, 400)
    )
    assert np.sqrt(identified(log).model.w_cov[1, 1]) == pytest.approx(np.hypot(0.1, 0.3), rel=0.1)


def pi_at(set_point):
    integral = [3.0]

    def policy(room):
        integral[0] += 0.05 * (set_point - room)
        return integral[0] + 0.5 * (set_point - room)

    return policy


@pytest.mark.parametrize("decimals", [1, 2, 12])
@pytest.mark.parametrize("policy", [pi_at(20), lambda room: 23 - room], ids=["PI", "P"])
def test_a_loop_at_one_set_point_is_refused_with_the_experiment_to_run(policy, decimals):
    log = room_log(policy=policy).drop(columns="time").round(decimals)
    with pytest.raises(smpc.InputError, match=r"only follows the outputs.*set point, steps up"):
        identified(log)


def test_a_thermostat_at_one_set_point_does_show_the_plant():
    assert_is_the_room(identified(room_log(10_000, policy=lambda room: 5.0 * (room < 20))))


REFUSED = {
    "heater never changes.*steps up": lambda log: log.assign(heater=2),
    "room never changes.*sensor": lambda log: log.assign(room=0),
    "no value of outside": lambda log: log.assign(outside=np.nan),
    "heater moves only with outside": lambda log: log.assign(heater=5 - 0.3 * log.outside),
    "no effect of heater": lambda log: log.assign(heater=room_log(seed=3).heater),
    "needs 200 rows.*has 56": lambda log: log[:60],
    "no rows": lambda log: [],
    "one column 'room'.*'heater', 'outside'": lambda log: log.drop(columns="room"),
    "pandas.read_csv": lambda log: "log.csv",
    "named columns": lambda log: log.to_numpy(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_log_that_cannot_give_a_model_is_refused(message):
    with pytest.raises(smpc.InputError, match=message):
        identified(REFUSED[message](room_log()))


def test_an_input_without_effect_beside_one_that_has_it_must_be_held_still():
    log = room_log().assign(fan=room_log(seed=3).heater)
    with pytest.warns(UserWarning, match="leaves fan without effect"):
        found = identified(log, inputs=["heater", "fan"])
    assert "fan: no direct effect shown" in repr(found)
    stated = {"sensor": found.sensor, "horizon": 5, "R": 1, "y_min": 15, "confidence": 0.9}
    for limits in ({}, {"u_min": 0, "u_max": 9}):
        with pytest.raises(smpc.InputError, match=r"no effect of fan.*equal u_min and u_max"):
            smpc.Problem(found.model, **stated | limits)
    held = smpc.Problem(found.model, u_min={"fan": 2}, u_max={"fan": 2}, **stated)
    controller = smpc.RecedingHorizonController(held)
    controller.reset(found.state(log))
    assert controller.step(log.room.iloc[-1])[1] == 2
    assert identified(log, disturbances=["outside", "fan"]).model.inputs == ("heater",)


def test_a_smooth_input_gets_no_dead_time_that_it_lacks_and_a_slow_filter():
    rng = np.random.default_rng(0)
    u = scipy.signal.lfilter(*scipy.signal.butter(3, 0.08), rng.normal(size=1000))
    log = {"u": u, "y": scipy.signal.lfilter([0, 1], [1, -0.8], u + rng.normal(0, 0.02, 1000))}
    found = smpc.identify(log, inputs="u", outputs="y")
    assert found.delays == {("y", "u"): 0}
    assert "u moved only smoothly" in repr(found)
    assert "smoothly" not in repr(identified(room_log()))
    # The spectral density of the true noise, an octave above the input's.
    density = 0.02**2 / abs(1 - 0.8 * np.exp(-0.16j * np.pi)) ** 2
    assert found.sensor.v_cov.item() == pytest.approx(density, rel=0.5)


@pytest.mark.parametrize(("seed", "rows"), [(37, 300), (46, 1000), (84, 3000), (74, 300)])
@pytest.mark.slow
def test_a_smooth_input_gives_a_loop_that_holds_its_rate_without_input_limits(seed, rows):
    plant = Plant.of(seed)
    found = smpc.identify(plant.smooth_log(rows, seed), inputs="u", outputs="y", horizon=10)
    assert np.abs(found.model.B).max() < 1
    rate, cost = plant.loop(found, limited=False, steps=1500)
    assert rate > 0.85
    assert cost < 0.1


@pytest.mark.parametrize("seed", one_in(6, [6, 7, 37, 82, 119, 153]))
def test_a_short_log_under_pi_gives_a_loop_that_holds_its_rate_without_input_limits(seed):
    plant = Plant.of(seed)
    found = smpc.identify(plant.log(300, True, seed), inputs="u", outputs="y", horizon=10)
    rate, cost = plant.loop(found, limited=False, steps=900)
    assert rate > 0.85
    assert cost < 0.15
