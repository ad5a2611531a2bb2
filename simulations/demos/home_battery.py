"""
A home battery with two prices and a peak charge
================================================

Power costs 0.30 by day and 0.12 at night, and earns 0.05 if it is sold. Each kW by which the
highest draw is above 3 kW costs 1.

The house's load differs from its forecast, and those errors last for hours. So the controller reads
the meter after each hour, and it carries the peak that it has already paid for.
"""

import matplotlib.pyplot as plt
import numpy as np

import smpc

hours = np.arange(72) % 24
load = 2 + 1.0 * ((hours >= 6) & (hours <= 8)) + 3 * ((hours >= 17) & (hours <= 20))
buying, selling = np.where((hours >= 7) & (hours <= 20), 0.30, 0.12), 0.05

# The grid supplies the load and the battery, in the same hour.
model = smpc.Model(
    A=1, B=1, C=[1, 0], D=[0, 1], Bw=0, Dw=[0, 1], noise=smpc.Autoregressive(0.9, 0.22**2), dt=1,
    inputs=["charging"], disturbances=["load"], outputs=["charge", "grid"],
)  # fmt: skip
problem = smpc.Problem(
    model, horizon=24, Q=0, R=0, u_min=-5, u_max=5, y_min={"charge": 0}, y_max={"charge": 10},
    terminal_mean=5, confidence=0.9,
    y_peak_price={"grid": 1}, y_peak={"grid": 3},
)  # fmt: skip
controller = smpc.RecedingHorizonController(problem, method="boole")

# All power has the selling price, and what is bought costs the difference on top.
runs = smpc.simulate(
    controller, 5, runs=10, steps=48, seed=0, w_mean=load, w_prev=load[0],
    y_price={"grid": selling}, y_soft_max={"grid": 0}, y_soft_price={"grid": buying - selling},
)  # fmt: skip

grid = runs.y[:, :-1, 1]
for name, power in (("with", grid), ("without", grid - runs.u[:, :, 0])):
    energy = (np.where(power > 0, buying[:48], selling) * power).sum(axis=1).mean()
    peak = np.maximum(power.max(axis=1) - 3, 0).mean()
    print(f"two days {name} the battery: {energy:.2f} for energy, {peak:.2f} for the peak")
for ax in runs.plot():
    ax.set_xlabel("hours")
plt.savefig("home-battery.png")
