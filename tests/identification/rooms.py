"""Logs of a room, whose true model is known."""

import numpy as np
import pandas as pd

import smpc

POLE, GAIN, LOSS, DEVIATION = 0.9, 0.5, 0.1, 0.1
COLUMNS = {"inputs": "heater", "outputs": "room", "disturbances": "outside"}


def following(room, heater, outside, noise):
    return POLE * room + GAIN * heater + LOSS * outside + DEVIATION * noise


def room_log(rows=1000, seed=0, delay=0, policy=None):
    """The heater steps at random, or is `policy(room)`."""
    rng = np.random.default_rng(seed)
    heater = rng.uniform(1, 5, rows).repeat(rng.integers(2, 12, rows))[:rows]
    outside = 5 + 4 * np.sin(np.arange(rows) / 15) + rng.normal(0, 1, rows)
    room = np.full(rows + 1, 20.0)
    for row in range(rows):
        heater[row] = heater[row] if policy is None else policy(room[row])
        arriving = heater[max(row - delay, 0)]
        room[row + 1] = following(room[row], arriving, outside[row], rng.standard_normal())
    times = pd.date_range("2026-01-13", periods=rows, freq="10min")
    return pd.DataFrame({"time": times, "heater": heater, "outside": outside, "room": room[:-1]})


def identified(log, **changes):
    return smpc.identify(log, **COLUMNS | changes)


def step_response(model, steps=15, column=0):
    """To the input, or to the disturbance."""
    drive = np.hstack([model.B, model.Bw])[:, column]
    powers = [np.linalg.matrix_power(model.A, step) for step in range(steps)]
    return np.cumsum([model.C[0] @ power @ drive for power in powers])


def assert_is_the_room(found, delay=0):
    steps = np.maximum(np.arange(1, 16) - delay, 0)
    expected = GAIN * (1 - POLE**steps) / (1 - POLE)
    np.testing.assert_allclose(step_response(found.model), expected, rtol=0.04)
    noise = np.sqrt(found.model.w_cov[-1, -1])
    assert DEVIATION * 0.95 < noise < DEVIATION * 1.5
