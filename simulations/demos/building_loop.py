"""
Heating on a forecast
=====================

Heat an office for two days under a receding horizon, by the paper's method and by Boole's.

The paper's method cannot fit a whole day's noise into the comfort band, so it plans six hours.
"""

import matplotlib.pyplot as plt

import smpc

office = smpc.examples.building(horizon=6)
comparison = smpc.compare(
    office.problem, office.x0, methods=["spectral", "boole"], controllers="receding",
    runs=10, steps=48, seed=0, **office.conditions(48),
)  # fmt: skip
print(comparison)
for ax in comparison.plot():
    ax.set_xlabel("hours")
plt.savefig("building-loop.png")
