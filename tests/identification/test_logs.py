"""Logs as they are."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy

import smpc
from tests.identification.rooms import assert_is_the_room, identified, room_log, step_response

LOG = room_log()
#: Where the log has no rows, and the stretches around that.
KEPT = LOG.drop(index=[*range(300, 320), 700])
STRETCHES = [LOG[:300], LOG[320:700], LOG[701:]]


def as_csv(log, **arguments):
    return pd.read_csv(io.StringIO(log.to_csv(index=False, **arguments)))


FORMS = {
    "dated": lambda: KEPT.reset_index(drop=True),
    "an index of dates": lambda: KEPT.set_index("time"),
    "newest first": lambda: KEPT[::-1],
    "from a file": lambda: as_csv(KEPT),
    "day first": lambda: as_csv(KEPT, date_format="%d.%m.%Y %H:%M"),
    "other columns": lambda: as_csv(KEPT.assign(note="ok", empty=np.nan, T=KEPT.room**2)),
    "units in the names": lambda: KEPT.rename(columns={"room": " Room (°C)"}),
    "rows dropped from a numbered table": lambda: KEPT.drop(columns="time"),
    "times as numbers": lambda: as_csv(KEPT.assign(time=600 * KEPT.index)),
    "rows of NaN": lambda: KEPT.drop(columns="time").reindex(range(1000)),
    "overlapping downloads": lambda: pd.concat([KEPT[:500], KEPT[450:]]),
    "dicts": lambda: [part.drop(columns="time").to_dict("list") for part in STRETCHES],
    "structured arrays": lambda: [part.to_records() for part in STRETCHES],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_with_gaps_gives_the_model_of_its_stretches(form):
    expected = identified(STRETCHES)
    found = identified(FORMS[form]())
    np.testing.assert_allclose(step_response(found.model), step_response(expected.model), 1e-9)
    np.testing.assert_allclose(found.model.w_cov, expected.model.w_cov, 0.02)


def test_the_period_of_numbered_times_is_in_their_own_unit():
    assert identified(LOG.assign(time=LOG.index / 6)).model.dt == pytest.approx(1 / 6)
    assert identified(LOG.drop(columns="time").set_axis(LOG.index * 5)).model.dt is None


def test_lost_cells():
    log = room_log(2000)
    rng = np.random.default_rng(0)
    for name in ("heater", "outside", "room"):
        log.loc[rng.random(2000) < 0.03, name] = np.nan
    found = identified(log)
    assert_is_the_room(found)
    assert found.check(log).coverage > 0.9


@pytest.mark.parametrize(
    ("name", "rows", "value"),
    [
        ("room", [100, 433, 800], 0),
        ("room", [100, 433, 800], 27),
        ("room", range(500, 510), -999),
        ("room", range(500, 560), -999),
        ("room", [500, 501], 0),
        ("room", [*range(200, 203), *range(500, 540)], 0),
        ("heater", [100, 433], 9999),
    ],
)
def test_a_few_false_values_are_left_out(name, rows, value):
    log = LOG.copy()
    log.loc[list(rows), name] = value
    found = identified(log)
    assert_is_the_room(found)
    assert f"less {len(rows)} outliers" in repr(found)
    assert f"outliers left out: {len(rows)}" in repr(found.check(log))
    assert found.check(LOG).outliers == 0


@pytest.mark.parametrize("stops", [[500], [200, 500, 800]])
def test_a_flow_that_reads_zero_while_its_pump_is_off_is_no_dropout(stops):
    rng = np.random.default_rng(0)
    pump = rng.uniform(8, 12, 100).repeat(10)
    for row in stops:
        pump[row : row + 30] = 0
    flow = np.roll(pump * (5 + rng.normal(0, 0.02, 1000)), 1)
    found = smpc.identify({"pump": pump, "flow": flow}, inputs="pump", outputs="flow")
    assert "outlier" not in repr(found)


@pytest.mark.parametrize("digits", [9, 1])
@pytest.mark.parametrize("rows", [range(300, 330), range(500, 650), range(900, 1000)])
def test_a_sensor_that_has_frozen_is_left_out(rows, digits):
    log = LOG.round({"room": digits})
    without = identified(log.drop(index=rows))
    log.loc[list(rows), "room"] = log.room[rows[0]]
    found = identified(log)
    np.testing.assert_allclose(step_response(found.model), step_response(without.model), 0.02)
    np.testing.assert_allclose(found.model.w_cov, without.model.w_cov, 0.05)


def test_a_long_freeze_of_a_coarse_sensor_does_not_lower_the_gain():
    log = room_log(2000)
    log["room"] = (log.room / 0.4).round() * 0.4
    log.loc[600:1200, "room"] = log.room[600]
    found = identified(log)
    np.testing.assert_allclose(step_response(found.model)[-1], 5 * (1 - 0.9**15), 0.04)
    assert np.sqrt(found.model.w_cov[1, 1]) < 0.25


def test_an_idle_plant_is_no_evidence_for_a_fit_or_in_a_check():
    def after_idling(log):
        return pd.concat([log.iloc[[0] * 4000], log], ignore_index=True).drop(columns="time")

    log = LOG.assign(room=(LOG.room * 4).round() / 4)
    log.loc[0, ["heater", "outside"]] = 3, 5
    found = identified(log)
    np.testing.assert_allclose(identified(after_idling(log)).model.w_cov, found.model.w_cov, 0.2)
    stronger = log.assign(heater=3 + (log.heater - 3) / 3)
    assert found.check(after_idling(stronger)).coverage < 0.3
    with pytest.raises(smpc.InputError, match="in which some signal moves"):
        found.check(after_idling(log)[:4000])


def test_a_coarse_sensor_that_rests_between_real_blows_has_not_frozen():
    heater = np.random.default_rng(0).uniform(0, 6, 10).repeat(200)
    blows = 3.0 * (np.arange(2000) % 200 == 120)
    room = scipy.signal.lfilter([0, 1], [1, -0.8], heater + blows).round(1)
    found = smpc.identify({"heater": heater, "room": room}, inputs="heater", outputs="room")
    assert "outlier" not in repr(found)
    assert np.sqrt(found.model.w_cov.item()) > 0.9 * blows.std()


def test_a_tank_that_overflows_has_not_frozen():
    rng = np.random.default_rng(0)
    pump = rng.uniform(0, 2.5, 40).repeat(25)
    level = [5.0]
    for flow in pump[:-1] + rng.normal(0, 0.02, 999):
        level.append(min(0.8 * level[-1] + flow, 10))
    found = smpc.identify({"pump": pump, "level": level}, inputs="pump", outputs="level")
    assert "outlier" not in repr(found)


def test_real_blows_stay_in_the_noise():
    log = LOG.copy()
    for row in (100, 433, 800):
        log.loc[row:, "room"] += 3 * 0.9 ** np.arange(1000 - row)
    found = identified(log)
    assert "outlier" not in repr(found)
    assert np.sqrt(found.model.w_cov[1, 1]) > 0.19


def test_the_state_from_a_short_log_with_a_lost_cell():
    log = room_log(delay=4)
    found = identified(log)
    recent = log[-40:].copy()
    recent.loc[997, "room"] = np.nan
    recent.loc[999, ["heater", "outside"]] = np.nan
    np.testing.assert_allclose(found.state(recent), found.state(log), atol=0.02)
    for broken in (log[-2:], log.drop(index=998), log.assign(room=log.room[:-1])):
        with pytest.raises(smpc.InputError, match="the state needs the log's last"):
            found.state(broken)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.assign(room=LOG.room.astype(str).str.replace(".", ",")), "'room' of log"),
        (LOG.assign(saved=LOG.time.iloc[-1]), "times in the columns"),
        (LOG.assign(time=LOG.time.dt.floor("D")), "times of log repeat"),
        ([LOG, LOG[::6]], "periods from 10 minutes to 1 hour"),
    ],
)
def test_what_is_ambiguous_is_named(log, message):
    with pytest.raises(smpc.InputError, match=message):
        identified(log)


def test_a_log_with_another_period_is_not_checked():
    with pytest.raises(smpc.InputError, match="1 hour apart, but the model's were 10 minutes"):
        identified(LOG).check(LOG[::6])
