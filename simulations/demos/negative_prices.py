"""
A battery under negative prices
===============================

When power has a negative price, a battery earns by wasting it. A linear model then charges and
discharges at once, which no battery can do. A switch that excludes the other input forbids that.
"""

import matplotlib.pyplot as plt
import numpy as np

import smpc

hours = np.arange(24)
price = 0.08 + 0.16 * np.cos(2 * np.pi * (hours - 1) / 24)
model = smpc.Model(
    1,
    [[0.9, -1 / 0.9]],
    w_cov=0.1**2,
    dt=3600,
    states=["stored, kWh"],
    inputs=["charge", "discharge"],
)
wasteful = smpc.Problem(
    model, horizon=24, y_min=0, y_max=10, u_min=0, u_max=3, u_price=np.outer(price, [1, -1]),
    confidence=0.95,
)  # fmt: skip
real = wasteful.replace(switches=smpc.Switch("charge", excludes="discharge"))

figure, axes = plt.subplots(3, 2, figsize=(10, 7), sharex=True, sharey="row", layout="constrained")
for name, problem, column in zip(
    ("both at once", "one at a time"), (wasteful, real), axes.T, strict=True
):
    plan = smpc.OpenLoopController(problem).solve(5)
    both = np.count_nonzero(plan.u.min(axis=1) > 1e-6)
    print(f"{name}: earns {-plan.cost:.2f}, and does both in {both} hours")
    smpc.plot_plan(plan, column)
    column[0].set_title(name)
plt.savefig("negative_prices.png")
