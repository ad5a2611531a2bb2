"""
A model that changes online
===========================

Hold a car beside the edge of its lane in a side wind, at a speed that is known only online.
"""

import matplotlib.pyplot as plt
import numpy as np

import plants
import smpc

WIND = 1.5  # m/s², one standard deviation


def model_at(speed: float) -> smpc.Model:
    return smpc.Model.from_control(plants.lane_keeping(speed), disturbances="wind", w_cov=WIND**2)


problem = smpc.Problem(
    model_at(10), horizon=20, Q=[10, 0, 1, 0], R=10, feedback="lqr", confidence=0.95,
    y_min=-0.4, y_max=0.4, u_min=-0.3, u_max=0.3, du_min=-0.02, du_max=0.02,
)  # fmt: skip
controller = smpc.RecedingHorizonController(problem, method="boole")

rng, x, log = np.random.default_rng(0), np.zeros(4), []
for speed in np.linspace(10, 24, 120):
    model = model_at(speed)
    u = controller.step(x, model=model, x_ref={"offset": 0.4})
    x = model.A @ x + model.B @ u + model.Bw @ rng.normal(0, WIND, 1)
    log.append((speed, x[0], u[0]))

speeds, offsets, steering = np.transpose(log)
print(
    f"largest offset {offsets.max():.3f} m, fastest steering {np.abs(np.diff(steering)).max():.4f}"
)
figure, (lane, wheel) = plt.subplots(2, sharex=True, layout="constrained")
lane.plot(speeds, offsets, label="car")
lane.axhline(0.4, color="black", linestyle="--", label="limit and reference")
lane.set_ylabel("offset (m)")
lane.legend(loc="lower right")
wheel.plot(speeds, steering)
wheel.set(xlabel="speed (m/s), rising over six seconds", ylabel="steer (rad)")
figure.savefig("lane-keeping.png")
