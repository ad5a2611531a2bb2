"""
A heat pump on a tariff
=======================

Keep a hot-water tank between 45 and 70 °C for a day with probability 0.95, at the least bill.

The heat pump is off or at full power, runs for two hours or more, and each start costs a little.
The plan heats while the price is low, and spends its risk on the hours before each start.
"""

import matplotlib.pyplot as plt
import numpy as np

import smpc

hours = np.arange(48) / 2
draw = 0.6 + 3 * ((hours >= 6) & (hours < 8)) + 2.5 * ((hours >= 18) & (hours < 21))
price = np.select([hours < 6, (hours >= 11) & (hours < 16)], [0.18, 0.12], 0.32)

model = smpc.Model(
    0.995, 1.25, Bw=-0.5, w_cov=0.7**2, dt=1800, states=["tank, °C"], inputs=["heat pump, kW"]
)
pump = smpc.Switch("heat pump, kW", levels=2, min_on_steps=4, min_off_steps=2, start_price=0.05)
problem = smpc.Problem(
    model, horizon=48, y_min=45, y_max=70, w_mean=draw, u_price=price / 2, switches=pump,
    confidence=0.95,
)  # fmt: skip

controller = smpc.OpenLoopController(problem)
plan = controller.solve(52)
print(plan)
print(smpc.simulate(controller, 52, runs=20_000, seed=0))

figure, (tank, power, tariff) = plt.subplots(3, figsize=(8, 7), sharex=True, layout="constrained")
smpc.plot_plan(plan, [tank, power])
tariff.stairs(price, 1800 * np.arange(49), baseline=None)
tariff.set(xlabel="hours", ylabel="price of a kWh")
tank.label_outer()
power.label_outer()
figure.savefig("heat_pump.png")
