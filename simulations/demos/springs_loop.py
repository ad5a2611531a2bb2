"""
Two masses in your own loop
===========================

The springs under a receding horizon in a plain loop, by the paper's method and by Boole's.
"""

import matplotlib.pyplot as plt
import numpy as np

import plants
import smpc

model = smpc.Model.from_control(plants.mass_spring_damper(), disturbances=["w"], w_cov=1e-4)
problem = smpc.Problem(model, horizon=20, Q=[1000, 1000, 1, 1], R=1, y_max=0, confidence=0.8)
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(9, 3.5), layout="constrained")

for method in ("spectral", "boole"):
    controller = smpc.RecedingHorizonController(problem, method=method)
    rng = np.random.default_rng(0)
    x = np.array([-0.5, -0.5, 0, 0])
    outputs, cost = [model.C @ x], 0.0
    for _ in range(40):
        u = controller.step(x)
        x = model.A @ x + model.B @ u + model.Bw @ rng.normal(0, 0.01, 1)
        outputs.append(model.C @ x)
        cost += x @ problem.Q @ x + u @ problem.R @ u
    print(f"{method:9} cost {cost:.1f}, closest to the wall {np.max(outputs):+.4f}")
    for ax, position in zip(axes, np.transpose(outputs), strict=True):
        ax.plot(0.5 * np.arange(len(position)), position, label=method)

for ax, name in zip(axes, model.outputs, strict=True):
    ax.axhline(0, color="black", linestyle="--", linewidth=1, label="limit")
    ax.set(xlabel="time", ylabel=name)
axes[0].legend(loc="lower right")
figure.savefig("springs-loop.png")
