"""
Offset-free control of four tanks
=================================

Raise two of four tanks by a centimetre, with a pump that is 10% stronger than its model.
"""

import matplotlib.pyplot as plt

import plants
import smpc

levels = [12.263, 12.783, 1.634, 1.409]
model = smpc.Model.from_control(plants.four_tanks(), w_cov=0.02**2, dt=5, x_op=levels, u_op=3)
true_plant, y_ref = plants.four_tanks(pump1=1.1 * 3.33), model.y_op + 1

figure, axes = plt.subplots(4, sharex=True, figsize=(7, 8), layout="constrained")
for offset_free in (False, True):
    problem = smpc.Problem(
        model, horizon=20, Q=0, R=0.3, output_weight=1, y_max=model.y_op + 1.4, confidence=0.95,
        sensor=smpc.Sensor(v_cov=0.05**2), offset_free=offset_free,
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="boole")
    runs = smpc.simulate(
        controller, levels, runs=5, steps=120, seed=0, plant=true_plant, y_ref=y_ref
    )
    offsets = runs.y[:, 60:].mean(axis=(0, 1)) - y_ref
    over = 1 - runs.safe.mean()
    print(f"offset_free={offset_free}: offsets {offsets.round(3)} cm, {over:.1%} of steps too high")
    runs.plot(axes, label="offset-free" if offset_free else "plain")
for ax in axes:
    ax.label_outer()
figure.savefig("four-tanks.png")
