"""
A stirred tank with uncertain kinetics
======================================

Make a product at a given concentration, and keep the reactor below 140 °C.

Two constants of the reactions are known only to 2.5% and 5%, and each simulated run draws its own.
A plan allows for that spread. A receding horizon learns the constants as it runs.
"""

import matplotlib.pyplot as plt
import numpy as np

import plants
import smpc

start, deviations = [0.8, 0.5, 134.14, 130], np.array([1e-3, 1e-3, 0.02, 0.02])
model = smpc.NonlinearModel.from_control(
    plants.stirred_tank(), w_cov=deviations**2, dt=0.005, u_op=[5, 0],
    uncertain={"alpha": 0.025, "beta": 0.05},
)  # fmt: skip
problem = smpc.Problem(
    model, horizon=20, Q=[0, 1, 0, 0], R=0, rate_weight=[1e-5, 2.5e-10], y_max={"T": 140},
    u_min=[5, -8500], u_max=[100, 0], confidence=0.95,
)  # fmt: skip

figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
for feedback in (None, "optimal"):
    controller = smpc.OpenLoopController(problem.replace(feedback=feedback), method="boole")
    runs = smpc.simulate(controller, start, runs=2000, seed=0, x_ref={"b": 0.6})
    print(f"feedback={feedback}: safe in {runs.safe_rate:.3f}, at a cost of {runs.cost:.4f}")
    runs.plot(axes, label=f"{feedback or 'no'} feedback")
for ax in axes.flat:
    ax.set_xlabel("hours")
figure.savefig("stirred-tank.png")

# This tank's side reaction is faster than the model's, and its main one too.
true_plant, rng = plants.stirred_tank(), np.random.default_rng(0)
learner, x = smpc.RecedingHorizonController(problem, method="boole"), np.array(start)
for _ in range(20):
    u = learner.step(x, x_ref={"b": 0.6})
    for _ in range(50):
        x = x + 1e-4 * true_plant.dynamics(0, x, u, {"alpha": 0.97, "beta": 1.06})
    x = x + rng.normal(0, deviations)
print("the tank has alpha = 0.97 and beta = 1.06, and after 20 steps:", learner, sep="\n")
