"""
A portfolio with a floor on its wealth
======================================

Grow a fund over twelve months, and with probability 0.95 never let it fall below 0.95.

The inputs move money from cash into four risky assets, so they set the size of the noise. The plan
knows that. It spreads the fund over the assets, and takes more risk as its cushion grows.
"""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import smpc

assets = ["bonds", "property", "shares", "gold"]
growth = np.array([0.004, 0.006, 0.009, 0.004])
deviations = np.array([0.012, 0.025, 0.045, 0.035])
correlations = np.array([[1, 0.2, 0.1, 0], [0.2, 1, 0.4, 0], [0.1, 0.4, 1, -0.2], [0, 0, -0.2, 1]])

wealth, held, surprise = casadi.SX.sym("wealth"), casadi.SX.sym("held", 4), casadi.SX.sym("w", 4)
cash = wealth - casadi.sum1(held)
model = smpc.NonlinearModel(
    wealth, held, w=surprise, next_state=1.002 * cash + casadi.dot(1 + growth + surprise, held),
    w_cov=correlations * np.outer(deviations, deviations), states=["wealth"], inputs=assets,
)  # fmt: skip
invested = smpc.Polytope(np.ones(4), 0.95, on="u", name="invested")
problem = smpc.Problem(
    model, horizon=12, y_min=0.95, u_min=0, polytopes=invested, confidence=0.95,
    y_price=[0] * 11 + [-1],
)  # fmt: skip

controller = smpc.OpenLoopController(problem)
plan = controller.solve(1)
runs = smpc.simulate(controller, 1, runs=20_000, seed=0)
print(plan)
print(f"safe in {runs.safe_rate:.3f} of the runs")
print(f"ends at {runs.y[:, -1].mean():.4f} on average, where cash ends at {1.002**12:.4f}")

figure, axes = plt.subplot_mosaic("WW;AB;CD", figsize=(10, 8), layout="constrained")
runs.plot(list(axes.values()))
for ax in axes.values():
    ax.set_xlabel("months")
figure.savefig("portfolio.png")
