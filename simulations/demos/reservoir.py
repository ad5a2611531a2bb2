"""
A chance constraint outside control
===================================

`ChanceProgram` outside control: a reservoir's releases for a year, under uncertain inflows.

Power is release times head, so the revenue is not quadratic. The level must stay between the
intake and the spillway in all twelve months together. The numbers are illustrative.
"""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import smpc

MONTHS = np.arange(12)
INFLOW = 60 + 40 * np.cos(2 * np.pi * (MONTHS - 4) / 12)
PRICE = 1 + 0.4 * np.cos(2 * np.pi * MONTHS / 12)
# A wet month tends to follow a wet month.
INFLOW_COV = np.outer(0.15 * INFLOW, 0.15 * INFLOW) * 0.6 ** np.abs(MONTHS[:, None] - MONTHS)
TOTAL_SO_FAR = np.tril(np.ones((12, 12)))
LOWEST, HIGHEST = 100, 500


def schedule(method: str) -> smpc.ChanceProgram:
    """Return the program, whose parameter is the volume stored at the start."""
    release, stored = casadi.SX.sym("release", 12), casadi.SX.sym("stored")
    volume = stored + casadi.cumsum(casadi.DM(INFLOW) - release)
    head = casadi.sqrt(casadi.fmax(volume, 1) / HIGHEST)
    return smpc.ChanceProgram(
        release, parameters=stored, cost=-casadi.dot(casadi.DM(PRICE), release * head),
        mean=volume, cov=TOTAL_SO_FAR @ INFLOW_COV @ TOTAL_SO_FAR.T,
        M=np.vstack([np.eye(12), -np.eye(12)]), m=np.repeat([HIGHEST, -LOWEST], 12),
        x_min=10, x_max=120, g=volume[-1] - stored, g_min=0, confidence=0.9, method=method,
    )  # fmt: skip


figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for method in ("spectral", "boole", "tree"):
    program = schedule(method)
    for start in (250, 300):
        best = program.solve(start, guess=INFLOW)
        print(
            f"{method} from {start}: revenue {-best.cost:.1f}, certified {best.certified:.4f}, "
            f"true probability {best.probability(samples=100_000)}"
        )
    volumes = start + np.cumsum(INFLOW - best.x)
    ax.plot(MONTHS + 1, volumes, marker="o", markersize=3, label=method)

ax.hlines([LOWEST, HIGHEST], 1, 12, colors="black", linestyles="--", linewidth=1, label="limits")
ax.set(xlabel="month", ylabel="mean volume, from 300", xticks=MONTHS + 1)
figure.legend(loc="outside upper center", ncols=4)
figure.savefig("reservoir.png")
